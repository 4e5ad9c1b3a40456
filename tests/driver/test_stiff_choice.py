"""The automatic choice decides well between polynomials, multigrid and sparse factors."""

import mpmath
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Diagonal, Diffusion, Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.references import hermitian_function

pytestmark = pytest.mark.slow


MULTIGRID, DIRECT = sf.RationalKrylov("multigrid"), sf.RationalKrylov("direct")


def reservoir():
    rng = np.random.default_rng(0)
    k = 10 ** (-6.0 * np.kron(rng.random((30, 44)) < 0.45, np.ones((2, 5))))
    return Diffusion(Grid(k.shape, extent=(0, 1)), k, "harmonic"), rng.random(k.shape)


def test_a_reservoir_layer_takes_multigrid_and_its_matrix_takes_factors():
    A, b = reservoir()
    matrix = A.tosparse()
    root = sf.funmv(F.invsqrt, -A, b)
    twice = sf.funmv(F.invsqrt, -A, root.value, rtol=1e-10).value
    assert root.method == MULTIGRID and root.status == "bound"
    assert relative_error(twice, scipy.sparse.linalg.spsolve(-matrix, b.ravel())) < 2e-8
    ours, assembled = sf.expmv(A, b, 1e3, rtol=1e-6), sf.expmv(matrix, b.ravel(), 1e3, rtol=1e-6)
    assert (ours.method, assembled.method) == (MULTIGRID, DIRECT)
    assert relative_error(ours.value, assembled.value) < 2e-6


def test_a_small_budget_brings_back_the_polynomial():
    A, b = reservoir()
    fast, lean = (sf.expmv(A, b, 500, max_vectors=count) for count in (30, 20))
    assert (fast.method, lean.method) == (MULTIGRID, sf.Chebyshev())
    assert relative_error(fast.value, lean.value) < 2e-8
    with pytest.raises(sf.ConvergenceError, match=r"max_matvecs.*RationalKrylov\('multigrid'\)"):
        sf.expmv(A, b, 50, max_vectors=20, max_matvecs=3000)
    with pytest.raises(sf.ConvergenceError, match=r"max_matvecs.*RationalKrylov\('direct'\)"):
        sf.expmv(A.tosparse(), b.ravel(), 50, method=sf.Chebyshev(), max_matvecs=3000)


def test_easy_media_keep_their_polynomials():
    k, b = np.ones((40, 40, 40)), np.random.default_rng(0).random((40, 40, 40))
    k[3, 4, 5] = 1e-8  # which spoils the bounds, and nothing else
    A = Diffusion(Grid(k.shape), k)
    assert sf.expmv(A, b, 100).method == sf.Chebyshev()
    assert sf.funmv(F.invsqrt, -A, b).method == sf.TwoPassLanczos()


def test_decay_chains():
    rates = 10 ** np.random.default_rng(0).uniform(-9, 3, (120, 8))
    blocks = [np.diag(-chain_rates) + np.diag(chain_rates[:-1], -1) for chain_rates in rates]
    b = np.tile(np.eye(8)[0], 120)
    result = sf.expmv(scipy.sparse.block_diag(blocks, "csr"), b, 1e6, rtol=1e-6)
    with mpmath.workdps(40):  # Bateman's formula
        exact = [
            mpmath.fprod(chain_rates[:n]) * mpmath.fsum(
                mpmath.exp(-1e6 * a) / mpmath.fprod(c - a for c in chain_rates[: n + 1] if c != a)
                for a in chain_rates[: n + 1]
            )
            for chain_rates in ([*map(mpmath.mpf, row)] for row in rates) for n in range(8)
        ]  # fmt: skip
    assert result.method == DIRECT and relative_error(result.value, np.array(exact, float)) < 1e-6


@pytest.mark.parametrize("form", [Diagonal, scipy.sparse.diags_array])
def test_one_outlying_eigenvalue_is_cheap(form):
    d = np.append(np.linspace(1, 4, 4999), 1e-5)
    b = np.random.default_rng(0).standard_normal(5000)
    result = sf.funmv(F.inverse, form(d), b)
    assert result.matvecs < 100 and relative_error(result.value, b / d) < 1e-8


@pytest.mark.parametrize("is_assembled", [False, True])
def test_one_penalty_entry_is_cheap(is_assembled):
    grid, penalty = Grid((40, 40, 40)), np.zeros((40, 40, 40))
    penalty[5, 6, 7] = 1e9
    A, b = Laplacian(grid) - Diagonal(penalty), np.random.default_rng(0).random(40**3)
    result = sf.expmv(A.tosparse() if is_assembled else A, b, rtol=1e-5)
    free = penalty.ravel() == 0  # to 1e-9, the penalty holds its cell at zero
    exact = scipy.sparse.linalg.expm_multiply(A.tosparse()[free][:, free], b[free])
    assert result.matvecs < 100 and relative_error(result.value[free], exact) < 1e-5


def test_a_few_long_links_rule_out_factors():
    rng, A = np.random.default_rng(0), Laplacian(Grid((150, 150), bc="neumann")).tosparse()
    W = scipy.sparse.coo_array((np.ones(1000), rng.integers(150**2, size=(2, 1000))), A.shape)
    linked = A + W + W.T - scipy.sparse.diags_array((W + W.T).sum(axis=1))
    b = rng.random(150**2)
    methods = [sf.funmv(F.phi(1), matrix, b, 3e5).method for matrix in (A, linked.tocsr())]
    assert methods == [DIRECT, sf.Chebyshev()]


