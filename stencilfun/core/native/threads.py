"""How many threads to use, and how to start them safely under every threading layer."""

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

from .crowding import Crowding

# A launch costs a few microseconds, which this many entries repay.
_ENTRIES_PER_THREAD = 8192


class _Process:
    def __init__(self) -> None:
        self.forked = False
        self.launch_lock = threading.RLock()
        self.crowding = Crowding()


_process = _Process()


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # no threads yet
        return None


def _after_fork() -> None:
    global _process
    _process = _Process()
    # The parent's thread pool is gone, and GNU OpenMP kills a child that looks for it.
    _process.forked = _layer() is not None


if os.name == "posix":
    os.register_at_fork(after_in_child=_after_fork)


def thread_count(entries: int) -> int:
    """The threads worth using on so many entries, within `numba.get_num_threads()`."""
    useful = entries // _ENTRIES_PER_THREAD
    if useful < 2 or _process.forked:
        return 1
    # Asking Numba would start its threads, after which a forked child could start none.
    allowed = numba.get_num_threads() if _layer() else numba.config.NUMBA_NUM_THREADS
    return int(min(useful, allowed, _process.crowding.limit()))


def launching(threads: int) -> contextlib.AbstractContextManager[None]:
    """The context for a parallel launch."""
    return _team(threads) if threads > 1 else contextlib.nullcontext()


@contextlib.contextmanager
def _team(threads: int) -> Iterator[None]:
    former = numba.get_num_threads()  # which settles the layer
    # The workqueue layer aborts if two Python threads enter it.
    with _process.launch_lock if _layer() == "workqueue" else contextlib.nullcontext():
        if _process.crowding.limit() == math.inf:
            yield
            return
        # Numba wakes all its threads, even those with no work. The setting is this thread's own.
        numba.set_num_threads(min(threads, former))
        try:
            yield
        finally:
            numba.set_num_threads(former)


def _take_next(_: Any, counter: Any) -> Any:
    """Atomically, the value of `counter[0]`, which then rises by one."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), lower


def _swap_flush_mode(_: Any, mode: Any) -> Any:
    """Set this thread's treatment of subnormal numbers to `mode`, and return the former one."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]  # elsewhere subnormal numbers cost little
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
