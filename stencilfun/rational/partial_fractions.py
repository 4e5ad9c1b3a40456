"""Rational approximations in partial fractions, for a real interval that holds the spectrum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..control.enclosure import SpectralInterval
from ..core import Array
from ..method import Term, overflow

_MAX_NODES = 400
_MAX_IDLE_STEPS = 20
"""The search for a rule ends after so many longer rules have brought no new low in the error."""
_NEAR_ROUNDING, _MAX_IDLE_STEPS_NEAR_ROUNDING = 1e-9, 4
"""Below this error a lack of progress is probably due to rounding, so the search ends sooner."""


@dataclass(frozen=True)
class PartialFractions:
    """The rational function r(z) = constant + (z - root)^power · Σ weights / (z - poles)."""

    poles: Array
    weights: Array
    constant: complex = 0.0
    power: int = 0
    root: complex = 0.0

    def __call__(self, z: Array) -> Array:
        total = (self.weights / (z[:, None] - self.poles)).sum(axis=1)
        return np.asarray(self.constant + (z - self.root) ** self.power * total)


class RationalFit(NamedTuple):
    """An approximation r to f, with its largest absolute and relative errors at `points`."""

    r: PartialFractions
    points: Array
    absolute: float
    relative: float


def gauss_nodes(condition: float, accuracy: float) -> float:
    """Return about how many Gauss nodes a Stieltjes function needs for this relative `accuracy`.

    `condition` is the ratio of the distances of the interval's two ends from the cut.
    """
    return math.log(4 / accuracy) * math.log(16 * condition) / (2 * math.pi**2)


def approximate(
    term: Term, interval: SpectralInterval, accuracy: float, min_nodes: int = 2
) -> RationalFit:
    """Return the shortest rule that fits f on `interval` to `accuracy`, or else the best one tried.

    The accuracy is relative to f at each point, or for exp and φ to the largest |f|.
    """
    is_phi = term.f.phi_order is not None
    distance_from_zero = (
        interval.gap or min(abs(interval.low), abs(interval.high)) or 1 / abs(term.t)
    )
    points = interval.points(1 / abs(term.t) if is_phi else distance_from_zero)
    exact = term(points)
    if not np.isfinite(exact).all():
        raise overflow()
    moduli = np.abs(exact)
    best, best_error = None, math.inf
    idle_steps = 0
    for n in range(max(min_nodes, 2), _MAX_NODES):
        with np.errstate(all="ignore"):
            r = _contour_rule(term, interval, n) if is_phi else _gauss_rule(term, points, n)
            errors = np.abs(r(points) - exact)
            relative = float(np.where(errors > 0, errors / moduli, 0).max())
        error = errors.max() / (moduli.max() or 1) if is_phi else relative
        idle_steps = 0 if error < best_error else idle_steps + 1
        if best is None or error < best_error:
            best, best_error = RationalFit(r, points, float(errors.max()), relative), error
        max_idle = _MAX_IDLE_STEPS_NEAR_ROUNDING if best_error < _NEAR_ROUNDING else _MAX_IDLE_STEPS
        if best_error <= accuracy or idle_steps >= max_idle:
            break
    assert best is not None
    return best


def _contour_rule(term: Term, interval: SpectralInterval, n: int) -> PartialFractions:
    """Return the midpoint rule for φ_k(z) = ∮ exp(ξ) ξ⁻ᵏ / (ξ - z) dξ / 2πi, with 2n poles.

    The contour is Talbot's, with the constants of Trefethen, Weideman and Schmelzer, BIT 46 (2006).
    """
    k, t = term.f.phi_order or 0, term.t.real
    right = max(t * interval.low, t * interval.high)
    # ξ⁻ᵏ moves the saddle point of the integrand to the right, and the contour follows it.
    shift = max(right, 0.0) + 0.7 * k if k else right
    angles = (np.arange(n) + 0.5) * np.pi / n
    cotangent = 1 / np.tan(0.6407 * angles)
    nodes = shift + 2 * n * (0.5017 * angles * cotangent - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cotangent - 0.6407 * angles * (1 + cotangent**2)) + 0.2645j
    weights = 1j * np.exp(nodes) / nodes**k * slopes
    return PartialFractions(
        np.r_[nodes, nodes.conj()] / t, term.weight * np.r_[weights, weights.conj()] / t
    )


def _gauss_rule(term: Term, points: Array, n: int) -> PartialFractions:
    """Return the Gauss rule with n nodes for f's Stieltjes integral, on the range of `points`."""
    form, t = term.f.integral, term.t
    assert form is not None
    sizes = np.abs(t * points) ** form.inner
    nodes, weights = form.rule(n, float(sizes.min()), float(sizes.max()))
    weights = term.weight * weights / t
    constant = term.weight * form.constant
    if form.inner == 2:  # z / (z² + s) is the mean of 1 / (z ± i√s).
        poles = 1j * np.sqrt(nodes) / t
        return PartialFractions(np.r_[poles, -poles], np.r_[weights, weights] / 2, constant)
    weights = weights * np.power(t, form.power)
    return PartialFractions(-nodes / t, weights, constant, form.power, form.root / t)
