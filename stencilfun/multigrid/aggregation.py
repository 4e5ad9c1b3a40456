"""Pairwise aggregation: each coarser level comes from merging cells in pairs, two or three times.

Two cells make a good pair if their conductance w_ij is large beside the smaller of their diagonal
entries d, since smoothing then leaves their errors alike. That is, μ = (1/d_i + 1/d_j)⁻¹ / w_ij
must be small (Napov and Notay, SIAM J. Sci. Comput. 34, 2012); 1/μ is the strength of the edge. So
no aggregate spans a wall or a thin barrier, and unequal spacings coarsen only the fine axis. Where
it costs little, cells pair along a Z-order curve, which gives regular boxes.

Galerkin's coarse conductance, the sum of the fine ones, would be too large, because it ignores the
resistance between an aggregate's centre and its boundary. That resistance is added in series.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.diffusion_network import WeightedGraph
from ..core.native.compiler import inner_kernel, kernel
from ..core.slabs import in_threads, slabs

_MAX_MU = 6.0
"""A pair's μ must be below this. It is 2 on a uniform grid in 2D, and 3 in 3D."""
_MAX_MU_RATIO = 3.0
"""A pair's μ must also be within this factor of the best that its cells could have."""
_MIN_IMPROVEMENT = 1.4
"""A later neighbour is preferred only if it is this much stronger, which keeps pairs aligned."""
_MAX_SATELLITE_DIAGONAL = 0.25
"""An unpaired cell may join a pair if its d is at most this share of its neighbour's."""
_WEAK_COUPLING = 1 / 3
"""A cell whose conductances sum to at most this share of its d needs only smoothing."""
_MAX_KEPT_SHARE = 0.9
"""A level is the last if aggregation would keep more than this share of its cells."""
LEFT_OUT, _UNPAIRED = -1, -2
"""In place of an index, these mark a cell that joins no aggregate, and one that has no mate yet."""


class Coarsening(NamedTuple):
    """The step from one level to the next coarser one."""

    diagonal: Array
    """This is the finer level's diagonal, not divided by its masses."""
    labels: Array
    """This holds each finer cell's aggregate, or `LEFT_OUT`."""
    coarse: WeightedGraph


def z_order(shape: tuple[int, ...]) -> Array:
    """Return each cell's position on a Z-order curve, by interleaving the bits of its indices.

    Only the codes of neighbours are ever compared, so high bits may be lost.
    """
    lines = [np.zeros(n, np.uint32) for n in shape]
    place = 0
    for bit in range(max(shape).bit_length()):
        for line in (line for line in lines[::-1] if len(line) > 1 << bit):
            line |= (np.arange(len(line), dtype=np.uint32) >> bit & 1) << np.uint32(place)
            place += 1
    return np.asarray(sum(np.ix_(*lines))).reshape(-1)


@kernel
def _fill_diagonal(graph: WeightedGraph, diagonal: Array, mates: Array, lo: int, hi: int) -> None:
    """Fill in the diagonal, and mark each cell in `mates` as left out or as still unpaired."""
    for i in range(lo, hi):
        total = 0.0
        for e in range(graph.starts[i], graph.starts[i + 1]):
            total += graph.weights[e]
        diagonal[i] = total + graph.sink_terms[i]
        mates[i] = LEFT_OUT if total <= _WEAK_COUPLING * diagonal[i] else _UNPAIRED


@inner_kernel
def _strength(graph: WeightedGraph, d: Array, i: int, e: int) -> float:
    """Return 1/μ for the edge e of cell i."""
    weight = graph.weights[e]
    return weight / d[i] + weight / d[graph.neighbours[e]] if weight > 0 else 0.0


@kernel
def _best_strengths(graph: WeightedGraph, d: Array, best: Array, lo: int, hi: int) -> None:
    """Write the strength of each cell's strongest edge into `best`."""
    for i in range(lo, hi):
        strongest = 0.0
        for e in range(graph.starts[i], graph.starts[i + 1]):
            strongest = max(strongest, _strength(graph, d, i, e))
        best[i] = strongest


@inner_kernel
def _pair(graph: WeightedGraph, d: Array, mates: Array, offsets: Array, i: int, e: int) -> None:
    """Pair cell i with its neighbour along the edge e, and set the offsets of both.

    An offset is a cell's signed distance from the pair's centre, in units of √resistance.
    """
    j = graph.neighbours[e]
    mates[i], mates[j] = j, i
    length = math.sqrt(2 / graph.weights[e])
    offsets[i] = length * (d[j] / (d[i] + d[j]))
    offsets[j] = -length * (d[i] / (d[i] + d[j]))


