"""The entry points handle shapes, number types, options, plans and bad input."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian, Robin, Stencil
from tests.support import assembly
from tests.support.checks import relative_error
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector

GRID = Grid((12, 15))
RNG = np.random.default_rng(0)
K, B = RNG.uniform(0.5, 2, GRID.shape), RNG.standard_normal(GRID.shape)
A, MATRIX = Diffusion(GRID, K), assembly.diffusion(GRID, K)
EXPECTED = hermitian_function(np.exp, MATRIX, B)


@pytest.mark.parametrize(
    "form",
    [
        MATRIX,
        MATRIX.tolist(),
        scipy.sparse.csr_array(MATRIX),
        scipy.sparse.coo_matrix(MATRIX),
        scipy.sparse.lil_array(MATRIX),
        aslinearoperator(MATRIX),
        lambda x: MATRIX @ x,
        sf.as_operator(lambda x: MATRIX @ x, hermitian=True, spectrum=(-16, 0)),
        0.5 * A + scipy.sparse.csr_array(MATRIX / 2),
        (A + aslinearoperator(MATRIX)) / 2,
    ],
    ids=lambda form: type(form).__name__,
)
def test_every_form_of_operator(form):
    assert relative_error(sf.expmv(form, B.ravel()).value, EXPECTED) < 1e-8


def test_every_product_of_a_callable_is_counted_and_its_argument_is_its_own():
    calls = []

    def destructive(x):
        calls.append(x.shape)
        y = A @ x
        x[...] = np.nan
        return y

    result = sf.expmv(destructive, B.ravel())
    assert relative_error(result.value, EXPECTED) < 1e-8
    assert result.matvecs == len(calls)
    value = sf.expmv(sf.as_operator(destructive, shape=GRID.shape), B).value
    assert calls[-1] == value.shape == GRID.shape


@pytest.mark.parametrize("shape", [(12, 15), (180,), (12, 15, 3), (180, 1), (180, 0)])
def test_the_value_has_the_shape_of_b(shape):
    b = np.random.default_rng(1).random(shape)
    assert sf.expmv(A, b, t=[1]).value.shape == (1, *shape)
    value = sf.funmv([F.cos, np.exp], A, b, t=(0.5, 1, 2)).value
    assert value.shape == (2, 3, *shape)
    for column, output in zip(b.reshape(180, -1).T, value[1, 1].reshape(180, -1).T, strict=True):
        assert relative_error(output, hermitian_function(np.exp, MATRIX, column)) < 1e-8


@pytest.mark.parametrize(
    ("operator", "dtype", "t", "expected"),
    [
        (Laplacian(GRID), np.float32, 1, np.float32),
        (2.0 * Diffusion(GRID, 3), np.float32, np.float64(1), np.float32),
        (Laplacian(GRID), np.float32, 1j, np.complex64),
        (1j * Laplacian(GRID), np.float32, 1, np.complex64),
        (Laplacian(GRID), np.int8, 1, np.float64),
        (A, np.float32, 1, np.float64),
        (Diffusion(GRID, K.astype(np.float32)), np.float32, 1, np.float32),
        (Diffusion(GRID, K.astype(np.float32)), np.complex128, 1, np.complex128),
        (scipy.sparse.csr_array(MATRIX, dtype=np.float32), np.float32, 1, np.float32),
    ],
)
def test_precision_follows_numpy(operator, dtype, t, expected):
    b = (10 * B).astype(dtype).ravel()
    value = sf.expmv(operator, b, t).value
    matrix = sf.as_operator(operator).tosparse().toarray().astype(complex)
    assert value.dtype == expected
    rtol = 1e-4 if np.finfo(expected).bits == 32 else 1e-8
    rtol = max(rtol, 10 * np.finfo(operator.dtype).eps)  # tosparse rounds to A's own type
    assert relative_error(value, F.exp.matrix(t * matrix) @ b) < rtol


def awkward_copies(array, tmp_path):
    strided = np.repeat(array, 2, axis=-1)[..., ::2]
    locked = array.copy()
    locked.flags.writeable = False
    np.save(tmp_path / "array.npy", array)
    unaligned = np.frombuffer(b"x" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    swapped = array.astype(array.dtype.newbyteorder())
    mapped = np.load(tmp_path / "array.npy", mmap_mode="r")
    return [np.asfortranarray(array), strided, locked, mapped, unaligned, swapped, array.tolist()]


def test_awkward_arrays_give_the_same_bits(tmp_path):
    clean, dense = sf.expmv(A, B).value, sf.expmv(MATRIX, B.ravel()).value
    for b in awkward_copies(B, tmp_path):
        assert np.array_equal(sf.expmv(A, b).value, clean)
        assert np.array_equal(A @ b, A @ B)
    for k in awkward_copies(K, tmp_path):
        assert np.array_equal(sf.expmv(Diffusion(GRID, k), B).value, clean)
    for matrix in awkward_copies(MATRIX, tmp_path):
        assert np.array_equal(sf.expmv(matrix, B.ravel()).value, dense)


def test_untidy_sparse_matrices_give_the_same_bits_and_stay_untidy():
    clean = scipy.sparse.csr_array(MATRIX)
    rows = np.repeat(np.arange(180), np.diff(clean.indptr))
    order = np.lexsort((np.random.default_rng(0).random(2 * clean.nnz), np.tile(rows, 2)))
    untidy = scipy.sparse.csr_array(
        (np.tile(clean.data / 2, 2)[order], np.tile(clean.indices, 2)[order], 2 * clean.indptr)
    )
    untidy.indices, untidy.indptr = untidy.indices.astype(np.int64), untidy.indptr.astype(np.int64)
    before = untidy.indices.copy()
    assert np.array_equal(sf.expmv(untidy, B.ravel()).value, sf.expmv(clean, B.ravel()).value)
    assert np.array_equal(untidy.indices, before) and untidy.indices.dtype == np.int64


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e170, 1e300])
def test_any_scale_of_a_and_b(scale):
    assert relative_error(sf.expmv(A, scale * B).value / scale, EXPECTED) < 1e-8
    assert relative_error(sf.expmv(scale * A, B, t=1 / scale).value, EXPECTED) < 1e-8


def test_atol_saves_products():
    method = sf.Chebyshev()
    loose = sf.expmv(A, B, atol=1e-2, method=method)
    assert np.linalg.norm(loose.value - EXPECTED) <= loose.error <= 1e-2
    assert loose.matvecs < sf.expmv(A, B, method=method).matvecs


def test_progress_and_callback(capsys):
    seen = []
    result = sf.expmv(A, B, progress=True, callback=seen.append)
    assert seen[-1].matvecs == result.matvecs
    assert "products" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sf.Arnoldi(), sf.TwoPassLanczos()], ids=repr)
@pytest.mark.parametrize("pieces", ["columns", "times", "sources"])
def test_a_partial_result_counts_the_pieces_that_were_not_reached(pieces, method):
    A, B = Laplacian(Grid(200)), random_vector((200, 3))
    call = {
        "columns": partial(sf.expmv, A, B, 75),
        "times": partial(sf.expmv, A, B[:, 0], [75, 20j, 5 - 5j]),
        "sources": partial(sf.phimv, A, [*B.T], 75),
    }[pieces]
    whole = call(method=method)
    for products in range(5, whole.matvecs - 5, 7):
        try:
            result = call(method=method, max_matvecs=products)
        except sf.ConvergenceError as failure:
            result = failure.result
        # An estimate from an unfinished solve is rough, but must not be off by orders of magnitude.
        assert np.linalg.norm(result.value - whole.value) <= 10 * result.error + whole.error


def test_running_out_of_products_leaves_a_partial_result_and_spares_out():
    u = B.copy()
    with pytest.raises(sf.ConvergenceError, match="max_matvecs") as caught:
        sf.expmv(A, u, max_matvecs=12, out=u)
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert (partial.status, partial.matvecs) == ("failed", 12)
    assert np.linalg.norm(partial.value - EXPECTED) <= partial.error < 0.1
    assert np.array_equal(u, B)


def test_a_plan_is_a_reusable_linear_operator():
    step = sf.plan(F.exp, A, t=0.5)
    assert isinstance(step, LinearOperator) and step.shape == (180, 180)
    first = step @ B
    assert relative_error(step @ first, EXPECTED) < 2e-8
    assert relative_error(step.H @ (step @ B.ravel()), EXPECTED) < 2e-8
    assert np.array_equal(step @ B, first)
    assert np.array_equal(pickle.loads(pickle.dumps(step)) @ B, first)
    assert (step @ (1j * B)).dtype == np.complex128
    (largest,) = eigsh(step, k=1, v0=B.ravel(), tol=1e-7, return_eigenvectors=False)
    assert largest == pytest.approx(np.exp(0.5 * np.linalg.eigvalsh(MATRIX)[-1]), rel=1e-6)


def test_a_small_plan_checks_each_answer():
    values, vectors = np.linalg.eigh(MATRIX)
    step = sf.plan(F.exp, A, t=1)
    for j in (-1, 90, 0):  # the last has shrunk too far for the polynomial kept at hand
        result = step.apply(vectors[:, j])
        error = np.linalg.norm(result.value - np.exp(values[j]) * vectors[:, j])
        assert error <= result.error <= 1e-8 * np.exp(values[j])
    with pytest.raises(ValueError, match="NaN"):
        step @ np.full(180, np.nan)


@pytest.mark.parametrize("wall", ["dirichlet", "neumann"])
def test_masked_and_singular_operators(wall):
    mask = np.ones(GRID.shape, bool)
    mask[:, 6], mask[:4, :3] = False, False
    grid = Grid(GRID.shape, bc=wall, mask=mask)
    L, matrix = -Diffusion(grid, K), -assembly.diffusion(grid, K)
    for f, scalar in [(F.invsqrt, lambda z: z**-0.5), (F.sqrt, np.sqrt)]:
        expected = hermitian_function(
            lambda z, scalar=scalar: np.where(z > 1e-10, scalar(np.maximum(z, 1e-10)), 0), matrix, B
        )
        value = sf.funmv(f, L, B, project=wall == "neumann").value
        assert relative_error(value, expected) < 1e-8
    value = sf.expmv(L, B * mask, t=-200).value
    expected = hermitian_function(np.exp, -200 * matrix[mask.ravel()][:, mask.ravel()], B[mask])
    assert relative_error(value[mask], expected) < 1e-8 and not value[~mask].any()


def bad_index():
    matrix = scipy.sparse.csr_array(np.eye(3))
    matrix.indices[1] = 7
    return matrix


NAN = np.where(K > 1.9, np.nan, K)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sf.expmv(A, B.T), "shape"),
        (lambda: sf.expmv(A, 1.0), "shape"),
        (lambda: sf.expmv(np.ones((3, 4)), np.ones(4)), "square"),
        (lambda: sf.expmv(scipy.sparse.eye_array(3, 4), np.ones(4)), "square"),
        (lambda: sf.expmv(lambda x: x[:2], np.ones(4)), "square"),
        (lambda: sf.expmv(bad_index(), np.ones(3)), "index out of range"),
        (lambda: sf.expmv(A, NAN), "b contains NaN"),
        (lambda: sf.expmv(A, B * np.inf, t=0), "b contains NaN or infinity"),
        (lambda: sf.expmv(np.diag([1, np.inf]), [1, 1]), "A contains NaN or infinity"),
        (lambda: sf.expmv(lambda x: x * np.nan, [1, 1]), "NaN"),
        (lambda: sf.expmv(A, B, t=np.nan), "t contains NaN"),
        (lambda: sf.expmv(A, B, t=[[1]]), "t must"),
        (lambda: sf.expmv(A, B, rtol=-1), "rtol"),
        (lambda: sf.expmv(A, B, max_matvecs=0.5), "max_matvecs"),
        (lambda: sf.expmv(A, B, max_vectors=1), "max_vectors"),
        (lambda: sf.expmv(A, B, method="chebyshev"), "settings object"),
        (lambda: sf.expmv(A, B, tol=1e-3), "tol"),
        (lambda: sf.expmv(A, B, out=np.empty(180)), "out has shape"),
        (lambda: sf.expmv(A, B.astype(str)), "numbers"),
        (lambda: sf.phimv(A, [B, B[1:]]), "one shape"),
        (lambda: sf.funmv(F.invsqrt, A, B), "singular"),
        (lambda: sf.funmv(F.log, -A, B, t=0), "singular"),
        (lambda: sf.plan(F.exp, lambda x: x), "shape="),
        (lambda: sf.as_operator(MATRIX, spectrum=(0, -1)), "lo > hi"),
        (lambda: Grid((2, 2, 2, 2, 2)), "1 to 4 axes"),
        (lambda: Grid((2, 0)), "shape"),
        (lambda: Grid((2, 2), spacing=(1, -1)), "spacing"),
        (lambda: Grid((2, 2), spacing=1, extent=(0, 1)), "not both"),
        (lambda: Grid((2, 2), bc="open"), "boundary condition"),
        (lambda: Grid((2, 2), bc=[("periodic", "neumann"), "neumann"]), "periodic"),
        (lambda: Grid((2, 2), mask=np.ones((3, 2), bool)), "mask has shape"),
        (lambda: Robin(0, 0), "Robin"),
        (lambda: Laplacian(GRID, order=3), "order"),
        (lambda: Laplacian((3, 3)), "Grid"),
        (lambda: Diffusion(GRID, K - 1), "negative"),
        (lambda: Diffusion(GRID, NAN), "k contains NaN"),
        (lambda: Diffusion(GRID, K.T), "k has shape"),
        (lambda: Diffusion(GRID, K, mean="geometric"), "mean"),
        (lambda: Advection(GRID, (1, 2, 3)), "velocity"),
        (lambda: Advection(GRID, (K.T, 2)), "shape"),
        (lambda: Stencil(GRID, {(1,): 1}), "offset"),
        (lambda: A + Diagonal(K.T), "shape"),
        (lambda: A + Laplacian(Grid(GRID.shape, bc="neumann")), "different grids"),
        (lambda: A + np.eye(3), "different grids or shapes"),
        (lambda: A + 1, "shift"),
        (lambda: A.boundary_source([np.ones(4), 0]), "face has shape"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_jobs_beyond_the_limits_are_refused_at_once():
    with pytest.raises(sf.ConvergenceError, match=r"need \S+e\+150 products") as caught:
        sf.expmv(A, B, t=1e300j)
    assert caught.value.result.matvecs < 100
    huge = Grid((5000, 5000, 5000))
    with pytest.raises(MemoryError, match="GiB"):
        sf.expmv(Laplacian(huge), np.broadcast_to(1.0, huge.shape))


def test_a_tidy_sparse_matrix_is_copied_only_to_be_kept():
    matrix, b = Laplacian(Grid((50, 50, 50))).tosparse(), np.ones(50**3)
    kept, expected = sf.plan(F.exp, matrix), sf.expmv(matrix, b).value
    tracemalloc.start()
    sf.expmv(matrix, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.1 * b.nbytes  # its bounds take three vectors for a moment, a copy eleven
    matrix.data[:] = 0
    assert np.array_equal(kept @ b, expected)


@pytest.mark.parametrize(("dtype", "size", "shift"), [("f4", 1e30, -115), ("f8", 1e300, -800)])
def test_underflow_warns_only_if_the_answer_could_have_been_held(dtype, size, shift):
    decaying = Laplacian(Grid(3)).shift(shift)
    with pytest.warns(sf.AccuracyWarning):
        sf.expmv(decaying, np.full(3, size, dtype), method=sf.Chebyshev())
    assert not sf.expmv(decaying, np.ones(3, dtype)).value.any()


def test_what_underflows_in_single_precision_is_taken_in_double():
    L, b = Laplacian(Grid(3)), np.full(3, 1e30, "f4")
    expected = np.exp(-115.0) * (scipy.linalg.expm(L.tosparse().toarray()) @ b)
    assert relative_error(sf.expmv(L.shift(-115), b).value, expected) < 1e-4


def test_a_null_part_lost_in_rounding_is_flagged_or_taken_in_double():
    L = Laplacian(Grid(50, bc="neumann"))
    b = (np.cos(np.pi * (np.arange(50) + 0.5) * 7 / 50) + 1e-6).astype(np.float32)
    with pytest.warns(sf.AccuracyWarning):
        sf.expmv(L, b, t=1e4, method=sf.Chebyshev())
    assert sf.expmv(L, b, t=1e4).value == pytest.approx(b.mean(dtype=float), rel=1e-5)


def test_a_callable_that_is_harmless_at_any_scale():
    A = -Laplacian(Grid(50))
    found = sf.funmv(lambda z: z**-0.5, A, np.ones(50), t=1e40).value
    expected = hermitian_function(F.invsqrt, A.tosparse().toarray(), np.ones(50))
    assert relative_error(1e20 * found, expected) < 1e-8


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
