"""Unknowns that a huge diagonal entry fixes are compared with mpmath and the exact limit."""

import functools

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, expm_multiply, spsolve

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Diagonal, Diffusion, FiniteElement, GraphLaplacian, Grid, Laplacian
from tests.support.checks import relative_error

pytestmark = pytest.mark.slow

SHAPE, SIZE = (3, 4), 12
FIXED = np.isin(np.arange(SIZE), [0, 1, 2, 3, 4, 11])
FUNCTIONS = [
    (F.inverse, lambda z: 1 / z, 1),
    (F.invsqrt, lambda z: z**-0.5, 1),
    (F.sqrt, mpmath.sqrt, 1),
    (F.log, mpmath.log, 1),
    (F.exp, mpmath.exp, -0.7),
    (F.phi(1), lambda z: mpmath.expm1(z) / z, -3),
    (lambda z: 1 / (1 + z), lambda z: 1 / (1 + z), 2),
]


def small_problem(form, penalty):
    """Return the operator, its matrix in mpmath, and the penalties."""
    rng = np.random.default_rng(0)
    k, masses = rng.uniform(0.5, 1, SHAPE), rng.uniform(1, 9, SIZE)
    capacity = masses.reshape(SHAPE) if form == "capacity" else None
    D = -Diffusion(Grid(SHAPE, bc="neumann"), k, capacity=capacity)
    penalties = penalty * FIXED * np.r_[1, 1, rng.uniform(1, 3, SIZE - 2)]
    K = D.tosparse().toarray() + np.diag(penalties)
    if form == "advected":
        K += 0.3 * (np.eye(SIZE) - np.eye(SIZE, k=-1))
    if form == "complex":
        K = K + np.diag(1j * masses / 9)
    A = {
        "dense": lambda: K,
        "grid": lambda: D + Diagonal(penalties),
        "capacity": lambda: D + Diagonal(penalties),
        "sum": lambda: sf.as_operator(D.tosparse()) + Diagonal(penalties),
        "lumped": lambda: FiniteElement(K, masses),
    }.get(form, lambda: scipy.sparse.csr_array(K))()
    return A, K / masses[:, None] if form == "lumped" else K, penalties


@pytest.mark.parametrize(
    ("form", "penalty"),
    [("sparse", 1e6), ("sparse", 1e12), ("dense", 1e30), ("advected", 1e8), ("complex", 1e16),
     ("grid", 1e12), ("capacity", 1e20), ("sum", 1e30), ("lumped", 1e12)],
)  # fmt: skip
def test_every_function_of_every_form(form, penalty):
    A, K, penalties = small_problem(form, penalty)
    b = np.random.default_rng(1).standard_normal(SIZE)
    with mpmath.workdps(90):
        z, V = mpmath.eig(mpmath.matrix(K.tolist()))
        for vector in (b, b * ~FIXED, b + penalties * abs(b)):
            c = mpmath.lu_solve(V, vector.tolist())
            for f, scalar, t in FUNCTIONS:
                parts = mpmath.matrix([scalar(t * z[i]) * c[i] for i in range(SIZE)])
                exact, result = np.array(list(V * parts), complex), sf.funmv(f, A, vector, t)
                assert relative_error(result.value, exact) <= 1e-8
                assert np.linalg.norm(result.value - exact) <= result.error


@functools.cache
def plate():
    """Return a stiffness matrix on 40 × 40 nodes, its rim, and the values there."""
    K = -Laplacian(Grid((40, 40), bc="neumann", spacing=1 / 39)).tosparse()
    rim = np.pad(np.zeros((38, 38), bool), 1, constant_values=True).ravel()
    return K, rim, rim * np.random.default_rng(0).random(1600)


def penalised(penalty):
    K, rim, _ = plate()
    return K + scipy.sparse.diags_array(penalty * rim)


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("method", [None, sf.TwoPassLanczos(), sf.RationalKrylov("direct")])
def test_a_steady_state_with_values_on_the_rim(penalty, method):
    K, load = penalised(penalty), penalty * plate()[2] + 1
    result = sf.funmv(F.inverse, K, load, method=method)
    assert relative_error(result.value, spsolve(K.tocsc(), load)) <= 1e-8


