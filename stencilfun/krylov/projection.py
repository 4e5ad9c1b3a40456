"""The small side of a Krylov cycle: A V = V H + h v e_kᵀ in the coordinates of H's Schur form."""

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
_LARGEST_CORRECTION = 1e3  # beside ‖H‖: one from a nearly singular H would cost digits


def check_extraction(extraction: str) -> None:
    require_one_of(extraction, ("standard", "harmonic", "radau"), "extraction")


def _correction(H: Array, h: float, extraction: Extraction, region: Region) -> Array:
    """What the extraction adds to the last column of H. Zero if H does not allow it."""
    last = np.eye(len(H))[-1]
    try:
        if extraction == "harmonic":
            c = h**2 * np.linalg.solve(H.conj().T, last)
        else:  # make the far end of the spectrum a Ritz value
            ritz = np.linalg.eigvals(H).real
            ends = max(region.left, ritz.min() - 2 * h), min(region.right, ritz.max() + 2 * h)
            shifted = max(ends, key=abs) * np.eye(len(H)) - H
            c = last / np.linalg.solve(shifted, last)[-1]
    except np.linalg.LinAlgError:
        return np.asarray(0 * last)
    return np.asarray(c if length(c) < _LARGEST_CORRECTION * (length(H) + h) else 0 * last)


_NONE = np.zeros(0)


