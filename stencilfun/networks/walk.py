"""One step of a random walk whose distribution is sparse."""

from typing import Any

import numpy as np
from numba import types
from numba.typed import Dict
from numpy.typing import NDArray

from ..core.native.compiler import kernel


@kernel
def walk_step(
    nodes: NDArray[np.int64], masses: NDArray[np.float64], indptr: Any, indices: Any, weights: Any
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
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
