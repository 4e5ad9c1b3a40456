"""The rounding error of a Krylov approximation: A is in effect perturbed by eps·‖A‖."""

import math

import numpy as np

from ..control.landmarks import breakpoints
from ..core.arrays import Array, length
from ..functions.base import EPS
from ..method import Term
from .projection import Projection

# Each has a margin over the most that the accuracy sweep has needed.
_COMBINING = 4.0
"""In units of eps·‖x‖: forming x from the basis."""
_DIAGONALISING, _TRIANGULARISING = 6.0, 4.0
"""In units of EPS·‖x‖: f(H) of order k by eigenvectors, times √k, and by Schur's form, times k."""
_PERTURBING = 1.15
"""How far A is moved by the recurrence, in units of eps·‖A‖, and by f(H), in units of EPS·‖A‖."""


class KrylovRounding:
    """Gathered over the cycles of one output. `peak` is the largest |f| at a Ritz value."""

    def __init__(self, term: Term, beta: float, eps: float) -> None:
        self.term, self.beta, self.eps = term, beta, eps
        self.steps, self.dense, self.growth = 0, 0.0, 1.0
        self.updates = self.peak = self.largest_change = self.sensitivity = self.probed = 0.0

    def _changes(self, cycle: Projection, ritz: Array, values: Array) -> Array:
        """How far f moves when rounding moves each Ritz value."""
        step = 4 * self.eps * cycle.scale
        try:
            up, down = (np.abs(self.term(ritz + side) - values) for side in (step, -step))
        except ValueError:  # an interpolant that refuses points outside its table
            up = down = np.zeros(len(ritz))
        changes = np.nan_to_num(np.fmax(up, down), posinf=0.0)
        if cycle.T is None:
            across = np.abs(np.diff(values)) * step / np.maximum(np.diff(ritz), step or 1)
            changes = np.maximum(changes, np.maximum(np.append(across, 0), np.append(0, across)))
            # A Ritz value that is only passing by a singular point does not limit the accuracy.
            moving = np.abs(cycle.exit) > 100 * math.sqrt(self.eps) * cycle.scale
            changes[moving & (changes > 4e-3 * np.abs(values))] = 0
        changes[np.isin(ritz, breakpoints(self.term))] = 0
        return np.asarray(changes / 4)

    def include(self, cycle: Projection, ritz: Array, values: Array, update: Array) -> None:
        changes = self._changes(cycle, ritz, values)
        self.updates = math.hypot(self.updates, length(update))
        self.peak = max(self.peak, np.abs(values).max())
        self.largest_change = max(self.largest_change, changes.max())
        if cycle.T is None and not self.steps:
            self.sensitivity = self.beta * length(changes * cycle.entry)
        else:
            self.sensitivity = self.updates * (self.largest_change / (self.peak or 1))
        self.steps = k = max(self.steps, cycle.size)
        self.dense = _DIAGONALISING * math.sqrt(k) if cycle.T is None else _TRIANGULARISING * k

    def reached(self, norm: float) -> None:
        """Many short cycles add up to an answer that neither their updates nor Ritz values show."""
        self.growth = max(norm / self.updates, 1.0) if self.updates else 1.0

    def probe(self, H: Array, e: Array, y: Array, cycle: Projection) -> None:
        """Perturb y = f(H)e by seeded noise. Unlike the Ritz values, this sees non-normality."""
        rng, k, index = np.random.default_rng(0), cycle.size, np.arange(len(H))
        noise = self.eps / math.sqrt(k)
        dH = (np.abs(index - index[:, None]) < k) * rng.standard_normal(H.shape)
        de = (index < k) * rng.standard_normal(len(H))
        try:
            moved = self.term.apply(H + noise * cycle.scale * dH, e + noise * self.beta * de)
        except ValueError:
            return
        self.probed = 2 * length(moved - y) if np.isfinite(moved).all() else 0.0

    @property
    def error(self) -> float:
        sums = (_COMBINING * self.eps + self.dense * EPS) * self.updates
        perturbed = _PERTURBING * (1 + EPS / self.eps) * max(self.sensitivity, self.probed)
        return self.eps * self.beta * self.peak + self.growth * (sums + perturbed)
