"""The points at which f has a feature that a method's own samples could miss.

Every method judges its error from samples of f. A named function states its peaks and
singularities. A callable is scanned densely instead, once, and all methods share the findings.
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

_BLOCK = 256
"""Neighbouring samples that give one pair of landmarks."""
_SMOOTH_DEGREE, _SMOOTH_MISFIT = 11, 1e-13
"""A block has no feature if a polynomial of this degree fits it to rounding."""
_EVEN_BLOCKS, _GRADED_BLOCKS = 256, 128
"""Along an interval, and on each side of zero."""
_OCTAVES_BELOW, _OCTAVES_ABOVE = 40, 16
"""How far the graded scan reaches from ‖A‖: towards zero, and outwards if A has no bounds."""
_ZOOMS, _ZOOM = 3, 16
_SECOND_LOOK = 16
"""A scan that meets only zeros is repeated so many times more densely."""
_NARROW_RANGE = 16  # the ratio of an interval's ends below which an even scan is the finer
_CHECKED_TERMS = 2e7  # of a series, summed over the landmarks: a fraction of a second
_ACROSS_A_PEAK = np.arange(-3.0, 3.25, 0.5)


class TurnsComplex(ValueError):
    """A callable that was taken to be real is not, somewhere in the spectrum."""


class FeaturePoints(NamedTuple):
    points: Array
    sharpness: Array
    """How far f departs there from a smooth background."""

    @classmethod
    def joined(cls, parts: list["FeaturePoints"]) -> "FeaturePoints":
        return cls(*(np.concatenate([np.zeros(0), *(part[i] for part in parts)]) for i in (0, 1)))

    def to_check(self, region: Region, length: int) -> Array:
        """Those in `region` at which to test a series; for a very long one, the most marked."""
        chosen = np.flatnonzero(region.holds(self.points) & (self.sharpness > 0))
        count = max(32, int(_CHECKED_TERMS / length))
        return self.points[chosen[np.argsort(-self.sharpness[chosen], kind="stable")[:count]]]


def breakpoints(term: Term) -> list[float]:
    """The real z at which f(tz) has a pole, a jump or the tip of a cut."""
    if not term.f.known:
        try:
            return [] if np.isfinite(term([-1e-100, 0.0, 1e-100])).all() else [0.0]
        except ValueError:  # an interpolant whose table does not reach zero
            return []
    tips = (s.real[1] for s in term.f.singularities)
    return [tip / (term.t.real or 1.0) for tip in tips]


def landmarks(problem: Problem, term: Term, seen: Region) -> FeaturePoints:
    """Within A's bounds, and most densely where the spectrum has been `seen`.

    They depend on the arguments alone, so that a plan's answers do not depend on earlier calls.
    """
    if term.f.known:
        width = term.f.peak_width / abs(term.t)
        points = width * _ACROSS_A_PEAK if math.isfinite(width) else np.zeros(0)
        return FeaturePoints(points, np.ones(len(points)))
    region, scans = problem.facts.region, []
    near = _rounded_outwards(seen) & region
    if region.is_bounded:
        scans.append(_long_axis(region))
    if not region.is_bounded or _extent(near) < _extent(region) / 4:
        scans.append(_long_axis(near))
    longest, fraction = _scanned_for(problem, term)
    stretched = Region(
        *_stretched((region.left, region.right), fraction), region.bottom, region.top
    )
    found = [_remembered(problem, term, _around_zero, longest, stretched, problem.norm)]
    for low, high in scans:
        ends = _stretched((low, high), fraction)
        widening = math.ceil(abs(ends[1] - ends[0]) / abs(high - low)) if high != low else 1
        # Far from zero the times' intervals lie apart, and one scan of them all would be coarse.
        scan = (longest, *ends, widening) if widening <= 2 else (term, low, high, 1)
        found.append(_remembered(problem, term, _evenly, *scan))
    marks = FeaturePoints.joined(found)
    if not region.is_bounded:  # or `leaves_the_reals` has looked there
        _require_real(term, marks.to_check(seen, 1), problem.factor)
    return marks


def as_complex(term: Term) -> Term:
    """With the imaginary parts that a callable taken to be real would drop."""
    f = term.f
    return replace(term, f=replace(f, is_complex=True)) if isinstance(f, Wrapped) else term


def _require_real(term: Term, z: Array, factor: complex) -> None:
    if not (isinstance(term.f, Wrapped) and term.f.real and np.isrealobj(term.t * z) and len(z)):
        return
    if len(places := z[is_off_axis(_finite_values(as_complex(term), z))]):
        raise TurnsComplex(
            f"{term.f.name} is complex near the eigenvalue {places[0] * factor:.6g}, but real"
            " wherever it was tried before. Use as_operator(A, spectrum=(lo, hi))"
        )


def _remembered(
    problem: Problem,
    term: Term,
    scan: Callable[..., FeaturePoints],
    scanned: Term,
    *where: Hashable,
) -> FeaturePoints:
    """A scan of the same function at perhaps another time, as points for `term`."""
    if (key := (scan, scanned, *where)) not in problem.memo:
        problem.memo[key] = scan(scanned, *where)
    points, sharpness = problem.memo[key]
    return FeaturePoints(points * (scanned.t / term.t).real, sharpness)


def _scanned_for(problem: Problem, term: Term) -> tuple[Term, float]:
    """Real times within an octave share a scan: the longest's term, and the shortest's fraction."""

    def octave(own: Term) -> Hashable:
        t = own.t.real
        shares = problem.hermitian and not own.t.imag
        return (own.f, t > 0, math.frexp(t)[1]) if shares else (own.f, own.t)

    if "octaves" not in problem.memo:
        problem.memo["octaves"] = octaves = defaultdict(list)
        for own in problem.all_terms:
            octaves[octave(own)].append(own.t)
    times = sorted({term.t, *problem.memo["octaves"][octave(term)]}, key=abs)
    return Term(term.f, times[-1]), abs(times[0] / times[-1])


def _stretched(ends: tuple[Any, Any], fraction: float) -> tuple[Any, Any]:
    """Those of a real interval that also holds `fraction` times this one."""
    low, high = ends
    return ends if fraction == 1 else (min(low, fraction * low), max(high, fraction * high))


def is_blank(problem: Problem, term: Term) -> bool:
    """Whether a callable is zero wherever it was sampled, so that nothing is known of it."""
    if term.f.known or not term.weight:
        return False
    seen = Region.real(-problem.norm, problem.norm)
    found = [landmarks(problem, term, seen), _around_zero(term, Region(), problem.norm)]
    return not _finite_values(term, FeaturePoints.joined(found).points).any()


def leaves_the_reals(term: Term, region: Region) -> bool:
    """Whether a callable has a complex value at a real point that may be an eigenvalue."""
    line = Region.real(region.left, region.right)
    if isinstance(term.t, complex) or not term.t or np.isrealobj(_finite_values(term, np.ones(1))):
        return False
    if line.is_bounded:
        found = [_evenly(term, line.left, line.right), _around_zero(term, line, line.radius)]
    else:
        found = [_around_zero(term, line, 2.0**_OCTAVES_ABOVE / abs(term.t))]
    return bool(is_off_axis(_finite_values(term, FeaturePoints.joined(found).points)).any())


def _extent(region: Region) -> float:
    return max(region.right - region.left, region.top - region.bottom)


def _long_axis(region: Region) -> tuple[complex, complex]:
    """An analytic f can hide a feature from the rim of a region only if that is thin."""
    x, y = (region.left + region.right) / 2, (region.bottom + region.top) / 2
    if region.top - region.bottom > region.right - region.left:
        return complex(x, region.bottom), complex(x, region.top)
    if region.bottom <= 0 <= region.top:
        return region.left, region.right
    return complex(region.left, y), complex(region.right, y)


def _rounded_outwards(seen: Region) -> Region:
    """With a margin, and the same for many estimates of one spectrum."""
    extent = max(_extent(seen), seen.radius * 2.0**-_OCTAVES_BELOW) or 1.0
    unit = 2.0 ** math.floor(math.log2(extent) - 1)

    def outwards(low: float, high: float) -> list[float]:
        ends = [math.floor(low / unit) - 1, math.ceil(high / unit) + 1]
        return [unit * end for end in ends] if low or high else [0.0, 0.0]

    return Region(*outwards(seen.left, seen.right), *outwards(seen.bottom, seen.top))


def _evenly(term: Term, low: complex, high: complex, density: int = 1) -> FeaturePoints:
    return _scan(term, lambda u: low + (high - low) * u, density * _EVEN_BLOCKS)


def _around_zero(term: Term, region: Region, norm: float) -> FeaturePoints:
    """Evenly in log |z|, as the eigenvalues of a stiff operator lie."""
    parts = []
    for side, (near, far) in (
        (1, (region.left, region.right)),
        (-1, (-region.right, -region.left)),
    ):
        near = max(near, norm * 2.0**-_OCTAVES_BELOW)
        far = min(far, norm * 2.0**_OCTAVES_ABOVE)
        on_axis = region.bottom <= 0 <= region.top
        if 0 < _NARROW_RANGE * near < far and on_axis and term.f.sampling_density == 1:
            position = functools.partial(_graded, side * near, math.log(far / near))
            parts.append(_scan(term, position, _GRADED_BLOCKS))
    return FeaturePoints.joined(parts)


def _graded(start: float, growth: float, u: Array) -> Array:
    return np.asarray(start * np.exp(growth * u))


def _finite_values(term: Term, z: Array) -> Array:
    """Zero where f has no value; what that means is for the methods to say."""
    values = term.sampled(z)
    return np.where(np.abs(values) < 1 / TINY, values, 0)


@functools.cache
def _smooth_fit() -> tuple[Array, Array]:
    """From a block's values to Legendre coefficients, and back."""
    powers = legendre.legvander(np.linspace(-1, 1, _BLOCK), _SMOOTH_DEGREE)
    return np.linalg.pinv(powers).T, powers.T


