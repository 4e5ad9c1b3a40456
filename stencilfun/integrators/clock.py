"""The time variable of a run, and its stops, which are the times at which a step must end.

A run measures time from its start, unless it heads for t = 0. It therefore takes the same steps as
a run that starts at t = 0, however coarsely floating-point numbers are spaced near the user's t.
*Clock time* is the user's time minus `Clock.origin`, and the *span* is the length of the run.
"""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, Unchecked
from ..core.arrays import as_array, is_scalar, require_finite, working_dtype
from .scheme import Instant

_STOP_MARGIN_ULPS = 8
"""g is evaluated this many units in the last place away from a stop, since the user's g may compute
the time of its jump with other rounding errors than the list of stops has."""
_SAME_TIME_ULPS = 4 * _STOP_MARGIN_ULPS
"""Times this close are treated as equal, so that the margins of two stops never overlap."""


def real_times(times: ArrayLike, name: str) -> Array:
    """Return the argument called `name` as a vector of finite floats, or raise ValueError."""
    array = as_array(times, name)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise ValueError(f"{name} must be a sequence of real times")
    require_finite(array, name)
    return array.astype(float)


def origin_for(t0: float, t1: float) -> float:
    """Return the user's time from which a run from t0 to t1 measures its clock time.

    This is t0, unless the run gets closer to zero than t0/2. There t itself is resolved more finely
    than t - t0, so the origin is 0.
    """
    return t0 if t0 and t1 / t0 >= 1 / 2 else 0.0


class Clock:
    """Converts between clock time and the user's time, and keeps the list of stops.

    The run goes from `start` to `end`. These, and the arguments of all methods, are clock times.
    g may jump at a stop, so each of the two adjacent steps evaluates it slightly on its own side.
    Stops outside the run are ignored, so that one list serves a run and its resumption.
    """

    def __init__(self, t0: float, t1: float, origin: float, t_stops: ArrayLike | None) -> None:
        self.origin = origin
        self.start, self.end = t0 - origin, t1 - origin
        self.span = abs(t1 - t0)
        self.direction = math.copysign(1.0, t1 - t0)
        # A single stop is wrapped in a list, since that preserves its number type.
        listed: Unchecked = [t_stops] if is_scalar(t_stops) else t_stops
        stops = as_array([] if listed is None else listed, "t_stops")
        # If g compares t with a single-precision stop, NumPy rounds t to single precision.
        self._eps_of_stops = float(np.finfo(working_dtype(stops.dtype)).eps)
        users_stops = real_times(stops, "t_stops")
        self._exact_users_times = {t - origin: t for t in [*users_stops.tolist(), t0, t1]}
        self._stops = set[float]()
        self._signed_inner_stops = list[float]()
        """The list holds direction·t for each stop t before the end, in ascending order."""
        # A stop within rounding of the end, the start or the previous stop is merged with it.
        previous = self.start
        for t in (self.direction * np.sort(self.direction * (users_stops - origin))).tolist():
            if self.coincide(self.end, t):
                self._stops.add(self.end)
            elif self.coincide(previous, t):
                self._stops.add(previous)
            elif min(self.start, self.end) < t < max(self.start, self.end):
                self.add_stop(t)
                previous = t

    def add_stop(self, t: float) -> None:
        """Make steps end at t."""
        if t not in self._stops and t != self.end:
            bisect.insort(self._signed_inner_stops, self.direction * t)
        self._stops.add(t)

    def is_stop(self, t: float) -> bool:
        """Return whether g may jump at t. The end of the run counts only if it has been added."""
        return t in self._stops

    def next_stop(self, t: float) -> float:
        """Return the first stop after t, or the end of the run if there is none."""
        stops = self._signed_inner_stops
        index = bisect.bisect_right(stops, self.direction * t)
        return self.direction * stops[index] if index < len(stops) else self.end

    def users_time(self, t: float) -> float:
        """Return origin + t. The ends of the run and the user's stops come back unrounded."""
        return self._exact_users_times.get(t, self.origin + t)

    def resolution(self, t: float) -> float:
        """Return the largest spacing of floating-point clock times between the start and t."""
        return math.ulp(max(abs(t), abs(self.start)))

    def users_resolution(self, t: float) -> float:
        """Return the largest spacing of the user's times, which g sees, between the start and t."""
        return math.ulp(max(abs(self.origin + t), abs(self.origin + self.start)))

    def coincide(self, t: float, other: float) -> bool:
        """Return whether two times differ only by the rounding of the user's time."""
        return abs(t - other) <= _SAME_TIME_ULPS * self.users_resolution(other)

    def instant(self, t: float) -> Instant:
        """Return t with the user's times at which the steps before and after it evaluate g."""
        users_time = self.users_time(t)
        margin = 0.0
        if t in self._stops:
            margin = max(
                _STOP_MARGIN_ULPS * self.users_resolution(t), self._eps_of_stops * abs(users_time)
            )
        before = users_time - self.direction * margin
        after = users_time + self.direction * margin
        # No step follows the end of the run, so g is not evaluated beyond it.
        return Instant(t, before, before if t == self.end else after)
