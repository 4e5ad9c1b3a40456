"""Block-diagonalises a matrix in which a few diagonal entries are far larger than all the rest.

Finite-element codes often fix an unknown by adding a penalty, such as 1e30, to its diagonal entry.
Every method rounds in proportion to ‖A‖, which then leaves no digit of the other eigenvalues. So
the two groups of eigenvalues are separated first. Order the free unknowns before the fixed ones,
and let δ be the norm of A with the penalised entries set to zero, over the least penalty. Then

        ⎡ B  E ⎤     ⎡ I  -Z ⎤ ⎡ S    ⎤ ⎡ I  -Z ⎤⁻¹
    A = ⎣ C  D ⎦  =  ⎣ X   I ⎦ ⎣    F ⎦ ⎣ X   I ⎦  .

To a relative error of δ², S is the Schur complement B - ED⁻¹C, F is D, and X and Z are the sums
over k ≥ 0 of -D⁻ᵏ⁻¹CSᵏ and -SᵏED⁻ᵏ⁻¹, which are power series in δ. S is called the slow block,
and any method can take it. F is the fast block, and f(F) follows from its diagonal.

Write [P; Q] for the block P above the block Q. The slow part b_S and the fast part b_F of a vector
are defined by b = [I; X]·b_S + [-Z; I]·b_F, so that

    f(A)b = [I; X]·f(S)·b_S + [-Z; I]·f(F)·b_F.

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
"""This is a safety factor. f may damp the slow part of b more than an error in it, so the relative
error of the answer is taken as this many times that of the slow part."""
_INCOMMENSURATE_STEPS = (1.0, 0.618, 0.317)
"""Second differences of f use these relative steps. A periodic f is unlikely to hide from all."""
_EIGENVALUE_MARGIN = 2
"""This is a safety factor on `eigenvalue_rtol`, which is only the leading term of a series."""
_FAST_SAMPLES = 64
"""Where only max |f| on the fast block's spectrum is needed, f is sampled at this many points."""

ScalarFunction = Callable[[Array], Array]
Indices = NDArray[np.intp]


class PenaltyPartition(NamedTuple):
    """A split of the unknowns into those that a penalty fixes and those that are free."""

    free: Indices
    """The unknowns without a penalty."""
    fixed: Indices
    """The unknowns with a penalty."""
    off_diagonal_norm: float
    """A bound on the norm of A without its diagonal."""
    unpenalised_norm: float
    """A bound on the norm of A with the penalised entries set to zero."""


def partition_by_penalties(
    matrix: Sparse, inside: NDArray[np.bool_] | None
) -> PenaltyPartition | None:
    """Return the split at the lowest gap in the diagonal's moduli that gives δ ≤ `LARGEST_DELTA`.

    Return None if no gap is that wide. Unknowns outside the mask `inside` are in neither group.
    """
    diagonal = matrix.diagonal()
    off_diagonal = abs(matrix - scipy.sparse.diags_array(diagonal))
    unknowns = np.arange(len(diagonal)) if inside is None else np.flatnonzero(inside)
    moduli = np.abs(diagonal[unknowns])
    distinct_moduli = np.unique(moduli)
    off_diagonal_norm = float(max(off_diagonal.sum(axis=0).max(), off_diagonal.sum(axis=1).max()))
    # Entry i bounds the norm of A without penalties, if those are the moduli above the i-th.
    unpenalised_norms = distinct_moduli[:-1] + off_diagonal_norm
    # Where that norm is zero, A is diagonal, and its zeros must not make all else a penalty.
    wide_gaps = np.flatnonzero(
        (unpenalised_norms > 0) & (unpenalised_norms <= LARGEST_DELTA * distinct_moduli[1:])
    )
    if not wide_gaps.size:
        return None
    lowest = wide_gaps[0]
    is_free = moduli <= distinct_moduli[lowest]
    return PenaltyPartition(
        unknowns[is_free], unknowns[~is_free], off_diagonal_norm, float(unpenalised_norms[lowest])
    )


