"""Decides whether rows with penalties are separated from the rest of A, and runs that solve.

A penalty is a huge diagonal entry, by which a finite-element code fixes an unknown. The small
parameter δ is the norm of all other entries over the least penalty. `penalty_blocks.py` has the
algebra, which splits A into a slow block, for the free unknowns, and a fast one. The inner problem
is that of the slow block, while f of the fast block follows from its diagonal.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...control.budget import Budget
from ...control.transform import InnerSolve, Reduction, Transform
from ...core import EPS, Array, Region, Status, Vectors, length
from ...core.operator import Affine, OperatorSum
from ...functions.base import is_entire
from ...method import Method, Problem, Term, Tolerance, overflow, singular
from ...operators import FiniteElement
from ..problem import inner_problem, moderating_factor
from .penalty_blocks import LARGEST_DELTA, Blocks, MassBlocks, MatrixBlocks, partition_by_penalties

_HARMLESS_NORM = 1e4
"""Up to this ‖tA‖, an entire function loses too few digits to penalties for that to matter."""
_VECTORS_PER_ENTRY = 7
"""Assembling and separating a stencil takes this many vectors for each entry in a row."""
_CONDITION_OF_POWER = 4.0
"""This bounds the condition number |z·f'(z)/f(z)| of the usual powers."""
_CONDITION_OF_EXP = 64.0
"""This bounds the condition number of exp, down to where it has decayed below rounding level."""
_GROWN = 16
"""If |f(z)|·‖b‖ is this many times both ‖b‖ and the answer, b can have only a small part at z."""
_SAMPLES_PER_RAY = 128
"""f is sampled at this many points between zero and each end of the slow block's spectrum."""


class Penalties(NamedTuple):
    """What is known of an operator that seems to have penalties."""

    blocks: Callable[[], Blocks | None]
    """Returns the separated blocks, which it assembles once; None if there are no penalties."""
    go_first: bool
    """Whether to try the blocks before the whole of A, and not only after it."""


def find_penalties(method: Method, problem: Problem) -> Penalties | None:
    """Return A's penalties, if it seems to have any that would cost f accuracy.

    They are left alone under a memory budget, which the copies of A would not fit.
    """
    engine = problem.engine
    scale, base, _ = problem.A.unwrap()  # A = scale·base + shift·I
    is_harmless = all(
        is_entire(term.f) and abs(term.t) * problem.norm <= _HARMLESS_NORM
        for term in problem.all_terms
    )
    is_allowed = method.separates_penalties and problem.max_vectors == math.inf
    if is_harmless or not is_allowed or scale == 0 or engine.is_distributed:
        return None
    # In M⁻¹K the penalties are those of K.
    matrix = base.balanced_stiffness if isinstance(base, FiniteElement) else base
    coupling = matrix.coupling_size()  # This is the size of the off-diagonal part.
    if coupling == math.inf or coupling > LARGEST_DELTA * matrix.facts.region.radius:
        return None
    if (delta := _estimated_delta(matrix.diagonal_part(), coupling)) is None:
        return None
    blocks = functools.cache(functools.partial(_blocks_of, problem))
    # A stencil with mild penalties may meet the tolerance unseparated, in far less memory.
    if base.is_stencil and delta > math.sqrt(engine.eps):
        return Penalties(blocks, go_first=False)
    return Penalties(blocks, go_first=True) if blocks() else None


def _estimated_delta(diagonal: Array, coupling: float) -> float | None:
    """Return δ for the lowest gap in the diagonal's sizes that may be wide enough, if any.

    It is estimated from the entries' binary exponents alone, which needs no sorting. That may
    overstate it by a factor of 2, for which the test allows.
    """
    sizes = np.abs(diagonal).reshape(-1)
    exponents = np.frexp(np.maximum(sizes, np.finfo(sizes.dtype).tiny))[1]
    least = int(exponents.min())
    levels = np.ldexp(0.5, least + np.flatnonzero(np.bincount(exponents - least)))
    deltas = (levels[:-1] + coupling) / levels[1:]
    return next((float(delta) for delta in deltas if delta <= 2 * LARGEST_DELTA), None)


