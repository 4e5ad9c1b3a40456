"""Chebyshev series of scalar functions on a segment, with bounds on their tails."""

import math
import operator
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..control.feature_points import FeaturePoints
from ..core import EPS, TINY, Array, Region
from ..core.work import MAX_MATVECS
from ..method import Term
from .polynomial_sum import Basis

_LARGEST_ALGEBRAIC_ORDER = 12
"""Coefficients that fall like k^-p with p below this are taken to come from a kink, and to leave a
long tail. A smooth function's fall at least twice as fast by the time they reach rounding level."""
_FAST_CONVERGENCE = 64
"""A series converges fast if twice the samples lower its remainder by this factor, which never
happens for a function with a kink."""
_SMALL_ANSWER = 1e-4
"""A series that converges slowly is resolved for answers down to this fraction of a typical one."""
_SUM_ROUNDING_FACTOR = 16
"""At a single point, rounding in the sum of a series may be this many times its usual size."""
_VALUE_ERROR_FACTOR = 8
"""At a single point, the error in f's own value may be this many times its usual size."""
_PLATEAU_RATIO, _LARGEST_VALUE_ERROR = 0.85, 1e-5
"""Coefficients are put down to errors in f's values if they keep more than the first fraction of
their size from one octave of degrees to the next, and add less than the second times max |f|."""
_SLOWEST_DECAY = 0.9
"""An extrapolated tail shrinks at least to this fraction in each octave, so that it is finite."""


class Segment(NamedTuple):
    """The points center + half·x, for -1 ≤ x ≤ 1. Its ends are floats if both are real."""

    low: complex
    high: complex

    @classmethod
    def between(cls, low: complex, high: complex) -> "Segment":
        """Return the segment with these ends. A single point is widened, so that x is defined."""
        if low.imag == high.imag == 0:
            low, high = sorted([float(low.real), float(high.real)])
        margin = 2**-20 * abs(low) or 2**-60
        return cls(low, high) if abs(high - low) > margin else cls(low - margin, high + margin)

    @property
    def center(self) -> complex:
        return (self.low + self.high) / 2

    @property
    def half(self) -> complex:
        return (self.high - self.low) / 2

    @property
    def basis(self) -> Basis:
        """The Chebyshev polynomials T_k(x) of this segment."""
        return Basis(2 / self.half, -2 * self.center / self.half, -1)

    @property
    def region(self) -> Region:
        return Region.around(self.low, self.high)

    def holds(self, z: Array) -> Array:
        """Return, for each point z, whether it lies on the segment to within rounding."""
        x = (z - self.center) / self.half
        return np.asarray((np.abs(x.real) <= 1 + 4 * EPS) & (np.abs(x.imag) <= 4 * EPS))

    def points(self, degree: int) -> Array:
        """Return the `degree` + 1 Chebyshev points, from `high` to `low`.

        Each is measured from the nearer end, so that points beside an end at zero keep their
        relative accuracy.
        """
        if degree == 0:
            return np.array([self.center])
        angles = np.arange(degree + 1) * (np.pi / (2 * degree))
        from_high = self.high - 2 * self.half * np.sin(angles) ** 2
        from_low = self.low + 2 * self.half * np.sin(angles[::-1]) ** 2
        return np.asarray(np.where(angles < np.pi / 4, from_high, from_low))


