"""The solution inside a step, for the polynomial that the scheme put in the place of g."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .flow import Flow


def evolve(
    flow: Flow, h: float, fractions: Iterable[float], origin: Array | None,
    sources: dict[int, Array], rtol: float, atol: float, keep: bool,
) -> tuple[list[Array], float]:  # fmt: skip
    """For each θ, origin + exp(θhA)·sources[0] + h·Σ_(k≥1) θ^k·φ_k(θhA)·sources[k]."""
    orders = tuple(sources)
    rows = tuple((c * h, tuple(h * c**k if k else 1.0 for k in orders)) for c in fractions)
    states, error = flow.sums(orders, rows, [*sources.values()], rtol, atol, keep)
    if origin is not None:
        for state in states:
            state += origin
    return states, error


@dataclass(frozen=True, eq=False)
class Interpolant:
    """`ends` has the states at the step's first and last time, in that order."""

    flow: Flow
    h: float
    ends: dict[float, Array]
    origin: Array | None
    sources: dict[int, Array]
    rtol: float
    atol: float

    def at(self, times: Sequence[float]) -> list[Array]:
        (start, stop), states = self.ends, dict(self.ends)
        within = sorted(set(times) - {start, stop}, reverse=stop < start)
        if within:
            fractions = [(t - start) / (stop - start) for t in within]
            with np.errstate(all="ignore"):
                values, _ = evolve(
                    self.flow, self.h, fractions, self.origin, self.sources,
                    self.rtol, self.atol, keep=False,
                )  # fmt: skip
            states.update(zip(within, values, strict=True))
        return [states[t] for t in times]
