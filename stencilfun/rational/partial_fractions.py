"""Rational approximations in partial fractions, for a real interval that holds the spectrum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..control.enclosure import Span
from ..core import Array
from ..method import Term, overflow

_MOST_NODES = 400


@dataclass(frozen=True)
class Fractions:
    """r(z) = constant + (z - root)^power · Σ weights / (z - poles)."""

    poles: Array
    weights: Array
    constant: complex = 0.0
    power: int = 0
    root: complex = 0.0

    def __call__(self, z: Array) -> Array:
        total = (self.weights / (z[:, None] - self.poles)).sum(axis=1)
        return np.asarray(self.constant + (z - self.root) ** self.power * total)


class RationalFit(NamedTuple):
    """r, and the most by which it differs from f at `points`."""

    r: Fractions
    points: Array
    absolute: float
    relative: float


def gauss_nodes(condition: float, accuracy: float) -> float:
    """About as many as a Stieltjes function takes on an interval with ends in this ratio."""
    return math.log(4 / accuracy) * math.log(16 * condition) / (2 * math.pi**2)


def approximate(term: Term, span: Span, accuracy: float, fewest: int = 2) -> RationalFit:
    """The shortest rule within `accuracy`, relative to f, or for exp and φ to its peak."""
    entire = term.f.phi_order is not None
    nearest = span.gap or min(abs(span.low), abs(span.high)) or 1 / abs(term.t)
    points = span.points(1 / abs(term.t) if entire else nearest)
    exact = term(points)
    if not np.isfinite(exact).all():
        raise overflow()
    sizes, best, least, idle = np.abs(exact), None, math.inf, 0
    for n in range(max(fewest, 2), _MOST_NODES):
        with np.errstate(all="ignore"):
            r = _contour(term, span, n) if entire else _stieltjes(term, points, n)
            misses = np.abs(r(points) - exact)
            relative = float(np.where(misses > 0, misses / sizes, 0).max())
        miss = misses.max() / (sizes.max() or 1) if entire else relative
        idle = 0 if miss < least else idle + 1
        if best is None or miss < least:
            best, least = RationalFit(r, points, float(misses.max()), relative), miss
        if least <= accuracy or (idle >= 4 and least < 1e-9) or idle >= 20:
            break
    assert best is not None
    return best


def _contour(term: Term, span: Span, n: int) -> Fractions:
    """The midpoint rule, with n conjugate pairs, for φ_k(z) = ∮ exp(ξ) ξ⁻ᵏ / (ξ - z) dξ / 2πi.

    Talbot's contour with the constants of Trefethen, Weideman and Schmelzer, BIT 46 (2006).
    """
    k, t = term.f.phi_order or 0, term.t.real
    right = max(t * span.low, t * span.high)
    # ξ⁻ᵏ moves the saddle point of the integrand to the right, and the contour follows it.
    shift = max(right, 0.0) + 0.7 * k if k else right
    angles = (np.arange(n) + 0.5) * np.pi / n
    cotangent = 1 / np.tan(0.6407 * angles)
    nodes = shift + 2 * n * (0.5017 * angles * cotangent - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cotangent - 0.6407 * angles * (1 + cotangent**2)) + 0.2645j
    weights = 1j * np.exp(nodes) / nodes**k * slopes
    return Fractions(
        np.r_[nodes, nodes.conj()] / t, term.weight * np.r_[weights, weights.conj()] / t
    )


def _stieltjes(term: Term, points: Array, n: int) -> Fractions:
    form, t = term.f.integral, term.t
    assert form is not None
    sizes = np.abs(t * points) ** form.inner
    nodes, weights = form.rule(n, float(sizes.min()), float(sizes.max()))
    weights, constant = term.weight * weights / t, term.weight * form.constant
    if form.inner == 2:  # z / (z² + s) is the mean of 1 / (z ± i√s)
        poles = 1j * np.sqrt(nodes) / t
        return Fractions(np.r_[poles, -poles], np.r_[weights, weights] / 2, constant)
    weights = weights * np.power(t, form.power)
    return Fractions(-nodes / t, weights, constant, form.power, form.root / t)
