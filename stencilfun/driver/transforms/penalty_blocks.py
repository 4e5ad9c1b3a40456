"""Rows whose diagonal entry dwarfs the rest of A, as when a penalty of 1e30 fixes an unknown.

Every method rounds in proportion to ‖A‖, which leaves no digit of the other eigenvalues. So the
two groups are separated first. With the free unknowns before the fixed ones, and δ for the size of
the other entries over the least penalty,

        ⎡ B  E ⎤     ⎡ I  -Z ⎤ ⎡ S    ⎤ ⎡ I  -Z ⎤⁻¹
    A = ⎣ C  D ⎦  =  ⎣ X   I ⎦ ⎣    F ⎦ ⎣ X   I ⎦  ,    X = -Σ D⁻ᵏ⁻¹CSᵏ,  Z = -Σ SᵏED⁻ᵏ⁻¹.

To a relative error of δ², S is the Schur complement B - ED⁻¹C and F is D. S is called the slow
block, and any method can take it. F is the fast block, and f(F) follows from its diagonal.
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
"""At this δ the error δ² of separating meets the error eps/δ of not doing so."""
_SMOOTH_GAIN = 4  # f may magnify an error in the slow part so much more than the part itself.
_UNRELATED_STEPS = (1.0, 0.618, 0.317)  # An oscillating f cannot be periodic in all of them.

Scalar = Callable[[Array], Array]
Indices = NDArray[np.intp]


class Rows(NamedTuple):
    """The free and the fixed unknowns."""

    free: Indices
    fixed: Indices
    off_diagonal_norm: float
    """A bound on the norm of A without its diagonal."""
    unpenalised_norm: float
    """A bound on the norm of A without its penalties."""


def penalised_rows(matrix: Sparse, inside: NDArray[np.bool_] | None) -> Rows | None:
    """Split the rows at the lowest gap in the diagonal that is wide enough, if there is one."""
    diagonal = matrix.diagonal()
    links = abs(matrix - scipy.sparse.diags_array(diagonal))
    unknowns = np.arange(len(diagonal)) if inside is None else np.flatnonzero(inside)
    sizes = np.abs(diagonal[unknowns])
    levels = np.unique(sizes)
    link_norm = float(max(links.sum(axis=0).max(), links.sum(axis=1).max()))
    rests = levels[:-1] + link_norm
    gaps = np.flatnonzero((rests > 0) & (rests <= LARGEST_DELTA * levels[1:]))
    if not gaps.size:
        return None
    is_free = sizes <= levels[gaps[0]]
    return Rows(unknowns[is_free], unknowns[~is_free], link_norm, float(rests[gaps[0]]))


class Blocks(ABC):
    """A separated into the slow block S and the fast block F, in the coordinates of `scales`."""

    slow: Operator
    inexactness: float
    """The relative error in the eigenvalues of both blocks."""
    scales: Array | None = None
    """Times the user's vectors, they make the engine's norm the plain one. None if the engine's own
    vectors are the coordinates."""

    def __init__(self, matrix: Sparse, rows: Rows) -> None:
        self.rows, self.penalties = rows, matrix.diagonal()[rows.fixed]
        self.delta = rows.unpenalised_norm / float(np.abs(self.penalties).min())
        """The size of all other entries over that of the least penalty."""

    @abstractmethod
    def separate(self, b: Array) -> tuple[Array, Array]:
        """Return the parts of b on which S and F act."""

    @abstractmethod
    def from_slow(self, x: Array) -> Array:
        """Return the vector whose slow part is x, and which has no fast part."""

    @abstractmethod
    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        """Return f(A) times the vector that has the fast part alone, and the error of that."""

    def error_in_slow_part(self, fast: Array) -> float:
        """Return the error that a fast part like this one leaves in the slow part."""
        return 0.0

    def _joined(self, size: int, free: Array, fixed: Array) -> Array:
        whole = np.zeros(size, np.result_type(free, fixed))
        whole[self.rows.free], whole[self.rows.fixed] = free, fixed
        return whole


class MatrixBlocks(Blocks):
    """The separation in this module's formula."""

    def __init__(self, matrix: Sparse, rows: Rows, precision: np.dtype) -> None:
        super().__init__(matrix, rows)
        free_rows, fixed_rows, self.size = matrix[rows.free], matrix[rows.fixed], matrix.shape[0]
        self.E, self.C = free_rows[:, rows.fixed], fixed_rows[:, rows.free]
        self.off_diagonal = fixed_rows[:, rows.fixed] - scipy.sparse.diags_array(self.penalties)
        """D without its diagonal."""
        self.order = math.ceil(math.log(EPS) / math.log(max(self.delta, EPS)))
        """So many terms take a series in δ to the last digit."""
        self.inexactness = (rows.off_diagonal_norm / float(np.abs(self.penalties).min())) ** 2
        self.S = free_rows[:, rows.free]
        if self.order > 1:
            self.S = self.S - self.E @ self._solve(self.C, self.order - 1)
        dtype = np.result_type(precision, 1j) if matrix.dtype.kind == "c" else precision
        self.slow = Matrix(self.S.astype(dtype, copy=False), borrow=True)

    def _solve(self, y: Sparse, terms: int) -> Sparse:
        """Return D⁻¹y by Jacobi's iteration, for a vector or a sparse matrix."""
        inverse = scipy.sparse.diags_array(1 / self.penalties)
        x = inverse @ y
        for _ in range(terms - 1):
            x = inverse @ (y - self.off_diagonal @ x)
        return x

    def _times_x(self, slow: Array, terms: int) -> Array:
        later = self._times_x(self.S @ slow, terms - 1) if terms > 1 else 0
        return np.asarray(self._solve(later - self.C @ slow, terms))  # DX + C = XS

    def _times_z(self, fast: Array, terms: int) -> Array:
        y = self._solve(fast, terms)
        later = self.S @ self._times_z(y, terms - 1) if terms > 1 else 0
        return np.asarray(later - self.E @ y)  # ZD + E = SZ

    def separate(self, b: Array) -> tuple[Array, Array]:
        free, fixed = b[self.rows.free], b[self.rows.fixed]
        fast = fixed
        for _ in range(2):  # each pass gains a factor of δ²
            slow = free + self._times_z(fast, self.order)
            fast = fixed - self._times_x(slow, self.order)
        return slow, fast

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, self._times_x(x, self.order))

    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        """Take f on the diagonal of D, and its other entries to first order (Daleckii–Krein)."""
        d, step, entries = self.penalties, self.rows.off_diagonal_norm, self.off_diagonal.tocoo()
        values, gaps = f(d), d[entries.row] - d[entries.col]
        slopes = np.where(
            np.abs(gaps) > step,
            (values[entries.row] - values[entries.col]) / gaps,
            (f(d + step) - f(d - step))[entries.row] / (2 * step),
        )
        x = values * fast
        np.add.at(x, entries.row, entries.data * slopes * fast[entries.col])
        # The second order is left out, and so is the error in the eigenvalues.
        steps = step * np.array(_UNRELATED_STEPS)[:, None]
        changes = np.abs(f(d + steps) - 2 * values + f(d - steps)).max(axis=0)
        changes += np.abs(f(d * (1 + 2 * max(self.inexactness, EPS))) - values)
        # The fast part is a difference, which cancels if b lies in the slow space.
        cancelled = EPS * np.abs(values * self._times_x(slow, 1))
        error = length(changes * fast) + length(cancelled)
        return self._joined(self.size, -self._times_z(x, self.order), x), error


