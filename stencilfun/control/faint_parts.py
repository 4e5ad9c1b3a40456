"""The error from components of b that f magnifies, but that a Krylov method cannot see.

A Krylov method learns about the spectrum from b alone, and its error estimate ignores every
eigenvector whose component in b is below eps·‖b‖. We call these components the faint parts of b.
Together they add at most eps·‖b‖·max |f(λ)| to the error, where λ runs over the eigenvalues of A.

That matters if the answer is far smaller than ‖b‖·max |f|, as after strong decay. We first take the
maximum over A's known bounds, which needs no products. Only if the result exceeds the tolerance
does a short Krylov run from a random vector estimate the maximum over the actual spectrum.

There is one b, `sources[0]`, but there may be several *outputs*, each with its own *term*
z ↦ weight·f(tz). Here f stands for the whole term. Its *breakpoints* are the real z at which it has
a pole, a jump or the end of a branch cut. A *product* is one application of A to a vector.
"""

import math

import numpy as np
import scipy.linalg

from ..core import Array, Factorization, Status, Vectors
from ..core.result import OutOfProducts
from ..core.zero_thresholds import RESOLUTION
from ..method import Outcome, Problem, Solver, Term, Tolerance, out_of_products
from .feature_points import breakpoints

_FIRST_STEPS = 10
"""The run from a random vector takes this many steps, which reveal an isolated eigenvalue."""
_MOST_STEPS = 1280
"""For Hermitian A the number of steps is then doubled, up to this limit."""
_CONVERGED_RATIO = 2
"""The doubling stops once it raises max |f| at the Ritz values by less than this factor."""
_SHORT_SOLVE_PRODUCTS = 20
"""A solve that took at most this many products may have missed either end of the spectrum."""
_EDGE_POINTS = 33
"""f is sampled at this many points of each horizontal edge of A's bounds."""


