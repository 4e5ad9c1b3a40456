"""How a grid is cut into one block per rank, and how deep each block's halo is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..grids.boundary import Axis

# A halo is computed twice and stored twice, so by default it adds at most a tenth to a block.
# Small blocks are bound by latency instead, and get the shallowest one whatever it adds.
_MOST_OVERHEAD = 1.1
_HALO_DEPTHS = range(4, 17)


@dataclass(frozen=True)
class Partition:
    """A grid cut into `parts` blocks along each axis, with `halo` layers on each cut face.

    The blocks are numbered by rank in C order.
    """

    axes: tuple[Axis, ...]
    parts: tuple[int, ...]
    halo: int

    @cached_property
    def cut_axes(self) -> list[int]:
        return [number for number, count in enumerate(self.parts) if count > 1]

    @property
    def thinnest(self) -> int:
        """Return the fewest layers that any block has along an axis that is cut."""
        return min((self.axes[n].length // self.parts[n] for n in self.cut_axes), default=0)

    def largest(self, halo: int) -> int:
        """Return a bound on the entries of any block, with a halo of this depth."""
        return math.prod(
            -(-axis.length // count) + halo * min(2, _cuts(axis, count))
            for axis, count in zip(self.axes, self.parts, strict=True)
        )

    def slices(self, rank: int) -> tuple[slice, ...]:
        """Return the window of the grid that a rank owns."""
        places = map(int, np.unravel_index(rank, self.parts))
        return tuple(
            slice(axis.length * place // count, axis.length * (place + 1) // count)
            for axis, count, place in zip(self.axes, self.parts, places, strict=True)
        )

    def neighbour(self, rank: int, number: int, side: int) -> int | None:
        """Return the rank beyond the low (0) or high (1) face on an axis, if it is a cut."""
        place, count = list(np.unravel_index(rank, self.parts)), self.parts[number]
        place[number] += 2 * side - 1
        if count == 1 or not (self.axes[number].periodic or 0 <= place[number] < count):
            return None
        return int(np.ravel_multi_index(place, self.parts, mode="wrap"))


def _cuts(axis: Axis, count: int) -> int:
    """Return the number of cuts that divide an axis into `count` blocks."""
    return count if axis.periodic and count > 1 else count - 1


def _factorizations(ranks: int, ndim: int) -> Iterator[tuple[int, ...]]:
    """Yield every way to write `ranks` as a product of `ndim` numbers.

    Those that cut the first axes come first, because their halos are contiguous.
    """
    if ndim == 1:
        yield (ranks,)
        return
    for first in range(ranks, 0, -1):
        if ranks % first == 0:
            yield from ((first, *rest) for rest in _factorizations(ranks // first, ndim - 1))


def partition(
    axes: tuple[Axis, ...], ranks: int, parts: Sequence[int] | None, halo: int | None
) -> Partition:
    """Return the partition.

    By default its cuts have the least area, and its halo suits its blocks.
    """
    shape = tuple(axis.length for axis in axes)
    least_thickness = halo or 1
    if parts is not None and (len(parts) != len(axes) or math.prod(parts) != ranks):
        raise ValueError(
            f"parts must be {len(axes)} numbers whose product is the {ranks} ranks, not {parts}"
        )
    options = _factorizations(ranks, len(axes)) if parts is None else [tuple(parts)]
    fitting = [
        option
        for option in options
        if all(
            count == 1 or n // count >= least_thickness
            for n, count in zip(shape, option, strict=True)
        )
    ]
    if not fitting:
        raise ValueError(
            f"a grid of shape {shape} is too small for {parts or ranks} blocks that are at least"
            f" {least_thickness} thick; use fewer ranks"
            + (" or a thinner halo" if least_thickness > 1 else "")
        )

    def area(option: tuple[int, ...]) -> int:
        pairs = zip(axes, option, strict=True)
        return sum(_cuts(axis, count) * (math.prod(shape) // axis.length) for axis, count in pairs)

    without_halo = Partition(axes, min(fitting, key=area), 0)
    if halo is None:
        cheap = [
            h
            for h in _HALO_DEPTHS
            if without_halo.largest(h) <= _MOST_OVERHEAD * without_halo.largest(0)
        ]
        halo = min(max(cheap, default=_HALO_DEPTHS[0]), without_halo.thinnest)
    return Partition(axes, without_halo.parts, halo)
