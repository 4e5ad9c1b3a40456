"""Any function of a Kronecker sum with normal axes, by f(A)b = Q f(Λ) Qᴴ b.

The eigenvalues are never stored all at once. They are formed slab by slab, and f is applied to them
between the forward and the backward transform along the last axis.
"""

import contextlib
import itertools
import math
import threading
from functools import partial, reduce

import numpy as np

from ..control.feature_points import breakpoints
from ..core import EPS, Array, Region, Status, Vectors
from ..core.zero_thresholds import RESOLUTION
from ..eigenbasis import Eigenbasis, Slab, TransformPlan, eigenvector_errors
from ..functions.branched import Power
from ..method import Outcome, Problem, Solver, Term, Tolerance, overflow, singular

_FULL_RELATIVE_ACCURACY = 4 * EPS
"""An eigenvalue with at most this relative error is as good as correctly rounded."""
_HUGE = 1e100
"""A function that exceeds this value is taken to be overflowing, and not to be near a pole."""


class Diagonalised(Solver):
    """Computes sums of terms f(tA)b in the eigenbasis of A, within the outputs."""

    def __init__(self, problem: Problem, plan: TransformPlan) -> None:
        self._problem, self._engine = problem, problem.engine
        self._basis = basis = Eigenbasis.with_line_slabs(plan, self._engine.dtype)
        eigenvalues, errors = basis.eigenvalues, basis.eigenvalue_errors
        if _has_unproven_zero(problem, eigenvalues):
            errors[0] += RESOLUTION * EPS * problem.norm
        has_one_sign = any(all((sign * v.real >= 0).all() for v in eigenvalues) for sign in (1, -1))
        self._has_relative_accuracy = has_one_sign and all(
            np.isrealobj(v) and (e <= _FULL_RELATIVE_ACCURACY * np.abs(v)).all()
            for v, e in zip(eigenvalues, errors, strict=True)
        )
        """The flag says that every eigenvalue of A is real and known to nearly all its digits."""
        self._lock_for_callables = threading.Lock()
        self._vector_errors: dict[Term, list[Array]] = {}
        """The table is empty if all eigenvectors have closed forms."""
        if not all(axis.sinusoids for axis in plan.A.axes):
            self._vector_errors = {
                term: self._errors_from_eigenvectors(term, plan) for term in problem.all_terms
            }

    def _errors_from_eigenvectors(self, term: Term, plan: TransformPlan) -> list[Array]:
        """Return the term's error from computed eigenvectors, for a unit of each coefficient.

        The result is laid out like `Eigenbasis.eigenvalues`. For each axis, the term is sampled
        with all other axes at their lowest eigenvalue, and again at their highest.
        """
        shift, *by_axis = self._basis.eigenvalues
        _, *bounds = self._basis.eigenvalue_errors
        errors = [np.zeros(len(values)) for values in by_axis]
        numerical_axes = [a for a, axis in enumerate(plan.A.axes) if not axis.sinusoids]
        unrotate = np.conj(np.sign(plan.A.scale))  # A complex scale has rotated the spectra.
        for a, find_end in itertools.product(numerical_axes, (np.argmin, np.argmax)):
            ends = [int(find_end((unrotate * values).real)) for values in by_axis]
            other_axes = sum(values[ends[k]] for k, values in enumerate(by_axis) if k != a)
            y = term.sampled(by_axis[a] + other_axes + shift)
            y = np.where(np.isfinite(y), y, 0)
            errors[a] = np.maximum(errors[a], eigenvector_errors(by_axis[a], bounds[a], y, ends[a]))
        return [np.zeros(1), *errors]

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, basis = self._engine, self._basis
        errors = np.zeros(len(values))
        report_progress = partial(tol.report, math.inf)
        nonzero_sources = [(j, norm) for j, b in enumerate(sources) if (norm := engine.norm(b))]
        with engine.scratch(len(nonzero_sources) > 1) as spare:
            for j, norm in nonzero_sources:
                # The first source can be transformed within the last output, which is still free.
                is_first = j == nonzero_sources[0][0]
                target = values[-1] if is_first else spare[0]
                x = basis.forward_outer(sources[j], target, report_progress)
                peaks, eigenpair_errors = self._apply_terms(j, x, values, is_first)
                # The terms magnify the rounding errors of the forward transform.
                errors += basis.rounding * peaks * norm + eigenpair_errors
        for value in values:
            basis.backward_outer(value, value, report_progress)
        norms = np.array([engine.norm(value) for value in values])
        errors += basis.rounding * norms
        tol.report(float(errors.max()))
        return Outcome(errors, Status.BOUND, norms=norms)

    def _apply_terms(
        self, j: int, x: Array, values: Vectors, overwrites: bool
    ) -> tuple[Array, Array]:
        """Add the terms of source j to all outputs, or store them there if `overwrites` is set.

        x holds the source, and `values` the outputs, both transformed along the outer axes only.
        Return for each output the largest modulus of its term on the spectrum, and the error that
        the computed eigenpairs cause.
        """
        basis = self._basis

        def work(slab: Slab) -> list[tuple[float, float]]:
            coefficients = basis.forward_inner(x[slab.points])
            z = _sums_on_slab(basis.eigenvalues, slab)
            peaks_and_errors = []
            for row, value in zip(self._problem.terms, values, strict=True):
                factors, peak, uncertainty = self._factors(row[j], z, slab)
                is_last_use = uncertainty is None and value is values[-1]
                out = coefficients if is_last_use else None
                result = basis.backward_inner(
                    np.multiply(coefficients, factors, out, dtype=x.dtype)
                )
                target = value[slab.points].reshape(result.shape)
                target[...] = result if overwrites else target + result
                error_over_peak = 0.0  # Dividing by the peak keeps the squares from overflowing.
                if uncertainty is not None:
                    error_over_peak = float(
                        np.linalg.norm(uncertainty / (peak or 1) * coefficients)
                    )
                peaks_and_errors.append((peak, error_over_peak))
            return peaks_and_errors

        with np.errstate(all="ignore"):  # `_evaluate` reports overflow and singularities.
            by_slab = basis.map_slabs(work)
        peaks, errors_over_peaks = np.array(by_slab).T
        return peaks.max(axis=1), np.hypot.reduce(peaks * errors_over_peaks, axis=1)

    def _factors(self, term: Term, z: Array, slab: Slab) -> tuple[Array, float, Array | None]:
        """Return the term at the slab's eigenvalues z, its largest modulus, and its uncertainty.

        The uncertainty is how far the errors of the eigenpairs can change each value. It is None if
        that is no more than rounding.
        """
        is_deflated = self._problem.null_space_split
        if self._has_relative_accuracy and isinstance(term.f, Power) and abs(term.f.alpha) <= 2:
            # A small power has about the same relative error as z itself.
            return *self._evaluate(term, z, is_deflated and z == 0), None
        errors = _sums_on_slab(self._basis.eigenvalue_errors, slab)
        # Only exact zeros have been split off, and not eigenvalues that are too small to resolve.
        is_removed = is_deflated and (z == 0) & (errors == 0)
        if not self._has_relative_accuracy:
            z = np.where(np.abs(z) <= errors, 0, z)
        factors, peak = self._evaluate(term, z, is_removed)
        with self._lock_for(term):
            uncertainty = np.abs(term(z + errors) - factors)
            # A jump or a branch cut may show on one side only.
            if term.f.singularities or not term.f.known:
                uncertainty = np.fmax(uncertainty, np.abs(term(z - errors) - factors))
        if self._vector_errors:
            uncertainty += _sums_on_slab(self._vector_errors[term], slab)
        uncertainty[is_removed] = 0
        return factors, peak, np.nan_to_num(uncertainty, nan=peak, posinf=_HUGE * peak)

    def _evaluate(self, term: Term, z: Array, is_removed: Array | bool) -> tuple[Array, float]:
        """Return the term at z, with zeros where `is_removed`, and its largest modulus.

        Raise an error for overflow or for a singularity if a value is not finite.
        """
        with self._lock_for(term):
            factors = term(z)
        factors[is_removed] = 0
        moduli = np.abs(factors) if np.iscomplexobj(factors) else [-factors.min(), factors.max()]
        peak = float(np.max(moduli))
        if math.isfinite(peak):
            return factors, peak
        bad_eigenvalue = z[~np.isfinite(factors)][0]
        largest_finite = np.abs(factors[np.isfinite(factors)]).max(initial=0)
        # The singularities of a user's callable are unknown, so its other values must decide.
        may_overflow = term.f.known or largest_finite > _HUGE or np.isinf(factors).all()
        if may_overflow and not term.singularity_in(Region.around(bad_eigenvalue)):
            raise overflow()
        unscaled = bad_eigenvalue * self._problem.factor
        raise singular(term, f"the spectrum, at the eigenvalue {unscaled:.6g}")

    def _lock_for(self, term: Term) -> contextlib.AbstractContextManager[object]:
        """Return a lock if f is a user's callable, since that may not be thread-safe."""
        return contextlib.nullcontext() if term.f.known else self._lock_for_callables


def _has_unproven_zero(problem: Problem, eigenvalues: list[Array]) -> bool:
    """Return whether f is sensitive to a zero eigenvalue that A's null space does not confirm.

    A tiny sink term is rounded away when an axis is assembled. The axes then give an exact zero
    that A does not have, and that matters to a function such as the square root.
    """
    if problem.null_space_split or any(values.all() for values in eigenvalues):
        return False
    return any(0 in breakpoints(term) for term in problem.all_terms)


def _sums_on_slab(by_axis: list[Array], slab: Slab) -> Array:
    """Return by_axis[0][i] + by_axis[1][j] + … for each index (i, j, …) in a slab of lines."""
    *outer, last = by_axis
    lines = np.arange(slab.outer.start, slab.outer.stop)
    indices = np.unravel_index(lines, [len(values) for values in outer])
    line_sums = reduce(np.add, (values[i] for values, i in zip(outer, indices, strict=True)))
    return np.asarray(line_sums[:, None, None] + last[:, None])
