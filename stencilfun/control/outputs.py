"""Extends a method to problems with several outputs and several sources.

A problem is x_k = Σ_j terms[k][j](A)·b_j, where each *term* is a function z ↦ weight·f(tz). The x_k
are the *outputs*, held in `values`, and the b_j the *sources*. All terms of one output have the
same t, its *time*.

Many methods handle only one output, or one source, or only outputs that lie on one solution of a
differential equation (an `Evolution`). The wrappers here split any problem into such parts, and
prepare a solver for each.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core import EPS, Array, ConvergenceError, Engine, Status, Vectors
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, clear, overflow
from .faint_parts import CountingFaintParts
from .retry import tightened

Row = tuple[Term, ...]
"""The terms of one output, one for each source."""
Prepare = Callable[[Problem], Solver]
"""A function that makes the solver for a problem."""
SharesWork = Callable[[Row, Row], bool]
"""Given the rows of two outputs, the one with the longer time first, this tells whether one solve
can compute both."""

_SOURCES_SHARE = 1 / 4
"""The sources' solves first get this share of the tolerance together, since their answers may
cancel in the sum while their errors do not."""
_EQUALITY_RTOL = 8 * EPS
"""Times and weights count as equal up to this relative difference, which rounding can explain."""
_LEAST_SOLUTION_RATIO = 1e-20
"""An output is not computed as a multiple of an `Evolution` whose weights are below this fraction
of its own, since so small a solution might underflow in single precision."""


def prepare(method: Method, problem: Problem) -> Solver:
    """Return the method's solver, extended to any number of sources and outputs.

    If the method learns about the spectrum from b alone, its errors are also made to include the
    components of b that are too small for it to see (`CountingFaintParts`).
    """

    def prepare_part(part: Problem) -> Solver:
        solver = method.prepare(part)
        may_miss_faint_parts = method.sees_spectrum_through_b and not solver.prefers_blocks
        return CountingFaintParts(solver, part) if may_miss_faint_parts else solver

    # This total decides whether the solver is small enough to keep for a repeated call.
    problem.engine.workspace.held_vectors += method.held_vectors
    make = prepare_part if method.takes_several else partial(in_groups, make=prepare_part)
    return make(problem) if method.takes_sums else each_source(problem, make)


def groups(problem: Problem, shares: SharesWork | None) -> list[list[int]]:
    """Return the indices of the outputs, in groups that one solve can compute together.

    Each group starts with its longest time, and an output joins the first group with whose first
    row it `shares` work. If `shares` is None, each output is a group of its own.
    """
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
    """Return a solver that splits the outputs into `groups`, and has one from `make` for each."""
    if len(problem.terms) == 1:
        return make(problem)
    solvers = [
        (outputs, make(problem.part([problem.terms[k] for k in outputs])))
        for outputs in groups(problem, shares)
    ]
    return _InGroups(solvers)


@contextlib.contextmanager
def _one_of_several(tol: Tolerance) -> Iterator[None]:
    """Return the context for a solve that gives only a part of the answer.

    If it fails, the error that it last reported leaves out the other parts. So the error of the
    partial result is reported as unknown.
    """
    try:
        yield
    except ConvergenceError:
        tol.report(math.inf)
        raise


class _InGroups(Solver):
    """Runs several solvers in turn, each of which is paired with the indices of its outputs."""

    def __init__(self, solvers: list[tuple[list[int], Solver]]) -> None:
        self.solvers = solvers

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        errors, status = np.zeros(len(values)), Status.BOUND
        with _one_of_several(tol) if len(self.solvers) > 1 else contextlib.nullcontext():
            for outputs, solver in self.solvers:
                outcome = solver.solve(sources, [values[k] for k in outputs], tol)
                errors[outputs] = outcome.errors
                status = Status.worst(status, outcome.status)
        return Outcome(errors, status)


def each_source(problem: Problem, make: Prepare) -> Solver:
    """Return a solver that runs one from `make` for each source, and adds their answers up."""
    return make(problem) if len(problem.terms[0]) == 1 else _EachSource(problem, make)


class _EachSource(Solver):
    """Adds up the answers for single sources, and tightens their tolerance if the sum needs it."""

    def __init__(self, problem: Problem, make: Prepare) -> None:
        self.engine = problem.engine
        # Each source has one column of the terms. Its answers go to scratch vectors, one for each
        # output, which are `held` out of its solver's memory budget.
        columns = ([(term,) for term in column] for column in zip(*problem.terms, strict=True))
        self.solvers = [make(problem.part(column, held=len(problem.terms))) for column in columns]

    def _add_parts(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Iterator[Outcome]:
        """Add each non-zero source's answer to `values`, and yield its outcome.

        If a solve raises, its partial answer is added too, for the partial result.
        """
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
        def attempt(part_tol: Tolerance) -> tuple[Outcome, float]:
            """Return the sum's outcome, and the largest ratio of a solve's error to `part_tol`."""
            with _one_of_several(tol):
                outcomes = list(self._add_parts(sources, values, part_tol))
            errors = np.sum([outcome.errors for outcome in outcomes], axis=0)
            status = Status.worst(*(outcome.status for outcome in outcomes))
            return Outcome(errors, status), max(outcome.excess(part_tol) for outcome in outcomes)

        return tightened(attempt, self.engine, values, tol, _SOURCES_SHARE / len(sources))


class OutputStop(NamedTuple):
    """Says that the output with the index `output` is scale·u(time), for an `Evolution` u."""

    time: float
    output: int
    scale: complex


class Source(NamedTuple):
    """A vector b, of this norm, that enters an `Evolution` as weight·s^order·φ_order(sTA)b."""

    order: int
    weight: complex
    b: Array
    norm: float


class Evolution(NamedTuple):
    """The function u(s) = Σ_j weights[j]·s^k·φ_k(sTA)·b_j on 0 ≤ s ≤ 1, where k = orders[j].

    T is the longest time of a group of outputs. The terms with k = 0 give u(0), and the others the
    *forcing* in

        u' = TAu + Σ_j weights[j]·s^(k-1)/(k-1)!·b_j.

    So a method can step along u, and read the outputs off on its way. `stops` says where, for each
    output. The first of them is u(1).
    """

    T: complex
    orders: tuple[int, ...]
    weights: tuple[complex, ...]
    stops: list[OutputStop]

    @classmethod
    def of(cls, group: Problem) -> "Evolution":
        """Return the evolution for a group from `on_one_solution`, whose longest time is first."""
        longest, *others = group.terms
        stops = [
            OutputStop(1.0, 0, 1.0),
            *(_output_stop(longest, row, k) for k, row in enumerate(others, 1)),
        ]
        weights = tuple(term.weight for term in longest)
        if not np.isfinite(weights).all():
            raise overflow()
        return cls(longest[0].t, _orders(longest), weights, [*filter(None, stops)])

    def start(self, engine: Engine, vectors: Vectors, u: Array) -> list[Source]:
        """Write u(0) into `u`, and return the non-zero sources of the forcing.

        `vectors` are the b_j, and `u` may be the first of them.
        """
        terms = list(zip(self.orders, self.weights, vectors, strict=True))
        # If no term has the order 0, u(0) is zero, which is written as 0·b₀.
        initial = [(b, weight) for order, weight, b in terms if not order] or [(vectors[0], 0)]
        engine.update(u, 0, [b for b, _ in initial], [weight for _, weight in initial])
        sources = (Source(k, weight, b, engine.norm(b)) for k, weight, b in terms if k and weight)
        return [source for source in sources if source.norm]


def is_evolution(terms: Sequence[Term]) -> bool:
    """Tell whether every term is exp or a φ-function, so that a method may step in time."""
    return all(term.f.phi_order is not None for term in terms)


def on_one_solution(longest: Row, row: Row) -> bool:
    """Tell whether the output `row` is a multiple of some u(s), where `longest` gives u(1)."""
    return is_evolution(longest + row) and _output_stop(longest, row, 0) is not None


def _orders(row: Row) -> tuple[int, ...]:
    """Return the k of each term's φ_k, where exp is φ₀."""
    return tuple(term.f.phi_order or 0 for term in row)


