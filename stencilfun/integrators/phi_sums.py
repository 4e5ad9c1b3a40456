"""Ways to add sums of φ-functions to one species: quick ones, and one for any operator.

A run makes thousands of such sums, each to a known absolute tolerance. The quick ways keep what
they can between them, and decline whatever they cannot bound.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .. import functions
from ..core import EPS, Array, Operator, Region, Terms, Vectors
from ..core.arrays import length
from ..core.engine import Engine, Workspace, may_flush
from ..driver.choice import STIFF_DEGREE, LocalMethods
from ..expansions.ellipse import Ellipse
from ..expansions.series import Profile, Segment, Series, interpolate
from ..expansions.summation import Basis, rounding_error
from ..functions.phi_of_power import PhiOfPower
from ..method import Term
from ..options import Options
from ..sums import Sums
from .states import States

T = TypeVar("T")
Rows = tuple[tuple[float, tuple[float, ...]], ...]
"""For each output, a time τ and the weights in Σ_m weight·φ_(orders[m])(τA)·sources[m]."""

_PLANS, _SERIES, _MATRICES = 16, 64, 32  # to keep: those of a few step sizes
_MATRIX_BYTES = 2**18  # the doublings of a tiny matrix are all kept, however stiff it is
_PERTURBATION = 16  # in units of eps: several times what rounding does to an entry of a matrix
_ROOM_FOR_A_SOLVER = 8  # vectors; under a tighter budget, outputs take turns
_TAYLOR_RADIUS, _TAYLOR_TERMS = 0.5, 15  # the first term left out is below 1e-16
_HIGHEST_ELLIPSE = 12.0  # |τ·Im z|; φ grows like exp of it at the tip, and rounding errors with it


class PhiJob(NamedTuple):
    """targets[k] ← bases[k] + the sum of rows[k]. A base may be its target, or None for zero."""

    orders: tuple[int, ...]
    rows: Rows
    sources: Vectors
    norms: Sequence[float]
    bases: Sequence[Array | None]
    targets: Vectors
    keep: bool
    """Whether these times are likely to come again."""
    is_local: bool = False
    """Whether errors must stay near the points where the sources are; see `fronts`."""

    def by_rows(self) -> list["PhiJob"]:
        singly = zip(self.rows, self.bases, self.targets, strict=True)
        return [self._replace(rows=(row,), bases=[base], targets=[y]) for row, base, y in singly]


class Recent(Generic[T]):
    """The results that were last asked for."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self._items = capacity, dict[Hashable, T]()

    def clear(self) -> None:
        self._items.clear()

    def get(self, key: Hashable, make: Callable[[], T], keep: bool = True) -> T:
        item = self._items.pop(key, None)
        if item is None:
            if not keep:
                return make()
            while len(self._items) >= self.capacity:  # first, so that its room can be used
                del self._items[next(iter(self._items))]
            item = make()
        self._items[key] = item
        return item


def phi_term(k: int, alpha: float, tau: float, weight: float = 1.0) -> Term:
    if alpha == 1:
        return Term(functions.phi(k), tau, weight)
    return Term(PhiOfPower(k, alpha, -tau), -1.0, weight)


class PlannedPhis:
    """By any method that `funmv` has. `matvecs` counts products, here and in the others.

    `plans` counts those that were made, and `krylov_steps` the products without symmetry.
    """

    def __init__(
        self, A: Operator, alpha: float, states: States, options: Options, workspace: Workspace
    ) -> None:
        self.A, self.alpha, self.states = A, alpha, states
        self.options, self.workspace = options, workspace
        self.matvecs = self.plans = self.krylov_steps = 0
        # A plan that splits off a null space holds a vector.
        self._plans = Recent[Sums](_PLANS if alpha == 1 or options.max_vectors is None else 1)

    def _plan(self, job: PhiJob, rtol: float) -> Sums:
        terms = [
            tuple(phi_term(k, self.alpha, tau, w) for k, w in zip(job.orders, weights, strict=True))
            for tau, weights in job.rows
        ]
        self.plans += 1
        method = self.options.method or (LocalMethods() if job.is_local else None)
        options = replace(self.options, rtol=rtol, method=method)
        return Sums(self.A, terms, options, warns=False, workspace=self.workspace)

    def add(self, job: PhiJob, rtol: float, atol: float) -> float:
        """Returns the error."""
        if len(job.rows) > 1 and self.options.vector_budget < _ROOM_FOR_A_SOLVER + len(job.rows):
            return max(self.add(own, rtol, atol) for own in job.by_rows())
        plan = self._plans.get(
            (job.orders, job.rows, rtol, job.is_local), lambda: self._plan(job, rtol), job.keep
        )
        result = plan.apply(job.sources, atol=atol)
        self.matvecs += result.matvecs
        if not self.A.facts.region.is_real:
            self.krylov_steps += result.matvecs
        for value, base, target in zip(result.value, job.bases, job.targets, strict=True):
            self.states.add_to(target, base, np.require(value, target.dtype, ["C", "A"]))
        return result.error


