"""The exponential and related entire functions.

On a matrix, each of them is computed as a block of the exponential of a larger matrix.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core import EPS, Array
from ..core.arrays import is_scalar, plain
from ..core.public import documented, public
from .base import Function
from .exponential import expm

_NEAR_OVERFLOW = 700.0  # exp overflows just above 709.


@dataclass(frozen=True, repr=False)
class Phi(Function):
    """The function φ_k(z) = Σ z^j / (j + k)!, where φ_0 = exp."""

    k: int

    @property
    def name(self) -> str:
        return f"phi({self.k})" if self.k else "exp"

    @property
    def phi_order(self) -> int:
        return self.k

    def _values(self, z: Array) -> Array:
        if self.k == 0:
            return np.asarray(np.exp(z))
        # The series has shrinking terms inside this radius; the recurrence damps errors outside.
        radius = self.k + 1.0 if self.k > 1 else 1e-5
        near = np.abs(z) < radius
        values = np.empty_like(z)
        values[near] = self._series(z[near], radius)
        values[~near] = self._recurrence(z[~near])
        return values

    def _series(self, z: Array, radius: float) -> Array:
        """Return φ_k(z) by its Taylor series, for |z| below the radius."""
        last, term = self.k, 1.0
        while term > EPS / 16:
            last += 1
            term *= radius / last
        total = np.ones_like(z)
        for j in range(last, self.k, -1):
            total *= z
            total *= 1 / j
            total += 1
        return total * (1 / math.factorial(self.k))

    def _recurrence(self, z: Array) -> Array:
        """Return φ_k(z) by the recurrence φ_(j+1)(z) = (φ_j(z) - 1/j!) / z."""
        if self.k > 8:  # Each step adds a rounding error, so many steps need more precision.
            z = z.astype(np.result_type(z, np.longdouble))
        values: Array = np.expm1(z) / z
        for j in range(1, self.k):
            values -= 1 / math.factorial(j)
            values /= z
        large = z.real > _NEAR_OVERFLOW
        if large.any():  # Here φ_k(z) = exp(z) / z^k, which may be finite though exp(z) is not.
            root = np.exp(z[large] / 4)
            values[large] = np.where(np.isinf(root), np.inf, (root / z[large] ** (self.k / 4)) ** 4)
        return values

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        """Return φ_k(H) v, from the top right block of the exponential of an augmented matrix."""
        if self.k == 0:
            return np.asarray(expm(H) @ v)
        n, width = len(H), v.size // len(H)
        size = np.abs(v).max(initial=0.0) or 1.0
        M = np.zeros((n + self.k * width,) * 2, np.result_type(H, v))
        M[:n, :n] = H
        M[:n, n : n + width] = v.reshape(n, width) / size
        # The superdiagonal 2, ..., k gives k!·φ_k, which is not lost in the rounding of exp(H).
        rows = np.arange(n, len(M) - width)
        M[rows, rows + width] = np.repeat(np.arange(2, self.k + 1), width)
        corner: Array = expm(M)[:n, len(M) - width :]
        return corner.reshape(v.shape) * (size * (1 / math.factorial(self.k)))


@public
def phi(k: int) -> Function:
    """The function φₖ(z) = Σ zʲ/(j + k)!, so that φ₀ = exp and φ₁(z) = (exp(z) - 1)/z.

    Parameters
    ----------
    k : int
        From 0 to 170.

    Returns
    -------
    Function
        To pass as `f` to `funmv`.

    Raises
    ------
    ValueError
        If k is out of range.

    Examples
    --------
    >>> import stencilfun as sf
    >>> sf.functions.phi(2)([0.0, -1e-20])
    array([0.5, 0.5])
    """
    k = plain(k, "the order k of phi")
    if not is_scalar(k) or isinstance(k, complex) or not float(k).is_integer() or k < 0:
        raise ValueError(f"the order k of phi must be a non-negative integer, not {k!r}")
    if k > 170:
        raise ValueError(f"the order k of phi can be at most 170, not {k!r}: 1/k! would underflow")
    return Phi(int(k))


@dataclass(frozen=True, repr=False)
class Trigonometric(Function):
    kind: Literal["cos", "sin", "cosh", "sinh"]

    @property
    def name(self) -> str:
        return self.kind

    def _values(self, z: Array) -> Array:
        return np.asarray(getattr(np, self.kind)(z))

    def _matrix(self, H: Array) -> Array:
        # Unlike exp(H) - exp(-H), the blocks of this exponential do not cancel for small H.
        even, odd = _even_and_odd_blocks(H, H if self.kind.endswith("h") else -H)
        return even if self.kind.startswith("cos") else odd


@dataclass(frozen=True, repr=False)
class Sinc(Function):
    @property
    def name(self) -> str:
        return "sinc"

    @property
    def peak_width(self) -> float:
        return 1.0

    def _values(self, z: Array) -> Array:
        return _sine_over_argument(np.sin(z), z)

    def _matrix(self, H: Array) -> Array:
        forward = Phi(1).matrix(1j * H)
        return forward if np.isrealobj(H) else (forward + Phi(1).matrix(-1j * H)) / 2


@dataclass(frozen=True, repr=False)
class Wave(Function):
    """The function cos(√z) or sin(√z) / √z. These are two solutions of u'' = -z u at time 1."""

    kind: Literal["cos_sqrt", "sinc_sqrt"]

    @property
    def name(self) -> str:
        return self.kind

    def _values(self, z: Array) -> Array:
        cosine = self.kind == "cos_sqrt"
        hyperbolic = z < 0 if np.isrealobj(z) else np.zeros(z.shape, bool)
        root = np.sqrt(np.where(hyperbolic, -z, z))
        values: Array = (np.cos if cosine else np.sin)(root)
        values[hyperbolic] = (np.cosh if cosine else np.sinh)(root[hyperbolic])
        return values if cosine else _sine_over_argument(values, root)

    def _matrix(self, H: Array) -> Array:
        balance = max(1.0, math.sqrt(np.linalg.norm(H, 1)))
        even, odd = _even_and_odd_blocks(balance * np.eye(len(H)), -H / balance)
        return even if self.kind == "cos_sqrt" else odd / balance


def _sine_over_argument(sine: Array, z: Array) -> Array:
    """Return sine / z, or its limit 1 where z is so small that the two agree to rounding."""
    return np.where(np.abs(z) < 1e-9, 1.0, sine / z)


def _even_and_odd_blocks(upper: Array, lower: Array) -> tuple[Array, Array]:
    """Return the top left and top right blocks of exp([[0, upper], [lower, 0]])."""
    n, zero = len(upper), np.zeros_like(upper)
    E = expm(np.block([[zero, upper], [lower, zero]]))
    return E[:n, :n], E[:n, n:]


exp: Function = documented(
    Phi(0),
    """The exponential. exp(tA)b solves u' = Au with u(0) = b; `expmv` is short for it.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.exp, np.diag([0, 1]), [1, 1]).value
    >>> np.allclose(value, [1, np.e])
    True
    """,
)
cos: Function = documented(
    Trigonometric("cos"),
    """The cosine, cos(z).

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.cos, np.diag([0, np.pi]), [1, 1]).value
    >>> np.allclose(value, [1, -1])
    True
    """,
)
sin: Function = documented(
    Trigonometric("sin"),
    """The sine, sin(z).

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sin, np.diag([0, np.pi / 2]), [1, 1]).value
    >>> np.allclose(value, [0, 1])
    True
    """,
)
cosh: Function = documented(
    Trigonometric("cosh"),
    """The hyperbolic cosine, cosh(z).

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.cosh, np.diag([0, np.log(2)]), [1, 1]).value
    >>> np.allclose(value, [1, 1.25])
    True
    """,
)
sinh: Function = documented(
    Trigonometric("sinh"),
    """The hyperbolic sine, sinh(z).

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sinh, np.diag([0, np.log(2)]), [1, 1]).value
    >>> np.allclose(value, [0, 0.75])
    True
    """,
)
sinc: Function = documented(
    Sinc(),
    """The function sin(z)/z, without the π of `numpy.sinc`.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sinc, np.diag([0, np.pi]), [1, 1]).value
    >>> np.allclose(value, [1, 0])
    True
    """,
)
cos_sqrt: Function = documented(
    Wave("cos_sqrt"),
    """The function cos(√z), for negative z too. cos(t√A)b solves u'' = -Au from rest.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.cos_sqrt, np.diag([0, np.pi**2]), [1, 1]).value
    >>> np.allclose(value, [1, -1])
    True
    """,
)
sinc_sqrt: Function = documented(
    Wave("sinc_sqrt"),
    """The function sin(√z)/√z, for negative z too. It carries a wave's initial velocity.

    Parameters
    ----------
    z : array_like
        Called by itself, it evaluates the function at each entry.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value = sf.funmv(sf.functions.sinc_sqrt, np.diag([0, np.pi**2]), [1, 1]).value
    >>> np.allclose(value, [1, 0])
    True
    """,
)
