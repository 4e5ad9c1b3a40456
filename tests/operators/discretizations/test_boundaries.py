"""Manufactured solutions show each operator's order at each kind of face."""

import functools

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import stencilfun as sf
from stencilfun.operators import (
    Advection,
    Diffusion,
    Grid,
    Laplacian,
    Robin,
    Stencil,
)
from tests.support.checks import relative_error
from tests.support.matrices import INSULATED, RAMP

ROBIN = Robin(2.0, 0.5)


def u(x, y):
    return np.exp(x) * np.sin(2 * y + 0.3)


def u_y(x, y):
    return 2 * np.exp(x) * np.cos(2 * y + 0.3)


def data(face, derivative, sign):
    if face == "dirichlet":
        return u
    alpha, beta = (face.alpha, face.beta) if isinstance(face, Robin) else (0, 1)
    return lambda x, y: alpha * u(x, y) + beta * sign * derivative(x, y)


def observed_order(error, sizes=(20, 40)):
    return np.log2(error(sizes[0]) / error(sizes[1]))


def solve_error(build, applied, face, n):
    """Solve (A - 1)u = applied - u with the exact boundary values, and return the error."""
    grid = Grid((n, n + 3), extent=[(0, 1), (-0.5, 1)], bc=[face, ("dirichlet", face)])
    A, (x, y) = build(grid).shift(-1), grid.coordinates
    values = [(data(face, u, -1), data(face, u, 1)), (u, data(face, u_y, 1))]
    right = applied(x, y) - u(x, y) - A.boundary_source(values)
    return np.abs(spsolve(A.tosparse().tocsc(), right.ravel()) - u(x, y).ravel()).max()


def diffusion(mean):
    # k is flat across the faces; otherwise its one-sided value costs an order in a given flux.
    def build(grid):
        x, y = grid.coordinates
        return Diffusion(grid, 2 + np.cos(np.pi * x) + 0 * y, mean)

    return build, lambda x, y: -(3 * (2 + np.cos(np.pi * x)) + np.pi * np.sin(np.pi * x)) * u(x, y)


def advection(scheme):
    def build(grid):
        return 0.2 * Laplacian(grid) + Advection(grid, (grid.coordinates[1], -1), scheme)

    return build, lambda x, y: -(0.6 + y) * u(x, y) + u_y(x, y)


CASES = {
    "laplacian": (Laplacian, lambda x, y: -3 * u(x, y), 2),
    "arithmetic": (*diffusion("arithmetic"), 2),
    "harmonic": (*diffusion("harmonic"), 2),
    "central": (*advection("central"), 2),
    "upwind": (*advection("upwind"), 1),
}


@pytest.mark.parametrize("face", ["dirichlet", "neumann", ROBIN])
@pytest.mark.parametrize("name", CASES)
def test_order_with_boundary_values(name, face):
    build, applied, order = CASES[name]
    assert observed_order(lambda n: solve_error(build, applied, face, n), (40, 80)) > order - 0.2


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize(
    ("bc", "wave", "k"),
    [
        ("dirichlet", np.sin, np.pi),
        ("neumann", np.cos, np.pi),
        ("periodic", lambda x: np.sin(x + 1), 2 * np.pi),
        ([("dirichlet", "neumann")], np.sin, 1.5 * np.pi),
    ],
)
def test_high_orders(order, bc, wave, k):
    def error(n):
        grid = Grid(n, extent=(0, 1), bc=bc)
        values = wave(k * grid.coordinates[0])
        return np.abs(Laplacian(grid, order) @ values + k * k * values).max()

    assert observed_order(error) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("n", [1, 2, 7])
def test_boundary_values_of_a_straight_line_are_exact(order, n):
    grid = Grid(n, extent=(0, 2), bc=("dirichlet", "neumann"))
    A = Laplacian(grid, order)
    assert np.abs(A @ (3 - 2 * grid.coordinates[0]) + A.boundary_source((3, -2))).max() < 1e-12


def test_a_mixed_derivative_reads_the_corners():
    grid = Grid((5, 6), extent=(0, 1))
    (x, y), (h, k) = grid.coordinates, grid.spacing
    A = Stencil(grid, {(i, j): i * j / (4 * h * k) for i in (-1, 1) for j in (-1, 1)})
    assert np.allclose(A @ (x * y) + A.boundary_source(lambda x, y: x * y), 1, rtol=0, atol=1e-12)


def test_values_on_a_masks_wall():
    box = Grid((12, 14), extent=(-1, 1))
    x, y = box.coordinates
    inside = (x < 0.1) | (y < 0.2)
    A = Laplacian(Grid(box.shape, extent=(-1, 1), mask=inside))

    def bowl(x, y):
        return x * x + 2 * y * y

    assert relative_error(A @ bowl(x, y) + A.boundary_source(bowl, wall=bowl), 6 * inside) < 1e-13


def test_arrays_of_boundary_values():
    A = Laplacian(Grid((2, 3), spacing=(1, 0.5)))
    source = A.boundary_source([(np.array([1, 2, 3]), 0), (0, np.array([10, 20]))])
    assert np.array_equal(source, [[1, 2, 43], [0, 0, 80]])


def test_coordinates_and_spacing():
    grid = Grid((3, 4, 4), extent=(0, 1), bc=["dirichlet", "neumann", "periodic"])
    assert grid.spacing == (0.25, 0.25, 0.25)
    assert [line.flat[0] for line in grid.coordinates] == [0.25, 0.125, 0]
    assert np.broadcast_shapes(*(line.shape for line in grid.coordinates)) == grid.shape


def test_a_decorator_may_change_what_a_boundary_function_takes():
    radial = functools.wraps(lambda r: r)(lambda x, y: np.hypot(x, y))
    assert np.array_equal(INSULATED.boundary_source(radial), INSULATED.boundary_source(np.hypot))
    runs = [
        sf.pde.integrate(INSULATED, None, (0, 1), RAMP, boundary=f)
        for f in (radial, lambda x, y: np.hypot(x, y))
    ]
    assert np.array_equal(runs[0].u, runs[1].u)
