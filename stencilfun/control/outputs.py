"""Which outputs and sources a solver takes together.

Many methods handle only one output, or one source, or only outputs that lie on one solution of a
differential equation. The wrappers here extend them to any problem.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import EPS, Array, Engine, Status, Vectors
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, clear, overflow
from .faint_parts import CountingFaintParts
from .retry import tightened

Row = tuple[Term, ...]
"""The terms of one output, one for each source."""
Prepare = Callable[[Problem], Solver]
SharesWork = Callable[[Row, Row], bool]
"""Tells whether the second output can share the work of the first, which has the longer time."""

_SOURCES_SHARE = 1 / 4
"""The sources' solves first get this share of the tolerance together, since their answers may
cancel in the sum while their errors do not."""
_SAME = 8 * EPS
"""Times and weights count as equal up to this relative difference, which rounding can explain."""
_LEAST_SCALE = 1e-20
"""An output is not read off a solution that is this much smaller, which single precision may
lose."""


def prepare(method: Method, problem: Problem) -> Solver:
    """Return the method's solver, extended to any number of sources and outputs."""

    def prepare_part(part: Problem) -> Solver:
        solver = method.prepare(part)
        may_miss_faint_parts = method.sees_spectrum_through_b and not solver.block_vectors
        return CountingFaintParts(solver, part) if may_miss_faint_parts else solver

    problem.engine.spare.held_vectors += method.held_vectors
    make = prepare_part if method.takes_several else partial(in_groups, make=prepare_part)
    return make(problem) if method.takes_sums else each_source(problem, make)


def groups(problem: Problem, shares: SharesWork | None) -> list[list[int]]:
    """Return the numbers of the outputs in groups that share their work, the longest time first."""
    rows = problem.terms
    if shares is None:
        return [[k] for k in range(len(rows))]
    grouped: list[list[int]] = []
    for k in sorted(range(len(rows)), key=lambda k: -abs(rows[k][0].t)):
        group = next((group for group in grouped if shares(rows[group[0]], rows[k])), None)
        if group is None:
            grouped.append([k])
        else:
            group.append(k)
    return grouped


def in_groups(problem: Problem, make: Prepare, shares: SharesWork | None = None) -> Solver:
    """Return a solver that runs one from `make` for each group. By default outputs go singly."""
    if len(problem.terms) == 1:
        return make(problem)
    solvers = [
        (outputs, make(problem.part([problem.terms[k] for k in outputs])))
        for outputs in groups(problem, shares)
    ]
    return _InGroups(solvers)


class _InGroups(Solver):
    """Runs each solver for the outputs whose numbers are paired with it."""

    def __init__(self, solvers: list[tuple[list[int], Solver]]) -> None:
        self.solvers = solvers

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        errors, status = np.zeros(len(values)), Status.BOUND
        for outputs, solver in self.solvers:
            outcome = solver.solve(sources, [values[k] for k in outputs], tol)
            errors[outputs] = outcome.errors
            status = Status.worst(status, outcome.status)
        return Outcome(errors, status)


def each_source(problem: Problem, make: Prepare) -> Solver:
    """Return a solver that runs one from `make` for each source, and adds their answers up."""
    return make(problem) if len(problem.terms[0]) == 1 else _EachSource(problem, make)


class _EachSource(Solver):
    """Adds up the answers for single sources, and tightens their tolerance if they cancel."""

    def __init__(self, problem: Problem, make: Prepare) -> None:
        self.engine = problem.engine
        columns = ([(term,) for term in column] for column in zip(*problem.terms, strict=True))
        self.solvers = [make(problem.part(column, held=len(problem.terms))) for column in columns]

    def _add_parts(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Iterator[Outcome]:
        """Add each source's answer to `values`, also if it is partial, and yield its outcome."""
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
        def attempt(share: Tolerance) -> tuple[Outcome, float]:
            outcomes = list(self._add_parts(sources, values, share))
            errors = np.sum([outcome.errors for outcome in outcomes], axis=0)
            status = Status.worst(*(outcome.status for outcome in outcomes))
            return Outcome(errors, status), max(outcome.excess(share) for outcome in outcomes)

        return tightened(attempt, self.engine, values, tol, _SOURCES_SHARE / len(sources))


class OutputStop(NamedTuple):
    """Says that this output is `scale` times the solution of an `Evolution` at `time`."""

    time: float
    output: int
    scale: complex


class Source(NamedTuple):
    """A vector b that enters the solution of an `Evolution` as weight·s^order·φ_order(sTA)b."""

    order: int
    weight: complex
    b: Array
    norm: float


class Evolution(NamedTuple):
    """The function u(s) = Σ_j weights[j]·s^k·φ_k(sTA)·b_j on 0 ≤ s ≤ 1, where k = orders[j].

    It solves u' = TAu + a polynomial in s, so a method can step along it and pick up the outputs on
    its way. There is a stop for each output, and the first is u(1).
    """

    T: complex
    orders: tuple[int, ...]
    weights: tuple[complex, ...]
    stops: list[OutputStop]

    @classmethod
    def of(cls, group: Problem) -> "Evolution":
        """Return the solution through outputs that were grouped by `on_one_solution`."""
        longest, *others = group.terms
        stops = [
            OutputStop(1.0, 0, 1.0),
            *(_stop(longest, row, k) for k, row in enumerate(others, 1)),
        ]
        weights = tuple(term.weight for term in longest)
        if not np.isfinite(weights).all():
            raise overflow()
        return cls(longest[0].t, _orders(longest), weights, [*filter(None, stops)])

    def start(self, engine: Engine, vectors: Vectors, u: Array) -> list[Source]:
        """Write u(0) into `u`, which may be the first b_j, and return the forcing's sources."""
        terms = list(zip(self.orders, self.weights, vectors, strict=True))
        initial = [(b, weight) for order, weight, b in terms if not order] or [(vectors[0], 0)]
        engine.update(u, 0, [b for b, _ in initial], [weight for _, weight in initial])
        sources = (Source(k, weight, b, engine.norm(b)) for k, weight, b in terms if k and weight)
        return [source for source in sources if source.norm]


def is_evolution(terms: Sequence[Term]) -> bool:
    """Tell whether every term is exp or a φ-function, so that a method may step in time."""
    return all(term.f.phi_order is not None for term in terms)


def on_one_solution(longest: Row, row: Row) -> bool:
    """Tell whether the `Evolution` that ends in `longest` passes through a multiple of `row`."""
    return is_evolution(longest + row) and _stop(longest, row, 0) is not None


def _orders(row: Row) -> tuple[int, ...]:
    return tuple(term.f.phi_order or 0 for term in row)


def _stop(longest: Row, row: Row, output: int) -> OutputStop | None:
    """Return where the solution that ends in `longest` meets a multiple of `row`, if it does."""
    ratio, orders = row[0].t / longest[0].t, _orders(longest)
    if _orders(row) != orders or abs(ratio.imag) > _SAME * ratio.real or ratio.real <= 0:
        return None
    time = min(ratio.real, 1.0)
    # Each pair holds a source's weight in the solution at that time, and its weight in the output.
    pairs = [
        (last.weight * time**k, term.weight)
        for last, term, k in zip(longest, row, orders, strict=True)
    ]
    largest, wanted = max(pairs, key=lambda pair: abs(pair[0]))
    if not math.inf > abs(largest) > _LEAST_SCALE * abs(wanted) > 0:
        return None
    scale = wanted / largest
    slack = _SAME * len(row)
    is_multiple = all(abs(scale * has - needs) <= slack * abs(needs) for has, needs in pairs)
    return OutputStop(time, output, scale) if is_multiple else None
