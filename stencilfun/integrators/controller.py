"""Step-size controllers, with fixed or with adaptive steps, which work with any scheme.

A controller chooses the size h and the end of each step for u' = Au + g(t, u), and asks
`SchemeChoice` for the scheme that takes it. Whether an adaptive step is accurate enough is decided
in `acceptance`.

A *species* is one field of a system. A *stop* is a time at which a step must end, since g may jump
there. The *span* is |t1 - t0|. Times are *clock times*, which are the user's times minus
`Clock.origin`, unless they are said to be the user's.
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
from .budget import MATRIX_FUNCTIONS_PER_STEP
from .choice import SchemeChoice
from .clock import Clock, origin_for
from .equation import OUTSIDE_DOMAIN, Equation, is_sequence
from .rounding import SHORTEST_STEP_ULPS
from .scheme import Accuracy, Scheme, Step, StepState
from .stall import StallDetector
from .states import Breakdown
from .switching import StepReport
from .tolerance import ComponentTolerances, SpeciesTolerances, TolerancePolicy

_SIZES_PER_OCTAVE = 4
"""Adaptive step sizes are rounded down to powers of 2^(1/4). Sizes then recur, and what has been
prepared for the φ-functions of one size can be used again."""
_ROUND_DOWN_MARGIN = 1 + 1e-9
"""This factor keeps a size that is already such a power from dropping to the next lower one."""
_SAFETY_FACTOR = 0.95
"""The next step is this fraction of the one that is predicted to just meet the tolerance."""
_LEAST_STEP_RATIO = 0.125
"""A step shrinks by at most this factor, since the error model holds only for similar sizes."""
_LARGEST_STEP_RATIO = 4.0
"""A step grows by at most this factor, for the same reason."""
_MOST_REJECTIONS = 60
"""The run gives up after this many rejections in a row. Near t = 0 floating point would allow
hundreds more. The value is not critical, but must leave room to close in on a jump in g."""
_ORDER_AT_A_JUMP = 2
"""The step-size rule assumes this order after a rejection at a jump in g. The error falls like h
while the step contains the jump, and at the scheme's order once it does not. This lies between."""
_MOST_STEPS = 1e8
"""A `dt` or `max_step` that needs more steps than this is taken for a mistake."""

_LONGEST_FIRST_STEP = 1 / 16
"""The first step is at most this fraction of the span, since no error is known yet."""
_SHORTEST_FIRST_STEP = 1e-6
"""The first step is at least this fraction of the longest one above, however large ‖g‖/‖u‖ is."""
_FIRST_STEP_IF_TIME_DEPENDENT = 2**-8
"""If g may depend on t, the first step is at most this fraction of the longest one above. A g that
is small at the start says nothing about a pulse soon after."""
_FIRST_STEP_SAFETY_FACTOR = 0.01
"""In the first step, g changes u by this factor times tol^(1/p) of its norm. Here tol is the
relative tolerance, and p is the order of the error estimate."""

_SAME_END_ULPS = 32
"""Two ways to compute the end of a fixed step may differ by this many units in the last place."""
_SAME_SIZE_RTOL = 1e-12
"""A step may differ from the user's `dt`, or exceed `max_step`, by this relative amount in order to
end on time. Otherwise the rounding of the user's numbers could add a step."""
_NEGLIGIBLE_SIZE_CHANGE = 1e-13
"""If rounding t + h changes an adaptive step by at most this relative amount, the step keeps the
size h, so that its φ-functions can be used again."""

_DEFAULT_RTOL_ADAPTIVE = 1e-6
"""Adaptive steps in double precision have this tolerance by default."""
_DEFAULT_RTOL_FIXED = 1e-8
"""With fixed steps the default is tighter. It then governs only the matrix functions, and so does
not shorten the steps."""
_DEFAULT_RTOL_SINGLE = 1e-4
"""Single precision cannot reach the other two defaults."""


class Stuck(ArithmeticError):
    """The integration cannot go on; the message says when and why."""


