"""Pickling by public name and defining data, so that a pickle names no module or private field."""

import copyreg
import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .operator import Operator

T = TypeVar("T")
Op = TypeVar("Op", bound=Operator)
_BUILDERS: dict[str, Callable[..., object]] = {}


def _restore(name: str, data: dict[str, object]) -> object:
    """All that a pickle calls. Its name, and every name and key that it is given, are fixed."""
    if name not in _BUILDERS:  # those of a module that is imported on demand
        importlib.import_module(f"stencilfun.{name}".rpartition(".")[0])
    return _BUILDERS[name](**data)


_restore.__module__ = "stencilfun"


def store(
    kind: type[T], name: str, describe: Callable[[T], dict[str, Any] | None] | None = None,
    build: Callable[..., object] | None = None,
) -> None:  # fmt: skip
    """Pickle objects of exactly this type as `stencilfun.<name>(**describe(object))`.

    By default the data are the fields. An object that is described as None keeps its whole state.
    """

    def reduce(own: T) -> Any:
        data = (describe or _fields)(own)
        return object.__reduce_ex__(own, 4) if data is None else (_restore, (name, data))

    copyreg.pickle(kind, reduce)
    _BUILDERS[name] = build or kind


def store_constants(constants: Mapping[str, object]) -> None:
    """The only objects of their types, by their public names."""
    names = {constant: name for name, constant in constants.items()}
    for name, constant in constants.items():
        copyreg.pickle(type(constant), lambda own: (_restore, (names[own], {})))
        _BUILDERS[name] = functools.partial(constants.get, name)


def store_operator(
    kind: type[Op], name: str, describe: Callable[[Op], dict[str, Any] | None],
    build: Callable[..., Operator] | None = None, *, renews: bool = True,
) -> None:  # fmt: skip
    """As `store`, with the number type and what the user has declared.

    Format 1 holds an operator's whole state. One that `renews` is built again from that, so that
    its bounds are judged by today's rules.
    """

    def described(A: Op) -> dict[str, Any] | None:
        data = None if A.communicator.size > 1 else describe(A)  # a rank cannot rebuild it alone
        declared = {"hermitian": A.facts.hermitian, "spectrum": A.facts.spectrum}
        return data and {**data, "dtype": A.dtype, "adaptable": A.adaptable, "declared": declared}

    def built(dtype: np.dtype, adaptable: bool, declared: dict[str, Any], **data: Any) -> Operator:
        A = (build or kind)(**data)
        A.dtype, A.adaptable, A.facts = dtype, adaptable, replace(A.facts, **declared)
        return A

    inherited = getattr(Operator, "__setstate__", None)  # SciPy has one from 1.18

    def renew(A: Op, state: dict[str, Any]) -> None:
        (inherited or (lambda A, state: A.__dict__.update(state)))(A, state)
        if type(A) is kind and (data := described(A)):
            A.__dict__ = built(**data).__dict__

    store(kind, name, described, built)
    if renews:
        kind.__setstate__ = renew


def _fields(own: Any) -> dict[str, Any]:
    if isinstance(own, tuple):
        return dict(zip(own._fields, own, strict=True))  # type: ignore[attr-defined]
    return {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
