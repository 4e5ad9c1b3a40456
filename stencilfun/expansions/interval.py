"""Finding a segment that holds the spectrum and suits the functions."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ..control.landmarks import landmarks
from ..core.region import Region
from ..core.spectrum import RitzEnds, ritz_ends
from ..method import MOST_PRODUCTS, Problem, Term, Unsuitable, overflow, singular
from .series import Segment, Series, expand

# A Lanczos step costs several polynomial steps, so an estimate gets a small share of the degree.
_LOOSE_SHARE, _TIGHT_SHARE, _FEWEST_STEPS = 8, 400, 10


class Interval(NamedTuple):
    """A segment, and the series of every term on it."""

    segment: Segment
    table: list[list[Series]]
    degree: float
    """Roughly what the tolerance needs; infinite if a function is singular there."""
    peak: float


def holds_spectrum(problem: Problem, segment: Segment) -> bool:
    """Whether the operator's own bounds vouch for `segment`."""
    region = problem.facts.region
    return region.is_segment and segment.region.is_segment and segment.region & region == region


def crossed(term: Term, segment: Segment) -> bool:
    """Whether the segment meets a singularity, other than by ending on the tip of a cut."""
    inset = 2**-50 * segment.half
    inside = Region.around(segment.low + inset, segment.high - inset)
    found = term.singularity_in(segment.region)
    if found is None:
        return False
    finite_ends = np.isfinite(term(np.array(segment))).all()
    return found.kind != "cut" or term.singularity_in(inside) is not None or not finite_ends


def interval_on(problem: Problem, segment: Segment, most: int = MOST_PRODUCTS) -> Interval:
    if any(crossed(term, segment) for term in problem.all_terms):
        return Interval(segment, [], math.inf, math.inf)
    rtol = max(problem.rtol, problem.engine.eps)

    def series_of(term: Term) -> Series:
        kept, series = problem.memo.get(("series", id(term)), (None, None))
        if kept != (term, segment, rtol) or series.needs:
            series = expand(term, segment, rtol, most, landmarks(problem, term, segment.region))
            problem.memo["series", id(term)] = (term, segment, rtol), series
        return cast(Series, series)

    table = [[series_of(term) for term in row] for row in problem.terms]
    flat = [series for row in table for series in row]
    peak = float(np.max([series.profile.peak for series in flat]))
    if not math.isfinite(peak):
        return Interval(segment, [], math.inf, math.inf)
    degree = max(max(s.needs, s.degree_for(rtol * s.profile.typical)) for s in flat)
    return Interval(segment, table, degree, peak)


def require_smooth(problem: Problem, segment: Segment, what: str) -> None:
    """Raise the error that names why a function cannot be expanded on `segment`."""
    low, high = (end * problem.factor for end in segment)
    for term in problem.all_terms:
        values = term(segment.points(4096))
        if crossed(term, segment):
            raise singular(term, f"{what} ({low:.6g}, {high:.6g})")
        if not np.isfinite(values).all():
            finite = np.abs(values[np.isfinite(values)])
            if term.f.known or finite.max(initial=0) > 1e100:
                raise overflow()
            raise singular(term, f"{what} ({low:.6g}, {high:.6g})")


def stated_segment(problem: Problem, ends: tuple[complex, complex] | None) -> Segment | None:
    """The method's own interval, given for the user's A, or else the declared spectrum."""
    if ends is not None:
        return Segment.between(ends[0] / problem.factor, ends[1] / problem.factor)
    if problem.facts.spectrum is None:
        return None
    segment = Segment.between(*problem.facts.spectrum)
    if problem.null_space_split and problem.facts.region.meets(segment.region):
        segment = Segment.between(*(segment.region & problem.facts.region).corners)
        if 0 in segment and any(term.singularity_in(segment.region) for term in problem.all_terms):
            return None  # the zero has been removed, so the gap beside it must be estimated
    return segment


