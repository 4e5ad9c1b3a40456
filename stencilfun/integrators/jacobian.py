"""The derivatives of g, which a Rosenbrock scheme moves into the linear part at each step.

If g acts point by point, G = ∂g/∂u is a `FieldTable`, which holds ∂g_i/∂u_j at every grid point for
each pair of species. Otherwise it is the user's operator, or a `Coupling`. That is a function of
states that is linear over the reals only, since a g like |u|²u has no complex derivative.

The φ-functions of A + G act on all species at once, with one tolerance. So each species is divided
by its *unit*, a power of two that makes the species' tolerances alike.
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
from .coupled import CoupledEvaluator
from .equation import Equation
from .phi_evaluator import PhiEvaluator
from .pointwise import BoundPointwise
from .scheme import Accuracy, StepState
from .states import Breakdown, Measured, StateSpace

_INCREMENT_FLOOR = 0.01
"""The increment of a difference is in proportion to |u| plus this fraction of the species' root
mean square, so that it does not vanish where u does."""
_SMOOTHNESS_RTOL = 0.01
"""If difference quotients with two increments disagree by a larger fraction, g is not smooth."""
_ROUNDING_MARGIN = 10
"""Two difference quotients may disagree by this multiple of the rounding error of one."""
_POINTWISE_RTOL_EXPONENT = 0.25
"""g counts as pointwise if ‖(∂g/∂u)v - Gv‖ ≤ eps^this·‖(∂g/∂u)v‖ for a random v, where G is the
pointwise guess. That is well above the relative error eps^(2/3) of the difference quotients."""
_HARMLESS_RATIO = 64
"""Tolerances or rates that are within this factor of each other are not worth a change of units."""
_LEAST_UNIT_EXPONENT = 0.4
"""No unit is below the least normal number to this power, so that its square cannot underflow."""


class Linearization:
    """Holds G = ∂g/∂u at the start of a step of size h, and the `evaluator` of φ_k(A + G).

    G comes from the user's `jacobian`, or from differences if that is None. It is kept in `start`,
    so a step that is rejected and tried again does not form it twice.
    """

    def __init__(self, jacobian: Unchecked, start: StepState, h: float, accuracy: Accuracy) -> None:
        self.equation = equation = start.evaluator.equation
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
        self.stiffness = float(G.largest.diagonal().max()) if isinstance(G, FieldTable) else 0.0
        """The largest |∂g_i/∂u_i|, or zero if it is not known. This is a lower bound on ‖G‖ that
        ignores the coupling between species, and so does not depend on their units."""
        if isinstance(G, FieldTable) and len(units) > 1:
            units = _balanced_units(units, G, rate=max(self.stiffness, 1 / abs(h)))
        self.evaluator, self.G = _linearized_evaluator(start.evaluator, G, units)

    @cached_property
    def intercept(self) -> Array:
        """The constant term g - Gu of the linear model of g."""
        space, G = self.equation.state_space, self.G
        if not (isinstance(G, FieldTable) and G.engine):  # Only a large table has a compiled sweep.
            return space.sum([self._g, G(self._u)], [1, -1]).value
        intercept = space.new()
        # intercept ← -1·Gu + 1·g, in one pass.
        G.engine.sweep(self._u.reshape(-1), intercept.reshape(-1), -1, [self._g.reshape(-1)], [1])
        return intercept

    def remainder(self, t: float, U: Array, vectors: Vectors, weights: Sequence[float]) -> Measured:
        """Return g(t, U) - g - G(U - u) + Σ weights·vectors, with u and g at the step's start."""
        # `equation.forcing(t, U, vectors, weights)` is g(t, U) + Σ weights·vectors.
        equation, G = self.equation, self.G
        if equation.compiled_g and isinstance(G, FieldTable) and G.engine:
            # This is g(t, U) - (g - Gu) - GU + Σ weights·vectors, in one pass.
            return equation.forcing(t, U, [self.intercept, *vectors], [-1, *weights], G.engine)
        change = G(equation.state_space.sum([U, self._u], [1, -1]).value)
        return equation.forcing(t, U, [self._g, change, *vectors], [-1, -1, *weights])


