"""Boundary values as a forcing, and telling a function of time from one of the coordinates."""

import inspect
import warnings
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ..core import Array, Operator, Unchecked
from ..core.matrices import TIME_NAMES
from ..core.public import users_stack_level

_COORDINATE_NAMES = ("x", "r")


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


def source(A: Operator, alpha: float, values: Unchecked, wall: Unchecked) -> Array:
    if values is None and wall is None:
        return np.zeros(A.shape[0], A.dtype)
    if alpha != 1 or not isinstance(A.unwrap()[1], _HasBoundaries):
        raise ValueError(
            "boundary values need an operator on a Grid and alpha=1; otherwise add their"
            " source term to g"
        )
    given = (0.0 if own is None else own for own in (values, wall))
    return np.asarray(A.boundary_source(*given)).reshape(-1)
