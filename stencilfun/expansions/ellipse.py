"""Ellipses of the complex plane, and the Faber series of the exponential on them."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import TINY, Array
from ..functions.base import Singularity

_LEVELS = np.geomspace(1e-6, 40, 64)
"""Cauchy's estimate is minimised over the confocal ellipses at these levels."""


class Ellipse(NamedTuple):
    """The curve center + radius·(w + q/w) for |w| = 1: a circle if q = 0, a segment if q = ±1.

    |radius| is its capacity. Its Faber polynomials F_k take the values w^k + (q/w)^k, and a series
    is written in P_0 = 1 and P_k = F_k/2, so that ‖P_k(A)‖ ≤ 1 if it holds A's numerical range.
    """

    center: complex
    radius: complex
    q: float

    @classmethod
    def with_axes(cls, center: complex, a: float, b: float, direction: complex = 1) -> "Ellipse":
        """Return the ellipse with semi-axis a along `direction`, of modulus 1, and b across."""
        return cls(center, direction * (a + b) / 2, (a - b) / (a + b))

    def points(self, count: int) -> Array:
        """Return `count` points of the curve, at evenly spaced angles of w."""
        return self.at(np.arange(count) * (2 * np.pi / count))

    def at(self, angles: Array) -> Array:
        """Return the points of the curve for w = exp(i·angle), as a real array if all are real."""
        across = 1j * (1 - self.q) * np.sin(angles)
        points = self.center + self.radius * ((1 + self.q) * np.cos(angles) + across)
        return np.asarray(points if points.imag.any() else points.real)

    def grown(self, level: float) -> "Ellipse":
        """Return the confocal ellipse on which P_k is exp(k·level) times as large."""
        return Ellipse(self.center, self.radius * math.exp(level), self.q * math.exp(-2 * level))

    def _preimages(self, points: ArrayLike) -> Array:
        """Return w and q/w, in either order, for each point center + radius·(w + q/w)."""
        x = (np.asarray(points, complex) - self.center) / (2 * self.radius)
        root = np.sqrt(x * x - self.q)
        return np.array([x + root, x - root])

    def faber_values(self, points: ArrayLike, count: int) -> Array:
        """Return w^k + (q/w)^k for k < count, in a row for each point."""
        first, second = (np.vander(w, count, increasing=True) for w in self._preimages(points))
        return np.asarray(first + second)

    def levels(self, points: ArrayLike) -> Array:
        """Return, for each point, the level to which the ellipse must be `grown` to contain it."""
        return np.asarray(np.log(np.abs(self._preimages(points)).max(axis=0).clip(1)))

    def level_of(self, points: Sequence[complex]) -> float:
        """Return the level to which the ellipse must be `grown` to contain all the points."""
        return float(self.levels(points).max())

    def meets(self, singularity: Singularity, t: complex) -> bool:
        """Return whether tz lies in the singular set, a point or a segment, for some z inside."""
        center, radius = t * self.center, t * self.radius
        far = 2 * (abs(center) + 2 * abs(radius)) + 1
        ends = []
        for x, y in zip(singularity.real, singularity.imag, strict=True):
            z = (complex(min(max(x, -far), far), min(max(y, -far), far)) - center) / radius
            ends.append(complex(z.real / max(1 + self.q, 1e-9), z.imag / max(1 - self.q, 1e-9)))
        # In these coordinates the ellipse is the unit disc, so find the point nearest to zero.
        start, along = ends[0], ends[1] - ends[0]
        nearest = min(max(-(start / along).real, 0), 1) if along else 0
        return min(abs(start + nearest * along), abs(ends[1])) <= 1

    def recurrence(self, count: int) -> Array:
        """Return the rows (a, b, c) of P_(k+1) = (az + b)·P_k + c·P_(k-1) for k < count.

        This is the form that `Engine.recur` takes.
        """
        steps = np.full((count, 3), (1 / self.radius, -self.center / self.radius, -self.q), complex)
        steps[:1] *= (0.5, 0.5, 0)
        return steps

    def exponent(self, t: complex) -> float:
        """Return the largest Re tz on the ellipse."""
        radius = t * self.radius
        return (t * self.center).real + abs(radius + self.q * radius.conjugate())

    def exp_degree(self, t: complex, log_reduction: float) -> float:
        """Return the degree at which the series of exp(tz) has fallen by exp(-log_reduction).

        The fall is relative to max |exp(tz)|, by Cauchy's estimate on the best confocal ellipse.
        """
        radius = t * self.radius
        if not abs(radius) < 1e13:
            return math.sqrt(abs(radius) * log_reduction)
        inner = self.q * radius.conjugate()
        rise = np.abs(radius * np.exp(_LEVELS) + inner * np.exp(-_LEVELS)) - abs(radius + inner)
        return float(((rise + log_reduction) / _LEVELS).min())

    def exp_series(self, t: complex, degree: int) -> Array:
        """Return the coefficients of exp(tz) in the P_k, each to full relative accuracy.

        This is Miller's algorithm: a backward recurrence gives their ratios, and the sum their
        scale.
        """
        radius, q = t * self.radius, self.q
        # Laurent coefficients of exp(radius·(w + q/w)) obey k·a_k = radius·(a_(k-1) - q·a_(k+1)).
        ratios, ratio = [], 0 * radius
        for k in range(degree + degree // 4 + 8, 0, -1):
            ratio = radius / ((k + radius * q * ratio) or 1e-16 * k)
            ratios.append(ratio)
        quotients = np.array(ratios[::-1])
        largest = int(np.append(0, np.cumsum(np.log(np.abs(quotients) + TINY))).argmax())
        below = np.cumprod(1 / quotients[:largest][::-1])[::-1]
        a = np.concatenate([below, [1], np.cumprod(quotients[largest:])])
        # The sum is scaled at the point where the exponential is largest, so nothing cancels.
        top = radius.conjugate() + q * radius
        w = top / abs(top) if top else 1.0
        powers = np.arange(1, len(a))
        total = a[0] + a[1:] @ (w**powers + (q / w) ** powers)
        a = a[: degree + 1] * (2 * cmath.exp(t * (self.center + self.radius * (w + q / w))) / total)
        a[0] /= 2
        return np.asarray(a)
