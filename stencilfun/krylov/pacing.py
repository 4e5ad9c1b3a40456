"""How long a step may be, and how large its basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError
from ..method import overflow
from .factorization import Factorization
from .forecast import Forecast, Projection

Array = NDArray[Any]
_SHARE = 0.5  # of the tolerance, for truncation
_TINY = 1e-305


def abscissa(H: Array) -> float:
    """The right end of the numerical range: ‖exp(sH)‖ ≤ exp(s·abscissa)."""
    return float(np.linalg.eigvalsh(H + H.conj().T)[-1] / 2)


class Choice(NamedTuple):
    step: Forecast
    cost: float
    """The part of the whole march's budget for errors that the step uses."""
    excess: float
    """By how much a step to the end of time would overspend; at most 1 if this is that step."""


@dataclass
class Pace:
    """Spends the tolerance evenly over time.

    pointwise: keep the residual itself small at all times, rather than its integral.
    """

    allowed: Callable[[Array], Array]
    eps: float
    pointwise: bool
    rate: float
    """Errors are expected to grow no faster than exp(rate·s), judging by what has been seen."""
    most_rate: float
    """They certainly do not grow faster than this."""
    foresight: float = 1e3
    """Forecasts of how far errors will outgrow the solution are crude, and are cut off here."""
    size: float = 0.0
    """About ‖B‖."""
    spent: float = 0.0

    def observe(self, H: Array, coupling: float) -> None:
        largest = float(np.abs(H).max())
        if not max(largest, coupling) * self.eps < 1:
            raise ConvergenceError(
                f"‖tA‖ is at least {max(largest, coupling):.1e}: too many products would be needed,"
                " and rounding would leave no correct digit. Shorten t"
            )
        self.size = max(self.size, coupling, math.sqrt((np.abs(H) ** 2).sum(axis=0).max()))

    def observe_growth(self, rate: float) -> None:
        self.rate = min(max(self.rate, rate), self.most_rate)

    def choose(self, projection: Projection, rest: float, *, settle: bool) -> Choice:
        """The step to the end. If that is too long and `settle` is true, the longest good one."""
        horizon, excess = rest, math.nan
        while horizon > _TINY:
            with np.errstate(all="ignore"):
                forecast = projection.forecast(horizon)
                costs, excesses = self._costs(forecast, rest)
            if horizon == rest:
                excess = float(excesses[-1])
                if excess <= 1 or not settle:
                    return Choice(forecast, float(costs[-1]), excess)
            last = int(np.flatnonzero(excesses <= 1).max(initial=0))
            if last >= 16:
                return Choice(forecast.until(last), float(costs[last]), excess)
            horizon = min(forecast.times[last + 1], horizon / 2)  # look more closely
        raise overflow()

    def _costs(self, forecast: Forecast, rest: float) -> tuple[Array, Array]:
        """For a step to each time: its cost, and the ratio of that to what it may spend."""
        times, residuals, norms, terms = forecast
        # Below a small part of the rounding errors there is nothing to gain.
        floor = np.maximum(1e-3 * self.eps * max(self.size, 1) * norms, _TINY)
        now = _SHARE * np.maximum(self.allowed(norms), floor)
        trend = np.gradient(np.log(np.maximum(norms, _TINY)), times / times[-1]) / times[-1]
        final = np.log(_SHARE * self.allowed(np.exp(trend * (rest - times)) * norms) + _TINY)
        foresight = np.exp(self.rate * (rest - times) + np.log(now) - final)
        density = residuals * np.fmin(np.fmax(foresight, 1), self.foresight) / now
        # The second form does not trust errors to decay with the solution.
        undamped = np.maximum.accumulate(forecast.running(residuals) / now)
        costs = np.maximum(forecast.running(density), undamped)
        excesses = costs / times
        if self.pointwise:
            excesses = np.maximum(excesses, np.maximum.accumulate(density))
        if terms is not norms:  # φ-functions: the terms of the sum can cancel
            lost = forecast.running(self.eps * self.size * (terms - 4 * norms).clip(0))
            lost += self.eps * (terms - 4 * norms)
            bearable = np.maximum(now / 8, self.eps * max(self.size, 1) * norms) * times
            blind = terms * math.sqrt(self.eps) > 0.1 * norms  # the norms are mere noise here
            excesses = np.where(blind | (lost > bearable), np.inf, excesses)
        return costs, np.where(np.isfinite(excesses + norms), excesses, np.inf)


def next_basis_size(basis: Factorization, reach: float, smaller_reach: float) -> int:
    """Shrink if three quarters of the basis would have covered time more cheaply; else grow."""
    engine, m = basis.engine, basis.size
    # In passes over one vector: a product, and the small dense problems of a step.
    product, dense = 40 if engine.temporaries else 10, 4e6 / engine.dimension

    def work(size: int) -> float:
        return size * (product + size) + dense

    if work(3 * m // 4) * reach < work(m) * smaller_reach:
        return 3 * m // 4
    return min(len(basis.V) - 1, math.ceil(1.15 * m))
