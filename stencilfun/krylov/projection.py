"""The small dense side of one Krylov cycle, A V = V H + h v e_kᵀ.

A cycle is the run of Arnoldi steps between two restarts; a method without restarts has only one.
With the Schur form H = Z T Z*, the Schur coordinates of a vector V·x are Z*·x.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
import scipy.linalg

from ..core import Array, Factorization, Region, length
from ..core.public import require_one_of
from ..functions.schur import complex_schur, reordered, solve_shifted
from .tridiagonal import Tridiagonal

Extraction = Literal["standard", "harmonic", "radau"]
_LARGEST_CORRECTION = 1e3
"""A correction above this many times ‖H‖ comes from a nearly singular H, and would cost digits."""


def check_extraction(extraction: str) -> None:
    require_one_of(extraction, ("standard", "harmonic", "radau"), "extraction")


def _correction(H: Array, h: float, extraction: Extraction, region: Region) -> Array:
    """Return the vector c for which the extraction replaces H by H + c·e_kᵀ.

    For "harmonic", c = h²·H⁻*e_k, which gives the harmonic Ritz values. For "radau", c makes the
    end of the spectrum that is farthest from zero an eigenvalue. Return zero if c does not exist or
    is huge.
    """
    last = np.eye(len(H))[-1]
    try:
        if extraction == "harmonic":
            c = h**2 * np.linalg.solve(H.conj().T, last)
        else:
            ritz = np.linalg.eigvals(H).real
            ends = max(region.left, ritz.min() - 2 * h), min(region.right, ritz.max() + 2 * h)
            shifted = max(ends, key=abs) * np.eye(len(H)) - H
            c = last / np.linalg.solve(shifted, last)[-1]
    except np.linalg.LinAlgError:
        return np.asarray(0 * last)
    return np.asarray(c if length(c) < _LARGEST_CORRECTION * (length(H) + h) else 0 * last)


_EMPTY = np.zeros(0)


def pieces(z: Array, width: int) -> Iterator[Array]:
    """Yield z in parts so short that a table of `width` numbers for each point stays in cache."""
    count = max(8, 2**14 // max(width, 1))
    return (z[i : i + count] for i in range(0, len(z) or 1, count))


class ResidualFactor:
    """The rational function ρ(z) = gain·∏(z - zeros) / ∏(z - poles) of one or more cycles.

    For one cycle ρ(z) = h·e_kᵀ(z - H)⁻¹·start, and over several cycles these multiply. The poles
    are the Ritz values, and the zeros are those that a thick restart has kept from the cycle
    before.

    The shifted system (z - A)x = b is left with the residual ‖b‖ρ(z)·v. If A is normal, the
    component of b/‖b‖ along an eigenvector at λ is ρ(λ) times that of v, so it is at most |ρ(λ)|.
    """

    def __init__(self, poles: Array = _EMPTY, zeros: Array = _EMPTY, log_gain: float = 0.0) -> None:
        self.poles, self.zeros, self.log_gain = poles, zeros, log_gain

    def include(self, factor: "ResidualFactor") -> None:
        """Multiply this function by `factor`, in place."""
        self.log_gain += factor.log_gain
        self.poles = np.concatenate([self.poles, factor.poles])
        self.zeros = np.concatenate([self.zeros, factor.zeros])

    def log_size(self, z: Array) -> Array:
        """Return log |ρ(z)|, which stays in range where ρ itself would underflow or overflow."""
        # In this unit the factors are near one, so their logarithms are small and accurate.
        degree = len(self.poles) - len(self.zeros)
        unit = math.exp(max(self.log_gain / degree, -300))
        parts = [
            np.log(np.abs(x[:, None] - self.zeros) / unit).sum(axis=1)
            - np.log(np.abs(x[:, None] - self.poles) / unit).sum(axis=1)
            for x in pieces(z, len(self.poles))
        ]
        return np.asarray(np.concatenate(parts) + (self.log_gain - degree * math.log(unit)))

    def __call__(self, z: Array) -> Array:
        """Return ρ(z), from its modulus and its sign or phase."""
        modulus = np.exp(self.log_size(z))
        if np.isrealobj(z) and np.isrealobj(self.poles) and np.isrealobj(self.zeros):
            roots = np.sort(np.concatenate([self.poles, self.zeros]))
            return np.where((len(roots) - np.searchsorted(roots, z)) % 2, -modulus, modulus)
        phases = [
            np.sign(x[:, None] - self.zeros).prod(axis=1)
            * np.sign(x[:, None] - self.poles).prod(axis=1).conj()
            for x in pieces(z, len(self.poles))
        ]
        return np.asarray(modulus * np.concatenate(phases))

    def resolution(self, z: complex) -> float:
        """Return the distance from z within which ρ changes by less than a factor of about e."""
        # Each pole or zero contributes the reciprocal of its distance to the derivative of log ρ.
        from_poles, from_zeros = 1 / np.abs(self.poles - z), 1 / np.abs(self.zeros - z)
        return float(1 / np.fmax(from_poles.sum() - from_zeros.sum(), from_poles.max()))


class Cycle(Protocol):
    """The interface that `Projection`, which documents it, shares with a block method's cycle."""

    size: int
    h: float
    scale: float
    is_lanczos: bool
    T: Array | None
    ritz: Array
    entry: Array
    exit: Array

    def exit_rows(self, z: Array) -> Array: ...

    def shifted_solves(self, nodes: Array, weights: Array) -> Array: ...

    def times_rho(self, nodes: Array, weights: Array) -> Array: ...


