"""The derivatives of g that Rosenbrock schemes move into the linear part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..core import Array, Matrix, Operator, Unchecked, Vectors, as_operator
from ..core.labels import is_frame, square_array
from ..core.operator import Affine
from ..operators import Diagonal
from .coupled import Coupled, CoupledFlow, Derivatives, SparseCoupled
from .equation import Equation
from .flow import LARGEST_DENSE, Flow, LinearPart
from .pointwise import BoundPointwise
from .scheme import Accuracy, Point
from .states import Measured, States

_LEAST_SCALE = 0.01  # of a species' root mean square: the size of u that a step refers to at zeros
_NOT_LINEAR = 0.01  # the disagreement between two differences that no derivative explains
_ALIKE = 64  # tolerances within this factor of each other need no units


class Linearization:
    """G = ∂g/∂u at a point, and the flow of A + G for a step of size h from there.

    G comes from the user's `jacobian`, or from differences if that is None.
    """

    def __init__(self, jacobian: Unchecked, point: Point, h: float, accuracy: Accuracy) -> None:
        self.equation = equation = point.flow.equation
        self._u, self._g = point.u.value, point.g.value
        units = _units(point, h, accuracy)
        if point.jacobian is None:
            equation.jacobians += 1
            if jacobian is None:
                point.jacobian = _by_differences(
                    equation, point.instant.after, point.u, point.g, units
                )
            else:
                point.jacobian = _from_user(equation, jacobian, point.instant.after, self._u)
        G = point.jacobian
        self.norm = float(G.largest.diagonal().max()) if isinstance(G, Derivatives) else 0.0
        """An estimate of ‖G‖ that does not depend on units, or zero if there is none."""
        if isinstance(G, Derivatives) and len(units) > 1:
            units = _balanced(units, G, max(self.norm, 1 / abs(h)))
        self.flow, self.G = _flow_with(point.flow, G, units)

    @cached_property
    def rest(self) -> Array:
        """g - Gu"""
        states, G = self.equation.states, self.G
        if not (isinstance(G, Derivatives) and G.engine):
            return states.sum([self._g, G(self._u)], [1, -1]).value
        rest = states.new()
        G.engine.sweep(self._u.reshape(-1), rest.reshape(-1), -1, [self._g.reshape(-1)], [1])
        return rest

    def remainder(self, t: float, U: Array, vectors: Vectors, weights: Sequence[float]) -> Measured:
        """g(t, U) - g - G(U - u) + Σ weights·vectors"""
        equation, G = self.equation, self.G
        if equation.reaction and isinstance(G, Derivatives) and G.engine:
            return equation.forcing(t, U, [self.rest, *vectors], [-1, *weights], G.engine)
        change = G(equation.states.sum([U, self._u], [1, -1]).value)
        return equation.forcing(t, U, [self._g, change, *vectors], [-1, -1, *weights])


def _flow_with(
    flow: Flow, G: Operator | Callable[[Array], Array], units: Array
) -> tuple[Flow, Callable[[Array], Array]]:
    """That of A + G, in one sweep if it can be; and G as a function of states."""
    equation, (part, *others) = flow.equation, flow.parts
    A, J, is_masked = part.A, None, equation.inside is not None
    if isinstance(G, Operator):
        operator = (
            (Affine(A, 0.0, 0.0) + G).restricted_to_mask() if is_masked and not others else G
        )  # so it has the mask

        def derivative(v: Array) -> Array:
            return equation.cleared(np.array(operator @ v.reshape(-1), v.dtype).reshape(v.shape))

        J, G = None if equation.several else A + operator, derivative
    elif isinstance(G, Derivatives) and not others and part.matrix is None:
        J = A + Diagonal._adopting(G.values.reshape(A.vector_shape), G.region(np.ones(1)))
    # A matrix knows of no mask.
    if J is not None and (J.inside_points is not None or not is_masked):
        own = LinearPart(J.restricted_to_mask(), 1.0, part.states, part.options, part.workspace)
        return Flow(equation, [own]), G
    is_sparse = all(A.is_stencil or isinstance(A.unwrap()[1], Matrix) for A in equation.operators)
    kind = SparseCoupled if is_sparse and isinstance(G, Derivatives) else Coupled
    coupled, budget = kind(flow, G, units), part.options.max_vectors
    options = replace(part.options, max_vectors=budget and budget // len(flow.parts))
    return CoupledFlow(
        equation, coupled, options, units, flow.joint_workspace(coupled), coupled.dense()
    ), G


def _units(point: Point, h: float, accuracy: Accuracy) -> Array:
    """Return powers of two, in which the species' tolerances for the step are alike."""
    precision, sizes = (
        point.flow.states.precision,
        np.maximum(point.size, abs(h) * point.g.norms * (point.size == 0)),
    )
    tolerances = np.maximum(accuracy.atol, accuracy.rtol * sizes)
    # A species that is zero, and gets nothing from g yet, has no tolerance of its own.
    has_size = tolerances > point.flow.states.least_size
    least = tolerances.min(where=has_size, initial=np.inf)
    if not tolerances.max() > _ALIKE * least:
        return np.ones(len(sizes))
    ratios = np.maximum(tolerances, least) / tolerances.max()
    in_range = np.maximum(ratios, float(precision.tiny) ** 0.4)  # their squares are summed
    return np.asarray(2.0 ** np.round(np.log2(in_range)))


