"""Several steps of a recurrence per pass through cache.

The first two axes are each cut into pieces that shrink by the stencil's reach at every step, and
wedges that grow between them. The four kinds of tile (piece or wedge on each axis) run in turn;
tiles of one kind are independent. Inside a tile a wavefront moves along the first axis. Nothing is
computed twice and two vectors suffice. Every axis is treated as periodic, which is safe for all.
"""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..types import Array
from .spans import EVERYWHERE, Spans

_DEPTHS = (16, 12, 8, 6, 4, 3, 2)
_SHORTEST_RUN = 1024  # consecutive entries that repay a call of the leaf
# As shares of a pass: waiting for a slow thread that has one tile, and reloading for the wedges.
_UNEVEN, _WEDGE_COST = 0.1, 0.05
_CUT_RUN = 64  # entries that cost as much as the two more calls of the leaf at a cut between rows
_SAMPLES = 65  # positions on an axis at which a mask's work is added up


class Geometry(NamedTuple):
    """Vectors as `planes` × `rows` × `row_size` entries, and how far the operator reaches."""

    planes: int
    rows: int
    row_size: int
    plane_reach: int
    row_reach: int
    bytes_per_entry: int
    """Of the operator's own fields."""


class Tiling(NamedTuple):
    """`depth` steps a pass, in so many pieces an axis, each swept in strips of `strip` rows."""

    depth: int
    plane_pieces: int
    row_pieces: int
    strip: int


def _work_before(geometry: Geometry, spans: Spans) -> list[tuple[Array, Array]]:
    """For either axis, some positions on it and the work that lies before each."""
    planes, rows, row_size = geometry[:3]
    if spans is EVERYWHERE:
        return [(np.array([0, n]), np.array([0, n])) for n in (planes, rows)]
    fronts, edges = (np.unique(np.linspace(0, n, _SAMPLES).astype(int)) for n in (planes, rows))
    by_row = spans.entries_before((fronts[:-1, None] * rows + edges) * row_size).sum(axis=0)
    by_plane = spans.entries_before(fronts * rows * row_size)
    # An empty row is not quite free, which also keeps the work strictly rising.
    return [(fronts, by_plane + fronts), (edges, by_row - by_row[0] + edges)]


def _cuts(positions: Array, work: Array, count: int, narrowest: int) -> list[int]:
    """Into `count` pieces, of equal work as far as their least width allows."""
    even = np.interp(work[-1] * np.arange(count + 1) / count, work, positions).round().astype(int)
    taken = narrowest * np.arange(count + 1)
    slack = np.maximum.accumulate(np.clip(even - taken, 0, positions[-1] - taken[-1]))
    return list((taken + slack).tolist())


def tile_table(
    geometry: Geometry, tiling: Tiling, spans: Spans = EVERYWHERE
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Rows (start, stop, growth per step) for both axes, and where each kind of tile begins."""

    def pieces_and_wedges(
        positions: Array, work: Array, reach: int, count: int
    ) -> list[list[tuple[int, int, int]]]:
        if count == 0:
            return [[(0, positions[-1], 0)], []]
        cuts = _cuts(positions, work, count, 2 * tiling.depth * reach)
        pieces = [(cuts[piece], cuts[piece + 1], -reach) for piece in range(count)]
        return [pieces, [(cut, cut, reach) for cut in cuts[1:]] if reach else []]

    by_plane, by_row = _work_before(geometry, spans)
    planes = pieces_and_wedges(*by_plane, geometry.plane_reach, tiling.plane_pieces)
    rows = pieces_and_wedges(*by_row, geometry.row_reach, tiling.row_pieces)
    phases = [
        [(*first, *second) for i, j in kinds for first in planes[i] for second in rows[j]]
        for kinds in ([(0, 0)], [(0, 1), (1, 0)], [(1, 1)])
    ]
    tiles = np.array([tile for phase in phases for tile in phase], np.int64)
    return tiles, np.cumsum([0, *map(len, phases)])


@functools.cache
def cache_bytes() -> tuple[int, int]:
    """One core's second-level cache, and what it can count on with its share of the third."""
    folder = Path("/sys/devices/system/cpu/cpu0/cache")

    def size(level: int) -> int:
        text = (folder / f"index{level}" / "size").read_text().strip()
        return int(text[:-1]) * {"K": 2**10, "M": 2**20}[text[-1]]

    try:
        sharers = (folder / "index3" / "shared_cpu_map").read_text().replace(",", "")
        share = size(3) // int(sharers, 16).bit_count()
        return size(2), size(2) + min(share, 3 * 2**20)  # a virtual machine has unseen neighbours
    except (OSError, ValueError, KeyError, IndexError, ZeroDivisionError):
        return 2**20, 3 * 2**20


def choose_tiling(geometry: Geometry, vector_bytes: int, threads: int) -> Tiling | None:
    """Tiles for vectors that together take `vector_bytes` an entry; None if all fits in cache."""
    planes, rows, row_size, plane_reach, row_reach, field_bytes = geometry
    row_bytes, (near, far) = row_size * (vector_bytes + field_bytes), cache_bytes()
    if planes * rows * row_bytes <= threads * near:
        return None

    def strip(depth: int, budget: int) -> int:
        """The rows for which a wavefront's planes fit in the budget."""
        return budget // (row_bytes * min(planes, max(1, (depth + 2) * plane_reach)))

    def most(depth: int, length: int, reach: int) -> int:
        return length // max(1, 2 * depth * reach)

    for depth in _DEPTHS:
        most_planes, most_rows = most(depth, planes, plane_reach), most(depth, rows, row_reach)
        # A strip reloads the rows that it leans over, so it should be wider than it leans.
        lean = max(1, depth * row_reach)
        width = strip(depth, near // 2)
        if width < 2 * lean or width * row_size < _SHORTEST_RUN:
            width = strip(depth, far)
        enough_tiles = max(1, most_planes) * max(1, most_rows) >= threads
        if enough_tiles and (width >= rows or (width >= lean and most_rows)):
            break
    if not enough_tiles:
        return None
    # Rows that fit in one strip need no cut, and so no wedge at their seam.
    row_cut = (_WEDGE_COST * depth * row_reach + _CUT_RUN / row_size) / rows
    plane_axis = _Room(min(1, most_planes), most_planes, _WEDGE_COST * depth * plane_reach / planes)
    row_axis = _Room(min(int(width < rows), most_rows), most_rows, row_cut)
    return Tiling(depth, *_pieces(plane_axis, row_axis, threads), max(width, 4 * lean // depth, 1))


class _Room(NamedTuple):
    """The pieces that an axis may be cut into, and what each cut costs, as a share of a pass."""

    fewest: int
    most: int
    cut: float


@functools.lru_cache
def _pieces(planes: _Room, rows: _Room, threads: int) -> tuple[int, int]:
    """So many that no thread is left idle, and two for each to even out their speeds."""
    wanted = 2 * threads if threads > 1 else 1

    def time(pieces: tuple[int, int]) -> float:
        tiles = max(1, pieces[0]) * max(1, pieces[1])
        rounds = -(-tiles // threads)
        cuts = pieces[0] * planes.cut + pieces[1] * rows.cut
        return rounds * threads / tiles + _UNEVEN * (tiles < wanted) + cuts

    counts = (range(axis.fewest, min(axis.most, wanted) + 1) for axis in (planes, rows))
    return min(((p, r) for p, r in itertools.product(*counts)), key=time)
