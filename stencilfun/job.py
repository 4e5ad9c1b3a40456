"""A computation prepared for one number type: its problem, its solver and its budget."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .balancing import balanced
from .call import Call
from .choice import Automatic, InTurn
from .core.blas import serial_blas
from .core.engine import Engine
from .core.operator import Operator
from .core.result import ConvergenceError, Result
from .core.team import Team
from .functions import Function
from .functions.wrapped import Wrapped
from .method import (
    MOST_PRODUCTS,
    Method,
    Problem,
    Progress,
    Solver,
    Term,
    prepare,
)
from .options import Options
from .posing import AroundNullSpace, Refusal, pose, require_feasible

Array = NDArray[Any]


class Job:
    """Σ_j terms[k][j](A)·b_j for every k, in one number type.

    `copies` is how many vectors the sources' conversion takes out of the memory budget.
    """

    warns = True
    """False where the caller judges the error itself."""
    promise: Options | None = None
    """The tolerance that warnings refer to, if it is not the one that the solver aims at."""

    def __init__(
        self, A: Operator, terms: Sequence[tuple[Term, ...]], dtype: np.dtype[Any],
        options: Options, copies: int,
    ) -> None:  # fmt: skip
        if A.communicator.size > 1:
            agreed = {
                term.f: _on_all_ranks(term.f, A.communicator) for row in terms for term in row
            }
            terms = [tuple(replace(term, f=agreed[term.f]) for term in row) for row in terms]
        self.A, self.terms, self.dtype, self.options = A, terms, dtype, options
        self.method: Method = options.method or Automatic()
        self.rtol = options.rtol_for(dtype)
        self.moving = [k for k, row in enumerate(terms) if row[0].t != 0]
        self.lock = threading.RLock()
        rows = tuple(terms[k] for k in self.moving)
        budget = options.vector_budget - copies - (len(terms) - len(rows))
        self.problem: Problem | None = None
        if rows:
            self.problem = pose(
                A, dtype, rows, self.rtol, budget, self.method.deflates,
                keep_symmetry=self.method.needs_symmetry, project=options.project,
            )  # fmt: skip
        self.engine: Engine = self.problem.engine if self.problem else A.engine(dtype)
        self._solver: Solver | None = None
        self.set_budget(1)

    def set_budget(self, columns: int) -> None:
        self.engine.max_matvecs = self.options.max_matvecs or columns * MOST_PRODUCTS

    def solver(self) -> Solver:
        problem, engine = self.problem, self.engine
        assert problem is not None
        if self._solver is None:
            rescaled = balanced(self.method, problem)
            if rescaled is None:
                require_feasible(problem)
            if not engine.layout.is_plain:
                copies = len(self.terms[0]) + (0 if engine.layout.is_padded else len(self.terms))
                problem = replace(problem, max_vectors=problem.max_vectors - copies)
            try:
                with self.blas():
                    solver = (
                        InTurn(problem, [rescaled, self.method])
                        if rescaled
                        else prepare(self.method, problem)
                    )
            except ConvergenceError as reason:
                if not problem.deflated:
                    raise
                solver = Refusal(reason)
            project = self.options.project
            self._solver = AroundNullSpace(solver, problem, project) if problem.deflated else solver
        return self._solver

    def blas(self) -> contextlib.AbstractContextManager[None]:
        # A Python product may itself be a large BLAS call.
        return contextlib.nullcontext() if self.engine.temporaries else serial_blas()

    def __call__(self, sources: Sequence[Array]) -> Result:
        """The value has a first axis for the outputs, and then the shape of a source."""
        with self.lock, _reporter(self.engine, self.options) as report:
            try:
                return Call(self, sources, report).result()
            finally:
                self.engine.matvecs = 0


def _on_all_ranks(f: Function, team: Team) -> Function:
    """Methods catch some of a callable's errors and go on, which they must do on every rank."""
    if not isinstance(f, Wrapped):
        return f

    @functools.wraps(f.function)
    def agreed(z: Array) -> Any:
        with team.agree():
            return f.function(z)

    return replace(f, function=agreed)


@contextlib.contextmanager
def _reporter(engine: Engine, options: Options) -> Iterator[Callable[[float], None]]:
    with contextlib.ExitStack() as stack:
        bar, team = None, engine.communicator
        watched = team.max(options.callback is not None)  # perhaps on one rank only
        if options.progress and team.rank == 0:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(unit=" products"))

        def report(error: float) -> None:
            if bar is not None:
                bar.set_postfix_str(f"error {error:.1e}", refresh=False)
                bar.update(engine.matvecs - bar.n)
            if watched:
                with team.agree():
                    if options.callback is not None:
                        options.callback(Progress(engine.matvecs, float(error)))

        yield report
