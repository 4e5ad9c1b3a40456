"""φ-functions of one operator that acts on all species at once, as A + ∂g/∂u does.

A *species* is one field of the system, and a state has one row for each.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core import Array, Operator, Vectors
from ..core.engine import Workspace
from ..method import PhiJob, PhiRows
from ..options import Options
from ..phi_sums import PhiSums
from .equation import Equation
from .phi_evaluator import PhiEvaluator
from .states import Measured


class CoupledEvaluator(PhiEvaluator):
    """Evaluates sums of φ-functions of S·J·S⁻¹, where J acts on flattened states.

    S multiplies species i by `units[i]`. The units make the species' tolerances alike, so that one
    tolerance on the flat vector serves them all. If J is real and the states are complex, J acts on
    their real and imaginary parts. `matrix` is the dense form of J, if that is known.
    """

    def __init__(
        self, equation: Equation, J: Operator, options: Options, units: Array,
        workspace: Workspace, matrix: Array | None = None,
    ) -> None:  # fmt: skip
        part = PhiSums(J, 1.0, np.dtype(J.dtype), options, workspace, equation.work, matrix)
        super().__init__(equation, [part])
        self._units = units

    def _flattened(self, state: Array) -> Array:
        """Return a view of the state as one vector of J's number type."""
        return state.reshape(-1).view(self.parts[0].dtype)

    def apply_phi_sums(
        self, orders: tuple[int, ...], rows: PhiRows, sources: Sequence[Measured],
        addends: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep_plan: bool = True,
    ) -> Array:  # fmt: skip
        """Set targets ← addends + sums of φ-functions of the sources, as one job for all species.

        The sources are divided by the units first, and the sums are multiplied by them afterwards.
        Return the error of each species.
        """
        space, units = self.state_space, self._units
        norms = [math.hypot(*(b.norms / units).tolist()) for b in sources]
        job_sources = [b.value for b in sources]
        job_addends, job_targets = addends, targets
        is_scaled = bool((units != 1).any())
        if is_scaled:
            job_sources = [self._rescaled(None, b, 1 / units, space.new()) for b in job_sources]
            job_addends = [None] * len(rows)
            job_targets = [space.new() for _ in rows]
        job = PhiJob(
            orders=orders,
            rows=rows,
            sources=[*map(self._flattened, job_sources)],
            norms=norms,
            bases=[None if addend is None else self._flattened(addend) for addend in job_addends],
            targets=[*map(self._flattened, job_targets)],
            keep=keep_plan,
            is_local=self.equation.must_keep_errors_local,
        )
        # A species that is zero has no tolerance that the others could be held to.
        is_nonzero = atol > space.least_norm
        scaled_atol = atol / units
        tightest = scaled_atol.min(where=is_nonzero, initial=scaled_atol.max())
        error = self._run_job(0, job, rtol, float(tightest))
        if is_scaled:
            for addend, value, target in zip(addends, job_targets, targets, strict=True):
                self._rescaled(addend, value, units, target)
        # A species that is zero is not charged with the error either, unless all species are zero.
        return np.asarray(error * units * (is_nonzero | ~is_nonzero.any()))

    def _rescaled(self, addend: Array | None, state: Array, factors: Array, out: Array) -> Array:
        """Set out[s] ← addend[s] + factors[s]·state[s] for each species s, and return `out`."""
        for s, factor in enumerate(factors.tolist()):
            self.state_space.add_to(out[s], None if addend is None else addend[s], state[s], factor)
        return out
