"""Leja interpolation: f(A)b ≈ Σ d_k (A - σ_0)⋯(A - σ_(k-1))b, with divided differences d_k.

The points lie between the foci of an ellipse that fits the numerical range, so they are real if it
is wide and conjugate if it is tall, and the factors are scaled to capacity one. Degree m takes m
products and three vectors, result included. Caliari, Kandolf, Ostermann and Rainer, SIAM J. Sci.
Comput. 38 (2016); Baglama, Calvetti and Reichel, Electron. Trans. Numer. Anal. 7 (1998).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..core import TINY, Array
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Problem, Solver
from .cost import ellipse_cost
from .ellipse import Ellipse
from .exponential import ExpansionVariant, inscribed_shapes
from .faber import AnalyticSolver, expansion_solver, predicted_products

_MOST_DEGREE, _MOST_SUBSTEP_DEGREE = 2**12, 300
"""These limit the degree for a general f, and in one substep of exp or φ_k. They are far below
`Faber`'s, since the time for divided differences grows with the square of the degree."""


@public
@dataclass(frozen=True)
class Leja(Method):
    """Newton interpolation at Leja points, f(A)b ≈ Σ f[z₀, ..., zₖ] Π(A - zⱼ)b, for any A.

    It takes three vectors, and about as many products as `Faber` up to degree 300. It has no
    settings.

    Raises
    ------
    ValueError
        From `funmv`, if the numerical range of A meets a singularity of f.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Leja())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    takes_sums = True
    takes_several = True

    def cost(self, problem: Problem) -> Cost:
        return ellipse_cost(problem, predicted_products)

    def prepare(self, problem: Problem) -> Solver:
        variant = ExpansionVariant(inscribed_shapes, newton_basis, _MOST_SUBSTEP_DEGREE)
        analytic = functools.partial(AnalyticSolver, variant=variant, most_degree=_MOST_DEGREE)
        return expansion_solver(self, problem, variant, analytic)


@functools.cache
def leja_points(count: int) -> Array:
    """Return x_1, …, x_count such that 0, ±x_1, ±x_2, … is a fast Leja sequence on [-2, 2].

    Each gap between the points so far has one candidate. The next point is the candidate with the
    largest product of distances to those points, so a longer list starts with the shorter.
    """
    points = np.full(count, 2.0)
    # Gaps are kept as angles, x = 2 cos θ, in which the points spread evenly.
    lows, highs, candidates, log_products = (np.zeros(count + 1) for _ in range(4))

    def open_gap(slot: int, low: float, high: float, known: int) -> None:
        """Store a gap, its candidate, and the log of that one's product of distances."""
        x = 2 * math.cos((low + high) / 2)
        lows[slot], highs[slot], candidates[slot] = low, high, x
        log_products[slot] = math.log(x) + np.log(np.abs(x * x - points[:known] ** 2)).sum()

    open_gap(0, 0, math.pi / 2, 1)
    for k in range(1, count):
        best = int(log_products[:k].argmax())
        points[k], low, high = candidates[best], lows[best], highs[best]
        log_products[:k] += np.log(np.abs(candidates[:k] ** 2 - points[k] ** 2) + TINY)
        open_gap(best, low, (low + high) / 2, k + 1)
        open_gap(k, (low + high) / 2, high, k + 1)
    points.flags.writeable = False
    return points


def newton_basis(ellipse: Ellipse, series: Array) -> tuple[Array, Array]:
    """Return the recurrence and the coefficients of Newton's form of a Faber series.

    With x = (z - center)/radius, a pair of points ±σ enters as N_(k+1) = x·N_k and N_(k+2) =
    x·N_(k+1) - σ²·N_k, which is real for conjugate points too. The divided differences are f(X)e_0,
    where X multiplies by x in this basis. Clenshaw's scheme finds them without subtracting nearby
    values. The k-th comes only from the terms of degree k and above, so it is accurate even if it
    is small.
    """
    length = len(series)
    pairs = (length - 1) // 2
    squares = np.zeros(length)  # x·N_k = N_(k+1) + squares[k]·N_(k-1)
    squares[2::2] = ellipse.q * leja_points(max(64, 1 << pairs.bit_length()))[:pairs] ** 2
    # Clenshaw's scheme is u_k = series[k]·e_0 + X·u_(k+1) - q·u_(k+2), and u_k overwrites u_(k+2).
    newest, previous = np.zeros_like(series), np.zeros_like(series)
    for k in reversed(range(length)):
        size = length - k
        half = 0.5 if k == 0 else 1.0  # The first polynomial is P_1 = x/2.
        previous[:size] *= -ellipse.q
        previous[1:size] += half * newest[: size - 1]
        previous[: size - 1] += half * squares[1:size, None] * newest[1:size]
        previous[0] += series[k]
        newest, previous = previous, newest
    steps = np.empty((length, 3), complex)
    steps[:, :2] = (1 / ellipse.radius, -ellipse.center / ellipse.radius)
    steps[:, 2] = -squares
    return steps, newest
