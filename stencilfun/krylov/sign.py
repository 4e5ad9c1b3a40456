"""sign(tA)b as ((tA)²)^(-1/2)·tAb. Restarts converge on A², where on indefinite A they need not."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..control.budget import WHOLE_BASIS
from ..core.engine import Vectors
from ..core.operator import Facts
from ..core.region import Region
from ..core.result import Status
from ..core.wrapped import SquaredEngine
from ..functions import invsqrt, sign
from ..method import Outcome, Problem, Solver, Term, Tolerance, out_of_products


class SignBySquaring(Solver):
    def __init__(self, problem: Problem, prepare: Callable[[Problem], Solver]) -> None:
        self.engine, self.squared = problem.engine, SquaredEngine(problem.engine)
        radius = problem.facts.region.radius
        region = Region.real(0, radius**2) if problem.hermitian else Region()
        if math.isfinite(radius) and not problem.hermitian:
            region = Region(*[-4 * radius**2, 4 * radius**2] * 2)  # ‖A‖ ≤ twice the radius
        turns = [(term.t / abs(term.t), term.weight) for term in problem.all_terms]
        terms = tuple((Term(invsqrt, turn * turn, weight * turn),) for turn, weight in turns)
        part = problem.part(terms, held=1)
        self.solver = prepare(replace(part, engine=self.squared, facts=Facts(region)))

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        if not self.engine.remaining:
            raise out_of_products()
        with self.engine.scratch(1) as (between,):
            # The source is read once, before the first product overwrites it.
            self.squared.between = between
            self.engine.sweep(sources[0], between)
            if self.engine.largest(between) == 0:
                return Outcome(np.zeros(len(values)), Status.BOUND)
            return self.solver.solve([between], values, tol)


def with_sign_squared(
    problem: Problem, m: int | None, prepare: Callable[[Problem], Solver]
) -> Solver:
    """`prepare(problem)`, but on A² for the sign function, unless one cycle spans the space."""
    whole = problem.engine.dimension <= min(m or WHOLE_BASIS, problem.spare_vectors - 1)
    if whole or any(term.f != sign for term in problem.all_terms):
        return prepare(problem)
    return SignBySquaring(problem, prepare)
