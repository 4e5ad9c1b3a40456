"""A Kronecker sum taken apart: what each axis is, and how it is best diagonalised."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..control.rounding import RESOLUTION, transforming
from ..core import EPS, TINY, Array, Operator, Sparse, cost
from ..core.nullspace import constant_null_space
from ..method import Problem, Unsuitable
from .passes import LONGEST_DENSE, Lines, Transform, mirrored_product, product_with
from .waves import Waves

OTHERS = "Leave out `method`, or use Chebyshev() for a Hermitian A and Restarted() for any"
BYTES_PER_POINT = 256
"""For each point of an axis: its sparse matrix while it is assembled, and whole-line FFTs."""
_NOT_SEPARABLE = (
    "Separable needs a grid operator that is a sum of one-axis operators, on one process and with"
    f" no mask. {OTHERS}"
)
# On a shorter axis, folding the lines costs more than the half of the product that it saves.
_SHORTEST_MIRRORED = 80


class Modes(NamedTuple):
    """Eigenvalues, bounds on their errors, and eigenvectors unless an FFT stands for them."""

    values: Array
    errors: Array
    vectors: Array | None

    def mixing(self, y: Array, end: int) -> Array:
        """What a unit of each mode adds to the answer y(M)b through one computed eigenvector.

        That holds a share of any other, inversely to their gap, and they of it. Gaps are least at
        the ends.
        """
        error = self.errors.max() + TINY
        gaps = np.maximum(abs(self.values - self.values[end]), error)
        parts = np.asarray(error / gaps * abs(y - y[end]) / math.sqrt(len(y)))
        parts[end] = np.hypot.reduce(parts)
        return parts


class AxisMatrix:
    """One matrix of the sum, with the lines on which it acts."""

    def __init__(self, matrix: Sparse, lines: Lines) -> None:
        self.matrix, self.lines, self.n = matrix, lines, matrix.shape[0]
        self.waves = Waves.of(matrix)
        self.is_normal = self.waves is not None or _is_hermitian(matrix)
        self.fft_cost = self.waves.fft_cost if self.waves else math.inf
        ends = self.waves and set(self.waves.ends)
        self.is_mirrored = self.n >= _SHORTEST_MIRRORED and ends in ({"odd"}, {"even"})
        if self.n > LONGEST_DENSE and self.fft_cost == math.inf:
            raise Unsuitable(
                f"Separable has no fast transform for an axis of length {self.n}, and a dense one"
                f" goes up to {LONGEST_DENSE}. {OTHERS}"
            )

    def costs(self, dense_passes: int, fft_passes: int) -> tuple[float, float]:
        """Return the work for an entry by dense products, with forming their matrix, and by FFT.

        Work is in nanoseconds on one core.
        """
        n = self.n
        if self.waves:  # a single pass applies exp of the axis, which takes a product to form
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

    def modes(self, dense: bool) -> Modes:
        if self.waves:
            return Modes(*self.waves.eigenvalues(), self.waves.eigenvectors() if dense else None)
        M = self.matrix.toarray()
        values, vectors = np.linalg.eigh(M)
        errors = np.full(self.n, RESOLUTION * EPS * np.abs(values).max())
        # If another eigenvalue is as small, its eigenvector is mixed with those of the constants.
        zeros = np.abs(values) <= errors
        if zeros.sum() == _nullity(self.matrix):
            values[zeros] = errors[zeros] = 0
        return Modes(values, errors, vectors)

    def transforms(self, modes: Modes, dtype: np.dtype) -> tuple[Transform, Transform]:
        if modes.vectors is None:
            assert self.waves is not None
            return self.waves.transforms(dtype)
        Q = modes.vectors
        return self.product(Q.conj().T, dtype, True, False), self.product(Q, dtype, False, True)

    def product(self, M: Array, dtype: np.dtype, from_points: bool, to_points: bool) -> Transform:
        if self.is_mirrored:
            return mirrored_product(M, dtype, from_points, to_points)
        return product_with(M, dtype)


def _is_hermitian(M: Sparse) -> bool:
    """Row by row, since one large entry says nothing of the others' rounding."""
    skew, whole = (abs(part).sum(axis=1) for part in (M - M.conj().T, M))
    return bool((skew <= 2 * EPS * whole).all())


def _nullity(M: Sparse) -> int:
    """The number of connected parts on which the constants are null vectors."""
    null = constant_null_space(M)
    if null is None:
        return 0
    return 1 if null.labels is None else len(np.unique(null.labels[null.vector]))


class Box(NamedTuple):
    """A = scale·(the Kronecker sum of the axes) + shift·I, with the axes in the engine's order."""

    axes: list[AxisMatrix]
    scale: complex
    shift: complex

    @classmethod
    def of(cls, problem: Problem) -> "Box":
        engine = problem.engine
        order = engine.layout.axis_order
        if engine.is_distributed or (order is None and not engine.layout.is_plain):
            raise Unsuitable(_NOT_SEPARABLE)
        return cls.in_order(problem.A, order)

    @classmethod
    def in_order(cls, A: Operator, order: Sequence[int] | None = None) -> "Box":
        # The shift stays apart: on a diagonal it would be rounded, and swamp small eigenvalues.
        scale, base, shift = A.unwrap()
        if (matrices := base.axis_matrices()) is None:
            raise Unsuitable(_NOT_SEPARABLE)
        ordered = [matrices[axis] for axis in order or range(len(matrices))]
        ordered.sort(key=lambda M: M.shape[0] > 1)  # which moves no entry
        shape = [M.shape[0] for M in ordered]
        return cls([AxisMatrix(M, Lines(shape, a)) for a, M in enumerate(ordered)], scale, shift)

    def rounding(self, eps: float, dense: list[bool]) -> float:
        return transforming(eps, [axis.n for axis in self.axes], dense)
