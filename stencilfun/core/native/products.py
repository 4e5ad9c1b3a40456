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
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import types
from numpy.typing import NDArray

from ..types import Array
from .compiler import call, emitted, inner_kernel, leaf
from .spans import EVERYWHERE, Spans
from .views import address, packed, unpacker, viewer

_SIGNATURE = (*[types.int64] * 7, *[types.complex128] * 4, *[types.int64] * 3)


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


def _product_kernel(key: Any, build_body: Callable[[], Any], *, disk: bool = True) -> int:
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


def emitted_kernel(key: Any, emit: Callable[..., None]) -> int:
    """A product leaf whose instructions `emit(builder, table, x, old, ...)` writes."""
    return _product_kernel(key, lambda: emitted(emit))


def _row_loop(row: Any, dtype: np.dtype, kinds: Sequence[Any], ours: bool) -> Any:
    number = numba.from_dtype(dtype)
    unpack, view = unpacker(kinds), viewer(types.Array(number, 1, "C"))
    view_input = viewer(types.Array(number, 1, "C", readonly=True))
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
    table, kinds, arrays = packed([size, *arguments])
    key = (f"{row.__module__}.{row.__qualname__}" if ours else row, dtype, kinds)
    code = _product_kernel(key, functools.partial(_row_loop, row, dtype, kinds, ours), disk=ours)
    return Product(code, table, arrays, work=work)


class Block(NamedTuple):
    """`product` + shift·I, at this place in a matrix of square blocks."""

    row: int
    column: int
    product: Product
    shift: complex = 0


def _block_loop(kinds: Sequence[Any]) -> Any:
    unpack = unpacker(kinds)

    def each_block(arguments: Any) -> int:
        table, x, old, b, y, lo, hi, alpha, gamma, delta, beta = arguments[:11]
        size, itemsize, places, numbers = unpack(table)
        for k in range(len(places)):
            code, own, first, column = places[k, 0], places[k, 1], places[k, 2], places[k, 3]
            start, stop = max(lo - first, 0), min(hi - first, size)
            if start < stop:
                down, source = first * itemsize, x + column * itemsize
                scale, shift = alpha * numbers[k, 0], alpha * numbers[k, 1]
                if k == 0 or places[k - 1, 2] != first:
                    vectors = own, source, old + down, b + down, y + down, start, stop
                    call(code, (*vectors, scale, gamma, delta, beta + shift, 0, 0, 0))
                else:
                    vectors = own, source, y + down, source, y + down, start, stop
                    call(code, (*vectors, scale, 1 + 0j, 0j, shift, 0, 0, 0))
        return 1

    return inner_kernel(each_block)


def block_product(blocks: Sequence[Block], size: int, dtype: np.dtype) -> Product:
    """The sum of blocks of order `size`. Every row must have one on the diagonal."""
    blocks = sorted(blocks, key=lambda block: (block.row, block.column != block.row))
    places = [
        (product.leaf, address(product.table), row * size, column * size)
        for row, column, product, _ in blocks
    ]
    numbers = np.array([(block.product.scale, block.shift) for block in blocks], complex)
    table, kinds, arrays = packed([size, dtype.itemsize, np.array(places, np.int64), numbers])
    code = _product_kernel("blocks", functools.partial(_block_loop, kinds))
    return Product(code, table, (arrays, blocks))
