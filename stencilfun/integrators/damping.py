"""Estimates of how much a defect in the forcing changes the solution, given the linear part A.

The *defect* is g minus the polynomial in time by which a scheme replaces it. A constant defect d
that acts for a time τ changes the solution by τφ₁(τA)d. That is far smaller than τd if A damps d,
but also if A only rotates d in the complex plane. A defect that comes from an oscillating solution
oscillates too, and then it resonates and accumulates in full. So the estimates here allow only for
true damping, by way of ∫‖exp(sA)d‖ds.

Estimates have one entry for each species. An `Allowance` gives their norm, and as `limits` the
tolerances with which they will be compared. An `evaluator` applies the φ-functions of A.
"""

import math

import numpy as np

from ..core import TINY, Array
from .phi_evaluator import PhiEvaluator
from .scheme import Allowance
from .states import BLOW_UP, Measured

_ESTIMATE_RTOL = 0.25
"""The matrix functions get this loose tolerance, since an error estimate needs only one digit."""
_NEGLIGIBLE_FRACTION = 0.05
"""An estimate may also be off by this fraction of the tolerance with which it is compared."""
_LEAST_ERROR_IN_EPS = 1024
"""No matrix function is asked for an error below this multiple of eps times its source's norm."""
_RESONANCE_ANGLE = 2.0
"""A rotation by at most this many radians shrinks φ₁ by less than a sixth, and is ignored."""
_SAMPLING_RATIO = 4
"""Successive times s at which ‖exp(sA)d‖ is sampled differ by this factor."""
_SIGNIFICANT_INCREASE = 2
"""A sample is skipped if it could not raise the estimate by more than this factor."""
_SHORT_FRACTION = 0.012
"""If ‖A‖ is unknown, a rotation is measured over this fraction of a step. Even a fast mode is
unlikely to complete a whole period in that time."""
_ANGLE_ATOL = 0.002
"""The rotation in a step is measured to within this many radians, since less has no effect."""


def norm_of_phi(
    evaluator: PhiEvaluator,
    k: int,
    tau: float,
    source: Measured,
    weight: float,
    allowance: Allowance,
) -> Array:
    """Return ‖weight·φ_k(τA)·source‖, to one digit or to a small fraction of the tolerance."""
    space, limits = evaluator.state_space, allowance.limits
    source_norms = abs(weight) * source.norms
    # If all sources are below their tolerances, the absolute accuracy is tightened in proportion.
    atol = _NEGLIGIBLE_FRACTION * limits * min((source_norms / limits).max(), 1)
    atol = np.maximum(atol, _LEAST_ERROR_IN_EPS * evaluator.equation.eps * source_norms)
    value = space.new()
    error = evaluator.apply_phi_sums(
        orders=(k,), rows=((tau, (weight,)),), sources=[source],
        addends=[None], targets=[value], rtol=_ESTIMATE_RTOL, atol=atol,
    )  # fmt: skip
    norms = allowance.norm(space.checked(space.with_norms(value), BLOW_UP))
    # The true norm may be as large as the error of the computed one. That error is a bound and may
    # be pessimistic, so it raises the result by at most a negligible part of the tolerance.
    return np.maximum(norms, np.minimum(error, limits * _NEGLIGIBLE_FRACTION + norms))


def undamped_error(k: int, tau: float, source: Measured, allowance: Allowance) -> Array:
    """Return ‖τφ_k(0)·source‖ = |τ|·‖source‖/k!, which is `error_from_defect` for A = 0."""
    return abs(tau) / math.factorial(k) * allowance.norm(source)


def may_resonate(evaluator: PhiEvaluator, tau: float) -> bool:
    """Return whether exp(τA) may rotate a mode so far that φ₁(τA) understates a defect's effect."""
    return abs(tau) * evaluator.frequency > _RESONANCE_ANGLE


def error_from_defect(
    evaluator: PhiEvaluator, k: int, tau: float, source: Measured, allowance: Allowance
) -> Array:
    """Return an estimate of ‖τφ_k(τA)·source‖ in which oscillations are not allowed to cancel.

    If A may oscillate, the estimate is raised to the largest of min(2ks/τ, 1)·τ/k!·‖exp(sA)·source‖
    for s = τ/2, τ/8, τ/32 and so on. Each of these is about the effect of the forcing during the
    last 2s of the interval, which on average is damped for the time s.
    """
    undamped = undamped_error(k, tau, source, allowance)
    region = evaluator.region.scaled(tau)
    hardly_decays_or_grows = region.left >= -1 and region.right <= 1
    if hardly_decays_or_grows or not undamped.any():
        return undamped
    estimate = norm_of_phi(evaluator, k, tau, source, tau, allowance)
    if not may_resonate(evaluator, tau):
        return estimate
    fraction = 1 / 2  # The sample is at s = fraction·τ.
    while True:
        weight = min(2 * k * fraction, 1)
        insignificant = np.maximum(
            _SIGNIFICANT_INCREASE * estimate, _NEGLIGIBLE_FRACTION * allowance.limits
        )
        if (weight * undamped <= insignificant).all():
            return estimate
        factor = weight * tau / math.factorial(k)
        sample = norm_of_phi(evaluator, 0, fraction * tau, source, factor, allowance)
        estimate = np.maximum(estimate, sample)
        # Modes that decay faster than they rotate cannot resonate, so shorter times are not needed.
        # Only the frequencies of A itself count here. The bound on those of a Jacobian is too
        # loose, and its oscillations are assumed to be weakly damped.
        if fraction * abs(tau) * evaluator.frequency_of_a <= _RESONANCE_ANGLE:
            return estimate
        fraction /= _SAMPLING_RATIO


def rotation_angles(
    evaluator: PhiEvaluator, h: float, source: Measured, allowance: Allowance
) -> Array:
    """Return ‖hA·source‖/‖source‖, which is about the angle by which A rotates `source` in a step.

    A·source is approximated by (exp(τA) - I)·source/τ for a short time τ, since not every
    evaluator can multiply by A.
    """
    space, radius = evaluator.state_space, evaluator.region.radius
    if 0 < radius < math.inf:
        # With a power of two near 1/‖A‖, the same time recurs and its plan is used again.
        tau = 2.0 ** math.floor(-math.log2(radius))
    else:
        tau = abs(h) * _SHORT_FRACTION
    tau = math.copysign(min(tau, abs(h)), h)
    atol = np.maximum(_ANGLE_ATOL * tau / h * source.norms, TINY)
    propagated = space.new()  # ← exp(τA)·source
    evaluator.apply_phi_sums(
        orders=(0,), rows=((tau, (1.0,)),), sources=[source],
        addends=[None], targets=[propagated], rtol=evaluator.equation.eps, atol=atol,
    )  # fmt: skip
    change = allowance.norm(space.sum([propagated, source.value], [1, -1], out=propagated))
    norms = allowance.norm(source)
    return np.asarray(h / tau * change / np.where(norms > 0, norms, 1))
