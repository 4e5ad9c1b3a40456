"""Symmetric constant stencils on one axis, whose eigenvectors are sines and cosines."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import EPS, Array, Sparse, cost
from .lines import Transform

_ENDS = [("odd", "odd"), ("even", "even"), ("wrap", "wrap"), ("odd", "even"), ("even", "odd")]
_BLUESTEIN_FACTOR_SUM = 200
"""An FFT gets no slower once the large prime factors of its length add up to this much, since it
then changes to Bluestein's algorithm."""


@dataclass(frozen=True, eq=False)
class Sinusoids:
    """The eigenpairs of (Mu)_i = shift·u_i + Σ_j weights[j-1]·(u_(i+j) - 2u_i + u_(i-j)).

    M has the order n. Beyond each of its two `ends`, u is continued as on a Dirichlet ("odd"),
    Neumann ("even") or periodic ("wrap") face.
    """

    n: int
    shift: complex
    weights: Array
    ends: tuple[str, str]

    @classmethod
    def of(cls, M: Sparse) -> "Sinusoids | None":
        """Return the description of the sparse matrix M if it has this form, or else None.

        The stencil is read from the middle row, and checked by one product with a random vector.
        """
        n = M.shape[0]
        middle = n // 2
        row = M.T @ np.eye(1, n, middle)[0]
        radius = int(np.abs(np.flatnonzero(row) - middle).max(initial=0))
        if 2 * radius >= n:
            return None
        stencil = row[middle - radius : middle + radius + 1]
        weights = stencil[radius + 1 :]
        rounding = 4 * EPS * np.abs(stencil).sum()
        symmetric = np.concatenate([weights[::-1], row[middle : middle + 1], weights])
        shift = symmetric.sum() if abs(symmetric.sum()) > rounding / 2 else 0.0
        probe = 1 + np.random.default_rng(0).random(n)
        product = M @ probe
        for ends in _ENDS:
            by_stencil = np.convolve(_with_ghost_points(probe, radius, ends), symmetric, "valid")
            if np.abs(by_stencil - product).max() <= 2 * rounding:
                return cls(n, shift, weights, ends)
        return None

    @property
    def is_periodic(self) -> bool:
        return "wrap" in self.ends

    def _frequencies(self) -> tuple[Array, int]:
        """Return integers k and d such that eigenvector j advances by 2πk[j]/d at each point."""
        j = np.arange(self.n)
        if self.is_periodic:
            return j, self.n
        odd_ends = self.ends.count("odd")
        return 2 * j + odd_ends, 4 * self.n + 2 * odd_ends

    def eigenvalues(self) -> tuple[Array, Array]:
        """Return the eigenvalues shift - 4·Σ_j weights[j-1]·sin²(jπk/d), and their error bounds.

        Without a shift, the bounds are proportional to the terms of this sum, so that even the
        smallest eigenvalue is known to nearly all its digits.
        """
        k, d = self._frequencies()
        half_angles = np.minimum(k, d - k) * (np.pi / d)
        values = np.full(self.n, self.shift, self.weights.dtype)
        sum_of_moduli = np.zeros(self.n)
        for j, weight in enumerate(self.weights, 1):
            term = 4 * weight * np.sin(j * half_angles) ** 2
            values -= term
            sum_of_moduli += np.abs(term)
        # The shift was recovered as a row sum, and so has the rounding errors of all the weights.
        shift_scale = abs(self.shift) + np.abs(self.weights).sum() if self.shift else 0.0
        return values, 2 * EPS * (sum_of_moduli + shift_scale)

    def eigenvectors(self) -> Array:
        """Return the orthogonal matrix whose columns are the eigenvectors."""
        k, d = self._frequencies()
        i = np.arange(self.n)
        angles = np.arange(2 * d) * (np.pi / d)
        doubled_positions, one_period = {
            "odd": (2 * i + 2, np.sin(angles)),
            "even": (2 * i + 1, np.cos(angles)),
            "wrap": (2 * i, np.cos(angles) + np.sin(angles)),
        }[self.ends[0]]
        # Whole periods are removed in integer arithmetic, so large angles lose no digits.
        rows = one_period[np.outer(k, doubled_positions) % (2 * d)]
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True)).T

    @property
    def fft_cost(self) -> float:
        """Return the time of a pass by FFT, in nanoseconds for an entry on one core.

        The time is infinite if the two ends differ, since SciPy has no transform for that case.
        """
        if self.ends[0] != self.ends[1]:
            return math.inf
        # The sine transform is an FFT of length 2(n + 1).
        is_sine = self.ends[0] == "odd"
        cofactor = self.n + 1 if is_sine else self.n
        sum_of_large_primes = 0
        for p in range(2, _BLUESTEIN_FACTOR_SUM):
            while cofactor % p == 0:
                cofactor //= p
                sum_of_large_primes += p if p > 5 else 0
        slow_factors = min(sum_of_large_primes + cofactor - 1, _BLUESTEIN_FACTOR_SUM)
        one_fft = cost.FFT_PASS + cost.FFT_PASS_PER_FACTOR * slow_factors
        return cost.FFT_GATHER + one_fft * (2 if is_sine else 1)

    def transforms(self, dtype: np.dtype) -> tuple[Transform, Transform]:
        """Return the fast transforms to the coefficients of the eigenvectors, and back."""
        from scipy import fft

        if self.ends[0] == "odd":
            sine = partial(_along_lines, partial(fft.dst, type=1))
            return sine, sine
        if self.ends[0] == "even":
            return partial(_along_lines, fft.dct), partial(_along_lines, fft.idct)
        if dtype.kind == "c":
            return partial(_along_lines, fft.fft), partial(_along_lines, fft.ifft)

        # The Hartley transform keeps real lines real, and is its own inverse.
        def hartley(x: Array) -> Array:
            y = _along_lines(fft.fft, x)
            return np.asarray(y.real - y.imag)

        return hartley, hartley


def _along_lines(transform: Any, x: Array) -> Array:
    """Return one of SciPy's transforms of x along axis 1, in its orthonormal scaling."""
    # Lines that lie far apart in memory evict each other from the cache, so gather them first.
    gathered = np.ascontiguousarray(x)
    return np.asarray(transform(gathered, axis=1, norm="ortho", overwrite_x=gathered is not x))


def _with_ghost_points(u: Array, radius: int, ends: tuple[str, str]) -> Array:
    """Return u, continued by `radius` points beyond each end."""

    def outwards(inwards: Array, end: str) -> Array:
        if end == "odd":
            return np.append(0.0, -inwards[:radius])[:radius]
        return inwards[:radius] if end == "even" else inwards[::-1][:radius]

    return np.concatenate([outwards(u, ends[0])[::-1], u, outwards(u[::-1], ends[1])])
