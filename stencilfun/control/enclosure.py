"""Enclosing the spectrum where A's own bounds are missing, or too loose for the function.

All estimates start from seeded noise: Lanczos's ends with the one margin of `RitzEnds.widened` if A
is Hermitian, and otherwise Arnoldi's projection or the growth of powers. An estimate is then
checked on the result, and `retry.Candidates` moves on to a more cautious one if it fails.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core import Array, Engine, Factorization, Region
from ..core.result import not_finite
from ..core.spectrum import RitzEnds, ritz_ends
from ..core.wrapped import SquaredEngine
from ..method import Problem, Term, out_of_matvecs, singular
from .rounding import RESOLUTION

POWER_STEPS = NOISE_STEPS = 8
HARMLESS_GROWTH = 3.0
"""A bound that overstates ‖exp(tA)‖ by the exponential of this costs less than a better one."""
_SPAN_CAUTION = 2  # a span is checked only against Ritz values, so it starts out more cautious
_LOOSE = 0.6  # the share of a region's radius below which powers show it to be much too large
_DIRECTIONS = np.exp(2j * np.pi * np.arange(32) / 32)
_SETTLED, _SETTLED_SQUARE = 1 / 4, 1 / 8  # a Ritz residual, over the room to a singular point


class Span(NamedTuple):
    """low ≤ z ≤ high, less the gap |z| < `gap`."""

    low: float
    high: float
    gap: float = 0.0

    @property
    def radius(self) -> float:
        return max(-self.low, self.high)

    def points(self, finest: float) -> Array:
        """Samples that crowd towards the ends, down to a distance of `finest`."""
        if self.gap:
            side = Span(self.gap, self.radius).points(finest)
            return np.concatenate([-side, side])
        width = self.high - self.low
        finest = min(finest, width) / 100
        if not finest > 0:
            return np.array([self.low, self.high])
        offsets = np.geomspace(finest, width / 2, int(40 * math.log10(width / finest)) + 100)
        return np.concatenate([[self.low, self.high], self.low + offsets, self.high - offsets])


def stated_span(problem: Problem, term: Term) -> Span | None:
    """What the operator or the user says, unless that is too loose for the function."""
    region, stated = problem.facts.region, problem.facts.spectrum
    if stated is not None and region.meets(Region.around(*stated)):
        region &= Region.around(*stated)
    if not region.is_bounded or term.singularity_in(region):
        return None
    if term.f.phi_order is not None and region.scaled(term.t).right > 2:
        return None
    return Span(region.left, region.right)


def estimated_span(problem: Problem, term: Term, caution: float = 1.0) -> Span:
    """One that is tight where the function is sensitive. More `caution` takes more steps."""
    region, t, is_phi = problem.facts.region, term.t, term.f.phi_order is not None
    jumps = any(s.kind == "jump" for s in term.f.singularities)

    def span_of(ends: RitzEnds) -> tuple[Span, bool]:
        """With whether it is settled. The end that f does not feel is cheap to overstate."""
        below = t.real > 0 if is_phi else -ends.low > ends.high
        wide = Span(*ends.widened(region, _SPAN_CAUTION * caution, (below, not below)))
        if not is_phi:
            return _clear_of_singularity(problem, term, ends, wide, caution)
        doubt = wide.high - ends.high if below else ends.low - wide.low
        return wide, abs(t) * (doubt - ends.rounding) <= 1 / caution

    def straddles(ends: RitzEnds) -> bool:
        return jumps and ends.low < 0 < ends.high

    ends = ritz_ends(problem.engine, int(10 * caution), lambda e: straddles(e) or span_of(e)[1])
    return _around_gap(problem, caution) if straddles(ends) else span_of(ends)[0]


def _clear_of_singularity(
    problem: Problem, term: Term, ends: RitzEnds, wide: Span, caution: float
) -> tuple[Span, bool]:
    """The span, and whether its end nearest to the singularity is known well enough."""
    side = 1.0 if ends.high > -ends.low else -1.0
    near, residual = (ends.low, ends.low_residual) if side > 0 else (-ends.high, ends.high_residual)
    rounding = RESOLUTION * problem.engine.eps * wide.radius
    is_zero = abs(near) <= rounding and bool(np.isfinite(term(0.0)))
    if is_zero or not wide.radius:
        near, residual = 2 * (rounding or 1e-100), 0.0
    if term.singularity_in(Region.around(side * (near - rounding), side * max(near, wide.radius))):
        low, high = (end * problem.factor for end in ends[:2])
        raise singular(term, f"the interval that the spectrum spans ({low:.6g}, {high:.6g})")
    tip = max((s.real[1] for s in term.f.singularities), default=0.0) / abs(term.t)
    room = near - min(tip, 0.0)
    reach = sorted([side * (near - room / 2), side * max(near, wide.radius)])
    return Span(*reach), residual <= _SETTLED * room / caution


def _around_gap(problem: Problem, caution: float) -> Span:
    """For an indefinite A, from the ends of the spectrum of A²."""
    engine, squared = problem.engine, SquaredEngine(problem.engine)

    def is_settled(ends: RitzEnds) -> bool:
        return (
            ends.low <= ends.rounding or ends.low_residual <= _SETTLED_SQUARE * ends.low / caution
        )

    with engine.scratch(1) as (squared.between,):
        ends = ritz_ends(squared, int(20 * caution), is_settled)
    radius = math.sqrt(ends.widened(Region(), _SPAN_CAUTION * caution)[1])
    gap = math.sqrt(ends.low) / 2 if ends.low > ends.rounding else engine.eps * radius
    return Span(-radius, radius, gap)


def abscissa(H: Array) -> float:
    """The right end of the numerical range: ‖exp(sH)‖ ≤ exp(s·abscissa)."""
    return float(np.linalg.eigvalsh(H + H.conj().T)[-1] / 2)


def noise_projection(engine: Engine, steps: int) -> tuple[Array, float]:
    """H and h of a short Arnoldi run, which finds outlying eigenvalues that b may hide."""
    with engine.scratch(steps + 1) as V:
        basis = Factorization(engine, V)
        engine.randomize(V[0])
        basis.start(V[0])
        basis.extend(steps)
    if basis.size == 0 and not basis.exhausted:
        raise out_of_matvecs()
    return basis.H if basis.size else np.zeros((1, 1)), basis.coupling


def power_radius(problem: Problem, center: complex) -> float:
    """An estimate of ‖(A - center)^k‖^(1/k) for large k, from eight products in two vectors."""
    engine = problem.engine
    if engine.remaining < POWER_STEPS:
        raise out_of_matvecs()
    with engine.scratch(2) as (x, y):
        engine.randomize(x)
        norm = engine.norm(x)
        rates: list[float] = []
        while norm and len(rates) < POWER_STEPS:
            engine.sweep(x, y, 1 / norm, [x], [-center / norm])
            x, y, norm = y, x, engine.norm(y)
            rates.append(norm)
    if not math.isfinite(norm):
        raise not_finite()
    # The mean rate suits operators far from normal; the last two find an outlier in a large one.
    return max(math.prod(r ** (1 / len(some)) for r in some) for some in (rates[:-1], rates[-2:]))


def is_loose(problem: Problem) -> bool:
    """Whether a few products show the stated region to be much too large."""
    low, high = problem.facts.region.corners
    half = (high - low) / 2
    return power_radius(problem, low + half) < _LOOSE * max(half.real, half.imag)


class RangeEstimate(NamedTuple):
    """Boundary points of the numerical range of Arnoldi's matrix, which lies inside A's."""

    points: Array
    residuals: Array
    """How far each may be from A's boundary."""

    @classmethod
    def of(cls, problem: Problem, steps: int) -> "RangeEstimate":
        engine = problem.engine
        steps = int(min(steps, problem.spare_vectors - 1, engine.dimension))
        if steps > engine.remaining:
            raise out_of_matvecs()
        H, h = noise_projection(engine, steps)
        engine.release(keeps_built=True)  # the recurrences need only two of these vectors
        points, vectors = range_boundary(H, _DIRECTIONS)
        return cls(points, np.abs(h * vectors[:, -1]))

    def widened(
        self, bounds: Region, caution: float, slack: float, room: Array | float = math.inf
    ) -> Array:
        """Each point moves out by `caution` residuals and `slack` diameters, within its room."""
        diameter = np.abs(self.points - self.points[:, None]).max()
        moves = np.minimum(caution * self.residuals + slack * diameter, room)
        return bounds.nearest(self.points + moves * _DIRECTIONS)


def range_boundary(H: Array, directions: Array) -> tuple[Array, Array]:
    """The outermost points x*Hx of the numerical range in these directions, and their x."""
    turned = directions.conj()[:, None, None] * H
    vectors = np.linalg.eigh(turned + turned.conj().transpose(0, 2, 1))[1][:, :, -1]
    return np.sum(vectors.conj() * (vectors @ H.T), axis=1), vectors
