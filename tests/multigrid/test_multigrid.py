"""`RationalKrylov("multigrid")` is compared with dense eigendecompositions and closed forms."""

import gc
import pickle
import re
import tracemalloc
from unittest import mock

import numba
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.multigrid.preconditioner import Multigrid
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
from tests.support.finite_volumes import random_mesh
from tests.support.vectors import random_vector

MULTIGRID = sf.RationalKrylov("multigrid")


def blobs(*shape):
    field = scipy.ndimage.gaussian_filter(random_vector(shape), max(shape) / 24)
    return (field - field.min()) / np.ptp(field)


def jumps(*shape):
    return np.where(blobs(*shape) > np.median(blobs(*shape)), 1, 1e-6)


def dense_function(f, matrix, masses, b):
    roots = np.sqrt(masses)
    values, vectors = np.linalg.eigh(roots[:, None] * matrix / roots)
    return vectors @ (f(values) * (vectors.T @ (roots * b))) / roots


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_any_cells_faces_masks_and_capacities(seed):
    rng = np.random.default_rng(seed)
    while (mesh := random_mesh(rng)).inside.sum() < 6 or len(mesh.shape) > 3:
        pass
    k, c, V = (10 ** rng.uniform(-1, 1, mesh.shape) for _ in range(3))
    A = Diagonal(V) - Diffusion(mesh.grid, np.where(mesh.inside, k, np.nan), "harmonic", c)
    inside, b = mesh.inside.ravel(), rng.standard_normal(mesh.shape)
    matrix = (np.diag(V.ravel()) - mesh.diffusion(k, "harmonic", c))[inside][:, inside]
    masses = (c * mesh.volumes).ravel()[inside]
    for f, t in [(F.exp, -2.0), (F.invsqrt, 1.0), (F.log, 3.0), (F.exp_power(0.7), 0.5)]:
        result = sf.funmv(f, A, b, t, method=MULTIGRID)
        exact = dense_function(lambda z, f=f, t=t: f(t * z), matrix, masses, b.ravel()[inside])
        error = np.linalg.norm(result.value.ravel()[inside] - exact)
        assert error <= min(1e-8 * np.linalg.norm(exact), result.error + 1e-13), f
        assert result.status == "bound"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "t"),
    [(F.exp, -0.01), (F.exp, -3), (F.phi(1), -1), (F.phi(3), -100), (F.mittag_leffler(0.6), -1),
     (F.invsqrt, 1), (F.sqrt, 2), (F.power(-0.1), 1), (F.power(0.9), 1), (F.power(-1.5), 1),
     (F.power(1.3), 1), (F.inverse, -1), (F.log, 1e-3), (F.log1p_over_z, 1), (F.exp_power(0.3), 1),
     (F.exp_power(0.9), 0.1)],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_functions_on_a_box_with_several_levels(f, t, rtol):
    grid, b = Grid((150, 131), extent=(0, 1)), random_vector((150, 131))
    x, y = (4 * ((n + 1) * np.sin(np.arange(1, n + 1) * np.pi / 2 / (n + 1))) ** 2 for n in b.shape)
    exact = scipy.fft.idstn(f(t * np.add.outer(x, y)) * scipy.fft.dstn(b, 1), 1)
    result = sf.funmv(f, -Laplacian(grid), b, t, rtol=rtol, method=MULTIGRID)
    assert relative_error(result.value, exact) <= rtol and result.status == "bound"
    assert np.linalg.norm(result.value - exact) <= result.error


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (complex, 1e-9)])
def test_other_number_types(dtype, rtol):
    k, b = (
        0.1 + blobs(30, 34),
        random_vector((30, 34)) + (1j * random_vector((34, 30)).T if dtype is complex else 0),
    )
    A = Diffusion(Grid(k.shape), k.astype(np.finfo(dtype).dtype))
    matrix = -A.tosparse().toarray().astype(float)
    result = sf.funmv(F.invsqrt, -A, b.astype(dtype), rtol=rtol, method=MULTIGRID)
    exact = dense_function(F.invsqrt, matrix, np.ones(b.size), b.ravel())
    assert result.value.dtype == dtype and relative_error(result.value, exact) <= rtol


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_singular_operators(masked):
    mask = (blobs(32, 36) > 0.4) if masked else np.ones((32, 36), bool)
    grid = Grid(mask.shape, bc=["neumann", "periodic"], mask=mask if masked else None)
    A, b, inside = (
        Diffusion(grid, 10 ** (3 * blobs(36, 32).T)),
        random_vector((32, 36)),
        mask.ravel(),
    )
    matrix = -A.tosparse().toarray()[inside][:, inside]
    for f in (F.invsqrt, F.inverse, F.sqrt, F.exp_power(0.4)):

        def off_null(z, f=f):
            return np.where(z > 1e-8, f(abs(z)), np.nan_to_num(f(0.0), posinf=0))

        found = sf.funmv(f, -A, b, project=True, method=MULTIGRID).value[mask]
        exact = dense_function(off_null, matrix, np.ones(len(matrix)), b[mask])
        assert relative_error(found, exact) < 1e-8, f


