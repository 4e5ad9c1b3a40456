"""The diffusion operator (1/c) div(k grad u), with variable coefficients."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stencilfun.core import Array, Facts, Region
from stencilfun.core.public import public, require_one_of
from stencilfun.core.slabs import extremes

from ..base import number_type, on_a_grid
from ..compiler.entries import disc_bound
from ..faces import Mean, beside, diffusive_flux, face_means
from ..grids.grid import Grid
from ..grids.weights import reweighted
from ..terms import Field, StencilTerm, unit
from .laplacian import SecondOrder


@public
class Diffusion(SecondOrder):
    """The operator (1/c) div(k grad u), by finite volumes. It is negative semidefinite.

    Parameters
    ----------
    grid : Grid
        The unknowns and their boundary conditions.
    k : number, field, or list of them
        The conductivity at the unknowns, not negative. A list has one per axis. A field is an array
        that has the grid's shape or broadcasts to it.
    mean : {"arithmetic", "harmonic"}
        How k is averaged on the face between two cells. Take the harmonic mean where k jumps.
    capacity : number or field, optional
        The heat capacity or porosity c, which is positive.

    Raises
    ------
    ValueError
        If k is negative, the capacity is not positive, or a field has the wrong shape or is not
        finite.

    Examples
    --------
    >>> import numpy as np
    >>> from stencilfun.operators import Diffusion, Grid
    >>> A = Diffusion(Grid(3, bc="neumann"), [1.0, 1.0, 3.0], mean="harmonic")
    >>> A @ np.array([0.0, 0.0, 1.0])
    array([ 0. ,  1.5, -1.5])
    """

    @on_a_grid
    def __init__(
        self, grid: Grid, k: ArrayLike, mean: Literal["arithmetic", "harmonic"] = "arithmetic",
        capacity: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        require_one_of(mean, ("arithmetic", "harmonic"), "mean")
        per_axis = grid._fields_per_axis(k, "k")
        fields = per_axis or [grid._field(k, "k")]
        block, communicator = grid._block, grid.communicator
        communicator.require_same(mean=mean)
        ends = [extremes(_inside(field, block).real) for field in fields]
        least = np.array([-float(communicator.max(-low)) for low, _ in ends])
        most = np.array([float(communicator.max(high)) for _, high in ends])
        if least.min() < 0:
            raise ValueError(f"k must not be negative, but its least value is {least.min():g}")
        c = grid._field(1.0 if capacity is None else capacity, "capacity")
        dtype, adaptable = number_type([*fields, c])
        c = _checked_capacity(grid, c)
        has_absorbing_walls = grid.mask is not None and grid.wall != "neumann"
        is_one_full_field = per_axis is None and fields[0].size == block.size > 1
        # At an absorbing wall the sweep's mean would read k outside the mask.
        if is_one_full_field and mean == "arithmetic" and not has_absorbing_walls:
            terms = _averaging_terms(block, fields[0])
        else:
            terms = [
                term
                for axis, field in enumerate(per_axis or fields * grid.ndim)
                for term in _face_terms(block, axis, field, mean)
            ]
        inverse = 1 / c.item() if c.size == 1 else Field.copy_of(1 / c)
        terms = [term.times(inverse) for term in terms]
        weights = grid._weights if c.size == 1 else reweighted(grid._weights, c, grid.shape)
        facts = None
        if dtype.kind == "f":
            low, high = extremes(c)
            region = self._bounds(grid, least / high, most / low)
            # If the largest k is an isolated spike, Gershgorin's discs give the tighter bound.
            region &= Region.real(disc_bound(grid, terms))
            facts = Facts(region, is_sharp=True, weights=weights)
        super().__init__(grid, terms, dtype, adaptable, facts, weights)


def _inside(field: Array, grid: Grid) -> Array:
    """Return the field's values at the points inside the grid's mask."""
    return field if grid.mask is None else np.broadcast_to(field, grid.shape)[grid.mask]


def _checked_capacity(grid: Grid, c: Array) -> Array:
    """Return the capacity in double precision, and made positive outside a mask too."""
    if c.size > 1 and grid.communicator.size > 1:
        raise ValueError("on a DistributedGrid the capacity must be one number, not a field")
    if c.dtype.kind == "c":
        raise ValueError("capacity must be real and positive, but it is complex")
    least, most = extremes(c if c.size == 1 else _inside(c, grid))
    if not least >= np.finfo(float).tiny:
        raise ValueError(f"capacity must be positive, but its least value is {least:g}")
    return np.where(c > 0, c, np.float64(most))


def _averaging_terms(grid: Grid, k: Array) -> list[StencilTerm]:
    """Return terms that average k inside the sweep, which then streams just one field."""
    field = Field.with_ghosts(k, grid._axes, (1,) * grid.ndim)
    return [
        diffusive_flux(grid, axis, side, 0.5, (field, field.shifted(unit(grid.ndim, axis, side))))
        for axis in range(grid.ndim)
        for side in (-1, 1)
    ]


def _face_terms(grid: Grid, axis: int, k: Array, mean: Mean) -> list[StencilTerm]:
    """Return the two fluxes along an axis, with the means of k on its faces stored as a field."""
    if k.size == 1:
        return [diffusive_flux(grid, axis, side, k.item()) for side in (-1, 1)]
    means = face_means(grid, axis, k, mean)
    return [diffusive_flux(grid, axis, side, 1.0, (beside(means, axis, side),)) for side in (-1, 1)]
