"""The points outside a mask, which take no part in a solve.

A's rows and columns there hold at most a diagonal entry d, from a shift or a `Diagonal`. So the
inside is solved on its own, and each point outside gets f(td) times what b holds there.
"""

from collections.abc import Sequence

import numpy as np

from ..core import Array, Operator
from ..core.arrays import split_block
from ..core.slabs import Window, in_threads, slabs
from ..method import Term
from ..options import has_outside_values


def _factors(term: Term, d: Array) -> Array:
    """f(td), or zero where it has no finite value."""
    values = term.sampled(d)
    return np.where(np.isfinite(values), values, 0)


def add_outside(
    A: Operator, terms: Sequence[tuple[Term, ...]], sources: Sequence[Array], values: Array
) -> None:
    """`values` is zero outside. It has a first axis for the rows of `terms`, then b's shape."""
    for j, source in enumerate(sources):
        if A.inside_points is None or not has_outside_values(A, source):
            continue
        columns, diagonal = split_block(source, A.vector_shape, "b")[0], A.outside_diagonal()
        for row, value in zip(terms, values, strict=True):
            targets = split_block(value, A.vector_shape, "b")[0]
            for b, target in zip(columns, targets, strict=True):
                shape = A.vector_shape
                _add_products(
                    row[j], target.reshape(shape), b.reshape(shape), A.inside_points, diagonal
                )


def _add_products(term: Term, target: Array, b: Array, inside: Array, diagonal: Array) -> None:
    uniform = _factors(term, diagonal.reshape(1)) if diagonal.size == 1 else None
    narrowed = np.asarray if target.dtype.kind == "c" else np.real

    def add(window: Window) -> None:
        y, x, outside = target[window], b[window], ~inside[window]
        if uniform is None:
            factors = _factors(term, np.broadcast_to(diagonal, b.shape)[window][outside])
            y[outside] += narrowed(np.where(factors == 0, 0, factors * x[outside]))
        elif uniform[0]:
            np.add(y, narrowed(uniform * x), out=y, where=outside)

    # The user's f is called from this thread alone.
    in_threads(add, slabs(b.shape), 0 if uniform is None else b.size)