def _balanced(units: Array, G: Derivatives, rate: float) -> Array:
    """Return units in which no species drives another at much more than this rate.

    A species that is small only because its terms cancel would else give A + G a huge norm.
    """
    for _ in range(len(units) - 1):
        least = (G.largest * units).max(axis=1) / (_ALIKE * rate)
        units = np.maximum(units, 2.0 ** np.floor(np.log2(np.maximum(least, units))))
    return units


def _new_blocks(states: States) -> Array:
    species = states.shape[0]
    return states.new()[None] if species == 1 else np.empty((species, *states.shape), states.dtype)


def _from_user(
    equation: Equation, jacobian: Unchecked, t: float, u: Array
) -> Operator | Derivatives:
    if isinstance(jacobian, BoundPointwise):
        values = _new_blocks(equation.states)
        jacobian.fill(t, u, values)
        return Derivatives(values, equation.states)
    is_constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
    function = (lambda t, u: jacobian) if is_constant else jacobian
    G = equation.call(function, t, equation.states.copy(u), lambda value: _read(equation, value))
    if isinstance(G, Operator):
        return G
    for column in G.swapaxes(0, 1):
        equation.cleared(column)
    return Derivatives(G, equation.states)


def _read(equation: Equation, value: Unchecked) -> Operator | Array:
    """An operator, or the pointwise derivatives with axes (species, species, point)."""
    size, name = math.prod(equation.shape), "the Jacobian"
    may_be_ragged = equation.several and isinstance(value, list | tuple)
    is_by_species = equation.several and size == len(equation.operators)
    is_matrix = not (may_be_ragged or is_by_species) and np.shape(value) == (size, size)
    if is_matrix or callable(value) or scipy.sparse.issparse(value):
        value = square_array(value, name, equation.labels) if is_frame(value) else value
        G = as_operator(value, shape=equation.shape)
        if G.shape[0] != size:
            raise ValueError(f"{name} has shape {G.shape}, but u has {size} entries")
    else:
        rows = equation.each(value, name)
        G = np.array(
            [
                [equation.field(d, name, i) for d in equation.each(row, name)]
                for i, row in enumerate(rows)
            ]
        )
    if G.dtype.kind == "c" and equation.dtype.kind == "f":
        raise ValueError(f"{name} is complex, but u is real")
    return G.astype(equation.dtype, copy=False) if isinstance(G, np.ndarray) else G


