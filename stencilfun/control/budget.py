"""The memory budget: what is taken out of `max_vectors`, and what a basis may have of the rest.

`Budget.for_solver` gives `Problem.max_vectors`. A solver that holds vectors while another one works
hands on the rest with `Problem.part`, and each method states its need to `Problem.require_vectors`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..core import Engine
from ..method import Method, Problem, Term

RECURRENCE_VECTORS = 2
"""The scratch of a three-term recurrence."""
ROOMY = 32
"""Spare vectors from which a budget is taken to have room for copies that only buy speed."""


WHOLE_BASIS = 256
"""Up to this order a whole basis is cheap, and ends every problem exactly."""


class Budget(NamedTuple):
    """In vectors of b's size."""

    total: float = math.inf
    converted: int = 0
    """Copies of sources that are not in the engine's type, and a block's outputs."""
    immediate: int = 0
    """Outputs at t = 0, which the solver never sees."""

    def for_solver(self, engine: Engine, terms: Sequence[tuple[Term, ...]]) -> float:
        """For its outputs and scratch together."""
        taken = self.converted + self.immediate + engine.temporaries
        if not engine.layout.is_plain:  # sources are copied in, and outputs out unless only padded
            taken += len(terms[0]) + (0 if engine.layout.is_padded else len(terms) + self.immediate)
        return self.total - taken

    def affords_reordering(self, terms: Sequence[tuple[Term, ...]]) -> bool:
        copies = 2 * len(terms) + len(terms[0])
        return self.total - self.converted - self.immediate - copies >= ROOMY


def null_space_vectors(problem: Problem) -> int:
    """A projected copy of each source, and the null vector."""
    return len(problem.terms[0]) + 1


def scaling_vectors(problem: Problem) -> int:
    """A scaled copy of each source, and the scales."""
    return len(problem.terms[0]) + 1


def basis_size(
    method: Method, problem: Problem, m: int | None, default: int, extra: int = 1, least: int = 2
) -> int:
    """`m`, or else as much of `default` as fits the budget beside `extra` more vectors."""
    if m is None:
        whole = problem.engine.dimension <= problem.spare_vectors - extra
        room = problem.spare_vectors if whole else problem.ample_vectors
        m = int(max(min(default, room - extra), least))
    m = min(m, problem.engine.dimension)
    problem.require_vectors(method, m + extra)
    return m
