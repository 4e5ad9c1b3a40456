"""The solution of u' = Au + g(t, u) at the times asked for: all together, or one by one."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, OperatorLike
from ..core.arrays import real_number
from ..core.memory import require_memory
from ..core.result import ConvergenceError
from ..integrators.equation import Equation, is_sequence
from ..integrators.pointwise import Pointwise
from ..integrators.run import Callback, Run, output_times
from ..integrators.step_size import Settings, Stuck, start_integrator
from ..method import Method

# Outputs that share a recurrence. The fewer fit in the room that a finished step has left.
_AT_ONCE, _AT_ONCE_IN_PLACE = 16, 4
_SNAPSHOTS_HELD = 2  # the one that is being made, and the one that the user's loop still holds


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`u[i]` is the solution at `t[i]`, in the shape of u0."""

    t: Array
    u: Array
    steps: int
    rejected: int
    """Steps that were tried and found too long."""
    matvecs: int
    evaluations: int
    """Calls of g."""
    next_step: float | None = None


def _trajectory(run: Run, t: Array, u: Array) -> Trajectory:
    integrator, equation = run.integrator, run.equation
    counts = integrator.steps, integrator.rejected, equation.matvecs, equation.evaluations
    return Trajectory(t, u, *counts, run.reached.next_step)


def _so_far(run: Run, kept: Array | None) -> Trajectory:
    """In the order of integration, and ending with the latest state."""
    t = run.reached.t
    if kept is None:
        return _trajectory(run, np.array([t]), run.latest()[None])
    rows = run.order[: min(run.done, run.count(t))]
    times = run.times[rows]
    if not len(rows) or abs(times[-1] - t) > run.slack(t):
        rows, times = run.order[: len(rows) + 1], np.append(times, t)
        if len(rows) < len(times):
            return _trajectory(run, times, np.concatenate([kept[rows], run.latest()[None]]))
        run.latest(kept[rows[-1]])
    is_in_order = np.array_equal(rows, np.arange(len(rows)))  # then nothing need be copied
    return _trajectory(run, times, kept[: len(rows)] if is_in_order else kept[rows])


@contextlib.contextmanager
def _leaving_the_trajectory(run: Run, kept: Array | None = None) -> Iterator[None]:
    try:
        yield
    except Stuck as failure:
        raise ConvergenceError(str(failure), _so_far(run, kept)) from failure.__cause__
    except KeyboardInterrupt as interrupt:
        interrupt.result = _so_far(run, kept)  # type: ignore[attr-defined]
        interrupt.add_note(
            f"The trajectory up to t = {run.reached.t:.6g} is this exception's `result`; at a"
            " prompt, that is sys.last_value.result."
        )
        raise


def _started(
    equation: Equation, t_span: tuple[float, float], t_eval: ArrayLike | None, settings: Settings,
    callback: Callback | None, progress: bool, keeps_all: bool,
) -> Run:  # fmt: skip
    with equation.team.agree():
        if np.shape(t_span) != (2,):
            raise ValueError(f"t_span must be a pair (start, end), not {t_span!r}")
        t0, t1 = (real_number(end, "each end of t_span") for end in t_span)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {callback!r}")
        times = output_times(t_eval, t0, t1)
    with equation.team.guard():
        kept = len(times) if keeps_all else _SNAPSHOTS_HELD
        integrator = start_integrator(equation, t0, t1, settings._replace(kept=kept))
        require_memory(kept, equation.dtype.itemsize * math.prod(equation.shape))
    return Run(integrator, times, callback, progress)


