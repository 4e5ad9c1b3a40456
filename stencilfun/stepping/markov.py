"""Time stepping for a continuous-time Markov chain, whose answers are probabilities."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core import Array, Engine, Matrix
from ..core.zero_thresholds import ZERO_SHARE
from ..method import Problem, Tolerance, Unsuitable, out_of_products

_NOT_A_GENERATOR = "markov=True needs tA to be a generator, but"
_RATE_PRECISION = 1e-7
"""Column sums may be this large, as typed-in rates are often good to single precision only."""
_NEGATIVE_MARGIN = 10
"""Negative entries disprove a generator only above this many times the tolerance, since this
attempt at the steps may not have met the tolerance yet."""


def require_chain_problem(problem: Problem) -> None:
    """Raise `Unsuitable` unless this is a real exp, with t of one sign and an unweighted norm."""
    terms = problem.all_terms
    if any(term.f.phi_order != 0 for term in terms):
        raise Unsuitable("markov=True supports only exp; use TimeStepping()")
    if not problem.engine.is_real or len({term.t.real > 0 for term in terms}) > 1:
        raise Unsuitable("markov=True needs real numbers and t of one sign; use TimeStepping()")
    if not problem.A.has_plain_inner_product:
        raise Unsuitable("markov=True cannot add up this operator's vectors; use TimeStepping()")


def require_generator(problem: Problem) -> None:
    """Raise `ValueError` unless tA looks like the generator of a Markov chain.

    The signs off the diagonal are checked only in a matrix. The column sums are checked by one
    product: if they vanish, the entries of Ax sum to zero for a random x.
    """
    engine, t = problem.engine, problem.all_terms[0].t.real
    if isinstance(problem.A.unwrap()[1], Matrix):
        entries = scipy.sparse.coo_array(problem.A.tosparse())
        if (np.sign(t) * entries.data[entries.row != entries.col] < 0).any():
            raise ValueError(f"{_NOT_A_GENERATOR} it has a negative entry off its diagonal")
    if engine.remaining == 0:
        raise out_of_products()
    with engine.scratch(2) as (x, y):
        engine.randomize(x)
        engine.sweep(x, y)
        rounding = max(ZERO_SHARE * engine.eps, _RATE_PRECISION) * engine.norm(y)
        if abs(_sum_of_entries(engine, y, x)) > rounding:
            raise ValueError(
                f"{_NOT_A_GENERATOR} its columns do not sum to zero. If its rows do, pass A.T"
            )


def require_distribution(engine: Engine, b: Array) -> None:
    """Raise `ValueError` unless b is non-negative and sums to one."""
    with engine.scratch(1) as (spare,):
        total, negative = (
            _sum_of_entries(engine, b, spare),
            engine.norm(np.minimum(b, 0, out=spare)),
        )
    if negative or abs(total - 1) > math.sqrt(engine.eps):
        raise ValueError("markov=True needs b to be probabilities: non-negative, with sum one")


def normalize(engine: Engine, value: Array, spare: Array, tol: Tolerance) -> float:
    """Clip and rescale an output to a distribution, and return a bound on the error this adds."""
    # The true answer is non-negative, so clipping can only bring this one nearer.
    negative = engine.norm(np.minimum(value, 0, out=spare))
    if negative > _NEGATIVE_MARGIN * max(tol.allowed(engine.norm(value)), math.sqrt(engine.eps)):
        raise ValueError(f"{_NOT_A_GENERATOR} exp(tA)b has negative entries")
    np.maximum(value, 0, out=value)
    total = _sum_of_entries(engine, value, spare)
    engine.assign(value, value, 1 / total if total else 1)
    return abs(1 - total) * engine.norm(value)


def _sum_of_entries(engine: Engine, y: Array, spare: Array) -> float:
    """Return the sum of y's entries over all MPI ranks. `spare` is overwritten."""
    spare.fill(1)
    return float(engine.inner([spare], y)[0].real)
