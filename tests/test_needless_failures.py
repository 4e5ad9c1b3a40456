"""Problems with a good answer that must get it, and failures that must name their true cause."""

import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from assembly import relative_error
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import compat
from stencilfun.expansions.substeps import Substepping
from stencilfun.operators import GraphLaplacian, Grid, Laplacian
from stencilfun.stepping.global_error import AccumulatedError

F = sf.functions


def noise(*shape):
    return np.random.default_rng(5).standard_normal(shape)


def test_a_later_methods_refusal_does_not_take_an_answer_away():
    z, b = np.append(np.linspace(-2, -1, 8), np.linspace(4, 9, 700)), noise(708)
    b[:8] *= 1e-8
    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(F.indicator(-5, 1), scipy.sparse.diags_array(z), b, rtol=1e-11)
    assert relative_error(result.value, (z < 1) * b) < 1e-5


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_branch_point_that_rounding_moves_onto_the_cut(seed):
    graph = nx.connected_watts_strogatz_graph(430, 4, 0.3, seed=seed)
    L, b = GraphLaplacian(graph, "random-walk"), np.eye(430)[3]
    roots = np.sqrt([degree for _, degree in graph.degree])
    z, Q = np.linalg.eigh(roots[:, None] * L.tosparse().toarray() / roots)
    z[0] = 0
    exact = roots * (Q @ (np.exp(-2 * np.sqrt(z)) * (Q.T @ (b / roots))))
    assert (
        relative_error(sf.pde.fractional_diffusion(L.T, b, 0.5, 2, rtol=1e-6).value, exact) < 1e-6
    )


@pytest.mark.parametrize("t", [30, 1e5])
def test_rational_krylov_on_a_chain_whose_numerical_range_would_overflow(t):
    Q = np.diag([-4.0, -1, -0.5, 0]) + np.diag([4.0, 1, 0.5], -1)
    result = sf.expmv(Q, [1, 0, 0, 0], t, method=sf.RationalKrylov())
    assert relative_error(result.value, scipy.linalg.expm(t * Q)[:, 0]) <= 1e-8


class TestUnlikeUnits:
    @pytest.mark.parametrize("method", [None, sf.Arnoldi(), sf.TimeStepping(), sf.Taylor()])
    @pytest.mark.parametrize("ratio", [1e7, 1e20])
    def test_an_oscillator(self, method, ratio):
        result = sf.expmv([[0, 3 / ratio], [-3 * ratio, 0]], [1, 0], method=method)
        assert relative_error(result.value, np.array([np.cos(3), -ratio * np.sin(3)])) <= 1e-8

    def test_a_wave_in_displacement_and_velocity(self):
        L, u0 = Laplacian(Grid(600, spacing=1e-3)).tosparse(), noise(600)
        A = scipy.sparse.block_array([[None, scipy.sparse.eye_array(600)], [L, None]])
        squares, Q = np.linalg.eigh(-L.toarray())
        omega, c = np.sqrt(squares), Q.T @ u0
        exact = np.append(Q @ (np.cos(omega / 20) * c), -Q @ (omega * np.sin(omega / 20) * c))
        result = sf.expmv(A, np.append(u0, 0 * u0), 1 / 20)
        assert relative_error(result.value, exact) <= 1e-8
        assert result.matvecs < 1000  # ‖tA‖ is 200,000

    @pytest.mark.parametrize("link", [1e2, 1e4, 1e6])
    def test_a_chain(self, link):
        M, units = np.eye(8, k=-1) - np.diag(1 + 0.37 * np.arange(8)), link ** np.arange(8)
        exact = units * (scipy.linalg.expm(M) @ (1 / units))
        A = units[:, None] * M / units
        assert relative_error(sf.expmv(A, np.ones(8)).value, exact) <= 1e-8
        if link == 100:  # its products alone do not show the units
            with pytest.warns(sf.AccuracyWarning):
                sf.expmv(aslinearoperator(A), np.ones(8))

    def test_a_power_and_a_sum(self):
        M, units = np.eye(30) + noise(30, 30) / 12, 10.0 ** np.linspace(-6, 6, 30)
        A, b = units[:, None] * M / units, noise(30)
        root = units * (scipy.linalg.sqrtm(M) @ b)
        assert relative_error(sf.funmv(F.sqrt, A, units * b).value, root) <= 1e-8
        E = scipy.linalg.expm(M)
        exact = units * (E @ b + np.linalg.solve(M, E @ b - b))
        assert relative_error(sf.phimv(A, [units * b] * 2).value, exact) <= 1e-8


def test_centralities_meet_the_tolerance_after_they_are_normalised():
    W = nx.to_scipy_sparse_array(nx.lollipop_graph(35, 900), dtype=float)
    exact = term = np.ones(935)
    for k in range(1, 180):
        term = W @ term / k
        exact = exact + term
    for rtol in (1e-4, 1e-6, 1e-8):
        values = sf.networks.total_communicability(W, normalized=True, rtol=rtol)
        assert relative_error(values, exact / exact.sum()) <= rtol


@pytest.mark.parametrize("method", [sf.pde.ETDRK4, sf.pde.ExpRB43])
def test_dense_output_can_be_pickled(method):
    A = Laplacian(Grid(6))
    found = solve_ivp(
        lambda t, y: A @ y - y * np.roll(y, 1), (0, 1), np.ones(6), method, dense_output=True, A=A
    )
    times = np.array([0.123, 0.77])
    assert relative_error(pickle.loads(pickle.dumps(found.sol))(times), found.sol(times)) < 1e-5


