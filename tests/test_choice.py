"""The automatic choice."""

import numpy as np
import pytest
import scipy.sparse
from assembly import hermitian_function, relative_error

import stencilfun as sf
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian

F = sf.functions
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
