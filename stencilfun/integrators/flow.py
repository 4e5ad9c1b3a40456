"""The linear part of a step: its slope, sums of its φ-functions, and with them a step's inside."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..core import Array, Operator, Region, Vectors
from ..core.engine import Engine, Workspace
from ..core.native.engine import NativeEngine
from ..options import Options
from .equation import Equation
from .phi_sums import ChebyshevPhis, DensePhis, FaberPhis, PhiJob, PlannedPhis, Rows, SeriesPhis
from .states import Measured, States

T = TypeVar("T")

LARGEST_DENSE = 64
"""The order up to which φ-functions are kept as matrices."""
_LOOSE_BOUNDS_ORDER = 20_000  # up to here, planning costs more than narrower bounds would save


class LinearPart:
    """One operator, with the quickest way to its φ-functions. `matrix` is its own, if known."""

    def __init__(
        self, A: Operator, alpha: float, states: States, options: Options, workspace: Workspace,
        matrix: Array | None = None,
    ) -> None:  # fmt: skip
        self.A, self.alpha, self.states, self.options = A, alpha, states, options
        self.workspace, self._own_products = workspace, 0
        self.planned = PlannedPhis(A, alpha, states, options, workspace)
        if matrix is not None:
            self.matrix = matrix

    @cached_property
    def engine(self) -> Engine | None:
        """If it is compiled, and takes the user's vectors."""
        engine = self.A.engine(self.states.dtype)
        if type(engine) is not NativeEngine or not engine.layout.is_plain:
            return None
        engine.confine(self.A.inside_points)
        engine.spare = self.workspace
        return engine

    @cached_property
    def matrix(self) -> Array | None:
        """Only where A has bounds: any other operator must first be probed, as plans do."""
        A = self.A
        if A.shape[0] > LARGEST_DENSE or A.communicator.size > 1 or not A.facts.region.is_bounded:
            return None
        units = np.eye(A.shape[0], dtype=np.result_type(self.states.dtype, float))
        self._own_products += len(units)
        inside = A.inside_points is None or A.inside_points.ravel()
        return np.array([A @ unit for unit in units * inside]).T

    @cached_property
    def quick(self) -> DensePhis | SeriesPhis | None:
        if self.options.method is not None or self.alpha != 1:
            return None
        if self.matrix is not None:
            return DensePhis(self.matrix, float(self.states.precision.eps))
        A, facts, region = self.A, self.A.facts, self.A.facts.region
        is_small = A.shape[0] <= _LOOSE_BOUNDS_ORDER
        if (
            not region.is_bounded
            or facts.dropped_skew_norm > self.states.precision.eps * region.radius
        ):
            return None
        if region.is_real or (region.is_segment and self.states.dtype.kind == "c"):
            is_close = A.is_stencil and not A.unwrap()[1]._is_product
            if (is_close or is_small) and self.engine is not None:
                return ChebyshevPhis(self.engine, region, self.states)
        elif is_small and self.engine is not None:
            return FaberPhis(self.engine, region, self.states)
        return None

    def take_count(self) -> int:
        """The products since the last call."""
        count = (
            self._own_products + self.planned.matvecs + (self.quick.matvecs if self.quick else 0)
        )
        self._own_products = self.planned.matvecs = 0
        if self.quick:
            self.quick.matvecs = 0
        return count

    def product(self, u: Array, out: Array, plus: Array | None = None) -> None:
        """out ← Au + plus."""
        self._own_products += 1
        more = [] if plus is None else [plus]
        if self.engine is not None:
            self.engine.sweep(u, out, 1, more, [1] * len(more))
        else:
            self.states.add_to(out, plus, np.require(self.A @ u, u.dtype, ["C", "A"]))

    def add(self, job: PhiJob, rtol: float, atol: float) -> float:
        """Returns the error, which aims at max(atol, rtol times the sum's own norm)."""
        error = self.quick.add(job, atol) if self.quick else None
        return self.planned.add(job, rtol, atol) if error is None else error


def _without_zeros(job: PhiJob) -> PhiJob:
    def live(items: Sequence[T]) -> tuple[T, ...]:
        return tuple(itertools.compress(items, job.norms))

    rows = tuple((tau, live(weights)) for tau, weights in job.rows)
    return job._replace(
        orders=live(job.orders), rows=rows, sources=live(job.sources), norms=live(job.norms)
    )


def _region_of(A: Operator, alpha: float) -> Region:
    """Return a rectangle for A, or for -(-A)^alpha."""
    region = A.facts.region & Region.real() if A.facts.hermitian else A.facts.region
    if alpha == 1:
        return region
    radius = region.radius**alpha
    if region.is_real and region.right <= 0:
        return Region.real(-radius, 0)
    return Region(-radius, radius, -radius, radius)


def _hull(operators: Sequence[Operator], equation: Equation) -> Region:
    regions = map(_region_of, operators, equation.alphas)
    return Region.around(*(corner for region in regions for corner in region.corners))


