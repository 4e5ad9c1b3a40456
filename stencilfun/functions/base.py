"""The base class of function objects, which give f(z), f(H) and the singularities of f."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core import EPS, Array
from ..core.arrays import plain, refuse_units
from ..core.labels import aligned, is_frame, labels_of, square_array
from ..core.public import public
from .integral import Integral

_CHUNK = 1 << 14  # This many points are evaluated at once, so that temporaries stay in cache.


@dataclass(frozen=True)
class Singularity:
    """A closed axis-parallel set, perhaps unbounded, on which a function is not analytic."""

    real: tuple[float, float]
    imag: tuple[float, float]
    kind: Literal["pole", "cut", "jump"]


def cut_up_to(tip: float) -> tuple[Singularity, ...]:
    """Return the singularities of a function whose branch cut is the interval (-∞, tip]."""
    return (Singularity((-math.inf, tip), (0.0, 0.0), "cut"),)


def rightmost_singularity(f: "Function") -> float:
    """Return the largest real part of f's singularities, such as the tip of a cut; 0 if none."""
    return max((singularity.real[1] for singularity in f.singularities), default=0.0)


def as_double(z: ArrayLike) -> Array:
    """Return z as an array of float64 or complex128, and raise an error if it has units."""
    refuse_units(z, "the argument or value of a function")
    array = np.asarray(z)
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64, copy=False)


def real_parameter(name: str, value: float, *, finite: bool = True) -> float:
    """Return the parameter of a function as a float, after checking that it is a real number."""
    value = plain(value, name)
    if not isinstance(value, numbers.Real) or math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be a {'finite ' * finite}real number, not {value!r}")
    return float(value)


def _as_square(H: ArrayLike) -> Array:
    H = as_double(square_array(H, "H") if is_frame(H) else H)
    if H.ndim != 2 or H.shape[0] != H.shape[1]:
        raise ValueError(f"H must be a square matrix, but has shape {H.shape}")
    return H


def _is_hermitian(H: Array) -> bool:
    return np.array_equal(H, H.conj().T)


@public
class Function(ABC):
    """The base class of the named functions: a scalar f, with what methods need to know of it.

    Calling one evaluates it entry by entry. Instances are immutable and equal by value. Results are
    in double precision. Real input gives real output, and so NaN on a branch cut; complex input
    gives the principal value.

    Examples
    --------
    >>> import stencilfun as sf
    >>> f = sf.functions.sqrt
    >>> f([4, 9])
    array([2., 3.])
    >>> f.matrix([[4, 5], [0, 9]])
    array([[2., 1.],
           [0., 3.]])
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The function's name as one would write it, such as ``phi(2)``."""

    @property
    def singularities(self) -> tuple[Singularity, ...]:
        """The sets on which f is not analytic. The list is complete only if `known` is true."""
        return ()

    @property
    def known(self) -> bool:
        """Whether the singularities of f are known. They are not for a plain callable."""
        return True

    @property
    def peak_width(self) -> float:
        """The width of a peak of f at zero that distant samples would miss; ∞ if there is none."""
        return math.inf

    @property
    def sampling_density(self) -> float:
        """The fraction of the usual number of points at which to scan an f that is not `known`.

        It is below 1 if the values of f are expensive.
        """
        return 1.0

    @property
    def real(self) -> bool:
        """Whether f(conj z) = conj f(z)."""
        return True

    @property
    def phi_order(self) -> int | None:
        """The order k if f is phi(k), where exp has the order 0; None for any other function."""
        return None

    @property
    def integral(self) -> Integral | None:
        """The Stieltjes form of f, or None if it has none."""
        return None

    def __repr__(self) -> str:
        return self.name

    def __call__(self, z: ArrayLike) -> Array:
        """Return f at every entry of z."""
        z = as_double(z)
        flat = z.reshape(-1)
        with np.errstate(all="ignore"):
            parts = [self._values(flat[i : i + _CHUNK]) for i in range(0, z.size or 1, _CHUNK)]
        return np.concatenate(parts).reshape(z.shape)

    def matrix(self, H: ArrayLike) -> Array:
        """Return f(H) for a small dense H. It is not finite if f is undefined at an eigenvalue."""
        H = _as_square(H)
        if not np.isfinite(H).all():
            return np.full_like(H, np.nan)
        with np.errstate(all="ignore"):
            if _is_hermitian(H):
                values, Q = self._diagonalize(H)
                return np.asarray((Q * values) @ Q.conj().T)
            F = self._matrix(H)
        return F.real.copy() if np.isrealobj(H) and self.real else F

    def apply(self, H: ArrayLike, v: ArrayLike) -> Array:
        """Return f(H) v, where v is a vector or a block of columns."""
        H, v = _as_square(H), as_double(aligned(v, labels_of(H, "H"), "v"))
        if v.ndim not in (1, 2) or len(v) != len(H):
            raise ValueError(f"v must have {len(H)} rows to match H, but has shape {v.shape}")
        if not (np.isfinite(H).all() and np.isfinite(v).all()):
            return np.full(v.shape, np.nan, np.result_type(H, v))
        with np.errstate(all="ignore"):
            if _is_hermitian(H):
                values, Q = self._diagonalize(H)
                return np.asarray((Q * values) @ (Q.conj().T @ v))
            y = self._apply(H, v)
        return y.real.copy() if np.isrealobj(H) and np.isrealobj(v) and self.real else y

    @abstractmethod
    def _values(self, z: Array) -> Array:
        """Return f at the entries of a flat double-precision array, without changing the array."""

    @abstractmethod
    def _matrix(self, H: Array) -> Array:
        """Return f(H) for a finite matrix H that is not Hermitian."""

    def _apply(self, H: Array, v: Array) -> Array:
        """Return f(H) v for finite H and v, where H is not Hermitian."""
        return np.asarray(self.matrix(H) @ v)

    def _diagonalize(self, H: Array) -> tuple[Array, Array]:
        """Return f at the eigenvalues of the Hermitian H, and the matrix of its eigenvectors."""
        eigenvalues, Q = np.linalg.eigh(H)
        if self.singularities == cut_up_to(0.0):
            eigenvalues[rounded_zeros(eigenvalues, H)] = 0.0
        return self(eigenvalues.astype(H.dtype) if self.known else eigenvalues), Q


def is_entire(f: Function) -> bool:
    """Return whether f is known to be analytic in the whole complex plane."""
    return f.known and not f.singularities


def rounded_zeros(eigenvalues: Array, H: Array) -> Array:
    """Return a mask of the eigenvalues of H that are zero to rounding and have Re λ ≤ 0.

    Rounding may have pushed these from zero onto a branch cut along the negative axis.
    """
    rounding = len(H) * EPS * np.abs(H).sum(axis=0).max(initial=0.0)
    return np.asarray((np.abs(eigenvalues) <= rounding) & (eigenvalues.real <= 0))
