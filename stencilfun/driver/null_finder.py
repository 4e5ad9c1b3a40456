"""Finds the null space of A, if f or the tolerance requires that it be handled separately.

There are three ways to find it, from the cheapest on:

1. If A is Hermitian and its matrix entries are available, the null space follows from them. It is
   spanned by the constants on each connected component on which all rows sum to zero.
2. For any other A, two test products show whether the constant vector 1 is a right null vector
   (A1 = 0) or a left one (1ᵀA = 0).
3. If 1 is a null vector on one side only, as for a Markov chain, linear solves find the null vector
   on the other side, which is the stationary state.

`find_null_space` does the first two, and `find_stationary_state` the third. Methods then work on
A + σP, where P projects on the null space, so that the eigenvalue 0 is moved to a harmless σ.

`project` is the user's option of that name. It asks to drop b's part in the null space where f(0)
is infinite, and thereby states that A is singular. All thresholds for "zero" are in
`core/zero_thresholds.py`.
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
    ZERO_EIGENVALUE,
    ZERO_MEAN_ROW_SUM,
    ZERO_MEAN_ROW_SUM_AT_BRANCH_POINT,
)
from ..functions import inverse
from ..functions.base import is_entire
from ..method import Method, Problem, Solver, Term, Tolerance, Unsuitable, out_of_products
from ..rational.rational_krylov import RationalKrylov
from .choice import Automatic
from .problem import set_up

_ORIGIN, _ZERO = Region.around(0), np.zeros(1)
_ALWAYS_HARMLESS_NORM = 100
"""Rounding moves the eigenvalue 0 by about eps·‖A‖, which changes a smooth f(tA)b by eps·‖tA‖. Up
to this ‖tA‖ that costs two digits at most, and is accepted however tight the tolerance is."""
_NEVER_HARMLESS_NORM = 1e7
"""Beyond this ‖tA‖ it costs about half the digits, and is not accepted however loose that is."""
_LEAST_SIGMA = 1e-6
"""|σ| must exceed this fraction of ‖A‖. A nearly skew-Hermitian A offers no such real σ."""
_REFINEMENT_RTOL = 1 / 4
"""Each solve for a stationary state gets this loose tolerance. Near a pole of f the methods iterate
almost to rounding level anyway. A tight tolerance would be reported as missed, and the fallback
methods would then run in vain."""
_LEAST_GAIN = 8
"""If a refinement lowers the residual by less than this factor, only rounding error is left."""
_MOST_REFINEMENTS = 6
"""This caps the solves for a stationary state, in case each gains only a little more than that."""


class NullVectors(NamedTuple):
    """Vectors that span A's right null space, its left one, or both."""

    space: NullSpace
    is_right: bool
    """Whether A maps them to zero."""
    is_left: bool
    """Whether Aᴴ maps them to zero."""
    sigma: float | None = None
    """The value σ to which the eigenvalue 0 is moved; None if A's bounds are to supply it."""


class StationaryState(NamedTuple):
    """The null vector r of M, where M is A or Aᴴ, whichever has columns that sum to zero."""

    r: Array
    """The vector, in the user's layout and not the engine's."""
    residual: float
    """The norm of the residual Mr - λr, measured before the last correction to r."""
    error: float
    """The norm of that last correction, which serves as an estimate of the error in r."""
    relative_eigenvalue: float
    """|λ|/‖A‖, where λ is the eigenvalue of r. It would be zero if M's entries were exact."""


def find_null_space(problem: Problem, project: bool) -> NullVectors | None:
    """Return the null vectors from A's entries or from test products; None if they are of no use.

    This has a side effect if A's rows sum to zero only in a lower precision than the vectors have.
    `engine.noise`, the relative error that methods assume in a product, is then raised to match.
    """
    if not _is_worth_splitting(problem, project):
        return None
    if problem.hermitian and problem.has_entries:
        return _from_entries(problem, project)
    # The test products use plain sums over all entries of a vector. Those mean something else with
    # a weighted inner product or a mask, and cover only one rank's entries under MPI.
    is_unmasked = problem.A.inside_points is None
    if problem.A.has_plain_inner_product and is_unmasked and not problem.engine.is_distributed:
        return _from_test_products(problem, project)
    return None


