"""Dense test matrices of every kind have their references here, in extended precision."""

import numpy as np
import scipy.linalg


def second_difference(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def advection_diffusion(n, speed=0.4):
    return second_difference(n) + speed * (np.eye(n, k=1) - np.eye(n, k=-1))


def matrices(n, seed=0):
    G, H = np.random.default_rng(seed).standard_normal((2, n, n)) / np.sqrt(n)
    return {
        "symmetric": second_difference(n),
        "skew": np.eye(n, k=1) - np.eye(n, k=-1),
        "advection": advection_diffusion(n),
        "triangular": np.triu(2 * G, 1) - np.diag(np.linspace(0.1, 2, n)),
        "complex": G + 1j * H - np.eye(n),
        "corners": np.diag(np.resize([1j, -1j, -4 + 1j, -4 - 1j], n)),
    }


def exponential(M):
    """Return exp(M) by Taylor's series and squaring."""
    squarings = max(0, int(np.log2(np.abs(M).sum(axis=0).max())) + 3)
    M = M.astype(np.result_type(M, np.longdouble)) / 2**squarings
    total = term = np.eye(len(M), dtype=M.dtype)
    for k in range(1, 16):
        term = term @ M / k
        total = total + term
    for _ in range(squarings):
        total = total @ total
    return total


def phi_sum(A, vectors, t):
    """Return Σ t^j φ_j(tA) vectors[j], for a dense A."""
    n, p = len(A), len(vectors) - 1
    M = scipy.linalg.block_diag(A, np.eye(p, k=-1)) if p else A.copy()
    M[:n, n:] = np.reshape(vectors[1:], (p, n)).T
    value = exponential(t * M) @ np.concatenate([vectors[0], np.eye(1, p)[0]])
    return value[:n].astype(complex)


def oscillation(name, A, b):
    """Return cos(A)b, sin(A)b or a relative, from the exponential of a second-order system."""
    n = len(A)
    square = A if name.endswith("sqrt") else (-1 if name.endswith("h") else 1) * A @ A
    E = exponential(np.block([[np.zeros((n, n)), np.eye(n)], [-square, np.zeros((n, n))]]))
    value = (E[:n, :n] if name.startswith("cos") else E[:n, n:]) @ b
    return (A @ value if name in ("sin", "sinh") else value).astype(complex)
