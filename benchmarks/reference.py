"""Reference answers good to about 1e-12, by plain loops that share no code with stencilfun."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import NDArray

Array = NDArray[Any]
Step = Callable[[Array, Array, Array, float, float, complex], None]
"""(x, y, b, α, β, c) performs y ← αAx + βx - y + cb."""

INSIDE = (slice(1, -1),) * 3
GROWTH = 0.01
"""The reaction term is GROWTH·(u - u³)."""


@numba.njit(inline="always")
def _divergence(k: Array, u: Array, i: int, j: int, m: int) -> Any:
    """Return div(k grad u) at one point. Both arrays have a layer of ghost points."""
    k0, here = k[i, j, m], u[i, j, m]
    return 0.5 * (
        (k0 + k[i - 1, j, m]) * (u[i - 1, j, m] - here)
        + (k0 + k[i + 1, j, m]) * (u[i + 1, j, m] - here)
        + (k0 + k[i, j - 1, m]) * (u[i, j - 1, m] - here)
        + (k0 + k[i, j + 1, m]) * (u[i, j + 1, m] - here)
        + (k0 + k[i, j, m - 1]) * (u[i, j, m - 1] - here)
        + (k0 + k[i, j, m + 1]) * (u[i, j, m + 1] - here)
    )


@numba.njit(parallel=True, cache=True)
def _diffusion_step(k: Array, x: Array, y: Array, b: Array, alpha: Any, beta: Any, c: Any) -> None:
    n = len(k) - 2
    for plane in numba.prange(n):
        i = np.int64(plane) + 1
        for j in range(1, n + 1):
            for entry in range(n):
                m = entry + 1
                product = _divergence(k, x, i, j, m)
                y[i, j, m] = alpha * product + beta * x[i, j, m] - y[i, j, m] + c * b[i, j, m]


@numba.njit(parallel=True, cache=True)
def _sparse_step(csr: Any, x: Array, y: Array, b: Array, alpha: Any, beta: Any, c: Any) -> None:
    starts, columns, entries = csr
    for i in numba.prange(len(x)):
        product = 0 * x[i]
        for p in range(starts[i], starts[i + 1]):
            product += entries[p] * x[columns[p]]
        y[i] = alpha * product + beta * x[i] - y[i] + c * b[i]


def sparse_step(matrix: Any) -> Step:
    csr = matrix.indptr, matrix.indices, matrix.data
    return lambda *arguments: _sparse_step(csr, *arguments)


def clenshaw(step: Step, ends: tuple[float, float], series: Array, b: Array) -> Array:
    """Return Σ series[j]·T_j(Â)b, where Â is A with the interval `ends` mapped to [-1, 1]."""
    low, high = ends
    alpha, beta = 2 / (high - low), -(high + low) / (high - low)
    x, y = (np.zeros(b.shape, np.result_type(b, series)) for _ in range(2))
    for c in series[:0:-1]:
        step(x, y, b, 2 * alpha, 2 * beta, c)
        x, y = y, x
    step(x, y, b, alpha, beta, series[0])
    return y


def diffusion_series(k: Array, ends: tuple[float, float], series: Array, b: Array) -> Array:
    padded = np.pad(k, 1, "edge")
    total = clenshaw(lambda *rest: _diffusion_step(padded, *rest), ends, series, np.pad(b, 1))
    return total[INSIDE]


def exp_series(t: complex, ends: tuple[float, float], cutoff: float = 1e-14) -> Array:
    """Return the Chebyshev coefficients of exp(tz) on `ends`, from Bessel functions."""
    centre, half = t * (ends[1] + ends[0]) / 2, t * (ends[1] - ends[0]) / 2
    series = scipy.special.ive(np.arange(int(2 * abs(half)) + 60), half)
    series[1:] *= 2
    kept = np.flatnonzero(abs(series) > cutoff)[-1] + 1
    return np.asarray(series[:kept] * np.exp(centre + abs(half.real)))


def interpolant(f: Callable[[Array], Array], ends: tuple[float, float], degree: int) -> Array:
    """Return the Chebyshev coefficients of f's interpolant at degree + 1 Chebyshev points."""
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    points = ends[0] * np.sin(angles / 2) ** 2 + ends[1] * np.cos(angles / 2) ** 2
    series = scipy.fft.dct(f(points)) / (degree + 1)
    series[0] /= 2
    return np.asarray(series)


def gram_matrix(step: Step, top: float, b: Array, degree: int) -> Array:
    """Return the inner products of T_j(Â)b for j ≤ degree, with [0, top] mapped to [-1, 1]."""
    x, y = b.copy(), np.zeros_like(b)
    moments = np.zeros(2 * degree + 2)
    for j in range(degree + 1):
        weight = 2.0 if j else 1.0
        step(x, y, b, weight * 2 / top, -weight, 0.0)
        products = np.array([np.einsum("i,i", x, x), np.einsum("i,i", x, y)])
        moments[2 * j : 2 * j + 2] = weight * products - moments[:2]
        x, y = y, x
    rows, columns = np.ogrid[: degree + 1, : degree + 1]
    return np.asarray((moments[rows + columns] + moments[abs(rows - columns)]) / 2)


@numba.njit(parallel=True, cache=True)
def _stage(k: Array, u: Array, x: Array, y: Array, total: Array, ahead: Any, weight: Any) -> None:
    n = len(k) - 2
    for plane in numba.prange(n):
        i = np.int64(plane) + 1
        for j in range(1, n + 1):
            for entry in range(n):
                m = entry + 1
                here = x[i, j, m]
                rate = _divergence(k, x, i, j, m) + GROWTH * (here - here * here * here)
                y[i, j, m] = u[i, j, m] + ahead * rate
                total[i, j, m] += weight * rate


def reaction(k: Array, start: Array, end: float) -> Array:
    """Return u(end) by classical Runge–Kutta, with steps that grow to the limit of stability."""
    limit = 2.7 / (12 * k.max())
    k, u = np.pad(k, 1, "edge"), np.pad(start, 1)
    x, y, total, t = np.zeros_like(u), np.zeros_like(u), u.copy(), 0.0
    while t < end:
        dt = min(limit, limit / 100 + t / 100, end - t)
        _stage(k, u, u, x, total, dt / 2, dt / 6)
        _stage(k, u, x, y, total, dt / 2, dt / 3)
        _stage(k, u, y, x, total, dt, dt / 3)
        _stage(k, u, x, y, total, 0.0, dt / 6)
        u[...] = total
        t += dt
    return u[INSIDE]


def along_each_axis(matrix: Array, u: Array) -> Array:
    """Return u with `matrix` applied along each axis of the cube, by three matrix products."""
    n = len(u)
    u = (matrix @ u.reshape(n, -1)).reshape(u.shape)
    u = matrix @ u
    return np.asarray(u.reshape(-1, n) @ matrix.T).reshape(u.shape)


def sums_of_three(values: Array) -> Array:
    return np.add.outer(np.add.outer(values, values), values)


def on_box(f: Callable[[Array], Array], b: Array) -> Array:
    """Return f(Δ)b, from a numerical eigendecomposition on one axis."""
    n = len(b)
    values, vectors = np.linalg.eigh(np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    return along_each_axis(vectors, f(sums_of_three(values)) * along_each_axis(vectors.T, b))
