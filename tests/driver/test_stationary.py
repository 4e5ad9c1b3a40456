"""The stationary state of a non-Hermitian operator is found and split off.

The rows or the columns sum to zero, and the orders are large enough for restarts.
"""

import functools
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Advection, GraphLaplacian, Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.vectors import random_vector

pytestmark = pytest.mark.slow

SHAPE = (40, 36)
FORMS = {
    "stencil": lambda A: A,
    "matrix": lambda A: A.tosparse(),
    "product": lambda A: aslinearoperator(A.tosparse()),
}


def stirred(shape=SHAPE):
    grid = Grid(shape, bc="periodic")
    return -(0.7 * Laplacian(grid) + Advection(grid, [0.31, -0.13][: len(shape)]))


def by_fourier(f, matrix, b, shape=SHAPE):
    """Return f(A)b for a circulant whose first eigenvalue is zero.

    That mode is dropped if f is infinite there.
    """
    z = np.fft.fftn(matrix[:, [0]].toarray().reshape(shape)).ravel()
    with np.errstate(all="ignore"):
        values = np.append(np.nan_to_num(f(np.zeros(1)), posinf=0, neginf=0), f(z[1:]))
    return np.fft.ifftn(values.reshape(shape) * np.fft.fftn(b.reshape(shape))).real.ravel()


def relaxation(z):
    return 1 / (1 + np.sqrt(z))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("f", [F.sqrt, F.invsqrt, F.log, F.inverse, relaxation])
def test_periodic_transport(f, form):
    A, b = stirred(), 0.4 + random_vector(1440, seed=8)
    result = sf.funmv(f, FORMS[form](A), b, rtol=1e-9, project=True, max_matvecs=2000)
    assert relative_error(result.value, by_fourier(f, A.tosparse(), b)) <= 1e-9


@pytest.mark.parametrize(
    "method", [sf.Arnoldi(), sf.Quadrature(30), sf.Restarted(20, 4), sf.RationalKrylov("direct")]
)
def test_named_methods_on_a_block(method):
    A, B = stirred(), 0.4 + random_vector((1440, 2), seed=8)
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
        sf.funmv(F.invsqrt, stirred(), 0.4 + random_vector(1440, seed=8))


@pytest.mark.parametrize("project", [False, True])
def test_a_budget_that_has_no_room_for_the_split_still_serves(project):
    A, b = stirred((12, 10)), random_vector(120, seed=8)
    options = {"method": sf.Arnoldi(120), "max_vectors": 122, "project": project}
    result = sf.funmv(F.sqrt, A, b, rtol=1e-6, **options)
    assert relative_error(result.value, by_fourier(F.sqrt, A.tosparse(), b, (12, 10))) <= 1e-6


def test_a_weak_decay_is_no_null_space():
    matrix, b = stirred().shift(1e-7).tosparse(), np.ones(1440)
    value = sf.funmv(F.invsqrt, matrix, b, rtol=1e-4, project=True).value
    assert relative_error(value, 1e-7**-0.5 * b) <= 1e-4


def test_a_callable_with_a_branch_point_at_zero_converges_as_the_named_root_does():
    grid = Grid(SHAPE, bc="periodic")
    A, b = -Laplacian(grid).tosparse(), 0.4 + random_vector(1440, seed=8)
    result = sf.funmv(relaxation, A, b, rtol=1e-11, method=sf.Restarted(20), max_matvecs=2000)
    assert relative_error(result.value, by_fourier(relaxation, A, b)) <= 1e-11


class Chain:
    """This holds minus the generator of independent reversible chains; its columns sum to zero."""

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


