"""Faber, Leja and Taylor differ in their bases, their costs and the functions that they take."""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.linalg

import stencilfun as sf
from stencilfun import functions
from stencilfun.control.budget import Budget
from stencilfun.core.work import Work
from stencilfun.driver.problem import set_up
from stencilfun.expansions.ellipse import Ellipse
from stencilfun.expansions.faber import predicted_products
from stencilfun.expansions.leja import leja_points, newton_basis
from stencilfun.expansions.taylor import OSCILLATIONS
from stencilfun.method import Term, Unsuitable
from stencilfun.operators import Advection, Grid, Laplacian
from stencilfun.options import Options
from stencilfun.sums import Sums
from tests.support.checks import assert_each_output_within
from tests.support.methods import SUBSTEPPING_METHODS
from tests.support.nonsymmetric import advection_diffusion, matrices, oscillation, phi_sum
from tests.support.vectors import random_vector

N = 24
MATRICES = matrices(N)
b = random_vector(N, seed=1)
interpolating = pytest.mark.parametrize("method", SUBSTEPPING_METHODS[:2], ids=repr)
ANALYTIC = [
    (functions.sqrt, scipy.linalg.sqrtm),
    (functions.inverse, np.linalg.inv),
    (lambda z: z / (z + 0.1), lambda A: A @ np.linalg.inv(A + 0.1 * np.eye(N))),
]


@pytest.mark.parametrize("seed", range(6))
def test_the_faber_series_of_exp_sums_to_exp(seed):
    rng = np.random.default_rng(seed)
    ellipse = Ellipse(-rng.uniform(0, 9), rng.uniform(0.1, 20), [1, -1, 0, 0.4, -0.7, 0.9][seed])
    t, z = complex(*rng.standard_normal(2)), ellipse.points(40)
    degree = int(ellipse.exp_degree(t, 40))
    coefficients = ellipse.exp_series(t, degree)
    before, now, total = 0, 1, coefficients[0]
    for (alpha, beta, gamma), c in zip(ellipse.recurrence(degree), coefficients[1:], strict=True):
        before, now = now, (alpha * z + beta) * now + gamma * before
        total = total + c * now
    assert np.abs(total - np.exp(t * z)).max() < 1e-13 * np.exp(ellipse.exponent(t))


def test_leja_points_are_nested_and_have_capacity_one():
    points = leja_points(256)
    assert np.array_equal(points[:64], leja_points(64))
    x = np.linspace(-2, 2, 4001)[:, None]
    products = np.abs(x * np.cumprod(x**2 - points**2, axis=1)).max(axis=0)
    assert (products >= 1.9).all()
    assert (products < 20 * np.arange(1, 257)).all()


def test_divided_differences_keep_their_relative_accuracy():
    ellipse = Ellipse(-20.0, 10.0, 1.0)
    differences = newton_basis(ellipse, ellipse.exp_series(1.0, 90)[:, None])[1][:61, 0]
    with mpmath.workdps(80):
        nodes = [mpmath.mpf(0)] + [s * mpmath.mpf(x) for x in leja_points(64)[:30] for s in (1, -1)]
        table = [mpmath.exp(10 * x - 20) for x in nodes]
        for k in range(1, 61):
            table[k:] = [
                (table[j] - table[k - 1]) / (nodes[j] - nodes[k - 1]) for j in range(k, 61)
            ]
    expected = np.array(table, float)[2::2]  # whole pairs, whose order does not matter
    assert expected[-1] < 1e-25
    np.testing.assert_allclose(differences[2::2].real, expected, rtol=1e-11)


@interpolating
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize(("f", "dense"), ANALYTIC, ids=["sqrt", "inverse", "callable"])
def test_functions_that_are_analytic_round_the_range(method, kind, f, dense):
    A = MATRICES[kind]
    A = (np.linalg.eigvalsh(A + A.conj().T).max() / 2 + 0.7) * np.eye(N) - A
    expected = dense(A) @ b
    for operator, rtol in ((A, 1e-12), (lambda x: A @ x, 1e-5)):
        assert_each_output_within(
            sf.funmv(f, operator, b, method=method, rtol=rtol), expected, rtol
        )


@interpolating
def test_a_stated_region_that_touches_a_singularity_is_improved(method):
    A = -advection_diffusion(N, 0.1)
    result = sf.funmv([functions.invsqrt, functions.exp], A, b, method=method)
    assert_each_output_within(
        result, [np.linalg.solve(scipy.linalg.sqrtm(A), b), phi_sum(A, [b], 1)], 1e-8
    )
    assert result.status == sf.Status.ESTIMATE


