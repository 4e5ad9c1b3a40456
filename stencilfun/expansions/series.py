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

_ALGEBRAIC_DECAY = 12  # the largest p of a kink; a smooth function's series falls twice as fast
_FAST_CONVERGENCE = 64  # the gain from twice the samples, which a function with a kink never has
_SMALL_ANSWER = 1e-4  # beside a typical one: a slow series is resolved for answers down to this
_SUM_NOISE, _JITTER_PEAK = 16, 8  # single values stray so many times as far as the mean
_LEVEL, _MOST_JITTER = 0.85, 1e-5  # octaves this alike, and this small, are noise in f's values
_SLOWEST_DECAY = 0.9  # of an octave beside the one before, as a tail is extrapolated


class Segment(NamedTuple):
    """The points center + half·x, for -1 ≤ x ≤ 1. Its ends are floats if both are real."""

    low: complex
    high: complex

    @classmethod
    def between(cls, low: complex, high: complex) -> "Segment":
        """A single point is widened a little, so that x is defined."""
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
        x = (z - self.center) / self.half
        return np.asarray((np.abs(x.real) <= 1 + 4 * EPS) & (np.abs(x.imag) <= 4 * EPS))

    def points(self, degree: int) -> Array:
        """The `degree` + 1 Chebyshev points from `high` to `low`, each measured from its end."""
        if degree == 0:
            return np.array([self.center])
        angles = np.arange(degree + 1) * (np.pi / (2 * degree))
        from_high = self.high - 2 * self.half * np.sin(angles) ** 2
        from_low = self.low + 2 * self.half * np.sin(angles[::-1]) ** 2
        return np.asarray(np.where(angles < np.pi / 4, from_high, from_low))


class Profile(NamedTuple):
    """The size and steepness of g, which decide how rounding errors grow."""

    peak: float
    typical: float
    """The root mean square."""
    steepness: float
    """max |g'|/peak, scaled by the size of A's rounding errors."""
    least: float
    """The least of hypot(g, g'/steepness): small where g has decayed, not where it oscillates."""
    jitter: float = 0.0
    """What errors in g's sampled values do to its series."""

    @classmethod
    def of(cls, points: Array, values: Array) -> "Profile":
        peak = float(np.abs(values).max())
        if not 0 < peak < math.inf:
            return cls(peak, peak, 0.0, 0.0)
        unit, gaps = values / peak, np.abs(np.diff(points))
        slopes = np.abs(np.diff(unit)) / np.maximum(gaps / np.abs(points).max(), 64 * EPS)
        steepness = float(slopes.max(initial=0))
        least = np.hypot(np.abs(unit[1:]), slopes / max(steepness, 1)).min(initial=1)
        typical = math.sqrt(np.mean(np.abs(unit) ** 2))
        return cls(peak, peak * typical, steepness, peak * float(least))


@dataclass(frozen=True, eq=False)
class Series:
    """g ≈ Σ coefficients[k]·P_k, in a basis with ‖P_k(A)‖ ≤ 1."""

    coefficients: Array
    profile: Profile
    remainder: float = 0.0
    """What is left beyond the last coefficient; infinite if g could not be resolved."""
    needs: float = 0.0
    """A degree known to be necessary, for the message that refuses the job."""

    nested = True
    """Whether a higher degree only adds terms, so that a sum can be continued."""

    @cached_property
    def tails(self) -> Array:
        """tails[d] bounds the error at degree d."""
        sums = np.cumsum(np.abs(self.coefficients[:0:-1]))[::-1]
        return np.asarray(np.append(sums, 0.0) + self.remainder)

    @cached_property
    def _tails_as_floats(self) -> "memoryview[float]":
        """A view whose entries are Python's floats, which are quicker to use singly."""
        return memoryview(np.ascontiguousarray(self.tails, float).data).cast("B").cast("d")

    def error(self, degree: int) -> float:
        """Return a bound on the error of the polynomial of this degree."""
        tails = self._tails_as_floats
        return tails[min(degree, len(tails) - 1)]

    def degree_for(self, error: float) -> int:
        """The least degree that meets `error`, or else the highest there is."""
        tails = self._tails_as_floats
        return bisect_left(tails, -error, hi=len(tails) - 1, key=operator.neg)

    def polynomial(self, degree: int) -> Array:
        coefficients = np.zeros(degree + 1, self.coefficients.dtype)
        coefficients[: len(self.coefficients)] = self.coefficients[: degree + 1]
        return coefficients


