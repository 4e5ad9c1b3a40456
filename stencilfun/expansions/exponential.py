"""exp, φ_k and their sums, as the solution of u' = Au + Σ_j s^(j-1)/(j-1)!·b_j in equal substeps.

The forcing is a few more rows of the operator (Al-Mohy and Higham, SIAM J. Sci. Comput. 33, 2011),
so one recurrence serves every source, and every time that falls in the same substep.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..control.outputs import Evolution, Source
from ..control.rounding import perturbation_error, repeated_step_error
from ..core import TINY, Array, Vectors
from ..method import Problem, Tolerance, clear
from .ellipse import Ellipse
from .faber_sum import Expansion, FaberSummation, Forcing, PartialSum, Rebase
from .hull import Hull, Shape, exponent, hulls, small_discs
from .substeps import LOSS_MARGIN, Attempt, SubstepErrors, Substepping, substep_share

# Exponents that one substep may span: of the solution, and of the terms at the rim's corners.
_MOST_GROWTH, _MOST_HUMP = 30.0, 100.0


_HUGE = 1e260  # where errors stop growing, so that they stay finite
_FORCING_MARGIN = 3.0  # errors in a forcing are only taken to grow as the solution does
_SERIES_DIGITS, _DIGITS_AN_ORDER = 44, 4  # natural ones: below any eps, and each 1/k! of φ_k


class Variant(NamedTuple):
    """What sets one method apart."""

    shapes: Callable[[Problem, Hull, float], Iterator[Shape]]
    """The shapes to try on a hull, given the least radius."""
    rebase: Rebase
    most_degree: int
    """In one substep."""


def inscribed(problem: Problem, hull: Hull, least_radius: float) -> Iterator[Shape]:
    """The ellipse inside the hull's box: the numerical range of a stencil seldom has corners.

    If it has, the recurrence grows, but these foci are still close to the best.
    """
    center, turn, z = hull.frame(problem.engine.is_real)
    a, b = float(np.abs(z.real).max()), float(np.abs(z.imag).max())
    if not hull.certain and min(a, b) * abs(problem.terms[0][0].t) > 100:
        yield from small_discs(problem, hull, center, least_radius, min(a, b) / 2)
    extra = max(0.0, least_radius - (a + b) / 2, 1e-8 * abs(center) - a - b)
    ellipse = Ellipse.with_axes(center, a + extra, b + extra, turn)
    yield Shape(ellipse, hull.points, hull, problem.facts.region.is_segment)


def _order(problem: Problem) -> int:
    return max(term.f.phi_order or 0 for term in problem.terms[0])


def _shapes_on(problem: Problem, variant: Variant, hull: Hull) -> Iterator[Shape]:
    order = _order(problem)
    # The rows of the forcing have the eigenvalue zero, and powers of 1/radius as entries.
    least_radius = max(1e-2 * order**2, 1e-6) / abs(problem.terms[0][0].t)
    return variant.shapes(problem, hull.with_origin() if order else hull, least_radius)


def _plan(problem: Problem, variant: Variant, shape: Shape) -> tuple[float, float]:
    t, ellipse = problem.terms[0][0].t, shape.ellipse
    if not abs(t) * (abs(ellipse.radius) + abs(ellipse.center)) < 1e13:
        return math.inf, max(1e7, ellipse.exp_degree(t, 20))
    rtol, top = max(problem.rtol, problem.engine.eps), ellipse.exponent(t)
    overshoot = max(top - exponent(shape.hull.inner, t), 0)
    hump = ellipse.grown(ellipse.level_of(shape.rim)).exponent(t) - top
    count = math.ceil(max(1, abs(top) / _MOST_GROWTH, hump / _MOST_HUMP))
    for _ in range(3):  # the digits to spare depend on the count, but weakly
        spare = math.log(rtol / (LOSS_MARGIN * count * problem.engine.eps))
        count = max(count, math.ceil(overshoot / max(spare, 1.5)))
    while True:
        digits = math.log(count / rtol) + overshoot / count
        degree = ellipse.exp_degree(t / count, digits)
        if degree <= variant.most_degree or count > 1e15:
            return count, count * math.ceil(degree)
        count = math.ceil(count * max(1.05, degree / variant.most_degree))


def stated_products(problem: Problem, variant: Variant) -> float:
    """Roughly the products on the operator's own region; this takes none."""
    if not problem.facts.region.is_bounded:
        return math.inf
    shape = next(
        _shapes_on(problem, variant._replace(shapes=inscribed), Hull.of(problem.facts.region))
    )
    return _plan(problem, variant, shape)[1]


