"""Compiled reaction terms are compared with NumPy versions that are solved explicitly."""

import gc
import math
import pickle
import weakref

import numba
import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun.core.native.engine import HostEngine
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian
from stencilfun.pde import integrate, pointwise
from tests.support.checks import relative_error
from tests.support.reactions import brusselator, cubic, explicit

pytestmark = pytest.mark.slow


RNG = np.random.default_rng(0)
SMALL, SMALL_U0 = Laplacian(Grid((4, 5))), RNG.random((4, 5))
GRID = Grid((150, 140), bc="neumann")  # enough for several threads
A, U0 = Diffusion(GRID, 1 + RNG.random(GRID.shape)), RNG.random(GRID.shape)
RATES = np.array([2.0, 3.0])


def logistic(t, u, rate, x, is_fed, gain):
    return rate * u * (1 - u) + gain * is_fed * np.sin(t + x)


def brusselator_jacobian(t, w):
    u, v = w
    return (2 * u * v - 4, u * u), (3 - 2 * u * v, -u * u)


@pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
def test_fields_of_every_form(method, threads):
    fields = U0.astype(np.float32).ravel(), GRID.coordinates[0] / 50, U0 > 0.5, 2
    g, runs = pointwise(logistic, *fields), []
    for count in (1, 3):
        threads(count)
        runs.append(integrate(A, g, (0, 0.2), U0, method, rtol=1e-5).u[-1])
    whole = fields[0].reshape(GRID.shape), *fields[1:]
    expected = explicit(A.tosparse(), lambda t, u: logistic(t, u, *whole), [0, 0.2], U0)[-1]
    assert np.array_equal(*runs) and relative_error(runs[0], expected) < 1e-5


@pytest.mark.parametrize(
    ("method", "jacobian"),
    [("etdrk4", None), ("exprb43", None), ("exprb43", pointwise(brusselator_jacobian))],
)
@pytest.mark.parametrize("shape", [(3, 4), (75, 60)])
def test_several_species_on_a_mask_run_compiled(method, jacobian, shape, monkeypatch):
    monkeypatch.delattr(HostEngine, "sweep")
    monkeypatch.delattr(HostEngine, "__init__")
    grid = Grid(shape, mask=np.arange(math.prod(shape)).reshape(shape) % 7 > 0, bc="neumann")
    operators = [Laplacian(grid).shift(-1), 0.5 * Laplacian(grid) + Advection(grid, [1, 0])]
    u0 = np.where(grid.mask, 1 + np.random.default_rng(1).random((2, *shape)), np.nan)
    matrix = scipy.sparse.block_diag([operator.tosparse() for operator in operators], "csr")
    expected = explicit(
        matrix, lambda t, w: np.array(brusselator(t, w)) * grid.mask, [0, 0.5], np.nan_to_num(u0)
    )[-1]
    g = pointwise(brusselator)
    runs = [
        integrate(operators, g, (0, 0.5), u0, method, dt, 1e-10, jacobian=jacobian).u[-1]
        for dt in (1 / 8, 1 / 16)
    ]
    coarse, fine = (relative_error(np.nan_to_num(run), expected) for run in runs)
    assert coarse / fine > 10 and fine < 1e-4 and np.array_equal(np.isnan(runs[0]), np.isnan(u0))


def test_the_default_takes_rosenbrock_steps_where_they_save_products():
    default, named = (
        integrate(A, pointwise(cubic), (0, 200), 0.5 + U0, method, rtol=1e-4)
        for method in (None, "etdrk4")
    )
    assert default.matvecs < named.matvecs / 3 and relative_error(default.u[-1], 1 + 0 * U0) < 1e-4
    fixed = [integrate(A, pointwise(cubic), (0, 1), U0, m, dt=0.5).u for m in (None, "etdrk4")]
    assert np.array_equal(*fixed)


def test_differences_ignore_a_jump():
    """Half of the points start just below the jump. A slope across it would hold them back."""
    g, u0 = pointwise(lambda t, u: 1.0 if u < 1 else 0.5), np.array([1 - 1e-6, 0.0])
    run = integrate(np.zeros((2, 2)), g, (0, 0.5), u0, "exprb32", rtol=1e-4)
    assert run.u[-1] == pytest.approx([1.25, 0.5], rel=1e-3)


@pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
def test_a_complex_function_makes_the_solution_complex(method):
    def focusing(t, u):
        return 1j * abs(u) ** 2 * u

    run = integrate(SMALL, pointwise(focusing), (0, 1), SMALL_U0, method)
    expected = explicit(SMALL.tosparse(), focusing, [0, 1], SMALL_U0 + 0j)[-1]
    assert relative_error(run.u[-1], expected) < 1e-6


def test_single_precision_and_a_decorated_function():
    u0 = SMALL_U0.astype(np.float32)
    run = integrate(SMALL, pointwise(numba.njit(cubic)), (0, 1), u0, "exprb32")
    expected = explicit(SMALL.tosparse(), cubic, [0, 1], SMALL_U0)[-1]
    assert run.u.dtype == np.float32 and relative_error(run.u[-1], expected) < 1e-4


def test_a_changed_global_is_seen(monkeypatch):
    g = pointwise(lambda t, u: -RATES[0] * u)
    for rate in (2.0, 5.0):
        monkeypatch.setitem(globals(), "RATES", np.array([rate]))
        assert integrate([[0.0]], g, (0, 1), [1]).u[-1] == pytest.approx(np.exp(-rate), rel=1e-5)


