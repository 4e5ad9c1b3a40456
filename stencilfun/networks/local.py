"""One column of exp(tP), for the random walk P on a graph, from the nodes that matter.

The terms of Taylor's series are the walk's distributions after 0, 1, 2, ... steps. At each step
the nodes with the least probability per arc stop walking. Nothing is negative, so what they would
have added is known, and they are chosen to keep it within the tolerance.
After Kloster and Gleich's NEXPOKIT (2013).
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.typed import Dict
from numpy.typing import NDArray

from ..core import Array
from ..core.arrays import positive_number
from ..core.native.compiler import kernel
from ..core.public import public
from ..operators import Adjacency
from .nodes import GraphLike, graph_operator

_LONGEST_TIME = 700
_LEAST_TOLERANCE = 1e-10
_ROUNDING = 1e-11


class LocalColumn(NamedTuple):
    """What `exponential_column` returns: a named tuple.

    Attributes
    ----------
    value : dict
        The entries that are not zero, by node, largest first. None exceeds the true one.
    error : float
        A bound on the error's 1-norm.
    arcs_visited : int
        The work that was done.

    Examples
    --------
    >>> import stencilfun as sf
    >>> value, error, arcs_visited = sf.networks.exponential_column(([0], [1]), 0)
    >>> print(f"{value[0]:.3f}", error < 1e-3)  # cosh(1)
    1.543 True
    """

    value: dict[Hashable, float]
    error: float
    arcs_visited: int


@kernel
def walk_step(
    nodes: Array, masses: Array, indptr: Array, indices: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Share each node's mass among its arcs by weight; return the new nodes and masses."""
    arrived = Dict.empty(types.int64, types.float64)
    for place, node in enumerate(nodes):
        lo, hi = indptr[node], indptr[node + 1]
        degree = 0.0
        for k in range(lo, hi):
            degree += 1.0 if weights is None else weights[k]
        for k in range(lo, hi):
            share = (1.0 if weights is None else weights[k]) / degree
            target = np.int64(indices[k])
            arrived[target] = arrived.get(target, 0.0) + masses[place] * share
    targets, totals = np.empty(len(arrived), np.int64), np.empty(len(arrived))
    for place, (target, total) in enumerate(arrived.items()):
        targets[place], totals[place] = target, total
    return targets, totals


def _stopping(
    masses: Array, costs: Array, tail: float, allowance: float
) -> tuple[NDArray[np.intp], float]:
    """Which nodes walk on if the rest may lose `allowance` in all, and what the rest do lose."""
    order = np.flatnonzero(costs)  # a walk that meets a node with no way out ends by itself
    order = order[np.argsort(masses[order] / costs[order], kind="stable")]
    losses = tail * np.cumsum(masses[order])
    stopped = int(np.searchsorted(losses, allowance, "right"))
    return order[stopped:], float(losses[stopped - 1]) if stopped else 0.0


@public
def exponential_column(
    graph: GraphLike,
    node: Hashable,
    t: float = 1.0,
    *,
    rtol: float = 1e-4,
    weight: Hashable = "weight",
) -> LocalColumn:
    """One column of exp(tP) for the random walk P = WᵀD⁻¹, from the nodes near it alone.

    Parameters
    ----------
    graph
        As for `Adjacency`. Given an `Adjacency`, the cost does not depend on the graph's size.
    node : hashable
        Where the walk starts.
    t : float
        Positive, and at most 700.
    rtol : float
        The error in the 1-norm is at most rtol·exp(t). That is the column's own 1-norm times rtol,
        unless walks meet a node with no way out.
    weight : hashable
        The attribute of a NetworkX edge that holds its weight. None counts each edge as 1.

    Returns
    -------
    LocalColumn

    Raises
    ------
    ValueError
        If the node is not in the graph, a weight is negative, or rtol is below 1e-10.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Adjacency
    >>> path = Adjacency((np.arange(9999), np.arange(1, 10000)))
    >>> column = sf.networks.exponential_column(path, 5000)
    >>> list(column.value)[0], len(column.value) < 20
    (5000, True)
    """
    from scipy.special import pdtrc

    t, rtol = positive_number(t, "t"), positive_number(rtol, "rtol")
    if t > _LONGEST_TIME:
        raise ValueError(f"exp(tP) overflows for t above {_LONGEST_TIME}")
    if rtol < _LEAST_TOLERANCE:
        raise ValueError(f"rtol must be at least {_LEAST_TOLERANCE}; expmv goes further")
    W = graph_operator(Adjacency, graph, weight)
    arcs, start = W.arcs, W.index(node)
    if arcs.is_signed:
        raise ValueError("a random walk is not defined for negative or complex edge weights")

    tails = pdtrc(np.arange(int(2 * t) + 60), t)  # the share of eᵗ in the terms after each step
    steps = int(np.argmax(tails <= rtol / 4))
    nodes = np.array([start], np.int64)
    masses, factor, lost, visited = np.ones(1), 1.0, _ROUNDING, 0
    reached, terms = [nodes], [masses]
    for step in range(steps):
        costs = arcs.indptr[nodes + 1] - arcs.indptr[nodes]
        allowance = (rtol - tails[steps] - lost) / (steps - step)
        walking, loss = _stopping(masses, costs, tails[step], allowance)
        nodes, masses = walk_step(
            nodes[walking], masses[walking], arcs.indptr, arcs.indices, arcs.weights
        )
        lost, visited = lost + loss, visited + int(costs[walking].sum())
        factor *= t / (step + 1)
        reached.append(nodes)
        terms.append(factor * masses)
    lost += tails[steps] * masses.sum()

    support, places = np.unique(np.concatenate(reached), return_inverse=True)
    values = np.bincount(places, np.concatenate(terms))
    ranking = np.argsort(-values, kind="stable")
    numbers = support[ranking].tolist()
    column = {W.nodes[i]: v for i, v in zip(numbers, values[ranking].tolist(), strict=True)}
    return LocalColumn(column, float(lost) * math.exp(t), visited)
