"""Every method reproduces small problems whose answers are known in closed form."""

import math

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import GraphLaplacian, Grid, Laplacian
from tests.support.checks import assert_twelve_digit_answer
from tests.support.matrices import line
from tests.support.methods import SYMMETRIC_ONLY, declined_by
from tests.support.vectors import unit


def test_a_constant_source(solve):
    assert_twelve_digit_answer(solve(sf.phimv, line(2), [np.zeros(2), np.ones(2)]), 0.632120558829)


@declined_by(sf.Separable, sf.RationalKrylov, *SYMMETRIC_ONLY)
def test_a_rotation_at_close_times(solve):
    t = np.array([60, 60.5])
    result = solve(sf.expmv, [[0, -1], [1, 0]], unit(2), t=t)
    assert_twelve_digit_answer(result, np.column_stack([np.cos(t), np.sin(t)]))


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_phi_does_not_cancel(solve, k):
    near_zero = [0.9999995000001667, 0.499999833333375, 0.1666666250000083, 0.04166665833333472]
    result = solve(sf.funmv, F.phi(k), line(1), [1.0], t=0.5e-6, rtol=1e-13)
    assert result.value[0] == pytest.approx(near_zero[k - 1], rel=1e-13)
    for t in (1e-9, 1, 1e3, 1e12):
        assert_twelve_digit_answer(
            solve(sf.funmv, F.phi(k), line(8, "neumann"), np.ones(8), t), 1 / math.factorial(k)
        )


@pytest.mark.parametrize("assembled", [False, True])
@declined_by(sf.Taylor, sf.TimeStepping, sf.ResidualTime)
@declined_by(sf.Separable, assembled=True)
def test_singular_operators(solve, assembled):
    A = -line(3, "neumann").tosparse() if assembled else -line(3, "neumann")
    result = solve(sf.funmv, F.sqrt, A, unit(3))
    assert result.value.dtype == np.float64
    assert_twelve_digit_answer(result, [0.788675134595, -0.577350269190, -0.211324865405])
    with pytest.raises(ValueError, match="null space"):
        solve(sf.funmv, F.invsqrt, A, unit(3))
    modes = np.array([3, 0, -3]) / 6 + np.array([1, -2, 1]) / 6 / math.sqrt(3)
    assert_twelve_digit_answer(solve(sf.funmv, F.invsqrt, A, unit(3), project=True), modes)


@pytest.mark.parametrize(
    ("bc", "expected"),
    [
        ("neumann", 1),
        (["dirichlet", "neumann"], 1 / math.e),
        ("dirichlet", [[0.176568963139, 0.244692552627, 0.176568963139]] * 2),
    ],
)
def test_boundaries(solve, bc, expected):
    assert_twelve_digit_answer(
        solve(sf.expmv, Laplacian(Grid((2, 3), bc=bc)), np.ones((2, 3))), expected
    )


def test_a_boundary_value_that_grows_with_time(solve):
    A = line(3)
    result = solve(sf.phimv, A, [np.zeros(3), np.zeros(3), A.boundary_source((1, 0))])
    assert_twelve_digit_answer(result, [0.298184842231, 0.072553761668, 0.014351021422])


@declined_by(sf.Separable)
def test_loops_and_isolated_nodes(solve):
    L = GraphLaplacian(scipy.sparse.csr_array([[3, 1, 0], [1, 0, 0], [0, 0, 0]]), "symmetric")
    assert_twelve_digit_answer(
        solve(sf.expmv, L, [1, 0, 1], t=-1), [0.857300959372, 0.285398081256, 1]
    )
