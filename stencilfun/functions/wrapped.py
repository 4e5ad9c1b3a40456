"""Function objects for plain callables that act entry by entry."""

import contextlib
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core import Array, ScalarFunction
from ..core.arrays import HasUnits, refuse_units
from .base import Function, as_double
from .branched import exp_power, log, power, sqrt
from .contour import apply_analytic
from .entire import cos, cosh, exp, phi, sin, sinh
from .steps import sign

_NAMED = {getattr(np, f.name): f for f in (exp, sqrt, log, cos, sin, cosh, sinh, sign)}
_FAMILIES: tuple[object, ...] = (exp_power, phi, power)
_PROBES = np.outer([1, -1], [1.1e-3, 0.37, 0.83, 1.9, 7.3, 61.0, 1.3e3, 1.7e6, 1.9e12]).ravel()
"""The points at which a callable is tried, to see whether it is vectorised and real."""


def evaluate(function: ScalarFunction, z: Array) -> Array:
    """Return the values of a user's callable on a copy of z, after checking their shape."""
    with np.errstate(all="ignore"):
        returned = function(z.copy())
    refuse_units(returned, "the value of the function")
    values = np.asarray(returned)
    if values.dtype.kind not in "biufc" or values.shape not in ((), z.shape):
        raise TypeError(
            f"{label(function)} must be vectorised and return one number for each entry, but gave "
            f"{values.dtype} of shape {values.shape} for an argument of shape {z.shape}"
        )
    if values.shape != z.shape and z.size > 1:  # This is a constant, or a reduction such as sum.
        ends = [evaluate(function, end) for end in (z[:1], z[-1:])]
        if not all(np.array_equal(end[0], values, equal_nan=True) for end in ends):
            raise TypeError(
                f"{label(function)} must be vectorised, but reduces an array to a number"
            )
    return np.broadcast_to(as_double(values), z.shape)


def accepted_values(function: ScalarFunction, points: Array) -> Array:
    """Return the callable's values at the points, or an empty array if it refuses the points.

    Raise TypeError if it is not vectorised.
    """
    if not callable(function):
        raise TypeError(f"expected a function, but {function!r} is not callable")
    try:
        return evaluate(function, points)
    except HasUnits:
        raise
    except (TypeError, ValueError) as error:
        # An interpolant may refuse points outside its table, which is no fault.
        if isinstance(error, ValueError) and not _takes_one_at_a_time(function, points):
            return np.empty(0)
        raise TypeError(
            f"{label(function)} is not vectorised: it must map an array to an array of the same "
            f"shape. Use NumPy's functions or numpy.vectorize. ({error})"
        ) from error


def _takes_one_at_a_time(function: ScalarFunction, points: Array) -> bool:
    """Return whether the callable accepts some point alone, but not two copies of it.

    That is how a scalar function with a test such as `if z > 0` behaves.
    """

    def accepts(z: Array) -> bool:
        with contextlib.suppress(ValueError, TypeError, ArithmeticError):
            return evaluate(function, z) is not None
        return False

    return any(accepts(np.full(1, z)) and not accepts(np.full(2, z)) for z in points)


def is_off_axis(values: Array) -> Array:
    """Return a mask of the values whose imaginary part is too large to be a rounding error."""
    return np.asarray(np.abs(values.imag) > np.maximum(1e-10 * np.abs(values), 1e-300))


def label(function: object) -> str:
    """Return the name by which messages refer to a callable."""
    return str(getattr(function, "__name__", None) or repr(function))


@dataclass(frozen=True, repr=False)
class Wrapped(Function):
    """A user's vectorised callable, whose singularities are unknown."""

    function: ScalarFunction
    is_complex: bool = False
    """Whether it is known to be complex at a real point, though it may be real at `_PROBES`."""

    def __hash__(self) -> int:
        return hash(type(self.function))  # Callables such as numpy.poly1d are not hashable.

    @property
    def name(self) -> str:
        return label(self.function)

    @property
    def known(self) -> bool:
        return False

    @cached_property
    def real(self) -> bool:
        values = accepted_values(self.function, _PROBES)
        values = values[np.isfinite(values)]
        return not self.is_complex and bool((np.abs(values.imag) <= 1e-14 * np.abs(values)).all())

    def _values(self, z: Array) -> Array:
        if np.iscomplexobj(z):
            return self._complex_values(z).astype(complex)
        values = evaluate(self.function, z)
        if np.iscomplexobj(values) and self.real:
            # Dropping an imaginary part that `_PROBES` missed would give a wrong answer silently.
            return np.where(is_off_axis(values), np.nan, values.real)
        return values

    def _complex_values(self, z: Array) -> Array:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                return evaluate(self.function, z)
        except (TypeError, np.exceptions.ComplexWarning) as error:
            raise ValueError(
                f"{self.name} accepts only real numbers, so it can be applied only to a "
                "Hermitian matrix"
            ) from error

    def _matrix(self, H: Array) -> Array:
        return self._apply(H, np.eye(len(H)))

    def _apply(self, H: Array, v: Array) -> Array:
        # A step function looks analytic near each eigenvalue. But it is real off the real axis
        # too, which an analytic function can only be if it is constant.
        values = self._complex_values(np.append(np.linalg.eigvals(H), _PROBES) + 0.1j)
        if np.isrealobj(values) and (values != values[0]).any():
            raise ValueError(
                f"{self.name} is not analytic, so it can be applied only to a Hermitian matrix"
            )
        return apply_analytic(self, H, v)


def as_function(f: Function | ScalarFunction) -> Function:
    """Return f as a `Function`. NumPy's exp, sqrt, log and the like become the named ones."""
    if isinstance(f, Function):
        return f
    if isinstance(f, np.ufunc) and f in _NAMED:
        return _NAMED[f]
    if any(f is family for family in _FAMILIES):
        raise TypeError(f"{label(f)} takes a parameter: pass {label(f)}(2), for example")
    accepted_values(f, _PROBES)
    return Wrapped(f)
