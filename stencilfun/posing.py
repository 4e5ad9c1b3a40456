"""From the user's operator to the problem that methods see: probed, scaled and deflated."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .core.engine import Engine, Vectors
from .core.gershgorin import ROUNDED_SYMMETRY
from .core.nullspace import DeflatedEngine
from .core.operator import Affine, Facts, Operator
from .core.region import Region
from .core.result import ConvergenceError, Status
from .core.spectrum import probe, probed_null_space
from .method import Outcome, Problem, Run, Solver, Term

_ORIGIN, _ZERO = Region.around(0), np.zeros(1)
_ROOMY = 32
_MOST_REACH = 1e16
_ALWAYS_DEFLATE = 1e7
"""The ‖tA‖ from which the null space is treated apart, whatever f and the tolerance."""


def moderating_factor(size: float, dtype: np.dtype[Any]) -> float:
    """1, or a power of two near `size` if squares of that size would risk leaving the range."""
    limit = 1e8 if np.finfo(dtype).bits == 32 else 1e40
    if not 0 < size < math.inf or 1 / limit < size < limit:
        return 1.0
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, int(np.finfo(dtype).minexp)))


def _direction(A: Operator, dtype: np.dtype[Any]) -> complex:
    """A number that A can be divided by to make it Hermitian, or else 1."""
    scale, base, shift = A.unwrap()
    region = A.facts.region
    if region.is_real or dtype.kind == "f":
        return 1.0
    if region.left == region.right == 0:
        return 1j
    return scale if scale and base.facts.region.is_real and (shift / scale).imag == 0 else 1.0


def _probed(A: Operator, facts: Facts, engine: Engine) -> tuple[Facts, float]:
    hermitian, size = probe(engine, A.may_be_nonlinear)
    if facts.hermitian and not hermitian:
        raise ValueError("A was declared Hermitian, but its products show that it is not symmetric")
    if hermitian and facts.hermitian is not False:
        facts = replace(facts, region=Region.real(facts.region.left, facts.region.right))
    return facts, size


def _plain(number: complex) -> complex:
    return number if number.imag else float(number.real)


def _engine(A: Operator, dtype: np.dtype[Any], spare_vectors: float) -> Engine:
    """A's own engine, or one in the user's order if reordered copies would crowd the budget."""
    engine, (scale, base, shift) = A.engine(dtype), A.unwrap()
    crowded = not engine.layout.is_plain and spare_vectors < _ROOMY
    if crowded and A.has_plain_inner_product and not engine.is_distributed:
        engine = Operator.engine(base, dtype, scale, shift)
    engine.confine(A.inside)
    return engine


def _in_working_precision(
    facts: Facts, dtype: np.dtype[Any], terms: tuple[tuple[Term, ...], ...], keep_symmetry: bool
) -> Facts:
    """An asymmetry that is rounding in single precision is part of the matrix in double.

    A function that is not entire may need the symmetry; it is then kept, and its error counted.
    """
    size = facts.neglected
    if size <= ROUNDED_SYMMETRY * np.finfo(dtype).eps * facts.region.radius:
        return facts
    entire = all(term.f.known and not term.f.singularities for row in terms for term in row)
    if keep_symmetry or facts.hermitian or not entire:
        return facts
    return replace(facts, region=facts.region + Region(-size, size, -size, size), neglected=0.0)


def pose(
    A: Operator, dtype: np.dtype[Any], terms: tuple[tuple[Term, ...], ...],
    rtol: float, max_vectors: float, deflate: bool,
    *, keep_symmetry: bool = False, project: bool = False,
) -> Problem:  # fmt: skip
    """The engine's count of products includes those spent here."""
    A = A.restricted()
    factor, facts = _direction(A, dtype), A.facts
    if factor != 1:
        scale, base, shift = A.unwrap()
        A = Affine(base, _plain(scale / factor), _plain(shift / factor))
        facts = replace(A.facts, spectrum=facts.affine(1 / factor, 0).spectrum)
    facts = _in_working_precision(facts, dtype, terms, keep_symmetry)
    spare = max_vectors - 2 * len(terms) - len(terms[0])
    engine, size = _engine(A, dtype, spare), facts.region.radius
    if not facts.region.is_bounded:
        facts, size = _probed(A, facts, engine)
    elif facts.neglected:
        engine.noise = facts.neglected / size
    if (unit := moderating_factor(size, dtype)) != 1:
        A, facts, factor = Affine(A, 1 / unit, 0.0), facts.affine(1 / unit, 0.0), factor * unit
        former, engine = engine, _engine(A, dtype, spare)
        engine.matvecs, engine.noise = former.matvecs, former.noise
    terms = tuple(tuple(replace(term, t=_plain(term.t * factor)) for term in row) for row in terms)
    budget = max_vectors - engine.temporaries
    problem = Problem(A, factor, facts, engine, terms, rtol, budget, size / unit)
    return _deflated(problem, project) if deflate else problem


