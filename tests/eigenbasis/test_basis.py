"""The identities A = Q Λ Qᴴ and QᴴQ = I, for every kind of transform and both kinds of slab."""

import functools

import numpy as np
import pytest

from stencilfun.eigenbasis import Eigenbasis, KroneckerSum, TransformPlan
from stencilfun.operators import Diffusion, Grid, Laplacian, Robin
from tests.support.checks import relative_error
from tests.support.vectors import random_vector

GRIDS = [
    ((90,), "neumann"),
    ((7, 1, 9), ["periodic", "neumann", Robin(2.0)]),
    ((41, 45, 40), ["dirichlet", "periodic", "neumann"]),
]


def check_identities(A, basis, dtype):
    x = random_vector((A.shape[0],), dtype)
    original, y = x.copy(), np.empty_like(x)
    coefficients, scratch = np.empty((2, basis.size), dtype)
    eigenvalues = functools.reduce(np.add.outer, basis.eigenvalues).reshape(-1)
    with basis.serial_blas():
        basis.forward(x, coefficients)
        basis.backward(coefficients, y, scratch)
        assert np.array_equal(x, original)
        assert relative_error(y, x) < 2 * basis.rounding
        norm = basis.norm_factor * np.linalg.norm(coefficients)
        assert norm == pytest.approx(np.linalg.norm(x), rel=1e-14)
        basis.backward(eigenvalues * coefficients, y, scratch)
    assert relative_error(y, A @ x) < 1e-14


@pytest.mark.parametrize("build", [Eigenbasis.with_line_slabs, Eigenbasis.with_plane_slabs])
@pytest.mark.parametrize("prefers_fft", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "bc"), GRIDS)
def test_axis_by_axis(shape, bc, dtype, prefers_fft, build):
    A = (3 * Laplacian(Grid(shape, bc=bc))).shift(0.5)
    separated = KroneckerSum.of(A)
    is_dense = [not prefers_fft or axis.fft_cost == np.inf for axis in separated.axes]
    check_identities(A, build(TransformPlan(separated, is_dense, 0.0), np.dtype(dtype)), dtype)


@pytest.mark.parametrize("shape", [(30,), (31,), (6, 7), (41, 45, 40)])
def test_real_fft(shape):
    A = (3 * Laplacian(Grid(shape, bc="periodic"))).shift(0.5)
    plan = TransformPlan.real_fourier(KroneckerSum.of(A), 1)
    check_identities(A, Eigenbasis.with_plane_slabs(plan, np.dtype(float)), float)


def test_only_dense_axes_take_memory():
    separated = KroneckerSum.of(Laplacian(Grid((8, 4096), bc="neumann")))
    plan = TransformPlan.cheapest(separated, 2, 2)
    assert (plan.is_dense, plan.matrix_entries) == ([True, False], 64)


def test_a_coefficient_that_varies_across_axes_gives_no_kronecker_sum():
    assert KroneckerSum.of(Diffusion(Grid((5, 6)), 1 + random_vector((5, 6)) ** 2)) is None
