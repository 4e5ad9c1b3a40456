"""What the polynomial Krylov methods cost."""

from ..core.cost import Cost
from ..method import Problem


def arnoldi_cost(problem: Problem, m: int | None) -> Cost:
    return Cost()


def lanczos_cost(problem: Problem, vectors: int) -> Cost:
    return Cost(vectors=vectors)


def restart_cost(problem: Problem, m: int | None, deflate: int) -> Cost:
    return Cost()
