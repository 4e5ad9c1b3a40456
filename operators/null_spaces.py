"""The null space of a diffusion operator: constants on the connected parts that do not leak."""

import math

import numpy as np
import scipy.sparse

from stencilfun.core import Array, NullSpace, Sparse
from stencilfun.core.native.compiler import inner_kernel, kernel

from .discretizations.grid import Grid
from .mpi.halo import Halo
from .terms import Formula

# Every projection reduces one number a part.
_MOST_PARTS = 2**16


def mask_null_space(grid: Grid, leaks: Array) -> NullSpace | None:
    """Where all neighbours inside the mask are coupled, so that no matrix is needed."""
    from scipy.ndimage import label
    from scipy.sparse.csgraph import connected_components

    pieces, count = label(grid.mask)
    seams = [pieces.take([0, -1], n).swapaxes(0, n) for n, a in enumerate(grid._axes) if a.periodic]
    pairs = np.hstack([np.zeros((2, 0), int), *(seam.reshape(2, -1) for seam in seams)])
    pairs = pairs[:, pairs.all(axis=0)]
    links = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1,) * 2)
    parts, pieces = connected_components(links, directed=False)[1], pieces.reshape(-1)
    is_closed = np.ones(parts.max() + 1, bool)
    is_closed[parts[0]] = is_closed[parts[pieces[leaks]]] = False  # piece 0 is the outside
    if not is_closed.any():
        return None
    names = np.maximum(np.cumsum(is_closed, dtype=np.int32) - 1, 0)[parts]
    return NullSpace(is_closed[parts][pieces], names[pieces] if names.any() else None)


@inner_kernel
def _root(parents: Array, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@kernel
def _join(parents: Array, is_linked: Array, length: int, stride: int) -> None:
    """Each linked point to the next on an axis, in a forest whose roots are the least points."""
    for i in range(len(parents)):
        if is_linked[i]:
            is_last = i // stride % length == length - 1
            a, b = _root(parents, i), _root(parents, i + stride * (1 - length if is_last else 1))
            parents[max(a, b)] = min(a, b)


def is_nearest_neighbour_diffusion(formula: Formula) -> bool:
    links = (term for term in formula.terms if any(term.offset))
    return all(t.anchor and not any(t.anchor) and sum(map(abs, t.offset)) == 1 for t in links)


def has_cut_links(formula: Formula) -> bool:
    """Whether some conductance is zero."""
    return not all(term.weight(formula.shape).all() for term in formula.terms if any(term.offset))


def linked_null_space(formula: Formula, leaks: Array) -> NullSpace | None:
    """Of a nearest-neighbour diffusion, from its conductances: its matrix would take far more."""
    shape, mask = formula.shape, formula.mask
    parents = np.arange(len(leaks), dtype=np.int32)
    for term in (term for term in formula.terms if 1 in term.offset):
        number = term.offset.index(1)
        is_linked = np.array(np.broadcast_to(term.weight(shape) != 0, shape), order="C")
        if mask is not None:
            is_linked &= mask.view(shape) & mask.shifted(term.offset).view(shape)
        np.moveaxis(is_linked, number, 0)[-1] &= formula.axes[number].periodic
        _join(parents, is_linked.reshape(-1), shape[number], math.prod(shape[number + 1 :]))
    while not np.array_equal(parents, roots := parents[parents]):
        parents = roots
    is_closed = parents == np.arange(len(leaks), dtype=np.int32)  # so far, true of every root
    is_closed[parents[leaks]] = False
    if not is_closed.any():
        return None
    names = np.maximum(np.cumsum(is_closed, dtype=np.int32) - 1, 0)
    return NullSpace(is_closed[parents], names[parents] if names.any() else None)


def joined_null_space(matrix: Sparse, halo: Halo, leaks: Array) -> NullSpace | None:
    """For parts that may span several ranks, from the matrix on the extended block."""
    from scipy.sparse.csgraph import connected_components

    communicator, owned = halo.communicator, halo.arrange(np.ones(halo.local_shape, bool))
    links = scipy.sparse.diags_array(owned * 1.0) @ (abs(matrix) > 0)
    links.eliminate_zeros()
    count, pieces = connected_components(links, directed=False)
    # Each piece takes the least name among those it touches; -1 marks a part that is not closed.
    names = np.arange(count) + sum(communicator.gather(count)[: communicator.rank])
    names[pieces[halo.arrange(leaks)]] = -1
    while True:
        heard, former = names[pieces], names.copy()
        halo.fill([heard.reshape(halo.shape)], [1] * len(halo.shape))
        np.minimum.at(names, pieces, heard)
        if not communicator.max((names != former)[pieces[owned]].any()):
            break
    own = halo.unpack(names[pieces])
    closed = np.unique(own[own >= 0])
    if communicator.sum(len(closed)) > _MOST_PARTS:
        return None
    closed = np.unique(np.concatenate(communicator.gather(closed)))
    if not len(closed):
        return None
    labels = np.searchsorted(closed, own).astype(np.int32) if len(closed) > 1 else None
    return NullSpace(own >= 0, labels)
