"""Bounds on a sparse matrix's numerical range that stay close where a few rows are heavy.

Gershgorin's theorem holds for V⁻¹AV with any positive diagonal V. The best V is the Perron vector
of the absolute values (Collatz and Wielandt), and a few power steps come near enough.
"""

import math

import numpy as np
import scipy.sparse

from stencilfun.core import Array, Region, Sparse

_MOST_STEPS = 30
# Stop once two steps have gained less than this share, which changes a degree by half as much.
_SMALL_GAIN = 0.005
_ROUNDING = 1e-11


def without_diagonal(matrix: Sparse) -> Sparse:
    diagonal = matrix.diagonal()
    return matrix - scipy.sparse.diags_array(diagonal, format="csr") if diagonal.any() else matrix


def largest_eigenvalue(diagonal: Array, sizes: Sparse) -> float:
    """An upper bound for a Hermitian matrix, from its diagonal and its other entries' sizes."""
    v, bounds = np.ones(len(diagonal)), list[float]()
    radii = sizes @ v
    scale = float(np.max(np.abs(diagonal) + radii))
    if not radii.any():
        return float(diagonal.max())
    floor = diagonal.min()
    for _ in range(_MOST_STEPS):
        bounds.append(float(np.max(diagonal + radii / v)))
        if len(bounds) > 2 and bounds[-3] - bounds[-1] <= _SMALL_GAIN * abs(bounds[-1]):
            break
        # A positive diagonal keeps the iteration from oscillating on a bipartite graph.
        v = (diagonal - floor + (bounds[-1] - floor) / 8) * v + radii
        v = np.maximum(v / v.max(), 1e-30)
        radii = sizes @ v
    return min(bounds) + _ROUNDING * scale


def _ends(diagonal: Array, hermitian: Sparse) -> tuple[float, float]:
    sizes = abs(without_diagonal(hermitian))
    high = largest_eigenvalue(diagonal, sizes)
    return -(largest_eigenvalue(-diagonal, sizes) if diagonal.any() else high), high


def numerical_range(matrix: Sparse, hermitian: bool) -> Region:
    diagonal = matrix.diagonal()
    if hermitian:
        return Region.real(*_ends(diagonal.real, matrix))
    half, adjoint = matrix / 2, matrix.conj().T.tocsr() / 2
    return Region(*_ends(diagonal.real, half + adjoint), *_ends(diagonal.imag, half - adjoint))


def asymmetry(matrix: Sparse) -> float:
    """The most by which an entry differs from its mirror image, relative to that.

    For a sorted CSR array with no stored zeros.
    """
    adjoint = matrix.T.tocsr()
    pairs = (matrix.indptr, adjoint.indptr), (matrix.indices, adjoint.indices)
    if not all(np.array_equal(*pair) for pair in pairs):
        return math.inf
    if np.array_equal(matrix.data, adjoint.data.conj()):
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.abs((matrix.data - adjoint.data.conj()) / adjoint.data).max())
