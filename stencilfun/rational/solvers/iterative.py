"""Shifted solves without a preconditioner: conjugate gradients, or GMRES if A is not Hermitian."""

import math
from collections.abc import Callable

import numpy as np

from ...core import Array, ConvergenceError, Engine, Factorization
from ...krylov.stopping import Stagnation
from ...method import out_of_products
from ..multishift_cg import Shifts, SumTolerances, solve_shifted_systems
from .base import RefiningSolver

CG_VECTORS = 4
"""The vectors that conjugate gradients take, including the residual."""
GMRES_VECTORS = 21
"""The vectors that GMRES takes if the budget allows: it then restarts every 20 steps."""


class ConjugateGradientSolver(RefiningSolver):
    """Corrections by multishift CG with a single shift. A must be Hermitian."""

    def add_correction(
        self, shift: complex, r: Array, x: Array, goal: float, report: Callable[[], None]
    ) -> None:
        # With a gain of one, the error that the recurrence controls is the norm of the residual.
        shifts = Shifts(
            poles=np.array([shift]), weights=np.ones(1), sum_indices=np.zeros(1, int),
            gains=np.ones((1, 1)),
        )  # fmt: skip
        tolerances = SumTolerances(
            rtol=0.0, atol=float(goal), floor=0.0, caps=np.full(1, math.inf), shares=np.ones(1)
        )
        with self.engine.scratch(CG_VECTORS - 1) as scratch:
            solve_shifted_systems(
                self.engine, shifts, tolerances, [*scratch, r], [x], lambda _: report()
            )


class GmresSolver(RefiningSolver):
    """Corrections by restarted GMRES, in so many `vectors` including the residual."""

    def __init__(self, engine: Engine, vectors: int) -> None:
        super().__init__(engine)
        self.vectors = vectors

    def add_correction(
        self, shift: complex, r: Array, x: Array, goal: float, report: Callable[[], None]
    ) -> None:
        stagnation = Stagnation("", patience=10, ratio=0.5)
        with self.engine.scratch(self.vectors - 1) as scratch:
            basis = Factorization(self.engine, [r, *scratch])
            norm = basis.start(r)
            while norm > goal:
                basis.extend(self.vectors - 1, report)
                if basis.size == 0:
                    raise out_of_products()
                H = basis.extended - shift * np.eye(basis.size + 1, basis.size)
                right_side = norm * np.eye(len(H))[0]
                y = np.linalg.lstsq(H, right_side)[0]
                basis.combine(x, y)  # x += Vy
                if basis.exhausted:
                    return
                basis.combine(r, right_side - H @ y, 0)
                norm = basis.start(r)
                try:
                    stagnation.record(norm)
                except ConvergenceError:
                    return  # The refinement measures the residual, and its caller judges it.
