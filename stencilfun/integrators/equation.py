"""The user's equation: it checks the operators, u0 and the values of g, and evaluates the forcing.

The *forcing* is g(t, u) plus the source terms that stand for non-zero boundary values. A *species*
is one field of a system, with its own operator. A *state* is an array with one flat row for each
species. An operator's *mask* selects the grid points that are unknowns. A *rank* is an MPI process.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, Unchecked, Vectors, as_operator
from ..core.arrays import as_array, positive_number, refuse_units, require_finite
from ..core.block_operator import stacked_mask
from ..core.labels import is_frame, labelled_array, shared_labels
from ..core.native.engine import NativeEngine
from ..core.operator import Operator, communicator_of, inside_of
from ..core.slabs import copy_into, in_slabs
from ..phi_sums import IntegrationWork
from .boundary import BoundarySource, is_function_of_time, require_steady
from .pointwise import BoundPointwise, Pointwise
from .scalar_code import ignores_time
from .states import Measured, StateSpace

_STATES_FOR_NUMPY_G = 3
"""The memory allowed for a NumPy g, in states: its value and two temporaries. Its copy of u is
freed before the step forms a combination of stages, and so needs no room of its own."""
_STATES_FOR_MOVING_BOUNDARIES = 4
"""The memory allowed for boundary terms that must be built again at each time, in states."""
OUTSIDE_DOMAIN = ValueError, ArithmeticError, LookupError, AssertionError
"""The exceptions that g may raise at a trial state outside the domain of its formula or table."""
_SIGN_OF_A = (
    "integrate takes the negative operator, also with alpha: a Laplacian or Diffusion as it is, but"
    " -L for a GraphLaplacian"
)


class _ComplexForcing(ValueError):
    """The forcing is complex, but the states are real."""


def _is_operator(A: Unchecked) -> bool:
    """Tell whether an entry of a list is an operator or a matrix, and not a row of numbers."""
    return callable(A) or np.ndim(A) == 2


def _checked_operator(A: Unchecked, shape: tuple[int, ...]) -> Operator:
    """Return A as an operator on the inside of its mask, if it acts on arrays of this shape."""
    operator: Operator = as_operator(A, shape=shape or None)
    if not shape or shape not in (operator.vector_shape, operator.shape[:1]):
        expected = getattr(operator, "vector_shape", "(n,)")
        raise ValueError(f"u0 has shape {shape}, but the operator acts on shape {expected}")
    return operator.restricted_to_mask()


def _is_positive(A: Operator) -> bool:
    """Tell whether A's bounds lie in Re z ≥ 0, and reach beyond the imaginary axis."""
    return A.facts.region.left >= 0 < A.facts.region.right


def is_sequence(value: Unchecked) -> bool:
    """Tell whether this is a list, a tuple or an array with at least one axis."""
    return isinstance(value, list | tuple) or bool(np.ndim(value))


def _by_species(value: Unchecked, name: str) -> list[Unchecked]:
    """Return the entry of each species. Those of a DataFrame are its rows, not its columns."""
    refuse_units(value, name)
    return [row for _, row in value.iterrows()] if is_frame(value) else list(value)