@pytest.mark.parametrize(
    ("f", "form"),
    [(f, form) for f in (F.sqrt, F.log) for form in ("columns", "rows", "product", "graph")]
    + [(F.exp_power(0.4), "graph"), (F.inverse, "rows"), (relaxation, "product")],
)
def test_a_markov_chain(f, form):
    chain, b = Chain(3), 0.4 + random_vector(1430, seed=8)
    arcs = scipy.sparse.diags_array(chain.matrix.diagonal()) - chain.matrix.T
    A = {"columns": chain.matrix, "rows": chain.matrix.T, "product": aslinearoperator(chain.matrix)}
    A = GraphLaplacian(arcs) if form == "graph" else A[form]
    result = sf.funmv(f, A, b, project=True, max_matvecs=10_000)
    exact = chain.exact(f, b, transposed=form in ("rows", "graph"))
    assert np.linalg.norm(result.value - exact) <= result.error <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_complex_multiple_of_a_chain_at_several_times(transposed):
    chain, b, turn = Chain(4), random_vector(1430, seed=8), np.exp(0.4j)
    A = turn * (chain.matrix.T if transposed else chain.matrix)
    values = sf.funmv(F.invsqrt, A, b, [0.5, 3], project=True).value
    for t, value in zip([0.5, 3], values, strict=True):
        exact = chain.exact(F.invsqrt, b, transposed) / np.sqrt(t * turn)
        assert relative_error(value, exact) <= 1e-8


@pytest.mark.parametrize("transposed", [False, True])
def test_a_slight_bias_is_not_taken_for_balance(transposed):
    chain, b = Chain(5, bias=1 + 1e-7), 3 + random_vector(1430, seed=8)
    A = chain.matrix.T if transposed else chain.matrix
    value = sf.funmv(F.invsqrt, A, b, rtol=1e-10, project=True).value
    assert relative_error(value, chain.exact(F.invsqrt, b, transposed)) <= 1e-10


def test_the_error_of_the_stationary_state_is_counted():
    """b is all but stationary, so that its rounding decides how much is left to invert."""
    chain = Chain(6, stiffness=1e3, rounded=lambda x: np.exp2(np.round(np.log2(x))))  # exact sums
    b = chain.stationary + 1e-6 * random_vector(1430, seed=8)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.inverse, chain.matrix, b, rtol=1e-6, project=True)
    exact = chain.exact(F.inverse, b - chain.stationary)
    assert 1e-6 * np.linalg.norm(exact) < np.linalg.norm(result.value - exact) <= result.error


def birth_and_death(up, down):
    """Return minus the generator, and f(A)b from a bidiagonal factor.

    The factor keeps the digits of tiny eigenvalues.
    """
    W, i = scipy.sparse.diags_array([up, down], offsets=[-1, 1]), np.arange(len(up))
    B, roots = np.zeros((len(up), len(up) + 1)), np.sqrt(np.r_[1, np.cumprod(up / down)])
    B[i, i], B[i, i + 1] = np.sqrt(up), -np.sqrt(down)
    _, values, Vt = scipy.linalg.svd(B, full_matrices=False, lapack_driver="gesvd")

    def exact(f, b, transposed=False):
        scales = 1 / roots if transposed else roots
        return scales * (Vt.T @ (f(values**2) * (Vt @ (b / scales))))

    return scipy.sparse.csr_array(scipy.sparse.diags_array(W.sum(axis=0)) - W), exact


@pytest.mark.parametrize("link", [2.0**-25, 2.0**-36])
def test_a_metastable_chain_whose_second_eigenvalue_is_all_but_zero(link):
    up = np.exp2(np.random.default_rng(0).integers(0, 2, 199))
    down, b = np.roll(up, 1), 1 + random_vector(200, seed=8)
    up[100], down[100] = link, 4 * link
    A, exact = birth_and_death(up, down)
    result = sf.funmv(F.sqrt, A, b, rtol=1e-7, max_vectors=300)  # which rules the split out
    assert np.linalg.norm(result.value - exact(F.sqrt, b)) <= result.error


def test_one_stiff_link_does_not_hide_a_bias():
    up, down, b = np.full(199, 1 + 2.0**-21), np.ones(199), 3 + random_vector(200, seed=8)
    up[100] = down[100] = 2.0**24
    A, exact = birth_and_death(up, down)
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        value = sf.funmv(F.invsqrt, A.T, b, rtol=1e-4, project=True).value
    assert relative_error(value, exact(F.invsqrt, b, transposed=True)) < 1e-6


