"""Summing a series in any three-term basis until the norms of its vectors bound what is left.

Let x_k = P_k(A)b come from x_(k+1) = (α_k A + β_k)x_k + γ_k x_(k-1) + g_k, and let B_k be the
polynomials of Clenshaw's scheme for the coefficients c_k. What the sum lacks at degree m is exactly

    (B_m(A) - c_m)x_m + γ_m B_(m+1)(A) x_(m-1) + Σ_(k≥m) B_(k+1)(A) g_k,

and ‖B_k(A)‖ is at most 1 + √2 times the largest |B_k| on the numerical range (Crouzeix and
Palencia, SIAM J. Matrix Anal. Appl. 38, 2017). So a loose region costs few products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..control.retry import EnclosureViolated
from ..control.rounding import BELOW_ROUNDING
from ..core import TINY, Array, Vectors
from ..core.engine import Engine, may_flush
from ..method import Tolerance, out_of_products, overflow
from .ellipse import Ellipse
from .hull import Shape
from .outside_eigenvalues import OutsideEigenvalues
from .polynomial_sum import UpwardSum

_TILE_DEPTH = 8


Rebase = Callable[[Ellipse, Array], tuple[Array, Array]]
"""From Faber coefficients to a method's own recurrence and coefficients."""
_FORECAST_MARGIN = 2  # on an estimated shape later vectors may outgrow their trend


def faber_basis(ellipse: Ellipse, coefficients: Array) -> tuple[Array, Array]:
    return ellipse.recurrence(len(coefficients)), coefficients


