"""Null spaces of diffusion operators on grids.

Such a null space is spanned by the constants on each *closed* part: a connected part in which
every row sums to zero. A row with another sum is said to have a sink term.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from stencilfun.core import EPS, Array, NullSpace, Operator, Sparse
from stencilfun.core.connectivity import ConnectedParts, parts_of_grid, parts_of_matrix
from stencilfun.core.nullspace import constants_on_closed_parts
from stencilfun.core.zero_thresholds import ZERO_ROBIN_LOSS

from .grids.grid import Grid
from .mpi.halo import Halo
from .terms import Formula, unit

_MOST_DISTRIBUTED_PARTS = 2**16
"""More closed parts are not split off, since each projection reduces one number for each part."""


def rows_with_sinks(A: Operator, grid: Grid) -> NDArray[np.bool_]:
    """Return a flat array that marks the rows whose sum is not zero, and those outside a mask.

    No threshold is needed: the kernel takes differences, so a row without a sink gives exactly 0.
    """
    ones = np.ones(A.shape[0], A.result_dtype(np.dtype(float)))
    has_sink = (A.apply(ones) != 0).reshape(A.vector_shape)
    for number, axis in enumerate(grid._axes):
        for side in (0, 1):
            loss = axis.loss(side)
            if np.ndim(loss) == 0 and 0 < -loss < ZERO_ROBIN_LOSS * EPS:
                np.moveaxis(has_sink, number, 0)[-side] = True
    if grid.mask is not None:
        has_sink |= ~grid.mask
    return np.ravel(has_sink)


def stencil_null_space(
    formula: Formula, has_sink: NDArray[np.bool_], assemble: Callable[[], Sparse]
) -> NullSpace | None:
    """Return the constants on the closed parts of a stencil on one process; None if none is closed.

    `assemble` returns the stencil's matrix. It is not called for a nearest-neighbour diffusion.
    """
    if has_sink.all():
        return None
    if not _is_nearest_neighbour_diffusion(formula):
        return constants_on_closed_parts(parts_of_matrix(assemble(), "strong"), has_sink)
    conductances = (
        (term.offset.index(1), term.weight(formula.shape) != 0)
        for term in formula.terms
        if 1 in term.offset
    )
    return constants_on_closed_parts(_linked_parts(formula, conductances), has_sink)


def mask_null_space(formula: Formula, has_sink: NDArray[np.bool_]) -> NullSpace | None:
    """Return the constants on closed parts, where all neighbours inside the mask are coupled."""
    # Joining the rows first keeps the trees shallow.
    everywhere = ((axis, np.ones((), bool)) for axis in reversed(range(len(formula.axes))))
    return constants_on_closed_parts(_linked_parts(formula, everywhere), has_sink)


def has_zero_conductances(formula: Formula) -> bool:
    """Tell whether the formula is a nearest-neighbour diffusion with some conductance of zero."""
    weights = (term.weight(formula.shape) for term in formula.terms if any(term.offset))
    return _is_nearest_neighbour_diffusion(formula) and not all(map(np.all, weights))


def _is_nearest_neighbour_diffusion(formula: Formula) -> bool:
    """Tell whether each term that reads a neighbour is weight·(u[i ± 1] - u[i]) along one axis."""
    centre = (0,) * len(formula.axes)
    couplings = (term for term in formula.terms if any(term.offset))
    return all(term.anchor == centre and sum(map(abs, term.offset)) == 1 for term in couplings)


def _linked_parts(formula: Formula, couplings: Iterable[tuple[int, Array]]) -> ConnectedParts:
    """Return the connected parts of the formula's grid, whose walls and faces cut all links.

    Each coupling is an axis, and an array that marks the points coupled to the next along it.
    """
    shape, mask = formula.shape, formula.mask

    def open_links(axis: int, is_coupled: Array) -> tuple[int, NDArray[np.bool_]]:
        is_linked = np.array(np.broadcast_to(is_coupled, shape), order="C")
        if mask is not None:
            is_linked &= mask.view(shape)
            is_linked &= mask.shifted(unit(len(shape), axis)).view(shape)
        np.moveaxis(is_linked, axis, 0)[-1] &= formula.axes[axis].periodic
        return axis, is_linked

    return parts_of_grid(shape, (open_links(*coupling) for coupling in couplings))


def distributed_null_space(
    matrix: Sparse, halo: Halo, has_sink: NDArray[np.bool_]
) -> NullSpace | None:
    """Return this rank's share of the constants on closed parts, which may span several ranks.

    `matrix` is the operator on the rank's block with its halo. Each rank finds the connected
    pieces of that block and labels them. The ranks then exchange halos, and each piece takes the
    least label that it touches, until no label changes. The label -1 marks a part with a sink.
    """
    communicator = halo.communicator
    is_owned = halo.arrange(np.ones(halo.local_shape, bool))
    owned_rows = scipy.sparse.diags_array(is_owned * 1.0) @ (abs(matrix) > 0)
    count, pieces = parts_of_matrix(owned_rows, "weak")
    piece_labels = np.arange(count) + sum(communicator.gather(count)[: communicator.rank])
    piece_labels[pieces[halo.arrange(has_sink)]] = -1
    while True:
        previous = piece_labels.copy()
        point_labels = piece_labels[pieces]
        halo.fill([point_labels.reshape(halo.shape)], [1] * len(halo.shape))
        np.minimum.at(piece_labels, pieces, point_labels)
        if not communicator.max((piece_labels != previous)[pieces[is_owned]].any()):
            break
    local_labels = halo.unpack(piece_labels[pieces])
    closed = np.unique(local_labels[local_labels >= 0])
    if communicator.sum(len(closed)) > _MOST_DISTRIBUTED_PARTS:
        return None
    closed = np.unique(np.concatenate(communicator.gather(closed)))
    if not len(closed):
        return None
    labels = np.searchsorted(closed, local_labels).astype(np.int32) if len(closed) > 1 else None
    return NullSpace(local_labels >= 0, labels)
