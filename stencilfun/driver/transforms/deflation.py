"""Splitting off a known null space: f(A)b = f(0)·Pb + f(A)(b - Pb), with P its projector.

The inner problem is that for b - Pb. Its operator is A + σP, so that what rounding brings back of
the null space lies at σ, amid the rest of the spectrum, and not at a singularity of f.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...control.budget import null_space_vectors
from ...control.rounding import BASIS_MODULI, summation_error
from ...control.transform import InnerSolve, Reduction, Transform
from ...core import Array, ConvergenceError, Region, Vectors
from ...core.nullspace import NullSpace, NullSpaceEngine
from ...core.zero_thresholds import ZERO_SHARE
from ...method import Problem, Singular, Tolerance, clear
from ..null_finder import is_infinite_at_zero, with_null_space_moved

_CANCELLING = 4
"""Up to this ‖Pb‖/‖b - Pb‖, the inner solver's allowance for rounding covers the subtraction."""
_ROUGH_RTOL = 1 / 16
"""The tolerance of a solve that only measures an error, and the share of the tolerance below which
an error needs no measuring."""


@dataclass
class _Split(Reduction):
    """The reduction of one set of sources, with what the later steps need to know of them."""

    values_at_zero: Array = field(kw_only=True)
    """f(0) for each output and source; zero where it is infinite and the user has it dropped."""
    errors: Array = field(kw_only=True)


