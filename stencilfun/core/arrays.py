"""Checks on the arrays and numbers that users pass in."""

import cmath
import datetime
import math
import numbers
import sys
from collections import deque
from collections.abc import Callable
from typing import Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.sparse.linalg import LinearOperator

from .public import widened
from .result import Result
from .slabs import extremes
from .types import Array, Sparse, Unchecked

_NUMBERS = float, int, complex, np.number
_TIMES = np.timedelta64, np.datetime64, datetime.timedelta, datetime.date
# A quantity changes its units by one of these methods. Pint, astropy and unyt have the first.
_CONVERSIONS = "to", "rescale", "value_in_unit"


class HasUnits(TypeError):
    """A quantity or a time was given where plain numbers belong."""


@runtime_checkable
class _HasToArray(Protocol):
    def toarray(self) -> Array: ...


def working_dtype(dtype: DTypeLike, name: str = "the input") -> np.dtype:
    """Return the single or double precision type in which numbers of `dtype` are handled."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind not in "fc":
        raise TypeError(f"{name} must hold numbers, not {dtype}")
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)


def is_from(library: str, kind: str, value: object) -> bool:
    """Tell whether `value` is a `library.kind`, without importing a library that is not in use."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_pandas(value: object) -> bool:
    return is_from("pandas", "Series", value) or is_from("pandas", "DataFrame", value)


def _is_bare_number(kind: type) -> bool:
    return issubclass(kind, _NUMBERS) and not issubclass(kind, np.timedelta64)


def _has_units(values: Unchecked) -> bool:
    """Return whether `values` are, or contain, times or quantities with units.

    A quantity is an object that can convert its units. An array that merely names its units, as
    those of xarray do, is not one.
    """
    if type(values) is np.ndarray:
        kind = values.dtype.kind
        return kind in "mM" or (kind == "O" and _has_units(list(values.flat)))
    if _is_bare_number(type(values)):
        return False
    if isinstance(values, list | tuple | deque):
        are_numbers = all(map(_is_bare_number, set(map(type, values))))
        return not are_numbers and any(map(_has_units, values))
    if isinstance(values, np.ma.MaskedArray) or is_from("xarray", "DataArray", values):
        return _has_units(values.data)
    if is_pandas(values) or is_from("pandas", "Index", values):  # Pint's units are in the dtype.
        dtypes = set(values.dtypes) if values.ndim == 2 else [values.dtype]
        return any(dtype.kind in "mM" or hasattr(dtype, "units") for dtype in dtypes)
    if any(hasattr(type(values), method) for method in _CONVERSIONS):
        return any(getattr(values, name, None) is not None for name in ("units", "unit"))
    return isinstance(values, _TIMES)


def refuse_units(values: object, name: str) -> None:
    """Raise `HasUnits` for values with units. NumPy would take both 1 min and 1 s for 1."""
    if _has_units(values):
        raise HasUnits(
            f"{name} has units, which would be lost. Convert all inputs to one system of units and"
            " pass plain numbers: q.m_as('s') with pint, q.to_value('s') with astropy or unyt, or"
            " (t - start) / np.timedelta64(1, 's') for times"
        )


def plain(value: Unchecked, name: str) -> Unchecked:
    """Refuse a value with units, and return it with a NumPy scalar converted to a Python number."""
    refuse_units(value, name)
    return widened(value)


def _refuse_lookalikes(values: object, name: str) -> None:
    """Raise a helpful TypeError for a `Result`, an operator or a function in place of an array."""
    if isinstance(values, Result):
        raise TypeError(f"{name} is a Result, not an array; pass its .value")
    if isinstance(values, LinearOperator):
        raise TypeError(
            f"{name} is an operator, but must be an array or a matrix; its .tosparse() assembles it"
        )
    if callable(values) and np.asarray(values).dtype == object:
        raise TypeError(
            f"{name} must be a number or an array, not a function; pass its values, on a grid"
            " function(*grid.coordinates)"
        )
    if isinstance(values, list | tuple) and values and isinstance(values[0], Result):
        _refuse_lookalikes(values[0], f"an entry of {name}")


def _stacked_with_masks(values: Unchecked) -> Unchecked:
    """Stack a list of masked rows into a masked array, and return anything else unchanged.

    NumPy's own conversion would drop the masks, and use the entries that they hide.
    """
    if not (isinstance(values, list | tuple) and values) or is_scalar(values[0]):
        return values
    rows = [*map(_stacked_with_masks, values)]
    is_regular = any(map(np.ma.is_masked, rows)) and len({np.shape(row) for row in rows}) == 1
    return np.ma.stack(rows) if is_regular else values


