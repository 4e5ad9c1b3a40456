"""Which method runs when the user names none.

The thresholds come from `python -m benchmarks methods`; docs/methods.md has the figures. Times are
predicted and never measured, so a call always takes the same path.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ..control.enclosure import HARMLESS_GROWTH
from ..control.outputs import is_evolution
from ..expansions.chebyshev import Chebyshev
from ..expansions.faber import Faber, predicted_products
from ..expansions.interval import interval_on
from ..expansions.series import Segment
from ..krylov.arnoldi import Arnoldi
from ..krylov.quadrature import Quadrature
from ..krylov.restarted import Restarted
from ..krylov.two_pass import TwoPassLanczos
from ..method import Method, Problem, Solver
from ..rational.fixed_poles import multigrid_vectors
from ..rational.rational_krylov import RationalKrylov, has_poles
from ..separable import Separable, separable_cost
from ..stepping.time_stepping import TimeStepping
from .costs import (
    STENCIL_STEP,
    decay_products,
    direct_time,
    expansion_step,
    krylov_products,
    krylov_time,
    lanczos_time,
    multigrid_time,
)
from .fallback import Choice, FallbackChain

# Up to this order a whole Krylov basis is cheap, and ends any problem exactly.
_SMALL = 400
# A Krylov step with its share of dense work costs about this many steps of a short expansion.
_KRYLOV_STEP = 20
# Beyond this degree the bounds are usually at fault, or b has little of what makes f hard.
_HIGH_DEGREE = 20_000
# With fewer vectors than this, time steps are so short that an expansion takes fewer products.
_SHORT_BASIS = 20
# From this order, a row so many times the average length makes restarts the faster.
_LARGE, _HUB = 100_000, 100
# Nanoseconds for preparing `Separable`.
_TRANSFORM_SETUP = 4e6
# Shifted solves must promise to be so many times faster: they take more memory, and rough media
# take more cycles.
_SOLVES_MARGIN = 2
# An expansion's degree suits the worst spectrum within its bounds. Lanczos gets this share of its
# time, if that is so many products or more, to find that only a few eigenvalues make it hard.
_TRIAL_SHARE, _SHORTEST_TRIAL = 0.05, 40
# For exp it gets this share of the time of shifted solves: ‖tA‖ may come from one penalty entry.
_OUTLIER_SHARE = 0.12
# The time, over that of shifted solves, that another method may spend on bettering their answer.
_PATIENCE = 10
# From this degree shifted solves take fewer products. Below it the operator is not even examined.
STIFF_DEGREE = 1500

_MULTIGRID, _DIRECT = RationalKrylov("multigrid"), RationalKrylov("direct")


def _expansion(problem: Problem) -> tuple[Method, float]:
    """With its products, which are infinite if they are unknown or very many."""
    region = problem.facts.region
    if problem.hermitian or (region.is_segment and region.is_bounded):
        return Chebyshev(), _chebyshev_degree(problem)
    return Faber(), predicted_products(problem) if _region_is_telling(problem) else math.inf


def _may_take_multigrid(problem: Problem, products: float) -> bool:
    return problem.spare_vectors >= multigrid_vectors(problem) and products > STIFF_DEGREE


def _may_factorize(problem: Problem) -> bool:
    """The size of factors is only a guess, so they cannot be promised to fit a budget."""
    return problem.max_vectors == math.inf and has_poles(problem)


def candidates(problem: Problem) -> Iterator[Choice]:
    """The methods to try in turn. A later one runs if those before it cannot serve."""
    expansion, products = _expansion(problem)
    offered, has_had_solves = set[Method](), False
    for choice in _fastest_first(problem, expansion, products):
        if choice.method not in offered:
            yield choice
        if choice.trial == math.inf:
            offered.add(choice.method)
        if offered and not has_had_solves and products > STIFF_DEGREE:
            has_had_solves = True
            yield from (
                own for own in _after_a_miss(problem, products) if own.method not in offered
            )


def _after_a_miss(problem: Problem, products: float) -> Iterator[Choice]:
    """The rounding errors of shifted solves grow far less with ‖tA‖, so they may yet serve."""
    if _may_take_multigrid(problem, products) and multigrid_time(problem) < math.inf:
        yield Choice(_MULTIGRID)
    elif _may_factorize(problem) and is_evolution(problem.all_terms):
        affordable = _PATIENCE * krylov_time(problem, min(products, decay_products(problem)))
        if direct_time(problem, at_best=True) < affordable > (time := direct_time(problem)):
            yield Choice(_DIRECT, patience=krylov_products(problem, _PATIENCE * time))


def _fastest_first(problem: Problem, expansion: Method, products: float) -> Iterator[Choice]:
    order, evolution = problem.engine.dimension, is_evolution(problem.all_terms)
    small = order <= min(_SMALL, problem.spare_vectors - 2) and not problem.engine.is_distributed

    # A transform's set-up must be repaid before its cost is even worth working out.
    budget = products * STENCIL_STEP - _TRANSFORM_SETUP / order
    if budget > 0 and separable_cost(problem) < budget:
        yield Choice(Separable())
    if problem.hermitian and evolution and _has_outliers(problem):
        yield Choice(Quadrature())
    is_expanded = products <= (_KRYLOV_STEP * order if small else _HIGH_DEGREE)
    may_have_outliers = problem.hermitian and not (evolution or problem.A.is_stencil)
    if may_have_outliers and problem.norm and (is_expanded if small else products < math.inf):
        yield from _trial(problem, _TRIAL_SHARE * products * expansion_step(problem))
    if not small and problem.norm:
        yield from _for_stiffness(problem, products)
    methods: list[Method] = []
    if is_expanded:
        methods.append(expansion)
    if small:
        methods.append(Arnoldi())
    if problem.hermitian:
        methods.append(TwoPassLanczos())
    elif evolution:
        methods += [expansion] * (problem.spare_vectors < _SHORT_BASIS) + [TimeStepping()]
    else:
        methods.append(Restarted())
    methods += [expansion, TimeStepping() if evolution and problem.hermitian else Restarted()]
    yield from map(Choice, methods)


def _trial(problem: Problem, time: float) -> Iterator[Choice]:
    if (count := krylov_products(problem, time)) >= _SHORTEST_TRIAL:
        yield Choice(TwoPassLanczos(), count)


def _for_stiffness(problem: Problem, products: float) -> Iterator[Choice]:
    """Shifted solves where they beat polynomials; first a Krylov method, if it might be quick."""
    evolution, polynomial = is_evolution(problem.all_terms), products * expansion_step(problem)
    if evolution and products > _HIGH_DEGREE:
        polynomial = krylov_time(problem, min(products, decay_products(problem)))
    krylov, spent = TwoPassLanczos() if problem.hermitian else Restarted(), 0.0

    def times() -> Iterator[tuple[Method | None, float]]:
        if _may_take_multigrid(problem, products):
            yield _MULTIGRID, multigrid_time(problem)
        if _may_factorize(problem):
            yield None, (at_best := direct_time(problem, at_best=True))
            if _SOLVES_MARGIN * at_best < polynomial:
                yield _DIRECT, direct_time(problem)

    for method, time in times():
        if _SOLVES_MARGIN * time >= polynomial:
            continue
        is_unforeseen = not evolution and (products == math.inf or method == _MULTIGRID)
        if is_unforeseen and time > _SOLVES_MARGIN * spent and lanczos_time(problem) < time:
            spent = time
            yield Choice(krylov, krylov_products(problem, _SOLVES_MARGIN * time))
        if method is None:
            continue
        if problem.hermitian and evolution and (products > _HIGH_DEGREE or method == _DIRECT):
            yield from _trial(problem, _OUTLIER_SHARE * time)
        yield Choice(method, patience=krylov_products(problem, _PATIENCE * time))


def advice(problem: Problem, method: Method) -> str:
    """For a call that has run out of products."""
    if isinstance(method, RationalKrylov) or problem.engine.is_distributed:
        return ""
    is_decay = is_evolution(problem.all_terms) and problem.facts.region.is_bounded
    if (decay_products(problem) if is_decay else _expansion(problem)[1]) < STIFF_DEGREE:
        return ""
    if multigrid_time(problem) < math.inf:
        vectors = multigrid_vectors(problem) + len(problem.terms) + 2
        return f". RationalKrylov('multigrid') takes a few thousand, in {vectors} vectors at most"
    if direct_time(problem, at_best=True) < math.inf and has_poles(problem):
        return ". RationalKrylov('direct') takes few, if there is room for sparse factors"
    return ""


def _has_outliers(problem: Problem) -> bool:
    """A large graph's hubs give it a few huge eigenvalues, which Krylov methods soon get past."""
    return (
        problem.engine.dimension >= _LARGE
        and len(problem.terms[0]) == 1
        and problem.spare_vectors > 2 * _SHORT_BASIS
        and not any(term.t.imag for term in problem.all_terms)
        and problem.engine.row_imbalance > _HUB
    )


def _region_is_telling(problem: Problem) -> bool:
    """A general matrix's bounds overstate its numerical range, and any growth exponentially so."""
    region = problem.facts.region
    if problem.A.is_stencil and not problem.A.unwrap()[1]._is_product:
        return True
    return problem.engine.dimension > _SMALL and all(
        term.f.phi_order is not None and region.scaled(term.t).right <= HARMLESS_GROWTH
        for term in problem.all_terms
    )


def _chebyshev_degree(problem: Problem) -> float:
    """On the stated or certain interval; infinite if f is singular there or there is none."""
    region, ends = problem.facts.region, problem.facts.spectrum
    if region.is_bounded:
        ends = region.corners
    if ends is None:
        return math.inf
    segment = Segment.between(*ends)
    if any(term.singularity_in(segment.region) for term in problem.all_terms):
        return math.inf
    return interval_on(problem, segment, 2 * _HIGH_DEGREE).degree


@dataclass(frozen=True)
class Automatic(Method):
    """Stands in `Result.method` only where no method was needed, as for t = 0 or b = 0."""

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
        spreading = Separable(), _MULTIGRID
        return FallbackChain(
            problem, lambda: (c for c in candidates(problem) if c.method not in spreading)
        )
