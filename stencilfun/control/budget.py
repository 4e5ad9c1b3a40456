"""The memory budget: how the user's `max_vectors` is shared out, counted in vectors of b's size.

`Budget.for_solver` subtracts the vectors that the driver and the engine need, and its result
becomes `Problem.max_vectors`. A solver that holds vectors while another solver works passes on the
remainder with `Problem.part`. Each method checks its need with `Problem.require_vectors`.

The *sources* are the input vectors, the *outputs* are the answers, and *scratch* vectors are all
others that a solver needs. The *engine* performs the products with A and the vector operations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..core import Engine
from ..method import Method, Problem, Term

RECURRENCE_VECTORS = 2
"""A three-term recurrence needs this many scratch vectors."""
AMPLE_SPARE_VECTORS = 32
"""Optional copies, which are not needed to get an answer, are made only if the budget has at least
this many vectors to spare."""
FULL_BASIS_ORDER = 256
"""If A has at most this order, a Krylov basis of the whole space is cheap to store, and with it the
projection has no truncation error for any f."""


class Budget(NamedTuple):
    """The user's limit on memory and the driver's claims on it, in vectors of b's size."""

    total: float = math.inf
    """The user's `max_vectors`, which is infinite if there is no limit."""
    converted: int = 0
    """The number of vectors that hold converted copies of the sources, as in another number type.
    If b is a block of vectors, it also counts the outputs for one of its columns."""
    outputs_at_time_zero: int = 0
    """The number of outputs at t = 0, which the driver computes without the solver."""

    def for_solver(self, engine: Engine, terms: Sequence[tuple[Term, ...]]) -> float:
        """Return how many vectors are left for the solver's outputs and scratch together.

        `terms` has a row for each output of the solver, and a column for each source.
        """
        # The engine's temporaries are the vectors that a product with A allocates for itself.
        taken = self.converted + self.outputs_at_time_zero + engine.temporaries
        if not engine.layout.is_plain:
            # The engine stores entries in another layout than the user, so it needs a copy of each
            # source. The outputs need copies too, unless the only difference is padding.
            source_copies = len(terms[0])
            output_copies = 0 if engine.layout.is_padded else len(terms) + self.outputs_at_time_zero
            taken += source_copies + output_copies
        return self.total - taken

    def affords_reordering(self, terms: Sequence[tuple[Term, ...]]) -> bool:
        """Return whether there is ample room for an engine that reorders the unknowns for speed.

        Such an engine needs each output in both orders, and a copy of each source.
        """
        copies = 2 * len(terms) + len(terms[0])
        return (
            self.total - self.converted - self.outputs_at_time_zero - copies >= AMPLE_SPARE_VECTORS
        )


def null_space_vectors(problem: Problem) -> int:
    """Return how many vectors it takes to split off a null space.

    These are a projected copy of each source, and the null vector.
    """
    return len(problem.terms[0]) + 1


def scaling_vectors(problem: Problem) -> int:
    """Return how many vectors it takes to balance A, that is to work on D⁻¹AD.

    These are a scaled copy of each source, and the diagonal of D.
    """
    return len(problem.terms[0]) + 1


def basis_size(
    method: Method, problem: Problem, m: int | None, default: int, extra: int = 1, least: int = 2
) -> int:
    """Return the size of a Krylov basis, for a method that needs `extra` vectors beside it.

    The size is the user's `m` if that is given. Otherwise it is `default`, reduced to fit the
    budget but not below `least`. It never exceeds the order of A. Raise `Unsuitable` if it does not
    fit.
    """
    if m is None:
        # Some of the budget is normally left for the method's small dense matrices. A basis of the
        # whole space gives an exact answer, so it may use that reserve too.
        whole_space_fits = problem.engine.dimension <= problem.spare_vectors - extra
        available = problem.spare_vectors if whole_space_fits else problem.ample_vectors
        m = int(max(min(default, available - extra), least))
    m = min(m, problem.engine.dimension)
    problem.require_vectors(method, m + extra)
    return m
