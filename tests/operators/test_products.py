"""Products and powers of operators on one grid keep their structure and their accuracy."""

import functools
import operator
import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import matrix_power
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun.operators import (
    Advection,
    Diagonal,
    Diffusion,
    Grid,
    Laplacian,
    Stencil,
    TensorDiffusion,
)
from tests.support.assembly import laplacian
from tests.support.checks import relative_error
from tests.support.references import dense, hermitian_function
from tests.support.vectors import random_vector

FACES = ["dirichlet", "neumann", "periodic", [("dirichlet", "neumann"), "periodic"]]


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
    L, b, M = Laplacian(grid), random_vector((24, 20)), laplacian(grid)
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
    A, b = L @ L - 0.5 * L, np.where(mask, random_vector(mask.shape), np.nan)
    assert not (A @ np.ones(mask.shape)).any()
    found = sf.funmv(sf.functions.inverse, A, b, project=True).value
    exact = np.linalg.pinv(dense(L) @ dense(L) - 0.5 * dense(L), 1e-10) @ np.nan_to_num(b).ravel()
    assert relative_error(found, exact) < 1e-8


def test_scaled_rows_equal_a_capacity():
    grid, c = Grid((20, 22), bc="neumann"), np.exp(random_vector((20, 22)))
    A, same, b = (
        Diagonal(1 / c) @ Laplacian(grid),
        Diffusion(grid, 1, capacity=c),
        random_vector((22, 20)).T,
    )
    assert sf.expmv(A, b).method == sf.Chebyshev() and (A + same).facts.region.is_real
    roots = (
        sf.funmv(sf.functions.invsqrt, -operator, b, project=True).value for operator in (A, same)
    )
    assert relative_error(*roots) < 2e-8
    assert np.allclose(A.boundary_source(1.5), same.boundary_source(1.5))
    assert (Diagonal(c) @ Laplacian(grid) @ Diagonal(c)).has_plain_inner_product
    assert np.allclose(dense(Diagonal(c) ** 2 @ Diagonal(1 / c) @ A), laplacian(grid))


@pytest.mark.parametrize("masked", [False, True])
def test_a_power_too_wide_for_one_sweep_takes_turns(masked):
    grid = Grid((9, 11), 3.0, mask=random_vector((9, 11)) < 1 if masked else None)
    A, b, matrix = (
        Laplacian(grid) ** 8,
        random_vector((9, 11)),
        np.linalg.matrix_power(laplacian(grid), 8),
    )
    A = pickle.loads(pickle.dumps(A))
    assert np.allclose(dense(A.shift(1)), matrix + np.eye(99)) and np.allclose(dense(A.H), matrix)
    assert relative_error(sf.expmv(-A, b).value, scipy.linalg.expm(-matrix) @ b.ravel()) < 1e-8


def test_the_lowest_powers():
    L = Laplacian(Grid((3, 4)))
    assert np.array_equal(dense(L**0), np.eye(12)) and np.array_equal(dense(L**1), dense(L))
    assert not dense(L @ L - L**2).any()


def test_other_products_act_on_flat_vectors():
    L, x = Laplacian(Grid((3, 4))), random_vector(12)
    for other in (
        Laplacian(Grid((3, 4), bc="neumann")),
        Laplacian(Grid(12)),
        Diagonal(random_vector((4, 3))),
    ):
        assert np.allclose((L @ other) @ x, dense(L) @ dense(other) @ x)
    assert np.allclose((L @ aslinearoperator(dense(L))) @ x, (L @ L).matvec(x))
    assert np.allclose(x * L, x @ dense(L))


@pytest.mark.parametrize("n", [3, 7, 40])
def test_powers_of_a_shifted_operator_do_not_cancel(n):
    step, b = (0.4 * Laplacian(Grid(60))).shift(1), random_vector(60)
    exact = np.linalg.matrix_power(dense(step), n) @ b
    copies = [pickle.loads(pickle.dumps(step)) for _ in range(n)]
    for A in (step**n, pickle.loads(pickle.dumps(step**n))):
        assert A.facts.region.is_real and A.facts.region.radius < 1.001
    for A in (step**n, functools.reduce(operator.matmul, copies)):
        assert relative_error(A @ b, exact) < 1e-13


