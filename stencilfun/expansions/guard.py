"""Error control on an interval that is not certain to hold the spectrum.

Outside [-1, 1] the polynomial T_m grows, so ‖T_m(Â)b‖ limits how much of b can lie there. If it
has grown the interval is wrong. If not, the degree rises until no such part can matter.
"""

import math

import numpy as np

from ..control.retry import EnclosureViolated
from ..core import Array
from ..method import Problem, out_of_matvecs
from .ellipse import Ellipse
from .interval import Interval
from .strays import StrayErrors, Strays
from .summation import SumErrors, Summation

# A very low degree would hardly grow, however wrong the interval.
_LEAST_DEGREE = 12
_MOST_GROWTH = 2.0  # of ‖T_m(Â)b‖/‖b‖, which is at most 1 on a right interval
_LATER_GROWTH = 1.5  # later terms grow further than the last one seen
# Within this factor of the rounding errors, an error that no longer falls is noise in f's values.
_NOISY = 64


class IntervalGuard:
    """Raises `EnclosureViolated` if part of the spectrum is seen outside the interval."""

    def __init__(self, problem: Problem, interval: Interval, summation: Summation) -> None:
        self.problem, self.interval, self.summation = problem, interval, summation
        self.least_degree = min(_LEAST_DEGREE, problem.engine.remaining // 2)
        self.growth, self.checked, self.former = 1.0, -1, np.full(len(problem.terms), math.inf)
        summation.margin = _LATER_GROWTH * _MOST_GROWTH
        segment, self.strays = interval.segment, {}
        if problem.hermitian and not segment.half.imag:
            flat = Ellipse(segment.center.real, segment.half.real / 2, 1.0)
            self.strays = {j: self._strays(j, flat) for j in summation.live}

    def before(self, degrees: list[int]) -> None:
        if not self.summation.continues:
            self._rehearse(degrees)
            self.summation.require_products(degrees)

    def after(self) -> None:
        if self.summation.continues:  # Forsythe's newest vector is T_m(Â)b/‖b‖
            self._accept(self.problem.engine.norm(self.summation.work[0]))

    def with_strays(self, errors: SumErrors) -> SumErrors | None:
        """With what eigenvalues outside can add; None if that takes a higher `least_degree`."""
        if not self.strays:
            return errors._replace(is_bound=False)
        inside, target = errors.truncation / self.summation.margin, errors.target
        found = [self._outside(strays, j, target) for j, strays in self.strays.items()]
        bound = np.hypot(inside, sum(own.bound for own in found))
        if self.summation.continues and (bound <= target).all():
            return errors._replace(truncation=bound)
        estimate = np.hypot(inside, sum(own.estimate for own in found))
        is_noise = (self.former / 2 < estimate) & (estimate <= _NOISY * errors.rounding)
        if ((estimate <= target) | is_noise).all():
            return errors._replace(
                truncation=np.maximum(errors.truncation, estimate), is_bound=False
            )
        self.least_degree, self.former = max(own.degree for own in found), estimate
        return None

    def _polynomials(self, j: int, degrees: list[int], length: int) -> tuple[Array, Array]:
        """The recurrence up to degree `length`, and source j's coefficients for each output."""
        coefficients = np.zeros((length + 1, len(degrees)), complex)
        for k, degree in enumerate(degrees):
            coefficients[: degree + 1, k] = self.interval.table[k][j].polynomial(degree)
        return self.summation.basis.forsythe_steps(0, length), coefficients

    def _strays(self, j: int, flat: Ellipse) -> Strays:
        degrees = [len(row[j].coefficients) for row in self.interval.table]
        terms = [row[j] for row in self.problem.terms]
        return Strays(self.problem, terms, flat, *self._polynomials(j, degrees, max(degrees)))

    def _outside(self, strays: Strays, j: int, target: Array) -> StrayErrors:
        summation, norm = self.summation, self.summation.norms[j]
        degrees, sources = summation.degrees, len(summation.live)
        steps, coefficients = self._polynomials(j, degrees, max(self.checked, *degrees))
        # A mix of the sources holds about 1/√sources of each.
        growth, goal = self.growth * math.sqrt(sources), target / (2 * sources * norm)
        found = strays.errors(steps, coefficients, growth, goal)
        return StrayErrors(norm * found.bound, norm * found.estimate, found.degree)

    def _accept(self, growth: float) -> None:
        if not growth <= _MOST_GROWTH:
            raise EnclosureViolated
        self.growth = growth

    def _rehearse(self, degrees: list[int]) -> None:
        """Other sums never form T_m(Â)b, so form it beforehand, for a generic mix of sources."""
        summation, engine, degree = self.summation, self.problem.engine, max(degrees)
        if degree <= self.checked:
            return
        if degree > engine.remaining:
            raise out_of_matvecs(degree + summation.cost(degrees))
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
