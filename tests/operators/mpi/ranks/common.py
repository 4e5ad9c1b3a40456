"""Every rank can also solve these problems alone. Assertions hold or fail on all ranks alike."""

import numpy as np

from stencilfun.operators import DistributedGrid, Grid, Robin

SHAPE = (13, 11, 5)
BOUNDARIES = [
    "dirichlet",
    "neumann",
    "periodic",
    Robin(2.0, 0.5),
    [("dirichlet", Robin(1.0)), "periodic", ("neumann", "dirichlet")],
]


def grids(comm, shape=SHAPE, mask=None, parts=None, halo=None, **settings):
    """Return a whole grid, the same grid distributed, and this rank's slices."""
    part = DistributedGrid(shape, comm, parts=parts, halo=halo, **settings).local_slices
    local_mask = None if mask is None else mask[part]
    split = DistributedGrid(shape, comm, mask=local_mask, parts=parts, halo=halo, **settings)
    return Grid(shape, mask=mask, **settings), split, part


def assert_close(grid, local, expected, rtol, label=""):
    error = np.linalg.norm(grid.gather(local, root=None) - expected)
    assert error <= rtol * np.linalg.norm(expected), (label, error / np.linalg.norm(expected))


def assert_same(comm, item):
    items = comm.allgather(item)
    assert items == [item] * comm.size, items
