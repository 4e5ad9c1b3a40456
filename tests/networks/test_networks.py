"""Centralities, filters and local columns on graphs are compared with dense answers."""

import runpy

import networkx as nx
import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun import networks
from stencilfun.operators import Adjacency, GraphLaplacian
from tests.support import ROOT
from tests.support.checks import relative_error

CLUB = nx.relabel_nodes(nx.karate_club_graph(), lambda i: f"member {i}")


def dense_function(f, M):
    values, vectors = np.linalg.eigh(M)
    return (vectors * f(values)) @ vectors.T


def series(M, b, terms=200):
    """Sum the Taylor series of exp(M)b, which does not cancel if nothing is negative."""
    total = b
    for k in range(1, terms):
        b = M @ b / k
        total = total + b
    return total


def array(values, graph=CLUB):
    assert list(values) == list(graph)
    return np.array(list(values.values()))


def close(actual, expected, rtol=1e-8):
    return np.linalg.norm(actual - expected) <= rtol * np.linalg.norm(expected)


@pytest.mark.parametrize(("weight", "beta"), [(None, 1.0), ("weight", 0.2)])
def test_centralities(weight, beta):
    W = nx.to_numpy_array(CLUB, weight=weight)
    E, top = series(beta * W, np.eye(34)), np.exp(beta * np.linalg.eigvalsh(W)[-1])
    for normalized in (False, True):
        settings = {"weight": weight, "normalized": normalized}
        total = array(networks.total_communicability(CLUB, beta, **settings))
        assert close(total, E.sum(axis=1) / (E.sum() if normalized else 1))
        diagonal = array(networks.subgraph_centrality(CLUB, beta, **settings))
        assert close(diagonal, E.diagonal() / (top if normalized else 1))
    chosen = networks.subgraph_centrality(CLUB, beta, nodes=["member 7"], weight=weight)
    assert chosen == {"member 7": pytest.approx(E[7, 7], rel=1e-8)}
    assert close(networks.subgraph_centrality(W, beta, nodes=[9, 2]), E.diagonal()[[9, 2]])


def test_far_nodes_keep_their_digits_beside_a_clique():
    G = nx.lollipop_graph(60, 40)
    G.add_edge("a", "b")
    exact = series(nx.to_numpy_array(G), np.eye(102)).diagonal()
    assert np.allclose(array(networks.subgraph_centrality(G), G), exact, 1e-8, 0)


def hubs_with_a_tail(seed, directed=False):
    """Build a graph whose nodes have centralities that span more than 20 decades."""
    rng = np.random.default_rng(seed)
    G = nx.lollipop_graph(50, 45)
    G.add_edges_from([(200, 201), (201, 202)])
    W = nx.to_numpy_array(G) * rng.uniform(0.5, 1.5, (98, 98))
    return W * (rng.random(W.shape) < 0.9) * 1.3 if directed else (W + W.T) / 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rtol", [1e-3, 1e-8, 1e-12])
def test_each_node_meets_the_tolerance(seed, rtol):
    W, beta = hubs_with_a_tail(seed, directed=seed % 2), [1, 1, 9, 9][seed]
    exact = series(beta * W, np.ones(98), 1200)
    assert exact.max() > 1e20 * exact.min()
    assert np.allclose(networks.total_communicability(W, beta, rtol=rtol), exact, rtol, 0)
    shares = networks.total_communicability(W, beta, normalized=True, rtol=rtol)
    assert np.allclose(shares, exact / exact.sum(), rtol, 0)


def test_far_nodes_keep_their_digits_in_normalised_and_estimated_values():
    W = hubs_with_a_tail(0)
    exact, top = series(2 * W, np.eye(98), 400).diagonal(), np.linalg.eigvalsh(W)[-1]
    shares = networks.subgraph_centrality(W, 2, normalized=True)
    assert np.allclose(shares, exact * np.exp(-2 * top), 1e-8, 0)
    value, error = networks.estimate_subgraph_centrality(W, 2)
    assert (abs(value - exact) <= 0.7 * exact).all() and (error <= 0.35 * exact).all()


