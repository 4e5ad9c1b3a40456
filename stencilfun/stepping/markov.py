"""Time stepping for a continuous-time Markov chain, whose answers are probabilities."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from ..control.rounding import ZERO_SHARE
from ..core import Array, Engine, Matrix
from ..method import Problem, Tolerance, Unsuitable, out_of_matvecs

_NOT_A_GENERATOR = "markov=True needs tA to be a generator, but"
_TYPED_RATES = 1e-7  # rates that were typed in are often good to single precision only
_SURELY_NEGATIVE = 10  # times the tolerance, which the steps may not have met yet


def require_chain_problem(problem: Problem) -> None:
    terms = problem.all_terms
    if any(term.f.phi_order != 0 for term in terms):
        raise Unsuitable("markov=True supports only exp; use TimeStepping()")
    if not problem.engine.is_real or len({term.t.real > 0 for term in terms}) > 1:
        raise Unsuitable("markov=True needs real numbers and t of one sign; use TimeStepping()")
    if not problem.A.has_plain_inner_product:
        raise Unsuitable("markov=True cannot add up this operator's vectors; use TimeStepping()")


def require_generator(problem: Problem) -> None:
    engine, t = problem.engine, problem.all_terms[0].t.real
    if isinstance(problem.A.unwrap()[1], Matrix):
        entries = scipy.sparse.coo_array(problem.A.tosparse())
        if (np.sign(t) * entries.data[entries.row != entries.col] < 0).any():
            raise ValueError(f"{_NOT_A_GENERATOR} it has a negative entry off its diagonal")
    if engine.remaining == 0:
        raise out_of_matvecs()
    with engine.scratch(2) as (x, y):
        engine.randomize(x)
        engine.sweep(x, y)
        noise = max(ZERO_SHARE * engine.eps, _TYPED_RATES) * engine.norm(y)
        if abs(_total(engine, y, x)) > noise:
            raise ValueError(
                f"{_NOT_A_GENERATOR} its columns do not sum to zero. If its rows do, pass A.T"
            )


def require_distribution(engine: Engine, b: Array) -> None:
    with engine.scratch(1) as (spare,):
        total, negative = _total(engine, b, spare), engine.norm(np.minimum(b, 0, out=spare))
    if negative or abs(total - 1) > math.sqrt(engine.eps):
        raise ValueError("markov=True needs b to be probabilities: non-negative, with sum one")


def normalize(engine: Engine, value: Array, spare: Array, tol: Tolerance) -> float:
    """Make an output a distribution, and return a bound on the error that this adds."""
    # The true answer is non-negative, so clipping can only bring this one nearer.
    negative = engine.norm(np.minimum(value, 0, out=spare))
    if negative > _SURELY_NEGATIVE * max(tol.allowed(engine.norm(value)), math.sqrt(engine.eps)):
        raise ValueError(f"{_NOT_A_GENERATOR} exp(tA)b has negative entries")
    np.maximum(value, 0, out=value)
    total = _total(engine, value, spare)
    engine.assign(value, value, 1 / total if total else 1)
    return abs(1 - total) * engine.norm(value)


def _total(engine: Engine, y: Array, spare: Array) -> float:
    spare.fill(1)
    return float(engine.inner([spare], y)[0].real)
