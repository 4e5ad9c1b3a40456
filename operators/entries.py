"""A row formula as matrix entries, in NumPy: for assembly, adjoints, bounds and separability."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from stencilfun.core import Array, Facts, Sparse
from stencilfun.core.gershgorin import disc_region

from .boundary import Axis, Rule
from .grid import Grid, narrowed
from .terms import Field, Formula, Offset, StencilTerm, neighbours

Entries = dict[Offset, Array]
"""For each offset, the weight of u[i + offset] in row i. It is zero where that is no unknown."""


def _folded(axes: tuple[Axis, ...], offset: Offset, rule: Rule) -> Iterator[tuple[Offset, Any]]:
    """A read split by where it lands once the faces have folded it back."""
    choices: list[list[tuple[int, Any]]] = []
    for number, (axis, step) in enumerate(zip(axes, offset, strict=True)):
        if step == 0 or axis.periodic:
            choices.append([(step * bool(step % axis.length), 1.0)])
            continue
        index, factor = neighbours(axis, step, rule)
        steps, along = index - np.arange(axis.length), (-1,) + (1,) * (len(axes) - 1 - number)
        landed = np.unique(steps[factor != 0]).tolist()
        choices.append([(s, (factor * (steps == s)).reshape(along)) for s in landed])
    for choice in itertools.product(*choices):
        yield tuple(step for step, _ in choice), math.prod(factor for _, factor in choice)


def entries(formula: Formula) -> Entries:
    shape, mask = formula.shape, formula.mask
    centre = (0,) * len(shape)
    result: Entries = {centre: np.zeros((1,) * len(shape))}

    def add(offset: Offset, weight: Array) -> None:
        result[offset] = result[offset] + weight if offset in result else weight

    for term in formula.terms:
        weight = term.weight(shape)
        if mask is not None and term.rule is not None:
            weight = np.where(mask.view(shape), weight, 0)
        for offset, sign in term.reads:
            own = sign * weight
            if mask is not None and offset != centre:
                inside = mask.shifted(offset).view(shape)
                add(centre, own * ~inside * (formula.wall if term.rule != "zero" else 0.0))
                own = own * inside
            for landing, factor in _folded(formula.axes, offset, term.rule or "zero"):
                add(landing, own * factor)
    return result


def _opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def _moved(weight: Array, offset: Offset) -> Array:
    """The weights of the adjoint's offset -`offset`."""
    return np.roll(weight, offset, range(len(offset))).conj()


def adjoint_terms(formula: Formula, dtype: np.dtype) -> list[StencilTerm]:
    terms = []
    for offset, weight in entries(formula).items():
        precision = dtype if np.iscomplexobj(weight) else np.finfo(dtype).dtype
        field = Field.copy_of(_moved(weight, offset).astype(precision))
        terms.append(
            StencilTerm(1.0, _opposite(offset), None, (field,), "zero" if any(offset) else None)
        )
    return terms


def gershgorin_facts(formula: Formula, dtype: np.dtype, grid: Grid) -> Facts:
    weights = entries(formula)
    diagonal = weights.pop((0,) * len(formula.axes))
    hermitian = skew = absent = np.zeros_like(diagonal, float, shape=(1,) * diagonal.ndim)
    for offset in sorted({*weights, *map(_opposite, weights)}):
        own = weights.get(offset, absent)
        mirrored = _moved(weights.get(_opposite(offset), absent), _opposite(offset))
        hermitian, skew = hermitian + abs(own + mirrored) / 2, skew + abs(own - mirrored) / 2
    diagonal, hermitian, skew = (a[narrowed(grid._owned, a)] for a in (diagonal, hermitian, skew))
    region, neglected = disc_region(diagonal, hermitian, skew, dtype, grid.communicator)
    return Facts(region, neglected=neglected)


def assemble(formula: Formula, dtype: DTypeLike) -> Sparse:
    """As a CSR array."""
    shape, size = formula.shape, math.prod(formula.shape)
    rows = np.arange(size, dtype=np.int32 if size < 2**31 else np.int64)

    def band(offset: Offset, weight: Array) -> Sparse:
        columns = np.roll(rows.reshape(shape), _opposite(offset), range(len(shape))).reshape(-1)
        data = np.array(np.broadcast_to(weight, shape), order="C").reshape(-1)
        starts = np.arange(size + 1, dtype=rows.dtype)
        return scipy.sparse.csr_array((data, columns, starts), shape=(size, size))

    bands = itertools.starmap(band, entries(formula).items())
    matrix = functools.reduce(lambda total, one: total + one, bands).astype(dtype)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def axis_matrices(formula: Formula) -> list[Sparse] | None:
    """One matrix an axis if every term reads and varies along one axis alone."""
    shares: list[list[StencilTerm]] = [[] for _ in formula.axes]
    for term in formula.terms:
        spans = [offset for offset, _ in term.reads]
        spans += [tuple(n - 1 for n in field.array.shape) for field in term.fields]
        involved = np.flatnonzero(np.any(spans, axis=0))
        if len(involved) > 1 or formula.mask is not None:
            return None
        number = int(involved.sum())
        fields = tuple(
            Field(f.array.reshape(-1), f.corner[number : number + 1]) for f in term.fields
        )
        anchor = term.anchor and (term.anchor[number],)
        shares[number].append(
            StencilTerm(term.scale, (term.offset[number],), anchor, fields, term.rule)
        )
    lines = [
        Formula((axis,), tuple(share)) for axis, share in zip(formula.axes, shares, strict=True)
    ]
    return [assemble(line, np.result_type(*entries(line).values())) for line in lines]
