"""A run's clock, and the stops on it: the times on which a step must end.

A run that starts far from t = 0 counts time from its start. Its steps are then those that it would
take from t = 0, however coarsely floating-point numbers are spaced near the user's t.
"""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array
from ..core.arrays import as_array, require_finite, working_dtype
from .scheme import Instant

_ROUNDING = 8  # units in the last place, by which two ways to work out one time may differ


def real_times(times: ArrayLike, name: str) -> Array:
    array = as_array(times, name)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise ValueError(f"{name} must be a sequence of real times")
    require_finite(array, name)
    return array.astype(float)


def origin_for(t0: float, t1: float) -> float:
    """Return t0 if subtracting it from any time of the run is exact (Sterbenz's lemma), else 0."""
    return t0 if abs(t0) > 2 * abs(t1 - t0) else 0.0


class Clock:
    """It runs from `start` to `end`, and shows the user's time less `origin`.

    g may jump at a stop, so each step takes it just within its own side. Stops outside the run are
    ignored, so that one list serves a run and its resumption.
    """

    def __init__(self, t0: float, t1: float, origin: float, t_stops: ArrayLike | None) -> None:
        self.origin, self.start, self.end = origin, t0 - origin, t1 - origin
        self.span, self.direction = abs(t1 - t0), math.copysign(1.0, t1 - t0)
        stops = np.atleast_1d(as_array([] if t_stops is None else t_stops, "t_stops"))
        given = real_times(stops, "t_stops") - origin
        # NumPy rounds t to single precision, if g compares it with a stop that has that.
        self._eps_of_stops = float(np.finfo(working_dtype(stops.dtype)).eps)
        self._ahead, self._stops = list[float](), set[float]()
        last = self.start
        for t in (self.direction * np.sort(self.direction * given)).tolist():
            if same := [other for other in (self.end, last) if self.are_one(other, t)]:
                self._stops.add(same[0])
            elif min(self.start, self.end) < t < max(self.start, self.end):
                self.add_stop(last := t)

    def add_stop(self, t: float) -> None:
        if t not in self._stops and t != self.end:
            bisect.insort(self._ahead, self.direction * t)
        self._stops.add(t)

    def is_stop(self, t: float) -> bool:
        return t in self._stops

    def next_stop(self, t: float) -> float:
        """Return the first stop after t, or else the end."""
        index = bisect.bisect_right(self._ahead, self.direction * t)
        return self.direction * self._ahead[index] if index < len(self._ahead) else self.end

    def tick(self, t: float) -> float:
        """Return the spacing of the times that this clock tells apart near t."""
        return math.ulp(max(abs(t), abs(self.start)))

    def users_tick(self, t: float) -> float:
        """Return the spacing of the times that g can tell apart near t."""
        return math.ulp(max(abs(self.origin + t), abs(self.origin + self.start)))

    def are_one(self, t: float, other: float) -> bool:
        return abs(t - other) <= 4 * _ROUNDING * self.users_tick(other)

    def instant(self, t: float) -> Instant:
        users, margin = self.origin + t, 0.0
        if t in self._stops:
            margin = max(_ROUNDING * self.users_tick(t), self._eps_of_stops * abs(users))
        before, after = users - self.direction * margin, users + self.direction * margin
        return Instant(t, before, before if t == self.end else after)
