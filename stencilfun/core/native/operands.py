"""The operators that the algorithms of `Engine.run` take, and their `sweep` and `update`.

In compiled code, an operand is a `CompiledOperator` or a wrapper around one, and vectors are
addresses. In Python, an operand is an engine with a list of arrays, and vectors are indices into
that list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..types import Array
from .compiler import kernel
from .passes import Addresses, CompiledOperator, fused_pass
from .views import view_like


class OffNullVector(NamedTuple):
    """The operator A + factor·zw*, which moves the eigenvalue of a null vector z away from zero.

    The field `z` holds the addresses of z and w.
    """

    compiled: CompiledOperator
    z: Addresses
    factor: float


class OffNullParts(NamedTuple):
    """The operator A + Σ factors[k]·z_k z_k*, where z_k is z on the entries with the label k."""

    compiled: CompiledOperator
    z: Array
    labels: Array
    weights: Array
    factors: Array


class Squared(NamedTuple):
    """The operator B². The product Bx is kept in the vector at the address `between`."""

    compiled: CompiledOperator
    B: "Operand"
    between: int


Operand = CompiledOperator | OffNullVector | OffNullParts | Squared


def sweep(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    """Set y ← αAx + Σ weights·vectors, and return ⟨probe, y⟩ for each probe. α is complex."""
    engine, V = A
    terms, tested = [V[i] for i in vectors], [V[i] for i in probes]
    return engine.sweep(V[x], V[y], alpha, terms, weights, tested) + 0j


def update(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    """Set y ← γy + Σ weights·vectors, and return ⟨probe, y⟩ for each probe. γ is complex."""
    engine, V = A
    return engine.update(V[y], gamma, [V[i] for i in vectors], weights, [V[i] for i in probes]) + 0j


@kernel
def sum_parts(x: Array, z: Array, labels: Array, weights: Array, sums: Array) -> None:
    """Add ⟨z_k, x⟩ to sums[k] for each part z_k of a real z. Empty `weights` count as ones."""
    for i in range(len(x)):
        sums[labels[i]] += z[i] * x[i] * (weights[i] if len(weights) else 1.0)


@kernel
def add_parts(y: Array, z: Array, labels: Array, sums: Array, factors: Array) -> None:
    """Add Σ factors[k]·sums[k]·z_k to y."""
    for i in range(len(y)):
        y[i] += factors[labels[i]] * sums[labels[i]] * z[i]


def _sweep_plain(
    A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any
) -> Any:
    return fused_pass(A, x, y, alpha, vectors, weights, probes)


def _sweep_off_vector(
    A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any
) -> Any:
    count = len(vectors)
    terms, factors = np.empty(count + 1, np.int64), np.empty(count + 1, np.complex128)
    for i in range(count):
        terms[i], factors[i] = vectors[i], weights[i]
    component = update(A, x, 1 + 0j, terms[:0], factors[:0], A.z[1:])[0]
    terms[count], factors[count] = A.z[0], alpha * A.factor * component
    return fused_pass(A.compiled, x, y, alpha, terms, factors, probes)


def _sweep_off_parts(
    A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any
) -> Any:
    """Sweep with an `OffNullParts`. α must be real, as it is in a Lanczos or Arnoldi step."""
    sums = np.zeros_like(A.factors)
    sum_parts(view_like(A.z, x), A.z, A.labels, A.weights, sums)
    fused_pass(A.compiled, x, y, alpha, vectors, weights, probes[:0])
    add_parts(view_like(A.z, y), A.z, A.labels, sums, alpha.real * A.factors)
    return update(A, y, 1 + 0j, vectors[:0], weights[:0], probes)


def _sweep_squared(
    A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any
) -> Any:
    sweep(A.B, x, A.between, 1 + 0j, vectors[:0], weights[:0], probes[:0])
    return sweep(A.B, A.between, y, alpha, vectors, weights, probes)


def _update_plain(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A, np.int64(0), y, gamma, vectors, weights, probes)


def _update_wrapped(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A.compiled, np.int64(0), y, gamma, vectors, weights, probes)


_SWEEPS = {
    CompiledOperator: _sweep_plain,
    OffNullVector: _sweep_off_vector,
    OffNullParts: _sweep_off_parts,
    Squared: _sweep_squared,
}
overload(sweep, strict=False)(lambda A, *_: _SWEEPS[A.instance_class])
overload(update, strict=False)(
    lambda A, *_: _update_plain if A.instance_class is CompiledOperator else _update_wrapped
)
