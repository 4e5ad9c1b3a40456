"""Labelled data and tables of edges are read correctly, and ambiguous input is refused."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
from scipy.linalg import expm, svd

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import (
    Adjacency,
    Diagonal,
    FiniteElement,
    GraphLaplacian,
    Grid,
    Laplacian,
    Robin,
)

NAMES, SHUFFLE = list("cadb"), [2, 0, 3, 1]
W = np.array([[0, 1, 0, 2], [3, 0, 1, 0], [0, 2, 0, 1], [1, 0, 0, 0]]) / 2
LAPLACIAN = np.diag(W.sum(axis=1)) - W
B, C = np.array([1.0, 2, 4, 8]), np.array([0.3, -0.2, 0.1, 0.5])


def assert_close(value, exact):
    np.testing.assert_allclose(value, exact, 0, 1e-5 * np.abs(exact).max())


def series(values=B, names=NAMES):
    return pd.Series(values, names).iloc[SHUFFLE]


def frame(matrix=W, names=NAMES):
    return pd.DataFrame(matrix, names, names).iloc[:, ::-1]


def graph(names=NAMES):
    return nx.relabel_nodes(nx.DiGraph(W), dict(enumerate(names)))


def entries(A):
    return A.tosparse().toarray()


def forced(A, b, source):
    """Return the solution of u' = Au + source at time 1."""
    return expm(np.block([[A, source[:, None]], [np.zeros((1, 5))]]))[:4] @ [*b, 1]


# Labels


@pytest.mark.parametrize(
    "names", [NAMES, [3, 1, 0, 2], [10, 40, 20, 30], [(0, 1), (0, 0), (1, 1), (1, 0)]]
)
def test_a_signal_is_read_by_its_labels(names):
    signal = pd.Series(dict(zip(names, B, strict=True))).sort_index()
    before = signal.copy()
    found = sf.networks.heat_kernel(graph(names), signal)
    assert_close([found[node] for node in names], expm(-LAPLACIAN) @ B)
    pd.testing.assert_series_equal(signal, before)


def test_a_frame_of_signals_is_read_by_its_index():
    found = sf.networks.filter_bank(graph(), [F.exp], pd.DataFrame({"y": series(), "x": series(C)}))
    assert_close([found[node][0] for node in NAMES], expm(LAPLACIAN) @ np.c_[B, C])


@pytest.mark.parametrize(
    "make", [frame, lambda: sf.as_operator(frame()), lambda: Adjacency(graph())]
)
def test_every_entry_point_aligns_its_vectors(make):
    A, b, c, zero = make(), series(), series(C)[::-1], np.zeros((4, 4))
    assert_close(sf.expmv(A, b).value, expm(W) @ B)
    assert_close(sf.plan(F.exp, A) @ b, expm(W) @ B)
    assert_close(sf.compat.expm_multiply(A, b), expm(W) @ B)
    assert_close(sf.phimv(A, [b, c]).value, forced(W, B, C))
    assert_close(sf.pde.fractional_diffusion(A, b, 1).value, expm(-W) @ B)
    waves = expm(np.block([[zero, np.eye(4)], [-W, zero]]))[:4] @ np.r_[B, C]
    assert_close(sf.pde.wave(A, b, c).value, waves)
    U, values, Vh = svd(W)
    assert_close(sf.generalized_funmv(np.sinh, A, b).value, U * np.sinh(values) @ Vh @ B)
    for g in (lambda t, u: c, sf.pde.pointwise(source, c)):
        assert_close(sf.pde.integrate(A, g, (0, 1), b).u[-1], forced(W, B, C))


def source(t, u, value):
    return value


def test_species_and_jacobians_are_aligned():
    u0 = pd.DataFrame([series(), series(C)])
    run = sf.pde.integrate([frame(), frame(W.T)], None, (0, 1), u0)
    assert_close(run.u[-1], [expm(W) @ B, expm(W.T) @ C])
    # One Rosenbrock step is exact only with the true Jacobian.
    for G, jacobian in ((W.T, frame(W.T).iloc[SHUFFLE]), (np.diag(C), series(C))):
        run = sf.pde.integrate(
            frame(), lambda t, u, G=G: G @ u, (0, 1), series(), "exprb32", 1, 1e-8,
            jacobian=jacobian,
        )  # fmt: skip
        assert_close(run.u[-1], expm(W + G) @ B)


