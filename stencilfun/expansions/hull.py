"""Polygons round an operator's numerical range: stated, or estimated from a few products."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..control.enclosure import POWER_STEPS, RangeEstimate, is_loose, power_radius
from ..core import Array, Region
from ..method import Problem
from .ellipse import Ellipse
from .interval import intervals

Points = tuple[complex, ...]
_ARNOLDI_STEPS, _WORTH_ESTIMATING = 20, 64
_MARGINS = (1, 0), (2, 0.05), (4, 0.5), (16, 4), (256, 64)  # in Ritz residuals and diameters
_POWER_MARGIN = 1.25  # a few powers of noise understate the spectral radius


class Hull(NamedTuple):
    """`points` lie round the numerical range, which is known or taken to reach `inner`."""

    points: Points
    inner: Points
    certain: bool

    @classmethod
    def of(cls, region: Region, certain: bool = True) -> "Hull":
        low, high = region.corners
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag)]
        edges = zip(corners, corners[1:] + corners[:1], strict=True)
        points = tuple(dict.fromkeys(a + (b - a) * k / 4 for a, b in edges for k in range(4)))
        return cls(points, points, certain)

    @classmethod
    def around(cls, points: Array, estimate: RangeEstimate) -> "Hull":
        return cls(tuple((points + 0j).tolist()), tuple(estimate.points.tolist()), False)

    def with_origin(self) -> "Hull":
        return Hull((*self.points, 0j), (*self.inner, 0j), self.certain)

    def frame(self, is_real: bool) -> tuple[complex, complex, Array]:
        """The centre and direction of a close box, and the points in the box's coordinates."""
        z = np.array(self.points)
        if is_real:
            center = float(z.real.max() + z.real.min()) / 2
            return center, 1.0, z - center
        moment = complex(np.sum((z - z.mean()) ** 2))
        boxes = []
        for turn in (1.0, (moment / abs(moment)) ** 0.5 if moment else 1.0):
            box = Region.around(*(z / turn))
            low, high = box.corners
            boxes.append(((high - low).real * (high - low).imag, turn * (low + high) / 2, turn))
        _, middle, turn = boxes[boxes[1][0] < 0.8 * boxes[0][0]]
        return middle, turn, (z - middle) / turn


class Shape(NamedTuple):
    """The ellipse that gives the basis, and the curve on which functions of A are bounded."""

    ellipse: Ellipse
    rim: Points
    hull: Hull
    normal: bool


def exponent(points: Points, t: complex) -> float:
    """The largest Re tz."""
    return max((t * z).real for z in points)


def hermitian_hulls(problem: Problem) -> Iterator[Hull]:
    """Ever safer intervals from Lanczos's process, which needs only two vectors."""
    for interval in intervals(problem):
        region = interval.segment.region
        yield Hull.of(region, certain=region == problem.facts.region)


def hulls(problem: Problem, products: Callable[[], float]) -> Iterator[Hull]:
    """Ever safer hulls. Estimates come first if the stated one is loose and takes many products."""
    region = problem.facts.region
    if not region.is_bounded or (
        not problem.facts.is_sharp
        and min(products(), problem.engine.remaining) > _WORTH_ESTIMATING
        and is_loose(problem)
    ):
        if problem.hermitian:
            yield from hermitian_hulls(problem)
        else:
            estimate = RangeEstimate.of(problem, _ARNOLDI_STEPS)
            for caution, slack in _MARGINS:
                yield Hull.around(estimate.widened(region, caution, slack), estimate)
    if region.is_bounded:
        yield Hull.of(region)


def small_discs(
    problem: Problem, hull: Hull, center: complex, least: float, most: float
) -> Iterator[Shape]:
    """Growing discs, with radii between `least` and `most`, that the powers of A suggest.

    Far from normality ‖A^k‖^(1/k) soon falls far below ‖A‖, and it alone governs a series' tail.
    """
    terms, facts = problem.all_terms, problem.facts
    t = max(abs(term.t) for term in terms)
    worthwhile = min(t * most, problem.engine.remaining / 8) > POWER_STEPS
    if not worthwhile or facts.region.is_segment or facts.is_sharp:
        return
    if any(term.f.phi_order for term in terms):  # the rows of the forcing have the eigenvalue zero
        least = max(least, abs(center))
    radius = max(_POWER_MARGIN * power_radius(problem, center), least, 1 / t)
    while radius < most:
        disc = Ellipse(center, radius, 0.0)
        yield Shape(disc, tuple(disc.points(16).tolist()), hull._replace(certain=False), False)
        radius *= 3


def discs(problem: Problem, hull: Hull, center: complex, least: float) -> Iterator[Shape]:
    """The disc round the hull, after any that are much smaller."""
    radius = max(max(abs(z - center) for z in hull.points), least, 1e-8 * abs(center))
    yield from small_discs(problem, hull, center, least, radius / 2)
    yield Shape(Ellipse(center, radius, 0.0), hull.points, hull, problem.facts.region.is_segment)
