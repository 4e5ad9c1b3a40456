"""Products and powers of operators on one grid, multiplied out into one wider stencil."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from stencilfun.core import EPS, Array, Facts, NullSpace, Operator, Region, Unchecked
from stencilfun.core.notation import as_factor, product_text, sum_text
from stencilfun.core.operator import Affine, Chain, Composite, sum_type

from .base import GridOperator
from .bounds import StencilOperand, narrowed_by_discs, tightest
from .compiler.convolution import TooWide, polynomial_terms, product_terms
from .compiler.entries import gershgorin_facts
from .discretizations.laplacian import SecondOrder
from .discretizations.stencil import Diagonal
from .grids.grid import Grid
from .grids.weights import reweighted
from .terms import MOST_REACH, Field, Formula, StencilTerm

Coefficients = tuple[complex, ...]
"""A polynomial's coefficients, from the constant on."""
_MOST_CANCELLATION = 8
"""Monomials may exceed their sum by this factor. The allowance for rounding covers no more."""
_CANCELLATION_SAMPLES = 33
"""The points on each horizontal side of a region at which the size of a polynomial is sampled."""


class Polynomial(GridOperator):
    """The stencil p(base), for a polynomial p with these coefficients.

    If base is self-adjoint, so is p(base) for a real p, and its bounds are the image of base's
    under p.
    """

    _is_product = True

    def __init__(self, base: GridOperator, coefficients: Coefficients) -> None:
        self._base, self._coefficients = base, coefficients
        terms = polynomial_terms(base._formula, coefficients)
        super().__init__(base.grid, terms, *sum_type([(c, base) for c in coefficients]), Facts())
        facts = _mapped_facts(base, coefficients)
        self._completed(facts or _disc_facts(self, [base.facts.weights]), None)

    def _notation(self) -> str:
        base = self._base._notation()
        powers = [
            "I",
            base,
            *(f"{as_factor(base)}**{k}" for k in range(2, len(self._coefficients))),
        ]
        return sum_text([*zip(self._coefficients, powers, strict=True)][::-1])

    def _bounds_sum_better(self, other: GridOperator) -> bool:
        return not isinstance(other, Polynomial) and _are_equal(self._base, other)

    def fuse(self, weight: complex, other: Operator, other_weight: complex) -> Operator | None:
        if isinstance(other, GridOperator):
            base, coefficients = _as_polynomial(other)
            if _are_equal(base, self._base):
                scaled = np.multiply(weight, self._coefficients)
                total: Array = polynomial.polyadd(scaled, np.multiply(other_weight, coefficients))
                with contextlib.suppress(TooWide):
                    if not _cancels(base, total):
                        return _polynomial(base, total)
        return super().fuse(weight, other, other_weight)

    def null_space(self) -> NullSpace | None:
        null = None if self._coefficients[0] else self._base.null_space()
        if null is None:
            return None
        rest = _image(
            self._coefficients, self._base._inside_region() & Region.real(right=-null.gap)
        )
        return replace(null, gap=float(abs(rest.nearest(np.zeros(1, complex))[0])))


class AcrossGrids(Chain):
    """A product of operators of one size on different grids. It has flat vectors, and no mask."""

    inside_points = None

    def __init__(self, factors: list[Operator]) -> None:
        super().__init__(factors, Facts())
        self.vector_shape = self.shape[:1]

    def _act(self, x: Unchecked) -> Array:
        if np.shape(x)[:1] != self.vector_shape:
            raise _different_grids(self._factors, ", except on flat vectors")
        return super()._act(x)

    def _adjoint(self) -> Operator:
        return AcrossGrids([A._adjoint() for A in self._factors[::-1]])


def _different_grids(factors: Sequence[Operator], how: str = "") -> ValueError:
    """Return the error for factors whose grids differ, naming the first two that do."""
    first, *rest = (A.grid for A in _bases(factors) if isinstance(A, GridOperator))
    other = next(grid for grid in rest if grid != first)
    return ValueError(
        f"cannot multiply operators on different grids{how}: {first._described_with(other)}"
    )


def _cancels(base: GridOperator, coefficients: Array) -> bool:
    """Tell whether the monomials of p(base) are far larger than their sum, which loses digits."""
    region = base._inside_region()
    with np.errstate(all="ignore"):
        z = np.add.outer(
            np.linspace(region.left, region.right, _CANCELLATION_SAMPLES),
            [1j * region.bottom, 1j * region.top],
        )
        sum_of_moduli = polynomial.polyval(abs(z).max(), abs(coefficients))
        return bool(
            sum_of_moduli > _MOST_CANCELLATION * abs(polynomial.polyval(z, coefficients)).max()
        )


