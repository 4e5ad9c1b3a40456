"""Two-pass Lanczos: find the tridiagonal matrix first, then make the basis again to combine it.

k steps take 2k - 1 products and two vectors. The second pass needs no inner product, and repeats
the first bit for bit. Boriçi, J. Comput. Phys. 162 (2000); Frommer and Simoncini (2008).
"""

from dataclasses import dataclass

from ..control.budget import FULL_BASIS_ORDER
from ..core import Array, Factorization, Vectors, WeightedVectors
from ..core.arnoldi import lanczos_replay
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, Problem, Solver, Tolerance, Unsuitable, out_of_products
from .arnoldi import MOST_LANCZOS_STEPS, Approximant, StoredBasis, grow_until_converged
from .cost import lanczos_cost
from .stopping import errors_of


def require_hermitian(method: Method, problem: Problem) -> None:
    if not problem.hermitian:
        raise Unsuitable(f"{type(method).__name__} needs a Hermitian operator; use Restarted()")


@public
@dataclass(frozen=True)
class TwoPassLanczos(Method):
    """The Lanczos approximation f(A)b ≈ ‖b‖ V f(T) e₁ in two vectors, for Hermitian A and any f.

    The first pass finds T, and the second makes V again, so it takes twice the products of
    `Arnoldi`. It needs no bounds on the spectrum, and has no settings.

    Raises
    ------
    ValueError
        From `funmv`, if A is not Hermitian.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid)
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.TwoPassLanczos())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    takes_several = True
    sees_spectrum_through_b = True
    needs_symmetry = True

    def cost(self, problem: Problem) -> Cost:
        return lanczos_cost(problem, vectors=2)

    def prepare(self, problem: Problem) -> Solver:
        require_hermitian(self, problem)
        if problem.engine.dimension <= min(FULL_BASIS_ORDER, problem.spare_vectors - 1):
            return StoredBasis(self, problem, None, "standard")
        problem.require_vectors(self, 2)
        return TwoPass(problem)


class TwoPass(Solver):
    """The solver that runs Lanczos's recurrence twice, in two vectors."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.problem.engine
        limit = min(MOST_LANCZOS_STEPS, (engine.remaining + 1) // 2)
        with engine.scratch(2) as ring:
            basis = Factorization(engine, ring, short=True)
            beta = basis.start(sources[0])
            approximant = grow_until_converged(
                self.problem, basis, beta, tol, limit
            )  # T, y = β f(T)e₁
            second_pass(approximant, sources[0], beta, values, tol)  # x = V y
        if not approximant.converged and limit < MOST_LANCZOS_STEPS:
            raise out_of_products()
        if not approximant.converged:
            raise approximant.failure("Loosen rtol, or use Chebyshev() or Quadrature()")
        return Outcome(*errors_of(approximant.estimates))


def second_pass(
    approximant: Approximant, b: Array, beta: float, values: Vectors, tol: Tolerance
) -> None:
    """Write the approximations V·y into `values`, by generating the Lanczos vectors again.

    This overwrites the first two vectors of the basis.
    """
    basis, engine, Y = approximant.basis, approximant.basis.engine, approximant.coefficients()
    weights = Y / basis.scales[: len(Y), None]
    steps = lanczos_replay(basis.diagonal, basis.scales, len(Y) - 1)
    x, y = basis.V[:2]
    engine.assign(x, b, 1 / beta)
    for value, weight in zip(values, weights[0], strict=True):
        engine.assign(value, x, weight)
    for first in range(0, len(steps), engine.chunk):
        part = slice(first, first + engine.chunk)
        sinks = WeightedVectors(values, weights[1:][part])
        x, y = engine.recur(x, y, steps[part], sinks=sinks, replay=True)
        tol.report(approximant.error)
