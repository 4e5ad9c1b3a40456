"""What is left of one output after some Krylov cycles: f(A)b - x = g(A)v.

The error function g is a divided difference of f at all Ritz values so far. It is kept as the
cycles themselves, or as the weighted nodes of a quadrature rule.
"""

import math

import numpy as np

from ..control.feature_points import breakpoints
from ..control.rounding import (
    BASIS_MASS,
    LONE_DRIFT,
    PROBE_MARGIN,
    ZERO_SHARE,
    evaluating,
    projecting,
    summing,
    truncation_goal,
)
from ..core import Array, ConvergenceError, Status, length
from ..core.types import EPS
from ..functions.base import is_entire
from ..functions.schur import reordered
from ..method import Problem, Term, Tolerance, Unsuitable, overflow, singular
from .contours import WeightedNodes, fit_contour, has_cut_rule
from .projection import Cycle, Projection, ResidualFactor
from .ritz import Undefined, ritz_values
from .stopping import ErrorEstimate
from .truncation import FAR_GAIN, breakdown_error, landmarks_for, truncation_error

_LONGEST_CHAIN = 1000
_NOISE_SHARE = 1 / 12
"""Of the rounding error, taken as noise in g. What that hides, the allowance must still cover."""
_RETEST_FALL, _FIRST_TEST = 0.1, 30
"""Under quadrature a full test waits until g at the Ritz values has fallen by this factor; the
first waits until it is within so many times the goal."""
_NEAR_ROUNDING = 1e-5  # a relative error below which a stall may come from rounding
_STEP = 4  # in units of eps·‖A‖: a difference quotient of f over it is more than noise
_STILL_MOVING, _STEEP = 100, 4e-3
"""A Ritz value is only passing by a singular point if its residual is so many times √eps·‖A‖, and
the step changes f by this share."""


def _is_moving(cycle: Cycle, eps: float) -> Array:
    """Say which Ritz values of a Hermitian projection are still far from any eigenvalue."""
    return np.abs(cycle.exit) > _STILL_MOVING * math.sqrt(eps) * cycle.scale


