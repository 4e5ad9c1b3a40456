"""Machine code on disk. Only this file reaches into Numba's cache, and it checks what it finds."""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba

from .sources import source_digest


def _stamp() -> str | None:
    if (digest := source_digest()) is None:
        return None
    settings = (digest, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK)
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:16]


class _CacheFiles:
    """One file per compiled variant, named by its key.

    Numba's index file numbers the variants, so processes that start together can overwrite one
    another's. With no index there is nothing to race for.
    """

    def __init__(self, folder: str, name: str, dumps: Callable[[Any], bytes]) -> None:
        self._folder, self._dumps = Path(folder), dumps
        self._prefix = f"{name}.{sys.implementation.cache_tag}"

    def _path(self, stamp: str, key: Any) -> Path:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._prefix}.{stamp}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return (stamp := _stamp()) and pickle.loads(self._path(stamp, key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, code: Any) -> None:
        if (stamp := _stamp()) is None:
            return
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):  # a full disk only costs a later compilation
            draft.write_bytes(self._dumps(code))
            os.replace(draft, self._path(stamp, key))
            for path in self._folder.glob(f"{self._prefix}.*.nbc"):
                if stamp not in path.name:
                    path.unlink()

    def flush(self) -> None:
        """Stale files are never found, so there is nothing to forget."""


def _replace(owner: Any, name: str, value: Any) -> None:
    """Setting a name that Numba no longer reads would leave its own, stale-prone cache in force."""
    getattr(owner, name)
    setattr(owner, name, value)


@functools.cache
def _say_that_it_is_off() -> None:
    warnings.warn(
        f"stencilfun does not recognise the cache of Numba {numba.__version__}, so each process"
        " will compile its own kernels. Results are not affected",
        stacklevel=1,
    )


def cache_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    try:
        cache = importlib.import_module("numba.core.caching").FunctionCache(function)
        dumps = importlib.import_module("numba.core.serialize").dumps
        _replace(cache, "_cache_file", _CacheFiles(cache.cache_path, function.__qualname__, dumps))
        _replace(cache, "_index_key", lambda signature, codegen: (signature, codegen.magic_tuple()))
        _replace(compiled, "_cache", cache)
    except RuntimeError:  # no writable folder: compile in every process
        return
    except (ImportError, AttributeError, TypeError):
        _say_that_it_is_off()
