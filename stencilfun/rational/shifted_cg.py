"""Conjugate gradients for many shifts of one Hermitian operator, on a single Lanczos process.

With T - ξ = L D Lᵀ for Lanczos's matrix T, each shift ξ takes at step j

    d = α_j - ξ - β_j l,   p ← v_j - l p,   x += (ζ/d) p,   l ← β_(j+1)/d,   ζ ← -l ζ,

and its residual is ζ times the next Lanczos vector. The directions p are brought up to date once in
a block of steps, and the solutions are never stored, only their weighted sums.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import Array, Engine, Vectors
from ..core.arnoldi import BREAKDOWN, lanczos_step
from ..core.native.compiler import jitable, kernel
from ..core.native.operands import Operand, update
from ..core.native.passes import Addresses
from ..core.result import not_finite
from ..method import out_of_matvecs

_UNDERFLOW = 1e-300  # an error that counts as none
_DROPPED_SHARE = 1 / 4  # of a sum's target, for all the systems that are left behind early


class Shifts(NamedTuple):
    """values[owners[i]] += weights[i]·(A - poles[i])⁻¹b; in real arithmetic, the real part."""

    poles: Array
    weights: Array
    owners: Array
    gains: Array
    """A row for each pole: what its unit residual adds to the error, at points of the spectrum."""


class Targets(NamedTuple):
    """Sum k ends at an error of shares[k]·max(min(max(atol, rtol·norm), caps[k]), floor·norm)."""

    rtol: float
    atol: float
    floor: float
    caps: Array
    shares: Array


class _Systems(NamedTuple):
    """The state of the recurrences. Vectors are places in the list that `_iterate` is given."""

    residuals: Array
    multipliers: Array
    active: Array
    peaks: Array
    directions: Array
    norms: Array
    """Of each sum; NaN if its square is out of range."""
    errors: Array
    dropped: Array
    is_real: bool
    least_square: float


def direction_vectors(engine: Engine, poles: Array) -> int:
    """In real arithmetic a complex direction is two vectors, and updating it takes one more."""
    return 2 * len(poles) + 1 if engine.is_real and np.iscomplexobj(poles) else len(poles)


def solve_shifted_systems(
    engine: Engine, shifts: Shifts, targets: Targets, work: Vectors, values: Vectors,
    report: Callable[[float], None],
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Returns a bound on each sum's error, and the `diagonal` and `norms` of `lanczos`.

    `work` holds the direction vectors, and at least two more for Lanczos. b is its last vector.
    """
    count, poles = direction_vectors(engine, shifts.poles), len(shifts.poles)
    V, ring = [*work[::-1], *values], len(work) - count
    shifts = Shifts(shifts.poles + 0j, shifts.weights + 0j, shifts.owners, shifts.gains)
    steps, diagonal, norms = 0, np.zeros(0), np.array([engine.norm(work[-1])])
    sums, errors, dropped = np.zeros((3, len(values)))
    systems = _Systems(
        np.full(poles, norms[0] + 0j), np.zeros(poles, complex), shifts.weights != 0,
        np.abs(shifts.gains).max(axis=1), np.arange(ring, ring + count), sums, errors, dropped,
        engine.is_real, float(np.finfo(engine.dtype).tiny) ** 0.5,
    )  # fmt: skip
    while systems.active.any() and norms[steps] > 0:
        if not engine.remaining:
            raise out_of_matvecs()
        stop = steps + min(max(engine.chunk // (2 + count), ring - 1), steps + 64, engine.remaining)
        more = np.zeros(max(stop - len(diagonal), 0))
        diagonal, norms = np.append(diagonal, more), np.append(norms, more)
        lanczos = diagonal, norms, ring, steps, stop, BREAKDOWN * engine.eps
        with np.errstate(all="ignore"):
            steps += engine.run(_iterate, V, shifts, targets, systems, *lanczos)
        if not np.isfinite(norms[steps] + diagonal[steps - 1]):
            raise not_finite()
        if np.isnan(sums).any():
            sums[:] = [engine.norm(value) for value in values]
            _drop_converged(shifts, targets, systems)
        report(float(errors.max()))
    return errors, diagonal[:steps], norms[: steps + 1]


@kernel
def _iterate(
    A: Operand, V: Addresses, shifts: Shifts, targets: Targets, systems: _Systems,
    diagonal: Array, norms: Array, ring: int, start: int, stop: int, tiny: float,
) -> int:  # fmt: skip
    """Steps `start` to `stop`, on V = [Lanczos's ring, *directions, *values]."""
    j, goes_on = start, True
    while goes_on and j < stop:
        first, last = j, min(stop, j + ring - 1, j + 2 + j // 4)
        while goes_on and j < last:
            goes_on = lanczos_step(A, V[:ring], diagonal, norms, j, tiny)
            j += 1
        p, x = _recur(shifts.poles, systems, diagonal, norms, first, j)
        block = np.empty(j - first + 2 * len(p) + 2, np.int64)  # with room for directions after it
        for i in range(first, j):
            block[i - first] = V[i % ring]
        in_range = _update_sums(A, V, shifts, systems, block, x, first > 0)
        _update_directions(A, V, systems, block, p, first > 0)
        goes_on = in_range and _drop_converged(shifts, targets, systems) and goes_on
    return j - start


@kernel
def _recur(
    poles: Array, systems: _Systems, diagonal: Array, norms: Array, first: int, stop: int
) -> tuple[Array, Array]:
    """Each new direction p and gain in x, in terms of [*the block's vectors, the old direction]."""
    p = np.zeros((len(poles), stop - first + 1), np.complex128)
    x = np.zeros((len(poles), stop - first + 1), np.complex128)
    for i in range(len(poles)):
        p[i, -1], zeta, multiplier = 1, systems.residuals[i], systems.multipliers[i]
        for j in range(first, stop if systems.active[i] else first):
            inverse_pivot = np.reciprocal(diagonal[j] - poles[i] - norms[j] * multiplier)
            for c in range(p.shape[1]):
                p[i, c] = 1 / norms[j] if c == j - first else -multiplier * p[i, c]
                x[i, c] += zeta * inverse_pivot * p[i, c]
            multiplier = norms[j + 1] * inverse_pivot
            zeta = -multiplier * zeta
        systems.residuals[i], systems.multipliers[i] = zeta, multiplier
    return p, x


@jitable
def _update_sums(
    A: Operand,
    V: Addresses,
    shifts: Shifts,
    systems: _Systems,
    terms: Addresses,
    x: Array,
    is_old: bool,
) -> bool:
    """One pass for each sum, which also gives its norm; returns whether all are in range."""
    width, D, values = x.shape[1] - 1, systems.directions, V[len(V) - len(systems.norms) :]
    in_range = True
    for k in range(len(values)):
        count, factors, is_live = width, np.zeros(len(terms), np.complex128), False
        for i in range(len(x)):
            if systems.active[i] and shifts.owners[i] == k:
                is_live = True
                for c in range(width):
                    factors[c] += shifts.weights[i] * x[i, c]
                # Before the first block the directions hold anything.
                for part in range((1 + (len(D) > len(x))) * is_old):
                    terms[count] = V[D[i + part * len(x)]]
                    factors[count] = shifts.weights[i] * x[i, width] * (1j if part else 1 + 0j)
                    count += 1
        if is_live:
            value = values[k : k + 1]
            square = update(A, value[0], 1 + 0j, terms[:count], factors[:count], value)[0].real
            fits = systems.least_square < square < np.inf
            systems.norms[k], in_range = np.sqrt(square) if fits else np.nan, in_range and fits
    return in_range


@jitable
def _update_directions(
    A: Operand, V: Addresses, systems: _Systems, terms: Addresses, p: Array, is_old: bool
) -> None:
    width, D, none = p.shape[1] - 1, systems.directions, terms[:0]
    factors = np.empty(width + 2, np.complex128)
    for i in range(len(p)):
        if systems.active[i] and len(D) == len(p):
            update(A, V[D[i]], p[i, width], terms[:width], p[i, :width], none)
        elif systems.active[i]:  # the real part goes to the spare vector, then the imaginary one
            terms[width], terms[width + 1] = V[D[i]], V[D[i + len(p)]]
            for c in range(width + 1):
                factors[c] = p[i, c].real
            factors[-1], count = -p[i, width].imag, width + 2 * is_old
            update(A, V[D[-1]], 0j, terms[:count], factors[:count], none)
            for c in range(width + 1):
                factors[c] = p[i, c].imag
            count = width + is_old
            update(A, terms[width + 1], p[i, width].real + 0j, terms[:count], factors[:count], none)
            D[i], D[-1] = D[-1], D[i]


@kernel
def _drop_converged(shifts: Shifts, targets: Targets, systems: _Systems) -> bool:
    """Bound each sum's error, and leave the systems that no longer matter; True if any do."""
    for k in range(len(systems.errors)):
        count, along, is_live = 0, np.zeros(shifts.gains.shape[1], np.complex128), False
        for i in range(len(shifts.poles)):
            count += shifts.owners[i] == k
            if systems.active[i] and shifts.owners[i] == k:
                is_live = True
                for point in range(len(along)):
                    along[point] += shifts.gains[i, point] * systems.residuals[i]
        if not is_live:
            continue
        largest = 0.0
        for value in along:
            largest = np.maximum(largest, abs(value.real) if systems.is_real else abs(value))
        systems.errors[k], norm = systems.dropped[k] + largest, systems.norms[k]
        allowed = min(max(targets.atol, targets.rtol * norm), targets.caps[k])
        target = targets.shares[k] * max(allowed, targets.floor * norm)
        is_done = not systems.errors[k] > max(
            target, 2 * systems.dropped[k], _UNDERFLOW
        )  # also for NaN
        for i in range(len(shifts.poles)):
            if systems.active[i] and shifts.owners[i] == k:
                own = systems.peaks[i] * abs(systems.residuals[i])
                is_small = own <= _DROPPED_SHARE * target / count
                systems.dropped[k] += own * is_small
                systems.active[i] = not (is_done or is_small)
    return bool(systems.active.any())