def _polynomial(base: GridOperator, coefficients: Sequence[complex] | Array) -> Operator:
    """Return p(base), as an `Affine` if its degree is at most 1. It may raise `TooWide`."""
    numbers = tuple(complex(c) if c.imag else float(c.real) for c in coefficients)
    if not np.isfinite(numbers).all():
        raise TooWide
    if len(numbers) > 2:
        return Polynomial(base, numbers)
    return Affine(base, (*numbers, 0.0)[1], numbers[0])


def _as_polynomial(A: Operator) -> tuple[GridOperator, Array]:
    """Return a stencil and the coefficients of a polynomial p with A = p(stencil)."""
    scale, base, shift = A.unwrap()
    assert isinstance(base, GridOperator)
    if isinstance(base, Polynomial):
        return base._base, polynomial.polyadd(np.multiply(scale, base._coefficients), [shift])
    return base, np.array([shift, scale])


def _as_monomial(A: Operator, grid: Grid) -> tuple[GridOperator, Array]:
    """Return a new stencil and the coefficients (0, scale), with A = scale·stencil.

    The stencil has A's shift among its terms, so a power of A is one monomial and nothing cancels.
    """
    scale, base, shift = A.unwrap()
    shifted = Affine(base, 1.0, shift / scale)
    operand = _folded(shifted, grid)
    new_base = GridOperator(grid, operand.terms, shifted.dtype, shifted.adaptable, Facts())
    new_base._made_as = shifted._notation()
    new_base._completed(replace(shifted.facts, region=operand.region), None)
    return new_base, np.array([0, scale])


def _are_equal(A: GridOperator, B: GridOperator) -> bool:
    """Tell whether two stencils have the same grid, number type and terms."""

    def signature(term: StencilTerm) -> tuple[object, ...]:
        corners = [[field.corner for field in group] for group in (term.fields, term.factors)]
        return term.scale, term.offset, term.anchor, term.rule, corners

    if A is B:
        return True
    first, second = A._formula.terms, B._formula.terms
    if (A.grid, A.dtype, [*map(signature, first)]) != (B.grid, B.dtype, [*map(signature, second)]):
        return False
    fields = (
        [f for term in group for f in term.fields + term.factors] for group in (first, second)
    )
    pairs = {(id(f.array), id(g.array)): (f.array, g.array) for f, g in zip(*fields, strict=True)}
    return all(np.array_equal(*pair) for pair in pairs.values())


def _image(coefficients: Sequence[complex] | Array, interval: Region) -> Region:
    """Return a rectangle that holds the polynomial's values on a real interval."""
    radius = interval.radius or 1.0
    ends = []
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.multiply(coefficients, radius ** np.arange(len(coefficients)))
    if not np.isfinite(scaled).all():
        return Region()
    for part in (scaled.real, scaled.imag):
        critical_points = polynomial.polyroots(polynomial.polyder(part)).real
        low, high = interval.left / radius, interval.right / radius
        x = np.clip([low, high, *critical_points], low, high)
        values = polynomial.polyval(x, part)
        rounding = 2 * len(part) * EPS * polynomial.polyval(abs(x), abs(part))
        ends += [float((values - rounding).min()), float((values + rounding).max())]
    return Region(*ends)


def _mapped_facts(base: GridOperator, coefficients: Sequence[complex] | Array) -> Facts | None:
    """Return the facts of p(base) inside the mask, or None if base's bounds do not give them.

    A polynomial maps the numerical range only of a normal operator, so base must be self-adjoint.
    """
    known = base.facts
    interval = base._inside_region()
    region = _image(coefficients, interval) if interval.is_real else Region()
    if not region.is_bounded:
        return None
    slope = _image(polynomial.polyder(np.asarray(coefficients)), interval).radius
    return Facts(
        region,
        known.is_sharp,
        dropped_skew_norm=known.dropped_skew_norm and known.dropped_skew_norm * slope,
        weights=known.weights,
    )


def _disc_facts(A: GridOperator, choices: Sequence[Array | None]) -> Facts:
    """Return the tightest Gershgorin bounds on A among the inner products with these weights."""
    formula = A._formula.restricted()
    distinct = {id(weights): weights for weights in choices}
    precise = np.result_type(A.dtype, float)  # A product's weights are in double precision.
    return tightest(
        gershgorin_facts(formula, precise, A.grid, weights) for weights in distinct.values()
    )


def _folded(A: Operator, grid: Grid) -> StencilOperand:
    """Return a stencil or diagonal as terms on the grid, with its scale and shift among them."""
    scale, base, shift = A.unwrap()
    if isinstance(base, Diagonal):
        operand = StencilOperand(tuple(base.terms_on(grid)), base.region_on(grid), None)
    else:
        assert isinstance(base, GridOperator)
        operand = base._as_operand()
    operand = operand.times(scale)
    terms = (*operand.terms, StencilTerm(shift, (0,) * grid.ndim, rule=None))
    return operand._replace(terms=terms, region=operand.region.shifted(shift))


