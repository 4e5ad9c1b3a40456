"""What one Krylov basis says of the solution of u' = Bu + a polynomial, at every later time.

With the derivatives w_j of u at the start, and p above the polynomial's degree,

    u(s) = Σ_(j<p) s^j/j!·w_j + s^p φ_p(sB) w_p    (Niesen and Wright, ACM TOMS 38, 2012).

Only the last term is projected. The residual in the equation is a scalar function of time times the
next basis vector (Botchev, Grimm and Hochbruck, SIAM J. Sci. Comput. 35, 2013).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..control.rounding import STEP_PROBE_MARGIN
from ..core.arrays import Array, length
from ..functions import phi
from ..functions.base import EPS
from ..functions.exponential import expm

_PER_OCTAVE = 32


class ResidualSamples(NamedTuple):
    """Samples at times that start from zero and then grow geometrically."""

    times: Array
    residuals: Array
    norms: Array
    terms: Array
    """The sum of the norms of what is added up to form u; rounding errors scale with it."""

    def until(self, last: int) -> "ResidualSamples":
        return ResidualSamples(*(samples[: last + 1] for samples in self))

    def running(self, density: Array) -> Array:
        """The integral from zero to each time."""
        cells = np.diff(self.times) * (density[1:] + density[:-1]) / 2
        return np.concatenate([[0.0], np.cumsum(cells)])

    def masses(self, density: Array) -> Array:
        """The whole integral, shared out among the samples."""
        edges = np.concatenate([self.times[:1], self.times, self.times[-1:]])
        return np.asarray(density * (edges[2:] - edges[:-2]) / 2)


@dataclass(frozen=True)
class ProjectedEquation:
    """BV = VH + `coupling`·v e_mᵀ with w_p = `beta`·Ve_1.

    For j < p, w_j is `lengths[j]` times a unit vector. Row j of `gram` holds that vector's inner
    products with all p of them and then with the basis.
    """

    H: Array
    coupling: float
    beta: float
    lengths: Array
    gram: Array

    def leading(self, m: int) -> "ProjectedEquation":
        """What a basis of only m vectors would have given."""
        gram = self.gram[:, : len(self.lengths) + m]
        return ProjectedEquation(
            self.H[:m, :m], abs(self.H[m, m - 1]), self.beta, self.lengths, gram
        )

    def taylor(self, times: Array) -> Array:
        """s^j/j!·‖w_j‖, with a row for each j."""
        rows = [times**j / math.factorial(j) * size for j, size in enumerate(self.lengths)]
        return np.reshape(rows, (len(rows), len(times)))

    def coordinates(self, time: float) -> Array:
        """Those of the projected term."""
        p, first = len(self.lengths), np.eye(len(self.H))[0]
        with np.errstate(all="ignore"):
            return np.asarray(self.beta * time**p * phi(p).apply(time * self.H, first))

    def rounding(self, time: float, y: Array) -> float:
        """The rounding error of the coordinates y, from a second evaluation on a perturbed H.

        Far from normality the exponential of H loses more than any growth of vectors suggests.
        """
        noise = np.random.default_rng(0).standard_normal(self.H.shape)
        H = self.H + EPS * np.abs(self.H).max() / math.sqrt(len(y)) * noise
        change = length(replace(self, H=H).coordinates(time) - y)
        return STEP_PROBE_MARGIN * change if math.isfinite(change) else math.inf

    def samples(self, horizon: float) -> ResidualSamples:
        m, p = len(self.H), len(self.lengths)
        # A chain of p integrators feeds e_1, which turns the exponential into φ_p.
        M = np.zeros((m + p, m + p), self.H.dtype)
        M[:m, :m] = horizon * self.H
        M[np.r_[0, m : m + p - 1][:p], np.arange(m, m + p)] = 1
        fractions, states = _trajectory(M, m + p - 1 if p else 0)
        times, y = horizon * fractions, states[:m] * (self.beta * horizon**p)
        projected, taylor = _norms(y), self.taylor(times)
        norms = terms = projected + taylor.sum(axis=0)
        if p:
            unit = np.where(terms > 0, terms, 1)
            a = taylor / unit
            cross = (a * (self.gram @ np.vstack([a, 2 * y / unit])).real).sum(axis=0)
            norms = terms * np.sqrt(np.maximum(cross + (projected / unit) ** 2, 0))
        return ResidualSamples(times, self.coupling * np.abs(y[-1]), norms, terms)


def _norms(columns: Array) -> Array:
    sizes = np.abs(columns)
    largest = sizes.max(axis=0)
    return np.asarray(largest * np.linalg.norm(sizes / np.where(largest > 0, largest, 1), axis=0))


def _trajectory(M: Array, start: int) -> tuple[Array, Array]:
    """Times in [0, 1] that resolve the scales of M, and column `start` of exp(sM) at each."""
    doublings = math.ceil(math.log2(max(np.abs(M).sum(axis=0).max(), _PER_OCTAVE)))
    span = 0.5**doublings
    E = expm(span * M)  # unlike an eigendecomposition, this gets the tiny corner entries right
    # `even` holds evenly spaced states before `span`, and E moves them all on by that much.
    even = np.eye(len(M), 1, -start, M.dtype)
    times, states = [np.zeros(1)], [even]
    for _ in range(doublings):
        later, count = E @ even, even.shape[1]
        times.append(span + span / count * np.arange(count))
        states.append(later)
        even = np.hstack([even, later])[:, :: 1 + (count == _PER_OCTAVE)]
        E, span = E @ E, 2 * span
    return np.concatenate([*times, [1.0]]), np.hstack([*states, E[:, start, None]])
