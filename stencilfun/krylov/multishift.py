"""Multishift CG: f(A)b ≈ Σ w_i (A - ξ_i)⁻¹b, with one Lanczos process for all the shifts.

The residuals of the systems are multiples ρ_i of one unit vector, so the error is at most
max |Σ w_i ρ_i / (z - ξ_i)| over the spectrum, plus that of the rational approximation. A step takes
one product. Memory is one vector for each pole and a few for Lanczos, whatever the number of steps.
Frommer and Simoncini, SIAM J. Sci. Comput. 30 (2008); van den Eshof, Frommer, Lippert, Schilling
and van der Vorst, Comput. Phys. Commun. 146 (2002).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.engine import Vectors
from ..core.region import Region
from ..core.result import ConvergenceError, Status
from ..method import Method, Outcome, Problem, Run, Solver, Term, Unsuitable
from .enclosure import estimated_span, stated_span
from .fraction_sums import Sum, add_fractions
from .fractions import Approximation, Span, approximate

_ATTEMPTS = 5


@dataclass(frozen=True)
class MultiShift(Method):
    """Conjugate gradients on a rational approximation, for Hermitian operators.

    It serves exp and φ with real t, and every function that has an integral form. If the poles do
    not all fit in `max_vectors`, they are solved for in groups.
    """

    takes_several = True
    needs_symmetry = True

    def prepare(self, problem: Problem) -> Solver:
        if not problem.hermitian:
            raise Unsuitable("MultiShift needs a Hermitian A; use Restarted()")
        for term in problem.all_terms:
            form = term.f.integral
            if form is None and term.f.phi_order is None:
                raise Unsuitable(
                    f"MultiShift has no rational approximation to {term.f.name};"
                    " use TwoPassLanczos() or Chebyshev()"
                )
            if form is None and term.t.imag:
                raise Unsuitable(
                    f"MultiShift needs tA to be Hermitian for {term.f.name}; use Chebyshev()"
                )
            conjugate_poles = form is None or form.inner == 2
            problem.require_vectors(self, 5 if conjugate_poles else 3)
        return _MultiShift(self, problem)


class _Output(NamedTuple):
    """How one output is to be computed."""

    term: Term
    span: Span
    care: float
    """That with which the span was estimated; below 1 if it was given."""
    accuracy: float
    fit: Approximation
    goal: float = math.inf


class _MultiShift(Solver):
    def __init__(self, method: MultiShift, problem: Problem) -> None:
        self.method, self.problem = method, problem
        estimated: dict[Any, Span] = {}
        self.outputs: dict[int, _Output] = {}
        for k, term in sorted(enumerate(problem.all_terms), key=lambda pair: -abs(pair[1].t)):
            entire, stated = term.f.phi_order is not None, stated_span(problem, term)
            kind = term.t.real > 0 if entire else (term.f, term.t)  # the longest time serves all
            if stated is None and kind not in estimated:
                estimated[kind] = estimated_span(problem, term)
            span = stated or estimated[kind]
            accuracy = max(problem.rtol / (100 if entire else 4), problem.engine.eps)
            fit = approximate(term, span, accuracy)
            self.outputs[k] = _Output(term, span, 0.5 if stated else 1.0, accuracy, fit)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        engine, region = self.problem.engine, self.problem.facts.region
        pending, beta = dict(self.outputs), engine.norm(sources[0])
        errors, status = np.zeros(len(values)), Status.BOUND
        for _ in range(_ATTEMPTS):
            sums = [Sum(o.fit, o.span, values[k], o.goal) for k, o in pending.items()]
            add_fractions(self.problem, sums, sources[0], run)
            for (k, output), found in zip(list(pending.items()), sums, strict=True):
                errors[k], better = self._review(output, found, beta, run)
                if better is not None:
                    pending[k] = better
                    continue
                span = pending.pop(k).span
                if span.gap or Region.real(span.low, span.high) & region != region:
                    status = Status.ESTIMATE
            if not pending:
                return Outcome(errors, status, self.method)
        raise ConvergenceError("no interval was found that holds the spectrum; use Restarted()")

    def _review(
        self, output: _Output, found: Sum, beta: float, run: Run
    ) -> tuple[float, _Output | None]:
        """The error, and a better way if that is too large and can be lessened."""
        engine, (term, span, care, accuracy, fit, goal) = self.problem.engine, output
        norm = engine.norm(found.value)
        allowed = max(float(run.allowed(norm)), float(np.finfo(engine.dtype).tiny))
        rational = min(fit.absolute * beta, fit.relative * norm if norm else math.inf)
        rounding = found.rounding + 4 * engine.eps * norm
        total = found.iteration + rounding + rational
        # An exponential that has decayed needs the contour moved up to the spectrum.
        loose = term.f.phi_order == 0 and care < 1 and norm < 1e-3 * beta
        reducible = found.iteration + rational * (accuracy > engine.eps) > rounding
        if found.inside and (total <= allowed or not (loose or reducible)):
            return total, None
        if loose or not found.inside:
            care *= 2
            span = estimated_span(self.problem, term, care)
        else:
            goal = allowed
        if found.inside:
            accuracy = max(accuracy * min(allowed / (10 * total), 1.0), engine.eps)
        return total, _Output(term, span, care, accuracy, approximate(term, span, accuracy), goal)
