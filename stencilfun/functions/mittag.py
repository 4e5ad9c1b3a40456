"""The Mittag-Leffler function, by its series near zero, and elsewhere by a Laplace transform:

    E(z) = ∫ e^s s^(α-β) / (s^α - z) ds / 2πi,  on a path round the negative axis and all poles.

Far from zero that gives an asymptotic series and the poles' residues. In between, the trapezoidal
rule runs on a parabola (Weideman and Trefethen, Math. Comp. 76, 2007). A pole's effect on that rule
is known exactly, so the parabola need not avoid any, and one rule serves all z.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..core import Array
from ..core.public import public
from .base import Function, real_parameter
from .contour import apply_analytic
from .entire import phi

_LEAST_BETA, _MOST_BETA = -20, 100  # beyond, the gamma functions below leave the range
_SERIES_RADIUS, _SERIES_TERMS = 0.5, 64
_FAR_POLE = 60
"""The |s| of a pole from which the asymptotic series reaches rounding level, if β is small."""
_MOST_ASYMPTOTIC_TERMS = 120
_DECAY = 42  # the integrand has fallen by e to this power where the rule ends
_LONGEST_STEP, _STEP_PER_WIDTH = 0.07, 0.25
"""On the parabola s = μ(1 + iu)², whose cut lies at Im u = 1. The integrand's width is 1/√μ."""
_BESIDE_THE_CUT = 0.6
"""The Im u from which a pole has no effect on the rule. Its residue may yet be huge."""
_SHIFTS = np.array([0, 1 / 3, 2 / 3])  # of the nodes: one of these keeps clear of both poles
_BATCH = 256


