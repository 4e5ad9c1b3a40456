"""Approximation of a column of exp(tP), for the random walk P, from a small part of the graph.

The terms of the Taylor series are the walk's distributions after 0, 1, 2, ... steps. At each step
the nodes with the least probability per outgoing arc are dropped. No term is negative, so the
1-norm of what they would have added is known, and they are chosen to keep it within the tolerance.
The method follows Kloster and Gleich's NEXPOKIT (2013).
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

_LONGEST_TIME = 700  # The column's 1-norm eᵗ overflows just above t = 709.
_ROUNDING = 1e-11  # This fraction of eᵗ is allowed for rounding errors.
_LEAST_TOLERANCE = 1e-10  # A smaller tolerance would leave too little beside that allowance.


class LocalColumn(NamedTuple):
    """The named tuple that `exponential_column` returns.

    Attributes
    ----------
    value : dict
        The entries that are not zero, by node, largest first. No entry exceeds its true value.
    error : float
        A bound on the error's 1-norm.
    arcs_visited : int
        The number of times that an arc was followed, which measures the work.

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
    nodes: Array, probabilities: Array, indptr: Array, indices: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Take one step of the random walk, and return the nodes reached and their probabilities."""
    arrived = Dict.empty(types.int64, types.float64)
    for place, node in enumerate(nodes):
        lo, hi = indptr[node], indptr[node + 1]
        degree = 0.0
        for k in range(lo, hi):
            degree += 1.0 if weights is None else weights[k]
        for k in range(lo, hi):
            share = (1.0 if weights is None else weights[k]) / degree
            target = np.int64(indices[k])
            arrived[target] = arrived.get(target, 0.0) + probabilities[place] * share
    targets, totals = np.empty(len(arrived), np.int64), np.empty(len(arrived))
    for place, (target, total) in enumerate(arrived.items()):
        targets[place], totals[place] = target, total
    return targets, totals


def _nodes_to_keep(
    probabilities: Array, arc_counts: Array, tail: float, allowance: float
) -> tuple[NDArray[np.intp], float]:
    """Return the indices of the nodes that take another step, and the error from the dropped ones.

    Dropping a node costs `tail` times its probability, and the costs may add up to `allowance`.
    """
    order = np.flatnonzero(arc_counts)  # A walk ends anyway at a node with no outgoing arc.
    order = order[np.argsort(probabilities[order] / arc_counts[order], kind="stable")]
    losses = tail * np.cumsum(probabilities[order])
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
    """Compute one column of exp(tP) for the random walk P = WᵀD⁻¹, from nearby nodes alone.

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
        unless walks meet a node with no outgoing arc.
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

    # tails[k] is the fraction of eᵗ in the terms of degree above k: a tail of Poisson's law.
    tails = pdtrc(np.arange(int(2 * t) + 60), t)
    steps = int(np.argmax(tails <= rtol / 4))
    nodes = np.array([start], np.int64)
    probabilities = np.ones(1)
    factor = 1.0  # This is the Taylor coefficient tᵏ/k!.
    relative_error = _ROUNDING
    visited = 0
    reached, terms = [nodes], [probabilities]
    for step in range(steps):
        arc_counts = arcs.indptr[nodes + 1] - arcs.indptr[nodes]
        allowance = (rtol - tails[steps] - relative_error) / (steps - step)
        walking, loss = _nodes_to_keep(probabilities, arc_counts, tails[step], allowance)
        nodes, probabilities = walk_step(
            nodes[walking], probabilities[walking], arcs.indptr, arcs.indices, arcs.weights
        )
        relative_error += loss
        visited += int(arc_counts[walking].sum())
        factor *= t / (step + 1)
        reached.append(nodes)
        terms.append(factor * probabilities)
    relative_error += tails[steps] * probabilities.sum()

    support, places = np.unique(np.concatenate(reached), return_inverse=True)
    values = np.bincount(places, np.concatenate(terms))
    ranking = np.argsort(-values, kind="stable")
    numbers = support[ranking].tolist()
    column = {W.nodes[i]: v for i, v in zip(numbers, values[ranking].tolist(), strict=True)}
    return LocalColumn(column, float(relative_error) * math.exp(t), visited)
