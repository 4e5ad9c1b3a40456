"""Quadrature restarts: the error is an integral of shifted inverses, which a cycle only reweights.

The iterates are those of `Restarted`, but every cycle costs the same. Frommer, Güttel and
Schweitzer, SIAM J. Matrix Anal. Appl. 35 (2014); for blocks, Frommer, Lund and Szyld, ETNA 47 (2017).
"""

from dataclasses import dataclass
from typing import Literal

from ..functions import sign
from ..method import Method, Problem, Solver, Unsuitable
from .cycles import Cycles, check_settings
from .projection import Extraction
from .rules import has_rule
from .squared import with_sign_squared


@dataclass(frozen=True)
class Quadrature(Method):
    """Restarts at constant cost, for f with an integral form, and for exp and other entire f.

    m, deflate, extraction: as for `Restarted`.
    block: the inner product for a block of vectors. "classical" gives all columns one Krylov
        space, "global" one polynomial, and "loop-interchange" each column its own.
    """

    m: int | None = None
    deflate: int = 0
    extraction: Extraction = "standard"
    block: Literal["classical", "global", "loop-interchange"] = "loop-interchange"

    takes_several = True

    def __post_init__(self) -> None:
        check_settings(self.m, self.deflate, self.extraction)
        if self.block not in ("classical", "global", "loop-interchange"):
            raise ValueError(
                f"block must be 'classical', 'global' or 'loop-interchange', not {self.block!r}"
            )

    def prepare(self, problem: Problem) -> Solver:
        for term in problem.all_terms:
            if not (has_rule(term.f) or term.f == sign):
                raise Unsuitable(f"{term.f.name} has no known integral form; use Restarted()")
        return with_sign_squared(problem, self.m, self._solver)

    def _solver(self, problem: Problem) -> Solver:
        return Cycles(self, problem, self.m, self.deflate, self.extraction, 0)
