"""What the tolerance allows at each step: for each species, or for each component as in SciPy."""

import math
from abc import ABC, abstractmethod
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core import Array
from ..core.arrays import length
from .equation import Equation
from .outlook import Forecast, forecasts
from .scheme import Accuracy, Allowance, Point, Step
from .states import Measured

_FAST_GROWTH = 100  # a species that has grown so much may be only at the start of its growth
_STALE = 1 / 32  # of the reach of a forecast: a new one made sooner would say the same
_GROWTH_IN_A_STEP = 8  # beyond this, an output inside a step is too small to share its tolerance
_FADING = 3  # e-foldings in the rest of the run, from which little of a species may be left
_OF_WHAT_G_ADDS = 4  # a fading species counts as this multiple of what g adds to it
_SOLVER_ROUNDING = 1e4  # in units of eps: matrix functions can reach this even where they are stiff


class ErrorControl(ABC):
    """A relative and an absolute tolerance, with the rule that applies them."""

    wants_to_look_ahead = False

    @abstractmethod
    def accuracy(self, start: Point) -> Accuracy:
        """Return the whole tolerance for a step from `start`, in the 2-norm."""

    @abstractmethod
    def allowance(self, step: Step, time_left: float) -> Allowance:
        """Return the tolerance for the error of this step."""

    def has_grown_much(self, step: Step) -> bool:
        """Tell whether the solution inside the step may be far smaller than at its end."""
        return False

    def note_limiting(self, step: Step, is_limiting: NDArray[np.bool_]) -> None:  # noqa: B027
        """Learn which species have errors that limit the step size."""

    def look_ahead(self, start: Point, h: float, reach: float, time_left: float) -> None:  # noqa: B027
        """Prepare for a step of size h. No output comes earlier than `reach` after its start."""

    def accept(self, step: Step) -> None:  # noqa: B027
        """Learn that the run goes on from the end of this step."""


