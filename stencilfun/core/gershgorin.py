"""Gershgorin's bounds on a matrix's Hermitian and skew parts, which box its numerical range."""

from typing import Any

import numpy as np

from .region import Region


def disc_region(diagonal: Any, hermitian_radii: Any, skew_radii: Any, dtype: Any) -> Region:
    """From the diagonal and the off-diagonal absolute row sums of (A ± Aᴴ)/2.

    A part that is mere rounding error beside the other is dropped, so that a matrix assembled as
    QDQᴴ counts as Hermitian.
    """
    real, imaginary = np.real(diagonal), np.imag(diagonal) if np.iscomplexobj(diagonal) else 0.0
    left, right = float(np.min(real - hermitian_radii)), float(np.max(real + hermitian_radii))
    bottom, top = float(np.min(imaginary - skew_radii)), float(np.max(imaginary + skew_radii))
    rounding = 4 * float(np.finfo(dtype).eps)
    if max(-bottom, top) <= rounding * max(-left, right):
        return Region.real(left, right)
    if max(-left, right) <= rounding * max(-bottom, top):
        return Region(0.0, 0.0, bottom, top)
    return Region(left, right, bottom, top)


def matrix_region(matrix: Any) -> Region:
    """For a dense array or a CSR array."""
    diagonal, adjoint = matrix.diagonal(), matrix.conj().T

    def radii(doubled: Any, centers: Any) -> Any:
        sums = abs(doubled) @ np.full(len(diagonal), 0.5)
        return np.maximum(sums - np.abs(centers), 0)

    if not isinstance(matrix, np.ndarray):
        adjoint = adjoint.tocsr()
        parts = ("indptr", "indices", "data")
        if all(np.array_equal(getattr(matrix, part), getattr(adjoint, part)) for part in parts):
            return disc_region(diagonal, 2 * radii(matrix, diagonal / 2), 0.0, matrix.dtype)
    hermitian, skew = radii(matrix + adjoint, diagonal.real), radii(matrix - adjoint, diagonal.imag)
    return disc_region(diagonal, hermitian, skew, matrix.dtype)