def test_other_matrices_and_data_on_nodes_are_aligned():
    assert_close(entries(GraphLaplacian(graph()) + Diagonal(series())), LAPLACIAN + np.diag(B))
    assert_close(entries(Diagonal(series()) + sf.as_operator(frame())), W + np.diag(B))
    assert_close(sf.expmv(Diagonal(series(C)[::-1]) + Diagonal(series()), series()).value.sum(),
                 np.exp(B + C) @ B)  # fmt: skip
    assert_close(sf.expmv(GraphLaplacian(graph()).T, series()).value, expm(LAPLACIAN.T) @ B)
    for mass in (series(), frame(np.diag(B)).iloc[SHUFFLE]):
        A = FiniteElement(frame(), mass)
        assert_close(sf.expmv(A, series(C)).value, expm(W / B[:, None]) @ C)
    assert_close(F.exp.apply(frame(), series()), expm(W) @ B)
    wide, (U, values, Vh) = pd.DataFrame(W[:2], columns=NAMES), svd(W[:2], full_matrices=False)
    assert_close(sf.generalized_funmv(np.sinh, wide, series()).value, U * np.sinh(values) @ Vh @ B)


def test_a_frame_names_the_nodes_of_a_graph():
    A = Adjacency(frame())
    assert list(A.nodes) == NAMES
    assert_close(entries(A), W)
    assert_close(sf.networks.heat_kernel(frame(), series()), expm(-LAPLACIAN) @ B)
    assert_close(sf.networks.heat_kernel(frame(), {"d": 1}), expm(-LAPLACIAN)[:, 2])


def test_position_counts_where_one_side_has_no_labels():
    exact = expm(-LAPLACIAN) @ B
    assert_close([*sf.networks.heat_kernel(graph(), pd.Series(B)).values()], exact)
    assert_close(sf.networks.heat_kernel(W, pd.Series(B, NAMES)), exact)
    assert_close(sf.expmv(-LAPLACIAN, pd.Series(B, SHUFFLE)).value, exact)
    for axis in ("index", "columns"):
        assert_close(sf.expmv(pd.DataFrame(-LAPLACIAN, **{axis: NAMES}), series()).value, exact)


def test_integers_name_the_nodes_of_a_numbered_graph():
    assert_close(sf.networks.heat_kernel(W, series(names=range(4))), expm(-LAPLACIAN) @ B)
    with pytest.raises(ValueError, match=r"missing \[0\]; extra \[4\]"):
        sf.networks.heat_kernel(W, pd.Series(B, range(1, 5)))


@pytest.mark.parametrize("names", [range(4), [7, 5, 30, 1]])
def test_a_label_matches_its_text(names):
    read_back = frame(names=list(names)).rename(columns=str)
    assert_close(sf.expmv(read_back, series(names=list(names))).value, expm(W) @ B)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.expmv(frame(), series().drop("a")), r"labels of b .* missing \['a'\]"),
        (lambda: sf.expmv(frame(), pd.Series(1, list("abcde"))), r"extra \['e'\]"),
        (lambda: sf.networks.heat_kernel(graph(), pd.Series(1, list("abcdd"))), "duplicate"),
        (lambda: sf.expmv(pd.DataFrame(W, NAMES, list("wxyz")), B), "columns of A .* its index"),
        (lambda: Adjacency(pd.DataFrame(W, list("abbc"), list("abbc"))), "duplicate"),
        (lambda: sf.pde.integrate([frame(), frame()[::-1]], None, (0, 1), [B, B]), "orders"),
        (lambda: sf.expmv(frame().astype("Float64").mask(frame() > 1), B), "missing values|NaN"),
    ],
)
def test_labels_that_do_not_match_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", ["Int64", "Float64", object, {"a": "UInt8", "b": object}])
def test_nullable_and_mixed_columns_hold_plain_numbers(dtype):
    b = series().astype("Int8" if isinstance(dtype, dict) else dtype)
    assert_close(sf.expmv(frame(2 * W).astype(dtype), b, 0.5).value, expm(W) @ B)


def test_stored_graphs_keep_their_labels():
    step = pickle.loads(pickle.dumps(sf.plan(F.exp, Adjacency(graph()))))
    assert_close(step @ series(), expm(W) @ B)


