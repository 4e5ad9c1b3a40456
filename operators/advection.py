"""Transport by a given velocity."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .base import GridOperator, number_type, on_a_grid
from .grid import Grid
from .terms import StencilTerm, unit


class Advection(GridOperator):
    """-v·grad u, with one number or field of velocity an axis.

    The central scheme is of order 2; the upwind one of order 1, and it keeps u non-negative.
    """

    @on_a_grid
    def __init__(
        self, grid: Grid, velocity: ArrayLike, scheme: Literal["central", "upwind"] = "central"
    ) -> None:
        if scheme not in ("central", "upwind"):
            raise ValueError(f"scheme must be 'central' or 'upwind', not {scheme!r}")
        components = grid._fields_per_axis(velocity, "velocity")
        if components is None and grid.ndim > 1:
            raise ValueError(
                f"velocity needs one number or field of shape {grid._local_shape} for each of"
                f" {grid.ndim} axes"
            )
        components = components or [grid._field(velocity, "velocity")]
        dtype, adaptable = number_type(components)
        if scheme == "upwind" and dtype.kind == "c":
            raise ValueError("the upwind scheme needs a real velocity")
        terms, centre = [], (0,) * grid.ndim
        for axis, (v, h) in enumerate(zip(components, grid.spacing, strict=True)):
            down, up = unit(grid.ndim, axis, -1), unit(grid.ndim, axis)
            if scheme == "central":
                terms.append(StencilTerm.weighted(v, down, up).times(0.5 / h))
                continue
            for offset, speed in ((down, np.maximum(v, 0)), (up, np.maximum(-v, 0))):
                if grid.communicator.max(speed.any()):
                    terms.append(
                        StencilTerm.weighted(np.asarray(speed), offset, centre).times(1 / h)
                    )
        super().__init__(grid, terms, dtype, adaptable)
