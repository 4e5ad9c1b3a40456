"""Sums of φ-functions in an eigenbasis, where φ_k(τA) is a table of one factor per coefficient."""

import functools
from collections.abc import Callable

import numpy as np

from .. import functions
from ..core import Array
from ..core.native.compiler import kernel
from ..core.recent import Recent
from ..core.slabs import Window, in_slabs, in_threads
from ..eigenbasis import PLANE_SLAB_ENTRIES, Eigenbasis, consecutive_slices
from ..method import PhiJob
from .states import BLOW_UP, Breakdown


class PhiTables:
    """Computes and caches the tables φ_k(τλ) for one species, and applies them to coefficients.

    If `alpha` is not 1, each eigenvalue λ is replaced by -(-λ)^alpha. The coefficients are viewed
    as lines along the last axis. Lines with the same eigenvalues share one row of a table, which
    makes the tables much smaller than a vector on a grid with symmetries.

    `capacity` gives the number of tables to keep, from the bytes that one of them takes.
    """

    def __init__(
        self, basis: Eigenbasis, alpha: float, dtype: np.dtype, capacity: Callable[[int], int]
    ) -> None:
        # An eigenvalue is the sum of its line's offset, from the other axes, and the last axis's.
        *other_axes, self._last_axis = basis.eigenvalues
        line_offsets = functools.reduce(np.add.outer, other_axes).reshape(-1)
        self._row_offsets, self._row_of_line = np.unique(line_offsets, return_inverse=True)
        lines, line_length = len(line_offsets), len(self._last_axis)
        self._shape = lines, line_length
        self._blocks_of_lines = consecutive_slices(lines, PLANE_SLAB_ENTRIES // line_length)
        self._alpha = alpha
        self._rounding = basis.rounding
        is_real = all(np.isrealobj(values) for values in basis.eigenvalues)
        self._dtype = np.finfo(dtype).dtype if is_real else dtype
        self.table_bytes = len(self._row_offsets) * line_length * self._dtype.itemsize
        self._tables = Recent[tuple[Array, float]](capacity(self.table_bytes))

    def clear(self) -> None:
        """Free all cached tables."""
        self._tables.clear()

    def _tabulate(self, k: int, tau: float) -> tuple[Array, float]:
        """Return the table of φ_k(τλ), and its largest modulus."""
        table = np.empty((len(self._row_offsets), len(self._last_axis)), self._dtype)
        # Smaller factors are set to zero, since their products would soon be subnormal and slow.
        # The threshold is relative to the largest factor, if that is below 1.
        negligible = np.finfo(self._dtype).tiny ** 0.5

        def fill(window: Window) -> float:
            z = self._row_offsets[window[0], None] + self._last_axis[window[1]]
            values = functions.phi(k)(tau * (z if self._alpha == 1 else -((-z) ** self._alpha)))
            moduli = np.abs(values)
            peak = float(moduli.max())
            table[window] = np.where(moduli < negligible * min(peak, 1), 0, values)
            return peak

        peak = max(in_slabs(fill, table.shape))
        if not peak < np.finfo(self._dtype).max:
            raise Breakdown(BLOW_UP)
        return table, peak

    def add(self, job: PhiJob) -> float:
        """Compute the sums of a job, and return the largest rounding error of any of them.

        Each row (τ, weights) sets target ← base + Σ_j weights[j]·φ_(orders[j])(τA)·sources[j].
        The tables are cached only if `job.keep` is set.
        """
        if len(job.rows) > 1 and not job.keep:
            # The sums are done one by one, so that tables that are not cached need not coexist.
            return max(map(self.add, job.by_rows()))
        sources = [b.reshape(self._shape) for b in job.sources]
        error = 0.0
        updates = []
        for (tau, weights), base, target in zip(job.rows, job.bases, job.targets, strict=True):
            y = target.reshape(self._shape)
            partial_sum = None if base is None else base.reshape(self._shape)
            sum_of_moduli = 0.0
            for k, weight, b, norm in zip(job.orders, weights, sources, job.norms, strict=True):
                tabulate = functools.partial(self._tabulate, k, tau)
                table, peak = self._tables.get((k, tau), tabulate, job.keep)
                # The kernel always reads an x. Where there is none, it is given 0·b.
                beta, x = (0.0, b) if partial_sum is None else (1.0, partial_sum)
                updates.append((y, beta, x, weight, table, self._row_of_line, b))
                partial_sum = y
                sum_of_moduli += abs(weight) * peak * norm
            error = max(error, self._rounding * sum_of_moduli)

        def work(lines: slice) -> None:
            """Do all updates on one block of lines, while it is in cache."""
            for update in updates:
                _add_scaled(*update, lines.start, lines.stop)

        if len(self._blocks_of_lines) > 1:
            in_threads(work, self._blocks_of_lines, job.sources[0].size)
        else:
            work(self._blocks_of_lines[0])
        return error


@kernel
def _add_scaled(
    y: Array, beta: float, x: Array, weight: float, table: Array, row_of_line: Array, b: Array,
    first: int, stop: int,
) -> None:  # fmt: skip
    """Compute y ← beta·x + weight·factors·b on a range of lines, with factors from the table."""
    for line in range(first, stop):
        factors = table[row_of_line[line]]
        for j in range(len(factors)):
            y[line, j] = beta * x[line, j] + weight * factors[j] * b[line, j]