def test_a_shift_that_cancels_a_diagonal():
    H, b = Laplacian(Grid(50)) + Diagonal(2.0**20 + np.arange(50) / 64), random_vector(50)
    matrix, S = laplacian(Grid(50)) + np.diag(np.arange(50) / 64), H.shift(-(2.0**20))
    for square in (S @ S, S @ H.shift(-(2.0**20))):
        assert square.facts.region.is_real
        exact = hermitian_function(lambda z: np.exp(-z * z), matrix, b)
        assert relative_error(sf.expmv(-square, b).value, exact) < 1e-8


@pytest.mark.parametrize("masked", [False, True])
def test_products_keep_symmetry_and_null_space(masked):
    grid = Grid((6, 7), bc="neumann", mask=random_vector((6, 7)) < 1.2 if masked else None)
    w, b = np.exp(random_vector((6, 7)) / 3), random_vector((7, 6)).T * (grid.mask if masked else 1)
    L, K, D = Laplacian(grid), Diffusion(grid, w), Diagonal(w)
    both = D @ K + K @ D
    assert both.facts.region.is_real and both.has_plain_inner_product
    for A in (L @ D @ L, -D @ K, D @ (L @ L), (D @ -K).H):
        x = dense(A) @ b.ravel()
        found = sf.funmv(sf.functions.inverse, A, x, project=True).value
        assert relative_error(dense(A) @ found, x) < 1e-6


def test_a_chain_takes_further_factors():
    mask, w = random_vector((9, 11)) < 1, random_vector((11, 9)).T
    L = Laplacian(Grid(mask.shape, 3.0, mask=mask))
    A, b = -(Diagonal(w * w) @ L**7 @ L).shift(0.5), np.where(mask, w, np.nan)
    matrix = np.diag((w * w).ravel()) @ np.linalg.matrix_power(dense(L), 8) + 0.5 * np.eye(99)
    exact = scipy.linalg.expm(-matrix) @ np.nan_to_num(b).ravel()
    assert relative_error(sf.expmv(A, b).value[mask], exact[mask.ravel()]) < 1e-8


# Each pair takes L, a complex V and a diagonal D: first as operators, and then as dense matrices.
WITH_A_MASK = {
    "diagonal": (lambda L, V, D: L**9 + D, lambda L, V, D: matrix_power(L, 9) + D),
    "nested": (
        lambda L, V, D: (D - 2 * (L**9 + L)).shift(1) + L**8,
        lambda L, V, D: D - 2 * (matrix_power(L, 9) + L) + np.eye(len(L)) + matrix_power(L, 8),
    ),
    "number": (
        lambda L, V, D: L**9 + Diagonal(2.0),
        lambda L, V, D: matrix_power(L, 9) + 2 * np.eye(len(L)),
    ),
    "adjoint": (
        lambda L, V, D: (L**9 @ V + D).H,
        lambda L, V, D: (matrix_power(L, 9) @ V + D).conj().T,
    ),
    "transpose": (lambda L, V, D: (V + 1j * D).T @ L + D, lambda L, V, D: (V + 1j * D).T @ L + D),
    "transposed": (lambda L, V, D: (V + 1j * D).T.H, lambda L, V, D: (V + 1j * D).conj()),
    "product of sums": (
        lambda L, V, D: D @ (L**9 + D) ** 2 @ V,
        lambda L, V, D: D @ matrix_power(matrix_power(L, 9) + D, 2) @ V,
    ),
    "high power": (
        lambda L, V, D: L.shift(1) ** 65 + D**65,
        lambda L, V, D: matrix_power(L + np.eye(len(L)), 65) + matrix_power(D, 65),
    ),
    "zeroth power": (
        lambda L, V, D: (L**9) ** 0 + D**0 + L,
        lambda L, V, D: 2 * np.eye(len(L)) + L,
    ),
    "diagonals of two shapes": (
        lambda L, V, D: L + (D + Diagonal(D.values.ravel())),
        lambda L, V, D: L + 2 * D,
    ),
}


