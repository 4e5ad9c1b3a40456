"""A Kronecker sum as the list of its axes' matrices, and the diagonalisation of one such matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import EPS, TINY, Array, Operator, Sparse, cost
from ..core.nullspace import constant_null_space
from ..core.zero_thresholds import RESOLUTION
from .lines import LONGEST_DENSE, GridLines, Transform, dense_product, mirrored_product
from .sinusoids import Sinusoids

BYTES_PER_POINT = 256
"""Each point of an axis takes this much memory, for the axis' sparse matrix while it is assembled
and for FFTs of whole lines. Only in one dimension is that comparable to a vector."""
_SHORTEST_MIRRORED = 80
"""Folding the lines of a shorter axis costs more than the half of the product that it saves."""


class AxisEigenpairs(NamedTuple):
    """The eigenvalues of one axis, bounds on their errors, and its orthonormal eigenvectors."""

    values: Array
    errors: Array
    vectors: Array | None
    """The eigenvectors are None if an FFT applies them."""


def eigenvector_errors(values: Array, errors: Array, y: Array, index: int) -> Array:
    """Estimate the error in f(M)b that comes from the computed eigenvector number `index` of M.

    `values` are the eigenvalues of M, `errors` their error bounds, and y = f(values). Entry j of
    the result is the error for a unit coefficient of eigenvector j in b.

    Computed eigenvectors i and j are mixed by about error/|λ_i - λ_j|, and that changes the answer
    in proportion to |y_i - y_j|. Callers choose `index` at an end of the spectrum, where the gaps
    are smallest.
    """
    error = errors.max() + TINY
    gaps = np.maximum(abs(values - values[index]), error)
    contributions = np.asarray(error / gaps * abs(y - y[index]) / math.sqrt(len(y)))
    contributions[index] = np.hypot.reduce(contributions)
    return contributions


class AxisMatrix:
    """One sparse matrix of a Kronecker sum, with the grid lines on which it acts."""

    def __init__(self, matrix: Sparse, lines: GridLines) -> None:
        self.matrix, self.lines = matrix, lines
        self.n: int = matrix.shape[0]
        self.sinusoids = sinusoids = Sinusoids.of(matrix)
        """The eigenpairs have this closed form, if it is not None."""
        self.is_normal = sinusoids is not None or _is_hermitian(matrix)
        self.fft_cost = sinusoids.fft_cost if sinusoids else math.inf
        self.has_transform = self.n <= LONGEST_DENSE or self.fft_cost < math.inf
        is_symmetric = sinusoids and sinusoids.ends in (("odd", "odd"), ("even", "even"))
        self.is_mirrored = bool(is_symmetric) and self.n >= _SHORTEST_MIRRORED
        """Dense products on a mirrored axis treat the even and the odd part of a line apart."""

    def costs(self, dense_passes: int, fft_passes: int) -> tuple[float, float]:
        """Return the time for so many passes by dense products, and for so many by FFT.

        Both are in nanoseconds for an entry on one core. The first includes forming the matrix.
        """
        n = self.n
        if self.sinusoids:  # A single pass applies exp of the axis, which takes a product to form.
            cubic = cost.WAVE_EXPONENTIAL if dense_passes == 1 else 0.0
        else:
            cubic = cost.HERMITIAN_EIGENVECTORS if self.is_normal else cost.GENERAL_EXPONENTIAL
        setup = (cost.AXIS_MATRIX_ENTRY * n**2 + cubic * n**3) / math.prod(self.lines.shape)
        if self.is_mirrored:
            product = cost.MIRRORED_PASS + cost.MIRRORED_PASS_PER_POINT * n
        else:
            product = cost.DENSE_PASS + cost.DENSE_PASS_PER_POINT * n
        dense = dense_passes * product + setup if n <= LONGEST_DENSE else math.inf
        return dense, fft_passes * self.fft_cost

    def eigenpairs(self, is_dense: bool) -> AxisEigenpairs:
        """Diagonalise a normal axis, for passes by dense products or else by FFT."""
        if self.sinusoids:
            vectors = self.sinusoids.eigenvectors() if is_dense else None
            return AxisEigenpairs(*self.sinusoids.eigenvalues(), vectors)
        values, vectors = np.linalg.eigh(self.matrix.toarray())
        errors = np.full(self.n, RESOLUTION * EPS * np.abs(values).max())
        # Eigenvalues that belong to constant null vectors are exactly zero. But if another
        # eigenvalue is as small, the eigenvectors are mixed, and none can be declared zero.
        is_tiny = np.abs(values) <= errors
        if is_tiny.sum() == _nullity(self.matrix):
            values[is_tiny] = errors[is_tiny] = 0
        return AxisEigenpairs(values, errors, vectors)

    def transforms(self, Q: Array | None, dtype: np.dtype) -> tuple[Transform, Transform]:
        """Return the transforms x ↦ Qᴴx and x ↦ Qx, which are FFTs if Q is None."""
        if Q is None:
            assert self.sinusoids is not None
            return self.sinusoids.transforms(dtype)
        forward = self.product(Q.conj().T, dtype, from_points=True, to_points=False)
        return forward, self.product(Q, dtype, from_points=False, to_points=True)

    def product(self, M: Array, dtype: np.dtype, from_points: bool, to_points: bool) -> Transform:
        """Return the transform x ↦ Mx, where M is Q, Qᴴ or a function of this axis' matrix.

        The flags say whether x and Mx hold values at the grid points, as opposed to coefficients.
        """
        if self.is_mirrored:
            return mirrored_product(M, dtype, from_points, to_points)
        return dense_product(M, dtype)


def _is_hermitian(M: Sparse) -> bool:
    """Return whether M = Mᴴ up to rounding.

    Each row is compared with its own size, so that one large entry excuses nothing elsewhere.
    """
    skew_sums = abs(M - M.conj().T).sum(axis=1)
    return bool((skew_sums <= 2 * EPS * abs(M).sum(axis=1)).all())


def _nullity(M: Sparse) -> int:
    """Return the number of connected components of M on which the constants are null vectors."""
    null = constant_null_space(M)
    if null is None:
        return 0
    return 1 if null.labels is None else len(np.unique(null.labels[null.vector]))


class KroneckerSum(NamedTuple):
    """The operator scale·(A_1 ⊕ … ⊕ A_d) + shift·I, with its axes in the order of memory.

    The shift is kept apart. On the diagonal of an axis it would be rounded, and that error would
    swamp the small eigenvalues.
    """

    axes: list[AxisMatrix]
    scale: complex
    shift: complex

    @classmethod
    def of(cls, A: Operator, axis_order: Sequence[int] | None = None) -> "KroneckerSum | None":
        """Return A as a Kronecker sum, or None if it is not known to be one.

        `axis_order` lists the grid's axes as the vectors store them, if that is not the usual way.
        """
        scale, base, shift = A.unwrap()
        if (matrices := base.axis_matrices()) is None:
            return None
        ordered = [matrices[axis] for axis in axis_order or range(len(matrices))]
        # Axes of length 1 go first. That moves no entry, and gives the last axis lines to work on.
        ordered.sort(key=lambda M: M.shape[0] > 1)
        shape = [M.shape[0] for M in ordered]
        axes = [AxisMatrix(M, GridLines(shape, a)) for a, M in enumerate(ordered)]
        return cls(axes, scale, shift)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.n for axis in self.axes)

    @property
    def is_normal(self) -> bool:
        """Return whether every axis is known to have orthonormal eigenvectors."""
        return all(axis.is_normal for axis in self.axes)

    @property
    def is_periodic(self) -> bool:
        """Return whether every axis is a constant symmetric stencil with periodic faces."""
        return all(axis.sinusoids and axis.sinusoids.is_periodic for axis in self.axes)
