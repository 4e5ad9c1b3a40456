"""These tests check what `integrate` accepts, reports and costs."""

import functools
import tracemalloc

import numba
import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid, Laplacian
from stencilfun.pde import integrate
from stencilfun.sums import Sums
from tests.support.assembly import laplacian
from tests.support.checks import relative_error
from tests.support.matrices import NEUMANN, SPIKE
from tests.support.references import hermitian_function

GRID = Grid((6, 5))
A = Laplacian(GRID)
U0 = np.random.default_rng(0).random(GRID.shape)
# The solution at t = 1 for g = u/2.
EXPECTED = hermitian_function(lambda z: np.exp(z + 0.5), laplacian(GRID), U0)


def half(t, u):
    return 0.5 * u


def in_place(t, u):
    u *= 0.5
    return u


def with_buffer(t, u, buffer=np.empty(GRID.shape)):  # noqa: B008
    return np.multiply(u, 0.5, out=buffer)


@pytest.mark.parametrize(
    ("operator", "g", "u0"),
    [
        (A, half, U0.ravel()),
        (A, in_place, U0),
        (A, with_buffer, U0),
        (A, numba.njit(half), np.asfortranarray(U0)),
        (A.tosparse(), half, U0.ravel()),
        (laplacian(GRID).tolist(), half, U0.ravel()),
        (lambda x: A @ x, half, U0),
    ],
)
def test_forms_of_the_arguments(operator, g, u0):
    before = u0.copy()
    run = integrate(operator, g, (0, 1), u0, rtol=1e-5)
    assert run.u.shape == (2, *u0.shape) and np.array_equal(u0, before)
    assert relative_error(run.u[-1], EXPECTED) < 3e-5


@pytest.mark.parametrize("solver", [sf.Chebyshev(), sf.Restarted(), sf.TimeStepping(), sf.Leja()])
def test_the_solver_can_be_chosen(solver):
    run = integrate(A, half, (0, 1), U0, rtol=1e-4, solver=solver)
    assert relative_error(run.u[-1], EXPECTED) < 3e-4


def test_a_complex_g_makes_the_solution_complex():
    run = integrate(A, lambda t, u: (0.5 + 1j) * u, (0, 1), U0, rtol=1e-5)
    assert relative_error(run.u[-1], np.exp(1j) * EXPECTED) < 3e-5


@pytest.mark.parametrize("dt", [None, 0.1])
def test_an_empty_span_and_a_zero_solution(dt):
    assert np.array_equal(integrate(A, half, (3, 3), U0, dt=dt).u, [U0, U0])
    assert not integrate(A, half, (0, 1), 0 * U0, dt=dt).u.any()


def test_callback_progress_and_step_limits(capsys):
    seen = []
    run = integrate(
        A, half, (0, 1), U0, rtol=1e-3, first_step=2**-7, max_step=0.1, progress=True,
        callback=lambda t, u: seen.append((t, u)),
    )  # fmt: skip
    times = [t for t, _ in seen]
    assert len(times) == run.steps and times[0] == 2**-7 and times[-1] == 1
    assert np.diff(times).max() <= 0.1 + 1e-12 and np.array_equal(seen[-1][1], run.u[-1])
    assert "100%" in capsys.readouterr().err


def test_a_callback_can_end_the_run():
    run = integrate(A, half, (0, 9), U0, dt=0.25, t_eval=[0.1, 5], callback=lambda t, u: t >= 1)
    assert run.t.tolist() == [0.1, 1] and relative_error(run.u[-1], EXPECTED) < 1e-3


@pytest.mark.parametrize(("dt", "latest"), [(None, 1.01), (0.05, 1.3)])
def test_a_blow_up_stops_with_the_trajectory_so_far(dt, latest):
    with pytest.raises(sf.ConvergenceError, match="stopped at t") as caught:
        integrate([[0.0]], lambda t, u: u * u, (0, 2), [1], dt=dt, rtol=1e-3, t_eval=[0, 0.5, 1.5])
    so_far = caught.value.result
    assert so_far.t[:2].tolist() == [0, 0.5] and 0.99 < so_far.t[-1] < latest
    assert so_far.u[1] == pytest.approx(2, rel=1e-3) and np.isfinite(so_far.u).all()