@pytest.mark.slow
def test_a_singular_operator_in_single_precision():
    k, b = 10 ** blobs(10, 13, 10), random_vector((10, 13, 10))
    A = Diffusion(Grid(k.shape, bc="neumann"), k.astype(np.float32))
    x = sf.funmv(F.inverse, A, b.astype(np.float32), rtol=1e-3, project=True, method=MULTIGRID)
    exact = np.linalg.pinv(Diffusion(A.grid, k).tosparse().toarray(), 1e-10) @ b.ravel()
    assert relative_error(x.value, exact) < 1e-3


@pytest.mark.slow
def test_growth_several_times_and_sums():
    grid, b = Grid((26, 30), extent=(0, 1), bc=Robin(2.0)), random_vector((3, 26, 30))
    A = Diffusion(grid, 10 ** (-2 * blobs(26, 30))) + Diagonal(20 * blobs(30, 26).T)
    matrix, ones, times = A.tosparse().toarray(), np.ones(grid.size), [1e-4, 0.1, 0.3, 2.0]
    for t, found in zip(times, sf.expmv(A, b[0], times, method=MULTIGRID).value, strict=True):
        assert relative_error(found, dense_function(F.exp, t * matrix, ones, b[0].ravel())) < 1e-8
    exact = sum(dense_function(F.phi(k), matrix, ones, v.ravel()) for k, v in enumerate(b))
    assert relative_error(sf.phimv(A, list(b), 1.0, method=MULTIGRID).value, exact) < 1e-8


@pytest.mark.parametrize("shape", [(5000,), (1, 700, 9), (600, 5, 4)])
def test_rods_and_reordered_axes(shape):
    g, x = blobs(*shape), random_vector(shape)
    A = -Diffusion(Grid(shape), 10 ** (2 * g), capacity=1 + g)
    result = sf.funmv(F.inverse, A, A @ x, rtol=1e-6, method=MULTIGRID)
    assert relative_error(result.value, x) < 1e-6 and result.matvecs < 400


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(96, 96), (384, 384), (48, 48, 48)])
@pytest.mark.parametrize("kind", ["smooth", "jumps", "unequal", "stretched", "porous"])
def test_the_work_does_not_grow_with_size_or_contrast(shape, kind):
    k, grid = 10 ** (4 * blobs(*shape)), Grid(shape, extent=(0, 1))
    if kind == "unequal":
        grid = Grid(shape, (1, 0.03, 1)[: len(shape)])
    elif kind == "stretched":
        grid = Grid.from_edges([np.geomspace(1, 100, n + 1) for n in shape])
    elif kind == "porous":
        grid = Grid(shape, mask=blobs(*shape) > 0.35, wall="dirichlet")
    A, b = (
        Diffusion(grid, jumps(*shape) if kind == "jumps" else k, "harmonic"),
        random_vector(shape),
    )
    result = sf.funmv(F.inverse, A, b * (1 if grid.mask is None else grid.mask), method=MULTIGRID)
    assert result.matvecs < 45 * (Multigrid.sweeps + 1)


def test_a_useless_preconditioner_costs_only_time():
    A, b = Diffusion(Grid((20, 22)), 10 ** blobs(20, 22)), random_vector((20, 22))
    exact = dense_function(F.invsqrt, -A.tosparse().toarray(), np.ones(b.size), b.ravel())
    with mock.patch.object(Multigrid, "__call__", lambda self, r: r):
        result = sf.funmv(F.invsqrt, -A, b, method=MULTIGRID)
    assert np.linalg.norm(result.value.ravel() - exact) <= result.error
    assert result.error <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.slow
def test_every_thread_count_and_call_gives_the_same_bits():
    A, b = Diffusion(Grid((300, 280)), jumps(300, 280), "harmonic"), random_vector((300, 280))
    plan, threads = sf.plan(F.invsqrt, -A, method=MULTIGRID), numba.get_num_threads()
    first = plan @ b
    plan @ (b * b)
    numba.set_num_threads(1)
    try:
        assert np.array_equal(sf.funmv(F.invsqrt, -A, b, method=MULTIGRID).value, first)
    finally:
        numba.set_num_threads(threads)
    assert np.array_equal(plan @ b, first)
    assert pickle.loads(pickle.dumps(MULTIGRID)) == MULTIGRID


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "vectors"), [(float, 30), (np.float32, 49)])
@pytest.mark.parametrize("shape", [(200_000,), (400, 400), (56, 56, 56)])
def test_the_stated_vectors_suffice_and_are_freed(shape, dtype, vectors):
    k, b = (10 ** (-3 * np.random.default_rng(0).random(shape))).astype(dtype), random_vector(shape)
    A, b = Diffusion(Grid(shape), k, "harmonic"), b.astype(dtype)

    def call():
        sf.expmv(A, b, 100, rtol=1e-3, method=MULTIGRID, max_vectors=vectors)

    call()
    gc.disable()
    tracemalloc.start()
    try:
        call()
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak <= vectors * b.nbytes and left <= 2 * b.nbytes


