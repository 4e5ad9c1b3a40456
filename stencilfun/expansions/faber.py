"""Faber expansion: f(A)b ≈ Σ a_k F_k(A)b, in the Faber polynomials of an ellipse.

They obey a three-term recurrence, and ‖F_k(A)‖ ≤ 2 if the ellipse holds the numerical range.
Degree m takes m products and three vectors, result included. Moret and Novati, J. Comput. Appl.
Math. 131 (2001); Beckermann and Reichel, SIAM J. Numer. Anal. 47 (2009).
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..control.budget import RECURRENCE_VECTORS
from ..control.enclosure import RangeEstimate, is_loose
from ..control.outputs import (
    Prepare,
    Row,
    each_source,
    groups,
    in_groups,
    is_evolution,
    on_one_solution,
)
from ..control.retry import Candidates
from ..control.rounding import SERIES_SLOPE, perturbation_error, summation_error
from ..core import Array, Engine, Region, Status, Vectors
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, PhiSolver, Problem, Solver, Tolerance, Unsuitable, overflow
from .cost import ellipse_cost
from .exponential import ExponentialSubsteps, Variant, inscribed, stated_products
from .faber_series import FaberSeries, best_series
from .faber_sum import Expansion, FaberSummation, faber_basis
from .hull import Hull, Shape, hermitian_hulls
from .outside_eigenvalues import OutsideEigenvalues
from .phi_series import PhiSeriesOnEllipse
from .substeps import unreliable_range

_VARIANT = Variant(inscribed, faber_basis, most_degree=2**16)


_ARNOLDI_STEPS, _WORTH_ESTIMATING = 40, 150
_FEWEST_ON_RIM, _MOST_ON_RIM = 64, 4096
_MARGINS = (1, 0.01, 0.3), (2, 0.05, 0.6), (4, 0.25, 0.85), (8, 1, 0.95)
"""Ever safer estimates: Ritz residuals, diameters, and the share of the way to a singularity."""


@public
@dataclass(frozen=True)
class Faber(Method):
    """Faber expansion, f(A)b ≈ Σ cₖ Fₖ(A)b, on an ellipse around the numerical range.

    It is the Chebyshev expansion's counterpart for non-symmetric operators, such as advection with
    diffusion, and also takes three vectors. It has no settings.

    Raises
    ------
    ValueError
        From `funmv`, if the numerical range of A meets a singularity of f.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Faber())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    takes_sums = True
    takes_several = True

    def cost(self, problem: Problem) -> Cost:
        return ellipse_cost(problem, predicted_products)

    def prepare(self, problem: Problem) -> Solver:
        analytic = functools.partial(Analytic, variant=_VARIANT, most_degree=_VARIANT.most_degree)
        return expansion_solver(self, problem, _VARIANT, analytic)

    def prepare_phis(self, engine: Engine, region: Region) -> PhiSolver | None:
        return PhiSeriesOnEllipse(engine, region)


def expansion_solver(method: Method, problem: Problem, variant: Variant, other: Prepare) -> Solver:
    """Substeps for sums of φ-functions, and the `other` solver for each source of the rest."""

    def solver(group: Problem) -> Solver:
        if is_evolution(group.all_terms):
            return ExponentialSubsteps(group, variant)
        return each_source(group, other)

    problem.require_vectors(method, RECURRENCE_VECTORS)
    return in_groups(problem, solver, _share_a_recurrence)


def _share_a_recurrence(longest: Row, row: Row) -> bool:
    return on_one_solution(longest, row) or not (is_evolution(longest) or is_evolution(row))


def predicted_products(problem: Problem) -> float:
    """Roughly what `Faber` takes on the operator's stated region, found without any product.

    Infinite if there is no such region, or if f is singular or needs a very high degree there.
    """
    region, total = problem.facts.region, 0.0
    if not region.is_bounded:
        return math.inf
    for outputs in groups(problem, _share_a_recurrence):
        group = problem.part([problem.terms[k] for k in outputs])
        if is_evolution(group.all_terms):
            total += stated_products(group, _VARIANT)
        else:
            found = best_series(group, Hull.of(region), most_degree=2**11)
            total += found.degree * len(group.terms[0]) if found else math.inf
    return total


def _estimated_fits(problem: Problem, most_degree: int) -> Iterator[FaberSeries | None]:
    terms = problem.all_terms
    jumps = any(s.kind == "jump" for term in terms for s in term.f.singularities)
    if problem.hermitian and not jumps:
        yield from (
            best_series(problem, hull, most_degree, _MARGINS[0][2])
            for hull in hermitian_hulls(problem)
        )
        return
    estimate = RangeEstimate.of(problem, _ARNOLDI_STEPS)

    def distance(z: Array) -> Array:
        """To the nearest singularity. That of a callable is most likely at zero."""
        distances = [np.full(len(z), math.inf) if all(g.f.known for g in terms) else np.abs(z)]
        for t, s in ((term.t, s) for term in terms for s in term.f.singularities):
            x = t * z
            distances.append(abs(x - x.real.clip(*s.real) - 1j * x.imag.clip(*s.imag)) / abs(t))
        return np.asarray(np.min(distances, axis=0))

    room, region = distance(estimate.points), problem.facts.region
    for caution, slack, fraction in _MARGINS:
        hull = Hull.around(estimate.widened(region, caution, slack, fraction * room), estimate)
        found = best_series(problem, hull, most_degree, fraction)
        found = found or best_series(
            problem, Hull.around(estimate.widened(region, 0, 0), estimate), most_degree, fraction
        )
        if found is None:
            return
        yield found


