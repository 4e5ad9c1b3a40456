"""The eigendecomposition T = Q Θ Qᵀ of a symmetric tridiagonal matrix, without storing Q.

For order k, the k² entries of Q could take more memory than the Lanczos vectors. The implicit QL
iteration gives Q as a product of plane rotations, and we keep only Q's first and last rows. To
apply Q, the rotations are computed again, one stage at a time, from checkpoints of the iteration.
Rounding makes the outer eigenvalues drift a little in every sweep, so bisection corrects them at
the end.
"""

import math

import numpy as np

from ..core import Array
from ..core.native.compiler import kernel
from ..core.types import EPS, TINY

_LARGEST_UNREFINED_ORDER = 20
"""Up to this order the drift stays within the allowance for rounding, and is not corrected."""
_MOST_DRIFT = 6
"""Bisection searches within this many times √k·EPS·‖T‖, about twice the largest drift seen."""


@kernel
def _ql_sweeps(d: Array, e: Array, top: int, rows: Array, rotations: Array) -> tuple[int, int]:
    """Do implicit QL sweeps on the diagonal d[top:] and subdiagonal e[top:], in place.

    Each rotation is applied to the two `rows`, and stored in `rotations` as (index, cosine, sine).
    The sweeps stop when that array could overflow. Return how many entries of d are eigenvalues by
    then, and the number of rotations.
    """
    count = 0
    while top < len(e) and count + len(e) <= len(rotations):
        end = top
        while abs(e[end]) > 1e-16 * (abs(d[end]) + abs(d[end + 1])) + 1e-30:
            end += 1
        if end == top:
            top += 1
            continue
        g = (d[top + 1] - d[top]) / (2 * e[top])
        g = d[end] - d[top] + e[top] / (g + math.copysign(math.sqrt(g * g + 1), g))
        s, c, p = 1.0, 1.0, 0.0
        for i in range(end - 1, top - 1, -1):
            bulge, b = s * e[i], c * e[i]
            r = math.sqrt(bulge * bulge + g * g)
            e[i + 1] = r
            s, c = (bulge / r, g / r) if r > 1e-150 else (0.0, 1.0)
            g = d[i + 1] - p
            r = (d[i] - g) * s + 2 * c * b
            p = s * r
            d[i + 1] = g + p
            g = c * r - b
            for j in range(2):
                x, y = rows[j, i], rows[j, i + 1]
                rows[j, i], rows[j, i + 1] = c * x - s * y, s * x + c * y
            rotations[count, 0], rotations[count, 1], rotations[count, 2] = i, c, s
            count += 1
        d[top] -= p
        e[top], e[end] = g, 0.0
    return top, count


@kernel
def _apply_rotations(rotations: Array, Y: Array) -> None:
    """Apply the stored rotations to the rows of Y, in place and in reverse order."""
    for k in range(len(rotations) - 1, -1, -1):
        i, c, s = int(rotations[k, 0]), rotations[k, 1], rotations[k, 2]
        for j in range(Y.shape[1]):
            x, y = Y[i, j], Y[i + 1, j]
            Y[i, j], Y[i + 1, j] = c * x + s * y, c * y - s * x


@kernel
def _refine_by_bisection(
    d: Array, squares: Array, values: Array, width: float, finest: float
) -> None:
    """Move each of the ascending `values` by up to `width`, to within `finest` of its eigenvalue.

    `squares` holds a zero and then the squared subdiagonal. The number of eigenvalues below a point
    is Sturm's count of negative pivots, which is computed for all values at once.
    """
    pivots, below = np.empty(len(d)), np.empty(len(d))
    while width > finest:
        for j in range(len(d)):
            pivots[j], below[j] = 1.0, 0.0
        for i in range(len(d)):
            entry, square = d[i], squares[i]
            for j in range(len(d)):
                pivots[j] = (entry - values[j]) - square / pivots[j]
                below[j] += 1.0 if pivots[j] < 0 else 0.0
        width /= 2
        for j in range(len(d)):
            values[j] += width if below[j] <= j else -width


class Tridiagonal:
    """The eigenvalues and implicit eigenvectors of a real symmetric tridiagonal matrix.

    `values` holds the eigenvalues in ascending order, and `first` and `last` are those rows of Q.
    """

    def __init__(self, diagonal: Array, subdiagonal: Array) -> None:
        k = len(diagonal)
        largest = max(np.abs(diagonal).max(), np.abs(subdiagonal).max(initial=0))
        unit = math.ldexp(1.0, math.frexp(largest)[1])
        d, e = np.append(diagonal / unit, 0.0), np.append(subdiagonal / unit, 0.0)
        rows = np.zeros((2, k))
        rows[0, 0] = rows[1, -1] = 1
        self._rotations_per_stage = k * (math.isqrt(k) // 2 + 2) + 2048
        rotations, top = np.empty((self._rotations_per_stage, 3)), 0
        self._checkpoints = []
        while top < k:
            self._checkpoints.append((top, d[top:].copy(), e[top:].copy()))
            top = _ql_sweeps(d, e, top, rows, rotations)[0]
        self._order = np.argsort(d[:k], kind="stable")
        values = d[self._order]
        if k > _LARGEST_UNREFINED_ORDER:
            squares, refined = np.append(0.0, subdiagonal / unit) ** 2 + TINY, values.copy()
            _refine_by_bisection(
                diagonal / unit, squares, refined, _MOST_DRIFT * math.sqrt(k) * EPS, EPS / 4
            )
            # Keep an eigenvalue that has not drifted: if it is tiny, QL may have found more of its
            # digits than bisection does.
            values = np.where(np.abs(refined - values) > EPS / 2, refined, values)
        self.values = np.sort(values) * unit
        self.first, self.last = rows[:, self._order]

    def expand(self, coordinates: Array) -> Array:
        """Return Q times the columns of `coordinates`."""
        result = np.empty(coordinates.shape, coordinates.dtype)
        result[self._order] = coordinates
        rotations = np.empty((self._rotations_per_stage, 3))
        for top, *saved in reversed(self._checkpoints):
            d, e = (np.concatenate([np.zeros(top), part]) for part in saved)
            count = _ql_sweeps(d, e, top, np.zeros((2, len(e))), rotations)[1]
            _apply_rotations(rotations[:count], result.view(float))
        return result
