"""One pass along one axis of a grid, in blocks of whole grid lines that fit in cache.

The blocks depend only on the shape of the grid, and one thread does each of them with serial BLAS
or FFT calls. So results do not depend on the number of threads, and no temporary array is as large
as the grid.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..core import Array
from ..core.slabs import in_threads

Transform = Callable[[Array], Array]
"""A transform acts along axis 1 of an array with three axes, and does not overwrite that array."""

LONGEST_DENSE = 2048
"""No longer axis is transformed by a dense matrix, which would be too large and too slow."""
_BLOCKS_PER_GRID = 128
"""A grid is cut into about this many blocks, so that their temporaries are a small part of it."""
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 13, 1 << 17
"""A block must be large enough to repay the calls of NumPy, and small enough for the cache."""
_FEWEST_DENSE_LINES = 32
"""A dense product needs this many lines at once to repay reading its matrix."""


class GridLines:
    """The lines along one axis of a grid, grouped into blocks."""

    def __init__(self, shape: Sequence[int], axis: int) -> None:
        before, n, after = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        self.shape = (before, n, after)
        """A vector is viewed in this shape, in which the lines run along axis 1."""
        entries = min(max(math.prod(shape) // _BLOCKS_PER_GRID, _FEWEST_ENTRIES), _MOST_ENTRIES)
        self._block_entries = entries
        self.lines_per_block = max(entries // n, _FEWEST_DENSE_LINES if n <= LONGEST_DENSE else 1)
        # A block takes lines that are adjacent in memory first, in pieces of equal width.
        pieces = math.ceil(after / self.lines_per_block)
        width = math.ceil(after / pieces)
        height = self.lines_per_block // width
        self._blocks = [
            (slice(i, i + height), slice(None), slice(j, j + width))
            for i in range(0, before, height)
            for j in range(0, after, width)
        ]

    def apply(self, transform: Transform, source: Array, target: Array) -> None:
        """Transform every line of `source` into `target`, which may be the same vector."""
        x, y = source.reshape(self.shape), target.reshape(self.shape)
        if len(self._blocks) == 1:  # Handing one block to a thread would cost more than the work.
            np.copyto(y, transform(x))
            return
        # Until it has seen a larger allocation, glibc hands every freed block back to the system,
        # and the page faults then cost as much as the transforms.
        np.empty(8 * self._block_entries)
        in_threads(lambda block: np.copyto(y[block], transform(x[block])), self._blocks, x.size)


def dense_product(matrix: Array, dtype: np.dtype) -> Transform:
    """Return the transform that multiplies each line, of type `dtype`, by this matrix."""
    real = np.finfo(dtype).dtype
    M = matrix.astype(real if np.isrealobj(matrix) else dtype, copy=False)

    # A real M is applied to complex lines as to pairs of real ones, which halves the work.
    def product(x: Array) -> Array:
        if x.shape[2] > 1:
            return np.asarray(M @ x.view(M.dtype)).view(dtype)
        rows = np.ascontiguousarray(x[:, :, 0])
        if M.dtype == dtype:
            return np.asarray(rows @ M.T)[:, :, None]
        columns = np.ascontiguousarray(rows.T).view(real)
        return np.asarray(M @ columns).view(dtype).T[:, :, None]

    return product


def mirrored_product(
    matrix: Array, dtype: np.dtype, from_points: bool, to_points: bool
) -> Transform:
    """Return the same transform as `dense_product`, but with half the work.

    The matrix must map lines that are even about their midpoint to even ones, and odd lines to odd
    ones. It then splits into two matrices of half the order. Its columns belong to grid points if
    `from_points` is set, and otherwise to eigenvectors that are alternately even and odd.
    `to_points` says the same about its rows.
    """
    half = len(matrix) // 2
    even_matrix, odd_matrix = (np.array(part) for part in _even_and_odd(matrix, from_points))
    if from_points:  # The folded line already holds the sum of each pair of mirror points.
        even_matrix[:, :half] /= 2
        odd_matrix /= 2
    if to_points:
        even_matrix, odd_matrix = even_matrix[: len(matrix) - half], odd_matrix[:half]
    else:
        even_matrix, odd_matrix = even_matrix[::2], odd_matrix[1::2]
    on_even = dense_product(np.ascontiguousarray(even_matrix), dtype)
    on_odd = dense_product(np.ascontiguousarray(odd_matrix), dtype)

    def product(x: Array) -> Array:
        even, odd = _even_and_odd(x, from_points)
        even, odd = on_even(even), on_odd(odd)
        y = np.empty(x.shape, dtype)
        if to_points:
            np.add(even[:, :half], odd, out=y[:, :half])
            np.subtract(even[:, :half], odd, out=y[:, : -half - 1 : -1])
            y[:, half:-half] = even[:, half:]  # A line of odd length has a middle point.
        else:
            y[:, ::2], y[:, 1::2] = even, odd
        return y

    return product


def _even_and_odd(x: Array, at_points: bool) -> tuple[Array, Array]:
    """Return the even and the odd part of the lines along axis 1, each with half the length.

    For values at points these are x_i + x_(n-1-i), followed by the middle point if there is one,
    and x_i - x_(n-1-i). For coefficients they are the entries with even and with odd index.
    """
    if not at_points:
        return x[:, ::2], x[:, 1::2]
    half = x.shape[1] // 2
    first_half, mirror_images = x[:, :half], x[:, : -half - 1 : -1]
    even = np.empty_like(x[:, half:], order="C")
    np.add(first_half, mirror_images, out=even[:, :half])
    even[:, half:] = x[:, half:-half]
    return even, np.subtract(first_half, mirror_images, order="C")
