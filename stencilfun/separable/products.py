"""Dense matrices as transforms along an axis."""

import numpy as np

from ..core.arrays import Array
from .passes import Transform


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
