"""Stieltjes (Markov) functions defined by a user's density."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, ScalarFunction
from ..core.public import public
from . import schur
from .base import Function, Singularity, cut_up_to, real_parameter, rounded_zeros
from .branched import Branched
from .contour import resolvent_sum
from .density import Density
from .integral import Integral, gauss_rule
from .wrapped import as_function

_TINY = 1e-200  # The value at the branch point is taken at this distance from it.


@dataclass(frozen=True, repr=False)
class Stieltjes(Branched):
    """The function f(z) = ∫ density(s) / (z + s) ds over s > start."""

    density: Function
    start: float

    @property
    def name(self) -> str:
        return f"stieltjes({self.density.name}{f', start={self.start!r}' if self.start else ''})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return cut_up_to(0.0 - self.start)

    @cached_property
    def _measure(self) -> Density:
        return Density(self.density, self.start)

    @cached_property
    def integral(self) -> Integral:
        scale = self.start or 1.0
        x = np.geomspace(1e-60, 1e60, 20_000)
        positive = (self._measure(x) >= 0).all()
        if positive:
            _, masses = self._measure.masses(scale, scale)
            positive = (masses >= 0).all()
        return Integral(self, self._measure, positive=bool(positive))

    def _values(self, z: Array) -> Array:
        w = z + self.start
        values = np.where(np.isinf(w), 0.0, np.nan).astype(z.dtype)
        if self._measure.exponents[0] > 1e-9:
            w[w == 0] = _TINY
        else:
            values[w == 0] = np.inf * np.sign(self._measure(np.array([_TINY])))
        regular = np.isfinite(w) & (w != 0)
        right = np.flatnonzero(regular & (w.real >= 0))
        left = np.flatnonzero(regular & (w.real < 0) & (w.imag != 0))
        # Each point near the cut needs finer panels, so such points are summed in small groups.
        for group in (right, *(left[i : i + 32] for i in range(0, len(left), 32))):
            if group.size:
                values[group] = self._by_quadrature(w[group])
        return values

    def _by_quadrature(self, w: Array) -> Array:
        """Return f at the points z = w - start, as the sum Σ m / (w + x) over point masses."""
        # Rounded ranges let successive calls share a cached rule.
        lo = 16.0 ** math.floor(math.log(np.abs(w).min(), 16))
        hi = 16.0 ** math.ceil(math.log(np.abs(w).max(), 16))
        if np.isrealobj(w) and len(w) > 2000 and hi < 1e16 * lo and self.integral.positive:
            x, m = gauss_rule(self._measure, math.ceil(2 * math.log(16 * hi / lo)) + 2, lo, hi)
        else:
            x, m = self._measure.masses(lo, hi, poles=-w[w.real < 0])
        blocks = np.array_split(w, math.ceil(len(w) * len(x) / 2**16))
        return np.concatenate([(m / (block[:, None] + x)).sum(axis=1) for block in blocks])

    def _apply(self, H: Array, v: Array) -> Array:
        """Return f(H) v by one back substitution for each node, where f(H) needs an inverse."""
        T, Q = schur.complex_schur(H)
        if rounded_zeros(T.diagonal(), H).any() or not schur.is_defined(self, T.diagonal(), H):
            return super()._apply(H, v)
        return np.asarray(
            Q @ self._apply_triangular(T, Q.conj().T @ v.reshape(len(H), -1))
        ).reshape(v.shape)

    def _triangular(self, T: Array) -> Array:
        return self._apply_triangular(T, np.eye(len(T)))

    def _apply_triangular(self, T: Array, block: Array) -> Array:
        """Return f(T)·block for an upper triangular T."""
        W = T + self.start * np.eye(len(T))
        lo, hi = 1 / np.linalg.norm(schur.inverse_of(W), 1), np.linalg.norm(W, 1)
        if not lo > 0:
            return np.full(block.shape, np.nan, complex)
        x, m = self._measure.masses(float(lo), float(hi), pieces=2, poles=-W.diagonal())
        return resolvent_sum(W, -x, -m, block)


@public
def stieltjes(density: ScalarFunction, *, start: float = 0.0) -> Function:
    """The Stieltjes function f(z) = ∫ density(s)/(z + s) ds, over s > start.

    On the cut z < -start it is NaN.

    Parameters
    ----------
    density : callable
        Real and vectorised. It may jump, change sign, and have an integrable singularity at
        `start`.
    start : float
        Where the integral begins.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If the integral diverges, or the density oscillates without end.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> f = sf.functions.stieltjes(lambda s: 1 / (np.pi * np.sqrt(s)))  # z^(-1/2)
    >>> np.allclose(f(4.0), 0.5)
    True
    """
    if (start := real_parameter("start", start)) < 0:
        raise ValueError(f"the support of a density cannot start below 0, but start = {start!r}")
    wrapped = as_function(density)
    if np.iscomplexobj(wrapped(np.array([start + 1.0]))):
        raise ValueError("the density must be real; treat its real and imaginary parts separately")
    f = Stieltjes(wrapped, start)
    _ = f.integral  # a density that cannot be integrated fails here, not in the middle of a run
    return f