def test_a_vector_that_sums_to_zero_is_spared_the_search():
    chain, b = (
        Chain(3, stiffness=1e3),
        random_vector(1430, seed=8) - random_vector(1430, seed=8).mean(),
    )
    A, method = aslinearoperator(chain.matrix), sf.Restarted(30)
    ours, unsplit = (sf.funmv(F.sqrt, A, b, method=method, max_vectors=v) for v in (None, 99))
    assert relative_error(ours.value, chain.exact(F.sqrt, b)) <= 1e-8
    assert 400 < ours.matvecs <= unsplit.matvecs + 2


def generator(sources, targets, rates):
    W = scipy.sparse.csr_array((np.asarray(rates, float), (targets, sources)))
    return scipy.sparse.csr_array(scipy.sparse.diags_array(W.sum(axis=0)) - W)


def by_diagonalisation(f, A, b, nullity=1):
    """Return f(A)b without the modes of the `nullity` eigenvalues that are nearest to zero."""
    z, V = np.linalg.eig(A.toarray())
    kept = np.argsort(abs(z))[nullity:]
    return (V[:, kept] @ (f(z[kept]) * np.linalg.solve(V, b)[kept])).real


@pytest.mark.parametrize("seed", range(8))
def test_a_vector_in_the_range_of_a_chain_with_two_closed_classes(seed):
    rng, i = np.random.default_rng(seed), np.arange(8)
    classes = [
        generator(np.r_[i, i], np.r_[i + 1, i + 3] % 8, rng.integers(1, 9, 16)) for _ in "ab"
    ]
    A = scipy.sparse.block_diag(classes)
    b = A @ rng.integers(0, 9, 16)
    assert (
        relative_error(sf.funmv(F.invsqrt, A, b).value, by_diagonalisation(F.invsqrt, A, b, 2))
        <= 1e-8
    )
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(F.invsqrt, A, b + 1e-9)


@pytest.mark.parametrize(("order", "least"), [(3, 1e-4), (5, 3e-3)])
def test_an_eigenvalue_on_the_branch_point_does_not_hide_a_sensitive_cluster(order, least):
    A = np.diag(np.r_[0, least * (1 + np.arange(order) / 4), 1, 2])
    A += np.diag(np.r_[0, np.ones(order - 1), 0, 0], 1)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.sqrt, A, np.ones(order + 3))
    exact = np.r_[0, scipy.linalg.sqrtm(A[1:, 1:]).sum(axis=1)]
    assert np.linalg.norm(result.value - exact) <= result.error


def test_an_overflow_is_not_dropped_like_a_pole():
    A = np.array([[800.0, 0, 0], [0, 1, 1], [0, 0, 2]])
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        sf.funmv(lambda z: np.exp(z), A, np.array([1e-15, 1, 1]))


def weighted_path():
    """Return a normalised Laplacian, and its eigenvectors for the eigenvalues 0 and 2."""
    links = np.random.default_rng(0).integers(1, 9, 499).astype(float)
    W = scipy.sparse.diags_array([links, links], offsets=[-1, 1])
    roots = np.sqrt(W.sum(axis=0))
    return GraphLaplacian(W, "symmetric"), roots, roots * (-1.0) ** np.arange(500)


def test_the_rounding_of_a_large_null_part_reaches_the_slowest_mode():
    L, null, fastest = weighted_path()
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.inverse, L, 1.1 * null + 1e-7 * fastest, rtol=1e-7, project=True)
    exact = 1e-7 * fastest / 2
    assert 2e-7 * np.linalg.norm(exact) < np.linalg.norm(result.value - exact) <= result.error


def test_rounding_that_cannot_matter_takes_no_solve_of_its_own():
    L, null, fastest = weighted_path()
    result = sf.funmv(F.invsqrt, L, 5 * null + fastest, rtol=1e-6, project=True, max_matvecs=150)
    assert np.linalg.norm(result.value - fastest / 2**0.5) <= result.error


def leaking_everywhere(defect):
    rng = np.random.default_rng(0)
    W = rng.integers(1, 9, (60, 60)) * (rng.random((60, 60)) < 0.15) * (1 - np.eye(60))
    return (np.diag((1 + defect) * W.sum(axis=0)) - W).astype(np.float32)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("f", [F.sqrt, F.power(0.3)])
