"""The exponential integrators are compared with closed forms and explicit integration."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.special import erfc

from stencilfun.expansions.dense import DensePhis
from stencilfun.expansions.phi_series import PhiSeriesOnEllipse, PhiSeriesOnSegment
from stencilfun.method import PhiJob
from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian
from stencilfun.pde import integrate
from stencilfun.sums import Sums
from tests.support.assembly import laplacian
from tests.support.checks import relative_error
from tests.support.reactions import (
    ORDERS,
    brusselator,
    brusselator_jacobian,
    cubic,
    explicit,
    stiff_problem,
)
from tests.support.references import hermitian_function

every_method = pytest.mark.parametrize("method", ORDERS)


@functools.cache
def allen_cahn():
    grid = Grid((12, 10), extent=[(-1, 1)] * 2, bc="neumann")
    x, y = grid.coordinates
    u0 = 0.1 + 0.3 * np.cos(np.pi * x) * np.cos(2 * y)
    return 0.1 * Laplacian(grid), u0, explicit(0.1 * laplacian(grid), cubic, [0, 2], u0)[-1]


@pytest.mark.parametrize(
    ("method", "as_matrix"), [*((name, False) for name in ORDERS), ("hochost4", True)]
)
def test_order_on_the_stiff_problem(method, as_matrix):
    A, g, profile = stiff_problem(199)
    A = A.tosparse() if as_matrix else A  # which has no eigenbasis
    runs = [integrate(A, g, (0, 1), profile, method, dt, 1e-11) for dt in (1 / 8, 1 / 16)]
    coarse, fine = (relative_error(run.u[-1], np.e * profile) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[method], abs=0.3)
    assert [run.steps for run in runs] == [8, 16]


@every_method
def test_adaptive_error_is_near_the_tolerance(method):
    A, u0, expected = allen_cahn()
    for rtol in (1e-3, 1e-4 if ORDERS[method] < 4 else 1e-7):
        run = integrate(A, cubic, (0, 2), u0, method, rtol=rtol)
        assert rtol / 100 < relative_error(run.u[-1], expected) < 3 * rtol
        assert run.t.tolist() == [0, 2] and np.array_equal(run.u[0], u0)


@every_method
def test_times_between_steps_in_any_order(method):
    A, g, profile = stiff_problem(20)
    times = np.array([0.77, 0, 0.013, 1, 0.3, 0.3, *np.linspace(0.9, 0.91, 20)])
    rtol = 1e-3 if ORDERS[method] < 4 else 1e-6
    run = integrate(A, g, (0, 1), profile, method, rtol=rtol, t_eval=times)
    assert np.array_equal(run.t, times)
    for t, u in zip(times, run.u, strict=True):
        assert relative_error(u, np.exp(t) * profile) < 3 * rtol
    assert np.array_equal(run.u[3], integrate(A, g, (0, 1), profile, method, rtol=rtol).u[-1])


@pytest.mark.parametrize("method", ["etdrk4", "hochost4", "exprb43"])
def test_a_forcing_in_t_alone_is_resolved(method):
    run = integrate(np.zeros((1, 1)), lambda t, u: np.cos(t), (0, 10), [2.0], method, rtol=1e-4)
    assert run.u[-1, 0] == pytest.approx(2 + np.sin(10), rel=3e-4)


def test_a_source_that_is_switched_on():
    run = integrate(-np.eye(2), lambda t, u: float(t > 1.3), (0, 2), [0, 1e-30])
    assert run.u[-1] == pytest.approx(1 - np.exp(-0.7), rel=1e-5)


@pytest.mark.parametrize("dt", [None, 0.03, -0.03])
@pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
def test_backwards_with_a_step_that_does_not_divide_the_span(method, dt):
    A, u0 = 0.1 * Laplacian(Grid(8)), np.linspace(0.1, 0.8, 8)

    def g(t, u):
        return np.sin(3 * t) - u**2

    run = integrate(A, g, (1, 0.5), u0, method, dt, t_eval=[1, 0.8, 0.5])
    assert relative_error(run.u, explicit(A.tosparse(), g, [1, 0.8, 0.5], u0)) < 3e-6
    assert dt is None or run.steps == 17


@every_method
@pytest.mark.parametrize("dt", [None, 0.3])
def test_a_constant_source_is_integrated_exactly(method, dt):
    run = integrate(Laplacian(Grid(2)), lambda t, u: 1, (0, 1), [0, 0], method, dt, 1e-11)
    assert run.u[-1] == pytest.approx(0.632120558829, abs=1e-11)


@pytest.mark.parametrize("dt", [None, 3.0])
def test_the_tolerance_follows_a_decaying_solution(dt):
    grid = Grid(12, extent=[(0, 1)])
    u0 = np.random.default_rng(0).standard_normal(12)
    run = integrate(Laplacian(grid), None, (0, 6), u0, dt=dt, rtol=1e-8)
    expected = hermitian_function(lambda z: np.exp(6 * z), laplacian(grid), u0)
    assert relative_error(run.u[-1], expected) < 1e-7


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "hochost4", "exprb32", "exprb43"])
def test_boundary_values_that_change_in_time(method):
    A, expected = Laplacian(Grid(3)), [0.298184842231, 0.072553761668, 0.014351021422]
    for dt, rtol in ((0.5, 1e-10), (None, 1e-3)):
        run = integrate(A, None, (0, 1), [0, 0, 0], method, dt, rtol, boundary=lambda t: (t, 0))
        assert relative_error(run.u[-1], expected) < rtol


@pytest.mark.parametrize("method", ["hochost4", "exprb43"])
def test_boundary_values_on_a_fine_grid(method):
    grid = Grid(40, extent=[(0, 1)])
    (x,) = grid.coordinates
    run = integrate(
        Laplacian(grid), lambda t, u: (1 + x * x) * np.cos(t) - 2 * np.sin(t), (0, 1), 0 * x,
        method, rtol=1e-5, boundary=lambda t: (np.sin(t), 2 * np.sin(t)),
    )  # fmt: skip
    assert relative_error(run.u[-1], (1 + x * x) * np.sin(1)) < 3e-5


@pytest.mark.parametrize(
    ("bc", "row"),
    [
        ("neumann", [1, 1, 1]),
        (["dirichlet", "neumann"], [1 / np.e] * 3),
        ("dirichlet", [0.176568963139, 0.244692552627, 0.176568963139]),
    ],
)
def test_faces_of_a_small_grid(bc, row):
    run = integrate(Laplacian(Grid((2, 3), bc=bc)), None, (0, 1), np.ones((2, 3)), rtol=1e-11)
    assert relative_error(run.u[-1], [row, row]) < 1e-10


def test_steady_values_on_faces_and_walls():
    mask = np.arange(30).reshape(5, 6) != 14
    A = Laplacian(Grid((5, 6), mask=mask))
    run = integrate(A, None, (0, 100), np.zeros((5, 6)), boundary=2.0, wall=2.0)
    assert relative_error(run.u[-1], 2.0 * mask) < 1e-6


@pytest.mark.parametrize(
    "jacobian",
    [
        None,
        lambda t, u: 1 - 3 * u * u,
        lambda t, u: Diagonal(1 - 3 * u * u),
        lambda t, u: scipy.sparse.diags_array(1 - 3 * u.ravel() ** 2),
        lambda t, u: np.diag(1 - 3 * u.ravel() ** 2),
        lambda t, u: lambda v: (1 - 3 * u * u) * v,
    ],
)
def test_every_form_of_jacobian(jacobian):
    A, u0, expected = allen_cahn()
    run = integrate(A, cubic, (0, 2), u0, "exprb43", dt=0.25, jacobian=jacobian)
    assert 1e-7 < relative_error(run.u[-1], expected) < 3e-5


def assert_fourth_order(A, matrix, g, u0, **options):
    expected = explicit(matrix, g, [0, 0.5], u0)[-1]
    runs = [integrate(A, g, (0, 0.5), u0, dt=dt, rtol=1e-10, **options) for dt in (1 / 8, 1 / 16)]
    coarse, fine = (relative_error(run.u[-1], expected) for run in runs)
    assert coarse / fine > 11 and fine < 1e-4


@pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
class TestOrder:
    def test_with_a_g_that_couples_points(self, method):
        A, u0 = Laplacian(Grid(9, bc="periodic")), np.sin(np.arange(9.0))
        assert_fourth_order(A, A.tosparse(), lambda t, u: u * np.roll(u, 1), u0, method=method)

    def test_with_a_g_that_has_no_complex_derivative(self, method):
        A, u0 = 1j * Laplacian(Grid(9)), np.exp(1j * np.arange(9))
        assert_fourth_order(A, A.tosparse(), lambda t, u: 1j * abs(u) ** 2 * u, u0, method=method)

    def test_with_advection(self, method):
        grid = Grid(16, bc="periodic")
        A = Laplacian(grid) + Advection(grid, [2.0])
        assert_fourth_order(A, A.tosparse(), cubic, np.sin(np.arange(16.0)), method=method)

    def test_on_a_mask(self, method):
        grid = Grid((4, 5), mask=np.arange(20).reshape(4, 5) % 7 > 0)
        u0 = np.sin(np.arange(20.0)).reshape(4, 5)

        def g(t, u):
            return cubic(t, u) * grid.mask.reshape(u.shape)

        assert_fourth_order(Laplacian(grid), laplacian(grid), g, u0, method=method)


@pytest.mark.parametrize(
    ("method", "jacobian"), [("etdrk4", None), ("exprb43", None), ("exprb43", brusselator_jacobian)]
)
def test_species_with_their_own_operators(method, jacobian):
    L = Laplacian(Grid((3, 4), bc="neumann"))
    u0 = 1 + np.random.default_rng(1).random((2, 3, 4))
    matrix = scipy.sparse.block_diag([L.tosparse(), 0 * L.tosparse()])
    assert_fourth_order([L, 0 * L], matrix, brusselator, u0, method=method, jacobian=jacobian)


def test_species_with_their_own_boundary_values():
    L = Laplacian(Grid(4))
    run = integrate([L, 2 * L], None, (0, 99), np.ones((2, 4)), boundary=lambda t: [(0, 5), None])
    assert np.allclose(run.u[-1], [[1, 2, 3, 4], [0, 0, 0, 0]], atol=1e-5)


@pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
def test_single_precision(method):
    A, u0, expected = allen_cahn()
    run = integrate(A, cubic, (0, 2), u0.astype(np.float32), method)
    assert run.u.dtype == np.float32 and relative_error(run.u[-1], expected) < 3e-4


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_scale(scale):
    A, u0, expected = allen_cahn()
    run = integrate(A, lambda t, u: scale * cubic(t, u / scale), (0, 2), scale * u0, rtol=1e-4)
    assert relative_error(run.u[-1] / scale, expected) < 3e-4


@pytest.mark.parametrize("seed", range(4))
def test_random_systems(seed):
    rng = np.random.default_rng(seed)
    matrix, u0 = rng.standard_normal((5, 5)) - 2 * np.eye(5), rng.standard_normal(5)
    times, method = np.sort(rng.uniform(-1, 1, 4)), list(ORDERS)[2 + seed % 4]

    def g(t, u):
        return np.sin(u[::-1] + t)

    run = integrate(matrix, g, times[[0, -1]], u0, method, rtol=1e-3, t_eval=times)
    assert relative_error(run.u, explicit(matrix, g, times, u0)) < 3e-3


@functools.cache
def standard_problem(name):
    if name == "advection":
        grid = Grid((21, 21), extent=[(0, 1)] * 2, bc="neumann")
        x, y = grid.coordinates
        A = 0.01 * Laplacian(grid) + Advection(grid, [-10, -10])
        u0, end = 0.3 + 256 * (x * y * (1 - x) * (1 - y)) ** 2, 0.1

        def g(t, u):
            return 100 * u * (u - 0.5) * (1 - u)

    elif name == "allen-cahn":
        grid = Grid((30, 30), extent=[(-1, 1)] * 2, bc="neumann")
        x, y = grid.coordinates
        A, g, end = 0.1 * Laplacian(grid), cubic, 3
        u0 = 0.1 + 0.1 * np.cos(2 * np.pi * x) * np.cos(2 * np.pi * y)
    else:
        grid = Grid((8, 8, 8), extent=[(0, 1)] * 3, bc="neumann")
        x, y, z = grid.coordinates
        A, g, end = [0.02 * Laplacian(grid)] * 2, brusselator, 1
        bump = 4096 * (x * (1 - x) * y * (1 - y) * z * (1 - z)) ** 2
        u0 = np.array([bump, np.ones(grid.shape)])
    matrix = scipy.sparse.block_diag(
        [block.tosparse() for block in (A if g is brusselator else [A])]
    )
    return (A, g, (0, end), u0), explicit(matrix.tocsr(), g, [0, end], u0)[-1]


@every_method
@pytest.mark.parametrize("name", ["advection", "allen-cahn", "brusselator"])
def test_final_errors_on_the_standard_problems(name, method):
    arguments, expected = standard_problem(name)
    rtol = 1e-3 if ORDERS[method] < 4 else 1e-5
    assert relative_error(integrate(*arguments, method, rtol=rtol).u[-1], expected) < 3 * rtol


@pytest.mark.parametrize("method", ["euler", "etdrk2"])
@pytest.mark.parametrize("through_a_face", [False, True])
def test_second_order_steps_from_zero_do_not_crawl(method, through_a_face):
    """Tens of thousands of steps would be needed to meet Euler's error, which is not damped."""
    L, rtol = Laplacian(Grid(20, extent=[(0, 1)])), 1e-6
    source = L.boundary_source((1, 0)) if through_a_face else np.ones(20)
    run = integrate(L, lambda t, u: np.sin(t) * source, (0, 1), np.zeros(20), method, rtol=rtol)
    response = lambda z: (np.exp(z) - np.cos(1) - z * np.sin(1)) / (1 + z * z)  # noqa: E731
    expected = hermitian_function(response, L.tosparse().toarray(), source)
    assert run.steps < 800 and relative_error(run.u[-1], expected) < rtol