def interpolate(values: Array) -> Array:
    """Chebyshev coefficients of the polynomial through values at `Segment.points`."""
    degree = len(values) - 1
    if degree == 0:
        return values
    mirrored = np.concatenate([values, values[-2:0:-1]]) / degree
    is_complex = np.iscomplexobj(values)
    coefficients = np.fft.fft(mirrored)[: degree + 1] if is_complex else np.fft.rfft(mirrored).real
    coefficients[[0, -1]] /= 2
    return np.asarray(coefficients)


def expand(
    term: Term, segment: Segment, rtol: float, most: int = MAX_MATVECS,
    features: FeaturePoints | None = None,
) -> Series:  # fmt: skip
    """The series to rounding level, or well below `rtol` if it converges slowly.

    It must also match the function at the `features` on the segment. Its profile's peak is
    not finite if the function is not.
    """
    reach = abs(term.t * segment.half)
    # Beyond 1e8 the Bessel routine gives up, and sampling serves unless the job is hopeless.
    hopeless = reach >= (most / 4) ** 2 or abs((term.t * segment.half).imag) > most
    if term.f.phi_order == 0 and (reach <= 1e8 or hopeless):
        return _exponential(term, segment, most)
    # Noise in a callable's values shows as a level floor only among many coefficients.
    degree, best = 32 if term.f.known else 4096, None
    while True:
        points = segment.points(degree)
        values = term(points)
        profile = Profile.of(points, values)
        if not math.isfinite(profile.peak):
            return Series(np.zeros(1), profile, math.inf)
        series = Series(np.zeros(1), profile)
        if profile.peak:
            unit = interpolate(values / profile.peak)
            series = _resolved(unit, profile, _noise(points, values / profile.peak))
        goal = _SMALL_ANSWER * rtol * profile.typical
        if series.remainder <= goal:
            series = _checked(series, term, segment, features)
        # Where it converges fast, go on to rounding level, which a small answer may need.
        is_slow = best is not None and series.remainder > best.remainder / _FAST_CONVERGENCE
        if series.remainder <= (goal if is_slow or degree >= most else 0):
            return series
        # Once a feature has come into view, a series that never saw it is not the better one.
        seen = best is None or profile.peak > 2 * best.profile.peak
        best = series if best is None or seen or series.remainder < best.remainder else best
        if degree >= most:
            best = _checked(best, term, segment, features)
            return Series(best.coefficients, profile, best.remainder, needs=degree)
        degree *= 2


