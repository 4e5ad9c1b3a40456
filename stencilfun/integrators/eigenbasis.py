"""Steps in the eigenbasis of separable operators, where states hold the eigenvectors' coefficients.

A φ-function then costs one multiplication for each coefficient, whatever the step size and the
power of A. Only g needs the values at the grid points, so each evaluation takes two transforms.

A *table* holds φ_k(τλ) for all eigenvalues λ. A transform treats the first, or *outer*, axis of the
grid by itself. It treats the *inner* axes one *slab* at a time, which is a range of planes that
fits in cache. A *species* is one field of the system, and has its own operator and eigenbasis.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..core import TINY, Array, Vectors
from ..eigenbasis import (
    BYTES_PER_POINT,
    PLANE_SLAB_ENTRIES,
    Eigenbasis,
    KroneckerSum,
    Slab,
    TransformPlan,
)
from ..method import PhiJob
from .equation import Equation
from .phi_evaluator import PhiEvaluator
from .phi_tables import PhiTables
from .states import Measured, StateSpace

TABLES_PER_STEP = 11
"""One step of any scheme uses at most this many tables of φ-functions."""
_MOST_CACHED_STEP_SIZES = 8
"""The tables of up to this many step sizes are kept, if memory allows."""
_SPARE_BYTES = 2**24
"""This much memory may go to the tables of other step sizes, and as much to long axes' matrices."""
_COPIES_OF_A_SLAB = 4
"""A slab that is being transformed needs about this many temporary copies."""
_SLABS_AT_ONCE = 4
"""About this many slabs are being transformed at any time."""
_TYPICAL_PASSES = 300
"""A typical run makes this many passes along an axis, which share the cost of diagonalising it."""
_MOST_POINTS_FOR_DENSE = 4096
"""Dense products are faster than a real FFT on a grid with at most this many points."""
_EIGENVALUE_FRACTION = 0.25
"""Errors in the eigenvalues may use this fraction of the tolerance over a whole run."""


def _error_from_eigenvalues(basis: Eigenbasis, alpha: float, span: float) -> float:
    """Return the relative error that the errors in the eigenvalues can cause over a run.

    An error δ in an eigenvalue acts for as long as its mode survives relative to the slowest mode,
    and at most for the span. Under a power it causes the relative error alpha·δ/|λ|. The result is
    infinite if that power is not defined, because an eigenvalue is complex or positive.
    """
    shift, *by_axis = basis.eigenvalues
    total = 0.0
    for values, errors in zip(by_axis, basis.eigenvalue_errors[1:], strict=True):
        if alpha == 1:
            exponents = span * values.real
            total += float(np.max(abs(span) * errors / np.maximum(exponents.max() - exponents, 1)))
        elif np.iscomplexobj(values + shift) or max(values.max(), shift.max()) > 0:
            return math.inf
        else:
            total += alpha * float(np.max(errors / np.maximum(-values, TINY)))
    return total


class SeparatedOperators:
    """The operators of all species as Kronecker sums, with the cost of their transforms.

    Nothing is diagonalised until `evaluator` is called.
    """

    def __init__(self, equation: Equation, operators: list[KroneckerSum]) -> None:
        self._equation = equation
        species, points = equation.state_space.shape
        is_real_and_periodic = equation.dtype.kind == "f" and all(A.is_periodic for A in operators)
        if is_real_and_periodic and points > _MOST_POINTS_FOR_DENSE:
            plans = [TransformPlan.real_fourier(A, _TYPICAL_PASSES) for A in operators]
        else:
            plans = [TransformPlan.cheapest(A, _TYPICAL_PASSES, _TYPICAL_PASSES) for A in operators]
        self._plans = plans
        self.cost = sum(plan.work for plan in plans) / (_TYPICAL_PASSES * species)
        """One transform takes this many nanoseconds for an entry, on one core."""
        # A dense axis has a matrix for each direction, and a third while they are being formed.
        matrices = 3 * sum(plan.matrix_entries for plan in plans)
        temporaries = _COPIES_OF_A_SLAB * species * min(points, _SLABS_AT_ONCE * PLANE_SLAB_ENTRIES)
        self.bytes = (matrices + temporaries) * equation.dtype.itemsize
        """The transforms need this much memory, apart from the states and the tables."""

    @classmethod
    def of(cls, equation: Equation) -> "SeparatedOperators | None":
        """Return the separated operators, or None if they have no eigenbasis that is of use.

        All species must have the same shape. Every axis must be normal, and its matrix must take
        little memory compared with the states.
        """
        available_bytes = max(
            2 * equation.dtype.itemsize * equation.state_space.shape[1], _SPARE_BYTES
        )
        shape, *other_shapes = {A.vector_shape for A in equation.operators}
        if other_shapes or BYTES_PER_POINT * sum(shape) > available_bytes:
            return None
        operators = []
        for operator in equation.operators:
            A = KroneckerSum.of(operator)
            if A is None or not all(axis.is_normal and axis.has_transform for axis in A.axes):
                return None
            operators.append(A)
        return cls(equation, operators)

    def evaluator(self, span: float, rtol: float, is_frugal: bool) -> "EigenbasisEvaluator | None":
        """Diagonalise the operators, and return the evaluator of φ-functions in their eigenbases.

        Return None if the eigenvalues are not accurate enough for a run over this span. If
        `is_frugal` is set, only the tables of one step size are kept.
        """

        def capacity(table_bytes: int) -> int:
            """Return how many tables to cache, if each takes this much memory."""
            affordable = 0 if is_frugal else _SPARE_BYTES // table_bytes
            return max(TABLES_PER_STEP, min(_MOST_CACHED_STEP_SIZES * TABLES_PER_STEP, affordable))

        equation = self._equation
        bases, tables = [], []
        for plan, alpha in zip(self._plans, equation.alphas, strict=True):
            basis = Eigenbasis.with_plane_slabs(plan, equation.dtype)
            if not _error_from_eigenvalues(basis, alpha, span) <= _EIGENVALUE_FRACTION * rtol:
                return None
            del basis.eigenvalue_errors  # In one dimension they are as large as a state.
            bases.append(basis)
            tables.append(PhiTables(basis, alpha, equation.dtype, capacity))
        shape = len(bases), bases[0].size
        space = StateSpace(
            shape, equation.dtype, equation.communicator, bases[0].norm_factor,
            on_slab_threads=math.prod(shape) > PLANE_SLAB_ENTRIES,
        )  # fmt: skip
        return EigenbasisEvaluator(equation, space, bases, tables)