def test_widely_spread_times_share_one_polynomial():
    b, decades = np.random.default_rng(0).random((2, 200, 200))
    A = Diffusion(Grid(b.shape, bc="neumann"), 10 ** (-6 * decades), "harmonic")
    assert sf.expmv(A, b, 2e6).method == MULTIGRID
    assert sf.expmv(A, b, np.geomspace(1, 2e6, 5)).method == sf.Chebyshev()


@pytest.mark.parametrize("method", [None, DIRECT, MULTIGRID], ids=repr)
def test_an_insulated_medium_comes_to_rest(method):
    grid = Grid((40, 40), extent=(0, 1), bc="neumann")
    x, y = np.broadcast_arrays(*grid.coordinates)
    A = Diffusion(grid, np.where(x < 0.5, 1, 1e6), "harmonic")
    exact = sf.expmv(A, x + y, 1.0, method=MULTIGRID, rtol=1e-11).value
    assert 1e-10 < abs(exact - 1).max() < 1e-7  # the slowest rate is near 17
    assert relative_error(sf.expmv(A, x + y, 1.0, method=method).value, exact) < 1e-8


def test_an_assembled_insulated_medium_does_not_leak():
    A = Diffusion(Grid((4,), bc="neumann"), np.array([0.7, 3e-9, 1e-9, 0.9]), "harmonic")
    matrix = A.tosparse()
    assert (abs(matrix.sum(axis=1)) <= 2e-16 * abs(matrix.diagonal())).all()


@pytest.mark.parametrize("f", [F.exp, F.phi(1)], ids=str)
def test_separable_counts_the_error_of_computed_eigenvectors(f):
    k = 10 ** (-6.0 * (np.arange(24) % 5 == 2))
    A, b = Diffusion(Grid((24,), bc="neumann"), k, "harmonic"), np.cos(np.arange(24.0))
    with mpmath.workdps(40):
        B = mpmath.matrix(np.diff(np.eye(24), axis=0))
        faces = mpmath.diag([*(2 / (1 / k[1:] + 1 / k[:-1]))])
        values, Q = mpmath.eigsy(-2e6 * B.T * faces * B)
        y = [mpmath.exp(z) if f == F.exp else mpmath.hyp1f1(1, 2, z) for z in values]
        exact = np.array([*(Q * mpmath.diag(y) * Q.T * mpmath.matrix(b))], float)
    result = sf.funmv(f, A, b, 2e6, rtol=1e-4, method=sf.Separable())
    assert np.linalg.norm(result.value - exact) <= result.error


def test_multigrid_serves_where_rounding_stops_a_polynomial():
    k = 10 ** (-6.0 * (np.random.default_rng(0).random((24, 22)) < 0.3))
    A, x = Diffusion(Grid(k.shape), k, "harmonic"), np.ones(k.shape)
    with pytest.warns(sf.AccuracyWarning):
        sf.expmv(A, x, 1e5, rtol=1e-11, method=sf.Chebyshev())
    result = sf.expmv(A, x, 1e5, rtol=1e-11)
    assert result.method == MULTIGRID and result.error <= 1e-11 * np.linalg.norm(result.value)


def test_small_decay_chains_take_factors_once_rounding_has_stopped_arnoldi():
    rates = 10 ** np.random.default_rng(0).uniform(-9, 3, 120)
    A = scipy.sparse.block_diag([[[-rate, 0], [rate, -1e-6]] for rate in rates], "csr")
    parent = np.exp(-1e6 * rates)
    exact = np.column_stack([parent, rates * (np.exp(-1) - parent) / (rates - 1e-6)])
    result = sf.expmv(A, np.tile([1.0, 0.0], 120), 1e6, max_matvecs=2000)
    assert relative_error(result.value, exact) <= 1e-8 and result.matvecs < 1000


@pytest.mark.parametrize("order", [350, 400])
def test_one_outlier_in_a_small_matrix(order):
    z = np.append(1e-5, np.linspace(1, 4, order - 1))
    result = sf.funmv(F.inverse, scipy.sparse.diags_array(z), np.ones(order), rtol=1e-6)
    assert relative_error(result.value, 1 / z) <= 1e-6 and result.matvecs < 100


def test_a_plan_for_exp_factorises_only_in_its_first_call(monkeypatch):
    A, b = Laplacian(Grid((20, 20), extent=(0, 1))), np.ones((20, 20))
    step = sf.plan(F.exp, A, 0.7, method=DIRECT)
    first = step @ b
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    assert np.array_equal(step @ b, first)


def test_multigrid_takes_a_sweep_of_the_exponent_up_to_one():
    A, b = Laplacian(Grid((20, 20), extent=(0, 1))), np.ones((20, 20))
    value = sf.funmv(F.exp_power(1), -A, b, 0.1, method=MULTIGRID).value
    assert relative_error(value, hermitian_function(np.exp, 0.1 * A @ np.eye(400), b)) <= 1e-8


def test_no_run_is_cut_short_for_factors_that_cannot_serve():
    z = np.r_[np.linspace(-40, -0.31, 1500), np.linspace(0.43, 70, 1500)]
    A, b = scipy.sparse.diags_array(z), np.random.default_rng(0).standard_normal(3000)
    ours, named = (sf.funmv(F.sign, A, b, method=m) for m in (None, sf.TwoPassLanczos()))
    assert relative_error(ours.value, np.sign(z) * b) <= 1e-8
    assert ours.matvecs == named.matvecs
