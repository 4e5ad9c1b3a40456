"""The kinds of polynomial that `Chebyshev` offers, at a fixed degree and to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..method import Problem, Term, Unsuitable
from . import fitting
from .interval import crossed, require_smooth
from .series import Array, Profile, Segment, Series, expand, interpolate
from .summation import SeriesTable, too_high_degree

Kind = Literal["interpolation", "series", "least-squares", "minimax"]


class _Fit(NamedTuple):
    polynomial: Callable[[Array, int], Array]
    excess: Callable[[Array], Array | float]
    """By degree, the factor by which its error can exceed the sum of the series' tail."""


FITS: dict[Kind, _Fit] = {
    "interpolation": _Fit(fitting.interpolant, lambda _: 2.0),
    "series": _Fit(fitting.truncated, lambda _: 1.0),
    # One more than the Lebesgue constant of Legendre series.
    "least-squares": _Fit(fitting.least_squares, lambda m: 1 + 1.6 * np.sqrt(m + 1)),
    # What may hide between the points of its grid.
    "minimax": _Fit(fitting.minimax, lambda _: 1.1),
}


def turned(coefficients: Array) -> Array:
    """The same polynomial in the basis iᵏT_k."""
    return np.asarray(coefficients * np.array([1, -1j, -1, 1j])[np.arange(len(coefficients)) % 4])


@dataclass(frozen=True, eq=False)
class Refitted(Series):
    """A series that stands for its own interpolant or best approximation at each degree."""

    kind: Kind = "interpolation"
    turn: bool = False
    """Whether polynomials are given in the basis iᵏT_k."""
    _fits: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    nested = False

    @cached_property
    def tails(self) -> Array:
        plain = Series(self.coefficients, self.profile).tails
        bounds = plain * FITS[self.kind].excess(np.arange(len(plain)))
        return np.asarray(np.maximum.accumulate(bounds[::-1])[::-1] + self.remainder)

    def _fit(self, degree: int) -> Array:
        if degree not in self._fits:
            if len(self._fits) >= 16:
                self._fits.clear()
            self._fits[degree] = FITS[self.kind].polynomial(self.coefficients, degree)
        return self._fits[degree]

    def polynomial(self, degree: int) -> Array:
        return turned(self._fit(degree)) if self.turn else self._fit(degree)


def require_real(series: Series, segment: Segment) -> None:
    if segment.half.imag or segment.center.imag or series.coefficients.imag.any():
        raise Unsuitable(
            "minimax coefficients need a real function on a real interval;"
            " use Chebyshev(coefficients='series'), which is nearly as good"
        )


def is_step(term: Term) -> bool:
    return {singularity.kind for singularity in term.f.singularities} == {"jump"}


def fixed_table(
    problem: Problem, segment: Segment, degree: int, kind: Kind, damped: bool
) -> SeriesTable:
    """The polynomial of this kind and degree for every term."""
    points = segment.points(degree)

    def polynomial(term: Term) -> Series:
        values, sampled = term(points), kind == "interpolation"
        if not np.isfinite(values).all() or (
            not sampled and not is_step(term) and crossed(term, segment)
        ):
            require_smooth(problem, segment, "the interval")
        fit = interpolate(values) if sampled else _from_series(term, segment, degree, kind)
        return Series(fit * _jackson(degree) if damped else fit, Profile.of(points, values))

    return [[polynomial(term) for term in row] for row in problem.terms]


def _from_series(term: Term, segment: Segment, degree: int, kind: Kind) -> Array:
    length = max(1 << 17, 8 * degree)
    if is_step(term):
        if kind == "minimax":
            raise Unsuitable(
                f"{term.f.name} jumps, so it has no useful minimax polynomial;"
                " use Chebyshev(degree, damping='jackson')"
            )
        count = degree + 1 if kind == "series" else 4 * length
        return FITS[kind].polynomial(_step_series(term, segment, count), degree)
    series = expand(term, segment, 1e-12, length)
    if not math.isfinite(series.remainder):
        raise too_high_degree(series.needs)
    if kind == "minimax":
        require_real(series, segment)
    return FITS[kind].polynomial(series.coefficients, degree)


def _step_series(term: Term, segment: Segment, count: int) -> Array:
    """(2/π)·∫ f(cos θ)·cos kθ dθ, piece by constant piece."""
    center, half = (term.t * segment.center).real, (term.t * segment.half).real
    jumps = [(s.real[0] - center) / half for s in term.f.singularities] if half else []
    angles = np.unique(np.arccos(np.clip([1, *jumps, -1], -1, 1)))
    levels = term(segment.center + segment.half * np.cos((angles[1:] + angles[:-1]) / 2))
    k = np.arange(1, count)
    later = -2 * np.diff(levels) @ np.sin(np.outer(angles[1:-1], k)) / k
    return np.append(levels @ np.diff(angles) / np.pi, later / np.pi)


def _jackson(degree: int) -> Array:
    """Factors that turn a truncated series into a mean of f under a positive kernel.

    Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78 (2006).
    """
    k, angle = np.arange(degree + 1), np.pi / (degree + 2)
    factors = (degree + 2 - k) * np.cos(k * angle) + np.sin(k * angle) / math.tan(angle)
    return np.asarray(factors / (degree + 2))
