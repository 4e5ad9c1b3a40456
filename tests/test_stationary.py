"""Non-Hermitian operators whose rows or columns sum to zero, at orders that restart."""

import functools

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


def test_a_weak_decay_is_no_null_space():
    matrix, b = stirred().shift(1e-7).tosparse(), np.ones(1440)
    value = sf.funmv(F.invsqrt, matrix, b, rtol=1e-4, project=True).value
    assert relative_error(value, 1e-7**-0.5 * b) <= 1e-4


def test_a_callable_with_a_branch_point_at_zero_converges_as_the_named_root_does():
    grid = Grid(SHAPE, bc="periodic")
    A, b = -Laplacian(grid).tosparse(), 0.4 + noise(1440)
    result = sf.funmv(relaxation, A, b, rtol=1e-11, method=sf.Restarted(20), max_matvecs=2000)
    assert relative_error(result.value, by_fourier(relaxation, A, b)) <= 1e-11


class Chain:
    """Minus the generator of independent reversible chains; its columns sum to zero."""

    def __init__(self, seed, shape=(13, 11, 10), bias=30.0, stiffness=100.0, rounded=np.asarray):
        rng, self.shape, self.parts, matrix = np.random.default_rng(seed), shape, [], None
        self.stationary = np.ones(1)
        for n in shape:
            W = np.diag(rounded(stiffness ** rng.random(n - 1)), 1)
            S, masses = np.diag((W + W.T).sum(axis=1)) - W - W.T, rounded(bias ** rng.random(n))
            self.stationary = np.kron(self.stationary, masses)
            z, Q = np.linalg.eigh(S / np.sqrt(np.outer(masses, masses)))
            z[0], roots, part = 0, np.sqrt(masses), scipy.sparse.csr_array(S / masses)
            self.parts.append((z, roots[:, None] * Q, Q.T / roots))
            matrix = part if matrix is None else scipy.sparse.kronsum(part, matrix)
        self.matrix = scipy.sparse.csr_array(matrix)

    def exact(self, f, b, transposed=False):
        values, rights, lefts = zip(*self.parts, strict=True)
        if transposed:
            rights, lefts = [W.T for W in lefts], [V.T for V in rights]
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(f(functools.reduce(np.add.outer, values)), posinf=0, neginf=0)
        along_axes = functools.partial(np.einsum, "ia,jb,kc,abc->ijk", optimize=True)
        return along_axes(*rights, weights * along_axes(*lefts, b.reshape(self.shape))).ravel()


@pytest.mark.parametrize("form", ["columns", "rows", "product", "graph"])
@pytest.mark.parametrize("f", [F.sqrt, F.exp_power(0.4), F.log, F.inverse, relaxation])
def test_a_markov_chain(f, form):
    chain, b = Chain(3), 0.4 + noise(1430)
    arcs = scipy.sparse.diags_array(chain.matrix.diagonal()) - chain.matrix.T
    A = {"columns": chain.matrix, "rows": chain.matrix.T, "product": aslinearoperator(chain.matrix)}
    A = GraphLaplacian(arcs) if form == "graph" else A[form]
    result = sf.funmv(f, A, b, project=True, max_matvecs=6000)
    exact = chain.exact(f, b, transposed=form in ("rows", "graph"))
    assert np.linalg.norm(result.value - exact) <= result.error <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_complex_multiple_of_a_chain_at_several_times(transposed):
    chain, b, turn = Chain(4), noise(1430), np.exp(0.4j)
    A = turn * (chain.matrix.T if transposed else chain.matrix)
    values = sf.funmv(F.invsqrt, A, b, [0.5, 3], project=True).value
    for t, value in zip([0.5, 3], values, strict=True):
        exact = chain.exact(F.invsqrt, b, transposed) / np.sqrt(t * turn)
        assert relative_error(value, exact) <= 1e-8


@pytest.mark.parametrize("transposed", [False, True])
def test_a_slight_bias_is_not_taken_for_balance(transposed):
    chain, b = Chain(5, bias=1 + 1e-7), 3 + noise(1430)
    A = chain.matrix.T if transposed else chain.matrix
    value = sf.funmv(F.invsqrt, A, b, rtol=1e-10, project=True).value
    assert relative_error(value, chain.exact(F.invsqrt, b, transposed)) <= 1e-10


def test_the_error_of_the_stationary_state_is_counted():
    """b is all but stationary, so that its rounding decides how much is left to invert."""
    chain = Chain(6, stiffness=1e3, rounded=lambda x: np.exp2(np.round(np.log2(x))))  # exact sums
    b = chain.stationary + 1e-6 * noise(1430)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.inverse, chain.matrix, b, rtol=1e-6, project=True)
    exact = chain.exact(F.inverse, b - chain.stationary)
    assert 1e-6 * np.linalg.norm(exact) < np.linalg.norm(result.value - exact) <= result.error


def test_a_plan_finds_the_stationary_state_once_and_repeats_its_bits():
    chain, b = Chain(3), noise(1430)
    step = sf.plan(F.exp_power(0.4), chain.matrix)
    first, second = step.apply(b), step.apply(b)
    assert np.array_equal(first.value, second.value) and second.matvecs < first.matvecs


def test_products_for_the_stationary_state_count_against_the_budget():
    chain, calls = Chain(3), []

    def product(x):
        calls.append(0)
        return chain.matrix @ x

    assert sf.funmv(F.log, product, noise(1430), project=True).matvecs == len(calls)
    calls.clear()
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        sf.funmv(F.log, product, noise(1430), project=True, max_matvecs=250)
    assert len(calls) <= 250


def test_a_null_space_that_cannot_be_removed_is_named():
    A = aslinearoperator(scipy.sparse.diags_array(np.r_[0, np.linspace(1, 9, 599)]))
    with pytest.raises(ValueError, match="project=True could not help"):
        sf.funmv(F.inverse, A, noise(600), project=True)
