"""Two ways to evaluate r(A)b for a rational function r with fixed real poles, in a few vectors.

Each takes one shifted solve for each pole, from any `ShiftedSolver`, and asks it only for the
accuracy that the pole's weight in the answer needs. With residuals s_j the error is at most

    ‖b‖·max |f - r| + Σ_j gain_j·‖s_j‖,

where gain_j is the most by which the rest of the sum magnifies a residual of solve j.

The fits are in the variable p of `FittingInterval`. A "shift" σ stands for a pole at p = -σ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..control.enclosure import SpectralInterval
from ..control.rounding import summation_error
from ..core import Array, Engine, Vectors
from ..core.nullspace import NullSpaceEngine
from ..krylov.truncation import BETWEEN_SAMPLES
from ..method import Unsuitable
from .fitting_interval import FittingInterval
from .newton import NewtonForm
from .partial_fractions import RationalFit, approximate, gauss_nodes
from .solvers.base import Residual, ShiftedSolver

_FIT_SHARE, _SOLVES_SHARE = 0.25, 0.6
"""The fit and the solves have these shares of the tolerance. The rest is a margin, in case the
norm of the answer was overestimated."""
_FIRST_NODE_COUNT = 0.8
"""The search for the shortest Gauss rule starts at this share of the nodes that theory predicts."""
_NEGLIGIBLE_CHANGE = 1e-12
"""Poles are not needed at the low end of the spectrum while f changes by less than this share of
its peak. A fit with this relative error is always accepted."""
_NEGLIGIBLE_TAIL = 0.1
"""Nor are they needed at the high end while it changes by less than this share times √rtol."""
_GAIN_SLACK = 1.5
"""More terms are not worthwhile if they lower the solves' error by less than this factor."""


class PoleSumErrors(NamedTuple):
    """The three parts of the error of a sum. Each array has an entry for each output."""

    fit: Array
    solves: Array
    rounding: Array


class PoleSumGoal(NamedTuple):
    """The accuracy that a sum should reach, and the function that shows its progress."""

    allowed: Callable[[Array], Array]
    """This maps the norms of the outputs so far to the errors that they may have in the end."""
    rtol: float
    report: Callable[[], None]


class PoleSum(ABC):
    """A rational approximation r to f on an interval, which can be applied to vectors."""

    def __init__(self, interval: FittingInterval, solver: ShiftedSolver) -> None:
        self.engine = interval.engine
        self.interval = interval
        self.solver = solver

    @abstractmethod
    def evaluate(
        self, b: Array, b_norm: float, values: Vectors, goal: PoleSumGoal
    ) -> PoleSumErrors:
        """Write r(A)b for each output into `values`, which start as zeros."""


class GaussSum(PoleSum):
    """r(z) = constant + Σ w_j / (z - ξ_j), from a Gauss rule for one Stieltjes function.

    The poles are taken from the farthest to the nearest, and each solve starts from the last
    solution.
    """

    def __init__(self, interval: FittingInterval, solver: ShiftedSolver) -> None:
        super().__init__(interval, solver)
        self.fits: dict[int, RationalFit] = {}

    def _fit(self, rtol: float) -> RationalFit:
        """Return a rule that is accurate enough for `rtol`.

        One is kept for each power of two, since an integrator changes its tolerance at every call.
        """
        exponent = math.floor(math.log2(max(_FIT_SHARE * rtol, self.engine.eps)))
        if exponent not in self.fits:
            interval, accuracy = self.interval, 2.0**exponent
            low, high, origin = interval.least.low, interval.high, interval.origin
            ends = SpectralInterval(*sorted([interval.to_z(low), interval.to_z(high)]))
            nodes = _FIRST_NODE_COUNT * gauss_nodes((high - origin) / (low - origin), accuracy)
            self.fits[exponent] = approximate(interval.terms[0], ends, accuracy, int(nodes))
        return self.fits[exponent]

    def evaluate(
        self, b: Array, b_norm: float, values: Vectors, goal: PoleSumGoal
    ) -> PoleSumErrors:
        engine, interval = self.engine, self.interval
        (value,) = values
        fit = self._fit(goal.rtol)
        rule, poles = fit.r, fit.r.poles.real
        # A rule with power = 1 has the terms (z - root)/(z - ξ) = 1 + (ξ - root)/(z - ξ).
        weights_of_x = rule.weights * (rule.poles - rule.root) ** rule.power
        weights_of_b = rule.weights * rule.power
        shifts = (poles - interval.top) / interval.slope
        distances = abs(interval.slope) * (interval.least.low + shifts)  # from the spectrum of A
        gains = abs(weights_of_x) / distances
        order = np.argsort(-shifts)

        engine.assign(value, b, rule.constant)
        value_norm = abs(rule.constant) * b_norm
        solves_error = gap = gap_error = summed_norms = 0.0
        with engine.scratch(2) as (r, x):
            engine.assign(r, b)
            engine.assign(x, b, 0)
            for done, j in enumerate(order):
                if done:  # Make r the residual of the last solution for the new pole.
                    engine.update(r, 1, [x], [poles[j] - poles[order[done - 1]]])
                # The solves that are still to come share what is left of the allowed error.
                allowed = _SOLVES_SHARE * goal.allowed(np.array([value_norm]))[0]
                share = max(allowed - solves_error, allowed / len(order)) / (len(order) - done)
                residual_goal = share / (gains[j] or math.inf)
                residual = self.solver.solve(poles[j], b, x, r, residual_goal, goal.report)
                _remove_null_part(engine, x)
                weights = [weights_of_x[j], weights_of_b[j]]
                value_norm = math.sqrt(engine.update(value, 1, [x, b], weights, [value])[0].real)

                solves_error += gains[j] * residual.norm
                gap = math.hypot(gap, residual.gap)  # r carries the gaps of all earlier solves.
                gap_error += gains[j] * gap
                summed_norms = math.hypot(summed_norms, value_norm, 2 * abs(weights[1]) * b_norm)
        fit_error = BETWEEN_SAMPLES * min(fit.absolute * b_norm, fit.relative * value_norm)
        rounding = gap_error + summation_error(engine.eps, summed_norms)
        return PoleSumErrors(np.array([fit_error]), np.array([solves_error]), np.array([rounding]))


