"""The states of an integration: their memory, their linear combinations and their norms.

A *state* is an array with one flat row for each species, or field of the system. Under MPI each
process, or *rank*, holds a part of every row.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Vectors
from ..core.communicator import Communicator
from ..core.memory import Pool
from ..core.native.engine import NativeEngine
from ..core.slabs import extremes
from ..core.stacked import SlabThreadsEngine, StackedEngine

_LONGEST_NUMPY_ROW = 4096  # Up to this size, NumPy takes less time than the call of a kernel.
_OVERFLOW_MARGIN = 1024  # A step must be able to add up accepted states without overflow.

BLOW_UP = "the solution blew up"
BAD_G = "g gave NaN or infinity"


class Breakdown(ArithmeticError):
    """A step has met NaN or infinity. A shorter step may avoid them."""


class Measured(NamedTuple):
    """A state, with the 2-norm of each of its species over all ranks."""

    value: Array
    norms: Array


class StateSpace:
    """Allocates, combines and measures states of one shape and type.

    Short rows go through NumPy, and long ones through a `StackedEngine`. With `on_slab_threads`,
    that engine always serves, and runs on the threads that do FFTs. All norms are multiplied by
    `norm_factor`, which is for coefficients in a basis that is orthonormal only up to a factor.
    """

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype, communicator: Communicator,
        norm_factor: float = 1.0, on_slab_threads: bool = False,
    ) -> None:  # fmt: skip
        self.shape, self.dtype, self.communicator = shape, dtype, communicator
        self.precision = np.finfo(dtype)
        self.pool = Pool(math.prod(shape), dtype)
        self._norm_factor = norm_factor
        self._least_safe_square = float(self.precision.tiny) ** 0.5
        """A sum of squares above this cannot have lost a significant part to underflow."""
        self._largest_norm = float(self.precision.max) / _OVERFLOW_MARGIN
        species, size = shape
        self._engine: StackedEngine | None = None
        if on_slab_threads:
            self._engine = StackedEngine(SlabThreadsEngine(size, dtype), species)
        elif size > _LONGEST_NUMPY_ROW:
            self._engine = StackedEngine(NativeEngine(size, dtype), species)

    @cached_property
    def least_norm(self) -> float:
        """The least norm whose rounding errors are still normal numbers, which is tiny/eps.

        A norm or a tolerance below this one is treated as zero.
        """
        return float(self.precision.tiny) / float(self.precision.eps)

    def new(self) -> Array:
        """Return an uninitialised state."""
        if self._engine is None:
            return np.empty(self.shape, self.dtype)
        return self.pool.take().reshape(self.shape)

    def add_up(self, target: Array, rows: Vectors, weights: Sequence[float]) -> None:
        """Set target ← Σ weights·rows, for one species. The first row may be the target."""
        if self._engine is None:
            _combine_by_numpy(target, rows, weights)
        else:
            self._engine.base.update(target, 0, rows, weights)

    def add_to(self, target: Array, addend: Array | None, row: Array, weight: float = 1.0) -> None:
        """Set target ← addend + weight·row, for one species.

        The addend may be the target, or None for zero.
        """
        if addend is None:
            self.add_up(target, [row], [weight])
        else:
            self.add_up(target, [addend, row], [1, weight])

    def sum(self, states: Vectors, weights: Sequence[float], out: Array | None = None) -> Measured:
        """Return Σ weights·states, with norms from the same pass. `out` may be the first state."""
        out = self.new() if out is None else out
        if self._engine is None:
            _combine_by_numpy(out, states, weights)
            return self.with_norms(out)
        # This sets out ← 0·out + Σ weights·states, and gives ⟨out, out⟩ for each row.
        squares = self._engine.update_by_row(out, 0, states, weights, [out])
        return self.with_squares(out, np.concatenate(squares).real)

    def copy(self, state: Array, out: Array | None = None) -> Array:
        """Return a copy of the state, in `out` if that is given."""
        out = self.new() if out is None else out
        if self._engine is None:
            out[...] = state
        else:
            self._engine.assign(out, state)
        return out

    def with_norms(self, state: Array) -> Measured:
        """Return the state itself, with its norms."""
        if self._engine is None:
            return self.with_squares(state, np.vecdot(state, state).real)
        # This leaves the state as it is, and gives ⟨state, state⟩ for each row.
        squares = self._engine.update_by_row(state, 1, (), (), [state])
        return self.with_squares(state, np.concatenate(squares).real)

    def with_squares(self, state: Array, squares: Array) -> Measured:
        """Return the state with its norms, given each species' sum of squares on this rank.

        A species whose sum has overflowed, or may have lost terms to underflow, is measured again.
        """
        squares = self.communicator.sum(squares)
        norms = np.sqrt(squares, dtype=float)
        for s, square in enumerate(squares.tolist()):
            if not self._least_safe_square < square < math.inf:
                norms[s] = self._norm_by_scaling(state[s])
        return Measured(state, norms if self._norm_factor == 1 else self._norm_factor * norms)

    def _norm_by_scaling(self, row: Array) -> float:
        """Return m·‖row/m‖₂ over all ranks, where m is the largest real or imaginary part."""
        parts = row.view(self.precision.dtype)
        largest = float(self.communicator.max(np.abs(extremes(parts)).max() if len(parts) else 0.0))
        if not 0 < largest < math.inf:
            return largest
        scaled = parts / largest
        return largest * math.sqrt(self.communicator.sum(float(np.einsum("i,i", scaled, scaled))))

    def checked(self, state: Measured, complaint: str) -> Measured:
        """Return the state, or raise `Breakdown` if it holds NaN or is close to overflow."""
        if not sum(state.norms.tolist()) < self._largest_norm:
            raise Breakdown(complaint)
        return state


def _combine_by_numpy(target: Array, arrays: Vectors, weights: Sequence[float]) -> None:
    """Set target ← Σ weights·arrays, for rows or whole states. The first may be the target."""
    is_sum_or_difference = len(arrays) == 2 and weights[0] == 1 and abs(weights[1]) == 1
    if is_sum_or_difference:
        (np.add if weights[1] == 1 else np.subtract)(arrays[0], arrays[1], target)
        return
    np.multiply(arrays[0], weights[0], target)
    for array, weight in zip(arrays[1:], weights[1:], strict=True):
        target += array if weight == 1 else weight * array