@functools.lru_cache(maxsize=16)  # time steppers come back with the same operator and step
def _expansion(
    shape: Shape, rebase: Rebase, times: tuple[complex, ...], order: int
) -> tuple[Expansion, Array]:
    """The series of exp(tz) for each time, and the forcing's share α_k·P_k^(j)(0)/j! of a step."""
    ellipse = shape.ellipse
    outer = ellipse.grown(ellipse.level_of(shape.rim))
    hump = outer.exponent(times[0]) - ellipse.exponent(times[0])
    digits = _SERIES_DIGITS + _DIGITS_AN_ORDER * order + hump
    degree = math.ceil(outer.exp_degree(times[0], digits)) + order + 3
    series = np.array([ellipse.exp_series(t, degree) for t in times]).T
    steps, coefficients = rebase(ellipse, series)
    shares, now, before = [], [1.0] + [0.0] * (order - 1), [0.0] * order
    for alpha, beta, gamma in steps.tolist() if order else ():
        shares.append([alpha * value for value in now])
        shifted = zip([0.0, *now], now, before, strict=False)
        now, before = [alpha / times[0] * a + beta * b + gamma * c for a, b, c in shifted], now
    return Expansion.on(shape, steps, coefficients), np.array(shares)


class ExponentialSubsteps(Substepping):
    """For outputs that lie `on_one_solution`, with the longest time first."""

    def __init__(self, problem: Problem, variant: Variant) -> None:
        self.variant, self.order = variant, _order(problem)
        self.evolution = evolution = Evolution.of(problem)
        self.t, self.fractions = evolution.T, np.array([stop.time for stop in evolution.stops])
        self.factors = np.array([stop.scale for stop in evolution.stops])

        def shapes() -> Iterator[Shape]:
            for hull in hulls(problem, lambda: stated_products(problem, variant)):
                yield from _shapes_on(problem, variant, hull)

        super().__init__(problem, shapes)

    def plan(self, shape: Shape) -> tuple[float, float]:
        return _plan(self.problem, self.variant, shape)

    def _forcing(self, terms: list[Source], shares: Array, step: int, count: int) -> Forcing | None:
        if not terms:
            return None
        # Time is counted in substeps, so the j-th derivative of the forcing has a factor count^-j.
        derivatives = np.zeros((self.order, len(terms)), complex)
        size = 0.0
        for column, (order, weight, _, norm) in enumerate(terms):
            for j in range(order):
                power = order - 1 - j
                derivatives[j, column] = weight * (step / count) ** power / math.factorial(power)
                derivatives[j, column] *= float(count) ** -j / self.t
            size += abs(weight) * norm * ((step + 1) / count) ** order / math.factorial(order)
        vectors, norms = [term.b for term in terms], np.array([term.norm for term in terms])
        return Forcing(
            vectors, shares @ derivatives, norms, size, min(term.order for term in terms)
        )

    def take_steps(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        engine, tol, shape, count = self.engine, summation.tol, attempt.shape, attempt.substeps
        h, u = self.t / count, values[0]
        terms, norm = self.evolution.start(engine, sources, u), engine.norm(u)
        steepness = abs(h) * (abs(shape.ellipse.center) + abs(shape.ellipse.radius) * 2)
        rate = exponent(shape.hull.points, h)
        due = np.maximum(np.ceil(self.fractions * count * (1 - 1e-15)) - 1, 0)
        share = attempt.share * substep_share(count)
        propagated, least = (
            PropagatedErrors(len(values), rate, shape.hull.certain, bool(terms)),
            attempt.least,
        )
        for step in range(count):
            extra = [int(k) for k in np.flatnonzero(due == step) if k]
            outputs = [0, *extra]
            if norm < np.finfo(engine.dtype).tiny and not terms:  # it has decayed beyond the range
                clear([values[int(k)] for k in np.flatnonzero(due >= step)])
                propagated.table[:, due >= step] = 0
                break
            offsets = np.append(1.0, self.fractions[extra] * count - step)
            times = tuple(h * offset for offset in offsets.tolist())
            series, shares = _expansion(shape, self.variant.rebase, times, self.order)
            atol = tol.atol / np.abs(self.factors[outputs])
            atol[0] *= math.exp(-max(rate, 0) * (count - 1 - step))

            def allowed(norms: Array, atol: Array = atol) -> Array:
                return np.asarray(share * np.maximum(atol, tol.rtol * norms))

            if step == 0 and count > 1:  # parts of u that are small now may matter in the end
                least = max(least, int(shape.ellipse.exp_degree(h, math.log(100 * count))))
            forcing, sinks = self._forcing(terms, shares, step, count), [values[k] for k in outputs]
            total = summation(series, u, norm, sinks, allowed, least, forcing)
            rounding = self.checked_rounding(
                attempt, total, allowed(total.norms) / share, steepness
            )
            if step == 0:
                least, total = total.degree, total._replace(at_least=total.truncation)
            propagated.add(outputs, offsets, total, rounding, norm)
            norm = float(total.norms[0])
        for value, factor in zip(values, self.factors, strict=True):
            if abs(factor - 1) > 1e-15:
                engine.assign(value, value, factor)
        propagated.close(0, 1)
        steepnesses = steepness * count * self.fractions
        return propagated.errors(tol, self.factors, engine.eps, steepnesses, due + 1)


class PropagatedErrors:
    """One step magnifies errors by at most exp(`rate`), which is a bound if it is `certain`."""

    def __init__(self, outputs: int, rate: float, certain: bool, forced: bool) -> None:
        self.rate, self.certain, self.forced = rate, certain, forced
        self.table = np.zeros((5, outputs))
        self.history: list[tuple[float, float]] = []
        self.degree, self.relative, self.ratio = 0, 0.0, 0.0

    def add(
        self, outputs: list[int], offsets: Array, total: PartialSum, rounding: Array, before: float
    ) -> None:
        """The first output is the solution at the end of the step; its norm was `before`."""
        _, bound, _, carried, _ = self.table[:, outputs[0]]
        growth = np.exp(np.minimum(self.rate * offsets, 100))
        ratios = np.minimum(total.norms / before, 1e40) if before else np.ones(len(outputs))
        growth = growth if self.certain else np.maximum(growth, ratios)
        # Every step has at least the degree of the first, whose error is best seen on the latest u.
        relative = float(total.at_least[0] / max(total.norms[0], total.at_least[0], TINY))
        seen = np.where(offsets < 1, max(relative, self.relative), relative)
        earlier = len(self.history) * seen * total.norms
        self.ratio = float(min(ratios[0], growth[0]))
        self.relative, self.degree = relative, max(self.degree, total.degree)
        self.table[:, outputs] = (
            total.norms,
            np.minimum(bound * growth, _HUGE) + total.truncation,
            earlier + total.truncation,
            np.minimum(carried * growth, _HUGE) + rounding,
            total.mass,
        )
        self.history.append((total.truncation[0], max(total.norms[0], total.truncation[0], TINY)))
        for k, offset in zip(outputs[1:], offsets[1:], strict=True):
            self.close(k, offset)

    def close(self, output: int, offset: float) -> None:
        """Errors in the forcing do not commute with the steps; let them grow as u has or does."""
        if self.forced and len(self.history) > 1:
            errors, norms = np.array(self.history[:-1]).T
            ages = np.arange(len(errors))[::-1] + offset
            growth = np.exp(np.minimum(ages * math.log(max(self.ratio, 1)), 700))
            grown = np.maximum(errors * growth, errors / norms * self.table[0, output])
            self.table[2, output] += min(_FORCING_MARGIN * float(grown.sum()), _HUGE)

    def errors(
        self, tol: Tolerance, factors: Array, eps: float, steepness: Array, steps: Array
    ) -> SubstepErrors:
        norms, bound, estimate, rounding, mass = self.table * np.abs(factors)
        perturbed = perturbation_error(eps, steepness * norms)
        bounded = self.certain & (bound <= np.maximum(estimate, tol.allowed(norms) / 2))
        truncation = np.where(bounded, bound, estimate)
        systematic = perturbed + repeated_step_error(eps, steps, mass)
        return SubstepErrors(
            norms, truncation, rounding + perturbed, systematic, self.degree, bool(bounded.all())
        )
