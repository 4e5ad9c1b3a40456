"""The Krylov methods are compared with dense answers."""

import functools
import math
import runpy
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse as sp

import stencilfun as sf
from stencilfun import functions as fn
from stencilfun.krylov import compressed, quadrature
from stencilfun.operators import Diffusion, Grid, Laplacian
from tests.support import ROOT
from tests.support.checks import relative_error
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector

GENERAL = [
    sf.Arnoldi(),
    sf.Arnoldi(extraction="harmonic"),
    sf.Restarted(12),
    sf.Restarted(10, 3, "harmonic"),
    sf.Quadrature(12, extraction="radau"),
    sf.Quadrature(10, 4),
]
HERMITIAN = [*GENERAL, sf.TwoPassLanczos(), sf.CompressedLanczos(32)]
DEFAULTS = [sf.Arnoldi(), sf.Restarted(), sf.TwoPassLanczos(), sf.CompressedLanczos()]


def second_difference(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def first_difference(n):
    return sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)).tocsr()


POISSON = sp.kronsum(second_difference(17), second_difference(16)).tocsr()
ADVECTION = sp.kronsum(second_difference(10) + 0.8 * first_difference(10), second_difference(9))
POISSON_EIGEN = np.linalg.eigh(POISSON.toarray())


def on_poisson(f, b):
    values, Q = POISSON_EIGEN
    return (Q * f(values)) @ (Q.T @ b)


def assert_meets(result, expected, rtol):
    assert relative_error(result.value, expected) <= rtol
    assert np.linalg.norm(result.value - expected) <= result.error + 1e-13 * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("method", HERMITIAN, ids=repr)
def test_several_functions_and_times_come_from_one_basis(method):
    b, times = random_vector(272), [2.0, 0.5]
    pairs = [(fn.invsqrt, lambda z: z**-0.5), (fn.log, np.log), (fn.power(1.5), lambda z: z**1.5)]
    result = sf.funmv([f for f, _ in pairs], POISSON, b, t=times, method=method)
    for values, (_, f) in zip(result.value, pairs, strict=True):
        for value, t in zip(values, times, strict=True):
            assert relative_error(value, on_poisson(lambda z, f=f, t=t: f(t * z), b)) <= 1e-8
    assert result.matvecs < 2 * sf.funmv(fn.invsqrt, POISSON, b, method=method).matvecs


@pytest.mark.parametrize("method", HERMITIAN, ids=repr)
@pytest.mark.parametrize("t", [-40.0, 15j])
def test_exponential_has_a_bound_that_holds(method, t):
    b = random_vector(272)
    result = sf.expmv(POISSON, b, t=t, method=method)
    assert_meets(result, on_poisson(lambda z: np.exp(t * z), b), 1e-8)
    if t == 15j:
        assert result.status == "bound"


@pytest.mark.parametrize("method", GENERAL, ids=repr)
@pytest.mark.parametrize("turn", [1, 1 + 0.3j])
def test_nonnormal_operator(method, turn):
    A, b = turn * ADVECTION, random_vector(90)
    expected = scipy.linalg.expm(-6 * A.toarray()) @ b
    assert_meets(sf.expmv(A, b, t=-6, method=method), expected, 1e-8)
    expected = np.linalg.solve(scipy.linalg.sqrtm(A.toarray()), b)
    assert_meets(sf.funmv(fn.invsqrt, A, b, method=method), expected, 1e-8)


@pytest.mark.parametrize("method", HERMITIAN[2:], ids=repr)
def test_single_precision_callable(method):
    A, b = POISSON.astype(np.float32), random_vector(272).astype(np.float32)
    result = sf.funmv(fn.sqrt, lambda x: A @ x, b, method=method)
    assert result.value.dtype == np.float32
    assert relative_error(result.value, on_poisson(np.sqrt, b)) <= 1e-4


