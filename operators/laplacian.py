"""The Laplacian by central differences of order 2, 4 or 6."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from stencilfun.core import Facts, Region
from stencilfun.core.nullspace import NullSpace, closed_parts

from .base import GridOperator, on_a_grid
from .boundary import Axis, Robin
from .components import joined_null_space, mask_null_space
from .entries import assemble
from .grid import Grid
from .halo import Halo
from .terms import StencilTerm, unit

# h²u'' ≈ Σ_j weight_j·(u[i+j] - 2u[i] + u[i-j])
_WEIGHTS = {2: (1.0,), 4: (4 / 3, -1 / 12), 6: (3 / 2, -3 / 20, 1 / 90)}


def _axis_spectrum(axis: Axis, order: int) -> tuple[float, float, float]:
    """The first, second and last eigenvalue of -∂² on one axis; the second may be infinite."""
    n, modes = axis.length, (0, min(1, axis.length - 1), axis.length - 1)
    if any(isinstance(face, Robin) for face in axis.faces):
        diagonal = np.full(n, 2.0)
        diagonal[0] -= axis.fold(-1, "faces")[1]
        diagonal[-1] -= axis.fold(n, "faces")[1]
        first, second, last = (
            scipy.linalg.eigvalsh_tridiagonal(diagonal, -np.ones(n - 1), "i", (i, i))[0]
            for i in modes
        )
        values = [max(first - 1e-14, 0.0), max(second - 1e-14, 0.0), last + 1e-14]
    else:
        shift = axis.faces.count("dirichlet") / 2
        angles = [math.pi * (mode + shift) / (n + shift) for mode in modes]
        if axis.periodic:
            angles = [2 * math.pi * mode / n for mode in (0, 1, n // 2)]
        pairs = list(enumerate(_WEIGHTS[order], 1))
        values = [sum(4 * w * math.sin(j * angle / 2) ** 2 for j, w in pairs) for angle in angles]
    first, second, last = (float(value) / axis.spacing**2 for value in values)
    return first, second if n > 1 else math.inf, last


class SecondOrder(GridOperator):
    """An operator between the Laplacians with `least` and `most` as coefficient on each axis."""

    _null_facts: tuple[bool, float, bool] | None = None

    def _bounds(self, grid: Grid, least: list[float], most: list[float], order: int = 2) -> Region:
        first, second, last = np.array([_axis_spectrum(axis, order) for axis in grid._axes]).T
        closed = not any(
            axis.fold(-1, "faces")[1] != 1 or axis.fold(axis.length, "faces")[1] != 1
            for axis in grid._axes
        )
        nearest = float(np.dot(least, first))
        gap = min((k * s for k, s in zip(least, second, strict=True) if s < math.inf), default=0.0)
        if grid.mask is not None:
            # Dirichlet walls cut out a principal submatrix; Neumann walls only remove couplings.
            gap, nearest = nearest * (grid.wall == "dirichlet"), 0.0
        self._null_facts = (closed, float(gap), min(least) > 0)
        return Region.real(-float(np.dot(most, last)), -nearest)

    def null_space(self) -> NullSpace | None:
        if self._null_facts is None:
            return None
        closed, gap, connected = self._null_facts
        mask = self.grid.mask
        if mask is None and connected:
            return NullSpace(np.broadcast_to(1.0, self.shape[0]), gap=gap) if closed else None
        walled = mask is not None and self.communicator.max(not mask.all())
        if connected and self.grid.wall == "dirichlet" and (walled or not closed):
            return None
        return self._closed_parts

    @cached_property
    def _closed_parts(self) -> NullSpace | None:
        # The sweep takes differences, so it gives exact zeros in the rows that do not leak.
        leaks = self.apply(np.ones(self.shape[0])) != 0
        if self.inside is not None:
            if self._null_facts and self._null_facts[2] and self.communicator.size == 1:
                return mask_null_space(self.grid, leaks)
            leaks |= ~self.inside.reshape(-1)
        matrix = assemble(self._formula, float)
        if self.communicator.size == 1:
            return closed_parts(matrix, leaks)
        layout = self.engine(self.dtype).layout
        assert isinstance(layout, Halo)
        return joined_null_space(matrix, layout, leaks)

    def _inside_region(self) -> Region:
        gap = self._null_facts[1] if self._null_facts and self.grid.mask is not None else None
        return self.facts.region if gap is None else self.facts.region & Region.real(right=-gap)


class Laplacian(SecondOrder):
    """Δ, which is negative semidefinite.

    Orders 4 and 6 continue u past a face by reflection, odd for Dirichlet and even for Neumann.
    They keep their order for solutions with that symmetry, as those of the heat equation have.
    """

    @on_a_grid
    def __init__(self, grid: Grid, order: int = 2) -> None:
        if order not in _WEIGHTS:
            raise ValueError(f"order must be 2, 4 or 6, not {order!r}")
        robin = any(isinstance(face, Robin) for pair in grid.bc for face in pair)
        if order > 2 and (robin or grid.mask is not None):
            raise ValueError("Robin faces and masks would lose the higher order; use order=2")
        terms = [
            StencilTerm(
                weight / h**2,
                unit(grid.ndim, axis, side * j),
                (0,) * grid.ndim,
                (),
                "faces" if order == 2 else "odd",
            )
            for axis, h in enumerate(grid.spacing)
            for j, weight in enumerate(_WEIGHTS[order], 1)
            for side in (-1, 1)
        ]
        ones = [1.0] * grid.ndim
        facts = Facts(self._bounds(grid, ones, ones, order), tight=True)
        super().__init__(grid, terms, np.dtype(float), True, facts)
