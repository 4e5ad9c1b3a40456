"""The arguments that the entry points share, and their checks: options, vectors, times, `out`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .core import Array, OperatorLike, Result
from .core.arrays import as_array, finite_number, require_finite, split_block, whole_number
from .core.labels import labelled_array, labels_of
from .core.memory import aligned_zeros, require_memory
from .core.operator import Operator, inside_of
from .core.precision import precision_of
from .core.slabs import in_slabs
from .method import Method, Progress, Unsuitable


class OptionArguments(TypedDict, total=False):
    """The keyword arguments that all entry points take. `funmv` describes them."""

    method: Method | None
    rtol: float | None
    atol: float
    max_matvecs: int | None
    max_vectors: int | None
    project: bool
    progress: bool
    callback: Callable[[Progress], object] | None


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `OptionArguments`, checked and with their defaults."""

    method: Method | None = None
    rtol: float | None = None
    atol: float = 0.0
    max_matvecs: int | None = None
    max_vectors: int | None = None
    project: bool = False
    progress: bool = False
    callback: Callable[[Progress], object] | None = None

    def __post_init__(self) -> None:
        if not (self.method is None or isinstance(self.method, Method)):
            raise TypeError(
                f"method must be a settings object such as sf.Chebyshev(), not {self.method!r}"
            )
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            number = 0.0 if value is None and name == "rtol" else finite_number(value, name)
            if isinstance(number, complex) or number < 0:
                raise ValueError(f"{name} must be a non-negative number, not {value!r}")
            object.__setattr__(self, name, None if value is None else number)
        if self.rtol == 0 and self.atol == 0:
            raise ValueError("rtol and atol cannot both be zero")
        for name, count in (("max_matvecs", self.max_matvecs), ("max_vectors", self.max_vectors)):
            if count is not None:
                object.__setattr__(self, name, whole_number(count, name, 1))
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be callable, not {self.callback!r}")

    def rtol_for(self, dtype: np.dtype) -> float:
        """Return the relative tolerance, whose default depends on the precision."""
        if self.rtol is not None:
            return self.rtol
        return 1e-4 if precision_of(dtype).is_single else 1e-8

    @property
    def vector_budget(self) -> float:
        return self.max_vectors or math.inf


def as_vectors(A: OperatorLike, values: ArrayLike, name: str) -> Array:
    """Return a vector for A, or a block of them, as an array in the order of A's labels."""
    if type(values) is np.ndarray and values.ndim and values.dtype.kind in "fc":
        return values
    return labelled_array(values, name, labels_of(A), inside_of(A))


def checked_times(
    t: ArrayLike, output_bytes: int, options: Options
) -> tuple[list[complex], tuple[int, ...]]:
    """Return the times as a list of Python numbers, and the shape that they add to the result.

    `output_bytes` is the least memory that each time adds to the result.
    """
    if type(t) is float and math.isfinite(t):
        return [t], ()
    times = as_array(t, "t")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"t must be a number or a sequence of some, but has shape {times.shape}")
    require_memory(times.size, output_bytes)  # This precedes any work for each time.
    if times.size > (budget := options.vector_budget):
        raise Unsuitable(f"{times.size} times need as many vectors, but max_vectors is {budget}")
    require_finite(times, "t")
    kind = complex if times.dtype.kind == "c" else float
    return [kind(time) for time in times.reshape(-1)], times.shape


def check_out(out: object, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise unless `out` is an array that can receive a result of this shape and type."""
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {shape}")
    if not np.can_cast(dtype, out.dtype):
        raise ValueError(f"out has dtype {out.dtype}, which cannot hold a {dtype} result")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def delivered(result: Result, out: Array | None) -> Result:
    """Return the result, with its value copied into `out` if the user gave that array.

    It is written only now, so that a failure leaves it untouched.
    """
    if out is None:
        return result
    out[...] = result.value
    return replace(result, value=out)


def has_outside_values(A: Operator, b: Array) -> bool:
    """Tell whether a vector, or a block of them, has an entry outside A's mask that is not zero."""
    if A.inside_points is None:
        return False
    inside = _mask_for(A, b)
    return any(in_slabs(lambda part: ((b[part] != 0) > inside[part]).any(), b.shape))


def inside_part(A: Operator, b: Array) -> Array:
    """Return b with zeros outside A's mask. That is b itself if it has them already."""
    if not has_outside_values(A, b):
        return b
    inside, cleared = _mask_for(A, b), aligned_zeros(b.size, b.dtype).reshape(b.shape)
    in_slabs(lambda part: np.copyto(cleared[part], b[part], where=inside[part]), b.shape)
    return cleared


def _mask_for(A: Operator, b: Array) -> Array:
    """Return A's mask, broadcast to the shape of a vector or a block."""
    assert A.inside_points is not None
    is_block = split_block(b, A.vector_shape, "b")[1]
    return np.broadcast_to(
        A.inside_points.reshape((*b.shape[:-1], 1) if is_block else b.shape), b.shape
    )