@pytest.mark.parametrize("method", [sf.Arnoldi(), sf.Restarted(40), sf.TwoPassLanczos()], ids=repr)
def test_stiff_problem_is_not_stopped_by_small_updates(method):
    A, b = -(301**2) * second_difference(300), random_vector(300)
    result = sf.funmv(lambda z: np.exp(z), lambda x: A @ x, b, t=0.03, method=method, rtol=1e-6)
    assert_meets(result, hermitian_function(np.exp, 0.03 * A.toarray(), b), 1e-6)


@pytest.mark.parametrize("method", HERMITIAN[2:], ids=repr)
def test_eigenvalue_that_b_barely_shows_is_found(method):
    values, b = np.append(np.linspace(-1, 0, 299), 30.0), np.append(np.ones(299), 1e-11)
    result = sf.expmv(lambda x: values * x, b, method=method, rtol=1e-2)
    assert relative_error(result.value, np.exp(values) * b) <= 1e-2


@pytest.mark.parametrize("method", DEFAULTS, ids=repr)
def test_small_operators_end_exactly_for_any_function(method):
    A, b = second_difference(12).toarray() - 1.5 * np.eye(12), random_vector(12)
    for f in (fn.sign, fn.indicator(0, 1), fn.inverse, np.abs, lambda z: np.floor(z)):
        result = sf.funmv(f, A, b, method=method)
        assert relative_error(result.value, hermitian_function(f, A, b)) < 1e-12
        assert result.matvecs <= 12
    result = sf.expmv(A, b, t=1e6j, method=method)
    assert relative_error(result.value, hermitian_function(lambda z: np.exp(1e6j * z), A, b)) < 1e-8


@pytest.mark.parametrize("method", HERMITIAN[2:], ids=repr)
def test_sign_of_an_indefinite_operator(method):
    values, b = np.append(np.linspace(-2, -0.3, 130), np.linspace(0.2, 3, 170)), random_vector(300)
    result = sf.funmv(fn.sign, sp.diags_array(values), b, t=-2, method=method)
    assert_meets(result, -np.sign(values) * b, 1e-8)


@pytest.mark.parametrize("method", HERMITIAN, ids=repr)
@pytest.mark.parametrize("f", [fn.log, fn.invsqrt])
def test_function_that_is_singular_on_the_spectrum_is_refused(method, f):
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(f, -POISSON, random_vector(272), method=method)


def test_square_root_with_an_undeclared_null_space():
    line = second_difference(17).tolil()
    line[0, 0] = line[-1, -1] = 1
    A, b = sp.kronsum(line, line).tocsr(), random_vector(289)
    expected = hermitian_function(lambda z: np.sqrt(z * (z > 1e-12)), A.toarray(), b)
    result = sf.funmv(fn.sqrt, lambda x: A @ x, b, method=sf.TwoPassLanczos())
    assert relative_error(result.value, expected) <= 1e-8


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (fn.log1p_over_z, lambda z: np.log1p(z) / z),
        (fn.stieltjes(lambda s: 1 / (np.pi * np.sqrt(s - 2)), start=2), lambda z: (z + 2) ** -0.5),
        (fn.inverse, lambda z: 1 / z),
        (fn.cos, np.cos),
    ],
)
def test_quadrature_rules(f, scalar):
    b = random_vector(272)
    result = sf.funmv(f, POISSON, b, t=3, rtol=1e-11, method=sf.Quadrature(8))
    assert_meets(result, on_poisson(lambda z: scalar(3 * z), b), 1e-11)


@pytest.mark.parametrize("f", [lambda z: z**-0.5, lambda z: 1 / (1 + z), fn.exp_power(0.5)])
def test_restarts_serve_functions_without_an_integral_form(f):
    b = random_vector(272)
    assert_meets(sf.funmv(f, POISSON, b, method=sf.Restarted(10)), on_poisson(f, b), 1e-8)


def test_deflation_saves_products():
    count = functools.partial(sf.funmv, fn.invsqrt, POISSON, random_vector(272))
    assert count(method=sf.Quadrature(8, 4)).matvecs < 0.7 * count(method=sf.Quadrature(8)).matvecs


