"""One process of the `mpi` report: `python -m benchmarks.rank REFERENCE.npy [distributed]`."""

import json
import math
import sys
from typing import Any

import numpy as np
from mpi4py import MPI

import stencilfun as sf
from stencilfun import operators

from . import problems
from .measure import ROUNDS, RTOL, peak_bytes, timed


def main(path: str, distributed: bool) -> None:
    comm, exact = MPI.COMM_WORLD, np.load(path, mmap_mode="r")
    shape = exact.shape
    grid: Any = operators.DistributedGrid(shape, comm) if distributed else operators.Grid(shape)
    part = tuple(grid.local_slices) if distributed else (slice(None),) * 3
    k, b = problems.coefficient(shape, part), problems.vector(shape)[part].copy()
    t = comm.allreduce(problems.heat_time(k), MPI.MIN)
    A, build = timed(lambda: operators.Diffusion(grid, k))
    times = []
    for _ in range(1 + ROUNDS):
        comm.Barrier()
        result, seconds = timed(lambda: sf.expmv(A, b, t, rtol=RTOL))
        times.append(comm.allreduce(seconds, MPI.MAX))
    miss, size = (comm.allreduce(np.sum(x * x)) for x in (result.value - exact[part], exact[part]))
    peak = peak_bytes(lambda: sf.expmv(operators.Diffusion(grid, k), b, t, rtol=RTOL))
    measured = {
        "seconds": min(times),
        "warmup": times[0] - min(times),
        "build": build,
        "error": math.sqrt(miss / size),
        "products": result.matvecs,
        "vectors": comm.allreduce(peak + k.nbytes + b.nbytes, MPI.MAX) / exact.nbytes,
    }
    if comm.rank == 0:
        print(json.dumps(measured))


if __name__ == "__main__":
    main(sys.argv[1], distributed=len(sys.argv) > 2)
