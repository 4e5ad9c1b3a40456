"""Summing series in a three-term basis, by Forsythe's or Clenshaw's scheme, to a tolerance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.engine import Engine, Terms, Vectors
from ..core.result import ConvergenceError
from ..method import MOST_PRODUCTS, Tolerance, clear, out_of_products, overflow
from .series import Profile, Segment, Series

SeriesTable = Sequence[Sequence[Series]]
"""One series for each output and source."""
PERTURBING = 0.4
"""In units of eps·‖A‖: how far rounding a recurrence's constant coefficients moves A."""


class Basis(NamedTuple):
    """P_0 = 1, P_1 = (αz + β)/2 and P_(k+1) = (αz + β)·P_k + γ·P_(k-1)."""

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


def rounding_error(sources: Sequence[tuple[Profile, float]], answer: float, eps: float) -> float:
    """Errors made in the sum, plus those that perturbing A in its last digit would cause.

    Each source is given by its function's profile and its norm, and the answer by its norm.
    """
    summing = sum(n * p.peak * (3 + 0.8 * math.sqrt(p.steepness)) for p, n in sources)
    perturbing = max(p.steepness * max(answer, n * p.least) for p, n in sources)
    return float(eps * (summing + PERTURBING * perturbing) + sum(n * p.jitter for p, n in sources))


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
        self.flush = all(1e-12 < size < 1e12 for size in (*peaks, abs(basis.alpha)))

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

    def degree_for(self, k: int, error: float) -> int:
        share = error / (1.000001 * self.margin * len(self.live))
        return max(self.table[k][j].degree_for(share / self.norms[j]) for j in self.live)

    def rounding(self, k: int, norm: float) -> float:
        sources = [(self.table[k][j].profile, self.norms[j]) for j in self.live]
        return rounding_error(sources, norm, self.engine.eps)


class Forsythe(Summation):
    """Builds P_k(A)b upwards, so that one recurrence feeds every output."""

    scratch = 2

    @property
    def continues(self) -> bool:  # type: ignore[override]
        return len(self.live) == 1 and all(s.nested for row in self.table for s in row)

    def cost(self, degrees: Sequence[int]) -> int:
        done = max(self.degrees[0], 0) if self.continues else 0
        return len(self.live) * max(0, max(degrees) - done)

    def reach(self, degrees: Sequence[int]) -> None:
        done, degree = self.degrees[0], max(*degrees, self.degrees[0])
        if done >= 0 and not self.continues:
            clear(self.values)
            done = -1
        for j in self.live:
            weights = self.norms[j] * np.array([row[j].polynomial(degree) for row in self.table]).T
            if done < 0:
                self._start(j, weights[0])
            for first in range(max(done, 0), degree, self.engine.chunk):
                stop = min(degree, first + self.engine.chunk)
                steps = self.basis.forsythe_steps(first, stop)
                sinks = Terms(self.values, weights[first + 1 : stop + 1])
                x, y = self.work
                self.work = self.engine.recur(x, y, steps, sinks=sinks, flush=self.flush)
                self.tol.report(self.truncation(0, stop) if self.continues else math.inf)
        self.degrees = [degree] * len(self.values)

    def _start(self, j: int, weights: Array) -> None:
        self.engine.assign(self.work[0], self.sources[j], 1 / self.norms[j])
        for value, weight in zip(self.values, weights, strict=True):
            self.engine.update(value, j != self.live[0], self.work[:1], [weight])


class Clenshaw(Summation):
    """Sums downwards, so that one recurrence takes every source, in the fewest vectors."""

    scratch = 1

    def cost(self, degrees: Sequence[int]) -> int:
        return sum(new for new, old in zip(degrees, self.degrees, strict=True) if new > old)

    def reach(self, degrees: Sequence[int]) -> None:
        for k, degree in enumerate(degrees):
            if degree > self.degrees[k]:
                self._sum(self.table[k], self.values[k], degree)
                self.degrees[k] = degree

    def _sum(self, row: Sequence[Series], value: Array, degree: int) -> None:
        sources = [self.sources[j] for j in self.live]
        weights = np.array([row[j].polynomial(degree)[::-1] for j in self.live]).T
        # The vectors swap at each step; start so that the last one lands in `value`.
        x, y = (self.work[0], value) if degree % 2 else (value, self.work[0])
        self.engine.update(x, 0, sources, weights[0])
        for first in range(0, degree, self.engine.chunk):
            stop = min(degree, first + self.engine.chunk)
            steps = self.basis.clenshaw_steps(first, stop, degree)
            terms = Terms(sources, weights[first + 1 : stop + 1])
            x, y = self.engine.recur(x, y, steps, terms, flush=self.flush)
            self.tol.report(math.inf)


