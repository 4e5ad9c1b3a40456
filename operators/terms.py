"""A grid operator's row formula: a sum of terms, each a weight times a value or a difference."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stencilfun.core import Array
from stencilfun.core.memory import CACHE_LINE, aligned_zeros
from stencilfun.core.slabs import copy_into, extremes

from .discretizations.boundary import Axis, Rule

Offset = tuple[int, ...]

MOST_REACH = 64
"""Each step of reach along the last axis adds instructions to the kernel."""


class Field(NamedTuple):
    """The grid-shaped window of `array` that starts at `corner`. Axes of length 1 broadcast."""

    array: Array
    corner: Offset

    @classmethod
    def copy_of(cls, values: Array) -> "Field":
        array = aligned_zeros(values.size, values.dtype).reshape(values.shape)
        copy_into(array, values)
        return cls(array, (0,) * values.ndim)

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: np.dtype, widths: Offset) -> "Field":
        """With so many ghost layers on each side, and aligned rows."""
        line = CACHE_LINE // dtype.itemsize
        padded = [n + 2 * width for n, width in zip(shape, widths, strict=True)]
        if padded[-1] > 4 * line:
            padded[-1] += -padded[-1] % line
        lead = -widths[-1] % line
        return cls(aligned_zeros(lead + math.prod(padded), dtype)[lead:].reshape(padded), widths)

    @classmethod
    def with_ghosts(cls, values: Array, axes: tuple[Axis, ...], reach: Offset) -> "Field":
        """A copy with `reach` layers on each side, wrapped or mirrored."""
        widths = tuple(r * (n > 1) for r, n in zip(reach, values.shape, strict=True))
        field = cls.zeros(values.shape, values.dtype, widths)
        copy_into(field.view(values.shape), values)
        for number, (axis, width) in enumerate(zip(axes, widths, strict=True)):
            lines = np.moveaxis(field.array, number, 0)
            for ghost in (*range(-width, 0), *range(axis.length, axis.length + width)):
                lines[width + ghost] = lines[width + axis.fold(ghost, "faces")[0]]
        return field

    def shifted(self, offset: Offset) -> "Field":
        steps = zip(self.corner, offset, self.array.shape, strict=True)
        return Field(self.array, tuple(start + step * (n > 1) for start, step, n in steps))

    def view(self, shape: tuple[int, ...]) -> Array:
        window = zip(self.corner, shape, strict=True)
        return self.array[tuple(slice(start, start + n) for start, n in window)]

    @property
    def key(self) -> tuple[int, Offset]:
        return id(self.array), self.corner


@dataclass(frozen=True, eq=False)
class StencilTerm:
    """scale·(Π factors[i])·(Σ fields[i])·(u[i + offset] - u[i + anchor]).

    Factors, fields and anchor are optional. Differences keep constants exactly in the null space.
    A term with no `rule` reads no neighbour and acts outside a mask too. Terms that share their
    last factors are added before these multiply them.
    """

    scale: complex
    offset: Offset
    anchor: Offset | None = None
    fields: tuple[Field, ...] = ()
    rule: Rule | None = "faces"
    factors: tuple[Field, ...] = ()

    @classmethod
    def weighted(cls, weight: Array, offset: Offset, anchor: Offset | None = None) -> "StencilTerm":
        """From a number or field, as `Grid._field` gives it."""
        if weight.size == 1:
            return cls(weight.item(), offset, anchor)
        return cls(1.0, offset, anchor, (Field.copy_of(weight),))

    def times(self, factor: complex | Field) -> "StencilTerm":
        if isinstance(factor, Field):
            return replace(self, factors=(*self.factors, factor))
        return replace(self, scale=factor * self.scale)

    @property
    def reads(self) -> list[tuple[Offset, float]]:
        """Offsets and their signs."""
        return [(self.offset, 1.0)] + ([] if self.anchor is None else [(self.anchor, -1.0)])

    @property
    def is_diagonal(self) -> bool:
        return self.anchor is None and not any(self.offset)

    def largest_weight(self) -> float:
        """Bound the size of the weight, with no temporary array."""

        def largest(field: Field) -> float:
            array = field.array
            parts = (array.real, array.imag) if np.iscomplexobj(array) else (array,)
            return math.hypot(*(max(-least, most) for least, most in map(extremes, parts)))

        total = sum(map(largest, self.fields)) if self.fields else 1.0
        return abs(self.scale) * total * math.prod(map(largest, self.factors))

    def weight(self, shape: tuple[int, ...], window: Any = ...) -> Array:
        """In double precision, broadcastable to the grid or to a window of it."""

        def part(view: Array) -> Array:
            return view if window is ... else np.broadcast_to(view, shape)[window]

        views = [field.view(shape) for field in self.fields] or [np.ones((1,) * len(shape))]
        factors = (part(factor.view(shape)) for factor in self.factors)
        # A fill value outside a mask may be the largest number.
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.scale * sum(map(part, views), np.float64(0))
            return np.asarray(math.prod(factors, start=total))


class Lift(NamedTuple):
    """What a face's boundary values g add to the rows beside it: weight[i]·g[i + offset]."""

    axis: int
    side: int
    offset: Offset
    weight: Array

    def times(self, factor: complex | Field) -> "Lift":
        rows = factor.array.take([-self.side], self.axis) if isinstance(factor, Field) else factor
        return self._replace(weight=rows * self.weight)