# Whether f makes the null space matter


def is_infinite_at_zero(problem: Problem) -> bool:
    """Tell whether some function has no finite value at 0, as the inverse and log have none."""
    return not all(np.isfinite(term.sampled(_ZERO)[0]) for term in problem.all_terms)


def _is_singular_at_zero(problem: Problem) -> bool:
    """Tell whether some function has a pole or a branch point at 0."""
    is_singular = any(term.singularity_in(_ORIGIN) for term in problem.all_terms)
    return is_singular or is_infinite_at_zero(problem)


def may_be_singular_at_zero(problem: Problem) -> bool:
    """Tell whether some function is singular at 0, or is a callable that is undefined beside 0."""
    if all(is_entire(term.f) for term in problem.all_terms):
        return False
    return _is_singular_at_zero(problem) or any(0 in breakpoints(t) for t in problem.all_terms)


def _is_worth_splitting(problem: Problem, project: bool) -> bool:
    """Tell whether splitting a null space off would help, if A has one.

    It helps if f may be singular at 0. If A is Hermitian, it also helps a smooth f where ‖tA‖ is
    large. The split takes vectors, so a memory budget narrows these cases down.
    """
    region, eps = problem.facts.region, problem.engine.eps
    harmless_norm = min(max(problem.rtol / eps, _ALWAYS_HARMLESS_NORM), _NEVER_HARMLESS_NORM)
    is_stiff = max(abs(term.t) for term in problem.all_terms) * problem.norm > harmless_norm
    may_be_singular = may_be_singular_at_zero(problem)
    if not (is_stiff or may_be_singular):
        return False
    zero_width = ZERO_EIGENVALUE * eps * problem.norm
    if not region.meets(Region.real(-zero_width, zero_width)):
        return False  # The bounds prove that A is not singular.
    if may_be_singular and problem.max_vectors == math.inf:
        return True
    fits_in_budget = problem.spare_vectors - null_space_vectors(problem) >= RECURRENCE_VECTORS
    if not problem.hermitian:
        return project and fits_in_budget and is_infinite_at_zero(problem)
    if _is_singular_at_zero(problem):
        # Here the split is necessary. Entries show the null space without any test vectors, and if
        # the split does not fit, the method will tell the user how many vectors are missing.
        return problem.has_entries or fits_in_budget
    return is_stiff and fits_in_budget


# 1. From the entries


def _from_entries(problem: Problem, project: bool) -> NullVectors | None:
    """Return the null space that a Hermitian operator finds from its own entries, if any."""
    engine, region, space = problem.engine, problem.facts.region, problem.A.null_space()
    if space is None:
        return None
    if space.row_sums_exceed_rounding_in(engine.dtype):
        # The rows sum to zero only in the matrix's lower precision. A smooth f can take A as it is.
        # And if the bounds show A to be semidefinite, the small sums may be a deliberate shift,
        # which only `project` overrides.
        may_be_shifted = region.left >= 0 or region.right <= 0
        if not _is_singular_at_zero(problem) or (may_be_shifted and not project):
            return None
        engine.noise = max(engine.noise, space.row_sum_defect)
    return NullVectors(space, is_right=True, is_left=True)


# 2. From test products


def _ones(engine: Engine) -> Array:
    """Return a vector of ones that takes no memory."""
    return np.broadcast_to(1.0, engine.size)


def _from_test_products(problem: Problem, project: bool) -> NullVectors | None:
    """Return the constant vector, if it is a null vector on either side.

    The test is strict, unless the user has asked to project and thereby said that A is singular.
    """
    A, engine = problem.A, problem.engine
    found = _checked_constants(problem, engine.dtype)
    if not (project and is_infinite_at_zero(problem)):
        # A tiny row sum may be a deliberate decay rate, which a function such as √z would magnify.
        is_sensitive = may_be_singular_at_zero(problem)
        threshold = ZERO_MEAN_ROW_SUM_AT_BRANCH_POINT if is_sensitive else ZERO_MEAN_ROW_SUM
        return found if found and found.space.defect <= threshold * engine.eps else None
    eps_of_a = float(np.finfo(A.dtype).eps)
    if found is None and problem.has_entries and eps_of_a > engine.eps:
        # A has a lower precision than b, so test again in A's. Raising `noise` raises `engine.eps`,
        # which scales every threshold. It stays raised only if the test succeeds.
        former_noise, engine.noise = engine.noise, eps_of_a
        if (found := _checked_constants(problem, A.dtype)) is None:
            engine.noise = former_noise
    return found