def heated(t, u0):
    """Return the limit for large penalties, in which the rim holds its values exactly."""
    K, rim, values = plate()
    inner, u = K[~rim][:, ~rim].tocsc(), values.copy()
    steady = spsolve(inner, -(K @ values)[~rim])
    u[~rim] = steady + expm_multiply(-t * inner, u0[~rim] - steady)
    return u


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_heat_flow_at_several_times_costs_what_the_free_nodes_do(dtype):
    A, u0, times = -penalised(1e30).astype(dtype), np.ones(1600, dtype), [1e-3, 1e-2]
    result = sf.phimv(A, [u0, (1e30 * plate()[2]).astype(dtype)], times)
    assert result.matvecs < 300 and result.value.dtype == dtype
    for value, t in zip(result.value, times, strict=True):
        assert relative_error(value, heated(t, u0)) <= (1e-8 if dtype == np.float64 else 1e-4)


def test_integrate_and_a_plan():
    A, u0, source = -penalised(1e30), np.ones(1600), 1e30 * plate()[2]
    run = sf.pde.integrate(A, lambda t, u: source, (0, 0.01), u0)
    assert relative_error(run.u[-1], heated(0.01, u0)) <= 1e-5
    block = sf.plan(F.exp, A, 0.01) @ np.column_stack([u0, 0 * u0])
    assert relative_error(block[:, 0], heated(0.01, u0) - heated(0.01, 0 * u0)) <= 1e-8
    assert not block[:, 1].any()


def test_a_consistent_mass_matrix():
    n, free = 200, slice(1, -1)
    K = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).toarray() * n
    M = abs(K) / (6 * n**2) + np.eye(n) / (3 * n)
    K[0, 0] = K[-1, -1] = 1e20
    u0, exact = 1 + np.linspace(0, 1, n), np.zeros(n)
    z, V = scipy.linalg.eigh(K[free, free], M[free, free])
    exact[free] = V @ (np.exp(-1e-3 * z) * (V.T @ (M @ u0)[free]))
    assert relative_error(sf.expmv(-FiniteElement(K, M), u0, 1e-3).value, exact) <= 1e-8


def test_an_obstacle_on_a_masked_grid_is_a_dirichlet_wall():
    x, y = Grid((24, 20), extent=(-1, 1)).coordinates
    inside, obstacle = x * x + y * y < 0.9, abs(x) + abs(y) < 0.3
    A = Diagonal(np.where(inside, 1e30 * obstacle, np.nan)) - Laplacian(Grid((24, 20), mask=inside))
    free, b = (inside & ~obstacle).ravel(), np.ones(480)
    exact = np.zeros(480)
    exact[free] = spsolve(-Laplacian(Grid((24, 20))).tosparse()[free][:, free].tocsc(), b[free])
    assert relative_error(sf.funmv(F.inverse, A, b).value, exact) <= 1e-8


def test_a_part_that_no_penalty_holds_keeps_its_null_space():
    line = -Laplacian(Grid(30, bc="neumann")).tosparse().toarray()
    A = scipy.linalg.block_diag(line, line)
    A[0, 0], b = 1e30, np.r_[1e30, np.zeros(29), np.arange(30.0)]
    with pytest.raises(ValueError, match="project=True"):
        sf.funmv(F.inverse, A, b)
    exact = np.r_[np.ones(30), np.linalg.pinv(line) @ b[30:]]
    assert relative_error(sf.funmv(F.inverse, A, b, project=True).value, exact) <= 1e-8


@pytest.mark.parametrize(
    ("height", "t", "shift"), [(1e6, -1j * np.pi, 0), (1e8, -1j, 0), (1e6, 1, -1e6)]
)
def test_a_state_on_top_of_a_high_step_is_left_to_the_whole_matrix(height, t, shift):
    """Here f varies over the couplings between fixed unknowns, so first order is not enough."""
    line, step = -Laplacian(Grid(40)).tosparse().toarray(), np.arange(40) >= 20
    z, Q = np.linalg.eigh(line[20:, 20:])
    exact = np.r_[np.zeros(20), Q @ (np.exp(t * z) * Q[10]) * np.exp(t * (height + shift))]
    A = sf.as_operator(line + np.diag(height * step)).shift(shift)
    assert relative_error(sf.expmv(A, np.eye(40)[30], t, rtol=1e-4).value, exact) <= 1e-4


