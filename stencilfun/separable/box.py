"""The check that a problem's operator is a Kronecker sum whose axes can all be transformed."""

from typing import NamedTuple

from ..eigenbasis import BYTES_PER_POINT, LONGEST_DENSE, AxisMatrix, KroneckerSum
from ..method import Problem, Unsuitable

__all__ = ["BYTES_PER_POINT", "OTHERS", "Box"]

OTHERS = "Leave out `method`, or use Chebyshev() for a Hermitian A and Restarted() for any"


class Box(NamedTuple):
    """The operator of a problem as a Kronecker sum, with its axes in the engine's order."""

    A: KroneckerSum

    @property
    def axes(self) -> list[AxisMatrix]:
        return self.A.axes

    @classmethod
    def of(cls, problem: Problem) -> "Box":
        """Take the problem's operator apart, or raise `Unsuitable`."""
        engine = problem.engine
        order = engine.layout.axis_order
        is_whole_grid = not engine.is_distributed and (order is not None or engine.layout.is_plain)
        A = KroneckerSum.of(problem.A, order) if is_whole_grid else None
        if A is None:
            raise Unsuitable(
                "Separable needs a grid operator that is a sum of one-axis operators, on one"
                f" process and with no mask. {OTHERS}"
            )
        for axis in A.axes:
            if not axis.has_transform:
                raise Unsuitable(
                    f"Separable has no fast transform for an axis of length {axis.n}, and a dense"
                    f" one goes up to {LONGEST_DENSE}. {OTHERS}"
                )
        return cls(A)
