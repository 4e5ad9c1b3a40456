"""Coarser levels, by merging cells in pairs, two or three times a level.

A pair is good if its link is strong beside the smaller of its diagonals, since smoothing then
leaves the two alike: μ = (1/d_i + 1/d_j)⁻¹ / w_ij must be small (Napov and Notay, SIAM J. Sci.
Comput. 34, 2012). So no aggregate spans a wall or a thin barrier, and unequal spacings coarsen only
the fine axis. Where it costs little, cells pair as in a Z-order curve, which gives regular boxes.

Galerkin's coarse link, the sum of the fine ones, would be too stiff: it ignores the way from an
aggregate's centre to its edge. That resistance is added in series.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.diffusion_network import WeightedGraph
from ..core.native.compiler import inner_kernel, kernel
from ..core.slabs import in_threads, slabs

_WORST_PAIR = 6.0  # μ is 2 in a plain 2D grid, and 3 in 3D
_REGULAR_PAIR = 3.0  # times the best μ of either cell
_CLEARLY_BETTER = 1.4  # a smaller gain in μ would only scatter the pairs
_LEAF = 0.25
"""A lone cell may join a pair if its diagonal is at most this share of its neighbour's."""
_LOOSELY_LINKED = 1 / 3  # of a diagonal: the smoother alone solves for such a cell
_LEAST_SHRINKAGE = 0.9  # a level that keeps more of its cells is the last
LEFT_OUT, _SINGLE = -1, -2


class Coarsening(NamedTuple):
    """From one level to the next."""

    diagonal: Array
    """The finer level's, not divided by its masses."""
    labels: Array
    """Each finer cell's aggregate, or `LEFT_OUT`."""
    coarse: WeightedGraph


def z_order(shape: tuple[int, ...]) -> Array:
    """Codes with the coordinates' bits interleaved. Only neighbours' are ever compared."""
    lines, place = [np.zeros(n, np.uint32) for n in shape], 0
    for bit in range(max(shape).bit_length()):
        for line in (own for own in lines[::-1] if len(own) > 1 << bit):
            line |= (np.arange(len(line), dtype=np.uint32) >> bit & 1) << np.uint32(place)
            place += 1
    return np.asarray(sum(np.ix_(*lines))).reshape(-1)


@kernel
def _diagonal(links: WeightedGraph, diagonal: Array, mates: Array, lo: int, hi: int) -> None:
    for i in range(lo, hi):
        total = 0.0
        for e in range(links.starts[i], links.starts[i + 1]):
            total += links.weights[e]
        diagonal[i] = total + links.leaks[i]
        mates[i] = LEFT_OUT if total <= _LOOSELY_LINKED * diagonal[i] else _SINGLE


@inner_kernel
def _strength(links: WeightedGraph, d: Array, i: int, e: int) -> float:
    """1/μ."""
    weight = links.weights[e]
    return weight / d[i] + weight / d[links.neighbours[e]] if weight > 0 else 0.0


@kernel
def _best_strengths(links: WeightedGraph, d: Array, best: Array, lo: int, hi: int) -> None:
    for i in range(lo, hi):
        most = 0.0
        for e in range(links.starts[i], links.starts[i + 1]):
            most = max(most, _strength(links, d, i, e))
        best[i] = most


@inner_kernel
def _pair(links: WeightedGraph, d: Array, mates: Array, arms: Array, i: int, e: int) -> None:
    """An arm is a cell's signed distance from the pair's centre, as the root of a resistance."""
    j = links.neighbours[e]
    mates[i], mates[j], length = j, i, math.sqrt(2 / links.weights[e])
    arms[i], arms[j] = length * (d[j] / (d[i] + d[j])), -length * (d[i] / (d[i] + d[j]))


@kernel
def _match(
    links: WeightedGraph, d: Array, codes: Array, best: Array, mates: Array, arms: Array
) -> None:
    for i in range(len(d)):
        for e in range(links.starts[i], links.starts[i + 1]):
            j = links.neighbours[e]
            if codes[i] >> 1 == codes[j] >> 1 and mates[i] == _SINGLE and mates[j] == _SINGLE:
                least = max(1 / _WORST_PAIR, max(best[i], best[j]) / _REGULAR_PAIR)
                if _strength(links, d, i, e) > least:
                    _pair(links, d, mates, arms, i, e)
    for i in range(len(d)):
        if mates[i] == _SINGLE:
            chosen, least = np.int64(-1), max(1 / _WORST_PAIR, best[i] / _REGULAR_PAIR)
            for e in range(links.starts[i], links.starts[i + 1]):
                strength = _strength(links, d, i, e)
                if mates[links.neighbours[e]] == _SINGLE and strength > least:
                    chosen, least = np.int64(e), _CLEARLY_BETTER * strength
            if chosen >= 0:
                _pair(links, d, mates, arms, i, chosen)


