"""Outputs of exp and φ-functions, seen as the values of one differential equation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..functions.base import EPS
from ..method import Problem, Term, overflow

_SAME = 8 * EPS
_LEAST_SCALE = 1e-20  # of the solution beside an output: single precision would lose a smaller one


class Stop(NamedTuple):
    """This output is `scale` times the solution at `time`."""

    time: float
    output: int
    scale: complex


class Evolution(NamedTuple):
    """u(s) = Σ_j s^k φ_k(sTA) weights[j] b_j for 0 ≤ s ≤ 1, where k = orders[j].

    It solves u' = TAu + a polynomial in s. There is a stop for each output; the first is u(1).
    """

    T: complex
    orders: tuple[int, ...]
    weights: tuple[complex, ...]
    stops: list[Stop]

    @classmethod
    def of(cls, group: Problem) -> "Evolution":
        """For outputs that were grouped `on_one_solution`."""
        longest, *others = group.terms
        stops = [Stop(1.0, 0, 1.0), *(_stop(longest, row, k) for k, row in enumerate(others, 1))]
        weights = tuple(term.weight for term in longest)
        if not np.isfinite(weights).all():
            raise overflow()
        return cls(longest[0].t, _orders(longest), weights, [*filter(None, stops)])


def is_evolution(terms: Sequence[Term]) -> bool:
    return all(term.f.phi_order is not None for term in terms)


def on_one_solution(longest: tuple[Term, ...], row: tuple[Term, ...]) -> bool:
    return is_evolution(longest + row) and _stop(longest, row, 0) is not None


def _orders(row: tuple[Term, ...]) -> tuple[int, ...]:
    return tuple(term.f.phi_order or 0 for term in row)


def _stop(longest: tuple[Term, ...], row: tuple[Term, ...], output: int) -> Stop | None:
    """Where the solution that ends in `longest` passes through a multiple of `row`, if it does."""
    ratio, orders = row[0].t / longest[0].t, _orders(longest)
    if _orders(row) != orders or abs(ratio.imag) > _SAME * ratio.real or ratio.real <= 0:
        return None
    time = min(ratio.real, 1.0)
    own = [term.weight * time**k for term, k in zip(longest, orders, strict=True)]
    pairs = [(mine, term.weight) for mine, term in zip(own, row, strict=True)]
    largest, wanted = max(pairs, key=lambda pair: abs(pair[0]))
    if not math.inf > abs(largest) > _LEAST_SCALE * abs(wanted) > 0:
        return None
    scale = wanted / largest
    agree = all(abs(scale * mine - w) <= _SAME * len(row) * abs(w) for mine, w in pairs)
    return Stop(time, output, scale) if agree else None
