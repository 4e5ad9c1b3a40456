"""Carrying the errors of an exponential's substeps forward to each output."""

import math

import numpy as np

from ..functions.base import Array
from ..method import Run
from .adaptive import Sum
from .substeps import Errors

_HUGE, _SAFETY = 1e260, 3.0


class Ledger:
    """One step magnifies errors by at most exp(`rate`), which is a bound if it is `certain`."""

    def __init__(self, outputs: int, rate: float, certain: bool, forced: bool) -> None:
        self.rate, self.certain, self.forced = rate, certain, forced
        self.table = np.zeros((5, outputs))
        self.history: list[tuple[float, float]] = []
        self.degree, self.relative, self.ratio = 0, 0.0, 0.0

    def add(
        self, outputs: list[int], offsets: Array, total: Sum, rounding: Array, before: float
    ) -> None:
        """The first output is the solution at the end of the step; its norm was `before`."""
        _, bound, _, carried, _ = self.table[:, outputs[0]]
        growth = np.exp(np.minimum(self.rate * offsets, 100))
        ratios = np.minimum(total.norms / before, 1e40) if before else np.ones(len(outputs))
        growth = growth if self.certain else np.maximum(growth, ratios)
        # Every step has at least the degree of the first, whose error is best seen on the latest u.
        relative = float(total.at_least[0] / max(total.norms[0], total.at_least[0], 1e-300))
        seen = np.where(offsets < 1, max(relative, self.relative), relative)
        earlier = len(self.history) * seen * total.norms
        self.ratio = float(min(ratios[0], growth[0]))
        self.relative, self.degree = relative, max(self.degree, total.degree)
        self.table[:, outputs] = (
            total.norms,
            np.minimum(bound * growth, _HUGE) + total.truncation,
            earlier + total.truncation,
            np.minimum(carried * growth, _HUGE) + rounding,
            total.mass,
        )
        self.history.append((total.truncation[0], max(total.norms[0], total.truncation[0], 1e-300)))
        for k, offset in zip(outputs[1:], offsets[1:], strict=True):
            self.close(k, offset)

    def close(self, output: int, offset: float) -> None:
        """Errors in the forcing do not commute with the steps; let them grow as u has or does."""
        if self.forced and len(self.history) > 1:
            errors, norms = np.array(self.history[:-1]).T
            ages = np.arange(len(errors))[::-1] + offset
            growth = np.exp(np.minimum(ages * math.log(max(self.ratio, 1)), 700))
            grown = np.maximum(errors * growth, errors / norms * self.table[0, output])
            self.table[2, output] += min(_SAFETY * float(grown.sum()), _HUGE)

    def errors(
        self, run: Run, factors: Array, eps: float, steepness: Array, steps: Array
    ) -> Errors:
        norms, bound, estimate, rounding, mass = self.table * np.abs(factors)
        # Rounding the coefficients of the recurrence perturbs A in its last digit.
        perturbed = 0.5 * eps * steepness * norms
        bounded = self.certain & (bound <= np.maximum(estimate, run.allowed(norms) / 2))
        truncation = np.where(bounded, bound, estimate)
        systematic = perturbed + eps * (steps + 6 * np.sqrt(steps)) * mass
        return Errors(
            norms, truncation, rounding + perturbed, systematic, self.degree, bool(bounded.all())
        )
