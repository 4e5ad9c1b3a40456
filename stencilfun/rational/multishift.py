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

from ..control.enclosure import Span, estimated_span, stated_span
from ..control.retry import tighter
from ..control.rounding import BASIS_MASS, ZERO_SHARE, perturbing, summing
from ..core import Array, ConvergenceError, Engine, Region, Status, Vectors
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, Unsuitable, out_of_matvecs
from .cost import multishift_cost
from .partial_fractions import RationalFit, approximate
from .shifted_cg import Shifts, Targets, direction_vectors, solve_shifted_systems

_ATTEMPTS = 5


_BLOCK = 8  # Lanczos steps between two updates of the directions
_MOST_DIRECTIONS = 96
_CONTOUR_SHARE, _CUT_SHARE = 1 / 100, 1 / 4
"""Of rtol, for the fit. A contour's error is relative to f's peak; the answer may be smaller."""
_DECAYED = 1e-3  # of ‖b‖: an exponential so small needs the contour moved up to the spectrum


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


@dataclass
class _FractionSum:
    """value ← r(A)b, to within `goal` or the tolerance, whichever is less."""

    fit: RationalFit
    span: Span
    value: Array
    goal: float
    iteration: float = 0.0
    rounding: float = 0.0
    inside: bool = True
    """Whether the Ritz values kept within the span."""
    share: float = 0.5
    """The part of the tolerance for each group of its poles."""


class _Approach(NamedTuple):
    """How one output is to be computed."""

    term: Term
    span: Span
    caution: float
    """That with which the span was estimated; below 1 if it was given."""
    accuracy: float
    fit: RationalFit
    goal: float = math.inf


class _MultiShiftSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        estimated: dict[Hashable, Span] = {}
        self.outputs: dict[int, _Approach] = {}
        for k, term in sorted(enumerate(problem.all_terms), key=lambda pair: -abs(pair[1].t)):
            entire, stated = term.f.phi_order is not None, stated_span(problem, term)
            kind = term.t.real > 0 if entire else (term.f, term.t)  # the longest time serves all
            if stated is None and kind not in estimated:
                estimated[kind] = estimated_span(problem, term)
            span = stated or estimated[kind]
            accuracy = max(
                problem.rtol * (_CONTOUR_SHARE if entire else _CUT_SHARE), problem.engine.eps
            )
            fit = approximate(term, span, accuracy)
            self.outputs[k] = _Approach(term, span, 0.5 if stated else 1.0, accuracy, fit)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, region = self.problem.engine, self.problem.facts.region
        pending, beta = dict(self.outputs), engine.norm(sources[0])
        errors, status = np.zeros(len(values)), Status.BOUND
        for _ in range(_ATTEMPTS):
            sums = [_FractionSum(o.fit, o.span, values[k], o.goal) for k, o in pending.items()]
            add_fractions(self.problem, sums, sources[0], tol)
            for (k, output), found in zip(list(pending.items()), sums, strict=True):
                errors[k], better = self._review(output, found, beta, tol)
                if better is not None:
                    pending[k] = better
                    continue
                span = pending.pop(k).span
                if span.gap or Region.real(span.low, span.high) & region != region:
                    status = Status.ESTIMATE
            if not pending:
                return Outcome(errors, status)
        raise ConvergenceError("no interval was found that holds the spectrum; use Restarted()")

    def _review(
        self, output: _Approach, found: _FractionSum, beta: float, tol: Tolerance
    ) -> tuple[float, _Approach | None]:
        """The error, and a better way if that is too large and can be lessened."""
        engine, (term, span, caution, accuracy, fit, goal) = self.problem.engine, output
        norm = engine.norm(found.value)
        allowed = max(float(tol.allowed(norm)), float(np.finfo(engine.dtype).tiny))
        rational = min(fit.absolute * beta, fit.relative * norm if norm else math.inf)
        rounding = found.rounding + summing(engine.eps, BASIS_MASS * norm)
        total = found.iteration + rounding + rational
        loose = term.f.phi_order == 0 and caution < 1 and norm < _DECAYED * beta
        reducible = found.iteration + rational * (accuracy > engine.eps) > rounding
        if found.inside and (total <= allowed or not (loose or reducible)):
            return total, None
        if loose or not found.inside:
            caution *= 2
            span = estimated_span(self.problem, term, caution)
        else:
            goal = allowed
        if found.inside:
            accuracy = max(tighter(accuracy, total / allowed), engine.eps)
        return total, _Approach(
            term, span, caution, accuracy, approximate(term, span, accuracy), goal
        )


