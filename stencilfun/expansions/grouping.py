"""Sharing a problem's outputs among solvers, so that those which can share a recurrence do."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from ..core.engine import Vectors
from ..core.result import Status
from ..method import Method, Outcome, Problem, Run, Solver, Term


def _key(row: tuple[Term, ...]) -> Hashable:
    """Equal for outputs that lie on one solution of a differential equation."""
    orders = tuple(term.f.phi_order for term in row)
    if None in orders:
        return None
    t = complex(row[0].t)
    # Dividing by a power of a very short time would overflow.
    scale = round(orders[0] * math.log10(abs(t)) / 24) if orders[0] else 0
    return orders, round(t.real / abs(t), 15), round(t.imag / abs(t), 15), scale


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
    return group.terms[0][0].f.phi_order is not None


class Grouped(Solver):
    def __init__(self, method: Method, problem: Problem, make: Callable[[Problem], Solver]) -> None:
        problem.require_vectors(method, 2)
        self.method = method
        self.solvers = [(outputs, make(group)) for outputs, group in groups(problem)]

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        errors, status = np.zeros(len(values)), Status.BOUND
        for outputs, solver in self.solvers:
            outcome = solver.solve(sources, [values[k] for k in outputs], run)
            errors[outputs], status = outcome.errors, Status.worst(status, outcome.status)
        return Outcome(errors, status, self.method)
