"""Truncated Taylor series in substeps: exp(A)b = (e^(μ/s)·T_m((A - μ)/s))^s b.

The degree is at most 55, and s is the least for which ‖A - μ‖/s, or a smaller estimate from powers
of A - μ, is within that degree's reach at this tolerance. A few products per unit of ‖tA‖, and
three vectors, result included. Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011).

For cos, sin and their relatives: both cos(kθ) and sin(kθ) obey y_(k+1) = 2 cos(θ)·y_k - y_(k-1),
so s applications of cos(A/s) undo the scaling. Four vectors, result included. Al-Mohy, SIAM J. Sci.
Comput. 40 (2018).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..control.budget import RECURRENCE_VECTORS
from ..control.outputs import in_groups
from ..control.rounding import BELOW_ROUNDING, perturbation_error
from ..core import Array, Vectors
from ..core.cost import Cost
from ..core.public import public
from ..functions import cos, cos_sqrt, cosh, sin, sinc, sinc_sqrt, sinh
from ..method import Method, Problem, Solver, Unsuitable
from .cost import taylor_cost
from .exponential import ExpansionVariant
from .faber import expansion_solver
from .faber_sum import MonitoredRecurrence, SeriesWithTailBounds, faber_basis
from .hull import Hull, Shape, discs, hulls
from .substeps import Attempt, SubstepErrors, Substepping, substep_share

_WIDEST_ANGLE = 2.8
"""The recurrence magnifies errors by 1/sin θ, so the angle θ of one step stays clear of π."""
_MAGNIFICATION = 4.0
"""This allows for that magnification of truncation errors; 1/sin θ is 3 at the widest angle."""
_MOST_DEGREE = 55
"""This is Al-Mohy and Higham's limit. Beyond it the terms of a substep cancel badly."""
_TERMS = 17
"""This many terms of an oscillation's series reach 1e-22 at the widest angle."""


class _PowerSeries(NamedTuple):
    """The power series Σ_k sign^k·z^(stride·k + power)/(2k + odd)!."""

    sign: int
    stride: int
    odd: int
    power: int = 0


OSCILLATIONS = {
    cos: _PowerSeries(-1, 2, 0),
    sin: _PowerSeries(-1, 2, 1, 1),
    sinc: _PowerSeries(-1, 2, 1),
    cosh: _PowerSeries(1, 2, 0),
    sinh: _PowerSeries(1, 2, 1, 1),
    cos_sqrt: _PowerSeries(-1, 1, 0),
    sinc_sqrt: _PowerSeries(-1, 1, 1),
}