def _output_stop(longest: Row, row: Row, output: int) -> OutputStop | None:
    """Return the s and the scale for which the output `row` is scale·u(s); None if there are none.

    u is the `Evolution` whose u(1) is the output `longest`. The two rows must have the same
    φ-functions, times with a positive real ratio s, and weights that agree up to one scale.
    """
    ratio, orders = row[0].t / longest[0].t, _orders(longest)
    if _orders(row) != orders or abs(ratio.imag) > _EQUALITY_RTOL * ratio.real or ratio.real <= 0:
        return None
    time = min(ratio.real, 1.0)
    # Each pair holds a source's weight in the solution at that time, and its weight in the output.
    weight_pairs = [
        (longest_term.weight * time**k, term.weight)
        for longest_term, term, k in zip(longest, row, orders, strict=True)
    ]
    # The source with the largest weight in the solution fixes the scale, and the others must agree.
    largest_weight, output_weight = max(weight_pairs, key=lambda pair: abs(pair[0]))
    if not math.inf > abs(largest_weight) > _LEAST_SOLUTION_RATIO * abs(output_weight) > 0:
        return None
    scale = output_weight / largest_weight
    rtol = _EQUALITY_RTOL * len(row)
    is_multiple = all(
        abs(scale * in_solution - in_output) <= rtol * abs(in_output)
        for in_solution, in_output in weight_pairs
    )
    return OutputStop(time, output, scale) if is_multiple else None
