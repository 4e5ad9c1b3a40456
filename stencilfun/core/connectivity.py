"""The connected parts of a graph that is given as a matrix, or as the links of a grid.

A matrix goes to SciPy. A grid has its own union-find, which needs four bytes a point, where its
assembled matrix would take over ten vectors.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .native.compiler import inner_kernel, kernel
from .types import Array, Sparse


class ConnectedParts(NamedTuple):
    """Node i belongs to the part `labels[i]`, and the parts are numbered from 0 to `total` - 1."""

    total: int
    labels: NDArray[np.int32]


def parts_of_matrix(matrix: Sparse, connection: Literal["weak", "strong"]) -> ConnectedParts:
    """Return the parts of the graph that has an arc for each non-zero entry of a matrix.

    The matrix may be sparse or dense. If its pattern is symmetric, both kinds of `connection` give
    the same parts, and "strong" is cheaper because it needs no transposed copy.
    """
    from scipy.sparse.csgraph import connected_components

    graph = scipy.sparse.csr_array(matrix)
    # SciPy would take a stored zero for an arc, and would drop imaginary parts.
    if graph.dtype != float or not graph.data.all():
        graph = graph != 0
    return ConnectedParts(*connected_components(graph, connection=connection))


def parts_of_grid(
    shape: tuple[int, ...], links: Iterable[tuple[int, NDArray[np.bool_]]]
) -> ConnectedParts:
    """Return the parts of a grid whose points, in C order, are linked to nearest neighbours.

    Each item of `links` is an axis and an array of the grid's shape, which marks the points that
    are linked to the next point along that axis. The last point's next one is the first.
    """
    size = math.prod(shape)
    # Unsigned indices spare the kernels a test for negative ones.
    parents = np.arange(size, dtype=np.uint32 if size < 2**31 else np.uint64)
    for axis, is_linked in links:
        _join_along_axis(parents, np.ravel(is_linked), shape[axis], math.prod(shape[axis + 1 :]))
    total = _replace_parents_by_labels(parents)
    return ConnectedParts(total, parents.view(f"i{parents.itemsize}"))


@inner_kernel
def _root(parents: Array, i: int) -> int:
    """Return the root of point i's tree, and halve the path to it."""
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@kernel
def _join_along_axis(parents: Array, is_linked: Array, length: int, stride: int) -> None:
    """Merge the tree of each marked point with that of the next point along an axis.

    The lesser root becomes the parent, so no point ever comes before its parent.
    """
    period = length * stride
    for start in range(0, len(parents), period):
        end = start + period
        for point in range(start, end):
            following = point + stride if point + stride < end else point + stride - period
            i, j = np.uint64(point), np.uint64(following)
            if is_linked[i] and parents[i] != parents[j]:
                a, b = _root(parents, parents[i]), _root(parents, parents[j])
                parents[max(a, b)] = min(a, b)


@kernel
def _replace_parents_by_labels(parents: Array) -> int:
    """Overwrite each point's parent with the number of its tree, and return how many there are."""
    total = 0
    for i in range(len(parents)):
        if parents[i] == i:
            parents[i] = total
            total += 1
        else:  # The parent comes earlier, so it holds its label already.
            parents[i] = parents[parents[i]]
    return total
