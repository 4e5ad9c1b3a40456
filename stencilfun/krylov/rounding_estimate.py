"""Measuring how sensitive a Krylov approximation is to rounding, for `control.rounding`."""

import math

import numpy as np

from ..control.landmarks import breakpoints
from ..control.rounding import BASIS_MASS, PROBE_MARGIN, evaluating, projecting, summing
from ..core.arrays import Array, length
from ..method import Term
from .projection import Cycle

_STEP = 4  # in units of eps·‖A‖: a difference quotient of f over it is more than noise
_STILL_MOVING, _STEEP = 100, 4e-3
"""A Ritz value is only passing by a singular point if its residual is so many times √eps·‖A‖, and
the step changes f by this share."""


class KrylovRounding:
    """Gathered over the cycles of one output. `peak` is the largest |f| at a Ritz value."""

    def __init__(self, term: Term, beta: float, eps: float) -> None:
        self.term, self.beta, self.eps = term, beta, eps
        self.steps, self.is_diagonal, self.growth = 0, True, 1.0
        self.updates = self.peak = self.largest_change = self.sensitivity = self.probed = 0.0

    def _changes(self, cycle: Cycle, ritz: Array, values: Array) -> Array:
        """How far f moves when rounding moves each Ritz value."""
        step = _STEP * self.eps * cycle.scale
        try:
            up, down = (np.abs(self.term(ritz + side) - values) for side in (step, -step))
        except ValueError:  # an interpolant that refuses points outside its table
            up = down = np.zeros(len(ritz))
        changes = np.nan_to_num(np.fmax(up, down), posinf=0.0)
        if cycle.T is None and cycle.exit.ndim == 1:
            across = np.abs(np.diff(values)) * step / np.maximum(np.diff(ritz), step or 1)
            changes = np.maximum(changes, np.maximum(np.append(across, 0), np.append(0, across)))
            moving = np.abs(cycle.exit) > _STILL_MOVING * math.sqrt(self.eps) * cycle.scale
            changes[moving & (changes > _STEEP * np.abs(values))] = 0
        changes[np.isin(ritz, breakpoints(self.term))] = 0
        return np.asarray(changes / _STEP)

    def include(self, cycle: Cycle, ritz: Array, values: Array, update: Array) -> None:
        changes = self._changes(cycle, ritz, values)
        self.updates = math.hypot(self.updates, length(update))
        self.peak = max(self.peak, np.abs(values).max())
        self.largest_change = max(self.largest_change, changes.max())
        if cycle.T is None and not self.steps and update.ndim == 1:
            self.sensitivity = self.beta * length(changes * cycle.entry)
        else:
            self.sensitivity = self.updates * (self.largest_change / (self.peak or 1))
        self.steps, self.is_diagonal = max(self.steps, len(ritz)), cycle.T is None

    def reached(self, norm: float) -> None:
        """Many short cycles add up to an answer that neither their updates nor Ritz values show."""
        self.growth = max(norm / self.updates, 1.0) if self.updates else 1.0

    def probe(self, H: Array, e: Array, y: Array, cycle: Cycle) -> None:
        """Perturb y = f(H)e by seeded noise. Unlike the Ritz values, this sees non-normality."""
        rng, k, index = np.random.default_rng(0), cycle.size, np.arange(len(H))
        noise = self.eps / math.sqrt(k)
        dH = (np.abs(index - index[:, None]) < k) * rng.standard_normal(H.shape)
        de = (index < k) * rng.standard_normal(len(H))
        try:
            moved = self.term.apply(H + noise * cycle.scale * dH, e + noise * self.beta * de)
        except ValueError:
            return
        self.probed = PROBE_MARGIN * length(moved - y) if np.isfinite(moved).all() else 0.0

    @property
    def error(self) -> float:
        sums = summing(self.eps, BASIS_MASS * self.updates)
        sums += evaluating(self.steps, self.is_diagonal, self.updates)
        perturbed = projecting(self.eps, max(self.sensitivity, self.probed))
        return self.eps * self.beta * self.peak + self.growth * (sums + perturbed)
