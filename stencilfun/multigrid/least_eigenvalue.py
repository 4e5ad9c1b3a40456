"""Bounds on the least eigenvalue of a diffusion operator P, by inverse iteration with multigrid.

P is an M-matrix, so for any positive vector v (Collatz and Wielandt)

    min (Pv)_i / v_i  ≤  λ_min  ≤  ⟨v, Pv⟩ / ⟨v, v⟩.

Both bounds hold however inexact the solves are, and they meet as v nears the eigenvector.
"""

import math
from collections.abc import Callable

import numpy as np

from ..control.rounding import residual_gap_error
from ..core import Array
from ..core.slabs import Window, in_slabs
from .preconditioner import EigenvalueBounds
from .system import DiffusionSystem, flexible_cg

_MAX_ITERATIONS = 16
"""A few iterations usually make the bounds tight. After so many they are taken as they are."""
_RESIDUAL_SHARE = 0.05
"""A solution is positive if no entry of the residual exceeds that of the right side. This rarely
fails if the residual's root mean square is this share of the right side's least entry."""
_ENTRY_FLOOR = 1e-3
"""This share of the largest entry is added to all, so that an inexact solve stays positive."""
_GAP_ITERATIONS, _GAP_SAFETY_FACTOR = 5, 8
"""The least non-zero eigenvalue is estimated as the Rayleigh quotient after so many iterations,
divided by this factor. An eigenvector so far below the rest would have grown 8⁵ ≈ 30,000 times."""
_USEFUL_GAP_BOUND = 1e-3
"""A proved bound is preferred to the estimate, although it takes more poles, unless it is below
this share of the Rayleigh quotient."""


def least_eigenvalue(
    system: DiffusionSystem, known_bound: float, sigma: float,
    is_tight: Callable[[float, float], bool],
) -> tuple[EigenvalueBounds, Array]:  # fmt: skip
    """Return bounds on P's least eigenvalue outside any null space, and a rough unit eigenvector.

    `known_bound` is a proved lower bound. Without a null space, the iteration solves with P + σ and
    goes on until `is_tight(low, high)`. The result is kept with the hierarchy for later calls.
    """
    engine, has_null_space = system.engine, system.has_null_space
    cache = system.multigrid.least_eigenpairs
    if has_null_space in cache:
        bounds, v = cache[has_null_space]
        if has_null_space or is_tight(bounds.low, bounds.high):
            return bounds, v
    v = engine.zeros()
    if has_null_space:
        bounds = _estimate_gap(system, v, known_bound)
    else:
        bounds = _collatz_wielandt(system, v, known_bound, sigma, is_tight)
    engine.assign(v, v, 1 / (engine.norm(v) or 1))
    cache[has_null_space] = bounds, v
    return bounds, v


def _collatz_wielandt(
    system: DiffusionSystem, v: Array, low: float, sigma: float,
    is_tight: Callable[[float, float], bool],
) -> EigenvalueBounds:  # fmt: skip
    """Improve the proved lower bound `low`, and leave a rough eigenvector in v."""
    engine = system.engine
    ones = 1 if engine.inside is None else engine.inside
    v[:] = ones
    norm_of_ones = engine.norm(v)
    high = math.inf
    least_entry = 1.0
    residual_share = _RESIDUAL_SHARE
    for iteration in range(_MAX_ITERATIONS):
        if iteration:
            v[:] = np.maximum(v.real, 0) + _ENTRY_FLOOR * ones
            least_entry = _ENTRY_FLOOR
        goal = residual_share * least_entry * norm_of_ones
        ratio, quotient = _inverse_iteration(system, v, sigma, goal)
        # The product's rounding errors are in proportion to the ratio, and to the diagonal terms.
        ratio -= residual_gap_error(engine.eps, abs(ratio), system.diagonal_size)
        if not ratio > low:
            residual_share *= _RESIDUAL_SHARE  # The solve may have been too inexact to help.
        low, high = max(low, ratio), min(high, quotient)
        if is_tight(low, high):
            break
    return EigenvalueBounds(low, high, is_proved=True)


def _estimate_gap(system: DiffusionSystem, v: Array, low: float) -> EigenvalueBounds:
    """Return bounds on the least non-zero eigenvalue, and leave a rough eigenvector in v.

    That eigenvector changes sign, so Collatz and Wielandt's bound does not apply. If the proved
    bound `low` is too weak, the lower bound that is returned is only an estimate.
    """
    engine = system.engine
    engine.randomize(v)
    high = math.inf
    for _ in range(_GAP_ITERATIONS):
        # The residual must be smaller than a random vector's component along one eigenvector.
        goal = _RESIDUAL_SHARE * engine.norm(v) / math.sqrt(engine.dimension)
        guess = min(high, system.network.least_eigenvalue_guess())
        _, quotient = _inverse_iteration(system, v, 0.0, goal, guess)
        high = min(high, quotient)
        if low >= _USEFUL_GAP_BOUND * high:
            return EigenvalueBounds(low, high, is_proved=True)
    return EigenvalueBounds(high / _GAP_SAFETY_FACTOR, high, is_proved=False)


def _inverse_iteration(
    system: DiffusionSystem, v: Array, sigma: float, goal: float, guess: float = math.inf
) -> tuple[float, float]:
    """Set v ← (P + σ)⁻¹v, scaled to a largest entry of one, with a residual below `goal`.

    Return min (Pv)_i / v_i, which is -∞ unless v is positive, and the Rayleigh quotient. A `guess`
    at the least eigenvalue of P + σ is needed only if there is a null space.
    """
    engine = system.engine
    with engine.scratch(1) as (r,):
        engine.assign(r, v)
        v.fill(0)
        flexible_cg(system, sigma, v, r, goal, guess, report=lambda: None)
        system.remove_null_part(v)
        engine.assign(v, v, 1 / (engine.largest(v) or 1))
        quotient = system.multiply(v, r, 0.0) / (engine.norm(v) ** 2 or math.nan)  # r ← Pv

        def least_ratio(window: Window) -> float:
            ratios = np.where(v.real[window] > 0, r.real[window] / v.real[window], -np.inf)
            inside = True if engine.inside is None else engine.inside[window]
            return float(ratios.min(where=inside, initial=np.inf))

        return min(in_slabs(least_ratio, v.shape)), quotient
