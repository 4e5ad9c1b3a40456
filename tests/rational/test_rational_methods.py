"""`MultiShift` and `RationalKrylov` are compared with dense answers."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import stencilfun as sf
from stencilfun import functions
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import assert_within, relative_error
from tests.support.matrices import dirichlet, neumann, tridiagonal
from tests.support.references import phi_of, phi_sum, spectral
from tests.support.vectors import random_vector, unit

N = 150
METHODS = [sf.MultiShift(), sf.RationalKrylov(), sf.RationalKrylov("iterative")]
each_method = pytest.mark.parametrize("method", METHODS, ids=repr)
MARKOV = [
    (functions.invsqrt, lambda z: z**-0.5),
    (functions.power(1.3), lambda z: z**1.3),
    (functions.inverse, lambda z: 1 / z),
    (functions.log, np.log),
    (functions.log1p_over_z, lambda z: np.log1p(z) / z),
    (functions.stieltjes(lambda s: (s - 2) ** -0.5 / np.pi, start=2), lambda z: (z + 2) ** -0.5),
]


def dense_solver(A, calls):
    def solve(shift, b):
        calls.append(shift)
        return np.linalg.solve(A.toarray() - shift * np.eye(A.shape[0]), b.ravel()).reshape(b.shape)

    return solve


@pytest.mark.slow
@pytest.mark.parametrize("t", [1, -1])
@pytest.mark.parametrize("ends", [(-0.95, 0.5), (-0.99, -0.1), (-0.97, 0.9), (-0.5, 10)])
def test_a_cut_that_lies_beyond_the_end_further_from_zero(ends, t):
    z, b = np.linspace(*ends, 500), random_vector(500)
    result = sf.funmv(functions.log1p_over_z, lambda x: t * z * x, b, t, method=sf.MultiShift())
    assert_within(result, np.log1p(z) / z * b)


@each_method
@pytest.mark.parametrize(("f", "scalar"), MARKOV, ids=[f.name for f, _ in MARKOV])
def test_functions_with_an_integral_form(method, f, scalar):
    A, b = dirichlet(N), random_vector(N)
    for given, t, rtol in [(A, -30, 1e-9), (A.dot, -1, 1e-4), (A, -2 + 1j, 1e-6)]:
        result = sf.funmv(f, given, b, t, method=method, rtol=rtol)
        assert_within(result, spectral(lambda z, t=t: scalar(t * z), A, b), rtol)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("k", [0, 1, 4])
@pytest.mark.parametrize("t", [0.1, 300, -6])
def test_exponential_and_phi(method, k, t):
    A = dirichlet(N)
    for given, b in [
        (A, random_vector(N)),
        (A.dot, random_vector(N) + 1j * random_vector(N, seed=1)),
    ]:
        result = sf.funmv(functions.phi(k), given, b, t, method=method, rtol=1e-10)
        assert_within(result, phi_of(k, A, b, t), 1e-10)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("t", [0.1, 4])
def test_stiff_and_decayed_answers(method, t):
    A, b = 201**2 * dirichlet(200), random_vector(200)
    angles = np.arange(1, 201) * np.pi / 201
    sines = np.sin(np.outer(np.arange(1, 201), angles)) * math.sqrt(2 / 201)
    expected = sines @ (np.exp(-t * (402 * np.sin(angles / 2)) ** 2) * (sines @ b))
    for given in (A, A.dot):
        assert_within(sf.expmv(given, b, t, method=method), expected)


@each_method
def test_several_functions_and_times(method):
    A, b, times = -dirichlet(N), random_vector(N), [-7, 0.5, -0.01, -3, -7]
    values = sf.funmv([np.exp, functions.phi(2)], A, b, times, method=method).value
    for (i, j), _ in np.ndenumerate(values[:, :, 0]):
        expected = spectral(lambda z, i=i, j=j: functions.phi(2 * i)(times[j] * z), A, b)
        assert np.linalg.norm(values[i, j] - expected) <= 1e-8 * np.linalg.norm(expected)
    scalars = [np.sqrt, np.log, functions.invsqrt]
    result = sf.funmv(scalars, A, b, [1, 9], method=method)
    expected = [[spectral(f, t * A, b) for t in (1, 9)] for f in scalars]
    assert_within(result, np.array(expected))


@each_method
def test_single_precision(method):
    A, b = tridiagonal(N, 1, -2.125, 1), random_vector(N).astype(np.float32)
    for f, t in [(functions.exp, 5), (functions.sqrt, -1)]:
        result = sf.funmv(f, A.astype(np.float32), b, t, method=method)
        assert result.value.dtype == np.float32
        assert_within(result, spectral(lambda z, f=f, t=t: f(t * z), A, b), 1e-4)


@each_method
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_breakdown_at_any_scale(method, scale):
    A, b = -2 * scale * scipy.sparse.eye_array(N), scale * unit(N)
    assert_within(sf.expmv(A, b, 1 / scale, method=method), math.exp(-2) * b)
    assert_within(sf.funmv(np.sqrt, A, b, -1 / scale, method=method), math.sqrt(2) * b)
    assert_within(
        sf.expmv(scale * neumann(20), np.ones(20), 1e3 / scale, method=method), np.ones(20)
    )


@each_method
def test_singular_operators(method):
    A, b = -neumann(N), random_vector(N)
    expected = spectral(lambda z: np.sqrt(np.where(z < 1e-10, 0, z)), A, b)
    assert_within(sf.funmv(np.sqrt, A, b, method=method), expected)
    for given in (A, A.dot):
        with pytest.raises((ValueError, sf.ConvergenceError), match=r"singular|defined"):
            sf.funmv(functions.invsqrt, given, b, method=method)
    with pytest.raises((ValueError, sf.ConvergenceError), match=r"singular|defined"):
        sf.funmv(np.sqrt, dirichlet(N), b, method=method)


@each_method
def test_budget_of_products(method):
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as failure:
        sf.expmv(dirichlet(N), random_vector(N), 100, method=method, max_matvecs=6)
    assert failure.value.result.matvecs <= 6


@pytest.mark.parametrize(("method", "budget"), [(METHODS[0], 7), (METHODS[2], 24)], ids=repr)
def test_memory_stays_within_the_budget(method, budget):
    n = 200_000
    A, b = sf.as_operator(tridiagonal(n, -1, 4, -1)), random_vector(n)
    for f, t in [(functions.exp, -1), (functions.log1p_over_z, 1)]:
        expected = sf.funmv(f, A, b, t, method=sf.Chebyshev(), rtol=1e-13).value
        sf.funmv(f, tridiagonal(9, -1, 4, -1), random_vector(9), t, method=method, rtol=1e-6)
        tracemalloc.start()
        result = sf.funmv(f, A, b, t, method=method, max_vectors=budget, rtol=1e-6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < (budget + 0.5) * 8 * n
        assert_within(result, expected, 1e-6)
        assert result.status == "bound"


@pytest.mark.parametrize("b", [random_vector(N), 1j * random_vector(N) + 1])
def test_multishift_sign_of_an_indefinite_matrix(b):
    A = dirichlet(N) + 1.3 * scipy.sparse.eye_array(N)
    assert_within(sf.funmv(np.sign, A, b, method=sf.MultiShift()), spectral(np.sign, A, b))


def test_multishift_survives_a_false_spectrum():
    A, b = -dirichlet(N), random_vector(N)
    declared = sf.as_operator(A.dot, spectrum=(1, 2))
    result = sf.funmv(functions.invsqrt, declared, b, method=sf.MultiShift())
    assert_within(result, spectral(lambda z: z**-0.5, A, b))


@pytest.mark.parametrize(
    ("method", "f", "A", "t"),
    [
        (sf.MultiShift(), np.exp, tridiagonal(N, 1, -2, 0), 1),
        (sf.MultiShift(), np.exp, dirichlet(N), 1j),
        (sf.MultiShift(), np.cos, dirichlet(N), 1),
        (sf.RationalKrylov(), np.exp, dirichlet(N), 100j),
        (sf.RationalKrylov(), np.cos, dirichlet(N), 1),
        (sf.RationalKrylov(), np.sign, dirichlet(N), 1),
    ],
)
def test_unsuitable_problems_name_another_method(method, f, A, t):
    with pytest.raises(ValueError, match=r"use \w+\(\)"):
        sf.funmv(f, A, random_vector(N), t, method=method)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_rational_krylov_on_a_non_normal_matrix(solver):
    A, b, method = tridiagonal(N, 1.1, -2.01, 0.9), random_vector(N), sf.RationalKrylov(solver)
    assert_within(sf.phimv(A, [b, unit(N)], 100, method=method), phi_sum(A, [b, unit(N)], 100))
    assert_within(sf.funmv(np.sqrt, -A, b, method=method), scipy.linalg.sqrtm(-A.toarray()) @ b)


def test_solves_do_not_multiply_with_stiffness():
    for n in (50, 400):
        A, calls = (n + 1) ** 2 * dirichlet(n), []
        result = sf.expmv(
            A, random_vector(n), 0.1, method=sf.RationalKrylov(dense_solver(A, calls))
        )
        assert_within(result, spectral(lambda z: np.exp(0.1 * z), A, random_vector(n)))
        assert len(calls) <= 25
        assert len(set(calls)) == 1


@pytest.mark.parametrize("factor", [1.0, 1j, 1e60])
def test_solver_is_called_in_the_users_terms(factor):
    A, b = factor * Laplacian(Grid((9, 8))), random_vector(72).reshape(9, 8)
    solve = dense_solver(A.tosparse(), [])

    def checked(shift, vector):
        assert vector.shape == b.shape
        return solve(shift, vector)

    result = sf.expmv(A, b, 2 / factor, method=sf.RationalKrylov(checked))
    assert_within(result, phi_sum(A.tosparse(), [b.ravel()], 2 / factor).reshape(b.shape))


def test_inexact_solver_is_refined_and_a_wrong_one_reported():
    A, b = dirichlet(N), random_vector(N)
    solve = dense_solver(A, [])
    rough = sf.RationalKrylov(lambda shift, b: solve(1.001 * shift, b))
    assert_within(sf.expmv(A, b, 50, method=rough), phi_sum(A, [b], 50))
    with pytest.raises(sf.ConvergenceError, match="shifted solve"):
        sf.expmv(A, b, 50, method=sf.RationalKrylov(lambda shift, b: -solve(shift, b)))
    with pytest.raises(ValueError, match="shape"):
        sf.expmv(A, b, method=sf.RationalKrylov(lambda shift, b: b[1:]))
    with pytest.raises(ValueError, match="solver"):
        sf.RationalKrylov("lu")


def test_rational_krylov_reports_an_oscillatory_problem():
    with pytest.raises(sf.ConvergenceError, match="TimeStepping"):
        sf.expmv(tridiagonal(N, -1, 0, 1), random_vector(N), 200, method=sf.RationalKrylov(m=30))


@pytest.mark.parametrize(("n", "drift"), [(400, 0.55), (400, 0.75), (3000, 0.6)])
def test_factors_invert_a_matrix_far_from_normal_in_one_solve(n, drift):
    """The chance that a biased walk reaches the far end has a closed form."""
    K = scipy.sparse.diags_array([drift - 1, 1, -drift], offsets=[-1, 0, 1], shape=(n, n))
    ratio, b = (1 - drift) / drift, drift * np.eye(1, n, n - 1)[0]
    exact = (1 - ratio ** np.arange(1, n + 1)) / (1 - ratio ** (n + 1))
    result = sf.funmv(sf.functions.inverse, K, b, [1, -4], method=sf.RationalKrylov("direct"))
    assert np.linalg.norm(result.value - [exact, -exact / 4]) <= result.error < 1e-10 * n
    assert result.matvecs <= 6


@pytest.mark.parametrize("t", [30, 1e5])
def test_rational_krylov_on_a_chain_whose_numerical_range_would_overflow(t):
    Q = np.diag([-4.0, -1, -0.5, 0]) + np.diag([4.0, 1, 0.5], -1)
    result = sf.expmv(Q, [1, 0, 0, 0], t, method=sf.RationalKrylov())
    assert relative_error(result.value, scipy.linalg.expm(t * Q)[:, 0]) <= 1e-8


def test_log_is_refused_at_an_eigenvalue_zero_that_b_hardly_shows():
    """log of a Ritz value at rounding level is only -30, so the answer would look fine."""
    A = np.diag(np.geomspace(0.06, 170, 300)) + np.diag(np.full(299, 0.01), 1)
    A[0, 0], b = 0, np.r_[0.1, np.ones(299)]
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(np.log, A, b, rtol=1e-3, method=sf.RationalKrylov())
