"""A test of whether the reaction could amplify tiny errors all over the grid into a false front.

Ahead of a travelling front, u rests at an unstable equilibrium of the reaction g, to far more
digits than the tolerance asks for. Polynomials in A and sparse factorisations preserve those
digits, since their errors decay away from the front. Transforms, multigrid and the projection on a
null space do not. They put a little of their error at every grid point, and the reaction makes it
grow exponentially.
"""

import functools

import numpy as np

from ..core import Array
from ..core.slabs import Window, in_slabs
from .equation import OUTSIDE_DOMAIN, Equation


def _plateau(values: Array, relative_level: float) -> tuple[float, Array]:
    """Return level = relative_level·max|values|, and a flat mask of the points on a plateau.

    A point is on a plateau if the values change by at most 2·level along every edge of the grid
    that leads into it, or into another corner of the cell ahead of it. Axes wrap around.
    """
    largest = max(in_slabs(lambda window: float(np.abs(values[window]).max()), values.shape))
    level = relative_level * largest
    is_flat = np.ones(values.shape, bool)

    def compare_with_predecessors(window: Window) -> None:
        for axis, interval in enumerate(window):
            lines = values[(*window[:axis], slice(None), *window[axis + 1 :])]
            shifted = np.moveaxis(lines, axis, 0)[np.arange(interval.start, interval.stop) - 1]
            is_flat[window] &= np.abs(values[window] - np.moveaxis(shifted, 0, axis)) <= 2 * level

    in_slabs(compare_with_predecessors, values.shape)
    # So far a point has been compared with its predecessors. This adds the cell's other corners.
    for axis in range(values.ndim):
        is_flat &= np.roll(is_flat, -1, axis)
    return level, is_flat.reshape(-1)


def _have_common_point(plateaus: tuple[Array, ...]) -> bool:
    """Return whether some point lies on a plateau of every species."""
    return bool(functools.reduce(np.logical_and, plateaus).any())


def may_amplify_noise(equation: Equation, t: float, u: Array, relative_level: float) -> bool:
    """Return whether u has a plateau that may be an unstable equilibrium of the reaction.

    A plateau is a patch on which u is constant to within `relative_level` times its largest value.
    It counts if all species share it, or if one species is zero on it.
    """
    shape = equation.operators[0].vector_shape
    levels, plateaus = zip(
        *(_plateau(row.reshape(shape), relative_level) for row in u), strict=True
    )
    if equation.inside is not None:
        plateaus = tuple(np.logical_and(plateaus, equation.inside))
    has_plateau_at_zero = any(
        (np.abs(row[plateau]) <= level).any()
        for row, level, plateau in zip(u, levels, plateaus, strict=True)
    )
    if not (has_plateau_at_zero or _have_common_point(plateaus)):
        return False
    # With several species, or a complex one, even a plateau that changes in time can form patterns.
    if len(u) > 1 or u.dtype.kind == "c":
        return True
    # Zero may turn unstable later if g depends on t. If u is zero everywhere, it gives no scale for
    # the difference below.
    is_zero_everywhere = levels[0] == 0
    if has_plateau_at_zero and (not equation.g_ignores_time or is_zero_everywhere):
        return True
    # One real species is at risk only within `level` of a root of g at which ∂g/∂u > 0. There,
    # |g| < level·∂g/∂u, and the right-hand side is computed as a difference towards u = 0.
    g = equation.forcing(t, u).value
    towards_zero = np.where(u < 0, 1, -1).astype(u.dtype)
    try:
        increase = equation.forcing(t, u + levels[0] * towards_zero, [g], [-1]).value
    except OUTSIDE_DOMAIN:  # The plateau lies at the edge of g's domain, so stability is unknown.
        return True
    increase *= towards_zero
    is_stable = np.abs(g, out=g) >= increase
    return not is_stable[0].all(where=plateaus[0])