def add_fractions(problem: Problem, sums: list[_FractionSum], b: Array, tol: Tolerance) -> None:
    """Compute the sums. Those that start from the same multiple of b share a Lanczos process."""
    engine = problem.engine
    families: dict[tuple[int, complex, bool], list[_FractionSum]] = {}
    for one in sums:
        r = one.fit.r
        engine.assign(one.value, b, r.constant)
        families.setdefault((r.power, r.root, np.iscomplexobj(r.poles)), []).append(one)
    for (power, root, _), family in families.items():
        for shifts in _fitting_shifts(problem, family):
            if engine.remaining <= power:
                raise out_of_matvecs()
            count = direction_vectors(engine, shifts.poles) + _BLOCK + 1
            with engine.scratch(int(min(count, problem.ample_vectors))) as work:
                engine.assign(work[-1], b)  # and then times (A - root)^power
                for _ in range(power):
                    engine.sweep(work[-1], work[-2], 1, [work[-1]], [-root])
                    work[-2:] = work[-1], work[-2]
                # CG for all shifts, until max |Σ w_i ρ_i / (z - ξ_i)| is within each sum's share
                goals = np.array([(one.goal, one.share) for one in family]).T.copy()
                targets = Targets(float(tol.rtol), float(tol.atol), engine.eps, *goals)
                values = [one.value for one in family]
                errors, *T = solve_shifted_systems(
                    engine, shifts, targets, work, values, tol.report
                )
            for one, error in zip(family, errors, strict=True):
                one.iteration += float(error)
            if len(T[0]):
                _check(engine, shifts, family, *T)


def _fitting_shifts(problem: Problem, sums: list[_FractionSum]) -> Iterator[Shifts]:
    """As many at a time as fit in memory; the slow ones first."""
    room, parts = min(problem.ample_vectors - 2, _MOST_DIRECTIONS), []
    points = max(len(one.fit.points) for one in sums)
    paired = problem.engine.is_real and np.iscomplexobj(sums[0].fit.r.poles)
    for k, one in enumerate(sums):
        poles, weights = one.fit.r.poles, one.fit.r.weights
        if paired:  # one of each conjugate pair
            poles, weights = poles[poles.imag > 0], 2 * weights[poles.imag > 0]
        order = np.argsort(np.abs(one.fit.points[:, None] - poles).min(axis=0), kind="stable")
        parts.append((poles[order], weights[order], np.full(len(poles), k)))
    poles, weights, owners = map(np.concatenate, zip(*parts, strict=True))
    size = int((room - 1) / 2 if paired else room)
    for k, one in enumerate(sums):
        one.share = 0.5 / len(np.unique(np.flatnonzero(owners == k) // size))
    for some in (slice(start, start + size) for start in range(0, len(poles), size)):
        z = np.array([np.resize(sums[k].fit.points, points) for k in owners[some]])
        gains = weights[some, None] / (z - poles[some, None])
        yield Shifts(poles[some], weights[some], owners[some], gains)


def _check(
    engine: Engine, shifts: Shifts, sums: list[_FractionSum], diagonal: Array, norms: Array
) -> None:
    """Hold the Ritz values against the spans, and allow for rounding."""
    m = len(diagonal)
    start = np.r_[norms[0] + 0j, np.zeros(m - 1)]
    low, high = (
        scipy.linalg.eigvalsh_tridiagonal(diagonal, norms[1:m], select="i", select_range=(i, i))[0]
        for i in (0, m - 1)
    )
    for k, one in enumerate(sums):
        slack = (ZERO_SHARE + m) * engine.eps * one.span.radius
        one.inside &= bool(one.span.low - slack <= low and high <= one.span.high + slack)
        sizes, slope = 0.0, np.zeros(m, complex)
        for i in np.flatnonzero(shifts.owners == k):
            bands = np.array([norms[:m], diagonal - shifts.poles[i], norms[1 : m + 1]], complex)
            x = shifts.weights[i] * scipy.linalg.solve_banded(
                (1, 1), bands, start, check_finite=False
            )
            slope += scipy.linalg.solve_banded((1, 1), bands, x, check_finite=False)
            sizes += scipy.linalg.norm(x, check_finite=False)
        sensitivity = scipy.linalg.norm(slope.real if engine.is_real else slope, check_finite=False)
        one.rounding += engine.eps * sizes + perturbing(engine.eps, one.span.radius * sensitivity)
