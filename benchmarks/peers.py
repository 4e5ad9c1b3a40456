"""Each peer's call, with its best settings. Only SciPy is imported before it is needed."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from . import reference
from .measure import RTOL, Answer, Array, Side, relative_error, timed
from .problems import Problem


class _Counting(scipy.sparse.csr_array):  # type: ignore[misc]
    """A CSR matrix that counts its products, on the class since SciPy multiplies by copies."""

    products = 0

    def __matmul__(self, x: Array) -> Any:
        _Counting.products += x.size // len(x)
        return super().__matmul__(x)


def _counted(call: Callable[..., Array], note: str = "") -> Callable[..., Answer]:
    def run(*arguments: Any) -> Answer:
        _Counting.products = 0
        value = call(*arguments)
        return Answer(value, _Counting.products, note)

    return run


def expm_multiply(problem: Problem) -> Side:
    A, b = _Counting(problem.matrix[0]), problem.b.ravel()
    trace = A.trace()

    def call(t: complex) -> Any:
        return scipy.sparse.linalg.expm_multiply(t * A, b, traceA=t * trace)

    run = _counted(call, "always at full precision")
    return Side(lambda: run(problem.t), lambda: run(problem.t / 1000))


def funm_multiply_krylov(problem: Problem, structure: str, m: int) -> Side:
    A, b = _Counting(problem.matrix[0]), problem.b.ravel()
    atol = RTOL * np.linalg.norm(problem.reference)  # its rtol is relative to b

    def call(cycles: int) -> Any:
        return scipy.sparse.linalg.funm_multiply_krylov(
            scipy.linalg.expm, A, b, assume_a=structure, t=problem.t, rtol=0, atol=atol,
            restart_every_m=m, max_restarts=cycles,
        )  # fmt: skip

    run = _counted(call, f"m = {m}")
    return Side(lambda: run(1000 // m), lambda: run(1))


def cg(problem: Problem) -> Side:
    """Return a side that only solves Ax = b, and so is checked by its residual."""
    A, b = _Counting(problem.matrix[0]), problem.b.ravel()

    def run(most: int | None) -> Answer:
        x, products, _ = _counted(
            lambda: scipy.sparse.linalg.cg(A, b, rtol=RTOL, maxiter=most)[0]
        )()
        residual = relative_error(A @ x, b)
        if most is None and not residual < 2 * RTOL:
            raise RuntimeError(f"cg left a residual of {residual:.1e}")
        return Answer(x, products, f"solves Ax = b, to a residual of {residual:.1e}")

    return Side(lambda: run(None), lambda: run(3), same_job=False)


def quspin(problem: Problem) -> Side:
    from quspin.tools.evolution import ExpmMultiplyParallel

    A, b = problem.matrix[0], problem.b.ravel()
    dtype = np.result_type(problem.t, b)

    def run(t: complex) -> Answer:
        value = ExpmMultiplyParallel(A, t, dtype).dot(b, tol=RTOL)
        return Answer(value, note=f"tol = {RTOL:g}")

    return Side(lambda: run(problem.t), lambda: run(problem.t / 1000))


def devito(problem: Problem, k: Array, degree: int, threads: int) -> Side:
    """Return Clenshaw's recurrence on our interval and at our degree, as one Devito operator."""
    import devito as dv

    dv.configuration["log-level"] = "ERROR"
    dv.configuration["language"] = "openmp"
    dv.configuration["first-touch"] = True
    region = problem.operator[0].facts.region
    low, high = region.left, region.right
    grid = dv.Grid(k.shape, dtype=np.float64)
    u = dv.TimeFunction(name="u", grid=grid, time_order=1, space_order=1)
    field, b = (dv.Function(name=name, grid=grid, space_order=1) for name in "kb")
    c, weight = (
        dv.Function(name=name, dimensions=(grid.time_dim,), shape=(degree + 1,), dtype=np.float64)
        for name in "cw"
    )
    field.data_with_halo[:] = np.pad(k, 1, "edge")
    b.data[:] = problem.b
    series = reference.exp_series(problem.t, (low, high), 0.0)[: degree + 1]
    c.data[:] = series[::-1]
    weight.data[:] = [2.0] * degree + [1.0]
    moves = [{axis: axis + side * axis.spacing} for axis in grid.dimensions for side in (-1, 1)]
    twice_Au = sum((field + field.subs(move)) * (u.subs(move) - u) for move in moves)
    mapped = twice_Au * (1 / (high - low)) - (high + low) / (high - low) * u
    # The new vector overwrites the one before last, so two buffers suffice.
    update = dv.Eq(u.forward, weight * mapped - u.forward + c * b)
    operator = dv.Operator(update, opt="advanced")
    blocks: dict[str, int] = {}

    def run() -> Answer:
        if not blocks:  # the first call, which is not timed
            operator.apply(time_m=0, time_M=degree, nthreads=threads, autotune="aggressive")
            blocks.update(operator._state["autotuning"][-1]["tuned"], nthreads=threads)
        buffers = np.asarray(u.data)
        buffers[0], buffers[1] = 0.0, 0.0
        np.multiply(problem.b, series[-1], out=buffers[1])
        operator.apply(time_m=1, time_M=degree, **blocks)
        sizes = "×".join(str(size) for name, size in blocks.items() if "blk" in name)
        return Answer(buffers[(degree + 1) % 2], degree, f"autotuned blocks {sizes}")

    return Side(run, unseen="tracemalloc does not see its 2 vectors, allocated beforehand")


