"""Block-diagonalises a matrix in which a few diagonal entries are far larger than all the rest.

Finite-element codes often fix an unknown by adding a penalty, such as 1e30, to its diagonal entry.
Every method rounds in proportion to ‖A‖, which then leaves no digit of the other eigenvalues. So
the two groups of eigenvalues are separated first. Order the free unknowns before the fixed ones,
and let δ be the norm of A without its penalties, divided by the least penalty. Then

        ⎡ B  E ⎤     ⎡ I  -Z ⎤ ⎡ S    ⎤ ⎡ I  -Z ⎤⁻¹
    A = ⎣ C  D ⎦  =  ⎣ X   I ⎦ ⎣    F ⎦ ⎣ X   I ⎦  ,    X = -Σ D⁻ᵏ⁻¹CSᵏ,  Z = -Σ SᵏED⁻ᵏ⁻¹.

To a relative error of δ², S is the Schur complement B - ED⁻¹C and F is D. S is called the slow
block, and any method can take it. F is the fast block, and f(F) follows from its diagonal. The
slow part s and the fast part r of a vector b are given by b = (s - Zr, Xs + r), so that

    f(A)b = (I, X)·f(S)s + (-Z, I)·f(F)r.

`penalties.py` decides when to separate, and runs the solve.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...core import EPS, Array, Matrix, Operator, Sparse, length
from ...operators import FiniteElement

LARGEST_DELTA = 1e-5
"""Up to about this δ, the error δ² of separating is below the error eps/δ of not doing so."""
_SLOW_ERROR_MAGNIFICATION = 4
"""f may magnify an error in the slow part this many times more than it does that part itself."""
_INCOMMENSURATE_STEPS = (1.0, 0.618, 0.317)
"""Second differences of f use these relative steps, since no period of f can divide them all."""

Scalar = Callable[[Array], Array]
Indices = NDArray[np.intp]


class Rows(NamedTuple):
    """A split of the unknowns into those that a penalty fixes and those that are free."""

    free: Indices
    """The unknowns without a penalty."""
    fixed: Indices
    """The unknowns with a penalty."""
    off_diagonal_norm: float
    """A bound on the norm of A without its diagonal."""
    unpenalised_norm: float
    """A bound on the norm of A without its penalties."""


def penalised_rows(matrix: Sparse, inside: NDArray[np.bool_] | None) -> Rows | None:
    """Return the split at the lowest gap in the diagonal's moduli that gives δ ≤ `LARGEST_DELTA`.

    Return None if no gap is that wide. Unknowns outside the mask `inside` are in neither group.
    """
    diagonal = matrix.diagonal()
    off_diagonal = abs(matrix - scipy.sparse.diags_array(diagonal))
    unknowns = np.arange(len(diagonal)) if inside is None else np.flatnonzero(inside)
    sizes = np.abs(diagonal[unknowns])
    levels = np.unique(sizes)
    off_diagonal_norm = float(max(off_diagonal.sum(axis=0).max(), off_diagonal.sum(axis=1).max()))
    # Entry i bounds the norm of A without penalties, if those are the entries above levels[i].
    unpenalised_norms = levels[:-1] + off_diagonal_norm
    gaps = np.flatnonzero(
        (unpenalised_norms > 0) & (unpenalised_norms <= LARGEST_DELTA * levels[1:])
    )
    if not gaps.size:
        return None
    is_free = sizes <= levels[gaps[0]]
    return Rows(
        unknowns[is_free], unknowns[~is_free], off_diagonal_norm, float(unpenalised_norms[gaps[0]])
    )


class Blocks(ABC):
    """A matrix that has been separated into the slow block S and the fast block F."""

    slow: Operator
    """The slow block S."""
    inexactness: float
    """The relative error in the eigenvalues of both blocks."""
    scales: Array | None = None
    """The blocks act on the user's vectors times these, whose 2-norm is then the engine's norm.

    If this is None, the blocks act on the engine's vectors as they are.
    """

    def __init__(self, matrix: Sparse, rows: Rows) -> None:
        self.rows = rows
        self.penalties = matrix.diagonal()[rows.fixed]
        self.delta = rows.unpenalised_norm / float(np.abs(self.penalties).min())
        """δ, the norm of A without its penalties, divided by the least penalty."""

    @abstractmethod
    def separate(self, b: Array) -> tuple[Array, Array]:
        """Return the slow and the fast part of b, on which S and F act."""

    @abstractmethod
    def from_slow(self, x: Array) -> Array:
        """Return the vector whose slow part is x, and which has no fast part."""

    @abstractmethod
    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        """Return f(A) times the vector with this fast part and no slow part, and its error.

        `slow` is the slow part of the same b, and serves only to estimate the error.
        """

    def error_in_slow_part(self, fast: Array) -> float:
        """Return the error that splitting off this fast part leaves in the slow part."""
        return 0.0

    def _joined(self, size: int, free: Array, fixed: Array) -> Array:
        """Return the full vector with these entries at the free and at the fixed unknowns."""
        whole = np.zeros(size, np.result_type(free, fixed))
        whole[self.rows.free], whole[self.rows.fixed] = free, fixed
        return whole


class MatrixBlocks(Blocks):
    """The blocks of a sparse matrix, by the formula in this module's docstring."""

    def __init__(self, matrix: Sparse, rows: Rows, precision: np.dtype) -> None:
        super().__init__(matrix, rows)
        self.size = matrix.shape[0]
        free_rows, fixed_rows = matrix[rows.free], matrix[rows.fixed]
        self.E, self.C = free_rows[:, rows.fixed], fixed_rows[:, rows.free]
        self.off_diagonal = fixed_rows[:, rows.fixed] - scipy.sparse.diags_array(self.penalties)
        """D without its diagonal."""
        self.order = math.ceil(math.log(EPS) / math.log(max(self.delta, EPS)))
        """The number of terms after which a power series in δ has converged to the last digit."""
        self.inexactness = (rows.off_diagonal_norm / float(np.abs(self.penalties).min())) ** 2
        self.S = free_rows[:, rows.free]
        if self.order > 1:
            self.S = self.S - self.E @ self._solve_with_d(self.C, self.order - 1)
        dtype = np.result_type(precision, 1j) if matrix.dtype.kind == "c" else precision
        self.slow = Matrix(self.S.astype(dtype, copy=False), borrow=True)

    def _solve_with_d(self, y: Sparse, terms: int) -> Sparse:
        """Return D⁻¹y by `terms` steps of Jacobi's iteration. y is a vector or a sparse matrix."""
        inverse = scipy.sparse.diags_array(1 / self.penalties)
        x = inverse @ y
        for _ in range(terms - 1):
            x = inverse @ (y - self.off_diagonal @ x)
        return x

    def _times_x(self, slow: Array, terms: int) -> Array:
        """Return X·slow, from this many terms of the series for X."""
        higher_terms = self._times_x(self.S @ slow, terms - 1) if terms > 1 else 0
        return np.asarray(self._solve_with_d(higher_terms - self.C @ slow, terms))  # DX + C = XS

    def _times_z(self, fast: Array, terms: int) -> Array:
        """Return Z·fast, from this many terms of the series for Z."""
        y = self._solve_with_d(fast, terms)
        higher_terms = self.S @ self._times_z(y, terms - 1) if terms > 1 else 0
        return np.asarray(higher_terms - self.E @ y)  # ZD + E = SZ

    def separate(self, b: Array) -> tuple[Array, Array]:
        free, fixed = b[self.rows.free], b[self.rows.fixed]
        fast = fixed
        # Solve b = (s - Zr, Xs + r) by block Gauss–Seidel. Each pass gains a factor of δ².
        for _ in range(2):
            slow = free + self._times_z(fast, self.order)
            fast = fixed - self._times_x(slow, self.order)
        return slow, fast

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, self._times_x(x, self.order))

    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        """Return (-Z, I)·f(D)·fast and its error, to first order in D's off-diagonal entries.

        By the Daleckii–Krein formula, f(D) has f(dᵢ) on its diagonal, and elsewhere Dᵢⱼ times the
        divided difference f[dᵢ, dⱼ].
        """
        d = self.penalties
        step = self.rows.off_diagonal_norm
        entries = self.off_diagonal.tocoo()
        values = f(d)
        gaps = d[entries.row] - d[entries.col]
        # Where two penalties are too close for a divided difference, a central one stands in.
        slopes = np.where(
            np.abs(gaps) > step,
            (values[entries.row] - values[entries.col]) / gaps,
            (f(d + step) - f(d - step))[entries.row] / (2 * step),
        )
        x = values * fast
        np.add.at(x, entries.row, entries.data * slopes * fast[entries.col])
        # The error has two sources: the terms of second order, and the inexact eigenvalues.
        steps = step * np.array(_INCOMMENSURATE_STEPS)[:, None]
        changes = np.abs(f(d + steps) - 2 * values + f(d - steps)).max(axis=0)
        changes += np.abs(f(d * (1 + 2 * max(self.inexactness, EPS))) - values)
        # The fast part is a difference, which cancels if b lies in the slow space.
        cancellation_error = EPS * np.abs(values * self._times_x(slow, 1))
        error = length(changes * fast) + length(cancellation_error)
        return self._joined(self.size, -self._times_z(x, self.order), x), error


