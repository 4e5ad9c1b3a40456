"""Equations in a fractional power of a positive operator."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import functions
from ..api import expmv, funmv
from ..core.arrays import as_array, split_block
from ..core.result import Result
from ..functions import Function, Singularity
from ..options import OptionArguments
from ..request import checked_times
from .equation import Array, mask_of, positive_number


@dataclass(frozen=True, repr=False)
class PhiOfPower(Function):
    """φ_k(scale·z^α). The scale cannot go into z: its root 1/α may be complex, or out of range."""

    k: int
    alpha: float
    scale: complex

    @property
    def name(self) -> str:
        return f"{functions.phi(self.k).name}({self.scale:.6g}·z^{self.alpha:g})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return functions.power(self.alpha).singularities

    @property
    def peak_width(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.abs(self.scale) ** (-1 / self.alpha))

    @property
    def real(self) -> bool:
        return not isinstance(self.scale, complex)

    def _values(self, z: Array) -> Array:
        return functions.phi(self.k)(self.scale * functions.power(self.alpha)(z))

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        return functions.phi(self.k).apply(self.scale * functions.power(self.alpha).matrix(H), v)


def _inside(A: Any, b: Array) -> Array:
    """b with zeros outside the mask of A's grid, if there is one."""
    mask = mask_of(A)
    if mask is None:
        return b
    is_block = split_block(b, mask.shape, "b")[1]
    return np.where(mask.reshape((*b.shape[:-1], 1) if is_block else b.shape), b, 0)


def fractional_solve(
    A: Any,
    b: ArrayLike,
    alpha: float,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """A^(-alpha)·b, the solution of A^alpha·u = b, for any alpha > 0.

    A is positive: pass `-Laplacian(grid)`. If it has a null space, as with Neumann or periodic
    faces, b must be orthogonal to it, or `project=True` makes it so. Outside a mask b is ignored
    and u is zero. Other arguments are those of `funmv`.
    """
    f = functions.power(-positive_number(alpha, "alpha"))
    return funmv(f, A, _inside(A, as_array(b, "b")), out=out, **options)


def fractional_diffusion(
    A: Any,
    u0: ArrayLike,
    alpha: float,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """exp(-t·A^alpha)·u0, the solution at t of u' = -A^alpha·u, for any alpha > 0.

    A is positive: pass `-Laplacian(grid)`. A sequence of times adds a first axis. Other arguments
    are those of `funmv`.
    """
    alpha, (times, axes) = positive_number(alpha, "alpha"), checked_times(t)
    if alpha == 1:
        return expmv(A, u0, -np.reshape(times, axes), out=out, **options)
    flows = [PhiOfPower(0, alpha, -time) for time in times]
    return funmv(flows if axes else flows[0], A, u0, float(any(times)), out=out, **options)
