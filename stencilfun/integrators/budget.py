"""Division of a run's tolerance among its steps, so that their errors cannot add up to much more.

Three kinds of error are limited, each to a multiple of the tolerance:

- The error anywhere within one step is at most 1.
- *Accumulating* errors have the same sign in step after step. Step n, of size h, gets the *share*
  w = max(2.5h/span, 0.6/(n + 4)) for them, where the span is the length of the run. The second term
  lets a run take short steps through a fast transient. The shares of a thousand steps sum to less
  than 6, and those of a million to about 10. A step typically uses half of its share.
- Errors at jumps, from noise and at the limit of stability have random signs, and add in squares.
  A step with such an error gets √w.

Errors that A damps do not accumulate. To measure the damping, a step's *defect*, which is the error
in its polynomial for g, is applied over a time of many steps, called the *horizon*.
"""

import math

import numpy as np

from ..core import TINY, Array
from .clock import Clock
from .damping import error_from_defect, norm_of_phi
from .equation import Equation
from .scheme import Allowance, Step, StepError

_SHARE_BY_LENGTH = 2.5
"""A step's share is at least this number times h/span."""
_SHARE_BY_COUNT = 0.6
"""The share of step n is at least this number divided by n + `_COUNT_OFFSET`."""
_COUNT_OFFSET = 4
"""This keeps the first few steps from taking most of the tolerance."""
_PROMISED_TOLERANCES = 10
"""The manual promises a global error within this many times the tolerance."""
ROUNDING_FLOOR = 32
"""No error estimate is required to be below this multiple of eps·‖u‖, where rounding dominates."""
MATRIX_FUNCTIONS_PER_STEP = 4
"""The errors of at most this many matrix functions reach the end of a step."""
_LARGEST_SOLVER_SHARE = 1 / 16
"""A matrix function gets at most this share, since its digits are cheaper than the scheme's."""
_LAST_STEP_FACTOR = 1 / 16
"""The last step's matrix functions are more accurate by this factor. No later step damps their
errors, so one more digit improves the answer most there."""
_LEAST_LAST_STEP_RTOL = 1e6
"""That digit is requested only if the resulting rtol is above this multiple of eps."""

_STEPS_BEFORE_MEASURING = 32
"""Damping is costly to measure, so a run with fewer steps than this does without it."""
_STEPS_BETWEEN_MEASUREMENTS = 16
"""Damping changes slowly, so a measurement stands for this many steps."""
_LEAST_RATIO_TO_MEASURE = 1 / 8
"""An accumulating error below this part of its limit hardly limits the step, even undamped."""
_SHORTEST_HORIZON = 4
"""Damping is not measured over fewer steps than this."""
_FIRST_HORIZON = 16
"""The first measurement is over this many steps."""
_HORIZON_GROWTH = 4
"""The horizon grows by this factor after a measurement that was cheap and used all of it."""
_MOST_WORK_FOR_MEASURING = 1 / 8
"""The horizon is halved if the measurements take more than this fraction of the products with A."""


