"""Giving a method the outputs and sources that it can take together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.engine import Vectors
from ..core.result import Status
from ..method import Method, Outcome, Problem, Solver, Tolerance, clear
from .retry import tightened


def prepare(method: Method, problem: Problem) -> Solver:
    """The method's solver, extended to any number of sources and outputs."""
    if len(problem.terms[0]) > 1 and not method.takes_sums:
        return _EachSource(method, problem)
    if len(problem.terms) > 1 and not method.takes_several:
        return _EachOutput(method, problem)
    return method.prepare(problem)


class _EachOutput(Solver):
    def __init__(self, method: Method, problem: Problem) -> None:
        budget = problem.spare_vectors + 1
        parts = (replace(problem, terms=(row,), max_vectors=budget) for row in problem.terms)
        self.solvers = [method.prepare(part) for part in parts]

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        pairs = zip(self.solvers, values, strict=True)
        outcomes = [solver.solve(sources, [value], tol) for solver, value in pairs]
        errors = np.concatenate([outcome.errors for outcome in outcomes])
        return Outcome(errors, Status.worst(*(outcome.status for outcome in outcomes)))


class _EachSource(Solver):
    """Adds up one solve per source, and repeats them more accurately if they cancel."""

    def __init__(self, method: Method, problem: Problem) -> None:
        self.engine = problem.engine
        columns = (tuple((term,) for term in column) for column in zip(*problem.terms, strict=True))
        parts = (replace(problem, terms=c, max_vectors=problem.spare_vectors) for c in columns)
        self.solvers = [prepare(method, part) for part in parts]

    def _parts(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Iterator[Outcome]:
        with self.engine.scratch(len(values)) as parts:
            for solver, source in zip(self.solvers, sources, strict=True):
                if self.engine.largest(source) == 0:
                    continue
                clear(parts)
                try:
                    yield solver.solve([source], parts, tol).with_norms(self.engine, parts)
                finally:
                    for value, part in zip(values, parts, strict=True):
                        self.engine.update(value, 1, [part], [1])

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        def attempt(partial: Tolerance) -> tuple[Outcome, bool]:
            outcomes = list(self._parts(sources, values, partial))
            errors = np.sum([outcome.errors for outcome in outcomes], axis=0)
            status = Status.worst(*(outcome.status for outcome in outcomes))
            return Outcome(errors, status), all(
                outcome.excess(partial) <= 1 for outcome in outcomes
            )

        return tightened(attempt, self.engine, values, tol, share=1 / (4 * len(sources)))
