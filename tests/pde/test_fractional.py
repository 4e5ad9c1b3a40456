"""Fractional powers and waves are compared with dense eigendecompositions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid, Laplacian
from stencilfun.pde import fractional_diffusion, fractional_solve, integrate, wave
from tests.support.assembly import diffusion, laplacian
from tests.support.checks import relative_error
from tests.support.references import hermitian_function

SHAPE = (10, 12)
L_SHAPE = (np.arange(10)[:, None] < 5) | (np.arange(12) < 6)
GRIDS = {
    "dirichlet": Grid(SHAPE),
    "neumann": Grid(SHAPE, bc="neumann"),
    "mask": Grid(SHAPE, mask=L_SHAPE),
    "neumann mask": Grid(SHAPE, bc="neumann", mask=L_SHAPE),
}
K, B, V = 0.5 + np.random.default_rng(0).random((3, *SHAPE))
every_grid = pytest.mark.parametrize("name", GRIDS)


def operator_and_matrix(name):
    return -Diffusion(GRIDS[name], K), -diffusion(GRIDS[name], K)


def power(z, alpha):
    """Return z^alpha, or zero for an eigenvalue of the null space."""
    return np.where(z > 1e-10, np.maximum(z, 1e-10) ** alpha, 0)


@every_grid
@pytest.mark.parametrize("alpha", [0.05, 0.5, 1, 1.5, 3.2])
def test_solve(name, alpha):
    A, matrix = operator_and_matrix(name)
    result = fractional_solve(A, B, alpha, project="neumann" in name)
    expected = hermitian_function(lambda z: power(z, -alpha), matrix, B)
    assert result.value.shape == SHAPE and relative_error(result.value, expected) < 1e-8


def test_solve_needs_leave_to_project():
    A, matrix = operator_and_matrix("neumann")
    with pytest.raises(ValueError, match="project=True"):
        fractional_solve(A, B, 0.5)
    expected = hermitian_function(lambda z: power(z, -0.5), matrix, B)
    assert relative_error(fractional_solve(A, B - B.mean(), 0.5).value, expected) < 1e-8


def test_solve_for_a_block_on_a_mask():
    A, matrix = operator_and_matrix("mask")
    value = fractional_solve(A, np.stack([B.ravel(), V.ravel()], -1), 0.7).value
    expected = hermitian_function(lambda z: power(z, -0.7), matrix, V)
    assert relative_error(value[:, 1], expected) < 1e-8


@every_grid
@pytest.mark.parametrize("alpha", [0.01, 0.6, 1, 2])
def test_diffusion(name, alpha):
    A, matrix = operator_and_matrix(name)
    times = [2.0, 0, 1e-5]
    for t, value in zip(times, fractional_diffusion(A, B, alpha, times).value, strict=True):
        expected = hermitian_function(lambda z, t=t: np.exp(-t * power(z, alpha)), matrix, B)
        assert relative_error(value, expected) < 1e-8


@pytest.mark.parametrize("t", [0, -0.3, 2j])
def test_diffusion_for_any_time(t):
    A, matrix = operator_and_matrix("neumann")
    expected = hermitian_function(lambda z: np.exp(-t * power(z, 0.5)), matrix, B)
    assert relative_error(fractional_diffusion(A, B, 0.5, t).value, expected) < 1e-8


@pytest.mark.parametrize("function", [fractional_solve, fractional_diffusion])
def test_bad_powers_and_signs_are_named(function):
    A = Laplacian(GRIDS["dirichlet"])
    for alpha in (0, -1, np.nan, 1j):
        with pytest.raises(ValueError, match="alpha"):
            function(-A, B, alpha)
    with pytest.raises(ValueError, match="-A"):
        function(A, B, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dirichlet", "neumann mask"])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_reaction_and_diffusion_with_a_power_for_each_species(name, dt):
    A, matrix = operator_and_matrix(name)
    z, Q = np.linalg.eigh(matrix)
    root, u0 = (Q * power(z, 0.6)) @ Q.T, np.array([B, V]).reshape(2, -1)

    def g(t, w):
        return w[1] - w[0] ** 3, np.cos(t) - w[0]

    def slope(t, y):
        w = y.reshape(2, -1)
        inside = np.tile(matrix.any(axis=0), 2)
        return inside * np.ravel(g(t, w)) - np.concatenate([root @ w[0], matrix @ w[1]])

    expected = solve_ivp(slope, (0, 1), u0.ravel(), t_eval=[0.45, 1], rtol=1e-10, atol=1e-12).y.T
    run = integrate([-A, -A], g, (0, 1), u0, dt=dt, rtol=1e-4, t_eval=[0.45, 1], alpha=[0.6, 1])
    assert relative_error(run.u, expected) < 3e-4


@every_grid
def test_wave(name):
    A, matrix = operator_and_matrix(name)
    times = [7.0, 0, -2.5]
    for t, value in zip(times, wave(A, B, V, times).value, strict=True):
        expected = hermitian_function(lambda z, t=t: np.cos(t * power(z, 0.5)), matrix, B)
        expected += hermitian_function(
            lambda z, t=t: t * np.sinc(t * power(z, 0.5) / np.pi), matrix, V
        )
        assert relative_error(value, expected) < 1e-8


def test_a_wave_from_rest_keeps_its_energy():
    grid = GRIDS["dirichlet"]
    A, matrix = -Laplacian(grid), -laplacian(grid)
    u, velocity = wave(A, B, t=30).value.ravel(), wave(A, 0 * B, -(A @ B), 30).value.ravel()
    assert u @ matrix @ u + velocity @ velocity == pytest.approx(B.ravel() @ matrix @ B.ravel())
    assert relative_error(u, B) > 0.1


def test_bad_waves_are_refused():
    A = -Laplacian(GRIDS["dirichlet"])
    with pytest.raises(ValueError, match="v0 has shape"):
        wave(A, B, np.ones(3))
    with pytest.raises(ValueError, match="too large"):
        wave(A, B, V, 1e300)
    with pytest.raises(sf.ConvergenceError):
        wave(A, B, V, 50, max_matvecs=5)


BOUNDARY_VALUES = {"boundary": [(1.0, lambda x, y: np.sin(y)), -2.0], "wall": 0.5}


def steady_extension(name):
    """Return an operator, its matrix, its boundary values, and their steady extension."""
    A, matrix = operator_and_matrix(name)
    given = BOUNDARY_VALUES if name == "mask" else {"boundary": BOUNDARY_VALUES["boundary"]}
    source = A.boundary_source(*given.values())
    return A, matrix, given, -hermitian_function(lambda z: power(z, -1), matrix, source)


@pytest.mark.parametrize("alpha", [0.4, 1, 1.5])
@pytest.mark.parametrize("name", ["dirichlet", "mask"])
def test_the_power_acts_on_u_less_its_steady_extension(name, alpha):
    A, matrix, given, w = steady_extension(name)
    expected = w + hermitian_function(lambda z: power(z, -alpha), matrix, B)
    assert relative_error(fractional_solve(A, B, alpha, **given).value, expected) < 1e-8
    block = fractional_solve(A, np.stack([B, 0 * B], -1), alpha, **given).value
    assert relative_error(block, np.stack([expected, w], -1)) < 1e-8

    u0 = B if name == "dirichlet" else B * L_SHAPE
    expected = w + hermitian_function(lambda z: np.exp(-2 * power(z, alpha)), matrix, u0 - w)
    assert (
        relative_error(integrate(-A, None, (0, 2), u0, alpha=alpha, **given).u[-1], expected) < 1e-6
    )


@pytest.mark.parametrize("as_a_whole", [False, True])
def test_boundary_values_that_move_under_a_power(as_a_whole):
    """u - w is a sine wave, where w is the straight line between the ends."""
    grid = Grid(15, extent=(0, 1))
    (x,), rate = grid.coordinates, (32 * np.sin(np.pi / 32)) ** 1.2

    def ends(t):
        return np.cos(3 * t), 2 * np.cos(3 * t) if as_a_whole else t

    def g(t, u):
        right = -6 * np.sin(3 * t) if as_a_whole else 1
        return -3 * np.sin(3 * t) * (1 - x) + right * x

    def solution(t):
        return ends(t)[0] * (1 - x) + ends(t)[1] * x + np.exp(-rate * t) * np.sin(np.pi * x)

    run = integrate(Laplacian(grid), g, (0, 1), solution(0), alpha=0.6, boundary=ends, rtol=1e-4)
    assert relative_error(run.u[-1], solution(1)) < 1e-4


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_fluxes_into_a_closed_domain_must_balance_under_a_power(alpha):
    grid = Grid(20, extent=(0, 1), bc="neumann")
    L, line = Laplacian(grid), grid.coordinates[0] - 0.5
    assert (
        relative_error(fractional_solve(-L, 0 * line, alpha, boundary=(-1, 1)).value, line) < 1e-8
    )
    run = integrate(L, None, (0, 20), np.ones(20), alpha=alpha, boundary=(-1, 1))
    assert relative_error(run.u[-1], 1 + line) < 1e-6
    with pytest.raises(ValueError, match="add up to zero"):
        integrate(L, None, (0, 1), line, alpha=alpha, boundary=(0, 1))
    with pytest.raises(ValueError, match="add up to zero"):
        fractional_solve(-L, line, alpha, boundary=(0, 1))


def test_a_source_may_balance_the_fluxes_of_an_ordinary_poisson_equation():
    grid = Grid(20, extent=(0, 1), bc="neumann")
    parabola = grid.coordinates[0] ** 2 / 2
    u = fractional_solve(-Laplacian(grid), -np.ones(20), 1, boundary=(0, 1), project=True).value
    assert relative_error(u, parabola - parabola.mean()) < 1e-8


@pytest.mark.parametrize(
    ("A", "boundary", "message"),
    [(np.eye(3), 1.0, "on a Grid"), (-Laplacian(Grid(3)), lambda t: t, "function of .t.")],
)
def test_boundary_values_that_a_solve_cannot_take(A, boundary, message):
    with pytest.raises(ValueError, match=message):
        fractional_solve(A, np.ones(3), 0.5, boundary=boundary)