def _feels_last_digit(term: Term, problem: Problem) -> bool:
    """For a huge ‖tA‖. A plain callable is tried, since it may as well be a power."""
    if term.f.known:
        return not term.f.singularities
    region = problem.facts.region
    z = np.clip(problem.norm * np.cos(np.arange(1.0, 65)), region.left, region.right)
    here, beside = term.sampled(z), term.sampled(z * (1 - 1e-14))
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(beside - here) > 0.1 * np.abs(here)) > 0.25)


def require_feasible(problem: Problem) -> None:
    """Refuse an exponential or oscillation that the last digit of A would change beyond use."""
    for term in problem.all_terms:
        reach = abs(term.t) * problem.norm
        if reach > _MOST_REACH and _feels_last_digit(term, problem):
            raise ConvergenceError(
                f"‖tA‖ is about {reach:.1e}, beyond the limit of {_MOST_REACH:.0e}: the job would"
                f" need {math.sqrt(reach):.1e} products or more, and A to more digits than it has."
                " Shorten t"
            )


def _deflated(problem: Problem, project: bool) -> Problem:
    region, terms = problem.facts.region, problem.all_terms
    # On a stiff problem, rounding the eigenvalue zero would cost digits even where f is smooth.
    harmless = max(problem.rtol / problem.engine.eps, 100)
    threshold = min(harmless, _ALWAYS_DEFLATE)
    stiff = max(abs(term.t) for term in terms) * problem.norm > threshold
    needed = any(
        term.singularity_in(_ORIGIN) or not np.isfinite(term.sampled(_ZERO)[0]) for term in terms
    )
    # The copy of each source and the null vector must fit beside a three-term recurrence.
    extra = len(problem.terms[0]) + 1
    fits = problem.spare_vectors >= extra + 2
    wanted = (needed and region.is_bounded) or ((needed or stiff) and fits)
    rounding = 64 * problem.engine.eps * problem.norm
    wanted = wanted and region.meets(Region.real(-rounding, rounding))
    if not (problem.hermitian and wanted):
        return problem
    alone = not problem.engine.is_distributed
    if region.is_bounded:
        null, sigma = problem.A.null_space(), None
    elif problem.A.has_plain_inner_product and problem.engine.layout.is_plain and alone:
        null, sigma = probed_null_space(problem.engine, problem.norm)
    else:
        return problem
    if null is None:
        return problem
    if null.is_leaky_in(problem.engine.dtype):
        # Leaks of both signs are rounding, which only a singular f has to ignore.
        if not needed or (not project and (region.left >= 0 or region.right <= 0)):
            return problem
        problem.engine.noise = max(problem.engine.noise, null.row_leak)
    if region.left >= 0:
        region = Region.real(max(region.left, null.gap), max(region.right, null.gap))
    elif region.right <= 0:
        region = Region.real(min(region.left, -null.gap), min(region.right, -null.gap))
    if sigma is None:
        sigma = (region.left + region.right) / 2 or region.right / 2
    engine = DeflatedEngine(problem.engine, null, sigma)
    engine.matvecs = problem.engine.matvecs
    facts, budget = replace(problem.facts, region=region), problem.max_vectors - extra
    return replace(problem, facts=facts, engine=engine, max_vectors=budget, deflated=True)


