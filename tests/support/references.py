"""These reference answers come from dense algebra, independently of the library."""

import numpy as np
import scipy.linalg


def hermitian_function(f, matrix, b):
    """Return f(matrix)b by diagonalisation, in the shape of b."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors @ (f(values) * (vectors.conj().T @ np.ravel(b)))).reshape(np.shape(b))


def spectral(f, A, b):
    """Return f(A)b for a sparse Hermitian A, by diagonalisation."""
    values, vectors = np.linalg.eigh(A.toarray())
    return vectors @ (f(values) * (vectors.conj().T @ b))


def phi_sum(A, vectors, t):
    """Return Σ t^j φ_j(tA) vectors[j] for a sparse A, from an augmented exponential."""
    n, p = A.shape[0], len(vectors) - 1
    M = np.eye(n + p, k=1, dtype=np.result_type(A.dtype, t, float, *vectors))
    M[:n] = np.column_stack([A.toarray(), *vectors[:0:-1]])
    return (scipy.linalg.expm(t * M) @ np.r_[vectors[0], np.eye(1, p, p - 1)[0]])[:n]


def phi_of(k, A, b, t):
    """Return φ_k(tA)b for a sparse A."""
    return phi_sum(A, [0 * b] * k + [b], t) / t**k


def dense(A):
    return A.tosparse().toarray()


# This is exp(A)e₁ to twelve digits, where A is the second difference on three points.
HEAT_ON_THREE_POINTS = [0.215060185906, 0.185179115396, 0.079724902669]
