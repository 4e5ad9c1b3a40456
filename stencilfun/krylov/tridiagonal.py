"""T = Q Θ Qᵀ for a symmetric tridiagonal T of order k, without the k² entries of Q.

The implicit QL iteration gives Q as a product of plane rotations. Only Q's first and last rows are
kept; to apply Q, the rotations are made again, a stage at a time, from checkpoints. The outer
eigenvalues drift a little in every sweep, so bisection puts them back.
"""

import math

import numpy as np

from ..core import Array
from ..core.native.compiler import kernel
from ..core.types import EPS, TINY

_POLISHED_ORDER = 20  # up to which the drift stays within the allowance for rounding
_DRIFT = 6  # in units of √k·EPS·‖T‖: about twice the most that has been seen


@kernel
def _iterate(d: Array, e: Array, top: int, rows: Array, record: Array) -> tuple[int, int]:
    """QL steps on d[top:], with `rows` rotated along, for as long as `record` has room.

    Returns how many entries of d are eigenvalues by then, and the number of rotations.
    """
    count = 0
    while top < len(e) and count + len(e) <= len(record):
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
            record[count, 0], record[count, 1], record[count, 2] = i, c, s
            count += 1
        d[top] -= p
        e[top], e[end] = g, 0.0
    return top, count


@kernel
def _unwind(record: Array, Y: Array) -> None:
    for k in range(len(record) - 1, -1, -1):
        i, c, s = int(record[k, 0]), record[k, 1], record[k, 2]
        for j in range(Y.shape[1]):
            x, y = Y[i, j], Y[i + 1, j]
            Y[i, j], Y[i + 1, j] = c * x + s * y, c * y - s * x


@kernel
def _polish(d: Array, squares: Array, values: Array, width: float, finest: float) -> None:
    """Bisect round all ascending `values` at once, by Sturm's count of negative pivots."""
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
    """`values` ascend; `first` and `last` are those rows of the eigenvector matrix Q."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        k = len(diagonal)
        largest = max(np.abs(diagonal).max(), np.abs(beside).max(initial=0))
        unit = math.ldexp(1.0, math.frexp(largest)[1])
        d, e = np.append(diagonal / unit, 0.0), np.append(beside / unit, 0.0)
        rows = np.zeros((2, k))
        rows[0, 0] = rows[1, -1] = 1
        self._room = k * (math.isqrt(k) // 2 + 2) + 2048
        record, top = np.empty((self._room, 3)), 0
        self._checkpoints = []
        while top < k:
            self._checkpoints.append((top, d[top:].copy(), e[top:].copy()))
            top = _iterate(d, e, top, rows, record)[0]
        self._order = np.argsort(d[:k], kind="stable")
        values = d[self._order]
        if k > _POLISHED_ORDER:
            squares, polished = np.append(0.0, beside / unit) ** 2 + TINY, values.copy()
            _polish(diagonal / unit, squares, polished, _DRIFT * math.sqrt(k) * EPS, EPS / 4)
            # One that has not drifted may be tiny, and known to more digits than bisection gives.
            values = np.where(np.abs(polished - values) > EPS / 2, polished, values)
        self.values = np.sort(values) * unit
        self.first, self.last = rows[:, self._order]

    def expand(self, coordinates: Array) -> Array:
        """Q times the columns of `coordinates`."""
        result = np.empty(coordinates.shape, coordinates.dtype)
        result[self._order] = coordinates
        record = np.empty((self._room, 3))
        for top, *saved in reversed(self._checkpoints):
            d, e = (np.concatenate([np.zeros(top), part]) for part in saved)
            count = _iterate(d, e, top, np.zeros((2, len(e))), record)[1]
            _unwind(record[:count], result.view(float))
        return result
