"""The sign function by way of A²: sign(tA)b = ((tA)²)^(-1/2)·tAb.

Restarted Krylov methods converge for the inverse square root of a definite matrix, but need not for
the sign of an indefinite one.
"""

import math
from dataclasses import replace

from ..control.budget import FULL_BASIS_ORDER
from ..control.outputs import Prepare
from ..control.transform import InnerSolve, Reduction, Transform, TransformedSolver
from ..core import Facts, Region, Vectors
from ..core.wrapped import SquaredEngine
from ..functions import invsqrt, sign
from ..method import Problem, Solver, Term, Tolerance, out_of_products


def with_sign_squared(problem: Problem, m: int | None, prepare: Prepare) -> Solver:
    """Return `prepare(problem)`, but on A² for the sign, unless m steps span the whole space."""
    spans_all = problem.engine.dimension <= min(m or FULL_BASIS_ORDER, problem.spare_vectors - 1)
    if spans_all or any(term.f != sign for term in problem.all_terms):
        return prepare(problem)
    return TransformedSolver(Squaring(problem), prepare)


class Squaring(Transform):
    """Turns sign(tA) on b into an inverse square root of A² on Ab."""

    first_share = 1.0  # The inner answer is the outer one.
    scratch = held_vectors = 1  # The squared engine goes on referring to that vector.

    def __init__(self, outer: Problem) -> None:
        self.outer, self._squared = outer, SquaredEngine(outer.engine)
        radius, region = outer.facts.region.radius, Region()
        if outer.hermitian:
            region = Region.real(0, radius**2)
        elif math.isfinite(radius):
            reach = (2 * radius) ** 2  # ‖A‖ is at most twice the numerical radius.
            region = Region(-reach, reach, -reach, reach)
        # The sign depends only on the direction of t.
        directions = [(term.t / abs(term.t), term.weight) for term in outer.all_terms]
        terms = [(Term(invsqrt, d * d, weight * d),) for d, weight in directions]
        self.inner = replace(outer.part(terms, held=1), engine=self._squared, facts=Facts(region))

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        engine = self.outer.engine
        if not engine.remaining:
            raise out_of_products()
        # One vector is both the inner source and the room between the two products of A². The
        # solver reads its source once, before its first product.
        (self._squared.between,) = work
        engine.sweep(sources[0], work[0])
        return Reduction(work if engine.largest(work[0]) != 0 else [], values)
