"""The faces between cells, on which finite volumes have their coefficients and fluxes."""

import math
from typing import Literal

import numpy as np

from stencilfun.core import Array
from stencilfun.core.memory import aligned_zeros
from stencilfun.core.slabs import Window, in_slabs

from .discretizations.grid import Grid
from .terms import Field, StencilTerm, along, unit

Mean = Literal["arithmetic", "harmonic", "linear"]


def on_side(values: Array, side: int) -> Array:
    """Of values on an axis's faces, those on each cell's low (-1) or high (1) side."""
    return values[1:] if side > 0 else values[:-1]


def per_volume(grid: Grid, axis: int, side: int, values: Array | float = 1.0) -> Field:
    """`values` on the faces, times their areas, over the volume of the cell beside each."""
    own = grid._axes[axis]
    return Field.copy_of(along(grid.ndim, axis, on_side(values * own.areas, side) / own.volumes))


def diffusive_flux(
    grid: Grid, axis: int, side: int, scale: complex = 1.0, fields: tuple[Field, ...] = ()
) -> StencilTerm:
    """What a cell gains through one face, where the coefficient is scale·Σ fields."""
    own, offset, centre = grid._axes[axis], unit(grid.ndim, axis, side), (0,) * grid.ndim
    if own.edges is None:
        return StencilTerm(scale / own.spacing**2, offset, centre, fields)
    term = StencilTerm(scale, offset, centre, fields)
    return term.times(per_volume(grid, axis, side, 1 / own.gaps))


def low_shares(grid: Grid, axis: int) -> Array:
    """The weight of the point below each face, in linear interpolation to it."""
    own = grid._axes[axis]
    return np.asarray(own.widths(1)[1:] / 2 / own.gaps)


def face_means(grid: Grid, axis: int, k: Array, mean: Mean) -> Array:
    """At a boundary or a wall, the k of the side that is inside.

    "linear" interpolates. "harmonic" is that of the two half cells in series.
    """
    k = k if grid.mask is None else np.broadcast_to(k, grid.shape)
    n, periodic = k.shape[axis], grid._axes[axis].periodic
    shape = (*k.shape[:axis], n + (n > 1), *k.shape[axis + 1 :])
    means = aligned_zeros(math.prod(shape), k.dtype).reshape(shape)
    is_even = mean == "arithmetic" or n == 1 or not grid._has_edges
    shares = None if is_even else low_shares(grid, axis)

    def sides(array: Array, window: Window) -> list[Array]:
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
    """An array on the faces of an axis, as the field of those on each cell's low or high side."""
    return Field(faces, (0,) * faces.ndim).shifted(unit(faces.ndim, axis, max(side, 0)))
