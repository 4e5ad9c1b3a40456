"""The loop of every method that grows one Krylov space until its approximation is good enough."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError
from ..method import MOST_PRODUCTS, Problem, Run, out_of_products
from .approximation import Approximation
from .factorization import Factorization
from .paths import is_entire
from .projection import Extraction, Projection
from .residual import length
from .ritz import Undefined
from .stopping import Estimate, Schedule

Array = NDArray[Any]

MOST_LANCZOS_STEPS = 40_000
"""The small problem costs the square of this."""
# The c for which a function is made of exp(cz), and perhaps exp(-cz).
_EXPONENTS = {"exp": 1, "cosh": 1, "sinh": 1, "cos": 1j, "sin": 1j}


def refuse_hopeless(problem: Problem, cycle: Projection) -> None:
    """Even a decaying exponential needs √‖tA‖ steps, and an oscillating one a step a radian."""
    for term in problem.all_terms if cycle.size >= 16 else ():
        needed = math.sqrt(abs(term.t) * cycle.scale) if is_entire(term.f) else 0.0
        if term.f.known and term.f.name in _EXPONENTS:
            exponents = _EXPONENTS[term.f.name] * term.t * cycle.ritz
            needed += np.ptp(exponents.imag[exponents.real >= exponents.real.max() - 1]) / 2
        if needed > MOST_PRODUCTS:
            raise out_of_products(needed)


class Growth:
    """The latest approximations from `basis`, which was started from a vector of norm `beta`."""

    def __init__(
        self, problem: Problem, basis: Factorization, beta: float, run: Run,
        extraction: Extraction = "standard",
    ) -> None:  # fmt: skip
        self.problem, self.basis, self.beta, self.run = problem, basis, beta, run
        self.extraction = extraction
        self.estimates: list[Estimate] = []
        self.latest: tuple[Projection, Array] | None = None
        self.undefined: Exception | None = None
        self.error = math.inf

    def report(self) -> None:
        self.run.report(self.error)

    def _test(self) -> float:
        problem, former = self.problem, self.estimates
        cycle = Projection(self.basis, problem.facts.region, self.extraction)
        outputs = [Approximation(problem, term, self.beta) for term in problem.all_terms]
        try:
            updates = [output.advance(cycle) for output in outputs]
        except Undefined as undefined:
            self.undefined = undefined.final
            return math.inf
        for output, estimate in zip(outputs, former, strict=False):
            output.former = estimate.truncation
        pairs = zip(outputs, updates, strict=True)
        self.estimates = [output.estimate(length(y), self.run) for output, y in pairs]
        self.latest, self.undefined = (cycle, np.column_stack(updates)), None
        self.error = math.hypot(*(estimate.error for estimate in self.estimates))
        return max(estimate.excess(self.run) for estimate in self.estimates)

    def converge(self, limit: int, extend: Callable[[int], None] | None = None) -> bool:
        """Whether at most `limit` steps suffice. `extend` takes steps up to a given size."""
        basis, schedule, goal = self.basis, Schedule(), 4
        while basis.engine.remaining:
            if extend is None:
                basis.extend(min(goal, limit), self.report)
            else:
                extend(min(goal, limit))
            with np.errstate(all="ignore"):
                excess = self._test()
            self.report()
            if basis.exhausted and self.undefined:
                raise self.undefined
            if excess <= 1 or basis.exhausted:
                return True
            if self.latest and limit < basis.engine.dimension * (10 if basis.short else 1):
                refuse_hopeless(self.problem, self.latest[0])
            if basis.size >= limit:
                break
            goal = schedule.after(basis.size, excess)
        return False

    def coefficients(self) -> Array:
        """Of the basis vectors, one column for each output."""
        if self.latest is None:
            return np.zeros((1, len(self.problem.terms)))
        cycle, updates = self.latest
        Y = cycle.expand(updates)
        return Y.real if self.basis.engine.is_real else Y

    def failure(self, remedy: str) -> Exception:
        if not self.basis.engine.remaining:
            return out_of_products()
        return ConvergenceError(f"the tolerance was not met in {self.basis.size} steps. {remedy}")
