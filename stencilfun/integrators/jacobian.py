"""The derivatives of g, which a Rosenbrock scheme moves into the linear part at each step.

G = ∂g/∂u is a `FieldTable` if g acts point by point. Otherwise it is the user's operator, or a
function of states that is linear over the reals, since a g like |u|²u has no complex derivative.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..core import Array, Operator, Region, Unchecked, Vectors, as_operator
from ..core.block_operator import BlockOperator, Coupling, DenseCoupling, FieldTable
from ..core.labels import is_frame, square_array
from ..core.operator import Affine
from ..operators import Diagonal
from ..phi_sums import LARGEST_DENSE, PhiSums
from .coupled import CoupledFlow
from .equation import Equation
from .flow import Flow
from .pointwise import BoundPointwise
from .scheme import Accuracy, StepState
from .states import Breakdown, Measured, States

_INCREMENT_FLOOR = 0.01
"""The increment of a difference is in proportion to |u| plus this fraction of the species' root
mean square, so that it does not vanish where u does."""
_NONLINEARITY_THRESHOLD = 0.01
"""No derivative explains a larger relative disagreement between differences of two increments."""
_HARMLESS_RATIO = 64
"""Tolerances or rates that are within this factor of each other are not worth a change of units."""


class Linearization:
    """Holds G = ∂g/∂u at the start of a step of size h, and the φ-evaluator `flow` of A + G.

    G comes from the user's `jacobian`, or from differences if that is None. It is kept in `start`,
    so a step that is rejected and tried again does not form it twice.
    """

    def __init__(self, jacobian: Unchecked, start: StepState, h: float, accuracy: Accuracy) -> None:
        self.equation = equation = start.flow.equation
        self._u, self._g = start.u.value, start.g.value
        units = _species_units(start, h, accuracy)
        if start.jacobian is None:
            equation.jacobians += 1
            t = start.instant.after
            if jacobian is None:
                start.jacobian = _by_differences(equation, t, start.u, start.g, units)
            else:
                start.jacobian = _from_user(equation, jacobian, t, self._u)
        G = start.jacobian
        self.norm = float(G.largest.diagonal().max()) if isinstance(G, FieldTable) else 0.0
        """The largest |∂g_i/∂u_i|, which estimates ‖G‖ in any units; zero if it is not known."""
        if isinstance(G, FieldTable) and len(units) > 1:
            units = _balanced_units(units, G, max(self.norm, 1 / abs(h)))
        self.flow, self.G = _linearized_flow(start.flow, G, units)

    @cached_property
    def intercept(self) -> Array:
        """The constant term g - Gu of the linear model of g."""
        states, G = self.equation.states, self.G
        if not (isinstance(G, FieldTable) and G.engine):
            return states.sum([self._g, G(self._u)], [1, -1]).value
        intercept = states.new()
        G.engine.sweep(self._u.reshape(-1), intercept.reshape(-1), -1, [self._g.reshape(-1)], [1])
        return intercept

    def remainder(self, t: float, U: Array, vectors: Vectors, weights: Sequence[float]) -> Measured:
        """Return g(t, U) - g - G(U - u) + Σ weights·vectors, with u and g at the step's start."""
        equation, G = self.equation, self.G
        if equation.reaction and isinstance(G, FieldTable) and G.engine:
            return equation.forcing(t, U, [self.intercept, *vectors], [-1, *weights], G.engine)
        change = G(equation.states.sum([U, self._u], [1, -1]).value)
        return equation.forcing(t, U, [self._g, change, *vectors], [-1, -1, *weights])


def _linearized_flow(flow: Flow, G: Operator | Coupling, units: Array) -> tuple[Flow, Coupling]:
    """Return the φ-evaluator of A + G, given that of A, and return G as a function of states.

    For one species A + G is an ordinary sum of operators where it can be, which keeps its symmetry
    and may fuse into one stencil. In all other cases it is a `BlockOperator`.
    """
    equation, part = flow.equation, flow.parts[0]
    A = part.A
    is_one_species = len(flow.parts) == 1
    is_masked = equation.inside is not None
    J = None
    if isinstance(G, Operator):
        if is_masked and is_one_species:
            G = (Affine(A, 0.0, 0.0) + G).restricted_to_mask()  # Adding 0·A gives G the mask.
        if not equation.has_species_axis:
            J = A + G
        G = _as_coupling(equation, G)
    elif isinstance(G, FieldTable) and is_one_species and part.matrix is None:
        region = _require_bounded(G.region(np.ones(1)))
        J = A + Diagonal._adopting(G.values.reshape(A.vector_shape), region)
    # A sum with a matrix loses the mask, which only a block operator would then apply.
    if J is None or (is_masked and J.inside_points is None):
        return _block_flow(flow, G, units), G
    sums = PhiSums(J.restricted_to_mask(), 1.0, part.dtype, part.options, part.workspace, part.work)
    return Flow(equation, [sums]), G


