"""The rules that turn rtol and atol into the absolute error that is allowed at a step.

`integrate` has one tolerance for each species, in the 2-norm. The `solve_ivp` methods have one for
each component, as in SciPy. The *size* of a species is its 2-norm.
"""

import math
from abc import ABC, abstractmethod
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core import Array
from ..core.arrays import length
from .equation import Equation
from .forecast import Forecast, forecasts
from .scheme import Accuracy, Allowance, Step, StepState
from .states import Measured

_GROWTH_FOR_A_FORECAST = 100
"""A species that has grown by this factor may be only at the start of its growth."""
_FORECAST_INTERVAL = 1 / 32
"""A new forecast within this fraction of the horizon of the last one would give the same sizes."""
_LARGEST_GROWTH_IN_A_STEP = 8
"""If u grows more in a step, the tolerance at the step's end is too loose for outputs inside it."""
_DECAY_EXPONENT = 3
"""A species may all but vanish if its present rate makes it decay by over e³ before the end."""
_FORCED_PART_FACTOR = 4
"""Such a species is measured against this multiple of what g adds to it."""
_LEAST_DECAY_COSINE = math.sqrt(0.5)
"""u decays as a whole, and not only in some modes, if its change is within 45° of -u."""
_ATTAINABLE_SOLVER_ERROR = 1e4
"""Matrix functions can reach this relative error, in units of eps, even for a stiff operator."""


class ErrorControl(ABC):
    """A relative and an absolute tolerance, with the rule that applies them."""

    needs_forecast = False
    """The caller should run `forecast` before the next attempt if this flag is set."""

    def __init__(self, start: StepState) -> None:
        self.peak_sizes = start.size
        """Each entry is the largest size that a species has had so far."""

    @abstractmethod
    def accuracy(self, start: StepState) -> Accuracy:
        """Return the tolerance in the 2-norm, as far as it is known before a step from `start`."""

    @abstractmethod
    def allowance(self, step: Step, time_left: float) -> Allowance:
        """Return the tolerance for a computed step, after which the run lasts for `time_left`."""

    def has_grown_much(self, step: Step) -> bool:
        """Return whether the solution inside the step may be far smaller than at its end."""
        return False

    def note_limiting(self, step: Step, is_limiting: NDArray[np.bool_]) -> None:  # noqa: B027
        """Record which species have errors that limit the size of this step."""

    def forecast(self, start: StepState, h: float, horizon: float, time_left: float) -> None:  # noqa: B027
        """Predict the sizes of growing species. No output is due within `horizon` of `start`."""

    def accept(self, step: Step) -> None:
        """Record that the run goes on from the end of this step."""
        self.peak_sizes = np.maximum(self.peak_sizes, step.end.size)


