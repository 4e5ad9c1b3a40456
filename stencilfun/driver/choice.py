"""Which methods run, and in which order, when the user names none.

The methods are sorted by the time that each states (`Method.cost`), down to the polynomial methods,
which serve every problem. Four rules complete the sort:

1. Methods with shifted solves take more memory, and must win by a margin (`_SOLVES_MARGIN`).
   Sparse factors take the most, and never go before multigrid.
2. Where the bounds on A may overstate the cost, a Krylov method goes first (`_has_hubs`), or gets a
   first try with a cap on its products (`_FirstTries`).
3. The polynomial methods, whose costs are partly unknown, have a fixed order (`_polynomials`).
4. If the first method misses the tolerance on a stiff problem, shifted solves come next
   (`_after_a_miss`).

The thresholds come from `python -m benchmarks methods`, and docs/methods.md has the figures.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..control.outputs import is_evolution
from ..core.cost import AXIS_SETUP, SMALL_ORDER, TRIDIAGONAL_PROBLEMS, Cost
from ..expansions.chebyshev import Chebyshev
from ..expansions.cost import HIGH_DEGREE, has_spectrum_on_segment
from ..expansions.faber import Faber
from ..krylov.arnoldi import Arnoldi
from ..krylov.cost import decay_products, krylov_products, krylov_time
from ..krylov.quadrature import Quadrature
from ..krylov.restarted import Restarted
from ..krylov.two_pass import TwoPassLanczos
from ..method import Method, Problem, Solver
from ..rational.cost import (
    STIFF_DEGREE,
    least_direct_time,
    least_multigrid_time,
    typical_lanczos_time,
)
from ..rational.fixed_poles import multigrid_vectors
from ..rational.rational_krylov import RationalKrylov, has_poles
from ..separable import Separable
from ..separable.cost import least_separable_time
from ..stepping.time_stepping import TimeStepping
from .fallback import Choice, FallbackChain

# Shifted solves must promise to be so many times faster than another method, because they take
# more memory, and rough coefficients take more cycles than predicted.
_SOLVES_MARGIN = 2
# If shifted solves miss the tolerance, a later method gets so many times their time to do better.
_LATER_TIME_FACTOR = 10
# A Krylov step with its share of dense work costs about this many steps of a short expansion.
_STEPS_PER_KRYLOV_STEP = 20
# With fewer vectors than this, time steps are so short that an expansion takes fewer products.
_SHORT_BASIS = 20
# From this order, a row that is so many times the average length makes restarts the faster.
_LEAST_ORDER_WITH_HUBS, _HUB_ROW_LENGTH = 100_000, 100
# A first try gets these shares of the time of the expansion, and of shifted solves for exp and φ.
_SHARE_OF_EXPANSION, _SHARE_OF_SOLVES = 0.05, 0.12
# A first try with fewer products than this is not worth starting.
_SHORTEST_TRY = 40
# In less time than this no rival is even prepared, and no first try is long enough to start.
_SHORTEST_SORTED = min(AXIS_SETUP, TRIDIAGONAL_PROBLEMS * _SHORTEST_TRY**2 / _SHARE_OF_EXPANSION)

_CHEBYSHEV, _FABER, _SEPARABLE = Chebyshev(), Faber(), Separable()
_MULTIGRID, _DIRECT = RationalKrylov("multigrid"), RationalKrylov("direct")


def candidates(problem: Problem) -> Iterator[Choice]:
    """Yield the methods to try in turn. A later one runs if those before it do not succeed."""
    expansion = _CHEBYSHEV if has_spectrum_on_segment(problem) else _FABER
    expansion_cost = expansion.cost(problem)
    uncapped: list[Method] = []
    for choice in _fastest_first(problem, expansion, expansion_cost):
        method, matvec_cap = choice.method, choice.matvec_cap
        if method in uncapped:
            continue
        yield choice
        if matvec_cap == math.inf:
            uncapped.append(method)
            if len(uncapped) == 1:
                solves = _after_a_miss(problem, expansion_cost.products)
                yield from (later for later in solves if later.method != method)


def _fastest_first(problem: Problem, expansion: Method, expansion_cost: Cost) -> Iterator[Choice]:
    """Yield the methods that beat the polynomials, by cost, and then the polynomial methods."""
    if _has_hubs(problem):
        yield Choice(Quadrature())
    if expansion_cost.time > _SHORTEST_SORTED:
        first_tries = _FirstTries(problem, expansion_cost)
        yield from first_tries.before_all()
        for rival in _sorted_rivals(problem, expansion_cost):
            yield from first_tries.before(rival)
            if not rival.is_lower_bound:
                yield _uncapped(problem, rival.method, rival.time)
    yield from map(Choice, _polynomials(problem, expansion, expansion_cost.products))


def _uncapped(problem: Problem, method: Method, time: float) -> Choice:
    """Return the choice of a method that takes this time. Shifted solves cap the later methods."""
    if not isinstance(method, RationalKrylov):
        return Choice(method)
    return Choice(method, math.inf, krylov_products(problem, _LATER_TIME_FACTOR * time))


# The sort


class _Rival(NamedTuple):
    """A method that may beat the polynomials, with its time or a lower bound on that."""

    method: Method
    time: float
    is_lower_bound: bool

    @property
    def has_shifted_solves(self) -> bool:
        return isinstance(self.method, RationalKrylov)

    @property
    def time_with_margin(self) -> float:
        return self.time * (_SOLVES_MARGIN if self.has_shifted_solves else 1)


def _sorted_rivals(problem: Problem, expansion_cost: Cost) -> Iterator[_Rival]:
    """Yield the methods that beat the polynomial methods, the fastest first.

    Their costs take a look at all of A. So each enters the sort with a lower bound, and is asked
    for its cost only after that bound has come first and has been yielded.
    """
    rivals = [_Rival(_SEPARABLE, least_separable_time(problem), True)]
    if problem.norm and not _is_small(problem):
        if _may_take_multigrid(problem, expansion_cost.products):
            rivals.append(_Rival(_MULTIGRID, least_multigrid_time(problem), True))
        if _may_factorize(problem):
            rivals.append(_Rival(_DIRECT, least_direct_time(problem), True))
    while rivals := [rival for rival in rivals if _wins(problem, rival, expansion_cost)]:
        rivals.sort(key=lambda rival: rival.time_with_margin)
        # Factors take far more memory than multigrid, so they wait while it is in the race.
        has_multigrid = any(rival.method == _MULTIGRID for rival in rivals)
        first = rivals.pop(1 if has_multigrid and rivals[0].method == _DIRECT else 0)
        yield first
        if first.is_lower_bound:
            rivals.append(_Rival(first.method, first.method.cost(problem).time, False))


def _wins(problem: Problem, rival: _Rival, expansion_cost: Cost) -> bool:
    """Tell whether a rival is faster than the polynomial methods, even with its margin.

    The expansion's time stands for them all. But where a Krylov method would run in its place and
    states a time, shifted solves must beat that, although it is a best case.
    """
    time = expansion_cost.time
    is_passed_over = expansion_cost.products > HIGH_DEGREE
    if rival.has_shifted_solves and is_passed_over and is_evolution(problem.all_terms):
        time = (TwoPassLanczos() if problem.hermitian else TimeStepping()).cost(problem).time
    return rival.time_with_margin < time


def _is_small(problem: Problem) -> bool:
    """Tell whether a whole Krylov basis is cheap, and fits the budget."""
    engine = problem.engine
    fits = engine.dimension <= min(SMALL_ORDER, problem.spare_vectors - 2)
    return fits and not engine.is_distributed


def _may_take_multigrid(problem: Problem, degree: float) -> bool:
    return degree > STIFF_DEGREE and problem.spare_vectors >= multigrid_vectors(problem)


def _may_factorize(problem: Problem) -> bool:
    """Tell whether factors may be used. Their size is a guess, so they cannot keep to a budget."""
    return problem.max_vectors == math.inf and has_poles(problem)


# Where the bounds may overstate the cost


def _has_hubs(problem: Problem) -> bool:
    """Tell whether this is exp or φ of a large symmetric graph with hubs, with room for restarts.

    Hubs give it a few huge eigenvalues, which a Krylov method soon gets past.
    """
    return (
        problem.engine.dimension >= _LEAST_ORDER_WITH_HUBS
        and problem.hermitian
        and is_evolution(problem.all_terms)
        and len(problem.terms[0]) == 1
        and problem.spare_vectors > 2 * _SHORT_BASIS
        and not any(term.t.imag for term in problem.all_terms)
        and problem.engine.row_imbalance > _HUB_ROW_LENGTH
    )


class _FirstTries:
    """Runs of a Krylov method that give way to the next method after so many products.

    An expansion's degree suits the worst spectrum within A's bounds. A Krylov method ends far
    sooner if only a few eigenvalues make the problem hard, and only a try can show that.
    """

    def __init__(self, problem: Problem, expansion_cost: Cost) -> None:
        self.problem, self.expansion_cost = problem, expansion_cost
        self.is_evolution = is_evolution(problem.all_terms)
        self.longest_try = 0.0
        """The time that the longest try before shifted solves has had."""

    def before_all(self) -> Iterator[Choice]:
        """Yield a short try for a Hermitian matrix or graph, with f other than exp and φ."""
        problem, degree = self.problem, self.expansion_cost.products
        if self.is_evolution or problem.A.is_stencil or not problem.norm or degree == math.inf:
            return
        if not _is_small(problem) or _expansion_goes_first(problem, degree):
            yield from self._short_try(_SHARE_OF_EXPANSION * self.expansion_cost.time)

    def before(self, rival: _Rival) -> Iterator[Choice]:
        """Yield the try, if any, that precedes shifted solves or the look at a matrix's fill."""
        degree = self.expansion_cost.products
        is_direct = rival.method == _DIRECT
        is_multigrid = rival.method == _MULTIGRID and not rival.is_lower_bound
        if self.is_evolution:  # A huge ‖tA‖ may come from a single penalty entry.
            if (is_direct and not rival.is_lower_bound) or (is_multigrid and degree > HIGH_DEGREE):
                yield from self._short_try(_SHARE_OF_SOLVES * rival.time)
        elif is_multigrid or (is_direct and degree == math.inf):
            yield from self._long_try(rival)

    def _long_try(self, rival: _Rival) -> Iterator[Choice]:
        """Yield a try as long as the rival's time with its margin, for an f that may be singular.

        There is none if an earlier try had the rival's time, or if Lanczos typically takes longer.
        """
        problem = self.problem
        if rival.time > self.longest_try and typical_lanczos_time(problem) < rival.time:
            self.longest_try = rival.time_with_margin
            krylov = TwoPassLanczos() if problem.hermitian else Restarted()
            yield Choice(krylov, krylov_products(problem, self.longest_try))

    def _short_try(self, time: float) -> Iterator[Choice]:
        """Yield a try of Lanczos for this time, if A is Hermitian and the time is not too short."""
        products = krylov_products(self.problem, time)
        if self.problem.hermitian and products >= _SHORTEST_TRY:
            yield Choice(TwoPassLanczos(), products)


