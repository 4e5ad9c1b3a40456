"""Orders of convergence are measured on steady problems whose solutions are known."""

import numpy as np
import pytest
import scipy.sparse.linalg

from stencilfun.operators import (
    Advection,
    Diagonal,
    Diffusion,
    Grid,
    Laplacian,
    Robin,
    TensorDiffusion,
)
from tests.support.finite_volumes import observed_order


def u(x, y):
    return np.sin(1.3 * x + 0.4) * np.exp(0.7 * y) + x * y


def k(x, y):
    return 1 + 0.5 * np.cos(x + 2 * y)


def K(x, y):
    return [[2 + y * y, 0.9 * k(x, y)], [0.9 * k(x, y), 1.5 + np.sin(x)]]


def velocity(x, y):
    return [1 + x * y, np.cos(2 * x) - y]


def slope(f, axis):
    """Differentiate by a central difference of fourth order."""

    def derivative(*point):
        def at(step):
            return f(*(x + 1e-3 * step * (a == axis) for a, x in enumerate(point)))

        return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / 12e-3

    return derivative


def divergence(flux, power=0):
    def total(x, y):
        radial = slope(lambda x, y: x**power * flux(x, y)[0], 0)(x, y) / x**power
        return radial + slope(lambda x, y: flux(x, y)[1], 1)(x, y)

    return total


def gradient(x, y):
    return slope(u, 0)(x, y), slope(u, 1)(x, y)


def conducted(x, y):
    return [a * gradient(x, y)[0] + b * gradient(x, y)[1] for a, b in K(x, y)]


def square(n, bc, stretched, **settings):
    if not stretched:
        return Grid((n, n), extent=(0.5, 1.5), bc=bc)
    s = np.linspace(0, 1, n + 1)
    return Grid.from_edges(
        [0.5 + np.expm1(2 * s) / np.expm1(2), 0.5 + (s + s**2) / 2], bc, **settings
    )


def error(A, applied, values):
    """Return the error in the solution of u - Au = f, where `applied` is the exact Au."""
    exact, matrix = u(*A.grid.coordinates), A.tosparse()
    load = exact - applied(*A.grid.coordinates) + A.boundary_source(values)
    found = scipy.sparse.linalg.spsolve(scipy.sparse.eye_array(A.shape[0]) - matrix, load.ravel())
    return np.sqrt(np.mean((found - exact.ravel()) ** 2))


def conditions(kind, n, derivative, stretched=False):
    """Return the faces and their values, where `derivative(axis)` is a function of x and y."""
    along = [line.ravel() for line in square(n, "neumann", stretched).coordinates][::-1]

    def alpha(s):
        return {"neumann": 0 * s, "robin": 2 + 0 * s, "patchy": np.maximum(s - 1, 0) * 5}[kind]

    def value(axis, side):
        return lambda x, y: alpha((y, x)[axis]) * u(x, y) + side * derivative(axis)(x, y)

    if kind == "dirichlet":
        return kind, u
    bc = kind if kind == "neumann" else [Robin(alpha(s)) for s in along]
    return bc, [(value(axis, -1), value(axis, 1)) for axis in (0, 1)]


KINDS = pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "patchy"])


@KINDS
@pytest.mark.parametrize("geometry", ["cartesian", "cylindrical"])
def test_the_laplacian_on_stretched_cells(kind, geometry):
    errors = []
    for n in (16, 32):
        bc, values = conditions(kind, n, lambda axis: slope(u, axis), stretched=True)
        A = Laplacian(square(n, bc, True, geometry=geometry))
        errors.append(error(A, divergence(gradient, geometry == "cylindrical"), values))
    assert observed_order(errors) > 1.9


@pytest.mark.parametrize("mean", ["arithmetic", "harmonic"])
@pytest.mark.parametrize("stretched", [False, True])
def test_a_capacity(mean, stretched):
    errors, flow = [], divergence(lambda x, y: [k(x, y) * p for p in gradient(x, y)])
    for n in (24, 48):
        grid = square(n, "dirichlet", stretched)
        x, y = grid.coordinates
        A = Diffusion(grid, k(x, y), mean, capacity=1 + x * x * y)
        errors.append(error(A, lambda x, y: flow(x, y) / (1 + x * x * y), u))
    assert observed_order(errors) > 1.85


@KINDS
@pytest.mark.parametrize("stretched", [False, True])
def test_a_tensor(kind, stretched):
    """Here K[a][a] scales the given values, and so does not vary across its faces."""

    def conormal(axis):
        return lambda x, y: conducted(x, y)[axis] / K(x, y)[axis][axis]

    errors = []
    for n in (24, 48):
        bc, values = conditions(kind, n, conormal, stretched)
        grid = square(n, bc, stretched)
        A = TensorDiffusion(grid, K(*grid.coordinates))
        errors.append(error(A, divergence(conducted), values))
    assert observed_order(errors) > 1.8