class Flow:
    """That of a linear part, on states that hold the values at the points."""

    takes_slope = True
    """Whether a step starts from Au + g, which takes one recurrence where u and g take two."""

    def __init__(self, equation: Equation, parts: Sequence[LinearPart]) -> None:
        self.equation, self.states, self.parts = equation, equation.states, parts
        self.takes_slope = not equation.is_fractional
        self._rows = parts[0].states if parts else self.states
        """For the rows of a job."""
        self._joint: dict[np.dtype, Workspace] = {}

    @classmethod
    def of(cls, equation: Equation, options: Options, operators: Sequence[Operator] = ()) -> "Flow":
        """By default, that of the equation's own operators."""
        pairs = zip(operators or equation.operators, equation.alphas, strict=True)
        workspace = Workspace()
        return cls(
            equation, [LinearPart(*pair, equation.states, options, workspace) for pair in pairs]
        )

    @cached_property
    def region(self) -> Region:
        """A rectangle that holds the numerical range of each species' linear part."""
        return _hull([part.A for part in self.parts] or self.equation.operators, self.equation)

    @property
    def frequency(self) -> float:
        """A bound on the frequencies at which the linear part oscillates."""
        return max(self.region.top, -self.region.bottom)

    @cached_property
    def frequency_of_a(self) -> float:
        """The same for the equation's own A, without a Jacobian."""
        region = _hull(self.equation.operators, self.equation)
        return max(region.top, -region.bottom)

    def joint_workspace(self, J: Operator) -> Workspace:
        """For the operators that act on all species at once, one step after the other."""
        return self._joint.setdefault(J.dtype, Workspace())

    def to_points(self, state: Array) -> Array:
        """Perhaps the state itself."""
        return state

    def from_points(self, state: Measured) -> Measured:
        return state

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        """g(t, u) + the boundary terms + Σ weights·vectors."""
        return self.equation.forcing(t, u, vectors, weights)

    def product(self, u: Array, plus: Array | None = None) -> Array:
        """Au + plus, in a new array."""
        out = self.states.new()
        for s, part in enumerate(self.parts):
            part.product(u[s], out[s], None if plus is None else plus[s])
            self.equation.work.matvecs += part.take_count()
        return out

    def sums(
        self, orders: tuple[int, ...], rows: Rows, sources: Sequence[Measured],
        bases: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep: bool = True,
    ) -> Array:  # fmt: skip
        """Do a `PhiJob` for whole states, and return the error of each species."""
        errors = []
        for s, own in enumerate(atol.tolist()):
            job = PhiJob(
                orders, rows, [b.value[s] for b in sources], [b.norms.item(s) for b in sources],
                [None if base is None else base[s] for base in bases],
                [target[s] for target in targets], keep, self.equation.keeps_errors_local,
            )  # fmt: skip
            errors.append(self._add_live(s, job, rtol, own))
        return np.array(errors)

    def _add_live(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        if any(job.norms):
            return self._add(species, job if all(job.norms) else _without_zeros(job), rtol, atol)
        for base, target in zip(job.bases, job.targets, strict=True):
            self._rows.add_to(target, base, job.sources[0], 0.0)
        return 0.0

    def _add(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        part = self.parts[species]
        try:
            return part.add(job, rtol, atol)
        finally:
            self.equation.work.matvecs += part.take_count()
            self.equation.plans += part.planned.plans
            self.equation.krylov_steps += part.planned.krylov_steps
            part.planned.plans = part.planned.krylov_steps = 0

    def release(self) -> None:
        """Free what is kept between steps."""
        self.states.pool.clear()
        for part in self.parts:
            part.workspace.clear()


@dataclass(frozen=True, eq=False)
class StepFormula:
    """θ ↦ origin + exp(θhA)·sources[0] + h·Σ_(k≥1) θ^k·φ_k(θhA)·sources[k]."""

    flow: Flow
    h: float
    origin: Array | None
    sources: dict[int, Measured]

    def at(
        self, fractions: Iterable[float], rtol: float, atol: Array, keep: bool
    ) -> tuple[list[Array], Array]:
        """New states, and their errors."""
        orders, h = tuple(self.sources), self.h
        rows = tuple((c * h, tuple(h * c**k if k else 1.0 for k in orders)) for c in fractions)
        states, bases = [self.flow.states.new() for _ in rows], [self.origin] * len(rows)
        sources = [*self.sources.values()]
        return states, self.flow.sums(orders, rows, sources, bases, states, rtol, atol, keep)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """`ends` has the states at the step's first and last time, in that order."""

    formula: StepFormula
    ends: dict[float, Array]
    rtol: float
    atol: Array

    def at(self, times: Sequence[float]) -> Iterator[Array]:
        """The values at the points, which must not be written to."""
        (start, stop), states = self.ends, dict(self.ends)
        if within := sorted(set(times) - {start, stop}, reverse=stop < start):
            fractions = [(t - start) / (stop - start) for t in within]
            with np.errstate(all="ignore"):
                values, _ = self.formula.at(fractions, self.rtol, self.atol, keep=False)
            states.update(zip(within, values, strict=True))
        return (self.formula.flow.to_points(states[t]) for t in times)
