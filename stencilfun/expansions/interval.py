"""The choice of a segment that holds A's spectrum and on which f has a short Chebyshev series.

A's known bounds give a segment that is certain. Lanczos's process estimates a narrower one if there
are no bounds, if they touch a singularity of f, or if that would save many products.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ..control.feature_points import find_feature_points
from ..core import Array, Region
from ..core.spectrum import UNCHECKED_SAFETY_FACTOR, UNCHECKED_STEPS, RitzEnds, ritz_ends
from ..core.work import MAX_MATVECS
from ..method import Problem, Term, Unsuitable, overflow, singular
from .series import Segment, Series, expand

_DEGREES_PER_STEP_IF_LOOSE, _DEGREES_PER_STEP_IF_SHARP = 8, 400
"""An attempt to narrow A's bounds gets one Lanczos step for this many degrees of the series on
them. A Lanczos step costs several polynomial steps, and can do little for bounds that are sharp."""
_FEWEST_STEPS = 10
"""Lanczos's process takes this many steps before its Ritz values are first examined."""
_WORTHWHILE_DEGREE_RATIO = 0.85
"""An estimated interval must be checked on the result, so it replaces a certain one only if it
lowers the degree to below this fraction."""
_MARGIN_DEGREE_RATIO, _MARGIN_PEAK_RATIO = 1.3, 10
"""Lanczos's process goes on until the margins around the Ritz values raise the degree and max |f|
by at most these factors. Rounding errors are proportional to max |f|."""
_SAFETY_FACTORS = (1, 2, 4, 8)
"""Successive estimates move each end outwards by these multiples of its Ritz residual."""


class Interval(NamedTuple):
    """A segment, and the series of every term on it."""

    segment: Segment
    table: list[list[Series]]
    """The series for each output and source; empty if a function is singular or overflows."""
    degree: float
    """An estimate of the degree that the tolerance needs; infinite if `table` is empty."""
    peak: float
    """The largest modulus of any term on the segment; infinite if `table` is empty."""


def holds_spectrum(problem: Problem, segment: Segment) -> bool:
    """Return whether A's known bounds lie within `segment`, which then holds the spectrum."""
    region = problem.facts.region
    return region.is_segment and segment.region.is_segment and segment.region & region == region


def meets_singularity(term: Term, segment: Segment) -> bool:
    """Return whether the segment meets a singularity of the term.

    It may end on the tip of a branch cut if the function is finite there, as √z is at zero.
    """
    inset = 2**-50 * segment.half
    interior = Region.around(segment.low + inset, segment.high - inset)
    singularity = term.singularity_in(segment.region)
    if singularity is None:
        return False
    finite_ends = np.isfinite(term(np.array(segment))).all()
    return singularity.kind != "cut" or term.singularity_in(interior) is not None or not finite_ends


def interval_on(problem: Problem, segment: Segment, most_degree: int = MAX_MATVECS) -> Interval:
    """Return the segment with each term's series, of a degree up to about `most_degree`.

    Each term's latest series is kept in `problem.memo`, since the cost model and the solver ask for
    the same one.
    """
    if any(term.f.singularities and meets_singularity(term, segment) for term in problem.all_terms):
        return Interval(segment, [], math.inf, math.inf)
    rtol = max(problem.rtol, problem.engine.eps)

    def series_of(term: Term) -> Series:
        kept_key, series = problem.memo.get(("series", id(term)), (None, None))
        if kept_key != (term, segment, rtol) or series.needs:
            series = expand(
                term, segment, rtol, most_degree, find_feature_points(problem, term, segment.region)
            )
            problem.memo["series", id(term)] = (term, segment, rtol), series
        return cast(Series, series)

    table = [[series_of(term) for term in row] for row in problem.terms]
    all_series = [series for row in table for series in row]
    peak = float(np.max([series.profile.peak for series in all_series]))
    if not math.isfinite(peak):
        return Interval(segment, [], math.inf, math.inf)
    degree = max(max(s.needs, s.degree_for(rtol * s.profile.typical)) for s in all_series)
    return Interval(segment, table, degree, peak)


