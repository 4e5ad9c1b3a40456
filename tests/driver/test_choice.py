"""The automatic choice picks a suitable method, and falls back on another if that fails."""

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Advection, Diffusion, GraphLaplacian, Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector

GRID = Grid((30, 31))
RNG = np.random.default_rng(0)
HEAT = Diffusion(GRID, 1 + RNG.random(GRID.shape))
FLOW = HEAT + Advection(GRID, (1, 2))
GROWING = scipy.sparse.random_array((930, 930), density=0.02, rng=RNG)


@pytest.mark.parametrize(
    ("f", "A", "expected"),
    [
        (F.exp, HEAT, sf.Chebyshev),
        (F.exp, 1j * HEAT, sf.Chebyshev),
        (F.invsqrt, -HEAT, sf.Chebyshev),
        (F.invsqrt, -HEAT.tosparse(), sf.TwoPassLanczos),
        (F.exp, lambda x: HEAT @ x, sf.TwoPassLanczos),
        (F.exp, FLOW, sf.Faber),
        (F.exp, FLOW.tosparse(), sf.Faber),
        (F.exp, lambda x: FLOW @ x, sf.TimeStepping),
        (F.exp, GROWING, sf.TimeStepping),
        (F.cos, GROWING, sf.Restarted),
        (F.exp, GROWING.toarray()[:50, :50], sf.Arnoldi),
        (F.invsqrt, -Laplacian(Grid((64, 64, 64))), sf.Separable),
    ],
)
def test_what_is_chosen(f, A, expected):
    size = A.shape[0] if hasattr(A, "shape") else GRID.size
    assert sf.funmv(f, A, np.linspace(0, 1, size)).method == expected()


def test_a_large_graph_with_a_hub():
    n = 100_000
    star = GraphLaplacian((np.zeros(n - 1, int), np.arange(1, n)))
    b = np.random.default_rng(0).random(n)
    result = sf.expmv(star, b, t=-1e-3)
    assert result.method == sf.Quadrature()
    # Its eigenvalues are 0, n and, for vectors on the leaves that sum to zero, 1.
    expected = b.mean() + np.exp(-1e-3) * np.r_[0, b[1:] - b[1:].mean()]
    assert relative_error(result.value, expected) < 1e-8
    assert sf.expmv(star, b, t=-1e-3, max_vectors=6).method == sf.Chebyshev()


@pytest.mark.parametrize("max_vectors", [2, 3, 8])
def test_a_small_memory_budget_is_served(max_vectors):
    b = np.linspace(0, 1, GRID.size)
    value = sf.funmv(F.invsqrt, -HEAT.tosparse(), b, max_vectors=max_vectors).value
    expected = hermitian_function(lambda z: z**-0.5, -HEAT.tosparse().toarray(), b)
    assert relative_error(value, expected) < 1e-8


def test_a_method_that_rounding_defeats_is_followed_by_another():
    """On loose bounds cos of a skew matrix is enormous, and an expansion loses every digit."""
    M = np.random.default_rng(1).standard_normal((60, 60))
    M, b = M - M.T, np.ones(60)
    with pytest.warns(sf.AccuracyWarning):
        sf.funmv(F.cos, M, b, method=sf.Chebyshev())
    result = sf.funmv(F.cos, M, b)
    assert relative_error(result.value, hermitian_function(np.cosh, 1j * M, b)) < 1e-8
    assert result.method == sf.Arnoldi()


def test_an_answer_that_underflows_to_zero_ends_the_search():
    """No method can give zero a relative accuracy, so a second one would run in vain."""
    grid = Grid(300, extent=(0, 1))
    A, b = Laplacian(grid) + Advection(grid, 20.0), np.sin(np.pi * grid.coordinates[0])
    result = sf.expmv(A, b.astype(np.float32), t=2)  # The answer is about exp(-220).
    assert not result.value.any() and result.matvecs <= grid.size


def test_a_later_methods_refusal_does_not_take_an_answer_away():
    z, b = np.append(np.linspace(-2, -1, 8), np.linspace(4, 9, 700)), random_vector(708, seed=5)
    b[:8] *= 1e-8
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.indicator(-5, 1), scipy.sparse.diags_array(z), b, rtol=1e-11)
    assert relative_error(result.value, (z < 1) * b) < 1e-5
