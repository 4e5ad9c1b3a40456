"""The errors that no shorter step removes, since they come from rounding: in g, and in t."""

import math
from collections.abc import Callable

import numpy as np

from ..core import Array
from .clock import Clock
from .damping import effect
from .scan import SHORTEST_PULSE
from .scheme import Allowance, Point, Step, StepError

_NOISE_MARGIN = 16  # an estimate within this factor of measured noise is taken for noise
_DECAYED, _SHORT = 1e-2, 1 / 4  # shares of a species' peak, and of the longest step so far
_MANY_ROUGH_STEPS, _FORGETTING = 4, 0.95  # among the last twenty or so
_FELT = 1e-4  # of the tolerance: a smaller error never limits a rough step
SHORTEST_STEP = 8
"""In ticks of the clock."""
_USERS_TICKS = 2  # a jump in g is placed to within so many spacings of the user's t
_HARMLESS_SHARE = 1 / 16  # of a step's budget: a smaller effect of rounding t is not measured


class RoundingInG:
    """Finds the species whose forcing is only rounding noise, such as a sum that should be zero.

    Size cannot tell, since a trace species may be smaller still. So a step is repeated with its
    length changed in the ninth digit. That rounds everything anew, and changes little else.
    """

    def __init__(self, species: int, eps: float) -> None:
        self._noise, self._measured_over = np.zeros(species), np.ones(species)
        self._nudge = math.sqrt(eps) / 16

    def floor(self, h: float) -> Array:
        """Return the error estimate that the noise alone may give in a step of size h."""
        # Noise that is damped does not grow with the step, so it is not extrapolated far.
        growth = np.minimum(abs(h) / self._measured_over, _NOISE_MARGIN)
        return np.asarray(_NOISE_MARGIN * growth * self._noise)

    def measure(
        self, start: Point, h: float, end: Array, estimate: Array, step_by: Callable[[float], Step]
    ) -> None:  # fmt: skip
        """Repeat the step of size h that has reached the state `end` with this error `estimate`."""
        other = step_by(h * (1 - self._nudge)).end
        change = start.flow.states.sum([end, other.u.value], [1, -1]).norms
        change -= _NOISE_MARGIN * self._nudge * np.maximum(start.size, other.size)
        is_noise = _NOISE_MARGIN * change > np.maximum(estimate, self.floor(h))
        self._noise[is_noise], self._measured_over[is_noise] = change[is_noise], abs(h)


class DecayIntoNoise:
    """Stops following a species down once it has decayed to where its g is no longer smooth.

    That is where terms of the former size cancel to rounding level, or where a reactant runs out.
    It shows as rough and short steps, one after the other. An isolated jump gives only a few.
    """

    def __init__(self, start: Point, rtol: float) -> None:
        self._peaks, self._rtol, self._longest = start.size, rtol, 0.0
        self._rough_steps = np.zeros(len(start.size))
        self.floor = np.zeros(len(start.size))
        """The absolute tolerance that each species has been given."""

    def accept(self, step: Step, error: StepError, allowance: Allowance) -> None:
        size, h = step.end.size, abs(step.h)
        self._peaks, self._longest = np.maximum(self._peaks, size), max(self._longest, h)
        self._rough_steps *= _FORGETTING
        if self.floor.any():  # a species that has grown again is followed again
            self.floor[_DECAYED * self._rtol * size > self.floor] = 0
        if not (error.is_rough and h < _SHORT * self._longest):
            return
        worst = int(np.argmax(error.local / allowance.limits))
        is_felt = error.local[worst] > _FELT * allowance.limits[worst]
        self._rough_steps[worst] += is_felt and size[worst] < _DECAYED * self._peaks[worst]
        if self._rough_steps[worst] > _MANY_ROUGH_STEPS:
            self._rough_steps[worst], most = 0, _DECAYED * self._rtol * self._peaks[worst]
            self.floor[worst] = min(_NOISE_MARGIN * allowance.limits[worst], most)


class RoundingInTime:
    """Accounts for g being taken at rounded times, which errs by their spacing times ∂g/∂t."""

    def __init__(self, clock: Clock, species: int) -> None:
        self._clock, self.total = clock, np.zeros(species)
        """The errors of all steps so far. They are independent, and so add in squares."""

    def in_step(self, step: Step, allowance: Allowance, share: float) -> tuple[Array, Array]:
        """Return the error estimate that this alone would give, and the error that would last."""
        clock, start, h = self._clock, step.start, step.h
        blur = _USERS_TICKS * clock.users_tick(start.t) + 2 * SHORTEST_STEP * clock.tick(start.t)
        most = blur / abs(h) * allowance.norm(step.end.u)
        is_harmless = (most < _HARMLESS_SHARE * share * allowance.limits).all()
        # The shortest step is excused whatever g does in it, since u may run out in a finite time.
        unresolved = (
            (abs(h) <= 2 * SHORTEST_STEP * math.ulp(start.t)) * abs(h) * allowance.norm(start.g)
        )
        if step.flow.equation.is_autonomous or is_harmless:
            return unresolved, unresolved
        times = clock.origin + (start.t + h / 2), step.end.instant.before
        changes = (start.flow.forcing(t, start.u.value, [start.g.value], [-1]) for t in times)
        change = max(changes, key=lambda own: float((own.norms / allowance.limits).max()))

        def impulse(horizon: float) -> Array:
            """What is left of the error, on average over the horizon."""
            scaled = allowance._replace(limits=allowance.limits * abs(horizon) / blur)
            return effect(step.flow, 1, horizon, change, scaled) * blur / abs(horizon)

        floor = lasting = impulse(h)
        horizon = SHORTEST_PULSE * clock.span
        if abs(h) < horizon < math.inf and (floor > allowance.limits / 8).any():
            lasting = np.minimum(floor, impulse(clock.direction * horizon))
        return floor + unresolved, lasting / 2 + unresolved

    def add(self, error: Array) -> None:
        self.total = np.hypot(self.total, error)
