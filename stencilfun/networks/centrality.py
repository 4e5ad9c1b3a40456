"""Centralities that count walks, those of length k with the weight βᵏ/k!: entries of exp(βW)."""

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Unpack

import numpy as np

from ..api import expmv, plan
from ..core import Array, Operator
from ..core.arrays import positive_number
from ..core.public import public
from ..core.result import Overflow
from ..core.spectrum import RitzEnds
from ..eigenvalues import extreme_eigenvalues
from ..expansions.taylor import Taylor
from ..functions import exp
from ..operators import Adjacency
from ..options import OptionArguments, Options
from ..plans import Plan
from ..spectral.sampling import Estimate, Seed, average
from .nodes import ByNode, GraphLike, by_node, graph_operator

_DOUBLE = np.dtype(float)
# A vector may grow or shrink by exp of this, and its square stays in range.
_SAFE_EXPONENT = 200
_MOST_STAGES = 10_000
# Beyond this βλ the hubs' values would drown the others' in any sum whose terms cancel.
_WIDE_RANGE = 12
_CERTAIN_OVERFLOW = 1500
# A tolerance that rounding seldom forbids. A tighter one is asked for only if it proves needed.
_WITHIN_REACH = 1e-11


def _adjacency(graph: GraphLike, weight: Hashable) -> Adjacency:
    W = graph_operator(Adjacency, graph, weight)
    if W.dtype.kind == "c":
        raise ValueError("centralities need real edge weights, not complex ones")
    return W


def _largest_eigenvalue(W: Operator, tolerance: float) -> float:
    highs = [-math.inf]

    def has_settled(ends: RitzEnds) -> bool:
        highs.append(ends.high)
        return highs[-1] - highs[-2] <= tolerance / 10 + ends.rounding

    return extreme_eigenvalues(W, _DOUBLE, 40, has_settled).high


def _in_stages(W: Operator, beta: float, options: OptionArguments) -> Array:
    """A multiple of exp(βW)·1. With directions, no eigenvalue says how large that will be."""
    stages = math.ceil(min(beta * W.facts.region.radius / _SAFE_EXPONENT, 1e18)) or 1
    if stages > _MOST_STAGES:
        raise ValueError("beta times the edge weights is too large for a directed graph; lower it")
    options = {**options, "rtol": Options(**options).rtol_for(_DOUBLE) / stages}
    stage, values = plan(exp, W, beta / stages, **options), np.ones(W.shape[0])
    for _ in range(stages):
        values = stage @ (values / np.abs(values).max())
    return values


