"""Estimates of where the spectrum lies, for when A's known bounds are missing or too loose for f.

Every estimate starts from a seeded random vector, since b may have almost no component along an
extreme eigenvector. For Hermitian A, Lanczos's process gives the extreme Ritz values, and
`RitzEnds.widened` adds a margin. For other A, we use the numerical range of a short Arnoldi
projection, or the growth of ‖Aᵏx‖.

An estimate can be wrong, so the method that uses it checks it against the computed result. If the
check fails, `retry.Candidates` supplies an estimate with a wider margin.

A's *known bounds*, or its *region*, are a rectangle that certainly holds its numerical range. A
*term* is a function z ↦ weight·f(tz), and a *product* is one application of A to a vector.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core import Array, Engine, Factorization, Region
from ..core.result import not_finite
from ..core.spectrum import RitzEnds, ritz_ends
from ..core.wrapped import SquaredEngine
from ..core.zero_thresholds import RESOLUTION
from ..functions.base import rightmost_singularity
from ..method import Problem, Term, out_of_products, singular

POWER_STEPS = 8
"""`power_radius` takes this many products."""
RANDOM_PROJECTION_STEPS = 8
"""Callers of `random_projection` take this many Arnoldi steps to estimate ‖exp(tA)‖."""
HARMLESS_GROWTH = 3.0
"""A bound that overstates log ‖exp(tA)‖ by at most this much is used as it is, because the extra
accuracy that it demands takes fewer products than finding a better bound would."""
_LARGEST_USABLE_EXPONENT = 2
"""Known bounds are too loose for exp or φ if they let Re tz exceed this, because the error of an
approximation on an interval is proportional to the largest |exp(tz)| there."""
_INTERVAL_SAFETY_FACTOR = 2
"""The margin of `RitzEnds.widened`, which grows with the Ritz residual, is multiplied by this. The
interval's only later check is that it contains the Ritz values of the solve."""
_LOOSE_FRACTION = 0.6
"""A region is much too large if `power_radius` about its centre is below this fraction of half its
longer side."""
_DIRECTIONS = np.exp(2j * np.pi * np.arange(32) / 32)
"""The boundary of a numerical range is sampled where it has these outward normals."""
_CONVERGED_RESIDUAL = 1 / 4
"""The Ritz value nearest to a singular point of f has converged when its residual is at most this
fraction of its distance from that point. The interval's margin is half of that distance."""
_CONVERGED_RESIDUAL_OF_SQUARE = 1 / 8
"""The least Ritz value of A² has converged when its residual is at most this fraction of it."""
_FIRST_LANCZOS_STEPS = 10
"""Lanczos's process takes this many steps, times the safety factor, before its first test."""
_FIRST_LANCZOS_STEPS_ON_SQUARE = 20
"""This replaces `_FIRST_LANCZOS_STEPS` where the process runs on A²."""
_TINY_EIGENVALUE = 1e-100
"""If all Ritz values are exactly zero, this takes the place of their rounding error."""
_POINTS_PER_DECADE = 40
"""Towards an end of an interval, this many sample points cover a factor of 10 in the distance."""
_EXTRA_POINTS = 100
"""Each half of an interval gets this many more sample points, however few decades it spans."""


class SpectralInterval(NamedTuple):
    """A real set that holds the spectrum: low ≤ z ≤ high, without the points where |z| < gap."""

    low: float
    high: float
    gap: float = 0.0

    @property
    def radius(self) -> float:
        """Return the largest |z| in the interval."""
        return max(-self.low, self.high)

    def points(self, finest: float) -> Array:
        """Return sample points whose spacing shrinks geometrically towards the ends.

        They resolve features of width `finest` there, since the nearest lie a hundredth of that
        from an end. With a gap, [-radius, -gap] and [gap, radius] are each sampled in this way.
        """
        if self.gap:
            positive = SpectralInterval(self.gap, self.radius).points(finest)
            return np.concatenate([-positive, positive])
        width = self.high - self.low
        finest = min(finest, width) / 100
        if not finest > 0:
            return np.array([self.low, self.high])
        count = int(_POINTS_PER_DECADE * math.log10(width / finest)) + _EXTRA_POINTS
        offsets = np.geomspace(finest, width / 2, count)
        return np.concatenate([[self.low, self.high], self.low + offsets, self.high - offsets])


def known_interval(problem: Problem, term: Term) -> SpectralInterval | None:
    """Return the interval known to hold the spectrum of a Hermitian A, if it is usable for f.

    It is the intersection of the operator's bounds and the `spectrum` that the user stated, which
    is ignored if it lies outside them. Return None if the interval is unbounded, contains a
    singularity of f, or lets an exponential grow large.
    """
    region, stated = problem.facts.region, problem.facts.spectrum
    if stated is not None and region.meets(Region.around(*stated)):
        region &= Region.around(*stated)
    if not region.is_bounded or term.singularity_in(region):
        return None
    if term.f.phi_order is not None and region.scaled(term.t).right > _LARGEST_USABLE_EXPONENT:
        return None
    return SpectralInterval(region.left, region.right)


