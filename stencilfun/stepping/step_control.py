"""The step controller: how long a step may be, from what its basis says of every later time.

Let u' = Bu + a polynomial. With the derivatives w_j of u at the start, and p above its degree,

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

_SHARE = 0.5  # of the tolerance, for truncation
_TINY = 1e-305
_NO_GAIN = 1e-3  # of the rounding errors: truncation below this is not worth shorter steps
_HARMLESS_TERMS, _CANCELLING_SHARE = 4, 1 / 8
"""Terms of φ-functions may be so many times their sum; beyond, they get this share of the error."""
_PER_OCTAVE = 32


class ResidualSamples(NamedTuple):
    """Samples at times that start from zero and then grow geometrically."""

    times: Array
    residuals: Array
    norms: Array
    terms: Array
    """The sum of the norms of what is added up to form u; rounding errors scale with it."""

    def until(self, last: int) -> "ResidualSamples":
        return ResidualSamples(*(samples[: last + 1] for samples in self))

    def running(self, density: Array) -> Array:
        """The integral from zero to each time."""
        cells = np.diff(self.times) * (density[1:] + density[:-1]) / 2
        return np.concatenate([[0.0], np.cumsum(cells)])

    def masses(self, density: Array) -> Array:
        """The whole integral, shared out among the samples."""
        edges = np.concatenate([self.times[:1], self.times, self.times[-1:]])
        return np.asarray(density * (edges[2:] - edges[:-2]) / 2)


@dataclass(frozen=True)
class ProjectedEquation:
    """BV = VH + `coupling`·v e_mᵀ with w_p = `beta`·Ve_1.

    For j < p, w_j is `lengths[j]` times a unit vector. Row j of `gram` holds that vector's inner
    products with all p of them and then with the basis.
    """

    H: Array
    coupling: float
    beta: float
    lengths: Array
    gram: Array

    def leading(self, m: int) -> "ProjectedEquation":
        """What a basis of only m vectors would have given."""
        gram = self.gram[:, : len(self.lengths) + m]
        return ProjectedEquation(
            self.H[:m, :m], abs(self.H[m, m - 1]), self.beta, self.lengths, gram
        )

    def taylor(self, times: Array) -> Array:
        """s^j/j!·‖w_j‖, with a row for each j."""
        rows = [times**j / math.factorial(j) * size for j, size in enumerate(self.lengths)]
        return np.reshape(rows, (len(rows), len(times)))

    def coordinates(self, time: float) -> Array:
        """Those of the projected term."""
        p, first = len(self.lengths), np.eye(len(self.H))[0]
        with np.errstate(all="ignore"):
            return np.asarray(self.beta * time**p * phi(p).apply(time * self.H, first))

    def rounding(self, time: float, y: Array) -> float:
        """The rounding error of the coordinates y, from a second evaluation on a perturbed H.

        Far from normality the exponential of H loses more than any growth of vectors suggests.
        """
        noise = np.random.default_rng(0).standard_normal(self.H.shape)
        H = self.H + EPS * np.abs(self.H).max() / math.sqrt(len(y)) * noise
        change = length(replace(self, H=H).coordinates(time) - y)
        return STEP_PROBE_MARGIN * change if math.isfinite(change) else math.inf

    def samples(self, horizon: float) -> ResidualSamples:
        m, p = len(self.H), len(self.lengths)
        # A chain of p integrators feeds e_1, which turns the exponential into φ_p.
        M = np.zeros((m + p, m + p), self.H.dtype)
        M[:m, :m] = horizon * self.H
        M[np.r_[0, m : m + p - 1][:p], np.arange(m, m + p)] = 1
        fractions, states = _trajectory(M, m + p - 1 if p else 0)
        times, y = horizon * fractions, states[:m] * (self.beta * horizon**p)
        projected, taylor = _norms(y), self.taylor(times)
        norms = terms = projected + taylor.sum(axis=0)
        if p:
            unit = np.where(terms > 0, terms, 1)
            a = taylor / unit
            cross = (a * (self.gram @ np.vstack([a, 2 * y / unit])).real).sum(axis=0)
            norms = terms * np.sqrt(np.maximum(cross + (projected / unit) ** 2, 0))
        return ResidualSamples(times, self.coupling * np.abs(y[-1]), norms, terms)


def _norms(columns: Array) -> Array:
    sizes = np.abs(columns)
    largest = sizes.max(axis=0)
    return np.asarray(largest * np.linalg.norm(sizes / np.where(largest > 0, largest, 1), axis=0))


def _trajectory(M: Array, start: int) -> tuple[Array, Array]:
    """Times in [0, 1] that resolve the scales of M, and column `start` of exp(sM) at each."""
    doublings = math.ceil(math.log2(max(np.abs(M).sum(axis=0).max(), _PER_OCTAVE)))
    span = 0.5**doublings
    E = expm(span * M)  # unlike an eigendecomposition, this gets the tiny corner entries right
    # `even` holds evenly spaced states before `span`, and E moves them all on by that much.
    even = np.eye(len(M), 1, -start, M.dtype)
    times, states = [np.zeros(1)], [even]
    for _ in range(doublings):
        later, count = E @ even, even.shape[1]
        times.append(span + span / count * np.arange(count))
        states.append(later)
        even = np.hstack([even, later])[:, :: 1 + (count == _PER_OCTAVE)]
        E, span = E @ E, 2 * span
    return np.concatenate([*times, [1.0]]), np.hstack([*states, E[:, start, None]])


class ChosenStep(NamedTuple):
    step: ResidualSamples
    cost: float
    """The part of the whole budget for errors that the step uses."""
    excess: float
    """By how much a step to the end of time would overspend; at most 1 if this is that step."""


@dataclass
class StepController:
    """Spends the tolerance evenly over time.

    pointwise: keep the residual itself small at all times, rather than its integral.
    """

    allowed: Callable[[Array], Array]
    eps: float
    pointwise: bool
    rate: float
    """Errors are expected to grow no faster than exp(rate·s), judging by what has been seen."""
    most_rate: float
    """They certainly do not grow faster than this."""
    most_outgrowth: float = 1e3
    """Predictions of how far errors will outgrow the solution are crude, and are cut off here."""
    size: float = 0.0
    """About ‖B‖."""
    spent: float = 0.0

    def observe(self, H: Array, coupling: float) -> None:
        largest = float(np.abs(H).max())
        if not max(largest, coupling) * self.eps < 1:
            raise ConvergenceError(
                f"‖tA‖ is at least {max(largest, coupling):.1e}: too many products would be needed,"
                " and rounding would leave no correct digit. Shorten t"
            )
        self.size = max(self.size, coupling, math.sqrt((np.abs(H) ** 2).sum(axis=0).max()))

    def observe_growth(self, rate: float) -> None:
        self.rate = min(max(self.rate, rate), self.most_rate)

    def choose(self, projection: ProjectedEquation, rest: float, *, settle: bool) -> ChosenStep:
        """The step to the end. If that is too long and `settle` is true, the longest good one."""
        horizon, excess = rest, math.nan
        while horizon > _TINY:
            with np.errstate(all="ignore"):
                samples = projection.samples(horizon)
                costs, excesses = self._costs(samples, rest)
            if horizon == rest:
                excess = float(excesses[-1])
                if excess <= 1 or not settle:
                    return ChosenStep(samples, float(costs[-1]), excess)
            last = int(np.flatnonzero(excesses <= 1).max(initial=0))
            if last >= 16:
                return ChosenStep(samples.until(last), float(costs[last]), excess)
            horizon = min(samples.times[last + 1], horizon / 2)  # look more closely
        raise overflow()

    def _costs(self, samples: ResidualSamples, rest: float) -> tuple[Array, Array]:
        """For a step to each time: its cost, and the ratio of that to what it may spend."""
        times, residuals, norms, terms = samples
        floor = np.maximum(_NO_GAIN * self.eps * max(self.size, 1) * norms, _TINY)
        now = _SHARE * np.maximum(self.allowed(norms), floor)
        trend = np.gradient(np.log(np.maximum(norms, _TINY)), times / times[-1]) / times[-1]
        final = np.log(_SHARE * self.allowed(np.exp(trend * (rest - times)) * norms) + _TINY)
        outgrowth = np.exp(self.rate * (rest - times) + np.log(now) - final)
        density = residuals * np.fmin(np.fmax(outgrowth, 1), self.most_outgrowth) / now
        # The second form does not trust errors to decay with the solution.
        undamped = np.maximum.accumulate(samples.running(residuals) / now)
        costs = np.maximum(samples.running(density), undamped)
        excesses = costs / times
        if self.pointwise:
            excesses = np.maximum(excesses, np.maximum.accumulate(density))
        if terms is not norms:  # φ-functions: the terms of the sum can cancel
            lost = samples.running(self.eps * self.size * (terms - _HARMLESS_TERMS * norms).clip(0))
            lost += self.eps * (terms - _HARMLESS_TERMS * norms)
            bearable = (
                np.maximum(_CANCELLING_SHARE * now, self.eps * max(self.size, 1) * norms) * times
            )
            blind = terms * math.sqrt(self.eps) > 0.1 * norms  # the norms are mere noise here
            excesses = np.where(blind | (lost > bearable), np.inf, excesses)
        return costs, np.where(np.isfinite(excesses + norms), excesses, np.inf)


def next_basis_size(basis: Factorization, reach: float, smaller_reach: float) -> int:
    """Shrink if three quarters of the basis would have covered time more cheaply; else grow."""
    engine, m = basis.engine, basis.size
    # In passes over one vector: a product, and the small dense problems of a step.
    product, dense = 40 if engine.temporaries else 10, 4e6 / engine.dimension

    def work(size: int) -> float:
        return size * (product + size) + dense

    if work(3 * m // 4) * reach < work(m) * smaller_reach:
        return 3 * m // 4
    return min(len(basis.V) - 1, math.ceil(1.15 * m))