class Deflation(Transform):
    """Deflates the null `space`. If f(0) is infinite, `project` drops Pb instead of raising.

    `sigma` is where the null space is moved to. By default it is the middle of A's bounds.
    """

    held_vectors = 3  # These are the right and left null vectors, and the numbers of the parts.
    may_need_no_solve = True

    def __init__(
        self, outer: Problem, space: NullSpace, sigma: float | None, project: bool
    ) -> None:
        region = _beyond_gap(outer.facts.region, space.gap)
        if sigma is None:
            sigma = (region.left + region.right) / 2 or region.right / 2
        smaller = outer.part(outer.terms, held=null_space_vectors(outer))
        smaller = replace(smaller, facts=replace(outer.facts, region=region))
        self.outer, self.inner = outer, with_null_space_moved(smaller, space, sigma)
        assert isinstance(self.inner.engine, NullSpaceEngine)
        self.engine, self.project = self.inner.engine, project
        self.scratch = len(outer.terms[0])
        self._eigenvalue_errors = self._changes_at_true_eigenvalue()
        self._moduli_at_ends = _moduli_at_ends(self.inner)

    def _changes_at_true_eigenvalue(self) -> Array:
        """Return how far f may be from f(0) at the eigenvalue that is taken for zero.

        The result has a row for each output and a column for each source.
        """
        problem, engine = self.inner, self.engine
        z = engine.defect * problem.norm * np.array([-1.0, 0.0, 1.0])
        values = np.array([[t.sampled(z) if z.any() else z for t in row] for row in problem.terms])
        with np.errstate(invalid="ignore"):
            changes = np.abs(values - values[..., 1:2])
        # At a branch point f is NaN on one side. If the row sums are mere rounding, the eigenvalue
        # is meant to be zero, and that NaN cancels the error. Larger sums are counted on the side
        # where f has a value: they may be a shift, or be overruled by `project`.
        is_overruled = not problem.hermitian and is_infinite_at_zero(problem)
        is_overruled = is_overruled and engine.defect > engine.precision.eps
        is_counted = engine.has_defect or engine.is_shifted or is_overruled
        larger = np.fmax if is_counted else np.maximum
        return np.asarray(np.nan_to_num(larger(changes[..., 0], changes[..., 2]), posinf=0.0))

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        engine, rests = self.engine, work
        norms = np.array([engine.norm(b) for b in sources])
        clear(work)
        for b, null_part in zip(sources, work, strict=True):
            engine.add_projection(b, null_part, 1)
        null_norms = np.array([engine.norm(null_part) for null_part in work])
        at_zero = self._values_at_zero(null_norms > ZERO_SHARE * engine.eps * norms)
        rest_norms = self._take_rests(sources, rests)

        # If the two parts are orthogonal, the known one sets a floor under the answer's norm.
        self._add_null_parts(sources, values, at_zero)
        known_norms = np.array([engine.norm(value) for value in values])
        least_norm = float(known_norms.min())
        clear(values)

        # Projecting errs in proportion to all of b, however small its part in the null space.
        projected = np.abs(at_zero) @ norms if null_norms.any() else known_norms
        errors = engine.eps * (projected + known_norms) + self._eigenvalue_errors @ null_norms
        if not (rest_norms > summation_error(engine.eps, BASIS_MODULI * norms)).any():
            rests = []  # b lies in the null space, but for rounding.
        elif not engine.is_piecewise_constant and (null_norms > _CANCELLING * rest_norms).any():
            tol = replace(tol, atol=tol.at(least_norm))
            errors += self._cancellation(
                engine.eps * null_norms, sources, rests, values, tol, solve
            )
        return _Split(rests, values, 1.0, least_norm, values_at_zero=at_zero, errors=errors)

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        assert isinstance(reduction, _Split)
        for value in values:
            self.engine.project_out(value)
        self._add_null_parts(sources, values, reduction.values_at_zero)

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        assert isinstance(reduction, _Split)
        return reduction.errors

    def _values_at_zero(self, has_null_part: Array) -> Array:
        """Return f(0) for each output and source, with zero where it is infinite but not needed."""
        terms = self.outer.terms
        at_zero = np.array([[term(0.0) for term in row] for row in terms])
        undefined = np.argwhere(~np.isfinite(at_zero) & has_null_part)
        if len(undefined) and not self.project:
            output, source = undefined[0]
            raise Singular(
                f"{terms[output][source].f.name} is singular at 0, and b has a part in the null"
                " space of A. Pass project=True to project it out"
            )
        return np.where(np.isfinite(at_zero), at_zero, 0)

    def _add_null_parts(self, sources: Vectors, values: Vectors, at_zero: Array) -> None:
        for (output, source), factor in np.ndenumerate(at_zero):
            self.engine.add_projection(sources[source], values[output], factor)

    def _take_rests(self, sources: Vectors, rests: Vectors) -> Array:
        """Set each rest to b - Pb, and return their norms."""
        for rest, b in zip(rests, sources, strict=True):
            self.engine.assign(rest, b)
            self.engine.project_out(rest)
        return np.array([self.engine.norm(rest) for rest in rests])

    def _cancellation(
        self, sizes: Array, sources: Vectors, rests: Vectors, values: Vectors,
        tol: Tolerance, solve: InnerSolve,
    ) -> Array:  # fmt: skip
        """Return what f(A) makes of rounding errors of these `sizes` in the differences b - Pb.

        f may magnify them far more than it does the rests. Unless the worst case is negligible, a
        solve with random vectors measures that. It borrows `rests` and `values`.
        """
        engine, moduli = self.engine, self._moduli_at_ends
        if moduli is not None:
            least_answers = moduli.min(axis=2) @ [engine.norm(rest) for rest in rests]
            worst = moduli.max(axis=2) @ sizes
            if (worst <= _ROUGH_RTOL * tol.allowed(least_answers)).all():
                return np.asarray(worst)
        unit = sizes.max()
        for seed, (random, size) in enumerate(zip(rests, sizes, strict=True)):
            engine.randomize(random, seed)
            engine.assign(random, random, size / (unit * engine.norm(random)))
        rough = Tolerance(
            _ROUGH_RTOL, _ROUGH_RTOL * tol.atol / unit, lambda _: tol.report(math.inf)
        )
        try:
            outcome = solve(rests, values, rough)
        except ConvergenceError:  # The partial result is then the part that is known.
            clear(values)
            self._add_null_parts(sources, values, self._values_at_zero(np.zeros(1, bool)))
            raise
        clear(values)
        self._take_rests(sources, rests)
        assert outcome.norms is not None
        return np.asarray(unit * (outcome.errors + outcome.norms))


def _beyond_gap(region: Region, gap: float) -> Region:
    """Return the bounds of a semidefinite A less the `gap` beside zero; any others as they are."""
    if region.is_real and region.left >= 0:
        return Region.real(max(region.left, gap), max(region.right, gap))
    if region.is_real and region.right <= 0:
        return Region.real(min(region.left, -gap), min(region.right, -gap))
    return region


def _moduli_at_ends(problem: Problem) -> Array | None:
    """Return each term's modulus at both ends of the deflated spectrum, along a last axis.

    That bounds it only for a Hermitian A and named poles and logarithms; otherwise return None. An
    end within rounding of zero is taken to lie at that distance.
    """
    region = problem.facts.region
    have_poles = all(term.f.known and np.isinf(term(0.0)) for term in problem.all_terms)
    if not (problem.hermitian and have_poles):
        return None
    nearest = max(region.left, -region.right, ZERO_SHARE * problem.engine.eps * problem.norm)
    ends = np.array([nearest, problem.norm], complex) * (1 if region.right > 0 else -1)
    return np.abs([[term(ends) for term in row] for row in problem.terms])
