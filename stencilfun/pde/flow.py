"""The flow of the linear part: sums of its φ-functions, and with them the inside of a step."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import functions
from ..core import Array, Operator
from ..core.engine import Workspace
from ..method import Term
from ..options import Options
from ..sums import Sums
from .equation import Equation
from .fractional import PhiOfPower

Rows = tuple[tuple[float, tuple[float, ...]], ...]
"""For each output, a time τ and the weights in Σ_m weight·φ_(orders[m])(τA)·sources[m]."""

_MOST_PLANS = 16  # those of two or three step sizes


class Flow:
    """Each operator acts on its equal share of a state.

    With `as_real` that share is seen as pairs of real numbers, for an operator that is linear over
    the reals only.
    """

    def __init__(
        self, equation: Equation, operators: Sequence[Operator], options: Options,
        workspace: Workspace | None = None, as_real: bool = False,
    ) -> None:  # fmt: skip
        self.equation, self.operators, self.options = equation, operators, options
        self.workspace = Workspace() if workspace is None else workspace
        self.as_real = as_real
        self._plans: dict[Hashable, list[Sums]] = {}

    def _plan(self, orders: tuple[int, ...], rows: Rows, rtol: float) -> list[Sums]:
        options = replace(self.options, rtol=rtol)
        plans = []
        for A, alpha in zip(self.operators, self.equation.alphas, strict=False):
            terms = [
                tuple(_term(k, alpha, tau, w) for k, w in zip(orders, weights, strict=True))
                for tau, weights in rows
            ]
            plans.append(Sums(A, terms, options, warns=False, workspace=self.workspace))
        return plans

    def sums(
        self, orders: tuple[int, ...], rows: Rows, sources: Sequence[Array],
        rtol: float, atol: float, keep: bool = True,
    ) -> tuple[list[Array], float]:  # fmt: skip
        """A new state for each row, and the error of them all."""
        key = (orders, rows, rtol)
        plans = self._plans.pop(key, None) or self._plan(*key)
        if keep:
            self._plans[key] = plans
            if len(self._plans) > _MOST_PLANS:
                del self._plans[next(iter(self._plans))]
        shape, dtype = sources[0].shape, sources[0].dtype
        seen_as = self.equation.precision.dtype if self.as_real else dtype
        shares = zip(*(b.view(seen_as).reshape(len(plans), -1) for b in sources), strict=True)
        results = [
            plan.apply(own, atol=atol / math.sqrt(len(plans)))
            for plan, own in zip(plans, shares, strict=True)
        ]
        self.equation.matvecs += sum(result.matvecs for result in results)
        values = np.stack([r.value for r in results], 1) if results[1:] else results[0].value
        states = [np.asarray(value, seen_as).view(dtype).reshape(shape) for value in values]
        return states, math.hypot(*(result.error for result in results))


def _term(k: int, alpha: float, tau: float, weight: float) -> Term:
    if alpha == 1:
        return Term(functions.phi(k), tau, weight)
    return Term(PhiOfPower(k, alpha, -tau), -1.0, weight)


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
