"""Times `integrate` in an eigenbasis, and on problems so small that Python sets the pace."""

from functools import partial
from typing import Any

import numpy as np

import stencilfun as sf
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian

from . import experts, problems
from .measure import OURS, ROUNDS, Answer, Array, Side, compare, timed
from .reaction import NUMPY_G
from .session import Session

_STEP, _STEPS, _DIFFUSIVITY = 0.5, 10, 40


def _cubic(t: float, u: Array) -> Array:
    return u - u * u * u


def _spectral(session: Session, n: int, alpha: float) -> None:
    A, start = _DIFFUSIVITY * Laplacian(Grid((n, n, n), bc="periodic")), problems.vector((n, n, n))
    line = 4 * _DIFFUSIVITY * np.sin(np.pi * np.arange(n) / n) ** 2

    def ours(g: Any) -> Answer:
        end = _STEP * _STEPS
        solution = sf.pde.integrate(A, g, (0, end), start, dt=_STEP, t_eval=[end], alpha=alpha)
        return Answer(solution.u[0], solution.matvecs)

    def expert(finer: int = 1) -> Answer:
        symbol = -((line[:, None, None] + line[:, None] + line[: n // 2 + 1]) ** alpha)
        steps = _STEP / finer, _STEPS * finer
        return Answer(experts.fourier_etdrk4(symbol, start, *steps, session.threads))

    sides = [
        Side(partial(ours, sf.pde.pointwise(_cubic))),
        Side(partial(ours, _cubic), name=NUMPY_G),
        Side(expert, name="ETDRK4 on scipy.fft"),
    ]
    # The two schemes differ, so each is judged by far shorter steps.
    compare(session, f"{n}³, α = {alpha:g}", sides, expert(finer=8).value, tolerance=1e-3)


def spectral(session: Session) -> None:
    """Ten steps of u' = -(-40Δ)^α·u + u - u³ on a periodic box, against ETDRK4 on scipy.fft."""
    for n in session.sizes(96, 160):
        for alpha in (1, 0.7):
            _spectral(session, n, alpha)


def steps(session: Session) -> None:
    """The time of one step on small problems, planning included."""
    line, square = Grid(200), Grid((32, 32))
    operators = {
        "Laplacian, 4²": Laplacian(Grid((4, 4))),
        "Laplacian, 32²": Laplacian(square),
        "Diffusion, 32²": Diffusion(square, problems.coefficient(square.shape)),
        "advection, 32": Laplacian(Grid(32)) + Advection(Grid(32), [1.0]),
        "advection, 200": Laplacian(line) + Advection(line, [1.0]),
    }
    settings = {"fixed": {"dt": 0.05}, "adaptive": {}, "exprb43": {"method": "exprb43"}}
    for case, A in operators.items():
        start = problems.vector(A.vector_shape)
        for name, options in settings.items():
            run = partial(sf.pde.integrate, A, _cubic, (0, 3), start, **options)
            solution = run()
            seconds = min(timed(run)[1] for _ in range(ROUNDS))
            tried = solution.steps + solution.rejected
            session.record(case, f"{OURS} {name}", seconds=seconds / tried, note=f"{tried} steps")
