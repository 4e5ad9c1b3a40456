"""One step of an exponential Runge–Kutta or Rosenbrock scheme for u' = Au + g(t, u).

A step of size h from u goes through the stages

    U_i = u + c_i·h·φ_1(c_i·hA)·(Au + g(t, u)) + h·Σ_j a_ij·D_j,
    D_j = g(t + c_j·h, U_j) - g(t, u).

The c_i are the *nodes*, and each a_ij is a sum of φ-functions of A. The final stage has the node 1,
and is the new u. A Rosenbrock scheme first moves the linear terms of g from the D_j into A.

The step first *predicts* the state at every node as if all D_j were zero, which is the exponential
Euler scheme. It then goes through the stages, and *corrects* those states by *φ-sums*, which are
sums of φ-functions that act on linear combinations of the D_j. Each inner stage costs one
evaluation of g, and a vector for its D_j.

In effect the step replaces g by a polynomial in time, and solves the resulting linear equation
exactly. Its error comes from the *defect*, which is g minus that polynomial. An adaptive step
samples the defect at the *probe*, an extra stage with an irrational node. The probe also gives θ,
which says how fast g varies: θ = |hλ| if g behaves like exp(λt), for a real or a complex λ.

Norms, tolerances and errors are arrays with an entry for each *species*, or field of the system.

Hochbruck and Ostermann, SIAM J. Numer. Anal. 43 (2005); for Rosenbrock schemes, Hochbruck,
Ostermann and Schweitzer, SIAM J. Numer. Anal. 47 (2009).
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..core import Array
from .damping import error_from_defect, may_resonate, rotation_angles, undamped_error
from .jacobian import Linearization, time_derivative
from .phi_evaluator import Interpolant, PhiEvaluator, StepFormula
from .scheme import Accuracy, Allowance, Instant, Scheme, Step, StepError, StepState
from .states import BAD_G, BLOW_UP, Measured
from .tableaus import AT_THE_END, END_NODE, PROBE, PhiSum, StageSchedule

_INNER_STAGE_SLACK = 8.0
"""An inner stage may err by this many times the tolerance. Its error reaches the new u only through
g, and with a weight of about h/3."""
_SLOPE_FORM_SLACK = 4
"""The prediction in the cheaper form, u + τφ₁(τA)(Au + g), is kept if its error is within this many
times the tolerance."""
_AT_REST_RATIO = 100
"""A species is nearly at rest if a step changes it by less than one part in this number."""
_AT_REST_ROUNDING_MARGIN = 100
"""The tolerance of such a species is never tightened below this multiple of eps·‖u‖."""

_EARLY_PROBED_ATTEMPTS = (1, 2, 4)
"""These attempts always have a probe. At first h may grow fourfold with each step, and θ too."""
_ATTEMPTS_BETWEEN_PROBES = 8
"""After those, a Rosenbrock scheme on an autonomous g probes at this interval, since θ changes
slowly. In all other adaptive runs, every attempt has a probe."""
_SIGNIFICANT_PROBE_RATIO = 1.5
"""If a probe raises the error estimate by more than this factor, the next attempt has one too."""

_ROUGH_THETA = 2.0
"""If θ is larger, the step does not resolve g, and is called rough."""
_STABILITY_LIMIT = 1.5
"""Above this h‖∂g/∂u‖ the explicit treatment of g is barely stable, and errors vary in sign."""
_ACCUMULATING_PER_STIFFNESS = 0.5
"""Errors in the inner stages feed back through g. That adds this number times h‖∂g/∂u‖ to the
fraction of the error estimate that accumulates. The value is a heuristic. A much larger one wastes
steps, and a much smaller one lets the errors of a long run exceed the tolerance."""
_ACCUMULATING_PER_ROTATION = 1 / 6
"""That fraction also grows by this number for each radian by which exp(hA) rotates the defect. It
is a heuristic with the same trade-off, and matters in runs over many periods of an oscillation."""
_SIGNIFICANT_ROTATION_TERM = 1 / 4
"""The rotation is measured only if its bound would raise that fraction by more than this part."""


class ExponentialScheme(Scheme):
    """An exponential Runge–Kutta or Rosenbrock scheme, with the stages of a tableau.

    `evaluator` applies the φ-functions of A. `jacobian` is the user's ∂g/∂u, if one is given.
    """

    def __init__(
        self, stages: StageSchedule, evaluator: PhiEvaluator, jacobian: object = None
    ) -> None:
        self.stages, self.evaluator, self._jacobian = stages, evaluator, jacobian
        self.is_rosenbrock = stages.tableau.rosenbrock
        self.error_order = stages.tableau.error_order
        self._stages_without_probe = StageSchedule(
            stages.name, stages.is_adaptive, with_probe=False
        )
        self._attempts = 0
        self.needs_probe = False
        """Whether the latest probe has found an error that the scheme's own estimate missed."""
        self.theta = 0.0
        """The θ of the latest attempt with a probe."""
        self.measured_accumulating_fraction = 0.0
        """For a Rosenbrock scheme, the fraction of the error estimate that accumulates from step to
        step, according to the latest probe."""

    def _stages_for_next_attempt(self) -> StageSchedule:
        """Return the stages with or without the probe, and count the attempt.

        The probe makes a Rosenbrock step a quarter more costly, so it is left out where it can be.
        If g depends on t the probe is always needed, since the other nodes may miss a change in g.
        For an autonomous g it mainly measures θ.
        """
        self._attempts += 1
        if not (self.is_rosenbrock and self.evaluator.equation.is_autonomous):
            return self.stages
        is_early = self._attempts in _EARLY_PROBED_ATTEMPTS
        is_due = is_early or self._attempts % _ATTEMPTS_BETWEEN_PROBES == 0
        has_probe = is_due or self.needs_probe
        self.needs_probe = False
        return self.stages if has_probe else self._stages_without_probe

    def step(self, start: StepState, h: float, end: Instant, accuracy: Accuracy) -> Step:
        factor = self.stages.tableau.solver_tolerance_factor
        accuracy = Accuracy(
            rtol=max(factor * accuracy.rtol, self.evaluator.equation.eps),
            atol=factor * accuracy.atol,
        )
        linearization = None
        if self.is_rosenbrock:
            linearization = Linearization(self._jacobian, start, h, accuracy)
        stages = self._stages_for_next_attempt()
        return ExponentialStep(
            self, stages, start, h, end=end, accuracy=accuracy, linearization=linearization
        )

    def release(self) -> None:
        self.evaluator.release()


