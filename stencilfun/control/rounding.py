"""The allowances for rounding. docs/error-control.md derives the model.

Every method's allowance is a `summation_error` plus a `perturbation_error`. A method
measures the two sizes that these take, and the factors on them are here. Each was fitted to the
accuracy sweep, with a margin over the most that any case has needed.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..core.types import EPS, Array, Sizes

_SUM, _RECURRENCE = 2.0, 0.5
"""A linear combination errs by the first, times eps; a recurrence adds the second, times √s."""
_PERTURBATION = 0.5
"""In units of eps·‖A‖: how far rounding in products and in constant coefficients moves A."""
_PROJECTION = 2.6
"""A Krylov projection moves A so many times further, and so does evaluating f on it."""
_DIAGONALISING, _TRIANGULARISING = 6.0, 4.0
"""In units of EPS·‖x‖: f(H) of order k by eigenvectors, times √k, and by Schur's form, times k."""
_RANDOM_WALK = 6.0  # standard deviations, for errors that add up with random signs

SERIES_SLOPE = 0.8
"""The share of its steepest slope that counts for one series: b does not lie there alone."""
PEAK_TO_MODULI = 1.6
"""Σ|c_k| over max |f|, for a Chebyshev series, whose terms are not measured."""
BASIS_MODULI = 2.0
"""The mass of x = Vy over ‖x‖, since the basis is orthonormal only to rounding."""
SINGLE_RITZ_DRIFT = 4.0
"""Errors in many Ritz values average out. One that carries the answer can stray so many times
further, in proportion to its own size."""
PENCIL_MODULI = 16.0
"""The same where y comes from inverting a rational Krylov method's pencil."""
PENCIL_ACCURACY_FLOOR = 2e-12
"""A relative error that an ill-conditioned pencil can add unseen; below it, no bound is claimed."""
QUADRATURE_SUM = 64
"""In units of EPS times a quadrature's mass; each weight is a product over many cycles."""
PROBE_MARGIN, STEP_PROBE_MARGIN, RERUN_MARGIN = 2.0, 3.0, 6.0
"""On one sample of the error: from a perturbed f(H), a perturbed time step, or a second run."""
RERUN_JITTER = 0.83  # scales a second run's vectors; no power of two, which would round alike
BELOW_ROUNDING = 1 / 16
"""In units of eps times a sum's mass: a truncation error that is not worth another product."""


def summation_error(eps: float, mass: Sizes, steepness: float = 0.0) -> Sizes:
    """Adding up terms whose norms come to `mass`.

    If a recurrence makes them, its errors grow with the `steepness` s = ‖A‖·max |f'|/max |f|.
    """
    return eps * (_SUM + _RECURRENCE * math.sqrt(steepness)) * mass


def perturbation_error(eps: float, sensitivity: Sizes) -> Sizes:
    """Moving A by its last digit, where `sensitivity` is ‖A‖·‖f'(A)b‖."""
    return _PERTURBATION * eps * sensitivity


def residual_gap_error(eps: float, norm: float, fluxes: float) -> float:
    """Updating a residual of this norm by products whose differences come to `fluxes` in norm."""
    return eps * _SUM * (norm + fluxes)


def projection_error(eps: float, change: float) -> float:
    """Return the perturbation error of an answer that moves by `change` if A does by eps·‖A‖."""
    return _PROJECTION * perturbation_error(eps + EPS, change / eps)


def evaluation_error(order: int, is_diagonal: bool, norm: float) -> float:
    """Forming f(H)e₁ of this norm, which is always done in double precision."""
    growth = _DIAGONALISING * math.sqrt(order) if is_diagonal else _TRIANGULARISING * order
    return growth * EPS * norm


def repeated_step_error(eps: float, steps: Array, mass: Array) -> Array:
    """The sums of equal substeps, which can round alike in every one."""
    return np.asarray(eps * (steps + _RANDOM_WALK * np.sqrt(steps)) * mass)


def transform_error(eps: float, lengths: Sequence[int], dense: Sequence[bool]) -> float:
    """For a unit vector: a pass along each axis of a box, by a dense product or an FFT."""
    depths = (
        n**0.5 if is_dense else math.log2(n) for n, is_dense in zip(lengths, dense, strict=True)
    )
    return eps * math.hypot(*(1 + depth / 4 for depth in depths))


def truncation_goal(allowed: Sizes, rounding: Sizes, share: float = 1 / 4) -> Sizes:
    """What rounding leaves of the tolerance, or if that is nothing, a `share` of its own error."""
    return cast(Sizes, np.maximum(allowed - rounding, share * rounding))
