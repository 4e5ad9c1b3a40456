"""Residual-time restarting: advance for as long as the residual stays small, then restart.

The residual of a Krylov approximation in u' = Au + g(t) is a scalar function of time times the next
basis vector. A cycle takes m products and m + 1 vectors, and converges for every m ≥ 2.
Botchev and Knizhnerman, J. Comput. Appl. Math. 364 (2020); Botchev, Knizhnerman and Tyrtyshnikov,
SIAM J. Sci. Comput. 43 (2021).
"""

from dataclasses import dataclass

from ..core.arrays import whole_number
from ..method import Method, Problem, Solver
from .stepper import Stepper


@dataclass(frozen=True)
class ResidualTime(Method):
    """Restarts of a fixed length for exp and φ-functions, on any operator.

    m: the restart length. By default 60, or 30 beyond a million unknowns, or what `max_vectors`
        allows.
    """

    m: int | None = None

    takes_sums = True
    takes_several = True

    def __post_init__(self) -> None:
        if self.m is not None:
            whole_number(self.m, "m", 2)

    def prepare(self, problem: Problem) -> Solver:
        return Stepper(self, problem, self.m, pointwise=True)
