"""Functions that are constant between vertical lines. On a matrix they sum spectral projectors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array
from ..core.public import documented, public
from . import schur
from .base import Function, Singularity, real_parameter
from .branched import inverse_power_form
from .integral import Integral


class _PiecewiseConstant(Function):
    def _matrix(self, H: Array) -> Array:
        T, Q = schur.complex_schur(H)
        values = self(T.diagonal().real)
        F = np.zeros_like(T)
        for level in np.unique(values[values != 0]):
            F += level * schur.split(T, values == level, lambda B: np.eye(len(B)), np.zeros_like)
        return np.asarray(Q @ F @ Q.conj().T)


def _jumps(*positions: float) -> tuple[Singularity, ...]:
    """Return a singularity along the vertical line Re z = x for each finite position x."""
    return tuple(
        Singularity((x, x), (-math.inf, math.inf), "jump") for x in positions if math.isfinite(x)
    )


@dataclass(frozen=True, repr=False)
class Sign(_PiecewiseConstant):
    @property
    def name(self) -> str:
        return "sign"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return _jumps(0.0)

    @property
    def integral(self) -> Integral:
        return replace(inverse_power_form(0.5), power=1, inner=2)

    def _values(self, z: Array) -> Array:
        return np.asarray(np.sign(z.real), z.dtype)


@dataclass(frozen=True, repr=False)
class Indicator(_PiecewiseConstant):
    lo: float
    hi: float

    @property
    def name(self) -> str:
        return f"indicator({self.lo!r}, {self.hi!r})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return _jumps(self.lo, self.hi)

    def _values(self, z: Array) -> Array:
        inside = (self.lo <= z.real) & (z.real <= self.hi)
        return np.where(np.isnan(z), z, inside)


@public
def indicator(lo: float, hi: float) -> Function:
    """The function that is 1 where lo ≤ Re z ≤ hi, and 0 elsewhere.

    On an operator it gives a spectral projector, which needs gaps in the spectrum at both ends.

    Parameters
    ----------
    lo, hi : float
        Either may be infinite.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If lo is not below hi, or either is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> sf.functions.indicator(0, np.inf)([-1, 2])
    array([0., 1.])
    """
    lo, hi = real_parameter("lo", lo, finite=False), real_parameter("hi", hi, finite=False)
    if lo >= hi:
        raise ValueError(f"indicator needs lo < hi, but lo = {lo} and hi = {hi}")
    return Indicator(lo, hi)


sign: Function = documented(
    Sign(),
    """The sign of Re z. The spectrum needs a gap at the imaginary axis; the wider, the faster.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sign, np.diag([-3, 2]), [1, 1]).value
    >>> np.allclose(value, [-1, 1])
    True
    """,
)