@kernel
def _match(
    graph: WeightedGraph, d: Array, codes: Array, best: Array, mates: Array, offsets: Array
) -> None:
    """Pair cells along the Z-order curve where that is good enough, and the others greedily."""
    for i in range(len(d)):
        for e in range(graph.starts[i], graph.starts[i + 1]):
            j = graph.neighbours[e]
            if codes[i] >> 1 == codes[j] >> 1 and mates[i] == _UNPAIRED and mates[j] == _UNPAIRED:
                threshold = max(1 / _MAX_MU, max(best[i], best[j]) / _MAX_MU_RATIO)
                if _strength(graph, d, i, e) > threshold:
                    _pair(graph, d, mates, offsets, i, e)
    for i in range(len(d)):
        if mates[i] == _UNPAIRED:
            chosen = np.int64(-1)
            threshold = max(1 / _MAX_MU, best[i] / _MAX_MU_RATIO)
            for e in range(graph.starts[i], graph.starts[i + 1]):
                strength = _strength(graph, d, i, e)
                if mates[graph.neighbours[e]] == _UNPAIRED and strength > threshold:
                    chosen, threshold = np.int64(e), _MIN_IMPROVEMENT * strength
            if chosen >= 0:
                _pair(graph, d, mates, offsets, i, chosen)


@kernel
def _label_aggregates(graph: WeightedGraph, d: Array, mates: Array, labels: Array) -> int:
    """Number the aggregates in the order of their cells, and return their count.

    This fills in `labels`, and overwrites `mates`. An unpaired cell that hangs on a much better
    connected one joins that cell's pair, since a star-shaped graph would otherwise hardly shrink.
    """
    for i in range(len(d)):
        # At first a label is the index of the pair's first cell.
        labels[i] = i if mates[i] == _UNPAIRED else min(i, mates[i])
        threshold = d[i] / _MAX_MU_RATIO
        if mates[i] == _UNPAIRED:
            for e in range(graph.starts[i], graph.starts[i + 1]):
                j, weight = np.int64(graph.neighbours[e]), graph.weights[e]
                if mates[j] >= 0 and weight > threshold and d[i] <= _MAX_SATELLITE_DIAGONAL * d[j]:
                    labels[i], threshold = min(j, mates[j]), weight
    count = 0
    for i in range(len(d)):
        if labels[i] == i:
            mates[i] = count
            count += 1
    for i in range(len(d)):
        labels[i] = LEFT_OUT if labels[i] == LEFT_OUT else mates[labels[i]]
    return count


@kernel
def list_members(labels: Array, starts: Array, members: Array) -> None:
    """Fill in the two arrays of `members_of` by a counting sort. `starts` must begin as zeros."""
    for label in labels:
        if label != LEFT_OUT:
            starts[label] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(labels) - 1, -1, -1):
        if labels[i] != LEFT_OUT:
            starts[labels[i]] -= 1
            members[starts[labels[i]]] = i


def members_of(labels: Array, count: int) -> tuple[Array, Array]:
    """Return `starts` and `members`, where aggregate k is members[starts[k] : starts[k + 1]]."""
    starts, members = np.zeros(count + 1, np.uint32), np.empty(len(labels), np.uint32)
    list_members(labels, starts, members)
    return starts, members


