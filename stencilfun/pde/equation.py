"""The user's equation, checked. A state is an array with one flat row for each species."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, Unchecked, as_operator
from ..core.arrays import as_array, positive_number, require_finite
from ..core.operator import Operator, inside_of, team_of


class Breakdown(ArithmeticError):
    """A step met NaN or infinity. A shorter one may not."""


def _is_operator(A: Unchecked) -> bool:
    return callable(A) or np.ndim(A) == 2


def _sized(A: Unchecked, shape: tuple[int, ...]) -> Operator:
    operator: Operator = as_operator(A, shape=shape or None)
    if not shape or shape not in (operator.vector_shape, operator.shape[:1]):
        expected = getattr(operator, "vector_shape", "(n,)")
        raise ValueError(f"u0 has shape {shape}, but the operator acts on shape {expected}")
    return operator.restricted()


def _outside(operators: list[Operator]) -> Array | None:
    """The entries of a state that are not unknowns."""
    if all(A.inside is None for A in operators):
        return None
    masks = [np.ones(A.shape[0], bool) if A.inside is None else A.inside for A in operators]
    return ~np.array([mask.reshape(-1) for mask in masks])


class Equation:
    """u' = Au + g(t, u) + boundary terms; where alpha is not 1, -(-A)^alpha stands for A.

    All that the ranks of a distributed grid must agree on passes through this class. States and
    forcings are zero outside a mask, and what u0 holds there is put back in the user's results.
    """

    def __init__(
        self, A: Unchecked, g: Callable[..., Unchecked] | None, u0: Unchecked,
        alpha: ArrayLike = 1.0, boundary: object = None, wall: object = None,
    ) -> None:  # fmt: skip
        if not (g is None or callable(g)):
            raise TypeError(f"g must be a function g(t, u) or None, not {type(g).__name__}")
        self.g, self.boundary, self.wall = g, boundary, wall
        self.has_boundary_terms = boundary is not None or wall is not None
        self.several = isinstance(A, list | tuple) and bool(A) and all(map(_is_operator, A))
        given = A if self.several else [A]
        self.team = team_of(given[0])
        self.matvecs = self.evaluations = 0
        with self.team.agree():
            u0 = self._initial(given, u0)
            if self.several and u0.shape[:1] != (len(A),):
                raise ValueError(f"{len(A)} operators need as many species, but u0 is {u0.shape}")
        self.shape: tuple[int, ...] = u0.shape
        self.field_shape = self.shape[1:] if self.several else self.shape
        with self.team.agree():
            self.operators = [_sized(own, self.field_shape) for own in given]
        self.alphas = [positive_number(a, "alpha") for a in self.each(alpha, "alpha")]
        self.is_fractional = any(a != 1 for a in self.alphas)
        dtype = np.result_type(*(own.result_dtype(u0.dtype) for own in self.operators))
        self.u0 = np.array(u0, dtype, order="C").reshape(len(given), -1)
        self.outside = _outside(self.operators)
        self._lends_values = False
        self._fill = None if self.outside is None else self.u0[self.outside]
        with self.team.agree():
            require_finite(self.cleared(self.u0), "u0")
        self.eps = float(self.precision.eps)
        self._steady: Array | None = None

    def _initial(self, operators: Unchecked, u0: Unchecked) -> Array:
        if (
            self.several
            and (isinstance(u0, list | tuple) or np.ndim(u0))
            and len(u0) == len(operators)
        ):
            u0 = [as_array(own, "u0", inside_of(A)) for own, A in zip(u0, operators, strict=True)]
        return as_array(u0, "u0", inside_of(operators[0]))

    @property
    def precision(self) -> np.finfo[Any]:
        return np.finfo(self.u0.dtype)

    @property
    def unknowns(self) -> int:
        """On this rank."""
        return self.u0.size - (0 if self._fill is None else len(self._fill))

    def cleared(self, state: Array) -> Array:
        """`state`, with zeros written outside the masks."""
        if self.outside is not None:
            np.copyto(state, 0, where=self.outside)
        return state

    def restored(self, states: Array) -> Array:
        """A state, or several along a first axis, with u0's values written outside the masks."""
        if self.outside is not None:
            states[..., self.outside] = self._fill
        return states

    def each(self, value: Unchecked, name: str) -> list[Unchecked]:
        """One entry for each species, from one for all or a sequence."""
        count = len(self.operators)
        if not self.several or not (isinstance(value, list | tuple) or np.ndim(value)):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} needs an entry for each of {count} species, not {len(value)}")
        return list(value)

    def norm(self, x: Array) -> float:
        """‖x‖₂ over all species and ranks, at any scale. BLAS would bring in its own threads."""
        parts = x.reshape(-1).view(self.precision.dtype)
        square = float(self.team.sum(float(np.einsum("i,i", parts, parts))))
        if float(self.precision.tiny) ** 0.5 < square < math.inf:
            return math.sqrt(square)
        largest = float(self.team.max(float(np.abs(parts).max(initial=0))))
        if not 0 < largest < math.inf:
            return largest
        scaled = parts / largest
        return largest * math.sqrt(self.team.sum(float(np.einsum("i,i", scaled, scaled))))

    def checked_norm(self, x: Array, complaint: str) -> float:
        """The margin lets a step add up such vectors without overflow."""
        norm = self.norm(x)
        if not norm < float(self.precision.max) / 1024:
            raise Breakdown(complaint)
        return norm

    def call(
        self, function: Callable[..., Unchecked], t: float, u: Array, read: Callable[..., Unchecked]
    ) -> Unchecked:
        """`read` the answer of a user's function, which gets a copy of u in the user's shape."""
        given = u.copy()
        if self._lends_values and self.outside is not None:
            largest = self.team.max(u.real.max(axis=1, where=~self.outside, initial=-np.inf))
            np.copyto(given, largest[:, None], "unsafe", where=self.outside)
        with self.team.agree():
            return read(function(t, given.reshape(self.shape)))

    def field(self, value: Unchecked, name: str, species: int = 0) -> Array:
        """The flat values of one species; perhaps a view."""
        array, size = as_array(value, name, self.operators[species].inside), self.u0.shape[1]
        if array.shape in (self.operators[0].vector_shape, (size,)):
            return array.reshape(size)
        try:
            return np.broadcast_to(array, self.field_shape).reshape(size)
        except ValueError:
            shapes = f"{array.shape}, but u has shape {self.field_shape}"
            raise ValueError(f"{name} has shape {shapes}") from None

    def _read(self, value: Unchecked) -> Array:
        name = "the value of g"
        if not self.several:
            return self.field(value, name)[None]
        return np.array([self.field(own, name, i) for i, own in enumerate(self.each(value, name))])

    def _boundary_terms(self, t: float) -> Array:
        if self._steady is not None:
            return self._steady
        with self.team.agree():
            values, walls = (
                self.each(given(t) if callable(given) else given, name)
                for name, given in (("boundary", self.boundary), ("wall", self.wall))
            )
        terms = np.array(list(map(self._source, self.operators, self.alphas, values, walls)))
        if not (callable(self.boundary) or callable(self.wall)):
            self._steady = terms
        return terms

    def _source(self, A: Operator, alpha: float, values: Unchecked, wall: Unchecked) -> Array:
        if values is None and wall is None:
            return np.zeros(A.shape[0], self.u0.dtype)
        if alpha != 1 or not A.is_stencil:
            raise ValueError(
                "boundary values need an operator on a Grid and alpha=1; otherwise add their"
                " source term to g"
            )
        given = (0.0 if own is None else own for own in (values, wall))
        return np.asarray(A.boundary_source(*given)).reshape(-1)

    def _forcing(self, t: float, u: Array, boundary: bool = True) -> Array:
        self.evaluations += self.g is not None
        value: Array = np.zeros_like(u) if self.g is None else self.call(self.g, t, u, self._read)
        if boundary and self.has_boundary_terms:
            value = value + self._boundary_terms(t)
        return value

    def _is_too_complex(self, value: Array) -> bool:
        return self.u0.dtype.kind == "f" and bool(self.team.max(float(value.dtype.kind == "c")))

    def first_forcing(self, t: float) -> Array:
        """The forcing at u0, which becomes complex if that is.

        A g that cannot bear the zeros outside a mask is lent a value from the inside instead.
        """
        if self.outside is not None:
            with contextlib.suppress(ValueError, ArithmeticError):
                value = self._first_forcing(t)
                if math.isfinite(self.norm(value)):
                    return value
            self._lends_values = True
        return self._first_forcing(t)

    def _first_forcing(self, t: float) -> Array:
        value = self._forcing(t, self.u0)
        if self._is_too_complex(value):
            self.u0 = self.u0.astype(np.result_type(self.u0, 1j))
        return self.cleared(np.array(value, self.u0.dtype))

    def forcing(self, t: float, u: Array, boundary: bool = True) -> Array:
        """g(t, u) plus the boundary terms, in a new array: g may reuse its own."""
        value = self._forcing(t, u, boundary)
        if self._is_too_complex(value):
            raise ValueError(f"g turned complex at t = {t:.6g}; pass a complex u0")
        return self.cleared(np.array(value, u.dtype))

    def product(self, u: Array) -> Array:
        """Au, in a new array."""
        self.matvecs += len(u)
        rows = [np.asarray(A @ row, u.dtype) for A, row in zip(self.operators, u, strict=True)]
        return np.array(rows)
