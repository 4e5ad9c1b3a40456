"""The settings of one run, and its results, which are printed and saved as they come."""

import importlib.metadata
import importlib.util
import json
import os
import platform
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numba

from stencilfun.core.memory import physical_memory

_PACKAGES = "stencilfun numpy scipy numba llvmlite devito quspin pygsp py-pde mpi4py"
_COLUMNS = {
    "seconds": ".3g",
    "ratio": ".2f",
    "error": ".1e",
    "products": "d",
    "vectors": ".1f",
    "build": ".2f",
    "warmup": ".2f",
}


@dataclass
class Row:
    """One side's result on one case. What was not measured is None."""

    benchmark: str
    case: str
    side: str
    seconds: float | None = None
    ratio: float | None = None
    """These seconds over those of the case's first side."""
    error: float | None = None
    """In the 2-norm, relative to the reference."""
    products: int | None = None
    vectors: float | None = None
    """Peak memory beyond operator and input, result included, in vectors of the result's size."""
    build: float | None = None
    """Seconds to build the operator or matrix; not part of `seconds`."""
    warmup: float | None = None
    """Seconds by which the first call was slower: compiling, or loading compiled code."""
    status: str = "ok"
    """Or "skipped", "failed", "inaccurate" (a peer missed the tolerance) or "wrong" (we did)."""
    note: str = ""
    figures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        numbers = ((getattr(self, name), form) for name, form in _COLUMNS.items())
        cells = "".join(f"{'-' if x is None else format(x, form):>9}" for x, form in numbers)
        figures = [f"{name} {x:.3g}" for name, x in self.figures.items() if isinstance(x, float)]
        remarks = [self.status.upper() * (self.status != "ok"), *figures, self.note]
        return f"  {self.side:24}{cells}  {'; '.join(filter(None, remarks))}"


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def describe_machine() -> dict[str, Any]:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    caches = sorted(Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size"))
    return {
        "processor": next(models, platform.processor() or platform.machine()),
        "cores": os.cpu_count(),
        "threads": numba.get_num_threads(),
        "threading_layer": numba.threading_layer(),
        "caches": [cache.read_text().strip() for cache in caches],
        "memory_gib": round(physical_memory() / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()}
        | {package: _version(package) for package in _PACKAGES.split()},
    }


class Session:
    def __init__(
        self, size: int | None = None, skip: Sequence[str] = (), path: Path | None = None
    ) -> None:
        self.size, self.skip, self.path = size, [name.lower() for name in skip], path
        self.machine = describe_machine()
        self.threads: int = self.machine["threads"]
        self.benchmark = ""
        self.rows: list[Row] = []

    def sizes(self, *full: int) -> tuple[int, ...]:
        return full if self.size is None else (self.size,)

    def reason_to_skip(self, peer: str, module: str) -> str | None:
        if any(name in peer.lower() or name == module for name in self.skip):
            return "left out by --skip"
        return None if importlib.util.find_spec(module) else f"{module} is not installed"

    def record(self, case: str, side: str, **measured: Any) -> Row:
        return self.add(Row(self.benchmark, case, side, **measured))

    def add(self, row: Row) -> Row:
        if not self.rows or (self.rows[-1].benchmark, self.rows[-1].case) != (
            row.benchmark,
            row.case,
        ):
            header = "".join(f"{name:>9}" for name in _COLUMNS)
            print(f"\n{row.benchmark}: {row.case}\n{'':26}{header}")
        print(row, flush=True)
        self.rows.append(row)
        if self.path:
            results = {"machine": self.machine, "rows": list(map(asdict, self.rows))}
            self.path.write_text(json.dumps(results, indent=1, ensure_ascii=True) + "\n")
        return row
