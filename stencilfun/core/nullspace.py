"""Known null spaces, and an engine that keeps out of them."""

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
    """Spanned by `vector` cut into parts with disjoint supports. Arrays are flat."""

    vector: Array
    """Real, unless there is a `dual`. It may be a broadcast view."""
    labels: NDArray[np.int32] | None = None
    """The part that each entry belongs to, from 0; None for a single part."""
    gap: float = 0.0
    """No other eigenvalue is closer to zero than this."""
    defect: float = 0.0
    """How far from zero its eigenvalues really are, relative to ‖A‖."""
    row_sum_defect: float = 0.0
    """The largest sum of a row that was taken to sum to zero, relative to its diagonal entry."""
    is_shifted: bool = False
    """Whether those sums lean to one side by more than rounding would, as after a small shift."""
    dual: Array | None = None
    """The adjoint's null vector, if that is another. There is then a single part."""

    @property
    def is_level(self) -> bool:
        """Whether `vector` is constant on each part, so that b - Pb rounds nothing."""
        return self.vector.dtype == bool or not any(self.vector.strides)

    def has_defect_in(self, dtype: np.dtype) -> bool:
        """Whether rows that sum to zero in the matrix's own precision fail to in this one."""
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
    numbers = np.cumsum(is_closed, dtype=np.int32)
    numbers -= 1
    np.maximum(numbers, 0, out=numbers)
    return NullSpace(is_closed[parts.labels], numbers[parts.labels])


def constant_null_space(matrix: Sparse) -> NullSpace | None:
    """Return the constants on each part of a matrix whose rows sum to zero but for rounding."""
    sums, scales = matrix @ np.ones(matrix.shape[1]), abs(matrix.diagonal())
    has_sink = abs(sums) > ZERO_ROW_SUM * np.finfo(matrix.dtype).eps * scales
    if has_sink.all():
        return None
    null = constants_on_closed_parts(parts_of_matrix(matrix, "strong"), has_sink)
    if null is None or not sums.any(where=null.vector):
        return null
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
    """A + σP, with P the projector on the null space and σ inside the rest of the spectrum.

    Rounding brings the null space back into any Krylov basis. Moved to σ, it does no harm there.
    """

    def __init__(self, engine: Engine, null: NullSpace, sigma: float) -> None:
        super().__init__(engine)
        self.sigma, self.defect, self.has_defect = (
            sigma,
            null.defect,
            null.has_defect_in(self.dtype),
        )
        self.is_level, self.is_shifted = null.is_level, null.is_shifted
        self._labels = None if null.labels is None else engine.layout.arrange(null.labels)
        self._z = z = engine.layout.pack(np.array(null.vector, self.dtype))
        self._dual = z if null.dual is None else engine.layout.pack(np.array(null.dual, self.dtype))
        self._weights = np.zeros(0) if self.weights is None else self.weights
        if self._labels is None:
            squares = engine.inner([self._dual], z).real
        else:
            parts = int(self.communicator.max(self._labels.max())) + 1
            own = np.zeros(parts, np.result_type(z, float))
            sum_parts(z, z, self._labels, self._weights, own)
            squares = self.communicator.sum(own.real)
        self._inverse_squares = 1 / np.where(squares > 0, squares, np.inf)

    def operand(self) -> Operand | None:
        A, factors = self.base.operand(), self.sigma * self._inverse_squares
        if not isinstance(A, CompiledOperator):
            return None
        if self._labels is None:
            return OffNullVector(A, self.addresses([self._z, self._dual]), float(factors[0]))
        factors = factors.astype(float if self.is_real else complex)
        return OffNullParts(A, self._z, self._labels, self._weights, factors)

    def add_projection(self, x: Array, y: Array, factor: complex) -> None:
        """y += factor·Px. x may be y."""
        factors = (factor.real if self.is_real else complex(factor)) * self._inverse_squares
        if self._labels is None:
            self.update(y, 1, [self._z], factors * self.inner([self._dual], x))
        else:
            sums = np.zeros_like(factors)
            sum_parts(x, self._z, self._labels, self._weights, sums)
            add_parts(y, self._z, self._labels, self.communicator.sum(sums), factors)

    def project_out(self, y: Array) -> None:
        for _ in range(2):  # the first subtraction can cancel badly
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
        """y += factor·Px, and the inner products with the new y, all from one reduction."""
        own = [self.base.local_inner(probes, y), self.base.local_inner([*probes, x], z)]
        sums = self.communicator.sum(np.concatenate(own))
        with_y, with_z, inverse = sums[: len(probes)], sums[len(probes) : -1], self._inverse_squares
        c = (factor.real if self.is_real else factor) * sums[-1].conjugate() * inverse[0]
        is_y = np.array([np.may_share_memory(probe, y) for probe in probes])
        self.update(y, 1, [z], [c])
        return np.asarray(with_y + c * with_z + is_y * np.conj(c * (with_z + np.conj(c) / inverse)))

    def recur(
        self, x: Array, y: Array, steps: Array,
        sources: WeightedVectors = NO_VECTORS, sinks: WeightedVectors = NO_VECTORS,
        *, replay: bool = False, flush: bool = False,
    ) -> tuple[Array, Array]:  # fmt: skip
        if replay:
            return super().recur(x, y, steps, sources, sinks, replay=True)
        # A fixed polynomial is not led astray by the null space, so it keeps the tiled path.
        x, y = self.base.recur(x, y, steps, sources, sinks, flush=flush)
        for vector in (x, y) if steps[:, 2].any() else (x,):
            self.add_projection(vector, vector, -1)
        return x, y
