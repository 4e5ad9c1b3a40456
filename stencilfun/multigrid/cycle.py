"""The cycle on the coarse levels, which lie one after another in flat arrays.

A visit smooths, passes the residual down, adds what comes back, and smooths again. Where that is
cheap, a level is visited twice and the two answers are combined as by conjugate gradients: the
K-cycle of Notay and Vassilevski (Numer. Linear Algebra Appl. 15, 2008). It keeps the convergence
from slowing with depth, and needs no tuning to the coarse operators' scale.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import prange

from ..core import Array
from ..core.diffusion_network import WeightedGraph
from ..core.native.compiler import inner_kernel, kernel, parallel_kernel
from .aggregation import LEFT_OUT, members_of

# The rows of the work array. `_OWN` is leak + shift·mass, and `_INVERSE` one over the diagonal.
RIGHT_SIDE, ANSWER, _SPARE, _FIRST, _IMAGE, _OWN, _INVERSE, WORK_ROWS = range(8)
_SHIFT, _START, _RELAX, _RESTRICT, _PROLONG, _MEASURE, _DEFLATE, _COMBINE = range(8)
_BLOCK = 2048  # rows whose inner products are summed together, whatever the threads
_WORTH_THREADS = 2 * _BLOCK
_COST_DECAY = 0.85  # all visits to a level may cost this share of those to the one above
_DAMPED_FROM = 0.48  # the two steps of smoothing damp the spectrum of D⁻¹A from here to 2


def damping_weights(low: float, high: float, degree: int) -> Array:
    """For Jacobi steps whose product is Chebyshev's polynomial, small from `low` to `high`."""
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return np.asarray(2 / (high + low + (high - low) * roots))


_GENTLE, _BOLD = damping_weights(_DAMPED_FROM, 2, 2).tolist()


class Levels(NamedTuple):
    """Level l has the cells from ends[l] to ends[l + 1]."""

    ends: Array
    starts: Array
    neighbours: Array
    weights: Array
    leaks: Array
    masses: Array
    """So far as in `WeightedGraph`; a parallel loop cannot take a tuple within a tuple."""
    labels: Array
    first: Array
    members: Array
    """Of cell i, on the level above: members[first[i] : first[i + 1]]."""
    is_visited_twice: Array

    @classmethod
    def of(cls, links: Sequence[WeightedGraph], labels: Sequence[Array]) -> "Levels":
        """There is at least one level, which may be empty."""
        ends = np.cumsum([0, *(len(own.leaks) for own in links)])
        work = [len(own.leaks) + len(own.weights) for own in links]
        entries = itertools.accumulate((len(own.weights) for own in links), initial=0)
        starts = (own.starts[1:] + np.uint64(n) for own, n in zip(links, entries, strict=False))
        others = (own.neighbours + np.uint32(n) for own, n in zip(links, ends, strict=False))
        joined = WeightedGraph(
            np.concatenate([np.zeros(1, np.uint64), *starts]),
            np.concatenate([*others]),
            *(np.concatenate([own[part] for own in links]) for part in (2, 3, 4)),
        )
        parents = np.concatenate(
            [own + (own != LEFT_OUT) * np.int32(n) for own, n in zip(labels, ends[1:], strict=True)]
        )
        is_visited_twice, visits = np.zeros(len(links), bool), 1
        for level in range(1, len(links)):
            is_visited_twice[level] = 2 * visits * work[level] <= _COST_DECAY**level * work[0]
            visits *= 1 + is_visited_twice[level]
        return cls(ends, *joined, parents, *members_of(parents, ends[-1]), is_visited_twice)


@inner_kernel
def _product(levels: Levels, own: Array, x: Array, i: int) -> float:
    """By differences, which keep the tiny energy of a well-conducting island."""
    here = x[i]
    total = own[i] * here
    for e in range(levels.starts[i], levels.starts[i + 1]):
        total += levels.weights[e] * (here - x[levels.neighbours[e]])
    return total  # type: ignore[no-any-return]


