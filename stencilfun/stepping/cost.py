"""What Krylov time stepping costs."""

from ..core.cost import Cost
from ..method import Problem


def time_stepping_cost(problem: Problem, m: int) -> Cost:
    return Cost()
