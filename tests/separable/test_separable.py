"""`Separable` is compared with dense algebra and with exact eigenvectors."""

import math
import tracemalloc

import numba
import numpy as np
import pytest
import scipy.linalg

import stencilfun as sf
from stencilfun import functions
from stencilfun import functions as F
from stencilfun.control.budget import Budget
from stencilfun.core.work import Work
from stencilfun.driver.problem import set_up
from stencilfun.driver.route import Route
from stencilfun.eigenbasis import AxisMatrix
from stencilfun.method import Term
from stencilfun.operators import (
    Advection,
    Diagonal,
    Diffusion,
    Grid,
    Laplacian,
    Robin,
    Stencil,
)
from tests.support import assembly
from tests.support.checks import relative_error
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector

METHOD = sf.Separable()
FACES = [
    "dirichlet",
    "neumann",
    "periodic",
    ("dirichlet", "neumann"),
    ("neumann", "dirichlet"),
    (Robin(1.0, 2.0), "neumann"),
]


@pytest.fixture(params=["products", "fft"])
def either_transform(request, monkeypatch):
    def costs(axis, *_):
        return (1.0, math.inf if request.param == "products" else axis.fft_cost * 1e-9)

    monkeypatch.setattr(AxisMatrix, "costs", costs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_boxes(seed, either_transform):
    rng = np.random.default_rng(seed)
    ndim, order = 1 + seed % 4, int(rng.choice([2, 4, 6]))
    shape = tuple(rng.integers(1, [40, 16, 8, 5][ndim - 1], ndim).tolist())
    bc = [FACES[i] for i in rng.integers(0, 6 if order == 2 else 5, ndim)]
    grid = Grid(shape, spacing=rng.uniform(0.5, 2, ndim).tolist(), bc=bc)
    dtype = np.dtype("dDfF"[rng.integers(4)])
    A, M, b = -Laplacian(grid, order), -assembly.laplacian(grid, order), random_vector(shape, dtype)
    rtol = 1e-12 if np.finfo(dtype).bits == 64 else 1e-4
    cases = [(functions.exp, -0.3), (functions.exp, 2j), (functions.log, 1), (np.tanh, 0.5)]
    for f, t in cases:
        result = sf.funmv(f, A.shift(0.5), b, t, method=METHOD, rtol=rtol)
        expected = hermitian_function(lambda z, f=f, t=t: f(t * (z + 0.5)), M, b)
        assert result.value.dtype == np.result_type(dtype, t)
        assert relative_error(result.value, expected) < rtol / 10
        assert (result.matvecs, result.status) == (0, "bound")


def exact_modes(n, bc, k):
    """Return eigenvector k of the second difference, and its eigenvalue."""
    i = np.arange(n, dtype=np.longdouble)
    pi = 4 * np.arctan(np.longdouble(1))
    angle, wave = {
        "dirichlet": (pi * k / (n + 1), lambda a: np.sin(a * (i + 1))),
        "neumann": (pi * k / n, lambda a: np.cos(a * (i + 0.5))),
        "periodic": (2 * pi * k / n, lambda a: np.cos(a * i + 1)),
        ("neumann", "dirichlet"): (pi * (2 * k - 1) / (2 * n + 1), lambda a: np.cos(a * (i + 0.5))),
    }[bc]
    return wave(angle).astype(float), float(-4 * np.sin(angle / 2) ** 2)


@pytest.mark.parametrize(
    ("n", "bc"), [(50_000, face) for face in FACES[:3]] + [(700, ("neumann", "dirichlet"))]
)
def test_small_eigenvalues_keep_their_digits(n, bc):
    b, eigenvalue = exact_modes(n, bc, 1)
    A = Laplacian(Grid((n,), bc=[bc]))
    for f, t in [(functions.inverse, 1), (functions.exp, -1 / eigenvalue)]:
        result = sf.funmv(f, A, b, t, method=METHOD, rtol=1e-13, project=True)
        error = np.linalg.norm(result.value - f(t * eigenvalue) * b)
        assert error <= result.error <= 1e-13 * np.linalg.norm(result.value)


@pytest.mark.parametrize("shape", [(70, 45, 50), (900, 7, 3), (1, 300, 1, 200), (5, 1100)])
def test_many_blocks_and_transposed_layouts(shape, either_transform):
    modes = [[exact_modes(n, "dirichlet", min(k, n)) for n in shape] for k in (1, 3)]
    waves = [math.prod(np.ix_(*(wave for wave, _ in mode))) for mode in modes]
    eigenvalues = [sum(value for _, value in mode) for mode in modes]
    b, A = 2 * waves[0] + waves[1], Laplacian(Grid(shape))
    for f, t in [(functions.exp, 0.4), (functions.invsqrt, -1.0)]:
        expected = 2 * f(t * eigenvalues[0]) * waves[0] + f(t * eigenvalues[1]) * waves[1]
        result = sf.funmv(f, A, b, t, method=METHOD)
        assert relative_error(result.value, expected) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(81, 2), (2, 81), (80, 3), (3, 80)])
