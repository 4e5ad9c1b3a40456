"""Several steps of a recurrence per pass through cache.

The first two axes are each cut into pieces that shrink by the stencil's reach at every step, and
wedges that grow between them. The four kinds of tile (piece or wedge on each axis) run in turn;
tiles of one kind are independent. Inside a tile a wavefront moves along the first axis. Nothing is
computed twice and two vectors suffice. Every axis is treated as periodic, which is safe for all.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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


def tile_table(geometry: Geometry, tiling: Tiling) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Rows (start, stop, growth per step) for both axes, and where each kind of tile begins."""

    def pieces_and_wedges(length: int, reach: int, count: int) -> list[list[tuple[int, int, int]]]:
        if count == 0:
            return [[(0, length, 0)], []]
        cuts = [length * piece // count for piece in range(count + 1)]
        pieces = [(cuts[piece], cuts[piece + 1], -reach) for piece in range(count)]
        return [pieces, [(cut, cut, reach) for cut in cuts[1:]] if reach else []]

    planes = pieces_and_wedges(geometry.planes, geometry.plane_reach, tiling.plane_pieces)
    rows = pieces_and_wedges(geometry.rows, geometry.row_reach, tiling.row_pieces)
    phases = [
        [(*first, *second) for i, j in kinds for first in planes[i] for second in rows[j]]
        for kinds in ([(0, 0)], [(0, 1), (1, 0)], [(1, 1)])
    ]
    tiles = np.array([tile for phase in phases for tile in phase], np.int64)
    return tiles, np.cumsum([0, *map(len, phases)])


@functools.cache
def private_cache_bytes() -> int:
    """The size of one core's second-level cache; a common one where the system does not say."""
    try:
        text = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip()
        return int(text[:-1]) * {"K": 2**10, "M": 2**20}[text[-1]]
    except (OSError, ValueError, KeyError, IndexError):
        return 2**20


def choose_tiling(geometry: Geometry, vector_bytes: int, threads: int) -> Tiling | None:
    """Tiles for vectors that together take `vector_bytes` an entry; None if all fits in cache."""
    planes, rows, row_size, plane_reach, row_reach, field_bytes = geometry
    row_bytes = row_size * (vector_bytes + field_bytes)
    cache = private_cache_bytes()
    if planes * rows * row_bytes <= threads * cache:
        return None
    depth = 8
    strip = max(
        4 * row_reach, cache // 2 // (row_bytes * min(planes, (depth + 2) * plane_reach or 1))
    )

    def most(length: int, reach: int) -> int:
        return length // max(1, 2 * depth * reach)

    plane_pieces = min(most(planes, plane_reach), max(1, planes // 64))
    row_pieces = min(most(rows, row_reach), max(1, -(-2 * threads // max(1, plane_pieces))))
    return Tiling(depth, plane_pieces, row_pieces, strip)
