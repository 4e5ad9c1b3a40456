"""Gershgorin's bounds on a matrix's Hermitian and skew parts, which box its numerical range."""

import math
from typing import Any, NamedTuple

import numpy as np

from .native.compiler import kernel
from .region import Region

_DENSE_ROWS, _PIECE = 64, 4096
ROUNDED_SYMMETRY = 4
"""In units of eps·‖A‖: the asymmetry that assembling a symmetric matrix can leave."""


class Discs(NamedTuple):
    """A box round the numerical range, and how lopsided single rows are."""

    region: Region
    skew_share: float
    """The most that the skew part makes up of any row."""
    hermitian_share: float

    @classmethod
    def of(cls, diagonal: Any, hermitian_radii: Any, skew_radii: Any) -> "Discs":
        """From the diagonal and the off-diagonal absolute row sums of (A ± Aᴴ)/2."""
        operands = [diagonal, hermitian_radii, skew_radii]
        flags: Any = ["external_loop", "buffered"]  # piece by piece, to need no further vector
        return cls.joined(
            [cls._of_rows(*rows) for rows in np.nditer(operands, flags, buffersize=_PIECE)]
        )

    @classmethod
    def _of_rows(cls, diagonal: Any, hermitian: Any, skew: Any) -> "Discs":
        x, y = diagonal.real, diagonal.imag
        ends = (x - hermitian).min(), (x + hermitian).max(), (y - skew).min(), (y + skew).max()
        hermitian, skew = abs(x) + hermitian, abs(y) + skew
        rows = np.maximum(np.maximum(hermitian, skew), np.finfo(float).tiny)
        with np.errstate(invalid="ignore"):
            shares = (float((part / rows).max()) for part in (skew, hermitian))
            return cls(Region(*map(float, ends)), *shares)

    @classmethod
    def joined(cls, parts: list["Discs"]) -> "Discs":
        regions, skew, hermitian = zip(*parts, strict=True)
        return cls(
            Region.around(*(z for r in regions for z in r.corners)), max(skew), max(hermitian)
        )

    def flattened(self, dtype: Any) -> tuple[Region, float]:
        """The region without a part that is rounding error, and a bound on that part's norm.

        So a matrix assembled as QDQᴴ counts as Hermitian. The part must be small in every row, lest
        a penalty entry hide the rest of the matrix.
        """
        region, eps = self.region, float(np.finfo(dtype).eps)
        width, height = max(-region.left, region.right), max(-region.bottom, region.top)
        if height <= ROUNDED_SYMMETRY * eps * width and self.skew_share <= math.sqrt(eps):
            return Region.real(region.left, region.right), height
        if width <= ROUNDED_SYMMETRY * eps * height and self.hermitian_share <= math.sqrt(eps):
            return Region(0.0, 0.0, region.bottom, region.top), width
        return region, 0.0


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


def matrix_discs(matrix: Any) -> Discs:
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
    return Discs.of(matrix.diagonal(), hermitian, skew)
