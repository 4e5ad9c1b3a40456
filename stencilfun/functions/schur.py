"""Matrix functions through the complex Schur form H = Q T Q*.

SciPy's `logm` and `fractional_matrix_power` draw from NumPy's global random state, so the
logarithm is computed here, by inverse scaling and squaring.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, rsf2csf, schur, solve_triangular

from ..core import Array
from .base import Function

Triangular = Callable[[Array], Array]


def complex_schur(H: Array) -> tuple[Array, Array]:
    """T and Q. Real eigenvalues of a real matrix stay exactly real."""
    T, Q = schur(H)
    if np.isrealobj(H):
        T, Q = rsf2csf(T, Q)
    return np.triu(T), Q


def is_defined(f: Function, eigenvalues: Array, H: Array) -> bool:
    """Whether f is finite at the eigenvalues, and real at the real ones if H is real."""
    on_axis = eigenvalues.real[(eigenvalues.imag == 0) & np.isrealobj(H)]
    return bool(np.isfinite(f(eigenvalues)).all() and np.isfinite(f(on_axis)).all())


def inverse_of(T: Array) -> Array:
    return np.asarray(lapack.ztrtri(T)[0])


def reordered(T: Array, chosen: Array) -> tuple[Array, Array]:
    """Another Schur form of T, with the chosen eigenvalues first, and its vectors."""
    T, Q = lapack.ztrsen(chosen, T, np.eye(len(T), dtype=complex), job="N")[:2]
    return T, Q


def split(T: Array, chosen: Array, first: Triangular, second: Triangular) -> Array:
    """The function of T that is `first` on the chosen eigenvalues and `second` on the others."""
    if chosen.all() or not chosen.any():
        return first(T) if chosen.all() else second(T)
    T, Q = reordered(T, chosen)
    k = int(chosen.sum())
    F = np.zeros_like(T)
    F[:k, :k], F[k:, k:] = first(T[:k, :k]), second(T[k:, k:])
    # Y decouples the blocks. Solving F T = T F instead would divide F's rounding by their distance.
    Y, scale, _ = lapack.ztrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
    F[:k, k:] = (F[:k, :k] @ Y - Y @ F[k:, k:]) / scale
    return np.asarray(Q @ F @ Q.conj().T)


def square_root(T: Array) -> Array:
    """The principal root of nonsingular triangular T, by halves."""
    if len(T) == 1:
        return np.asarray(np.sqrt(T))
    k = len(T) // 2
    R = np.zeros_like(T)
    R[:k, :k], R[k:, k:] = square_root(T[:k, :k]), square_root(T[k:, k:])
    X, scale, _ = lapack.ztrsyl(R[:k, :k], R[k:, k:], T[:k, k:])
    R[:k, k:] = X / scale
    return R


def logarithm(T: Array, X: Array) -> tuple[Array, Array]:
    """log(T) and log(T) / X for triangular T = I + X; both are given, as either may be tiny."""
    identity = np.eye(len(T))
    factor, doublings = identity, 1.0
    while 0.25 < np.linalg.norm(X, 1) < np.inf:
        T = square_root(T)
        shrink = inverse_of(identity + T)  # √T - I = X / (I + √T), without cancellation
        X, factor, doublings = X @ shrink, 2 * factor @ shrink, 2 * doublings
        np.fill_diagonal(X, np.where(abs(T.diagonal() - 1) > 0.5, T.diagonal() - 1, X.diagonal()))
    # log(1 + x) / x = ∫ dt / (1 + t x) over [0, 1]; eight nodes reach rounding for |x| ≤ 1/4.
    nodes, weights = np.polynomial.legendre.leggauss(8)
    ratio = sum(
        w / 2 * solve_triangular(identity + (1 + t) / 2 * X, identity, check_finite=False)
        for t, w in zip(nodes, weights, strict=True)
    )
    return doublings * X @ ratio, factor @ ratio


def solve_shifted(T: Array, shifts: Array, B: Array) -> Array:
    """(shift - T)⁻¹b for upper triangular T, by one back substitution for all shifts.

    The last two axes of B run along b and along the shifts; the last may have length 1.
    """
    X = np.empty((*B.shape[:-1], len(shifts)), complex)
    for i in reversed(range(len(T))):
        X[..., i, :] = (B[..., i, :] + T[i, i + 1 :] @ X[..., i + 1 :, :]) / (shifts - T[i, i])
    return X
