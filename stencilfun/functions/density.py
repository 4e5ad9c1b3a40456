"""Approximation of the measure density(s) ds by point masses, accurate to rounding.

Gauss-Legendre panels cover one octave each, so powers of s are resolved at every scale. They are
halved where the density is rough. Beyond the outermost panels the density is taken to follow a
power law, which is integrated in closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..core import EPS, Array

_OCTAVES = 200  # The panels reach at least from 2^-200 to 2^200.
_NEGLIGIBLE = 2.0**-56  # A number this many times another is lost when the two are added.
_MAX_PANELS = 20_000  # A density that needs more at once is refused as too rough.


@dataclass(frozen=True, eq=False)
class Density:
    """A density on s > start. Positions x are counted from the start: s = start + x."""

    function: Callable[[Array], Array]
    start: float = 0.0
    exact_exponents: tuple[float, float] | None = None

    @property
    def _least_offset(self) -> float:
        """The smallest x that is not lost to rounding when it is added to the start."""
        return max(4 * math.ulp(self.start), 2.0**-_OCTAVES) if self.start else 0.0

    @cached_property
    def exponents(self) -> tuple[float, float]:
        """The exponents p and q for which the density behaves as x^p near 0 and as x^q at ∞."""
        if self.exact_exponents:
            return self.exact_exponents
        first, last = self._least_offset or 2.0**-_OCTAVES, 2.0**_OCTAVES
        a, b, c, d = np.abs(self._sample(np.array([first, 16 * first, last / 16, last])))
        p = math.log2(b / a) / 4 if a and b else 1.0
        q = math.log2(d / c) / 4 if c and d else -1.0
        if p < -1 + 1e-9 or q > -1e-9:
            place, exponent = ("the start", p) if p < -1 + 1e-9 else ("infinity", q)
            raise ValueError(
                f"the Stieltjes integral diverges: at {place} the density behaves as the power "
                f"{exponent:.3g}"
            )
        return p, q

    def _sample(self, x: Array) -> Array:
        """Return the user's density at s = start + x, and raise ValueError if it is not finite."""
        values = self.function(self.start + x.ravel())
        if not np.isfinite(values).all():
            s = self.start + x.ravel()[~np.isfinite(values)][0]
            raise ValueError(f"the density is not finite at s = {s:.6g}")
        return values.reshape(x.shape)

    def __call__(self, x: Array) -> Array:
        """Return the density at the positions x."""
        if not self.start:
            return self._sample(x)
        # Adding the start rounds x. Near a singular end point, the power law corrects for that.
        rounded = np.maximum((self.start + x) - self.start, self._least_offset)
        return np.asarray(self._sample(rounded) * (x / rounded) ** self.exponents[0])

    def masses(
        self, lo: float, hi: float, *, pieces: int = 1, poles: Array | None = None
    ) -> tuple[Array, Array]:
        """Return ascending positions x and masses m with Σ m / (w + x) ≈ ∫ density dx / (w + x).

        The sum is accurate for lo ≤ |w| ≤ hi. Each octave near that range has `pieces` panels. For
        each w with Re w < 0, the caller must list -w among the `poles`.
        """
        bottom, top = lo * _NEGLIGIBLE, hi / _NEGLIGIBLE
        first = min(-_OCTAVES, math.floor(math.log2(bottom)))
        last = max(_OCTAVES, math.ceil(math.log2(top)))
        inner = np.arange(int(pieces * (math.log2(lo) - 8)), int(pieces * (math.log2(hi) + 8)))
        edges = 2.0 ** np.union1d(np.arange(first, last + 1), inner / pieces)
        if poles is not None:
            edges = _refined_near_poles(edges, poles)
        with np.errstate(all="ignore"):
            x, m = self._resolve(edges[:-1], edges[1:], lo, hi)
            p, q = self.exponents
            at_first, at_last = self(edges[[0, -1]])
            # Far below the range only the total mass matters; far above, only Σ m / x.
            below, above = x < bottom, x > top
            mass_at_zero = m[below].sum() + at_first * edges[0] / (p + 1)
            mass_at_top = ((m[above] / x[above]).sum() - at_last / q) * top
        kept = ~(below | above)
        return np.r_[0.0, x[kept], top], np.r_[mass_at_zero, m[kept], mass_at_top]

    def _resolve(self, a: Array, b: Array, lo: float, hi: float) -> tuple[Array, Array]:
        """Return nodes and masses for the panels [a, b], each halved until two rules agree."""
        gauss, clenshaw_curtis = _panel_rules()
        w = np.geomspace(lo, hi, 8)[:, None]
        nodes, masses, accepted_sum = [], [], np.zeros_like(w)
        while 0 < len(a) <= _MAX_PANELS:
            x, m = self._on_panels(a, b, *gauss)
            error = np.abs(m.sum(axis=1) - self._on_panels(a, b, *clenshaw_curtis)[1].sum(axis=1))
            sizes = np.abs(m).sum(axis=1) / (w + b)
            relative_error = (
                error / (w + b) / (accepted_sum + sizes.sum(axis=1, keepdims=True))
            ).max(axis=0)
            indivisible = b - a < 4 * EPS * b
            if (relative_error[indivisible] > 1e-12).any():
                break
            rough = (relative_error > 8 * EPS) & ~indivisible
            nodes.append(x[~rough].ravel())
            masses.append(m[~rough].ravel())
            accepted_sum += sizes[:, ~rough].sum(axis=1, keepdims=True)
            middle = (a[rough] + b[rough]) / 2
            a, b = np.r_[a[rough], middle], np.r_[middle, b[rough]]
        if len(a):
            raise ValueError(
                f"the density cannot be integrated near s = {self.start + np.median(a):.6g}: it "
                "oscillates, is noisy or is unbounded there. Only its start may be singular"
            )
        x, m = np.concatenate(nodes), np.concatenate(masses)
        order = np.argsort(x, kind="stable")
        return x[order], m[order]

    def _on_panels(self, a: Array, b: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
        """Return the nodes and masses of a rule for [-1, 1], mapped to each panel [a, b]."""
        half = (b - a)[:, None] / 2
        x = a[:, None] + half * (1 + nodes)
        return x, self(x) * half * weights


@cache
def _panel_rules() -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return the Gauss-Legendre rule, and the Clenshaw-Curtis rule that checks it.

    The second rule includes the end points of a panel, so no jump of the density escapes it.
    """
    angles = np.linspace(0, np.pi, 25)
    moments = np.zeros(25)
    moments[::2] = 2 / (1 - np.arange(0, 25, 2) ** 2)
    weights = np.linalg.solve(np.cos(np.outer(np.arange(25), angles)), moments)
    return np.polynomial.legendre.leggauss(12), (np.cos(angles), weights)


def _refined_near_poles(edges: Array, poles: Array) -> Array:
    """Return the edges, with more added until each panel is short beside its distance to a pole."""
    while True:
        middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        distance = np.abs(middle[:, None] - poles).min(axis=1, initial=np.inf)
        long = (1.25 * width > distance) & (width > 8 * EPS * middle)
        if not long.any():
            return edges
        edges = np.union1d(edges, middle[long])
