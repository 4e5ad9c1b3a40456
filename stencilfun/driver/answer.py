"""Collects the answer of one call, and compares its errors with the tolerance.

A call computes several *outputs* from the input vectors, or *sources*. If the sources are blocks,
it does so for each *column*. Solvers work on sources that were divided by a `scale`, and in the
layout and norm of the *engine*, which performs the vector operations. Here their answers and errors
are converted to the user's layout and 2-norm. Throughout, `low, high = engine.norm_range` satisfy

    low·‖x‖ ≤ ‖x‖₂ ≤ high·‖x‖,  where ‖x‖ is the engine's norm.

Both are 1 unless the inner product has weights.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..control.feature_points import is_zero_at_all_samples
from ..control.rounding import BASIS_NORM_SUM, summation_error
from ..core import Array, Engine, Result, Status, Vectors
from ..core.memory import aligned_zeros
from ..method import Method, Outcome, Problem, Tolerance, overflow

_FAR_FROM_OVERFLOW = 1e30
"""A vector with a smaller norm is within the range of either precision, so its entries need not be
searched for an overflow."""
_LEAST_POSITIVE_FLOAT = math.ulp(0)
"""The allowed error is at least this, so that it can be divided by."""
_NOTABLE_NORM_RATIO = 2
"""A warning mentions the inner product's weights if high/low exceeds this."""


class Verdict(NamedTuple):
    """How the answers for one column compare with the tolerance."""

    errors: list[float]
    """The error of each output, in the user's 2-norm."""
    status: Status
    method: Method | None
    """The method that did the work, if the solver chose it."""
    excess: float
    """The largest ratio of an error to its tolerance, or 0 if no error exceeds its tolerance."""
    relative_error: float
    """The error that has this ratio, divided by the norm of its output."""
    vanishing_function: str
    """The name of a callable f that gave a zero answer and was zero at all its samples, or ""."""


def judge(
    problem: Problem, outcome: Outcome, values: Vectors, scale: float,
    tol: Tolerance, least_error: float,
) -> Verdict:  # fmt: skip
    """Compare a solver's outcome with the tolerance, or raise if the answer has overflowed.

    `values` holds the outputs for sources that were divided by `scale`. Every error is raised to at
    least `least_error`. That and `tol` refer to the scaled vectors and to the engine's norm.
    """
    engine, status = problem.engine, outcome.status
    low, high = engine.norm_range
    norms = outcome.with_norms(engine, values).norms
    assert norms is not None
    errors, vanishing = [], ""
    worst = (0.0, 0.0)  # The excess and the relative error of the output that misses by most.
    for row, value, error, norm in zip(
        problem.terms, values, outcome.errors.tolist(), norms.tolist(), strict=True
    ):
        entry_bound = norm if norm * scale < _FAR_FROM_OVERFLOW else engine.largest(value)
        if not entry_bound * scale <= engine.precision.largest or math.isnan(error):
            raise overflow()
        error = max(error, least_error)
        errors.append(error * scale * high)
        if status is Status.ESTIMATE and not norm:
            vanishing = next(
                (term.f.name for term in row if is_zero_at_all_samples(problem, term)), vanishing
            )
        if status is not Status.UNCHECKED and error > tol.at(norm):
            if high > low:
                # `tol` assumes the worst case, ‖x‖₂ = low·‖x‖. The true 2-norm may allow more.
                norm = engine.plain_norm(value) / low
            # An error below the smallest normal number counts as none.
            allowed = max(tol.at(norm), engine.precision.tiny / scale, _LEAST_POSITIVE_FLOAT)
            relative = high * error / (low * norm) if norm else math.inf
            worst = max(worst, (error / allowed, relative))
    return Verdict(errors, status, outcome.method, *worst, vanishing)


def underflow_error(engine: Engine, source_norm: float) -> float:
    """Return the error from values of f that underflow to zero, for a source of this norm.

    It matters where b is so large that f(A)b is within the floating-point range although f is not.
    """
    return engine.precision.tiny * summation_error(engine.eps, BASIS_NORM_SUM * source_norm)


