"""Sums and norms of states. A state is an array with one flat row for each species."""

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

_SHORT_ROW = 4096  # up to here NumPy takes less time than the call of a kernel
_HEADROOM = 1024  # so that a step can add up vectors of an accepted size without overflow

BLOW_UP, BAD_G = "the solution blew up", "g gave NaN or infinity"


class Breakdown(ArithmeticError):
    """A step met NaN or infinity. A shorter one may not."""


class Measured(NamedTuple):
    """A state, and the 2-norm of each species over all ranks."""

    value: Array
    norms: Array


class States:
    """Makes, adds and measures states of one shape and type. Norms are multiplied by `gauge`."""

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        communicator: Communicator,
        gauge: float = 1.0,
    ) -> None:
        self.shape, self.dtype, self.communicator, self.gauge = shape, dtype, communicator, gauge
        self.precision = np.finfo(dtype)
        self._engine = NativeEngine(shape[1], dtype) if shape[1] > _SHORT_ROW else None
        self.pool = Pool(math.prod(shape), dtype)
        self._least_square = float(self.precision.tiny) ** 0.5
        self._largest = float(self.precision.max) / _HEADROOM

    @cached_property
    def least_size(self) -> float:
        """Return tiny/eps, the least size whose rounding errors are still normal numbers.

        A size or a tolerance below this one is treated as zero.
        """
        return float(self.precision.tiny) / float(self.precision.eps)

    def new(self) -> Array:
        """Of arbitrary content."""
        if self._engine is None:
            return np.empty(self.shape, self.dtype)
        return self.pool.take().reshape(self.shape)

    def add_up(self, target: Array, rows: Vectors, weights: Sequence[float]) -> None:
        """target ← Σ weights·rows, for one species. The first row may be the target."""
        if self._engine is not None:
            self._engine.update(target, 0, rows, weights)
        else:
            self.add_in_place(target, rows, weights)

    @staticmethod
    def add_in_place(target: Array, rows: Vectors, weights: Sequence[float]) -> None:
        """The same by NumPy, for arrays of any shape."""
        if len(rows) == 2 and weights[0] == 1 and abs(weights[1]) == 1:
            (np.add if weights[1] == 1 else np.subtract)(rows[0], rows[1], target)
            return
        np.multiply(rows[0], weights[0], target)
        for row, weight in zip(rows[1:], weights[1:], strict=True):
            target += row if weight == 1 else weight * row

    def add_to(self, target: Array, base: Array | None, row: Array, weight: float = 1.0) -> None:
        """target ← base + weight·row, for one species. The base may be the target."""
        if base is None:
            self.add_up(target, [row], [weight])
        else:
            self.add_up(target, [base, row], [1, weight])

    def sum(self, states: Vectors, weights: Sequence[float], out: Array | None = None) -> Measured:
        """Σ weights·states, with its norms from the same pass. `out` may be the first state."""
        out = self.new() if out is None else out
        if self._engine is None:
            self.add_in_place(out, states, weights)
            return self.measured(out)
        squares = [
            self._engine.update(row, 0, [state[s] for state in states], weights, [row])[0].real
            for s, row in enumerate(out)
        ]
        return self.with_squares(out, np.array(squares))

    def copy(self, state: Array, out: Array | None = None) -> Array:
        out = self.new() if out is None else out
        if self._engine is None:
            out[...] = state
        else:
            for target, row in zip(out, state, strict=True):
                self._engine.assign(target, row)
        return out

    def measured(self, state: Array) -> Measured:
        if self._engine is None:
            return self.with_squares(state, np.vecdot(state, state).real)
        squares = [self._engine.inner([row], row)[0].real for row in state]
        return self.with_squares(state, np.array(squares))

    def with_squares(self, state: Array, squares: Array) -> Measured:
        """From this rank's sums of squares, unless they have left the range of their type."""
        squares = self.communicator.sum(squares)
        norms = np.sqrt(squares, dtype=float)
        for s, square in enumerate(squares.tolist()):
            if not self._least_square < square < math.inf:
                norms[s] = self._scaled(state[s])
        return Measured(state, norms if self.gauge == 1 else self.gauge * norms)

    def _scaled(self, row: Array) -> float:
        parts = row.view(self.precision.dtype)
        largest = float(self.communicator.max(np.abs(extremes(parts)).max() if len(parts) else 0.0))
        if not 0 < largest < math.inf:
            return largest
        scaled = parts / largest
        return largest * math.sqrt(self.communicator.sum(float(np.einsum("i,i", scaled, scaled))))

    def checked(self, state: Measured, complaint: str) -> Measured:
        if not sum(state.norms.tolist()) < self._largest:
            raise Breakdown(complaint)
        return state
