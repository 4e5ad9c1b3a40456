"""Sharing a problem's outputs among solvers, so that those which can share a recurrence do."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from ..control.outputs import prepare
from ..core.engine import Vectors
from ..core.result import Status
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance


def _key(row: tuple[Term, ...]) -> Hashable:
    """Equal for outputs that are multiples of one solution of a differential equation."""
    if any(term.f.phi_order is None for term in row):
        return None
    t, orders = complex(row[0].t), [term.f.phi_order or 0 for term in row]
    with np.errstate(all="ignore"):
        weights = np.array([term.weight for term in row]) / np.power(abs(t), orders)
        mix = np.log(weights / weights[np.flatnonzero(weights)[:1].sum()] + 0j)
    # Dividing by a power of a very short time would overflow.
    scale = round(max(orders) * math.log10(abs(t)) / 24)
    return (*orders, scale, *np.round([t / abs(t), *mix], 14).tolist())


def groups(problem: Problem) -> list[tuple[list[int], Problem]]:
    """Each group's outputs and problem. Functions other than φ_k form one group."""
    found: dict[Hashable, list[int]] = {}
    for k, row in enumerate(problem.terms):
        found.setdefault(_key(row), []).append(k)
    if len(found) == 1:
        return [(outputs, problem) for outputs in found.values()]
    parts = []
    for outputs in found.values():
        terms, budget = (
            tuple(problem.terms[k] for k in outputs),
            problem.spare_vectors + len(outputs),
        )
        parts.append((outputs, replace(problem, terms=terms, max_vectors=budget)))
    return parts


def is_evolution(group: Problem) -> bool:
    return all(term.f.phi_order is not None for term in group.terms[0])


class _Apart(Method):
    """The same method, given one source at a time."""

    takes_several = True

    def __init__(self, method: Method) -> None:
        self.method = method

    def prepare(self, problem: Problem) -> Solver:
        return self.method.prepare(problem)


class Grouped(Solver):
    """`make` is given sums of φ-functions, or other functions of a single source."""

    def __init__(self, method: Method, problem: Problem, make: Callable[[Problem], Solver]) -> None:
        problem.require_vectors(method, 2)
        self.method = method
        self.solvers: list[tuple[list[int], Solver]] = []
        for outputs, group in groups(problem):
            whole = is_evolution(group) or len(group.terms[0]) == 1
            self.solvers.append((outputs, make(group) if whole else prepare(_Apart(method), group)))

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        errors, status = np.zeros(len(values)), Status.BOUND
        for outputs, solver in self.solvers:
            with np.errstate(over="ignore", invalid="ignore"):  # the norms reveal any overflow
                outcome = solver.solve(sources, [values[k] for k in outputs], tol)
            errors[outputs], status = outcome.errors, Status.worst(status, outcome.status)
        return Outcome(errors, status, self.method)
