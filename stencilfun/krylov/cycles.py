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
ONE_CYCLE_ORDER = 1200
"""Up to this order of A the default cycle spans the whole space, so there is no restart."""
_SHORTEST_DEFAULT, _LONGEST_DEFAULT, _BASIS_ENTRIES = 30, 100, 2**22
"""Within these lengths, a default cycle has a basis of about this many entries. Short vectors get
long cycles because their time goes into the small dense problem of each cycle."""
_MOST_RETREATS = 8
"""This many lengths of a cycle are tried, in search of Ritz values at which f is defined."""
IDLE_CYCLES_ALLOWED = 200
"""A solve is taken to stagnate only after at least this many cycles without progress."""
_MOST_EXTRA_IDLE_CYCLES = 1e6
"""An entire function gets further cycles in proportion to ‖tA‖, but no more than this many."""
_RUINOUS_GROWTH = 1e6
"""If the updates exceed ‖b‖·max |f| by this factor, lost digits are the fault of restarting and not
of the problem."""
_LAST_CYCLE_MARGIN = 2
"""A shortened last cycle takes this many times the steps that are predicted, since it converges
more slowly than the whole cycles on which the prediction rests."""


def check_settings(m: int | None, deflate: int, extraction: str) -> None:
    """Raise an error if a setting of `Restarted` or `Quadrature` is invalid."""
    whole_number(deflate, "deflate", 0)
    if m is not None:
        whole_number(m, "m", 1)
    check_extraction(extraction)


class Cycles:
    """The state of one restarted solve: the basis, and each output x with its error function g.

    The error of x is g(A)v, where v is the next basis vector; see `Remainder`.
    """

    def __init__(
        self, problem: Problem, basis: Factorization, beta: float, values: Vectors, tol: Tolerance,
        m: int, deflate: int, extraction: Extraction,
    ) -> None:  # fmt: skip
        self.problem, self.basis, self.tol = problem, basis, tol
        self.m, self.deflate, self.extraction = m, deflate, extraction
        remainders = (Remainder(problem, term, beta) for term in problem.all_terms)
        self.outputs = list(zip(values, remainders, strict=True))
        self._start: Array | None = None
        self._kept_ritz: Array = np.zeros(0)
        """The Ritz values whose vectors the latest restart kept."""
        self._steps = 0
        self._schedule = CheckSchedule(growth=m)
        self._stagnation: Stagnation | None = None

    @property
    def estimates(self) -> list[ErrorEstimate]:
        return [g.estimate for _, g in self.outputs]

    def unconverged(self) -> list[tuple[Array, Remainder]]:
        """Return the pairs (x, g) whose truncation error is still too large."""
        return [(x, g) for x, g in self.outputs if g.estimate.excess(self.tol) > 1]

    def report(self) -> None:
        """Report the current error estimate as the progress of the solve."""
        self.tol.report(total_error(self.estimates))

    def project(self) -> Projection:
        """Return the projection of A on the current basis, and evaluate f at its Ritz values.

        If f is undefined at one of them, the cycle is shortened by a few steps, which moves them.
        """
        region = self.problem.facts.region
        for _ in range(_MOST_RETREATS):
            cycle = Projection(self.basis, region, self.extraction, self._start, self._kept_ritz)
            cycle.detach()
            try:
                for _, g in self.unconverged():
                    g.evaluate_at_ritz(cycle)
            except Undefined as undefined:
                cause = undefined.final
                if self.basis.size <= len(self._kept_ritz) + 1:
                    break
                self.basis.retreat()
            else:
                return cycle
        raise ConvergenceError(f"a cycle met Ritz values at which {cause}. {REMEDY}")

    def converged(self, cycle: Projection) -> bool:
        """Return whether all outputs meet the tolerance, now that the cycle has updated them.

        Raise an error if they do not and more cycles would not help, or if cancellation between the
        cycles has left no correct digits.
        """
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
        self._stagnation = self._stagnation or Stagnation(REMEDY, self._idle_cycles_allowed(cycle))
        # Progress is judged by |g| at the Ritz values where that is known, because the error
        # estimate jumps at its first full test.
        sizes = [g.at_ritz for _, g in unconverged]
        self._stagnation.record(math.hypot(*sizes) if all(sizes) else total_error(self.estimates))
        return False

    def restart(self, cycle: Projection) -> int:
        """Start again from v and the `deflate` Ritz vectors that slow the method most.

        Return the size to which the basis should grow: the last cycle need not be a whole one.
        """
        self._steps += cycle.size - len(self._kept_ritz)
        excess = max(estimate.excess(self.tol) for estimate in self.estimates)
        predicted_steps = self._schedule.after(self._steps, excess) - self._steps
        kept_subspace = None
        self._kept_ritz = np.zeros(0)
        if (count := min(self.deflate, cycle.size - 2)) > 0:
            priority = _deflation_priority(self.unconverged()[0][1].term, cycle.ritz)
            kept_subspace, self._kept_ritz = cycle.kept_subspace(priority, count)
        self._start = self.basis.restart(cycle.residual, kept_subspace)
        length = min(self.m, _LAST_CYCLE_MARGIN * (predicted_steps + 2))
        return min(self.basis.size + length, len(self.basis.V) - 1)

    def _refuse_cancellation(self) -> None:
        """Raise `ConvergenceError` if huge updates have cancelled and left under two digits."""
        for _, g in self.outputs:
            norm, rounding = g.estimate.norm, g.estimate.rounding
            has_lost_digits = rounding > max(self.tol.allowed(norm), norm / 100)
            if has_lost_digits and g.rounding.updates > _RUINOUS_GROWTH * g.beta * g.rounding.peak:
                raise ConvergenceError(
                    "the cycles' updates grew so large that their sum has no correct digits."
                    " Use a larger m, or for exp TimeStepping()"
                )

    def _idle_cycles_allowed(self, cycle: Projection) -> int:
        """Return how many cycles may pass without progress.

        For an entire f, convergence may begin only after about ‖tA‖ steps, so the cycles for three
        times as many are added.
        """
        times = [abs(term.t) for term in self.problem.all_terms if not breakpoints(term)]
        extra_cycles = 3 * max(times, default=0) * cycle.scale / self.m
        return IDLE_CYCLES_ALLOWED + int(min(extra_cycles, _MOST_EXTRA_IDLE_CYCLES))


