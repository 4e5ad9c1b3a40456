"""The projected problem of a rational Krylov space, and the error of the answer that it gives.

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

_MAX_CONDITION = 100
"""Eigenvectors are used only up to this condition number, so that they cost two digits at most."""
_LARGE_MAGNIFICATION = 1e4
"""Rounding errors that are magnified by more than this factor are checked separately."""
_SAMPLE_SAFETY_FACTOR = 100
"""A value is trusted if it exceeds one sample of its rounding error by this factor."""
_BOUNDARY_POINTS = 24


def _solve_triangular(S: Array, shifts: Array, rows: Array) -> Array:
    """Return (I + shift·S)⁻¹·row for each shift and its row, for an upper triangular S.

    A single row serves all shifts.
    """
    return np.asarray(solve_shifted(-S, 1 / shifts, np.atleast_2d(rows).T) / shifts).T


class Pencil:
    """The pencil (H, K) of m solves, from their Arnoldi matrix `extended` and their `poles`.

    It raises `LinAlgError` if the projection is singular.
    """

    def __init__(self, extended: Array, poles: Array, hermitian: bool) -> None:
        self.K = extended[:-1]
        self.coupling = abs(extended[-1, -1])
        self.poles = poles
        self._shifted = np.eye(len(poles)) + self.K * (poles - poles[-1])  # H - ξ_m K
        # This is the projection of (A - ξ_m)⁻¹, whose large eigenvalues matter most.
        self.inverse = self._inverse_at(poles[-1])
        # Ritz values lose digits with their distance from the shift, so take one in the middle.
        middle = poles[np.argsort(np.abs(poles))[len(poles) // 2]]
        centred = self.inverse if middle == poles[-1] else self._inverse_at(middle)
        values, self._eigenvectors = np.linalg.eig(centred)
        self.ritz = middle + 1 / np.where(values == 0, TINY, values)
        self._ritz_errors = EPS * np.abs(self.ritz - middle)
        self.hermitian = hermitian
        self.is_normal = hermitian and np.linalg.cond(self._eigenvectors) < _MAX_CONDITION

    def _inverse_at(self, shift: complex) -> Array:
        """Return K(H - shift·K)⁻¹, the projection of (A - shift)⁻¹."""
        shifted = np.eye(len(self.K)) + self.K * (self.poles - shift)
        return np.asarray(np.linalg.solve(shifted.T, self.K.T).T)

    @cached_property
    def _perturbed(self) -> "Pencil":
        """Return the pencil with the last digits of K changed, so that it rounds differently."""
        extended = np.pad(self.K, ((0, 1), (0, 0)))
        perturbation = EPS * np.random.default_rng(0).standard_normal(extended.shape)
        return Pencil(extended * (1 + perturbation), self.poles, self.hermitian)

    @property
    def projection(self) -> Array:
        """Return H K⁻¹, the projection of A."""
        return np.asarray(np.linalg.inv(self.inverse) + self.poles[-1] * np.eye(len(self.K)))

    def coordinates(self, term: Term) -> Array:
        """Return y = f(H K⁻¹) e_1, the coordinates of the answer for a unit b."""
        first = np.eye(len(self.K))[0]
        if not self.is_normal:
            return term.apply(self.projection, first)
        # Through the eigenvectors, small Ritz values keep their accuracy however stiff A is.
        values = term(self.ritz + 0j) * np.linalg.solve(self._eigenvectors, first)
        return np.asarray(self._eigenvectors @ values)

    def rounding(self, term: Term, y: Array) -> float:
        """Return a sample of the rounding error in y, which poles far apart can make large."""
        perturbed_y = self._perturbed.coordinates(term)
        sample = float(np.nan_to_num(np.linalg.norm(perturbed_y - y), posinf=0))
        return max(sample, self._error_beside_singularity(term))

    def _error_beside_singularity(self, term: Term) -> float:
        """Return the error from Ritz values that are far nearer to a singularity than to the poles.

        Their distance from it has few correct digits. These may round alike in the perturbed
        pencil, so a sample can miss this error.
        """
        distances = np.abs(self.ritz[:, None] - breakpoints(term)).min(axis=1, initial=np.inf)
        near = distances * _LARGE_MAGNIFICATION < self._ritz_errors / EPS
        if not near.any():
            return 0.0
        ritz, steps = self.ritz[near] + 0j, self._ritz_errors[near]
        changes = np.fmax(*(np.abs(term(ritz + step) - term(ritz)) for step in (steps, -steps)))
        components = np.linalg.lstsq(self._eigenvectors, np.eye(len(self.K))[0])[0][near]
        return float(np.linalg.norm(np.nan_to_num(changes, posinf=0) * components))

    def log_growth(self, t: complex) -> float:
        """Return log ‖exp(t·projection)‖."""
        right = float((t * self.ritz).real.max())
        if self.is_normal:
            return right
        E = exp.matrix(t * self.projection - right * np.eye(len(self.K)))
        return right + math.log(np.linalg.norm(E, 2) or 1) if np.isfinite(E).all() else math.inf

    def range_points(self) -> Array:
        """Return points on the boundary of an estimate of A's numerical range, and the Ritz values.

        The estimate is the numerical range of `inverse`, mapped back by w ↦ ξ_m + 1/w.
        """
        directions = np.exp(-2j * np.pi * (np.arange(_BOUNDARY_POINTS) + 0.5) / _BOUNDARY_POINTS)
        corners, _ = range_boundary(self.inverse, directions)
        edge = np.r_[corners, (corners + np.roll(corners, 1)) / 2]
        return np.concatenate([self.poles[-1] + 1 / edge[edge != 0], self.ritz])

    def component_bounds(self, points: Array) -> Array:
        """Return for each point z a bound on the component of b along an eigenvector for z.

        The bound is the relative residual of (A - z)x = b when that is solved in this space.
        """
        S, Q = scipy.linalg.schur(self.inverse, output="complex")
        shifts = self.poles[-1] - points
        c = _solve_triangular(S, shifts, Q[0].conj()) @ np.linalg.solve(self._shifted, Q)[-1]
        return np.asarray(self.coupling * np.abs(shifts * c))

    def errors(self, term: Term, y: Array, points: Array, residuals: Array) -> tuple[float, float]:
        """Return the truncation error, and the error from the `residuals` of the solves.

        Both are for a unit b, and are the largest values of the module's formulas at `points`.
        """
        # H - zK = (I + (ξ_m - z)·inverse)(H - ξ_m K), so one Schur form serves every z.
        S, Q = scipy.linalg.schur(self.inverse, output="complex")
        shifts = self.poles[-1] - points
        from_schur = np.linalg.solve(self._shifted, Q).T
        right_sides = y @ Q.conj() - np.outer(term(points), Q[0].conj())
        c = _solve_triangular(S, shifts, right_sides) @ from_schur
        if not self.hermitian:
            # Deep inside the pseudospectrum, the computed c is only magnified rounding error. Such
            # points are left out, since c is analytic and the points around them bound it.
            probe = _solve_triangular(
                S, shifts, np.cos(np.arange(len(y)) ** 2)
            )  # a pseudo-random vector
            sample = EPS * np.abs(right_sides).max(axis=1) * np.abs(probe @ from_schur[:, -1])
            is_magnified_little = np.abs(probe).max(axis=1) < _LARGE_MAGNIFICATION
            is_trusted = is_magnified_little | (np.abs(c[:, -1]) > _SAMPLE_SAFETY_FACTOR * sample)
            if is_trusted.any():
                c, points = c[is_trusted], points[is_trusted]
        truncation = self.coupling * np.abs((points - self.poles[-1]) * c[:, -1]).max()
        # The residuals of different solves are unrelated, so their squares add up.
        return float(truncation), float(np.hypot.reduce(np.abs(c) * residuals, axis=1).max())
