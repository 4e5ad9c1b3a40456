"""The global error of time stepping: the local errors, and their growth up to each output."""

from collections.abc import Callable

import numpy as np

from ..control.rounding import perturbation_error, summation_error
from ..core import Array
from .step_control import ResidualSamples

LogGrowth = Callable[[Array], Array]
"""A function that returns the logarithm of an error's growth over each given length of time."""

_BINS = 1024
"""The time from 0 to 1 is cut into this many bins, so that memory does not grow with the steps."""


class AccumulatedError:
    """A record of when the local errors were committed, for 0 ≤ time ≤ 1.

    How errors grow is given only afterwards, to `errors`, so one run can be judged under several
    models of growth.
    """

    def __init__(self, output_times: list[float], eps: float) -> None:
        self.eps, self.steps = eps, 0
        self.output_times = np.unique(output_times)
        self.edges = np.union1d(np.linspace(0, 1, _BINS + 1), output_times)
        self._committed = np.zeros((3, len(self.edges)))
        """The errors committed in the bin that ends at each edge. The rows hold truncation errors,
        rounding errors, and rounding errors relative to the solution."""
        self._on_output = np.zeros((3, len(self.output_times)))
        """The same rows for errors that affect one output only, and are not propagated."""
        self._log_norms = np.full(len(self.edges), -np.inf)
        """The logarithm of the solution's norm at each edge."""

    def record(
        self, start: float, end: float, step: ResidualSamples, operator_norm: float, dropped: float
    ) -> None:
        """Record the local errors of the step from `start` to `end`.

        `operator_norm` is about ‖B‖. If the basis broke down, that has perturbed B by `dropped`.
        """
        self.steps += 1
        # The rounding errors of different steps are unrelated, and add up like a random walk.
        relative = step.trapezoid_parts(
            np.full(len(step.times), perturbation_error(self.eps, operator_norm) + dropped)
        )
        relative[0] += summation_error(self.eps, 1.0)
        relative /= np.sqrt(self.steps)
        amounts = np.array(
            [step.trapezoid_parts(step.residuals), relative * step.term_norms, relative]
        )
        times = np.minimum(start + step.times, end)
        times[-1] = end
        np.add.at(self._committed.T, np.searchsorted(self.edges, times), amounts.T)

        # The errors of the first sample after an output fall into a later bin, although some were
        # committed before the output. So they are charged to that output directly.
        outputs = np.flatnonzero((start < self.output_times) & (self.output_times <= end))
        after = np.searchsorted(times, self.output_times[outputs])
        term_norms = np.interp(self.output_times[outputs], times, step.term_norms)
        fraction = np.minimum(self.output_times[outputs] / times[after], 1) ** (after == 1)
        self._on_output[:, outputs] = (
            amounts[:, after] * fraction * (times[after] > self.output_times[outputs])
        )
        self._on_output[1, outputs] += summation_error(self.eps, term_norms)

        covered = (start <= self.edges) & (self.edges <= end)
        logs = np.log(np.maximum(step.norms, np.finfo(float).tiny))
        self._log_norms[covered] = np.interp(self.edges[covered], times, logs)

    def add_rounding(self, time: float, error: float) -> None:
        """Record a rounding error in the state at this time, which later steps propagate."""
        self._committed[1, np.searchsorted(self.edges, time)] += error

    def add_output_rounding(self, time: float, error: float) -> None:
        """Record a rounding error that affects only the output at this time."""
        self._on_output[1, np.searchsorted(self.output_times, time)] += error

    def errors(
        self, time: float, norm: float, worst_growth: LogGrowth, random_growth: LogGrowth
    ) -> tuple[float, float]:
        """Return the truncation and rounding errors of the output at `time`, whose norm is `norm`.

        Each is the sum of the earlier local errors times their growth since. Truncation errors grow
        by `worst_growth`, since they may point in any direction, and rounding errors by
        `random_growth`.
        """
        count = int(np.searchsorted(self.edges, time)) + 1
        ages, amounts = time - self.edges[:count], self._committed[:, :count]
        at_output = self._on_output[:, np.searchsorted(self.output_times, time)]
        with np.errstate(all="ignore"):
            truncation, rounding = (
                np.exp(np.log(row) + growth(ages))[row > 0].sum()
                for row, growth in zip(amounts, (worst_growth, random_growth), strict=False)
            )
        # Rounding errors along the solution itself grow as it does, whatever the model says.
        drift = amounts[2].sum() * norm
        return float(truncation + at_output[0]), float(max(rounding, drift) + at_output[1])

    def growth(self, ages: Array) -> Array:
        """Return log(‖u(s)‖/‖u(0)‖) at the times s in `ages`, which makes this a `LogGrowth`."""
        logs = np.maximum(self._log_norms, -1e4)
        return np.asarray(np.interp(ages, self.edges, logs - logs[0]))
