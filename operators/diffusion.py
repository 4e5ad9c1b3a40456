"""div(k grad u) with a variable coefficient."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stencilfun.core import Array, Facts, Region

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
        inside = [_inside(field, block).real for field in fields]
        least = [-float(team.max(-field.min(initial=np.inf))) for field in inside]
        most = [float(team.max(field.max(initial=-np.inf))) for field in inside]
        if min(least) < 0:
            raise ValueError(f"k must not be negative, but its least value is {min(least):g}")
        dtype, adaptable = number_type(fields)
        if (
            per_axis is None
            and mean == "arithmetic"
            and grid.mask is None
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
    mode: Any = "wrap" if grid._axes[axis].periodic else "clip"

    def sides(array: Array) -> list[Array]:
        positions = np.arange(array.shape[axis] + (array.shape[axis] > 1))
        return [array.take(positions + shift, axis, mode=mode) for shift in (-1, 0)]

    low, high = sides(k if grid.mask is None else np.broadcast_to(k, grid.shape))
    if grid.mask is not None:
        low_inside, high_inside = sides(grid.mask)
        low, high = (
            np.where(low_inside, low, high * high_inside),
            np.where(high_inside, high, low * low_inside),
        )
    means = low / 2 + high / 2
    if mean == "harmonic":
        means = low * (high / np.where(means == 0, 1, means))
    faces = Field.copy_of(means)
    return [
        StencilTerm(scale, down, centre, (faces,)),
        StencilTerm(scale, up, centre, (faces.shifted(up),)),
    ]


def _disc_bound(grid: Grid, terms: list[StencilTerm]) -> float:
    """Gershgorin's left end, which beats the largest k where that is a lone spike."""
    block, (first, *others) = grid._block, grid._owned
    planes = max(1, 2**18 * block.shape[0] // block.size)
    starts = range(first.start, first.stop, planes)
    slabs = [(slice(start, min(start + planes, first.stop)), *others) for start in starts]
    if not any(term.fields for term in terms):
        slabs = [...]  # type: ignore[list-item]
    sums = (sum(term.weight(block.shape, slab) for term in terms) for slab in slabs)
    return -2 * max(float(np.max(total)) for total in sums)
