"""Powers and logarithms, whose principal branches are cut along the negative real axis."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ..core import Array
from ..core.public import documented, public
from . import schur
from .base import Function, Singularity, cut_up_to, real_parameter, rounded_zeros
from .density import Density
from .exponential import expm
from .integral import Integral

_NEGLIGIBLE_NILPOTENT = 1e-12
"""Relative to H, a nilpotent block below this size is taken for rounding in the Schur form."""


def _log_density(s: Array) -> Array:
    return np.asarray(1 / (1 + s))


def _power_density(beta: float, s: Array) -> Array:
    return np.asarray(math.sin(math.pi * min(beta, 1 - beta)) / math.pi * s**-beta)


_LOG_DENSITY = Density(_log_density, exact_exponents=(0.0, -1.0))
_LOG1P_DENSITY = Density(np.reciprocal, start=1.0, exact_exponents=(0.0, -1.0))


class Branched(Function):
    """A function with a branch cut along the real axis, from -∞ to a branch point.

    Its value on a matrix comes from the Schur form.
    """

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return cut_up_to(0.0)

    @abstractmethod
    def _triangular(self, T: Array) -> Array:
        """Return f(T) for a triangular T that has no eigenvalue at the branch point."""

    def _matrix(self, H: Array) -> Array:
        T, Q = schur.complex_schur(H)
        at_zero = rounded_zeros(T.diagonal(), H) & (self.singularities == cut_up_to(0.0))
        if not schur.is_defined(self, np.where(at_zero, 0, T.diagonal()), H):
            return np.full_like(H, np.nan)

        def on_null_space(N: Array) -> Array:
            # f has no derivative at the branch point, so it is undefined on a Jordan block there.
            semisimple = np.abs(N).max() <= _NEGLIGIBLE_NILPOTENT * np.abs(H).max()
            return np.eye(len(N)) * (self(0.0) if semisimple else np.nan)

        F = schur.split(T, at_zero, on_null_space, self._triangular)
        return np.asarray(Q @ F @ Q.conj().T)


@dataclass(frozen=True, repr=False)
class Power(Branched):
    """The function z^α."""

    alpha: float

    @property
    def name(self) -> str:
        names = {0.5: "sqrt", -0.5: "invsqrt", -1.0: "inverse"}
        return names.get(self.alpha, f"power({_number_text(self.alpha)})")

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        if not self.alpha.is_integer():
            return cut_up_to(0.0)
        return (Singularity((0.0, 0.0), (0.0, 0.0), "pole"),) if self.alpha < 0 else ()

    @property
    def integral(self) -> Integral | None:
        if self.alpha < -1 or (self.alpha >= 0 and self.alpha.is_integer()):
            return None
        integer_part = max(0, math.ceil(self.alpha))
        return replace(inverse_power_form(integer_part - self.alpha), power=integer_part)

    def _values(self, z: Array) -> Array:
        values: Array
        if abs(self.alpha) == 0.5:
            values = np.sqrt(z) if self.alpha > 0 else 1 / np.sqrt(z)
        elif np.isrealobj(z) or self.alpha.is_integer():
            values = z**self.alpha
        else:  # exp(alpha log z) would lose digits in proportion to log |z|.
            values = np.abs(z) ** self.alpha * np.exp(1j * self.alpha * np.angle(z))
        if self.alpha < 0:
            values[z == 0] = np.inf
        return values

    def _matrix(self, H: Array) -> Array:
        if not self.alpha.is_integer():
            return super()._matrix(H)
        try:
            return np.linalg.matrix_power(H, int(self.alpha)).copy()
        except np.linalg.LinAlgError:
            return np.full_like(H, np.nan)

    def _triangular(self, T: Array) -> Array:
        if abs(self.alpha) == 0.5:
            root = schur.square_root(T)
            return root if self.alpha > 0 else schur.inverse_of(root)
        integer_part = int(self.alpha)
        fractional_power = expm((self.alpha - integer_part) * Log()._triangular(T))
        return np.asarray(np.linalg.matrix_power(T, integer_part) @ fractional_power)


@lru_cache(maxsize=128)
def inverse_power_form(beta: float) -> Integral:
    """Return the Stieltjes form z^-β = sin(πβ) / π ∫ s^-β / (z + s) ds, for 0 < β < 1.

    For β = 1 the measure is a unit mass at s = 0.
    """
    density = Density(partial(_power_density, beta), exact_exponents=(-beta, -beta))
    return Integral(Power(-beta), density if beta < 1 else None)


@public
def power(alpha: float) -> Function:
    """The function z^α, on the principal branch.

    Unless α is an integer, the spectrum must avoid the negative axis, so pass -Laplacian.

    Parameters
    ----------
    alpha : float
        Any real exponent.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If alpha is not real and finite.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> sf.funmv(sf.functions.power(-1.5), np.diag([1.0, 4.0]), [1, 1]).value.round(6)
    array([1.   , 0.125])
    """
    return Power(real_parameter("alpha", alpha))


@dataclass(frozen=True, repr=False)
class Log(Branched):
    @property
    def name(self) -> str:
        return "log"

    @property
    def integral(self) -> Integral:
        return Integral(LogQuotient(), _LOG_DENSITY, power=1, root=1.0)

    def _values(self, z: Array) -> Array:
        return np.asarray(np.log(z))

    def _triangular(self, T: Array) -> Array:
        L = schur.logarithm(T, T - np.eye(len(T)))[0]
        np.fill_diagonal(L, np.log(T.diagonal()))
        return L


@dataclass(frozen=True, repr=False)
class LogQuotient(Branched):
    """The function log(z) / (z - 1), which is the Stieltjes factor of the logarithm."""

    @property
    def name(self) -> str:
        return "log_quotient"

    @property
    def integral(self) -> Integral:
        return Integral(self, _LOG_DENSITY)

    def _values(self, z: Array) -> Array:
        values: Array = np.log(z) / (z - 1)
        values[np.abs(z - 1) < 1e-17] = 1.0
        values[z == 0] = np.inf
        values[z == np.inf] = 0.0
        return values

    def _triangular(self, T: Array) -> Array:
        return schur.logarithm(T, T - np.eye(len(T)))[1]


@dataclass(frozen=True, repr=False)
class Log1pOverZ(Branched):
    @property
    def name(self) -> str:
        return "log1p_over_z"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return cut_up_to(-1.0)

    @property
    def integral(self) -> Integral:
        return Integral(self, _LOG1P_DENSITY)

    def _values(self, z: Array) -> Array:
        # The rounding error in 1 + z cancels between numerator and denominator.
        u = z.copy()
        u.real += 1
        return LogQuotient()._values(u)

    def _triangular(self, T: Array) -> Array:
        return schur.logarithm(np.eye(len(T)) + T, T)[1]


@dataclass(frozen=True, repr=False)
class ExpPower(Function):
    """The function exp(-z^α)."""

    alpha: float

    @property
    def name(self) -> str:
        return f"exp_power({_number_text(self.alpha)})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return Power(self.alpha).singularities

    @property
    def peak_width(self) -> float:
        return 1.0

    def _values(self, z: Array) -> Array:
        return np.asarray(np.exp(-Power(self.alpha)._values(z)))

    def _matrix(self, H: Array) -> Array:
        if not self.alpha.is_integer():
            return expm(-Power(self.alpha).matrix(H))
        # A full matrix would lose digits in proportion to ‖H‖^α, and a triangular one does not.
        T, Q = schur.complex_schur(H)
        return np.asarray(Q @ expm(-Power(self.alpha).matrix(T)) @ Q.conj().T)


@public
def exp_power(alpha: float) -> Function:
    """The function exp(-z^α), which solves fractional diffusion, u' = -A^α u.

    Parameters
    ----------
    alpha : float
        A positive exponent.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If alpha is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> np.allclose(sf.functions.exp_power(0.5)(9.0), np.exp(-3))
    True
    """
    if real_parameter("alpha", alpha) <= 0:
        raise ValueError(f"alpha must be positive in exp_power, not {alpha!r}")
    return ExpPower(float(alpha))


def _number_text(x: float) -> str:
    """Return x as text, without a trailing ".0"."""
    return repr(x).removesuffix(".0")


sqrt: Function = documented(
    Power(0.5),
    """The square root, √z. `funmv` raises ValueError if A has a negative eigenvalue.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sqrt, np.diag([4, 9]), [1, 1]).value
    >>> np.allclose(value, [2, 3])
    True
    """,
)
invsqrt: Function = documented(
    Power(-0.5),
    """The inverse square root, 1/√z. `funmv` raises ValueError for an eigenvalue z ≤ 0.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.invsqrt, np.diag([4, 25]), [1, 1]).value
    >>> np.allclose(value, [0.5, 0.2])
    True
    """,
)
inverse: Function = documented(
    Power(-1.0),
    """The inverse, 1/z, which solves Ax = b. `funmv` raises ValueError if A is singular.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.inverse, np.diag([4, 5]), [1, 1]).value
    >>> np.allclose(value, [0.25, 0.2])
    True
    """,
)
log: Function = documented(
    Log(),
    """The natural logarithm, log(z). `funmv` raises ValueError for an eigenvalue z ≤ 0.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.log, np.diag([1, np.e]), [1, 1]).value
    >>> np.allclose(value, [0, 1])
    True
    """,
)
log1p_over_z: Function = documented(
    Log1pOverZ(),
    """The function log(1 + z)/z. `funmv` raises ValueError for an eigenvalue z ≤ -1.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.log1p_over_z, np.diag([0, 1]), [1, 1]).value
    >>> np.allclose(value, [1, np.log(2)])
    True
    """,
)
