"""NumPy work on all threads, in pieces that fit in cache. NumPy releases the GIL while it computes.

The pieces depend on the shape alone, so results do not depend on the number of threads.
"""

import collections
import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from .native.threads import thread_count
from .types import Array

Window = tuple[slice, ...]
Task = TypeVar("Task")
T = TypeVar("T")

# Entries. The most repay taking the GIL for each operation, and still fit in cache.
_FEWEST, _MOST = 2**13, 2**17


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Its threads start as they are needed, and then sleep between tasks. A fork leaves none."""
    return ThreadPoolExecutor(os.cpu_count(), "stencilfun")


def in_threads(work: Callable[[Task], T], tasks: Sequence[Task], entries: int) -> list[T]:
    """`work` on tasks that hold so many entries in all. Overflow is left for the caller to find."""
    results: dict[int, T] = {}
    numbers, job = iter(range(len(tasks))), [work]  # shared: each thread takes the next

    def drain() -> None:
        with np.errstate(all="ignore"):
            for number in numbers:
                results[number] = job[0](tasks[number])

    # Each thread holds a few temporaries, which together must stay well below one vector.
    count = min(thread_count(entries // 8), len(tasks), max(2, len(tasks) // 16))
    if count > 1:
        helpers: list[Future[None]] = []
        with contextlib.suppress(RuntimeError):  # none starts once the main thread has ended
            helpers.extend(_helpers(os.getpid()).submit(drain) for _ in range(count - 1))
        try:
            drain()
        finally:
            collections.deque(numbers, 0)  # after an error, the others take no more
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
            job.clear()  # a cancelled helper stays in the queue, and would keep the arrays alive
        for helper in started:
            helper.result()
    else:
        drain()
    return [results[number] for number in range(len(tasks))]


def slabs(shape: Sequence[int]) -> list[Window]:
    """Windows that cover an array in order, each so small that its temporaries hardly count."""
    entries, cuts = min(max(math.prod(shape) // 64, _FEWEST), _MOST), []
    for axis, n in enumerate(shape):
        step = max(1, entries // (math.prod(shape[axis + 1 :]) or 1))
        cuts.append([slice(start, min(start + step, n)) for start in range(0, n or 1, step)])
    return list(itertools.product(*cuts))


def in_slabs(work: Callable[[Window], T], shape: Sequence[int]) -> list[T]:
    return in_threads(work, slabs(shape), math.prod(shape))


def extremes(array: Array) -> tuple[float, float]:
    """The least and the largest of real numbers: NaN if there is one, and ∞, -∞ if it is empty."""

    def ends(part: Array) -> tuple[float, float]:
        return (float(part.min()), float(part.max())) if part.size else (math.inf, -math.inf)

    if array.size <= _MOST:
        return ends(array)
    least, most = np.array(in_slabs(lambda window: ends(array[window]), array.shape)).T
    return float(least.min()), float(most.max())


def copy_into(target: Array, values: Array) -> None:
    values = np.broadcast_to(values, target.shape)
    in_slabs(lambda window: np.copyto(target[window], values[window]), target.shape)
