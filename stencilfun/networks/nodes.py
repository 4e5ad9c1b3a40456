"""Conversions from graphs to operators, and between vectors and values keyed by node."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..core import Array, Operator, Unchecked, as_array
from ..operators import Adjacency
from ..options import as_vectors

GraphLike = object
"""Anything that `Adjacency` takes, or such an operator."""
ByNode = Array | dict[Hashable, Any]
Signal = ArrayLike | Mapping[Hashable, ArrayLike]


def graph_operator(
    kind: type[Adjacency], graph: GraphLike, weight: Hashable, **settings: object
) -> Adjacency:
    """Return the graph's operator of this kind, or `graph` itself if it is one already."""
    if not isinstance(graph, LinearOperator):
        return kind(graph, weight=weight, **settings)
    if not isinstance(graph, kind):
        raise TypeError(f"expected a graph or its {kind.__name__}, not {type(graph).__name__}")
    if weight != "weight" or any(settings.values()):
        raise ValueError(f"weight and normalization are fixed when the {kind.__name__} is built")
    return graph


def node_vector(A: Operator, signal: Unchecked) -> Array:
    """Return the signal as a vector for A. Nodes that a mapping leaves out get the value zero."""
    if not isinstance(signal, Mapping):
        return as_vectors(A, signal, "the signal")
    values = as_array(list(signal.values()), "the signal")
    vector = np.zeros((A.shape[0], *values.shape[1:]), values.dtype)
    vector[[A.index(node) for node in signal]] = values
    return vector


def by_node(
    A: Operator, values: Array, axis: int = 0, nodes: Iterable[Hashable] | None = None
) -> ByNode:
    """Return `values`, split along `axis` into a dictionary if the graph came from NetworkX."""
    if not isinstance(A.nodes, list):
        return values
    parts = values.tolist() if values.ndim == 1 else np.moveaxis(values, axis, 0)
    return dict(zip(A.nodes if nodes is None else nodes, parts, strict=True))
