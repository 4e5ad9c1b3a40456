"""`RationalKrylov("multigrid")`: a rational function with real poles, chosen beforehand.

A Krylov basis would grow with the number of solves; these two sums take a fixed few vectors. Each
solve goes only as far as its weight in the answer needs. The error is that of the scalar fit, plus
each solve's residual times the most that the rest of the sum makes of it.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..control.enclosure import Span
from ..control.outputs import Row, groups, in_groups
from ..control.retry import Tightening
from ..control.rounding import BELOW_ROUNDING, perturbing, summing, truncation_goal
from ..core import Array, Status, Vectors
from ..core.diffusion_network import DiffusionNetwork, NotADiffusion
from ..functions.mittag import MittagLeffler
from ..krylov.truncation import BETWEEN_SAMPLES
from ..method import (
    Method,
    Outcome,
    Problem,
    Solver,
    Term,
    Tolerance,
    Unsuitable,
    clear,
    overflow,
    singular,
    stalled,
)
from ..multigrid.preconditioner import GroundState
from ..multigrid.systems import Residual, ShiftedSystems
from .newton import NewtonForm, samples
from .partial_fractions import RationalFit, approximate, gauss_nodes

_VECTORS, _SINGLE_VECTORS = 27, 46  # the hierarchy is no smaller in single precision
_POLE = 12.0  # in units of 1/t: the repeated pole at which exp and φ take the fewest digits
SHORTEST_SHARED = 1 / 50  # of the longest time: a pole serves a limited range of times well
_FIT_SHARE, _SOLVES_SHARE = 0.25, 0.6  # of the tolerance; the rest is for a misjudged answer
_TIGHT_DECAY, _TIGHT_RATIO = 2.0, 8.0
"""Bounds on the least eigenvalue may differ by so much times 1/t, or by this factor at a cut."""
_FELT, _FAINT = 0.1, 1e-12
"""Poles go where f still differs from its value at the far end by the first share, times √rtol,
and from that at the near end by the second."""
_SLOPE_STEP = 1e-3
_FEWEST = 0.8  # of the nodes that theory asks for: where the search for enough begins
_OVERLAP = 0.5  # an approximate ground state's share of b may overstate the true one's
_GAIN_SLACK = 1.5  # more terms are not worth lowering the solves' error by less than this factor
_OTHERS = "TwoPassLanczos(), or RationalKrylov('direct') if it supports f"


def multigrid_vectors(problem: Problem) -> int:
    """The most that the hierarchy and the solves take, beside the outputs."""
    return _SINGLE_VECTORS if problem.engine.dtype == np.float32 else _VECTORS


def _is_entire(term: Term) -> bool:
    return not term.f.singularities


def _has_fractions(term: Term) -> bool:
    form = term.f.integral
    return form is not None and form.inner == 1 and form.power <= 1


def network_of(problem: Problem) -> DiffusionNetwork:
    """Raises `Unsuitable` unless multigrid can serve this operator and these functions."""
    scale, base, _ = problem.A.unwrap()
    try:
        if not problem.hermitian or scale.imag or not scale:
            raise NotADiffusion("it is not self-adjoint" if scale else "it couples no cells")
        medium = problem.memo.get(DiffusionNetwork) or base.diffusion_network(problem.engine.layout)
    except NotADiffusion as reason:
        raise Unsuitable(
            f"multigrid cannot handle this {type(base).__name__}: {reason}. Use"
            " RationalKrylov('direct'), or leave the method out"
        ) from None
    problem.memo[DiffusionNetwork] = medium
    for term in problem.all_terms:
        f, falls = term.f, term.t.real * scale.real * medium.unit > 0
        relaxes = f.phi_order is not None or (isinstance(f, MittagLeffler) and f.alpha <= 1)
        kinds = {s.kind if s.imag == (0, 0) else "other" for s in f.singularities}
        if kinds == {"cut"} and falls and not term.t.imag:
            raise Unsuitable(str(singular(term, "the spectrum, or multigrid cannot handle it")))
        if term.t.imag or not f.known or not ((relaxes and falls) or kinds in ({"cut"}, {"pole"})):
            raise Unsuitable(
                f"multigrid has no real poles for {f.name} at this t: it takes decaying exp and φ,"
                " powers, log and exp(-tA^α). Use Chebyshev(), or leave the method out"
            )
    return medium


def _share_poles(first: Row, row: Row) -> bool:
    (longest,), (term,) = first, row
    if _is_entire(longest):
        return _is_entire(term) and abs(term.t) > SHORTEST_SHARED * abs(longest.t)
    is_alike = (term.f.singularities, term.t) == (longest.f.singularities, longest.t)
    return is_alike and not (_has_fractions(longest) or _has_fractions(term))


def pole_groups(problem: Problem) -> int:
    """How many sets of poles the outputs take, each with solves of its own."""
    return len(groups(problem, lambda first, row: _share_poles(first[:1], row[:1])))


def with_multigrid(method: Method, problem: Problem) -> Solver:
    medium = network_of(problem)
    problem.require_vectors(method, multigrid_vectors(problem))
    problem.engine.require_memory(multigrid_vectors(problem))

    def make(group: Problem) -> Solver:
        kind = _GaussSum if _has_fractions(group.all_terms[0]) else _NewtonSum
        return kind(group, ShiftedSystems(group, medium))

    return in_groups(problem, make, _share_poles)


class _Errors(NamedTuple):
    """Each has an entry for each output."""

    fit: Array
    solves: Array
    rounding: Array


class _Goal(NamedTuple):
    allowed: Callable[[Array], Array]
    """From the norms of the outputs so far, the errors that they may have in the end."""
    rtol: float
    report: Callable[[], None]


class _PoleSum(Solver):
    """Everything here is in terms of P, whose spectrum lies from `least.low` to `most`."""

    def __init__(self, problem: Problem, systems: ShiftedSystems) -> None:
        self.engine, self.systems, self.terms = problem.engine, systems, problem.all_terms
        term, region = self.terms[0], problem.facts.region
        low, self.most = sorted(map(self._to_p, (region.left, region.right)))
        # The nearest feature of f lies at `origin`: its singularity, or for exp the repeated pole.
        if _is_entire(term):
            rate = math.sqrt(abs(term.t)) * math.sqrt(abs(self.terms[-1].t)) * abs(systems.slope)
            self.origin = -_POLE / rate
        else:
            tip = max(s.real[1] for s in term.f.singularities)
            self.origin = self._to_p(tip / term.t.real)
        self.least, self.ground = self._lower_end(max(low, 0.0))
        if not self.least.low > self.origin:
            # A cut takes in all below its tip, but a pole may lie between eigenvalues or beyond.
            has_cut = any(s.kind == "cut" for s in term.f.singularities)
            is_met = self.least.high <= self.origin if has_cut else self.least.high == self.origin
            if is_met and not np.isfinite(self._values(self.origin)).all():
                raise singular(term, "the interval that the spectrum spans")
            raise Unsuitable(
                f"multigrid could not prove that {term.f.name} is singular only beyond the smooth"
                f" end of the spectrum; use {_OTHERS}"
            )
        self.most = max(self.most, 2 * self.least.low - self.origin)
        self.points = samples(self.least.low, self.most, self.least.low - self.origin)
        self.values = self._values(self.points)
        if not np.isfinite(self.values).all():
            raise overflow()
        # Links round relative to themselves, so the low end feels only its own last digit.
        step = _SLOPE_STEP * (self.least.low - self.origin)
        slopes = abs(self._values(self.least.low + step) - self.values[0]) / step
        self.sensitivity = slopes * (self.least.low + systems.drift)

    def _to_p(self, z: float) -> float:
        return (self.systems.top - z) / self.systems.slope

    def _values(self, p: Array | float) -> Array:
        z = self.systems.top - self.systems.slope * np.asarray(p)
        return np.stack([term(z) for term in self.terms], axis=-1)

    def _lower_end(self, low: float) -> tuple[GroundState, Array | None]:
        """With its eigenvector, roughly, from which to foresee the size of an answer."""
        systems, origin, is_entire = self.systems, self.origin, _is_entire(self.terms[0])

        def is_tight(low: float, high: float) -> bool:
            if is_entire:
                return (high - low) * abs(self.terms[0].t * systems.slope) <= _TIGHT_DECAY
            return high <= origin or high - origin <= _TIGHT_RATIO * (low - origin)

        if systems.null is not None and is_entire:
            return GroundState(low, self.most, True), None
        known, is_gap = systems.multigrid.ground_states, systems.null is not None
        if is_gap not in known or not (is_gap or is_tight(*known[is_gap][0][:2])):
            v = self.engine.zeros()
            if systems.null is None:
                shift = -origin / _POLE if is_entire else -origin
                least = systems.ground_state(v, low, max(shift, self.engine.eps**2), is_tight)
            else:
                least = systems.gap(v, low)
            self.engine.assign(v, v, 1 / (self.engine.norm(v) or 1))
            known[is_gap] = least, v
        return known[is_gap]

    def _foreseen(self, b: Array, norm: float) -> Array:
        """The outputs' norms, on the low side."""
        sizes = abs(self.values)
        if self.ground is None:  # noise has this much of any eigenvector
            slowest = _OVERLAP * norm * sizes[0] / math.sqrt(self.engine.dimension)
        else:
            share = abs(self.engine.inner([self.ground], b)[0])
            slowest = _OVERLAP * share * abs(self._values(min(self.least.high, self.most)))
        return np.asarray(np.fmax(slowest, norm * sizes.min(axis=0)))

    @abstractmethod
    def _sum(self, b: Array, norm: float, values: Vectors, goal: _Goal) -> _Errors: ...

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, (b,), tightening = self.engine, sources, Tightening()
        norm = engine.norm(b)
        foreseen, ceiling = self._foreseen(b, norm), np.inf
        floor = BELOW_ROUNDING * engine.eps * norm * abs(self.values).max(axis=0)

        def allowed(so_far: Array) -> Array:
            errors = np.minimum(tol.allowed(np.maximum(foreseen, so_far)), ceiling)
            return np.asarray(np.maximum(tightening.share * errors, floor))

        while True:
            goal = _Goal(allowed, tightening.share * tol.rtol, lambda: tol.report(math.inf))
            errors = self._sum(b, norm, values, goal)
            norms = np.array([engine.norm(value) for value in values])
            rounding = errors.rounding + perturbing(engine.eps, norm * self.sensitivity)
            reducible = errors.fit + errors.solves
            wanted = np.maximum(truncation_goal(tol.allowed(norms), rounding), floor)
            with np.errstate(all="ignore"):  # an answer that underflows is allowed no error
                excess = float(np.max(reducible / wanted, where=reducible > 0, initial=0))
            if excess <= 1:
                break
            was_misjudged = np.isinf(ceiling).all() and (allowed(norms) > wanted).any()
            if not (was_misjudged or tightening.again(excess)):
                if (errors.solves > np.maximum(wanted, rounding)).any():
                    raise stalled(excess, _OTHERS)
                break
            ceiling = np.minimum(wanted, tol.allowed(np.maximum(norms - reducible, norms / excess)))
            clear(values)
        status = Status.BOUND if self.least.is_certain else Status.ESTIMATE
        return Outcome(reducible + rounding, status, norms=norms)


