"""Markov chains and directed Laplacians, whose null vector is known on one side alone.

If the columns of M sum to zero, the constants u span its left null space. Its right null vector, a
chain's stationary state, is r = u - M⁻¹Mu, with M inverted on the vectors that sum to zero. With M
as A or as its adjoint, that gives the oblique projector P that `AroundNullSpace` needs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..control.budget import Budget
from ..control.outputs import prepare
from ..control.retry import tightened
from ..control.rounding import PROBE_MARGIN, RESOLUTION, ZERO_SHARE
from ..core import Array, ConvergenceError, Engine, Status, Vectors
from ..core.nullspace import NullSpace, NullSpaceEngine
from ..core.result import OutOfMatvecs
from ..core.spectrum import Constants
from ..core.work import MAX_MATVECS
from ..functions import inverse
from ..krylov.cycles import ONE_CYCLE_ORDER
from ..method import (
    Method,
    Outcome,
    Problem,
    Singular,
    Solver,
    Term,
    Tolerance,
    Unsuitable,
    out_of_matvecs,
)
from ..rational.rational_krylov import RationalKrylov
from .choice import Automatic
from .fallback import Choice, FallbackChain
from .null_space import AroundNullSpace, constants_of, is_infinite_at_zero, ones_for
from .problem import set_up

_FIRST_TRIAL, _SEARCH_EFFORT, _ESCALATION = 400, 5, 10
"""Products without the split; the search then gets so many times more, and the next round too.
Neither cost can be foreseen: one depends on the tolerance, the other on the mixing time."""
_PASS_RTOL, _MOST_PASSES = 1 / 4, 6
"""Of refinement. Beside a pole a method goes on to near rounding level whatever it is asked, and a
tight tolerance would only make other methods try after it."""
_SETTLED = 8  # a pass that lessens the residual by less than this has found only rounding
_FIRST_SHARE = 1 / 2  # of the tolerance: the two parts of the answer are not orthogonal


class _State(NamedTuple):
    """r, in the user's order, with the norms of its residual Mr and of its error M⁻¹Mr."""

    r: Array
    residual: float
    error: float
    leak: float
    """The modulus of its eigenvalue, relative to ‖A‖."""


def around_stationary(methods: Sequence[Method], problem: Problem, project: bool) -> Solver | None:
    """If A has such a null vector and f would feel it. The last of `methods` is the user's."""
    if problem.hermitian or problem.null_space_split or not methods[-1].splits_null_space:
        return None
    constants = constants_of(problem, project)
    if constants is None or problem.max_vectors < math.inf:
        return None
    # The adjoint of a mere product is the user's word, which nothing here would check.
    if not (constants.is_left or problem.facts.region.is_bounded):
        return None
    if is_infinite_at_zero(problem):
        turns = partial(_turns, methods, problem, constants, [(0, math.inf)])  # with no trial
        return FallbackChain(problem, turns) if project else None
    if problem.engine.work.max_matvecs < 2 * _SEARCH_EFFORT * _FIRST_TRIAL:
        return None  # too few to share with a search
    unsplit = FallbackChain(problem, lambda: map(Choice, methods))
    turns = partial(_turns, methods, problem, constants, _rounds(problem.engine))
    solver = FallbackChain(problem, turns, unsplit.prepared)
    return _UnlessMassless(solver, unsplit) if constants.is_left else solver


def _rounds(engine: Engine) -> list[tuple[float, float]]:
    """The products for a trial without the split, and for the search. That has half the budget."""
    trial, left, rounds = _FIRST_TRIAL, min(engine.work.max_matvecs, MAX_MATVECS) / 2, []
    whole = engine.dimension * (engine.dimension <= ONE_CYCLE_ORDER)
    while left > _ESCALATION * (effort := _SEARCH_EFFORT * trial):
        rounds.append((trial + whole, effort))
        trial, left = _ESCALATION * trial, left - effort
    return [*rounds, (trial + whole, left)]


def _turns(
    methods: Sequence[Method], problem: Problem, constants: Constants,
    rounds: list[tuple[float, float]],
) -> Iterator[Choice]:  # fmt: skip
    for trial, effort in rounds:
        if trial:
            yield Choice(methods[0], trial)
        is_cut_short = problem.engine.remaining <= effort
        try:
            state = _search(methods[-1], problem, constants, effort)
        except OutOfMatvecs:
            if is_cut_short:  # a plan's later calls must search again
                raise
            continue
        except (ConvergenceError, Singular, Unsuitable):
            break
        yield Choice(_Split(methods[-1], constants, state), patience=0)
        break
    yield from map(Choice, methods)


class _UnlessMassless(Solver):
    """A b that sums to zero has no stationary part, and needs no split."""

    def __init__(self, solver: FallbackChain, unsplit: Solver) -> None:
        self.solver, self.unsplit, self.engine = solver, unsplit, solver.problem.engine

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        rounding = ZERO_SHARE * self.engine.eps * math.sqrt(self.engine.size)
        has_mass = any(abs(b.sum(dtype=complex)) > rounding * self.engine.norm(b) for b in sources)
        return (self.solver if has_mass else self.unsplit).solve(sources, values, tol)


