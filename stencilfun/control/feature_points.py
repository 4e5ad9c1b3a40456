"""Feature points: where f has a narrow peak, a kink or a jump that coarse sampling could miss.

Every method estimates its error from samples of f, and adds the feature points to its own samples.
A named function (`f.known`) states its peaks and singularities. A user's callable states nothing,
so it is scanned: it is evaluated on a dense grid, a polynomial is fitted to each block of
neighbouring samples, and the points that fit worst are kept. Scans are cached in the problem, so
all methods share them.

Throughout, a `term` is the function z ↦ weight·f(tz), and points are values of z.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..core import TINY, Array, Region
from ..functions.wrapped import Wrapped, is_off_axis
from ..method import Problem, Term

_BLOCK_SAMPLES = 256
"""A scan is cut into blocks of this many samples, and each block gives one or two points."""
_SMOOTH_DEGREE, _SMOOTH_MISFIT = 11, 1e-13
"""A block has no feature if a polynomial of this degree fits it to this relative error."""
_UNIFORM_BLOCKS = 256
"""A uniform scan of an interval has this many blocks."""
_LOGARITHMIC_BLOCKS = 128
"""A logarithmic scan has this many blocks on each side of zero."""
_OCTAVES_BELOW, _OCTAVES_ABOVE = 40, 16
"""A logarithmic scan covers at most 2^-below·‖A‖ ≤ |z| ≤ 2^above·‖A‖. The upper limit matters only
if A has no bounds."""
_REFINEMENTS, _REFINEMENT_FACTOR = 3, 16
"""The grid around a feature is refined this many times, each time by this factor."""
_RESCAN_DENSITY = 16
"""A scan that finds only zeros is repeated with this many times as many samples."""
_NARROW_RANGE = 16
"""If the ends of an interval differ by less than this factor, the uniform scan resolves it well
enough, and the logarithmic one is skipped."""
_MOST_SERIES_TERMS = 2e7
"""Checking a series at feature points may sum this many terms, which takes under a second."""
_ACROSS_A_PEAK = np.arange(-3.0, 3.25, 0.5)
"""A named function's peak at zero is sampled at these multiples of its width."""


class TurnsComplex(ValueError):
    """Raised when a callable that was assumed real has a complex value near the spectrum."""


class FeaturePoints(NamedTuple):
    """Points at which to sample f, each with a measure of how pronounced its feature is."""

    points: Array
    sharpness: Array
    """For each point, |f - p|, where p is the polynomial fitted to its block. It is zero for a
    point that merely represents a smooth block, and one for the peak of a named function."""

    @classmethod
    def joined(cls, parts: list["FeaturePoints"]) -> "FeaturePoints":
        """Return the concatenation of `parts`, which may be an empty list."""
        points = np.concatenate([np.zeros(0), *(part.points for part in parts)])
        sharpness = np.concatenate([np.zeros(0), *(part.sharpness for part in parts)])
        return cls(points, sharpness)

    def to_check(self, region: Region, length: int) -> Array:
        """Return the points in `region` at which to compare a series of `length` terms with f.

        Points of smooth blocks are left out. If the series is so long that checking all the others
        would be slow, only the sharpest are returned.
        """
        chosen = np.flatnonzero(region.holds(self.points) & (self.sharpness > 0))
        count = max(32, int(_MOST_SERIES_TERMS / length))
        return self.points[chosen[np.argsort(-self.sharpness[chosen], kind="stable")[:count]]]


def breakpoints(term: Term) -> list[float]:
    """Return the real z at which f(tz) has a pole, a jump or the end of a branch cut.

    For a callable only z = 0 is tested: it counts if f is not finite there or just beside it.
    """
    if not term.f.known:
        try:
            return [] if np.isfinite(term([-1e-100, 0.0, 1e-100])).all() else [0.0]
        except ValueError:  # An interpolant raises this if its table does not reach zero.
            return []
    tips = (s.real[1] for s in term.f.singularities)
    return [tip / (term.t.real or 1.0) for tip in tips]