class _GaussSum(_PoleSum):
    """Gauss's rule for a Stieltjes function. Each solve starts from that for the shift above."""

    def __init__(self, problem: Problem, systems: ShiftedSystems) -> None:
        super().__init__(problem, systems)
        self.fits: dict[int, RationalFit] = {}

    def _fit(self, rtol: float) -> RationalFit:
        """Kept for each power of two, since an integrator's tolerance changes at every call."""
        bits = math.floor(math.log2(max(_FIT_SHARE * rtol, self.engine.eps)))
        if bits not in self.fits:
            top, slope, low = self.systems.top, self.systems.slope, self.least.low
            ends = Span(*sorted(top - slope * p for p in (low, self.most)))
            nodes = gauss_nodes((self.most - self.origin) / (low - self.origin), 2.0**bits)
            self.fits[bits] = approximate(self.terms[0], ends, 2.0**bits, int(_FEWEST * nodes))
        return self.fits[bits]

    def _sum(self, b: Array, norm: float, values: Vectors, goal: _Goal) -> _Errors:
        engine, systems, (value,), fit = self.engine, self.systems, values, self._fit(goal.rtol)
        rule = fit.r
        shifts = (rule.poles.real - systems.top) / systems.slope
        # (z - root)/(z - pole) = 1 + (pole - root)/(z - pole), and z - pole = -slope·(p + shift).
        weights = -rule.weights * (rule.poles - rule.root) ** rule.power / systems.slope
        engine.assign(value, b, rule.constant)
        size, solves, rounding, drift, mass = abs(rule.constant) * norm, 0.0, 0.0, 0.0, 0.0
        with engine.scratch(2) as (r, x):
            engine.assign(r, b)
            engine.assign(x, b, 0)
            order = np.argsort(-shifts)
            for turn, j in enumerate(order):
                if turn:
                    engine.update(r, 1, [x], [shifts[order[turn - 1]] - shifts[j]])
                least = self.least.low + shifts[j]
                gain = abs(weights[j]) / least
                allowed = _SOLVES_SHARE * goal.allowed(np.array([size]))[0]
                own = max(allowed - solves, allowed / len(order)) / (len(order) - turn)
                aim = own / (gain or math.inf)
                residual = systems.solve(shifts[j], r, x, aim, least, goal.report)
                systems.project(x)
                terms = [weights[j], rule.weights[j] * rule.power]
                size = math.sqrt(engine.update(value, 1, [x, b], terms, [value])[0].real)
                drift = math.hypot(drift, residual.rounding)
                solves, rounding = solves + gain * residual.norm, rounding + gain * drift
                mass = math.hypot(mass, size, 2 * abs(terms[1]) * norm)
        miss = BETWEEN_SAMPLES * min(fit.absolute * norm, fit.relative * size)
        return _Errors(*np.array([[miss], [solves], [rounding + summing(engine.eps, mass)]]))


