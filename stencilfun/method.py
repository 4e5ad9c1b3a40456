"""The method contract: a problem is prepared once, and its solver then takes any vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .core import Engine, Facts, Operator, Region
from .core.cost import Cost
from .core.result import ConvergenceError, OutOfMatvecs, Overflow, Status
from .core.types import Array, Sizes, Vectors
from .functions.base import Function, Singularity

CHECK_THE_SIGN = (
    "Check the sign of A and t: heat flow is expmv(A, b, t) for a Laplacian or Diffusion, which are"
    " negative, but expmv(-L, b, t) for a GraphLaplacian"
)
_MOST_SPLITS = 6  # of an array that f refuses, to find the part that it takes


class Unsuitable(ValueError):
    """This method cannot serve this problem. The message names one that can."""


class Singular(ValueError):
    """f has no value, or is not smooth, somewhere on the spectrum."""


@dataclass(frozen=True)
class Term:
    """z ↦ weight·f(tz). `t` is a float unless it is truly complex, and is never zero."""

    f: Function
    t: complex
    weight: complex = 1.0

    def __call__(self, z: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            unscaled = isinstance(self.t, float) and self.t == 1
            values = self.f(z if unscaled else self.t * np.asarray(z))
            return np.asarray(values if self.weight == 1 else self.weight * values)

    def sampled(self, z: Array, splits: int = _MOST_SPLITS) -> Array:
        """Its values, with NaN where f refuses, as an interpolant does outside its table."""
        try:
            return self(z)
        except ValueError:
            if not splits or z.size < 2:
                return np.full(z.shape, np.nan)
            halves = [self.sampled(half, splits - 1) for half in np.array_split(z.ravel(), 2)]
            return np.concatenate(halves).reshape(z.shape)

    def apply(self, H: Array, v: Array) -> Array:
        """weight·f(tH)v for a small dense H."""
        with np.errstate(all="ignore"):
            return np.asarray(self.weight * self.f.apply(self.t * H, v))

    def singularity_in(self, region: Region) -> Singularity | None:
        """A known singularity that f(tz) may meet for z in `region`."""
        scaled = region.scaled(self.t)
        return next(
            (s for s in self.f.singularities if scaled.meets(Region(*s.real, *s.imag))), None
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """For each output k, Σ_j terms[k][j](A)·b_j. Only `phimv` has more than one source b_j.

    A is the user's operator divided by `factor`, and every t is multiplied by it. That makes a
    multiple of a Hermitian operator Hermitian, and brings extreme scales near one. Settings given
    in the user's terms (intervals, poles, solvers) must be converted. Sources are of moderate size.
    """

    A: Operator
    factor: complex
    facts: Facts
    """Use these, not A's: they hold what probing and splitting off a null space have added."""
    engine: Engine
    terms: tuple[tuple[Term, ...], ...]
    rtol: float
    """For planning only; `Tolerance.allowed` decides."""
    max_vectors: float
    """For the solver's outputs and scratch together; infinite if the user set no budget."""
    norm: float
    """‖A‖, roughly: from its bounds, or from a probe."""
    null_space_split: bool = False
    """Whether A's null space has been removed from the sources, the facts and the engine."""
    sufficient_rtol: float = 0.0
    """A relative error at which no other method is tried, even if the tolerance is tighter."""
    memo: dict[Hashable, Any] = field(default_factory=dict)
    """Work that the choice of method and the method itself would both do."""

    @property
    def hermitian(self) -> bool:
        return self.facts.region.is_real

    @property
    def all_terms(self) -> list[Term]:
        return [term for row in self.terms for term in row]

    @property
    def spare_vectors(self) -> float:
        """The budget for scratch."""
        return self.max_vectors - len(self.terms)

    def part(self, terms: Sequence[tuple[Term, ...]], held: int = 0) -> "Problem":
        """The problem for `terms` in place of as many outputs, while `held` vectors are in use."""
        return replace(self, terms=tuple(terms), max_vectors=self.spare_vectors + len(terms) - held)

    @property
    def ample_vectors(self) -> float:
        """The scratch that a method may fill by choice, leaving room for its small matrices."""
        spare = self.spare_vectors
        return spare - int(min(2 + self.engine.temporaries, max(spare - 5, 0) / 4))

    def require_vectors(self, method: "Method", scratch: int) -> None:
        if scratch > self.spare_vectors:
            missing = scratch - int(self.spare_vectors)
            raise Unsuitable(
                f"{type(method).__name__} needs {missing} more vector(s) than max_vectors allows;"
                " raise it, or use Chebyshev(summation='clenshaw'), which needs the fewest"
            )


class Progress(NamedTuple):
    """What a callback is told: the products so far, and the error (infinite until known)."""

    matvecs: int
    error: float