class _Prediction(NamedTuple):
    """The solution at each node if g were constant, or linear for a Rosenbrock scheme."""

    formula: StepFormula
    """The predicted solution as a function of time within the step."""
    states: list[Array]
    """Its values at the nodes, in ascending order."""
    error: Array
    """The error that the matrix functions have left in the state at the end."""
    reference_norms: Array
    """rtol refers to the smaller ‖u‖ of the step's two ends, or the end's if u starts at zero."""


class ExponentialStep(Step):
    """One step. The constructor computes its end; the error and the interpolant come on demand.

    `accuracy` is the tolerance of each matrix function. `linearization` holds G = ∂g/∂u and the
    evaluator of A + G for a Rosenbrock scheme, and is None for a Runge–Kutta scheme.
    """

    def __init__(
        self, scheme: ExponentialScheme, stages: StageSchedule, start: StepState, h: float,
        end: Instant, accuracy: Accuracy, linearization: Linearization | None,
    ) -> None:  # fmt: skip
        self.stages, self.start, self.h = stages, start, h
        self.accuracy = accuracy
        self.evaluator = start.evaluator if linearization is None else linearization.evaluator
        self.state_space = start.evaluator.state_space
        self._scheme = scheme
        self._end_instant = end
        self._linearization = linearization
        self._time_derivative = None
        """The vector h·∂g/∂t, if a Rosenbrock scheme needs it."""
        equation = start.evaluator.equation
        if linearization is not None and not equation.is_autonomous:
            self._time_derivative = time_derivative(
                equation, start.instant.after, start.u.value, start.g.value, h
            )
        self._formula, predicted, self.solver_error, reference_norms = self._predict()
        self._tolerance = accuracy.at(reference_norms)
        self.differences: dict[int, Measured] = {}
        """The vectors D_j, by the numbers of their stages."""
        at_nodes = dict(zip(stages.nodes, predicted, strict=True))
        predicted.clear()  # Each state must be freed as soon as its node is finished.
        self.end = StepState(start.evaluator, end, self._correct(at_nodes))

    def _predict(self) -> _Prediction:
        """Return the prediction in the slope form if that is accurate, or else in the better form.

        With τ = c·h, the *slope form* is u + τφ₁(τA)(Au + g). It takes one matrix function, but
        loses digits if u decays fast, or if ‖Au‖ is far larger than ‖u‖/h. The *exponential form*,
        exp(τA)u + τφ₁(τA)g, takes two. The better form is the one with the smaller error ratio.
        """
        start, allows_slope_form = self.start, self.evaluator.allows_slope_form
        slope_form_ratio = np.inf
        if allows_slope_form:
            by_slope = self._predict_by_slope()
            slope_form_ratio = self._error_ratio(by_slope)
            if slope_form_ratio <= _SLOPE_FORM_SLACK:
                return by_slope
            del by_slope  # The memory budget has room for only one prediction.
        if self._linearization:  # Gu has moved into the linear part, which leaves g - Gu.
            g = self.state_space.with_norms(self._linearization.intercept)
        else:
            g = start.g
        by_exponential = self._prediction(
            addend=None, sources_by_phi_order={0: start.u, 1: g}, atol=self.accuracy.atol
        )
        if not allows_slope_form or self._error_ratio(by_exponential) <= slope_form_ratio:
            return by_exponential
        # The slope form was better after all. It has been freed, so it is computed again.
        del by_exponential
        return self._predict_by_slope()

    def _predict_by_slope(self) -> _Prediction:
        """Return the prediction u + τφ₁(τA)(Au + g)."""
        start = self.start
        atol = self._tightened_near_rest(self.accuracy.at(start.norms), sources=[])
        return self._prediction(
            addend=start.u.value, sources_by_phi_order={1: start.slope}, atol=atol
        )

    def _tightened_near_rest(self, atol: Array, sources: list[Measured]) -> Array:
        """Return `atol`, tightened for each species that the step hardly changes.

        Another species may depend on this one's small deviation from equilibrium, which must
        therefore be accurate. So rtol refers to a multiple of the change, and not to ‖u‖. The
        change is estimated as h times the largest norm among Au + g and the `sources`.
        """
        is_single_species = len(atol) == 1
        # A Rosenbrock step has the coupling of the species in its linear part. Without the slope
        # form, Au + g is not available.
        if is_single_species or self._linearization or not self.evaluator.allows_slope_form:
            return atol
        change = abs(self.h) * np.max([v.norms for v in (self.start.slope, *sources)], axis=0)
        rounding = _AT_REST_ROUNDING_MARGIN * self.evaluator.equation.eps * self.start.norms
        tight = np.maximum(_AT_REST_RATIO * self.accuracy.rtol * change, rounding)
        return np.asarray(np.minimum(atol, np.maximum(tight, self.accuracy.atol)))

    def _error_ratio(self, prediction: _Prediction) -> float:
        """Return the prediction's error divided by its tolerance, for the worst species."""
        return float((prediction.error / self.accuracy.at(prediction.reference_norms)).max())

    def _prediction(
        self, addend: Array | None, sources_by_phi_order: dict[int, Measured], atol: Array
    ) -> _Prediction:
        """Evaluate addend + exp(chA)·b_0 + h·Σ_(k≥1) c^k·φ_k(chA)·b_k at every node c.

        Here b_k is `sources_by_phi_order[k]`. A Rosenbrock scheme adds b_2 = h·∂g/∂t.
        """
        if self._time_derivative is not None:
            sources_by_phi_order = {**sources_by_phi_order, 2: self._time_derivative}
        nodes, rtol = self.stages.nodes, self.accuracy.rtol
        formula = StepFormula(self.evaluator, self.h, addend, sources_by_phi_order)
        states, error = formula.at(nodes, rtol, atol, keep_plan=True)
        at_end = self.state_space.checked(self.state_space.with_norms(states[-1]), BLOW_UP).norms
        is_exponential_form = addend is None
        if is_exponential_form and len(nodes) > 1:
            misses_tolerance = (error > np.maximum(atol, rtol * at_end)).any()
            if misses_tolerance:
                # That error is for all nodes together. The end alone may have a far smaller one.
                states.pop()
                (end,), error = formula.at(nodes[-1:], rtol, atol, keep_plan=True)
                states.append(end)
        at_start = self.start.norms
        reference_norms = np.where((at_start > 0) & (at_start < at_end), at_start, at_end)
        return _Prediction(formula, states, error, reference_norms)

    def _correct(self, at_nodes: dict[float, Array]) -> Measured:
        """Go through the stages, and return the new u.

        `at_nodes` starts with the prediction at each node, and each stage updates it in place.
        """
        *inner_stages, final_stage = self.stages.in_order
        for stage in inner_stages:
            self._add_phi_sums(stage.phi_sums, at_nodes)
            self.differences[stage.number] = self._difference(stage.node, at_nodes[stage.node])
            if stage.is_last_at_node:
                del at_nodes[stage.node]
        if not self.stages.is_adaptive:
            self._add_phi_sums(final_stage.phi_sums, at_nodes)
            return self.state_space.with_norms(at_nodes[END_NODE])
        # The error estimate needs the final correction by itself.
        (phi_sum,) = final_stage.phi_sums
        with self._sources_in_place(phi_sum) as sources:
            correction = self.state_space.new()
            self.solver_error += self._apply_phi_sum(
                phi_sum, sources, addends=[None], targets=[correction], atol=self._tolerance
            )
        del sources
        self._correction = self.state_space.checked(
            self.state_space.with_norms(correction), BLOW_UP
        )
        return self.state_space.sum(
            [at_nodes[END_NODE], correction], [1, 1], out=at_nodes[END_NODE]
        )

    @contextlib.contextmanager
    def _sources_in_place(self, phi_sum: PhiSum) -> Iterator[list[Measured]]:
        """Yield the linear combinations of the D_j on which the φ-sum acts, in little memory.

        A step needs most memory here. So the first of several combinations overwrites its leading
        D_j, which is restored afterwards by subtracting the other terms again. `StageSchedule`
        asserts that no other combination is that D_j alone, which would share its memory.
        """
        first, *others = phi_sum.combinations
        if not others:
            yield [self._combined(first)]
            return
        sources = [*map(self._combined, others)]
        vectors = [self.differences[j].value for j, _ in first]
        other_weights = [weight for _, weight in first[1:]]  # The first weight is 1.
        yield [self.state_space.sum(vectors, [1, *other_weights], out=vectors[0]), *sources]
        self.state_space.sum(vectors, [1, *(-weight for weight in other_weights)], out=vectors[0])

    def _add_phi_sums(self, phi_sums: Iterable[PhiSum], at_nodes: dict[float, Array]) -> None:
        """Add each φ-sum to the states at its nodes.

        Only the errors of sums that reach the end of the step are added to `solver_error`.
        """
        for phi_sum in phi_sums:
            targets = [at_nodes[node] for node in phi_sum.nodes]
            sources = [*map(self._combined, phi_sum.combinations)]
            reaches_end = END_NODE in phi_sum.nodes
            atol = self._tolerance if reaches_end else _INNER_STAGE_SLACK * self._tolerance
            error = self._apply_phi_sum(
                phi_sum, sources, addends=targets, targets=targets, atol=atol
            )
            if reaches_end:
                self.solver_error += error
            sources.clear()  # This frees them before the next ones are formed.

    def _difference(self, node: float, U: Array) -> Measured:
        """Return D = g(t + node·h, U) - g(t, u).

        A Rosenbrock scheme also subtracts the linear terms G(U - u) and node·h·∂g/∂t.
        """
        start, time_origin = self.start, self.evaluator.equation.time_origin
        # g takes the user's time. It may jump at the step's end, so it is evaluated just before.
        t = (
            self._end_instant.before
            if node == END_NODE
            else time_origin + (start.t + node * self.h)
        )
        if self._linearization is None:
            D = self.evaluator.forcing(t, U, [start.g.value], [-1])
        elif self._time_derivative is None:
            D = self._linearization.remainder(t, U, [], [])
        else:
            D = self._linearization.remainder(t, U, [self._time_derivative.value], [-node])
        return self.state_space.checked(D, BAD_G)

    def _combined(self, combination: Iterable[tuple[int, float]]) -> Measured:
        """Return Σ weight·D_j over the pairs (j, weight). A lone D_j of weight 1 is not copied.

        The number j = `AT_THE_END` stands for g(t + h, new u) - g(t, u). That difference is not
        stored, and may cost an evaluation of g.
        """
        weights = dict(combination)
        if [*weights.values()] == [1]:
            return self.differences[next(iter(weights))]
        end_weight = weights.pop(AT_THE_END, 0)
        terms = [(self.differences[j].value, weight) for j, weight in weights.items()]
        is_continuous_at_end = self._end_instant.before == self._end_instant.after
        if end_weight and is_continuous_at_end:
            # The value of g that the next step needs serves here too.
            terms += [(self.end.g.value, end_weight), (self.start.g.value, -end_weight)]
        elif end_weight:
            terms += [(self._difference(END_NODE, self.end.u.value).value, end_weight)]
        vectors, factors = zip(*terms, strict=True)
        return self.state_space.sum(vectors, factors)

    def _apply_phi_sum(
        self, phi_sum: PhiSum, sources: list[Measured], addends: list[Array] | list[None],
        targets: list[Array], atol: Array,
    ) -> Array:  # fmt: skip
        """Set targets ← addends + the φ-sum of the sources, and return each species' error."""
        atol = self._tightened_near_rest(atol, sources)
        return self.evaluator.apply_phi_sums(
            phi_sum.orders, phi_sum.rows(self.h), sources,
            addends=addends, targets=targets, rtol=self.accuracy.rtol, atol=atol,
        )  # fmt: skip

    def error(self, allowance: Allowance) -> StepError:
        """Return the estimate of the local error, and the fraction of it that accumulates.

        The estimate is ‖hφ_k(hA)·d‖, where the tableau gives k and the combination d of the D_j
        that samples the defect. It is raised if the defect may resonate with an oscillation of A,
        or if the probe finds a larger error. `allowance` holds the step's tolerance, and the norm
        in which errors are measured. This method frees vectors, so call it only once.
        """
        stages, h = self.stages, self.h
        correction_norm = allowance.norm(self._correction)
        del self._correction
        if self._linearization is None:
            # The new u and the last inner stage at the node 1 belong to one time, and differ by the
            # final correction. So their values of g differ by ∂g/∂u times that correction.
            end_minus_last_stage = ((AT_THE_END, 1), (stages.last_inner_stage_at_end, -1))
            change_in_g = allowance.norm(self._combined(end_minus_last_stage))
            stiffness = allowance.weighted_quotient(change_in_g, correction_norm)
        else:
            stiffness = self._linearization.stiffness

        k, combination = stages.defect
        defect = self._combined(combination)
        if stages.estimate_is_correction and not may_resonate(self.evaluator, h):
            local_error = correction_norm
        else:
            local_error = error_from_defect(self.evaluator, k, h, defect, allowance)
        if PROBE in self.differences:
            local_error = self._checked_by_probe(local_error, defect, allowance)

        # The estimate is of lower order than most schemes, so much of it cancels within the step.
        # The fraction that remains, and accumulates from step to step, is modelled for Runge–Kutta
        # schemes as a + b·θ + h‖∂g/∂u‖/2 + rotation/6, but at most 1. The tableau gives a and b.
        theta, tableau = self._scheme.theta, stages.tableau
        is_rough = theta > _ROUGH_THETA
        if self._linearization is not None:
            # For a Rosenbrock scheme, the probe's measurement replaces the first three terms.
            has_random_sign = is_rough
            accumulating = self._scheme.measured_accumulating_fraction
        elif is_rough or abs(h) * stiffness > _STABILITY_LIMIT:
            has_random_sign = True  # Such errors add in squares, and are budgeted apart.
            accumulating = 0.0
        else:
            has_random_sign = False
            accumulating = tableau.accumulating_at_zero + tableau.accumulating_per_theta * theta
            accumulating += _ACCUMULATING_PER_STIFFNESS * abs(h) * stiffness

        # The rotation is the angle by which exp(hA) turns the defect in the complex plane. It is at
        # most h times A's highest frequency. That bound is free, whereas measuring costs products.
        rotation = abs(h) * self.evaluator.frequency
        is_bound_significant = (
            _ACCUMULATING_PER_ROTATION * rotation > _SIGNIFICANT_ROTATION_TERM * accumulating
        )
        if is_bound_significant and accumulating < 1 and local_error.any():
            angles = rotation_angles(self.evaluator, h, defect, allowance)
            # This is the root mean square over the species, weighted by their errors.
            mean_angle = allowance.weighted_quotient(angles * local_error, local_error)
            rotation = min(rotation, mean_angle)
        return StepError(
            local=local_error,
            accumulating_fraction=min(accumulating + _ACCUMULATING_PER_ROTATION * rotation, 1),
            has_random_sign=has_random_sign,
            is_rough=is_rough,
            stiffness=stiffness,
            defect=defect,
        )

    def _checked_by_probe(
        self, local_error: Array, defect: Measured, allowance: Allowance
    ) -> Array:
        """Return the larger of `local_error` and the estimate from the defect at the probe.

        `defect` is the vector from which `local_error` was found. The probe also gives θ and a
        Rosenbrock scheme's accumulating fraction, which the scheme stores for later steps.
        """
        scheme, stages, tableau, h = self._scheme, self.stages, self.stages.tableau, self.h
        largest_difference = np.max([*map(allowance.norm, self.differences.values())], axis=0)
        probe_defect = (
            defect if stages.probe_defect is None else self._combined(stages.probe_defect)
        )
        probe_is_the_estimate = probe_defect is defect
        del self.differences[PROBE]  # The interpolant does not need it.
        # These two are the errors that the defects would cause if A were zero.
        undamped_from_probe = undamped_error(1, h, probe_defect, allowance)
        undamped_estimate = undamped_error(stages.defect[0], h, defect, allowance)

        # θ is solved from ‖probe's defect‖/max ‖D_j‖ = theta_factor·θ^theta_power.
        quotient = allowance.weighted_quotient(undamped_from_probe, abs(h) * largest_difference)
        scheme.theta = (quotient / tableau.theta_factor) ** (1 / tableau.theta_power)
        probe_over_estimate = allowance.weighted_quotient(undamped_from_probe, undamped_estimate)
        scheme.measured_accumulating_fraction = tableau.error_per_probe_defect * probe_over_estimate

        if probe_is_the_estimate or (undamped_from_probe <= local_error).all():
            return local_error
        from_probe = error_from_defect(self.evaluator, 1, h, probe_defect, allowance)
        raised = np.maximum(local_error, from_probe)
        increase = allowance.weighted_quotient(raised, local_error)
        scheme.needs_probe = increase > _SIGNIFICANT_PROBE_RATIO
        return np.asarray(raised)

    def interpolant(self) -> Interpolant:
        """Return the dense output: the prediction's formula plus the final stage's φ-terms."""
        sources = dict(self._formula.sources)
        with np.errstate(all="ignore"):
            for (k, _), weights in self.stages.final_row.items():
                sources[k] = self._combined(weights.items())
        ends = {self.start.t: self.start.u.value, self.end.t: self.end.u.value}
        formula = StepFormula(self.evaluator, self.h, self._formula.addend, sources)
        return Interpolant(formula, ends, self.accuracy.rtol, self._tolerance)
