"""Chebyshev expansion: f(A)b ≈ Σ_(k≤m) c_k T_k(Â)b, with Â mapping the spectrum into [-1, 1].

1. Find an interval that holds the spectrum (`interval.py`).
2. Take the c_k from f at Chebyshev points, by a cosine transform; for exp they are Bessel
   functions (`series.expand`, or for a fixed degree `fitting.fixed_table`).
3. Choose m so that the bound ‖b‖·Σ_(k>m) |c_k| is within the tolerance (`Summation.degrees_for`).
4. Sum by T_(k+1) = 2Â T_k - T_(k-1): upwards (`Forsythe`) or downwards (`Clenshaw`).

Degree m takes m products, no inner product, and three vectors (two with Clenshaw's summation),
result included. A is Hermitian or skew-Hermitian. Tal-Ezer and Kosloff, J. Chem. Phys. 81 (1984);
Druskin and Knizhnerman, USSR Comput. Math. Math. Phys. 29 (1989).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..control.retry import Candidates
from ..core import Array, ConvergenceError, Status, Terms, Vectors, whole_number
from ..core.cost import Cost
from ..core.matrices import segment_ends
from ..core.public import public, require_one_of
from ..core.work import MAX_MATVECS
from ..method import (
    Method,
    Outcome,
    Problem,
    Solver,
    Tolerance,
    clear,
    out_of_matvecs,
)
from .cost import chebyshev_cost
from .fitting import FITS, Kind, Refitted, fixed_table, require_real, turned
from .guard import IntervalGuard
from .interval import (
    Interval,
    holds_spectrum,
    interval_on,
    intervals,
    require_smooth,
    stated_segment,
    unchecked_segment,
)
from .series import Segment, Series
from .summation import Basis, SeriesTable, SumErrors, Summation, too_high_degree


@public
@dataclass(frozen=True)
class Chebyshev(Method):
    """Chebyshev expansion, f(A)b ≈ Σ cₖ Tₖ(A)b, for Hermitian and skew-Hermitian operators.

    Degree m takes m products, no inner product and three vectors. It is the fastest method on most
    stencils.

    Parameters
    ----------
    degree : int, optional
        Fixes the degree, and switches error control off. By default the tolerance sets it.
    interval : pair of numbers, optional
        The ends, real or complex, of a segment that holds the spectrum of A (not of tA).
    summation : {"forsythe", "clenshaw"}, optional
        Forsythe's feeds many outputs from one recurrence. Clenshaw's takes many input vectors, and
        needs one vector fewer. By default the cheaper one runs.
    coefficients : {"series", "interpolation", "least-squares", "minimax"}, optional
        Which polynomial. The default is the truncated series, or with a fixed degree the
        interpolant at Chebyshev points.
    damping : {"jackson"}, optional
        Smooths the series of a fixed degree, so that a step does not overshoot.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if A is not Hermitian or skew-Hermitian, or
        the interval does not hold its spectrum.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid)
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Chebyshev())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    degree: int | None = None
    interval: tuple[complex, complex] | None = None
    summation: Literal["clenshaw", "forsythe"] | None = None
    coefficients: Kind | None = None
    damping: Literal["jackson"] | None = None

    takes_sums = True
    takes_several = True
    needs_symmetry = True

    def __post_init__(self) -> None:
        if self.degree is not None:
            whole_number(self.degree, "degree", 0)
        if self.interval is not None:
            object.__setattr__(self, "interval", segment_ends(self.interval, "interval"))
        require_one_of(self.summation, ("clenshaw", "forsythe", None), "summation")
        require_one_of(self.coefficients, (*FITS, None), "coefficients")
        require_one_of(self.damping, ("jackson", None), "damping")
        if self.damping and self.degree is None:
            raise ValueError("Jackson damping smooths f and meets no tolerance: give a degree")
        if self.damping and self.coefficients not in (None, "series"):
            raise ValueError(f"Jackson damping needs the series, not {self.coefficients!r}")

    @property
    def separates_penalties(self) -> bool:
        """A given degree or interval is meant for the whole of A."""
        return self.degree is None and self.interval is None

    def cost(self, problem: Problem) -> Cost:
        scratch = (Clenshaw if self.summation == "clenshaw" else Forsythe).scratch
        return chebyshev_cost(problem, self.degree, self.interval, scratch)

    def prepare(self, problem: Problem) -> Solver:
        if self.degree is not None:
            return _FixedDegree(self, problem, self.degree)
        return _ToTolerance(self, problem)