@dataclass(frozen=True)
class Tolerance:
    """That of one solve, in the engine's norm, and where progress towards it is reported."""

    rtol: float
    atol: float
    report: Callable[[float], None]
    """Call between chunks of steps with the current absolute error, or infinity."""

    def allowed(self, norm: Sizes) -> Sizes:
        """The error allowed in an answer of this norm, or in several."""
        allowed: Sizes = np.maximum(self.atol, self.rtol * norm)
        return allowed

    def scaled(self, share: float) -> "Tolerance":
        return Tolerance(share * self.rtol, share * self.atol, self.report)


class Outcome(NamedTuple):
    """Errors above the tolerance mean that rounding stood in the way, and cause a warning."""

    errors: NDArray[np.float64]
    """One for each output, rounding included."""
    status: Status
    method: "Method | None" = None
    """Set by a solver that chose another to do the work."""
    norms: NDArray[np.float64] | None = None
    """Those of the outputs, if they are at hand, which saves a pass over each."""

    def with_norms(self, engine: Engine, values: Vectors) -> "Outcome":
        if self.norms is not None:
            return self
        return self._replace(norms=np.array([engine.norm(value) for value in values]))

    def excess(self, tol: Tolerance, floor: float = 0.0) -> float:
        """The worst error over the tolerance, or over `floor` times its output's norm."""
        assert self.norms is not None
        with np.errstate(all="ignore"):
            ratios = self.errors / np.maximum(tol.allowed(self.norms), floor * self.norms)
        return float(np.max(ratios, where=self.errors > 0, initial=0))


class Solver(ABC):
    """A method prepared for a problem. Its answers never depend on earlier calls."""

    @abstractmethod
    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        """Write the outputs into `values`, which start as zeros.

        Sources are read-only, finite and not all zero. Take at most `engine.remaining` products.
        On failure leave the best answers in `values` and raise `ConvergenceError` with a remedy.
        """

    reads_unpacked = False
    """Whether sources may come without a padded layout's zeros, which saves a copy of each. They
    then go only to the engine's `norm` and `assign`, or rarely to its other operations."""

    block_vectors: ClassVar[bool] = False
    """Whether `solve_block` is worth calling."""

    def solve_block(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome]:
        """Several single sources at once; `values[column]` holds a column's outputs."""
        return [self.solve([b], own, tol) for b, own in zip(columns, values, strict=True)]


class Method(ABC):
    """Settings, as a frozen dataclass."""

    takes_sums: ClassVar[bool] = False
    """Whether the solver handles several sources; otherwise it is run on each."""
    takes_several: ClassVar[bool] = False
    """Whether the solver handles several outputs; otherwise it is run for each."""
    needs_symmetry: ClassVar[bool] = False
    """Whether an operator that is Hermitian only to its own rounding must be taken as Hermitian."""
    sees_spectrum_through_b: ClassVar[bool] = False
    """Whether its estimate leaves out the eigenvectors whose share in b is below rounding."""

    @property
    def balances(self) -> bool:
        """Whether a badly scaled matrix may be replaced by a similar one."""
        return True

    @property
    def separates_penalties(self) -> bool:
        """Whether the method may be given just the rows that have no huge diagonal entry."""
        return self.balances

    @property
    def splits_null_space(self) -> bool:
        """Whether a known null space may be split off before the method sees the problem."""
        return True

    def cost(self, problem: Problem) -> Cost:
        """Predict what a solve of this problem costs. The time is infinite if it is unknown."""
        return Cost()

    @abstractmethod
    def prepare(self, problem: Problem) -> Solver:
        """Do all that does not depend on the vectors, or raise `Unsuitable`."""


def packed_for(solver: Solver, engine: Engine, sources: Vectors) -> Vectors:
    """Sources in the form that the solver needs."""
    if solver.reads_unpacked or not engine.layout.is_padded:
        return sources
    return [engine.layout.pack(b) for b in sources]


def clear(vectors: Vectors) -> None:
    for vector in vectors:
        vector.fill(0)


def out_of_matvecs(needed: float | None = None) -> ConvergenceError:
    need = "" if needed is None else f"; about {needed:.3g} products are needed"
    return OutOfMatvecs(
        f"the tolerance was not met within max_matvecs{need}."
        " Raise max_matvecs, loosen rtol, or shorten t"
    )


def stalled(excess: float, remedy: str) -> ConvergenceError:
    """For a retry loop that gives up while truncation, not rounding, is what is left."""
    return ConvergenceError(
        f"the truncation error stays at {excess:.3g} times the tolerance, although the steps were"
        f" made more accurate. Loosen rtol, or use {remedy}"
    )


def overflow() -> ConvergenceError:
    return Overflow(
        "overflow: f(tA)b is too large for this precision, or a product with A gave NaN or"
        f" infinity. {CHECK_THE_SIGN}. If exp is meant to grow, use A.shift(-s) and keep the factor"
        " exp(ts) apart"
    )


def singular(term: Term, where: str) -> Singular:
    return Singular(
        f"{term.f.name} is singular (not finite or not smooth) on {where}."
        " Check the signs of A and t: a Laplacian is negative, so its powers need -A"
    )
