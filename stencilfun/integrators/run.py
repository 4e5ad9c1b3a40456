"""The outer loop of a run, which takes steps and yields the solution at the requested times.

Those times are the *outputs*. They are the user's times, whereas steps are taken in *clock time*,
which is the user's time minus `Clock.origin`.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array
from ..core.public import users_stack_level
from ..core.result import AccuracyWarning
from .clock import real_times
from .controller import Controller
from .phi_evaluator import PhiEvaluator

Callback = Callable[[float, Array], object]

_OUTPUT_ULPS = 4
"""An output time within this many units in the last place of the end of a step, or of the time
span, is taken to be that end. The user's arithmetic on times may be off by this much."""


def output_times(t_eval: ArrayLike | None, t0: float, t1: float) -> Array:
    """Return the checked output times, which by default are t0 and t1."""
    times = real_times([t0, t1] if t_eval is None else t_eval, "t_eval")
    slack = _OUTPUT_ULPS * math.ulp(max(abs(t0), abs(t1)))
    low, high = sorted([t0, t1])
    if ((times < low - slack) | (times > high + slack)).any():
        raise ValueError(f"t_eval must lie within t_span, ({t0:g}, {t1:g})")
    return np.asarray(np.clip(times, low, high))


def warn_of_rounding(controller: Controller, stacklevel: int | None = None) -> None:
    """Issue an `AccuracyWarning` if rounding errors in u or t have exceeded the tolerance."""
    if message := controller.accuracy_warning():
        warnings.warn(
            message,
            AccuracyWarning,
            stacklevel=users_stack_level() if stacklevel is None else stacklevel + 1,
        )


class Checkpoint(NamedTuple):
    """The data from which a run can be resumed.

    `t` is a clock time, and `state` is in the coordinates of `evaluator`: values at the grid
    points, or coefficients in an eigenbasis.
    """

    t: float
    state: Array
    evaluator: PhiEvaluator
    next_step: float | None


class Run:
    """Advances a controller to the end of its span, and interpolates at the output `times`."""

    def __init__(
        self, controller: Controller, times: Array, callback: Callback | None, progress: bool
    ) -> None:
        self.controller, self.times = controller, times
        self.equation = controller.equation
        self.clock = clock = controller.clock
        self._callback = callback
        self._shows_progress = progress and self.equation.communicator.rank == 0
        self.order = np.argsort(clock.direction * times, kind="stable")
        """The run reaches the outputs in this order, which holds indices into `times`."""
        self._signed_times = clock.direction * (times[self.order] - clock.origin)
        """The outputs' clock times in that order, times the direction ±1, so that they ascend."""
        self.done = 0
        """The run has yielded this many outputs."""
        self.reached = self._checkpoint()
        """All outputs up to this checkpoint, at the end of a step, have been yielded."""
        self._has_run_users_code = True
        """Whether the user's code has run since the last step, and may have changed g's globals."""

    def slack(self, t: float) -> float:
        """Return the distance within which an output time is taken to be the clock time t."""
        return 0.0 if t == self.clock.start else _OUTPUT_ULPS * self.clock.resolution(t)

    def count(self, t: float) -> int:
        """Return the number of output times up to and including the clock time t."""
        limit = self.clock.direction * t + self.slack(t)
        return int(self._signed_times.searchsorted(limit, "right"))

    def _checkpoint(self) -> Checkpoint:
        """Return the controller's present position."""
        state = self.controller.state
        return Checkpoint(state.t, state.u.value, state.evaluator, self.controller.next_step)

    @property
    def time(self) -> float:
        """Return the user's time at the checkpoint `reached`."""
        return self.clock.users_time(self.reached.t)

    def latest(self, out: Array | None = None) -> Array:
        """Return a copy of the solution at the checkpoint `reached`, in the user's shape."""
        return self.for_user(self.reached.evaluator.to_points(self.reached.state), out)

    def for_user(self, state: Array, out: Array | None = None) -> Array:
        """Return a copy of `state` in the user's shape, with u0's values outside the masks."""
        space = self.equation.state_space
        target = np.empty(space.shape, space.dtype) if out is None else out.reshape(space.shape)
        return self.equation.restored(space.copy(state, target))

    def outputs(self, at_once: int) -> Iterator[tuple[int, Array]]:
        """Yield (i, the state at times[i]) for each output, in the order of integration.

        The caller must copy a state that it wants to keep or change. Up to `at_once` outputs
        within one step are interpolated together, and share their products with A.
        """
        controller, communicator = self.controller, self.equation.communicator
        while self.done < self.count(self.clock.start):
            yield self.order[self.done], self.reached.state
            self.done += 1
        with self._progress_bar() as update_bar:
            while not controller.finished:
                yield from self._outputs_of_next_step(at_once)
                self.reached = self._checkpoint()
                update_bar()
                if self._callback is not None:
                    with communicator.sharing_errors():
                        answer = self._callback(self.time, self.latest())
                    asks_to_end = isinstance(answer, bool | np.bool_) and answer
                    if communicator.max(float(asks_to_end)):
                        break
        warn_of_rounding(controller)

    def _guard(self) -> contextlib.AbstractContextManager[None]:
        """Return a context for long work, in which an exception on one MPI rank is raised on all.

        The run leaves it to yield an output, since the user's code may itself communicate.
        """
        with self.equation.communicator.sharing_errors():
            return self.equation.communicator.guard()

    def _outputs_of_next_step(self, at_once: int) -> Iterator[tuple[int, Array]]:
        """Take one step, and yield the outputs that fall within it."""
        with self._guard():
            self.controller.invalidate_forcing(self._has_run_users_code)
            self._has_run_users_code = self._callback is not None
            step = self.controller.advance()
            end = step.end.t
            outputs_due = self.count(end)
            interpolant = step.interpolant() if self.done < outputs_due else None
        del step  # This frees the stages before the outputs are allocated.
        while interpolant and self.done < outputs_due:
            indices = self.order[self.done : min(outputs_due, self.done + at_once)]
            times = (self.times[indices] - self.clock.origin).tolist()
            times = [end if abs(t - end) <= self.slack(end) else t for t in times]
            with self._guard():
                states = interpolant.at(times)
            for index, state in zip(indices, states, strict=True):
                yield index, state
                self._has_run_users_code = True
                self.done += 1
            del states, state

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[Callable[[], None]]:
        """Show a progress bar if one was requested, and yield the function that updates it."""
        if not self._shows_progress:
            yield lambda: None
            return
        from tqdm.auto import tqdm

        controller = self.controller
        with tqdm(total=1.0, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]") as bar:

            def update() -> None:
                bar.set_postfix_str(f"t = {self.time:.4g}, {controller.steps} steps", refresh=False)
                bar.n = abs(self.reached.t - self.clock.start) / self.clock.span
                bar.update(0)

            yield update
