"""The choice of the number of threads, and their safe start under every threading layer."""

import contextlib
import math
import os
import platform
import threading
from collections.abc import Iterator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..types import NO_CONTEXT
from .crowding import Crowding

# A parallel launch costs a few microseconds, so a thread needs this many entries to be worthwhile.
_ENTRIES_PER_THREAD = 8192


class _Process:
    """The threading state of this process. A forked child gets a new one."""

    def __init__(self) -> None:
        self.forked = False
        self.launch_lock = threading.RLock()
        self.crowding = Crowding()


_process = _Process()


def _layer() -> str | None:
    """Return the name of Numba's threading layer, or None if it has started no threads yet."""
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


def _after_fork() -> None:
    global _process
    _process = _Process()
    # The parent's thread pool is gone, and GNU OpenMP kills a child that looks for it.
    _process.forked = _layer() is not None


if os.name == "posix":
    os.register_at_fork(after_in_child=_after_fork)


def thread_count(entries: int) -> int:
    """Return the number of threads to use on so many entries, at most Numba's setting."""
    useful = entries // _ENTRIES_PER_THREAD
    if useful < 2 or _process.forked:
        return 1
    # Asking Numba would start its threads, after which a forked child could start none.
    allowed = numba.get_num_threads() if _layer() else numba.config.NUMBA_NUM_THREADS
    return int(min(useful, allowed, _process.crowding.limit()))


def launching(threads: int) -> contextlib.AbstractContextManager[None]:
    """Return the context in which a parallel kernel must be called with so many threads."""
    return _parallel_launch(threads) if threads > 1 else NO_CONTEXT


@contextlib.contextmanager
def _parallel_launch(threads: int) -> Iterator[None]:
    """Make a launch on several threads safe, and wake only those if the cores are crowded."""
    former = numba.get_num_threads()  # This call makes Numba choose its threading layer.
    # The workqueue layer aborts if two Python threads enter it.
    with _process.launch_lock if _layer() == "workqueue" else contextlib.nullcontext():
        if _process.crowding.limit() == math.inf:
            yield
            return
        # Numba wakes all its threads, even those with no work. The setting is thread-local.
        numba.set_num_threads(min(threads, former))
        try:
            yield
        finally:
            numba.set_num_threads(former)


def _take_next(_: Any, counter: Any) -> Any:
    """Return `counter[0]` and increase it by one, as one atomic operation."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), lower


def _swap_flush_mode(_: Any, mode: Any) -> Any:
    """Set this thread's treatment of subnormal numbers to `mode`, and return the former one."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]  # On other processors subnormal numbers cost little.
        register = ir.IntType(32)
        slot = cgutils.alloca_once(builder, register)

        def transfer(name: str) -> None:
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])

        transfer("stmxcsr")
        former = builder.load(slot)
        others = builder.and_(former, register(~FLUSH_TO_ZERO))
        builder.store(builder.or_(others, builder.trunc(values[0], register)), slot)
        transfer("ldmxcsr")
        return builder.zext(builder.and_(former, register(FLUSH_TO_ZERO)), values[0].type)

    return types.int64(types.int64), lower


FLUSH_TO_ZERO = 0x8000
take_next = intrinsic(_take_next)
swap_flush_mode = intrinsic(_swap_flush_mode)