class Blocks(ABC):
    """A matrix that has been separated into the slow block S and the fast block F."""

    slow: Operator
    """The slow block S."""
    eigenvalue_rtol: float
    """The relative error in the eigenvalues of both blocks."""
    scales: Array | None = None
    """The square roots of the weights in A's inner product, which `penalties.py` fills in.

    The blocks act on scales·x, for x in the user's layout, so that their 2-norm is the weighted
    norm. If this is None, they act on the engine's vectors as they are.
    """

    def __init__(self, matrix: Sparse, rows: PenaltyPartition) -> None:
        self.rows = rows
        self.penalties = matrix.diagonal()[rows.fixed]
        self.delta = rows.unpenalised_norm / float(np.abs(self.penalties).min())
        """The small parameter δ of the module's docstring."""

    @abstractmethod
    def separate(self, b: Array) -> tuple[Array, Array]:
        """Return the slow part b_S and the fast part b_F of b."""

    @abstractmethod
    def from_slow(self, x: Array) -> Array:
        """Return [I; X]·x, the vector whose slow part is x and whose fast part is zero."""

    @abstractmethod
    def apply_to_fast_part(
        self, f: ScalarFunction, fast: Array, slow: Array
    ) -> tuple[Array, float]:
        """Return [-Z; I]·f(F)·fast, and an estimate of its error.

        f already includes the time t, and any factor or shift of A. `slow` is the slow part of the
        same b, and serves only to estimate the error.
        """

    def error_in_slow_part(self, fast: Array) -> float:
        """Return the error that splitting off this fast part leaves in the slow part.

        It is negligible unless a subclass says otherwise.
        """
        return 0.0

    def _joined(self, size: int, free: Array, fixed: Array) -> Array:
        """Return the full vector with these entries at the free and at the fixed unknowns."""
        whole = np.zeros(size, np.result_type(free, fixed))
        whole[self.rows.free], whole[self.rows.fixed] = free, fixed
        return whole


class MatrixBlocks(Blocks):
    """The blocks of a sparse matrix, by the formula in this module's docstring.

    `precision` is the real type in which the slow block is stored for the inner solve.
    """

    def __init__(self, matrix: Sparse, rows: PenaltyPartition, precision: np.dtype) -> None:
        super().__init__(matrix, rows)
        self.size = matrix.shape[0]
        free_rows, fixed_rows = matrix[rows.free], matrix[rows.fixed]
        self.E, self.C = free_rows[:, rows.fixed], fixed_rows[:, rows.free]
        self.d_off_diagonal = fixed_rows[:, rows.fixed] - scipy.sparse.diags_array(self.penalties)
        """D without its diagonal."""
        self.series_length = math.ceil(math.log(EPS) / math.log(max(self.delta, EPS)))
        """The number of terms after which a power series in δ has converged."""
        # This is δ², with only the off-diagonal entries counted in δ, since they alone couple.
        self.eigenvalue_rtol = (rows.off_diagonal_norm / float(np.abs(self.penalties).min())) ** 2
        self.S = free_rows[:, rows.free]
        if self.series_length > 1:  # ED⁻¹C is of relative size δ, so it needs one term fewer.
            self.S = self.S - self.E @ self._solve_with_d(self.C, self.series_length - 1)
        dtype = np.result_type(precision, 1j) if matrix.dtype.kind == "c" else precision
        self.slow = Matrix(self.S.astype(dtype, copy=False), borrow=True)

    def _solve_with_d(self, y: Sparse, series_length: int) -> Sparse:
        """Return D⁻¹y by this many steps of Jacobi's iteration. y may be a sparse matrix."""
        inverse = scipy.sparse.diags_array(1 / self.penalties)
        x = inverse @ y
        for _ in range(series_length - 1):
            x = inverse @ (y - self.d_off_diagonal @ x)
        return x

    def _apply_x(self, slow: Array, series_length: int) -> Array:
        """Return X·slow, from this many terms of the series for X."""
        higher_terms = self._apply_x(self.S @ slow, series_length - 1) if series_length > 1 else 0
        right_side = higher_terms - self.C @ slow  # DX = XS - C
        return np.asarray(self._solve_with_d(right_side, series_length))

    def _apply_z(self, fast: Array, series_length: int) -> Array:
        """Return Z·fast, from this many terms of the series for Z."""
        y = self._solve_with_d(fast, series_length)
        higher_terms = self.S @ self._apply_z(y, series_length - 1) if series_length > 1 else 0
        return np.asarray(higher_terms - self.E @ y)  # ZD = SZ - E

    def separate(self, b: Array) -> tuple[Array, Array]:
        free, fixed = b[self.rows.free], b[self.rows.fixed]
        fast = fixed
        # Solve b = [I; X]·slow + [-Z; I]·fast by block Gauss–Seidel. Each pass gains a factor of
        # δ² ≤ 1e-10, so two passes reach rounding level.
        for _ in range(2):
            slow = free + self._apply_z(fast, self.series_length)
            fast = fixed - self._apply_x(slow, self.series_length)
        return slow, fast

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, self._apply_x(x, self.series_length))

    def apply_to_fast_part(
        self, f: ScalarFunction, fast: Array, slow: Array
    ) -> tuple[Array, float]:
        """Return [-Z; I]·f(D)·fast and its error, to first order in D's off-diagonal entries.

        By the Daleckii–Krein formula, f(D) has f(dᵢ) on its diagonal, and elsewhere Dᵢⱼ times the
        divided difference f[dᵢ, dⱼ].
        """
        d = self.penalties
        step = self.rows.off_diagonal_norm  # D's eigenvalues lie this close to its diagonal.
        entries = self.d_off_diagonal.tocoo()
        values = f(d)
        differences = d[entries.row] - d[entries.col]
        # Where two penalties are closer than that, a central difference quotient at dᵢ is used.
        slopes = np.where(
            np.abs(differences) > step,
            (values[entries.row] - values[entries.col]) / differences,
            (f(d + step) - f(d - step))[entries.row] / (2 * step),
        )
        x = values * fast
        np.add.at(x, entries.row, entries.data * slopes * fast[entries.col])
        # The error has two sources: the terms of second order, and the inexact eigenvalues.
        steps = step * np.array(_INCOMMENSURATE_STEPS)[:, None]
        second_differences = np.abs(f(d + steps) - 2 * values + f(d - steps)).max(axis=0)
        moved = d * (1 + _EIGENVALUE_MARGIN * max(self.eigenvalue_rtol, EPS))
        errors_of_f = second_differences + np.abs(f(moved) - values)
        # The fast part was computed as b_fixed - X·slow. So its rounding error is eps·|X·slow|,
        # however small the part itself is.
        cancellation_error = EPS * np.abs(values * self._apply_x(slow, 1))
        error = length(errors_of_f * fast) + length(cancellation_error)
        return self._joined(self.size, -self._apply_z(x, self.series_length), x), error


