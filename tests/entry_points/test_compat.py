"""`stencilfun.compat` keeps SciPy's signatures, number types and precision."""

import inspect

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import stencilfun as sf
from stencilfun import compat
from stencilfun.compat import expm_multiply, funm_multiply_krylov
from stencilfun.core import Facts, Operator, Region
from stencilfun.driver.choice import Automatic
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.matrices import dirichlet
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector

RNG = np.random.default_rng(0)
GENERAL, BLOCK = RNG.standard_normal((12, 12)), RNG.standard_normal((12, 3))


def product_only(M):
    return LinearOperator(M.shape, M.dot, dtype=M.dtype)


@pytest.mark.parametrize("ours", [expm_multiply, funm_multiply_krylov])
def test_signatures_are_scipys(ours):
    theirs = getattr(scipy.sparse.linalg, ours.__name__, None) or pytest.skip("an older SciPy")
    ours, theirs = (inspect.signature(f).parameters.values() for f in (ours, theirs))
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize("M", [GENERAL, GENERAL + GENERAL.T, GENERAL - GENERAL.T, 1j * GENERAL])
def test_full_precision(M):
    with mpmath.workdps(25):
        E = np.array(mpmath.expm(mpmath.matrix(M.tolist())).tolist(), complex)
    for form in (np.asarray, sp.csr_matrix, sp.coo_array, product_only):
        for B in (BLOCK[:, 0], BLOCK):
            assert relative_error(expm_multiply(form(M), B), E @ B) < 3e-14


@pytest.mark.parametrize(
    "times",
    [
        {"start": 0, "stop": 1},
        {"start": 2, "stop": -1, "num": 4, "endpoint": False},
        {"start": 0, "stop": 1j, "num": 3},
    ],
)
def test_time_points(times):
    value = expm_multiply(sp.csr_array(GENERAL), BLOCK, **times, traceA=1.0)
    expected = np.array([scipy.linalg.expm(t * GENERAL) @ BLOCK for t in np.linspace(**times)])
    assert value.shape == expected.shape
    assert max(map(relative_error, value, expected)) < 1e-13


@pytest.mark.parametrize("of_A", "lfdFD")
@pytest.mark.parametrize("of_B", "?lfdF")
def test_number_types_are_scipys(of_A, of_B):
    A, B = sp.csr_array(GENERAL.astype(of_A)), (2 * BLOCK).astype(of_B)
    value = expm_multiply(A, B)
    assert value.dtype == scipy.sparse.linalg.expm_multiply(A, B).dtype
    expected = scipy.linalg.expm(A.toarray().astype(complex)) @ B
    assert relative_error(value, expected) < 100 * np.finfo(value.dtype).eps
    ours, theirs = (f(A, B, 0, 1, 2) for f in (expm_multiply, scipy.sparse.linalg.expm_multiply))
    assert ours.dtype == theirs.dtype


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        sp.csr_array,
        sp.csc_array,
        sp.csc_matrix,
        sp.coo_matrix,
        sp.lil_array,
        sp.dok_array,
        sp.bsr_array,
        np.asmatrix,
    ],
)
def test_kinds_of_right_hand_side(form):
    A, B = sp.csr_array(GENERAL), form(BLOCK)
    value = expm_multiply(A, B)
    assert type(value) is type(scipy.sparse.linalg.expm_multiply(A, B))
    dense = value.toarray() if sp.issparse(value) else np.asarray(value)
    assert relative_error(dense, scipy.linalg.expm(GENERAL) @ BLOCK) < 1e-13
    assert type(expm_multiply(A, B, 0, 1, 2)) is np.ndarray


def test_a_short_step_after_a_long_start():
    value = expm_multiply(np.array([[0, -1], [1, 0]]), np.array([1, 0]), 60, 60.5, 2)
    assert np.abs(value - [[np.cos(t), np.sin(t)] for t in (60, 60.5)]).max() < 1e-13


@pytest.mark.parametrize("form", [sp.csr_array, product_only])
def test_stiff_problems(form):
    A, b = 201**2 * dirichlet(200), np.random.default_rng(1).standard_normal(200)
    expected = hermitian_function(np.exp, 0.1 * A.toarray(), b)
    assert relative_error(expm_multiply(form(0.1 * A), b), expected) < 1e-10
    value = funm_multiply_krylov(scipy.linalg.expm, form(A), b, t=0.1)
    assert relative_error(value, expected) < 1e-6


def test_large_advection():
    A = 20 * dirichlet(500) + sp.diags_array([8.0, -8.0], offsets=[-1, 1], shape=(500, 500))
    b = np.random.default_rng(1).random(500)
    assert relative_error(expm_multiply(A, b), scipy.linalg.expm(A.toarray()) @ b) < 1e-13


def test_an_answer_lost_to_rounding_warns():
    b = np.sin(np.arange(1, 21) * 20 * np.pi / 21)
    with pytest.warns(sf.AccuracyWarning):
        expm_multiply(dirichlet(20), b, 0, 20, 3)


def phi_1(X):
    return scipy.linalg.solve(X, scipy.linalg.expm(X) - np.eye(len(X)))


