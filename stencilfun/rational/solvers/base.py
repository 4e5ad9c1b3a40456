"""The interface for shifted solves, and the iterative refinement that most solvers share.

The rational Krylov space and the fixed-pole sums use nothing of a solver but `ShiftedSolver.solve`.

`MultiShift` does not use this interface. Its recurrence treats all shifts at once and never forms
their solutions, only weighted sums of them. `ConjugateGradientSolver` is its case of one shift.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core import Array, ConvergenceError, Engine
from ...core.nullspace import NullSpaceEngine
from ...method import out_of_products

_MAX_CORRECTIONS = 8
"""A good solver needs one or two corrections. This limit ends the work of a poor one."""


class UnsolvableShift(ConvergenceError):
    """The shift lies in the spectrum of A, or too near it for the solver."""


class Residual(NamedTuple):
    """The size of the residual r that a solve leaves."""

    norm: float
    gap: float = 0.0
    """An estimate of ‖r - (b - (A - shift·I)x)‖. It is zero if r was computed from this formula,
    and positive if r comes from a recurrence, whose rounding errors separate the two."""


class ShiftedSolver(ABC):
    """A way to solve (A - shift·I)x = b, where A is the operator of the problem's engine."""

    @abstractmethod
    def solve(
        self, shift: complex, b: Array, x: Array, r: Array, goal: float, report: Callable[[], None]
    ) -> Residual:
        """Improve x in place until the residual r = b - (A - shift·I)x has a norm below `goal`.

        The caller passes a first guess x with its residual r, such as x = 0 and r = b. On return r
        holds the new residual, and b is unchanged. A solver that stops making progress returns
        early, so the caller must use the residual that is returned, and not assume the goal.

        An iterative solver calls `report` between its steps, to show progress. Products count in
        `engine.work`, and `OutOfProducts` is raised when they run out.
        """


class RefiningSolver(ShiftedSolver):
    """Iterative refinement: add a correction to x, recompute the residual, and repeat.

    Each residual takes one product with A. In return, the corrections need not be trusted.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    @abstractmethod
    def add_correction(
        self, shift: complex, r: Array, x: Array, goal: float, report: Callable[[], None]
    ) -> None:
        """Add about (A - shift·I)⁻¹r to x, aiming at a residual of `goal`. This may overwrite r."""

    def solve(
        self, shift: complex, b: Array, x: Array, r: Array, goal: float, report: Callable[[], None]
    ) -> Residual:
        engine = self.engine
        norm = engine.norm(r)
        for _ in range(_MAX_CORRECTIONS):
            # The correction aims at half the goal, which leaves the other half for its rounding.
            if isinstance(engine, NullSpaceEngine):
                # The engine has moved the null space to the eigenvalue σ. Factors and the user's
                # function do not know that, so what their rounding leaves in the null space would
                # dominate the residual. That part of x is therefore set from its formula.
                engine.project_out(r)
                self.add_correction(shift, r, x, goal / 2, report)
                engine.project_out(x)
                engine.add_projection(b, x, 1 / (engine.sigma - shift))
            else:
                self.add_correction(shift, r, x, goal / 2, report)
            if not engine.remaining:
                raise out_of_products()
            engine.sweep(x, r, -1, [x, b], [shift, 1])  # r ← b - (A - shift·I)x
            previous_norm, norm = norm, engine.norm(r)
            has_halved = norm < previous_norm / 2
            if norm <= goal or not has_halved:
                break
        return Residual(norm)


def add_unpacked(engine: Engine, x: Array, unpacked: ArrayLike, factor: complex = 1) -> None:
    """Add factor·unpacked to the engine's vector x. `unpacked` is flat, in the user's order."""
    with np.errstate(all="ignore"):
        packed = engine.layout.pack(np.require(unpacked, engine.dtype, ["C", "A"]))
    engine.update(x, 1, [packed], [factor])