class TestARetryLoopThatGivesUp:
    A, b = Laplacian(Grid(300)), noise(300)

    def test_in_time_stepping(self, monkeypatch):
        monkeypatch.setattr(AccumulatedError, "errors", lambda *_: (1e-3, 1e-15))
        with pytest.raises(sf.ConvergenceError, match="truncation error stays"):
            sf.expmv(self.A, self.b, 5, method=sf.TimeStepping(10))

    def test_in_substeps(self, monkeypatch):
        take = Substepping._take_steps
        monkeypatch.setattr(
            Substepping, "_take_steps", lambda *given: take(*given)._replace(truncation=np.ones(1))
        )
        with pytest.raises(sf.ConvergenceError, match="truncation error stays"):
            sf.expmv(self.A, self.b, 5, method=sf.Taylor())

    @pytest.mark.parametrize("method", [sf.Arnoldi(), sf.Restarted(10), sf.MultiShift()])
    @pytest.mark.parametrize("left", [1e-2, 1e-4, 1e-6])
    def test_sources_that_cancel_are_solved_until_they_do_not_matter(self, method, left):
        z, Q = np.linalg.eigh(self.A.tosparse().toarray())
        forcing = Q @ (-(1 - left) * z * np.exp(z) / np.expm1(z) * (Q.T @ self.b))
        exact = left * Q @ (np.exp(z) * (Q.T @ self.b))
        result = sf.phimv(self.A, [self.b, forcing], method=method, rtol=1e-3)
        assert relative_error(result.value, exact) <= 1e-3


class TestCompatJudgesWhatItReturns:
    A, b = Laplacian(Grid(60)).tosparse(), noise(60)

    def test_a_result_that_is_rounded_to_single_precision(self):
        A, b = self.A.astype("f"), self.b.astype("f")
        assert compat.funm_multiply_krylov(scipy.linalg.expm, A, b).dtype == "f"
        with pytest.warns(sf.AccuracyWarning, match="float32"):
            compat.funm_multiply_krylov(scipy.linalg.expm, A, b, rtol=1e-10)

    def test_no_second_run_stands_in_for_the_first(self):
        calls = []

        def product(x):
            calls.append(1)
            return self.A @ x

        A = scipy.sparse.linalg.LinearOperator(self.A.shape, product, dtype=float)
        compat.expm_multiply(A, self.b)
        alone = len(calls)
        compat.expm_multiply(A, np.column_stack([self.b, 2.0**-60 * self.b]))
        assert len(calls) - alone <= 2 * alone

    def test_an_output_that_misses(self):
        mode = np.sin(np.pi * 60 * np.arange(1, 61) / 61)
        with pytest.warns(sf.AccuracyWarning):
            compat.expm_multiply(aslinearoperator(self.A), mode, start=0, stop=12, num=3)


@pytest.mark.parametrize("method", ["etdrk2", "etdrk4", "hochost4", "exprb32", "exprb43"])
@pytest.mark.parametrize("max_step", [np.inf, 1.0])
def test_steps_do_not_all_land_on_the_zeros_of_a_periodic_forcing(method, max_step):
    def g(t, u):
        return np.sin(2 * np.pi * t) ** 2

    u = sf.pde.integrate([[-0.2]], g, (0, 16), [1.0], method, rtol=3e-3, max_step=max_step).u[-1]
    decay = np.exp(-3.2)
    exact = decay + (1 - decay) * (1 / 0.4 - (0.5 / (0.2 + 4j * np.pi)).real)
    assert u[0] == pytest.approx(exact, rel=0.05)


def test_the_users_floating_point_settings_do_not_trip_a_call():
    A = Laplacian(Grid(900))
    with np.errstate(under="raise"):
        assert sf.expmv(A, np.eye(1, 900)[0], 400, method=sf.Restarted(10)).value[0] > 0


@pytest.mark.parametrize("as_matrix", [False, True])
def test_an_answer_that_single_precision_spoils_is_made_in_double(as_matrix):
    L = sf.operators.Laplacian(sf.operators.Grid(300))
    b, matrix = np.random.default_rng(0).random(300, np.float32), L.tosparse().astype(np.float32)
    result = sf.expmv(matrix if as_matrix else L, b, 2e4, rtol=1e-6)
    values, vectors = np.linalg.eigh(L.tosparse().toarray())
    error = np.linalg.norm(result.value - vectors @ (np.exp(2e4 * values) * (b @ vectors)))
    assert result.value.dtype == np.float32
    assert error <= result.error <= 1e-6 * np.linalg.norm(result.value)
    with pytest.warns(sf.AccuracyWarning):  # a budget or a named method rules it out
        sf.expmv(L, b, 2e4, rtol=1e-6, max_vectors=9)


def test_log_is_refused_at_an_eigenvalue_zero_that_b_hardly_shows():
    """log of a Ritz value at rounding level is only -30, so the answer would look fine."""
    A = np.diag(np.geomspace(0.06, 170, 300)) + np.diag(np.full(299, 0.01), 1)
    A[0, 0], b = 0, np.r_[0.1, np.ones(299)]
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(np.log, A, b, rtol=1e-3, method=sf.RationalKrylov())
