"""Non-zero boundary values as a source term: the operator applied to zeros with their ghosts."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stencilfun.core import Array, Unchecked, as_array, require_finite
from stencilfun.core.arrays import masked_as_nan

from ..grids.boundary import Rule, on_face, per_face
from ..grids.grid import Grid
from ..grids.indexing import Offset, opposite
from ..terms import Formula, Lift, reach_of


def _require_coordinates(function: Callable[..., object], axes: int, name: str) -> None:
    """Raise a TypeError unless the function accepts one coordinate for each axis."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(axes))
    except ValueError:  # The function has no signature to check.
        return
    except TypeError:
        needed = f"all {axes} coordinates, even on one face" if axes > 1 else "the one coordinate"
        raise TypeError(f"{name} is a function, which must take {needed}") from None


def _face_values(grid: Grid, number: int, side: int, given: Unchecked, reach: Offset) -> Array:
    """Return checked values on a face of axis `number`, as an array without that axis.

    They are continued over the ghost layers of the earlier axes, which `_with_ghosts` fills first.
    """
    name = f"the boundary value on axis {number}"
    shape = list(grid.shape)
    widths = [r if other < number else 0 for other, r in enumerate(reach)]
    if callable(given):
        lines = [grid._axis_positions(other, width) for other, width in enumerate(widths)]
        lines[number] = np.array([grid.extent[number][side]])
        _require_coordinates(given, grid.ndim, name)
        given = given(*np.meshgrid(*lines, indexing="ij", sparse=True))
        shape = [len(line) for line in lines]
        widths = [0] * grid.ndim  # The function has been evaluated at the ghosts too.
    values = as_array(given if grid.mask is None else masked_as_nan(given), name)
    values = on_face(values, tuple(shape), number, name)
    if grid.mask is not None:
        inside = grid.mask.take([-side], number)
        ghosts = [((n - length) // 2,) * 2 for n, length in zip(shape, grid.shape, strict=True)]
        ghosts[number] = (0, 0)
        values = np.where(np.isfinite(values) | np.pad(inside, ghosts, "edge"), values, 0)
    require_finite(values, name)
    values = values.squeeze(number)
    del shape[number], widths[number]
    values = np.broadcast_to(values, shape)
    for other, width in enumerate(widths):
        positions = np.arange(-width, shape[other] + width)
        mode: Any = "wrap" if width and grid._axes[other].periodic else "clip"
        values = values.take(positions, other, mode=mode) if width else values
    return values


def _with_ghosts(
    grid: Grid, faces: list[Any], reach: Offset, rule: Rule, dtype: DTypeLike
) -> Array:
    """Return u = 0 on the grid, padded with the ghost values that the values on `faces` give."""
    padded = np.zeros([n + 2 * r for n, r in zip(grid.shape, reach, strict=True)], dtype)
    for number, axis in enumerate(grid._axes):
        later = [slice(r, r + n) for r, n in zip(reach, grid.shape, strict=True)][number + 1 :]
        lines = np.moveaxis(padded[(slice(None),) * (number + 1) + tuple(later)], number, 0)
        first, last = reach[number], reach[number] + axis.length - 1
        for layer in range(1, reach[number] + 1):
            for side, ghost in enumerate((first - layer, last + layer)):
                if axis.periodic:
                    lines[ghost] = lines[first + (ghost - first) % axis.length]
                    continue
                depth, factor, lift = axis.reflection(side, layer, rule)
                if np.ndim(factor):
                    factor, lift = (
                        _face_values(grid, number, side, values, reach) for values in (factor, lift)
                    )
                mirror = last - depth if side else first + depth
                lines[ghost] = factor * lines[mirror] + lift * faces[number][side]
    return padded


def _shells(shape: tuple[int, ...], reach: Offset) -> list[tuple[slice, ...]]:
    """Return disjoint windows that together hold every row within `reach` of a face."""
    inner = [slice(0, n) for n in shape]
    windows = []
    for number, (n, r) in enumerate(zip(shape, reach, strict=True)):
        low, high = min(r, n), max(n - r, min(r, n))
        for part in (slice(0, low), slice(high, n)):
            windows.append((*inner[:number], part, *inner[number + 1 :]))
        inner[number] = slice(low, high)
    return windows


def _add_lift(source: Array, lift: Lift, values: Array, reach: Offset) -> None:
    """Add a lift's contribution to `source`, for `values` as `_face_values` returns them."""
    earlier = zip(reach[: lift.axis], source.shape, strict=False)
    g = np.expand_dims(values[tuple(slice(r, r + n) for r, n in earlier)], lift.axis)
    rows = (slice(None),) * lift.axis + (slice(-1, None) if lift.side else slice(1),)
    source[rows] += lift.weight * np.roll(g, opposite(lift.offset), range(g.ndim))


def boundary_source(
    grid: Grid, formula: Formula, lifts: Sequence[Lift], values: Unchecked, wall: Unchecked
) -> Array:
    """Return the vector s for which Au + s is the formula with these boundary and wall values."""
    shape, mask = grid.shape, formula.mask
    reach = reach_of(formula.terms, grid.ndim)
    faces = [
        [_face_values(grid, number, side, given, reach) for side, given in enumerate(pair)]
        for number, pair in enumerate(per_face(values, grid.ndim, "values"))
    ]
    walls = grid._field(
        wall(*grid.coordinates) if callable(wall) else wall, "wall", everywhere=True
    )
    if walls.any() and (mask is None or formula.wall):
        raise ValueError("wall values need a mask with Dirichlet walls")
    weights = [t.scale for t in formula.terms] + [lift.weight for lift in lifts]
    weights += [field.array for t in formula.terms for field in t.fields + t.factors]
    dtype = np.result_type(np.float64, walls, *weights, *(face for pair in faces for face in pair))
    source = np.zeros(shape, dtype)
    windows = _shells(shape, reach) if mask is None else [tuple(slice(0, n) for n in shape)]
    outside = (
        None
        if mask is None
        else np.pad(np.broadcast_to(walls, shape), [(r, r) for r in reach], "wrap")
    )
    rules: tuple[Rule, ...] = ("faces", "odd", "bare")
    for rule in rules:
        terms = [term for term in formula.terms if term.rule == rule]
        padded = _with_ghosts(grid, faces, reach, rule, dtype) if terms else source
        for term, window in ((term, window) for term in terms for window in windows):
            for offset, sign in (read for read in term.reads if any(read[0])):
                moves = zip(window, offset, reach, strict=True)
                shifted_window = tuple(slice(w.start + o + r, w.stop + o + r) for w, o, r in moves)
                ghosts = padded[shifted_window]
                if mask is not None and outside is not None:
                    inside = mask.shifted(offset).view(shape)
                    ghosts = np.where(inside, ghosts, outside[shifted_window]) * mask.view(shape)
                source[window] += sign * term.weight(shape, window) * ghosts
    for lift in lifts:
        _add_lift(source, lift, faces[lift.axis][lift.side], reach)
    return source