class _Phis(NamedTuple):
    """φ_0 to φ_4 of a small matrix."""

    matrices: Array
    departure: Array
    """The diagonal of φ_0 less 1. Beside a fast rate, 1 + departure would round a slow one away."""
    error: float
    """A bound on that of each matrix."""
    size: float
    """A bound on the norm of φ_0."""


class DensePhis:
    """For a small matrix: φ_0 to φ_4 by Taylor's series at a short time, and then by doubling,

    φ_k(2z) = 2^-k·(φ_0(z)·φ_k(z) + Σ_(1≤j≤k) φ_j(z)/(k - j)!).

    Steps and their halves share these doublings. Skaflestad and Wright, Appl. Numer. Math. 59
    (2009).
    """

    _TAYLOR = np.array(
        [[1 / math.factorial(j + k) for j in range(_TAYLOR_TERMS)] for k in range(5)]
    )
    _CARRIED = np.array(
        [[(1 <= j <= k) / math.factorial(abs(k - j)) for j in range(5)] for k in range(5)]
    )
    _HALVINGS = 0.5 ** np.arange(5.0)[:, None, None]

    def __init__(self, matrix: Array, eps: float) -> None:
        self.matvecs, self._eps, self._norm = 0, eps, _norm_bound(matrix) or 1.0
        self._matrix, unit = matrix, matrix / self._norm
        powers = [np.eye(len(matrix), dtype=unit.dtype)]
        while len(powers) < _TAYLOR_TERMS:
            powers.append(powers[-1] @ unit)
        self._powers, self._shape = np.reshape(powers, (len(powers), -1)), (-1, *matrix.shape)
        self._known = Recent[_Phis](max(_MATRICES, _MATRIX_BYTES // (5 * matrix.nbytes)))
        self._stacks = Recent[tuple[Array, list[float]]](_PLANS)

    def _at(self, tau: float, keep: bool) -> _Phis:
        def make() -> _Phis:
            if abs(z := tau * self._norm) <= _TAYLOR_RADIUS:
                phis = (self._TAYLOR * z ** np.arange(_TAYLOR_TERMS)) @ self._powers
                phis = phis.reshape(self._shape)
                departure = tau * np.vecdot(self._matrix.conj(), phis[1].T)
                return _Phis(phis, departure, 2 * EPS, math.exp(abs(z)))
            half, departure, error, size = self._at(tau / 2, keep)
            carried = (self._CARRIED @ half.reshape(len(half), -1)).reshape(half.shape)
            phis = (half[0] @ half + carried) * self._HALVINGS
            loops = half[0] * half[0].T
            np.fill_diagonal(loops, 0)
            departure = departure * (2 + departure) + loops.sum(axis=1)
            diagonal, is_near = phis[0].diagonal(), abs(departure) < 1 / 2
            np.fill_diagonal(phis[0], np.where(is_near, 1 + departure, diagonal))
            error = max(2 * size, 1) * error + EPS * max(size * size, 1)
            departure = np.where(is_near, departure, diagonal - 1)
            return _Phis(phis, departure, error, _norm_bound(phis[0]))

        return self._known.get(tau, make, keep)

    def _stacked(self, job: PhiJob) -> tuple[Array, list[float]]:
        """One matrix from all sources to all outputs, and the error for a unit of each source."""
        blocks, errors = [], [0.0] * len(job.orders)
        for tau, weights in job.rows:
            phis, _, error, size = self._at(tau, job.keep)
            blocks.append([weight * phis[k] for k, weight in zip(job.orders, weights, strict=True)])
            unit = error + self._eps * max(size, 1)
            errors = [own + abs(w) * unit for own, w in zip(errors, weights, strict=True)]
        return np.array([row[0] if len(row) == 1 else np.hstack(row) for row in blocks]), errors

    def _matrices_for(self, job: PhiJob) -> tuple[Array, list[float]]:
        return self._stacks.get(job[:2], partial(self._stacked, job), job.keep)

    @cached_property
    def _perturbed(self) -> "DensePhis":
        noise = np.random.default_rng(0).uniform(-1, 1, self._matrix.shape)
        return DensePhis(self._matrix * (1 + _PERTURBATION * EPS * noise), self._eps)

    def add(self, job: PhiJob, atol: float) -> float | None:
        if max(abs(tau) for tau, _ in job.rows) * self._norm * EPS > 1:
            return None  # there would be more doublings than digits
        matrices, errors = self._matrices_for(job)
        sources = np.concatenate(job.sources) if job.sources[1:] else job.sources[0]
        values = matrices.dot(sources)
        if not (error := sum(map(operator.mul, errors, job.norms))) <= atol:
            # The bound is far too high for stiff chemistry, so see what rounding really does.
            changes = np.abs(matrices - self._perturbed._matrices_for(job)[0])
            error = length((changes + self._eps * np.abs(matrices)).dot(np.abs(sources)))
        if not error <= atol:
            return None
        for value, base, target in zip(values, job.bases, job.targets, strict=True):
            target[...] = value if base is None else base + value
        return float(error)


def _norm_bound(M: Array) -> float:
    """Of the 2-norm."""
    sizes = np.abs(M)
    return math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())


class SeriesPhis(ABC):
    """For an operator whose numerical range certainly lies in `region`, where `basis` is at most 1.

    The recurrence adds straight to the targets, and each gets the least degree that it needs.
    """

    def __init__(self, engine: Engine, region: Region, basis: Basis, states: States) -> None:
        self.engine, self.region, self.basis, self.states = engine, region, basis, states
        self.matvecs = 0
        low, high = engine.norm_range
        self._condition = high / low  # of the inner product in which the bounds hold
        self._series = Recent[Series | bool](_SERIES)
        self._least = float(states.precision.tiny) / engine.eps**2
        self._most = float(states.precision.max) * engine.eps

    @abstractmethod
    def _reach(self, tau: float) -> tuple[float, float]:
        """How far τz moves along the imaginary axis, and in all; infinite to decline."""

    @abstractmethod
    def _interpolated(self, k: int, tau: float, degree: int) -> tuple[Array, Array]:
        """The values of φ_k(τz) on the rim, and its coefficients."""

    def _expanded(self, k: int, tau: float) -> Series | bool:
        """To rounding level: the coefficients fall like Bessel's functions, or faster."""
        oscillation, reach = self._reach(tau)
        degree = oscillation + 9 * math.sqrt(reach) + 16
        if degree > 4 * STIFF_DEGREE:
            return False
        values, coefficients = self._interpolated(k, tau, 2 ** math.ceil(math.log2(degree)))
        peak = float(np.abs(values).max())
        steepness = abs(tau) * self.region.radius  # |φ'| ≤ max |φ|
        return 0 < peak < math.inf and Series(coefficients, Profile(peak, 0, steepness, 0))

    def add(self, job: PhiJob, atol: float) -> float | None:
        polynomials, total, eps = [], 0.0, self.engine.eps
        if not all(self._least < norm * self.region.radius < self._most for norm in job.norms):
            return None  # plans rescale their sources, so that products stay in range
        for tau, weights in job.rows:
            series, masses = [], []
            for k, weight, norm in zip(job.orders, weights, job.norms, strict=True):
                own = self._series.get((k, tau), partial(self._expanded, k, tau), job.keep)
                if not isinstance(own, Series):
                    return None
                series.append(own)
                masses.append(abs(weight) * norm * self._condition)
            pairs = list(zip(series, masses, strict=True))
            largest = sum(own.profile.peak * mass for own, mass in pairs)
            rounding = rounding_error([(own.profile, mass) for own, mass in pairs], largest, eps)
            if not 2 * rounding <= atol:
                return None
            share = (atol - rounding) / len(pairs)
            degree = max(own.degree_for(share / mass) for own, mass in pairs)
            if degree > STIFF_DEGREE:
                return None
            total = max(total, rounding + sum(own.error(degree) * mass for own, mass in pairs))
            polynomials.append(
                [w * own.polynomial(degree) for w, own in zip(weights, series, strict=True)]
            )
        flush = may_flush(*job.norms, largest, abs(self.basis.alpha))
        by_source = len(job.sources) < max(len(job.rows), 2)
        with self.engine.scratch(2) as work:
            (self._forsythe if by_source else self._clenshaw)(job, polynomials, work, flush)
        return total

    def _chunks(self, degree: int) -> list[tuple[int, int]]:
        chunk = self.engine.chunk
        self.matvecs += degree
        return [(first, min(first + chunk, degree)) for first in range(0, degree, chunk)]

    def _forsythe(
        self, job: PhiJob, polynomials: list[list[Array]], work: Vectors, flush: bool
    ) -> None:
        """One recurrence for each source, which feeds all the targets."""
        degree, bases = max(len(row[0]) for row in polynomials) - 1, job.bases
        for m, b in enumerate(job.sources):
            weights = np.zeros((degree + 1, len(polynomials)), polynomials[0][m].dtype)
            for k, (row, base, target) in enumerate(
                zip(polynomials, bases, job.targets, strict=True)
            ):
                weights[: len(row[m]), k] = row[m]
                self.states.add_to(target, base, b, row[m][0].item())
            (new, old), bases = work, job.targets
            if degree:
                self.states.add_to(new, None, b)
            for first, stop in self._chunks(degree):
                steps = self.basis.forsythe_steps(first, stop)
                sinks = Terms(job.targets, weights[first + 1 : stop + 1])
                new, old = self.engine.recur(new, old, steps, sinks=sinks, flush=flush)

    def _clenshaw(
        self, job: PhiJob, polynomials: list[list[Array]], work: Vectors, flush: bool
    ) -> None:
        """One recurrence for each target, which takes all the sources."""
        for row, base, target in zip(polynomials, job.bases, job.targets, strict=True):
            weights, (new, old) = np.array(row).T[::-1], work
            degree = len(weights) - 1
            self.states.add_up(new, job.sources, weights[0].tolist())
            for first, stop in self._chunks(degree):
                steps = self.basis.clenshaw_steps(first, stop, degree)
                sources = Terms(job.sources, weights[first + 1 : stop + 1])
                new, old = self.engine.recur(new, old, steps, sources, flush=flush)
            self.states.add_to(target, base, new)


class ChebyshevPhis(SeriesPhis):
    """For a region that is a segment: as `Chebyshev` does it."""

    def __init__(self, engine: Engine, region: Region, states: States) -> None:
        self._segment = segment = Segment.between(*region.corners)
        self._points = cache(segment.points)
        super().__init__(engine, segment.region, Basis.on(segment), states)

    def _reach(self, tau: float) -> tuple[float, float]:
        reach = tau * self._segment.half
        return abs(reach.imag), abs(reach)

    def _interpolated(self, k: int, tau: float, degree: int) -> tuple[Array, Array]:
        values = functions.phi(k)(tau * self._points(degree))
        return values, interpolate(values)


class FaberPhis(SeriesPhis):
    """On the ellipse through the region's corners, with its foci on the region's rim.

    `Faber` fits closer and takes substeps, which saves products but costs far more to plan.
    """

    def __init__(self, engine: Engine, region: Region, states: States) -> None:
        width, height = (region.right - region.left) / 2, max(region.top, -region.bottom)
        center = region.left + width
        flat = Ellipse.with_axes(center, *((width, 0) if width > height else (0, height)))
        self._ellipse = ellipse = flat.grown(flat.level_of([complex(region.right, height)]))
        self._height, self._points = height, cache(ellipse.points)
        basis = Basis(1 / ellipse.radius, -center / ellipse.radius, -ellipse.q)
        super().__init__(engine, region, basis, states)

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