def test_a_leak_in_every_state_is_more_than_rounding(f, transposed):
    A, b = leaking_everywhere(1e-6), (1 + random_vector(60, seed=8)).astype(np.float32)
    z, V = np.linalg.eig((A := A.T if transposed else A).astype(float))
    value = sf.funmv(f, scipy.sparse.csr_array(A), b).value
    assert relative_error(value, V @ (f(z) * np.linalg.solve(V, b))) <= 1e-4


@pytest.mark.parametrize(("defect", "dtype"), [(1e-6, "f4"), (1e-6, "f8"), (2e-7, "f8"), (0, "f8")])
@pytest.mark.parametrize("pole", [F.inverse, F.log])
def test_a_root_counts_the_defect_that_is_projected_out_for_a_pole(pole, defect, dtype):
    A, b, root = (
        leaking_everywhere(defect),
        (1 + random_vector(60, seed=8)).astype(dtype),
        F.power(0.3),
    )
    if not defect:  # the sums cancel in their mean, but not in the stationary state
        A[[0, 1], [0, 1]] += [2**-15, -(2**-15)]
    z, V = np.linalg.eig(A.astype(float))
    parts, is_null = np.linalg.solve(V, b), abs(z) < 1e-3
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv([root, pole], scipy.sparse.csr_array(A), b, project=True, rtol=1e-4)
    assert np.linalg.norm(result.value[0] - V @ (root(z) * parts)) <= result.error
    assert relative_error(result.value[1], V @ (np.where(is_null, 0, pole(z)) * parts)) <= 1e-4


@pytest.mark.parametrize("f", [F.inverse, F.log])
def test_columns_that_all_round_alike_are_projected(f):
    W, b = np.full((50, 50), 0.1), 1 + random_vector(50, seed=8)
    W[0, 1] = 0.3
    z, V = np.linalg.eig(A := np.eye(50) - W / W.sum(axis=0))
    exact = V @ (np.where(abs(z) < 1e-10, 0, f(z + 0j)) * np.linalg.solve(V, b))
    value = sf.funmv(f, scipy.sparse.csr_array(A), b, project=True).value
    assert np.linalg.norm(value - exact) <= 1e-8 * np.linalg.norm(exact)


def test_a_search_that_a_block_has_left_no_room_for_is_made_in_a_later_call():
    chain, b = Chain(0), 1 + random_vector(1430, seed=8)
    step = sf.plan(F.power(0.2), chain.matrix, max_matvecs=20_000)
    massless = chain.matrix @ b
    columns = 19_000 // step.apply(massless).matvecs
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        step.apply(np.column_stack([massless] * columns + [b]))
    assert relative_error(step.apply(b).value, chain.exact(F.power(0.2), b)) <= 1e-8


@pytest.mark.parametrize(("budget", "massless"), [(400, 0), (5000, 0), (4850, 15)])
def test_a_search_does_not_take_an_answer_away(budget, massless):
    chain, b = Chain(0, shape=(5, 5, 4)), 1 + random_vector(100, seed=8)
    B = np.column_stack([chain.matrix @ b] * massless + [b])
    with pytest.warns(sf.AccuracyWarning):
        value = sf.funmv(F.sqrt, chain.matrix, B, rtol=1e-16, max_matvecs=budget).value
    assert relative_error(value[:, -1], chain.exact(F.sqrt, b)) < 1e-12


def test_one_fast_transition():
    A, b = generator([0, 1, 2], [1, 2, 0], [8, 4096, 3]), np.array([1.0, 2, 4])
    for form in (A, aslinearoperator(A)):
        value = sf.funmv(F.invsqrt, form, b, project=True).value
        assert relative_error(value, by_diagonalisation(F.invsqrt, A, b)) <= 1e-8


