"""The errors committed step by step, and what they have grown to at each output."""

from collections.abc import Callable

import numpy as np

from ..control.rounding import perturbing, summing
from ..core import Array
from .step_control import ResidualSamples

LogGrowth = Callable[[Array], Array]
"""The logarithm of the factor by which an error grows over each of the given lengths of time."""

_BINS = 1024


class AccumulatedError:
    """Sums in fixed bins of time, so that its size does not grow with the number of steps."""

    def __init__(self, stops: list[float], eps: float) -> None:
        self.eps, self.steps = eps, 0
        self.stops = np.unique(stops)
        self.edges = np.union1d(np.linspace(0, 1, _BINS + 1), stops)
        # Rows: truncation, rounding, and rounding relative to the solution.
        self._committed = np.zeros((3, len(self.edges)))
        self._on_output = np.zeros((3, len(self.stops)))
        self._log_norms = np.full(len(self.edges), -np.inf)

    def record(
        self, start: float, end: float, step: ResidualSamples, size: float, dropped: float
    ) -> None:
        """Enter a step; `size` is about ‖B‖, and a breakdown has moved B by `dropped`."""
        self.steps += 1
        # The rounding errors of different steps are unrelated, and add up like a random walk.
        relative = step.masses(np.full(len(step.times), perturbing(self.eps, size) + dropped))
        relative[0] += summing(self.eps, 1.0)
        relative /= np.sqrt(self.steps)
        amounts = np.array([step.masses(step.residuals), relative * step.terms, relative])
        times = np.minimum(start + step.times, end)
        times[-1] = end
        np.add.at(self._committed.T, np.searchsorted(self.edges, times), amounts.T)

        # An output between two samples bears its part of the later one's errors.
        inside = np.flatnonzero((start < self.stops) & (self.stops <= end))
        after = np.searchsorted(times, self.stops[inside])
        terms = np.interp(self.stops[inside], times, step.terms)
        first = np.minimum(self.stops[inside] / times[after], 1) ** (after == 1)
        self._on_output[:, inside] = amounts[:, after] * first * (times[after] > self.stops[inside])
        self._on_output[1, inside] += summing(self.eps, terms)

        covered = (start <= self.edges) & (self.edges <= end)
        logs = np.log(np.maximum(step.norms, np.finfo(float).tiny))
        self._log_norms[covered] = np.interp(self.edges[covered], times, logs)

    def add_rounding(self, time: float, error: float) -> None:
        """To the state at this time, from which it is carried on."""
        self._committed[1, np.searchsorted(self.edges, time)] += error

    def add_output_rounding(self, time: float, error: float) -> None:
        self._on_output[1, np.searchsorted(self.stops, time)] += error

    def errors(
        self, time: float, norm: float, directed: LogGrowth, random: LogGrowth
    ) -> tuple[float, float]:
        """The truncation and rounding errors of an output of this norm, if they grow as given."""
        count = int(np.searchsorted(self.edges, time)) + 1
        ages, amounts = time - self.edges[:count], self._committed[:, :count]
        own = self._on_output[:, np.searchsorted(self.stops, time)]
        with np.errstate(all="ignore"):
            truncation, rounding = (
                np.exp(np.log(row) + growth(ages))[row > 0].sum()
                for row, growth in zip(amounts, (directed, random), strict=False)
            )
        drift = amounts[2].sum() * norm
        return float(truncation + own[0]), float(max(rounding, drift) + own[1])

    def growth(self, ages: Array) -> Array:
        """The solution's own `LogGrowth` from time zero."""
        logs = np.maximum(self._log_norms, -1e4)
        return np.asarray(np.interp(ages, self.edges, logs - logs[0]))
