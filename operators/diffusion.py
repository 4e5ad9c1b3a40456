"""div(k grad u) with a variable coefficient."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stencilfun.core import Array, Facts, Region
from stencilfun.core.memory import aligned_zeros
from stencilfun.core.slabs import Window, extremes, in_slabs

from .base import number_type, on_a_grid
from .grid import Grid
from .laplacian import SecondOrder
from .terms import Field, StencilTerm, unit


class Diffusion(SecondOrder):
    """div(k grad u), with k ≥ 0 given at the unknowns: a number, a field, or one of them an axis.

    A face takes the arithmetic or harmonic `mean` of its two neighbours' k, and a boundary face
    its one neighbour's.
    """

    @on_a_grid
    def __init__(
        self, grid: Grid, k: ArrayLike, mean: Literal["arithmetic", "harmonic"] = "arithmetic"
    ) -> None:
        if mean not in ("arithmetic", "harmonic"):
            raise ValueError(f"mean must be 'arithmetic' or 'harmonic', not {mean!r}")
        per_axis = grid._fields_per_axis(k, "k")
        fields = per_axis or [grid._field(k, "k")]
        block, team = grid._block, grid.communicator
        team.require_same(mean=mean)
        ends = [extremes(_inside(field, block).real) for field in fields]
        least = [-float(team.max(-low)) for low, _ in ends]
        most = [float(team.max(high)) for _, high in ends]
        if min(least) < 0:
            raise ValueError(f"k must not be negative, but its least value is {min(least):g}")
        dtype, adaptable = number_type(fields)
        if (
            per_axis is None
            and mean == "arithmetic"
            and (grid.mask is None or grid.wall == "neumann")  # where k at a wall has no effect
            and fields[0].size == block.size > 1
        ):
            terms = _averaging_terms(block, fields[0])
        else:
            each = enumerate(per_axis or fields * grid.ndim)
            terms = [term for axis, field in each for term in _face_terms(block, axis, field, mean)]
        facts = None
        if dtype.kind == "f":
            repeats = grid.ndim // len(fields)
            region = self._bounds(grid, least * repeats, most * repeats)
            left = -team.max(-_disc_bound(grid, terms))
            facts = Facts(region & Region.real(left), tight=True)
        super().__init__(grid, terms, dtype, adaptable, facts)


def _inside(field: Array, grid: Grid) -> Array:
    return field if grid.mask is None else np.broadcast_to(field, grid.shape)[grid.mask]


def _averaging_terms(grid: Grid, k: Array) -> list[StencilTerm]:
    """Means formed inside the sweep, so that it streams one field and not one an axis."""
    own, centre = Field.with_ghosts(k, grid._axes, (1,) * grid.ndim), (0,) * grid.ndim
    offsets = [
        (unit(grid.ndim, axis, side), h) for axis, h in enumerate(grid.spacing) for side in (-1, 1)
    ]
    return [
        StencilTerm(0.5 / h**2, offset, centre, (own, own.shifted(offset))) for offset, h in offsets
    ]


def _face_terms(grid: Grid, axis: int, k: Array, mean: str) -> list[StencilTerm]:
    scale, centre = grid.spacing[axis] ** -2, (0,) * grid.ndim
    down, up = (unit(grid.ndim, axis, side) for side in (-1, 1))
    if k.size == 1:
        return [StencilTerm(scale * k.item(), offset, centre) for offset in (down, up)]
    faces = _face_means(grid, axis, k, mean)
    return [
        StencilTerm(scale, down, centre, (faces,)),
        StencilTerm(scale, up, centre, (faces.shifted(up),)),
    ]


def _face_means(grid: Grid, axis: int, k: Array, mean: str) -> Field:
    """At a wall, the k of the side that is inside."""
    k = k if grid.mask is None else np.broadcast_to(k, grid.shape)
    n, periodic = k.shape[axis], grid._axes[axis].periodic
    shape = (*k.shape[:axis], n + (n > 1), *k.shape[axis + 1 :])
    means = aligned_zeros(math.prod(shape), k.dtype).reshape(shape)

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
        half = low / 2 + high / 2
        means[window] = low * (high / np.where(half == 0, 1, half)) if mean == "harmonic" else half

    in_slabs(fill, shape)
    return Field(means, (0,) * grid.ndim)


def _disc_bound(grid: Grid, terms: list[StencilTerm]) -> float:
    """Gershgorin's left end, which beats the largest k where that is a lone spike."""
    shape = grid._block.shape
    if not any(term.fields for term in terms):
        return -2 * float(sum(term.scale.real for term in terms))
    # Laid out once, since whatever Python does for each slab holds up the other threads.
    fields = [
        [np.broadcast_to(field.view(shape), shape)[grid._owned] for field in term.fields]
        for term in terms
    ]

    def largest_sum(window: Window) -> float:
        total = np.zeros([part.stop - part.start for part in window])
        for term, views in zip(terms, fields, strict=True):
            parts = [view[window] for view in views] or [np.ones(1)]
            total += term.scale.real * sum(parts[1:], parts[0].astype(float, copy=False))
        return float(total.max())

    return -2 * max(in_slabs(largest_sum, grid._local_shape))