class Profile(NamedTuple):
    """The size and steepness of a term g(z) = weight·f(tz), which set its rounding errors."""

    peak: float
    """The largest |g|."""
    typical: float
    """The root mean square of g, which is ‖g(A)b‖/‖b‖ if b is spread evenly over the samples."""
    steepness: float
    """max |z|·max |g'|/peak. If rounding moves A by eps·‖A‖, g moves by this times eps·peak."""
    least: float
    """The minimum of hypot(|g|, max |z|·|g'|/max(steepness, 1)). It is small if g decays somewhere,
    but not if g merely passes through zero."""
    sampling_error: float = 0.0
    """The absolute error in the series that comes from errors in the sampled values of g."""

    @classmethod
    def of(cls, points: Array, values: Array) -> "Profile":
        """Return the profile of g from its values at points that lie in order along a curve."""
        peak = float(np.abs(values).max())
        if not 0 < peak < math.inf:
            return cls(peak, peak, 0.0, 0.0)
        normalized = values / peak
        gaps = np.abs(np.diff(points))
        slopes = np.abs(np.diff(normalized)) / np.maximum(gaps / np.abs(points).max(), 64 * EPS)
        steepness = float(slopes.max(initial=0))
        least = np.hypot(np.abs(normalized[1:]), slopes / max(steepness, 1)).min(initial=1)
        typical = math.sqrt(np.mean(np.abs(normalized) ** 2))
        return cls(peak, peak * typical, steepness, peak * float(least))


@dataclass(frozen=True, eq=False)
class Series:
    """A series g ≈ Σ coefficients[k]·P_k, in a basis with ‖P_k(A)‖ ≤ 1."""

    coefficients: Array
    profile: Profile
    remainder: float = 0.0
    """An estimate of Σ|c_k| beyond the last coefficient; infinite if nothing is known of it."""
    needs: float = 0.0
    """If g was not resolved, a degree that it needs at least, for the error message; else 0."""

    nested = True
    """Whether a higher degree only adds terms, so that a sum can be continued."""

    @cached_property
    def tails(self) -> Array:
        """The bounds Σ_(k>d) |c_k| + remainder on the error at each degree d."""
        sums = np.cumsum(np.abs(self.coefficients[:0:-1]))[::-1]
        return np.asarray(np.append(sums, 0.0) + self.remainder)

    @cached_property
    def _tails_as_floats(self) -> "memoryview[float]":
        """A view of `tails` whose entries are Python's floats, which are quicker to use singly."""
        return memoryview(np.ascontiguousarray(self.tails, float).data).cast("B").cast("d")

    def error(self, degree: int) -> float:
        """Return a bound on the error of the polynomial of this degree."""
        tails = self._tails_as_floats
        return tails[min(degree, len(tails) - 1)]

    def degree_for(self, error: float) -> int:
        """Return the least degree whose bound is within `error`, or else the highest there is."""
        tails = self._tails_as_floats
        return bisect_left(tails, -error, hi=len(tails) - 1, key=operator.neg)

    def polynomial(self, degree: int) -> Array:
        """Return the coefficients up to `degree`, padded with zeros if the series is shorter."""
        coefficients = np.zeros(degree + 1, self.coefficients.dtype)
        coefficients[: len(self.coefficients)] = self.coefficients[: degree + 1]
        return coefficients


def interpolate(values: Array) -> Array:
    """Return the Chebyshev coefficients of the polynomial with `values` at `Segment.points`."""
    degree = len(values) - 1
    if degree == 0:
        return values
    mirrored = np.concatenate([values, values[-2:0:-1]]) / degree
    is_complex = np.iscomplexobj(values)
    coefficients = np.fft.fft(mirrored)[: degree + 1] if is_complex else np.fft.rfft(mirrored).real
    coefficients[[0, -1]] /= 2
    return np.asarray(coefficients)


