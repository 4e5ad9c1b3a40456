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
from .exponential import Variant, inscribed
from .faber import Analytic, expansion_solver, predicted_products

# Divided differences take time in the square of the degree.
_MOST_DEGREE, _MOST_IN_A_SUBSTEP = 2**12, 300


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
        variant = Variant(inscribed, newton_basis, _MOST_IN_A_SUBSTEP)
        analytic = functools.partial(Analytic, variant=variant, most_degree=_MOST_DEGREE)
        return expansion_solver(self, problem, variant, analytic)


@functools.cache
def leja_points(count: int) -> Array:
    """x_1, …, x_count such that 0, ±x_1, ±x_2, … is a Leja sequence on [-2, 2].

    Each is the best of one candidate in every gap, so a longer list starts with the shorter.
    """
    points = np.full(count, 2.0)
    # Gaps are kept as angles, x = 2 cos θ, in which the points spread evenly.
    lows, highs, candidates, sizes = (np.zeros(count + 1) for _ in range(4))

    def open_gap(slot: int, low: float, high: float, known: int) -> None:
        x = 2 * math.cos((low + high) / 2)
        lows[slot], highs[slot], candidates[slot] = low, high, x
        sizes[slot] = math.log(x) + np.log(np.abs(x * x - points[:known] ** 2)).sum()

    open_gap(0, 0, math.pi / 2, 1)
    for k in range(1, count):
        best = int(sizes[:k].argmax())
        points[k], low, high = candidates[best], lows[best], highs[best]
        sizes[:k] += np.log(np.abs(candidates[:k] ** 2 - points[k] ** 2) + TINY)
        open_gap(best, low, (low + high) / 2, k + 1)
        open_gap(k, (low + high) / 2, high, k + 1)
    points.flags.writeable = False
    return points


def newton_basis(ellipse: Ellipse, series: Array) -> tuple[Array, Array]:
    """The recurrence and the coefficients of Newton's form of a Faber series.

    With x = (z - center)/radius, a pair of points ±σ enters as N_(k+1) = x·N_k and N_(k+2) =
    x·N_(k+1) - σ²·N_k, which is real for conjugate points too. The divided differences are f(X)e_0,
    where X multiplies by x in this basis. Clenshaw's scheme finds them with no subtraction of
    nearby values, and the k-th from the small terms of degree k and above alone.
    """
    length, pairs = len(series), (len(series) - 1) // 2
    squares = np.zeros(length)  # x·N_k = N_(k+1) + squares[k]·N_(k-1)
    squares[2::2] = ellipse.q * leja_points(max(64, 1 << pairs.bit_length()))[:pairs] ** 2
    last, later = np.zeros_like(series), np.zeros_like(series)
    for k in reversed(range(length)):
        size, half = length - k, 0.5 if k == 0 else 1.0
        later[:size] *= -ellipse.q
        later[1:size] += half * last[: size - 1]
        later[: size - 1] += half * squares[1:size, None] * last[1:size]
        later[0] += series[k]
        last, later = later, last
    steps = np.empty((length, 3), complex)
    steps[:, :2], steps[:, 2] = (1 / ellipse.radius, -ellipse.center / ellipse.radius), -squares
    return steps, last
