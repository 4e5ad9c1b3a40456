"""Choosing an ellipse around a hull, on which f has a short Faber series and is not too large.

The series comes from an FFT of f's values at center + radius·(w + q/w) for |w| = 1, which gives the
Laurent coefficients in w.
"""

import math
from typing import NamedTuple

import numpy as np

from ..control.feature_points import find_feature_points
from ..core import EPS, TINY, Array, Region
from ..method import Problem
from .ellipse import Ellipse
from .hull import Hull
from .series import Profile

_ELLIPSES = 19
"""This many aspect ratios are tried, each 1.5 times the one before."""
_PEAK_OVER_RMS = 4
"""The largest rounding error in a coefficient or a sum is this many times the root mean square."""
_SINGULARITY_MARGIN = 16
"""Laurent coefficients that break their symmetry by this many times their error show that f has a
singularity inside the ellipse."""
_ALIASING_MARGIN = 64
"""A series that misses f by this many times its rounding error came from too few samples."""


class FaberSeries(NamedTuple):
    """The Faber series of every output on one ellipse, a column each."""

    ellipse: Ellipse
    hull: Hull
    coefficients: Array
    noise: Array
    """The error in each series that comes from rounding in the samples of f."""
    profiles: list[Profile]
    degree: int
    """An estimate of the degree that the tolerance needs."""


class _NotAnalytic(Exception):
    """Raised if the samples show that f is not finite on an ellipse, or not analytic inside it."""


def _samples(problem: Problem, points: Array) -> Array:
    """Return f at the points, with a column for each term."""
    return np.array([term(points) for term in problem.all_terms]).T


def _maxima_on_hull(problem: Problem, hull: Hull) -> Array:
    """Return each term's largest |f| at the points that the numerical range is taken to reach."""
    z = np.array(hull.inner)
    return np.asarray(np.abs(_samples(problem, z if z.imag.any() else z.real)).max(axis=0))


def _avoids_singularities(problem: Problem, ellipse: Ellipse) -> bool:
    """Return whether the ellipse contains no known singularity of any term."""
    terms = problem.all_terms
    return not any(ellipse.meets(s, term.t) for term in terms for s in term.f.singularities)


def _towards_singularity(problem: Problem, ellipse: Ellipse, fraction: float) -> Ellipse:
    """Return the ellipse grown by `fraction` of the way to f's nearest singularity.

    This is a margin for an estimated hull. If it was not needed, the vectors of the recurrence
    shrink and the sum stops early, so it costs few products.
    """
    if not fraction or not any(term.f.singularities for term in problem.all_terms):
        return ellipse
    levels = (0.25 * 0.8**k for k in range(64))
    clear = next(
        (level for level in levels if _avoids_singularities(problem, ellipse.grown(level))), 0
    )
    return ellipse.grown(fraction * clear)


