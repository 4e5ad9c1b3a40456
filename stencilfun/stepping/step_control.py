"""The step controller: how long a step may be, and how large its basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.factorization import Factorization
from ..core.result import ConvergenceError
from ..method import overflow
from .projected_equation import ProjectedEquation, ResidualSamples

_SHARE = 0.5  # of the tolerance, for truncation
_TINY = 1e-305
_NO_GAIN = 1e-3  # of the rounding errors: truncation below this is not worth shorter steps
_HARMLESS_TERMS, _CANCELLING_SHARE = 4, 1 / 8
"""Terms of φ-functions may be so many times their sum; beyond, they get this share of the error."""


class ChosenStep(NamedTuple):
    step: ResidualSamples
    cost: float
    """The part of the whole budget for errors that the step uses."""
    excess: float
    """By how much a step to the end of time would overspend; at most 1 if this is that step."""


@dataclass
class StepController:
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
    most_outgrowth: float = 1e3
    """Predictions of how far errors will outgrow the solution are crude, and are cut off here."""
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

    def choose(self, projection: ProjectedEquation, rest: float, *, settle: bool) -> ChosenStep:
        """The step to the end. If that is too long and `settle` is true, the longest good one."""
        horizon, excess = rest, math.nan
        while horizon > _TINY:
            with np.errstate(all="ignore"):
                samples = projection.samples(horizon)
                costs, excesses = self._costs(samples, rest)
            if horizon == rest:
                excess = float(excesses[-1])
                if excess <= 1 or not settle:
                    return ChosenStep(samples, float(costs[-1]), excess)
            last = int(np.flatnonzero(excesses <= 1).max(initial=0))
            if last >= 16:
                return ChosenStep(samples.until(last), float(costs[last]), excess)
            horizon = min(samples.times[last + 1], horizon / 2)  # look more closely
        raise overflow()

    def _costs(self, samples: ResidualSamples, rest: float) -> tuple[Array, Array]:
        """For a step to each time: its cost, and the ratio of that to what it may spend."""
        times, residuals, norms, terms = samples
        floor = np.maximum(_NO_GAIN * self.eps * max(self.size, 1) * norms, _TINY)
        now = _SHARE * np.maximum(self.allowed(norms), floor)
        trend = np.gradient(np.log(np.maximum(norms, _TINY)), times / times[-1]) / times[-1]
        final = np.log(_SHARE * self.allowed(np.exp(trend * (rest - times)) * norms) + _TINY)
        outgrowth = np.exp(self.rate * (rest - times) + np.log(now) - final)
        density = residuals * np.fmin(np.fmax(outgrowth, 1), self.most_outgrowth) / now
        # The second form does not trust errors to decay with the solution.
        undamped = np.maximum.accumulate(samples.running(residuals) / now)
        costs = np.maximum(samples.running(density), undamped)
        excesses = costs / times
        if self.pointwise:
            excesses = np.maximum(excesses, np.maximum.accumulate(density))
        if terms is not norms:  # φ-functions: the terms of the sum can cancel
            lost = samples.running(self.eps * self.size * (terms - _HARMLESS_TERMS * norms).clip(0))
            lost += self.eps * (terms - _HARMLESS_TERMS * norms)
            bearable = (
                np.maximum(_CANCELLING_SHARE * now, self.eps * max(self.size, 1) * norms) * times
            )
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
