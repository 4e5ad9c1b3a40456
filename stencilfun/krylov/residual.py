"""The residual of the shifted systems (z - A)x = b, which is a multiple ρ(z) of one vector v."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_NONE = np.zeros(0)


def length(y: Array) -> float:
    """The 2-norm, at any scale."""
    return float(np.hypot.reduce(np.abs(y), axis=None, initial=0.0))


def pieces(z: Array, width: int) -> Iterator[Array]:
    """z in parts so short that a table of `width` numbers for each point stays in cache."""
    count = max(8, 2**14 // max(width, 1))
    return (z[i : i + count] for i in range(0, len(z) or 1, count))


class Residual:
    """ρ(z) = gain·∏(z - zeros) / ∏(z - poles), the product of h e_kᵀ(z - H)⁻¹·start over cycles.

    An eigenvector's share of b is ρ(λ) times its share of v, so it is at most |ρ(λ)|.
    """

    def __init__(self, poles: Array = _NONE, zeros: Array = _NONE, log_gain: float = 0.0) -> None:
        self.poles, self.zeros, self.log_gain = poles, zeros, log_gain

    def include(self, factor: "Residual") -> None:
        self.log_gain += factor.log_gain
        self.poles = np.concatenate([self.poles, factor.poles])
        self.zeros = np.concatenate([self.zeros, factor.zeros])

    def log_size(self, z: Array) -> Array:
        # In this unit the factors are near one, so their logarithms are small and accurate.
        degree = len(self.poles) - len(self.zeros)
        unit = math.exp(max(self.log_gain / degree, -300))
        parts = [
            np.log(np.abs(x[:, None] - self.zeros) / unit).sum(axis=1)
            - np.log(np.abs(x[:, None] - self.poles) / unit).sum(axis=1)
            for x in pieces(z, len(self.poles))
        ]
        return np.asarray(np.concatenate(parts) + (self.log_gain - degree * math.log(unit)))

    def __call__(self, z: Array) -> Array:
        size = np.exp(self.log_size(z))
        if np.isrealobj(z) and np.isrealobj(self.poles) and np.isrealobj(self.zeros):
            roots = np.sort(np.concatenate([self.poles, self.zeros]))
            return np.where((len(roots) - np.searchsorted(roots, z)) % 2, -size, size)
        phases = [
            np.sign(x[:, None] - self.zeros).prod(axis=1)
            * np.sign(x[:, None] - self.poles).prod(axis=1).conj()
            for x in pieces(z, len(self.poles))
        ]
        return np.asarray(size * np.concatenate(phases))

    def resolution(self, z: complex) -> float:
        """The distance from z within which ρ changes by less than a factor of about e."""
        poles, zeros = 1 / np.abs(self.poles - z), 1 / np.abs(self.zeros - z)
        return float(1 / np.fmax(poles.sum() - zeros.sum(), poles.max()))