class MassBlocks(Blocks):
    """The blocks of M⁻¹K, where the stiffness matrix K has the penalties and M is not diagonal.

    M⁻¹ would spread the penalties over all rows, so the module's series do not apply. Their limit
    for δ → 0 is used: X = 0 and S = M_ff⁻¹K_ff, where ff marks the rows and columns of the free
    nodes. That errs by δ, and not δ². F is a full matrix, so f(F) is not computed: its contribution
    is taken as zero, and a bound on its size is reported as its error.

    M has been scaled to a unit diagonal, so its norm is a pure number. `radius` bounds ‖M⁻¹K‖.
    """

    def __init__(self, K: Sparse, M: Sparse, rows: PenaltyPartition, radius: float) -> None:
        super().__init__(K, rows)
        self.size = K.shape[0]
        self.eigenvalue_rtol = self.delta
        self.free_rows_of_mass = M[rows.free]
        mass = self.free_rows_of_mass[:, rows.free]
        self.slow = FiniteElement(K[rows.free][:, rows.free], mass)
        self.inverse_mass = FiniteElement(scipy.sparse.eye_array(len(rows.free)), mass)
        """M_ff⁻¹, as the finite-element operator whose stiffness matrix is I."""
        self.mass_norm = float(abs(M).sum(axis=1).max())
        moduli = np.geomspace(np.abs(self.penalties).min() / self.mass_norm, radius, _FAST_SAMPLES)
        self.fast_points = np.outer(np.unique(np.sign(self.penalties)), moduli)
        """Sample points of the range in which F's eigenvalues lie."""

    def separate(self, b: Array) -> tuple[Array, Array]:
        # The slow part is b's projection on the free nodes, orthogonal in M's inner product.
        slow = self.inverse_mass @ (self.free_rows_of_mass @ b)
        return slow, b - self.from_slow(slow)

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, np.zeros(len(self.rows.fixed), x.dtype))

    def apply_to_fast_part(
        self, f: ScalarFunction, fast: Array, slow: Array
    ) -> tuple[Array, float]:
        # The true fast part also has about δ of the slow one, at the fixed nodes.
        size = length(fast[self.rows.fixed]) + self.delta * length(slow)
        peak = float(np.abs(f(self.fast_points)).max())
        norm_ratio = math.sqrt(self.mass_norm)  # The M-norm is at most this times the 2-norm.
        return np.zeros_like(fast), norm_ratio * peak * size

    def error_in_slow_part(self, fast: Array) -> float:
        # The limit δ → 0 misplaces about δ of the fast part, and the product with M rounds it.
        return _SLOW_ERROR_MAGNIFICATION * (self.delta + self.mass_norm * EPS) * length(fast)
