"""From graphs to operators, and between vectors and values keyed by node."""

import importlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.arrays import Array, as_array, finite_number


def graph_operator(kind: str, graph: Any, weight: Hashable, **settings: Any) -> Any:
    """The operator class of that name, built on `graph` unless that is one already."""
    operator = getattr(importlib.import_module("stencilfun.operators"), kind)
    if not isinstance(graph, LinearOperator):
        return operator(graph, weight=weight, **settings)
    if not isinstance(graph, operator):
        raise TypeError(f"expected a graph or its {kind}, not {type(graph).__name__}")
    if weight != "weight" or any(settings.values()):
        raise ValueError(f"weight and normalization are fixed when the {kind} is built")
    return graph


def positive(value: Any, name: str) -> float:
    number = finite_number(value, name)
    if number.imag or number.real <= 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return number.real


def node_vector(A: Any, signal: Any) -> Array:
    """A mapping from nodes to values, with zero where it is silent, or an array as it is."""
    if not isinstance(signal, Mapping):
        return as_array(signal, "the signal")
    values = as_array(list(signal.values()), "the signal")
    vector = np.zeros((A.shape[0], *values.shape[1:]), values.dtype)
    vector[[A.index(node) for node in signal]] = values
    return vector


def by_node(A: Any, values: Array, axis: int = 0, nodes: Any = None) -> Any:
    """`values`, split along `axis` into a dictionary if the graph has labels."""
    if isinstance(A.nodes, range):
        return values
    parts = values.tolist() if values.ndim == 1 else np.moveaxis(values, axis, 0)
    return dict(zip(A.nodes if nodes is None else nodes, parts, strict=True))