@pytest.mark.slow
def test_plans_and_integrate_build_one_hierarchy():
    A, u0 = Diffusion(Grid((24, 20), extent=(0, 1)), 10 ** blobs(24, 20)), blobs(20, 24).T
    spy = mock.patch.object(Multigrid, "__init__", side_effect=Multigrid.__init__, autospec=True)
    with spy as built:
        plan = sf.plan(F.exp, A, [0.001, 1], method=MULTIGRID)
        plan(u0), plan(1 - u0)
        assert built.call_count == 1
        found = sf.pde.integrate(A, lambda t, u: 1 - u**3, (0, 0.1), u0, solver=MULTIGRID).u[-1]
        assert built.call_count == 2
    exact = sf.pde.integrate(A, lambda t, u: 1 - u**3, (0, 0.1), u0, rtol=1e-8).u[-1]
    assert relative_error(found, exact) < 1e-4


GRID = Grid((6, 7))
L = Laplacian(GRID)
REFUSED = {
    "not self-adjoint": lambda: L + Advection(GRID, (1, 0)),
    "TensorDiffusion: it reaches beyond": lambda: TensorDiffusion(GRID, [[2, 1], [1, 2]]),
    "beyond the nearest": lambda: Laplacian(GRID, 4),
    "Stencil: it is not made of": lambda: Stencil(GRID, {(0, 0): -2, (0, 1): 1, (0, -1): 1}),
    "more than three axes": lambda: Laplacian(Grid((3, 3, 3, 3))),
    "both signs": lambda: Diffusion(GRID, [1, 0]) - Diffusion(GRID, [0, 1]),
    "no diffusion on a grid": lambda: sf.as_operator(L.tosparse()),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_other_operators_are_refused_by_name(reason):
    A = REFUSED[reason]()
    with pytest.raises(ValueError, match=f"multigrid cannot handle.*{reason}.*'direct'"):
        sf.expmv(A, np.ones(A.shape[0]), method=MULTIGRID)


def test_other_jobs_are_refused():
    b = random_vector((6, 7))
    for f, t in [(F.exp, 1j), (F.exp, -1), (F.cos, 1), (lambda z: np.exp(z), 1)]:
        with pytest.raises(ValueError, match=r"no real poles.*Chebyshev"):
            sf.funmv(f, L, b, t, method=MULTIGRID)
    for A in (L, (-L).shift(-3)):
        with pytest.raises(ValueError, match="singular"):
            sf.funmv(F.invsqrt, A, b, method=MULTIGRID)
    with pytest.raises(ValueError, match="max_vectors"):
        sf.expmv(L, b, method=MULTIGRID, max_vectors=10)
    with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
        sf.expmv(L, b, method=MULTIGRID, max_matvecs=50)


def test_a_pole_beyond_the_rough_end_is_not_called_singular():
    with pytest.raises(ValueError, match=r"could not prove.*TwoPassLanczos"):
        sf.funmv(F.inverse, L.shift(20), random_vector((6, 7)), method=MULTIGRID)


@pytest.mark.parametrize(("scale", "side"), [(1, "below"), (-1, "above"), (1e60, "below")])
def test_a_failed_proof_gives_the_singularity_and_the_bound(scale, side):
    A = scale * L.shift(20)
    with pytest.raises(ValueError, match=f"eigenvalues of A lie {side} 0, ") as failure:
        sf.funmv(F.inverse, A, np.ones((6, 7)), method=MULTIGRID)
    bound = float(re.search(r"bound on them is (\S+)\. ", str(failure.value))[1])
    assert np.linalg.eigvalsh(L.tosparse().toarray())[-1] + 20 <= bound / scale <= 20


@pytest.mark.parametrize(("t", "factor"), [(1e-200, 1), (1e8, 0)])
def test_times_at_which_products_underflow(t, factor):
    A, b = Diffusion(Grid((20, 18)), 1 + blobs(20, 18)), random_vector((20, 18))
    assert np.allclose(sf.expmv(A, b, t, method=MULTIGRID).value, factor * b, 1e-8, 1e-300)


@pytest.mark.parametrize("seed", [23, 87])
def test_a_sum_that_stops_early_still_meets_its_tolerance(seed):
    rng = np.random.default_rng(seed)
    k = np.where(rng.random(20) < 0.25, 1e-4, 1) * (1 + rng.random(20))
    c, b = 10 ** rng.uniform(-7, 0, 20), rng.standard_normal(20)
    A = Diagonal(1e-4 * rng.random(20)) - Diffusion(Grid(20, bc="neumann"), k, "harmonic", c)
    t = 10 ** rng.uniform(0, 6)
    result = sf.funmv(F.exp_power(0.5), A, b, t, rtol=1e-4, method=MULTIGRID)
    exact = dense_function(lambda z: np.exp(-np.sqrt(t * z)), A.tosparse().toarray(), c, b)
    assert relative_error(result.value, exact) < 1e-4
