"""Products and powers of operators on one grid, multiplied out into one wider stencil."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from stencilfun.core import EPS, Array, Facts, NullSpace, Operator, Region, Unchecked
from stencilfun.core.notation import as_factor, product_text, sum_text
from stencilfun.core.operator import Affine, Chain, Composite, sum_type

from ..base import GridOperator, Part, smallest
from ..compiler.convolution import TooWide, polynomial_terms, product_terms
from ..compiler.entries import gershgorin_facts
from ..terms import MOST_REACH, Field, Formula, StencilTerm
from .grid import Grid
from .laplacian import SecondOrder
from .stencil import Diagonal
from .weights import reweighted

Coefficients = tuple[complex, ...]
"""From the constant on."""
_MOST_CANCELLATION = 8  # of a polynomial's monomials: the allowance for rounding covers no more


class Polynomial(GridOperator):
    """p(base). If base is self-adjoint, so is a real p(base), and p maps its bounds."""

    _is_product = True

    def __init__(self, base: GridOperator, coefficients: Coefficients) -> None:
        self._base, self._coefficients = base, coefficients
        terms = polynomial_terms(base._formula, coefficients)
        super().__init__(base.grid, terms, *sum_type([(c, base) for c in coefficients]), Facts())
        facts = _mapped_facts(base, coefficients)
        self._settled(facts or _disc_facts(self, [base.facts.weights]), None)

    def _notation(self) -> str:
        base = self._base._notation()
        powers = [
            "I",
            base,
            *(f"{as_factor(base)}**{k}" for k in range(2, len(self._coefficients))),
        ]
        return sum_text([*zip(self._coefficients, powers, strict=True)][::-1])

    def _absorbs(self, other: GridOperator) -> bool:
        return not isinstance(other, Polynomial) and _are_equal(self._base, other)

    def fuse(self, weight: complex, other: Operator, other_weight: complex) -> Operator | None:
        if isinstance(other, GridOperator):
            base, theirs = _as_polynomial(other)
            if _are_equal(base, self._base):
                own = np.multiply(weight, self._coefficients)
                total: Array = polynomial.polyadd(own, np.multiply(other_weight, theirs))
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
    """A product of operators of one order on different grids. It has flat vectors, and no mask."""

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
    first, *rest = (A.grid for A in _bases(factors) if isinstance(A, GridOperator))
    other = next(grid for grid in rest if grid != first)
    return ValueError(f"cannot multiply operators on different grids{how}: {first._beside(other)}")


def _cancels(base: GridOperator, coefficients: Array) -> bool:
    """Whether the monomials are far larger than their sum, which would then lose digits."""
    region = base._inside_region()
    with np.errstate(all="ignore"):
        z = np.add.outer(
            np.linspace(region.left, region.right, 33), [1j * region.bottom, 1j * region.top]
        )
        mass = polynomial.polyval(abs(z).max(), abs(coefficients))
        return bool(mass > _MOST_CANCELLATION * abs(polynomial.polyval(z, coefficients)).max())


def _polynomial(base: GridOperator, coefficients: Sequence[complex] | Array) -> Operator:
    numbers = tuple(complex(c) if c.imag else float(c.real) for c in coefficients)
    if not np.isfinite(numbers).all():
        raise TooWide
    if len(numbers) > 2:
        return Polynomial(base, numbers)
    return Affine(base, (*numbers, 0.0)[1], numbers[0])


def _as_polynomial(A: Operator) -> tuple[GridOperator, Array]:
    scale, base, shift = A.unwrap()
    assert isinstance(base, GridOperator)
    if isinstance(base, Polynomial):
        return base._base, polynomial.polyadd(np.multiply(scale, base._coefficients), [shift])
    return base, np.array([shift, scale])


def _as_monomial(A: Operator, grid: Grid) -> tuple[GridOperator, Array]:
    """A multiple of a base that has A's shift among its terms, so that no power of it cancels."""
    scale, base, shift = A.unwrap()
    shifted = Affine(base, 1.0, shift / scale)
    part, facts = _folded(shifted, grid), shifted.facts
    own = GridOperator(grid, part.terms, shifted.dtype, shifted.adaptable, Facts())
    own._made_as = shifted._notation()
    return own._settled(replace(facts, region=part.region), None), np.array([0, scale])


def _are_equal(A: GridOperator, B: GridOperator) -> bool:
    def outline(term: StencilTerm) -> tuple[object, ...]:
        corners = [[field.corner for field in own] for own in (term.fields, term.factors)]
        return term.scale, term.offset, term.anchor, term.rule, corners

    if A is B:
        return True
    first, second = A._formula.terms, B._formula.terms
    if (A.grid, A.dtype, [*map(outline, first)]) != (B.grid, B.dtype, [*map(outline, second)]):
        return False
    fields = ([f for term in own for f in term.fields + term.factors] for own in (first, second))
    pairs = {(id(f.array), id(g.array)): (f.array, g.array) for f, g in zip(*fields, strict=True)}
    return all(np.array_equal(*pair) for pair in pairs.values())