class MassBlocks(Blocks):
    """For M⁻¹K with a consistent mass matrix, in the limit of large penalties.

    S is the operator of the free nodes alone. F is full, so f(F) is taken for zero and counted.
    """

    def __init__(self, K: Sparse, M: Sparse, rows: Rows, radius: float) -> None:
        super().__init__(K, rows)
        self.size, self.free_rows, self.inexactness = K.shape[0], M[rows.free], self.delta
        mass = self.free_rows[:, rows.free]
        self.slow = FiniteElement(K[rows.free][:, rows.free], mass)
        self.inverse_mass = FiniteElement(scipy.sparse.eye_array(len(rows.free)), mass)
        self.mass_norm = float(abs(M).sum(axis=1).max())
        sizes = np.geomspace(np.abs(self.penalties).min() / self.mass_norm, radius, 64)
        self.fast_points = np.outer(np.unique(np.sign(self.penalties)), sizes)

    def separate(self, b: Array) -> tuple[Array, Array]:
        slow = self.inverse_mass @ (self.free_rows @ b)  # the projection in M's inner product
        return slow, b - self.from_slow(slow)

    def from_slow(self, x: Array) -> Array:
        return self._joined(self.size, x, np.zeros(len(self.rows.fixed), x.dtype))

    def fast_answer(self, f: Scalar, fast: Array, slow: Array) -> tuple[Array, float]:
        # The true fast part also has about δ of the slow one, at the fixed nodes.
        size = length(fast[self.rows.fixed]) + self.delta * length(slow)
        peak = float(np.abs(f(self.fast_points)).max())
        return np.zeros_like(fast), math.sqrt(self.mass_norm) * peak * size

    def error_in_slow_part(self, fast: Array) -> float:
        return _SMOOTH_GAIN * (self.delta + self.mass_norm * EPS) * length(fast)
