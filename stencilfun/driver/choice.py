"""Which method runs when the user names none.

The thresholds come from `python -m benchmarks methods`; docs/methods.md has the figures. Nothing is
timed at run time, so a call always takes the same path.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..control.enclosure import HARMLESS_GROWTH
from ..control.outputs import is_evolution, prepare
from ..core import Vectors
from ..core.result import ConvergenceError, OutOfProducts
from ..expansions.chebyshev import Chebyshev
from ..expansions.faber import Faber, predicted_products
from ..expansions.interval import interval_on
from ..expansions.series import Segment
from ..krylov.arnoldi import Arnoldi
from ..krylov.quadrature import Quadrature
from ..krylov.restarted import Restarted
from ..krylov.two_pass import TwoPassLanczos
from ..method import Method, Outcome, Problem, Solver, Tolerance, Unsuitable, clear, packed_for
from ..separable import Separable, separable_cost
from ..stepping.time_stepping import TimeStepping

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
# In units of eps: a relative error that no other method would lessen.
_BEYOND_IMPROVING = 256
# Nanoseconds on one core: an entry's share of a tiled step, and preparing `Separable`.
_STENCIL_STEP, _TRANSFORM_SETUP = 0.7, 4e6


def candidates(problem: Problem) -> Iterator[Method]:
    """The methods to try, the fastest first. A later one runs if those before it cannot serve."""
    region, order = problem.facts.region, problem.engine.dimension
    evolution = is_evolution(problem.all_terms)
    small = order <= min(_SMALL, problem.spare_vectors - 2) and not problem.engine.is_distributed
    if problem.hermitian or (region.is_segment and region.is_bounded):
        expansion: Method = Chebyshev()
        products = _chebyshev_degree(problem)
    else:
        expansion = Faber()
        products = predicted_products(problem) if _region_is_telling(problem) else math.inf

    # A transform's set-up must be repaid before its cost is even worth working out.
    budget = products * _STENCIL_STEP - _TRANSFORM_SETUP / order
    if budget > 0 and separable_cost(problem) < budget:
        yield Separable()
    if problem.hermitian and evolution and _has_outliers(problem):
        yield Quadrature()
    if products <= (_KRYLOV_STEP * order if small else _HIGH_DEGREE):
        yield expansion
    if small:
        yield Arnoldi()
    if problem.hermitian:
        yield TwoPassLanczos()
    elif evolution:
        if problem.spare_vectors < _SHORT_BASIS:
            yield expansion
        yield TimeStepping()
    else:
        yield Restarted()
    yield expansion
    yield TimeStepping() if evolution and problem.hermitian else Restarted()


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
        return InTurn(problem, list(dict.fromkeys(candidates(problem))))


def _is_final(error: Exception) -> bool:
    """Whether every method would fail in the same way."""
    if isinstance(error, ConvergenceError):
        return isinstance(error, OutOfProducts)
    return not isinstance(error, Unsuitable)


class InTurn(Solver):
    """Runs the first method that serves, and the next only if the answer disappoints."""

    reads_unpacked = True

    def __init__(self, problem: Problem, methods: Sequence[Method]) -> None:
        self.problem, self.methods = problem, methods
        self.prepared: dict[Method, Solver | Unsuitable] = {}
        if all(self._solver(method) is None for method in methods):
            raise next(item for item in self.prepared.values() if isinstance(item, Unsuitable))

    def _solver(self, method: Method) -> Solver | None:
        if method not in self.prepared:
            try:
                self.prepared[method] = prepare(method, self.problem)
            except Unsuitable as refusal:
                self.prepared[method] = refusal
        solver = self.prepared[method]
        return solver if isinstance(solver, Solver) else None

    def _attempt(
        self, method: Method, sources: Vectors, values: Vectors, tol: Tolerance
    ) -> Outcome | None:
        engine, solver = self.problem.engine, self._solver(method)
        if solver is None:
            return None
        outcome = solver.solve(packed_for(solver, engine, sources), values, tol)
        return outcome._replace(method=outcome.method or method).with_norms(engine, values)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.problem.engine
        failure: Exception | None = None
        first: tuple[Method, float] | None = None
        for method in self.methods:
            if failure or first:
                clear(values)
                engine.release()
            try:
                outcome = self._attempt(method, sources, values, tol)
            except (ConvergenceError, ValueError) as error:
                # An earlier answer outlasts a later method's trouble, if it can be made again.
                if engine.remaining == 0 or (first is None and _is_final(error)):
                    raise
                failure = failure or error
                continue
            if outcome is None:
                continue
            excess = outcome.excess(tol, _BEYOND_IMPROVING * engine.eps)
            if excess <= 1 or (first and excess <= first[1]):
                return outcome
            if first:
                break
            first = method, excess
        if first is None:
            assert failure is not None
            raise failure
        # Keeping the better answer would have cost a vector in every call, so compute it again.
        clear(values)
        outcome = self._attempt(first[0], sources, values, tol)
        assert outcome is not None
        return outcome
