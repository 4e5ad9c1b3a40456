"""Repeating a solve that has missed its tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..core.engine import Engine, Vectors
from ..method import Outcome, Tolerance, clear

_STALLED_TIGHTENING = 0.01


def tightened(
    attempt: Callable[[Tolerance], tuple[Outcome, bool]], engine: Engine, values: Vectors,
    tol: Tolerance, share: float,
) -> Outcome:  # fmt: skip
    """Repeat an attempt, from a `share` of the tolerance down, until its `values` meet the whole.

    An attempt also says whether it met its own tolerance. While it does, a tighter one will help;
    once it does not, only rounding is left.
    """
    partial, former = replace(tol, rtol=share * tol.rtol, atol=share * tol.atol), math.inf
    while True:
        outcome, has_room = attempt(partial)
        outcome = outcome.with_norms(engine, values)
        excess = outcome.excess(tol)
        improving = has_room or excess < former / 2
        if not (excess > 1 and improving and partial.rtol > engine.eps):
            return outcome
        # An attempt that was far inside its tolerance does not change until that is much tighter.
        more = 1.0 if excess < former / 2 else _STALLED_TIGHTENING
        partial = replace(partial, rtol=max(partial.rtol * share * more / excess, engine.eps))
        former = excess
        clear(values)
