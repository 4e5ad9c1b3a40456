"""Allen-Cahn in a cube, u' = ε²Δu + u - u³: noise separates into two phases, which then coarsen."""

import sys

import numpy as np
from matplotlib.figure import Figure

import stencilfun as sf
from stencilfun.operators import Grid, Laplacian


def draw_cube(axes, u):
    """Draw the three faces of the cube that an isometric view shows."""
    a, b = np.meshgrid(*[np.linspace(0, 1, len(u))] * 2, indexing="ij")
    faces = [((1, a, b), u[-1]), ((a, 1, b), u[:, -1]), ((a, b, 1), u[:, :, -1])]
    for (x, y, z), values in faces:
        across, up = (y - x) * np.sqrt(3) / 2, z - (x + y) / 2
        axes.contourf(across, up, values, np.linspace(-1, 1, 12), cmap="RdBu_r", extend="both")
        corners = [0, 0, -1, -1, 0], [0, -1, -1, 0, 0]
        axes.plot(across[corners], up[corners], color="white", linewidth=1)
    axes.set_aspect("equal")
    axes.set_axis_off()


def main(output_path="allen_cahn.png", size=64):
    grid = Grid((size, size, size), extent=[(0, 1)] * 3, bc="neumann")
    epsilon = 1.2 / size
    u0 = np.random.default_rng(0).uniform(-1, 1, grid.shape)

    solution = sf.pde.integrate(
        epsilon**2 * Laplacian(grid), sf.pde.pointwise(lambda t, u: u - u**3), (0, 30), u0,
        rtol=1e-3, t_eval=[4, 10, 30],
    )  # fmt: skip

    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for axes, t, u in zip(figure.subplots(1, 3), solution.t, solution.u, strict=True):
        draw_cube(axes, u)
        axes.set_title(f"t = {t:g}")
    figure.savefig(output_path, dpi=100)
    return solution


if __name__ == "__main__":
    main(*sys.argv[1:2])
