"""The rules that turn rtol and atol into the absolute error that is allowed at a step.

`integrate` has one tolerance for each species, or field of the system, in the 2-norm. The
`solve_ivp` methods have one for each component, as in SciPy. The *reference norm* of a species is
the norm that rtol multiplies. A *forecast* predicts the norm that g is about to give a species that
is still tiny, and its *horizon* is the time that it looks ahead.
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
"""A new forecast within this fraction of the horizon of the last one would give the same norms."""
_LARGEST_GROWTH_IN_A_STEP = 8
"""If u grows more in a step, the tolerance at the step's end is too loose for outputs inside it."""
_DECAY_EXPONENT = 3
"""A species may all but vanish if its present rate makes it decay by over e³ before the end."""
_FORCED_PART_FACTOR = 4
"""Such a species is measured against this multiple of what g adds to it."""
_WORTHWHILE_REDUCTION = 1 / 2
"""That multiple is used only if it is below this fraction of the species' norm."""
_LEAST_DECAY_COSINE = math.sqrt(0.5)
"""u decays as a whole, and not only in some modes, if its change is within 45° of -u."""
_ATTAINABLE_SOLVER_ERROR = 1e4
"""Matrix functions can reach this relative error, in units of eps, even for a stiff operator."""


class TolerancePolicy(ABC):
    """A relative and an absolute tolerance, with the rule that applies them."""

    needs_forecast = False
    """The caller should run `forecast` before the next attempt if this flag is set."""

    def __init__(self, start: StepState) -> None:
        self.peak_norms = start.norms
        """Each entry is the largest norm that a species has had so far."""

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
        """Predict the norms of growing species. No output is due within `horizon` of `start`."""

    def accept(self, step: Step) -> None:
        """Record that the run goes on from the end of this step."""
        self.peak_norms = np.maximum(self.peak_norms, step.end.norms)


class SpeciesTolerances(TolerancePolicy):
    """Allows each species the error max(atol, rtol·reference norm), in the 2-norm.

    The reference norm is ‖u‖ at the end of the step, with three exceptions:

    - If g is about to make the species far larger, before the next output, the predicted norm is
      used. No step that starts from zero has a small relative error.
    - If A is about to remove most of the species, the norm of what g adds to it is used, since that
      may be all that remains.
    - It is at least eps² times the species' peak norm, unless all species have decayed alike.
      Following a spent reactant down to underflow would take most of a run's steps.
    """

    def __init__(self, equation: Equation, rtol: float, atol: ArrayLike, start: StepState) -> None:
        super().__init__(start)
        species = len(start.norms)
        self._eps = equation.eps
        # Near underflow, relative accuracy cannot be attained.
        least_atol = np.full(species, equation.state_space.least_norm)
        self._tolerance = Accuracy(rtol, np.maximum(atol, least_atol))
        self._integral_of_g = np.zeros(species)
        """The integral is ∫‖g‖dt over the run so far."""
        self._set_forecasts([])
        self._next_forecast_time = start.t
        self._norms_before_growth = start.norms
        """Each entry is the least norm that a species has had since its last forecast."""
        self._species_to_forecast = np.zeros(species, bool)

    def _least_reference_norms(self, start: StepState) -> Array:
        """Return the lower limits on the reference norms, from the forecasts and the peak norms."""
        if len(start.norms) == 1:
            return self._predicted_norms
        peaks = self.peak_norms
        largest_remaining_fraction = (start.norms / np.where(peaks > 0, peaks, 1)).max()
        floor = self._eps**2 * largest_remaining_fraction * peaks
        return np.asarray(np.maximum(self._predicted_norms, floor))

    def accuracy(self, start: StepState) -> Accuracy:
        return Accuracy(
            self._tolerance.rtol, self._tolerance.at(self._least_reference_norms(start))
        )

    def allowance(self, step: Step, time_left: float) -> Allowance:
        norms = np.maximum(
            self._surviving_norms(step, time_left), self._least_reference_norms(step.start)
        )
        return Allowance(self._tolerance.at(norms), attrgetter("norms"))

    def _surviving_norms(self, step: Step, time_left: float) -> Array:
        """Return the norms at the end of the step, reduced for species that may all but vanish.

        If a species decays at the rate λ, then g adds about ∫‖g‖dt + ‖g‖/λ to it in all. A multiple
        of that replaces its norm, if it is much smaller.
        """
        start, end = step.start, step.end
        if (end.norms >= start.norms).all():
            return end.norms
        decay_rates = np.log(start.norms / end.norms) / abs(step.h)
        forced_part = _FORCED_PART_FACTOR * (self._integral_of_g + start.g.norms / decay_rates)
        is_vanishing = (decay_rates * time_left > _DECAY_EXPONENT) & (forced_part > 0)
        attainable = _ATTAINABLE_SOLVER_ERROR * self._eps * end.norms / self._tolerance.rtol
        reduced_norms = np.maximum(forced_part, attainable)
        is_vanishing &= reduced_norms < _WORTHWHILE_REDUCTION * end.norms
        if not is_vanishing.any():
            return end.norms
        # The law of cosines gives the angle between -u and the change in u from three norms.
        space = start.evaluator.state_space
        change = space.sum([end.u.value, start.u.value], [1, -1]).norms / start.norms
        cosine = (1 + change**2 - (end.norms / start.norms) ** 2) / (2 * change)
        return np.where(is_vanishing & (cosine > _LEAST_DECAY_COSINE), reduced_norms, end.norms)

    def has_grown_much(self, step: Step) -> bool:
        at_start = self.accuracy(step.start).at(step.start.norms)
        at_end = self._tolerance.rtol * step.end.norms
        return bool((at_end > _LARGEST_GROWTH_IN_A_STEP * at_start).any())

    def note_limiting(self, step: Step, is_limiting: NDArray[np.bool_]) -> None:
        # The comparison includes 0 ≥ 0. If the stages have missed a pulse, a species is still zero
        # although it has an error, and it needs a forecast too.
        has_grown = step.end.norms >= _GROWTH_FOR_A_FORECAST * self._norms_before_growth
        self._species_to_forecast = is_limiting & has_grown
        is_forecast_recent = (self._next_forecast_time - step.start.t) * step.h > 0
        if is_forecast_recent:  # Only a species that has outgrown its forecast needs another.
            self._species_to_forecast &= self._predicted_norms <= step.end.norms
        self.needs_forecast = bool(self._species_to_forecast.any())

    def forecast(self, start: StepState, h: float, horizon: float, time_left: float) -> None:
        selected = self._species_to_forecast
        new = forecasts(start, h, horizon, time_left, selected, self.accuracy(start))
        self._set_forecasts([*self._forecasts, *new])
        self._norms_before_growth = np.where(selected, start.norms, self._norms_before_growth)
        self._next_forecast_time = start.t + math.copysign(_FORECAST_INTERVAL * horizon, h)
        self.needs_forecast = False

    def _set_forecasts(self, valid: list[Forecast]) -> None:
        """Store the forecasts that are in force, and the largest norm that any of them predicts."""
        self._forecasts = valid
        zeros = np.zeros(len(self.peak_norms))
        self._predicted_norms: Array = np.max([zeros, *(norms for _, norms in valid)], axis=0)

    def accept(self, step: Step) -> None:
        super().accept(step)
        if self._forecasts:
            # Forecasts expire when the run passes their time.
            self._set_forecasts([f for f in self._forecasts if (f.until - step.end.t) * step.h > 0])
        self._integral_of_g += abs(step.h) * step.start.g.norms
        self._norms_before_growth = np.minimum(self._norms_before_growth, step.end.norms)


