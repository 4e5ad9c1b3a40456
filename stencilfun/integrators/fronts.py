"""Whether an error that is spread over the whole grid could grow into a front of its own.

Ahead of a front, u rests at an unstable state to far more digits than the tolerance. Polynomials
and sparse factors leave it so. Transforms, multigrid and the projection on a null space do not:
they put a little of their error at every point, and the reaction makes that grow.
"""

import functools

import numpy as np

from ..core import Array
from ..core.slabs import Window, in_slabs
from .equation import OUTSIDE_DOMAIN, Equation


def _plateau(values: Array, share: float) -> tuple[float, Array]:
    """Return this share of the largest value, and the points around which u changes by less."""
    level = share * max(in_slabs(lambda part: float(np.abs(values[part]).max()), values.shape))
    is_flat = np.ones(values.shape, bool)

    def mark(part: Window) -> None:
        for axis, own in enumerate(part):
            lines = values[(*part[:axis], slice(None), *part[axis + 1 :])]
            before = np.moveaxis(lines, axis, 0)[np.arange(own.start, own.stop) - 1]
            is_flat[part] &= np.abs(values[part] - np.moveaxis(before, 0, axis)) <= 2 * level

    in_slabs(mark, values.shape)
    for axis in range(values.ndim):
        is_flat &= np.roll(is_flat, -1, axis)
    return level, is_flat.reshape(-1)


def may_amplify_noise(equation: Equation, t: float, u: Array, share: float) -> bool:
    """Tell whether u has a plateau, to this share of its largest value, that may be unstable."""
    shape = equation.operators[0].vector_shape
    levels, flats = zip(*(_plateau(row.reshape(shape), share) for row in u), strict=True)
    if equation.inside is not None:
        flats = tuple(np.logical_and(flats, equation.inside))
    rows = zip(u, levels, flats, strict=True)
    at_zero = any((np.abs(row[is_flat]) <= level).any() for row, level, is_flat in rows)
    if not (at_zero or functools.reduce(np.logical_and, flats).any()):
        return False
    # With several species even a state that moves can form patterns, and a rate may rise later.
    if (
        len(u) > 1
        or u.dtype.kind == "c"
        or (at_zero and not (equation.g_ignores_time and levels[0]))
    ):
        return True
    # One real species is at risk only beside a zero at which g rises.
    g, towards_zero = equation.forcing(t, u).value, np.where(u < 0, 1, -1).astype(u.dtype)
    try:
        fall = equation.forcing(t, u + levels[0] * towards_zero, [g], [-1]).value
    except OUTSIDE_DOMAIN:  # the plateau lies at the edge of g's domain
        return True
    fall *= towards_zero
    return not (np.abs(g, g) >= fall)[0].all(where=flats[0])
