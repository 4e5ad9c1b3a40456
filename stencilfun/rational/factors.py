"""What sparse LU factors of a shifted operator would cost, foreseen from its bandwidth."""

import math

import numpy as np
import scipy.sparse

from ..core import Array, Sparse, cost
from ..core.memory import require_memory
from ..method import Problem

_FILL = 10  # A row of a plane grid's factors gains so many entries for each doubling of its width.
_BYTES_PER_PART = 16  # A real or imaginary part takes this, with its index and room to grow.
_RESERVED_BYTES = 720  # SuperLU reserves this at the start for each such part of the matrix itself.
_WORKSPACE = 25  # SuperLU's workspace for a row is as large as so many entries.
_MOST_ENTRIES = 4e8  # SuperLU counts entries in 32 bits.
_SHARE_IN_BAND = 0.98  # The band is taken just wide enough for this share of the entries.
_BORDER_DISTANCE = 2  # Entries that are so many times further from the diagonal form a border.


def _bordered_width(rows: Array, columns: Array) -> float:
    """Return the width of the band that holds most of these entries, plus that of its border.

    Each long-range entry, as of a periodic face or a graph's shortcut, widens every separator.
    """
    if not rows.size:
        return 0.0
    first, last = np.minimum(rows, columns), np.maximum(rows, columns)
    reach = last - first
    band = np.quantile(reach, _SHARE_IN_BAND)
    far = reach > _BORDER_DISTANCE * band
    border = min(len(np.unique(ends[far])) for ends in (first, last))
    return float(min(band + border, reach.max()))


def _bandwidth(matrix: Sparse) -> float:
    """Return the bordered width in the given order, or in Cuthill and McKee's if that is less."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries = scipy.sparse.coo_array(matrix)
    places = np.argsort(reverse_cuthill_mckee(scipy.sparse.csr_array(matrix)))
    rows, columns = entries.row, entries.col
    return min(_bordered_width(rows, columns), _bordered_width(places[rows], places[columns]))


def has_room_for(entries: float, matrix_entries: int, is_real: bool) -> bool:
    """Tell whether factors with so many entries fit the memory that is left."""
    parts = 1 if is_real else 2
    try:
        reserved = parts * _RESERVED_BYTES * matrix_entries
        require_memory(parts, int(_BYTES_PER_PART * entries), unwritten=reserved)
    except MemoryError:
        return False
    return True


def factorizing_time(problem: Problem, at_best: bool = False) -> float:
    """Return the time of one factorisation, or infinity if there is no sparse form or no room.

    With `at_best`, a matrix is assumed to have no fill, which spares a look at its entries.
    """
    engine, order = problem.engine, problem.engine.dimension
    _, base, _ = problem.A.unwrap()
    is_assembled = base.has_entries and not engine.temporaries
    if engine.is_distributed or not is_assembled:
        return math.inf
    if not (base.has_plain_inner_product or base.is_stencil):
        return math.inf
    if base.is_stencil:
        width, matrix_entries = order / max(base.vector_shape), order * base._row_length
    elif at_best:
        width, matrix_entries = 0.0, order
    else:
        if _bandwidth not in problem.memo:
            matrix = problem.A.tosparse()
            problem.memo[_bandwidth] = _bandwidth(matrix), matrix.nnz
        width, matrix_entries = problem.memo[_bandwidth]
    # The separator of a solid is larger than that of a plane grid, and its block is dense.
    solid_factor = max(1, width**2 / order) ** (2 / 3)
    entries = order * min(_FILL * math.log2(width + 2) * solid_factor, order)
    time = cost.FACTOR_ROW * order + cost.FACTOR_OPERATION * width * max(order, width**2)
    fits = has_room_for(entries + _WORKSPACE * order, matrix_entries, engine.is_real)
    return time if fits and entries < _MOST_ENTRIES else math.inf
