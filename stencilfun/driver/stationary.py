"""Markov chains and directed Laplacians, whose null vector is known on one side alone.

If the columns of M sum to zero, the constants u span its left null space. Its right null vector, a
chain's stationary state, is r = u - M⁻¹Mu, with M inverted on the vectors that sum to zero. With M
as A or as its adjoint, that gives the oblique projector P that `AroundNullSpace` needs.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..control.budget import Budget
from ..control.outputs import prepare
from ..control.retry import tightened
from ..control.rounding import PROBE_MARGIN, ZERO_SHARE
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
from .choice import Automatic, Choice, InTurn, in_order
from .null_space import AroundNullSpace, constants_of, is_infinite_at_zero
from .problem import set_up

Report = Callable[[float], None]

_TRIAL = 400  # products: a chain that mixes so fast needs no split, which takes more solves
_PASS_RTOL, _MOST_PASSES = 1 / 4, 6
"""Of refinement. Beside a pole a method goes on to near rounding level whatever it is asked, and a
tight tolerance would only make other methods try after it."""
_SETTLED = 8  # a pass that lessens the residual by less than this has found only rounding
_FIRST_SHARE = 1 / 2  # of the tolerance: the two parts of the answer are not orthogonal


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
    later = [Choice(_Split(methods[-1], constants), patience=_TRIAL), *map(Choice, methods)]
    if is_infinite_at_zero(problem):
        return InTurn(problem, lambda: iter(later)) if project else None
    order = problem.engine.dimension
    trial = Choice(methods[0], _TRIAL + order * (order <= ONE_CYCLE_ORDER))
    solver = InTurn(problem, lambda: iter([trial, *later]))
    return _UnlessMassless(solver, methods) if constants.is_left else solver


class _UnlessMassless(Solver):
    """A b that sums to zero has no stationary part, and needs no split."""

    def __init__(self, solver: InTurn, methods: Sequence[Method]) -> None:
        self.solver, self.methods = solver, methods

    @cached_property
    def _unsplit(self) -> Solver:
        return in_order(self.methods, self.solver.problem)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.solver.problem.engine
        rounding = ZERO_SHARE * engine.eps * math.sqrt(engine.size)
        has_mass = any(abs(b.sum(dtype=complex)) > rounding * engine.norm(b) for b in sources)
        return (self.solver if has_mass else self._unsplit).solve(sources, values, tol)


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
        except (ConvergenceError, Singular) as failure:
            raise Unsuitable(f"A's stationary state was not found: {failure}") from None


@contextlib.contextmanager
def _on_account(inner: Engine, outer: Engine, report: Report) -> Iterator[Report]:
    """Products of `inner` count for `outer`, also whenever progress is reported."""

    def settled(error: float) -> None:
        outer.matvecs = inner.matvecs
        report(error)

    inner.matvecs, inner.max_matvecs = outer.matvecs, outer.max_matvecs
    try:
        yield settled
    finally:
        outer.matvecs = inner.matvecs


def _moved(problem: Problem, null: NullSpace, sigma: float) -> Problem:
    engine = NullSpaceEngine(problem.engine, null, sigma)
    return replace(problem, engine=engine, null_space_split=True, memo={})


def _null_vector(problem: Problem, report: Report) -> tuple[Array, float, float]:
    """r in the user's order, with the norms of its residual Mr and of its error M⁻¹Mr.

    Those are of the last pass, in which the residual is rounding error.
    """
    engine = problem.engine
    assert isinstance(engine, NullSpaceEngine)
    solver = prepare(Automatic(), problem)
    tol = Tolerance(_PASS_RTOL, 0.0, lambda _: report(math.inf))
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
    if constants.is_left:
        problem = replace(problem, terms=terms)
    else:
        problem = set_up(A.H, engine.dtype, terms, problem.rtol, Budget())
    return _moved(problem, NullSpace(np.broadcast_to(1.0, engine.size)), constants.mean)


class _SplitSolver(Solver):
    def __init__(self, method: Method, problem: Problem, constants: Constants) -> None:
        self.method, self.engine = method, problem.engine
        conserving, ones = _conserving(problem, constants), np.broadcast_to(1.0, self.engine.size)
        with _on_account(conserving.engine, self.engine, self.engine.report) as report:
            r, residual, error = _null_vector(conserving, report)
        self.misfits = _misfits(problem, constants.mean, residual, error)
        null = NullSpace(r, dual=ones) if constants.is_left else NullSpace(ones, dual=r)
        split = _moved(problem, null, constants.mean)
        self.inner = split.engine
        with _on_account(self.inner, self.engine, self.engine.report):
            self.solver = AroundNullSpace(prepare(method, split), split, project=True)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        misfits = self.misfits @ [self.engine.norm(b) for b in sources]

        def attempt(partial: Tolerance) -> tuple[Outcome, float]:
            with _on_account(self.inner, self.engine, partial.report) as report:
                outcome = self.solver.solve(sources, values, replace(partial, report=report))
            outcome = outcome.with_norms(self.engine, values)
            method = outcome.method or self.method
            whole = Outcome(outcome.errors + misfits, Status.ESTIMATE, method, outcome.norms)
            # A tighter tolerance does nothing for the stationary state.
            is_limited = whole._replace(errors=misfits).excess(tol) > 1
            return whole, 0.0 if is_limited else outcome.excess(partial)

        return tightened(attempt, self.engine, values, tol, _FIRST_SHARE)
