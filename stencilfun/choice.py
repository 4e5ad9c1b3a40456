"""Which method runs when the user names none."""

from dataclasses import dataclass

from .expansions.chebyshev import Chebyshev
from .method import Method, Problem, Solver


@dataclass(frozen=True)
class Automatic(Method):
    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return Chebyshev().prepare(problem)
