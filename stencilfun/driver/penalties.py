"""When the rows with penalties are separated from the rest of A, and the solver that does it.

`penalty_blocks.py` has the algebra. The separation has errors of its own, so if it misses the
tolerance, the whole of A gets a turn.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..control.budget import Budget
from ..core import EPS, Array, Region, Status, Vectors, length
from ..core.operator import Affine, OperatorSum
from ..functions.base import is_entire
from ..method import (
    Method,
    Outcome,
    Problem,
    Solver,
    Term,
    Tolerance,
    Unsuitable,
    overflow,
    singular,
)
from ..operators import FiniteElement
from .fallback import Choice, FallbackChain
from .penalty_blocks import LARGEST_DELTA, Blocks, MassBlocks, MatrixBlocks, penalised_rows
from .problem import moderating_factor, set_up

_HARMLESS_REACH = 1e4  # Up to this ‖tA‖ an entire function loses too few digits to matter.
_VECTORS_PER_ENTRY = 7  # Assembling and separating a stencil takes so many for each entry in a row.
_SOLVER_SHARE = 0.9  # of the tolerance; the rest is for the separation
_CONDITIONS = (4.0, 64.0)  # |z·f'(z)/f(z)| of a power, and of exp before it decays to rounding
_GROWN = 16  # Where |f|·‖b‖ is so many times both b and the answer, b can have only a small part.

PrepareSlow = Callable[[Problem], tuple[Problem, Solver]]
"""Returns the problem less any null space, and its solver."""


class Penalties(NamedTuple):
    """What is known of an operator that seems to have penalties."""

    blocks: Callable[[], Blocks | None]
    """Assembles and separates it, once. None if it has no penalties after all."""
    go_first: bool
    """False if the whole of A should be tried before that."""


def find_penalties(method: Method, problem: Problem) -> Penalties | None:
    """Look for penalties that f would feel. The copies of A would not fit a budget of vectors."""
    (scale, base, _), engine = problem.A.unwrap(), problem.engine
    is_harmless = all(
        is_entire(term.f) and abs(term.t) * problem.norm <= _HARMLESS_REACH
        for term in problem.all_terms
    )
    is_open = method.separates_penalties and problem.max_vectors == math.inf
    if is_harmless or not (is_open and scale) or engine.is_distributed:
        return None
    judged = base.balanced_stiffness if isinstance(base, FiniteElement) else base
    coupling = judged.coupling_size()
    if coupling == math.inf or coupling > LARGEST_DELTA * judged.facts.region.radius:
        return None
    if (delta := _rough_delta(judged.diagonal_part(), coupling)) is None:
        return None
    blocks = functools.cache(functools.partial(_blocks_of, problem))
    # A stencil with mild penalties may well do as it is, and then needs far less memory.
    if base.is_stencil and delta > math.sqrt(engine.eps):
        return Penalties(blocks, go_first=False)
    return Penalties(blocks, go_first=True) if blocks() else None


def _rough_delta(diagonal: Array, coupling: float) -> float | None:
    """Return δ at the lowest gap that may be wide enough, from the binary exponents alone."""
    sizes = np.abs(diagonal).reshape(-1)
    exponents = np.frexp(np.maximum(sizes, np.finfo(sizes.dtype).tiny))[1]
    least = int(exponents.min())
    levels = np.ldexp(0.5, least + np.flatnonzero(np.bincount(exponents - least)))
    deltas = (levels[:-1] + coupling) / levels[1:]
    return next((float(delta) for delta in deltas if delta <= 2 * LARGEST_DELTA), None)


def _blocks_of(problem: Problem) -> Blocks | None:
    base, engine = problem.A.unwrap()[1], problem.engine
    if isinstance(base, FiniteElement):
        matrix, mass, scales = base.balanced_stiffness.matrix, base.balanced_mass, None
    else:
        try:
            engine.require_memory(_VECTORS_PER_ENTRY * base._row_length)
        except MemoryError:
            return None
        precise = copy.copy(base)  # a stencil's entries are rounded to its type on assembly
        precise.dtype = np.result_type(base.dtype, float)
        matrix, mass, weights = precise.tosparse(), None, base.facts.weights
        scales = np.ones(1) if weights is None else np.sqrt(weights, dtype=float).reshape(-1)
    matrix = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    if scales is not None and scales.size > 1:
        matrix = scipy.sparse.csr_array(matrix * scales[:, None] / scales)
    if (rows := penalised_rows(matrix, base.inside_points)) is None:
        return None
    if mass is not None:
        return MassBlocks(matrix, mass, rows, base.facts.region.radius)
    blocks = MatrixBlocks(matrix, rows, np.finfo(engine.dtype).dtype)
    blocks.scales = scales
    return blocks


@dataclass(frozen=True, eq=False)
class _Way(Method):
    """A way to solve the problem, whose solver is prepared when its turn comes."""

    make: Callable[[Problem], Solver]

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return self.make(problem)


class SeparatedOrWhole(FallbackChain):
    """Tries the separated blocks and the whole of A, until one of them meets the tolerance."""

    def __init__(
        self, problem: Problem, penalties: Penalties,
        prepare_whole: Callable[[Problem], Solver], prepare_slow: PrepareSlow,
    ) -> None:  # fmt: skip
        def prepare_separated(problem: Problem) -> Solver:
            if (blocks := penalties.blocks()) is None:
                raise Unsuitable("A has no penalties to separate")
            return AroundPenalties(problem, blocks, prepare_slow)

        ways = [_Way(prepare_separated), _Way(prepare_whole)][:: 1 if penalties.go_first else -1]
        # The first way's refusal of a method is final, and names what the user has asked for.
        super().__init__(problem, lambda: map(Choice, ways), {ways[0]: ways[0].prepare(problem)})

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        outcome = super().solve(sources, values, tol)
        return outcome._replace(method=None) if isinstance(outcome.method, _Way) else outcome


class AroundPenalties(Solver):
    """Adds f of the fast block to what a solver from `prepare` makes of the slow one."""

    def __init__(self, problem: Problem, blocks: Blocks, prepare: PrepareSlow) -> None:
        self.problem, self.blocks, outer = problem, blocks, problem.engine
        self.scale, base, self.shift = problem.A.unwrap()
        S = Affine(blocks.slow, self.scale, self.shift)
        slow = set_up(S, outer.dtype, problem.terms, problem.rtol, Budget(), outer.work)
        self.region = S.facts.region
        if isinstance(base, OperatorSum):  # its terms were added in their own precision
            slow.engine.noise = max(slow.engine.noise, float(np.finfo(base.dtype).eps))
        slow = replace(
            slow, factor=slow.factor * problem.factor, sufficient_rtol=problem.sufficient_rtol
        )
        slow, self.solver = prepare(slow)
        self.inner = slow.engine

    def _coordinates(self, vector: Array) -> Array:
        scales, layout = self.blocks.scales, self.problem.engine.layout
        vector = vector if scales is None else scales * layout.unpack(vector)
        return vector.astype(np.result_type(vector, float), copy=False)

    def _add(self, value: Array, x: Array) -> None:
        scales, engine = self.blocks.scales, self.problem.engine
        x = x.real if engine.is_real else x
        value += x if scales is None else engine.layout.pack((x / scales).astype(engine.dtype))

    def _add_fast_answer(self, term: Term, value: Array, slow: Array, fast: Array) -> float:
        def f(z: Array) -> Array:
            values = term(self.scale * z + self.shift)
            if not np.isfinite(values).all() and (fast.any() or not is_entire(term.f)):
                grows = is_entire(term.f) or np.isinf(values).any()
                raise overflow() if grows else singular(term, "the largest diagonal entries of A")
            return np.nan_to_num(values, posinf=0.0, neginf=0.0)

        x, error = self.blocks.fast_answer(f, fast, slow)
        self._add(value, x)
        return error

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, terms = self.problem.engine, self.problem.terms
        errors = np.zeros(len(values))
        with np.errstate(all="ignore"):
            parts = [self.blocks.separate(self._coordinates(b)) for b in sources]
            for k, row in enumerate(terms):
                for term, part in zip(row, parts, strict=True):
                    errors[k] += self._add_fast_answer(term, values[k], *part)
        # The two answers are all but orthogonal, so the fast one sets a floor under the norm.
        fast_norms = np.array([engine.norm(value) for value in values])
        tol = replace(tol, atol=float(tol.allowed(fast_norms.min()))).scaled(_SOLVER_SHARE)
        outcome = self._add_slow_answers(parts, values, tol)
        errors += outcome.errors + 2 * engine.eps * fast_norms
        separation = Status.BOUND if self.blocks.inexactness < EPS else Status.ESTIMATE
        return Outcome(errors, Status.worst(outcome.status, separation), outcome.method)

    def _add_slow_answers(
        self, parts: list[tuple[Array, Array]], values: Vectors, tol: Tolerance
    ) -> Outcome:
        inner, sizes = self.inner, np.array([length(slow) for slow, _ in parts])
        doubts = np.array([self.blocks.doubt_in_slow_part(fast) for _, fast in parts])
        if not sizes.any():
            return Outcome(np.zeros(len(values)), Status.BOUND)
        unit = moderating_factor(sizes.max(), inner.dtype)
        sources = [inner.layout.pack((slow / unit).astype(inner.dtype)) for slow, _ in parts]
        answers = [inner.zeros() for _ in values]
        try:
            scaled = Tolerance(tol.rtol, tol.atol / unit, lambda error: tol.report(unit * error))
            outcome = self.solver.solve(sources, answers, scaled)
        finally:
            for value, answer in zip(values, answers, strict=True):
                self._add(
                    value, self.blocks.from_slow(np.float64(unit) * inner.layout.unpack(answer))
                )
        errors = unit * outcome.errors
        doubtful_share = np.divide(doubts, sizes, out=np.zeros(len(sizes)), where=sizes > 0).sum()
        for k, (row, answer) in enumerate(zip(self.problem.terms, answers, strict=True)):
            norm = unit * inner.norm(answer)
            errors[k] += self._separation_error(row, sizes, norm) + doubtful_share * norm
        return outcome._replace(errors=errors)

    def _separation_error(self, row: tuple[Term, ...], sizes: Array, norm: float) -> float:
        """Bound the change in a slow answer of this norm when each eigenvalue moves by a share.

        Where f's condition number is at most κ, the answer changes by κ times that share. What f
        does beyond that is counted against the whole source. Each of `_CONDITIONS` gives a bound as
        κ, and the smaller is taken. Growth adds its exponent to κ, and is not sampled, since loose
        bounds would overstate it without limit.
        """
        share = self.blocks.inexactness
        if share < EPS:
            return 0.0
        conditions = np.array(_CONDITIONS)[:, None] + math.log1p(norm / sizes.sum())
        errors, z = share * norm * conditions[:, 0], _points_in(self.region)
        for term, size in zip(row, sizes, strict=True):
            with np.errstate(all="ignore"):
                values = term.sampled(z)
                changes = np.abs(term.sampled(z + share * (z - self.shift)) - values)
                beyond = changes - share * conditions * np.abs(values)
                counts = (np.abs(values) * size <= _GROWN * max(norm, size)) & (beyond > 0)
            errors += size * beyond.max(axis=1, where=counts, initial=0)
        return float(errors.min())


def _points_in(region: Region) -> Array:
    """Return points on the way from each corner to zero, where they crowd."""
    low, high = region.corners
    corners = [region.left, region.right] if region.is_real else [low, high]
    return region.nearest(np.outer(corners, np.geomspace(EPS, 1, 128)).reshape(-1))