@public
def total_communicability(
    graph: GraphLike, beta: float = 1.0, *, normalized: bool = False, weight: Hashable = "weight",
    **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """The row sums of exp(βW): for each node, the walks that start there.

    A walk of length k has the weight βᵏ/k!.

    Parameters
    ----------
    graph
        A matrix, a NetworkX graph or edges, as for `Adjacency`; or their operator.
    beta : float
        Positive. A larger one gives more weight to long walks.
    normalized : bool
        Scale the values to add up to 1, in a way that cannot overflow.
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
    ConvergenceError
        If the values overflow, or the tolerance is not met.
    ValueError
        If beta is not positive, or a weight is complex.

    Examples
    --------
    >>> import stencilfun as sf
    >>> star = ([0, 0, 0], [1, 2, 3])
    >>> sf.networks.total_communicability(star).round(3)
    array([7.656, 4.495, 4.495, 4.495])
    """
    W, beta = _adjacency(graph, weight), positive_number(beta, "beta")
    if not normalized:
        with _advice_on_overflow():
            return by_node(W, expmv(W, np.ones(W.shape[0]), beta, **options).value)
    # Errors that are small in the 2-norm can add up in the sum, by as much as √N times.
    rtol, root = Options(**options).rtol_for(_DOUBLE), math.sqrt(W.shape[0])
    own = max(rtol / (1 + root), min(rtol / 2, _WITHIN_REACH))
    values = _walks(W, beta, {**options, "rtol": own})
    if (needed := rtol / (1 + root * float(np.linalg.norm(values)))) < own:
        values = _walks(W, beta, {**options, "rtol": needed})
    return by_node(W, values)


def _walks(W: Operator, beta: float, options: OptionArguments) -> Array:
    """exp(βW)·1, divided by its sum."""
    region = W.facts.region
    if region.is_real:
        shift = _largest_eigenvalue(W, 1 / beta) if beta * region.right > _SAFE_EXPONENT else 0.0
        values = expmv(W.shift(-shift), np.ones(W.shape[0]), beta, **options).value
    else:
        values = _in_stages(W, beta, options)
    return np.asarray(values / np.abs(values).sum())


@contextlib.contextmanager
def _advice_on_overflow() -> Iterator[None]:
    try:
        with np.errstate(over="raise"):
            yield
    except (Overflow, FloatingPointError) as failure:
        raise Overflow(
            "overflow: the centralities are too large for double precision. Pass normalized=True"
            " or lower beta",
            failure.result if isinstance(failure, Overflow) else None,
        ) from failure


def _half_walks(W: Operator, beta: float, normalized: bool, options: OptionArguments) -> Plan:
    """B with BᵀB = exp(βW), so that a centrality is the squared norm of a column or row."""
    if not W.facts.region.is_real:
        raise ValueError("subgraph centrality needs an undirected graph (symmetric weights)")
    rtol = Options(**options).rtol_for(_DOUBLE)
    if normalized:
        # The values add up to at least 1, and those of far nodes may be too small to resolve.
        options = {"atol": rtol / (2 * math.sqrt(W.shape[0])), **options}
        W = W.shift(-_largest_eigenvalue(W, rtol / beta))
    options = {**options, "rtol": rtol / 2}
    return plan(exp, W, beta / 2, **options)


@public
def subgraph_centrality(
    graph: GraphLike, beta: float = 1.0, *, nodes: Iterable[Hashable] | None = None,
    normalized: bool = False, weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> ByNode:  # fmt: skip
    """The diagonal of exp(βW): for each node of an undirected graph, the walks that return to it.

    Parameters
    ----------
    graph
        A matrix, a NetworkX graph or edges, as for `Adjacency`; or their operator.
    beta : float
        Positive. A larger one gives more weight to long walks.
    nodes : iterable, optional
        The nodes that are wanted; by default all. Each costs one exponential.
    normalized : bool
        Divide by exp(βλ) for the largest eigenvalue λ, so that nothing can overflow.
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
    ConvergenceError
        If the values overflow, or the tolerance is not met.
    ValueError
        If the graph is directed, or a node is not in it.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> np.allclose(sf.networks.subgraph_centrality(([0], [1])), np.cosh(1))
    True
    """
    W, beta = _adjacency(graph, weight), positive_number(beta, "beta")
    if not normalized and _WIDE_RANGE < beta * W.facts.region.right < _CERTAIN_OVERFLOW:
        options["method"] = options.get("method") or Taylor()
    nodes = list(W.nodes if nodes is None else nodes)
    places = [W.index(node) for node in nodes]
    with _advice_on_overflow():
        B = _half_walks(W, beta, normalized, options)
        values = [np.square(B @ np.eye(1, W.shape[0], i)[0]).sum() for i in places]
    return by_node(W, np.array(values), nodes=nodes)


@public
def estimate_subgraph_centrality(
    graph: GraphLike, beta: float = 1.0, *, samples: int = 64, seed: Seed = 0,
    normalized: bool = False, weight: Hashable = "weight", **options: Unpack[OptionArguments],
) -> Estimate:  # fmt: skip
    """Estimate the diagonal of exp(βW) for every node, at the cost of `samples` of them.

    It is the mean of (exp(βW/2)z)² over vectors z of random signs.

    Parameters
    ----------
    graph
        A matrix, a NetworkX graph or edges, as for `Adjacency`; or their operator.
    beta : float
        Positive. A larger one gives more weight to long walks.
    samples : int
        The standard error is at most √(2/samples) of each value.
    seed : int or numpy.random.Generator
        For the random signs.
    normalized, weight
        As for `subgraph_centrality`.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    Estimate
        Its two fields are arrays, or dictionaries by node.

    Raises
    ------
    ConvergenceError
        If the values overflow, or the tolerance is not met.
    ValueError
        If the graph is directed.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> ring = (np.arange(500), np.roll(np.arange(500), 1))
    >>> value, standard_error = sf.networks.estimate_subgraph_centrality(ring)
    >>> bool(abs(value.mean() - 2.28) < 0.1)
    True
    """
    W, beta = _adjacency(graph, weight), positive_number(beta, "beta")
    with _advice_on_overflow():
        B = _half_walks(W, beta, normalized, options)
        estimate = average(lambda z: np.square(B @ z), W.shape[0], _DOUBLE, samples, seed)
    return Estimate(*(by_node(W, part) for part in estimate))
