"""What all grid operators share. Each one adds only its terms and what it knows of its spectrum."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from stencilfun.core import Array, Region, Sparse, Unchecked
from stencilfun.core.diffusion_network import DiffusionNetwork, NotADiffusion
from stencilfun.core.engine import Engine, Layout
from stencilfun.core.native.engine import NativeEngine
from stencilfun.core.native.products import Product
from stencilfun.core.native.tiling import Geometry
from stencilfun.core.notation import as_factor, sum_text
from stencilfun.core.nullspace import NullSpace
from stencilfun.core.operator import Facts, Operator, dropped_skew_norm_of, sum_type
from stencilfun.core.public import public

from .compiler.entries import adjoint_terms, assemble, axis_matrices, gershgorin_facts
from .compiler.table import geometry_of, stencil_product
from .discretizations.boundary import Robin
from .discretizations.diffusion_network import GridNetwork
from .discretizations.grid import Grid, narrowed
from .discretizations.robin import with_losses
from .discretizations.source import boundary_source
from .discretizations.weights import are_alike, inner_weights
from .null_spaces import has_zero_conductances, rows_with_sinks, stencil_null_space
from .terms import Field, Formula, Lift, StencilTerm, merged, reach_of

Constructor = TypeVar("Constructor", bound=Callable[..., None])

# Rows shorter than this waste most of each vector instruction; small grids would not repay a copy.
_SHORT_ROW, _SMALL_GRID = 24, 4096
_SINGLE_RANGE = 1e24  # which leaves room for small weights, and for the vectors' own sizes


class _Transposed(Layout):
    axis_order = property(lambda self: self.order)

    def __init__(self, shape: tuple[int, ...], order: tuple[int, ...]) -> None:
        self.shape, self.order = shape, order
        moved = [axis for axis in order if shape[axis] > 1]
        self.is_plain = moved == sorted(moved)

    def arrange(self, flat: Array) -> Array:
        return _flattened(flat.reshape(self.shape).transpose(self.order))

    def unpack(self, vector: Array) -> Array:
        inside = vector.reshape([self.shape[axis] for axis in self.order])
        return _flattened(inside.transpose(np.argsort(self.order)))


def _flattened(view: Array) -> Array:
    return (view if view.flags.c_contiguous else Field.copy_of(view).array).reshape(-1)


def _axis_order(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Axes of length 1 first, and the longest last if the rows would be too short."""
    order = sorted(range(len(shape)), key=lambda axis: shape[axis] > 1)
    longest, row = max(order, key=shape.__getitem__), shape[order[-1]]
    if row < _SHORT_ROW and shape[longest] > 2 * row and np.prod(shape) > _SMALL_GRID:
        order.append(order.pop(order.index(longest)))
    return tuple(order)


def number_type(values: Iterable[Array]) -> tuple[np.dtype, bool]:
    """The dtype of an operator with these fields and plain numbers, and whether it is adaptable."""
    kinds = [array.dtype if array.ndim else array.item() * 1.0 for array in values]
    return np.result_type(*kinds, 1.0), not any(isinstance(kind, np.dtype) for kind in kinds)


def require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise TypeError(f"the first argument must be a Grid, not {type(grid).__name__}")


def on_a_grid(constructor: Constructor) -> Constructor:
    """Check the first argument, and make bad input on one of its ranks an error on all."""

    @wraps(constructor)
    def checked(self: "GridOperator", grid: Grid, *arguments: Any, **named: object) -> None:
        require_grid(grid)
        with grid.communicator.sharing_errors():
            constructor(self, grid, *arguments, **named)
            outline = [(t.offset, t.anchor, t.scale, len(t.fields)) for t in self._formula.terms]
            grid.communicator.require_same(the_stencil=outline)

    return cast(Constructor, checked)


class Part(NamedTuple):
    """What an operator brings to a sum or a product. Its region holds inside the mask."""

    terms: tuple[StencilTerm, ...]
    region: Region
    weights: Array | None
    lifts: tuple[Lift, ...] | None = ()

    def times(self, factor: complex) -> "Part":
        terms = tuple(term.times(factor) for term in self.terms)
        lifts = self.lifts and tuple(lift.times(factor) for lift in self.lifts)
        return Part(terms, self.region.scaled(factor), self.weights, lifts)


def smallest(choices: Iterable[Facts]) -> Facts:
    """Of the facts in several inner products: those that show symmetry, with the shortest rim."""

    def rank(facts: Facts) -> tuple[bool, float]:
        own = facts.region
        return not own.is_real, own.right - own.left + own.top - own.bottom

    return min(choices, key=rank)


