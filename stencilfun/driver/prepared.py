"""Sums prepared for one number type: the problem, its solver, and their use on vectors."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..control.budget import Budget
from ..control.outputs import prepare
from ..core import Array, ConvergenceError, Engine, Operator, Vectors
from ..core.arrays import flat_vector, split_block
from ..core.blas import serial_blas
from ..core.communicator import Communicator
from ..core.engine import Workspace
from ..core.result import OutOfMatvecs
from ..core.spectrum import require_linear_at
from ..core.work import MAX_MATVECS, Work, ignore_progress
from ..functions import Function
from ..functions.wrapped import Wrapped
from ..method import (
    Method,
    Problem,
    Progress,
    Singular,
    Solver,
    Term,
    Tolerance,
    packed_for,
)
from ..options import Options, inside_part
from .answer import Answer
from .balancing import balanced
from .choice import Automatic, advice
from .fallback import Choice, FallbackChain
from .masks import add_outside
from .null_space import AroundNullSpace, Refusal, unsplit, without_null_space
from .penalties import SeparatedOrWhole, find_penalties
from .plain_norm import InPlainNorm, with_room_to_measure
from .problem import moderating_factor, require_feasible, set_up
from .stationary import around_stationary


class Prepared:
    """`converted` vectors of the budget go to copies of the sources; see `Budget`."""

    def __init__(
        self, A: Operator, terms: Sequence[tuple[Term, ...]], dtype: np.dtype,
        options: Options, converted: int = 0, workspace: Workspace | None = None,
    ) -> None:  # fmt: skip
        self.A, self.terms, self.options, self.rtol = A, terms, options, options.rtol_for(dtype)
        if A.communicator.size > 1:  # for the solver alone: a mask's outside is each rank's own
            agreed = {t.f: _on_all_ranks(t.f, A.communicator) for row in terms for t in row}
            terms = [tuple(replace(term, f=agreed[term.f]) for term in row) for row in terms]
        self.method: Method = options.method or Automatic()
        self.lock, self.work = threading.RLock(), Work()
        self.nonzero_times = [k for k, row in enumerate(terms) if row[0].t != 0]
        self.problem: Problem | None = None
        """For the outputs at `nonzero_times`; the others need no solver."""
        if rows := tuple(terms[k] for k in self.nonzero_times):
            budget = Budget(options.vector_budget, converted, len(terms) - len(rows))
            self.problem = set_up(
                A, dtype, rows, self.rtol, budget, self.work, self.method.needs_symmetry
            )
            self._penalties = find_penalties(self.method, self.problem)
            if not (self._penalties and self._penalties.go_first):
                self.problem = self._deflated(self.problem)
        self.engine: Engine = self.problem.engine if self.problem else A.engine(dtype)
        self.engine.work, self.work.max_matvecs = self.work, options.max_matvecs or MAX_MATVECS
        if workspace is not None:
            self.engine.spare = workspace
        self._solver: Solver | None = None

    def solver(self) -> Solver:
        """Prepared on first use: a zero b needs none, and a failure here has a partial result."""
        problem = self.problem
        assert problem is not None
        if self._solver is None:
            measurable = with_room_to_measure(problem)
            with self._blas():
                if self._penalties is None:
                    solver = self._solver_for(measurable or problem)
                else:
                    ways = self._solver_for, self._for_slow_block
                    solver = SeparatedOrWhole(measurable or problem, self._penalties, *ways)
            is_measured = measurable is not None and not solver.block_vectors
            self._solver = InPlainNorm(solver, problem) if is_measured else solver
        return self._solver

    def _deflated(self, problem: Problem) -> Problem:
        is_open = self.method.splits_null_space
        return without_null_space(problem, self.options.project) if is_open else problem

    def _for_slow_block(self, problem: Problem) -> tuple[Problem, Solver]:
        deflated = self._deflated(problem)
        return deflated, self._solver_for(deflated)

    def _solver_for(self, problem: Problem) -> Solver:
        rescaled = balanced(self.method, problem)
        if rescaled is None:
            require_feasible(problem)
        methods = [rescaled, self.method] if rescaled else [self.method]
        try:
            solver = around_stationary(methods, problem, self.options.project)
            if solver is None and rescaled:
                solver = FallbackChain(problem, lambda: map(Choice, methods))
            solver = solver or prepare(self.method, problem)
        except ConvergenceError as reason:
            if not problem.null_space_split:
                raise
            solver = Refusal(reason)
        if problem.null_space_split:
            return AroundNullSpace(solver, problem, self.options.project)
        return solver

    def apply(
        self, sources: Sequence[Array], shape: tuple[int, ...],
        atol: float | None, promise: Options | None,
    ) -> Answer:  # fmt: skip
        """Solve for each column of the sources, and judge by the `promise` or else by the aim."""
        engine, options = self.engine, self.options
        split = [split_block(b, self.A.vector_shape, "b") for b in sources]
        columns = dict(enumerate(zip(*(own for own, _ in split), strict=True)))
        with self.lock, _reporter(engine, options) as report:
            engine.work.max_matvecs = options.max_matvecs or len(columns) * MAX_MATVECS
            engine.unwritten, engine.work.report = len(self.terms) * len(columns), report
            aim = Tolerance(self.rtol, options.atol if atol is None else atol, report)
            judged = (
                Tolerance(promise.rtol_for(engine.dtype), promise.atol, report) if promise else aim
            )
            try:
                answer = Answer(
                    engine, self.method, (len(self.terms), *sources[0].shape), split[0][1]
                )
                try:
                    together = self._solves_blocks(len(columns))
                    for some in [columns] if together else ({c: b} for c, b in columns.items()):
                        self._solve(some, answer, aim, judged)
                except ConvergenceError as failure:
                    if isinstance(failure, OutOfMatvecs) and self.problem:
                        failure.args = (f"{failure}{advice(self.problem, self.method)}",)
                    answer.fail()
                    add_outside(self.A, self.terms, sources, answer.finish(shape))
                    failure.result = answer.result
                    raise
                add_outside(self.A, self.terms, sources, answer.finish(shape))
            finally:
                engine.work.matvecs, engine.work.report = 0, ignore_progress
        return answer

    def _solves_blocks(self, columns: int) -> bool:
        if columns < 2 or len(self.terms[0]) > 1 or self.options.max_vectors:
            return False
        return self.problem is not None and self.solver().block_vectors

    def _solve(
        self, columns: Mapping[int, Vectors], answer: Answer, aim: Tolerance, promise: Tolerance
    ) -> None:
        """One column, or several if the solver takes blocks."""
        engine, problem = self.engine, self.problem
        sources, scales = {}, {}
        for c, given in columns.items():
            sources[c], scales[c] = self._load(given, answer)
        sources = {c: own for c, own in sources.items() if scales[c]}
        values = {c: self._at_time_zero(own, answer.outputs()) for c, own in sources.items()}
        try:
            if problem is None or not sources:
                return
            solver = self.solver()
            sources = {c: self._checked(packed_for(solver, engine, sources[c])) for c in sources}
            wanted = {c: [own[k] for k in self.nonzero_times] for c, own in values.items()}
            tol = self._in_engine(aim, max(scales.values()), answer)
            with self._blas():
                if len(columns) > 1:
                    block = (b for (b,) in sources.values())
                    outcomes = solver.solve_block([*block], [*wanted.values()], tol)
                else:
                    outcomes = [solver.solve(sources[c], wanted[c], tol) for c in columns]
            for (c, own), outcome in zip(wanted.items(), outcomes, strict=True):
                tol = self._in_engine(promise, scales[c], answer)
                answer.judge(problem, outcome, own, scales[c], tol)
        except Singular as failure:
            assert problem is not None
            failure.args = (f"{failure}{unsplit(problem, self.options.project)}",)
            raise
        finally:
            sources.clear()  # their room goes to the copy that a layout makes
            for c, outputs in values.items():
                answer.store(c, outputs, scales[c])

    def _load(self, given: Vectors, answer: Answer) -> tuple[Vectors, float]:
        """The sources in the engine's form, and what they were divided by; 0 if they are zero."""
        engine = self.engine
        sources = [flat_vector(inside_part(self.A, b), engine.dtype) for b in given]
        if not engine.layout.is_padded:  # padding waits until a solver is known to need it
            sources = [engine.layout.pack(b) for b in sources]
        norms = [engine.norm(b) for b in sources]
        if not math.isfinite(sum(norms)):
            norms = [engine.largest(b) for b in sources]
            if not all(map(math.isfinite, norms)):
                raise ValueError("b contains NaN or infinity; every entry must be finite")
        answer.largest_source = max(answer.largest_source, *norms)
        scale = moderating_factor(max(norms), engine.dtype)
        return (sources if scale == 1 else [b / scale for b in sources]), scale * (max(norms) > 0)

    def _at_time_zero(self, sources: Vectors, values: list[Array]) -> list[Array]:
        """`values`, with f(0)·b written where t = 0."""
        for row, value in zip(self.terms, values, strict=True):
            if row[0].t == 0:
                weights = [complex(term(0.0)) for term in row]
                if not np.isfinite(weights).all():
                    raise Singular(f"{row[0].f.name} is singular at 0, so t cannot be zero")
                self.engine.update(value, 0, sources, weights)
        return values

    def _checked(self, sources: Vectors) -> Vectors:
        """A product that is noisy may be non-linear for these vectors alone."""
        if self.problem and self.engine.noise and not self.A.facts.region.is_bounded:
            for b in sources:
                require_linear_at(self.engine, b, self.problem.norm)
        return sources

    def _in_engine(self, tol: Tolerance, scale: float, answer: Answer) -> Tolerance:
        """The user's tolerance in the engine's norm, for sources that were divided by `scale`."""
        low, high = self.engine.norm_range

        def report(error: float) -> None:
            answer.latest_error = float(error) * scale * high
            tol.report(answer.latest_error)

        return Tolerance(tol.rtol * low / high, tol.atol / (scale * high), report)

    def _blas(self) -> contextlib.AbstractContextManager[None]:
        # A Python product may itself be a large BLAS call.
        return contextlib.nullcontext() if self.engine.temporaries else serial_blas()


def _on_all_ranks(f: Function, communicator: Communicator) -> Function:
    """Methods catch some of a callable's errors and go on, which they must do on every rank."""
    if not isinstance(f, Wrapped):
        return f

    @functools.wraps(f.function)
    def agreed(z: Array) -> ArrayLike:
        with communicator.sharing_errors():
            return f.function(z)

    return replace(f, function=agreed)


@contextlib.contextmanager
def _reporter(engine: Engine, options: Options) -> Iterator[Callable[[float], None]]:
    with contextlib.ExitStack() as stack:
        bar, communicator = None, engine.communicator
        watched = communicator.max(options.callback is not None)  # perhaps on one rank only
        if options.progress and communicator.rank == 0:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(unit=" products"))

        def report(error: float) -> None:
            if bar is not None:
                bar.set_postfix_str(f"error {error:.1e}", refresh=False)
                bar.update(engine.work.matvecs - bar.n)
            if watched:
                with communicator.sharing_errors():
                    if options.callback is not None:
                        options.callback(Progress(engine.work.matvecs, float(error)))

        yield report
