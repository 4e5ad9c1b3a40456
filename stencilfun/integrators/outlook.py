"""How large g is about to make a species that is still zero, or tiny.

Over a horizon H, the state is foreseen by Picard's iteration on a forcing held at one value:

    U ← exp(HA)u + Hφ₁(HA)·g(t + cH, U).

The result is trusted only where the iteration agrees with itself at once. It does not where growth
feeds on itself or saturates, and there the errors of today would not be small beside it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..core import Array, ConvergenceError
from .scheme import Accuracy, Point
from .states import BAD_G, BLOW_UP

_NODE = math.sqrt(0.5)  # c: it is irrational, and so misses the zeros of a periodic source
_HORIZON_RATIO = 4
_ROUGH_RTOL = 0.25
# A source that was sampled at its peak may be on for a small part of the horizon.
_CREDITED_SHARE = 1 / 32


def foreseen_sizes(
    start: Point, h: float, reach: float, wanted: NDArray[np.bool_], accuracy: Accuracy
) -> tuple[Array, Array]:
    """Return sizes that the wanted species will exceed, and the times from now by which they will.

    Horizons grow from h to `reach`. A size is zero where nothing can be foreseen.
    """
    equation, direction = start.flow.equation, math.copysign(1, h)
    sizes, horizons = np.zeros((2, len(wanted)))
    horizon = min(abs(h), reach)
    while True:
        try:
            gains = _gains(start, direction * horizon, wanted, accuracy)
        except Exception as failure:
            # g need not be defined on a state that is only a guess.
            if equation.team.size > 1 and not isinstance(
                failure, ArithmeticError | ConvergenceError
            ):
                raise
            break
        wanted = wanted & (gains >= sizes)
        sizes[wanted], horizons[wanted] = gains[wanted], direction * horizon
        if horizon == reach or not wanted.any():
            break
        horizon = min(_HORIZON_RATIO * horizon, reach)
    return _CREDITED_SHARE * sizes, horizons


def _gains(start: Point, H: float, wanted: NDArray[np.bool_], accuracy: Accuracy) -> Array:
    """Return the norm of what g adds to each species in the time H, or -1 if that is unclear."""
    flow, states = start.flow, start.flow.states
    t = flow.equation.origin + (start.t + _NODE * H)
    atol, free = np.maximum(accuracy.atol, accuracy.rtol * start.size), states.new()
    flow.sums((0,), ((H, (1.0,)),), [start.u], [None], [free], accuracy.rtol, atol, keep=False)
    U, former, is_clear = free, np.zeros(len(wanted)), wanted.copy()
    for _ in range(len(wanted) + 1):  # one species may be fed by way of all the others
        g, U = states.checked(flow.forcing(t, U), BAD_G), states.new()
        atol = np.maximum(accuracy.atol, accuracy.rtol * abs(H) * g.norms)
        flow.sums((1,), ((H, (H,)),), [g], [None], [U], _ROUGH_RTOL, atol, keep=False)
        gains = states.checked(states.measured(U), BLOW_UP).norms
        is_clear &= gains <= 2 * abs(H) * g.norms  # or else A makes it grow
        is_clear &= (former == 0) | (abs(gains - former) <= former / 2)
        if not is_clear.any() or np.array_equal(gains > 0, former > 0):
            break
        U, former = states.sum([U, free], [1, 1], U).value, gains
    return np.where(is_clear, gains, -1)
