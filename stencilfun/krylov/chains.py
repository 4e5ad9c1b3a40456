"""Time stepping for a continuous-time Markov chain, whose answers are probabilities."""

import math

import numpy as np
import scipy.sparse

from ..core.engine import Vector, Vectors
from ..core.matrices import Matrix
from ..method import Method, Outcome, Problem, Run, Unsuitable, out_of_products
from .stepper import Stepper

_NOT_A_GENERATOR = "markov=True needs tA to be a generator, but"


class ChainStepper(Stepper):
    def __init__(
        self, method: Method, problem: Problem, m: int | None, *, window: int | None = None
    ) -> None:
        engine, terms = problem.engine, problem.all_terms
        if any(term.f.phi_order != 0 for term in terms):
            raise Unsuitable("markov=True serves only exp; use TimeStepping()")
        if not engine.is_real or len({term.t.real > 0 for term in terms}) > 1:
            raise Unsuitable("markov=True needs real numbers and t of one sign; use TimeStepping()")
        if not problem.A.has_plain_inner_product:
            raise Unsuitable(
                "markov=True cannot add up this operator's vectors; use TimeStepping()"
            )
        super().__init__(method, problem, m, window=window)
        self.most_growth = math.log(engine.dimension) / 2  # exp(tA) has 1-norm one
        self._check_rates(terms[0].t.real)
        self._check_conservation()

    def _check_rates(self, t: float) -> None:
        if isinstance(self.problem.A.unwrap()[1], Matrix):
            entries = scipy.sparse.coo_array(self.problem.A.tosparse())
            if (np.sign(t) * entries.data[entries.row != entries.col] < 0).any():
                raise ValueError(f"{_NOT_A_GENERATOR} it has a negative entry off its diagonal")

    def _check_conservation(self) -> None:
        engine = self.engine
        if engine.remaining == 0:
            raise out_of_products()
        with engine.scratch(2) as (x, y):
            engine.randomize(x)
            engine.sweep(x, y)
            # Rates that were typed in are often good to single precision only.
            noise = max(64 * engine.eps, 1e-7) * engine.norm(y)
            if abs(self._total(y, x)) > noise:
                raise ValueError(
                    f"{_NOT_A_GENERATOR} its columns do not sum to zero. If its rows do, pass A.T"
                )

    def _total(self, y: Vector, spare: Vector) -> float:
        spare.fill(1)
        return float(self.engine.inner([spare], y)[0].real)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        engine = self.engine
        with engine.scratch(1) as (spare,):
            total = self._total(sources[0], spare)
            negative = engine.norm(np.minimum(sources[0], 0, out=spare))
        if negative or abs(total - 1) > math.sqrt(engine.eps):
            raise ValueError("markov=True needs b to be probabilities: non-negative, with sum one")
        return super().solve(sources, values, run)

    def finish(self, value: Vector, spare: Vector, run: Run) -> float:
        # The true answer is non-negative, so clipping can only bring this one nearer.
        negative = self.engine.norm(np.minimum(value, 0, out=spare))
        if negative > 10 * max(run.allowed(self.engine.norm(value)), math.sqrt(self.engine.eps)):
            raise ValueError(f"{_NOT_A_GENERATOR} exp(tA)b has negative entries")
        np.maximum(value, 0, out=value)
        total = self._total(value, spare)
        self.engine.assign(value, value, 1 / total if total else 1)
        return abs(1 - total) * self.engine.norm(value)
