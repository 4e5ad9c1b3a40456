"""A hot spot spreads through a layered, insulated cube that is split over MPI ranks.

Run it as `mpiexec -n 4 python -m mpi4py distributed_heat.py [points per side] [picture.png]`.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import stencilfun as sf
from stencilfun.operators import Diffusion, DistributedGrid


def main(n: int = 96, output_path: str | None = None) -> None:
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
    if output_path:
        draw(grid.gather(u), grid.gather(np.full(u.shape, comm.rank)), output_path)


def draw(u, owners, output_path):
    """Draw a slice of u and the rank that holds each point. Only the root rank has u."""
    if u is None:
        return
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = {"u at t = 0.01": (u, "inferno"), "the rank that holds it": (owners, "Pastel1")}
    for axes, (title, (field, colours)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(field[:, :, len(u) * 3 // 5].T, colours, origin="lower", extent=(0, 1, 0, 1))
        axes.set(title=title, xlabel="x", ylabel="y")
    figure.savefig(output_path, dpi=100)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])
