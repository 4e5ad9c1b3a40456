"""Sums and norms of states in an eigenbasis, computed on the threads that do the transforms."""

import functools
from collections.abc import Sequence

import numpy as np

from ..core import Array, Vectors
from ..core.native.engine import NativeEngine
from ..core.native.passes import CompiledOperator, fused_pass
from ..core.native.views import address
from ..core.slabs import in_threads
from ..eigenbasis import PLANE_SLAB_ENTRIES, consecutive_slices
from .states import Measured, States


class StatesInSlabs(States):
    """Does the arithmetic of `States` slab by slab, on the thread pool of `core.slabs`.

    Numba's threads keep spinning after each parallel pass, and would slow down the transforms that
    follow on the other pool.
    """

    @functools.cached_property
    def _slab_operands(self) -> list[CompiledOperator]:
        """Return for each slab of a species the operand that confines a serial pass to it."""
        size = self.shape[1]
        whole = NativeEngine(size, self.dtype).operand()
        assert isinstance(whole, CompiledOperator)
        return [
            whole._replace(cuts=np.array([slab.start, slab.stop]), threads=1)
            for slab in consecutive_slices(size, 2 * PLANE_SLAB_ENTRIES)
        ]

    def _update(self, y: Array, gamma: complex, rows: Vectors, weights: Sequence[float]) -> float:
        """Compute y ← gamma·y + Σ weights·rows for one species, and return ‖y‖²."""
        *terms, target = (address(row) for row in (*rows, y))
        arrays = np.array(terms, np.int64), np.array(weights, complex), np.array([target])

        def work(operand: CompiledOperator) -> float:
            return float(fused_pass(operand, 0, target, gamma, *arrays)[0].real)

        return sum(in_threads(work, self._slab_operands, len(y)))

    def sum(self, states: Vectors, weights: Sequence[float], out: Array | None = None) -> Measured:
        out = self.new() if out is None else out
        squares = [self._update(y, 0j, [v[s] for v in states], weights) for s, y in enumerate(out)]
        return self.with_squares(out, np.array(squares))

    def measured(self, state: Array) -> Measured:
        return self.with_squares(state, np.array([self._update(y, 1 + 0j, (), ()) for y in state]))
