"""Splitting off a known null space: f(A)b = f(0)·Pb + f(A)(b - Pb), with P its projector."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..control.budget import RECURRENCE_VECTORS, null_space_vectors
from ..control.feature_points import breakpoints
from ..control.rounding import BASIS_MASS, ZERO_SHARE, summing
from ..core import Array, ConvergenceError, Engine, Operator, Region, Status, Vectors
from ..core.nullspace import NullSpace, NullSpaceEngine
from ..core.spectrum import Constants, probed_constants
from ..method import Outcome, Problem, Singular, Solver, Tolerance, clear

_ORIGIN, _ZERO = Region.around(0), np.zeros(1)
_ALWAYS_SPLIT = 1e7
"""The ‖tA‖ from which the null space is treated apart, whatever f and the tolerance."""
_NEVER_SPLIT = 100  # the ‖tA‖ up to which a rounded eigenvalue zero costs two digits at most
_LEAST_MOVE = 1e-6  # of ‖A‖: an A that is all but skew has no real point amid its spectrum
_CANCELLING = 4  # ‖Pb‖ over ‖b - Pb‖, up to which the solver's own allowance covers the subtraction
_ROUGH_RTOL = 1 / 16  # for a solve that only weighs an error, and must leave room in the tolerance
_ROUNDED_MEAN = 1 / 2  # A mean row sum above this many eps·‖A‖ may be a shift in A's last digit.
_SOLVER_SHARE = 0.9  # of the tolerance; the rest is for projecting


def without_null_space(problem: Problem, project: bool) -> Problem:
    """The problem for b - Pb, if the null space is known and f or the tolerance would feel it."""
    region, sigma = problem.facts.region, None
    if problem.hermitian and region.is_bounded:
        null = problem.A.null_space() if _is_wanted(problem, project) else None
    elif (found := constants_of(problem, project)) and found.is_left and found.is_right:
        null, sigma = NullSpace(ones_for(problem.engine), leak=found.leak), found.mean
    else:
        return problem
    if null is None:
        return problem
    if null.is_leaky_in(problem.engine.dtype):
        # Leaks of both signs are rounding, which only a singular f has to ignore.
        if not _is_needed(problem) or (not project and (region.left >= 0 or region.right <= 0)):
            return problem
        problem.engine.noise = max(problem.engine.noise, null.row_leak)
    if problem.hermitian and region.left >= 0:
        region = Region.real(max(region.left, null.gap), max(region.right, null.gap))
    elif problem.hermitian and region.right <= 0:
        region = Region.real(min(region.left, -null.gap), min(region.right, -null.gap))
    if sigma is None:
        sigma = (region.left + region.right) / 2 or region.right / 2
    engine = NullSpaceEngine(problem.engine, null, sigma)
    facts = replace(problem.facts, region=region)
    return replace(_reduced(problem), facts=facts, engine=engine, null_space_split=True)


def ones_for(engine: Engine) -> Array:
    return np.broadcast_to(1.0, engine.size)


def _reduced(problem: Problem) -> Problem:
    return problem.part(problem.terms, held=null_space_vectors(problem))


def is_infinite_at_zero(problem: Problem) -> bool:
    return not all(np.isfinite(term.sampled(_ZERO)[0]) for term in problem.all_terms)


def _is_needed(problem: Problem) -> bool:
    is_singular = any(term.singularity_in(_ORIGIN) for term in problem.all_terms)
    return is_singular or is_infinite_at_zero(problem)


def _is_rough_at_zero(problem: Problem) -> bool:
    return _is_needed(problem) or any(0 in breakpoints(term) for term in problem.all_terms)


def snaps_to_zero(problem: Problem | None) -> bool:
    """Whether sums that are zero but for rounding count as zero, for an f that tells them apart."""
    if problem is None or not (problem.null_space_split or problem.memo.get(constants_of)):
        return False
    is_shifted = isinstance(problem.engine, NullSpaceEngine) and problem.engine.is_shifted
    return _is_rough_at_zero(problem) and not is_shifted


def _is_wanted(problem: Problem, project: bool) -> bool:
    """Splitting takes vectors from a budget, so it must be necessary or find room."""
    region, terms, eps = problem.facts.region, problem.all_terms, problem.engine.eps
    rounding = ZERO_SHARE * eps * problem.norm
    if not region.meets(Region.real(-rounding, rounding)):
        return False
    if problem.max_vectors == math.inf and _is_rough_at_zero(problem):
        return True
    needed, fits = _is_needed(problem), _reduced(problem).spare_vectors >= RECURRENCE_VECTORS
    if not problem.hermitian:
        return project and fits and is_infinite_at_zero(problem)
    # On a stiff problem, rounding the eigenvalue zero would cost digits even where f is smooth.
    harmless = min(max(problem.rtol / eps, _NEVER_SPLIT), _ALWAYS_SPLIT)
    stiff = max(abs(term.t) for term in terms) * problem.norm > harmless
    return (needed and region.is_bounded) or ((needed or stiff) and fits)


def constants_of(problem: Problem, project: bool) -> Constants | None:
    """On which sides they are null, if that would be of use."""
    if constants_of not in problem.memo:
        A, engine, found = problem.A, problem.engine, None
        is_plain = A.has_plain_inner_product and A.inside_points is None
        if is_plain and not engine.is_distributed and _is_wanted(problem, project):
            found = _found_constants(problem, engine.dtype)
            is_rounded = problem.facts.region.is_bounded and np.finfo(A.dtype).eps > engine.eps
            if not (project and is_infinite_at_zero(problem)):
                # A loss in every state may be meant, and a root would feel it.
                rounding = engine.eps * (_ROUNDED_MEAN if _is_rough_at_zero(problem) else 1)
                found = found if found and found.leak <= rounding else None
            elif not found and is_rounded:
                # Whoever asks to project means sums that are zero in A's own precision.
                noise, engine.noise = engine.noise, float(np.finfo(A.dtype).eps)
                found = _found_constants(problem, A.dtype)
                engine.noise = engine.noise if found else noise
        problem.memo[constants_of] = found
    return cast(Constants | None, problem.memo[constants_of])


def _found_constants(problem: Problem, precision: np.dtype) -> Constants | None:
    A, region = problem.A, problem.facts.region
    found = probed_constants(problem.engine, problem.norm, problem.hermitian)
    if found is None or problem.hermitian:
        return found
    is_left, is_right = found.is_left, found.is_right
    if region.is_bounded:  # entries tell row by row, which a product cannot
        try:
            is_left = is_left and _keeps_constants(A.H, precision)
        except NotImplementedError:
            return None
        is_right = is_right and _keeps_constants(A, precision)
    # Far from normality a Rayleigh quotient can have the wrong sign, and lie on a cut.
    means = [(region.left + region.right) / 2] * region.is_bounded + [found.mean, -found.mean]
    mean = next((z for z in means if _has_room_at(problem, z)), None)
    if mean is None or not (is_left or is_right):
        return None
    return Constants(is_right, is_left, found.leak, mean)


def _has_room_at(problem: Problem, sigma: float) -> bool:
    """A spectrum off the real axis may leave no real point to move the null space to."""
    is_regular = all(np.isfinite(term.sampled(np.array([sigma]))[0]) for term in problem.all_terms)
    return is_regular and abs(sigma) > _LEAST_MOVE * problem.norm


def _keeps_constants(A: Operator, dtype: np.dtype) -> bool:
    null = A.null_space()
    return bool(null and (null.vector == 1).all() and not null.is_leaky_in(dtype))


def unsplit(problem: Problem, project: bool) -> str:
    """For a call that has met a singular point: whether the user was counting on a split."""
    if not project or problem.null_space_split or not is_infinite_at_zero(problem):
        return ""
    return (
        ". If A is singular, project=True could not help: it removes only a null space that follows"
        " from A's structure, as when its rows or columns sum to zero"
    )


def _gains(problem: Problem) -> Array | None:
    """Each term's modulus at both ends of the rest of the spectrum, for named poles and logarithms.

    These are largest at an end. An eigenvalue within rounding of zero counts as zero.
    """
    region, terms = problem.facts.region, problem.all_terms
    has_poles = all(term.f.known and np.isinf(term(0.0)) for term in terms)
    if not (problem.hermitian and has_poles):
        return None
    nearest = max(region.left, -region.right, ZERO_SHARE * problem.engine.eps * problem.norm)
    ends = np.array([nearest, problem.norm], complex) * (1 if region.right > 0 else -1)
    return np.abs([[term(ends) for term in row] for row in problem.terms])


class Refusal(Solver):
    """For a job that is too long, unless b lies in the null space and no solver is needed."""

    def __init__(self, reason: ConvergenceError) -> None:
        self.kind, self.message = type(reason), str(reason)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        raise self.kind(self.message)


class AroundNullSpace(Solver):
    """Adds f(0)·Pb to what `solver` makes of b - Pb."""

    def __init__(self, solver: Solver, problem: Problem, project: bool) -> None:
        assert isinstance(problem.engine, NullSpaceEngine)
        self.solver, self.engine, self.terms = solver, problem.engine, problem.terms
        self.project, self.leak_errors = project, self._leak_errors(problem)
        self.gains = _gains(problem)

    def _leak_errors(self, problem: Problem) -> Array:
        """How far f at the true eigenvalues may be from f(0), for each output and source."""
        z = self.engine.leak * problem.norm * np.array([-1.0, 0.0, 1.0])
        values = np.array(
            [[term.sampled(z) if z.any() else z for term in row] for row in self.terms]
        )
        with np.errstate(invalid="ignore"):
            changes = np.abs(values - values[..., 1:2])
        # Row sums that are mere rounding leave the eigenvalue on a branch point at zero, where f is
        # NaN on one side. Larger ones are counted: a shift, or those that `project` overrules.
        is_overruled = not problem.hermitian and is_infinite_at_zero(problem)
        is_overruled = is_overruled and self.engine.leak > float(np.finfo(self.engine.dtype).eps)
        is_counted = self.engine.is_leaky or self.engine.is_shifted or is_overruled
        largest = np.fmax if is_counted else np.maximum
        return np.asarray(np.nan_to_num(largest(changes[..., 0], changes[..., 2]), posinf=0.0))

    def _weights(self, null_norms: list[float], norms: list[float]) -> Array:
        """f(0) for each output and source; zero where it is infinite but not needed."""
        weights = np.array([[term(0.0) for term in row] for row in self.terms])
        present = np.array(null_norms) > ZERO_SHARE * self.engine.eps * np.array(norms)
        for k, j in np.argwhere(~np.isfinite(weights) & present) if not self.project else ():
            raise Singular(
                f"{self.terms[k][j].f.name} is singular at 0, and b has a part in the null space of"
                " A. Pass project=True to project it out"
            )
        return np.where(np.isfinite(weights), weights, 0)

    def _add_null_parts(self, sources: Vectors, values: Vectors, weights: Array) -> None:
        for (k, j), weight in np.ndenumerate(weights):
            self.engine.add_projection(sources[j], values[k], weight)

    def _rejoin(self, sources: Vectors, values: Vectors, weights: Array) -> None:
        for value in values:
            self.engine.project_out(value)
        self._add_null_parts(sources, values, weights)

    def _take_rests(self, sources: Vectors, rests: Vectors) -> Array:
        """Each rest ← b - Pb. Returns their norms."""
        for rest, b in zip(rests, sources, strict=True):
            self.engine.assign(rest, b)
            self.engine.project_out(rest)
        return np.array([self.engine.norm(rest) for rest in rests])

    def _cancelled(
        self, sizes: Array, sources: Vectors, rests: Vectors, values: Vectors, tol: Tolerance
    ) -> Array:
        """The errors from rounding of these sizes in the rests. A solve weighs them if need be."""
        if self.gains is not None:
            least = self.gains.min(axis=2) @ [self.engine.norm(rest) for rest in rests]
            worst = self.gains.max(axis=2) @ sizes
            if (worst <= _ROUGH_RTOL * tol.allowed(least)).all():
                return np.asarray(worst)
        errors = self._noise_errors(sizes, rests, values, tol)
        self._take_rests(sources, rests)
        return errors

    def _noise_errors(self, sizes: Array, work: Vectors, values: Vectors, tol: Tolerance) -> Array:
        """What f makes of noise of these sizes in the sources. It may favour it over the rests."""
        engine, unit = self.engine, sizes.max()
        for seed, (noise, size) in enumerate(zip(work, sizes, strict=True)):
            engine.randomize(noise, seed)
            engine.assign(noise, noise, size / (unit * engine.norm(noise)))
        rough = Tolerance(
            _ROUGH_RTOL, _ROUGH_RTOL * tol.atol / unit, lambda _: tol.report(math.inf)
        )
        try:
            outcome = self.solver.solve(work, values, rough)
            return np.asarray(unit * (outcome.errors + [engine.norm(value) for value in values]))
        finally:
            clear(values)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.engine
        with engine.scratch(len(sources)) as rests:
            norms, null_norms = [engine.norm(b) for b in sources], []
            for rest, b in zip(rests, sources, strict=True):
                rest.fill(0)
                engine.add_projection(b, rest, 1)
                null_norms.append(engine.norm(rest))
            weights, rest_norms = self._weights(null_norms, norms), self._take_rests(sources, rests)
            # If the two parts are orthogonal, the exact one sets a floor under the answer's norm.
            self._add_null_parts(sources, values, weights)
            exact = np.array([engine.norm(value) for value in values])
            tol = replace(tol, atol=_SOLVER_SHARE * float(tol.allowed(exact.min())))
            outcome, cancelled = Outcome(np.zeros(len(values)), Status.BOUND), np.zeros(len(values))
            clear(values)
            try:
                if (rest_norms > summing(engine.eps, BASIS_MASS * np.array(norms))).any():
                    if not engine.is_level and (null_norms > _CANCELLING * rest_norms).any():
                        rounding = engine.eps * np.array(null_norms)
                        cancelled = self._cancelled(rounding, sources, rests, values, tol)
                    outcome = self.solver.solve(rests, values, tol)
            except ConvergenceError:  # no other failure is sure to be on every rank
                self._rejoin(sources, values, weights)
                raise
            self._rejoin(sources, values, weights)
        # Projecting errs in proportion to all of b, however small its part in the null space.
        sizes = np.abs(weights) @ norms if any(null_norms) else exact
        errors = outcome.errors + engine.eps * (sizes + exact) + self.leak_errors @ null_norms
        return outcome._replace(errors=errors + cancelled, norms=None)