class Remainder:
    """For each cycle: `evaluate_at_ritz`, work out the update y, `record` it, `assess` the sum.

    Updates are in the cycle's Schur coordinates. Use it under `numpy.errstate(all="ignore")`.
    """

    def __init__(self, problem: Problem, term: Term, beta: float, former: float = math.inf) -> None:
        self.problem, self.term, self.beta = problem, term, beta
        self.rho = ResidualFactor()
        self.cycles: list[tuple[Projection, Array]] = []
        """With their updates, until `nodes` stand for them."""
        self.nodes: WeightedNodes | None = None
        self.rounding = KrylovRounding(term, beta, problem.engine.eps)
        self.estimate = ErrorEstimate(0.0, math.inf, 0.0)
        self.at_ritz = 0.0
        """Under quadrature, the largest |g| at the latest Ritz values: a cheap sign of progress."""
        self._tested, self._at_ritz_then = former, math.inf  # at the last full test
        self._doubt = 0.0
        self._dense: tuple[Array, Array, Array, int] | None = None

    @property
    def steps(self) -> int:
        return len(self.rho.poles)

    def evaluate_at_ritz(self, cycle: Projection) -> None:
        """Raises `Undefined` if f has no value at one of its Ritz values."""
        self._ritz, self._values = ritz_values(self.problem, self.term, cycle)

    def chain(self, cycle: Projection) -> Array | None:
        """The block bidiagonal H of all cycles and this one; None if this is the first."""
        if not self.cycles:
            return None
        cycles = [*(former for former, _ in self.cycles), cycle]
        order = sum(c.size for c in cycles)
        if order > _LONGEST_CHAIN:
            raise ConvergenceError(
                f"{self.term.f.name} needs more than {_LONGEST_CHAIN} steps, beyond which restarts"
                " are too costly. Use a larger m, deflation, Arnoldi() or TwoPassLanczos()"
            )
        H = np.zeros((order, order), np.result_type(*(c.H for c in cycles), cycle.start))
        at, h = 0, 0.0
        for c in cycles:
            if at:
                H[at : at + c.size, at - 1] = h * c.start
            H[at : at + c.size, at : at + c.size] = c.H
            at, h = at + c.size, c.h
        return H

    def last_block(self, H: Array | None, cycle: Projection) -> Array:
        """Of β f(H)e₁. Without a chain, H is the cycle's own."""
        if H is None and cycle.T is None:
            return np.asarray(self.beta * self._values * cycle.entry)
        if H is None and cycle.T is not None:
            pinned = np.isin(self._ritz, breakpoints(self.term))
            if pinned.any():  # f(H) would move them off their singular point again
                return self._with_pinned(np.triu(cycle.T, 1) + np.diag(self._ritz), pinned, cycle)
        H = cycle.H if H is None else H
        e = self.beta * np.eye(1, len(H))[0]
        self._dense = H, e, self._applied(H, e), len(H)
        return np.asarray(cycle.Z.conj().T @ self._dense[2][-cycle.size :])

    def _with_pinned(self, T: Array, pinned: Array, cycle: Projection) -> Array:
        """They go last. If f is infinite there, b has no part in them, and they are left out."""
        (T, Q), free = reordered(T, ~pinned), int((~pinned).sum())
        if np.isinf(self.term(self._ritz[pinned])).any():
            T, Q = T[:free, :free], Q[:, :free]
        e = self.beta * Q.conj().T @ cycle.entry
        self._dense = T, e, self._applied(T, e), free
        return np.asarray(Q @ self._dense[2])

    def _applied(self, H: Array, e: Array) -> Array:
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
        """Put nodes in the place of the cycles so far, if f has a rule that suits this one."""
        form = self.term.f.integral
        # A rule on a cut leaves out a polynomial, which the steps so far must reproduce.
        degree = form.power + 1 if form and has_cut_rule(self.term.f) else 0
        if self.steps <= degree:
            return None
        marks = landmarks_for(self.problem, self.term, np.append(self.rho.poles, cycle.ritz))
        features = marks.points[marks.sharpness > 0]
        if contour := fit_contour(self.term, cycle.ritz, self.rho, features):
            self._probe()
            self.nodes = WeightedNodes(self.term, self.beta, contour, self.rho, features)
            self.cycles, self._dense = [], None
        return self.nodes

    def record(self, cycle: Projection, y: Array) -> None:
        if self.nodes is None:
            self.cycles.append((cycle, y))
        if self.steps:
            self.rounding.at_singular_points += self._error_at_singular_points(cycle, y)
        else:
            self._doubt = self._error_at_singular_points(cycle, y)
        self.rho.include(cycle.rho)
        # A leak that was rounded away may be all that made b an eigenvector.
        is_suspect = cycle.h == 0 and self.problem.A.unwrap()[1]._rounds_a_leak
        self.rounding.least_scale = self.problem.norm * is_suspect
        self.rounding.include(cycle, self._ritz, self._values, y)
        self._latest = cycle

    def _error_at_singular_points(self, cycle: Projection, y: Array) -> float:
        """A Ritz value that was put on a singular point may stand for an eigenvalue beside it."""
        pinned = np.isin(self._ritz, breakpoints(self.term))
        if cycle.T is None:
            pinned &= ~_is_moving(cycle, self.rounding.eps)
        if not pinned.any():
            return 0.0
        points, ritz = self._ritz[pinned].real, cycle.ritz[pinned]
        last_digit = self.rounding.eps * cycle.scale
        offsets = np.abs(ritz - points) + last_digit
        beside = self.term(points + np.outer([1, -1], offsets))
        changes = np.nan_to_num(np.abs(beside - self._values[pinned]), posinf=0.0)
        # Equal eigenvalues have no condition numbers of their own.
        condition = cycle.condition(int(pinned.argmax())) if len(points) == 1 else 1.0
        part = self.beta * condition * cycle.share(pinned, cycle.entry)
        if not self.steps:
            return part * float(changes.max())
        # A later cycle takes f beside the point, so all that it adds there may be error.
        if (
            np.abs(self.rho.poles - points[:, None]).min()
            <= ZERO_SHARE * last_digit + offsets.max()
        ):
            return PROBE_MARGIN * condition * cycle.share(pinned, y)
        return PROBE_MARGIN * part * float((changes * np.abs(self.rho(ritz))).max())

    def assess(self, norm: float, tol: Tolerance) -> ErrorEstimate:
        """The error of the sum of all updates so far, which has this norm."""
        self.rounding.reached(norm)
        truncation, status = self._truncation(norm, float(tol.allowed(norm)))
        self.estimate = ErrorEstimate(norm, truncation, self._noise, status, self._doubt)
        return self.estimate

    def _truncation(self, norm: float, allowed: float) -> tuple[float, Status]:
        cycle, nodes = self._latest, self.nodes
        if cycle.h == 0:
            self._probe()
            goal = truncation_goal(allowed, self._noise) / self.beta
            peak = self.rounding.peak
            error, status = breakdown_error(self.problem, self.term, self.rho, cycle, peak, goal)
            return self.beta * error, status
        if nodes is not None:  # a full test costs more with every cycle
            self.at_ritz = float(np.abs(nodes.within_reach(cycle.ritz)).max())
            fall, goal = np.divide(self.at_ritz, self._at_ritz_then), allowed + self._noise
            if fall > _RETEST_FALL and self._tested * fall > goal:
                return self._tested * fall, Status.ESTIMATE
            if not fall and self.at_ritz > _FIRST_TEST * goal:
                return self.at_ritz, Status.ESTIMATE
            self._at_ritz_then = self.at_ritz
        error, status = truncation_error(
            self.problem, self.term, self.rho, cycle, self._sizes, allowed, allowed / self.beta
        )
        stalled = (
            self._tested / 2 < error < _NEAR_ROUNDING * (self.beta * self.rounding.peak + norm)
        )
        if stalled or error <= allowed + self._noise:
            self._probe()
        self._tested = error
        # What cancellation has cost is itself only estimated.
        cancelled = nodes is not None and nodes.noise > self.rounding.error + error
        return error, Status.ESTIMATE if cancelled else status

    def _sizes(self, z: Array) -> tuple[Array, Array]:
        if self.nodes is not None:
            g, gain = self.nodes(z), np.zeros(len(z))
            rows = np.linalg.norm(self._latest.exit_rows(z), axis=1)
        else:
            g, gain = self.beta * self.term(z), np.zeros(len(z))
            for cycle, y in self.cycles:
                exits, entries, rows = cycle.exit_values(z, y)
                # Near a Ritz value the two terms must round alike; far off, ρ must be accurate.
                factor, far = (
                    -entries.astype(complex),
                    np.abs(g) > FAR_GAIN * self.beta * self.rounding.peak,
                )
                factor[far] = cycle.rho(z[far])
                g, gain = exits + factor * g, rows + np.abs(factor) * gain
        sizes = np.maximum(np.abs(g) - gain * _NOISE_SHARE * self._noise, 0)
        # NaN comes from overflow in f, or from a point that is a Ritz value.
        sizes[np.isnan(sizes)] = np.where(np.isfinite(gain + rows), np.inf, 0)[np.isnan(sizes)]
        return sizes, np.nan_to_num(1 / np.hypot(1, rows))

    def _probe(self) -> None:
        if self._dense is not None:
            self.rounding.probe(*self._dense, self._latest)

    @property
    def _noise(self) -> float:
        return self.rounding.error + (self.nodes.noise if self.nodes else 0)


