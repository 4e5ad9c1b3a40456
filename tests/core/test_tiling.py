"""Tiled recurrences give the very bits of untiled ones."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.core.engine import WeightedVectors
from stencilfun.core.native import engine as native
from stencilfun.core.native import tiling
from stencilfun.core.native.tiling import Geometry, Tiling, choose_tiling, tile_table
from stencilfun.operators import Diffusion, Grid, Laplacian, Stencil
from tests.support.checks import relative_error


def operator(kind, shape, rng):
    bc = [["dirichlet", "neumann", "periodic"][rng.integers(3)] for _ in shape]
    grid = Grid(shape, bc=bc)
    if kind == "diffusion":
        return Diffusion(grid, rng.uniform(0.5, 1, shape))
    if kind == "wide":
        return Laplacian(grid, order=4)
    corners = [(1, 1, 1, 1), (-1, 1, 0, 0), (1, -2, -1, 0), (0, 0, 0, 0)]
    return Stencil(grid, {corner[: len(shape)]: 1.0 + j for j, corner in enumerate(corners)})


def recur(engine, seed, count):
    rng = np.random.default_rng(seed)
    x, y, *others = rng.standard_normal((6, engine.size))
    steps = rng.uniform(-0.1, 0.1, (count, 3))
    sources, sinks = (
        WeightedVectors(part, rng.random((count, 2))) for part in (others[:2], others[2:])
    )
    return np.array([*engine.recur(x, y, steps, sources, sinks), *sinks.vectors])


@pytest.mark.parametrize("kind", ["diffusion", "wide", "diagonal reach"])
@pytest.mark.parametrize(
    "shape",
    [(20001,), (131, 203), (33, 32, 25), (2, 67, 131), (70, 3, 100), (17, 18, 3, 24), (900, 5, 6)],
)
def test_every_depth_cut_and_thread_count(kind, shape, threads):
    rng = np.random.default_rng([len(kind), *shape])
    for seed in range(6):
        engine = operator(kind, shape, rng).engine(np.dtype(float))
        geometry, count = engine._geometry, int(rng.integers(2, 20))
        engine._geometry = None
        threads(1)
        expected = recur(engine, seed, count)
        engine._geometry, depth = geometry, int(rng.choice([1, 2, 3, 5, 8, 16]))
        axes = [(geometry.planes, geometry.plane_reach), (geometry.rows, geometry.row_reach)]
        pieces = [min(rng.integers(1, 5), n // max(1, 2 * depth * reach)) for n, reach in axes]
        engine.tiling = Tiling(depth, *map(int, pieces), int(rng.integers(1, geometry.rows + 2)))
        for number in (1, 2, 3):
            threads(number)
            assert np.array_equal(recur(engine, seed, count), expected), engine.tiling


def test_untiled_recurrence_follows_its_definition():
    A = operator("diffusion", (9, 10), np.random.default_rng(0))
    expected = recur(sf.as_operator(lambda x: A @ x, shape=90).engine(np.dtype(float)), 1, 7)
    assert relative_error(recur(A.engine(np.dtype(float)), 1, 7), expected) < 1e-14


@pytest.mark.parametrize("shape", [(40, 41, 24), (5, 200, 30), (150, 160)])
def test_entry_points_with_the_chosen_tiles(shape, monkeypatch, threads):
    rng = np.random.default_rng(0)
    A, b, method = operator("diffusion", shape, rng), rng.random(shape), sf.Chebyshev()

    def results():
        many = sf.expmv(A, b, t=[1, 9], method=method).value
        return np.array([*many, sf.phimv(A, [b, b[::-1], b * b], t=5, method=method).value])

    monkeypatch.setattr(tiling, "cache_bytes", lambda: (2**30, 2**30))
    untiled = results()
    monkeypatch.setattr(native, "_WORTH_COMPILING", 0)  # as for a large problem
    for number, cache in ((1, 2**12), (2, 2**15), (3, 2**17)):
        threads(number)
        monkeypatch.setattr(tiling, "cache_bytes", lambda cache=cache: (cache, 4 * cache))
        assert choose_tiling(A.engine(b.dtype)._geometry, 24, number) is not None
        assert np.array_equal(results(), untiled)


def test_enough_tiles_for_64_threads():
    geometry = Geometry(256, 256, 256, 1, 1, 8)
    _, phases = tile_table(geometry, choose_tiling(geometry, 24, 64))
    assert np.diff(phases).min() >= 64


@pytest.mark.parametrize("n", [250, 300, 384])
@pytest.mark.parametrize("count", [6, 16, 64])
def test_threads_get_equal_numbers_of_tiles(n, count):
    chosen = choose_tiling(Geometry(n, n, n, 1, 1, 8), 24, count)
    assert chosen.plane_pieces * chosen.row_pieces % count == 0


@pytest.mark.parametrize("outputs", [0, 1, 2, 3, 4, 7, 9, 12])
@pytest.mark.parametrize("sources", [0, 2])
def test_each_sink_gets_each_step_once(outputs, sources, monkeypatch):
    monkeypatch.setattr(native, "_WORTH_COMPILING", 0)
    rng = np.random.default_rng([outputs, sources])
    A = operator("diffusion", (7, 21), rng)
    matrix, engine = A.tosparse(), A.engine(np.dtype(float))
    for count in range(1, 9):
        x, y, *b = rng.standard_normal((2 + sources, engine.size))
        steps, taken = rng.uniform(-0.3, 0.3, (count, 3)), rng.random((count, sources))
        given = rng.random((count, outputs)) * (rng.random((count, outputs)) < 0.6)
        steps[:, 2] *= rng.random(count) < 0.5
        new, old, expected = x, y, np.zeros((outputs, engine.size))
        for (alpha, beta, gamma), inputs, weights in zip(steps, taken, given, strict=True):
            new, old = (
                alpha * (matrix @ new)
                + beta * new
                + gamma * old
                + inputs @ np.reshape(b, (sources, engine.size)),
                new,
            )
            expected += np.outer(weights, new)
        sinks, y = np.zeros_like(expected), y if steps[0, 2] else np.nan * y
        last = engine.recur(
            x.copy(),
            y.copy(),
            steps,
            WeightedVectors(b, taken),
            WeightedVectors(list(sinks), given),
        )[0]
        assert np.abs(np.vstack([sinks - expected, last - new])).max() < 1e-12