@pytest.mark.parametrize("options", [{}, {"method": sf.Arnoldi()}])
def test_signed_weights_meet_the_tolerance_at_each_node_or_warn(options):
    W = hubs_with_a_tail(0)
    W[-1, -2] = W[-2, -1] = -0.25
    values = networks.total_communicability(W, 0.2, rtol=1e-5, **options)
    assert np.allclose(values, series(0.2 * W, np.ones(98)), 1e-5, 0)
    with pytest.warns(sf.AccuracyWarning):
        networks.total_communicability(W, **options)
    exact = series(W, np.ones(98))
    shares = networks.total_communicability(W, normalized=True, atol=1e-11, **options)
    assert np.allclose(shares, exact / abs(exact).sum(), 1e-8, 1e-11)


def test_a_long_path_with_a_huge_beta_takes_few_products():
    n, beta = 500, 1e5
    k = np.pi * np.arange(1, n + 1) / (n + 1)
    modes = np.sin(np.outer(np.arange(1, n + 1), k))
    exact = modes @ (np.exp(2 * beta * (np.cos(k) - np.cos(k[0]))) * modes.sum(axis=0))
    options = {"normalized": True, "rtol": 1e-5, "max_matvecs": 20_000}
    shares = networks.total_communicability((np.arange(n - 1), np.arange(1, n)), beta, **options)
    assert np.allclose(shares, exact / exact.sum(), 1e-5, 0)


def test_the_series_keeps_to_its_budget():
    counts = []
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        networks.total_communicability(
            CLUB,
            50,
            normalized=True,
            max_matvecs=400,
            callback=lambda now: counts.append(now.matvecs),
        )
    assert counts == sorted(counts) and 350 < counts[-1] <= 400
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        networks.total_communicability(hubs_with_a_tail(0), max_matvecs=50)


def test_normalised_centralities_do_not_overflow():
    W = Adjacency(8 * ~np.eye(100, dtype=bool))
    assert close(networks.total_communicability(W, normalized=True), np.full(100, 1 / 100))
    assert close(networks.subgraph_centrality(W, nodes=[5], normalized=True), [1 / 100])
    estimate = networks.estimate_subgraph_centrality(W, samples=32, normalized=True)
    assert (abs(estimate.value - 1 / 100) < 4 * np.sqrt(2 / 32) / 100).all()
    with pytest.raises(sf.ConvergenceError, match=r"overflow.*normalized=True"):
        networks.total_communicability(W)
    with pytest.raises(sf.ConvergenceError, match=r"overflow.*normalized=True"):
        networks.subgraph_centrality(W, nodes=[0])


@pytest.mark.parametrize("factor", [100, 1e9])
def test_large_weights_give_the_perron_vector(factor):
    W = nx.to_numpy_array(CLUB)
    perron = abs(np.linalg.eigh(W)[1][:, -1])
    shares = networks.total_communicability(factor * W, normalized=True)
    assert np.allclose(shares, perron / perron.sum(), 1e-8, 0)


@pytest.mark.parametrize("beta", [0.5, 300])
def test_directed_communicability(beta):
    W = np.array([[0, 9, 0], [1, 0, 0], [2, 0, 0]])  # the eigenvalues are 3, 0 and -3
    exact = series(beta * W, np.ones(3)) if beta < 1 else np.array([3, 1, 2])
    assert close(networks.total_communicability(W, beta, normalized=True), exact / exact.sum())


def test_estimate_is_seeded_and_knows_its_error():
    G = nx.barabasi_albert_graph(300, 2, seed=0)
    exact = dense_function(np.exp, nx.to_numpy_array(G)).diagonal()
    first, again, other = (networks.estimate_subgraph_centrality(G, seed=s) for s in (1, 1, 2))
    assert first == again != other
    value, error = array(first.value, G), array(first.standard_error, G)
    assert 0.5 < np.sqrt(np.mean(((value - exact) / error) ** 2)) < 2
    assert (error < 0.35 * exact).all()