@dataclass(frozen=True, eq=False)
class Expansion:
    """Series in one basis. Arrays have a row for each degree and a column for each output."""

    steps: Array
    coefficients: Array
    newest: Array
    """Bounds on ‖B_m(A) - c_m‖."""
    response: Array
    """Bounds on ‖B_(m+1)(A)‖."""
    level: float
    """On the rim, P_k grows like exp(k·level)."""
    certain: bool

    def steps_between(self, first: int, stop: int) -> Array:
        return self.steps[first:stop]

    @classmethod
    def on(cls, shape: Shape, steps: Array, coefficients: Array) -> "Expansion":
        rim, gammas = np.array(shape.rim), steps[:, 2].tolist()
        newest = np.empty(coefficients.shape)
        later = last = np.zeros((coefficients.shape[1], len(rim)), complex)
        block = max(1, 2**16 // last.size)
        for stop in range(len(steps), 0, -block):
            start = max(0, stop - block)
            factors = steps[start:stop, :1] * rim + steps[start:stop, 1:2]
            rests = np.empty((stop - start, *last.shape), complex)
            for k in range(stop - 1, start - 1, -1):
                rests[k - start] = rest = factors[k - start] * last + later
                later, last = gammas[k] * last, rest + coefficients[k, :, None]
            newest[start:stop] = np.abs(rests).max(axis=2)
        newest += np.abs(coefficients[-2:]).max(axis=0)  # for the terms that were not computed
        newest *= 1 if shape.normal else 1 + math.sqrt(2)
        response = np.zeros_like(newest)
        response[:-1] = (newest + np.abs(coefficients))[1:]
        level = shape.ellipse.level_of(shape.rim)
        return cls(steps, coefficients, newest, response, level, shape.hull.certain)


class Forcing(NamedTuple):
    """g_k = Σ_j weights[k, j]·vectors[j]; `size` is roughly what it adds to the sum."""

    vectors: Vectors
    weights: Array
    norms: Array
    size: float
    order: int
    """The first `order` of the g_k are not all zero."""


class PartialSum(NamedTuple):
    """Arrays have an entry for each output."""

    degree: int
    norms: Array
    truncation: Array
    at_least: Array
    """The truncation error as it was at the least degree."""
    mass: Array
    """Σ‖c_k x_k‖, to which rounding errors are proportional."""


@dataclass
class FaberSummation:
    """Sums series in two work vectors. Another `jitter` changes nothing but the rounding."""

    engine: Engine
    work: Vectors
    tol: Tolerance
    jitter: float = 1.0

    def __call__(
        self, series: Expansion, b: Array, norm: float, sinks: Vectors,
        allowed: Callable[[Array], Array], least: int = 0, forcing: Forcing | None = None,
        keep: float = 0, strays: OutsideEigenvalues | None = None,
    ) -> PartialSum:  # fmt: skip
        """sink ← keep·sink + Σ c_k x_k, until the errors are `allowed` for the sinks' norms.

        b, of the given norm, may be a sink. `strays` are for an estimated shape.
        """
        engine, (x, y) = self.engine, self.work
        scale = self.jitter * (norm + (forcing.size if forcing else 0))
        weights = scale * series.coefficients
        engine.assign(x, b, 1 / scale)
        for sink, weight in zip(sinks, weights[0], strict=True):
            engine.update(sink, keep, [x], [weight])
        watch = _Watch(series, norm, forcing)
        norms = scale * np.abs(series.coefficients).sum(axis=0)
        if not norms.max() < np.finfo(engine.dtype).max:
            raise overflow()
        flush = may_flush(*norms, abs(series.steps[0, 0]))
        forcing_weights = forcing.weights / scale if forcing else None
        degree, last, at_least = 0, len(weights) - 1, None
        least = min(least, last)
        while True:
            target = np.maximum(allowed(norms), BELOW_ROUNDING * engine.eps * watch.mass())
            goal = least if degree < least else watch.degree_for(target)
            goal = _checkpoint(degree, goal)
            if engine.remaining == 0:
                raise out_of_products()
            goal = min(goal, degree + engine.remaining)
            upwards = UpwardSum(
                engine, series.steps_between, weights[: goal + 1], degree, flush, forcing_weights
            )
            report = self._report_progress if goal - degree > engine.chunk else None
            x, y = upwards.run((x, y), forcing.vectors if forcing else (), sinks, report)
            degree = goal
            newest = scale * engine.norm(x)
            errors = watch.errors(degree, newest, scale * engine.norm(y))
            self.tol.report(float(errors.max()))
            if degree < least:
                continue
            at_least = errors if at_least is None and least else at_least
            norms, mass = np.array([engine.norm(sink) for sink in sinks]), watch.mass()
            target = np.maximum(
                allowed(np.maximum(norms - errors, 0)), BELOW_ROUNDING * engine.eps * mass
            )
            lacking = errors > target
            if strays is not None and not lacking.any():
                polynomial = series.steps[:degree], series.coefficients[: degree + 1]
                outside = strays.errors(*polynomial, newest / scale, target / scale)
                errors = np.maximum(errors, scale * outside.estimate)
                lacking, least = errors > target, min(outside.degree, last)
                noise = scale * outside.magnified
                if degree == last and (errors > target + noise).any():
                    raise EnclosureViolated
                errors = errors + noise
            if degree == last or not lacking.any():
                # A series is computed to rounding level, so running out of it is a loss of digits.
                mass = np.maximum(mass, np.where(lacking, errors / engine.eps, norms))
                return PartialSum(
                    degree, norms, errors, errors if at_least is None else at_least, mass
                )

    def _report_progress(self, steps: int) -> None:
        self.tol.report(math.inf)


def _checkpoint(degree: int, goal: int) -> int:
    """`goal`, or if that is far off a degree at which to improve the forecast."""
    if goal - degree <= 4 * _TILE_DEPTH:
        return goal
    stretch = min(2 * (goal - degree) // 3, max(10 * _TILE_DEPTH, degree // 2))
    return degree + stretch // _TILE_DEPTH * _TILE_DEPTH


class _Watch:
    """The norms of the x_k at the degrees where they were measured, and what follows from them."""

    def __init__(self, series: Expansion, norm: float, forcing: Forcing | None) -> None:
        self.series, self.norm = series, norm
        self.sizes_of_terms = np.abs(series.coefficients)
        self.trailing = np.abs(series.steps[:, 2:]) * series.response
        self.pushes = np.zeros(len(series.steps))
        if forcing:
            self.pushes = np.abs(forcing.weights) @ forcing.norms
            norm += self.pushes[: forcing.order].max()
        self.forced = np.cumsum((series.response * self.pushes[:, None])[::-1], axis=0)[::-1]
        self.degrees, self.sizes, self.rate = [0], [max(norm, TINY)], 0.0

    def errors(self, degree: int, newest: float, before: float) -> Array:
        series, size = self.series, max(newest, before, TINY)
        if not math.isfinite(newest + before):
            raise EnclosureViolated
        base = max(i for i, d in enumerate(self.degrees) if i == 0 or d <= degree - _TILE_DEPTH)
        self.rate = (math.log(size) - math.log(self.sizes[base])) / (degree - self.degrees[base])
        self.degrees.append(degree)
        self.sizes.append(size)
        errors = series.newest[degree] * newest + self.trailing[degree] * before
        if not series.certain:
            credible = (degree + 8) * (self.norm + degree * self.pushes[:degree].sum())
            if math.log(size) - math.log(credible or size) > degree * series.level:
                raise EnclosureViolated
            errors = np.maximum(
                errors, _FORECAST_MARGIN * self._forecast() @ self.sizes_of_terms[degree + 1 :]
            )
        return np.asarray(errors + self.forced[degree])

    def _forecast(self) -> Array:
        """Later norms, if the latest trend lasts as far as it can."""
        ahead = np.arange(1, len(self.pushes) - self.degrees[-1])
        return np.asarray(self.sizes[-1] * np.exp(min(self.rate, self.series.level) * ahead))

    def degree_for(self, target: Array) -> int:
        later = slice(self.degrees[-1] + 1, None)
        factors = self.series.newest[later] + self.trailing[later]
        errors = self._forecast()[:, None] * factors + self.forced[later]
        enough = (errors <= target).all(axis=1)
        enough[-1] = True
        return self.degrees[-1] + 1 + int(enough.argmax())

    def mass(self) -> Array:
        count = self.degrees[-1] + 1
        sizes = np.full(count, self.sizes[0])
        for (low, first), (high, second) in pairwise(zip(self.degrees, self.sizes, strict=True)):
            # Between two measurements a fall is taken to come late, as it does if A is nilpotent.
            way = np.arange(1, high - low + 1) / (high - low)
            change = max(math.log(second) - math.log(first), -36)
            sizes[low + 1 : high + 1] = first * np.exp(change * (way if change > 0 else way**2))
        if self.pushes.any():  # x_k holds the latest push, and little more than all of them
            pushes, k = np.append(0, self.pushes[: count - 1]), np.arange(count)
            growth = (k + 1) * np.exp(np.minimum(k * self.series.level, 200))
            sizes = np.minimum(sizes, growth * (self.norm + pushes.cumsum())) + pushes
        return np.asarray(sizes @ self.sizes_of_terms[:count])
