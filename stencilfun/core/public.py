"""Helpers for public names: readable signatures, suggestions for typos, and warning levels."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast, get_args

import numpy as np

from .types import Unchecked

T = TypeVar("T")
_PYTHON_TYPES = {"b": bool, "i": int, "u": int, "f": float, "c": complex}


def widened(value: Unchecked) -> Unchecked:
    """Return a NumPy scalar as a Python number, and anything else unchanged.

    Arithmetic on the scalar would stay in its own type, which may be as narrow as int8 or float16.
    """
    if isinstance(value, np.generic) or (type(value) is np.ndarray and not value.ndim):
        kind = _PYTHON_TYPES.get(value.dtype.kind)
        return kind(value) if kind else value
    return value


def suggestion(given: object, choices: Iterable[object]) -> str:
    """Return ". Did you mean ...?" to end an error message, or "" if no choice is close."""
    names = [choice for choice in choices if isinstance(choice, str)]
    close = isinstance(given, str) and difflib.get_close_matches(given.lower(), names, 1)
    return f". Did you mean {close[0]!r}?" if close else ""


def require_one_of(given: object, choices: Collection[object], name: str) -> None:
    if given not in choices:
        *others, last = map(repr, choices)
        listed = f"{', '.join(others)} or {last}"
        raise ValueError(f"{name} must be {listed}, not {given!r}{suggestion(given, choices)}")


def _without_types(function: Callable[..., Any]) -> inspect.Signature:
    """Return the function's signature without annotations, for `help` to show.

    With the type aliases expanded it would fill a screen. Editors and type checkers read the
    source, so they still see the types.
    """
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()
    ]
    return inspect.Signature(parameters)


def _keywords(function: Callable[..., Any]) -> set[str] | None:
    """Return the names of the keywords that the function takes, or None if it takes any.

    The keywords of `**options` are the keys of its `Unpack[TypedDict]`.
    """
    names = set()
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is not parameter.VAR_KEYWORD:
            names.add(parameter.name)
        elif options := get_args(parameter.annotation):
            names.update(options[0].__annotations__)
        else:
            return None
    return names - {"self", "cls"}


def _checking_keywords(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap the function so that an unknown keyword raises a TypeError with a suggestion."""
    known = _keywords(function)

    @functools.wraps(function)
    def checked(*arguments: Any, **named: Any) -> Any:
        if known is not None and not known.issuperset(named):
            wrong = next(key for key in named if key not in known)
            hint = suggestion(wrong, known) or f". It takes {', '.join(sorted(known)) or 'none'}"
            raise TypeError(f"{name}() got an unexpected keyword argument {wrong!r}{hint}")
        return function(*arguments, **named)

    vars(checked)["__signature__"] = _without_types(function)
    return checked


def _widening(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor so that it receives Python numbers in place of NumPy scalars.

    The object keeps its settings, and would otherwise compute in the scalars' narrow types.
    """

    @functools.wraps(constructor)
    def widening(*arguments: Any, **named: Any) -> None:
        constructor(*map(widened, arguments), **{key: widened(x) for key, x in named.items()})

    return widening


def public(definition: T) -> T:
    """Decorate a public function or class, so that it checks keywords and hides annotations.

    The constructor of a class also converts NumPy scalars to Python numbers.
    """
    if not isinstance(definition, type):
        function = cast(Callable[..., Any], definition)
        return cast(T, _checking_keywords(function, function.__name__))
    for kind in definition.__mro__:
        for member in vars(kind).values() if kind.__module__.startswith("stencilfun") else ():
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function) and "__signature__" not in vars(function):
                _hide_types(function)
    if "__init__" in vars(definition):
        constructor = _widening(vars(definition)["__init__"])
        type.__setattr__(
            definition, "__init__", _checking_keywords(constructor, definition.__name__)
        )
    return definition


def _hide_types(method: Callable[..., Any]) -> None:
    """Remove the annotations from the signature that `help` shows, unless the method is private."""
    if method.__name__.endswith("__") or not method.__name__.startswith("_"):
        vars(method)["__signature__"] = _without_types(method)


def documented(constant: T, text: str) -> T:
    """Give an immutable object a docstring for `help`, and return the object."""
    object.__setattr__(constant, "__doc__", inspect.cleandoc(text))
    return constant


def users_stack_level() -> int:
    """Return the `stacklevel` at which a warning points to the user's line of code."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("stencilfun"):
        frame, level = frame.f_back, level + 1
    return level
