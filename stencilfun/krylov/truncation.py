"""The truncation error of a Krylov approximation, for any f.

The error is exactly g(A)v, where v is the next basis vector and g is a divided difference of f at
the Ritz values. So it is bounded by the size of g wherever A may have an eigenvalue that matters.

- A bound takes g over the operator's region: its maximum, sharpened by the Gauss–Radau rule, if A
  is Hermitian, and Crouzeix's 1 + √2 times the maximum if not.
- An estimate leaves out every z with |ρ(z)| < eps, since an eigenvector there would have a share in
  b below rounding. That needs no region, and does not trust the Ritz values to have arrived.
"""

import math
from collections.abc import Callable

import numpy as np

from ..control.feature_points import FeaturePoints, breakpoints, landmarks
from ..control.rounding import RESOLUTION, ROUNDED_SHARE
from ..core import TINY, Array, Region, Status, length
from ..core.arnoldi import BREAKDOWN
from ..core.spectrum import EIGENVALUE_NOISE
from ..method import Problem, Term
from .projection import Cycle, ResidualFactor

ErrorSizes = Callable[[Array], tuple[Array, Array]]
"""z ↦ |g(z)| less its noise, and the largest share that v can have in an eigenvector at z."""

BETWEEN_SAMPLES = 1.25  # by which the peak of an error function may exceed its largest sample
FAR_GAIN = 10  # |f| over its `peak` at the Ritz values, from which a point is far from them all
_WORTH_A_BOUND = 10.0  # a bound may cost this much more accuracy than the estimate
_FAINT_SHARE = 1e-3  # above this, Ritz values are still on their way to a singular point
_ESTIMATE_MARGIN = 2  # stands in for Crouzeix's factor, and for peaks between samples


def _reach(cycle: Cycle) -> float:
    """log₂ of a distance, over ‖A‖, at which ρ ~ distance^-size has fallen below any eps."""
    return 56 / cycle.size + 3


def _on_line(term: Term, region: Region, rho: ResidualFactor, cycle: Cycle, eps: float) -> Array:
    ritz, all_ritz = np.sort(cycle.ritz.real), rho.poles.real
    low, high = all_ritz.min(), all_ritz.max()
    ladder = cycle.scale * np.exp2(np.arange(math.log2(eps) + 2, _reach(cycle), 0.5))
    parts = [(ritz[1:] + ritz[:-1]) / 2, np.linspace(low, high, 66)[1:-1], low - ladder]
    parts += [high + ladder, [end for end in (region.left, region.right) if math.isfinite(end)]]
    for point in breakpoints(term) if term.f.known else [0.0]:
        parts += [point - ladder[::2], [point], point + ladder[::2]]
    return np.concatenate(parts)


