"""Sums of functions of A, prepared for one number type and then applied to vectors.

Single calls, plans and the general sums of the integrators all come through here.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..control.budget import Budget
from ..control.transform import TransformedSolver
from ..core import Array, ConvergenceError, Engine, Operator, Result, Status, Vectors
from ..core.arrays import flat_vector, split_block
from ..core.communicator import Communicator
from ..core.engine import Workspace
from ..core.result import OutOfProducts
from ..core.spectrum import require_linear_at
from ..core.work import MAX_MATVECS, Work
from ..functions import Function
from ..functions.wrapped import Wrapped
from ..method import BoundSum, Method, Problem, Singular, Solver, Term, Unsuitable, packed_for
from ..options import Options, inside_part
from .advice import advice
from .answer import Answer, judge, underflow_error
from .choice import Automatic
from .masks import add_outside
from .problem import MODERATE_IN_SINGLE, Rows, moderating_factor, set_up
from .progress import progress_report
from .route import Route
from .transforms.promotion import Promotion, means_the_same_in_double


class Goals(NamedTuple):
    """The pairs (rtol, atol) of one call, in the user's norm."""

    aim: tuple[float, float]
    """What the solver is asked for."""
    promise: tuple[float, float]
    """What the answer is judged by. It is the aim, unless that is stricter than the user's need."""
    may_promote: bool
    """Whether a miss in single precision may be mended by a solve in double."""


class _Column(NamedTuple):
    """One set of sources, ready for the solver, and the vectors for its outputs."""

    number: int
    sources: list[Array]
    scale: float
    """What the sources have been divided by, to bring them to a moderate size."""
    largest_norm: float
    values: list[Array]
    """All outputs."""
    unknown: list[Array]
    """The outputs that the solver is to compute, which are those with t ≠ 0."""


