"""Three views of a random geometric graph: two centralities, and heat spreading from one node."""

import sys

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import stencilfun as sf
from stencilfun.operators import Adjacency, GraphLaplacian


def main(output_path="centrality.png", size=3000):
    points = np.random.default_rng(0).random((size, 2))
    edges = KDTree(points).query_pairs(np.sqrt(8 / (np.pi * size)), output_type="ndarray")
    W, L = Adjacency(edges, size=size), GraphLaplacian(edges, size=size)

    total = sf.networks.total_communicability(W, beta=0.5)
    subgraph = sf.networks.estimate_subgraph_centrality(W, beta=0.5, samples=128, seed=0)
    heat = sf.networks.heat_kernel(L, {int(np.argmax(total)): 1.0}, t=size / 300)
    panels = {
        "Total communicability": total,
        "Subgraph centrality (estimated)": subgraph.value,
        "Heat from the most central node": np.maximum(heat, 1e-5 * heat.max()),
    }

    figure = Figure(figsize=(14, 4.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.add_collection(LineCollection(points[edges], colors="0.75", linewidths=0.4, zorder=0))
        dots = axes.scatter(*points.T, c=values, s=min(40, 24_000 / size), norm=LogNorm())
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        figure.colorbar(dots, shrink=0.9)
    figure.savefig(output_path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:2])
