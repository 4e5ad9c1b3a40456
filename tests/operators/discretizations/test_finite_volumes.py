"""Capacities, uneven cells, tensors, fluxes and mixed faces match independent matrices."""

import pickle

import numpy as np
import pytest

from stencilfun.operators import (
    Advection,
    Diagonal,
    Diffusion,
    Grid,
    Laplacian,
    Robin,
    Stencil,
    TensorDiffusion,
)
from tests.support.checks import relative_error
from tests.support.finite_volumes import Mesh, random_mesh, random_tensor

SELF_ADJOINT = {
    "laplacian", "capacity", "tensor", "fibres", "even tensor", "rows scaled", "columns scaled",
    "polynomial", "square", "adjoint",
}  # fmt: skip


def operators(mesh, rng):
    """Build named operators, each with its matrix. Fields hold NaN outside a mask."""
    grid, shape = mesh.grid, mesh.shape

    def field(values):
        return np.where(mesh.inside, values, np.nan)

    k, c, w = (10 ** rng.uniform(-1, 1, shape) for _ in range(3))
    v, K = rng.standard_normal((len(shape), *shape)), random_tensor(rng, shape)
    mean, scheme = rng.choice(["arithmetic", "harmonic"]), rng.choice(["central", "upwind"])
    steady, fibres = v[(..., *mesh.points[0])].tolist(), random_tensor(rng, shape, rank=1)
    even = K[(..., *mesh.points[0])]
    found = {
        "laplacian": (Laplacian(grid), mesh.diffusion()),
        "capacity": (Diffusion(grid, field(k), mean, field(c)), mesh.diffusion(k, mean, c)),
        "tensor": (TensorDiffusion(grid, field(K)), mesh.tensor(K)),
        "fibres": (TensorDiffusion(grid, field(fibres)), mesh.tensor(fibres)),
        "even tensor": (TensorDiffusion(grid, even.tolist()), mesh.tensor(even)),
        "gradient": (Advection(grid, field(v), scheme), mesh.transport(v, scheme, False)),
        "flux": (Advection(grid, field(v), scheme, True), mesh.transport(v, scheme, True)),
        "even flux": (Advection(grid, steady, scheme, True), mesh.transport(steady, scheme, True)),
    }
    (L, ML), (D, MD), (T, MT), (F, MF) = map(found.get, ("laplacian", "capacity", "tensor", "flux"))
    W, eye = np.diag(w.ravel()), np.eye(grid.size)
    return found | {
        "sum": (L + F - Diagonal(w), ML + MF - W),
        "sum of unlike weights": (D + 0.3 * T + F, MD + 0.3 * MT + MF),
        "rows scaled": (Diagonal(w) @ (2 * D), 2 * W @ MD),
        "rows scaled, any sign": (Diagonal(w).shift(-1) @ F.shift(2), (W - eye) @ (MF + 2 * eye)),
        "columns scaled": (L.shift(1) @ Diagonal(-w), -(ML + eye) @ W),
        "polynomial": (-(D.shift(1) ** 2) + 0.5 * D, 0.5 * MD - (MD + eye) @ (MD + eye)),
        "square": (L @ L, ML @ ML),
        "product": (F @ (L + Diagonal(w)), MF @ (ML + W)),
        "adjoint": (D.H, MD.T),
    }


def assert_within_bounds(A, matrix, points, slack, name):
    """Assert that A's bounds hold the numerical range on `points`, in A's inner product."""
    roots = np.ones(len(matrix)) if A.facts.weights is None else np.sqrt(A.facts.weights).ravel()
    B, region = (roots[:, None] * matrix / roots)[points][:, points], A.facts.region
    real, imaginary = np.linalg.eigvalsh((B + B.T) / 2), np.linalg.eigvalsh((B - B.T) / 2j)
    assert region.left - slack <= real[0] and real[-1] <= region.right + slack, name
    assert region.bottom - slack <= imaginary[0] and imaginary[-1] <= region.top + slack, name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_matrices_match_the_definitions_and_bounds_hold(seed):
    rng = np.random.default_rng(seed)
    mesh = random_mesh(rng)
    assert np.allclose(np.broadcast_to(mesh.grid.volumes, mesh.shape), mesh.volumes, rtol=1e-12)
    for name, (A, matrix) in operators(mesh, rng).items():
        slack = 1e-11 * max(np.abs(matrix).max(), 1)
        assert np.abs(A.tosparse().toarray() - matrix).max() <= slack, name
        assert_within_bounds(A, matrix, slice(None), slack, name)
        assert_within_bounds(A.restricted_to_mask(), matrix, mesh.inside.ravel(), slack, name)
        assert A.facts.region.is_real or name not in SELF_ADJOINT, name


