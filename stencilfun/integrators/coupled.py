"""φ-functions of one operator that acts on all species at once, as A + ∂g/∂u does."""

import math
from collections.abc import Sequence

import numpy as np

from ..core import Array, Operator, Vectors
from ..core.engine import Workspace
from ..method import PhiJob, PhiRows
from ..options import Options
from ..phi_sums import PhiSums
from .equation import Equation
from .flow import Flow
from .states import Measured


class CoupledFlow(Flow):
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
        return state.reshape(-1).view(self.parts[0].dtype)

    def sums(
        self, orders: tuple[int, ...], rows: PhiRows, sources: Sequence[Measured],
        bases: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep: bool = True,
    ) -> Array:  # fmt: skip
        """Do a single `PhiJob` on the flattened states, and return the error of each species."""
        states, units = self.states, self._units
        norms = [math.hypot(*(b.norms / units).tolist()) for b in sources]
        job_sources = [b.value for b in sources]
        job_bases, job_targets = bases, targets
        is_scaled = bool((units != 1).any())
        if is_scaled:
            job_sources = [self._rescaled(None, b, 1 / units, states.new()) for b in job_sources]
            job_bases = [None] * len(rows)
            job_targets = [states.new() for _ in rows]
        job = PhiJob(
            orders, rows, [*map(self._flattened, job_sources)], norms,
            [None if base is None else self._flattened(base) for base in job_bases],
            [*map(self._flattened, job_targets)], keep, self.equation.keeps_errors_local,
        )  # fmt: skip
        # A species that is zero has no tolerance that the others could be held to.
        has_size = atol > states.least_size
        scaled_atol = atol / units
        tightest = scaled_atol.min(where=has_size, initial=scaled_atol.max())
        error = self._add_live(0, job, rtol, float(tightest))
        if is_scaled:
            for base, value, target in zip(bases, job_targets, targets, strict=True):
                self._rescaled(base, value, units, target)
        # Nor is the error charged to such a species, unless all species are zero.
        return np.asarray(error * units * (has_size | ~has_size.any()))

    def _rescaled(self, base: Array | None, state: Array, factors: Array, out: Array) -> Array:
        """Set out[s] ← base[s] + factors[s]·state[s] for each species s, and return `out`."""
        for s, factor in enumerate(factors.tolist()):
            self.states.add_to(out[s], None if base is None else base[s], state[s], factor)
        return out
