"""The test that accepts or rejects an adaptive step.

An *error ratio* is an error divided by what is allowed for it. A step is accepted if three ratios
are at most 1 for every species, or field of the system:

- the scheme's error estimate, divided by the step's share of the tolerance (see `budget`);
- the error of the matrix functions, divided by the tolerance;
- the error from any pulse in g that the stages have missed, divided by the tolerance (`pulses`).

A `TolerancePolicy` gives the tolerance. It is raised to a *floor* where it lies below rounding
errors that no shorter step would remove (see `rounding`).

An *output* is a time at which the user wants the solution, and a *stop* is a time at which a step
must end. A *forecast* predicts the norm of a species that is still tiny, for rtol to refer to.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import EPS, Array
from .budget import ROUNDING_FLOOR, ErrorBudget
from .clock import Clock
from .pulses import SHORTEST_PULSE, missed_pulse_error
from .rounding import SHORTEST_STEP_ULPS, DecayIntoNoise, RoundingInG, RoundingInTime
from .scheme import Accuracy, Allowance, Step, StepError, StepState
from .tolerance import TolerancePolicy

_LIMITING_RATIO = 0.1
"""A species with a larger error ratio is considered to limit the step size."""
_NEGLIGIBLE_RATIO = _LIMITING_RATIO**2
"""A step with a smaller error ratio is accurate even at outputs where u is still much smaller."""
_SUSPICIOUS_RATIO = 16
"""A smooth g seldom gives a larger error ratio, since the step size was chosen to give about 1."""
_LONGEST_FORECAST = 1 / 16
"""A species is measured against its future norm for at most this fraction of the span ahead."""
_MOST_TIME_ROUNDING = 5
"""The run warns if the rounding of t costs more than this many times the tolerance. That is half of
the global error that the manual promises."""

TakeStep = Callable[[float, Accuracy], Step]
"""A `TakeStep` steps from the current state, given h and the accuracy of the matrix functions."""


class StepOutcome(NamedTuple):
    """The result of one attempted step."""

    step: Step | None
    """The accepted step, or None after a rejection, so that the next attempt has its memory."""
    error_ratio: float
    """The ratio is the largest over all species and all kinds of error."""
    is_rough: bool = False
    """A step is rough if g was not smooth within it, as at a jump."""
    stiffness: float = 0.0
    """The stiffness is an estimate of ‖∂g/∂u‖."""
    cause: str = "the step size vanished, as it does where the solution blows up"
    """The user is given this reason if no shorter step succeeds either."""


class AcceptanceTest:
    """Accepts or rejects the steps of a run from `start`, and accumulates their errors.

    `outputs` holds the user's times at which the solution is wanted.
    """

    def __init__(
        self, start: StepState, clock: Clock, policy: TolerancePolicy, outputs: ArrayLike
    ) -> None:
        equation = start.evaluator.equation
        species = len(equation.operators)
        self._equation, self._clock, self._tolerance_policy = equation, clock, policy
        clock_times = np.asarray(outputs, float) - clock.origin
        self._signed_outputs = np.sort(clock.direction * clock_times)
        """The outputs' clock times, times the run's direction ±1, so that they always ascend."""
        self._budget = ErrorBudget(equation, clock)
        self._rounding_in_g = RoundingInG(species, equation.eps)
        self._decay_into_noise = DecayIntoNoise(species, policy.accuracy(start).rtol)
        self._rounding_in_time = RoundingInTime(clock, species)
        self._largest_limits = np.zeros(species)
        """Each entry is the largest absolute tolerance that a species has had in any step."""
        self.rounding_error_ratio = 0.0
        """The rounding of u has so far cost this multiple of the tolerance."""

    def coarse_time_warning(self, t: float) -> str:
        """Return a warning if the rounding of t has cost too much up to time t, or else ""."""
        errors, limits = self._rounding_in_time.total, self._largest_limits
        ratio = float(np.divide(errors, limits, where=limits > 0, out=0 * errors).max())
        spacing = self._clock.users_resolution(t)
        if ratio > _MOST_TIME_ROUNDING:
            harm = f"g changes so fast that this may cost {ratio:.3g} times the tolerance"
        elif spacing > SHORTEST_PULSE * self._clock.span > 0 and not self._equation.is_autonomous:
            harm = "g may change unseen between them"
        else:
            return ""
        return (
            f"t is too coarse for the tolerance: it is rounded to multiples of {spacing:.2g}, and"
            f" {harm}. Shift t_span so that it starts at 0"
        )

    def _outputs_within(self, t: float, duration: float) -> Array:
        """Return the outputs in the next `duration` after t, except those within rounding of t."""
        clock = self._clock
        now = clock.direction * t
        least_gap = max(SHORTEST_STEP_ULPS * clock.resolution(t), EPS * duration)
        first, end = self._signed_outputs.searchsorted([now + least_gap, now + duration], "right")
        return np.asarray(clock.direction * self._signed_outputs[first:end])

    def forecast_horizon(self, t: float) -> float:
        """Return the time from t to the next output or stop, but at most 1/16 of the span."""
        span = self._clock.span
        longest = _LONGEST_FORECAST * span if span < math.inf else 1.0
        horizon = min(longest, abs(self._clock.next_stop(t) - t))
        outputs = self._outputs_within(t, horizon)
        return abs(float(outputs[0]) - t) if len(outputs) else horizon

    def attempt(self, start: StepState, h: float, take_step: TakeStep) -> StepOutcome:
        """Take a step of size h from `start`, and accept or reject it."""
        policy, budget = self._tolerance_policy, self._budget
        time_left = abs(self._clock.end - start.t)
        share = budget.share(h)

        # Find the tolerance, and take the step.
        if policy.needs_forecast:
            policy.forecast(start, h, self.forecast_horizon(start.t), time_left)
        requested = policy.accuracy(start)
        largest_tolerance = requested.at(start.norms).max()
        noise_floor = self._noise_floor(h, largest_tolerance)
        tolerance = Accuracy(requested.rtol, np.maximum(requested.atol, noise_floor))
        is_last = abs(h) >= time_left
        solver_accuracy = tolerance.times(budget.solver_share(h, tolerance.rtol, is_last))
        step = take_step(h, solver_accuracy)
        allowance = policy.allowance(step, time_left - abs(h))
        allowance = allowance._replace(limits=np.maximum(allowance.limits, noise_floor))

        # Compare each kind of error with the tolerance.
        error = step.error(allowance)
        time_floor, error_from_time = self._rounding_in_time.in_step(step, allowance, share)
        ratios = budget.error_ratios(step, error, allowance, time_floor)
        error = error._replace(defect=None)  # The search for pulses needs this vector's memory.
        ratios = np.maximum(ratios, self._failed_solver_ratios(step, tolerance))
        outputs = self._outputs_within(start.t, abs(h))
        if ratios.max() <= 1:
            ratios = np.maximum(ratios, self._pulse_ratios(step, outputs, allowance, time_floor))
        policy.note_limiting(step, ratios > _LIMITING_RATIO)
        outcome = StepOutcome(
            step=None,
            error_ratio=float(ratios.max()),
            is_rough=error.is_rough,
            stiffness=error.stiffness,
        )

        # Decide. The outcome is a rejection until it is given the step.
        if len(outputs) and self._must_stop_at(float(outputs[0]), step, outcome.error_ratio):
            self._clock.add_stop(float(outputs[0]))
            # A ratio just above 1 rejects the step, and leaves it to the new stop to shorten it.
            return outcome._replace(error_ratio=1 + EPS)
        if outcome.error_ratio <= 1:
            self._record(step, error, allowance, tolerance)
            self._rounding_in_time.add(error_from_time)
            return outcome._replace(step=step)

        # If a species far smaller than the largest has failed, its g may be rounding noise.
        is_small_failure = (ratios > 1) & (error.local < share * largest_tolerance)
        looks_like_noise = error.is_rough or outcome.error_ratio > _SUSPICIOUS_RATIO
        has_several_species = len(ratios) > 1
        if has_several_species and is_small_failure.any() and looks_like_noise:
            u_at_end = step.end.u.value
            del step  # The repeated step needs this one's memory.
            self._rounding_in_g.measure(
                start,
                h,
                u_at_end,
                error.local,
                step_by=lambda size: take_step(size, solver_accuracy),
            )
        return outcome

    def _noise_floor(self, h: float, largest_tolerance: float) -> Array:
        """Return for each species the absolute tolerance below which its g is only noise."""
        # What looks like rounding noise may be a random g. So it never raises a tolerance above
        # that of the largest species.
        floor = np.minimum(self._rounding_in_g.floor(h) / self._budget.share(h), largest_tolerance)
        return np.asarray(np.maximum(floor, self._decay_into_noise.floor))

    def _failed_solver_ratios(self, step: Step, tolerance: Accuracy) -> Array:
        """Return the error ratios of the matrix functions where they exceed 1, and 0 elsewhere.

        A smaller ratio is no guide to the step size, since these errors do not scale with h.
        """
        rounding = ROUNDING_FLOOR * self._equation.eps * step.end.norms
        ratios = step.solver_error / np.maximum(tolerance.at(step.end.norms), rounding)
        return np.where(ratios > 1, ratios, 0.0)

    def _pulse_ratios(
        self, step: Step, outputs: Array, allowance: Allowance, time_floor: Array
    ) -> Array:
        """Return the error ratios for pulses in g that fall between the stages of the step."""
        rounding = ROUNDING_FLOOR * self._equation.eps * allowance.norm(step.end.u)
        limits = np.maximum(np.maximum(allowance.limits, rounding), time_floor)
        return np.asarray(missed_pulse_error(step, self._clock, outputs, allowance) / limits)

    def _must_stop_at(self, output: float, step: Step, error_ratio: float) -> bool:
        """Return whether the step has to be repeated so that it ends on this output.

        The error is measured against the norm of u at the end of the step. If u grows much within
        the step, that is too loose for an output inside it.
        """
        is_significant = error_ratio > (1 if output == step.end.t else _NEGLIGIBLE_RATIO)
        if not is_significant or self._clock.is_stop(output):
            return False
        return self._tolerance_policy.has_grown_much(step)

    def _record(
        self, step: Step, error: StepError, allowance: Allowance, tolerance: Accuracy
    ) -> None:
        """Add an accepted step to the run's totals, or raise `Breakdown` if g fails at its end."""
        end, limits = step.end, allowance.limits
        _ = end.g  # A step that has left the domain of g must still be rejected.
        # Rounding costs a multiple of eps·‖u‖ within this step, and also accumulates over the run.
        norm_over_tolerance = np.minimum(
            allowance.norm(end.u) / limits, end.norms / tolerance.at(end.norms)
        )
        ratio_in_step = ROUNDING_FLOOR * self._equation.eps * float(norm_over_tolerance.max())
        ratio_in_run = self._budget.accept(step, error, allowance)
        self.rounding_error_ratio = max(self.rounding_error_ratio, ratio_in_step, ratio_in_run)
        self._decay_into_noise.accept(step, error, allowance, self._tolerance_policy.peak_norms)
        self._largest_limits = np.maximum(self._largest_limits, limits)
