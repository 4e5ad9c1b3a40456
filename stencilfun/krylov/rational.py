"""Rational Krylov: project on the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

The number of steps hardly depends on ‖tA‖, but each takes a shifted solve, and one product that
measures its residual. Memory is m + 2 vectors and what the solver needs.
Ruhe, Linear Algebra Appl. 58 (1984); Güttel, GAMM-Mitt. 36 (2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from ..core.arrays import whole_number
from ..core.engine import Vectors
from ..method import Method, Outcome, Problem, Run, Solver, Term, Unsuitable
from .rational_family import BASIS, Family
from .stopping import Estimate, errors_of


@dataclass(frozen=True)
class RationalKrylov(Method):
    """Shifted solves in place of products, for stiff problems: exp, φ, powers, log and `stieltjes`.

    solver: a function with solver(shift, b) = (A - shift·I)⁻¹b; or "direct", for a sparse
        factorisation; or "iterative", which needs only products. By default A is factorised if it
        has a sparse form with little fill, and `max_vectors` is not set.
    m: the largest basis. By default 100, or what `max_vectors` allows.
    """

    solver: Callable[[complex, Any], Any] | Literal["direct", "iterative"] | None = None
    m: int | None = None

    def __post_init__(self) -> None:
        named = isinstance(self.solver, str) and self.solver in ("direct", "iterative")
        if not (self.solver is None or named or callable(self.solver)):
            raise ValueError(
                f"solver must be a function, 'direct' or 'iterative', not {self.solver!r}"
            )
        if self.m is not None:
            whole_number(self.m, "m", 2)

    takes_several = True

    @property
    def balances(self) -> bool:
        """The user's solver knows only the user's matrix."""
        return not callable(self.solver)

    def prepare(self, problem: Problem) -> Solver:
        for term in problem.all_terms:
            f, reach = term.f, problem.facts.region.scaled(term.t)
            if f.phi_order is None and (f.integral is None or f.integral.inner != 1):
                raise Unsuitable(f"RationalKrylov has no poles for {f.name}; use Restarted()")
            height = reach.top - reach.bottom
            oscillates = max(BASIS, 10 * (reach.right - reach.left)) < height < math.inf
            if f.phi_order is not None and oscillates and self.m is None:
                raise Unsuitable(
                    f"exp(tA) oscillates, and RationalKrylov may need {height:.3g} vectors. Give m"
                    " if b is smooth, or use Chebyshev() or TimeStepping()"
                )
        if self.solver == "direct" and problem.engine.is_distributed:
            raise Unsuitable(
                "a distributed operator cannot be factorised; use RationalKrylov('iterative')"
            )
        return _Families(self, problem)


def _can_share(longest: Term, term: Term) -> bool:
    """Whether the same poles suit both."""
    ratio = term.t / longest.t
    if abs(ratio.imag) > 1e-14 or ratio.real <= 0:
        return False
    if longest.f.phi_order is not None:
        return term.f.phi_order is not None and ratio.real > 1 / 50
    cuts = longest.f.singularities
    return term.f.singularities == cuts and (ratio == 1 or cuts[0].real[1] == 0)


class _Families(Solver):
    """One space for each family of outputs that can share their poles."""

    def __init__(self, method: RationalKrylov, problem: Problem) -> None:
        terms, self.method = problem.all_terms, method
        families: list[list[int]] = []
        for k in sorted(range(len(terms)), key=lambda k: -abs(terms[k].t)):
            family = next((own for own in families if _can_share(terms[own[0]], terms[k])), [])
            if not family:
                families.append(family)
            family.append(k)
        self.parts = [
            (own, Family(method, problem, [terms[k] for k in own], method.solver, method.m))
            for own in families
        ]

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        estimates: dict[int, Estimate] = {}
        for own, family in self.parts:
            found = family.solve(sources[0], [values[k] for k in own], run)
            estimates.update(zip(own, found, strict=True))
        return Outcome(*errors_of([estimates[k] for k in range(len(values))]), self.method)
