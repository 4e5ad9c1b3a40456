"""The stencil kernel: a row formula turned into vector instructions.

The code depends only on the formula's `Pattern`. Sizes, weights and boundary conditions are data
in a table, so one compiled kernel serves every grid. Rows find their neighbours through look-up
tables, which settles the faces of all axes but the last; the packs at a row's two ends patch in
their ghost values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from stencilfun.core.native.simd import Pack, Simd, word

_DOUBLE = np.dtype(np.float64)
_COMPLEX = np.dtype(np.complex128)


class Read(NamedTuple):
    """u at an offset. All integers but the offset's are positions in the table."""

    offset: tuple[int, ...]
    lookups: tuple[int | None, ...]
    """For each axis that is stepped along: the addresses of its indices and of its factors."""
    gate: int | None
    """The field that says whether the neighbour is inside the mask."""
    wall: int | None


class Stream(NamedTuple):
    """A field: its address and outer strides from `position` on."""

    position: int
    dtype: str
    varies_along_row: bool


class Summand(NamedTuple):
    scale: int
    is_complex: bool
    fields: tuple[int, ...]
    read: int
    anchor: int | None
    masked: bool


class Pattern(NamedTuple):
    """The table starts with the grid's shape. Read 0 is the centre."""

    dtype: str
    ndim: int
    reads: tuple[Read, ...]
    streams: tuple[Stream, ...]
    summands: tuple[Summand, ...]
    gate: int | None


