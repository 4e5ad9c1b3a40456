"""The Arnoldi and Lanczos processes, written once.

For a compiled operator they are compiled, and vectors are addresses. For any other engine the
same source runs in Python, and vectors are arrays. Call them through `Engine.run`.
"""

from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from .arrays import Array
from .native.compiler import kernel
from .native.passes import fused_pass


def _sweep(A: Any, x: Any, y: Any, alpha: complex, vectors: Any, weights: Any, probes: Any) -> Any:
    return A.sweep(x, y, alpha, vectors, weights, probes) + 0j


def _update(A: Any, y: Any, gamma: complex, vectors: Any, weights: Any, probes: Any) -> Any:
    return A.update(y, gamma, vectors, weights, probes) + 0j


def _compiled_sweep(
    A: Any, x: Any, y: Any, alpha: Any, vectors: Any, weights: Any, probes: Any
) -> Any:
    return fused_pass(A, x, y, alpha, vectors, weights, probes)


def _compiled_update(A: Any, y: Any, gamma: Any, vectors: Any, weights: Any, probes: Any) -> Any:
    return fused_pass(A, np.int64(0), y, gamma, vectors, weights, probes)


overload(_sweep, strict=False, inline="always")(lambda *_: _compiled_sweep)
overload(_update, strict=False, inline="always")(lambda *_: _compiled_update)


@kernel
def arnoldi(
    A: Any, V: Any, H: NDArray[np.complex128], start: int, stop: int, window: int, tiny: float
) -> int:
    """Extend A V[:j] = V[:j+1] H from j = `start` to `stop`; return the steps taken.

    Each new vector is orthogonalised against the last `window` by classical Gram–Schmidt, in two
    reductions. Vectors outside the window are not read, so V may repeat a ring of `window` + 1.
    The process ends early, with H[j+1, j] = 0, once a new direction is below `tiny`·‖Av‖.
    """
    none = np.zeros(0, np.complex128)
    for j in range(start, stop):
        first = max(0, j + 1 - window)
        basis, w, probes = V[first : j + 1], V[j + 1], V[first : j + 2]
        h = _sweep(A, V[j], w, 1 + 0j, V[:0], none, probes)  # w = Av, h = V*w
        size = h[-1].real
        for i in range(len(basis)):
            H[first + i, j] = h[i]
            h[i] = -h[i]
        h = _update(A, w, 1 + 0j, basis, h[:-1], probes)  # w -= Vh, h = V*w again
        square, lost = h[-1].real, 0.0
        for i in range(len(basis)):
            lost += abs(h[i]) ** 2
        if not square - lost > tiny**2 * size:
            H[j + 1, j] = 0.0 if size < np.inf else np.nan
            return j + 1 - start
        # The second correction needs a third pass over the basis, so it must be worth one.
        if lost > 16 * tiny**2 * square:
            norm = np.sqrt(square - lost)
            for i in range(len(basis)):
                H[first + i, j] += h[i]
                h[i] /= -norm
            _update(A, w, 1 / norm + 0j, basis, h[:-1], V[:0])
        else:
            norm = np.sqrt(square)
            h[0] = 1 / norm
            _update(A, w, 0j, V[j + 1 : j + 2], h[:1], V[:0])
        H[j + 1, j] = norm
    return stop - start


@kernel
def lanczos(
    A: Any, V: Any, diagonal: NDArray[np.float64], norms: NDArray[np.float64],
    start: int, stop: int, tiny: float,
) -> int:  # fmt: skip
    """Lanczos steps `start` to `stop` for Hermitian A, in two passes each; return the steps taken.

    Vectors are left unscaled, which saves a pass: the basis vector is V[j] / norms[j], and the
    tridiagonal matrix has `diagonal[j]` and, beside it, `norms[j+1]`. Give norms[0] = ‖V[0]‖.
    V may repeat a ring of just two vectors. Breakdown ends the process with norms[j+1] = 0.
    """
    weight = np.zeros(1, np.complex128)
    for j in range(start, stop):
        v, w, before = V[j], V[j + 1], V[max(j - 1, 0) : j]
        coupling = norms[j] if j else 0.0
        weight[0] = -norms[j] / norms[j - 1] if j else 0.0
        scale = 1 / norms[j] + 0j
        h = _sweep(A, v, w, scale, before, weight[: len(before)], V[j : j + 1])
        diagonal[j] = h[0].real / norms[j]
        weight[0] = -diagonal[j] / norms[j]
        h = _update(A, w, 1 + 0j, V[j : j + 1], weight, V[j + 1 : j + 2])
        norms[j + 1] = np.sqrt(h[0].real)
        if not norms[j + 1] > tiny * (abs(diagonal[j]) + coupling):
            norms[j + 1] *= 0.0  # NaN stays
            return j + 1 - start
    return stop - start


def lanczos_replay(diagonal: Array, norms: Array, count: int) -> Array:
    """Steps for `Engine.recur(..., replay=True)` that rebuild V[1..count], bit for bit."""
    steps = np.zeros((count, 3))
    steps[:, 0] = 1 / norms[:count]
    steps[:, 1] = -diagonal[:count] / norms[:count]
    steps[1:, 2] = -norms[1:count] / norms[: max(count - 1, 0)]
    return steps
