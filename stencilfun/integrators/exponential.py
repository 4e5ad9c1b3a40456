"""One step of an exponential Runge–Kutta or Rosenbrock scheme, from its table.

A step replaces g by a polynomial in time, and solves the rest exactly. Its error comes from the
defect, which is g less that polynomial. The tables name combinations of stages that sample it.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..core import Array
from .damping import angle_turned, effect, may_resonate, undamped_effect
from .flow import Flow, Interpolant, StepFormula
from .jacobian import Linearization, time_derivative
from .scheme import Accuracy, Allowance, Instant, Point, Scheme, Step, StepError
from .states import BAD_G, BLOW_UP, Measured
from .tableaus import AT_THE_END, PROBE, PhiSum, StageOrder

# An inner stage's error reaches the answer only through g, and with a weight of about h/3.
_INNER_SLACK = 8.0
_SLOPE_FORM_SLACK = 4  # the excess over its tolerance at which the cheaper prediction is given up
_SMALL_CHANGE = 100  # a species is nearly at rest if it changes by less than one part in this
_ROUGH_ANGLE = 2.0  # radians in a step: a g that seems to turn further is not resolved at all
_STEPS_BETWEEN_PROBES, _PROBE_MATTERS = 8, 1.5
_UNRESOLVED_FEEDBACK = 1.5  # h‖∂g/∂u‖, from which errors are those of a mode at its stability limit
_FEEDBACK_ERROR = 0.5  # of the estimate, that inexact stages leave for h‖∂g/∂u‖ = 1
_RESONANT_ERROR = 1 / 6  # of the estimate, for each radian by which A turns the defect in a step


class ExponentialScheme(Scheme):
    """The scheme with these `stages`. A Rosenbrock scheme may have the user's `jacobian`."""

    def __init__(self, stages: StageOrder, flow: Flow, jacobian: object = None) -> None:
        self.stages, self.flow, self._jacobian = stages, flow, jacobian
        self.is_rosenbrock, self.error_order = stages.tableau.rosenbrock, stages.tableau.error_order
        self._unprobed, self._attempts = StageOrder(stages.name, stages.is_adaptive, False), 0
        self.needs_probe = False
        """Whether the latest probe has found an error that the other estimate missed."""
        self.smoothness = 0.0, 0.0
        """From the latest step with a probe: the angle through which g turned, and for a Rosenbrock
        scheme the share of the estimate that was left at the end."""

    def _stages_for_next_attempt(self) -> StageOrder:
        """The probe costs a Rosenbrock step a quarter more, so it is left out where it can be.

        It must guard against a g that depends on t. Otherwise it only measures `smoothness`,
        which changes slowly.
        """
        self._attempts += 1
        if not (self.is_rosenbrock and self.flow.equation.is_autonomous):
            return self.stages
        is_due = self._attempts in (1, 2, 4) or self._attempts % _STEPS_BETWEEN_PROBES == 0
        is_due, self.needs_probe = is_due or self.needs_probe, False
        return self.stages if is_due else self._unprobed

    def step(self, start: Point, h: float, end: Instant, accuracy: Accuracy) -> Step:
        share = self.stages.tableau.solver_share
        accuracy = Accuracy(
            max(share * accuracy.rtol, self.flow.equation.eps), share * accuracy.atol
        )
        linearization = None
        if self.is_rosenbrock:
            linearization = Linearization(self._jacobian, start, h, accuracy)
        return ExponentialStep(
            self, self._stages_for_next_attempt(), start, h, end, accuracy, linearization
        )

    def release(self) -> None:
        self.flow.release()


class _Prediction(NamedTuple):
    """The solution at each node if g were constant, or linear for a Rosenbrock scheme."""

    formula: StepFormula
    states: list[Array]
    error: Array
    size: Array


