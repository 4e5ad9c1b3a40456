"""Error control over substeps, relative to a final answer that may have grown or decayed.

Errors are bounded by the growth that the numerical range permits. Where that is too pessimistic,
truncation errors, which are functions of A and so commute with the later steps, are read from the
last step, and rounding errors are measured by a second run that rounds differently.
"""

import math
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..control.budget import RECURRENCE_VECTORS
from ..control.retry import Candidates, EnclosureViolated, Tightening
from ..control.rounding import RERUN_JITTER, RERUN_MARGIN, summation_error
from ..core import TINY, Array, Vectors
from ..core.result import ConvergenceError, Overflow, Status
from ..core.work import MAX_MATVECS
from ..method import (
    Outcome,
    Problem,
    Solver,
    Tolerance,
    out_of_products,
    overflow,
    stalled,
)
from .faber_sum import FaberSummation, PartialSum
from .hull import Shape

_MOST_REFINEMENTS = 6
_LEAST_REFINEMENT, _BLIND_REFINEMENT = (
    1.5,
    4,
)  # of the substeps: to repay a rerun; if loss is hidden
_HARMLESS_LOSS = 12.0
_PROBES = 6
_ALL_NOISE = 1e-3  # a loss of this share of 1/eps leaves a sum that hides how much was lost
_WORTH_MEASURING = 100  # times the tolerance: a second run cannot clear a larger error
LOSS_MARGIN = 32  # in units of eps: the rounding of a substep that does not cancel


class Attempt(NamedTuple):
    shape: Shape
    substeps: int
    share: float = 1.0
    """A factor on the tolerance of each substep."""
    least: int = 0
    """The degree that each must reach."""
    most_loss: float = _HARMLESS_LOSS
    """A step whose terms exceed its sum by more is given up, if that endangers the tolerance."""


class SubstepErrors(NamedTuple):
    """Arrays have an entry for each output."""

    norms: Array
    truncation: Array
    rounding: Array
    systematic: Array
    """The rounding errors that a second run would repeat."""
    degree: int
    bounded: bool


class TooLong(Exception):
    """A substep lost too many digits to cancellation."""

    def __init__(self, loss: float) -> None:
        self.loss = loss


def substep_share(count: int) -> float:
    """Of the tolerance. Several leave most of it for an answer that decays faster than errors."""
    return 0.9 if count == 1 else 0.1 / count


def unreliable_range() -> ConvergenceError:
    return Overflow(
        "the recurrence outgrew every estimate of A's numerical range: A is very far from normal,"
        " f is singular close to that range, or a product overflowed. Use Restarted()"
    )


