"""Splits off a known null space: f(A)b = f(0)·Pb + f(A)(b - Pb), with P the projector on it.

We call Pb the *null part* of b, and b - Pb the *remainder*. The *outer* problem is f(A)b, and the
*inner* one is that for the remainder. Its operator is A + σP, which acts on the remainder as A
does. Whatever rounding errors put back into the null space then has the eigenvalue σ, amid the rest
of the spectrum, and not 0, where f may be singular.

In general there are several input vectors b (the *sources*) and several *outputs*, held in
`values`. Each output is a sum with one *term* weight·f(tA)b for each source. Tables of numbers have
a row for each output and a column for each source.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...control.budget import null_space_vectors
from ...control.rounding import BASIS_NORM_SUM, summation_error
from ...control.transform import InnerSolve, Reduction, Transform
from ...core import Array, ConvergenceError, Region, Vectors
from ...core.nullspace import NullSpace, NullSpaceEngine
from ...core.zero_thresholds import ZERO_EIGENVALUE, ZERO_SHARE
from ...method import Problem, Singular, Tolerance, clear
from ..null_finder import is_infinite_at_zero, with_null_space_moved

_HARMLESS_CANCELLATION = 4
"""Up to this ‖Pb‖/‖b - Pb‖, the rounding error that the inner solver reports also covers that of
the subtraction b - Pb."""
_NEGLIGIBLE_SHARE = 1 / 16
"""If the worst-case error of the subtraction is below this share of the tolerance, it is added to
the error as it is, and not measured."""
_MEASURING_RTOL = 1 / 16
"""A solve that only measures the size of an error needs no more than this relative accuracy."""


@dataclass
class _Split(Reduction):
    """The inner problem's vectors for one solve, with what `backward` and `added_errors` need."""

    values_at_zero: Array = field(kw_only=True)
    """The table of the terms' values at 0, with zero in place of a value that is not finite."""
    errors: Array = field(kw_only=True)
    """The error that the deflation adds to each output."""


