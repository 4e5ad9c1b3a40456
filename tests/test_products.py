"""Products and powers of operators on one grid."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from assembly import hermitian_function, laplacian, relative_error
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian, Stencil

FACES = ["dirichlet", "neumann", "periodic", [("dirichlet", "neumann"), "periodic"]]


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def dense(A):
    return A.tosparse().toarray()


@pytest.mark.parametrize("bc", FACES, ids=str)
@pytest.mark.parametrize("shape", [(7, 9), (1, 4), (2, 3)])
def test_constant_stencils_multiply_out_without_fields(bc, shape):
    grid = Grid(shape, (0.7, 1.2), bc)
    L, fine, V = Laplacian(grid), Laplacian(grid, 4), Advection(grid, (1, -2))
    for A, matrix in [
        (L**3, np.linalg.matrix_power(laplacian(grid), 3)),
        (fine @ L.shift(2j), laplacian(grid, 4) @ (laplacian(grid) + 2j * np.eye(grid.size))),
        (V @ L, dense(V) @ dense(L)),
    ]:
        assert np.allclose(dense(A), matrix, rtol=0, atol=1e-11)
        assert not any(term.fields for term in A.unwrap()[1]._formula.terms)
    wide = Stencil(grid, {(2, 0): 1, (-2, 0): 1, (1, 1): 0.5})
    for A, B in [(L, V), (V, V), (wide, L), (L, wide)]:
        assert np.allclose(dense(A @ B), dense(A) @ dense(B), rtol=0, atol=1e-11)


def test_swift_hohenberg_has_exact_bounds_however_it_is_written():
    grid = Grid((24, 20), 0.6, "neumann")
    L, b, M = Laplacian(grid), noise(24, 20), laplacian(grid)
    exact = hermitian_function(lambda z: np.exp(3 * (0.2 - (1 + z) ** 2)), M, b)
    forms = [
        (-(L.shift(1) ** 2)).shift(0.2),
        (-2 * L - L @ L).shift(-0.8),
        (-(Laplacian(grid) @ Laplacian(grid).shift(2))).shift(-0.8),
        pickle.loads(pickle.dumps(-(L * L))).shift(-0.8) - 2 * L,
    ]
    for A in forms:
        assert A.facts.region.is_real and A.facts.region.right == pytest.approx(0.2, abs=1e-10)
        result = sf.expmv(A, b, 3.0)
        assert result.method == sf.Chebyshev() and result.status == "bound"
        assert result.value.shape == b.shape and relative_error(result.value, exact) < 1e-8


def test_a_polynomial_keeps_the_mask_and_the_null_space():
    mask = np.add.outer(np.arange(-9, 10) ** 2, np.arange(-10, 11) ** 2) < 80
    L = Laplacian(Grid(mask.shape, bc="neumann", mask=mask))
    A, b = L @ L - 0.5 * L, np.where(mask, noise(*mask.shape), np.nan)
    assert not (A @ np.ones(mask.shape)).any()
    found = sf.funmv(sf.functions.inverse, A, b, project=True).value
    exact = np.linalg.pinv(dense(L) @ dense(L) - 0.5 * dense(L), 1e-10) @ np.nan_to_num(b).ravel()
    assert relative_error(found, exact) < 1e-8


def test_scaled_rows_equal_a_capacity():
    grid, c = Grid((20, 22), bc="neumann"), np.exp(noise(20, 22))
    A, same, b = Diagonal(1 / c) @ Laplacian(grid), Diffusion(grid, 1, capacity=c), noise(22, 20).T
    assert sf.expmv(A, b).method == sf.Chebyshev() and (A + same).facts.region.is_real
    roots = (sf.funmv(sf.functions.invsqrt, -own, b, project=True).value for own in (A, same))
    assert relative_error(*roots) < 2e-8
    assert np.allclose(A.boundary_source(1.5), same.boundary_source(1.5))
    assert (Diagonal(c) @ Laplacian(grid) @ Diagonal(c)).has_plain_inner_product
    assert np.allclose(dense(Diagonal(c) ** 2 @ Diagonal(1 / c) @ A), laplacian(grid))


@pytest.mark.parametrize("masked", [False, True])
def test_a_power_too_wide_for_one_sweep_takes_turns(masked):
    grid = Grid((9, 11), 3.0, mask=noise(9, 11) < 1 if masked else None)
    A, b, matrix = Laplacian(grid) ** 8, noise(9, 11), np.linalg.matrix_power(laplacian(grid), 8)
    A = pickle.loads(pickle.dumps(A))
    assert np.allclose(dense(A.shift(1)), matrix + np.eye(99)) and np.allclose(dense(A.H), matrix)
    assert relative_error(sf.expmv(-A, b).value, scipy.linalg.expm(-matrix) @ b.ravel()) < 1e-8


def test_the_lowest_powers():
    L = Laplacian(Grid((3, 4)))
    assert np.array_equal(dense(L**0), np.eye(12)) and np.array_equal(dense(L**1), dense(L))
    assert not dense(L @ L - L**2).any()


def test_other_products_stay_those_of_scipy():
    L, x = Laplacian(Grid((3, 4))), noise(12)
    for other in (
        Laplacian(Grid((3, 4), bc="neumann")),
        Laplacian(Grid(12)),
        Diagonal(noise(4, 3)),
    ):
        assert np.allclose((L @ other) @ x, dense(L) @ dense(other) @ x)
    assert np.allclose((L @ aslinearoperator(dense(L))) @ x, (L @ L).matvec(x))
    assert np.allclose(x * L, x @ dense(L))
