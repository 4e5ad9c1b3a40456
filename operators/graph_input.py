"""From the forms in which users hold a graph to one checked matrix of weights."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from stencilfun.core import Array, Sparse, Unchecked
from stencilfun.core.arrays import as_array, require_finite, whole_number, working_dtype
from stencilfun.core.matrices import clean_csr
from stencilfun.core.public import suggestion, users_stack_level


@runtime_checkable
class NetworkX(Protocol):
    nodes: Iterable[Hashable]
    edges: Callable[..., Iterable[tuple[Hashable, Hashable, Mapping[Hashable, complex]]]]
    is_directed: Callable[[], bool]


class Graph(NamedTuple):
    matrix: Sparse
    """CSR, with no stored zeros; entry (i, j) is the weight of the arc from i to j."""
    nodes: Sequence[Hashable]
    adaptable: bool
    """Whether no array of weights has fixed the precision."""


def read_graph(graph: object, weight: Hashable, size: int | None, directed: bool | None) -> Graph:
    edges = (
        None
        if isinstance(graph, NetworkX)
        else _edge_arrays(graph, size is not None or directed is not None)
    )
    if edges is None and not (size is None and directed is None):
        raise ValueError("size and directed apply to edge arrays only; this graph states its own")
    if isinstance(graph, NetworkX):
        return _from_networkx(graph, weight)
    matrix = _from_matrix(graph) if edges is None else _from_edges(edges, size, bool(directed))
    return Graph(matrix, range(matrix.shape[0]), edges is not None and len(edges) == 2)


def _edge_arrays(graph: Unchecked, expected: bool) -> list[Array] | None:
    if isinstance(graph, tuple):
        # Nested tuples could as well be pairs of nodes, or the rows of a matrix.
        if len(graph) not in (2, 3) or any(isinstance(part, tuple) for part in graph):
            raise ValueError(
                "a tuple must be (rows, cols) or (rows, cols, weights), each an array or a list"
            )
        return [as_array(part, "each edge array") for part in graph]
    if scipy.sparse.issparse(graph):
        return None
    array = as_array(graph, "the graph")
    if array.ndim == 2 and array.shape[1] == 2 and (len(array) != 2 or expected):
        return list(array.T)
    return None


def _from_matrix(graph: Unchecked) -> Sparse:
    matrix = graph if scipy.sparse.issparse(graph) else as_array(graph, "the graph")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(
            "the graph must be a square matrix that is not empty, edge arrays or a NetworkX graph,"
            f" but has shape {matrix.shape}"
        )
    if isinstance(matrix, np.ndarray):
        matrix = scipy.sparse.csr_array(matrix.astype(working_dtype(matrix.dtype), copy=False))
    matrix = clean_csr(matrix, "the matrix of edge weights")
    matrix.eliminate_zeros()
    return matrix


def _from_edges(edges: list[Array], size: int | None, directed: bool) -> Sparse:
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
        back = rows != cols  # a loop counts once
        rows, cols = np.r_[rows, cols[back]], np.r_[cols, rows[back]]
        weights = np.r_[weights, weights[back]]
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
