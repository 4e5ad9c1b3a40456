"""Fills in f(tA)b at the grid points outside a mask, which take no part in a solve.

A's rows and columns at such a point hold at most a diagonal entry d, from a shift or a `Diagonal`.
So the methods solve for the inside alone, and the answer at a point outside is f(td) times b's
entry there. Where f(td) is not finite, as for a negative power with d = 0, the answer is zero.
"""

from collections.abc import Sequence

import numpy as np

from ..core import Array, Operator
from ..core.arrays import split_block
from ..core.slabs import Window, in_threads, slabs
from ..method import Term
from ..options import has_outside_values


def _finite_values(term: Term, d: Array) -> Array:
    """Return the term's value at each diagonal entry d, or zero where that is not finite."""
    values = term.sampled(d)
    return np.where(np.isfinite(values), values, 0)


def add_outside(
    A: Operator, terms: Sequence[tuple[Term, ...]], sources: Sequence[Array], values: Array
) -> None:
    """Add Σⱼ terms[k][j](d)·sources[j] to `values[k]`, at the points outside A's mask.

    Each term is a function z ↦ weight·f(tz), and the sources are the input vectors, or blocks of
    them. `values` holds the answers for the inside, and must be zero outside. Its first axis runs
    over the outputs k, and the others have the shape of a source.
    """
    for j, source in enumerate(sources):
        if A.inside_points is None or not has_outside_values(A, source):
            continue
        shape = A.vector_shape
        columns = split_block(source, shape, "b")[0]
        diagonal = A.outside_diagonal()
        for row, value in zip(terms, values, strict=True):
            targets = split_block(value, shape, "b")[0]
            for b, target in zip(columns, targets, strict=True):
                _add_term_outside(
                    row[j], target.reshape(shape), b.reshape(shape), A.inside_points, diagonal
                )


def _add_term_outside(term: Term, target: Array, b: Array, inside: Array, diagonal: Array) -> None:
    """Add term(d)·b to `target` wherever `inside` is false. All have the shape of one vector.

    Only `diagonal`, which holds d, may be smaller, and is then broadcast.
    """
    # If all points have the same d, f is evaluated only once.
    common_factor = _finite_values(term, diagonal.reshape(1)) if diagonal.size == 1 else None
    real_if_target_is = np.asarray if target.dtype.kind == "c" else np.real

    def add_in_slab(window: Window) -> None:
        """Add the term in one slab of the grid, so that the temporary arrays stay small."""
        y, x = target[window], b[window]
        outside = ~inside[window]
        if common_factor is None:
            factors = _finite_values(term, np.broadcast_to(diagonal, b.shape)[window][outside])
            # A zero factor gives zero even where b holds NaN or infinity.
            y[outside] += real_if_target_is(np.where(factors == 0, 0, factors * x[outside]))
        elif common_factor[0]:
            np.add(y, real_if_target_is(common_factor * x), out=y, where=outside)

    # The user's f may not be thread-safe. If the slabs call it, a size of 0 starts no threads.
    job_size = 0 if common_factor is None else b.size
    in_threads(add_in_slab, slabs(b.shape), job_size)
