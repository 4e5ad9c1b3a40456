"""Evaluating f at the Ritz values, and deciding what it means if f is not finite at one.

Either f is singular on the spectrum, and the problem has no answer, or the Ritz value has not yet
converged, and will move away in later steps.
"""

import math

import numpy as np

from ..control.feature_points import breakpoints
from ..core import EPS, Array
from ..core.zero_thresholds import ZERO_SHARE
from ..functions.base import is_entire
from ..method import Problem, Term, overflow, singular
from .projection import Projection

_MOST_CONDITION = 1e4
"""An eigenvalue with a larger condition number is as good as defective, so f has no value there if
it is a branch point. Its Ritz value is not moved onto that point."""
_FIRST_ORDER_MARGIN = 8
"""This safety factor is needed because a condition number is valid only to first order."""


class Undefined(Exception):
    """Raised if f is not finite at a Ritz value that may still move in later steps.

    `final` is the exception to raise if there can be no more steps.
    """

    def __init__(self, final: Exception) -> None:
        self.final = final


def _snapped(problem: Problem, term: Term, cycle: Projection) -> Array:
    """Return the Ritz values, with any that are within rounding of a singular point put on it."""
    ritz, region = cycle.ritz.copy(), problem.facts.region
    rounding = 2 * (problem.engine.eps + math.sqrt(cycle.size) * EPS) * cycle.scale
    for point in breakpoints(term):
        distance = np.abs(ritz - point)
        if region.left <= point <= region.right:
            ritz[distance <= rounding] = point
        # Rounding may have pushed an eigenvalue from the tip of a cut onto the cut.
        near = np.flatnonzero((ritz.imag == 0) & (distance <= _MOST_CONDITION * rounding))
        for j in near[np.isnan(term(ritz[near].real))]:
            if distance[j] <= _FIRST_ORDER_MARGIN * rounding * cycle.condition(j):
                ritz[j] = point
    return np.asarray(ritz)


def _failure(
    problem: Problem, term: Term, cycle: Projection, ritz: Array, values: Array
) -> Exception:
    """Return the exception for `values` of f, at the Ritz values `ritz`, that are not all finite.

    It is a final error (overflow, or a singularity) if the spectrum is certain to reach the
    offending points or one of them has converged. Otherwise it is `Undefined`.
    """
    offending = ~np.isfinite(values)
    on_singular_point = np.isin(ritz[offending], breakpoints(term)).all()
    overflowed = is_entire(term.f) or (np.isinf(values).any() and not on_singular_point)
    z = ritz[offending][0] * problem.factor
    where = f"the spectrum of A, near {z if z.imag else z.real:.6g}"
    error = overflow() if overflowed else singular(term, where)
    if cycle.T is None:
        # The spectrum reaches at least as far as the extreme Ritz values of Lanczos's process.
        is_beyond_an_end = overflowed or offending[0] or offending[-1]
        is_certain = cycle.is_lanczos and not on_singular_point and is_beyond_an_end
        residual = np.abs(cycle.exit[offending]).min()
    else:
        eigenvalues, X = np.linalg.eig(cycle.T)
        nearest = np.abs(eigenvalues - ritz[offending][:, None]).argmin(axis=1)
        residuals = np.abs(cycle.exit @ X[:, nearest])
        # A Ritz value within its own error of a branch point may still converge to that point, so
        # it does not count as converged.
        gaps = np.abs(ritz[offending][:, None] - breakpoints(term)).min(axis=1, initial=np.inf)
        errors = residuals * [cycle.condition(j) for j in np.flatnonzero(offending).tolist()]
        residual = residuals.min(where=(errors < gaps) | on_singular_point, initial=np.inf)
        is_certain = False
    is_certain = is_certain or (problem.hermitian and offending.all() and not on_singular_point)
    has_converged = residual <= math.sqrt(problem.engine.eps) * cycle.scale
    return error if is_certain or has_converged else Undefined(error)


def ritz_values(problem: Problem, term: Term, cycle: Projection) -> tuple[Array, Array]:
    """Return the Ritz values and the values of f at them, which are all finite.

    If f is not finite at one, raise `Undefined`, or the final error if more steps cannot help.
    """
    ritz = _snapped(problem, term, cycle)
    values = term(ritz)
    if np.iscomplexobj(ritz) and (problem.engine.is_real or problem.hermitian):
        # Real arguments make f return NaN on its cut, where complex ones would choose a branch.
        on_axis = (ritz.imag == 0) | problem.hermitian
        values[on_axis] = term(ritz[on_axis].real)
    # An eigenvector that only rounding has brought into the basis is not part of b, so an infinite
    # value there is replaced by zero.
    negligible = ZERO_SHARE * problem.engine.eps
    if cycle.T is None and not is_entire(term.f):
        values[np.isinf(values) & (np.abs(cycle.entry) <= negligible)] = 0
    elif (poles := np.isinf(values) & np.isin(ritz, breakpoints(term))).any():
        values[poles & (cycle.share(poles, cycle.entry) <= negligible)] = 0
    if not np.isfinite(values).all():
        raise _failure(problem, term, cycle, ritz, values)
    return ritz, values
