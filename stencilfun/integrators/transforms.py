"""Orthonormal transforms on a box, in two parts: across its first axis, and within its slabs.

A slab fits in cache, so all the other axes, and whatever happens at the points, take one pass.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.blas import serial_blas
from ..core.slabs import in_threads
from ..separable.box import Box, Modes

FORWARD, BACKWARD = 0, 1
SLAB = 2**16
"""Entries that repay a call of NumPy from one of several threads."""
_LEAST_FOR_BLAS_THREADS = 4096  # entries; BLAS keeps to one thread for fewer


def cut(length: int, width: int) -> list[slice]:
    return [
        slice(first, min(first + max(width, 1), length))
        for first in range(0, length, max(width, 1))
    ]


class Slab(NamedTuple):
    """Where it lies among the values, and among the coefficients."""

    points: slice
    modes: slice


class AxisTransforms(ABC):
    """A plane of the first axis has `plane_modes` coefficients. A line is a single plane."""

    def __init__(self, box: Box, plane_modes: int | None = None) -> None:
        self.shape = shape = tuple([1] * (len(box.axes) == 1) + [axis.n for axis in box.axes])
        self.size, plane = math.prod(shape), math.prod(shape[1:])
        self._slabs = [
            Slab(*(slice(part.start * n, part.stop * n) for n in (plane, plane_modes or plane)))
            for part in cut(shape[0], SLAB // plane)
        ]

    def each(self, work: Callable[[Slab], object]) -> None:
        if len(self._slabs) == 1:
            work(*self._slabs)
        else:
            in_threads(work, self._slabs, self.size)

    def running(self) -> contextlib.AbstractContextManager[None]:
        """The context for its work."""
        return contextlib.nullcontext()

    @abstractmethod
    def across(self, direction: int, x: Array, y: Array) -> None:
        """y ← x transformed along the first axis. y may be x."""

    @abstractmethod
    def within(self, direction: int, slab: Array) -> Array:
        """A flat slab, transformed along the other axes."""


class ByAxes(AxisTransforms):
    def __init__(self, box: Box, modes: list[Modes], dtype: np.dtype) -> None:
        super().__init__(box)
        pairs = zip(box.axes, modes, strict=True)
        self._within = [(axis.lines, axis.transforms(own, dtype)) for axis, own in pairs]
        self._across = self._within.pop(0) if len(box.axes) > 1 else None

    def running(self) -> contextlib.AbstractContextManager[None]:
        return serial_blas() if self.size > _LEAST_FOR_BLAS_THREADS else contextlib.nullcontext()

    def across(self, direction: int, x: Array, y: Array) -> None:
        if self._across is None:
            y[...] = x
        else:
            lines, transforms = self._across
            lines.apply(transforms[direction], x, y)

    def within(self, direction: int, slab: Array) -> Array:
        for lines, transforms in self._within:
            slab = transforms[direction](slab.reshape(-1, *lines.shape[1:]))
        return slab.reshape(-1)


class RealFourier(AxisTransforms):
    """For real values on a periodic box: half of the spectrum, as pairs of real numbers.

    Each coefficient stands for itself and its conjugate, except in the last axis's first and middle
    column. Those are scaled, so that every norm is that at the points over `GAUGE`.
    """

    GAUGE = math.sqrt(2)

    def __init__(self, box: Box, dtype: np.dtype) -> None:
        *outer, n = (axis.n for axis in box.axes)
        self._plane = (*outer[1:], n // 2 + 1)
        super().__init__(box, 2 * math.prod(self._plane))
        self._real, self._complex = dtype, np.result_type(dtype, 1j)
        self._lone = slice(0, None, n // 2) if n % 2 == 0 else slice(1)
        self._columns = cut(math.prod(self._plane), max(4, SLAB // (2 * self.shape[0])))

    def across(self, direction: int, x: Array, y: Array) -> None:
        transform = (np.fft.fft, np.fft.ifft)[direction]  # SciPy's cannot write to y
        source, target = (v.view(self._complex).reshape(self.shape[0], -1) for v in (x, y))

        def work(columns: slice) -> None:
            transform(source[:, columns], axis=0, norm="ortho", out=target[:, columns])

        in_threads(work, self._columns, self.size)

    def within(self, direction: int, slab: Array) -> Array:
        from scipy import fft

        axes, plane = range(1, len(self.shape)), self.shape[1:]
        if direction == FORWARD:
            half = fft.rfftn(slab.reshape(-1, *plane), axes=axes, norm="ortho")
            half[..., self._lone] /= self.GAUGE
            return np.asarray(half).reshape(-1).view(self._real)
        half = slab.view(self._complex).reshape(-1, *self._plane)  # it is spoilt
        half[..., self._lone] *= self.GAUGE
        if len(axes) > 1:
            half = fft.ifftn(half, axes=axes[:-1], norm="ortho", overwrite_x=True)
        return np.asarray(fft.irfft(half, plane[-1], norm="ortho")).reshape(-1)
