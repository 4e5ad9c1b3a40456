"""The rational Arnoldi process: the ordinary one, run on shifted solves whose pole may change."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Vector, Vectors
from ..core.result import Status
from ..method import Run, Term, out_of_products, overflow
from .factorization import Factorization
from .mapped import MappedEngine
from .pencil import Pencil
from .poles import Poles
from .solves import ShiftInvert
from .stopping import Estimate, Schedule
from .truncation import ROUNDED_SHARE

Array = NDArray[Any]
_PROJECTING = 32  # in units of eps·‖x‖: inverting the small pencil, and forming x
_PENCIL_DOUBT = 2e-12  # a relative error that an ill-conditioned pencil can add unseen
_NOISY = 1e4  # within this factor of the rounding errors, the error formula may be mere noise


class RationalSpace:
    def __init__(self, inverse: ShiftInvert, poles: Poles, V: Vectors) -> None:
        self.inverse, self.poles, self.engine = inverse, poles, inverse.problem.engine
        self.basis = Factorization(MappedEngine(self.engine, inverse), V)
        self.due = 4
        """The size at which the next projection is wanted."""

    def _pencils(self) -> Iterator[Pencil]:
        basis, pencil = self.basis, None
        used: list[complex] = []
        is_last = False
        while not is_last:
            self.inverse.pole = self.poles.next(pencil, used)
            used.append(self.inverse.pole)
            basis.extend(len(used))
            if basis.size < len(used):
                raise out_of_products()
            is_last = basis.exhausted or basis.size == len(basis.V) - 1
            is_due = is_last or basis.size >= self.due
            if is_due or self.poles.is_adaptive:
                pencil = Pencil(basis.extended, np.array(used), self.inverse.problem.hermitian)
                if is_due:
                    yield pencil

    def noise_growth(self) -> float:
        """An upper estimate of log ‖exp(tA)‖, once the projections on noise have settled."""
        growth = -math.inf
        self.engine.randomize(self.basis.V[0])
        self.basis.start(self.basis.V[0])
        with np.errstate(all="ignore"):
            for pencil in self._pencils():
                former, growth = growth, pencil.growth(self.poles.t)
                if abs(growth - former) < 0.2:
                    break
                self.due += 8
        return growth + 0.5

    def approximate(
        self, terms: list[Term], b: Vector, values: Vectors, run: Run
    ) -> list[Estimate]:
        """Each value ← f(tA)b, within the tolerance or as well as the basis allows."""
        basis, schedule, beta = self.basis, Schedule(0.2), self.basis.start(b)
        estimates = [Estimate(0.0, math.inf, 0.0)] * len(terms)
        formers, changes = [np.zeros(0)] * len(terms), [math.inf] * len(terms)
        pending, spaced = list(range(len(terms))), False
        with np.errstate(all="ignore"):
            for pencil in self._pencils():
                samples = self.poles.points(pencil)
                for k in pending:
                    y, estimate = self._extract(terms[k], pencil, samples, beta, values[k])
                    former = np.pad(formers[k], (0, len(y) - len(formers[k])))
                    change = beta * float(np.linalg.norm(y - former))
                    if (
                        estimate.excess(run) > 1
                        and estimate.truncation < _NOISY * estimate.rounding
                    ):
                        estimate = _by_change(estimate, change, changes[k]) if spaced else estimate
                    estimates[k], formers[k], changes[k] = estimate, y, change
                run.report(max(estimate.error for estimate in estimates))
                pending = [k for k in pending if estimates[k].excess(run) > 1]
                if not pending:
                    break
                self.due = schedule.after(
                    basis.size, max(estimates[k].excess(run) for k in pending)
                )
                if any(estimates[k].truncation < _NOISY * estimates[k].rounding for k in pending):
                    spaced, self.due = True, max(self.due, basis.size + 4)
        if basis.exhausted and not all(math.isfinite(e.norm + e.error) for e in estimates):
            raise overflow()
        return estimates

    def _extract(
        self, term: Term, pencil: Pencil, samples: tuple[Array, bool], beta: float, value: Vector
    ) -> tuple[Array, Estimate]:
        engine, (points, bounded), y = self.engine, samples, pencil.coordinates(term)
        if not np.isfinite(y).all():
            return y, Estimate(0.0, math.inf, 0.0)
        self.basis.combine(value, beta * y, 0)
        # Rounding in the orthogonalisation acts as one more residual.
        residuals = np.array(self.inverse.residuals) + 2 * engine.eps
        truncation, inexact = pencil.errors(term, y, points, residuals)
        if len(beyond := self.poles.beyond(points)):  # an eigenvalue that b all but hides
            shares, gains = pencil.shares(beyond), np.abs(term(beyond) - term(beyond[0]))
            hidden = (shares * gains).max(where=shares > ROUNDED_SHARE * engine.eps, initial=0)
            truncation = max(truncation, float(hidden))
        norm, peak = engine.norm(value), float(np.abs(term(points)).max())
        rounding = beta * inexact + engine.eps * (beta * peak + _PROJECTING * norm)
        bounded = bounded and beta * truncation + rounding > _PENCIL_DOUBT * norm
        status = Status.BOUND if bounded else Status.ESTIMATE
        # The samples lie a little off the spectrum, and may miss the very top.
        return y, Estimate(norm, 1.2 * beta * truncation, rounding, status)


def _by_change(estimate: Estimate, change: float, former_change: float) -> Estimate:
    """Near the rounding floor, judge by the last steps' change; one that stays is rounding."""
    if not 2 * change < estimate.truncation:
        return estimate
    if change > former_change / 2:
        return Estimate(estimate.norm, 0.0, estimate.rounding + 2 * change)
    return Estimate(estimate.norm, 2 * change, estimate.rounding)
