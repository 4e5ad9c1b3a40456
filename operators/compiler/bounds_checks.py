"""A copy of a user's Numba function with bounds checks in it, and in all that it calls.

Numba's `boundscheck` covers one function alone, and a helper keeps the flags that it was given.
"""

import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.extending import is_jitted


def with_bounds_checks(function: Callable[..., Any], **flags: Any) -> Any:
    """Return the compiled copy. `flags` are further arguments for `numba.njit`."""
    return _Copier(flags).copy(function)


def names_in(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that the code reads, with those of its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def _is_jitable(function: Callable[..., Any]) -> bool:
    """Whether Numba compiles the function's own body, as after `register_jitable`."""
    try:
        templates = numba.njit(function).typingctx.resolve_value_type(function).templates
        return any("register_jitable" in own._overload_func.__qualname__ for own in templates)
    except Exception:  # not registered, or by names that Numba has changed: leave it unchecked
        return False


class _Copier:
    def __init__(self, flags: dict[str, Any]) -> None:
        self.flags = flags
        self.copies: dict[Callable[..., Any], Any] = {}

    def copy(self, helper: Any) -> Any:
        if helper in self.copies:
            return self.copies[helper]
        function = getattr(helper, "py_func", helper)
        names, module = set(names_in(function.__code__)), function.__globals__
        # Compiled code lives as long as the process, and must not keep other globals alive.
        scope = {name: module[name] for name in {*names, "__name__"} & module.keys()}
        scope["__builtins__"] = function.__builtins__
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        twin = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        # It is entered before its own helpers are, since one of them may call it back.
        declared = getattr(helper, "locals", {})
        flags = {"error_model": "numpy", "boundscheck": True, "forceinline": not self.copies}
        checked = numba.njit(twin, locals=declared, **flags, **self.flags)
        self.copies[helper] = checked
        scope.update({name: self._checked(scope[name], names) for name in names & scope.keys()})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._checked(original.cell_contents, names)
        if not getattr(helper, "_can_compile", True):  # its signatures convert what passes through
            for signature in helper.nopython_signatures:
                checked.compile(signature)
            checked.disable_compile()
        return checked

    def _checked(self, value: Any, names: set[str], within: tuple[Any, ...] = ()) -> Any:
        if is_jitted(value) or (inspect.isfunction(value) and _is_jitable(value)):
            return self.copy(value)
        if type(value) is tuple:
            return tuple(self._checked(item, names, within) for item in value)
        if inspect.ismodule(value) and value not in within:
            members = {name: vars(value)[name] for name in names & vars(value).keys()}
            checked = {n: self._checked(x, names, (*within, value)) for n, x in members.items()}
            if any(checked[name] is not members[name] for name in members):
                stand_in = types.ModuleType(value.__name__)
                vars(stand_in).update(members, **checked)
                return stand_in
        return value
