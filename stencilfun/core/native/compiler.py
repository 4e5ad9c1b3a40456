"""The compile policy: flags, the disk cache, and leaves that are called by address.

A *leaf* is a small C-callable function, built for one operator structure and one number type. The
loops around leaves see only addresses, so they are compiled once and serve every operator.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import ir
from numba.core import caching, ccallback, cgutils, types
from numba.core.serialize import dumps
from numba.extending import intrinsic

# No fastmath: it would let LLVM delete NaN checks and reorder sums.
_FLAGS = {"nogil": True, "error_model": "numpy"}


@functools.cache
def _source_stamp() -> str:
    """A digest of every source that can reach machine code; Numba's own sees one file only."""
    package = Path(__file__).parents[2]
    installed = package / "operators"
    folders = [package] if installed.is_dir() else [package, package.parent / "operators"]
    versions = (numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK)
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(path for folder in folders for path in folder.rglob("*.py")):
        source = path.read_bytes()
        if any(word in source for word in (b"numba", b"llvmlite", b"native.")):
            digest.update(source)
    return digest.hexdigest()[:16]


class _CacheFiles:
    """One file per compiled variant, named by its key.

    Numba's index file numbers the variants, so processes that start together can overwrite one
    another's. With no index there is nothing to race for.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder = Path(folder)
        self._prefix = f"{name}.{sys.implementation.cache_tag}"

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        variant = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return self._folder / f"{self._prefix}.{_source_stamp()}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, code: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):  # a full disk only costs a later compilation
            draft.write_bytes(dumps(code))
            os.replace(draft, self._path(key))
            for path in self._folder.glob(f"{self._prefix}.*.nbc"):
                if _source_stamp() not in path.name:
                    path.unlink()

    def flush(self) -> None:
        """Stale files are never found, so there is nothing to forget."""


def _cache_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    try:
        cache = caching.FunctionCache(function)
    except RuntimeError:  # no writable folder: compile in every process
        return
    cache._cache_file = _CacheFiles(cache.cache_path, function.__qualname__)
    cache._index_key = lambda signature, codegen: (signature, codegen.magic_tuple(), None)
    compiled._cache = cache


def kernel(function: Callable[..., Any], **flags: Any) -> Any:
    """Compile `function` on first use, and keep it on disk."""
    compiled = numba.njit(**_FLAGS, **flags)(function)
    _cache_on_disk(compiled, function)
    return compiled


def parallel_kernel(function: Callable[..., Any]) -> Any:
    """A kernel with a `prange` loop. Call it inside `threads.launching()`."""
    only_loops = dict.fromkeys(
        ["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"],
        False,
    )
    return kernel(function, parallel={"prange": True, **only_loops})


def inner_kernel(function: Callable[..., Any], **flags: Any) -> Any:
    """A function for other kernels to call. It counts no references, so it cannot allocate."""
    return numba.njit(**_FLAGS, _nrt=False, no_cpython_wrapper=True, **flags)(function)


_leaves: dict[Any, Any] = {}
_leaves_lock = threading.RLock()


def leaf(key: Any, arguments: Any, build: Callable[[], Any], *, disk: bool = True) -> int:
    """The address of the function that `build` returns, compiled once for each `key`.

    On disk it goes by `repr(key)`, which must therefore say all that the code depends on.
    """
    with _leaves_lock:
        if key not in _leaves:
            function = build()
            digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
            function.__qualname__ = f"{function.__name__}_{digest}"
            compiled = ccallback.CFunc(
                function, (arguments, types.int64), {}, {"error_model": "numpy", "_nrt": not disk}
            )
            if disk:
                _cache_on_disk(compiled, function)
            compiled.compile()
            _leaves[key] = compiled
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