@kernel
def _merge(
    fine: WeightedGraph, d: Array, codes: Array, offsets: Array, labels: Array, first: Array,
    members: Array, coarse: WeightedGraph, coarse_d: Array, coarse_codes: Array,
) -> None:  # fmt: skip
    """Fill in the aggregates' graph `coarse`, their diagonal sums and their Z-order codes.

    Fine edges w that join two aggregates become one, whose resistance is 1/Σw plus the squares of
    the mean offsets of their two ends. A sink is treated likewise. An edge to a cell that is left
    out counts as a sink. An aggregate's code comes from its member with the largest d.
    """
    edge_to = np.full(len(coarse_d), -1, np.int64)  # the latest coarse edge to each aggregate
    sums = np.empty((len(coarse_d), 3))  # Σw, and Σw·offset at both ends, for each edge of a row
    end = 0
    for k in range(len(coarse_d)):
        start = end
        mass = sink = sink_moment = diagonal_sum = 0.0
        largest_d = -1.0
        for i in members[first[k] : first[k + 1]]:
            cell_sink = fine.sink_terms[i]
            for e in range(fine.starts[i], fine.starts[i + 1]):
                j, weight = fine.neighbours[e], np.float64(fine.weights[e])
                other = labels[j]
                if other == LEFT_OUT:
                    cell_sink += weight
                elif other != k and weight > 0:
                    if edge_to[other] < start:  # This is the first edge from k to `other`.
                        edge_to[other] = end
                        coarse.neighbours[end] = other
                        sums[end - start, 0] = sums[end - start, 1] = sums[end - start, 2] = 0
                        end += 1
                    slot = edge_to[other] - start
                    sums[slot, 0] += weight
                    sums[slot, 1] += weight * offsets[i]
                    sums[slot, 2] += weight * offsets[j]
            mass += fine.masses[i]
            sink += cell_sink
            sink_moment += cell_sink * offsets[i]
            diagonal_sum += d[i]
            if d[i] > largest_d:
                largest_d = d[i]
                coarse_codes[k] = codes[i] >> 1
        for slot in range(end - start):
            weight, near_moment, far_moment = sums[slot, 0], sums[slot, 1], sums[slot, 2]
            coarse.weights[start + slot] = weight / (1 + (near_moment**2 + far_moment**2) / weight)
        coarse.sink_terms[k] = sink / (1 + sink_moment**2 / sink) if sink else 0.0
        coarse.starts[k + 1] = end
        coarse.masses[k] = mass
        coarse_d[k] = diagonal_sum


def _on_all_cells(task: Callable[..., None], graph: WeightedGraph, *arrays: Array) -> None:
    """Call task(graph, *arrays, lo, hi) on ranges of cells, in threads if there are many."""
    n = len(graph.masses)
    in_threads(lambda rows: task(graph, *arrays, rows[0].start, rows[0].stop), slabs([n]), 8 * n)


def _aggregate_pairs(
    graph: WeightedGraph, d: Array, codes: Array, mates: Array
) -> tuple[Array, WeightedGraph, Array, Array]:
    """Pair the cells once. Return their labels, and the aggregates' graph, d and codes."""
    n = len(d)
    best = np.empty(n, np.float32)
    offsets = np.zeros(n, np.float32)
    labels = np.empty(n, np.int32)
    _on_all_cells(_best_strengths, graph, d, best)
    _match(graph, d, codes, best, mates, offsets)
    count = _label_aggregates(graph, d, mates, labels)

    # Each cell that is merged into another removes at least one edge, which is stored twice.
    max_edges = len(graph.weights) - 2 * (np.count_nonzero(labels != LEFT_OUT) - count)
    coarse = WeightedGraph(
        np.zeros(count + 1, np.uint64), np.empty(max_edges, np.uint32),
        np.empty(max_edges, np.float32), np.empty(count), np.empty(count),
    )  # fmt: skip
    coarse_d, coarse_codes = np.empty(count, np.float32), np.empty(count, np.uint32)
    _merge(
        graph, d, codes, offsets, labels, *members_of(labels, count), coarse, coarse_d, coarse_codes
    )
    for array in (coarse.neighbours, coarse.weights):
        array.resize(int(coarse.starts[-1]), refcheck=False)
    return labels, coarse, coarse_d, coarse_codes


def coarsenings(graph: WeightedGraph, shape: tuple[int, ...]) -> Iterator[Coarsening]:
    """Yield the step from each level to the next, until a level no longer shrinks.

    The last step has no aggregates, so its coarse graph is empty.
    """
    codes = z_order(shape)
    passes = max(2, sum(n > 1 for n in shape))
    while n := len(graph.masses):
        diagonal, mates = np.empty(n, np.float32), np.empty(n, np.int32)
        _on_all_cells(_fill_diagonal, graph, diagonal, mates)
        labels, graph, coarse_d, codes = _aggregate_pairs(graph, diagonal, codes, mates)
        for _ in range(passes - 1):
            mates = np.full(len(coarse_d), _UNPAIRED, np.int32)
            next_labels, graph, coarse_d, codes = _aggregate_pairs(graph, coarse_d, codes, mates)
            # LEFT_OUT is -1, so as an index it picks the entry that is appended.
            labels = np.append(next_labels, np.int32(LEFT_OUT))[labels]
        if len(coarse_d) > _MAX_KEPT_SHARE * n:
            labels = np.full_like(labels, LEFT_OUT)
            graph = WeightedGraph(*(array[:0] for array in graph))
        yield Coarsening(diagonal, labels, graph)
