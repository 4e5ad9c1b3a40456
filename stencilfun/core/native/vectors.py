"""The range kernels for vectors: linear combinations and inner products over a range of entries."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from .compiler import emitted, range_kernel
from .simd import Simd, word
from .spans import SpanCursor

_DOUBLE = ir.DoubleType()
_COMPLEX = np.dtype(np.complex128)
# Four streams at a time keep the prefetchers busy while y stays in the first-level cache.
_GROUPS = (4, 2, 1)


def _in_groups(simd: Simd, count: Any, body: Callable[[list[Any]], None]) -> None:
    """Emit `body(indices)` for the indices below `count`, in groups of the sizes `_GROUPS`."""
    builder, done = simd.builder, simd.variable(word(0))
    for size in _GROUPS:
        with simd.advancing(done, builder.sub(count, word(size - 1)), size) as first:
            body([builder.add(first, word(member)) for member in range(size)])


def _emit_combine(dtype: np.dtype, builder: Any, *arguments: Any) -> None:
    """Emit the instructions of `combine_kernel`."""
    y, gamma, vectors, weights, count, spans, lo, hi = arguments
    simd = Simd(builder, dtype)
    parts = (builder.extract_value(gamma, part) for part in range(2))
    overwrite = builder.and_(*(builder.fcmp_ordered("==", part, _DOUBLE(0)) for part in parts))

    def add_group(members: list[Any]) -> None:
        terms = [(simd.splat_entry(weights, j, _COMPLEX), simd.read(vectors, j)) for j in members]
        first = builder.icmp_signed("==", members[0], word(0))
        keep = simd.splat_complex(builder.select(first, gamma, gamma.type([1.0, 0.0])))
        # With γ = 0, y may hold NaN, so the zero multiplies the first vector instead.
        old = builder.select(builder.and_(first, overwrite), terms[0][1], y)

        def body(i: Any, mask: Any) -> None:
            total = simd.multiply(keep, simd.load(old, i, mask))
            for weight, vector in terms:
                total = simd.multiply(weight, simd.load(vector, i, mask), total)
            simd.store(total, y, i, mask)

        with SpanCursor(simd, spans, lo).within(lo, hi) as (start, stop):
            simd.each_pack(start, stop, body)

    _in_groups(simd, count, add_group)


def _emit_dots(dtype: np.dtype, is_weighted: bool, builder: Any, *arguments: Any) -> None:
    """Emit the instructions of `dots_kernel`."""
    y, vectors, sums, count, weights, lo, hi = arguments
    simd = Simd(builder, dtype)
    parts = range(2 if dtype.kind == "c" else 1)

    def dot_group(members: list[Any]) -> None:
        addresses = [simd.read(vectors, j) for j in members]
        totals = [[simd.variable(simd.zero.value) for _ in parts] for _ in members]

        def body(i: Any, mask: Any) -> None:
            right = simd.load(y, i, mask).value
            if is_weighted:
                right = simd.fma(simd.load(weights, i, mask, np.float64).value, right)
            for address, total in zip(addresses, totals, strict=True):
                left = simd.load(address, i, mask).value
                for part in parts:
                    factor = simd.swap(right) if part else right
                    builder.store(simd.fma(left, factor, builder.load(total[part])), total[part])

        simd.each_pack(lo, hi, body)
        for j, total in zip(members, totals, strict=True):
            for part in parts:
                target = simd.pointer(simd.offset(sums, j, _COMPLEX.itemsize), _DOUBLE, part)
                share = simd.sum_slots(builder.load(total[part]), alternate=bool(part))
                builder.store(builder.fadd(builder.load(target), share), target)

    _in_groups(simd, count, dot_group)


@functools.cache
def combine_kernel(dtype: np.dtype) -> int:
    """Return the address of the kernel for y ← γy + Σ weights[j]·vectors[j].

    The kernel works on the `Spans` within lo..hi, and needs at least one vector.
    """

    def build() -> Any:
        body = emitted(functools.partial(_emit_combine, dtype))

        def combine(
            y: int, gamma: complex, vectors: int, weights: int, count: int,
            spans: int, lo: int, hi: int,
        ) -> Any:  # fmt: skip
            return body((y, gamma, vectors, weights, count, spans, lo, hi))

        return combine

    return range_kernel(
        ("combine", dtype), (types.int64, types.complex128, *[types.int64] * 6), build
    )


@functools.cache
def dots_kernel(dtype: np.dtype, is_weighted: bool = False) -> int:
    """Return the address of the kernel for sums[j] += ⟨vectors[j], y⟩ on the entries lo..hi.

    The weights of a weighted inner product are in double precision.
    """

    def build() -> Any:
        body = emitted(functools.partial(_emit_dots, dtype, is_weighted))

        def dots(
            y: int, vectors: int, sums: int, count: int, weights: int, lo: int, hi: int
        ) -> Any:
            return body((y, vectors, sums, count, weights, lo, hi))

        return dots

    return range_kernel(("dots", dtype, is_weighted), (types.int64,) * 7, build)
