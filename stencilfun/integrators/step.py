"""One step of any scheme, with its error estimate and the solution inside it.

Sizes, tolerances and errors are arrays, with an entry for each tolerance: see `States.pooled`.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import Array
from .flow import Flow, Interpolant, StepFormula
from .jacobian import Linearization, time_derivative
from .schemes import AT_THE_END, PhiSum, StageOrder
from .states import Measured

BLOW_UP, BAD_G = "the solution blew up", "g gave NaN or infinity"
# An inner stage's error reaches the answer only through g, and with a weight of about h/3.
_INNER_SLACK = 8.0
# An error estimate needs a digit, or may err by this share of the tolerance.
_ESTIMATE_RTOL, _ESTIMATE_SHARE = 0.25, 0.05


class Stepping(NamedTuple):
    """A scheme, the flow of A in whose coordinates it works, and the user's Jacobian."""

    stages: StageOrder
    flow: Flow
    jacobian: object = None


class Point:
    """The state at a time, with what all attempts to step on from it share.

    g is taken at `after`, which is t or, where g may jump, just beyond it.
    """

    def __init__(
        self, stepping: Stepping, t: float, after: float, u: Measured, g: Measured | None = None
    ) -> None:
        self.stepping, self.flow, self.t, self.after = stepping, stepping.flow, t, after
        self.u, self._g = self.flow.states.checked(u, BLOW_UP), g
        self.size = self.flow.states.pooled(u.norms)
        self._linearization: Linearization | None = None

    @property
    def g(self) -> Measured:
        self._g = self._g or self.flow.forcing(self.after, self.u.value)
        return self.flow.states.checked(self._g, BAD_G)

    @cached_property
    def slope(self) -> Measured:
        states = self.flow.states
        slope = self.flow.product(self.u.value, self.g.value)
        return states.checked(states.measured(slope), BLOW_UP)

    def linearization(self, tolerances: Array) -> Linearization:
        self._linearization = self._linearization or Linearization(
            self.stepping.jacobian, self.flow, self.after, self.u, self.g, tolerances
        )
        return self._linearization

    def for_use_by(self, stepping: Stepping) -> "Point":
        def moved(state: Measured) -> Measured:
            return stepping.flow.from_points(
                Measured(self.flow.to_points(state.value), state.norms)
            )

        return Point(stepping, self.t, self.after, moved(self.u), self._g and moved(self._g))


class Arrival(NamedTuple):
    """The time at which a step ends, and those at which g is taken on either side of it."""

    t: float
    before: float
    after: float


class _Prediction(NamedTuple):
    """The solution at each node if g were constant, or linear for a Rosenbrock scheme."""

    formula: StepFormula
    states: list[Array]
    error: Array
    size: Array


