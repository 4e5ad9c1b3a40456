"""Choosing the steps: all of one size, or each to meet a tolerance."""

import bisect
import contextlib
import math
from abc import ABC, abstractmethod
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import EPS, Array, ConvergenceError, Unchecked
from ..core.arrays import positive_number, real_number
from ..method import Method
from ..options import Options
from .choice import SteppingChoice
from .equation import Equation, is_sequence
from .states import Breakdown
from .step import BAD_G, Point, Step
from .stops import Stops

_RUNGS_PER_OCTAVE = 4  # of the ladder of step sizes, which lets plans be used again
_ON_A_RUNG = 1 + 1e-9  # so that rounding does not drop a size to the rung below
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.95, 4.0, 0.125
_OFF_THE_BEAT = math.sqrt(0.5)  # of a step
_MOST_REJECTIONS, _MOST_HORIZONS = 60, 16
_MOST_STEPS = 1e8
_FEWEST_STEPS = 16  # the span over the longest first step
_CAUTIOUS_START = 2**-8  # of that step, if g may change in time: it can start quiet, and then pulse
# Of a step's tolerance, for each matrix function. A digit there costs less than one of the scheme.
_LARGEST_SHARE = 1 / 16
_ROUNDING = 32  # in units of eps·‖u‖: what no step can be asked to get below


class Stuck(ArithmeticError):
    """The integration cannot go on; the message says when and why."""


class Settings(NamedTuple):
    """As `integrate` takes them. `kept` states of the memory budget go to results."""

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
    may_transform: bool = True


def _require_few_steps(name: str, size: float, t0: float, t1: float) -> None:
    count, problem = abs(t1 - t0) / size, f"{name} = {size:g} is too small for t_span"
    if not count <= _MOST_STEPS:
        raise ValueError(f"{problem}: it takes {count:.3g} steps; the limit is {_MOST_STEPS:.0e}")
    if size < 8 * math.ulp(max(abs(t0), abs(t1))):
        raise ValueError(f"{problem}: it is lost in the rounding of t")


