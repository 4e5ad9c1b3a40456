"""One rank's block with its halo: copies of the neighbours' nearest layers."""

import math
from collections.abc import Sequence

import numpy as np

from stencilfun.core import Array
from stencilfun.core.communicator import MPICommunicator
from stencilfun.core.engine import Layout
from stencilfun.core.memory import aligned_zeros

from ..grids.indexing import narrowed
from .partition import Partition

_ENTRIES_PER_MOVE = 2**16
"""`crop` moves this many entries at a time, so that its temporary copy stays small."""
_LARGE_MESSAGE = 2**16
"""From this many bytes on, copying a message into a bundle costs more than the latency saved."""


class Halo(Layout):
    """The layout of vectors on a rank's extended block, which is its block with the halo.

    The extended block has this `shape`, and the rank's unknowns are the window `owned` of it.
    """

    is_plain = False
    is_padded = True

    def __init__(self, partition: Partition, communicator: MPICommunicator) -> None:
        self.partition, self.communicator = partition, communicator
        self.local_shape = tuple(s.stop - s.start for s in partition.slices(communicator.rank))
        self.neighbours = [
            [partition.neighbour(communicator.rank, number, side) for side in (0, 1)]
            for number in range(len(partition.axes))
        ]
        widths = [[partition.halo * (n is not None) for n in pair] for pair in self.neighbours]
        lines = list(zip(self.local_shape, widths, strict=True))
        self.shape = tuple(low + n + high for n, (low, high) in lines)
        self.owned = tuple(slice(low, low + n) for n, (low, _) in lines)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Load the attributes, one of which has another name in older pickles."""
        renamed = {"team": "communicator"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    def arrange(self, flat: Array) -> Array:
        vector = aligned_zeros(math.prod(self.shape), flat.dtype)
        vector.reshape(self.shape)[self.owned] = flat.reshape(self.local_shape)
        return vector

    def pack(self, flat: Array) -> Array:
        return flat if flat.size == math.prod(self.shape) else self.arrange(flat)

    def unpack(self, vector: Array) -> Array:
        return vector.reshape(self.shape)[self.owned].reshape(-1)

    def crop(self, rows: Array) -> Array:
        blocks = rows.reshape(-1, *self.shape)[:, *self.owned]
        if blocks.flags.c_contiguous:
            return blocks
        packed = rows.reshape(-1)[: blocks.size].reshape(blocks.shape)
        step = max(1, _ENTRIES_PER_MOVE // math.prod(self.local_shape[1:]))
        for target, block in zip(packed, blocks, strict=True):
            for start in range(0, len(block), step):  # Entries only move towards the front.
                target[start : start + step] = block[start : start + step].copy()
        return packed

    def extended(self, values: Array, varying: Sequence[bool]) -> Array:
        """Return a local field with its halo filled, and length 1 on uncut axes not `varying`."""
        kept = [v or number in self.partition.cut_axes for number, v in enumerate(varying)]
        field = np.zeros(np.where(kept, self.shape, 1), values.dtype)
        field[narrowed(self.owned, field)] = values
        self.fill([field], [self.partition.halo] * field.ndim)
        return field

    def fill(self, arrays: Sequence[Array], layers: Sequence[int]) -> None:
        """Fetch `layers[axis]` layers from the neighbours, for arrays of one shape and type.

        Axes take turns, and each passes on what the earlier ones brought, so that edges and corners
        need no messages of their own.
        """
        if self.communicator.is_sharing_errors:
            self.communicator.gather(None, "a halo exchange")
        window = list(narrowed(self.owned, arrays[0]))
        for number in (n for n in self.partition.cut_axes if layers[n]):
            self._swap(arrays, window, number, layers[number])
            start, stop, depth = self.owned[number].start, self.owned[number].stop, layers[number]
            window[number] = slice(max(start - depth, 0), stop + depth)

    def _swap(self, arrays: Sequence[Array], window: list[slice], number: int, depth: int) -> None:
        """Exchange `depth` layers within `window` with both neighbours along axis `number`."""

        def slabs(first: int) -> list[Array]:
            where = (*window[:number], slice(first, first + depth), *window[number + 1 :])
            return [array[where] for array in arrays]

        start, stop = self.owned[number].start, self.owned[number].stop
        faces = ((start, start - depth), (stop - depth, stop))
        receives, sends = [], []
        bundled: list[tuple[Array, Array]] = []
        for side, neighbour in enumerate(self.neighbours[number]):
            if neighbour is None:
                continue
            sent, received = map(slabs, faces[side])
            # The arrays' slabs travel in one message, unless they are large and contiguous.
            if not (sent[0].flags.c_contiguous and sent[0].nbytes >= _LARGE_MESSAGE):
                bundle = np.array(sent, order="C")
                arriving = np.empty_like(bundle)
                bundled += zip(received, arriving, strict=True)
                sent, received = [bundle], [arriving]
            receives += [(buffer, neighbour, 1 - side) for buffer in received]
            sends += [(buffer, neighbour, side) for buffer in sent]
        self.communicator.transport.exchange(receives, sends)
        for target, arrived in bundled:
            target[...] = arrived

    def clear(self, arrays: Sequence[Array], layers: Sequence[int] | None = None) -> None:
        """Set the halo's innermost `layers` to zero; by default the whole halo."""
        for number in self.partition.cut_axes:
            start, stop = self.owned[number].start, self.owned[number].stop
            depth = self.partition.halo if layers is None else layers[number]
            before = (slice(None),) * number
            for array in arrays:
                array[*before, max(start - depth, 0) : start] = 0
                array[*before, stop : stop + depth] = 0
