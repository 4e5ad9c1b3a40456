"""exp, φ_k and their sums, as the solution of u' = Au + Σ_j s^(j-1)/(j-1)!·b_j in equal substeps.

The polynomial forcing is treated as a few more rows and columns of A (Al-Mohy and Higham, SIAM J.
Sci. Comput. 33, 2011). So one recurrence serves every source, and every output time that falls in
the same substep.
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
from .faber_sum import Forcing, MonitoredRecurrence, PartialSum, Rebase, SeriesWithTailBounds
from .hull import Hull, Shape, exponent, hulls, small_discs
from .substeps import SUBSTEP_ROUNDING, Attempt, SubstepErrors, Substepping, substep_share

_MOST_LOG_GROWTH = 30.0
"""Over one substep h, max Re hz on the ellipse stays within ± this, so that the sum is in range."""
_MOST_LOG_HUMP = 100.0
"""On the confocal ellipse through the rim's corners, max Re hz may be larger by this much. The
terms of the series can grow by its exponential before they fall."""
_LARGEST_ERROR = 1e260
"""Propagated errors are capped here, so that they stay finite."""
_FORCING_MARGIN = 3.0
"""This safety factor covers the assumption that errors in a forcing grow as the solution does."""
_LOG_REDUCTION, _LOG_REDUCTION_PER_ORDER = 44, 4
"""A series is computed until it has fallen by e⁻⁴⁴, which is below any eps. It goes e⁻⁴ further for
each order k of φ_k, which is only about 1/k! in size."""
_NORM_ROW, _ESTIMATE_ROW = 0, 2
"""These index the rows of `PropagatedErrors.table` that are used singly."""


class ExpansionVariant(NamedTuple):
    """The choices in which `Faber`, `Leja` and `Taylor` differ."""

    shapes: Callable[[Problem, Hull, float], Iterator[Shape]]
    """Yields the shapes to try on a hull, given the least radius that they may have."""
    rebase: Rebase
    most_degree: int
    """The highest degree that is planned for one substep."""


def inscribed_shapes(problem: Problem, hull: Hull, least_radius: float) -> Iterator[Shape]:
    """Yield the ellipse inscribed in the hull's bounding box, after any `small_discs` worth trying.

    The numerical range of a stencil seldom reaches the box's corners. If it does, the vectors of
    the recurrence grow, but these foci are still close to the best.
    """
    center, direction, z = hull.frame(problem.engine.is_real)
    a, b = float(np.abs(z.real).max()), float(np.abs(z.imag).max())
    if not hull.certain and min(a, b) * abs(problem.terms[0][0].t) > 100:
        yield from small_discs(problem, hull, center, least_radius, min(a, b) / 2)
    padding = max(0.0, least_radius - (a + b) / 2, 1e-8 * abs(center) - a - b)
    ellipse = Ellipse.with_axes(center, a + padding, b + padding, direction)
    yield Shape(ellipse, hull.points, hull, problem.facts.region.is_segment)


def _highest_phi_order(problem: Problem) -> int:
    return max(term.f.phi_order or 0 for term in problem.terms[0])


def _shapes_on(problem: Problem, variant: ExpansionVariant, hull: Hull) -> Iterator[Shape]:
    """Yield the variant's shapes on a hull, enlarged as the forcing of φ-functions requires."""
    order = _highest_phi_order(problem)
    # The rows of the forcing have the eigenvalue zero, and powers of 1/radius as entries.
    least_radius = max(1e-2 * order**2, 1e-6) / abs(problem.terms[0][0].t)
    return variant.shapes(problem, hull.with_origin() if order else hull, least_radius)


