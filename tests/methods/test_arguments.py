"""Every method accepts every kind of time, number type, operator and output array."""

import math

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun.operators import GraphLaplacian, Grid, Laplacian, Stencil
from tests.support.checks import assert_twelve_digit_answer
from tests.support.matrices import line
from tests.support.methods import SYMMETRIC_ONLY, declined_by
from tests.support.references import HEAT_ON_THREE_POINTS
from tests.support.vectors import unit


def test_times_in_any_order(solve, method):
    A = line(64, "periodic")
    result = solve(sf.expmv, A, unit(64), t=(7, 0, 0.3, 1, 0.3))
    first = [0.107615251671, 1, 0.599327203080, 0.308508322554, 0.599327203080]
    assert result.value[:, 0] == pytest.approx(first, abs=1e-8)
    if method != sf.Chebyshev(summation="clenshaw"):  # which sums each output on its own
        assert result.matvecs <= 1.5 * solve(sf.expmv, A, unit(64), t=7).matvecs


@declined_by(sf.MultiShift)
def test_a_complex_time_with_a_real_vector(solve):
    result = solve(sf.expmv, line(2, "neumann"), unit(2), t=1j * math.pi / 4)
    assert_twelve_digit_answer(result, [(1 - 1j) / 2, (1 + 1j) / 2])


@pytest.mark.parametrize("dtype", [np.int8, bool])
@declined_by(sf.Separable)
def test_small_integer_types(solve, dtype):
    L = GraphLaplacian(scipy.sparse.csr_array((1 - np.eye(200)).astype(dtype)))
    result = solve(sf.expmv, L, unit(200).astype(int), t=-0.01)
    assert_twelve_digit_answer(result, np.where(unit(200), 0.139658606820, 0.004323323584), 1.01e-8)


def test_output_buffers(solve):
    u = unit(2)
    for _ in range(2):
        result = solve(sf.expmv, line(2, "neumann"), u, t=0.5, out=u, rtol=1e-9)
    assert result.value is u
    assert_twelve_digit_answer(result, [0.567667641618, 0.432332358382])
    before = u.copy()
    with pytest.raises(ValueError, match="complex"):
        solve(sf.expmv, line(2, "neumann"), u, t=1j, out=u)
    assert np.array_equal(u, before)


@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Chebyshev, *SYMMETRIC_ONLY)
@declined_by(sf.Separable, opaque=True)
def test_symmetry_is_not_assumed(solve, opaque):
    shift = Stencil(Grid(40, bc="periodic"), {-1: 1, 0: -1})
    A = (lambda x: shift @ x) if opaque else shift
    with pytest.raises(ValueError, match="Hermitian"):
        solve(sf.expmv, sf.as_operator(A, hermitian=True), unit(40), t=3)
    poisson = [math.exp(-3) * 3**k / math.factorial(k) for k in range(40)]
    assert_twelve_digit_answer(solve(sf.expmv, A, unit(40), t=3), poisson)


@pytest.mark.parametrize("shape", [(127, 61), (127, 261)])
def test_repeatability(solve, threads, shape):
    A, spike = Laplacian(Grid(shape, bc="periodic")), np.zeros(shape)
    spike[40, 30], values = 1, []
    for count in (1, 2, 3):
        threads(count)
        np.random.seed(count)
        values.append(solve(sf.expmv, A, spike, t=2).value)
        assert np.random.random() == np.random.RandomState(count).random()
    assert all(np.array_equal(value, values[0]) for value in values)
    assert values[0].max() == pytest.approx(0.042849795390, abs=2e-9)
    assert values[0].sum() == pytest.approx(1, abs=1e-8 * 0.15 * math.sqrt(spike.size))


@declined_by(sf.Separable)
def test_a_product_and_nothing_else(solve):
    assert_twelve_digit_answer(
        solve(sf.expmv, lambda x: np.convolve(x, [1, -2, 1], "same"), unit(3)), HEAT_ON_THREE_POINTS
    )


def test_coinciding_sizes(solve):
    block = np.outer(unit(3), unit(3, 1))
    assert_twelve_digit_answer(
        solve(sf.expmv, line(3), block), np.outer(HEAT_ON_THREE_POINTS, unit(3, 1))
    )
    result = solve(sf.expmv, line(3), block, t=[0, 1, 0])
    assert_twelve_digit_answer(result, [block, np.outer(HEAT_ON_THREE_POINTS, unit(3, 1)), block])
