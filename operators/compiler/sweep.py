"""The stencil kernel: a row formula turned into vector instructions.

The code depends only on the formula's `Pattern`. Sizes, weights and boundary conditions are data
in a table, so one compiled kernel serves every grid. Rows find their neighbours through look-up
tables, which settles the faces of all axes but the last; the packs at a row's two ends shift in
their ghost values.

Masked loads and stores are slow on many processors, so a span of a row is covered by whole packs
that may overlap. Only a span too short for that takes masks.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from stencilfun.core.native.simd import Pack, Simd, word
from stencilfun.core.native.spans import SpanCursor

_DOUBLE = np.dtype(np.float64)
_COMPLEX = np.dtype(np.complex128)


class Read(NamedTuple):
    """u at an offset."""

    offset: tuple[int, ...]
    lookups: tuple[int | None, ...]
    """For each axis that is stepped along, where the table points to indices and factors."""
    gate: int | None
    """The bit of the gates that says whether the neighbour is inside the mask."""
    reflects: bool
    """Whether a neighbour outside stands for the centre's value, and not for zero."""


class Stream(NamedTuple):
    """A field: its address and outer strides from `position` on, and its first column."""

    position: int
    dtype: str
    varies_along_row: bool
    column: int


class Summand(NamedTuple):
    scale: int
    is_complex: bool
    fields: tuple[int, ...]
    factors: tuple[int, ...]
    read: int
    anchor: int | None
    masked: bool


class Pattern(NamedTuple):
    """The table starts with the grid's shape. Read 0 and bit 0 of the gates are the centre."""

    dtype: str
    ndim: int
    reads: tuple[Read, ...]
    streams: tuple[Stream, ...]
    summands: tuple[Summand, ...]
    gates: tuple[int, ...]
    """For a mask, the streams of bytes that hold the gates."""
    spans: int | None
    """For a mask, where the table points to the `Spans` to sweep."""
    sinks: int | None = None
    """For a leaf that reads no b, the number of sinks that it feeds."""


class Update(NamedTuple):
    """A pack of three successive vectors of a recurrence."""

    old: Pack
    x: Pack
    y: Pack


Loader = Callable[[Read], Pack]


