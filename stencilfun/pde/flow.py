"""Sums of φ-functions of the linear part, from a few plans that share one workspace."""

import copy
import math
import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import functions
from ..core.arrays import Array
from ..core.matrices import as_operator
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
        self, equation: Equation, operators: Sequence[Any], options: Options,
        workspace: list[Array] | None = None, as_real: bool = False,
    ) -> None:  # fmt: skip
        self.equation, self.operators, self.options = equation, operators, options
        self.workspace = [] if workspace is None else workspace
        self.as_real = as_real
        self._plans: dict[Any, list[Sums]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Without the user's functions, which the sums do not need and which may be lambdas."""
        equation, operators = copy.copy(self.equation), [*map(_storable, self.operators)]
        equation.g = equation.boundary = equation.wall = None
        equation.operators = []
        state = {"equation": equation, "operators": operators, "workspace": [], "_plans": {}}
        return {**vars(self), **state}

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


def _storable(A: Any) -> Any:
    """A, or else its matrix, at one product a column."""
    try:
        pickle.dumps(A)
    except (pickle.PicklingError, AttributeError, TypeError):
        return as_operator(A.tosparse())
    return A


def _term(k: int, alpha: float, tau: float, weight: float) -> Term:
    if alpha == 1:
        return Term(functions.phi(k), tau, weight)
    return Term(PhiOfPower(k, alpha, -tau), -1.0, weight)