class ErrorBudget:
    """Compares the error estimate of each step with that step's part of the tolerance."""

    def __init__(self, equation: Equation, clock: Clock) -> None:
        self._equation, self._clock = equation, clock
        self._eps = equation.eps
        self._steps = 0
        self._undamped_fraction = np.ones(len(equation.operators))
        """Only this fraction of an accumulating error counts, since A damps the rest."""
        self._next_measurement = _STEPS_BEFORE_MEASURING
        self._horizon_in_steps = _FIRST_HORIZON
        self._matvecs_at_last_measurement = 0
        self._rounding_in_tolerances = 0.0
        """The sum of the accumulating errors at rounding level, each divided by its tolerance."""

    def share(self, h: float) -> float:
        """Return the share w of the tolerance for the next step, if its size is h."""
        by_length = _SHARE_BY_LENGTH * abs(h) / self._clock.span
        by_count = _SHARE_BY_COUNT / (self._steps + _COUNT_OFFSET)
        return min(max(by_length, by_count), 1)

    def solver_share(self, h: float, rtol: float, is_last: bool) -> float:
        """Return the fraction of the tolerance that each matrix function in the next step gets.

        It is rounded to a power of two, so that tolerances recur and plans can be used again.
        """
        share = min(self.share(h) / MATRIX_FUNCTIONS_PER_STEP, _LARGEST_SOLVER_SHARE)
        if is_last and _LAST_STEP_FACTOR * share * rtol > _LEAST_LAST_STEP_RTOL * self._eps:
            share *= _LAST_STEP_FACTOR
        return float(2.0 ** round(math.log2(share)))

    def error_ratios(
        self, step: Step, error: StepError, allowance: Allowance, floor: Array
    ) -> Array:
        """Return each species' estimated error divided by the error that this step may make.

        An estimate below `floor` always gives a ratio below 1.
        """
        limits = allowance.limits
        share = self.share(step.h)
        rounding = self._eps * allowance.norm(step.end.u)
        local_limits = limits * math.sqrt(share) if error.has_random_sign else limits
        local_ratios = error.local / np.maximum(local_limits, ROUNDING_FLOOR * rounding)
        accumulating_ratios = (
            error.accumulating_fraction * error.local / np.maximum(share * limits, rounding)
        )
        if self._steps >= self._next_measurement:
            self._undamped_fraction[:] = 1
            # Damping can lengthen the step only if the accumulating error is what limits it.
            if accumulating_ratios.max() > max(local_ratios.max(), _LEAST_RATIO_TO_MEASURE):
                self._measure_damping(step, error, allowance)
        ratios = np.maximum(local_ratios, self._undamped_fraction * accumulating_ratios)
        return np.asarray(np.fmin(ratios, np.where(floor > 0, error.local / floor, np.inf)))

    def _measure_damping(self, step: Step, error: StepError, allowance: Allowance) -> None:
        """Set `_undamped_fraction`, by applying the step's defect over a horizon of many steps.

        That takes φ-functions of a long time, so the horizon is only as long as is cheap. It is at
        most the time that the run has covered. It is also at most the time in which u decays by a
        factor e, since errors that decay no faster than u do add up relative to u.
        """
        h, evaluator, defect = step.h, step.evaluator, error.defect
        self._next_measurement = self._steps + _STEPS_BETWEEN_MEASUREMENTS
        log_ratios = np.log(step.start.norms / step.end.norms)
        decay_per_step = float(np.max(log_ratios, where=step.end.norms > 0, initial=0))
        elapsed_in_steps = abs((step.end.t - self._clock.start) / h)
        steps = min(self._horizon_in_steps, elapsed_in_steps, 1 / (decay_per_step or TINY))
        if steps < _SHORTEST_HORIZON:
            return
        # With a power of two, the same horizon recurs and its plan is used again.
        horizon = h * 2.0 ** math.floor(math.log2(steps))
        share = self.share(h)
        matvecs_before = self._equation.work.matvecs
        assert defect is not None
        after_one_step = error_from_defect(evaluator, 1, h, defect, allowance)
        accumulated = error_from_defect(evaluator, 1, horizon, defect, allowance)
        outlasting = norm_of_phi(evaluator, 0, horizon, defect, h / share, allowance)
        # `accumulated` is the error if the defect acts throughout the horizon. `outlasting` is what
        # remains of this step's error after the horizon, divided by the step's share.
        # The step is charged the smaller of two amounts. One lets the errors within a horizon add
        # up to a whole tolerance, and holds only what outlasts the horizon to the step's share.
        # The other is the accumulated error, averaged over the steps of the horizon.
        charged = np.minimum(share * np.maximum(accumulated, outlasting), accumulated * h / horizon)
        self._undamped_fraction = np.fmin(charged / after_one_step, 1)

        matvecs_for_measuring = self._equation.work.matvecs - matvecs_before
        matvecs_since_last = matvecs_before - self._matvecs_at_last_measurement
        self._matvecs_at_last_measurement = matvecs_before
        if matvecs_for_measuring > _MOST_WORK_FOR_MEASURING * matvecs_since_last:
            self._horizon_in_steps = max(self._horizon_in_steps // 2, _SHORTEST_HORIZON)
        elif steps == self._horizon_in_steps:
            self._horizon_in_steps *= _HORIZON_GROWTH

    def accept(self, step: Step, error: StepError, allowance: Allowance) -> float:
        """Count an accepted step, and return the rounding error so far over the promised error.

        An accumulating error below eps·‖u‖ is accepted even if it exceeds the step's share. So
        these errors are added up here, and the run warns if the result exceeds 1.
        """
        self._steps += 1
        accumulating = self._undamped_fraction * error.accumulating_fraction * error.local
        rounding = np.minimum(accumulating, self._eps * allowance.norm(step.end.u))
        self._rounding_in_tolerances += float((rounding / allowance.limits).max())
        return self._rounding_in_tolerances / _PROMISED_TOLERANCES
