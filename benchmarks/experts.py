"""Time steppers written specially for `reaction` and `spectral`, which serve as their peers."""

import math
from typing import Any

import numba
import numpy as np
import scipy.fft

from .reference import GROWTH, INSIDE, Array

_DAMPING = 2 / 13


@numba.njit(parallel=True, fastmath=True, cache=True)
def _rkc_stage(k: Array, u: Array, f: Array, x: Array, old: Array, y: Array, w: Any) -> None:
    """Set y ← w₀u + w₁f + w₂x + w₃·old + w₄·F(x). Arrays have ghost points, and y may be `old`."""
    n = len(k) - 2
    for plane in numba.prange(n):
        i = np.int64(plane) + 1
        for j in range(1, n + 1):
            for entry in range(n):
                m = entry + 1
                k0, here = k[i, j, m], x[i, j, m]
                rate = GROWTH * (here - here * here * here) + 0.5 * (
                    (k0 + k[i - 1, j, m]) * (x[i - 1, j, m] - here)
                    + (k0 + k[i + 1, j, m]) * (x[i + 1, j, m] - here)
                    + (k0 + k[i, j - 1, m]) * (x[i, j - 1, m] - here)
                    + (k0 + k[i, j + 1, m]) * (x[i, j + 1, m] - here)
                    + (k0 + k[i, j, m - 1]) * (x[i, j, m - 1] - here)
                    + (k0 + k[i, j, m + 1]) * (x[i, j, m + 1] - here)
                )
                known = w[0] * u[i, j, m] + w[1] * f[i, j, m] + w[3] * old[i, j, m]
                y[i, j, m] = known + w[2] * here + w[4] * rate


def _rkc_weights(h: float, radius: float) -> tuple[float, list[tuple[float, ...]]]:
    """Return the first stage's step size, and the weights w of `_rkc_stage` for the others."""
    s = max(2, 1 + int(math.sqrt(1 + 1.54 * h * radius)))
    w0 = 1 + _DAMPING / s**2
    T, slope, curvature = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(s - 1):
        curvature.append(4 * slope[-1] + 2 * w0 * curvature[-1] - curvature[-2])
        slope.append(2 * T[-1] + 2 * w0 * slope[-1] - slope[-2])
        T.append(2 * w0 * T[-1] - T[-2])
    w1, b = (
        slope[s] / curvature[s],
        [curvature[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(s + 1)],
    )
    rows = []
    for j in range(2, s + 1):
        mu, nu, ahead = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * h * w1 * b[j] / b[j - 1]
        rows.append((1 - mu - nu, -(1 - b[j - 1] * T[j - 1]) * ahead, mu, nu, ahead))
    return b[1] * w1 * h, rows


def runge_kutta_chebyshev(k: Array, start: Array, end: float, steps: int) -> tuple[Array, int]:
    """Return u(end) by Sommeijer, Shampine and Verwer's scheme, and the number of stages.

    Step j ends at end·(j/steps)², which suits rough data. Nothing estimates the error.
    """
    radius, stages = 12 * float(k.max()) + 2 * GROWTH, 0
    k, u = np.pad(k, 1, "edge"), np.pad(start, 1)
    f, x, y, z = (np.zeros_like(u) for _ in range(4))
    for h in np.diff(end * (np.arange(steps + 1) / steps) ** 2):
        first, rows = _rkc_weights(h, radius)
        _rkc_stage(k, u, u, u, u, f, (0.0, 0.0, 0.0, 0.0, 1.0))
        _euler_step(u, f, first, x)
        old = u
        for weights in rows:  # three buffers, since a loop that may overlap is not vectorised
            _rkc_stage(k, u, f, x, old, y, weights)
            old, x, y = x, y, z if old is u else old
        u, x, y, z, stages = x, u, y, old, stages + 1 + len(rows)
    return u[INSIDE], stages


@numba.njit(parallel=True, fastmath=True, cache=True)
def _euler_step(u: Array, f: Array, h: float, y: Array) -> None:
    """Set y ← u + h·f."""
    u, f, y = u.ravel(), f.ravel(), y.ravel()
    for i in numba.prange(len(u)):
        y[i] = u[i] + h * f[i]


def _phis(z: Array) -> list[Array]:
    """Return φ₀(z) to φ₃(z), by their series where the recurrence would cancel."""
    near = np.abs(z) < 0.5
    far, small = np.where(near, 1.0, z), z[near]
    phis = [np.exp(z)]
    for k in (1, 2, 3):
        phis.append((phis[-1] - 1 / math.factorial(k - 1)) / far)
        phis[-1][near] = np.polyval([1 / math.factorial(k + j) for j in range(14, -1, -1)], small)
    return phis


def fourier_etdrk4(symbol: Array, start: Array, h: float, steps: int, workers: int) -> Array:
    """Integrate u' = Lu + u - u³ by Cox and Matthews's scheme.

    `symbol` holds L's eigenvalues on the modes of `rfftn`.
    """

    def reaction(modes: Array) -> Array:
        u = scipy.fft.irfftn(modes, start.shape, workers=workers)
        return np.asarray(scipy.fft.rfftn(u - u * u * u, workers=workers, overwrite_x=True))

    whole, p1, p2, p3 = _phis(h * symbol)
    half = np.exp(h / 2 * symbol)
    ahead = h * p1 / (half + 1)
    first, middle, last = h * (p1 - 3 * p2 + 4 * p3), h * (2 * p2 - 4 * p3), h * (4 * p3 - p2)
    v = scipy.fft.rfftn(start, workers=workers)
    for _ in range(steps):
        Nv, decayed = reaction(v), half * v
        a = decayed + ahead * Nv
        Na = reaction(a)
        Nb = reaction(decayed + ahead * Na)
        Nc = reaction(half * a + ahead * (2 * Nb - Nv))
        v = whole * v + first * Nv + middle * (Na + Nb) + last * Nc
    return np.asarray(scipy.fft.irfftn(v, start.shape, workers=workers))
