"""Pickling by public name and defining data, so that a pickle names no module or private field."""

import copyreg
import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .expressions import SCIPY_FIELDS, PortableOperator
from .operator import Operator

T = TypeVar("T")
Op = TypeVar("Op", bound=Operator)
_BUILDERS: dict[str, Callable[..., object]] = {}
_OUR_ATTRIBUTES = {
    "Grid": "bc extent mask ndim shape size spacing wall",
    "Plan": "communicator dtype shape",
    "Expression": "args dtype operation shape",
    "Operator": "adaptable communicator dtype facts has_plain_inner_product shape vector_shape"
    " is_stencil may_be_nonlinear deflate_above",
    "GridOperator": "grid",
    "Diagonal": "values",
    "Affine": "base offset scale",
    "OperatorSum": "terms",
    "Adjacency": "arcs nodes",
    "GraphLaplacian": "arcs nodes normalization",
    "Matrix": "matrix",
    "Opaque": "function probes",
}
"""The public attributes that each class sets, or set in format 1. Any others are the user's."""


def _restore(name: str, data: dict[str, object]) -> object:
    """Build the object of this public name from its data. A pickle of format 2 calls only this.

    The function's name, and every name and key that it is given, must never change.
    """
    if name not in _BUILDERS:  # Its module may be one that is imported on demand.
        importlib.import_module(f"stencilfun.{name}".rpartition(".")[0])
    return _BUILDERS[name](**data)


_restore.__module__ = "stencilfun"


def store(
    kind: type[T], name: str, describe: Callable[[T], dict[str, Any] | None] | None = None,
    build: Callable[..., object] | None = None, renew: Callable[[T], object] | None = None,
    is_open: bool = False,
) -> None:  # fmt: skip
    """Pickle objects of exactly this type as `stencilfun.<name>(**describe(object))`.

    By default the data are the object's fields, and `build` is the type itself. If `describe`
    returns None, the object keeps its whole state, as all do in format 1. From such a state,
    `renew` may build the object to put in its place. If the type `is_open`, attributes that users
    have added are stored too.
    """

    def reduce(stored: T) -> Any:
        data = (describe or _fields)(stored)
        if data is None:
            return object.__reduce_ex__(stored, 4)
        added = _user_attributes(stored) if is_open else {}
        return _restore, (name, data), (None, added) if added else None

    def set_state(loaded: Any, state: Any) -> None:
        PortableOperator.__setstate__(loaded, state)
        is_whole = not isinstance(state, tuple)
        if is_whole and renew and type(loaded) is kind and (fresh := renew(loaded)) is not None:
            loaded.__dict__ = {**_user_attributes(loaded), **vars(fresh)}

    copyreg.pickle(kind, reduce)
    _BUILDERS[name] = build or kind
    if issubclass(kind, PortableOperator):
        kind.__setstate__ = set_state  # type: ignore[assignment, method-assign]


def is_stored_by_name(*parts: object) -> bool:
    """Tell whether all the parts are of types that `store` has registered, and are loaded.

    Only then may their holder be stored by its data. A part that keeps its whole state and refers
    to its holder would still be empty when the holder's builder is called.
    """
    return all(type(part) in copyreg.dispatch_table and vars(part) for part in parts)


def store_constants(constants: Mapping[str, object]) -> None:
    """Pickle these constants, each the only object of its type, by their public names."""
    names = {constant: name for name, constant in constants.items()}
    for name, constant in constants.items():
        copyreg.pickle(type(constant), lambda stored: (_restore, (names[stored], {})))
        _BUILDERS[name] = functools.partial(constants.get, name)


def store_operator(
    kind: type[Op], name: str, describe: Callable[[Op], dict[str, Any] | None],
    build: Callable[..., Operator] | None = None, *, renews: bool = True,
) -> None:  # fmt: skip
    """Register an operator with `store`, adding its dtype, its labels and the user's claims.

    Format 1 holds an operator's whole state. One that `renews` is built again from that, so that
    its bounds follow today's rules.
    """

    def described(A: Op) -> dict[str, Any] | None:
        # One rank cannot rebuild a distributed operator alone, so that keeps its whole state.
        data = None if A.communicator.size > 1 else describe(A)
        declared = {"hermitian": A.facts.hermitian, "spectrum": A.facts.spectrum}
        if data and A._entry_labels is not None:
            data["labels"] = A._entry_labels
        return data and {**data, "dtype": A.dtype, "adaptable": A.adaptable, "declared": declared}

    def built(dtype: np.dtype, adaptable: bool, declared: dict[str, Any], **data: Any) -> Operator:
        labels = data.pop("labels", None)
        A = (build or kind)(**data)
        A._entry_labels = labels or A._entry_labels
        A.dtype, A.adaptable = dtype, adaptable
        A.facts = replace(A.facts, **declared)
        return A

    def renewed(A: Op) -> Operator | None:
        return built(**data) if renews and (data := described(A)) else None

    store(kind, name, described, built, renewed, is_open=True)


def admit_older_scipy_states() -> None:
    """Let SciPy's own operators load from the states that they had before SciPy 1.18.

    Users' files hold them within ours, as in `as_operator(aslinearoperator(M))`. Pickle gives the
    state straight to SciPy, which demands fields that it lacks, so only SciPy's hook can help.
    """
    if set_state := getattr(LinearOperator, "__setstate__", None):
        defaults = LinearOperator.__getstate__(SimpleNamespace(**SCIPY_FIELDS))
        LinearOperator.__setstate__ = lambda A, state: set_state(A, {**defaults, **state})


def _user_attributes(stored: object) -> dict[str, object]:
    """Return the attributes that a user has put on a grid, an operator or a plan."""
    library_names = " ".join(
        _OUR_ATTRIBUTES.get(kind.__name__, "") for kind in type(stored).__mro__
    ).split()
    return {key: x for key, x in vars(stored).items() if key[0] != "_" and key not in library_names}


def _fields(record: Any) -> dict[str, Any]:
    """Return the fields of a named tuple or a dataclass, by name."""
    if isinstance(record, tuple):
        return dict(zip(record._fields, record, strict=True))  # type: ignore[attr-defined]
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
