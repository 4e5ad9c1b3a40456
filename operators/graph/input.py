"""Conversion of the forms in which users hold a graph to one checked matrix of weights."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from stencilfun.core import Array, Sparse, Unchecked
from stencilfun.core.arrays import (
    as_array,
    refuse_units,
    require_finite,
    whole_number,
    working_dtype,
)
from stencilfun.core.labels import is_frame, labels_of, listed, matching, square_array
from stencilfun.core.matrices import clean_csr
from stencilfun.core.public import suggestion, users_stack_level


@runtime_checkable
class NetworkX(Protocol):
    """The parts of a NetworkX graph that are read, so that the package need not be imported."""

    nodes: Iterable[Hashable]
    edges: Callable[..., Iterable[tuple[Hashable, Hashable, Mapping[Hashable, complex]]]]
    is_directed: Callable[[], bool]


class Graph(NamedTuple):
    """A graph after its input has been checked."""

    matrix: Sparse
    """A CSR array with no stored zeros; entry (i, j) is the weight of the arc from i to j."""
    nodes: Sequence[Hashable]
    """A list for NetworkX, whose results are keyed by node; otherwise a tuple or a range."""
    adaptable: bool
    """Whether no array of weights has fixed the precision."""


def read_graph(graph: object, weight: Hashable, size: int | None, directed: bool | None) -> Graph:
    """Return the checked graph, from any form and with the arguments that `Adjacency` takes."""
    wants_edges = size is not None or directed is not None
    edges = None if isinstance(graph, NetworkX) else _edge_arrays(graph, weight, wants_edges)
    if edges is not None:
        if len(edges) == 3 and directed is None and not isinstance(graph, tuple):
            _refuse_edges_listed_both_ways(edges, size)
        matrix = _from_edges(edges, size, bool(directed))
        return Graph(matrix, range(matrix.shape[0]), len(edges) == 2)
    if wants_edges:
        raise ValueError(
            "size and directed apply to edge arrays only; this graph states its own. If it is a"
            " square array of edges, pass its columns as a tuple"
        )
    if isinstance(graph, NetworkX):
        return _from_networkx(graph, weight)
    matrix = _from_matrix(graph)
    nodes = labels_of(graph) or range(matrix.shape[0])
    if not isinstance(nodes, range) and len(set(nodes)) < len(nodes):
        raise ValueError("the graph has duplicate labels, but each node needs a different one")
    return Graph(matrix, nodes, False)


def _edge_arrays(graph: Unchecked, weight: Hashable, expected: bool) -> list[Array] | None:
    """Return the sources, the targets and any weights of the edges; None for a matrix.

    If edges are `expected`, a small square table that could be either is read as edges.
    """
    if isinstance(graph, tuple):
        refuse_units(graph, "the graph")
        # Nested tuples could as well be pairs of nodes, or the rows of a matrix.
        if len(graph) not in (2, 3) or any(isinstance(part, tuple) for part in graph):
            raise ValueError(
                "a tuple must be (rows, cols) or (rows, cols, weights), each an array or a list"
            )
        return [_numbers(part, "each edge array") for part in graph]
    if scipy.sparse.issparse(graph):
        return None
    if has_header := _has_edge_header(graph):
        graph = _edge_columns(graph, weight)
    table = _numbers(graph, "the graph")
    if table.ndim != 2:
        return None
    count, width = table.shape
    if count == width:
        may_be_edges = has_header or _may_be_edge_tuples(graph, table)
        if may_be_edges and not expected:
            raise _ambiguous(f"{count} edges, or a matrix with no labels", "np.array(graph)")
        if not (may_be_edges or (expected and width == 2)):
            return None
    elif count == 2 and table.dtype.kind in "iu" and not has_header:
        if width == 3:
            raise _ambiguous("two weighted edges, or an edge index", "tuple(graph)")
        return list(table)
    if width == 3:
        return [*map(_node_numbers, table.T[:2]), table[:, 2]]
    return list(table.T) if width == 2 else None


def _has_edge_header(graph: Unchecked) -> bool:
    """Tell whether this is a DataFrame with two or three columns that are not named as its rows."""
    if not (is_frame(graph) and graph.shape[1] in (2, 3)):
        return False
    columns = listed(graph.columns)
    return not isinstance(columns, range) and matching(columns, listed(graph.index)) is None


def _edge_columns(frame: Unchecked, weight: Hashable) -> Unchecked:
    """Return the columns in the order source, target and, unless `weight` is None, the weights."""
    if weight not in (None, "weight", *frame.columns):
        raise ValueError(f"the edges have no column {weight!r}, only {list(frame.columns)}")
    places = {"source": -2, "target": -1, "weight" if weight is None else weight: 1}
    order = np.argsort([places.get(name, 0) for name in frame.columns], kind="stable")
    return frame.iloc[:, order[:2] if weight is None else order]


def _may_be_edge_tuples(graph: object, square: Array) -> bool:
    """Tell whether a small square table is a list of tuples with a non-zero diagonal.

    The diagonal of a graph's matrix is usually zero, and that of a list of edges seldom is.
    """
    are_tuples = isinstance(graph, list) and all(isinstance(row, tuple) for row in graph)
    return are_tuples and len(square) in (2, 3) and bool(square.diagonal().any())


def _ambiguous(readings: str, second_form: str) -> ValueError:
    """Return the error for a table with two `readings`, which says how to pass each."""
    return ValueError(
        f"a table of this shape is ambiguous: it could be {readings}. For the first, pass its"
        f" columns as a tuple (rows, cols) or (rows, cols, weights); for the second, {second_form}"
    )


def _numbers(values: Unchecked, name: str) -> Array:
    """Return the values as an array of numbers, with advice in the error if they are names."""
    try:
        return as_array(values, name)
    except TypeError as error:
        error.add_note("If the nodes have names, build a NetworkX graph from the edges first.")
        raise


def _node_numbers(column: Array) -> Array:
    """Return a column of node numbers as integers, if a table's weights have made them floats.

    A column that is not whole is returned as it is, and is rejected later.
    """
    with np.errstate(invalid="ignore"):
        whole = column.real.astype(np.int64)
    return whole if column.dtype.kind in "fc" and np.array_equal(whole, column) else column


def _refuse_edges_listed_both_ways(edges: list[Array], size: int | None) -> None:
    """Raise if every weighted edge is listed in both directions.

    Repeated edges add up, but such a list more likely holds the entries of a symmetric matrix.
    """
    arcs = _from_edges(edges, size, directed=True)
    if (arcs != arcs.T).nnz == 0 and arcs.nnz > np.count_nonzero(arcs.diagonal()):
        raise ValueError(
            "every weighted edge is listed both ways, which would double it. Build the operator"
            " with directed=True to take each row as one arc, or with directed=False to add them up"
        )


def _from_matrix(graph: Unchecked) -> Sparse:
    """Return a checked CSR copy of a square matrix, with no stored zeros."""
    matrix = graph if scipy.sparse.issparse(graph) else square_array(graph, "the graph")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(
            "the graph must be a square matrix that is not empty, rows of (u, v) or (u, v, weight),"
            f" an integer edge index or a NetworkX graph, but has shape {matrix.shape}"
        )
    if isinstance(matrix, np.ndarray):
        matrix = scipy.sparse.csr_array(matrix.astype(working_dtype(matrix.dtype), copy=False))
    matrix = clean_csr(matrix, "the matrix of edge weights")
    matrix.eliminate_zeros()
    return matrix


def _from_edges(edges: list[Array], size: int | None, directed: bool) -> Sparse:
    """Return the matrix of the edges.

    Repeated ones add up if they have weights, and else count once.
    """
    if any(part.ndim != 1 or part.shape != edges[0].shape for part in edges):
        shapes = ", ".join(str(part.shape) for part in edges)
        raise ValueError(f"edge arrays must be flat and of one length, not of shapes {shapes}")
    if any(part.size and part.dtype.kind not in "iu" for part in edges[:2]):
        raise ValueError("edges must hold integer node numbers, and a matrix must be square")
    least = min(int(part.min(initial=0)) for part in edges[:2])
    most = max(int(part.max(initial=0)) for part in edges[:2])
    if size is None and not edges[0].size:
        raise ValueError("there are no edges, so size must give the number of nodes")
    size = most + 1 if size is None else whole_number(size, "size", 1)
    if least < 0 or most >= size:
        node = least if least < 0 else most
        raise ValueError(f"node index {node} is out of range for a graph of {size} nodes")
    rows, cols = (part.astype(np.int32 if size < 2**31 else np.int64) for part in edges[:2])
    weights = edges[2] if len(edges) == 3 else np.ones(len(rows))
    weights = weights.astype(working_dtype(weights.dtype))
    require_finite(weights, "the array of edge weights")
    if not directed:
        needs_reverse = rows != cols  # A loop counts once.
        rows, cols = np.r_[rows, cols[needs_reverse]], np.r_[cols, rows[needs_reverse]]
        weights = np.r_[weights, weights[needs_reverse]]
    matrix = _from_matrix(scipy.sparse.coo_array((weights, (rows, cols)), (size, size)).tocsr())
    if len(edges) == 2:
        matrix.data[:] = 1
    return matrix


def _from_networkx(graph: NetworkX, weight: Hashable) -> Graph:
    nodes = list(graph.nodes)
    if not nodes:
        raise ValueError("the graph is empty: it has no nodes")
    number = {node: i for i, node in enumerate(nodes)}
    rows, cols, weights = [], [], []
    for u, v, attributes in graph.edges(data=True):
        rows.append(number[u])
        cols.append(number[v])
        weights.append(1 if weight is None else attributes.get(weight, 1))
    if weight not in (None, "weight") and rows:
        names = {name for *_, attributes in graph.edges(data=True) for name in attributes}
        if weight not in names:
            message = f"each weight is 1, since no edge has the attribute {weight!r}"
            warnings.warn(message + suggestion(weight, names), stacklevel=users_stack_level())
    edges = [np.array(rows), np.array(cols), as_array(weights, f"the edge attribute {weight!r}")]
    return Graph(_from_edges(edges, len(nodes), graph.is_directed()), nodes, True)
