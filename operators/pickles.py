"""How grids and operators are stored: by what defines them, and without what is worked out."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from stencilfun.core import Facts, Operator, Region, Sparse
from stencilfun.core.stored import is_ours, store, store_operator

from .advection import Advection
from .base import GridOperator
from .boundary import Robin
from .diffusion import Diffusion
from .finite_element import FiniteElement, _Adjoint
from .graph_input import Graph
from .graphs import Adjacency, GraphLaplacian
from .grid import Grid
from .kernel import Kernel
from .laplacian import Laplacian, SecondOrder
from .stencil import Diagonal, Stencil
from .terms import Field, StencilTerm


def _grid_data(grid: Grid) -> dict[str, Any]:
    return {
        name: getattr(grid, name) for name in ("shape", "spacing", "bc", "mask", "extent", "wall")
    }


def _grid(extent: tuple[tuple[float, float], ...], **data: Any) -> Grid:
    grid = Grid(**data)
    grid.extent = extent  # neither it nor the spacing follows from the other without rounding
    return grid


def _stencil_data(A: GridOperator) -> dict[str, Any] | None:
    """The terms, each field as an array with the corner of its window, and the known bounds."""
    if not is_ours(A.grid):
        return None
    terms = [
        (t.scale, t.offset, t.anchor, [*map(tuple, t.fields)], t.rule) for t in A._formula.terms
    ]
    bounds = astuple(A.facts.region), A.facts.tight, A.facts.neglected
    inside = A._summed_region and astuple(A._summed_region)
    null_space = A._null_facts if isinstance(A, SecondOrder) else None
    return {"grid": A.grid, "terms": terms, "bounds": bounds, "inside": inside, "null": null_space}


def _stencil(
    kind: type[GridOperator], grid: Grid, terms: Any, bounds: Any, inside: Any, null: Any
) -> Operator:
    A, (region, tight, neglected) = object.__new__(kind), bounds
    own = [
        StencilTerm(scale, offset, anchor, tuple(map(Field._make, fields)), rule)
        for scale, offset, anchor, fields, rule in terms
    ]
    facts = Facts(Region(*region), tight, neglected=neglected)
    GridOperator.__init__(A, grid, own, np.dtype(float), True, facts)
    A._summed_region, A._null_facts = inside and Region(*inside), null
    return A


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
for _kind in (GridOperator, Laplacian, Diffusion, Advection, Stencil):
    _build = functools.partial(_stencil, _kind)
    store_operator(_kind, f"operators.{_kind.__name__}", _stencil_data, _build, renews=False)
store_operator(Diagonal, "operators.Diagonal", lambda A: {"values": A.values})
store_operator(Adjacency, "operators.Adjacency", _graph_data, _adjacency)
store_operator(GraphLaplacian, "operators.GraphLaplacian", _graph_data, _graph_laplacian)
store_operator(Kernel, "operators.Kernel", _kernel_data, _kernel, renews=False)
store_operator(
    FiniteElement, "operators.FiniteElement", lambda A: {"stiffness": A._K, "mass": A._M}
)
store_operator(
    _Adjoint, "operators.adjoint", lambda A: {"A": A._A} if is_ours(A._A) else None, renews=False
)
