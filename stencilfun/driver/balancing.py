"""Matrices whose unknowns have unlike units: f(A)b = D·f(D⁻¹AD)·D⁻¹b, for a diagonal D.

Where rows and columns differ greatly in size, ‖A‖ says nothing of the spectrum, and every method
pays for it in products and in rounding. D evens them out, with powers of two, which round nothing.
Osborne, J. ACM 7 (1960); Parlett and Reinsch, Numer. Math. 13 (1969).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..control.budget import ROOMY, Budget, scaling_vectors
from ..control.outputs import prepare
from ..control.retry import tightened
from ..core import Array, Matrix, Sparse, Vectors
from ..core.operator import Affine
from ..method import Method, Outcome, Problem, Solver, Tolerance
from .problem import moderating_factor, require_feasible, set_up

_WORTHWHILE_GAIN = 8
"""Errors in the scaled unknowns may grow by all of D's range, so a small gain in norm is none."""
_MOST_SWEEPS, _SLOW_PROGRESS = 400, 0.98
_FIRST_SHARE = (
    1 / 8
)  # of the tolerance: scaling back shrinks the answer, perhaps more than its error


def balanced(method: Method, problem: Problem) -> Method | None:
    """`method` on a similar matrix of much smaller norm, if there is one."""
    (scale, base, _), terms = problem.A.unwrap(), problem.all_terms
    if not (isinstance(base, Matrix) and method.balances and scale):
        return None
    if problem.facts.region.is_segment or problem.spare_vectors < ROOMY or problem.null_space_split:
        return None
    # An entire function gains nothing from a norm below 1/t, and no scaling changes the diagonal.
    entire = all(term.f.known and not term.f.singularities for term in terms)
    floor = 1 / (abs(scale) * max(abs(term.t) for term in terms)) if entire else 0.0
    if base.facts.region.radius <= _WORTHWHILE_GAIN * max(floor, abs(base.matrix.diagonal()).max()):
        return None
    scales = _scales(base.matrix, floor)
    return None if scales is None else _Balanced(method, scales)


def _scales(matrix: Sparse, floor: float) -> Array | None:
    """D, with a largest entry of 1. All rows move at once, so each goes half of Osborne's way."""
    sizes = abs(scipy.sparse.csr_array(matrix)).astype(float)
    unit = sizes.max()
    squares, floor = (sizes / unit).power(2), max(floor / unit, 1e-75)
    weights = np.ones(matrix.shape[0])  # the squares of D
    norms, total = list[float](), math.inf
    for _ in range(_MOST_SWEEPS):
        rows = squares @ weights / weights + floor**2
        columns = squares.T @ (1 / weights) * weights + floor**2
        norms.append(math.sqrt(max(rows.max(), columns.max())))
        # Along a chain the largest row stays as it is, until the change reaches it from the ends.
        former, total = total, rows.sum()
        if total > _SLOW_PROGRESS * former:
            break
        weights *= (rows / columns) ** 0.25
    if not _WORTHWHILE_GAIN * norms[-1] < norms[0]:
        return None
    exponents = np.round(np.log2(weights / weights.max()) / 2)
    return np.exp2(exponents) if exponents.min() > np.finfo(matrix.dtype).minexp / 2 else None


@dataclass(frozen=True, eq=False)
class _Balanced(Method):
    method: Method
    scales: Array

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return _BalancedSolver(self.method, problem, self.scales)


class _BalancedSolver(Solver):
    def __init__(self, method: Method, problem: Problem, scales: Array) -> None:
        (scale, base, shift), self.engine = problem.A.unwrap(), problem.engine
        self.method, self.scales = method, scales.astype(np.finfo(base.dtype).dtype)
        D = scipy.sparse.diags_array(self.scales), scipy.sparse.diags_array(1 / self.scales)
        B = Affine(Matrix(D[1] @ base.matrix @ D[0], borrow=True), scale, shift)
        B.facts = replace(B.facts, spectrum=problem.facts.spectrum)
        budget = Budget(problem.max_vectors, converted=scaling_vectors(problem))
        inner = set_up(B, self.engine.dtype, problem.terms, problem.rtol, budget, self.engine.work)
        require_feasible(inner)
        self.inner = inner.engine
        self.solver = prepare(method, replace(inner, factor=inner.factor * problem.factor))

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        scaled = [b / self.scales for b in sources]
        unit = moderating_factor(max(map(self.inner.largest, scaled)), self.inner.dtype)
        for b in scaled:
            b /= unit

        def report(error: float) -> None:
            tol.report(unit * error)

        def attempt(partial: Tolerance) -> tuple[Outcome, float]:
            own = Tolerance(partial.rtol, partial.atol / unit, report)
            try:
                outcome = self.solver.solve(scaled, values, own).with_norms(self.inner, values)
            finally:
                for value in values:
                    value *= unit
                    value *= self.scales
            # ‖D‖ is 1, so an error in the scaled unknowns bounds that in the user's.
            method = outcome.method or self.method
            return Outcome(unit * outcome.errors, outcome.status, method), outcome.excess(own)

        return tightened(attempt, self.engine, values, tol, _FIRST_SHARE)
