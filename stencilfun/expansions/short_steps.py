"""exp(tA)b for a small problem, on which planning would take longer than all the products.

With μ the centre of A's bounds, exp(tA) = (exp(hμ)·exp(h(A - μ)))^s for h = t/s. Steps are so short
that little cancels, and each takes Taylor's polynomial up to where the rest is below rounding. That
rest commutes with A, so nothing magnifies it: Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011).
Rounding may be magnified, and a second run with one step more shows by how much.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..control.rounding import (
    BASIS_MODULI,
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

_LONGEST_STEP = 2.0  # h‖A - μ‖; a step's terms come to exp(this) times its input
_LARGEST_EXPONENT = 300  # of the answer's size, so that its square stays in range
_DOUBT = 64  # times the tolerance: an error for which a planned method should have its turn


@dataclass(frozen=True)
class ShortSteps(Method):
    """For `compat`. It declines whenever another method may be the faster or the more accurate."""

    balances = splits_null_space = False

    def cost(self, problem: Problem) -> Cost:
        try:
            return _TwoRuns(problem).cost
        except Unsuitable:
            return Cost()

    def prepare(self, problem: Problem) -> Solver:
        return _TwoRuns(problem)


def _degree(reach: float, eps: float) -> int:
    """At which the rest is below the rounding of a step's result, however far that has shrunk."""
    degree, term = 1, reach**2 / 2
    while term > BELOW_ROUNDING * eps * math.exp(-reach):
        degree += 1
        term *= reach / (degree + 1)
    return degree


class _TwoRuns(Solver):
    def __init__(self, problem: Problem) -> None:
        ((term,),), region, engine = problem.terms, problem.facts.region, problem.engine
        if term.f.phi_order != 0 or not region.is_bounded or type(engine) is not NativeEngine:
            raise Unsuitable("ShortSteps supports only exp of a compiled operator with bounds")
        self.engine, self.t, self.norm = engine, term.t, problem.norm
        self.center = complex(region.left + region.right, region.bottom + region.top) / 2
        self.center = self.center.real if engine.is_real else self.center
        # The norms of the Hermitian and skew parts add up.
        shifted = region + Region.around(-self.center)
        self.reach = abs(self.t) * (shifted.right + max(shifted.top, -shifted.bottom))
        degree = _degree(min(self.reach, _LONGEST_STEP), engine.eps)
        self.cost = short_steps_cost(engine.sweep_size, 2 * self.reach / _LONGEST_STEP + 2, degree)
        is_faster = self.cost.time < planning_time(problem)
        if not is_faster or abs((self.t * self.center).real) > _LARGEST_EXPONENT:
            raise Unsuitable("the problem is too large for ShortSteps")
        self.steps = max(1, math.ceil(self.reach / _LONGEST_STEP))

    def _march(self, b: Array, x: Array, steps: int) -> None:
        engine, h = self.engine, self.t / steps
        degree = _degree(self.reach / steps, engine.eps)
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
        with engine.scratch(1) as (other,), np.errstate(all="ignore"):
            self._march(b, x, self.steps)
            self._march(b, other, self.steps + 1)
            other -= x
            difference, norm = engine.norm(other), engine.norm(x)
        error = RERUN_MARGIN * difference + summation_error(engine.eps, BASIS_MODULI * norm)
        error += perturbation_error(engine.eps, abs(self.t) * self.norm * norm)
        if not error <= _DOUBT * tol.allowed(norm) < math.inf:
            raise Unsuitable("rounding grows too much in ShortSteps")
        return Outcome(np.array([error]), Status.ESTIMATE, norms=np.array([norm]))
