"""What the polynomial Krylov methods cost.

They adapt to the spectrum and to b, so their products can be foreseen only for exp and φ. The
prediction is then that of one pass with an unrestarted basis on rough data, for every method of the
family. Restarts, time steps and a second pass may take about twice as many.
"""

import math

from ..control.outputs import is_evolution
from ..core import cost
from ..core.cost import Cost
from ..expansions.cost import step_time
from ..method import Problem

_USUAL_RESTART_LENGTH = 30
_OSCILLATING = 10  # A spectrum that is so many times higher than wide gives waves, and not decay.


def digits(problem: Problem) -> float:
    """Return the number of decimal digits that the tolerance asks for, which is at least one."""
    return -math.log10(min(max(problem.rtol, problem.engine.eps), 0.1))


def _krylov_step_time(problem: Problem) -> float:
    orthogonalisation = cost.LANCZOS_STEP if problem.hermitian else cost.ARNOLDI_STEP
    return step_time(problem) + problem.engine.dimension * orthogonalisation


def krylov_time(problem: Problem, products: float) -> float:
    """Return the time in which Lanczos, or else restarted Arnoldi, takes so many products."""
    projected = cost.TRIDIAGONAL_PROBLEMS * products if problem.hermitian else 0
    return products * (_krylov_step_time(problem) + projected)


def krylov_products(problem: Problem, time: float) -> float:
    """Return the products that fit into this time, which is the inverse of `krylov_time`."""
    step = _krylov_step_time(problem)
    quadratic = cost.TRIDIAGONAL_PROBLEMS if problem.hermitian else 0
    return 2 * time / (step + math.sqrt(step**2 + 4 * quadratic * time))


def decay_products(problem: Problem) -> float:
    """Return √(‖tA‖·ln(1/rtol)), the least degree of a polynomial for exp and φ of rough data."""
    reach = max(abs(term.t) for term in problem.all_terms) * problem.norm
    return math.sqrt(reach * math.log(10) * digits(problem))


def _wave_products(problem: Problem) -> float:
    """Return half the height of the spectrum of tA if exp(tA) oscillates, and otherwise zero."""
    if not problem.facts.region.is_bounded:
        return 0.0
    region = problem.facts.region.scaled(max((term.t for term in problem.all_terms), key=abs))
    height = region.top - region.bottom
    return height / 2 if height > _OSCILLATING * (region.right - region.left) else 0.0


def _predicted_products(problem: Problem) -> float:
    if not is_evolution(problem.all_terms):
        return math.inf
    return max(decay_products(problem), _wave_products(problem))


def krylov_cost(problem: Problem, vectors: float) -> Cost:
    """Return the cost of a Krylov method that keeps so many vectors, or as many as it may."""
    products = _predicted_products(problem)
    vectors = min(vectors, problem.engine.dimension + 1, problem.spare_vectors)
    return Cost(krylov_time(problem, products), vectors, products)


def arnoldi_cost(problem: Problem, m: int | None) -> Cost:
    """Return the cost of `Arnoldi`, which keeps a vector for each of at most m steps."""
    return krylov_cost(problem, min(m or math.inf, _predicted_products(problem)) + 1)


def lanczos_cost(problem: Problem, vectors: int) -> Cost:
    """Return the cost of a Lanczos method in so many vectors, which needs a Hermitian A."""
    return krylov_cost(problem, vectors) if problem.hermitian else Cost()


def restart_cost(problem: Problem, m: int | None, deflate: int) -> Cost:
    """Return the cost of `Restarted` or `Quadrature` with these settings."""
    return krylov_cost(problem, (m or _USUAL_RESTART_LENGTH) + deflate + 1)
