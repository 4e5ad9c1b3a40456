"""One parallel pass over memory: a product, a linear combination and inner products, fused.

Vectors appear here as addresses. Work is cut into segments that depend on the problem alone, and
their sums are added in order, so every thread count gives the same bits.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from ..types import Array
from .compiler import call, inner_kernel, parallel_kernel

Addresses = NDArray[np.int64]
Weights = NDArray[np.complex128]

# Entries handled at a time, few enough to stay in cache from one leaf to the next.
BLOCK = 2048
_MOST_SEGMENTS = 1024


class CompiledOperator(NamedTuple):
    """A = Σ scales[p]·(product p) + shift·I, and the leaves for its number type."""

    products: Addresses
    """A row for each product: its leaf and its table."""
    scales: Weights
    shift: complex
    cuts: NDArray[np.int64]
    spans: int
    """The address of the `Spans` that are written."""
    combine: int
    dots: int
    weights: int
    """The address of the inner product's weights, if `dots` takes any."""
    threads: int

    @property
    def compiled(self) -> "CompiledOperator":
        """As the other operands have it."""
        return self


def segment_cuts(size: int, work: Array | None = None) -> NDArray[np.int64]:
    """Where to cut `size` entries into segments of equal work, on cache-line boundaries."""
    total = size if work is None else size + int(work[-1])
    count = min(_MOST_SEGMENTS, max(1, total // (BLOCK if work is None else 8 * BLOCK)))
    cuts = np.arange(count + 1) * total // count
    if work is not None:
        starts = np.arange(0, size, 16)
        cuts = 16 * np.searchsorted(starts + work[::16][: len(starts)], cuts)
    cuts -= cuts % 16
    cuts[-1] = size
    return np.minimum(cuts, size).astype(np.int64)


@inner_kernel
def combine_range(
    compiled: CompiledOperator,
    y: int,
    gamma: complex,
    vectors: Addresses,
    weights: Weights,
    lo: int,
    hi: int,
) -> None:
    """y ← γy + Σ weights·vectors on lo..hi."""
    if len(vectors):
        pointers = np.int64(vectors.ctypes.data), np.int64(weights.ctypes.data)
        count, spans = len(vectors), compiled.spans
        call(compiled.combine, (y, gamma, pointers[0], pointers[1], count, spans, lo, hi))


@inner_kernel
def sweep_range(
    compiled: CompiledOperator, x: int, y: int, alpha: complex, beta: complex, gamma: complex,
    vectors: Addresses, weights: Weights, lo: int, hi: int,
) -> None:  # fmt: skip
    """y ← αAx + βx + γy + Σ weights·vectors on lo..hi."""
    # An absent term reads x, which is at hand and finite, with weight zero.
    old = y if gamma != 0 else x
    b, delta = vectors[0] if len(vectors) else x, weights[0] if len(weights) else 0j
    beta += alpha * compiled.shift
    for p in range(len(compiled.scales)):
        code, table, scale = compiled.products[p, 0], compiled.products[p, 1], compiled.scales[p]
        call(code, (table, x, old, b, y, lo, hi, alpha * scale, gamma, delta, beta, 0, 0, 0))
        old, gamma, b, delta, beta = y, 1 + 0j, x, 0j, 0j
    combine_range(compiled, y, 1 + 0j, vectors[1:], weights[1:], lo, hi)


@inner_kernel
def _share(
    compiled: CompiledOperator, worker: int, x: int, y: int, factor: complex,
    vectors: Addresses, weights: Weights, probes: Addresses, sums: Weights,
) -> None:  # fmt: skip
    segments, cuts = len(sums), compiled.cuts
    first, last = worker * segments // compiled.threads, (worker + 1) * segments // compiled.threads
    for segment in range(first, last):
        pointers = np.int64(probes.ctypes.data), np.int64(sums[segment].ctypes.data)
        for lo in range(cuts[segment], cuts[segment + 1], BLOCK):
            hi = min(lo + BLOCK, cuts[segment + 1])
            if x:
                sweep_range(compiled, x, y, factor, 0j, 0j, vectors, weights, lo, hi)
            else:
                combine_range(compiled, y, factor, vectors, weights, lo, hi)
            call(
                compiled.dots, (y, pointers[0], pointers[1], len(probes), compiled.weights, lo, hi)
            )


@parallel_kernel
def fused_pass(
    compiled: CompiledOperator, x: int, y: int, factor: complex,
    vectors: Addresses, weights: Weights, probes: Addresses,
) -> Any:  # fmt: skip
    """y ← factor·(Ax, or y if x is null) + Σ weights·vectors; returns ⟨probe, y⟩ for each probe."""
    sums = np.zeros((len(compiled.cuts) - 1, len(probes)), np.complex128)
    if compiled.threads == 1:
        _share(compiled, np.int64(0), x, y, factor, vectors, weights, probes, sums)
    else:
        for worker in prange(compiled.threads):
            _share(compiled, np.int64(worker), x, y, factor, vectors, weights, probes, sums)
    for segment in range(1, len(sums)):
        for probe in range(len(probes)):
            sums[0, probe] += sums[segment, probe]
    return sums[0]
