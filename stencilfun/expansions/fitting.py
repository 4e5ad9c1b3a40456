"""Polynomials of a given degree that are closest to a Chebyshev series, in several senses.

Each function takes the whole series and returns `degree` + 1 Chebyshev coefficients. Only the tail
is fitted, as a correction to the truncated series, so tiny errors keep their relative accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..core import Array
from ..method import Problem, Term, Unsuitable
from .interval import is_step_function, meets_singularity, require_smooth
from .series import Profile, Segment, Series, expand, interpolate
from .summation import SeriesTable, too_high_degree

_MOST_MINIMAX_DEGREE = 2000
"""Each of Remez's exchanges solves a dense system of about this order."""
_MOST_EXCHANGES = 60


def _split(series: Array, degree: int) -> tuple[Array, Array, float]:
    """Return the truncated series, the tail divided by its largest modulus, and that modulus."""
    head = np.zeros(degree + 1, series.dtype)
    head[: len(series)] = series[: degree + 1]
    tail = np.concatenate([np.zeros_like(head), series[degree + 1 :]])
    size = float(np.abs(tail).max())
    return head, tail / (size or 1), size


def truncated(series: Array, degree: int) -> Array:
    """Return the series cut off, or padded with zeros, at this degree."""
    return _split(series, degree)[0]


def interpolant(series: Array, degree: int) -> Array:
    """Return the interpolant at the Chebyshev points of degree m, by aliasing.

    At those points T_k equals T_j if k = ±j modulo 2m.
    """
    if degree == 0:
        return np.array([series[::4].sum() - series[2::4].sum()])
    folded = np.zeros(degree + 1, series.dtype)
    np.add.at(folded, degree - np.abs(np.arange(len(series)) % (2 * degree) - degree), series)
    return folded


def least_squares(series: Array, degree: int) -> Array:
    """Return the p that minimises ∫|f - p|² dx, by conjugate gradients on the normal equations."""
    from scipy.fft import dct

    head, tail, size = _split(series, degree)
    if not size:
        return head
    # With x = cos θ the integral has the weight sin θ. Dividing by that at the Chebyshev points
    # gives the preconditioner M.
    sines = np.sin((np.arange(degree + 1) + 0.5) * np.pi / (degree + 1))
    shape = (degree + 1, degree + 1)
    gram = LinearOperator(shape, lambda c: _moments(c, degree), dtype=head.dtype)
    halved = np.append(0.5, np.ones(degree))
    M = LinearOperator(shape, lambda c: halved * dct(dct(c, 3) / sines, 2), dtype=head.dtype)
    correction, _ = cg(gram, _moments(tail, degree), rtol=1e-14, maxiter=500, M=M)
    return np.asarray(head + size * correction)


def _moments(series: Array, degree: int) -> Array:
    """Return ∫ T_j·Σ series[k]·T_k dx for j ≤ degree, from 2·T_j·T_k = T_(j+k) + T_(j-k)."""
    from scipy.fft import fft, ifft, next_fast_len

    last = len(series) - 1
    mirrored = np.concatenate([series[:0:-1] / 2, series[:1], series[1:] / 2])
    n = np.arange(-last, last + degree + 1, dtype=float)
    integrals = np.divide(2, 1 - n**2, out=np.zeros_like(n), where=n % 2 == 0)
    length = next_fast_len(len(n))
    moments = ifft(fft(mirrored, length) * fft(integrals, length))[2 * last : len(n)]
    return np.asarray(moments if np.iscomplexobj(series) else moments.real)


def minimax(series: Array, degree: int) -> Array:
    """Return the p that minimises max |f - p| for a real f, by Remez's exchanges on a fine grid."""
    from scipy.fft import dct

    head, tail, size = _split(series.real, degree)
    if not size:
        return head
    if degree > _MOST_MINIMAX_DEGREE:
        raise Unsuitable(
            f"minimax coefficients are limited to degree {_MOST_MINIMAX_DEGREE}, not {degree};"
            " use Chebyshev(coefficients='series'), which is nearly as good"
        )
    intervals = max(1 << 16, 1 << (4 * len(tail)).bit_length())

    def on_grid(coefficients: Array) -> Array:
        return np.asarray((dct(coefficients, 1, intervals + 1) + coefficients[0]) / 2)

    target = error = on_grid(tail)
    best, least, level = np.zeros(degree + 1), np.abs(target).max(), 0.0
    for _ in range(_MOST_EXCHANGES):
        reference = _alternation(error, level, degree + 2)
        if len(reference) < degree + 2:
            break
        system = np.cos(np.outer(reference, np.arange(degree + 2)) * (np.pi / intervals))
        system[:, -1] = (-1.0) ** np.arange(degree + 2)
        solution = np.linalg.solve(system, target[reference])
        error, level = target - on_grid(solution[:-1]), abs(solution[-1])
        if (largest := np.abs(error).max()) < least:
            best, least = solution[:-1], largest
        if least - level <= 1e-10 * least:  # No polynomial does better than `level`.
            break
    return np.asarray(head + size * best)