def _scan(term: Term, position: Callable[[Array], Array], blocks: int) -> FeaturePoints:
    """Of the curve position(u) for 0 < u < 1."""
    blocks = max(1, int(blocks * term.f.sampling_density))
    found = _scan_part(term, position, 0.0, 1.0, blocks)
    if _finite_values(term, found.points).any():
        return found
    starts = np.arange(_SECOND_LOOK) / _SECOND_LOOK
    parts = [_scan_part(term, position, u, 1 / _SECOND_LOOK, blocks) for u in starts.tolist()]
    again = FeaturePoints.joined(parts)
    return FeaturePoints.joined(
        [found, FeaturePoints(*(part[again.sharpness > 0] for part in again))]
    )


def _scan_part(
    term: Term, position: Callable[[Array], Array], start: float, length: float, blocks: int
) -> FeaturePoints:
    """From each block the sample that a smooth curve fits worst, and one that is most unlike it."""
    step, rows = length / (blocks * _BLOCK), np.arange(blocks)
    u = start + step * (np.arange(blocks * _BLOCK).reshape(blocks, _BLOCK) + 0.5)
    values, (analysis, synthesis) = _finite_values(term, position(u)), _smooth_fit()
    fits = values @ analysis
    misfits = np.abs(values - fits @ synthesis)
    worst, sharpness = misfits.argmax(axis=1), misfits.max(axis=1)
    rough = sharpness > _SMOOTH_MISFIT * np.abs(values).max(axis=1)
    # At the edge of a band the worst fit may lie on either side.
    unlike = np.abs(values - values[rows, worst, None]).argmax(axis=1)
    # A sample may have caught no more than the foot of a peak.
    best, (first, last) = u[rows, worst][rough], u[rough][:, [0, -1]].T
    heights = np.zeros((len(best), 1))
    for _ in range(_ZOOMS if len(best) else 0):
        nearby = np.clip(best[:, None] + step * np.linspace(-1, 1, 2 * _ZOOM + 1), 0, 1)
        x = (2 * nearby.T - first - last) / (last - first)
        background = legendre.legval(x, fits[rough].T, tensor=False).T
        heights = np.abs(_finite_values(term, position(nearby)) - background)
        best, step = nearby[np.arange(len(best)), heights.argmax(axis=1)], step / _ZOOM
    chosen = np.concatenate([best, u[rows, unlike][rough], u[~rough, _BLOCK // 2]])
    marks = np.concatenate([heights.max(axis=1), sharpness[rough], 0 * sharpness[~rough]])
    return FeaturePoints(position(chosen), marks)
