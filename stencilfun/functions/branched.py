"""Powers and logarithms, whose principal branches are cut along the negative real axis."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from . import schur
from .base import Array, Function, Singularity, cut_up_to, real_parameter, rounded_zeros


class _Branched(Function):
    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return cut_up_to(0.0)

    @abstractmethod
    def _triangular(self, T: Array) -> Array:
        """f(T) for triangular T with no eigenvalue at the tip of the cut."""

    def _matrix(self, H: Array) -> Array:
        T, Q = schur.complex_schur(H)
        at_tip = rounded_zeros(T.diagonal(), H) & (self.singularities == cut_up_to(0.0))
        if not schur.is_defined(self, np.where(at_tip, 0, T.diagonal()), H):
            return np.full_like(H, np.nan)

        def on_null_space(N: Array) -> Array:
            # f has no derivative at the tip, so a Jordan block there has no value.
            semisimple = np.abs(N).max() <= 1e-12 * np.abs(H).max()
            return np.full_like(N, 0.0 if semisimple else np.nan)

        F = schur.split(T, at_tip, on_null_space, self._triangular)
        return np.asarray(Q @ F @ Q.conj().T)


@dataclass(frozen=True, repr=False)
class Power(_Branched):
    alpha: float

    @property
    def name(self) -> str:
        names = {0.5: "sqrt", -0.5: "invsqrt", -1.0: "inverse"}
        return names.get(self.alpha, f"power({_plain(self.alpha)})")

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        if not self.alpha.is_integer():
            return cut_up_to(0.0)
        return (Singularity((0.0, 0.0), (0.0, 0.0), "pole"),) if self.alpha < 0 else ()

    def _values(self, z: Array) -> Array:
        values: Array
        if abs(self.alpha) == 0.5:
            values = np.sqrt(z) if self.alpha > 0 else 1 / np.sqrt(z)
        elif np.isrealobj(z) or self.alpha.is_integer():
            values = z**self.alpha
        else:  # exp(alpha log z) would lose digits in proportion to log |z|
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
        whole = int(self.alpha)
        fraction = expm((self.alpha - whole) * Log()._triangular(T))
        return np.asarray(np.linalg.matrix_power(T, whole) @ fraction)


def power(alpha: float) -> Function:
    """z^alpha, on the principal branch, for any real alpha."""
    return Power(real_parameter("alpha", alpha))


@dataclass(frozen=True, repr=False)
class Log(_Branched):
    @property
    def name(self) -> str:
        return "log"

    def _values(self, z: Array) -> Array:
        return np.asarray(np.log(z))

    def _triangular(self, T: Array) -> Array:
        L = schur.logarithm(T, T - np.eye(len(T)))[0]
        np.fill_diagonal(L, np.log(T.diagonal()))
        return L


@dataclass(frozen=True, repr=False)
class Log1pOverZ(_Branched):
    @property
    def name(self) -> str:
        return "log1p_over_z"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return cut_up_to(-1.0)

    def _values(self, z: Array) -> Array:
        # The rounding error in 1 + z cancels between numerator and denominator.
        u = z.copy()
        u.real += 1
        values: Array = np.log(u) / (u - 1)
        values[(np.abs(z) < 1e-17) | (u == 1)] = 1.0
        values[u == 0] = np.inf
        values[u == np.inf] = 0.0
        return values

    def _triangular(self, T: Array) -> Array:
        return schur.logarithm(np.eye(len(T)) + T, T)[1]


@dataclass(frozen=True, repr=False)
class ExpPower(Function):
    alpha: float

    @property
    def name(self) -> str:
        return f"exp_power({_plain(self.alpha)})"

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        return Power(self.alpha).singularities

    def _values(self, z: Array) -> Array:
        return np.asarray(np.exp(-Power(self.alpha)._values(z)))

    def _matrix(self, H: Array) -> Array:
        P = Power(self.alpha).matrix(H)
        return np.asarray(expm(-P)) if np.isfinite(P).all() else np.full_like(H, np.nan)


def exp_power(alpha: float) -> Function:
    """exp(-z^alpha) for alpha > 0, the propagator of fractional diffusion."""
    if real_parameter("alpha", alpha) <= 0:
        raise ValueError(f"alpha must be positive in exp_power, not {alpha!r}")
    return ExpPower(float(alpha))


def _plain(x: float) -> str:
    return repr(x).removesuffix(".0")


sqrt: Function = Power(0.5)
invsqrt: Function = Power(-0.5)
inverse: Function = Power(-1.0)
log: Function = Log()
log1p_over_z: Function = Log1pOverZ()