class KrylovRounding:
    """Gathered over the cycles of one output. `peak` is the largest |f| at a Ritz value."""

    def __init__(self, term: Term, beta: float, eps: float) -> None:
        self.term, self.beta, self.eps = term, beta, eps
        self.steps, self.is_diagonal, self.growth = 0, True, 1.0
        self.updates = self.peak = self.largest_change = self.sensitivity = self.probed = 0.0
        self._lone = 0.0
        """Over later cycles: the largest part of an update, times its Ritz value over ‖A‖."""
        self.at_singular_points = 0.0
        """What restarts have added for Ritz values that rounding keeps off a singular point."""
        self.least_scale = 0.0
        """What ‖A‖ counts as, if the cycles have seen less of it."""

    def _changes(self, cycle: Cycle, ritz: Array, values: Array) -> Array:
        """How far f moves when rounding moves each Ritz value."""
        step = _STEP * self.eps * max(cycle.scale, self.least_scale)
        try:
            up, down = (np.abs(self.term(ritz + side) - values) for side in (step, -step))
        except ValueError:  # an interpolant that refuses points outside its table
            up = down = np.zeros(len(ritz))
        changes = np.fmax(up, down)
        for point in breakpoints(self.term):  # a step onto a cut gives NaN, but passes its tip
            passes = np.abs(ritz - point) <= step
            if np.isfinite(at_tip := self.term(point)):
                changes[passes] = np.fmax(changes, np.abs(at_tip - values))[passes]
        changes = np.nan_to_num(changes, posinf=0.0)
        if cycle.T is None and cycle.exit.ndim == 1:
            across = np.abs(np.diff(values)) * step / np.maximum(np.diff(ritz), step or 1)
            changes = np.maximum(changes, np.maximum(np.append(across, 0), np.append(0, across)))
            changes[_is_moving(cycle, self.eps) & (changes > _STEEP * np.abs(values))] = 0
        changes[np.isin(ritz, breakpoints(self.term))] = 0
        return np.asarray(changes / _STEP)

    def include(self, cycle: Cycle, ritz: Array, values: Array, update: Array) -> None:
        changes = self._changes(cycle, ritz, values)
        self.updates = math.hypot(self.updates, length(update))
        self.peak = max(self.peak, np.abs(values).max())
        self.largest_change = max(self.largest_change, changes.max())
        if cycle.T is None and not self.steps and update.ndim == 1:
            parts = self.beta * changes * np.abs(cycle.entry)
            drift = (parts * np.abs(ritz)).max() / (cycle.scale or 1) * (EPS / self.eps)
            self.sensitivity = math.hypot(length(parts), LONE_DRIFT * drift)
        else:
            if cycle.T is None and update.ndim == 1:
                own = float(np.abs(update * ritz).max()) / (cycle.scale or 1) * (EPS / self.eps)
                self._lone = math.hypot(self._lone, own)
            carried = math.hypot(self.updates, LONE_DRIFT * self._lone)
            self.sensitivity = carried * (self.largest_change / (self.peak or 1))
        self.steps, self.is_diagonal = max(self.steps, len(ritz)), cycle.T is None

    def reached(self, norm: float) -> None:
        """Many short cycles add up to an answer that neither their updates nor Ritz values show."""
        self.growth = max(norm / self.updates, 1.0) if self.updates else 1.0

    def probe(self, H: Array, e: Array, y: Array, free: int, cycle: Cycle) -> None:
        """Perturb y = f(H)e by seeded noise. Unlike the Ritz values, this sees non-normality.

        Only the first `free` rows move, so that eigenvalues on a branch point stay there.
        """
        rng, k, index = np.random.default_rng(0), cycle.size, np.arange(len(H))
        noise = self.eps / math.sqrt(k)
        dH = (np.abs(index - index[:, None]) < k) * rng.standard_normal(H.shape)
        dH[free:] = 0
        de = (index < k) * rng.standard_normal(len(H))
        try:
            moved = self.term.apply(H + noise * cycle.scale * dH, e + noise * self.beta * de)
        except ValueError:
            return
        self.probed = PROBE_MARGIN * length(moved - y) if np.isfinite(moved).all() else 0.0

    @property
    def error(self) -> float:
        sums = summing(self.eps, BASIS_MASS * self.updates)
        sums += evaluating(self.steps, self.is_diagonal, self.updates)
        perturbed = projecting(self.eps, max(self.sensitivity, self.probed))
        rounded_b = self.eps * self.beta * self.peak
        return rounded_b + self.growth * (sums + perturbed) + self.at_singular_points