def test_it_can_be_called_and_stored_and_copies_its_fields():
    fields = [SMALL_U0.copy(), np.zeros(5), SMALL_U0 > 0.5, 2]
    g = pointwise(logistic, *fields)
    expected = logistic(1.0, SMALL_U0, *fields)
    fields[0][:] = 0
    assert np.allclose(pickle.loads(pickle.dumps(g))(1, SMALL_U0), expected, rtol=1e-14)
    w = RNG.random((2, 3))
    assert np.allclose(pointwise(brusselator)(0, w), brusselator(0, w), rtol=1e-14)


def test_an_error_in_the_function_reaches_the_user():
    g = pointwise(lambda t, u: RATES[int(3 * t)])
    with pytest.raises(IndexError):
        integrate(A, g, (0, 1), U0, dt=0.25)


@pytest.mark.parametrize(
    ("g", "species", "message"),
    [
        (pointwise(lambda t, u: scipy.sparse.eye(3)), 0, "cannot compile the pointwise function"),
        (pointwise(lambda t, u, k: k * u), 0, r"0 field\(s\).*missing"),
        (pointwise(lambda t, u, k: k * u, np.ones((5, 4))), 0, r"field 1 .* has shape \(5, 4\)"),
        (pointwise(lambda t, u: (u, u)), 0, "must return a number"),
        (pointwise(lambda t, u: None), 0, "must return a number"),
        (pointwise(lambda t, u: u[0]), 2, "must return a tuple of 2 numbers"),
        (pointwise(lambda t, u: u * u), 2, "a tuple u of 2 numbers"),
    ],
)
def test_bad_input_is_named_before_any_step(g, species, message):
    operator, u0 = ([SMALL] * species, [SMALL_U0] * species) if species else (SMALL, SMALL_U0)
    with pytest.raises((TypeError, ValueError), match=message):
        sf.pde.snapshots(operator, g, (0, 1), u0)


def test_what_is_no_function_or_no_field_is_refused_at_once():
    with pytest.raises(TypeError, match="Python or Numba function"):
        pointwise(np.sin)
    with pytest.raises(TypeError, match="field 1 of pointwise must hold numbers"):
        pointwise(cubic, "rate")


def test_default_arguments_and_arrays_that_numba_takes_by_address(monkeypatch):
    g = pointwise(lambda t, u, factor=3.0: factor * RATES[1] * u)
    for _ in range(2):
        table = np.ones((2, 2))
        monkeypatch.setitem(globals(), "RATES", table[:, 0])
        assert g(0, np.ones(2)).tolist() == [3, 3]
        table *= 2


TABLE, MANY = np.arange(100.0), 10**7


@numba.njit
def odd(k):
    return 2 * k + 1


@pytest.mark.parametrize(
    ("function", "k"),
    [
        (lambda t, u, k: -k * k**-1, 100),
        (lambda t, u, k: -k * k**-1, np.array([100], np.uint8)),
        (lambda t, u, k: k * k + 10**k, np.array([30], np.int8)),
        (lambda t, u, k: k * k, 10**10),
        (lambda t, u, k: 2 * k, 10**20),
        (lambda t, u, k: k + k, 2**62),
        (lambda t, u, k: k * k - (k - 1) * (k + 1) + k**-1, 10**9),
        (lambda t, u, k: k**3 % 10 + divmod(k * k * k, 10)[1], 1000003),
        (lambda t, u, k: k**-1 * (t % 2 < 1), 4),
        (lambda t, u, k: MANY * MANY * MANY * k + 6 * 10**23, 3),
        (lambda t, u, k: k * k + k, True),
        (lambda t, u, k: TABLE[2 * k] * k**-1, 3),
        (lambda t, u, k: TABLE[odd(k)] * pow(k, -2), 3),
        (lambda t, u, k: TABLE[2**k], 3),
        (lambda t, u, k: (k * 1103515245 + 12345) % 2**31, 10**9),
    ],
)
def test_whole_numbers_mean_what_they_do_in_python(function, k):
    expected = float(function(0, 1.0, int(np.ravel(k)[0])))
    assert pointwise(function, k)(0, np.ones(1)) == pytest.approx([expected], rel=1e-15)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u, k: TABLE[2**k] * k**-1,
        lambda t, u, k: k << 70,
        lambda t, u, k: 3 ** (40 * k) % 2,
        lambda t, u, k: TABLE[2 * k] * MANY**2 % (MANY * MANY * MANY),
    ],
)
def test_whole_numbers_that_cannot_stay_whole_raise(function):
    with pytest.raises(OverflowError, match="write one of the operands as a float"):
        pointwise(function, 2)(0, np.ones(1))


@pytest.mark.parametrize("by_callback", [False, True])
def test_a_global_that_changes_during_a_run_is_seen(by_callback):
    power = np.array([1.0])

    def switch_off(t, u):
        power[0] = t < 5

    arguments = [[0.0]], pointwise(lambda t, u: power[0] - u), (0, 10), [0.0]
    callback = switch_off if by_callback else None
    for t, u in sf.pde.snapshots(*arguments, t_eval=[5, 10], t_stops=[5], callback=callback):
        by_callback or switch_off(t, u)
    assert u == pytest.approx([(1 - np.exp(-5)) * np.exp(-5)], rel=1e-5)


def test_a_change_that_makes_the_function_complex_is_refused():
    scope = {"rate": 1.0}
    exec("def g(t, u): return rate * u", scope)
    with pytest.raises(TypeError, match="after a change to its globals"):
        integrate(
            [[0.0]], pointwise(scope["g"]), (0, 1), [1], callback=lambda t, u: scope.update(rate=1j)
        )


def test_other_globals_are_not_kept_alive():
    scope = {"large": np.ones(10)}
    exec("def g(t, u): return -u**5", scope)
    reference = weakref.ref(scope["large"])
    assert pointwise(scope["g"])(0.0, [2.0]) == [-32]
    del scope["large"]
    gc.collect()
    assert reference() is None
