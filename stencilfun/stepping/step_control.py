"""The step controller, which finds the longest step that one Krylov basis allows.

Let u' = Bu + a polynomial of degree below p, with time scaled so that the run ends at 1. With the
derivatives w_j of u at the start of a step,

    u(s) = Σ_(j<p) s^j/j!·w_j + s^p φ_p(sB) w_p    (Niesen and Wright, ACM TOMS 38, 2012).

Only the last term is projected. The residual in the equation is a scalar function of time times the
next basis vector (Botchev, Grimm and Hochbruck, SIAM J. Sci. Comput. 35, 2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..control.rounding import STEP_PROBE_MARGIN
from ..core import EPS, Array, ConvergenceError, Factorization, length
from ..functions import phi
from ..functions.exponential import expm
from ..method import overflow

_TRUNCATION_SHARE = 0.5
"""Truncation may take this share of the tolerance; the rest is left for rounding."""
_TINY = 1e-305
_NEGLIGIBLE_BESIDE_ROUNDING = 1e-3
"""A truncation error below this fraction of the rounding error is not worth shorter steps."""
_HARMLESS_CANCELLATION = 4
"""The norms of the terms of u(s) may add up to this many times ‖u(s)‖ without penalty."""
_CANCELLING_SHARE = 1 / 8
"""The rounding error from any further cancellation may take this share of the allowed error."""
_SAMPLES_PER_OCTAVE = 32
"""The residual is sampled at up to this many evenly spaced times between each s and 2s."""
_LEAST_SAMPLES = 16
"""A shortened step must span this many samples, so that the residual's integral is accurate."""


class ResidualSamples(NamedTuple):
    """The norms of the residual and of u, at times that start at zero and grow geometrically."""

    times: Array
    residuals: Array
    norms: Array
    term_norms: Array
    """The sum of the norms of what is added up to form u; rounding errors scale with it."""

    def until(self, last: int) -> "ResidualSamples":
        """Return the samples up to and including number `last`."""
        return ResidualSamples(*(samples[: last + 1] for samples in self))

    def cumulative_integral(self, density: Array) -> Array:
        """Return the integral of `density` from zero to each time, by the trapezoidal rule."""
        cells = np.diff(self.times) * (density[1:] + density[:-1]) / 2
        return np.concatenate([[0.0], np.cumsum(cells)])

    def trapezoid_parts(self, density: Array) -> Array:
        """Return each sample's term in the trapezoidal rule for the whole integral of `density`."""
        edges = np.concatenate([self.times[:1], self.times, self.times[-1:]])
        return np.asarray(density * (edges[2:] - edges[:-2]) / 2)


@dataclass(frozen=True)
class ProjectedEquation:
    """The small problem of one step: BV = VH + `coupling`·v e_mᵀ, with w_p = `beta`·Ve₁.

    For j < p, w_j is `derivative_norms[j]` times a unit vector. Row j of `gram` holds that vector's
    inner products with all p of them and then with the basis, from which ‖u(s)‖ follows.
    """

    H: Array
    coupling: float
    beta: float
    derivative_norms: Array
    gram: Array

    def leading(self, m: int) -> "ProjectedEquation":
        """Return the problem that the first m basis vectors alone would have given."""
        gram = self.gram[:, : len(self.derivative_norms) + m]
        return ProjectedEquation(
            self.H[:m, :m], abs(self.H[m, m - 1]), self.beta, self.derivative_norms, gram
        )

    def taylor(self, times: Array) -> Array:
        """Return s^j/j!·‖w_j‖, with a row for each j < p and a column for each time s."""
        rows = [times**j / math.factorial(j) * size for j, size in enumerate(self.derivative_norms)]
        return np.reshape(rows, (len(rows), len(times)))

    def coordinates(self, time: float) -> Array:
        """Return the projected term's coordinates y = β·s^p·φ_p(sH)e₁, at s = `time`."""
        p, first = len(self.derivative_norms), np.eye(len(self.H))[0]
        with np.errstate(all="ignore"):
            return np.asarray(self.beta * time**p * phi(p).apply(time * self.H, first))

    def rounding(self, time: float, y: Array) -> float:
        """Estimate the rounding error of the coordinates y, by evaluating them on a perturbed H.

        Far from normality, exp(H) loses more accuracy than the growth of any vector suggests.
        """
        perturbation = np.random.default_rng(0).standard_normal(self.H.shape)
        H = self.H + EPS * np.abs(self.H).max() / math.sqrt(len(y)) * perturbation
        change = length(replace(self, H=H).coordinates(time) - y)
        return STEP_PROBE_MARGIN * change if math.isfinite(change) else math.inf

    def samples(self, horizon: float) -> ResidualSamples:
        """Return the norms of the residual and of u at times from zero to `horizon`."""
        m, p = len(self.H), len(self.derivative_norms)
        # A chain of p integrators feeds e_1, which turns the exponential into φ_p.
        M = np.zeros((m + p, m + p), self.H.dtype)
        M[:m, :m] = horizon * self.H
        M[np.r_[0, m : m + p - 1][:p], np.arange(m, m + p)] = 1
        fractions, states = _trajectory(M, m + p - 1 if p else 0)
        times, y = horizon * fractions, states[:m] * (self.beta * horizon**p)
        projected, taylor = _column_norms(y), self.taylor(times)
        norms = term_norms = projected + taylor.sum(axis=0)
        if p:
            # Expand ‖u‖² in the inner products of its terms, scaled to avoid overflow.
            unit = np.where(term_norms > 0, term_norms, 1)
            a = taylor / unit
            cross = (a * (self.gram @ np.vstack([a, 2 * y / unit])).real).sum(axis=0)
            norms = term_norms * np.sqrt(np.maximum(cross + (projected / unit) ** 2, 0))
        return ResidualSamples(times, self.coupling * np.abs(y[-1]), norms, term_norms)