def _linearized_evaluator(
    evaluator: PhiEvaluator, G: Operator | Coupling, units: Array
) -> tuple[PhiEvaluator, Coupling]:
    """Return the evaluator of A + G, given that of A, and return G as a function of states.

    For one species A + G is an ordinary sum of operators where it can be, which keeps its symmetry
    and may fuse into one stencil. In all other cases it is a `BlockOperator`.
    """
    equation, part = evaluator.equation, evaluator.parts[0]  # There is a part for each species.
    A = part.A
    is_one_species = len(evaluator.parts) == 1
    is_masked = equation.inside is not None
    J = None  # This becomes A + G, if that can be an ordinary sum of operators.
    if isinstance(G, Operator):
        if is_masked and is_one_species:
            G = (Affine(A, 0.0, 0.0) + G).restricted_to_mask()  # Adding 0·A gives G the mask.
        if not equation.has_species_axis:  # Else G acts on states, even of a single species.
            J = A + G
        G = _as_coupling(equation, G)
    elif isinstance(G, FieldTable) and is_one_species and part.matrix is None:
        # A is too large to be held as a dense matrix, and G is a diagonal.
        region = _require_bounded(G.region(np.ones(1)))
        J = A + Diagonal._adopting(G.values.reshape(A.vector_shape), region)
    # A sum with a matrix loses the mask, which only a block operator would then apply.
    if J is None or (is_masked and J.inside_points is None):
        return _block_evaluator(evaluator, G, units), G
    phi_sums = PhiSums(
        J.restricted_to_mask(), alpha=1.0, dtype=part.dtype, options=part.options,
        workspace=part.workspace, work=part.work,
    )  # fmt: skip
    return PhiEvaluator(equation, [phi_sums]), G


def _as_coupling(equation: Equation, G: Operator) -> Coupling:
    """Return the function that applies G to a state, with zeros outside the masks."""

    def product(v: Array) -> Array:
        return equation.zero_outside_mask(np.array(G @ v.reshape(-1), v.dtype).reshape(v.shape))

    return product


def _block_evaluator(evaluator: PhiEvaluator, G: Coupling, units: Array) -> CoupledEvaluator:
    """Return the evaluator of A + G as one operator on all species, measured in these units."""
    equation, parts = evaluator.equation, evaluator.parts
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
    return CoupledEvaluator(equation, J, options, units, evaluator.joint_workspace(J), matrix)


def _require_bounded(region: Region) -> Region:
    """Return the bounds on G's numerical range, or raise `Breakdown` if they are not finite."""
    if not region.is_bounded:
        raise Breakdown("the Jacobian gave NaN or infinity")
    return region


def _species_units(start: StepState, h: float, accuracy: Accuracy) -> Array:
    """Return a power of two for each species, in proportion to its tolerance for the step.

    All are 1 if the tolerances are alike already.
    """
    space = start.evaluator.state_space
    # A species that starts from zero is given the norm h‖g‖ that it is about to have.
    norms = np.maximum(start.norms, abs(h) * start.g.norms * (start.norms == 0))
    tolerances = accuracy.at(norms)
    # A species that is zero, and gets nothing from g yet, has no tolerance of its own.
    least = tolerances.min(where=tolerances > space.least_norm, initial=np.inf)
    if not tolerances.max() > _HARMLESS_RATIO * least:
        return np.ones(len(norms))
    ratios = np.maximum(tolerances, least) / tolerances.max()
    ratios = np.maximum(ratios, float(space.precision.tiny) ** _LEAST_UNIT_EXPONENT)
    return np.asarray(2.0 ** np.round(np.log2(ratios)))


