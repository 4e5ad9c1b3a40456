"""Chebyshev expansion: f(A)b ≈ Σ c_k T_k(Â)b, with Â mapping the spectrum into [-1, 1].

For Hermitian and skew-Hermitian A the error is at most ‖b‖·Σ_(k>m) |c_k|. Degree m takes m
products, no inner product, and three vectors (two with Clenshaw's summation), result included.
Tal-Ezer and Kosloff, J. Chem. Phys. 81 (1984); Druskin and Knizhnerman, USSR Comput. Math. Math.
Phys. 29 (1989).
"""

import contextlib
import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.arrays import whole_number
from ..core.engine import Vectors
from ..core.matrices import segment_ends
from ..core.result import ConvergenceError, Status
from ..core.spectrum import ritz_ends
from ..method import (
    MOST_PRODUCTS,
    Method,
    Outcome,
    Problem,
    Solver,
    Tolerance,
    Unsuitable,
    clear,
    out_of_products,
)
from .fitting import FITS, Kind, Refitted, fixed_table, is_step, require_real, turned
from .guard import IntervalGuard, OutsideInterval
from .interval import (
    Interval,
    holds_spectrum,
    interval_on,
    intervals,
    require_smooth,
    stated_segment,
)
from .series import Segment, Series
from .summation import (
    Basis,
    Clenshaw,
    Forsythe,
    SeriesTable,
    Summation,
    sum_to_tolerance,
    too_high_degree,
)


