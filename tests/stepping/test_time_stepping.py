"""`TimeStepping` and `ResidualTime` are compared with dense answers."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun.functions import exp, phi
from tests.support.checks import assert_within
from tests.support.matrices import dirichlet, neumann, periodic, tridiagonal
from tests.support.references import phi_of, phi_sum, spectral
from tests.support.vectors import random_vector, unit

N = 120
METHODS = [sf.TimeStepping(), sf.TimeStepping(14), sf.TimeStepping(20, 2), sf.ResidualTime(14)]
OPERATORS = {
    "symmetric": dirichlet(N),
    "skew": tridiagonal(N, -1, 0, 1),
    "advective": tridiagonal(N, 1.6, -2, 0.4),
    "transient": tridiagonal(N, 0, -1, 1.2) - scipy.sparse.diags_array(np.linspace(0, 1, N)),
    "complex": (1 + 2j) * dirichlet(N) + scipy.sparse.diags_array(1j * np.linspace(0, 1, N)),
}
each_method = pytest.mark.parametrize("method", METHODS, ids=repr)
both_methods = pytest.mark.parametrize(
    "method", [sf.TimeStepping(20), sf.ResidualTime(20)], ids=repr
)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("name", OPERATORS)
def test_exponentials_and_sums_match_dense_answers(method, name):
    A, vectors = OPERATORS[name], [random_vector(N, seed=j) / 30**j for j in range(4)]
    for count, rtol, given in [(1, 1e-4, A), (1, 1e-11, A.dot), (2, 1e-8, A), (4, 1e-9, A.dot)]:
        result = sf.phimv(given, vectors[:count], 30, method=method, rtol=rtol)
        assert_within(result, phi_sum(A, vectors[:count], 30), rtol)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("name", OPERATORS)
def test_single_precision(method, name):
    A, b = OPERATORS[name], random_vector(N).astype(np.float32)
    A = A.astype(np.complex64 if name == "complex" else np.float32)
    result = sf.funmv([exp, phi(2)], A, b, 10, method=method)
    assert result.value.dtype == A.dtype
    assert_within(result, np.array([phi_of(k, A, b, 10) for k in (0, 2)]), 1e-4)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("k", [0, 1, 3])
def test_times_of_any_sign_order_and_spacing(method, k):
    A, b, times = (
        OPERATORS["advective"],
        random_vector(N),
        [20, -1, 0.001, 3j, 7, 7, 1 + 1j, -0.5, 19.99],
    )
    values = sf.funmv(phi(k), A, b, times, method=method).value
    for t, value in zip(times, values, strict=True):
        expected = phi_of(k, A, b, t) if abs(t) > 0.01 else phi(k).apply(t * A.toarray(), b)
        assert np.linalg.norm(value - expected) <= 1e-8 * np.linalg.norm(expected)


@both_methods
def test_outputs_on_the_way_are_free(method):
    A, vectors, times = (
        OPERATORS["skew"],
        [random_vector(N, seed=j) for j in range(3)],
        [80, 0, 1e-5, 33, 5],
    )
    result = sf.phimv(A, vectors, times, method=method)
    assert result.matvecs <= 1.05 * sf.phimv(A, vectors, 80, method=method).matvecs
    assert_within(result, np.array([phi_sum(A, vectors, t) for t in times]))


@both_methods
@pytest.mark.parametrize("opaque", [False, True])
def test_stiff_problem_does_not_stop_early(method, opaque):
    A, b = 201**2 * dirichlet(200), random_vector(200)
    result = sf.expmv(A.dot if opaque else A, b, 0.1, method=method)
    assert_within(result, spectral(lambda z: np.exp(0.1 * z), A, b))
    assert result.status == ("estimate" if opaque else "bound")


@both_methods
@pytest.mark.parametrize("name", ["symmetric", "advective"])
def test_tolerance_is_relative_to_a_decayed_answer(method, name):
    A, b = OPERATORS[name], random_vector(N)
    damped = A - 2 * scipy.sparse.eye_array(N)
    expected = math.exp(-80) * phi_sum(A, [b], 40)
    for given in (damped, damped.dot):
        assert_within(sf.expmv(given, b, 40, method=method), expected)


def test_growth_that_b_hides_is_found():
    # A path leads to a clique. Few walks reach it, but they dominate the answer.
    W = tridiagonal(100, 1, 0, 1).toarray()
    W[14:, 14:] = 1 - np.eye(86)
    expected = term = unit(100)
    for degree in range(1, 300):
        term = W @ term / degree
        expected = expected + term
    with pytest.warns(sf.AccuracyWarning):
        result = sf.expmv(W.dot, unit(100), method=sf.TimeStepping(), rtol=1e-6)
    assert np.linalg.norm(result.value - expected) <= result.error


def test_answer_below_the_rounding_errors_warns():
    fastest = np.sin(np.arange(1, N + 1) * N * np.pi / (N + 1))
    with pytest.warns(sf.AccuracyWarning):
        sf.expmv(dirichlet(N), fastest, 20, method=sf.TimeStepping())


@each_method
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_breakdown_at_any_scale(method, scale):
    A = -2 * scale * scipy.sparse.eye_array(N)
    result = sf.expmv(A, scale * unit(N), 1 / scale, method=method)
    assert_within(result, scale * math.exp(-2) * unit(N), 1e-14)
    for k in range(4):
        result = sf.funmv(phi(k), (scale * neumann(N)).dot, np.ones(N), 1e3 / scale, method=method)
        assert_within(result, np.ones(N) / math.factorial(k), 1e-13)
        assert result.matvecs < 20


@both_methods
def test_cost_follows_the_tolerance_and_not_the_scaling(method):
    A, b = periodic(256), unit(256)
    costs = [sf.expmv(A, b, 50, method=method, rtol=r).matvecs for r in (1e-2, 1e-6, 1e-12)]
    assert costs[0] < costs[1] < costs[2]
    assert sf.expmv(100 * A, b, 0.5, method=method, rtol=1e-6).matvecs == costs[1]


@both_methods
def test_failures_are_reported(method):
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as failure:
        sf.expmv(periodic(512), unit(512), 100j, method=method, max_matvecs=20)
    assert failure.value.result.matvecs <= 20
    for t in (1e9j, 1e300):
        with pytest.raises(sf.ConvergenceError, match="products") as failure:
            sf.expmv(OPERATORS["skew"], random_vector(N), abs(t), method=method)
        assert failure.value.result.matvecs < 50
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        sf.expmv(dirichlet(N), random_vector(N), -200, method=method)
    with pytest.raises(ValueError, match="Restarted"):
        sf.funmv(np.cos, dirichlet(N), random_vector(N), method=method)


def test_shortest_restart_converges():
    A, b = OPERATORS["advective"], random_vector(N)
    result = sf.expmv(A, b, 0.2, method=sf.ResidualTime(2), rtol=1e-2)
    assert_within(result, phi_sum(A, [b], 0.2), 1e-2)


def test_plan_does_not_depend_on_earlier_calls():
    A = OPERATORS["advective"]
    step = sf.plan(exp, A, 150, method=sf.TimeStepping(20))
    first = step @ random_vector(N)
    step @ unit(N)
    assert np.array_equal(step @ random_vector(N), first)


def test_memory_stays_within_the_budget():
    n = 100_000
    A, vectors = (
        sf.as_operator(tridiagonal(n, 1.5, -2, 0.5)),
        [random_vector(n, seed=j) for j in range(3)],
    )
    sf.phimv(A, vectors, 0.01, method=sf.TimeStepping(5))
    tracemalloc.start()
    sf.phimv(A, vectors, 3, method=sf.TimeStepping(), max_vectors=12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12.5 * 8 * n
    with pytest.raises(ValueError, match="max_vectors"):
        sf.expmv(A, vectors[0], method=sf.TimeStepping(30), max_vectors=12)


@pytest.mark.parametrize("settings", [{"m": 1}, {"m": 2.5}, {"window": 1}, {"markov": "yes"}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        sf.TimeStepping(**settings)


def queue(n, arrivals, services):
    rates = tridiagonal(n, arrivals, 0, services)
    return rates - scipy.sparse.diags_array(rates.sum(axis=0))


@pytest.mark.parametrize(("arrivals", "services"), [(3, 1), (1, 0), (100, 100)])
@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_markov_mode_returns_probabilities(arrivals, services, rtol):
    A, times = queue(N, arrivals, services), [0.5, 10, 60]
    result = sf.expmv(A, unit(N), times, method=sf.TimeStepping(20, markov=True), rtol=rtol)
    assert result.value.min() >= 0
    assert result.value.sum(axis=1) == pytest.approx(1, abs=1e-14)
    assert_within(result, np.array([phi_sum(A, [unit(N)], t) for t in times]), rtol)


@pytest.mark.parametrize(
    ("A", "b", "t", "message"),
    [
        (queue(N, 3, 1).T, unit(N), 1, "A.T"),
        (queue(N, 3, 1).T.dot, unit(N), 1, "sum to zero"),
        (queue(N, 3, -1), unit(N), 1, "negative entry"),
        (queue(N, 3, 1), unit(N), -1, "negative entry"),
        (queue(N, 3, -1).dot, unit(N), 1, "negative"),
        (queue(N, 3, 1), 2 * unit(N), 1, "probabilities"),
        (queue(N, 3, 1), 2 * unit(N) - unit(N, 1), 1, "probabilities"),
        (queue(N, 3, 1), unit(N), 1j, "real"),
    ],
)
def test_markov_mode_checks_its_input(A, b, t, message):
    with pytest.raises(ValueError, match=message):
        sf.expmv(A, b, t, method=sf.TimeStepping(markov=True))
