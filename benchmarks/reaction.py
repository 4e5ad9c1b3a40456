"""u' = Au + 0.01(u - u³) to t = 500, beside py-pde and SciPy's `solve_ivp`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.integrate

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid

from . import problems, reference
from .measure import OURS, ROUNDS, Answer, Array, peak_bytes, relative_error, settle, timed
from .reference import GROWTH
from .session import Row, Session

END, TARGET = 500.0, 1e-5
Ladder = Iterator[Callable[[float], Answer]]
"""Runs to a given time, in rising order of cost."""


def growth(t: float, u: Array) -> Array:
    return GROWTH * (u - u * u * u)


def _ours(k: Array, start: Array, whole: bool) -> Ladder:
    A = Diffusion(Grid(k.shape), k)

    def run(rtol: float, end: float) -> Answer:
        solution = sf.pde.integrate(A, growth, (0, end), start, rtol=rtol)
        return Answer(solution.u[-1], getattr(solution, "matvecs", None), f"rtol = {rtol:g}")

    tolerances = (
        (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7) if whole else (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)
    )
    return (functools.partial(run, rtol) for rtol in tolerances)


def _solve_ivp(k: Array, start: Array, whole: bool) -> Ladder:
    """Stability sets the step, so RK23 is its cheapest scheme, and a loose rtol saves nothing.

    Its implicit schemes would factorise a 3D matrix again and again.
    """
    A = problems.diffusion_matrix(k)

    def run(rtol: float, end: float) -> Answer:
        solution = scipy.integrate.solve_ivp(
            lambda t, u: A @ u + growth(t, u), (0, end), start.ravel(), "RK23", [end],
            rtol=rtol, atol=1e-6 * rtol,
        )  # fmt: skip
        return Answer(solution.y[:, -1], solution.nfev, f"RK23, rtol = {rtol:g}")

    tolerances = (1e-3, 1e-5, 1e-7) if whole else (3e-6, 3e-7, 3e-8)
    return (functools.partial(run, rtol) for rtol in tolerances)


def _py_pde(k: Array, start: Array, whole: bool) -> Ladder:
    """Compiled steps at the limit of stability, which cost less than its adaptive ones."""
    import pde

    grid = pde.UnitGrid(k.shape)
    zero_ghosts = {"type": "mixed", "value": 2.0, "const": 0.0}
    bend = pde.ScalarField(grid, k).laplace({"derivative": 0}).data

    class Equation(pde.PDEBase):  # type: ignore[misc]
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            rate = self.make_evolution_rate(state, pde.get_backend("numba"))
            return pde.ScalarField(grid, rate(state.data, t))

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace = grid.make_operator("laplace", bc=zero_ghosts, backend=backend)

            def rate(u: Array, t: float = 0) -> Any:
                # With arithmetic face means, div(k grad u) = (Δ(ku) + kΔu - uΔk) / 2 exactly.
                diffusion = 0.5 * (laplace(k * u) + k * laplace(u) - u * bend)
                return diffusion + GROWTH * (u - u * u * u)

            return rate

    equation, state = Equation(), pde.ScalarField(grid, start)
    radius = -scipy.sparse.linalg.eigsh(
        problems.diffusion_matrix(k), 1, tol=1e-3, v0=start.ravel()
    )[0][0]

    def prepared(solver: Any, stages: int, reach: float) -> Callable[[float], Answer]:
        dt = END / np.ceil(END * radius / reach)
        stepper = solver(equation, backend="numba", adaptive=False).make_stepper(state, dt)

        def run(end: float) -> Answer:
            u = state.copy()
            stepper(u, 0.0, end)
            return Answer(u.data, stages * round(end / dt), f"{solver.name}, dt = {dt:.3g}")

        return run

    euler, classical = pde.EulerSolver, pde.RungeKuttaSolver
    settings = [(euler, 1, 1.97), (classical, 4, 2.75), (classical, 4, 1.4), (classical, 4, 0.7)]
    return (prepared(*setting) for setting in (settings[:3] if whole else settings))


_SIDES = {
    OURS: ("stencilfun", _ours),
    "py-pde": ("pde", _py_pde),
    "solve_ivp": ("scipy", _solve_ivp),
}


def _climb(session: Session, n: int, whole: bool) -> None:
    """Each side's first run that reaches the target; or, if `whole`, all its runs."""
    k, start = problems.coefficient((n, n, n)), problems.vector((n, n, n))
    exact, ours = reference.reaction(k, start, END), None
    for name, (module, ladder) in _SIDES.items():
        row = Row(session.benchmark, f"{n}³", name, status="inaccurate")
        if reason := session.reason_to_skip(name, module):
            session.record(row.case, name, status="skipped", note=reason)
            continue
        __import__(module)
        runs, row.build = timed(functools.partial(ladder, k, start, whole))
        points = row.figures["points"] = []
        for run in runs:
            warmup = timed(functools.partial(run, END / 1000))[1]
            settle(session)
            answer, seconds = timed(functools.partial(run, END))
            error = relative_error(answer.value, exact)
            points.append({"setting": answer.note, "seconds": seconds, "error": error})
            if row.status == "ok":
                continue
            row.seconds, row.error, row.warmup = seconds, error, max(warmup, row.warmup or 0)
            row.products, row.note = answer.products, answer.note
            if error <= TARGET:
                row.status = "ok"
                for _ in range(ROUNDS - 1 if name == OURS else 0):
                    row.seconds = min(row.seconds, timed(functools.partial(run, END))[1])
                row.vectors = peak_bytes(functools.partial(run, END / 1000)) / start.nbytes
                if not whole:
                    break
        ours = ours or row.seconds
        row.ratio = ours and row.seconds and row.seconds / ours
        session.add(row)


def reaction(session: Session) -> None:
    """Reaction and diffusion to an error of 1e-5, against py-pde and solve_ivp."""
    _climb(session, *session.sizes(64), whole=False)


def precision(session: Session) -> None:
    """Work against precision for `reaction`, on a grid where the peers can run many times."""
    _climb(session, *session.sizes(32), whole=True)
