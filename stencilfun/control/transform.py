"""Solving a problem by way of an easier one.

A transform writes the answer as

    f(A)b = (a part that it knows directly) + backward(g(B)·forward(b)),

where g(B) is the *inner* problem. Deflating a null space, balancing a matrix, separating penalty
rows, squaring A and raising the precision are all of this form. A `Transform` supplies the two maps
and the error that they add. `TransformedSolver` does all the rest, the same for each of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..core import Array, ConvergenceError, Status, Vectors
from ..method import Outcome, Problem, Solver, Tolerance
from .retry import tightened

InnerSolve = Callable[[Vectors, Vectors, Tolerance], Outcome]


@dataclass
class Reduction:
    """One solve of the outer problem, as a solve of the inner one."""

    sources: Vectors
    """The inner problem's sources. There are none if the transform knows the whole answer."""
    values: Vectors
    """The vectors for the inner problem's outputs, which start as zeros."""
    unit: float = 1.0
    """The sources were divided by this to bring them to a moderate size."""
    least_norm: float = 0.0
    """A lower bound on the norm of every outer answer, from the part that is known directly."""


class Transform(ABC):
    """The maps between an `outer` problem and an `inner` one.

    Their engines share one `Work`, so that products count wherever they are made.
    """

    outer: Problem
    inner: Problem
    first_share: ClassVar[float] = 0.9
    """The inner solve first gets this share of the tolerance. The rest is for the maps' errors."""
    held_vectors: ClassVar[float] = 0
    """The memory that it holds between calls; see `Method.held_vectors`."""
    may_need_no_solve: ClassVar[bool] = False
    """Whether it can answer for some b even if the inner problem is too hard to prepare for."""
    scratch = 0
    """The number of the outer engine's vectors that it borrows for a solve."""
    status = Status.BOUND
    """The kind of the errors that it adds."""

    @abstractmethod
    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        """Map the sources to the inner problem's.

        `values` are the outer outputs, which start as zeros, and `work` has the `scratch` vectors.
        `solve` is the inner solver, for a transform that must measure its own errors.
        """

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        """Complete the outer `values` from the inner ones. By default they are the same vectors."""
        return None

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        """Return the error that the maps add to each output, after `backward`."""
        return np.zeros(len(values))


class TransformedSolver(Solver):
    """Solves the outer problem of a transform, with the solver that `prepare` makes for the inner.

    The inner solve is repeated with a tighter tolerance if its error proves too large for the outer
    answer, as when mapping back shrinks the answer more than the error.
    """

    def __init__(self, transform: Transform, prepare: Callable[[Problem], Solver]) -> None:
        self.transform, self._prepare = transform, prepare
        transform.outer.engine.spare.held_vectors += transform.held_vectors
        self._inner_solver: Solver | None = None
        try:
            self._inner_solver = prepare(transform.inner)
        except ConvergenceError:
            if not transform.may_need_no_solve:
                raise

    def _solve_inner(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        if self._inner_solver is None:  # This raises again, unless more products are allowed now.
            self._inner_solver = self._prepare(self.transform.inner)
        outcome = self._inner_solver.solve(sources, values, tol)
        return outcome.with_norms(self.transform.inner.engine, values)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        transform, engine = self.transform, self.transform.outer.engine
        with engine.scratch(transform.scratch) as work:
            attempt = partial(self._attempt, sources, values, work, tol)
            return tightened(attempt, engine, values, tol, transform.first_share)

    def _attempt(
        self, sources: Vectors, values: Vectors, work: Vectors, whole: Tolerance, share: Tolerance
    ) -> tuple[Outcome, float]:
        """Solve once, with a `share` of the `whole` tolerance. The result is as for `tightened`."""
        transform = self.transform
        reduction = transform.forward(sources, values, work, share, self._solve_inner)
        unit = reduction.unit
        inner, used = Outcome(np.zeros(len(values)), Status.BOUND), 0.0
        if reduction.sources:
            atol = share.at(reduction.least_norm) / unit
            tol = Tolerance(share.rtol, atol, lambda error: share.report(unit * error))
            try:
                inner = self._solve_inner(reduction.sources, reduction.values, tol)
            except ConvergenceError:
                # This failure carries a partial result, and is the only one sure to be on every
                # rank.
                transform.backward(reduction, sources, values)
                raise
            used = inner.excess(tol)
        transform.backward(reduction, sources, values)
        added = transform.added_errors(reduction, sources, values)
        status = Status.worst(inner.status, transform.status)
        outcome = Outcome(unit * inner.errors + added, status, inner.method)
        outcome = outcome.with_norms(transform.outer.engine, values)
        # Tightening helps neither an inner solve that rounding has stopped nor the maps themselves.
        may_help = used <= 1 and outcome._replace(errors=added).excess(whole) <= 1
        return outcome, used if may_help else 0.0