class Prepared:
    """Holds the problem, its solver and its workspace. Threads take turns to `apply` it.

    `converted` vectors of the memory budget go to copies of the sources; see `Budget`. The
    `workspace` may be shared with others.
    """

    def __init__(
        self, A: Operator, terms: Sequence[tuple[Term, ...]], dtype: np.dtype, options: Options,
        converted: int = 0, workspace: Workspace | None = None,
    ) -> None:  # fmt: skip
        self.A, self.terms, self.options = A, terms, options
        self.method: Method = options.method or Automatic()
        self.rtol = options.rtol_for(dtype)
        self.lock, self.work = threading.RLock(), Work()
        self._at_nonzero_times = [k for k, row in enumerate(terms) if row[0].t != 0]
        self._rows = tuple(terms[k] for k in self._at_nonzero_times)
        if A.communicator.size > 1:
            self._rows = _for_all_ranks(self._rows, A.communicator)
        self.route: Route | None = None
        """The way to the method. There is none if every output is at t = 0."""
        if self._rows:
            budget = Budget(options.vector_budget, converted, len(terms) - len(self._rows))
            keep_symmetry = self.method.needs_symmetry
            problem = set_up(A, dtype, self._rows, self.rtol, budget, self.work, keep_symmetry)
            self.route = Route(self.method, problem, options.project)
        self.engine: Engine = self.route.problem.engine if self.route else A.engine(dtype)
        self.engine.work = self.work
        self.work.max_matvecs = options.max_matvecs or MAX_MATVECS
        if workspace is not None:
            self.engine.spare = workspace
        self._solver: Solver | None = None
        self._in_double: TransformedSolver | None = None

    def solver(self) -> Solver:
        """Return the solver, which is prepared on first use.

        A zero b then needs none, and a failure to prepare it can carry a partial result.
        """
        if self._solver is None:
            assert self.route is not None
            with self.engine.dense_algebra():
                self._solver = self.route.solver()
        return self._solver

    def apply(self, sources: Sequence[Array], shape: tuple[int, ...], goals: Goals) -> Answer:
        """Compute the outputs for each column of the sources, as a value of the given shape.

        A `ConvergenceError` leaves with the partial result attached.
        """
        engine, work, first = self.engine, self.work, sources[0]
        columns, is_block = _columns_of(sources, self.A)
        with self.lock, progress_report(engine, self.options) as progress:
            work.max_matvecs = self.options.max_matvecs or len(columns) * MAX_MATVECS
            engine.spare.unwritten = len(self.terms) * len(columns)
            try:
                answer = Answer(
                    engine, self.method, len(self.terms), first.shape, is_block, progress
                )
                try:
                    for batch in self._batches(columns):
                        self._solve(batch, answer, goals)
                except ConvergenceError as failure:
                    if isinstance(failure, OutOfProducts) and self.route:
                        _append(failure, advice(self.route.deflated_problem, self.method))
                    self._finish(answer, sources, shape, has_failed=True)
                    failure.result = answer.result
                    raise
                if engine.precision.is_single and goals.may_promote:
                    self._promote_misses(columns, answer, goals)
                self._finish(answer, sources, shape)
            finally:
                work.matvecs = 0  # Products spent on preparing have now been reported once.
        return answer

    @functools.cached_property
    def _bound_sum(self) -> BoundSum | None:
        """The solver's `BoundSum`, if there is one output and no option but the tolerance."""
        options = self.options
        is_plain = self.engine.layout.is_plain and self.A.has_plain_inner_product
        has_defaults = options == Options(rtol=options.rtol, atol=options.atol)
        if not (self.route and len(self.terms) == 1 and is_plain and has_defaults):
            return None
        try:
            return self.solver().bound_sum()
        except ConvergenceError:  # `apply` will raise it again, with a partial result.
            return None

    def apply_bound_sum(self, b: Array) -> Result | None:
        """Return the result for a single vector from one compiled call, or None if that fails.

        On a few thousand unknowns the bookkeeping of `apply` takes several times as long as the
        products. So a plan tries this first, and calls `apply` if it gets None.
        """
        with self.lock:
            bound = self._bound_sum
            if bound is None or b.shape not in (self.A.vector_shape, bound.source.shape):
                return None
            bound.source.reshape(b.shape)[...] = inside_part(self.A, b)
            length = math.sqrt(abs(np.vdot(bound.source, bound.source)))
            if not 1 / MODERATE_IN_SINGLE < length < MODERATE_IN_SINGLE:  # NaN fails this too.
                return None
            bound.run()
            self.work.matvecs += bound.matvecs
            error, norm = bound.error * length, math.sqrt(abs(np.vdot(bound.value, bound.value)))
            if not error <= max(self.options.atol, self.rtol * (norm - error)) < math.inf:
                return None
            value = bound.value.reshape(b.shape).copy()
            matvecs, self.work.matvecs = self.work.matvecs, 0
        if self.A.inside_points is not None:
            add_outside(self.A, self.terms, [b], value[None])
        return Result(value, error, matvecs, bound.method, Status.BOUND)

    def _finish(
        self,
        answer: Answer,
        sources: Sequence[Array],
        shape: tuple[int, ...],
        has_failed: bool = False,
    ) -> None:
        answer.finish(shape, has_failed)
        if self.A.inside_points is not None:
            add_outside(self.A, self.terms, sources, answer.result.value.reshape(answer.shape))

    def _batches(self, columns: list[Vectors]) -> list[list[tuple[int, Vectors]]]:
        """Return the numbered columns singly, or all together if the solver gains by that."""
        may_join = len(columns) > 1 and len(columns[0]) == 1 and not self.options.max_vectors
        if may_join and self.route and self.solver().block_vectors:
            return [[*enumerate(columns)]]
        return [[column] for column in enumerate(columns)]

    def _solve(self, batch: list[tuple[int, Vectors]], answer: Answer, goals: Goals) -> None:
        """Solve for a batch of columns, and enter their outputs and errors in the answer."""
        engine = self.engine
        loaded = [self._load(number, given, answer) for number, given in batch]
        columns = [column for column in loaded if column is not None]
        try:
            if self.route is None or not columns:
                return
            solver, problem = self.solver(), self.route.problem
            for column in columns:
                column.sources[:] = packed_for(solver, engine, column.sources)
                self._require_linear_for(column.sources, problem)
            tol = answer.tolerance(*goals.aim, max([column.scale for column in columns]))
            with solver.context(engine):
                if len(batch) == 1:
                    outcomes = [solver.solve(columns[0].sources, columns[0].unknown, tol)]
                else:
                    block = [column.sources[0] for column in columns]
                    outcomes = solver.solve_block(block, [c.unknown for c in columns], tol)
            for column, outcome in zip(columns, outcomes, strict=True):
                tol = answer.tolerance(*goals.promise, column.scale)
                floor = underflow_error(engine, column.largest_norm)
                verdict = judge(problem, outcome, column.unknown, column.scale, tol, floor)
                answer.verdicts[column.number] = verdict
        except Singular as failure:
            _append(failure, self.route.advice_on_singularity() if self.route else "")
            raise
        finally:
            for column in columns:
                column.sources.clear()  # Their memory goes to the copy that a layout makes.
                if column.scale != 1:
                    for value in column.values:
                        engine.assign(value, value, column.scale)
                answer.store(column.number, range(len(column.values)), column.values)

    def _flat(self, given: Vectors) -> list[Array]:
        """Return the user's sources as flat vectors of the engine's type, zero outside any mask."""
        return [flat_vector(inside_part(self.A, b), self.engine.dtype) for b in given]

    def _load(self, number: int, given: Vectors, answer: Answer) -> _Column | None:
        """Check and scale a column, and compute its outputs at t = 0. Return None if it is zero."""
        engine, sources = self.engine, self._flat(given)
        if not (engine.layout.is_plain or engine.layout.is_padded):
            # Padding waits until the solver is known to need it.
            sources = [engine.layout.pack(b) for b in sources]
        norms = [engine.norm(b) for b in sources]
        if not math.isfinite(sum(norms)):  # The norm of finite entries can overflow.
            norms = [engine.largest(b) for b in sources]
            if not all(map(math.isfinite, norms)):
                raise ValueError("b contains NaN or infinity; every entry must be finite")
        if not (largest := max(norms)):
            return None
        if (scale := moderating_factor(largest, engine.dtype)) != 1:
            sources = [b / scale for b in sources]
        values = unknown = answer.outputs()
        if len(self._rows) < len(values):
            self._at_time_zero(sources, values)
            unknown = [values[k] for k in self._at_nonzero_times]
        return _Column(number, sources, scale, largest / scale, values, unknown)

    def _at_time_zero(self, sources: Vectors, values: Vectors) -> None:
        """Write f(0)·b into the outputs with t = 0."""
        for row, value in zip(self.terms, values, strict=True):
            if row[0].t == 0:
                weights = [complex(term(0.0)) for term in row]
                if not np.isfinite(weights).all():
                    raise Singular(f"{row[0].f.name} is singular at 0, so t cannot be zero")
                self.engine.update(value, 0, sources, weights)

    def _require_linear_for(self, sources: Vectors, problem: Problem) -> None:
        """Test a callable whose probe was imprecise. The cause may be a term that grows with b."""
        if self.engine.noise and not self.A.facts.region.is_bounded:
            for b in sources:
                require_linear_at(self.engine, b, problem.norm)

    def _promote_misses(self, columns: list[Vectors], answer: Answer, goals: Goals) -> None:
        """Solve the columns that have missed again in double precision, if the options allow it.

        This comes after all columns have an answer, so that it cannot use up their products. It
        ends at the first column that it fails to mend, since a warning is then due anyway.
        """
        engine, options, route = self.engine, self.options, self.route
        missed = [number for number, verdict in answer.verdicts.items() if verdict.excess > 1]
        is_open = not (options.method or options.max_vectors or engine.communicator.size > 1)
        is_reachable = goals.promise[0] > engine.precision.eps
        if not (route and missed and is_open and is_reachable and means_the_same_in_double(self.A)):
            return
        tol = answer.tolerance(*goals.promise, scale=1.0)
        failures = ConvergenceError, Singular, Unsuitable, MemoryError
        with contextlib.suppress(*failures), engine.dense_algebra():
            solver = self._in_double = self._in_double or self._promotion(route, goals)
            for number in missed:
                sources, values = self._flat(columns[number]), [engine.zeros() for _ in self._rows]
                outcome = solver.solve(sources, values, tol)
                # No value of f that matters to a single-precision b can underflow in double.
                verdict = judge(route.problem, outcome, values, 1.0, tol, least_error=0.0)
                if verdict.excess > 1:
                    return
                answer.verdicts[number] = verdict
                answer.store(number, self._at_nonzero_times, values)

    def _promotion(self, single: Route, goals: Goals) -> TransformedSolver:
        """Prepare the solver in double precision."""
        dtype, rtol = np.result_type(self.engine.dtype, float), goals.promise[0]
        problem = set_up(
            self.A, dtype, self._rows, Promotion.first_share * rtol, Budget(), self.work
        )
        double = Route(self.method, problem, self.options.project)
        if single.takes_rounded_sums_for_zero and not double.takes_rounded_sums_for_zero:
            raise Unsuitable("A is singular in single precision, but not in double")
        return TransformedSolver(Promotion(single.problem, problem), lambda _: double.solver())


def _columns_of(sources: Sequence[Array], A: Operator) -> tuple[list[Vectors], bool]:
    """Return the sources of each column, and whether the sources are blocks of columns."""
    if not split_block(sources[0], A.vector_shape, "b")[1]:
        return [sources], False
    return [[b[..., column] for b in sources] for column in range(sources[0].shape[-1])], True


def _append(error: Exception, sentence: str) -> None:
    error.args = (f"{error}{sentence}",)


def _for_all_ranks(rows: Rows, communicator: Communicator) -> Rows:
    """Return the terms, with any callable made to raise on all ranks if it does on one.

    Methods catch some of a callable's errors and go on, which they must do on every rank alike.
    """
    # Terms with the same callable must stay equal, so that they share their samples of it.
    shared = {term.f: _sharing_errors(term.f, communicator) for row in rows for term in row}
    return tuple(tuple(replace(term, f=shared[term.f]) for term in row) for row in rows)


def _sharing_errors(f: Function, communicator: Communicator) -> Function:
    if not isinstance(f, Wrapped):
        return f

    @functools.wraps(f.function)
    def shared(z: Array) -> ArrayLike:
        with communicator.sharing_errors():
            return f.function(z)

    return replace(f, function=shared)
