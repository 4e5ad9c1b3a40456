"""The exponential of any Kronecker sum, by exp(A_1 ⊕ … ⊕ A_d) = exp(A_1) ⊗ … ⊗ exp(A_d).

Each axis takes one pass, where a diagonalisation takes two, and the axes need not be normal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..control.rounding import PROBE_MARGIN
from ..core import EPS, TINY, Array, Status, Vectors
from ..eigenbasis import AxisMatrix, Transform, TransformPlan, eigenvector_errors
from ..functions import exp
from ..method import Outcome, Problem, Solver, Term, Tolerance, overflow


class _AxisExponential(NamedTuple):
    """The matrix exp(τM) = exp(log_norm)·normalised. Scaling it in this way avoids overflow."""

    normalised: Array
    """The matrix has norm 1. If an FFT diagonalises it, only its eigenvalues are stored."""
    log_norm: float
    error: float
    """The error is that of `normalised`, in the 2-norm."""


def _axis_exponential(axis: AxisMatrix, tau: complex, is_dense: bool) -> _AxisExponential:
    """Return exp(τM) for the matrix M of this axis."""
    if axis.is_normal:
        values, errors, Q = axis.eigenpairs(is_dense)
        log_norm = float((tau * values).real.max())
        factors = np.exp(tau * values - log_norm)
        error = float(np.max(abs(tau) * errors * np.abs(factors)))
        if not axis.sinusoids:
            dominant = int(np.argmax(abs(factors)))
            error += float(eigenvector_errors(values, errors, factors, dominant).max())
        normalised = factors if Q is None else (Q * factors) @ Q.conj().T
        return _AxisExponential(normalised, log_norm, error)
    # No cheap error bound holds far from normality. So exp(H) is computed again as exp(H/3)³, which
    # has other rounding errors, and the difference serves as an estimate.
    H = tau * axis.matrix.toarray()
    E = exp.matrix(H)
    E_again = np.linalg.matrix_power(exp.matrix(H / 3), 3)
    if not np.isfinite(E + E_again).all():
        raise overflow()
    norm = max(float(np.linalg.norm(E, 2)), TINY)
    error = PROBE_MARGIN * np.linalg.norm(E - E_again, 2) / norm + EPS * np.linalg.norm(H, 1) / 2
    return _AxisExponential(E / norm, math.log(norm), 1.0 if norm == TINY else float(error))


def _as_transform(
    axis: AxisMatrix, normalised: Array, scale: complex, dtype: np.dtype
) -> Transform:
    """Return the transform that multiplies lines by scale·normalised."""
    # Negligible entries are dropped, since subnormal numbers would slow the products down.
    entries = scale * np.where(np.abs(normalised) < np.finfo(dtype).eps ** 2, 0, normalised)
    if entries.ndim == 2:
        return axis.product(entries, dtype, from_points=True, to_points=True)
    forward, backward = axis.transforms(None, dtype)
    factors = entries.astype(dtype)[:, None]
    return lambda x: backward(factors * forward(x))


class ExponentialByAxes(Solver):
    """Computes each output weight·exp(tA)b by one pass along each axis, within that output."""

    def __init__(self, problem: Problem, plan: TransformPlan) -> None:
        self._engine, self._plan = problem.engine, plan
        with np.errstate(all="ignore"):
            self._outputs = [self._passes_and_error(term) for (term,) in problem.terms]

    def _passes_and_error(self, term: Term) -> tuple[list[Transform], float]:
        """Return the transform for each axis, and the error of them all for a source of norm 1."""
        A, engine = self._plan.A, self._engine
        factors = [
            _axis_exponential(axis, term.t * A.scale, is_dense)
            for axis, is_dense in zip(A.axes, self._plan.is_dense, strict=True)
        ]
        exponents = [term.t * A.shift, *(factor.log_norm for factor in factors)]
        scale = term.weight * np.exp(sum(exponents))
        if not abs(scale) < float(np.finfo(engine.dtype).max):
            raise overflow()
        error = sum(factor.error for factor in factors) + EPS * sum(map(abs, exponents))
        error += 2 * self._plan.rounding(engine.eps)  # A pass stands for two transforms.
        passes = [
            _as_transform(
                axis, factor.normalised, scale if axis is A.axes[-1] else 1.0, engine.dtype
            )
            for axis, factor in zip(A.axes, factors, strict=True)
        ]
        return passes, float(abs(scale) * error)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        A = self._plan.A
        for (passes, _), value in zip(self._outputs, values, strict=True):
            x = sources[0]
            for axis, transform in zip(A.axes, passes, strict=True):
                tol.report(math.inf)
                axis.lines.apply(transform, x, value)
                x = value
        errors = self._engine.norm(sources[0]) * np.array([error for _, error in self._outputs])
        tol.report(float(errors.max()))
        return Outcome(errors, Status.BOUND if A.is_normal else Status.ESTIMATE)
