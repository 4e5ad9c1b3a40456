"""`integrate` keeps its promise under the default settings, judged by closed forms and SciPy."""

import itertools
import re
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun.integrators.damping import error_from_defect
from stencilfun.integrators.equation import Equation
from stencilfun.integrators.phi_evaluator import PhiEvaluator
from stencilfun.integrators.scalar_code import ignores_time
from stencilfun.integrators.scheme import Allowance
from stencilfun.multigrid.preconditioner import Multigrid
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian
from stencilfun.options import Options
from stencilfun.pde import integrate, pointwise, snapshots
from tests.support.checks import peak_memory, relative_error
from tests.support.reactions import explicit

pytestmark = pytest.mark.slow

STILL = np.zeros((1, 1))
PROMISE = 10


def within(steps):
    count = itertools.count(1)
    return lambda t, u: next(count) > steps and pytest.fail(f"only at t = {t:.3g}")


def assert_promise(found, exact, rtol=1e-6):
    assert relative_error(found, exact) <= PROMISE * rtol


class TestErrorsThatNothingDamps:
    @pytest.mark.parametrize("method", [None, "etdrk4", "hochost4"])
    def test_a_tracer_decays_while_it_circulates(self, method):
        grid = Grid(80, extent=(0, 1), bc="periodic")
        phase = 2 * np.pi * grid.coordinates[0]
        run = integrate(
            Advection(grid, [1.0]),
            lambda t, u: -0.01 * u,
            (0, 50),
            np.sin(phase),
            method,
            rtol=1e-3,
        )
        exact = np.exp(-0.5) * np.sin(phase - 50 * 80 * np.sin(np.pi / 40))
        assert_promise(run.u[-1], exact, 1e-3)

    @pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "hochost4"])
    def test_many_turns_that_g_drives(self, method):
        end = 30 if method == "etdrk2" else 200
        run = integrate([[0j]], lambda t, u: 1j * u, (0, end), [1], method, rtol=1e-3)
        assert_promise(run.u[-1], [np.exp(1j * end)], 1e-3)

    def test_a_term_that_the_embedded_estimate_does_not_see(self):
        run = integrate([[0j]], lambda t, u: 1j * abs(u) ** 2 * u, (0, 5), [1], "exprb43")
        assert_promise(run.u[-1], [np.exp(5j)])

    def test_two_species_that_turn_into_each_other(self):
        run = integrate(
            [STILL] * 2, lambda t, w: (w[1], -w[0]), (0, 150), [[1], [0]], "etdrk4", None, 1e-4
        )
        assert run.u[-1, :, 0] == pytest.approx([np.cos(150), -np.sin(150)], rel=PROMISE * 1e-4)

    def test_a_weak_resonance_beside_a_strong_smooth_source(self):
        A, loss = np.diag([0, 3000j]), np.array([0, 0.01])
        run = integrate(
            A, lambda t, u: [np.cos(20 * t), 0] - loss * u, (0, 1), [1, 1], "etdrk4", rtol=1e-4
        )
        assert_promise(run.u[-1], [1 + np.sin(20) / 20, np.exp(3000j - 0.01)], 1e-4)

    @pytest.mark.parametrize("damping", [0, 3, 100])
    def test_rotation_is_not_taken_for_damping(self, damping):
        equation = Equation([[1e4j - damping]], None, [1.0])
        source, allowance = np.ones((1, 1), complex), Allowance(np.array([1e-9]), lambda v: v.norms)
        found = error_from_defect(
            PhiEvaluator.of(equation, Options()),
            1,
            1.0,
            equation.state_space.with_norms(source),
            allowance,
        )
        resonant = -np.expm1(-damping) / damping if damping else 1
        assert resonant / 4 < found[0] < 2 * resonant

    def test_what_g_leaves_when_diffusion_has_removed_the_rest(self):
        grid = Grid(70, extent=(0, 1), bc="neumann")
        L, u0 = Laplacian(grid), np.cos(20 * np.pi * grid.coordinates[0])
        run = integrate(L, lambda t, u: -u * u, (0, 0.05), u0)
        assert_promise(run.u[-1], explicit(L.tosparse(), lambda t, u: -u * u, [0, 0.05], u0)[-1])

    def test_errors_that_diffusion_damps_do_not_shorten_the_steps_of_a_long_run(self):
        L = Laplacian(Grid(30, extent=(0, 1)))
        short, long = (
            integrate(
                L,
                None,
                (0, end),
                np.ones(30),
                "etdrk2",
                None,
                1e-3,
                boundary=lambda t: 2 + np.sin(t),
            )
            for end in (10, 80)
        )
        assert long.steps < 9 * short.steps
        swing = np.linalg.solve(1j * np.eye(30) - L.tosparse().toarray(), L.boundary_source(1))
        assert_promise(long.u[-1], 2 + (swing * np.exp(80j)).imag, 1e-3)