def _fits(problem: Problem, most_degree: int) -> Iterator[FaberSeries]:
    """The cheapest credible fit, and then others for when it disappoints."""
    region, stated = problem.facts.region, None
    if region.is_bounded:
        stated = best_series(problem, Hull.of(region), most_degree)
    if stated and (
        stated.degree <= _WORTH_ESTIMATING
        or problem.engine.remaining <= _WORTH_ESTIMATING
        or (not any(term.f.singularities for term in problem.all_terms) and not is_loose(problem))
    ):
        yield stated
        stated = None
    for found in filter(None, _estimated_fits(problem, most_degree)):
        if stated and stated.degree <= found.degree:
            yield stated
            stated = None
        yield found
    if stated:
        yield stated


def _too_large() -> Unsuitable:
    return Unsuitable(
        "f is so large on every ellipse round the numerical range of tA that it overflows, or"
        " rounding leaves no digit. Use Taylor() for cos, sin and the like, or Restarted()"
    )


class Analytic(Solver):
    """Functions of one source, from one recurrence."""

    def __init__(self, problem: Problem, variant: Variant, most_degree: int) -> None:
        self.problem, self.rebase = problem, variant.rebase
        self.candidates = Candidates(lambda: map(self._expand, _fits(problem, most_degree)))
        if self.candidates.get(0) is None:
            names = ", ".join(dict.fromkeys(term.f.name for term in problem.all_terms))
            other = "Chebyshev()" if problem.hermitian else "Restarted()"
            raise Unsuitable(
                f"no ellipse round the numerical range of tA suits {names}: it is singular or"
                f" overflows there, or needs a degree above {most_degree}. Check the signs of A and"
                f" t, or use {other}"
            )

    def _expand(
        self, found: FaberSeries
    ) -> tuple[FaberSeries, Expansion, OutsideEigenvalues | None]:
        # A function can peak between samples that are further apart than its series can resolve.
        count = min(max(2 * len(found.coefficients), _FEWEST_ON_RIM), _MOST_ON_RIM)
        problem, rim = self.problem, tuple(found.ellipse.points(count - count % 4).tolist())
        shape = Shape(found.ellipse, rim, found.hull, problem.facts.region.is_segment)
        if found.hull.certain:
            return found, Expansion.on(shape, *self.rebase(found.ellipse, found.coefficients)), None
        # Stray eigenvalues may need the recurrence to go on after the series has ended.
        padded = np.pad(found.coefficients, ((0, len(found.coefficients) // 2 + 16), (0, 0)))
        series = self.rebase(found.ellipse, padded)
        strays = OutsideEigenvalues(problem, problem.all_terms, found.ellipse, *series)
        return found, Expansion.on(shape, *series), strays

    @np.errstate(over="ignore", invalid="ignore")  # the norms reveal any overflow
    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, b = self.problem.engine, sources[0]
        outcome = self.candidates.solve(
            lambda candidate: self._sum(*candidate, b, values, tol),
            values,
            lambda second, first: not (second[0].noise > first[0].noise / 2).all(),
        )
        if outcome is None:
            raise unreliable_range()
        is_large = not self.problem.hermitian and outcome.errors.max() > max(
            engine.norm(b), tol.atol
        )
        if is_large and (outcome.errors > [engine.norm(value) for value in values]).any():
            raise _too_large()
        return outcome

    def _sum(
        self, found: FaberSeries, series: Expansion, strays: OutsideEigenvalues | None,
        b: Array, values: Vectors, tol: Tolerance,
    ) -> tuple[Outcome, bool]:  # fmt: skip
        engine, norm = self.problem.engine, self.problem.engine.norm(b)
        with engine.scratch(RECURRENCE_VECTORS) as work:
            # x = Σ a_k F_k(A)b, until the newest two vectors show that the rest is small
            summation = FaberSummation(engine, work, tol)
            total = summation(series, b, norm, values, lambda n: tol.allowed(n) / 2, strays=strays)
        if not np.isfinite(total.norms).all():
            raise overflow() if self.problem.hermitian else _too_large()
        steepness = np.array([profile.steepness for profile in found.profiles])
        least = np.maximum(total.norms, [norm * profile.least for profile in found.profiles])
        sums = [
            summation_error(engine.eps, *pair) for pair in zip(total.mass, steepness, strict=True)
        ]
        moved = perturbation_error(engine.eps, SERIES_SLOPE * steepness * least)
        errors = total.truncation + sums + norm * found.noise + moved
        bounded = found.hull.certain and all(term.f.known for term in self.problem.all_terms)
        outcome = Outcome(errors, Status.BOUND if bounded else Status.ESTIMATE)
        return outcome, bool((errors > tol.allowed(total.norms)).any())
