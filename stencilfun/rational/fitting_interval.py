"""The interval on which `FixedPoles` fits f, with the samples of f there.

The operator is written A = top - slope·P, where P is positive semidefinite. The fit is made in the
variable p = (top - z)/slope, which runs over the spectrum of P as z runs over that of A. In this
variable f varies fastest at the low end, whatever the signs of A and t.
"""

import math

import numpy as np

from ..control.rounding import perturbation_error
from ..core import Array
from ..functions.base import is_entire, rightmost_singularity
from ..method import Problem, Unsuitable, overflow, singular
from ..multigrid.least_eigenvalue import least_eigenvalue
from ..multigrid.preconditioner import EigenvalueBounds
from ..multigrid.system import DiffusionSystem
from .newton import sample_points

OTHER_METHODS = "TwoPassLanczos(), or RationalKrylov('direct') if it supports f"

_REPEATED_POLE = 12.0
"""With a repeated pole at tz = 12, the solves for exp and φ need the fewest digits in all."""
_TIGHT_EXPONENT = 2.0
"""For an entire f, the bounds on the least eigenvalue are tight if they are within 2/t."""
_TIGHT_RATIO = 8.0
"""For any other f, they are tight if their distances from its singularity are within this ratio."""
_DIFFERENCE_STEP = 1e-3
"""The step of the difference quotient for f' is this share of the distance to `origin`."""
_OVERLAP_SAFETY_FACTOR = 0.5
"""The component of b along a rough eigenvector may overstate that along the true one."""


class FittingInterval:
    """An interval from `least.low` to `high` that holds the spectrum of P, and f on that interval.

    Raises `Singular` or `Unsuitable` unless the interval lies above every singularity of f.
    """

    def __init__(self, problem: Problem, system: DiffusionSystem) -> None:
        self.engine = problem.engine
        self.terms = problem.all_terms
        self.top, self.slope = system.top, system.slope
        self.is_entire = is_entire(self.terms[0].f)
        self.origin = self._origin()
        """The p of the singularity nearest to the spectrum or, for an entire f, of the one pole."""

        region = problem.facts.region
        low, self.high = sorted([self.to_p(region.left), self.to_p(region.right)])
        self.least, self._eigenvector = self._bound_least_eigenvalue(system, max(low, 0.0))
        self._require_regular(problem.factor)
        low = self.least.low
        self.high = max(self.high, 2 * low - self.origin)  # The interval must have some width.

        self.points = sample_points(low, self.high, low - self.origin)
        self.values = self._evaluate(self.points)
        """This has a row for each of the `points`, and a column for each output."""
        if not np.isfinite(self.values).all():
            raise overflow()

        # Each conductance is rounded relative to itself, so the least eigenvalue moves only by ε
        # times itself and the diagonal terms, and not by ε‖P‖.
        step = _DIFFERENCE_STEP * (low - self.origin)
        derivatives = abs(self._evaluate(low + step) - self.values[0]) / step
        self._sensitivities = derivatives * (low + system.diagonal_size)

    def to_p(self, z: float) -> float:
        """Return the eigenvalue of P that corresponds to the eigenvalue z of A."""
        return (self.top - z) / self.slope

    def to_z(self, p: float) -> float:
        """Return the eigenvalue of A that corresponds to the eigenvalue p of P."""
        return self.top - self.slope * p

    def _evaluate(self, p: Array | float) -> Array:
        """Return the function of each output at p, along a new last axis."""
        z = self.top - self.slope * np.asarray(p)
        return np.stack([term(z) for term in self.terms], axis=-1)

    def _origin(self) -> float:
        longest, shortest = self.terms[0], self.terms[-1]
        if self.is_entire:
            mean_time = math.sqrt(abs(longest.t)) * math.sqrt(abs(shortest.t))
            return -_REPEATED_POLE / (mean_time * abs(self.slope))
        tip = rightmost_singularity(longest.f)
        return self.to_p(tip / longest.t.real)

    def _bound_least_eigenvalue(
        self, system: DiffusionSystem, known_bound: float
    ) -> tuple[EigenvalueBounds, Array | None]:
        """Return bounds that are tight enough for f, and a rough eigenvector if one was needed."""
        origin = self.origin

        def is_tight(low: float, high: float) -> bool:
            if self.is_entire:
                return (high - low) * abs(self.terms[0].t * self.slope) <= _TIGHT_EXPONENT
            return high <= origin or high - origin <= _TIGHT_RATIO * (low - origin)

        if system.has_null_space and self.is_entire:
            return EigenvalueBounds(known_bound, self.high, is_proved=True), None
        sigma = -origin / _REPEATED_POLE if self.is_entire else -origin
        return least_eigenvalue(system, known_bound, max(sigma, self.engine.eps**2), is_tight)

    def _require_regular(self, factor: complex) -> None:
        """Raise unless the spectrum lies above `origin`. The user's operator is factor·A."""
        term, least, origin = self.terms[0], self.least, self.origin
        if least.low > origin:
            return
        # A cut holds every point below its tip, but a pole may lie between or beyond eigenvalues.
        has_cut = any(singularity.kind == "cut" for singularity in term.f.singularities)
        meets_spectrum = least.high <= origin if has_cut else least.high == origin
        if meets_spectrum and not np.isfinite(self._evaluate(origin)).all():
            raise singular(term, "the interval that the spectrum spans")
        bound, singularity = (factor * self.to_z(p) + 0.0 for p in (least.low, origin))
        side = "below" if (factor * self.slope).real > 0 else "above"
        raise Unsuitable(
            f"multigrid could not prove that the eigenvalues of A lie {side} {singularity:.6g},"
            f" where {term.f.name}(tz) is singular: its bound on them is {bound:.6g}."
            f" Use {OTHER_METHODS}"
        )

    def predicted_norms(self, b: Array, b_norm: float) -> Array:
        """Return a low estimate of the norm of each output f(A)b.

        It is the larger of ‖b‖·min |f| and the part of f(A)b along the lowest eigenvector of P.
        """
        moduli = abs(self.values)
        if self._eigenvector is None:
            # A random vector has a component of about ‖b‖/√n along any one eigenvector.
            component, value = b_norm / math.sqrt(self.engine.dimension), moduli[0]
        else:
            component = abs(self.engine.inner([self._eigenvector], b)[0])
            value = abs(self._evaluate(min(self.least.high, self.high)))
        lowest_part = _OVERLAP_SAFETY_FACTOR * component * value
        return np.asarray(np.fmax(lowest_part, b_norm * moduli.min(axis=0)))

    def perturbation_errors(self, b_norm: float) -> Array:
        """Return for each output the error that comes from rounding the coefficients of A."""
        return np.asarray(perturbation_error(self.engine.eps, b_norm * self._sensitivities))