class TestSpecies:
    @pytest.mark.parametrize("size", [1e-4, 1e-40])
    @pytest.mark.parametrize("method", [None, "exprb43"])
    def test_a_minor_one_is_held_to_its_own_size(self, size, method):
        A = 1e-3 * Laplacian(Grid(40, extent=(0, 1), bc="neumann"))
        u0 = np.outer([300, size], np.ones(40))
        run = integrate(
            [A, A], lambda t, w: (0, 5 * w[1] * (1 - w[1] / (10 * size))), (0, 1), u0, method
        )
        assert_promise(run.u[-1, 1] / size, np.full(40, 10 / (1 + 9 * np.exp(-5))))

    @pytest.mark.parametrize("n", [1, 100])
    def test_zero_and_rounding_noise_do_not_stall_the_others(self, n):
        def g(t, species):
            u, noise, _, _ = species
            return -u * u, (u + 1) - 1 - u, noise, 0

        L, u0 = Laplacian(Grid(n, bc="neumann")), np.outer([1, 0, 0, 0], np.ones(n))
        u, *others = integrate([L] * 4, g, (0, 2), u0, callback=within(300)).u[-1]
        assert_promise(u, np.full(n, 1 / 3))
        assert np.abs(others).max() < 1e-14 and not others[-1].any()

    def test_a_pulse_in_a_species_below_the_rounding_of_another_is_no_noise(self):
        def g(t, w):
            return 1e7 * (1 - w[0] ** 2), 1e-40 * (3 < t < 3.1) - w[1]

        run = integrate([STILL] * 2, g, (0, 4), [[0.5], [0]])
        assert_promise(1e40 * run.u[-1, 1], [np.exp(-0.9) - np.exp(-1)])

    def test_one_that_dies_away_as_another_comes_to_rest(self):
        L, u0 = Laplacian(Grid(70, bc="neumann")), np.stack([np.linspace(0, 1, 70), np.zeros(70)])
        run = integrate(
            [L, L], lambda t, w: (w[1], 1 - w[0] - w[1]), (0, 80), u0, "etdrk4", None, 1e-4,
            [14, 80], callback=within(2500),
        )  # fmt: skip
        M = np.kron(np.eye(2), L.tosparse().toarray()) + np.kron([[0, 1], [-1, -1]], np.eye(70))
        early = scipy.linalg.expm(14 * M) @ (u0 - [[1], [0]]).ravel()
        assert_promise(run.u[0, 1], early[70:], 1e-4)
        assert abs(run.u[1] - [[1], [0]]).max() < 1e-9

    @pytest.mark.parametrize("g", [lambda t, u: 1 - np.exp(u), lambda t, u: 300 - (u + 300)])
    def test_one_that_decays_until_its_g_is_noise(self, g):
        L = Laplacian(Grid(100, extent=(0, 1)))
        assert abs(integrate(L, g, (0, 5), np.ones(100), callback=within(1000)).u[-1]).max() < 1e-14

    @pytest.mark.parametrize("g", [lambda t, u: -np.sqrt(u.clip(0)), lambda t, u: -1.0 * (u > 0)])
    def test_one_that_runs_out_in_a_finite_time(self, g):
        assert abs(integrate(STILL, g, (0, 3), [1.0], rtol=1e-4).u[-1, 0]) < 1e-12

    @pytest.mark.parametrize("method", [None, "etdrk4"])
    def test_a_jump_does_not_end_the_relative_accuracy_of_a_decay(self, method):
        def g(t, w):
            return 0, -20 * (1 + (t > 1.5)) * w[1]

        run = integrate([STILL] * 2, g, (0, 2), [[1], [1]], method, rtol=1e-4)
        assert_promise(run.u[-1, 1], [np.exp(-50)], 1e-4)

    def test_a_random_forcing_of_a_minor_one_is_no_rounding(self):
        rng = np.random.default_rng(0)
        with pytest.raises(sf.ConvergenceError, match="random"):
            integrate([STILL] * 2, lambda t, w: (0, 0.1 * rng.normal()), (0, 5), [[1], [0]])

    @pytest.mark.parametrize("outputs", [2, 41])
    def test_a_smooth_pulse_from_zero(self, outputs):
        run = integrate(
            STILL, lambda t, u: np.exp(-(((t - 5) / 0.2) ** 2)), (0, 10), [0.0],
            t_eval=np.linspace(0, 10, outputs), callback=within(1000),
        )  # fmt: skip
        exact = 0.1 * np.sqrt(np.pi) * scipy.special.erfc((5 - run.t) / 0.2)
        assert run.u[:, 0] == pytest.approx(exact, rel=PROMISE * 1e-6, abs=1e-20)

    def test_a_long_chain_is_not_taken_to_grow_faster_than_it_does(self):
        def g(t, u):
            return np.concatenate([0 * u[:1], u[:-1]])

        run = integrate([STILL] * 9, g, (0, 16), np.eye(9, 1), rtol=1e-4, t_eval=[1, 16])
        exact = 1 / np.cumprod([1, *range(1, 9)])
        assert run.u[0, :, 0] == pytest.approx(exact, rel=PROMISE * 1e-4)


