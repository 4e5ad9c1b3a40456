"""The solution of u' = Au + g(t, u) at the times asked for: all together, or one by one."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, OperatorLike
from ..core.arrays import real_number, refuse_units
from ..core.memory import require_memory
from ..core.public import public
from ..core.result import ConvergenceError
from ..integrators.controller import Settings, Stuck, start_controller
from ..integrators.equation import Equation
from ..integrators.pointwise import Pointwise
from ..integrators.run import Callback, Run, output_times
from ..method import Method

_OUTPUTS_AT_ONCE = 16
"""So many outputs within one step share a recurrence. Each takes a state's worth of memory."""
_OUTPUTS_AT_ONCE_IN_PLACE = 4
"""So many fit in the memory that a finished step has freed, and so take none of their own."""
_SNAPSHOTS_HELD = 2  # One is being made while the user's loop still holds the one before.


@public
@dataclass(frozen=True, eq=False)
class Trajectory:
    """What `integrate` returns: the solution at the times asked for, and its cost.

    Attributes
    ----------
    t : ndarray
        The times.
    u : ndarray
        `u[i]` is the solution at `t[i]`, in the shape of u0.
    steps : int
        The steps that were taken.
    rejected : int
        The steps that were tried and found too long.
    matvecs : int
        Products with A. Steps in an eigenbasis take none.
    evaluations : int
        Calls of g.
    next_step : float or None
        The size that the next step would have had, for `first_step` of a resumed run.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> first = sf.pde.integrate([[-1.0]], None, (0, 1), [1.0])
    >>> rest = sf.pde.integrate([[-1.0]], None, (1, 2), first.u[-1], first_step=first.next_step)
    >>> np.allclose(rest.u[-1], np.exp(-2))
    True
    """

    t: Array
    u: Array
    steps: int
    rejected: int
    matvecs: int
    evaluations: int
    next_step: float | None = None

    def __repr__(self) -> str:
        counts = ("steps", "rejected", "matvecs", "evaluations", "next_step")
        summary = ", ".join(f"{name}={getattr(self, name)}" for name in counts)
        times = np.array2string(self.t, threshold=8, separator=", ")
        return f"Trajectory({summary}, t={times}, u=<{self.u.dtype} array of shape {self.u.shape}>)"


def _trajectory(run: Run, t: Array, u: Array) -> Trajectory:
    """Return these times and states with the run's counts of work."""
    controller, equation = run.controller, run.equation
    counts = controller.steps, controller.rejected, equation.work.matvecs, equation.evaluations
    return Trajectory(t, u, *counts, run.reached.next_step)


def _partial_trajectory(run: Run, kept: Array | None) -> Trajectory:
    """Return an unfinished run's outputs in the order of integration, then its latest state.

    `kept` is the array of all outputs, or None if the run keeps none. The latest state is written
    to its next free row, if there is one, to save memory.
    """
    t = run.time
    if kept is None:
        return _trajectory(run, np.array([t]), run.latest()[None])
    rows = run.order[: min(run.done, run.count(run.reached.t))]
    times = run.times[rows]
    if not len(rows) or abs(times[-1] - t) > run.slack(run.reached.t):
        rows, times = run.order[: len(rows) + 1], np.append(times, t)
        if len(rows) < len(times):
            return _trajectory(run, times, np.concatenate([kept[rows], run.latest()[None]]))
        run.latest(kept[rows[-1]])
    is_in_order = np.array_equal(rows, np.arange(len(rows)))  # Then nothing need be copied.
    return _trajectory(run, times, kept[: len(rows)] if is_in_order else kept[rows])


@contextlib.contextmanager
def _attaching_trajectory(run: Run, kept: Array | None = None) -> Iterator[None]:
    """Give a failure or an interrupt in this context the trajectory so far as its `result`."""
    try:
        yield
    except Stuck as failure:
        raise ConvergenceError(str(failure), _partial_trajectory(run, kept)) from failure.__cause__
    except KeyboardInterrupt as interrupt:
        interrupt.result = _partial_trajectory(run, kept)  # type: ignore[attr-defined]
        interrupt.add_note(
            f"The trajectory up to t = {run.time:.6g} is this exception's `result`; at a"
            " prompt, that is sys.last_value.result."
        )
        raise


