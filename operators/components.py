"""The null space of a diffusion operator: constants on the connected parts that do not leak."""

import numpy as np
import scipy.sparse

from stencilfun.core import Array, NullSpace, Sparse

from .grid import Grid
from .halo import Halo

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


def joined_null_space(matrix: Sparse, halo: Halo, leaks: Array) -> NullSpace | None:
    """For parts that may span several ranks, from the matrix on the extended block."""
    from scipy.sparse.csgraph import connected_components

    team, owned = halo.team, halo.arrange(np.ones(halo.local_shape, bool))
    links = scipy.sparse.diags_array(owned * 1.0) @ (abs(matrix) > 0)
    links.eliminate_zeros()
    count, pieces = connected_components(links, directed=False)
    # Each piece takes the least name among those it touches; -1 marks a part that is not closed.
    names = np.arange(count) + sum(team.gather(count)[: team.rank])
    names[pieces[halo.arrange(leaks)]] = -1
    while True:
        heard, former = names[pieces], names.copy()
        halo.fill([heard.reshape(halo.shape)], [1] * len(halo.shape))
        np.minimum.at(names, pieces, heard)
        if not team.max((names != former)[pieces[owned]].any()):
            break
    own = halo.unpack(names[pieces])
    closed = np.unique(own[own >= 0])
    if team.sum(len(closed)) > _MOST_PARTS:
        return None
    closed = np.unique(np.concatenate(team.gather(closed)))
    if not len(closed):
        return None
    labels = np.searchsorted(closed, own).astype(np.int32) if len(closed) > 1 else None
    return NullSpace(own >= 0, labels)