class Refusal(Solver):
    """For a job that is too long, unless b lies in the null space and no solver is needed."""

    def __init__(self, reason: ConvergenceError) -> None:
        self.reason = str(reason)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        raise ConvergenceError(self.reason)


class AroundNullSpace(Solver):
    """f(A)b = f(0)·Pb + f(A)(b - Pb), with the solver of a deflated problem for the second part."""

    def __init__(self, solver: Solver, problem: Problem, project: bool) -> None:
        assert isinstance(problem.engine, DeflatedEngine)
        self.solver, self.engine, self.terms = solver, problem.engine, problem.terms
        self.project, self.leak_errors = project, self._leak_errors(problem)

    def _leak_errors(self, problem: Problem) -> Any:
        """How far f at the true eigenvalues may be from f(0), for each output and source."""
        z = self.engine.leak * problem.norm * np.array([-1.0, 0.0, 1.0])
        values = np.array(
            [[term.sampled(z) if z.any() else z for term in row] for row in self.terms]
        )
        with np.errstate(invalid="ignore"):
            changes = np.abs(values - values[..., 1:2])
        # An eigenvalue within rounding of a branch point counts as lying on it.
        largest = np.fmax if self.engine.is_leaky else np.maximum
        return np.nan_to_num(largest(changes[..., 0], changes[..., 2]), posinf=0.0)

    def _weights(self, null_norms: list[float], norms: list[float]) -> Any:
        """f(0) for each output and source; zero where it is infinite but not needed."""
        weights = np.array([[term(0.0) for term in row] for row in self.terms])
        present = np.array(null_norms) > 64 * self.engine.eps * np.array(norms)
        for k, j in np.argwhere(~np.isfinite(weights) & present) if not self.project else ():
            raise ValueError(
                f"{self.terms[k][j].f.name} is singular at 0, and b has a part in the null space of"
                " A. Pass project=True to project it out"
            )
        return np.where(np.isfinite(weights), weights, 0)

    def _add_null_parts(self, sources: Vectors, values: Vectors, weights: Any) -> None:
        for (k, j), weight in np.ndenumerate(weights):
            self.engine.add_projection(sources[j], values[k], weight)

    def _rejoin(self, sources: Vectors, values: Vectors, weights: Any) -> None:
        for value in values:
            self.engine.project_out(value)
        self._add_null_parts(sources, values, weights)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        engine = self.engine
        with engine.scratch(len(sources)) as rests:
            norms, null_norms = [engine.norm(b) for b in sources], []
            for rest, b in zip(rests, sources, strict=True):
                rest.fill(0)
                engine.add_projection(b, rest, 1)
                null_norms.append(engine.norm(rest))
                engine.assign(rest, b)
                engine.project_out(rest)
            weights = self._weights(null_norms, norms)
            # The two parts are orthogonal, so the exact one sets a floor under the answer's norm.
            self._add_null_parts(sources, values, weights)
            exact = np.array([engine.norm(value) for value in values])
            outcome = Outcome(np.zeros(len(values)), Status.BOUND)
            for value in values:
                value.fill(0)
            try:
                if any(
                    engine.norm(r) > 4 * engine.eps * n for r, n in zip(rests, norms, strict=True)
                ):
                    floor = float(run.allowed(exact.min()))
                    outcome = self.solver.solve(rests, values, replace(run, atol=0.9 * floor))
            except ConvergenceError:  # no other failure is sure to be on every rank
                self._rejoin(sources, values, weights)
                raise
            self._rejoin(sources, values, weights)
        # Projecting errs in proportion to all of b, however small its part in the null space.
        sizes = np.abs(weights) @ norms if any(null_norms) else exact
        errors = outcome.errors + engine.eps * (sizes + exact) + self.leak_errors @ null_norms
        return outcome._replace(errors=errors, norms=None)
