"""Shifted solves by sparse LU factorisation, through SciPy's SuperLU."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ...control.rounding import PROBE_MARGIN
from ...core import Array
from ...method import Problem, out_of_products
from ..factors import factorizing_time, has_room_for
from .base import RefiningSolver, UnsolvableShift, add_unpacked

_SMALL_ORDER = 10_000
"""Up to this order the factors are affordable, however much they fill in."""
_MAX_TIME_PER_ROW = 12_000
"""The nanoseconds for each row that it takes to factorise a 2D grid of a million points."""


def worth_factorizing(problem: Problem) -> bool:
    """Return whether A has a sparse form whose factors stay small, as in one or two dimensions.

    The answer is no under a `max_vectors`, since the size of the factors can only be guessed.
    """
    order = problem.engine.dimension
    if problem.max_vectors < math.inf or factorizing_time(problem, at_best=True) == math.inf:
        return False
    return order <= _SMALL_ORDER or factorizing_time(problem) <= _MAX_TIME_PER_ROW * order


class DirectSolver(RefiningSolver):
    """Corrections by LU factors, which are kept for the latest `max_kept` shifts if they fit."""

    def __init__(self, problem: Problem, max_kept: int) -> None:
        super().__init__(problem.engine)
        self.max_kept = max_kept
        self.ordering = "MMD_AT_PLUS_A" if problem.hermitian else "COLAMD"
        self.dtype = float if problem.engine.is_real else complex
        self.matrix = scipy.sparse.csc_array(problem.A.tosparse(), dtype=self.dtype)
        self.factors: dict[complex, scipy.sparse.linalg.SuperLU] = {}

    def add_correction(
        self, shift: complex, r: Array, x: Array, goal: float, report: Callable[[], None]
    ) -> None:
        self._add_solution(shift, r, x)

    def _add_solution(self, shift: complex, b: Array, x: Array) -> None:
        """Add (A - shift·I)⁻¹b to x."""
        if shift not in self.factors:
            self._factorize(shift)
        unpacked = self.engine.layout.unpack(b).astype(self.dtype)
        add_unpacked(self.engine, x, self.factors[shift].solve(unpacked))

    def _factorize(self, shift: complex) -> None:
        """Store the factors of A - shift·I, in place of the oldest ones if room is short."""
        from scipy.sparse.linalg import splu

        has_room = all(
            has_room_for(lu.nnz, self.matrix.nnz, self.engine.is_real)
            for lu in self.factors.values()
        )
        if len(self.factors) == self.max_kept or not has_room:
            del self.factors[next(iter(self.factors))]
        shifted = self.matrix - shift * scipy.sparse.eye_array(self.matrix.shape[0])
        try:
            self.factors[shift] = splu(shifted.tocsc(), permc_spec=self.ordering)
        except RuntimeError as error:
            raise UnsolvableShift(f"A - shift·I is singular ({error})") from error

    def log_growth_bound(self, t: complex) -> float:
        """Return a bound on log ‖exp(tA)‖ in the 1-norm or the ∞-norm, whichever is smaller.

        It is the right end of Gershgorin's discs of tA, by columns or by rows.
        """
        moduli, diagonal = abs(t * self.matrix), t * self.matrix.diagonal()
        right_ends = (diagonal.real + moduli.sum(axis) - np.abs(diagonal) for axis in (0, 1))
        return min(float(ends.max()) for ends in right_ends)

    def invert(self, b: Array, x: Array) -> float:
        """Set x ← A⁻¹b with two steps of refinement, and return an estimate of the error in x.

        The estimate adds two norms: that of the last correction, and that of A⁻¹ times a random
        vector whose entries have the size ε|A||x| of the rounding errors in a product.
        """
        engine = self.engine
        with engine.scratch(2) as (r, correction):
            x.fill(0)
            self._add_solution(0.0, b, x)
            for _ in range(2):
                if not engine.remaining:
                    raise out_of_products()
                engine.sweep(x, r, -1, [b], [1])  # r ← b - Ax
                correction.fill(0)
                self._add_solution(0.0, r, correction)
                engine.update(x, 1, [correction], [1])
            last_correction = engine.norm(correction)

            moduli = abs(self.matrix) @ np.abs(engine.layout.unpack(x))
            rounding = engine.eps * moduli * np.random.default_rng(0).standard_normal(len(moduli))
            correction.fill(0)
            add_unpacked(engine, correction, self.factors[0.0].solve(rounding.astype(self.dtype)))
            return PROBE_MARGIN * (last_correction + engine.norm(correction))
