"""Balances a matrix whose unknowns have unlike units: f(A)b = D·f(D⁻¹AD)·D⁻¹b, with D diagonal.

Where rows and columns differ greatly in size, ‖A‖ far exceeds the spectral radius, and every method
pays for that in products and in rounding errors. D gives each row of D⁻¹AD about the norm of the
corresponding column. Its entries are powers of two, so the scaling is exact.

The *outer* problem is f(A)b, and the *inner* one is f(D⁻¹AD)·D⁻¹b. `sources` are the vectors b, and
`values` the vectors for the answers.

Osborne, J. ACM 7 (1960); Parlett and Reinsch, Numer. Math. 13 (1969).
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from ...control.budget import AMPLE_SPARE_VECTORS, Budget, scaling_vectors
from ...control.transform import InnerSolve, Reduction, Transform
from ...core import Array, Matrix, Sparse, Vectors
from ...core.operator import Affine
from ...functions.base import is_entire
from ...method import Problem, Tolerance
from ..problem import inner_problem, moderating_factor, require_feasible

_WORTHWHILE_GAIN = 8
"""Balancing must lower the norm by this factor, since mapping back may magnify relative errors."""
_MOST_SWEEPS = 400
"""Osborne's iteration updates the scales at most this many times."""
_SLOW_PROGRESS = 0.98
"""It ends sooner if an update leaves more than this fraction of the squared Frobenius norm."""
_LEAST_FLOOR = 1e-75
"""The norm of a row or column counts as at least this times the largest entry. That keeps the ratio
of their squares within the floating-point range, even if one of them is zero."""


def balancing_scales(problem: Problem) -> Array | None:
    """Return the diagonal of D, or None if A is not to be balanced.

    A must be an explicit matrix whose norm D would lower by `_WORTHWHILE_GAIN`, and the memory
    budget must have ample room.
    """
    scale, base, _ = problem.A.unwrap()  # A = scale·base + shift·I
    if not (isinstance(base, Matrix) and scale):
        return None
    is_normal = problem.facts.region.is_segment  # A normal matrix is balanced already.
    if is_normal or problem.spare_vectors < AMPLE_SPARE_VECTORS:
        return None
    # An entire function gains nothing once ‖tA‖ is below 1. `floor` is the base's norm at that
    # point.
    floor, terms = 0.0, problem.all_terms
    if all(is_entire(term.f) for term in terms):
        floor = 1 / (abs(scale) * max(abs(term.t) for term in terms))
    # No scaling changes the diagonal, so the norm cannot fall below its largest entry.
    if base.facts.region.radius <= _WORTHWHILE_GAIN * max(floor, abs(base.matrix.diagonal()).max()):
        return None
    return _osborne(base.matrix, floor)


def _osborne(matrix: Sparse, floor: float) -> Array | None:
    """Return the diagonal of D, with largest entry 1, by a form of Osborne's iteration.

    With rᵢ and cᵢ the 2-norms of row and column i of D⁻¹AD, Osborne multiplies one dᵢ at a time by
    √(rᵢ/cᵢ). Here all change at once, so each takes only the square root of that factor. `floor`²
    is added to every rᵢ² and cᵢ². Return None if the largest of these norms falls by less than
    `_WORTHWHILE_GAIN`, or if the square of some dᵢ would underflow.
    """
    moduli = abs(scipy.sparse.csr_array(matrix)).astype(float)
    largest_entry = moduli.max()
    squares, floor = (moduli / largest_entry).power(2), max(floor / largest_entry, _LEAST_FLOOR)
    squared_scales = np.ones(matrix.shape[0])
    largest_norms: list[float] = []
    frobenius_square = math.inf
    for _ in range(_MOST_SWEEPS):
        row_squares = squares @ squared_scales / squared_scales + floor**2
        column_squares = squares.T @ (1 / squared_scales) * squared_scales + floor**2
        largest_norms.append(math.sqrt(max(row_squares.max(), column_squares.max())))
        # Progress is judged by the Frobenius norm, and not by the largest row. If A's graph is a
        # long path, that row stays as it is until the change reaches it from the ends.
        former_square, frobenius_square = frobenius_square, row_squares.sum()
        if frobenius_square > _SLOW_PROGRESS * former_square:
            break
        squared_scales *= (row_squares / column_squares) ** 0.25
    if not _WORTHWHILE_GAIN * largest_norms[-1] < largest_norms[0]:
        return None
    exponents = np.round(np.log2(squared_scales / squared_scales.max()) / 2)
    return np.exp2(exponents) if exponents.min() > np.finfo(matrix.dtype).minexp / 2 else None


class Balancing(Transform):
    """The similarity transform by D = diag(scales).

    It adds no error. ‖D‖ is 1, so the error of the inner answer bounds that of the outer one.
    """

    first_share = 1 / 8
    """The inner solve first gets this share of the tolerance, since multiplying by D may shrink the
    answer more than its error."""
    held_vectors = math.inf
    """It holds a copy of the matrix, which is too much memory to keep after a single call."""

    def __init__(self, outer: Problem, scales: Array) -> None:
        scale, base, shift = outer.A.unwrap()
        self.outer, self.scales = outer, scales.astype(np.finfo(base.dtype).dtype)
        D, inverse = (scipy.sparse.diags_array(d) for d in (self.scales, 1 / self.scales))
        B = Affine(Matrix(inverse @ base.matrix @ D, borrow=True), scale, shift)
        B.facts = replace(B.facts, spectrum=outer.facts.spectrum)
        self.inner = inner_problem(outer, B, Budget(outer.max_vectors, scaling_vectors(outer)))
        require_feasible(self.inner)

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        """Return the inner sources D⁻¹b, divided by a power of two if their size is extreme."""
        engine = self.inner.engine
        scaled = [b / self.scales for b in sources]
        unit = moderating_factor(max(map(engine.largest, scaled)), engine.dtype)
        for b in scaled:
            b /= unit
        return Reduction(scaled, values, unit)

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        """Multiply the inner answers by unit·D, in place."""
        for value in values:
            value *= reduction.unit
            value *= self.scales
