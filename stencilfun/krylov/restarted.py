"""Restarted Arnoldi: f(A)b ≈ β [V_1, …, V_k] f(H)e₁, where H chains the cycles' own matrices:

        ⎡ H_1                       ⎤
    H = ⎢ h_1 e₁e_mᵀ   H_2          ⎥
        ⎣              ⋱        ⋱   ⎦

H is block triangular, so a cycle changes only the last block y of β f(H)e₁, and adds V_k y. It
takes m products, in m + deflate + 1 vectors. Eiermann and Ernst, SIAM J. Numer. Anal. 44 (2006);
for thick restarts, Eiermann, Ernst and Güttel, SIAM J. Matrix Anal. Appl. 32 (2011).

With `deflate`, the first cycle fills the whole basis, and e₁ stands for the coordinates of v behind
the kept Ritz vectors (`Cycles.restart`). The last cycle may be shorter.
"""

from dataclasses import dataclass

import numpy as np

from ..core.cost import Cost
from ..core.public import public
from ..functions.base import is_entire
from ..method import Method, Problem, Solver
from .contours import has_cut_rule
from .cost import restart_cost
from .cycles import Cycles, RestartingSolver, check_settings
from .projection import Extraction, Projection
from .quadrature import quadrature_update
from .remainder import Remainder
from .squaring import with_sign_squared

_LONG_CHAIN = 200
"""From this order of H on, quadrature is cheaper than a dense exp(H) or other entire f(H)."""
_LARGEST_RITZ_ANGLE = 0.8 * np.pi
"""A Ritz value at a larger angle is so near the cut that a rule on the cut converges slowly."""


@public
@dataclass(frozen=True)
class Restarted(Method):
    """Restarted Arnoldi or Lanczos, f(A)b ≈ Σ Vₖ yₖ over cycles k, for any A and analytic f.

    Each cycle approximates the error that the earlier ones have left, in m + deflate + 1 vectors.

    Parameters
    ----------
    m : int, optional
        The products in a cycle. By default 30, more for small operators, and within `max_vectors`.
    deflate : int
        The Ritz vectors that each cycle passes to the next. A few can save most of the products on
        an ill-conditioned problem.
    extraction : {"standard", "harmonic", "radau"}
        As for `Arnoldi`. With "harmonic", Stieltjes functions converge whenever the numerical range
        lies in the right half-plane.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if the basis does not fit `max_vectors`.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Restarted(m=10, deflate=2))
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    m: int | None = None
    deflate: int = 0
    extraction: Extraction = "standard"

    takes_several = True
    sees_spectrum_through_b = True

    def __post_init__(self) -> None:
        check_settings(self.m, self.deflate, self.extraction)

    def cost(self, problem: Problem) -> Cost:
        return restart_cost(problem, self.m, self.deflate)

    def prepare(self, problem: Problem) -> Solver:
        return with_sign_squared(problem, self.m, self._solver)

    def _solver(self, problem: Problem) -> Solver:
        return RestartingSolver(
            self, problem, self.m, self.deflate, self.extraction, restarted_arnoldi
        )


def restarted_arnoldi(cycles: Cycles) -> None:
    """Add cycles to each output x until it converges to f(A)b.

    `RestartingSolver` has built the first cycle's basis, and calls this if that was not enough.
    """
    basis = cycles.basis
    while True:
        cycle = cycles.project()  # A V_k = V_k H_k + h_k v e_mᵀ
        for x, g in cycles.unconverged():
            rule = g.nodes or (g.to_quadrature(cycle) if _prefers_quadrature(g, cycle) else None)
            if rule is None:
                H = g.chain(cycle)  # H ← [[H, 0], [h e₁e_lastᵀ, H_k]]
                y = g.last_block(H, cycle)  # y ← the last block of β f(H)e₁
            else:
                y = quadrature_update(rule, cycle)  # This gives the same y without forming H.
            basis.combine(x, cycle.Z @ y)  # x += V_k y; y came in Schur coordinates
            g.record(cycle, y)
        if cycles.converged(cycle):  # The error g(A)v is within the tolerance.
            return
        size = cycles.restart(cycle)  # V ← [kept Ritz vectors, v]
        basis.extend(size, cycles.report)  # Take m more Arnoldi steps.


def _prefers_quadrature(g: Remainder, cycle: Projection) -> bool:
    """Return whether quadrature should replace f(H), which costs the cube of all steps so far.

    It should wherever it converges well, except that a short chain is cheap for an entire f.
    """
    f = g.term.f
    if is_entire(f):
        return g.steps + cycle.size >= _LONG_CHAIN
    if f.integral is None or f.integral.density is None or not has_cut_rule(f):
        return True
    branch_point = f.singularities[0].real[1]
    return bool(np.abs(np.angle(g.term.t * cycle.ritz - branch_point)).max() < _LARGEST_RITZ_ANGLE)
