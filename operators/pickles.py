"""How grids and operators are pickled: by the data that define them, with nothing cached.

The names and keys here belong to format 2, so none may change its meaning.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from stencilfun.core import Array, Facts, Operator, Region, Sparse
from stencilfun.core.operator import Chain
from stencilfun.core.stored import is_stored_by_name, store, store_operator

from .base import GridOperator
from .composition import AcrossGrids, Polynomial
from .discretizations.advection import Advection
from .discretizations.diffusion import Diffusion
from .discretizations.finite_element import FiniteElement, _Adjoint
from .discretizations.laplacian import Laplacian, SecondOrder
from .discretizations.stencil import Diagonal, Stencil
from .discretizations.tensor import TensorDiffusion
from .graph.input import Graph
from .graph.matrices import Adjacency, GraphLaplacian
from .grids.boundary import Robin
from .grids.edges import GEOMETRIES
from .grids.grid import Grid
from .kernel import Kernel
from .terms import Field, Lift, StencilTerm


def _grid_data(grid: Grid) -> dict[str, Any]:
    """Return the arguments of `Grid.from_edges`, or those of `Grid` with spacing and extent."""
    if grid._has_edges:
        edges = [axis.edges for axis in grid._axes]
        geometry = GEOMETRIES[grid._axes[0].power]
        rest = {name: getattr(grid, name) for name in ("bc", "mask", "wall")}
        return {"edges": edges, "geometry": geometry, **rest}
    return {
        name: getattr(grid, name) for name in ("shape", "spacing", "bc", "mask", "extent", "wall")
    }


def _grid(extent: tuple[tuple[float, float], ...] | None = None, **data: Any) -> Grid:
    if extent is None:
        return Grid.from_edges(**data)
    grid = Grid(**data)
    grid.extent = extent  # Computing it from the spacing would round it.
    return grid


def _plain(records: Iterable[tuple[object, ...]]) -> list[tuple[object, ...]]:
    """Return named tuples as plain ones, so that their classes are free to move."""
    return [tuple(record) for record in records]


def _stencil_data(A: GridOperator) -> dict[str, Any] | None:
    """Return a stencil's terms and known bounds; None if its grid keeps its whole state.

    Each field is an array with the corner of its window. Robin losses are left out, since the
    constructor adds them again.
    """
    if not is_stored_by_name(A.grid):
        return None
    terms = [
        (t.scale, t.offset, t.anchor, _plain(t.fields), t.rule, *_plain(t.factors))
        for t in A._formula.terms
        if t.rule != "loss"
    ]
    return {
        "grid": A.grid,
        "terms": terms,
        "bounds": (astuple(A.facts.region), A.facts.is_sharp, A.facts.dropped_skew_norm),
        "inside": A._summed_region and astuple(A._summed_region),
        "null": A._null_facts if isinstance(A, SecondOrder) else None,
        "weights": A.facts.weights,
        "made_as": A._made_as,
        "is_product": A._is_product,
        "adjoint_of": A._adjoint_of,
        "lifts": A._lifts and tuple(_plain(A._lifts)),
    }


def _stencil(
    kind: type[GridOperator], grid: Grid, terms: Any, bounds: Any, inside: Any, null: Any,
    weights: Array | None = None, lifts: Any = (), made_as: str = "",
    is_product: bool = False, adjoint_of: GridOperator | None = None,
) -> Operator:  # fmt: skip
    """Build a stencil of this `kind` from `_stencil_data`, without calling its constructor."""

    def fields(windows: Any) -> tuple[Field, ...]:
        return tuple(map(Field._make, windows))

    A = object.__new__(kind)
    region, is_sharp, dropped_skew_norm = bounds
    stencil_terms = [
        StencilTerm(scale, offset, anchor, fields(summed), rule, fields(factors))
        for scale, offset, anchor, summed, rule, *factors in terms
    ]
    facts = Facts(Region(*region), is_sharp, dropped_skew_norm=dropped_skew_norm, weights=weights)
    GridOperator.__init__(A, grid, stencil_terms, np.dtype(float), True, facts)
    A._summed_region = inside and Region(*inside)
    A._null_facts = null
    A._lifts = lifts and tuple(map(Lift._make, lifts))
    A._made_as = made_as
    A._is_product = is_product
    A._adjoint_of = adjoint_of
    return A


def _polynomial_data(A: Polynomial) -> dict[str, Any] | None:
    return (
        {"base": A._base, "coefficients": A._coefficients} if is_stored_by_name(A._base) else None
    )


def _factors_data(A: Chain) -> dict[str, Any] | None:
    return {"factors": A._factors} if is_stored_by_name(*A._factors) else None


def _chain_data(A: Chain) -> dict[str, Any] | None:
    data = {"factors": A._factors, "bounds": astuple(A.facts.region), "weights": A.facts.weights}
    return (
        {**data, "neglected": A.facts.dropped_skew_norm} if is_stored_by_name(*A._factors) else None
    )


def _chain(
    factors: list[Operator], bounds: Any, weights: Array | None = None, neglected: float = 0.0
) -> Operator:
    return Chain(factors, Facts(Region(*bounds), dropped_skew_norm=neglected, weights=weights))


def _graph_data(A: Adjacency | GraphLaplacian) -> dict[str, Any]:
    data = {"weights": A.arcs.matrix().astype(A.dtype), "nodes": A.nodes}
    if isinstance(A, GraphLaplacian):
        data |= {"normalization": A.normalization, "degrees": A._degrees}
    return {**data, "reorder": A._layout.order is not None}


def _adjacency(weights: Sparse, nodes: Sequence[Hashable], reorder: bool) -> Operator:
    A = Adjacency(weights, reorder=reorder)
    A.nodes = nodes
    return A


def _graph_laplacian(weights: Sparse, nodes: Sequence[Hashable], **data: Any) -> Operator:
    A = object.__new__(GraphLaplacian)
    A._start(Graph(weights, nodes, False), **data)
    return A


def _kernel_data(A: Kernel) -> dict[str, Any]:
    return {"row": A._row, "shape": A.vector_shape, "arguments": A._arguments, "kind": A.dtype}


def _kernel(row: Any, shape: tuple[int, ...], arguments: list[Any], kind: np.dtype) -> Operator:
    return Kernel(row, shape, *arguments, dtype=kind)


store(Robin, "operators.Robin")
store(Grid, "operators.Grid", _grid_data, _grid, is_open=True)
for _kind in (GridOperator, SecondOrder, Laplacian, Diffusion, TensorDiffusion, Advection, Stencil):
    _build = functools.partial(_stencil, _kind)
    store_operator(_kind, f"operators.{_kind.__name__}", _stencil_data, _build, renews=False)
store_operator(Polynomial, "operators.polynomial", _polynomial_data, renews=False)
store_operator(Chain, "operators.chain", _chain_data, _chain, renews=False)
store_operator(AcrossGrids, "operators.across_grids", _factors_data, renews=False)
store_operator(Diagonal, "operators.Diagonal", lambda A: {"values": A.values})
store_operator(Adjacency, "operators.Adjacency", _graph_data, _adjacency)
store_operator(GraphLaplacian, "operators.GraphLaplacian", _graph_data, _graph_laplacian)
store_operator(Kernel, "operators.Kernel", _kernel_data, _kernel, renews=False)
store_operator(
    FiniteElement, "operators.FiniteElement", lambda A: {"stiffness": A._K, "mass": A._M}
)
store_operator(
    _Adjoint,
    "operators.adjoint",
    lambda A: {"A": A._A} if is_stored_by_name(A._A) else None,
    renews=False,
)
