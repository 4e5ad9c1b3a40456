"""The three-term recurrence under every polynomial expansion, compiled once for all operators."""

from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from .compiler import inner_kernel, parallel_kernel
from .passes import BLOCK, Addresses, Machine, Weights, combine_range, sweep_range
from .threads import swap_flush_mode, take_next
from .tiling import Geometry

Table = NDArray[np.int64]


class Program(NamedTuple):
    """The steps to run, with vectors as addresses; `Engine.recur` gives their meaning."""

    pair: Addresses
    """x, y, x: step s reads entry s % 2 and writes the next."""
    steps: Weights
    sources: Addresses
    source_weights: Weights
    sinks: Addresses
    sink_weights: Weights
    replay: bool
    flush_mode: int


@inner_kernel
def _step(machine: Machine, program: Program, s: int, start: int, stop: int) -> None:
    pair, coefficients = program.pair[s % 2 : s % 2 + 2], program.steps[s]
    x, y = pair[0], pair[1]
    alpha, beta, gamma = coefficients[0], coefficients[1], coefficients[2]
    sources, weights = program.sources, program.source_weights[s]
    # x is the result of the step before, so visiting the sinks every other step is enough.
    visit = (len(program.steps) - s) % 2 == 1
    if visit and len(sources) == 0:
        sources = program.sinks[:1]  # with no weight: it reaches the cache while the product runs
    for lo in range(start, stop, BLOCK):
        hi = min(lo + BLOCK, stop)
        fused_beta = 0j if program.replay else beta
        sweep_range(machine, x, y, alpha, fused_beta, gamma, sources, weights, lo, hi)
        if program.replay:
            combine_range(machine, y, 1 + 0j, pair[:1], coefficients[1:2], lo, hi)
        if visit:
            count = min(2, s + 1)
            for k in range(len(program.sinks)):
                terms = program.sink_weights[k, s + 1 - count : s + 1]
                if terms[0] != 0 or terms[-1] != 0:
                    combine_range(
                        machine, program.sinks[k], 1 + 0j, pair[2 - count :], terms, lo, hi
                    )


@inner_kernel
def _tile(
    machine: Machine, program: Program, geometry: Geometry, tile: Table,
    first: int, depth: int, strip: int,
) -> None:  # fmt: skip
    planes, rows, row_size = geometry.planes, geometry.rows, geometry.row_size
    plane_start, plane_stop, plane_growth = tile[0], tile[1], tile[2]
    row_start, row_stop, row_growth = tile[3], tile[4], tile[5]
    # An axis that is too short to cut is finished at each step before the next begins.
    lag = abs(plane_growth) if plane_growth or not geometry.plane_reach else planes
    skew = abs(row_growth)
    if skew != geometry.row_reach:
        strip = rows
    for edge in range(row_start, row_stop + (row_growth + skew) * (depth - 1), strip):
        for front in range(plane_start, plane_stop + (plane_growth + lag) * (depth - 1)):
            for s in range(depth):
                plane = front - s * lag
                if not plane_start - s * plane_growth <= plane < plane_stop + s * plane_growth:
                    continue
                origin = (plane - planes if plane >= planes else plane) * rows
                lo = max(edge - s * skew, row_start - s * row_growth)
                hi = min(edge + strip - s * skew, row_stop + s * row_growth)
                while lo < hi:  # twice where a wedge crosses the seam
                    stop, base = (min(hi, rows), origin) if lo < rows else (hi, origin - rows)
                    _step(
                        machine,
                        program,
                        first + s,
                        (base + lo) * row_size,
                        (base + stop) * row_size,
                    )
                    lo = stop


@inner_kernel
def _share(
    machine: Machine, program: Program, geometry: Geometry, tiles: Table, counter: Table,
    worker: int, first: int, depth: int, strip: int,
) -> None:  # fmt: skip
    former_mode = swap_flush_mode(program.flush_mode)
    if strip:
        task = take_next(counter)
        while task < len(tiles):
            _tile(machine, program, geometry, tiles[task], first, depth, strip)
            task = take_next(counter)
    else:
        segments = len(machine.cuts) - 1
        start = machine.cuts[worker * segments // machine.threads]
        stop = machine.cuts[(worker + 1) * segments // machine.threads]
        _step(machine, program, first, start, stop)
    swap_flush_mode(former_mode)


@parallel_kernel
def run_recurrence(
    machine: Machine, program: Program, geometry: Geometry,
    tiles: Table, phases: Table, depth: int, strip: int,
) -> None:  # fmt: skip
    """Run the program `depth` steps a pass; with `strip` = 0, untiled, in one phase of depth 1."""
    counter = np.zeros(1, np.int64)
    for first in range(0, len(program.steps), depth):
        steps = min(depth, len(program.steps) - first)
        for phase in range(len(phases) - 1):
            part = tiles[phases[phase] : phases[phase + 1]]
            counter[0] = 0
            if machine.threads == 1:
                _share(machine, program, geometry, part, counter, np.int64(0), first, steps, strip)
            else:
                for worker in prange(machine.threads):
                    number = np.int64(worker)
                    _share(machine, program, geometry, part, counter, number, first, steps, strip)