def estimated_interval(
    problem: Problem, term: Term, safety_factor: float = 1.0
) -> SpectralInterval:
    """Estimate an interval that holds the spectrum of a Hermitian A, by Lanczos's process.

    The process runs until the end at which f is sensitive is known well enough. The other end gets
    a generous margin, which costs little. If f jumps and A is indefinite, the gap around zero is
    estimated too. A larger `safety_factor` takes more steps and widens the margins.
    """
    region, t = problem.facts.region, term.t
    is_phi = term.f.phi_order is not None  # This includes exp, which is φ₀.
    has_jump = any(s.kind == "jump" for s in term.f.singularities)

    def interval_from(ends: RitzEnds) -> tuple[SpectralInterval, bool]:
        """Return the interval for these Ritz values, and whether it is accurate enough."""
        high_is_sensitive = _is_high_end_sensitive(term, ends)
        low_is_generous, high_is_generous = high_is_sensitive, not high_is_sensitive
        generous_ends = low_is_generous, high_is_generous
        wide = SpectralInterval(
            *ends.widened(region, _INTERVAL_SAFETY_FACTOR * safety_factor, generous_ends)
        )
        if not is_phi:
            return _clear_of_singularity(problem, term, ends, wide, safety_factor)
        # Across the margin, exp(tz) may change by a factor of at most exp(1/safety_factor).
        margin = wide.high - ends.high if high_is_sensitive else ends.low - wide.low
        return wide, abs(t) * (margin - ends.rounding) <= 1 / safety_factor

    def needs_gap(ends: RitzEnds) -> bool:
        return has_jump and ends.low < 0 < ends.high

    def can_stop(ends: RitzEnds) -> bool:
        return needs_gap(ends) or interval_from(ends)[1]

    ends = ritz_ends(problem.engine, int(_FIRST_LANCZOS_STEPS * safety_factor), can_stop)
    return _interval_with_gap(problem, safety_factor) if needs_gap(ends) else interval_from(ends)[0]


def _singular_point(term: Term) -> float:
    """Return the right end of f's branch cut if that is negative, as for log(1 + z), or else 0."""
    return min(rightmost_singularity(term.f), 0.0)


def _is_high_end_sensitive(term: Term, ends: RitzEnds) -> bool:
    """Tell whether f is sensitive to the high end of the spectrum, and not to the low one.

    For exp and φ the sensitive end is where Re tz is largest. For other functions it is the end
    that faces the singular point.
    """
    if term.f.phi_order is not None:
        return term.t.real > 0
    if _singular_point(term) < 0 and not term.t.imag:
        return term.t.real < 0
    return ends.high <= -ends.low  # The spectrum is mostly negative, so its high end faces zero.


def _clear_of_singularity(
    problem: Problem, term: Term, ends: RitzEnds, wide: SpectralInterval, safety_factor: float
) -> tuple[SpectralInterval, bool]:
    """Return an interval that avoids f's singularity, and whether its near end has converged.

    The near end lies halfway between the singular point and the Ritz value nearest to it, and the
    far end is that of `wide`. Raise `Singular` if the Ritz values already reach a singularity.
    """
    # If need be, mirror the spectrum, so that `near` is its lower end and the singularity is below.
    sign = -1.0 if _is_high_end_sensitive(term, ends) else 1.0
    near, residual = (ends.low, ends.low_residual) if sign > 0 else (-ends.high, ends.high_residual)
    rounding = RESOLUTION * problem.engine.eps * wide.radius
    is_harmless_zero = abs(near) <= rounding and bool(np.isfinite(term(0.0)))
    is_zero_operator = not wide.radius
    if is_harmless_zero or is_zero_operator:
        # An eigenvalue at zero is harmless if f is finite there, so the interval starts just above.
        near, residual = 2 * (rounding or _TINY_EIGENVALUE), 0.0
    if term.singularity_in(Region.around(sign * (near - rounding), sign * max(near, wide.radius))):
        low, high = ends.low * problem.factor, ends.high * problem.factor  # In the user's scale.
        raise singular(term, f"the interval that the spectrum spans ({low:.6g}, {high:.6g})")
    distance = near - _singular_point(term) / abs(term.t)
    interval_ends = sorted([sign * (near - distance / 2), sign * max(near, wide.radius)])
    has_converged = residual <= _CONVERGED_RESIDUAL * distance / safety_factor
    return SpectralInterval(*interval_ends), has_converged


def _interval_with_gap(problem: Problem, safety_factor: float) -> SpectralInterval:
    """Estimate a set gap ≤ |z| ≤ radius that holds the spectrum of an indefinite Hermitian A.

    Both numbers come from the extreme Ritz values of A². For safety, the gap is half the square
    root of the least one. If that Ritz value is zero to rounding, the gap is eps·radius.
    """
    engine, squared = problem.engine, SquaredEngine(problem.engine)

    def has_converged(ends: RitzEnds) -> bool:
        return (
            ends.low <= ends.rounding
            or ends.low_residual <= _CONVERGED_RESIDUAL_OF_SQUARE * ends.low / safety_factor
        )

    with engine.scratch(1) as (squared.between,):  # This vector holds Ax on the way to A²x.
        ends = ritz_ends(
            squared, int(_FIRST_LANCZOS_STEPS_ON_SQUARE * safety_factor), has_converged
        )
    radius = math.sqrt(ends.widened(Region(), _INTERVAL_SAFETY_FACTOR * safety_factor)[1])
    gap = math.sqrt(ends.low) / 2 if ends.low > ends.rounding else engine.eps * radius
    return SpectralInterval(-radius, radius, gap)