class TestSolveIvp:
    @pytest.mark.parametrize("method", [sf.pde.ETDRK4, sf.pde.ExpRB43])
    @pytest.mark.parametrize("rtol", [1e-6, [1e-2, 1e-6]])
    def test_each_component_has_its_own_weight(self, method, rtol):
        found = solve_ivp(
            lambda t, y: [0, 2 * np.cos(3 * t) * y[1]], (0, 10), [1e6, 1.0], method,
            A=np.zeros((2, 2)), rtol=rtol, atol=[1, 1e-9],
        )  # fmt: skip
        assert_promise(found.y[1:, -1], [np.exp(2 / 3 * np.sin(30))])

    def test_a_loose_component_does_not_limit_the_steps(self):
        def steps(rtol):
            fun = lambda t, y: [-y[0], np.cos(30 * t) * y[1]]  # noqa: E731
            return len(
                solve_ivp(
                    fun, (0, 1), [1, 1], sf.pde.ETDRK4, A=np.zeros((2, 2)), rtol=rtol, atol=0
                ).t
            )

        assert steps([1e-7, 1e-2]) < steps([1e-2, 1e-7]) / 4

    def test_jacobians_are_counted(self):
        jac = mock.Mock(side_effect=lambda t, y: [[-2 * y[0]]])
        found = solve_ivp(lambda t, y: -y * y, (0, 9), [1], sf.pde.ExpRB32, jac=jac)
        assert found.njev == jac.call_count == len(found.t) - 1

    @pytest.mark.parametrize("bad", [{"rtol": [1e-3] * 3}, {"atol": [1e-3, -1]}, {"rtol": np.nan}])
    def test_bad_tolerances_are_named(self, bad):
        with pytest.raises(ValueError, match=next(iter(bad))):
            solve_ivp(lambda t, y: -y, (0, 1), [1, 1], sf.pde.ExpRB43, **bad)


