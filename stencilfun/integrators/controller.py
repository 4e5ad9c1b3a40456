"""Choosing the steps of any scheme: all of one size, or each to meet a tolerance."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import EPS, Array, ConvergenceError, Unchecked
from ..core.arrays import positive_number, real_number
from ..method import Method
from ..options import Options
from .budget import ErrorBudget
from .choice import SchemeChoice
from .clock import Clock, origin_for
from .equation import Equation, is_sequence
from .noise import SHORTEST_STEP, RoundingInG, RoundingInTime
from .scan import unseen_error
from .scheme import Accuracy, Point, Scheme, Step
from .stall import StallWatch
from .states import Breakdown
from .switching import Attempt
from .tolerance import ComponentControl, ErrorControl, SpeciesControl

_RUNGS_PER_OCTAVE = 4  # of the ladder of step sizes, which lets plans be used again
_ON_A_RUNG = 1 + 1e-9  # so that rounding does not drop a size to the rung below
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.95, 4.0, 0.125
_MOST_REJECTIONS = 60
_MOST_STEPS = 1e8
_FEWEST_STEPS = 16  # the span over the longest first step
_CAUTIOUS_START = 2**-8  # of that step, if g may change in time: it can start quiet, and then pulse
_LIMITING = 0.1  # the excess from which a species' error holds the step size back
_ROUNDING = 32  # in units of eps·‖u‖: what no step can be asked to get below
_TIME_ROUNDING_SHARE = 5  # tolerances that the rounding of t may cost, of the ten that are promised


class Stuck(ArithmeticError):
    """The integration cannot go on; the message says when and why."""


class Settings(NamedTuple):
    """The arguments of `integrate`. `kept` states of the memory budget go to results."""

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
    outputs: ArrayLike = ()
    components: tuple[Array, Array] | None = None
    """For `solve_ivp`, rtol and atol of each component. It takes the state at the points after each
    step, at a time that it can store, so such a run has no eigenbasis and no clock of its own."""


def _require_few_steps(name: str, size: float, t0: float, t1: float) -> None:
    count, problem = abs(t1 - t0) / size, f"{name} = {size:g} is too small for t_span"
    if not count <= _MOST_STEPS:
        raise ValueError(f"{problem}: it takes {count:.3g} steps; the limit is {_MOST_STEPS:.0e}")
    if size < SHORTEST_STEP * math.ulp(max(abs(t0), abs(t1))):
        raise ValueError(f"{problem}: it is lost in the rounding of t")


class Controller(ABC):
    """Takes the steps from t0 to t1. `point` is where it has got to, at a time on its `clock`."""

    next_step: float | None
    """The size that the next step would have, if no stop were in its way."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        if not (settings.solver is None or isinstance(settings.solver, Method)):
            raise TypeError(
                f"solver must be a settings object such as sf.Chebyshev(), not {settings.solver!r}"
            )
        self.equation, self.steps, self.rejected = equation, 0, 0
        equation.origin = 0.0 if settings.components else origin_for(t0, t1)
        self.clock = clock = Clock(t0, t1, equation.origin, settings.t_stops)
        is_adaptive, rtol = settings.dt is None, settings.rtol
        if rtol is None:
            rtol = 1e-4 if equation.states.precision.bits == 32 else 1e-6 if is_adaptive else 1e-8
        atols: list[Unchecked] = [settings.atol]
        if equation.several and is_sequence(settings.atol):
            atols = equation.each(settings.atol, "atol")
        options, *_ = (
            Options(settings.solver, rtol, atol, max_vectors=settings.max_vectors) for atol in atols
        )
        self.rtol, self._rounding_excess = float(rtol), 0.0
        instant = clock.instant(clock.start)
        with np.errstate(all="ignore"):
            u, g = equation.start(instant.after, self.rtol)
            self.choice = SchemeChoice(
                equation, settings.method, settings.jacobian, options, is_adaptive, t1 - t0,
                settings.kept, may_transform=not settings.components,
            )  # fmt: skip
            self.scheme: Scheme = self.choice.at_points
            self.point = Point(self.scheme.flow, instant, equation.states.measured(u), g)
        self.control: ErrorControl = (
            ComponentControl(equation, *settings.components)
            if settings.components
            else SpeciesControl(equation, self.rtol, atols, self.point)
        )

    @property
    def finished(self) -> bool:
        return self.point.t == self.clock.end

    def advance(self) -> Step:
        with np.errstate(all="ignore"):  # trial steps may overflow; the checks speak instead
            step = self._next()
            self.control.accept(step)
        self.point = step.end
        self.steps += 1
        return step

    def reread_forcing(self, after_users_code: bool) -> None:
        """Take g anew where the user may have changed what it reads: at a stop, or in a callback."""
        is_stop = self.clock.is_stop(self.point.t)
        if (is_stop or after_users_code) and (self.equation.rebind() or is_stop):
            self.point = Point(self.point.flow, self.point.instant, self.point.u)

    def complaint(self) -> str:
        """Return what has kept the run from its tolerance, or an empty string."""
        if self._rounding_excess <= 1:
            return ""
        return (
            f"rounding errors limit the accuracy to {self._rounding_excess:.3g} times the"
            " tolerance. Loosen rtol, or set atol if the solution becomes very small"
        )

    @abstractmethod
    def _next(self) -> Step: ...

    def _choose_scheme(self, h: float) -> None:
        former, self.scheme = self.scheme, self.choice.for_step(h, self.point, self.steps)
        if self.scheme.flow is not self.point.flow:
            self.point = self.point.in_coordinates_of(self.scheme.flow)
        if self.scheme is not former:
            former.release()

    def _try(self, h: float, t: float, share: float) -> Step:
        """The errors of the matrix functions add up, so each gets a `share` of the tolerance."""
        rtol, atol = self.control.accuracy(self.point)
        accuracy = Accuracy(share * rtol, share * atol)
        return self.scheme.step(self.point, h, self.clock.instant(t), accuracy)

    def _solver_tolerance(self, step: Step) -> Array:
        rtol, atol = self.control.accuracy(step.start)
        return np.maximum(atol, rtol * step.end.size)

    def _stuck(self, cause: object, remedy: str) -> Stuck:
        t, sign = self.clock.origin + self.point.t, self.equation.advice_on_sign
        return Stuck(f"stopped at t = {t:.12g}: {cause}. {remedy}{sign}")


