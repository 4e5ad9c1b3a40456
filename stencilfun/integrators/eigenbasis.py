"""The flow of separable operators, on states that hold their eigenvectors' coefficients.

A φ-function is then a table of factors, whatever the step and the power of A. Only g needs the
values at the points.
"""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from .. import functions
from ..core import TINY, Array, Vectors
from ..core.blas import serial_blas
from ..core.native.threads import thread_count
from ..core.slabs import Window, in_slabs, in_threads, slabs
from ..method import Unsuitable
from ..separable.box import BYTES_PER_POINT, Box, Modes
from .equation import Equation
from .flow import Flow
from .phi_sums import PhiJob, Recent
from .states import Breakdown, Measured, States

TABLES_PER_STEP = 11
"""The most that one step of any scheme takes."""
_SPARE_BYTES = 2**24  # for tables of other step sizes, and for the matrices of long axes
_PASSES = 300  # along each axis in a usual run, to repay diagonalising it
_FOURIER_COST, _FOURIER_ORDER = 6.0, 4096
"""Nanoseconds an entry for a real FFT on all axes, which serves from this order on."""
_EIGENVALUE_SHARE = 0.25  # of the tolerance, that errors in the eigenvalues may take over a run


class _ByAxes:
    """Orthonormal transforms, one axis after the other."""

    def __init__(self, box: Box, modes: list[Modes], dtype: np.dtype) -> None:
        pairs = zip(box.axes, modes, strict=True)
        self._passes = [(axis.lines, axis.transforms(own, dtype)) for axis, own in pairs]
        self._size = math.prod(axis.n for axis in box.axes)

    def _apply(self, direction: int, x: Array) -> Array:
        y = np.empty_like(x)
        with serial_blas() if self._size > _FOURIER_ORDER else contextlib.nullcontext():
            for lines, transforms in self._passes:
                lines.apply(transforms[direction], x, y)
                x = y
        return y

    def forward(self, x: Array) -> Array:
        return self._apply(0, x)

    def backward(self, x: Array) -> Array:
        return self._apply(1, x)