class Deflation(Transform):
    """Deflates the null `space`. If f(0) is infinite, `project` drops Pb instead of raising.

    `sigma` is σ. If it is None, σ is the middle of the bounds on A's other eigenvalues, or half
    their right end if that middle is zero.
    """

    held_vectors = 3
    """Between calls it holds the right and left null vectors, and an array that says to which
    connected component of A's graph each unknown belongs."""
    may_need_no_solve = True
    """A b that lies in the null space needs no inner solve."""

    def __init__(
        self, outer: Problem, space: NullSpace, sigma: float | None, project: bool
    ) -> None:
        region = _without_gap(outer.facts.region, space.gap)
        if sigma is None:
            sigma = (region.left + region.right) / 2 or region.right / 2
        narrowed = outer.part(outer.terms, held=null_space_vectors(outer))
        narrowed = replace(narrowed, facts=replace(outer.facts, region=region))
        self.outer, self.inner = outer, with_null_space_moved(narrowed, space, sigma)
        assert isinstance(self.inner.engine, NullSpaceEngine)
        self.engine, self.project = self.inner.engine, project
        self.scratch = len(outer.terms[0])  # Each source needs a vector for its remainder.
        self._eigenvalue_errors = self._changes_at_true_eigenvalue()
        self._moduli_at_ends = _moduli_at_ends(self.inner)

    def _changes_at_true_eigenvalue(self) -> Array:
        """Return the table of |f(λ) - f(0)|, where λ is the eigenvalue that is taken for zero.

        If A's rows sum to zero only approximately, |λ| = `engine.defect`·‖A‖. Its sign is unknown,
        so the one that gives the larger change counts. An infinite change belongs to a pole at 0,
        whose part of b is dropped, and counts as zero.
        """
        problem, engine = self.inner, self.engine
        z = engine.defect * problem.norm * np.array([-1.0, 0.0, 1.0])
        if not z.any():
            return np.zeros((len(problem.terms), len(problem.terms[0])))
        # The last axis of `values` runs over z = -|λ|, 0 and |λ|.
        values = np.array([[term.sampled(z) for term in row] for row in problem.terms])
        with np.errstate(invalid="ignore"):
            below, above = (np.abs(values[..., side] - values[..., 1]) for side in (0, 2))
        changes = np.fmax(below, above)  # This ignores a side on which f is undefined.
        # If f has a branch point at 0, as √z has, even a λ of rounding size would change it much.
        # That counts only if λ may really be non-zero. Row sums that are mere rounding errors are
        # taken to mean λ = 0 exactly. A non-Hermitian A with an infinite f(0) gets here only with
        # the user's `project`, under which its row sums have had a looser test.
        had_loose_test = not problem.hermitian and is_infinite_at_zero(problem)
        may_be_nonzero = (
            engine.row_sums_exceed_rounding
            or engine.is_shifted
            or (had_loose_test and engine.defect > engine.precision.eps)
        )
        if not may_be_nonzero:
            changes[np.isnan(below) | np.isnan(above)] = 0
        return np.asarray(np.nan_to_num(changes, posinf=0.0))

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        """Write the remainders into `work`, as the inner sources, and estimate the added errors."""
        engine, remainders = self.engine, work
        norms = np.array([engine.norm(b) for b in sources])
        # `work` first holds the null parts, only to get their norms.
        clear(work)
        for b, null_part in zip(sources, work, strict=True):
            engine.add_projection(b, null_part, 1)
        null_norms = np.array([engine.norm(null_part) for null_part in work])
        has_null_part = null_norms > ZERO_SHARE * engine.eps * norms  # Less may be mere rounding.
        at_zero = self._values_at_zero(has_null_part)
        remainder_norms = self._write_remainders(sources, remainders)

        # If P is an orthogonal projector, the known part's norm ‖f(0)·Pb‖ is at most the answer's.
        # For an oblique P it is only an estimate, and a retry mends a tolerance that was too loose.
        self._add_null_parts(sources, values, at_zero)
        known_norms = np.array([engine.norm(value) for value in values])
        least_norm = float(known_norms.min())
        clear(values)

        # Computing f(0)·Pb errs by eps·|f(0)|·‖b‖, however small Pb is, unless Pb is exactly zero.
        projection_scales = np.abs(at_zero) @ norms if null_norms.any() else 0
        errors = (
            engine.eps * (projection_scales + known_norms) + self._eigenvalue_errors @ null_norms
        )
        rounding_levels = summation_error(engine.eps, BASIS_NORM_SUM * norms)
        has_cancellation = (null_norms > _HARMLESS_CANCELLATION * remainder_norms).any()
        if not (remainder_norms > rounding_levels).any():
            remainders = []  # b lies in the null space to rounding, so there is no inner solve.
        elif has_cancellation and not engine.is_piecewise_constant:
            # Subtracting a constant from nearby numbers is exact, but any other Pb loses digits.
            tol = replace(tol, atol=tol.at(least_norm))
            errors += self._cancellation_errors(
                engine.eps * null_norms, sources, remainders, values, at_zero, tol, solve
            )
        return _Split(
            remainders, values, least_norm=least_norm, values_at_zero=at_zero, errors=errors
        )

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        """Replace each inner answer x by x - Px + f(0)·Pb."""
        assert isinstance(reduction, _Split)
        for value in values:
            self.engine.project_out(value)
        self._add_null_parts(sources, values, reduction.values_at_zero)

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        assert isinstance(reduction, _Split)
        return reduction.errors

    def _values_at_zero(self, has_null_part: Array) -> Array:
        """Return the table of the terms' values at 0, with zero in place of one that is not finite.

        Raise `Singular` if such a value belongs to a source that `has_null_part`, unless the user
        has set `project`.
        """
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
        """Add f(0)·Pb to each output, for each source b. `at_zero` is the table of the f(0)."""
        for (output, source), factor in np.ndenumerate(at_zero):
            self.engine.add_projection(sources[source], values[output], factor)

    def _write_remainders(self, sources: Vectors, remainders: Vectors) -> Array:
        """Set each remainder to b - Pb, and return their norms."""
        for remainder, b in zip(remainders, sources, strict=True):
            self.engine.assign(remainder, b)
            self.engine.project_out(remainder)
        return np.array([self.engine.norm(remainder) for remainder in remainders])

    def _cancellation_errors(
        self, rounding_norms: Array, sources: Vectors, remainders: Vectors, values: Vectors,
        at_zero: Array, tol: Tolerance, solve: InnerSolve,
    ) -> Array:  # fmt: skip
        """Estimate ‖f(A)e‖ for each output, where e is the rounding error in the remainder b - Pb.

        `rounding_norms` has ‖e‖ for each source. f(A) may magnify e far more than it does the
        remainder. If the worst case max |f|·‖e‖ is known and negligible, it is returned. Otherwise
        the inner problem is solved for a random e. That solve borrows `remainders` and `values`,
        and they are restored afterwards.
        """
        engine, moduli = self.engine, self._moduli_at_ends
        if moduli is not None:
            least_answer_norms = moduli.min(axis=2) @ [
                engine.norm(remainder) for remainder in remainders
            ]
            worst = moduli.max(axis=2) @ rounding_norms
            if (worst <= _NEGLIGIBLE_SHARE * tol.allowed(least_answer_norms)).all():
                return np.asarray(worst)
        # The random vectors are e/unit, so that the largest has norm 1.
        unit = rounding_norms.max()
        for seed, (random, rounding_norm) in enumerate(
            zip(remainders, rounding_norms, strict=True)
        ):
            engine.randomize(random, seed)
            engine.assign(random, random, rounding_norm / (unit * engine.norm(random)))
        # Progress is reported with an unknown error, since this solve is not for the user's b.
        loose_tol = Tolerance(
            _MEASURING_RTOL, _MEASURING_RTOL * tol.atol / unit, lambda _: tol.report(math.inf)
        )
        try:
            outcome = solve(remainders, values, loose_tol)
        except ConvergenceError:
            clear(values)
            self._add_null_parts(sources, values, at_zero)  # This is the partial result.
            raise
        clear(values)
        self._write_remainders(sources, remainders)
        assert outcome.norms is not None
        return np.asarray(unit * (outcome.errors + outcome.norms))