@dataclass(frozen=True, repr=False)
class MittagLeffler(Function):
    alpha: float
    beta: float

    @property
    def name(self) -> str:
        return f"mittag_leffler({self.alpha:g}, {self.beta:g})"

    @property
    def peak_width(self) -> float:
        return 1.0

    def _values(self, z: Array) -> Array:
        alpha, beta, size = self.alpha, self.beta, np.abs(z)
        if alpha.is_integer() and beta.is_integer() and beta <= 0:
            # The first terms of the series vanish, so every other formula would cancel.
            skipped = math.ceil((1 - beta) / alpha)
            rest = mittag_leffler(alpha, beta + skipped * alpha)(z)
            return np.where(rest == 0, 0, z**skipped * rest)
        # The second limit makes the terms fall at least twofold, however small α is.
        far = size >= max(self._far_pole**alpha, 2 * max(beta, 1) ** alpha)
        near = size < _SERIES_RADIUS
        between = ~near & ~far & np.isfinite(z)
        values = np.full(len(z), np.nan, complex)
        values[near] = polyval(z[near], self._coefficients(np.arange(_SERIES_TERMS)))
        values[far] = self._asymptotic(z[far])
        values[between] = self._by_quadrature(z[between] + 0j)
        return values if np.iscomplexobj(z) else values.real

    @property
    def _far_pole(self) -> float:
        return _FAR_POLE + 2 * abs(self.beta)

    def _coefficients(self, k: Array) -> Array:
        from scipy.special import rgamma

        return np.asarray(rgamma(self.alpha * k + self.beta))

    def _poles(self, z: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The z that have a solution of s^α = z in each turn, its logarithm and its residue."""
        for turn in (-1, 0, 1) if self.alpha > 1 else (0,):
            angle = np.angle(z) + math.tau * turn
            # On the cut itself there is but one pole, from whichever side z comes.
            angle = np.where(angle == -math.pi, math.pi, angle) if self.alpha == 1 else angle
            has = (-math.pi * self.alpha < angle) & (angle <= math.pi * self.alpha)
            size, angle = np.abs(z[has]), angle[has] / self.alpha
            log_s = np.log(size) / self.alpha + 1j * angle
            radius, cosine = size ** (1 / self.alpha), np.sin(math.pi / 2 - np.abs(angle))
            exponent = np.empty(len(size), complex)  # by parts, lest 0·∞ arise
            exponent.real = np.where(cosine == 0, 0, radius * cosine)
            exponent.imag = np.where(np.isfinite(radius), radius * np.sin(angle), 0)
            yield has, log_s, np.exp(exponent + (1 - self.beta) * log_s - math.log(self.alpha))

    def _asymptotic(self, z: Array) -> Array:
        # The terms shrink while αk < |s|.
        count = min(math.ceil(0.75 * self._far_pole / self.alpha), _MOST_ASYMPTOTIC_TERMS)
        values = -polyval(1 / z, self._coefficients(-np.arange(1, count + 1))) / z + 0j
        for has, _, residues in self._poles(z):
            values[has] += residues
        return np.asarray(values)

    @cached_property
    def _parabola(self) -> tuple[float, float, Array, Array]:
        """μ and the step; and for each shift, s^α at the nodes and their weights."""
        mu = max(self.beta, 1.0)  # the saddle point of e^s s^-β, where the terms cancel least
        step = min(_LONGEST_STEP, _STEP_PER_WIDTH / math.sqrt(mu))
        last = math.ceil(math.sqrt((_DECAY + 4 * max(2 - self.beta, 0)) / mu + 0.1) / step)
        w = 1 + 1j * step * (np.arange(-last, last + 1) + _SHIFTS[:, None])
        s, log_s = mu * w**2, math.log(mu) + 2 * np.log(w)
        weights = np.exp(s + (self.alpha - self.beta) * log_s) * w * (mu * step / math.pi)
        return mu, step, np.exp(self.alpha * log_s), weights

    def _by_quadrature(self, z: Array) -> Array:
        mu, step, powers, weights = self._parabola
        poles, clearance = [], np.ones((len(_SHIFTS), len(z)))
        for has, log_s, residues in self._poles(z):
            u = 1j * (1 - np.exp(np.minimum(log_s.real, 100) / 2 + 0.5j * log_s.imag) / mu**0.5)
            counts = u.imag < _BESIDE_THE_CUT
            has[has] = counts
            poles.append((has, u[counts] / step, residues[counts]))
            offsets = u[counts] / step - _SHIFTS[:, None]
            clearance[:, has] = np.minimum(clearance[:, has], abs(offsets - offsets.real.round()))
        chosen, values = clearance.argmax(axis=0), np.empty_like(z)
        for shift in range(len(_SHIFTS)):
            own = np.flatnonzero(chosen == shift)
            for batch in np.array_split(own, 1 + len(own) // _BATCH):
                values[batch] = (weights[shift] / (powers[shift] - z[batch, None])).sum(axis=1)
        for has, position, residues in poles:
            # The share of the residue that the rule lacks: all of it far outside the parabola.
            offset = position - _SHIFTS[chosen[has]]
            values[has] += residues / (1 - np.exp(-2j * math.pi * offset))
        return values

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        return apply_analytic(self, H, v)


@public
def mittag_leffler(alpha: float, beta: float = 1) -> Function:
    """The Mittag-Leffler function E(z) = Σ zᵏ/Γ(αk + β).

    With the Caputo derivative of order α ≤ 1, the equation D^α u = Au has the solution u(t) = E(t^α
    A)u(0).

    Parameters
    ----------
    alpha : float
        In (0, 2].
    beta : float
        From -20 to 100.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If alpha or beta is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> np.allclose(sf.functions.mittag_leffler(2)(-9.0), np.cos(3))
    True
    """
    alpha, beta = real_parameter("alpha", alpha), real_parameter("beta", beta)
    if not 0 < alpha <= 2:
        raise ValueError(f"mittag_leffler needs 0 < alpha ≤ 2, not {alpha!r}")
    if not _LEAST_BETA <= beta <= _MOST_BETA:
        raise ValueError(f"beta must lie between {_LEAST_BETA} and {_MOST_BETA}, not {beta!r}")
    if alpha == 1 and beta >= 1 and beta.is_integer():
        return phi(int(beta) - 1)
    return MittagLeffler(alpha, beta)
