"""Transport by a given velocity."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stencilfun.core import Array
from stencilfun.core.public import public, require_one_of

from ..base import GridOperator, number_type, on_a_grid
from ..faces import beside, face_means, low_shares, on_side, per_volume
from ..grids.boundary import Robin
from ..grids.grid import Grid
from ..grids.indexing import along
from ..terms import Field, StencilTerm, unit

Scheme = Literal["central", "upwind"]


@public
class Advection(GridOperator):
    """The operator -v·grad u, or in conservative form -div(vu). It carries u along with v.

    Parameters
    ----------
    grid : Grid
        The unknowns and their boundary conditions.
    velocity : list of numbers or fields
        One per axis.
    scheme : {"central", "upwind"}
        The central scheme has order 2. The upwind one has order 1, and keeps u non-negative.
    conservative : bool
        Keep the mass Σ volumes·u. Nothing then crosses a Neumann face or wall.

    Raises
    ------
    ValueError
        If a component is missing, has the wrong shape or is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid
    >>> A = Advection(Grid(40, bc="periodic"), [2.0], scheme="upwind")
    >>> u = sf.expmv(A, np.eye(40)[0], t=5).value
    >>> print(f"{u @ np.arange(40):.3f}")  # the centre has moved by 2·5
    10.000
    """

    @on_a_grid
    def __init__(
        self, grid: Grid, velocity: ArrayLike, scheme: Scheme = "central",
        conservative: bool = False,
    ) -> None:  # fmt: skip
        require_one_of(scheme, ("central", "upwind"), "scheme")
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
        grid.communicator.require_same(conservative=bool(conservative))
        form = _flux_terms if conservative else _gradient_terms
        terms = [term for axis, v in enumerate(components) for term in form(grid, axis, v, scheme)]
        super().__init__(grid, terms, dtype, adaptable, weights=grid._weights)


def _gradient_terms(grid: Grid, axis: int, v: Array, scheme: Scheme) -> Iterator[StencilTerm]:
    """Yield the terms of -v·∂u/∂x along one axis."""
    line = grid._axes[axis]
    centre = (0,) * grid.ndim
    down, up = unit(grid.ndim, axis, -1), unit(grid.ndim, axis)

    def over_gap(side: int) -> float | Field:
        if line.edges is None:
            return 1 / line.spacing
        return Field.copy_of(along(grid.ndim, axis, 1 / on_side(line.gaps, side)))

    if scheme == "upwind":
        for side, offset in ((-1, down), (1, up)):
            speed = np.asarray(np.maximum(-side * v, 0))
            if grid.communicator.max(speed.any()):
                yield StencilTerm.weighted(speed, offset, centre).times(over_gap(side))
    elif line.edges is None:
        yield StencilTerm.weighted(v, down, up).times(0.5 / line.spacing)
    else:  # On uneven cells, take the mean of the two one-sided slopes.
        term = StencilTerm.weighted(v, down, centre).times(0.5)
        yield term.times(over_gap(-1))
        yield StencilTerm(term.scale, centre, up, term.fields).times(over_gap(1))


def _flux_terms(grid: Grid, axis: int, v: Array, scheme: Scheme) -> Iterator[StencilTerm]:
    """Yield the terms of -∂(vu)/∂x along one axis, as the difference of the fluxes through faces.

    Each flux is a weighted sum of u at the points below (0) and above (1) its face.
    """
    line = grid._axes[axis]
    speeds = _face_speeds(grid, axis, v)
    if scheme == "central":
        speeds = _extrapolated(grid._block, axis, v, speeds)
        low = low_shares(grid, axis) if grid._has_edges else 0.5
        parts = [(speeds, low), (speeds, 1 - low)]
    else:
        parts = [(part, 1.0) for part in _upwinded(grid._block, axis, speeds)]
    for point, (speed, share) in enumerate(parts):
        if not grid.communicator.max(speed.any()):
            continue
        for side in (-1, 1):
            offset = unit(grid.ndim, axis, point - (side < 0))
            if speed.size == 1:
                term = StencilTerm(-side * speed.item(), offset)
            else:
                term = StencilTerm(-side * 1.0, offset, None, (beside(speed, axis, side),))
            if line.edges is None:
                yield term.times(float(share) / line.spacing)
            else:
                yield term.times(per_volume(grid, axis, side, share))


def _face_speeds(grid: Grid, axis: int, v: Array) -> Array:
    """Return the velocity on the faces of an axis, with zeros at insulated faces and walls."""
    block = grid._block
    v = v.reshape(v.shape or (1,) * grid.ndim)
    speeds = v.copy() if v.size == 1 else face_means(block, axis, v, "linear")
    if block.mask is not None and grid.wall == "neumann":
        inside = Field.with_ghosts(block.mask, block._axes, unit(grid.ndim, axis))
        faces = tuple(np.add(block.shape, unit(grid.ndim, axis)))
        speeds = speeds * (
            inside.view(faces) & inside.shifted(unit(grid.ndim, axis, -1)).view(faces)
        )
    for side, face in enumerate(block._axes[axis].faces):
        # Every rank of a distributed grid must build the same kind of term.
        if grid.bc[axis][side] not in ("dirichlet", "periodic"):
            is_open = face.alpha > 0 if isinstance(face, Robin) else face != "neumann"
            speeds = speeds * (is_open | ~_at_end(block, axis, side))
    return np.ascontiguousarray(speeds)


def _extrapolated(grid: Grid, axis: int, v: Array, speeds: Array) -> Array:
    """Return the speeds with the velocity extrapolated linearly to each Robin face.

    Taking the last cell's velocity there would lose an order of accuracy.
    """
    line = grid._axes[axis]
    widths = line.widths()
    for side, face in enumerate(line.faces):
        if isinstance(face, Robin) and v.ndim and v.shape[axis] > 1:
            last, before = (-1, -2) if side else (0, 1)
            rise = (v.take([last], axis) - v.take([before], axis)) * (face.alpha > 0)
            if grid.mask is not None:
                rise = rise * (grid.mask.take([last], axis) & grid.mask.take([before], axis))
            share = float(widths[last] / (widths[last] + widths[before]))
            speeds = speeds + share * rise * _at_end(grid, axis, side)
    return speeds


def _at_end(grid: Grid, axis: int, side: int) -> Array:
    """Return an array that marks the low (0) or high (1) boundary among the faces of an axis."""
    n = grid.shape[axis]
    return along(grid.ndim, axis, np.arange(n + 1) == n * side)


def _upwinded(grid: Grid, axis: int, speeds: Array) -> list[Array]:
    """Return the speeds that multiply u below and above each face, in the upwind flux.

    What flows in through a boundary has the value of u on that boundary.
    """
    line = grid._axes[axis]
    parts = [np.maximum(speeds, 0), np.minimum(speeds, 0)]
    for side in (0, 1):
        if not (line.periodic or line.holds_ghost(side)):  # The face lies halfway to the ghost.
            half = (np.minimum if side else np.maximum)(speeds, 0) * _at_end(grid, axis, side) / 2
            parts[side], parts[1 - side] = parts[side] - half, parts[1 - side] + half
    return parts
