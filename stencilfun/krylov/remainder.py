"""The error that is left in one output after some Krylov cycles: f(A)b - x = g(A)v.

The error function g is a divided difference of f at all Ritz values so far. Starting from g = βf,
where β = ‖b‖, a cycle with the update y changes it to

    g(z) ← ρ(z)·g(z) - exit·(z - T)⁻¹y,

in the notation of `Projection`. So g can be stored as the list of cycles and their updates, or else
as the weighted nodes of a quadrature rule. `KrylovRounding` gathers the allowance for rounding.
"""

import math

import numpy as np

from ..control.feature_points import breakpoints
from ..control.rounding import (
    BASIS_NORM_SUM,
    PROBE_MARGIN,
    SINGLE_RITZ_DRIFT,
    evaluation_error,
    projection_error,
    summation_error,
    truncation_goal,
)
from ..core import Array, ConvergenceError, Status, length
from ..core.types import EPS
from ..core.zero_thresholds import ZERO_SHARE
from ..functions.base import is_entire
from ..functions.schur import reordered
from ..method import Problem, Term, Tolerance, Unsuitable, overflow, singular
from .contours import WeightedNodes, fit_contour, has_cut_rule
from .projection import Cycle, Projection, ResidualFactor
from .ritz import Undefined, ritz_values
from .stopping import ErrorEstimate
from .truncation import FAR_GAIN, breakdown_error, feature_points_near, truncation_error

_LONGEST_CHAIN = 1000
"""This is the largest order of the matrix that chains all cycles, as f of it costs the cube."""
_ROUNDING_FRACTION_IN_G = 1 / 12
"""Samples of |g| are reduced by what this fraction of the rounding allowance would add to them. It
is small, because the allowance must also cover any true error that is hidden in this way."""
_RETEST_FALL = 0.1
"""Under quadrature, a full test waits until g at the Ritz values has fallen to this fraction."""
_FIRST_TEST = 30
"""The first full test waits until g at the Ritz values is within this many times the goal."""
_NEAR_ROUNDING = 1e-5
"""If the relative error stalls below this level, rounding may be the cause, and is measured."""
_DIFFERENCE_STEP = 4
"""A difference quotient of f takes a step of this many times eps·‖A‖, to rise above rounding."""
_UNCONVERGED_RESIDUAL = 100
"""A Ritz value whose residual exceeds this many times √eps·‖A‖ is still far from converged."""
_STEEP_CHANGE = 4e-3
"""If the difference step changes f by this fraction at an unconverged Ritz value, that value is
only passing a singular point, and says nothing about the conditioning of the problem."""


def _is_unconverged(cycle: Cycle, eps: float) -> Array:
    """Return a mask of the Ritz values of a Hermitian projection that are far from converged."""
    return np.abs(cycle.exit) > _UNCONVERGED_RESIDUAL * math.sqrt(eps) * cycle.scale


