"""Markov chains and directed Laplacians, whose null vector is known on one side alone.

If the columns of M sum to zero, the constants u span its left null space. Its right null vector, a
chain's stationary state, is r = u - M⁻¹Mu, with M inverted on the vectors that sum to zero. With M
as A or as its adjoint, that gives the oblique projector P that `AroundNullSpace` needs.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..control.budget import Budget
from ..control.outputs import prepare
from ..control.retry import tightened
from ..control.rounding import PROBE_MARGIN
from ..core import Array, ConvergenceError, Engine, Status, Vectors
from ..core.nullspace import NullSpace, NullSpaceEngine
from ..core.result import OutOfProducts
from ..core.spectrum import Constants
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
    out_of_products,
)
from .choice import Automatic, Choice
from .null_space import AroundNullSpace, constants_of, is_infinite_at_zero, keeps_constants
from .problem import set_up

_TRIAL = 400  # products: a chain that mixes so fast needs no split, which takes more solves
_PASS_DIGITS, _MOST_PASSES = 1 / 4, 5
"""The share of all digits that a pass of refinement aims at. More would meet rounding on a chain
that mixes slowly."""
_SETTLED = 8  # a pass that lessens the residual by less than this has found only rounding
_FIRST_SHARE = 1 / 2  # of the tolerance: the two parts of the answer are not orthogonal


def around_stationary(method: Method, problem: Problem, project: bool) -> list[Choice] | None:
    """`method` without and with the split, if A has such a null vector and f would feel it."""
    is_infinite = is_infinite_at_zero(problem)
    if problem.hermitian or problem.null_space_split or not method.splits_null_space:
        return None
    if problem.max_vectors < math.inf or (is_infinite and not project):
        return None
    constants = constants_of(problem, project)
    # The adjoint of a mere product is the user's word, which nothing here would check.
    if not (constants and (constants.is_left or problem.facts.region.is_bounded)):
        return None
    order = problem.engine.dimension
    trial = Choice(method, _TRIAL + order * (order <= ONE_CYCLE_ORDER))
    split = Choice(_Split(method, constants), patience=_TRIAL)
    return [trial] * (not is_infinite) + [split, Choice(method)]


@dataclass(frozen=True, eq=False)
class _Split(Method):
    method: Method
    constants: Constants

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        try:
            return _SplitSolver(self.method, problem, self.constants)
        except OutOfProducts:
            raise
        except (ConvergenceError, Singular, NotImplementedError) as failure:
            raise Unsuitable(f"A's stationary state was not found: {failure}") from None


@contextlib.contextmanager
def _on_account(inner: Engine, outer: Engine) -> Iterator[None]:
    inner.matvecs, inner.max_matvecs = outer.matvecs, outer.max_matvecs
    try:
        yield
    finally:
        outer.matvecs = inner.matvecs


def _moved(problem: Problem, null: NullSpace, sigma: float) -> Problem:
    engine = NullSpaceEngine(problem.engine, null, sigma)
    return replace(problem, engine=engine, null_space_split=True, memo={})


def _null_vector(problem: Problem) -> tuple[Array, float, float]:
    """r in the user's order, with the norms of its residual Mr and of its error M⁻¹Mr.

    Those are of the last pass, in which the residual is rounding error.
    """
    engine = problem.engine
    assert isinstance(engine, NullSpaceEngine)
    solver, tol = prepare(Automatic(), problem), Tolerance(problem.rtol, 0.0, lambda _: None)
    r, size, error = np.full(engine.size, engine.size**-0.5, engine.dtype), math.inf, 0.0
    with engine.scratch(2) as (residual, correction):
        for _ in range(_MOST_PASSES):
            if not engine.remaining:
                raise out_of_products()
            engine.base.sweep(r, residual)
            engine.count(1)
            # Rounded entries move the eigenvalue off zero, and r is to be its eigenvector.
            engine.update(residual, 1, [r], [-residual.sum(dtype=complex) / r.sum(dtype=complex)])
            engine.project_out(residual)
            former, size = size, engine.norm(residual)
            if not size:
                return engine.layout.unpack(r), 0.0, 0.0
            engine.assign(residual, residual, 1 / size)
            correction.fill(0)
            missed = solver.solve([residual], [correction], tol).errors[0]
            engine.update(r, 1, [correction], [-size])
            error = size * (engine.norm(correction) + missed)
            if size <= engine.eps * problem.norm * engine.norm(r) or size > former / _SETTLED:
                break
    return engine.layout.unpack(r), size, error


def _misfits(problem: Problem, side: float, residual: float, error: float) -> Array:
    """‖(f(M) - f(0))·e‖ for each output and source, where e is the error of r.

    At an eigenvalue z, e has at most its own norm, and at most the residual's over z. Noise has a
    share of 1/√N in the slowest mode, which limits how small z may be.
    """
    typical = residual / error if error else problem.norm
    z = np.append(np.geomspace(typical * problem.engine.size**-0.5, problem.norm, 64), typical)

    def misfit(term: Term) -> float:
        at_zero = np.nan_to_num(term.sampled(np.zeros(1)), posinf=0, neginf=0)
        changes = np.nan_to_num(np.abs(term.sampled(math.copysign(1, side) * z) - at_zero))
        return float((changes * np.minimum(error, residual / z)).max())

    return np.array([[PROBE_MARGIN * misfit(term) for term in row] for row in problem.terms])


def _conserving(problem: Problem, constants: Constants) -> Problem:
    """For M⁻¹ on the vectors that sum to zero."""
    A, engine, terms = problem.A, problem.engine, ((Term(inverse, 1.0),),)
    rtol = engine.eps**_PASS_DIGITS
    is_bounded = problem.facts.region.is_bounded
    if is_bounded and not keeps_constants(A.H if constants.is_left else A, engine.dtype):
        raise Unsuitable("A loses a little somewhere, so it has no stationary state")
    if constants.is_left:
        problem = replace(problem, terms=terms, rtol=rtol)
    else:
        problem = set_up(A.H, engine.dtype, terms, rtol, Budget())
    return _moved(problem, NullSpace(np.broadcast_to(1.0, engine.size)), constants.mean)


class _SplitSolver(Solver):
    def __init__(self, method: Method, problem: Problem, constants: Constants) -> None:
        self.method, self.engine = method, problem.engine
        conserving, ones = _conserving(problem, constants), np.broadcast_to(1.0, self.engine.size)
        with _on_account(conserving.engine, self.engine):
            r, residual, error = _null_vector(conserving)
        self.misfits = _misfits(problem, constants.mean, residual, error)
        null = NullSpace(r, dual=ones) if constants.is_left else NullSpace(ones, dual=r)
        split = _moved(problem, null, constants.mean)
        self.inner = split.engine
        with _on_account(self.inner, self.engine):
            self.solver = AroundNullSpace(prepare(method, split), split, project=True)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        misfits = self.misfits @ [self.engine.norm(b) for b in sources]

        def attempt(partial: Tolerance) -> tuple[Outcome, float]:
            with _on_account(self.inner, self.engine):
                outcome = self.solver.solve(sources, values, partial).with_norms(self.inner, values)
            method = outcome.method or self.method
            whole = Outcome(outcome.errors + misfits, Status.ESTIMATE, method, outcome.norms)
            # A tighter tolerance does nothing for the stationary state.
            is_limited = whole._replace(errors=misfits).excess(tol) > 1
            return whole, 0.0 if is_limited else outcome.excess(partial)

        return tightened(attempt, self.engine, values, tol, _FIRST_SHARE)