def expand(
    term: Term, segment: Segment, rtol: float, most_degree: int = MAX_MATVECS,
    features: FeaturePoints | None = None,
) -> Series:  # fmt: skip
    """Return the term's Chebyshev series on the segment.

    The samples are doubled until the coefficients reach rounding level or, if they fall slowly,
    until the remainder is well below `rtol`. The series must also match the function at the
    `features` on the segment. If `most_degree` is reached first, the best series so far is returned
    with `needs` set. If the function is not finite, neither is the profile's peak.
    """
    reach = abs(term.t * segment.half)
    # SciPy's Bessel functions fail beyond 1e8, so exp is then sampled like any other function. But
    # if the degree would be far too high, `_bessel_series` says so without computing anything.
    is_hopeless = reach >= (most_degree / 4) ** 2 or abs((term.t * segment.half).imag) > most_degree
    if term.f.phi_order == 0 and (reach <= 1e8 or is_hopeless):
        return _bessel_series(term, segment, most_degree)
    # Errors in a callable's values show as a plateau only among many coefficients.
    degree = 32 if term.f.known else 4096
    best = None
    while True:
        points = segment.points(degree)
        values = term(points)
        profile = Profile.of(points, values)
        if not math.isfinite(profile.peak):
            return Series(np.zeros(1), profile, math.inf)
        series = Series(np.zeros(1), profile)
        if profile.peak:
            normalized = values / profile.peak
            rounding = _coefficient_rounding(points, normalized)
            series = _truncated_series(interpolate(normalized), profile, rounding)
        goal = _SMALL_ANSWER * rtol * profile.typical
        if series.remainder <= goal:
            series = _checked_at_features(series, term, segment, features)
        # Where it converges fast, go on to rounding level, which a small answer may need.
        is_slow = best is not None and series.remainder > best.remainder / _FAST_CONVERGENCE
        if series.remainder <= (goal if is_slow or degree >= most_degree else 0):
            return series
        # A series whose samples missed a peak is the worse one, however small its remainder.
        has_new_peak = best is None or profile.peak > 2 * best.profile.peak
        best = series if best is None or has_new_peak or series.remainder < best.remainder else best
        if degree >= most_degree:
            best = _checked_at_features(best, term, segment, features)
            return Series(best.coefficients, profile, best.remainder, needs=degree)
        degree *= 2