def test_quadrature_work_per_cycle_does_not_grow(monkeypatch):
    nodes, update = [], quadrature.quadrature_update

    def counted(g, cycle):
        nodes.append(g.count)
        return update(g, cycle)

    monkeypatch.setattr(quadrature, "quadrature_update", counted)
    A, b = second_difference(100), random_vector(100)
    result = sf.funmv(fn.invsqrt, A, b, method=sf.Quadrature(10))
    assert_meets(result, hermitian_function(lambda z: z**-0.5, A.toarray(), b), 1e-8)
    assert len(nodes) > 200
    assert max(nodes) <= 2 * nodes[10]


def skewed(skew):
    return POISSON + skew * sp.eye_array(272, k=1) + 0.3 * sp.eye_array(272)


@functools.cache
def dense_root_and_heat(skew):
    A = skewed(skew).toarray()
    return scipy.linalg.sqrtm(A), scipy.linalg.expm(-3 * A)


@pytest.mark.slow
@pytest.mark.parametrize("block", ["classical", "global", "loop-interchange"])
@pytest.mark.parametrize("skew", [0, 0.3, 0.3j])
def test_block_inner_products(block, skew):
    A, B = skewed(skew), random_vector((272, 4))
    B[:, 2], B[:, 3] = B[:, 0] - 2 * B[:, 1], 1e-6 * B[:, 3]
    method = sf.Quadrature(8, block=block)
    root, heat = dense_root_and_heat(skew)
    for result, expected, rtol in [
        (sf.funmv(fn.sqrt, A, B, method=method, rtol=1e-10), root @ B, 1e-10),
        (sf.funmv(fn.sqrt, A, root @ B, method=method), A @ B, 1e-8),
        (sf.expmv(A, B, t=-3, method=method), heat @ B, 1e-8),
    ]:
        assert_meets(result, expected, rtol)
        assert max(map(relative_error, result.value.T, expected.T)) <= rtol


def test_dependent_columns_cost_nothing():
    B, method = random_vector((272, 2)), sf.Quadrature(10, block="classical")
    alone = sf.funmv(fn.invsqrt, POISSON, B, method=method)
    mixed = sf.funmv(fn.invsqrt, POISSON, B @ random_vector((2, 6)), method=method)
    assert (
        relative_error(mixed.value, on_poisson(lambda z: z**-0.5, B @ random_vector((2, 6))))
        <= 1e-8
    )
    assert mixed.matvecs <= alone.matvecs + 20


@pytest.mark.parametrize(("f", "t"), [(fn.invsqrt, 1), (fn.exp, -3000), (fn.sqrt, 1)])
def test_compression_keeps_the_steps_of_full_lanczos(monkeypatch, f, t):
    monkeypatch.setattr(compressed, "second_pass", None)
    values, b = np.linspace(1e-3, 1, 2000), random_vector(2000)
    solve = functools.partial(sf.funmv, f, sp.diags_array(values), b, t=t)
    result = solve(method=sf.CompressedLanczos())
    assert_meets(result, f(t * values) * b, 1e-8)
    assert 128 < result.matvecs <= 1.05 * solve(method=sf.Arnoldi()).matvecs


def test_second_pass_repairs_a_basis_too_small_to_compress_into():
    b = random_vector(272)
    result = sf.funmv(fn.invsqrt, POISSON, b, method=sf.CompressedLanczos(8), rtol=1e-11)
    assert_meets(result, on_poisson(lambda z: z**-0.5, b), 1e-11)


