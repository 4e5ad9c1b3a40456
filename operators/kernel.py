"""A user's own row formula as an operator that the compiled methods call directly."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numpy.typing import DTypeLike, NDArray

from stencilfun.core import Array, Facts, Operator, as_array, working_dtype
from stencilfun.core.arrays import checked_shape
from stencilfun.core.matrices import segment_ends
from stencilfun.core.native.compiler import require_compiler
from stencilfun.core.native.products import Product, row_product
from stencilfun.core.public import public

from .compiler.bounds_checks import with_bounds_checks


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    """Compile the function anew, since the user's own signatures and flags may not suit."""
    return numba.njit(function, error_model="numpy", forceinline=True)


@functools.cache
def _single_call(function: Callable[..., Any]) -> Any:
    """Return a compiled call of the row function, whose signatures tell what type it returns."""
    row = _compiled(function)
    return numba.njit(lambda x, i, arguments: row(x, i, *arguments))


@functools.cache
def _bounds_checked_loop(function: Callable[..., Any]) -> Any:
    """Return a compiled loop over all rows that checks bounds and records its current row."""
    row = with_bounds_checks(function)

    def product(x: Array, y: Array, current_row: NDArray[np.int64], arguments: Any) -> None:
        for i in range(len(x)):
            current_row[0] = i
            y[i] = row(x, i, *arguments)

    return numba.njit(product)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _copied_argument(argument: Any, position: int) -> Any:
    if argument is None:
        return None
    array = as_array(argument, f"argument {position} of the kernel")
    return np.array(array, array.dtype.newbyteorder("="), order="C")[()]


@public
class Kernel(Operator):
    """Your own operator, (Ax)[i] = row(x, i, ...), compiled into the methods' parallel loops.

    The row is tried at once for every i, with bounds checks. Later products have none.

    Parameters
    ----------
    row : callable
        A function that Numba can compile, decorated or not. Its x is flat, in C order.
    shape : int or tuple of int
        The shape of the vectors.
    *arguments : array, number or None
        Passed on to `row`. They are copied.
    hermitian, spectrum
        What you know, as for `as_operator`. Otherwise a few products find out.
    dtype : dtype, optional
        By default that of the floating-point arrays among the arguments, or else that of b.

    Raises
    ------
    TypeError
        If Numba cannot compile `row`.
    ValueError
        If `row` reads out of range, raises, gives NaN or is not linear.

    Examples
    --------
    >>> import numpy as np
    >>> from stencilfun.operators import Kernel
    >>> def reverse(x, i, factor):
    ...     return factor * x[len(x) - 1 - i]
    >>> Kernel(reverse, 3, 2.0) @ np.array([1.0, 2.0, 3.0])
    array([6., 4., 2.])
    """

    def __init__(
        self, row: Callable[..., Any], shape: int | tuple[int, ...], *arguments: Any,
        hermitian: bool | None = None, spectrum: tuple[complex, complex] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:  # fmt: skip
        require_compiler()
        function = getattr(row, "py_func", row)
        if not inspect.isfunction(function):
            raise TypeError(f"row must be a Python or Numba function, not {row!r}")
        lengths = checked_shape(shape)
        ends = None if spectrum is None else segment_ends(spectrum, "spectrum")
        self._row = _compiled(function)
        self._arguments = [_copied_argument(argument, k) for k, argument in enumerate(arguments, 1)]
        fields = [a.dtype for a in self._arguments if np.ndim(a) and a.dtype.kind in "fc"]
        number_type = working_dtype(
            np.result_type(*fields or [float]) if dtype is None else dtype, "dtype"
        )
        if number_type.kind == "f" and self._gives_complex(number_type):
            if dtype is not None:
                raise ValueError(f"the kernel gives complex numbers, but dtype is {number_type}")
            number_type = np.result_type(number_type, 1j)
        facts = Facts(spectrum=ends, hermitian=None if hermitian is None else bool(hermitian))
        super().__init__(lengths, number_type, facts, adaptable=dtype is None and not fields)
        self._require_linear()

    def _frozen_arguments(self) -> tuple[Any, ...]:
        return tuple(_read_only(a) if np.ndim(a) else a for a in self._arguments)

    def _gives_complex(self, dtype: np.dtype) -> bool:
        """Compile the row for vectors of `dtype`, and tell whether it returns complex numbers.

        Raise a TypeError that says why if it cannot be compiled or returns no number.
        """
        row = self._row.py_func
        call = _single_call(row)
        values = (_read_only(np.empty(1, dtype)), 0, self._frozen_arguments())
        kinds = tuple(map(numba.typeof, values))
        try:
            inspect.signature(row).bind(*values[:2], *values[2])
            call.compile(kinds)
        except (NumbaError, UnsupportedBytecodeError, TypeError, NotImplementedError) as error:
            raise TypeError(
                f"Numba cannot compile the kernel {row.__name__}(x, i, ...) for read-only {dtype}"
                f" vectors and {len(self._arguments)} more argument(s): {error}"
            ) from error
        returned = next(s.return_type for s in call.nopython_signatures if s.args == kinds)
        if not isinstance(returned, numba.types.Number):
            raise TypeError(f"the kernel must return the number (Ax)[i], not {returned}")
        return isinstance(returned, numba.types.Complex)

    def _checked_product(self, x: Array) -> Array:
        """Return Ax with bounds checks, or raise a ValueError that names the failing row."""
        self._gives_complex(x.dtype)
        product = _bounds_checked_loop(self._row.py_func)
        y = np.empty_like(x)
        current_row = np.zeros(1, np.int64)
        try:
            product(_read_only(x), y, current_row, self._frozen_arguments())
        except Exception as error:
            raise ValueError(
                f"the kernel raised {type(error).__name__} in row {current_row[0]}: {error}"
            ) from error
        return y

    def _require_linear(self) -> None:
        """Raise unless a random x gives a finite product, and A(-2x) = -2Ax."""
        x = np.random.default_rng(0).uniform(-1, 1, self.shape[0]).astype(self.dtype)
        y = self._checked_product(x)
        if not np.isfinite(y).all():
            raise ValueError(f"the kernel gave NaN or infinity in row {np.argmin(np.isfinite(y))}")
        x *= -2  # This factor rounds nothing, so a linear formula gives exactly -2y.
        if not np.allclose(self._checked_product(x), -2 * y, 4 * np.finfo(x.dtype).eps, 1e-30):
            raise ValueError(
                "the kernel is not linear in x. Constant terms, such as boundary values, belong in"
                " a source term"
            )

    def products(self, dtype: np.dtype) -> list[Product]:
        self._gives_complex(dtype)
        return [
            row_product(self._row, self.shape[0], self._arguments, dtype, is_library_code=False)
        ]

    def apply(self, x: Array) -> Array:
        y = super().apply(x)
        # An exception cannot leave the compiled loop, and leaves NaN behind instead.
        return self._checked_product(x) if np.isnan(y).any() else y

    def _adjoint(self) -> Operator:
        return self if self.facts.hermitian else super()._adjoint()
