"""Finding A's null space, where f or the tolerance makes it worth treating apart.

There are three sources of knowledge, from the cheapest on:

1. A Hermitian operator with entries knows its null space from its structure: the constants on each
   connected part that has no sink.
2. For any other, two products test whether the constants are a right or a left null vector.
3. If they are so on one side only, as for a Markov chain, linear solves find the other side's null
   vector, the stationary state.

`find_null_space` does the first two, and `find_stationary_state` the third. All thresholds for
"zero" are in `core/zero_thresholds.py`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..control.budget import RECURRENCE_VECTORS, Budget, null_space_vectors
from ..control.feature_points import breakpoints
from ..control.outputs import prepare
from ..core import Array, Engine, Operator, Region
from ..core.nullspace import NullSpace, NullSpaceEngine
from ..core.zero_thresholds import (
    EIGENVALUE_NOISE,
    RESOLUTION,
    ZERO_COLUMN_SUM,
    ZERO_MEAN_ROW_SUM,
    ZERO_MEAN_ROW_SUM_AT_ROOT,
    ZERO_SHARE,
)
from ..functions import inverse
from ..functions.base import is_entire
from ..method import Method, Problem, Solver, Term, Tolerance, Unsuitable, out_of_products
from ..rational.rational_krylov import RationalKrylov
from .choice import Automatic
from .problem import set_up

_ORIGIN, _ZERO = Region.around(0), np.zeros(1)
_NEVER_SPLIT, _ALWAYS_SPLIT = 100, 1e7
"""For a smooth f, rounding the eigenvalue zero costs about eps·‖tA‖ of the answer. Up to the first
‖tA‖ that is two digits at most. From the second, the null space is split off at any tolerance."""
_LEAST_DISPLACEMENT = 1e-6
"""The null space is moved at least this share of ‖A‖ from zero. A nearly skew A has no such
point."""
_REFINEMENT_RTOL, _MOST_REFINEMENTS = 1 / 4, 6
"""Each solve for a stationary state gets a loose tolerance. Beside a pole a method goes on to near
rounding level whatever it is asked, and a tight tolerance would only make others try after it."""
_LEAST_GAIN = 8
"""A refinement that lessens the residual by less than this factor has found only rounding."""


class NullVectors(NamedTuple):
    """Vectors that span A's right null space, its left one, or both."""

    space: NullSpace
    is_right: bool
    """Whether A maps them to zero."""
    is_left: bool
    """Whether A's adjoint does."""
    sigma: float | None = None
    """A point amid A's other eigenvalues, if A's bounds do not give one."""


class StationaryState(NamedTuple):
    """The null vector r of M, where M is that one of A and Aᴴ whose columns sum to zero."""

    r: Array
    """Its entries, in the user's order."""
    residual: float
    """‖Mr‖."""
    error: float
    """‖M⁻¹Mr‖, which estimates the error of r."""
    defect: float
    """The modulus of r's eigenvalue, relative to ‖A‖."""


def find_null_space(problem: Problem, project: bool) -> NullVectors | None:
    """Return the null vectors that structure or a probe shows; None if they are of no use.

    If row sums are taken for zero that are more than rounding in the working precision, the
    engine's `noise` is raised to cover them.
    """
    if not _is_worth_splitting(problem, project):
        return None
    if problem.hermitian and problem.facts.region.is_bounded:
        return _from_structure(problem, project)
    A = problem.A
    can_probe = A.has_plain_inner_product and A.inside_points is None
    return (
        _from_probe(problem, project) if can_probe and not problem.engine.is_distributed else None
    )


# Whether f makes the null space matter


def is_infinite_at_zero(problem: Problem) -> bool:
    """Tell whether some function has no finite value at 0, as the inverse and log have none."""
    return not all(np.isfinite(term.sampled(_ZERO)[0]) for term in problem.all_terms)


def _is_singular_at_zero(problem: Problem) -> bool:
    """Tell whether some function has a pole or a branch point at 0."""
    is_singular = any(term.singularity_in(_ORIGIN) for term in problem.all_terms)
    return is_singular or is_infinite_at_zero(problem)


def is_rough_at_zero(problem: Problem) -> bool:
    """Tell whether some function is singular at 0, or is a callable that may be so."""
    if all(is_entire(term.f) for term in problem.all_terms):
        return False
    return _is_singular_at_zero(problem) or any(0 in breakpoints(t) for t in problem.all_terms)


