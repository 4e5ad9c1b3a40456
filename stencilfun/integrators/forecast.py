"""Prediction of the norm that g is about to give to a species that is still zero or tiny.

A step that starts from zero never has a small relative error, so its error is measured against this
predicted norm instead. The state after a time H, the *horizon*, is predicted by Picard's iteration,
with the forcing held at one value:

    U ← exp(HA)u + Hφ₁(HA)·g(t + cH, U).

The *gain* of a species is the norm of the second term, which is what g adds to it. The result is
trusted only if the iteration settles at once. It does not settle if the growth is self-reinforcing
or saturates, and in those cases early errors would not stay small relative to u.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..core import Array, ConvergenceError
from .equation import OUTSIDE_DOMAIN
from .scheme import Accuracy, StepState
from .states import BAD_G, BLOW_UP, Breakdown

_NODE = math.sqrt(0.5)
"""The node c of the formula is irrational, so that it misses the zeros of a periodic source."""
_HORIZON_RATIO = 4
"""Successive horizons grow by this factor up to the next output time."""
_HORIZON_RATIO_IN_TAIL = 1.5
"""Beyond that output, where they follow the leading tail of a pulse, they grow by this factor."""
_TAIL_FRACTION = 1e-3
"""A species below this fraction of its predicted gain may be in the leading tail of a pulse."""
_GAIN_RTOL = 0.25
"""The matrix functions get this loose tolerance, since only the order of magnitude matters."""
_MOST_AMPLIFICATION = 2
"""If a gain exceeds this multiple of H‖g‖, then A amplifies the forcing, and early errors too."""
_SETTLED_CHANGE = 1 / 2
"""The iteration has settled if no gain changes by more than this fraction of itself, or of ‖u‖."""
_SAFETY_FACTOR = 1 / 2
"""Only this fraction of a gain is counted, since the iteration has settled to within a half."""
_LEAST_DUTY_CYCLE = 1 / 16
"""A source that depends on t may have been sampled at its peak, and be on for only this fraction of
the time H. Its predicted gain is reduced by this factor."""


class Forecast(NamedTuple):
    """Errors that are made before the clock time `until` may be measured against these norms."""

    until: float
    norms: Array


def forecasts(
    start: StepState, h: float, output_horizon: float, time_left: float,
    selected: NDArray[np.bool_],
    accuracy: Accuracy,
) -> Iterator[Forecast]:  # fmt: skip
    """Yield forecasts over times H that grow from |h|, while a `selected` species keeps gaining.

    An output may be due after the time `output_horizon`, and must be accurate relative to its own
    norm. So only eps times a later norm is counted. That still saves the steps that would resolve
    the far tail of a Gaussian pulse.
    """
    equation = start.evaluator.equation
    direction = math.copysign(1, h)
    safety_factor = _SAFETY_FACTOR * (1 if equation.is_autonomous else _LEAST_DUTY_CYCLE)
    horizon = min(abs(h), output_horizon)
    previous_gains = np.zeros(len(selected))
    while selected.any():
        try:
            gains = _gains(start, direction * horizon, accuracy)
        except (Breakdown, ConvergenceError):
            return
        except OUTSIDE_DOMAIN:
            # Under MPI the other ranks may have received another exception, and would not go on.
            if equation.communicator.size > 1:
                raise
            return
        if gains is None:
            return
        counted_fraction = safety_factor if horizon <= output_horizon else equation.eps
        yield Forecast(start.t + direction * horizon, counted_fraction * gains)
        if horizon < output_horizon:
            selected = selected & (gains >= previous_gains)
            horizon = min(_HORIZON_RATIO * horizon, output_horizon)
        else:
            is_in_tail = (start.norms > 0) & (start.norms < _TAIL_FRACTION * gains)
            selected = selected & is_in_tail & (gains > previous_gains) & (horizon < time_left)
            horizon = min(_HORIZON_RATIO_IN_TAIL * horizon, time_left)
        previous_gains = gains


def _gains(start: StepState, H: float, accuracy: Accuracy) -> Array | None:
    """Return ‖Hφ₁(HA)g‖ for each species, which is the norm of what g adds to it in the time H.

    Return None if Picard's iteration does not settle, or if A amplifies the forcing.
    """
    evaluator, space = start.evaluator, start.evaluator.state_space
    species = len(start.norms)
    t = evaluator.equation.time_origin + (start.t + _NODE * H)
    unforced = space.new()  # ← exp(HA)u
    atol = accuracy.at(start.norms)
    evaluator.apply_phi_sums(
        orders=(0,), rows=((H, (1.0,)),), sources=[start.u],
        addends=[None], targets=[unforced], rtol=accuracy.rtol, atol=atol, keep_plan=False,
    )  # fmt: skip
    U = unforced
    previous_gains = np.zeros(species)
    chain_lengths = np.zeros(species)
    # A species may be fed through a chain of all the others, and each link takes one iteration.
    for iteration in range(species + 1):
        g = space.checked(evaluator.forcing(t, U), BAD_G)
        U = space.new()  # ← Hφ₁(HA)g
        atol = accuracy.at(abs(H) * g.norms)
        evaluator.apply_phi_sums(
            orders=(1,), rows=((H, (H,)),), sources=[g],
            addends=[None], targets=[U], rtol=_GAIN_RTOL, atol=atol, keep_plan=False,
        )  # fmt: skip
        gains = space.checked(space.with_norms(U), BLOW_UP).norms
        is_amplified = gains > _MOST_AMPLIFICATION * abs(H) * g.norms
        if is_amplified.any():
            return None
        allowed_change = _SETTLED_CHANGE * np.maximum(previous_gains, start.norms)
        is_settled = abs(gains - previous_gains) <= allowed_change
        if is_settled.all() and iteration > 0:
            # A species at the end of k links grows like t^k/k!, whereas the iteration gives t^k.
            return np.asarray(gains / scipy.special.factorial(chain_lengths))
        chain_lengths[~is_settled] = iteration + 1
        U = space.sum([U, unforced], [1, 1], out=U).value
        previous_gains = gains
    return None