class SpeciesControl(ErrorControl):
    """Allows each species the error max(atol, rtol·size), in the 2-norm.

    The size is the norm at the end of the step, with three exceptions:

    - If g is about to make the species far larger, before the next output, the predicted size is
      used. No step that starts from zero has a small relative error.
    - If A is about to remove most of the species, the size of what g adds to it is used, since that
      may be all that remains.
    - The size is at least eps² times the species' peak, unless all species have decayed alike.
      Following a spent reactant down to underflow would take most of a run's steps.
    """

    def __init__(self, equation: Equation, rtol: float, atol: ArrayLike, start: StepState) -> None:
        super().__init__(start)
        species = len(start.size)
        self._eps = equation.eps
        # Near underflow, relative accuracy cannot be attained.
        least_atol = np.full(species, equation.states.least_size)
        self._tolerance = Accuracy(rtol, np.maximum(atol, least_atol))
        self._integral_of_g = np.zeros(species)
        """The integral is ∫‖g‖dt over the run so far."""
        self._set_forecasts([])
        self._next_forecast_time = start.t
        self._sizes_before_growth = start.size
        """Each entry is the least size that a species has had since its last forecast."""
        self._species_to_forecast = np.zeros(species, bool)

    def _least_sizes(self, start: StepState) -> Array:
        """Return the lower limits on the sizes, from the forecasts and from the species' peaks."""
        if len(start.size) == 1:
            return self._predicted_sizes
        peaks = self.peak_sizes
        largest_remaining_fraction = (start.size / np.where(peaks > 0, peaks, 1)).max()
        floor = self._eps**2 * largest_remaining_fraction * peaks
        return np.asarray(np.maximum(self._predicted_sizes, floor))

    def accuracy(self, start: StepState) -> Accuracy:
        return Accuracy(self._tolerance.rtol, self._tolerance.at(self._least_sizes(start)))

    def allowance(self, step: Step, time_left: float) -> Allowance:
        sizes = np.maximum(self._lasting_sizes(step, time_left), self._least_sizes(step.start))
        return Allowance(self._tolerance.at(sizes), attrgetter("norms"))

    def _lasting_sizes(self, step: Step, time_left: float) -> Array:
        """Return the sizes at the end of the step, reduced for species that may all but vanish.

        If a species decays at the rate λ, then g adds about ∫‖g‖dt + ‖g‖/λ to it in all. A multiple
        of that replaces its size, if it is much smaller.
        """
        start, end = step.start, step.end
        if (end.size >= start.size).all():
            return end.size
        decay_rates = np.log(start.size / end.size) / abs(step.h)
        forced_part = _FORCED_PART_FACTOR * (self._integral_of_g + start.g.norms / decay_rates)
        is_vanishing = (decay_rates * time_left > _DECAY_EXPONENT) & (forced_part > 0)
        attainable = _ATTAINABLE_SOLVER_ERROR * self._eps * end.size / self._tolerance.rtol
        reduced_sizes = np.maximum(forced_part, attainable)
        is_vanishing &= reduced_sizes < end.size / 2
        if not is_vanishing.any():
            return end.size
        # The law of cosines gives the angle between -u and the change in u from three norms.
        change = start.flow.states.sum([end.u.value, start.u.value], [1, -1]).norms / start.size
        cosine = (1 + change**2 - (end.size / start.size) ** 2) / (2 * change)
        return np.where(is_vanishing & (cosine > _LEAST_DECAY_COSINE), reduced_sizes, end.size)

    def has_grown_much(self, step: Step) -> bool:
        at_start = self.accuracy(step.start).at(step.start.size)
        at_end = self._tolerance.rtol * step.end.size
        return bool((at_end > _LARGEST_GROWTH_IN_A_STEP * at_start).any())

    def note_limiting(self, step: Step, is_limiting: NDArray[np.bool_]) -> None:
        # The comparison includes 0 ≥ 0. If the stages have missed a pulse, a species is still zero
        # although it has an error, and it needs a forecast too.
        has_grown = step.end.size >= _GROWTH_FOR_A_FORECAST * self._sizes_before_growth
        self._species_to_forecast = is_limiting & has_grown
        is_forecast_recent = (self._next_forecast_time - step.start.t) * step.h > 0
        if is_forecast_recent:
            self._species_to_forecast &= self._predicted_sizes <= step.end.size
        self.needs_forecast = bool(self._species_to_forecast.any())

    def forecast(self, start: StepState, h: float, horizon: float, time_left: float) -> None:
        selected = self._species_to_forecast
        new = forecasts(start, h, horizon, time_left, selected, self.accuracy(start))
        self._set_forecasts([*self._forecasts, *new])
        self._sizes_before_growth = np.where(selected, start.size, self._sizes_before_growth)
        self._next_forecast_time = start.t + math.copysign(_FORECAST_INTERVAL * horizon, h)
        self.needs_forecast = False

    def _set_forecasts(self, valid: list[Forecast]) -> None:
        """Store the forecasts that are in force, and the largest size that any of them predicts."""
        self._forecasts = valid
        zeros = np.zeros(len(self.peak_sizes))
        self._predicted_sizes: Array = np.max([zeros, *(sizes for _, sizes in valid)], axis=0)

    def accept(self, step: Step) -> None:
        super().accept(step)
        if self._forecasts:
            self._set_forecasts([f for f in self._forecasts if (f.until - step.end.t) * step.h > 0])
        self._integral_of_g += abs(step.h) * step.start.g.norms
        self._sizes_before_growth = np.minimum(self._sizes_before_growth, step.end.size)


class ComponentControl(ErrorControl):
    """Applies SciPy's rule: the root mean square of error/(atol + rtol·|u|) must be at most 1.

    Here |u| is the larger of a component's moduli at the two ends of the step.
    """

    def __init__(self, equation: Equation, rtol: Array, atol: Array, start: StepState) -> None:
        super().__init__(start)
        self._equation, self._rtol, self._atol = equation, rtol, atol
        self._inside = True if equation.inside is None else equation.inside

    def _tolerances(self, moduli: Array) -> tuple[Array, float]:
        """Return atol + rtol·moduli for each component, and its minimum inside the mask."""
        eps, least_size = self._equation.eps, self._equation.states.least_size
        tolerances = self._atol + self._rtol * moduli.astype(float)
        # With atol = 0, a component that is zero must still allow some error.
        tolerances = np.maximum(tolerances, max(eps**3 * tolerances.max(initial=0), least_size))
        largest = tolerances.max(initial=least_size)
        return tolerances, float(tolerances.min(where=self._inside, initial=largest))

    def accuracy(self, start: StepState) -> Accuracy:
        # The error of a matrix function may fall on any component, so the tightest one decides.
        _, tightest = self._tolerances(np.abs(start.u.value))
        rtol = min(float(self._rtol.min()), _ATTAINABLE_SOLVER_ERROR * self._equation.eps)
        return Accuracy(rtol, np.array([tightest * math.sqrt(self._equation.unknowns)]))

    def allowance(self, step: Step, time_left: float) -> Allowance:
        moduli = np.maximum(abs(step.start.u.value), abs(step.end.u.value))
        tolerances, tightest = self._tolerances(moduli)
        # No weight inside the mask exceeds 1, since `Allowance.norm` must not exceed the 2-norm.
        weights = tightest / tolerances

        def norm(error: Measured) -> Array:
            return np.array([length(weights * error.value)])

        return Allowance(np.array([tightest * math.sqrt(self._equation.unknowns or 1)]), norm)