class NewtonSum(PoleSum):
    """r = Σ c_k B_k in Newton's form, for any other f, and for outputs that share their solves.

    It raises `Unsuitable` if real poles cannot fit f to `rtol`.
    """

    def __init__(self, interval: FittingInterval, solver: ShiftedSolver, rtol: float) -> None:
        super().__init__(interval, solver)
        points, values, origin = interval.points, interval.values, interval.origin
        peaks = abs(values).max(axis=0)

        def points_differing_from(end: int, share: float) -> Array:
            return np.asarray(points[(abs(values - values[end]) >= share * peaks).any(axis=1)])

        # The functions vary only from `first` to `last`.
        tail_share = _NEGLIGIBLE_TAIL * math.sqrt(max(rtol, self.engine.eps))
        first = points_differing_from(0, _NEGLIGIBLE_CHANGE).min(initial=interval.high)
        last = points_differing_from(-1, tail_share).max(initial=interval.least.low)

        def shift_for(node: float) -> float:
            if interval.is_entire:
                return -origin
            # The pole is the mirror image of the node in the singularity.
            return float(np.clip(node, min(first, last), last)) - 2 * origin

        self.form = NewtonForm.fitted(points, values, shift_for, self.engine.eps)
        if (self.form.errors[-1] > max(_FIT_SHARE * rtol, _NEGLIGIBLE_CHANGE) * peaks).any():
            raise Unsuitable(
                f"multigrid's real poles cannot approximate {interval.terms[0].f.name} well enough"
                " on this spectrum. Use Chebyshev(), or leave the method out"
            )
        self.gains, _ = self.form.gains(len(self.form.shifts))
        """These are the gains of the residuals if the sum runs to its full degree."""

    def evaluate(
        self, b: Array, b_norm: float, values: Vectors, goal: PoleSumGoal
    ) -> PoleSumErrors:
        engine, interval, form = self.engine, self.interval, self.form
        fit_errors = BETWEEN_SAMPLES * b_norm * form.errors
        solves_error = np.zeros(len(values))
        residuals: list[Residual] = []
        w_norms = [b_norm]
        with engine.scratch(3) as (w, r, x):
            engine.assign(w, b)  # w = B_k(A)b
            for k, coefficients in enumerate(form.coefficients):
                squares = [
                    engine.update(value, 1, [w], [c], [value])[0].real  # value += c_k w
                    for value, c in zip(values, coefficients, strict=True)
                ]
                allowed = goal.allowed(np.sqrt(squares) - fit_errors[k])

                is_last = k == len(form.shifts)
                if is_last or (fit_errors[k] <= _FIT_SHARE * allowed).all():
                    # The solves were aimed by the gains of the whole sum. Those of a shorter sum
                    # can be far larger, so it may be necessary to go on.
                    residual_gains, vector_gains = form.gains(k)
                    residual_norms, gaps = np.reshape(residuals, (k, 2)).T
                    acceptable = np.maximum(allowed - fit_errors[k], _GAIN_SLACK * solves_error)
                    if is_last or (residual_norms @ residual_gains <= acceptable).all():
                        break

                shift, node, scale = form.shifts[k], form.nodes[k], form.scales[k]
                residual_goal = self._residual_goal(k, fit_errors, allowed, solves_error)
                engine.assign(r, w)
                engine.assign(x, w, 0)
                residual = self.solver.solve(
                    interval.to_z(-shift), w, x, r, residual_goal, goal.report
                )
                residuals.append(residual)
                solves_error += self.gains[k] * residual.norm
                # (P - node)(P + σ)⁻¹w = w - (node + σ)(P + σ)⁻¹w, and (P + σ)⁻¹w = -slope·x.
                engine.update(w, 1 / scale, [x], [interval.slope * (node + shift) / scale])
                _remove_null_part(engine, w)
                w_norms.append(engine.norm(w))
        rounding = np.hypot.reduce(gaps[:, None] * residual_gains, initial=0)
        rounding += summation_error(
            engine.eps, np.hypot.reduce(np.array(w_norms)[:, None] * vector_gains)
        )
        return PoleSumErrors(fit_errors[k], residual_norms @ residual_gains, rounding)

    def _residual_goal(
        self, k: int, fit_errors: Array, allowed: Array, solves_error: Array
    ) -> float:
        """Return the goal for solve k, if all the solves to come share the error that is left."""
        is_too_short = (fit_errors[k:-1] > _FIT_SHARE * allowed).any(axis=1)
        solves_to_come = np.count_nonzero(is_too_short) or 1
        left = np.maximum(_SOLVES_SHARE * allowed - solves_error, allowed / len(fit_errors))
        with np.errstate(all="ignore"):
            goals = left / solves_to_come / self.gains[k]
        return float(np.min(goals, where=self.gains[k] > 0, initial=np.inf))


def _remove_null_part(engine: Engine, x: Array) -> None:
    """Subtract from x what rounding has left in the null space, if one has been split off."""
    if isinstance(engine, NullSpaceEngine):
        engine.add_projection(x, x, -1)
