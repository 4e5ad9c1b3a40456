"""Multishift CG: f(A)b ≈ Σ w_i (A - ξ_i)⁻¹b, with one Lanczos process for all the shifts.

The residuals of the systems are multiples ρ_i of one unit vector, so the error is at most
max |Σ w_i ρ_i / (z - ξ_i)| over the spectrum, plus that of the rational approximation. A step takes
one product. Memory is one vector for each pole and a few for Lanczos, whatever the number of steps.
Frommer and Simoncini, SIAM J. Sci. Comput. 30 (2008); van den Eshof, Frommer, Lippert, Schilling
and van der Vorst, Comput. Phys. Commun. 146 (2002).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..core.engine import Vector, Vectors
from ..core.region import Region
from ..core.result import ConvergenceError, Status
from ..method import Method, Outcome, Problem, Run, Solver, Unsuitable, out_of_products
from .enclosure import estimated_span, stated_span
from .fractions import Approximation, Span, approximate
from .shifted import ShiftedSystems, direction_vectors

Array = NDArray[Any]
_BLOCK = 8  # Lanczos steps between two updates of the directions
_ATTEMPTS = 5


@dataclass(frozen=True)
class MultiShift(Method):
    """Conjugate gradients on a rational approximation, for Hermitian operators.

    It serves exp and φ with real t, and every function that has an integral form. If the poles do
    not all fit in `max_vectors`, they are solved for in groups.
    """

    def prepare(self, problem: Problem) -> Solver:
        term = problem.terms[0][0]
        if not problem.hermitian:
            raise Unsuitable("MultiShift needs a Hermitian A; use Restarted()")
        if term.f.integral is None and term.f.phi_order is None:
            raise Unsuitable(
                f"MultiShift has no rational approximation to {term.f.name};"
                " use TwoPassLanczos() or Chebyshev()"
            )
        if term.f.integral is None and term.t.imag:
            raise Unsuitable(
                f"MultiShift needs tA to be Hermitian for {term.f.name}; use Chebyshev()"
            )
        return _MultiShift(self, problem)


class _Errors(NamedTuple):
    iteration: float
    rounding: float
    inside: bool
    """Whether the Ritz values kept within the span."""


class _MultiShift(Solver):
    def __init__(self, method: MultiShift, problem: Problem) -> None:
        self.method, self.problem, self.term = method, problem, problem.terms[0][0]
        self.entire = self.term.f.phi_order is not None
        paired = self.entire or self.term.f.name == "sign"
        problem.require_vectors(method, 5 if paired else 3)
        stated = stated_span(problem, self.term)
        self.span = stated or estimated_span(problem, self.term)
        self.care = 0.5 if stated else 1.0
        self.accuracy = max(problem.rtol / (100 if self.entire else 4), problem.engine.eps)
        self.approximation = approximate(self.term, self.span, self.accuracy)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        (b,), (value,), problem, engine = sources, values, self.problem, self.problem.engine
        span, care, accuracy, fit = self.span, self.care, self.accuracy, self.approximation
        beta, goal = engine.norm(b), math.inf
        for _ in range(_ATTEMPTS):
            errors = self._sum(fit, span, b, value, run, goal)
            norm = engine.norm(value)
            allowed = float(run.allowed(norm))
            rational = min(fit.absolute * beta, fit.relative * norm if norm else math.inf)
            total = errors.iteration + errors.rounding + rational
            # An exponential that has decayed needs the contour moved up to the spectrum.
            loose = self.term.f.phi_order == 0 and care < 1 and norm < 1e-3 * beta
            reducible = errors.iteration + rational * (accuracy > engine.eps) > errors.rounding
            if errors.inside and (total <= allowed or not (loose or reducible)):
                region = problem.facts.region
                bounded = not span.gap and Region.real(span.low, span.high) & region == region
                status = Status.BOUND if bounded else Status.ESTIMATE
                return Outcome(np.array([total]), status, self.method)
            if loose or not errors.inside:
                care *= 2
                span = estimated_span(problem, self.term, care)
            else:
                goal = allowed
            if errors.inside:
                accuracy = max(accuracy * min(allowed / (10 * total), 1.0), engine.eps)
            fit = approximate(self.term, span, accuracy)
        raise ConvergenceError("no interval was found that holds the spectrum; use Restarted()")

    def _groups(self, fit: Approximation) -> list[tuple[Array, Array]]:
        """Poles and weights, the slowest first, in groups that fit in memory."""
        engine, poles, weights = self.problem.engine, fit.r.poles, fit.r.weights
        room = self.problem.spare_vectors - 2
        if engine.is_real and np.iscomplexobj(poles):  # one of each conjugate pair
            poles, weights, room = (
                poles[poles.imag > 0],
                2 * weights[poles.imag > 0],
                (room - 1) / 2,
            )
        order = np.argsort(np.abs(fit.points[:, None] - poles).min(axis=0), kind="stable")
        size = int(min(room, len(poles)))
        parts = (order[i : i + size] for i in range(0, len(order), size))
        return [(poles[part], weights[part]) for part in parts]

    def _sum(
        self, fit: Approximation, span: Span, b: Vector, value: Vector, run: Run, goal: float
    ) -> _Errors:
        """value ← r(A)b, iterating to within `goal` or the tolerance, whichever is less."""
        engine, r, groups = self.problem.engine, fit.r, self._groups(fit)
        engine.assign(value, b, r.constant)
        iteration, rounding, inside = 0.0, 0.0, True
        for poles, weights in groups:
            if engine.remaining <= r.power:
                raise out_of_products()
            count = direction_vectors(engine, poles) + _BLOCK + 1
            with engine.scratch(int(min(count, self.problem.spare_vectors))) as work:
                engine.assign(work[-1], b)
                for _ in range(r.power):
                    engine.sweep(work[-1], work[-2], 1, [work[-1]], [-r.root])
                    work[-2:] = work[-1], work[-2]
                systems = ShiftedSystems(engine, poles, weights, work, value)
                iteration += _iterate(systems, fit.points, run, goal, 0.5 / len(groups))
            if systems.steps:
                rounding += _rounding(systems, fit.points, span.radius)
                inside = inside and _within(systems, span)
        return _Errors(iteration, rounding + 4 * engine.eps * engine.norm(value), inside)


def _iterate(systems: ShiftedSystems, points: Array, run: Run, goal: float, share: float) -> float:
    """Run CG, dropping each shift once it has converged, and return the bound on the error."""
    engine = systems.engine
    gains = systems.weights / (points[:, None] - systems.poles)
    peaks, dropped, error = np.abs(gains).max(axis=0), 0.0, 0.0
    for norm in systems.blocks():
        active = systems.active
        residuals = systems.residuals[active]
        along = gains[:, active] @ residuals
        error = dropped + float(np.abs(along.real if engine.is_real else along).max())
        run.report(error)
        target = share * max(min(float(run.allowed(norm)), goal), engine.eps * norm)
        if not error > max(target, 2 * dropped, 1e-300):  # also for NaN
            break
        each = peaks[active] * np.abs(residuals)
        done = each <= target / (4 * len(peaks))
        dropped += float(each[done].sum())
        systems.active = active[~done]
    return error


def _rounding(systems: ShiftedSystems, points: Array, radius: float) -> float:
    """Cancellation among the fractions, and the effect of a perturbation of A of size ε‖A‖."""
    m, norms = systems.steps, systems.norms
    start = np.r_[norms[0], np.zeros(m - 1)]
    sizes, slope = 0.0, np.zeros(m, complex)
    for pole, weight in zip(systems.poles, systems.weights, strict=True):
        bands = np.array([norms[:m], systems.diagonal[:m] - pole, norms[1 : m + 1]], complex)
        x = weight * scipy.linalg.solve_banded((1, 1), bands, start + 0j, check_finite=False)
        slope += scipy.linalg.solve_banded((1, 1), bands, x, check_finite=False)
        sizes += float(scipy.linalg.norm(x, check_finite=False))
    slope = slope.real if systems.engine.is_real else slope
    return systems.engine.eps * (
        sizes + 0.5 * radius * scipy.linalg.norm(slope, check_finite=False)
    )


def _within(systems: ShiftedSystems, span: Span) -> bool:
    m = systems.steps
    low, high = (
        scipy.linalg.eigvalsh_tridiagonal(
            systems.diagonal[:m], systems.norms[1:m], select="i", select_range=(i, i)
        )[0]
        for i in (0, m - 1)
    )
    slack = (64 + m) * systems.engine.eps * span.radius
    return bool(span.low - slack <= low and high <= span.high + slack)
