"""Multishift CG: f(A)b ≈ Σ w_i (A - ξ_i)⁻¹b, with one Lanczos process for all the shifts.

The residuals of the systems are multiples ρ_i of one unit vector, so the error is at most
max |Σ w_i ρ_i / (z - ξ_i)| over the spectrum, plus that of the rational approximation. A step takes
one product. Memory is one vector for each pole and a few for Lanczos, whatever the number of steps.
Frommer and Simoncini, SIAM J. Sci. Comput. 30 (2008); van den Eshof, Frommer, Lippert, Schilling
and van der Vorst, Comput. Phys. Commun. 146 (2002).
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..control.enclosure import SpectralInterval, estimated_interval, known_interval
from ..control.retry import tighter
from ..control.rounding import BASIS_NORM_SUM, perturbation_error, summation_error
from ..core import Array, ConvergenceError, Engine, Region, Status, Vectors
from ..core.cost import Cost
from ..core.public import public
from ..core.zero_thresholds import ZERO_SHARE
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, Unsuitable, out_of_products
from .cost import multishift_cost
from .multishift_cg import Shifts, SumTolerances, direction_vectors, solve_shifted_systems
from .partial_fractions import RationalFit, approximate

_MAX_ATTEMPTS = 5
_BLOCK_STEPS = 8
"""The directions are updated once in so many Lanczos steps, if memory allows, to save passes."""
_MAX_DIRECTIONS = 96
"""A group of poles takes at most so many direction vectors, even with no memory budget."""
_ITERATION_SHARE = 0.5
"""The residuals of a sum's systems may take this share of the tolerance."""
_CONTOUR_SHARE, _GAUSS_SHARE = 1 / 100, 1 / 4
"""The fit may take this share of rtol. That of a contour rule is smaller, because its error is
relative to the peak of f, and the answer may be far below that peak."""
_DECAY_THRESHOLD = 1e-3
"""If exp(tA)b is below this share of ‖b‖, the contour must move closer to the true spectrum."""
_STATED = 0.5
"""This safety factor marks a stated interval. It doubles to the usual 1 for the first estimate."""


@public
@dataclass(frozen=True)
class MultiShift(Method):
    """Multishift conjugate gradients, f(A)b ≈ Σ wⱼ (A - ξⱼ)⁻¹b, for Hermitian A.

    All systems share one product per step. It supports powers, log, sign, `stieltjes`, and exp and
    φ with real t. If the poles do not all fit `max_vectors`, they are solved for in groups. It has
    no settings.

    Raises
    ------
    ValueError
        From `funmv`, if A is not Hermitian, or f is none of those.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A, b = -Laplacian(Grid((12, 12))), np.ones((12, 12))
    >>> x = sf.funmv(sf.functions.invsqrt, A, b, method=sf.MultiShift()).value
    >>> np.allclose(np.vdot(x, A @ x), np.vdot(b, b))  # since x = A^(-1/2)b
    True
    """

    takes_several = True
    needs_symmetry = True

    def cost(self, problem: Problem) -> Cost:
        return multishift_cost(problem)

    def prepare(self, problem: Problem) -> Solver:
        if not problem.hermitian:
            raise Unsuitable("MultiShift needs a Hermitian A; use Restarted()")
        for term in problem.all_terms:
            form = term.f.integral
            if form is None and term.f.phi_order is None:
                raise Unsuitable(
                    f"MultiShift has no rational approximation to {term.f.name};"
                    " use TwoPassLanczos() or Chebyshev()"
                )
            if form is None and term.t.imag:
                raise Unsuitable(
                    f"MultiShift needs tA to be Hermitian for {term.f.name}; use Chebyshev()"
                )
            conjugate_poles = form is None or form.inner == 2
            problem.require_vectors(self, 5 if conjugate_poles else 3)
        return _MultiShiftSolver(problem)


class _Approximation(NamedTuple):
    """The rational approximation for one output, and the settings from which it was made."""

    term: Term
    interval: SpectralInterval
    safety_factor: float
    """The interval was estimated with this factor, which is `_STATED` if it came from A."""
    accuracy: float
    fit: RationalFit
    error_cap: float = math.inf
    """The iteration aims at this error or at the tolerance, whichever is less."""


@dataclass
class _FractionSum:
    """One evaluation of value ← r(A)b, with the errors that it has gathered so far."""

    fit: RationalFit
    interval: SpectralInterval
    value: Array
    error_cap: float
    iteration_error: float = 0.0
    rounding_error: float = 0.0
    interval_holds: bool = True
    """This says whether all Ritz values have stayed within the interval."""
    share: float = _ITERATION_SHARE
    """Each group of its poles may take this share of the tolerance."""