def abscissa(H: Array) -> float:
    """Return the numerical abscissa ω = λ_max((H + H*)/2), for which ‖exp(sH)‖ ≤ exp(sω), s ≥ 0."""
    return float(np.linalg.eigvalsh(H + H.conj().T)[-1] / 2)


def random_projection(engine: Engine, steps: int) -> tuple[Array, float]:
    """Return H and h of A V = V H + h v e_kᵀ, after `steps` Arnoldi steps from a random vector.

    Unlike a run from b, this finds outlying eigenvalues in which b has almost no component.
    """
    with engine.scratch(steps + 1) as V:
        basis = Factorization(engine, V)
        engine.randomize(V[0])
        basis.start(V[0])
        basis.extend(steps)
    if basis.size == 0 and not basis.exhausted:
        raise out_of_products()
    return basis.H if basis.size else np.zeros((1, 1)), basis.coupling


def power_radius(problem: Problem, center: complex) -> float:
    """Estimate ‖(A - center)ᵏ‖^(1/k) for large k, by power iteration on a random vector.

    This takes `POWER_STEPS` products and two vectors.
    """
    engine = problem.engine
    if engine.remaining < POWER_STEPS:
        raise out_of_products()
    with engine.scratch(2) as (x, y):
        engine.randomize(x)
        norm = engine.norm(x)
        growth_factors: list[float] = []
        while norm and len(growth_factors) < POWER_STEPS:
            engine.sweep(x, y, 1 / norm, [x], [-center / norm])  # y ← (A - center)x/‖x‖
            x, y, norm = y, x, engine.norm(y)
            growth_factors.append(norm)
    if not math.isfinite(norm):
        raise not_finite()
    # Far from normality the growth is largest in the early steps. But in a large operator an
    # outlying eigenvalue takes several steps to dominate, and shows only in the last two. So the
    # larger of an early and a late mean is taken.
    return max(_geometric_mean(growth_factors[:-1]), _geometric_mean(growth_factors[-2:]))


def _geometric_mean(factors: list[float]) -> float:
    return math.prod(factor ** (1 / len(factors)) for factor in factors)


def is_loose(problem: Problem) -> bool:
    """Return whether power iteration shows A's known region to be much larger than necessary."""
    low, high = problem.facts.region.corners
    half_diagonal = (high - low) / 2
    half_width = max(half_diagonal.real, half_diagonal.imag)
    return power_radius(problem, center=low + half_diagonal) < _LOOSE_FRACTION * half_width


class RangeEstimate(NamedTuple):
    """Points on the boundary of the numerical range of an Arnoldi projection H = V*AV.

    The numerical range of H lies inside that of A, so the points must be `widened` to enclose it.
    """

    points: Array
    """The outermost point x*Hx, with ‖x‖ = 1, in each of `_DIRECTIONS`."""
    residuals: Array
    """For each point, ‖AVx - VHx‖, which estimates its distance from the boundary of A's range."""

    @classmethod
    def of(cls, problem: Problem, steps: int) -> "RangeEstimate":
        """Return the estimate from `steps` Arnoldi steps, or fewer if memory is short."""
        engine = problem.engine
        steps = int(min(steps, problem.spare_vectors - 1, engine.dimension))
        if steps > engine.remaining:
            raise out_of_products()
        H, h = random_projection(engine, steps)
        # Free the basis, since the recurrences that follow need only two vectors.
        engine.release(keep_cache=True)
        points, vectors = range_boundary(H, _DIRECTIONS)
        return cls(points, np.abs(h * vectors[:, -1]))

    def widened(
        self,
        bounds: Region,
        residual_factor: float,
        diameter_factor: float,
        largest_move: Array | float = math.inf,
    ) -> Array:
        """Return the points moved outwards, but kept within A's known `bounds`.

        Each moves along its normal by residual_factor·(its residual) + diameter_factor·(the
        diameter of the set), and by no more than `largest_move`.
        """
        diameter = np.abs(self.points - self.points[:, None]).max()
        moves = np.minimum(
            residual_factor * self.residuals + diameter_factor * diameter, largest_move
        )
        return bounds.nearest(self.points + moves * _DIRECTIONS)


def range_boundary(H: Array, directions: Array) -> tuple[Array, Array]:
    """Return the outermost point x*Hx of H's numerical range in each direction d, and each x.

    The unit vector x is the eigenvector for the largest eigenvalue of the Hermitian part of
    conj(d)·H. The vectors are returned as rows.
    """
    rotated = directions.conj()[:, None, None] * H
    vectors = np.linalg.eigh(rotated + rotated.conj().transpose(0, 2, 1))[1][:, :, -1]
    return np.sum(vectors.conj() * (vectors @ H.T), axis=1), vectors
