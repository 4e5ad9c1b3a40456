"""Step-size controllers, with fixed or with adaptive steps, which work with any scheme.

A controller chooses the size and the end of each step, and asks `SchemeChoice` for the scheme that
takes it. Whether an adaptive step is accurate enough is decided in `acceptance`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import TINY, Array, ConvergenceError, Unchecked
from ..core.arrays import plain, positive_number, real_number
from ..method import Method
from ..options import Options
from .acceptance import AcceptanceTest, StepOutcome
from .budget import SUMS_IN_A_STEP
from .choice import SchemeChoice
from .clock import Clock, origin_for
from .equation import OUTSIDE_DOMAIN, Equation, is_sequence
from .rounding import SHORTEST_STEP_ULPS
from .scheme import Accuracy, Scheme, Step, StepState
from .stall import StallDetector
from .states import Breakdown
from .switching import StepReport
from .tolerance import ComponentControl, ErrorControl, SpeciesControl

_SIZES_PER_OCTAVE = 4
"""Adaptive step sizes are rounded down to powers of 2^(1/4). Sizes then recur, and what has been
prepared for the φ-functions of one size can be used again."""
_ROUNDING_GUARD = 1 + 1e-9
"""The factor keeps a size that is already such a power from dropping to the next lower one."""
_SAFETY_FACTOR = 0.95
"""The next step is this fraction of the one that is predicted to just meet the tolerance."""
_LEAST_STEP_RATIO, _LARGEST_STEP_RATIO = 0.125, 4.0
"""The ratio of successive sizes is limited, since the error model holds only for similar sizes."""
_MOST_REJECTIONS = 60
"""The run gives up after this many rejections in a row."""
_ORDER_AT_A_JUMP = 2
"""A rejection at a jump in g assumes this order. The error there falls only like h, unless
the shorter step avoids the jump, so the step must shrink more than the scheme's order suggests."""
_MOST_STEPS = 1e8
"""A `dt` or `max_step` that needs more steps than this is taken for a mistake."""
_FEWEST_FIRST_STEPS = 16
"""The first step is at most the span divided by this number, since no error is known yet."""
_FIRST_STEP_IF_TIME_DEPENDENT = 2**-8
"""The first step's limit is reduced by this factor if g may depend on t, since a g that is small at
the start says nothing about a pulse soon after."""
_SHORTEST_FIRST_STEP = 1e-6
"""The first step is at least this fraction of that limit, however large g is compared with u."""
_FIRST_CHANGE = 0.01
"""The first step changes u by this fraction of the change that the scheme's order would allow."""
_SAME_END_ULPS = 32
"""Two ways to compute the end of a fixed step may differ by this many units in the last place."""


class Stuck(ArithmeticError):
    """The integration cannot go on; the message says when and why."""


class Settings(NamedTuple):
    """The arguments of `integrate` that concern its steps, and what its caller adds to them."""

    method: str | None
    dt: float | None
    rtol: float | None
    atol: ArrayLike
    jacobian: object
    solver: Method | None
    first_step: float | None
    max_step: float
    t_stops: ArrayLike | None = None
    max_vectors: int | None = None
    kept: int = 0
    """The results take this many of the `max_vectors` states."""
    outputs: ArrayLike = ()
    """The solution is wanted at these times, which are the user's."""
    is_watched: bool = False
    """A run is watched if the user sees the end of each step, and may end the run there."""
    components: tuple[Array, Array] | None = None
    """`solve_ivp` passes the rtol and atol of each component here. It reads the time and the state
    after every step, so such a run neither shifts the origin of time nor uses an eigenbasis."""


def _require_few_steps(name: str, size: float, t0: float, t1: float) -> None:
    """Raise ValueError if steps of this size are too many for the span, or too short to move t."""
    count = abs(t1 - t0) / size
    problem = f"{name} = {size:g} is too small for t_span"
    if not count <= _MOST_STEPS:
        raise ValueError(f"{problem}: it takes {count:.3g} steps; the limit is {_MOST_STEPS:.0e}")
    if size < SHORTEST_STEP_ULPS * math.ulp(max(abs(t0), abs(t1))):
        raise ValueError(f"{problem}: it is lost in the rounding of t")


def _default_rtol(equation: Equation, is_adaptive: bool) -> float:
    if equation.states.precision.bits == 32:
        return 1e-4
    return 1e-6 if is_adaptive else 1e-8


def _rounding_warning(error_ratio: float) -> str:
    """Return a warning if rounding error divided by tolerance exceeds 1, or else ""."""
    if error_ratio <= 1:
        return ""
    return (
        f"rounding errors limit the accuracy to {error_ratio:.3g} times the tolerance. Loosen rtol,"
        " or set atol if the solution becomes very small"
    )


