"""Trying methods in turn."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..control.outputs import prepare
from ..control.retry import Candidates
from ..core import Vectors
from ..core.result import ConvergenceError, OutOfMatvecs
from ..method import Method, Outcome, Problem, Solver, Tolerance, Unsuitable, clear, packed_for
from ..rational.rational_krylov import RationalKrylov

# In units of eps: a relative error that no other method would lessen.
_BEYOND_IMPROVING = 256
# Methods' allowances for rounding differ by up to this factor, so after such a miss all get a turn.
_NEAR_MISS = 8
_PATIENCE = 10
_DIRECT = RationalKrylov("direct")


class Choice(NamedTuple):
    method: Method
    trial: float = math.inf
    """The products after which it gives way to the next."""
    patience: float = math.inf
    """The products that each later one gets, if this one answers but misses the tolerance."""


def _is_final(error: Exception) -> bool:
    """Whether every method would fail in the same way."""
    if isinstance(error, ConvergenceError):
        return isinstance(error, OutOfMatvecs)
    return not isinstance(error, Unsuitable)


class FallbackChain(Solver):
    """Runs the first method that serves, and others only if the answer disappoints."""

    reads_unpacked = True

    def __init__(
        self, problem: Problem, choices: Callable[[], Iterator[Choice]],
        prepared: dict[Method, Solver | Unsuitable] | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.choices = problem, Candidates(choices)
        self.prepared = {} if prepared is None else prepared
        if all(self._solver(choice.method) is None for choice in self.choices):
            raise next(item for item in self.prepared.values() if isinstance(item, Unsuitable))

    def _solver(self, method: Method) -> Solver | None:
        if method not in self.prepared:
            try:
                self.prepared[method] = prepare(method, self.problem)
            except Unsuitable as refusal:
                self.prepared[method] = refusal.with_traceback(None)  # which would hold self
        solver = self.prepared[method]
        return solver if isinstance(solver, Solver) else None

    def _attempt(
        self, method: Method, sources: Vectors, values: Vectors, tol: Tolerance,
        products: float = math.inf,
    ) -> Outcome | None:  # fmt: skip
        """None if the method declines, or does not end within so many products."""
        engine = self.problem.engine
        is_capped = False
        try:
            if (solver := self._solver(method)) is None:
                return None
            is_capped = products < engine.work.remaining
            with engine.work.limit(products):
                outcome = solver.solve(packed_for(solver, engine, sources), values, tol)
        except OutOfMatvecs:
            if not is_capped:
                raise
            clear(values)
            return None
        return outcome._replace(method=outcome.method or method).with_norms(engine, values)

    def _while_affordable(self, misses: dict[Method, float]) -> Iterator[Choice]:
        """Finding a choice may take products. If they run out, an earlier answer stands."""
        try:
            yield from self.choices
        except OutOfMatvecs:
            if not misses:
                raise

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, patience, longest = self.problem.engine, math.inf, 0
        failure: Exception | None = None
        misses: dict[Method, float] = {}
        held: Outcome | None = None  # of the best miss, while `values` still hold it
        for choice in self._while_affordable(misses):
            if choice.method in misses:
                continue
            if misses and (engine.remaining <= longest or not patience):
                break
            if failure or misses:
                clear(values)
                engine.release(keeps_built=self.problem.max_vectors == math.inf)
            held, best = None, min(misses.values(), default=math.inf)
            try:
                self._solver(choice.method)  # its products must not sway a plan's first call alone
                # Enough must be left to make the best answer again.
                products = min(
                    choice.trial, patience, engine.remaining - longest if misses else math.inf
                )
                former = engine.work.matvecs
                outcome = self._attempt(choice.method, sources, values, tol, products)
            except (ConvergenceError, ValueError) as error:
                # An earlier answer outlasts a later method's trouble, if it can be made again.
                if engine.remaining == 0 or (not misses and _is_final(error)):
                    raise
                failure = failure or error
                continue
            if outcome is not None:
                excess = outcome.excess(tol, _BEYOND_IMPROVING * engine.eps)
                if min(excess, outcome.excess(tol, self.problem.sufficient_rtol)) <= 1:
                    return outcome
                longest = max(longest, engine.work.matvecs - former)
                patience = min(
                    patience, choice.patience, _PATIENCE * longest if misses else math.inf
                )
                misses[choice.method], held = excess, outcome if excess <= best else None
            # Factors miss for other reasons than products do, so theirs says nothing of the rest.
            is_second = len(misses) > 1 + (_DIRECT in [*misses][1:])
            has_had_its_chance = is_second or (outcome is None and patience < math.inf)
            if has_had_its_chance and min(misses.values()) > _NEAR_MISS:
                break
        if not misses:
            assert failure is not None
            raise failure
        if held is None:  # keeping the best answer would have cost a vector in every call
            clear(values)
            held = self._attempt(min(misses, key=misses.__getitem__), sources, values, tol)
        assert held is not None
        return held
