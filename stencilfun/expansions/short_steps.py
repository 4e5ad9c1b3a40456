"""exp(tA)b for a small problem, on which planning would take longer than all the products.

With μ the centre of A's bounds, exp(tA) = (exp(hμ)·exp(h(A - μ)))^s for h = t/s. The steps are so
short that little cancels, and each takes Taylor's polynomial to the degree at which its remainder
is below rounding. That remainder commutes with A, so later steps do not magnify it: Al-Mohy and
Higham, SIAM J. Sci. Comput. 33 (2011). They may magnify rounding errors, which a second run with
one step more measures.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..control.rounding import (
    BASIS_NORM_SUM,
    BELOW_ROUNDING,
    RERUN_MARGIN,
    perturbation_error,
    summation_error,
)
from ..core import Array, Region, Status, Vectors, WeightedVectors
from ..core.cost import Cost
from ..core.native.engine import NativeEngine
from ..method import Method, Outcome, Problem, Solver, Tolerance, Unsuitable
from .cost import planning_time, short_steps_cost

_LONGEST_STEP = 2.0
"""The largest ‖h(A - μ)‖. The norms of a step's terms add up to at most exp(this) times its
input's, so little can cancel."""
_LARGEST_EXPONENT = 300
"""The largest |Re tμ|. The answer scales like exp(tμ), and its square must stay in range."""
_LARGEST_ACCEPTED_EXCESS = 64
"""If the error exceeds the tolerance by more than this factor, another method is tried instead."""


@dataclass(frozen=True)
class ShortSteps(Method):
    """Short Taylor steps of a fixed degree, which `compat` tries first on small problems.

    The method declines whenever another may be faster or more accurate.
    """

    balances = splits_null_space = False

    def cost(self, problem: Problem) -> Cost:
        try:
            return _ShortStepSolver(problem).cost
        except Unsuitable:
            return Cost()

    def prepare(self, problem: Problem) -> Solver:
        return _ShortStepSolver(problem)


def _taylor_degree(shifted_norm: float, eps: float) -> int:
    """Return the degree at which Taylor's remainder for exp(X) is below rounding.

    With r = ‖X‖ = `shifted_norm`, the first term left out is at most r^(m+1)/(m+1)!. It is compared
    with exp(-r), the least to which exp(X) can shrink a unit vector.
    """
    degree, next_term = 1, shifted_norm**2 / 2
    while next_term > BELOW_ROUNDING * eps * math.exp(-shifted_norm):
        degree += 1
        next_term *= shifted_norm / (degree + 1)
    return degree


class _ShortStepSolver(Solver):
    """Runs with s steps and with s + 1, and estimates the error from the difference."""

    def __init__(self, problem: Problem) -> None:
        ((term,),) = problem.terms
        region, engine = problem.facts.region, problem.engine
        if term.f.phi_order != 0 or not region.is_bounded or type(engine) is not NativeEngine:
            raise Unsuitable("ShortSteps supports only exp of a compiled operator with bounds")
        self.engine, self.t, self.norm = engine, term.t, problem.norm
        self.center = complex(region.left + region.right, region.bottom + region.top) / 2
        self.center = self.center.real if engine.is_real else self.center
        # ‖A - μ‖ is at most the sum of the norms of its Hermitian and skew parts.
        shifted = region + Region.around(-self.center)
        self.shifted_norm = abs(self.t) * (shifted.right + max(shifted.top, -shifted.bottom))
        degree = _taylor_degree(min(self.shifted_norm, _LONGEST_STEP), engine.eps)
        steps_of_both_runs = 2 * self.shifted_norm / _LONGEST_STEP + 2
        self.cost = short_steps_cost(engine.sweep_size, steps_of_both_runs, degree)
        is_faster = self.cost.time < planning_time(problem)
        if not is_faster or abs((self.t * self.center).real) > _LARGEST_EXPONENT:
            raise Unsuitable("the problem is too large for ShortSteps")
        self.steps = max(1, math.ceil(self.shifted_norm / _LONGEST_STEP))

    def _take_steps(self, b: Array, x: Array, steps: int) -> None:
        """Set x = exp(tA)b, in this many equal steps."""
        engine = self.engine
        h = self.t / steps
        degree = _taylor_degree(self.shifted_norm / steps, engine.eps)
        # Horner's rule: w ← x + (h/k)(A - μ)w for k = degree, ..., 1, from w = x.
        factors = np.append(0, h / np.arange(degree, 0, -1))
        rows = np.outer(factors, [1, -self.center, 0])
        with engine.scratch(2) as pair:
            horner = engine.bind(
                pair[0], pair[1], rows, WeightedVectors([x], np.ones((len(rows), 1)))
            )
            x[...] = pair[0][...] = pair[1][...] = b
            for _ in range(steps):
                horner()
                np.multiply(pair[len(rows) % 2], np.exp(h * self.center), out=x)
        engine.count(steps * len(rows))

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, (b,), (x,) = self.engine, sources, values
        with engine.scratch(1) as (second_run,), np.errstate(all="ignore"):
            self._take_steps(b, x, self.steps)
            self._take_steps(b, second_run, self.steps + 1)
            second_run -= x
            difference, norm = engine.norm(second_run), engine.norm(x)
        error = RERUN_MARGIN * difference + summation_error(engine.eps, BASIS_NORM_SUM * norm)
        error += perturbation_error(engine.eps, abs(self.t) * self.norm * norm)
        if not error <= _LARGEST_ACCEPTED_EXCESS * tol.allowed(norm) < math.inf:
            raise Unsuitable("rounding grows too much in ShortSteps")
        return Outcome(np.array([error]), Status.ESTIMATE, norms=np.array([norm]))
