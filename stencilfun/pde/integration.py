"""`integrate`: the solution of u' = Au + g(t, u) at the times asked for."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, OperatorLike
from ..core.arrays import as_array, real_number, require_finite
from ..core.memory import require_memory
from ..core.result import AccuracyWarning, ConvergenceError
from ..method import Method
from .equation import Equation
from .step import Step
from .step_size import Integrator, Stuck, start_integrator

_OUTPUTS_AT_ONCE = 16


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


class _Record:
    """The states at the times asked for, filled in as the steps pass them."""

    def __init__(self, run: Integrator, t_eval: ArrayLike | None) -> None:
        self.run, u0 = run, run.point.u
        self.t = _checked_times([run.t0, run.t1] if t_eval is None else t_eval, run.t0, run.t1)
        self.order = np.argsort(run.direction * self.t, kind="stable")
        self.ahead = run.direction * self.t[self.order]
        require_memory(len(self.t), u0.nbytes)
        self.u = np.empty((len(self.t), *u0.shape), u0.dtype)
        self.done = self._count(run.t0)
        self.u[self.order[: self.done]] = u0

    def _slack(self, t: float) -> float:
        return 4 * math.ulp(max(abs(t), abs(self.run.t0))) if self.run.steps else 0.0

    def _count(self, t: float) -> int:
        return int(np.searchsorted(self.ahead, self.run.direction * t + self._slack(t), "right"))

    def add(self, step: Step) -> None:
        stop, slack = self._count(step.t), self._slack(step.t)
        while self.done < stop:
            rows = self.order[self.done : min(stop, self.done + _OUTPUTS_AT_ONCE)]
            times = [step.t if abs(t - step.t) <= slack else t for t in self.t[rows].tolist()]
            for row, state in zip(rows, step.interpolant().at(times), strict=True):
                self.u[row] = state
            self.done += len(rows)

    def _trajectory(self, t: Array, u: Array) -> Trajectory:
        run, equation = self.run, self.run.equation
        u = equation.restored(u).reshape(len(t), *equation.shape)
        return Trajectory(t, u, run.steps, run.rejected, equation.matvecs, equation.evaluations)

    def whole(self) -> Trajectory:
        return self._trajectory(self.t, self.u)

    def so_far(self) -> Trajectory:
        """In the order of integration, and ending with the latest state."""
        rows, point = self.order[: self.done], self.run.point
        if len(rows) and abs(self.t[rows[-1]] - point.t) <= self._slack(point.t):
            return self._trajectory(self.t[rows], self.u[rows])
        t = np.append(self.t[rows], point.t)
        return self._trajectory(t, np.concatenate([self.u[rows], point.u[None]]))


def _checked_times(t_eval: ArrayLike, t0: float, t1: float) -> Array:
    times = as_array(t_eval, "t_eval")
    if times.ndim != 1 or times.dtype.kind == "c":
        raise ValueError("t_eval must be a sequence of real times")
    require_finite(times, "t_eval")
    times, slack = times.astype(float), 4 * math.ulp(max(abs(t0), abs(t1)))
    low, high = sorted([t0, t1])
    if ((times < low - slack) | (times > high + slack)).any():
        raise ValueError(f"t_eval must lie within t_span, ({t0:g}, {t1:g})")
    return np.asarray(np.clip(times, low, high))


@contextlib.contextmanager
def _progress_bar(run: Integrator, shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1.0, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]") as bar:

        def update() -> None:
            bar.set_postfix_str(f"t = {run.point.t:.4g}, {run.steps} steps", refresh=False)
            bar.n = abs(run.point.t - run.t0) / run.span
            bar.update(0)

        yield update


def warn_of_rounding(run: Integrator, stacklevel: int) -> None:
    if run.rounding_excess > 1:
        warnings.warn(
            f"rounding errors limit the accuracy of a step to {run.rounding_excess:.3g} times the"
            " tolerance. Loosen rtol, or set atol if the solution becomes very small",
            AccuracyWarning,
            stacklevel=stacklevel + 1,
        )


def _asks_to_stop(callback: Callable[[float, Array], object], run: Integrator) -> bool:
    equation = run.equation
    with equation.team.agree():
        answer = callback(
            run.point.t, equation.restored(run.point.u.copy()).reshape(equation.shape)
        )
    return bool(equation.team.max(float(isinstance(answer, bool | np.bool_) and answer)))


def integrate(
    A: OperatorLike,
    g: Callable[[float, Array], ArrayLike] | None,
    t_span: tuple[float, float],
    u0: ArrayLike,
    method: str = "etdrk4",
    dt: float | None = None,
    rtol: float | None = None,
    t_eval: ArrayLike | None = None,
    *,
    atol: float = 0.0,
    jacobian: object = None,
    boundary: object = None,
    wall: object = None,
    alpha: ArrayLike = 1.0,
    first_step: float | None = None,
    max_step: float = math.inf,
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
    if np.shape(t_span) != (2,):
        raise ValueError(f"t_span must be a pair (start, end), not {t_span!r}")
    t0, t1 = (real_number(end, "each end of t_span") for end in t_span)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, not {callback!r}")
    equation = Equation(A, g, u0, alpha, boundary, wall)
    team = equation.team
    with team.guard():
        run = start_integrator(
            equation, method, t0, t1, dt=dt, rtol=rtol, atol=atol, jacobian=jacobian,
            solver=solver, first_step=first_step, max_step=max_step,
        )  # fmt: skip
        record = _Record(run, t_eval)
        with _progress_bar(run, progress and team.rank == 0) as update_bar:
            while not run.finished:
                try:
                    record.add(run.advance())
                except Stuck as failure:
                    raise ConvergenceError(str(failure), record.so_far()) from failure.__cause__
                update_bar()
                if callback and _asks_to_stop(callback, run):
                    break
        warn_of_rounding(run, stacklevel=2)
        return record.whole() if run.finished else record.so_far()
