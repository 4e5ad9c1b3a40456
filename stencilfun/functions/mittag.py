"""The Mittag-Leffler function.

Near zero it is summed as a power series. Elsewhere it comes from the inverse Laplace transform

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

_MIN_BETA, _MAX_BETA = -20, 100  # Outside this range the gamma functions overflow or underflow.
_SERIES_RADIUS = 0.5
_SERIES_TERMS = 64
_FAR_POLE = 60
"""If β is small and the poles have |s| above this, the asymptotic series reaches rounding level."""
_MAX_ASYMPTOTIC_TERMS = 120
_DECAY = 42  # The trapezoidal rule ends where the integrand has fallen by the factor e^_DECAY.
_LONGEST_STEP = 0.07
"""The longest step in u on the parabola s = μ(1 + iu)², for which the cut lies at Im u = 1."""
_STEP_PER_WIDTH = 0.25
"""The longest step in u as a fraction of the integrand's width, which is 1/√μ."""
_NEAR_THE_CUT = 0.6
"""A pole with Im u above this has no effect on the rule. It is left out, as its residue may be
huge."""
_SHIFTS = np.array([0, 1 / 3, 2 / 3])
"""Shifts of the nodes, in steps. There are at most two poles, so one shift keeps clear of both."""
_BATCH = 256  # The rule is applied to this many points at once, which keeps the temporaries small.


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
        alpha, beta = self.alpha, self.beta
        size = np.abs(z)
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
        """The asymptotic series is used where the poles have at least this modulus |s|."""
        return _FAR_POLE + 2 * abs(self.beta)

    def _coefficients(self, k: Array) -> Array:
        """Return 1/Γ(αk + β) for each k."""
        from scipy.special import rgamma

        return np.asarray(rgamma(self.alpha * k + self.beta))

    def _poles(self, z: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the poles s of the integrand, which solve s^α = z, for each branch of arg z.

        An item holds the mask of those z that have a pole on this branch, and for these z the
        values of log s and the residues e^s s^(1-β) / α.
        """
        for turn in (-1, 0, 1) if self.alpha > 1 else (0,):
            angle = np.angle(z) + math.tau * turn
            # On the cut itself there is only one pole, from whichever side z comes.
            angle = np.where(angle == -math.pi, math.pi, angle) if self.alpha == 1 else angle
            has_pole = (-math.pi * self.alpha < angle) & (angle <= math.pi * self.alpha)
            size, angle = np.abs(z[has_pole]), angle[has_pole] / self.alpha
            log_s = np.log(size) / self.alpha + 1j * angle
            radius, cosine = size ** (1 / self.alpha), np.sin(math.pi / 2 - np.abs(angle))
            # The real and imaginary parts of s are formed separately, to avoid products 0·∞.
            exponent = np.empty(len(size), complex)
            exponent.real = np.where(cosine == 0, 0, radius * cosine)
            exponent.imag = np.where(np.isfinite(radius), radius * np.sin(angle), 0)
            yield has_pole, log_s, np.exp(exponent + (1 - self.beta) * log_s - math.log(self.alpha))

    def _asymptotic(self, z: Array) -> Array:
        """Return the asymptotic series -Σ z^-k / Γ(β - αk), plus the residues at the poles."""
        # The terms shrink while αk < |s|.
        count = min(math.ceil(0.75 * self._far_pole / self.alpha), _MAX_ASYMPTOTIC_TERMS)
        values = -polyval(1 / z, self._coefficients(-np.arange(1, count + 1))) / z + 0j
        for has_pole, _, residues in self._poles(z):
            values[has_pole] += residues
        return np.asarray(values)

    @cached_property
    def _parabola(self) -> tuple[float, float, Array, Array]:
        """The trapezoidal rule on the parabola: μ, the step, s^α at the nodes, and the weights.

        The two arrays have a row for each of the `_SHIFTS`.
        """
        # The parabola passes through the saddle point of e^s s^-β, where the terms cancel least.
        mu = max(self.beta, 1.0)
        step = min(_LONGEST_STEP, _STEP_PER_WIDTH / math.sqrt(mu))
        last = math.ceil(math.sqrt((_DECAY + 4 * max(2 - self.beta, 0)) / mu + 0.1) / step)
        w = 1 + 1j * step * (np.arange(-last, last + 1) + _SHIFTS[:, None])
        s, log_s = mu * w**2, math.log(mu) + 2 * np.log(w)
        weights = np.exp(s + (self.alpha - self.beta) * log_s) * w * (mu * step / math.pi)
        return mu, step, np.exp(self.alpha * log_s), weights

    def _by_quadrature(self, z: Array) -> Array:
        """Return E(z) by the trapezoidal rule on the parabola, corrected for the poles.

        Each z gets the shift of the nodes that keeps them furthest from its poles.
        """
        mu, step, powers, weights = self._parabola
        poles = []
        clearance = np.ones((len(_SHIFTS), len(z)))
        for has_pole, log_s, residues in self._poles(z):
            u = 1j * (1 - np.exp(np.minimum(log_s.real, 100) / 2 + 0.5j * log_s.imag) / mu**0.5)
            affects_rule = u.imag < _NEAR_THE_CUT
            has_pole[has_pole] = affects_rule
            poles.append((has_pole, u[affects_rule] / step, residues[affects_rule]))
            offsets = u[affects_rule] / step - _SHIFTS[:, None]
            clearance[:, has_pole] = np.minimum(
                clearance[:, has_pole], abs(offsets - offsets.real.round())
            )
        chosen = clearance.argmax(axis=0)
        values = np.empty_like(z)
        for shift in range(len(_SHIFTS)):
            indices = np.flatnonzero(chosen == shift)
            for batch in np.array_split(indices, 1 + len(indices) // _BATCH):
                values[batch] = (weights[shift] / (powers[shift] - z[batch, None])).sum(axis=1)
        for has_pole, position, residues in poles:
            # The rule misses this part of the residue, which is all of it far outside the parabola.
            offset = position - _SHIFTS[chosen[has_pole]]
            values[has_pole] += residues / (1 - np.exp(-2j * math.pi * offset))
        return values

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        return apply_analytic(self, H, v)


@public
def mittag_leffler(alpha: float, beta: float = 1) -> Function:
    """The Mittag-Leffler function E(z) = Σ zᵏ/Γ(αk + β).

    With the Caputo derivative of order α ≤ 1, the equation D^α u = Au has the solution
    u(t) = E(t^α A)u(0).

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
    if not _MIN_BETA <= beta <= _MAX_BETA:
        raise ValueError(f"beta must lie between {_MIN_BETA} and {_MAX_BETA}, not {beta!r}")
    if alpha == 1 and beta >= 1 and beta.is_integer():
        return phi(int(beta) - 1)
    return MittagLeffler(alpha, beta)