def _start_run(
    equation: Equation, t_span: tuple[float, float], t_eval: ArrayLike | None, settings: Settings,
    callback: Callback | None, progress: bool, keeps_all: bool,
) -> Run:  # fmt: skip
    """Check the times and the memory, and return a run that is ready for its first step."""
    with equation.communicator.sharing_errors():
        refuse_units(t_span, "t_span")
        if np.shape(t_span) != (2,):
            raise ValueError(f"t_span must be a pair (start, end), not {t_span!r}")
        t0, t1 = (real_number(end, "each end of t_span") for end in t_span)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {callback!r}")
        times = output_times(t_eval, t0, t1)
    with equation.communicator.guard():
        kept = len(times) if keeps_all else _SNAPSHOTS_HELD
        controller = start_controller(
            equation,
            t0,
            t1,
            settings._replace(
                vectors_for_results=kept,
                output_times=times,
                reports_every_step=callback is not None,
            ),
        )
        require_memory(kept, equation.dtype.itemsize * math.prod(equation.shape))
    return Run(controller, times, callback, progress)


@public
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
    """Solve u' = Au + g(t, u) with an exponential integrator.

    The stiff linear part goes through matrix functions, so accuracy alone limits the step.

    Parameters
    ----------
    A : operator, or list of operators
        As for `funmv`, and constant in time. A list has one per species; `u0` then has a first axis
        for the species, as do the argument and the value of g.
    g : callable or None
        g(t, u) takes and returns arrays of u0's shape. One from `pointwise` is faster on large
        grids. None stands for zero.
    t_span : pair of float
        The first and the last time. It may run backwards.
    u0 : array_like
        The state at the first time.
    method : str, optional
        "euler", "etdrk2", "etdrk4", "hochost4", or the Rosenbrock schemes "exprb32" and "exprb43",
        which suit a stiff g. The default is "etdrk4" with `dt`. Adaptive steps change between it
        and a Rosenbrock scheme, to whichever is faster.
    dt : float, optional
        Fixes the step. The tolerance then governs only the matrix functions.
    rtol : float, optional
        Each species has the tolerance max(atol, rtol·‖u‖₂), with its own norm. Where the equation
        does not amplify errors, each output is within 10 times that, unless the species is far
        smaller than it was or will be. The default is 1e-6, or 1e-8 with `dt`. In single precision
        it is 1e-4.
    t_eval : array_like, optional
        The times at which to keep the solution; by default the two ends. They need not be the
        ends of steps.
    atol : float or sequence of float
        The absolute tolerance: one for all species, or one for each.
    jacobian : optional
        For Rosenbrock schemes, ∂g/∂u or a function of (t, u) that returns it: an array of
        derivatives at each point, a nested list of them for several species, or an operator. A
        `pointwise` function will do too. By default it comes from differences.
    boundary, wall : optional
        The arguments of `A.boundary_source`, or functions of t that return them. Several species
        take a list.
    alpha : float or sequence of float
        Solve u' = -(-A)^α u + g(t, u) instead. One exponent, or one per species. With boundary
        values, the power acts on u less the steady solution that has them.
    first_step, max_step : float, optional
        The first and the longest adaptive step. To resume a run, pass its `next_step` as
        `first_step`.
    t_stops : array_like, optional
        Times on which a step must end. g may jump there. List the edges of a pulse that is shorter
        than 1/200 of the span.
    max_vectors : int, optional
        The most memory, in arrays of u0's size, including the states that are kept.
    solver : method, optional
        The method for the matrix functions, such as `Chebyshev()`.
    callback : callable, optional
        Called with (t, u) after each step. If it returns True, the run ends there.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Trajectory
        `u[i]` is the solution at `t[i]`.

    Raises
    ------
    ConvergenceError
        If the solution blows up, g gives NaN, or g jumps so often that the run stalls. Its `result`
        is the trajectory so far, which ends with the last state reached. A KeyboardInterrupt
        gets such a `result` too.
    ValueError
        If an input has the wrong shape or is not finite, or `max_vectors` is too small.

    Warns
    -----
    AccuracyWarning
        If rounding errors, in u or in t, put the tolerance out of reach.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A = Laplacian(Grid(10, bc="neumann"))
    >>> run = sf.pde.integrate(A, lambda t, u: u * (1 - u), (0, 2), np.full(10, 0.5))
    >>> np.allclose(run.u[-1], 1 / (1 + np.exp(-2)))  # logistic growth
    True
    """
    settings = Settings(
        method, dt, rtol, atol, jacobian, solver, first_step, max_step, t_stops, max_vectors
    )
    equation = Equation(A, g, u0, alpha, boundary, wall)
    run = _start_run(equation, t_span, t_eval, settings, callback, progress, keeps_all=True)
    kept = np.empty((len(run.times), *equation.shape), equation.dtype)
    with _attaching_trajectory(run, kept):
        for row, state in run.outputs(
            _OUTPUTS_AT_ONCE_IN_PLACE if max_vectors else _OUTPUTS_AT_ONCE
        ):
            run.for_user(state, kept[row])
            del state  # Otherwise it would be held through the next steps.
    return (
        _trajectory(run, run.times, kept)
        if run.controller.finished
        else _partial_trajectory(run, kept)
    )


