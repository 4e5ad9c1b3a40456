"""What the polynomial expansions cost."""

from collections.abc import Callable

from ..core.cost import EXPANSION_SETUP, SHORT_STEP_CALLS, SMALL_ARNOLDI_SOLVE, SWEEP_UNIT, Cost
from ..method import Problem
from .interval import interval_on, stated_segment
from .series import Segment

_NEEDED = interval_on, stated_segment, Segment

_ARNOLDI_ORDER = 400


def chebyshev_cost(
    problem: Problem, degree: int | None, interval: tuple[complex, complex] | None, vectors: int
) -> Cost:
    return Cost(vectors=vectors)


def ellipse_cost(problem: Problem, predict_products: Callable[[Problem], float]) -> Cost:
    return Cost()


def taylor_cost(problem: Problem) -> Cost:
    return Cost()


def short_steps_cost(sweep_size: int, steps: float, degree: int) -> Cost:
    time = steps * (SHORT_STEP_CALLS + degree * sweep_size * SWEEP_UNIT)
    return Cost(time, 3, steps * (degree + 1))


def planning_time(problem: Problem) -> float:
    is_dense = problem.engine.size <= _ARNOLDI_ORDER and not problem.facts.region.is_segment
    return SMALL_ARNOLDI_SOLVE if is_dense else EXPANSION_SETUP
