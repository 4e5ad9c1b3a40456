import pickle

import numba
import numpy as np
import pytest
import scipy.linalg

import stencilfun as sf
from stencilfun.core.native.engine import HostEngine
from stencilfun.operators import Diagonal, FiniteElement, Kernel


def close(actual, expected, rtol=1e-13):
    return np.linalg.norm(actual - expected) <= rtol * np.linalg.norm(expected)


def linear_elements(size=24, grading=100):
    """Stiffness and mass on a graded mesh of an interval, with free ends."""
    K, M = np.zeros((2, size, size))
    for i, h in enumerate(np.geomspace(1, grading, size - 1)):
        K[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) / h
        M[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) * h / 6
    return K, M


@pytest.mark.parametrize("lumped", [False, True])
def test_finite_element_equals_its_definition(lumped):
    K, M = linear_elements()
    K += np.eye(24, k=1) - np.eye(24, k=-1)
    A = FiniteElement(scipy.sparse.csc_array(K), scipy.sparse.coo_array(M), lumped)
    dense = np.linalg.solve(np.diag(M.sum(axis=1)) if lumped else M, K)
    x = np.random.default_rng(0).standard_normal(24)
    assert close(A.tosparse().toarray(), dense)
    assert close((2 * A).shift(3) @ x, 2 * dense @ x + 3 * x)
    assert close(A.H @ x, dense.T @ x)
    assert close((A + Diagonal(x)) @ x, dense @ x + x * x)
    assert close(pickle.loads(pickle.dumps(A)) @ x, dense @ x)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize(("f", "t"), [(sf.functions.exp, -5), (sf.functions.exp, 2j)])
def test_accuracy_holds_in_the_two_norm(lumped, rtol, f, t):
    K, M = linear_elements()
    A = FiniteElement(K, M, lumped)
    M = np.diag(M.sum(axis=1)) if lumped else M
    values, vectors = scipy.linalg.eigh(K, M)
    region = A.facts.region
    assert region.is_real and region.left == 0 and values[-1] <= region.right
    for b in np.eye(24)[[0, -1]]:  # the lightest node and the heaviest
        exact = vectors @ (f(t * values) * (vectors.T @ M @ b))
        result = sf.funmv(f, A, b, t, rtol=rtol)
        assert np.linalg.norm(result.value - exact) <= result.error <= rtol * np.linalg.norm(exact)


@pytest.mark.parametrize("lumped", [False, True])
def test_root_of_a_singular_pair(lumped):
    K, M = linear_elements(12, 3)
    A, b = FiniteElement(K, M, lumped), np.arange(12.0) ** 2
    assert close(sf.funmv(sf.functions.sqrt, A, sf.funmv(np.sqrt, A, b).value).value, A @ b, 1e-7)


def test_mass_inner_product_and_norm_range():
    rng = np.random.default_rng(0)
    for _ in range(5):
        B = rng.standard_normal((100, 130)) * rng.uniform(1, 10, (100, 1))
        engine = FiniteElement(np.eye(100), B @ B.T).engine(np.dtype(float))
        low, high = engine.norm_range
        values, vectors = np.linalg.eigh(B @ B.T)
        norms = np.array([engine.norm(engine.layout.pack(v)) for v in vectors.T])
        assert close(norms / norms[0], np.sqrt(values / values[0]), 1e-10)
        assert (low * norms <= 1).all() and (high * norms >= 1).all()


def test_diagonal_mass_and_single_precision():
    K, M = map(np.float32, linear_elements())
    x = np.float32(np.arange(24) % 3)
    assert close(FiniteElement(K, M.diagonal()) @ x, K @ x / M.diagonal(), 1e-6)
    product = FiniteElement(K, M) @ x
    assert product.dtype == np.float32 and close(product, np.linalg.solve(M, K @ x), 1e-5)


@pytest.mark.parametrize(
    ("mass", "lumped", "message"),
    [
        (np.eye(3), False, "shape"),
        (np.ones((2, 3)), False, "square"),
        ([1, np.nan], False, "NaN"),
        ([1, 0], False, "positive definite"),
        ([[1, 2], [2, 1]], False, "positive definite"),
        ([[1, 1], [1, 1]], False, "nearly singular"),
        ([[2, 1], [0, 2]], False, "symmetric"),
        ([[1, -1], [-1, 2]], True, "row sums"),
    ],
)
def test_bad_mass(mass, lumped, message):
    with pytest.raises(ValueError, match=message):
        FiniteElement(np.eye(2), mass, lumped)


def ring(x, i, potential, hop):
    return hop * (x[i - 1] + x[(i + 1) % len(x)]) - potential[i] * x[i]


def test_kernel_runs_compiled():
    potential, b = np.linspace(2, 3, 12), np.random.default_rng(0).standard_normal((3, 4))
    dense = 0.5 * (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) - np.diag(potential)
    A = Kernel(ring, (3, 4), potential, 0.5)
    declared = Kernel(numba.njit(ring), 12, potential, 0.5, hermitian=True, spectrum=(-4, -1))
    potential[:] = 0  # the operators keep their own copies
    assert not isinstance(A.engine(A.dtype), HostEngine)
    assert close(A.tosparse().toarray(), dense)
    assert close(pickle.loads(pickle.dumps(declared)).H @ b.ravel(), dense @ b.ravel())
    values, vectors = np.linalg.eigh(dense)
    for operator, t in [(A, 2), (declared, 2), (A, 2j)]:
        exact = vectors @ (np.exp(t * values) * (vectors.T @ b.ravel()))
        value = sf.expmv(operator, b.reshape(operator.vector_shape), t).value
        assert close(value.ravel(), exact, 1e-8)
    with pytest.raises(ValueError, match="spectrum"):
        sf.expmv(sf.as_operator(A, spectrum=(-2, -1)), b, 5)


def test_kernel_finds_its_number_type():
    def turn(x, i):
        return 1j * x[i]

    product = Kernel(turn, 3) @ np.ones(3, np.float32)
    assert product.dtype == np.complex64 and (product == 1j).all()
    with pytest.raises(ValueError, match="complex"):
        Kernel(turn, 3, dtype=float)


def test_exception_in_a_later_product_is_reported():
    def fussy(x, i):
        if abs(x[i]) > 5:
            raise ArithmeticError("too large")
        return x[i]

    A = Kernel(fussy, 3, spectrum=(0, 2))
    with pytest.raises(ValueError, match="ArithmeticError in row 1: too large"):
        A @ np.array([1.0, 9.0, 1.0])


def overwrite(x, i):
    x[i] = 0.0
    return x[i]


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        (lambda x, i: x[i + 1], ValueError, "IndexError in row 4"),
        (lambda x, i: x[i] + 1, ValueError, "not linear"),
        (lambda x, i: x[i] / i, ValueError, "infinity in row 0"),
        (lambda x, i: x, TypeError, "must return the number"),
        (lambda x, i: scipy.linalg.norm(x), TypeError, "cannot compile"),
        (lambda x, i, missing: x[i], TypeError, "missing"),
        (overwrite, TypeError, "read-only"),
        (np.eye(5), TypeError, "function"),
    ],
)
def test_bad_kernel(row, error, message):
    with pytest.raises(error, match=message):
        Kernel(row, 5)