@pytest.mark.parametrize("method", ["etdrk4", "exprb32"])
@pytest.mark.parametrize("dt", [None, 0.125])
@pytest.mark.parametrize("last", [-1, 0.5])
def test_nan_from_g_stops_at_its_time(method, dt, last):
    def g(t, u):
        return half(t, u) if t <= last else np.log(-u)

    with pytest.raises(sf.ConvergenceError, match="g gave NaN") as caught:
        integrate(A, g, (0, 1), U0, method, dt, rtol=1e-3)
    assert caught.value.result.t[-1] == pytest.approx(max(last, 0))


def test_a_step_that_leaves_the_domain_of_g_is_shortened():
    run = integrate([[0.0]], lambda t, u: -np.sqrt(u), (0, 1.9), [1], first_step=1.9, rtol=1e-5)
    assert run.rejected > 0 and run.u[-1] == pytest.approx(0.05**2, rel=1e-2)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_tolerance_below_rounding_warns(dt):
    with pytest.warns(sf.AccuracyWarning, match="rounding"):
        run = integrate(A.shift(0.5), None, (0, 1), U0, dt=dt, rtol=1e-17)
    assert relative_error(run.u[-1], EXPECTED) < 1e-13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "rk4"}, "etdrk4"),
        ({"method": sf.Chebyshev()}, "solver"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": 1e-300}, "too small"),
        ({"dt": 0.1, "max_step": 1}, "adaptive"),
        ({"rtol": -1}, "rtol"),
        ({"t_span": (0, np.inf)}, "finite"),
        ({"t_span": (0, 1, 2)}, "pair"),
        ({"t_eval": [2]}, "within t_span"),
        ({"u0": np.ones(7)}, "u0 has shape"),
        ({"u0": np.nan * U0}, "u0 contains NaN"),
        ({"A": [A, A]}, "species"),
        ({"g": lambda t, u: np.ones(7)}, "value of g has shape"),
        ({"g": lambda t, u: None}, "value of g must hold numbers"),
        ({"g": lambda t, u: 1j * u if t else u}, "complex u0"),
        ({"g": U0}, "function"),
        ({"jacobian": half}, "exprb32"),
        ({"jacobian": lambda t, u: np.ones(7), "method": "exprb32"}, "Jacobian has shape"),
        ({"alpha": 0.5, "method": "exprb32"}, "alpha=1"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"A": A.tosparse(), "u0": U0.ravel(), "boundary": 1}, "Grid"),
        ({"A": lambda t: t * A}, r"constant A0 and g\(t, u\)"),
        ({"boundary": [(lambda t: t, 0), 0]}, "one function of t that returns them all"),
        ({"boundary": lambda t, x, y: t * x}, "lambda t: lambda x, y"),
        ({"boundary": lambda t, x: t * x}, "lambda t: lambda x, y"),
        ({"t_stops": [np.nan]}, "t_stops contains NaN"),
        ({"t_stops": [[0.5]]}, "t_stops must be a sequence"),
        ({"atol": [1e-3, 1e-3]}, "atol"),
        ({"A": [A, A], "u0": [U0, U0], "atol": [1e-3] * 3}, "each of 2 species"),
        ({"A": [A, A], "u0": [U0, U0], "atol": [1e-3, -1]}, "atol must be a non-negative"),
        ({"max_vectors": 5}, r"needs max_vectors=\d+ or more"),
        ({"max_vectors": 20.5}, "max_vectors must be an integer"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        integrate(**{"A": A, "g": half, "t_span": (0, 1), "u0": U0, **change})


@pytest.mark.slow
def test_steps_reuse_their_plans(monkeypatch):
    made, make = [], Sums.__init__
    monkeypatch.setattr(
        Sums, "__init__", lambda *given, **named: made.append(make(*given, **named))
    )
    solve = functools.partial(integrate, A, u0=U0, solver=sf.Chebyshev())
    assert solve(half, (0, 1), dt=0.02).steps == 50 and len(made) == 4
    run = solve(lambda t, u: np.sin(t) + u / 4, (0, 20), method="etdrk2", rtol=1e-4)
    assert len(made) < run.steps / 2


@pytest.mark.parametrize("method", ["etdrk4", "exprb32"])
def test_memory_does_not_grow_with_the_steps(method):
    u0 = np.random.default_rng(0).random((24, 24, 48))
    L = Laplacian(Grid(u0.shape))

    def peak(steps):
        tracemalloc.start()
        integrate(L, lambda t, u: u - u * u, (0, steps / 8), u0, method, 1 / 8, 1e-4)
        vectors = tracemalloc.get_traced_memory()[1] / u0.nbytes
        tracemalloc.stop()
        return vectors

    peak(2)  # compiles
    assert peak(16) < peak(4) + 1 < 32


def test_far_fewer_products_than_explicit_steps_need():
    rng = np.random.default_rng(0)
    D = Diffusion(Grid((12, 12, 12), bc="neumann"), 1 + 2 * rng.random((12, 12, 12)))
    run = integrate(D, lambda t, u: 0.01 * (u - u**3), (0, 500), rng.random(12**3), rtol=5e-5)
    explicit = 4 * 500 * (12 * 3) / 2.78  # classical Runge-Kutta at the limit of its stability
    assert run.matvecs < explicit / 4 and run.evaluations < 175


@pytest.mark.parametrize("shape", [(7,), (6, 5), (3, 4, 5)])
def test_boundary_values_that_depend_on_the_coordinates(shape):
    """A linear function is steady, and with a factor of 1 + t it is kept up by a known source."""
    grid = Grid(shape, extent=[(1, 2)] * len(shape))
    linear = [lambda x: 2 * x, lambda x, y: 2 * x - y, lambda x, y, z: x + y + z][len(shape) - 1]
    L, u0 = Laplacian(grid), linear(*grid.coordinates)
    steady = linear if len(shape) > 1 else (linear, linear)
    assert relative_error(integrate(L, None, (0, 1), u0, boundary=steady).u[-1], u0) < 1e-9

    def moving(t):
        return lambda *point: (1 + t) * linear(*point)

    run = integrate(L, lambda t, u: u0, (0, 1), u0, boundary=moving)
    assert relative_error(run.u[-1], 2 * u0) < 1e-6


def test_a_function_of_one_argument_is_one_of_time():
    def solve(boundary):
        return integrate(Laplacian(Grid(5)), None, (0, 1), np.zeros(5), boundary=boundary).u

    expected = solve(lambda t: np.sin(t))
    assert np.array_equal(solve(np.sin), expected)
    with pytest.warns(UserWarning, match="taken for one of time") as caught:
        assert np.array_equal(solve(lambda x: np.sin(x)), expected)
    assert caught[0].filename == __file__


def test_a_later_coordinate_may_be_called_tau_but_not_t():
    with pytest.raises(ValueError, match="change in time"):
        integrate(A, None, (0, 1), U0, boundary=lambda x, t: x + t)
    named = integrate(A, None, (0, 1), U0, boundary=lambda r, tau: r + tau)
    assert np.array_equal(named.u, integrate(A, None, (0, 1), U0, boundary=lambda x, y: x + y).u)


def test_boundary_values_for_an_operator_of_the_users_own():
    class Cooling(sf.core.Operator):
        def apply(self, x):
            return -x

        def boundary_source(self, values, wall):
            return np.full(3, values)

    custom = 2 * Cooling((3,), float, sf.core.Facts())
    u = integrate(custom, None, (0, 1), np.zeros(3), boundary=5.0).u[-1]
    assert np.allclose(u, -5 * np.expm1(-2), rtol=1e-6)


@pytest.mark.parametrize("step", ["dt", "max_step"])
def test_too_many_steps_are_refused(step):
    with pytest.raises(ValueError, match=r"1e\+10 steps"):
        sf.pde.integrate(NEUMANN, None, (0, 1), SPIKE, **{step: 1e-10})