def _in_plane(term: Term, region: Region, rho: ResidualFactor, cycle: Cycle, eps: float) -> Array:
    """Points on rays from the outermost Ritz values to where ρ or the region ends."""
    ritz, compass = rho.poles + 0j, np.exp(2j * np.pi * np.arange(16) / 16)
    even = ritz.real / (np.ptp(ritz.real) or 1) + 1j * ritz.imag / (np.ptp(ritz.imag) or 1)
    outermost = ritz[np.argmax((even * compass.conj()[:, None]).real, axis=1)]
    peak = ritz[np.argmax(np.nan_to_num(np.abs(term(ritz))))]
    anchors, directions = np.append(outermost, [peak] * 8), np.append(compass, compass[::2])
    inside, outside = np.full(24, math.log2(eps)), np.full(24, _reach(cycle))
    for _ in range(9):
        middle = (inside + outside) / 2
        z = region.nearest(anchors + directions * cycle.scale * np.exp2(middle))
        matters = rho.log_size(z) > math.log(eps)
        inside, outside = np.where(matters, middle, inside), np.where(matters, outside, middle)
    reach = directions * cycle.scale * np.exp2(inside)
    ordered = np.sort(cycle.ritz * (1j if np.ptp(ritz.imag) > np.ptp(ritz.real) else 1))
    ordered = ordered / (1j if np.ptp(ritz.imag) > np.ptp(ritz.real) else 1)
    parts = [anchors + reach * share for share in (1, 1 / 3, 1 / 30)]
    parts.append(((ordered[1:] + ordered[:-1]) / 2)[:: 1 + cycle.size // 32])
    for point in breakpoints(term) if term.f.known else [0.0]:
        # Within its resolution ρ is level, so that g follows f to the point itself.
        radii = rho.resolution(point) * np.array([1 / 16, 1.01, 4, 16, 64])
        parts += [[point], point + np.outer(radii, compass[1::2]).ravel()]
    if region.is_bounded:
        corner, far = region.corners
        x = np.append(np.linspace(corner.real, far.real, 17), [peak.real, 0])
        y = np.append(np.linspace(corner.imag, far.imag, 17), [peak.imag, 0])
        parts += [x + 1j * corner.imag, x + 1j * far.imag, corner.real + 1j * y, far.real + 1j * y]
    return np.concatenate(parts)


def landmarks_for(problem: Problem, term: Term, ritz: Array) -> FeaturePoints:
    seen = Region(ritz.real.min(), ritz.real.max(), ritz.imag.min(), ritz.imag.max())
    return landmarks(problem, term, seen)


def _samples(problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle) -> Array:
    region, eps = problem.facts.region, problem.engine.eps
    own = (_on_line if problem.hermitian else _in_plane)(term, region, rho, cycle, eps)
    z = region.nearest(np.concatenate([own, landmarks_for(problem, term, rho.poles).points]))
    return np.unique(z[np.isfinite(z)])


def _hidden_beside(
    problem: Problem, term: Term, point: float, share: float, tolerance: float
) -> float:
    """The factor by which b's `share` at a point where f is infinite must still fall.

    An eigenvalue may lie as close to the point as rounding lets one tell. So either the share must
    be too small to matter even there, or it must be mere rounding itself.
    """
    eps = problem.engine.eps
    nearest = point + RESOLUTION * eps * problem.norm * np.array([-1.0, 1.0])
    peak = np.nan_to_num(np.abs(term(nearest))).max()
    return share / max(ROUNDED_SHARE * eps, min(tolerance / peak, _FAINT_SHARE))


def _radau_bound(z: Array, g: Array, cycle: Cycle, noise: float) -> float:
    """‖g(A)v‖² ≤ max g²|z - s| · v*|A - s|⁻¹v for s outside the spectrum; Radau bounds the last."""
    best = peak = float(g.max())
    if not cycle.is_lanczos or not 0 < peak < math.inf:
        return best
    offsets = cycle.scale * np.exp2(np.arange(-40.0, 3, 2))[:, None]
    for side in (1, -1):
        x, ritz = side * z, side * cycle.ritz
        end = min(x.min(), ritz.min() - noise)
        pull = (np.abs(cycle.exit) ** 2 / ((ritz - end) * (ritz - end + offsets))).sum(axis=1)
        squares = ((g / peak) ** 2 * (1 + (x - end) / offsets)).max(axis=1) / (1 + pull)
        best = min(best, peak * math.sqrt(squares.min()))
    return best


def _by_cells(z: Array, errors: Array, ritz: Array) -> float:
    """Between two Ritz values lies about as much of v as a single eigenvector could hold."""
    worst = np.zeros(len(ritz) + 1)
    np.maximum.at(worst, np.searchsorted(ritz, z), errors)
    return _ESTIMATE_MARGIN * length(worst)


def _defined(term: Term, z: Array, rho: ResidualFactor) -> Array:
    try:
        return np.asarray(~np.isnan(term(z)) | (term.f.known and not term.f.singularities))
    except ValueError:  # an interpolant that refuses points outside its table
        return np.asarray((rho.poles.real.min() <= z.real) & (z.real <= rho.poles.real.max()))


def truncation_error(
    problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle, sizes: ErrorSizes,
    allowed: float, tolerance: float,
) -> tuple[float, Status]:  # fmt: skip
    """Of the approximation whose last cycle is `cycle`.

    The error that is `allowed` is in the units of `sizes`; `tolerance` is the same relative to ‖b‖.
    """
    region, eps = problem.facts.region, problem.engine.eps
    noise = EIGENVALUE_NOISE * eps * cycle.scale
    z = _samples(problem, term, rho, cycle)
    usable = _defined(term, z, rho)
    covered = region.is_bounded and term.f.known and bool(usable.all())
    covered = covered and (problem.hermitian or not term.singularity_in(region))
    unsettled = 0.0
    for point in breakpoints(term):
        if np.abs(rho.poles - point).min() <= noise:  # rounding hides what happens this close
            usable &= np.abs(z - point) > 4 * noise
            covered = False
        near = Region(point - noise, point + noise, -noise, noise)
        if np.isfinite(term(point)) or not region.meets(near):
            continue
        # f is infinite here, so the neighbourhood is judged by b's share in it.
        at = np.array([point])
        row = length(cycle.exit_rows(at))
        usable &= np.abs(z - point) >= min(rho.resolution(point), cycle.h / (row or TINY)) / 2
        share = float(np.exp(rho.log_size(at))[0]) / math.hypot(1, row)
        unsettled = max(unsettled, _hidden_beside(problem, term, point, share, tolerance))
        covered = False
    z = z[usable]
    matters = ~(rho.log_size(z) < math.log(eps))
    z, matters = (z, matters) if covered else (z[matters], matters[matters])
    g, shares = sizes(z)
    estimate = _ESTIMATE_MARGIN * float(g[matters].max(initial=0))
    if cycle.is_lanczos:
        estimate = min(estimate, _by_cells(z[matters], (g * shares)[matters], cycle.ritz))
    if covered:
        crouzeix = 1 if region.is_segment else 1 + math.sqrt(2)
        bound = _radau_bound(z, g, cycle, noise) if problem.hermitian else crouzeix * g.max()
        bound *= BETWEEN_SAMPLES
        if bound <= max(_WORTH_A_BOUND * estimate, allowed / 2):
            return float(bound), Status.BOUND
    return max(estimate, allowed * unsettled), Status.ESTIMATE


def breakdown_error(
    problem: Problem, term: Term, rho: ResidualFactor, cycle: Cycle, peak: float, goal: float
) -> tuple[float, Status]:
    """For a unit b, once the process has ended on a direction that was taken for rounding.

    That direction may yet have been a part of b. Its share at z is |ρ(z)|, which near the Ritz
    values is far above eps if the spectrum lies far from zero.
    """
    region, eps = problem.facts.region, problem.engine.eps
    if len(cycle.ritz) >= problem.engine.dimension:
        return 0.0, Status.BOUND
    z = _samples(problem, term, rho, cycle)
    z = z[_defined(term, z, rho)]
    sizes, shares = np.abs(term(z)), np.zeros(len(z))
    if rho.log_gain > -math.inf:
        far = sizes > FAR_GAIN * peak  # elsewhere the allowance for rounding covers it
        shares[far] = np.exp(np.minimum(rho.log_size(z[far]), 0))
    if region.is_bounded and term.f.known and not term.singularity_in(region):
        error = float((sizes * np.maximum(BETWEEN_SAMPLES * shares, BREAKDOWN * eps)).max())
        if error <= goal:
            return error, Status.BOUND
    # Beside a pole any share would count, and an invariant space would never give an answer.
    parts = (sizes * shares)[shares > ROUNDED_SHARE * eps]
    error = _ESTIMATE_MARGIN * float(parts.max(initial=0))
    return error if math.isfinite(error) else 0.0, Status.ESTIMATE