def _blocks_of(problem: Problem) -> Blocks | None:
    """Assemble A and separate it. Return None if it has no penalties, or there is no room."""
    base, engine = problem.A.unwrap()[1], problem.engine
    if isinstance(base, FiniteElement):
        matrix, mass, scales = base.balanced_stiffness.matrix, base.balanced_mass, None
    else:
        try:
            engine.require_memory(_VECTORS_PER_ENTRY * base._row_length)
        except MemoryError:
            return None
        precise = copy.copy(base)  # A stencil's entries are rounded to its type on assembly.
        precise.dtype = np.result_type(base.dtype, float)
        matrix, mass, weights = precise.tosparse(), None, base.facts.weights
        scales = np.ones(1) if weights is None else np.sqrt(weights, dtype=float).reshape(-1)
    matrix = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    if scales is not None and scales.size > 1:
        matrix = scipy.sparse.csr_array(matrix * scales[:, None] / scales)
    if (rows := partition_by_penalties(matrix, base.inside_points)) is None:
        return None
    if mass is not None:
        return MassBlocks(matrix, mass, rows, base.facts.region.radius)
    blocks = MatrixBlocks(matrix, rows, np.finfo(engine.dtype).dtype)
    blocks.scales = scales
    return blocks


@dataclass
class _Separated(Reduction):
    """The reduction of one set of sources, with what their errors are computed from."""

    slow_norms: Array = field(kw_only=True)
    """The norm of each source's slow part."""
    uncertain_share: float = field(kw_only=True)
    """The relative error that the fast parts have left in the slow ones."""
    fast_errors: Array = field(kw_only=True)
    """For each output, the error in the contribution of the fast block."""


