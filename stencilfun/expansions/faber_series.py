"""Choosing an ellipse round a hull on which f has a short Faber series and is not too large."""

import math
from typing import NamedTuple

import numpy as np

from ..control.feature_points import landmarks
from ..core import EPS, TINY, Array, Region
from ..method import Problem
from .ellipse import Ellipse
from .hull import Hull
from .series import Profile

_ELLIPSES = 19  # shapes to choose from
_NOISE_PEAK = 4  # the largest noise in a coefficient or a sum, over its root mean square
_SURE_MISFIT, _SURE_ALIAS = 16, 64  # times the noise: a singularity inside, or too few samples


class FaberSeries(NamedTuple):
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


def _on_hull(problem: Problem, hull: Hull) -> Array:
    z = np.array(hull.inner)
    return np.asarray(np.abs(_samples(problem, z if z.imag.any() else z.real)).max(axis=0))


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
        ratios = height / width * 1.5 ** (np.arange(_ELLIPSES) - _ELLIPSES // 2)
        lengths = np.hypot(z.real, z.imag / ratios[:, None]).max(axis=1)
        axes = list(zip(lengths.tolist(), (lengths * ratios).tolist(), strict=True))
    found = (Ellipse.with_axes(center, a, b, turn) for a, b in axes)
    clear = [_towards_singularity(problem, e, fraction) for e in found if _is_clear(problem, e)]
    # A few samples may miss a peak beside a singularity, but it is no lower than on the hull.
    floor = _on_hull(problem, hull) if clear else 0
    peaks = {
        e: np.maximum(np.abs(_samples(problem, e.points(128))).max(axis=0), floor) for e in clear
    }
    peaks = {e: peak for e, peak in peaks.items() if np.isfinite(peak).all()}
    least = np.min([*peaks.values()], axis=0, initial=math.inf) + TINY
    with np.errstate(over="ignore"):
        return {e: float(np.max(peak / least)) for e, peak in peaks.items()}


def _landmarks_in(problem: Problem, ellipse: Ellipse, length: int) -> Array:
    box = Region.around(*ellipse.points(16))
    found = (landmarks(problem, term, box) for term in problem.all_terms)
    z = np.concatenate([own.to_check(box, length * _ELLIPSES) for own in found])
    return np.asarray(z[ellipse.levels(z) <= math.sqrt(EPS)])


def _series_on(problem: Problem, ellipse: Ellipse, hull: Hull, count: int) -> FaberSeries | None:
    """The series from `count` samples, if they resolve f."""
    points = ellipse.points(count)
    values = _samples(problem, points)
    if not np.isfinite(values).all():
        raise _NotAnalytic
    profiles = [Profile.of(points, column) for column in values.T]
    peaks = np.array([profile.peak or 1.0 for profile in profiles])
    laurent, half = np.fft.fft(values / peaks, axis=0) / count, count // 2
    noise = EPS * np.array([1 + _NOISE_PEAK * p.steepness / math.sqrt(count) for p in profiles])
    length = int(np.flatnonzero((np.abs(laurent[:half]) > noise).any(axis=1)).max(initial=1)) + 1
    # The coefficient of 1/w^k is q^k times that of w^k, unless f has a singularity inside.
    mirrored = ellipse.q ** np.arange(1, half)[:, None] * laurent[1:half]
    stray = np.abs(laurent[:half:-1] - mirrored).max(axis=0)
    highest = np.abs(laurent[3 * half // 4 : 5 * half // 4])
    if (stray > _SURE_MISFIT * (noise + highest.max(axis=0))).any():
        raise _NotAnalytic
    if length > 3 * half // 4 or (stray > _SURE_MISFIT * noise).any():
        return None
    # On a tall ellipse the coefficients form one band, which aliasing can pass off as a low one.
    between = ellipse.at(np.sqrt(np.arange(2, 40, 2.3)))
    for z in (between, _landmarks_in(problem, ellipse, length)):
        sums = ellipse.faber_values(z, length) @ laurent[:length] - laurent[0]
        if (
            len(z)
            and not (
                np.abs(sums - _samples(problem, z) / peaks) <= _SURE_ALIAS * count * noise
            ).all()
        ):
            return None
    series = 2 * laurent[: length + length // 8 + 2]
    series[0] /= 2
    tails = np.cumsum(np.abs(series[::-1]), axis=0)
    degree = np.count_nonzero((tails * peaks > problem.rtol * _on_hull(problem, hull)).any(axis=1))
    moved = peaks * (EPS + _NOISE_PEAK * np.sqrt(length * np.mean(highest**2, axis=0)))
    return FaberSeries(ellipse, hull, series * peaks, moved, profiles, int(degree))


def best_series(
    problem: Problem, hull: Hull, most_degree: int, fraction: float = 0
) -> FaberSeries | None:
    """The ellipse that needs the lowest degree, of those on which f is not needlessly large."""
    sizes = _ellipses(problem, hull, fraction)
    room = min(max(1e-5 * problem.rtol / problem.engine.eps, 4), 1e3)
    # Few samples would not tell a callable's singularity from slow convergence.
    count = 64 if all(term.f.known for term in problem.all_terms) else 2048
    while sizes and count <= 4 * most_degree:
        fits, before, most = [], len(sizes), room * min(sizes.values())
        for ellipse in [e for e, size in sizes.items() if size <= most]:
            try:
                fits.append(_series_on(problem, ellipse, hull, count))
            except _NotAnalytic:
                del sizes[ellipse]
        if any(fits):
            return min(filter(None, fits), key=lambda found: found.degree)
        count *= 2 if len(sizes) == before else 1
    return None