class _MultiShiftSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.approximations: dict[int, _Approximation] = {}
        estimated: dict[Hashable, SpectralInterval] = {}
        for k, term in sorted(enumerate(problem.all_terms), key=lambda pair: -abs(pair[1].t)):
            is_phi = term.f.phi_order is not None
            stated = known_interval(problem, term)
            # For exp and φ, the estimate for the longest time serves all times of the same sign.
            key = term.t.real > 0 if is_phi else (term.f, term.t)
            if stated is None and key not in estimated:
                estimated[key] = estimated_interval(problem, term)
            interval = stated or estimated[key]
            share = _CONTOUR_SHARE if is_phi else _GAUSS_SHARE
            accuracy = max(share * problem.rtol, problem.engine.eps)
            fit = approximate(term, interval, accuracy)
            safety_factor = _STATED if stated else 1.0
            self.approximations[k] = _Approximation(term, interval, safety_factor, accuracy, fit)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        region = self.problem.facts.region
        b_norm = self.problem.engine.norm(sources[0])
        pending = dict(self.approximations)
        errors = np.zeros(len(values))
        status = Status.BOUND
        for _ in range(_MAX_ATTEMPTS):
            sums = {
                k: _FractionSum(a.fit, a.interval, values[k], a.error_cap)
                for k, a in pending.items()
            }
            _evaluate(self.problem, list(sums.values()), sources[0], tol)
            for k, fraction_sum in sums.items():
                errors[k], improved = self._review(pending[k], fraction_sum, b_norm, tol)
                if improved is not None:
                    pending[k] = improved
                    continue
                interval = pending.pop(k).interval
                covers_bounds = Region.real(interval.low, interval.high) & region == region
                if interval.gap or not covers_bounds:
                    status = Status.ESTIMATE
            if not pending:
                return Outcome(errors, status)
        if all(sums[k].interval_holds for k in pending):
            raise ConvergenceError(
                "the rational approximation of f did not reach the tolerance, as can happen where"
                " the spectrum comes close to a singularity of f. Loosen rtol, or use Restarted()"
            )
        raise ConvergenceError("no interval was found that holds the spectrum; use Restarted()")

    def _review(
        self, approximation: _Approximation, result: _FractionSum, b_norm: float, tol: Tolerance
    ) -> tuple[float, _Approximation | None]:
        """Return the error of an output, and the approximation to try next, or None to accept it.

        There is another attempt if a Ritz value has left the interval, or if the error is too large
        and can be reduced.
        """
        engine = self.problem.engine
        term, interval, safety_factor, accuracy, fit, error_cap = approximation
        norm = engine.norm(result.value)
        allowed = max(float(tol.allowed(norm)), float(np.finfo(engine.dtype).tiny))
        fit_error = min(fit.absolute * b_norm, fit.relative * norm if norm else math.inf)
        rounding = result.rounding_error + summation_error(engine.eps, BASIS_NORM_SUM * norm)
        error = result.iteration_error + rounding + fit_error

        has_decayed = term.f.phi_order == 0 and norm < _DECAY_THRESHOLD * b_norm
        interval_is_loose = has_decayed and safety_factor == _STATED
        reducible_error = result.iteration_error + (fit_error if accuracy > engine.eps else 0.0)
        can_improve = interval_is_loose or reducible_error > rounding
        if result.interval_holds and (error <= allowed or not can_improve):
            return error, None

        if interval_is_loose or not result.interval_holds:
            safety_factor *= 2
            interval = estimated_interval(self.problem, term, safety_factor)
        else:
            error_cap = allowed
        if result.interval_holds:
            accuracy = max(tighter(accuracy, error / allowed), engine.eps)
        fit = approximate(term, interval, accuracy)
        return error, _Approximation(term, interval, safety_factor, accuracy, fit, error_cap)


def _evaluate(problem: Problem, sums: list[_FractionSum], b: Array, tol: Tolerance) -> None:
    """Compute the sums, and record their errors in them.

    Sums share a Lanczos process if they have the same right side (A - root)^power·b, and their
    poles are all real or all complex.
    """
    engine = problem.engine
    families: dict[tuple[int, complex, bool], list[_FractionSum]] = {}
    for fraction_sum in sums:
        r = fraction_sum.fit.r
        engine.assign(fraction_sum.value, b, r.constant)
        families.setdefault((r.power, r.root, np.iscomplexobj(r.poles)), []).append(fraction_sum)
    for (power, root, _), family in families.items():
        values = [member.value for member in family]
        for shifts in _groups_of_shifts(problem, family):
            if engine.remaining <= power:
                raise out_of_products()
            caps = np.array([member.error_cap for member in family])
            shares = np.array([member.share for member in family])
            tolerances = SumTolerances(float(tol.rtol), float(tol.atol), engine.eps, caps, shares)
            count = direction_vectors(engine, shifts.poles) + _BLOCK_STEPS + 1
            with engine.scratch(int(min(count, problem.ample_vectors))) as scratch:
                engine.assign(scratch[-1], b)
                for _ in range(power):  # scratch[-1] ← (A - root)·scratch[-1]
                    engine.sweep(scratch[-1], scratch[-2], 1, [scratch[-1]], [-root])
                    scratch[-2:] = scratch[-1], scratch[-2]
                errors, alphas, betas = solve_shifted_systems(
                    engine, shifts, tolerances, scratch, values, tol.report
                )
            for member, error in zip(family, errors, strict=True):
                member.iteration_error += float(error)
            if len(alphas):
                _check_intervals(engine, family, alphas, betas)
                _add_rounding_errors(engine, shifts, family, alphas, betas)


