"""One parallel pass over memory: a product, a linear combination and inner products, fused.

Vectors appear here as addresses. Work is cut into segments that depend on the problem alone, and
their sums are added in order, so the result does not depend on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from ..types import Array
from .compiler import call, inner_kernel, parallel_kernel

Addresses = NDArray[np.int64]
Weights = NDArray[np.complex128]

# This many entries are handled at a time, so that they stay in cache from one kernel to the next.
BLOCK = 2048
_MAX_SEGMENTS = 1024


class CompiledOperator(NamedTuple):
    """The operator A = Σ scales[p]·(product p) + shift·I, with the kernels for its number type."""

    products: Addresses
    """A row for each product, with the addresses of its range kernel and of its table."""
    scales: Weights
    shift: complex
    cuts: NDArray[np.int64]
    """The boundaries of the segments."""
    spans: int
    """The address of the `Spans` that are written."""
    combine: int
    """The address of the range kernel for linear combinations."""
    dots: int
    """The address of the range kernel for inner products."""
    weights: int
    """The address of the inner product's weights, if `dots` takes any."""
    threads: int

    @property
    def compiled(self) -> "CompiledOperator":
        """The operator itself, so that every kind of operand has the attribute `compiled`."""
        return self


def segment_cuts(size: int, work: Array | None = None) -> NDArray[np.int64]:
    """Return the boundaries, on cache lines, of segments of equal work in `size` entries.

    If rows differ in cost, `work` gives the work before each row, like the `indptr` of a CSR
    matrix.
    """
    total = size if work is None else size + int(work[-1])
    count = min(_MAX_SEGMENTS, max(1, total // (BLOCK if work is None else 8 * BLOCK)))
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
    """Set y ← γy + Σ weights·vectors on the entries lo..hi. With no vectors, do nothing."""
    if len(vectors):
        pointers = np.int64(vectors.ctypes.data), np.int64(weights.ctypes.data)
        count, spans = len(vectors), compiled.spans
        call(compiled.combine, (y, gamma, pointers[0], pointers[1], count, spans, lo, hi))


@inner_kernel
def sweep_range(
    compiled: CompiledOperator, x: int, y: int, alpha: complex, beta: complex, gamma: complex,
    vectors: Addresses, weights: Weights, lo: int, hi: int,
) -> None:  # fmt: skip
    """Set y ← αAx + βx + γy + Σ weights·vectors on the entries lo..hi."""
    # An absent term gets the weight zero and the vector x, which is in cache and finite.
    old = y if gamma != 0 else x
    b = vectors[0] if len(vectors) else x
    delta = weights[0] if len(weights) else 0j
    beta += alpha * compiled.shift
    for p in range(len(compiled.scales)):
        code, table, scale = compiled.products[p, 0], compiled.products[p, 1], compiled.scales[p]
        call(code, (table, x, old, b, y, lo, hi, alpha * scale, gamma, delta, beta, 0, 0, 0))
        # The later products only add to y.
        old, gamma = y, 1 + 0j
        b, delta, beta = x, 0j, 0j
    combine_range(compiled, y, 1 + 0j, vectors[1:], weights[1:], lo, hi)


@inner_kernel
def _run_segments(
    compiled: CompiledOperator, worker: int, x: int, y: int, factor: complex,
    vectors: Addresses, weights: Weights, probes: Addresses, sums: Weights,
) -> None:  # fmt: skip
    """Do one worker's part of `fused_pass`, with a row of `sums` for each segment."""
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
    """Set y ← factor·Ax + Σ weights·vectors, and return ⟨probe, y⟩ for each probe.

    If the address x is 0, y takes the place of Ax.
    """
    sums = np.zeros((len(compiled.cuts) - 1, len(probes)), np.complex128)
    if compiled.threads == 1:
        _run_segments(compiled, np.int64(0), x, y, factor, vectors, weights, probes, sums)
    else:
        for worker in prange(compiled.threads):
            _run_segments(compiled, np.int64(worker), x, y, factor, vectors, weights, probes, sums)
    for segment in range(1, len(sums)):
        for probe in range(len(probes)):
            sums[0, probe] += sums[segment, probe]
    return sums[0]
