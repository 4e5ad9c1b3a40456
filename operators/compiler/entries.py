"""A row formula as matrix entries, in NumPy: for assembly, adjoints, bounds and separability."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from stencilfun.core import Array, Facts, Sparse
from stencilfun.core.gershgorin import disc_region
from stencilfun.core.slabs import Window, in_slabs

from ..grids.boundary import Axis, Rule
from ..grids.grid import Grid
from ..grids.indexing import Offset, compact, narrowed, opposite
from ..terms import Field, Formula, StencilTerm, neighbours

Entries = dict[Offset, Array]
"""For each offset, the weight of u[i + offset] in row i. It is zero where that is no unknown."""


def _folded(axes: tuple[Axis, ...], offset: Offset, rule: Rule) -> Iterator[tuple[Offset, Any]]:
    """Yield (offset, factor) for each unknown that a read reaches once the faces have reflected it.

    Each factor broadcasts to the grid, and is zero in the rows whose read lands elsewhere.
    """
    choices: list[list[tuple[int, Any]]] = []
    for number, (axis, step) in enumerate(zip(axes, offset, strict=True)):
        if step == 0 or axis.periodic:
            choices.append([(step * bool(step % axis.length), 1.0)])
            continue
        index, factor = neighbours(axis, step, rule)
        steps = index - np.arange(axis.length)
        line_shape = (-1,) + (1,) * (len(axes) - 1 - number)
        landed = np.unique(steps[factor != 0]).tolist()
        choices.append([(s, (factor * (steps == s)).reshape(line_shape)) for s in landed])
    for choice in itertools.product(*choices):
        yield tuple(step for step, _ in choice), math.prod(factor for _, factor in choice)


def _weight(formula: Formula, term: StencilTerm) -> Array:
    """Return the term's weight, with zeros in the rows outside the mask where it does not act."""
    weight, mask = term.weight(formula.shape), formula.mask
    if mask is None or term.rule is None:
        return weight
    return np.where(mask.view(formula.shape), weight, 0)


def _added(total: Entries, parts: Iterable[tuple[Offset, Array]]) -> Entries:
    """Add the weights of `parts` into `total`, offset by offset, and return it."""
    for offset, weight in parts:
        total[offset] = total[offset] + weight if offset in total else weight
    return total


def _term_entries(formula: Formula, term: StencilTerm) -> Iterator[tuple[Offset, Array]]:
    """Yield the offsets and weights of the matrix entries that one term contributes."""
    weight = _weight(formula, term)
    mask = formula.mask
    centre = (0,) * len(formula.axes)
    for offset, sign in term.reads:
        signed = sign * weight
        if mask is not None and offset != centre:
            inside = mask.shifted(offset).view(formula.shape)
            yield centre, signed * ~inside * formula.reflects_at_walls(term.rule)
            signed = signed * inside
        for landing, factor in _folded(formula.axes, offset, term.rule or "zero"):
            yield landing, signed * factor


def entries(formula: Formula) -> Entries:
    """Return the formula's matrix by its diagonals, with boundary conditions and mask applied."""
    ndim = len(formula.axes)
    result: Entries = {(0,) * ndim: np.zeros((1,) * ndim)}
    for term in formula.terms:
        # A term's own parts are added first, so that across an insulated face they cancel exactly.
        _added(result, _added({}, _term_entries(formula, term)).items())
    return result


def row_sums(formula: Formula) -> Array:
    """Return the row sums as the sweep finds them: exactly 0 where all terms are differences."""
    shape, mask = formula.shape, formula.mask

    def read_of_ones(offset: Offset, rule: Rule | None) -> Any:
        value = sum(factor for _, factor in _folded(formula.axes, offset, rule or "zero"))
        if mask is None or not any(offset):
            return value
        return np.where(mask.shifted(offset).view(shape), value, formula.reflects_at_walls(rule))

    total = np.zeros((1,) * len(shape))
    for term in formula.terms:
        weight = _weight(formula, term)
        total = total + weight * sum(sign * read_of_ones(o, term.rule) for o, sign in term.reads)
    return compact(total)


def _adjoint_band(weight: Array, offset: Offset) -> Array:
    """Return the adjoint's weights at -`offset`, given the operator's weights at `offset`."""
    return np.roll(weight, offset, range(len(offset))).conj()


def adjoint_terms(formula: Formula, dtype: np.dtype) -> list[StencilTerm]:
    """Return the terms of Aᴴ, with one field for each diagonal, in the precision of `dtype`."""
    terms = []
    for offset, weight in entries(formula).items():
        precision = dtype if np.iscomplexobj(weight) else np.finfo(dtype).dtype
        field = Field.copy_of(_adjoint_band(weight, offset).astype(precision))
        terms.append(
            StencilTerm(1.0, opposite(offset), None, (field,), "zero" if any(offset) else None)
        )
    return terms


