"""Faber, Leja and Taylor compute exp and the φ-functions in substeps."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg

import stencilfun as sf
from stencilfun.operators import Advection, Grid, Laplacian
from tests.support.checks import assert_each_output_within
from tests.support.methods import SUBSTEPPING_METHODS
from tests.support.nonsymmetric import advection_diffusion, matrices, phi_sum, second_difference
from tests.support.vectors import random_vector

pytestmark = pytest.mark.parametrize("method", SUBSTEPPING_METHODS, ids=repr)
N = 24
MATRICES = matrices(N)
b = random_vector(N, seed=1)


@pytest.mark.parametrize("kind", MATRICES)
def test_every_tolerance_is_met_with_and_without_known_bounds(method, kind):
    A = MATRICES[kind]
    expected = phi_sum(A, [b], 15)
    for operator in (A, lambda x: A @ x):
        for rtol in (1e-3, 1e-8, 1e-12):
            result = sf.expmv(operator, b, 15, method=method, rtol=rtol)
            assert_each_output_within(result, expected, rtol)
            assert result.value.dtype == A.dtype


@pytest.mark.parametrize("kind", MATRICES)
def test_sums_at_times_of_any_sign_and_order(method, kind):
    A, vectors = (
        MATRICES[kind],
        [b, random_vector(N, seed=2), np.zeros(N), random_vector(N, seed=3)],
    )
    times = [7.0, 40.0, -0.5, 1e-6, 7.0, 23.0]
    result = sf.phimv(A, vectors, times, method=method, rtol=1e-10)
    assert_each_output_within(result, [phi_sum(A, vectors, t) for t in times], 1e-10)


@pytest.mark.parametrize("k", [1, 4])
def test_single_phi_functions(method, k):
    A, times = MATRICES["advection"], [1e-9, 3.0, 80.0]
    expected = [phi_sum(t * A, [0 * b] * k + [b], 1) for t in times]
    assert_each_output_within(
        sf.funmv(sf.functions.phi(k), A, b, times, method=method, rtol=1e-11), expected, 1e-11
    )


@pytest.mark.parametrize("t", [8j, 5 - 3j, -4.0])
def test_complex_and_negative_times(method, t):
    A = MATRICES["advection"]
    assert_each_output_within(sf.expmv(A, b, t, method=method), phi_sum(A, [b], t), 1e-8)


def test_single_precision(method):
    A, u = MATRICES["advection"].astype(np.float32), b.astype(np.float32)
    result = sf.phimv(A, [u, u], 20, method=method)
    assert result.value.dtype == np.float32
    assert_each_output_within(result, phi_sum(A.astype(float), [u, u], 20), 1e-4)


def test_the_tolerance_is_relative_to_an_answer_that_has_flowed_away(method):
    A = advection_diffusion(N, 0.9)
    expected = phi_sum(A, [b], 100)
    assert np.linalg.norm(expected) < 1e-35
    assert_each_output_within(sf.expmv(A, b, 100, method=method, rtol=1e-10), expected, 1e-10)


def test_a_part_that_starts_tiny_and_ends_dominant(method):
    eigenvalues, u = np.array([-60, -30 + 5j, 0]), np.array([0, 1, 1e-12])
    assert_each_output_within(
        sf.expmv(np.diag(eigenvalues), u, method=method), np.exp(eigenvalues) * u, 1e-8
    )


def test_an_answer_lost_in_rounding_is_flagged(method):
    A = second_difference(N)
    fastest = np.linalg.eigh(A)[1][:, 0]
    with pytest.warns(sf.AccuracyWarning):
        sf.expmv(A, fastest, 10, method=method)


def test_powers_rescue_an_operator_with_a_huge_numerical_range(method):
    A, u = np.array([[1, 1e6], [0, -1]]), np.ones(2)
    result = sf.expmv(A, u, method=method)
    assert_each_output_within(result, [np.e + 1e6 * np.sinh(1), 1 / np.e], 1e-8)
    assert result.matvecs < 100


def test_the_status_says_whether_the_range_was_known(method):
    A = MATRICES["advection"]
    assert sf.expmv(A, b, 5, method=method).status == sf.Status.BOUND
    assert sf.expmv(lambda x: A @ x, b, 5, method=method).status == sf.Status.ESTIMATE


def test_a_range_estimated_in_too_few_vectors_is_corrected(method):
    eigenvalues = np.append(np.linspace(-1, 0, 3000) * (1 + 0.1j), 6j)
    u = np.append(np.full(3000, 1e-3), 1.0)
    result = sf.expmv(lambda x: eigenvalues * x, u + 0j, 10, method=method, max_vectors=4)
    assert_each_output_within(result, np.exp(10 * eigenvalues) * u, 1e-8)


def test_a_false_spectrum_does_no_harm(method):
    A = MATRICES["advection"]
    declared = sf.as_operator(A, spectrum=(-1, 0))
    assert_each_output_within(sf.expmv(declared, b, 5, method=method), phi_sum(A, [b], 5), 1e-8)


def test_products_follow_the_tolerance_and_not_the_number_of_times(method):
    A = MATRICES["advection"]
    costs = [sf.expmv(A, b, 7, method=method, rtol=rtol).matvecs for rtol in (1e-2, 1e-6, 1e-12)]
    assert costs[0] < costs[1] < costs[2]
    assert sf.expmv(A, b, [7, 0.3, 1, 4], method=method, rtol=1e-6).matvecs <= 1.2 * costs[1]


def test_failures_are_reported(method):
    A = MATRICES["skew"]
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as failure:
        sf.expmv(A, b, 100, method=method, max_matvecs=20)
    assert failure.value.result.matvecs <= 20
    with pytest.raises(sf.ConvergenceError, match="products are needed") as failure:
        sf.expmv(A, b, 1e8, method=method)
    assert failure.value.result.matvecs < 50
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        sf.expmv(A + 800 * np.eye(N), b, method=method)
    with pytest.raises(ValueError, match="max_vectors"):
        sf.expmv(A, b, method=method, max_vectors=2)


def test_a_plan_does_not_depend_on_earlier_calls(method):
    A = scipy.sparse.linalg.aslinearoperator(MATRICES["triangular"])
    step = sf.plan(sf.functions.exp, A, 20, method=method)
    first = step @ b
    step @ np.eye(N)[0]
    assert np.array_equal(step @ b, first)


def test_a_stencil_takes_three_vectors_at_any_degree(method):
    grid = Grid((256, 256))
    A, u = Laplacian(grid) + Advection(grid, [0.3, 0.1]), np.ones(grid.shape)
    sf.expmv(A, u, method=method)
    for t in (1, 50):
        tracemalloc.start()
        sf.phimv(A, [u, u], t, method=method)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3 * u.nbytes + 300_000


def test_errors_of_a_small_forcing_that_grows_to_dominate(method):
    eigenvalues, u, g = np.array([-0.3 + 1j, 2 - 1j]), np.array([1e6, 0]), np.array([0, 1.0])
    expected = np.exp(40 * eigenvalues) * (u + g / eigenvalues) - g / eigenvalues
    for A in (np.diag(eigenvalues), lambda x: eigenvalues * x):
        assert_each_output_within(sf.phimv(A, [u, g], 40, method=method, rtol=1e-6), expected, 1e-6)