def stretched_box():
    rng, shape = np.random.default_rng(0), (4, 5, 19)
    edges = [np.cumsum([0, *rng.uniform(0.3, 1, n)]) for n in shape]
    patchy = Robin(rng.uniform(0, 2, (4, 5)) * (rng.random((4, 5)) < 0.5))
    return Mesh(edges, [("dirichlet", Robin(rng.random((5, 19)))), "periodic", ("neumann", patchy)])


def masked_plate():
    mask = np.random.default_rng(0).random((7, 21)) < 0.85
    return Mesh(shape=mask.shape, bc="neumann", mask=mask)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "names", "dtype"),
    [
        (stretched_box, ["capacity", "tensor", "sum"], float),
        (stretched_box, ["capacity"], np.complex64),
        (masked_plate, ["tensor", "flux", "square", "rows scaled, any sign"], float),
    ],
)
def test_kernels_and_pickles_match_the_definitions(make, names, dtype):
    mesh, rng = make(), np.random.default_rng(1)
    found, u = operators(mesh, rng), rng.standard_normal(mesh.shape).astype(dtype)
    for A, matrix in map(found.get, names):
        assert relative_error(A @ u, matrix @ u.ravel()) < 1e-13
        again = pickle.loads(pickle.dumps(A))
        assert np.array_equal(again @ u, A @ u) and again.facts == A.facts and again.grid == A.grid
        assert again.has_plain_inner_product == A.has_plain_inner_product


@pytest.mark.parametrize("seed", range(12))
def test_mass_is_kept_and_upwinding_keeps_signs(seed):
    rng = np.random.default_rng(seed)
    shape, mask = (5, 6), rng.random((5, 6)) < 0.8 if seed % 2 else None
    edges = [np.cumsum([0, *rng.uniform(0.2, 1, n)]) for n in shape]
    geometry = rng.choice(["cartesian", "cylindrical"])
    grid = Grid.from_edges(edges, ["neumann", "periodic"], mask, geometry=geometry)
    v, volumes = rng.standard_normal((2, *shape)), grid.volumes.ravel()
    upwind = Advection(grid, v, "upwind", conservative=True)
    tensor = TensorDiffusion(grid, random_tensor(rng, shape, rank=1))
    for A in (upwind, Advection(grid, v, conservative=True), tensor):
        matrix = A.tosparse().toarray()
        assert (abs(volumes @ matrix) <= 1e-13 * volumes @ abs(matrix) + 1e-14).all()
    matrix = upwind.tosparse().toarray()
    assert (matrix - np.diag(matrix.diagonal())).min() == 0


def test_a_diagonal_tensor_is_diffusion_along_the_axes():
    rng, shape = np.random.default_rng(0), (6, 5)
    bc, mask = [("dirichlet", Robin(2)), "neumann"], rng.random(shape) < 0.8
    grid = Grid(shape, (0.5, 0.8), bc, mask, wall="dirichlet")
    a, b = rng.uniform(1, 2, (2, *shape))
    tensor, plain = TensorDiffusion(grid, [[a, 0], [0, b]]), Diffusion(grid, [a, b])
    assert abs(tensor.tosparse() - plain.tosparse()).max() < 1e-13


def test_a_tensor_rounded_to_single_precision_stays_semidefinite():
    K = random_tensor(np.random.default_rng(0), (6, 7), rank=1).astype(np.float32)
    A = TensorDiffusion(Grid((6, 7), bc="neumann"), K)
    assert A.dtype == np.float32 and A.facts.region.right == 0
    A.dtype = np.dtype(float)
    assert np.linalg.eigvalsh(A.tosparse().toarray())[-1] < 1e-13


def test_a_wide_stencil_sees_each_points_own_robin_coefficient():
    alpha, weights = np.array([0.0, 1.0, 3.0, 0.5]), {(-2, 0): 1.5, (1, 0): -1.0, (2, 0): 0.25}
    matrix = Stencil(Grid((5, 4), bc=[Robin(alpha), "neumann"]), weights).tosparse().toarray()
    for j, coefficient in enumerate(alpha):
        line = Stencil(Grid(5, bc=Robin(coefficient)), {o: w for (o, _), w in weights.items()})
        assert np.allclose(matrix[j::4, j::4], line.tosparse().toarray(), atol=1e-15)


def test_robin_arrays_are_copied_and_compared_by_value():
    alpha = np.array([0.0, 1.0, 2.0])
    grid = Grid((4, 3), bc=[Robin(alpha), "dirichlet"])
    alpha[:] = 7
    same = Grid((4, 3), bc=[Robin([0, 1, 2]), "dirichlet"])
    assert grid == same and hash(grid) == hash(same) and pickle.loads(pickle.dumps(grid)) == grid
    assert grid != Grid((4, 3), bc=[Robin(alpha), "dirichlet"])
    assert Grid((4, 3), bc=[Robin(alpha), "neumann"]) == Grid((4, 3), bc=[Robin(7), "neumann"])