class ComponentTolerances(TolerancePolicy):
    """Applies SciPy's rule: the root mean square of error/(atol + rtol·|u|) must be at most 1.

    Here |u| is the larger of a component's moduli at the two ends of the step.
    """

    def __init__(self, equation: Equation, rtol: Array, atol: Array, start: StepState) -> None:
        super().__init__(start)
        self._equation, self._rtol, self._atol = equation, rtol, atol
        self._inside = True if equation.inside is None else equation.inside

    def _tolerances(self, moduli: Array) -> tuple[Array, float]:
        """Return atol + rtol·moduli for each component, and its minimum inside the mask."""
        eps, least_norm = self._equation.eps, self._equation.state_space.least_norm
        tolerances = self._atol + self._rtol * moduli.astype(float)
        # With atol = 0, a component that is zero must still allow some error. It gets eps³ times
        # the largest tolerance, which is far below anything that rounding lets a step resolve.
        tolerances = np.maximum(tolerances, max(eps**3 * tolerances.max(initial=0), least_norm))
        largest = tolerances.max(initial=least_norm)
        return tolerances, float(tolerances.min(where=self._inside, initial=largest))

    def accuracy(self, start: StepState) -> Accuracy:
        # The error of a matrix function may fall on any component, so the tightest one decides.
        _, tightest = self._tolerances(np.abs(start.u.value))
        rtol = min(float(self._rtol.min()), _ATTAINABLE_SOLVER_ERROR * self._equation.eps)
        # A root mean square of `tightest` is a 2-norm that is √unknowns times larger.
        return Accuracy(rtol, np.array([tightest * math.sqrt(self._equation.unknowns)]))

    def allowance(self, step: Step, time_left: float) -> Allowance:
        moduli = np.maximum(abs(step.start.u.value), abs(step.end.u.value))
        tolerances, tightest = self._tolerances(moduli)
        # No weight inside the mask exceeds 1, since `Allowance.norm` must not exceed the 2-norm.
        weights = tightest / tolerances

        def norm(error: Measured) -> Array:
            return np.array([length(weights * error.value)])

        return Allowance(np.array([tightest * math.sqrt(self._equation.unknowns or 1)]), norm)
