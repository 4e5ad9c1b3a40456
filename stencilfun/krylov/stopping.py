"""The rules that the Krylov methods share for when to test the error, to stop and to give up."""

import math
from typing import NamedTuple

import numpy as np

from ..control.rounding import truncation_goal
from ..core import Array, ConvergenceError, Status
from ..core.work import MAX_MATVECS
from ..functions import cos, cosh, exp, sin, sinh
from ..functions.base import is_entire
from ..method import Problem, Tolerance, out_of_products
from .projection import Projection

_EXPONENTS = ((exp, 1), (cosh, 1), (sinh, 1), (cos, 1j), (sin, 1j))
"""Each pair is a function and the c for which it is a combination of exp(cz) and exp(-cz)."""
_LEAST_STEPS_TO_PREDICT = 16
"""After this many steps the Ritz values show the size of the spectrum well enough."""
_PREDICTION_FRACTION = 0.8
"""The next test comes after this fraction of the steps that the latest rate of convergence
predicts, because convergence tends to speed up."""
_PROGRESS_RATIO = 0.99
"""An error is progress only below this fraction of the least so far; less may be fluctuation."""


class ErrorEstimate(NamedTuple):
    """The norm of one output and the parts of its absolute error."""

    norm: float
    truncation: float
    rounding: float
    status: Status = Status.ESTIMATE
    uncertainty: float = 0.0
    """The further error if a Ritz value that was put on a singular point of f stands for an
    eigenvalue that is only close to it. Usually it is exactly there, so a large uncertainty, unlike
    a large rounding error, is no reason to accept more truncation error."""

    @property
    def error(self) -> float:
        return self.truncation + self.rounding + self.uncertainty

    def excess(self, tol: Tolerance) -> float:
        """Return the factor by which the truncation error must still fall; stop if it is ≤ 1."""
        if not math.isfinite(self.norm + self.error):
            return math.inf
        allowed = float(tol.allowed(self.norm))
        allowed -= self.uncertainty if self.uncertainty < allowed else 0.0
        goal = float(truncation_goal(allowed, self.rounding))
        if goal:
            return self.truncation / goal
        return math.inf if self.truncation else 0.0


def errors_of(estimates: list[ErrorEstimate]) -> tuple[Array, Status]:
    """Return each output's error and the worst status, the first two fields of an `Outcome`."""
    return np.array([e.error for e in estimates]), Status.worst(*(e.status for e in estimates))


def total_error(estimates: list[ErrorEstimate]) -> float:
    """Return the root sum of squares of the outputs' errors."""
    return math.hypot(*(estimate.error for estimate in estimates))


class CheckSchedule:
    """Chooses the basis sizes at which to test the error, since a test is too costly every step.

    The size grows by the fraction `growth` between tests, or by less if convergence is predicted
    sooner.
    """

    def __init__(self, growth: float = 0.3) -> None:
        self.growth, self.size, self.excess = growth, 0, math.inf

    def after(self, size: int, excess: float) -> int:
        """Return the size for the next test, after one at `size` missed by the factor `excess`."""
        step = max(4.0, self.growth * size)
        if 1 < excess < self.excess < math.inf:
            rate = math.log(self.excess / excess) / (size - self.size)
            step = min(step, max(_PREDICTION_FRACTION * math.log(excess) / rate + 1, size / 50))
        self.size, self.excess = size, excess
        return size + math.ceil(step)


class Stagnation:
    """Raises `ConvergenceError`, with the advice `remedy`, once the error has stopped falling.

    That is when no new minimum has been seen for more than `patience` tests, and for more than
    `ratio` times as many tests as it took to reach the last minimum.
    """

    def __init__(self, remedy: str, patience: int = 50, ratio: float = 2.0) -> None:
        self.remedy, self.patience, self.ratio = remedy, patience, ratio
        self.tests, self.best_test, self.best = 0, 0, math.inf

    def record(self, error: float) -> None:
        self.tests += 1
        if error < _PROGRESS_RATIO * self.best:
            self.best_test, self.best = self.tests, error
        elif self.tests - self.best_test > max(self.patience, self.ratio * self.best_test):
            raise ConvergenceError(f"the iteration stagnates or diverges. {self.remedy}")


def require_affordable(problem: Problem, cycle: Projection) -> None:
    """Raise `OutOfProducts` at once if the Ritz values show that far too many steps are needed.

    Even a decaying exponential needs about √‖tA‖ steps. An oscillating one also needs a step for
    each radian of half the range of its phase, over the modes that have not decayed.
    """
    if cycle.size < _LEAST_STEPS_TO_PREDICT:
        return
    for term in problem.all_terms:
        needed = math.sqrt(abs(term.t) * cycle.scale) if is_entire(term.f) else 0.0
        for c in (c for f, c in _EXPONENTS if f == term.f):
            exponents = c * term.t * cycle.ritz
            needed += np.ptp(exponents.imag[exponents.real >= exponents.real.max() - 1]) / 2
        if needed > MAX_MATVECS:
            raise out_of_products(needed)
