"""The measure density(s) ds as finitely many point masses, accurate to rounding.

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

_OCTAVES = 200  # the panels reach at least from 2^-200 to 2^200
_NEGLIGIBLE = 2.0**-56
_MOST_PANELS = 20_000


@dataclass(frozen=True, eq=False)
class Density:
    """A density on s > start. Positions x are counted from the start: s = start + x."""

    function: Callable[[Array], Array]
    start: float = 0.0
    exact_exponents: tuple[float, float] | None = None

    @property
    def _nearest(self) -> float:
        """The smallest x that survives being added to the start."""
        return max(4 * math.ulp(self.start), 2.0**-_OCTAVES) if self.start else 0.0

    @cached_property
    def exponents(self) -> tuple[float, float]:
        """p and q such that the density behaves as x^p near 0 and as x^q at infinity."""
        if self.exact_exponents:
            return self.exact_exponents
        first, last = self._nearest or 2.0**-_OCTAVES, 2.0**_OCTAVES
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
        values = self.function(self.start + x.ravel())
        if not np.isfinite(values).all():
            s = self.start + x.ravel()[~np.isfinite(values)][0]
            raise ValueError(f"the density is not finite at s = {s:.6g}")
        return values.reshape(x.shape)

    def __call__(self, x: Array) -> Array:
        if not self.start:
            return self._sample(x)
        # Adding the start rounds x; the power law undoes that beside a singular end point.
        rounded = np.maximum((self.start + x) - self.start, self._nearest)
        return np.asarray(self._sample(rounded) * (x / rounded) ** self.exponents[0])

    def masses(
        self, lo: float, hi: float, *, pieces: int = 1, poles: Array | None = None
    ) -> tuple[Array, Array]:
        """Ascending x and masses m, with Σ m / (w + x) the integral for lo ≤ |w| ≤ hi.

        Each octave near that range has `pieces` panels. If Re w < 0, list -w among the `poles`.
        """
        bottom, top = lo * _NEGLIGIBLE, hi / _NEGLIGIBLE
        first = min(-_OCTAVES, math.floor(math.log2(bottom)))
        last = max(_OCTAVES, math.ceil(math.log2(top)))
        inner = np.arange(int(pieces * (math.log2(lo) - 8)), int(pieces * (math.log2(hi) + 8)))
        edges = 2.0 ** np.union1d(np.arange(first, last + 1), inner / pieces)
        if poles is not None:
            edges = _avoiding(edges, poles)
        with np.errstate(all="ignore"):
            x, m = self._resolve(edges[:-1], edges[1:], lo, hi)
            p, q = self.exponents
            at_first, at_last = self(edges[[0, -1]])
            # Far below the range only the total mass matters; far above, only Σ m / x.
            below, above = x < bottom, x > top
            low = m[below].sum() + at_first * edges[0] / (p + 1)
            high = ((m[above] / x[above]).sum() - at_last / q) * top
        kept = ~(below | above)
        return np.r_[0.0, x[kept], top], np.r_[low, m[kept], high]

    def _resolve(self, a: Array, b: Array, lo: float, hi: float) -> tuple[Array, Array]:
        """Nodes and masses of the panels [a, b], each halved until two rules agree on it."""
        gauss, closed = _panel_rules()
        w = np.geomspace(lo, hi, 8)[:, None]
        nodes, masses, settled = [], [], np.zeros_like(w)
        while 0 < len(a) <= _MOST_PANELS:
            x, m = self._on_panels(a, b, *gauss)
            error = np.abs(m.sum(axis=1) - self._on_panels(a, b, *closed)[1].sum(axis=1))
            sizes = np.abs(m).sum(axis=1) / (w + b)
            share = (error / (w + b) / (settled + sizes.sum(axis=1, keepdims=True))).max(axis=0)
            atomic = b - a < 4 * EPS * b
            if (share[atomic] > 1e-12).any():
                break
            rough = (share > 8 * EPS) & ~atomic
            nodes.append(x[~rough].ravel())
            masses.append(m[~rough].ravel())
            settled += sizes[:, ~rough].sum(axis=1, keepdims=True)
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
        half = (b - a)[:, None] / 2
        x = a[:, None] + half * (1 + nodes)
        return x, self(x) * half * weights


@cache
def _panel_rules() -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Gauss-Legendre, and Clenshaw-Curtis to check it: its end points see every jump."""
    angles = np.linspace(0, np.pi, 25)
    moments = np.zeros(25)
    moments[::2] = 2 / (1 - np.arange(0, 25, 2) ** 2)
    weights = np.linalg.solve(np.cos(np.outer(np.arange(25), angles)), moments)
    return np.polynomial.legendre.leggauss(12), (np.cos(angles), weights)


def _avoiding(edges: Array, poles: Array) -> Array:
    """Edges added until no panel is long compared with its distance from a pole."""
    while True:
        middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        distance = np.abs(middle[:, None] - poles).min(axis=1, initial=np.inf)
        long = (1.25 * width > distance) & (width > 8 * EPS * middle)
        if not long.any():
            return edges
        edges = np.union1d(edges, middle[long])
