"""The parts of b that are too faint for a Krylov method to see, but that f magnifies.

A Krylov method learns of the spectrum from b alone, and its estimate leaves out every eigenvector
whose share in b is below eps. Together these add at most eps·‖b‖·max |f| over the spectrum. Where
A's bounds allow that to matter, a short run on noise finds how large f really gets.
"""

import math

import numpy as np
import scipy.linalg

from ..core import Array, Factorization, Status, Vectors
from ..core.result import OutOfMatvecs
from ..method import Outcome, Problem, Solver, Term, Tolerance, out_of_matvecs
from .feature_points import breakpoints
from .rounding import RESOLUTION

_FIRST_STEPS, _MOST_STEPS = 10, 1280
_SETTLED = 2  # Lanczos has found the peak once twice the steps raise it by less than this factor.
_SHORT_SOLVE = 20  # Within so few products a solve may have missed either end of the spectrum.


class CountingFaintParts(Solver):
    """Raises the errors that `solver` estimates to what the faint parts of b may add."""

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self.solver, self.problem = solver, problem

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, before = self.problem.engine, self.problem.engine.work.matvecs
        outcome = self.solver.solve(sources, values, tol)
        if outcome.status != Status.ESTIMATE:
            return outcome
        outcome, faint = outcome.with_norms(engine, values), engine.eps * engine.norm(sources[0])
        assert outcome.norms is not None
        possible = self._peaks(self._possible_points(engine.work.matvecs - before <= _SHORT_SOLVE))
        if (faint * possible <= np.maximum(tol.allowed(outcome.norms), outcome.errors)).all():
            return outcome
        try:
            peaks = self._peaks_on_noise([*sources, *values])
        except OutOfMatvecs:  # the answer stands, with the doubt that could not be removed
            peaks = possible
        errors = np.maximum(outcome.errors, faint * peaks)
        # An eigenvalue that rounding cannot tell from a pole may be far nearer to it than that.
        is_unbounded = (peaks >= self._sizes_beside_poles()) & (errors > tol.allowed(outcome.norms))
        return outcome._replace(errors=np.where(is_unbounded, math.inf, errors))

    def _sizes_beside_poles(self) -> Array:
        """Return for each output what `_sizes` gives at a pole of f; infinite if it has none."""

        def size(term: Term) -> float:
            poles = np.array([point for point in breakpoints(term) if np.isinf(term(point))])
            return float(self._sizes(term, poles).min(initial=math.inf))

        return np.array([*map(size, self.problem.all_terms)])

    def _possible_points(self, was_short: bool) -> Array:
        """Sample A's bounds. Without any, decay towards zero is the usual danger."""
        problem, region = self.problem, self.problem.facts.region
        points = [0.0, *(point for term in problem.all_terms for point in breakpoints(term))]
        if region.is_bounded:
            line = np.linspace(region.left, region.right, 33)
            rim = (
                line
                if region.is_real
                else np.add.outer([1j * region.bottom, 1j * region.top], line)
            )
            return region.nearest(np.append(points, rim))
        ends = [-problem.norm, problem.norm] if was_short else []
        return region.nearest(np.array(points + ends))

    def _sizes(self, term: Term, z: Array) -> Array:
        """Return |f|, taken no nearer to a singular point than rounding lets an eigenvalue lie."""
        sizes = np.abs(term.sampled(z))
        resolution = RESOLUTION * self.problem.engine.eps * self.problem.norm
        for point in breakpoints(term):
            beside = np.abs(term.sampled(point + resolution * np.array([-1.0, 1.0])))
            sizes[np.abs(z - point) <= resolution] = np.fmax.reduce(beside)
        return np.asarray(np.nan_to_num(sizes, posinf=math.inf))

    def _peaks(self, z: Array) -> Array:
        return np.array([self._sizes(term, z).max() for term in self.problem.all_terms])

    def _peaks_on_noise(self, reached: Vectors) -> Array:
        """Return the largest |f| at the Ritz values of noise, for each output."""
        problem, engine = self.problem, self.problem.engine
        vectors = 2 if problem.hermitian else int(min(_FIRST_STEPS + 1, problem.spare_vectors))
        with engine.scratch(vectors) as V, np.errstate(all="ignore"):
            self._noise_near(reached, V[0], V[1])
            basis = Factorization(engine, V, short=problem.hermitian)
            basis.start(V[0])
            return self._lanczos_peaks(basis) if problem.hermitian else self._arnoldi_peaks(basis)

    def _noise_near(self, reached: Vectors, noise: Array, work: Array) -> None:
        """Fill the entries where b or an answer is not zero, and their neighbours, with noise.

        Rounding puts nothing elsewhere, so a part of a graph that b never reaches does not count.
        """
        engine = self.problem.engine
        if not engine.remaining:
            raise out_of_matvecs()
        is_reached = np.zeros(engine.size, bool)
        for vector in reached:
            np.logical_or(is_reached, vector, out=is_reached)
        engine.randomize(noise)
        noise *= is_reached
        engine.sweep(noise, work)
        engine.randomize(noise)
        noise *= np.logical_or(is_reached, work, out=is_reached)

    def _lanczos_peaks(self, basis: Factorization) -> Array:
        def peaks_after(steps: int) -> Array:
            _extend(basis, steps)
            T = basis.diagonal[: basis.size], basis.scales[1 : basis.size]
            return self._peaks(scipy.linalg.eigvalsh_tridiagonal(*T))

        former, peaks = peaks_after(_FIRST_STEPS // 2), peaks_after(_FIRST_STEPS)
        # Beside a singular point, only an eigenvalue that is isolated there can have been missed.
        if any(map(breakpoints, self.problem.all_terms)):
            return peaks
        while not (
            (peaks < _SETTLED * former).all() or basis.exhausted or basis.size >= _MOST_STEPS
        ):
            former, peaks = peaks, peaks_after(2 * basis.size)
        return peaks

    def _arnoldi_peaks(self, basis: Factorization) -> Array:
        """A Ritz value may lie outside the spectrum, so take the least |f| within its residual."""
        _extend(basis, len(basis.V) - 1)
        ritz, vectors = np.linalg.eig(basis.H)
        around = ritz + np.outer([0, 1, -1, 1j, -1j], basis.coupling * np.abs(vectors[-1]))
        terms = self.problem.all_terms
        return np.array([self._sizes(term, around).min(axis=0).max() for term in terms])


def _extend(basis: Factorization, steps: int) -> None:
    basis.extend(steps)
    if basis.size < steps and not basis.exhausted:
        raise out_of_matvecs()