class Equation:
    """The equation u' = Au + g(t, u) + boundary terms. If alpha ≠ 1, -(-A)^alpha stands for A.

    States and forcings are zero outside a mask, and what u0 holds there is put back in the user's
    results. The methods take the user's time, which is `time_origin` plus the run's clock time.
    The equation also counts the work of a run: products, evaluations of g, Jacobians and plans.
    """

    state_space: StateSpace
    compiled_g: BoundPointwise | None = None
    """The compiled form of g, if it comes from `pde.pointwise`."""
    time_origin = 0.0
    """The user's time at which the run's clock reads zero."""
    must_keep_errors_local = False
    """Whether matrix functions must not spread their errors over the grid, since g may amplify
    them there."""

    def __init__(
        self, A: Unchecked, g: Callable[..., Unchecked] | None, u0: Unchecked,
        alpha: ArrayLike = 1.0, boundary: object = None, wall: object = None,
    ) -> None:  # fmt: skip
        if not (g is None or callable(g)):
            raise TypeError(f"g must be a function g(t, u) or None, not {type(g).__name__}")
        self.g = g
        self._boundary_values = {"boundary": boundary, "wall": wall}
        self.has_boundary_terms = boundary is not None or wall is not None
        self.has_species_axis = (
            isinstance(A, list | tuple) and bool(A) and all(map(_is_operator, A))
        )
        """Whether A is a list, so that the user's arrays have a first axis for the species."""
        if isinstance(A, list | tuple) and not self.has_species_axis and any(map(_is_operator, A)):
            raise TypeError(
                "each species needs an operator; for one that does not move, pass 0 * A"
            )
        given = A if self.has_species_axis else [A]
        self.communicator = communicator_of(given[0])
        self.work = IntegrationWork()
        self.evaluations = self.jacobians = 0
        self._fills_outside = False
        """Whether g is given a value from inside the mask, and not zero, at points outside it."""
        self._compiled_jacobian: BoundPointwise | None = None
        with self.communicator.sharing_errors():
            self.labels = shared_labels(given)
            u0 = self._initial_array(given, u0)
            if self.has_species_axis and u0.shape[:1] != (len(A),):
                raise ValueError(
                    f"{len(A)} operators need as many species, but u0 has shape {u0.shape}"
                )
        self.shape: tuple[int, ...] = u0.shape
        """The shape in which the user gives and gets a state."""
        self.field_shape = self.shape[1:] if self.has_species_axis else self.shape
        """The shape in which the user gives and gets one species."""
        with self.communicator.sharing_errors():
            self.operators = [_checked_operator(entry, self.field_shape) for entry in given]
        self.alphas = [positive_number(a, "alpha") for a in self.per_species(alpha, "alpha")]
        self.is_fractional = any(a != 1 for a in self.alphas)
        for operator, exponent in zip(self.operators, self.alphas, strict=True):
            is_fractional_power = exponent % 1 != 0
            if is_fractional_power and operator.facts.region.is_real and _is_positive(operator):
                raise ValueError(f"A is positive, so (-A)^alpha is singular. {_SIGN_OF_A}")
        self.inside = stacked_mask(self.operators)
        """Which entries of a state are unknowns, or None if all are."""
        dtypes = [operator.result_dtype(u0.dtype) for operator in self.operators]
        self._set_type(np.result_type(*dtypes))
        self._u0: Array | None = self.state_space.new()
        copy_into(self._u0.reshape(self.shape), u0)
        self._u0_outside = None if self.inside is None else self._u0[~self.inside]
        with self.communicator.sharing_errors():
            require_finite(self.zero_outside_mask(self._u0), "u0")
        axes = len(self.operators[0].vector_shape)
        self._time_dependent_arguments = {
            name
            for name, values in self._boundary_values.items()
            if is_function_of_time(values, name, axes)
        }
        self._latest_boundary_terms: tuple[float, Array] | None = None

    def _initial_array(self, operators: Unchecked, u0: Unchecked) -> Array:
        """Return u0 as an array. Labelled entries are put in the order of the operators' labels."""
        if not self.has_species_axis:
            return labelled_array(u0, "u0", self.labels, inside_of(operators[0]))
        if is_sequence(u0) and len(u0) == len(operators):
            pairs = zip(_by_species(u0, "u0"), operators, strict=True)
            u0 = [labelled_array(part, "u0", self.labels, inside_of(A)) for part, A in pairs]
        return as_array(u0, "u0", inside_of(operators[0]))

    def _set_type(self, dtype: np.dtype) -> None:
        """Make this the number type of all states."""
        shape = len(self.operators), self.operators[0].shape[0]
        self.dtype = dtype
        self.state_space = StateSpace(shape, dtype, self.communicator)
        self.eps = float(self.state_space.precision.eps)

    @property
    def unknowns(self) -> int:
        """The number of unknowns of all species on this rank, without entries outside a mask."""
        return math.prod(self.shape) - (0 if self._u0_outside is None else len(self._u0_outside))

    @cached_property
    def total_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return int(self.communicator.sum(self.unknowns))

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether the forcing is known not to depend on t."""
        return self.g_ignores_time and not self.communicator.max(
            float(bool(self._time_dependent_arguments))
        )

    @cached_property
    def g_ignores_time(self) -> bool:
        """Whether g is absent, or its code never reads t, on every rank."""
        function = self.g._function if isinstance(self.g, Pointwise) else self.g
        return not self.communicator.max(float(not (function is None or ignores_time(function))))

    @property
    def advice_on_sign(self) -> str:
        """A sentence to end an error message with if an operator is positive; otherwise empty."""
        is_suspect = any(map(_is_positive, self.operators))
        return f". Check the sign of A: {_SIGN_OF_A}" if is_suspect else ""

    @property
    def forcing_vectors(self) -> float:
        """The memory that the masks, g and the boundary terms take, in units of one state."""
        entries = math.prod(self.shape)
        # A mask takes a byte an entry, and room is left for two temporary copies of it.
        held_bytes = 0 if self._u0_outside is None else self._u0_outside.nbytes + 3 * entries
        held_bytes += self.compiled_g.bytes if self.compiled_g else 0
        vectors = held_bytes / max(self.dtype.itemsize * entries, 1)
        if self.g is not None and self.compiled_g is None:
            vectors += _STATES_FOR_NUMPY_G
        if self._time_dependent_arguments:
            return vectors + _STATES_FOR_MOVING_BOUNDARIES
        return vectors + 1 if self.has_boundary_terms else vectors

    def zero_outside_mask(self, state: Array) -> Array:
        """Write zeros outside the masks into `state`, and return it."""
        if (inside := self.inside) is not None:
            in_slabs(lambda part: np.copyto(state[part], 0, where=~inside[part]), state.shape)
        return state

    def restored(self, state: Array) -> Array:
        """Write u0's values outside the masks into `state`, and return it in the user's shape."""
        if self.inside is not None:
            state[~self.inside] = self._u0_outside
        return state.reshape(self.shape)

    def per_species(self, value: Unchecked, name: str) -> list[Unchecked]:
        """Return one entry for each species, given one value for all or a sequence of them."""
        count = len(self.operators)
        if not self.has_species_axis or not is_sequence(value):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{name} needs an entry for each of {count} species, not {len(value)}")
        return _by_species(value, name)

    # The user's functions

    def _compiled(self, function: Pointwise, depth: int = 1) -> BoundPointwise:
        """Compile a pointwise function for these states, and check the shape of its value.

        With several species that must be a tuple if `depth` is 1, and a tuple of tuples if it is 2.
        """
        species = len(self.operators) if self.has_species_axis else None
        grid_shape = self.operators[0].vector_shape
        with self.communicator.sharing_errors():
            bound = BoundPointwise(
                function,
                shape=self.field_shape,
                dtype=self.dtype,
                species=species,
                inside=self.inside,
                grid_shape=grid_shape,
                labels=self.labels,
            )
            bound.code.require_shape((species,) * depth if species else ())
        return bound

    def bound_jacobian(self, function: Pointwise) -> BoundPointwise:
        """Compile the user's pointwise Jacobian, and keep it in case its globals change."""
        jacobian = self._compiled(function, depth=2)
        if jacobian.code.gives_complex and self.dtype.kind == "f":
            raise ValueError("the Jacobian is complex, but u is real")
        self._compiled_jacobian = jacobian
        return jacobian

    def recompile_if_globals_changed(self) -> bool:
        """Compile the pointwise functions again if their globals have changed. Tell if any has."""
        functions = [bound for bound in (self.compiled_g, self._compiled_jacobian) if bound]
        if not functions:
            return False
        with self.communicator.sharing_errors():
            changed = [bound.recompile_if_globals_changed() for bound in functions]
        return bool(self.communicator.max(float(any(changed))))

    def call(
        self, function: Callable[..., Unchecked], t: float, u: Array, read: Callable[..., Unchecked]
    ) -> Unchecked:
        """Return read(function(t, u)), with u in the user's shape. u may be overwritten.

        An exception in either function is raised on all ranks.
        """
        if self._fills_outside and self.inside is not None:
            largest = self.communicator.max(u.real.max(axis=1, where=self.inside, initial=-np.inf))
            np.copyto(u, largest[:, None], "unsafe", where=~self.inside)
        with self.communicator.sharing_errors():
            return read(function(t, u.reshape(self.shape)))

    def numpy_g(self, t: float, u: Array) -> Array:
        """Return g(t, u) as a state, by calling g from Python. u may be overwritten.

        The result may be an array that g still holds, so it must not be written to.
        """
        assert self.g is not None
        self.evaluations += 1
        return self._as_state(self.call(self.g, t, u, self._checked_value_of_g), t)

    def field(self, value: Unchecked, name: str, species: int = 0) -> Array:
        """Return the user's value, broadcast to one species and flattened. It may be a view."""
        array = labelled_array(value, name, self.labels, self.operators[species].inside_points)
        size = self.state_space.shape[1]
        if array.shape in (self.operators[0].vector_shape, (size,)):
            return array.reshape(size)
        try:
            return np.broadcast_to(array, self.field_shape).reshape(size)
        except ValueError:
            shapes = f"{array.shape}, but u has shape {self.field_shape}"
            raise ValueError(f"{name} has shape {shapes}") from None

    def _checked_value_of_g(self, value: Unchecked) -> Array:
        """Return what g has returned as an array with one flat row for each species."""
        if type(value) is np.ndarray and value.shape == self.shape and value.dtype == self.dtype:
            return value.reshape(self.state_space.shape)
        name = "the value of g"
        if not self.has_species_axis:
            return self.field(value, name)[None]
        rows = self.per_species(value, name)
        return np.array([self.field(row, name, i) for i, row in enumerate(rows)])

    def boundary_terms(self, t: float) -> Array | None:
        """Return the source terms for the boundary values at time t, or None if none are given.

        The latest result is kept, since several stages have the same time. It must not be changed.
        """
        if not self.has_boundary_terms:
            return None
        if self._latest_boundary_terms is None or (
            self._time_dependent_arguments and self._latest_boundary_terms[0] != t
        ):
            self._latest_boundary_terms = None  # This frees the old terms before new ones are made.
            self._latest_boundary_terms = t, self._new_boundary_terms(t)
        return self._latest_boundary_terms[1]

    def _new_boundary_terms(self, t: float) -> Array:
        """Return the source terms for the boundary values at time t, as a new state."""
        axes = len(self.operators[0].vector_shape)
        by_species = []
        with self.communicator.sharing_errors():
            for name, given in self._boundary_values.items():
                depends_on_time = name in self._time_dependent_arguments
                values = given(t) if depends_on_time else given  # type: ignore[operator]
                require_steady(values, name, axes, is_unambiguous=depends_on_time)
                by_species.append(self.per_species(values, name))
        arguments = zip(self._boundary_sources, *by_species, strict=True)
        terms = np.array([source(boundary, wall) for source, boundary, wall in arguments])
        return self._as_state(terms, t)

    def _as_state(self, value: Array, t: float) -> Array:
        """Return the value in the type and layout of a state, without a copy if it has them."""
        if self.dtype.kind == "f" and self.communicator.max(float(value.dtype.kind == "c")):
            raise _ComplexForcing(f"g turned complex at t = {t:.6g}; pass a complex u0")
        flags = value.flags
        if value.dtype == self.dtype and flags.c_contiguous and flags.aligned:
            return value
        return value.astype(self.dtype, order="C")

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = (),
        G: NativeEngine | None = None, boundary: bool = True,
    ) -> Measured:  # fmt: skip
        """Return g(t, u) + the boundary terms - Gu + Σ weights·vectors, as a new state.

        G is the engine that multiplies by a Jacobian, or None for zero. Only a pointwise g can take
        one, and forms Gu in the same pass. With `boundary=False` the boundary terms are left out.
        """
        space = self.state_space
        if boundary and (terms := self.boundary_terms(t)) is not None:
            vectors, weights = [terms, *vectors], [1, *weights]
        if self.compiled_g:
            self.evaluations += 1
            out = space.new()
            return space.with_squares(
                out, self.compiled_g.remainder(t, u, out, vectors, weights, G)
            )
        if self.g is None:
            return space.sum([u, *vectors], [0, *weights])  # 0·u keeps the sum from being empty.
        value = self.numpy_g(t, space.copy(u))
        total = space.sum([value, *vectors], [1, *weights])
        return (
            total if self.inside is None else space.with_norms(self.zero_outside_mask(total.value))
        )

    def start(self, t: float, rtol: float) -> tuple[Array, Measured]:
        """Return u0 and the forcing there. If the forcing is complex, all states become complex.

        The equation gives up its reference to u0, so that the memory is freed after the first step.
        """
        pairs = zip(self.operators, self.alphas, strict=True)
        self._boundary_sources = [BoundarySource(A, alpha, rtol) for A, alpha in pairs]
        u, self._u0 = self._u0, None
        assert u is not None
        try:
            return u, self._first_forcing(t, u)
        except _ComplexForcing:
            self._set_type(np.result_type(self.dtype, 1j))
            self._latest_boundary_terms = None
            u = u.astype(self.dtype)
            return u, self._first_forcing(t, u)

    def _first_forcing(self, t: float, u: Array) -> Measured:
        """Return the forcing at u0, and settle how g is to be called from now on.

        A pointwise g is compiled. If a NumPy g fails on the zeros outside a mask, it is given each
        species' largest value inside the mask at those points instead.
        """
        if isinstance(self.g, Pointwise):
            self.compiled_g = self._compiled(self.g)
            if self.compiled_g.code.gives_complex and self.dtype.kind == "f":
                raise _ComplexForcing
        elif self.inside is not None and not self._fills_outside:
            try:
                if np.isfinite((value := self.forcing(t, u)).norms).all():
                    return value
            except _ComplexForcing:
                raise
            except (ValueError, ArithmeticError):
                pass
            self._fills_outside = True
        return self.forcing(t, u)
