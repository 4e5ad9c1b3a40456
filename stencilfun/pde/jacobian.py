"""The derivatives of g that Rosenbrock schemes move into the linear part."""

import importlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..core.matrices import as_operator
from .equation import Array, Equation, mask_of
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


def linearize(jacobian: Any, flow: Flow, t: float, u: Array, g: Array) -> Linearization:
    """From the user's `jacobian`, or from differences if that is None. `flow` is that of A."""
    equation = flow.equation
    if jacobian is None:
        return _by_differences(flow, t, u, g)
    is_constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
    function = (lambda t, u: jacobian) if is_constant else jacobian
    G = equation.call(function, t, u, lambda value: _read(equation, value))
    if isinstance(G, np.ndarray):
        equation.checked_norm(G, "the Jacobian gave NaN or infinity")
        return _pointwise(flow, G, u, g)

    def derivative(v: Array) -> Array:
        return np.asarray(G @ v.reshape(-1), v.dtype).reshape(v.shape)

    return _coupled(flow, derivative) if equation.several else _added(flow, G, derivative)


def _read(equation: Equation, value: Any) -> Any:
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
        G = np.array([[equation.field(d, name) for d in equation.each(row, name)] for row in rows])
    if G.dtype.kind == "c" and u.dtype.kind == "f":
        raise ValueError(f"{name} is complex, but u is real")
    return G.astype(u.dtype, copy=False) if isinstance(G, np.ndarray) else G


def _added(flow: Flow, G: Any, derivative: Callable[[Array], Array]) -> Linearization:
    J = flow.operators[0] + G
    own, mask = Flow(flow.equation, [J], flow.options, flow.workspace), mask_of(J)
    if mask is None:
        return Linearization(derivative, own)
    # Outside its mask, the rows of a grid operator are zero whatever is added.
    return Linearization(lambda v: derivative(v) * mask.reshape(-1), own)


def _at_each_point(blocks: Array, v: Array) -> Array:
    return np.asarray(np.einsum("ijn,jn->in", blocks, v))


def _pointwise(flow: Flow, blocks: Array, u: Array, g: Array) -> Linearization:
    if len(blocks) > 1:
        return _coupled(flow, lambda v: _at_each_point(blocks, v))
    A, mask = flow.operators[0], mask_of(flow.operators[0])
    alone = flow.equation.team.size == 1
    if mask is not None and alone and any(x[0, ~mask.reshape(-1)].any() for x in (u, g)):
        # The entries outside the mask move too. A sparse term reaches them, but in its own pass.
        G = as_operator(scipy.sparse.diags_array(blocks[0, 0]))
    else:
        G = importlib.import_module("stencilfun.operators").Diagonal(blocks.reshape(A.vector_shape))
    return _added(flow, G, lambda v: blocks[0] * v)


def _coupled(flow: Flow, derivative: Callable[[Array], Array]) -> Linearization:
    """A + ∂g/∂u on all species, as a real operator: a g like |u|²u has no complex derivative."""
    equation = flow.equation
    if equation.team.size > 1:
        raise ValueError(
            "on a distributed grid a Rosenbrock scheme takes one species, with a pointwise g or a"
            " grid operator as its Jacobian; use method='etdrk4'"
        )
    u, real = equation.u0, equation.precision.dtype

    def product(x: Array) -> Array:
        v = np.ascontiguousarray(x, real).reshape(-1).view(u.dtype).reshape(u.shape)
        return np.asarray(equation.product(v) + derivative(v)).reshape(-1).view(real)

    size = u.view(real).size
    J = as_operator(LinearOperator((size, size), product, dtype=real), hermitian=False)
    return Linearization(derivative, Flow(equation, [J], flow.options, as_real=True))


def _by_differences(flow: Flow, t: float, u: Array, g: Array) -> Linearization:
    """Most g act point by point; then a few evaluations give the whole derivative."""
    equation = flow.equation
    if equation.has_boundary_terms:
        g = equation.forcing(t, u, boundary=False)
    gap, size = equation.eps ** (1 / 3), equation.norm(u)
    points = float(equation.team.sum(u.size))
    scales = np.abs(u) + (0.01 * size / math.sqrt(points) or 1.0)

    def along(v: Array) -> Array:
        return _slope(lambda s: equation.forcing(t, u + s * v, boundary=False), g, gap, 2 * gap)

    units = np.eye(len(u), dtype=scales.dtype)[:, :, None]
    blocks = np.stack([along(unit * scales) / scales[j] for j, unit in enumerate(units)], axis=1)
    noise = np.random.default_rng(equation.team.rank).random(u.view(scales.dtype).shape)
    test = scales * noise.astype(scales.dtype).view(u.dtype)
    found = along(test)
    allowed = equation.eps**0.25 * equation.norm(found) + 10 * gap**2 * equation.norm(g)
    if equation.norm(found - _at_each_point(blocks, test)) <= allowed:
        return _pointwise(flow, blocks, u, g)
    length = equation.norm(scales)

    def derivative(v: Array) -> Array:
        norm = equation.norm(v)
        return along(v / norm * length) * (norm / length) if norm else v

    return _coupled(flow, derivative)
