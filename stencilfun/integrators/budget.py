"""Sharing a run's tolerance among its steps, so that their errors cannot add up to much more.

Three kinds of error are held in check, each as a multiple of the tolerance:

- The error anywhere within one step is at most 1.
- Systematic errors add up. Step n gets the share  w = 2h/span + (n + 4)^(-1.2),  and the shares of
  any run sum to less than 6. The second term lets a run take short steps through a fast transient.
- Errors at jumps and from noise have random signs, and add in squares. Such a step gets √w.
"""

import math

import numpy as np

from ..core import Array
from .clock import Clock
from .damping import effect
from .scheme import Allowance, Step, StepError

_BY_LENGTH = 2.0
_COUNT_OFFSET, _COUNT_POWER = 4, -1.2
_LARGEST_SOLVER_SHARE = 1 / 16  # a digit of a matrix function costs less than one of the scheme
_ROUNDING = 32  # in units of eps·‖u‖: what no step's estimate can be asked to get below
_FEWEST_STEPS_BETWEEN = 8  # two measurements of damping


class ErrorBudget:
    def __init__(self, clock: Clock, species: int, eps: float) -> None:
        self._clock, self._eps, self._steps = clock, eps, 0
        self._survival, self._measured_at = np.ones(species), 0
        self.rounding_excess = 0.0
        """How many times the tolerance the rounding of u has cost, in a step or in all of them."""
        self._rounding_so_far = 0.0

    def share(self, h: float) -> float:
        by_count: float = (self._steps + _COUNT_OFFSET) ** _COUNT_POWER
        return min(_BY_LENGTH * abs(h) / self._clock.span + by_count, 1)

    def solver_share(self, h: float) -> float:
        """Return the share for each matrix function. Powers of two let plans be used again."""
        share = max(abs(h) / self._clock.span, 1 / (8 + 2 * self._steps))
        return float(2.0 ** round(math.log2(min(share, _LARGEST_SOLVER_SHARE))))

    def excess(self, step: Step, error: StepError, allowance: Allowance, noise: Array) -> Array:
        """Return each species' error over what it may be. An estimate below `noise` is excused."""
        limits, share = allowance.limits, self.share(step.h)
        rounding = self._eps * allowance.norm(step.end.u)
        single = limits * math.sqrt(share) if error.is_rough else limits
        excess = error.local / np.maximum(single, _ROUNDING * rounding)
        systematic = error.systematic * error.local / np.maximum(share * limits, rounding)
        if self._is_damping_due(step) and (systematic > np.maximum(excess, 1 / 8)).any():
            self._measure_damping(step, error, allowance)
        excess = np.maximum(excess, self._survival * systematic)
        return np.asarray(np.fmin(excess, np.where(noise > 0, error.local / noise, np.inf)))

    def _horizon(self, step: Step) -> float:
        """Return the time over which errors are compared: that so far, unless u decays sooner."""
        decay = float(
            np.max(np.log(step.start.size / step.end.size), where=step.end.size > 0, initial=0)
        )
        elapsed = abs(step.end.t - self._clock.start)
        return min(elapsed, abs(step.h) / decay) if decay > 0 else elapsed

    def _is_damping_due(self, step: Step) -> bool:
        """Measuring takes a long recurrence, and so is done only as often as costs little."""
        since = self._steps - self._measured_at
        if since < _FEWEST_STEPS_BETWEEN or since**2 < self._horizon(step) / abs(step.h):
            return False
        self._survival[:] = 1
        return step.h > 0 and step.flow.region.is_real and step.flow.region.left < 0

    def _measure_damping(self, step: Step, error: StepError, allowance: Allowance) -> None:
        """Find the share of a step's error that diffusion leaves, on average over the horizon."""
        horizon = 2.0 ** math.floor(
            math.log2(self._horizon(step))
        )  # so that its plan is used again
        self._measured_at = self._steps
        if horizon > 2 * step.h:
            short, long = (
                effect(step.flow, 1, tau, error.defect, allowance) / tau
                for tau in (step.h, horizon)
            )
            self._survival = np.fmin(long / short, 1)

    def accept(self, step: Step, error: StepError, allowance: Allowance) -> None:
        self._steps += 1
        rounding = self._eps * allowance.norm(step.end.u) / allowance.limits
        systematic = self._survival * error.systematic * error.local / allowance.limits
        self._rounding_so_far += float(np.minimum(systematic, rounding).max())
        self.rounding_excess = max(self.rounding_excess, self._rounding_so_far / 10)
