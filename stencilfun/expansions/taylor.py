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
from .exponential import Variant
from .faber import expansion_solver
from .faber_sum import Expansion, FaberSummation, faber_basis
from .hull import Hull, Shape, discs, hulls
from .substeps import Attempt, SubstepErrors, Substepping, substep_share

# The recurrence magnifies errors by 1/sin θ, so θ stays clear of π.
_WIDEST_ANGLE, _MAGNIFICATION = 2.8, 4.0
_MOST_DEGREE = 55  # Al-Mohy and Higham's: beyond it the terms of a substep cancel badly
_TERMS = 17  # enough for 1e-22 at the widest angle


class _PowerSeries(NamedTuple):
    """Σ_k sign^k·z^(stride·k + power)/(2k + odd)!."""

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
        variant = Variant(_shifted_discs, faber_basis, _MOST_DEGREE)
        return expansion_solver(self, problem, variant, lambda group: in_groups(group, Oscillation))


def _shifted_discs(problem: Problem, hull: Hull, least_radius: float) -> Iterator[Shape]:
    return discs(problem, hull, hull.frame(problem.engine.is_real)[0], least_radius)


def _series(kind: _PowerSeries, shape: Shape, h: complex, factor: complex) -> Expansion:
    """Of factor·f(hz)."""
    series = np.zeros((kind.stride * _TERMS + 3, 1), complex)
    for k in range(_TERMS):
        degree = kind.stride * k + kind.power
        term = (
            kind.sign**k * (h * shape.ellipse.radius) ** degree / math.factorial(2 * k + kind.odd)
        )
        series[degree] = factor * term * (2 if degree else 1)
    return Expansion.on(shape, *faber_basis(shape.ellipse, series))


class Oscillation(Substepping):
    """One of the `OSCILLATIONS`, at one time."""

    def __init__(self, problem: Problem) -> None:
        problem.require_vectors(Taylor(), RECURRENCE_VECTORS + 1)
        (self.term,) = problem.all_terms
        self.kind, t = OSCILLATIONS[self.term.f], abs(self.term.t)

        def shapes() -> Iterator[Shape]:
            for hull in hulls(problem, lambda: self._steps(problem.facts.region.radius)[1]):
                yield from discs(problem, hull, 0.0, 1e-6 / t)

        super().__init__(problem, shapes)

    def _angle(self, radius: float) -> float:
        return float((abs(self.term.t) * radius) ** (self.kind.stride / 2))

    def _steps(self, radius: float) -> tuple[float, float]:
        count = max(1.0, float(np.ceil(self._angle(radius) / _WIDEST_ANGLE)))
        return count, count * 10 * self.kind.stride

    def plan(self, shape: Shape) -> tuple[float, float]:
        return self._steps(abs(shape.ellipse.radius))

    def _rate(self, shape: Shape, h: complex) -> float:
        """The exponent by which one step may magnify a vector."""
        z = h * np.array(shape.hull.points)
        angles = z if self.kind.stride == 2 else np.sqrt(z)
        return float(np.abs(angles.real if self.kind.sign > 0 else angles.imag).max())

    def take_steps(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        engine, kind, shape, count = self.engine, self.kind, attempt.shape, attempt.substeps
        h = self.term.t / count ** (2 // kind.stride)
        angle = self._angle(abs(shape.ellipse.radius)) / count
        # sinc(θ) = sin(θ)/θ takes the division by the whole angle in its first step.
        factor = self.term.weight / (count if kind.odd > kind.power else 1)
        first = _series(kind, shape, h, factor)
        later = (
            _series(_PowerSeries(kind.sign, kind.stride, 0), shape, h, 2) if count > 1 else first
        )
        share = attempt.share * substep_share(count) / (_MAGNIFICATION if count > 1 else 1)
        rate, truncation, rounding, mass, least = self._rate(shape, h), 0.0, 0.0, 0.0, attempt.least
        uniform = largest = 0.0
        if count > 1:  # parts of b that are small now may matter in the end
            tails = np.max(
                [s.newest[:, 0] / np.abs(s.coefficients).max() for s in (first, later)], 0
            )
            least = max(
                least,
                int((tails > max(share * summation.tol.rtol, BELOW_ROUNDING * engine.eps)).sum()),
            )
            uniform = float(tails[min(least, len(tails) - 1)])

        def allowed(norms: Array) -> Array:
            return np.asarray(share * summation.tol.allowed(norms))

        with engine.scratch(1) as (other,):
            # The vectors swap at each step; start so that the last one lands in the output.
            new, old = (values[0], other) if count % 2 else (other, values[0])
            engine.assign(old, sources[0], 0 if kind.odd else self.term.weight)
            y, norm = sources[0], engine.norm(sources[0])
            for step in range(count):
                series, keep = (later, -1) if step else (first, 0)
                total = summation(series, y, norm or 1.0, [new], allowed, least, keep=keep)
                # A small y_k is an oscillation through zero, which shorter steps would not cure.
                local = self.checked_rounding(attempt, total, np.full(1, math.inf), angle)[0]
                rounding += local * (count - step) * math.exp(min(rate * (count - step - 1), 200))
                truncation, mass = max(truncation, total.truncation[0]), max(mass, total.mass[0])
                least, largest = max(least, total.degree), max(largest, total.norms[0])
                y, norm, new, old = new, float(total.norms[0]), old, new
        systematic = count * perturbation_error(engine.eps, mass + angle * norm / 2)
        if count > 1:
            truncation = _MAGNIFICATION * count * max(truncation, uniform * largest)
        errors = np.array([[norm], [truncation], [rounding + systematic], [systematic]])
        bounded = count == 1 and shape.hull.certain
        return SubstepErrors(errors[0], errors[1], errors[2], errors[3], least, bounded)
