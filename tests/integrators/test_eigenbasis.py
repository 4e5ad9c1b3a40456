"""Steps in a separable operator's eigenbasis are compared with dense algebra and closed forms."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.integrators.eigenbasis import EigenbasisEvaluator, SeparatedOperators
from stencilfun.integrators.equation import Equation
from stencilfun.operators import Diagonal, Grid, Laplacian, Robin
from stencilfun.pde import integrate, pointwise
from tests.support.checks import relative_error
from tests.support.reactions import brusselator, cubic, explicit
from tests.support.vectors import uniform_vector

FORCED = {"solver": sf.Separable()}


def source(t, u, x):
    return u - u**3 + np.sin(t + x)


@pytest.mark.parametrize("alpha", [1, 0.6, 1.5])
@pytest.mark.parametrize(
    ("shape", "bc"),
    [(30, "neumann"), ((6, 7), ["periodic", ("dirichlet", "neumann")]), ((3, 1, 5), Robin(2.0))],
)
def test_any_power_with_any_faces(shape, bc, alpha):
    L = Laplacian(Grid(shape, bc=bc))
    values, vectors = np.linalg.eigh(-L.tosparse().toarray())
    matrix = -(vectors * np.where(values > 1e-12, values, 0) ** alpha) @ vectors.T
    u0, times = uniform_vector(L.vector_shape), [0, 0.3, 1]
    run = integrate(L, cubic, (0, 1), u0, t_eval=times, alpha=alpha, **FORCED)
    assert run.matvecs == 0 and np.array_equal(run.u[0], u0)
    assert relative_error(run.u, explicit(matrix, cubic, times, u0)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("shape", "bc", "dtype"),
    [
        ((50, 53, 54), "periodic", float),
        ((300, 301), "periodic", float),
        ((5000,), "periodic", np.float32),
        ((90, 40, 41), ["neumann", "periodic", "dirichlet"], float),
        ((70, 70), "periodic", complex),
    ],
)
def test_large_boxes_agree_with_polynomials(shape, bc, dtype, compiled, threads):
    grid = Grid(shape, bc=bc)
    L, x = (1j if dtype is complex else 2) * Laplacian(grid), grid.coordinates[0] / 9
    g = pointwise(source, x) if compiled else lambda t, u: source(t, u, x)
    rtol = 1e-4 if dtype is np.float32 else 1e-11
    arguments = L, g, (0, 0.4), uniform_vector(shape).astype(dtype), "etdrk4", 0.2, rtol, [0.1, 0.4]
    boundary = None if bc == "periodic" else lambda t: [0, 0, (t, 1)]
    runs = []
    for count, solver in ((1, sf.Separable()), (3, sf.Separable()), (3, sf.Chebyshev())):
        threads(count)
        runs.append(integrate(*arguments, boundary=boundary, solver=solver))
    assert runs[0].matvecs == 0 < runs[2].matvecs and np.array_equal(runs[0].u, runs[1].u)
    assert runs[0].u.dtype == dtype and relative_error(runs[0].u, runs[2].u) < rtol


@pytest.mark.parametrize("n", [70, 71])
def test_fourier_coefficients_have_the_norms_of_the_values(n):
    L = Laplacian(Grid((70, n), bc="periodic"))
    u = 1 + uniform_vector((70, 1)) + np.cos(np.pi * np.arange(n)) + uniform_vector((70, n))
    equation = Equation(L, None, u)
    evaluator = SeparatedOperators.of(equation).evaluator(1.0, 1e-6, is_frugal=False)
    modes = evaluator.from_points(equation.state_space.with_norms(u.reshape(1, -1))).value
    assert modes.size == 70 * 72
    assert evaluator.state_space.with_norms(modes).norms == pytest.approx(
        [np.linalg.norm(u)], rel=1e-14
    )


def test_species_with_their_own_faces_and_powers():
    operators = [Laplacian(Grid((9, 8), bc=bc)) for bc in ("periodic", "neumann")]
    arguments = operators, pointwise(brusselator), (0, 1), 1 + uniform_vector((2, 9, 8))
    direct, planned = (
        integrate(*arguments, dt=0.25, alpha=[0.5, 1], solver=solver)
        for solver in (None, sf.Arnoldi())
    )
    assert direct.matvecs == 0 and relative_error(direct.u, planned.u) < 1e-8


def test_a_run_moves_to_the_eigenbasis_once_its_steps_are_long(monkeypatch):
    entered, enter = [], EigenbasisEvaluator.forcing
    monkeypatch.setattr(
        EigenbasisEvaluator, "forcing", lambda *a: entered.append(a[1]) or enter(*a)
    )
    grid = Grid((200, 200), bc="neumann")
    L, u0 = Laplacian(grid), uniform_vector(grid.shape)
    run = integrate(L, lambda t, u: -u / 3000, (0, 3000), u0, rtol=1e-5)
    assert run.matvecs > 0 and 1 < min(entered) < 300
    assert relative_error(run.u[-1], sf.expmv(L, u0, 3000).value / np.e) < 1e-5


def test_eigenvalues_that_are_too_rough_are_not_used():
    """Beside a penalty of 1e13, a dense eigensolver leaves the slow modes three digits."""
    evaluators = []
    for size in (1e3, 1e13):
        A = Laplacian(Grid(80, bc="neumann")) + Diagonal(-size * np.eye(80)[40])
        evaluators.append(
            SeparatedOperators.of(Equation(A, None, np.ones(80))).evaluator(
                50, 1e-6, is_frugal=False
            )
        )
    assert evaluators[0] is not None and evaluators[1] is None


def test_a_power_of_an_operator_that_is_not_dissipative_is_refused():
    with pytest.raises(ValueError, match="singular"):
        integrate(Laplacian(Grid(9)).shift(1), None, (0, 1), uniform_vector(9), alpha=0.5)


@pytest.mark.parametrize(("dtype", "end"), [(float, 33), (np.float32, 15)])
def test_no_noise_starts_a_front_of_its_own(dtype, end):
    """Ahead of Fisher's front u is far below rounding level, and would grow by e^t."""
    grid = Grid(1000, 0.4, bc="neumann")
    L, u0 = Laplacian(grid), (grid.coordinates[0] < 5).astype(dtype)

    def logistic(t, u):
        return u * (1 - u)

    u = integrate(L, logistic, (0, end), u0, rtol=1e-5).u[-1]
    assert relative_error(u, explicit(L.tosparse(), logistic, [0, end], 1.0 * u0)[-1]) < 1e-3
    assert abs(u[500:]).max() < 1e-20


