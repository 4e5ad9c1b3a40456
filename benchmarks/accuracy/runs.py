"""Seeded runs of `pde.integrate` whose solutions are known exactly, and which amplify no errors.

Linear equations are solved by dense exponentials, nonlinear waves in closed form, and the rest are
manufactured from a chosen solution, which serves at any size.
"""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import stencilfun as sf
from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian

from .exact import Array

PROMISE = 10
"""At each output, the error of each species may be at most this many times its tolerance."""
_DEFAULT_SHARE = 0.6
_METHODS = ("etdrk2", "etdrk4", "hochost4", "exprb32", "exprb43")
_MOST_STEPS = 20_000
_VERDICTS = ("met", "warned", "failed", "crawled", "crashed", "silent")
Rng = np.random.Generator


class Model(NamedTuple):
    """An equation on the times from 0 to 1, and its solution."""

    description: str
    A: Any
    g: Callable[[float, Array], Any]
    solution: Callable[[float], Array]
    boundary: Callable[[float], Any] | None = None
    needs_default: bool = False
    """Whether g limits the step so much that some named methods would crawl."""


class Outcome(NamedTuple):
    number: int
    method: str
    description: str
    verdict: str
    over_tolerance: float = math.nan
    steps: int = 0
    seconds: float = 0.0


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _operator(rng: Rng, shapes: Sequence[tuple[int, ...]]) -> tuple[str, Any]:
    kind = str(rng.choice(["box", "medium", "graded", "flow", "transport", "schrodinger"]))
    shape = shapes[rng.integers(len(shapes))]
    if kind in ("transport", "schrodinger"):
        grid = Grid(shape, bc="periodic")
        A = Advection(grid, [1.0] * len(shape))
        if kind == "schrodinger":
            A = 0.25j * (Laplacian(grid) + Diagonal(rng.random(shape)))
        return f"{kind} {shape}", _log_uniform(rng, 3, 300) / len(shape) * A
    faces = str(rng.choice(["dirichlet", "neumann"]))
    grid = Grid(shape, extent=(0, 1), bc=faces)
    if kind == "graded":
        grid = Grid.from_edges([np.linspace(0, 1, n + 1) ** 1.5 for n in shape], faces)
    A = Laplacian(grid) if kind == "box" else Diffusion(grid, 1 + 4 * rng.random(shape))
    if kind == "flow":
        A = A + Advection(grid, [20.0] * len(shape), "upwind")
    return f"{kind} {shape} {faces}", _log_uniform(rng, 1e-3, 0.05) * A


def _linear(rng: Rng) -> Model:
    """A loss, a periodic source and a pulse, in the volume or on the faces, and a trace species."""
    name, A = _operator(rng, [(30,), (90,), (9, 10)])
    shape, size = A.vector_shape, A.shape[0]
    loss = _log_uniform(rng, 0.01, 3) * (1 + rng.random(shape))
    omega, trace = _log_uniform(rng, 1, 100), _log_uniform(rng, 1e-25, 1e-3)
    onset, width = rng.uniform(0.05, 0.8), _log_uniform(rng, 1 / 200, 0.1)
    periodic = rng.choice([0, 1]) * rng.random(shape)
    on_faces = "dirichlet" in name and rng.random() < 0.5
    pulsed = A.boundary_source(1.0) if on_faces else rng.random(shape) / width
    u0 = np.stack([rng.choice([0, 1]) * rng.random(shape), np.zeros(shape)]).astype(A.dtype)

    def is_on(t: float) -> float:
        return float(onset <= t < onset + width)

    def g(t: float, species: Array) -> Any:
        u = species[0]
        return np.sin(omega * t) * periodic - loss * u + is_on(t) * (
            not on_faces
        ) * pulsed, trace * u

    # The unknowns are u, v/trace, and the sine, cosine and step that drive them.
    M = scipy.linalg.block_diag(*[A.tosparse().toarray()] * 2, [[0, omega], [-omega, 0]], 0)
    M[:size, :size] -= np.diag(loss.ravel())
    M[size : 2 * size, :size] = np.eye(size)
    M[:size, -3], M[:size, -1] = periodic.ravel(), pulsed.ravel()

    def solution(t: float) -> Array:
        y, now = np.r_[u0.ravel(), 0, 1, 0], 0.0
        for edge, step in ((onset, 0), (onset + width, 1), (1, 0)):
            y[-1] = step
            y, now = scipy.linalg.expm((min(t, edge) - now) * M) @ y, min(t, edge)
        return np.asarray((y[:-3].reshape(2, size) * [[1], [trace]]).reshape(u0.shape))

    boundary = (lambda t: [is_on(t), 0]) if on_faces else None
    where = "faces" if on_faces else "volume"
    return Model(f"pulse of {width:.2g} in the {where}, {name}", [A, A], g, solution, boundary)


