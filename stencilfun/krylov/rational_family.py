"""Outputs that share a rational Krylov space, and the search for poles and solves that suit it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.engine import Vector, Vectors
from ..core.result import ConvergenceError
from ..functions import exp
from ..functions.base import Array
from ..method import Method, Problem, Run, Term, overflow, singular
from . import solves
from .pacing import abscissa
from .poles import CutPoles, Overrun, Poles, RepeatedPole
from .rational_space import RationalSpace
from .solves import ShiftInvert, UnsolvableShift
from .stepper import noise_projection
from .stopping import Estimate, basis_size

_ATTEMPTS = 16
BASIS = 100


def _growth(H: Array, problem: Problem) -> float:
    """A first guess at log ‖exp(tA)‖, from a projection H of tA."""
    if problem.hermitian:
        return abscissa(H)
    # Far from normality the numerical range overstates it without limit, as for a Markov chain.
    E = exp.matrix(H)
    growth = math.log(np.linalg.norm(E, 2) or 1) if np.isfinite(E).all() else math.inf
    # Whether the answer really overflows will show when the spectrum overruns the pole.
    return growth if growth < math.log(np.finfo(problem.engine.dtype).max) / 2 else 0.0


class Family:
    """`terms` come with the longest time first."""

    def __init__(
        self, method: Method, problem: Problem, terms: list[Term], solver: Any, m: int | None
    ) -> None:
        self.solver, self.problem, self.terms, self.term = solver, problem, terms, terms[0]
        engine, region = problem.engine, problem.facts.region
        self.exact: solves.Correction | None = None
        if callable(solver):
            self.exact = solves.users(problem, solver)
        elif solver == "direct" or (solver is None and solves.worth_factorizing(problem)):
            self.exact = solves.Direct(problem)
        third = int(min(solves.GMRES_VECTORS, max(problem.spare_vectors / 3, 4)))
        self.inner = 4 if self.exact or problem.hermitian else third
        self.m = basis_size(method, problem, m, BASIS, 1 + self.inner, 4)
        self.most = region.scaled(self.term.t).right
        self.size, self.right = region.radius, max(self.most, 0.0)
        if not (region.is_bounded and (self.most <= 3 or self.term.f.phi_order is None)):
            with engine.scratch(min(self.m, 8) + 1) as V:
                H = noise_projection(engine, V)
            self.size = min(self.size, 1.2 * float(np.linalg.norm(H, 2)))
            self.right = max(min(_growth(self.term.t * H, problem), self.most), 0.0)

    def solve(self, b: Vector, values: Vectors, run: Run) -> list[Estimate]:
        solve = self._markov if self.term.f.phi_order is None else self._exponential
        try:
            estimates = solve(b, values, run)
        except (UnsolvableShift, np.linalg.LinAlgError) as failure:
            raise ConvergenceError(
                f"a shifted solve failed: {failure}. Check that {self.term.f.name} is defined on"
                " the spectrum of tA, and that a solver of your own gives (A - shift·I)⁻¹b; or use"
                " RationalKrylov('direct') or Restarted()"
            ) from None
        if any(estimate.excess(run) > 1 for estimate in estimates):
            raise ConvergenceError(
                f"RationalKrylov did not converge with m = {self.m}: raise m or max_vectors. If the"
                " solution oscillates, or A is far from normal, use TimeStepping() or Restarted()"
            )
        return estimates

    def _markov(self, b: Vector, values: Vectors, run: Run) -> list[Estimate]:
        poles = CutPoles(self.term, self.problem.facts.region, self.size, self.problem.engine.eps)
        estimates = self._project(poles, b, values, run)
        if poles.is_unbounded and estimates[0].rounding > estimates[0].norm > 0:
            raise singular(self.term, "the spectrum of A, as far as rounding lets one tell")
        return estimates

    def _exponential(self, b: Vector, values: Vectors, run: Run) -> list[Estimate]:
        """Move the pole right until it clears the spectrum, and left if the answer has decayed."""
        engine, decays = self.problem.engine, any(term.f.phi_order == 0 for term in self.terms)
        stretch = math.sqrt(abs(self.term.t / self.terms[-1].t))
        right = min(self.right, self.most) if decays else self.right
        for _ in range(_ATTEMPTS):
            poles = RepeatedPole(self.term, self.problem.facts.region, right, stretch)
            try:
                estimates = self._project(poles, b, values, run)
                least = min(estimate.norm for estimate in estimates)
                decayed = decays and least < math.exp(min(right, 700) - 3) * engine.norm(b)
                if not decayed or self._shortfall(estimates, run) <= 1:
                    return estimates
                with self._space(poles, 1e-6, run) as space:
                    decays, growth = False, space.noise_growth()
                if not growth < right - 1:
                    return estimates
                right = growth
            except (Overrun, UnsolvableShift) as failure:
                if right > math.log(np.finfo(engine.dtype).max):
                    raise overflow() from None
                blameless = right >= self.most or callable(self.solver)
                if isinstance(failure, UnsolvableShift) and blameless:
                    raise
                right = min(right + max(abs(right) / 2, 10), self.most)
        raise UnsolvableShift("no pole was found clear of the spectrum")

    def _shortfall(self, estimates: list[Estimate], run: Run) -> float:
        least = float(np.finfo(self.problem.engine.dtype).tiny)
        return max(e.error / max(float(run.allowed(e.norm)), least) for e in estimates)

    def _project(self, poles: Poles, b: Vector, values: Vectors, run: Run) -> list[Estimate]:
        """Repeated with more accurate solves if they turn out to limit the answer."""
        eps = self.problem.engine.eps
        goal = max(run.rtol / 30, eps)
        while True:
            with self._space(poles, goal, run) as space:
                estimates = space.approximate(self.terms, b, values, run)
            residual = max(space.inverse.residuals)
            converged = all(estimate.excess(run) <= 1 for estimate in estimates)
            improvable = converged and eps < goal and residual <= goal
            if self._shortfall(estimates, run) <= 1 or not improvable:
                return estimates
            goal = max(residual / (10 * self._shortfall(estimates, run)), eps)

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