class Integrator(ABC):
    """Steps from t0 to t1. `rounding_excess` is how far rounding has kept one from its goal."""

    next_step: float | None
    """The size that the next step would have, if no stop were in its way."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        if not (settings.solver is None or isinstance(settings.solver, Method)):
            raise TypeError(
                f"solver must be a settings object such as sf.Chebyshev(), not {settings.solver!r}"
            )
        self.equation, self.t0, self.t1 = equation, t0, t1
        self.steps = self.rejected = 0
        self.span, self.direction = abs(t1 - t0), math.copysign(1.0, t1 - t0)
        self.rounding_excess, self.stops = 1.0, Stops(settings.t_stops, t0, t1)
        is_adaptive, precision = settings.dt is None, equation.states.precision
        rtol = settings.rtol
        if rtol is None:
            rtol = 1e-4 if precision.bits == 32 else 1e-6 if is_adaptive else 1e-8
        atols: list[Unchecked] = [settings.atol]
        if equation.several and is_sequence(settings.atol):
            atols = equation.each(settings.atol, "atol")
        options, *_ = (
            Options(settings.solver, rtol, atol, max_vectors=settings.max_vectors) for atol in atols
        )
        # Near underflow no relative accuracy is to be had.
        self.rtol, self.atol = float(rtol), np.maximum(atols, float(precision.tiny) / equation.eps)
        after = self.stops.arrival(t0).after
        with np.errstate(all="ignore"):
            u, g = equation.start(after)
            self.choice = SteppingChoice(
                equation, settings.method, settings.jacobian, options, is_adaptive, t1 - t0,
                settings.kept, settings.may_transform,
            )  # fmt: skip
            self.point = Point(self.choice.at_points, t0, after, equation.states.measured(u), g)

    @property
    def finished(self) -> bool:
        return self.point.t == self.t1

    def advance(self) -> Step:
        with np.errstate(all="ignore"):  # trial steps may overflow; the checks speak instead
            step = self._next()
        self.point = step.end
        self.steps += 1
        return step

    @abstractmethod
    def _next(self) -> Step: ...

    def _prepare_for(self, h: float) -> None:
        current = self.point.stepping
        stepping = self.choice.for_step(h, self.point, self.steps)
        if stepping is not current:
            self.point = self.point.for_use_by(stepping)
            current.flow.release()

    def _absolute_tolerance(self) -> Array:
        """A Rosenbrock step takes all species at once, in units that differ by at most 1/eps²."""
        if len(self.atol) == 1 or not self.point.stepping.stages.scheme.rosenbrock:
            return self.atol
        largest = np.maximum(self.atol, self.rtol * self.point.size).max()
        return np.maximum(self.atol, self.equation.eps**2 * float(largest))

    def _try(self, h: float, t: float, share: float, atol: Array) -> Step:
        """The errors of the matrix functions add up, so each gets a `share` of the tolerance."""
        rtol = max(share * self.rtol, self.equation.eps)
        return Step(self.point, h, self.stops.arrival(t), rtol, share * atol)

    def _stuck(self, cause: object, remedy: str) -> Stuck:
        sign = self.equation.advice_on_sign
        return Stuck(f"stopped at t = {self.point.t:.12g}: {cause}. {remedy}{sign}")


class FixedSteps(Integrator):
    """Steps of dt, and a shorter last one if dt does not divide the span. A stop divides one."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        dt = real_number(settings.dt, "dt")
        if settings.first_step not in (None, abs(dt)) or settings.max_step != math.inf:
            raise ValueError("first_step and max_step are for adaptive steps; leave out dt")
        self.next_step = dt = positive_number(abs(dt) if t1 < t0 else settings.dt, "dt")
        _require_few_steps("dt", dt, t0, t1)
        super().__init__(equation, t0, t1, settings)
        count = self.span / dt
        divides = abs(count - round(count)) <= 1e-12 * count
        self.count, self.passed = round(count) if divides else math.ceil(count), 0
        self.h = self.direction * (self.span / self.count if divides and count else dt)

    def _next(self) -> Step:
        due = self.t1 if self.passed + 1 == self.count else self.t0 + (self.passed + 1) * self.h
        t, stop = due, self.stops.after(self.point.t)
        is_due = self.stops.are_one(due, stop) and (stop != self.t1 or due == stop)
        if is_due or self.direction * (due - stop) > 0:
            t = stop
        h = self.h if self.stops.are_one(self.point.t + self.h, t) else t - self.point.t
        try:
            self._prepare_for(self.h)
            atol = self._absolute_tolerance()
            step = self._try(h, t, 1 / (4 * self.count), atol)  # four recurrences a step
        except (Breakdown, ConvergenceError) as cause:
            remedy = "Check g, and try a smaller dt or leave it out"
            raise self._stuck(f"in the step to {t:.12g}, {cause}", remedy) from cause
        self.passed += is_due or t == due
        excess = step.error / np.maximum(atol, self.rtol * step.size)
        self.rounding_excess = max(self.rounding_excess, excess.max())
        return step