def _plan_substeps(
    problem: Problem, variant: ExpansionVariant, shape: Shape
) -> tuple[float, float]:
    """Return the number of substeps for this shape, and an estimate of their products.

    The substeps are short enough for their terms to stay in range, for cancellation to leave the
    digits that the tolerance needs, and for the degree to be within the variant's limit.
    """
    t, ellipse = problem.terms[0][0].t, shape.ellipse
    if not abs(t) * (abs(ellipse.radius) + abs(ellipse.center)) < 1e13:
        return math.inf, max(1e7, ellipse.exp_degree(t, 20))
    rtol = max(problem.rtol, problem.engine.eps)
    log_growth = ellipse.exponent(t)
    # Where the ellipse reaches beyond the hull, a substep cancels by about exp(overshoot/count).
    overshoot = max(log_growth - exponent(shape.hull.inner, t), 0)
    hump = ellipse.grown(ellipse.level_of(shape.rim)).exponent(t) - log_growth
    count = math.ceil(max(1, abs(log_growth) / _MOST_LOG_GROWTH, hump / _MOST_LOG_HUMP))
    for _ in range(3):  # The accuracy to spare depends on the count, but only weakly.
        log_spare_accuracy = math.log(rtol / (SUBSTEP_ROUNDING * count * problem.engine.eps))
        count = max(count, math.ceil(overshoot / max(log_spare_accuracy, 1.5)))
    while True:
        log_reduction = math.log(count / rtol) + overshoot / count
        degree = ellipse.exp_degree(t / count, log_reduction)
        if degree <= variant.most_degree or count > 1e15:
            return count, count * math.ceil(degree)
        count = math.ceil(count * max(1.05, degree / variant.most_degree))


def stated_products(problem: Problem, variant: ExpansionVariant) -> float:
    """Return an estimate of the products on A's known bounds, or infinity if it has none."""
    if not problem.facts.region.is_bounded:
        return math.inf
    hull = Hull.of(problem.facts.region)
    shape = next(_shapes_on(problem, variant._replace(shapes=inscribed_shapes), hull))
    return _plan_substeps(problem, variant, shape)[1]


@functools.lru_cache(maxsize=16)  # Time steppers come back with the same operator and step.
def _substep_series(
    shape: Shape, rebase: Rebase, times: tuple[complex, ...], order: int
) -> tuple[SeriesWithTailBounds, Array]:
    """Return the series of exp(τz) for each τ in `times`, and the weights of the forcing.

    The first time is the whole substep h. Row k of the weights holds α_k·P_k^(j)(0)/(j!·h^j) in
    column j, which is how much of the forcing's j-th derivative enters step k of the recurrence.
    """
    ellipse = shape.ellipse
    outer = ellipse.grown(ellipse.level_of(shape.rim))
    hump = outer.exponent(times[0]) - ellipse.exponent(times[0])
    log_reduction = _LOG_REDUCTION + _LOG_REDUCTION_PER_ORDER * order + hump
    degree = math.ceil(outer.exp_degree(times[0], log_reduction)) + order + 3
    series = np.array([ellipse.exp_series(t, degree) for t in times]).T
    steps, coefficients = rebase(ellipse, series)
    # These are the Taylor coefficients of P_k and P_(k-1) at zero, in powers of hz.
    current, previous = [1.0] + [0.0] * (order - 1), [0.0] * order
    forcing_weights = []
    for alpha, beta, gamma in steps.tolist() if order else ():
        forcing_weights.append([alpha * value for value in current])
        triples = zip([0.0, *current], current, previous, strict=False)
        following = [alpha / times[0] * a + beta * b + gamma * c for a, b, c in triples]
        current, previous = following, current
    return SeriesWithTailBounds.on(shape, steps, coefficients), np.array(forcing_weights)