def _column_norms(columns: Array) -> Array:
    """Return the 2-norm of each column, without overflow or underflow in the squares."""
    sizes = np.abs(columns)
    largest = sizes.max(axis=0)
    return np.asarray(largest * np.linalg.norm(sizes / np.where(largest > 0, largest, 1), axis=0))


def _trajectory(M: Array, start: int) -> tuple[Array, Array]:
    """Return times s in [0, 1] that resolve all scales of M, and column `start` of each exp(sM)."""
    doublings = math.ceil(math.log2(max(np.abs(M).sum(axis=0).max(), _SAMPLES_PER_OCTAVE)))
    span = 0.5**doublings
    # The residual is a tiny corner entry of exp(sM), which an eigendecomposition would get wrong.
    E = expm(span * M)
    # `even` holds evenly spaced states before `span`, and E moves them all on by that much.
    even = np.eye(len(M), 1, -start, M.dtype)
    times, states = [np.zeros(1)], [even]
    for _ in range(doublings):
        later, count = E @ even, even.shape[1]
        times.append(span + span / count * np.arange(count))
        states.append(later)
        even = np.hstack([even, later])[:, :: 1 + (count == _SAMPLES_PER_OCTAVE)]
        E, span = E @ E, 2 * span
    return np.concatenate([*times, [1.0]]), np.hstack([*states, E[:, start, None]])


class ChosenStep(NamedTuple):
    """The controller's decision. The last of the samples in `step` is the end of the step."""

    step: ResidualSamples
    cost: float
    """The fraction of the whole run's allowed truncation error that the step uses."""
    excess: float
    """The factor by which a step to the final time exceeds its allowance; ≤ 1 if it is taken."""


