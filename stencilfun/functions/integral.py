"""Stieltjes forms, which turn a function into a sum of shifted inverses.

The rules are rational Gauss rules: Σ weight_i / (w + s_i) matches g and g' at n Zolotarev points of
[lo, hi]. For every positive measure the relative error on that interval falls like
exp(-2π² n / log(16 hi / lo)) (Beckermann, Bisch and Luce, Numer. Algorithms 91, 2022).
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ..core import Array
from .density import Density

_LARGEST_RULE = 96  # A rule with more nodes is joined from rules for parts of the support.


@dataclass(frozen=True)
class Integral:
    """The Stieltjes form f(z) = constant + (z - root)**power * g(z**inner) of a function.

    Here g(w) = ∫ dμ(s) / (w + s) over s ≥ 0. The measure μ has the given `density`, or is a unit
    mass at s = 0 if that is None. `root` is 0 except for log z = (z - 1) g(z), where dμ = ds / (1 +
    s). `inner` is 1 except for sign z = z (z²)^(-1/2). `positive` says that μ ≥ 0; for a user's
    density this is judged from samples.
    """

    g: Callable[[ArrayLike], Array]
    density: Density | None = field(compare=False, repr=False)
    constant: float = 0.0
    power: int = 0
    root: float = 0.0
    inner: int = 1
    positive: bool = True

    def rule(self, n: int, lo: float, hi: float) -> tuple[Array, Array]:
        """Return at most n nodes s_i ≥ 0 and weights w_i with g(w) ≈ Σ w_i / (w + s_i).

        The rule holds for lo ≤ |w| ≤ hi, where w = z**inner is the argument of g. `lo` may be 0 if
        the support starts above 0. The weights are positive if μ is. Convergence is fastest for
        positive w, and slows as w turns towards the negative axis.
        """
        if not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"the number of nodes must be a positive integer, not {n!r}")
        start = self.density.start if self.density else 0.0
        if not (0 <= lo <= hi < math.inf and lo + start > 0):
            raise ValueError(f"a rule needs 0 < lo <= hi < inf, but lo = {lo} and hi = {hi}")
        if self.density is None:
            return np.zeros(1), np.ones(1)
        x, weights = gauss_rule(self.density, int(n), float(lo + start), float(hi + start))
        return start + x, weights.copy()


@lru_cache(maxsize=128)
def gauss_rule(density: Density, n: int, lo: float, hi: float) -> tuple[Array, Array]:
    """Return the nodes and weights of `Integral.rule`, with nodes counted from `density.start`.

    The positive and the negative masses get separate rules. The arrays are cached, so the caller
    must not change them.
    """
    # A larger n gets finer masses, so that comparing two rules reveals the error of the masses too.
    x, m = density.masses(lo, hi, pieces=1 + int(n / (math.log2(hi / lo) + 16)))
    signs = [part for part in (np.flatnonzero(m > 0), np.flatnonzero(m < 0)) if part.size]
    if not signs:
        return np.zeros(1), np.zeros(1)
    count = math.ceil(n / len(signs) / _LARGEST_RULE)
    parts = [part for sign in signs for part in np.array_split(sign, count) if part.size][:n]
    rules = []
    for i, part in enumerate(parts):
        a, b = np.clip(x[part[[0, -1]]], lo, hi)
        nodes, weights = _compress(x[part], np.abs(m[part]), (n + i) // len(parts), a, b)
        rules.append((nodes, weights * np.sign(m[part[0]])))
    nodes, weights = np.concatenate(rules, axis=1)
    order = np.argsort(nodes, kind="stable")
    return nodes[order], weights[order]


def _compress(x: Array, m: Array, n: int, lo: float, hi: float) -> tuple[Array, Array]:
    """Return a rule with at most n nodes for the positive masses m at the positions x.

    The nodes are the Ritz values of S = diag(x) on the rational Krylov space that the vectors (S +
    z_j)⁻¹ √m span, where the z_j are the Zolotarev points of [lo, hi].
    """
    if len(x) <= n:
        return x, m
    points = _zolotarev_points(n, lo, hi)
    solutions = np.sqrt(m) / (x + points[:, None])
    V = np.empty((n, len(x)))
    for j, z in enumerate(points):
        v = V[j - 1] * (x - points[j - 1]) / (x + z) if j else solutions[0] / solutions[0].max()
        for _ in range(2):
            v -= (V[:j] @ v) @ V[:j]
            v /= np.linalg.norm(v)
        V[j] = v
    # The nodes span many decades, and only Jacobi's SVD finds the small ones accurately.
    sigma, _, Y, scale, _, info = lapack.dgejsv((V * np.sqrt(x)).T, joba=2, jobu=3, jobv=0, jobp=1)
    if info:
        raise np.linalg.LinAlgError("the quadrature nodes did not converge")
    nodes = (sigma * (scale[0] / scale[1])) ** 2
    # A Ritz vector u has u·√m = (node + z) u·(S + z)⁻¹√m, which is best scaled for z near the node.
    nearest = np.minimum(np.searchsorted(points, nodes), n - 1)
    overlap = np.einsum("ik,ik->i", Y.T @ V, solutions[nearest])
    return nodes, ((nodes + points[nearest]) * overlap) ** 2


def _zolotarev_points(n: int, lo: float, hi: float) -> Array:
    """Return the n Zolotarev points of [lo, hi] in ascending order, from Jacobi's function dn."""
    from scipy.special import ellipj, ellipkm1

    # The points are symmetric about √(lo hi), and dn is accurate only on the upper half.
    u = (np.arange(n) + 0.5) / n
    dn = ellipj(np.minimum(u, 1 - u) * ellipkm1(lo / hi), 1 - lo / hi)[2]
    return np.asarray(np.where(u < 0.5, lo / dn**2, hi * dn**2))