class _ToTolerance(Solver):
    def __init__(self, method: Chebyshev, problem: Problem) -> None:
        self.problem = problem
        self.summation = _choose_summation(method, problem)
        self.reads_unpacked = self.summation is Forsythe
        self.stated = stated = stated_segment(problem, method.interval)
        if stated is not None:
            require_smooth(problem, stated, "the interval")
        kind = method.coefficients or "series"

        def series() -> Iterator[tuple[Interval, Basis, SeriesTable]]:  # steps 1 and 2
            for interval in [interval_on(problem, stated)] if stated else intervals(problem):
                yield interval, *_in_basis(problem, interval.segment, interval.table, kind)

        self.candidates = Candidates(series)
        self.candidates.get(0)  # unsuitable coefficients are refused now

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        problem, engine = self.problem, self.problem.engine

        def attempt(candidate: tuple[Interval, Basis, SeriesTable]) -> tuple[Outcome, bool]:
            interval, basis, table = candidate
            with engine.scratch(self.summation.scratch) as work:
                summation = self.summation(engine, basis, table, sources, values, work, tol)
                is_certain = holds_spectrum(problem, interval.segment)
                guard = None if is_certain else IntervalGuard(problem, interval, summation)
                errors = sum_to_tolerance(summation, guard)
            total = errors.truncation + errors.rounding
            bounded = errors.is_bound and all(term.f.known for term in problem.all_terms)
            outcome = Outcome(total, Status.BOUND if bounded else Status.ESTIMATE)
            return outcome, bool((total > errors.allowed).any())

        if outcome := self.candidates.solve(
            attempt, values, lambda a, b: a[0].peak <= b[0].peak / 2
        ):
            return outcome
        raise self._wrong_interval(self.candidates.known[-1][0].segment)

    def _wrong_interval(self, segment: Segment) -> Exception:
        low, high = (end * self.problem.factor for end in segment)
        what = f"the interval ({low:.6g}, {high:.6g}) does not hold the spectrum of A"
        if self.stated is None:
            return ConvergenceError(f"{what}, even with the widest margin; use Restarted()")
        return ValueError(
            f"{what}, or A is far from normal: the Chebyshev recurrence grows."
            " Widen the interval or leave it out; for non-symmetric A use Faber()"
        )


def sum_to_tolerance(summation: Summation, guard: IntervalGuard | None) -> SumErrors:
    """Steps 3 and 4, again with a higher degree if the answer turns out smaller than was guessed.

    The `guard` watches for eigenvalues outside an interval that is not certain.
    """
    norms = summation.guessed_norms()
    while True:
        degrees = summation.degrees_for(norms, guard.least_degree if guard else 0)
        if guard:
            guard.before(degrees)
        summation.reach(degrees)  # x = Σ_(k≤m) c_k T_k(Â)b
        if guard:
            guard.after()
        errors, norms = summation.errors()  # ‖b‖·Σ_(k>m) |c_k|, and ‖x‖
        if errors.is_met and (checked := guard.with_strays(errors) if guard else errors):
            return checked