class _Sweep:
    def __init__(self, pattern: Pattern, builder: Any, *arguments: Any) -> None:
        table, self.x, self.old, self.b, self.y, self.lo, self.hi, *rest = arguments
        *coefficients, sinks, weights, stride = rest
        self.pattern, self.builder, self.table = pattern, builder, table
        self.simd = simd = Simd(builder, np.dtype(pattern.dtype))
        self.shape = [simd.read(table, axis) for axis in range(pattern.ndim)]
        self.length = self.shape[-1]
        self.alpha, self.gamma, self.delta, self.beta = map(simd.splat_complex, coefficients)
        self.sinks = []
        for k in range(pattern.sinks or 0):
            own = simd.offset(weights, builder.mul(stride, word(k)), _COMPLEX.itemsize)
            factors = [simd.splat_entry(own, word(n), _COMPLEX) for n in range(3)]
            self.sinks.append((simd.read(sinks, k), factors))
        self.scales = {s.scale: self._constant(s.scale, s.is_complex) for s in pattern.summands}
        steps = [read.offset[-1] for read in pattern.reads]
        self.left, self.right = -min(steps), max(steps)
        self.ghosts: dict[tuple[int | None, int], tuple[Any, Any]] = {
            (read.lookups[-1], ghost): self._lookup(read.lookups[-1], word(ghost))
            for read in pattern.reads
            if read.lookups[-1] is not None
            for ghost in range(abs(read.offset[-1]))
        }

    def _constant(self, position: int, is_complex: bool = False) -> Pack:
        entry = self.simd.offset(self.table, word(position), 8)
        return self.simd.splat_entry(entry, word(0), _COMPLEX if is_complex else _DOUBLE)

    def _lookup(self, position: int, index: Any) -> tuple[Any, Any]:
        read, table = self.simd.read, self.table
        indices, factors = read(table, position), read(table, position + 1)
        return read(indices, index), read(factors, index, ir.DoubleType())

    # Rows

    def emit(self) -> None:
        builder, simd, position = self.builder, self.simd, self.pattern.spans
        cursor = position and SpanCursor(simd, simd.read(self.table, position), self.lo)
        with self._rows() as (row, index):
            origin = builder.mul(row, self.length)
            lo = simd.maximum(self.lo, origin)
            hi = simd.minimum(self.hi, builder.add(origin, self.length))
            with cursor.within(lo, hi) if cursor else nullcontext((lo, hi)) as span:
                start, stop = (builder.sub(end, origin) for end in span)
                self._find_rows(origin, index)
                covers = (partial(cover, start, stop) for cover in (self._whole, self._masked))
                simd.branch(self._fits_whole_packs(start, stop), *covers)

    @contextmanager
    def _rows(self) -> Iterator[tuple[Any, list[Any]]]:
        """A loop over the rows that meet lo..hi, with each one's number and index.

        It is a loop over sheets round one over their rows, so that what a sheet's rows share is
        worked out once.
        """
        builder, simd, outer = self.builder, self.simd, self.shape[:-1]
        if not outer:
            yield word(0), []
            return
        row = simd.variable(builder.udiv(self.lo, self.length))
        end = builder.udiv(builder.add(self.hi, builder.sub(self.length, word(1))), self.length)
        with simd.advancing(row, end) as first:
            index, rest = list[Any](), first
            for size in outer[:0:-1]:
                index.insert(0, builder.urem(rest, size))
                rest = builder.udiv(rest, size)
            *sheet, within = rest, *index
            base = builder.sub(first, within)
            stop = simd.minimum(builder.sub(end, base), outer[-1])
            with simd.advancing(simd.variable(within), stop, 1) as i:
                yield builder.add(base, i), [*sheet, i]
            builder.store(builder.add(base, stop), row)

    def _find_rows(self, origin: Any, index: list[Any]) -> None:
        builder, simd, self.origin = self.builder, self.simd, origin
        outer = dict.fromkeys(read.lookups[:-1] for read in self.pattern.reads)
        found = {lookups: self._neighbour_row(lookups, index) for lookups in outer}
        self.rows = {
            key: (row, factor and simd.splat(factor)) for key, (row, factor) in found.items()
        }
        units = [builder.fcmp_ordered("==", f, f.type(1)) for _, f in found.values() if f]
        self.is_interior = reduce(builder.and_, units) if units else None
        self.streams = [self._stream_row(stream, index) for stream in self.pattern.streams]
        self.own_rows = [self.simd.offset(vector, origin) for vector in (self.old, self.b, self.y)]

    def _neighbour_row(self, lookups: tuple[int | None, ...], index: list[Any]) -> tuple[Any, Any]:
        """The address of the row that a read comes from, and the factor on it, if any."""
        builder, flat, factors = self.builder, word(0), []
        for axis, (position, i) in enumerate(zip(lookups, index, strict=True)):
            if position is not None:
                i, factor = self._lookup(position, i)
                factors.append(factor)
            flat = builder.mul(builder.add(flat, i), self.shape[axis + 1])
        return self.simd.offset(self.x, flat), reduce(builder.fmul, factors) if factors else None

    def _stream_row(self, stream: Stream, index: list[Any]) -> Any:
        """The address of a field's row, or its value if it has just one."""
        simd, builder, dtype = self.simd, self.builder, np.dtype(stream.dtype)
        row = simd.read(self.table, stream.position)
        for axis, i in enumerate(index):
            stride = simd.read(self.table, stream.position + 1 + axis)
            row = builder.add(row, builder.mul(i, stride))
        return row if stream.varies_along_row else simd.splat_entry(row, word(0), dtype)

    # Covering a span

    def _end_packs(self) -> tuple[int, int]:
        """How many packs at either end of a row may read a ghost."""
        first, last = (max(1, -(-reach // self.simd.lanes)) for reach in (self.left, self.right))
        return first, last

    def _fits_whole_packs(self, start: Any, stop: Any) -> Any:
        """Whether `_whole` reads only within the row, and no pack overlaps more than two others."""
        builder, lanes, length = self.builder, self.simd.lanes, self.length
        wide = max(self.left, self.right) > 1
        least = lanes * (sum(self._end_packs()) + 1) if wide else lanes

        def at_most(a: Any, gap: int, b: Any) -> Any:
            return builder.icmp_signed("<=", builder.add(a, word(gap)), b)

        conditions = [at_most(start, least, stop)]
        if wide:
            conditions += [
                builder.or_(at_most(start, 0, word(0)), at_most(word(0), self.left, start)),
                builder.or_(at_most(length, 0, stop), at_most(stop, self.right, length)),
            ]
        else:
            conditions += [at_most(start, lanes + 1, length), at_most(word(0), lanes + 1, stop)]
        return reduce(builder.and_, conditions)

    def _whole(self, start: Any, stop: Any) -> None:
        """A head, aligned packs, and a tail.

        y may be read as well as written, so each pack is stored only once the next, which may
        overlap it, has been computed.
        """
        builder, simd, lanes = self.builder, self.simd, self.simd.lanes
        (heads, tails), y = self._end_packs(), self.own_rows[-1]
        waiting: list[Any] = []

        def put(update: Update, j: Any, own: Any = None) -> None:
            pack = update.y
            self._feed_sinks(update, j, own)
            if not waiting:
                waiting.extend(map(simd.variable, (pack.value, j)))
                return
            flush()
            for slot, value in zip(waiting, (pack.value, j), strict=True):
                builder.store(value, slot)

        def flush() -> None:
            value, j = map(builder.load, waiting)
            simd.store(Pack(value, False), y, j)

        covered = builder.add(start, word(heads * lanes))
        end = builder.sub(stop, word(tails * lanes))
        aligned = builder.sub(
            covered, builder.and_(builder.add(self.origin, covered), word(lanes - 1))
        )
        if self.left > 1:
            aligned = simd.maximum(aligned, word(self.left))
        first = builder.select(builder.icmp_signed("<", covered, end), aligned, covered)
        at_face = builder.icmp_signed("==", start, word(0))
        for distance in range(0, heads * lanes, lanes):
            j = builder.add(start, word(distance))
            update = self._pack(j, self._near_face(j, at_face, -1, distance))
            put(update, j, simd.lanes_where("<", j, first))
        last = builder.sub(self.length, word(lanes + self.right))

        def middle(is_interior: bool) -> None:
            with simd.advancing(simd.variable(first), end, lanes) as due:
                j = simd.minimum(due, last) if self.right > 1 else due
                update = self._pack(j, partial(self._plain, j), is_interior=is_interior)
                put(update, j, None if j is due else simd.lanes_where(">=", j, due))

        if self.is_interior is None:
            middle(True)
        else:
            simd.branch(self.is_interior, partial(middle, True), partial(middle, False))
        at_face = builder.icmp_signed("==", stop, self.length)
        for distance in reversed(range(0, tails * lanes, lanes)):
            j, due = (
                builder.sub(stop, word(distance + lanes)),
                builder.add(builder.load(waiting[1]), word(lanes)),
            )
            update = self._pack(j, self._near_face(j, at_face, 1, distance))
            put(update, j, simd.lanes_where(">=", j, due))
        flush()

    def _masked(self, start: Any, stop: Any) -> None:
        simd = self.simd
        with simd.advancing(simd.variable(start), stop, simd.lanes) as j:
            active = simd.lanes_where("<", j, stop)
            update = self._pack(j, partial(self._anywhere, j, active), active)
            self._feed_sinks(update, j, active=active)
            simd.store(update.y, self.own_rows[-1], j, active)

    def _feed_sinks(self, update: Update, j: Any, own: Any = None, active: Any = None) -> None:
        """Where packs overlap, each adds only to the lanes that are its `own`."""
        simd = self.simd
        for sink, weights in self.sinks:
            row = simd.offset(sink, self.origin)
            total = former = simd.load(row, j, active)
            for weight, pack in zip(weights, update, strict=True):
                total = simd.multiply(weight, pack, total)
            if own is None:
                simd.store(total, row, j, active)
            else:
                simd.store_lanes(total, former, row, j, own)

    # Three ways to read u, before its row's factor

    def _plain(self, j: Any, read: Read, active: Any = None, back: int = 0) -> Pack:
        source = self.builder.add(j, word(read.offset[-1] - back))
        return self.simd.load(self.rows[read.lookups[:-1]][0], source, active)

    def _ghost(self, read: Read, reader: int) -> Pack:
        """What is read from the column that lies `reader` inside the face, in every lane."""
        simd, (index, factor) = self.simd, self.ghosts[read.lookups[-1], reader]
        row = self.rows[read.lookups[:-1]][0]
        return simd.multiply(simd.splat(factor), simd.splat_entry(row, index, simd.dtype))

    def _near_face(self, j: Any, at_face: Any, side: int, distance: int) -> Loader:
        """For a pack that, if `at_face`, lies `distance` columns from the face on this `side`."""
        simd, lanes = self.simd, self.simd.lanes

        def with_ghosts(read: Read, count: int) -> Pack:
            pack = simd.zero if count == lanes else self._plain(j, read, back=side * count)
            ghosts = [self._ghost(read, distance + lane) for lane in range(count)]
            return simd.shift_in(pack, ghosts, side)

        def load(read: Read) -> Pack:
            count = min(side * read.offset[-1] - distance, lanes)
            if count <= 0:
                return self._plain(j, read)
            return simd.either(
                at_face, lambda: with_ghosts(read, count), lambda: self._plain(j, read)
            )

        return load

    def _anywhere(self, j: Any, active: Any, read: Read) -> Pack:
        builder, simd, step = self.builder, self.simd, read.offset[-1]
        if step == 0:
            return self._plain(j, read, active)
        source = builder.add(j, word(step))
        within = (">=", source, word(0)) if step < 0 else ("<", source, self.length)
        pack = self._plain(j, read, builder.and_(active, simd.lanes_where(*within)))
        for reader in range(abs(step)):
            column = word(reader) if step < 0 else builder.sub(self.length, word(reader + 1))
            pack = simd.select(simd.lanes_where("==", j, column), self._ghost(read, reader), pack)
        return pack

    # The formula

    def _pack(self, j: Any, load: Loader, active: Any = None, is_interior: bool = False) -> Update:
        """From column j on. An interior row has no factors, and away from walls needs no gates."""
        simd, gates, (old_row, b, _) = self.simd, self.pattern.gates, self.own_rows
        raw, old = [load(read) for read in self.pattern.reads], simd.load(old_row, j, active)
        product = partial(self._product, j, raw, active, is_interior)
        if gates and is_interior:
            is_open = reduce(
                self.builder.and_, (simd.all_bits_set(self.streams[n], j) for n in gates)
            )
            Ax = simd.either(is_open, partial(product, False), partial(product, True))
        else:
            Ax = product(bool(gates))
        total = simd.multiply(self.gamma, old)
        if self.pattern.sinks is None:
            total = simd.multiply(self.delta, simd.load(b, j, active), total)
        total = simd.multiply(self.alpha, Ax, simd.multiply(self.beta, raw[0], total))
        return Update(old, raw[0], total)

    def _product(
        self, j: Any, raw: list[Pack], active: Any, is_interior: bool, gated: bool
    ) -> Pack:
        simd, pattern = self.simd, self.pattern

        @cache
        def field(number: int) -> Pack:
            stream, row = pattern.streams[number], self.streams[number]
            if not stream.varies_along_row:
                return Pack(*row)
            return simd.load(row, self.builder.add(j, word(stream.column)), active, stream.dtype)

        def gate(bit: int) -> Any:
            return simd.lanes_with_bit(self.streams[pattern.gates[bit // 8]], j, bit % 8, active)

        def negated(number: int, plus: Pack | None = None) -> Pack:
            """plus - u: in this order the subtraction can take u straight from memory."""
            read = pattern.reads[number]
            pack, factor = raw[number], None if is_interior else self.rows[read.lookups[:-1]][1]
            if factor is not None:
                if read.gate is None:
                    return simd.multiply(factor, simd.negate(pack), plus)
                pack = simd.multiply(factor, pack)
            if gated and read.gate is not None:
                pack = simd.select(gate(read.gate), pack, raw[0] if read.reflects else simd.zero)
            return simd.negate(pack) if plus is None else simd.add(plus, simd.negate(pack))

        product = self._sum(field, negated, masked=True)
        if product is not None and gated:
            product = simd.select(gate(0), product, simd.zero)
        return self._sum(field, negated, masked=False, total=product) or simd.zero

    def _sum(
        self, field: Callable[[int], Pack], negated: Callable[..., Pack],
        masked: bool, total: Pack | None = None,
    ) -> Pack | None:  # fmt: skip
        """Terms that share a scale or a factor are added first, which saves multiplications."""
        simd = self.simd

        def nested(summands: list[Summand]) -> Pack:
            own: Pack | None = None
            for summand in (s for s in summands if not s.factors):
                anchor = None if summand.anchor is None else simd.negate(negated(summand.anchor))
                term = negated(summand.read, anchor)
                if summand.fields:
                    own = simd.multiply(reduce(simd.add, map(field, summand.fields)), term, own)
                else:
                    own = term if own is None else simd.add(own, term)
            for factor in dict.fromkeys(s.factors[-1] for s in summands if s.factors):
                sharing = (s for s in summands if s.factors[-1:] == (factor,))
                inner = nested([s._replace(factors=s.factors[:-1]) for s in sharing])
                own = simd.multiply(field(factor), inner, own)
            assert own is not None
            return own

        summands = [s for s in self.pattern.summands if s.masked == masked]
        for scale in dict.fromkeys(s.scale for s in summands):
            group = nested([s for s in summands if s.scale == scale])
            total = simd.multiply(simd.negate(self.scales[scale]), group, total)
        return total


def emit_sweep(pattern: Pattern, builder: Any, *arguments: Any) -> None:
    _Sweep(pattern, builder, *arguments).emit()
