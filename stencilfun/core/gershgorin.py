"""Gershgorin's bounds on a matrix's Hermitian and skew parts, which box its numerical range."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .communicator import SINGLE_PROCESS, Communicator
from .native.compiler import kernel
from .region import Region
from .types import Array, Sparse

_DENSE_ROWS, _PIECE = 64, 4096
ROUNDED_SYMMETRY = 4
"""In units of eps·‖A‖: the asymmetry that assembling a symmetric matrix can leave."""


def _pieces(*arrays: ArrayLike) -> Iterator[Any]:
    """Broadcast together, and so short that no further vector is needed."""
    return iter(np.nditer(arrays, ["external_loop", "buffered"], buffersize=_PIECE))


def _extent(centers: ArrayLike, radii: ArrayLike) -> tuple[float, float]:
    """The ends of the intervals' union."""
    ends = (((c - r).min(), (c + r).max()) for c, r in _pieces(centers, radii))
    lows, highs = zip(*ends, strict=True)
    return float(np.min(lows)), float(np.max(highs))


def _stands_out(
    part: tuple[ArrayLike, ArrayLike], rest: tuple[ArrayLike, ArrayLike], share: float
) -> bool:
    """Whether one part, as centres and radii, is more than `share` of the rest in any row."""
    rows = _pieces(*part, *rest)
    return any((abs(c) + r > share * (abs(d) + s)).any() for c, r, d, s in rows)


def disc_region(
    diagonal: Array,
    hermitian_radii: Array,
    skew_radii: Array,
    dtype: DTypeLike,
    communicator: Communicator = SINGLE_PROCESS,
) -> tuple[Region, float]:
    """From the diagonal and the off-diagonal absolute row sums of (A ± Aᴴ)/2, on all ranks.

    A part that is mere rounding error beside the other is left out, so that a matrix assembled as
    QDQᴴ counts as Hermitian; the second result bounds its norm. It must be small in every row, lest
    a penalty entry hide the rest of the matrix.
    """
    imaginary = np.imag(diagonal) if np.iscomplexobj(diagonal) else 0.0
    hermitian, skew = (np.real(diagonal), hermitian_radii), (imaginary, skew_radii)
    box, eps = (
        communicator.hull(Region(*_extent(*hermitian), *_extent(*skew))),
        float(np.finfo(dtype).eps),
    )
    width, height = max(-box.left, box.right), max(-box.bottom, box.top)
    for part, rest, size, flat in (
        (skew, hermitian, height, Region.real(box.left, box.right)),
        (hermitian, skew, width, Region(0.0, 0.0, box.bottom, box.top)),
    ):
        is_small = size <= ROUNDED_SYMMETRY * eps * max(width, height)
        if not size or (is_small and not communicator.max(_stands_out(part, rest, math.sqrt(eps)))):
            return flat, size
    return box, 0.0


@kernel
def _csr_radii(indptr: Array, indices: Array, data: Array, hermitian: Array, skew: Array) -> None:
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


def matrix_region(matrix: Sparse) -> tuple[Region, float]:
    """For a dense array, or a CSR array with sorted indices."""
    size = matrix.shape[0]
    hermitian, skew = np.zeros((2, size))
    if isinstance(matrix, np.ndarray):
        for lo in range(0, size, _DENSE_ROWS):
            rows = slice(lo, lo + _DENSE_ROWS)
            own, mirror = (
                part * np.float64(0.5) for part in (matrix[rows], matrix[:, rows].conj().T)
            )
            for part in (own, mirror):
                np.fill_diagonal(part[:, lo:], 0)
            hermitian[rows], skew[rows] = (abs(own + s * mirror).sum(axis=1) for s in (1, -1))
    else:
        _csr_radii(matrix.indptr, matrix.indices, matrix.data, hermitian, skew)
    return disc_region(matrix.diagonal(), hermitian, skew, matrix.dtype)
