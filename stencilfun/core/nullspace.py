"""Describes a known null space of A, and gives an engine that deflates it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .connectivity import ConnectedParts, parts_of_matrix
from .engine import NO_VECTORS, Engine, WeightedVectors
from .native.operands import OffNullParts, OffNullVector, Operand, add_parts, sum_parts
from .native.passes import CompiledOperator
from .types import Array, Numbers, Sparse, Vectors
from .wrapped import WrappedEngine
from .zero_thresholds import ZERO_ROW_SUM


@dataclass(frozen=True, eq=False)
class NullSpace:
    """A null space whose basis vectors have disjoint supports, called parts.

    Each basis vector equals `vector` on its part, and is zero elsewhere. The arrays are flat.
    """

    vector: Array
    """The sum of the basis vectors. It is real unless there is a `dual`, and may be broadcast."""
    labels: NDArray[np.int32] | None = None
    """The part that each entry belongs to, from 0; None for a single part."""
    gap: float = 0.0
    """No other eigenvalue is closer to zero than this."""
    defect: float = 0.0
    """How far from zero its eigenvalues really are, relative to ‖A‖."""
    row_sum_defect: float = 0.0
    """The largest sum of a row that was taken to sum to zero, relative to its diagonal entry."""
    is_shifted: bool = False
    """Whether the row sums are biased to one sign beyond rounding, as after a small shift of A."""
    dual: Array | None = None
    """The null vector of A's adjoint, if it differs from `vector`. There is then a single part."""

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether `vector` is constant on each part, so that b - Pb rounds nothing."""
        return self.vector.dtype == bool or not any(self.vector.strides)

    def row_sums_exceed_rounding_in(self, dtype: np.dtype) -> bool:
        """Return whether the row sums that were taken for zero exceed rounding in this type."""
        return self.row_sum_defect > ZERO_ROW_SUM * float(np.finfo(dtype).eps)


def constants_on_closed_parts(
    parts: ConnectedParts, has_sink: NDArray[np.bool_]
) -> NullSpace | None:
    """Return the constants on each part in which no row `has_sink`; None if there is no such part.

    Only these closed parts are numbered. The entries of the others, where the vector is zero, take
    any of those numbers.
    """
    is_closed = np.ones(parts.total, bool)
    is_closed[parts.labels[has_sink]] = False
    if not is_closed.any():
        return None
    if np.count_nonzero(is_closed) == 1:
        return NullSpace(is_closed[parts.labels])
    # Each part gets the number of the last closed part up to it, or 0 if there is none.
    numbers = np.cumsum(is_closed, dtype=np.int32)
    numbers -= 1
    np.maximum(numbers, 0, out=numbers)
    return NullSpace(is_closed[parts.labels], numbers[parts.labels])


def constant_null_space(matrix: Sparse) -> NullSpace | None:
    """Return the constants on each connected part whose rows sum to zero but for rounding.

    Return None if the matrix has no such part.
    """
    sums = matrix @ np.ones(matrix.shape[1])
    scales = abs(matrix.diagonal())
    has_sink = abs(sums) > ZERO_ROW_SUM * np.finfo(matrix.dtype).eps * scales
    if has_sink.all():
        return None
    null = constants_on_closed_parts(parts_of_matrix(matrix, "strong"), has_sink)
    if null is None or not sums.any(where=null.vector):
        return null
    # The sums are not exactly zero. To first order, their mean on a part is its eigenvalue.
    sums = sums.real * null.vector
    labels = np.zeros(len(sums), np.int32) if null.labels is None else null.labels
    totals = np.bincount(labels, sums)
    means = totals / np.bincount(labels, null.vector)
    row_sum_defect = float(np.max(abs(sums) / np.where(scales > 0, scales, 1)))
    # Rounding errors have both signs, and are mostly below the last digit of the diagonal entry.
    last_digits = np.bincount(labels, np.spacing(scales) * (sums != 0))
    is_shifted = bool(((abs(totals) >= last_digits) & (totals != 0)).any())
    defect = float(abs(means).max() / scales.max())
    return replace(null, defect=defect, row_sum_defect=row_sum_defect, is_shifted=is_shifted)


class NullSpaceEngine(WrappedEngine):
    """The engine of A + σP, where P is the projector on A's null space.

    Rounding brings the null space back into any Krylov basis. With its eigenvalue moved from 0 to
    σ, inside the rest of the spectrum, it does no harm there.
    """

    def __init__(self, engine: Engine, null: NullSpace, sigma: float) -> None:
        super().__init__(engine)
        self.sigma = sigma
        self.defect = null.defect
        self.row_sums_exceed_rounding = null.row_sums_exceed_rounding_in(self.dtype)
        self.is_piecewise_constant, self.is_shifted = null.is_piecewise_constant, null.is_shifted
        self._labels = None if null.labels is None else engine.layout.arrange(null.labels)
        self._z = z = engine.layout.pack(np.array(null.vector, self.dtype))
        self._dual = z if null.dual is None else engine.layout.pack(np.array(null.dual, self.dtype))
        self._weights = np.zeros(0) if self.weights is None else self.weights
        if self._labels is None:
            squares = engine.inner([self._dual], z).real
        else:
            parts = int(self.communicator.max(self._labels.max())) + 1
            local_squares = np.zeros(parts, np.result_type(z, float))
            sum_parts(z, z, self._labels, self._weights, local_squares)
            squares = self.communicator.sum(local_squares.real)
        self._inverse_squares = 1 / np.where(squares > 0, squares, np.inf)
        """1/⟨dual, z⟩ on each part, on which Px = z·⟨dual, x⟩/⟨dual, z⟩."""

    def operand(self) -> Operand | None:
        A = self.base.operand()
        factors = self.sigma * self._inverse_squares
        if not isinstance(A, CompiledOperator):
            return None
        if self._labels is None:
            return OffNullVector(A, self.addresses([self._z, self._dual]), float(factors[0]))
        factors = factors.astype(float if self.is_real else complex)
        return OffNullParts(A, self._z, self._labels, self._weights, factors)

    def add_projection(self, x: Array, y: Array, factor: complex) -> None:
        """Add factor·Px to y. x may be y."""
        factors = (factor.real if self.is_real else complex(factor)) * self._inverse_squares
        if self._labels is None:
            self.update(y, 1, [self._z], factors * self.inner([self._dual], x))
        else:
            sums = np.zeros_like(factors)
            sum_parts(x, self._z, self._labels, self._weights, sums)
            add_parts(y, self._z, self._labels, self.communicator.sum(sums), factors)

    def project_out(self, y: Array) -> None:
        """Remove y's component in the null space: y ← y - Py."""
        for _ in range(2):  # The first subtraction can cancel badly.
            self.add_projection(y, y, -1)

    def randomize(self, y: Array, seed: int = 0) -> None:
        self.base.randomize(y, seed)
        self.project_out(y)

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.base.sweep(x, y, alpha, vectors, weights)
        if self.is_distributed and probes and self._labels is None:
            return self._project_and_probe(x, y, alpha * self.sigma, self._z, probes)
        self.add_projection(x, y, alpha * self.sigma)
        return self.inner(probes, y) if probes else np.zeros(0)

    def _project_and_probe(
        self, x: Array, y: Array, factor: complex, z: Array, probes: Vectors
    ) -> Array:
        """Add factor·Px to y, and return each ⟨probe, new y⟩, with a single MPI reduction."""
        local_sums = [self.base.local_inner(probes, y), self.base.local_inner([*probes, x], z)]
        sums = self.communicator.sum(np.concatenate(local_sums))
        # The sums are ⟨probe, y⟩ for each probe, then ⟨probe, z⟩ for each, and last ⟨x, z⟩.
        with_y, with_z = sums[: len(probes)], sums[len(probes) : -1]
        inverse = self._inverse_squares
        c = (factor.real if self.is_real else factor) * sums[-1].conjugate() * inverse[0]
        is_y = np.array([np.may_share_memory(probe, y) for probe in probes])
        self.update(y, 1, [z], [c])
        # ⟨p, y + cz⟩ = ⟨p, y⟩ + c⟨p, z⟩. A probe that is y itself has changed too, by cz.
        return np.asarray(with_y + c * with_z + is_y * np.conj(c * (with_z + np.conj(c) / inverse)))

    def recur(
        self, x: Array, y: Array, steps: Array,
        sources: WeightedVectors = NO_VECTORS, sinks: WeightedVectors = NO_VECTORS,
        *, replay: bool = False, flush: bool = False,
    ) -> tuple[Array, Array]:  # fmt: skip
        if replay:
            return super().recur(x, y, steps, sources, sinks, replay=True)
        # Unlike a Krylov basis, a fixed polynomial does not depend on the vectors. So the steps can
        # run tiled on A itself, and the null space is projected out afterwards.
        x, y = self.base.recur(x, y, steps, sources, sinks, flush=flush)
        for vector in (x, y) if steps[:, 2].any() else (x,):
            self.add_projection(vector, vector, -1)
        return x, y
