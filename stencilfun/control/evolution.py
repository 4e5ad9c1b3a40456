"""Outputs of exp and φ-functions, regrouped as the values of differential equations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..method import Method, Problem, Term, Unsuitable, overflow

_SAME = 8 * np.finfo(float).eps


class Stop(NamedTuple):
    """This output is `scale` times the solution at `time`."""

    time: float
    output: int
    scale: complex


@dataclass(frozen=True)
class Evolution:
    """u(s) = Σ_j s^k φ_k(sTA) weights[j] b_j for 0 ≤ s ≤ 1, where k = orders[j].

    It solves u' = TAu + a polynomial in s. Stops are in order, and the last is u(1) itself.
    """

    T: complex
    orders: tuple[int, ...]
    weights: tuple[complex, ...]
    stops: list[Stop]

    def stop_for(self, index: int, row: tuple[Term, ...]) -> Stop | None:
        """Where this equation passes through an output, if it does."""
        ratio = row[0].t / self.T
        if _orders(row) != self.orders or abs(ratio.imag) > _SAME * ratio.real or ratio.real <= 0:
            return None
        time = min(ratio.real, 1.0)
        wanted = np.array([term.weight for term in row])
        own = np.array(self.weights) * time ** np.array(self.orders)
        j = np.argmax(np.abs(own))
        if not abs(own[j]) > 1e-20 * abs(wanted[j]) > 0:  # single precision would lose it
            return None
        scale = (wanted[j] / own[j]).item()
        agree = np.abs(scale * own - wanted) <= _SAME * len(row) * np.abs(wanted)
        return Stop(time, index, scale) if agree.all() else None


def _orders(row: tuple[Term, ...]) -> tuple[int, ...]:
    return tuple(term.f.phi_order or 0 for term in row)


def evolutions(method: Method, problem: Problem) -> list[Evolution]:
    """One for each function and each direction of time in the complex plane."""
    for term in problem.all_terms:
        if term.f.phi_order is None:
            raise Unsuitable(
                f"{type(method).__name__} serves only exp and phi, not {term.f.name};"
                " use Restarted()"
            )
        if not np.isfinite(term.weight):
            raise overflow()
    found: list[Evolution] = []
    for index, row in sorted(enumerate(problem.terms), key=lambda pair: -abs(pair[1][0].t)):
        for evolution in found:
            if stop := evolution.stop_for(index, row):
                evolution.stops.append(stop)
                break
        else:
            weights = tuple(term.weight for term in row)
            found.append(Evolution(row[0].t, _orders(row), weights, [Stop(1.0, index, 1.0)]))
    for evolution in found:
        evolution.stops.reverse()
    return found
