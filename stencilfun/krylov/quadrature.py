"""Quadrature restarts: the error is an integral of shifted inverses, which a cycle only reweights.

The iterates are those of `Restarted`, but every cycle costs the same. Frommer, Güttel and
Schweitzer, SIAM J. Matrix Anal. Appl. 35 (2014); for blocks, Frommer, Lund and Szyld,
Electron. Trans. Numer. Anal. 47 (2017).
"""

from dataclasses import dataclass
from typing import Literal

from ..functions import sign
from ..method import Method, Problem, Solver, Unsuitable
from .band import Classical
from .block import Blocks
from .cycles import Cycles, check_settings
from .paths import has_cut_rule, is_entire
from .projection import Extraction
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
        if self.block == "classical" and (self.deflate or self.extraction != "standard"):
            raise ValueError("block='classical' takes neither deflate nor extraction; use 'global'")

    def prepare(self, problem: Problem) -> Solver:
        for term in problem.all_terms:
            if not (has_cut_rule(term.f) or is_entire(term.f) or term.f == sign):
                raise Unsuitable(f"{term.f.name} has no known integral form; use Restarted()")
        if self.block == "loop-interchange" or any(term.f == sign for term in problem.all_terms):
            return with_sign_squared(problem, self.m, self._cycles)
        if self.block == "global":
            return Blocks(problem, self._cycles)
        return Classical(self, problem, self._cycles, self.m or 20)

    def _cycles(self, problem: Problem) -> Solver:
        return Cycles(self, problem, self.m, self.deflate, self.extraction, 0)
