"""Rational Krylov: project on the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

The number of steps hardly depends on ‖tA‖, but each takes a shifted solve, and one product that
measures its residual. Memory is m + 2 vectors and what the solver needs.
Ruhe, Linear Algebra Appl. 58 (1984); Güttel, GAMM-Mitt. 36 (2013).
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..core.arrays import whole_number
from ..core.engine import Vector, Vectors
from ..core.result import ConvergenceError
from ..method import Method, Outcome, Problem, Run, Solver, Unsuitable, overflow, singular
from . import solves
from .pacing import abscissa
from .poles import CutPoles, Overrun, Poles, RepeatedPole
from .rational_space import RationalSpace
from .solves import ShiftInvert, UnsolvableShift
from .stepper import noise_projection
from .stopping import Estimate, basis_size

_ATTEMPTS = 16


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

    def prepare(self, problem: Problem) -> Solver:
        f = problem.terms[0][0].f
        if f.phi_order is None and (f.integral is None or f.integral.inner != 1):
            raise Unsuitable(f"RationalKrylov has no poles for {f.name}; use Restarted()")
        if self.solver == "direct" and problem.engine.is_distributed:
            raise Unsuitable(
                "a distributed operator cannot be factorised; use RationalKrylov('iterative')"
            )
        return _Rational(self, problem)


class _Rational(Solver):
    def __init__(self, method: RationalKrylov, problem: Problem) -> None:
        self.method, self.problem, self.term = method, problem, problem.terms[0][0]
        engine, region, solver = problem.engine, problem.facts.region, method.solver
        self.exact: solves.Correction | None = None
        if callable(solver):
            self.exact = solves.users(problem, solver)
        elif solver == "direct" or (solver is None and solves.worth_factorizing(problem)):
            self.exact = solves.Direct(problem)
        third = int(min(solves.GMRES_VECTORS, max(problem.spare_vectors / 3, 4)))
        self.inner = 4 if self.exact or problem.hermitian else third
        self.m = basis_size(method, problem, method.m, 100, 1 + self.inner, 4)
        self.most = region.scaled(self.term.t).right
        self.size, self.right = region.radius, max(self.most, 0.0)
        if not (region.is_bounded and (self.most <= 3 or self.term.f.phi_order is None)):
            with engine.scratch(min(self.m, 8) + 1) as V:
                H = noise_projection(engine, V)
            self.size = min(self.size, 1.2 * float(np.linalg.norm(H, 2)))
            self.right = max(min(abscissa(self.term.t * H), self.most), 0.0)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        solve = self._markov if self.term.f.phi_order is None else self._exponential
        try:
            estimate = solve(sources[0], values[0], run)
        except (UnsolvableShift, np.linalg.LinAlgError) as failure:
            raise ConvergenceError(
                f"a shifted solve failed: {failure}. Check that {self.term.f.name} is defined on"
                " the spectrum of tA, and that a solver of your own gives (A - shift·I)⁻¹b; or use"
                " RationalKrylov('direct') or Restarted()"
            ) from None
        if estimate.excess(run) > 1:
            raise ConvergenceError(
                f"RationalKrylov did not converge with m = {self.m}: raise m or max_vectors. If the"
                " solution oscillates, or A is far from normal, use TimeStepping() or Restarted()"
            )
        return Outcome(np.array([estimate.error]), estimate.status, self.method)

    def _markov(self, b: Vector, value: Vector, run: Run) -> Estimate:
        poles = CutPoles(self.term, self.problem.facts.region, self.size, self.problem.engine.eps)
        estimate = self._project(poles, b, value, run)
        if estimate.rounding > estimate.norm > 0 and poles.is_unbounded:
            raise singular(self.term, "the spectrum of A, as far as rounding lets one tell")
        return estimate

    def _exponential(self, b: Vector, value: Vector, run: Run) -> Estimate:
        """Move the pole right until it clears the spectrum, and left if the answer has decayed."""
        engine, decays = self.problem.engine, self.term.f.phi_order == 0
        right = min(self.right, self.most) if decays else self.right
        for _ in range(_ATTEMPTS):
            poles = RepeatedPole(self.term, self.problem.facts.region, right)
            try:
                estimate = self._project(poles, b, value, run)
                decayed = decays and estimate.norm < math.exp(min(right, 700) - 3) * engine.norm(b)
                if not decayed or self._is_met(estimate, run):
                    return estimate
                with self._space(poles, 1e-6, run) as space:
                    decays, growth = False, space.noise_growth()
                if not growth < right - 1:
                    return estimate
                right = growth
            except (Overrun, UnsolvableShift) as failure:
                if right > math.log(np.finfo(engine.dtype).max):
                    raise overflow() from None
                blameless = right >= self.most or callable(self.method.solver)
                if isinstance(failure, UnsolvableShift) and blameless:
                    raise
                right = min(right + max(abs(right) / 2, 10), self.most)
        raise UnsolvableShift("no pole was found clear of the spectrum")

    def _is_met(self, estimate: Estimate, run: Run) -> bool:
        least = float(np.finfo(self.problem.engine.dtype).tiny)
        return bool(estimate.error <= max(run.allowed(estimate.norm), least))

    def _project(self, poles: Poles, b: Vector, value: Vector, run: Run) -> Estimate:
        """Repeated with more accurate solves if they turn out to limit the answer."""
        eps = self.problem.engine.eps
        goal = max(run.rtol / 30, eps)
        while True:
            with self._space(poles, goal, run) as space:
                estimate = space.approximate(b, value, run)
            residual = max(space.inverse.residuals)
            improvable = eps < goal and residual <= goal and estimate.excess(run) <= 1
            if self._is_met(estimate, run) or not improvable:
                return estimate
            goal = max(residual * run.allowed(estimate.norm) / (10 * estimate.error), eps)

    @contextlib.contextmanager
    def _space(self, poles: Poles, goal: float, run: Run) -> Iterator[RationalSpace]:
        problem, engine = self.problem, self.problem.engine

        def report() -> None:
            run.report(math.inf)

        if problem.hermitian:
            iterative = solves.conjugate_gradients(engine, report)
        else:
            iterative = solves.gmres(engine, self.inner, report)
        with engine.scratch(self.m + 1) as V:
            yield RationalSpace(ShiftInvert(problem, self.exact or iterative, goal), poles, V)
