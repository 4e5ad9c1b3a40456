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
    """Yield the globals and attributes that the code reads, with those of its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def _is_jitable(function: Callable[..., Any]) -> bool:
    """Tell whether Numba compiles the function's own body, as after `register_jitable`."""
    try:
        templates = numba.njit(function).typingctx.resolve_value_type(function).templates
        return any(
            "register_jitable" in template._overload_func.__qualname__ for template in templates
        )
    except Exception:  # It is not registered, or Numba's private names have changed.
        return False


class _Copier:
    """Makes one bounds-checked copy of each function that a user's function reaches."""

    def __init__(self, flags: dict[str, Any]) -> None:
        self.flags = flags
        self.copies: dict[Callable[..., Any], Any] = {}

    def copy(self, helper: Any) -> Any:
        """Return a function's compiled copy, whose globals and closure refer to such copies."""
        if helper in self.copies:
            return self.copies[helper]
        function = getattr(helper, "py_func", helper)
        names = set(names_in(function.__code__))
        module = function.__globals__
        # Compiled code lives as long as the process, and must not keep other globals alive.
        scope = {name: module[name] for name in {*names, "__name__"} & module.keys()}
        scope["__builtins__"] = function.__builtins__
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        twin = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        declared = getattr(helper, "locals", {})
        flags = {"error_model": "numpy", "boundscheck": True, "forceinline": not self.copies}
        checked = numba.njit(twin, locals=declared, **flags, **self.flags)
        # The copy is recorded before its helpers are copied, since one of them may call it back.
        self.copies[helper] = checked
        scope.update({name: self._checked(scope[name], names) for name in names & scope.keys()})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._checked(original.cell_contents, names)
        # Explicit signatures convert the arguments and the result, so the copy must keep them.
        if not getattr(helper, "_can_compile", True):
            for signature in helper.nopython_signatures:
                checked.compile(signature)
            checked.disable_compile()
        return checked

    def _checked(self, value: Any, names: set[str], within: tuple[Any, ...] = ()) -> Any:
        """Return `value` with the compiled functions in it replaced by their copies.

        Tuples are searched, and so are the attributes `names` of modules. `within` lists the
        modules that are being searched, since modules may refer to each other.
        """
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