def require_smooth(problem: Problem, segment: Segment, what: str) -> None:
    """Raise an error if a term is singular or overflows on `segment`, which it calls `what`."""
    low, high = (end * problem.factor for end in segment)
    for term in problem.all_terms:
        values = term(segment.points(4096))
        if meets_singularity(term, segment):
            raise singular(term, f"{what} ({low:.6g}, {high:.6g})")
        if not np.isfinite(values).all():
            finite = np.abs(values[np.isfinite(values)])
            # A callable is taken to have overflowed if its finite values are huge too.
            if term.f.known or finite.max(initial=0) > 1e100:
                raise overflow()
            raise singular(term, f"{what} ({low:.6g}, {high:.6g})")


def _given_segment(problem: Problem, ends: tuple[complex, complex] | None) -> Segment | None:
    """Return the method's interval `ends`, or else A's declared spectrum, or else None.

    `ends` refers to the user's A, and is divided by the factor by which that was rescaled.
    """
    if ends is not None:
        return Segment.between(ends[0] / problem.factor, ends[1] / problem.factor)
    if problem.facts.spectrum is None:
        return None
    segment = Segment.between(*problem.facts.spectrum)
    if problem.null_space_split and problem.facts.region.meets(segment.region):
        segment = Segment.between(*(segment.region & problem.facts.region).corners)
        if 0 in segment and any(term.singularity_in(segment.region) for term in problem.all_terms):
            return None  # The zero has been removed, so the gap beside it must be estimated.
    return segment


def stated_segment(problem: Problem, ends: tuple[complex, complex] | None) -> Segment | None:
    """Return the segment that the user has said holds the spectrum, or None if there is none.

    For a real problem it is made symmetric about the real axis, since the eigenvalues come in
    conjugate pairs.
    """
    segment = _given_segment(problem, ends)
    if segment is None or not (problem.engine.is_real and (segment.low.imag or segment.high.imag)):
        return segment
    if segment.half.real:
        raise Unsuitable(
            "a real problem needs a real or a vertical interval; pass a complex b, or use Faber()"
        )
    height = max(abs(segment.low.imag), abs(segment.high.imag))
    return Segment(segment.low.real - 1j * height, segment.low.real + 1j * height)


def intervals(problem: Problem) -> Iterator[Interval]:
    """Yield intervals to try in turn, until one proves to hold the spectrum.

    The first is the cheapest that is credible. For Hermitian A, estimates follow that have ever
    more Lanczos steps and wider margins. A's known bounds come last, if every term can be expanded
    on them.
    """
    region = problem.facts.region
    if not (problem.hermitian or (region.is_segment and region.is_bounded)):
        raise Unsuitable(
            "Chebyshev needs a Hermitian or skew-Hermitian A, or a stated interval."
            " Use Faber() or Restarted()"
        )
    certain, touches_singularity = None, False
    if region.is_bounded:
        segment = Segment.between(*region.corners)
        if not problem.hermitian:
            require_smooth(problem, segment, "the interval that holds the spectrum")
            yield interval_on(problem, segment)
            return
        touches_singularity = any(term.singularity_in(region) for term in problem.all_terms)
        certain = interval_on(problem, segment, 1024 if touches_singularity else MAX_MATVECS)
        if certain.table and not touches_singularity:
            yield _narrowed_if_cheaper(problem, certain)
    steps = _FEWEST_STEPS
    for safety_factor in _SAFETY_FACTORS:
        estimate, steps = _lanczos_estimate(problem, steps, safety_factor)
        yield estimate
        steps *= 2
    if certain is not None and certain.table and not touches_singularity:
        yield certain


def _widened(problem: Problem, ends: RitzEnds, safety_factor: float) -> Segment:
    """Return the segment between the extreme Ritz values, with a margin at each end.

    The end that is further from zero gets an extra margin against outlying eigenvalues. That costs
    little, and is left out only if it would more than double a term's largest modulus.
    """
    region, terms = problem.facts.region, problem.all_terms
    is_far_end = (-ends.low > ends.high, ends.high > -ends.low)
    wider = Segment.between(*ends.widened(region, safety_factor, is_far_end))
    plain = Segment.between(*ends.widened(region, safety_factor, (False, False)))

    def peaks_on(segment: Segment) -> Array:
        return np.asarray(np.abs([term(segment.points(8)) for term in terms]).max(axis=1))

    with np.errstate(invalid="ignore"):
        return wider if (peaks_on(wider) <= 2 * peaks_on(plain)).all() else plain


