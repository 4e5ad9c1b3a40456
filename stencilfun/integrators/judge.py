"""Whether a step is accurate enough: all that can be known of its error, against its budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import EPS, Array
from .budget import ROUNDING, ErrorBudget
from .clock import Clock
from .noise import SHORTEST_STEP, DecayIntoNoise, RoundingInG, RoundingInTime
from .scan import SHORTEST_PULSE, unseen_error
from .scheme import Accuracy, Allowance, Point, Step, StepError
from .tolerance import ErrorControl

_LIMITING = 0.1  # the excess from which a species' error holds the step size back
_FAR_OFF = 16  # an excess that a smooth g seldom gives, since the step was chosen to avoid it
_LONGEST_OUTLOOK = 1 / 16  # of the span
_TIME_ROUNDING_SHARE = 5  # tolerances that the rounding of t may cost, of the ten that are promised

Stepper = Callable[[float, Accuracy], Step]
"""Takes a step of the given size from the present point."""


class Verdict(NamedTuple):
    """On one attempt. `excess` is its error over what is allowed; `step` is None if it failed."""

    step: Step | None
    excess: float
    is_rough: bool = False
    stiffness: float = 0.0
    cause: str = "the step size vanished, as it does where the solution blows up"


class Judge:
    """Accepts or rejects the steps of a run from `start`, and keeps account of their errors."""

    def __init__(
        self, start: Point, clock: Clock, control: ErrorControl, outputs: ArrayLike
    ) -> None:  # fmt: skip
        equation = start.flow.equation
        self._equation, self._clock, self._control = equation, clock, control
        self._outputs = np.sort(clock.direction * (np.asarray(outputs, float) - clock.origin))
        self._budget = ErrorBudget(equation, clock)
        species = len(equation.operators)
        self._rounding_in_g = RoundingInG(species, equation.eps)
        self._decay_into_noise = DecayIntoNoise(start, control.accuracy(start).rtol)
        self._rounding_in_time = RoundingInTime(clock, species)
        self._largest_limits = np.zeros(species)
        self.rounding_excess = 0.0
        """How many times the tolerance the rounding of u has cost."""

    def complaint_of_time(self, t: float) -> str:
        """Return a warning if the rounding of t has cost too much, or else an empty string."""
        errors, limits = self._rounding_in_time.total, self._largest_limits
        excess = float(np.divide(errors, limits, where=limits > 0, out=0 * errors).max())
        tick = self._clock.users_tick(t)
        if excess > _TIME_ROUNDING_SHARE:
            harm = f"g changes so fast that this may cost {excess:.3g} times the tolerance"
        elif tick > SHORTEST_PULSE * self._clock.span > 0 and not self._equation.is_autonomous:
            harm = "g may change unseen between them"
        else:
            return ""
        return (
            f"t is too coarse for the tolerance: it is rounded to multiples of {tick:.2g}, and"
            f" {harm}. Count time from the start of the run"
        )

    def _outputs_within(self, t: float, reach: float) -> Array:
        """Return the output times after t, up to `reach` ahead of it."""
        clock = self._clock
        now, least = clock.direction * t, max(SHORTEST_STEP * clock.tick(t), EPS * reach)
        first, stop = self._outputs.searchsorted([now + least, now + reach], "right")
        return np.asarray(clock.direction * self._outputs[first:stop])

    def reach(self, t: float) -> float:
        """Return the time to the next output or stop, but at most a part of the span."""
        span = self._clock.span if self._clock.span < math.inf else 1 / _LONGEST_OUTLOOK
        reach = min(_LONGEST_OUTLOOK * span, abs(self._clock.next_stop(t) - t))
        outputs = self._outputs_within(t, reach)
        return abs(float(outputs[0]) - t) if len(outputs) else reach

    def attempt(self, start: Point, h: float, stepper: Stepper) -> Verdict:
        """Take a step of size h, and judge it."""
        control, budget, time_left = self._control, self._budget, abs(self._clock.end - start.t)
        if control.wants_to_look_ahead:
            control.look_ahead(start, h, self.reach(start.t), time_left)
        rtol, atol = control.accuracy(start)
        # A species of noise is still held to the tolerance of the largest, in case g is random.
        largest = np.maximum(atol, rtol * start.size).max()
        noise = np.minimum(self._rounding_in_g.floor(h) / budget.share(h), largest)
        noise = np.maximum(noise, self._decay_into_noise.floor)
        whole = Accuracy(rtol, np.maximum(atol, noise))
        accuracy = whole.times(budget.solver_share(h, rtol, is_last=abs(h) >= time_left))
        step = stepper(h, accuracy)
        allowance = control.allowance(step, time_left - abs(h))
        allowance = allowance._replace(limits=np.maximum(allowance.limits, noise))

        error = step.error(allowance)
        excused, error_from_time = self._rounding_in_time.in_step(step, allowance, budget.share(h))
        excess = budget.excess(step, error, allowance, excused)
        error = error._replace(defect=None)  # the scan needs its room
        rounding = ROUNDING * self._equation.eps * step.end.size
        unmet = step.solver_error / np.maximum(whole.at(step.end.size), rounding)
        excess = np.where(unmet > 1, np.maximum(excess, unmet), excess)
        outputs = self._outputs_within(start.t, abs(h))
        if excess.max() <= 1:
            excess = np.maximum(excess, self._unseen_excess(step, outputs, allowance, excused))
        control.note_limiting(step, excess > _LIMITING)
        verdict = Verdict(None, float(excess.max()), error.is_rough, error.stiffness)

        if len(outputs) and self._stops_at(float(outputs[0]), step, verdict.excess):
            return verdict._replace(excess=1 + EPS)
        if verdict.excess <= 1:
            self._accept(step, error, allowance, whole)
            self._rounding_in_time.add(error_from_time)
            return verdict._replace(step=step)
        is_minor = (excess > 1) & (error.local < budget.share(h) * largest)
        if len(excess) > 1 and is_minor.any() and (error.is_rough or verdict.excess > _FAR_OFF):
            end = step.end.u.value
            del step  # the repetition needs its room
            self._rounding_in_g.measure(start, h, end, error.local, lambda h: stepper(h, accuracy))
        return verdict

    def _accept(self, step: Step, error: StepError, allowance: Allowance, whole: Accuracy) -> None:
        """Enter the step in the accounts of the run."""
        _ = step.end.g  # a step that leaves g's domain is too long after all
        end, limits = step.end, allowance.limits
        sizes = np.minimum(allowance.norm(end.u) / limits, end.size / whole.at(end.size))
        in_step = ROUNDING * self._equation.eps * float(sizes.max())
        in_all = self._budget.accept(step, error, allowance)
        self.rounding_excess = max(self.rounding_excess, in_step, in_all)
        self._decay_into_noise.accept(step, error, allowance)
        self._largest_limits = np.maximum(self._largest_limits, limits)

    def _unseen_excess(
        self, step: Step, outputs: Array, allowance: Allowance, excused: Array
    ) -> Array:
        rounding = ROUNDING * self._equation.eps * allowance.norm(step.end.u)
        limits = np.maximum(np.maximum(allowance.limits, rounding), excused)
        return np.asarray(unseen_error(step, self._clock, outputs, allowance) / limits)

    def _stops_at(self, output: float, step: Step, excess: float) -> bool:
        """Make an output a stop if the tolerance at the end of the step is too loose for it.

        That is where u grows much within the step. Return whether it was made one.
        """
        has_error = excess > (1 if output == step.end.t else _LIMITING**2)
        if not has_error or self._clock.is_stop(output) or not self._control.has_grown_much(step):
            return False
        self._clock.add_stop(output)
        return True
