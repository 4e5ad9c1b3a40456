"""The Arnoldi and Lanczos processes and the three-term recurrence, for every kind of operator.

Call them through `Engine.run`. They run compiled if the operator is compiled, and otherwise in
Python.
"""

import numpy as np
from numpy.typing import NDArray

from .native.compiler import jitable, kernel
from .native.operands import Operand, sweep, update
from .native.passes import Addresses
from .types import Array

BREAKDOWN = 4
"""A new direction below this many eps·‖Av‖ is taken for rounding error, and the Krylov space for
invariant."""
_REORTHOGONALIZE_ABOVE = 16
"""A second Gram–Schmidt correction is applied if its squared relative size exceeds this many times
the squared breakdown tolerance."""


@kernel
def arnoldi(
    A: Operand,
    V: Addresses,
    H: NDArray[np.complex128],
    start: int,
    stop: int,
    window: int,
    breakdown_tol: float,
) -> int:
    """Extend A V[:j] = V[:j+1] H from j = `start` to `stop`, and return the number of steps taken.

    Each new vector is orthogonalised against the last `window` vectors by classical Gram–Schmidt,
    in two reductions. Vectors outside the window are not read, so V may cycle through `window` + 1
    arrays. The process ends early once a new direction is below `breakdown_tol`·‖Av‖, and marks
    this by negating H[j+1, j].
    """
    no_weights = np.zeros(0, np.complex128)
    for j in range(start, stop):
        first = max(0, j + 1 - window)
        basis, w, probes = V[first : j + 1], V[j + 1], V[first : j + 2]
        h = sweep(A, V[j], w, 1 + 0j, V[:0], no_weights, probes)  # w = Av, h = V*w
        product_square = h[-1].real
        for i in range(len(basis)):
            H[first + i, j] = h[i]
            h[i] = -h[i]
        h = update(A, w, 1 + 0j, basis, h[:-1], probes)  # w -= Vh, h = V*w again
        square, square_in_basis = h[-1].real, 0.0
        for i in range(len(basis)):
            square_in_basis += abs(h[i]) ** 2
        if not square - square_in_basis > breakdown_tol**2 * product_square:
            H[j + 1, j] = (
                -np.sqrt(max(square - square_in_basis, 0.0)) if product_square < np.inf else np.nan
            )
            return j + 1 - start
        # The second correction needs a third pass over the basis, so it is skipped if it is tiny.
        if square_in_basis > _REORTHOGONALIZE_ABOVE * breakdown_tol**2 * square:
            norm = np.sqrt(square - square_in_basis)
            for i in range(len(basis)):
                H[first + i, j] += h[i]
                h[i] /= -norm
            update(A, w, 1 / norm + 0j, basis, h[:-1], V[:0])
        else:
            norm = np.sqrt(square)
            h[0] = 1 / norm
            update(A, w, 0j, V[j + 1 : j + 2], h[:1], V[:0])
        H[j + 1, j] = norm
    return stop - start


@jitable
def lanczos_step(
    A: Operand, V: Addresses, diagonal: Array, norms: Array, j: int, breakdown_tol: float
) -> bool:
    """Take Lanczos step j for a Hermitian A, in two passes over memory.

    Return False if the new direction is below `breakdown_tol`·‖Av‖. V is a ring buffer of two or
    more vectors. They are not normalised, which saves a pass: basis vector j is V[j] / norms[j].
    The tridiagonal matrix has the diagonal entry `diagonal[j]` and the off-diagonal entry
    `norms[j+1]`.
    """
    i, k, previous = j % len(V), (j + 1) % len(V), (j - 1) % len(V)
    v, w, before = V[i : i + 1], V[k : k + 1], V[previous : previous + min(j, 1)]
    coupling = norms[j] if j else 0.0
    weight = np.empty(1, np.complex128)
    weight[0] = -norms[j] / norms[j - 1] if j else 0.0
    h = sweep(A, v[0], w[0], 1 / norms[j] + 0j, before, weight[: len(before)], v)  # w = Av - βv_old
    diagonal[j] = h[0].real / norms[j]  # α = v*w
    weight[0] = -diagonal[j] / norms[j]
    norms[j + 1] = np.sqrt(update(A, w[0], 1 + 0j, v, weight, w)[0].real)  # w -= αv, β = ‖w‖
    return bool(norms[j + 1] > breakdown_tol * (abs(diagonal[j]) + coupling))


@kernel
def lanczos(
    A: Operand,
    V: Addresses,
    diagonal: Array,
    norms: Array,
    start: int,
    stop: int,
    breakdown_tol: float,
) -> int:
    """Take the Lanczos steps from `start` to `stop`, and return the number of steps taken.

    The caller sets norms[0] = ‖V[0]‖. A breakdown at step j ends the process, and negates
    norms[j+1].
    """
    for j in range(start, stop):
        if not lanczos_step(A, V, diagonal, norms, j, breakdown_tol):
            norms[j + 1] *= -1
            return j + 1 - start
    return stop - start


@kernel
def recurrence(
    A: Operand, V: Addresses, steps: Array, source_weights: Array, sink_weights: Array
) -> int:
    """Run `Engine.recur` on V = [x, y, *sources, *sinks], and return the number of steps.

    The passes over memory are not fused, and they round exactly as those of `lanczos` do. The
    columns of `source_weights` belong to y and the sources, and those of `sink_weights` to the
    sinks.
    """
    terms, sinks = V[1 : 1 + source_weights.shape[1]].copy(), V[1 + source_weights.shape[1] :]
    for s in range(len(steps)):
        x, y = V[s % 2 : s % 2 + 1], V[1 - s % 2 : 2 - s % 2]
        terms[0] = y[0]
        first = 0 if source_weights[s, 0] else 1  # With γ = 0, y may hold NaN and is left out.
        sweep(A, x[0], y[0], steps[s, 0], terms[first:], source_weights[s, first:], V[:0])
        update(A, y[0], 1 + 0j, x, steps[s, 1:2], V[:0])
        for k in range(len(sinks)):
            update(A, sinks[k], 1 + 0j, y, sink_weights[s, k : k + 1], V[:0])
    return len(steps)


def lanczos_replay(diagonal: Array, norms: Array, count: int) -> Array:
    """Return the steps with which `Engine.recur(..., replay=True)` rebuilds V[1..count] exactly."""
    steps = np.zeros((count, 3))
    steps[:, 0] = 1 / norms[:count]
    steps[:, 1] = -diagonal[:count] / norms[:count]
    steps[1:, 2] = -norms[1:count] / norms[: max(count - 1, 0)]
    return steps