@pytest.mark.parametrize("bc", FACES[:2])
@pytest.mark.parametrize("dtype", [float, complex])
def test_axes_long_enough_to_be_folded(shape, bc, dtype, either_transform):
    A, b = Laplacian(Grid(shape, bc=bc)), random_vector(shape, dtype)
    M = A.tosparse().toarray()
    for f, t in [(np.exp, 3.0), (np.exp, 3j), (np.cos, 3.0)]:
        value = sf.funmv(f, A, b, t, method=METHOD).value
        assert relative_error(value, hermitian_function(lambda z, f=f, t=t: f(t * z), M, b)) < 1e-13


def test_coefficients_that_vary_along_their_own_axis():
    grid = Grid((9, 8), bc="neumann")
    k = [np.linspace(1, 3, 9)[:, None], np.linspace(2, 0.5, 8)[None, :]]
    A, M, b = -Diffusion(grid, k), -assembly.diffusion(grid, k), random_vector(grid.shape)
    expected = hermitian_function(lambda z: np.where(z > 1e-9, abs(z) ** -0.5, 0), M, b)
    value = sf.funmv(functions.invsqrt, A, b, method=METHOD, project=True, rtol=1e-12).value
    assert relative_error(value, expected) < 1e-12
    potential = grid.coordinates[0] ** 2 / 50
    value = sf.expmv(-1j * (A + Diagonal(potential)), b, method=METHOD).value
    M += np.diag(np.broadcast_to(potential, grid.shape).ravel())
    assert relative_error(value, hermitian_function(lambda z: np.exp(-1j * z), M, b)) < 1e-13


def test_complex_hermitian_axis_and_complex_shift():
    grid, weights = Grid((7, 6)), {(1, 0): 1j, (-1, 0): -1j, (0, 1): 1.0, (0, -1): 1.0}
    A, b = (2 + 1j) * Stencil(grid, weights), random_vector(grid.shape)
    expected = hermitian_function(
        lambda z: np.cos((2 + 1j) * z + 0.5j), assembly.stencil(grid, weights.items()), b
    )
    assert relative_error(sf.funmv(np.cos, A.shift(0.5j), b, method=METHOD).value, expected) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["central", "upwind"])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_exponential_of_advection_and_diffusion(scheme, dtype):
    grid, v = Grid((14, 6, 3), bc=["dirichlet", "periodic", "neumann"]), (5.0, -2.0, 0.0)
    A, b = Laplacian(grid) + Advection(grid, v, scheme), random_vector(grid.shape, dtype)
    M = assembly.laplacian(grid) + assembly.advection(grid, v, scheme) + np.eye(grid.size)
    result = sf.expmv(A.shift(1.0), b, [0.1, 2.0], method=METHOD)
    expected = [scipy.linalg.expm(t * M) @ b.ravel() for t in (0.1, 2.0)]
    assert np.linalg.norm(result.value.reshape(2, -1) - expected) <= result.error
    assert result.status == "estimate"
    with pytest.raises(ValueError, match="only exp"):
        sf.funmv(functions.cos, A, b, method=METHOD)


@pytest.mark.parametrize("shape", [(30,), (6, 7, 5)])
def test_sums_and_several_outputs(shape, either_transform):
    grid, times = Grid(shape, bc="neumann"), [0.5, 0.0, 3e4]
    b = [0 * random_vector(shape), *(random_vector(shape, seed=j) for j in (1, 2))]
    value = sf.phimv(Laplacian(grid), b, times, method=METHOD).value
    M = assembly.laplacian(grid)
    for t, output in zip(times[::2], value[::2], strict=True):
        terms = [t**j * hermitian_function(functions.phi(j), t * M, b[j]) for j in (1, 2)]
        assert relative_error(output, sum(terms)) < 1e-10
    assert not value[1].any()


def test_null_space():
    A, b = -Laplacian(Grid((3,), bc="neumann")), np.eye(3)[0]
    value = sf.funmv(functions.sqrt, A, b, method=METHOD, rtol=1e-13).value
    assert value == pytest.approx([0.788675134595, -0.577350269190, -0.211324865405], abs=1e-12)
    with pytest.raises(ValueError, match="project=True"):
        sf.funmv(functions.invsqrt, A, b, method=METHOD)


def test_only_the_eigenvalues_need_be_regular():
    grid = Grid((6, 5))
    A, M, b = (
        Laplacian(grid).shift(3.3),
        assembly.laplacian(grid) + 3.3 * np.eye(30),
        random_vector((30,)),
    )
    for f in (functions.inverse, functions.sign):
        value = sf.funmv(f, A, b, method=METHOD).value
        assert relative_error(value, hermitian_function(f, M, b)) < 1e-12


