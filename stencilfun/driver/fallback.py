"""Trying several methods in turn, until one of them meets the tolerance.

A method can end in four ways. It *succeeds*; it *misses*, when it answers but rounding keeps its
error above the tolerance; it *gives way*, when it declines the problem or reaches a cap on its
products; or it *fails* with an exception. If none succeeds, the best miss is the answer.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

from ..control.outputs import Prepare, prepare
from ..control.retry import Candidates
from ..core import Vectors
from ..core.result import ConvergenceError, OutOfProducts
from ..method import (
    BoundSum,
    Method,
    Outcome,
    Problem,
    Solver,
    Tolerance,
    Unsuitable,
    clear,
    packed_for,
)
from ..rational.rational_krylov import RationalKrylov

_BEYOND_IMPROVING = 256
"""In units of eps, this is a relative error that no other method would lessen."""
_NEAR_MISS = 8
"""Methods' allowances for rounding differ by up to this factor, so after such a miss all may
try."""
_LATER_PRODUCTS = 10
"""After two misses, a method gets so many times the products of the longest of them."""


class Choice(NamedTuple):
    """A method to try, with the limits on it and on those that follow."""

    method: Method
    matvec_cap: float = math.inf
    """The number of products after which it gives way to the next."""
    later_cap: float = math.inf
    """The number of products that each later method gets, if this one misses."""
    prepare: Prepare | None = None
    """Makes the solver, if that is not the method's own but runs it on a transformed problem."""


class LazySolver:
    """The solver of a `Choice`, which is prepared when its turn first comes."""

    def __init__(self, choice: Choice, problem: Problem) -> None:
        self.method, self._problem = choice.method, problem
        self._prepare = choice.prepare or partial(prepare, choice.method)
        self._solver: Solver | None = None
        self.refusal: Unsuitable | None = None

    def get(self) -> Solver | None:
        """Return the solver, or None if the method declines the problem."""
        if self._solver is None and self.refusal is None:
            try:
                with self._problem.engine.dense_algebra():
                    self._solver = self._prepare(self._problem)
            except Unsuitable as refusal:
                self.refusal = refusal.with_traceback(None)  # Its frames would keep all this alive.
        return self._solver


class _History:
    """What the methods have achieved so far in one solve."""

    def __init__(self) -> None:
        self.misses: dict[LazySolver, float] = {}
        """The error of each miss, over the tolerance."""
        self.failure: Exception | None = None
        """The first exception."""
        self.longest = 0
        """The most products that a miss has taken."""
        self.later_cap = math.inf
        self.in_values: Outcome | None = None
        """The outcome of the best miss, as long as the output vectors still hold its answer."""

    def cap(self, choice: Choice, remaining: int) -> float:
        """Return the products that a choice gets. Enough stay to compute the best miss again."""
        if not self.misses:
            return choice.matvec_cap
        return min(choice.matvec_cap, self.later_cap, remaining - self.longest)

    def record_miss(
        self, choice: Choice, solver: LazySolver, outcome: Outcome, excess: float, products: int
    ) -> None:
        self.longest = max(self.longest, products)
        self.later_cap = min(self.later_cap, choice.later_cap)
        if self.misses:
            self.later_cap = min(self.later_cap, _LATER_PRODUCTS * self.longest)
        if excess <= min(self.misses.values(), default=math.inf):
            self.in_values = outcome
        self.misses[solver] = excess

    def is_hopeless(self, has_given_way: bool) -> bool:
        """Tell whether to stop: the best miss is far off, and a second method has done no better.

        That second method has missed too, or `has_given_way` under a cap. A later miss by sparse LU
        does not count, since its rounding errors say nothing of a polynomial method's.
        """
        later_misses = [solver.method for solver in self.misses][1:]
        has_second_miss = any(method != RationalKrylov("direct") for method in later_misses)
        was_tried = has_second_miss or (has_given_way and self.later_cap < math.inf)
        return was_tried and min(self.misses.values()) > _NEAR_MISS