@pytest.mark.parametrize("stretched", [False, True])
def test_a_tensor_is_exact_for_a_plane(stretched):
    M, p = np.array([[2.0, 0.7, -0.5], [0.7, 1.0, 0.3], [-0.5, 0.3, 1.5]]), np.array([1, -2, 0.5])
    bc, q = [("dirichlet", "neumann"), (Robin(2, 3), "dirichlet"), "neumann"], M @ p / M.diagonal()
    edges = [np.cumsum(np.random.default_rng(n).uniform(0.2, 1, n + 1)) for n in (4, 5, 3)]
    grid = Grid.from_edges(edges, bc) if stretched else Grid((4, 5, 3), (0.5, 0.7, 1.1), bc)

    def plane(x, y, z):
        return p[0] * x + p[1] * y + p[2] * z

    values = [(plane, q[0]), (lambda *x: 2 * plane(*x) - 3 * q[1], plane), (-q[2], q[2])]
    A = Diagonal(np.arange(1.0, 61).reshape(grid.shape)) @ (
        2 * TensorDiffusion(grid, M)
    ) + 0 * Laplacian(grid)
    residual = A.tosparse() @ plane(*grid.coordinates).ravel() + A.boundary_source(values).ravel()
    assert abs(residual).max() < 1e-10


@pytest.mark.parametrize(("scheme", "order"), [("central", 2), ("upwind", 1)])
@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("stretched", [False, True])
def test_advection(scheme, order, conservative, stretched):
    def applied(x, y):
        carried = sum(v * p for v, p in zip(velocity(x, y), gradient(x, y), strict=True))
        spread = conservative * u(x, y) * divergence(velocity)(x, y)
        return 0.3 * divergence(gradient)(x, y) - carried - spread

    errors = []
    for n in (32, 64):
        grid = square(n, "dirichlet", stretched)
        v = velocity(*np.broadcast_arrays(*grid.coordinates))
        errors.append(
            error(0.3 * Laplacian(grid) + Advection(grid, v, scheme, conservative), applied, u)
        )
    assert abs(observed_order(errors) - order) < 0.2


def test_a_ball_cools_at_the_rate_pi_squared():
    errors = []
    for n in (20, 40):
        grid = Grid.from_edges([np.sin(np.linspace(0, 1, n + 1)) / np.sin(1)], geometry="spherical")
        errors.append(abs(np.linalg.eigvals(Laplacian(grid).tosparse().toarray()).max() + np.pi**2))
        assert np.isclose(grid.volumes.sum(), 4 * np.pi / 3) and grid.bc[0][0] == "neumann"
    assert observed_order(errors) > 1.9


@pytest.mark.parametrize(
    ("wall", "rate"), [("dirichlet", 2.404825557696**2), ("neumann", 1.841183781341**2)]
)
def test_a_tensor_in_a_staircase_ellipse_has_the_modes_of_a_disc(wall, rate):
    M, sizes, errors = np.array([[1.0, 0.6], [0.6, 0.8]]), (20, 80, 240), []
    for n in sizes:
        x, y = Grid((n, n), extent=(-1.1, 1.1), bc="neumann").coordinates
        (a, b), (_, c) = np.linalg.inv(M)
        mask = a * x * x + 2 * b * x * y + c * y * y < 1
        A = TensorDiffusion(Grid((n, n), extent=(-1.1, 1.1), bc="neumann", mask=mask, wall=wall), M)
        inside = np.flatnonzero(mask)
        rates = np.sort(scipy.sparse.linalg.eigsh(-A.tosparse()[inside][:, inside], 3, sigma=-1)[0])
        errors.append(abs(rates[int(wall == "neumann")] - rate))
    # A staircase's error is erratic, but the wall is never as much as half a cell out of place.
    assert all(error < 2 * rate * 1.1 / n for n, error in zip(sizes, errors, strict=True))


def test_a_varying_velocity_through_robin_faces():
    def error(n):
        grid = Grid(n, extent=(0, 1), bc=Robin(1.0))
        (x,) = grid.coordinates
        A = (Laplacian(grid) + Advection(grid, [1 + x], conservative=True)).shift(-1)
        f = -(1 + x + 1) * np.exp(x) - A.boundary_source((0, 2 * np.e))  # for u = exp(x)
        return abs(np.linalg.solve(A.tosparse().toarray(), f) - np.exp(x)).max()

    assert 3.7 < error(64) / error(128) < 4.3
