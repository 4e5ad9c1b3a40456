"""Solving (P + shift)x = b by flexible conjugate gradients, and bounding P's least eigenvalue.

Residuals come from A's own products, so the preconditioner cannot affect the accuracy. They are
updated, not recomputed: rounding x would leave a residual of eps·‖P‖·‖x‖ that harms nothing but
hides all else. A product by differences errs by eps times its fluxes, only eps·√(‖P‖·⟨x, Px⟩).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..control.rounding import fluxing
from ..core import Array
from ..core.diffusion_network import DiffusionNetwork
from ..core.nullspace import NullSpaceEngine
from ..core.slabs import Window, in_slabs
from ..method import Problem, out_of_matvecs
from .preconditioner import GroundState, Multigrid

_MOST_STEPS = 1000  # of one solve, which usually takes about one for each digit
_NULL_SHIFT = 0.01  # of the least eigenvalue beside the null space
_BELOW_DRIFT = 1 / 32  # the residuals of many solves add up, while their rounding errors average
_MOST_ROUNDS = 16  # of inverse iteration
_POINTWISE = 0.05
"""A residual, over the least entry of the right side, that rarely exceeds that entry anywhere."""
_FLOOR = 1e-3  # of the largest entry, added to all, so that a loose solve stays positive
_GAP_ROUNDS, _GAP_MARGIN = 5, 8
"""From noise, these rounds magnify an eigenvalue this many times below the rest 30,000-fold."""
_NEAR_ENOUGH = 1e-3  # of the Rayleigh quotient: a certain gap that is worth its extra poles


class Residual(NamedTuple):
    norm: float
    rounding: float
    """How far the true one may lie from that which was updated."""


class ShiftedSystems:
    """The problem's A is top - slope·P."""

    def __init__(self, problem: Problem, medium: DiffusionNetwork) -> None:
        scale, self.base, shift = problem.A.unwrap()
        self.engine, self.medium = problem.engine, medium
        self.slope = float(scale.real) * medium.unit
        self.top = self.slope * medium.ceiling + float(shift.real)
        self.drift = medium.drift + abs(shift / self.slope)
        self.null = self.engine if isinstance(self.engine, NullSpaceEngine) else None

    @property
    def multigrid(self) -> Multigrid:
        """Shared by all solvers that take turns on one workspace."""
        engine = self.engine
        kept = engine.spare.kept.setdefault(self.base, {})
        key = engine.dtype, engine.layout.is_plain
        if key not in kept:
            kept[key] = Multigrid(self.medium, engine.dtype, engine.weights)
        found: Multigrid = kept[key]
        return found

    def apply(self, x: Array, y: Array, shift: float) -> float:
        """y ← (P + shift)x, with the null space left at zero. Returns ⟨x, y⟩."""
        plain = self.engine if self.null is None else self.null.base
        alpha, beta = -1 / self.slope, self.top / self.slope + shift
        return float(plain.sweep(x, y, alpha, [x], [beta], [x])[0].real)

    def project(self, x: Array) -> None:
        if self.null is not None:
            self.null.add_projection(x, x, -1)

    def solve(
        self, shift: float, r: Array, x: Array, goal: float, least: float,
        report: Callable[[], None],
    ) -> Residual:  # fmt: skip
        """x += (P + shift)⁻¹r, and r ← the residual. P + shift is about `least` or more."""
        engine, multigrid = self.engine, self.multigrid
        # On a null space an unshifted cycle would magnify rounding errors without limit.
        cycle_shift = max(shift, 0.0 if self.null is None else _NULL_SHIFT * least)
        start = norm = engine.norm(r)
        energy, curvature, rounding = 0.0, math.inf, 0.0
        with engine.scratch(2) as (p, q):
            for step in range(_MOST_STEPS):
                if not norm > max(goal, _BELOW_DRIFT * rounding):
                    break
                if engine.remaining <= multigrid.sweeps:
                    raise out_of_matvecs()
                multigrid.use_shift(cycle_shift)
                self.project(r)
                z = multigrid(r)
                self.project(z)
                engine.count(multigrid.sweeps)
                beta = -engine.inner([q], z)[0].real / curvature if step else 0.0
                load = float(engine.update(p, beta, [z], [1], [r])[0].real)  # p ← z + βp
                curvature = self.apply(p, q, shift)
                if not (0 < curvature < math.inf and load):
                    break
                alpha = load / curvature
                engine.update(x, 1, [p], [alpha])
                norm = math.sqrt(engine.update(r, 1, [q], [-alpha], [r])[0].real)
                energy += alpha * load  # ⟨x, (P + shift)x⟩ for the part of x that is new
                rate = multigrid.stiffness[0] + self.drift**2 / least
                rounding = fluxing(engine.eps, start, math.sqrt(rate * energy))
                report()
        return Residual(norm, rounding)

    def _inverse_iteration(
        self, v: Array, shift: float, goal: float, least: float = math.inf
    ) -> tuple[float, float]:
        """v ← (P + shift)⁻¹v, scaled. Returns min (Pv)_i/v_i, and the Rayleigh quotient."""
        engine = self.engine
        with engine.scratch(1) as (r,):
            engine.assign(r, v)
            v.fill(0)
            self.solve(shift, r, v, goal, least, lambda: None)
            self.project(v)
            engine.assign(v, v, 1 / (engine.largest(v) or 1))
            quotient = self.apply(v, r, 0.0) / (engine.norm(v) ** 2 or math.nan)

            def least_ratio(window: Window) -> float:
                ratios = np.where(v.real[window] > 0, r.real[window] / v.real[window], -np.inf)
                inside = True if engine.inside is None else engine.inside[window]
                return float(ratios.min(where=inside, initial=np.inf))

            return min(in_slabs(least_ratio, v.shape)), quotient

    def ground_state(
        self, v: Array, low: float, shift: float, is_tight: Callable[[float, float], bool]
    ) -> GroundState:
        """Raises a certain `low`, and leaves the eigenvector in v, roughly.

        P is an M-matrix, so min (Pv)_i/v_i lies below its spectrum for any positive v.
        """
        engine, high, share, floor = self.engine, math.inf, _POINTWISE, 1.0
        ones = 1 if engine.inside is None else engine.inside
        v[:] = ones
        size = engine.norm(v)
        for turn in range(_MOST_ROUNDS):
            if turn:
                v[:], floor = np.maximum(v.real, 0) + _FLOOR * ones, _FLOOR
            ratio, quotient = self._inverse_iteration(v, shift, share * floor * size)
            # Rounding in the product moves a ratio by a share of itself, and by the drift.
            ratio -= fluxing(engine.eps, abs(ratio), self.drift)
            share *= 1 if ratio > low else _POINTWISE
            low, high = max(low, ratio), min(high, quotient)
            if is_tight(low, high):
                break
        return GroundState(low, high, True)

    def gap(self, v: Array, low: float) -> GroundState:
        """No positive vector tells of the second eigenvalue. Without a good `low`, estimate it."""
        engine, high = self.engine, math.inf
        engine.randomize(v)
        for _ in range(_GAP_ROUNDS):
            # Below the share that noise has of any one eigenvector.
            goal = _POINTWISE * engine.norm(v) / math.sqrt(engine.dimension)
            guess = min(high, self.medium.slowest_rate())
            high = min(high, self._inverse_iteration(v, 0.0, goal, guess)[1])
            if low >= _NEAR_ENOUGH * high:
                return GroundState(low, high, True)
        return GroundState(high / _GAP_MARGIN, high, False)
