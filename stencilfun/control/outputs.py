"""Giving a solver the outputs and the sources that it can take together."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..core.engine import Vectors
from ..core.result import Status
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, clear
from .retry import tightened

Row = tuple[Term, ...]
Prepare = Callable[[Problem], Solver]

_SOURCES_SHARE = 1 / 4  # of the tolerance, for all sources' errors: their parts may cancel


def prepare(method: Method, problem: Problem) -> Solver:
    """The method's solver, extended to any number of sources and outputs."""
    make = method.prepare if method.takes_several else partial(in_groups, make=method.prepare)
    return make(problem) if method.takes_sums else each_source(problem, make)


def groups(problem: Problem, shares: Callable[[Row, Row], bool] | None) -> list[list[int]]:
    """Outputs that can share their work with the one of longest time, which comes first."""
    rows, found = problem.terms, list[list[int]]()
    if shares is None:
        return [[k] for k in range(len(rows))]
    for k in sorted(range(len(rows)), key=lambda k: -abs(rows[k][0].t)):
        group = next((own for own in found if shares(rows[own[0]], rows[k])), [])
        if not group:
            found.append(group)
        group.append(k)
    return found


def in_groups(
    problem: Problem, make: Prepare, shares: Callable[[Row, Row], bool] | None = None
) -> Solver:
    """A solver for each group of outputs; by default each output is alone."""
    if len(problem.terms) == 1:
        return make(problem)
    parts = [
        (own, problem.part([problem.terms[k] for k in own])) for own in groups(problem, shares)
    ]
    return _InGroups([(own, make(part)) for own, part in parts])


class _InGroups(Solver):
    def __init__(self, solvers: list[tuple[list[int], Solver]]) -> None:
        self.solvers = solvers

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        errors, status = np.zeros(len(values)), Status.BOUND
        for outputs, solver in self.solvers:
            outcome = solver.solve(sources, [values[k] for k in outputs], tol)
            errors[outputs], status = outcome.errors, Status.worst(status, outcome.status)
        return Outcome(errors, status)


def each_source(problem: Problem, make: Prepare) -> Solver:
    """A solver for each source, whose answers are added up."""
    return make(problem) if len(problem.terms[0]) == 1 else _EachSource(problem, make)


class _EachSource(Solver):
    def __init__(self, problem: Problem, make: Prepare) -> None:
        self.engine, held = problem.engine, len(problem.terms)
        columns = ([(term,) for term in column] for column in zip(*problem.terms, strict=True))
        self.solvers = [make(problem.part(column, held)) for column in columns]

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
        def attempt(own: Tolerance) -> tuple[Outcome, float]:
            outcomes = list(self._parts(sources, values, own))
            errors = np.sum([outcome.errors for outcome in outcomes], axis=0)
            status = Status.worst(*(outcome.status for outcome in outcomes))
            return Outcome(errors, status), max(outcome.excess(own) for outcome in outcomes)

        return tightened(attempt, self.engine, values, tol, _SOURCES_SHARE / len(sources))
