"""Fractional powers and waves against dense eigendecompositions."""

import numpy as np
import pytest
from assembly import diffusion, hermitian_function, laplacian, relative_error
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid, Laplacian
from stencilfun.pde import fractional_diffusion, fractional_solve, integrate, wave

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
    """Zero on the null space."""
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
