"""What a call returns, and how it says that something went wrong."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from .types import Array


class Status(StrEnum):
    """What `Result.error` is worth, from best to worst."""

    BOUND = "bound"
    """A bound on the truncation error, plus an allowance for rounding."""
    ESTIMATE = "estimate"
    """An estimate: theory gives no bound here, or the spectrum itself was estimated."""
    UNCHECKED = "unchecked"
    """A fixed degree switched checking off."""
    FAILED = "failed"
    """The partial result of a `ConvergenceError`."""

    @classmethod
    def worst(cls, *statuses: "Status") -> "Status":
        return max(statuses, key=list(cls).index, default=cls.BOUND)


@dataclass(frozen=True, eq=False)
class Result:
    """An answer and its pedigree."""

    value: Array
    error: float
    """The absolute error in the 2-norm, taken over all of `value`."""
    matvecs: int
    """Products with A, those spent on estimating its spectrum included."""
    method: Any
    """The settings object of the method that ran."""
    status: Status


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `result` holds what had been reached."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class OutOfProducts(ConvergenceError):
    """The job needs more than `max_matvecs`, so no other method is tried."""


class Overflow(ConvergenceError):
    """The answer, or a product with A, is not finite."""


NOT_FINITE = "a product with A gave NaN or infinity (overflow, or an error in A's own code)"


def not_finite() -> Overflow:
    return Overflow(NOT_FINITE)


class AccuracyWarning(UserWarning):
    """Rounding or conditioning puts the tolerance out of reach; the best answer is returned."""