def find_feature_points(problem: Problem, term: Term, seen: Region) -> FeaturePoints:
    """Return the feature points of a term, for the part of the plane where A's spectrum may lie.

    `seen` is a box around the eigenvalue estimates that the caller has so far. A callable gets up
    to three scans: a logarithmic one towards zero, a uniform one of A's known bounds, and a uniform
    one of `seen` if there are no bounds or `seen` is much smaller. Raise `TurnsComplex` if a
    callable that was assumed real turns out not to be.

    The points depend only on the arguments, never on what is cached, so that a plan's answers do
    not depend on earlier calls.
    """
    if term.f.known:
        width = term.f.peak_width / abs(term.t)
        points = width * _ACROSS_A_PEAK if math.isfinite(width) else np.zeros(0)
        return FeaturePoints(points, np.ones(len(points)))
    region = problem.facts.region
    near_spectrum = _rounded_outwards(seen) & region
    segments = []
    if region.is_bounded:
        segments.append(_long_axis(region))
    if not region.is_bounded or _extent(near_spectrum) < _extent(region) / 4:
        segments.append(_long_axis(near_spectrum))
    longest, time_ratio = _shared_scan_term(problem, term)
    stretched = Region(
        *_stretched((region.left, region.right), time_ratio), region.bottom, region.top
    )
    scans = [_cached_scan(problem, term, _logarithmic_scan, longest, stretched, problem.norm)]
    for low, high in segments:
        ends = _stretched((low, high), time_ratio)
        widening = math.ceil(abs(ends[1] - ends[0]) / abs(high - low)) if high != low else 1
        if widening <= 2:
            scans.append(_cached_scan(problem, term, _uniform_scan, longest, *ends, widening))
        else:
            # A short segment far from zero has disjoint images at different times, so a shared scan
            # would waste most of its samples between them.
            scans.append(_cached_scan(problem, term, _uniform_scan, term, low, high, 1))
    features = FeaturePoints.joined(scans)
    if not region.is_bounded:  # `takes_complex_values` has already searched a bounded region.
        _require_real(term, features.to_check(seen, 1), problem.factor)
    return features


def as_complex(term: Term) -> Term:
    """Return the term with its callable marked as complex, so that imaginary parts are kept."""
    f = term.f
    return replace(term, f=replace(f, is_complex=True)) if isinstance(f, Wrapped) else term


def _require_real(term: Term, z: Array, factor: complex) -> None:
    """Raise `TurnsComplex` if a callable that was assumed real is complex at one of the real z.

    `factor` converts z to the units of the user's operator, for the message.
    """
    if not (isinstance(term.f, Wrapped) and term.f.real and np.isrealobj(term.t * z) and len(z)):
        return
    if len(places := z[is_off_axis(_finite_values(as_complex(term), z))]):
        raise TurnsComplex(
            f"{term.f.name} is complex near the eigenvalue {places[0] * factor:.6g}, but real"
            " wherever it was tried before. Use as_operator(A, spectrum=(lo, hi))"
        )


def _cached_scan(
    problem: Problem,
    term: Term,
    scan: Callable[..., FeaturePoints],
    scanned: Term,
    *arguments: Hashable,
) -> FeaturePoints:
    """Return the feature points of `term`, from the cached result of `scan(scanned, *arguments)`.

    `scanned` has the same f, but perhaps another time s. A feature of f(sz) at z is a feature of
    f(tz) at z·s/t, so the points are rescaled.
    """
    if (key := (scan, scanned, *arguments)) not in problem.memo:
        problem.memo[key] = scan(scanned, *arguments)
    points, sharpness = problem.memo[key]
    return FeaturePoints(points * (scanned.t / term.t).real, sharpness)


def _shared_scan_term(problem: Problem, term: Term) -> tuple[Term, float]:
    """Return the term to scan in place of `term`, and the ratio of times that the scan must cover.

    If A is Hermitian, terms with the same f share one scan when their times are real, have one sign
    and lie between the same two powers of two. The term returned has the longest time of that
    group, and the ratio is the shortest time over the longest. A term that shares nothing has the
    ratio 1.
    """

    def group_of(member: Term) -> Hashable:
        t = member.t.real
        can_share = problem.hermitian and not member.t.imag
        return (member.f, t > 0, math.frexp(t)[1]) if can_share else (member.f, member.t)

    if "octaves" not in problem.memo:
        problem.memo["octaves"] = times_by_group = defaultdict(list)
        for member in problem.all_terms:
            times_by_group[group_of(member)].append(member.t)
    times = sorted({term.t, *problem.memo["octaves"][group_of(term)]}, key=abs)
    return Term(term.f, times[-1]), abs(times[0] / times[-1])


