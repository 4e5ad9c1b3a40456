"""Methods must not return to Python for each product, and must agree with the path that does."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import stencilfun as sf
from stencilfun import functions as fn
from stencilfun.core.native.engine import NativeEngine
from stencilfun.operators import GraphLaplacian, Grid, Laplacian
from tests.support.vectors import random_vector


def exact(f, A, b):
    z, Q = np.linalg.eigh(A.tosparse().toarray())
    return Q @ (f(np.where(np.abs(z) < 1e-12, 0, z)) * (Q.T @ b))


def three_components():
    rng = np.random.default_rng(1)
    paths = [sp.diags_array(rng.uniform(0.5, 2, n - 1), offsets=1) for n in (700, 500, 101)]
    W = sp.block_diag(paths, format="csr")
    return GraphLaplacian(W + W.T)


SINGULAR = {
    "one null vector": lambda: -Laplacian(Grid((40, 33), bc="neumann")),
    "three": three_components,
}


@pytest.fixture
def python_products(monkeypatch):
    calls, sweep = [], NativeEngine.sweep
    monkeypatch.setattr(
        NativeEngine, "sweep", lambda *given, **named: calls.append(1) or sweep(*given, **named)
    )
    return calls


def assert_compiled_and_right(result, expected, rtol, python_products):
    assert np.linalg.norm(result.value - expected) <= rtol * np.linalg.norm(expected)
    assert result.matvecs > 20 and len(python_products) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("operator", SINGULAR)
@pytest.mark.parametrize(
    "method",
    [sf.TwoPassLanczos(), sf.Restarted(25, deflate=3), sf.CompressedLanczos(), sf.MultiShift()],
    ids=repr,
)
def test_with_a_null_space_split_off(operator, method, python_products):
    A = SINGULAR[operator]()
    b = random_vector(A.shape[0])
    result = sf.funmv(fn.power(0.4), A, b, method=method, rtol=1e-7)
    assert_compiled_and_right(result, exact(fn.power(0.4), A, b), 1e-7, python_products)


def test_several_null_vectors_in_complex_arithmetic(python_products):
    A = three_components()
    b = random_vector(A.shape[0], complex)
    result = sf.funmv(fn.sqrt, A, b, method=sf.TwoPassLanczos())
    assert_compiled_and_right(result, exact(np.sqrt, A, b), 1e-8, python_products)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sf.Restarted(30), sf.Quadrature(30), sf.MultiShift()], ids=repr)
def test_sign(method, python_products):
    A, b = Laplacian(Grid((18, 17))).shift(0.2), random_vector(306)
    result = sf.funmv(fn.sign, A, b, method=method)
    assert_compiled_and_right(result, exact(np.sign, A, b), 1e-8, python_products)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(("f", "t"), [(fn.exp, [-3, -30]), (fn.invsqrt, [1, 2])], ids=str)
@pytest.mark.parametrize("max_vectors", [None, 14])
def test_multishift(f, t, dtype, max_vectors, python_products):
    A, b = -Laplacian(Grid((30, 21))), random_vector(630, dtype)
    rtol, expected = 1e-3 if dtype == np.float32 else 1e-9, [exact(f, s * A, b) for s in t]
    settings = {"method": sf.MultiShift(), "rtol": rtol, "max_vectors": max_vectors}
    assert_compiled_and_right(sf.funmv(f, A, b, t, **settings), expected, rtol, python_products)
    in_python = sf.funmv(f, lambda x: A @ x, b, t, **settings).value
    assert np.linalg.norm(in_python - expected) <= rtol * np.linalg.norm(expected)


@pytest.mark.parametrize("shift", [-400, 400])
def test_multishift_where_the_squares_of_the_answer_are_out_of_range(shift):
    A, b = Laplacian(Grid((30, 21))), random_vector(630)
    value = sf.expmv(A.shift(shift), b, method=sf.MultiShift()).value / np.exp(shift)
    assert np.linalg.norm(value - exact(np.exp, A, b)) <= 1e-8 * np.linalg.norm(value)


def test_multishift_keeps_to_its_budget_with_many_outputs():
    A, b, t = Laplacian(Grid((316, 316))), random_vector(316**2), np.linspace(1, 2, 30)
    sf.expmv(A, b, method=sf.MultiShift())  # compiling allocates too
    tracemalloc.start()
    sf.expmv(A, b, t, method=sf.MultiShift(), max_vectors=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 50 * b.nbytes