def test_a_stationary_state_whose_residual_happens_to_vanish():
    i = np.arange(8)
    A, b = generator(i, (i + 1) % 8, [3, 1] * 4), np.array([1.0, 3] * 4) + 2.0**-45 * (i == 7)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.inverse, A, b, project=True)
    assert (
        np.linalg.norm(result.value - by_diagonalisation(F.inverse, A, 2.0**-45 * (i == 7)))
        <= result.error
    )


def test_a_product_that_loses_in_one_column_is_not_taken_to_conserve():
    i = np.arange(1, 400)
    A = generator(np.r_[i, 0], np.r_[0 * i, 399], np.r_[1 + i / 64, 0]).tolil()
    A[0, 0] = 2.0**-44  # all mass ends in state 0, and leaves from there at this rate
    with pytest.raises(ValueError, match="singular"):  # as far as a projection can tell
        sf.funmv(F.inverse, aslinearoperator(A.tocsr()), np.ones(400), project=True)


@pytest.mark.parametrize("gap", np.linspace(1.2, 1.7, 11), ids="{:.2f}".format)
def test_restarts_count_what_they_add_beside_a_branch_point(gap):
    """Each cycle finds the eigenvalue zero again, wherever rounding puts it.

    Moving it by ε‖A‖ moves the answer by (ε‖A‖)^0.3·|b₀|, so rounding forbids the tolerance.
    The last bits decide how long a run takes and whether it converges at all. So b is perturbed
    in its last bit until a run ends as well as rounding allows, and every run must be honest.
    """
    z = np.r_[0, np.linspace(gap, 30, 1999)] * np.tile([1, np.exp(0.6j)], 1000)
    A, method, rtol, eps = scipy.sparse.diags_array(z), sf.Restarted(80), 1e-11, np.finfo(float).eps
    must_converge = gap > 1.28  # narrower gaps seldom converge within the budget
    for attempt in range(30):
        b = (1 + random_vector(2000, seed=8)) * (1 + eps * random_vector(2000, seed=attempt))
        expected, rounding = z**0.3 * b, (30 * eps) ** 0.3 * abs(b[0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sf.AccuracyWarning)
            try:
                result = sf.funmv(F.power(0.3), A, b, method=method, rtol=rtol, max_matvecs=600)
                converged = True
            except sf.ConvergenceError as failure:
                result, converged = failure.result, False
        error, cycles = np.linalg.norm(result.value - expected), np.ceil(result.matvecs / 80)
        assert error <= min(result.error, cycles * rounding)
        assert relative_error(result.value[1:], expected[1:]) <= 1e-9  # where f is smooth
        if converged and not caught:
            assert result.error <= rtol * np.linalg.norm(expected)
        ended_well = result.error <= 10 * rounding if converged else not must_converge
        if ended_well and error <= rounding:
            return
    pytest.fail("no run ended with an error, true and reported, at the level of rounding")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_chain_that_was_rounded_to_single_precision_is_still_projected(dtype, transposed):
    chain, b = Chain(2, shape=(7, 6, 5)), (1 + random_vector(210, seed=8)).astype(dtype)
    A = (chain.matrix.T if transposed else chain.matrix).astype(np.float32)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.invsqrt, A, b, rtol=1e-6, project=True)
    error = np.linalg.norm(result.value - chain.exact(F.invsqrt, b, transposed))
    assert error <= result.error < 0.01 * np.linalg.norm(result.value)


def rounded_laplacian():
    """Build a symmetric Laplacian whose rows, once rounded, sum to a little above zero."""
    chain = Chain(2, shape=(7, 6, 5), bias=1.0)
    return chain, chain.matrix + scipy.sparse.diags_array(5e-8 * chain.matrix.diagonal())


def rounded_chain():
    chain = Chain(2, shape=(7, 6, 5))
    return chain, chain.matrix + scipy.sparse.diags_array(5e-8 * chain.matrix.diagonal())


@pytest.mark.parametrize("f", [F.power(0.08), lambda z: z**0.08])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("rounded", [rounded_laplacian, rounded_chain])
def test_a_tighter_tolerance_does_not_take_the_null_space_away(rounded, transposed, f):
    (chain, A), b = rounded(), (1 + random_vector(210, seed=8)).astype(np.float32)
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(f, (A.T if transposed else A).astype(np.float32), b, rtol=2e-7)
    assert relative_error(result.value, chain.exact(f, b, transposed)) < 1e-3