class TestPulses:
    @pytest.mark.parametrize("seed", range(12))
    def test_the_shortest_one_is_seen_anywhere(self, seed):
        rng = np.random.default_rng(seed)
        span, sign = 10 ** rng.uniform(-3, 3), rng.choice([-1, 1])
        onset, method = rng.uniform(0, 0.99), [None, "etdrk2", "hochost4", "exprb43"][seed % 4]

        def g(t, u):
            return 200 * sign / span * (onset <= sign * t / span < onset + 1 / 200)

        start = seed % 3 / 2
        assert_promise(integrate(STILL, g, (0, sign * span), [start], method).u[-1], [start + 1])

    @pytest.mark.parametrize("compiled", [False, True])
    def test_one_that_multiplies_u(self, compiled):
        def g(t, u):
            return -20 * u * (7 <= t < 7.05)

        L = Laplacian(Grid(100, bc="neumann"))
        run = integrate(L, pointwise(g) if compiled else g, (0, 10), np.ones(100))
        assert_promise(run.u[-1], np.full(100, np.exp(-1)))

    def test_one_that_acts_only_above_a_threshold(self):
        def g(t, u):
            return 0.1 - 5 * (6 <= t < 6.2) * (u - 0.5).clip(0)

        assert_promise(integrate(STILL, g, (0, 10), [0.0]).u[-1], [0.9 + 0.08 / np.e])

    def test_one_that_only_covers_an_output(self):
        run = integrate(STILL, lambda t, u: 1e6 * (abs(t - 3) < 5e-7), (0, 10), [1], t_eval=[3, 10])
        assert_promise(run.u[:, 0], [1.5, 2])

    def test_one_in_the_volume_beside_boundary_values_that_move(self):
        """The boundary values dominate the forcing, and would hide the pulse in any norm."""
        grid = Grid(200, extent=(0, 1))
        L, (x,) = 0.01 * Laplacian(grid), grid.coordinates

        def solve(**options):
            g = lambda t, u: 0.1 * (6.3 <= t < 6.35) * x * (1 - x)  # noqa: E731
            return integrate(L, g, (0, 10), 1 + 0 * x, boundary=lambda t: np.cos(t / 9), **options)

        assert_promise(solve().u[-1], solve(t_stops=[6.3, 6.35], rtol=1e-9).u[-1])

    def test_one_in_the_boundary_values(self):
        L = Laplacian(Grid(20, extent=(0, 1)))
        M, s = L.tosparse().toarray(), L.boundary_source((1, 0))
        run = integrate(L, None, (0, 1), np.zeros(20), boundary=lambda t: (0.7 <= t < 0.705, 0))
        exact = (scipy.linalg.expm(0.3 * M) - scipy.linalg.expm(0.295 * M)) @ np.linalg.solve(M, s)
        assert_promise(run.u[-1], exact)

    def test_only_a_g_that_cannot_read_t_is_spared_the_search(self):
        def by_name(t, u):
            return eval("t * u")

        def by_closure(t, u):
            return [t * x for x in u]

        assert ignores_time(lambda t, u: -u)
        assert not any(
            map(ignores_time, [by_name, by_closure, lambda *a: a[1], np.add, mock.Mock()])
        )


def robertson(t, species):
    a, b, c = species
    return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


