"""The choice of a transform for each axis, with its cost, its memory and its rounding error.

The choice depends only on the shape and is never timed, so that every run gives the same bits.
"""

from typing import NamedTuple

from ..control.rounding import transform_error
from ..core import cost
from .kronecker_sum import KroneckerSum


class TransformPlan(NamedTuple):
    """How the axes of the Kronecker sum A are to be transformed. Nothing is diagonalised yet."""

    A: KroneckerSum
    is_dense: list[bool]
    """Each entry says whether the passes along that axis are dense products, and not FFTs."""
    work: float
    """All planned passes together take this many nanoseconds for an entry, on one core."""
    is_real_fourier: bool = False
    """If this flag is set, one real FFT transforms all the axes."""

    @classmethod
    def cheapest(cls, A: KroneckerSum, dense_passes: int, fft_passes: int) -> "TransformPlan":
        """Return the plan of least work, if each axis takes so many passes of either kind."""
        alternatives = [axis.costs(dense_passes, fft_passes) for axis in A.axes]
        is_dense = [by_products <= by_fft for by_products, by_fft in alternatives]
        return cls(A, is_dense, sum(map(min, alternatives)))

    @classmethod
    def real_fourier(cls, A: KroneckerSum, passes: int) -> "TransformPlan":
        """Return the plan for so many real FFTs, for a periodic A and real vectors.

        There are slightly more coefficients than values, so this cannot work in place.
        """
        return cls(A, [False] * len(A.axes), passes * cost.REAL_FFT, is_real_fourier=True)

    @property
    def matrix_entries(self) -> int:
        """Return the number of entries in one dense matrix for each axis that needs one."""
        return sum(n**2 for n, dense in zip(self.A.shape, self.is_dense, strict=True) if dense)

    def rounding(self, eps: float) -> float:
        """Return the rounding error of one pass along every axis, for a vector of norm 1."""
        return transform_error(eps, self.A.shape, self.is_dense)