def _image(coefficients: Sequence[complex] | Array, interval: Region) -> Region:
    """A box round the polynomial's values on a real interval."""
    unit, ends = interval.radius or 1.0, []
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.multiply(coefficients, unit ** np.arange(len(coefficients)))
    if not np.isfinite(scaled).all():
        return Region()
    for part in (scaled.real, scaled.imag):
        turns = polynomial.polyroots(polynomial.polyder(part)).real
        low, high = interval.left / unit, interval.right / unit
        x = np.clip([low, high, *turns], low, high)
        values = polynomial.polyval(x, part)
        rounding = 2 * len(part) * EPS * polynomial.polyval(abs(x), abs(part))
        ends += [float((values - rounding).min()), float((values + rounding).max())]
    return Region(*ends)


def _mapped_facts(base: GridOperator, coefficients: Sequence[complex] | Array) -> Facts | None:
    """Inside the mask. A polynomial maps the numerical range only if the operator is normal."""
    own, interval = base.facts, base._inside_region()
    region = _image(coefficients, interval) if interval.is_real else Region()
    if not region.is_bounded:
        return None
    slope = _image(polynomial.polyder(np.asarray(coefficients)), interval).radius
    return Facts(
        region,
        own.is_sharp,
        dropped_skew_norm=own.dropped_skew_norm and own.dropped_skew_norm * slope,
        weights=own.weights,
    )


def _disc_facts(A: GridOperator, choices: Sequence[Array | None]) -> Facts:
    formula, distinct = A._formula.restricted(), {id(weights): weights for weights in choices}
    precise = np.result_type(A.dtype, float)  # as the weights of a product are
    return smallest(gershgorin_facts(formula, precise, A.grid, own) for own in distinct.values())


def _folded(A: Operator, grid: Grid) -> Part:
    """With its scale and its shift among the terms."""
    scale, base, shift = A.unwrap()
    if isinstance(base, Diagonal):
        part = Part(tuple(base.terms_on(grid)), base.region_on(grid), None)
    else:
        assert isinstance(base, GridOperator)
        part = base._part()
    part = part.times(scale)
    terms = (*part.terms, StencilTerm(shift, (0,) * grid.ndim, rule=None))
    return part._replace(terms=terms, region=part.region.shifted(shift))


def _scaled_facts(product: GridOperator, A: Operator, diagonal: Operator, side: int) -> Facts:
    """Of D·A (side -1) or A·D (side 1), for a diagonal D.

    If D is positive, let W·D^side weigh the inner product, where W weighs A's. The numerical range
    is then that of A, times numbers between D's entries.
    """
    grid = product.grid
    part, entries = _folded(A, grid), _folded(diagonal, grid)
    factors = entries.region
    if not factors.is_real or factors.left <= 0 <= factors.right:
        return _disc_facts(product, [part.weights])
    sizes = abs(_values(entries, grid))
    sizes = sizes if grid.mask is None else np.where(grid.mask, sizes, factors.radius)
    boxes = (part.region.scaled(end) for end in (factors.left, factors.right))
    region = Region.around(*(corner for box in boxes for corner in box.corners))
    weights, dropped_skew_norm = (
        reweighted(part.weights, sizes**side, grid.shape),
        A.facts.dropped_skew_norm,
    )
    facts = Facts(
        region,
        A.facts.is_sharp,
        dropped_skew_norm=dropped_skew_norm * factors.radius,
        weights=weights,
    )
    return product._with_discs(facts)


def _values(diagonal: Part, grid: Grid) -> Array:
    with np.errstate(over="ignore"):
        values = sum((term.weight(grid.shape) for term in diagonal.terms), np.zeros(1))
    return np.where(np.isfinite(values), values, 0)


def _with_rows_scaled(diagonal: Operator, A: Operator, grid: Grid) -> Operator:
    """D·A needs no wider stencil, and keeps A's boundary values and null space."""
    (scale, base, shift), entries = A.unwrap(), _folded(diagonal, grid)
    if shift == 0 and scale != 1:
        return Affine(_with_rows_scaled(diagonal, base, grid), scale, 0.0)
    if entries.region.is_real and entries.region.right < 0:
        return -_with_rows_scaled(-diagonal, A, grid)
    part, rows = _folded(A, grid), Field.copy_of(_values(entries, grid))
    kinds = sum_type([(1.0, diagonal), (1.0, A)])
    terms = [term.times(rows) for term in part.terms]
    null_facts = base._null_facts if isinstance(base, SecondOrder) and shift == 0 else None
    product: GridOperator
    if null_facts and entries.region.is_real and entries.region.left > 0:
        product, (closed, gap, connected) = SecondOrder(grid, terms, *kinds, Facts()), null_facts
        product._null_facts = closed, gap * entries.region.left, connected
    else:
        product = GridOperator(grid, terms, *kinds, Facts())
    product._is_product, product._made_as = (
        True,
        product_text([diagonal._notation(), A._notation()]),
    )
    lifts = part.lifts and tuple(lift.times(rows) for lift in part.lifts)
    return product._settled(_scaled_facts(product, A, diagonal, -1), lifts)


