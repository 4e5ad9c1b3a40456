"""Conjugate gradients for many shifts of one Hermitian operator, on a single Lanczos process.

It adds weighted sums Σ w_i (A - ξ_i)⁻¹b to given vectors. With T - ξ = L D Lᵀ for Lanczos's matrix
T, each shift ξ takes at step j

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
from ..method import out_of_products

_NEGLIGIBLE_ERROR = 1e-300
"""An error that is so near underflow counts as zero, even if the tolerance is zero."""
_DROPPED_SHARE = 1 / 4
"""The systems that stop early may together take this share of the error that a sum is allowed."""


class Shifts(NamedTuple):
    """The systems to solve: system i adds weights[i]·(A - poles[i])⁻¹b to sum sum_indices[i].

    In real arithmetic it adds the real part of that.
    """

    poles: Array
    weights: Array
    sum_indices: Array
    gains: Array
    """Row i holds the error that a unit residual of system i causes, at points of the spectrum."""


class SumTolerances(NamedTuple):
    """The errors at which the sums are complete.

    That of sum k, in terms of its norm, is shares[k]·max(min(max(atol, rtol·norm), caps[k]),
    floor·norm).
    """

    rtol: float
    atol: float
    floor: float
    caps: Array
    shares: Array


class _RecurrenceState(NamedTuple):
    """The state of the recurrences, which the kernels update in place."""

    residuals: Array
    """This holds ζ for each system, and `multipliers` holds l."""
    multipliers: Array
    active: Array
    peak_gains: Array
    directions: Array
    """These are the indices of the direction vectors in `_iterate`'s list V. In real arithmetic
    with complex poles, the real parts come first, then the imaginary parts, and then a spare."""
    sum_norms: Array
    """An entry is NaN if the square of that sum's norm is out of range."""
    errors: Array
    dropped: Array
    """This is the part of each sum's error that comes from systems that have stopped."""
    is_real: bool
    least_square: float
    """A smaller squared norm may have lost digits to underflow."""


def direction_vectors(engine: Engine, poles: Array) -> int:
    """Return the number of vectors that the directions for these poles take.

    In real arithmetic a complex direction takes two, and all share one more for their updates.
    """
    return 2 * len(poles) + 1 if engine.is_real and np.iscomplexobj(poles) else len(poles)


