"""The compiled loops over a graph's arcs. `weights`, `left` and `right` are None if all ones."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from stencilfun.core import Array
from stencilfun.core.native.compiler import inner_kernel, kernel

# Rows are too short for the processor to see what comes next, so the kernels prefetch the
# entries of x this many arcs ahead, and the indices further still. `indices` is padded for this.
LOOKAHEAD = np.uint64(384)
_INDEX_LOOKAHEAD = np.uint64(2048)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into cache. Any index is safe."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        entry = builder.gep(data, [context.cast(builder, values[1], index, types.uintp)])
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(entry, cgutils.voidptr_t), *map(flag, (0, 3, 1))])
        return context.get_dummy_value()

    return types.none(array, index), lower


prefetch = intrinsic(_prefetch)


def _adjacency_row(x: Array, i: int, indptr: Any, indices: Any, weights: Any) -> Any:
    """Return entry i of Wx."""
    total, row = x.dtype.type(0), np.uint64(i)
    for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
        prefetch(indices, k + _INDEX_LOOKAHEAD)
        prefetch(x, indices[k + LOOKAHEAD])
        total += x[indices[k]] if weights is None else weights[k] * x[indices[k]]
    return total


def _laplacian_row(
    x: Array, i: int, indptr: Any, indices: Any, weights: Any, left: Any, right: Any
) -> Any:
    """Return entry i of diag(left)·(D - W)·diag(right)·x. Summing differences spares storing D."""
    total, row = x.dtype.type(0), np.uint64(i)
    centre = x[row] if right is None else right[row] * x[row]
    for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
        prefetch(indices, k + _INDEX_LOOKAHEAD)
        prefetch(x, indices[k + LOOKAHEAD])
        if right is not None:
            prefetch(right, indices[k + LOOKAHEAD])
        j = indices[k]
        difference = centre - (x[j] if right is None else right[j] * x[j])
        total += difference if weights is None else weights[k] * difference
    return total if left is None else left[row] * total


adjacency_row = inner_kernel(_adjacency_row, fastmath={"contract"}, forceinline=True)
laplacian_row = inner_kernel(_laplacian_row, fastmath={"contract"}, forceinline=True)


@kernel
def breadth_first(indptr: Array, indices: Array) -> NDArray[np.intp]:
    """Return all nodes in breadth-first order, starting anew at each node not yet reached."""
    size = len(indptr) - 1
    order, seen = np.empty(size, np.intp), np.zeros(size, np.bool_)
    head = tail = 0
    for root in range(size):
        if not seen[root]:
            order[tail], seen[root] = root, True
            tail += 1
        while head < tail:
            for j in indices[indptr[order[head]] : indptr[order[head] + 1]]:
                if not seen[j]:
                    order[tail], seen[j] = j, True
                    tail += 1
            head += 1
    return order
