"""Dense references in extended precision, which share no code with stencilfun.

Each is also computed in double precision. The difference, scaled by the ratio of the two unit
roundoffs, tells how far the extended answer can be trusted.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Scalar = Callable[[Array], Array]
Action = Callable[[Array, Array], Array]

EPS, LONG_EPS = float(np.finfo(float).eps), float(np.finfo(np.longdouble).eps)
_SAFETY = 30


class Exact(NamedTuple):
    value: Array
    rounding: float
    """The error of the same computation in double precision."""
    sensitivity: float
    """The answer's change over the relative size of a random change in A and b."""

    def uncertainty(self, exact_entries: bool) -> float:
        """Return the absolute uncertainty of `value`.

        If A's entries were rounded to double precision, the reference is only that precise.
        """
        rounding = self.rounding + EPS * norm(self.value)
        extended_error = _SAFETY * LONG_EPS / EPS * (rounding + EPS * self.sensitivity)
        return (
            extended_error if exact_entries else extended_error + rounding + EPS * self.sensitivity
        )


def norm(x: Array) -> float:
    return float(np.sqrt(np.sum(abs(x) ** 2)))


def extended(x: Any) -> Array:
    return np.asarray(x, np.result_type(x, np.longdouble))


def _random_array(*shape: int) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


class Spectral:
    """Computes f(tH)b for a Hermitian H whose `nullity` smallest eigenvalues are exactly zero.

    In the basis of its double-precision eigenvectors H is diagonal but for entries of order eps.
    Daleckii and Krein's formula accounts for those to first order, which leaves eps².
    """

    def __init__(self, H: Array, nullity: int) -> None:
        self.rough_values, self.rough_vectors = np.linalg.eigh(H)
        V = extended(self.rough_vectors)
        self.V = 1.5 * V - 0.5 * V @ (V.conj().T @ V)
        self.rest = self.V.conj().T @ (extended(H) @ self.V)
        self.values = self.rest.diagonal().real.copy()
        np.fill_diagonal(self.rest, 0)
        self.null = np.argsort(abs(self.values))[:nullity]
        self.values[self.null] = self.rough_values[self.null] = 0

    def _at(self, f: Scalar, z: Array) -> Array:
        """Return f(z), but zero where f is infinite at z = 0. That projects out the null space."""
        with np.errstate(all="ignore"):
            values = f(z)
        return np.where((z == 0) & ~np.isfinite(values), 0, values)

    def apply(self, f: Scalar, t: complex, b: Array) -> Exact:
        x, y, size = self.values, self._at(f, t * self.values), abs(self.values).max()
        step = 1e-7 * np.where(x == 0, size, abs(x)).clip(1e-9 * size)
        with np.errstate(all="ignore"):
            slopes = (f(t * (x + step)) - f(t * (x - step))) / (2 * step)
            gaps = np.subtract.outer(x, x)
            differences = np.where(abs(gaps) > step, np.subtract.outer(y, y) / gaps, slopes)
        differences[np.ix_(self.null, self.null)] = 0
        c = self.V.conj().T @ b
        value = self.V @ (y * c + (differences * self.rest) @ c)
        U = self.rough_vectors
        rough = U @ (self._at(f, t * self.rough_values) * (U.conj().T @ b))
        sensitivity = size * norm(differences * c) + norm(y) * norm(b)
        return Exact(value, norm(rough - value), float(sensitivity))


def by_matrix(action: Action, A: Array, t: complex, b: Array) -> Exact:
    """Return action(tA, b) for any A, with its rounding error and its sensitivity."""
    M, delta = t * A, 1e-10
    value, rough = action(t * extended(A), extended(b)), action(M, b)
    changed = action(
        M + delta * np.linalg.norm(M, 2) * _random_array(*M.shape),
        b + delta * norm(b) * _random_array(len(b)),
    )
    return Exact(value, norm(rough - value), norm(changed - rough) / delta)


# Matrix functions in the precision of their argument


def _identity(M: Array) -> Array:
    return np.eye(len(M), dtype=M.dtype)


def inverse(M: Array) -> Array:
    X = np.linalg.inv(M.astype(complex if M.dtype.kind == "c" else float)).astype(M.dtype)
    return np.asarray(X + X @ (_identity(M) - M @ X))


def expm(M: Array) -> Array:
    squarings = max(0, math.frexp(2 * abs(M).sum(axis=0).max())[1])
    X, E = M / 2**squarings, _identity(M)
    for j in range(18, 0, -1):
        E = _identity(M) + X @ E / j
    for _ in range(squarings):
        E = E @ E
    return E


def sqrtm(M: Array) -> Array:
    """Return the square root of M, by Denman and Beavers's iteration."""
    Y, Z = M, _identity(M)
    for _ in range(60):
        former, Y, Z = Y, (Y + inverse(Z)) / 2, (Z + inverse(Y)) / 2
        if norm(Y - former) < 1e-12 * norm(Y):  # the convergence is quadratic
            return Y
    raise ArithmeticError("the reference square root did not converge")


def logm(M: Array) -> Array:
    """Return log M, by repeated square roots and then the series of 2·artanh."""
    roots, identity = 0, _identity(M)
    while abs(X := (M - identity) @ inverse(M + identity)).sum(axis=0).max() > 0.4:
        M, roots = sqrtm(M), roots + 1
    total, square = 0 * X, X @ X
    for j in range(49, 0, -2):
        total = identity / j + square @ total
    return np.asarray(2 ** (roots + 1) * X @ total)


def phi_action(k: int, M: Array, b: Array) -> Array:
    """Return φ_k(M)b, from the exponential of a bordered matrix."""
    if k == 0:
        return np.asarray(expm(M) @ b)
    n, scale = len(b), 2.0 ** math.frexp(norm(b))[1]
    bordered = np.eye(n + k, k=1, dtype=np.result_type(M, b))
    bordered[:n, :n], bordered[:n, n] = M, b / scale
    return np.asarray(scale * expm(bordered)[:n, -1])


def phi(k: int, z: Array) -> Array:
    near, series = abs(z) < 2, 0 * z
    for j in range(40, 0, -1):
        series = (1 + np.where(near, z, 0) * series) / (j + k - 1 or 1)
    value = np.exp(z)
    for j in range(k):
        value = (value - z.dtype.type(1) / math.factorial(j)) / np.where(near, 1, z)
    return np.where(near, series / math.factorial(k - 1), value) if k else value