class ExponentialSubsteps(Substepping):
    """Steps along one `Evolution`, and picks up the outputs on its way.

    The outputs must lie `on_one_solution`, with the longest time first.
    """

    def __init__(self, problem: Problem, variant: ExpansionVariant) -> None:
        self.variant = variant
        self.order = _highest_phi_order(problem)
        self.evolution = evolution = Evolution.of(problem)
        self.t = evolution.T
        self.fractions = np.array([stop.time for stop in evolution.stops])
        """The time of each output, as a fraction of t."""
        self.factors = np.array([stop.scale for stop in evolution.stops])
        """Each output is this multiple of the solution at its time."""

        def shapes() -> Iterator[Shape]:
            for hull in hulls(problem, lambda: stated_products(problem, variant)):
                yield from _shapes_on(problem, variant, hull)

        super().__init__(problem, shapes)

    def plan(self, shape: Shape) -> tuple[float, float]:
        return _plan_substeps(self.problem, self.variant, shape)

    def _forcing(
        self, terms: list[Source], forcing_weights: Array, step: int, count: int
    ) -> Forcing | None:
        """Return the forcing of the recurrence in substep number `step`; None if there is none."""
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
        vectors = [term.b for term in terms]
        norms = np.array([term.norm for term in terms])
        least_order = min(term.order for term in terms)
        return Forcing(vectors, forcing_weights @ derivatives, norms, size, least_order)

    def take_steps(
        self, attempt: Attempt, recurrence: MonitoredRecurrence, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        engine, tol = self.engine, recurrence.tol
        shape, count = attempt.shape, attempt.substeps
        h = self.t / count
        u = values[0]
        forcing_sources = self.evolution.start(engine, sources, u)
        norm = engine.norm(u)
        steepness = abs(h) * (abs(shape.ellipse.center) + abs(shape.ellipse.radius) * 2)
        log_growth = exponent(shape.hull.points, h)
        # Each output is computed in the substep that contains its time, or ends at it.
        output_steps = np.maximum(np.ceil(self.fractions * count * (1 - 1e-15)) - 1, 0)
        share = attempt.share * substep_share(count)
        propagated = PropagatedErrors(
            len(values), log_growth, shape.hull.certain, bool(forcing_sources)
        )
        least_degree = attempt.least_degree
        for step in range(count):
            inner_outputs = [int(k) for k in np.flatnonzero(output_steps == step) if k]
            outputs = [0, *inner_outputs]
            if norm < np.finfo(engine.dtype).tiny and not forcing_sources:
                # The solution has underflowed, so it and all later outputs are zero.
                clear([values[int(k)] for k in np.flatnonzero(output_steps >= step)])
                propagated.table[:, output_steps >= step] = 0
                break
            offsets = np.append(1.0, self.fractions[inner_outputs] * count - step)
            times = tuple(h * offset for offset in offsets.tolist())
            series, forcing_weights = _substep_series(shape, self.variant.rebase, times, self.order)
            atol = tol.atol / np.abs(self.factors[outputs])
            # The remaining substeps may magnify an error in u.
            atol[0] *= math.exp(-max(log_growth, 0) * (count - 1 - step))

            def allowed(norms: Array, atol: Array = atol) -> Array:
                return np.asarray(share * np.maximum(atol, tol.rtol * norms))

            if step == 0 and count > 1:
                # Parts of u that are small now may matter in the end, so exp(hz) must be accurate
                # on the whole ellipse.
                least_degree = max(
                    least_degree, int(shape.ellipse.exp_degree(h, math.log(100 * count)))
                )
            forcing = self._forcing(forcing_sources, forcing_weights, step, count)
            targets = [values[k] for k in outputs]
            total = recurrence.sum(series, u, norm, targets, allowed, least_degree, forcing)
            rounding = self.checked_rounding(
                attempt, total, allowed(total.norms) / share, steepness
            )
            if step == 0:
                least_degree = total.degree
                total = total._replace(least_degree_truncation=total.truncation)
            propagated.add(outputs, offsets, total, rounding, norm)
            norm = float(total.norms[0])
        for value, factor in zip(values, self.factors, strict=True):
            if abs(factor - 1) > 1e-15:
                engine.assign(value, value, factor)
        propagated.add_forcing_errors(0, 1)
        steepnesses = steepness * count * self.fractions
        return propagated.errors(tol, self.factors, engine.eps, steepnesses, output_steps + 1)


class PropagatedErrors:
    """Carries the errors of the substeps forward to the outputs.

    One substep magnifies an error by at most exp(`log_growth`), which is proven if the hull is
    `certain`. That gives a bound on the truncation error. There is also an estimate, which takes
    every earlier substep to have left the same relative error as the latest. `forced` tells whether
    the equation has a forcing.
    """

    def __init__(self, outputs: int, log_growth: float, certain: bool, forced: bool) -> None:
        self.log_growth, self.certain, self.forced = log_growth, certain, forced
        self.table = np.zeros((5, outputs))
        """Each output has a column: its norm, the bound on its truncation error, the estimate of
        that error, its rounding error, and the sum of moduli of its last substep."""
        self.history: list[tuple[float, float]] = []
        """The truncation error of each substep, and the larger of that and the norm of u."""
        self.degree = 0
        self.latest_relative_error = 0.0
        self.latest_growth = 0.0
        """The factor by which ‖u‖ grew in the latest substep."""

    def add(
        self,
        outputs: list[int],
        offsets: Array,
        total: PartialSum,
        rounding: Array,
        initial_norm: float,
    ) -> None:
        """Record one substep, which began with ‖u‖ = `initial_norm`.

        The first of `outputs` is u at its end. `offsets` holds their times, in substeps.
        """
        _, bound, _, earlier_rounding, _ = self.table[:, outputs[0]]
        growth = np.exp(np.minimum(self.log_growth * offsets, 100))
        observed_growth = (
            np.minimum(total.norms / initial_norm, 1e40) if initial_norm else np.ones(len(outputs))
        )
        growth = growth if self.certain else np.maximum(growth, observed_growth)
        # Every substep has at least the degree of the first. The error of that polynomial commutes
        # with the later substeps, so its effect on the answer is best seen on the latest u.
        error = total.least_degree_truncation[0]
        relative = float(error / max(total.norms[0], error, TINY))
        relative_errors = np.where(offsets < 1, max(relative, self.latest_relative_error), relative)
        earlier_truncation = len(self.history) * relative_errors * total.norms
        self.latest_growth = float(min(observed_growth[0], growth[0]))
        self.latest_relative_error = relative
        self.degree = max(self.degree, total.degree)
        self.table[:, outputs] = (
            total.norms,
            np.minimum(bound * growth, _LARGEST_ERROR) + total.truncation,
            earlier_truncation + total.truncation,
            np.minimum(earlier_rounding * growth, _LARGEST_ERROR) + rounding,
            total.sum_of_moduli,
        )
        self.history.append((total.truncation[0], max(total.norms[0], total.truncation[0], TINY)))
        for k, offset in zip(outputs[1:], offsets[1:], strict=True):
            self.add_forcing_errors(k, offset)

    def add_forcing_errors(self, output: int, offset: float) -> None:
        """Add the errors from the forcing of earlier substeps to a finished output's estimate.

        These do not commute with the substeps. Each is taken to grow as u has since then, or at u's
        latest rate if that gives more. `offset` is the output's time within the last substep.
        """
        if self.forced and len(self.history) > 1:
            errors, norms = np.array(self.history[:-1]).T
            ages = np.arange(len(errors))[::-1] + offset
            growth = np.exp(np.minimum(ages * math.log(max(self.latest_growth, 1)), 700))
            grown = np.maximum(errors * growth, errors / norms * self.table[_NORM_ROW, output])
            self.table[_ESTIMATE_ROW, output] += min(
                _FORCING_MARGIN * float(grown.sum()), _LARGEST_ERROR
            )

    def errors(
        self, tol: Tolerance, factors: Array, eps: float, steepness: Array, steps: Array
    ) -> SubstepErrors:
        """Return the errors of the outputs, which are `factors` times u after `steps` substeps.

        The bound on truncation is used if it is proven, and is within either the estimate or half
        of the tolerance. Otherwise the estimate is used.
        """
        norms, bound, estimate, rounding, sum_of_moduli = self.table * np.abs(factors)
        perturbed = perturbation_error(eps, steepness * norms)
        bounded = self.certain & (bound <= np.maximum(estimate, tol.allowed(norms) / 2))
        truncation = np.where(bounded, bound, estimate)
        systematic = perturbed + repeated_step_error(eps, steps, sum_of_moduli)
        return SubstepErrors(
            norms, truncation, rounding + perturbed, systematic, self.degree, bool(bounded.all())
        )