@public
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
    """Solve u' = Au + g(t, u), and yield each state as its time is reached.

    No state is kept, so a run that is larger than memory can be written out as it goes.

    Parameters
    ----------
    A, g, t_span, u0, method, dt, rtol, t_eval
        As for `integrate`.
    atol, jacobian, boundary, wall, alpha, first_step, max_step
        As for `integrate`.
    t_stops, max_vectors, solver, callback, progress
        As for `integrate`.

    Yields
    ------
    (float, ndarray)
        A time of `t_eval` and a new array, in the order of integration.

    Raises
    ------
    ValueError
        At once, for the input that `integrate` refuses.
    ConvergenceError
        While iterating. Its `result` holds the last state reached.

    Examples
    --------
    >>> import stencilfun as sf
    >>> for t, u in sf.pde.snapshots([[-1.0]], None, (0, 2), [1.0], t_eval=[1, 2]):
    ...     print(t, u.round(4))
    1.0 [0.3679]
    2.0 [0.1353]
    """
    settings = Settings(
        method, dt, rtol, atol, jacobian, solver, first_step, max_step, t_stops, max_vectors
    )
    equation = Equation(A, g, u0, alpha, boundary, wall)
    return _yield_snapshots(
        _start_run(equation, t_span, t_eval, settings, callback, progress, keeps_all=False)
    )


def _yield_snapshots(run: Run) -> Iterator[tuple[float, Array]]:
    """Yield the outputs. `snapshots` is no generator itself, so it checks its input at once."""
    with _attaching_trajectory(run):
        for row, state in run.outputs(_OUTPUTS_AT_ONCE_IN_PLACE):
            yield float(run.times[row]), run.for_user(state)
            del state


@public
def pointwise(function: Callable[..., object], *fields: ArrayLike) -> Pointwise:
    """Compile a reaction term for `integrate`, g(t, u)[i] = function(t, u[i], fields[0][i], ...).

    It runs in parallel, in one pass with the sums around it, and never outside a mask. Its
    derivatives for Rosenbrock schemes are compiled too.

    Parameters
    ----------
    function : callable
        A function of numbers that Numba can compile. With several species its u is a tuple, and so
        is its result. As a `jacobian` it returns ∂g/∂u, or a tuple of rows with ∂g[i]/∂u[j] in row
        i.
    *fields : array_like
        Numbers, or arrays that broadcast to the grid, such as its coordinates. They are copied.
        Changing one needs no new compilation.

    Returns
    -------
    callable
        To pass as `g` or `jacobian`. It can also be called as g(t, u), with an array.

    Raises
    ------
    TypeError
        From `integrate`, before any step, if the function does not compile or returns the wrong
        number of values.
    ValueError
        Likewise, if a field has the wrong shape.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> g = sf.pde.pointwise(lambda t, u, rate: -rate * u, [1.0, 2.0])
    >>> run = sf.pde.integrate(np.zeros((2, 2)), g, (0, 1), [1, 1])
    >>> np.allclose(run.u[-1], np.exp([-1, -2]))
    True
    """
    return Pointwise(function, fields)
