"""Sums of φ-functions of a small matrix, from the matrices φ_0(τA) to φ_4(τA) themselves.

They come from Taylor's series at a short time, and then from doubling that time:

    φ_k(2z) = 2^-k·(φ_0(z)·φ_k(z) + Σ_(1≤j≤k) φ_j(z)/(k - j)!).

An integrator's steps and their halves share these doublings. Skaflestad and Wright, Appl. Numer.
Math. 59 (2009).
"""

import math
import operator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core import EPS, Array, length
from ..core.recent import Recent
from ..method import PhiJob, PhiSolver

_ORDERS = range(5)
_TAYLOR_RADIUS, _TAYLOR_TERMS = 0.5, 15
"""Up to this ‖τA‖, the first term that is left out of Taylor's series is below 1e-16."""
_TAYLOR = np.array([[1 / math.factorial(j + k) for j in range(_TAYLOR_TERMS)] for k in _ORDERS])
_LOWER_ORDERS = np.array(
    [[(1 <= j <= k) / math.factorial(abs(k - j)) for j in _ORDERS] for k in _ORDERS]
)
"""Row k holds the factors of the φ_j in the sum of the doubling formula."""
_HALVINGS = 0.5 ** np.array(_ORDERS)[:, None, None]
_TIMES_KEPT, _JOBS_KEPT, _BYTES_KEPT = 32, 16, 2**18
"""These cover a few step sizes. The bytes let a tiny matrix keep all doublings, however stiff."""
_PERTURBATION = 16
"""In units of eps, this is several times what rounding does to an entry of a matrix."""


class _PhiMatrices(NamedTuple):
    """φ_0 to φ_4 of τA."""

    matrices: Array
    departure: Array
    """The diagonal of φ_0, less 1. Adding the 1 would round a slow rate away beside a fast one."""
    error: float
    """A bound on the error of each matrix."""
    norm: float
    """A bound on the norm of φ_0."""


class DensePhis(PhiSolver):
    """Serves a small `matrix`, for vectors that are held to the precision `eps`."""

    def __init__(self, matrix: Array, eps: float) -> None:
        self._matrix, self._eps, self._norm = matrix, eps, _norm_bound(matrix) or 1.0
        unit = matrix / self._norm
        powers = [np.eye(len(matrix), dtype=unit.dtype)]
        while len(powers) < _TAYLOR_TERMS:
            powers.append(powers[-1] @ unit)
        self._flat_powers = np.reshape(powers, (len(powers), -1))
        times_kept = max(_TIMES_KEPT, _BYTES_KEPT // (len(_ORDERS) * matrix.nbytes))
        self._by_time = Recent[_PhiMatrices](times_kept)
        self._by_job = Recent[tuple[Array, list[float]]](_JOBS_KEPT)

    def _at(self, tau: float, keep: bool) -> _PhiMatrices:
        return self._by_time.get(tau, partial(self._computed, tau, keep), keep)

    def _computed(self, tau: float, keep: bool) -> _PhiMatrices:
        if abs(z := tau * self._norm) > _TAYLOR_RADIUS:
            return _doubled(self._at(tau / 2, keep))
        phis = (_TAYLOR * z ** np.arange(_TAYLOR_TERMS)) @ self._flat_powers
        phis = phis.reshape(-1, *self._matrix.shape)
        departure = tau * np.vecdot(self._matrix.conj(), phis[1].T)  # φ_0 - 1 = τA·φ_1
        return _PhiMatrices(phis, departure, 2 * EPS, math.exp(abs(z)))

    def _assembled(self, job: PhiJob) -> tuple[Array, list[float]]:
        """Return one matrix from all sources to all outputs, and each source's error per unit."""
        blocks, errors = [], [0.0] * len(job.orders)
        for tau, weights in job.rows:
            phis, _, error, norm = self._at(tau, job.keep)
            blocks.append([weight * phis[k] for k, weight in zip(job.orders, weights, strict=True)])
            unit = error + self._eps * max(norm, 1)
            errors = [total + abs(w) * unit for total, w in zip(errors, weights, strict=True)]
        return np.array([row[0] if len(row) == 1 else np.hstack(row) for row in blocks]), errors

    def _matrices_for(self, job: PhiJob) -> tuple[Array, list[float]]:
        return self._by_job.get(job[:2], partial(self._assembled, job), job.keep)

    @cached_property
    def _perturbed(self) -> "DensePhis":
        """The same for a matrix whose entries have been changed in their last digits."""
        changes = np.random.default_rng(0).uniform(-1, 1, self._matrix.shape)
        return DensePhis(self._matrix * (1 + _PERTURBATION * EPS * changes), self._eps)

    def add(self, job: PhiJob, atol: float, highest_degree: int) -> float | None:
        if max(abs(tau) for tau, _ in job.rows) * self._norm * EPS > 1:
            return None  # There would be more doublings than digits.
        matrices, errors = self._matrices_for(job)
        sources = np.concatenate(job.sources) if job.sources[1:] else job.sources[0]
        values = matrices.dot(sources)
        if not (error := sum(map(operator.mul, errors, job.norms))) <= atol:
            # The bound is far too high for stiff chemistry, so measure what rounding really does.
            changes = np.abs(matrices - self._perturbed._matrices_for(job)[0])
            error = length((changes + self._eps * np.abs(matrices)).dot(np.abs(sources)))
        if not error <= atol:
            return None
        for value, base, target in zip(values, job.bases, job.targets, strict=True):
            target[...] = value if base is None else base + value
        return float(error)


def _doubled(half: _PhiMatrices) -> _PhiMatrices:
    """Return the matrices for twice the time."""
    old, departure, error, norm = half
    lower_orders = (_LOWER_ORDERS @ old.reshape(len(old), -1)).reshape(old.shape)
    phis = (old[0] @ old + lower_orders) * _HALVINGS
    # With E = φ_0, the diagonal of E² is (1 + departure_i)² + Σ_(j≠i) E_ij·E_ji.
    round_trips = old[0] * old[0].T
    np.fill_diagonal(round_trips, 0)
    departure = departure * (2 + departure) + round_trips.sum(axis=1)
    diagonal, is_near_one = phis[0].diagonal(), abs(departure) < 1 / 2
    np.fill_diagonal(phis[0], np.where(is_near_one, 1 + departure, diagonal))
    error = max(2 * norm, 1) * error + EPS * max(norm * norm, 1)
    departure = np.where(is_near_one, departure, diagonal - 1)
    return _PhiMatrices(phis, departure, error, _norm_bound(phis[0]))


def _norm_bound(M: Array) -> float:
    """Return √(‖M‖₁·‖M‖∞), a bound on the 2-norm."""
    sizes = np.abs(M)
    return math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())
