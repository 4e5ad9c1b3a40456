"""Work on a masked grid follows the points inside, and changes no result."""

import numpy as np
import pytest
import scipy.sparse.linalg

import stencilfun as sf
from stencilfun.core.engine import WeightedVectors
from stencilfun.core.native import engine as native
from stencilfun.core.native import tiling
from stencilfun.core.native.spans import Spans
from stencilfun.core.native.tiling import Geometry, Tiling, tile_table
from stencilfun.operators import Diagonal, Diffusion, Grid, Laplacian
from tests.support.checks import relative_error

SHAPES = [(30011,), (150, 163), (37, 30, 29), (3000, 3, 4), (9, 10, 11, 26)]


def blobs(shape, rng, share):
    waves = (np.sin(rng.uniform(0.05, 0.4) * i + rng.uniform(0, 6)) for i in np.indices(shape))
    field = sum(waves) + 0.05 * rng.standard_normal(shape)
    return field <= np.quantile(field, share)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_spans_hold_the_inside_and_little_more(shape, share):
    mask = blobs(shape, np.random.default_rng(0), share).ravel()
    spans, covered = Spans.covering(mask), np.zeros(mask.size, bool)
    for start, stop in spans.ends:
        covered[start:stop] = True
    assert covered[mask].all() and (np.diff(spans.ends.ravel()) > 0).all()
    assert np.convolve(mask, np.ones(23), "same")[covered].all()
    positions = np.arange(mask.size + 1)
    assert np.array_equal(spans.entries_before(positions), np.append(0, covered.cumsum()))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("wall", ["dirichlet", "neumann"])
def test_skipping_the_outside_changes_no_bit(shape, wall, threads, monkeypatch):
    rng = np.random.default_rng(len(shape))
    for count, share, cache in [(1, 0.3, 2**30), (3, 0.1, 2**30), (2, 0.5, 2**14), (3, 0.9, 2**16)]:
        threads(count)
        monkeypatch.setattr(tiling, "cache_bytes", lambda cache=cache: (cache, 4 * cache))
        mask, bc = blobs(shape, rng, share), rng.choice(["periodic", "neumann", "dirichlet"])
        A = Diffusion(Grid(shape, bc=str(bc), mask=mask, wall=wall), rng.uniform(1, 2, shape))
        vectors, steps = rng.standard_normal((6, *shape)) * mask, rng.uniform(-0.1, 0.1, (19, 3))
        vectors[1], steps[0, 2], weights, results = np.nan, 0, rng.random((19, 2)), []
        for inside in (None, mask):
            engine = A.engine(vectors.dtype)
            engine.confine(inside)
            x, y, *rest = (engine.layout.pack(v.flatten()) for v in vectors)
            engine.recur(
                x, y, steps, WeightedVectors(rest[:2], weights), WeightedVectors(rest[2:], weights)
            )
            results.append([x, y, *rest])
        assert np.array_equal(*results)


def test_a_recurrence_does_not_touch_what_is_far_outside():
    mask = np.zeros((40, 200), bool)
    mask[5:20, 30:90] = True
    engine = Laplacian(Grid(mask.shape, mask=mask)).engine(np.dtype(float))
    engine.confine(mask)
    vectors = np.ones((3, *mask.shape))
    x, y, total = vectors.reshape(3, -1)
    engine.recur(x, y, np.full((4, 3), 0.1), sinks=WeightedVectors([total], np.ones((4, 1))))
    assert (vectors[:, mask] != 1).all()
    vectors[:, 5:20, 27:93] = 1
    assert (vectors == 1).all()


def test_tiles_share_out_the_inside():
    mask = np.zeros((200, 160, 24), bool)
    mask[120:, :60] = True
    geometry, spans = Geometry(*mask.shape, 1, 1, 8), Spans.covering(mask)
    tiles, phases = tile_table(geometry, Tiling(8, 2, 2, 16), spans)
    counts = [mask[a:b, c:d].sum() for a, b, _, c, d, _ in tiles[: phases[1]]]
    assert max(counts) < 1.1 * mask.sum() / 4
    shares = np.add.reduceat(mask.ravel(), spans.cuts(64)[:-1:16], dtype=int)
    assert shares.max() < 1.1 * mask.sum() / 4


@pytest.mark.parametrize("seed", range(12))
def test_connected_parts_equal_those_of_the_matrix(seed):
    rng = np.random.default_rng(seed)
    shape = [(60,), (14, 15), (6, 7, 8), (1, 9, 2, 7)][seed % 4]
    bc = [["periodic", "neumann", ("neumann", "dirichlet")][rng.integers(3)] for _ in shape]
    mask = rng.random(shape) < rng.uniform(0.3, 0.8)
    A = Diffusion(Grid(shape, bc=bc, mask=mask, wall="neumann"), rng.uniform(1, 2, shape))
    inside, null = mask.ravel(), A.null_space()
    values, vectors = np.linalg.eigh(A.tosparse().toarray()[inside][:, inside])
    expected = vectors[:, values > -1e-10] @ vectors[:, values > -1e-10].T
    projector = np.zeros_like(expected)
    if null is not None:
        labels = 0 * inside if null.labels is None else null.labels
        same = np.outer(null.vector, null.vector) & (labels == labels[:, None])
        assert not same[~inside].any()
        projector = (same / np.maximum(same.sum(axis=0), 1))[inside][:, inside]
    assert np.abs(projector - expected).max() < 1e-9


def test_a_large_masked_solve_equals_that_of_the_inside_matrix():
    rng, shape = np.random.default_rng(3), (60, 50, 70)
    mask, b, V = blobs(shape, rng, 0.2), rng.random(shape), rng.random(shape)
    A = Diffusion(Grid(shape, bc="neumann", mask=mask), rng.uniform(1, 2, shape))
    for operator, outside in ((A.shift(-1), np.exp(-1)), (A - Diagonal(V), np.exp(-V))):
        matrix = operator.tosparse()[mask.ravel()][:, mask.ravel()]
        expected = outside * b
        expected[mask] = scipy.sparse.linalg.expm_multiply(matrix, b[mask])
        assert relative_error(sf.expmv(operator, b, rtol=1e-11).value, expected) < 1e-11


@pytest.mark.parametrize(("t", "dtype"), [(1.0, np.float32), (1j, np.float64)])
def test_sinks_fed_by_the_sweep_get_the_same_bits(t, dtype, monkeypatch):
    rng, shape = np.random.default_rng(4), (21, 34, 45)
    A = Laplacian(Grid(shape, mask=blobs(shape, rng, 0.6))).shift(-0.5)
    b, times, results = rng.random(shape).astype(dtype), t * np.array([0.1, 2, 3, 9]), []
    for least in (np.inf, 0):
        monkeypatch.setattr(native, "_WORTH_COMPILING", least)
        results.append(sf.expmv(A, b, times, rtol=1e-3, method=sf.Chebyshev()).value)
    assert np.array_equal(*results)
