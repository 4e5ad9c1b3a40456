"""The method behind `RationalKrylov("multigrid")`: f(A)b ≈ r(A)b, with real poles fixed in advance.

1. Enclose the spectrum of A in an interval, by inverse iteration (`FittingInterval`).
2. Fit a rational function r with real poles to f on that interval: by a Gauss rule if f is a
   Stieltjes function (`GaussSum`), and otherwise by interpolation (`NewtonSum`).
3. Predict the norm of the answer, which turns the relative tolerance into an absolute one.
4. Evaluate r(A)b, with one shifted solve for each pole (`MultigridSolver`).
5. If the error bound misses the tolerance for the true norm, repeat step 4 with a tighter goal.

A step of a solve takes seven products. No basis is kept, so the memory is a fixed number of
vectors, however many solves there are.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..control.outputs import Row, groups, in_groups
from ..control.retry import Tightening
from ..control.rounding import BELOW_ROUNDING, truncation_goal
from ..core import Array, Status, Vectors
from ..core.diffusion_network import DiffusionNetwork, NotADiffusion
from ..functions.base import is_entire
from ..functions.mittag import MittagLeffler
from ..method import (
    Method,
    Outcome,
    Problem,
    Solver,
    Term,
    Tolerance,
    Unsuitable,
    clear,
    singular,
    stalled,
)
from ..multigrid.system import DiffusionSystem
from .fitting_interval import OTHER_METHODS, FittingInterval
from .pole_sums import GaussSum, NewtonSum, PoleSum, PoleSumGoal
from .solvers.multigrid import MultigridSolver

SHORTEST_SHARED = 1 / 50
"""A pole suits a limited range of times. Those down to this share of the longest use the same."""
_VECTORS, _SINGLE_PRECISION_VECTORS = 27, 46
"""The second count is higher because the hierarchy is no smaller in single precision."""


@dataclass(frozen=True)
class FixedPoles(Method):
    """Rational approximation with fixed real poles and multigrid solves. It is not public."""

    public_method: Method
    """This is the method that the user chose, which error messages must name."""

    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        network = network_of(problem)
        problem.require_vectors(self.public_method, multigrid_vectors(problem))
        problem.engine.require_memory(multigrid_vectors(problem))

        def prepare_group(group: Problem) -> Solver:
            system = DiffusionSystem(group, network)
            interval = FittingInterval(group, system)
            solver = MultigridSolver(system, interval.least.low)
            if _has_gauss_rule(group.all_terms[0]):
                return FixedPoleSolver(GaussSum(interval, solver))
            return FixedPoleSolver(NewtonSum(interval, solver, group.rtol))

        return in_groups(problem, prepare_group, _share_poles)


class FixedPoleSolver(Solver):
    """Steps 3 to 5 of the algorithm, for outputs that share their poles."""

    def __init__(self, pole_sum: PoleSum) -> None:
        self.pole_sum = pole_sum

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, interval = self.pole_sum.engine, self.pole_sum.interval
        (b,) = sources
        b_norm = engine.norm(b)
        predicted_norms = interval.predicted_norms(b, b_norm)
        # No attempt aims below `floor`, where rounding hides any gain, or above `ceiling`, which
        # an attempt that has missed sets for the next.
        floor = BELOW_ROUNDING * engine.eps * b_norm * abs(interval.values).max(axis=0)
        ceiling = np.inf
        tightening = Tightening()

        def allowed(norms_so_far: Array) -> Array:
            errors = np.minimum(tol.allowed(np.maximum(predicted_norms, norms_so_far)), ceiling)
            return np.asarray(np.maximum(tightening.share * errors, floor))

        while True:
            goal = PoleSumGoal(allowed, tightening.share * tol.rtol, lambda: tol.report(math.inf))
            errors = self.pole_sum.evaluate(b, b_norm, values, goal)

            norms = np.array([engine.norm(value) for value in values])
            rounding = errors.rounding + interval.perturbation_errors(b_norm)
            truncation = errors.fit + errors.solves
            wanted = np.maximum(truncation_goal(tol.allowed(norms), rounding), floor)
            with np.errstate(all="ignore"):  # An answer that underflows is allowed no error.
                excess = float(np.max(truncation / wanted, where=truncation > 0, initial=0))
            if excess <= 1:
                break

            # If the first attempt merely aimed too high, a ceiling will do without tightening.
            aimed_too_high = np.isinf(ceiling).all() and (allowed(norms) > wanted).any()
            if not (aimed_too_high or tightening.again(excess)):
                if (errors.solves > np.maximum(wanted, rounding)).any():
                    raise stalled(excess, OTHER_METHODS)
                break
            low_norms = np.maximum(norms - truncation, norms / excess)
            ceiling = np.minimum(wanted, tol.allowed(low_norms))
            clear(values)
        status = Status.BOUND if interval.least.is_proved else Status.ESTIMATE
        return Outcome(truncation + rounding, status, norms=norms)


def multigrid_vectors(problem: Problem) -> int:
    """Return the most vectors that the hierarchy and the solves take, beside the outputs."""
    return _SINGLE_PRECISION_VECTORS if problem.engine.dtype == np.float32 else _VECTORS


def network_of(problem: Problem) -> DiffusionNetwork:
    """Return A as a diffusion network, or raise `Unsuitable` if A or f does not suit the method."""
    scale, base, _ = problem.A.unwrap()
    try:
        if not problem.hermitian or scale.imag or not scale:
            raise NotADiffusion("it is not self-adjoint" if scale else "it couples no cells")
        if DiffusionNetwork not in problem.memo:
            problem.memo[DiffusionNetwork] = base.diffusion_network(problem.engine.layout)
    except NotADiffusion as reason:
        raise Unsuitable(
            f"multigrid cannot handle this {type(base).__name__}: {reason}. Use"
            " RationalKrylov('direct'), or leave the method out"
        ) from None
    network: DiffusionNetwork = problem.memo[DiffusionNetwork]
    for term in problem.all_terms:
        _require_real_poles(term, extends_left=term.t.real * scale.real * network.unit > 0)
    return network


def _require_real_poles(term: Term, extends_left: bool) -> None:
    """Raise `Unsuitable` unless real poles can approximate f on the spectrum of tA.

    `extends_left` says that the stiff end of that spectrum is the left one, as it is for heat flow.
    """
    f = term.f
    decays_to_the_left = f.phi_order is not None or (isinstance(f, MittagLeffler) and f.alpha <= 1)
    kinds = {s.kind if s.imag == (0, 0) else "off the real axis" for s in f.singularities}
    if kinds == {"cut"} and extends_left and not term.t.imag:
        raise Unsuitable(str(singular(term, "the spectrum, or multigrid cannot handle it")))
    is_supported = (decays_to_the_left and extends_left) or kinds in ({"cut"}, {"pole"})
    if term.t.imag or not f.known or not is_supported:
        raise Unsuitable(
            f"multigrid has no real poles for {f.name} at this t: it supports decaying exp and φ,"
            " powers, log and exp(-tA^α). Use Chebyshev(), or leave the method out"
        )


def pole_groups(problem: Problem) -> int:
    """Return the number of sets of poles that the outputs need. Each set has separate solves."""
    return len(groups(problem, lambda first, row: _share_poles(first[:1], row[:1])))


def _share_poles(first: Row, row: Row) -> bool:
    """Return whether an output can use the poles of `first`, which has the longest time."""
    (longest,), (term,) = first, row
    if is_entire(longest.f):
        return is_entire(term.f) and abs(term.t) > SHORTEST_SHARED * abs(longest.t)
    is_alike = (term.f.singularities, term.t) == (longest.f.singularities, longest.t)
    return is_alike and not (_has_gauss_rule(longest) or _has_gauss_rule(term))


def _has_gauss_rule(term: Term) -> bool:
    """Return whether f is a Stieltjes function, perhaps times z - root and plus a constant."""
    form = term.f.integral
    return form is not None and form.inner == 1 and form.power <= 1