def _deflation_priority(term: Term, ritz: Array) -> Array:
    """Return a score for each Ritz value; a restart keeps the vectors with the highest scores.

    Those nearest a singular point of f slow the method most, or else those where |f| is largest.
    """
    if points := breakpoints(term):
        return np.asarray(-np.abs(ritz[:, None] - points).min(axis=1))
    # The second term breaks ties where f has underflowed.
    return np.asarray(np.log(np.abs(term(ritz)) + TINY) + 1e-9 * (term.t * ritz).real)


class RestartingSolver(Solver):
    """The solver of `Restarted` and `Quadrature`.

    It tests the error while the first cycle grows, as `Arnoldi` does. If that cycle is not enough,
    the method's `loop` runs the restarts.
    """

    def __init__(
        self, method: Method, problem: Problem, m: int | None, deflate: int,
        extraction: Extraction, loop: Callable[[Cycles], None],
    ) -> None:  # fmt: skip
        self.problem, self.loop = problem, loop
        engine, order = problem.engine, problem.engine.dimension
        default_m = min(_LONGEST_DEFAULT, max(_SHORTEST_DEFAULT, _BASIS_ENTRIES // order))
        default_m = order if order <= ONE_CYCLE_ORDER else default_m
        # A conjugate pair of Ritz values is kept whole, which may take one more vector.
        may_keep_pair = deflate > 0 and engine.is_real and not problem.hermitian
        most_kept = deflate + may_keep_pair
        m = m or int(max(2, min(default_m, problem.ample_vectors - 1 - most_kept)))
        self.m, self.deflate, self.extraction = m, deflate, extraction
        self.capacity = basis_size(method, problem, m + most_kept, default_m)
        self.uses_lanczos = problem.hermitian and not deflate and self.capacity < order

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        problem, engine = self.problem, self.problem.engine
        with engine.scratch(self.capacity + 1) as V:
            basis = Factorization(engine, V, short=self.uses_lanczos)
            beta = basis.start(sources[0])
            first = grow_until_converged(problem, basis, beta, tol, self.capacity, self.extraction)
            if first.converged or not engine.remaining:
                first.write(values)
                if not first.converged:
                    raise out_of_products()
                return Outcome(*errors_of(first.estimates))
            cycles = Cycles(
                problem, basis, beta, values, tol, self.m, self.deflate, self.extraction
            )
            try:
                with np.errstate(all="ignore"):
                    self.loop(cycles)
            except Undefined as undefined:
                raise undefined.final from None
        return Outcome(*errors_of(cycles.estimates))