def intervals(problem: Problem) -> Iterator[Interval]:
    """The cheapest credible interval, and then ever better estimates for when it disappoints."""
    region = problem.facts.region
    if not (problem.hermitian or (region.is_segment and region.is_bounded)):
        raise Unsuitable(
            "Chebyshev needs a Hermitian or skew-Hermitian A, or a stated interval."
            " Use Faber() or Restarted()"
        )
    outer, touches, steps = None, False, _FEWEST_STEPS
    if region.is_bounded:
        segment = Segment.between(*region.corners)
        if not problem.hermitian:
            require_smooth(problem, segment, "the interval that holds the spectrum")
            yield interval_on(problem, segment)
            return
        touches = any(term.singularity_in(region) for term in problem.all_terms)
        outer = interval_on(problem, segment, 1024 if touches else MOST_PRODUCTS)
        if outer.table and not touches:
            yield _improved(problem, outer)
    for margin in (1, 2, 4, 8):
        estimate, steps = _settled(problem, steps, margin)
        yield estimate
        steps *= 2
    if outer is not None and outer.table and not touches:
        yield outer


def _widened(problem: Problem, ends: RitzEnds, margin: float) -> Segment:
    region, width = problem.facts.region, ends.high - ends.low
    rounding = 16 * problem.engine.eps * max(abs(ends.low), abs(ends.high))
    low = ends.low - margin * ends.low_residual - rounding
    high = ends.high + margin * ends.high_residual + rounding
    # The end far from zero is cheap to overstate, and an outlier there is easily missed.
    slack = 0.01 * margin * width * (ends.low_residual + ends.high_residual > 0)
    wider = Segment.between(
        max(low - slack * (-low > high), region.left),
        min(high + slack * (high > -low), region.right),
    )
    plain = Segment.between(max(low, region.left), min(high, region.right))
    terms = problem.all_terms
    with np.errstate(invalid="ignore"):
        sizes = [np.abs([term(s.points(8)) for term in terms]).max(axis=1) for s in (wider, plain)]
        return wider if (sizes[0] <= 2 * sizes[1]).all() else plain


def _improved(problem: Problem, outer: Interval) -> Interval:
    """`outer`, unless a short Lanczos run shows that a much cheaper interval would do."""
    share = _TIGHT_SHARE if problem.facts.tight else _LOOSE_SHARE
    budget = min(outer.degree / share, problem.engine.remaining / share)
    if budget < _FEWEST_STEPS * (1 if problem.facts.tight else 0.5) or outer.degree > MOST_PRODUCTS:
        return outer
    estimate, _ = _settled(problem, _FEWEST_STEPS, 1, budget, outer)
    return estimate if estimate.degree < 0.85 * outer.degree else outer


def _settled(
    problem: Problem, first: int, margin: float,
    budget: float = math.inf, outer: Interval | None = None,
) -> tuple[Interval, int]:  # fmt: skip
    """Tolerance Lanczos until the uncertainty of the ends costs little in degree and in size."""
    region, ends = problem.facts.region, RitzEnds(1.0, 1.0, 0.0, 0.0, 0)
    estimate = None
    with contextlib.closing(ritz_ends(problem.engine, first)) as estimates:
        for ends in estimates:
            inner = _ritz_interval(problem, ends)
            if (
                outer is not None
                and inner.degree > 0.85 * outer.degree
                and inner.peak > outer.peak / 10
            ):
                return outer, ends.steps
            most = int(min(8 * inner.degree + 64, MOST_PRODUCTS))
            estimate = interval_on(problem, _widened(problem, ends, margin), most)
            settled = estimate.degree <= 1.3 * inner.degree + 2 and estimate.peak <= 10 * inner.peak
            # Margins alone can keep the degree up, however well the ends are known.
            residual = max(ends.low_residual, ends.high_residual)
            converged = residual <= 16 * problem.engine.eps * inner.segment.region.radius
            if settled or converged or ends.steps >= budget or inner.degree > MOST_PRODUCTS:
                break
    segment = estimate.segment if estimate else Segment.between(region.right, region.right)
    if outer is None:
        require_smooth(problem, segment, "the estimated interval of the spectrum")
    return interval_on(problem, segment), ends.steps


def _ritz_interval(problem: Problem, ends: RitzEnds) -> Interval:
    """The Ritz values' own hull. The spectrum's holds it, so trouble here is certain."""
    region = problem.facts.region
    rounding = 16 * problem.engine.eps * max(abs(ends.low), abs(ends.high))
    low, high = (0.0 if abs(end) <= rounding else end for end in (ends.low, ends.high))
    segment = Segment.between(*np.clip([low, high], region.left, region.right).tolist())
    inner = interval_on(problem, segment)
    if not inner.table:
        require_smooth(problem, segment, "the interval that the spectrum spans")
    return inner
