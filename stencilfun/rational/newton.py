"""Rational interpolation with real poles, in Newton's form on Leja's nodes.

    r_n(p) = Σ c_k B_k(p),   B_(k+1)(p) = B_k(p)·(p - x_k) / (m_k·(p + σ_k)),

where x_k is where |B_k| peaks, and m_k makes the next peak 1. So a term costs one shifted solve,
the coefficients fall geometrically, and later solves need ever fewer digits. Partial fractions with
real poles would cancel badly for exp. Güttel, GAMM-Mitt. 36 (2013), section 4.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import TINY, Array

_MOST_POLES, _PATIENCE = 200, 24
_SAMPLES = 3000  # as Chebyshev points in log p, they stay far denser than any nodes


def samples(low: float, high: float, distance: float) -> Array:
    """For a function whose nearest feature lies at this `distance` below `low`."""
    shares = np.sin(np.linspace(0, np.pi / 2, _SAMPLES)) ** 2
    return np.asarray(low + distance * np.expm1(shares * math.log1p((high - low) / distance)))


class NewtonForm(NamedTuple):
    """`coefficients` and `misses` have a row for each degree and a column for each function."""

    points: Array
    shifts: Array
    nodes: Array
    scales: Array
    coefficients: Array
    misses: Array
    """The largest |f - r_n| at the points."""

    @classmethod
    def fitted(
        cls, p: Array, values: Array, shift_for: Callable[[float], float], accuracy: float
    ) -> "NewtonForm":
        """To this `accuracy` relative to each function's peak, or as far as the misses fall."""
        basis, rests, peaks = np.ones(len(p)), values, abs(values).max(axis=0) + TINY
        steps, coefficients, misses, worst = [], [], [], [math.inf]
        for degree in range(_MOST_POLES):
            i = int(np.argmax(abs(basis)))
            coefficients.append(rests[i] / basis[i])
            rests = rests - np.outer(basis, coefficients[-1])
            misses.append(abs(rests).max(axis=0))
            worst.append(float((misses[-1] / peaks).max()))
            if worst[-1] <= accuracy or np.argmin(worst) + _PATIENCE < degree:
                break
            shift = shift_for(p[i])
            basis = basis * (p - p[i]) / (p + shift)
            steps.append((shift, p[i], abs(basis).max()))
            basis /= steps[-1][2]
        n = int(np.argmin(worst)) - 1
        shifts, nodes, scales = np.reshape(steps[:n], (n, 3)).T
        rows = slice(n + 1)
        return cls(p, shifts, nodes, scales, np.array(coefficients[rows]), np.array(misses[rows]))

    def gains(self, degree: int) -> tuple[Array, Array]:
        """What r_degree makes of a unit residual in each solve, and of a unit error in each B_k."""
        p, rest = self.points[:, None], self.coefficients[degree] * np.ones((len(self.points), 1))
        of_residuals, of_errors = np.zeros((2, degree + 1, rest.shape[1]))
        of_errors[degree] = abs(self.coefficients[degree])
        for k in range(degree - 1, -1, -1):
            rest = rest / (self.scales[k] * (p + self.shifts[k]))
            of_residuals[k] = abs(self.nodes[k] + self.shifts[k]) * abs(rest).max(axis=0)
            rest = self.coefficients[k] + (p - self.nodes[k]) * rest
            of_errors[k] = abs(rest).max(axis=0)
        return of_residuals[:degree], of_errors
