"""Functions of a graph's Laplacian, applied to signals on its nodes."""

from collections.abc import Hashable, Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from ..api import funmv
from ..core import Operator, ScalarFunction
from ..core.public import public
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
    """Return f(tA)·signal by node, where A is L or -L, and L has the labels of the nodes."""
    b = node_vector(L, signal)
    value = funmv(f, A, b, t, **options).value
    return by_node(L, value, axis=value.ndim - b.ndim)


@public
def heat_kernel(
    graph: GraphLike, signal: Signal, t: ArrayLike = 1.0, *, normalization: str | None = None,
    weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """Compute exp(-tL)·signal, the heat flow on a graph with the Laplacian L.

    On a directed graph heat runs against the arcs; see `GraphLaplacian`.

    Parameters
    ----------
    graph
        A matrix, a NetworkX graph or edges, as for `Adjacency`; or their operator.
    signal : array_like or dict
        A value for each node. A dictionary may leave out the zeros. A pandas Series, or a DataFrame
        with a column for each signal, is read by its index.
    t : number, or sequence of numbers
        A sequence adds a first axis.
    normalization : {None, "symmetric", "random-walk"}
        As for `GraphLaplacian`.
    weight : hashable
        The attribute of a NetworkX edge that holds its weight. None counts each edge as 1.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    ndarray or dict
        A dictionary by node for a NetworkX graph, and otherwise an array.

    Raises
    ------
    ValueError
        If the signal names a node that is not in the graph, or has the wrong length.

    Examples
    --------
    >>> import stencilfun as sf
    >>> sf.networks.heat_kernel(([0, 1], [1, 2]), {0: 3}, t=50).round(6)
    array([1., 1., 1.])
    """
    L = graph_operator(GraphLaplacian, graph, weight, normalization=normalization)
    return _filtered(exp, -L, L, signal, t, options)


@public
def filter_bank(
    graph: GraphLike, filters: Sequence[ScalarFunction], signal: Signal, *,
    normalization: str | None = None, weight: Hashable = "weight",
    **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """Compute g(L)·signal for each filter g, with the graph's Laplacian L.

    The filters share their products.

    Parameters
    ----------
    graph
        A matrix, a NetworkX graph or edges, as for `Adjacency`; or their operator.
    filters : list of functions
        Each is as `f` is for `funmv`.
    signal : array_like or dict
        A value for each node. A dictionary may leave out the zeros. A pandas Series, or a DataFrame
        with a column for each signal, is read by its index.
    normalization : {None, "symmetric", "random-walk"}
        As for `GraphLaplacian`.
    weight : hashable
        The attribute of a NetworkX edge that holds its weight. None counts each edge as 1.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    ndarray or dict
        With a first axis for the filters; for a NetworkX graph, an array per node.

    Raises
    ------
    TypeError
        If `filters` is a single function.
    ValueError
        If the signal does not fit the graph, or a filter is singular on the spectrum.

    Examples
    --------
    >>> import stencilfun as sf
    >>> filters = [lambda z: 1 / (1 + z), lambda z: z / (1 + z)]
    >>> low, high = sf.networks.filter_bank(([0, 1], [1, 2]), filters, [1, 5, 2])
    >>> (low + high).round(6)
    array([1., 5., 2.])
    """
    if callable(filters):
        raise TypeError("filters must be a list of functions; for a single one, pass [g]")
    L = graph_operator(GraphLaplacian, graph, weight, normalization=normalization)
    return _filtered(list(filters), L, L, signal, 1.0, options)