class _Fourier:
    """For real values on a periodic box: half of the spectrum, as pairs of real numbers.

    Each coefficient stands for itself and its conjugate, except in the last axis's first and middle
    column. Those are scaled, so that every norm is that at the points over `GAUGE`.
    """

    GAUGE = math.sqrt(2)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, n = shape, shape[-1]
        self._lone = slice(0, None, n // 2) if n % 2 == 0 else slice(1)

    def forward(self, x: Array) -> Array:
        from scipy import fft

        half = fft.rfftn(x.reshape(self._shape), norm="ortho", workers=thread_count(x.size))
        half[..., self._lone] /= self.GAUGE
        return np.asarray(half).reshape(-1).view(x.dtype)

    def backward(self, x: Array) -> Array:
        from scipy import fft

        *outer, n = self._shape
        half = x.view(np.result_type(x, 1j)).reshape(*outer, -1)
        settings = {"norm": "ortho", "workers": thread_count(x.size)}
        lines = fft.ifftn(half, axes=range(len(outer)), **settings) if outer else half.copy()
        lines[..., self._lone] *= self.GAUGE
        return np.asarray(fft.irfft(lines, n, **settings)).reshape(-1)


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
        self._rounding, self._windows = rounding, slabs(self._shape)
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
            raise Breakdown("the solution blew up")
        return table, peak

    def add(self, job: PhiJob) -> float:
        """Returns the error."""
        sources, error = [b.reshape(self._shape) for b in job.sources], 0.0
        for (tau, weights), base, target in zip(job.rows, job.bases, job.targets, strict=True):
            tables, peaks = zip(
                *(
                    self.tables.get((k, tau), functools.partial(self._tabulate, k, tau), job.keep)
                    for k in job.orders
                ),
                strict=True,
            )
            terms = list(zip(weights, tables, sources, strict=True))
            start = None if base is None else base.reshape(self._shape)
            work = functools.partial(self._add_within, terms, start, target.reshape(self._shape))
            in_threads(work, self._windows, target.size)
            masses = (abs(w) * p * n for w, p, n in zip(weights, peaks, job.norms, strict=True))
            error = max(error, self._rounding * sum(masses))
        return error

    def _add_within(
        self, terms: list[tuple[float, Array, Array]], base: Array | None, target: Array,
        window: Window,
    ) -> None:  # fmt: skip
        rows, out = self._row_of[window[0]], target[window]
        for weight, table, b in terms:
            factors = table[:, window[1]].take(rows, 0)
            if weight != 1:
                factors *= weight
            if base is None:
                np.multiply(factors, b[window], out)
            else:
                spent = factors if factors.dtype == b.dtype else None
                np.add(base[window], np.multiply(factors, b[window], spent), out)
            base = target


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
            and len({tuple(axis.n for axis in box.axes) for box in boxes}) == 1
            and all(axis.waves and "wrap" in axis.waves.ends for axis in axes)
        )
        costs = [[axis.costs(_PASSES, _PASSES) for axis in box.axes] for box in boxes]
        self.dense = [[d <= fft and not self.is_fourier for d, fft in own] for own in costs]
        by_axes = sum(min(pair) for own in costs for pair in own) / (_PASSES * len(boxes))
        self.cost = _FOURIER_COST if self.is_fourier else by_axes
        """Nanoseconds an entry for a transform, on one core."""
        dense = (d for own in self.dense for d in own)
        squares = sum(axis.n**2 for axis, d in zip(axes, dense, strict=True) if d)
        self.matrix_bytes = 3 * squares * equation.dtype.itemsize

    @classmethod
    def of(cls, equation: Equation) -> "Separation | None":
        """None unless every axis is symmetric, and takes little room beside the vectors."""
        room = max(2 * equation.dtype.itemsize * equation.states.shape[1], _SPARE_BYTES)
        if any(BYTES_PER_POINT * sum(A.vector_shape) > room for A in equation.operators):
            return None
        try:
            boxes = [Box.in_order(A) for A in equation.operators]
        except Unsuitable:
            return None
        is_normal = all(axis.is_normal for box in boxes for axis in box.axes)
        return cls(equation, boxes) if is_normal else None

    def flow(self, span: float, rtol: float, is_frugal: bool) -> "EigenFlow | None":
        """None if the eigenvalues are not known well enough for a run over this span."""
        equation, spectra, bases = self.equation, [], list[_ByAxes | _Fourier]()
        for box, dense, alpha in zip(self.boxes, self.dense, equation.alphas, strict=True):
            modes = [axis.modes(d) for axis, d in zip(box.axes, dense, strict=True)]
            if not _drift(box, modes, alpha, span) <= _EIGENVALUE_SHARE * rtol:
                return None
            parts = [np.array([box.shift]), *(box.scale * own.values for own in modes)]
            if self.is_fourier:
                parts[-1] = np.repeat(parts[-1][: len(parts[-1]) // 2 + 1], 2)
                bases.append(_Fourier(tuple(axis.n for axis in box.axes)))
            else:
                bases.append(_ByAxes(box, modes, equation.dtype))
            rounding, spare = box.rounding(equation.eps, dense), _SPARE_BYTES * (not is_frugal)
            spectra.append(_Spectrum(parts, alpha, equation.dtype, rounding, spare))
        shape = len(spectra), math.prod(map(len, parts))
        gauge = _Fourier.GAUGE if self.is_fourier else 1.0
        states = States(shape, equation.dtype, equation.team, equation.states.apart, gauge)
        return EigenFlow(equation, states, bases, spectra)


class EigenFlow(Flow):
    def __init__(
        self, equation: Equation, states: States, bases: Sequence[_ByAxes | _Fourier],
        spectra: Sequence[_Spectrum],
    ) -> None:  # fmt: skip
        super().__init__(equation, [])
        self.states, self.takes_slope, self._bases, self._spectra = states, False, bases, spectra
        self.table_bytes = sum(spectrum.table_bytes for spectrum in spectra)

    def to_points(self, state: Array) -> Array:
        rows = [basis.backward(row) for basis, row in zip(self._bases, state, strict=True)]
        return self.equation.states.stacked(rows)

    def from_points(self, state: Measured) -> Measured:
        rows = [basis.forward(row) for basis, row in zip(self._bases, state.value, strict=True)]
        return Measured(self.states.stacked(rows), state.norms)

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        g = self.from_points(self.equation.forcing(t, self.to_points(u)))
        return self.states.sum([g.value, *vectors], [1, *weights], g.value) if vectors else g

    def _add(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        return self._spectra[species].add(job)

    def release(self) -> None:
        for spectrum in self._spectra:
            spectrum.tables.clear()
