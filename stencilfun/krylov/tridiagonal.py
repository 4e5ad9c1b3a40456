"""T = Q Θ Qᵀ for a symmetric tridiagonal T of order k, without the k² entries of Q.

The implicit QL iteration gives Q as a product of plane rotations. Only Q's first and last rows are
kept; to apply Q, the rotations are made again, a stage at a time, from checkpoints.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.native.compiler import kernel

Array = NDArray[Any]


@kernel
def _deflate(d: Array, e: Array, lo: int, hi: int, rows: Array, record: Array) -> int:
    """Turn d[lo:hi] into eigenvalues, rotating `rows` along; return the number of rotations."""
    count = 0
    for top in range(lo, hi):
        for _ in range(100):
            end = top
            while abs(e[end]) > 1e-16 * (abs(d[end]) + abs(d[end + 1])) + 1e-30:
                end += 1
            if end == top:
                break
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
                for j in range(len(rows)):
                    x, y = rows[j, i], rows[j, i + 1]
                    rows[j, i], rows[j, i + 1] = c * x - s * y, s * x + c * y
                if len(record):
                    record[count, 0], record[count, 1], record[count, 2] = i, c, s
                count += 1
            d[top] -= p
            e[top], e[end] = g, 0.0
    return count


@kernel
def _unwind(record: Array, Y: Array) -> None:
    for k in range(len(record) - 1, -1, -1):
        i, c, s = int(record[k, 0]), record[k, 1], record[k, 2]
        for j in range(Y.shape[1]):
            x, y = Y[i, j], Y[i + 1, j]
            Y[i, j], Y[i + 1, j] = c * x + s * y, c * y - s * x


class Tridiagonal:
    """`values` ascend; `first` and `last` are those rows of the eigenvector matrix Q."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        k = len(diagonal)
        largest = max(np.abs(diagonal).max(), np.abs(beside).max(initial=0))
        unit = math.ldexp(1.0, math.frexp(largest)[1])
        d, e = np.append(diagonal / unit, 0.0), np.append(beside / unit, 0.0)
        rows = np.zeros((2, k))
        rows[0, 0] = rows[1, -1] = 1
        width = max(math.isqrt(k) // 2, 4096 // k, 1)
        self._stages = []
        for lo in range(0, k, width):
            steps, before = min(width, k - lo), (d[lo:].copy(), e[lo:].copy())
            count = _deflate(d, e, lo, lo + steps, rows, np.zeros((0, 3)))
            self._stages.append((lo, steps, count, before))
        self._order = np.argsort(d[:k], kind="stable")
        self.values = d[self._order] * unit
        self.first, self.last = rows[:, self._order]

    def expand(self, coordinates: Array) -> Array:
        """Q times the columns of `coordinates`."""
        result = np.empty(coordinates.shape, coordinates.dtype)
        result[self._order] = coordinates
        for lo, steps, count, (d, e) in reversed(self._stages):
            record = np.empty((count, 3))
            _deflate(d.copy(), e.copy(), 0, steps, np.zeros((0, 1)), record)
            _unwind(record, result.view(float)[lo:])
        return result
