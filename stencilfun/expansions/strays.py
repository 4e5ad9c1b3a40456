"""What eigenvalues outside an estimated interval or ellipse can add to an expansion's error.

Out there the basis polynomial P_m grows, so b's part along an eigenvector at z is at most
‖P_m(A)b‖/|P_m(z)|, and all such parts together add at most ‖P_m(A)b‖·max |f - p|/|P_m|. This check
on the result is what allows an estimate of the spectrum to stand in for A's own bounds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..control.feature_points import breakpoints, landmarks
from ..control.rounding import RESOLUTION
from ..core import EPS, TINY, Array, Region
from ..core.native.compiler import kernel
from ..method import Problem, Term
from .ellipse import Ellipse

# From where a million steps would first tell a point from the rim, to where a single one does.
_LEVELS = np.geomspace(1e-7, 37, 96)
_SPOKES = np.exp(2j * np.pi * np.arange(16) / 16)
_RESCALE_ABOVE = 1e100
_RIM_SAMPLES, _NOISE_SPREAD = 256, 4  # noise at other points can be this much larger than at these
_MOST_EXTENSION = 2.0
"""The degree grows by no more at a time, since a stray that is really there soon shows."""
_LEAST_EXTENSION = 1.02  # so that a forecast that falls just short is not repeated


@kernel
def _evaluate(steps: Array, coefficients: Array, z: Array, sums: Array, logs: Array) -> None:
    """sums ← Σ c_k P_k(z) / |P_m(z)| and logs ← log |P_m(z)|, without overflow."""
    for i in range(len(z)):
        before, now, log = 0j, 1 + 0j, 0.0
        for j in range(sums.shape[1]):
            sums[i, j] = coefficients[0, j]
        for k in range(len(steps)):
            before, now = now, (steps[k, 0] * z[i] + steps[k, 1]) * now + steps[k, 2] * before
            for j in range(sums.shape[1]):
                sums[i, j] += coefficients[k + 1, j] * now
            if k + 1 == len(steps) or abs(now.real) + abs(now.imag) > _RESCALE_ABOVE:
                inverse = 1 / max(abs(now), 1 / _RESCALE_ABOVE)
                before, now, log = inverse * before, inverse * now, log - np.log(inverse)
                for j in range(sums.shape[1]):
                    sums[i, j] *= inverse
        logs[i] = log


class StrayErrors(NamedTuple):
    """For a unit b. Arrays have an entry for each function."""

    bound: Array
    """Over all of A's region; infinite if there is none, or if f is singular in it."""
    estimate: Array
    """Leaves out the places where an eigenvector's share of b would be below rounding."""
    degree: int
    """One at which the estimate is expected to meet its goal."""
    magnified: Array | float = 0.0
    """What the series' noise adds where P_m(A)b has grown. A higher degree would not lessen it."""


class Strays:
    """Samples of the functions between `ellipse`, which may be flat, and A's own bounds.

    `steps` and `coefficients` are those of the functions' whole series, with a column for each.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[Term], ellipse: Ellipse,
        steps: Array, coefficients: Array,
    ) -> None:  # fmt: skip
        region, self.eps = problem.facts.region, problem.engine.eps
        rings = [ellipse.grown(level) for level in _LEVELS.tolist()]
        parts = [ring.points(2 if problem.hermitian else 32) for ring in rings]
        seen = Region.around(*ellipse.points(16))
        parts += [landmarks(problem, term, seen).points for term in terms]
        radii = seen.radius * np.exp2(np.arange(math.log2(RESOLUTION * self.eps), 1))
        spokes = np.array([-1.0, 1.0]) if problem.hermitian else _SPOKES
        points = [point for term in terms for point in breakpoints(term)]
        parts += [point + np.outer(radii, spokes).ravel() for point in points]
        z = np.unique(region.nearest(np.concatenate(parts)))
        z = z.real if problem.hermitian else z
        self.z = z[ellipse.levels(z) > _LEVELS[0] / 2]
        self.values = _values(terms, self.z)
        # What the whole series misses on the rim is noise, which no degree would lessen.
        rim = ellipse.points(_RIM_SAMPLES)
        misses, logs = _misses(
            steps[: len(coefficients) - 1], coefficients, rim, _values(terms, rim)
        )
        self.noise = _NOISE_SPREAD * np.nan_to_num(misses * np.exp(logs)[:, None]).max(axis=0)
        self.is_complete = region.is_bounded and not any(t.singularity_in(region) for t in terms)

    def errors(self, steps: Array, coefficients: Array, growth: float, goal: Array) -> StrayErrors:
        """Of Σ coefficients[k]·P_k(A)b, where `steps` lead to a P_m(A)b of norm `growth`."""
        misses, logs = _misses(steps, coefficients, self.z, self.values)
        with np.errstate(all="ignore"):
            # Beside a zero of P_m the ratio says nothing, but no part of b exceeds the whole.
            shares = np.minimum(growth, 2 * np.exp(logs))[:, None]
            # Outside the rim the noise may grow as P_m does.
            noise = self.noise * np.exp(-logs)[:, None]
            with_noise, errors = (
                shares * np.nan_to_num(misses - own, posinf=np.inf).clip(0)
                for own in (noise, np.maximum(noise, self.noise))
            )
            # Both are logarithms of the factor by which |P_m| must still grow at each point.
            to_rounding = np.log(growth / self.eps) - logs
            to_goal = np.log(errors / np.maximum(goal, TINY)).max(axis=1, initial=-np.inf)
            lacking = np.nan_to_num(np.fmin(to_rounding, to_goal) / np.maximum(logs, EPS))
        possible = (to_rounding > 0)[:, None]
        bound = errors.max(axis=0, initial=0 if self.is_complete else np.inf)
        factor = min(_LEAST_EXTENSION + lacking.max(initial=0), _MOST_EXTENSION)
        estimate = errors.max(axis=0, where=possible, initial=0)
        magnified = with_noise.max(axis=0, where=possible, initial=0) - estimate
        return StrayErrors(bound, estimate, int(factor * len(steps)) + 1, magnified)


def _misses(steps: Array, coefficients: Array, z: Array, values: Array) -> tuple[Array, Array]:
    """|f - p|/|P_m| at each point, and log |P_m|."""
    sums, logs = np.empty(values.shape, complex), np.empty(len(z))
    _evaluate(steps + 0j, np.ascontiguousarray(coefficients, complex), z + 0j, sums, logs)
    with np.errstate(all="ignore"):
        misses = np.abs(values * np.exp(-logs)[:, None] - sums)
    return np.where(np.isinf(values), np.inf, misses), logs


def _values(terms: Sequence[Term], z: Array) -> Array:
    """NaN where f is undefined: no eigenvalue is there, or the problem has no answer."""
    values = np.array([term.sampled(z) for term in terms], complex).T
    for column, term in zip(values.T, terms, strict=True):
        column[np.isin(z, breakpoints(term)) & np.isinf(column)] = np.nan
    return values
