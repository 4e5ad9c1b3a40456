"""The terms of a product of two row formulas, and of a polynomial in one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stencilfun.core import Array
from stencilfun.core.memory import require_memory

from ..discretizations.boundary import Robin, Rule
from ..discretizations.grid import compact
from ..terms import Formula, Offset, StencilTerm, added, opposite
from .entries import Entries, entries, row_sums

_MOST_OFFSETS = 100  # the square of a 19-point stencil has 93; a wider sweep takes long to compile
_MOST_STEPS = 8  # along an axis, for the same reason
_TEMPORARIES = 5  # fields beside the product's, which are held twice while its bounds are found


class TooWide(Exception):
    """The factors had better be applied one after the other."""


def product_terms(left: Formula, right: Formula) -> list[StencilTerm]:
    is_constant = _reflects(left) and _reflects(right) and _is_even(right)
    first, second = (_stencil(own, is_constant) for own in (left, right))
    return _terms(_times(first, second, left), is_constant)


def polynomial_terms(formula: Formula, coefficients: Sequence[complex]) -> list[StencilTerm]:
    """By Horner's rule. The coefficients start with the constant."""
    is_constant, centre = _reflects(formula) and _is_even(formula), (0,) * len(formula.axes)
    base, ones = _stencil(formula, is_constant), np.ones((1,) * len(centre))
    total = {centre: coefficients[-1] * ones}
    for coefficient in coefficients[-2::-1]:
        total = _times(base, total, formula)
        total[centre] = total[centre] + coefficient
    return _terms(total, is_constant)


def _reflects(formula: Formula) -> bool:
    """Whether it has constant weights, and reads an odd or even image of u beyond each face."""
    axes = formula.axes
    if formula.mask is not None or axes[0].edges is not None:
        return False
    if any(isinstance(face, Robin) for axis in axes for face in axis.faces):
        return False
    return not any(term.fields or term.factors for term in formula.terms) and all(
        axis.periodic
        or not step
        or term.rule == "odd"
        or (term.rule == "faces" and (abs(step) == 1 or "dirichlet" not in axis.faces))
        for term in formula.terms
        for offset, _ in term.reads
        for axis, step in zip(axes, offset, strict=True)
    )


def _is_even(formula: Formula) -> bool:
    """If so it maps such an image to another, and a product needs no more than the convolution."""
    stencil = _stencil(formula, True)
    return all(
        np.array_equal(weight, stencil.get((*offset[:a], -offset[a], *offset[a + 1 :]), 0))
        for a, axis in enumerate(formula.axes)
        if not axis.periodic
        for offset, weight in stencil.items()
    )


def _stencil(formula: Formula, is_constant: bool) -> Entries:
    """The weights of u[i + offset] - u[i], and at the centre the row's sum.

    In this form a constant that the factors map to zero is mapped to zero exactly.
    """
    centre = (0,) * len(formula.axes)
    if not is_constant:
        return {**entries(formula), centre: row_sums(formula)}
    stencil = {centre: np.zeros((1,) * len(centre))}
    for term in formula.terms:
        weight = term.weight(formula.shape)
        stencil[centre] = stencil[centre] + weight * (term.anchor is None)
        for offset, sign in (read for read in term.reads if any(read[0])):
            stencil[offset] = stencil.get(offset, 0) + sign * weight
    return stencil


def _times(left: Entries, right: Entries, formula: Formula) -> Entries:
    """(ABu)[i] = r[i]·(Bu)[i] + Σ a_o[i]·((Bu)[i + o] - (Bu)[i]), where A's rows sum to r."""
    shape, centre = formula.shape, (0,) * len(formula.axes)
    offsets = {added(o, p) for o in left for p in right}
    if len(offsets) > _MOST_OFFSETS or np.abs([*offsets]).max() > _MOST_STEPS:
        raise TooWide
    weights = [*left.values(), *right.values()]
    size = math.prod(np.broadcast_shapes(*(weight.shape for weight in weights)))
    try:
        require_memory(2 * len(offsets) + _TEMPORARIES, size * np.result_type(*weights).itemsize)
    except MemoryError:  # the factors in turn need no new fields
        raise TooWide from None
    product: Entries = {}

    def add(offset: Offset, weight: Array | float) -> None:
        product[offset] = np.asarray(product.get(offset, 0) + weight)

    def seen_at(offset: Offset, weight: Array) -> Array:
        return np.roll(weight, opposite(offset), range(len(shape)))

    with np.errstate(over="ignore", invalid="ignore"):
        sums = right[centre]
        add(centre, left[centre] * sums)
        for o, a in left.items():
            add(centre, a * (seen_at(o, sums) - sums) if any(o) else 0)
        theirs = _with_diagonal(right, centre)
        for (o, a), (p, b) in itertools.product(
            _with_diagonal(left, centre).items(), theirs.items()
        ):
            if any(offset := added(o, p)):
                add(offset, a * seen_at(o, b))
    if formula.mask is not None:  # a fill value outside may have overflowed
        is_kept = np.isfinite(product[centre]) | formula.mask.view(shape)
        product[centre] = np.where(is_kept, product[centre], 0)
    if not all(np.isfinite(weight).all() for weight in product.values()):
        raise TooWide
    return product


def _with_diagonal(stencil: Entries, centre: Offset) -> Entries:
    others = (weight for offset, weight in stencil.items() if any(offset))
    return {**stencil, centre: stencil[centre] - sum(others)}


def _terms(stencil: Entries, is_constant: bool) -> list[StencilTerm]:
    rule: Rule = "odd" if is_constant else "zero"
    terms = []
    for offset in sorted(stencil):
        weight, centre = compact(stencil.pop(offset)), (0,) * len(offset)  # freed once it is copied
        if not weight.any():
            continue
        if offset == centre:
            terms.append(replace(StencilTerm.weighted(weight, centre), rule=None))
        else:
            terms.append(replace(StencilTerm.weighted(weight, offset, centre), rule=rule))
    return terms
