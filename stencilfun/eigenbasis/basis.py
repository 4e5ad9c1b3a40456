"""The transforms between values at the grid points and coefficients of the eigenvectors.

A transform has two stages. Each *outer* axis, which is one of the leading axes, takes a pass over
the whole vector. The remaining *inner* axes are transformed one *slab* at a time. A slab is a
contiguous piece of the vector that holds whole inner axes and fits in cache.

A caller can work on a slab between two inner transforms, while it is in cache. `Separable` goes
forward along the outer axes first, and multiplies each slab of coefficients by f(λ). The
integrators go backward along the outer axis first, and evaluate the reaction on each slab of
values. The real FFT allows only the second order, since its inner stage needs real values.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..core import EPS, Array
from ..core.blas import serial_blas
from ..core.slabs import in_threads
from .lines import GridLines, Transform
from .plan import TransformPlan

T = TypeVar("T")

PLANE_SLAB_ENTRIES = 2**16
"""A slab of this many entries repays a call of NumPy from one of several threads."""
_LEAST_FOR_BLAS_THREADS = 4096
"""BLAS uses only one thread on a grid with at most this many entries."""


def consecutive_slices(length: int, width: int) -> list[slice]:
    """Return slices that cover range(length), each of this width but of at least one index."""
    width = max(width, 1)
    return [slice(first, min(first + width, length)) for first in range(0, length, width)]


class Slab(NamedTuple):
    """The position of a slab along the flattened outer axes, and within the two kinds of vector."""

    outer: slice
    points: slice
    coefficients: slice


class _AxisPasses(NamedTuple):
    lines: GridLines
    forward: Transform
    backward: Transform


def _nothing() -> None:
    pass


class Eigenbasis:
    """The factorisation A = Q Λ Qᴴ of a Kronecker sum with normal axes, for vectors of one type.

    `forward` applies Qᴴ, and `backward` applies Q. All vectors are flat. Construct the basis with
    `with_line_slabs` or `with_plane_slabs`.
    """

    norm_factor = 1.0
    """The norm of the values is this factor times the norm of their coefficients."""

    def __init__(
        self, plan: TransformPlan, dtype: np.dtype, outer_axes: int, slab_entries: int
    ) -> None:
        A = plan.A
        self.rounding = plan.rounding(float(np.finfo(dtype).eps))
        """One whole transform of a vector of norm 1 has this rounding error."""
        self.eigenvalues = [np.array([A.shift])]
        """The list holds the shift, and then the scaled eigenvalues of each axis. Coefficient
        (i, j) has the eigenvalue eigenvalues[0][0] + eigenvalues[1][i] + eigenvalues[2][j]."""
        self.eigenvalue_errors = [EPS * np.abs(self.eigenvalues[0])]
        """The list holds error bounds for `eigenvalues`, in the same layout."""
        passes = []
        for axis, is_dense in zip(A.axes, plan.is_dense, strict=True):
            values, errors, Q = axis.eigenpairs(is_dense)
            self.eigenvalues.append(A.scale * values)
            self.eigenvalue_errors.append(abs(A.scale) * errors)
            passes.append(_AxisPasses(axis.lines, *axis.transforms(Q, dtype)))
        self._outer = [axis for axis in passes[:outer_axes] if axis.lines.shape[1] > 1]
        self._inner = passes[outer_axes:]
        self._points = math.prod(A.shape)
        self._outer_size = math.prod(A.shape[:outer_axes])
        self._cut_into_slabs(slab_entries)

    @staticmethod
    def with_line_slabs(plan: TransformPlan, dtype: np.dtype) -> "Eigenbasis":
        """Return the basis in which only the last axis is inner, so that slabs are sets of lines.

        Its temporaries are a small part of a vector for any shape of grid, and it works in place.
        """
        assert not plan.is_real_fourier
        last = plan.A.axes[-1]
        return Eigenbasis(plan, dtype, len(plan.A.axes) - 1, last.lines.lines_per_block * last.n)

    @staticmethod
    def with_plane_slabs(plan: TransformPlan, dtype: np.dtype) -> "Eigenbasis":
        """Return the basis in which at most the first axis is outer. Slabs are then whole planes.

        A transform takes only two passes over memory, but its temporaries are larger.
        """
        kind = _RealFourierBasis if plan.is_real_fourier else Eigenbasis
        return kind(plan, dtype, min(len(plan.A.axes) - 1, 1), PLANE_SLAB_ENTRIES)

    @property
    def size(self) -> int:
        """Return the number of coefficients."""
        return math.prod(map(len, self.eigenvalues))

    def _cut_into_slabs(self, slab_entries: int) -> None:
        inner_points = self._points // self._outer_size
        inner_coefficients = self.size // self._outer_size
        self._slabs = [
            Slab(
                outer,
                slice(outer.start * inner_points, outer.stop * inner_points),
                slice(outer.start * inner_coefficients, outer.stop * inner_coefficients),
            )
            for outer in consecutive_slices(self._outer_size, slab_entries // inner_points)
        ]

    def serial_blas(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that keeps BLAS to one thread. Callers of a transform must hold it.

        The slabs already run on all threads, and results must not depend on their number.
        """
        return serial_blas() if self._points > _LEAST_FOR_BLAS_THREADS else contextlib.nullcontext()

    def map_slabs(self, work: Callable[[Slab], T]) -> list[T]:
        """Return work(slab) for every slab, computed on all threads."""
        if len(self._slabs) == 1:
            return [work(self._slabs[0])]
        return in_threads(work, self._slabs, self._points)

    def forward(self, values: Array, coefficients: Array) -> None:
        """Compute coefficients ← Qᴴ·values."""

        def work(slab: Slab) -> None:
            coefficients[slab.coefficients] = self.forward_inner(values[slab.points]).reshape(-1)

        self.map_slabs(work)
        self.forward_outer(coefficients, coefficients)

    def backward(self, coefficients: Array, values: Array, scratch: Array) -> None:
        """Compute values ← Q·coefficients. `scratch` has the size of the coefficients."""
        halfway = self.backward_outer(coefficients, scratch)

        def work(slab: Slab) -> None:
            values[slab.points] = self.backward_inner(halfway[slab.coefficients]).reshape(-1)

        self.map_slabs(work)

    def forward_outer(
        self, x: Array, y: Array, after_pass: Callable[[], object] = _nothing
    ) -> Array:
        """Apply Qᴴ along the outer axes of x, and return the result.

        The result is in y, which may be x. If there are no outer axes, x itself is returned.
        """
        for axis in self._outer:
            axis.lines.apply(axis.forward, x, y)
            x = y
            after_pass()
        return x

    def backward_outer(
        self, x: Array, y: Array, after_pass: Callable[[], object] = _nothing
    ) -> Array:
        """Apply Q along the outer axes of x, and return the result as `forward_outer` does."""
        for axis in self._outer:
            axis.lines.apply(axis.backward, x, y)
            x = y
            after_pass()
        return x

    def forward_inner(self, slab: Array) -> Array:
        """Return a new array with Qᴴ applied along the inner axes of a slab.

        The result is not flattened, since that may take a copy. With line slabs, its shape is
        (number of lines, length of a line, 1).
        """
        for axis in self._inner:
            slab = axis.forward(slab.reshape(-1, *axis.lines.shape[1:]))
        return slab

    def backward_inner(self, slab: Array) -> Array:
        """Return a new array with Q applied along the inner axes, shaped as by `forward_inner`.

        The real FFT overwrites the slab, but its `backward_outer` has always made a copy in y.
        """
        for axis in self._inner:
            slab = axis.backward(slab.reshape(-1, *axis.lines.shape[1:]))
        return slab