@pytest.mark.parametrize("make", [lambda: sf.as_operator(frame()), lambda: Adjacency(graph())])
def test_labels_outlast_algebra_and_storage(make):
    A, step = make(), sf.plan(F.exp, make())
    made = [
        (A, W),
        (-A.shift(1), -W - np.eye(4)),
        (A + np.eye(4), W + np.eye(4)),
        (A + Diagonal(series(C)), W + np.diag(C)),
        (A.T, W.T),
        (A @ A, W @ W),
        (step, expm(W)),
        (0.5 * step.T, expm(W.T) / 2),
    ]
    for operator, matrix in made:
        for copy in (operator, pickle.loads(pickle.dumps(operator))):
            assert_close(copy @ series(), matrix @ B)
            assert_close(sf.expmv(copy, series(), 0.1).value, expm(0.1 * matrix) @ B)


def test_scipys_own_methods_read_labels_too():
    for A, matrix in ((sf.as_operator(frame()), W), (sf.plan(F.exp, frame()), expm(W))):
        assert_close(A.matvec(series()), matrix @ B)
        assert_close(A.rmatvec(series()), matrix.T @ B)
        assert_close(A.matmat(series().to_frame())[:, 0], matrix @ B)
        assert_close(A.rmatmat(series().to_frame())[:, 0], matrix.T @ B)


def test_weight_chooses_the_column_of_an_edge_table():
    edges = pd.DataFrame({"year": [7, 8, 9, 6], "source": [0, 1, 2, 3], "target": [1, 2, 3, 4]})
    path = np.eye(5, k=1) + np.eye(5, k=-1)
    assert np.array_equal(Adjacency(edges, weight=None).tosparse().toarray(), path)
    assert Adjacency(edges, weight="year").tosparse()[1, 2] == 8
    with pytest.raises(ValueError, match="no column 'cost'"):
        Adjacency(edges, weight="cost")


def test_operators_in_different_orders_are_not_combined():
    A, other = Adjacency(graph()), sf.as_operator(frame()[::-1])
    for combine in (A.__add__, A.__matmul__):
        with pytest.raises(ValueError, match="different orders"):
            combine(other)


@pytest.mark.slow
def test_pandas_is_not_imported(python):
    script = "import sys, stencilfun as sf; sf.as_operator([[1]]); print('pandas' in sys.modules)"
    assert python(script).strip() == "False"


# Tables of edges

ROWS = [(0, 1, 0.5), (1, 2, 2.0), (3, 2, 1.5), (0, 3, 3.0)]


def by_hand(rows, directed=False):
    matrix = np.zeros((4, 4))
    for u, v, weight in rows:
        matrix[u, v] = weight
    return matrix if directed else matrix + matrix.T


@pytest.mark.parametrize("dtype", [np.int64, np.uint8])
def test_an_edge_index_counts_each_edge_once(dtype):
    one_way, pattern = np.array(ROWS).T[:2].astype(dtype), np.sign(by_hand(ROWS))
    for index in (one_way, np.c_[one_way, one_way[::-1]], one_way.tolist()):
        assert_close(entries(Adjacency(index)), pattern)
    assert_close(entries(Adjacency(one_way, directed=True)), np.sign(by_hand(ROWS, True)))
    assert_close(entries(Adjacency(one_way[:, :1])), [[0, 1], [1, 0]])


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_rows_of_weighted_edges(count):
    rows = ROWS[:count]
    table = pd.DataFrame(rows, columns=["source", "target", "weight"])
    forms = [rows, table, table.iloc[:, ::-1], table.convert_dtypes()]
    for form in forms + [np.array(rows)] * (count != 3):
        assert_close(entries(Adjacency(form, size=4)), by_hand(rows))
        assert_close(entries(Adjacency(form, size=4, directed=True)), by_hand(rows, True))


def test_weighted_edges_listed_both_ways_are_not_doubled_unasked():
    both = ROWS + [(v, u, weight) for u, v, weight in ROWS]
    with pytest.raises(ValueError, match="both ways"):
        Adjacency(both)
    assert_close(entries(Adjacency(both, directed=True)), by_hand(ROWS))
    assert_close(entries(Adjacency(both, directed=False)), 2 * by_hand(ROWS))


@pytest.mark.parametrize(
    "table",
    [
        np.array([[0, 1, 2], [1, 2, 0]]),
        ROWS[:3],
        [(0, 1), (1, 2)],
        pd.DataFrame(ROWS[:3], columns=["u", "v", "w"]),
        pd.DataFrame({"u": [0, 1], "v": [1, 2]}),
    ],
)
def test_small_tables_that_could_be_read_in_two_ways_are_refused(table):
    with pytest.raises(ValueError, match="ambiguous"):
        Adjacency(table)