class TestWhenGLimitsTheStep:
    @pytest.mark.parametrize("shape", [(1,), (40, 40)])
    @pytest.mark.parametrize("compiled", [False, True])
    def test_a_fast_reaction(self, shape, compiled):
        def g(t, u):
            return 1e7 * (1 - u * u)

        L, u0 = Laplacian(Grid(shape, bc="neumann")), 0.3 + np.random.default_rng(0).random(shape)
        run = integrate(L, pointwise(g) if compiled else g, (0, 1), u0, callback=within(200))
        assert_promise(run.u[-1], np.ones(shape))

    def test_a_reactant_that_runs_out(self):
        def g(t, w):
            return np.multiply.outer([-1, -1, 1], 1e7 * w[0] * w[1])

        run = integrate([STILL] * 3, g, (0, 1), [[1], [2], [0]], callback=within(400))
        assert run.u[-1, :, 0] == pytest.approx([0, 1, 1], rel=1e-5, abs=1e-30)

    @pytest.mark.parametrize("as_species", [False, True])
    def test_robertsons_chemistry(self, as_species):
        exact = solve_ivp(robertson, (0, 1e7), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-18).y[:, -1]
        A, u0 = ([STILL] * 3, np.eye(3, 1)) if as_species else (np.zeros((3, 3)), np.eye(3)[0])
        run = integrate(A, robertson, (0, 1e7), u0, rtol=1e-3, callback=within(600))
        assert run.u[-1].ravel() == pytest.approx(exact, rel=1e-2)

    @pytest.mark.parametrize("loss", [1, 1e-4])
    def test_a_weak_term_beside_a_fast_rotation(self, loss):
        A = [[0, 1e7], [-1e7, 0]]
        run = integrate(A, lambda t, u: -loss * u, (0, 1), [1, 0], callback=within(100))
        assert_promise(run.u[-1], np.exp(-loss) * np.array([np.cos(1e7), -np.sin(1e7)]))

    def test_a_g_that_is_not_defined_beside_the_solution_keeps_its_scheme(self):
        refused = []

        def tabulated(t, u):
            if u.max() > 1:
                refused.append(t)
                raise ValueError("beyond the table")
            return -300 * (u - [1, 0.5 + 0.1 * np.sin(t)])

        run = integrate(np.zeros((2, 2)), tabulated, (0, 3), [1, 0.5], rtol=1e-4)
        assert_promise(run.u[-1], [1, 0.5 + 30 * (300 * np.sin(3) - np.cos(3)) / 90001], 1e-4)
        assert len(refused) == 1

    @pytest.mark.parametrize("g", [lambda t, u: t**5 + 0 * u, lambda t, u: 1e7 * (1 - u * u)])
    def test_no_other_exception_from_g_is_swallowed(self, g):
        def failing(t, u):
            if next(calls) == fatal:
                raise TimeoutError
            return g(t, u)

        for fatal in range(0, 150, 3):  # noqa: B007
            calls = itertools.count()
            with pytest.raises(TimeoutError):
                integrate(STILL, failing, (0, 1), [0.0])

    @pytest.mark.parametrize(("n", "method"), [(1, None), (100, None), (1, "etdrk4")])
    @pytest.mark.parametrize("cause", ["thermostat", "random"])
    def test_a_run_that_cannot_get_on_raises_soon(self, cause, n, method):
        rng = np.random.default_rng(0)

        def g(t, u):
            return (2.0 * (u < 1) if cause == "thermostat" else rng.normal(size=n)) - u

        L = Laplacian(Grid(n, bc="neumann"))
        with pytest.raises(
            sf.ConvergenceError, match="jumps" if method else "jumps or is random"
        ) as caught:
            integrate(L, g, (0, 5), np.full(n, 0.5), method, callback=within(2500))
        so_far = caught.value.result
        exact = (np.log(1.5), 1) if cause == "thermostat" else (0, 0.5)
        assert (so_far.t[-1], so_far.u[-1].mean()) == pytest.approx(exact, abs=1e-2)

    @pytest.mark.parametrize(
        ("options", "remedy"),
        [
            ({"method": "etdrk4"}, "exprb43"),
            ({"alpha": 0.5}, "alpha"),
            ({"max_vectors": 20}, "=27"),
        ],
    )
    def test_a_stiff_g_with_no_scheme_for_it_raises_soon(self, options, remedy):
        L = Laplacian(Grid(4, bc="neumann"))
        with pytest.raises(sf.ConvergenceError, match=f"g is stiff.*{remedy}"):
            integrate(L, lambda t, u: 1e9 * (1 - u * u), (0, 1), np.full(4, 0.5), **options)

    def test_a_stiff_g_is_not_blamed_for_jumps(self):
        count = itertools.count()
        run = integrate(
            STILL, lambda t, u: 1e6 * (1 - u * u), (0, 1), [0.5], "etdrk4",
            callback=lambda t, u: next(count) > 2100,
        )  # fmt: skip
        assert_promise(run.u[-1], [1])

    @pytest.mark.parametrize("bound", [1e6, np.inf])
    def test_a_generous_bound_with_a_terminal_event_is_no_stall(self, bound):
        def event(t, y):
            return t - 4

        event.terminal = True
        found = solve_ivp(
            lambda t, y: 1000 * (1 - y), (0, bound), [0], sf.pde.ETDRK4, A=STILL, events=event
        )
        assert found.status == 1 and found.y[0, -1] == pytest.approx(1, rel=1e-2)

    def test_many_isolated_jumps_are_no_stall(self):
        run = integrate([[-1.0]], lambda t, u: 1.0 * (t % 1 < 0.5), (0, 30), [0.0], rtol=1e-4)
        assert run.steps + run.rejected > 1000
        assert_promise(run.u[-1], [1 / (1 + np.exp(0.5))], 1e-4)