def _balanced_units(units: Array, G: FieldTable, rate: float) -> Array:
    """Return the units, raised until |G_ij|·unit_j/unit_i is at most about `_HARMLESS_RATIO`·rate.

    Otherwise a species that is small only because its terms cancel would give A + G a huge norm.
    """
    # Each round carries a raised unit one link further along a chain of species.
    for _ in range(len(units) - 1):
        least = (G.largest * units).max(axis=1) / (_HARMLESS_RATIO * rate)
        units = np.maximum(units, 2.0 ** np.floor(np.log2(np.maximum(least, units))))
    return units


def _new_fields(space: StateSpace) -> Array:
    """Return an uninitialised array with the axes (species, species, point)."""
    species = space.shape[0]
    return space.new()[None] if species == 1 else np.empty((species, *space.shape), space.dtype)


def _field_table(values: Array, space: StateSpace) -> FieldTable:
    """Return the pointwise Jacobian whose values have the axes (species, species, point)."""
    return FieldTable(values, space.communicator, space.new)


def _from_user(
    equation: Equation, jacobian: Unchecked, t: float, u: Array
) -> Operator | FieldTable:
    """Return ∂g/∂u at (t, u) from the user's `jacobian`, which is a function or a constant."""
    space = equation.state_space
    if isinstance(jacobian, BoundPointwise):
        values = _new_fields(space)
        jacobian.fill(t, u, values)
        return _field_table(values, space)
    is_constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
    function = (lambda t, u: jacobian) if is_constant else jacobian
    G = equation.call(function, t, space.copy(u), lambda value: _checked_jacobian(equation, value))
    if isinstance(G, Operator):
        return G
    for column in G.swapaxes(0, 1):
        equation.zero_outside_mask(column)  # This works in place.
    return _field_table(G, space)


def _checked_jacobian(equation: Equation, value: Unchecked) -> Operator | Array:
    """Return the user's value as an operator, or as fields with axes (species, species, point)."""
    size = math.prod(equation.shape)
    name = "the Jacobian"
    # A nested list may mix numbers and fields, and NumPy could then not take its shape.
    may_be_ragged = equation.has_species_axis and isinstance(value, list | tuple)
    # With one grid point, a matrix of the species is read as pointwise derivatives.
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
    space: StateSpace, changes: Sequence[Array], near: float, far: float
) -> Measured:
    """Return f'(0) to second order, from the `changes` f(near) - f(0) and f(far) - f(0).

    Both samples lie on one side, since g may not be defined on the other. Entries that are not
    finite are set to zero. That may lower the order of the scheme, but keeps it consistent.
    """
    weights = [far / near / (far - near), -near / far / (far - near)]
    derivative = space.sum(changes, weights, changes[0])
    if np.isfinite(derivative.norms).all():
        return derivative
    return space.with_norms(np.where(np.isfinite(derivative.value), derivative.value, 0))


def time_derivative(equation: Equation, t: float, u: Array, g: Array, h: float) -> Measured | None:
    """Return h·∂g/∂t at (t, u) by differences, or None if a small change of t leaves g as it is."""
    # eps^(1/3) balances the truncation and the rounding error of a second-order difference.
    increment = math.copysign(max(equation.eps ** (1 / 3) * abs(h), 2 * math.ulp(t)), h)
    # These are the increments that are left after t has been rounded, in units of h.
    near, far = ((t + n * increment - t) / h for n in (1, 2))
    first = equation.forcing(t + near * h, u, [g], [-1])  # g(t + near·h, u) - g(t, u)
    if not first.norms.any():
        return None
    second = equation.forcing(t + far * h, u, [g], [-1])
    return _one_sided_derivative(equation.state_space, [first.value, second.value], near, far)


