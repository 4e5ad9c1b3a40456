"""The linear part of a step: products with it, sums of its φ-functions, and a step's interior.

A state holds several species, each with its own operator. `Flow` hands each species' row to that
operator's `PhiSums`.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..core import Array, Operator, Region, Vectors
from ..core.engine import Workspace
from ..method import PhiJob, PhiRows
from ..options import Options
from ..phi_sums import PhiSums
from .equation import Equation
from .states import Measured

T = TypeVar("T")


def _without_zeros(job: PhiJob) -> PhiJob:
    """Return the job without the sources that are zero."""

    def live(items: Sequence[T]) -> tuple[T, ...]:
        return tuple(itertools.compress(items, job.norms))

    rows = tuple((tau, live(weights)) for tau, weights in job.rows)
    return job._replace(
        orders=live(job.orders), rows=rows, sources=live(job.sources), norms=live(job.norms)
    )


def _region_of(A: Operator, alpha: float) -> Region:
    """Return a rectangle that holds the numerical range of A, or of -(-A)^alpha."""
    region = A.facts.region & Region.real() if A.facts.hermitian else A.facts.region
    if alpha == 1:
        return region
    radius = region.radius**alpha
    if region.is_real and region.right <= 0:
        return Region.real(-radius, 0)
    return Region(-radius, radius, -radius, radius)


def _hull(operators: Sequence[Operator], equation: Equation) -> Region:
    """Return a rectangle that holds the regions of all species' linear parts."""
    regions = map(_region_of, operators, equation.alphas)
    return Region.around(*(corner for region in regions for corner in region.corners))


class Flow:
    """Evaluates φ-functions of the linear part, on states that hold the values at the grid points.

    `parts` has one entry for each species. Subclasses work in an eigenbasis, or on all species at
    once.
    """

    def __init__(self, equation: Equation, parts: Sequence[PhiSums]) -> None:
        self.equation, self.states, self.parts = equation, equation.states, parts
        self.takes_slope = not equation.is_fractional
        """Whether a step starts from Au + g, which takes one recurrence where u and g take two."""
        self._joint_workspaces: dict[np.dtype, Workspace] = {}

    @classmethod
    def of(cls, equation: Equation, options: Options, operators: Sequence[Operator] = ()) -> "Flow":
        """Return the evaluator for these operators, which by default are the equation's own."""
        workspace = Workspace()
        parts = [
            PhiSums(A, alpha, equation.states.dtype, options, workspace, equation.work)
            for A, alpha in zip(operators or equation.operators, equation.alphas, strict=True)
        ]
        return cls(equation, parts)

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
        """A bound on the frequencies of the equation's own A, without any Jacobian."""
        region = _hull(self.equation.operators, self.equation)
        return max(region.top, -region.bottom)

    def joint_workspace(self, J: Operator) -> Workspace:
        """Return the workspace that successive steps share, if their J acts on all species."""
        return self._joint_workspaces.setdefault(J.dtype, Workspace())

    def to_points(self, state: Array) -> Array:
        """Return a state's values at the grid points. Here that is the state itself."""
        return state

    def from_points(self, state: Measured) -> Measured:
        """Return the state that has these values at the grid points."""
        return state

    def forcing(
        self, t: float, u: Array, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        """Return g(t, u) + the boundary terms + Σ weights·vectors."""
        return self.equation.forcing(t, u, vectors, weights)

    def product(self, u: Array, plus: Array | None = None) -> Array:
        """Return Au + plus, in a new state."""
        out = self.states.new()
        for s, part in enumerate(self.parts):
            part.product(u[s], out[s], None if plus is None else plus[s])
        return out

    def sums(
        self, orders: tuple[int, ...], rows: PhiRows, sources: Sequence[Measured],
        bases: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep: bool = True,
    ) -> Array:  # fmt: skip
        """Do a `PhiJob` on whole states, with an `atol` for each species. Return their errors."""
        errors = []
        for s, species_atol in enumerate(atol.tolist()):
            job = PhiJob(
                orders, rows, [b.value[s] for b in sources], [b.norms.item(s) for b in sources],
                [None if base is None else base[s] for base in bases],
                [target[s] for target in targets], keep, self.equation.keeps_errors_local,
            )  # fmt: skip
            errors.append(self._add_live(s, job, rtol, species_atol))
        return np.array(errors)

    def _add_live(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        """Do one species' job, leaving out the sources that are zero, and return its error."""
        if any(job.norms):
            return self._add(species, job if all(job.norms) else _without_zeros(job), rtol, atol)
        for base, target in zip(job.bases, job.targets, strict=True):
            target[...] = 0 if base is None else base
        return 0.0

    def _add(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        return self.parts[species].add(job, rtol, atol)

    def release(self) -> None:
        """Free the memory that is kept between steps."""
        self.states.pool.clear()
        for part in self.parts:
            part.workspace.clear()


@dataclass(frozen=True, eq=False)
class StepFormula:
    """The solution within a step of size h, as a function of the fraction θ of that step:

    u(θ) = origin + exp(θhA)·sources[0] + h·Σ_(k≥1) θ^k·φ_k(θhA)·sources[k].
    """

    flow: Flow
    h: float
    origin: Array | None
    sources: dict[int, Measured]

    def at(
        self, fractions: Iterable[float], rtol: float, atol: Array, keep: bool
    ) -> tuple[list[Array], Array]:
        """Return new states with u at these fractions, and the error of each species."""
        orders, h = tuple(self.sources), self.h
        rows = tuple((c * h, tuple(h * c**k if k else 1.0 for k in orders)) for c in fractions)
        states, bases = [self.flow.states.new() for _ in rows], [self.origin] * len(rows)
        sources = [*self.sources.values()]
        return states, self.flow.sums(orders, rows, sources, bases, states, rtol, atol, keep)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The dense output of a step. `ends` maps its first and last time, in that order, to states."""

    formula: StepFormula
    ends: dict[float, Array]
    rtol: float
    atol: Array

    def at(self, times: Sequence[float]) -> Iterator[Array]:
        """Yield the values at the grid points at these times. They must not be written to."""
        start, stop = self.ends
        states = dict(self.ends)
        if within := sorted(set(times) - {start, stop}, reverse=stop < start):
            fractions = [(t - start) / (stop - start) for t in within]
            with np.errstate(all="ignore"):
                values, _ = self.formula.at(fractions, self.rtol, self.atol, keep=False)
            states.update(zip(within, values, strict=True))
        return (self.formula.flow.to_points(states[t]) for t in times)
