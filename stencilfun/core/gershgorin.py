"""Gershgorin's bounds on a matrix's Hermitian and skew parts, which box its numerical range."""

from typing import Any

import numpy as np

from .native.compiler import kernel
from .region import Region

_DENSE_ROWS, _PIECE = 64, 4096


def _extent(centers: Any, radii: Any) -> tuple[float, float]:
    """The ends of the intervals' union, found piece by piece to need no further vector."""
    pieces = np.nditer([centers, radii], ["external_loop", "buffered"], buffersize=_PIECE)
    lows, highs = zip(*(((c - r).min(), (c + r).max()) for c, r in pieces), strict=True)
    return float(np.min(lows)), float(np.max(highs))


def disc_region(diagonal: Any, hermitian_radii: Any, skew_radii: Any, dtype: Any) -> Region:
    """From the diagonal and the off-diagonal absolute row sums of (A ± Aᴴ)/2.

    A part that is mere rounding error beside the other is dropped, so that a matrix assembled as
    QDQᴴ counts as Hermitian.
    """
    real, imaginary = np.real(diagonal), np.imag(diagonal) if np.iscomplexobj(diagonal) else 0.0
    (left, right), (bottom, top) = _extent(real, hermitian_radii), _extent(imaginary, skew_radii)
    rounding = 4 * float(np.finfo(dtype).eps)
    if max(-bottom, top) <= rounding * max(-left, right):
        return Region.real(left, right)
    if max(-left, right) <= rounding * max(-bottom, top):
        return Region(0.0, 0.0, bottom, top)
    return Region(left, right, bottom, top)


@kernel
def _csr_radii(indptr: Any, indices: Any, data: Any, hermitian: Any, skew: Any) -> None:
    """Each entry looks its mirror image up, which needs no transposed copy."""
    for i in range(len(hermitian)):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if j == i:
                continue
            lo, hi = indptr[j], indptr[j + 1]
            while lo < hi:
                middle = lo + (hi - lo) // 2
                lo, hi = (middle + 1, hi) if indices[middle] < i else (lo, middle)
            if lo < indptr[j + 1] and indices[lo] == i:
                own, mirror = data[k] / 2, data[lo].conjugate() / 2
                hermitian[i] += abs(own + mirror)
                skew[i] += abs(own - mirror)
            else:
                for row in (i, np.int64(j)):
                    hermitian[row] += abs(data[k]) / 2
                    skew[row] += abs(data[k]) / 2


def matrix_region(matrix: Any) -> Region:
    """For a dense array, or a CSR array with sorted indices."""
    size = matrix.shape[0]
    hermitian, skew = np.zeros((2, size))
    if isinstance(matrix, np.ndarray):
        for lo in range(0, size, _DENSE_ROWS):
            rows = slice(lo, lo + _DENSE_ROWS)
            own, mirror = matrix[rows] / 2, matrix[:, rows].conj().T / 2
            for part in (own, mirror):
                np.fill_diagonal(part[:, lo:], 0)
            hermitian[rows], skew[rows] = (abs(own + s * mirror).sum(axis=1) for s in (1, -1))
    else:
        _csr_radii(matrix.indptr, matrix.indices, matrix.data, hermitian, skew)
    return disc_region(matrix.diagonal(), hermitian, skew, matrix.dtype)
