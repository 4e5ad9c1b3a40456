"""Symmetric constant stencils on one axis, whose eigenvectors are sines and cosines."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import EPS, Array, Sparse
from .passes import Transform

_ENDS = [("odd", "odd"), ("even", "even"), ("wrap", "wrap"), ("odd", "even"), ("even", "odd")]


@dataclass(frozen=True, eq=False)
class Waves:
    """(Mu)_i = shift·u_i + Σ_j weights[j-1]·(u_(i+j) - 2u_i + u_(i-j)).

    Past each of its `ends`, u is continued as on a Dirichlet ("odd"), Neumann ("even") or periodic
    ("wrap") face.
    """

    n: int
    shift: complex
    weights: Array
    ends: tuple[str, str]

    @classmethod
    def of(cls, M: Sparse) -> "Waves | None":
        """The stencil of the middle row, if it explains all of the sparse matrix M."""
        n, middle = M.shape[0], M.shape[0] // 2
        row = M.T @ np.eye(1, n, middle)[0]
        reach = int(np.abs(np.flatnonzero(row) - middle).max(initial=0))
        if 2 * reach >= n:
            return None
        stencil = row[middle - reach : middle + reach + 1]
        weights, noise = stencil[reach + 1 :], 4 * EPS * np.abs(stencil).sum()
        symmetric = np.concatenate([weights[::-1], row[middle : middle + 1], weights])
        shift = symmetric.sum() if abs(symmetric.sum()) > noise / 2 else 0.0
        probe = 1 + np.random.default_rng(0).random(n)
        image = M @ probe
        for ends in _ENDS:
            continued = np.convolve(_continued(probe, reach, ends), symmetric, "valid")
            if np.abs(continued - image).max() <= 2 * noise:
                return cls(n, shift, weights, ends)
        return None

    def _frequencies(self) -> tuple[Array, int]:
        """Integers k and d, for the angles 2πk/d by which the waves advance at each point."""
        k, odd = np.arange(self.n), self.ends.count("odd")
        return (k, self.n) if "wrap" in self.ends else (2 * k + odd, 4 * self.n + 2 * odd)

    def eigenvalues(self) -> tuple[Array, Array]:
        """And bounds on their errors, which are relative ones unless the stencil has a shift."""
        k, d = self._frequencies()
        half_angles = np.minimum(k, d - k) * (np.pi / d)
        values, sizes = np.full(self.n, self.shift, self.weights.dtype), np.zeros(self.n)
        for j, weight in enumerate(self.weights, 1):
            part = 4 * weight * np.sin(j * half_angles) ** 2
            values -= part
            sizes += np.abs(part)
        spread = abs(self.shift) + np.abs(self.weights).sum() if self.shift else 0.0
        return values, 2 * EPS * (sizes + spread)

    def eigenvectors(self) -> Array:
        k, d = self._frequencies()
        i, angles = np.arange(self.n), np.arange(2 * d) * (np.pi / d)
        position, wave = {
            "odd": (2 * i + 2, np.sin(angles)),
            "even": (2 * i + 1, np.cos(angles)),
            "wrap": (2 * i, np.cos(angles) + np.sin(angles)),
        }[self.ends[0]]
        rows = wave[np.outer(k, position) % (2 * d)]  # whole turns are removed exactly
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True)).T

    @property
    def fft_cost(self) -> float:
        """Nanoseconds an entry, roughly; infinite if there is no such transform."""
        if self.ends[0] != self.ends[1]:
            return math.inf
        doubled = self.ends[0] == "odd"
        rest, large_factors = self.n + doubled, 0
        for p in range(2, 200):
            while rest % p == 0:
                rest, large_factors = rest // p, large_factors + p * (p > 5)
        cost = 3 + 0.16 * min(large_factors + rest - 1, 200)  # beyond that, Bluestein's algorithm
        return 1 + cost * (1 + doubled)

    def transforms(self, dtype: np.dtype) -> tuple[Transform, Transform]:
        """To the eigenvectors' coefficients and back."""
        from scipy import fft

        if self.ends[0] == "odd":
            return (partial(_along, partial(fft.dst, type=1)),) * 2
        if self.ends[0] == "even":
            return partial(_along, fft.dct), partial(_along, fft.idct)
        if dtype.kind == "c":
            return partial(_along, fft.fft), partial(_along, fft.ifft)

        def hartley(x: Array) -> Array:
            y = _along(fft.fft, x)
            return np.asarray(y.real - y.imag)

        return hartley, hartley


def _along(transform: Any, x: Array) -> Array:
    # Lines far apart in memory evict each other from the cache, so gather them first.
    gathered = np.ascontiguousarray(x)
    return np.asarray(transform(gathered, axis=1, norm="ortho", overwrite_x=gathered is not x))


def _continued(u: Array, reach: int, ends: tuple[str, str]) -> Array:
    def beyond(inwards: Array, end: str) -> Array:
        if end == "odd":
            return np.append(0.0, -inwards[:reach])[:reach]
        return inwards[:reach] if end == "even" else inwards[::-1][:reach]

    return np.concatenate([beyond(u, ends[0])[::-1], u, beyond(u[::-1], ends[1])])