def integrate(
    A: OperatorLike,
    g: Callable[[float, Array], ArrayLike] | None,
    t_span: tuple[float, float],
    u0: ArrayLike,
    method: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    t_eval: ArrayLike | None = None,
    *,
    atol: ArrayLike = 0.0,
    jacobian: object = None,
    boundary: object = None,
    wall: object = None,
    alpha: ArrayLike = 1.0,
    first_step: float | None = None,
    max_step: float = math.inf,
    t_stops: ArrayLike | None = None,
    max_vectors: int | None = None,
    solver: Method | None = None,
    callback: Callable[[float, Array], object] | None = None,
    progress: bool = False,
) -> Trajectory:
    """Solve u' = Au + g(t, u) with an exponential integrator, from u0 at t_span[0] to t_span[1].

    A: as for `funmv`, or a list with an operator for each species. u0 then has a first axis for the
        species, as do the argument and the value of g.
    g: takes and returns arrays of u0's shape. None stands for zero.
    method: "euler", "etdrk2", "etdrk4", "hochost4", or the Rosenbrock schemes "exprb32", "exprb43".
    dt: fixes the step; the tolerance then governs the matrix functions alone.
    rtol, atol: each step's error is at most max(atol, rtol·‖u‖₂). By default rtol is 1e-6, with dt
        1e-8, and in single precision 1e-4.
    t_eval: the times at which to keep the solution; by default the two ends.
    jacobian: for Rosenbrock schemes, a function of (t, u) that returns ∂g/∂u as an array of
        pointwise derivatives or as an operator. By default it comes from differences.
    boundary, wall: the arguments of `A.boundary_source`, or functions of t that return them.
    alpha: solve u' = -(-A)^alpha·u + g(t, u) instead. One number, or one for each species.
    first_step, max_step: for adaptive steps.
    solver: the method for the matrix functions, such as `Chebyshev()`.
    callback: called with (t, u) after each step. If it returns True, the integration ends there.
    progress: show a progress bar.

    A blow-up, or a NaN from g, raises `ConvergenceError`. Its `result` is the trajectory so far,
    and ends with the last time reached.
    """
    settings = Settings(
        method, dt, rtol, atol, jacobian, solver, first_step, max_step, t_stops, max_vectors
    )
    equation = Equation(A, g, u0, alpha, boundary, wall, apart=is_sequence(atol))
    run = _started(equation, t_span, t_eval, settings, callback, progress, keeps_all=True)
    kept = np.empty((len(run.times), *equation.shape), equation.dtype)
    with _leaving_the_trajectory(run, kept):
        for row, state in run.outputs(_AT_ONCE_IN_PLACE if max_vectors else _AT_ONCE):
            run.for_user(state, kept[row])
            del state  # or it would be held through the next steps
    return _trajectory(run, run.times, kept) if run.integrator.finished else _so_far(run, kept)


def snapshots(
    A: OperatorLike,
    g: Callable[[float, Array], ArrayLike] | None,
    t_span: tuple[float, float],
    u0: ArrayLike,
    method: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    t_eval: ArrayLike | None = None,
    *,
    atol: ArrayLike = 0.0,
    jacobian: object = None,
    boundary: object = None,
    wall: object = None,
    alpha: ArrayLike = 1.0,
    first_step: float | None = None,
    max_step: float = math.inf,
    t_stops: ArrayLike | None = None,
    max_vectors: int | None = None,
    solver: Method | None = None,
    callback: Callable[[float, Array], object] | None = None,
    progress: bool = False,
) -> Iterator[tuple[float, Array]]:
    """Like `integrate`, but yield (t, u) as each time of `t_eval` is reached, and keep none."""
    settings = Settings(
        method, dt, rtol, atol, jacobian, solver, first_step, max_step, t_stops, max_vectors
    )
    equation = Equation(A, g, u0, alpha, boundary, wall, apart=is_sequence(atol))
    return _one_by_one(
        _started(equation, t_span, t_eval, settings, callback, progress, keeps_all=False)
    )


def _one_by_one(run: Run) -> Iterator[tuple[float, Array]]:
    with _leaving_the_trajectory(run):
        for row, state in run.outputs(_AT_ONCE_IN_PLACE):
            yield float(run.times[row]), run.for_user(state)
            del state


def pointwise(function: Callable[..., object], *fields: ArrayLike) -> Pointwise:
    """A g for `integrate`, compiled from the scalar `function(t, u, *values)`."""
    return Pointwise(function, fields)
