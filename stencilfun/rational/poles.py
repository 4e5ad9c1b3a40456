"""The poles of a rational Krylov space, and the points where its error is sampled."""

from abc import ABC, abstractmethod

import numpy as np

from ..core import Array, Region
from ..core.zero_thresholds import RESOLUTION
from ..functions.base import rightmost_singularity
from ..method import Term, singular
from .pencil import Pencil

GROWTH_MARGIN = 0.5
"""This is added to log ‖exp(tA)‖ of a projection, which approaches the true value from below."""
_POLE_DISTANCE = 10
"""The repeated pole lies this far to the right of the presumed end of the spectrum of tA."""
_MAX_OVERSHOOT = 6
"""A Ritz value of tA that passes the presumed end by more than this is too near the pole."""
_MAX_CREDIBLE_RITZ = 1e4
"""A Ritz value beyond this multiple of the pole is the reciprocal of a tiny number, whose sign
means nothing."""
_MAX_SAMPLE_REACH = 1e3
"""Beyond this multiple of the largest Ritz value the error function is constant, so samples end."""
_RITZ_MARGIN = 10
"""Samples reach past the extreme Ritz values by this factor, since those may not have converged."""
_ON_CUT_THRESHOLD = 1e3
"""A Ritz value is surely on the cut if it passes the tip by this multiple of ε‖tA‖. The multiple is
large because inexact solves move Ritz values too."""


class PoleTooNear(Exception):
    """The spectrum comes too near the repeated pole, or passes it."""


class Poles(ABC):
    """A rule for choosing poles. `region` holds the numerical range of A."""

    is_adaptive = False
    """This says whether `next` needs the pencil of all the solves so far."""

    def __init__(self, term: Term, region: Region) -> None:
        self.term = term
        self.t = term.t
        self.region = region

    @abstractmethod
    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        """Return the pole for the next solve, after the poles that have been `used`."""

    @abstractmethod
    def sample_points(self, pencil: Pencil) -> tuple[Array, bool]:
        """Return points that cover the spectrum of A, and whether A's bounds prove that they do."""

    def unexplored_points(self, points: Array) -> Array:
        """Return places past the `points` where f is larger, and A's bounds allow an eigenvalue."""
        return np.zeros(0)


class RepeatedPole(Poles):
    """One pole to the right of the spectrum of tA, for exp and φ.

    That spectrum is presumed to end at `right`, and must end by `right_bound`. The pole suits times
    that are `time_ratio` times shorter than t.
    van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27 (2006).
    """

    def __init__(
        self, term: Term, region: Region, right: float, right_bound: float, time_ratio: float
    ) -> None:
        super().__init__(term, region)
        self.right = right
        self.time_ratio = time_ratio
        self.scaled_region = region.scaled(term.t) & Region(right=right_bound)

    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        return (self.right + _POLE_DISTANCE * self.time_ratio) / self.t

    def sample_points(self, pencil: Pencil) -> tuple[Array, bool]:
        # Until the last line, all points are in the plane of tA.
        ritz, region = self.t * pencil.ritz, self.scaled_region
        overshoots = ritz.real > self.right + _MAX_OVERSHOOT
        is_credible = np.abs(ritz) < _MAX_CREDIBLE_RITZ * (abs(self.right) + _POLE_DISTANCE)
        if self.right < region.right and (overshoots & is_credible).any():
            raise PoleTooNear
        right = min(max(self.right, pencil.log_growth(self.t) + GROWTH_MARGIN), region.right)
        width = min(right - region.left, _MAX_SAMPLE_REACH * (np.abs(ritz).max() + _POLE_DISTANCE))
        points = right - np.r_[0, np.geomspace(0.1, 10 + width, 48)].clip(0, max(width, 0))
        if not pencil.hermitian:
            points = np.r_[points, self.t * pencil.range_points()]
        elif self.t.imag:  # The spectrum of tA then lies on a line that is not the real axis.
            real_ritz = np.clip(pencil.ritz.real, self.region.left, self.region.right)
            points = self.t * _with_midpoints(real_ritz)
        # A small imaginary offset avoids dividing by zero at a Ritz value.
        heights = points.imag + 0.05 + 1e-3 * np.abs(points - right)
        points = np.minimum(points.real, right) + 1j * heights
        is_proved = pencil.hermitian and not self.t.imag and right == region.right
        return points / self.t, is_proved


