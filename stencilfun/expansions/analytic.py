"""Any analytic f, by one series on an ellipse that holds the numerical range and suits f."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.engine import Vectors
from ..core.result import Status
from ..functions.base import Array
from ..method import Outcome, Problem, Run, Solver, Unsuitable, overflow
from .adaptive import Expansion, Outgrown, Rebase, Shape, Summer
from .ellipse import Ellipse
from .hull import Hull, RangeEstimate, hermitian_hulls, is_loose
from .series import Profile
from .substeps import Candidates, spread, unreliable_range

_EPS = float(np.finfo(float).eps)
_ARNOLDI_STEPS, _WORTH_ESTIMATING = 40, 150


class Fit(NamedTuple):
    """The Faber series of every output on one ellipse, a column each."""

    ellipse: Ellipse
    hull: Hull
    coefficients: Array
    noise: Array
    """How far rounding the samples has moved each series."""
    profiles: list[Profile]
    degree: int
    """Roughly what the tolerance needs."""


class _NotAnalytic(Exception):
    pass


def _samples(problem: Problem, points: Array) -> Array:
    return np.array([term(points) for term in problem.all_terms]).T


def _is_clear(problem: Problem, ellipse: Ellipse) -> bool:
    terms = problem.all_terms
    return not any(ellipse.meets(s, term.t) for term in terms for s in term.f.singularities)


def _towards_singularity(problem: Problem, ellipse: Ellipse, fraction: float) -> Ellipse:
    """A margin for an estimate; vectors that do not need it shrink, so it costs few products."""
    if not fraction or not any(term.f.singularities for term in problem.all_terms):
        return ellipse
    levels = (0.25 * 0.8**k for k in range(64))
    clear = next((level for level in levels if _is_clear(problem, ellipse.grown(level))), 0)
    return ellipse.grown(fraction * clear)


def _ellipses(problem: Problem, hull: Hull, fraction: float) -> dict[Ellipse, float]:
    """Ellipses round the hull that miss f's known singularities, and how large f is on each."""
    center, turn, z = hull.frame(problem.engine.is_real)
    width, height = float(np.abs(z.real).max()), float(np.abs(z.imag).max())
    if min(width, height) <= 1e-12 * max(width, height):
        least = 2**-20 * abs(center) or 2**-60
        axes = [(max(width, least), 0.0) if width >= height else (0.0, max(height, least))]
    else:
        ratios = height / width * 1.5 ** np.arange(-9.0, 10.0)
        lengths = np.hypot(z.real, z.imag / ratios[:, None]).max(axis=1)
        axes = list(zip(lengths.tolist(), (lengths * ratios).tolist(), strict=True))
    found = (Ellipse.with_axes(center, a, b, turn) for a, b in axes)
    clear = [_towards_singularity(problem, e, fraction) for e in found if _is_clear(problem, e)]
    peaks = {e: np.abs(_samples(problem, e.points(128))).max(axis=0) for e in clear}
    peaks = {e: peak for e, peak in peaks.items() if np.isfinite(peak).all()}
    least = np.min([*peaks.values()], axis=0, initial=math.inf) + 1e-300
    with np.errstate(over="ignore"):
        return {e: float(np.max(peak / least)) for e, peak in peaks.items()}