@pytest.mark.parametrize("method", [*DEFAULTS, sf.Quadrature()], ids=repr)
def test_peak_memory_is_within_the_budget(method):
    A = Laplacian(Grid((40, 40, 40))).shift(-3)
    b = random_vector((40, 40, 40))
    budget = 4 if method == sf.TwoPassLanczos() else 24
    solve = functools.partial(sf.funmv, fn.invsqrt, -A, b, rtol=1e-6, method=method)
    solve(max_vectors=budget)
    tracemalloc.start()
    solve(max_vectors=budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= (budget + 0.5) * b.nbytes


@pytest.mark.parametrize("method", HERMITIAN, ids=repr)
def test_running_out_of_products_leaves_a_partial_result(method):
    b = random_vector(272)
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as failure:
        sf.funmv(fn.sqrt, POISSON, b, method=method, max_matvecs=25)
    assert failure.value.result.matvecs <= 25
    assert 1e-8 < relative_error(failure.value.result.value, on_poisson(np.sqrt, b)) < 1e-2


def test_stagnation_is_reported():
    shift = sp.eye_array(60, k=1) + sp.eye_array(60, k=-59) + 0.3 * sp.eye_array(60)
    with pytest.raises(sf.ConvergenceError, match="stagnates"):
        sf.funmv(
            fn.inverse, shift, random_vector(60), method=sf.Restarted(2, extraction="harmonic")
        )


@pytest.mark.parametrize("method", [sf.TwoPassLanczos(), sf.Restarted(20)], ids=repr)
def test_hopeless_time_is_refused_at_once(method):
    with pytest.raises(sf.ConvergenceError, match="products are needed") as failure:
        sf.expmv(second_difference(9000), random_vector(9000), t=1e9j, method=method)
    assert failure.value.result.matvecs < 50


def test_unreachable_tolerance_warns():
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(
            fn.inverse, POISSON, random_vector(272), rtol=1e-15, method=sf.TwoPassLanczos()
        )
    assert relative_error(result.value, on_poisson(lambda z: 1 / z, random_vector(272))) < 1e-12


@pytest.mark.parametrize(
    "call",
    [
        lambda: sf.Arnoldi(0),
        lambda: sf.Restarted(10, -1),
        lambda: sf.Restarted(extraction="ritz"),
        lambda: sf.Quadrature(block="other"),
        lambda: sf.Quadrature(10, 2, block="classical"),
        lambda: sf.expmv(ADVECTION, random_vector(90), method=sf.TwoPassLanczos()),
        lambda: sf.expmv(ADVECTION, random_vector(90), method=sf.Restarted(30), max_vectors=10),
        lambda: sf.funmv(np.tanh, POISSON, random_vector(272), method=sf.Quadrature()),
    ],
)
def test_bad_settings_are_refused(call):
    with pytest.raises(ValueError, match=r"must be|use|Use"):
        call()


@pytest.mark.slow
def test_updates_that_cancel_completely_are_an_error():
    with pytest.raises(sf.ConvergenceError, match="no correct digits"):
        sf.expmv(POISSON, random_vector(272), t=200j, method=sf.Quadrature(12))


@pytest.mark.slow
def test_survey_figure_shows_lanczos_pulling_away(tmp_path):
    pytest.importorskip("matplotlib")
    example = runpy.run_path(str(ROOT / "examples" / "survey_figure.py"))
    errors = example["main"](tmp_path / "figure.png")
    gain = errors["minimax"] / errors["Lanczos"]
    assert gain[:5].max() < 2
    assert gain[-1] > 5
    assert (tmp_path / "figure.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("method", "t"),
    [(sf.Restarted(), 60), (sf.Quadrature(), 60), (sf.RationalKrylov(), 3)],
)
def test_a_projection_that_is_a_jordan_block(method, t):
    A = scipy.sparse.eye_array(1500, k=-1) - scipy.sparse.eye_array(1500)
    poisson = np.exp([k * math.log(t) - t - math.lgamma(k + 1) for k in range(1500)])
    assert relative_error(sf.expmv(A, np.eye(1, 1500)[0], t, method=method).value, poisson) < 1e-8


@pytest.mark.parametrize(
    "kind", [sf.Restarted, sf.Quadrature, sf.CompressedLanczos, sf.MultiShift, sf.TimeStepping]
)
def test_a_default_basis_leaves_room_for_small_matrices(kind):
    b = np.random.default_rng(0).random((40, 41, 42))
    A = Diffusion(Grid(b.shape), 1 + b)
    sf.expmv(A, b, t=3, method=kind(), max_vectors=16)  # compiles
    tracemalloc.start()
    sf.expmv(A, b, t=3, method=kind(), max_vectors=16)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 16 * b.nbytes
