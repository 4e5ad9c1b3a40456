"""Floors for the tolerance, at the level of the rounding errors in g and in t.

A shorter step does not reduce these errors. Without the floors, the controller would shrink the
step until the run failed. A step is called *rough* if no polynomial in t follows g within it.
A *species* is one field of the system, and `Allowance.limits` holds the tolerance of each.
"""

import math
from collections.abc import Callable

import numpy as np

from ..core import Array
from .clock import Clock
from .damping import error_from_defect
from .pulses import SHORTEST_PULSE
from .scheme import Allowance, Step, StepError, StepState

SHORTEST_STEP_ULPS = 8
"""No step is shorter than this many units in the last place of t, or its stages would coincide."""
_NOISE_MARGIN = 16
"""An error estimate within this factor of the measured noise is attributed to that noise."""

_DECAYED_FRACTION = 1e-2
"""A species counts as decayed once it is below this fraction of its peak."""
_SHORT_STEP_FRACTION = 1 / 4
"""A step counts as short if it is below this fraction of the longest step so far."""
_MOST_ROUGH_STEPS = 4
"""More rough steps than this among the recent ones cannot come from one isolated jump."""
_FORGETTING_FACTOR = 0.95
"""The count of rough steps is multiplied by this at each step, so it covers the last 20 or so."""
_PERTURBATION_FACTOR = 1 / 16
"""To measure noise, a step is shortened by this number times √eps of its size."""
_LEAST_LIMITING_ERROR = 1e-4
"""An error below this fraction of the tolerance never limits a rough step."""

_JUMP_UNCERTAINTY_ULPS = 2
"""A jump in g can be located only to within this many units in the last place of the user's t."""
_NEGLIGIBLE_FRACTION = 1 / 16
"""The effect of rounding t is not measured if it is surely below this part of a step's share."""
_FRACTION_WORTH_DAMPING = 1 / 8
"""If that effect exceeds this part of the tolerance, it is worth measuring how much of it lasts."""


class RoundingInG:
    """Finds the species whose forcing is only rounding noise, such as a sum that should be zero.

    The norm of a species does not reveal this, since a genuine trace species may be smaller still.
    So a step is repeated with h changed in the ninth digit (in double precision). That changes all
    rounding errors and little else, so the difference of the two results measures the noise.
    """

    def __init__(self, species: int, eps: float) -> None:
        self._noise = np.zeros(species)
        self._h_of_measurement = np.ones(species)
        self._relative_perturbation = _PERTURBATION_FACTOR * math.sqrt(eps)

    def floor(self, h: float) -> Array:
        """Return the error estimate that the noise alone may give in a step of size h."""
        # Noise that A damps does not grow in proportion to h, so it is not extrapolated far.
        growth = np.minimum(abs(h) / self._h_of_measurement, _NOISE_MARGIN)
        return np.asarray(_NOISE_MARGIN * growth * self._noise)

    def measure(
        self,
        start: StepState,
        h: float,
        u_at_end: Array,
        estimate: Array,
        step_by: Callable[[float], Step],
    ) -> None:
        """Repeat a step with a perturbed h, and record the noise of each species that it explains.

        The original step had the size h, the result `u_at_end` and the error `estimate`.
        `step_by` takes a step of a given size from `start`.
        """
        perturbation = self._relative_perturbation
        repeated = step_by(h * (1 - perturbation)).end
        noise = start.evaluator.state_space.sum([u_at_end, repeated.u.value], [1, -1]).norms
        # The perturbation also changes the exact solution a little, and that part is not noise.
        noise -= _NOISE_MARGIN * perturbation * np.maximum(start.norms, repeated.norms)
        explains_estimate = _NOISE_MARGIN * noise > np.maximum(estimate, self.floor(h))
        self._noise[explains_estimate] = noise[explains_estimate]
        self._h_of_measurement[explains_estimate] = abs(h)