def merged(terms: Iterable[StencilTerm]) -> tuple[StencilTerm, ...]:
    """With terms that differ only in scale added up, and those that vanish dropped."""
    alike: dict[Hashable, StencilTerm] = {}
    for term in terms:
        arrays = (tuple(field.key for field in own) for own in (term.fields, term.factors))
        key = (term.offset, term.anchor, term.rule, *arrays)
        alike[key] = replace(term, scale=term.scale + alike[key].scale) if key in alike else term
    return tuple(term for term in alike.values() if term.scale != 0)


def reach_of(terms: Iterable[StencilTerm], ndim: int) -> Offset:
    offsets = [(0,) * ndim] + [offset for term in terms for offset, _ in term.reads]
    return tuple(np.abs(offsets).max(axis=0).tolist())


def unit(ndim: int, axis: int, step: int = 1) -> Offset:
    return tuple(step * (other == axis) for other in range(ndim))


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def added(first: Offset, second: Offset) -> Offset:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def along(ndim: int, axis: int, line: Array) -> Array:
    """One value for each position on an axis, as an array that broadcasts to the grid."""
    return line.reshape([-1 if other == axis else 1 for other in range(ndim)])


def neighbours(axis: Axis, step: int, rule: Rule) -> tuple[NDArray[np.int64], Array]:
    """For every position i, the unknown and the factor that give u[i + step]."""
    index, factor = np.arange(axis.length, dtype=np.int64) + step, np.ones(axis.length)
    for i in np.flatnonzero((index < 0) | (index >= axis.length)):
        index[i], factor[i] = axis.fold(int(index[i]), rule)
    return index, factor


class Formula(NamedTuple):
    """Terms on a box of `axes`. Across a mask's edge a read gives `wall` times the centre value."""

    axes: tuple[Axis, ...]
    terms: tuple[StencilTerm, ...]
    mask: Field | None = None
    wall: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    def reflects_at_walls(self, rule: Rule | None) -> bool:
        """Whether a read under this rule gives the centre's value at a wall, and not zero."""
        return bool(self.wall) and rule in ("faces", "odd")

    def restricted(self) -> "Formula":
        """With no term that acts outside the mask; itself if there is none."""
        if self.mask is None or all(term.rule for term in self.terms):
            return self
        return self._replace(terms=tuple(replace(t, rule=t.rule or "zero") for t in self.terms))

    def transposed(self, order: tuple[int, ...]) -> "Formula":
        """The same operator on vectors whose axes come in `order`."""
        copies: dict[int, Array] = {}

        def permute(items: Any) -> Any:
            return None if items is None else tuple(items[axis] for axis in order)

        def move(field: Field) -> Field:
            if id(field.array) not in copies:
                copies[id(field.array)] = Field.copy_of(field.array.transpose(order)).array
            return Field(copies[id(field.array)], permute(field.corner))

        terms = tuple(
            replace(
                t, offset=permute(t.offset), anchor=permute(t.anchor),
                fields=tuple(map(move, t.fields)), factors=tuple(map(move, t.factors)),
            )
            for t in self.terms
        )  # fmt: skip
        return Formula(permute(self.axes), terms, self.mask and move(self.mask), self.wall)
