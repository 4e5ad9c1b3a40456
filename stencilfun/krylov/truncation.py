"""The truncation error of a Krylov approximation, for any f.

The error is exactly g(A)v, where v is the next basis vector and g is a divided difference of f at
the Ritz values. So it is bounded by the size of g wherever A may have an eigenvalue that matters.

- A bound samples g on the region known to hold A's numerical range. If A is Hermitian it is max
  |g|, sharpened by the Gauss–Radau rule. If not it is (1 + √2)·max |g|, by Crouzeix and Palencia's
  theorem.
- An estimate leaves out every z with |ρ(z)| < eps, since b's component along an eigenvector there
  would be below rounding. That needs no region, and does not assume that the Ritz values have
  converged.

The share of a vector at z means the modulus of its component along an eigenvector with eigenvalue
z, relative to its norm.
"""

import math
from collections.abc import Callable

import numpy as np

from ..control.feature_points import FeaturePoints, breakpoints, find_feature_points
from ..core import TINY, Array, Region, Status, length
from ..core.arnoldi import BREAKDOWN
from ..core.zero_thresholds import EIGENVALUE_NOISE, RESOLUTION, ROUNDED_SHARE
from ..method import Problem, Term
from .projection import Cycle, ResidualFactor

ErrorSizes = Callable[[Array], tuple[Array, Array]]
"""A function of the points z that returns |g(z)|, less its rounding error, and an upper bound on
the share of v at each z."""

BETWEEN_SAMPLES = 1.25
"""The maximum of an error function may exceed its largest sample by this factor."""
FAR_GAIN = 10
"""A point counts as far from the Ritz values if |f| there is this many times its largest value at
them."""
_MOST_BOUND_OVER_ESTIMATE = 10.0
"""A bound is preferred to the estimate if it is at most this many times larger."""
_LARGEST_IGNORED_SHARE = 1e-3
"""If b may have a larger share at a pole, Ritz values may still be approaching that pole."""
_ESTIMATE_MARGIN = 2
"""This safety factor stands in for Crouzeix's constant, and for maxima between the samples."""


def _log2_farthest_distance(cycle: Cycle) -> float:
    """Return log₂ of a distance from the Ritz values, over ‖A‖, beyond which |ρ| is below eps.

    Far away, |ρ| falls like distance^-size. Any eps exceeds 2⁻⁵⁶, and three octaves are added for
    safety.
    """
    return 56 / cycle.size + 3


def _real_samples(
    term: Term, region: Region, rho: ResidualFactor, cycle: Cycle, eps: float
) -> Array:
    """Return the points at which to sample g if A is Hermitian.

    They lie between the Ritz values and at the ends of the region. Others lie at geometrically
    growing distances beyond the extreme Ritz values, and on both sides of each singular point of f,
    or of zero for a callable.
    """
    ritz, all_ritz = np.sort(cycle.ritz.real), rho.poles.real
    low, high = all_ritz.min(), all_ritz.max()
    distances = cycle.scale * np.exp2(
        np.arange(math.log2(eps) + 2, _log2_farthest_distance(cycle), 0.5)
    )
    parts = [(ritz[1:] + ritz[:-1]) / 2, np.linspace(low, high, 66)[1:-1], low - distances]
    parts += [high + distances, [end for end in (region.left, region.right) if math.isfinite(end)]]
    for point in breakpoints(term) if term.f.known else [0.0]:
        parts += [point - distances[::2], [point], point + distances[::2]]
    return np.concatenate(parts)


