"""Rational interpolation with real poles, in Newton's form on Leja nodes.

    r_n(p) = Σ c_k B_k(p),   B_0 = 1,   B_(k+1)(p) = B_k(p)·(p - x_k) / (m_k·(p + σ_k)).

The node x_k is where |B_k| is largest, and the scale m_k makes the largest |B_(k+1)| one. Each term
then costs one shifted solve, the coefficients fall geometrically, and later solves need ever fewer
digits. Partial fractions with real poles would cancel badly for exp.
Güttel, GAMM-Mitt. 36 (2013), section 4.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import TINY, Array

_MAX_POLES = 200
_MAX_IDLE_STEPS = 24
"""The error does not fall at every degree. The fit ends after about so many with no new low."""
_SAMPLES = 3000
"""As Chebyshev points in log p, so many samples stay far denser than the nodes of any fit."""


def sample_points(low: float, high: float, distance: float) -> Array:
    """Return points from `low` to `high`, for a function with a pole `distance` below `low`.

    They are Chebyshev points in the logarithm of the distance from that pole.
    """
    fractions = np.sin(np.linspace(0, np.pi / 2, _SAMPLES)) ** 2
    return np.asarray(low + distance * np.expm1(fractions * math.log1p((high - low) / distance)))


class NewtonForm(NamedTuple):
    """The interpolants r_0, ..., r_n of several functions, which share their σ_k, x_k and m_k."""

    points: Array
    shifts: Array
    nodes: Array
    scales: Array
    coefficients: Array
    """This has a row for each degree k, and a column for each function."""
    errors: Array
    """This holds the largest |f - r_k| at the points, in the same rows and columns."""

    @classmethod
    def fitted(
        cls, p: Array, values: Array, shift_for: Callable[[float], float], accuracy: float
    ) -> "NewtonForm":
        """Interpolate the columns of `values` at Leja nodes among the points p.

        The degree rises until each error is within `accuracy` times that function's peak, or the
        errors stop falling. `shift_for` gives σ_k for the node x_k.
        """
        peaks = abs(values).max(axis=0) + TINY
        basis = np.ones(len(p))  # B_k
        remainders = values  # f - r_(k-1)
        steps, coefficients, errors = [], [], []
        best_degree, best_error = 0, math.inf
        for degree in range(_MAX_POLES):
            i = int(np.argmax(abs(basis)))
            coefficients.append(remainders[i] / basis[i])
            remainders = remainders - np.outer(basis, coefficients[-1])
            errors.append(abs(remainders).max(axis=0))
            relative_error = float((errors[-1] / peaks).max())
            if relative_error < best_error:
                best_degree, best_error = degree, relative_error
            if relative_error <= accuracy or degree > best_degree + 1 + _MAX_IDLE_STEPS:
                break
            shift = shift_for(p[i])
            basis = basis * (p - p[i]) / (p + shift)
            scale = abs(basis).max()
            basis /= scale
            steps.append((shift, p[i], scale))
        shifts, nodes, scales = np.reshape(steps[:best_degree], (best_degree, 3)).T
        rows = slice(best_degree + 1)
        return cls(p, shifts, nodes, scales, np.array(coefficients[rows]), np.array(errors[rows]))

    def gains(self, degree: int) -> tuple[Array, Array]:
        """Return the most by which r_degree(P)b magnifies errors, for each k and each function.

        The first array is for a residual in solve k, and the second for an error in B_k(P)b.
        """
        p = self.points[:, None]
        # By Horner's rule, `tail` becomes Σ_(j ≥ k) c_j B_j / B_k.
        tail = self.coefficients[degree] * np.ones((len(self.points), 1))
        residual_gains, vector_gains = np.zeros((2, degree + 1, tail.shape[1]))
        vector_gains[degree] = abs(self.coefficients[degree])
        for k in range(degree - 1, -1, -1):
            tail = tail / (self.scales[k] * (p + self.shifts[k]))
            residual_gains[k] = abs(self.nodes[k] + self.shifts[k]) * abs(tail).max(axis=0)
            tail = self.coefficients[k] + (p - self.nodes[k]) * tail
            vector_gains[k] = abs(tail).max(axis=0)
        return residual_gains[:degree], vector_gains
