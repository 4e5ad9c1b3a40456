"""Aligned allocation, refused at once if it would pass the machine's or a container's limit."""

import functools
import itertools
import math
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import DTypeLike

from .types import Array

CACHE_LINE, _PAGE = 64, 4096
_staggers = itertools.count(0, 9 * CACHE_LINE)
_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_MOST_POOLED = 32
_SMALL_REQUEST = 2**24  # bytes, for which it is not worth asking what the process already holds


@functools.cache
def physical_memory() -> float:
    """In bytes; infinite where the system does not say."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return math.inf


def _limit_files(process: Path) -> Iterator[Path]:
    """Those of the process's control groups and their ancestors, in both versions of cgroups."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.split()[0]
        if kind in groups:
            # A container sees its own group as the root, under whatever name.
            group = groups[kind]
            own = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part, _LIMIT_FILES[kind]) for part in (own, *own.parents))


def control_group_limits(process: Path = _PROCESS) -> dict[str, float]:
    """The bytes that a container or batch system allows, by the file that says so."""
    try:
        texts = {path: path.read_text().strip() for path in _limit_files(process) if path.exists()}
    except (OSError, ValueError, IndexError):
        return {}
    return {str(path): float(text) for path, text in texts.items() if text.isdigit()}


@functools.cache
def memory_limit() -> float:
    return min([physical_memory(), *control_group_limits().values()])


def _memory_in_use() -> int:
    """The process's own pages, which the system cannot drop; zero where it does not say."""
    try:
        _, resident, from_files = map(int, (_PROCESS / "statm").read_text().split()[:3])
    except (OSError, ValueError):
        return 0
    return (resident - from_files) * os.sysconf("SC_PAGE_SIZE")


def require_memory(vectors: int, vector_bytes: int, limit: float | None = None) -> None:
    """Pages are granted lazily, so without this check the system would kill the job later."""
    needed, limit = vectors * vector_bytes, limit or memory_limit()
    # A rank's share of a limit is only an average: one rank may well hold more.
    is_own = limit == memory_limit() and needed > _SMALL_REQUEST
    free = limit - (_memory_in_use() if is_own else 0)
    if needed > free:
        raise MemoryError(
            f"this job needs {vectors} more vectors, {needed / 2**30:.2f} GiB, but only"
            f" {max(free, 0) / 2**30:.2f} of the {limit / 2**30:.2f} GiB of memory that the process"
            " may use are left; ask for fewer outputs, lower max_vectors or use single precision"
        )


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    return _aligned(np.zeros, size, dtype)


class _Lease:
    """The base of one array and of all its views, which therefore lives as long as any of them."""

    def __init__(self, memory: Array) -> None:
        self._memory, self.__array_interface__ = memory, memory.__array_interface__


class Pool:
    """Flat arrays of one size, to use again: fresh pages cost more than a pass over them.

    No code runs when one is given up, since a Ctrl-C that came during a finaliser would be lost.
    """

    def __init__(self, size: int, dtype: DTypeLike) -> None:
        self._size, self._dtype = size, dtype
        self._lent: list[tuple[weakref.ref[_Lease], Array]] = []

    def take(self) -> Array:
        """Of arbitrary content."""
        free = next((k for k, (lease, _) in enumerate(self._lent) if lease() is None), None)
        memory = (
            _aligned(np.empty, self._size, self._dtype) if free is None else self._lent.pop(free)[1]
        )
        lease = _Lease(memory)
        self._lent.insert(0, (weakref.ref(lease), memory))
        del self._lent[_MOST_POOLED:]  # those that are kept for good
        return np.asarray(lease)

    def clear(self) -> None:
        self._lent.clear()


def _aligned(allocate: Callable[..., Array], size: int, dtype: DTypeLike) -> Array:
    """A flat array that starts on a cache line.

    Large ones start at different places in a page. Their entries i would else compete for one set
    of the cache, which has been seen to cost a third of a sweep's time.
    """
    length = size * np.dtype(dtype).itemsize
    period = _PAGE if length > 256 * _PAGE else CACHE_LINE
    raw = allocate(length + period, np.uint8)
    start = ((next(_staggers) if period == _PAGE else 0) - raw.ctypes.data) % period
    return raw[start : start + length].view(dtype)