def _is_worth_splitting(problem: Problem, project: bool) -> bool:
    """Tell whether splitting a null space off would help, if A has one.

    It takes vectors, so under a memory budget it must be necessary or else find room.
    """
    region, eps = problem.facts.region, problem.engine.eps
    harmless = min(max(problem.rtol / eps, _NEVER_SPLIT), _ALWAYS_SPLIT)
    is_stiff = max(abs(term.t) for term in problem.all_terms) * problem.norm > harmless
    is_rough = is_rough_at_zero(problem)
    rounding = ZERO_SHARE * eps * problem.norm
    if not (is_stiff or is_rough) or not region.meets(Region.real(-rounding, rounding)):
        return False
    if is_rough and problem.max_vectors == math.inf:
        return True
    fits = problem.spare_vectors - null_space_vectors(problem) >= RECURRENCE_VECTORS
    if not problem.hermitian:
        return project and fits and is_infinite_at_zero(problem)
    if _is_singular_at_zero(problem):
        return region.is_bounded or fits
    return is_stiff and fits


# 1. From the structure


def _from_structure(problem: Problem, project: bool) -> NullVectors | None:
    engine, region, space = problem.engine, problem.facts.region, problem.A.null_space()
    if space is None:
        return None
    if space.has_defect_in(engine.dtype):
        # The rows sum to zero only in the matrix's lower precision. A smooth f needs no split. Nor
        # does a singular one if the bounds have one sign, for the sums may then be meant as a
        # shift.
        may_be_shifted = region.left >= 0 or region.right <= 0
        if not _is_singular_at_zero(problem) or (may_be_shifted and not project):
            return None
        engine.noise = max(engine.noise, space.row_sum_defect)
    return NullVectors(space, is_right=True, is_left=True)


# 2. From a probe


def constants_for(engine: Engine) -> Array:
    """Return a vector of ones that takes no memory."""
    return np.broadcast_to(1.0, engine.size)


def _from_probe(problem: Problem, project: bool) -> NullVectors | None:
    A, engine = problem.A, problem.engine
    constants = _null_constants(problem, engine.dtype)
    if not (project and is_infinite_at_zero(problem)):
        # A small loss in every row may be meant, and a root would be sensitive to it.
        most = ZERO_MEAN_ROW_SUM_AT_ROOT if is_rough_at_zero(problem) else ZERO_MEAN_ROW_SUM
        return constants if constants and constants.space.defect <= most * engine.eps else None
    eps_of_a = float(np.finfo(A.dtype).eps)
    if constants is None and problem.facts.region.is_bounded and eps_of_a > engine.eps:
        # With project=True the user says that A is singular, so judge its sums in its own
        # precision.
        former_noise, engine.noise = engine.noise, eps_of_a
        if (constants := _null_constants(problem, A.dtype)) is None:
            engine.noise = former_noise
    return constants


def _null_constants(problem: Problem, precision: np.dtype) -> NullVectors | None:
    """Return the constants, if they are a null vector on either side to this `precision`."""
    A, region = problem.A, problem.facts.region
    probed = _probe_constants(problem)
    if probed is None or problem.hermitian:
        return probed
    is_left, is_right = probed.is_left, probed.is_right
    if region.is_bounded:  # The entries can be checked row by row, which a product cannot do.
        try:
            is_left = is_left and _maps_constants_to_zero(A.H, precision)
        except NotImplementedError:
            return None
        is_right = is_right and _maps_constants_to_zero(A, precision)
    # Far from normality a Rayleigh quotient can have the wrong sign, and lie on a cut of f.
    assert probed.sigma is not None
    points = [(region.left + region.right) / 2] if region.is_bounded else []
    points += [probed.sigma, -probed.sigma]
    sigma = next((z for z in points if _can_take_null_space(problem, z)), None)
    if sigma is None or not (is_left or is_right):
        return None
    return NullVectors(probed.space, is_right, is_left, sigma)


def _probe_constants(problem: Problem) -> NullVectors | None:
    """Test A1 = 0 and 1ᵀA = 0, with one product each. `sigma` is a Rayleigh quotient."""
    engine = problem.engine
    rounding = engine.eps * problem.norm
    with engine.scratch(2) as (x, y):
        x.fill(1)
        mean_row_sum = abs(engine.sweep(x, y, probes=[x])[0]) / engine.dimension
        # The rounding errors of single rows mostly cancel in their mean.
        is_right = engine.largest(y) < EIGENVALUE_NOISE * rounding
        is_right = is_right and mean_row_sum <= ZERO_MEAN_ROW_SUM * rounding
        if problem.hermitian and not is_right:
            return None
        engine.randomize(x)
        x -= x.mean()
        quotient = engine.sweep(x, y, probes=[x])[0].real / engine.norm(x) ** 2
        column_sum = abs(y.sum(dtype=complex)) / engine.norm(x)  # 1ᵀAx mixes all columns' sums.
    is_left = problem.hermitian or max(column_sum, mean_row_sum) <= ZERO_COLUMN_SUM * rounding
    if not (is_right or is_left):
        return None
    space = NullSpace(constants_for(engine), defect=mean_row_sum / problem.norm)
    return NullVectors(space, is_right, is_left, float(quotient))


