"""How many of this process's cores the other processes leave to it.

Threads that wait at a barrier spin. If they outnumber the cores, they spin for a whole time slice
while the thread that they wait for cannot run, and fewer threads are many times faster.
"""

import math
import os
import time
from pathlib import Path
from typing import NamedTuple

_STATISTICS = Path("/proc/stat")
_WINDOW = 0.1  # seconds: ten of the ticks in which Linux reports
_STALE = 1.0  # seconds, after which an average says little of the present
_NOISE = 0.25  # of a core: what housekeeping and whole ticks can feign


class Reading(NamedTuple):
    """Clocks in seconds, and the number of threads on the machine that could run just now."""

    wall: float
    own: float
    unused: float
    runnable: int


def read(cores: frozenset[int]) -> Reading | None:
    """None where the system does not say."""
    wall, own = time.monotonic(), time.process_time()
    try:
        rows = {name: rest for name, *rest in map(str.split, _STATISTICS.read_text().splitlines())}
        # Idle, waiting for a disk, withheld by a hypervisor; and jobs that would yield to this one.
        columns = [3, 4, 7] + [1] * (os.nice(0) <= 0)
        ticks = sum(int(rows[f"cpu{core}"][column]) for core in cores for column in columns)
        runnable = int(rows["procs_running"][0])
    except (OSError, LookupError, ValueError):
        return None
    # Some sandboxes report zeros, though the reader itself is running.
    return Reading(wall, own, ticks / os.sysconf("SC_CLK_TCK"), runnable) if runnable else None


def cores_left(cores: int, before: Reading, now: Reading) -> float:
    """Infinite if no other process took one."""
    elapsed = now.wall - before.wall
    others = cores - (now.own - before.own + now.unused - before.unused) / elapsed
    if elapsed > _STALE:
        others = min(others, now.runnable - 1)
    return max(1, math.floor(cores - others + _NOISE)) if others > _NOISE else math.inf


class Crowding:
    def __init__(self) -> None:
        try:
            self._cores = frozenset(os.sched_getaffinity(0))
        except AttributeError:  # not Linux
            self._cores = frozenset()
        self._latest, self._limit = read(self._cores), math.inf

    def limit(self) -> float:
        """The most threads worth starting, by the latest window."""
        before = self._latest
        if before and time.monotonic() - before.wall > _WINDOW:
            self._latest = now = read(self._cores)
            self._limit = cores_left(len(self._cores), before, now) if now else math.inf
        return self._limit