class TestStartTime:
    @pytest.mark.parametrize("start", [1.7e9, -1e15])
    @pytest.mark.parametrize("rate", [50, 1e7])
    def test_it_changes_nothing_if_g_ignores_t(self, start, rate):
        def solve(t0):
            times = t0 + np.array([0.125, 0.25])
            return integrate(
                STILL, lambda t, u: rate * u * (1 - u), (t0, times[1]), [0.01], t_eval=times
            )

        late, early = solve(start), solve(0.0)
        assert np.array_equal(late.u, early.u) and (late.t - start).tolist() == [0.125, 0.25]
        assert_promise(late.u[0], [1 / (1 + 99 * np.exp(-rate / 8))])

    @pytest.mark.parametrize("span", [(1e7, 2e7), (1e7, 1e9), (-1e7, 0)])
    def test_a_fast_transient_at_the_start_of_a_long_late_run(self, span):
        def solve():
            g = lambda t, w: (-1e8 * w[0] * (1 + w[0]), 1e8 * w[0])  # noqa: E731
            return integrate([STILL] * 2, g, span, [[1], [0]], rtol=1e-4).u[-1, 1]

        if span[1]:
            assert_promise(solve(), [np.log(2)], 1e-4)
        else:
            with pytest.warns(sf.AccuracyWarning, match="t is too coarse"):
                solve()

    def test_a_callback_sees_each_state_at_its_own_time(self):
        t0 = 1.7e9
        run = integrate(
            STILL, lambda t, u: -1e4 * u * u, (t0, t0 + 1), [1], callback=lambda t, u: u[0] < 0.5
        )
        assert_promise(run.u[-1], [1 / (1 + 1e4 * (run.t[-1] - t0))])

    def test_a_smooth_forcing_in_unix_time(self):
        t0, seen = 1.7e9, []
        run = integrate(
            STILL, lambda t, u: np.cos(20 * (t - t0)) * u, (t0, t0 + 2), [1.0], t_stops=[t0 + 1],
            callback=lambda t, u: seen.append(t),
        )  # fmt: skip
        assert_promise(run.u[-1], [np.exp(np.sin(40) / 20)])
        assert t0 + 1 in seen and seen[-1] == t0 + 2

    @pytest.mark.parametrize("source", [lambda s: np.cos(20 * s), lambda s: 50 * (0.3 < s < 0.32)])
    @pytest.mark.parametrize("start", [1e12, 1e15])
    def test_a_t_that_is_too_coarse_warns(self, source, start):
        with pytest.warns(sf.AccuracyWarning, match="t is too coarse"):
            integrate(STILL, lambda t, u: source(t - start), (start, start + 2), [1.0])

    def test_a_source_that_comes_on_at_the_end_is_no_part_of_the_run(self):
        assert not integrate(STILL, lambda t, u: 1.0 * (t >= 1), (0, 1), [0.0]).u.any()