class MassBlocks(Blocks):
    """The blocks of M⁻¹K with a consistent mass matrix M, in the limit of large penalties.

    S is the finite-element operator of the free nodes alone. F is a full matrix, so f(F) is not
    computed: the fast answer is taken as zero, and a bound on its size is reported as its error.
    """

    def __init__(self, K: Sparse, M: Sparse, rows: Rows, radius: float) -> None:
        super().__init__(K, rows)
        self.size = K.shape[0]
        self.inexactness = self.delta
        self.free_rows = M[rows.free]
        mass = self.free_rows[:, rows.free]
        self.slow = FiniteElement(K[rows.free][:, rows.free], mass)
        self.inverse_mass = FiniteElement(scipy.sparse.eye_array(len(rows.free)), mass)
        self.mass_norm = float(abs(M).sum(axis=1).max())
        sizes = np.geomspace(np.abs(self.penalties).min() / self.mass_norm, radius, 64)
        self.fast_points = np.outer(np.unique(np.sign(self.penalties)), sizes)
        """Sample points of the range in which F's eigenvalues lie. `radius` bounds ‖M⁻¹K‖."""

    def separate(self, b: Array) -> tuple[Array, Array]:
        # The slow part is b's projection on the free nodes, orthogonal in M's inner product.
        slow = self.inverse_mass @ (self.free_rows @ b)
        return slow, b - self.from_slow(slow)

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, np.zeros(len(self.rows.fixed), x.dtype))

    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        # The true fast part also has about δ of the slow one, at the fixed nodes.
        size = length(fast[self.rows.fixed]) + self.delta * length(slow)
        peak = float(np.abs(f(self.fast_points)).max())
        return np.zeros_like(fast), math.sqrt(self.mass_norm) * peak * size

    def error_in_slow_part(self, fast: Array) -> float:
        return _SLOW_ERROR_MAGNIFICATION * (self.delta + self.mass_norm * EPS) * length(fast)
