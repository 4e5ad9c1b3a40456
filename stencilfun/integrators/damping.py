"""How much of a forcing's effect the linear part lets survive, and how fast it turns it.

Error estimates need both. A defect d that acts for a time τ changes the solution by τφ₁(τA)d if it
is constant. That is far less than τ‖d‖ where A damps d, and also where A only rotates it. But a
defect that comes from a rotating solution rotates too, and then it adds up in full. So only true
damping is credited, through ∫‖exp(sA)d‖ds.
"""

import math

import numpy as np

from ..core import TINY, Array
from .flow import Flow
from .scheme import Allowance
from .states import BLOW_UP, Measured

# An estimate needs one digit, or may err by a small share of what it is compared with.
_ESTIMATE_RTOL, _NEGLIGIBLE_SHARE = 0.25, 0.05
_NO_RESONANCE = 2.0  # radians in τ, up to which rotation shrinks φ₁ by less than a sixth
_LADDER_RATIO = 4  # between the times s at which ‖exp(sA)d‖ is sampled
_LEAST_SHARE = 1024  # in units of eps: no estimate is asked for more digits than this leaves
_SHORT_TIME = 0.012  # of a step: in it even a fast mode is unlikely to make a whole turn
_LEAST_ANGLE = 0.002  # radians in a step, below which a rotation need not be measured


def norm_of_phi(
    flow: Flow, k: int, tau: float, source: Measured, weight: float, allowance: Allowance
) -> Array:
    """Return the norm of weight·φ_k(τA)·source, to one digit."""
    states, full = flow.states, abs(weight) * source.norms
    atol = _NEGLIGIBLE_SHARE * allowance.limits * min((full / allowance.limits).max(), 1)
    atol = np.maximum(atol, _LEAST_SHARE * flow.equation.eps * full)
    value, rows = states.new(), ((tau, (weight,)),)
    error = flow.sums((k,), rows, [source], [None], [value], _ESTIMATE_RTOL, atol)
    found = allowance.norm(states.checked(states.measured(value), BLOW_UP))
    return np.maximum(found, np.minimum(error, allowance.limits * _NEGLIGIBLE_SHARE + found))


def undamped_effect(k: int, tau: float, source: Measured, allowance: Allowance) -> Array:
    """Return the norm of τφ_k(0)·source."""
    return abs(tau) / math.factorial(k) * allowance.norm(source)


def may_resonate(flow: Flow, tau: float) -> bool:
    return abs(tau) * flow.frequency > _NO_RESONANCE


def effect(flow: Flow, k: int, tau: float, source: Measured, allowance: Allowance) -> Array:
    """Return the norm of τφ_k(τA)·source, less any credit that rotation would get."""
    undamped, region = undamped_effect(k, tau, source, allowance), flow.region.scaled(tau)
    if (region.left >= -1 and region.right <= 1) or not undamped.any():
        return undamped
    found = norm_of_phi(flow, k, tau, source, tau, allowance)
    fraction = 1 / 2 if may_resonate(flow, tau) else 0.0
    # The forcing of the last 2s before the end survives about as well as exp(sA)·source does.
    while True:
        weight = min(2 * k * fraction, 1)
        if (weight * undamped <= np.maximum(2 * found, _NEGLIGIBLE_SHARE * allowance.limits)).all():
            return found
        factor = weight * tau / math.factorial(k)
        found = np.maximum(found, norm_of_phi(flow, 0, fraction * tau, source, factor, allowance))
        # Modes that die faster than they turn cannot resonate. The bound on the frequencies of a
        # Jacobian is too loose to tell, and its oscillations are taken to be weakly damped.
        is_last = fraction * abs(tau) * flow.frequency_of_a <= _NO_RESONANCE
        fraction = 0 if is_last else fraction / _LADDER_RATIO


def angle_turned(flow: Flow, h: float, source: Measured, allowance: Allowance) -> Array:
    """Return ‖hA·source‖/‖source‖ for each species, by a difference that every flow can form."""
    states, radius = flow.states, flow.region.radius
    # A power of two lets the plan be used again. Without bounds any short time must do.
    tau = 2.0 ** math.floor(-math.log2(radius)) if 0 < radius < math.inf else abs(h) * _SHORT_TIME
    tau = math.copysign(min(tau, abs(h)), h)
    moved, atol = states.new(), np.maximum(_LEAST_ANGLE * tau / h * source.norms, TINY)
    flow.sums((0,), ((tau, (1.0,)),), [source], [None], [moved], flow.equation.eps, atol)
    change = allowance.norm(states.sum([moved, source.value], [1, -1], moved))
    size = allowance.norm(source)
    return np.asarray(h / tau * change / np.where(size > 0, size, 1))
