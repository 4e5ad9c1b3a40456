"""The exponential integrators serve as methods of SciPy's `solve_ivp`."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.reactions import ORDERS, stiff_problem


@pytest.mark.parametrize("name", ["Euler", "ETDRK2", "ETDRK4", "HochOst4", "ExpRB32", "ExpRB43"])
def test_solve_ivp_with_dense_output_and_events(name):
    A, g, profile = stiff_problem(15)
    rtol = 1e-3 if ORDERS[name.lower()] < 4 else 1e-6
    found = solve_ivp(
        lambda t, y: A @ y + g(t, y), (0, 1), profile, getattr(sf.pde, name), [0.25, 1],
        dense_output=True, events=lambda t, y: y[7] - 0.5, A=A, rtol=rtol, atol=0,
    )  # fmt: skip
    assert found.success and found.nfev > 0
    assert relative_error(found.y, np.outer(profile, np.exp([0.25, 1]))) < 3 * rtol
    assert relative_error(found.sol(0.4), np.exp(0.4) * profile) < 3 * rtol
    assert found.t_events[0] == pytest.approx([np.log(2)], rel=10 * rtol)


@pytest.mark.parametrize("jac", [None, lambda t, y: [[-1, 0], [2 * y[0], -100]]])
def test_solve_ivp_without_a_linear_part(jac):
    def fun(t, y):
        return [-y[0], y[0] ** 2 - 100 * y[1]]

    found = solve_ivp(fun, (0, 1), [1, 1 / 98], sf.pde.ExpRB43, jac=jac, rtol=1e-6, atol=0)
    assert relative_error(found.y[:, -1], [np.exp(-1), np.exp(-2) / 98]) < 3e-6
    with pytest.raises(ValueError, match="linear part"):
        solve_ivp(fun, (0, 1), [1, 0], sf.pde.ETDRK4)


def test_solve_ivp_reports_failure():
    found = solve_ivp(lambda t, y: y * y, (0, 2), [1.0], sf.pde.ETDRK4, A=[[0.0]], dt=0.1)
    assert found.status == -1 and "stopped at t" in found.message


@pytest.mark.parametrize("method", [sf.pde.ETDRK4, sf.pde.ExpRB43])
def test_dense_output_can_be_pickled(method):
    A = Laplacian(Grid(6))
    found = solve_ivp(
        lambda t, y: A @ y - y * np.roll(y, 1), (0, 1), np.ones(6), method, dense_output=True, A=A
    )
    times = np.array([0.123, 0.77])
    assert relative_error(pickle.loads(pickle.dumps(found.sol))(times), found.sol(times)) < 1e-5
