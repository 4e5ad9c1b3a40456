"""Direct evaluation of f(A)b, where A is a Kronecker sum A_1 ⊕ … ⊕ A_d of one-axis operators.

With A_a = Q_a Λ_a Q_aᴴ, f(A) = (⊗Q_a) f(⊕Λ_a) (⊗Q_a)ᴴ; and exp(A) = ⊗exp(A_a) for any A_a.
The method takes no product with A. It works within the result, and needs one more vector only if
there are several sources. The transforms are those of the package `eigenbasis`.

Lynch, Rice and Thomas, Numer. Math. 6 (1964).
"""

from dataclasses import dataclass

from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Problem, Solver
from .cost import cheapest_route, transform_cost
from .exponential import ExponentialByAxes
from .spectral import Diagonalised


@public
@dataclass(frozen=True)
class Separable(Method):
    """Diagonalisation axis by axis, f(A)b = Q f(Λ) Qᴴ b, for sums of one-axis operators on a box.

    It is exact up to rounding and takes no products. Any f will do if the axes are symmetric, as
    for `Laplacian`; otherwise only exp. It has no settings.

    Raises
    ------
    ValueError
        From `funmv`, if A has a mask, mixed terms, or coefficients that vary across axes.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid)
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Separable())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    takes_sums = True
    held_vectors = 8  # On a line, its eigenvalues and tables are each as long as a vector.
    takes_several = True
    separates_penalties = False

    def cost(self, problem: Problem) -> Cost:
        return transform_cost(problem)

    def prepare(self, problem: Problem) -> Solver:
        route = cheapest_route(problem)
        problem.require_vectors(self, route.scratch)
        solver = ExponentialByAxes if route.by_axes else Diagonalised
        return solver(problem, route.plan)