class Settings(NamedTuple):
    """The user's arguments that concern the steps, up to `max_vectors`, and then internal options.

    `integrate` documents the former. It and the `solve_ivp` methods add the latter.
    """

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
    vectors_for_results: int = 0
    """The stored results take this many of the `max_vectors`."""
    output_times: ArrayLike = ()
    """The solution is wanted at these times, in the user's time and not in clock time."""
    reports_every_step: bool = False
    """Whether the user sees the end of each step, and may end the run there."""
    component_tolerances: tuple[Array, Array] | None = None
    """The `solve_ivp` methods pass the rtol and the atol of each component here."""

    @property
    def is_for_solve_ivp(self) -> bool:
        """Whether SciPy drives the run, and so reads the time and the state after every step."""
        return self.component_tolerances is not None


def _require_few_steps(name: str, size: float, t0: float, t1: float) -> None:
    """Raise ValueError if steps of this size are too many for the span, or too short to move t."""
    count = abs(t1 - t0) / size
    complaint = f"{name} = {size:g} is too small for t_span"
    if not count <= _MOST_STEPS:
        raise ValueError(f"{complaint}: it takes {count:.3g} steps; the limit is {_MOST_STEPS:.0e}")
    if size < SHORTEST_STEP_ULPS * math.ulp(max(abs(t0), abs(t1))):
        raise ValueError(f"{complaint}: t + {name} can hardly be told from t in floating point")


def _default_rtol(equation: Equation, is_adaptive: bool) -> float:
    """Return the relative tolerance for a run in which the user gives none."""
    if equation.state_space.precision.bits == 32:
        return _DEFAULT_RTOL_SINGLE
    return _DEFAULT_RTOL_ADAPTIVE if is_adaptive else _DEFAULT_RTOL_FIXED


def _rounding_warning(error_ratio: float) -> str:
    """Return a warning if rounding error divided by tolerance exceeds 1, or else ""."""
    if error_ratio <= 1:
        return ""
    return (
        f"rounding errors limit the accuracy to {error_ratio:.3g} times the tolerance. Loosen rtol,"
        " or set atol if the solution becomes very small"
    )


