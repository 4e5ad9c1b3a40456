"""The Krylov factorisation satisfies the identities that the methods rest on."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import stencilfun as sf
from stencilfun.core.arnoldi import lanczos_replay
from stencilfun.core.factorization import Factorization
from stencilfun.krylov.projection import Projection
from stencilfun.krylov.tridiagonal import Tridiagonal
from stencilfun.operators import Diffusion, Grid


def started(A, dtype, count, **settings):
    engine = A.engine(np.dtype(dtype))
    basis = Factorization(engine, [engine.zeros() for _ in range(count)], **settings)
    engine.randomize(basis.V[0])
    basis.start(basis.V[0])
    return basis


def columns(basis):
    return np.array(basis.V[: basis.size + 1]).T / basis.scales[: basis.size + 1]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("extraction", ["standard", "harmonic", "radau"])
def test_relation_and_residual_survive_thick_restarts(dtype, extraction):
    M = np.random.default_rng(0).standard_normal((50, 50)) / 7 + 2 * np.eye(50)
    A = sf.as_operator(M)
    basis, start, kept, z = started(A, dtype, 11), None, None, np.array([0.5 + 0.3j])
    for _ in range(3):
        basis.extend(10)
        V = columns(basis)
        assert np.abs(V.conj().T @ V - np.eye(11)).max() < 1e-13
        assert np.abs(M @ V[:, :-1] - V @ basis.extended).max() < 1e-13
        cycle = Projection(basis, A.facts.region, extraction, start, kept)
        x = V[:, :-1] @ cycle.Z @ cycle.shifted_solves(z, np.ones(1))[:, 0]
        residual = V[:, :-1] @ cycle.start - (z * x - M @ x)
        assert np.abs(residual - cycle.rho(z) * V @ cycle.residual).max() < 1e-13
        keep, kept = cycle.kept_subspace(-np.abs(cycle.ritz), 3)
        start = basis.restart(cycle.residual, keep)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("kind", ["grid", "sum", "sparse", "callable"])
def test_second_pass_repeats_the_first_bit_for_bit(dtype, kind):
    A = Diffusion(Grid((9, 10, 11)), 1 + np.random.default_rng(0).random((9, 10, 11)))
    M = A.tosparse()
    forms = {
        "grid": A.shift(0.3),
        "sum": 0.7 * A + sf.as_operator(sp.diags_array(np.linspace(0, 1, 990))),
        "sparse": sf.as_operator(M),
        "callable": sf.as_operator(sp.linalg.aslinearoperator(M)),
    }
    basis = started(forms[kind], dtype, 2, short=True)
    x, y = basis.engine.zeros(), basis.engine.zeros()
    x[:] = basis.V[0]
    basis.extend(201)
    steps = lanczos_replay(basis.diagonal, basis.scales, 201)
    assert np.array_equal(basis.engine.recur(x, y, steps, replay=True)[0], basis.vector(201))


@pytest.mark.parametrize("order", [1, 2, 7, 300])
@pytest.mark.parametrize("scale", [1e-200, 1.0])
def test_tridiagonal_eigenvectors(order, scale):
    rng = np.random.default_rng(order)
    diagonal, beside = np.round(rng.standard_normal(order)), 10 ** rng.uniform(-18, 0, order - 1)
    eigen = Tridiagonal(scale * diagonal, scale * beside)
    Q, T = eigen.expand(np.eye(order)), np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    assert np.abs(Q.T @ Q - np.eye(order)).max() < 1e-13
    assert np.abs(T @ Q - Q * (eigen.values / scale)).max() < 1e-13
    assert np.abs(Q[[0, -1]] - [eigen.first, eigen.last]).max() < 1e-13


def test_ritz_values_stay_accurate_in_a_long_lanczos_run():
    z = np.random.default_rng(0).standard_normal(3000)
    engine = sf.as_operator(sp.diags_array(z)).engine(z.dtype)
    basis = Factorization(engine, [engine.zeros(), engine.zeros()], short=True)
    basis.start(np.ones(3000))
    basis.extend(800)
    T = basis.diagonal, basis.scales[1:-1]
    exact = scipy.linalg.eigvalsh_tridiagonal(*T, lapack_driver="stebz", tol=1e-300)
    assert np.abs(Tridiagonal(*T).values - exact).max() <= 3 * np.spacing(np.abs(z).max())


def test_tiny_ritz_values_of_a_graded_matrix_keep_their_digits():
    diagonal = 10.0 ** np.linspace(-18, 0, 41)
    beside = 0.3 * np.sqrt(diagonal[1:] * diagonal[:-1])
    exact = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="stebz", tol=1e-300)
    assert np.abs(Tridiagonal(diagonal, beside).values / exact - 1).max() < 1e-12


def test_a_vector_of_the_wrong_length_is_refused_while_others_are_held():
    engine = sf.as_operator(lambda x: 2 * x, shape=50).engine(np.dtype(float))
    x, y = np.ones((2, 50))
    with engine.holding([x, y]):
        assert engine.inner([x], y)[0] == 50
        with pytest.raises(TypeError, match="50 contiguous"):
            engine.inner([x[:49]], y)
