"""The linear part A of a step: products with it, sums of its φ-functions, and the dense output.

A state has a row for each species, or field of the system, and each species has its own operator.
`PhiEvaluator` hands each row to that operator's `PhiSums`, as a `PhiJob`. A job asks for sums of
φ-functions at several times, which all act on the same vectors. Those vectors are its *sources*.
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

    def nonzero(items: Sequence[T]) -> tuple[T, ...]:
        return tuple(itertools.compress(items, job.norms))

    rows = tuple((tau, nonzero(weights)) for tau, weights in job.rows)
    return job._replace(
        orders=nonzero(job.orders),
        rows=rows,
        sources=nonzero(job.sources),
        norms=nonzero(job.norms),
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


def _enclosing_region(operators: Sequence[Operator], equation: Equation) -> Region:
    """Return a rectangle that holds the regions of all species' linear parts."""
    regions = map(_region_of, operators, equation.alphas)
    return Region.around(*(corner for region in regions for corner in region.corners))


class PhiEvaluator:
    """Evaluates φ-functions of the linear part, on states that hold the values at the grid points.

    `parts` has one entry for each species. Subclasses work in an eigenbasis, or on all species at
    once.
    """

    def __init__(self, equation: Equation, parts: Sequence[PhiSums]) -> None:
        self.equation, self.state_space, self.parts = equation, equation.state_space, parts
        self.allows_slope_form = not equation.is_fractional
        """Whether a step may apply one φ-function to Au + g, in place of one each to u and g. That
        needs products with the linear part, which a fractional power does not offer."""
        self._joint_workspaces: dict[np.dtype, Workspace] = {}

    @classmethod
    def of(
        cls, equation: Equation, options: Options, operators: Sequence[Operator] = ()
    ) -> "PhiEvaluator":
        """Return the evaluator for these operators, which by default are the equation's own."""
        workspace = Workspace()
        parts = [
            PhiSums(A, alpha, equation.state_space.dtype, options, workspace, equation.work)
            for A, alpha in zip(operators or equation.operators, equation.alphas, strict=True)
        ]
        return cls(equation, parts)

    @cached_property
    def region(self) -> Region:
        """A rectangle that holds the numerical range of each species' linear part."""
        return _enclosing_region(
            [part.A for part in self.parts] or self.equation.operators, self.equation
        )

    @property
    def frequency(self) -> float:
        """A bound on the frequencies at which the linear part oscillates."""
        return max(self.region.top, -self.region.bottom)

    @cached_property
    def frequency_of_a(self) -> float:
        """A bound on the frequencies of the equation's own A, without any Jacobian."""
        region = _enclosing_region(self.equation.operators, self.equation)
        return max(region.top, -region.bottom)

    def joint_workspace(self, J: Operator) -> Workspace:
        """Return the workspace that successive steps share, if J = A + ∂g/∂u couples species."""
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
        out = self.state_space.new()
        for s, part in enumerate(self.parts):
            part.product(u[s], out[s], None if plus is None else plus[s])
        return out

    def apply_phi_sums(
        self, orders: tuple[int, ...], rows: PhiRows, sources: Sequence[Measured],
        addends: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep_plan: bool = True,
    ) -> Array:  # fmt: skip
        """Compute sums of φ-functions on whole states, and return each species' error.

        Row i is a pair (τ, weights), and asks for

            targets[i] ← addends[i] + Σ_j weights[j]·φ_(orders[j])(τA)·sources[j].

        An addend may be its target, or None for zero. `atol` has an entry for each species.
        `keep_plan` says that these times are likely to recur, so that their plan is worth caching.
        """
        errors = []
        for s, species_atol in enumerate(atol.tolist()):
            job = PhiJob(
                orders=orders,
                rows=rows,
                sources=[b.value[s] for b in sources],
                norms=[b.norms.item(s) for b in sources],
                bases=[None if addend is None else addend[s] for addend in addends],
                targets=[target[s] for target in targets],
                keep=keep_plan,
                is_local=self.equation.must_keep_errors_local,
            )
            errors.append(self._run_job(s, job, rtol, species_atol))
        return np.array(errors)

    def _run_job(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        """Do one species' job, leaving out the sources that are zero, and return its error."""
        if any(job.norms):
            return self._run_nonzero_job(
                species, job if all(job.norms) else _without_zeros(job), rtol, atol
            )
        for addend, target in zip(job.bases, job.targets, strict=True):
            target[...] = 0 if addend is None else addend
        return 0.0

    def _run_nonzero_job(self, species: int, job: PhiJob, rtol: float, atol: float) -> float:
        """Do one species' job, in which no source is zero, and return its error."""
        return self.parts[species].add(job, rtol, atol)

    def release(self) -> None:
        """Free the memory that is kept between steps."""
        self.state_space.pool.clear()
        for part in self.parts:
            part.workspace.clear()


@dataclass(frozen=True, eq=False)
class StepFormula:
    """The solution within a step of size h, as a function of the fraction c of that step:

    u(c) = addend + exp(chA)·sources[0] + h·Σ_(k≥1) c^k·φ_k(chA)·sources[k].

    A missing source, or an addend of None, stands for zero.
    """

    evaluator: PhiEvaluator
    h: float
    addend: Array | None
    sources: dict[int, Measured]

    def at(
        self, fractions: Iterable[float], rtol: float, atol: Array, keep_plan: bool
    ) -> tuple[list[Array], Array]:
        """Return new states with u at these fractions, and the error of each species."""
        orders, h = tuple(self.sources), self.h
        rows = tuple((c * h, tuple(h * c**k if k else 1.0 for k in orders)) for c in fractions)
        states = [self.evaluator.state_space.new() for _ in rows]
        errors = self.evaluator.apply_phi_sums(
            orders, rows, [*self.sources.values()],
            addends=[self.addend] * len(rows), targets=states, rtol=rtol, atol=atol,
            keep_plan=keep_plan,
        )  # fmt: skip
        return states, errors


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The dense output of a step. `ends` maps its first and last time, in that order, to states."""

    formula: StepFormula
    ends: dict[float, Array]
    rtol: float
    atol: Array

    def at(self, times: Sequence[float]) -> Iterator[Array]:
        """Yield the values at the grid points at these times. They must not be written to."""
        start, end = self.ends
        states = dict(self.ends)
        if within := sorted(set(times) - {start, end}, reverse=end < start):
            fractions = [(t - start) / (end - start) for t in within]
            with np.errstate(all="ignore"):
                values, _ = self.formula.at(fractions, self.rtol, self.atol, keep_plan=False)
            states.update(zip(within, values, strict=True))
        return (self.formula.evaluator.to_points(states[t]) for t in times)
