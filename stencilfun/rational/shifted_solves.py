"""Solving (A - ξ)x = b for rational Krylov methods: the user's way, directly, or by iteration."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..control.rounding import PROBE_MARGIN
from ..core import Array, ConvergenceError, Engine, Factorization, as_array
from ..core.nullspace import NullSpaceEngine
from ..krylov.stopping import Stagnation
from ..method import Problem, out_of_matvecs
from .factors import factorizing_time, has_room_for
from .shifted_cg import Shifts, Targets, solve_shifted_systems

Correction = Callable[[complex, Array, Array, float], None]
"""(ξ, r, x, goal): add (A - ξ)⁻¹r to x, aiming at a residual below `goal`. r may be overwritten."""

GMRES_VECTORS = 21
_ALWAYS_FACTORIZED = 10_000
_PLANE_GRID = 12_000  # nanoseconds for a row of the factors of a wide one, of a million points
_MOST_REFINEMENTS, _UNSOLVED = 8, 0.1  # from this relative residual a solve adds no direction


def worth_factorizing(problem: Problem) -> bool:
    """Whether A has a sparse form whose factors stay small, as in one or two dimensions."""
    order = problem.engine.dimension
    if problem.max_vectors < math.inf or factorizing_time(problem, at_best=True) == math.inf:
        return False
    return order <= _ALWAYS_FACTORIZED or factorizing_time(problem) <= _PLANE_GRID * order


def _add_flat(problem: Problem, x: Array, flat: ArrayLike, factor: complex) -> None:
    engine = problem.engine
    with np.errstate(all="ignore"):
        packed = engine.layout.pack(np.require(flat, engine.dtype, ["C", "A"]))
    engine.update(x, 1, [packed], [factor])


def users(problem: Problem, solver: Callable[[complex, Array], ArrayLike]) -> Correction:
    engine, shape = problem.engine, problem.A.vector_shape

    def correct(pole: complex, r: Array, x: Array, goal: float) -> None:
        shift = pole * problem.factor
        b = engine.layout.unpack(r).reshape(shape).copy()
        with engine.communicator.sharing_errors():
            y = as_array(
                solver(complex(shift) if shift.imag else float(shift.real), b), "a solution"
            )
            if y.size != b.size or (engine.is_real and y.dtype.kind == "c"):
                raise ValueError(
                    f"solver(shift, b) must return an array like b ({b.dtype}, shape {b.shape}),"
                    f" but gave {y.dtype} of shape {y.shape}"
                )
        _add_flat(problem, x, y.reshape(-1), problem.factor)

    return correct


class Direct:
    """Sparse LU factors, which are kept for the latest `kept` poles."""

    def __init__(self, problem: Problem, kept: int) -> None:
        self.kept = kept
        self.problem, self.dtype = problem, float if problem.engine.is_real else complex
        self.matrix = scipy.sparse.csc_array(problem.A.tosparse(), dtype=self.dtype)
        self.factors: dict[complex, scipy.sparse.linalg.SuperLU] = {}

    def _has_room(self) -> bool:
        """For more factors like those that are held."""
        is_real = self.problem.engine.is_real
        return all(has_room_for(lu.nnz, self.matrix.nnz, is_real) for lu in self.factors.values())

    def growth(self, t: complex) -> float:
        """A bound on log ‖exp(tA)‖ in the 1-norm or in the ∞-norm, by Gershgorin's discs."""
        sizes, diagonal = abs(t * self.matrix), t * self.matrix.diagonal()
        ends = (diagonal.real + sizes.sum(axis) - np.abs(diagonal) for axis in (0, 1))
        return min(float(own.max()) for own in ends)

    def __call__(self, pole: complex, r: Array, x: Array, goal: float) -> None:
        from scipy.sparse.linalg import splu

        if pole not in self.factors:
            if len(self.factors) == self.kept or not self._has_room():
                del self.factors[next(iter(self.factors))]
            shifted = self.matrix - pole * scipy.sparse.eye_array(self.matrix.shape[0])
            ordering = "MMD_AT_PLUS_A" if self.problem.hermitian else "COLAMD"
            try:
                self.factors[pole] = splu(shifted.tocsc(), permc_spec=ordering)
            except RuntimeError as error:
                raise UnsolvableShift(f"A - shift·I is singular ({error})") from error
        flat = self.problem.engine.layout.unpack(r).astype(self.dtype)
        _add_flat(self.problem, x, self.factors[pole].solve(flat), 1)

    def invert(self, b: Array, x: Array) -> float:
        """Set x ← A⁻¹b with two steps of refinement, and return an estimate of its error.

        That is what A⁻¹ makes of the residual, and of noise the size of a product's rounding.
        """
        engine = self.problem.engine
        with engine.scratch(2) as (r, correction):
            x.fill(0)
            self(0.0, b, x, 0.0)
            for _ in range(2):
                if not engine.remaining:
                    raise out_of_matvecs()
                engine.sweep(x, r, -1, [b], [1])
                correction.fill(0)
                self(0.0, r, correction, 0.0)
                engine.update(x, 1, [correction], [1])
            error = engine.norm(correction)
            sizes = abs(self.matrix) @ np.abs(engine.layout.unpack(x))
            noise = engine.eps * sizes * np.random.default_rng(0).standard_normal(len(sizes))
            correction.fill(0)
            _add_flat(
                self.problem, correction, self.factors[0.0].solve(noise.astype(self.dtype)), 1
            )
            return PROBE_MARGIN * (error + engine.norm(correction))


