"""Where a rational Krylov method puts its poles, and where it looks for its error."""

from abc import ABC, abstractmethod

import numpy as np

from ..control.rounding import RESOLUTION
from ..core import Array, Region
from ..method import Term, singular
from .pencil import Pencil

_POLE_GAP, _TOO_NEAR = 10, 6
"""Right of the spectrum of tA: the pole, and a Ritz value that spoils it."""
GROWTH_MARGIN = 0.5  # in log ‖exp(tA)‖, which projections near from below
_CREDIBLE = 1e4  # times the pole: a larger Ritz value comes from a tiny inverse, of either sign
_FAR_LEFT = 1e3  # times the largest Ritz value, beyond which the error function is level
_BEYOND_RITZ = 10  # the factor by which samples reach past Ritz values that have not yet arrived
_SURELY_ON_CUT = 1e3  # in units of eps·‖A‖, since inexact solves move Ritz values too


class Overrun(Exception):
    """The spectrum comes too near the repeated pole, or passes it."""


class Poles(ABC):
    is_adaptive = False
    """Whether `next` wants the latest pencil."""

    def __init__(self, term: Term, region: Region) -> None:
        self.term, self.t, self.region = term, term.t, region

    @abstractmethod
    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        """The pole for the next solve."""

    @abstractmethod
    def points(self, pencil: Pencil) -> tuple[Array, bool]:
        """Samples of where the spectrum may be, and whether A's bounds make that certain."""

    def beyond(self, points: Array) -> Array:
        """Places past the `points` where f is larger, and where A's bounds allow an eigenvalue."""
        return np.zeros(0)


class RepeatedPole(Poles):
    """For exp and φ (van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27, 2006).

    `right` is where the spectrum of tA is thought to end, and `most` where it must. The pole suits
    times `stretch` times shorter than t.
    """

    def __init__(
        self, term: Term, region: Region, right: float, most: float, stretch: float
    ) -> None:
        super().__init__(term, region)
        self.right, self.stretch = right, stretch
        self.scaled = region.scaled(term.t) & Region(right=most)

    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        return (self.right + _POLE_GAP * self.stretch) / self.t

    def points(self, pencil: Pencil) -> tuple[Array, bool]:
        ritz = self.t * pencil.ritz
        beyond = (ritz.real > self.right + _TOO_NEAR) & (
            np.abs(ritz) < _CREDIBLE * (abs(self.right) + _POLE_GAP)
        )
        if self.right < self.scaled.right and beyond.any():
            raise Overrun
        right = min(max(self.right, pencil.growth(self.t) + GROWTH_MARGIN), self.scaled.right)
        width = min(right - self.scaled.left, _FAR_LEFT * (np.abs(ritz).max() + _POLE_GAP))
        line = right - np.r_[0, np.geomspace(0.1, 10 + width, 48)].clip(0, max(width, 0))
        if pencil.hermitian:
            # Along the line of t, which leaves the real axis if t is complex.
            ends = np.clip(pencil.ritz.real, self.region.left, self.region.right)
            line = line if not self.t.imag else self.t * _filled(ends)
        else:
            line = np.r_[line, self.t * pencil.outline()]
        # Stepping aside avoids dividing by zero at a Ritz value.
        points = np.minimum(line.real, right) + 1j * (
            line.imag + 0.05 + 1e-3 * np.abs(line - right)
        )
        bounded = pencil.hermitian and not self.t.imag and right == self.scaled.right
        return points / self.t, bounded


def _filled(values: Array) -> Array:
    """The values, the midpoints between them, and a little beyond."""
    ordered = np.sort(values)
    margin = 0.1 * (ordered[-1] - ordered[0])
    middles = (ordered[1:] + ordered[:-1]) / 2
    return np.hstack([ordered[0] - margin, ordered, middles, ordered[-1] + margin])


class CutPoles(Poles):
    """For Markov functions: on the cut, where the shifted systems are worst solved so far.

    Güttel and Knizhnerman, BIT 53 (2013). Each pole is used twice, to halve the factorisations.
    """

    is_adaptive = True

    def __init__(self, term: Term, region: Region, size: float, eps: float) -> None:
        super().__init__(term, region)
        self.tip = max((s.real[1] for s in term.f.singularities), default=0.0)
        self.size, self.eps = abs(term.t) * size or 1.0, eps
        self.is_unbounded = not np.isfinite(term.f(self.tip))

    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        if len(used) % 2:
            return used[-1]
        if pencil is None:
            return (self.tip - max(self.size / 100, -self.tip)) / self.t
        ritz, poles = self.t * pencil.ritz - self.tip, self.t * np.array(used) - self.tip
        sizes = np.abs(ritz).clip(self.eps * self.size)
        cut = -np.geomspace(sizes.min() / 4, 4 * sizes.max(), 200)[:, None]
        misses = np.log(np.abs(cut - poles)).sum(axis=1) - np.log(np.abs(cut - ritz)).sum(axis=1)
        return (self.tip + float(cut[np.argmax(misses), 0])) / self.t

    def beyond(self, points: Array) -> Array:
        w = self.t * points - self.tip
        nearest = w[np.argmin(np.abs(w))]
        least = max(self.region.scaled(self.t).left - self.tip, RESOLUTION * self.eps * self.size)
        if 2 * least >= abs(nearest):  # the points reach A's bound
            return np.zeros(0)
        return np.asarray((self.tip + nearest * np.geomspace(1, least / abs(nearest), 16)) / self.t)

    def points(self, pencil: Pencil) -> tuple[Array, bool]:
        ritz, scaled = (
            self.t * pencil.ritz - self.tip,
            self.region.scaled(self.t).shifted(-self.tip),
        )
        sizes, rounding = np.abs(ritz), self.eps * self.size
        on_cut = (ritz.real < -_SURELY_ON_CUT * rounding) & (sizes < 1e3 * self.size)
        if pencil.hermitian and not self.t.imag and on_cut.any():
            raise singular(self.term, "the interval that the spectrum spans")
        # f there is any size that rounding makes it, and for log that need not look large.
        if self.is_unbounded and (sizes <= rounding).any():
            raise singular(self.term, "the spectrum of A, as far as rounding lets one tell")
        low = max(sizes.min() / _BEYOND_RITZ, scaled.left, rounding / _BEYOND_RITZ)
        high = max(min(_BEYOND_RITZ * max(sizes.max(), self.size), scaled.radius), low)
        if pencil.hermitian:
            bounded = not self.t.imag and 0 < scaled.left >= low / 100 and high == scaled.radius
            nearest = ritz[np.argmin(sizes)]
            direction = nearest / abs(nearest) if self.t.imag else 1.0
            line = direction * np.geomspace(scaled.left if bounded else low, high, 64)
        else:
            line, bounded = self.t * pencil.outline() - self.tip, False
            line = np.r_[line[line.real > 0], ritz, ritz[np.argmin(sizes)] / 4]
        # Stepping aside avoids dividing by zero at a Ritz value.
        return (self.tip + line * (1 + 0.02j)) / self.t, bounded
