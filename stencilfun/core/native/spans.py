"""Spans: the index ranges that need work in a vector that is zero outside a mask."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .simd import Simd, word

_CELL = 4  # Spans are made of groups of this many entries, which a SIMD register covers anyway.
_LONGEST_GAP = 8  # A gap of up to this many entries takes less time to sweep than to skip.
_BEYOND_THE_END = 2**62


class Spans:
    """Ascending index ranges, given as the rows (start, stop) of `ends`.

    For every 2^`shift` entries up to `size`, a table gives the first span that ends after that
    entry. Kernels find the spans and this table at `address`.
    """

    def __init__(self, ends: NDArray[np.int64], size: int = 0, shift: int = 62) -> None:
        self.ends, self.size = ends, size
        self._ends = np.append(ends, [_BEYOND_THE_END, _BEYOND_THE_END]).astype(np.int64)
        positions = np.arange(0, size + 1, 2**shift)
        self._first = np.searchsorted(ends[:, 1], positions, "right").astype(np.int64)
        self._table = np.array([self._ends.ctypes.data, self._first.ctypes.data, shift], np.int64)
        self.address = int(self._table.ctypes.data)

    @classmethod
    def covering(cls, mask: NDArray[np.bool_]) -> "Spans":
        """Return spans that cover the true entries of the flattened mask, and little else."""
        padded = np.zeros((mask.size // _CELL + 3) * _CELL, bool)
        padded[_CELL : _CELL + mask.size].reshape(mask.shape)[...] = mask
        live = padded.view(np.uint32) != 0
        edges = _CELL * np.flatnonzero(live[1:] != live[:-1])
        kept = np.ones(len(edges), bool)
        kept[1:-1] = np.repeat(edges[2::2] - edges[1:-1:2] > _LONGEST_GAP, 2)
        return cls(np.minimum(edges[kept], mask.size).reshape(-1, 2), mask.size, 8)

    def entries_before(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the number of entries in spans before each of the positions."""
        starts, stops = self._ends.reshape(-1, 2).T
        span = np.searchsorted(stops, positions)
        whole = np.append(0, np.cumsum(stops - starts))[span]
        return np.asarray(whole + np.maximum(positions - starts[span], 0))

    def cuts(self, count: int) -> NDArray[np.int64]:
        """Return the boundaries, on cache lines, of `count` parts that hold equal work."""
        positions = np.linspace(0, self.size, 8 * count + 1).astype(np.int64) // 16 * 16
        done = self.entries_before(positions)
        inner = positions[np.searchsorted(done, done[-1] * np.arange(1, count) // count)]
        return np.array([0, *inner, self.size], np.int64)


EVERYWHERE = Spans(np.array([[0, _BEYOND_THE_END]]))


class SpanCursor:
    """A generator of code that walks through the `Spans` at an address, from the entry `start`."""

    def __init__(self, simd: Simd, address: Any, start: Any) -> None:
        self.simd, self.builder = simd, simd.builder
        ends, first, shift = (simd.read(address, k) for k in range(3))
        span = simd.read(first, self.builder.lshr(start, shift))
        self._span = simd.variable(simd.offset(ends, span, 16))

    @contextmanager
    def within(self, lo: Any, hi: Any) -> Iterator[tuple[Any, Any]]:
        """Emit a loop over the parts of spans in lo..hi. A later range must not begin before hi."""
        simd, builder = self.simd, self.builder
        test, body, done = (builder.append_basic_block(name) for name in ("test", "body", "done"))
        builder.branch(test)
        builder.position_at_end(test)
        span = builder.load(self._span)
        builder.cbranch(builder.icmp_signed("<", simd.read(span, 0), hi), body, done)
        builder.position_at_end(body)
        start, stop = simd.maximum(simd.read(span, 0), lo), simd.minimum(simd.read(span, 1), hi)
        with builder.if_then(builder.icmp_signed("<", start, stop)):
            yield start, stop
        is_finished = builder.icmp_signed("<=", simd.read(span, 1), hi)
        builder.store(builder.select(is_finished, builder.add(span, word(16)), span), self._span)
        builder.cbranch(is_finished, test, done)
        builder.position_at_end(done)
