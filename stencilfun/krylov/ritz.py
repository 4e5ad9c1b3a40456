"""f at the Ritz values, and what it means if f is not finite there."""

import math

import numpy as np

from ..control.feature_points import breakpoints
from ..control.rounding import ZERO_SHARE
from ..core import EPS, Array
from ..functions.base import is_entire
from ..method import Problem, Term, overflow, singular
from .projection import Projection

_MOST_CONDITION = 1e4  # beyond it an eigenvalue is as good as defective, and f has no value there
_FIRST_ORDER_MARGIN = 8  # a condition number tells only of the smallest perturbations


class Undefined(Exception):
    """f is not finite at a Ritz value that may yet move. `final` is the error if it does not."""

    def __init__(self, final: Exception) -> None:
        self.final = final


def _snapped(problem: Problem, term: Term, cycle: Projection) -> Array:
    """Ritz values within rounding of a singular point are taken to be that point."""
    ritz, region = cycle.ritz.copy(), problem.facts.region
    noise = 2 * (problem.engine.eps + math.sqrt(cycle.size) * EPS) * cycle.scale
    for point in breakpoints(term):
        distance = np.abs(ritz - point)
        if region.left <= point <= region.right:
            ritz[distance <= noise] = point
        # Rounding may have pushed an eigenvalue from the tip of a cut onto the cut.
        near = np.flatnonzero((ritz.imag == 0) & (distance <= _MOST_CONDITION * noise))
        for j in near[np.isnan(term(ritz[near].real))]:
            if distance[j] <= _FIRST_ORDER_MARGIN * noise * cycle.condition(j):
                ritz[j] = point
    return np.asarray(ritz)


def _failure(
    problem: Problem, term: Term, cycle: Projection, ritz: Array, values: Array
) -> Exception:
    bad = ~np.isfinite(values)
    at_point = np.isin(ritz[bad], breakpoints(term)).all()
    too_large = is_entire(term.f) or (np.isinf(values).any() and not at_point)
    z = ritz[bad][0] * problem.factor
    where = f"the spectrum of A, near {z if z.imag else z.real:.6g}"
    error = overflow() if too_large else singular(term, where)
    if cycle.T is None:  # the spectrum reaches at least as far as the Ritz values
        certain = cycle.is_lanczos and not at_point and (too_large or bad[0] or bad[-1])
        residual = np.abs(cycle.exit[bad]).min()
    else:
        eigenvalues, X = np.linalg.eig(cycle.T)
        nearest = np.abs(eigenvalues - ritz[bad][:, None]).argmin(axis=1)
        residuals = np.abs(cycle.exit @ X[:, nearest])
        # One that is within its own error of the tip of a cut may yet come to lie on it.
        gaps = np.abs(ritz[bad][:, None] - breakpoints(term)).min(axis=1, initial=np.inf)
        errors = residuals * [cycle.condition(j) for j in np.flatnonzero(bad).tolist()]
        certain, residual = False, residuals.min(where=(errors < gaps) | at_point, initial=np.inf)
    certain = certain or (problem.hermitian and bad.all() and not at_point)
    settled = residual <= math.sqrt(problem.engine.eps) * cycle.scale
    return error if certain or settled else Undefined(error)


def ritz_values(problem: Problem, term: Term, cycle: Projection) -> tuple[Array, Array]:
    """The Ritz values and f at them, all finite. Raises `Undefined`, or the error if it is sure."""
    ritz = _snapped(problem, term, cycle)
    values = term(ritz)
    if np.iscomplexobj(ritz) and (problem.engine.is_real or problem.hermitian):
        on_axis = (ritz.imag == 0) | problem.hermitian  # there a cut gives NaN
        values[on_axis] = term(ritz[on_axis].real)
    # An eigenvector that rounding alone has brought into the basis is no part of b.
    negligible = ZERO_SHARE * problem.engine.eps
    if cycle.T is None and not is_entire(term.f):
        values[np.isinf(values) & (np.abs(cycle.entry) <= negligible)] = 0
    elif (poles := np.isinf(values) & np.isin(ritz, breakpoints(term))).any():
        values[poles & (cycle.share(poles, cycle.entry) <= negligible)] = 0
    if not np.isfinite(values).all():
        raise _failure(problem, term, cycle, ritz, values)
    return ritz, values