def _complex_samples(
    term: Term, region: Region, rho: ResidualFactor, cycle: Cycle, eps: float
) -> Array:
    """Return the points at which to sample g if A is not Hermitian.

    Rays lead from the outermost Ritz values, and from the one where |f| is largest, to where |ρ|
    falls to eps. The points lie on those rays, between the Ritz values, around each singular point
    of f (or zero, for a callable), and on the edges of the region if it is bounded.
    """
    ritz, compass = rho.poles + 0j, np.exp(2j * np.pi * np.arange(16) / 16)
    normalized = ritz.real / (np.ptp(ritz.real) or 1) + 1j * ritz.imag / (np.ptp(ritz.imag) or 1)
    outermost = ritz[np.argmax((normalized * compass.conj()[:, None]).real, axis=1)]
    peak = ritz[np.argmax(np.nan_to_num(np.abs(term(ritz))))]
    anchors, directions = np.append(outermost, [peak] * 8), np.append(compass, compass[::2])
    # Bisect on log₂ of the length of each of the 24 rays.
    inside, outside = np.full(24, math.log2(eps)), np.full(24, _log2_farthest_distance(cycle))
    for _ in range(9):
        middle = (inside + outside) / 2
        z = region.nearest(anchors + directions * cycle.scale * np.exp2(middle))
        matters = rho.log_size(z) > math.log(eps)
        inside, outside = np.where(matters, middle, inside), np.where(matters, outside, middle)
    rays = directions * cycle.scale * np.exp2(inside)
    # Sort the Ritz values along the direction in which they are spread more widely.
    rotation = 1j if np.ptp(ritz.imag) > np.ptp(ritz.real) else 1
    ordered = np.sort(cycle.ritz * rotation) / rotation
    parts = [anchors + rays * fraction for fraction in (1, 1 / 3, 1 / 30)]
    parts.append(((ordered[1:] + ordered[:-1]) / 2)[:: 1 + cycle.size // 32])
    for point in breakpoints(term) if term.f.known else [0.0]:
        # Within this resolution ρ is nearly constant, so g varies like f right up to the point.
        radii = rho.resolution(point) * np.array([1 / 16, 1.01, 4, 16, 64])
        parts += [[point], point + np.outer(radii, compass[1::2]).ravel()]
    if region.is_bounded:
        corner, far = region.corners
        x = np.append(np.linspace(corner.real, far.real, 17), [peak.real, 0])
        y = np.append(np.linspace(corner.imag, far.imag, 17), [peak.imag, 0])
        parts += [x + 1j * corner.imag, x + 1j * far.imag, corner.real + 1j * y, far.real + 1j * y]
    return np.concatenate(parts)


def feature_points_near(problem: Problem, term: Term, ritz: Array) -> FeaturePoints:
    """Return the feature points of f, from a scan that is densest around these Ritz values."""
    seen = Region(ritz.real.min(), ritz.real.max(), ritz.imag.min(), ritz.imag.max())
    return find_feature_points(problem, term, seen)


def _samples(problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle) -> Array:
    """Return all the points at which to sample g, moved into A's region."""
    region, eps = problem.facts.region, problem.engine.eps
    sampler = _real_samples if problem.hermitian else _complex_samples
    regular = sampler(term, region, rho, cycle, eps)
    features = feature_points_near(problem, term, rho.poles).points
    z = region.nearest(np.concatenate([regular, features]))
    return np.unique(z[np.isfinite(z)])


def _excess_share_at_pole(
    problem: Problem, term: Term, point: float, share: float, tolerance: float
) -> float:
    """Return the factor by which the bound `share` on b's share at a pole of f must still fall.

    An eigenvalue may lie as close to the pole as rounding can resolve. So either the share must be
    too small to matter even there, or it must itself be at the level of rounding.
    """
    eps = problem.engine.eps
    nearest = point + RESOLUTION * eps * problem.norm * np.array([-1.0, 1.0])
    peak = np.nan_to_num(np.abs(term(nearest))).max()
    return share / max(ROUNDED_SHARE * eps, min(tolerance / peak, _LARGEST_IGNORED_SHARE))


def _radau_bound(z: Array, g: Array, cycle: Cycle, ritz_rounding: float) -> float:
    """Return a bound on ‖g(A)v‖ for Hermitian A, from the samples `g` of |g| at the points z.

    For any s outside the spectrum, ‖g(A)v‖² ≤ max(g(z)²·|z - s|)·v*|A - s|⁻¹v, and the Gauss–Radau
    rule bounds the last factor. We take the best of many s on each side, or max |g| if that is
    less.
    """
    best = peak = float(g.max())
    if not cycle.is_lanczos or not 0 < peak < math.inf:
        return best
    offsets = cycle.scale * np.exp2(np.arange(-40.0, 3, 2))[:, None]
    for side in (1, -1):
        x, ritz = side * z, side * cycle.ritz
        # In these mirrored coordinates the spectrum lies above `end`, and s = end - offset.
        end = min(x.min(), ritz.min() - ritz_rounding)
        radau_sum = (np.abs(cycle.exit) ** 2 / ((ritz - end) * (ritz - end + offsets))).sum(axis=1)
        squares = ((g / peak) ** 2 * (1 + (x - end) / offsets)).max(axis=1) / (1 + radau_sum)
        best = min(best, peak * math.sqrt(squares.min()))
    return best


def _estimate_by_gaps(z: Array, errors: Array, ritz: Array) -> float:
    """Estimate ‖g(A)v‖ for Hermitian A, from `errors`: |g(z)| times v's largest share at z.

    All eigenvectors between two adjacent Ritz values together hold about as much of v as a single
    one could. So the estimate is the root sum of squares of the largest error in each gap.
    """
    worst = np.zeros(len(ritz) + 1)
    np.maximum.at(worst, np.searchsorted(ritz, z), errors)
    return _ESTIMATE_MARGIN * length(worst)


def _is_defined(term: Term, z: Array, rho: ResidualFactor) -> Array:
    """Return a mask of the points at which f has a value. For a named entire f that is all."""
    try:
        return np.asarray(~np.isnan(term(z)) | (term.f.known and not term.f.singularities))
    except ValueError:  # An interpolant raises this for points outside its table.
        return np.asarray((rho.poles.real.min() <= z.real) & (z.real <= rho.poles.real.max()))


def truncation_error(
    problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle, sizes: ErrorSizes,
    allowed: float, tolerance: float,
) -> tuple[float, Status]:  # fmt: skip
    """Return ‖g(A)v‖ for the approximation that ends with `cycle`, and whether that is a bound.

    `allowed` is the permitted error in the units of `sizes`, and `tolerance` is the same relative
    to ‖b‖. A bound is returned if one exists and is either not much above the estimate or well
    within what is allowed.
    """
    region, eps = problem.facts.region, problem.engine.eps
    ritz_rounding = EIGENVALUE_NOISE * eps * cycle.scale
    z = _samples(problem, term, rho, cycle)
    usable = _is_defined(term, z, rho)
    can_bound = region.is_bounded and term.f.known and bool(usable.all())
    can_bound = can_bound and (problem.hermitian or not term.singularity_in(region))
    pole_excess = 0.0
    for point in breakpoints(term):
        if np.abs(rho.poles - point).min() <= ritz_rounding:
            # A Ritz value lies on the singular point, and samples so close are rounding error.
            usable &= np.abs(z - point) > 4 * ritz_rounding
            can_bound = False
        near = Region(point - ritz_rounding, point + ritz_rounding, -ritz_rounding, ritz_rounding)
        if np.isfinite(term(point)) or not region.meets(near):
            continue
        # Since f is infinite here, b's share at the point takes the place of the nearby samples.
        at = np.array([point])
        row_norm = length(cycle.exit_rows(at))
        usable &= np.abs(z - point) >= min(rho.resolution(point), cycle.h / (row_norm or TINY)) / 2
        share = float(np.exp(rho.log_size(at))[0]) / math.hypot(1, row_norm)
        pole_excess = max(
            pole_excess, _excess_share_at_pole(problem, term, point, share, tolerance)
        )
        can_bound = False
    z = z[usable]
    matters = ~(rho.log_size(z) < math.log(eps))
    if not can_bound:  # Only a bound needs g where b's share is below rounding.
        z, matters = z[matters], matters[matters]
    g, shares = sizes(z)
    estimate = _ESTIMATE_MARGIN * float(g[matters].max(initial=0))
    if cycle.is_lanczos:
        estimate = min(estimate, _estimate_by_gaps(z[matters], (g * shares)[matters], cycle.ritz))
    if can_bound:
        crouzeix = 1 if region.is_segment else 1 + math.sqrt(2)
        bound = (
            _radau_bound(z, g, cycle, ritz_rounding) if problem.hermitian else crouzeix * g.max()
        )
        bound *= BETWEEN_SAMPLES
        if bound <= max(_MOST_BOUND_OVER_ESTIMATE * estimate, allowed / 2):
            return float(bound), Status.BOUND
    return max(estimate, allowed * pole_excess), Status.ESTIMATE


def breakdown_error(
    problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle, peak: float, goal: float
) -> tuple[float, Status]:
    """Return the error for a unit b after a breakdown, and whether that is a bound.

    The process has dropped a small new direction as rounding error, but it may have been a part of
    b. The share of that part at z is at most |ρ(z)|, which near the Ritz values is far above eps if
    the spectrum lies far from zero. `peak` is the largest |f| at a Ritz value. A bound is returned
    only if it is within `goal`.
    """
    region, eps = problem.facts.region, problem.engine.eps
    if len(cycle.ritz) >= problem.engine.dimension:
        return 0.0, Status.BOUND
    z = _samples(problem, term, rho, cycle)
    z = z[_is_defined(term, z, rho)]
    sizes, shares = np.abs(term(z)), np.zeros(len(z))
    if rho.log_gain > -math.inf:
        far = sizes > FAR_GAIN * peak  # Elsewhere the allowance for rounding covers the error.
        shares[far] = np.exp(np.minimum(rho.log_size(z[far]), 0))
    if region.is_bounded and term.f.known and not term.singularity_in(region):
        error = float((sizes * np.maximum(BETWEEN_SAMPLES * shares, BREAKDOWN * eps)).max())
        if error <= goal:
            return error, Status.BOUND
    # Shares at the level of rounding are ignored. Near a pole they would otherwise count, and an
    # invariant subspace would never give an answer.
    parts = (sizes * shares)[shares > ROUNDED_SHARE * eps]
    error = _ESTIMATE_MARGIN * float(parts.max(initial=0))
    return error if math.isfinite(error) else 0.0, Status.ESTIMATE
