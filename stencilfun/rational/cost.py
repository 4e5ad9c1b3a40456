"""What the methods with shifted solves cost.

Their costs take a look at all of A's coefficients, so each has a lower bound that takes none.
"""

import math

from ..control.outputs import is_evolution
from ..core import cost
from ..core.cost import Cost
from ..krylov.cost import digits, krylov_time, lanczos_cost
from ..method import Problem, Unsuitable
from .factors import factorizing_time
from .fixed_poles import multigrid_vectors, network_of, pole_groups
from .partial_fractions import gauss_nodes

STIFF_DEGREE = 1500
"""From this degree of a polynomial, shifted solves take fewer products."""
_CYCLES_PER_DIGIT = 13  # Multigrid takes so many iterations for each digit of exp or φ.
_CYCLES_PER_POLE = 6  # For a power it takes so many for each pole, at eight digits.
_SOLVES_PER_DIGIT = 3  # A rational Krylov space takes so many steps for each digit.
_USUAL_CONDITION = 1e7  # A guess will do, since the poles grow only like its logarithm.
_LANCZOS_VECTORS = 3


def _pole_count(problem: Problem) -> float:
    """Return about how many poles a function with a cut needs."""
    return gauss_nodes(_USUAL_CONDITION, 10 ** -digits(problem))


def least_multigrid_time(problem: Problem) -> float:
    """Return the time that multigrid takes if it can serve the problem, which is not checked."""
    if is_evolution(problem.all_terms):
        cycles = _CYCLES_PER_DIGIT * digits(problem)
    else:
        has_gauss_rule = all(term.f.integral for term in problem.all_terms)
        cycles = _CYCLES_PER_POLE * _pole_count(problem) * (1 if has_gauss_rule else 2)
    order = problem.engine.dimension
    sums = len(problem.terms[0]) * pole_groups(problem)
    cycle_time = order * cost.MULTIGRID_CYCLE + cost.MULTIGRID_CYCLE_CALLS
    return sums * cycles * cycle_time + order * cost.MULTIGRID_SETUP


def multigrid_cost(problem: Problem) -> Cost:
    """Return the cost of `RationalKrylov("multigrid")`."""
    try:
        network_of(problem)
    except Unsuitable:
        return Cost()
    return Cost(least_multigrid_time(problem), multigrid_vectors(problem))


def _time_with_factors(problem: Problem, factorizing: float) -> float:
    """Return the time of a rational Krylov method, given the time of one factorisation."""
    if is_evolution(problem.all_terms):  # Each space repeats a single pole.
        spaces, factorizations = pole_groups(problem), 1.0
    else:
        spaces, factorizations = 1, _pole_count(problem)
    solves = _SOLVES_PER_DIGIT * digits(problem)
    sparse_algebra = factorizing * (factorizations + solves * cost.SOLVE_SHARE)
    return len(problem.terms[0]) * spaces * (sparse_algebra + solves * cost.RATIONAL_STEP)


def least_direct_time(problem: Problem) -> float:
    """Return the time with sparse factors if a matrix has no fill. For a stencil it is exact."""
    return _time_with_factors(problem, factorizing_time(problem, at_best=True))


def direct_cost(problem: Problem) -> Cost:
    """Return the cost of `RationalKrylov("direct")`. The vectors do not include the factors."""
    solves = _SOLVES_PER_DIGIT * digits(problem)
    return Cost(_time_with_factors(problem, factorizing_time(problem)), solves + 2, solves)


def multishift_cost(problem: Problem) -> Cost:
    """Return the cost of `MultiShift`: that of Lanczos, with a vector for each pole."""
    return lanczos_cost(problem, math.ceil(_pole_count(problem)) + _LANCZOS_VECTORS)


def typical_lanczos_time(problem: Problem) -> float:
    """Return the time that Lanczos takes on a diffusion operator, for an f that is singular at 0.

    It rests on the least eigenvalue that such coefficients typically give, whatever the bounds
    allow. For any other operator nothing is known, and the result is zero.
    """
    try:
        rate = network_of(problem).least_eigenvalue_guess()
    except Unsuitable:
        return 0.0
    return krylov_time(problem, math.log(10) * digits(problem) / math.sqrt(rate or 1))
