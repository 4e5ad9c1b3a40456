"""The passing of arrays to range kernels: as addresses and shapes, which become views again."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..types import Array
from .simd import WORD, word


def address(array: Array) -> int:
    return int(array.ctypes.data)


def packed(items: Sequence[Any]) -> tuple[NDArray[np.int64], tuple[Any, ...], list[Array]]:
    """Pack arrays, numbers and None into a table of addresses and shapes, for `unpacker`.

    Return the table, the Numba types of the items, and the arrays that the caller must keep alive.
    """
    arrays = [np.asarray(0 if item is None else item, order="C") for item in items]
    kinds = tuple(
        types.none if item is None else _kind_of(array)
        for item, array in zip(items, arrays, strict=True)
    )
    words = [number for array in arrays for number in (address(array), *array.shape)]
    return np.array(words, np.int64), kinds, arrays


def _kind_of(array: Array) -> Any:
    number = numba.from_dtype(array.dtype)
    return types.Array(number, array.ndim, "C", readonly=True) if array.ndim else number


def _array_at(context: Any, builder: Any, kind: Any, start: Any, shape: list[Any]) -> Any:
    """Emit a C-ordered array at the address `start`, in memory that Python owns."""
    array = context.make_array(kind)(context, builder)
    itemsize = word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(start, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


def unpacker(kinds: Sequence[Any]) -> Any:
    """Return an intrinsic that rebuilds the tuple of items from the table that `packed` made."""
    result = types.Tuple(kinds)

    def unpack(_: Any, table: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            cursor = builder.inttoptr(values[0], WORD.as_pointer())
            items = []
            for kind in kinds:
                count = 1 + getattr(kind, "ndim", 0)
                start, *shape = (builder.load(builder.gep(cursor, [word(k)])) for k in range(count))
                cursor = builder.gep(cursor, [word(count)])
                if shape:
                    items.append(_array_at(context, builder, kind, start, shape))
                elif kind == types.none:
                    items.append(context.get_dummy_value())
                else:
                    pointer = builder.inttoptr(start, context.get_data_type(kind).as_pointer())
                    items.append(context.unpack_value(builder, kind, pointer))
            return context.make_tuple(builder, result, items)

        return result(table), lower

    return intrinsic(unpack)


def viewer(kind: Any) -> Any:
    """Return an intrinsic `view(address, shape)` that gives an array of the Numba type `kind`."""

    def view(_: Any, start: Any, shape: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _array_at(
                context, builder, kind, values[0], cgutils.unpack_tuple(builder, values[1])
            )

        return kind(start, shape), lower

    return intrinsic(view)


def _view_like(_: Any, model: Any, start: Any) -> Any:
    """View the memory at the address `start` as a flat array of the type and length of `model`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape = context.make_array(model)(context, builder, values[0]).shape
        return _array_at(context, builder, model, values[1], cgutils.unpack_tuple(builder, shape))

    return model(model, start), lower


view_like = intrinsic(_view_like)