def _groups_of_shifts(problem: Problem, sums: list[_FractionSum]) -> Iterator[Shifts]:
    """Yield the poles of the sums in groups that fit the memory budget, and set each sum's share.

    Each sum's poles are ordered by their distance from the spectrum, so that the systems that
    converge slowly come first and share a group.
    """
    # In real arithmetic, twice the real part of one system stands for a conjugate pair.
    is_paired = problem.engine.is_real and np.iscomplexobj(sums[0].fit.r.poles)
    parts = []
    for k, fraction_sum in enumerate(sums):
        fit = fraction_sum.fit
        poles, weights = fit.r.poles, fit.r.weights
        if is_paired:
            poles, weights = poles[poles.imag > 0], 2 * weights[poles.imag > 0]
        order = np.argsort(np.abs(fit.points[:, None] - poles).min(axis=0), kind="stable")
        parts.append((poles[order], weights[order], np.full(len(poles), k)))
    poles, weights, sum_indices = map(np.concatenate, zip(*parts, strict=True))

    directions = min(problem.ample_vectors - 2, _MAX_DIRECTIONS)
    group_size = int((directions - 1) / 2 if is_paired else directions)
    for k, fraction_sum in enumerate(sums):
        groups = np.unique(np.flatnonzero(sum_indices == k) // group_size)
        fraction_sum.share = _ITERATION_SHARE / len(groups)

    point_count = max(len(fraction_sum.fit.points) for fraction_sum in sums)
    for start in range(0, len(poles), group_size):
        group = slice(start, start + group_size)
        z = np.array([np.resize(sums[k].fit.points, point_count) for k in sum_indices[group]])
        gains = weights[group, None] / (z - poles[group, None])
        yield Shifts(poles[group], weights[group], sum_indices[group], gains)


def _check_intervals(engine: Engine, sums: list[_FractionSum], alphas: Array, betas: Array) -> None:
    """Mark each sum whose interval misses a Ritz value by more than rounding."""
    m = len(alphas)
    low, high = (
        scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:m], select="i", select_range=(i, i))[0]
        for i in (0, m - 1)
    )
    for fraction_sum in sums:
        interval = fraction_sum.interval
        slack = (ZERO_SHARE + m) * engine.eps * interval.radius
        fraction_sum.interval_holds &= bool(
            interval.low - slack <= low and high <= interval.high + slack
        )


def _add_rounding_errors(
    engine: Engine, shifts: Shifts, sums: list[_FractionSum], alphas: Array, betas: Array
) -> None:
    """Add to each sum an allowance for rounding, which is measured on Lanczos's matrix T.

    It is ε·Σ ‖w_i (T - ξ_i)⁻¹e‖ for adding up the solutions, where e = ‖b‖e_1, and a multiple of
    ε‖A‖·‖Σ w_i (T - ξ_i)⁻²e‖ for perturbing A.
    """
    m = len(alphas)
    e = np.r_[betas[0] + 0j, np.zeros(m - 1)]
    for k, fraction_sum in enumerate(sums):
        sum_of_norms = 0.0
        derivative = np.zeros(m, complex)
        for i in np.flatnonzero(shifts.sum_indices == k):
            bands = np.array([betas[:m], alphas - shifts.poles[i], betas[1 : m + 1]], complex)
            x = shifts.weights[i] * scipy.linalg.solve_banded((1, 1), bands, e, check_finite=False)
            derivative += scipy.linalg.solve_banded((1, 1), bands, x, check_finite=False)
            sum_of_norms += scipy.linalg.norm(x, check_finite=False)
        slope = scipy.linalg.norm(
            derivative.real if engine.is_real else derivative, check_finite=False
        )
        perturbation = perturbation_error(engine.eps, fraction_sum.interval.radius * slope)
        fraction_sum.rounding_error += engine.eps * sum_of_norms + perturbation
