"""Turns non-zero boundary values into a source term of the equation.

Values may be given as a function of time or of the coordinates. This file also tells the two apart.
`values` are those on the faces of the grid, and `wall` is the value just outside its mask.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from .. import functions
from ..core import Array, Operator, Unchecked
from ..core.matrices import TIME_NAMES
from ..core.public import users_stack_level
from ..method import Singular, Term
from ..options import Options
from ..sums import Sums

_COORDINATE_NAMES = ("x", "r")
_SOURCE_RTOL_FACTOR = 1e-4
"""A fractional source is computed to this fraction of the run's rtol. It is very large beside the
boundary, but its error may lie anywhere."""
_LEAST_RTOL = 1e-12
"""Rounding would keep the solves for that source from a tighter tolerance."""
_SAME_SOURCE_EPS = 8
"""Two normalised sources count as equal if they differ by at most this multiple of eps."""
_NO_STEADY_STATE = (
    "a fractional power acts on u minus the steady solution with its boundary values, but there is"
    " none: the fluxes into a closed domain do not add up to zero"
)


@runtime_checkable
class _HasBoundaries(Protocol):
    """An operator that can turn boundary values into a source, as those on a grid can."""

    def boundary_source(self, values: Unchecked, wall: Unchecked) -> Array: ...


def _argument_names(function: Callable[..., object]) -> list[str]:
    """Return the names of the required positional parameters, or else that of the first parameter.

    A function whose signature cannot be read is taken to have one argument, without a name.
    """
    try:
        parameters = [*inspect.signature(function, follow_wrapped=False).parameters.values()]
        if parameters and parameters[0].kind is inspect.Parameter.VAR_POSITIONAL:
            # This is a wrapper that passes its arguments on, so the wrapped function decides.
            parameters = [*inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return [""]
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [p.name for p in positional if p.default is p.empty] or [p.name for p in parameters[:1]]


def _names_a_coordinate(function: Callable[..., object]) -> bool:
    """Tell whether this is a plain Python function whose first argument is called x or r.

    Other callables do not count: a spline calls its argument x, whatever that stands for.
    """
    return inspect.isfunction(function) and _argument_names(function)[0] in _COORDINATE_NAMES


def is_function_of_time(given: object, name: str, axes: int) -> bool:
    """Tell whether the argument `name` is a function of time, on a grid with this many axes.

    Every function of one argument is taken for a function of time. On a grid with one axis that may
    be a mistake, so there is a warning if the argument is named like a coordinate.
    """
    if not callable(given) or len(_argument_names(given)) != 1:
        return False
    if axes == 1 and _names_a_coordinate(given):
        warnings.warn(
            f"{name} is a function of one argument, and so is taken for one of time. For a function"
            f" f of the coordinate write {name}=lambda t: f; or else call its parameter t",
            stacklevel=users_stack_level(),
        )
    return True


def require_steady(given: Unchecked, name: str, axes: int, is_unambiguous: bool) -> None:
    """Raise if `given` holds a function that `boundary_source` would mistake for one of position.

    With one axis, a function of one argument could be meant either way, and draws a warning. There
    is none if `is_unambiguous`: a function of time has returned `given`, or the problem is steady.
    """
    if isinstance(given, list | tuple):
        for entry in given:
            require_steady(entry, name, axes, is_unambiguous)
    if not callable(given):
        return
    names = _argument_names(given)
    # After the first coordinate, τ is a common name for another.
    names_time = any(word in TIME_NAMES and (word != "tau" or word == names[0]) for word in names)
    fits_grid = 0 < len(names) <= axes
    if names_time or not fits_grid:
        coordinates = ", ".join("xyzw"[:axes])
        raise ValueError(
            f"{name} holds a function of ({', '.join(names)}) where one of the coordinates belongs."
            " Values that change in time come from one function of t that returns them all, such"
            f" as `lambda t: (t, 0)` or `lambda t: lambda {coordinates}: t * x`; with several"
            " species it returns their list"
        )
    if axes == 1 and not (is_unambiguous or _names_a_coordinate(given)):
        warnings.warn(
            f"a function f within {name} is taken for one of position; `lambda x: f(x)` says so."
            f" For one of time write {name}=lambda t: (f(t), 0), or return the species' list",
            stacklevel=users_stack_level(),
        )


def boundary_source(A: Operator, values: Unchecked, wall: Unchecked) -> Array:
    """Return the flat vector s for which Au + s is the operator with these boundary values."""
    if not isinstance(A.unwrap()[1], _HasBoundaries):
        raise ValueError(
            "boundary values need an operator on a Grid. For any other, and alpha=1, add their"
            " source term to the right side"
        )
    given = (0.0 if part is None else part for part in (values, wall))
    return np.asarray(A.boundary_source(*given)).reshape(-1)


class BoundarySource:
    """The forcing that boundary values add to u' = -(-A)^alpha·u, in a run with this `rtol`.

    The power acts on u - w, where w is the steady solution with those values: Aw + s = 0. So the
    forcing is (-A)^alpha·w, which for alpha = 1 is s.
    """

    def __init__(self, A: Operator, alpha: float, rtol: float) -> None:
        self._A, self._alpha, self._rtol = A, alpha, rtol
        self._latest: tuple[Array, Array] | None = None
        """The latest s, scaled to a largest entry of 1, and its fractional source."""

    def __call__(self, values: Unchecked, wall: Unchecked) -> Array:
        if values is None and wall is None:
            return np.zeros(self._A.shape[0], self._A.dtype)
        s = boundary_source(self._A, values, wall)
        return s if self._alpha == 1 else self._fractional_source(s)

    def _fractional_source(self, s: Array) -> Array:
        """Return (-A)^alpha·w, where Aw + s = 0."""
        communicator = self._A.communicator
        if not (largest := communicator.max(np.abs(s).max(initial=0))):
            return s
        normalised = s / largest
        # Values that depend on time often change only by a factor, which needs no new solve.
        if self._latest is not None:
            former_normalised, forcing = self._latest
            for sign in (1, -1):
                mismatch = communicator.max(
                    np.abs(normalised - sign * former_normalised).max(initial=0)
                )
                if mismatch <= _SAME_SOURCE_EPS * np.finfo(s.dtype).eps:
                    return np.asarray(sign * largest * forcing)
        inverse, power = self._plans
        try:
            steady = inverse.apply([normalised.astype(np.result_type(normalised, float))]).value
        except Singular:
            raise ValueError(_NO_STEADY_STATE) from None
        self._latest = normalised, power.apply([steady]).value
        return np.asarray(largest * self._latest[1])

    @cached_property
    def _plans(self) -> list[Sums]:
        """The plans of (-A)⁻¹ and (-A)^alpha. They warn only if they miss the run's tolerance."""
        aim = Options(rtol=max(_SOURCE_RTOL_FACTOR * self._rtol, _LEAST_RTOL))
        promise = Options(rtol=max(self._rtol, _LEAST_RTOL))
        powers = functions.inverse, functions.power(self._alpha)
        return [Sums(self._A, [(Term(f, -1.0),)], aim, (), promise=promise) for f in powers]
