"""What both ways of summing a Chebyshev series share: the basis, the degree and the errors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..control.rounding import PEAK_TO_MASS, SERIES_SLOPE, perturbing, summing, truncation_goal
from ..core import Array, ConvergenceError, Vectors
from ..core.engine import Engine, may_flush
from ..core.work import MAX_MATVECS
from ..method import Tolerance, out_of_matvecs, overflow
from .series import Profile, Segment, Series

SeriesTable = Sequence[Sequence[Series]]
"""One series for each output and source."""

_JUST_INSIDE, _ROUNDED_UP = 0.999, 1.000001  # so that rounding cannot turn a met target into a miss
_LOW_GUESS = 0.05  # of a typical answer's norm
_HIDDEN_ANSWER = (
    1e-3  # of its error: a sum that is mostly error shows only that the true one is less
)
_SHORT_AIM = {
    True: 0.99,
    False: 0.5,
}  # of the norm, by whether a miss costs only the extra products


class Basis(NamedTuple):
    """P_0 = 1, P_1 = (αz + β)/2 and P_(k+1) = (αz + β)·P_k + γ·P_(k-1): T_k if αA + β is 2Â."""

    alpha: complex
    beta: complex
    gamma: complex

    @classmethod
    def on(cls, segment: Segment) -> "Basis":
        """The Chebyshev polynomials of a segment."""
        return cls(2 / segment.half, -2 * segment.center / segment.half, -1)

    def steps(self, count: int) -> Array:
        return np.full((count, 3), self, complex)

    def forsythe_steps(self, first: int, stop: int) -> Array:
        """Those that lead from P_first(A)b to P_stop(A)b."""
        steps = self.steps(stop - first)
        if first == 0:
            steps[0] *= (0.5, 0.5, 0)
        return steps

    def clenshaw_steps(self, first: int, stop: int, degree: int) -> Array:
        """A part of the `degree` steps of a downward sum."""
        steps = self.steps(stop - first)
        if first == 0:
            steps[0, 2] = 0
        if stop == degree:
            steps[-1, :2] /= 2
        return steps


class SumErrors(NamedTuple):
    """For each output."""

    truncation: Array
    rounding: Array
    allowed: Array
    is_bound: bool = True

    @property
    def target(self) -> Array:
        return _target(self.allowed, self.rounding)

    @property
    def is_met(self) -> bool:
        return bool((self.truncation <= self.target).all())


class Summation(ABC):
    """Writes Σ_j Σ_k coefficient·P_k(A) b_j into `values`, using `scratch` vectors of workspace."""

    scratch: ClassVar[int]

    def __init__(
        self, engine: Engine, basis: Basis, table: SeriesTable,
        sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance,
    ) -> None:  # fmt: skip
        self.engine, self.basis, self.table, self.tol = engine, basis, table, tol
        self.sources, self.values, self.work = sources, values, work
        self.norms = np.array([engine.norm(b) for b in sources])
        self.live = [int(j) for j in np.flatnonzero(self.norms)]
        self.degrees = [-1] * len(values)
        peaks = [
            sum(s.profile.peak * n for s, n in zip(row, self.norms, strict=True)) for row in table
        ]
        self.flush = may_flush(*peaks, abs(basis.alpha))

    continues = False
    """Whether raising the degree costs only the extra products."""
    margin = 1.0
    """The most that ‖P_k(A)b‖/‖b‖ is taken to be."""

    @abstractmethod
    def cost(self, degrees: Sequence[int]) -> int:
        """Products that `reach` would take."""

    @abstractmethod
    def reach(self, degrees: Sequence[int]) -> None:
        """Sum each output to at least its degree."""

    def truncation(self, k: int, degree: int) -> float:
        tails = (self.table[k][j].error(degree) * self.norms[j] for j in self.live)
        return self.margin * float(sum(tails))

    def guessed_norms(self) -> Array:
        """Those of the answers: too high if the sum can go on, low if it would start again."""
        profiles = [[series.profile for series in row] for row in self.table]
        sizes = [
            [p.peak if self.continues else _LOW_GUESS * p.typical for p in row] for row in profiles
        ]
        return np.asarray(np.dot(sizes, self.norms))

    def degrees_for(self, norms: Array, least: int) -> list[int]:
        """Those that meet the tolerance for answers of these norms, and higher than before."""
        targets, degrees = _target(self.tol.allowed(norms), self._rounding(norms)), []
        for row, target in zip(self.table, targets, strict=True):
            share = target / (_ROUNDED_UP * self.margin * len(self.live))
            degrees.append(
                max(least, *(row[j].degree_for(share / self.norms[j]) for j in self.live))
            )
        if all(new <= old for new, old in zip(degrees, self.degrees, strict=True)):
            degrees = [old + 1 for old in self.degrees]
        if unresolved := [k for k, d in enumerate(degrees) if self.truncation(k, d) > targets[k]]:
            self.tol.report(math.inf)
            raise too_high_degree(
                max(*degrees, *(s.needs for k in unresolved for s in self.table[k]))
            )
        self.require_products(degrees)
        return degrees

    def require_products(self, degrees: list[int]) -> None:
        cost, remaining = self.cost(degrees), self.engine.remaining
        if cost <= remaining:
            return
        if remaining < MAX_MATVECS / 2:  # the user's own budget: deliver what it buys
            more = [max(self.degrees[0], 0) + remaining] * len(degrees)
            self.reach(more if self.continues else [d * remaining // cost for d in degrees])
            self.tol.report(self.truncation(0, self.degrees[0]))
        raise out_of_matvecs(self.engine.work.matvecs + self.cost(degrees))

    def errors(self) -> tuple[SumErrors, Array]:
        """Those of the sums so far, and the norms to choose higher degrees for."""
        norms = np.array([self.engine.norm(value) for value in self.values])
        if not np.isfinite(norms).all():
            raise overflow()
        truncation = np.array([self.truncation(k, d) for k, d in enumerate(self.degrees)])
        allowed = self.tol.allowed(np.maximum(norms - truncation, 0))
        least = np.maximum(norms - truncation, _HIDDEN_ANSWER * truncation)
        return SumErrors(truncation, self._rounding(norms), allowed), least * _SHORT_AIM[
            self.continues
        ]

    def _rounding(self, norms: Array) -> Array:
        rows = ([(row[j].profile, self.norms[j]) for j in self.live] for row in self.table)
        return np.array(
            [rounding_error(*pair, self.engine.eps) for pair in zip(rows, norms, strict=True)]
        )


def rounding_error(sources: Sequence[tuple[Profile, float]], answer: float, eps: float) -> float:
    """For sources given by their function's profile and their norm, and an answer of this norm."""
    sums = (summing(eps, PEAK_TO_MASS * n * p.peak, p.steepness) + n * p.jitter for p, n in sources)
    sensitivity = max(p.steepness * max(answer, n * p.least) for p, n in sources)
    return float(sum(sums) + perturbing(eps, SERIES_SLOPE * sensitivity))


def _target(allowed: Array, rounding: Array) -> Array:
    """A series falls so fast in the end that going far below rounding costs few products."""
    return truncation_goal(_JUST_INSIDE * allowed, rounding, 1 / 64)


def too_high_degree(needs: float) -> ConvergenceError:
    return ConvergenceError(
        f"the polynomial would need a degree above {needs:.3g} (the limit is {MAX_MATVECS}): tA"
        " is too large, or f is singular or not smooth on the spectral interval. Shorten t, loosen"
        " rtol, or use a Krylov method such as RationalKrylov()"
    )
