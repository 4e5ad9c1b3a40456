"""Offsets between grid points, and arrays whose axes of length 1 broadcast to a grid."""

import numpy as np

from stencilfun.core import Array

Offset = tuple[int, ...]
"""A number of steps along each axis."""


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def added(first: Offset, second: Offset) -> Offset:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def along(ndim: int, axis: int, line: Array) -> Array:
    """Reshape one value for each position on an axis into an array that broadcasts to the grid."""
    return line.reshape([-1 if other == axis else 1 for other in range(ndim)])


def narrowed(window: tuple[slice, ...], array: Array) -> tuple[slice, ...]:
    """Return the index of a grid's `window` in an array whose axes of length 1 broadcast."""
    pairs = zip(window, array.shape, strict=True)
    return tuple(part if n > 1 else slice(0, 1) for part, n in pairs)


def compact(array: Array) -> Array:
    """Return a view with length 1 along every axis on which `array` is constant."""
    for axis in range(array.ndim):
        lines = np.moveaxis(array, axis, 0)
        # The middle line is compared first, which settles most arrays without a full pass.
        if (lines[len(lines) // 2] == lines[0]).all() and (lines == lines[0]).all():
            array = np.moveaxis(lines[:1], 0, axis)
    return array
