"""Function objects for callables that map a dense matrix X to f(X)."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..core import Array, ScalarFunction
from .base import Function, as_double
from .branched import inverse, log, sqrt
from .entire import cos, cosh, exp, sin, sinh
from .steps import sign
from .wrapped import label

_NAMED = [
    *(
        (getattr(scipy.linalg, f"{f.name}m"), f)
        for f in (exp, sqrt, log, cos, sin, cosh, sinh, sign)
    ),
    (scipy.sparse.linalg.expm, exp),
    (scipy.linalg.inv, inverse),
    (np.linalg.inv, inverse),
]
_BATCH = 16  # Scalar values are computed on diagonal matrices of this order.


@dataclass(frozen=True, repr=False)
class OfMatrices(Function):
    """A user's matrix function X ↦ f(X). Its scalar values are read off diagonal matrices."""

    function: ScalarFunction

    @property
    def name(self) -> str:
        return label(self.function)

    @property
    def known(self) -> bool:
        return False

    @property
    def sampling_density(self) -> float:
        return 1 / 64

    @cached_property
    def real(self) -> bool:
        return not self._evaluate(np.diag([0.37, 1.9, 7.3])).imag.any()

    def _evaluate(self, H: Array) -> Array:
        """Return the callable's value on H, or a matrix of NaN if it fails.

        A failure is not an error, since f is also sampled at points that are not eigenvalues.
        """
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                F = as_double(self.function(H.copy()))
        except (np.linalg.LinAlgError, ValueError, OverflowError):
            return np.full_like(H, np.nan)
        if F.shape != H.shape:
            raise ValueError(f"{self.name} must map a matrix to one of the same shape")
        return F.real if np.abs(F.imag).max() <= 1e-14 * np.abs(F).max() else F

    def _matrix(self, H: Array) -> Array:
        F = self._evaluate(H)
        became_complex = np.isrealobj(H) and np.iscomplexobj(F) and self.real
        return np.full_like(H, np.nan) if became_complex else F

    def _values(self, z: Array) -> Array:
        values = np.empty(len(z), z.dtype if self.real else complex)
        for first in range(0, len(z), _BATCH):
            points = z[first : first + _BATCH]
            diagonal = self._matrix(np.diag(points)).diagonal()
            if not np.isfinite(diagonal).all():  # One singular point can turn all values to NaN.
                diagonal = np.array([self._matrix(np.array([[x]]))[0, 0] for x in points])
            values[first : first + _BATCH] = diagonal
        return values


def from_matrix_function(f: ScalarFunction) -> Function:
    """Return a `Function` for a callable X ↦ f(X), after checking that it is a matrix function.

    SciPy's `expm`, `sqrtm` and the like become the named functions.
    """
    if isinstance(f, Function):
        return f
    if named := next((g for routine, g in _NAMED if routine is f), None):
        return named
    if not callable(f):
        raise TypeError(f"expected a function, but {f!r} is not callable")
    wrapped = OfMatrices(f)
    # For H = [[a, b - a], [0, b]], a matrix function gives [[f(a), f(b) - f(a)], [0, f(b)]].
    (first, corner), (below, last) = wrapped._evaluate(np.array([[0.6, 0.7], [0.0, 1.3]])).tolist()
    if abs(corner - (last - first)) + abs(below) > 1e-4 * (abs(first) + abs(last)):
        raise ValueError(
            f"{wrapped.name} is not a matrix function such as scipy.linalg.expm;"
            " for a scalar function use stencilfun.funmv"
        )
    return wrapped