def gershgorin_facts(
    formula: Formula, dtype: np.dtype, grid: Grid, weights: Array | None = None
) -> Facts:
    """Return Gershgorin's bounds on the numerical range, in the inner product with these weights.

    With the weights W, the adjoint in that inner product is W⁻¹AᴴW.
    """
    bands = entries(formula)
    diagonal = bands.pop((0,) * len(formula.axes))
    hermitian = skew = absent = np.zeros_like(diagonal, float, shape=(1,) * diagonal.ndim)
    for offset in sorted({*bands, *map(opposite, bands)}):
        band = bands.get(offset, absent)
        mirrored = _adjoint_band(bands.get(opposite(offset), absent), opposite(offset))
        if weights is not None:
            mirrored = mirrored * (_adjoint_band(weights, opposite(offset)) / weights)
        hermitian, skew = hermitian + abs(band + mirrored) / 2, skew + abs(band - mirrored) / 2
    diagonal, hermitian, skew = (a[narrowed(grid._owned, a)] for a in (diagonal, hermitian, skew))
    region, dropped_skew_norm = disc_region(diagonal, hermitian, skew, dtype, grid.communicator)
    return Facts(region, dropped_skew_norm=dropped_skew_norm, weights=weights)


def disc_bound(grid: Grid, terms: Sequence[StencilTerm]) -> float:
    """Return Gershgorin's left end, for real terms that are all differences from the centre."""
    shape = grid._block.shape
    if not any(term.fields or term.factors for term in terms):
        return -2 * float(sum(max(term.scale.real, 0) for term in terms))

    def views(fields: tuple[Field, ...]) -> list[Array]:
        return [np.broadcast_to(field.view(shape), shape)[grid._owned] for field in fields]

    # The views are made once, since Python's work on each slab holds up the other threads.
    laid_out = [(term.scale.real, views(term.fields), views(term.factors)) for term in terms]

    def largest_sum(window: Window) -> float:
        total = np.zeros([part.stop - part.start for part in window])
        for scale, fields, factors in laid_out:
            parts = [view[window] for view in fields] or [np.ones(1)]
            weight = scale * sum(parts[1:], parts[0].astype(float, copy=False))
            total += np.maximum(math.prod((view[window] for view in factors), start=weight), 0)
        return float(total.max())

    return -2 * float(grid.communicator.max(max(in_slabs(largest_sum, grid._local_shape))))


def assemble(formula: Formula, dtype: DTypeLike) -> Sparse:
    """Return the formula's matrix as a sorted CSR array with no stored zeros."""
    shape, size = formula.shape, math.prod(formula.shape)
    rows = np.arange(size, dtype=np.int32 if size < 2**31 else np.int64)

    def band(offset: Offset, weight: Array) -> Sparse:
        columns = np.roll(rows.reshape(shape), opposite(offset), range(len(shape))).reshape(-1)
        data = np.array(np.broadcast_to(weight, shape), order="C").reshape(-1)
        starts = np.arange(size + 1, dtype=rows.dtype)
        return scipy.sparse.csr_array((data, columns, starts), shape=(size, size))

    bands = itertools.starmap(band, entries(formula).items())
    matrix = functools.reduce(lambda total, one: total + one, bands).astype(dtype)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def axis_matrices(formula: Formula) -> list[Sparse] | None:
    """Return one matrix per axis whose Kronecker sum is the operator, or None if there are none.

    Every term must read and vary along one axis alone, and there must be no mask and no factors.
    """
    terms_by_axis: list[list[StencilTerm]] = [[] for _ in formula.axes]
    for term in formula.terms:
        extents = [offset for offset, _ in term.reads]
        extents += [tuple(n - 1 for n in field.array.shape) for field in term.fields]
        involved = np.flatnonzero(np.any(extents, axis=0))
        if len(involved) > 1 or term.factors or formula.mask is not None:
            return None
        number = int(involved.sum())
        fields = tuple(
            Field(f.array.reshape(-1), f.corner[number : number + 1]) for f in term.fields
        )
        anchor = term.anchor and (term.anchor[number],)
        terms_by_axis[number].append(
            StencilTerm(term.scale, (term.offset[number],), anchor, fields, term.rule)
        )
    lines = [
        Formula((axis,), tuple(terms))
        for axis, terms in zip(formula.axes, terms_by_axis, strict=True)
    ]
    return [assemble(line, np.result_type(*entries(line).values())) for line in lines]
