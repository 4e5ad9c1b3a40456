"""Feature points: where f has a narrow peak, a kink or a jump that coarse sampling could miss.

Every method estimates its error from samples of f, and adds the feature points to its own samples.
A built-in function, for which `f.known` is true, states its peaks and singularities. A user's
callable states nothing, so it is scanned: it is evaluated on a dense grid, a polynomial is fitted
to each block of neighbouring samples, and the points that fit worst are kept. Scans are cached in
the problem, so all methods share them.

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
_SMOOTH_DEGREE = 11
"""A polynomial of this degree is fitted to each block. It can follow a smooth f over so short a
stretch, but has too few coefficients to follow a peak or a kink."""
_SMOOTH_MISFIT = 1e-13
"""A block has no feature if its fit has this relative error, which is a little above rounding."""
_UNIFORM_BLOCKS = 256
"""A uniform scan of an interval has this many blocks."""
_LOGARITHMIC_BLOCKS = 128
"""A logarithmic scan has this many blocks on each side of zero."""
_OCTAVES_BELOW = 40
"""A logarithmic scan starts at |z| = 2⁻⁴⁰‖A‖, which is about the least eigenvalue that products
with A still determine to a few digits."""
_OCTAVES_ABOVE = 16
"""If A has no bounds, ‖A‖ is a rough estimate, and a logarithmic scan goes on to 2¹⁶ times that."""
_ASSUMED_NORM = 2.0**16
"""Before anything is known of A, a logarithmic scan supposes that ‖tA‖ has this value."""
_REFINEMENTS = 3
"""The grid around a feature is refined this many times, to find the top of a narrow peak."""
_REFINEMENT_FACTOR = 16
"""Each refinement divides the grid's spacing by this factor."""
_RESCAN_DENSITY = 16
"""A scan that finds only zeros is repeated with this many times as many samples."""
_NARROW_RANGE = 16
"""If the ends of an interval differ by less than this factor, the uniform scan resolves it well
enough, and the logarithmic one is skipped."""
_MUCH_SHORTER = 4
"""If A's bounds are this many times as long as its estimated spectrum, that gets its own scan."""
_LARGEST_DENSITY_FACTOR = 2
"""A scan that serves several times t may take up to this many times the usual samples."""
_MOST_CHECKING_WORK = 2e7
"""The length of a series times the points at which it is checked is at most this, for speed."""
_FEWEST_CHECKED_POINTS = 32
"""However long the series is, it is checked at this many points, if there are so many."""
_HUGE = 1 / TINY
"""A value of f beyond this counts as an overflow."""
_PEAK_SAMPLE_OFFSETS = np.arange(-3.0, 3.25, 0.5)
"""A built-in function's peak at zero is sampled at these multiples of its width."""


class UnexpectedComplexValue(ValueError):
    """Raised when a callable that was assumed real has a complex value near the spectrum."""


class FeaturePoints(NamedTuple):
    """Points at which to sample f, each with a measure of how pronounced its feature is."""

    points: Array
    misfits: Array
    """For each point, |f - p|, where p is the polynomial fitted to its block. It is zero for a
    point that merely represents a smooth block, and one for the peak of a built-in function."""

    @classmethod
    def joined(cls, parts: list["FeaturePoints"]) -> "FeaturePoints":
        """Return the concatenation of `parts`, which may be an empty list."""
        points = np.concatenate([np.zeros(0), *(part.points for part in parts)])
        misfits = np.concatenate([np.zeros(0), *(part.misfits for part in parts)])
        return cls(points, misfits)

    def points_to_check(self, region: Region, series_length: int = 1) -> Array:
        """Return the points in `region` at which to compare a series of this length with f.

        Points of smooth blocks are left out. If the series is so long that checking all the others
        would be slow, only those with the largest misfits are returned.
        """
        chosen = np.flatnonzero(region.holds(self.points) & (self.misfits > 0))
        count = max(_FEWEST_CHECKED_POINTS, int(_MOST_CHECKING_WORK / series_length))
        return self.points[chosen[np.argsort(-self.misfits[chosen], kind="stable")[:count]]]


def breakpoints(term: Term) -> list[float]:
    """Return the real z at which f(tz) has a pole, a jump or the end of a branch cut.

    For a complex t, only a breakpoint at 0 is exact. For a callable only z = 0 is tested: it counts
    if f is not finite there or just beside it.
    """
    if not term.f.known:
        try:
            return [] if np.isfinite(term([-1e-100, 0.0, 1e-100])).all() else [0.0]
        except ValueError:  # An interpolant raises this if its table does not reach zero.
            return []
    # `real` is the interval that a singularity covers, and a branch cut runs from -∞ to its end.
    right_ends = (singularity.real[1] for singularity in term.f.singularities)
    return [end / (term.t.real or 1.0) for end in right_ends]


