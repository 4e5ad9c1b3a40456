"""The restart loop under `Restarted` and `Quadrature`: each cycle approximates the error left."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import whole_number
from ..core.engine import Vectors
from ..core.result import ConvergenceError
from ..landmarks import breakpoints
from ..method import Method, Outcome, Problem, Run, Solver, out_of_products, overflow
from .approximation import Approximation
from .factorization import Factorization
from .projection import Extraction, Projection, check_extraction
from .ritz import Undefined, ritz_values
from .stopping import Estimate, Schedule, Stagnation, basis_size, errors_of
from .unrestarted import Growth, refuse_hopeless

Array = NDArray[Any]

REMEDY = "Use a larger m, deflation, extraction='harmonic', or an unrestarted method"


def check_settings(m: int | None, deflate: int, extraction: str) -> None:
    whole_number(deflate, "deflate", 0)
    if m is not None:
        whole_number(m, "m", 1)
    check_extraction(extraction)


class Cycles(Solver):
    """Each cycle takes m products, and holds m + 1 vectors beside those it deflates."""

    def __init__(
        self, method: Method, problem: Problem, m: int | None, deflate: int,
        extraction: Extraction, dense_order: int,
    ) -> None:  # fmt: skip
        self.method, self.problem, self.deflate = method, problem, deflate
        self.extraction, self.dense_order = extraction, dense_order
        engine = problem.engine
        # On short vectors the small problems cost the most, and longer cycles need fewer of them.
        order = engine.dimension
        default = order if order <= 1200 else min(100, max(30, 2**22 // order))
        # A conjugate pair of Ritz values is kept whole.
        room = deflate + (deflate > 0 and engine.is_real and not problem.hermitian)
        if m is None:
            m = int(max(2, min(default, problem.ample_vectors - 1 - room)))
        self.m = m
        self.capacity = basis_size(method, problem, m + room, default)
        self.whole = self.capacity == engine.dimension
        self.short = problem.hermitian and not deflate and not self.whole

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        engine = self.problem.engine
        with engine.scratch(self.capacity + 1) as V:
            basis = Factorization(engine, V, short=self.short)
            beta = basis.start(sources[0])
            growth = Growth(self.problem, basis, beta, run, self.extraction)
            converged = growth.converge(self.capacity)
            if not converged and engine.remaining:
                with np.errstate(all="ignore"):
                    estimates = _Restarts(self, basis, beta, values, run).converge()
                return Outcome(*errors_of(estimates), self.method)
            for value, y in zip(values, growth.coefficients().T, strict=True):
                basis.combine(value, y, 0)
        if not converged:
            raise out_of_products()
        return Outcome(*errors_of(growth.estimates), self.method)


class _Restarts:
    """One solve, from the end of its first cycle."""

    def __init__(
        self, solver: Cycles, basis: Factorization, beta: float, values: Vectors, run: Run
    ) -> None:
        self.solver, self.basis, self.values, self.run = solver, basis, values, run
        self.problem = problem = solver.problem
        self.outputs = [
            Approximation(problem, term, beta, solver.dense_order) for term in problem.all_terms
        ]
        self.estimates = [Estimate(0.0, math.inf, 0.0)] * len(values)
        self.start: Array | None = None
        self.kept: Array = np.zeros(0)

    def _open(self) -> list[int]:
        return [k for k, estimate in enumerate(self.estimates) if estimate.excess(self.run) > 1]

    def _project(self) -> Projection:
        """The cycle, shortened by a few steps if f is undefined at one of its Ritz values."""
        solver, region = self.solver, self.problem.facts.region
        for _ in range(8):
            cycle = Projection(self.basis, region, solver.extraction, self.start, self.kept)
            cycle.for_restart()
            try:
                for k in self._open():
                    ritz_values(self.problem, self.outputs[k].term, cycle)
            except Undefined as undefined:
                cause = undefined.final
                if self.basis.size <= len(self.kept) + 1:
                    break
                self.basis.retreat()
            else:
                return cycle
        raise ConvergenceError(f"a cycle met Ritz values at which {cause}. {REMEDY}")

    def _update(self, cycle: Projection) -> None:
        for k in self._open():
            try:
                y = cycle.Z @ self.outputs[k].advance(cycle)
            except Undefined as undefined:
                raise undefined.final from None
            self.basis.combine(self.values[k], y)
            norm = self.basis.engine.norm(self.values[k])
            if not math.isfinite(norm):
                raise overflow()
            self.estimates[k] = self.outputs[k].estimate(norm, self.run)

    def _restart(self, cycle: Projection) -> None:
        keep, count = None, min(self.solver.deflate, cycle.size - 2)
        if count > 0:
            # Ritz values near a singular point, or else where f is largest, slow the method most.
            term = self.outputs[self._open()[0]].term
            points = breakpoints(term)
            merit = (
                -np.abs(cycle.ritz[:, None] - points).min(axis=1)
                if points
                else np.log(np.abs(term(cycle.ritz)) + 1e-300) + 1e-9 * (term.t * cycle.ritz).real
            )
            keep, self.kept = cycle.invariant(merit, count)
        else:
            self.kept = np.zeros(0)
        self.start = self.basis.restart(cycle.residual, keep)

    def _refuse_cancellation(self) -> None:
        for output, estimate in zip(self.outputs, self.estimates, strict=True):
            lost = estimate.rounding > max(self.run.allowed(estimate.norm), estimate.norm / 100)
            if lost and output.floor.updates > 1e6 * output.beta * output.floor.peak:
                raise ConvergenceError(
                    "the cycles' updates grew so large that their sum has no correct digits."
                    " Use a larger m, or for exp TimeStepping()"
                )

    def _patience(self, cycle: Projection) -> int:
        """Cycles to wait for progress. For an entire f it may begin only after ‖tA‖ steps."""
        times = [abs(term.t) for term in self.problem.all_terms if not breakpoints(term)]
        return 200 + int(min(3 * max(times, default=0) * cycle.scale / self.solver.m, 1e6))

    def converge(self) -> list[Estimate]:
        basis, solver, steps = self.basis, self.solver, 0
        stagnation, schedule = None, Schedule(growth=solver.m)
        while True:
            cycle = self._project()
            self._update(cycle)
            error = math.hypot(*(estimate.error for estimate in self.estimates))
            self.run.report(error)
            if not self._open():
                self._refuse_cancellation()
                return self.estimates
            if basis.exhausted:
                raise overflow()
            if not basis.engine.remaining:
                raise out_of_products()
            refuse_hopeless(self.problem, cycle)
            stagnation = stagnation or Stagnation(REMEDY, self._patience(cycle))
            # The estimate jumps when it turns from the hint to the full test; the hint does not.
            hints = [self.outputs[k].hint for k in self._open()]
            stagnation.record(math.hypot(*hints) if all(hints) else error)
            steps += cycle.size - len(self.kept)
            excess = max(estimate.excess(self.run) for estimate in self.estimates)
            # The last cycle need not be a whole one.
            wanted = 2 * (schedule.after(steps, excess) - steps) + 4
            self._restart(cycle)
            size = min(basis.size + min(solver.m, wanted), solver.capacity)
            basis.extend(size, lambda error=error: self.run.report(error))  # type: ignore[misc]