class _RealFourierBasis(Eigenbasis):
    """The basis for real vectors on a periodic grid, by a real FFT along the last axis.

    Only the frequencies 0 to n/2 of the last axis are stored, each as a real and an imaginary part.
    Such a coefficient stands for itself and its conjugate, and so counts twice in the norm. The
    frequencies 0 and n/2 have no such partner. They are divided by √2, so that one `norm_factor`
    holds for all coefficients.
    """

    norm_factor = math.sqrt(2)

    def __init__(
        self, plan: TransformPlan, dtype: np.dtype, outer_axes: int, slab_entries: int
    ) -> None:
        super().__init__(plan, dtype, outer_axes, slab_entries)
        self._inner_shape = plan.A.shape[outer_axes:]
        n = self._inner_shape[-1]
        frequencies = n // 2 + 1
        for by_axis in (self.eigenvalues, self.eigenvalue_errors):
            by_axis[-1] = np.repeat(by_axis[-1][:frequencies], 2)
        self._cut_into_slabs(slab_entries)
        self._half_shape = (*self._inner_shape[:-1], frequencies)
        self._real, self._complex = dtype, np.result_type(dtype, 1j)
        self._unpaired = slice(0, None, n // 2) if n % 2 == 0 else slice(1)
        # Four complex numbers fill a cache line, so narrower blocks would only read memory twice.
        width = max(4, slab_entries // (2 * self._outer_size))
        self._column_blocks = consecutive_slices(math.prod(self._half_shape), width)

    def serial_blas(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()  # An FFT does not call BLAS.

    def _outer_fft(self, fft: Callable[..., object], x: Array, y: Array) -> Array:
        """Apply one of NumPy's FFTs along the outer axis. Unlike SciPy's, they can write into y."""
        source, target = (v.view(self._complex).reshape(self._outer_size, -1) for v in (x, y))

        def work(columns: slice) -> None:
            fft(source[:, columns], axis=0, norm="ortho", out=target[:, columns])

        in_threads(work, self._column_blocks, self._points)
        return y

    def forward_outer(
        self, x: Array, y: Array, after_pass: Callable[[], object] = _nothing
    ) -> Array:
        """Apply Qᴴ along the outer axis of x, whose inner axes must be transformed already."""
        self._outer_fft(np.fft.fft, x, y)
        after_pass()
        return y

    def backward_outer(
        self, x: Array, y: Array, after_pass: Callable[[], object] = _nothing
    ) -> Array:
        self._outer_fft(np.fft.ifft, x, y)
        after_pass()
        return y

    def forward_inner(self, slab: Array) -> Array:
        from scipy import fft

        axes = range(1, len(self._inner_shape) + 1)
        half = fft.rfftn(slab.reshape(-1, *self._inner_shape), axes=axes, norm="ortho")
        half[..., self._unpaired] /= self.norm_factor
        return np.asarray(half).reshape(-1).view(self._real)

    def backward_inner(self, slab: Array) -> Array:
        from scipy import fft

        half = slab.view(self._complex).reshape(-1, *self._half_shape)
        half[..., self._unpaired] *= self.norm_factor
        if complex_axes := range(1, len(self._inner_shape)):
            half = fft.ifftn(half, axes=complex_axes, norm="ortho", overwrite_x=True)
        return np.asarray(fft.irfft(half, self._inner_shape[-1], norm="ortho"))