def way_and_operator(name):
    """Provide an operator for each way of forming φ-functions. None has an eigenbasis."""
    shape = {"dense": (5, 6), "large": (70, 70), "planned": (150, 140)}.get(name, (9, 10))
    rng = np.random.default_rng(3)
    mask = rng.random(shape) < 0.8 if name in ("masked", "large") else None
    grid = Grid(shape, mask=mask, bc="neumann")
    A = Diffusion(
        grid, 1 + rng.random(shape), capacity=1 + rng.random(shape) * (name == "weighted")
    )
    ways = {"dense": DensePhis, "faber": PhiSeriesOnEllipse, "planned": Sums}
    if name in ways:
        return ways[name], A + Advection(grid, [1, -2])
    return PhiSeriesOnSegment, 1j * A if name == "skew" else A


@pytest.mark.parametrize("method", ["etdrk4", "hochost4", "exprb43"])
@pytest.mark.parametrize(
    "name", ["dense", "real", "skew", "weighted", "masked", "large", "faber", "planned"]
)
def test_each_way_to_the_phi_functions(name, method, monkeypatch):
    way, A = way_and_operator(name)
    inside = True if A.inside_points is None else A.inside_points
    u0 = inside * np.random.default_rng(4).random(A.vector_shape).astype(A.dtype)
    entry = "apply" if way is Sums else "add"
    served, call = [], getattr(way, entry)

    def recorded(*given, **named):
        served.append(call(*given, **named))
        return served[-1]

    monkeypatch.setattr(way, entry, recorded)

    def g(t, u):
        return (np.cos(t) - u * u) * inside

    times = [0, 0.1, 0.11, 0.12, 0.7, 1]
    run = integrate(A, g, (0, 1), u0, method, rtol=1e-5, t_eval=times)
    assert relative_error(run.u, explicit(A.tosparse(), g, times, u0)) < 1e-5
    if (name, method) != ("skew", "exprb43"):  # where A + ∂g/∂u has no segment
        assert len(served) > run.steps and None not in served


