"""The small problem of a rational Krylov space, and the error of the answer it gives.

Solving (A - ξ_j) V k_j = v_j - r_j for j ≤ m gives A V K = V H - R, with H = I + K·diag(ξ). The
answer is V f(H K⁻¹) e_1, from the square parts. With c(z) = (H - zK)⁻¹ (f(H K⁻¹) - f(z)) e_1 its
error is k_(m+1,m) (A - ξ_m) c_m(A) v_(m+1) + Σ c_j(A) r_j, up to sign. For Hermitian A the maxima
of these functions over the spectrum bound it; otherwise those over the numerical range estimate it.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from ..control.enclosure import range_boundary
from ..control.feature_points import breakpoints
from ..core import EPS, TINY, Array
from ..functions import exp
from ..functions.schur import solve_shifted
from ..method import Term

_WELL_CONDITIONED = 100  # eigenvectors that cost two digits at most
_NOISE_MARGIN, _MAGNIFIED = 100, 1e4  # over one sample of noise; the gain from which to ask


def _resolved(S: Array, shifts: Array, rows: Array) -> Array:
    """(I + shift·S)⁻¹·row for each shift and its row, or for one row; S is upper triangular."""
    return np.asarray(solve_shifted(-S, 1 / shifts, np.atleast_2d(rows).T) / shifts).T


class Pencil:
    """Raises `LinAlgError` if the projection is singular."""

    def __init__(self, extended: Array, poles: Array, hermitian: bool) -> None:
        self.K, self.coupling, self.poles = extended[:-1], abs(extended[-1, -1]), poles
        self._shifted = np.eye(len(poles)) + self.K * (poles - poles[-1])  # H - ξ_m K
        # The projection of (A - ξ_m)⁻¹, whose large eigenvalues are those that matter most.
        self.inverse = self._inverse_at(poles[-1])
        # Ritz values lose digits with their distance from the shift, so take one in the middle.
        middle = poles[np.argsort(np.abs(poles))[len(poles) // 2]]
        centred = self.inverse if middle == poles[-1] else self._inverse_at(middle)
        values, self._vectors = np.linalg.eig(centred)
        self.ritz = middle + 1 / np.where(values == 0, TINY, values)
        self._last_digits = EPS * np.abs(self.ritz - middle)
        self.hermitian = hermitian
        self.is_normal = hermitian and np.linalg.cond(self._vectors) < _WELL_CONDITIONED

    def _inverse_at(self, shift: complex) -> Array:
        shifted = np.eye(len(self.K)) + self.K * (self.poles - shift)
        return np.asarray(np.linalg.solve(shifted.T, self.K.T).T)

    @cached_property
    def _perturbed(self) -> "Pencil":
        """In its last digits, which makes every later operation round differently."""
        extended = np.pad(self.K, ((0, 1), (0, 0)))
        noise = EPS * np.random.default_rng(0).standard_normal(extended.shape)
        return Pencil(extended * (1 + noise), self.poles, self.hermitian)

    @property
    def projection(self) -> Array:
        return np.asarray(np.linalg.inv(self.inverse) + self.poles[-1] * np.eye(len(self.K)))

    def coordinates(self, term: Term) -> Array:
        first = np.eye(len(self.K))[0]
        if not self.is_normal:
            return term.apply(self.projection, first)
        # This way small eigenvalues keep their accuracy however stiff A is.
        values = term(self.ritz + 0j) * np.linalg.solve(self._vectors, first)
        return np.asarray(self._vectors @ values)

    def rounding(self, term: Term, y: Array) -> float:
        """One sample of the error in `coordinates`, which poles far apart can make large."""
        again = self._perturbed.coordinates(term)
        sample = float(np.nan_to_num(np.linalg.norm(again - y), posinf=0))
        return max(sample, self._error_beside_singularity(term))

    def _error_beside_singularity(self, term: Term) -> float:
        """A Ritz value far nearer to a singular point than to the poles has lost digits.

        Its few remaining digits may round alike in both runs, so a sample can miss this error.
        """
        distances = np.abs(self.ritz[:, None] - breakpoints(term)).min(axis=1, initial=np.inf)
        if not (near := distances * _MAGNIFIED < self._last_digits / EPS).any():
            return 0.0
        ritz, steps = self.ritz[near] + 0j, self._last_digits[near]
        changes = np.fmax(*(np.abs(term(ritz + step) - term(ritz)) for step in (steps, -steps)))
        shares = np.linalg.lstsq(self._vectors, np.eye(len(self.K))[0])[0][near]
        return float(np.linalg.norm(np.nan_to_num(changes, posinf=0) * shares))

    def growth(self, t: complex) -> float:
        """log ‖exp(t·projection)‖."""
        right = float((t * self.ritz).real.max())
        if self.is_normal:
            return right
        E = exp.matrix(t * self.projection - right * np.eye(len(self.K)))
        return right + math.log(np.linalg.norm(E, 2) or 1) if np.isfinite(E).all() else math.inf

    def outline(self) -> Array:
        """The Ritz values, and points on the edge of the numerical range as the inverse has it."""
        corners, _ = range_boundary(self.inverse, np.exp(-2j * np.pi * (np.arange(24) + 0.5) / 24))
        edge = np.r_[corners, (corners + np.roll(corners, 1)) / 2]
        return np.concatenate([self.poles[-1] + 1 / edge[edge != 0], self.ritz])

    def shares(self, points: Array) -> Array:
        """The most that b can have of an eigenvector at each point: a shifted system's residual."""
        S, Q = scipy.linalg.schur(self.inverse, output="complex")
        shifts, back = self.poles[-1] - points, np.linalg.solve(self._shifted, Q)[-1]
        c = _resolved(S, shifts, Q[0].conj()) @ back
        return np.asarray(self.coupling * np.abs(shifts * c))

    def errors(self, term: Term, y: Array, points: Array, residuals: Array) -> tuple[float, float]:
        """For a unit b: those of truncation and of the inexact solves, the largest at `points`."""
        # H - zK = (I + (ξ_m - z)·inverse)(H - ξ_m K), so one Schur form serves every z.
        S, Q = scipy.linalg.schur(self.inverse, output="complex")
        shifts, back = self.poles[-1] - points, np.linalg.solve(self._shifted, Q).T
        given = y @ Q.conj() - np.outer(term(points), Q[0].conj())
        c = _resolved(S, shifts, given) @ back
        if not self.hermitian:
            # Deep inside the pseudospectrum c is magnified rounding; the points around it bound it.
            noise = _resolved(S, shifts, np.cos(np.arange(len(y)) ** 2))
            floor = _NOISE_MARGIN * EPS * np.abs(given).max(axis=1) * np.abs(noise @ back[:, -1])
            sound = (np.abs(noise).max(axis=1) < _MAGNIFIED) | (np.abs(c[:, -1]) > floor)
            if sound.any():
                c, points = c[sound], points[sound]
        truncation = self.coupling * np.abs((points - self.poles[-1]) * c[:, -1]).max()
        # The residuals of different solves are unrelated.
        return float(truncation), float(np.hypot.reduce(np.abs(c) * residuals, axis=1).max())