class SumErrors(NamedTuple):
    """For each output."""

    truncation: Array
    rounding: Array
    allowed: Array


def sum_to_tolerance(
    summation: Summation,
    least_degree: int = 0,
    after: Callable[[], None] = lambda: None,
    before: Callable[[list[int]], None] = lambda _: None,
) -> SumErrors:
    """Raise the degree until the tolerance, which is relative to the unknown answer, is met.

    `before(degrees)` and `after()` may vet each stretch before its answers are believed.
    """
    engine, tol, outputs = summation.engine, summation.tol, range(len(summation.values))
    norms = np.array([_first_guess(summation, k) for k in outputs])
    while True:
        rounding = np.array([summation.rounding(k, norms[k]) for k in outputs])
        targets = truncation_target(tol.allowed(norms), rounding)
        degrees = [max(least_degree, summation.degree_for(k, targets[k])) for k in outputs]
        if all(new <= old for new, old in zip(degrees, summation.degrees, strict=True)):
            degrees = [old + 1 for old in summation.degrees]
        _require_reachable(summation, degrees, targets)
        before(degrees)
        _require_reachable(summation, degrees, targets)  # the vetting may have spent products
        summation.reach(degrees)
        after()
        measured = np.array([engine.norm(value) for value in summation.values])
        if not np.isfinite(measured).all():
            raise overflow()
        truncation = np.array([summation.truncation(k, summation.degrees[k]) for k in outputs])
        rounding = np.array([summation.rounding(k, measured[k]) for k in outputs])
        allowed = tol.allowed(np.maximum(measured - truncation, 0))
        if (truncation <= truncation_target(allowed, rounding)).all():
            return SumErrors(truncation, rounding, allowed)
        # An answer that is still mostly error says only that the true one is smaller.
        norms = np.maximum(measured - truncation, 1e-3 * truncation)
        norms *= 0.99 if summation.continues else 0.5


def _first_guess(summation: Summation, k: int) -> float:
    """The answer's norm: too high if the sum can go on, low if it would have to start again."""
    profiles = [series.profile for series in summation.table[k]]
    sizes = [p.peak if summation.continues else 0.05 * p.typical for p in profiles]
    return float(np.dot(sizes, summation.norms))


def truncation_target(allowed: Array, rounding: Array) -> Array:
    return np.asarray(np.maximum(0.999 * allowed - rounding, rounding / 64))


def _require_reachable(summation: Summation, degrees: list[int], targets: Array) -> None:
    cost, remaining = summation.cost(degrees), summation.engine.remaining
    unresolved = [k for k, d in enumerate(degrees) if summation.truncation(k, d) > targets[k]]
    if unresolved:
        needs = max(series.needs for k in unresolved for series in summation.table[k])
        summation.tol.report(math.inf)
        raise too_high_degree(max(needs, *degrees))
    if cost > remaining:
        if remaining < MOST_PRODUCTS / 2:  # the user's own budget: deliver what it buys
            affordable = [d * remaining // cost for d in degrees]
            if summation.continues:
                affordable = [max(summation.degrees[0], 0) + remaining] * len(degrees)
            summation.reach(affordable)
            summation.tol.report(summation.truncation(0, summation.degrees[0]))
        raise out_of_products(summation.engine.matvecs + summation.cost(degrees))


def too_high_degree(needs: float) -> ConvergenceError:
    return ConvergenceError(
        f"the polynomial would need a degree above {needs:.3g} (the limit is {MOST_PRODUCTS}): tA"
        " is too large, or f is singular or not smooth on the spectral interval. Shorten t, loosen"
        " rtol, or use a Krylov method such as RationalKrylov()"
    )