class Controller(ABC):
    """Takes the steps from t0 to t1. `state` holds the current solution and its clock time."""

    next_step: float | None
    """The next step would have this size, if no stop were in its way."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        if not (settings.solver is None or isinstance(settings.solver, Method)):
            raise TypeError(
                f"solver must be a settings object such as sf.Chebyshev(), not {settings.solver!r}"
            )
        self.equation = equation
        self.steps = self.rejected = 0
        # SciPy reads t and u as they are stored, so it gets neither a time shift nor an eigenbasis.
        equation.time_origin = 0.0 if settings.is_for_solve_ivp else origin_for(t0, t1)
        self.clock = clock = Clock(t0, t1, equation.time_origin, settings.t_stops)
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
                equation,
                method=settings.method,
                jacobian=settings.jacobian,
                options=options[0],
                is_adaptive=is_adaptive,
                signed_span=t1 - t0,
                vectors_for_results=settings.vectors_for_results,
                may_use_eigenbasis=not settings.is_for_solve_ivp,
            )
            self.scheme: Scheme = self.choice.initial_scheme
            u0 = equation.state_space.with_norms(u)
            self.state = StepState(self.scheme.evaluator, instant, u0, g)
        self.tolerance_policy: TolerancePolicy = (
            ComponentTolerances(equation, *settings.component_tolerances, self.state)
            if settings.component_tolerances
            else SpeciesTolerances(equation, self.rtol, atols, self.state)
        )

    @property
    def finished(self) -> bool:
        """Whether the run has reached t1."""
        return self.state.t == self.clock.end

    def advance(self) -> Step:
        """Take one successful step, move `state` to its end, and return it; or raise `Stuck`."""
        # An attempted step may overflow. Explicit checks detect that, so NumPy need not warn.
        with np.errstate(all="ignore"):
            step = self._successful_step()
            self.tolerance_policy.accept(step)
        self.state = step.end
        self.steps += 1
        return step

    def invalidate_forcing(self, user_code_has_run: bool) -> None:
        """Discard the stored value of g at the current state if it may be out of date.

        That is the case at a stop, and if the user's code has changed a global variable that a
        compiled g reads. Such a g is compiled again.
        """
        is_stop = self.clock.is_stop(self.state.t)
        globals_may_differ = is_stop or user_code_has_run
        was_recompiled = globals_may_differ and self.equation.recompile_if_globals_changed()
        if is_stop or was_recompiled:
            self.state = StepState(self.state.evaluator, self.state.instant, self.state.u)

    @abstractmethod
    def accuracy_warning(self) -> str:
        """Return a message on what has kept the run from its tolerance, or "" if nothing has."""

    @abstractmethod
    def _successful_step(self) -> Step:
        """Return the next step from `state`, or raise `Stuck`."""

    def _choose_scheme(self, h: float) -> None:
        """Select the scheme for steps of size h, and convert `state` to the scheme's coordinates.

        These are either the values at the grid points or the coefficients in A's eigenbasis.
        """
        previous = self.scheme
        self.scheme = self.choice.for_step(h, self.state, self.steps)
        if self.scheme.evaluator is not self.state.evaluator:
            self.state = self.state.in_coordinates_of(self.scheme.evaluator)
        if self.scheme is not previous:
            previous.release()

    def _stuck(self, cause: object, remedy: str) -> Stuck:
        """Return the exception that ends the run at the current time."""
        t = self.clock.origin + self.state.t
        hint = self.equation.advice_on_sign  # It is empty unless A seems to have the wrong sign.
        return Stuck(f"stopped at t = {t:.12g}: {cause}. {remedy}{hint}")


class FixedSteps(Controller):
    """Steps along the grid t0 + k·dt, without estimating the scheme's error.

    The last step is shorter if dt does not divide the span. A stop splits a step in two.
    """

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        dt = real_number(settings.dt, "dt")
        # `plain` refuses a quantity with units, and turns a NumPy scalar into a Python number.
        first_step = plain(settings.first_step, "first_step")
        # A resumed run passes the last run's `next_step`, which is |dt|, as its `first_step`.
        has_other_first_step = first_step not in (None, abs(dt))
        if has_other_first_step or plain(settings.max_step, "max_step") != math.inf:
            raise ValueError(
                "first_step and max_step are for adaptive steps; omit them, or omit dt"
            )
        # A backward run accepts dt of either sign.
        self.next_step = dt = positive_number(abs(dt) if t1 < t0 else settings.dt, "dt")
        _require_few_steps("dt", dt, t0, t1)
        super().__init__(equation, t0, t1, settings)
        count = self.clock.span / dt
        divides_span = abs(count - round(count)) <= _SAME_SIZE_RTOL * count
        self._intervals = round(count) if divides_span else math.ceil(count)
        self._intervals_done = 0
        is_span_empty = count == 0
        size = self.clock.span / self._intervals if divides_span and not is_span_empty else dt
        self._h = self.clock.direction * size
        self._solver_error_ratio = 0.0
        """The largest error of the matrix functions in any step, divided by the tolerance."""

    def accuracy_warning(self) -> str:
        # The matrix functions are asked for a small part of the tolerance, and raise an exception
        # if they run out of products. So a ratio above 1 is attributed to rounding.
        return _rounding_warning(self._solver_error_ratio)

    def _successful_step(self) -> Step:
        clock, now = self.clock, self.state.t
        index = self._intervals_done + 1
        grid_time = clock.end if index == self._intervals else clock.start + index * self._h
        stop = clock.next_stop(now)
        # A stop within rounding of a grid time replaces that time. The end of the run must match
        # exactly, so that it cannot absorb an earlier grid time.
        is_stop_on_grid = (
            grid_time == stop if stop == clock.end else clock.coincide(grid_time, stop)
        )
        is_stop_first = clock.direction * (grid_time - stop) > 0
        end = stop if is_stop_on_grid or is_stop_first else grid_time
        # Whole steps all get exactly the same h, so that they share their φ-functions.
        is_whole = abs(now + self._h - end) <= _SAME_END_ULPS * clock.resolution(end)
        h = self._h if is_whole else end - now
        try:
            # The choice goes by the usual size, so that one short step does not switch schemes.
            self._choose_scheme(self._h)
            tolerance = self.tolerance_policy.accuracy(self.state)
            # The errors of all matrix functions in the run may add up.
            accuracy = tolerance.times(1 / (MATRIX_FUNCTIONS_PER_STEP * self._intervals))
            step = self.scheme.step(self.state, h, clock.instant(end), accuracy)
        except (Breakdown, ConvergenceError) as failure:
            cause = f"in the step to {clock.origin + end:.12g}, {failure}"
            remedy = "Check g, and try a smaller dt, or omit dt to get adaptive steps"
            raise self._stuck(cause, remedy) from failure
        if is_stop_on_grid or end == grid_time:
            self._intervals_done += 1
        error_ratios = step.solver_error / tolerance.at(step.end.norms)
        self._solver_error_ratio = max(self._solver_error_ratio, error_ratios.max())
        return step


class AdaptiveSteps(Controller):
    """Takes the longest steps that pass the `AcceptanceTest`.

    After an attempt of size h whose error is r times what is allowed, the next size is
    0.95·h·r^(-1/p), but between h/8 and 4h. Here p is the order of the scheme's error estimate.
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
            # A forcing that is switched on exactly at the end must not affect the last step.
            clock.add_stop(clock.end)
        self._acceptance = AcceptanceTest(
            self.state, clock, self.tolerance_policy, settings.output_times
        )
        self._stall_detector = StallDetector(may_end_early=settings.reports_every_step)
        self._reports_every_step = settings.reports_every_step

    def accuracy_warning(self) -> str:
        time_warning = self._acceptance.coarse_time_warning(self.state.t)
        return time_warning or _rounding_warning(self._acceptance.rounding_error_ratio)

    def _first_step_size(self) -> float:
        """Return the h with h‖g‖/‖u‖ = 0.01·tol^(1/p) for the fastest species, within limits.

        Here tol is the relative tolerance, and p is the order of the scheme's error estimate.
        """
        u_norms, g_norms = self.state.norms, self.state.g.norms
        longest = _LONGEST_FIRST_STEP * self.clock.span if self.clock.span < math.inf else 1.0
        tolerance = np.maximum(self.rtol, self.tolerance_policy.accuracy(self.state).atol / u_norms)
        relative_change = _FIRST_STEP_SAFETY_FACTOR * tolerance ** (1 / self.scheme.error_order)
        sizes = relative_change * u_norms / g_norms
        size = float(np.min(sizes, where=(u_norms > 0) & (g_norms > 0), initial=longest))
        if not self.equation.is_autonomous:
            size = min(size, _FIRST_STEP_IF_TIME_DEPENDENT * longest)
        size = max(size, _SHORTEST_FIRST_STEP * longest)
        if u_norms.all():
            return size
        # The error of a species that starts at zero is measured against its predicted norm, so the
        # step must not pass the time of that prediction.
        return min(size, self._acceptance.forecast_horizon(self.state.t))

    def _size_and_end(self, requested: float) -> tuple[float, float]:
        """Return the signed size and the end of a step of about the `requested` size.

        A size too short to move t is raised to the shortest one that does. The size is then rounded
        down to a power of 2^(1/4), unless the step can reach the next stop. If that stop is less
        than two steps away, the step goes halfway, so that no tiny step is left.
        """
        clock, t = self.clock, self.state.t
        stop = clock.next_stop(t)
        time_to_stop = abs(stop - t)
        requested = max(requested * _ROUND_DOWN_MARGIN, SHORTEST_STEP_ULPS * math.ulp(t))
        if time_to_stop <= min(requested, self.max_step * (1 + _SAME_SIZE_RTOL)):
            return stop - t, stop
        rounded = 2 ** (math.floor(_SIZES_PER_OCTAVE * math.log2(requested)) / _SIZES_PER_OCTAVE)
        h = clock.direction * min(rounded, self.max_step, time_to_stop / 2)
        end = t + h
        if self._reports_every_step and abs(h) >= SHORTEST_STEP_ULPS * clock.users_resolution(end):
            # The user is told origin + end. This rounds `end` so that the sum is exact.
            end = (clock.origin + end) - clock.origin
        # If h is tiny compared with t, the rounding of the end changes the size noticeably.
        keeps_size = abs(end - t - h) <= _NEGLIGIBLE_SIZE_CHANGE * abs(h)
        return (h if keeps_size else end - t), end

    def _attempt(self, requested: float) -> tuple[float, StepOutcome]:
        """Try a step of about the `requested` size, and return its actual size and its outcome."""
        h, end = self._size_and_end(requested)

        def take_step(size: float, accuracy: Accuracy) -> Step:
            # To measure rounding noise, the acceptance test may repeat the step with a minutely
            # shorter size. It keeps only the value of u from that, so the end can stay the same.
            return self.scheme.step(self.state, size, self.clock.instant(end), accuracy)

        try:
            # The choice ignores stops, so that one short step does not switch schemes.
            typical_size = min(requested, self.max_step, self.clock.span)
            self._choose_scheme(self.clock.direction * typical_size)
            return abs(h), self._acceptance.attempt(self.state, h, take_step)
        except (Breakdown, ConvergenceError) as cause:
            return abs(h), StepOutcome(step=None, error_ratio=math.inf, cause=str(cause))
        except OUTSIDE_DOMAIN as failure:
            # The finite differences for a Jacobian evaluate g off the solution, where g may not be
            # defined. If the user did not ask for a Rosenbrock scheme, the run goes on without it.
            if not self.choice.try_to_leave_rosenbrock(failure):
                raise
            return abs(h), StepOutcome(step=None, error_ratio=math.inf)

    def _successful_step(self) -> Step:
        try:
            _ = self.state.g  # No step size can help if g is not finite at the current state.
        except Breakdown as cause:
            raise self._stuck(cause, "Check g there" if self.steps else "Check g at u0") from None
        if stall := self._stall_detector.diagnosis(self.choice.why_not_rosenbrock):
            raise self._stuck(*stall)
        requested = self.next_step or self._first_step_size()
        largest_ratio = _LARGEST_STEP_RATIO
        for _rejection in range(_MOST_REJECTIONS):
            is_shortest = requested <= SHORTEST_STEP_ULPS * math.ulp(self.state.t)
            h, outcome = self._attempt(requested)
            next_size = self._next_size(h, requested, outcome, largest_ratio)
            report = StepReport(
                h=h,
                is_accepted=outcome.step is not None,
                next_h=next_size,
                time_left=abs(self.clock.end - self.state.t),
                work=self.choice.work_of_attempt(),
                stiffness=outcome.stiffness,
                frequency=self.scheme.evaluator.frequency,
            )
            self._stall_detector.record(report, outcome.is_rough)
            # `review` returns `next_size`, unless it switches to a scheme that needs another size.
            requested = self.choice.review(report)
            if outcome.step is not None:
                self.next_step = requested
                return outcome.step
            self.rejected += 1
            largest_ratio = 1.0  # The step that follows a rejection must not let the size grow.
            if is_shortest:
                break
        raise self._no_step_succeeds(outcome.cause)

    def _next_size(
        self, h: float, requested: float, outcome: StepOutcome, largest_ratio: float
    ) -> float:
        """Return the size to try after an attempt that was asked for `requested` and took h."""
        is_accepted = outcome.step is not None
        is_at_jump = outcome.is_rough and not is_accepted
        order = _ORDER_AT_A_JUMP if is_at_jump else self.scheme.error_order
        ratio: float = _SAFETY_FACTOR * max(outcome.error_ratio, TINY) ** (-1 / order)
        was_cut_short = h * _LARGEST_STEP_RATIO < min(requested, self.max_step)
        if is_accepted and ratio > 1 and was_cut_short:
            return requested  # A step that a stop has made very short says nothing about the next.
        return h * min(max(ratio, _LEAST_STEP_RATIO), largest_ratio)

    def _no_step_succeeds(self, cause: str) -> Stuck:
        """Return the exception for a rejection of the shortest step, or for too many in a row."""
        # If clock time does not start at 0, a shift of t would make shorter steps possible.
        has_time_offset = self.clock.start != 0
        if has_time_offset:
            return self._stuck(
                f"{cause}, or the step that is needed is below the floating-point spacing of t",
                "Check g, or shift t_span so that it starts at 0",
            )
        return self._stuck(cause, "No shorter step helps; check g, or end t_span earlier")


def start_controller(equation: Equation, t0: float, t1: float, settings: Settings) -> Controller:
    """Return a controller at t0, with fixed steps if `dt` is given and adaptive ones otherwise."""
    return (AdaptiveSteps if settings.dt is None else FixedSteps)(equation, t0, t1, settings)
