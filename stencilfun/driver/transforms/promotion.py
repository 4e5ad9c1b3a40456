"""Solving again in double precision, where single precision has missed the tolerance."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...control.transform import InnerSolve, Reduction, Transform
from ...core import Array, Matrix, Operator, Vectors, length
from ...method import Problem, Tolerance


def means_the_same_in_double(A: Operator) -> bool:
    """Tell whether A is defined beyond single precision, by its entries or by Python's numbers."""
    return isinstance(A.unwrap()[1], Matrix) or (A.adaptable and A.facts.region.is_bounded)


@dataclass
class _Rounded(Reduction):
    errors: list[float] = field(default_factory=list)
    """The 2-norm of what rounding to single precision has changed in each output."""


class Promotion(Transform):
    """Converts the sources to the `inner` problem's precision, and rounds its answers.

    It takes the sources in the user's order and unscaled, since packing or scaling them in single
    precision could already round them.
    """

    first_share = 1 / 2  # The rest is for rounding the answer.
    held_vectors = math.inf  # It has a second engine, with a workspace of its own.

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
        # These are exact in the 2-norm, so the factor is taken out by which the caller converts.
        assert isinstance(reduction, _Rounded)
        return np.divide(reduction.errors, self.outer.engine.norm_range[1])