def _checked_constants(problem: Problem, precision: np.dtype) -> NullVectors | None:
    """Return the constant vector with a valid σ, if it is a null vector to this `precision`."""
    A, region = problem.A, problem.facts.region
    tested = _test_constants(problem)
    if tested is None or problem.hermitian:
        return tested
    is_left, is_right, rayleigh_quotient = tested.is_left, tested.is_right, tested.sigma
    assert rayleigh_quotient is not None
    if problem.has_entries:  # Each row's sum is compared with that row's size, and not with ‖A‖.
        try:
            is_left = is_left and _maps_constants_to_zero(A.H, precision)
        except NotImplementedError:
            return None
        is_right = is_right and _maps_constants_to_zero(A, precision)
    # Try the centre of the bounds for σ, then the Rayleigh quotient, and then its negative. Far
    # from normality the quotient can have the wrong sign, and so lie on a branch cut of f.
    candidates = [(region.left + region.right) / 2] if region.is_bounded else []
    candidates += [rayleigh_quotient, -rayleigh_quotient]
    sigma = next((z for z in candidates if _is_valid_sigma(problem, z)), None)
    if sigma is None or not (is_left or is_right):
        return None
    return NullVectors(tested.space, is_right, is_left, sigma)


def _test_constants(problem: Problem) -> NullVectors | None:
    """Test A1 = 0 with one product, and 1ᵀA = 0 with another, as 1ᵀAx = 0 for a random x.

    The `sigma` that is returned is the Rayleigh quotient of x.
    """
    engine = problem.engine
    rounding = engine.eps * problem.norm
    with engine.scratch(2) as (x, y):
        x.fill(1)
        total = engine.sweep(x, y, probes=[x])[0]  # y ← Ax, and the result is ⟨x, y⟩.
        # The rounding errors of single rows mostly cancel in the mean, which allows a finer test.
        mean_row_sum = abs(total) / engine.dimension
        is_right = (
            engine.largest(y) < EIGENVALUE_NOISE * rounding
            and mean_row_sum <= ZERO_MEAN_ROW_SUM * rounding
        )
        if problem.hermitian and not is_right:
            return None
        engine.randomize(x)
        x -= x.mean()
        rayleigh_quotient = engine.sweep(x, y, probes=[x])[0].real / engine.norm(x) ** 2
        column_sum = abs(y.sum(dtype=complex)) / engine.norm(x)  # 1ᵀAx mixes all columns' sums.
    # As x has mean zero, it misses column sums that are all equal. Their mean is the mean row sum.
    is_left = problem.hermitian or max(column_sum, mean_row_sum) <= ZERO_COLUMN_SUM * rounding
    if not (is_right or is_left):
        return None
    space = NullSpace(_ones(engine), defect=mean_row_sum / problem.norm)
    return NullVectors(space, is_right, is_left, float(rayleigh_quotient))


def _is_valid_sigma(problem: Problem, sigma: float) -> bool:
    """Tell whether `sigma` is well away from 0, and every function is finite there."""
    is_regular = all(np.isfinite(term.sampled(np.array([sigma]))[0]) for term in problem.all_terms)
    return is_regular and abs(sigma) > _LEAST_SIGMA * problem.norm


def _maps_constants_to_zero(A: Operator, precision: np.dtype) -> bool:
    """Tell from A's entries whether every row sums to zero, to this `precision`."""
    space = A.null_space()
    return bool(
        space and (space.vector == 1).all() and not space.row_sums_exceed_rounding_in(precision)
    )


# 3. From linear solves