class Step:
    """From `start` by h, which leads to `arrival` but for rounding.

    The matrix functions aim at an error of max(atol, rtol·‖u‖) each. `error` is what they reached,
    and `size` the norm of u to which relative tolerances refer.
    """

    def __init__(
        self, start: Point, h: float, arrival: Arrival, rtol: float, atol: Array
    ) -> None:  # fmt: skip
        self.start, self.h, self.arrival, self.rtol, self.atol = start, h, arrival, rtol, atol
        self.stages, self.flow, self.states = start.stepping.stages, start.flow, start.flow.states
        self.largest_g = start.g.norms
        self._linearization, self._drift = None, None
        if self.stages.scheme.rosenbrock:
            self._linearization = start.linearization(np.maximum(atol, rtol * start.size))
            self.flow, equation = self._linearization.flow, self.flow.equation
            if not equation.is_autonomous:
                self._drift = time_derivative(
                    equation, start.after, start.u.value, start.g.value, h
                )
        self._formula, predicted, self.error, self.size = self._predict()
        self._tolerance = np.maximum(atol, rtol * self.size)
        self.differences: dict[int, Measured] = {}
        latest = dict(zip(self.stages.nodes, predicted, strict=True))
        predicted.clear()
        self.end = Point(start.stepping, arrival.t, arrival.after, self._correct(latest))
        # A solution that happens to pass through zero is not asked for more digits there.
        self.size = np.maximum(self.size, self.end.size)

    def _predict(self) -> _Prediction:
        start, least = self.start, np.inf
        if self.flow.takes_slope:
            # One recurrence, but it loses digits if u decays fast or is very rough.
            first = self._from_slope()
            if (least := self._excess(first)) <= 4:
                return first
            del first  # its room goes to the second
        g = self.states.measured(self._linearization.rest) if self._linearization else start.g
        second = self._prediction(None, {0: start.u, 1: g}, self.atol)
        if not self.flow.takes_slope or self._excess(second) <= least:
            return second
        del second
        return self._from_slope()

    def _from_slope(self) -> _Prediction:
        start = self.start
        atol = np.maximum(self.atol, self.rtol * start.size)
        return self._prediction(start.u.value, {1: start.slope}, atol)

    def _excess(self, prediction: _Prediction) -> float:
        return float((prediction.error / np.maximum(self.atol, self.rtol * prediction.size)).max())

    def _prediction(
        self, origin: Array | None, sources: dict[int, Measured], atol: Array
    ) -> _Prediction:
        if self._drift is not None:
            sources = {**sources, 2: self._drift}
        nodes, formula = self.stages.nodes, StepFormula(self.flow, self.h, origin, sources)
        states, error = formula.at(nodes, self.rtol, atol, keep=True)
        size = self._size_of(states[-1])
        if origin is None and (error > np.maximum(atol, self.rtol * size)).any() and nodes[1:]:
            # The error is that of all nodes together, and may hide the end's.
            states.pop()
            (end,), error = formula.at(nodes[-1:], self.rtol, atol, keep=True)
            states.append(end)
        former = self.start.size
        return _Prediction(
            formula, states, error, np.where((former > 0) & (former < size), former, size)
        )

    def _size_of(self, state: Array) -> Array:
        return self.states.pooled(self.states.checked(self.states.measured(state), BLOW_UP).norms)

    def _correct(self, latest: dict[float, Array]) -> Measured:
        """Run through the stages to the answer. `latest` has the latest one at each node."""
        *inner, last = self.stages.moves
        for move in inner:
            self._add(move.products, latest)
            self.differences[move.stage] = self._difference(move.node, latest[move.node])
            if move.ends_its_node:
                del latest[move.node]
        if self.stages.scheme.embedded != {}:
            self._add(last.products, latest)
            return self.states.measured(latest[1])
        (product,), correction = last.products, self.states.new()
        self.error = self.error + self._sums(product, [None], [correction], self._tolerance)
        self._embedded = self._size_of(correction)
        return self.states.sum([latest[1], correction], [1, 1], latest[1])

    def _add(self, products: Iterable[PhiSum], latest: dict[float, Array]) -> None:
        for product in products:
            targets = [latest[node] for node in product.nodes]
            if 1 in product.nodes:
                self.error = self.error + self._sums(product, targets, targets, self._tolerance)
            else:
                self._sums(product, targets, targets, _INNER_SLACK * self._tolerance)

    def _difference(self, node: float, U: Array) -> Measured:
        start = self.start
        t = self.arrival.before if node == 1 else start.t + node * self.h
        if self._linearization is None:
            D = self.flow.forcing(t, U, [start.g.value], [-1])
        else:
            drifts = [] if self._drift is None else [self._drift.value]
            D = self._linearization.remainder(t, U, drifts, [-node] * len(drifts))
        self.largest_g = np.maximum(self.largest_g, self.states.checked(D, BAD_G).norms)
        return D

    def _mix(self, mix: Iterable[tuple[int, float]]) -> Measured:
        stages, weights = zip(*mix, strict=True)
        if weights == (1,):
            return self.differences[stages[0]]
        return self.states.sum([self.differences[j].value for j in stages], weights)

    def _sums(
        self, product: PhiSum, bases: list[Array] | list[None], targets: list[Array], atol: Array
    ) -> Array:
        sources = [*map(self._mix, product.mixes)]
        rows = product.rows(self.h)
        return self.flow.sums(product.orders, rows, sources, bases, targets, self.rtol, atol)

    def estimate(self, tolerance: Array) -> Array:
        """The error of the scheme in this step, to a digit or to a small part of `tolerance`."""
        stages = self.stages
        if stages.scheme.embedded is None:
            return self._effect_of(stages.distance, tolerance)
        error = self._effect_of(stages.embedded, tolerance) if stages.embedded else self._embedded
        if not stages.probes:
            return error
        # The probe's distance is of higher order, and is mostly too small to be worth its products.
        return np.maximum(
            error, self._effect_of(stages.distance, tolerance, np.maximum(error, tolerance))
        )

    def _effect_of(self, product: PhiSum, tolerance: Array, ignored: Array | None = None) -> Array:
        ((tau, (weight,)),), source = product.rows(self.h), self._mix(product.mixes[0])
        undamped = abs(weight) * self.states.pooled(source.norms)
        if ignored is not None and (undamped <= ignored).all():
            return np.zeros_like(tolerance)
        return self.effect(product.orders[0], tau, weight, source, tolerance)

    def effect(self, k: int, tau: float, weight: float, source: Measured, enough: Array) -> Array:
        """‖weight·φ_k(τA)·source‖, to a digit or to a small part of `enough`."""
        undamped, value = abs(weight) * self.states.pooled(source.norms), self.states.new()
        atol = _ESTIMATE_SHARE * np.where((undamped > 0) & (undamped < enough), undamped, enough)
        rows = ((tau, (weight,)),)
        error = self.flow.sums((k,), rows, [source], [None], [value], _ESTIMATE_RTOL, atol)
        return np.maximum(self._size_of(value), error)

    def residual(self) -> Measured:
        """For a scheme that has one: how far its forcing strays from the true one."""
        weights, arrival = dict(self.stages.residual), self.arrival
        own = weights.pop(AT_THE_END)
        if arrival.before == arrival.after:  # the next step's g serves
            vectors, factors = [self.end.g.value, self.start.g.value], [own, -own]
        else:
            vectors, factors = [self._difference(1, self.end.u.value).value], [own]
        vectors += [self.differences[j].value for j in weights]
        return self.states.sum(vectors, [*factors, *weights.values()])

    def interpolant(self) -> Interpolant:
        sources = dict(self._formula.sources)
        with np.errstate(all="ignore"):
            for (k, _), weights in self.stages.answer.items():
                sources[k] = self._mix(weights.items())
        ends = {self.start.t: self.start.u.value, self.end.t: self.end.u.value}
        formula = StepFormula(self.flow, self.h, self._formula.origin, sources)
        return Interpolant(formula, ends, self.rtol, self._tolerance)
