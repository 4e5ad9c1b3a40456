"""The faces between cells, on which finite volumes have their coefficients and fluxes."""

import math
from typing import Literal

import numpy as np

from stencilfun.core import Array
from stencilfun.core.memory import aligned_zeros
from stencilfun.core.slabs import Window, in_slabs

from .grids.grid import Grid
from .grids.indexing import along
from .terms import Field, StencilTerm, unit

Mean = Literal["arithmetic", "harmonic", "linear"]


def on_side(values: Array, side: int) -> Array:
    """Select from an axis's n + 1 faces the one on each cell's low (-1) or high (1) side."""
    return values[1:] if side > 0 else values[:-1]


def per_volume(grid: Grid, axis: int, side: int, values: Array | float = 1.0) -> Field:
    """Return values·area/volume for each cell's face on one side, with `values` given on faces."""
    line = grid._axes[axis]
    return Field.copy_of(along(grid.ndim, axis, on_side(values * line.areas, side) / line.volumes))


def diffusive_flux(
    grid: Grid, axis: int, side: int, scale: complex = 1.0, fields: tuple[Field, ...] = ()
) -> StencilTerm:
    """Return the term for what a cell gains through its face on one side.

    It is k·area·(u[i + side] - u[i]) / (distance·volume), with the conductivity k = scale·Σ fields.
    """
    line = grid._axes[axis]
    offset, centre = unit(grid.ndim, axis, side), (0,) * grid.ndim
    if line.edges is None:
        return StencilTerm(scale / line.spacing**2, offset, centre, fields)
    term = StencilTerm(scale, offset, centre, fields)
    return term.times(per_volume(grid, axis, side, 1 / line.gaps))


def low_shares(grid: Grid, axis: int) -> Array:
    """Return the weight of the point below each face, in linear interpolation to that face."""
    line = grid._axes[axis]
    return np.asarray(line.widths(1)[1:] / 2 / line.gaps)


def face_means(grid: Grid, axis: int, k: Array, mean: Mean) -> Array:
    """Return the mean of k over the two cells beside each face of an axis.

    "linear" interpolates to the face, and "harmonic" treats the two half cells as conductors in
    series. At a boundary or a wall, the result is the k of the cell that is inside.
    """
    k = k if grid.mask is None else np.broadcast_to(k, grid.shape)
    n = k.shape[axis]
    periodic = grid._axes[axis].periodic
    shape = (*k.shape[:axis], n + (n > 1), *k.shape[axis + 1 :])
    means = aligned_zeros(math.prod(shape), k.dtype).reshape(shape)
    is_even = mean == "arithmetic" or n == 1 or not grid._has_edges
    shares = None if is_even else low_shares(grid, axis)

    def sides(array: Array, window: Window) -> list[Array]:
        """Return the array's values in the cells below and above the faces in `window`."""
        positions = np.arange(window[axis].start - 1, window[axis].stop)
        positions = positions % n if periodic else positions.clip(0, n - 1)
        both = array[(*window[:axis], positions, *window[axis + 1 :])]
        return [both[(slice(None),) * axis + (part,)] for part in (slice(-1), slice(1, None))]

    def fill(window: Window) -> None:
        low, high = sides(k, window)
        if grid.mask is not None:
            low_inside, high_inside = sides(grid.mask, window)
            low, high = (
                np.where(low_inside, low, high * high_inside),
                np.where(high_inside, high, low * low_inside),
            )
        share = 0.5 if shares is None else along(grid.ndim, axis, shares[window[axis]])
        value = share * low + (1 - share) * high
        if mean == "harmonic":
            value = low * (high / np.where(value == 0, 1, value))
        means[window] = value

    in_slabs(fill, shape)
    return means


def beside(faces: Array, axis: int, side: int) -> Field:
    """Return the field that gives each cell the value on its low (-1) or high (1) face."""
    return Field(faces, (0,) * faces.ndim).shifted(unit(faces.ndim, axis, max(side, 0)))
