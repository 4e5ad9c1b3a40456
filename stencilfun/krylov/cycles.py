"""The steps that `Restarted` and `Quadrature` share: projecting, testing and thick restarting."""

import math
from collections.abc import Callable

import numpy as np

from ..control.budget import basis_size
from ..control.feature_points import breakpoints
from ..core import TINY, Array, Factorization, Vectors, whole_number
from ..core.result import ConvergenceError
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, out_of_products, overflow
from .arnoldi import grow_until_converged
from .projection import Extraction, Projection, check_extraction
from .remainder import Remainder
from .ritz import Undefined
from .stopping import (
    CheckSchedule,
    ErrorEstimate,
    Stagnation,
    errors_of,
    require_affordable,
    total_error,
)

REMEDY = "Use a larger m, deflation, extraction='harmonic', or an unrestarted method"
ONE_CYCLE_ORDER = 1200  # up to which the default cycle spans the whole space
_SHORTEST, _LONGEST, _BASIS_ENTRIES = 30, 100, 2**22
"""The default cycle. On short vectors the small problems cost most, and long cycles have few."""
_MOST_RETREATS = 8
PATIENCE, _MOST_PATIENCE = 200, 1e6  # cycles without progress
_RUINOUS_GROWTH = 1e6  # of the updates over ‖b‖·max |f|: the method is at fault, not the problem
_SLOWING = 2  # a short cycle converges more slowly than the whole ones that foretold its length


def check_settings(m: int | None, deflate: int, extraction: str) -> None:
    whole_number(deflate, "deflate", 0)
    if m is not None:
        whole_number(m, "m", 1)
    check_extraction(extraction)


class Cycles:
    """The state of one restarted solve: the basis, and each output x with its remainder g."""

    def __init__(
        self, problem: Problem, basis: Factorization, beta: float, values: Vectors, tol: Tolerance,
        m: int, deflate: int, extraction: Extraction,
    ) -> None:  # fmt: skip
        self.problem, self.basis, self.tol = problem, basis, tol
        self.m, self.deflate, self.extraction = m, deflate, extraction
        remainders = (Remainder(problem, term, beta) for term in problem.all_terms)
        self.outputs = list(zip(values, remainders, strict=True))
        self._start: Array | None = None
        self._kept: Array = np.zeros(0)
        self._steps, self._schedule = 0, CheckSchedule(growth=m)
        self._stagnation: Stagnation | None = None

    @property
    def estimates(self) -> list[ErrorEstimate]:
        return [g.estimate for _, g in self.outputs]

    def unconverged(self) -> list[tuple[Array, Remainder]]:
        return [(x, g) for x, g in self.outputs if g.estimate.excess(self.tol) > 1]

    def report(self) -> None:
        self.tol.report(total_error(self.estimates))

    def project(self) -> Projection:
        """The cycle, shortened by a few steps if f is undefined at one of its Ritz values."""
        region = self.problem.facts.region
        for _ in range(_MOST_RETREATS):
            cycle = Projection(self.basis, region, self.extraction, self._start, self._kept)
            cycle.detach()
            try:
                for _, g in self.unconverged():
                    g.evaluate_at_ritz(cycle)
            except Undefined as undefined:
                cause = undefined.final
                if self.basis.size <= len(self._kept) + 1:
                    break
                self.basis.retreat()
            else:
                return cycle
        raise ConvergenceError(f"a cycle met Ritz values at which {cause}. {REMEDY}")

    def converged(self, cycle: Projection) -> bool:
        """After the cycle's updates. Raises if more cycles would not help."""
        engine = self.basis.engine
        for x, g in self.unconverged():
            if not math.isfinite(norm := engine.norm(x)):
                raise overflow()
            g.assess(norm, self.tol)
        self.report()
        if not (unconverged := self.unconverged()):
            self._refuse_cancellation()
            return True
        if self.basis.exhausted:
            raise overflow()
        if not engine.remaining:
            raise out_of_products()
        require_affordable(self.problem, cycle)
        self._stagnation = self._stagnation or Stagnation(REMEDY, self._patience(cycle))
        # The estimate jumps at its first full test, but g at the Ritz values does not.
        sizes = [g.at_ritz for _, g in unconverged]
        self._stagnation.record(math.hypot(*sizes) if all(sizes) else total_error(self.estimates))
        return False

    def restart(self, cycle: Projection) -> int:
        """Start again from v and the `deflate` Ritz vectors that slow the method most.

        Returns the size to which the basis should grow: the last cycle need not be a whole one.
        """
        self._steps += cycle.size - len(self._kept)
        excess = max(estimate.excess(self.tol) for estimate in self.estimates)
        foreseen = self._schedule.after(self._steps, excess) - self._steps
        keep, self._kept = None, np.zeros(0)
        if (count := min(self.deflate, cycle.size - 2)) > 0:
            merit = _hindrance(self.unconverged()[0][1].term, cycle.ritz)
            keep, self._kept = cycle.kept_subspace(merit, count)
        self._start = self.basis.restart(cycle.residual, keep)
        return min(self.basis.size + min(self.m, _SLOWING * (foreseen + 2)), len(self.basis.V) - 1)

    def _refuse_cancellation(self) -> None:
        for _, g in self.outputs:
            norm, rounding = g.estimate.norm, g.estimate.rounding
            lost = rounding > max(self.tol.allowed(norm), norm / 100)
            if lost and g.rounding.updates > _RUINOUS_GROWTH * g.beta * g.rounding.peak:
                raise ConvergenceError(
                    "the cycles' updates grew so large that their sum has no correct digits."
                    " Use a larger m, or for exp TimeStepping()"
                )

    def _patience(self, cycle: Projection) -> int:
        """Cycles to wait for progress. For an entire f it may begin only after ‖tA‖ steps."""
        times = [abs(term.t) for term in self.problem.all_terms if not breakpoints(term)]
        return PATIENCE + int(min(3 * max(times, default=0) * cycle.scale / self.m, _MOST_PATIENCE))


