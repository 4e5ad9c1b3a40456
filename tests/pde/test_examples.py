"""The examples run at small sizes, and are compared with SciPy on independent matrices."""

import runpy

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from tests.support import ROOT
from tests.support.checks import relative_error
from tests.support.finite_volumes import Mesh
from tests.support.references import hermitian_function

pytestmark = pytest.mark.slow


image = pytest.importorskip("matplotlib.image")


@pytest.fixture
def example(tmp_path):
    """Return a function that runs an example, checks its picture, and returns its numbers."""

    def run(name, size):
        script = ROOT / "examples" / f"{name}.py"
        computed = runpy.run_path(script)["main"](tmp_path / "picture.png", size)
        red, _, blue, _ = image.imread(tmp_path / "picture.png").T
        assert (abs(red - blue) > 0.05).mean() > 0.02  # there is colour, not only axes
        return computed

    return run


def second_difference(n, bc):
    D = np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)
    if bc != "dirichlet":
        D[[0, -1], [0, -1] if bc == "neumann" else [-1, 0]] += 1
    return sp.csr_array(D)


def on_every_axis(D, ndim=2):
    return D if ndim == 1 else sp.kronsum(on_every_axis(D, ndim - 1), D, "csr")


def assert_follows(solution, slope, start, times, species=1):
    """Each species is within ten times the examples' rtol of 1e-3, as `integrate` promises."""
    reference = scipy.integrate.solve_ivp(
        lambda t, u: np.ravel(slope(*u.reshape(species, -1))), (0, times[-1]), np.ravel(start),
        t_eval=times, rtol=1e-7, atol=1e-10,
    )  # fmt: skip
    assert reference.success and list(solution.t) == times
    found, expected = (
        np.reshape(u, (len(times) * species, -1)) for u in (solution.u, reference.y.T)
    )
    assert max(map(relative_error, found, expected)) <= 1e-2


def test_allen_cahn(example):
    L = 1.2**2 * on_every_axis(second_difference(10, "neumann"), 3)
    start = np.random.default_rng(0).uniform(-1, 1, 1000)
    assert_follows(example("allen_cahn", 10), lambda u: L @ u + u - u**3, start, [4, 10, 30])


def test_the_brusselator(example):
    L = on_every_axis(second_difference(12, "periodic")) / 0.5**2
    start = [3 + 0.3 * np.random.default_rng(0).standard_normal(144), np.full(144, 8 / 3)]

    def slope(u, v):
        return L @ u + 3 - 9 * u + u * u * v, 8 * (L @ v) + 8 * u - u * u * v

    assert_follows(example("brusselator", 12), slope, start, [1, 4, 20], species=2)


def test_cahn_hilliard(example):
    L, solution = on_every_axis(second_difference(10, "neumann")), example("cahn_hilliard", 10)
    start = -0.3 + 0.1 * np.random.default_rng(0).standard_normal(100)
    states = [start, *map(np.ravel, solution.u)]
    energies = [((u * u - 1) ** 2).sum() / 4 - u @ (L @ u) / 2 for u in states]
    assert np.mean(states, axis=1) == pytest.approx(start.mean(), abs=1e-10)
    assert (np.diff(energies) < 0).all()
    assert_follows(solution, lambda u: L @ (u**3 - u - L @ u), start, [40, 150, 600])


def test_the_excitation_wave(example):
    x, y = np.meshgrid(*[np.linspace(-28.5, 28.5, 20)] * 2, indexing="ij")
    tissue = (np.hypot(x, y) < 29) & (np.hypot(x - 2, y) > 11)
    angle = np.arctan2(y, x) + np.pi / 2 - 0.4
    fibre = np.cos(angle), np.sin(angle)
    K = [[(i == j) + 8 * fibre[i] * fibre[j] for j in (0, 1)] for i in (0, 1)]
    bc = [("neumann", "neumann")] * 2
    mesh = Mesh(shape=(20, 20), spacing=(3.0, 3.0), bc=bc, mask=tissue, wall="neumann")
    A, stimulus = 0.15 * sp.csr_array(mesh.tensor(K)), tissue * (np.hypot(x + 19, y) < 4)

    def slope(u, v):
        recovery = (0.002 + 0.2 * v / (u + 0.3)) * (8 * u * (1.15 - u) - v)
        return A @ u + 8 * u * (u - 0.15) * (1 - u) - u * v, recovery

    start = [1.0 * stimulus, 0.0 * stimulus]
    assert_follows(example("excitation_wave", 20), slope, start, [8, 22, 45], species=2)


def test_the_fractional_poisson_equation(example):
    x, h = np.linspace(-1, 1, 18, retstep=True)
    inside = (x[1:-1, None] < 0) | (x[1:-1] < 0)
    whole = -on_every_axis(second_difference(16, "dirichlet")).toarray() / h**2
    A, solutions = whole[np.ix_(inside.ravel(), inside.ravel())], example("fractional_poisson", 16)
    assert list(solutions) == [0.2, 0.6, 1.5]
    for alpha, u in solutions.items():
        expected = hermitian_function(lambda z, alpha=alpha: z**-alpha, A, np.ones(len(A)))
        assert relative_error(u[inside], expected) <= 1e-8 and not u[~inside].any()


def test_the_wave_packet(example):
    points, h = np.linspace(-16, 16, 66, retstep=True)
    x, y = np.meshgrid(points[1:-1], points[1:-1], indexing="ij")
    wall = (abs(x) < 0.3) & (abs(abs(y) - 1.5) > 0.5)
    D = second_difference(64, "dirichlet")
    H = -0.5 * on_every_axis(D - D @ D / 12) / h**2 + sp.diags_array(200.0 * wall.ravel())
    packet = np.exp(-((x + 7) ** 2 + y**2) / 10 + 5j * x).ravel()
    expected = packet
    for step, psi in zip([0, 1.5, 1.7], example("wave_packet", 64), strict=True):
        expected = expm_multiply(-1j * step * H, expected)
        assert relative_error(psi, expected) <= 1e-8
        assert np.linalg.norm(psi) == pytest.approx(np.linalg.norm(packet), rel=1e-8)


def test_the_hot_plate_gives_the_published_time(tmp_path):
    script = ROOT / "examples" / "hot_plate.py"
    time = runpy.run_path(script)["main"](tmp_path / "picture.png")
    assert time == pytest.approx(0.4240113870336884, abs=5e-13)
