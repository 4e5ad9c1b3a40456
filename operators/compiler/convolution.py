"""The terms of a product of two row formulas, and of a polynomial in one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stencilfun.core import Array
from stencilfun.core.memory import require_memory

from ..grids.boundary import Robin, Rule
from ..grids.indexing import Offset, added, compact, opposite
from ..terms import Formula, StencilTerm
from .entries import Entries, entries, row_sums

_MOST_OFFSETS = 100
"""A wider product takes too long to compile. The square of a 19-point stencil has 93 offsets."""
_MOST_STEPS = 8
"""The largest reach of a product along an axis, which is limited for the same reason."""
_TEMPORARIES = 5
"""The fields that are needed beside the product's, which are held twice while bounds are found."""


class TooWide(Exception):
    """The product should not be multiplied out: it is too wide, needs too much memory or overflows.

    Its factors are then applied one after the other.
    """


def product_terms(left: Formula, right: Formula) -> list[StencilTerm]:
    """Return the terms of left·right, or raise `TooWide`."""
    is_constant = _reflects(left) and _reflects(right) and _is_even(right)
    first, second = (_difference_form(factor, is_constant) for factor in (left, right))
    return _terms(_convolved(first, second, left), is_constant)


def polynomial_terms(formula: Formula, coefficients: Sequence[complex]) -> list[StencilTerm]:
    """Return the terms of Σ coefficients[k]·Aᵏ by Horner's rule, or raise `TooWide`."""
    is_constant = _reflects(formula) and _is_even(formula)
    centre = (0,) * len(formula.axes)
    base = _difference_form(formula, is_constant)
    total = {centre: coefficients[-1] * np.ones((1,) * len(centre))}
    for coefficient in coefficients[-2::-1]:
        total = _convolved(base, total, formula)
        total[centre] = total[centre] + coefficient
    return _terms(total, is_constant)


def _reflects(formula: Formula) -> bool:
    """Tell whether the weights are constant and each face reflects u oddly or evenly."""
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
    """Tell whether the constant weights are symmetric along each axis that is not periodic.

    Such a stencil maps a reflected u to a reflected result, so a product with it is the plain
    convolution of the weights, also beside the faces.
    """
    stencil = _difference_form(formula, True)
    return all(
        np.array_equal(weight, stencil.get((*offset[:a], -offset[a], *offset[a + 1 :]), 0))
        for a, axis in enumerate(formula.axes)
        if not axis.periodic
        for offset, weight in stencil.items()
    )


def _difference_form(formula: Formula, is_constant: bool) -> Entries:
    """Return the weights of u[i + offset] - u[i], and at the centre the row's sum.

    In this form a constant that the factors map to zero is mapped to zero exactly. If
    `is_constant`, the weights are those of the interior; otherwise the boundary conditions are
    folded into them.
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


def _convolved(left: Entries, right: Entries, formula: Formula) -> Entries:
    """Return the product AB of two stencils, all three in the form that `_difference_form` gives.

    It follows from (ABu)[i] = r[i]·(Bu)[i] + Σ a_o[i]·((Bu)[i + o] - (Bu)[i]), where A's rows sum
    to r.
    """
    shape = formula.shape
    centre = (0,) * len(shape)
    offsets = {added(o, p) for o in left for p in right}
    if len(offsets) > _MOST_OFFSETS or np.abs([*offsets]).max() > _MOST_STEPS:
        raise TooWide
    weights = [*left.values(), *right.values()]
    size = math.prod(np.broadcast_shapes(*(weight.shape for weight in weights)))
    try:
        require_memory(2 * len(offsets) + _TEMPORARIES, size * np.result_type(*weights).itemsize)
    except MemoryError:  # Applying the factors in turn needs no new fields.
        raise TooWide from None
    product: Entries = {}

    def add(offset: Offset, weight: Array | float) -> None:
        product[offset] = np.asarray(product.get(offset, 0) + weight)

    def seen_at(offset: Offset, weight: Array) -> Array:
        """Return the array whose entry i is weight[i + offset]."""
        return np.roll(weight, opposite(offset), range(len(shape)))

    with np.errstate(over="ignore", invalid="ignore"):
        sums = right[centre]
        add(centre, left[centre] * sums)
        for o, a in left.items():
            add(centre, a * (seen_at(o, sums) - sums) if any(o) else 0)
        right_entries = _with_diagonal(right, centre)
        for (o, a), (p, b) in itertools.product(
            _with_diagonal(left, centre).items(), right_entries.items()
        ):
            if any(offset := added(o, p)):
                add(offset, a * seen_at(o, b))
    if formula.mask is not None:  # A fill value outside the mask may have overflowed.
        is_kept = np.isfinite(product[centre]) | formula.mask.view(shape)
        product[centre] = np.where(is_kept, product[centre], 0)
    if not all(np.isfinite(weight).all() for weight in product.values()):
        raise TooWide
    return product


def _with_diagonal(stencil: Entries, centre: Offset) -> Entries:
    """Return the stencil with the matrix's diagonal entry in place of the row's sum."""
    others = (weight for offset, weight in stencil.items() if any(offset))
    return {**stencil, centre: stencil[centre] - sum(others)}


def _terms(stencil: Entries, is_constant: bool) -> list[StencilTerm]:
    """Turn a stencil in the form that `_difference_form` gives into terms, and empty it."""
    rule: Rule = "odd" if is_constant else "zero"
    terms = []
    for offset in sorted(stencil):
        weight = compact(stencil.pop(offset))  # Popping frees each array once it is copied.
        centre = (0,) * len(offset)
        if not weight.any():
            continue
        if offset == centre:
            terms.append(replace(StencilTerm.weighted(weight, centre), rule=None))
        else:
            terms.append(replace(StencilTerm.weighted(weight, offset, centre), rule=rule))
    return terms
