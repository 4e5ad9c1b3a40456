"""The Arnoldi and Lanczos processes and the three-term recurrence, each written once.

Call them through `Engine.run`. They are compiled where the operator is, and else run in Python.
"""

import numpy as np
from numpy.typing import NDArray

from .native.compiler import jitable, kernel
from .native.operands import Operand, sweep, update
from .native.passes import Addresses
from .types import Array

BREAKDOWN = 4
"""In units of eps·‖Av‖: a new direction that is mere rounding, so that the space is invariant."""
_SECOND_PASS = 16  # a loss of orthogonality, in units of tiny², that is worth a pass to mend


@kernel
def arnoldi(
    A: Operand,
    V: Addresses,
    H: NDArray[np.complex128],
    start: int,
    stop: int,
    window: int,
    tiny: float,
) -> int:
    """Extend A V[:j] = V[:j+1] H from j = `start` to `stop`; return the steps taken.

    Each new vector is orthogonalised against the last `window` by classical Gram–Schmidt, in two
    reductions. Vectors outside the window are not read, so V may repeat a ring of `window` + 1.
    The process ends early once a new direction is below `tiny`·‖Av‖; H[j+1, j] is then negated.
    """
    none = np.zeros(0, np.complex128)
    for j in range(start, stop):
        first = max(0, j + 1 - window)
        basis, w, probes = V[first : j + 1], V[j + 1], V[first : j + 2]
        h = sweep(A, V[j], w, 1 + 0j, V[:0], none, probes)  # w = Av, h = V*w
        size = h[-1].real
        for i in range(len(basis)):
            H[first + i, j] = h[i]
            h[i] = -h[i]
        h = update(A, w, 1 + 0j, basis, h[:-1], probes)  # w -= Vh, h = V*w again
        square, lost = h[-1].real, 0.0
        for i in range(len(basis)):
            lost += abs(h[i]) ** 2
        if not square - lost > tiny**2 * size:
            H[j + 1, j] = -np.sqrt(max(square - lost, 0.0)) if size < np.inf else np.nan
            return j + 1 - start
        # The second correction needs a third pass over the basis, so it must be worth one.
        if lost > _SECOND_PASS * tiny**2 * square:
            norm = np.sqrt(square - lost)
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
    A: Operand, V: Addresses, diagonal: Array, norms: Array, j: int, tiny: float
) -> bool:
    """Step j for Hermitian A, in two passes; False if the new direction is below `tiny`·‖Av‖.

    V is a ring of two vectors or more. They are left unscaled, which saves a pass: basis vector j
    is V[j] / norms[j]. The tridiagonal matrix has `diagonal[j]` and, beside it, `norms[j+1]`.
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
    return bool(norms[j + 1] > tiny * (abs(diagonal[j]) + coupling))


@kernel
def lanczos(
    A: Operand, V: Addresses, diagonal: Array, norms: Array, start: int, stop: int, tiny: float
) -> int:
    """Steps `start` to `stop`, given norms[0] = ‖V[0]‖. It returns and ends as `arnoldi` does."""
    for j in range(start, stop):
        if not lanczos_step(A, V, diagonal, norms, j, tiny):
            norms[j + 1] *= -1
            return j + 1 - start
    return stop - start


@kernel
def recurrence(A: Operand, V: Addresses, steps: Array, taken: Array, given: Array) -> int:
    """`Engine.recur` on V = [x, y, *sources, *sinks], one pass at a time, rounding as `lanczos`.

    The columns of `taken` weigh y and the sources, and those of `given` the sinks.
    """
    terms, sinks = V[1 : 1 + taken.shape[1]].copy(), V[1 + taken.shape[1] :]
    for s in range(len(steps)):
        x, y = V[s % 2 : s % 2 + 1], V[1 - s % 2 : 2 - s % 2]
        terms[0], first = y[0], 0 if taken[s, 0] else 1  # with γ = 0, y may hold anything
        sweep(A, x[0], y[0], steps[s, 0], terms[first:], taken[s, first:], V[:0])
        update(A, y[0], 1 + 0j, x, steps[s, 1:2], V[:0])
        for k in range(len(sinks)):
            update(A, sinks[k], 1 + 0j, y, given[s, k : k + 1], V[:0])
    return len(steps)


def lanczos_replay(diagonal: Array, norms: Array, count: int) -> Array:
    """Steps for `Engine.recur(..., replay=True)` that rebuild V[1..count], bit for bit."""
    steps = np.zeros((count, 3))
    steps[:, 0] = 1 / norms[:count]
    steps[:, 1] = -diagonal[:count] / norms[:count]
    steps[1:, 2] = -norms[1:count] / norms[: max(count - 1, 0)]
    return steps