@public
@dataclass(frozen=True)
class Taylor(Method):
    """Taylor series in substeps, exp(tA)b ≈ (Σ (tA/s)ᵏ/k!)ˢ b, for any A.

    It supports exp, `phi(k)`, cos, sin, sinc, cosh, sinh, `cos_sqrt` and `sinc_sqrt`. Its products
    grow in proportion to ‖tA‖, so it is slow on stiff problems. It has no settings.

    Raises
    ------
    ValueError
        From `funmv`, if f is none of those.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Taylor())
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    takes_sums = True
    takes_several = True

    def cost(self, problem: Problem) -> Cost:
        return taylor_cost(problem)

    def prepare(self, problem: Problem) -> Solver:
        for f in (term.f for term in problem.all_terms):
            if f.phi_order is None and f not in [*OSCILLATIONS]:
                other = "Chebyshev()" if problem.hermitian else "Faber() or Restarted()"
                names = ", ".join(map(str, OSCILLATIONS))
                raise Unsuitable(f"Taylor supports exp, phi(k), {names}, but not {f}. Use {other}")
        # The Faber polynomials of a disc are powers.
        variant = ExpansionVariant(_shifted_discs, faber_basis, _MOST_DEGREE)
        return expansion_solver(
            self, problem, variant, lambda group: in_groups(group, OscillationSolver)
        )


def _shifted_discs(problem: Problem, hull: Hull, least_radius: float) -> Iterator[Shape]:
    """Yield discs about the centre of the hull, which is the shift μ of the Taylor series."""
    return discs(problem, hull, hull.frame(problem.engine.is_real)[0], least_radius)


def _scaled_series(
    kind: _PowerSeries, shape: Shape, h: complex, factor: complex
) -> SeriesWithTailBounds:
    """Return the Taylor series of factor·f(hz) on a disc about zero, where `kind` describes f."""
    series = np.zeros((kind.stride * _TERMS + 3, 1), complex)
    for k in range(_TERMS):
        degree = kind.stride * k + kind.power
        term = (
            kind.sign**k * (h * shape.ellipse.radius) ** degree / math.factorial(2 * k + kind.odd)
        )
        # Beyond degree 0, the basis of a disc is P_k = (z/radius)^k/2.
        series[degree] = factor * term * (2 if degree else 1)
    return SeriesWithTailBounds.on(shape, *faber_basis(shape.ellipse, series))


class OscillationSolver(Substepping):
    """Computes one of the `OSCILLATIONS` at one time, by y_(k+1) = 2 cos(θ)·y_k - y_(k-1).

    With s steps the angle θ is tA/s, or √(tA)/s for `cos_sqrt` and `sinc_sqrt`. The hyperbolic
    functions have cosh in place of cos.
    """

    def __init__(self, problem: Problem) -> None:
        problem.require_vectors(Taylor(), RECURRENCE_VECTORS + 1)
        (self.term,) = problem.all_terms
        self.kind = OSCILLATIONS[self.term.f]
        t = abs(self.term.t)

        def shapes() -> Iterator[Shape]:
            for hull in hulls(
                problem, lambda: self._plan_for_radius(problem.facts.region.radius)[1]
            ):
                yield from discs(problem, hull, 0.0, 1e-6 / t)

        super().__init__(problem, shapes)

    def _angle(self, radius: float) -> float:
        """Return the largest whole angle, |tz| or √|tz|, on a disc of this radius."""
        return float((abs(self.term.t) * radius) ** (self.kind.stride / 2))

    def _plan_for_radius(self, radius: float) -> tuple[float, float]:
        """Return the number of steps for this radius, and their products at ten terms each."""
        count = max(1.0, float(np.ceil(self._angle(radius) / _WIDEST_ANGLE)))
        return count, count * 10 * self.kind.stride

    def plan(self, shape: Shape) -> tuple[float, float]:
        return self._plan_for_radius(abs(shape.ellipse.radius))

    def _log_growth(self, shape: Shape, h: complex) -> float:
        """Return the logarithm of the factor by which one step may magnify a vector."""
        z = h * np.array(shape.hull.points)
        angles = z if self.kind.stride == 2 else np.sqrt(z)
        return float(np.abs(angles.real if self.kind.sign > 0 else angles.imag).max())

    def take_steps(
        self, attempt: Attempt, recurrence: MonitoredRecurrence, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        engine, kind = self.engine, self.kind
        shape, count = attempt.shape, attempt.substeps
        h = self.term.t / count ** (2 // kind.stride)
        angle = self._angle(abs(shape.ellipse.radius)) / count
        # sinc(sθ) = sin(sθ)/(sθ), so its recurrence starts from y_1 = sinc(θ)·b/s.
        factor = self.term.weight / (count if kind.odd > kind.power else 1)
        first_series = _scaled_series(kind, shape, h, factor)
        twice_cosine = (
            _scaled_series(_PowerSeries(kind.sign, kind.stride, 0), shape, h, 2)
            if count > 1
            else first_series
        )
        share = attempt.share * substep_share(count) / (_MAGNIFICATION if count > 1 else 1)
        log_growth = self._log_growth(shape, h)
        least_degree = attempt.least_degree
        truncation = rounding = sum_of_moduli = relative_tail = largest_norm = 0.0
        if count > 1:
            # Parts of b that are small now may matter in the end, so both series must be accurate
            # on the whole disc.
            first_tails, later_tails = (
                series.newest_factors[:, 0] / np.abs(series.coefficients).max()
                for series in (first_series, twice_cosine)
            )
            relative_tails = np.maximum(first_tails, later_tails)
            goal = max(share * recurrence.tol.rtol, BELOW_ROUNDING * engine.eps)
            least_degree = max(least_degree, int((relative_tails > goal).sum()))
            relative_tail = float(relative_tails[min(least_degree, len(relative_tails) - 1)])

        def allowed(norms: Array) -> Array:
            return np.asarray(share * recurrence.tol.allowed(norms))

        with engine.scratch(1) as (other,):
            # The vectors swap at each step; start so that the last one lands in the output.
            new, old = (values[0], other) if count % 2 else (other, values[0])
            engine.assign(old, sources[0], 0 if kind.odd else self.term.weight)
            y, norm = sources[0], engine.norm(sources[0])
            for step in range(count):
                series, keep = (twice_cosine, -1) if step else (first_series, 0)
                total = recurrence.sum(
                    series, y, norm or 1.0, [new], allowed, least_degree, keep=keep
                )
                # A small y_k is an oscillation through zero, which shorter steps would not cure.
                no_limit = np.full(1, math.inf)
                (step_rounding,) = self.checked_rounding(attempt, total, no_limit, angle)
                # The recurrence magnifies an error in proportion to the steps that remain, beside
                # any exponential growth.
                growth = math.exp(min(log_growth * (count - step - 1), 200))
                rounding += step_rounding * (count - step) * growth
                truncation = max(truncation, total.truncation[0])
                sum_of_moduli = max(sum_of_moduli, total.sum_of_moduli[0])
                least_degree = max(least_degree, total.degree)
                largest_norm = max(largest_norm, total.norms[0])
                y, norm = new, float(total.norms[0])
                new, old = old, new
        systematic = count * perturbation_error(engine.eps, sum_of_moduli + angle * norm / 2)
        if count > 1:
            truncation = _MAGNIFICATION * count * max(truncation, relative_tail * largest_norm)
        return SubstepErrors(
            norms=np.array([norm]),
            truncation=np.array([truncation]),
            rounding=np.array([rounding + systematic]),
            systematic=np.array([systematic]),
            degree=least_degree,
            bounded=count == 1 and shape.hull.certain,
        )
