"""What the polynomial expansions cost: their degree, times the time of one step of a recurrence.

Degrees are predicted from the operator's bounds, and no product is taken.
"""

import math
from collections.abc import Callable

from ..control.budget import RECURRENCE_VECTORS
from ..control.enclosure import HARMLESS_GROWTH
from ..core import cost
from ..core.cost import Cost
from ..method import Problem
from .interval import interval_on
from .series import Segment

HIGH_DEGREE = 20_000
"""Beyond this degree the bounds are usually at fault, or b has little of what makes f hard."""
_TAYLOR_PRODUCTS = 3  # Taylor's series takes about so many products for each unit of ‖t(A - μ)‖.
_LEAST_TAYLOR_PRODUCTS = 10  # It takes about so many more, however small that norm is.


def step_time(problem: Problem) -> float:
    """Return the time of one step of a three-term recurrence, with its product."""
    if problem.A.is_stencil:
        shape = problem.A.vector_shape
        entry = cost.STENCIL_STEP * max(1, len(shape) - shape.count(1)) / 3
    else:
        entry = cost.MATRIX_STEP
    return problem.engine.dimension * entry + cost.STEP_LAUNCH


def has_spectrum_on_segment(problem: Problem) -> bool:
    """Tell whether A is Hermitian, or is bounded and lies on another segment of the plane."""
    region = problem.facts.region
    return region.is_real or (region.is_segment and region.is_bounded)


def chebyshev_cost(
    problem: Problem, degree: int | None, interval: tuple[complex, complex] | None, vectors: int
) -> Cost:
    """Return the cost of `Chebyshev` with these settings, whose summation takes `vectors`."""
    products = _chebyshev_degree(problem, interval) if degree is None else degree
    return Cost(products * step_time(problem), vectors, products)


def _chebyshev_degree(problem: Problem, interval: tuple[complex, complex] | None) -> float:
    """Return the degree on the given interval, or else on A's bounds or declared spectrum.

    It is infinite if there is no such interval, or if f is singular on it.
    """
    region = problem.facts.region
    if interval is not None:
        ends = interval[0] / problem.factor, interval[1] / problem.factor
    elif region.is_bounded and region.is_segment:
        ends = region.corners
    elif problem.hermitian and problem.facts.spectrum is not None:
        ends = problem.facts.spectrum
    else:
        return math.inf
    segment = Segment.between(*ends)
    for term in problem.all_terms:
        if term.f.singularities and term.singularity_in(segment.region):
            return math.inf
    return interval_on(problem, segment, 2 * HIGH_DEGREE).degree


def ellipse_cost(problem: Problem, predict_products: Callable[[Problem], float]) -> Cost:
    """Return the cost of `Faber` or `Leja`, given what predicts their products from A's bounds."""
    products = predict_products(problem) if _bounds_predict_degree(problem) else math.inf
    return Cost(products * step_time(problem), RECURRENCE_VECTORS, products)


def _bounds_predict_degree(problem: Problem) -> bool:
    """Tell whether A's bounds are close enough to its numerical range to predict a degree.

    Those of a plain stencil are. Those of a general matrix overstate the range, and so overstate
    any growth exponentially. They are trusted only for exp and φ of a large matrix, with little
    growth.
    """
    if problem.A.is_stencil and not problem.A.unwrap()[1]._is_product:
        return True
    region = problem.facts.region
    return problem.engine.dimension > cost.SMALL_ORDER and all(
        term.f.phi_order is not None and region.scaled(term.t).right <= HARMLESS_GROWTH
        for term in problem.all_terms
    )


def taylor_cost(problem: Problem) -> Cost:
    """Return the cost of `Taylor`, which is predicted only for exp and φ of a bounded A."""
    region, terms = problem.facts.region, problem.all_terms
    if not region.is_bounded or any(term.f.phi_order is None for term in terms):
        return Cost(vectors=RECURRENCE_VECTORS + 1)
    radius = math.hypot(region.right - region.left, region.top - region.bottom) / 2
    longest_time = max(abs(term.t) for term in terms)
    products = _LEAST_TAYLOR_PRODUCTS + _TAYLOR_PRODUCTS * longest_time * radius
    return Cost(products * step_time(problem), RECURRENCE_VECTORS, products)


def short_steps_cost(sweep_size: int, steps: float, degree: int) -> Cost:
    """Return the cost of so many steps of `ShortSteps`, each with a polynomial of this degree."""
    time = steps * (cost.SHORT_STEP_CALLS + degree * sweep_size * cost.SWEEP_UNIT)
    return Cost(time, RECURRENCE_VECTORS + 1, steps * (degree + 1))


def planning_time(problem: Problem) -> float:
    """Return the time, apart from products, that the automatic choice takes on a small problem.

    A non-Hermitian matrix of small order gets `Arnoldi`, and anything else gets an expansion.
    """
    gets_arnoldi = problem.engine.size <= cost.SMALL_ORDER and not problem.facts.region.is_segment
    return cost.SMALL_ARNOLDI_SOLVE if gets_arnoldi else cost.EXPANSION_SETUP
