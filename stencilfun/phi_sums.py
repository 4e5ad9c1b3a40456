"""The entry point for integrators: sums of φ-functions of one operator, at ever new times.

A run asks for thousands of such sums, each to a known absolute tolerance. They go to a `PhiSolver`,
which is prepared once for the operator. What that declines goes to `Sums`, which can use every
method and transform, but must be prepared for each set of times.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from . import functions
from .core import Array, Engine, Operator
from .core.engine import Workspace
from .core.native.engine import NativeEngine
from .core.precision import precision_of
from .core.recent import Recent
from .core.work import Work
from .driver.choice import LocalMethods
from .expansions.chebyshev import Chebyshev
from .expansions.dense import DensePhis
from .expansions.faber import Faber
from .functions.phi_of_power import PhiOfPower
from .method import PhiJob, PhiSolver, Term
from .options import Options
from .rational.cost import STIFF_DEGREE
from .sums import Sums

LARGEST_DENSE = 64
"""Up to this order, φ-functions are kept as matrices."""
_LOOSE_BOUNDS_ORDER = 20_000
"""Up to this order, estimating narrower bounds than A's own would cost more than it saves."""
_SUMS_KEPT = 16
"""These are enough for the stages of a few step sizes."""
_ROOM_FOR_A_SOLVER = 8
"""Under a budget with fewer vectors than these beside the outputs, the outputs take turns."""


class IntegrationWork(Work):
    """The products of a whole run, and what else its choice of scheme predicts times from."""

    preparations = 0
    """The number of `Sums` that had to be prepared."""
    krylov_steps = 0
    """The products that `Sums` made with an operator that is not Hermitian."""


def phi_term(k: int, alpha: float, tau: float, weight: float = 1.0) -> Term:
    """Return the term weight·φ_k(τL), where L is A, or -(-A)^alpha if alpha is not 1."""
    if alpha == 1:
        return Term(functions.phi(k), tau, weight)
    return Term(PhiOfPower(k, alpha, -tau), -1.0, weight)


class PhiSums:
    """Products with A, and the `PhiJob`s of A or of -(-A)^alpha, on flat vectors of `dtype`.

    All products are counted in `work`. `matrix` is A as a dense array, if the caller has it.
    """

    def __init__(
        self, A: Operator, alpha: float, dtype: np.dtype, options: Options,
        workspace: Workspace, work: IntegrationWork, matrix: Array | None = None,
    ) -> None:  # fmt: skip
        self.A, self.alpha, self.dtype, self.options = A, alpha, dtype, options
        self.workspace, self.work = workspace, work
        if matrix is not None:
            self.matrix = matrix
        # Sums that deflate a null space each hold a vector, for which a budget has no room.
        self._sums = Recent[Sums](_SUMS_KEPT if alpha == 1 or options.max_vectors is None else 1)

    @cached_property
    def _engine(self) -> Engine | None:
        """A's engine, if it is compiled and takes the user's vectors as they are."""
        engine = self.A.engine(self.dtype)
        if type(engine) is not NativeEngine or not engine.layout.is_plain:
            return None
        engine.confine(self.A.inside_points)
        engine.workspace, engine.work = self.workspace, self.work
        return engine

    @cached_property
    def _vector_engine(self) -> Engine:
        """An engine that only adds vectors."""
        return NativeEngine(self.A.shape[0], self.dtype)

    @cached_property
    def matrix(self) -> Array | None:
        """A as a dense array, if it is small. One without bounds must be probed by `Sums`."""
        A = self.A
        if A.shape[0] > LARGEST_DENSE or A.communicator.size > 1 or not A.facts.region.is_bounded:
            return None
        units = np.eye(A.shape[0], dtype=np.result_type(self.dtype, float))
        if A.inside_points is not None:
            units *= A.inside_points.ravel()
        self.work.matvecs += len(units)
        return np.array([A @ unit for unit in units]).T

    @cached_property
    def solver(self) -> PhiSolver | None:
        """The first `PhiSolver` that suits A, unless the user has named a method."""
        if self.options.method is not None or self.alpha != 1:
            return None
        A, eps = self.A, precision_of(self.dtype).eps
        if self.matrix is not None:
            return DensePhis(self.matrix, eps)
        region = A.facts.region
        if not region.is_bounded or A.facts.dropped_skew_norm > eps * region.radius:
            return None
        # Both expansions take A's bounds as they are. Only those of a plain stencil are close.
        is_small = A.shape[0] <= _LOOSE_BOUNDS_ORDER
        has_close_bounds = A.is_stencil and not A.unwrap()[1]._is_product
        if not (is_small or has_close_bounds) or self._engine is None:
            return None
        solver = Chebyshev().prepare_phis(self._engine, region)
        return solver or (Faber().prepare_phis(self._engine, region) if is_small else None)

    def product(self, u: Array, out: Array, plus: Array | None = None) -> None:
        """Set out ← Au + plus."""
        if self._engine is not None:
            addends = [] if plus is None else [plus]
            self._engine.sweep(u, out, 1, addends, [1] * len(addends))
        else:
            self.work.matvecs += 1
            self._vector_engine.add_to(out, plus, np.require(self.A @ u, u.dtype, ["C", "A"]))

    def add(self, job: PhiJob, rtol: float, atol: float) -> float:
        """Do the job, and return its error, which aims at max(atol, rtol·‖the sum‖).

        From `STIFF_DEGREE` on, shifted solves may be the faster, and only `Sums` can choose them.
        """
        error = self.solver.add(job, atol, STIFF_DEGREE) if self.solver else None
        return self._add_by_sums(job, rtol, atol) if error is None else error

    def _add_by_sums(self, job: PhiJob, rtol: float, atol: float) -> float:
        if len(job.rows) > 1 and self.options.vector_budget < _ROOM_FOR_A_SOLVER + len(job.rows):
            return max(self._add_by_sums(single, rtol, atol) for single in job.by_rows())
        key = job.orders, job.rows, rtol, job.is_local
        sums = self._sums.get(key, lambda: self._new_sums(job, rtol), job.keep)
        result = sums.apply(job.sources, atol=atol)
        self.work.matvecs += result.matvecs  # Each call of `Sums` has its own limit, and so count.
        if not self.A.facts.region.is_real:
            self.work.krylov_steps += result.matvecs
        for value, base, target in zip(result.value, job.bases, job.targets, strict=True):
            self._vector_engine.add_to(target, base, np.require(value, target.dtype, ["C", "A"]))
        return result.error

    def _new_sums(self, job: PhiJob, rtol: float) -> Sums:
        terms = [
            tuple(phi_term(k, self.alpha, tau, w) for k, w in zip(job.orders, weights, strict=True))
            for tau, weights in job.rows
        ]
        self.work.preparations += 1
        method = self.options.method or (LocalMethods() if job.is_local else None)
        options = replace(self.options, rtol=rtol, method=method)
        return Sums(self.A, terms, options, warns=False, workspace=self.workspace)
