"""Boundary values as a forcing, and telling a function of time from one of the coordinates."""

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
# Of the tolerance. The forcing is largest beside the boundary, and its error may lie anywhere.
_SOURCE_SHARE, _LEAST_RTOL = 1e-4, 1e-12
_NO_STEADY_STATE = (
    "a fractional power acts on u less the steady solution with its boundary values, but there is"
    " none: the fluxes into a closed domain do not add up to zero"
)


@runtime_checkable
class _HasBoundaries(Protocol):
    """A grid operator, or a user's own that does as they do."""

    def boundary_source(self, values: Unchecked, wall: Unchecked) -> Array: ...


def _required(function: Callable[..., object]) -> list[str]:
    """The names of the arguments that must be given, or else of the first that may be."""
    try:
        parameters = [*inspect.signature(function, follow_wrapped=False).parameters.values()]
        if any(own.kind is own.VAR_POSITIONAL for own in parameters[:1]):  # it passes them on
            parameters = [*inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return [""]
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [p.name for p in positional if p.default is p.empty] or [p.name for p in parameters[:1]]


def _names_a_coordinate(function: Callable[..., object]) -> bool:
    """A library's function may call its parameter x whatever it stands for."""
    return inspect.isfunction(function) and _required(function)[0] in _COORDINATE_NAMES


def is_function_of_time(given: object, name: str, axes: int) -> bool:
    """Any function of one argument is, even on a grid with one axis."""
    if not callable(given) or len(_required(given)) != 1:
        return False
    if axes == 1 and _names_a_coordinate(given):
        warnings.warn(
            f"{name} is a function of one argument, and so is taken for one of time. For a function"
            f" f of the coordinate write {name}=lambda t: f; or else call its parameter t",
            stacklevel=users_stack_level(),
        )
    return True


def require_steady(given: Unchecked, name: str, axes: int, moves: bool) -> None:
    """Refuse the functions that `boundary_source` would mistake for ones of the coordinates.

    With one axis a function could be meant either way, unless a function of time has made it.
    """
    for own in given if isinstance(given, list | tuple) else ():
        require_steady(own, name, axes, moves)
    if not callable(given):
        return
    names = _required(given)
    # After the first coordinate, τ is a common name for another.
    names_time = any(own in TIME_NAMES and (own != "tau" or own == names[0]) for own in names)
    if names_time or len(names) > axes or not names:
        coordinates = ", ".join("xyzw"[:axes])
        raise ValueError(
            f"{name} holds a function of ({', '.join(names)}) where one of the coordinates belongs."
            " Values that change in time come from one function of t that returns them all, such"
            f" as `lambda t: (t, 0)` or `lambda t: lambda {coordinates}: t * x`; with several"
            " species it returns their list"
        )
    if axes == 1 and not (moves or _names_a_coordinate(given)):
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

    def __call__(self, values: Unchecked, wall: Unchecked) -> Array:
        if values is None and wall is None:
            return np.zeros(self._A.shape[0], self._A.dtype)
        s = boundary_source(self._A, values, wall)
        return s if self._alpha == 1 else self._under_the_power(s)

    def _under_the_power(self, s: Array) -> Array:
        communicator = self._A.communicator
        if not (largest := communicator.max(np.abs(s).max(initial=0))):
            return s
        unit = s / largest
        # Values that move often only change by a factor, which needs no new solve.
        for sign in (1, -1) if self._latest else ():
            assert self._latest is not None
            known, forcing = self._latest
            if (
                communicator.max(np.abs(unit - sign * known).max(initial=0))
                <= 8 * np.finfo(s.dtype).eps
            ):
                return np.asarray(sign * largest * forcing)
        try:
            steady = self._plans[0].apply([unit.astype(np.result_type(unit, float))]).value
        except Singular:
            raise ValueError(_NO_STEADY_STATE) from None
        self._latest = unit, self._plans[1].apply([steady]).value
        return np.asarray(largest * self._latest[1])

    @cached_property
    def _plans(self) -> list[Sums]:
        """Those of (-A)⁻¹ and (-A)^alpha. They warn only if they miss the run's own tolerance."""
        aim = Options(rtol=max(_SOURCE_SHARE * self._rtol, _LEAST_RTOL))
        promise = Options(rtol=max(self._rtol, _LEAST_RTOL))
        powers = functions.inverse, functions.power(self._alpha)
        return [Sums(self._A, [(Term(f, -1.0),)], aim, (), promise=promise) for f in powers]