def _fit_with(problem: Problem, ellipse: Ellipse, hull: Hull, count: int) -> Fit | None:
    """The series from `count` samples, if they resolve f."""
    points = ellipse.points(count)
    values = _samples(problem, points)
    if not np.isfinite(values).all():
        raise _NotAnalytic
    profiles = [Profile.of(points, column) for column in values.T]
    peaks = np.array([profile.peak or 1.0 for profile in profiles])
    laurent, half = np.fft.fft(values / peaks, axis=0) / count, count // 2
    noise = _EPS * np.array([1 + 4 * p.steepness / math.sqrt(count) for p in profiles])
    length = int(np.flatnonzero((np.abs(laurent[:half]) > noise).any(axis=1)).max(initial=1)) + 1
    # The coefficient of 1/w^k is q^k times that of w^k, unless f has a singularity inside.
    mirrored = ellipse.q ** np.arange(1, half)[:, None] * laurent[1:half]
    stray = np.abs(laurent[:half:-1] - mirrored).max(axis=0)
    highest = np.abs(laurent[3 * half // 4 : 5 * half // 4])
    if (stray > 16 * (noise + highest.max(axis=0))).any():
        raise _NotAnalytic
    if length > 3 * half // 4 or (stray > 16 * noise).any():
        return None
    series = 2 * laurent[: length + length // 8 + 2]
    series[0] /= 2
    tails = np.cumsum(np.abs(series[::-1]), axis=0)
    on_hull = np.abs(_samples(problem, _inner_points(hull))).max(axis=0)
    degree = np.count_nonzero((tails * peaks > problem.rtol * on_hull).any(axis=1))
    moved = peaks * (_EPS + 4 * np.sqrt(length * np.mean(highest**2, axis=0)))
    return Fit(ellipse, hull, series * peaks, moved, profiles, int(degree))


def _inner_points(hull: Hull) -> Array:
    points = np.array(hull.inner)
    return points if points.imag.any() else points.real


def fit(problem: Problem, hull: Hull, most_degree: int, fraction: float = 0) -> Fit | None:
    """The ellipse that needs the lowest degree, of those on which f is not needlessly large."""
    sizes = _ellipses(problem, hull, fraction)
    room = min(max(1e-5 * problem.rtol / problem.engine.eps, 1.5), 1e3)
    # A callable may have a narrow feature that few samples would miss.
    count = 64 if all(term.f.known for term in problem.all_terms) else 2048
    while sizes and count <= 4 * most_degree:
        fits, before, most = [], len(sizes), room * min(sizes.values())
        for ellipse in [e for e, size in sizes.items() if size <= most]:
            try:
                fits.append(_fit_with(problem, ellipse, hull, count))
            except _NotAnalytic:
                del sizes[ellipse]
        if any(fits):
            return min(filter(None, fits), key=lambda found: found.degree)
        count *= 2 if len(sizes) == before else 1
    return None


def _estimated_fits(problem: Problem, most_degree: int) -> Iterator[Fit | None]:
    terms = problem.all_terms
    jumps = any(s.kind == "jump" for term in terms for s in term.f.singularities)
    if problem.hermitian and not jumps:
        yield from (fit(problem, hull, most_degree, 0.3) for hull in hermitian_hulls(problem))
        return
    estimate = RangeEstimate.of(problem, _ARNOLDI_STEPS)

    def distance(z: Array) -> Array:
        """To the nearest singularity. That of a callable is most likely at zero."""
        distances = [np.full(len(z), math.inf) if all(g.f.known for g in terms) else np.abs(z)]
        for t, s in ((term.t, s) for term in terms for s in term.f.singularities):
            x = t * z
            distances.append(abs(x - x.real.clip(*s.real) - 1j * x.imag.clip(*s.imag)) / abs(t))
        return np.asarray(np.min(distances, axis=0))

    room, region = distance(estimate.points), problem.facts.region
    for margin, slack, fraction in ((1, 0.01, 0.3), (2, 0.05, 0.6), (4, 0.25, 0.85), (8, 1, 0.95)):
        hull = estimate.hull(region, margin, slack, fraction * room)
        found = fit(problem, hull, most_degree, fraction)
        found = found or fit(problem, estimate.hull(region, 0, 0), most_degree, fraction)
        if found is None:
            return
        yield found


def _fits(problem: Problem, most_degree: int) -> Iterator[Fit]:
    """The cheapest credible fit, and then others for when it disappoints."""
    region, stated = problem.facts.region, None
    if region.is_bounded:
        stated = fit(problem, Hull.of(region), most_degree)
    if stated and (
        stated.degree <= _WORTH_ESTIMATING
        or problem.engine.remaining <= _WORTH_ESTIMATING
        or (not any(term.f.singularities for term in problem.all_terms) and not is_loose(problem))
    ):
        yield stated
        stated = None
    for found in filter(None, _estimated_fits(problem, most_degree)):
        if stated and stated.degree <= found.degree:
            yield stated
            stated = None
        yield found
    if stated:
        yield stated


def _too_large() -> Unsuitable:
    return Unsuitable(
        "f is so large on every ellipse round the numerical range of tA that it overflows, or"
        " rounding leaves no digit. Use Taylor() for cos, sin and the like, or Restarted()"
    )


class Analytic(Solver):
    """Functions of one source, from one recurrence."""

    def __init__(self, problem: Problem, rebase: Rebase, most_degree: int) -> None:
        self.problem, self.rebase = problem, rebase
        self.candidates = Candidates(lambda: map(self._expand, _fits(problem, most_degree)))
        if self.candidates.get(0) is None:
            names = ", ".join(dict.fromkeys(term.f.name for term in problem.all_terms))
            other = "Chebyshev()" if problem.hermitian else "Restarted()"
            raise Unsuitable(
                f"no ellipse round the numerical range of tA suits {names}: it is singular or"
                f" overflows there, or needs a degree above {most_degree}. Check the signs of A and"
                f" t, or use {other}"
            )

    def _expand(self, found: Fit) -> tuple[Fit, Expansion]:
        rim = tuple(found.ellipse.points(64).tolist())
        shape = Shape(found.ellipse, rim, found.hull, self.problem.facts.region.is_segment)
        steps, coefficients = self.rebase(found.ellipse, found.coefficients)
        return found, Expansion.on(shape, steps, coefficients)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        index = 0
        while (candidate := self.candidates.get(index)) is not None:
            index += 1
            try:
                outcome, spoiled = self._solve(*candidate, sources[0], values, run)
            except Outgrown:
                continue
            # Rounding scales with the largest |f| on the ellipse, which may be overstated.
            following = self.candidates.get(1) if spoiled and index == 1 else None
            if following is None or (following[0].noise > candidate[0].noise / 2).all():
                self._require_digits(outcome, sources[0], values, run)
                return outcome
        raise unreliable_range()

    def _require_digits(self, outcome: Outcome, b: Array, values: Vectors, run: Run) -> None:
        engine = self.problem.engine
        if self.problem.hermitian or outcome.errors.max() <= max(engine.norm(b), run.atol):
            return
        if (outcome.errors > [engine.norm(value) for value in values]).any():
            raise _too_large()

    def _solve(
        self, found: Fit, series: Expansion, b: Array, values: Vectors, run: Run
    ) -> tuple[Outcome, bool]:
        engine, norm = self.problem.engine, self.problem.engine.norm(b)
        with engine.scratch(2) as work:
            total = Summer(engine, work, run)(series, b, norm, values, lambda n: run.allowed(n) / 2)
        if not np.isfinite(total.norms).all():
            raise overflow() if self.problem.hermitian else _too_large()
        steepness = np.array([profile.steepness for profile in found.profiles])
        least = np.maximum(total.norms, [norm * profile.least for profile in found.profiles])
        summing = total.mass * [spread(value) for value in steepness]
        summing += norm * found.noise / engine.eps
        errors = total.truncation + engine.eps * (summing + 0.25 * steepness * least)
        bounded = found.hull.certain and all(term.f.known for term in self.problem.all_terms)
        outcome = Outcome(errors, Status.BOUND if bounded else Status.ESTIMATE)
        return outcome, bool((errors > run.allowed(total.norms)).any())
