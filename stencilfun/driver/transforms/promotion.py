"""Solves again in double precision, where rounding has kept single precision from the tolerance.

The *outer* problem is the one in single precision, and the *inner* one is the same in double. Each
has an engine, whose layout may reorder, scale or pad the user's entries; `pack` converts a vector
to it, and `unpack` back. `sources` are the input vectors, and `values` those for the answers.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...control.transform import InnerSolve, Reduction, Transform
from ...core import Array, Matrix, Operator, Vectors, length
from ...method import Problem, Tolerance


def means_the_same_in_double(A: Operator) -> bool:
    """Tell whether A's products can be computed in double precision, whatever its own type.

    That holds for an explicit matrix, and for an operator with known bounds that is built from
    Python numbers alone (`adaptable`).
    """
    return isinstance(A.unwrap()[1], Matrix) or (A.adaptable and A.facts.region.is_bounded)


@dataclass
class _Rounded(Reduction):
    """The inner problem's vectors, with the errors from rounding its answers to single."""

    errors: list[float] = field(default_factory=list)
    """The 2-norm of what rounding to single precision has changed in each output."""


class Promotion(Transform):
    """Converts the sources to the `inner` problem's precision, and rounds its answers.

    It takes the sources in the user's order and unscaled, since packing or scaling them in single
    precision could already round them.
    """

    first_share = 1 / 2
    """The inner solve first gets this share of the tolerance. The rest is for rounding back."""
    held_vectors = math.inf
    """It holds a second engine with scratch vectors, too much to keep after a single call."""

    def __init__(self, outer: Problem, inner: Problem) -> None:
        self.outer, self.inner = outer, inner

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        engine = self.inner.engine
        precise = [engine.layout.pack(b.astype(engine.dtype)) for b in sources]
        return _Rounded(precise, [engine.zeros() for _ in values])

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        assert isinstance(reduction, _Rounded)
        single = self.outer.engine
        for value, packed in zip(values, reduction.values, strict=True):
            precise = self.inner.engine.layout.unpack(packed)
            with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses an overflow.
                value[...] = single.layout.pack(precise.astype(single.dtype))
                reduction.errors.append(length(single.layout.unpack(value) - precise))

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        # The caller multiplies errors by norm_range[1], to convert the engine's norm to the 2-norm.
        # These are in the 2-norm already.
        assert isinstance(reduction, _Rounded)
        return np.divide(reduction.errors, self.outer.engine.norm_range[1])