class ExponentialStep(Step):
    def __init__(
        self, scheme: ExponentialScheme, stages: StageOrder, start: Point, h: float, end: Instant,
        accuracy: Accuracy, linearization: Linearization | None,
    ) -> None:  # fmt: skip
        self.stages, self.start, self.h, self._instant = stages, start, h, end
        self._scheme, (self.rtol, self.atol) = scheme, accuracy
        self.flow, self.states = start.flow, start.flow.states
        self._linearization, self._drift = linearization, None
        if linearization is not None:
            self.flow, equation = linearization.flow, self.flow.equation
            if not equation.is_autonomous:
                self._drift = time_derivative(
                    equation, start.instant.after, start.u.value, start.g.value, h
                )
        self._formula, predicted, self.solver_error, size = self._predict()
        self._tolerance = np.maximum(self.atol, self.rtol * size)
        self.differences: dict[int, Measured] = {}
        latest = dict(zip(stages.nodes, predicted, strict=True))
        predicted.clear()
        self.end = Point(start.flow, end, self._correct(latest))

    def _predict(self) -> _Prediction:
        start, least = self.start, np.inf
        if self.flow.takes_slope:
            # One recurrence, but it loses digits if u decays fast or is very rough.
            first = self._from_slope()
            if (least := self._excess(first)) <= _SLOPE_FORM_SLACK:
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
        atol = self._for_other_species(np.maximum(self.atol, self.rtol * start.size), [])
        return self._prediction(start.u.value, {1: start.slope}, atol)

    def _for_other_species(self, atol: Array, sources: list[Measured]) -> Array:
        """Return `atol`, tightened for a species that is nearly at rest.

        Another may be driven by its small distance from rest, and needs the digits of that.
        """
        if len(atol) == 1 or self._linearization or not self.flow.takes_slope:
            return atol
        change = abs(self.h) * np.max([v.norms for v in (self.start.slope, *sources)], axis=0)
        rounding = _SMALL_CHANGE * self.flow.equation.eps * self.start.size
        tight = np.maximum(_SMALL_CHANGE * self.rtol * change, rounding)
        return np.asarray(np.minimum(atol, np.maximum(tight, self.atol)))

    def _excess(self, prediction: _Prediction) -> float:
        return float((prediction.error / np.maximum(self.atol, self.rtol * prediction.size)).max())

    def _prediction(
        self, origin: Array | None, sources: dict[int, Measured], atol: Array
    ) -> _Prediction:
        if self._drift is not None:
            sources = {**sources, 2: self._drift}
        nodes, formula = self.stages.nodes, StepFormula(self.flow, self.h, origin, sources)
        states, error = formula.at(nodes, self.rtol, atol, keep=True)
        size = self.states.checked(self.states.measured(states[-1]), BLOW_UP).norms
        if origin is None and (error > np.maximum(atol, self.rtol * size)).any() and nodes[1:]:
            # The error is that of all nodes together, and may hide the end's.
            states.pop()
            (end,), error = formula.at(nodes[-1:], self.rtol, atol, keep=True)
            states.append(end)
        former = self.start.size
        return _Prediction(
            formula, states, error, np.where((former > 0) & (former < size), former, size)
        )

    def _correct(self, latest: dict[float, Array]) -> Measured:
        """Run through the stages to the answer. `latest` has the latest one at each node."""
        *inner, last = self.stages.moves
        for move in inner:
            self._add(move.products, latest)
            self.differences[move.stage] = self._difference(move.node, latest[move.node])
            if move.ends_its_node:
                del latest[move.node]
        if not self.stages.is_adaptive:
            self._add(last.products, latest)
            return self.states.measured(latest[1])
        # The error estimate needs the last correction by itself.
        (product,) = last.products
        with self._sources_in_little_room(product) as sources:
            correction = self.states.new()
            self.solver_error += self._sums(product, sources, [None], [correction], self._tolerance)
        del sources
        self._correction = self.states.checked(self.states.measured(correction), BLOW_UP)
        return self.states.sum([latest[1], correction], [1, 1], latest[1])

    @contextlib.contextmanager
    def _sources_in_little_room(self, product: PhiSum) -> Iterator[list[Measured]]:
        """A step needs most memory here, so the first of two mixes borrows the room of a D_j."""
        first, *others = product.mixes
        if not others:
            yield [self._mix(first)]
            return
        sources = [*map(self._mix, others)]
        vectors = [self.differences[j].value for j, _ in first]
        rest = [weight for _, weight in first[1:]]  # the first weight is 1
        yield [self.states.sum(vectors, [1, *rest], vectors[0]), *sources]
        self.states.sum(vectors, [1, *(-weight for weight in rest)], vectors[0])

    def _add(self, products: Iterable[PhiSum], latest: dict[float, Array]) -> None:
        for product in products:
            targets, sources = (
                [latest[node] for node in product.nodes],
                [*map(self._mix, product.mixes)],
            )
            if 1 in product.nodes:
                self.solver_error += self._sums(product, sources, targets, targets, self._tolerance)
            else:
                self._sums(product, sources, targets, targets, _INNER_SLACK * self._tolerance)
            sources.clear()

    def _difference(self, node: float, U: Array) -> Measured:
        start, origin = self.start, self.flow.equation.origin
        t = self._instant.before if node == 1 else origin + (start.t + node * self.h)
        if self._linearization is None:
            D = self.flow.forcing(t, U, [start.g.value], [-1])
        else:
            drifts = [] if self._drift is None else [self._drift.value]
            D = self._linearization.remainder(t, U, drifts, [-node] * len(drifts))
        return self.states.checked(D, BAD_G)

    def _mix(self, mix: Iterable[tuple[int, float]]) -> Measured:
        """Return Σ weight·D_j."""
        weights = dict(mix)
        if [*weights.values()] == [1]:
            return self.differences[next(iter(weights))]
        at_the_end = weights.pop(AT_THE_END, 0)
        terms = [(self.differences[j].value, weight) for j, weight in weights.items()]
        if at_the_end and self._instant.before == self._instant.after:  # the next step's g serves
            terms += [(self.end.g.value, at_the_end), (self.start.g.value, -at_the_end)]
        elif at_the_end:
            terms += [(self._difference(1, self.end.u.value).value, at_the_end)]
        vectors, factors = zip(*terms, strict=True)
        return self.states.sum(vectors, factors)

    def _sums(
        self, product: PhiSum, sources: list[Measured], bases: list[Array] | list[None],
        targets: list[Array], atol: Array,
    ) -> Array:  # fmt: skip
        rows, atol = product.rows(self.h), self._for_other_species(atol, sources)
        return self.flow.sums(product.orders, rows, sources, bases, targets, self.rtol, atol)

    def error(self, allowance: Allowance) -> StepError:
        stages, tableau, h = self.stages, self.stages.tableau, self.h
        correction = allowance.norm(self._correction)
        del self._correction
        if self._linearization is None:
            # The answer and the last stage belong to one time, so their forcings differ by ∂g/∂u.
            feedback = allowance.norm(self._mix(((AT_THE_END, 1), (stages.last_inner_stage, -1))))
            stiffness = allowance.ratio(feedback, correction)
        else:
            stiffness = self._linearization.norm

        k, mix = stages.defect
        defect = self._mix(mix)
        if stages.estimate_is_correction and not may_resonate(self.flow, h):
            local = correction
        else:
            local = effect(self.flow, k, h, defect, allowance)
        if PROBE in self.differences:
            local = self._with_probe(local, defect, allowance)
        angle, systematic = self._scheme.smoothness
        is_random = is_rough = angle > _ROUGH_ANGLE
        if self._linearization is None:
            is_random = is_rough or abs(h) * stiffness > _UNRESOLVED_FEEDBACK
            if not is_random:
                systematic = tableau.own_error + tableau.angle_error * angle
                systematic += _FEEDBACK_ERROR * abs(h) * stiffness

        rotation = abs(h) * self.flow.frequency
        if _RESONANT_ERROR * rotation > systematic / 4 and systematic < 1 and local.any():
            turned = angle_turned(self.flow, h, defect, allowance)
            rotation = min(rotation, allowance.ratio(turned * local, local))
        systematic = min(systematic + _RESONANT_ERROR * rotation, 1)
        return StepError(local, systematic, is_random, is_rough, stiffness, defect)

    def _with_probe(self, local: Array, defect: Measured, allowance: Allowance) -> Array:
        """Return the estimate `local`, raised to the probe's; and note how smooth g has been."""
        stages, tableau, h = self.stages, self.stages.tableau, self.h
        change = abs(h) * np.max([*map(allowance.norm, self.differences.values())], axis=0)
        at_probe = defect if stages.distance is None else self._mix(stages.distance)
        del self.differences[PROBE]  # the solution inside the step does not need it
        distance = undamped_effect(1, h, at_probe, allowance)
        power_of_angle = allowance.ratio(distance, change) / tableau.angle_factor
        left = allowance.ratio(distance, undamped_effect(stages.defect[0], h, defect, allowance))
        angle = power_of_angle ** (1 / tableau.angle_power)
        self._scheme.smoothness = angle, tableau.distance_error * left
        if at_probe is defect or (distance <= local).all():
            return local
        raised = np.maximum(local, effect(self.flow, 1, h, at_probe, allowance))
        self._scheme.needs_probe = allowance.ratio(raised, local) > _PROBE_MATTERS
        return np.asarray(raised)

    def interpolant(self) -> Interpolant:
        sources = dict(self._formula.sources)
        with np.errstate(all="ignore"):
            for (k, _), weights in self.stages.answer.items():
                sources[k] = self._mix(weights.items())
        ends = {self.start.t: self.start.u.value, self.end.t: self.end.u.value}
        formula = StepFormula(self.flow, self.h, self._formula.origin, sources)
        return Interpolant(formula, ends, self.rtol, self._tolerance)
