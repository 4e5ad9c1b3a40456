"""What a time-stepping scheme and the step-size controller know of each other.

A `Scheme` takes one `Step` from a `Point`. The step gives the new point, an estimate of its error
and the solution inside it. The controller sees nothing else, so it serves any scheme. Sizes,
tolerances and errors are arrays with one entry for each species.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Unchecked
from .flow import Flow, Interpolant
from .states import BAD_G, BLOW_UP, Measured


class Instant(NamedTuple):
    """A time `t` on the run's clock, and the user's times at which g is taken on each side of it.

    The two sides differ only at a stop, where g may jump.
    """

    t: float
    before: float
    after: float


class Point:
    """The state u at an instant, in the coordinates of `flow`.

    It keeps the forcing and the slope, which all attempts to step on from it share.
    """

    def __init__(
        self, flow: Flow, instant: Instant, u: Measured, g: Measured | None = None
    ) -> None:
        self.flow, self.instant, self.t = flow, instant, instant.t
        self.u, self._g = flow.states.checked(u, BLOW_UP), g
        self.jacobian: Unchecked = None
        """∂g/∂u, once a scheme has formed it."""

    @property
    def size(self) -> Array:
        return self.u.norms

    @property
    def g(self) -> Measured:
        self._g = self._g or self.flow.forcing(self.instant.after, self.u.value)
        return self.flow.states.checked(self._g, BAD_G)

    @cached_property
    def slope(self) -> Measured:
        """Au + g."""
        states = self.flow.states
        slope = self.flow.product(self.u.value, self.g.value)
        return states.checked(states.measured(slope), BLOW_UP)

    def in_coordinates_of(self, flow: Flow) -> "Point":
        def moved(state: Measured) -> Measured:
            return flow.from_points(Measured(self.flow.to_points(state.value), state.norms))

        return Point(flow, self.instant, moved(self.u), self._g and moved(self._g))


class Accuracy(NamedTuple):
    """The error max(atol, rtol·‖u‖₂) that a step allows each of its matrix functions."""

    rtol: float
    atol: Array

    def times(self, share: float) -> "Accuracy":
        return Accuracy(share * self.rtol, share * self.atol)

    def at(self, size: Array) -> Array:
        return np.maximum(self.atol, self.rtol * size)


class Allowance(NamedTuple):
    """The tolerance at one step: `norm` of an error is to be at most `limits`.

    `norm` is never above the 2-norm.
    """

    limits: Array
    norm: Callable[[Measured], Array]

    def ratio(self, top: Array, bottom: Array) -> float:
        """Return the ratio of two sizes, with each species in units of its tolerance."""
        weights = self.limits.min() / self.limits
        above, below = (math.hypot(*(weights * norms).tolist()) for norms in (top, bottom))
        return above / below if below else 0.0


class StepError(NamedTuple):
    """A step's estimate of its own error."""

    local: Array
    """The largest error anywhere in the step."""
    systematic: float
    """The fraction of `local` that is left at the step's end and has the same sign step after step.
    It is small if the estimate is of lower order than the scheme."""
    is_random: bool
    """Whether the rest of `local` may be left too, with a sign that varies from step to step."""
    is_rough: bool
    """Whether g changed in a way that no polynomial follows, as at a jump."""
    stiffness: float
    """An estimate of ‖∂g/∂u‖."""
    defect: Measured | None
    """The forcing that causes the error, in the coordinates of the step's `flow`."""


class Step(ABC):
    """One attempt to get from `start` to `end`, which are `h` apart."""

    start: Point
    end: Point
    h: float
    flow: Flow
    """The flow of the linear part that the step has solved exactly: A, or A + ∂g/∂u."""
    solver_error: Array
    """What the matrix functions have added to the error at the end, in the 2-norm."""

    @abstractmethod
    def error(self, allowance: Allowance) -> StepError:
        """Estimate the scheme's error, to one digit or to a small part of the allowance."""

    @abstractmethod
    def interpolant(self) -> Interpolant:
        """Return the solution as a function of time within the step."""


class Scheme(ABC):
    """A rule for one step, on points in the coordinates of `flow`."""

    flow: Flow
    error_order: int
    """The power of h by which `StepError.local` falls where g is smooth."""

    @abstractmethod
    def step(self, start: Point, h: float, end: Instant, accuracy: Accuracy) -> Step:
        """Step from `start` by h, which leads to `end` but for rounding."""

    @abstractmethod
    def release(self) -> None:
        """Free what is kept between steps."""
