"""u' = Au + 0.01(u - u³) to t = 500, beside Runge–Kutta–Chebyshev, py-pde and `solve_ivp`."""

import itertools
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

from . import experts, problems, reference
from .measure import OURS, Answer, Array, Side, compare, relative_error, settle, timed
from .reference import GROWTH
from .session import Session

TARGETS = (1e-5, 1e-6)
RKC, NUMPY_G = "Runge–Kutta–Chebyshev", f"{OURS}, NumPy g"
Ladder = Sequence[Callable[[float], Answer]]
"""One solver at each of its settings, from the loosest to the tightest. Each takes an end time."""


def end_time(u: Array) -> float:
    """Return 500, or less on a grid smaller than 64³, which diffusion would drain by then."""
    return 500 * min(len(u) / 64, 1) ** 2


def growth(t: float, u: Array) -> Array:
    return GROWTH * (u - u * u * u)


def _ours(k: Array, start: Array, wide: bool, compiled: bool = True, **options: Any) -> Ladder:
    A, g = Diffusion(Grid(k.shape), k), sf.pde.pointwise(growth) if compiled else growth

    def run(rtol: float, end: float) -> Answer:
        solution = sf.pde.integrate(A, g, (0, end), start, rtol=rtol, t_eval=[end], **options)
        return Answer(solution.u[0], solution.matvecs, f"rtol = {rtol:.2g}, {solution.steps} steps")

    run(0.1, end_time(k))  # a shorter run would take another scheme, and leave this one to compile
    rtols = np.logspace(-2, -8, 13) if wide else np.logspace(-2.6, -8, 28)
    return [partial(run, rtol) for rtol in rtols]


def _runge_kutta_chebyshev(k: Array, start: Array, wide: bool) -> Ladder:
    def run(steps: int, end: float) -> Answer:
        return Answer(*experts.runge_kutta_chebyshev(k, start, end, steps), f"{steps} steps")

    counts = 15 * 3.0 ** np.arange(6) if wide else 30 * 1.15 ** np.arange(34)
    return [partial(run, round(steps)) for steps in counts]


def _solve_ivp(k: Array, start: Array) -> Ladder:
    """Return runs of `solve_ivp` with RK23, its cheapest scheme where stability sets the step.

    A loose rtol therefore saves nothing. The implicit schemes would factorise a 3D matrix again and
    again.
    """
    A = problems.diffusion_matrix(k)

    def run(rtol: float, end: float) -> Answer:
        solution = scipy.integrate.solve_ivp(
            lambda t, u: A @ u + growth(t, u), (0, end), start.ravel(), "RK23", [end],
            rtol=rtol, atol=1e-6 * rtol,
        )  # fmt: skip
        return Answer(solution.y[:, -1], solution.nfev, f"RK23, rtol = {rtol:g}")

    return [partial(run, rtol) for rtol in (1e-3, 1e-5, 1e-7)]


def _py_pde(k: Array, start: Array) -> Ladder:
    """Return py-pde's compiled fixed steps near the stability limit, its fastest setting."""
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

    settings = (pde.EulerSolver, 1, 1.97), *((pde.RungeKuttaSolver, 4, r) for r in (2.75, 1.4))
    return [partial(run, *setting) for setting in settings]


def _tried(session: Session, run: Callable[[float], Answer], exact: Array) -> dict[str, Any]:
    run(end_time(exact) / 1000)
    settle(session)
    answer, seconds = timed(partial(run, end_time(exact)))
    error = relative_error(answer.value, exact)
    return {"setting": answer.note, "seconds": seconds, "error": error}


def _problem(n: int) -> tuple[Array, Array, Array]:
    k, start = problems.coefficient((n, n, n)), problems.vector((n, n, n))
    return k, start, reference.reaction(k, start, end_time(k))


def _at_equal_error(
    session: Session, n: int, makers: dict[str, Callable[..., Ladder]], targets: Sequence[float]
) -> None:
    """Compare the sides, each at its loosest setting that reaches the target error.

    To rule out luck, the next tighter setting must reach the target too.
    """
    k, start, exact = _problem(n)
    ladders = {name: make(k, start, wide=False) for name, make in makers.items()}
    tried = cache(partial(_tried, session, exact=exact))

    def side(name: str, target: float) -> Side:
        ladder = ladders[name]
        pairs = itertools.pairwise(ladder)
        met = (pair[0] for pair in pairs if all(tried(run)["error"] <= target for run in pair))
        chosen = next(met, ladder[-1])
        points = [tried(run) for run in ladder[: ladder.index(chosen) + 1]]
        return Side(partial(chosen, end_time(k)), name=name, figures=lambda _: {"points": points})

    for target in targets:
        sides = [side(name, target) for name in makers]
        compare(session, f"{n}³, error {target:g}", sides, exact, target)


def reaction(session: Session) -> None:
    """Reaction and diffusion at equal error, against Runge–Kutta–Chebyshev in one Numba loop."""
    makers = {OURS: _ours, NUMPY_G: partial(_ours, compiled=False), RKC: _runge_kutta_chebyshev}
    _at_equal_error(session, session.size or 96, makers, TARGETS)


def schemes(session: Session) -> None:
    """`reaction` with each of our integrators of order 3 or more, beside the default."""
    names = ("etdrk4", "hochost4", "exprb32", "exprb43")
    makers = {OURS: _ours} | {f"{OURS} {name}": partial(_ours, method=name) for name in names}
    _at_equal_error(session, session.size or 48, makers, TARGETS[:1])


def precision(session: Session) -> None:
    """Work against precision for `reaction`, on a grid where the weak peers can run many times."""
    k, start, exact = _problem(n := session.size or 40)
    for name, module, make in [
        (OURS, "stencilfun", partial(_ours, wide=True)),
        (NUMPY_G, "stencilfun", partial(_ours, wide=True, compiled=False)),
        (RKC, "numba", partial(_runge_kutta_chebyshev, wide=True)),
        ("py-pde", "pde", _py_pde),
        ("solve_ivp", "scipy", _solve_ivp),
    ]:
        if reason := session.reason_to_skip(name, module):
            session.record(f"{n}³", name, status="skipped", note=reason)
            continue
        points = [_tried(session, run, exact) for run in make(k, start)]
        best = next((point for point in points if point["error"] <= TARGETS[0]), points[-1])
        measured = {"seconds": best["seconds"], "error": best["error"], "note": best["setting"]}
        session.record(f"{n}³", name, figures={"points": points}, **measured)