class Forsythe(Summation):
    """Upwards, so that one recurrence feeds every output:

    v_0 = b,  v_1 = Âb,  v_(k+1) = 2Â v_k - v_(k-1),  x = Σ c_k v_k. It runs on b/‖b‖.
    """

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
                self._start(j, weights[0])  # v_0 = b/‖b‖, x += ‖b‖c_0 v_0
            for first in range(max(done, 0), degree, self.engine.chunk):
                stop = min(degree, first + self.engine.chunk)
                steps = self.basis.forsythe_steps(first, stop)
                sinks = Terms(self.values, weights[first + 1 : stop + 1])
                new, old = self.work
                # Compiled, for the whole chunk: old ← 2Â·new - old, x += c_k·old, and they swap.
                self.work = self.engine.recur(new, old, steps, sinks=sinks, flush=self.flush)
                self.tol.report(self.truncation(0, stop) if self.continues else math.inf)
        self.degrees = [degree] * len(self.values)

    def _start(self, j: int, weights: Array) -> None:
        self.engine.assign(self.work[0], self.sources[j], 1 / self.norms[j])
        for value, weight in zip(self.values, weights, strict=True):
            self.engine.update(value, j != self.live[0], self.work[:1], [weight])


class Clenshaw(Summation):
    """Downwards, so that one recurrence takes every source, in the fewest vectors:

    u_m = c_m b,  u_k = c_k b + 2Â u_(k+1) - u_(k+2),  x = c_0 b + Â u_1 - u_2.
    """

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
        new, old = (self.work[0], value) if degree % 2 else (value, self.work[0])
        self.engine.update(new, 0, sources, weights[0])  # u_m
        for first in range(0, degree, self.engine.chunk):
            stop = min(degree, first + self.engine.chunk)
            steps = self.basis.clenshaw_steps(first, stop, degree)
            terms = Terms(sources, weights[first + 1 : stop + 1])
            # Compiled, for the whole chunk: old ← 2Â·new - old + c_k b, and they swap.
            new, old = self.engine.recur(new, old, steps, terms, flush=self.flush)
            self.tol.report(math.inf)


class _FixedDegree(Solver):
    def __init__(self, method: Chebyshev, problem: Problem, degree: int) -> None:
        if degree > MAX_MATVECS:
            raise too_high_degree(degree - 1)
        self.engine, self.degree = problem.engine, degree
        self.summation = _choose_summation(method, problem)
        self.reads_unpacked = self.summation is Forsythe
        segment = stated_segment(problem, method.interval) or unchecked_segment(problem)
        kind = method.coefficients or ("series" if method.damping else "interpolation")
        table = fixed_table(problem, segment, degree, kind, bool(method.damping))
        self.basis, self.table = _in_basis(problem, segment, table)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, degrees = self.engine, [self.degree] * len(values)
        with engine.scratch(self.summation.scratch) as work:
            summation = self.summation(engine, self.basis, self.table, sources, values, work, tol)
            if summation.cost(degrees) > engine.remaining:
                raise out_of_matvecs(summation.cost(degrees))
            summation.reach(degrees)
        # The last two terms suggest the error, but do not bound it.
        guesses = [summation.truncation(k, max(self.degree - 2, 0)) for k in range(len(values))]
        return Outcome(np.array(guesses), Status.UNCHECKED)


def _choose_summation(method: Chebyshev, problem: Problem) -> type[Summation]:
    if (name := method.summation) is None:
        more_sources = len(problem.terms[0]) > len(problem.terms)
        name = "clenshaw" if more_sources or problem.spare_vectors < 2 else "forsythe"
    summation = Clenshaw if name == "clenshaw" else Forsythe
    problem.require_vectors(method, summation.scratch)
    return summation


def _in_basis(
    problem: Problem, segment: Segment, table: SeriesTable, kind: Kind = "series"
) -> tuple[Basis, SeriesTable]:
    """The recurrence for T_k, and the series to go with it."""
    center, half = segment.center, segment.half
    # On a vertical segment iᵏT_k is a real polynomial, so real vectors stay real.
    turn = bool(problem.engine.is_real and half.imag)

    def adapted(s: Series) -> Series:
        if kind == "minimax":
            require_real(s, segment)
        if kind != "series":
            return Refitted(s.coefficients, s.profile, s.remainder, s.needs, kind, turn)
        return replace(s, coefficients=turned(s.coefficients)) if turn else s

    basis = Basis(2 / half.imag, -2 * center.real / half.imag, 1) if turn else Basis.on(segment)
    return basis, [[adapted(series) for series in row] for row in table]
