"""Long runs can give snapshots, stop and resume, and keep their tolerances and their memory."""

import gc
import pickle
import re
import signal
import tracemalloc

import numpy as np
import pytest
import scipy.integrate

import stencilfun as sf
from stencilfun.core.block_operator import BlockOperator
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian
from stencilfun.pde import integrate, pointwise, snapshots
from tests.support.checks import peak_memory, relative_error
from tests.support.reactions import brusselator, cubic

pytestmark = pytest.mark.slow


RNG = np.random.default_rng(0)
GRID = Grid((12, 10), mask=np.arange(120).reshape(12, 10) % 11 > 0)
A, U0 = Laplacian(GRID), RNG.random(GRID.shape)


def forced(t, u):
    return np.sin(t) - u**3


def test_snapshots_come_in_order_and_only_when_asked_for():
    times, latest = [3, 0, 0.5, 0.5, 9, 0.501], []
    stream = snapshots(A, forced, (0, 9), U0, t_eval=times, callback=lambda t, u: latest.append(t))
    found = [next(stream), next(stream)]
    assert max(latest) < 1
    found[0][1][...] = np.nan  # they are the user's own
    found += stream
    whole = integrate(A, forced, (0, 9), U0, t_eval=sorted(times))
    assert [t for t, _ in found] == sorted(times)
    assert relative_error([u for _, u in found[1:]], whole.u[1:]) < 1e-13


def test_a_failure_ends_the_snapshots_with_the_last_state():
    stream, seen = snapshots([[0.0]], lambda t, u: u * u, (0, 2), [1], t_eval=[0.5, 1.5]), []
    with pytest.raises(sf.ConvergenceError) as caught:
        seen.extend(stream)
    assert [t for t, _ in seen] == [0.5] and caught.value.result.t == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("alpha", [1, 0.8])
@pytest.mark.parametrize("times", [[0, 1, 2, 9], [9, 2, 0, 1], [0, 1]])
def test_an_interrupted_run_leaves_its_trajectory_and_resumes_with_no_more_steps(times, alpha):
    def interrupting(t, u):
        if t > 4:
            raise KeyboardInterrupt
        return forced(t, u)

    L = A if alpha == 1 else Laplacian(Grid(GRID.shape))
    whole = integrate(L, forced, (0, 9), U0, t_eval=[0, 1, 2, 9], alpha=alpha)
    with pytest.raises(KeyboardInterrupt) as caught:
        integrate(L, interrupting, (0, 9), U0, t_eval=times, alpha=alpha)
    first = pickle.loads(pickle.dumps(caught.value.result))
    assert first.t[:-1].tolist() == sorted(t for t in times if t < 4) and 3 < first.t[-1] < 4
    assert relative_error(first.u[:-1], whole.u[: len(first.t) - 1]) < 1e-13
    rest = integrate(
        L, forced, (first.t[-1], 9), first.u[-1], first_step=first.next_step, alpha=alpha
    )
    assert (
        first.steps + rest.steps <= whole.steps and relative_error(rest.u[-1], whole.u[-1]) < 1e-6
    )