def _stretched(ends: tuple[Any, Any], ratio: float) -> tuple[Any, Any]:
    """Return the ends of the least interval that holds [low, high] and ratio·[low, high].

    The ends may be complex only if the ratio is 1.
    """
    low, high = ends
    return ends if ratio == 1 else (min(low, ratio * low), max(high, ratio * high))


def is_zero_at_all_samples(problem: Problem, term: Term) -> bool:
    """Return whether a callable is zero or undefined at all samples, within A's bounds or not.

    The answer zero then deserves a warning, since f may have a peak between the samples.
    """
    if term.f.known or not term.weight:
        return False
    seen = Region.real(-problem.norm, problem.norm)
    scans = [
        find_feature_points(problem, term, seen),
        _logarithmic_scan(term, Region(), problem.norm),
    ]
    return not _finite_values(term, FeaturePoints.joined(scans).points).any()


def takes_complex_values(term: Term, region: Region) -> bool:
    """Return whether a callable has a complex value at a real point between the region's ends.

    Such a point may be an eigenvalue, so the problem must then be solved in complex arithmetic. The
    result is False, without a scan, if t is complex or zero or if the term's values have a real
    type.
    """
    line = Region.real(region.left, region.right)
    if isinstance(term.t, complex) or not term.t or np.isrealobj(_finite_values(term, np.ones(1))):
        return False
    if line.is_bounded:
        scans = [
            _uniform_scan(term, line.left, line.right),
            _logarithmic_scan(term, line, line.radius),
        ]
    else:
        scans = [_logarithmic_scan(term, line, 2.0**_OCTAVES_ABOVE / abs(term.t))]
    return bool(is_off_axis(_finite_values(term, FeaturePoints.joined(scans).points)).any())


def _extent(region: Region) -> float:
    """Return the length of the region's longer side."""
    return max(region.right - region.left, region.top - region.bottom)


def _long_axis(region: Region) -> tuple[complex, complex]:
    """Return the ends of a segment that runs the length of the region, along its longer side.

    The segment is on the real axis if possible, and otherwise through the middle. One line is
    enough: by the maximum principle, a feature of an analytic f is hidden from samples of the
    boundary only if the region is thin.
    """
    x, y = (region.left + region.right) / 2, (region.bottom + region.top) / 2
    if region.top - region.bottom > region.right - region.left:
        return complex(x, region.bottom), complex(x, region.top)
    if region.bottom <= 0 <= region.top:
        return region.left, region.right
    return complex(region.left, y), complex(region.right, y)


def _rounded_outwards(seen: Region) -> Region:
    """Return a larger box than `seen`, whose sides are multiples of a power of two.

    Slightly different estimates of one spectrum then give the same box, and share a cached scan.
    """
    extent = max(_extent(seen), seen.radius * 2.0**-_OCTAVES_BELOW) or 1.0
    unit = 2.0 ** math.floor(math.log2(extent) - 1)

    def outwards(low: float, high: float) -> list[float]:
        ends = [math.floor(low / unit) - 1, math.ceil(high / unit) + 1]
        return [unit * end for end in ends] if low or high else [0.0, 0.0]

    return Region(*outwards(seen.left, seen.right), *outwards(seen.bottom, seen.top))


def _uniform_scan(term: Term, low: complex, high: complex, density: int = 1) -> FeaturePoints:
    """Scan the segment from `low` to `high` evenly, with `density` times the usual samples."""
    return _scan(term, lambda u: low + (high - low) * u, density * _UNIFORM_BLOCKS)


def _logarithmic_scan(term: Term, region: Region, norm: float) -> FeaturePoints:
    """Scan the real points of the region evenly in log |z|, on each side of zero.

    The eigenvalues of a stiff operator span many decades, and a uniform scan does not resolve the
    small ones. `norm` is about ‖A‖. A function that is costly to evaluate is not scanned in this
    way.
    """
    parts = []
    for sign, (near, far) in (
        (1, (region.left, region.right)),
        (-1, (-region.right, -region.left)),
    ):
        near = max(near, norm * 2.0**-_OCTAVES_BELOW)
        far = min(far, norm * 2.0**_OCTAVES_ABOVE)
        meets_real_axis = region.bottom <= 0 <= region.top
        if 0 < _NARROW_RANGE * near < far and meets_real_axis and term.f.sampling_density == 1:
            position = functools.partial(_geometric_position, sign * near, math.log(far / near))
            parts.append(_scan(term, position, _LOGARITHMIC_BLOCKS))
    return FeaturePoints.joined(parts)


