"""Rational Krylov: project on the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

The number of steps hardly depends on ‖tA‖, but each takes a shifted solve, and one product that
measures its residual. Memory is m + 2 vectors and what the solver needs.
Ruhe, Linear Algebra Appl. 58 (1984); Güttel, GAMM-Mitt. 36 (2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..core.arrays import whole_number
from ..core.engine import Vector, Vectors
from ..core.result import ConvergenceError, Status
from ..method import Method, Outcome, Problem, Run, Solver, Unsuitable, out_of_products, overflow
from . import solves
from .factorization import Factorization
from .mapped import MappedEngine
from .pacing import abscissa
from .pencil import Pencil
from .poles import CutPoles, Poles, RepeatedPole
from .solves import ShiftInvert, UnsolvableShift
from .stepper import noise_projection
from .stopping import Estimate, Schedule, basis_size

_ATTEMPTS = 10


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


class _Overrun(Exception):
    """The spectrum reaches further right than the repeated pole allows for."""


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
        (b,), (value,), engine = sources, values, self.problem.engine
        term, region, entire = (
            self.term,
            self.problem.facts.region,
            self.term.f.phi_order is not None,
        )
        right, lowered, goal = self.right, False, max(run.rtol / 30, engine.eps)
        if term.f.phi_order == 0:
            right = min(right, self.most)
        for _ in range(_ATTEMPTS):
            poles = (
                RepeatedPole(term, region, right)
                if entire
                else CutPoles(term, region, self.size, engine.eps)
            )
            try:
                estimate, residual, growth = self._iterate(poles, b, value, goal, run)
                if estimate.error <= max(run.allowed(estimate.norm), np.finfo(engine.dtype).tiny):
                    break
                if term.f.phi_order == 0 and growth < right - 3 and not lowered:
                    # The answer has decayed. Noise shows whether everything else does too.
                    lowered, former, right = True, right, min(self._noise_growth(poles, run), right)
                    if right < former - 1:
                        continue
            except (_Overrun, UnsolvableShift) as failure:
                if right > 710:
                    raise overflow() from None
                if isinstance(failure, UnsolvableShift) and not (
                    entire and right < self.most and not callable(self.method.solver)
                ):
                    raise self._unsolvable(failure) from None
                right = min(right + max(abs(right) / 2, 10), self.most)
                continue
            if estimate.excess(run) > 1:
                raise ConvergenceError(
                    f"RationalKrylov did not converge with m = {self.m}: raise m or max_vectors. If"
                    " the solution oscillates, or A is far from normal, use TimeStepping() or"
                    " Restarted()"
                )
            if not residual / 8 < goal > engine.eps:  # the solves can do no better
                break
            goal = max(residual * run.allowed(estimate.norm) / (10 * estimate.error), engine.eps)
        else:
            raise ConvergenceError("no pole was found clear of the spectrum; use TimeStepping()")
        return Outcome(np.array([estimate.error]), estimate.status, self.method)

    def _unsolvable(self, failure: Exception) -> ConvergenceError:
        return ConvergenceError(
            f"a shifted solve failed: {failure}. Check that {self.term.f.name} is defined on the"
            " spectrum of tA, and that a solver of your own gives (A - shift·I)⁻¹b; or use"
            " RationalKrylov('direct') or Restarted()"
        )

    def _inverse(self, goal: float, run: Run) -> ShiftInvert:
        engine = self.problem.engine

        def report() -> None:
            run.report(math.inf)

        if self.problem.hermitian:
            return ShiftInvert(
                self.problem, self.exact or solves.conjugate_gradients(engine, report), goal
            )
        return ShiftInvert(
            self.problem, self.exact or solves.gmres(engine, self.inner, report), goal
        )

    def _noise_growth(self, poles: Poles, run: Run) -> float:
        """log ‖exp(tA)‖, from the same process on noise, once that has stopped rising."""
        engine, inverse = self.problem.engine, self._inverse(1e-6, run)
        inverse.pole, growth = poles.next(None, []), -math.inf
        with engine.scratch(self.m + 1) as V:
            basis = Factorization(MappedEngine(engine, inverse), V)
            engine.randomize(V[0])
            basis.start(V[0])
            while True:
                self._extend(basis, min(basis.size + 8, self.m))
                pencil = Pencil(
                    basis.extended, np.full(basis.size, inverse.pole), self.problem.hermitian
                )
                with np.errstate(all="ignore"):
                    former, growth = growth, pencil.growth(self.term.t)
                if abs(growth - former) < 0.2 or basis.exhausted or basis.size == self.m:
                    return growth + 0.5

    @staticmethod
    def _extend(basis: Factorization, size: int) -> None:
        basis.extend(size)
        if basis.size < size and not basis.exhausted:
            raise out_of_products()

    def _iterate(
        self, poles: Poles, b: Vector, value: Vector, goal: float, run: Run
    ) -> tuple[Estimate, float, float]:
        """The estimate, the largest residual of a solve, and log(‖value‖ / ‖b‖)."""
        engine, inverse, hermitian = (
            self.problem.engine,
            self._inverse(goal, run),
            self.problem.hermitian,
        )
        used: list[complex] = []
        pencil, schedule, due = None, Schedule(0.2), 4
        estimate = Estimate(0.0, math.inf, 0.0)
        with engine.scratch(self.m + 1) as V, np.errstate(all="ignore"):
            basis = Factorization(MappedEngine(engine, inverse), V)
            beta = basis.start(b)
            while not (basis.exhausted or basis.size == self.m):
                inverse.pole = poles.next(pencil, used)
                used.append(inverse.pole)
                self._extend(basis, len(used))
                is_due = basis.exhausted or basis.size in (due, self.m)
                if is_due or isinstance(poles, CutPoles):
                    pencil = Pencil(basis.extended, np.array(used), hermitian)
                if not (is_due and pencil):
                    continue
                if isinstance(poles, RepeatedPole) and poles.is_overrun(pencil):
                    raise _Overrun
                estimate = self._extract(basis, pencil, poles, beta, inverse.residuals, value)
                run.report(estimate.error)
                if estimate.excess(run) <= 1:
                    break
                due = schedule.after(basis.size, estimate.excess(run))
        growth = math.log(estimate.norm / beta) if estimate.norm / beta > 0 else -math.inf
        return estimate, max(inverse.residuals), growth

    def _extract(
        self, basis: Factorization, pencil: Pencil, poles: Poles,
        beta: float, residuals: list[float], value: Vector,
    ) -> Estimate:  # fmt: skip
        engine, (points, bounded) = self.problem.engine, poles.points(pencil)
        y = pencil.coordinates(self.term)
        if not np.isfinite(y).all():
            return Estimate(0.0, math.inf, 0.0)
        basis.combine(value, beta * y, 0)
        # Rounding in the orthogonalisation acts as one more residual.
        truncation, inexact = pencil.errors(
            self.term, y, points, np.array(residuals) + 2 * engine.eps
        )
        norm = engine.norm(value)
        rounding = (
            beta * (inexact + engine.eps * np.abs(self.term(points)).max()) + 8 * engine.eps * norm
        )
        status = Status.BOUND if bounded else Status.ESTIMATE
        return Estimate(norm, 1.2 * beta * truncation, float(rounding), status)
