"""What Krylov time stepping costs."""

from ..core.cost import Cost
from ..krylov.cost import krylov_cost
from ..method import Problem


def time_stepping_cost(problem: Problem, m: int) -> Cost:
    """Return the cost of steps with a basis of size m. A function φ_p takes p - 1 more vectors."""
    highest_order = max(term.f.phi_order or 0 for term in problem.all_terms)
    return krylov_cost(problem, m + max(highest_order, 1))