# The polynomial methods


def _expansion_goes_first(problem: Problem, degree: float) -> bool:
    """Tell whether the degree is low enough to prefer the expansion to every Krylov method."""
    if _is_small(problem):
        return degree <= _STEPS_PER_KRYLOV_STEP * problem.engine.dimension
    return degree <= HIGH_DEGREE


def _polynomials(problem: Problem, expansion: Method, degree: float) -> Iterator[Method]:
    """Yield the polynomial methods in their order. Only a method's first place counts."""
    if _expansion_goes_first(problem, degree):
        yield expansion
    if _is_small(problem):
        yield Arnoldi()
    can_step_in_time = is_evolution(problem.all_terms)
    if problem.hermitian:
        yield from (TwoPassLanczos(), expansion)
        yield TimeStepping() if can_step_in_time else Restarted()
    elif can_step_in_time:
        if problem.spare_vectors < _SHORT_BASIS:
            yield expansion
        yield from (TimeStepping(), expansion, Restarted())
    else:
        yield from (Restarted(), expansion)


# After a miss


def _after_a_miss(problem: Problem, degree: float) -> Iterator[Choice]:
    """Yield shifted solves for a stiff problem, since their rounding grows far less with ‖tA‖.

    They need not be the faster now, but sparse factors must still be affordable.
    """
    if degree <= STIFF_DEGREE:
        return
    if _may_take_multigrid(problem, degree) and _MULTIGRID.cost(problem).time < math.inf:
        yield Choice(_MULTIGRID)
    elif is_evolution(problem.all_terms) and _may_factorize(problem):
        affordable = _LATER_TIME_FACTOR * krylov_time(problem, min(degree, decay_products(problem)))
        may_be_affordable = least_direct_time(problem) < affordable
        if may_be_affordable and (time := _DIRECT.cost(problem).time) < affordable:
            yield _uncapped(problem, _DIRECT, time)


@dataclass(frozen=True)
class Automatic(Method):
    """The automatic choice. `Result.method` shows it only if no method ran, as for t = 0."""

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return FallbackChain(problem, partial(candidates, problem))


@dataclass(frozen=True)
class LocalMethods(Automatic):
    """The automatic choice among the methods whose errors stay near the points where b is not zero.

    Transforms, multigrid and the projection on a null space spread theirs over the whole grid.
    """

    splits_null_space = False

    def prepare(self, problem: Problem) -> Solver:
        def local_candidates() -> Iterator[Choice]:
            spreading = _SEPARABLE, _MULTIGRID
            return (choice for choice in candidates(problem) if choice.method not in spreading)

        return FallbackChain(problem, local_candidates)
