"""Which sources the machine code on disk belongs to.

The core imports this module first, so that it sees the files as they were before any was read.
"""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

_KERNEL_WORDS = (b"numba", b"llvmlite", b"native.")


def _files() -> dict[str, tuple[int, int]]:
    """Every source file, with its size and the time of its last change."""
    package = Path(__file__).parents[2]
    installed = package / "operators"
    roots = [package] if installed.is_dir() else [package, package.parent / "operators"]
    files = {}
    for folder, subfolders, names in (entry for root in roots for entry in os.walk(root)):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):  # an editor's lock file is a link to nothing
                status = os.stat(path)
                files[path] = status.st_size, status.st_mtime_ns
    return files


_AT_IMPORT = _files()


@functools.cache
def _digest() -> str:
    digest = hashlib.sha256()
    for path in map(Path, sorted(_AT_IMPORT)):
        source = path.read_bytes()
        if path.parent.name == "native" or any(word in source for word in _KERNEL_WORDS):
            digest.update(source)
    return digest.hexdigest()


def source_digest() -> str | None:
    """Of every source that can reach machine code; Numba's own stamp sees one file only.

    None once a file has changed, since the code in memory is then no longer that on disk.
    """
    try:
        digest = _digest()
        return digest if _files() == _AT_IMPORT else None
    except OSError:
        return None