class DecayIntoNoise:
    """Gives a species an absolute tolerance once it has decayed so far that its g is not smooth.

    That happens where terms of the species' former norm cancel to rounding level, or where a
    reactant runs out. The symptom is a series of rough and short steps. An isolated jump in g
    causes only a few such steps.
    """

    def __init__(self, species: int, rtol: float) -> None:
        self._rtol = rtol
        self._longest_step = 0.0
        self._recent_rough_steps = np.zeros(species)
        self.floor = np.zeros(species)
        """Each entry is the absolute tolerance that a species has been given."""

    def accept(self, step: Step, error: StepError, allowance: Allowance, peaks: Array) -> None:
        """Update `floor` after an accepted step. `peaks` has each species' largest norm so far."""
        norms, limits = step.end.norms, allowance.limits
        self._longest_step = max(self._longest_step, abs(step.h))
        self._recent_rough_steps *= _FORGETTING_FACTOR
        if self.floor.any():  # A species that has grown again returns to its relative tolerance.
            self.floor[_DECAYED_FRACTION * self._rtol * norms > self.floor] = 0
        is_short = abs(step.h) < _SHORT_STEP_FRACTION * self._longest_step
        if not (error.is_rough and is_short):
            return
        worst = int(np.argmax(error.local / limits))
        is_limiting = error.local[worst] > _LEAST_LIMITING_ERROR * limits[worst]
        if is_limiting and norms[worst] < _DECAYED_FRACTION * peaks[worst]:
            self._recent_rough_steps[worst] += 1
        if self._recent_rough_steps[worst] > _MOST_ROUGH_STEPS:
            self._recent_rough_steps[worst] = 0
            highest_floor = _DECAYED_FRACTION * self._rtol * peaks[worst]
            self.floor[worst] = min(_NOISE_MARGIN * limits[worst], highest_floor)


class RoundingInTime:
    """Estimates the error from evaluating g at rounded times.

    If t is uncertain by δ, and g changes by Δg within a step, the solution is off by about δ·Δg.
    """

    def __init__(self, clock: Clock, species: int) -> None:
        self._clock = clock
        self.total = np.zeros(species)
        """The errors of all steps so far are independent, and so are added in squares."""

    def in_step(self, step: Step, allowance: Allowance, share: float) -> tuple[Array, Array]:
        """Return the error estimate that rounding t alone would give, and the error that lasts.

        The former is a floor for this step's tolerance, and the latter is meant for `add`. `share`
        is the fraction of the tolerance that the step may use.
        """
        clock, start, h = self._clock, step.start, step.h
        # δ has two parts: the rounding of the time that g sees, and the shortest possible steps.
        uncertainty = _JUMP_UNCERTAINTY_ULPS * clock.users_resolution(start.t)
        uncertainty += 2 * SHORTEST_STEP_ULPS * clock.resolution(start.t)
        crude_bound = uncertainty / abs(h) * allowance.norm(step.end.u)
        is_negligible = (crude_bound < _NEGLIGIBLE_FRACTION * share * allowance.limits).all()
        # The shortest possible step may be wrong by all of h‖g‖. It has to be accepted, since u may
        # reach zero in a finite time, and no step could then meet a relative tolerance.
        is_shortest = abs(h) <= 2 * SHORTEST_STEP_ULPS * math.ulp(start.t)
        unresolved = (abs(h) if is_shortest else 0.0) * allowance.norm(start.g)
        if step.evaluator.equation.is_autonomous or is_negligible:
            return unresolved, unresolved
        # Δg is the larger change of g(·, u) from the start to the middle or the end, at fixed u.
        times = clock.origin + (start.t + h / 2), step.end.instant.before
        changes = (start.evaluator.forcing(t, start.u.value, [start.g.value], [-1]) for t in times)
        change_in_g = max(changes, key=lambda delta: float((delta.norms / allowance.limits).max()))

        def mean_error(horizon: float) -> Array:
            """Return δ·‖φ₁(horizon·A)Δg‖, which is the damped error averaged over the horizon."""
            scaled = allowance._replace(limits=allowance.limits * abs(horizon) / uncertainty)
            return (
                error_from_defect(step.evaluator, 1, horizon, change_in_g, scaled)
                * uncertainty
                / abs(horizon)
            )

        floor = lasting = mean_error(h)
        horizon = SHORTEST_PULSE * clock.span
        is_large = (floor > _FRACTION_WORTH_DAMPING * allowance.limits).any()
        if abs(h) < horizon < math.inf and is_large:
            lasting = np.minimum(floor, mean_error(clock.direction * horizon))
        # The floor must cover the worst case, whereas the typical error is half of that.
        return floor + unresolved, lasting / 2 + unresolved

    def add(self, error: Array) -> None:
        """Add the lasting error of an accepted step to `total`."""
        self.total = np.hypot(self.total, error)
