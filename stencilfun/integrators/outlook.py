"""How large g is about to make a species that is still zero, or tiny.

Over a horizon H, the state is foreseen by Picard's iteration on a forcing held at one value:

    U ← exp(HA)u + Hφ₁(HA)·g(t + cH, U).

The result is trusted only where the iteration agrees with itself at once. It does not where growth
feeds on itself or saturates, and there the errors of today would not be small beside it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import Array, ConvergenceError
from .scheme import Accuracy, Point
from .states import BAD_G, BLOW_UP

_NODE = math.sqrt(0.5)  # c: it is irrational, and so misses the zeros of a periodic source
_HORIZON_RATIO, _TAIL_RATIO = 4, 1.5  # of successive horizons, before an output and beyond it
_TAIL = 1e-3  # a species below this share of what it is about to gain may be in such a tail
_ROUGH_RTOL = 0.25
# A source that was sampled at its peak may be on for a small part of the horizon.
_CREDITED_SHARE = 1 / 32


class Forecast(NamedTuple):
    """Errors made before the time `until` may be measured against these sizes."""

    until: float
    sizes: Array


def forecasts(
    start: Point, h: float, reach: float, time_left: float, wanted: NDArray[np.bool_],
    accuracy: Accuracy,
) -> Iterator[Forecast]:  # fmt: skip
    """Yield forecasts for the wanted species, over horizons that grow from h.

    An output may come after the time `reach`, and is to be accurate beside itself. Beyond that, only
    eps times a size is credited: the far tail of a Gaussian pulse is not worth resolving.
    """
    equation, direction = start.flow.equation, math.copysign(1, h)
    horizon, former = min(abs(h), reach), np.zeros(len(wanted))
    while wanted.any():
        try:
            gains = _gains(start, direction * horizon, wanted, accuracy)
        except (ArithmeticError, ConvergenceError):
            return
        except Exception:  # g need not be defined on a state that is only a guess
            if equation.team.size > 1:
                raise
            return
        share = _CREDITED_SHARE if horizon <= reach else equation.eps
        yield Forecast(start.t + direction * horizon, share * np.maximum(gains, 0))
        if horizon < reach:
            wanted, horizon = gains >= former, min(_HORIZON_RATIO * horizon, reach)
        else:
            is_steep = (start.size > 0) & (start.size < _TAIL * gains)
            wanted = is_steep & (gains > former) & (horizon < time_left)
            horizon = min(_TAIL_RATIO * horizon, time_left)
        former = gains


def _gains(start: Point, H: float, wanted: NDArray[np.bool_], accuracy: Accuracy) -> Array:
    """Return the norm of what g adds to each species in the time H, or -1 if that is unclear."""
    flow, states = start.flow, start.flow.states
    t = flow.equation.origin + (start.t + _NODE * H)
    atol, free = np.maximum(accuracy.atol, accuracy.rtol * start.size), states.new()
    flow.sums((0,), ((H, (1.0,)),), [start.u], [None], [free], accuracy.rtol, atol, keep=False)
    U, former, is_clear = free, np.zeros(len(wanted)), wanted.copy()
    for _ in range(len(wanted) + 1):  # a species may act on itself by way of all the others
        g, U = states.checked(flow.forcing(t, U), BAD_G), states.new()
        atol = np.maximum(accuracy.atol, accuracy.rtol * abs(H) * g.norms)
        flow.sums((1,), ((H, (H,)),), [g], [None], [U], _ROUGH_RTOL, atol, keep=False)
        gains = states.checked(states.measured(U), BLOW_UP).norms
        is_clear &= gains <= 2 * abs(H) * g.norms  # or else A makes it grow
        is_settled = abs(gains - former) <= former / 2
        is_clear &= (former == 0) | is_settled
        if not is_clear.any() or is_settled.all():
            break
        U, former = states.sum([U, free], [1, 1], U).value, gains
    return np.where(is_clear, gains, -1)