class PenaltySeparation(Transform):
    """Computes f of the fast block itself, and leaves the slow block as the inner problem."""

    held_vectors = math.inf  # It holds copies of the matrix.

    def __init__(self, outer: Problem, blocks: Blocks) -> None:
        self.outer, self.blocks = outer, blocks
        self.scale, base, self.shift = outer.A.unwrap()
        slow = Affine(blocks.slow, self.scale, self.shift)
        self.inner, self.slow_region = inner_problem(outer, slow, Budget()), slow.facts.region
        if isinstance(base, OperatorSum):  # Its terms were added in their own precision.
            engine = self.inner.engine
            engine.noise = max(engine.noise, float(np.finfo(base.dtype).eps))
        self.status = Status.BOUND if blocks.eigenvalue_rtol < EPS else Status.ESTIMATE

    def forward(
        self, sources: Vectors, values: Vectors, work: Vectors, tol: Tolerance, solve: InnerSolve
    ) -> Reduction:
        outer, inner = self.outer.engine, self.inner.engine
        fast_errors = np.zeros(len(values))
        with np.errstate(all="ignore"):
            parts = [self.blocks.separate(self._coordinates(b)) for b in sources]
            for k, row in enumerate(self.outer.terms):
                for term, part in zip(row, parts, strict=True):
                    fast_errors[k] += self._add_fast_answer(term, values[k], *part)
        # The fast and the slow answer are nearly orthogonal, so the whole is at least as large as
        # the fast one. The inner solve may use that in its relative tolerance.
        fast_norms = np.array([outer.norm(value) for value in values])
        slow_norms = np.array([length(slow) for slow, _ in parts])
        uncertain_share = sum(
            self.blocks.error_in_slow_part(fast) / norm
            for (_, fast), norm in zip(parts, slow_norms.tolist(), strict=True)
            if norm
        )
        # The slow parts may be tiny beside b, so they are divided by `unit` for the inner solve.
        unit = moderating_factor(slow_norms.max(), inner.dtype)
        slow_parts = [inner.layout.pack((slow / unit).astype(inner.dtype)) for slow, _ in parts]
        return _Separated(
            slow_parts if slow_norms.any() else [], [inner.zeros() for _ in values],
            unit, float(fast_norms.min()), slow_norms=slow_norms, uncertain_share=uncertain_share,
            fast_errors=fast_errors + 2 * outer.eps * fast_norms,
        )  # fmt: skip

    def backward(self, reduction: Reduction, sources: Vectors, values: Vectors) -> None:
        unit, layout = np.float64(reduction.unit), self.inner.engine.layout
        for value, slow in zip(values, reduction.values, strict=True):
            self._add(value, self.blocks.from_slow(unit * layout.unpack(slow)))

    def added_errors(self, reduction: Reduction, sources: Vectors, values: Vectors) -> Array:
        assert isinstance(reduction, _Separated)
        errors = reduction.fast_errors.copy()
        for k, row in enumerate(self.outer.terms if reduction.sources else ()):
            norm = reduction.unit * self.inner.engine.norm(reduction.values[k])
            errors[k] += self._separation_error(row, reduction.slow_norms, norm)
            errors[k] += reduction.uncertain_share * norm
        return errors

    def _coordinates(self, vector: Array) -> Array:
        """Return an engine's vector in the coordinates of the blocks, in double precision."""
        scales, layout = self.blocks.scales, self.outer.engine.layout
        vector = vector if scales is None else scales * layout.unpack(vector)
        return vector.astype(np.result_type(vector, float), copy=False)

    def _add(self, value: Array, x: Array) -> None:
        """Add x, which is in the coordinates of the blocks, to an engine's vector."""
        scales, engine = self.blocks.scales, self.outer.engine
        x = x.real if engine.is_real else x
        value += x if scales is None else engine.layout.pack((x / scales).astype(engine.dtype))

    def _add_fast_answer(self, term: Term, value: Array, slow: Array, fast: Array) -> float:
        """Add the term applied to a source's fast part to `value`, and return its error."""

        def f(z: Array) -> Array:
            values = term(self.scale * z + self.shift)
            if not np.isfinite(values).all() and (fast.any() or not is_entire(term.f)):
                grows = is_entire(term.f) or np.isinf(values).any()
                raise overflow() if grows else singular(term, "the largest diagonal entries of A")
            return np.nan_to_num(values, posinf=0.0, neginf=0.0)

        x, error = self.blocks.apply_to_fast_part(f, fast, slow)
        self._add(value, x)
        return error

    def _separation_error(self, row: tuple[Term, ...], source_norms: Array, norm: float) -> float:
        """Bound the error in a slow answer x of this norm, from the slow block's eigenvalues.

        Each eigenvalue z errs by the relative amount ε, and so f(z) by some Δf(z). For any κ,

            error ≤ κε‖x‖ + ‖b‖·max (|Δf(z)| - κε|f(z)|),

        where the maximum is over the spectrum and is at least 0. Two typical condition numbers are
        tried for κ, and the smaller bound is returned. Points at which f has grown far beyond the
        answer are left out, since loose bounds on A would overstate their effect without limit.
        Growth is covered by adding its exponent to κ instead.
        """
        epsilon = self.blocks.eigenvalue_rtol
        if epsilon < EPS:
            return 0.0
        growth_exponent = math.log1p(norm / source_norms.sum())
        kappas = np.array([_CONDITION_OF_POWER, _CONDITION_OF_EXP])[:, None] + growth_exponent
        errors, z = epsilon * norm * kappas[:, 0], _points_in(self.slow_region)
        for term, source_norm in zip(row, source_norms, strict=True):
            with np.errstate(all="ignore"):
                values = term.sampled(z)
                changes = np.abs(term.sampled(z + epsilon * (z - self.shift)) - values)
                excess = changes - epsilon * kappas * np.abs(values)
                is_moderate = np.abs(values) * source_norm <= _GROWN * max(norm, source_norm)
                is_counted = is_moderate & (excess > 0)
            errors += source_norm * excess.max(axis=1, where=is_counted, initial=0)
        return float(errors.min())


def _points_in(region: Region) -> Array:
    """Return points between each corner and zero, spaced geometrically."""
    low, high = region.corners
    corners = [region.left, region.right] if region.is_real else [low, high]
    return region.nearest(np.outer(corners, np.geomspace(EPS, 1, _SAMPLES_PER_RAY)).reshape(-1))