class FixedSteps(Controller):
    """Steps of dt, and a shorter last one if dt does not divide the span. A stop divides one."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        dt = real_number(settings.dt, "dt")
        if settings.first_step not in (None, abs(dt)) or settings.max_step != math.inf:
            raise ValueError("first_step and max_step are for adaptive steps; leave out dt")
        self.next_step = dt = positive_number(abs(dt) if t1 < t0 else settings.dt, "dt")
        _require_few_steps("dt", dt, t0, t1)
        super().__init__(equation, t0, t1, settings)
        count = self.clock.span / dt
        divides = abs(count - round(count)) <= 1e-12 * count
        self.count, self.passed = round(count) if divides else math.ceil(count), 0
        self.h = self.clock.direction * (self.clock.span / self.count if divides and count else dt)

    def _next(self) -> Step:
        clock, now = self.clock, self.point.t
        due = (
            clock.end if self.passed + 1 == self.count else clock.start + (self.passed + 1) * self.h
        )
        t, stop = due, clock.next_stop(now)
        is_due = clock.are_one(due, stop) and (stop != clock.end or due == stop)
        if is_due or clock.direction * (due - stop) > 0:
            t = stop
        h = self.h if abs(now + self.h - t) <= _ROUNDING * clock.tick(t) else t - now
        try:
            self._choose_scheme(self.h)
            step = self._try(h, t, 1 / (4 * self.count))  # four recurrences a step
        except (Breakdown, ConvergenceError) as cause:
            remedy = "Check g, and try a smaller dt or leave it out"
            raise self._stuck(f"in the step to {clock.origin + t:.12g}, {cause}", remedy) from cause
        self.passed += is_due or t == due
        excess = step.solver_error / self._solver_tolerance(step)
        self._rounding_excess = max(self._rounding_excess, excess.max())
        return step


class _Verdict(NamedTuple):
    """On one attempt. It is accepted if its `excess`, the error over what is allowed, is at most 1."""

    step: Step | None
    excess: float
    is_rough: bool = False
    stiffness: float = 0.0
    cause: str = "the step size vanished, as it does where the solution blows up"


class AdaptiveSteps(Controller):
    """Takes the longest steps whose errors stay within the `ErrorBudget`."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        self.next_step, self.max_step = settings.first_step, settings.max_step
        if self.next_step is not None:
            self.next_step = positive_number(self.next_step, "first_step")
        if self.max_step != math.inf:
            self.max_step = positive_number(self.max_step, "max_step")
            _require_few_steps("max_step", self.max_step, t0, t1 if math.isfinite(t1) else t0)
        super().__init__(equation, t0, t1, settings)
        clock, species = self.clock, len(equation.operators)
        if not equation.is_autonomous:  # a source that comes on at the very end is not part of it
            clock.add_stop(clock.end)
        self._longest_first = clock.span / _FEWEST_STEPS if clock.span < math.inf else 1.0
        outputs = np.asarray(settings.outputs, float) - clock.origin
        self._outputs = np.sort(clock.direction * outputs)
        self._budget, self._stalls = ErrorBudget(clock, species, equation.eps), StallWatch()
        self._rounding_in_g = RoundingInG(species, equation.eps)
        self._rounding_in_time = RoundingInTime(clock, species)
        self._largest_limits = np.zeros(species)

    def complaint(self) -> str:
        errors, limits = self._rounding_in_time.total, self._largest_limits
        excess = float(np.divide(errors, limits, where=limits > 0, out=0 * errors).max())
        if excess <= _TIME_ROUNDING_SHARE:
            return super().complaint()
        return (
            f"t is too coarse for the tolerance: it is rounded to multiples of"
            f" {self.clock.users_tick(self.point.t):.2g}, and g changes so fast in time that this"
            f" may cost {excess:.3g} times the tolerance. Count time from the start of the run"
        )

    def _outputs_within(self, reach: float) -> Array:
        """Return the output times after the present one, up to `reach` ahead."""
        clock, t = self.clock, self.point.t
        now, least = clock.direction * t, max(SHORTEST_STEP * clock.tick(t), EPS * reach)
        first, stop = self._outputs.searchsorted([now + least, now + reach], "right")
        return clock.direction * self._outputs[first:stop]

    def _reach(self) -> float:
        """Return the time to the next output or stop, or the longest first step if that is less."""
        t = self.point.t
        reach = min(self._longest_first, abs(self.clock.next_stop(t) - t))
        outputs = self._outputs_within(reach)
        return abs(float(outputs[0]) - t) if len(outputs) else reach

    def _first_step(self) -> float:
        """Return a step in which g changes u by a small part of what the tolerance suggests."""
        size, rate, longest = self.point.size, self.point.g.norms, self._longest_first
        tolerance = np.maximum(self.rtol, self.control.accuracy(self.point).atol / size)
        change = 0.01 * tolerance ** (1 / self.scheme.error_order)
        step = np.min(change * size / rate, where=(size > 0) & (rate > 0), initial=longest)
        if not self.equation.is_autonomous:
            step = min(step, _CAUTIOUS_START * longest)
        step = max(float(step), 1e-6 * longest)
        return step if size.all() else min(step, self._reach())

    def _fitted(self, wanted: float) -> tuple[float, float]:
        """A step from the ladder, and its end; the last two before a stop share what is left."""
        t, stop = self.point.t, self.clock.next_stop(self.point.t)
        wanted = max(wanted * _ON_A_RUNG, SHORTEST_STEP * math.ulp(t))
        rung = 2 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(wanted)) / _RUNGS_PER_OCTAVE)
        size, left = min(rung, self.max_step), abs(stop - t)
        if left <= min(wanted, self.max_step * (1 + 1e-12)):
            return stop - t, stop
        h = self.clock.direction * min(size, left / 2)
        end = t + h
        # Beside a very short step the sum is rounded enough to matter.
        return (h if abs(end - t - h) <= 1e-13 * abs(h) else end - t), end

    def _judged(self, h: float, t: float) -> _Verdict:
        clock, budget, solver_share = self.clock, self._budget, self._budget.solver_share(h)
        self.control.look_ahead(self.point, h, self._reach())
        step = self._try(h, t, solver_share)
        allowance = self.control.allowance(step, abs(clock.end - t))
        error, limits = step.error(allowance), allowance.limits
        noise, error_from_time = self._rounding_in_time.in_step(step, allowance, budget.share(h))
        # A species of noise is still held to the tolerance of the largest, in case g is random.
        most_noise = budget.share(h) * limits.max()
        noise = np.maximum(noise, np.minimum(self._rounding_in_g.floor(h), most_noise))
        excess = budget.excess(step, error, allowance, noise)
        error = error._replace(defect=step.end.u)  # its room goes to the scan

        rounding = _ROUNDING * self.equation.eps * step.end.size
        unmet = step.solver_error / np.maximum(self._solver_tolerance(step), rounding)
        excess, outputs = (
            np.where(unmet > 1, np.maximum(excess, unmet), excess),
            self._outputs_within(abs(h)),
        )
        if excess.max() <= 1:
            floor = np.maximum(noise, _ROUNDING * self.equation.eps * allowance.norm(step.end.u))
            unseen = unseen_error(step, clock, outputs, allowance) / np.maximum(limits, floor)
            excess = np.maximum(excess, unseen)
        self.control.note_limiting(step, excess > _LIMITING)
        worst = float(excess.max())
        verdict = _Verdict(None, worst, error.is_rough, error.stiffness)

        if len(outputs) and worst > _LIMITING**2 and self.control.has_grown_much(step):
            if not clock.is_stop(first := float(outputs[0])) and (first != t or worst > 1):
                clock.add_stop(first)  # an output is to be accurate beside itself
                return verdict._replace(excess=1 + EPS)
        if worst <= 1:
            _ = step.end.g  # a step that leaves g's domain is too long
            budget.accept(step, error, allowance)
            self._rounding_in_time.add(error_from_time)
            self._largest_limits = np.maximum(self._largest_limits, limits)
            in_step = _ROUNDING * self.equation.eps * allowance.norm(step.end.u) / limits
            in_step = np.minimum(in_step, rounding / self._solver_tolerance(step))
            self._rounding_excess = max(
                self._rounding_excess, budget.rounding_excess, in_step.max()
            )
            return verdict._replace(step=step)
        may_be_noise = (excess > 1) & (error.local < most_noise)
        if may_be_noise.any() and len(limits) > 1 and (error.is_rough or worst > 16):
            end = step.end.u.value
            del step, error
            self._rounding_in_g.measure(self.point, h, end, lambda h: self._try(h, t, solver_share))
        return verdict

    def _attempt(self, wanted: float) -> tuple[float, _Verdict]:
        h, t = self._fitted(wanted)
        try:
            self._choose_scheme(self.clock.direction * min(wanted, self.max_step, self.clock.span))
            return abs(h), self._judged(h, t)
        except (Breakdown, ConvergenceError) as cause:
            return abs(h), _Verdict(None, math.inf, cause=str(cause))
        except Exception:
            # Differences take g at states beside the solution, where it may not be defined.
            if not self.choice.give_up_rosenbrock():
                raise
            return abs(h), _Verdict(None, math.inf)

    def _next(self) -> Step:
        try:
            _ = self.point.g
        except Breakdown as cause:
            raise self._stuck(cause, "Check g there" if self.steps else "Check g at u0") from None
        if stall := self._stalls.diagnosis(self.choice.why_not_rosenbrock):
            raise self._stuck(*stall)
        wanted, growth = self.next_step or self._first_step(), _MOST_GROWTH
        equation = self.equation
        for _rejection in range(_MOST_REJECTIONS):
            matvecs, evaluations = equation.matvecs, equation.evaluations
            h, verdict = self._attempt(wanted)
            is_accepted = verdict.step is not None
            order = 2 if verdict.is_rough and not is_accepted else self.scheme.error_order
            factor = _SAFETY * max(verdict.excess, 1e-30) ** (-1 / order)
            is_shortest = wanted <= SHORTEST_STEP * math.ulp(self.point.t)
            # A step that a stop has cut very short says nothing of the next.
            if not (is_accepted and factor > 1 and h * _MOST_GROWTH < min(wanted, self.max_step)):
                wanted = h * min(max(factor, _MOST_SHRINKING), growth)
            work = self.choice.work(equation.matvecs - matvecs, equation.evaluations - evaluations)
            attempt = Attempt(
                h, is_accepted, wanted, abs(self.clock.end - self.point.t), work,
                verdict.stiffness, self.scheme.flow.frequency,
            )  # fmt: skip
            self._stalls.note(attempt, verdict.is_rough)
            wanted = self.choice.review(attempt)
            if verdict.step is not None:
                self.next_step = wanted
                return verdict.step
            self.rejected, growth = self.rejected + 1, 1.0
            if is_shortest:
                break
        raise self._stuck(*self._dead_end(verdict))

    def _dead_end(self, verdict: _Verdict) -> tuple[str, str]:
        """Return the cause and the remedy where even the shortest step fails."""
        if self.clock.tick(self.point.t) > 2**10 * EPS * self.clock.span:
            return f"{verdict.cause}, or t is too coarse", "Count time from the start of the run"
        return verdict.cause, "No shorter step helps; check g, or end t_span earlier"


def start_controller(equation: Equation, t0: float, t1: float, settings: Settings) -> Controller:
    return (AdaptiveSteps if settings.dt is None else FixedSteps)(equation, t0, t1, settings)