def _scaled_facts(product: GridOperator, A: Operator, diagonal: Operator, side: int) -> Facts:
    """Return the facts of `product`, which is D·A (side -1) or A·D (side 1) for a diagonal D.

    If D is definite, the inner product gets the weights W·|D|^side, where W are A's weights. The
    numerical range is then that of A, times numbers between D's entries.
    """
    grid = product.grid
    operand, entries = _folded(A, grid), _folded(diagonal, grid)
    factors = entries.region
    if not factors.is_real or factors.left <= 0 <= factors.right:
        return _disc_facts(product, [operand.weights])
    sizes = abs(_diagonal_entries(entries, grid))
    sizes = sizes if grid.mask is None else np.where(grid.mask, sizes, factors.radius)
    boxes = (operand.region.scaled(end) for end in (factors.left, factors.right))
    region = Region.around(*(corner for box in boxes for corner in box.corners))
    facts = Facts(
        region,
        A.facts.is_sharp,
        dropped_skew_norm=A.facts.dropped_skew_norm * factors.radius,
        weights=reweighted(operand.weights, sizes**side, grid.shape),
    )
    return narrowed_by_discs(facts, product._formula, product.dtype, grid)


def _diagonal_entries(diagonal: StencilOperand, grid: Grid) -> Array:
    """Return the entries of a diagonal operand, with zero for those that are not finite."""
    with np.errstate(over="ignore"):
        values = sum((term.weight(grid.shape) for term in diagonal.terms), np.zeros(1))
    return np.where(np.isfinite(values), values, 0)


def _with_rows_scaled(diagonal: Operator, A: Operator, grid: Grid) -> Operator:
    """Return D·A, which needs no wider stencil and keeps A's boundary values and null space."""
    scale, base, shift = A.unwrap()
    entries = _folded(diagonal, grid)
    if shift == 0 and scale != 1:
        return Affine(_with_rows_scaled(diagonal, base, grid), scale, 0.0)
    if entries.region.is_real and entries.region.right < 0:
        return -_with_rows_scaled(-diagonal, A, grid)
    operand = _folded(A, grid)
    rows = Field.copy_of(_diagonal_entries(entries, grid))
    dtype, adaptable = sum_type([(1.0, diagonal), (1.0, A)])
    terms = [term.times(rows) for term in operand.terms]
    null_facts = base._null_facts if isinstance(base, SecondOrder) and shift == 0 else None
    product: GridOperator
    if null_facts and entries.region.is_real and entries.region.left > 0:
        is_closed, gap, couples_all_neighbours = null_facts
        product = SecondOrder(grid, terms, dtype, adaptable, Facts())
        product._null_facts = is_closed, gap * entries.region.left, couples_all_neighbours
    else:
        product = GridOperator(grid, terms, dtype, adaptable, Facts())
    product._is_product = True
    product._made_as = product_text([diagonal._notation(), A._notation()])
    lifts = operand.lifts and tuple(lift.times(rows) for lift in operand.lifts)
    return product._completed(_scaled_facts(product, A, diagonal, -1), lifts)


def _multiplied_out(left: Operator, right: Operator, stencil: GridOperator) -> Operator:
    """Return left·right as one wider stencil on the grid of `stencil`, or raise `TooWide`."""

    def formula(A: Operator, operand: StencilOperand) -> Formula:
        base = A.unwrap()[1]
        source = base if isinstance(base, GridOperator) else stencil
        return source._formula._replace(terms=operand.terms)

    grid = stencil.grid
    operands = [_folded(A, grid) for A in (left, right)]
    terms = product_terms(*map(formula, (left, right), operands))
    product = GridOperator(grid, terms, *sum_type([(1.0, left), (1.0, right)]), Facts())
    product._is_product = True
    product._made_as = product_text([left._notation(), right._notation()])
    if isinstance(right.unwrap()[1], Diagonal):
        return product._completed(_scaled_facts(product, left, right, 1), None)
    return product._completed(_disc_facts(product, [operand.weights for operand in operands]), None)


def _bases(factors: Sequence[Operator]) -> list[Operator]:
    """Return the operators inside the factors, once scales, shifts, sums and chains are undone."""
    bases = [A.unwrap()[1] for A in factors]
    return [base for A in bases for base in (_bases(A._parts) if isinstance(A, Composite) else [A])]


def _stencils(factors: Sequence[Operator]) -> list[GridOperator]:
    """Return the stencils of which the factors are made.

    The list is empty unless all are on one process, and all else is a `Diagonal` that can join
    them.
    """
    bases = _bases(factors)
    stencils = [base for base in bases if isinstance(base, GridOperator)]
    if not stencils or any(base.communicator.size > 1 for base in stencils):
        return []
    grid = stencils[0].grid

    def fits(A: Operator) -> bool:
        is_reshaped = A.shape[0] == grid.size and A.vector_shape not in (grid.shape, (grid.size,))
        return isinstance(A, GridOperator) or (isinstance(A, Diagonal) and not is_reshaped)

    return stencils if all(map(fits, bases)) else []