def _can_take_null_space(problem: Problem, sigma: float) -> bool:
    """Tell whether the eigenvalue zero can be moved to `sigma`: off 0, where f is finite."""
    is_regular = all(np.isfinite(term.sampled(np.array([sigma]))[0]) for term in problem.all_terms)
    return is_regular and abs(sigma) > _LEAST_DISPLACEMENT * problem.norm


def _maps_constants_to_zero(A: Operator, precision: np.dtype) -> bool:
    space = A.null_space()
    return bool(space and (space.vector == 1).all() and not space.has_defect_in(precision))


# 3. From linear solves


def with_null_space_moved(problem: Problem, space: NullSpace, sigma: float) -> Problem:
    """Return the problem for A + σP, where P projects on the null space."""
    engine = NullSpaceEngine(problem.engine, space, sigma)
    return replace(problem, engine=engine, null_space_split=True, memo={})


def find_stationary_state(
    method: Method, problem: Problem, constants: NullVectors, most_products: float
) -> StationaryState:
    """Return the null vector on the side where the `constants` are not one.

    If the columns of M sum to zero and u is constant, it is r = u - M⁻¹Mu, with M inverted on the
    vectors that sum to zero. This raises `OutOfProducts` if `most_products` are too few.
    """
    engine, terms = problem.engine, ((Term(inverse, 1.0),),)
    if constants.is_left:
        inverse_of_m = replace(problem, terms=terms)
    else:
        inverse_of_m = set_up(problem.A.H, engine.dtype, terms, problem.rtol, Budget(), engine.work)
        inverse_of_m.engine.noise = engine.noise
    assert constants.sigma is not None
    ones = NullSpace(constants_for(engine))
    inverse_of_m = with_null_space_moved(inverse_of_m, ones, constants.sigma)
    # If the user chose RationalKrylov, it serves here too, unless with a solver of the user's own,
    # which could not solve with Aᴴ.
    has_solves = isinstance(method, RationalKrylov) and not callable(method.solver)
    with engine.work.limit(most_products):
        return _refined(inverse_of_m, prepare(method if has_solves else Automatic(), inverse_of_m))


def _refined(problem: Problem, solver: Solver) -> StationaryState:
    """Refine r from a constant vector, until its residual is no more than rounding error.

    The last correction then shows what rounding errors of that size do to r.
    """
    engine = problem.engine
    assert isinstance(engine, NullSpaceEngine)
    tol = Tolerance(_REFINEMENT_RTOL, 0.0, lambda _: engine.work.report(math.inf))
    r = np.full(engine.size, engine.size**-0.5, engine.dtype)
    residual_norm, error_per_residual = math.inf, 0.0
    with engine.scratch(2) as (residual, correction):
        for _ in range(_MOST_REFINEMENTS):
            if not engine.remaining:
                raise out_of_products()
            engine.base.sweep(r, residual)
            # Rounded entries move the eigenvalue off zero, and r is to be its eigenvector.
            eigenvalue = residual.sum(dtype=complex) / r.sum(dtype=complex)
            engine.update(residual, 1, [r], [-eigenvalue])
            engine.project_out(residual)
            former_norm, residual_norm = residual_norm, engine.norm(residual)
            rounding = engine.eps * problem.norm * engine.norm(r)
            if not residual_norm:  # That is luck, and proves no more than a rounded residual would.
                residual_norm = rounding
                break
            engine.assign(residual, residual, 1 / residual_norm)
            correction.fill(0)
            solver_error = solver.solve([residual], [correction], tol).errors[0]
            engine.update(r, 1, [correction], [-residual_norm])
            error_per_residual = engine.norm(correction) + solver_error
            if residual_norm <= rounding or residual_norm > former_norm / _LEAST_GAIN:
                break
    defect = abs(eigenvalue) / problem.norm
    if not (defect <= RESOLUTION * engine.eps or problem.facts.region.is_bounded):
        raise Unsuitable("some columns of A do not sum to zero, although their mean does")
    error = residual_norm * error_per_residual
    return StationaryState(engine.layout.unpack(r), residual_norm, error, defect)