def _slope(equation: Equation, changes: Sequence[Array], near: float, far: float) -> Measured:
    """f'(0) to second order, from f(near) - f(0) and f(far) - f(0): g may end on the other side.

    Where it is not finite it is taken as zero. That may cost order, but never consistency.
    """
    weights = [far / near / (far - near), -near / far / (far - near)]
    slope = equation.states.sum(changes, weights, changes[0])
    if np.isfinite(slope.norms).all():
        return slope
    return equation.states.measured(np.where(np.isfinite(slope.value), slope.value, 0))


def time_derivative(equation: Equation, t: float, u: Array, g: Array, h: float) -> Measured | None:
    """h·∂g/∂t, or None if g does not depend on t."""
    gap = math.copysign(max(equation.eps ** (1 / 3) * abs(h), 2 * math.ulp(t)), h)
    near, far = ((t + n * gap - t) / h for n in (1, 2))
    first = equation.forcing(t + near * h, u, [g], [-1])
    if not first.norms.any():
        return None
    second = equation.forcing(t + far * h, u, [g], [-1])
    return _slope(equation, [first.value, second.value], near, far)


def _by_differences(
    equation: Equation, t: float, state: Measured, forcing: Measured, units: Array
) -> Callable[[Array], Array]:
    """Return ∂g/∂u as a function of states. The species are compared in these `units`.

    Most g act point by point; then a few evaluations give the whole derivative.
    """
    states, u = equation.states, state.value
    sizes = state.norms / math.sqrt(equation.total_unknowns / len(u))
    floors = _LEAST_SCALE * np.where(sizes > 0, sizes, sizes.max() or 1 / _LEAST_SCALE)
    if equation.reaction and u.dtype.kind == "f":
        values = _new_blocks(equation.states)
        equation.reaction.differentiate(t, u, floors, values)
        return Derivatives(values, states)
    g = equation.forcing(t, u, boundary=False) if equation.has_boundary_terms else forcing
    gap, scales = equation.eps ** (1 / 3), np.abs(u)
    scales += floors[:, None]

    def norm(v: Array) -> float:
        return math.hypot(*(states.measured(v).norms / units).tolist())

    def along(v: Array) -> Array:
        moved = (equation.cleared(u + n * gap * v) for n in (1, 2))
        changes = [equation.forcing(t, U, [g.value], [-1], boundary=False).value for U in moved]
        return _slope(equation, changes, gap, 2 * gap).value

    each_species = np.eye(len(u), dtype=scales.dtype)[:, :, None]
    columns = [along(one * scales) / scales[j] for j, one in enumerate(each_species)]
    G = Derivatives(np.stack(columns, axis=1), states)
    del columns
    noise = np.random.default_rng(equation.communicator.rank).random(u.view(scales.dtype).shape)
    test = equation.cleared(scales * noise.astype(scales.dtype).view(u.dtype))
    found, rounding = along(test), 10 * gap**2 * norm(g.value)
    if norm(found - G(test)) <= equation.eps**0.25 * norm(found) + rounding:
        return G
    if not norm(found - 2 * along(test / 2)) <= _NOT_LINEAR * norm(found) + rounding:
        # g jumps here, or is random. Any G is consistent, and zero does no harm.
        return Derivatives(np.zeros_like(G.values), states)

    def derivative(v: Array) -> Array:
        size = (
            math.hypot(*states.measured(v / scales).norms.tolist()) / equation.total_unknowns**0.5
        )
        return along(v / size) * size if size else v.copy()

    real = scales.dtype
    if equation.communicator.size > 1 or u.view(real).size > LARGEST_DENSE:
        return derivative
    # A few unknowns get a matrix, on real and imaginary parts.
    steps = np.repeat(scales, u.itemsize // real.itemsize)
    moves = np.diag(steps).view(u.dtype).reshape(-1, *u.shape)
    matrix = np.array([along(move).view(real).ravel() for move in moves]).T / steps
    return lambda v: (matrix @ v.view(real).ravel()).view(u.dtype).reshape(u.shape)