def _polynomial_or_chain(
    base: GridOperator, coefficients: Array, factors: list[Operator]
) -> Operator:
    """Return p(base) as one stencil, or if that is too wide as the chain of `factors`."""
    try:
        return _polynomial(base, coefficients)
    except TooWide:
        facts = _mapped_facts(base, coefficients) if base.inside_points is None else None
        return Chain(factors, facts or Facts(weights=base.facts.weights))


def _product_of_diagonals(factors: Sequence[Operator]) -> Diagonal | None:
    """Return the product as a `Diagonal` if all factors are diagonals of one shape; else None."""
    product = np.asarray(1.0)
    for scale, base, shift in (A.unwrap() for A in factors):
        if not isinstance(base, Diagonal) or base.vector_shape != factors[0].vector_shape:
            return None
        with np.errstate(over="ignore", invalid="ignore"):  # Overflow is reported on use.
            values = scale * base.values + shift
            product = values * product if product.ndim else values * product.item()
    return Diagonal(product)


def product(left: Operator, right: Operator) -> Operator | None:
    """Return left·right if both are made of stencils and diagonals, and otherwise None.

    For None, the caller multiplies them as SciPy's operators, on flat vectors.
    """
    factors = [left, right]
    if not (stencils := _stencils(factors)):
        return _product_of_diagonals(factors)
    grid = stencils[0].grid
    bases = [A.unwrap()[1] for A in factors]
    if any(stencil.grid != grid for stencil in stencils):
        if left.shape != right.shape:
            raise _different_grids(factors)
        return AcrossGrids(factors)
    if any(isinstance(base, Composite) for base in bases):
        return Chain(on_their_grid(factors), Facts())
    if isinstance(bases[0], Diagonal):
        return _with_rows_scaled(left, right, grid)
    if not isinstance(bases[1], Diagonal):
        if left is right:
            return power(left, 2)
        base, first = _as_polynomial(left)
        other, second = _as_polynomial(right)
        coefficients: Array = polynomial.polymul(first, second)
        if _are_equal(base, other) and not _cancels(base, coefficients):
            return _polynomial_or_chain(base, coefficients, factors)
    try:
        return _multiplied_out(left, right, stencils[0])
    except TooWide:
        return Chain(on_their_grid(factors), Facts())


def on_their_grid(operators: list[Operator]) -> list[Operator]:
    """Return the operators with each `Diagonal` put on the stencils' grid, and so under its mask.

    They are returned unchanged unless there are stencils among them and these share one grid.
    """
    stencils = _stencils(operators)
    if not stencils or any(stencil.grid != stencils[0].grid for stencil in stencils):
        return operators

    def placed(A: Operator) -> Operator:
        scale, base, shift = A.unwrap()
        if isinstance(base, Diagonal):
            return Affine(stencils[0], 0.0, 0.0) + A
        if isinstance(base, Composite) and not _stencils([base]):  # It holds only diagonals.
            return Affine(base._with_parts([*map(placed, base._parts)]), scale, shift)
        return A

    return [*map(placed, operators)]


def _power_as_chain(A: Operator, n: int) -> Operator:
    """Return Aⁿ, for n ≥ 1, as n products with A, one after the other."""
    if n == 1:
        return A
    if isinstance(A.unwrap()[1], AcrossGrids):
        return AcrossGrids([A] * n)
    return Chain([A] * n, Facts(weights=A.facts.weights))


def power(A: Operator, n: int) -> Operator | None:
    """Return Aⁿ if A is made of stencils and diagonals, and otherwise None."""
    if not (stencils := _stencils([A])):
        if isinstance(diagonal := A.unwrap()[1], Diagonal):
            return _product_of_diagonals([A] * n) if n else Diagonal(np.ones_like(diagonal.values))
        return None
    if isinstance(A.unwrap()[1], Composite) or n > MOST_REACH:
        return _power_as_chain(A, n) if n else Affine(A, 0.0, 1.0)
    base, base_coefficients = _as_polynomial(A)
    with np.errstate(over="ignore", invalid="ignore"):
        if _cancels(base, polynomial.polypow(base_coefficients, n)):
            base, base_coefficients = _as_monomial(A, stencils[0].grid)
        coefficients = polynomial.polypow(base_coefficients, n)
    return _polynomial_or_chain(base, coefficients, [A] * n)


# `core` cannot import this module, so the operators' algebra is handed to it here.
Operator._composed = product
Operator._raised = power
Operator._on_their_grid = on_their_grid
