"""The value of one call as it is filled in, and the verdict on its errors.

Solvers work on scaled vectors, in the engine's layout and norm. This is where their answers and
errors return to the user's terms.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..control.feature_points import is_zero_at_all_samples
from ..control.rounding import BASIS_MODULI, summation_error
from ..core import Array, Engine, Result, Status, Vectors
from ..core.memory import aligned_zeros
from ..method import Method, Outcome, Problem, Tolerance, overflow

_FAR_FROM_OVERFLOW = 1e30
"""With a norm below this no entry has overflowed, in either precision, and none need be read."""
_LEAST_ERROR = math.ulp(0)


class Verdict(NamedTuple):
    """How the answers for one column compare with the tolerance."""

    errors: list[float]
    """The error of each output, in the user's 2-norm."""
    status: Status
    method: Method | None
    excess: float
    """The largest ratio of an error to its tolerance. Above 1 the tolerance is missed."""
    relative_error: float
    """That same error, relative to its output."""
    unseen_function: str
    """The name of a callable that gave a zero answer and was zero at all its samples, if any."""


def judge(
    problem: Problem, outcome: Outcome, values: Vectors, scale: float,
    tol: Tolerance, least_error: float,
) -> Verdict:  # fmt: skip
    """Compare a solver's outcome with the tolerance, or raise if the answer has overflowed.

    The sources were divided by `scale`. `tol` and `least_error`, below which no error is believed,
    refer to these scaled vectors and to the engine's norm.
    """
    engine, status = problem.engine, outcome.status
    low, high = engine.norm_range
    norms = outcome.with_norms(engine, values).norms
    assert norms is not None
    errors, worst, unseen = [], (0.0, 0.0), ""
    for row, value, error, norm in zip(
        problem.terms, values, outcome.errors.tolist(), norms.tolist(), strict=True
    ):
        size = norm if norm * scale < _FAR_FROM_OVERFLOW else engine.largest(value)
        if not size * scale <= engine.precision.largest or math.isnan(error):
            raise overflow()
        error = max(error, least_error)
        errors.append(error * scale * high)
        if status is Status.ESTIMATE and not norm:
            unseen = next(
                (term.f.name for term in row if is_zero_at_all_samples(problem, term)), unseen
            )
        if status is not Status.UNCHECKED and error > tol.at(norm):
            if high > low:  # The tolerance assumes the least 2-norm that this norm permits.
                norm = engine.plain_norm(value) / low
            # An error below the smallest normal number counts as none.
            allowed = max(tol.at(norm), engine.precision.tiny / scale, _LEAST_ERROR)
            relative = high * error / (low * norm) if norm else math.inf
            worst = max(worst, (error / allowed, relative))
    return Verdict(errors, status, outcome.method, *worst, unseen)


def underflow_error(engine: Engine, source_norm: float) -> float:
    """Return the error that can hide in values of f that underflow, for a source of this norm.

    It matters where a huge b would have brought the answer back into range.
    """
    return engine.precision.tiny * summation_error(engine.eps, BASIS_MODULI * source_norm)


class Answer:
    """Collects the columns of one call into its `result`.

    The value is held with a first axis for the `outputs`, followed by the shape of a source.
    `progress` is told each error that a solver reports on its way.
    """

    result: Result
    """This is set by `finish`."""

    def __init__(
        self, engine: Engine, method: Method, outputs: int, source_shape: tuple[int, ...],
        is_block: bool, progress: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.engine, self.method, self.is_block = engine, method, is_block
        self.shape = (outputs, *source_shape)
        self.in_place = (engine.layout.is_plain or engine.layout.is_padded) and not is_block
        """Whether solvers can write straight into the value."""
        shape = (outputs, engine.size) if self.in_place else self.shape
        self.value = aligned_zeros(math.prod(shape), engine.dtype).reshape(shape)
        self.verdicts: dict[int, Verdict] = {}
        """The verdict on each column that has been solved for, by its number."""
        self._progress, self._latest_error, self._error_unit = progress, math.inf, 1.0

    def outputs(self) -> list[Array]:
        """Return zero vectors for one column's outputs."""
        if self.in_place:
            return [self.value[k] for k in range(self.shape[0])]
        return [self.engine.zeros() for _ in range(self.shape[0])]

    def tolerance(self, rtol: float, atol: float, scale: float) -> Tolerance:
        """Return the user's tolerance in the engine's norm, for sources divided by `scale`."""
        low, high = self.engine.norm_range
        self._error_unit = scale * high
        return Tolerance(rtol * low / high, atol / self._error_unit, self._report)

    def _report(self, error: float) -> None:
        self._latest_error = float(error) * self._error_unit
        self._progress(self._latest_error)

    def store(self, column: int, outputs: Iterable[int], values: Vectors) -> None:
        """Copy these outputs of one column into the value, unless they were computed there."""
        self.engine.spare.unwritten = 0
        for k, value in zip(outputs, values, strict=True):
            if not self.in_place:
                target = self.value[k, ..., column] if self.is_block else self.value[k]
                target[...] = self.engine.layout.unpack(value).reshape(target.shape)
            elif not np.may_share_memory(value, self.value):
                self.value[k] = value

    def finish(self, shape: tuple[int, ...], has_failed: bool = False) -> None:
        """Make the `result`, whose value has the `shape` that the user expects.

        The result of a call that `has_failed` includes the last error that a solver reported.
        """
        errors = [self._latest_error] if has_failed else []
        status, method = Status.FAILED if has_failed else Status.BOUND, self.method
        for verdict in self.verdicts.values():
            errors += verdict.errors
            method = verdict.method or method
            status = status if verdict.status is status else Status.worst(status, verdict.status)
        value = self.engine.layout.crop(self.value) if self.in_place else self.value
        matvecs = self.engine.work.matvecs
        self.result = Result(value.reshape(shape), math.hypot(*errors), matvecs, method, status)

    def complaint(self) -> str:
        """Return the text of the `AccuracyWarning` that the answer deserves, or else ""."""
        excess = relative_error = 0.0
        for verdict in self.verdicts.values():
            if verdict.unseen_function:
                return (
                    f"{verdict.unseen_function} was zero at every point where it was sampled, so"
                    " the answer is zero unless it has a feature too narrow to be found. Widen the"
                    " feature, or use functions.indicator for a band"
                )
            if verdict.excess > excess:
                excess, relative_error = verdict.excess, verdict.relative_error
        if excess <= 1:
            return ""
        low, high = self.engine.norm_range
        text = (
            f"rounding errors and conditioning limit the accuracy to {relative_error:.1e}"
            f" relative to the answer, {excess:.3g} times the tolerance. Loosen"
            " rtol, or set atol if the answer is small beside b"
        )
        if high > 2 * low:
            text += f". Uneven cells or masses enlarge this bound {high / low:.3g} times"
        return text