def _multiplied_out(left: Operator, right: Operator, stencil: GridOperator) -> Operator:
    def formula(A: Operator, part: Part) -> Formula:
        base = A.unwrap()[1]
        own = base if isinstance(base, GridOperator) else stencil
        return own._formula._replace(terms=part.terms)

    grid, parts = stencil.grid, [_folded(A, stencil.grid) for A in (left, right)]
    terms = product_terms(*map(formula, (left, right), parts))
    product = GridOperator(grid, terms, *sum_type([(1.0, left), (1.0, right)]), Facts())
    product._is_product, product._made_as = (
        True,
        product_text([left._notation(), right._notation()]),
    )
    if isinstance(right.unwrap()[1], Diagonal):
        return product._settled(_scaled_facts(product, left, right, 1), None)
    return product._settled(_disc_facts(product, [part.weights for part in parts]), None)


def _bases(factors: Sequence[Operator]) -> list[Operator]:
    bases = [A.unwrap()[1] for A in factors]
    return [leaf for A in bases for leaf in (_bases(A._parts) if isinstance(A, Composite) else [A])]


def _stencils(factors: Sequence[Operator]) -> list[GridOperator]:
    """Those among the factors, if they are on one process and the rest are their diagonals."""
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
    try:
        return _polynomial(base, coefficients)
    except TooWide:
        facts = _mapped_facts(base, coefficients) if base.inside_points is None else None
        return Chain(factors, facts or Facts(weights=base.facts.weights))


def _of_diagonals(factors: Sequence[Operator]) -> Diagonal | None:
    product = np.asarray(1.0)
    for scale, base, shift in (A.unwrap() for A in factors):
        if not isinstance(base, Diagonal) or base.vector_shape != factors[0].vector_shape:
            return None
        with np.errstate(over="ignore", invalid="ignore"):  # such entries are refused in use
            values = scale * base.values + shift
            product = values * product if product.ndim else values * product.item()
    return Diagonal(product)


def product(left: Operator, right: Operator) -> Operator | None:
    """None unless both act on grids. Others are multiplied on flat vectors."""
    factors = [left, right]
    if not (stencils := _stencils(factors)):
        return _of_diagonals(factors)
    grid, bases = stencils[0].grid, [A.unwrap()[1] for A in factors]
    if any(own.grid != grid for own in stencils):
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
        (base, first), (other, second) = _as_polynomial(left), _as_polynomial(right)
        own: Array = polynomial.polymul(first, second)
        if _are_equal(base, other) and not _cancels(base, own):
            return _polynomial_or_chain(base, own, factors)
    try:
        return _multiplied_out(left, right, stencils[0])
    except TooWide:
        return Chain(on_their_grid(factors), Facts())


def on_their_grid(operators: list[Operator]) -> list[Operator]:
    """If the stencils among them share a grid, the diagonals are put on it, and under its mask."""
    stencils = _stencils(operators)
    if not stencils or any(stencil.grid != stencils[0].grid for stencil in stencils):
        return operators

    def placed(A: Operator) -> Operator:
        scale, base, shift = A.unwrap()
        if isinstance(base, Diagonal):
            return Affine(stencils[0], 0.0, 0.0) + A
        if isinstance(base, Composite) and not _stencils([base]):  # a sum of diagonals
            return Affine(base._with_parts([*map(placed, base._parts)]), scale, shift)
        return A

    return [*map(placed, operators)]


def _power_in_turns(A: Operator, n: int) -> Operator:
    if n == 1:
        return A
    if isinstance(A.unwrap()[1], AcrossGrids):
        return AcrossGrids([A] * n)
    return Chain([A] * n, Facts(weights=A.facts.weights))


def power(A: Operator, n: int) -> Operator | None:
    if not (stencils := _stencils([A])):
        if isinstance(diagonal := A.unwrap()[1], Diagonal):
            return _of_diagonals([A] * n) if n else Diagonal(np.ones_like(diagonal.values))
        return None
    if isinstance(A.unwrap()[1], Composite) or n > MOST_REACH:
        return _power_in_turns(A, n) if n else Affine(A, 0.0, 1.0)
    base, own = _as_polynomial(A)
    with np.errstate(over="ignore", invalid="ignore"):
        if _cancels(base, polynomial.polypow(own, n)):
            base, own = _as_monomial(A, stencils[0].grid)
        coefficients = polynomial.polypow(own, n)
    return _polynomial_or_chain(base, coefficients, [A] * n)


Operator._composed, Operator._raised, Operator._on_their_grid = product, power, on_their_grid