class _NewtonSum(_PoleSum):
    """For any other f, and for several that share their solves."""

    def __init__(self, problem: Problem, systems: ShiftedSystems) -> None:
        super().__init__(problem, systems)
        peaks, origin = abs(self.values).max(axis=0), self.origin
        felt = _FELT * math.sqrt(max(problem.rtol, self.engine.eps))
        near, far = (
            self.points[(abs(self.values - self.values[end]) >= share * peaks).any(axis=1)]
            for end, share in ((0, _FAINT), (-1, felt))
        )
        first, last = near.min(initial=self.most), far.max(initial=self.least.low)

        def shift_for(node: float) -> float:
            if _is_entire(self.terms[0]):
                return -origin
            return float(np.clip(node, min(first, last), last)) - 2 * origin

        self.form = NewtonForm.fitted(self.points, self.values, shift_for, self.engine.eps)
        if (self.form.misses[-1] > max(_FIT_SHARE * problem.rtol, _FAINT) * peaks).any():
            raise Unsuitable(
                f"multigrid's real poles do not fit {self.terms[0].f.name} on this spectrum; use"
                " Chebyshev(), or leave the method out"
            )
        self.gains = self.form.gains(len(self.form.shifts))[0]

    def _sum(self, b: Array, norm: float, values: Vectors, goal: _Goal) -> _Errors:
        engine, systems, form = self.engine, self.systems, self.form
        fits, residuals, sizes = BETWEEN_SAMPLES * norm * form.misses, list[Residual](), [norm]
        solves = np.zeros(len(values))
        with engine.scratch(3) as (w, r, x):
            engine.assign(w, b)
            for k, coefficients in enumerate(form.coefficients):
                pairs = zip(values, coefficients, strict=True)
                squares = [engine.update(value, 1, [w], [c], [value])[0].real for value, c in pairs]
                allowed = goal.allowed(np.sqrt(squares) - fits[k])
                left = np.count_nonzero((fits[k:-1] > _FIT_SHARE * allowed).any(axis=1)) or 1
                if k == len(form.shifts) or (fits[k] <= _FIT_SHARE * allowed).all():
                    # The solves were aimed by the whole sum's gains; a part's can be far larger.
                    of_residuals, of_errors = form.gains(k)
                    norms, drifts = np.reshape(residuals, (k, 2)).T
                    room = np.maximum(allowed - fits[k], _GAIN_SLACK * solves)
                    if k == len(form.shifts) or (norms @ of_residuals <= room).all():
                        break
                shift, node, scale = form.shifts[k], form.nodes[k], form.scales[k]
                own = np.maximum(_SOLVES_SHARE * allowed - solves, allowed / len(fits)) / left
                with np.errstate(all="ignore"):
                    aim = np.min(own / self.gains[k], where=self.gains[k] > 0, initial=np.inf)
                engine.assign(r, w)
                engine.assign(x, w, 0)
                least = self.least.low + shift
                residuals.append(systems.solve(shift, r, x, aim, least, goal.report))
                solves += self.gains[k] * residuals[-1].norm
                engine.update(w, 1 / scale, [x], [-(node + shift) / scale])
                systems.project(w)
                sizes.append(engine.norm(w))
        rounding = np.hypot.reduce(drifts[:, None] * of_residuals, initial=0)
        rounding += summing(engine.eps, np.hypot.reduce(np.array(sizes)[:, None] * of_errors))
        return _Errors(fits[k], norms @ of_residuals, rounding)