def _by_differences(
    equation: Equation, t: float, state: Measured, forcing: Measured, units: Array
) -> Coupling:
    """Return ∂g/∂u at (t, state) by differences, where `forcing` is the value of the forcing.

    Most g act point by point, and then one directional derivative for each species gives all of
    ∂g/∂u. A compiled g is known to act so. For any other, a random direction tests that assumption,
    with the species compared in these `units`. If the test fails because g is not smooth, G is
    zero. Otherwise a small system gets a dense matrix, and for a large one each product with ∂g/∂u
    is formed by differences.
    """
    space, u = equation.state_space, state.value
    rms = state.norms / math.sqrt(equation.total_unknowns / len(u))
    # A species that is zero borrows the size of the largest. If all are zero, the floor is 1.
    floors = _INCREMENT_FLOOR * np.where(rms > 0, rms, rms.max())
    if not rms.any():
        floors[:] = 1
    if equation.compiled_g and u.dtype.kind == "f":
        values = _new_fields(space)
        equation.compiled_g.differentiate(t, u, floors, values)
        return _field_table(values, space)
    g = equation.forcing(t, u, boundary=False) if equation.has_boundary_terms else forcing
    increment = equation.eps ** (1 / 3)  # This balances truncation and rounding errors.
    scales = np.abs(u)
    scales += floors[:, None]
    real_dtype = scales.dtype

    def norm(v: Array) -> float:
        return math.hypot(*(space.with_norms(v).norms / units).tolist())

    def derivative_along(v: Array) -> Array:
        """Return (∂g/∂u)v, from g(u + n·increment·v) - g(u). v has the size of `scales`."""
        moved = (equation.zero_outside_mask(u + n * increment * v) for n in (1, 2))
        changes = [equation.forcing(t, U, [g.value], [-1], boundary=False).value for U in moved]
        return _one_sided_derivative(space, changes, increment, 2 * increment).value

    # Assume that g acts point by point, and perturb one species at a time.
    selectors = np.eye(len(u), dtype=real_dtype)[:, :, None]
    columns = [derivative_along(only * scales) / scales[j] for j, only in enumerate(selectors)]
    G = _field_table(np.stack(columns, axis=1), space)
    del columns

    # Test that assumption along a random direction.
    random = np.random.default_rng(equation.communicator.rank).random(u.view(real_dtype).shape)
    direction = equation.zero_outside_mask(scales * random.astype(real_dtype).view(u.dtype))
    sample = derivative_along(direction)
    # A difference quotient errs by eps·‖g‖/increment, which is increment²·‖g‖.
    rounding = _ROUNDING_MARGIN * increment**2 * norm(g.value)
    pointwise_rtol = equation.eps**_POINTWISE_RTOL_EXPONENT
    if norm(sample - G(direction)) <= pointwise_rtol * norm(sample) + rounding:
        return G
    quotient_mismatch = norm(sample - 2 * derivative_along(direction / 2))
    if not quotient_mismatch <= _SMOOTHNESS_RTOL * norm(sample) + rounding:
        # g jumps here, or is random. The scheme is consistent with any G, and zero does no harm.
        return _field_table(np.zeros_like(G.values), space)

    def product(v: Array) -> Array:
        """Return (∂g/∂u)v for any v, by first scaling v to the size of `scales`."""
        relative_norm = math.hypot(*space.with_norms(v / scales).norms.tolist())
        relative_rms = relative_norm / equation.total_unknowns**0.5
        return derivative_along(v / relative_rms) * relative_rms if relative_rms else v.copy()

    if equation.communicator.size > 1 or u.view(real_dtype).size > LARGEST_DENSE:
        return product
    # The matrix has a column for each real part and for each imaginary part.
    real_scales = np.repeat(scales, u.itemsize // real_dtype.itemsize)
    directions = np.diag(real_scales).view(u.dtype).reshape(-1, *u.shape)
    columns = [derivative_along(v).view(real_dtype).ravel() for v in directions]
    return DenseCoupling(np.array(columns).T / real_scales)
