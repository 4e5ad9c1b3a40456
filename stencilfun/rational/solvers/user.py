"""Shifted solves by a function that the user gives to `RationalKrylov`."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from ...core import Array, as_array
from ...method import Problem
from .base import RefiningSolver, add_unpacked


class UserSolver(RefiningSolver):
    """Corrections by `function(shift, b)`, which should return (A - shift·I)⁻¹b.

    The function knows only the user's operator, which is `problem.factor` times the problem's. The
    shift and the solution are converted accordingly.
    """

    def __init__(self, problem: Problem, function: Callable[[complex, Array], ArrayLike]) -> None:
        super().__init__(problem.engine)
        self.function = function
        self.factor = problem.factor
        self.shape = problem.A.vector_shape

    def add_correction(
        self, shift: complex, r: Array, x: Array, goal: float, report: Callable[[], None]
    ) -> None:
        engine = self.engine
        shift = shift * self.factor
        shift = complex(shift) if shift.imag else float(shift.real)
        b = engine.layout.unpack(r).reshape(self.shape).copy()
        with engine.communicator.sharing_errors():
            y = as_array(self.function(shift, b), "a solution")
            if y.size != b.size or (engine.is_real and y.dtype.kind == "c"):
                raise ValueError(
                    f"solver(shift, b) must return an array like b ({b.dtype}, shape {b.shape}),"
                    f" but gave {y.dtype} of shape {y.shape}"
                )
        add_unpacked(engine, x, y.reshape(-1), self.factor)
