"""The compile policy: flags, and leaves that are called by address.

A *leaf* is a small C-callable function, built for one operator structure and one number type. The
loops around leaves see only addresses, so they are compiled once and serve every operator.
"""

import hashlib
import importlib
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, register_jitable

from .cache import cache_on_disk

# No fastmath: it would let LLVM delete NaN checks and reorder sums.
_FLAGS = {"nogil": True, "error_model": "numpy"}


def _private(module: str, name: str) -> Any:
    """A name that Numba does not promise to keep, or None if it has gone."""
    try:
        return getattr(importlib.import_module(f"numba.core.{module}"), name)
    except (ImportError, AttributeError):
        return None


# Without this option, kernels count references, which costs time and nothing else.
_NO_REFERENCE_COUNTS = (
    {"_nrt": False} if hasattr(_private("cpu", "CPUTargetOptions"), "_nrt") else {}
)


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "stencilfun cannot run with NUMBA_DISABLE_JIT=1: its kernels are generated as machine"
            " code, and have no Python form. Unset the variable"
        )


def kernel(function: Callable[..., Any], **flags: Any) -> Any:
    """Compile `function` on first use, and keep it on disk."""
    compiled = numba.njit(**_FLAGS, **flags)(function)
    if not numba.config.DISABLE_JIT:
        cache_on_disk(compiled, function)
    return compiled


def parallel_kernel(function: Callable[..., Any]) -> Any:
    """A kernel with a `prange` loop. Call it inside `threads.launching()`."""
    only_loops = dict.fromkeys(
        ["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"],
        False,
    )
    return kernel(function, parallel={"prange": True, **only_loops})


def inner_kernel(function: Callable[..., Any], **flags: Any) -> Any:
    """A function for other kernels to call. It counts no references, so it cannot allocate.

    It is inlined, since passing a tuple of arrays takes longer than sweeping a short row.
    """
    flags |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**_FLAGS, **_NO_REFERENCE_COUNTS, **flags)(function)


def jitable(function: Callable[..., Any]) -> Any:
    """A part of an algorithm: compiled into a kernel that calls it, and else plain Python."""
    return register_jitable(error_model="numpy")(function)


_leaves: dict[Any, Any] = {}
_leaves_lock = threading.RLock()

# A fork waits for any compilation to end, since a child would inherit its locks held for good.
for _lock in (_private("compiler_lock", "global_compiler_lock"), _leaves_lock):
    if _lock is not None and os.name == "posix":
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )


def _c_function(function: Callable[..., Any], arguments: Any, disk: bool) -> Any:
    options = {"error_model": "numpy", **(_NO_REFERENCE_COUNTS if disk else {})}
    try:
        # The public decorator compiles at once, before our cache could be put in place.
        compiled = _private("ccallback", "CFunc")(function, (arguments, types.int64), {}, options)
    except TypeError:
        return numba.cfunc(types.int64(*arguments), **options)(function)
    if disk:
        cache_on_disk(compiled, function)
    compiled.compile()
    return compiled


def leaf(key: Any, arguments: Any, build: Callable[[], Any], *, disk: bool = True) -> int:
    """The address of the function that `build` returns, compiled once for each `key`.

    On disk it goes by `repr(key)`, which must therefore say all that the code depends on.
    """
    with _leaves_lock:
        if key not in _leaves:
            require_compiler()
            function = build()
            digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
            function.__qualname__ = f"{function.__name__}_{digest}"
            _leaves[key] = _c_function(function, arguments, disk)
        return int(_leaves[key].address)


def emitted(emit: Callable[..., None]) -> Any:
    """An intrinsic that takes a tuple, hands its items to `emit(builder, *items)` and returns 1."""

    def typer(_: Any, items: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            emit(builder, *cgutils.unpack_tuple(builder, values[0]))
            return context.get_constant(types.int64, 1)

        return types.int64(items), lower

    return intrinsic(typer)


def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the leaf at `address`. The tuple's types must be exactly the leaf's."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        items = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.IntType(64), [item.type for item in items])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)

    return types.int64(types.int64, arguments), lower


call = intrinsic(_call)
