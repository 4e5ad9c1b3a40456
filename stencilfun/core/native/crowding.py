"""An estimate of how many of this process's cores are not in use by other processes.

Threads that wait at a barrier spin. If they outnumber the cores, they spin for a whole time slice
while the thread that they wait for cannot run, and fewer threads are many times faster.
"""

import math
import os
import time
from pathlib import Path
from typing import NamedTuple

_STATISTICS = Path("/proc/stat")
_WINDOW = 0.1  # Readings are this many seconds apart, which is ten of Linux's clock ticks.
_STALE = 1.0  # An average over more seconds than this says little about the present.
_NEGLIGIBLE_LOAD = 0.25  # System tasks and rounding to whole ticks can fake this much of a core.


class Reading(NamedTuple):
    """A reading of three clocks, in seconds, and of the number of runnable threads on the machine.

    `process_time` is the CPU time of this process. `unused` is the time for which its cores were
    not taken by work that would compete with it.
    """

    wall: float
    process_time: float
    unused: float
    runnable: int


def read(cores: frozenset[int]) -> Reading | None:
    """Return a reading for these cores, or None if the system gives no statistics."""
    wall, process_time = time.monotonic(), time.process_time()
    try:
        rows = {name: rest for name, *rest in map(str.split, _STATISTICS.read_text().splitlines())}
        # The columns are idle, iowait and steal, and also nice if such jobs yield to this process.
        columns = [3, 4, 7] + [1] * (os.nice(0) <= 0)
        ticks = sum(int(rows[f"cpu{core}"][column]) for core in cores for column in columns)
        runnable = int(rows["procs_running"][0])
    except (OSError, LookupError, ValueError):
        return None
    # Some sandboxes report zeros, though the reader itself is running.
    return (
        Reading(wall, process_time, ticks / os.sysconf("SC_CLK_TCK"), runnable)
        if runnable
        else None
    )


def cores_left(cores: int, before: Reading, now: Reading) -> float:
    """Return how many cores other processes left free between two readings; ∞ if they took none."""
    elapsed = now.wall - before.wall
    taken_by_others = (
        cores - (now.process_time - before.process_time + now.unused - before.unused) / elapsed
    )
    if elapsed > _STALE:
        taken_by_others = min(taken_by_others, now.runnable - 1)
    return (
        max(1, math.floor(cores - taken_by_others + _NEGLIGIBLE_LOAD))
        if taken_by_others > _NEGLIGIBLE_LOAD
        else math.inf
    )


class Crowding:
    """A monitor of the load that other processes put on this process's cores."""

    def __init__(self) -> None:
        try:
            self._cores = frozenset(os.sched_getaffinity(0))
        except AttributeError:  # not Linux
            self._cores = frozenset()
        self._latest, self._limit = read(self._cores), math.inf

    def limit(self) -> float:
        """Return the largest number of threads that is worth starting, by the latest readings."""
        before = self._latest
        if before and time.monotonic() - before.wall > _WINDOW:
            self._latest = now = read(self._cores)
            self._limit = cores_left(len(self._cores), before, now) if now else math.inf
        return self._limit
