"""The times on which steps must end: the user's `t_stops`, and the end of the run."""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array
from ..core.arrays import as_array, require_finite, working_dtype
from .step import Arrival

_ROUNDING = 8  # units in the last place, by which two ways to work out one time may differ


def real_times(times: ArrayLike, name: str) -> Array:
    array = as_array(times, name)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise ValueError(f"{name} must be a sequence of real times")
    require_finite(array, name)
    return array.astype(float)


class Stops:
    """g may jump at a stop, so each step takes it just within its own side.

    Times outside the run are ignored, so that one list serves a run and its resumption.
    """

    def __init__(self, t_stops: ArrayLike | None, t0: float, t1: float) -> None:
        self._t0, self._t1, self._direction = t0, t1, math.copysign(1.0, t1 - t0)
        stops = np.atleast_1d(as_array([] if t_stops is None else t_stops, "t_stops"))
        given = real_times(stops, "t_stops")
        # NumPy rounds t to single precision, if g compares it with a stop that has that.
        self._coarse = float(np.finfo(working_dtype(stops.dtype)).eps)
        self._ahead, self._jumps = list[float](), set[float]()
        last = t0
        for t in (self._direction * np.sort(self._direction * given)).tolist():
            if same := [own for own in (t1, last) if self.are_one(own, t)]:
                self._jumps.add(same[0])
            elif min(t0, t1) < t < max(t0, t1):
                self._ahead.append(self._direction * t)
                self._jumps.add(last := t)

    def slack(self, t: float) -> float:
        return _ROUNDING * math.ulp(max(abs(t), abs(self._t0)))

    def are_one(self, t: float, other: float) -> bool:
        return abs(t - other) <= 4 * self.slack(other)

    def after(self, t: float) -> float:
        """The next one."""
        index = bisect.bisect_right(self._ahead, self._direction * t)
        return self._direction * self._ahead[index] if index < len(self._ahead) else self._t1

    def arrival(self, t: float) -> Arrival:
        margin = self._direction * max(self.slack(t), self._coarse * abs(t)) * (t in self._jumps)
        return Arrival(t, t - margin, t - margin if t == self._t1 else t + margin)