def _narrowed_if_cheaper(problem: Problem, certain: Interval) -> Interval:
    """Return the `certain` interval, or a much cheaper one if a short Lanczos run finds it."""
    degrees_per_step = (
        _DEGREES_PER_STEP_IF_SHARP if problem.facts.is_sharp else _DEGREES_PER_STEP_IF_LOOSE
    )
    most_steps = min(certain.degree / degrees_per_step, problem.engine.remaining / degrees_per_step)
    if (
        most_steps < _FEWEST_STEPS * (1 if problem.facts.is_sharp else 0.5)
        or certain.degree > MAX_MATVECS
    ):
        return certain
    estimate, _ = _lanczos_estimate(problem, _FEWEST_STEPS, 1, most_steps, certain)
    return estimate if estimate.degree < _WORTHWHILE_DEGREE_RATIO * certain.degree else certain


def _lanczos_estimate(
    problem: Problem, least_steps: int, safety_factor: float,
    most_steps: float = math.inf, certain: Interval | None = None,
) -> tuple[Interval, int]:  # fmt: skip
    """Return an interval that Lanczos's process has estimated, and the number of steps taken.

    The process stops once the margins add little to the degree and to max |f|. If a `certain`
    interval is given, that is returned as soon as the Ritz values show that no estimate can be much
    better in either respect.
    """
    is_futile = False

    def is_settled(ends: RitzEnds) -> bool:
        nonlocal is_futile
        ritz = _ritz_interval(problem, ends)
        is_futile = certain is not None and not (
            ritz.degree <= _WORTHWHILE_DEGREE_RATIO * certain.degree
            or ritz.peak <= certain.peak / _MARGIN_PEAK_RATIO
        )
        # Margins alone can keep the degree up, however well the ends are known.
        converged = max(ends.low_residual, ends.high_residual) <= ends.rounding
        if is_futile or converged or ends.steps >= most_steps or ritz.degree > MAX_MATVECS:
            return True
        most_degree = int(min(8 * ritz.degree + 64, MAX_MATVECS))
        widened = interval_on(problem, _widened(problem, ends, safety_factor), most_degree)
        is_cheap = widened.degree <= _MARGIN_DEGREE_RATIO * ritz.degree + 2
        return is_cheap and widened.peak <= _MARGIN_PEAK_RATIO * ritz.peak

    ends = ritz_ends(problem.engine, least_steps, is_settled)
    if certain is not None and is_futile:
        return certain, ends.steps
    segment = _widened(problem, ends, safety_factor)
    if certain is None:
        require_smooth(problem, segment, "the estimated interval of the spectrum")
    return interval_on(problem, segment), ends.steps


def _ritz_interval(problem: Problem, ends: RitzEnds) -> Interval:
    """Return the interval between the extreme Ritz values, with no margin.

    The spectrum spans at least this much, so a singularity or an overflow here raises an error.
    """
    region = problem.facts.region
    low, high = (0.0 if abs(end) <= ends.rounding else end for end in (ends.low, ends.high))
    segment = Segment.between(*np.clip([low, high], region.left, region.right).tolist())
    interval = interval_on(problem, segment)
    if not interval.table:
        require_smooth(problem, segment, "the interval that the spectrum spans")
    return interval


def is_step_function(term: Term) -> bool:
    """Return whether the term's function has jumps and no other singularity, as `sign` does."""
    return {singularity.kind for singularity in term.f.singularities} == {"jump"}


def unchecked_segment(problem: Problem) -> Segment:
    """Return the segment for a polynomial of fixed degree, whose result will not be checked.

    This is normally the first of `intervals`. A step function has no convergent series by which to
    choose one, so it gets A's bounds, or else a Lanczos estimate with a wide margin.
    """
    region = problem.facts.region
    has_jumps = any(map(is_step_function, problem.all_terms))
    if has_jumps and region.is_segment and region.is_bounded:
        return Segment.between(*region.corners)
    if not (has_jumps and problem.hermitian):
        return next(intervals(problem)).segment
    ends = ritz_ends(problem.engine, UNCHECKED_STEPS)
    return Segment.between(*ends.widened(Region(), UNCHECKED_SAFETY_FACTOR))