def _alternation(error: Array, level: float, count: int) -> Array:
    """Return the indices of at most `count` peaks of the error that alternate in sign.

    All are at least `level` high, and the highest is among them.
    """
    sizes = np.abs(error)
    high = np.flatnonzero(sizes > (1 - 1e-6) * level)
    runs = np.split(high, np.flatnonzero(np.diff(error[high] > 0)) + 1)
    peaks = np.array([run[sizes[run].argmax()] for run in runs if len(run)], int)
    while len(peaks) > count:
        heights, last = sizes[peaks], len(peaks) - 1
        lowest = int(heights.argmin())
        if lowest in (0, last) or len(peaks) == count + 1:
            peaks = peaks[1:] if heights[0] <= heights[last] else peaks[:-1]
        else:  # Its two neighbours have the same sign, so the lower of them is removed too.
            first = lowest - (heights[lowest - 1] < heights[lowest + 1])
            peaks = np.delete(peaks, [first, first + 1])
    return peaks


Kind = Literal["interpolation", "series", "least-squares", "minimax"]


class _Fitting(NamedTuple):
    """A way to turn a series into a polynomial of a given degree, and a bound on its error."""

    polynomial: Callable[[Array, int], Array]
    excess: Callable[[Array], Array | float]
    """This gives the factor by which the error at a degree can exceed Σ|tail coefficients|."""


FITS: dict[Kind, _Fitting] = {
    "interpolation": _Fitting(interpolant, lambda _: 2.0),
    "series": _Fitting(truncated, lambda _: 1.0),
    # The factor is one more than the Lebesgue constant of Legendre series.
    "least-squares": _Fitting(least_squares, lambda m: 1 + 1.6 * np.sqrt(m + 1)),
    # The error may be a little larger between the points of Remez's grid than at them.
    "minimax": _Fitting(minimax, lambda _: 1.1),
}


def turned(coefficients: Array) -> Array:
    """Return the coefficients of the same polynomial in the basis iᵏT_k."""
    return np.asarray(coefficients * np.array([1, -1j, -1, 1j])[np.arange(len(coefficients)) % 4])


@dataclass(frozen=True, eq=False)
class Refitted(Series):
    """A series whose polynomial of each degree is a fit of the given kind, not a truncation."""

    kind: Kind = "interpolation"
    turn: bool = False
    """Whether polynomials are given in the basis iᵏT_k."""
    _fits: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    nested = False

    @cached_property
    def tails(self) -> Array:
        """Return a non-increasing bound on the error of the fit of each degree."""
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
    """Raise `Unsuitable` unless the series and its interval are real, as Remez's method needs."""
    if segment.half.imag or segment.center.imag or series.coefficients.imag.any():
        raise Unsuitable(
            "minimax coefficients need a real function on a real interval;"
            " use Chebyshev(coefficients='series'), which is nearly as good"
        )


def fixed_table(
    problem: Problem, segment: Segment, degree: int, kind: Kind, damped: bool
) -> SeriesTable:
    """Return the polynomial of this kind and degree for every term, Jackson-damped if `damped`."""
    points = segment.points(degree)

    def polynomial(term: Term) -> Series:
        values, interpolates = term(points), kind == "interpolation"
        if not np.isfinite(values).all() or (
            not interpolates and not is_step_function(term) and meets_singularity(term, segment)
        ):
            require_smooth(problem, segment, "the interval")
        fit = interpolate(values) if interpolates else _from_series(term, segment, degree, kind)
        return Series(fit * _jackson(degree) if damped else fit, Profile.of(points, values))

    return [[polynomial(term) for term in row] for row in problem.terms]


def _from_series(term: Term, segment: Segment, degree: int, kind: Kind) -> Array:
    """Return the fit of this kind and degree to a long Chebyshev series of the term."""
    length = max(1 << 17, 8 * degree)
    if is_step_function(term):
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
    """Return the first `count` Chebyshev coefficients of a piecewise constant function.

    They are (2/π)·∫ f(cos θ)·cos kθ dθ, halved for k = 0, and each piece is integrated exactly.
    """
    center, half = (term.t * segment.center).real, (term.t * segment.half).real
    jumps = [(s.real[0] - center) / half for s in term.f.singularities] if half else []
    angles = np.unique(np.arccos(np.clip([1, *jumps, -1], -1, 1)))
    levels = term(segment.center + segment.half * np.cos((angles[1:] + angles[:-1]) / 2))
    k = np.arange(1, count)
    later = -2 * np.diff(levels) @ np.sin(np.outer(angles[1:-1], k)) / k
    return np.append(levels @ np.diff(angles) / np.pi, later / np.pi)


def _jackson(degree: int) -> Array:
    """Return Jackson's factors, which turn a truncated series into a positive-kernel mean of f.

    Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78 (2006).
    """
    k, angle = np.arange(degree + 1), np.pi / (degree + 2)
    factors = (degree + 2 - k) * np.cos(k * angle) + np.sin(k * angle) / math.tan(angle)
    return np.asarray(factors / (degree + 2))
