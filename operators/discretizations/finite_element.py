"""The operator M⁻¹K, for a stiffness matrix K and a mass matrix M.

Engines work on both matrices scaled by the root of M's diagonal. That makes a lumped M the
identity, and leaves a consistent one with a condition number that does not depend on the mesh.
"""

import functools
import math

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from stencilfun.core import EPS, Array, Engine, Facts, NullSpace, Operator, Region, Sparse
from stencilfun.core.arrays import working_dtype
from stencilfun.core.labels import Labels, labelled_array, labels_of, square_array
from stencilfun.core.matrices import Matrix, clean_csr
from stencilfun.core.native.products import Product
from stencilfun.core.public import public
from stencilfun.core.zero_thresholds import ZERO_DISC_END, ZERO_LUMPED_MASS

from ..rearranged import Rearranged, balancing_scales
from .mass import Mass, MassEngine


def _square(matrix: Sparse, name: str, labels: Labels | None = None) -> Sparse:
    """Return a sparse or dense matrix as a checked, square CSR array."""
    if not scipy.sparse.issparse(matrix):
        matrix = square_array(matrix, name, labels)
        matrix = matrix.astype(working_dtype(matrix.dtype), copy=False)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must be square and not empty, but has shape {matrix.shape}")
    is_dense = isinstance(matrix, np.ndarray)
    return clean_csr(scipy.sparse.csr_array(matrix) if is_dense else matrix, name)


def _balanced(matrix: Sparse, diagonal: Array) -> Matrix:
    """Return D^(-1/2)·matrix·D^(-1/2), rounded so that a symmetric matrix stays symmetric."""
    roots = np.sqrt(diagonal)
    data = matrix.data / (np.repeat(roots, np.diff(matrix.indptr)) * roots[matrix.indices])
    return Matrix(scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape))


def _row_discs(K: Sparse, diagonal: Array) -> Region:
    """Return Gershgorin's interval for D⁻¹K. Unlike the balanced matrix's, it can end at zero."""
    centers = K.diagonal().real / diagonal
    radii = abs(K) @ np.ones(len(diagonal)) / diagonal - np.abs(centers)
    rounding = ZERO_DISC_END * EPS * np.abs(centers)
    lows, highs = (np.where(abs(z) > rounding, z, 0) for z in (centers - radii, centers + radii))
    return Region.real(lows.min(), highs.max())


