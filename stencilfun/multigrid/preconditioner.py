"""One multigrid cycle for P + shift. The finest level is the operator's own stencil, tiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import prange

from ..core import Array, Terms
from ..core.diffusion_network import DiffusionNetwork
from ..core.memory import aligned_zeros
from ..core.native.compiler import inner_kernel, parallel_kernel
from ..core.native.threads import launching, thread_count
from ..core.slabs import Window, extremes, in_slabs
from .aggregation import LEFT_OUT, coarsenings, members_of
from .cycle import ANSWER, RIGHT_SIDE, WORK_ROWS, Levels, cycle, damping_weights, set_shift

_DEGREE, _DAMPED_FROM = 3, 0.4  # of the smoother, and where in the spectrum of D⁻¹A it begins
_SMOOTHING_SUFFICES = 0.05
"""A level whose D⁻¹A has no eigenvalue below this needs no coarser one."""
_START, _RESTRICT, _PROLONG = range(3)


@inner_kernel
def _transfer_rows(
    task: int, x: Array, y: Array, z: Array, inverse: Array, masses: Array, labels: Array,
    first: Array, members: Array, coarse: Array, part: int, weight: float, lo: int, hi: int,
) -> None:  # fmt: skip
    """A complex vector comes as a real one of twice the length, of which one `part` is moved."""
    parts, rows = np.uint64(len(x) // len(inverse)), range(np.uint64(lo), np.uint64(hi))
    offset = np.uint64(part)
    if task == _START and parts == 1:
        for i in rows:
            y[i] = scaled = inverse[i] * x[i]
            z[i] = weight * scaled
    elif task == _START:
        for i in rows:
            for k in range(i * parts, i * parts + parts):
                y[k] = scaled = inverse[i] * x[k]
                z[k] = weight * scaled
    elif task == _RESTRICT:
        for i in rows:
            total = 0.0
            for m in range(first[i], first[i + np.uint64(1)]):
                j = members[m]
                total += x[j * parts + offset] / inverse[j] * (masses[j] if len(masses) else 1.0)
            coarse[i] = total
    else:
        for i in rows:
            if labels[i] != LEFT_OUT:
                x[i * parts + offset] += coarse[np.uint64(labels[i])]


@parallel_kernel
def _transfer(
    task: int, x: Array, y: Array, z: Array, inverse: Array, masses: Array, labels: Array,
    first: Array, members: Array, coarse: Array, part: int, weight: float, threads: int,
) -> None:  # fmt: skip
    n = len(first) - 1 if task == _RESTRICT else len(inverse)
    if threads == 1:
        _transfer_rows(
            task, x, y, z, inverse, masses, labels, first, members, coarse, part, weight,
            np.int64(0), n,
        )  # fmt: skip
    else:
        for worker in prange(threads):
            lo, hi = n * np.int64(worker) // threads, n * (np.int64(worker) + 1) // threads
            _transfer_rows(
                task, x, y, z, inverse, masses, labels, first, members, coarse, part, weight, lo, hi
            )


def _real(vector: Array) -> Array:
    return vector.view(vector.real.dtype)


class GroundState(NamedTuple):
    """P's least eigenvalue, beside any null space that is split off, lies from `low` to `high`."""

    low: float
    high: float
    is_certain: bool


class Multigrid:
    """The hierarchy, which serves all shifts, and the vectors of a cycle."""

    sweeps = 2 * _DEGREE
    """Those of a cycle on the finest level."""

    def __init__(self, medium: DiffusionNetwork, dtype: np.dtype, masses: Array | None) -> None:
        self.medium, self.masses = medium, np.zeros(0) if masses is None else masses
        top, *rest = steps = [*coarsenings(medium.links(), medium.shape)]
        links = [step.coarse for step in steps[: max(len(rest), 1)]]
        self.rates = top.diagonal if masses is None else (top.diagonal / masses).astype(np.float32)
        """P's diagonal."""
        self.stiffness = [extremes(self.rates)[1]]
        """For each level, the largest entry on its diagonal."""
        pairs = zip(rest, links, strict=False)
        self.stiffness += [float((step.diagonal / own.masses).max()) for step, own in pairs]
        self.levels = Levels.of(links, [step.labels for step in rest] or [top.labels[:0]])
        self.transfers = top.labels, *members_of(top.labels, int(self.levels.ends[1]))
        del top, rest, steps, links, pairs  # their room goes to the vectors

        size, real = len(self.rates), np.finfo(dtype).dtype
        self.work = np.zeros((WORK_ROWS, self.levels.ends[-1]))
        self.inverse, self.total_shift = aligned_zeros(size, real), np.zeros(1, real)
        self.smoother = medium.scaled(dtype, self.inverse, self.total_shift)
        self.scaled, self.x, self.y = (self.smoother.zeros() for _ in range(3))
        self.shift = -1.0
        self.ground_states: dict[bool, tuple[GroundState, Array]] = {}
        """The best known so far, with eigenvectors, by whether a null space is split off."""

    def _jacobi(self, x: Array, y: Array, weights: Array, residual: bool) -> Callable[[], None]:
        """x ← x + weight·D⁻¹(r - Ax) for each weight; then perhaps y ← D⁻¹(r - Ax)."""
        steps = np.array([(-w, 1, 0) for w in weights] + [(-1, 0, 0)] * residual)
        return self.smoother.bind(x, y, steps, Terms([self.scaled], -steps[:, :1]))

    def use_shift(self, shift: float) -> None:
        """It is not negative."""
        if shift == self.shift:
            return
        self.shift, self.total_shift[0] = -1.0, self.medium.ceiling + shift

        def invert(window: Window) -> None:
            diagonal = np.add(self.rates[window], shift, dtype=self.inverse.dtype)
            np.divide(1, diagonal, out=self.inverse[window])
            self.inverse[window][diagonal == 0] = 0

        in_slabs(invert, self.rates.shape)
        least = [shift / (shift + stiffness) if shift else 0.0 for stiffness in self.stiffness]
        self.depth = sum(own < _SMOOTHING_SUFFICES for own in least[:-1])
        if self.depth:
            weights = damping_weights(_DAMPED_FROM, 2, _DEGREE)
            self.before = self._jacobi(self.x, self.y, weights[1:], residual=True)
            self.after = self._jacobi(self.x, self.y, weights[::-1], residual=False)
            threads = thread_count(self.work.size)
            with launching(threads):
                set_shift(self.levels, self.work, shift, threads)
        else:
            low = max(least[0], _SMOOTHING_SUFFICES)
            weights = damping_weights(low, 2 - least[0], 2 * _DEGREE)
            self.before = self._jacobi(self.x, self.y, weights[1:], residual=False)
        self.first_weight, self.shift = float(weights[0]), shift

    def __call__(self, r: Array) -> Array:
        """About (P + shift)⁻¹r, in a vector that the next call overwrites."""
        threads = thread_count(len(r))

        def transfer(task: int, vector: Array, row: int = 0, part: int = 0) -> None:
            vectors = map(_real, (vector, self.scaled, self.x))
            tables = self.inverse, self.masses, *self.transfers, self.work[row]
            _transfer(task, *vectors, *tables, part, self.first_weight, threads)

        with launching(threads):
            transfer(_START, r)
            self.before()  # an odd number of steps, so that the last is in y
            if self.depth:
                for part in range(_real(r).size // r.size):
                    transfer(_RESTRICT, self.y, RIGHT_SIDE, part)
                    cycle(self.levels, self.work, self.depth, threads)
                    transfer(_PROLONG, self.x, ANSWER, part)
                self.after()
        return self.y