@pytest.mark.parametrize("seed", range(40))
def test_sums_on_an_ellipse_keep_their_bound(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(70, bc=["dirichlet", "neumann", "periodic"][seed % 3])
    flow = Advection(
        grid, [rng.normal(size=70) if seed % 2 else 1.0], ["central", "upwind"][seed % 4 == 1]
    )
    A = rng.choice([0, 0.01, 1, 30]) * Laplacian(grid) + flow
    A = A + Diagonal(1j * rng.random(70)) if seed % 5 == 0 else A
    dtype = np.result_type(A.dtype, float)
    tau, atol = 10 ** rng.uniform(-3, 0.3), 10 ** rng.uniform(-9, -2)
    sources, value = list(rng.normal(size=(1 + seed % 3, 70)).astype(dtype)), np.empty(70, dtype)
    orders, norms = tuple(range(len(sources))), np.linalg.norm(sources, axis=1)
    job = PhiJob(orders, ((tau, (1.0,) * len(orders)),), sources, norms, [None], [value], True)
    way = PhiSeriesOnEllipse(A.engine(dtype), A.facts.region)
    error = way.add(job, atol, highest_degree=1500)
    # The φ-functions of M are the first block row of the exponential of this matrix.
    augmented = np.eye(3 * 70, k=70, dtype=dtype)
    augmented[:70, :70] = tau * A.tosparse().toarray()
    expected = scipy.linalg.expm(augmented)[:70, : 70 * len(sources)] @ np.concatenate(sources)
    assert np.linalg.norm(value - expected) <= error <= atol


def test_quick_ways_decline_what_they_cannot_bound():
    """The rates of this chain differ by 1e12, so doubling from a Taylor series would lose it."""
    rates = np.array([1e9, 1, 1e-3])
    chain = np.diag(-rates) + np.diag(rates[:2], -1)
    run = integrate(chain, None, (0, 100), [1.0, 0, 0], dt=100, rtol=1e-4)
    assert run.u[-1, 2] == pytest.approx(np.exp(-0.1) / (1 - 1e-3), rel=1e-4)


@pytest.mark.parametrize(("growth", "saturation"), [(1, 1), (0, 1e4)])
def test_feedback_does_not_loosen_the_steps_from_zero(growth, saturation):
    """Carried on for a sixteenth of the span, the first slope would suggest a far larger u."""
    A, source = (
        0.01 * Laplacian(Grid(16, bc="neumann")).shift(100 * growth),
        np.linspace(0, 0.02, 16),
    )

    def g(t, u):
        return source - saturation * u**3

    times = [0, 1, 5, 20]
    run = integrate(A, g, (0, 400), np.zeros(16), t_eval=times, callback=lambda t, u: t > 20)
    for u, expected in zip(
        run.u[1:], explicit(A.tosparse(), g, times, 0 * source)[1:], strict=False
    ):
        assert relative_error(u, expected) < 1e-5


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "exprb43"])
def test_a_chain_of_species_that_start_from_zero(method):
    def g(t, u):
        return np.concatenate([0 * u[:1], u[:-1]]) - u

    run = integrate([[[0.0]]] * 5, g, (0, 2), np.eye(5, 1), method, rtol=1e-3, atol=[0] * 5)
    poisson = np.exp(-2) * np.array([1, 2, 2, 4 / 3, 2 / 3])
    assert run.u[-1, :, 0] == pytest.approx(poisson, rel=5e-3) and run.steps < 1000