def _hindrance(term: Term, ritz: Array) -> Array:
    """Ritz values near a singular point, or else where f is largest, slow the method most."""
    if points := breakpoints(term):
        return np.asarray(-np.abs(ritz[:, None] - points).min(axis=1))
    # The second term breaks ties where f has underflowed.
    return np.asarray(np.log(np.abs(term(ritz)) + TINY) + 1e-9 * (term.t * ritz).real)


class Restarting(Solver):
    """Tests the first cycle as it grows, and hands what is left to a method's `loop`."""

    def __init__(
        self, method: Method, problem: Problem, m: int | None, deflate: int,
        extraction: Extraction, loop: Callable[[Cycles], None],
    ) -> None:  # fmt: skip
        self.problem, self.loop = problem, loop
        engine, order = problem.engine, problem.engine.dimension
        default = min(_LONGEST, max(_SHORTEST, _BASIS_ENTRIES // order))
        default = order if order <= ONE_CYCLE_ORDER else default
        # A conjugate pair of Ritz values is kept whole.
        room = deflate + (deflate > 0 and engine.is_real and not problem.hermitian)
        m = m or int(max(2, min(default, problem.ample_vectors - 1 - room)))
        self.settings = m, deflate, extraction
        self.capacity = basis_size(method, problem, m + room, default)
        self.short = problem.hermitian and not deflate and self.capacity < order

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        problem, engine = self.problem, self.problem.engine
        with engine.scratch(self.capacity + 1) as V:
            basis = Factorization(engine, V, short=self.short)
            beta, extraction = basis.start(sources[0]), self.settings[-1]
            first = grow_until_converged(problem, basis, beta, tol, self.capacity, extraction)
            if first.converged or not engine.remaining:
                first.write(values)
                if not first.converged:
                    raise out_of_products()
                return Outcome(*errors_of(first.estimates))
            cycles = Cycles(problem, basis, beta, values, tol, *self.settings)
            try:
                with np.errstate(all="ignore"):
                    self.loop(cycles)
            except Undefined as undefined:
                raise undefined.final from None
        return Outcome(*errors_of(cycles.estimates))
