"""The rational Arnoldi process: the ordinary one, run on shifted solves whose pole may change."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Vector, Vectors
from ..core.result import Status
from ..method import Run, out_of_products, overflow
from .factorization import Factorization
from .mapped import MappedEngine
from .pencil import Pencil
from .poles import Poles
from .solves import ShiftInvert
from .stopping import Estimate, Schedule

Array = NDArray[Any]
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

    def approximate(self, b: Vector, value: Vector, run: Run) -> Estimate:
        """value ← f(tA)b, within the tolerance or as well as the basis allows."""
        basis, schedule, beta = self.basis, Schedule(0.2), self.basis.start(b)
        former, change = np.zeros(0), math.inf
        with np.errstate(all="ignore"):
            for pencil in self._pencils():
                y, estimate = self._extract(pencil, beta, value)
                step = beta * float(np.linalg.norm(y - np.pad(former, (0, len(y) - len(former)))))
                if estimate.excess(run) > 1 and estimate.truncation < _NOISY * estimate.rounding:
                    estimate = _by_change(estimate, step, change)
                run.report(estimate.error)
                if estimate.excess(run) <= 1:
                    break
                self.due = schedule.after(basis.size, estimate.excess(run))
                if estimate.truncation < _NOISY * estimate.rounding:
                    self.due = max(self.due, basis.size + 4)
                former, change = y, step
        if basis.exhausted and not math.isfinite(estimate.norm + estimate.error):
            raise overflow()
        return estimate

    def _extract(self, pencil: Pencil, beta: float, value: Vector) -> tuple[Array, Estimate]:
        engine, term = self.engine, self.poles.term
        points, bounded = self.poles.points(pencil)
        y = pencil.coordinates(term)
        if not np.isfinite(y).all():
            return y, Estimate(0.0, math.inf, 0.0)
        self.basis.combine(value, beta * y, 0)
        # Rounding in the orthogonalisation acts as one more residual.
        residuals = np.array(self.inverse.residuals) + 2 * engine.eps
        truncation, inexact = pencil.errors(term, y, points, residuals)
        norm, peak = engine.norm(value), float(np.abs(term(points)).max())
        rounding = beta * inexact + engine.eps * (beta * peak + 8 * norm)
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
