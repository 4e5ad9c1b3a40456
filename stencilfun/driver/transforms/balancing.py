"""Matrices whose unknowns have unlike units: f(A)b = D·f(D⁻¹AD)·D⁻¹b, for a diagonal D.

Where rows and columns differ greatly in size, ‖A‖ says nothing of the spectrum, and every method
pays for it in products and in rounding. D evens them out, with powers of two, which round nothing.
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
_MOST_SWEEPS, _SLOW_PROGRESS = 400, 0.98
"""The iteration ends once a sweep leaves this share of the squared Frobenius norm."""
_LEAST_FLOOR = 1e-75
"""Relative to the largest entry. It keeps the ratios of squares in range for a row that is
empty."""


def balancing_scales(problem: Problem) -> Array | None:
    """Return the diagonal of D, if A is a matrix whose norm it would lower a great deal."""
    scale, base, _ = problem.A.unwrap()
    if not (isinstance(base, Matrix) and scale):
        return None
    if problem.facts.region.is_segment or problem.spare_vectors < AMPLE_SPARE_VECTORS:
        return None
    # An entire function gains nothing from a norm below 1/t, and no scaling changes the diagonal.
    floor, terms = 0.0, problem.all_terms
    if all(is_entire(term.f) for term in terms):
        floor = 1 / (abs(scale) * max(abs(term.t) for term in terms))
    if base.facts.region.radius <= _WORTHWHILE_GAIN * max(floor, abs(base.matrix.diagonal()).max()):
        return None
    return _osborne(base.matrix, floor)


def _osborne(matrix: Sparse, floor: float) -> Array | None:
    """Return scales, the largest being 1, that make each row as large as its column.

    Rows and columns count as no smaller than `floor`. All rows move at once, so each goes only half
    as far as in Osborne's iteration. The result is None if the gain is small or the range too wide.
    """
    moduli = abs(scipy.sparse.csr_array(matrix)).astype(float)
    unit = moduli.max()
    squares, floor = (moduli / unit).power(2), max(floor / unit, _LEAST_FLOOR)
    squared_scales = np.ones(matrix.shape[0])
    norms: list[float] = []
    total = math.inf
    for _ in range(_MOST_SWEEPS):
        rows = squares @ squared_scales / squared_scales + floor**2
        columns = squares.T @ (1 / squared_scales) * squared_scales + floor**2
        norms.append(math.sqrt(max(rows.max(), columns.max())))
        # Progress is judged by the sum over the rows. Along a chain the largest row stays as it is,
        # until the change reaches it from the ends.
        former_total, total = total, rows.sum()
        if total > _SLOW_PROGRESS * former_total:
            break
        squared_scales *= (rows / columns) ** 0.25
    if not _WORTHWHILE_GAIN * norms[-1] < norms[0]:
        return None
    exponents = np.round(np.log2(squared_scales / squared_scales.max()) / 2)
    return np.exp2(exponents) if exponents.min() > np.finfo(matrix.dtype).minexp / 2 else None


class Balancing(Transform):
    """The similarity transform by D = diag(scales).

    It adds no error. ‖D‖ is 1, so an error in the scaled unknowns bounds that in the user's.
    """

    first_share = 1 / 8  # Scaling back shrinks the answer, and perhaps more than its error.
    held_vectors = math.inf  # It holds a copy of the matrix.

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
        engine = self.inner.engine
        scaled = [b / self.scales for b in sources]
        unit = moderating_factor(max(map(engine.largest, scaled)), engine.dtype)
        for b in scaled:
            b /= unit
        return Reduction(scaled, values, unit)

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        for value in values:
            value *= reduction.unit
            value *= self.scales
