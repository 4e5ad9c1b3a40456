"""One application of a job: it arranges the vectors, runs the solver and judges the answer."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .core.arrays import flat_vector, split_block
from .core.engine import Vector
from .core.memory import aligned_zeros
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .core.spectrum import require_linear_at
from .landmarks import is_blank
from .masks import inside_part
from .method import (
    Outcome,
    Run,
    overflow,
    packed_for,
)
from .posing import moderating_factor

if TYPE_CHECKING:
    from .job import Job
    from .options import Options

Array = NDArray[Any]


class Call:
    def __init__(
        self, job: "Job", sources: Sequence[Array], report: Callable[[float], None]
    ) -> None:
        self.job, self.engine, self.report = job, job.engine, report
        split = [split_block(b, job.A.vector_shape, "b") for b in sources]
        self.columns = list(zip(*(columns for columns, _ in split), strict=True))
        self.is_block = split[0][1]
        self.shape = (len(job.terms), *sources[0].shape)
        self.engine.unwritten = len(job.terms) * len(self.columns)
        layout = self.engine.layout
        self.in_place = (layout.is_plain or layout.is_padded) and not self.is_block
        shape = (len(job.terms), self.engine.size) if self.in_place else self.shape
        self.value = aligned_zeros(math.prod(shape), job.dtype).reshape(shape)
        self.errors: list[float] = []
        self.latest_error = math.inf
        self.largest_source = 0.0
        self.shortfall = (1.0, 0.0)
        self.unseen = ""
        """The name of a function that was zero at all its samples."""
        self.status, self.method = Status.BOUND, job.method
        job.set_budget(len(self.columns))

    def result(self) -> Result:
        try:
            if self._together():
                self._solve_together()
            else:
                for column in range(len(self.columns)):
                    self._solve(column)
        except ConvergenceError as failure:
            self.errors.append(self.latest_error)
            self.status = Status.FAILED
            failure.result = self._result()
            raise
        if self.job.warns and (complaint := self._complaint()):
            warnings.warn(complaint, AccuracyWarning, stacklevel=users_stack_level())
        return self._result()

    def _complaint(self) -> str:
        if self.unseen:
            return (
                f"{self.unseen} was zero at every point where it was sampled, so the answer is zero"
                " unless it has a feature too narrow to be found. Widen the feature, or use"
                " functions.indicator for a band"
            )
        if self.shortfall[0] <= 1:
            return ""
        return (
            f"rounding errors and conditioning limit the accuracy to {self.shortfall[1]:.1e}"
            f" relative to the answer, {self.shortfall[0]:.3g} times the tolerance. Loosen"
            " rtol, or set atol if the answer is small beside b"
        )

    def _result(self) -> Result:
        error = math.hypot(*self.errors)
        value = self.engine.layout.crop(self.value) if self.in_place else self.value
        return Result(
            value.reshape(self.shape), error, self.engine.matvecs, self.method, self.status
        )

    def _together(self) -> bool:
        job = self.job
        if len(self.columns) < 2 or len(job.terms[0]) > 1 or job.options.max_vectors:
            return False
        return bool(job.moving) and job.solver().block_vectors

    def _load(self, column: int) -> tuple[list[Vector], float]:
        """The sources in the engine's form, and the factor by which they were divided."""
        engine = self.engine
        sources = [
            flat_vector(inside_part(self.job.A, b), engine.dtype) for b in self.columns[column]
        ]
        if not engine.layout.is_padded:  # padding waits until a solver is known to need it
            sources = [engine.layout.pack(b) for b in sources]
        norms = [engine.norm(b) for b in sources]
        if not math.isfinite(sum(norms)):
            norms = [engine.largest(b) for b in sources]
            if not all(map(math.isfinite, norms)):
                raise ValueError("b contains NaN or infinity; every entry must be finite")
        self.largest_source = max(self.largest_source, *norms)
        unit = moderating_factor(max(norms), engine.dtype)
        return (sources if unit == 1 else [b / unit for b in sources]), unit * (max(norms) > 0)

    def _run(self, unit: float, promise: "Options | None" = None) -> Run:
        low, high = self.engine.norm_range

        def report(error: float) -> None:
            self.latest_error = float(error) * unit * high
            self.report(self.latest_error)

        options = promise or self.job.options
        return Run(
            options.rtol_for(self.job.dtype) * low / high, options.atol / (unit * high), report
        )

    def _outputs(self, sources: list[Vector]) -> list[Vector]:
        """Zeros, except where t = 0 gives the answer at once."""
        rows = self.value.reshape(len(self.value), -1)
        values = list(rows) if self.in_place else [self.engine.zeros() for _ in rows]
        for row, value in zip(self.job.terms, values, strict=True):
            if row[0].t == 0:
                weights = [complex(term(0.0)) for term in row]
                if not np.isfinite(weights).all():
                    raise ValueError(f"{row[0].f.name} is singular at 0, so t cannot be zero")
                self.engine.update(value, 0, sources, weights)
        return values

    def _solve(self, column: int) -> None:
        sources, unit = self._load(column)
        if unit == 0:
            return
        values, moving = self._outputs(sources), self.job.moving
        try:
            if moving:
                solver = self.job.solver()
                sources = list(packed_for(solver, self.engine, sources))
                self._require_linear(sources)
                with self.job.blas():
                    outcome = solver.solve(sources, [values[k] for k in moving], self._run(unit))
                self._judge(outcome, values, unit)
        finally:
            del sources  # its room goes to the copy that a layout makes
            self._store(column, values, unit)

    def _require_linear(self, sources: Sequence[Vector]) -> None:
        problem = self.job.problem
        if problem and self.engine.noise and not self.job.A.facts.region.is_bounded:
            for b in sources:
                require_linear_at(self.engine, b, problem.norm)

    def _solve_together(self) -> None:
        loaded = {c: self._load(c) for c in range(len(self.columns))}
        loaded = {c: pair for c, pair in loaded.items() if pair[1]}
        if not loaded:
            return
        values = {c: self._outputs(sources) for c, (sources, _) in loaded.items()}
        try:
            columns = packed_for(self.job.solver(), self.engine, [b for (b,), _ in loaded.values()])
            self._require_linear(columns)
            with self.job.blas():
                outcomes = self.job.solver().solve_block(
                    columns,
                    [[own[k] for k in self.job.moving] for own in values.values()],
                    self._run(max(unit for _, unit in loaded.values())),
                )
            for c, outcome in zip(loaded, outcomes, strict=True):
                self._judge(outcome, values[c], loaded[c][1])
        finally:
            for c, own in values.items():
                self._store(c, own, loaded[c][1])

    def _judge(self, outcome: Outcome, values: list[Vector], unit: float) -> None:
        engine, run = self.engine, self._run(unit, self.job.promise)
        self.status = Status.worst(self.status, outcome.status)
        self.method = outcome.method or self.method
        moving = self.job.moving
        norms = outcome.with_norms(engine, [values[k] for k in moving]).norms
        assert norms is not None
        for k, error, norm in zip(moving, outcome.errors.tolist(), norms.tolist(), strict=True):
            size = norm if norm * unit < 1e30 else engine.largest(values[k])
            if not size * unit <= float(np.finfo(engine.dtype).max) or math.isnan(error):
                raise overflow()
            # f's values can underflow although a huge b would have brought them back into range.
            tiny = float(np.finfo(engine.dtype).tiny)
            error = max(error, tiny * (4 * engine.eps * (self.largest_source / unit)))
            self.errors.append(error * unit * engine.norm_range[1])
            allowed = max(float(run.allowed(norm)), tiny / unit, math.ulp(0))
            if outcome.status == Status.ESTIMATE and not norm:
                self._note_blank(moving.index(k))
            if outcome.status != Status.UNCHECKED:
                relative = error / norm if norm else math.inf
                self.shortfall = max(self.shortfall, (error / allowed, relative))

    def _note_blank(self, output: int) -> None:
        problem = self.job.problem
        assert problem is not None
        for term in problem.terms[output]:
            self.unseen = term.f.name if is_blank(problem, term) else self.unseen

    def _store(self, column: int, values: list[Vector], unit: float) -> None:
        self.engine.unwritten = 0
        for k, value in enumerate(values):
            if unit != 1:
                self.engine.assign(value, value, unit)
            if not self.in_place:
                target = self.value[k, ..., column] if self.is_block else self.value[k]
                target[...] = self.engine.layout.unpack(value).reshape(target.shape)


def users_stack_level() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("stencilfun"):
        frame, level = frame.f_back, level + 1
    return level
