"""Sums of φ-functions at any time τ, by series on a region that holds A's numerical range.

An integrator asks for thousands of such sums, each to a known absolute tolerance. The series of
φ_k(τz) are kept for the times that recur, and the degree follows at once from their tails.
"""

import math
from abc import abstractmethod
from functools import cache, partial

import numpy as np

from .. import functions
from ..core import Array, Engine, Region
from ..core.recent import Recent
from ..core.work import ignore_progress
from ..method import PhiJob, PhiSolver
from .ellipse import Ellipse
from .polynomial_sum import Basis
from .series import Profile, Segment, Series, interpolate
from .summation import Clenshaw, Expansions, Forsythe

_SERIES_KEPT, _TABLES_KEPT = 64, 16
"""These are enough for the stages of a few step sizes."""
_LONGEST_SERIES = 4
"""A series is not computed if reaching rounding level would take so many times the highest
degree."""
_HIGHEST_ELLIPSE = 12.0
"""The largest |τ·Im z|. At the ellipse's tip φ grows like exp of it, and so do rounding errors."""


class PhiSeries(PhiSolver):
    """Adds series in a `basis` whose polynomials have a norm of at most 1 for any A in `region`."""

    def __init__(self, engine: Engine, region: Region, basis: Basis) -> None:
        self.engine, self.radius, self.basis = engine, region.radius, basis
        low, high = engine.norm_range
        self._condition = high / low
        """A bound in the engine's inner product is this many times larger in the 2-norm."""
        self._series = Recent[Series | bool](_SERIES_KEPT)
        self._tables = Recent[Expansions | bool](_TABLES_KEPT)
        self._least_product = engine.precision.tiny / engine.eps**2
        self._largest_product = engine.precision.largest * engine.eps

    @abstractmethod
    def _reach(self, tau: float) -> tuple[float, float]:
        """Return how far τz moves from the centre along the imaginary axis, and in any direction.

        Both are infinite if this τ is to be declined.
        """

    @abstractmethod
    def _interpolated(self, k: int, tau: float, degree: int) -> tuple[Array, Array]:
        """Return the values of φ_k(τz) on the boundary, and the coefficients up to `degree`."""

    def _series_of(self, k: int, tau: float, highest_degree: int) -> Series | bool:
        """Return the series of φ_k(τz) to rounding level; False if it is too long or overflows."""
        oscillation, reach = self._reach(tau)
        # The coefficients fall like Bessel functions or faster, and by this degree below 1e-17.
        degree = oscillation + 9 * math.sqrt(reach) + 16
        if degree > _LONGEST_SERIES * highest_degree:
            return False
        values, coefficients = self._interpolated(k, tau, 2 ** math.ceil(math.log2(degree)))
        peak = float(np.abs(values).max())
        steepness = abs(tau) * self.radius  # No derivative of a φ-function exceeds its peak.
        return 0 < peak < math.inf and Series(coefficients, Profile(peak, 0.0, steepness, 0.0))

    def _expansions(self, job: PhiJob, highest_degree: int) -> Expansions | bool:
        """Return the series of all outputs and sources of a job; False if one is unavailable."""
        table: list[list[Series]] = []
        for tau, _ in job.rows:
            table.append([])
            for k in job.orders:
                make = partial(self._series_of, k, tau, highest_degree)
                if isinstance(series := self._series.get((k, tau), make, job.keep), bool):
                    return False
                table[-1].append(series)
        return Expansions(self.engine, self.basis, table, [weights for _, weights in job.rows])

    def add(self, job: PhiJob, atol: float, highest_degree: int) -> float | None:
        for norm in job.norms:
            if not self._least_product < norm * self.radius < self._largest_product:
                return None  # The sources need scaling, which a general solve does.
        make = partial(self._expansions, job, highest_degree)
        if isinstance(expansions := self._tables.get(job[:2], make, job.keep), bool):
            return None
        kind = Forsythe if len(job.sources) < max(len(job.rows), 2) else Clenshaw
        atol /= self._condition
        with self.engine.scratch(2) as work:
            summation = kind(expansions, job.sources, job.norms, job.targets, work, ignore_progress)
            degrees, error = [], 0.0
            for output, peak in enumerate(summation.peaks):
                rounding = summation.rounding(output, peak)
                degree = summation.degree_for(output, atol - rounding)
                if not 2 * rounding <= atol or degree > highest_degree:
                    return None
                degrees.append(degree)
                error = max(error, rounding + summation.truncation(output, degree))
            summation.add_to(job.bases, degrees)
        return error * self._condition


class PhiSeriesOnSegment(PhiSeries):
    """Chebyshev series, for a region that is a line segment."""

    def __init__(self, engine: Engine, region: Region) -> None:
        self._segment = segment = Segment.between(*region.corners)
        self._points = cache(segment.points)
        super().__init__(engine, segment.region, segment.basis)

    def _reach(self, tau: float) -> tuple[float, float]:
        reach = tau * self._segment.half
        return abs(reach.imag), abs(reach)

    def _interpolated(self, k: int, tau: float, degree: int) -> tuple[Array, Array]:
        values = functions.phi(k)(tau * self._points(degree))
        return values, interpolate(values)


class PhiSeriesOnEllipse(PhiSeries):
    """Faber series, on the ellipse through the region's corners that has its foci on its edges.

    A general solve with `Faber` fits a closer ellipse and takes substeps. That saves products, but
    costs far more to prepare for each τ.
    """

    def __init__(self, engine: Engine, region: Region) -> None:
        width, height = (region.right - region.left) / 2, max(region.top, -region.bottom)
        center = region.left + width
        flat = Ellipse.with_axes(center, *((width, 0) if width > height else (0, height)))
        self._ellipse = ellipse = flat.grown(flat.level_of([complex(region.right, height)]))
        self._height, self._points = height, cache(ellipse.points)
        basis = Basis(1 / ellipse.radius, -center / ellipse.radius, -ellipse.q)
        super().__init__(engine, region, basis)

    def _reach(self, tau: float) -> tuple[float, float]:
        if abs(tau) * self._height > _HIGHEST_ELLIPSE:
            return math.inf, math.inf
        reach = abs(tau * self._ellipse.radius)
        return reach * (1 - self._ellipse.q), 2 * reach

    def _interpolated(self, k: int, tau: float, degree: int) -> tuple[Array, Array]:
        values = functions.phi(k)(tau * self._points(2 * degree))
        coefficients = np.fft.fft(values)[:degree].real / degree
        coefficients[0] /= 2
        return values, coefficients