@pytest.mark.parametrize(
    "matrix", [np.array(ROWS[:3]), [[0, 1], [1, 2]], [(0, 1, 2), (1, 0, 0), (2, 0, 0)]]
)
def test_small_square_arrays_are_matrices(matrix):
    assert_close(entries(Adjacency(matrix)), np.array(matrix))


def test_node_numbers_are_not_rounded():
    with pytest.raises(ValueError, match="integer node numbers"):
        Adjacency([*ROWS, (0.5, 1, 1)])


# Callables on a b with two axes

IMAGE = np.random.default_rng(0).random((4, 3))


def second_differences(n):
    return scipy.ndimage.correlate1d(np.eye(n), [1, -2, 1], axis=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda A: sf.expmv(A, IMAGE),
        lambda A: sf.expmv(A, np.ones((4, 4))),
        lambda A: sf.expmv(sf.as_operator(A, hermitian=True), IMAGE),
        lambda A: sf.phimv(A, [0 * IMAGE, IMAGE]),
        lambda A: sf.pde.wave(lambda x: -A(x), IMAGE),
        lambda A: sf.pde.fractional_diffusion(lambda x: -A(x), IMAGE, 0.5),
        lambda A: sf.expmv(lambda x: 1e-9 * A(x) - x, IMAGE),
    ],
)
def test_a_callable_with_two_meanings_is_refused(call):
    with pytest.raises(ValueError, match=r"as_operator\(A, shape=\(4, .\)\).*shape=4"):
        call(scipy.ndimage.laplace)


def test_a_callable_that_takes_only_images_is_told_how_to_get_them():
    with pytest.raises(np.exceptions.AxisError, match=r"shape=\(4, 3\)"):
        sf.expmv(lambda x: np.roll(x, 1, axis=1), IMAGE)


def test_the_shape_chooses_between_the_meanings():
    laplace, columns = scipy.ndimage.laplace, expm(second_differences(4)) @ IMAGE
    whole = columns @ expm(second_differences(3))
    assert_close(sf.expmv(sf.as_operator(laplace, shape=4), IMAGE).value, columns)
    assert_close(sf.expmv(sf.as_operator(laplace, shape=(4, 3)), IMAGE).value, whole)
    assert_close(sf.pde.integrate(laplace, None, (0, 1), IMAGE).u[-1], whole)  # it has no blocks


@pytest.mark.parametrize(
    "product",
    [
        lambda x: W @ x,
        lambda x: (W.astype(np.float32) @ x.astype(np.float32)).astype(float),
        lambda x: x @ W.T,
        lambda x: (W @ x).ravel(),
    ],
)
def test_a_callable_with_one_meaning_acts_on_columns_and_its_calls_are_counted(product):
    calls = []
    result = sf.expmv(lambda x: calls.append(x) or product(x), IMAGE, rtol=1e-5)
    assert_close(result.value, expm(W) @ IMAGE)
    assert result.matvecs == len(calls)


# Walls

CHANNEL = np.tile([False, True, True], (3, 1))
EDGES = [np.arange(4.0)] * 2


@pytest.mark.parametrize(
    "bc",
    [
        ["dirichlet", "neumann"],
        [("neumann", Robin(1)), "periodic"],
        ["dirichlet", Robin(0)],
        Robin(np.zeros(3)),
    ],
)
def test_walls_between_unlike_faces_must_be_named(bc):
    for make in (lambda **named: Grid((3, 3), **named), lambda **n: Grid.from_edges(EDGES, **n)):
        with pytest.raises(ValueError, match="wall='neumann'"):
            make(bc=bc, mask=CHANNEL)
        assert make(bc=bc, mask=CHANNEL, wall="neumann").wall == "neumann"
        assert make(bc=bc).mask is None


@pytest.mark.parametrize(
    ("bc", "loss"),
    [
        ("neumann", 0),
        (["neumann", "periodic"], 0),
        ("dirichlet", 1),
        ("periodic", 1),
        (["dirichlet", Robin(1)], 1),
    ],
)
def test_walls_follow_faces_that_agree(bc, loss):
    A = Laplacian(Grid((3, 3), bc=bc, mask=CHANNEL))
    assert (A @ np.ones((3, 3)))[1, 1] == -loss


def test_the_axis_of_a_cylinder_has_no_say_in_the_walls():
    for bc in ("dirichlet", "neumann"):
        assert Grid.from_edges(EDGES, bc, CHANNEL, geometry="cylindrical").wall == bc
