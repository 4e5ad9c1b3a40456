"""What the methods with shifted solves cost."""

from ..control.outputs import is_evolution
from ..core.cost import Cost
from ..method import Problem
from .factors import factorizing_time
from .fixed_poles import multigrid_vectors, network_of, pole_groups
from .partial_fractions import gauss_nodes

_NEEDED = is_evolution, factorizing_time, network_of, pole_groups, gauss_nodes


def multigrid_cost(problem: Problem) -> Cost:
    return Cost(vectors=multigrid_vectors(problem))


def direct_cost(problem: Problem) -> Cost:
    return Cost()


def multishift_cost(problem: Problem) -> Cost:
    return Cost()
