"""The null space of a diffusion operator whose connected parts may span several ranks."""

import numpy as np
import scipy.sparse

from stencilfun.core import Array, NullSpace, Sparse

from .halo import Halo

# Every projection reduces one number a part.
_MOST_PARTS = 2**16


def joined_null_space(matrix: Sparse, halo: Halo, leaks: Array) -> NullSpace | None:
    """Constants on each part in which no row `leaks`, from the matrix on the extended block."""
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