@inner_kernel
def _on_rows(
    task: int, levels: Levels, work: Array, source: int, p: float, q: float,
    lo: int, hi: int, sums: Array,
) -> None:  # fmt: skip
    b, x, y = work[RIGHT_SIDE], work[source], work[ANSWER + _SPARE - source]
    own, inverse, first, image = work[_OWN], work[_INVERSE], work[_FIRST], work[_IMAGE]
    rows = range(np.uint64(lo), np.uint64(hi))
    if task == _SHIFT:
        for i in rows:
            own[i] = diagonal = levels.leaks[i] + p * levels.masses[i]
            for e in range(levels.starts[i], levels.starts[i + 1]):
                diagonal += levels.weights[e]
            inverse[i] = 1 / diagonal if diagonal > 0 else 0.0
    elif task == _START:
        for i in rows:
            y[i] = p * inverse[i] * b[i]
    elif task == _RELAX:
        for i in rows:
            y[i] = x[i] + p * inverse[i] * (b[i] - _product(levels, own, x, i))
    elif task == _RESTRICT:
        for i in rows:
            total = 0.0
            for m in range(levels.first[i], levels.first[i + np.uint64(1)]):
                j = levels.members[m]
                total += b[j] - _product(levels, own, x, j)
            b[i] = total
    elif task == _PROLONG:
        for i in rows:
            if levels.labels[i] != LEFT_OUT:
                x[i] += x[np.uint64(levels.labels[i])]
    elif task == _MEASURE:
        load = energy = overlap = 0.0
        for i in rows:
            y[i] = _product(levels, own, x, i)
            load += x[i] * b[i]
            energy += x[i] * y[i]
            overlap += x[i] * image[i]
        sums[0], sums[1], sums[2] = load, energy, overlap
    elif task == _DEFLATE:
        for i in rows:
            first[i], image[i], b[i] = x[i], y[i], b[i] - p * y[i]
    else:
        for i in rows:
            x[i] = p * first[i] + q * x[i]


@parallel_kernel
def _on_level(
    task: int, levels: Levels, work: Array, source: int, p: float, q: float,
    lo: int, hi: int, sums: Array, threads: int,
) -> None:  # fmt: skip
    """Leaves any inner products in sums[0]."""
    blocks = (hi - lo + _BLOCK - 1) // _BLOCK
    if threads == 1 or hi - lo < _WORTH_THREADS:
        for block in range(blocks):
            start = lo + block * _BLOCK
            _on_rows(task, levels, work, source, p, q, start, min(start + _BLOCK, hi), sums[block])
    else:
        for share in prange(blocks):
            first = lo + np.int64(share) * _BLOCK
            _on_rows(task, levels, work, source, p, q, first, min(first + _BLOCK, hi), sums[share])
    for block in range(1, blocks if task == _MEASURE else 0):
        for k in range(3):
            sums[0, k] += sums[block, k]


def set_shift(levels: Levels, work: Array, shift: float, threads: int) -> None:
    size = int(levels.ends[-1])
    sums = np.empty((size // _BLOCK + 1, 3))
    _on_level(_SHIFT, levels, work, ANSWER, float(shift), 0.0, 0, size, sums, threads)


@kernel
def cycle(levels: Levels, work: Array, depth: int, threads: int) -> None:
    """An answer on the first level for its right side, by way of the first `depth` levels."""
    sums, ends = np.zeros((levels.ends[1] // _BLOCK + 1, 3)), levels.ends
    is_second_visit, steps, energies = np.zeros(depth, np.bool_), np.zeros(depth), np.zeros(depth)

    def run(task: int, level: int, source: int, p: float, q: float) -> None:
        lo, hi = ends[level], ends[level + 1]
        _on_level(np.int64(task), levels, work, np.int64(source), p, q, lo, hi, sums, threads)

    level, is_descending = 0, True
    while level >= 0:
        if is_descending:
            run(_START, level, ANSWER, _GENTLE, 0.0)
            run(_RELAX, level, _SPARE, _BOLD, 0.0)
            if level + 1 < depth:
                level += 1
                run(_RESTRICT, level, ANSWER, 0.0, 0.0)
                continue
        else:
            run(_PROLONG, level, ANSWER, 0.0, 0.0)
        run(_RELAX, level, ANSWER, _BOLD, 0.0)
        run(_RELAX, level, _SPARE, _GENTLE, 0.0)
        is_descending = False
        if levels.is_visited_twice[level]:
            run(_MEASURE, level, ANSWER, 0.0, 0.0)
            load, energy, overlap = sums[0, 0], sums[0, 1], sums[0, 2]
            if is_second_visit[level]:  # minimise the energy over the span of both answers
                along = overlap / energies[level]
                rest = energy - along * overlap
                step = load / rest if rest > 0 else 0.0
                run(_COMBINE, level, ANSWER, steps[level] - along * step, step)
            elif energy > 0:
                steps[level], energies[level], is_descending = load / energy, energy, True
                run(_DEFLATE, level, ANSWER, steps[level], 0.0)
            is_second_visit[level] = is_descending
        level -= not is_descending