def test_sums_that_are_exactly_zero_leave_the_way_to_double_precision_open():
    i = np.arange(199)
    A = generator(np.r_[i, i + 1], np.r_[i + 1, i], np.repeat([1 + 2.0**-6, 1], 199))
    b, (z, V) = (1 + random_vector(200, seed=8)).astype(np.float32), np.linalg.eig(A.toarray())
    exact = V @ (np.where(abs(z) < 1e-10, 0, z) ** 0.08 * np.linalg.solve(V, b))
    result = sf.funmv(F.power(0.08), A.astype(np.float32), b, rtol=2e-7)
    assert relative_error(result.value, exact) <= 2e-7


def test_a_slow_search_gives_way_to_a_root_that_converges_without_it():
    n = 10_000
    i = np.arange(n - 1)
    A = generator(np.r_[i, i + 1], np.r_[i + 1, i], np.repeat([1 + 2.0**-6, 1], n - 1))
    b, product = np.eye(1, n, n // 2)[0], aslinearoperator(A)
    root = sf.funmv(F.sqrt, product, b, rtol=3e-3, method=sf.Quadrature(10), max_matvecs=8000)
    twice = sf.funmv(F.sqrt, A, root.value, rtol=1e-2).value
    assert root.matvecs > 2400 and relative_error(twice, A @ b) < 2e-2


def test_a_plan_finds_the_stationary_state_once_and_repeats_its_bits():
    chain, b = Chain(3), random_vector(1430, seed=8)
    step = sf.plan(F.exp_power(0.4), chain.matrix)
    first, second = step.apply(b), step.apply(b)
    assert np.array_equal(first.value, second.value) and second.matvecs < first.matvecs


def test_products_for_the_stationary_state_count_against_the_budget():
    chain, calls = Chain(3), []

    def product(x):
        calls.append(0)
        return chain.matrix @ x

    assert sf.funmv(F.log, product, random_vector(1430, seed=8), project=True).matvecs == len(calls)
    calls.clear()
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        sf.funmv(F.log, product, random_vector(1430, seed=8), project=True, max_matvecs=250)
    assert len(calls) <= 250


def test_progress_is_reported_while_the_stationary_state_is_sought():
    seen = []
    result = sf.funmv(
        F.log, Chain(3).matrix.T, random_vector(1430, seed=8), project=True, callback=seen.append
    )
    steps = np.diff([0, *(progress.matvecs for progress in seen), result.matvecs])
    assert result.matvecs > 500 and steps.min() >= 0 and steps.max() <= 110


def test_a_null_space_that_cannot_be_removed_is_named():
    A = aslinearoperator(scipy.sparse.diags_array(np.r_[0, np.linspace(1, 9, 599)]))
    with pytest.raises(ValueError, match="project=True could not help"):
        sf.funmv(F.inverse, A, random_vector(600, seed=8), project=True)


@pytest.mark.parametrize("shape", [(50,), (50, 2)])
def test_that_advice_also_follows_a_failure_to_prepare(shape):
    A = scipy.sparse.diags_array(np.linspace(-1, 9, 50))
    with pytest.raises(ValueError, match="project=True could not help"):
        sf.funmv(F.log, A, random_vector(shape), project=True, method=sf.Chebyshev())


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_branch_point_that_rounding_moves_onto_the_cut(seed):
    graph = nx.connected_watts_strogatz_graph(430, 4, 0.3, seed=seed)
    L, b = GraphLaplacian(graph, "random-walk"), np.eye(430)[3]
    roots = np.sqrt([degree for _, degree in graph.degree])
    z, Q = np.linalg.eigh(roots[:, None] * L.tosparse().toarray() / roots)
    z[0] = 0
    exact = roots * (Q @ (np.exp(-2 * np.sqrt(z)) * (Q.T @ (b / roots))))
    assert (
        relative_error(sf.pde.fractional_diffusion(L.T, b, 0.5, 2, rtol=1e-6).value, exact) < 1e-6
    )
