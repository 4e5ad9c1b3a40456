"""Constants that are null for a non-Hermitian operator and for its adjoint too."""

import numpy as np
import pytest
import scipy.sparse
from assembly import relative_error
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun.operators import Advection, GraphLaplacian, Grid, Laplacian

F = sf.functions
SHAPE = (40, 36)
FORMS = {
    "stencil": lambda A: A,
    "matrix": lambda A: A.tosparse(),
    "product": lambda A: aslinearoperator(A.tosparse()),
}


def noise(size):
    return np.random.default_rng(8).standard_normal(size)


def stirred(shape=SHAPE):
    grid = Grid(shape, bc="periodic")
    return -(0.7 * Laplacian(grid) + Advection(grid, [0.31, -0.13][: len(shape)]))


def by_fourier(f, matrix, b, shape=SHAPE):
    """For a circulant whose first eigenvalue is zero, which is dropped if f is infinite there."""
    z = np.fft.fftn(matrix[:, [0]].toarray().reshape(shape)).ravel()
    with np.errstate(all="ignore"):
        values = np.append(np.nan_to_num(f(np.zeros(1)), posinf=0, neginf=0), f(z[1:]))
    return np.fft.ifftn(values.reshape(shape) * np.fft.fftn(b.reshape(shape))).real.ravel()


def relaxation(z):
    return 1 / (1 + np.sqrt(z))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("f", [F.sqrt, F.invsqrt, F.log, F.inverse, relaxation])
def test_periodic_transport(f, form):
    A, b = stirred(), 0.4 + noise(1440)
    result = sf.funmv(f, FORMS[form](A), b, rtol=1e-9, project=True, max_matvecs=2000)
    assert relative_error(result.value, by_fourier(f, A.tosparse(), b)) <= 1e-9


@pytest.mark.parametrize(
    "method", [sf.Arnoldi(), sf.Quadrature(30), sf.Restarted(20, 4), sf.RationalKrylov("direct")]
)
def test_named_methods_on_a_block(method):
    A, B = stirred(), 0.4 + noise((1440, 2))
    value = sf.funmv(F.power(-0.3), A, B, method=method, project=True).value
    for x, b in zip(value.T, B.T, strict=True):
        assert relative_error(x, by_fourier(F.power(-0.3), A.tosparse(), b)) <= 1e-8


def test_a_balanced_directed_graph():
    nodes = np.arange(1500)
    L = GraphLaplacian((np.tile(nodes, 3), np.r_[nodes + 1, nodes + 37, nodes + 411] % 1500),
                       directed=True)  # fmt: skip
    b = np.eye(1, 1500, 7)[0]
    result = sf.funmv(F.invsqrt, L, b, project=True)
    assert relative_error(result.value, by_fourier(F.invsqrt, L.tosparse(), b, (1500,))) <= 1e-8


def test_the_mean_is_dropped_only_with_leave():
    with pytest.raises(ValueError, match="project=True"):
        sf.funmv(F.invsqrt, stirred(), 0.4 + noise(1440))


def test_a_budget_that_has_no_room_for_the_split_still_serves():
    A, b = stirred((12, 10)), noise(120)
    result = sf.funmv(F.sqrt, A, b, rtol=1e-6, method=sf.Arnoldi(120), max_vectors=122)
    assert relative_error(result.value, by_fourier(F.sqrt, A.tosparse(), b, (12, 10))) <= 1e-6


@pytest.mark.parametrize("hide", [lambda M: M, aslinearoperator])
@pytest.mark.parametrize("bias", [0.5, 1e-7])
@pytest.mark.parametrize("transposed", [False, True])
def test_constants_that_are_null_on_one_side_alone_are_not_split_off(transposed, bias, hide):
    rng = np.random.default_rng(1)
    W = rng.random((60, 60))
    S, masses = np.diag((W + W.T).sum(axis=1)) - W - W.T, 1 + bias * rng.random(60)
    roots = masses ** (-0.5 if transposed else 0.5)
    z, Q = np.linalg.eigh(S / np.sqrt(np.outer(masses, masses)))
    z[0], b = 0, noise(60)
    A = scipy.sparse.csr_array(S / masses if transposed else S / masses[:, None])
    exact = Q @ (z**0.9 * (Q.T @ (roots * b))) / roots
    assert relative_error(sf.funmv(F.power(0.9), hide(A), b, rtol=1e-11).value, exact) <= 1e-11
    with pytest.raises(ValueError, match="project=True could not help"):
        sf.funmv(F.inverse, hide(A), b, project=True)


def test_a_weak_decay_is_no_null_space():
    matrix, b = stirred().shift(1e-7).tosparse(), np.ones(1440)
    value = sf.funmv(F.invsqrt, matrix, b, rtol=1e-4, project=True).value
    assert relative_error(value, 1e-7**-0.5 * b) <= 1e-4


def test_a_callable_with_a_branch_point_at_zero_converges_as_the_named_root_does():
    grid = Grid(SHAPE, bc="periodic")
    A, b = -Laplacian(grid).tosparse(), 0.4 + noise(1440)
    result = sf.funmv(relaxation, A, b, rtol=1e-11, method=sf.Restarted(20), max_matvecs=2000)
    assert relative_error(result.value, by_fourier(relaxation, A, b)) <= 1e-11
