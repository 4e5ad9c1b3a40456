"""When to test, when to stop and when to give up: the rules that Krylov methods share."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError, Status
from ..method import Method, Problem, Run


class Estimate(NamedTuple):
    """What is known of one output, in absolute terms."""

    norm: float
    truncation: float
    rounding: float
    status: Status = Status.ESTIMATE

    @property
    def error(self) -> float:
        return self.truncation + self.rounding

    def excess(self, run: Run) -> float:
        """The factor by which the truncation error must still fall; at most 1 means stop."""
        if not math.isfinite(self.norm + self.error):
            return math.inf
        goal = max(float(run.allowed(self.norm)) - self.rounding, self.rounding / 4)
        return self.truncation / goal if goal else math.inf if self.truncation else 0.0


def errors_of(estimates: list[Estimate]) -> tuple[NDArray[Any], Status]:
    """The first two fields of an `Outcome`."""
    return np.array([e.error for e in estimates]), Status.worst(*(e.status for e in estimates))


class Schedule:
    """Basis sizes to test at: growing intervals, cut short where convergence is foreseen."""

    def __init__(self, growth: float = 0.3) -> None:
        self.growth, self.size, self.excess = growth, 0, math.inf

    def after(self, size: int, excess: float) -> int:
        step = max(4.0, self.growth * size)
        if 1 < excess < self.excess < math.inf:
            rate = math.log(self.excess / excess) / (size - self.size)
            # Convergence tends to speed up, so aim a little short.
            step = min(step, max(0.8 * math.log(excess) / rate + 1, size / 50))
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
        if error < 0.99 * self.best:
            self.best_test, self.best = self.tests, error
        elif self.tests - self.best_test > max(self.patience, self.ratio * self.best_test):
            raise ConvergenceError(f"the iteration stagnates or diverges. {self.remedy}")


def basis_size(
    method: Method, problem: Problem, m: int | None, default: int, extra: int = 1, least: int = 2
) -> int:
    """`m`, or else as much of `default` as fits the budget beside `extra` more vectors."""
    if m is None:
        whole = problem.engine.dimension <= problem.spare_vectors - extra
        room = problem.spare_vectors if whole else problem.ample_vectors
        m = int(max(min(default, room - extra), least))
    m = min(m, problem.engine.dimension)
    problem.require_vectors(method, m + extra)
    return m
