"""What a time-stepping scheme and the step-size controller know of each other.

A `Scheme` takes one `Step` of u' = Au + g(t, u) from a `StepState`. The step gives the new state,
an estimate of its error, and the solution between the two. The controller sees nothing else, so it
serves any scheme. Norms, tolerances and errors are arrays with one entry for each species, or field
of the system. An *evaluator* applies the φ-functions of the linear part, and fixes the coordinates
of a state: values at the grid points, or coefficients in A's eigenbasis.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array, Unchecked
from .phi_evaluator import Interpolant, PhiEvaluator
from .states import BAD_G, BLOW_UP, Measured


class Instant(NamedTuple):
    """A time `t` on the run's clock, and the user's times at which g is evaluated there.

    The step that ends at t evaluates g at `before`, and the step that starts at t does so at
    `after`. The two differ only at a stop, which is a time at which a step must end
    because g may jump there.
    """

    t: float
    before: float
    after: float


class StepState:
    """The solution u at an instant, in the coordinates of `evaluator`.

    It keeps the forcing, the slope and the Jacobian, which all attempts to step from it share.
    """

    def __init__(
        self, evaluator: PhiEvaluator, instant: Instant, u: Measured, g: Measured | None = None
    ) -> None:
        self.evaluator, self.instant, self.t = evaluator, instant, instant.t
        self.u = evaluator.state_space.checked(u, BLOW_UP)
        self._g = g
        self.jacobian: Unchecked = None
        """The derivative ∂g/∂u, once a scheme has formed it."""

    @property
    def norms(self) -> Array:
        """The 2-norm of each species."""
        return self.u.norms

    @property
    def g(self) -> Measured:
        """The forcing, which is g(t, u) plus the boundary terms. It is evaluated at first use."""
        self._g = self._g or self.evaluator.forcing(self.instant.after, self.u.value)
        return self.evaluator.state_space.checked(self._g, BAD_G)

    @cached_property
    def slope(self) -> Measured:
        """The time derivative u' = Au + g."""
        space = self.evaluator.state_space
        slope = self.evaluator.product(self.u.value, self.g.value)
        return space.checked(space.with_norms(slope), BLOW_UP)

    def in_coordinates_of(self, evaluator: PhiEvaluator) -> "StepState":
        """Return the same state in another evaluator's coordinates, such as an eigenbasis."""

        def transformed(state: Measured) -> Measured:
            return evaluator.from_points(
                Measured(self.evaluator.to_points(state.value), state.norms)
            )

        return StepState(
            evaluator, self.instant, transformed(self.u), self._g and transformed(self._g)
        )


class Accuracy(NamedTuple):
    """The error max(atol, rtol·‖u‖₂) that a step allows each of its matrix functions."""

    rtol: float
    atol: Array

    def times(self, factor: float) -> "Accuracy":
        """Return this accuracy with both tolerances multiplied by `factor`."""
        return Accuracy(factor * self.rtol, factor * self.atol)

    def at(self, norms: Array) -> Array:
        """Return the error that is allowed where the species have these norms."""
        return np.maximum(self.atol, self.rtol * norms)


class Allowance(NamedTuple):
    """The tolerance at one step: an error e is allowed if norm(e) ≤ limits for each species.

    `norm` may weigh the entries, but never exceeds the 2-norm.
    """

    limits: Array
    norm: Callable[[Measured], Array]

    def weighted_quotient(self, numerator: Array, denominator: Array) -> float:
        """Return ‖numerator/limits‖₂ / ‖denominator/limits‖₂, or zero if the denominator is zero.

        Both arguments hold a norm for each species. The limits put the species on a common scale.
        """
        weights = self.limits.min() / self.limits
        above = math.hypot(*(weights * numerator).tolist())
        below = math.hypot(*(weights * denominator).tolist())
        return above / below if below else 0.0


class StepError(NamedTuple):
    """A step's estimate of its own error."""

    local: Array
    """The largest error anywhere in the step."""
    accumulating_fraction: float
    """The fraction of `local` that remains at the step's end with the same sign in step after step,
    and so accumulates. It is small if the estimate is of lower order than the scheme."""
    has_random_sign: bool
    """Whether the rest of `local` may remain too, with a sign that varies from step to step."""
    is_rough: bool
    """Whether g changed in a way that no polynomial follows, as at a jump."""
    stiffness: float
    """An estimate of ‖∂g/∂u‖."""
    defect: Measured | None
    """The cause of the error, which is g minus the scheme's polynomial in time. It is in the
    coordinates of the step's `evaluator`."""


class Step(ABC):
    """One attempt to get from `start` to `end`, which are `h` apart."""

    start: StepState
    end: StepState
    h: float
    evaluator: PhiEvaluator
    """The evaluator of the linear part that the step has solved exactly: A, or A + ∂g/∂u."""
    solver_error: Array
    """The 2-norm of the error that the matrix functions have left in the state at the end."""

    @abstractmethod
    def error(self, allowance: Allowance) -> StepError:
        """Estimate the scheme's error, to one digit or to a small part of the tolerance."""

    @abstractmethod
    def interpolant(self) -> Interpolant:
        """Return the solution as a function of time within the step."""


class Scheme(ABC):
    """A rule for taking one step, on states in the coordinates of `evaluator`."""

    evaluator: PhiEvaluator
    error_order: int
    """The power of h by which `StepError.local` falls where g is smooth."""

    @abstractmethod
    def step(self, start: StepState, h: float, end: Instant, accuracy: Accuracy) -> Step:
        """Take a step of size h from `start`. It ends at `end`, which is t + h rounded."""

    @abstractmethod
    def release(self) -> None:
        """Free what is kept between steps."""
