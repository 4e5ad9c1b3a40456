"""u' = Au + 0.01(u - u³) to t = 500, beside py-pde and SciPy's `solve_ivp`."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import scipy.integrate
import scipy.ndimage
import scipy.sparse.linalg

import stencilfun as sf
from stencilfun.operators import Diffusion, Grid

from . import problems, reference
from .measure import OURS, ROUNDS, Answer, Array, peak_bytes, relative_error, settle, timed
from .reference import GROWTH
from .session import Row, Session

TARGET = 1e-5
Ladder = Sequence[Callable[[float], Answer]]
"""Runs to a given time, from the loosest setting to the tightest."""


def end_time(u: Array) -> float:
    """500 on 64³. A smaller grid stops sooner, before diffusion has drained it."""
    return 500 * (len(u) / 64) ** 2


def growth(t: float, u: Array) -> Array:
    return GROWTH * (u - u * u * u)


def _ours(k: Array, start: Array, wide: bool, **options: Any) -> Ladder:
    A = Diffusion(Grid(k.shape), k)

    def run(rtol: float, end: float) -> Answer:
        solution = sf.pde.integrate(A, growth, (0, end), start, rtol=rtol, **options)
        return Answer(solution.u[-1], solution.matvecs, f"rtol = {rtol:g}, {solution.steps} steps")

    near_target = 1e-4, 5e-5, 2e-5, 1e-5, 3e-6, 1e-6, 1e-7
    return [partial(run, rtol) for rtol in (np.logspace(-2, -8, 7) if wide else near_target)]


def _solve_ivp(k: Array, start: Array, wide: bool) -> Ladder:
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

    return [partial(run, rtol) for rtol in ((1e-3, 1e-5, 1e-7) if wide else (3e-5, 3e-6, 3e-7))]


def _py_pde(k: Array, start: Array, wide: bool) -> Ladder:
    """Compiled fixed steps up to the limit of stability, which cost less than its adaptive ones."""
    import pde
    from pde.backends.numba.utils import make_array_constructor

    grid = pde.UnitGrid(k.shape)

    class Equation(pde.PDEBase):  # type: ignore[misc]
        # The compiled code holds only the addresses of these arrays.
        fields = np.array([k, scipy.ndimage.laplace(k, mode="nearest"), k, k])
        padded = np.zeros((2, *np.add(k.shape, 2)))

        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return pde.ScalarField(grid, rate(state.data, t))

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            return rate

    laplace = grid.make_operator_no_bc("laplace", backend="numba")  # the ghost points stay zero
    get_fields, get_padded = map(make_array_constructor, (Equation.fields, Equation.padded))
    n = len(k)

    @numba.njit(fastmath=True)
    def rate(u: Array, t: float = 0) -> Any:
        fields, padded = get_fields(), get_padded()
        k, laplace_k, laplace_u, laplace_ku = fields[0], fields[1], fields[2], fields[3]
        for i in range(n):
            for j in range(n):
                for m in range(n):
                    padded[0, i + 1, j + 1, m + 1] = u[i, j, m]
                    padded[1, i + 1, j + 1, m + 1] = u[i, j, m] * k[i, j, m]
        laplace(padded[0], laplace_u)
        laplace(padded[1], laplace_ku)
        # With arithmetic face means, div(k grad u) = (Δ(ku) + kΔu - uΔk) / 2 exactly.
        return 0.5 * (laplace_ku + k * laplace_u - u * laplace_k) + GROWTH * (u - u * u * u)

    state, matrix = pde.ScalarField(grid, start), problems.diffusion_matrix(k)
    radius = -scipy.sparse.linalg.eigsh(matrix, 1, tol=1e-3, v0=start.ravel())[0][0]

    @cache
    def stepper(solver: Any, dt: float) -> Any:
        return solver(Equation(), backend="numba", adaptive=False).make_stepper(state, dt)

    def run(solver: Any, stages: int, reach: float, end: float) -> Answer:
        u, dt = state.copy(), end_time(k) / np.ceil(end_time(k) * radius / reach)
        stepper(solver, dt)(u, 0.0, end)
        return Answer(u.data, stages * round(end / dt), f"{solver.name}, dt = {dt:.3g}")

    # Euler's method is cheaper, but at its longest step it is far from the target.
    euler = [partial(run, pde.EulerSolver, 1, 1.97)] * wide
    reaches = (2.75, 1.4) if wide else (2.75, 2.0, 1.4, 0.7)
    return euler + [partial(run, pde.RungeKuttaSolver, 4, reach) for reach in reaches]


_SIDES = {
    OURS: ("stencilfun", _ours),
    "py-pde": ("pde", _py_pde),
    "solve_ivp": ("scipy", _solve_ivp),
}


def _climb(session: Session, row: Row, ladder: Ladder, exact: Array, wide: bool) -> None:
    """Fill in the first run that reaches the target, and go on only if `wide`."""
    points = row.figures["points"] = []
    for run in ladder:
        rehearsal, whole = partial(run, end_time(exact) / 1000), partial(run, end_time(exact))
        row.warmup = max(timed(rehearsal)[1], row.warmup or 0)
        settle(session)
        answer, seconds = timed(whole)
        error = relative_error(answer.value, exact)
        points.append({"setting": answer.note, "seconds": seconds, "error": error})
        if row.status == "ok":
            continue
        row.seconds, row.error = seconds, error
        row.products, row.note = answer.products, answer.note
        if error <= TARGET:
            repeats = (ROUNDS - 1) * row.side.startswith(OURS)
            row.seconds = min([seconds, *(timed(whole)[1] for _ in range(repeats))])
            row.status = "ok"
            row.vectors = peak_bytes(rehearsal) / exact.nbytes
            row.note += "; memory from a shortened run"
            if not wide:
                return


def _compare(session: Session, n: int, sides: dict[str, Any], wide: bool) -> None:
    k, start = problems.coefficient((n, n, n)), problems.vector((n, n, n))
    exact, first = reference.reaction(k, start, end_time(k)), None
    for name, (module, make) in sides.items():
        row = Row(session.benchmark, f"{n}³, t = {end_time(k):.3g}", name, status="inaccurate")
        if reason := session.reason_to_skip(name, module):
            row.status, row.note = "skipped", reason
        else:
            __import__(module)
            ladder, row.build = timed(partial(make, k, start, wide))
            _climb(session, row, ladder, exact, wide)
            first = first or row.seconds
            row.ratio = first and row.seconds and row.seconds / first
        session.add(row)


def reaction(session: Session) -> None:
    """Reaction and diffusion to an error of 1e-5, against py-pde and solve_ivp."""
    _compare(session, session.size or 64, _SIDES, wide=False)


def precision(session: Session) -> None:
    """Work against precision for `reaction`, on a grid where the peers can run many times."""
    _compare(session, session.size or 32, _SIDES, wide=True)


def schemes(session: Session) -> None:
    """`reaction` with each of our integrators of order 3 or more, beside the default."""
    sides = {OURS: _SIDES[OURS]} | {
        f"{OURS} {name}": ("stencilfun", partial(_ours, method=name))
        for name in ("hochost4", "exprb32", "exprb43")
    }
    _compare(session, session.size or 40, sides, wide=False)
