"""These checks count messages, reductions and memory."""

import math
import tracemalloc
from collections import Counter

import numpy as np

import stencilfun as sf
from stencilfun.operators import Advection, Diffusion, DistributedGrid, Grid, Laplacian
from tests.support.vectors import uniform_vector


class Counting:
    """This communicator counts its sends, and takes every other transfer for a reduction."""

    def __init__(self, comm):
        self.comm, self.calls = comm, Counter()

    def __getattr__(self, name):
        def counted(*arguments):
            self.calls[name] += 1
            return getattr(self.comm, name)(*arguments)

        return counted

    def during(self, function, *arguments, **options):
        """Return the function's result, with the most messages and reductions of any rank."""
        self.calls.clear()
        result = function(*arguments, **options)
        messages, _ = self.calls.pop("Isend", 0), self.calls.pop("Irecv", 0)
        return result, *np.max(self.comm.allgather((messages, self.calls.total())), axis=0)


def counted_grid(comm, **settings):
    """Return a counter of transfers, its grid, the most neighbours of a rank, and a vector."""
    counter = Counting(comm)
    grid = DistributedGrid((40, 36), counter, **settings)
    periodic = settings.get("bc") == "periodic"
    neighbours = sum(2 if periodic else min(2, n - 1) for n in grid.parts if n > 1)
    return counter, grid, neighbours, uniform_vector(grid.shape)[grid.local_slices]


def check_expansions_exchange_one_deep_halo(comm):
    for order, summation in [(2, "forsythe"), (2, "clenshaw"), (4, "forsythe")]:
        counter, grid, neighbours, b = counted_grid(comm, halo=8, bc="periodic")
        A, reductions = Laplacian(grid, order), set()
        for degree in (16, 100):
            method = sf.Chebyshev(degree, summation=summation)
            _, messages, count = counter.during(sf.expmv, A, b, method=method)
            assert messages == neighbours * math.ceil(degree / (8 // (order // 2)))
            reductions.add(count)
        assert len(reductions) == 1


def check_error_control_adds_few_reductions(comm):
    counter, grid, neighbours, b = counted_grid(comm)
    result, messages, reductions = counter.during(sf.expmv, Diffusion(grid, 1 + b), b, 100.0)
    assert result.matvecs > 150 and grid.halo == (4 if neighbours else 0)
    assert messages <= neighbours * (result.matvecs / 4 + 3)
    assert reductions <= 16


def check_krylov_steps_take_two_reductions(comm):
    counter, grid, neighbours, b = counted_grid(comm, bc="neumann")
    transport = Laplacian(grid) + Advection(grid, [1.0, 0.5])
    cases = [(sf.functions.exp, transport, 20.0, sf.Restarted(m)) for m in (10, 40)]
    cases += [(sf.functions.sqrt, -Laplacian(grid), 1.0, sf.Arnoldi())]  # with a null space
    for f, A, t, method in cases:
        result, messages, reductions = counter.during(sf.funmv, f, A, b, t, method=method)
        assert result.matvecs >= 50
        assert messages == neighbours * result.matvecs
        cycles = result.matvecs / getattr(method, "m", math.inf) if A is transport else 8
        assert reductions <= 2 * result.matvecs + 2 * cycles + 16, (method, result, reductions)


def heat_peak(grid, shape):
    """Measure the bytes that the operator, input, workspace and result hold at once."""
    tracemalloc.start()
    A = Diffusion(grid, 1 + uniform_vector(shape))
    b = uniform_vector(shape, 1)
    tracemalloc.reset_peak()
    sf.expmv(A, b, 5.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def check_memory_is_shared_out(comm):
    if comm.size > 2:
        return
    shape = (128, 64, 64)
    whole, grid = Grid(shape), DistributedGrid(shape, comm)
    peaks = [
        (heat_peak(whole, shape), heat_peak(grid, grid.local_shape))
        for _ in range(2)  # the first round loads code
    ]
    alone, shared = np.max(comm.allgather(peaks[-1]), axis=0)
    assert alone > 5 * 8 * whole.size
    assert shared <= (0.6 if comm.size == 2 else 1.01) * alone, shared / alone
