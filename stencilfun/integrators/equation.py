"""The user's equation, checked: its operators, its masks and its forcing."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, Unchecked, Vectors, as_operator
from ..core.arrays import as_array, positive_number, refuse_units, require_finite
from ..core.labels import is_frame, labelled_array, shared_labels
from ..core.native.engine import NativeEngine
from ..core.operator import Operator, communicator_of, inside_of
from ..core.slabs import copy_into, in_slabs
from ..core.work import Work
from .boundary import BoundarySource, is_function_of_time, require_steady
from .pointwise import BoundPointwise, Pointwise
from .scalar_code import ignores_time
from .states import Measured, States

_FOR_A_NUMPY_G = 3  # its value and two temporaries; its copy of u fits where a mix will be
_FOR_MOVING_BOUNDARIES = 4
OUTSIDE_DOMAIN = ValueError, ArithmeticError, LookupError, AssertionError
"""What g may raise at a state that is only a guess, and beyond its formula or its table."""
_SIGN_OF_A = (
    "integrate takes the negative operator, also with alpha: a Laplacian or Diffusion as it is, but"
    " -L for a GraphLaplacian"
)


class _TooComplex(ValueError):
    """A forcing that a real state cannot hold."""


def _is_operator(A: Unchecked) -> bool:
    return callable(A) or np.ndim(A) == 2


def _sized(A: Unchecked, shape: tuple[int, ...]) -> Operator:
    operator: Operator = as_operator(A, shape=shape or None)
    if not shape or shape not in (operator.vector_shape, operator.shape[:1]):
        expected = getattr(operator, "vector_shape", "(n,)")
        raise ValueError(f"u0 has shape {shape}, but the operator acts on shape {expected}")
    return operator.restricted_to_mask()


def _inside(operators: list[Operator]) -> Array | None:
    """The entries of a state that are unknowns, if not all are."""
    if all(A.inside_points is None for A in operators):
        return None
    masks = [
        np.ones(A.shape[0], bool) if A.inside_points is None else A.inside_points for A in operators
    ]
    return np.array([mask.reshape(-1) for mask in masks])


def _is_positive(A: Operator) -> bool:
    return A.facts.region.left >= 0 < A.facts.region.right


def is_sequence(value: Unchecked) -> bool:
    return isinstance(value, list | tuple) or bool(np.ndim(value))


def _by_species(value: Unchecked, name: str) -> list[Unchecked]:
    """A DataFrame has a row for each, although it iterates over the names of its columns."""
    refuse_units(value, name)
    return [row for _, row in value.iterrows()] if is_frame(value) else list(value)


class Equation:
    """u' = Au + g(t, u) + boundary terms; where alpha is not 1, -(-A)^alpha stands for A.

    States and forcings are zero outside a mask, and what u0 holds there is put back in the user's
    results. Its methods take the user's time, which is `origin` plus that of the run's clock.
    """

    states: States
    reaction: BoundPointwise | None = None
    origin = 0.0
    keeps_errors_local = False
    """Whether matrix functions must not spread their errors over the grid; see `fronts`."""

    def __init__(
        self, A: Unchecked, g: Callable[..., Unchecked] | None, u0: Unchecked,
        alpha: ArrayLike = 1.0, boundary: object = None, wall: object = None,
    ) -> None:  # fmt: skip
        if not (g is None or callable(g)):
            raise TypeError(f"g must be a function g(t, u) or None, not {type(g).__name__}")
        self.g, self._edges = g, {"boundary": boundary, "wall": wall}
        self.has_boundary_terms = boundary is not None or wall is not None
        self.several = isinstance(A, list | tuple) and bool(A) and all(map(_is_operator, A))
        if isinstance(A, list | tuple) and not self.several and any(map(_is_operator, A)):
            raise TypeError("each species needs an operator; for one that does not move, 0 * A")
        given = A if self.several else [A]
        self.communicator = communicator_of(given[0])
        self.work = Work()
        self.evaluations = self.jacobians = self.plans = self.krylov_steps = 0
        self._lends_values = False
        self._compiled_jacobian: BoundPointwise | None = None
        with self.communicator.sharing_errors():
            self.labels = shared_labels(given)
            u0 = self._initial(given, u0)
            if self.several and u0.shape[:1] != (len(A),):
                raise ValueError(f"{len(A)} operators need as many species, but u0 is {u0.shape}")
        self.shape: tuple[int, ...] = u0.shape
        self.field_shape = self.shape[1:] if self.several else self.shape
        with self.communicator.sharing_errors():
            self.operators = [_sized(own, self.field_shape) for own in given]
        self.alphas = [positive_number(a, "alpha") for a in self.each(alpha, "alpha")]
        self.is_fractional = any(a != 1 for a in self.alphas)
        for own, a in zip(self.operators, self.alphas, strict=True):
            if a % 1 and own.facts.region.is_real and _is_positive(own):
                raise ValueError(f"A is positive, so (-A)^alpha is singular. {_SIGN_OF_A}")
        self.inside = _inside(self.operators)
        self._set_type(np.result_type(*(own.result_dtype(u0.dtype) for own in self.operators)))
        self._u0: Array | None = self.states.new()
        copy_into(self._u0.reshape(self.shape), u0)
        self._fill = None if self.inside is None else self._u0[~self.inside]
        with self.communicator.sharing_errors():
            require_finite(self.cleared(self._u0), "u0")
        axes = len(self.operators[0].vector_shape)
        self._moving = {
            name for name, own in self._edges.items() if is_function_of_time(own, name, axes)
        }
        self._boundary: tuple[float, Array] | None = None

    def _initial(self, operators: Unchecked, u0: Unchecked) -> Array:
        if not self.several:
            return labelled_array(u0, "u0", self.labels, inside_of(operators[0]))
        if is_sequence(u0) and len(u0) == len(operators):
            pairs = zip(_by_species(u0, "u0"), operators, strict=True)
            u0 = [labelled_array(part, "u0", self.labels, inside_of(A)) for part, A in pairs]
        return as_array(u0, "u0", inside_of(operators[0]))

    def _set_type(self, dtype: np.dtype) -> None:
        shape = len(self.operators), self.operators[0].shape[0]
        self.dtype, self.states = dtype, States(shape, dtype, self.communicator)
        self.eps = float(self.states.precision.eps)

    @property
    def unknowns(self) -> int:
        """On this rank."""
        return math.prod(self.shape) - (0 if self._fill is None else len(self._fill))

    @cached_property
    def total_unknowns(self) -> int:
        return int(self.communicator.sum(self.unknowns))

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether the forcing is known not to depend on t."""
        return self.g_ignores_time and not self.communicator.max(float(bool(self._moving)))

    @cached_property
    def g_ignores_time(self) -> bool:
        function = self.g._function if isinstance(self.g, Pointwise) else self.g
        return not self.communicator.max(float(not (function is None or ignores_time(function))))

    @property
    def advice_on_sign(self) -> str:
        """A sentence to end an error with, if the linear part can only grow."""
        return f". Check the sign of A: {_SIGN_OF_A}" * any(map(_is_positive, self.operators))

    @property
    def forcing_vectors(self) -> float:
        """The states' worth of memory that the masks, g and the boundary terms take."""
        state = self.dtype.itemsize * math.prod(self.shape)
        held = 0 if self._fill is None else self._fill.nbytes + 3 * math.prod(self.shape)
        vectors = (held + (self.reaction.bytes if self.reaction else 0)) / max(state, 1)
        vectors += _FOR_A_NUMPY_G * (self.g is not None and self.reaction is None)
        return vectors + (_FOR_MOVING_BOUNDARIES if self._moving else self.has_boundary_terms)

    def cleared(self, state: Array) -> Array:
        """`state`, with zeros written outside the masks."""
        if (inside := self.inside) is not None:
            in_slabs(lambda part: np.copyto(state[part], 0, where=~inside[part]), state.shape)
        return state

    def restored(self, state: Array) -> Array:
        """`state` in the user's shape, with u0's values written outside the masks."""
        if self.inside is not None:
            state[~self.inside] = self._fill
        return state.reshape(self.shape)

    def each(self, value: Unchecked, name: str) -> list[Unchecked]:
        """One entry for each species, from one for all or a sequence."""
        count = len(self.operators)
        if not self.several or not is_sequence(value):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} needs an entry for each of {count} species, not {len(value)}")
        return _by_species(value, name)

    # The user's functions

    def bound(self, function: Pointwise, rank: int = 1) -> BoundPointwise:
        """With several species it returns tuples, nested to this `rank`."""
        species = len(self.operators) if self.several else None
        grid_shape = self.operators[0].vector_shape
        with self.communicator.sharing_errors():
            own = BoundPointwise(
                function,
                self.field_shape,
                self.dtype,
                species,
                self.inside,
                grid_shape,
                self.labels,
            )
            own.code.require_shape((species,) * rank if species else ())
        return own

    def bound_jacobian(self, function: Pointwise) -> BoundPointwise:
        jacobian = self.bound(function, rank=2)
        if jacobian.code.gives_complex and self.dtype.kind == "f":
            raise ValueError("the Jacobian is complex, but u is real")
        self._compiled_jacobian = jacobian
        return jacobian

    def rebind(self) -> bool:
        """Compile the pointwise functions again if their globals have changed. Tell if any has."""
        functions = [bound for bound in (self.reaction, self._compiled_jacobian) if bound]
        if not functions:
            return False
        with self.communicator.sharing_errors():
            changed = [bound.rebind() for bound in functions]
        return bool(self.communicator.max(float(any(changed))))

    def call(
        self, function: Callable[..., Unchecked], t: float, u: Array, read: Callable[..., Unchecked]
    ) -> Unchecked:
        """`read` the answer of a user's function. It gets u in its shape, and may spoil it."""
        if self._lends_values and self.inside is not None:
            largest = self.communicator.max(u.real.max(axis=1, where=self.inside, initial=-np.inf))
            np.copyto(u, largest[:, None], "unsafe", where=~self.inside)
        with self.communicator.sharing_errors():
            return read(function(t, u.reshape(self.shape)))

    def numpy_g(self, t: float, u: Array) -> Array:
        """g(t, u), perhaps in g's own array. u may be spoilt."""
        assert self.g is not None
        self.evaluations += 1
        return self._as_state(self.call(self.g, t, u, self._read), t)

    def field(self, value: Unchecked, name: str, species: int = 0) -> Array:
        """The flat values of one species; perhaps a view."""
        array = labelled_array(value, name, self.labels, self.operators[species].inside_points)
        size = self.states.shape[1]
        if array.shape in (self.operators[0].vector_shape, (size,)):
            return array.reshape(size)
        try:
            return np.broadcast_to(array, self.field_shape).reshape(size)
        except ValueError:
            shapes = f"{array.shape}, but u has shape {self.field_shape}"
            raise ValueError(f"{name} has shape {shapes}") from None

    def _read(self, value: Unchecked) -> Array:
        if type(value) is np.ndarray and value.shape == self.shape and value.dtype == self.dtype:
            return value.reshape(self.states.shape)
        name = "the value of g"
        if not self.several:
            return self.field(value, name)[None]
        return np.array([self.field(own, name, i) for i, own in enumerate(self.each(value, name))])

    def boundary_terms(self, t: float) -> Array | None:
        """The latest are kept, since stages share their times."""
        if not self.has_boundary_terms:
            return None
        if self._boundary is None or (self._moving and self._boundary[0] != t):
            self._boundary, given = None, []
            with self.communicator.sharing_errors():
                for name, own in self._edges.items():
                    values = own(t) if name in self._moving else own  # type: ignore[operator]
                    axes = len(self.operators[0].vector_shape)
                    require_steady(values, name, axes, name in self._moving)
                    given.append(self.each(values, name))
            terms = np.array(
                [source(*pair) for source, *pair in zip(self._sources, *given, strict=True)]
            )
            self._boundary = t, self._as_state(terms, t)
        return self._boundary[1]

    def _as_state(self, value: Array, t: float) -> Array:
        if self.dtype.kind == "f" and self.communicator.max(float(value.dtype.kind == "c")):
            raise _TooComplex(f"g turned complex at t = {t:.6g}; pass a complex u0")
        flags = value.flags
        if value.dtype == self.dtype and flags.c_contiguous and flags.aligned:
            return value
        return value.astype(self.dtype, order="C")

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = (),
        G: NativeEngine | None = None, boundary: bool = True,
    ) -> Measured:  # fmt: skip
        """g(t, u) + the boundary terms - Gu + Σ weights·vectors. G is for a pointwise g alone."""
        states = self.states
        if boundary and (terms := self.boundary_terms(t)) is not None:
            vectors, weights = [terms, *vectors], [1, *weights]
        if self.reaction:
            self.evaluations += 1
            out = states.new()
            return states.with_squares(out, self.reaction.remainder(t, u, out, vectors, weights, G))
        if self.g is None:
            return states.sum([u, *vectors], [0, *weights])
        value = self.numpy_g(t, states.copy(u))
        total = states.sum([value, *vectors], [1, *weights])
        return total if self.inside is None else states.measured(self.cleared(total.value))

    def start(self, t: float, rtol: float) -> tuple[Array, Measured]:
        """Return u0, which is given away, and the forcing there. Both are complex if that is."""
        pairs = zip(self.operators, self.alphas, strict=True)
        self._sources = [BoundarySource(A, alpha, rtol) for A, alpha in pairs]
        u, self._u0 = self._u0, None
        assert u is not None
        try:
            return u, self._first_forcing(t, u)
        except _TooComplex:
            self._set_type(np.result_type(self.dtype, 1j))
            self._boundary = None
            u = u.astype(self.dtype)
            return u, self._first_forcing(t, u)

    def _first_forcing(self, t: float, u: Array) -> Measured:
        """A g that cannot bear the zeros outside a mask is lent a value from the inside instead."""
        if isinstance(self.g, Pointwise):
            self.reaction = self.bound(self.g)
            if self.reaction.code.gives_complex and self.dtype.kind == "f":
                raise _TooComplex
        elif self.inside is not None and not self._lends_values:
            try:
                if np.isfinite((value := self.forcing(t, u)).norms).all():
                    return value
            except _TooComplex:
                raise
            except (ValueError, ArithmeticError):
                pass
            self._lends_values = True
        return self.forcing(t, u)