def _candidate_ellipses(problem: Problem, hull: Hull, fraction: float) -> dict[Ellipse, float]:
    """Return the ellipses around the hull that avoid f's known singularities, each with a size.

    The size is max |f| on the ellipse over the least such maximum on any of them, for the worst
    term. Rounding errors are proportional to it.
    """
    center, direction, z = hull.frame(problem.engine.is_real)
    width, height = float(np.abs(z.real).max()), float(np.abs(z.imag).max())
    if min(width, height) <= 1e-12 * max(width, height):
        least = 2**-20 * abs(center) or 2**-60
        axes = [(max(width, least), 0.0) if width >= height else (0.0, max(height, least))]
    else:
        ratios = height / width * 1.5 ** (np.arange(_ELLIPSES) - _ELLIPSES // 2)
        lengths = np.hypot(z.real, z.imag / ratios[:, None]).max(axis=1)
        axes = list(zip(lengths.tolist(), (lengths * ratios).tolist(), strict=True))
    enclosing = (Ellipse.with_axes(center, a, b, direction) for a, b in axes)
    clear = [
        _towards_singularity(problem, e, fraction)
        for e in enclosing
        if _avoids_singularities(problem, e)
    ]
    # A few samples may miss a peak beside a singularity, but it is no lower than on the hull.
    floor = _maxima_on_hull(problem, hull) if clear else 0
    peaks = {
        e: np.maximum(np.abs(_samples(problem, e.points(128))).max(axis=0), floor) for e in clear
    }
    peaks = {e: peak for e, peak in peaks.items() if np.isfinite(peak).all()}
    least = np.min([*peaks.values()], axis=0, initial=math.inf) + TINY
    with np.errstate(over="ignore"):
        return {e: float(np.max(peak / least)) for e, peak in peaks.items()}


def _feature_points_in(problem: Problem, ellipse: Ellipse, length: int) -> Array:
    """Return the feature points in the ellipse at which to check a series of `length` terms."""
    box = Region.around(*ellipse.points(16))
    scans = (find_feature_points(problem, term, box) for term in problem.all_terms)
    z = np.concatenate([scan.points_to_check(box, length * _ELLIPSES) for scan in scans])
    return np.asarray(z[ellipse.levels(z) <= math.sqrt(EPS)])


def _series_on(problem: Problem, ellipse: Ellipse, hull: Hull, count: int) -> FaberSeries | None:
    """Return the series from `count` samples, or None if those do not resolve f.

    Raise `_NotAnalytic` if more samples would not help.
    """
    points = ellipse.points(count)
    values = _samples(problem, points)
    if not np.isfinite(values).all():
        raise _NotAnalytic
    profiles = [Profile.of(points, column) for column in values.T]
    peaks = np.array([profile.peak or 1.0 for profile in profiles])
    laurent, half = np.fft.fft(values / peaks, axis=0) / count, count // 2
    rounding = EPS * np.array(
        [1 + _PEAK_OVER_RMS * p.steepness / math.sqrt(count) for p in profiles]
    )
    length = int(np.flatnonzero((np.abs(laurent[:half]) > rounding).any(axis=1)).max(initial=1)) + 1
    # The coefficient of 1/w^k is q^k times that of w^k, unless f has a singularity inside.
    mirrored = ellipse.q ** np.arange(1, half)[:, None] * laurent[1:half]
    asymmetry = np.abs(laurent[:half:-1] - mirrored).max(axis=0)
    highest = np.abs(laurent[3 * half // 4 : 5 * half // 4])
    if (asymmetry > _SINGULARITY_MARGIN * (rounding + highest.max(axis=0))).any():
        raise _NotAnalytic
    if length > 3 * half // 4 or (asymmetry > _SINGULARITY_MARGIN * rounding).any():
        return None
    # On a tall ellipse the coefficients form one band, which aliasing can pass off as a low one.
    between = ellipse.at(np.sqrt(np.arange(2, 40, 2.3)))
    for z in (between, _feature_points_in(problem, ellipse, length)):
        sums = ellipse.faber_values(z, length) @ laurent[:length] - laurent[0]
        if len(z):
            misfits = np.abs(sums - _samples(problem, z) / peaks)
            if not (misfits <= _ALIASING_MARGIN * count * rounding).all():
                return None
    series = 2 * laurent[: length + length // 8 + 2]
    series[0] /= 2
    tails = np.cumsum(np.abs(series[::-1]), axis=0)
    degree = np.count_nonzero(
        (tails * peaks > problem.rtol * _maxima_on_hull(problem, hull)).any(axis=1)
    )
    series_errors = peaks * (EPS + _PEAK_OVER_RMS * np.sqrt(length * np.mean(highest**2, axis=0)))
    return FaberSeries(ellipse, hull, series * peaks, series_errors, profiles, int(degree))


def best_series(
    problem: Problem, hull: Hull, most_degree: int, fraction: float = 0
) -> FaberSeries | None:
    """Return the series of lowest degree, over the ellipses on which f is not needlessly large.

    The number of samples doubles until some ellipse resolves f. Return None if none does for about
    `most_degree`. `fraction` is the margin that `_towards_singularity` adds.
    """
    sizes = _candidate_ellipses(problem, hull, fraction)
    # Rounding grows with max |f|, so a loose tolerance allows ellipses on which f is larger.
    size_allowance = min(max(1e-5 * problem.rtol / problem.engine.eps, 4), 1e3)
    # Few samples would not tell a callable's singularity from slow convergence.
    count = 64 if all(term.f.known for term in problem.all_terms) else 2048
    while sizes and count <= 4 * most_degree:
        fits = []
        before = len(sizes)
        most = size_allowance * min(sizes.values())
        for ellipse in [e for e, size in sizes.items() if size <= most]:
            try:
                fits.append(_series_on(problem, ellipse, hull, count))
            except _NotAnalytic:
                del sizes[ellipse]
        if any(fits):
            return min(filter(None, fits), key=lambda series: series.degree)
        if len(sizes) == before:  # If any were ruled out, others may now qualify at this count.
            count *= 2
    return None
