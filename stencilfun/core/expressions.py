"""SciPy's `LinearOperator` and its algebra, in types that are stored alike under every SciPy."""

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .arrays import is_scalar, plain
from .labels import Labels, aligned, labels_of, shared_labels
from .types import Array, Unchecked


def _scipy_fields() -> dict[str, object]:
    bare = SimpleNamespace()
    LinearOperator.__init__(bare, float, (1, 1))
    return {key: value for key, value in vars(bare).items() if key not in ("dtype", "shape")}


SCIPY_FIELDS = _scipy_fields()
"""The attributes that this release of SciPy gives every operator. Other releases differ."""


class PortableOperator(LinearOperator):  # type: ignore[misc]
    """A `LinearOperator` whose pickles do not depend on the release of SciPy.

    Its state holds none of SciPy's fields, and its algebra gives `Expression`s, not SciPy's
    classes.
    """

    def __init__(self, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        super().__init__(dtype, shape)
        for key in SCIPY_FIELDS:  # They are class attributes, so no way of loading can miss them.
            delattr(self, key)

    def __getstate__(self) -> Any:
        return object.__getstate__(self)

    def __setstate__(self, state: Any) -> None:
        fields, slots = state if isinstance(state, tuple) else (state, {})
        self.__dict__.update(fields or {})
        # In older files, SciPy 1.18 has stored an array here that stands for the NumPy module.
        self.__dict__.pop("_xp", None)
        for key, value in slots.items():
            setattr(self, key, value)

    def dot(self, x: Unchecked) -> Unchecked:
        if isinstance(x, LinearOperator) or is_scalar(x):
            return Expression.of("product", self, x)
        return super().dot(self._aligned(x))

    def _aligned(self, x: Unchecked) -> Unchecked:
        """Return x in the order of the operator's labels, before SciPy makes it a bare array."""
        return aligned(plain(x, "the vector"), labels_of(self), "the vector")

    def matvec(self, x: Unchecked) -> Unchecked:
        return super().matvec(self._aligned(x))

    def rmatvec(self, x: Unchecked) -> Unchecked:
        return super().rmatvec(self._aligned(x))

    def matmat(self, X: Unchecked) -> Unchecked:
        return super().matmat(self._aligned(X))

    def rmatmat(self, X: Unchecked) -> Unchecked:
        return super().rmatmat(self._aligned(X))

    def __rmul__(self, x: Unchecked) -> Unchecked:
        return self.dot(x) if is_scalar(plain(x, "the factor")) else super().__rmul__(x)

    def __truediv__(self, x: Unchecked) -> LinearOperator:
        return Expression.of("quotient", self, x)

    def __neg__(self) -> LinearOperator:
        return self.dot(-1)

    def __add__(self, other: Unchecked) -> LinearOperator:
        is_operator = isinstance(other, LinearOperator)
        return Expression.of("sum", self, other) if is_operator else NotImplemented

    def __pow__(self, n: Unchecked) -> LinearOperator:
        return Expression.of("power", self, n) if is_scalar(n) else NotImplemented

    def _transpose(self) -> LinearOperator:
        return Expression.of("transpose", self)


for _key, _value in SCIPY_FIELDS.items():
    setattr(PortableOperator, _key, _value)

_OPERATIONS: dict[str, Callable[..., LinearOperator]] = {
    "product": LinearOperator.dot,
    "quotient": LinearOperator.__truediv__,
    "sum": LinearOperator.__add__,
    "power": LinearOperator.__pow__,
    "transpose": LinearOperator._transpose,
    "adjoint": lambda expression: expression._evaluated.H,
}
"""Pickles hold these names, so none may change its meaning."""


class Expression(PortableOperator):
    """An operation on operators and numbers, which SciPy carries out on flat vectors.

    SciPy's operator for it is made on first use: while a pickle loads, `args` may not be whole yet.
    """

    def __init__(
        self, operation: str, args: tuple[object, ...], dtype: np.dtype, shape: tuple[int, ...]
    ) -> None:
        super().__init__(dtype, shape)
        self.operation, self.args = operation, args

    @classmethod
    def of(cls, operation: str, *args: object) -> "Expression":
        """Return the expression for this operation, and check its operands at once."""
        args = tuple(plain(operand, "an operand") for operand in args)
        shared_labels(args)
        evaluated = _OPERATIONS[operation](*args)
        expression = cls(operation, args, evaluated.dtype, evaluated.shape)
        expression._evaluated = evaluated
        return expression

    @cached_property
    def _evaluated(self) -> LinearOperator:
        return _OPERATIONS[self.operation](*self.args)

    @cached_property
    def _entry_labels(self) -> Labels | None:
        return shared_labels(self.args) if self.shape[0] == self.shape[1] else None

    def _matvec(self, x: Array) -> Unchecked:
        return self._evaluated._matvec(x)

    def _matmat(self, X: Array) -> Unchecked:
        return self._evaluated._matmat(X)

    def _rmatvec(self, x: Array) -> Unchecked:
        return self._evaluated._rmatvec(x)

    def _rmatmat(self, X: Array) -> Unchecked:
        return self._evaluated._rmatmat(X)

    def _adjoint(self) -> "Expression":
        return Expression.of("adjoint", self)
