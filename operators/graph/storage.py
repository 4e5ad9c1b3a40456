"""A graph's arcs as the kernels read them, with nodes numbered for the cache."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from stencilfun.core import Array, Sparse
from stencilfun.core.matrices import unsigned

from .kernels import LOOKAHEAD, breadth_first

_CACHED_NODES = 2**15
"""This many entries of a vector stay in one core's cache, so smaller graphs are not reordered."""
_GROUP = 1024
"""Rows are sorted by length within groups of this many, which keeps neighbours close."""
_SAMPLED_ARCS = 4096


def _is_local(matrix: Sparse, rank: Array | None = None) -> bool:
    """Tell whether 7 in 8 sampled arcs join nearby nodes, once node i is numbered rank[i]."""
    arcs = np.arange(0, matrix.nnz, max(1, matrix.nnz // _SAMPLED_ARCS), dtype=matrix.indptr.dtype)
    rows, cols = np.searchsorted(matrix.indptr, arcs, "right") - 1, matrix.indices[arcs]
    distances = np.abs(rows - cols if rank is None else rank[rows] - rank[cols])
    return bool(np.count_nonzero(distances > _CACHED_NODES) <= len(arcs) // 8)


def _inverse(order: Array) -> Array:
    """Return the inverse of a permutation."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def fast_order(matrix: Sparse) -> NDArray[np.intp] | None:
    """Return an order of the nodes that makes products faster, or None to keep the given one.

    Rows of equal length go together, so that the processor predicts where each ends. A graph with a
    geometry is sorted in small groups along a breadth-first search. Any other is sorted as a whole,
    which gathers the hubs, whose entries are read most.
    """
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    if size <= _CACHED_NODES:
        return None
    if local := _is_local(matrix):
        if np.count_nonzero(np.diff(lengths)) < size // 8:
            return None
        order = np.arange(size)
    else:
        order = breadth_first(matrix.indptr, unsigned(matrix.indices))
        local = _is_local(matrix, _inverse(order))
    groups = np.arange(size) // (_GROUP if local else size)
    return np.asarray(order[np.lexsort((-lengths[order], groups))])


def permuted(matrix: Sparse, order: NDArray[np.intp] | None) -> Sparse:
    """Return matrix[order][:, order] with sorted indices, or the matrix if `order` is None."""
    if order is None:
        return matrix
    rows = matrix[order]
    indices = _inverse(order).astype(rows.indices.dtype)[rows.indices]
    result = scipy.sparse.csr_array((rows.data, indices, rows.indptr), matrix.shape)
    result.sort_indices()
    return result


class Arcs:
    """The arrays of a CSR matrix. Weights that are all one are not stored."""

    def __init__(self, matrix: Sparse) -> None:
        self.indptr = matrix.indptr
        self.indices = np.pad(matrix.indices, (0, int(LOOKAHEAD)))
        self.weights = None if (matrix.data == 1).all() else matrix.data
        self.is_signed = matrix.dtype.kind == "c" or bool((matrix.data < 0).any())

    def arguments(self) -> list[Array | None]:
        """Return the arguments that a row kernel takes after x and i."""
        return [self.indptr, unsigned(self.indices), self.weights]

    def matrix(self) -> Sparse:
        """Return a copy as a CSR array."""
        size, indices = len(self.indptr) - 1, self.indices[: self.indptr[-1]]
        weights = np.ones(len(indices)) if self.weights is None else self.weights
        return scipy.sparse.csr_array((weights, indices, self.indptr), (size, size), copy=True)