@pytest.mark.parametrize("normalization", [None, "symmetric"])
def test_heat_kernel_and_filter_bank(normalization):
    L = (nx.normalized_laplacian_matrix if normalization else nx.laplacian_matrix)(CLUB).toarray()
    heat = networks.heat_kernel(CLUB, {"member 3": 2}, [0.1, 2], normalization=normalization)
    for t, column in zip([0.1, 2], array(heat).T, strict=True):
        assert close(column, 2 * dense_function(np.exp, -t * L)[3])
    filters = [lambda z: 1 / (1 + z), lambda z: z * np.exp(-z)]
    signals = np.random.default_rng(0).standard_normal((34, 3))
    exact = np.array([dense_function(g, L) @ signals for g in filters])
    bank = networks.filter_bank(GraphLaplacian(CLUB, normalization), filters, signals)
    assert close(array(bank), exact.swapaxes(0, 1))
    W = nx.to_scipy_sparse_array(CLUB)
    assert close(networks.filter_bank(W, filters, signals, normalization=normalization), exact)


def walk_matrix(W):
    degrees = W.sum(axis=1)
    return W.T @ scipy.sparse.diags_array(1 / np.where(degrees > 0, degrees, np.inf))


@pytest.mark.parametrize("seed", range(12))
def test_local_column_keeps_its_guarantee(seed):
    rng = np.random.default_rng(seed)
    W = scipy.sparse.random_array((400, 400), density=0.006, rng=rng, format="csr")
    W = (W + W.T > 0) * 1.0 if seed % 2 else W
    t, rtol = [0.1, 1, 30][seed % 3], [0.1, 1e-3, 1e-6, 1e-10][seed // 3]
    node = int(np.argmax(W.sum(axis=1)))
    column = networks.exponential_column(W, node, t, rtol=rtol)
    missing = series(t * walk_matrix(W), np.eye(400)[node])
    missing[list(column.value)] -= list(column.value.values())
    assert abs(missing).sum() <= column.error <= rtol * np.exp(t) * (1 + 1e-12)
    assert missing.min() >= -1e-13 * np.exp(t)


def test_local_column_stays_local():
    size = 100_000
    labels = np.random.default_rng(0).permutation(size)
    W = Adjacency((labels[:-1], labels[1:]))
    column = networks.exponential_column(W, labels[500], rtol=1e-8)
    assert column.arcs_visited < 200
    assert set(column.value) <= set(labels[485:516])
    assert next(iter(column.value.items())) == (labels[500], pytest.approx(np.i0(1.0), abs=3e-8))
    assert next(iter(networks.exponential_column(CLUB, "member 4").value)) == "member 4"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: networks.subgraph_centrality(nx.DiGraph([(0, 1)])), "undirected"),
        (lambda: networks.subgraph_centrality(CLUB, nodes=[3]), "not in the graph"),
        (lambda: networks.total_communicability(CLUB, -1), "positive"),
        (lambda: networks.total_communicability(Adjacency(CLUB), weight=None), "fixed"),
        (lambda: networks.heat_kernel(np.ones((3, 3)), {-1: 1}), "not in the graph"),
        (lambda: networks.heat_kernel(CLUB, np.ones(3)), "shape"),
        (lambda: networks.exponential_column(-np.ones((3, 3)), 0), "negative"),
        (lambda: networks.exponential_column(np.ones((3, 3)), 0, 1e3), "overflow"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_example(tmp_path):
    pytest.importorskip("matplotlib")
    example = runpy.run_path(str(ROOT / "examples" / "centrality.py"))
    example["main"](tmp_path / "centrality.png", 200)
    assert (tmp_path / "centrality.png").read_bytes().startswith(b"\x89PNG")


def test_centralities_meet_the_tolerance_after_they_are_normalised():
    W = nx.to_scipy_sparse_array(nx.lollipop_graph(35, 900), dtype=float)
    exact = term = np.ones(935)
    for k in range(1, 180):
        term = W @ term / k
        exact = exact + term
    for rtol in (1e-4, 1e-6, 1e-8):
        values = sf.networks.total_communicability(W, normalized=True, rtol=rtol)
        assert relative_error(values, exact / exact.sum()) <= rtol