def find_feature_points(problem: Problem, term: Term, estimated_spectrum: Region) -> FeaturePoints:
    """Return the feature points of a term, for the part of the plane where A's spectrum may lie.

    `estimated_spectrum` is a box around the eigenvalue estimates that the caller has so far. A
    callable gets up to three scans: a logarithmic one towards zero, a uniform one of A's known
    bounds, and a uniform one of that box if there are no bounds or it is much smaller. This raises
    `UnexpectedComplexValue` if a callable that was assumed real turns out not to be.

    The scans that are used do not depend on which are already cached, so that repeated solves of
    one problem give the same answers.
    """
    if term.f.known:
        width = term.f.peak_width / abs(term.t)
        points = width * _PEAK_SAMPLE_OFFSETS if math.isfinite(width) else np.zeros(0)
        return FeaturePoints(points, np.ones(len(points)))
    region = problem.facts.region
    near_spectrum = _rounded_outwards(estimated_spectrum) & region
    segments = []
    if region.is_bounded:
        segments.append(_long_axis(region))
    if not region.is_bounded or _extent(near_spectrum) < _extent(region) / _MUCH_SHORTER:
        segments.append(_long_axis(near_spectrum))
    # Terms with similar times t share their scans. f is scanned at the longest of those times, on
    # an interval that is stretched towards zero, so that it also serves the shortest.
    shared_term, time_ratio = _shared_scan_term(problem, term)
    stretched = Region(
        *_stretched((region.left, region.right), time_ratio), region.bottom, region.top
    )
    scans = [_cached_scan(problem, term, _logarithmic_scan, shared_term, stretched, problem.norm)]
    for low, high in segments:
        ends = _stretched((low, high), time_ratio)
        # The longer interval needs this many times the samples, to keep their spacing.
        density = math.ceil(abs(ends[1] - ends[0]) / abs(high - low)) if high != low else 1
        if density <= _LARGEST_DENSITY_FACTOR:
            scans.append(_cached_scan(problem, term, _uniform_scan, shared_term, *ends, density))
        else:
            # For a short segment far from zero, the intervals t·[low, high] of different t do not
            # overlap. A shared scan would waste most of its samples between them.
            unweighted = Term(term.f, term.t)
            scans.append(_cached_scan(problem, term, _uniform_scan, unweighted, low, high, 1))
    features = FeaturePoints.joined(scans)
    if not region.is_bounded:  # `takes_complex_values` has already searched a bounded region.
        _require_real(term, features.points_to_check(estimated_spectrum), problem.factor)
    return features


def as_complex(term: Term) -> Term:
    """Return the term with its callable marked as complex, so that imaginary parts are kept."""
    f = term.f
    return replace(term, f=replace(f, is_complex=True)) if isinstance(f, Wrapped) else term


def _require_real(term: Term, z: Array, factor: complex) -> None:
    """Raise an error if a callable that was assumed real is complex at one of the real z.

    `factor` converts z to the units of the user's operator, for the message.
    """
    is_assumed_real = isinstance(term.f, Wrapped) and term.f.real
    has_real_arguments = len(z) > 0 and np.isrealobj(term.t * z)
    if not (is_assumed_real and has_real_arguments):
        return
    if len(places := z[is_off_axis(_finite_values(as_complex(term), z))]):
        raise UnexpectedComplexValue(
            f"{term.f.name} is complex near {places[0] * factor:.6g}, where A may have an"
            " eigenvalue, but real arithmetic was chosen from its values elsewhere. Give bounds"
            " with as_operator(A, spectrum=(lo, hi)), so that this is seen in advance"
        )


def _cached_scan(
    problem: Problem,
    term: Term,
    scan_function: Callable[..., FeaturePoints],
    scanned_term: Term,
    *arguments: Hashable,
) -> FeaturePoints:
    """Return the feature points of `term`, from a scan of `scanned_term` that is done only once.

    `scanned_term` has the same f, but perhaps another time s. A feature of f(sz) at z is a feature
    of f(tz) at z·s/t, so the points are rescaled.
    """
    if (key := (scan_function, scanned_term, *arguments)) not in problem.memo:
        problem.memo[key] = scan_function(scanned_term, *arguments)
    points, misfits = problem.memo[key]
    return FeaturePoints(points * (scanned_term.t / term.t).real, misfits)