def _as_coupling(equation: Equation, G: Operator) -> Coupling:
    """Return the function that applies G to a state, with zeros outside the masks."""

    def product(v: Array) -> Array:
        return equation.cleared(np.array(G @ v.reshape(-1), v.dtype).reshape(v.shape))

    return product


def _block_flow(flow: Flow, G: Coupling, units: Array) -> CoupledFlow:
    """Return the φ-evaluator of A + G as one operator on all species, measured in these units."""
    equation, parts = flow.equation, flow.parts
    J = BlockOperator(equation.operators, G, units, equation.dtype)
    if isinstance(G, FieldTable):
        _require_bounded(J.coupling_region)
    matrix = None
    if J.shape[0] <= LARGEST_DENSE:
        blocks = [part.matrix for part in parts if part.matrix is not None]
        matrix = J.todense(blocks) if len(blocks) == len(parts) else None
    # The budget counts vectors of one species, but those of J hold all species.
    budget = parts[0].options.max_vectors
    options = replace(parts[0].options, max_vectors=budget and budget // len(parts))
    return CoupledFlow(equation, J, options, units, flow.joint_workspace(J), matrix)


def _require_bounded(region: Region) -> Region:
    if not region.is_bounded:
        raise Breakdown("the Jacobian gave NaN or infinity")
    return region


def _species_units(start: StepState, h: float, accuracy: Accuracy) -> Array:
    """Return a power of two for each species, in proportion to its tolerance for the step.

    All are 1 if the tolerances are alike already.
    """
    states = start.flow.states
    # A species that starts from zero is given the size h‖g‖ that it is about to have.
    sizes = np.maximum(start.size, abs(h) * start.g.norms * (start.size == 0))
    tolerances = accuracy.at(sizes)
    # A species that is zero, and gets nothing from g yet, has no tolerance of its own.
    least = tolerances.min(where=tolerances > states.least_size, initial=np.inf)
    if not tolerances.max() > _HARMLESS_RATIO * least:
        return np.ones(len(sizes))
    ratios = np.maximum(tolerances, least) / tolerances.max()
    # Norms add up squares, which must stay within the range of the number type.
    ratios = np.maximum(ratios, float(states.precision.tiny) ** 0.4)
    return np.asarray(2.0 ** np.round(np.log2(ratios)))


def _balanced_units(units: Array, G: FieldTable, rate: float) -> Array:
    """Return the units, raised until no species drives another at much more than this rate.

    Otherwise a species that is small only because its terms cancel would give A + G a huge norm.
    """
    for _ in range(len(units) - 1):
        least = (G.largest * units).max(axis=1) / (_HARMLESS_RATIO * rate)
        units = np.maximum(units, 2.0 ** np.floor(np.log2(np.maximum(least, units))))
    return units


def _new_fields(states: States) -> Array:
    """Return an uninitialised array with the axes (species, species, point)."""
    species = states.shape[0]
    return states.new()[None] if species == 1 else np.empty((species, *states.shape), states.dtype)


def _field_table(values: Array, states: States) -> FieldTable:
    return FieldTable(values, states.communicator, states.new)


def _from_user(
    equation: Equation, jacobian: Unchecked, t: float, u: Array
) -> Operator | FieldTable:
    """Return ∂g/∂u at (t, u) from the user's `jacobian`, which is a function or a constant."""
    states = equation.states
    if isinstance(jacobian, BoundPointwise):
        values = _new_fields(states)
        jacobian.fill(t, u, values)
        return _field_table(values, states)
    is_constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
    function = (lambda t, u: jacobian) if is_constant else jacobian
    G = equation.call(function, t, states.copy(u), lambda value: _checked_jacobian(equation, value))
    if isinstance(G, Operator):
        return G
    for column in G.swapaxes(0, 1):
        equation.cleared(column)
    return _field_table(G, states)


def _checked_jacobian(equation: Equation, value: Unchecked) -> Operator | Array:
    """Return the user's value as an operator, or as fields with axes (species, species, point)."""
    size = math.prod(equation.shape)
    name = "the Jacobian"
    # A nested list may mix numbers and fields, and NumPy could then not take its shape.
    may_be_ragged = equation.has_species_axis and isinstance(value, list | tuple)
    has_one_point = equation.has_species_axis and size == len(equation.operators)
    is_matrix = not (may_be_ragged or has_one_point) and np.shape(value) == (size, size)
    if is_matrix or callable(value) or scipy.sparse.issparse(value):
        value = square_array(value, name, equation.labels) if is_frame(value) else value
        G = as_operator(value, shape=equation.shape)
        if G.shape[0] != size:
            raise ValueError(f"{name} has shape {G.shape}, but u has {size} entries")
    else:
        G = np.array(
            [
                [
                    equation.field(derivative, name, i)
                    for derivative in equation.per_species(row, name)
                ]
                for i, row in enumerate(equation.per_species(value, name))
            ]
        )
    if G.dtype.kind == "c" and equation.dtype.kind == "f":
        raise ValueError(f"{name} is complex, but u is real")
    return G.astype(equation.dtype, copy=False) if isinstance(G, np.ndarray) else G


def _one_sided_derivative(
    states: States, changes: Sequence[Array], near: float, far: float
) -> Measured:
    """Return f'(0) to second order, from the `changes` f(near) - f(0) and f(far) - f(0).

    Both samples lie on one side, since g may not be defined on the other. Entries that are not
    finite are set to zero. That may lower the order of the scheme, but keeps it consistent.
    """
    weights = [far / near / (far - near), -near / far / (far - near)]
    derivative = states.sum(changes, weights, changes[0])
    if np.isfinite(derivative.norms).all():
        return derivative
    return states.measured(np.where(np.isfinite(derivative.value), derivative.value, 0))


def time_derivative(equation: Equation, t: float, u: Array, g: Array, h: float) -> Measured | None:
    """Return h·∂g/∂t at (t, u) by differences, or None if a small change of t leaves g as it is."""
    increment = math.copysign(max(equation.eps ** (1 / 3) * abs(h), 2 * math.ulp(t)), h)
    # These are the increments that are left after t has been rounded, in units of h.
    near, far = ((t + n * increment - t) / h for n in (1, 2))
    first = equation.forcing(t + near * h, u, [g], [-1])
    if not first.norms.any():
        return None
    second = equation.forcing(t + far * h, u, [g], [-1])
    return _one_sided_derivative(equation.states, [first.value, second.value], near, far)


def _by_differences(
    equation: Equation, t: float, state: Measured, forcing: Measured, units: Array
) -> Coupling:
    """Return ∂g/∂u at (t, state) by differences, where `forcing` is the value of the forcing.

    Most g act point by point, and then one directional derivative for each species gives all of
    ∂g/∂u. A random direction tests that assumption, with the species compared in these `units`.
    If the test fails, a small system gets a dense matrix. For a large one, each product with ∂g/∂u
    is then formed by differences.
    """
    states, u = equation.states, state.value
    rms = state.norms / math.sqrt(equation.total_unknowns / len(u))
    # A species that is zero borrows the size of the largest. If all are zero, the floor is 1.
    floors = _INCREMENT_FLOOR * np.where(rms > 0, rms, rms.max() or 1 / _INCREMENT_FLOOR)
    if equation.reaction and u.dtype.kind == "f":
        values = _new_fields(states)
        equation.reaction.differentiate(t, u, floors, values)
        return _field_table(values, states)
    g = equation.forcing(t, u, boundary=False) if equation.has_boundary_terms else forcing
    increment = equation.eps ** (1 / 3)
    scales = np.abs(u)
    scales += floors[:, None]
    real = scales.dtype

    def norm(v: Array) -> float:
        return math.hypot(*(states.measured(v).norms / units).tolist())

    def derivative_along(v: Array) -> Array:
        """Return (∂g/∂u)v, for a direction v whose entries are of the size of `scales`."""
        moved = (equation.cleared(u + n * increment * v) for n in (1, 2))
        changes = [equation.forcing(t, U, [g.value], [-1], boundary=False).value for U in moved]
        return _one_sided_derivative(states, changes, increment, 2 * increment).value

    selectors = np.eye(len(u), dtype=real)[:, :, None]
    columns = [derivative_along(only * scales) / scales[j] for j, only in enumerate(selectors)]
    G = _field_table(np.stack(columns, axis=1), states)
    del columns

    random = np.random.default_rng(equation.communicator.rank).random(u.view(real).shape)
    direction = equation.cleared(scales * random.astype(real).view(u.dtype))
    sample = derivative_along(direction)
    rounding = 10 * increment**2 * norm(g.value)  # A difference errs by eps·‖g‖/increment.
    if norm(sample - G(direction)) <= equation.eps**0.25 * norm(sample) + rounding:
        return G
    nonlinearity = norm(sample - 2 * derivative_along(direction / 2))
    if not nonlinearity <= _NONLINEARITY_THRESHOLD * norm(sample) + rounding:
        # g jumps here, or is random. The scheme is consistent with any G, and zero does no harm.
        return _field_table(np.zeros_like(G.values), states)

    def product(v: Array) -> Array:
        relative_norm = math.hypot(*states.measured(v / scales).norms.tolist())
        size = relative_norm / equation.total_unknowns**0.5
        return derivative_along(v / size) * size if size else v.copy()

    if equation.communicator.size > 1 or u.view(real).size > LARGEST_DENSE:
        return product
    # The matrix has a column for each real part and for each imaginary part.
    lengths = np.repeat(scales, u.itemsize // real.itemsize)
    directions = np.diag(lengths).view(u.dtype).reshape(-1, *u.shape)
    columns = [derivative_along(v).view(real).ravel() for v in directions]
    return DenseCoupling(np.array(columns).T / lengths)
