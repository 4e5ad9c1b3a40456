"""Small operators and dense answers for the tests of the stepping and rational methods."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse


def tridiagonal(n, below, on, above):
    return scipy.sparse.diags_array(
        [float(below), float(on), float(above)], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )


def dirichlet(n):
    return tridiagonal(n, 1, -2, 1)


def neumann(n):
    return dirichlet(n) + scipy.sparse.diags_array(np.r_[1.0, np.zeros(n - 2), 1.0])


def periodic(n):
    corner = scipy.sparse.eye_array(n, k=n - 1)
    return scipy.sparse.csr_array(dirichlet(n) + corner + corner.T)


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def unit(n, k=0):
    return np.eye(1, n, k)[0]


def spectral(f, A, b):
    values, vectors = np.linalg.eigh(A.toarray())
    return vectors @ (f(values) * (vectors.conj().T @ b))


def phi_sum(A, vectors, t):
    """Σ t^j φ_j(tA) vectors[j], as one exponential of an augmented matrix."""
    n, p = A.shape[0], len(vectors) - 1
    M = np.eye(n + p, k=1, dtype=np.result_type(A.dtype, t, float, *vectors))
    M[:n] = np.column_stack([A.toarray(), *vectors[:0:-1]])
    return (scipy.linalg.expm(t * M) @ np.r_[vectors[0], np.eye(1, p, p - 1)[0]])[:n]


def phi_of(k, A, b, t):
    return phi_sum(A, [0 * b] * k + [b], t) / t**k


def assert_within(result, expected, rtol=1e-8):
    """The tolerance is met, and the stated error is not below the true one."""
    error, norm = (scipy.linalg.norm(np.ravel(v)) for v in (result.value - expected, expected))
    assert math.isfinite(error)
    assert error <= rtol * norm
    assert error <= result.error + 2e-13 * norm
