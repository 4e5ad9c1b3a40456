"""When to test, when to stop and when to give up: the rules that Krylov methods share."""

import math
from typing import NamedTuple

import numpy as np

from ..control.rounding import truncation_goal
from ..core import Array, ConvergenceError, Status
from ..core.work import MAX_MATVECS
from ..functions import cos, cosh, exp, sin, sinh
from ..functions.base import is_entire
from ..method import Problem, Tolerance, out_of_matvecs
from .projection import Projection

_EXPONENTS = ((exp, 1), (cosh, 1), (sinh, 1), (cos, 1j), (sin, 1j))
"""The c for which a function is made of exp(cz), and perhaps exp(-cz)."""
_TELLING_STEPS = 16  # from which the Ritz values show the size of the spectrum
_SHORT_AIM = 0.8  # of the steps that the latest rate foretells, since convergence tends to speed up
_NEW_LOW = 0.99  # of the least error so far; a smaller fall is noise


class ErrorEstimate(NamedTuple):
    """What is known of one output, in absolute terms."""

    norm: float
    truncation: float
    rounding: float
    status: Status = Status.ESTIMATE
    doubt: float = 0.0
    """The error if an eigenvalue that was put on a singular point is not quite there. It usually is
    there, so a large doubt is no reason to leave more truncation error."""

    @property
    def error(self) -> float:
        return self.truncation + self.rounding + self.doubt

    def excess(self, tol: Tolerance) -> float:
        """The factor by which the truncation error must still fall; at most 1 means stop."""
        if not math.isfinite(self.norm + self.error):
            return math.inf
        allowed = float(tol.allowed(self.norm))
        allowed -= self.doubt if self.doubt < allowed else 0.0
        goal = float(truncation_goal(allowed, self.rounding))
        return self.truncation / goal if goal else math.inf if self.truncation else 0.0


def errors_of(estimates: list[ErrorEstimate]) -> tuple[Array, Status]:
    """The first two fields of an `Outcome`."""
    return np.array([e.error for e in estimates]), Status.worst(*(e.status for e in estimates))


def total_error(estimates: list[ErrorEstimate]) -> float:
    return math.hypot(*(estimate.error for estimate in estimates))


class CheckSchedule:
    """Basis sizes to test at: growing intervals, cut short where convergence is foreseen."""

    def __init__(self, growth: float = 0.3) -> None:
        self.growth, self.size, self.excess = growth, 0, math.inf

    def after(self, size: int, excess: float) -> int:
        step = max(4.0, self.growth * size)
        if 1 < excess < self.excess < math.inf:
            rate = math.log(self.excess / excess) / (size - self.size)
            step = min(step, max(_SHORT_AIM * math.log(excess) / rate + 1, size / 50))
        self.size, self.excess = size, excess
        return size + math.ceil(step)


class Stagnation:
    """Raises once an error has gone without a new low for long: `patience` tests at least, and
    `ratio` times as many as it took to reach the last low."""

    def __init__(self, remedy: str, patience: int = 50, ratio: float = 2.0) -> None:
        self.remedy, self.patience, self.ratio = remedy, patience, ratio
        self.tests, self.best_test, self.best = 0, 0, math.inf

    def record(self, error: float) -> None:
        self.tests += 1
        if error < _NEW_LOW * self.best:
            self.best_test, self.best = self.tests, error
        elif self.tests - self.best_test > max(self.patience, self.ratio * self.best_test):
            raise ConvergenceError(f"the iteration stagnates or diverges. {self.remedy}")


def require_affordable(problem: Problem, cycle: Projection) -> None:
    """Even a decaying exponential needs √‖tA‖ steps, and an oscillating one a step a radian."""
    for term in problem.all_terms if cycle.size >= _TELLING_STEPS else ():
        needed = math.sqrt(abs(term.t) * cycle.scale) if is_entire(term.f) else 0.0
        for c in (c for f, c in _EXPONENTS if f == term.f):
            exponents = c * term.t * cycle.ritz
            needed += np.ptp(exponents.imag[exponents.real >= exponents.real.max() - 1]) / 2
        if needed > MAX_MATVECS:
            raise out_of_matvecs(needed)
