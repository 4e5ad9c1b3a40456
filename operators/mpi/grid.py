"""A grid split over MPI ranks. Operators build their usual formula on each rank's `_block`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stencilfun.core import Array, Engine, Unchecked, as_array, whole_number
from stencilfun.core.communicator import communicator_for
from stencilfun.core.public import public
from stencilfun.core.transport import Comm

from ..grids.boundary import default_wall, parse_conditions, per_face, varies
from ..grids.grid import Grid
from ..grids.indexing import Offset, compact
from .engine import DistributedEngine
from .halo import Halo
from .partition import partition


@public
class DistributedGrid(Grid):
    """A `Grid` that is split over MPI ranks.

    This rank holds the block `local_slices`, of shape `local_shape`. Masks, fields, vectors,
    results and `coordinates` are all local. Every rank must make the same calls, in the same order.

    Parameters
    ----------
    shape : tuple of int
        The global shape.
    comm : mpi4py communicator
        The ranks that share the grid.
    spacing, bc, mask, extent, wall
        As for `Grid`.
    parts : tuple of int, optional
        The number of blocks along each axis. By default the cuts have the least area.
    halo : int, optional
        The layers copied from each neighbour; a deeper halo takes fewer messages. By default 4 to
        16, so as to add no more than a tenth to a large block.

    Raises
    ------
    ValueError
        On every rank, if the ranks' arguments differ or the grid is too small to split.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import DistributedGrid, Laplacian
    >>> grid = DistributedGrid((8, 8), MPI.COMM_WORLD, bc="periodic")
    >>> u = sf.expmv(Laplacian(grid), np.ones(grid.local_shape)).value
    >>> grid.gather(u, root=None).shape
    (8, 8)
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        comm: Comm,
        spacing: float | Sequence[float] | None = None,
        bc: object = "dirichlet",
        mask: ArrayLike | None = None,
        *,
        extent: ArrayLike | None = None,
        wall: str | None = None,
        parts: Sequence[int] | None = None,
        halo: int | None = None,
    ) -> None:
        self.comm = comm
        self.communicator = communicator = communicator_for(comm)
        with communicator.sharing_errors():
            faces = parse_conditions(bc, np.size(shape)) if 1 <= np.size(shape) <= 4 else ()
            if any(varies(face) for pair in faces for face in pair):
                raise ValueError(
                    "a DistributedGrid takes no Robin coefficients that vary along a face"
                )
            wall = wall or default_wall(itertools.chain(*faces), mask is not None)
            super().__init__(shape, spacing, bc, extent=extent, wall=wall)
            if parts is not None:
                parts = tuple(whole_number(n, "each of parts", 1) for n in np.atleast_1d(parts))
            halo = None if halo is None else whole_number(halo, "halo", 1)
            communicator.require_same(
                shape=self.shape, bc=self.bc, extent=self.extent, wall=self.wall,
                parts=parts, halo=halo, having_a_mask=mask is not None,
            )  # fmt: skip
            self._partition = partition(self._axes, communicator.size, parts, halo)
            self.parts, self.halo = self._partition.parts, self._partition.halo
            self._halo = Halo(self._partition, communicator)
            self.local_slices = self._partition.slices(communicator.rank)
            self.local_shape = self._halo.local_shape
            self._extended = self._extended_block()
            if mask is not None:
                self.mask = self._checked_mask(mask)
                self._extended.mask = self._halo.extended(self.mask, [True] * self.ndim)
            communicator.share_out_memory()

    @classmethod
    def from_edges(cls, *arguments: object, **named: object) -> Grid:
        raise ValueError(
            "a DistributedGrid is evenly spaced and Cartesian; Grid.from_edges runs on one process"
        )

    def _extended_block(self) -> Grid:
        """Return this rank's block with its halo, as a `Grid` at its true coordinates.

        The condition at a cut face is arbitrary, since the results on the halo's rim are never
        used.
        """
        bc = [
            tuple(face if n is None else "dirichlet" for face, n in zip(*pairs, strict=True))
            for pairs in zip(self.bc, self._halo.neighbours, strict=True)
        ]
        block = Grid(self._halo.shape, self.spacing, bc, wall=self.wall)
        lines = zip(self.coordinates, block.coordinates, self._halo.owned, strict=True)
        moves = [actual.flat[0] - local.flat[owned.start] for actual, local, owned in lines]
        pairs = zip(block.extent, moves, strict=True)
        block.extent = tuple((low + move, high + move) for (low, high), move in pairs)
        return block

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The positions of this rank's unknowns, one broadcastable array per axis."""
        return self._positions(self.local_slices)

    def scatter(self, array: ArrayLike | None, root: int = 0) -> Array:
        """Return this rank's part of an array that `root` holds whole.

        The grid's axes come last.
        """
        communicator = self.communicator
        pieces = None
        with communicator.sharing_errors():
            self._check_root(root)
            if communicator.rank == root:
                whole = _ending_in(self.shape, array)
                pieces = [whole[self._window(r)].copy() for r in range(communicator.size)]
        return np.asarray(self.comm.scatter(pieces, root))

    def gather(self, local: ArrayLike, root: int | None = 0) -> Array | None:
        """Return the whole array on `root` and None elsewhere; with `root=None`, on every rank."""
        with self.communicator.sharing_errors():
            self._check_root(0 if root is None else root)
            block = _ending_in(self.local_shape, local)
            leading = block.shape[: -self.ndim]
            self.communicator.require_same(root=root, dtype=block.dtype, the_leading_axes=leading)
        pieces = self.comm.allgather(block) if root is None else self.comm.gather(block, root)
        if pieces is None:
            return None
        whole = np.empty(leading + self.shape, block.dtype)
        for rank, piece in enumerate(pieces):
            whole[self._window(rank)] = piece
        return whole

    def _window(self, rank: int) -> Any:
        """Return the index of a rank's block in an array that ends in the grid's axes."""
        return (..., *self._partition.slices(rank))

    def _check_root(self, root: int) -> None:
        if whole_number(root, "root", 0) >= self.communicator.size:
            raise ValueError(f"root is {root}, but there are only {self.communicator.size} ranks")
        self.communicator.require_same(root=root)

    def __repr__(self) -> str:
        return f"Distributed{super().__repr__()[:-1]}, parts={self.parts}, halo={self.halo})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DistributedGrid) or self._partition != other._partition:
            return False
        return self.comm == other.comm and super().__eq__(other)

    __hash__ = Grid.__hash__

    # Operators call the rest inside `communicator.sharing_errors()`.

    @property
    def _block(self) -> Grid:
        return self._extended

    @property
    def _local_shape(self) -> tuple[int, ...]:
        return self.local_shape

    @property
    def _owned(self) -> tuple[slice, ...]:
        return self._halo.owned

    def _field(self, values: ArrayLike, name: str, everywhere: bool = False) -> Array:
        """Return the field on the extended block, with one dtype and compactness on all ranks."""
        communicator = self.communicator
        local = super()._field(values, name, everywhere)
        communicator.require_same(**{name: "a field" if local.ndim else local.item()})
        if not local.ndim or communicator.size == 1:
            return local
        dtypes, shapes = zip(*communicator.gather((local.dtype, local.shape)), strict=True)
        local = local.astype(np.result_type(*dtypes), copy=False)
        field = self._halo.extended(local, np.max(shapes, axis=0) > 1)
        # Halos overlap, so what is constant on every extended block is constant throughout.
        varying = communicator.max(compact(field).shape) > 1
        return field[tuple(slice(None if v else 1) for v in varying)]

    def _checked_reach(self, reach: Offset) -> Offset:
        reach = tuple(map(int, self.communicator.max(reach)))
        needed = max((reach[number] for number in self._partition.cut_axes), default=0)
        if needed > self._partition.thinnest:
            raise ValueError(
                f"the stencil reaches {needed} points, but with parts={self.parts} a block is only"
                f" {self._partition.thinnest} thick; use fewer ranks, or other parts"
            )
        if needed > self.halo:
            raise ValueError(
                f"the stencil reaches {needed} points, beyond the halo of {self.halo};"
                f" make the grid with halo={needed} or more"
            )
        return reach

    def _global_engine(self, local: Engine, reach: Offset) -> Engine:
        if self.communicator.size == 1:
            return local
        return DistributedEngine(local, self._halo, reach)

    def _on_block(self, values: Unchecked, wall: Unchecked) -> tuple[Unchecked, Unchecked]:
        faces = [
            [self._face(given, number, side) for side, given in enumerate(pair)]
            for number, pair in enumerate(per_face(values, self.ndim, "values"))
        ]
        given = wall(*self.coordinates) if callable(wall) else wall
        return faces, self._field(given, "wall", everywhere=True)

    def _face(self, given: Unchecked, number: int, side: int) -> Any:
        """Return the boundary values for a face of the extended block; zero at a cut."""
        self.communicator.require_same(being_a_function=callable(given))
        if not callable(given):
            name = f"the boundary value on axis {number}"
            given = as_array(given, name)
            if 0 < given.ndim == self.ndim - 1:
                given = np.expand_dims(given, number)
            if given.ndim and (given.ndim != self.ndim or given.shape[number] != 1):
                raise ValueError(f"{name} has shape {given.shape}, not that of the block's face")
            given = self._field(given, name, everywhere=True)
            given = given.take([-side], number) if given.ndim else given
        return given if self._halo.neighbours[number][side] is None else 0.0


def _ending_in(shape: tuple[int, ...], values: Unchecked) -> Array:
    """Return the values as an array whose last axes have this shape. They may be given flat."""
    array = as_array(values, "the array")
    if array.shape == (math.prod(shape),):
        return array.reshape(shape)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"the array has shape {array.shape}, which does not end in {shape}")
    return array
