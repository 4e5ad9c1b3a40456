"""Sharing a run's tolerance among its steps, so that their errors cannot add up to much more.

Three kinds of error are held in check, each as a multiple of the tolerance:

- The error anywhere within one step is at most 1.
- Systematic errors add up. Step n gets the share  w = max(2.5h/span, 0.6/(n + 4)).  The second term
  lets a run take short steps through a fast transient. The shares of a thousand steps sum to less
  than 6, and those of a million to about 10. A step uses about half of its share.
- Errors at jumps, from noise and at the limit of stability have random signs, and add in squares.
  Such a step gets √w.
"""

import math

import numpy as np

from ..core import TINY, Array
from .clock import Clock
from .damping import effect, norm_of_phi
from .equation import Equation
from .scheme import Allowance, Step, StepError

_BY_LENGTH, _BY_COUNT, _COUNT_OFFSET = 2.5, 0.6, 4
_LARGEST_SOLVER_SHARE = 1 / 16  # a digit of a matrix function costs less than one of the scheme
# No later step damps the errors of the last, so one more digit there improves the answer most.
_IN_THE_LAST_STEP, _FAR_FROM_ROUNDING = 1 / 16, 1e6
ROUNDING = 32
"""In units of eps·‖u‖: what no step's estimate can be asked to get below."""
SUMS_IN_A_STEP = 4
"""The most matrix functions whose errors reach the end of a step."""
_FIRST_MEASUREMENT, _STEPS_BETWEEN = 32, 16  # steps before and between measurements of damping
_SHORTEST_HORIZON, _FIRST_HORIZON = 4, 16  # in steps
_MEASURING_SHARE = 1 / 8  # of a run's products, that those measurements may take
_PROMISE = 10  # tolerances


class ErrorBudget:
    def __init__(self, equation: Equation, clock: Clock) -> None:
        self._equation, self._clock, self._eps, self._steps = equation, clock, equation.eps, 0
        self._survival = np.ones(len(equation.operators))
        """The share of a step's error that counts, since the linear part damps the rest."""
        self._next_measurement, self._horizon, self._matvecs = _FIRST_MEASUREMENT, _FIRST_HORIZON, 0
        self._spent_on_rounding = 0.0

    def share(self, h: float) -> float:
        by_count = _BY_COUNT / (self._steps + _COUNT_OFFSET)
        return min(max(_BY_LENGTH * abs(h) / self._clock.span, by_count), 1)

    def solver_share(self, h: float, rtol: float, is_last: bool) -> float:
        """Return the share for each matrix function. Powers of two let plans be used again."""
        share = min(self.share(h) / SUMS_IN_A_STEP, _LARGEST_SOLVER_SHARE)
        if is_last and _IN_THE_LAST_STEP * share * rtol > _FAR_FROM_ROUNDING * self._eps:
            share *= _IN_THE_LAST_STEP
        return float(2.0 ** round(math.log2(share)))

    def excess(self, step: Step, error: StepError, allowance: Allowance, excused: Array) -> Array:
        """Return each species' error over what it may be. One below `excused` passes."""
        limits, share = allowance.limits, self.share(step.h)
        rounding = self._eps * allowance.norm(step.end.u)
        single = limits * math.sqrt(share) if error.is_random else limits
        excess = error.local / np.maximum(single, ROUNDING * rounding)
        systematic = error.systematic * error.local / np.maximum(share * limits, rounding)
        if self._steps >= self._next_measurement:
            self._survival[:] = 1
            if systematic.max() > max(excess.max(), 1 / 8):  # or else it would change nothing
                self._measure_damping(step, error, allowance)
        excess = np.maximum(excess, self._survival * systematic)
        return np.asarray(np.fmin(excess, np.where(excused > 0, error.local / excused, np.inf)))

    def _measure_damping(self, step: Step, error: StepError, allowance: Allowance) -> None:
        """Set `_survival`, the fraction of a step's error that A has not damped after many steps.

        That takes a long recurrence, whose horizon is as long as is cheap. It is at most the time
        in which u itself decays, since errors that decay no faster than u do add up beside it.
        """
        h, start, end, before = step.h, step.start.size, step.end.size, self._equation.work.matvecs
        decay = float(np.max(np.log(start / end), where=end > 0, initial=0))
        steps = min(self._horizon, abs((step.end.t - self._clock.start) / h), 1 / (decay or TINY))
        self._next_measurement = self._steps + _STEPS_BETWEEN
        if steps < _SHORTEST_HORIZON:
            return
        horizon = h * 2.0 ** math.floor(math.log2(steps))  # so that its plan is used again
        flow, defect, share = step.flow, error.defect, self.share(h)
        assert defect is not None
        one, accumulated = (effect(flow, 1, tau, defect, allowance) for tau in (h, horizon))
        # The smaller of two measures counts. The first lets recent errors add up to one tolerance,
        # and charges the budget for what outlasts the horizon. The second charges the mean error.
        lasting = norm_of_phi(flow, 0, horizon, defect, h / share, allowance)
        counted = np.minimum(share * np.maximum(accumulated, lasting), accumulated * h / horizon)
        self._survival = np.fmin(counted / one, 1)
        cost, self._matvecs, since = (
            self._equation.work.matvecs - before,
            before,
            before - self._matvecs,
        )
        if cost > _MEASURING_SHARE * since:
            self._horizon = max(self._horizon // 2, _SHORTEST_HORIZON)
        elif steps == self._horizon:
            self._horizon *= 4

    def accept(self, step: Step, error: StepError, allowance: Allowance) -> float:
        """Return the share of the promise that errors at the level of rounding have used up."""
        self._steps += 1
        systematic = self._survival * error.systematic * error.local
        rounding = np.minimum(systematic, self._eps * allowance.norm(step.end.u))
        self._spent_on_rounding += float((rounding / allowance.limits).max())
        return self._spent_on_rounding / _PROMISE