def _checked(
    series: Series, term: Term, segment: Segment, features: FeaturePoints | None
) -> Series:
    """With a remainder that is no less than what it misses at the landmarks."""
    if features is None:
        return series
    orders, profile = np.arange(len(series.coefficients)), series.profile
    z = features.to_check(segment.region, len(orders))
    z = z[segment.holds(z)]
    if not len(z):
        return series
    angles = np.arccos(np.clip(((z - segment.center) / segment.half).real, -1, 1))
    parts = np.array_split(angles, 1 + len(z) * len(orders) // 2**16)
    sums = [np.cos(np.outer(part, orders)) @ series.coefficients for part in parts if len(part)]
    misses = np.abs(term(z) - np.concatenate(sums))
    miss = float(misses.max(where=np.isfinite(misses), initial=0))
    noise = _SUM_NOISE * EPS * profile.peak * (profile.steepness + len(orders))
    noise += _JITTER_PEAK * profile.jitter
    return replace(series, remainder=miss) if miss > series.remainder + noise else series


def _noise(points: Array, unit: Array) -> float:
    """The size of coefficient that rounding the points and values produces on its own."""
    gaps = np.maximum(np.abs(np.diff(points)), 64 * EPS * np.abs(points[1:]))
    from_end = np.minimum(np.abs(points - points[0]), np.abs(points - points[-1]))
    wobble = np.abs(np.diff(unit)) * (np.abs(points) + from_end)[1:] / np.maximum(gaps, TINY)
    spread = math.sqrt(np.mean(wobble**2) + np.mean(np.abs(unit) ** 2))
    return EPS * spread * (0.25 + 8 / math.sqrt(len(unit)))


def _resolved(unit: Array, profile: Profile, noise: float) -> Series:
    """Cut at the noise if the coefficients have sunk into it; else estimate what is missing."""
    sizes, half = np.abs(unit), len(unit) // 2
    late, early = (math.sqrt(np.mean(part**2)) for part in (sizes[half:], sizes[half // 2 : half]))
    jitter = 3 * late * math.sqrt(half)
    is_level = half >= 512 and late > _LEVEL * early and jitter < _MOST_JITTER
    if is_level and sizes[half:].max() > noise:
        # A level floor: f's own values are noisy, as a callable's in single precision are.
        noise, profile = 1.5 * sizes[half:].max(), profile._replace(jitter=profile.peak * jitter)
    length = int(np.flatnonzero(sizes > noise).max(initial=0)) + 1
    if length <= 3 * len(unit) // 4:
        # The coefficients that are kept hold as much noise as those that are dropped.
        leftover = 0.5 * math.sqrt(length * np.mean(sizes[length:] ** 2))
        # Coefficients that fall like k^-p have a tail of length/(p - 1) times the last one.
        octaves = math.log2(max(sizes[length // 2 :].max() / noise, 4)) if length > 64 else math.inf
        if octaves < _ALGEBRAIC_DECAY and not profile.jitter:
            leftover += noise * length / (octaves - 1)
        profile = profile._replace(jitter=max(profile.jitter, profile.peak * leftover))
        # Where decay is slow, many more coefficients lie just under the noise.
        above = int(np.count_nonzero(sizes[:length] <= 3 * noise))
        return Series(profile.peak * unit[: length + min(above, len(unit) // 8)], profile)
    later, earlier = sizes[half:].sum(), sizes[half // 2 : half].sum()
    ratio = min(later / max(earlier, TINY), _SLOWEST_DECAY)
    return Series(profile.peak * unit, profile, profile.peak * float(2 * later / (1 - ratio)))


def _exponential(term: Term, segment: Segment, most: int) -> Series:
    """exp(τx) = I_0(τ) + 2 Σ I_k(τ) T_k(x), whose tail is accurate however small."""
    from scipy.special import ive

    tau = term.t * segment.half
    ends = np.abs(term(np.array(segment)))
    peak, reach = float(ends.max()), abs(tau)
    if not math.isfinite(peak) or peak == 0:
        return Series(np.zeros(1), Profile(peak, peak, 0.0, 0.0), peak)
    steepness = abs(term.t) * max(abs(segment.low), abs(segment.high))
    typical = peak / (1 + 4 * math.pi * abs(tau.real)) ** 0.25
    profile = Profile(peak, typical, steepness, float(ends.min()))
    needs = abs(tau.imag) + 4 * math.sqrt(reach)
    if needs > most:
        return Series(np.zeros(1), profile, math.inf, needs)
    orders = np.arange(int(abs(tau.imag) + 10 * math.sqrt(reach) + 25))
    # ive removes exp(|Re τ|), which moves the factor in front to the larger end.
    larger = segment.high if tau.real >= 0 else segment.low
    exponent = complex((term.t * larger).real, (term.t * segment.center).imag)
    factor = term.weight * np.exp(exponent if exponent.imag else exponent.real)
    coefficients = 2 * ive(orders, tau) * factor
    coefficients[0] /= 2
    length = int(np.flatnonzero(np.abs(coefficients) >= 1e-20 * peak).max(initial=0)) + 1
    return Series(coefficients[:length], profile)