def test_early_outputs_from_zero_are_accurate_beside_themselves():
    times = np.array([0.5, 1, 2, 5])
    run = integrate([[0.0]], lambda t, u: np.exp(-((t - 5) ** 2)), (0, 80), [0.0], t_eval=times)
    expected = np.sqrt(np.pi) / 2 * (erfc(5 - times) - erfc(5))
    assert run.u[:, 0] == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("dtype", "rate", "size"),
    [("f4", 1e-17, 1e-9), ("f4", 1e-23, 1), ("f8", 1e-170, 1), ("f4", 1e12, 1e18)],
)
@pytest.mark.parametrize("below", [0.5, 0])
def test_steps_where_two_products_would_leave_the_range(dtype, rate, size, below):
    M = np.eye(66, k=1) / 2 + below * np.eye(66, k=-1) - np.eye(66)
    u0 = np.random.default_rng(0).normal(size=66)
    A = scipy.sparse.csr_array((rate * M).astype(dtype))
    run = integrate(A, None, (0, 1 / rate), (size * u0).astype(dtype))
    assert relative_error(run.u[-1] / size, scipy.linalg.expm(M) @ u0) < 1e-4


def test_a_source_that_comes_on_at_an_output_takes_few_steps():
    times = np.arange(-1.0, 11)
    run = integrate([[-1.0]], lambda t, u: 1.0 * (t > 0), (-1, 10), [0.0], t_eval=times)
    assert run.steps < 60 and relative_error(run.u[:, 0], -np.expm1(-times.clip(0))) < 1e-6
    run = integrate([[0.0]], lambda t, u: np.sqrt(t), (0, 1), [0.0], t_eval=[1e-60, 1])
    assert run.steps < 100 and run.u[-1, 0] == pytest.approx(2 / 3, rel=1e-5)
