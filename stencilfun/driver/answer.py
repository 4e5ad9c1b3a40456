"""The value of one call as it is filled in, and the verdict on its errors."""

import math

import numpy as np

from ..control.feature_points import is_blank
from ..control.rounding import BASIS_MASS, summing
from ..core import Array, Engine, Result, Status, Vectors
from ..core.memory import aligned_zeros
from ..method import Method, Outcome, Problem, Tolerance, overflow

_FAR_FROM_OVERFLOW = 1e30  # in either precision; a smaller norm spares a pass over the entries


class Answer:
    """The value has a first axis for the outputs, and then the shape of a source."""

    result: Result
    """Set by `finish`."""

    def __init__(
        self, engine: Engine, method: Method, shape: tuple[int, ...], is_block: bool
    ) -> None:
        self.engine, self.method, self.shape, self.is_block = engine, method, shape, is_block
        self.in_place = (engine.layout.is_plain or engine.layout.is_padded) and not is_block
        shape = (shape[0], engine.size) if self.in_place else shape
        self.value = aligned_zeros(math.prod(shape), engine.dtype).reshape(shape)
        self.status = Status.BOUND
        self.errors: list[float] = []
        self.latest_error = math.inf
        """The last that a solver reported on its way."""
        self.largest_source = 0.0
        self.worst = (1.0, 0.0)
        """The largest error over its tolerance, and that error over its output's norm."""
        self.blank = ""
        """The name of a function that was zero at all its samples."""

    def outputs(self) -> list[Array]:
        """Zeros for a solver to write into."""
        rows = self.value.reshape(len(self.value), -1)
        return list(rows) if self.in_place else [self.engine.zeros() for _ in rows]

    def judge(
        self, problem: Problem, outcome: Outcome, values: Vectors, scale: float, promise: Tolerance
    ) -> None:
        """Enter the errors of one column, whose sources were divided by `scale`."""
        engine, limits = self.engine, np.finfo(self.engine.dtype)
        self.status = Status.worst(self.status, outcome.status)
        self.method = outcome.method or self.method
        norms, tiny = outcome.with_norms(engine, values).norms, float(limits.tiny)
        assert norms is not None
        for row, value, error, norm in zip(
            problem.terms, values, outcome.errors.tolist(), norms.tolist(), strict=True
        ):
            size = norm if norm * scale < _FAR_FROM_OVERFLOW else engine.largest(value)
            if not size * scale <= float(limits.max) or math.isnan(error):
                raise overflow()
            # f's values can underflow although a huge b would have brought them back into range.
            error = max(error, tiny * summing(engine.eps, BASIS_MASS * self.largest_source / scale))
            self.errors.append(error * scale * engine.norm_range[1])
            if outcome.status == Status.ESTIMATE and not norm:
                self.blank = next((t.f.name for t in row if is_blank(problem, t)), self.blank)
            if outcome.status != Status.UNCHECKED:
                low, high = engine.norm_range
                if high > low and error > promise.allowed(norm):  # the plain norm may allow more
                    norm = engine.plain_norm(value) / low
                allowed = max(float(promise.allowed(norm)), tiny / scale, math.ulp(0))
                relative = high * error / (low * norm) if norm else math.inf
                self.worst = max(self.worst, (error / allowed, relative))

    def store(self, column: int, values: Vectors, scale: float) -> None:
        self.engine.unwritten = 0
        for k, value in enumerate(values):
            if scale != 1:
                self.engine.assign(value, value, scale)
            if not self.in_place:
                target = self.value[k, ..., column] if self.is_block else self.value[k]
                target[...] = self.engine.layout.unpack(value).reshape(target.shape)

    def fail(self) -> None:
        self.errors.append(self.latest_error)
        self.status = Status.FAILED

    def finish(self, shape: tuple[int, ...]) -> Array:
        """Make the `result`, in the user's shape, and return its value in ours."""
        value = self.engine.layout.crop(self.value) if self.in_place else self.value
        value, error = value.reshape(shape), math.hypot(*self.errors)
        self.result = Result(value, error, self.engine.work.matvecs, self.method, self.status)
        return value.reshape(self.shape)

    def complaint(self) -> str:
        """What to warn of, if anything."""
        excess, relative = self.worst
        if self.blank:
            return (
                f"{self.blank} was zero at every point where it was sampled, so the answer is zero"
                " unless it has a feature too narrow to be found. Widen the feature, or use"
                " functions.indicator for a band"
            )
        if excess <= 1:
            return ""
        low, high = self.engine.norm_range
        weighted = f". Uneven cells or masses enlarge this bound {high / low:.3g} times"
        return (
            f"rounding errors and conditioning limit the accuracy to {relative:.1e}"
            f" relative to the answer, {excess:.3g} times the tolerance. Loosen"
            f" rtol, or set atol if the answer is small beside b{weighted * (high > 2 * low)}"
        )