class TestFronts:
    @pytest.mark.parametrize("ahead", [0, 1])
    def test_nothing_grows_ahead_where_a_null_space_would_be_split_off(self, ahead):
        edges = np.r_[0, np.geomspace(1e-4, 1, 12), np.arange(2, 151)]
        grid = Grid.from_edges([edges], "neumann")
        (x,) = grid.coordinates
        run = integrate(
            Laplacian(grid),
            lambda t, u: (u - ahead) * (1 + ahead - u),
            (0, 25),
            ahead + (x < 5) * 1.0,
            dt=1.0,
            rtol=1e-4,
        )
        assert abs(run.u[-1, x > 130] - ahead).max() < 1e-9 and run.u[-1, 20] > ahead + 0.9

    @pytest.mark.parametrize(("rate", "may_spread"), [(1, False), (-1, True)])
    def test_multigrid_serves_only_where_its_errors_cannot_grow(self, rate, may_spread):
        grid = Grid((300, 200), bc="neumann")
        x, y = grid.coordinates
        A, u0 = Diffusion(grid, np.where(x < 10, 3e7, 1 + 0 * y), "harmonic"), 1.0 * (x + y < 30)
        with mock.patch.object(
            Multigrid, "__init__", autospec=True, side_effect=Multigrid.__init__
        ) as built:
            u = integrate(A, lambda t, u: rate * u * (2 - u), (0, 0.5), u0, "euler", 0.5, 1e-6).u[
                -1
            ]
        assert built.called == may_spread and (may_spread or abs(u[200:]).max() < 1e-40)


def test_a_numpy_g_sees_a_change_at_a_stop_at_once():
    power, found = [1.0], []
    for _, u in snapshots(
        STILL, lambda t, u: power[0], (0, 10), [0.0], None, 1.0, t_eval=[5, 10], t_stops=[5]
    ):
        found.append(u[0])
        power[0] = 0
    assert found == pytest.approx([5, 5], rel=1e-14)


@pytest.mark.parametrize("name", ["pointwise", "NumPy", "species", "from zero"])
def test_searching_and_looking_ahead_keep_to_the_least_budget(name):
    def forced(t, u):
        return np.sin(9 * t) - u**3

    grid = Grid((40, 48, 56), bc="periodic")
    u0 = np.random.default_rng(0).random(grid.shape) * (name != "from zero")
    A, g = Diffusion(grid, 1 + u0), forced if name == "NumPy" else pointwise(forced)
    if name == "species":
        A, g, u0 = (
            [A, A],
            lambda t, w: (forced(t, w[0]), (w[0] + 1) - 1 - w[0]),
            np.array([u0, 0 * u0]),
        )

    def run(budget):
        return integrate(A, g, (0, 1), u0, rtol=1e-3, max_vectors=budget)

    with pytest.raises(ValueError, match="max_vectors") as refusal:
        run(4)
    least = int(re.search(r"max_vectors=(\d+)", str(refusal.value))[1])
    run(least)
    assert int(peak_memory(lambda: run(least), u0.nbytes)) <= least  # the fraction is no vector


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "hochost4", "exprb32", "exprb43"])
@pytest.mark.parametrize("max_step", [np.inf, 1.0])
def test_steps_do_not_all_land_on_the_zeros_of_a_periodic_forcing(method, max_step):
    def g(t, u):
        return np.sin(2 * np.pi * t) ** 2

    u = sf.pde.integrate([[-0.2]], g, (0, 16), [1.0], method, rtol=3e-3, max_step=max_step).u[-1]
    decay = np.exp(-3.2)
    exact = decay + (1 - decay) * (1 / 0.4 - (0.5 / (0.2 + 4j * np.pi)).real)
    assert u[0] == pytest.approx(exact, rel=0.05)
