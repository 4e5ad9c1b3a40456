"""Cahn-Hilliard, u' = Δ(u³ - u - Δu): a mixture separates into droplets, and keeps its mass."""

import sys

import numpy as np
from matplotlib.figure import Figure

import stencilfun as sf
from stencilfun.operators import Grid, Laplacian


def main(output_path="cahn_hilliard.png", size=128):
    L = Laplacian(Grid((size, size), bc="neumann"))
    u0 = -0.3 + 0.1 * np.random.default_rng(0).standard_normal((size, size))

    # Δu is added to the linear part and subtracted from the nonlinear part, to make it less stiff.
    solution = sf.pde.integrate(
        L - L @ L, lambda t, u: L @ (u * u * u - 2 * u), (0, 600), u0,
        rtol=1e-3, t_eval=[40, 150, 600],
    )  # fmt: skip

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, t, u in zip(figure.subplots(1, 3), solution.t, solution.u, strict=True):
        axes.imshow(u, "RdBu_r", vmin=-1, vmax=1, interpolation="bicubic")
        axes.set(title=f"t = {t:g}, mean {u.mean():.6f}", xticks=[], yticks=[])
    figure.savefig(output_path, dpi=100)
    return solution


if __name__ == "__main__":
    main(*sys.argv[1:2])
