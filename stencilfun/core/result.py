"""The result of a call, and the errors and warnings that it may raise."""

import textwrap
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from .public import public
from .types import Array

_MAX_ENTRIES_SHOWN = 30  # NumPy's limit of 1000 entries would push the status off the screen.


class Status(StrEnum):
    """The meaning of `Result.error`, from best to worst. A member equals its lower-case name.

    BOUND is a proved bound on the truncation error, plus an allowance for rounding. ESTIMATE comes
    from the same formulas where theory gives no bound. UNCHECKED means that a fixed degree switched
    error control off. FAILED marks the partial result of a `ConvergenceError`.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> result = sf.expmv(Laplacian(Grid(100)), np.ones(100), method=sf.Chebyshev(degree=5))
    >>> result.status == sf.Status.UNCHECKED == "unchecked"
    True
    """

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
        """Return the status that promises least, or BOUND if none is given."""
        return max(statuses, key=list(cls).index, default=cls.BOUND)


@public
@dataclass(frozen=True, eq=False)
class Result:
    """The answer of `funmv` and its relatives, with its accuracy and cost.

    Attributes
    ----------
    value : ndarray
        The answer, in the shape of b, after any axes for functions and times.
    error : float
        The absolute error in the 2-norm, over all of `value`, including rounding.
    matvecs : int
        Products with A, including those spent on estimating its spectrum.
    method : method
        The settings of the method that ran.
    status : Status
        Whether `error` is a bound or an estimate.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> result = sf.expmv(Laplacian(Grid(100)), np.ones(100))
    >>> print(result.status, result.error < 1e-8 * np.linalg.norm(result.value))
    bound True
    """

    value: Array
    error: float
    matvecs: int
    method: Any
    status: Status

    def __repr__(self) -> str:
        summary = f"status={str(self.status)!r}, error={self.error:.2g}, matvecs={self.matvecs}"
        with np.printoptions(threshold=min(np.get_printoptions()["threshold"], _MAX_ENTRIES_SHOWN)):
            array = textwrap.indent(repr(self.value), " " * len("Result(value=")).lstrip()
        return f"Result({summary}, method={settings_text(self.method)},\n       value={array})"


def settings_text(settings: Any) -> str:
    """Return the constructor call for a dataclass, without the fields that have their defaults."""
    if not is_dataclass(settings):
        return repr(settings)
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    given = (f"{field.name}={value!r}" for field, value in values if value != field.default)
    return f"{type(settings).__name__}({', '.join(given)})"


@public
class ConvergenceError(RuntimeError):
    """The tolerance was not met. The message says why, and what to try.

    Parameters
    ----------
    message : str
        The reason.
    result : Result or Trajectory, optional
        The partial result, which is kept as the attribute `result`.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> try:
    ...     sf.expmv(Laplacian(Grid(1000)), np.ones(1000), t=100, max_matvecs=10)
    ... except sf.ConvergenceError as failure:
    ...     print(failure.result.status)
    failed
    """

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
    """Rounding or conditioning puts the tolerance out of reach, so the best answer is returned.

    Loosen `rtol`, or set `atol` if the answer is far smaller than b.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = sf.expmv(Laplacian(Grid(100)), np.ones(100), rtol=1e-17)
    >>> caught[0].category is sf.AccuracyWarning
    True
    """