@dataclass
class StepController:
    """Chooses steps so that one of length s uses at most the fraction s of the allowed error.

    `allowed` maps norms of u to the errors allowed in them. If `pointwise` is set, the residual
    itself must be small at all times, and not only its integral.
    """

    allowed: Callable[[Array], Array]
    eps: float
    pointwise: bool
    rate: float
    """Errors are expected to grow no faster than exp(rate·s), judging by what has been seen."""
    most_rate: float
    """Errors are certain to grow no faster than exp(most_rate·s)."""
    most_amplification: float = 1e3
    """An error is predicted to grow, relative to the solution, by at most this factor. The
    prediction is crude, and a larger one would shorten the steps needlessly."""
    size: float = 0.0
    """An estimate of ‖B‖, from the projections so far."""
    spent: float = 0.0
    """The sum of the costs of the steps taken."""

    def observe(self, H: Array, coupling: float) -> None:
        """Update the estimate of ‖B‖ from a projection, and raise if it is hopelessly large."""
        largest = float(np.abs(H).max())
        if not max(largest, coupling) * self.eps < 1:
            raise ConvergenceError(
                f"‖tA‖ is at least {max(largest, coupling):.1e}: too many products would be needed,"
                " and rounding would leave no correct digit. Shorten t"
            )
        self.size = max(self.size, coupling, math.sqrt((np.abs(H) ** 2).sum(axis=0).max()))

    def observe_growth(self, rate: float) -> None:
        """Raise the expected rate of growth to `rate`, but not beyond `most_rate`."""
        self.rate = min(max(self.rate, rate), self.most_rate)

    def choose(
        self, projection: ProjectedEquation, time_left: float, *, may_shorten: bool
    ) -> ChosenStep:
        """Return the step over all of `time_left`, or a shorter one if that is too inaccurate.

        The shorter step is the longest that is accurate enough. It is sought only if `may_shorten`;
        otherwise the full step is returned with an `excess` above 1, and the caller extends the
        basis.
        """
        horizon, excess = time_left, math.nan
        while horizon > _TINY:
            with np.errstate(all="ignore"):
                samples = projection.samples(horizon)
                costs, excesses = self._costs(samples, time_left)
            if horizon == time_left:
                excess = float(excesses[-1])
                if excess <= 1 or not may_shorten:
                    return ChosenStep(samples, float(costs[-1]), excess)
            last = int(np.flatnonzero(excesses <= 1).max(initial=0))
            if last >= _LEAST_SAMPLES:
                return ChosenStep(samples.until(last), float(costs[last]), excess)
            horizon = min(samples.times[last + 1], horizon / 2)  # Sample the early times finely.
        raise overflow()

    def _costs(self, samples: ResidualSamples, time_left: float) -> tuple[Array, Array]:
        """Return the cost of a step to each sample time, and its ratio to the cost allowed.

        The cost is the integral of ‖residual‖/(allowed error), weighted by how much an error made
        then is expected to grow, relative to the solution, by the final time.
        """
        times, residuals, norms, term_norms = samples
        floor = np.maximum(
            _NEGLIGIBLE_BESIDE_ROUNDING * self.eps * max(self.size, 1) * norms, _TINY
        )
        allowed_now = _TRUNCATION_SHARE * np.maximum(self.allowed(norms), floor)
        # Extrapolate the solution's present growth or decay to the final time.
        solution_rate = np.gradient(np.log(np.maximum(norms, _TINY)), times / times[-1]) / times[-1]
        log_allowed_at_end = np.log(
            _TRUNCATION_SHARE * self.allowed(np.exp(solution_rate * (time_left - times)) * norms)
            + _TINY
        )
        amplification = np.exp(
            self.rate * (time_left - times) + np.log(allowed_now) - log_allowed_at_end
        )
        density = (
            residuals * np.fmin(np.fmax(amplification, 1), self.most_amplification) / allowed_now
        )
        # That weighting lets errors decay with the solution. This second cost assumes they do not.
        undamped = np.maximum.accumulate(samples.cumulative_integral(residuals) / allowed_now)
        costs = np.maximum(samples.cumulative_integral(density), undamped)
        excesses = costs / times
        if self.pointwise:
            excesses = np.maximum(excesses, np.maximum.accumulate(density))
        if term_norms is not norms:  # With φ-functions (p > 0), the terms of u can cancel.
            cancellation_error = samples.cumulative_integral(
                self.eps * self.size * (term_norms - _HARMLESS_CANCELLATION * norms).clip(0)
            )
            cancellation_error += self.eps * (term_norms - _HARMLESS_CANCELLATION * norms)
            cancellation_limit = (
                np.maximum(_CANCELLING_SHARE * allowed_now, self.eps * max(self.size, 1) * norms)
                * times
            )
            # ‖u‖ comes from inner products, so it is accurate only to √eps times the terms.
            is_unresolved = term_norms * math.sqrt(self.eps) > 0.1 * norms
            excesses = np.where(
                is_unresolved | (cancellation_error > cancellation_limit), np.inf, excesses
            )
        return costs, np.where(np.isfinite(excesses + norms), excesses, np.inf)


def next_basis_size(basis: Factorization, step_length: float, smaller_step_length: float) -> int:
    """Return the size of the next step's basis, chosen for the least work per unit of time.

    The whole basis allowed a step of `step_length`, and three quarters of it would have allowed
    `smaller_step_length`. The size shrinks to three quarters if that is cheaper, and otherwise
    grows by 15%.
    """
    engine, m = basis.engine, basis.size
    # Work is counted in passes over one vector.
    product = 40 if engine.temporaries else 10
    dense = 4e6 / engine.dimension  # This is for the small dense problems of a step.

    def work(size: int) -> float:
        return size * (product + size) + dense

    if work(3 * m // 4) * step_length < work(m) * smaller_step_length:
        return 3 * m // 4
    return min(len(basis.V) - 1, math.ceil(1.15 * m))
