"""The cheapest way to transform each axis of a box, and what `Separable` then costs."""

import math
from typing import NamedTuple

from ..core.cost import FUNCTION_VALUE, Cost
from ..method import Problem, Unsuitable
from .box import BYTES_PER_POINT, OTHERS, Box

_NEGLIGIBLE_BYTES, _MODEST_BYTES = 1 << 20, 1 << 26


def transform_cost(problem: Problem) -> Cost:
    room = min(problem.spare_vectors, max(2, _vectors(problem, _MODEST_BYTES)))
    if _vectors(problem, BYTES_PER_POINT * sum(problem.A.vector_shape)) > room:
        return Cost()
    try:
        route = cheapest_route(problem)
    except Unsuitable:
        return Cost()
    return Cost(route.work if route.scratch <= room else math.inf, route.scratch, 0)


class Route(NamedTuple):
    by_axes: bool
    box: Box
    dense: list[bool]
    work: float
    scratch: int


def cheapest_route(problem: Problem) -> Route:
    """Chosen from the shape alone, never by timing, so that every run gives the same bits."""
    if (key := ("box", id(problem.engine))) not in problem.memo:
        problem.memo[key] = Box.of(problem)
    box, outputs, sources = problem.memo[key], len(problem.terms), len(problem.terms[0])
    only_exp = sources == 1 and all(term.f.phi_order == 0 for term in problem.all_terms)
    normal = all(axis.is_normal for axis in box.axes)
    if not (normal or only_exp):
        raise Unsuitable(f"Separable supports only exp unless every axis is symmetric. {OTHERS}")
    # A null space must be left out, and several outputs can share their forward transforms.
    by_axes = not normal or (only_exp and outputs == 1 and not problem.null_space_split)
    passes = (1, 2) if by_axes else (outputs + sources,) * 2
    costs = [axis.costs(*passes) for axis in box.axes]
    dense = [products <= fft for products, fft in costs]
    cost = sum(map(min, costs))
    cost = cost * outputs if by_axes else cost + FUNCTION_VALUE * outputs * sources
    squares = sum(axis.n**2 for axis, d in zip(box.axes, dense, strict=True) if d)
    held = squares * problem.engine.dtype.itemsize * (outputs if by_axes else 2)
    held += BYTES_PER_POINT * sum(axis.n for axis in box.axes)
    scratch = (sources > 1) + _vectors(problem, held)
    return Route(by_axes, box, dense, cost, scratch)


def _vectors(problem: Problem, size: int) -> int:
    """So many bytes, to the nearest whole vector."""
    engine = problem.engine
    return round(max(size - _NEGLIGIBLE_BYTES, 0) / (engine.size * engine.dtype.itemsize))