def with_null_space_moved(problem: Problem, space: NullSpace, sigma: float) -> Problem:
    """Return the problem for A + σP, where P projects on the null space."""
    engine = NullSpaceEngine(problem.engine, space, sigma)
    return replace(problem, engine=engine, null_space_split=True, memo={})


def find_stationary_state(
    method: Method, problem: Problem, constants: NullVectors, most_products: float
) -> StationaryState:
    """Return the null vector on the side where the `constants` are not one.

    Let M be A or Aᴴ, whichever has columns that sum to zero, and let u be a constant vector. Then
    r = u - M^#·Mu. The group inverse M^# inverts M on the vectors that sum to zero, as (M + σP)⁻¹
    does. This raises `OutOfProducts` if `most_products` are too few, and `Unsuitable` if M turns
    out not to be singular.
    """
    engine, terms = problem.engine, ((Term(inverse, 1.0),),)
    if constants.is_left:
        inversion = replace(problem, terms=terms)
    else:
        inversion = set_up(problem.A.H, engine.dtype, terms, problem.rtol, Budget(), engine.work)
        inversion.engine.noise = engine.noise
    assert constants.sigma is not None
    inversion = with_null_space_moved(inversion, NullSpace(_ones(engine)), constants.sigma)
    # If the user chose RationalKrylov, it serves here too, unless with a solver of the user's own,
    # which could not solve with Aᴴ.
    takes_users_method = isinstance(method, RationalKrylov) and not callable(method.solver)
    with engine.work.limit(most_products):
        solver = prepare(method if takes_users_method else Automatic(), inversion)
        return _refine_stationary_state(inversion, solver)


def _refine_stationary_state(inversion: Problem, solver: Solver) -> StationaryState:
    """Improve r by iterative refinement, from a constant vector, until only rounding error is left.

    `solver` applies (M + σP)⁻¹. The last correction shows what a residual of the size of rounding
    errors does to r, and so estimates its error.
    """
    engine = inversion.engine
    assert isinstance(engine, NullSpaceEngine)
    # The user's callback is still called, but is told nothing yet of the error in the answer.
    tol = Tolerance(_REFINEMENT_RTOL, 0.0, lambda _: engine.work.report(math.inf))
    r = np.full(engine.size, engine.size**-0.5, engine.dtype)
    residual_norm, error_per_residual = math.inf, 0.0
    with engine.scratch(2) as (residual, correction):
        for _ in range(_MOST_REFINEMENTS):
            if not engine.remaining:
                raise out_of_products()
            engine.base.sweep(r, residual)  # residual ← Mr, without σP
            # Rounded entries move the eigenvalue from 0 to λ, and r is to be its eigenvector.
            eigenvalue = residual.sum(dtype=complex) / r.sum(dtype=complex)
            engine.update(residual, 1, [r], [-eigenvalue])  # residual ← Mr - λr
            engine.project_out(residual)
            former_norm, residual_norm = residual_norm, engine.norm(residual)
            rounding = engine.eps * inversion.norm * engine.norm(r)
            if not residual_norm:
                # After a correction that is luck, and the true residual may be as large as
                # rounding. Before any, the constant vector itself is the eigenvector.
                residual_norm = rounding
                break
            engine.assign(residual, residual, 1 / residual_norm)
            correction.fill(0)
            solver_error = solver.solve([residual], [correction], tol).errors[0]
            engine.update(r, 1, [correction], [-residual_norm])  # r ← r - M^#·(Mr - λr)
            error_per_residual = engine.norm(correction) + solver_error
            if residual_norm <= rounding or residual_norm > former_norm / _LEAST_GAIN:
                break
    relative_eigenvalue = abs(eigenvalue) / inversion.norm
    # Without entries, only test products have spoken for a null vector, and they can be wrong.
    is_zero = relative_eigenvalue <= RESOLUTION * engine.eps
    if not is_zero and not inversion.has_entries:
        raise Unsuitable(
            "the column sums of A average to zero but are not all zero, so A has no stationary"
            " state"
        )
    error = residual_norm * error_per_residual
    return StationaryState(engine.layout.unpack(r), residual_norm, error, relative_eigenvalue)
