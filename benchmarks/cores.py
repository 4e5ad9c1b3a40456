"""Measures what would limit `heat` on many cores: its serial work, and the tiles' order."""

import contextlib
import heapq
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from threading import get_ident
from typing import Any
from unittest import mock

import numpy as np

import stencilfun as sf
from stencilfun.core import slabs
from stencilfun.core.native import threads
from stencilfun.core.native.tiling import Geometry, choose_tiling, tile_table
from stencilfun.operators import Diffusion, Grid

from . import problems
from .measure import OURS, ROUNDS, RTOL, Array, on_one_thread, timed
from .session import Session


def serial_seconds(call: Callable[[], Any]) -> float:
    """Return the time that a call spends outside every parallel launch and thread pool."""
    parallel, parallel_launch, in_threads = [], threads._parallel_launch, slabs.in_threads

    @contextlib.contextmanager
    def clocked_launch(count: int) -> Iterator[None]:
        start = time.perf_counter()
        with parallel_launch(count):
            yield
        parallel.append(time.perf_counter() - start)

    def clocked_pool(work: Callable[[Any], Any], tasks: Sequence[Any], entries: int) -> Any:
        workers: set[int] = set()
        results, seconds = timed(
            lambda: in_threads(lambda task: workers.add(get_ident()) or work(task), tasks, entries)
        )
        parallel.append(seconds * (len(workers) > 1))
        return results

    with (
        mock.patch.object(threads, "_parallel_launch", clocked_launch),
        mock.patch.object(slabs, "in_threads", clocked_pool),
    ):
        return timed(call)[1] - sum(parallel)


def critical_path(tiles: Array, phases: Array, depth: int, count: int) -> float:
    """Return the critical path of a pass on `count` threads, as a fraction of all its work.

    In each phase the next tile goes to the least busy thread, and the phase ends with the busiest.
    """
    steps = np.arange(depth)[:, None]
    planes, rows = (tiles[:, k + 1] - tiles[:, k] + 2 * steps * tiles[:, k + 2] for k in (0, 3))
    work, path = (planes * rows).sum(axis=0), 0
    for first, stop in itertools.pairwise(phases):
        busy = [0] * count
        for tile_work in work[first:stop].tolist():
            heapq.heapreplace(busy, busy[0] + tile_work)
        path += max(busy)
    return path / float(work.sum())


def cores(session: Session) -> None:
    """The share of `heat` that runs on one thread, and a projection to 16 and 64 threads."""
    (n,) = session.sizes(256)
    if session.threads == 1:
        session.record(f"{n}³", OURS, status="skipped", note="only one thread is allowed")
        return
    k, b = problems.coefficient((n, n, n)), problems.vector((n, n, n))
    t, A = problems.heat_time(k), Diffusion(Grid(k.shape), k)
    jobs = {
        "call": lambda: sf.expmv(A, b, t, rtol=RTOL),
        "build": lambda: Diffusion(Grid(k.shape), k),
    }
    whole = min(timed(on_one_thread(jobs["call"]))[1] for _ in range(ROUNDS))
    session.record(f"{n}³", "call on one thread", seconds=whole)
    serial = {name: min(serial_seconds(job) for _ in range(ROUNDS)) for name, job in jobs.items()}
    for name, seconds in serial.items():
        share = {"per cent of the call on one thread": 100 * seconds / whole}
        session.record(f"{n}³", f"serial part of {name}", seconds=seconds, figures=share)
    geometry = Geometry(n, n, n, 1, 1, 8)
    for count in (16, 64):
        if tiling := choose_tiling(geometry, 24, count):
            path = critical_path(*tile_table(geometry, tiling), tiling.depth, count)
            seconds = serial["call"] + path * (whole - serial["call"])
            figures = {"speed-up of the tiles": 1 / path, "of the call": whole / seconds}
            note = f"a projection, with no limit on bandwidth; {tiling}"
            session.record(f"{n}³", f"{count} threads", figures=figures, note=note)
