"""Krylov time stepping: exp(tA)b and Σ t^j φ_j(tA) b_j, as the solution of an equation in time.

Each step builds a basis and goes as far as the integral of the residual allows. Outputs along the
way take no further products. Memory is m + 1 vectors, and p - 1 more for φ_p.
Sidje, ACM TOMS 24 (1998); Niesen and Wright, ACM TOMS 38 (2012); Gaudreault, Rainwater and Tokman,
J. Comput. Phys. 372 (2018).
"""

from dataclasses import dataclass

from ..core.arrays import whole_number
from ..method import Method, Problem, Solver
from .chains import ChainStepper
from .stepper import Stepper


@dataclass(frozen=True)
class TimeStepping(Method):
    """Adaptive time steps for exp and φ-functions, on any operator.

    m: the largest basis. By default 60, or 30 beyond a million unknowns, or what `max_vectors`
        allows. Smaller ones are used where they are cheaper.
    window: orthogonalise against this many vectors only. A Hermitian A never needs more than two.
    markov: A generates a Markov chain, p' = Ap, and b is a distribution. So is the result.
    """

    m: int | None = None
    window: int | None = None
    markov: bool = False

    takes_sums = True
    takes_several = True

    def __post_init__(self) -> None:
        for name, count in (("m", self.m), ("window", self.window)):
            if count is not None:
                whole_number(count, name, 2)
        if not isinstance(self.markov, bool):
            raise ValueError(f"markov must be True or False, not {self.markov!r}")

    @property
    def deflates(self) -> bool:
        """A distribution must be seen whole, with its part in the null space."""
        return not self.markov

    @property
    def balances(self) -> bool:
        return not self.markov

    def prepare(self, problem: Problem) -> Solver:
        return (ChainStepper if self.markov else Stepper)(self, problem, self.m, window=self.window)
