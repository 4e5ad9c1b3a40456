"""The derivatives of g that Rosenbrock schemes move into the linear part."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..core import Array, Facts, Operator, Unchecked, as_operator
from ..operators import Diagonal
from .equation import Equation
from .flow import Flow


class Linearization(NamedTuple):
    derivative: Callable[[Array], Array]
    """v ↦ (∂g/∂u)·v"""
    flow: Flow
    """That of A + ∂g/∂u."""


def _slope(f: Callable[[float], Array], at_zero: Array, near: float, far: float) -> Array:
    """f'(0) to second order, from one side: on the other, g may be undefined.

    Where it is not finite it is taken as zero. That may cost order, but never consistency.
    """
    first = f(near) - at_zero
    slope = (first * (far / near) - (f(far) - at_zero) * (near / far)) / (far - near)
    return np.where(np.isfinite(slope), slope, 0)


def time_derivative(equation: Equation, t: float, u: Array, g: Array, h: float) -> Array | None:
    """h·∂g/∂t, or None if g does not depend on t."""
    gap = math.copysign(max(equation.eps ** (1 / 3) * abs(h), 2 * math.ulp(t)), h)
    near, far = ((t + n * gap - t) / h for n in (1, 2))
    close = equation.forcing(t + near * h, u)
    if equation.norm(close - g) == 0:
        return None
    return _slope(lambda s: close if s == near else equation.forcing(t + s * h, u), g, near, far)


def linearize(jacobian: Unchecked, flow: Flow, t: float, u: Array, g: Array) -> Linearization:
    """From the user's `jacobian`, or from differences if that is None. `flow` is that of A."""
    equation = flow.equation
    if jacobian is None:
        return _by_differences(flow, t, u, g)
    is_constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
    function = (lambda t, u: jacobian) if is_constant else jacobian
    G = equation.call(function, t, u, lambda value: _read(equation, value))
    if isinstance(G, np.ndarray):
        for column in G.swapaxes(0, 1):
            equation.cleared(column)
        equation.checked_norm(G, "the Jacobian gave NaN or infinity")
        return _pointwise(flow, G)
    if equation.outside is not None and not equation.several:
        G = (0 * flow.operators[0] + G).restricted()  # this tells a Diagonal of the mask

    def derivative(v: Array) -> Array:
        return equation.cleared(np.array(G @ v.reshape(-1), v.dtype).reshape(v.shape))

    return _coupled(flow, derivative) if equation.several else _added(flow, G, derivative)


def _read(equation: Equation, value: Unchecked) -> Operator | Array:
    """An operator, or the pointwise derivatives with axes (species, species, point)."""
    u, name = equation.u0, "the Jacobian"
    may_be_ragged = equation.several and isinstance(value, list | tuple)
    is_matrix = not may_be_ragged and np.shape(value) == (u.size, u.size) != (len(u),) * 2
    if is_matrix or callable(value) or scipy.sparse.issparse(value):
        G = as_operator(value, shape=equation.shape)
        if G.shape[0] != u.size:
            raise ValueError(f"{name} has shape {G.shape}, but u has {u.size} entries")
    else:
        rows = equation.each(value, name)
        G = np.array(
            [
                [equation.field(d, name, i) for d in equation.each(row, name)]
                for i, row in enumerate(rows)
            ]
        )
    if G.dtype.kind == "c" and u.dtype.kind == "f":
        raise ValueError(f"{name} is complex, but u is real")
    return G.astype(u.dtype, copy=False) if isinstance(G, np.ndarray) else G


def _added(flow: Flow, G: Operator, derivative: Callable[[Array], Array]) -> Linearization:
    J = flow.operators[0] + G
    if J.inside is None and flow.equation.outside is not None:  # a matrix knows of no mask
        return _coupled(flow, derivative)
    return Linearization(derivative, Flow(flow.equation, [J], flow.options, flow.workspace))


def _at_each_point(blocks: Array, v: Array) -> Array:
    return np.asarray(np.einsum("ijn,jn->in", blocks, v))


def _pointwise(flow: Flow, blocks: Array) -> Linearization:
    if len(blocks) > 1:
        return _coupled(flow, lambda v: _at_each_point(blocks, v))
    values = blocks.reshape(flow.operators[0].vector_shape)
    G = Diagonal(values)
    return _added(flow, G, lambda v: blocks[0] * v)


class _Coupled(Operator):
    """A + ∂g/∂u on all species, as a real operator: a g like |u|²u has no complex derivative."""

    may_be_nonlinear = False  # differences are, slightly, and that costs the scheme no accuracy

    def __init__(self, equation: Equation, derivative: Callable[[Array], Array]) -> None:
        self.equation, self.derivative, real = equation, derivative, equation.precision.dtype
        super().__init__((equation.u0.view(real).size,), real, Facts(hermitian=False))

    def apply(self, x: Array) -> Array:
        equation, u = self.equation, self.equation.u0
        v = equation.cleared(np.array(x, self.dtype).view(u.dtype).reshape(u.shape))
        return np.asarray(equation.product(v) + self.derivative(v)).reshape(-1).view(self.dtype)


def _coupled(flow: Flow, derivative: Callable[[Array], Array]) -> Linearization:
    equation = flow.equation
    if equation.team.size > 1:
        raise ValueError(
            "on a distributed grid a Rosenbrock scheme takes one species, with a pointwise g or a"
            " grid operator as its Jacobian; use method='etdrk4'"
        )
    J = _Coupled(equation, derivative)
    return Linearization(derivative, Flow(equation, [J], flow.options, as_real=True))


def _by_differences(flow: Flow, t: float, u: Array, g: Array) -> Linearization:
    """Most g act point by point; then a few evaluations give the whole derivative."""
    equation = flow.equation
    if equation.has_boundary_terms:
        g = equation.forcing(t, u, boundary=False)
    gap, size = equation.eps ** (1 / 3), equation.norm(u)
    points = float(equation.team.sum(equation.unknowns))
    scales = np.abs(u) + (0.01 * size / math.sqrt(points) or 1.0)

    def along(v: Array) -> Array:
        return _slope(
            lambda s: equation.forcing(t, equation.cleared(u + s * v), boundary=False),
            g,
            gap,
            2 * gap,
        )

    units = np.eye(len(u), dtype=scales.dtype)[:, :, None]
    blocks = np.stack([along(unit * scales) / scales[j] for j, unit in enumerate(units)], axis=1)
    noise = np.random.default_rng(equation.team.rank).random(u.view(scales.dtype).shape)
    test = equation.cleared(scales * noise.astype(scales.dtype).view(u.dtype))
    found = along(test)
    allowed = equation.eps**0.25 * equation.norm(found) + 10 * gap**2 * equation.norm(g)
    if equation.norm(found - _at_each_point(blocks, test)) <= allowed:
        return _pointwise(flow, blocks)
    length = equation.norm(scales)

    def derivative(v: Array) -> Array:
        norm = equation.norm(v)
        return along(v / norm * length) * (norm / length) if norm else v

    return _coupled(flow, derivative)
