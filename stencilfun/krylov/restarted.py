"""Restarted Arnoldi: each cycle adds V·y, where y ends f(H)e₁ and H chains all cycles so far.

A cycle takes m products and m + deflate + 1 vectors. H grows with every cycle, so once it is large
y comes from quadrature, where f allows that. Eiermann and Ernst, SIAM J. Numer. Anal. 44 (2006);
Eiermann, Ernst and Güttel, SIAM J. Matrix Anal. Appl. 32 (2011).
"""

from dataclasses import dataclass

from ..method import Method, Problem, Solver
from .cycles import Cycles, check_settings
from .projection import Extraction
from .squared import with_sign_squared

_DENSE_ORDER = 200


@dataclass(frozen=True)
class Restarted(Method):
    """Restarted Arnoldi, or Lanczos, for any f and any A.

    m: the products in a cycle. By default 30, more for small operators, and within `max_vectors`.
    deflate: the Ritz vectors that each cycle hands on to the next.
    extraction: as for `Arnoldi`. "harmonic" converges for Stieltjes f whenever Re x*Ax > 0.
    """

    m: int | None = None
    deflate: int = 0
    extraction: Extraction = "standard"

    takes_several = True

    def __post_init__(self) -> None:
        check_settings(self.m, self.deflate, self.extraction)

    def prepare(self, problem: Problem) -> Solver:
        settings = self.m, self.deflate, self.extraction, _DENSE_ORDER
        return with_sign_squared(problem, self.m, lambda posed: Cycles(self, posed, *settings))
