"""A hot spot spreads through a layered, insulated cube that is split over MPI ranks.

Run it as `mpiexec -n 4 python -m mpi4py distributed_heat.py [points per side]`.
"""

import sys

import numpy as np
from mpi4py import MPI

import stencilfun as sf
from stencilfun.operators import Diffusion, DistributedGrid


def main(n: int = 96) -> None:
    comm = MPI.COMM_WORLD
    grid = DistributedGrid((n, n, n), comm, extent=(0, 1), bc="neumann")
    x, y, z = grid.coordinates  # of this rank's block only
    conductivity = 1 + 0.9 * np.sin(6 * np.pi * z) * np.cos(2 * np.pi * x)
    u = np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2) / 0.01)

    dt = 2e-3
    step = sf.plan(sf.functions.exp, Diffusion(grid, conductivity), t=dt)
    if comm.rank == 0:
        print(f"{n}^3 points in {grid.parts} blocks, with halos {grid.halo} deep")
    for number in range(1, 6):
        result = step.apply(u, out=u)
        heat = comm.allreduce(u.sum()) / grid.size
        peak = comm.allreduce(u.max(), MPI.MAX)
        if comm.rank == 0:
            state = f"t {number * dt:.3f}  peak {peak:.4f}  heat {heat:.9f}"
            print(f"{state}  ({result.matvecs} products)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
