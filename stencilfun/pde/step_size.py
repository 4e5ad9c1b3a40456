"""Choosing the steps: all of one size, or each to meet a tolerance."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..core import ConvergenceError
from ..core.arrays import positive_number, real_number
from ..method import Method
from ..options import Options
from .equation import Breakdown, Equation
from .flow import Flow
from .schemes import StageOrder
from .step import Point, Step

_RUNGS_PER_OCTAVE = 4  # of the ladder of step sizes, which lets plans be used again
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.95, 4.0, 0.125
_MOST_REJECTIONS = 60
_MOST_STEPS = 1e8


class Stuck(ArithmeticError):
    """The integration cannot go on; the message says when and why."""


def _require_few_steps(name: str, size: float, t0: float, t1: float) -> None:
    count, problem = abs(t1 - t0) / size, f"{name} = {size:g} is too small for t_span"
    if not count <= _MOST_STEPS:
        raise ValueError(f"{problem}: it takes {count:.3g} steps; the limit is {_MOST_STEPS:.0e}")
    if size < 8 * math.ulp(max(abs(t0), abs(t1))):
        raise ValueError(f"{problem}: it is lost in the rounding of t")


class Integrator(ABC):
    """Steps from t0 to t1. `rounding_excess` is how far rounding has kept one from its goal."""

    def __init__(
        self, equation: Equation, stages: StageOrder, t0: float, t1: float,
        options: Options, jacobian: object,
    ) -> None:  # fmt: skip
        self.equation, self.stages, self.t0, self.t1 = equation, stages, t0, t1
        self.steps = self.rejected = 0
        self.span, self.direction = abs(t1 - t0), math.copysign(1.0, t1 - t0)
        self.rtol = options.rtol or 0.0
        # Near underflow no relative accuracy is to be had.
        self.atol = max(options.atol, float(equation.precision.tiny) / equation.eps)
        self.rounding_excess = 1.0
        with np.errstate(all="ignore"):
            g = equation.first_forcing(t0)
        flow = Flow(equation, equation.operators, Options(method=options.method))
        self.point = Point(flow, jacobian, t0, equation.u0)
        self.point.g = g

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

    def _try(self, h: float, t: float, part: float, floor: float = 0.0) -> Step:
        """The errors of the matrix functions add up, so a step gets a `part` of the tolerance."""
        share = part / 4  # for each of its recurrences
        rtol = max(share * self.rtol, self.equation.eps)
        return Step(self.stages, self.point, h, t, rtol, share * max(self.atol, floor))

    def _stuck(self, cause: object, remedy: str) -> Stuck:
        return Stuck(f"stopped at t = {self.point.t:.12g}: {cause}. {remedy}")


class FixedSteps(Integrator):
    """Steps of dt, and a shorter last one if dt does not divide the span."""

    def __init__(self, dt: float, *arguments: Any) -> None:
        super().__init__(*arguments)
        count = self.span / dt
        _require_few_steps("dt", dt, self.t0, self.t1)
        self.divides = abs(count - round(count)) <= 1e-12 * count
        self.count = round(count) if self.divides else math.ceil(count)
        self.h = self.direction * (self.span / self.count if self.divides and count else dt)

    def _next(self) -> Step:
        h, t = self.h, self.t0 + (self.steps + 1) * self.h
        if self.steps + 1 == self.count:
            h, t = h if self.divides else self.t1 - self.point.t, self.t1
        try:
            step = self._try(h, t, 1 / self.count)
        except (Breakdown, ConvergenceError) as cause:
            remedy = "Check g, and try a smaller dt or leave it out"
            raise self._stuck(f"in the step to {t:.12g}, {cause}", remedy) from cause
        self.rounding_excess = max(
            self.rounding_excess, step.error / max(self.atol, self.rtol * step.size)
        )
        return step


class AdaptiveSteps(Integrator):
    """Each step's estimated error is at most max(atol, rtol·‖u‖)."""

    def __init__(self, first_step: float | None, max_step: float, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.wanted, self.max_step = first_step, max_step
        self._floor, self._floor_ends = 0.0, self.t0

    def _first_step(self) -> float:
        point, longest = self.point, self.span / 16 if self.span < math.inf else 1.0
        if not (point.norm and point.g_norm):
            return longest
        change = 0.01 * max(self.rtol, self.atol / point.norm) ** (
            1 / self.stages.scheme.error_order
        )
        return min(longest, max(change * point.norm / point.g_norm, 1e-6 * longest))

    def _fitted(self, wanted: float) -> tuple[float, float]:
        """A step from the ladder, and its end; the last two share what is left."""
        t = self.point.t
        wanted = max(wanted, 8 * math.ulp(t))
        rung = 2 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(wanted)) / _RUNGS_PER_OCTAVE)
        size, left = min(rung, self.max_step), abs(self.t1 - t)
        if left <= min(wanted, self.max_step * (1 + 1e-12)):
            return self.t1 - t, self.t1
        h = self.direction * min(size, left / 2)
        end = t + h
        # Far from t = 0 the sum is rounded enough to matter.
        return (h if abs(end - t - h) <= 1e-13 * abs(h) else end - t), end

    def _floor_at_start(self, h: float, t: float) -> float:
        """No step from u = 0 has a small relative error; measure against what u is about to be."""
        point, equation = self.point, self.equation
        if self.direction * (self._floor_ends - point.t) <= 0:
            self._floor = 0.0
        if point.norm == 0 and not self._floor:
            g = equation.forcing(t, point.u)
            equation.checked_norm(g, "g gave NaN or infinity")
            (reached,), _ = point.flow.sums((2,), ((h, (h,)),), [g], 0.25, 0.0, keep=False)
            self._floor, self._floor_ends = self.rtol * equation.norm(reached), t
        return self._floor

    def _judged(self, h: float, t: float) -> tuple[Step, float]:
        """A step, and its error as a multiple of the tolerance."""
        floor = self._floor_at_start(h, t)
        # Both kinds of part have a small sum. Powers of two let plans be used again.
        part = max(abs(h) / self.span, 1 / (32 + 8 * self.steps))
        step = self._try(h, t, 2.0 ** round(math.log2(part)), floor)
        asked = max(self.atol, floor, self.rtol * step.size)
        rounding = 32 * self.equation.eps * step.size
        # A jump in g cannot be placed more finely than t is stored.
        tolerance = max(asked, rounding, 32 * math.ulp(t) * step.largest_g)
        excess = step.estimate(tolerance) / tolerance
        if step.error > tolerance:
            excess = max(excess, step.error / tolerance)
        if excess <= 1:
            _ = step.end.g_norm  # a step that leaves g's domain is too long
            self.rounding_excess = max(self.rounding_excess, rounding / asked)
        return step, excess

    def _next(self) -> Step:
        try:
            _ = self.point.g_norm
        except Breakdown as cause:
            raise self._stuck(cause, "Check g at u0") from None
        wanted, growth = self.wanted or self._first_step(), _MOST_GROWTH
        for _attempt in range(_MOST_REJECTIONS):
            h, t = self._fitted(wanted)
            cause_of_failure = "the step size vanished, as it does where the solution blows up"
            try:
                step, excess = self._judged(h, t)
            except (Breakdown, ConvergenceError) as cause:
                cause_of_failure, excess = str(cause), math.inf
            factor = _SAFETY * max(excess, 1e-30) ** (-1 / self.stages.scheme.error_order)
            if excess <= 1:
                self.wanted = abs(h) * min(factor, growth) * (1 + 1e-9)
                return step
            self.rejected += 1
            if wanted <= 8 * math.ulp(self.point.t):
                break
            wanted, growth = abs(h) * max(factor, _MOST_SHRINKING), 1.0
        raise self._stuck(cause_of_failure, "No shorter step helps; check g, or end t_span earlier")


