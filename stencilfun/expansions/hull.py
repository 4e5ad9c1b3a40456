"""Polygons around an operator's numerical range, from its known bounds or from a few products."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..control.enclosure import POWER_STEPS, RangeEstimate, is_loose, power_radius
from ..core import Array, Region
from ..method import Problem
from .ellipse import Ellipse
from .interval import intervals

Points = tuple[complex, ...]
_ARNOLDI_STEPS = 20
"""An estimate of the numerical range takes this many Arnoldi steps."""
_WORTH_ESTIMATING = 64
"""If the known bounds lead to at most this many products, an estimate cannot repay its cost."""
_MARGINS = (1, 0), (2, 0.05), (4, 0.5), (16, 4), (256, 64)
"""Successive attempts widen the estimate by these multiples of its residuals and its diameter."""
_POWER_MARGIN = 1.25
"""A few steps of power iteration understate the spectral radius, so it is raised by this factor."""


class Hull(NamedTuple):
    """A convex polygon around the numerical range of A."""

    points: Points
    """Points on the polygon's boundary."""
    inner: Points
    """The same points before any margin was added. The range is taken to reach these."""
    certain: bool
    """Whether the polygon is known to contain the range, and not just estimated to."""

    @classmethod
    def of(cls, region: Region, certain: bool = True) -> "Hull":
        """Return the hull of a rectangle, with four points on each edge."""
        low, high = region.corners
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag)]
        edges = zip(corners, corners[1:] + corners[:1], strict=True)
        points = tuple(dict.fromkeys(a + (b - a) * k / 4 for a, b in edges for k in range(4)))
        return cls(points, points, certain)

    @classmethod
    def around(cls, points: Array, estimate: RangeEstimate) -> "Hull":
        """Return the uncertain hull whose `points` came from widening `estimate`."""
        return cls(tuple((points + 0j).tolist()), tuple(estimate.points.tolist()), False)

    def with_origin(self) -> "Hull":
        """Return the hull extended to contain zero."""
        return Hull((*self.points, 0j), (*self.inner, 0j), self.certain)

    def frame(self, is_real: bool) -> tuple[complex, complex, Array]:
        """Return the centre c and direction d of a tight bounding box, and each point's (z - c)/d.

        A real problem gets a real centre and d = 1, to stay in real arithmetic. Otherwise the box
        follows the points' principal axis if that makes its area at least a fifth smaller.
        """
        z = np.array(self.points)
        if is_real:
            center = float(z.real.max() + z.real.min()) / 2
            return center, 1.0, z - center
        moment = complex(np.sum((z - z.mean()) ** 2))
        boxes = []
        for direction in (1.0, (moment / abs(moment)) ** 0.5 if moment else 1.0):
            box = Region.around(*(z / direction))
            low, high = box.corners
            boxes.append(
                ((high - low).real * (high - low).imag, direction * (low + high) / 2, direction)
            )
        upright, rotated = boxes  # Each holds an area, a centre and a direction.
        _, middle, direction = rotated if rotated[0] < 0.8 * upright[0] else upright
        return middle, direction, (z - middle) / direction


class Shape(NamedTuple):
    """The geometry of an expansion: where its basis is defined, and where its error is bounded."""

    ellipse: Ellipse
    """The ellipse whose Faber polynomials are the basis."""
    rim: Points
    """Points of the curve on which max |g| is taken to bound ‖g(A)‖."""
    hull: Hull
    normal: bool
    """Whether A is known to be normal, so that this bound needs no factor 1 + √2."""


def exponent(points: Points, t: complex) -> float:
    """Return the largest Re tz over the points z."""
    return max((t * z).real for z in points)


def hermitian_hulls(problem: Problem) -> Iterator[Hull]:
    """Yield ever wider intervals from Lanczos's process, which needs only two vectors."""
    for interval in intervals(problem):
        region = interval.segment.region
        yield Hull.of(region, certain=region == problem.facts.region)


def hulls(problem: Problem, products: Callable[[], float]) -> Iterator[Hull]:
    """Yield hulls to try in turn, each safer than the last. A's known bounds come last.

    Estimates come first if there are no bounds, or if the bounds are loose and would be costly.
    `products()` predicts how many products the expansion would take on the known bounds.
    """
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
            for residual_factor, diameter_factor in _MARGINS:
                yield Hull.around(
                    estimate.widened(region, residual_factor, diameter_factor), estimate
                )
    if region.is_bounded:
        yield Hull.of(region)


def small_discs(
    problem: Problem, hull: Hull, center: complex, least: float, most: float
) -> Iterator[Shape]:
    """Yield growing discs around `center` with radii from `least` to `most`, by power iteration.

    Far from normality ‖A^k‖^(1/k) soon falls far below ‖A‖, and it alone governs a series' tail.
    Nothing is yielded if A's bounds are sharp, or if the expansion is too short to repay the
    estimate.
    """
    terms, facts = problem.all_terms, problem.facts
    t = max(abs(term.t) for term in terms)
    worthwhile = min(t * most, problem.engine.remaining / 8) > POWER_STEPS
    if not worthwhile or facts.region.is_segment or facts.is_sharp:
        return
    if any(term.f.phi_order for term in terms):
        # φ-functions augment A by rows with the eigenvalue zero, which the disc must contain.
        least = max(least, abs(center))
    radius = max(_POWER_MARGIN * power_radius(problem, center), least, 1 / t)
    while radius < most:
        disc = Ellipse(center, radius, 0.0)
        yield Shape(disc, tuple(disc.points(16).tolist()), hull._replace(certain=False), False)
        radius *= 3


def discs(problem: Problem, hull: Hull, center: complex, least: float) -> Iterator[Shape]:
    """Yield any `small_discs` of under half the radius, and then the disc that holds the hull."""
    radius = max(max(abs(z - center) for z in hull.points), least, 1e-8 * abs(center))
    yield from small_discs(problem, hull, center, least, radius / 2)
    yield Shape(Ellipse(center, radius, 0.0), hull.points, hull, problem.facts.region.is_segment)