def _manufactured(rng: Rng) -> Model:
    """A cubic loss of any stiffness, with the source that makes u a chosen oscillation."""
    name, A = _operator(rng, [(40,), (200,), (30, 24), (12, 14, 13), (150, 140)])
    x = A.grid.coordinates[0] + np.zeros(A.vector_shape)
    phase = 2 * np.pi * (x - x.min()) / np.ptp(x)
    mean, swing = (2 + np.cos(phase)).astype(A.dtype), np.sin(phase).astype(A.dtype)
    rate = _log_uniform(rng, 0.01, 1e6 if A.facts.region.is_real and x.size < 1000 else 3)
    omega, of_mean, of_swing = _log_uniform(rng, 1, 20), A @ mean, A @ swing

    def solution(t: float) -> Array:
        return np.asarray(mean + np.sin(omega * t) * swing)

    def g(t: float, u: Array) -> Any:
        source = omega * np.cos(omega * t) * swing - of_mean - np.sin(omega * t) * of_swing
        return rate * (solution(t) ** 3 - u**3) + source

    return Model(f"cubic loss of {rate:.2g}, {name}", A, g, solution, needs_default=rate > 30)


def _wave(rng: Rng) -> Model:
    """A plane wave that turns many times, while a cubic term damps it and shifts its phase."""
    n = int(rng.choice([16, 100, 1000]))
    mode, turn = int(rng.integers(1, n // 2)), _log_uniform(rng, 3, 500)
    A = 1j * turn / 4 * Laplacian(Grid(n, bc="periodic"))
    rate = _log_uniform(rng, 1e-3, 3) * np.exp(1j * rng.uniform(-1.5, 1.5))
    start = np.exp(2j * np.pi * mode * np.arange(n) / n)

    def solution(t: float) -> Array:
        amplitude = (1 + 2 * rate.real * t) ** (-rate / (2 * rate.real))
        return np.asarray(
            amplitude * np.exp(-1j * turn * t * np.sin(np.pi * mode / n) ** 2) * start
        )

    def g(t: float, u: Array) -> Any:
        return -rate * abs(u) ** 2 * u

    return Model(f"wave of {turn:.3g} radians, {n} points", A, g, solution, needs_default=turn > 50)


def outcome(seed: int, number: int) -> Outcome:
    rng = np.random.default_rng([seed, 3, number])
    model = (_linear, _manufactured, _linear, _wave)[number % 4](rng)
    is_default = model.needs_default or rng.random() < _DEFAULT_SHARE
    method = None if is_default else str(rng.choice(_METHODS))
    rtol = _log_uniform(rng, 1e-4 if method in ("etdrk2", "exprb32") else 1e-7, 1e-3)
    start = float(rng.choice([0, 0, -3, 1e5]))
    outputs = start + np.linspace(0, 1, rng.choice([2, 4, 9]))[1:]
    described = Outcome(number, method or "default", f"{model.description}, rtol {rtol:.2g}", "met")
    boundary, began, ends = model.boundary, time.perf_counter(), list[float]()

    def has_crawled(t: float, u: Array) -> bool:
        ends.append(t)
        return len(ends) > _MOST_STEPS

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = sf.pde.integrate(
                model.A, lambda t, u: model.g(t - start, u), (start, start + 1), model.solution(0),
                method, rtol=rtol, t_eval=outputs, callback=has_crawled,
                boundary=boundary and (lambda t: boundary(t - start)),
            )  # fmt: skip
    except Exception as failure:
        verdict = "failed" if isinstance(failure, sf.ConvergenceError) else "crashed"
        return described._replace(
            verdict=verdict, description=f"{described.description}: {failure}"
        )
    described = described._replace(steps=run.steps, seconds=time.perf_counter() - began)
    if run.t[-1] != outputs[-1]:
        return described._replace(verdict="crawled")
    exact = np.array([model.solution(t - start) for t in outputs])
    by_species = len(outputs), len(model.A) if isinstance(model.A, list) else 1, -1
    errors, sizes = (np.linalg.norm(v.reshape(by_species), axis=2) for v in (run.u - exact, exact))
    excess = float((errors / np.maximum(rtol * sizes, np.finfo(float).tiny)).max())
    verdict = "warned" if caught else "met" if excess <= PROMISE else "silent"
    return described._replace(verdict=verdict, over_tolerance=excess)


def print_outcome(run: Outcome, seed: int) -> None:
    print(
        f"{run.verdict.upper()}: {run.method}, {run.description}\n    error/tolerance"
        f" {run.over_tolerance:.3g}, {run.steps} steps, {run.seconds:.1f} s\n"
        f"    python -m benchmarks accuracy --seed {seed} --run {run.number}",
        flush=True,
    )


def print_table(outcomes: Sequence[Outcome]) -> None:
    headings = (*_VERDICTS, "seconds", "median", "90%", "max")
    print(f"\n{'integrate':18}" + "".join(f"{heading:>9}" for heading in headings), "tolerances")
    for method in ("default", *_METHODS):
        if of_method := [run for run in outcomes if run.method == method]:
            counts = Counter(run.verdict for run in of_method)
            errors = [run.over_tolerance for run in of_method if run.verdict == "met"] or [math.nan]
            print(
                f"{method:18}" + "".join(f"{counts[verdict]:9}" for verdict in _VERDICTS),
                f"{sum(run.seconds for run in of_method):8.1f}",
                *(f"{point:8.2g}" for point in np.quantile(errors, [0.5, 0.9, 1])),
            )
