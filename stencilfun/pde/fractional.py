"""Equations in a fractional power of a positive operator."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import functions
from ..api import expmv, funmv
from ..core import Array, OperatorLike, Result
from ..core.arrays import positive_number, result_bytes
from ..core.operator import Operator, team_of
from ..functions.phi_of_power import PhiOfPower
from ..options import OptionArguments, as_vectors, checked_times, inside_part


def fractional_solve(
    A: OperatorLike,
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
    with team_of(A).agree():
        source = as_vectors(A, b, "b")
        source = inside_part(A, source) if isinstance(A, Operator) else source
    return funmv(f, A, source, out=out, **options)


def fractional_diffusion(
    A: OperatorLike,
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
    with team_of(A).agree():
        alpha = positive_number(alpha, "alpha")
        times, axes = checked_times(t, result_bytes(as_vectors(A, u0, "u0")))
    if alpha == 1:
        return expmv(A, u0, -np.reshape(times, axes), out=out, **options)
    flows = [PhiOfPower(0, alpha, -time) for time in times]
    return funmv(flows if axes else flows[0], A, u0, float(any(times)), out=out, **options)