class Answer:
    """Collects the outputs of all columns of one call, and makes its `result`.

    `value` has a first axis for the `outputs`, followed by the `source_shape`. If the sources are
    blocks (`is_block`), the last axis runs over their columns. `progress` is called with each
    intermediate error that a solver reports, in the user's norm.
    """

    result: Result
    """This is set by `finish`."""

    def __init__(
        self, engine: Engine, method: Method, outputs: int, source_shape: tuple[int, ...],
        is_block: bool, progress: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.engine, self.method, self.is_block = engine, method, is_block
        self.shape = (outputs, *source_shape)
        self.is_in_place = (engine.layout.is_plain or engine.layout.is_padded) and not is_block
        """Whether solvers can write straight into `value`. It then has the engine's flat, and
        perhaps padded, vectors as its rows until `finish`."""
        shape = (outputs, engine.size) if self.is_in_place else self.shape
        self.value = aligned_zeros(math.prod(shape), engine.dtype).reshape(shape)
        self.verdicts: dict[int, Verdict] = {}
        """The verdict on each column that has been solved for, by its number."""
        self._progress, self._latest_error, self._to_user_error = progress, math.inf, 1.0

    def outputs(self) -> list[Array]:
        """Return zero vectors for one column's outputs."""
        if self.is_in_place:
            return [self.value[k] for k in range(self.shape[0])]
        return [self.engine.zeros() for _ in range(self.shape[0])]

    def tolerance(self, rtol: float, atol: float, scale: float) -> Tolerance:
        """Return the user's tolerance in the engine's norm, for sources divided by `scale`.

        An error e that meets it has high·e ≤ rtol·low·‖x‖ or high·scale·e ≤ atol, which suffices in
        the 2-norm. This also sets the factor by which progress reports are converted back.
        """
        low, high = self.engine.norm_range
        self._to_user_error = scale * high
        return Tolerance(rtol * low / high, atol / self._to_user_error, self._report)

    def _report(self, error: float) -> None:
        """Pass a solver's intermediate error on to `progress`, in the user's norm and scale."""
        self._latest_error = float(error) * self._to_user_error
        self._progress(self._latest_error)

    def store(self, column: int, outputs: Iterable[int], values: Vectors) -> None:
        """Copy these outputs of one column into the value, unless they were computed there."""
        # From now on, checks on free memory need not reserve room for `value`.
        self.engine.workspace.unwritten_vectors = 0
        for k, value in zip(outputs, values, strict=True):
            if not self.is_in_place:
                target = self.value[k, ..., column] if self.is_block else self.value[k]
                target[...] = self.engine.layout.unpack(value).reshape(target.shape)
            elif not np.may_share_memory(value, self.value):
                self.value[k] = value

    def finish(self, shape: tuple[int, ...], has_failed: bool = False) -> None:
        """Make the `result`, whose value has the `shape` that the user expects.

        Its error is the 2-norm of the errors of all outputs and columns, and its status is the
        worst of theirs. If the call `has_failed`, its error is the last that a solver reported. But
        that covers only one column, so the error of several is then unknown, and infinite.
        """
        errors = []
        if has_failed:
            has_several_columns = self.is_block and self.shape[-1] > 1
            errors.append(math.inf if has_several_columns else self._latest_error)
        status, method = Status.FAILED if has_failed else Status.BOUND, self.method
        for verdict in self.verdicts.values():
            errors += verdict.errors
            method = verdict.method or method
            status = status if verdict.status is status else Status.worst(status, verdict.status)
        value = self.engine.layout.crop(self.value) if self.is_in_place else self.value
        matvecs = self.engine.work.matvecs
        self.result = Result(value.reshape(shape), math.hypot(*errors), matvecs, method, status)

    def warning_text(self) -> str:
        """Return the text of the `AccuracyWarning` that the answer deserves, or else ""."""
        excess = relative_error = 0.0
        for verdict in self.verdicts.values():
            if verdict.vanishing_function:
                return (
                    f"{verdict.vanishing_function} was zero at every point where it was sampled,"
                    " so the answer is zero unless it has a feature too narrow to be found. Widen"
                    " the feature, or use functions.indicator for a band"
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
        if high > _NOTABLE_NORM_RATIO * low:
            text += (
                f". Uneven cells or masses enlarge this error bound by a factor of {high / low:.3g}"
            )
        return text
