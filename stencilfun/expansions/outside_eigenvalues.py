"""The error that eigenvalues outside an estimated interval or ellipse can add to an expansion.

Outside the enclosure the basis polynomial P_m grows, so b's component along an eigenvector at z is
at most ‖P_m(A)b‖/|P_m(z)|. If p is the expansion, all such components together add at most
‖P_m(A)b‖·max |f - p|/|P_m| to the error. This check on the result is what allows an estimate of the
spectrum to stand in for A's known bounds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..control.feature_points import breakpoints, find_feature_points
from ..core import EPS, TINY, Array, Region
from ..core.native.compiler import kernel
from ..core.zero_thresholds import RESOLUTION
from ..method import Problem, Term
from .ellipse import Ellipse

_LEVELS = np.geomspace(1e-7, 37, 96)
"""Samples lie on the confocal ellipses at these levels. On the first, P_m needs millions of steps
to grow noticeably; on the last, a single step multiplies it by 1/eps."""
_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)
"""More samples lie on rays in these directions from each singular point of f."""
_RESCALE_ABOVE = 1e100
_BOUNDARY_SAMPLES = 256
"""The rounding error of the whole series is measured at this many points of the ellipse."""
_ROUNDING_MARGIN = 4
"""At other points that rounding error can be this many times larger."""
_MOST_EXTENSION = 2.0
"""The degree grows by at most this factor at a time, since an eigenvalue that really is outside
soon makes ‖P_m(A)b‖ grow."""
_LEAST_EXTENSION = 1.02
"""The degree grows by at least this factor, so that a prediction does not keep falling short."""


@kernel
def _evaluate(steps: Array, coefficients: Array, z: Array, sums: Array, logs: Array) -> None:
    """Set sums ← Σ c_k·P_k(z)/|P_m(z)| and logs ← log |P_m(z)|, without overflow."""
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


class OutsideErrors(NamedTuple):
    """The errors that outside eigenvalues can add for a unit b, with an entry for each function."""

    bound: Array
    """The maximum over all of A's known region; infinite if there is none or f is singular in
    it."""
    estimate: Array
    """The maximum over only those z at which b's component could be above rounding."""
    degree: int
    """A degree at which the estimate is expected to meet its goal."""
    magnified: Array | float = 0.0
    """The error from rounding in the coefficients, magnified by the growth of P_m(A)b. A higher
    degree would not lessen it."""


class OutsideEigenvalues:
    """Samples of the functions outside `ellipse`, which may be a segment, and inside A's bounds.

    `steps` holds the rows of the recurrence for the P_k, and `coefficients` the whole series, with
    a column for each function.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[Term], ellipse: Ellipse,
        steps: Array, coefficients: Array,
    ) -> None:  # fmt: skip
        region, self.eps = problem.facts.region, problem.engine.eps
        rings = [ellipse.grown(level) for level in _LEVELS.tolist()]
        parts = [ring.points(2 if problem.hermitian else 32) for ring in rings]
        seen = Region.around(*ellipse.points(16))
        parts += [find_feature_points(problem, term, seen).points for term in terms]
        radii = seen.radius * np.exp2(np.arange(math.log2(RESOLUTION * self.eps), 1))
        directions = np.array([-1.0, 1.0]) if problem.hermitian else _DIRECTIONS
        points = [point for term in terms for point in breakpoints(term)]
        parts += [point + np.outer(radii, directions).ravel() for point in points]
        z = np.unique(region.nearest(np.concatenate(parts)))
        z = z.real if problem.hermitian else z
        self.z = z[ellipse.levels(z) > _LEVELS[0] / 2]
        self.values = _values(terms, self.z)
        # On the ellipse, the error of the whole series is rounding, which no degree would lessen.
        boundary = ellipse.points(_BOUNDARY_SAMPLES)
        misfits, logs = _scaled_misfits(
            steps[: len(coefficients) - 1], coefficients, boundary, _values(terms, boundary)
        )
        self.series_rounding = _ROUNDING_MARGIN * np.nan_to_num(
            misfits * np.exp(logs)[:, None]
        ).max(axis=0)
        self.is_complete = region.is_bounded and not any(t.singularity_in(region) for t in terms)

    def errors(
        self, steps: Array, coefficients: Array, growth: float, goal: Array
    ) -> OutsideErrors:
        """Return what outside eigenvalues can add to the error of Σ coefficients[k]·P_k(A)b.

        `steps` is the recurrence up to P_m, `growth` is ‖P_m(A)b‖/‖b‖, and `goal` is the error
        wanted for each function.
        """
        misfits, logs = _scaled_misfits(steps, coefficients, self.z, self.values)
        with np.errstate(all="ignore"):
            # This bounds b's component times |P_m(z)|. Near a zero of P_m, `growth` is a poor
            # bound, but no component exceeds the whole of b.
            shares = np.minimum(growth, 2 * np.exp(logs))[:, None]

            def errors_beyond(discount: Array) -> Array:
                return np.asarray(shares * np.nan_to_num(misfits - discount, posinf=np.inf).clip(0))

            # Outside the ellipse the series' rounding error may grow as P_m does. `errors` leaves
            # all of it out, and `with_magnified` only the part that is there without growth.
            ungrown = self.series_rounding * np.exp(-logs)[:, None]
            with_magnified = errors_beyond(ungrown)
            errors = errors_beyond(np.maximum(ungrown, self.series_rounding))
            # Both are logarithms of the factor by which |P_m| must still grow at each point.
            to_rounding = np.log(growth / self.eps) - logs
            to_goal = np.log(errors / np.maximum(goal, TINY)).max(axis=1, initial=-np.inf)
            missing_degree_fraction = np.nan_to_num(
                np.fmin(to_rounding, to_goal) / np.maximum(logs, EPS)
            )
        above_rounding = (to_rounding > 0)[:, None]
        bound = errors.max(axis=0, initial=0 if self.is_complete else np.inf)
        factor = min(_LEAST_EXTENSION + missing_degree_fraction.max(initial=0), _MOST_EXTENSION)
        estimate = errors.max(axis=0, where=above_rounding, initial=0)
        magnified = with_magnified.max(axis=0, where=above_rounding, initial=0) - estimate
        return OutsideErrors(bound, estimate, int(factor * len(steps)) + 1, magnified)


def _scaled_misfits(
    steps: Array, coefficients: Array, z: Array, values: Array
) -> tuple[Array, Array]:
    """Return |f - p|/|P_m| and log |P_m| at each point z, where `values` holds f."""
    sums, logs = np.empty(values.shape, complex), np.empty(len(z))
    _evaluate(steps + 0j, np.ascontiguousarray(coefficients, complex), z + 0j, sums, logs)
    with np.errstate(all="ignore"):
        misfits = np.abs(values * np.exp(-logs)[:, None] - sums)
    return np.where(np.isinf(values), np.inf, misfits), logs


def _values(terms: Sequence[Term], z: Array) -> Array:
    """Return f(z) in a column for each term, with NaN where f is undefined or has a pole.

    Such points are ignored: either no eigenvalue is there, or the problem has no answer.
    """
    values = np.array([term.sampled(z) for term in terms], complex).T
    for column, term in zip(values.T, terms, strict=True):
        column[np.isin(z, breakpoints(term)) & np.isinf(column)] = np.nan
    return values
