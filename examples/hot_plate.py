"""Problem 8 of the SIAM 100-digit challenge: when does the centre of a heated plate reach 1?

The plate [-1, 1]² starts at 0. One side is held at 5, and the others at 0. The error of each grid
is a series in h², so Richardson's extrapolation over a few coarse grids gives many digits.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import stencilfun as sf
from stencilfun.operators import Grid, Laplacian

PUBLISHED = 0.4240113870336884


def heated(cells):
    """Return the time at which the centre reaches 1, and the temperature then."""
    A = Laplacian(Grid((cells - 1, cells - 1), extent=(-1, 1)))
    source, centre = A.boundary_source([(0, 5), 0]), cells // 2 - 1

    def temperature(t):
        return sf.phimv(A, [0 * source, source], t, rtol=1e-12, method=sf.Separable()).value

    time = brentq(lambda t: temperature(t)[centre, centre] - 1, 0.1, 1, xtol=1e-15)
    return time, temperature(time)


def extrapolated(times):
    """Return the extrapolated time from the first grid, from the first two, and so on."""
    best, column = [], np.array(times)
    for order in range(1, len(times) + 1):
        best.append(column[0])
        column = column[1:] + np.diff(column) / (4**order - 1)
    return np.array(best)


def main(output_path="hot_plate.png", size=128):
    cells = size // 2 ** np.arange(5)[::-1]
    times, temperatures = zip(*map(heated, cells), strict=True)
    best = extrapolated(times)
    print(f"t = {best[-1]:.12f}; published: {PUBLISHED:.12f}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    u, box = temperatures[-1].T, (-1, 1, -1, 1)
    figure.colorbar(left.imshow(u, "inferno", origin="lower", extent=box))
    left.contour(u, [1], colors="white", extent=box)
    left.plot(0, 0, "w+")
    left.set(title=f"u at t = {best[-1]:.10f}", xlabel="x", ylabel="y")
    right.loglog(cells, abs(np.array(times) - PUBLISHED), "o-", label="one grid")
    right.loglog(cells, abs(best - PUBLISHED), "s-", label="extrapolated")
    right.set_xticks(cells, map(str, cells))
    right.minorticks_off()
    right.set(title="Distance from the published time", xlabel="cells per side")
    right.legend()
    figure.savefig(output_path, dpi=100)
    return best[-1]


if __name__ == "__main__":
    main(*sys.argv[1:2])
