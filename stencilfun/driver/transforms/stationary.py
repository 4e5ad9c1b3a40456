"""Deflation for Markov chains and directed Laplacians, whose null vector is known on one side only.

If the columns of M sum to zero, the constants span its left null space. Its right null vector is a
chain's stationary state, which takes linear solves to find. With M as A or as Aᴴ, the two give the
oblique projector P that `Deflation` needs.

Where f(0) is finite the call may well succeed without that. Neither cost can be foreseen, since one
depends on the tolerance and the other on the mixing time. So a plain solve and the search take
turns, with growing caps on their products.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ...control.outputs import prepare
from ...control.rounding import PROBE_MARGIN
from ...control.transform import Reduction, TransformedSolver
from ...core import Array, ConvergenceError, Engine, Status, Vectors
from ...core.nullspace import NullSpace
from ...core.result import OutOfProducts
from ...core.work import MAX_MATVECS
from ...core.zero_thresholds import ZERO_SHARE
from ...krylov.cycles import ONE_CYCLE_ORDER
from ...method import Method, Outcome, Problem, Singular, Solver, Term, Tolerance, Unsuitable
from ..fallback import Choice, FallbackChain
from ..null_finder import NullVectors, StationaryState, find_stationary_state, is_infinite_at_zero
from .deflation import Deflation

_FIRST_CAP = 400
"""The first plain solve gets so many products."""
_SEARCH_FACTOR, _GROWTH = 5, 10
"""A search gets the first factor times the products of the solve before it, and each round gets the
second factor times those of the round before."""
_SAMPLED_EIGENVALUES = 64

Round = tuple[float, float]
"""The caps on the products of a plain solve, and of the search that follows if that fails."""


def solver_with_stationary_state(
    plain_ways: Sequence[Choice], problem: Problem, constants: NullVectors, project: bool
) -> Solver | None:
    """Return a solver that deflates the stationary state if need be; None if it never would.

    `plain_ways` solve the problem without deflation. They all have the user's method.
    """
    # Without entries, A's adjoint is only the user's word, which nothing here could check.
    has_operator_to_search = constants.is_left or problem.facts.region.is_bounded
    if problem.max_vectors < math.inf or not has_operator_to_search:
        return None
    if is_infinite_at_zero(problem):
        search_first = partial(_choices, plain_ways, problem, constants, [(0, math.inf)])
        return FallbackChain(problem, search_first) if project else None
    if problem.engine.work.max_matvecs < 2 * _SEARCH_FACTOR * _FIRST_CAP:
        return None  # There are too few products to share with a search.
    plain = FallbackChain(problem, partial(iter, plain_ways))
    in_turns = partial(_choices, plain_ways, problem, constants, _rounds(problem.engine))
    solver = FallbackChain(problem, in_turns, plain.solvers)
    return _PlainIfSumIsZero(solver, plain) if constants.is_left else solver


def _rounds(engine: Engine) -> list[Round]:
    """Return the caps for each round. All searches together get half of `max_matvecs`."""
    cap, left = _FIRST_CAP, min(engine.work.max_matvecs, MAX_MATVECS) / 2
    # A small problem also gets the products of a whole Krylov basis, which would solve it exactly.
    whole_basis = engine.dimension if engine.dimension <= ONE_CYCLE_ORDER else 0
    rounds: list[Round] = []
    while left > _GROWTH * (search_cap := _SEARCH_FACTOR * cap):
        rounds.append((cap + whole_basis, search_cap))
        cap, left = _GROWTH * cap, left - search_cap
    return [*rounds, (cap + whole_basis, left)]


def _choices(
    plain_ways: Sequence[Choice], problem: Problem, constants: NullVectors, rounds: list[Round]
) -> Iterator[Choice]:
    """Yield capped plain solves until a search succeeds, then the deflated solve, then the rest."""
    method = plain_ways[0].method
    for cap, search_cap in rounds:
        if cap:
            yield plain_ways[0]._replace(matvec_cap=cap)
        is_cut_short = problem.engine.remaining <= search_cap
        try:
            state = find_stationary_state(method, problem, constants, search_cap)
        except OutOfProducts:
            if (
                is_cut_short
            ):  # The call's own limit has ended it, so a later call must search again.
                raise
            continue
        except (ConvergenceError, Singular, Unsuitable):
            break
        yield Choice(method, later_cap=0, prepare=partial(_deflated, method, constants, state))
        break
    yield from plain_ways


def _deflated(
    method: Method, constants: NullVectors, state: StationaryState, problem: Problem
) -> Solver:
    return TransformedSolver(ObliqueDeflation(problem, constants, state), partial(prepare, method))


class _PlainIfSumIsZero(Solver):
    """Skips the search for a b whose entries sum to zero, which has no stationary part."""

    def __init__(self, solver: FallbackChain, plain: Solver) -> None:
        self.solver, self.plain, self.engine = solver, plain, solver.problem.engine

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        rounding = ZERO_SHARE * self.engine.eps * math.sqrt(self.engine.size)
        has_sum = any(abs(b.sum(dtype=complex)) > rounding * self.engine.norm(b) for b in sources)
        return (self.solver if has_sum else self.plain).solve(sources, values, tol)


class ObliqueDeflation(Deflation):
    """Deflation by the constants and a computed stationary state, whose error it counts."""

    first_share = 0.45  # The two parts of the answer are not orthogonal, and may partly cancel.
    status = Status.ESTIMATE

    def __init__(self, outer: Problem, constants: NullVectors, state: StationaryState) -> None:
        ones, sigma = constants.space.vector, constants.sigma
        right, left = (state.r, ones) if constants.is_left else (ones, state.r)
        # Where f(0) is finite, the finder has taken nothing but rounding for zero.
        defect = state.defect if is_infinite_at_zero(outer) else 0.0
        super().__init__(outer, NullSpace(right, defect=defect, dual=left), sigma, project=True)
        assert sigma is not None
        self._state_errors = _effects_of_error(outer, math.copysign(1, sigma), state)

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        from_state = self._state_errors @ [self.engine.norm(b) for b in sources]
        return np.asarray(super().added_errors(reduction, sources, values) + from_state)


def _effects_of_error(problem: Problem, sign: float, state: StationaryState) -> Array:
    """Estimate ‖(f(M) - f(0))e‖ for each output and source, where e is the error of the state.

    The part of e at an eigenvalue z is at most ‖e‖, and at most ‖Me‖/|z|. The maximum is taken over
    eigenvalues of this `sign`. The residual Me is rounding error, with a share of 1/√N in the
    slowest mode, and that limits how small |z| can be.
    """
    residual, error = state.residual, state.error
    typical = residual / error if error else problem.norm
    least = typical * problem.engine.size**-0.5
    moduli = np.append(np.geomspace(least, problem.norm, _SAMPLED_EIGENVALUES), typical)

    def effect(term: Term) -> float:
        at_zero = np.nan_to_num(term.sampled(np.zeros(1)), posinf=0, neginf=0)
        changes = np.nan_to_num(np.abs(term.sampled(sign * moduli) - at_zero))
        return float((changes * np.minimum(error, residual / moduli)).max())

    return np.array([[PROBE_MARGIN * effect(term) for term in row] for row in problem.terms])
