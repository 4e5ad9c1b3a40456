"""Every grid kernel is compared with a matrix that is assembled from its definition."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import LaplacianNd

from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian, Robin, Stencil
from tests.support import assembly

SHAPES = [
    (1,), (2,), (3,), (37,), (1, 1), (2, 3), (5, 1), (3, 19),
    (1, 2, 3), (3, 1, 2), (2, 3, 1), (4, 3, 18), (2, 3, 2, 5),
]  # fmt: skip
FACES = ["dirichlet", "neumann", "periodic", ("dirichlet", "neumann"), (Robin(2, 0.7), "dirichlet")]


def random_grid(rng, shape, faces=FACES, masked=False):
    bc = [faces[rng.integers(len(faces))] for _ in shape]
    mask = rng.random(shape) < 0.75
    mask.flat[0] = True
    wall = ["dirichlet", "neumann"][rng.integers(2)]
    return Grid(shape, rng.uniform(0.5, 2, len(shape)), bc, mask if masked else None, wall=wall)


def build(kind, rng, shape):
    """Return an operator on a random grid, and its matrix."""
    name, *variant = kind.split()
    faces = FACES[:4] if variant in (["4"], ["6"]) else FACES
    grid = random_grid(rng, shape, faces, masked="masked" in variant)

    def field(low=0.5):
        return rng.uniform(low, 3, shape)

    if name == "laplacian":
        order = int(variant[0])
        return Laplacian(grid, order), assembly.laplacian(grid, order)
    if name == "diffusion":
        k = (
            [field(), 2.0, field()[..., :1], field()][: len(shape)]
            if "axes" in variant
            else field()
        )
        return Diffusion(grid, k, variant[0]), assembly.diffusion(grid, k, variant[0])
    velocity = [field(-3), -1.5, field(-3)[..., :1], 2.0][: len(shape)]
    if name == "advection":
        return Advection(grid, velocity, variant[0]), assembly.advection(grid, velocity, variant[0])
    if name == "stencil":
        offsets = [(0, 0, 0, 0), (1, -1, 0, 1), (-2, 0, 1, 0), (3, 2, -2, -1)]
        values = [field(), 0.5 - 1j, field(-3) * 1j, -2.0]
        weights = {o[: len(shape)]: w for o, w in zip(offsets, values, strict=True)}
        return Stencil(grid, weights), assembly.stencil(grid, weights.items())
    V = field(-3)
    A = 0.5 * Laplacian(grid).shift(2) - Advection(grid, velocity) + Diagonal(V)
    matrix = 0.5 * assembly.laplacian(grid) - assembly.advection(grid, velocity)
    return A, matrix + np.diag(1 + V.ravel())


def check(A, matrix, rng, dtype=np.float64):
    x = rng.standard_normal(A.shape[0]) * (1 + 0.5j if np.dtype(dtype).kind == "c" else 1)
    x = (x + x[::-1].real).astype(dtype)
    tolerance = 30 * np.finfo(dtype).eps * max(np.abs(matrix).sum(axis=1).max(), 10) * abs(x).max()
    assert np.abs(A @ x - matrix @ x).max() <= tolerance
    tolerance *= max(1, np.finfo(A.dtype).eps / np.finfo(dtype).eps)  # entries are in A's type
    assert np.abs(A.tosparse().toarray() - matrix).max() <= tolerance
    assert np.abs(A.H.tosparse().toarray() - matrix.conj().T).max() <= tolerance
    region = A.facts.region
    real = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
    imaginary = np.linalg.eigvalsh((matrix - matrix.conj().T) / 2j)
    assert region.left - tolerance <= real[0] and real[-1] <= region.right + tolerance
    assert region.bottom - tolerance <= imaginary[0] and imaginary[-1] <= region.top + tolerance


@pytest.mark.parametrize(
    "kind",
    [
        "laplacian 2", "laplacian 4", "laplacian 6", "laplacian 2 masked",
        "diffusion arithmetic", "diffusion harmonic", "diffusion harmonic axes",
        "diffusion arithmetic masked", "advection central", "advection upwind masked",
        "stencil", "stencil masked", "sum", "sum masked",
    ],
)  # fmt: skip
def test_kernel_matrix_and_bounds_match_the_definition(kind):
    rng = np.random.default_rng(list(kind.encode()))
    for shape, _ in itertools.product(SHAPES, range(3)):
        check(*build(kind, rng, shape), rng)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(3, 41), (3, 4, 35)])
def test_number_types(dtype, shape):
    rng = np.random.default_rng(1)
    grid = random_grid(rng, shape)
    k = rng.uniform(0.5, 2, shape).astype(np.float32)
    for A, matrix in [
        (Laplacian(grid), assembly.laplacian(grid)),
        (Diffusion(grid, k), assembly.diffusion(grid, k)),
    ]:
        assert (A @ np.ones(shape, dtype)).dtype == dtype
        check(A, matrix, rng, dtype)
    assert (Diffusion(grid, k) @ np.ones(shape)).dtype == np.float64


@pytest.mark.parametrize("kind", ["stencil masked", "sum"])
def test_adjoint_kernel(kind):
    rng = np.random.default_rng(2)
    A, matrix = build(kind, rng, (5, 11))
    check(A.H, matrix.conj().T, rng)
    x = rng.standard_normal(55)
    assert np.allclose(A.T @ x, matrix.T @ x, rtol=0, atol=1e-12)


def test_complex_coefficient():
    rng = np.random.default_rng(3)
    grid, k = random_grid(rng, (4, 13)), rng.random((4, 13)) + 1j * rng.random((4, 13))
    check(Diffusion(grid, k), assembly.diffusion(grid, k), rng, np.complex128)


@pytest.mark.parametrize("bc", ["dirichlet", "neumann", "periodic"])
def test_laplacian_equals_scipys(bc):
    expected = LaplacianNd((3, 4, 5), boundary_conditions=bc).toarray()
    assert np.array_equal(Laplacian(Grid((3, 4, 5), bc=bc)) @ np.eye(60), expected)


@pytest.mark.parametrize("shape", [(90, 70, 3), (3000, 2), (5000, 1)])
def test_thin_grids_are_transposed_invisibly(shape):
    rng = np.random.default_rng(4)
    A = Diffusion(random_grid(rng, shape), rng.uniform(1, 2, shape))
    x = rng.standard_normal(shape)
    assert np.allclose((A @ x).ravel(), A.tosparse() @ x.ravel(), rtol=0, atol=1e-12)


def test_a_sum_is_one_sweep_and_keeps_its_structure():
    grid = Grid((6, 7), bc="periodic")
    L, V, D = Laplacian(grid), Advection(grid, (1, 2)), Diagonal(np.linspace(-1, 0, 42))
    assert len((L + V + D).products(np.dtype(float))) == 1
    region = (L + V + D).facts.region
    assert (region.left, region.right, region.top) == (L.facts.region.left - 1, 0, 3)
    assert (2 * L - D).shift(1).facts.region.is_real
    assert (V + V.H + L).facts.region.is_real


def test_operators_copy_their_fields_and_survive_pickling():
    rng = np.random.default_rng(5)
    k, x = rng.uniform(1, 2, (4, 40)), rng.random((4, 40))
    A = -Diffusion(Grid((4, 40)), k)
    before = A @ x
    k[:] = 7
    assert np.array_equal(A @ x, before)
    assert np.array_equal(pickle.loads(pickle.dumps(A)) @ x, before)