class AdaptiveSteps(Integrator):
    """Each step's estimated error is at most max(atol, rtol·‖u‖)."""

    def __init__(self, equation: Equation, t0: float, t1: float, settings: Settings) -> None:
        self.next_step, self.max_step = settings.first_step, settings.max_step
        if self.next_step is not None:
            self.next_step = positive_number(self.next_step, "first_step")
        if self.max_step != math.inf:
            self.max_step = positive_number(self.max_step, "max_step")
            _require_few_steps("max_step", self.max_step, t0, t1 if math.isfinite(t1) else t0)
        super().__init__(equation, t0, t1, settings)
        self._longest_first = self.span / _FEWEST_STEPS if self.span < math.inf else 1.0
        self._outputs = np.sort(self.direction * np.asarray(settings.outputs, float))
        self._floor, self._floor_ends = np.zeros_like(self.atol), t0
        self._damping, self._damping_at = np.ones_like(self.atol), -math.inf

    def _first_step(self) -> float:
        point, longest = self.point, self._longest_first
        size, rate = point.size, point.flow.states.pooled(point.g.norms)
        tolerance = np.maximum(self.rtol, self.atol / size)
        change = 0.01 * tolerance ** (1 / point.stepping.stages.scheme.error_order)
        step = np.min(change * size / rate, where=(size > 0) & (rate > 0), initial=longest)
        if size.any() and not self.equation.is_autonomous:
            step = min(step, _CAUTIOUS_START * longest)
        return max(float(step), 1e-6 * longest)

    def _fitted(self, wanted: float) -> tuple[float, float]:
        """A step from the ladder, and its end; the last two before a stop share what is left."""
        t, stop = self.point.t, self.stops.after(self.point.t)
        wanted = max(wanted * _ON_A_RUNG, 8 * math.ulp(t))
        rung = 2 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(wanted)) / _RUNGS_PER_OCTAVE)
        size, left = min(rung, self.max_step), abs(stop - t)
        if left <= min(wanted, self.max_step * (1 + 1e-12)):
            return stop - t, stop
        h = self.direction * min(size, left / 2)
        end = t + h
        # Far from t = 0 the sum is rounded enough to matter.
        return (h if abs(end - t - h) <= 1e-13 * abs(h) else end - t), end

    def _foreseen(self, h: float, is_new: Array) -> Array | None:
        """The sizes that species which are zero will have after h, by Picard's iteration.

        None if A or g feeds back so strongly that this says nothing of the time before.
        """
        point, flow, states = self.point, self.point.flow, self.point.flow.states
        U, former = point.u.value, np.zeros(int(is_new.sum()))
        for _ in range(len(former) + 1):  # one species may be fed by way of all the others
            # An output time may well be a zero of a periodic source.
            times = self.stops.arrival(point.t + h).before, point.t + _OFF_THE_BEAT * h
            g = max((flow.forcing(t, U) for t in times), key=lambda own: own.norms.sum())
            reached = states.new()
            sources = [states.checked(g, BAD_G)]
            flow.sums((2,), ((h, (h,)),), sources, [None], [reached], 0.25, self.atol, keep=False)
            sizes = states.pooled(states.measured(reached).norms)[is_new]
            has_grown = sizes > 2 * abs(h) * states.pooled(g.norms)[is_new]
            if (has_grown | ((former > 0) & (abs(sizes - former) > former / 2))).any():
                return None
            if np.array_equal(sizes > 0, former > 0):
                break
            U, former = states.sum([reached, point.u.value], [1, 1], reached).value, sizes
        return np.asarray(sizes)

    def _floor_at_start(self, h: float) -> Array:
        """No step from u = 0 has a small relative error; measure against what u is about to be."""
        point = self.point
        if self.direction * (self._floor_ends - point.t) <= 0:
            self._floor.fill(0)
        if point.size.all() or not (is_new := point.size + self._floor == 0).any():
            return self._floor
        # An output must be accurate beside itself, and not beside what comes after it.
        now, least = self.direction * point.t, max(self.stops.slack(point.t), EPS * abs(h))
        first, stop = self._outputs.searchsorted([now + least, now + abs(h)], "right")
        reaches = np.copysign(np.append(self._outputs[first:stop] - now, h), h)
        growth = cache(partial(self._growth_within, is_new=is_new))
        index = 0
        if not growth(reaches[0]):  # a source may come on later
            index = bisect.bisect(reaches.tolist(), False, key=lambda own: bool(growth(own)))
        if index < len(reaches) and (found := growth(reaches[index])):
            self._floor[is_new], self._floor_ends = self.rtol * found[1], point.t + found[0]
        return self._floor

    def _growth_within(self, reach: float, is_new: Array) -> tuple[float, Array] | None:
        """The longest time that can be foreseen, and the sizes then, unless they are all zero."""
        for horizon in (reach * _MOST_SHRINKING ** np.arange(_MOST_HORIZONS)).tolist():
            with contextlib.suppress(Breakdown, ConvergenceError):
                if (sizes := self._foreseen(horizon, is_new)) is not None:
                    return (horizon, sizes) if sizes.any() else None
        return None

    def _accumulated(self, step: Step, tolerance: Array) -> Array:
        """The error that a residual like this step's would build up over the time so far.

        Diffusion forgets most of it. Finding out how much takes a long recurrence, and so is done
        only as often as costs little beside the steps.
        """
        h, residual = abs(step.h), step.residual()
        horizon = max(abs(step.end.t - self.t0), self._longest_first)
        whole = horizon * step.states.pooled(residual.norms)
        is_due = self.steps - self._damping_at >= max(8, math.sqrt(horizon / h))
        if is_due and self.direction > 0 and self.equation.is_diffusive and whole.any():
            rung = 2.0 ** math.floor(math.log2(horizon))  # so that its plan is used again
            kept = step.effect(1, rung, horizon, residual, tolerance)
            self._damping, self._damping_at = np.fmin(kept / whole, 1), self.steps
        return np.maximum(
            self._damping * whole, step.effect(1, step.h, step.h, residual, tolerance)
        )

    def _judged(self, h: float, t: float) -> tuple[Step, float]:
        """A step, and its error as a multiple of the tolerance."""
        atol = np.maximum(self._absolute_tolerance(), self._floor_at_start(h))
        # Both kinds of share have a small sum. Powers of two let plans be used again.
        share = min(max(abs(h) / self.span, 1 / (8 + 2 * self.steps)), _LARGEST_SHARE)
        share *= self.point.stepping.stages.scheme.series_share
        step = self._try(h, t, 2.0 ** round(math.log2(share)), atol)
        asked = np.maximum(atol, self.rtol * step.size)
        rounding = _ROUNDING * self.equation.eps * step.size
        # A jump in g cannot be placed more finely than t is stored.
        jump = _ROUNDING * math.ulp(t) * step.states.pooled(step.largest_g)
        tolerance = np.maximum(np.maximum(asked, rounding), jump)
        error = step.estimate(tolerance)
        if step.stages.residual:
            error = np.minimum(error, self._accumulated(step, tolerance))
        excess, unmet = (max((own / tolerance).tolist()) for own in (error, step.error))
        if unmet > 1:
            excess = max(excess, unmet)
        if excess <= 1:
            _ = step.end.g  # a step that leaves g's domain is too long
            self.rounding_excess = max(self.rounding_excess, *(rounding / asked).tolist())
        return step, excess

    def _next(self) -> Step:
        try:
            _ = self.point.g
        except Breakdown as cause:
            raise self._stuck(cause, "Check g at u0") from None
        wanted, growth = self.next_step or self._first_step(), _MOST_GROWTH
        for _attempt in range(_MOST_REJECTIONS):
            h, t = self._fitted(wanted)
            cause_of_failure = "the step size vanished, as it does where the solution blows up"
            try:
                self._prepare_for(self.direction * min(wanted, self.max_step, self.span))
                step, excess = self._judged(h, t)
            except (Breakdown, ConvergenceError) as cause:
                cause_of_failure, excess = str(cause), math.inf
            order = self.point.stepping.stages.scheme.error_order
            factor = _SAFETY * max(excess, 1e-30) ** (-1 / order)
            if excess <= 1:
                # A step that a stop has cut very short says nothing of the next.
                is_cut = abs(h) * _MOST_GROWTH < min(wanted, self.max_step) and factor > 1
                self.next_step = wanted if is_cut else abs(h) * min(factor, growth)
                return step
            step = None  # type: ignore[assignment]  # its room goes to the next attempt
            self.rejected += 1
            if wanted <= 8 * math.ulp(self.point.t):
                break
            wanted, growth = abs(h) * max(factor, _MOST_SHRINKING), 1.0
        raise self._stuck(cause_of_failure, "No shorter step helps; check g, or end t_span earlier")


def start_integrator(equation: Equation, t0: float, t1: float, settings: Settings) -> Integrator:
    return (AdaptiveSteps if settings.dt is None else FixedSteps)(equation, t0, t1, settings)