def test_nodal_planes_are_no_reason_to_leave_the_eigenbasis():
    grid = Grid((64, 72), extent=(0, 2 * np.pi), bc="periodic")
    x, y = grid.coordinates
    assert integrate(Laplacian(grid), cubic, (0, 2), np.sin(x) * np.sin(y), dt=1).matvecs == 0


@pytest.mark.parametrize("species", [1, 2])
def test_an_unstable_state_other_than_zero_lasts_until_the_front_comes(species):
    grid = Grid((128, 32), extent=[(0, 200), (0, 1)], bc="neumann")
    x, y = grid.coordinates
    A, u0 = Laplacian(grid), 1 + (x < 5) + 0 * y
    A, u0 = (A, u0) if species == 1 else ([A, A], [u0, u0])
    u = integrate(A, lambda t, u: (u - 1) - (u - 1) ** 3, (0, 45), u0, dt=1.0).u[-1]
    assert np.allclose(u[..., 0, :], 2, atol=0.01) and np.allclose(u[..., -1, :], 1, atol=1e-6)


def test_a_stable_plateau_stays_in_the_eigenbasis():
    grid = Grid((128, 32), extent=[(0, 200), (0, 1)], bc="neumann")
    x, y = grid.coordinates
    run = integrate(Laplacian(grid), cubic, (0, 5), 1 + (x < 5) + 0 * y, dt=0.25)
    assert run.matvecs == 0 and np.allclose(run.u[-1], 1, atol=1e-3)


def test_a_plateau_at_the_edge_of_a_table():
    def tabulated(t, u):
        assert u.min() > 1 - 1e-10
        return (u - 1) * (2 - u)

    grid = Grid((128, 32), extent=[(0, 200), (0, 1)], bc="neumann")
    x, y = grid.coordinates
    u = integrate(Laplacian(grid), tabulated, (0, 1), 1 + np.exp(-x) + 0 * y, dt=0.5, rtol=1e-12).u
    assert np.allclose(u[-1, -1], 1, atol=1e-9)
