"""Error control on an interval that is not certain to hold the spectrum.

Outside [-1, 1] the polynomial T_m grows, so ‖T_m(Â)b‖ limits how much of b can lie there. If it
has grown the interval is wrong. If not, that part adds at most ‖T_m(Â)b‖·max |f - p|/|T_m| to the
error, the maximum taken over the rest of the operator's own, certain, bounds.
"""

import math

import numpy as np

from ..method import Problem, Term, out_of_products
from .interval import Interval
from .series import Segment, Series
from .summation import Errors, Summation, sum_to_tolerance

# A very low degree would hardly grow, however wrong the interval.
_LEAST_DEGREE = 12
_MOST_GROWTH = 2.0


class OutsideInterval(Exception):
    """Part of the spectrum was seen outside the interval."""


class IntervalGuard:
    def __init__(self, problem: Problem, interval: Interval, summation: Summation) -> None:
        self.problem, self.interval, self.summation = problem, interval, summation
        self.growth, self.checked = 1.0, -1
        summation.margin = 1.5 * _MOST_GROWTH  # later terms grow further than the last one seen

    def sum_to_tolerance(self) -> tuple[Errors, bool]:
        """The errors, and whether they are bounds."""
        summation, engine = self.summation, self.problem.engine
        least = min(_LEAST_DEGREE, engine.remaining // 2)
        if summation.continues:
            errors = sum_to_tolerance(summation, least, self._watch)
        else:
            errors = sum_to_tolerance(summation, least, before=self._rehearse)
        if summation.continues and self.problem.hermitian:
            (j,) = summation.live
            rows = zip(self.problem.terms, self.interval.table, strict=True)
            ratios = [self._outside(terms[j], series[j]) for terms, series in rows]
            outside = self.growth * summation.norms[j] * np.array(ratios)
            total = np.hypot(errors.truncation / summation.margin, outside)
            if (total + errors.rounding <= errors.allowed).all():
                return errors._replace(truncation=total), True
        return errors, False

    def _accept(self, growth: float) -> None:
        if not growth <= _MOST_GROWTH:
            raise OutsideInterval
        self.growth = growth

    def _watch(self) -> None:
        """Forsythe's newest vector is T_m(Â)b/‖b‖."""
        self._accept(self.problem.engine.norm(self.summation.work[0]))

    def _rehearse(self, degrees: list[int]) -> None:
        """Other sums never form T_m(Â)b, so form it beforehand, for a generic mix of sources."""
        summation, engine, degree = self.summation, self.problem.engine, max(degrees)
        if degree <= self.checked:
            return
        if degree > engine.remaining:
            raise out_of_products(degree + summation.cost(degrees))
        # An output that is about to be summed anew is free to serve as the second vector.
        k = next(k for k, new in enumerate(degrees) if new > summation.degrees[k])
        x, y = (*summation.work, summation.values[k])[:2]
        mix = [math.sqrt(2 + j) / summation.norms[j] for j in summation.live]
        engine.update(x, 0, [summation.sources[j] for j in summation.live], mix)
        length = engine.norm(x)
        for first in range(0, degree, engine.chunk):
            steps = summation.basis.forsythe_steps(first, min(degree, first + engine.chunk))
            x, y = engine.recur(x, y, steps)
        self._accept(engine.norm(x) / length)
        self.checked = degree

    def _outside(self, term: Term, series: Series) -> float:
        """max |f - p|/|T_m| between the interval and the certain bounds."""
        region, segment = self.problem.facts.region, self.interval.segment
        if not region.is_bounded or term.singularity_in(region) or segment.half.imag:
            return math.inf
        degree = self.summation.degrees[0]
        ends = ((-1, region.left), (1, region.right))
        return max(_excess(term, series, segment, degree, side, end) for side, end in ends)


def _excess(term: Term, series: Series, segment: Segment, m: int, side: int, end: float) -> float:
    reach = (side * (end - segment.center) / segment.half).real
    if reach <= 1:
        return 0.0
    k = np.arange(m + 1)
    coefficients = series.polynomial(m) * side**k
    widest = math.acosh(reach)
    ratios = []
    for angle in np.geomspace(min(widest, 0.1 / max(m, 1)), widest, 32):  # x = ±cosh(angle)
        scaled = (np.exp((k - m) * angle) + np.exp(-(k + m) * angle)) / 2  # T_k·exp(-m·angle)
        value = complex(term(segment.center + side * segment.half * math.cosh(angle)))
        ratios.append(np.abs(value * math.exp(-m * angle) - scaled @ coefficients) / scaled[m])
    return float(np.max(ratios)) if np.isfinite(ratios).all() else math.inf