class Remainder:
    """The error function g of one output, and the estimate of ‖g(A)v‖ that follows from it.

    For each cycle, call `evaluate_at_ritz`, work out the update y, `record` it, and `assess` the
    sum of the updates. Updates are in the cycle's Schur coordinates. Use this class under
    `numpy.errstate(all="ignore")`. `previous_error` is the truncation error at an earlier test of
    the same basis, which helps to detect a stall.
    """

    def __init__(
        self, problem: Problem, term: Term, beta: float, previous_error: float = math.inf
    ) -> None:
        self.problem, self.term, self.beta = problem, term, beta
        self.rho = ResidualFactor()
        self.cycles: list[tuple[Projection, Array]] = []
        """Each cycle so far and its update. The list is emptied once `nodes` represents g."""
        self.nodes: WeightedNodes | None = None
        self.rounding = KrylovRounding(term, beta, problem.engine.eps)
        self.estimate = ErrorEstimate(0.0, math.inf, 0.0)
        self.at_ritz = 0.0
        """The largest |g| at the latest Ritz values. Under quadrature it shows progress cheaply."""
        self._last_tested_error = previous_error
        self._last_tested_at_ritz = math.inf
        self._uncertainty = 0.0
        self._dense_evaluation: tuple[Array, Array, Array, int] | None = None
        """The latest H, e and f(H)e, and how many rows of H `KrylovRounding.probe` may perturb."""

    @property
    def steps(self) -> int:
        return len(self.rho.poles)

    def evaluate_at_ritz(self, cycle: Projection) -> None:
        """Store f at the cycle's Ritz values, and raise `Undefined` if it has no value at one."""
        self._ritz, self._values = ritz_values(self.problem, self.term, cycle)

    def chain(self, cycle: Projection) -> Array | None:
        """Return the block bidiagonal H that chains all cycles, or None if `cycle` is the first."""
        if not self.cycles:
            return None
        cycles = [*(earlier for earlier, _ in self.cycles), cycle]
        order = sum(c.size for c in cycles)
        if order > _LONGEST_CHAIN:
            raise ConvergenceError(
                f"{self.term.f.name} needs more than {_LONGEST_CHAIN} steps, beyond which restarts"
                " are too costly. Use a larger m, deflation, Arnoldi() or TwoPassLanczos()"
            )
        H = np.zeros((order, order), np.result_type(*(c.H for c in cycles), cycle.start))
        offset, h = 0, 0.0
        for c in cycles:
            if offset:
                H[offset : offset + c.size, offset - 1] = h * c.start
            H[offset : offset + c.size, offset : offset + c.size] = c.H
            offset, h = offset + c.size, c.h
        return H

    def last_block(self, H: Array | None, cycle: Projection) -> Array:
        """Return this cycle's update, the last block of β·f(H)e₁, in its Schur coordinates.

        H is the result of `chain`. If that is None, the cycle's own matrix is used.
        """
        if H is None and cycle.T is None:
            return np.asarray(self.beta * self._values * cycle.entry)
        if H is None and cycle.T is not None:
            snapped = np.isin(self._ritz, breakpoints(self.term))
            if snapped.any():  # Rounding in f(H) would move them off their singular point again.
                return self._apply_with_snapped(
                    np.triu(cycle.T, 1) + np.diag(self._ritz), snapped, cycle
                )
        H = cycle.H if H is None else H
        e = self.beta * np.eye(1, len(H))[0]
        self._dense_evaluation = H, e, self._apply_f(H, e), len(H)
        return np.asarray(cycle.Z.conj().T @ self._dense_evaluation[2][-cycle.size :])

    def _apply_with_snapped(self, T: Array, snapped: Array, cycle: Projection) -> Array:
        """Return β·f(T)·entry, where the Ritz values in the mask `snapped` are singular points.

        They are reordered to come last. If f is infinite there, `ritz_values` has found that b has
        no component along them, so they are left out.
        """
        (T, Q), free = reordered(T, ~snapped), int((~snapped).sum())
        if np.isinf(self.term(self._ritz[snapped])).any():
            T, Q = T[:free, :free], Q[:, :free]
        e = self.beta * Q.conj().T @ cycle.entry
        self._dense_evaluation = T, e, self._apply_f(T, e), free
        return np.asarray(Q @ self._dense_evaluation[2])

    def _apply_f(self, H: Array, e: Array) -> Array:
        """Return f(H)e, and raise `Undefined` if that is not finite."""
        try:
            y = self.term.apply(H, e)
        except ValueError as error:
            other = "TwoPassLanczos()" if self.problem.hermitian else "Faber()"
            raise Unsuitable(f"on the projection of A, {error}. Or use {other}") from error
        if not np.isfinite(y).all():
            entire = is_entire(self.term.f)
            raise Undefined(overflow() if entire else singular(self.term, "the spectrum of A"))
        return y

    def to_quadrature(self, cycle: Projection) -> WeightedNodes | None:
        """Replace the stored cycles by a quadrature rule for g, and return that rule.

        Return None, and change nothing, if f has no rule that also suits the new `cycle`.
        """
        form = self.term.f.integral
        # A rule on a cut leaves out a polynomial, which the steps so far must reproduce.
        degree = form.power + 1 if form and has_cut_rule(self.term.f) else 0
        if self.steps <= degree:
            return None
        candidates = feature_points_near(
            self.problem, self.term, np.append(self.rho.poles, cycle.ritz)
        )
        features = candidates.points[candidates.misfits > 0]
        if contour := fit_contour(self.term, cycle.ritz, self.rho, features):
            self._probe_rounding()
            self.nodes = WeightedNodes(self.term, self.beta, contour, self.rho, features)
            self.cycles, self._dense_evaluation = [], None
        return self.nodes

    def record(self, cycle: Projection, y: Array) -> None:
        """Take a cycle and its update y into g, ρ and the allowance for rounding."""
        if self.nodes is None:
            self.cycles.append((cycle, y))
        if self.steps:
            self.rounding.at_singular_points += self._error_at_singular_points(cycle, y)
        else:
            self._uncertainty = self._error_at_singular_points(cycle, y)
        self.rho.include(cycle.rho)
        # After a breakdown, b may look like an eigenvector only because the operator has rounded a
        # row-sum defect away. Rounding must then be measured against all of ‖A‖.
        is_suspect = cycle.h == 0 and self.problem.A.unwrap()[1]._has_rounded_sink_terms
        self.rounding.least_scale = self.problem.norm * is_suspect
        self.rounding.include(cycle, self._ritz, self._values, y)
        self._latest = cycle

    def _error_at_singular_points(self, cycle: Projection, y: Array) -> float:
        """Return the error that may come from having put Ritz values on a singular point s of f.

        The true eigenvalue λ may lie beside s. In the first cycle that changes the answer by |f(λ)
        - f(s)| times b's component there; in later cycles, by |ρ| times as much.
        """
        snapped = np.isin(self._ritz, breakpoints(self.term))
        if cycle.T is None:
            snapped &= ~_is_unconverged(cycle, self.rounding.eps)
        if not snapped.any():
            return 0.0
        points, ritz = self._ritz[snapped].real, cycle.ritz[snapped]
        last_digit = self.rounding.eps * cycle.scale
        offsets = np.abs(ritz - points) + last_digit
        beside = self.term(points + np.outer([1, -1], offsets))
        changes = np.nan_to_num(np.abs(beside - self._values[snapped]), posinf=0.0)
        # A multiple eigenvalue has no condition number of this kind.
        condition = cycle.condition(int(snapped.argmax())) if len(points) == 1 else 1.0
        component = self.beta * condition * cycle.share(snapped, cycle.entry)
        if not self.steps:
            return component * float(changes.max())
        # If an earlier cycle had a Ritz value there too, this one has evaluated g beside the
        # singular point, so all that it adds there may be error.
        nearest_earlier = np.abs(self.rho.poles - points[:, None]).min()
        if nearest_earlier <= ZERO_SHARE * last_digit + offsets.max():
            return PROBE_MARGIN * condition * cycle.share(snapped, y)
        return PROBE_MARGIN * component * float((changes * np.abs(self.rho(ritz))).max())

    def assess(self, norm: float, tol: Tolerance) -> ErrorEstimate:
        """Store and return the error estimate for the sum of all updates, whose norm is `norm`."""
        self.rounding.note_answer_norm(norm)
        truncation, status = self._truncation(norm, float(tol.allowed(norm)))
        self.estimate = ErrorEstimate(
            norm, truncation, self._rounding_error, status, self._uncertainty
        )
        return self.estimate

    def _truncation(self, norm: float, allowed: float) -> tuple[float, Status]:
        """Return the truncation error ‖g(A)v‖, and whether that is a bound."""
        cycle, nodes = self._latest, self.nodes
        if cycle.h == 0:  # The process has broken down, or spans the whole space.
            self._probe_rounding()
            goal = truncation_goal(allowed, self._rounding_error) / self.beta
            peak = self.rounding.peak
            error, status = breakdown_error(self.problem, self.term, self.rho, cycle, peak, goal)
            return self.beta * error, status
        if nodes is not None:
            # A full test costs more with every cycle. Between full tests, assume that the error
            # falls as g does at the Ritz values. `fall` is zero before the first full test.
            self.at_ritz = float(np.abs(nodes.within_reach(cycle.ritz)).max())
            fall = np.divide(self.at_ritz, self._last_tested_at_ritz)
            goal = allowed + self._rounding_error
            if fall > _RETEST_FALL and self._last_tested_error * fall > goal:
                return self._last_tested_error * fall, Status.ESTIMATE
            if not fall and self.at_ritz > _FIRST_TEST * goal:
                return self.at_ritz, Status.ESTIMATE
            self._last_tested_at_ritz = self.at_ritz
        error, status = truncation_error(
            self.problem,
            self.term,
            self.rho,
            cycle,
            self._error_sizes,
            allowed,
            allowed / self.beta,
        )
        near_rounding = _NEAR_ROUNDING * (self.beta * self.rounding.peak + norm)
        stalled = self._last_tested_error / 2 < error < near_rounding
        if stalled or error <= allowed + self._rounding_error:
            self._probe_rounding()
        self._last_tested_error = error
        # The error from cancellation is only estimated, so no bound is claimed if it is the
        # largest.
        cancelled = nodes is not None and nodes.error > self.rounding.error + error
        return error, Status.ESTIMATE if cancelled else status

    def _error_sizes(self, z: Array) -> tuple[Array, Array]:
        """Return |g(z)| less its rounding error, and a bound on the share of v at each z.

        The bound is 1/√(1 + ‖r‖²) with r = exit·(T - z)⁻¹, because the components of an eigenvector
        along the basis are r times its component along v.
        """
        if self.nodes is not None:
            g, amplification = self.nodes(z), np.zeros(len(z))
            row_norms = np.linalg.norm(self._latest.exit_rows(z), axis=1)
        else:
            g, amplification = self.beta * self.term(z), np.zeros(len(z))
            for cycle, y in self.cycles:
                on_update, on_entry, row_norms = cycle.exit_values(z, y)
                # Near a Ritz value the two terms of g cancel, so they must come from the same row
                # and round alike. Far away, only the product form of ρ is accurate enough.
                rho = -on_entry.astype(complex)
                far = np.abs(g) > FAR_GAIN * self.beta * self.rounding.peak
                rho[far] = cycle.rho(z[far])
                g = on_update + rho * g
                # An error in the updates changes g(z) by up to this many times its norm.
                amplification = row_norms + np.abs(rho) * amplification
        sizes = np.maximum(
            np.abs(g) - amplification * _ROUNDING_FRACTION_IN_G * self._rounding_error, 0
        )
        # NaN from overflow in f counts as infinite. NaN at a point that is a Ritz value is ignored.
        sizes[np.isnan(sizes)] = np.where(np.isfinite(amplification + row_norms), np.inf, 0)[
            np.isnan(sizes)
        ]
        return sizes, np.nan_to_num(1 / np.hypot(1, row_norms))

    def _probe_rounding(self) -> None:
        """Measure the rounding error of the latest dense f(H)e, at the cost of a second one."""
        if self._dense_evaluation is not None:
            self.rounding.probe(*self._dense_evaluation, self._latest)

    @property
    def _rounding_error(self) -> float:
        return self.rounding.error + (self.nodes.error if self.nodes else 0)


