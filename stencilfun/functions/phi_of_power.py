"""The φ-functions of a fractional power, which solve equations such as u' = -A^α u + g."""

from dataclasses import dataclass

import numpy as np

from ..core import Array
from .base import Function, Singularity
from .branched import power
from .entire import phi


@dataclass(frozen=True, repr=False)
class PhiOfPower(Function):
    """The function φ_k(scale·z^α).

    The scale cannot be absorbed into z, since scale^(1/α) may be complex, overflow or underflow.
    """

    k: int
    alpha: float
    scale: complex

    @property
    def name(self) -> str:
        return f"{phi(self.k).name}({self.scale:.6g}·z^{self.alpha:g})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return power(self.alpha).singularities

    @property
    def peak_width(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.abs(self.scale) ** (-1 / self.alpha))

    @property
    def real(self) -> bool:
        return not isinstance(self.scale, complex)

    def _values(self, z: Array) -> Array:
        return phi(self.k)(self.scale * power(self.alpha)(z))

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        return phi(self.k).apply(self.scale * power(self.alpha).matrix(H), v)