def solve_shifted_systems(
    engine: Engine, shifts: Shifts, tolerances: SumTolerances, scratch: Vectors, values: Vectors,
    report: Callable[[float], None],
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Add the sums to `values`. Return a bound on each one's error, and Lanczos's α and β.

    `scratch` has room for the direction vectors, and for at least two Lanczos vectors. Its last
    vector holds b, and is overwritten. The first β is ‖b‖.
    """
    count = direction_vectors(engine, shifts.poles)
    ring = len(scratch) - count  # So many Lanczos vectors are kept, and reused in turn.
    V = [*scratch[::-1], *values]
    shifts = Shifts(shifts.poles + 0j, shifts.weights + 0j, shifts.sum_indices, shifts.gains)
    diagonal, norms = np.zeros(0), np.array([engine.norm(scratch[-1])])
    sum_norms, errors, dropped = np.zeros((3, len(values)))
    systems = _RecurrenceState(
        residuals=np.full(len(shifts.poles), norms[0] + 0j),
        multipliers=np.zeros(len(shifts.poles), complex),
        active=shifts.weights != 0,
        peak_gains=np.abs(shifts.gains).max(axis=1),
        directions=np.arange(ring, ring + count),
        sum_norms=sum_norms,
        errors=errors,
        dropped=dropped,
        is_real=engine.is_real,
        least_square=float(np.finfo(engine.dtype).tiny) ** 0.5,
    )
    steps = 0
    while systems.active.any() and norms[steps] > 0:
        if not engine.remaining:
            raise out_of_products()
        # Chunks start short, so that a quick solve does not allocate long arrays.
        chunk = min(max(engine.chunk // (2 + count), ring - 1), steps + 64, engine.remaining)
        stop = steps + chunk
        more = np.zeros(max(stop - len(diagonal), 0))
        diagonal, norms = np.append(diagonal, more), np.append(norms, more)
        lanczos = diagonal, norms, ring, steps, stop, BREAKDOWN * engine.eps
        with np.errstate(all="ignore"):
            steps += engine.run(_iterate, V, shifts, tolerances, systems, *lanczos)
        if not np.isfinite(norms[steps] + diagonal[steps - 1]):
            raise not_finite()
        if np.isnan(sum_norms).any():  # The engine can measure a norm at any scale.
            sum_norms[:] = [engine.norm(value) for value in values]
            _drop_converged(shifts, tolerances, systems)
        report(float(errors.max()))
    return errors, diagonal[:steps], norms[: steps + 1]


@kernel
def _iterate(
    A: Operand, V: Addresses, shifts: Shifts, tolerances: SumTolerances, systems: _RecurrenceState,
    diagonal: Array, norms: Array, ring: int, start: int, stop: int, tiny: float,
) -> int:  # fmt: skip
    """Take the steps from `start` to `stop` in blocks, and return how many were taken.

    V is [*Lanczos's ring, *directions, *values]. The loop ends early if all systems have converged,
    Lanczos breaks down, or the norm of a sum is out of range.
    """
    j, goes_on = start, True
    while goes_on and j < stop:
        # Early blocks are short, so that few steps are wasted if convergence is quick.
        first, last = j, min(stop, j + ring - 1, j + 2 + j // 4)
        while goes_on and j < last:
            goes_on = lanczos_step(A, V[:ring], diagonal, norms, j, tiny)
            j += 1
        p, x = _block_coefficients(shifts.poles, systems, diagonal, norms, first, j)
        block = np.empty(j - first + 2 * len(p) + 2, np.int64)  # Directions will follow.
        for i in range(first, j):
            block[i - first] = V[i % ring]
        in_range = _update_sums(A, V, shifts, systems, block, x, first > 0)
        _update_directions(A, V, systems, block, p, first > 0)
        goes_on = in_range and _drop_converged(shifts, tolerances, systems) and goes_on
    return j - start


@kernel
def _block_coefficients(
    poles: Array, systems: _RecurrenceState, diagonal: Array, norms: Array, first: int, stop: int
) -> tuple[Array, Array]:
    """Run the scalar recurrences over one block of steps.

    Return for each system the coefficients of its new direction p, and of the change in its x. Both
    refer to the vectors [*the block's Lanczos vectors, the old direction].
    """
    p = np.zeros((len(poles), stop - first + 1), np.complex128)
    x = np.zeros((len(poles), stop - first + 1), np.complex128)
    for i in range(len(poles)):
        p[i, -1] = 1
        zeta, multiplier = systems.residuals[i], systems.multipliers[i]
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
    systems: _RecurrenceState,
    terms: Addresses,
    x: Array,
    has_directions: bool,
) -> bool:
    """Add a block's changes to each sum, in one pass that also gives its norm.

    `terms` starts with the block's Lanczos vectors. Return whether all the norms are in range.
    """
    width = x.shape[1] - 1
    D = systems.directions
    parts = 2 if len(D) > len(x) else 1  # A direction may have a real and an imaginary vector.
    values = V[len(V) - len(systems.sum_norms) :]
    in_range = True
    for k in range(len(values)):
        count = width
        factors = np.zeros(len(terms), np.complex128)
        is_active = False
        for i in range(len(x)):
            if systems.active[i] and shifts.sum_indices[i] == k:
                is_active = True
                for c in range(width):
                    factors[c] += shifts.weights[i] * x[i, c]
                # Before the first block, the direction vectors are uninitialised.
                for part in range(parts if has_directions else 0):
                    terms[count] = V[D[i + part * len(x)]]
                    factors[count] = shifts.weights[i] * x[i, width] * (1j if part else 1 + 0j)
                    count += 1
        if is_active:
            value = values[k : k + 1]
            square = update(A, value[0], 1 + 0j, terms[:count], factors[:count], value)[0].real
            fits = systems.least_square < square < np.inf
            systems.sum_norms[k] = np.sqrt(square) if fits else np.nan
            in_range = in_range and fits
    return in_range


@jitable
def _update_directions(
    A: Operand,
    V: Addresses,
    systems: _RecurrenceState,
    terms: Addresses,
    p: Array,
    has_directions: bool,
) -> None:
    """Set each active direction to its combination p of the block's vectors and its old value."""
    width = p.shape[1] - 1
    D = systems.directions
    no_probes = terms[:0]
    factors = np.empty(width + 2, np.complex128)
    for i in range(len(p)):
        if systems.active[i] and len(D) == len(p):
            update(A, V[D[i]], p[i, width], terms[:width], p[i, :width], no_probes)
        elif systems.active[i]:
            # The new real part goes to the spare, since the imaginary part needs the old one.
            terms[width], terms[width + 1] = V[D[i]], V[D[i + len(p)]]
            for c in range(width + 1):
                factors[c] = p[i, c].real
            factors[-1] = -p[i, width].imag
            count = width + 2 * has_directions
            update(A, V[D[-1]], 0j, terms[:count], factors[:count], no_probes)
            for c in range(width + 1):
                factors[c] = p[i, c].imag
            count = width + has_directions
            update(
                A,
                terms[width + 1],
                p[i, width].real + 0j,
                terms[:count],
                factors[:count],
                no_probes,
            )
            D[i], D[-1] = D[-1], D[i]


@kernel
def _drop_converged(shifts: Shifts, tolerances: SumTolerances, systems: _RecurrenceState) -> bool:
    """Bound each sum's error, and stop the systems that no longer matter to it.

    Return whether any system is still active.
    """
    for k in range(len(systems.errors)):
        count = 0
        point_errors = np.zeros(shifts.gains.shape[1], np.complex128)
        is_active = False
        for i in range(len(shifts.poles)):
            count += shifts.sum_indices[i] == k
            if systems.active[i] and shifts.sum_indices[i] == k:
                is_active = True
                for point in range(len(point_errors)):
                    point_errors[point] += shifts.gains[i, point] * systems.residuals[i]
        if not is_active:
            continue
        largest = 0.0
        for value in point_errors:
            largest = np.maximum(largest, abs(value.real) if systems.is_real else abs(value))
        systems.errors[k] = systems.dropped[k] + largest
        norm = systems.sum_norms[k]
        allowed = min(max(tolerances.atol, tolerances.rtol * norm), tolerances.caps[k])
        target = tolerances.shares[k] * max(allowed, tolerances.floor * norm)
        # More steps cannot reduce the dropped part. An error of NaN also ends the sum.
        is_done = not systems.errors[k] > max(target, 2 * systems.dropped[k], _NEGLIGIBLE_ERROR)
        for i in range(len(shifts.poles)):
            if systems.active[i] and shifts.sum_indices[i] == k:
                contribution = systems.peak_gains[i] * abs(systems.residuals[i])
                is_small = contribution <= _DROPPED_SHARE * target / count
                systems.dropped[k] += contribution * is_small
                systems.active[i] = not (is_done or is_small)
    return bool(systems.active.any())
