"""Work along one axis of a box, in blocks of whole lines that fit in cache.

The blocks depend on the shape alone, and each is done by one thread with serial BLAS or FFT. So the
bits do not depend on the number of threads, and no temporary is as large as the box.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..core import Array
from ..core.slabs import in_threads

Index = tuple[slice, slice, slice]
Transform = Callable[[Array], Array]
"""Acts along axis 1 of a block with three axes, and leaves that block unchanged."""
T = TypeVar("T")

LONGEST_DENSE = 2048
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 13, 1 << 17


class Lines:
    """The lines along one axis of a box."""

    def __init__(self, shape: Sequence[int], axis: int) -> None:
        before, n, after = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        self.shape = (before, n, after)
        entries = min(max(before * n * after // 128, _FEWEST_ENTRIES), _MOST_ENTRIES)
        # A dense product must use its matrix often enough to repay reading it.
        lines = max(entries // n, 32 if n <= LONGEST_DENSE else 1)
        width = -(-after // -(-after // lines))
        height = lines // width
        self.block_entries = entries
        self.blocks = [
            (slice(i, i + height), slice(None), slice(j, j + width))
            for i in range(0, before, height)
            for j in range(0, after, width)
        ]

    def of(self, vector: Array) -> Array:
        return vector.reshape(self.shape)

    def each(self, work: Callable[[Index], T]) -> list[T]:
        """`work` on every block. Overflow is left for the caller to find in the result."""
        # Until it has seen a larger allocation, glibc hands every freed block back to the system,
        # and the page faults then cost as much as the transforms.
        np.empty(8 * self.block_entries)
        return in_threads(work, self.blocks, math.prod(self.shape))

    def apply(self, transform: Transform, source: Array, target: Array) -> None:
        """The target may be the source."""
        x, y = self.of(source), self.of(target)
        if len(self.blocks) == 1:  # sharing it out would cost more than the work
            np.copyto(y, transform(x))
        else:
            self.each(lambda block: np.copyto(y[block], transform(x[block])))


def product_with(matrix: Array, dtype: np.dtype) -> Transform:
    """A dense matrix as a transform of blocks of this type."""
    real = np.finfo(dtype).dtype
    M = matrix.astype(real if np.isrealobj(matrix) else dtype, copy=False)

    def product(x: Array) -> Array:
        if x.shape[2] > 1:
            return np.asarray(M @ x.view(M.dtype)).view(dtype)
        rows = np.ascontiguousarray(x[:, :, 0])
        if M.dtype == dtype:
            return np.asarray(rows @ M.T)[:, :, None]
        columns = np.ascontiguousarray(rows.T).view(real)  # half the work of a complex product
        return np.asarray(M @ columns).view(dtype).T[:, :, None]

    return product


def mirrored_product(
    matrix: Array, dtype: np.dtype, from_points: bool, to_points: bool
) -> Transform:
    """`product_with` in half the work, for a matrix that keeps even and odd vectors apart.

    Each side of the matrix runs over points, or over modes that are even and odd in turn.
    """
    half = len(matrix) // 2
    a, b = (np.array(part) for part in _split(matrix, from_points))
    if from_points:  # the folded vector already counts these points twice
        a[:, :half] /= 2
        b /= 2
    a, b = (a[: len(a) - half], b[:half]) if to_points else (a[::2], b[1::2])
    on_even, on_odd = (product_with(np.ascontiguousarray(M), dtype) for M in (a, b))

    def product(x: Array) -> Array:
        even, odd = _split(x, from_points)
        even, odd, y = on_even(even), on_odd(odd), np.empty(x.shape, dtype)
        if to_points:
            np.add(even[:, :half], odd, out=y[:, :half])
            np.subtract(even[:, :half], odd, out=y[:, : -half - 1 : -1])
            y[:, half:-half] = even[:, half:]
        else:
            y[:, ::2], y[:, 1::2] = even, odd
        return y

    return product


def _split(x: Array, points: bool) -> tuple[Array, Array]:
    """The even and the odd part along axis 1."""
    if not points:
        return x[:, ::2], x[:, 1::2]
    half = x.shape[1] // 2
    near, far = x[:, :half], x[:, : -half - 1 : -1]
    even = np.empty_like(x[:, half:], order="C")
    np.add(near, far, out=even[:, :half])
    even[:, half:] = x[:, half:-half]
    return even, np.subtract(near, far, order="C")