@pytest.mark.parametrize("name", WITH_A_MASK)
def test_the_algebra_on_a_masked_grid_keeps_the_mask(name):
    mask, d, (build, assemble) = (
        random_vector((9, 11)) < 1,
        np.cos(random_vector((11, 9)).T),
        WITH_A_MASK[name],
    )
    grid = Grid(mask.shape, 2.8, mask=mask)
    L, V = Laplacian(grid), Stencil(grid, {(0, 1): 0.5j, (1, 0): 0.2})
    A, matrix = build(L, V, Diagonal(d)), assemble(laplacian(grid), dense(V), np.diag(d.ravel()))
    exponential, b = scipy.linalg.expm(matrix), np.where(mask, d, 1e20)
    inside = mask.ravel()
    for each in (A, pickle.loads(pickle.dumps(A))):
        found = sf.expmv(each, b).value
        assert relative_error(found[mask], exponential[inside][:, inside] @ b[mask]) < 1e-8
        assert relative_error(found[~mask], 1e20 * exponential.diagonal()[~inside]) < 1e-13


def test_a_sum_with_a_wide_product_stays_self_adjoint_in_its_weights():
    mask, c = random_vector((9, 11)) < 1, np.exp(random_vector((11, 9)).T / 4)
    K = Diffusion(Grid(mask.shape, 3.0, mask=mask), 1, capacity=c)
    A, b = K**8 + Diagonal(np.where(mask, c, np.nan)), np.where(mask, c, 0)
    matrix = matrix_power(dense(K), 8) + np.diag(c.ravel())
    found = sf.funmv(np.sqrt, A, b, method=sf.TwoPassLanczos()).value
    assert relative_error(found, scipy.linalg.sqrtm(matrix) @ b.ravel()) < 1e-8


def test_a_matrix_that_reaches_across_the_mask_lifts_it():
    mask, M, b = random_vector((4, 5)) < 1, random_vector((20, 20)) / 5, random_vector(20)
    L = Laplacian(Grid(mask.shape, 3.0, mask=mask))
    exact = scipy.linalg.expm(matrix_power(dense(L), 9) + M) @ b
    assert relative_error(sf.expmv(L**9 + M, b).value, exact) < 1e-8


def test_operators_of_one_order_on_different_grids():
    L, other, x = Laplacian(Grid((3, 4))), Laplacian(Grid((3, 4), bc="neumann")), random_vector(12)
    for A in (L @ L, Diagonal(x) @ L):
        with pytest.raises(ValueError, match="different grids"):
            A + other
    product = pickle.loads(pickle.dumps(L @ other))
    assert np.allclose(product.T @ x, dense(other) @ dense(L) @ x)
    with pytest.raises(ValueError, match=r"different grids, except on flat vectors.*neumann"):
        product @ x.reshape(3, 4)
    with pytest.raises(ValueError, match="different edges"):
        Laplacian(Grid.from_edges([0, 1, 3])) + Laplacian(Grid.from_edges([0, 2, 3]))


def test_the_loose_bounds_of_a_product_do_not_choose_the_method():
    grid = Grid((48, 48), extent=(-6, 6), bc="neumann")
    (x, y), L = grid.coordinates, Laplacian(grid)
    A = L @ (Diagonal(3 * np.tanh(3 * x + y) ** 2 - 1) - 0.05 * L)
    assert sf.expmv(A, random_vector((48, 48)), 10, rtol=1e-6).matvecs < 2000


@pytest.mark.parametrize("h", [1e-10, 1e11])
def test_single_precision_in_units_that_take_the_weights_out_of_its_range(h):
    grid = Grid.from_edges([h * np.arange(5.0) ** 1.3] * 3, "neumann")
    tensor = TensorDiffusion(grid, [[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
    for A in (-(Laplacian(Grid(64, h, "neumann")) ** 2), tensor):
        b, t = random_vector(64).astype("f"), 20 / abs(dense(A)).sum(axis=1).max()
        assert relative_error(sf.expmv(A, b, t).value, scipy.linalg.expm(t * dense(A)) @ b) <= 1e-4