class GridOperator(Operator):
    """A sum of terms on a grid, run as one sweep.

    Without `facts`, Gershgorin's discs give them, in the inner product with these `weights`.
    """

    dtype: np.dtype
    is_stencil = True
    _summed_region: Region | None = None
    """For a sum on a masked grid: what its parts' bounds say of the inside."""
    _adjoint_of: "GridOperator | None" = None
    _lifts: tuple[Lift, ...] | None = ()
    """What boundary values add, beside the terms' ghosts. None if A cannot take any."""

    def __init__(
        self, grid: Grid, terms: Iterable[StencilTerm], dtype: np.dtype, adaptable: bool,
        facts: Facts | None = None, weights: Array | None = None,
    ) -> None:  # fmt: skip
        self.grid, self.communicator = grid, grid.communicator
        mask, block = None, grid._block
        own = merged(with_losses(block._axes, terms))
        self._reach = grid._admitted(reach_of(own, grid.ndim))
        if block.mask is not None:
            mask = Field.with_ghosts(block.mask, block._axes, self._reach)
        self._formula = Formula(block._axes, own, mask, float(grid.wall == "neumann"))
        self._products: dict[Hashable, Product] = {}
        facts = facts or gershgorin_facts(self._formula, dtype, grid, weights)
        super().__init__(grid._local_shape, dtype, facts, adaptable)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_products": {}}  # they hold addresses
        state.pop("_restricted", None)
        state.pop("_arranged_weights", None)
        return state

    def __copy__(self) -> Self:
        clone = super().__copy__()
        clone._products = {}
        clone.__dict__.pop("_restricted", None)
        return clone

    def _domain_text(self) -> str:
        return repr(self.grid)

    @property
    def inside_points(self) -> NDArray[np.bool_] | None:
        return self.grid.mask

    @property
    def _row_length(self) -> int:  # type: ignore[override]
        return len({offset for term in self._formula.terms for offset, _ in term.reads})

    def _inside_region(self) -> Region:
        return self._summed_region or self.facts.region

    @cached_property
    def _restricted(self) -> "GridOperator":
        own = copy.copy(self)
        own.facts = replace(self.facts, region=self._inside_region())
        own._formula = self._formula.restricted()
        if own._formula is self._formula:
            own._products, own._arranged = self._products, self._arranged
        else:
            own.__dict__.pop("_arranged", None)
        return own

    def restricted_to_mask(self) -> Operator:
        return self if self.inside_points is None else self._restricted

    def _summed_weights(self, terms: Iterable[StencilTerm]) -> Array:
        """Return the sum of their weights, as an array that broadcasts to the grid."""
        weights = [term.weight(self._formula.shape) for term in terms]
        with np.errstate(over="ignore", invalid="ignore"):
            return sum(weights, np.zeros((1,) * self.grid.ndim))

    def outside_diagonal(self) -> Array:
        total = self._summed_weights(term for term in self._formula.terms if term.rule is None)
        return total[narrowed(self.grid._owned, total)]

    def diagonal_part(self) -> Array:
        total = self._summed_weights(term for term in self._formula.terms if term.is_diagonal)
        return total if self.inside_points is None else np.where(self.inside_points, total, 0)

    def coupling_size(self) -> float:
        terms = self._formula.terms
        if not any(term.is_diagonal and term.fields for term in terms):
            return self.facts.region.radius
        return sum(term.largest_weight() for term in terms if not term.is_diagonal)

    def _product(self, formula: Formula, dtype: np.dtype) -> Product:
        key = (formula is self._formula, dtype)
        return self._products.get(key) or self._products.setdefault(
            key, stencil_product(formula, dtype)
        )

    def products(self, dtype: np.dtype) -> list[Product]:
        return [self._product(self._formula, dtype)]

    @cached_property
    def _arranged(self) -> tuple[Formula, Layout, Geometry | None]:
        order, formula = _axis_order(self.grid.shape), self._formula
        if list(order) != sorted(order) and self.communicator.size == 1:
            formula = formula.transposed(order)
        layout = Layout() if formula is self._formula else _Transposed(self.grid.shape, order)
        return formula, layout, geometry_of(formula)

    @cached_property
    def _arranged_weights(self) -> Array | None:
        weights = self.facts.weights
        return None if weights is None else self._arranged[1].arrange(weights.reshape(-1))

    def engine(self, dtype: np.dtype, scale: complex = 1, shift: complex = 0) -> Engine:
        formula, layout, geometry = self._arranged
        products = [self._product(formula, dtype)]
        engine = NativeEngine(self.grid._block.size, dtype, products, scale, shift, geometry)
        engine.layout = layout
        return self.grid._joined(engine.weigh(self._arranged_weights), self._reach)

    def null_space(self) -> NullSpace | None:
        """The constants, on each connected part where the sweep maps them to exact zeros."""
        if (A := self._adjoint_of) is not None:
            null, weights = A.null_space(), A.facts.weights
            assert weights is not None
            return null and replace(null, vector=null.vector * weights.reshape(-1))
        if self.communicator.size > 1:
            return None
        has_sink = rows_with_sinks(self, self.grid)
        if self.inside_points is None and not has_zero_conductances(self._formula):
            return None if has_sink.any() else NullSpace(np.broadcast_to(1.0, self.shape[0]))
        return stencil_null_space(self._formula, has_sink, self.tosparse)

    @property
    def _rounds_a_leak(self) -> bool:  # type: ignore[override]
        return any(isinstance(face, Robin) for pair in self.grid.bc for face in pair)

    def diffusion_network(self, layout: Layout) -> DiffusionNetwork:
        if self.communicator.size > 1:
            raise NotADiffusion("its grid is distributed")
        formula, masses = self._formula, self.facts.weights
        if not layout.is_plain:
            formula, masses = self._arranged[0], self._arranged_weights
        product, size = self._product(formula, np.dtype(float)), self.facts.region.radius
        return GridNetwork(formula, product, None if masses is None else masses.reshape(-1), size)

    def axis_matrices(self) -> list[Sparse] | None:
        is_plain = self.communicator.size == 1 and self.has_plain_inner_product
        return axis_matrices(self._formula) if is_plain else None

    def fuse(self, weight: complex, other: Operator, other_weight: complex) -> Operator | None:
        if not isinstance(other, GridOperator):
            return None
        if other.grid != self.grid:
            raise ValueError(
                f"cannot add operators on different grids: {self.grid._beside(other.grid)}"
            )
        if other._absorbs(self):
            return None  # its own `fuse` has the next turn
        return self._plus(weight, other, other_weight, other._part())

    def _absorbs(self, other: "GridOperator") -> bool:
        """Whether it knows more of its sum with `other` than the two sets of bounds would tell."""
        return False

    def _part(self) -> Part:
        return Part(self._formula.terms, self._inside_region(), self.facts.weights, self._lifts)

    def _plus(
        self, weight: complex, other: Operator, other_weight: complex, theirs: Part
    ) -> Operator:
        self.communicator.require_same(the_weights_in_a_sum=(weight, other_weight))
        operators: list[tuple[complex, Operator]] = [(weight, self), (other_weight, other)]
        first, second = parts = self._part().times(weight), theirs.times(other_weight)
        is_sharp, dropped_skew_norm = (
            self.facts.is_sharp or other.facts.is_sharp,
            dropped_skew_norm_of(operators),
        )
        total = GridOperator(self.grid, first.terms + second.terms, *sum_type(operators), Facts())
        if are_alike(first.weights, second.weights):
            region, weights = first.region + second.region, first.weights
            facts = Facts(region, is_sharp, dropped_skew_norm=dropped_skew_norm, weights=weights)
            # Two skew parts may cancel, and so may an outflow and a leak at the same face.
            if sum(not part.region.is_real for part in parts) >= (2 if weights is None else 1):
                facts = total._with_discs(facts)
        else:
            plain = gershgorin_facts(total._formula.restricted(), total.dtype, self.grid)
            weighted = (
                total._in_weights_of(*pair, dropped_skew_norm) for pair in (parts, parts[::-1])
            )
            facts = smallest([*weighted, plain])
        total._is_product = self._is_product or other._is_product
        total._made_as = sum_text([(own, A._notation()) for own, A in operators])
        if first.lifts is None or second.lifts is None:
            return total._settled(facts, None)
        return total._settled(facts, first.lifts + second.lifts)

    def _in_weights_of(self, part: Part, rest: Part, dropped_skew_norm: float) -> Facts:
        """Those of the sum of two parts, in the first one's inner product."""
        formula = self._formula._replace(terms=rest.terms).restricted()
        discs = gershgorin_facts(formula, self.dtype, self.grid, part.weights)
        region, dropped_skew_norm = (
            part.region + discs.region,
            dropped_skew_norm + discs.dropped_skew_norm,
        )
        return self._with_discs(
            Facts(region, dropped_skew_norm=dropped_skew_norm, weights=part.weights)
        )

    def _with_discs(self, facts: Facts) -> Facts:
        """Facts of the inside, narrowed by Gershgorin's discs."""
        discs = gershgorin_facts(self._formula.restricted(), self.dtype, self.grid, facts.weights)
        if discs.region.is_segment and not facts.region.is_segment:
            return replace(discs, is_sharp=facts.is_sharp)
        both = discs.region & facts.region
        return replace(facts, region=both) if discs.region.meets(facts.region) else facts

    def _settled(self, facts: Facts, lifts: tuple[Lift, ...] | None) -> Self:
        """Finishes an operator that was made from others, with facts that hold for the inside."""
        self.facts, self.has_plain_inner_product = facts, facts.weights is None
        self._lifts = lifts
        if self._is_product:
            self._keep_in_range(facts.region.radius)
        if self.inside_points is not None:
            self._include_outside()
        return self

    def _keep_in_range(self, *sizes: float) -> None:
        """Work in double precision if weights of these sizes could leave the range of single."""
        if any(size and not 1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes):
            self.dtype, self.adaptable = np.result_type(self.dtype, float), False

    def _include_outside(self) -> None:
        """Widen facts that hold for the inside to the whole matrix."""
        assert self.inside_points is not None
        self._summed_region = region = self.facts.region
        outside = self.grid._range(self.outside_diagonal(), ~self.inside_points) or region
        self.facts = replace(self.facts, region=Region.around(*region.corners, *outside.corners))

    def tosparse(self) -> Sparse:
        if self.communicator.size > 1:
            raise ValueError("no rank holds the whole of an operator on a DistributedGrid")
        return assemble(self._formula, self.dtype)

    def _adjoint(self) -> Operator:
        own, precision, weights = self.facts, self.dtype, None
        if own.weights is not None:  # Aᴴ has the conjugate range in the inverse weights
            weights = inner_weights(1 / own.weights, self.vector_shape)
            precision = np.result_type(precision, float)  # or rounding would spoil its symmetry
        elif own.region.is_real:
            return self
        facts = Facts(
            own.region.conjugate(), own.is_sharp, None, None, own.dropped_skew_norm, weights
        )
        terms = adjoint_terms(self._formula, precision)
        adjoint = GridOperator(self.grid, terms, self.dtype, self.adaptable, facts)
        adjoint._summed_region = self._summed_region and self._summed_region.conjugate()
        adjoint._is_product, adjoint._made_as = self._is_product, f"{as_factor(self._notation())}.H"
        if weights is not None:
            adjoint._adjoint_of, adjoint._lifts = self, None
        return adjoint

    @public
    def boundary_source(self, values: Unchecked = 0.0, wall: Unchecked = 0.0) -> Array:
        """The vector s for which Au + s is a grid operator with non-zero boundary values.

        Parameters
        ----------
        values : number, array_like, callable, or list of them
            The value of u on a Dirichlet face, its outward derivative on a Neumann face, and the
            right side on a Robin face. They are arranged like `bc`. Each is a number, an array of
            the face's shape, or a function of the coordinates.
        wall : number, field or callable
            The value of u just outside a mask with Dirichlet walls.

        Returns
        -------
        ndarray
            In the grid's shape.

        Raises
        ------
        ValueError
            If a value has the wrong shape or is not finite, or A is a product.

        Examples
        --------
        >>> import stencilfun as sf
        >>> from stencilfun.operators import Grid, Laplacian
        >>> A = Laplacian(Grid(3, extent=(0, 1)))
        >>> s = A.boundary_source((0, 4))
        >>> sf.funmv(sf.functions.inverse, -A, s).value.round(6)  # the steady state
        array([1., 2., 3.])
        """
        if self._adjoint_of is not None:
            raise ValueError("the adjoint of a weighted operator takes no boundary values")
        if self._lifts is None:
            raise ValueError(
                "a product needs boundary values for each factor: the source of A @ B is"
                " A @ B.boundary_source(values of u) + A.boundary_source(values of Bu)"
            )
        with self.communicator.sharing_errors():
            grid, given = self.grid, self.grid._on_block(values, wall)
            source = boundary_source(grid._block, self._formula, self._lifts, *given)
            is_complex = self.communicator.max(source.dtype.kind == "c")
        return source[grid._owned].astype(np.result_type(self.dtype, 1j if is_complex else 1.0))