class Substepping(Solver):
    """Repeats `take_steps` on larger shapes, with more steps or more tightly, until accurate."""

    def __init__(self, problem: Problem, shapes: Callable[[], Iterator[Shape]]) -> None:
        self.problem, self.engine = problem, problem.engine
        own = weakref.proxy(self)  # a cycle would keep A's arrays until the collector next runs
        self.attempts = Candidates(lambda: (own._first_attempt(shape) for shape in shapes()))
        self.attempts.get(0)

    @abstractmethod
    def plan(self, shape: Shape) -> tuple[float, float]:
        """The number of substeps to start with, and roughly the products that they take."""

    @abstractmethod
    def take_steps(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        """Take the substeps, calling `checked_rounding` on each."""

    def _first_attempt(self, shape: Shape) -> Attempt:
        count, products = self.plan(shape)
        if not products <= max(MAX_MATVECS, self.engine.remaining):
            raise out_of_products(products)
        return Attempt(shape, int(count))

    def checked_rounding(
        self, attempt: Attempt, step: PartialSum, allowed: Array, steepness: float
    ) -> Array:
        """The rounding errors of a step whose whole run is `allowed` these errors."""
        if not np.isfinite(step.norms).all():
            raise overflow()
        rounding = summation_error(self.engine.eps, step.mass, steepness)
        spoiled = 2 * attempt.substeps * rounding > allowed + np.finfo(self.engine.dtype).tiny
        if spoiled.any() and steepness > 1:
            floor = self.engine.eps * step.mass[spoiled]
            loss = float(np.max(step.mass[spoiled] / np.maximum(step.norms[spoiled], floor)))
            if loss > attempt.most_loss:
                raise TooLong(loss)
        return np.asarray(rounding)

    @np.errstate(over="ignore", invalid="ignore")  # the norms reveal any overflow
    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        def attempt(first: Attempt) -> tuple[Outcome, bool]:
            # Shapes are estimated outside this block, in the same room.
            with self.engine.scratch(RECURRENCE_VECTORS) as work:
                return self._solve(
                    first, FaberSummation(self.engine, work, tol), sources, values
                ), False

        if outcome := self.attempts.solve(attempt, values):
            return outcome
        raise overflow() if self.attempts.known[-1].shape.hull.certain else unreliable_range()

    def _solve(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> Outcome:
        tightening = Tightening()
        while True:
            attempt, errors = self._refined(attempt, summation, sources, values)
            allowed = summation.tol.allowed(np.maximum(errors.norms - errors.truncation, 0))
            rounding = errors.rounding
            target = np.maximum(allowed - np.minimum(rounding, allowed / 2), errors.systematic / 4)
            excess = float(np.max(errors.truncation / np.maximum(target, TINY)))
            if not tightening.again(excess):
                break
            attempt = attempt._replace(share=tightening.share, least=errors.degree)
        tiny = float(np.finfo(self.engine.dtype).tiny)
        if (errors.truncation > np.maximum(allowed, tiny + rounding + errors.systematic)).any():
            raise stalled(excess, "TimeStepping() or Restarted()")
        within_reach = errors.truncation + errors.systematic < _WORTH_MEASURING * allowed
        doubtful = (errors.truncation + rounding > allowed) & (
            within_reach | (rounding > errors.norms)
        )
        if doubtful.any() and self.engine.remaining >= attempt.substeps * errors.degree * 2:
            attempt = attempt._replace(most_loss=math.inf)
            measured = self._measured_rounding(attempt, summation, sources, values)
            rounding = np.minimum(rounding, errors.systematic + RERUN_MARGIN * measured)
        status = Status.BOUND if errors.bounded else Status.ESTIMATE
        return Outcome(np.minimum(errors.truncation + rounding, np.finfo(float).max), status)

    def _take_steps(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> SubstepErrors:
        if attempt.substeps > 1:  # the error of one substep says nothing of the answer's
            tol = summation.tol
            summation = replace(summation, tol=replace(tol, report=lambda _: tol.report(math.inf)))
        return self.take_steps(attempt, summation, sources, values)

    def _refined(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> tuple[Attempt, SubstepErrors]:
        """Take the steps, ever shorter ones for as long as that lessens cancellation."""
        eps, former = self.engine.eps, math.inf
        for _ in range(_MOST_REFINEMENTS):
            try:
                return attempt, self._take_steps(attempt, summation, sources, values)
            except TooLong as failure:
                loss = failure.loss
            except EnclosureViolated:
                if not attempt.shape.hull.certain:
                    raise
                loss = 1 / eps
            hidden = loss > _ALL_NOISE / eps
            if not hidden and loss > former / 2:
                break
            room = max(
                summation.tol.rtol / (2 * LOSS_MARGIN * eps * attempt.substeps), _HARMLESS_LOSS / 2
            )
            factor = max(
                _BLIND_REFINEMENT if hidden else _LEAST_REFINEMENT, math.log(loss) / math.log(room)
            )
            attempt = attempt._replace(substeps=math.ceil(factor * attempt.substeps), least=0)
            former = math.inf if hidden else loss
        attempt = attempt._replace(most_loss=math.inf)
        return attempt, self._take_steps(attempt, summation, sources, values)

    def _measured_rounding(
        self, attempt: Attempt, summation: FaberSummation, sources: Vectors, values: Vectors
    ) -> Array:
        """The distance between two runs, seen through random probes so that it takes no memory."""

        def sketch() -> Array:
            rows, probe = [], summation.work[0]
            for seed in range(1, _PROBES + 1):
                self.engine.randomize(probe, seed)
                factor = math.sqrt(self.engine.dimension) / self.engine.norm(probe)
                rows.append(factor * self.engine.inner(values, probe))
            return np.array(rows)

        first = sketch()
        self._take_steps(attempt, replace(summation, jitter=RERUN_JITTER), sources, values)
        return np.asarray(np.hypot.reduce(np.abs(sketch() - first), axis=0) / math.sqrt(_PROBES))
