"""The exponential of a small dense matrix, by scaling and squaring (Al-Mohy and Higham 2009).

SciPy's `expm` loses up to all digits on triangular matrices with nearly equal diagonal entries,
which is what divided differences and Schur forms of restarted Arnoldi matrices look like.
"""

import math

import numpy as np

from ..core import Array

_PADE = [math.comb(13, j) / math.perm(26, j) for j in range(14)]
_RADIUS = 2.5
"""The size to which H is scaled. The Padé approximant is accurate up to 5.4, but at that size its
denominator suffers from cancellation."""


def expm(H: Array) -> Array:
    """Return exp(H), or a matrix of NaN if H is not finite."""
    norm = _one_norm(H)
    if not math.isfinite(norm):
        return np.full_like(H, np.nan)
    squarings = _squarings(H, norm)
    A = H * 0.5**squarings
    A2 = A @ A
    A4 = A2 @ A2
    powers = np.stack([np.eye(len(H)), A2, A4, A4 @ A2])

    def polynomial_in_square(c: list[float]) -> Array:
        low, high = np.tensordot([c[:4], [0.0, *c[4:]]], powers, 1)
        return np.asarray(low + powers[3] @ high)

    even, odd = polynomial_in_square(_PADE[::2]), A @ polynomial_in_square(_PADE[1::2])
    E: Array = powers[0] + 2 * np.linalg.solve(even - odd, odd)
    triangular = not (np.tril(H, -1).any() and np.triu(H, 1).any())
    for remaining in reversed(range(squarings)):
        E = E @ E
        if triangular:  # An exact diagonal keeps the errors from doubling with each squaring.
            np.fill_diagonal(E, np.exp(H.diagonal() * 0.5**remaining))
    return E


def _one_norm(A: Array) -> float:
    return float(np.abs(A).sum(axis=0).max())


def _squarings(H: Array, norm: float) -> int:
    """Return the number of squarings for H, whose 1-norm is `norm`.

    The number rests on ‖|H|^k‖^(1/k) for k = 6 and 7. Far from normality that is much smaller than
    the norm, and fewer squarings suffice.
    """
    if norm <= _RADIUS:
        return 0
    # Absolute values make the count cover rounding errors as well as truncation.
    magnitudes, sums, growth = np.abs(H) / norm, np.ones(len(H)), 0.0
    for k in range(1, 8):
        sums = sums @ magnitudes
        if k >= 6:
            growth = max(growth, norm * max(float(sums.max()), 1e-300) ** (1 / k))
    return max(0, math.ceil(math.log2(growth / _RADIUS)))