def _shared_scan_term(problem: Problem, term: Term) -> tuple[Term, float]:
    """Return the term to scan in place of `term`, and the ratio of times that the scan must cover.

    If A is Hermitian, terms with the same f share one scan when their times are real, have one sign
    and lie between the same two powers of two. The term returned has the longest time of that
    group, and the ratio is the shortest time over the longest. A term that shares nothing has the
    ratio 1. The term returned has the weight 1, which does not move the features.
    """

    def group_of(member: Term) -> Hashable:
        t = member.t.real
        can_share = problem.hermitian and not member.t.imag
        return (member.f, t > 0, math.frexp(t)[1]) if can_share else (member.f, member.t)

    # A problem shares its memo with its parts, so the groups are those of the first one to ask.
    if "times_by_group" not in problem.memo:
        problem.memo["times_by_group"] = times_by_group = defaultdict(list)
        for member in problem.all_terms:
            times_by_group[group_of(member)].append(member.t)
    times = sorted({term.t, *problem.memo["times_by_group"][group_of(term)]}, key=abs)
    return Term(term.f, times[-1]), abs(times[0] / times[-1])


def _stretched(ends: tuple[Any, Any], ratio: float) -> tuple[Any, Any]:
    """Return the ends of the least interval that holds [low, high] and ratio·[low, high].

    The ends may be complex only if the ratio is 1.
    """
    low, high = ends
    return ends if ratio == 1 else (min(low, ratio * low), max(high, ratio * high))


def is_zero_at_all_samples(problem: Problem, term: Term) -> bool:
    """Return whether a callable is zero or undefined at all samples, also beyond A's bounds.

    The answer f(A)b = 0 then needs a warning, since f may have a peak between the samples.
    """
    if term.f.known or not term.weight:
        return False
    estimated_spectrum = Region.real(-problem.norm, problem.norm)
    scans = [
        find_feature_points(problem, term, estimated_spectrum),
        _logarithmic_scan(term, Region(), problem.norm),  # `Region()` is the whole plane.
    ]
    return not _finite_values(term, FeaturePoints.joined(scans).points).any()


def takes_complex_values(term: Term, region: Region) -> bool:
    """Return whether a callable has a complex value at a real point between the region's ends.

    Such a point may be an eigenvalue, so the problem must then be solved in complex arithmetic. The
    result is False, without a scan, if t is complex or zero or if the term's value at z = 1 has a
    real type.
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
        scans = [_logarithmic_scan(term, line, _ASSUMED_NORM / abs(term.t))]
    return bool(is_off_axis(_finite_values(term, FeaturePoints.joined(scans).points)).any())


def _extent(region: Region) -> float:
    """Return the length of the region's longer side."""
    return max(region.right - region.left, region.top - region.bottom)


def _long_axis(region: Region) -> tuple[complex, complex]:
    """Return the ends of a segment that runs the length of the region, along its longer side.

    A horizontal segment lies on the real axis if the region meets that; any other runs through the
    middle. One line is enough for a thin region. In a wide one, an analytic f shows its features on
    the boundary, by the maximum principle, and the methods sample that anyway.
    """
    x, y = (region.left + region.right) / 2, (region.bottom + region.top) / 2
    if region.top - region.bottom > region.right - region.left:
        return complex(x, region.bottom), complex(x, region.top)
    if region.bottom <= 0 <= region.top:
        return region.left, region.right
    return complex(region.left, y), complex(region.right, y)


def _rounded_outwards(box: Region) -> Region:
    """Return a larger box, whose corners have coordinates that are multiples of a power of two.

    Slightly different estimates of one spectrum then give the same box, and share a cached scan.
    """
    extent = max(_extent(box), box.radius * 2.0**-_OCTAVES_BELOW) or 1.0
    unit = 2.0 ** math.floor(math.log2(extent) - 1)

    def outwards(low: float, high: float) -> list[float]:
        ends = [math.floor(low / unit) - 1, math.ceil(high / unit) + 1]
        return [unit * end for end in ends] if low or high else [0.0, 0.0]  # A real box stays real.

    return Region(*outwards(box.left, box.right), *outwards(box.bottom, box.top))


def _uniform_scan(term: Term, low: complex, high: complex, density: int = 1) -> FeaturePoints:
    """Scan the segment from `low` to `high` evenly, with `density` times the usual samples."""
    return _scan(term, lambda u: low + (high - low) * u, density * _UNIFORM_BLOCKS)


