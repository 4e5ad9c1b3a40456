"""Kernels for single vectors that take only numbers as arguments, and so are quick to call.

Calling `passes.fused_pass` costs more than its work on a few thousand entries. These run the same
range kernels on one thread, and give the same bits.
"""

from typing import Any

import numpy as np

from ..types import Array
from .compiler import call, inner_kernel, kernel
from .passes import BLOCK, Addresses, Weights


@kernel
def data_address(vector: Array) -> Any:
    """Return `vector.ctypes.data`, which takes several times as long in Python."""
    return np.int64(vector.ctypes.data)


# The two inner kernels take the tables as arguments, which keeps them alive during the call.


@inner_kernel
def _combine(
    combine: int, spans: int, size: int, y: int, vectors: Addresses, weights: Weights
) -> None:
    pointers = np.int64(vectors.ctypes.data), np.int64(weights.ctypes.data)
    call(combine, (y, 0j, pointers[0], pointers[1], len(vectors), spans, np.int64(0), size))


@inner_kernel
def _dots(dots: int, weights: int, size: int, vectors: Addresses, sums: Weights) -> None:
    y, pointers = vectors[0], (np.int64(vectors.ctypes.data), np.int64(sums.ctypes.data))
    for lo in range(0, size, BLOCK):
        call(dots, (y, pointers[0], pointers[1], len(vectors), weights, lo, min(lo + BLOCK, size)))


@kernel
def short_add(
    combine: int, spans: int, size: int, y: int, base: int, x: int, factor: complex
) -> None:
    """Set y ← base + factor·x for the vectors at these addresses. A base of 0 stands for none."""
    count = 2 if base else 1
    vectors, weights = np.empty(count, np.int64), np.empty(count, np.complex128)
    vectors[0], weights[0] = base, 1
    vectors[-1], weights[-1] = x, factor
    _combine(combine, spans, size, y, vectors, weights)


@kernel
def short_squared_norm(dots: int, weights: int, size: int, y: int) -> Any:
    """Return ⟨y, y⟩. Both y and the weights of the inner product are given by their addresses."""
    vectors, sums = np.empty(1, np.int64), np.empty(1, np.complex128)
    vectors[0], sums[0] = y, 0
    _dots(dots, weights, size, vectors, sums)
    return sums[0].real