def _moved(problem: Problem, null: NullSpace, sigma: float) -> Problem:
    engine = NullSpaceEngine(problem.engine, null, sigma)
    return replace(problem, engine=engine, null_space_split=True, memo={})


def _search(method: Method, problem: Problem, constants: Constants, effort: float) -> _State:
    """In at most `effort` products."""
    outer, terms = problem.engine, ((Term(inverse, 1.0),),)
    if constants.is_left:
        conserving = replace(problem, terms=terms)
    else:
        conserving = set_up(problem.A.H, outer.dtype, terms, problem.rtol, Budget(), outer.work)
        conserving.engine.noise = outer.noise
    conserving = _moved(conserving, NullSpace(ones_for(outer)), constants.mean)
    # Whoever asks for factors has room for them. A solver of the user's knows no adjoint.
    has_solves = isinstance(method, RationalKrylov) and not callable(method.solver)
    with outer.work.limit(effort):
        solver = prepare(method if has_solves else Automatic(), conserving)
        return _refined(
            conserving, solver, Tolerance(_PASS_RTOL, 0.0, lambda _: outer.work.report(math.inf))
        )


def _refined(problem: Problem, solver: Solver, tol: Tolerance) -> _State:
    """By iterative refinement, to a last pass whose residual is a sample of rounding error."""
    engine = problem.engine
    assert isinstance(engine, NullSpaceEngine)
    r, size, gain = np.full(engine.size, engine.size**-0.5, engine.dtype), math.inf, 0.0
    with engine.scratch(2) as (residual, correction):
        for _ in range(_MOST_PASSES):
            if not engine.remaining:
                raise out_of_matvecs()
            engine.base.sweep(r, residual)
            # Rounded entries move the eigenvalue off zero, and r is to be its eigenvector.
            eigenvalue = residual.sum(dtype=complex) / r.sum(dtype=complex)
            engine.update(residual, 1, [r], [-eigenvalue])
            engine.project_out(residual)
            former, size = size, engine.norm(residual)
            rounding = engine.eps * problem.norm * engine.norm(r)
            if not size:  # by luck, which proves no more than a rounded residual would
                size = rounding
                break
            engine.assign(residual, residual, 1 / size)
            correction.fill(0)
            missed = solver.solve([residual], [correction], tol).errors[0]
            engine.update(r, 1, [correction], [-size])
            gain = engine.norm(correction) + missed
            if size <= rounding or size > former / _SETTLED:
                break
    is_zero = abs(eigenvalue) <= RESOLUTION * engine.eps * problem.norm
    if not (is_zero or problem.facts.region.is_bounded):
        raise Unsuitable("a few columns lose what the probe has taken for rounding")
    return _State(engine.layout.unpack(r), size, size * gain, abs(eigenvalue) / problem.norm)


def _misfits(problem: Problem, side: float, state: _State) -> Array:
    """‖(f(M) - f(0))·e‖ for each output and source, where e is the error of r.

    At an eigenvalue z, e has at most its own norm, and at most the residual's over z. Noise has a
    share of 1/√N in the slowest mode, which limits how small z may be.
    """
    residual, error = state.residual, state.error
    typical = residual / error if error else problem.norm
    z = np.append(np.geomspace(typical * problem.engine.size**-0.5, problem.norm, 64), typical)

    def misfit(term: Term) -> float:
        at_zero = np.nan_to_num(term.sampled(np.zeros(1)), posinf=0, neginf=0)
        changes = np.nan_to_num(np.abs(term.sampled(math.copysign(1, side) * z) - at_zero))
        return float((changes * np.minimum(error, residual / z)).max())

    return np.array([[PROBE_MARGIN * misfit(term) for term in row] for row in problem.terms])


@dataclass(frozen=True, eq=False)
class _Split(Method):
    method: Method
    constants: Constants
    state: _State

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return _SplitSolver(self, problem)


class _SplitSolver(Solver):
    def __init__(self, split: _Split, problem: Problem) -> None:
        self.method, self.engine, sigma = split.method, problem.engine, split.constants.mean
        self.misfits = _misfits(problem, sigma, split.state)
        r, ones = split.state.r, ones_for(self.engine)
        null = NullSpace(r, dual=ones) if split.constants.is_left else NullSpace(ones, dual=r)
        if is_infinite_at_zero(problem):  # elsewhere only rounding has passed for zero
            null = replace(null, leak=split.state.leak)
        moved = _moved(problem, null, sigma)
        self.solver = AroundNullSpace(prepare(self.method, moved), moved, project=True)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        misfits = self.misfits @ [self.engine.norm(b) for b in sources]

        def attempt(own: Tolerance) -> tuple[Outcome, float]:
            outcome = self.solver.solve(sources, values, own)
            outcome = outcome.with_norms(self.engine, values)
            method = outcome.method or self.method
            whole = Outcome(outcome.errors + misfits, Status.ESTIMATE, method, outcome.norms)
            # A tighter tolerance does nothing for the stationary state.
            is_limited = whole._replace(errors=misfits).excess(tol) > 1
            return whole, 0.0 if is_limited else outcome.excess(own)

        return tightened(attempt, self.engine, values, tol, _FIRST_SHARE)
