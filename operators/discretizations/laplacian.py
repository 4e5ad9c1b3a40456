"""The Laplacian by central differences of order 2, 4 or 6."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from stencilfun.core import Array, Facts, Region
from stencilfun.core.arrays import plain
from stencilfun.core.nullspace import NullSpace
from stencilfun.core.public import public

from ..base import GridOperator, on_a_grid
from ..compiler.entries import assemble
from ..faces import diffusive_flux
from ..mpi.halo import Halo
from ..null_spaces import (
    distributed_null_space,
    mask_null_space,
    rows_with_sinks,
    stencil_null_space,
)
from ..terms import StencilTerm, unit
from .boundary import Axis, Robin
from .grid import Grid

# h²u'' ≈ Σ_j weight_j·(u[i+j] - 2u[i] + u[i-j])
_WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}
_BISECTION_ERROR = 4e-15  # relative to the largest eigenvalue


def _ghost_factors(axis: Axis) -> list[Array]:
    return [np.asarray(axis.reflection(side, 1, "faces")[1]) for side in (0, 1)]


def _axis_spectrum(axis: Axis, order: int) -> tuple[float, float, float]:
    """Of -∂² on one axis: bounds below its first two eigenvalues, and above its last."""
    n, modes = axis.length, (0, min(1, axis.length - 1), axis.length - 1)
    if axis.edges is not None or any(isinstance(face, Robin) for face in axis.faces):
        # A seam couples no less than insulated ends do, and no more than two Dirichlet faces.
        factors = [np.array([-1.0, 1.0])] * 2 if axis.periodic else _ghost_factors(axis)
        first, second, last = (
            _eigenvalue(axis, [end(own) for own in factors], mode)
            for end, mode in zip((np.max, np.max, np.min), modes, strict=True)
        )
        margin = _BISECTION_ERROR * last
        first, second, last = max(first - margin, 0.0), max(second - margin, 0.0), last + margin
    else:
        shift = axis.faces.count("dirichlet") / 2
        angles = [math.pi * (mode + shift) / (n + shift) for mode in modes]
        if axis.periodic:
            angles = [2 * math.pi * mode / n for mode in (0, 1, n // 2)]
        pairs = list(enumerate(_WEIGHTS[order], 1))
        values = [sum(4 * w * math.sin(j * angle / 2) ** 2 for j, w in pairs) for angle in angles]
        first, second, last = (value / axis.spacing**2 for value in values)
    return first, second if n > 1 else math.inf, last


def _eigenvalue(axis: Axis, ghost_factors: Sequence[float], mode: int) -> float:
    couplings, volumes = axis.areas / axis.gaps, axis.volumes
    couplings[[0, -1]] *= 1 - np.array(ghost_factors)
    diagonal = (couplings[:-1] + couplings[1:]) / volumes
    beside = couplings[1:-1] / np.sqrt(volumes[:-1]) / np.sqrt(volumes[1:])
    size = float(diagonal.max()) or 1.0
    found = scipy.linalg.eigvalsh_tridiagonal(diagonal / size, beside / size, "i", (mode, mode))
    return size * float(found[0])


class SecondOrder(GridOperator):
    """An operator between the Laplacians with `least` and `most` as coefficient on each axis."""

    _null_facts: tuple[bool, float, bool] | None = None

    def _bounds(self, grid: Grid, least: ArrayLike, most: ArrayLike, order: int = 2) -> Region:
        first, second, last = np.array([_axis_spectrum(axis, order) for axis in grid._axes]).T
        least, most = (np.broadcast_to(k, grid.ndim) for k in (least, most))
        closed = not any(np.any(axis.loss(side)) for axis in grid._axes for side in (0, 1))
        nearest = float(np.dot(least, first))
        gap = min((k * s for k, s in zip(least, second, strict=True) if s < math.inf), default=0.0)
        if grid.mask is not None:
            # Dirichlet walls cut out a principal submatrix; Neumann walls only remove couplings.
            gap, nearest = nearest * (grid.wall == "dirichlet"), 0.0
        self._null_facts = (closed, float(gap), bool(least.min() > 0))
        return Region.real(-float(np.dot(most, last)), -nearest)

    def null_space(self) -> NullSpace | None:
        if self._null_facts is None:
            return super().null_space()
        closed, gap, connected = self._null_facts
        mask = self.grid.mask
        if mask is None and connected:
            return NullSpace(np.broadcast_to(1.0, self.shape[0]), gap=gap) if closed else None
        walled = mask is not None and self.communicator.max(not mask.all())
        if connected and self.grid.wall == "dirichlet" and (walled or not closed):
            return None
        return self._null_space_by_parts

    @cached_property
    def _null_space_by_parts(self) -> NullSpace | None:
        """Return the constants on each closed part, where the grid may fall into several parts."""
        assert self._null_facts is not None
        formula, has_sink = self._formula, rows_with_sinks(self, self.grid)
        if self.communicator.size > 1:
            halo = self.engine(self.dtype).layout
            assert isinstance(halo, Halo)
            return distributed_null_space(assemble(formula, float), halo, has_sink)
        _, _, couples_all_neighbours = self._null_facts
        if couples_all_neighbours:
            return mask_null_space(formula, has_sink)
        return stencil_null_space(formula, has_sink, lambda: assemble(formula, float))

    def _inside_region(self) -> Region:
        gap = self._null_facts[1] if self._null_facts and self.grid.mask is not None else None
        region = super()._inside_region()
        return region if gap is None else region & Region.real(right=-gap)


@public
class Laplacian(SecondOrder):
    """The Laplacian Δu, by central differences. It is negative semidefinite.

    Parameters
    ----------
    grid : Grid
        The unknowns and their boundary conditions.
    order : {2, 4, 6}
        Orders 4 and 6 continue u past a face by reflection. They keep their order for solutions
        with that symmetry, as those of the heat equation have.

    Raises
    ------
    ValueError
        If a higher order is asked for with a mask, a Robin face or uneven cells.

    Examples
    --------
    >>> from stencilfun.operators import Grid, Laplacian
    >>> Laplacian(Grid(3)).tosparse().toarray()
    array([[-2.,  1.,  0.],
           [ 1., -2.,  1.],
           [ 0.,  1., -2.]])
    """

    @on_a_grid
    def __init__(self, grid: Grid, order: int = 2) -> None:
        if plain(order, "order") not in _WEIGHTS:
            raise ValueError(f"order must be 2, 4 or 6, not {order!r}")
        robin = any(isinstance(face, Robin) for pair in grid.bc for face in pair)
        if order > 2 and (robin or grid.mask is not None or grid._has_edges):
            raise ValueError(
                "Robin faces, masks and grids from edges would lose the higher order; use order=2"
            )
        axes, sides, centre = range(grid.ndim), (-1, 1), (0,) * grid.ndim
        if order == 2:
            terms = [diffusive_flux(grid, axis, side) for axis in axes for side in sides]
        else:
            terms = [
                StencilTerm(weight / h**2, unit(grid.ndim, axis, side * j), centre, (), "odd")
                for axis, h in enumerate(grid.spacing)
                for j, weight in enumerate(_WEIGHTS[order], 1)
                for side in sides
            ]
        facts = Facts(self._bounds(grid, 1.0, 1.0, order), is_sharp=True, weights=grid._weights)
        super().__init__(grid, terms, np.dtype(float), True, facts)
