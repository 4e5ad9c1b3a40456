"""The points outside a mask, which take no part in a solve.

A's rows and columns there hold at most a diagonal entry d, from a shift or a `Diagonal`. So the
inside is solved on its own, and each point outside gets f(td) times what b holds there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import Array, Operator
from ..core.arrays import split_block
from ..method import Term
from ..options import has_outside_values

_PIECE = 2**13  # entries at a time, so that no further vector is needed


def _factors(term: Term, d: Array) -> Array:
    """f(td), or zero where it has no finite value."""
    values = term.sampled(d)
    return np.where(np.isfinite(values), values, 0)


def add_outside(
    A: Operator, terms: Sequence[tuple[Term, ...]], sources: Sequence[Array], values: Array
) -> None:
    """`values` is zero outside. It has a first axis for the rows of `terms`, then b's shape."""
    for j, source in enumerate(sources):
        if A.inside is None or not has_outside_values(A, source):
            continue
        columns, diagonal = split_block(source, A.vector_shape, "b")[0], A.outside_diagonal()
        for row, value in zip(terms, values, strict=True):
            targets = split_block(value, A.vector_shape, "b")[0]
            for b, target in zip(columns, targets, strict=True):
                shape = A.vector_shape
                _add_products(row[j], target.reshape(shape), b.reshape(shape), A.inside, diagonal)


def _add_products(term: Term, target: Array, b: Array, inside: Array, diagonal: Array) -> None:
    flags: Any = ["external_loop", "buffered"]
    modes: Any = [["readwrite"], ["readonly"], ["readonly"], ["readonly"]]
    uniform = diagonal.size == 1
    operands = [target, b, inside, _factors(term, diagonal.reshape(1)) if uniform else diagonal]
    with np.nditer(operands, flags, modes, buffersize=_PIECE) as pieces, np.errstate(all="ignore"):
        for y, x, within, d in pieces:
            factors = d[~within] if uniform else _factors(term, d[~within])
            products = np.where(factors == 0, 0, factors * x[~within])
            y[~within] += products if y.dtype.kind == "c" else products.real
