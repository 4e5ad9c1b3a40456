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
"""The rows of a dense matrix, and the entries of a vector, that are processed at a time."""
ROUNDED_SYMMETRY = 4
"""Assembling a symmetric matrix can leave an asymmetry of this many eps·‖A‖."""


def _pieces(*arrays: ArrayLike) -> Iterator[Any]:
    """Iterate over the arrays, broadcast together, in pieces that need no vector of workspace."""
    return iter(np.nditer(arrays, ["external_loop", "buffered"], buffersize=_PIECE))


def _extent(centers: ArrayLike, radii: ArrayLike) -> tuple[float, float]:
    """Return the least of centers - radii and the largest of centers + radii."""
    ends = (((c - r).min(), (c + r).max()) for c, r in _pieces(centers, radii))
    lows, highs = zip(*ends, strict=True)
    return float(np.min(lows)), float(np.max(highs))


def _exceeds_share(
    part: tuple[ArrayLike, ArrayLike], rest: tuple[ArrayLike, ArrayLike], share: float
) -> bool:
    """Tell whether in any row `part` exceeds this share of `rest`. Each is (centres, radii)."""
    rows = _pieces(*part, *rest)
    return any((abs(c) + r > share * (abs(d) + s)).any() for c, r, d, s in rows)


def disc_region(
    diagonal: Array,
    hermitian_radii: Array,
    skew_radii: Array,
    dtype: DTypeLike,
    communicator: Communicator = SINGLE_PROCESS,
) -> tuple[Region, float]:
    """Return a rectangle that holds the numerical range, and the norm of any part left out of it.

    The arguments are the diagonal, and the absolute row sums of (A ± Aᴴ)/2 off the diagonal. The
    result covers all ranks.

    If the skew or the Hermitian part is mere rounding error beside the other, it is left out, so
    that a matrix assembled as QDQᴴ counts as Hermitian. It must be small in every row, since
    otherwise one penalty entry could hide the rest of the matrix.
    """
    imaginary = np.imag(diagonal) if np.iscomplexobj(diagonal) else 0.0
    hermitian, skew = (np.real(diagonal), hermitian_radii), (imaginary, skew_radii)
    box = communicator.hull(Region(*_extent(*hermitian), *_extent(*skew)))
    eps = float(np.finfo(dtype).eps)
    width, height = max(-box.left, box.right), max(-box.bottom, box.top)
    for part, rest, size, flat in (
        (skew, hermitian, height, Region.real(box.left, box.right)),
        (hermitian, skew, width, Region(0.0, 0.0, box.bottom, box.top)),
    ):
        is_small = size <= ROUNDED_SYMMETRY * eps * max(width, height)
        if not size or (
            is_small and not communicator.max(_exceeds_share(part, rest, math.sqrt(eps)))
        ):
            return flat, size
    return box, 0.0


@kernel
def _csr_radii(indptr: Array, indices: Array, data: Array, hermitian: Array, skew: Array) -> None:
    """Add the off-diagonal absolute row sums of (A + Aᴴ)/2 to `hermitian`, and likewise to `skew`.

    Each entry finds its mirror image by bisection, so that no transposed copy is needed.
    """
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
                entry, mirror = data[k] / 2, data[lo].conjugate() / 2
                hermitian[i] += abs(entry + mirror)
                skew[i] += abs(entry - mirror)
            else:
                for row in (i, np.int64(j)):
                    hermitian[row] += abs(data[k]) / 2
                    skew[row] += abs(data[k]) / 2


def matrix_region(matrix: Sparse) -> tuple[Region, float]:
    """Return `disc_region` of a dense array, or of a CSR array with sorted indices."""
    size = matrix.shape[0]
    hermitian, skew = np.zeros((2, size))
    if isinstance(matrix, np.ndarray):
        for lo in range(0, size, _DENSE_ROWS):
            rows = slice(lo, lo + _DENSE_ROWS)
            block, mirror = (
                part * np.float64(0.5) for part in (matrix[rows], matrix[:, rows].conj().T)
            )
            for part in (block, mirror):
                np.fill_diagonal(part[:, lo:], 0)
            hermitian[rows], skew[rows] = (abs(block + s * mirror).sum(axis=1) for s in (1, -1))
    else:
        _csr_radii(matrix.indptr, matrix.indices, matrix.data, hermitian, skew)
    return disc_region(matrix.diagonal(), hermitian, skew, matrix.dtype)