class _Sweep:
    def __init__(self, pattern: Pattern, builder: Any, *arguments: Any) -> None:
        table, self.x, self.old, self.b, self.y, self.lo, self.hi, *coefficients = arguments
        self.pattern, self.builder = pattern, builder
        self.simd = simd = Simd(builder, np.dtype(pattern.dtype))
        self.table = table
        self.shape = [simd.read(table, axis) for axis in range(pattern.ndim)]
        self.alpha, self.gamma, self.delta, self.beta = map(simd.splat_complex, coefficients)
        self.scales = {s.scale: self._constant(s.scale, s.is_complex) for s in pattern.summands}
        self.walls = {r.wall: self._constant(r.wall) for r in pattern.reads if r.wall is not None}

    def _constant(self, position: int, is_complex: bool = False) -> Pack:
        entry = self.simd.offset(self.table, word(position), 8)
        return self.simd.splat_entry(entry, word(0), _COMPLEX if is_complex else _DOUBLE)

    def emit(self) -> None:
        builder, simd, (*outer, length) = self.builder, self.simd, self.shape
        rest = builder.udiv(self.lo, length)
        start, counters = simd.variable(builder.mul(rest, length)), list[Any]()
        for size in outer[::-1]:
            counters.insert(0, simd.variable(builder.urem(rest, size)))
            rest = builder.udiv(rest, size)
        with simd.advancing(start, self.hi) as origin:
            self._row(origin, [builder.load(counter) for counter in counters])
            builder.store(builder.add(origin, length), start)
            carry = word(1)
            for counter, size in zip(counters[::-1], outer[::-1], strict=True):
                raised = builder.add(builder.load(counter), carry)
                full = builder.icmp_signed("==", raised, size)
                builder.store(builder.select(full, word(0), raised), counter)
                carry = builder.zext(full, carry.type)

    def _lookup(self, position: int, index: Any) -> tuple[Any, Any]:
        simd = self.simd
        indices, factors = simd.read(self.table, position), simd.read(self.table, position + 1)
        return simd.read(indices, index), simd.read(factors, index, ir.DoubleType())

    def _neighbour_row(self, lookups: tuple[int | None, ...], index: list[Any]) -> tuple[Any, Any]:
        """The address of the row that a read comes from, and the factor on it, if any."""
        builder, flat, factors = self.builder, word(0), []
        for axis, (position, i) in enumerate(zip(lookups, index, strict=True)):
            if position is not None:
                i, factor = self._lookup(position, i)
                factors.append(factor)
            flat = builder.mul(builder.add(flat, i), self.shape[axis + 1])
        scale = self.simd.splat(functools.reduce(builder.fmul, factors)) if factors else None
        return self.simd.offset(self.x, flat), scale

    def _stream_row(self, stream: Stream, index: list[Any]) -> Any:
        """The address of a field's row, or its value if it has just one."""
        simd, builder = self.simd, self.builder
        row = simd.read(self.table, stream.position)
        for axis, i in enumerate(index):
            row = builder.add(
                row, builder.mul(i, simd.read(self.table, stream.position + 1 + axis))
            )
        if stream.varies_along_row:
            return row
        return simd.splat_entry(row, word(0), np.dtype(stream.dtype))

    def _row(self, origin: Any, index: list[Any]) -> None:
        builder, simd, pattern, length = self.builder, self.simd, self.pattern, self.shape[-1]
        outer = dict.fromkeys(read.lookups[:-1] for read in pattern.reads)
        self.rows = {lookups: self._neighbour_row(lookups, index) for lookups in outer}
        self.streams = [self._stream_row(stream, index) for stream in pattern.streams]
        self.own_rows = [simd.offset(vector, origin) for vector in (self.old, self.b, self.y)]
        steps = [read.offset[-1] for read in pattern.reads]
        stop = simd.minimum(builder.sub(self.hi, origin), length)
        inner_stop = simd.minimum(stop, builder.sub(length, word(max(steps))))
        column = simd.variable(simd.maximum(builder.sub(self.lo, origin), word(0)))
        with simd.advancing(column, stop) as j:
            # An edge pack stops where y is aligned, so that the plain ones store whole lines.
            misaligned = builder.and_(builder.add(origin, j), word(simd.lanes - 1))
            end = simd.minimum(builder.sub(builder.add(j, word(simd.lanes)), misaligned), stop)
            self._pack(j, simd.lanes_where("<", j, end))
            builder.store(end, column)
            with builder.if_then(builder.icmp_signed(">=", end, word(-min(steps)))):
                last = builder.sub(inner_stop, word(simd.lanes - 1))
                with simd.advancing(column, last, simd.lanes) as inner:
                    self._pack(inner, None)

    def _shifted(self, read: Read, j: Any, active: Any) -> Pack:
        """A read before its row's factor; in an edge pack, with the ghosts of the last axis."""
        builder, simd, length = self.builder, self.simd, self.shape[-1]
        row, step, position = self.rows[read.lookups[:-1]][0], read.offset[-1], read.lookups[-1]
        source = builder.add(j, word(step))
        if active is None or position is None:
            return simd.load(row, source, active)
        within = (">=", source, word(0)) if step < 0 else ("<", source, length)
        pack = simd.load(row, source, builder.and_(active, simd.lanes_where(*within)))
        for ghost in range(abs(step)):
            index, factor = self._lookup(position, word(ghost))
            value = simd.multiply(simd.splat(factor), simd.splat_entry(row, index, simd.dtype))
            reader = word(ghost) if step < 0 else builder.sub(length, word(ghost + 1))
            pack = simd.select(simd.lanes_where("==", j, reader), value, pack)
        return pack

    def _pack(self, j: Any, active: Any) -> None:
        simd, pattern = self.simd, self.pattern

        @functools.cache
        def field(number: int) -> Pack:
            stream, row = pattern.streams[number], self.streams[number]
            return simd.load(row, j, active, stream.dtype) if stream.varies_along_row else row

        @functools.cache
        def raw(number: int) -> Pack:
            return self._shifted(pattern.reads[number], j, active)

        def value(number: int, minus: Pack | None = None) -> Pack:
            read, less = pattern.reads[number], minus and simd.negate(minus)
            pack, factor = raw(number), self.rows[read.lookups[:-1]][1]
            if read.gate is None and factor is not None:
                return simd.multiply(factor, pack, less)
            if read.gate is not None:
                inside = pack if factor is None else simd.multiply(factor, pack)
                beyond = (
                    simd.zero if read.wall is None else simd.multiply(self.walls[read.wall], raw(0))
                )
                pack = simd.where_set(field(read.gate), inside, beyond)
            return pack if less is None else simd.add(pack, less)

        product = self._sum(field, value, masked=True)
        if product is not None and pattern.gate is not None:
            product = simd.where_set(field(pattern.gate), product, simd.zero)
        product = self._sum(field, value, masked=False, total=product)
        old, b, y = self.own_rows
        total = simd.multiply(self.gamma, simd.load(old, j, active))
        total = simd.multiply(self.delta, simd.load(b, j, active), total)
        total = simd.multiply(self.beta, raw(0), total)
        simd.store(simd.multiply(self.alpha, product or simd.zero, total), y, j, active)

    def _sum(
        self, field: Callable[[int], Pack], value: Callable[..., Pack],
        masked: bool, total: Pack | None = None,
    ) -> Pack | None:  # fmt: skip
        """Terms that share a scale are added first, which saves a multiplication each."""
        simd, groups = self.simd, dict[int, Pack]()
        for summand in (s for s in self.pattern.summands if s.masked == masked):
            term = value(summand.read, None if summand.anchor is None else value(summand.anchor))
            so_far = groups.get(summand.scale)
            if summand.fields:
                weight = functools.reduce(simd.add, map(field, summand.fields))
                groups[summand.scale] = simd.multiply(weight, term, so_far)
            else:
                groups[summand.scale] = term if so_far is None else simd.add(so_far, term)
        for scale, group in groups.items():
            total = simd.multiply(self.scales[scale], group, total)
        return total


def emit_sweep(pattern: Pattern, builder: Any, *arguments: Any) -> None:
    _Sweep(pattern, builder, *arguments).emit()