def pieces(z: Array, width: int) -> Iterator[Array]:
    """z in parts so short that a table of `width` numbers for each point stays in cache."""
    count = max(8, 2**14 // max(width, 1))
    return (z[i : i + count] for i in range(0, len(z) or 1, count))


class ResidualFactor:
    """ρ(z) = gain·∏(z - zeros) / ∏(z - poles), the product of h e_kᵀ(z - H)⁻¹·start over cycles.

    The shifted system (z - A)x = b is left with the residual ‖b‖ρ(z)·v. An eigenvector's share of b
    is ρ(λ) times its share of v, so it is at most |ρ(λ)|.
    """

    def __init__(self, poles: Array = _NONE, zeros: Array = _NONE, log_gain: float = 0.0) -> None:
        self.poles, self.zeros, self.log_gain = poles, zeros, log_gain

    def include(self, factor: "ResidualFactor") -> None:
        self.log_gain += factor.log_gain
        self.poles = np.concatenate([self.poles, factor.poles])
        self.zeros = np.concatenate([self.zeros, factor.zeros])

    def log_size(self, z: Array) -> Array:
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
        size = np.exp(self.log_size(z))
        if np.isrealobj(z) and np.isrealobj(self.poles) and np.isrealobj(self.zeros):
            roots = np.sort(np.concatenate([self.poles, self.zeros]))
            return np.where((len(roots) - np.searchsorted(roots, z)) % 2, -size, size)
        phases = [
            np.sign(x[:, None] - self.zeros).prod(axis=1)
            * np.sign(x[:, None] - self.poles).prod(axis=1).conj()
            for x in pieces(z, len(self.poles))
        ]
        return np.asarray(size * np.concatenate(phases))

    def resolution(self, z: complex) -> float:
        """The distance from z within which ρ changes by less than a factor of about e."""
        poles, zeros = 1 / np.abs(self.poles - z), 1 / np.abs(self.zeros - z)
        return float(1 / np.fmax(poles.sum() - zeros.sum(), poles.max()))


class Cycle(Protocol):
    """What a `Projection` has in common with its block form."""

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
    """H = Z T Z*, with T triangular, or None where it is diagonal; `ritz` is its diagonal.

    The cycle began at the vector V·`start`, with the Ritz values `kept` in its first basis vectors.
    `entry` is Z*·start, `exit` is h times Z's last row, and v is [V, next vector]·`residual`.
    """

    def __init__(
        self, basis: Factorization, region: Region, extraction: Extraction = "standard",
        start: Array | None = None, kept: Array | None = None,
    ) -> None:  # fmt: skip
        k, self.h = basis.size, basis.coupling
        self.size, self.kept = k, np.zeros(0) if kept is None else kept
        self.start, self.residual = np.zeros(k), np.eye(1, k + 1, k)[0]
        self.start[0] = 1
        self.T: Array | None = None
        self._basis = basis
        self._H: Array | None = None
        if start is not None:
            self.start = np.pad(start, (0, k - len(start)))
        if basis.short:
            diagonal, beside = basis.diagonal[:k], basis.scales[1:k]
        else:
            diagonal, beside = self.H.diagonal().real, self.H.diagonal(-1).real
        standard = extraction == "standard" or basis.exhausted
        if not standard:
            c = _correction(self.H, self.h, extraction, region)
            self._H = self.H + np.outer(c, np.eye(1, k, k - 1))
            self.residual = np.append(-c, self.h)
            self.h = length(self.residual)
            self.residual /= self.h
        self.expand: Callable[[Array], Array]
        """From Schur coordinates, in columns, to those of the basis."""
        if standard and region.is_real and start is None:
            eigen = Tridiagonal(diagonal, beside)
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
            gains = np.log([abs(self.start[first]), *beside[first:], self.h or basis.dropped])
        self.rho = ResidualFactor(self.ritz, self.kept, math.fsum(gains))
        self.scale = max(float(np.abs(self.ritz).max()), float(beside.max(initial=basis.coupling)))
        """About ‖A‖, as far as this cycle has seen."""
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
        """Read it before the basis moves on."""
        if self._H is None:
            self._H = self._basis.H
        return self._H

    @cached_property
    def Z(self) -> Array:
        return self.expand(np.eye(self.size))

    def detach(self) -> None:
        """Keep H, which later cycles need, before the basis moves on."""
        self._H = self.H

    def condition(self, j: int) -> float:
        """How much farther than a perturbation's norm it can move Ritz value j."""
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
        """How far x, in Schur coordinates, is from the invariant space of the other Ritz values."""
        if self.T is None:
            return length(x[chosen])
        return length(reordered(self.T, ~chosen)[1][:, -int(chosen.sum()) :].conj().T @ x)

    def exit_rows(self, z: Array) -> Array:
        """exit·(T - z)⁻¹, one row for each z."""
        if self.T is None:
            return np.asarray(self.exit / (self.ritz - z[:, None]))
        backwards = np.ascontiguousarray(self.T.T[::-1, ::-1])  # upper triangular again
        return solve_shifted(backwards, z, -self.exit[::-1, None])[::-1].T

    def exit_values(self, z: Array, y: Array) -> tuple[Array, Array, Array]:
        """For each z, exit·(T - z)⁻¹ times y, the same times `entry`, and that row's norm."""
        parts = [
            (rows @ y, rows @ self.entry, np.linalg.norm(rows, axis=1))
            for rows in map(self.exit_rows, pieces(z, self.size) if self.T is None else [z])
        ]
        on_y, on_entry, norms = map(np.concatenate, zip(*parts, strict=True))
        return on_y, on_entry, norms

    def shifted_solves(self, nodes: Array, weights: Array) -> Array:
        """weight·(node - T)⁻¹·entry, one column for each node."""
        X = self.entry[:, None] * weights
        if self.T is None:
            return np.asarray(X / (nodes - self.ritz[:, None]))
        return solve_shifted(self.T, nodes, X)

    def times_rho(self, nodes: Array, weights: Array) -> Array:
        """weight·ρ(node), with this cycle's ρ."""
        return np.asarray(weights * self.rho(nodes))

    def kept_subspace(self, merit: Array, count: int) -> tuple[Array, Array]:
        """An orthonormal basis for about `count` Ritz values of most merit, and those values."""
        chosen = np.argsort(-merit, kind="stable")[:count]
        if self.T is None:
            return self.Z[:, chosen], self.ritz[chosen]
        real = np.isrealobj(self.H)
        T, Z = scipy.linalg.schur(self.H) if real else (self.T, self.Z)
        select = np.isin(np.arange(self.size), chosen)  # LAPACK completes conjugate pairs
        T, Z, *_, count, _, _, failed = scipy.linalg.get_lapack_funcs("trsen", [T])(
            select, T, Z, job="N"
        )
        count = 0 if failed or count >= self.size else count
        return Z[:, :count], np.linalg.eigvals(T[:count, :count])