class Projection:
    """The projection H of one cycle, in its Schur form H = Z T Z*.

    `T` is upper triangular, or None if it is diagonal because H is Hermitian. Its diagonal is
    `ritz`. An extraction other than "standard" changes the last column of H, and with it h and v.

    - `start` holds the coordinates, in V, of the vector from which the cycle began.
    - `kept` holds the Ritz values whose vectors a thick restart put first in the basis.
    - `residual` holds the coordinates of v in the extended basis [V, next vector].
    - `entry` is Z*·start and `exit` is h·e_kᵀZ, so that ρ(z) = exit·(z - T)⁻¹·entry. If T is
      diagonal, |exit| holds the residual norms of the Ritz pairs.
    """

    def __init__(
        self, basis: Factorization, region: Region, extraction: Extraction = "standard",
        start: Array | None = None, kept: Array | None = None,
    ) -> None:  # fmt: skip
        k = self.size = basis.size
        self.h = basis.coupling
        self.kept = np.zeros(0) if kept is None else kept
        self.residual = np.eye(1, k + 1, k)[0]
        self.start = np.zeros(k)
        self.start[0] = 1
        self.T: Array | None = None
        self._basis = basis
        self._H: Array | None = None
        if start is not None:
            self.start = np.pad(start, (0, k - len(start)))
        if basis.short:
            diagonal, subdiagonal = basis.diagonal[:k], basis.scales[1:k]
        else:
            diagonal, subdiagonal = self.H.diagonal().real, self.H.diagonal(-1).real
        standard = extraction == "standard" or basis.exhausted
        if not standard:
            c = _correction(self.H, self.h, extraction, region)
            self._H = self.H + np.outer(c, np.eye(1, k, k - 1))
            self.residual = np.append(-c, self.h)
            self.h = length(self.residual)
            self.residual /= self.h
        self.expand: Callable[[Array], Array]
        """This multiplies by Z, which turns Schur coordinates into coordinates in the basis."""
        if standard and region.is_real and start is None:
            eigen = Tridiagonal(diagonal, subdiagonal)
            self.ritz, self.entry, last = eigen.values, eigen.first, eigen.last
            self.expand = eigen.expand
        else:
            self._decompose(region.is_real and (standard or extraction == "radau"))
            self.entry, last = self.Z.conj().T @ self.start, self.Z[-1]
        self.exit = self.h * last
        self.is_lanczos = standard and region.is_real
        """Whether T is diagonal and v is orthogonal to the basis."""
        first = len(self.kept)
        with np.errstate(divide="ignore"):
            gains = np.log([abs(self.start[first]), *subdiagonal[first:], self.h or basis.dropped])
        self.rho = ResidualFactor(self.ritz, self.kept, math.fsum(gains))
        self.scale = max(
            float(np.abs(self.ritz).max()), float(subdiagonal.max(initial=basis.coupling))
        )
        """An estimate of ‖A‖ from this cycle alone, which may be too low."""
        if self.T is not None:
            self.scale = max(self.scale, float(np.linalg.norm(basis.H, axis=0).max()))

    def _decompose(self, hermitian: bool) -> None:
        if hermitian:
            self.ritz, self.Z = np.linalg.eigh(self.H)
        else:
            self.T, self.Z = complex_schur(self.H)
            self.ritz = self.T.diagonal()
        self.expand = self.Z.__matmul__

    @property
    def H(self) -> Array:
        """Return H. The first use copies it from the basis, so must come before that changes."""
        if self._H is None:
            self._H = self._basis.H
        return self._H

    @cached_property
    def Z(self) -> Array:
        """Return the Schur vectors. For a tridiagonal H they are formed only on demand."""
        return self.expand(np.eye(self.size))

    def detach(self) -> None:
        """Copy H from the basis, so that later cycles can use it after the basis has restarted."""
        self._H = self.H

    def condition(self, j: int) -> float:
        """Return the condition number ‖x‖·‖y‖/|y*x| of Ritz value j, with eigenvectors x and y."""
        if self.T is None:
            return 1.0
        T = self.T - self.ritz[j] * np.eye(self.size)
        try:
            right = scipy.linalg.solve_triangular(T[:j, :j], T[:j, j])
            left = scipy.linalg.solve_triangular(T[j + 1 :, j + 1 :], T[j, j + 1 :], "T")
        except np.linalg.LinAlgError:
            return math.inf
        return math.hypot(1, length(right)) * math.hypot(1, length(left))

    def share(self, chosen: Array, x: Array) -> float:
        """Return the norm of the part of x that belongs to the Ritz values in the mask `chosen`.

        This is the distance of x, in Schur coordinates, from the invariant subspace of the others.
        """
        if self.T is None:
            return length(x[chosen])
        return length(reordered(self.T, ~chosen)[1][:, -int(chosen.sum()) :].conj().T @ x)

    def exit_rows(self, z: Array) -> Array:
        """Return exit·(T - z)⁻¹, with one row for each z."""
        if self.T is None:
            return np.asarray(self.exit / (self.ritz - z[:, None]))
        # Reversing the rows and columns of Tᵀ makes it upper triangular, as the solver requires.
        backwards = np.ascontiguousarray(self.T.T[::-1, ::-1])
        return solve_shifted(backwards, z, -self.exit[::-1, None])[::-1].T

    def exit_values(self, z: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return r·y, r·entry and ‖r‖ for each z, where r is the row exit·(T - z)⁻¹."""
        parts = [
            (rows @ y, rows @ self.entry, np.linalg.norm(rows, axis=1))
            for rows in map(self.exit_rows, pieces(z, self.size) if self.T is None else [z])
        ]
        on_y, on_entry, norms = map(np.concatenate, zip(*parts, strict=True))
        return on_y, on_entry, norms

    def shifted_solves(self, nodes: Array, weights: Array) -> Array:
        """Return weight·(node - T)⁻¹·entry, with one column for each node."""
        X = self.entry[:, None] * weights
        if self.T is None:
            return np.asarray(X / (nodes - self.ritz[:, None]))
        return solve_shifted(self.T, nodes, X)

    def times_rho(self, nodes: Array, weights: Array) -> Array:
        """Return weight·ρ(node) for each node, where ρ is that of this cycle alone."""
        return np.asarray(weights * self.rho(nodes))

    def kept_subspace(self, priority: Array, count: int) -> tuple[Array, Array]:
        """Return the invariant subspace of H for the `count` Ritz values of highest priority.

        The result is an orthonormal basis and those Ritz values. A real H may give more, to keep
        conjugate pairs together. The basis is empty if the reordering fails or would keep
        everything.
        """
        chosen = np.argsort(-priority, kind="stable")[:count]
        if self.T is None:
            return self.Z[:, chosen], self.ritz[chosen]
        real = np.isrealobj(self.H)
        T, Z = scipy.linalg.schur(self.H) if real else (self.T, self.Z)
        select = np.isin(np.arange(self.size), chosen)  # LAPACK completes conjugate pairs.
        T, Z, *_, count, _, _, failed = scipy.linalg.get_lapack_funcs("trsen", [T])(
            select, T, Z, job="N"
        )
        count = 0 if failed or count >= self.size else count
        return Z[:, :count], np.linalg.eigvals(T[:count, :count])
