"""Splitting a row formula into the kernel's pattern and its table of data."""

import functools
from typing import Any

import numpy as np

from stencilfun.core.native.products import Product, address, emitted_leaf
from stencilfun.core.native.tiling import Geometry

from .boundary import Rule
from .sweep import Pattern, Read, Stream, Summand, emit_sweep
from .terms import Field, Formula, Offset, neighbours, reach_of


class _Table:
    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.words = list(formula.shape)
        self.arrays: list[Any] = [formula]
        self.reads: dict[Read, int] = {}
        self.streams: list[Stream] = []
        self._seen: dict[Any, int] = {}

    def _append(self, *words: int) -> int:
        self.words += words
        return len(self.words) - len(words)

    def constant(self, number: complex) -> int:
        if number not in self._seen:
            self._seen[number] = self._append(*np.array([number], complex).view(np.int64).tolist())
        return self._seen[number]

    def stream(self, field: Field) -> int:
        if field.key not in self._seen:
            view, shape = field.view(self.formula.shape), self.formula.shape
            strides = np.broadcast_to(view, shape).strides
            position = self._append(address(view), *strides[:-1])
            self._seen[field.key] = len(self.streams)
            self.streams.append(Stream(position, view.dtype.char, field.array.shape[-1] > 1))
        return self._seen[field.key]

    def lookup(self, number: int, step: int, rule: Rule) -> int:
        """Outer axes get an entry for every position; the last only for those that read a ghost."""
        if (key := (number, step, rule)) not in self._seen:
            axis = self.formula.axes[number]
            if number < len(self.formula.axes) - 1:
                index, factor = neighbours(axis, step, rule)
            else:
                readers = [g if step < 0 else axis.length - 1 - g for g in range(abs(step))]
                indices, factors = zip(*(axis.fold(i + step, rule) for i in readers), strict=True)
                index, factor = np.array(indices, np.int64), np.array(factors, float)
            self.arrays += [index, factor]
            self._seen[key] = self._append(address(index), address(factor))
        return self._seen[key]

    def read(self, offset: Offset, rule: Rule) -> int:
        mask, gate, wall = self.formula.mask, None, None
        if mask is not None and any(offset):
            gate = self.stream(mask.shifted(offset))
            if self.formula.wall and rule != "zero":
                wall = self.constant(self.formula.wall)
        lookups = tuple(
            self.lookup(n, step, rule) if step else None for n, step in enumerate(offset)
        )
        return self.reads.setdefault(Read(offset, lookups, gate, wall), len(self.reads))


def stencil_product(formula: Formula, dtype: np.dtype) -> Product:
    table, ndim = _Table(formula), len(formula.axes)
    table.read((0,) * ndim, "zero")
    summands = tuple(
        Summand(
            table.constant(term.scale),
            bool(term.scale.imag),
            tuple(map(table.stream, term.fields)),
            table.read(term.offset, term.rule or "zero"),
            None if term.anchor is None else table.read(term.anchor, term.rule or "zero"),
            term.rule is not None,
        )
        for term in formula.terms
    )
    gate = None if formula.mask is None else table.stream(formula.mask)
    pattern = Pattern(dtype.char, ndim, tuple(table.reads), tuple(table.streams), summands, gate)
    code = emitted_leaf(pattern, functools.partial(emit_sweep, pattern))
    return Product(code, np.array(table.words, np.int64), table.arrays)


def geometry_of(formula: Formula) -> Geometry:
    """The first two axes that have more than one entry are the ones to tile."""
    shape, reach = formula.shape, reach_of(formula.terms, len(formula.axes))
    long = [(1, 0), (1, 0)] + [(n, r) for n, r in zip(shape, reach, strict=True) if n > 1]
    (planes, plane_reach), (rows, row_reach) = long[min(2, len(long) - 2) :][:2]
    size = int(np.prod(shape))
    arrays = {id(field.array): field.array for term in formula.terms for field in term.fields}
    field_bytes = sum(array.nbytes for array in arrays.values()) // size
    return Geometry(planes, rows, size // (planes * rows), plane_reach, row_reach, field_bytes)
