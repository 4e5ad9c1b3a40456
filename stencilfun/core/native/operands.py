"""The operators that the algorithms of `Engine.run` take, and the two things they do with one.

Compiled, an operand is a `CompiledOperator` or a wrapper round one, and vectors are addresses.
In Python it is an engine with a list of arrays, and vectors are places in that list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..types import Array
from .compiler import kernel
from .passes import Addresses, CompiledOperator, fused_pass
from .views import view_like


class OffNullVector(NamedTuple):
    """A + factor·zw*, where `z` holds the addresses of z and w."""

    compiled: CompiledOperator
    z: Addresses
    factor: float


class OffNullParts(NamedTuple):
    """A + Σ factors[k]·z_k z_k*, for the parts z_k into which `labels` cut z."""

    compiled: CompiledOperator
    z: Array
    labels: Array
    weights: Array
    factors: Array


class Squared(NamedTuple):
    """B², through the vector at the address `between`."""

    compiled: CompiledOperator
    B: "Operand"
    between: int


Operand = CompiledOperator | OffNullVector | OffNullParts | Squared


def sweep(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    """As `Engine.sweep`, with a complex α."""
    engine, V = A
    terms, tested = [V[i] for i in vectors], [V[i] for i in probes]
    return engine.sweep(V[x], V[y], alpha, terms, weights, tested) + 0j


def update(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    """As `Engine.update`, with a complex γ."""
    engine, V = A
    return engine.update(V[y], gamma, [V[i] for i in vectors], weights, [V[i] for i in probes]) + 0j


@kernel
def sum_parts(x: Array, z: Array, labels: Array, weights: Array, sums: Array) -> None:
    """sums[k] += ⟨z_k, x⟩ for the parts z_k of a real z. The plain product has no `weights`."""
    for i in range(len(x)):
        sums[labels[i]] += z[i] * x[i] * (weights[i] if len(weights) else 1.0)


@kernel
def add_parts(y: Array, z: Array, labels: Array, sums: Array, factors: Array) -> None:
    """y += Σ factors[k]·sums[k]·z_k."""
    for i in range(len(y)):
        y[i] += factors[labels[i]] * sums[labels[i]] * z[i]


def _plain(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A, x, y, alpha, vectors, weights, probes)


def _off_vector(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    count = len(vectors)
    terms, factors = np.empty(count + 1, np.int64), np.empty(count + 1, np.complex128)
    for i in range(count):
        terms[i], factors[i] = vectors[i], weights[i]
    along = update(A, x, 1 + 0j, terms[:0], factors[:0], A.z[1:])[0]
    terms[count], factors[count] = A.z[0], alpha * A.factor * along
    return fused_pass(A.compiled, x, y, alpha, terms, factors, probes)


def _off_parts(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    """α is real here, as it is in a Lanczos or Arnoldi step."""
    sums = np.zeros_like(A.factors)
    sum_parts(view_like(A.z, x), A.z, A.labels, A.weights, sums)
    fused_pass(A.compiled, x, y, alpha, vectors, weights, probes[:0])
    add_parts(view_like(A.z, y), A.z, A.labels, sums, alpha.real * A.factors)
    return update(A, y, 1 + 0j, vectors[:0], weights[:0], probes)


def _twice(A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    sweep(A.B, x, A.between, 1 + 0j, vectors[:0], weights[:0], probes[:0])
    return sweep(A.B, A.between, y, alpha, vectors, weights, probes)


def _combine(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A, np.int64(0), y, gamma, vectors, weights, probes)


def _combine_within(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A.compiled, np.int64(0), y, gamma, vectors, weights, probes)


_SWEEPS = {
    CompiledOperator: _plain,
    OffNullVector: _off_vector,
    OffNullParts: _off_parts,
    Squared: _twice,
}
overload(sweep, strict=False)(lambda A, *_: _SWEEPS[A.instance_class])
overload(update, strict=False)(
    lambda A, *_: _combine if A.instance_class is CompiledOperator else _combine_within
)