class SpeciesControl(ErrorControl):
    """Each species is allowed the error max(atol, rtol·size), in the 2-norm.

    Its size is its norm at the end of the step, with three exceptions:
    - If g is about to make it far larger, before the next output, it is that foreseen size. No step
      from zero has a small relative error.
    - If A is about to remove most of it, it is what g adds to it, since that may be all that stays.
    - It is at least eps² of the species' peak, unless all species have decayed alike. Following a
      spent reactant down to underflow would take most of a run's steps.
    """

    def __init__(self, equation: Equation, rtol: float, atol: ArrayLike, start: Point) -> None:
        self._eps, self._rtol, self._peaks = equation.eps, rtol, start.size
        # Near underflow no relative accuracy is to be had.
        least = float(equation.states.precision.tiny) / equation.eps
        self._atol = np.maximum(atol, np.full(start.size.shape, least))
        self._added, self._forecasts = np.zeros(start.size.shape), list[Forecast]()
        self._foreseen, self._look_again_at = np.zeros(start.size.shape), start.t
        self._sizes_at_last_look, self._wants_look = start.size, np.zeros(start.size.shape, bool)

    def _least_sizes(self, start: Point) -> Array:
        least = self._foreseen
        if len(least) > 1:
            lasting = (start.size / np.where(self._peaks > 0, self._peaks, 1)).max()
            least = np.maximum(least, self._eps**2 * lasting * self._peaks)
        return least

    def accuracy(self, start: Point) -> Accuracy:
        return Accuracy(self._rtol, np.maximum(self._atol, self._rtol * self._least_sizes(start)))

    def allowance(self, step: Step, time_left: float) -> Allowance:
        sizes = np.maximum(self._lasting_sizes(step, time_left), self._least_sizes(step.start))
        return Allowance(np.maximum(self._atol, self._rtol * sizes), attrgetter("norms"))

    def _lasting_sizes(self, step: Step, time_left: float) -> Array:
        """Return the norms at the end, or less for a species of which little may be left."""
        start, end = step.start, step.end
        if (end.size >= start.size).all():
            return end.size
        rates = np.log(start.size / end.size) / abs(step.h)
        added = _OF_WHAT_G_ADDS * (self._added + start.g.norms / rates)
        is_fading = (rates * time_left > _FADING) & (added > 0)
        added = np.maximum(added, _SOLVER_ROUNDING * self._eps * end.size / self._rtol)
        is_fading &= added < end.size / 2
        if not is_fading.any():
            return end.size
        # Most of u decays only if its change is within 45° of -u.
        change = start.flow.states.sum([end.u.value, start.u.value], [1, -1]).norms / start.size
        cosine = (1 + change**2 - (end.size / start.size) ** 2) / (2 * change)
        return np.where(is_fading & (cosine > math.sqrt(0.5)), added, end.size)

    def has_grown_much(self, step: Step) -> bool:
        former = np.maximum(step.start.size, self._least_sizes(step.start))
        allowed = np.maximum(self._atol, self._rtol * former)
        return bool((self._rtol * step.end.size > _GROWTH_IN_A_STEP * allowed).any())

    def note_limiting(self, step: Step, is_limiting: NDArray[np.bool_]) -> None:
        # A pulse that the stages have missed leaves a species at zero, although it has an error.
        self._wants_look = is_limiting & (step.end.size >= _FAST_GROWTH * self._sizes_at_last_look)
        if (self._look_again_at - step.start.t) * step.h > 0:
            self._wants_look &= self._foreseen <= step.end.size
        self.wants_to_look_ahead = bool(self._wants_look.any())

    def look_ahead(self, start: Point, h: float, reach: float, time_left: float) -> None:
        found = forecasts(start, h, reach, time_left, self._wants_look, self.accuracy(start))
        self._keep([*self._forecasts, *found])
        self._sizes_at_last_look = np.where(self._wants_look, start.size, self._sizes_at_last_look)
        self._look_again_at = start.t + math.copysign(_STALE * reach, h)
        self.wants_to_look_ahead = False

    def _keep(self, current: list[Forecast]) -> None:
        self._forecasts = current
        self._foreseen = np.max([0 * self._added, *(sizes for _, sizes in current)], axis=0)

    def accept(self, step: Step) -> None:
        if self._forecasts:
            self._keep([f for f in self._forecasts if (f.until - step.end.t) * step.h > 0])
        self._peaks = np.maximum(self._peaks, step.end.size)
        self._added += abs(step.h) * step.start.g.norms
        self._sizes_at_last_look = np.minimum(self._sizes_at_last_look, step.end.size)


class ComponentControl(ErrorControl):
    """SciPy's rule: the root mean square of error/(atol + rtol·|u|) is to be at most 1.

    |u| is the larger of a component's values at the two ends of the step.
    """

    def __init__(self, equation: Equation, rtol: Array, atol: Array) -> None:
        self._equation, self._rtol, self._atol = equation, rtol, atol
        self._inside = True if equation.inside is None else equation.inside

    def _scales(self, values: Array) -> tuple[Array, float]:
        """Return each component's tolerance, and the least of them."""
        equation, scales = self._equation, self._atol + self._rtol * values.astype(float)
        # With atol = 0, a component that is zero must still allow some error.
        tiny = float(equation.states.precision.tiny) / equation.eps
        scales = np.maximum(scales, max(equation.eps**3 * scales.max(initial=0), tiny))
        return scales, float(scales.min(where=self._inside, initial=scales.max(initial=tiny)))

    def accuracy(self, start: Point) -> Accuracy:
        least = self._scales(np.abs(start.u.value))[1] * math.sqrt(self._equation.unknowns)
        rtol = min(float(self._rtol.min()), _SOLVER_ROUNDING * self._equation.eps)
        return Accuracy(rtol, np.array([least]))

    def allowance(self, step: Step, time_left: float) -> Allowance:
        scales, least = self._scales(np.maximum(abs(step.start.u.value), abs(step.end.u.value)))
        weights = least / scales

        def norm(error: Measured) -> Array:
            return np.array([length(weights * error.value)])

        return Allowance(np.array([least * math.sqrt(self._equation.unknowns or 1)]), norm)
