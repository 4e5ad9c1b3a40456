"""Small dense algebra on one thread: idle BLAS threads spin, and would slow the kernels.

The limits are the user's, so each is put back as it was found, unless the user has changed it.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any, TypeAlias

Controller: TypeAlias = Any
"""One of threadpoolctl's, which is imported on first use."""


@functools.cache
def _pools() -> tuple[Controller, Controller]:
    """The libraries whose limit is the calling thread's own, and those with one for the process."""
    import threadpoolctl

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    own, shared = list[str](), list[str]()
    for pool in blas.info():
        per_thread = pool["internal_api"] == "mkl" or pool.get("threading_layer") == "openmp"
        (own if per_thread else shared).append(pool["filepath"])
    return blas.select(filepath=own), blas.select(filepath=shared)


def _set(pools: Controller, limits: list[tuple[Controller, int]]) -> None:
    for library, threads in limits:
        library.set_num_threads(threads)
    if limits:
        # threadpoolctl 3.8 now ignores all other threads, until a `with` block ends on this one.
        with pools.limit(limits=None):
            pass


def _lower(pools: Controller) -> list[tuple[Controller, int]]:
    """Returns the former limits of the libraries that it has lowered."""
    former = [(library, library.num_threads) for library in pools.lib_controllers]
    former = [(library, threads) for library, threads in former if (threads or 1) > 1]
    _set(pools, [(library, 1) for library, _ in former])
    return [(library, threads) for library, threads in former if library.num_threads == 1]


def _restore(pools: Controller, former: list[tuple[Controller, int]]) -> None:
    _set(pools, [(library, threads) for library, threads in former if library.num_threads == 1])


class _SharedLimit:
    """Lowered by the first thread to come, and put back by the last to leave."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.former: list[tuple[Controller, int]] = []

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.former = _lower(_pools()[1])
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                _restore(_pools()[1], self.former)


_shared = _SharedLimit()


def _after_fork() -> None:
    """The threads that would have put the limit back are gone."""
    global _shared
    parents, _shared = _shared, _SharedLimit()
    if parents.users:
        _restore(_pools()[1], parents.former)


if os.name == "posix":
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    shared, own = _shared, _pools()[0]
    former = _lower(own)
    shared.enter()
    try:
        yield
    finally:
        shared.leave()
        _restore(own, former)