def _without_gap(region: Region, gap: float) -> Region:
    """Return bounds on the non-zero eigenvalues, given that none is closer to zero than `gap`.

    Only the bounds of a semidefinite A can be narrowed. Any others are returned as they are.
    """
    if region.is_real and region.left >= 0:
        return Region.real(max(region.left, gap), max(region.right, gap))
    if region.is_real and region.right <= 0:
        return Region.real(min(region.left, -gap), min(region.right, -gap))
    return region


def _moduli_at_ends(problem: Problem) -> Array | None:
    """Return the table of |f| at both ends of the non-zero spectrum, which make a last axis.

    Return None unless A is Hermitian and each f is a named function that is infinite at 0, such as
    a negative power. The larger value is then max |f|. The smaller is min |f|, except for a
    logarithm on an interval around 1, where it serves as a typical size. The end nearer to zero is
    taken to be at least `ZERO_EIGENVALUE`·eps·‖A‖ from it.
    """
    region = problem.facts.region
    are_infinite_at_zero = all(term.f.known and np.isinf(term(0.0)) for term in problem.all_terms)
    if not (problem.hermitian and are_infinite_at_zero):
        return None
    nearest = max(region.left, -region.right, ZERO_EIGENVALUE * problem.engine.eps * problem.norm)
    ends = np.array([nearest, problem.norm], complex) * (1 if region.right > 0 else -1)
    return np.abs([[term(ends) for term in row] for row in problem.terms])