def _with_midpoints(values: Array) -> Array:
    """Return the values, the midpoints between them, and a point a little beyond each end."""
    ordered = np.sort(values)
    margin = 0.1 * (ordered[-1] - ordered[0])
    midpoints = (ordered[1:] + ordered[:-1]) / 2
    return np.hstack([ordered[0] - margin, ordered, midpoints, ordered[-1] + margin])


class CutPoles(Poles):
    """Adaptive poles for a Markov function: on its cut, where the residual so far is largest.

    Each pole is used twice, to halve the number of factorisations. `norm` is an estimate of ‖A‖.
    The methods work in the variable w = tz - tip, in which the cut is the negative real axis.
    Güttel and Knizhnerman, BIT 53 (2013).
    """

    is_adaptive = True

    def __init__(self, term: Term, region: Region, norm: float, eps: float) -> None:
        super().__init__(term, region)
        self.tip = rightmost_singularity(term.f)
        self.scaled_norm = abs(term.t) * norm or 1.0
        self.rounding = eps * self.scaled_norm
        self.is_infinite_at_tip = not np.isfinite(term.f(self.tip))

    def next(self, pencil: Pencil | None, used: list[complex]) -> complex:
        if len(used) % 2:
            return used[-1]
        if pencil is None:
            return (self.tip - max(self.scaled_norm / 100, -self.tip)) / self.t
        ritz = self.t * pencil.ritz - self.tip
        poles = self.t * np.array(used) - self.tip
        moduli = np.abs(ritz).clip(self.rounding)
        cut = -np.geomspace(moduli.min() / 4, 4 * moduli.max(), 200)[:, None]
        # The residual of the system with shift w is proportional to Π (w - pole) / Π (w - ritz).
        log_numerators = np.log(np.abs(cut - poles)).sum(axis=1)
        log_residuals = log_numerators - np.log(np.abs(cut - ritz)).sum(axis=1)
        return (self.tip + float(cut[np.argmax(log_residuals), 0])) / self.t

    def unexplored_points(self, points: Array) -> Array:
        w = self.t * points - self.tip
        nearest = w[np.argmin(np.abs(w))]
        bound = max(self.region.scaled(self.t).left - self.tip, RESOLUTION * self.rounding)
        if 2 * bound >= abs(nearest):  # The points already reach A's bound.
            return np.zeros(0)
        return np.asarray((self.tip + nearest * np.geomspace(1, bound / abs(nearest), 16)) / self.t)

    def sample_points(self, pencil: Pencil) -> tuple[Array, bool]:
        ritz = self.t * pencil.ritz - self.tip
        region = self.region.scaled(self.t).shifted(-self.tip)
        moduli = np.abs(ritz)
        is_credible = moduli < 1e3 * self.scaled_norm  # The sign of a huge one means nothing.
        is_on_cut = is_credible & (ritz.real < -_ON_CUT_THRESHOLD * self.rounding)
        if pencil.hermitian and not self.t.imag and is_on_cut.any():
            raise singular(self.term, "the interval that the spectrum spans")
        # Within rounding of the tip f can have any value, and for log that need not look large.
        if self.is_infinite_at_tip and (moduli <= self.rounding).any():
            raise singular(self.term, "the spectrum of A, as far as rounding lets one tell")

        low = max(moduli.min() / _RITZ_MARGIN, region.left, self.rounding / _RITZ_MARGIN)
        high = max(min(_RITZ_MARGIN * max(moduli.max(), self.scaled_norm), region.radius), low)
        nearest = ritz[np.argmin(moduli)]
        if pencil.hermitian:
            # A proved lower bound is used unless it is far too low, and would inflate the error.
            has_useful_bound = region.left > 0 and region.left >= low / 100
            is_proved = not self.t.imag and has_useful_bound and high == region.radius
            direction = nearest / abs(nearest) if self.t.imag else 1.0
            points = direction * np.geomspace(region.left if is_proved else low, high, 64)
        else:
            is_proved = False
            points = self.t * pencil.range_points() - self.tip
            points = np.r_[points[points.real > 0], ritz, nearest / 4]
        # A small rotation avoids dividing by zero at a Ritz value.
        return (self.tip + points * (1 + 0.02j)) / self.t, is_proved
