"""The flow of separable operators, on states that hold their eigenvectors' coefficients.

A φ-function is then a table of factors, whatever the step and the power of A. Only g needs the
values at the points.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import functions
from ..core import TINY, Array, Vectors
from ..core.native.compiler import kernel
from ..core.native.engine import NativeEngine
from ..core.native.passes import CompiledOperator, fused_pass
from ..core.native.views import address
from ..core.slabs import Window, in_slabs, in_threads
from ..method import Unsuitable
from ..separable.box import BYTES_PER_POINT, Box, Modes
from .equation import Equation
from .flow import Flow
from .phi_sums import PhiJob, Recent
from .states import BLOW_UP, Breakdown, Measured, States
from .transforms import BACKWARD, FORWARD, SLAB, AxisTransforms, ByAxes, RealFourier, Slab, cut

TABLES_PER_STEP = 11
"""The most that one step of any scheme takes."""
_SPARE_BYTES = 2**24  # for tables of other step sizes, and for the matrices of long axes
_SLAB_COPIES, _BUSY_SLABS = 4, 4
_PASSES = 300  # along each axis in a usual run, to repay diagonalising it
_FOURIER_COST, _FOURIER_ORDER = 6.0, 4096
"""Nanoseconds an entry for a real FFT on all axes, which serves from this order on."""
_EIGENVALUE_SHARE = 0.25  # of the tolerance, that errors in the eigenvalues may take over a run


class _Spectrum:
    """The eigenvalues of one species, line by line. Lines that are alike share a table's row."""

    def __init__(
        self, parts: list[Array], alpha: float, dtype: np.dtype, rounding: float, spare: float
    ) -> None:
        *outer, self._last = parts
        self._rows, self._row_of = np.unique(
            functools.reduce(np.add.outer, outer).reshape(-1), return_inverse=True
        )
        self._shape, self._alpha = (len(self._row_of), len(self._last)), alpha
        self._rounding, self._lines = rounding, cut(self._shape[0], SLAB // self._shape[1])
        is_real = all(np.isrealobj(part) for part in parts)
        self._dtype = np.finfo(dtype).dtype if is_real else dtype
        self.table_bytes = len(self._rows) * len(self._last) * self._dtype.itemsize
        capacity = max(TABLES_PER_STEP, min(8 * TABLES_PER_STEP, int(spare // self.table_bytes)))
        self.tables = Recent[tuple[Array, float]](capacity)

    def _tabulate(self, k: int, tau: float) -> tuple[Array, float]:
        """φ_k(τλ), and its largest size."""
        table = np.empty((len(self._rows), len(self._last)), self._dtype)
        least = np.finfo(self._dtype).tiny ** 0.5  # below it, products would soon be subnormal

        def fill(window: Window) -> float:
            z = self._rows[window[0], None] + self._last[window[1]]
            values = functions.phi(k)(tau * (z if self._alpha == 1 else -((-z) ** self._alpha)))
            sizes = np.abs(values)
            peak = float(sizes.max())
            table[window] = np.where(sizes < least * min(peak, 1), 0, values)
            return peak

        peak = max(in_slabs(fill, table.shape))
        if not peak < np.finfo(self._dtype).max:
            raise Breakdown(BLOW_UP)
        return table, peak

    def add(self, job: PhiJob) -> float:
        """Returns the error."""
        if job.rows[1:] and not job.keep:  # or all their tables would be held at once
            return max(map(self.add, job.by_rows()))
        sources, error, updates = [b.reshape(self._shape) for b in job.sources], 0.0, []
        for (tau, weights), base, target in zip(job.rows, job.bases, job.targets, strict=True):
            out, mass = target.reshape(self._shape), 0.0
            start = None if base is None else base.reshape(self._shape)
            for k, weight, b, norm in zip(job.orders, weights, sources, job.norms, strict=True):
                make = functools.partial(self._tabulate, k, tau)
                table, peak = self.tables.get((k, tau), make, job.keep)
                keep, own = (0.0, b) if start is None else (1.0, start)
                updates.append((out, keep, own, weight, table, self._row_of, b))
                start, mass = out, mass + abs(weight) * peak * norm
            error = max(error, self._rounding * mass)

        def work(lines: slice) -> None:
            for update in updates:
                _add_scaled(*update, lines.start, lines.stop)

        if self._lines[1:]:
            in_threads(work, self._lines, job.sources[0].size)
        else:
            work(*self._lines)
        return error


@kernel
def _add_scaled(
    y: Array, keep: float, base: Array, weight: float, table: Array, row_of: Array, b: Array,
    first: int, stop: int,
) -> None:  # fmt: skip
    for line in range(first, stop):
        factors = table[row_of[line]]
        for j in range(len(factors)):
            y[line, j] = keep * base[line, j] + weight * factors[j] * b[line, j]


def _drift(box: Box, modes: list[Modes], alpha: float, span: float) -> float:
    """The relative error that those of the eigenvalues can make in a run.

    An error counts for as long as its mode lasts beside the slowest. Under a power it counts
    relative to its eigenvalue, and none may be positive.
    """
    total = 0.0
    for own in modes:
        values, errors = box.scale * own.values, abs(box.scale) * own.errors
        if alpha == 1:
            growth = span * values.real
            total += float(np.max(abs(span) * errors / np.maximum(growth.max() - growth, 1)))
        elif np.iscomplexobj(values + box.shift) or max(values.max(), box.shift.real) > 0:
            return math.inf
        else:
            total += alpha * float(np.max(errors / np.maximum(-values, TINY)))
    return total


class Separation:
    """All species' operators taken apart into axes, before any is diagonalised."""

    def __init__(self, equation: Equation, boxes: list[Box]) -> None:
        self.equation, self.boxes = equation, boxes
        axes = [axis for box in boxes for axis in box.axes]
        self.is_fourier = (
            equation.dtype.kind == "f"
            and equation.states.shape[1] > _FOURIER_ORDER
            and all(axis.waves and "wrap" in axis.waves.ends for axis in axes)
        )
        costs = [[axis.costs(_PASSES, _PASSES) for axis in box.axes] for box in boxes]
        self.dense = [[d <= fft and not self.is_fourier for d, fft in own] for own in costs]
        by_axes = sum(min(pair) for own in costs for pair in own) / (_PASSES * len(boxes))
        self.cost = _FOURIER_COST if self.is_fourier else by_axes
        """Nanoseconds an entry for a transform, on one core."""
        dense = (d for own in self.dense for d in own)
        squares = sum(axis.n**2 for axis, d in zip(axes, dense, strict=True) if d)
        temporaries = _SLAB_COPIES * len(boxes) * min(equation.states.shape[1], _BUSY_SLABS * SLAB)
        self.bytes = (3 * squares + temporaries) * equation.dtype.itemsize
        """For the axes' matrices, both ways, and for the temporaries of slabs."""

    @classmethod
    def of(cls, equation: Equation) -> "Separation | None":
        """None unless every axis is symmetric, and takes little room beside the vectors."""
        room = max(2 * equation.dtype.itemsize * equation.states.shape[1], _SPARE_BYTES)
        shape, *others = {A.vector_shape for A in equation.operators}
        if others or BYTES_PER_POINT * sum(shape) > room:
            return None
        try:
            boxes = [Box.in_order(A) for A in equation.operators]
        except Unsuitable:
            return None
        is_normal = all(axis.is_normal for box in boxes for axis in box.axes)
        return cls(equation, boxes) if is_normal else None

    def flow(self, span: float, rtol: float, is_frugal: bool) -> "EigenFlow | None":
        """None if the eigenvalues are not known well enough for a run over this span."""
        equation, spectra, bases = self.equation, [], list[AxisTransforms]()
        for box, dense, alpha in zip(self.boxes, self.dense, equation.alphas, strict=True):
            modes = [axis.modes(d) for axis, d in zip(box.axes, dense, strict=True)]
            if not _drift(box, modes, alpha, span) <= _EIGENVALUE_SHARE * rtol:
                return None
            parts = [np.array([box.shift]), *(box.scale * own.values for own in modes)]
            if self.is_fourier:
                parts[-1] = np.repeat(parts[-1][: len(parts[-1]) // 2 + 1], 2)
                bases.append(RealFourier(box, equation.dtype))
            else:
                bases.append(ByAxes(box, modes, equation.dtype))
            rounding, spare = box.rounding(equation.eps, dense), _SPARE_BYTES * (not is_frugal)
            spectra.append(_Spectrum(parts, alpha, equation.dtype, rounding, spare))
        shape = len(spectra), math.prod(map(len, parts))
        gauge = RealFourier.GAUGE if self.is_fourier else 1.0
        kind = _StatesInSlabs if math.prod(shape) > SLAB else States
        states = kind(shape, equation.dtype, equation.communicator, gauge)
        return EigenFlow(equation, states, bases, spectra)


class _StatesInSlabs(States):
    """On the threads that transform. Numba's would spin beside them after every pass."""

    @functools.cached_property
    def _machines(self) -> list[CompiledOperator]:
        """One thread's, for each part of a row."""
        size = self.shape[1]
        whole = NativeEngine(size, self.dtype).operand()
        assert isinstance(whole, CompiledOperator)
        ends = [(part.start, part.stop) for part in cut(size, 2 * SLAB)]
        return [whole._replace(cuts=np.array(pair), threads=1) for pair in ends]

    def _squares(self, y: Array, gamma: complex, rows: Vectors, weights: Sequence[float]) -> float:
        *terms, target = (address(row) for row in (*rows, y))
        arrays = np.array(terms, np.int64), np.array(weights, complex), np.array([target])

        def work(compiled: CompiledOperator) -> float:
            return float(fused_pass(compiled, 0, target, gamma, *arrays)[0].real)

        return sum(in_threads(work, self._machines, len(y)))

    def sum(self, states: Vectors, weights: Sequence[float], out: Array | None = None) -> Measured:
        out = self.new() if out is None else out
        squares = [self._squares(y, 0j, [v[s] for v in states], weights) for s, y in enumerate(out)]
        return self.with_squares(out, np.array(squares))

    def measured(self, state: Array) -> Measured:
        return self.with_squares(state, np.array([self._squares(y, 1 + 0j, (), ()) for y in state]))


class EigenFlow(Flow):
    def __init__(
        self, equation: Equation, states: States, bases: Sequence[AxisTransforms],
        spectra: Sequence[_Spectrum],
    ) -> None:  # fmt: skip
        super().__init__(equation, [])
        self.states, self.takes_slope, self._bases, self._spectra = states, False, bases, spectra
        self._rows = states
        self.table_bytes = sum(spectrum.table_bytes for spectrum in spectra)

    def _transformed(self, values: Callable[[Slab], Array], state: Array) -> Array:
        """`state` ← the coefficients of the values, which are asked for slab by slab."""

        def work(slab: Slab) -> None:
            for basis, own, row in zip(self._bases, values(slab), state, strict=True):
                row[slab.modes] = basis.within(FORWARD, own)

        with self._bases[0].running():
            self._bases[0].each(work)
            for basis, row in zip(self._bases, state, strict=True):
                basis.across(FORWARD, row, row)
        return state

    def _halfway(self, state: Array) -> Array:
        """At the points along the first axis, and not yet along the others."""
        half = self.states.new()
        with self._bases[0].running():
            for basis, row, target in zip(self._bases, state, half, strict=True):
                basis.across(BACKWARD, row, target)
        return half

    def _at_points(self, half: Array, slab: Slab) -> Array:
        pairs = zip(self._bases, half, strict=True)
        rows = [basis.within(BACKWARD, row[slab.modes]) for basis, row in pairs]
        return np.array(rows) if rows[1:] else rows[0][None]

    def to_points(self, state: Array) -> Array:
        half, values = self._halfway(state), self.equation.states.new()
        with self._bases[0].running():
            self._bases[0].each(lambda s: np.copyto(values[:, s.points], self._at_points(half, s)))
        return values

    def from_points(self, state: Measured) -> Measured:
        value = self._transformed(lambda slab: state.value[:, slab.points], self.states.new())
        return Measured(value, state.norms)

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        """A pointwise g is evaluated between the transforms, while a slab is in cache."""
        equation, reaction = self.equation, self.equation.reaction
        terms = equation.boundary_terms(t)
        whole = None if reaction or equation.g is None else equation.numpy_g(t, self.to_points(u))
        room = self._halfway(u) if reaction else self.states.new()
        equation.evaluations += reaction is not None

        def values(slab: Slab) -> Array:
            parts = [own[:, slab.points] for own in (whole, terms) if own is not None]
            if reaction:
                parts.append(reaction.on_range(t, self._at_points(room, slab), slab.points))
            return functools.reduce(np.add, parts)

        if equation.g is None and terms is None:
            return self.states.sum([u, *vectors], [0, *weights], room)
        return self.states.sum([self._transformed(values, room), *vectors], [1, *weights], room)

    def _add(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        return self._spectra[species].add(job)

    def release(self) -> None:
        super().release()
        for spectrum in self._spectra:
            spectrum.tables.clear()
