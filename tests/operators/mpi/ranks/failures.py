"""Whatever goes wrong on the last rank alone is raised on all, and they can go on afterwards."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun.core.native.engine import NativeEngine
from stencilfun.operators import Diagonal, Diffusion, DistributedGrid, Laplacian, Robin, Stencil
from tests.support.vectors import uniform_vector

from .common import assert_same

SHAPE = (16, 12)


def setting(comm):
    """Return a grid, a vector, and a function that picks its second argument on the last rank."""
    grid = DistributedGrid(SHAPE, comm)
    is_last = comm.rank == comm.size - 1
    return (
        grid,
        uniform_vector(SHAPE)[grid.local_slices],
        lambda good, bad: bad if is_last else good,
    )


def raises(kind, text, function, *arguments, **options):
    with pytest.raises(kind, match=text) as caught:
        function(*arguments, **options)
    return caught.value


def check_bad_grids_and_fields(comm):
    grid, b, pick = setting(comm)
    raises(ValueError, "boundary", DistributedGrid, SHAPE, comm, bc=pick("neumann", "open"))
    raises(ValueError, "mask", DistributedGrid, SHAPE, comm, mask=pick(b > 0, b[1:] > 0))
    raises(ValueError, "empty", DistributedGrid, SHAPE, comm, mask=b < 0)
    raises(ValueError, "product", DistributedGrid, SHAPE, comm, parts=(5, 1))
    raises(TypeError, "communicator", DistributedGrid, SHAPE, None)
    raises(ValueError, "negative", Diffusion, grid, pick(b, -b))
    raises(ValueError, "NaN", Diffusion, grid, pick(b, b * np.nan))
    raises(ValueError, "shape", Diffusion, grid, pick(b, b[1:]))
    raises(ValueError, "order", Laplacian, grid, pick(2, 3))
    raises(ValueError, "shape", lambda: Laplacian(grid) + Diagonal(pick(b, b[1:])))
    raises(ValueError, "shape", Laplacian(grid).boundary_source, pick(1.0, np.ones(99)))
    raises(ValueError, "shape", grid.scatter, np.ones(3))
    raises(ValueError, "shape", grid.gather, pick(b, b[1:]))


def check_bad_calls(comm):
    grid, b, pick = setting(comm)
    A = Laplacian(grid)
    step = sf.plan(sf.functions.exp, A)
    expected = step @ b
    for call in (lambda x: sf.expmv(A, x), lambda x: sf.phimv(A, [b, x]), step.apply):
        raises(ValueError, "shape", call, pick(b, b[1:]))
        raises(ValueError, "NaN", call, pick(b, b * np.nan))
        raises(TypeError, "numbers", call, pick(b, "b"))
    raises(ValueError, "shape", A.dot, pick(b, b[1:]))
    raises(ValueError, "NaN", sf.expmv, A, b, pick(1.0, np.nan))
    raises(ValueError, "rtol", sf.plan, sf.functions.exp, A, rtol=pick(1e-6, -1))
    raises(ValueError, "dtype", sf.expmv, A, b, out=pick(b.copy(), b.astype(int)))
    assert np.array_equal(step @ b, expected)


def check_ranks_that_disagree(comm):
    if comm.size == 1:
        return
    grid, b, pick = setting(comm)
    A = Laplacian(grid)
    for call in [
        lambda: DistributedGrid(pick(SHAPE, (16, 13)), comm),
        lambda: DistributedGrid(SHAPE, comm, mask=pick(None, b > 0)),
        lambda: Laplacian(grid, pick(2, 4)),
        lambda: Diffusion(grid, pick(1.0, 2.0)),
        lambda: Stencil(grid, pick({(1, 0): b}, {(1, 0): b, (0, 1): b})),
        lambda: sf.expmv(pick(A, 2 * A), b),
        lambda: sf.expmv(A, pick(b, b + 0j)),
        lambda: sf.expmv(A, b, pick(1.0, 2.0)),
        lambda: sf.expmv(A, b, max_matvecs=pick(None, 3)),
        lambda: sf.expmv(A, b, method=pick(sf.Restarted(10), sf.Restarted(11))),
        lambda: sf.funmv(pick(sf.functions.cos, sf.functions.sin), A, b),
    ]:
        raises(ValueError, "same", call)
    assert sf.funmv(lambda z: np.exp(z), A, b).matvecs  # at another address on each rank


def check_what_cannot_be_split(comm):
    if comm.size == 1:
        return
    grid, b, _ = setting(comm)
    A, line = Laplacian(grid), DistributedGrid(2 * comm.size, comm)
    raises(ValueError, "too small", DistributedGrid, comm.size - 1, comm)
    raises(ValueError, "only 2 thick", Laplacian, line, order=6)
    raises(ValueError, "halo=5", Stencil, DistributedGrid(40, comm), {5: 1.0})
    raises(ValueError, "no rank holds", A.tosparse)
    raises(ValueError, "added only", lambda: A + scipy.sparse.eye_array(b.size))
    raises(ValueError, "MPI", sf.spectral.trace, sf.functions.exp, A)
    raises(ValueError, "factorised", sf.expmv, A, b, method=sf.RationalKrylov(solver="direct"))
    raises(ValueError, "products", sf.expmv, A @ A, b.ravel())
    raises(ValueError, "products", sf.expmv, A**2, b.ravel())
    raises(ValueError, "capacity", Diffusion, A.grid, 1.0, "harmonic", 1 + b)
    raises(ValueError, "Robin", DistributedGrid, (9, 3), comm, None, [Robin([0, 1, 2]), "neumann"])


def check_failures_in_flight(comm):
    grid, b, pick = setting(comm)
    A = Laplacian(grid)

    class Local(Exception):
        """A class that is defined inside a function cannot be pickled."""

    def stop(_):
        raise KeyError("enough")

    def fail(*_):
        raise Local("in g")

    for method in (sf.Chebyshev(), sf.Restarted(5)):
        raises(KeyError, "enough", sf.expmv, A, b, method=method, callback=pick(None, stop))
        failure = raises(
            sf.ConvergenceError, "max_matvecs", sf.expmv, A, b, 50.0, method=method, max_matvecs=10
        )
        assert failure.result.value.shape == b.shape
        assert_same(comm, (failure.result.error, failure.result.matvecs))
    raises(sf.ConvergenceError, "overflow", sf.expmv, -A, pick(0 * b, 1e300 * b), 9.0)
    raises(MemoryError, "GiB", A.engine(b.dtype).require_memory, 2**50)
    g = pick(lambda t, u: u, fail)
    raises((Local, RuntimeError), "in g", sf.pde.integrate, A, g, (0, 1), b, dt=0.5)
    g = pick(lambda t, u: u, lambda t, u: u * (np.nan if t else 1))
    raises(sf.ConvergenceError, None, sf.pde.integrate, A, g, (0, 1), b, dt=0.5)

    def solver(_, r):
        return pick(r, r[1:])

    raises(ValueError, "like b", sf.expmv, A, b, method=sf.RationalKrylov(solver))


def check_failures_that_no_other_rank_expects(comm):
    """The last rank fails in its n-th local operation, wherever the others then are."""
    if comm.size == 1:
        return
    grid, b, pick = setting(comm)
    neumann = -Laplacian(DistributedGrid(SHAPE, comm, bc="neumann"))
    step = sf.plan(sf.functions.exp, Laplacian(grid), 40)
    jobs = [
        ("recur", 2, lambda: step @ b),
        ("update", 7, lambda: sf.expmv(Laplacian(grid), b, 3, method=sf.Restarted(5)).value),
        ("sweep", 3, lambda: sf.funmv(sf.functions.sqrt, neumann, b, method=sf.Arnoldi()).value),
        ("sweep", 1, lambda: sf.pde.integrate(-neumann, None, (0, 1), b, dt=1).u),
    ]
    for (name, count, job), kind in zip(jobs, [MemoryError, FloatingPointError] * 2, strict=True):
        expected, original, calls = job(), getattr(NativeEngine, name), itertools.count(1)

        def failing(*given, original=original, calls=calls, count=count, kind=kind, **named):
            if next(calls) == pick(0, count):
                raise kind("on one rank")
            return original(*given, **named)

        with mock.patch.object(NativeEngine, name, failing):
            raises(kind, "on one rank", job)
        assert np.array_equal(job(), expected)


def check_a_function_or_a_diagonal_that_is_bad_on_one_rank(comm):
    grid, b, pick = setting(comm)
    A = Laplacian(grid)
    for kind in (KeyError, ValueError):

        def f(z, kind=kind):
            if pick(False, z.size > 100):
                raise kind("in f")
            return np.exp(z)

        raises(kind, "in f", sf.funmv, f, A, b)
    raises(ValueError, "NaN", lambda: A + Diagonal(pick(b, b * np.nan)))
    raises(ValueError, "shape", sf.pde.wave, -A, b, pick(b, b[1:]))


def check_outside_values_on_one_rank_only(comm):
    grid, b, _ = setting(comm)
    inside = (np.arange(math.prod(SHAPE)).reshape(SHAPE) > 2)[grid.local_slices]
    A = Laplacian(DistributedGrid(SHAPE, comm, mask=inside))
    value = sf.funmv(lambda z: np.exp(z), A, np.where(inside, b, 5)).value
    assert np.allclose(value, np.where(inside, sf.expmv(A, b * inside).value, 5), atol=1e-7)


def check_agreement(comm):
    grid, b, pick = setting(comm)
    communicator, A = grid.communicator, Laplacian(grid)
    assert communicator.sum(comm.rank + 1j) == sum(range(comm.size)) + 1j * comm.size
    largest = communicator.max([comm.rank, pick(1.0, np.nan)])
    assert np.array_equal(largest, [comm.size - 1, np.nan], equal_nan=True)
    engine = A.engine(b.dtype)
    x, y = engine.layout.pack(b.ravel()), engine.zeros()
    for waiting in (
        lambda: communicator.sum(1),
        lambda: engine.sweep(x, y),
        lambda: sf.expmv(A, b),
    ):
        with (
            pytest.raises(ZeroDivisionError),
            communicator.sharing_errors(),
            communicator.sharing_errors(),
        ):
            _ = 1 / pick(1, 0)
            waiting()
