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
    """Return T and Q with H = Q T Q*. Real eigenvalues of a real matrix stay exactly real."""
    T, Q = schur(H)
    if np.isrealobj(H):
        T, Q = rsf2csf(T, Q)
    return np.triu(T), Q


def is_defined(f: Function, eigenvalues: Array, H: Array) -> bool:
    """Return whether f is finite at the eigenvalues of H, and real at the real ones if H is."""
    on_axis = eigenvalues.real[(eigenvalues.imag == 0) & np.isrealobj(H)]
    return bool(np.isfinite(f(eigenvalues)).all() and np.isfinite(f(on_axis)).all())


def inverse_of(T: Array) -> Array:
    """Return the inverse of the upper triangular T."""
    return np.asarray(lapack.ztrtri(T)[0])


def reordered(T: Array, chosen: Array) -> tuple[Array, Array]:
    """Return S and Q of a Schur form T = Q S Q* in which the chosen eigenvalues come first."""
    T, Q = lapack.ztrsen(chosen, T, np.eye(len(T), dtype=complex), job="N")[:2]
    return T, Q


def split(T: Array, chosen: Array, first: Triangular, second: Triangular) -> Array:
    """Return f(T), where f is `first` at the chosen eigenvalues and `second` at the others."""
    if chosen.all() or not chosen.any():
        return first(T) if chosen.all() else second(T)
    T, Q = reordered(T, chosen)
    k = int(chosen.sum())
    F = np.zeros_like(T)
    F[:k, :k], F[k:, k:] = first(T[:k, :k]), second(T[k:, k:])
    # The solution Y of a Sylvester equation decouples the two blocks. Solving F T = T F instead
    # would divide the rounding errors of F by the distance between the blocks' eigenvalues.
    Y, scale, _ = lapack.ztrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
    F[:k, k:] = (F[:k, :k] @ Y - Y @ F[k:, k:]) / scale
    return np.asarray(Q @ F @ Q.conj().T)


def square_root(T: Array) -> Array:
    """Return the principal square root of a nonsingular triangular T, by recursive halving."""
    if len(T) == 1:
        return np.asarray(np.sqrt(T))
    k = len(T) // 2
    R = np.zeros_like(T)
    R[:k, :k], R[k:, k:] = square_root(T[:k, :k]), square_root(T[k:, k:])
    X, scale, _ = lapack.ztrsyl(R[:k, :k], R[k:, k:], T[:k, k:])
    R[:k, k:] = X / scale
    return R


def logarithm(T: Array, X: Array) -> tuple[Array, Array]:
    """Return log(T) and log(T)·X⁻¹ for a triangular T = I + X.

    Both T and X are passed, since either may be so small that forming it from the other would lose
    its digits.
    """
    identity = np.eye(len(T))
    factor, doublings = identity, 1.0
    while 0.25 < np.linalg.norm(X, 1) < np.inf:
        T = square_root(T)
        shrink = inverse_of(identity + T)  # √T - I = X / (I + √T), which avoids cancellation.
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
    """Return (shift·I - T)⁻¹b for each shift, by one back substitution with the triangular T.

    The last two axes of B run along b and along the shifts; the last may have length 1.
    """
    X = np.empty((*B.shape[:-1], len(shifts)), complex)
    for i in reversed(range(len(T))):
        X[..., i, :] = (B[..., i, :] + T[i, i + 1 :] @ X[..., i + 1 :, :]) / (shifts - T[i, i])
    return X
