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
from ..grids.boundary import Axis, Robin
from ..grids.grid import Grid
from ..mpi.halo import Halo
from ..null_spaces import (
    distributed_null_space,
    mask_null_space,
    rows_with_sinks,
    stencil_null_space,
)
from ..terms import StencilTerm, unit

_WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}
"""For each order, the weights in h²u″ ≈ Σⱼ weightⱼ·(u[i+j] - 2u[i] + u[i-j]), from j = 1 on."""
_BISECTION_ERROR = 4e-15
"""A bound on the error of an eigenvalue from bisection, relative to the largest eigenvalue."""


def _ghost_factors(axis: Axis) -> list[Array]:
    """Return the factor ρ in ghost = ρ·(nearest unknown), at the low and at the high face."""
    return [np.asarray(axis.reflection(side, 1, "faces")[1]) for side in (0, 1)]


def _axis_spectrum(axis: Axis, order: int) -> tuple[float, float, float]:
    """Return bounds below the two least eigenvalues of -∂² on one axis, and above the largest."""
    n = axis.length
    modes = (0, min(1, n - 1), n - 1)
    if axis.edges is not None or any(isinstance(face, Robin) for face in axis.faces):
        # Periodic eigenvalues lie between those for two insulated faces (ghost factor 1) and for
        # two Dirichlet faces (ghost factor -1). A varying Robin face is bracketed likewise.
        factors = [np.array([-1.0, 1.0])] * 2 if axis.periodic else _ghost_factors(axis)
        first, second, last = (
            _eigenvalue(axis, [extreme(factor) for factor in factors], mode)
            for extreme, mode in zip((np.max, np.max, np.min), modes, strict=True)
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
    """Return eigenvalue number `mode`, in rising order, of -∂² with these ghost factors."""
    couplings, volumes = axis.areas / axis.gaps, axis.volumes
    couplings[[0, -1]] *= 1 - np.array(ghost_factors)
    diagonal = (couplings[:-1] + couplings[1:]) / volumes
    off_diagonal = couplings[1:-1] / np.sqrt(volumes[:-1]) / np.sqrt(volumes[1:])
    scale = float(diagonal.max()) or 1.0
    eigenvalues = scipy.linalg.eigvalsh_tridiagonal(
        diagonal / scale, off_diagonal / scale, "i", (mode, mode)
    )
    return scale * float(eigenvalues[0])


class SecondOrder(GridOperator):
    """A diffusion operator, whose spectrum is bounded by those of two separable Laplacians."""

    _null_facts: tuple[bool, float, bool] | None = None
    """What `_bounds` has found of the null space; a plain tuple, since pickles hold it.

    The entries say whether no face absorbs; how far from zero the non-zero eigenvalues are at
    least; and whether all nearest neighbours are coupled.
    """

    def _bounds(self, grid: Grid, least: ArrayLike, most: ArrayLike, order: int = 2) -> Region:
        """Return an interval that holds the spectrum, and record `_null_facts`.

        `least` and `most` bound the diffusion coefficient along each axis. The eigenvalues with
        those constant coefficients are sums of the axes' eigenvalues.
        """
        first, second, last = np.array([_axis_spectrum(axis, order) for axis in grid._axes]).T
        least, most = (np.broadcast_to(k, grid.ndim) for k in (least, most))
        is_closed = not any(np.any(axis.loss(side)) for axis in grid._axes for side in (0, 1))
        least_modulus = float(np.dot(least, first))
        gap = min((k * s for k, s in zip(least, second, strict=True) if s < math.inf), default=0.0)
        if grid.mask is not None:
            # Dirichlet walls cut out a principal submatrix; Neumann walls only remove couplings.
            gap = least_modulus * (grid.wall == "dirichlet")
            least_modulus = 0.0
        self._null_facts = (is_closed, float(gap), bool(least.min() > 0))
        return Region.real(-float(np.dot(most, last)), -least_modulus)

    def null_space(self) -> NullSpace | None:
        if self._null_facts is None:
            return super().null_space()
        is_closed, gap, couples_all_neighbours = self._null_facts
        mask = self.grid.mask
        if mask is None and couples_all_neighbours:
            return NullSpace(np.broadcast_to(1.0, self.shape[0]), gap=gap) if is_closed else None
        has_walls = mask is not None and self.communicator.max(not mask.all())
        if (
            couples_all_neighbours
            and self.grid.wall == "dirichlet"
            and (has_walls or not is_closed)
        ):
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
        sides = (-1, 1)
        centre = (0,) * grid.ndim
        if order == 2:
            terms = [
                diffusive_flux(grid, axis, side) for axis in range(grid.ndim) for side in sides
            ]
        else:
            terms = [
                StencilTerm(weight / h**2, unit(grid.ndim, axis, side * j), centre, (), "odd")
                for axis, h in enumerate(grid.spacing)
                for j, weight in enumerate(_WEIGHTS[order], 1)
                for side in sides
            ]
        facts = Facts(self._bounds(grid, 1.0, 1.0, order), is_sharp=True, weights=grid._weights)
        super().__init__(grid, terms, np.dtype(float), True, facts)