def start_integrator(
    equation: Equation, method: str, t0: float, t1: float, *,
    dt: float | None, rtol: float | None, atol: float, jacobian: object, solver: Method | None,
    first_step: float | None, max_step: float,
) -> Integrator:  # fmt: skip
    """Check the settings, and start."""
    stages = StageOrder(method, adaptive=dt is None)
    if not (solver is None or isinstance(solver, Method)):
        raise TypeError(f"solver must be a settings object such as sf.Chebyshev(), not {solver!r}")
    if rtol is None:
        rtol = 1e-4 if equation.precision.bits == 32 else 1e-6 if dt is None else 1e-8
    if jacobian is not None and not stages.scheme.rosenbrock:
        raise ValueError(f"method {method!r} takes no Jacobian; 'exprb32' and 'exprb43' do")
    if equation.is_fractional and stages.scheme.rosenbrock:
        raise ValueError("a Rosenbrock scheme needs alpha=1; use method='etdrk4'")
    common = (equation, stages, t0, t1, Options(solver, rtol, atol), jacobian)
    if dt is not None:
        if first_step is not None or max_step != math.inf:
            raise ValueError("first_step and max_step are for adaptive steps; leave out dt")
        size = abs(real_number(dt, "dt")) if t1 < t0 else dt
        return FixedSteps(positive_number(size, "dt"), *common)
    if first_step is not None:
        first_step = positive_number(first_step, "first_step")
    if max_step != math.inf:
        max_step = positive_number(max_step, "max_step")
        _require_few_steps("max_step", max_step, t0, t1 if math.isfinite(t1) else t0)
    return AdaptiveSteps(first_step, max_step, *common)