def _checked_at_features(
    series: Series, term: Term, segment: Segment, features: FeaturePoints | None
) -> Series:
    """Return the series, with its remainder raised to its largest misfit at the feature points.

    A misfit that rounding and the errors in f's values can explain is ignored.
    """
    if features is None:
        return series
    profile = series.profile
    orders = np.arange(len(series.coefficients))
    z = features.points_to_check(segment.region, len(orders))
    z = z[segment.holds(z)]
    if not len(z):
        return series
    angles = np.arccos(np.clip(((z - segment.center) / segment.half).real, -1, 1))
    # T_k(cos θ) = cos kθ is tabulated in batches, to limit the memory.
    batches = np.array_split(angles, 1 + len(z) * len(orders) // 2**16)
    sums = [
        np.cos(np.outer(batch, orders)) @ series.coefficients for batch in batches if len(batch)
    ]
    misfits = np.abs(term(z) - np.concatenate(sums))
    misfit = float(misfits.max(where=np.isfinite(misfits), initial=0))
    explained = _SUM_ROUNDING_FACTOR * EPS * profile.peak * (profile.steepness + len(orders))
    explained += _VALUE_ERROR_FACTOR * profile.sampling_error
    return replace(series, remainder=misfit) if misfit > series.remainder + explained else series


def _coefficient_rounding(points: Array, normalized: Array) -> float:
    """Return the size of the coefficients that rounding in the points and values alone produces.

    `normalized` holds g/max |g| at the points. Most of these errors average out over the samples.
    """
    gaps = np.maximum(np.abs(np.diff(points)), 64 * EPS * np.abs(points[1:]))
    from_end = np.minimum(np.abs(points - points[0]), np.abs(points - points[-1]))
    # A point errs by about eps·(|z| + its distance from the end), and its value by |g'| times that.
    point_errors = (
        np.abs(np.diff(normalized)) * (np.abs(points) + from_end)[1:] / np.maximum(gaps, TINY)
    )
    rms_error = math.sqrt(np.mean(point_errors**2) + np.mean(np.abs(normalized) ** 2))
    return EPS * rms_error * (0.25 + 8 / math.sqrt(len(normalized)))


def _truncated_series(normalized: Array, profile: Profile, floor: float) -> Series:
    """Return the series whose computed coefficients, divided by max |g|, are `normalized`.

    If they have sunk below `floor`, their rounding error, they are cut off there and the remainder
    is zero. Otherwise all are kept, and the remainder is extrapolated from the last two octaves.
    """
    sizes = np.abs(normalized)
    half = len(normalized) // 2
    last_octave, previous_octave = sizes[half:], sizes[half // 2 : half]
    last_rms = math.sqrt(np.mean(last_octave**2))
    previous_rms = math.sqrt(np.mean(previous_octave**2))
    value_error = 3 * last_rms * math.sqrt(half)
    is_plateau = (
        half >= 512
        and last_rms > _PLATEAU_RATIO * previous_rms
        and value_error < _LARGEST_VALUE_ERROR
    )
    if is_plateau and last_octave.max() > floor:
        # The values of f are inexact, as those of a callable in single precision are.
        floor = 1.5 * last_octave.max()
        profile = profile._replace(sampling_error=profile.peak * value_error)
    length = int(np.flatnonzero(sizes > floor).max(initial=0)) + 1
    if length <= 3 * len(normalized) // 4:
        # The coefficients that are kept each err by about the size of those that are dropped.
        kept_error = 0.5 * math.sqrt(length * np.mean(sizes[length:] ** 2))
        # Coefficients that fall like k^-p have a tail of length/(p - 1) times the last one.
        decay_order = (
            math.log2(max(sizes[length // 2 :].max() / floor, 4)) if length > 64 else math.inf
        )
        if decay_order < _LARGEST_ALGEBRAIC_ORDER and not profile.sampling_error:
            kept_error += floor * length / (decay_order - 1)
        profile = profile._replace(
            sampling_error=max(profile.sampling_error, profile.peak * kept_error)
        )
        # Where decay is slow, many more coefficients lie just under the floor.
        near_floor = int(np.count_nonzero(sizes[:length] <= 3 * floor))
        return Series(
            profile.peak * normalized[: length + min(near_floor, len(normalized) // 8)], profile
        )
    last_sum, previous_sum = last_octave.sum(), previous_octave.sum()
    ratio = min(last_sum / max(previous_sum, TINY), _SLOWEST_DECAY)
    return Series(
        profile.peak * normalized, profile, profile.peak * float(2 * last_sum / (1 - ratio))
    )


def _bessel_series(term: Term, segment: Segment, most_degree: int) -> Series:
    """Return the series of an exponential term, from exp(τx) = I_0(τ) + 2 Σ I_k(τ)·T_k(x).

    Unlike coefficients from samples, these keep their relative accuracy however small they are.
    """
    from scipy.special import ive

    tau = term.t * segment.half
    sizes_at_ends = np.abs(term(np.array(segment)))
    peak = float(sizes_at_ends.max())
    reach = abs(tau)
    if not math.isfinite(peak) or peak == 0:
        return Series(np.zeros(1), Profile(peak, peak, 0.0, 0.0), peak)
    steepness = abs(term.t) * max(abs(segment.low), abs(segment.high))
    # The mean of |g/peak|² over Chebyshev points is exp(-2r)·I_0(2r) ≈ 1/√(1 + 4πr), r = |Re τ|.
    typical = peak / (1 + 4 * math.pi * abs(tau.real)) ** 0.25
    profile = Profile(peak, typical, steepness, float(sizes_at_ends.min()))
    needs = abs(tau.imag) + 4 * math.sqrt(reach)
    if needs > most_degree:
        return Series(np.zeros(1), profile, math.inf, needs)
    orders = np.arange(int(abs(tau.imag) + 10 * math.sqrt(reach) + 25))
    # `ive` divides by exp(|Re τ|), so the factor in front takes its modulus from the larger end.
    larger_end = segment.high if tau.real >= 0 else segment.low
    exponent = complex((term.t * larger_end).real, (term.t * segment.center).imag)
    factor = term.weight * np.exp(exponent if exponent.imag else exponent.real)
    coefficients = 2 * ive(orders, tau) * factor
    coefficients[0] /= 2
    length = int(np.flatnonzero(np.abs(coefficients) >= 1e-20 * peak).max(initial=0)) + 1
    return Series(coefficients[:length], profile)
