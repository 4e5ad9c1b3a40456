"""Every method stops at the right time, and reports it if it cannot succeed."""

import math

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.method import Unsuitable
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import assert_twelve_digit_answer, relative_error
from tests.support.matrices import line
from tests.support.methods import declined_by
from tests.support.references import HEAT_ON_THREE_POINTS, hermitian_function
from tests.support.vectors import unit


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@declined_by(sf.Separable)
def test_breakdown_at_the_first_step(solve, scale):
    result = solve(sf.expmv, -2 * scale * np.eye(4), unit(4) * scale, t=1 / scale)
    assert relative_error(result.value / scale, math.exp(-2) * unit(4)) < 1e-8


def test_a_vector_in_the_null_space(solve):
    assert_twelve_digit_answer(
        solve(sf.expmv, Laplacian(Grid((5, 4), bc="neumann")), np.ones(20), t=1000), 1
    )


def test_nothing_to_do(solve):
    assert not solve(sf.expmv, line(3), np.zeros(3)).value.any()
    assert np.array_equal(
        solve(sf.expmv, line(3), HEAT_ON_THREE_POINTS, t=0).value, HEAT_ON_THREE_POINTS
    )


@pytest.mark.parametrize("kind", [sf.Restarted, sf.Quadrature, sf.TimeStepping, sf.ResidualTime])
@pytest.mark.parametrize("m", [3, 4, 50])
def test_a_restart_length_beyond_the_dimension(kind, m):
    assert_twelve_digit_answer(sf.expmv(line(3), unit(3), method=kind(m)), HEAT_ON_THREE_POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Separable, opaque=True)
def test_stopping_too_early(solve, opaque):
    A, b = 201**2 * line(200), np.random.default_rng(0).standard_normal(200)
    result = solve(sf.expmv, (lambda x: A @ x) if opaque else A, b, t=0.1)
    assert_twelve_digit_answer(result, hermitian_function(np.exp, 0.1 * A.tosparse().toarray(), b))


def test_stopping_too_late(solve, method):
    A, products = line(256, "periodic"), []
    expected = hermitian_function(np.exp, 50 * A.tosparse().toarray(), unit(256))
    assert expected[0] == pytest.approx(0.039944379299, abs=1e-12)
    for rtol in (1e-2, 1e-6, 1e-12):
        result = solve(sf.expmv, A, unit(256), t=50, rtol=rtol)
        assert relative_error(result.value, expected) <= rtol
        assert solve(sf.expmv, 100 * A, unit(256), t=0.5, rtol=rtol).matvecs == result.matvecs
        products.append(result.matvecs)
    assert products[0] < products[1] < products[2] or isinstance(method, sf.Separable)


@declined_by(sf.MultiShift, sf.RationalKrylov)
def test_failure_is_reported(solve, method):
    A = line(512, "periodic")
    value = solve(sf.expmv, A, unit(512), t=100j).value
    assert value[0] == pytest.approx(-0.007520930468 - 0.013481474567j, abs=1e-8)
    if not isinstance(method, sf.Separable):
        with pytest.raises(sf.ConvergenceError, match="max_matvecs") as caught:
            solve(sf.expmv, A, unit(512), t=100j, max_matvecs=20)
        assert caught.value.result.matvecs <= 20


@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Separable, opaque=True)
def test_a_false_interval(solve, opaque):
    A, b = -line(4, "neumann"), np.array([1.0, 2, 4, 8])
    declared = sf.as_operator((lambda x: A @ x) if opaque else A, spectrum=(0, 1))
    try:
        result = solve(sf.expmv, declared, b)
    except Unsuitable:
        raise
    except (ValueError, sf.ConvergenceError) as error:
        assert "spectrum" in str(error)
    else:
        assert_twelve_digit_answer(result, hermitian_function(np.exp, A.tosparse().toarray(), b))


@declined_by(sf.Separable)
def test_overflow_is_named(solve):
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        solve(sf.expmv, 1 - np.eye(800), np.ones(800))
