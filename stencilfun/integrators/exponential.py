"""One step of an exponential Runge–Kutta or Rosenbrock scheme, from its table.

A step replaces g by a polynomial in time, and solves the rest exactly. Its error comes from the
defect, which is g less that polynomial. See `tableaus` for the stages U_j, the differences D_j, the
probe, and the combinations of the D_j that sample the defect.

A step first predicts the state at every node as if all D_j were zero. It then goes through the
stages, and corrects those states by φ-functions of the D_j.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..core import Array
from .damping import angle_turned, effect, may_resonate, undamped_effect
from .flow import Flow, Interpolant, StepFormula
from .jacobian import Linearization, time_derivative
from .scheme import Accuracy, Allowance, Instant, Scheme, Step, StepError, StepState
from .states import BAD_G, BLOW_UP, Measured
from .tableaus import AT_THE_END, PROBE, PhiSum, StageSchedule

_INNER_STAGE_SLACK = 8.0
"""An inner stage may err by so many tolerances. Its error reaches the answer only through g, and
with a weight of about h/3."""
_SLOPE_FORM_SLACK = 4
"""The cheaper form of the prediction is kept if its error is within so many tolerances."""
_AT_REST_RATIO = 100
"""A species is nearly at rest if a step changes it by less than one part in this number."""
_ROUGH_ANGLE = 2.0
"""A g that seems to turn by more radians than this in a step is not resolved at all."""
_STEPS_BETWEEN_PROBES = 8
"""The smoothness of an autonomous g changes slowly, so it is measured only at this interval."""
_SIGNIFICANT_PROBE_RATIO = 1.5
"""If a probe raises the error estimate by more than this factor, the next step has a probe too."""
_STABILITY_LIMIT = 1.5
"""From this h‖∂g/∂u‖ on, errors are those of a mode at its stability limit, with random signs."""
_FEEDBACK_ERROR = 0.5
"""Inexact stages leave this fraction of the estimate, times h‖∂g/∂u‖, at the end of a step."""
_RESONANT_ERROR = 1 / 6
"""This fraction of the estimate is left for each radian by which A turns the defect in a step."""


class ExponentialScheme(Scheme):
    """Takes steps through these `stages`. A Rosenbrock scheme may have the user's `jacobian`."""

    def __init__(self, stages: StageSchedule, flow: Flow, jacobian: object = None) -> None:
        self.stages, self.flow, self._jacobian = stages, flow, jacobian
        self.is_rosenbrock = stages.tableau.rosenbrock
        self.error_order = stages.tableau.error_order
        self._stages_without_probe = StageSchedule(stages.name, stages.is_adaptive, probes=False)
        self._attempts = 0
        self.needs_probe = False
        """Whether the latest probe has found an error that the other estimate missed."""
        self.angle_of_g = 0.0
        """The angle through which g turned in the latest step with a probe."""
        self.lasting_fraction = 0.0
        """For a Rosenbrock scheme, the fraction of that step's estimate left at its end."""

    def _stages_for_next_attempt(self) -> StageSchedule:
        """Return the stages with or without the probe, and count the attempt.

        The probe costs a Rosenbrock step a quarter more, so it is left out where it can be. It must
        guard against a g that depends on t. Otherwise it mainly measures how smooth g is.
        """
        self._attempts += 1
        if not (self.is_rosenbrock and self.flow.equation.is_autonomous):
            return self.stages
        is_due = self._attempts in (1, 2, 4) or self._attempts % _STEPS_BETWEEN_PROBES == 0
        has_probe = is_due or self.needs_probe
        self.needs_probe = False
        return self.stages if has_probe else self._stages_without_probe

    def step(self, start: StepState, h: float, end: Instant, accuracy: Accuracy) -> Step:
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
    """The error that the matrix functions have left in the state at the end."""
    size: Array
    """The norm to which rtol refers: the lesser of those at the two ends, but not a zero start."""


