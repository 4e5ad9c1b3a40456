"""Predicted times, in nanoseconds on two cores, by which the automatic choice weighs its methods.

They come from `python -m benchmarks stiff`, and only their ratios matter.
"""

import math

from ..control.outputs import is_evolution
from ..method import Problem, Unsuitable
from ..rational.factors import factorizing_time
from ..rational.fixed_poles import network_of, pole_groups
from ..rational.partial_fractions import gauss_nodes

STENCIL_STEP, _MATRIX_STEP, _LAUNCH = 0.7, 3.0, 100.0
"""An expansion's step: for an entry of a 3D stencil or of a matrix, and for the whole."""
_LANCZOS_PASSES = 1.5  # what its inner products add to an entry
_TRIDIAGONAL = 20.0  # times the square of the number of Lanczos steps, for the dense problems
_ARNOLDI_STEP = 15.0  # for an entry, with its share of a basis
_CYCLE, _CYCLE_LAUNCH, _HIERARCHY = 14.0, 3e5, 250.0
"""An iteration with multigrid, for an entry and for the whole; and an entry's share of set-up."""
_CYCLES_PER_DIGIT, _CYCLES_PER_POLE = 13, 6  # for exp; and for a power, at eight digits
_USUAL_CONDITION = 1e7  # the number of poles grows only like its logarithm
_RATIONAL_STEP = 3e6  # the small dense problems after a solve
_SOLVES_PER_DIGIT, _SOLVE_SHARE = 3, 1 / 30  # a solve's time, of that of factorising


def _digits(problem: Problem) -> float:
    return -math.log10(min(max(problem.rtol, problem.engine.eps), 0.1))


def expansion_step(problem: Problem) -> float:
    axes = max(1, sum(n > 1 for n in problem.A.vector_shape))
    entry = STENCIL_STEP * axes / 3 if problem.A.is_stencil else _MATRIX_STEP
    return problem.engine.dimension * entry + _LAUNCH


def _krylov_step(problem: Problem) -> float:
    passes = _LANCZOS_PASSES if problem.hermitian else _ARNOLDI_STEP
    return expansion_step(problem) + problem.engine.dimension * passes


def krylov_time(problem: Problem, products: float) -> float:
    return products * (
        _krylov_step(problem) + (_TRIDIAGONAL * products if problem.hermitian else 0)
    )


def krylov_products(problem: Problem, time: float) -> float:
    """The inverse of `krylov_time`."""
    step, dense = _krylov_step(problem), _TRIDIAGONAL * problem.hermitian
    return 2 * time / (step + math.sqrt(step**2 + 4 * dense * time))


def decay_products(problem: Problem) -> float:
    """The fewest that any polynomial takes for exp and φ of rough data."""
    reach = max(abs(term.t) for term in problem.all_terms) * problem.norm
    return math.sqrt(reach * math.log(10) * _digits(problem))


def lanczos_time(problem: Problem) -> float:
    """At a singularity: on a typical medium, whatever its bounds allow. Zero if it is unknown."""
    try:
        rate = network_of(problem).slowest_rate()
    except Unsuitable:
        return 0.0
    return krylov_time(problem, math.log(10) * _digits(problem) / math.sqrt(rate or 1))


def _poles(problem: Problem) -> float:
    return gauss_nodes(_USUAL_CONDITION, 10 ** -_digits(problem))


def multigrid_time(problem: Problem) -> float:
    """Infinite where it cannot serve."""
    try:
        network_of(problem)
    except Unsuitable:
        return math.inf
    order, cycles = problem.engine.dimension, _CYCLES_PER_DIGIT * _digits(problem)
    if not is_evolution(problem.all_terms):
        has_rule = all(term.f.integral for term in problem.all_terms)
        cycles = _CYCLES_PER_POLE * _poles(problem) * (1 if has_rule else 2)
    sums = len(problem.terms[0]) * pole_groups(problem)
    return sums * cycles * (order * _CYCLE + _CYCLE_LAUNCH) + order * _HIERARCHY


def direct_time(problem: Problem, at_best: bool = False) -> float:
    """`at_best` assumes no fill, and so spares a look at the matrix."""
    solves = _SOLVES_PER_DIGIT * _digits(problem)
    spaces, count = (
        (pole_groups(problem), 1.0) if is_evolution(problem.all_terms) else (1, _poles(problem))
    )
    algebra = factorizing_time(problem, at_best) * (count + solves * _SOLVE_SHARE)
    return len(problem.terms[0]) * spaces * (algebra + solves * _RATIONAL_STEP)
