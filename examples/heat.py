"""Heat flowing from a hot ball through a cube whose conductivity varies tenfold."""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid


def main(output_path="heat.png", size=128):
    grid = Grid((size, size, size), extent=[(0, 1)] * 3, bc="dirichlet")
    x, y, z = grid.coordinates
    k = 10 ** (0.5 * np.tanh(4 * np.sin(5 * np.pi * x + 2 * np.cos(2 * np.pi * y + z))))
    u0 = 1.0 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2 < 0.2**2)
    A = Diffusion(grid, k)

    sf.expmv(A, u0, t=1e-6)  # the first call ever compiles; keep that out of the timing
    start = time.perf_counter()
    result = sf.expmv(A, u0, t=3e-3)
    print(f"{grid.size:,} unknowns in {time.perf_counter() - start:.2f} s")
    print(f"{result.matvecs} products, error {result.status} {result.error:.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    panels = [(k, "conductivity k", "cividis"), (result.value, "u at t = 0.003", "inferno")]
    for axis, (field, title, colours) in zip(axes, panels, strict=True):
        image = axis.imshow(field[:, :, size // 2].T, colours, origin="lower", extent=(0, 1, 0, 1))
        axis.set(title=f"{title}, slice z = ½", xlabel="x", ylabel="y")
        figure.colorbar(image)
    figure.savefig(output_path, dpi=110)
    plt.close(figure)
    print(f"saved {output_path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
