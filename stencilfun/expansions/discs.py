"""Discs on which to take a Taylor series."""

from collections.abc import Iterator

from ..method import Problem
from .adaptive import Shape
from .ellipse import Ellipse
from .hull import POWER_STEPS, Hull, power_radius


def discs(
    problem: Problem, hull: Hull, center: complex, least_radius: float, t: float
) -> Iterator[Shape]:
    """The disc round the hull, after any much smaller ones that the powers of A suggest.

    Far from normality ‖A^k‖^(1/k) soon falls far below ‖A‖, and it alone governs the series' tail.
    """
    radius = max(max(abs(z - center) for z in hull.points), least_radius, 1e-8 * abs(center))
    normal = problem.facts.region.is_segment
    worthwhile = min(t * radius, problem.engine.remaining / 4) > 2 * POWER_STEPS
    if worthwhile and not (normal or problem.facts.tight):
        smaller = max(1.25 * power_radius(problem, center), least_radius, 1 / t)
        while smaller < radius / 2:
            disc = Ellipse(center, smaller, 0.0)
            yield Shape(disc, tuple(disc.points(16).tolist()), hull._replace(certain=False), normal)
            smaller *= 3
    yield Shape(Ellipse(center, radius, 0.0), hull.points, hull, normal)
