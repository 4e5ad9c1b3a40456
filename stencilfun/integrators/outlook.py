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
import scipy.special
from numpy.typing import NDArray

from ..core import Array, ConvergenceError
from .equation import OUTSIDE_DOMAIN
from .scheme import Accuracy, Point
from .states import BAD_G, BLOW_UP, Breakdown

_NODE = math.sqrt(0.5)  # c: it is irrational, and so misses the zeros of a periodic source
_HORIZON_RATIO, _TAIL_RATIO = 4, 1.5  # of successive horizons, before an output and beyond it
_TAIL = 1e-3  # a species below this share of what it is about to gain may be in such a tail
_ROUGH_RTOL = 0.25
_CREDITED_SHARE = 1 / 2  # the iteration has settled to within this
_DUTY = 1 / 16  # a source that was sampled at its peak may be on for only so much of the horizon


class Forecast(NamedTuple):
    """Errors made before the time `until` may be measured against these sizes."""

    until: float
    sizes: Array


def forecasts(
    start: Point, h: float, reach: float, time_left: float, wanted: NDArray[np.bool_],
    accuracy: Accuracy,
) -> Iterator[Forecast]:  # fmt: skip
    """Yield forecasts over horizons that grow from h, for as long as a wanted species gains.

    An output may come after the time `reach`, and is to be accurate beside itself. Beyond that,
    only eps times a size is credited: the far tail of a Gaussian pulse is not worth resolving.
    """
    equation, direction = start.flow.equation, math.copysign(1, h)
    credited = _CREDITED_SHARE * (1 if equation.is_autonomous else _DUTY)
    horizon, former = min(abs(h), reach), np.zeros(len(wanted))
    while wanted.any():
        try:
            gains = _gains(start, direction * horizon, accuracy)
        except (Breakdown, ConvergenceError):
            return
        except OUTSIDE_DOMAIN:
            if (
                equation.communicator.size > 1
            ):  # the other ranks may have been given another exception
                raise
            return
        if gains is None:
            return
        share = credited if horizon <= reach else equation.eps
        yield Forecast(start.t + direction * horizon, share * gains)
        if horizon < reach:
            wanted, horizon = wanted & (gains >= former), min(_HORIZON_RATIO * horizon, reach)
        else:
            is_steep = (start.size > 0) & (start.size < _TAIL * gains)
            wanted = wanted & is_steep & (gains > former) & (horizon < time_left)
            horizon = min(_TAIL_RATIO * horizon, time_left)
        former = gains


def _gains(start: Point, H: float, accuracy: Accuracy) -> Array | None:
    """Return the norm of what g adds to each species in the time H, or None if that is unclear."""
    flow, states = start.flow, start.flow.states
    t, free = flow.equation.origin + (start.t + _NODE * H), states.new()
    rtol, atol = accuracy.rtol, accuracy.at(start.size)
    flow.sums((0,), ((H, (1.0,)),), [start.u], [None], [free], rtol, atol, keep=False)
    U, former = free, np.zeros(len(start.size))
    links = np.zeros(len(former))
    for iteration in range(len(former) + 1):  # one species may be fed by way of all the others
        g, U = states.checked(flow.forcing(t, U), BAD_G), states.new()
        atol = accuracy.at(abs(H) * g.norms)
        flow.sums((1,), ((H, (H,)),), [g], [None], [U], _ROUGH_RTOL, atol, keep=False)
        gains = states.checked(states.measured(U), BLOW_UP).norms
        if (gains > 2 * abs(H) * g.norms).any():  # A amplifies it
            return None
        is_settled = abs(gains - former) <= np.maximum(former, start.size) / 2
        if is_settled.all() and iteration:
            # A species that is fed through k links grows like t^k/k!, and the iteration gives t^k.
            return np.asarray(gains / scipy.special.factorial(links))
        links[~is_settled] = iteration + 1
        U, former = states.sum([U, free], [1, 1], U).value, gains
    return None
