"""Callables and SciPy operators are checked for being exact, constant, linear maps."""

import types

import numba
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import stencilfun as sf
from stencilfun.operators import Grid, Kernel, Laplacian
from tests.support.checks import relative_error
from tests.support.references import hermitian_function

L = 1.37 * Laplacian(Grid(500))
M = L.tosparse()
B = np.random.default_rng(3).standard_normal(500)
EXACT = hermitian_function(np.exp, M.toarray(), B)


@pytest.mark.parametrize("method", [None, sf.Chebyshev(), sf.Restarted(8), sf.TimeStepping(8)])
@pytest.mark.parametrize("result_type", ["f", "d"])
def test_a_product_in_single_precision(method, result_type):
    def product(x):
        return (M @ x.astype("f").astype("d")).astype("f").astype(result_type)

    with pytest.warns(sf.AccuracyWarning):
        result = sf.expmv(product, B, method=method)
    assert np.linalg.norm(result.value - EXACT) <= result.error < 1e-4 * np.linalg.norm(EXACT)
    assert relative_error(sf.expmv(product, B, method=method, rtol=1e-4).value, EXACT) <= 1e-4


def test_single_precision_entries_with_a_precise_product_lose_nothing():
    single = M.astype("f")
    A = LinearOperator(M.shape, single.dot, dtype="f")
    exact = hermitian_function(np.exp, single.toarray().astype(float), B)
    assert relative_error(sf.expmv(A, B, rtol=1e-12).value, exact) <= 1e-12


@pytest.mark.parametrize(
    "product",
    [
        lambda x: M @ x + 1e-9 * np.eye(1, 500)[0],
        lambda x: M @ abs(x),
        lambda x: M @ x - x**3,
        lambda x: np.median([x, np.roll(x, 1), np.roll(x, 2)], axis=0),
    ],
    ids=["affine", "absolute", "cubic", "limiter"],
)
def test_a_callable_that_is_not_linear(product):
    for A in (product, L + LinearOperator(M.shape, product, dtype=float)):
        with pytest.raises(ValueError, match="not linear"):
            sf.expmv(A, B)


@pytest.mark.parametrize("A", [lambda t: t * L, lambda t: L * t, lambda time: M * time])
def test_a_function_of_time(A):
    with pytest.raises(TypeError, match="must be constant"):
        sf.pde.integrate(A, None, (0, 1), B)
    with pytest.raises(TypeError, match="must be constant"):
        sf.expmv(A, B)


def test_a_product_whose_argument_happens_to_be_called_t():
    for product in (lambda t: M @ t, lambda T: M.dot(T)):
        assert relative_error(sf.expmv(product, B).value, EXACT) <= 1e-8


@pytest.mark.parametrize("method", [None, sf.Quadrature(block="classical")])
def test_a_term_that_is_large_only_for_vectors_as_large_as_b(method):
    block = 1000 + 30 * np.column_stack([B, -B])
    with pytest.raises(ValueError, match="not linear"):
        sf.expmv(lambda u: M @ u - 5.67e-11 * u**4, block, 5, method=method)


def test_a_helper_keeps_its_signature():
    cell = numba.njit("int64(float64)")(lambda position: position)
    A = Kernel(lambda x, i, p: x[cell(p[i])], 4, np.array([3.5, 2.5, 1.5, 0.5]))
    assert np.array_equal(A @ np.arange(4.0), [3, 2, 1, 0])


def test_a_linear_operator_with_attributes_of_its_own():
    A = LinearOperator(M.shape, M.dot, dtype=float)
    A.args, A.communicator, A.grid, A.inside = 3, "mine", types.SimpleNamespace(mask=1), 2
    assert relative_error(sf.pde.integrate(A, None, (0, 1), B).u[-1], EXACT) <= 1e-6


@pytest.mark.parametrize("planned", [False, True])
def test_batches_as_scipy_passes_them_from_version_1_18(planned):
    matrix = np.triu(np.arange(16.0).reshape(4, 4)) / 20
    A = sf.as_operator(scipy.sparse.csr_array(matrix))
    A, matrix = (sf.plan(lambda z: z * z, A), matrix @ matrix) if planned else (A, matrix)
    rows = np.random.default_rng(0).standard_normal((2, 4, 4))
    for x in (rows, rows[0], rows[0, :3]):
        assert np.allclose(A._matvec(x), x @ matrix.T)
    assert np.allclose(A._matmat(rows), matrix @ rows)
    assert np.allclose(A.rmatvec(rows[0, 0]), rows[0, 0] @ matrix)


@pytest.mark.parametrize("unit", [1e-14, 1e-40])
def test_a_constant_term_in_small_units(unit):
    with pytest.raises(ValueError, match="zero to zero"):
        sf.expmv(lambda v: M @ v + unit, unit * B)


def test_a_subclass_keeps_its_own_attributes():
    class Layered(Laplacian):
        def __init__(self, grid):
            super().__init__(grid)
            self.inside, self.restricted, self.medium, self.adapt = B > 0, True, "rock", None

    A = 1.37 * Layered(Grid(500))
    for method in (None, sf.RationalKrylov("multigrid")):
        assert relative_error(sf.expmv(A, B, method=method).value, EXACT) <= 1e-8


def test_a_product_that_refuses_a_faint_vector():
    def product(v):
        if 0 < abs(v).max() < 1e-30:
            raise RuntimeError("breakdown")
        return M @ v

    assert relative_error(sf.expmv(product, B).value, EXACT) <= 1e-8