class EigenbasisEvaluator(PhiEvaluator):
    """Evaluates φ-functions on states that hold each species' coefficients in its eigenbasis.

    All species have the same shape, so the slabs of the first basis serve them all.
    """

    def __init__(
        self, equation: Equation, space: StateSpace, bases: Sequence[Eigenbasis],
        tables: Sequence[PhiTables],
    ) -> None:  # fmt: skip
        super().__init__(equation, [])
        self.state_space = space
        self.allows_slope_form = False
        self._bases, self._tables = bases, tables
        self.table_bytes = sum(species.table_bytes for species in tables)
        """One table for each species takes this much memory."""

    def to_points(self, state: Array) -> Array:
        scratch, values = self.state_space.new(), self.equation.state_space.new()
        with self._bases[0].serial_blas():
            for s, basis in enumerate(self._bases):
                basis.backward(state[s], values[s], scratch[s])
        return values

    def from_points(self, state: Measured) -> Measured:
        coefficients = self.state_space.new()
        with self._bases[0].serial_blas():
            for s, basis in enumerate(self._bases):
                basis.forward(state.value[s], coefficients[s])
        return Measured(coefficients, state.norms)

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        """Return the coefficients of g(t, u) + the boundary terms, plus Σ weights·vectors.

        A compiled g is evaluated on each slab between two inner transforms, while it is in cache.
        """
        equation, compiled_g, bases = self.equation, self.equation.compiled_g, self._bases
        boundary_terms = equation.boundary_terms(t)
        if equation.g is None and boundary_terms is None:
            return self.state_space.sum([u, *vectors], [0, *weights])
        # The parts of the forcing in this list are known at all points beforehand.
        known = [] if boundary_terms is None else [boundary_terms]
        if compiled_g:
            equation.evaluations += 1
        elif equation.g is not None:
            known.insert(0, equation.numpy_g(t, self.to_points(u)))
        out = self.state_space.new()
        half_transformed: list[Array] = []

        def work(slab: Slab) -> None:
            """Sum the forcing on one slab, and transform it along the inner axes into `out`."""
            parts = [part[:, slab.points] for part in known]
            if compiled_g:
                parts.append(
                    compiled_g.on_range(t, self._values_on(slab, half_transformed), slab.points)
                )
            total = functools.reduce(np.add, parts)
            parts.clear()  # The parts are freed before the transforms make their own temporaries.
            for basis, values, row in zip(bases, total, out, strict=True):
                row[slab.coefficients] = basis.forward_inner(values).reshape(-1)

        with bases[0].serial_blas():
            if compiled_g:  # Each slab of `out` holds the half-transformed u until g replaces it.
                half_transformed += [
                    basis.backward_outer(u[s], out[s]) for s, basis in enumerate(bases)
                ]
            bases[0].map_slabs(work)
            for basis, row in zip(bases, out, strict=True):
                basis.forward_outer(row, row)
        return self.state_space.sum([out, *vectors], [1, *weights], out)

    def _values_on(self, slab: Slab, half_transformed: Vectors) -> Array:
        """Return all species' values on a slab, given the results of their `backward_outer`."""
        rows = [
            basis.backward_inner(row[slab.coefficients]).reshape(-1)
            for basis, row in zip(self._bases, half_transformed, strict=True)
        ]
        return np.array(rows) if len(rows) > 1 else rows[0][None]

    def _run_nonzero_job(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        """Do one species' job by its tables. They are exact to rounding, so need no tolerance."""
        return self._tables[species].add(job)

    def release(self) -> None:
        super().release()
        for tables in self._tables:
            tables.clear()
