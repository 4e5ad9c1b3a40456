"""A run from its first time to its last, which hands out the states that were asked for."""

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
from .flow import Flow

Callback = Callable[[float, Array], object]


def output_times(t_eval: ArrayLike | None, t0: float, t1: float) -> Array:
    times = real_times([t0, t1] if t_eval is None else t_eval, "t_eval")
    slack, (low, high) = 4 * math.ulp(max(abs(t0), abs(t1))), sorted([t0, t1])
    if ((times < low - slack) | (times > high + slack)).any():
        raise ValueError(f"t_eval must lie within t_span, ({t0:g}, {t1:g})")
    return np.asarray(np.clip(times, low, high))


def warn_of_rounding(integrator: Controller, stacklevel: int | None = None) -> None:
    if complaint := integrator.complaint():
        warnings.warn(
            complaint,
            AccuracyWarning,
            stacklevel=users_stack_level() if stacklevel is None else stacklevel + 1,
        )


class Mark(NamedTuple):
    """All that it takes to resume. `t` is on the run's clock."""

    t: float
    state: Array
    flow: Flow
    next_step: float | None


class Run:
    """`order` sorts the `times` as they are reached, and so many are `done`.

    `reached` is the latest point up to which all of them are.
    """

    def __init__(
        self, integrator: Controller, times: Array, callback: Callback | None, progress: bool
    ) -> None:
        self.integrator, self.equation, self.times = integrator, integrator.equation, times
        self._callback, self._progress = callback, progress and self.equation.communicator.rank == 0
        self.clock = clock = integrator.clock
        self.order = np.argsort(clock.direction * times, kind="stable")
        self._ahead = clock.direction * (times[self.order] - clock.origin)
        self.done, self.reached = 0, self._mark()
        self._has_run_users_code = True

    def slack(self, t: float) -> float:
        """Times so near to t are t."""
        return 0.0 if t == self.clock.start else 4 * self.clock.tick(t)

    def count(self, t: float) -> int:
        """Of the times up to t."""
        limit = self.clock.direction * t + self.slack(t)
        return int(self._ahead.searchsorted(limit, "right"))

    def _mark(self) -> Mark:
        point = self.integrator.point
        return Mark(point.t, point.u.value, point.flow, self.integrator.next_step)

    @property
    def time(self) -> float:
        """The user's time that has been `reached`."""
        return self.clock.users_time(self.reached.t)

    def latest(self, out: Array | None = None) -> Array:
        """The state that was `reached`, for the user."""
        return self.for_user(self.reached.flow.to_points(self.reached.state), out)

    def for_user(self, state: Array, out: Array | None = None) -> Array:
        states = self.equation.states
        target = np.empty(states.shape, states.dtype) if out is None else out.reshape(states.shape)
        return self.equation.restored(states.copy(state, target))

    def outputs(self, at_once: int) -> Iterator[tuple[int, Array]]:
        """The index of each time with its state, which is only lent. So many share a recurrence."""
        integrator, communicator = self.integrator, self.equation.communicator
        while self.done < self.count(self.clock.start):
            yield self.order[self.done], self.reached.state
            self.done += 1
        with self._progress_bar() as update_bar:
            while not integrator.finished:
                yield from self._step(at_once)
                self.reached = self._mark()
                update_bar()
                if self._callback is not None:
                    with communicator.sharing_errors():
                        answer = self._callback(self.time, self.latest())
                    if communicator.max(float(isinstance(answer, bool | np.bool_) and answer)):
                        break
        warn_of_rounding(integrator)

    def _guard(self) -> contextlib.AbstractContextManager[None]:
        """It is not held between outputs, when the user's code may itself communicate."""
        with self.equation.communicator.sharing_errors():
            return self.equation.communicator.guard()

    def _step(self, at_once: int) -> Iterator[tuple[int, Array]]:
        with self._guard():
            self.integrator.reread_forcing(self._has_run_users_code)
            self._has_run_users_code = self._callback is not None
            step = self.integrator.advance()
            t, stop = step.end.t, self.count(step.end.t)
            inside = step.interpolant() if self.done < stop else None
        del step
        while inside and self.done < stop:
            rows = self.order[self.done : min(stop, self.done + at_once)]
            times = (self.times[rows] - self.clock.origin).tolist()
            times = [t if abs(time - t) <= self.slack(t) else time for time in times]
            with self._guard():
                states = inside.at(times)
            for row, state in zip(rows, states, strict=True):
                yield row, state
                self._has_run_users_code = True
                self.done += 1
            del states, state

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[Callable[[], None]]:
        if not self._progress:
            yield lambda: None
            return
        from tqdm.auto import tqdm

        integrator = self.integrator
        with tqdm(total=1.0, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]") as bar:

            def update() -> None:
                bar.set_postfix_str(f"t = {self.time:.4g}, {integrator.steps} steps", refresh=False)
                bar.n = abs(self.reached.t - self.clock.start) / self.clock.span
                bar.update(0)

            yield update