@public
class FiniteElement(Operator):
    """The operator M⁻¹K of a stiffness and a mass matrix.

    The equation Mu' = -Ku is solved by `expmv(-A, u0, t)`. Remove Dirichlet unknowns from both
    matrices, or fix them with a huge diagonal entry in K.

    Parameters
    ----------
    stiffness : matrix
        K, sparse or dense. It need not be symmetric.
    mass : matrix or array_like
        M, Hermitian and positive definite; or its diagonal.
    lumped : bool
        Replace M by the diagonal matrix of its row sums, so that no solve is needed.

    Raises
    ------
    ValueError
        If the shapes differ, or M is not positive definite or is very ill-conditioned.

    Examples
    --------
    >>> import stencilfun as sf
    >>> from stencilfun.operators import FiniteElement
    >>> A = FiniteElement([[1.0, -1.0], [-1.0, 1.0]], [1.0, 3.0])
    >>> sf.expmv(-A, [4, 0], t=50).value.round(6)  # the mean, weighted by mass
    array([1., 1.])
    """

    has_plain_inner_product = False

    def __init__(self, stiffness: ArrayLike, mass: ArrayLike, lumped: bool = False) -> None:
        K = _square(stiffness, "the stiffness matrix")
        self._entry_labels = labels = labels_of(stiffness)
        if np.ndim(mass) == 1:
            mass = labelled_array(mass, "the mass matrix", labels)
            mass = scipy.sparse.diags_array(mass.astype(working_dtype(mass.dtype)))
        M = _square(mass, "the mass matrix", labels)
        if K.shape != M.shape:
            raise ValueError(f"stiffness has shape {K.shape}, but mass has shape {M.shape}")
        diagonal = M @ np.ones(M.shape[0]) if lumped else M.diagonal() * np.float64(1)
        rounding = ZERO_LUMPED_MASS * np.finfo(M.dtype).eps * np.abs(M.diagonal())
        if not (diagonal.real > rounding).all() or (np.abs(diagonal.imag) > rounding).any():
            raise ValueError(
                "lumping needs a mass matrix with positive row sums; use lumped=False"
                if lumped
                else "the mass matrix must be positive definite, but its diagonal is not positive"
            )
        diagonal = diagonal.real
        is_diagonal = lumped or M.count_nonzero() == len(diagonal)
        self._K = K
        self._M = scipy.sparse.diags_array(diagonal) if is_diagonal else M
        self._stiffness = _balanced(K, diagonal)
        self._mass = None if is_diagonal else Mass(_balanced(M, diagonal))
        self._layout = Rearranged(scales=balancing_scales(diagonal))
        region = self._stiffness.facts.region
        if region.is_real and region.meets(discs := _row_discs(K, diagonal)):
            region &= discs
        if self._mass is not None:  # The numerical range consists of the quotients xᴴKx / xᴴMx.
            boxes = (region.scaled(1 / end) for end in self._mass.bounds)
            region = Region.around(*(corner for box in boxes for corner in box.corners))
        known = self._stiffness.facts
        dropped_skew_norm = (
            known.dropped_skew_norm
            and known.dropped_skew_norm / known.region.radius * region.radius
        )
        facts = Facts(region, dropped_skew_norm=dropped_skew_norm)
        super().__init__(K.shape[:1], np.result_type(K.dtype, M.dtype), facts)

    def products(self, dtype: np.dtype) -> list[Product] | None:
        return None if self._mass else Matrix(self._assembled()).products(dtype)

    def engine(self, dtype: np.dtype, scale: complex = 1, shift: complex = 0) -> Engine:
        if self._mass is None:
            return self._layout.attach(self._stiffness.engine(dtype, scale, shift))
        stiffness = self._stiffness.engine(dtype, scale)
        return self._layout.attach(MassEngine(stiffness, self._mass, shift))

    def null_space(self) -> NullSpace | None:
        null = Matrix(self._K).null_space()
        # The projection on several parts needs a diagonal inner product, which M's is not.
        return None if null and self._mass and null.labels is not None else null

    @property
    def balanced_stiffness(self) -> Matrix:
        """The matrix D^(-1/2)·K·D^(-1/2) that acts on an engine's vectors; D is M's diagonal."""
        return self._stiffness

    @property
    def balanced_mass(self) -> Sparse | None:
        """The matrix D^(-1/2)·M·D^(-1/2), or None if that is the identity."""
        return None if self._mass is None else self._mass.matrix.matrix

    def diagonal_part(self) -> Array:
        return self._stiffness.diagonal_part()

    def coupling_size(self) -> float:
        """Return infinity for a consistent mass matrix, since M⁻¹K is then too full to assemble."""
        return math.inf if self._mass else self._stiffness.coupling_size()

    def _assembled(self) -> Sparse:
        if self._mass is None:
            return scipy.sparse.diags_array(1 / self._M.diagonal()) @ self._K
        precise = np.result_type(self.dtype, float)
        factors = scipy.sparse.linalg.splu(self._M.astype(precise).tocsc())
        return factors.solve(self._K.toarray().astype(precise))

    def tosparse(self) -> Sparse:
        """Unless M is diagonal, this matrix is full."""
        return scipy.sparse.csr_array(self._assembled(), dtype=self.dtype)

    @functools.cached_property
    def _built_adjoint(self) -> Operator:
        if self._mass is None:
            return Matrix(self.tosparse().conj().T, labels=self._entry_labels)
        return _Adjoint(self)

    def _adjoint(self) -> Operator:
        return self._built_adjoint


class _Adjoint(Operator):
    """The adjoint KᴴM⁻¹ of a `FiniteElement` with a consistent mass matrix."""

    def __init__(self, A: FiniteElement) -> None:
        super().__init__(A.vector_shape, A.dtype, Facts())
        self._A = A
        self._entry_labels = labels_of(A)
        self._inverse_mass = FiniteElement(scipy.sparse.eye_array(A.shape[0], dtype=A.dtype), A._M)

    def apply(self, x: Array) -> Array:
        return np.asarray((self._A._K.T @ self._inverse_mass.apply(x).conj()).conj())

    def _adjoint(self) -> Operator:
        return self._A
