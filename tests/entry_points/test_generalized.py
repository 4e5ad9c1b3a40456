"""Generalised matrix functions are compared with the singular value decomposition."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import stencilfun as sf
from stencilfun import functions
from tests.support.checks import relative_error


def with_singular_values(shape, sigma, dtype=float):
    rng = np.random.default_rng(0)
    imaginary = 1j if np.dtype(dtype).kind == "c" else 0
    U, V = (
        np.linalg.qr(np.tensordot([1, imaginary], rng.standard_normal((2, n, len(sigma))), 1))[0]
        for n in shape
    )

    def exact(f, b):
        return (U * f(sigma)) @ (V.conj().T @ b)

    return ((U * sigma) @ V.conj().T).astype(dtype), rng.standard_normal(shape[1]), exact, V


@pytest.mark.parametrize("shape", [(60, 35), (35, 60), (35, 35)])
@pytest.mark.parametrize(
    ("form", "dtype", "rtol"),
    [(np.asarray, float, 1e-12), (sp.csc_array, complex, 1e-8), (aslinearoperator, complex, 1e-4)],
)
def test_against_the_singular_value_decomposition(shape, form, dtype, rtol):
    B, b, exact, _ = with_singular_values(shape, np.linspace(0.5, 3, 35), dtype)
    for f in (np.sinh, np.sin, np.sign, np.exp, np.sqrt, functions.inverse, np.arctan):
        result = sf.generalized_funmv(f, form(B), b, rtol=rtol)
        assert relative_error(result.value, exact(f, b)) <= rtol
        assert result.error <= rtol * np.linalg.norm(result.value)


@pytest.mark.parametrize("shape", [(50, 30), (30, 50)])
def test_rank_deficient(shape):
    B, b, exact, _ = with_singular_values(shape, np.linspace(0.5, 3, 12))
    for f in (np.sinh, np.tanh, lambda s: s**3):
        assert relative_error(sf.generalized_funmv(f, B, b).value, exact(f, b)) < 1e-8
    with pytest.raises(ValueError, match="full rank"):
        sf.generalized_funmv(np.sign, B, b)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(150, 120), (120, 150)])
@pytest.mark.parametrize("f", [np.cos, np.sign, lambda s: np.tanh(1e4 * s)])
def test_a_lone_small_singular_value_is_not_missed(shape, f):
    B, b, exact, _ = with_singular_values(shape, np.append(1e-4, np.linspace(1, 3, 119)))
    assert relative_error(sf.generalized_funmv(f, B, b, rtol=1e-3).value, exact(f, b)) < 1e-3


def test_tolerance_refers_to_the_final_answer():
    B, b, exact, V = with_singular_values((80, 40), np.geomspace(1e-4, 3, 40))
    b = V[:, 0] + 1e-5 * b
    result = sf.generalized_funmv(np.sinh, B, b, rtol=1e-6, method=sf.Chebyshev())
    assert relative_error(result.value, exact(np.sinh, b)) < 1e-6


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_a_vector_in_the_null_space_warns(shape):
    B, b, _, V = with_singular_values(shape, np.linspace(1, 2, 10))
    with pytest.warns(sf.AccuracyWarning):
        sf.generalized_funmv(np.sinh, B, b - V @ (V.T @ b))


@pytest.mark.parametrize("t", [0.0, -2.0, 0.5j])
def test_times_blocks_and_out(t):
    B, b, exact, _ = with_singular_values((20, 12), np.linspace(1, 2, 12))
    block, out = np.column_stack([b, 0 * b, b[::-1]]), np.ones((20, 3), complex)
    assert sf.generalized_funmv(np.cos, B, block, t, out=out).value is out
    expected = exact(lambda s: t / (abs(t) or 1) * np.cos(abs(t) * s), block)
    assert np.linalg.norm(out - expected) <= 1e-8 * np.linalg.norm(expected)


def test_single_precision_and_fixed_degree():
    B, b, exact, _ = with_singular_values((20, 12), np.linspace(1, 2, 12), np.float32)
    result = sf.generalized_funmv(np.sinh, B, b.astype(np.float32), method=sf.Chebyshev(6))
    assert (result.value.dtype, result.status) == (np.float32, "unchecked")
    assert relative_error(result.value, exact(np.sinh, b)) < 1e-5


def test_failures():
    B, b, _, _ = with_singular_values((60, 40), np.linspace(0.01, 30, 40))
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as failure:
        sf.generalized_funmv(np.sin, B, b, max_matvecs=14)
    assert failure.value.result.value.shape == (60,)
    for matrix, vector, message in [
        (LinearOperator(B.shape, B.dot), b, "rmatvec"),
        (B.T, b, "shape"),
        (B * np.nan, b, "NaN"),
        (B[0], b, "must be a matrix"),
    ]:
        with pytest.raises(ValueError, match=message):
            sf.generalized_funmv(np.sin, matrix, vector)