def _logarithmic_scan(term: Term, region: Region, norm: float) -> FeaturePoints:
    """Scan the real points of the region evenly in log |z|, on each side of zero.

    The eigenvalues of a stiff operator span many decades, and a uniform scan does not resolve the
    small ones. `norm` is about ‖A‖. A function that is costly to evaluate is not scanned in this
    way.
    """
    meets_real_axis, is_cheap = region.bottom <= 0 <= region.top, term.f.sampling_density == 1
    parts = []
    for sign, (near, far) in (
        (1, (region.left, region.right)),
        (-1, (-region.right, -region.left)),
    ):
        near = max(near, norm * 2.0**-_OCTAVES_BELOW)
        far = min(far, norm * 2.0**_OCTAVES_ABOVE)
        if 0 < _NARROW_RANGE * near < far and meets_real_axis and is_cheap:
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
    return np.where(np.abs(values) < _HUGE, values, 0)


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

    If f is zero at all of them, it may be non-zero only on a narrow interval between two samples.
    The curve is then scanned again more densely, and any features of that scan are added.
    """
    blocks = max(1, int(blocks * term.f.sampling_density))
    first_scan = _scan_part(term, position, 0.0, 1.0, blocks)
    if _finite_values(term, first_scan.points).any():
        return first_scan
    starts = np.arange(_RESCAN_DENSITY) / _RESCAN_DENSITY
    parts = [_scan_part(term, position, u, 1 / _RESCAN_DENSITY, blocks) for u in starts.tolist()]
    rescan = FeaturePoints.joined(parts)
    is_feature = rescan.misfits > 0
    new_features = FeaturePoints(rescan.points[is_feature], rescan.misfits[is_feature])
    return FeaturePoints.joined([first_scan, new_features])


def _scan_part(
    term: Term, position: Callable[[Array], Array], start: float, length: float, blocks: int
) -> FeaturePoints:
    """Return the feature points on z = position(u) for start < u < start + length.

    A polynomial is fitted to each of the `blocks` blocks of samples. A block that it fits to
    rounding level gives its midpoint, with a misfit of zero. Any other gives two points: the one
    that fits worst, found on finer grids, and the one whose value differs most from that.
    """
    spacing = length / (blocks * _BLOCK_SAMPLES)
    rows = np.arange(blocks)  # In the arrays below, each row is one block.
    u = start + spacing * (np.arange(blocks * _BLOCK_SAMPLES).reshape(blocks, _BLOCK_SAMPLES) + 0.5)
    values = _finite_values(term, position(u))
    to_coefficients, to_values = _smooth_fit()
    coefficients = values @ to_coefficients
    misfits = np.abs(values - coefficients @ to_values)
    worst, block_misfits = misfits.argmax(axis=1), misfits.max(axis=1)
    has_feature = block_misfits > _SMOOTH_MISFIT * np.abs(values).max(axis=1)
    midpoints = u[~has_feature, _BLOCK_SAMPLES // 2]
    if not has_feature.any():
        return FeaturePoints(position(midpoints), np.zeros(blocks))
    peaks, peak_misfits = _refined_peaks(
        lambda u: _finite_values(term, position(u)), u[rows, worst][has_feature], spacing,
        u[has_feature], coefficients[has_feature],
    )  # fmt: skip
    # At a jump the worst fit may lie on either side, so a sample from the other side is kept too.
    most_different = np.abs(values - values[rows, worst, None]).argmax(axis=1)
    other_sides = u[rows, most_different][has_feature]
    return FeaturePoints(
        position(np.concatenate([peaks, other_sides, midpoints])),
        np.concatenate([peak_misfits, block_misfits[has_feature], np.zeros(len(midpoints))]),
    )


def _refined_peaks(
    g: Callable[[Array], Array], peaks: Array, spacing: float, blocks: Array, coefficients: Array
) -> tuple[Array, Array]:
    """Return the parameters u near `peaks` at which g(u) is furthest from its fit, and how far.

    A sample may have caught only the foot of a peak, so ever finer grids around it look for the
    top. Row i of `blocks` has the samples of the block that holds peak i, and row i of
    `coefficients` has the Legendre coefficients of that block's fit.
    """
    first, last = blocks[:, :1], blocks[:, -1:]
    for _ in range(_REFINEMENTS):
        offsets = spacing * np.linspace(-1, 1, 2 * _REFINEMENT_FACTOR + 1)
        nearby = np.clip(peaks[:, None] + offsets, 0, 1)
        x = (2 * nearby - first - last) / (last - first)  # This maps each block onto [-1, 1].
        fit = legendre.legval(x.T, coefficients.T, tensor=False).T  # NumPy wants them in columns.
        misfits = np.abs(g(nearby) - fit)
        peaks = nearby[np.arange(len(peaks)), misfits.argmax(axis=1)]
        spacing /= _REFINEMENT_FACTOR
    return peaks, misfits.max(axis=1)