def _geometric_position(start: float, log_ratio: float, u: Array) -> Array:
    """Map 0 ≤ u ≤ 1 geometrically onto the interval from `start` to start·exp(log_ratio)."""
    return np.asarray(start * np.exp(log_ratio * u))


def _finite_values(term: Term, z: Array) -> Array:
    """Return the term's values, with zero in place of any that are undefined or overflow.

    A scan only looks for features. Whether such a value is an error is for each method to decide.
    """
    values = term.sampled(z)
    return np.where(np.abs(values) < 1 / TINY, values, 0)


@functools.cache
def _smooth_fit() -> tuple[Array, Array]:
    """Return the two matrices of a least-squares polynomial fit to a block of samples.

    Applied on the right, the first maps samples to Legendre coefficients, and the second maps
    coefficients to the polynomial's values.
    """
    vandermonde = legendre.legvander(np.linspace(-1, 1, _BLOCK_SAMPLES), _SMOOTH_DEGREE)
    return np.linalg.pinv(vandermonde).T, vandermonde.T


def _scan(term: Term, position: Callable[[Array], Array], blocks: int) -> FeaturePoints:
    """Return the feature points on the curve z = position(u), 0 < u < 1.

    If f is zero at all of them, it may be a narrow band that fell between the samples. The curve is
    then scanned again more densely, and any features of that scan are added.
    """
    blocks = max(1, int(blocks * term.f.sampling_density))
    first_scan = _scan_part(term, position, 0.0, 1.0, blocks)
    if _finite_values(term, first_scan.points).any():
        return first_scan
    starts = np.arange(_RESCAN_DENSITY) / _RESCAN_DENSITY
    parts = [_scan_part(term, position, u, 1 / _RESCAN_DENSITY, blocks) for u in starts.tolist()]
    rescan = FeaturePoints.joined(parts)
    is_feature = rescan.sharpness > 0
    new_features = FeaturePoints(rescan.points[is_feature], rescan.sharpness[is_feature])
    return FeaturePoints.joined([first_scan, new_features])


def _scan_part(
    term: Term, position: Callable[[Array], Array], start: float, length: float, blocks: int
) -> FeaturePoints:
    """Return the feature points on z = position(u) for start < u < start + length.

    A polynomial is fitted to each of the `blocks` blocks of samples. A smooth block, which it fits
    to rounding, gives its midpoint with sharpness zero. A rough block gives two points: the one
    that fits worst, and the one whose value differs most from that.
    """
    step = length / (blocks * _BLOCK_SAMPLES)
    rows = np.arange(blocks)  # In the arrays below, each row is one block.
    u = start + step * (np.arange(blocks * _BLOCK_SAMPLES).reshape(blocks, _BLOCK_SAMPLES) + 0.5)
    values = _finite_values(term, position(u))
    to_coefficients, to_values = _smooth_fit()
    fits = values @ to_coefficients
    misfits = np.abs(values - fits @ to_values)
    worst, sharpness = misfits.argmax(axis=1), misfits.max(axis=1)
    is_rough = sharpness > _SMOOTH_MISFIT * np.abs(values).max(axis=1)
    # At a jump the worst fit may lie on either side, so a sample from the other side is kept too.
    most_different = np.abs(values - values[rows, worst, None]).argmax(axis=1)
    # A sample may have caught only the foot of a peak, so finer grids around it look for the top.
    features = u[rows, worst][is_rough]
    first, last = u[is_rough][:, [0, -1]].T
    heights = np.zeros((len(features), 1))
    for _ in range(_REFINEMENTS if len(features) else 0):
        offsets = step * np.linspace(-1, 1, 2 * _REFINEMENT_FACTOR + 1)
        nearby = np.clip(features[:, None] + offsets, 0, 1)
        x = (2 * nearby.T - first - last) / (last - first)  # This maps each block onto [-1, 1].
        background = legendre.legval(x, fits[is_rough].T, tensor=False).T
        heights = np.abs(_finite_values(term, position(nearby)) - background)
        features = nearby[np.arange(len(features)), heights.argmax(axis=1)]
        step /= _REFINEMENT_FACTOR
    chosen = np.concatenate(
        [features, u[rows, most_different][is_rough], u[~is_rough, _BLOCK_SAMPLES // 2]]
    )
    chosen_sharpness = np.concatenate(
        [heights.max(axis=1), sharpness[is_rough], 0 * sharpness[~is_rough]]
    )
    return FeaturePoints(position(chosen), chosen_sharpness)