class UnsolvableShift(ConvergenceError):
    """The pole is too near the spectrum for the solver, or inside it."""


def conjugate_gradients(engine: Engine, report: Callable[[], None]) -> Correction:
    def correct(pole: complex, r: Array, x: Array, goal: float) -> None:
        shift = Shifts(np.array([pole]), np.ones(1), np.zeros(1, int), np.ones((1, 1)))
        target = Targets(0.0, float(goal), 0.0, np.full(1, math.inf), np.ones(1))
        with engine.scratch(3) as work:
            solve_shifted_systems(engine, shift, target, [*work, r], [x], lambda _: report())

    return correct


def gmres(engine: Engine, vectors: int, report: Callable[[], None]) -> Correction:
    def correct(pole: complex, r: Array, x: Array, goal: float) -> None:
        stagnation = Stagnation("", patience=10, ratio=0.5)
        with engine.scratch(vectors - 1) as work:
            basis = Factorization(engine, [r, *work])
            norm = basis.start(r)
            while norm > goal:
                basis.extend(vectors - 1, report)
                if basis.size == 0:
                    raise out_of_matvecs()
                K = basis.extended - pole * np.eye(basis.size + 1, basis.size)
                right = norm * np.eye(len(K))[0]
                y = np.linalg.lstsq(K, right)[0]
                basis.combine(x, y)
                if basis.exhausted:
                    return
                basis.combine(r, right - K @ y, 0)
                norm = basis.start(r)
                try:
                    stagnation.record(norm)
                except ConvergenceError:
                    return

    return correct


class ShiftInvert:
    """x ← (A - `pole`)⁻¹b for unit b, refined until the true residual is within `goal`."""

    def __init__(self, problem: Problem, correct: Correction, goal: float) -> None:
        self.problem, self.correct, self.goal = problem, correct, goal
        self.pole: complex = 0.0
        self.residuals: list[float] = []
        """One for each solve so far."""

    def _improve(self, b: Array, r: Array, x: Array) -> None:
        engine = self.problem.engine
        if not isinstance(engine, NullSpaceEngine):
            self.correct(self.pole, r, x, self.goal / 2)
            return
        # A solver does not know that the null space has moved to mid-spectrum, where the least
        # that its rounding leaves there would swamp the residual.
        engine.project_out(r)
        self.correct(self.pole, r, x, self.goal / 2)
        engine.project_out(x)
        engine.add_projection(b, x, 1 / (engine.sigma - self.pole))

    def __call__(self, b: Array, x: Array) -> None:
        engine, norm = self.problem.engine, 1.0
        x.fill(0)
        with engine.scratch(1) as (r,):
            engine.assign(r, b)
            for _ in range(_MOST_REFINEMENTS):
                self._improve(b, r, x)
                if engine.remaining == 0:
                    raise out_of_matvecs()
                engine.sweep(x, r, -1, [x, b], [self.pole, 1])
                former, norm = norm, engine.norm(r)
                if not self.goal < norm < former / 2:
                    break
        if not norm < _UNSOLVED:
            raise UnsolvableShift(f"the solver left a relative residual of {norm:.1e}")
        self.residuals.append(norm)
