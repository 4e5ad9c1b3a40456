"""Row sums that are small but not zero are told apart from rounding errors."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.fft import dct, idct
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Diagonal, Diffusion, Grid, Laplacian, Robin
from tests.support.checks import assert_right_or_warned_truly, relative_error
from tests.support.matrices import path_laplacian
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector


class TestLeaks:
    def test_one_that_single_precision_would_call_rounding(self):
        A, b = path_laplacian(500), 1 + 0.2 * random_vector(500, seed=2)
        A[-1, -1] -= 2.0**-21
        exact = hermitian_function(np.exp, 3e7 * A.toarray(), b)
        assert relative_error(sf.expmv(A.astype("f"), b, 3e7, rtol=1e-5).value, exact) <= 1e-5

    def test_one_that_is_dropped_is_counted(self):
        A, b = path_laplacian(500), np.ones(500, "f")
        A[-1, -1] -= 2.0**-21
        with pytest.warns(sf.AccuracyWarning):
            result = sf.expmv(A.astype("f"), b, 3e7, max_vectors=1000)  # so not again in double
        exact = hermitian_function(np.exp, 3e7 * A.toarray(), b)
        assert relative_error(sf.expmv(A.astype("f"), b, 3e7).value, exact) <= 1e-5
        assert relative_error(result.value, exact) > 0.01
        assert np.linalg.norm(result.value - exact) <= result.error

    def test_a_laplacian_that_was_rounded_keeps_its_null_space(self):
        weights, b = 1 + np.abs(random_vector(39, seed=2)), random_vector(40, seed=2)
        z, Q = np.linalg.eigh(-path_laplacian(40, weights).toarray())
        exact = Q[:, 1:] @ (Q[:, 1:].T @ b / np.sqrt(z[1:]))
        A = -path_laplacian(40, weights).astype("f")
        result = sf.funmv(F.invsqrt, A, b, rtol=1e-3, project=True)
        assert relative_error(result.value, exact) <= 1e-3

    def test_through_a_robin_face_of_a_masked_grid(self):
        grid = Grid(41, bc=[(Robin(4e-7), "neumann")], mask=np.arange(41) < 40, wall="neumann")
        A, b = Diffusion(grid, np.ones(41, "f")), np.ones(41)
        value = sf.expmv(A, b, 5e7, rtol=1e-5).value[:40]
        assert relative_error(value, np.full(40, np.exp(-4e-7 * 5e7 / 40))) <= 1e-4


@pytest.mark.parametrize("form", ["matrix", "product", "separable"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("last_digits", [1, 4])
def test_a_shift_in_the_last_digits_is_not_taken_for_rounding(form, dtype, last_digits):
    n, limits, method = 50, np.finfo(dtype), sf.Separable() if form == "separable" else None
    shift, b = (
        2 * last_digits * float(limits.eps),
        (1 + 0.1 * random_vector(n, seed=2)).astype(dtype),
    )
    z = shift + 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    exact = idct(np.exp(-100 * z**0.25) * dct(b.astype(float), norm="ortho"), norm="ortho")
    A = (shift * scipy.sparse.eye_array(n) - path_laplacian(n)).astype(dtype).tocsr()
    if form != "matrix":
        stencil = Diagonal(np.full(n, shift, dtype)) - Laplacian(Grid(n, bc="neumann"))
        A = stencil if method else aslinearoperator(A)
    call = partial(sf.funmv, F.exp_power(0.25), A, b, 1e8, method=method)
    assert_right_or_warned_truly(call, exact, 1e-4 if dtype == np.float32 else 1e-8)
    if form == "matrix" and dtype == np.float32:  # double precision resolves it, with no warning
        assert relative_error(call().value, exact) <= 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_row_sums_that_are_mere_rounding_still_give_a_root_its_null_space(seed):
    rng = np.random.default_rng(seed)
    K, b = -path_laplacian(80, rng.uniform(0.1, 7, 79)).tocsr(), rng.standard_normal(80)
    z, Q = np.linalg.eigh(K.toarray())
    assert (K @ np.ones(80)).any()
    exact = Q[:, 1:] @ (z[1:] ** 0.1 * (Q[:, 1:].T @ b))
    assert relative_error(sf.funmv(F.power(0.1), K, b).value, exact) <= 1e-8


def test_a_robin_leak_that_single_precision_rounds_away():
    A = Laplacian(Grid(60, bc=(Robin(1e-8), "neumann")))
    value = sf.expmv(A, np.ones(60, "f"), 1e8).value
    assert relative_error(value, np.full(60, np.exp(-1 / 60))) <= 1e-4


@pytest.mark.parametrize("mask", [None, np.arange(60) != 59])
def test_a_robin_leak_that_double_precision_rounds_away(mask):
    A = Laplacian(Grid(60, bc=(Robin(1e-17), "neumann"), mask=mask, wall="neumann"))
    with pytest.warns(sf.AccuracyWarning):
        result = sf.expmv(A, np.ones(60), 1e15, method=sf.Arnoldi())
    assert np.linalg.norm(result.value[:59] - np.exp(-0.01 / 60)) <= result.error