@kernel
def _number(links: WeightedGraph, d: Array, mates: Array, labels: Array) -> int:
    """Labels in the order of the cells. Leaves join their hubs, or a star would never shrink."""
    for i in range(len(d)):
        labels[i], least = i if mates[i] == _SINGLE else min(i, mates[i]), d[i] / _REGULAR_PAIR
        if mates[i] == _SINGLE:
            for e in range(links.starts[i], links.starts[i + 1]):
                j, weight = np.int64(links.neighbours[e]), links.weights[e]
                if mates[j] >= 0 and weight > least and d[i] <= _LEAF * d[j]:
                    labels[i], least = min(j, mates[j]), weight
    count = 0
    for i in range(len(d)):
        if labels[i] == i:
            mates[i], count = count, count + 1
    for i in range(len(d)):
        labels[i] = LEFT_OUT if labels[i] == LEFT_OUT else mates[labels[i]]
    return count


@kernel
def list_members(labels: Array, starts: Array, members: Array) -> None:
    """The cells of aggregate k are members[starts[k] : starts[k + 1]]. `starts` begins as zeros."""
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
    starts, members = np.zeros(count + 1, np.uint32), np.empty(len(labels), np.uint32)
    list_members(labels, starts, members)
    return starts, members


@kernel
def _merge(
    fine: WeightedGraph, d: Array, codes: Array, arms: Array, labels: Array, first: Array,
    members: Array, coarse: WeightedGraph, sums: Array, merged_codes: Array,
) -> None:  # fmt: skip
    """Fills `coarse`, and for each aggregate the sum of its diagonals and its heaviest's code."""
    slots, found, end = np.full(len(sums), -1, np.int64), np.empty((len(sums), 3)), 0
    for k in range(len(sums)):
        start, mass, leak, leak_moment, total, heaviest = end, 0.0, 0.0, 0.0, 0.0, -1.0
        for i in members[first[k] : first[k + 1]]:
            own = fine.leaks[i]
            for e in range(fine.starts[i], fine.starts[i + 1]):
                j, weight = fine.neighbours[e], np.float64(fine.weights[e])
                other = labels[j]
                if other == LEFT_OUT:
                    own += weight
                elif other != k and weight > 0:
                    if slots[other] < start:
                        slots[other], coarse.neighbours[end] = end, other
                        found[end - start, 0] = found[end - start, 1] = found[end - start, 2] = 0
                        end += 1
                    slot = slots[other] - start
                    found[slot, 0] += weight
                    found[slot, 1] += weight * arms[i]
                    found[slot, 2] += weight * arms[j]
            mass, leak, total = mass + fine.masses[i], leak + own, total + d[i]
            leak_moment += own * arms[i]
            if d[i] > heaviest:
                heaviest, merged_codes[k] = d[i], codes[i] >> 1
        for slot in range(end - start):
            weight, here, there = found[slot, 0], found[slot, 1], found[slot, 2]
            coarse.weights[start + slot] = weight / (1 + (here**2 + there**2) / weight)
        coarse.leaks[k] = leak / (1 + leak_moment**2 / leak) if leak else 0.0
        coarse.starts[k + 1], coarse.masses[k], sums[k] = end, mass, total


def _by_rows(work: object, links: WeightedGraph, *arrays: Array) -> None:
    assert callable(work)
    n = len(links.leaks)
    in_threads(lambda rows: work(links, *arrays, rows[0].start, rows[0].stop), slabs([n]), 8 * n)


def _paired(
    links: WeightedGraph, d: Array, codes: Array, mates: Array
) -> tuple[Array, WeightedGraph, Array, Array]:
    """The labels, and the aggregates' links, diagonals and codes."""
    n = len(d)
    best, arms, labels = np.empty(n, np.float32), np.zeros(n, np.float32), np.empty(n, np.int32)
    _by_rows(_best_strengths, links, d, best)
    _match(links, d, codes, best, mates, arms)
    count = _number(links, d, mates, labels)
    room = len(links.weights) - 2 * (np.count_nonzero(labels != LEFT_OUT) - count)
    coarse = WeightedGraph(
        np.zeros(count + 1, np.uint64), np.empty(room, np.uint32), np.empty(room, np.float32),
        np.empty(count), np.empty(count),
    )  # fmt: skip
    sums, merged_codes = np.empty(count, np.float32), np.empty(count, np.uint32)
    _merge(links, d, codes, arms, labels, *members_of(labels, count), coarse, sums, merged_codes)
    for array in (coarse.neighbours, coarse.weights):
        array.resize(int(coarse.starts[-1]), refcheck=False)
    return labels, coarse, sums, merged_codes


def coarsenings(links: WeightedGraph, shape: tuple[int, ...]) -> Iterator[Coarsening]:
    """Down to a level that no longer shrinks; the last has no aggregates."""
    codes, passes = z_order(shape), max(2, sum(n > 1 for n in shape))
    while n := len(links.leaks):
        diagonal, mates = np.empty(n, np.float32), np.empty(n, np.int32)
        _by_rows(_diagonal, links, diagonal, mates)
        labels, links, sums, codes = _paired(links, diagonal, codes, mates)
        for _ in range(passes - 1):
            mates = np.full(len(sums), _SINGLE, np.int32)
            further, links, sums, codes = _paired(links, sums, codes, mates)
            labels = np.append(further, np.int32(LEFT_OUT))[labels]
        if len(sums) > _LEAST_SHRINKAGE * n:
            labels, links = (
                np.full_like(labels, LEFT_OUT),
                WeightedGraph(*(own[:0] for own in links)),
            )
        yield Coarsening(diagonal, labels, links)