def as_array(values: ArrayLike, name: str, inside: NDArray[np.bool_] | None = None) -> Array:
    """Return `values` as a numeric array, without a copy where none is needed.

    A vector, or a block of them, may have masked entries at the points that are not `inside`.
    """
    if type(values) is np.ndarray and values.ndim and values.dtype.kind in "biufc":
        return values
    refuse_units(values, name)
    _refuse_lookalikes(values, name)
    values = _stacked_with_masks(values)
    if np.ma.is_masked(values):
        hidden = np.ma.getmaskarray(np.ma.asanyarray(values))
        if inside is not None and hidden.size % inside.size == 0:
            hidden = hidden.reshape(inside.size, -1)[inside.reshape(-1)]
        if hidden.any():
            raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(
            cast(Sparse, values).toarray() if issubclass(type(values), _HasToArray) else values
        )
    except ValueError as error:
        raise ValueError(f"{name} does not have a regular shape") from error
    refuse_units(array, name)  # Times in a column of objects can be seen only now.
    if array.dtype == object and is_pandas(values):  # Columns are nullable or of mixed types.
        if np.any(cast(Unchecked, values).isna().to_numpy()):
            raise ValueError(f"{name} has missing values; fill them first")
        array = np.array(array.tolist())
    working_dtype(array.dtype, name)
    return array if array.ndim else np.asarray(widened(array))


def result_bytes(b: Array) -> int:
    """Return a lower bound on the number of bytes that f(A)b takes up."""
    return b.size * working_dtype(b.dtype).itemsize


def masked_as_nan(values: Unchecked) -> Unchecked:
    """Return `values` with NaN in place of any masked entries."""
    if not np.ma.is_masked(values := _stacked_with_masks(values)):
        return values
    return values.astype(working_dtype(values.dtype)).filled(np.nan)


def require_finite(array: Array, name: str) -> None:
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    if array.size and not all(math.isfinite(end) for part in parts for end in extremes(part)):
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")


def is_scalar(value: object) -> bool:
    """Return whether `value` is a number, or a numeric array with no axes."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, numbers.Number | np.bool_)


def finite_number(value: Unchecked, name: str) -> complex:
    """Return `value` as a Python float or complex, after checking that it is a finite number."""
    if not is_scalar(value := plain(value, name)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = complex(value) if np.iscomplexobj(value) else float(value)
    if not cmath.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value!r} (NaN or infinity)")
    return number


def whole_number(value: object, name: str, least: int) -> int:
    """Return `value` as an int, after checking that it is an integer no smaller than `least`."""
    value = plain(value, name)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def checked_shape(shape: Unchecked) -> tuple[int, ...]:
    """Return a shape as a tuple of positive integers, given one length or several."""
    refuse_units(shape, "shape")
    lengths = shape if isinstance(shape, list | tuple) else np.atleast_1d(shape)
    return tuple(whole_number(n, "each length in shape", 1) for n in lengths)


def split_block(array: Array, vector_shape: tuple[int, ...], name: str) -> tuple[list[Array], bool]:
    """Return views of the vectors in `array`, and whether it is a block of vectors.

    A block has one more axis than a vector, which comes last.
    """
    shapes = (vector_shape, (math.prod(vector_shape),))
    if array.shape in shapes:
        return [array], False
    if array.shape[:-1] in shapes:
        return [array[..., column] for column in range(array.shape[-1])], True
    expected = " or ".join(map(str, dict.fromkeys(shapes)))
    advice = " (a block of vectors has one more axis, last)"
    if array.ndim in (0, len(vector_shape)) and all(
        extent in (1, size) for extent, size in zip(array.shape, vector_shape, strict=False)
    ):
        advice = f". To repeat it along the other axes, use np.broadcast_to(..., {vector_shape})"
    raise ValueError(
        f"{name} has shape {array.shape}, but the operator acts on shape {expected}{advice}"
    )


def along_axis(act: Callable[[Array], Array], x: Array, axis: int, size: int) -> Array:
    """Apply `act`, which takes a block of columns, to the vectors along this axis of x.

    SciPy 1.18 passes such batches of vectors to operators.
    """
    if np.ndim(x) <= -axis or np.shape(x)[axis] != size:
        return act(x)
    columns = np.moveaxis(np.asarray(x), axis, 0)
    return np.moveaxis(act(columns.reshape(size, -1)).reshape(columns.shape), 0, axis)


def flat_vector(array: Array, dtype: np.dtype) -> Array:
    """Return the array flat, contiguous and aligned for kernels, as a view if possible."""
    is_ready = array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned
    return (array if is_ready else np.require(array, dtype, ["C", "A"])).reshape(-1)


def length(y: Array) -> float:
    """Return the 2-norm of y, without overflow or underflow in the squares."""
    return float(np.hypot.reduce(np.abs(y), axis=None, initial=0.0))


def real_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if isinstance(number, complex):
        raise ValueError(f"{name} must be real, not {value!r}")
    return float(number.real)


def positive_number(value: object, name: str) -> float:
    if (number := real_number(value, name)) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return number