def test_a_run_in_pieces_takes_at_most_one_more_step_for_each():
    whole, u, step, count = integrate(A, forced, (0, 10), U0), U0, None, 0
    for start in range(0, 10, 2):
        piece = integrate(A, forced, (start, start + 2), u, first_step=step)
        u, step, count = piece.u[-1], piece.next_step, count + piece.steps
    assert count <= whole.steps + 5 and relative_error(u, whole.u[-1]) < 1e-6


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "exprb32"])
@pytest.mark.parametrize("dt", [None, 0.35])
@pytest.mark.parametrize(
    "is_on",
    [lambda t: 7.1 <= t < 7.1001, lambda t: 7.1 < t <= 7.1001, lambda t: 7.1 <= t <= 7.1001],
)
def test_a_pulse_between_two_stops(method, dt, is_on):
    ends, stops = [], [7.1001, 99, 7.1, 0.7, 7.1]
    run = integrate(
        [[-0.1]], lambda t, u: 1e4 * is_on(t), (0, 10), [1.0], method, dt, t_stops=stops,
        callback=lambda t, u: ends.append(t),
    )  # fmt: skip
    expected = np.exp(-1) + 1e5 * np.expm1(1e-5) * np.exp(-0.29)
    assert run.u[-1, 0] == pytest.approx(expected, rel=1e-8) and {0.7, 7.1, 7.1001} <= set(ends)
    assert run.rejected == 0 and run.steps <= (12 if dt is None else 31)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_stops_backwards_and_at_the_ends(dt):
    run = integrate(
        [[0.0]], lambda t, u: np.floor(10 * t), (0.6, 0.3), [0.0], dt=dt, t_stops=0.1 * np.arange(9)
    )
    assert run.u[-1, 0] == pytest.approx(-1.2, rel=1e-12) and run.rejected == 0


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "exprb43"])
@pytest.mark.parametrize("points", [3, 100])
def test_a_trace_species_keeps_its_own_tolerance(method, points):
    """v = 1e-12·w, where w' = -5w + sin(20t)·u and u = 1."""
    L = Laplacian(Grid(points, bc="neumann"))
    u0 = np.outer([1, 1e-12], np.ones(points))

    def g(t, species):
        u, v = species
        return 0 * u, -5 * v + 1e-12 * np.sin(20 * t) * u

    expected = 1e-12 * (445 * np.exp(-5) + 5 * np.sin(20) - 20 * np.cos(20)) / 425
    for atol in (0, [1e-8, 1e-20]):
        v = integrate([L, L], g, (0, 1), u0, method, rtol=1e-4, atol=atol).u[-1, 1]
        assert relative_error(v, expected + 0 * v) < 1e-3


def test_memory_is_flat_over_ten_thousand_steps():
    L, held = Laplacian(Grid(8)), []
    stream = snapshots(L, forced, (0, 100), np.ones(8), "euler", 0.01, t_eval=np.arange(0.005, 100))
    tracemalloc.start()
    held.extend(tracemalloc.get_traced_memory()[0] for _ in stream)
    tracemalloc.stop()
    assert len(held) == 100 and held[-1] < held[20] + 30_000


def large_run(name):
    grid = Grid((40, 48, 56), bc="periodic")
    u0 = np.random.default_rng(0).random(grid.shape)
    D, g = Diffusion(grid, 1 + u0), pointwise(cubic)
    return {
        "pointwise": (D, g, u0, {}),
        "NumPy": (D, cubic, u0, {}),
        "Rosenbrock": (D, g, u0, {"method": "exprb43"}),
        "differences": (D, cubic, u0, {"method": "exprb32"}),
        "advection": (D + Advection(grid, [1, 1, 0]), g, u0, {}),
        "eigenbasis": (Laplacian(grid), g, u0, {"alpha": 0.7}),
        "fractional": (D, g, u0, {"alpha": 0.9}),
        "species": ([D, D], pointwise(brusselator), np.array([u0, u0]), {"method": "exprb32"}),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "pointwise",
        "NumPy",
        "Rosenbrock",
        "differences",
        "advection",
        "eigenbasis",
        "fractional",
        "species",
    ],
)
def test_the_least_budget_that_is_accepted_is_kept(name):
    operator, g, u0, options = large_run(name)

    def run(budget):
        times = np.linspace(0.1, 0.3, 9)
        stream = snapshots(
            operator, g, (0, 0.3), u0, rtol=1e-3, t_eval=times, max_vectors=budget, **options
        )
        for _, u in stream:
            last = u
        return last

    with pytest.raises(ValueError, match="max_vectors") as refusal:
        run(4)
    least = int(re.search(r"max_vectors=(\d+)", str(refusal.value))[1])
    assert relative_error(run(least), run(None)) < 1e-3
    least += 9 * (name == "eigenbasis")  # room for its tables
    assert least - 12 < peak_memory(lambda: run(least), u0.nbytes) <= least