@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e30])
def test_a_consistent_mass_with_much_at_the_fixed_nodes(penalty):
    K = -Laplacian(Grid(12, bc="neumann")).tosparse().toarray()
    M, b = (abs(K) + 2 * np.eye(12)) / 6, np.random.default_rng(0).standard_normal(12)
    K[0, 0] = penalty
    A, load = FiniteElement(K, M), np.linalg.solve(M, penalty * np.eye(12)[0])
    with mpmath.workdps(90):
        matrix = mpmath.matrix(M.tolist()) ** -1 * mpmath.matrix(K.tolist())
        z, V = mpmath.eig(matrix)
        root = V * mpmath.diag([*map(mpmath.sqrt, z)]) * mpmath.lu_solve(V, b.tolist())
        steady = np.array(list(mpmath.lu_solve(matrix, load.tolist())), float)
    value = sf.funmv(F.sqrt, A, b, rtol=1e-4).value
    assert relative_error(value, np.array(list(root), complex)) <= 1e-4
    with pytest.warns(sf.AccuracyWarning):  # the rounding of this load alone forbids the tolerance
        result = sf.funmv(F.inverse, A, load, rtol=1e-12)
    assert np.linalg.norm(result.value - steady) <= result.error
    assert penalty > 1e10 or relative_error(result.value, steady) <= 1e-4


def test_loose_bounds_that_allow_growth_cause_no_warning():
    n = 400
    K = -Laplacian(Grid(n, bc="neumann")).tosparse().toarray() * n
    M, u0, exact = (abs(K) + np.diag(K.diagonal())) / (6 * n**2), np.ones(n), np.zeros(n)
    K[0, 0] = 1e14
    z, V = scipy.linalg.eigh(K[1:, 1:], M[1:, 1:])
    exact[1:] = V @ (np.exp(-0.01 * z) * (V.T @ (M @ u0)[1:]))
    assert relative_error(sf.expmv(-FiniteElement(K, M), u0, 0.01).value, exact) <= 1e-8


def test_a_penalty_added_to_an_operator_with_weights():
    walk, load = (
        GraphLaplacian(np.ones((6, 6)).cumsum(0).cumsum(1), "random-walk"),
        np.eye(6)[0] * 1e30,
    )
    assert (
        relative_error(sf.funmv(F.inverse, walk + Diagonal(load), load).value, np.ones(6)) <= 1e-8
    )


def test_a_stencil_with_a_mild_penalty_is_not_assembled(monkeypatch):
    wall = np.zeros((30, 1, 1))
    wall[0] = 1e8
    A = Laplacian(Grid((30, 30, 30))) - Diagonal(wall)
    monkeypatch.setattr(type(A), "tosparse", None)
    assert sf.expmv(A, np.ones((30, 30, 30)), 0.01, rtol=1e-6).method == sf.Separable()


def test_separating_rows_that_have_no_links_costs_no_accuracy():
    z = np.r_[5e-6, np.linspace(1, 100, 999)]
    result = sf.funmv(F.invsqrt, scipy.sparse.diags_array(z), np.ones(1000), rtol=1e-13)
    assert relative_error(result.value, z**-0.5) <= 1e-13


def test_a_penalty_of_the_wrong_sign():
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        sf.expmv(penalised(1e30), np.ones(1600), 1e-3)
    with pytest.raises(ValueError, match="singular"):
        sf.funmv(F.sqrt, penalised(-1e30), np.ones(1600))


@pytest.mark.parametrize("hide", [{"form": aslinearoperator}, {"max_vectors": 12}])
def test_a_penalty_that_cannot_be_separated_is_not_silent(hide):
    A, b = hide.get("form", lambda K: K)(penalised(1e30)), 1e30 * plate()[2]
    with pytest.raises((sf.AccuracyWarning, ValueError), match=r"limit the accuracy|singular"):
        sf.funmv(F.inverse, A, b, max_vectors=hide.get("max_vectors"))