class Controller(ABC):
    """Takes the steps from t0 to t1. `point` holds the current state and its clock time."""

    next_step: float | None
    """The next step would have this size, if no stop were in its way."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        if not (settings.solver is None or isinstance(settings.solver, Method)):
            raise TypeError(
                f"solver must be a settings object such as sf.Chebyshev(), not {settings.solver!r}"
            )
        self.equation = equation
        self.steps = self.rejected = 0
        equation.origin = 0.0 if settings.components else origin_for(t0, t1)
        self.clock = clock = Clock(t0, t1, equation.origin, settings.t_stops)
        is_adaptive = settings.dt is None
        rtol = _default_rtol(equation, is_adaptive) if settings.rtol is None else settings.rtol
        given_atols: list[Unchecked] = [settings.atol]
        if equation.has_species_axis and is_sequence(settings.atol):
            given_atols = equation.per_species(settings.atol, "atol")
        # Constructing `Options` validates the tolerances and the memory budget.
        options = [
            Options(settings.solver, rtol, atol, max_vectors=settings.max_vectors)
            for atol in given_atols
        ]
        self.rtol = float(rtol)
        atols = [checked.atol for checked in options]
        instant = clock.instant(clock.start)
        with np.errstate(all="ignore"):
            u, g = equation.start(instant.after, self.rtol)
            self.choice = SchemeChoice(
                equation, settings.method, settings.jacobian, options[0], is_adaptive, t1 - t0,
                settings.kept, may_transform=not settings.components,
            )  # fmt: skip
            self.scheme: Scheme = self.choice.at_points
            self.point = StepState(self.scheme.flow, instant, equation.states.measured(u), g)
        self.control: ErrorControl = (
            ComponentControl(equation, *settings.components, self.point)
            if settings.components
            else SpeciesControl(equation, self.rtol, atols, self.point)
        )

    @property
    def finished(self) -> bool:
        return self.point.t == self.clock.end

    def advance(self) -> Step:
        """Take one successful step, move `point` to its end, and return it; or raise `Stuck`."""
        # An attempted step may overflow. Explicit checks detect that, so NumPy need not warn.
        with np.errstate(all="ignore"):
            step = self._successful_step()
            self.control.accept(step)
        self.point = step.end
        self.steps += 1
        return step

    def reread_forcing(self, after_users_code: bool) -> None:
        """Discard the stored value of g at the current state if it may be out of date.

        That is the case at a stop, and if the user's code has changed a global variable that a
        compiled g reads. Such a g is compiled again.
        """
        is_stop = self.clock.is_stop(self.point.t)
        was_recompiled = (is_stop or after_users_code) and self.equation.rebind()
        if is_stop or was_recompiled:
            self.point = StepState(self.point.flow, self.point.instant, self.point.u)

    @abstractmethod
    def accuracy_warning(self) -> str:
        """Return a message on what has kept the run from its tolerance, or "" if nothing has."""

    @abstractmethod
    def _successful_step(self) -> Step:
        """Return the next step from `point`, or raise `Stuck`."""

    def _choose_scheme(self, h: float) -> None:
        """Select the scheme for a step of size h, and convert `point` to its coordinates."""
        previous = self.scheme
        self.scheme = self.choice.for_step(h, self.point, self.steps)
        if self.scheme.flow is not self.point.flow:
            self.point = self.point.in_coordinates_of(self.scheme.flow)
        if self.scheme is not previous:
            previous.release()

    def _stuck(self, cause: object, remedy: str) -> Stuck:
        """Return the exception that ends the run at the current time."""
        t = self.clock.origin + self.point.t
        return Stuck(f"stopped at t = {t:.12g}: {cause}. {remedy}{self.equation.advice_on_sign}")


class FixedSteps(Controller):
    """Steps along the grid t0 + k·dt, without estimating the scheme's error.

    The last step is shorter if dt does not divide the span. A stop splits a step in two.
    """

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        dt = real_number(settings.dt, "dt")
        first_step = plain(settings.first_step, "first_step")
        if first_step not in (None, abs(dt)) or plain(settings.max_step, "max_step") != math.inf:
            raise ValueError("first_step and max_step are for adaptive steps; leave out dt")
        self.next_step = dt = positive_number(abs(dt) if t1 < t0 else settings.dt, "dt")
        _require_few_steps("dt", dt, t0, t1)
        super().__init__(equation, t0, t1, settings)
        count = self.clock.span / dt
        divides_span = abs(count - round(count)) <= 1e-12 * count
        self._intervals = round(count) if divides_span else math.ceil(count)
        self._intervals_done = 0
        size = self.clock.span / self._intervals if divides_span and count else dt
        self._h = self.clock.direction * size
        self._rounding_error_ratio = 0.0

    def accuracy_warning(self) -> str:
        return _rounding_warning(self._rounding_error_ratio)

    def _successful_step(self) -> Step:
        clock, now = self.clock, self.point.t
        index = self._intervals_done + 1
        grid_time = clock.end if index == self._intervals else clock.start + index * self._h
        stop = clock.next_stop(now)
        # A stop within rounding of a grid time replaces it. The end replaces only the last one.
        is_stop_on_grid = (
            grid_time == stop if stop == clock.end else clock.coincide(grid_time, stop)
        )
        is_stop_first = clock.direction * (grid_time - stop) > 0
        end = stop if is_stop_on_grid or is_stop_first else grid_time
        # Whole steps all get exactly the same h, so that they share their φ-functions.
        is_whole = abs(now + self._h - end) <= _SAME_END_ULPS * clock.resolution(end)
        h = self._h if is_whole else end - now
        try:
            self._choose_scheme(self._h)
            tolerance = self.control.accuracy(self.point)
            # The errors of all matrix functions in the run may add up.
            accuracy = tolerance.times(1 / (SUMS_IN_A_STEP * self._intervals))
            step = self.scheme.step(self.point, h, clock.instant(end), accuracy)
        except (Breakdown, ConvergenceError) as failure:
            cause = f"in the step to {clock.origin + end:.12g}, {failure}"
            raise self._stuck(cause, "Check g, and try a smaller dt or leave it out") from failure
        if is_stop_on_grid or end == grid_time:
            self._intervals_done += 1
        error_ratios = step.solver_error / tolerance.at(step.end.size)
        self._rounding_error_ratio = max(self._rounding_error_ratio, error_ratios.max())
        return step


class AdaptiveSteps(Controller):
    """Takes the longest steps that pass the `AcceptanceTest`.

    After an attempt of size h whose error is r times what is allowed, the next size is
    0.95·h·r^(-1/p), where p is the order of the scheme's error estimate.
    """

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        self.max_step = plain(settings.max_step, "max_step")
        self.next_step = settings.first_step
        if self.next_step is not None:
            self.next_step = positive_number(self.next_step, "first_step")
        if self.max_step != math.inf:
            self.max_step = positive_number(self.max_step, "max_step")
            _require_few_steps("max_step", self.max_step, t0, t1 if math.isfinite(t1) else t0)
        super().__init__(equation, t0, t1, settings)
        clock = self.clock
        if not equation.is_autonomous:
            # A source that is switched on exactly at the end must not affect the last step.
            clock.add_stop(clock.end)
        self._acceptance = AcceptanceTest(self.point, clock, self.control, settings.outputs)
        self._stall_detector = StallDetector(settings.is_watched)
        self._is_watched = settings.is_watched

    def accuracy_warning(self) -> str:
        about_t = self._acceptance.coarse_time_warning(self.point.t)
        return about_t or _rounding_warning(self._acceptance.rounding_error_ratio)

    def _first_step_size(self) -> float:
        """Return the h with h‖g‖/‖u‖ = 0.01·tol^(1/p) for the fastest species, within limits.

        Here tol is the relative tolerance, and p is the order of the scheme's error estimate.
        """
        u_norms, g_norms = self.point.size, self.point.g.norms
        longest = self.clock.span / _FEWEST_FIRST_STEPS if self.clock.span < math.inf else 1.0
        tolerance = np.maximum(self.rtol, self.control.accuracy(self.point).atol / u_norms)
        relative_change = _FIRST_CHANGE * tolerance ** (1 / self.scheme.error_order)
        sizes = relative_change * u_norms / g_norms
        size = float(np.min(sizes, where=(u_norms > 0) & (g_norms > 0), initial=longest))
        if not self.equation.is_autonomous:
            size = min(size, _FIRST_STEP_IF_TIME_DEPENDENT * longest)
        size = max(size, _SHORTEST_FIRST_STEP * longest)
        if u_norms.all():
            return size
        # A species that starts from zero takes its tolerance from a forecast, which ends here.
        return min(size, self._acceptance.forecast_horizon(self.point.t))

    def _size_and_end(self, proposed: float) -> tuple[float, float]:
        """Return the signed size and the end of a step that is at most the `proposed` size.

        The size is rounded down to a power of 2^(1/4), unless the step can reach the next stop. If
        that stop is less than two steps away, the step goes halfway, so that no tiny step is left.
        """
        clock, t = self.clock, self.point.t
        stop = clock.next_stop(t)
        time_to_stop = abs(stop - t)
        proposed = max(proposed * _ROUNDING_GUARD, SHORTEST_STEP_ULPS * math.ulp(t))
        if time_to_stop <= min(proposed, self.max_step * (1 + 1e-12)):
            return stop - t, stop
        rounded = 2 ** (math.floor(_SIZES_PER_OCTAVE * math.log2(proposed)) / _SIZES_PER_OCTAVE)
        h = clock.direction * min(rounded, self.max_step, time_to_stop / 2)
        end = t + h
        if self._is_watched and abs(h) >= SHORTEST_STEP_ULPS * clock.users_resolution(end):
            # The user is told origin + end, so the step ends where that sum is exact.
            end = clock.origin + end - clock.origin
        # If h is tiny compared with t, the rounding of the end changes the size noticeably.
        return (h if abs(end - t - h) <= 1e-13 * abs(h) else end - t), end

    def _attempt(self, proposed: float) -> tuple[float, StepOutcome]:
        """Try a step of about the `proposed` size, and return its actual size and its outcome."""
        h, end = self._size_and_end(proposed)

        def take_step(size: float, accuracy: Accuracy) -> Step:
            return self.scheme.step(self.point, size, self.clock.instant(end), accuracy)

        try:
            typical_size = min(proposed, self.max_step, self.clock.span)
            self._choose_scheme(self.clock.direction * typical_size)
            return abs(h), self._acceptance.attempt(self.point, h, take_step)
        except (Breakdown, ConvergenceError) as cause:
            return abs(h), StepOutcome(None, math.inf, cause=str(cause))
        except OUTSIDE_DOMAIN as failure:
            # The finite differences for a Jacobian evaluate g off the solution, where g may not be
            # defined. If the user did not ask for a Rosenbrock scheme, the run goes on without it.
            if not self.choice.give_up_rosenbrock(failure):
                raise
            return abs(h), StepOutcome(None, math.inf)

    def _successful_step(self) -> Step:
        try:
            _ = self.point.g  # No step size can help if g is not finite at the current state.
        except Breakdown as cause:
            raise self._stuck(cause, "Check g there" if self.steps else "Check g at u0") from None
        if stall := self._stall_detector.diagnosis(self.choice.why_not_rosenbrock):
            raise self._stuck(*stall)
        proposed = self.next_step or self._first_step_size()
        largest_ratio = _LARGEST_STEP_RATIO
        for _rejection in range(_MOST_REJECTIONS):
            is_shortest = proposed <= SHORTEST_STEP_ULPS * math.ulp(self.point.t)
            h, outcome = self._attempt(proposed)
            proposed = self._next_size(h, proposed, outcome, largest_ratio)
            report = StepReport(
                h, outcome.step is not None, proposed, abs(self.clock.end - self.point.t),
                self.choice.work_of_attempt(), outcome.stiffness, self.scheme.flow.frequency,
            )  # fmt: skip
            self._stall_detector.record(report, outcome.is_rough)
            proposed = self.choice.review(report)
            if outcome.step is not None:
                self.next_step = proposed
                return outcome.step
            self.rejected += 1
            largest_ratio = 1.0  # The step that follows a rejection must not let the size grow.
            if is_shortest:
                break
        raise self._no_step_succeeds(outcome.cause)

    def _next_size(
        self, h: float, proposed: float, outcome: StepOutcome, largest_ratio: float
    ) -> float:
        """Return the size to try after an attempt of size h, for which `proposed` was asked."""
        is_accepted = outcome.step is not None
        is_at_jump = outcome.is_rough and not is_accepted
        order = _ORDER_AT_A_JUMP if is_at_jump else self.scheme.error_order
        ratio: float = _SAFETY_FACTOR * max(outcome.error_ratio, TINY) ** (-1 / order)
        was_cut_short = h * _LARGEST_STEP_RATIO < min(proposed, self.max_step)
        if is_accepted and ratio > 1 and was_cut_short:
            return proposed  # A step that a stop has made very short says nothing about the next.
        return h * min(max(ratio, _LEAST_STEP_RATIO), largest_ratio)

    def _no_step_succeeds(self, cause: str) -> Stuck:
        """Return the exception for a run in which even the shortest step is rejected."""
        if self.clock.start:
            remedy = "Check g, or count time from the start of the run"
            return self._stuck(f"{cause}, or t is too coarse", remedy)
        return self._stuck(cause, "No shorter step helps; check g, or end t_span earlier")


def start_controller(equation: Equation, t0: float, t1: float, settings: Settings) -> Controller:
    """Return a controller at t0, with fixed steps if `dt` is given and adaptive ones otherwise."""
    return (AdaptiveSteps if settings.dt is None else FixedSteps)(equation, t0, t1, settings)