@pytest.mark.parametrize("solver", [None, sf.Faber(), sf.TimeStepping(), sf.Restarted()])
def test_no_step_waits_for_the_garbage_collector(solver):
    """Each Rosenbrock step builds an operator, which a cycle of references would keep alive."""
    gc.collect()
    gc.disable()
    try:
        integrate([A, A], brusselator, (0, 1), [U0, U0], "exprb32", 0.25, 1e-4, solver=solver)
        assert not any(isinstance(alive, BlockOperator) for alive in gc.get_objects())
    finally:
        gc.enable()


def test_stops_in_single_precision():
    edges = np.array([0.7, 0.701], np.float32)
    run = integrate(
        [[0.0]], lambda t, u: edges[0] <= t <= edges[1], (0, 1), [1], dt=0.3, t_stops=edges
    )
    assert run.u[-1, 0] == pytest.approx(1.001, rel=1e-6)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there are no timed signals")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_leaves_the_trajectory():
    grid = Grid((80, 70))
    D, u0 = Diffusion(grid, 1 + RNG.random(grid.shape)), RNG.random(grid.shape)
    g = pointwise(lambda t, u: np.sin(t + np.exp(np.cos(u))))

    def arm(t, u):
        if t < 0.015:
            # Python drops an interrupt that lands in a finaliser, and then a user presses again.
            signal.setitimer(signal.ITIMER_REAL, RNG.uniform(1e-4, 3e-3), 2.0)

    integrate(D, g, (0, 0.05), u0, dt=0.01)  # compiled before the clock runs
    former = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(40):
            with pytest.raises(KeyboardInterrupt) as caught:
                integrate(D, g, (0, 500), u0, dt=0.01, callback=arm)
            signal.setitimer(signal.ITIMER_REAL, 0)
            assert np.isfinite(caught.value.result.u).all()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former)


@pytest.mark.parametrize("end", [64, 70])
@pytest.mark.parametrize(
    "source", [lambda t: np.sin(np.pi * t) ** 10, lambda t: max(0, np.sin(2 * np.pi * t))]
)
def test_a_periodic_source_that_starts_quietly(source, end):
    u = integrate([[-0.01]], lambda t, u: source(t), (0, end), [1.0], rtol=1e-4).u[-1]
    period = scipy.integrate.quad(lambda t: np.exp(0.01 * (t - 1)) * source(t), 0, 1, points=[0.5])
    exact = np.exp(-0.01 * end) + period[0] * np.expm1(-0.01 * end) / np.expm1(-0.01)
    assert relative_error(u, [exact]) <= 1e-3


def test_no_crawl_from_zero_where_an_output_falls_on_a_zero_of_the_source():
    def source(t, u):
        return np.sin(np.pi * t) ** 2

    run = integrate([[-1.0]], source, (0, 32), [0.0], "etdrk2", None, 1e-3, [1], callback=past_1)
    exact = -np.expm1(-1) * 2 * np.pi**2 / (1 + 4 * np.pi**2)
    assert relative_error(run.u[0], [exact]) <= 1e-2 and run.steps < 200


def past_1(t, u):
    return t > 1


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_species_that_is_zero_under_a_rosenbrock_scheme(dt):
    def predation(t, u):
        return u[0] * (1 - u[0] - u[1]), u[1] * (u[0] - 0.5)

    L, u0 = Laplacian(Grid(10, bc="neumann")), [np.full(10, 0.5), np.zeros(10)]
    prey, predator = integrate([L, L], predation, (0, 2), u0, "exprb43", dt, atol=[0, 0]).u[-1]
    assert np.allclose(prey, 1 / (1 + np.exp(-2)), rtol=1e-5) and not predator.any()


def test_a_run_with_fixed_steps_resumes_in_the_same_way():
    first = integrate(A, forced, (0, 1), U0, dt=0.25)
    rest = integrate(A, forced, (1, 2), first.u[-1], dt=0.25, first_step=first.next_step)
    assert relative_error(rest.u[-1], integrate(A, forced, (0, 2), U0, dt=0.25).u[-1]) <= 1e-8
