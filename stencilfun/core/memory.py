"""Aligned allocation, refused at once if the machine cannot hold it."""

import functools
import math
import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

CACHE_LINE = 64


@functools.cache
def physical_memory() -> float:
    """In bytes; infinite where the system does not say."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return math.inf


def require_memory(vectors: int, vector_bytes: int, available: float | None = None) -> None:
    """Pages are granted lazily, so without this check the system would kill the job later."""
    available = available or physical_memory()
    if vectors * vector_bytes > available:
        raise MemoryError(
            f"this job needs {vectors} vectors, {vectors * vector_bytes / 2**30:.1f} GiB, and the"
            f" machine has {available / 2**30:.1f} GiB of memory; ask for fewer outputs,"
            " lower max_vectors or use single precision"
        )


def aligned_zeros(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """A flat array that starts on a cache line."""
    itemsize = np.dtype(dtype).itemsize
    raw = np.zeros(size * itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size * itemsize].view(dtype)
