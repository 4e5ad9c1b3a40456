"""The systems (P + σ)x = b of a diffusion operator, and their solution by flexible CG.

P is the positive semidefinite M-matrix of a `DiffusionNetwork`. Residuals come from products with A
itself, so a poor preconditioner costs time but no accuracy.

The residual is updated by a recurrence, and never recomputed from x. Rounding x leaves a residual
of ε‖P‖‖x‖, which does not harm the answer but would hide the part that does. The recurrence is far
more accurate: a product is formed from differences between neighbours, so its error is ε times the
fluxes, which is only ε√(‖P‖·⟨x, Px⟩).
"""

import math
from collections.abc import Callable

from ..control.rounding import residual_gap_error
from ..core import Array
from ..core.diffusion_network import DiffusionNetwork
from ..core.nullspace import NullSpaceEngine
from ..method import Problem, out_of_products
from .preconditioner import Multigrid

_MAX_STEPS = 1000
"""This limit only ends a solve that has failed. A solve usually takes about one step a digit."""
_MIN_CYCLE_SHIFT = 0.01
"""If P is singular, the cycle is shifted by at least this share of the least non-zero eigenvalue.
Without a shift it would magnify rounding errors in the null space without limit."""
_SHARE_OF_GAP = 1 / 32
"""A solve ends once its residual is this share of the residual gap. The share is small because the
residuals of many solves add up, whereas their rounding errors partly cancel."""


class DiffusionSystem:
    """The problem's operator in the form A = top - slope·P, with the multigrid hierarchy of P."""

    def __init__(self, problem: Problem, network: DiffusionNetwork) -> None:
        scale, base, offset = problem.A.unwrap()
        self.engine = problem.engine
        self.network = network
        self.base_operator = base
        self.slope = float(scale.real) * network.unit
        self.top = self.slope * network.ceiling + float(offset.real)
        self.diagonal_size = network.drift + abs(offset / self.slope)
        """The size of the terms in a product that are not differences, in the units of P. Their
        rounding errors are in proportion to x, and not to its fluxes."""
        self._null_engine = self.engine if isinstance(self.engine, NullSpaceEngine) else None

    @property
    def has_null_space(self) -> bool:
        """Return whether a null space of A has been split off."""
        return self._null_engine is not None

    @property
    def multigrid(self) -> Multigrid:
        """Return the hierarchy. It is built on first use, and shared by all on this workspace."""
        engine = self.engine
        cache = engine.workspace.kept.setdefault(self.base_operator, {})
        key = engine.dtype, engine.layout.is_plain
        if key not in cache:
            cache[key] = Multigrid(self.network, engine.dtype, engine.weights)
        multigrid: Multigrid = cache[key]
        return multigrid

    def multiply(self, x: Array, y: Array, sigma: float) -> float:
        """Set y ← (P + σ)x, and return ⟨x, y⟩. A null space keeps its eigenvalue of zero here."""
        engine = self.engine if self._null_engine is None else self._null_engine.base
        alpha, beta = -1 / self.slope, self.top / self.slope + sigma
        return float(engine.sweep(x, y, alpha, [x], [beta], [x])[0].real)

    def remove_null_part(self, x: Array) -> None:
        """Subtract from x its projection on the null space, if one has been split off."""
        if self._null_engine is not None:
            self._null_engine.add_projection(x, x, -1)


def flexible_cg(
    system: DiffusionSystem, sigma: float, x: Array, r: Array, goal: float,
    least_eigenvalue: float, report: Callable[[], None], factor: float = 1.0,
) -> tuple[float, float]:  # fmt: skip
    """Add factor·(P + σ)⁻¹r to x, and leave the residual in r, aiming at a norm below `goal`.

    Return the norm of that residual, and an estimate of its distance from the true residual (the
    residual gap). `least_eigenvalue` is a lower estimate of that of P + σ, outside any null space.
    The K-cycle is not a linear map, so each direction is made conjugate to the last explicitly.
    """
    engine, multigrid = system.engine, system.multigrid
    cycle_shift = max(sigma, _MIN_CYCLE_SHIFT * least_eigenvalue if system.has_null_space else 0.0)
    initial_norm = norm = engine.norm(r)
    energy = 0.0  # This is ⟨d, (P + σ)d⟩ for the solution d so far of (P + σ)d = r.
    gap = 0.0
    curvature = math.inf
    with engine.scratch(2) as (p, q):
        for step in range(_MAX_STEPS):
            if not norm > max(goal, _SHARE_OF_GAP * gap):
                break
            if engine.remaining <= multigrid.sweeps:
                raise out_of_products()
            multigrid.use_shift(cycle_shift)
            system.remove_null_part(r)
            z = multigrid(r)
            system.remove_null_part(z)
            engine.count(multigrid.sweeps)  # The smoother's bound recurrences count nothing.
            beta = -engine.inner([q], z)[0].real / curvature if step else 0.0
            r_dot_p = float(engine.update(p, beta, [z], [1], [r])[0].real)  # p ← z + βp
            curvature = system.multiply(p, q, sigma)  # q ← (P + σ)p
            if not (0 < curvature < math.inf and r_dot_p):
                break
            alpha = r_dot_p / curvature
            engine.update(x, 1, [p], [factor * alpha])
            norm = math.sqrt(engine.update(r, 1, [q], [-alpha], [r])[0].real)  # r ← r - αq
            energy += alpha * r_dot_p
            # stiffness·energy is about the squared norm of the terms that products have rounded.
            stiffness = multigrid.largest_diagonals[0] + system.diagonal_size**2 / least_eigenvalue
            gap = residual_gap_error(engine.eps, initial_norm, math.sqrt(stiffness * energy))
            report()
    return norm, gap
