"""The cheapest way to transform each axis of a box, and what `Separable` then costs."""

import math
from typing import NamedTuple

from ..core import cost
from ..core.cost import Cost
from ..eigenbasis import BYTES_PER_POINT, LONGEST_DENSE, KroneckerSum, TransformPlan
from ..method import Problem, Unsuitable

_ADVICE = "Leave out `method`, or use Chebyshev() for a Hermitian A and Restarted() for any"
_NEGLIGIBLE_BYTES = 1 << 20  # So much memory is not counted against `max_vectors`.
_MODEST_BYTES = 1 << 26  # The axes' matrices may take this much, even if that is many vectors.


class SeparableAlgorithm(NamedTuple):
    """How `Separable` solves a problem."""

    by_axes: bool
    """Whether exp(tA) is applied as the product of the axes' exponentials, one pass for each."""
    plan: TransformPlan
    work: float
    """The work of all passes for one entry, in nanoseconds on one core."""
    scratch: int
    """The number of vectors that it takes beside the outputs."""


def _kronecker_sum(problem: Problem) -> KroneckerSum:
    """Return the operator with its axes in the engine's order, or raise `Unsuitable`."""
    engine = problem.engine
    order = engine.layout.axis_order
    is_whole_grid = not engine.is_distributed and (order is not None or engine.layout.is_plain)
    A = KroneckerSum.of(problem.A, order) if is_whole_grid else None
    if A is None:
        raise Unsuitable(
            "Separable needs a grid operator that is a sum of one-axis operators, on one"
            f" process and with no mask. {_ADVICE}"
        )
    for axis in A.axes:
        if not axis.has_transform:
            raise Unsuitable(
                f"Separable has no fast transform for an axis of length {axis.n}, and a dense"
                f" one goes up to {LONGEST_DENSE}. {_ADVICE}"
            )
    return A


def cheapest_route(problem: Problem) -> SeparableAlgorithm:
    """Return the route of least work, or raise `Unsuitable`.

    It is chosen from the shape alone and never by timing, so that every run gives the same bits.
    """
    if (key := ("box", id(problem.engine))) not in problem.memo:
        problem.memo[key] = _kronecker_sum(problem)
    A = problem.memo[key]
    outputs, sources = len(problem.terms), len(problem.terms[0])
    only_exp = sources == 1 and all(term.f.phi_order == 0 for term in problem.all_terms)
    if not (A.is_normal or only_exp):
        raise Unsuitable(f"Separable supports only exp unless every axis is symmetric. {_ADVICE}")
    # A null space must be left out, and several outputs can share their forward transforms.
    by_axes = not A.is_normal or (only_exp and outputs == 1 and not problem.null_space_split)
    dense_passes, fft_passes = (1, 2) if by_axes else (outputs + sources, outputs + sources)
    plan = TransformPlan.cheapest(A, dense_passes, fft_passes)
    work = plan.work * outputs if by_axes else plan.work + cost.FUNCTION_VALUE * outputs * sources

    held_bytes = plan.matrix_entries * problem.engine.dtype.itemsize * (outputs if by_axes else 2)
    held_bytes += BYTES_PER_POINT * sum(A.shape)
    return SeparableAlgorithm(by_axes, plan, work, (sources > 1) + _in_vectors(problem, held_bytes))


def _in_vectors(problem: Problem, byte_count: int) -> int:
    """Return the nearest whole number of vectors to so many bytes, less a negligible amount."""
    engine = problem.engine
    return round(max(byte_count - _NEGLIGIBLE_BYTES, 0) / (engine.size * engine.dtype.itemsize))


def _time(problem: Problem, work: float) -> float:
    """Return the time for examining the axes, and for passes that take this work for an entry."""
    lengths = [n for n in problem.A.vector_shape if n > 1] or [1]
    setup = sum(cost.AXIS_SETUP + cost.AXIS_SETUP_PER_POINT * n for n in lengths)
    return setup + problem.engine.dimension * cost.SEPARABLE_FACTOR * work / cost.CORES


def least_separable_time(problem: Problem) -> float:
    """Return a lower bound on the time of `Separable`, from the shape of the grid alone."""
    return _time(problem, cost.DENSE_PASS * len(problem.A.vector_shape))


def transform_cost(problem: Problem) -> Cost:
    """Return the cost of `Separable`.

    The time is infinite if it cannot serve, or if the axes' matrices would outweigh the vectors.
    """
    room = min(problem.spare_vectors, max(2, _in_vectors(problem, _MODEST_BYTES)))
    if _in_vectors(problem, BYTES_PER_POINT * sum(problem.A.vector_shape)) > room:
        return Cost()
    try:
        route = cheapest_route(problem)
    except Unsuitable:
        return Cost()
    time = _time(problem, route.work) if route.scratch <= room else math.inf
    return Cost(time, route.scratch, products=0)
