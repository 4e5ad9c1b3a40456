"""Finding a segment that holds the spectrum and suits the functions."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ..control.feature_points import find_feature_points
from ..core import Region
from ..core.spectrum import UNCHECKED_SAFETY_FACTOR, UNCHECKED_STEPS, RitzEnds, ritz_ends
from ..core.work import MAX_MATVECS
from ..method import Problem, Term, Unsuitable, overflow, singular
from .series import Segment, Series, expand

# A Lanczos step costs several polynomial steps, so an estimate gets a small share of the degree.
_LOOSE_SHARE, _TIGHT_SHARE, _FEWEST_STEPS = 8, 400, 10
_WORTHWHILE = 0.85  # the share of the certain interval's degree that an estimate must get below
_MARGIN_COST, _LARGER_PEAK = 1.3, 10
"""The factors by which an interval's margins may raise the degree, and the peak of |f|."""


class Interval(NamedTuple):
    """A segment, and the series of every term on it."""

    segment: Segment
    table: list[list[Series]]
    degree: float
    """Roughly what the tolerance needs; infinite if a function is singular there."""
    peak: float


def holds_spectrum(problem: Problem, segment: Segment) -> bool:
    """Whether the operator's own bounds lie within `segment`."""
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


def interval_on(problem: Problem, segment: Segment, most: int = MAX_MATVECS) -> Interval:
    if any(term.f.singularities and crossed(term, segment) for term in problem.all_terms):
        return Interval(segment, [], math.inf, math.inf)
    rtol = max(problem.rtol, problem.engine.eps)

    def series_of(term: Term) -> Series:
        kept, series = problem.memo.get(("series", id(term)), (None, None))
        if kept != (term, segment, rtol) or series.needs:
            series = expand(
                term, segment, rtol, most, find_feature_points(problem, term, segment.region)
            )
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


def _given_segment(problem: Problem, ends: tuple[complex, complex] | None) -> Segment | None:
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


def stated_segment(problem: Problem, ends: tuple[complex, complex] | None) -> Segment | None:
    """The one that was given, made symmetric about the real axis for real vectors."""
    segment = _given_segment(problem, ends)
    if segment is None or not (problem.engine.is_real and (segment.low.imag or segment.high.imag)):
        return segment
    if segment.half.real:
        raise Unsuitable(
            "a real problem needs a real or a vertical interval; pass a complex b, or use Faber()"
        )
    height = max(abs(segment.low.imag), abs(segment.high.imag))  # eigenvalues come in pairs
    return Segment(segment.low.real - 1j * height, segment.low.real + 1j * height)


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
        outer = interval_on(problem, segment, 1024 if touches else MAX_MATVECS)
        if outer.table and not touches:
            yield _improved(problem, outer)
    for caution in (1, 2, 4, 8):
        estimate, steps = _settled(problem, steps, caution)
        yield estimate
        steps *= 2
    if outer is not None and outer.table and not touches:
        yield outer


def _widened(problem: Problem, ends: RitzEnds, caution: float) -> Segment:
    """The end far from zero is cheap to overstate, unless f grows there."""
    region, far = problem.facts.region, (-ends.low > ends.high, ends.high > -ends.low)
    wider, plain = (
        Segment.between(*ends.widened(region, caution, o)) for o in (far, (False, False))
    )
    terms = problem.all_terms
    with np.errstate(invalid="ignore"):
        sizes = [np.abs([term(s.points(8)) for term in terms]).max(axis=1) for s in (wider, plain)]
        return wider if (sizes[0] <= 2 * sizes[1]).all() else plain


def _improved(problem: Problem, outer: Interval) -> Interval:
    """`outer`, unless a short Lanczos run shows that a much cheaper interval would do."""
    share = _TIGHT_SHARE if problem.facts.is_sharp else _LOOSE_SHARE
    budget = min(outer.degree / share, problem.engine.remaining / share)
    if (
        budget < _FEWEST_STEPS * (1 if problem.facts.is_sharp else 0.5)
        or outer.degree > MAX_MATVECS
    ):
        return outer
    estimate, _ = _settled(problem, _FEWEST_STEPS, 1, budget, outer)
    return estimate if estimate.degree < _WORTHWHILE * outer.degree else outer


def _settled(
    problem: Problem, first: int, caution: float,
    budget: float = math.inf, outer: Interval | None = None,
) -> tuple[Interval, int]:  # fmt: skip
    """Run Lanczos until the uncertainty of the ends costs little in degree and in size."""
    is_futile = False

    def is_settled(ends: RitzEnds) -> bool:
        nonlocal is_futile
        inner = _ritz_interval(problem, ends)
        is_futile = outer is not None and not (
            inner.degree <= _WORTHWHILE * outer.degree or inner.peak <= outer.peak / _LARGER_PEAK
        )
        # Margins alone can keep the degree up, however well the ends are known.
        converged = max(ends.low_residual, ends.high_residual) <= ends.rounding
        if is_futile or converged or ends.steps >= budget or inner.degree > MAX_MATVECS:
            return True
        most = int(min(8 * inner.degree + 64, MAX_MATVECS))
        wide = interval_on(problem, _widened(problem, ends, caution), most)
        is_cheap = wide.degree <= _MARGIN_COST * inner.degree + 2
        return is_cheap and wide.peak <= _LARGER_PEAK * inner.peak

    ends = ritz_ends(problem.engine, first, is_settled)
    if outer is not None and is_futile:
        return outer, ends.steps
    segment = _widened(problem, ends, caution)
    if outer is None:
        require_smooth(problem, segment, "the estimated interval of the spectrum")
    return interval_on(problem, segment), ends.steps


def _ritz_interval(problem: Problem, ends: RitzEnds) -> Interval:
    """The Ritz values' own hull. The spectrum's holds it, so trouble here is certain."""
    region = problem.facts.region
    low, high = (0.0 if abs(end) <= ends.rounding else end for end in (ends.low, ends.high))
    segment = Segment.between(*np.clip([low, high], region.left, region.right).tolist())
    inner = interval_on(problem, segment)
    if not inner.table:
        require_smooth(problem, segment, "the interval that the spectrum spans")
    return inner


def is_step(term: Term) -> bool:
    return {singularity.kind for singularity in term.f.singularities} == {"jump"}


def unchecked_segment(problem: Problem) -> Segment:
    """For a fixed degree. A step has no smooth series to choose one by."""
    region, steps = problem.facts.region, any(map(is_step, problem.all_terms))
    if steps and region.is_segment and region.is_bounded:
        return Segment.between(*region.corners)
    if not (steps and problem.hermitian):
        return next(intervals(problem)).segment
    ends = ritz_ends(problem.engine, UNCHECKED_STEPS)
    return Segment.between(*ends.widened(Region(), UNCHECKED_SAFETY_FACTOR))