class KrylovRounding:
    """The allowance for rounding in one output, gathered over its cycles.

    docs/error-control.md describes the model, and `control/rounding.py` holds its factors.
    """

    def __init__(self, term: Term, beta: float, eps: float) -> None:
        self.term, self.beta, self.eps = term, beta, eps
        self.steps = 0
        """The number of Ritz values in the longest cycle."""
        self.is_diagonal = True
        """Whether the latest projection was Hermitian, so that its Schur form is diagonal."""
        self.updates = 0.0
        """The root sum of squares of the norms of the updates."""
        self.growth = 1.0
        """The norm of the answer over `updates`, but at least one."""
        self.peak = 0.0
        """The largest |f| at a Ritz value."""
        self.largest_change = 0.0
        """The most that f changes when a Ritz value moves by eps·‖A‖."""
        self.sensitivity = 0.0
        """How far the answer moves when A does by eps·‖A‖, judged from the Ritz values."""
        self.probed = 0.0
        """The same distance, as `probe` has measured it."""
        self._largest_parts = 0.0
        """The root sum of squares, over later cycles, of max |y_j·θ_j|/‖A‖ for the update y and the
        Ritz values θ. The error of a single dominant Ritz value does not average out."""
        self.at_singular_points = 0.0
        """The error that later cycles have added through Ritz values beside a singular point."""
        self.least_scale = 0.0
        """A lower limit on the value used for ‖A‖, in case the cycles have seen less of A."""

    def _changes(self, cycle: Cycle, ritz: Array, values: Array) -> Array:
        """Return how far f changes at each Ritz value when that moves by eps·‖A‖."""
        step = _DIFFERENCE_STEP * self.eps * max(cycle.scale, self.least_scale)
        try:
            up, down = (np.abs(self.term(ritz + side) - values) for side in (step, -step))
        except ValueError:  # An interpolant raises this for points outside its table.
            up = down = np.zeros(len(ritz))
        changes = np.fmax(up, down)
        # A step onto a cut gives NaN, so use the value at the branch point that it has passed.
        for point in breakpoints(self.term):
            passes = np.abs(ritz - point) <= step
            if np.isfinite(at_tip := self.term(point)):
                changes[passes] = np.fmax(changes, np.abs(at_tip - values))[passes]
        changes = np.nan_to_num(changes, posinf=0.0)
        if cycle.T is None and cycle.exit.ndim == 1:
            # Rounding also mixes Ritz vectors, which brings in the divided differences of f.
            across = np.abs(np.diff(values)) * step / np.maximum(np.diff(ritz), step or 1)
            changes = np.maximum(changes, np.maximum(np.append(across, 0), np.append(0, across)))
            changes[
                _is_unconverged(cycle, self.eps) & (changes > _STEEP_CHANGE * np.abs(values))
            ] = 0
        changes[np.isin(ritz, breakpoints(self.term))] = 0
        return np.asarray(changes / _DIFFERENCE_STEP)

    def include(self, cycle: Cycle, ritz: Array, values: Array, update: Array) -> None:
        """Take in a cycle with these Ritz values, the `values` of f at them, and its update."""
        changes = self._changes(cycle, ritz, values)
        self.updates = math.hypot(self.updates, length(update))
        self.peak = max(self.peak, np.abs(values).max())
        self.largest_change = max(self.largest_change, changes.max())
        if cycle.T is None and not self.steps and update.ndim == 1:
            parts = self.beta * changes * np.abs(cycle.entry)
            drift = (parts * np.abs(ritz)).max() / (cycle.scale or 1) * (EPS / self.eps)
            self.sensitivity = math.hypot(length(parts), SINGLE_RITZ_DRIFT * drift)
        else:
            if cycle.T is None and update.ndim == 1:
                largest_part = (
                    float(np.abs(update * ritz).max()) / (cycle.scale or 1) * (EPS / self.eps)
                )
                self._largest_parts = math.hypot(self._largest_parts, largest_part)
            effective_norm = math.hypot(self.updates, SINGLE_RITZ_DRIFT * self._largest_parts)
            self.sensitivity = effective_norm * (self.largest_change / (self.peak or 1))
        self.steps, self.is_diagonal = max(self.steps, len(ritz)), cycle.T is None

    def note_answer_norm(self, norm: float) -> None:
        """Scale the allowance up if the answer is larger than the updates suggest.

        Many short cycles can add up to an answer that neither their updates nor their Ritz values
        show.
        """
        self.growth = max(norm / self.updates, 1.0) if self.updates else 1.0

    def probe(self, H: Array, e: Array, y: Array, free: int, cycle: Cycle) -> None:
        """Set `probed` from the change in y = f(H)e when H and e get seeded random perturbations.

        Unlike the Ritz values, this shows the effect of non-normality. Only the first `free` rows
        of H are perturbed, so that eigenvalues on a branch point stay there.
        """
        rng, k, index = np.random.default_rng(0), cycle.size, np.arange(len(H))
        size = self.eps / math.sqrt(k)
        dH = (np.abs(index - index[:, None]) < k) * rng.standard_normal(H.shape)
        dH[free:] = 0
        de = (index < k) * rng.standard_normal(len(H))
        try:
            moved = self.term.apply(H + size * cycle.scale * dH, e + size * self.beta * de)
        except ValueError:
            return
        self.probed = PROBE_MARGIN * length(moved - y) if np.isfinite(moved).all() else 0.0

    @property
    def error(self) -> float:
        """Return the allowance: for the rounding of b, for sums and f(H), and for perturbing A."""
        sums = summation_error(self.eps, BASIS_NORM_SUM * self.updates)
        sums += evaluation_error(self.steps, self.is_diagonal, self.updates)
        perturbed = projection_error(self.eps, max(self.sensitivity, self.probed))
        rounded_b = self.eps * self.beta * self.peak
        return rounded_b + self.growth * (sums + perturbed) + self.at_singular_points