@dataclass(frozen=True)
class Chebyshev(Method):
    """Chebyshev expansion, for Hermitian and skew-Hermitian operators.

    degree: fixes the degree and switches error control off. By default the tolerance sets it.
    interval: the ends, real or complex, of a segment that holds the spectrum of A (not of tA).
    summation: "forsythe" serves many outputs from one recurrence; "clenshaw" serves many sources
        and needs one vector fewer. By default the cheaper one runs.
    coefficients: "interpolation" at degree + 1 Chebyshev points (the default for a fixed degree),
        the truncated "series" (otherwise), "least-squares" in the plain L² norm, or "minimax".
    damping: "jackson" smooths the series of a fixed degree, so that a step does not overshoot.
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
        if self.summation not in (None, "clenshaw", "forsythe"):
            raise ValueError(f"summation must be 'clenshaw' or 'forsythe', not {self.summation!r}")
        if self.coefficients not in (None, *FITS):
            raise ValueError(f"coefficients must be one of {list(FITS)}, not {self.coefficients!r}")
        if self.damping not in (None, "jackson"):
            raise ValueError(f"damping must be 'jackson' or None, not {self.damping!r}")
        if self.damping and self.degree is None:
            raise ValueError("Jackson damping smooths f and meets no tolerance: give a degree")
        if self.damping and self.coefficients not in (None, "series"):
            raise ValueError(f"Jackson damping needs the series, not {self.coefficients!r}")

    def prepare(self, problem: Problem) -> Solver:
        if self.degree is not None:
            return _FixedDegree(self, problem, self.degree)
        return _ToTolerance(self, problem)


def choose_summation(method: Method, problem: Problem, name: str | None) -> type[Summation]:
    if name is None:
        more_sources = len(problem.terms[0]) > len(problem.terms)
        name = "clenshaw" if more_sources or problem.spare_vectors < 2 else "forsythe"
    summation = Clenshaw if name == "clenshaw" else Forsythe
    problem.require_vectors(method, summation.scratch)
    return summation


def _basis(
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


def _stated(method: Chebyshev, problem: Problem) -> Segment | None:
    segment = stated_segment(problem, method.interval)
    if segment is None or not (problem.engine.is_real and (segment.low.imag or segment.high.imag)):
        return segment
    if segment.half.real:
        raise Unsuitable(
            "a real problem needs a real or a vertical interval; pass a complex b, or use Faber()"
        )
    height = max(abs(segment.low.imag), abs(segment.high.imag))  # eigenvalues come in pairs
    return Segment(segment.low.real - 1j * height, segment.low.real + 1j * height)


def _found(problem: Problem) -> Segment:
    """A segment for a fixed degree. A step has no smooth series to choose one by."""
    region = problem.facts.region
    steps = any(map(is_step, problem.all_terms))
    if steps and region.is_segment and region.is_bounded:
        return Segment.between(*region.corners)
    if not (steps and problem.hermitian):
        return next(intervals(problem)).segment
    with contextlib.closing(ritz_ends(problem.engine, 60)) as estimates:
        ends = next(estimates)
    margin = max(ends.low_residual, ends.high_residual) + 0.01 * (ends.high - ends.low)
    return Segment.between(ends.low - margin, ends.high + margin)


class _FixedDegree(Solver):
    def __init__(self, method: Chebyshev, problem: Problem, degree: int) -> None:
        if degree > MOST_PRODUCTS:
            raise too_high_degree(degree - 1)
        self.method, self.engine, self.degree = method, problem.engine, degree
        self.summation = choose_summation(method, problem, method.summation)
        self.reads_unpacked = self.summation is Forsythe
        segment = _stated(method, problem) or _found(problem)
        kind = method.coefficients or ("series" if method.damping else "interpolation")
        table = fixed_table(problem, segment, degree, kind, bool(method.damping))
        self.basis, self.table = _basis(problem, segment, table)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, degrees = self.engine, [self.degree] * len(values)
        with engine.scratch(self.summation.scratch) as work:
            summation = self.summation(engine, self.basis, self.table, sources, values, work, tol)
            if summation.cost(degrees) > engine.remaining:
                raise out_of_products(summation.cost(degrees))
            summation.reach(degrees)
        # The last two terms hint at the error; nothing vouches for it.
        hints = [summation.truncation(k, max(self.degree - 2, 0)) for k in range(len(values))]
        return Outcome(np.array(hints), Status.UNCHECKED, self.method)


class _ToTolerance(Solver):
    def __init__(self, method: Chebyshev, problem: Problem) -> None:
        self.method, self.problem = method, problem
        self.summation = choose_summation(method, problem, method.summation)
        self.reads_unpacked = self.summation is Forsythe
        self.stated = _stated(method, problem)
        if self.stated is None:
            self.more = intervals(problem)
        else:
            require_smooth(problem, self.stated, "the interval")
            self.more = iter([interval_on(problem, self.stated)])
        # Kept in order, so that every call tries the same intervals whatever came before it.
        self.known = [next(self.more)]
        self.bases: dict[Segment, tuple[Basis, SeriesTable]] = {}
        self._basis_on(self.known[0])  # unsuitable coefficients are refused now

    def _basis_on(self, interval: Interval) -> tuple[Basis, SeriesTable]:
        segment, kind = interval.segment, self.method.coefficients or "series"
        if segment not in self.bases:
            self.bases[segment] = _basis(self.problem, segment, interval.table, kind)
        return self.bases[segment]

    def _interval(self, attempt: int) -> Interval | None:
        if attempt == len(self.known):
            try:
                self.known.append(next(self.more))
            except StopIteration:
                return None
            except BaseException:  # the generator is spent; let a later call start afresh
                self.more = itertools.islice(intervals(self.problem), attempt, None)
                raise
        return self.known[attempt]

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        attempt, interval = 0, self.known[0]
        while True:
            attempt += 1
            try:
                outcome, spoiled = self._solve_on(interval, sources, values, tol)
            except OutsideInterval:
                following = self._interval(attempt)
                if following is None:
                    raise self._wrong_interval(interval.segment) from None
            else:
                # Rounding scales with the largest |f| on the interval, which may be overstated.
                following = self._interval(attempt) if spoiled and attempt == 1 else None
                if following is None or following.peak > interval.peak / 2:
                    return outcome
            interval = following
            clear(values)

    def _solve_on(
        self, interval: Interval, sources: Vectors, values: Vectors, tol: Tolerance
    ) -> tuple[Outcome, bool]:
        problem, engine = self.problem, self.problem.engine
        basis, table = self._basis_on(interval)
        smooth = all(term.f.known for term in problem.all_terms)
        with engine.scratch(self.summation.scratch) as work:
            summation = self.summation(engine, basis, table, sources, values, work, tol)
            if holds_spectrum(problem, interval.segment):
                errors, bounded = sum_to_tolerance(summation), True
            else:
                errors, bounded = IntervalGuard(problem, interval, summation).sum_to_tolerance()
        total = errors.truncation + errors.rounding
        status = Status.BOUND if bounded and smooth else Status.ESTIMATE
        return Outcome(total, status, self.method), bool((total > errors.allowed).any())

    def _wrong_interval(self, segment: Segment) -> Exception:
        low, high = (end * self.problem.factor for end in segment)
        what = f"the interval ({low:.6g}, {high:.6g}) does not hold the spectrum of A"
        if self.stated is None:
            return ConvergenceError(f"{what}, though it was estimated with care; use Restarted()")
        return ValueError(
            f"{what}, or A is far from normal: the Chebyshev recurrence grows."
            " Widen the interval or leave it out; for non-symmetric A use Faber()"
        )