class FallbackChain(Solver):
    """Runs the first of the `choices` that accepts the problem, and others if it does not succeed.

    Two chains on one problem may share their `solvers`. The constructor raises the first refusal if
    every method declines.
    """

    reads_unpacked = True
    does_dense_algebra = False  # It asks each solver in turn.

    def __init__(
        self, problem: Problem, choices: Callable[[], Iterator[Choice]],
        solvers: dict[Hashable, LazySolver] | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.solvers = problem, {} if solvers is None else solvers
        self._entries = Candidates(partial(_with_solvers, choices, problem, self.solvers))
        self._least_rtol = max(_BEYOND_IMPROVING * problem.engine.eps, problem.sufficient_rtol)
        if all(solver.get() is None for _, solver in self._entries):
            raise next(solver.refusal for solver in self.solvers.values() if solver.refusal)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, history = self.problem.engine, _History()
        for choice, lazy in self._affordable_entries(history, values):
            outcome, is_capped = None, False
            try:
                # Preparing comes before the cap, which would else bind a plan's first call alone.
                if solver := lazy.get():
                    cap, before = history.cap(choice, engine.remaining), engine.work.matvecs
                    is_capped = cap < engine.remaining
                    with engine.work.limit(cap), solver.context(engine):
                        outcome = solver.solve(packed_for(solver, engine, sources), values, tol)
            except (ConvergenceError, ValueError) as error:
                if not (is_capped and isinstance(error, OutOfProducts)):
                    # An earlier miss outlasts a later failure, if it can be computed again.
                    if engine.remaining == 0 or (not history.misses and _fails_all(error)):
                        raise
                    history.failure = history.failure or error
                    continue
                clear(values)
            if outcome is not None:
                outcome = self._completed(outcome, lazy, values)
                if outcome.excess(tol, self._least_rtol) <= 1:
                    return outcome
                excess = outcome.excess(tol, _BEYOND_IMPROVING * engine.eps)
                history.record_miss(choice, lazy, outcome, excess, engine.work.matvecs - before)
            if history.is_hopeless(has_given_way=outcome is None):
                break
        return history.in_values or self._best_miss_again(history, sources, values, tol)

    def bound_sum(self) -> BoundSum | None:
        choice, lazy = next(iter(self._entries))
        solver = lazy.get() if choice.matvec_cap == math.inf else None
        return solver.bound_sum() if solver else None

    def _affordable_entries(
        self, history: _History, values: Vectors
    ) -> Iterator[tuple[Choice, LazySolver]]:
        """Yield the choices that have not missed, each time with `values` cleared for it."""
        engine, index = self.problem.engine, 0
        while True:
            try:
                entry = self._entries.get(index)
            except OutOfProducts:  # Finding the next choice has taken products. A miss can stand.
                if not history.misses:
                    raise
                return
            if entry is None:
                return
            index += 1
            if history.misses:
                if entry[1] in history.misses:
                    continue
                if engine.remaining <= history.longest or not history.later_cap:
                    return
            if history.misses or history.failure:
                clear(values)
                history.in_values = None
                engine.release(keeps_built=self.problem.max_vectors == math.inf)
            yield entry

    def _completed(self, outcome: Outcome, lazy: LazySolver, values: Vectors) -> Outcome:
        """Return the outcome with the method that ran and the norms of the outputs."""
        errors, status, method, norms = outcome.with_norms(self.problem.engine, values)
        return Outcome(errors, status, method or lazy.method, norms)

    def _best_miss_again(
        self, history: _History, sources: Vectors, values: Vectors, tol: Tolerance
    ) -> Outcome:
        """Compute the best miss again, or raise the first failure if there was no miss.

        Keeping its answer instead would have cost a vector in every call.
        """
        if not history.misses:
            assert history.failure is not None
            raise history.failure
        best = min(history.misses, key=history.misses.__getitem__)
        engine, solver = self.problem.engine, best.get()
        assert solver is not None
        clear(values)
        with solver.context(engine):
            outcome = solver.solve(packed_for(solver, engine, sources), values, tol)
        return self._completed(outcome, best, values)


def _with_solvers(
    choices: Callable[[], Iterator[Choice]], problem: Problem, solvers: dict[Hashable, LazySolver]
) -> Iterator[tuple[Choice, LazySolver]]:
    """Yield each choice with its solver. Choices that differ only in their caps share one."""
    remaining = choices()
    while True:
        with problem.engine.dense_algebra():  # Later choices are worked out amid a solve.
            choice = next(remaining, None)
        if choice is None:
            return
        key = choice.prepare or choice.method
        yield choice, solvers.setdefault(key, LazySolver(choice, problem))


def _fails_all(error: Exception) -> bool:
    """Tell whether every method would fail in the same way, so that no other should be tried."""
    if isinstance(error, ConvergenceError):
        return isinstance(error, OutOfProducts)
    return not isinstance(error, Unsuitable)