class ExponentialStep(Step):
    """One step. The constructor computes its end; the error and the interpolant come on demand."""

    def __init__(
        self, scheme: ExponentialScheme, stages: StageSchedule, start: StepState, h: float,
        end: Instant, accuracy: Accuracy, linearization: Linearization | None,
    ) -> None:  # fmt: skip
        self.stages, self.start, self.h = stages, start, h
        self.accuracy = accuracy
        self.flow = start.flow if linearization is None else linearization.flow
        self.states = start.flow.states
        self._scheme = scheme
        self._end_instant = end
        self._linearization = linearization
        self._time_derivative = None
        """The vector h·∂g/∂t, if a Rosenbrock scheme needs it."""
        equation = start.flow.equation
        if linearization is not None and not equation.is_autonomous:
            self._time_derivative = time_derivative(
                equation, start.instant.after, start.u.value, start.g.value, h
            )
        self._formula, predicted, self.solver_error, size = self._predict()
        self._tolerance = accuracy.at(size)
        self.differences: dict[int, Measured] = {}
        """The vectors D_j, by the numbers of their stages."""
        at_nodes = dict(zip(stages.nodes, predicted, strict=True))
        predicted.clear()  # Each state must be freed as soon as its node is finished.
        self.end = StepState(start.flow, end, self._correct(at_nodes))

    def _predict(self) -> _Prediction:
        """Return the prediction in the slope form if that is accurate, and else in the better form.

        The slope form is u + τφ₁(τA)(Au + g). It takes one recurrence, but loses digits if u decays
        fast or is very rough. The other form, exp(τA)u + τφ₁(τA)g, takes two.
        """
        start = self.start
        excess_of_slope_form = np.inf
        if self.flow.takes_slope:
            by_slope = self._predict_by_slope()
            excess_of_slope_form = self._excess(by_slope)
            if excess_of_slope_form <= _SLOPE_FORM_SLACK:
                return by_slope
            del by_slope  # There is room for only one prediction.
        g = self.states.measured(self._linearization.intercept) if self._linearization else start.g
        by_exponential = self._prediction(None, {0: start.u, 1: g}, self.accuracy.atol)
        if not self.flow.takes_slope or self._excess(by_exponential) <= excess_of_slope_form:
            return by_exponential
        del by_exponential
        return self._predict_by_slope()

    def _predict_by_slope(self) -> _Prediction:
        start = self.start
        atol = self._tightened_near_rest(self.accuracy.at(start.size), [])
        return self._prediction(start.u.value, {1: start.slope}, atol)

    def _tightened_near_rest(self, atol: Array, sources: list[Measured]) -> Array:
        """Return `atol`, tightened for a species that is nearly at rest.

        Another species may be driven by its small distance from rest, and needs the digits of that.
        """
        if len(atol) == 1 or self._linearization or not self.flow.takes_slope:
            return atol
        change = abs(self.h) * np.max([v.norms for v in (self.start.slope, *sources)], axis=0)
        rounding = _AT_REST_RATIO * self.flow.equation.eps * self.start.size
        tight = np.maximum(_AT_REST_RATIO * self.accuracy.rtol * change, rounding)
        return np.asarray(np.minimum(atol, np.maximum(tight, self.accuracy.atol)))

    def _excess(self, prediction: _Prediction) -> float:
        """Return the prediction's error over its tolerance, for the worst species."""
        return float((prediction.error / self.accuracy.at(prediction.size)).max())

    def _prediction(
        self, origin: Array | None, sources: dict[int, Measured], atol: Array
    ) -> _Prediction:
        """Evaluate the `StepFormula` with this origin and these sources at every node."""
        if self._time_derivative is not None:
            sources = {**sources, 2: self._time_derivative}
        nodes = self.stages.nodes
        formula = StepFormula(self.flow, self.h, origin, sources)
        states, error = formula.at(nodes, self.accuracy.rtol, atol, keep=True)
        size = self.states.checked(self.states.measured(states[-1]), BLOW_UP).norms
        if (
            origin is None
            and (error > np.maximum(atol, self.accuracy.rtol * size)).any()
            and nodes[1:]
        ):
            # That error is for all nodes together. The end alone may have a far smaller one.
            states.pop()
            (end,), error = formula.at(nodes[-1:], self.accuracy.rtol, atol, keep=True)
            states.append(end)
        at_start = self.start.size
        size = np.where((at_start > 0) & (at_start < size), at_start, size)
        return _Prediction(formula, states, error, size)

    def _correct(self, at_nodes: dict[float, Array]) -> Measured:
        """Go through the stages, and return the answer.

        `at_nodes` starts with the prediction at each node, and each stage updates it in place.
        """
        *inner_stages, answer = self.stages.in_order
        for stage in inner_stages:
            self._add_phi_sums(stage.phi_sums, at_nodes)
            self.differences[stage.number] = self._difference(stage.node, at_nodes[stage.node])
            if stage.is_last_at_node:
                del at_nodes[stage.node]
        if not self.stages.is_adaptive:
            self._add_phi_sums(answer.phi_sums, at_nodes)
            return self.states.measured(at_nodes[1])
        # The error estimate needs the last correction by itself.
        (phi_sum,) = answer.phi_sums
        with self._sources_in_place(phi_sum) as sources:
            correction = self.states.new()
            self.solver_error += self._sums(phi_sum, sources, [None], [correction], self._tolerance)
        del sources
        self._correction = self.states.checked(self.states.measured(correction), BLOW_UP)
        return self.states.sum([at_nodes[1], correction], [1, 1], at_nodes[1])

    @contextlib.contextmanager
    def _sources_in_place(self, phi_sum: PhiSum) -> Iterator[list[Measured]]:
        """Lend the combinations on which a φ-sum acts, in as little memory as possible.

        A step needs most memory here. So the first of several combinations overwrites its leading
        D_j, which is restored afterwards by subtracting the other terms again.
        """
        first, *others = phi_sum.combinations
        if not others:
            yield [self._combined(first)]
            return
        sources = [*map(self._combined, others)]
        vectors = [self.differences[j].value for j, _ in first]
        other_weights = [weight for _, weight in first[1:]]  # The first weight is 1.
        yield [self.states.sum(vectors, [1, *other_weights], vectors[0]), *sources]
        self.states.sum(vectors, [1, *(-weight for weight in other_weights)], vectors[0])

    def _add_phi_sums(self, phi_sums: Iterable[PhiSum], at_nodes: dict[float, Array]) -> None:
        """Add each φ-sum to the states at its nodes. Only errors at the end are counted."""
        for phi_sum in phi_sums:
            targets = [at_nodes[node] for node in phi_sum.nodes]
            sources = [*map(self._combined, phi_sum.combinations)]
            if 1 in phi_sum.nodes:
                self.solver_error += self._sums(phi_sum, sources, targets, targets, self._tolerance)
            else:
                self._sums(phi_sum, sources, targets, targets, _INNER_STAGE_SLACK * self._tolerance)
            sources.clear()  # This frees them before the next ones are formed.

    def _difference(self, node: float, U: Array) -> Measured:
        """Return D = g(t + node·h, U) - g(t, u). A Rosenbrock scheme subtracts its linear terms."""
        start, origin = self.start, self.flow.equation.origin
        t = self._end_instant.before if node == 1 else origin + (start.t + node * self.h)
        if self._linearization is None:
            D = self.flow.forcing(t, U, [start.g.value], [-1])
        elif self._time_derivative is None:
            D = self._linearization.remainder(t, U, [], [])
        else:
            D = self._linearization.remainder(t, U, [self._time_derivative.value], [-node])
        return self.states.checked(D, BAD_G)

    def _combined(self, combination: Iterable[tuple[int, float]]) -> Measured:
        """Return Σ weight·D_j. A single D_j with the weight 1 is not copied."""
        weights = dict(combination)
        if [*weights.values()] == [1]:
            return self.differences[next(iter(weights))]
        end_weight = weights.pop(AT_THE_END, 0)
        terms = [(self.differences[j].value, weight) for j, weight in weights.items()]
        if end_weight and self._end_instant.before == self._end_instant.after:
            # g does not jump at the end, so the value that the next step needs serves here too.
            terms += [(self.end.g.value, end_weight), (self.start.g.value, -end_weight)]
        elif end_weight:
            terms += [(self._difference(1, self.end.u.value).value, end_weight)]
        vectors, factors = zip(*terms, strict=True)
        return self.states.sum(vectors, factors)

    def _sums(
        self, phi_sum: PhiSum, sources: list[Measured], bases: list[Array] | list[None],
        targets: list[Array], atol: Array,
    ) -> Array:  # fmt: skip
        """Set targets ← bases + the φ-sum of the sources, and return each species' error."""
        atol = self._tightened_near_rest(atol, sources)
        rows = phi_sum.rows(self.h)
        rtol = self.accuracy.rtol
        return self.flow.sums(phi_sum.orders, rows, sources, bases, targets, rtol, atol)

    def error(self, allowance: Allowance) -> StepError:
        """Estimate the error from the defect. It frees vectors, so call it only once."""
        stages, tableau, h = self.stages, self.stages.tableau, self.h
        correction = allowance.norm(self._correction)
        del self._correction
        if self._linearization is None:
            # The answer and the last inner stage belong to one time, and differ by the correction.
            # So their forcings differ by ∂g/∂u times the correction.
            change_of_g = ((AT_THE_END, 1), (stages.last_inner_stage, -1))
            stiffness = allowance.ratio(allowance.norm(self._combined(change_of_g)), correction)
        else:
            stiffness = self._linearization.norm

        k, combination = stages.defect
        defect = self._combined(combination)
        if stages.estimate_is_correction and not may_resonate(self.flow, h):
            local = correction
        else:
            local = effect(self.flow, k, h, defect, allowance)
        if PROBE in self.differences:
            local = self._checked_by_probe(local, defect, allowance)

        # What follows finds the fraction of the estimate that adds up from step to step.
        angle, systematic = self._scheme.angle_of_g, self._scheme.lasting_fraction
        is_random = is_rough = angle > _ROUGH_ANGLE
        if self._linearization is None:
            is_random = is_rough or abs(h) * stiffness > _STABILITY_LIMIT
            if not is_random:
                systematic = tableau.lasting_fraction + tableau.error_per_radian * angle
                systematic += _FEEDBACK_ERROR * abs(h) * stiffness

        # The bound on the rotation is free. Measuring it costs products, so that is done only
        # where the bound would add more than a quarter.
        rotation = abs(h) * self.flow.frequency
        if _RESONANT_ERROR * rotation > systematic / 4 and systematic < 1 and local.any():
            turned = angle_turned(self.flow, h, defect, allowance)
            rotation = min(rotation, allowance.ratio(turned * local, local))
        systematic = min(systematic + _RESONANT_ERROR * rotation, 1)
        return StepError(local, systematic, is_random, is_rough, stiffness, defect)

    def _checked_by_probe(self, local: Array, defect: Measured, allowance: Allowance) -> Array:
        """Return the larger of the estimate `local` and the one from the defect at the probe.

        The probe also shows how smooth g is, which is recorded in the scheme for later steps.
        """
        scheme, stages, tableau, h = self._scheme, self.stages, self.stages.tableau, self.h
        change_of_g = abs(h) * np.max([*map(allowance.norm, self.differences.values())], axis=0)
        at_probe = defect if stages.probe_defect is None else self._combined(stages.probe_defect)
        del self.differences[PROBE]  # The interpolant does not need it.
        probe_effect = undamped_effect(1, h, at_probe, allowance)
        defect_effect = undamped_effect(stages.defect[0], h, defect, allowance)
        power_of_angle = allowance.ratio(probe_effect, change_of_g) / tableau.angle_factor
        scheme.angle_of_g = power_of_angle ** (1 / tableau.angle_power)
        probe_over_estimate = allowance.ratio(probe_effect, defect_effect)
        scheme.lasting_fraction = tableau.error_per_probe_defect * probe_over_estimate
        if at_probe is defect or (probe_effect <= local).all():
            return local
        raised = np.maximum(local, effect(self.flow, 1, h, at_probe, allowance))
        scheme.needs_probe = allowance.ratio(raised, local) > _SIGNIFICANT_PROBE_RATIO
        return np.asarray(raised)

    def interpolant(self) -> Interpolant:
        sources = dict(self._formula.sources)
        with np.errstate(all="ignore"):
            for (k, _), weights in self.stages.answer.items():
                sources[k] = self._combined(weights.items())
        ends = {self.start.t: self.start.u.value, self.end.t: self.end.u.value}
        formula = StepFormula(self.flow, self.h, self._formula.origin, sources)
        return Interpolant(formula, ends, self.accuracy.rtol, self._tolerance)
