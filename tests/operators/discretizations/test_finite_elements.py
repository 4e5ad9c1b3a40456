"""`FiniteElement` is compared with dense algebra on its stiffness and mass matrices."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import stencilfun as sf
from stencilfun.operators import Diagonal, FiniteElement
from tests.support.checks import close


def linear_elements(size=24, grading=100):
    """Return the stiffness and mass matrices on a graded mesh of an interval, with free ends."""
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


def test_the_null_space_of_a_mesh_with_one_free_and_one_held_part():
    K, M = (scipy.linalg.block_diag(matrix, matrix) for matrix in linear_elements(8, 3))
    K[-1, -1] += 1
    values, vectors = scipy.linalg.eigh(K, M)
    values[0] = 0
    b = np.cos(np.arange(16.0))
    exact = vectors @ (np.sqrt(values) * (vectors.T @ M @ b))
    assert np.allclose(sf.funmv(np.sqrt, FiniteElement(K, M), b, rtol=1e-10).value, exact, 0, 1e-9)
