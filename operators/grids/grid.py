"""Rectangular grids, and the fields that live on them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stencilfun.core import Array, Engine, Region, Unchecked
from stencilfun.core.arrays import (
    as_array,
    checked_shape,
    is_scalar,
    masked_as_nan,
    require_finite,
    working_dtype,
)
from stencilfun.core.communicator import SINGLE_PROCESS
from stencilfun.core.public import public, require_one_of

from .boundary import (
    Axis,
    Condition,
    Robin,
    default_wall,
    face_gap,
    on_face,
    parse_conditions,
    varies,
)
from .edges import GEOMETRIES, checked_edges, radial_faces
from .indexing import Offset, along, compact
from .weights import inner_weights

_LEAST_SPACING, _LARGEST_SPACING = 1e-150, 1e150
"""Between these, the square of a spacing and its inverse stay in the range of double precision."""


@public
class Grid:
    """A box of evenly spaced unknowns, with 1 to 4 axes and their boundary conditions.

    Every entry of a grid array is an unknown. A Dirichlet face lies one spacing beyond the last
    unknown, and a Neumann or Robin face half a spacing. `Grid.from_edges` makes cells of any
    widths.

    Parameters
    ----------
    shape : int or tuple of int
        The unknowns along each axis.
    spacing : float or sequence of float, optional
        One for all axes, or one per axis. The default is 1.
    bc : {"dirichlet", "neumann", "periodic"}, Robin, or list
        One condition for all faces; or one per axis, each a condition or a (low, high) pair. The
        values are zero; for others see `A.boundary_source`.
    mask : array_like of bool, optional
        True inside an irregular domain. What vectors and fields hold outside has no effect inside.
    extent : pair of float, or list of pairs, optional
        The positions of the (low, high) faces, in place of `spacing`.
    wall : {"dirichlet", "neumann"}, optional
        The condition where the mask ends. By default Neumann if every face that is not periodic is,
        and Dirichlet if no face is insulated. With other faces a mask needs it.

    Raises
    ------
    ValueError
        If a spacing is not positive, a condition is unknown, only one face of an axis is periodic,
        or the mask has the wrong shape or needs `wall`.

    Examples
    --------
    >>> from stencilfun.operators import Grid
    >>> grid = Grid((3, 2), extent=(0, 1), bc=["dirichlet", "neumann"])
    >>> x, y = grid.coordinates
    >>> x.ravel(), y.ravel()
    (array([0.25, 0.5 , 0.75]), array([0.25, 0.75]))
    """

    communicator = SINGLE_PROCESS

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] | None = None,
        bc: object = "dirichlet",
        mask: ArrayLike | None = None,
        *,
        extent: ArrayLike | None = None,
        wall: str | None = None,
    ) -> None:
        self.shape = checked_shape(shape)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        if not 1 <= self.ndim <= 4:
            raise ValueError(f"a grid has 1 to 4 axes, but shape {self.shape} has {self.ndim}")
        self.bc = parse_conditions(bc, self.ndim)
        self.spacing, self.extent = self._spacing_and_extent(spacing, extent)
        self.mask = None if mask is None else self._checked_mask(mask)
        faces = [
            (self._checked_face(low, number, 0), self._checked_face(high, number, 1))
            for number, (low, high) in enumerate(self.bc)
        ]
        self._axes = tuple(map(Axis, self.shape, self.spacing, faces))
        self.wall = wall or default_wall(itertools.chain(*faces), mask is not None)
        require_one_of(self.wall, ("dirichlet", "neumann"), "wall")

    @classmethod
    @public
    def from_edges(
        cls,
        edges: Sequence[ArrayLike] | Array,
        bc: object = "dirichlet",
        mask: ArrayLike | None = None,
        *,
        wall: str | None = None,
        geometry: Literal["cartesian", "cylindrical", "spherical"] = "cartesian",
    ) -> "Grid":
        """Return a grid with cells of any widths, which may be cylindrical or spherical.

        Unknowns lie at the cells' midpoints, and every face, Dirichlet too, on the outer edge.

        Parameters
        ----------
        edges : list of array_like
            One increasing array per axis, with n + 1 values for n cells.
        bc, mask, wall
            As for `Grid`.
        geometry : {"cartesian", "cylindrical", "spherical"}
            Cylindrical axes are (r) or (r, z), and the spherical one is (r). A face at r = 0
            carries no flux, whatever `bc` says.

        Returns
        -------
        Grid

        Raises
        ------
        ValueError
            If edges do not increase, or a radius is negative.

        Examples
        --------
        >>> import numpy as np
        >>> from stencilfun.operators import Grid
        >>> ball = Grid.from_edges([np.linspace(0, 1, 11) ** 0.5], geometry="spherical")
        >>> np.allclose(ball.volumes.sum(), 4 * np.pi / 3)
        True
        """
        lines = checked_edges(edges)
        power, faces = radial_faces(geometry, lines, parse_conditions(bc, len(lines)))
        shape = [len(line) - 1 for line in lines]
        extent = [(line[0], line[-1]) for line in lines]
        if power and not lines[0][0]:  # The face at r = 0 has no area, so walls do not follow it.
            wall = wall or default_wall([*itertools.chain(*faces)][1:], mask is not None)
        grid = Grid(shape, bc=faces, mask=mask, extent=extent, wall=wall)
        grid._axes = tuple(
            replace(axis, edges=line, power=power * (number == 0))
            for number, (axis, line) in enumerate(zip(grid._axes, lines, strict=True))
        )
        grid.spacing = tuple(along(grid.ndim, n, a.widths()) for n, a in enumerate(grid._axes))
        return grid

    def _checked_face(self, face: Condition, number: int, side: int) -> Condition:
        """Return the condition with any Robin coefficients checked against the face's shape.

        They become arrays that broadcast to the grid, or numbers if they are constant.
        """
        if not (isinstance(face, Robin) and varies(face)):
            return face
        name = f"a Robin coefficient on axis {number}"
        arrays = [on_face(np.asarray(x), self.shape, number, name) for x in (face.alpha, face.beta)]
        if self.mask is not None and self.mask.shape == self.shape:
            inside = self.mask.take([-side], number)
            arrays = [np.broadcast_to(array, inside.shape) for array in arrays]
            # Beside points outside the mask, take a value from the inside, or 1 if there is none.
            arrays = [np.where(inside, array, np.append(array[inside], 1)[0]) for array in arrays]
        for array in arrays:
            require_finite(array, name)
        alpha, beta = map(compact, arrays)
        return Robin(*(array.item() if array.size == 1 else array for array in (alpha, beta)))

    def _spacing_and_extent(
        self, spacing: ArrayLike | None, extent: ArrayLike | None
    ) -> tuple[tuple[Any, ...], tuple[tuple[float, float], ...]]:
        """Return the spacing and the extent of each axis, from whichever of them the user gave."""
        if spacing is not None and extent is not None:
            raise ValueError("give spacing or extent, not both")
        cells = np.array(self.shape) - 1 + [sum(map(face_gap, pair)) for pair in self.bc]
        if extent is None:
            steps = self._per_axis(1.0 if spacing is None else spacing, (), "spacing")
            ends = np.column_stack([0 * steps, steps * cells])
        else:
            ends = self._per_axis(extent, (2,), "extent")
            steps = (ends[:, 1] - ends[:, 0]) / cells
        if not ((steps > _LEAST_SPACING) & (steps < _LARGEST_SPACING)).all():
            raise ValueError(
                f"each spacing must be positive and each extent must have low < high, but the"
                f" spacings are {steps}"
            )
        return tuple(steps.tolist()), tuple((low, high) for low, high in ends.tolist())

    def _per_axis(self, setting: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        """Return one row per axis of a setting of this `shape`, given once or for each axis."""
        array = as_array(setting, name)
        if array.shape not in (shape, (self.ndim, *shape)) or array.dtype.kind == "c":
            entry = "real (low, high) pair" if shape else "real number"
            raise ValueError(f"{name} must be one {entry}, or one for each of {self.ndim} axes")
        require_finite(array, name)
        return np.broadcast_to(array.astype(float), (self.ndim, *shape))

    def _checked_mask(self, mask: ArrayLike) -> NDArray[np.bool_]:
        array = self._shaped(as_array(mask, "mask"), "mask")
        if array.dtype != bool and not np.isin(array, (0, 1)).all():
            raise ValueError("mask must be boolean, True inside the domain")
        if not self.communicator.max(array.any()):
            raise ValueError("the mask is empty: it must be True inside the domain")
        inside = np.array(np.broadcast_to(array, self._local_shape), bool, order="C")
        inside.flags.writeable = False
        return inside

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The unknowns' positions, one broadcastable array per axis."""
        return self._positions(self._owned)

    def _positions(self, window: tuple[slice, ...]) -> tuple[Array, ...]:
        lines = [self._axis_positions(number)[part] for number, part in enumerate(window)]
        return tuple(np.meshgrid(*lines, indexing="ij", sparse=True))

    def _axis_positions(self, number: int, ghosts: int = 0) -> Array:
        """Return the positions on axis `number`, with `ghosts` more points on each side."""
        axis = self._axes[number]
        if axis.edges is None:
            gap = (not axis.periodic) * face_gap(axis.faces[0])
            steps = np.arange(-ghosts, axis.length + ghosts) + gap
            return self.extent[number][0] + axis.spacing * steps
        widths = axis.widths(ghosts)
        end = ghosts + axis.length
        below, above = np.cumsum(widths[:ghosts][::-1])[::-1], np.cumsum(widths[end:])
        edges = np.concatenate([axis.edges[0] - below, axis.edges, axis.edges[-1] + above])
        return np.asarray((edges[:-1] + edges[1:]) / 2)

    @cached_property
    def volumes(self) -> Array:
        """The cells' volumes, as an array that broadcasts to the grid."""
        volumes = self._volumes()
        volumes.flags.writeable = False
        return volumes

    def _volumes(self) -> Array:
        lines = (compact(along(self.ndim, n, axis.volumes)) for n, axis in enumerate(self._axes))
        return math.prod(lines, start=np.ones(1))

    @cached_property
    def _weights(self) -> Array | None:
        """Return the weights of the inner product that makes diffusion here self-adjoint."""
        return inner_weights(self._volumes(), self.shape) if self._has_edges else None

    @property
    def _has_edges(self) -> bool:
        return self._axes[0].edges is not None

    def __repr__(self) -> str:
        masked = "" if self.mask is None else f", mask=..., wall={self.wall!r}"
        faces = [face for pair in self.bc for face in pair]
        bc = repr(faces[0] if all(face == faces[0] for face in faces) else self.bc)
        if self._has_edges:
            cells = f"<{self.shape} cells on {self.extent}>, bc={bc}{masked}"
            return f"Grid.from_edges({cells}, geometry={GEOMETRIES[self._axes[0].power]!r})"
        return f"Grid({self.shape}, spacing={self.spacing}, bc={bc}{masked})"

    def __eq__(self, other: object) -> bool:
        """Tell whether both grids take the same operators. An even grid's origin does not count."""
        if (
            not isinstance(other, Grid)
            or type(other) is not type(self)
            or self._axes != other._axes
        ):
            return False
        if self.mask is None or other.mask is None:
            return self.mask is other.mask
        return self.wall == other.wall and np.array_equal(self.mask, other.mask)

    def __hash__(self) -> int:
        return hash(self._axes)

    def _described_with(self, other: "Grid") -> str:
        """Describe both grids for an error message, in a way that shows how they differ."""
        if repr(self) != repr(other):
            return f"{self}, {other}"
        return f"two of {self}, with different {'masks' if self._axes == other._axes else 'edges'}"

    # The rest is for operators. A `DistributedGrid` overrides the first few methods.

    @property
    def _block(self) -> "Grid":
        """Return the grid on which this process evaluates a formula, and which fields cover."""
        return self

    @property
    def _local_shape(self) -> tuple[int, ...]:
        """Return the shape of the user's arrays on this process."""
        return self.shape

    @property
    def _owned(self) -> tuple[slice, ...]:
        """Return the window of `_block` that the user's arrays cover."""
        return tuple(slice(0, n) for n in self.shape)

    def _checked_reach(self, reach: Offset) -> Offset:
        """Return a stencil's largest reach on any rank, or raise if the halos are too thin."""
        return reach

    def _global_engine(self, local: Engine, reach: Offset) -> Engine:
        """Return the engine for the whole grid, given the one for this process's block."""
        return local

    def _on_block(self, values: Unchecked, wall: Unchecked) -> tuple[Unchecked, Unchecked]:
        """Return the user's boundary values and wall values as they apply to `_block`."""
        return values, wall

    def _shaped(self, array: Array, name: str) -> Array:
        """Return a flat array in the grid's local shape, or check that another broadcasts to it."""
        shape = self._local_shape
        if array.shape == (math.prod(shape),):
            return array.reshape(shape)
        lengths = zip(array.shape, shape, strict=False)
        if array.ndim != self.ndim or any(length not in (1, n) for length, n in lengths):
            whose = "the grid" if shape == self.shape else "this rank's block"
            raise ValueError(f"{name} has shape {array.shape}, but {whose} has shape {shape}")
        return array

    def _field(self, values: ArrayLike, name: str, everywhere: bool = False) -> Array:
        """Return a checked field that broadcasts to the grid. It may be a view of the user's array.

        Axes along which it is constant have length 1, so that kernels need not stream them. A plain
        number has no axes at all. Unless the field is needed `everywhere`, only its values inside a
        mask count.
        """
        ignores_outside = self.mask is not None and not everywhere
        array = as_array(masked_as_nan(values) if ignores_outside else values, name)
        if not is_scalar(array):
            array = self._shaped(array, name)
            array = _compact_inside(array, self.mask) if ignores_outside else compact(array)
        require_finite(array, name + " (inside the mask)" * ignores_outside)
        return array.astype(working_dtype(array.dtype), copy=False)

    def _value_region(self, values: Array, where: ArrayLike) -> Region | None:
        """Return the rectangle round a field's values at the points `where`, over all ranks.

        The result is None if no rank has such a point.
        """
        values, where = np.broadcast_arrays(values, where)
        parts = [values.real, *([values.imag] if values.dtype.kind == "c" else [])]
        ends = [
            (-part.min(where=where, initial=np.inf), part.max(where=where, initial=-np.inf))
            for part in parts
        ]
        # The lower ends are negated, so that one maximum over the ranks finds all four.
        (left, right), (bottom, top) = self.communicator.max([*ends, (0, 0)][:2])
        return None if right == -np.inf else Region(*map(float, (-left, right, -bottom, top)))

    def _fields_per_axis(self, values: Unchecked, name: str) -> list[Array] | None:
        """Return one checked number or field per axis, or None if `values` is a single field."""
        if isinstance(values, np.ndarray):
            stacked = values.ndim == self.ndim + 1 or (
                values.ndim == 1 and math.prod(self._local_shape) != len(values)
            )
        else:
            stacked = isinstance(values, list | tuple) and len(values) == self.ndim
            try:
                stacked = stacked and all(np.ndim(entry) in (0, self.ndim) for entry in values)
            except ValueError:
                raise ValueError(
                    f"{name} takes a number or field per axis; a tensor needs TensorDiffusion"
                ) from None
        if not stacked or len(values) != self.ndim:
            return None
        return [self._field(entry, f"{name}[{axis}]") for axis, entry in enumerate(values)]


def _compact_inside(array: Array, inside: Any) -> Array:
    """Return the array with length 1 on each axis along which it is constant inside the mask.

    Entries that stand only for points outside become zero.
    """
    inside = inside.any(tuple(a for a, n in enumerate(array.shape) if n == 1), keepdims=True)
    for axis in range(array.ndim):
        first = np.take_along_axis(array, inside.argmax(axis, keepdims=True), axis)
        if (array == first).all(where=inside):
            array, inside = first, inside.any(axis, keepdims=True)
    return np.where(inside, array, array.dtype.type(0))
