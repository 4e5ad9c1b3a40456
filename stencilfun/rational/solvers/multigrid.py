"""Shifted solves with a diffusion operator, by conjugate gradients with multigrid."""

from collections.abc import Callable

from ...core import Array
from ...multigrid.system import DiffusionSystem, flexible_cg
from .base import Residual, ShiftedSolver


class MultigridSolver(ShiftedSolver):
    """Flexible conjugate gradients, preconditioned by one multigrid cycle in each step.

    With A = top - slope·P, the system A - shift·I is -slope·(P + σ) for σ = (shift - top)/slope.
    The shift must be real, and P + σ positive definite. `least_eigenvalue` is a lower estimate of
    that of P. If a null space has been split off, b must be orthogonal to it.
    """

    def __init__(self, system: DiffusionSystem, least_eigenvalue: float) -> None:
        self.system = system
        self.least_eigenvalue = least_eigenvalue

    def solve(
        self, shift: complex, b: Array, x: Array, r: Array, goal: float, report: Callable[[], None]
    ) -> Residual:
        system = self.system
        sigma = (shift.real - system.top) / system.slope
        least = self.least_eigenvalue + sigma
        norm, gap = flexible_cg(system, sigma, x, r, goal, least, report, factor=-1 / system.slope)
        return Residual(norm, gap)
