"""Solves a problem by way of an easier one.

A *transform* writes the answer to the *outer* problem as

    f(A)b = (a part that it knows directly) + backward(g(B)·forward(b)),

where g(B) is the *inner* problem. Deflating a null space, balancing a matrix, separating rows with
huge diagonal entries, squaring A and raising the precision are all of this form. A `Transform`
supplies the two maps and the error that they add. `TransformedSolver` does all the rest, the same
for each of them.

Either problem may have several input vectors b (its `sources`) and several answers (its *outputs*,
held in `values`). Each has an *engine*, which performs its products and vector operations.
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
"""The inner solver's `solve(sources, values, tol)`, whose outcome includes the outputs' norms."""


@dataclass
class Reduction:
    """The vectors and scales of the inner solve to which one outer solve has been reduced."""

    sources: Vectors
    """The inner problem's sources. There are none if the transform knows the whole answer."""
    values: Vectors
    """The vectors for the inner problem's outputs, which start as zeros."""
    unit: float = 1.0
    """The inner sources were divided by this, to keep them far from overflow and underflow. So the
    inner errors are multiplied by it, and `backward` must do the same to the inner answers."""
    least_norm: float = 0.0
    """A lower bound on the norm of every outer answer, from the part that is known directly."""


class Transform(ABC):
    """The maps between an `outer` problem and an `inner` one.

    Their engines share one counter of products, so that `max_matvecs` limits both together.
    """

    outer: Problem
    inner: Problem
    first_share: ClassVar[float] = 0.9
    """The inner solve first gets this share of the tolerance. The rest is for the maps' errors."""
    held_vectors: ClassVar[float] = 0
    """The memory that the transform holds between calls, roughly, in vectors. It decides whether
    the solver is kept for a repeated call on the same operator."""
    may_need_no_solve: ClassVar[bool] = False
    """Whether some b need no inner solve. A `ConvergenceError` in preparing the inner solver is
    then put off until that solver is needed."""
    scratch = 0
    """The number of the outer engine's vectors that `forward` gets as `work`."""
    status = Status.BOUND
    """Whether `added_errors` are bounds or estimates."""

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
        transform.outer.engine.workspace.held_vectors += transform.held_vectors
        self._inner_solver: Solver | None = None
        try:
            self._inner_solver = prepare(transform.inner)
        except ConvergenceError:
            if not transform.may_need_no_solve:
                raise

    def _solve_inner(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        """Solve the inner problem, and return an outcome that includes the outputs' norms."""
        if self._inner_solver is None:
            # Preparing has failed before. It raises again, unless more products are allowed now.
            self._inner_solver = self._prepare(self.transform.inner)
        outcome = self._inner_solver.solve(sources, values, tol)
        return outcome.with_norms(self.transform.inner.engine, values)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        transform, engine = self.transform, self.transform.outer.engine
        with engine.scratch(transform.scratch) as work:
            attempt = partial(self._attempt, sources, values, work, tol)
            return tightened(attempt, engine, values, tol, transform.first_share)

    def _attempt(
        self,
        sources: Vectors,
        values: Vectors,
        work: Vectors,
        whole_tol: Tolerance,
        reduced_tol: Tolerance,
    ) -> tuple[Outcome, float]:
        """Solve once, aiming at `reduced_tol`, which is a share of the outer tolerance `whole_tol`.

        Return the outer outcome, and the inner solve's error divided by its own tolerance. That
        ratio is replaced by 0 if a tighter inner tolerance would not help.
        """
        transform = self.transform
        reduction = transform.forward(sources, values, work, reduced_tol, self._solve_inner)
        unit = reduction.unit
        inner, inner_excess = Outcome(np.zeros(len(values)), Status.BOUND), 0.0
        if reduction.sources:
            # rtol applies to the outer answer, so a large known part allows a larger inner error.
            atol = reduced_tol.at(reduction.least_norm) / unit
            inner_tol = Tolerance(
                reduced_tol.rtol, atol, lambda error: reduced_tol.report(unit * error)
            )
            try:
                inner = self._solve_inner(reduction.sources, reduction.values, inner_tol)
            except ConvergenceError:
                # The user gets a partial result with this error, so that is mapped back. Other
                # exceptions may have arisen on one MPI rank only, where `backward` must not run.
                transform.backward(reduction, sources, values)
                raise
            inner_excess = inner.excess(inner_tol)
        transform.backward(reduction, sources, values)
        added = transform.added_errors(reduction, sources, values)
        status = Status.worst(inner.status, transform.status)
        outcome = Outcome(unit * inner.errors + added, status, inner.method)
        outcome = outcome.with_norms(transform.outer.engine, values)
        # A tighter tolerance is of no use if rounding has kept the inner solve from this one, or if
        # the maps' errors alone exceed the whole tolerance.
        may_help = inner_excess <= 1 and outcome._replace(errors=added).excess(whole_tol) <= 1
        return outcome, inner_excess if may_help else 0.0