def test_singular_functions_and_overflow():
    A, b = Laplacian(Grid((5, 5))), random_vector((25,))
    for f, B in [(functions.sqrt, A), (functions.inverse, A.shift(4.0)), (lambda z: z**0.3, A)]:
        with pytest.raises(ValueError, match="singular"):
            sf.funmv(f, B, b, method=METHOD)
    for f, x, t in [(np.exp, b, -200), (np.cosh, b, 200), (np.cosh, b.astype("float32"), 20)]:
        with pytest.raises(sf.ConvergenceError, match="overflow"):
            sf.funmv(f, A, x, t, method=METHOD)


def test_lost_accuracy_is_reported():
    A = Laplacian(Grid((40,)))
    roughest, _ = exact_modes(40, "dirichlet", 40)
    cases = [
        (functions.exp, A, roughest, 20.0),
        (functions.cos, A, roughest, 1e12),
        (functions.exp, A, roughest, 1e12j),
        (functions.inverse, A.shift(1e-13 - exact_modes(40, "dirichlet", 9)[1]), np.ones(40), 1),
        (functions.sign, A.shift(-exact_modes(40, "dirichlet", 9)[1]), np.ones(40), 1),
    ]
    for f, B, b, t in cases:
        with pytest.warns(sf.AccuracyWarning):
            sf.funmv(f, B, b, t, method=METHOD)


def test_unsuitable_operators():
    grid = Grid((6, 6))
    operators = [
        Diffusion(grid, 1 + random_vector(grid.shape) ** 2),
        Laplacian(Grid((6, 6), mask=random_vector((6, 6)) > -1)),
        Laplacian(grid).tosparse(),
        Laplacian(Grid((3000,), bc=[("dirichlet", "neumann")])),
    ]
    for A in map(sf.as_operator, operators):
        with pytest.raises(ValueError, match="Chebyshev"):
            sf.expmv(A, np.ones(A.shape[0]), method=METHOD)
        assert cost(A) == math.inf


def cost(A, f=functions.exp):
    problem = set_up(A, np.dtype(float), ((Term(f, 1.0),),), 1e-8, Budget(), Work())
    return METHOD.cost(Route(METHOD, problem, project=False).deflated_problem).time


def test_exp_is_predicted_to_be_the_cheapest():
    A = -Laplacian(Grid((64, 64, 64)))
    assert 0 < cost(A) < cost(A, functions.sqrt) < math.inf


@pytest.mark.parametrize("f", [functions.exp, functions.phi(1)])
def test_works_within_the_result(f):
    A, b = Laplacian(Grid((96, 96, 96))), random_vector((96, 96, 96))
    sf.funmv(f, A, b, method=METHOD)
    tracemalloc.start()
    sf.funmv(f, A, b, method=METHOD, max_vectors=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * b.nbytes
    with pytest.raises(ValueError, match="max_vectors"):
        sf.phimv(A, [b, b], method=METHOD, max_vectors=1)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_same_bits_for_any_thread_count(either_transform):
    A, b = Laplacian(Grid((67, 70, 61))), random_vector((67, 70, 61))
    former, results = numba.get_num_threads(), []
    try:
        for count in (1, 2):
            numba.set_num_threads(count)
            results.append([sf.funmv(f, A, b, method=METHOD) for f in (np.exp, np.tanh)])
    finally:
        numba.set_num_threads(former)
    for one, two in zip(*results, strict=True):
        assert np.array_equal(one.value, two.value)
        assert one.error == two.error


@pytest.mark.parametrize("method", [None, sf.Separable()], ids=["automatic", "Separable"])
@pytest.mark.parametrize("layer", [1e-19, 0.0])
def test_an_eigenvalue_beside_the_null_space(method, layer):
    k, b = np.ones((48, 1)), np.zeros((48, 40))
    k[20:22], b[:21] = layer, 1
    A = Diffusion(Grid(b.shape, bc="neumann"), [k, 1], "harmonic")
    assert relative_error(sf.expmv(A, b, 2e7, method=method, rtol=1e-4).value, b) <= 1e-4


def test_such_an_eigenvalue_is_not_projected_out_with_the_null_space():
    k, b = np.ones((48, 1)), np.zeros((48, 40))
    k[20], b[:20] = 1e-19, 1
    A = -Diffusion(Grid(b.shape, bc="neumann"), [k, 1], "harmonic")
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(F.inverse, A, b, method=sf.Separable(), project=True)
    assert sf.funmv(F.inverse, -Laplacian(A.grid), b, method=sf.Separable(), project=True).error
