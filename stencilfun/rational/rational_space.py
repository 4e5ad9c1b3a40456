"""A rational Krylov space: the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

It is built by Arnoldi's process, with a shifted solve in place of each product. `Poles` chooses the
ξ_j, any `ShiftedSolver` does the solves, and `Pencil` gives the answer and its error.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..control.rounding import PENCIL_ACCURACY_FLOOR, PENCIL_NORM_SUM, PROBE_MARGIN, summation_error
from ..core import Array, Engine, Factorization, Status, Vectors
from ..core.wrapped import MappedEngine
from ..core.zero_thresholds import ROUNDED_SHARE
from ..krylov.stopping import CheckSchedule, ErrorEstimate
from ..krylov.truncation import BETWEEN_SAMPLES
from ..method import Problem, Term, Tolerance, out_of_products, overflow
from .pencil import Pencil
from .poles import GROWTH_MARGIN, Poles
from .solvers.base import ShiftedSolver, UnsolvableShift

_MAX_RESIDUAL = 0.1
"""A solve that leaves a larger relative residual adds no useful direction to the space."""
_NEAR_ROUNDING = 1e4
"""Within this factor of the rounding errors, the error formula may itself be rounding error."""
_GROWTH_SETTLED = 0.2
"""An estimate of log ‖exp(tA)‖ is accepted once it changes by less than this between checks."""
_CHECK_SPACING = 4
"""The first check comes after so many solves. Near rounding, checks are at least so far apart."""


class ShiftInvert:
    """The map x ← (A - `pole`)⁻¹b for unit vectors b, which records the residual of each solve."""

    def __init__(
        self, engine: Engine, solver: ShiftedSolver, goal: float, report: Callable[[], None]
    ) -> None:
        self.engine = engine
        self.solver = solver
        self.goal = goal
        self.report = report
        self.pole: complex = 0.0
        self.residuals: list[float] = []

    def __call__(self, b: Array, x: Array) -> None:
        x.fill(0)
        with self.engine.scratch(1) as (r,):
            self.engine.assign(r, b)
            residual = self.solver.solve(self.pole, b, x, r, self.goal, self.report)
        if not residual.norm < _MAX_RESIDUAL:
            raise UnsolvableShift(f"the solver left a relative residual of {residual.norm:.1e}")
        self.residuals.append(residual.norm + residual.gap)


class RationalSpace:
    """A space whose basis grows in the vectors V. It serves one starting vector."""

    def __init__(self, problem: Problem, inverse: ShiftInvert, poles: Poles, V: Vectors) -> None:
        self.engine = problem.engine
        self.hermitian = problem.hermitian
        self.inverse = inverse
        self.poles = poles
        self.basis = Factorization(MappedEngine(self.engine, inverse), V)
        self.next_check = _CHECK_SPACING

    def _grow(self) -> Iterator[Pencil]:
        """Add one solve at a time, and yield the pencil at `next_check` solves and at the end."""
        basis = self.basis
        pencil = None
        used: list[complex] = []
        is_last = False
        while not is_last:
            self.inverse.pole = self.poles.next(pencil, used)
            used.append(self.inverse.pole)
            basis.extend(len(used))
            if basis.size < len(used):
                raise out_of_products()
            is_last = basis.exhausted or basis.size == len(basis.V) - 1
            is_check = is_last or basis.size >= self.next_check
            if is_check or self.poles.is_adaptive:
                pencil = Pencil(basis.extended, np.array(used), self.hermitian)
                if is_check:
                    yield pencil

    def estimate_log_growth(self) -> float:
        """Return an upper estimate of log ‖exp(tA)‖, from the space of a random vector."""
        growth = -math.inf
        self.engine.randomize(self.basis.V[0])
        self.basis.start(self.basis.V[0])
        with np.errstate(all="ignore"):
            for pencil in self._grow():
                previous, growth = growth, pencil.log_growth(self.poles.t)
                if abs(growth - previous) < _GROWTH_SETTLED:
                    break
                self.next_check += 2 * _CHECK_SPACING
        return growth + GROWTH_MARGIN

    def approximate(
        self, terms: list[Term], b: Array, values: Vectors, tol: Tolerance
    ) -> list[ErrorEstimate]:
        """Write f(tA)b for each term into `values`, and return their error estimates.

        The space grows until all of them meet the tolerance, or the basis is full.
        """
        basis, count = self.basis, len(terms)
        beta = basis.start(b)
        schedule = CheckSchedule(0.2)
        # For each output, these lists hold what the last check found.
        estimates = [ErrorEstimate(0.0, math.inf, 0.0)] * count
        previous_ys = [np.zeros(0)] * count
        changes = [math.inf] * count
        pencil_errors = [0.0] * count
        pending = list(range(count))
        checks_are_spaced = False  # Only then does the change between two checks show the error.
        with np.errstate(all="ignore"):
            for pencil in self._grow():
                samples = self.poles.sample_points(pencil)
                for k in pending:
                    y, estimate = self._extract(terms[k], pencil, samples, beta, values[k])
                    previous_y = np.pad(previous_ys[k], (0, len(y) - len(previous_ys[k])))
                    change = beta * float(np.linalg.norm(y - previous_y))
                    # The pencil's rounding error is costly to measure. It matters only if the error
                    # has stopped falling, and for the final estimate.
                    if estimate.truncation > estimates[k].truncation:
                        pencil_errors[k] = beta * pencil.rounding(terms[k], y)
                    is_near_rounding = _is_near_rounding(estimate, pencil_errors[k])
                    if checks_are_spaced and is_near_rounding and estimate.excess(tol) > 1:
                        estimate = _estimate_by_change(estimate, change, changes[k])
                    if estimate.excess(tol) <= 1:
                        sample = PROBE_MARGIN * beta * pencil.rounding(terms[k], y)
                        estimate = estimate._replace(rounding=estimate.rounding + sample)
                    estimates[k], previous_ys[k], changes[k] = estimate, y, change
                tol.report(max(estimate.error for estimate in estimates))

                pending = [k for k in pending if estimates[k].excess(tol) > 1]
                if not pending:
                    break
                excess = max(estimates[k].excess(tol) for k in pending)
                self.next_check = schedule.after(basis.size, excess)
                if any(_is_near_rounding(estimates[k], pencil_errors[k]) for k in pending):
                    checks_are_spaced = True
                    self.next_check = max(self.next_check, basis.size + _CHECK_SPACING)
        if basis.exhausted and not all(math.isfinite(e.norm + e.error) for e in estimates):
            raise overflow()
        return estimates

    def _extract(
        self, term: Term, pencil: Pencil, samples: tuple[Array, bool], beta: float, value: Array
    ) -> tuple[Array, ErrorEstimate]:
        """Set value ← βVy, where β = ‖b‖. Return the coordinates y and the error estimate."""
        engine = self.engine
        points, covers_spectrum = samples
        y = pencil.coordinates(term)
        if not np.isfinite(y).all():
            return y, ErrorEstimate(0.0, math.inf, 0.0)
        self.basis.combine(value, beta * y, 0)

        # Rounding in the orthogonalisation adds to the residual of each solve.
        residuals = np.array(self.inverse.residuals) + summation_error(engine.eps, 1.0)
        truncation, solves_error = pencil.errors(term, y, points, residuals)
        unexplored = self.poles.unexplored_points(points)
        if len(unexplored):
            # An eigenvector of which b holds very little may still matter, if f is large there.
            components = pencil.component_bounds(unexplored)
            gains = np.abs(term(unexplored) - term(unexplored[0]))
            is_resolved = components > ROUNDED_SHARE * engine.eps
            hidden_error = (components * gains).max(where=is_resolved, initial=0)
            truncation = max(truncation, float(hidden_error))

        norm = engine.norm(value)
        peak = float(np.abs(term(points)).max())
        rounding = beta * (solves_error + engine.eps * peak)
        rounding += summation_error(engine.eps, PENCIL_NORM_SUM * norm)
        is_bound = covers_spectrum and beta * truncation + rounding > PENCIL_ACCURACY_FLOOR * norm
        status = Status.BOUND if is_bound else Status.ESTIMATE
        return y, ErrorEstimate(norm, BETWEEN_SAMPLES * beta * truncation, rounding, status)


def _is_near_rounding(estimate: ErrorEstimate, pencil_error: float) -> bool:
    return estimate.truncation < _NEAR_ROUNDING * (estimate.rounding + pencil_error)


def _estimate_by_change(
    estimate: ErrorEstimate, change: float, previous_change: float
) -> ErrorEstimate:
    """Return the estimate with twice the answer's last change as its error, if that is smaller.

    This serves near rounding, where the error formula is unreliable. A change that has not halved
    since the last check counts as rounding error, which more solves cannot reduce.
    """
    if not 2 * change < estimate.truncation:
        return estimate
    if change > previous_change / 2:
        return ErrorEstimate(estimate.norm, 0.0, estimate.rounding + 2 * change)
    return ErrorEstimate(estimate.norm, 2 * change, estimate.rounding)
