"""What an operator hands to the compiled methods: a leaf for a fused product, and its data.

Every product leaf has one signature. On entries lo..hi it computes

    y ← α·(Ax) + γ·old + δ·b + β·x

where `old` and `b` may be y itself. `table` is the address of the operator's own 64-bit words.

The last three arguments are for a `Product.feeding` leaf, which leaves b out and adds
w₀·old + w₁·x + w₂·y to each sink. `sinks` points to their addresses, and `weights` to the first
one's three, with the next one's `stride` numbers further on.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..types import Array
from .compiler import emitted, inner_kernel, leaf
from .simd import WORD, word
from .spans import EVERYWHERE, Spans

_SIGNATURE = (*[types.int64] * 7, *[types.complex128] * 4, *[types.int64] * 3)


def address(array: Array) -> int:
    return int(array.ctypes.data)


@dataclass(frozen=True, eq=False)
class Product:
    """`scale` times the product that `leaf` computes from `table`."""

    leaf: int
    table: NDArray[np.int64]
    arrays: Any
    """Whatever the table points to, kept alive here."""
    scale: complex = 1
    work: Array | None = None
    """The work done before each row, as a CSR `indptr` gives it, if rows differ."""
    feeding: Callable[[int], int] | None = None
    """Compiles the leaf for so many sinks, which takes the same table."""
    spans: Spans = EVERYWHERE
    """The entries that it writes."""
    confined: "Product | None" = None
    """For a mask, the same product on spans that cover little more than the inside."""


def _product_leaf(key: Any, build_body: Callable[[], Any], *, disk: bool = True) -> int:
    def build() -> Any:
        body = build_body()

        def product(
            table: int, x: int, old: int, b: int, y: int, lo: int, hi: int,
            alpha: complex, gamma: complex, delta: complex, beta: complex,
            sinks: int, weights: int, stride: int,
        ) -> Any:  # fmt: skip
            arguments = table, x, old, b, y, lo, hi, alpha, gamma, delta, beta
            return body((*arguments, sinks, weights, stride))

        return product

    return leaf(key, _SIGNATURE, build, disk=disk)


def emitted_leaf(key: Any, emit: Callable[..., None]) -> int:
    """A product leaf whose instructions `emit(builder, table, x, old, ...)` writes."""
    return _product_leaf(key, lambda: emitted(emit))


def _array_at(context: Any, builder: Any, kind: Any, start: Any, shape: list[Any]) -> Any:
    """A C-ordered array over memory that Python owns."""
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


def _unpacker(kinds: Sequence[Any]) -> Any:
    """An intrinsic that rebuilds a tuple of arrays and numbers from addresses and shapes."""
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


def _viewer(kind: Any) -> Any:
    def view(_: Any, start: Any, shape: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _array_at(
                context, builder, kind, values[0], cgutils.unpack_tuple(builder, values[1])
            )

        return kind(start, shape), lower

    return intrinsic(view)


def _view_like(_: Any, model: Any, start: Any) -> Any:
    """The memory at the address `start`, as a flat array of the type and length of `model`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape = context.make_array(model)(context, builder, values[0]).shape
        return _array_at(context, builder, model, values[1], cgutils.unpack_tuple(builder, shape))

    return model(model, start), lower


view_like = intrinsic(_view_like)


def _row_loop(row: Any, dtype: np.dtype, kinds: Sequence[Any], ours: bool) -> Any:
    number = numba.from_dtype(dtype)
    unpack, view = _unpacker(kinds), _viewer(types.Array(number, 1, "C"))
    view_input = _viewer(types.Array(number, 1, "C", readonly=True))
    # Numba tells closures apart by a counter that restarts in each process, so cached variants
    # of one name would be linked to one another's code.
    variant = hashlib.sha256(repr((row.__module__, row.__qualname__, dtype, kinds)).encode())
    convert = (lambda z: number(z)) if dtype.kind == "c" else lambda z: number(z.real)
    convert.__qualname__ = f"narrow_{dtype.name}"
    narrow = inner_kernel(convert)

    def loop(arguments: Any) -> int:
        table, x, old, b, y, lo, hi, alpha, gamma, delta, beta = arguments[:11]
        data = unpack(table)
        shape, rest = (data[0],), data[1:]
        xs, olds, bs, ys = view_input(x, shape), view(old, shape), view(b, shape), view(y, shape)
        a, g, d, s = narrow(alpha), narrow(gamma), narrow(delta), narrow(beta)
        for i in range(lo, hi):
            j = np.uint64(i)  # unsigned, so that no negative index is tested for
            ys[j] = a * row(xs, i, *rest) + g * olds[j] + d * bs[j] + s * xs[j]
        return 1

    loop.__qualname__ = f"loop_{variant.hexdigest()[:16]}"
    if ours:
        return inner_kernel(loop)
    unguarded = numba.njit(loop, error_model="numpy")

    def guarded(arguments: Any) -> int:
        try:
            unguarded(arguments)
        except Exception:  # it cannot leave a parallel region, so leave NaN to be reported
            view(arguments[4], (arguments[6],))[arguments[5]] = np.nan
        return 1

    return numba.njit(guarded)


def row_product(
    row: Any,
    size: int,
    arguments: Sequence[Any],
    dtype: np.dtype,
    *,
    work: Array | None = None,
    ours: bool = True,
) -> Product:
    """The product whose entry i is `row(x, i, *arguments)`, a Numba function.

    Arguments are arrays, numbers or None. Rows that are not `ours` are never kept on disk, since
    their sources are not watched for edits.
    """
    arrays = [np.asarray(0 if item is None else item, order="C") for item in (size, *arguments)]
    kinds = tuple(
        types.none if item is None else _kind_of(array)
        for item, array in zip((size, *arguments), arrays, strict=True)
    )
    key = (f"{row.__module__}.{row.__qualname__}" if ours else row, dtype, kinds)
    code = _product_leaf(key, functools.partial(_row_loop, row, dtype, kinds, ours), disk=ours)
    words = [number for array in arrays for number in (address(array), *array.shape)]
    return Product(code, np.array(words, np.int64), arrays, work=work)


def _kind_of(array: Array) -> Any:
    number = numba.from_dtype(array.dtype)
    return types.Array(number, array.ndim, "C", readonly=True) if array.ndim else number