def _lowest_order(problem: Problem, top: float) -> int:
    """Return the least degree at which interpolation on [0, top] meets the tolerance for b."""
    exact = reference.exp_series(problem.t, (0.0, top), RTOL / 1000)
    step = reference.sparse_step(problem.matrix[0])
    gram = reference.gram_matrix(step, top, problem.b, len(exact) - 1)
    allowed = RTOL * np.linalg.norm(problem.reference)

    def suffices(order: int) -> bool:
        miss = exact.copy()
        miss[: order + 1] -= reference.interpolant(lambda z: np.exp(-z), (0.0, top), order)
        return bool(miss @ gram @ miss <= allowed**2)

    return bisect.bisect_left(range(len(exact)), True, lo=2, key=suffices)


def pygsp(problem: Problem, W: Any) -> Side:
    """Return PyGSP's heat filter, without timing its spectral bound or the search for its order."""
    import pygsp

    def build() -> Any:
        G = pygsp.graphs.Graph(W)
        with np.errstate(invalid="ignore"):  # it divides by the degrees of isolated nodes
            G.estimate_lmax()
        return G

    G, seconds = timed(build)
    heat = pygsp.filters.Heat(G, scale=G.lmax)

    def run(order: int) -> Answer:
        return Answer(heat.filter(problem.b, order=order), order, "the lowest order that suffices")

    lowest = functools.partial(run, _lowest_order(problem, G.lmax))
    return Side(lowest, lambda: run(3), build=seconds)


def _sine_spectrum(n: int) -> Array:
    """Return the eigenvalues of -∂² on one axis of n points."""
    return 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def _scale_modes(problem: Problem, modes: Array) -> Array:
    values = _sine_spectrum(len(modes))
    if problem.f.name == "exp":
        factors = np.exp(-problem.t * values)
        modes *= np.multiply.outer(factors, factors)
        modes *= factors[:, None, None]
    else:
        for plane, value in zip(modes, values, strict=True):
            plane /= np.sqrt(np.add.outer(values + value, values))
    return modes


def sine_transform(problem: Problem, threads: int) -> Side:
    transform = functools.partial(scipy.fft.dstn, type=1, norm="ortho", workers=threads)

    def run() -> Answer:
        return Answer(transform(_scale_modes(problem, transform(problem.b)), overwrite_x=True))

    return Side(run)


def axis_products(problem: Problem) -> Side:
    """Return a side that takes three dense products for exp, which factorises, or else six."""
    n = len(problem.b)

    def run() -> Answer:
        modes = np.arange(1, n + 1)
        S = np.sqrt(2 / (n + 1)) * np.sin(np.pi / (n + 1) * np.outer(modes, modes))
        if problem.f.name == "exp":
            propagator = S * np.exp(-problem.t * _sine_spectrum(n)) @ S
            return Answer(reference.along_each_axis(propagator, problem.b))
        scaled = _scale_modes(problem, reference.along_each_axis(S, problem.b))
        return Answer(reference.along_each_axis(S, scaled))

    return Side(run)