@interpolating
@pytest.mark.parametrize("f", [functions.log, functions.sign, np.abs, lambda z: 1 / (z - 0.1)])
def test_functions_that_are_singular_in_the_range_are_refused(method, f):
    with pytest.raises(Unsuitable, match="Restarted"):
        sf.funmv(f, MATRICES["advection"] + 2 * np.eye(N), b, method=method)


@pytest.mark.parametrize("name", [f.name for f in OSCILLATIONS])
@pytest.mark.parametrize("kind", ["symmetric", "skew", "advection", "complex"])
def test_taylor_recovers_oscillations(name, kind):
    A, times = MATRICES[kind], [1e-4, -6.0]
    expected = [oscillation(name, t * A, b) for t in times]
    for rtol in (1e-3, 1e-12):
        result = sf.funmv(getattr(functions, name), A, b, times, method=sf.Taylor(), rtol=rtol)
        assert_each_output_within(result, expected, rtol)


def test_taylor_names_a_method_for_other_functions():
    with pytest.raises(Unsuitable, match="Faber"):
        sf.funmv(functions.sqrt, -MATRICES["advection"], b, method=sf.Taylor())


@pytest.mark.parametrize("method", SUBSTEPPING_METHODS, ids=repr)
def test_sums_with_any_weights_and_functions(method):
    A, c, phi = MATRICES["advection"], random_vector(N, seed=2), functions.phi
    rows = [
        (Term(phi(3), 2.0, 0.5), Term(phi(2), 2.0, -3.0)),
        (Term(phi(3), 1.0, 4.0), Term(phi(2), 1.0, 1.0)),
        (Term(functions.cos_sqrt, 3.0), Term(functions.sinc_sqrt, 3.0, 2.0)),
    ]
    expected = [
        phi_sum(2 * A, [0 * b, 0 * b, -3 * c, 0.5 * b], 1),
        phi_sum(A, [0 * b, 0 * b, c, 4 * b], 1),
        oscillation("cos_sqrt", 3 * A, b) + oscillation("sinc_sqrt", 3 * A, 2 * c),
    ]
    assert_each_output_within(Sums(A, rows, Options(method=method)).once([b, c]), expected, 1e-8)


def test_faber_is_frugal_on_a_stencil_and_predicts_its_cost():
    grid = Grid((40, 40), bc="periodic")
    A = 50 * (Laplacian(grid) + Advection(grid, [0.5, 0.28]))  # in [-400, 0] × [-39, 39]
    u = np.random.default_rng(0).random(grid.shape)
    symbol = np.fft.fft2(A @ np.eye(1, grid.size).reshape(grid.shape))
    result = sf.expmv(A, u.ravel(), method=sf.Faber())
    assert_each_output_within(result, np.fft.ifft2(np.exp(symbol) * np.fft.fft2(u)), 1e-8)
    assert result.matvecs < 135

    problem = set_up(A, u.dtype, ((Term(functions.exp, 1.0),),), 1e-8, Budget(), Work())
    assert predicted_products(problem) == pytest.approx(result.matvecs, rel=0.2)
    assert problem.engine.work.matvecs == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "height", "at_worst"),
    [
        *[(None, height, "meets") for height in (100, 1100, 2300, 2500)],
        (sf.Faber(), 100, "meets"),
        (sf.Faber(), 1100, "refuses"),
        (sf.Faber(), 2300, "warns"),
        (sf.Faber(), 2500, "meets"),
        (sf.Leja(), 100, "meets"),
        (sf.Leja(), 1100, "refuses"),
        (sf.Leja(), 2300, "refuses"),
        (sf.Leja(), 2500, "refuses"),
    ],
    ids=str,
)
def test_a_series_on_a_tall_ellipse_is_not_aliased(method, height, at_worst):
    z = np.array([-380, -1 + 1j * height, -2 - 1j * height, -3 + 7j, -150 - 20j])
    job, expected = (lambda z: z * np.exp(z), np.diag(z), np.ones(5)), z * np.exp(z)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.AccuracyWarning)
        try:
            result = sf.funmv(*job, method=method, rtol=1e-6)
        except ValueError as refusal:
            assert at_worst == "refuses" and "ellipse" in str(refusal)
            return
    error = np.linalg.norm(result.value - expected)
    if caught:
        assert at_worst != "meets"
    else:
        assert error <= 1e-6 * np.linalg.norm(expected)
        if (method, height) == (None, 1100) and result.error < error <= 2 * result.error:
            pytest.xfail("the allowance for rounding is too small for a callable f")
    assert error <= result.error