class CountingFaintParts(Solver):
    """A wrapper that raises a solver's error estimates to at least eps·‖b‖·max |f(λ)|.

    It does so only where that could exceed the tolerance, and never changes the answers. An error
    with the status "bound" already covers the whole spectrum, and is left as it is.
    """

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self.solver, self.problem = solver, problem

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.problem.engine
        matvecs_before = engine.work.matvecs
        outcome = self.solver.solve(sources, values, tol)
        if outcome.status != Status.ESTIMATE:
            return outcome
        outcome = outcome.with_norms(engine, values)
        assert outcome.norms is not None
        allowed = tol.allowed(outcome.norms)
        faint_norm = engine.eps * engine.norm(sources[0])
        was_short = engine.work.matvecs - matvecs_before <= _SHORT_SOLVE_PRODUCTS
        worst_case_maxima = self._maxima(self._possible_eigenvalues(was_short))
        if (faint_norm * worst_case_maxima <= np.maximum(allowed, outcome.errors)).all():
            return outcome
        try:
            maxima = self._maxima_on_spectrum([*sources, *values])
        except OutOfProducts:  # The answer is still returned, with the pessimistic error.
            maxima = worst_case_maxima
        errors = np.maximum(outcome.errors, faint_norm * maxima)
        # If an eigenvalue is within rounding of a pole, |f| may be arbitrarily large there.
        is_unbounded = (maxima >= self._moduli_beside_poles()) & (errors > allowed)
        return outcome._replace(errors=np.where(is_unbounded, math.inf, errors))

    def _moduli_beside_poles(self) -> Array:
        """Return, for each output, |f| at rounding distance from a pole; infinity if f has no pole.

        If f has several poles, the least of these values is returned.
        """

        def least_modulus(term: Term) -> float:
            poles = np.array([point for point in breakpoints(term) if np.isinf(term(point))])
            return float(self._moduli(term, poles).min(initial=math.inf))

        return np.array([*map(least_modulus, self.problem.all_terms)])

    def _possible_eigenvalues(self, was_short: bool) -> Array:
        """Return the points that may be eigenvalues and at which |f| is likely to be largest.

        They always include zero, where a decaying exponential is largest, and f's singular points.
        If A's region is bounded, its top and bottom edges are sampled too. If not, ±‖A‖ are added
        after a solve that `was_short`. Points outside the region are moved to the nearest in it.
        """
        problem, region = self.problem, self.problem.facts.region
        points = [0.0, *(point for term in problem.all_terms for point in breakpoints(term))]
        if region.is_bounded:
            real_parts = np.linspace(region.left, region.right, _EDGE_POINTS)
            edges = (
                real_parts
                if region.is_real
                else np.add.outer([1j * region.bottom, 1j * region.top], real_parts)
            )
            return region.nearest(np.append(points, edges))
        ends = [-problem.norm, problem.norm] if was_short else []
        return region.nearest(np.array(points + ends))

    def _moduli(self, term: Term, z: Array) -> Array:
        """Return |f(z)|, with zero where f is undefined.

        Rounding cannot locate an eigenvalue more closely than a few eps·‖A‖. So for a z within that
        distance of a singular point, f is evaluated at that distance from the point instead.
        """
        moduli = np.abs(term.sampled(z))
        resolution = RESOLUTION * self.problem.engine.eps * self.problem.norm
        for point in breakpoints(term):
            beside = np.abs(term.sampled(point + resolution * np.array([-1.0, 1.0])))
            moduli[np.abs(z - point) <= resolution] = np.fmax.reduce(beside)
        return np.asarray(np.nan_to_num(moduli, posinf=math.inf))

    def _maxima(self, z: Array) -> Array:
        """Return, for each output, the largest |f| over the points z."""
        return np.array([self._moduli(term, z).max() for term in self.problem.all_terms])

    def _maxima_on_spectrum(self, vectors_in_use: Vectors) -> Array:
        """Estimate max |f(λ)| for each output, from the Ritz values of a random vector."""
        problem, engine = self.problem, self.problem.engine
        # Only Ritz values are needed, so Lanczos's short recurrence can work in two vectors.
        vector_count = 2 if problem.hermitian else int(min(_FIRST_STEPS + 1, problem.spare_vectors))
        with engine.scratch(vector_count) as V, np.errstate(all="ignore"):
            self._randomize_near(vectors_in_use, V[0], V[1])
            basis = Factorization(engine, V, short=problem.hermitian)
            basis.start(V[0])
            return self._lanczos_maxima(basis) if problem.hermitian else self._arnoldi_maxima(basis)

    def _randomize_near(self, vectors_in_use: Vectors, random: Array, work: Array) -> None:
        """Make `random` a random vector on the support of `vectors_in_use` and its neighbours.

        Those vectors are b and the answers, and the neighbours are the entries that one product
        with A reaches. The solve has made no rounding errors elsewhere, so eigenvalues that belong
        to a part of a graph which b never reaches must not count. `work` is overwritten.
        """
        engine = self.problem.engine
        if not engine.remaining:
            raise out_of_products()
        is_reached = np.zeros(engine.size, bool)
        for vector in vectors_in_use:
            np.logical_or(is_reached, vector, out=is_reached)
        engine.randomize(random)
        random *= is_reached
        engine.sweep(random, work)  # work ← A·random, which is non-zero on the neighbours too.
        engine.randomize(random)
        random *= np.logical_or(is_reached, work, out=is_reached)

    def _lanczos_maxima(self, basis: Factorization) -> Array:
        """Return max |f| at the Ritz values for each output, from enough steps to converge."""

        def maxima_after(steps: int) -> Array:
            _extend_or_raise(basis, steps)
            diagonal, off_diagonal = basis.diagonal[: basis.size], basis.scales[1 : basis.size]
            return self._maxima(scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal))

        previous, maxima = maxima_after(_FIRST_STEPS // 2), maxima_after(_FIRST_STEPS)
        # If f has a singular point, the solve can have missed only an isolated eigenvalue near it,
        # and the first steps would have found that.
        if any(map(breakpoints, self.problem.all_terms)):
            return maxima
        while not (
            (maxima < _CONVERGED_RATIO * previous).all()
            or basis.exhausted
            or basis.size >= _MOST_STEPS
        ):
            previous, maxima = maxima, maxima_after(2 * basis.size)
        return maxima

    def _arnoldi_maxima(self, basis: Factorization) -> Array:
        """Return max |f| near the Ritz values of a non-Hermitian A, for each output.

        Such a Ritz value may lie outside the spectrum, where |f| can be far larger. So each one
        counts with the least |f| at five points of the disc whose radius is its residual.
        """
        _extend_or_raise(basis, len(basis.V) - 1)
        ritz, vectors = np.linalg.eig(basis.H)
        residuals = basis.coupling * np.abs(vectors[-1])
        disc_points = ritz + np.outer([0, 1, -1, 1j, -1j], residuals)
        terms = self.problem.all_terms
        return np.array([self._moduli(term, disc_points).min(axis=0).max() for term in terms])


def _extend_or_raise(basis: Factorization, steps: int) -> None:
    """Extend the basis to `steps` steps, and raise `OutOfProducts` if the products run out."""
    basis.extend(steps)
    if basis.size < steps and not basis.exhausted:
        raise out_of_products()
