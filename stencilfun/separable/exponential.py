"""The exponential of any Kronecker sum: the Kronecker product of its axes' exponentials."""

import math
from typing import NamedTuple

import numpy as np

from ..control.rounding import PROBE_MARGIN
from ..core import EPS, TINY, Array, Status, Vectors
from ..functions import exp
from ..method import Outcome, Problem, Solver, Term, Tolerance, overflow
from .box import AxisMatrix, Box
from .passes import Transform


class _Factor(NamedTuple):
    """exp(τM) = exp(growth)·unit, where `unit` is a matrix of norm 1, or its eigenvalues."""

    unit: Array
    growth: float
    error: float


def _factor(axis: AxisMatrix, tau: complex, dense: bool) -> _Factor:
    if axis.is_normal:
        values, errors, Q = modes = axis.modes(dense)
        growth = float((tau * values).real.max())
        unit = np.exp(tau * values - growth)
        error = float(np.max(abs(tau) * errors * np.abs(unit)))
        if not axis.waves:
            error += float(modes.mixing(unit, int(np.argmax(abs(unit)))).max())
        return _Factor(unit if Q is None else (Q * unit) @ Q.conj().T, growth, error)
    H = tau * axis.matrix.toarray()
    E, again = exp.matrix(H), np.linalg.matrix_power(exp.matrix(H / 3), 3)
    if not np.isfinite(E + again).all():
        raise overflow()
    # Far from normality no cheap bound holds, but a second route shows what rounding has done.
    norm = max(float(np.linalg.norm(E, 2)), TINY)
    error = PROBE_MARGIN * np.linalg.norm(E - again, 2) / norm + EPS * np.linalg.norm(H, 1) / 2
    return _Factor(E / norm, math.log(norm), 1.0 if norm == TINY else float(error))


def _transform(axis: AxisMatrix, unit: Array, size: complex, dtype: np.dtype) -> Transform:
    unit = size * np.where(np.abs(unit) < np.finfo(dtype).eps ** 2, 0, unit)  # no subnormals
    if unit.ndim == 2:
        return axis.product(unit, dtype, True, True)
    assert axis.waves is not None
    forward, backward = axis.waves.transforms(dtype)
    factors = unit.astype(dtype)[:, None]
    return lambda x: backward(factors * forward(x))


class Exponentials(Solver):
    """One pass per axis for each output. `dense` says on which axes it is a dense product."""

    def __init__(self, problem: Problem, box: Box, dense: list[bool]) -> None:
        self.engine, self.box, self.dense = problem.engine, box, dense
        with np.errstate(all="ignore"):
            self.outputs = [self._output(term) for (term,) in problem.terms]

    def _output(self, term: Term) -> tuple[list[Transform], float]:
        """The passes, and their error for a source of norm 1."""
        box, engine = self.box, self.engine
        pairs = zip(box.axes, self.dense, strict=True)
        factors = [_factor(axis, term.t * box.scale, dense) for axis, dense in pairs]
        exponents = [term.t * box.shift, *(factor.growth for factor in factors)]
        size = term.weight * np.exp(sum(exponents))
        if not abs(size) < float(np.finfo(engine.dtype).max):
            raise overflow()
        error = sum(factor.error for factor in factors) + EPS * sum(map(abs, exponents))
        error += 2 * box.rounding(engine.eps, self.dense)  # there and back
        passes = [
            _transform(axis, factor.unit, size if axis is box.axes[-1] else 1.0, engine.dtype)
            for axis, factor in zip(box.axes, factors, strict=True)
        ]
        return passes, float(abs(size) * error)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        for (passes, _), value in zip(self.outputs, values, strict=True):
            x = sources[0]
            for axis, transform in zip(self.box.axes, passes, strict=True):
                tol.report(math.inf)
                axis.lines.apply(transform, x, value)
                x = value
        errors = self.engine.norm(sources[0]) * np.array([error for _, error in self.outputs])
        tol.report(float(errors.max()))
        normal = all(axis.is_normal for axis in self.box.axes)
        return Outcome(errors, Status.BOUND if normal else Status.ESTIMATE)
