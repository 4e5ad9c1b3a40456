"""Estimates of rounding errors, which the methods add to their truncation errors.

Rounding acts in two ways. Adding up vectors errs in proportion to the sum of their norms
(`summation_error`), and inexact products act like a small change in A (`perturbation_error`).
docs/error-control.md derives this model. Each method measures the sizes that the formulas take,
while the constant factors are all here. Each factor was fitted to the accuracy sweep in
benchmarks/, with a margin over the most that any case has needed.

`eps` is the relative precision of the vectors and of the products with A, and `EPS` that of double
precision. In a Krylov method, V is the orthonormal basis and H = V*AV the *projection*. A rational
Krylov method gets H from a *pencil* of two small matrices, one of which it inverts. A restarted
method works in *cycles*, each with a basis of its own.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..core.types import EPS, Array, Sizes

_SUM_FACTOR = 2.0
"""A linear combination errs by this·eps times the sum of its summands' norms."""
_RECURRENCE_FACTOR = 0.5
"""If a recurrence makes the summands, this·√s is added to `_SUM_FACTOR`, where s is f's steepness,
‖A‖·max |f'|/max |f|."""
_PERTURBATION_FACTOR = 0.5
"""Rounding in products and in constant coefficients acts like a change of this·eps·‖A‖ in A."""
_PROJECTION_FACTOR = 2.6
"""Forming H, and evaluating f(H), each act like a change in A that is this many times the one of
`_PERTURBATION_FACTOR`."""
_EIGENVECTOR_FACTOR = 6.0
"""Forming x = f(H)e₁ from the eigenvectors of an H of order k errs by this·√k·EPS·‖x‖."""
_SCHUR_FACTOR = 4.0
"""Forming x = f(H)e₁ from the Schur form of an H of order k errs by this·k·EPS·‖x‖."""
_STANDARD_DEVIATIONS = 6.0
"""A sum of n errors with random signs is taken to stay within this·√n times one of them."""

SERIES_SLOPE = 0.8
"""A series takes ‖f'(A)b‖ as this·max |f'|·‖b‖, since not all of b lies where f is steepest."""
SERIES_NORM_SUM = 1.6
"""For a Chebyshev series Σ c_k·T_k(A)b, the sum of the summands' norms is not measured, but taken
as this·max |f|·‖b‖."""
BASIS_NORM_SUM = 2.0
"""For x = Vy, the sum of the summands' norms is taken as this·‖x‖. The factor exceeds 1 since V is
orthonormal only to rounding."""
PENCIL_NORM_SUM = 16.0
"""This replaces `BASIS_NORM_SUM` where y comes from inverting a rational Krylov method's pencil."""
SINGLE_RITZ_DRIFT = 4.0
"""Rounding is taken to move a Ritz value that dominates the answer this many times further.

The errors of many Ritz values average out, but that of a single one does not. Its error is in
proportion to its own modulus, and not to ‖A‖.
"""
PENCIL_ACCURACY_FLOOR = 2e-12
"""An ill-conditioned pencil can add this relative error without any estimate showing it, so no
smaller bound is claimed."""
QUADRATURE_SUM = 64
"""A quadrature sum errs by this·EPS·Σ|summands|. The factor is large since each weight is a product
of one number for every cycle."""

# Where no formula serves, a result is computed twice with different rounding errors. The difference
# is only one sample of the error, so it is multiplied by one of these safety factors.
PROBE_MARGIN = 2.0
"""The safety factor where a part of the work is repeated, such as f(H) with a perturbed H."""
STEP_PROBE_MARGIN = 3.0
"""The safety factor where a time step is repeated with a perturbation."""
RERUN_MARGIN = 6.0
"""The safety factor where the whole solve is repeated."""
RERUN_JITTER = 0.83
"""A repeated solve scales its vectors by this. A power of two would repeat the same roundings."""

BELOW_ROUNDING = 1 / 16
"""A truncation error below this·eps·Σ‖summands‖ is lost in rounding, and is not worth another
product with A."""


def summation_error(eps: float, sum_of_norms: Sizes, steepness: float = 0.0) -> Sizes:
    """Return the rounding error of a sum of vectors, eps·(2 + √s/2)·Σ‖summands‖.

    If a recurrence makes the summands, its errors grow with the `steepness`
    s = ‖A‖·max |f'|/max |f|. For a plain linear combination s is zero.
    """
    return eps * (_SUM_FACTOR + _RECURRENCE_FACTOR * math.sqrt(steepness)) * sum_of_norms


def perturbation_error(eps: float, sensitivity: Sizes) -> Sizes:
    """Return the change in f(A)b when rounding changes A by eps·‖A‖/2, to first order.

    `sensitivity` is ‖A‖·‖f'(A)b‖.
    """
    return _PERTURBATION_FACTOR * eps * sensitivity


def residual_gap_error(eps: float, residual_norm: float, flux_norm: float) -> float:
    """Return how far a residual that is updated by products may lie from the true one, b - Ax.

    The products are sums of fluxes, which are weighted differences of neighbouring entries. So they
    round in proportion to the norm of those fluxes, which can be far below ‖A‖·‖x‖.
    """
    return eps * _SUM_FACTOR * (residual_norm + flux_norm)


def projection_error(eps: float, change: float) -> float:
    """Return the `perturbation_error` of a Krylov method.

    `change` is how far the answer moves if A moves by eps·‖A‖. The projection H is formed with the
    precision eps, and f(H) is evaluated with the precision EPS, so both count.
    """
    return _PROJECTION_FACTOR * perturbation_error(eps + EPS, change / eps)


def evaluation_error(order: int, by_eigenvectors: bool, norm: float) -> float:
    """Return the rounding error of f(H)e₁, given the order of H and the norm of the result.

    It is computed from H's eigenvectors or else from its Schur form, always in double precision.
    """
    growth = _EIGENVECTOR_FACTOR * math.sqrt(order) if by_eigenvectors else _SCHUR_FACTOR * order
    return growth * EPS * norm


def repeated_step_error(eps: float, steps: Array, sum_of_norms: Array) -> Array:
    """Return the summation error of n = `steps` equal substeps, eps·(n + 6√n)·`sum_of_norms`.

    `sum_of_norms` is Σ‖summands‖ for one substep. Equal substeps can make the same rounding errors,
    which add up to the n. Errors of random sign give the 6√n.
    """
    return np.asarray(eps * (steps + _STANDARD_DEVIATIONS * np.sqrt(steps)) * sum_of_norms)


def transform_error(eps: float, lengths: Sequence[int], dense: Sequence[bool]) -> float:
    """Return the rounding error of taking a unit vector to the eigenbasis of each axis of a box.

    An axis of length n adds eps·(1 + g/4), where g is √n for a `dense` matrix product and log₂ n
    for an FFT. The axes' errors are independent, so their squares are added.
    """
    growths = (
        n**0.5 if is_dense else math.log2(n) for n, is_dense in zip(lengths, dense, strict=True)
    )
    return eps * math.hypot(*(1 + growth / 4 for growth in growths))


def truncation_goal(allowed: Sizes, rounding: Sizes, fraction: float = 1 / 4) -> Sizes:
    """Return the truncation error to aim for, max(allowed - rounding, fraction·rounding).

    Where rounding takes up nearly all of the allowed error, or more, a truncation error far below
    the rounding error would cost products and gain nothing.
    """
    return cast(Sizes, np.maximum(allowed - rounding, fraction * rounding))