MATRIX_FUNCTIONS = [
    scipy.linalg.expm,
    scipy.linalg.sqrtm,
    scipy.linalg.logm,
    scipy.linalg.cosm,
    np.linalg.inv,
    phi_1,
    lambda X: X @ X @ X - X,
    lambda X: np.linalg.inv(scipy.linalg.sqrtm(X)),
    lambda X: scipy.linalg.expm(1j * X),
]


@pytest.mark.parametrize("f", MATRIX_FUNCTIONS)
@pytest.mark.parametrize("symmetric", [True, False])
def test_matrix_functions(f, symmetric):
    M = 5 * np.eye(12) + (GENERAL + symmetric * GENERAL.T) / 3
    value = funm_multiply_krylov(f, sp.csr_array(M), BLOCK[:, 0], t=0.5, restart_every_m=2)
    expected = f(0.5 * M) @ BLOCK[:, 0]
    assert value.dtype == expected.dtype
    assert relative_error(value, expected) < 1e-8


def test_single_precision_and_zero_vector():
    A, b = GENERAL.astype("f"), BLOCK[:, 0].astype("f")
    value = funm_multiply_krylov(scipy.linalg.expm, A, b)
    assert value.dtype == np.float32
    assert relative_error(value, scipy.linalg.expm(A.astype(float)) @ b) < 1e-6
    assert not funm_multiply_krylov(scipy.linalg.expm, A, 0 * b).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: expm_multiply(BLOCK, BLOCK), "square"),
        (lambda: expm_multiply(GENERAL, BLOCK.T), "incompatible"),
        (lambda: expm_multiply(GENERAL, BLOCK, 0, 1, 1), "two time points"),
        (lambda: funm_multiply_krylov(scipy.linalg.expm, GENERAL, BLOCK), "1D"),
        (lambda: funm_multiply_krylov(np.sin, GENERAL, BLOCK[:, 0]), "not a matrix function"),
        (lambda: funm_multiply_krylov(phi_1, GENERAL, BLOCK[:, 0], assume_a="x"), "structure"),
        (lambda: funm_multiply_krylov(phi_1, GENERAL, BLOCK[:, 0], max_restarts=0), "positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.fixture
def planned(monkeypatch):
    """Record the calls that reach the automatic choice."""
    calls, prepare = [], Automatic.prepare
    monkeypatch.setattr(Automatic, "prepare", lambda *given: calls.append(1) or prepare(*given))
    return calls


@pytest.mark.parametrize("seed", range(16))
def test_small_problems_need_no_planning_and_keep_full_precision(seed, planned):
    rng = np.random.default_rng(seed)
    n, unit = [1, 2, 9, 20][seed % 4], [1, 1j, -1, 1 + 1j][seed // 4]
    bands = np.triu(np.tril(rng.standard_normal((n, n)), 1), -1)
    A, b = unit * 10 ** rng.uniform(-2, 0.7) * bands + rng.uniform(-9, 9) * np.eye(n), rng.random(n)
    with mpmath.workdps(30):
        exact = np.array((mpmath.expm(mpmath.matrix(A)) * mpmath.matrix(b)).tolist(), complex)[:, 0]
    for form in (np.array, sp.csr_array):
        value = expm_multiply(form(A), b)
        assert np.linalg.norm(value - exact) <= 3e-14 * np.linalg.norm(exact)
    assert not planned


def test_a_small_problem_that_magnifies_rounding_is_not_answered_in_silence(planned):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    A = Q @ np.diag([-40.0, 0, 1, 2, 3, 4]) @ Q.T
    with pytest.warns(sf.AccuracyWarning):
        expm_multiply(A, Q[:, 0] + 1e-13 * Q[:, 5])
    assert planned


@pytest.mark.parametrize("t", [0.01, 0.05, 0.3, 2])
def test_a_small_operator_with_bounds_but_no_compiled_product(t):
    M, b = dirichlet(20), np.arange(20.0)

    class Bounded(Operator):
        def apply(self, x):
            return M @ x

    A = Bounded((20,), np.dtype(float), Facts(Region.real(-4, 0)))
    assert relative_error(expm_multiply(t * A, b), scipy.linalg.expm(t * M.toarray()) @ b) < 1e-13


class TestCompatJudgesWhatItReturns:
    A, b = Laplacian(Grid(60)).tosparse(), random_vector(60, seed=5)

    def test_a_result_that_is_rounded_to_single_precision(self):
        A, b = self.A.astype("f"), self.b.astype("f")
        assert compat.funm_multiply_krylov(scipy.linalg.expm, A, b).dtype == "f"
        with pytest.warns(sf.AccuracyWarning, match="float32"):
            compat.funm_multiply_krylov(scipy.linalg.expm, A, b, rtol=1e-10)

    def test_no_second_run_stands_in_for_the_first(self):
        calls = []

        def product(x):
            calls.append(1)
            return self.A @ x

        A = scipy.sparse.linalg.LinearOperator(self.A.shape, product, dtype=float)
        compat.expm_multiply(A, self.b)
        alone = len(calls)
        compat.expm_multiply(A, np.column_stack([self.b, 2.0**-60 * self.b]))
        assert len(calls) - alone <= 2 * alone

    def test_an_output_that_misses(self):
        mode = np.sin(np.pi * 60 * np.arange(1, 61) / 61)
        with pytest.warns(sf.AccuracyWarning):
            compat.expm_multiply(aslinearoperator(self.A), mode, start=0, stop=12, num=3)
