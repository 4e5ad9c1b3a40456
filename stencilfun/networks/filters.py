"""Functions of a graph's Laplacian, applied to signals on its nodes."""

from collections.abc import Hashable, Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from ..api import funmv
from ..core import Operator, ScalarFunction
from ..functions import exp
from ..operators import GraphLaplacian
from ..options import OptionArguments
from .nodes import ByNode, GraphLike, Signal, by_node, graph_operator, node_vector


def _filtered(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: Operator,
    L: Operator,
    signal: Signal,
    t: ArrayLike,
    options: OptionArguments,
) -> ByNode:
    b = node_vector(L, signal)
    value = funmv(f, A, b, t, **options).value
    return by_node(L, value, axis=value.ndim - b.ndim)


def heat_kernel(
    graph: GraphLike, signal: Signal, t: ArrayLike = 1.0, *, normalization: str | None = None,
    weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """exp(-tL)·signal, for L = GraphLaplacian(graph, normalization).

    signal: an array, or a mapping from nodes to values; {node: 1} gives a column of the kernel.
    A sequence of times adds a first axis. Options are those of `funmv`.
    """
    L = graph_operator(GraphLaplacian, graph, weight, normalization=normalization)
    return _filtered(exp, -L, L, signal, t, options)


def filter_bank(
    graph: GraphLike, filters: Sequence[ScalarFunction], signal: Signal, *,
    normalization: str | None = None, weight: Hashable = "weight",
    **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """g(L)·signal for each filter g, along a first axis. The filters share their products.

    Other arguments are those of `heat_kernel`.
    """
    if callable(filters):
        raise TypeError("filters must be a list of functions; for a single one, pass [g]")
    L = graph_operator(GraphLaplacian, graph, weight, normalization=normalization)
    return _filtered(list(filters), L, L, signal, 1.0, options)
