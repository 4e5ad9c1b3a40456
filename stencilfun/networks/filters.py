"""Functions of a graph's Laplacian, applied to signals on its nodes."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..api import ScalarFunction, funmv
from ..functions import exp
from ..options import OptionArguments
from .nodes import by_node, graph_operator, node_vector


def _filtered(f: Any, A: Any, L: Any, signal: Any, t: ArrayLike, options: OptionArguments) -> Any:
    b = node_vector(L, signal)
    value = funmv(f, A, b, t, **options).value
    return by_node(L, value, axis=value.ndim - b.ndim)


def heat_kernel(
    graph: Any, signal: Any, t: ArrayLike = 1.0, *, normalization: str | None = None,
    weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> Any:  # fmt: skip
    """exp(-tL)·signal, for L = GraphLaplacian(graph, normalization).

    signal: an array, or a mapping from nodes to values; {node: 1} gives a column of the kernel.
    A sequence of times adds a first axis. Options are those of `funmv`.
    """
    L = graph_operator("GraphLaplacian", graph, weight, normalization=normalization)
    return _filtered(exp, -L, L, signal, t, options)


def filter_bank(
    graph: Any, filters: Sequence[ScalarFunction], signal: Any, *, normalization: str | None = None,
    weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> Any:  # fmt: skip
    """g(L)·signal for each filter g, along a first axis. The filters share their products.

    Other arguments are those of `heat_kernel`.
    """
    if callable(filters):
        raise TypeError("filters must be a list of functions; for a single one, pass [g]")
    L = graph_operator("GraphLaplacian", graph, weight, normalization=normalization)
    return _filtered(list(filters), L, L, signal, 1.0, options)
