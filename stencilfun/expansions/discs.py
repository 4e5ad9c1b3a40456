"""Discs on which to take a Taylor series."""

from collections.abc import Iterator

from ..method import Problem
from .adaptive import Shape
from .ellipse import Ellipse
from .hull import POWER_STEPS, Hull, power_radius


def small_discs(
    problem: Problem, hull: Hull, center: complex, least: float, most: float
) -> Iterator[Shape]:
    """Growing discs, with radii between `least` and `most`, that the powers of A suggest.

    Far from normality ‖A^k‖^(1/k) soon falls far below ‖A‖, and it alone governs a series' tail.
    """
    terms, facts = problem.all_terms, problem.facts
    t = max(abs(term.t) for term in terms)
    worthwhile = min(t * most, problem.engine.remaining / 8) > POWER_STEPS
    if not worthwhile or facts.region.is_segment or facts.tight:
        return
    if any(term.f.phi_order for term in terms):  # the rows of the forcing have the eigenvalue zero
        least = max(least, abs(center))
    radius = max(1.25 * power_radius(problem, center), least, 1 / t)
    while radius < most:
        disc = Ellipse(center, radius, 0.0)
        yield Shape(disc, tuple(disc.points(16).tolist()), hull._replace(certain=False), False)
        radius *= 3


def discs(problem: Problem, hull: Hull, center: complex, least: float) -> Iterator[Shape]:
    """The disc round the hull, after any that are much smaller."""
    radius = max(max(abs(z - center) for z in hull.points), least, 1e-8 * abs(center))
    yield from small_discs(problem, hull, center, least, radius / 2)
    yield Shape(Ellipse(center, radius, 0.0), hull.points, hull, problem.facts.region.is_segment)
