"""Aligned allocation, and checks that raise MemoryError before a limit would be exceeded."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import psutil
from numpy.typing import DTypeLike

from .types import Array

CACHE_LINE = 64
_PAGE = 4096
_page_offsets = itertools.count(0, 9 * CACHE_LINE)  # An odd step visits every line of a page.
_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_MAX_POOLED = 32
_SMALL_REQUEST = 2**24  # Up to this many bytes, it is not worth asking the system for its limits.


def physical_memory() -> float:
    """Return the size of the machine's memory in bytes."""
    return psutil.virtual_memory().total


@functools.cache
def _limit_files(process: Path) -> list[Path]:
    """Return the files with the memory limits of the process's control groups and their ancestors.

    Both versions of cgroups are searched.
    """
    groups = {}
    files: list[Path] = []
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
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            files += (Path(folder, part, _LIMIT_FILES[kind]) for part in (inner, *inner.parents))
    return [path for path in files if path.exists()]


def control_group_limits(process: Path = _PROCESS) -> dict[str, float]:
    """Return the limits in bytes of a container or batch system, keyed by the file of each."""
    try:
        texts = {path: path.read_text().strip() for path in _limit_files(process)}
    except (OSError, ValueError, IndexError):
        return {}
    return {str(path): float(text) for path, text in texts.items() if text.isdigit()}


def _limits(unwritten: float) -> Iterator[tuple[float, float]]:
    """Yield each present limit on the process's memory, and the bytes that count against it."""
    process = psutil.Process()
    held = process.memory_info()
    resident = held.rss - getattr(held, "shared", 0)  # The system can drop pages of files.
    for limit in (physical_memory(), *control_group_limits().values()):
        yield limit, resident
    if psutil.LINUX:  # Here `ulimit -v` and `ulimit -d` count pages that are merely reserved.
        for resource, reserved in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit, reserved + unwritten


def require_memory(
    vectors: int, vector_bytes: int, share: float = math.inf, unwritten: float = 0.0
) -> None:
    """Raise MemoryError unless there is room for so many more vectors.

    Pages are granted lazily, so without this check the system would kill the job later. `share` is
    the memory of an MPI rank. It is only an average, so what the rank already holds is not counted
    against it. `unwritten` is a number of further bytes that will be reserved but not written, and
    so take up only address space.
    """
    needed = vectors * vector_bytes
    limits = [(share, 0.0), *(_limits(unwritten) if needed + unwritten > _SMALL_REQUEST else ())]
    free, limit = min((limit - held, limit) for limit, held in limits)
    if needed > free:
        raise MemoryError(
            f"this job needs {vectors} more vectors, {needed / 2**30:.2f} GiB, but only"
            f" {max(free, 0) / 2**30:.2f} of the {limit / 2**30:.2f} GiB of memory that the process"
            " may use are left; ask for fewer outputs, lower max_vectors or use single precision"
        )


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    """Return a flat array of zeros that starts on a cache line."""
    return _aligned(np.zeros, size, dtype)


class _Lease:
    """The base object of a pooled array and its views, which lives as long as any of them."""

    def __init__(self, memory: Array) -> None:
        self._memory, self.__array_interface__ = memory, memory.__array_interface__


class Pool:
    """A pool of flat arrays of one size, since fresh pages cost more than a pass over them.

    An array is free again once nothing refers to it. No finaliser is used to notice that, since a
    Ctrl-C that came during a finaliser would be lost.
    """

    def __init__(self, size: int, dtype: DTypeLike) -> None:
        self._size, self._dtype = size, dtype
        self._lent: list[tuple[weakref.ref[_Lease], Array]] = []

    def take(self) -> Array:
        """Return an array with arbitrary content, which is a used one if any is free."""
        free = next((k for k, (lease, _) in enumerate(self._lent) if lease() is None), None)
        memory = (
            _aligned(np.empty, self._size, self._dtype) if free is None else self._lent.pop(free)[1]
        )
        lease = _Lease(memory)
        self._lent.insert(0, (weakref.ref(lease), memory))
        del self._lent[_MAX_POOLED:]  # The oldest are probably kept by the caller for good.
        return np.asarray(lease)

    def clear(self) -> None:
        self._lent.clear()


def _aligned(allocate: Callable[..., Array], size: int, dtype: DTypeLike) -> Array:
    """Return a flat array that starts on a cache line.

    Large arrays start at different offsets within a page. Otherwise their entries i would compete
    for one set of the cache, which has been seen to cost a third of a sweep's time.
    """
    byte_count = size * np.dtype(dtype).itemsize
    period = _PAGE if byte_count > 256 * _PAGE else CACHE_LINE
    raw = allocate(byte_count + period, np.uint8)
    start = ((next(_page_offsets) if period == _PAGE else 0) - raw.ctypes.data) % period
    return raw[start : start + byte_count].view(dtype)
