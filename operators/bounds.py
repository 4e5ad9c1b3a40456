"""Bounds on the numerical range of a sum of stencils, from those of its operands and from discs.

Ranges can be added only if they refer to the same inner product. All bounds here hold for the
points inside the grid's mask.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stencilfun.core import Array, Facts, Region

from .compiler.entries import gershgorin_facts
from .grids.grid import Grid
from .grids.weights import are_same_weights
from .terms import Formula, Lift, StencilTerm


class StencilOperand(NamedTuple):
    """What an operator contributes to a sum or a product of stencils."""

    terms: tuple[StencilTerm, ...]
    region: Region
    """Holds its numerical range inside the mask."""
    weights: Array | None
    """The weights of the inner product to which `region` refers; None for the plain one."""
    lifts: tuple[Lift, ...] | None = ()
    """As `GridOperator._lifts`."""

    def times(self, factor: complex) -> "StencilOperand":
        terms = tuple(term.times(factor) for term in self.terms)
        lifts = self.lifts and tuple(lift.times(factor) for lift in self.lifts)
        return StencilOperand(terms, self.region.scaled(factor), self.weights, lifts)


def tightest(choices: Iterable[Facts]) -> Facts:
    """Choose among the facts of one operator in several inner products.

    A real region wins, since it shows that the operator is self-adjoint. Ties go to the region with
    the shortest perimeter.
    """

    def rank(facts: Facts) -> tuple[bool, float]:
        region = facts.region
        return not region.is_real, region.right - region.left + region.top - region.bottom

    return min(choices, key=rank)


def narrowed_by_discs(facts: Facts, formula: Formula, dtype: np.dtype, grid: Grid) -> Facts:
    """Return the facts with their region intersected with the formula's Gershgorin bounds.

    If only the discs show that the numerical range is a segment, they replace the region.
    """
    discs = gershgorin_facts(formula.restricted(), dtype, grid, facts.weights)
    if discs.region.is_segment and not facts.region.is_segment:
        return replace(discs, is_sharp=facts.is_sharp)
    if discs.region.meets(facts.region):
        return replace(facts, region=discs.region & facts.region)
    return facts


def facts_of_sum(
    first: StencilOperand, second: StencilOperand, formula: Formula, dtype: np.dtype, grid: Grid,
    *, is_sharp: bool, dropped_skew_norm: float,
) -> Facts:  # fmt: skip
    """Return the facts of first + second, whose merged terms are in `formula`.

    `is_sharp` and `dropped_skew_norm` are what the operands' own facts say of the sum. If their
    inner products differ, both are tried, and so is the plain one.
    """

    def in_inner_product_of(operand: StencilOperand, other: StencilOperand) -> Facts:
        rest = formula._replace(terms=other.terms).restricted()
        discs = gershgorin_facts(rest, dtype, grid, operand.weights)
        facts = Facts(
            operand.region + discs.region,
            dropped_skew_norm=dropped_skew_norm + discs.dropped_skew_norm,
            weights=operand.weights,
        )
        return narrowed_by_discs(facts, formula, dtype, grid)

    if not are_same_weights(first.weights, second.weights):
        plain = gershgorin_facts(formula.restricted(), dtype, grid)
        weighted = [in_inner_product_of(first, second), in_inner_product_of(second, first)]
        return tightest([*weighted, plain])
    region, weights = first.region + second.region, first.weights
    facts = Facts(region, is_sharp, dropped_skew_norm=dropped_skew_norm, weights=weights)
    # Discs cost a pass over all fields, so they are used only where terms may cancel: two skew
    # parts, or in a weighted inner product an outflow and a sink term at the same face.
    non_hermitian = sum(not operand.region.is_real for operand in (first, second))
    may_cancel = non_hermitian >= (2 if weights is None else 1)
    return narrowed_by_discs(facts, formula, dtype, grid) if may_cancel else facts
