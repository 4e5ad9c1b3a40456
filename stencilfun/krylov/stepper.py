"""Global error control for the methods that march in time.

The error at time S is ∫ exp((S - s)B) r(s) ds, so it takes the residual r and the growth of errors.
That growth is taken from the first of these with which the tolerance is met:

1. the right end of the operator's region, which gives a bound;
2. the right end of the numerical ranges of the projections, with no credit for decay;
3. the measured growth of a noise vector, which sees decay and the transients of non-normality.

If none serves, the march is repeated with a tighter tolerance.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Engine, Vector, Vectors
from ..core.result import Status
from ..functions import exp
from ..method import Method, Outcome, Problem, Run, Solver, Term, out_of_products, overflow, stalled
from .enclosure import estimated_span
from .evolution import Evolution, Stop, evolutions
from .factorization import Factorization
from .ledger import Growth
from .marching import March
from .pacing import Pace, abscissa
from .stopping import Estimate, basis_size, errors_of

Array = NDArray[Any]
_ATTEMPTS = 6
_HARMLESS_RATE = 3.0  # a bound that overstates growth by exp(3) costs less than looking for better


def noise_projection(engine: Engine, V: Vectors) -> Array:
    """A short Arnoldi run on noise. It finds outlying eigenvalues however well b hides them."""
    basis = Factorization(engine, V)
    engine.randomize(V[0])
    basis.start(V[0])
    basis.extend(min(8, len(V) - 1))
    if basis.size == 0 and not basis.exhausted:
        raise out_of_products()
    return basis.H if basis.size else np.zeros((1, 1))


@dataclass
class _Ray:
    """An evolution, and what has been learnt of exp(sB) without looking at any source."""

    evolution: Evolution
    most_rate: float
    rate: float
    measured: tuple[Growth, Growth] | None = None


class Stepper(Solver):
    """The solver behind `TimeStepping` and `ResidualTime`."""

    most_growth = math.inf
    """A bound on log ‖exp(sB)‖ that holds at all times."""

    def __init__(
        self, method: Method, problem: Problem, m: int | None,
        *, window: int | None = None, pointwise: bool = False,
    ) -> None:  # fmt: skip
        self.method, self.problem, self.engine = method, problem, problem.engine
        found, dimension = evolutions(method, problem), problem.engine.dimension
        self.derivatives = max(max(max(e.orders) for e in found) - 1, 0)
        default = 60 if dimension <= 2**20 else 30
        self.m = basis_size(method, problem, m, default, 1 + self.derivatives, 4)
        # A basis that can span the whole space does so only if it is kept orthogonal.
        self.short = problem.hermitian and self.m < dimension
        self.window, self.pointwise = window if self.m < dimension else None, pointwise
        self.rays = [self._ray(evolution) for evolution in found]

    def _ray(self, evolution: Evolution) -> _Ray:
        most = self.problem.facts.region.scaled(evolution.T).right
        if most <= _HARMLESS_RATE:
            return _Ray(evolution, most, most)
        with self.engine.scratch(min(self.m, 8) + 1) as V, np.errstate(all="ignore"):
            H = evolution.T * noise_projection(self.engine, V)
        seen = max(abscissa(H), 0.0) if np.abs(H).max() < 1e300 else math.inf
        return _Ray(evolution, most, most if most <= seen + _HARMLESS_RATE else seen)

    def finish(self, value: Vector, spare: Vector, run: Run) -> float:
        """A last change to an output; returns a bound on the error that it adds."""
        return 0.0

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[tuple[Factorization, Vectors]]:
        with self.engine.scratch(self.m + 1 + self.derivatives) as work:
            V, W = work[: self.m + 1], work[self.m + 1 :]
            yield Factorization(self.engine, V, short=self.short, window=self.window), W

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        estimates: dict[int, Estimate] = {}
        for ray in self.rays:
            indices = (stop.output for stop in ray.evolution.stops)
            estimates.update(zip(indices, self._solve(ray, sources, values, run), strict=True))
        errors, status = errors_of([estimates[k] for k in range(len(values))])
        run.report(float(errors.max()))
        return Outcome(errors, status, self.method)

    def _solve(self, ray: _Ray, sources: Vectors, values: Vectors, run: Run) -> list[Estimate]:
        engine, stops = self.engine, ray.evolution.stops
        atol = run.atol / max(abs(stop.scale) for stop in stops)
        least = float(np.finfo(engine.dtype).tiny)
        strictness, rate, former = 1.0, ray.rate, math.inf
        for _ in range(_ATTEMPTS):
            strict = Run(strictness * run.rtol, strictness * atol, run.report)
            pace = Pace(strict.allowed, engine.eps, self.pointwise, rate, ray.most_rate)
            with self._workspace() as (basis, W):
                ledger = March(ray.evolution, basis, W, pace, run.report).run(sources, values)
                added = [self.finish(values[stop.output], basis.V[0], run) for stop in stops]
            norms, rate = [engine.norm(values[stop.output]) for stop in stops], pace.rate
            if not math.isfinite(sum(norms)):
                raise overflow()
            for directed, random, status in self._growths(ray, rate, run):
                estimates = []
                for stop, norm, more in zip(stops, norms, added, strict=True):
                    scale = abs(stop.scale)
                    made, rounded = ledger.errors(stop.time, norm / scale, directed, random)
                    estimates.append(Estimate(norm, scale * made + more, scale * rounded, status))
                if all(e.error <= max(run.allowed(e.norm), least) for e in estimates):
                    return estimates
            excess = max(estimate.excess(run) for estimate in estimates)
            if not 1 < excess < former / 1.5 or pace.spent == 0:
                break
            former = excess
            strictness *= min(pace.spent, 1.0) / (3 * excess)
        if any(e.truncation > max(run.allowed(e.norm), e.rounding, least) for e in estimates):
            raise stalled(excess, "a larger m or Restarted()")
        return estimates

    def _exponential(self, rate: float) -> Growth:
        return lambda ages: np.minimum(rate * ages, self.most_growth)

    def _growths(self, ray: _Ray, rate: float, run: Run) -> Iterator[tuple[Growth, Growth, Status]]:
        """How truncation errors and rounding errors grow, from the safest view to the sharpest."""
        if ray.most_rate < math.inf:
            yield self._exponential(ray.most_rate), self._exponential(ray.most_rate), Status.BOUND
        seen = self._exponential(rate)
        if rate < ray.most_rate:
            yield seen, seen, Status.ESTIMATE
        if ray.measured is None:
            ray.measured = self._measure(ray, run)
        directed, random = ray.measured
        yield (
            lambda ages: np.minimum(seen(ages), directed(ages)),
            lambda ages: np.minimum(seen(ages), random(ages)),
            Status.ESTIMATE,
        )

    def _measure(self, ray: _Ray, run: Run) -> tuple[Growth, Growth]:
        """The growth of the worst error and of a random one, from what happens to noise."""
        engine, T = self.engine, ray.evolution.T
        if self.problem.hermitian and not T.imag:  # Lanczos is far cheaper than a march
            span = estimated_span(self.problem, Term(exp, T), care=2)
            growth = self._exponential(max(T.real * span.low, T.real * span.high))
            return growth, growth
        with self._workspace() as (basis, _):
            z = basis.V[0]
            engine.randomize(z)
            evolution = Evolution(T, (0,), (1 / engine.norm(z),), [Stop(1.0, 0, 1.0)])
            rough = Run(1e-2, 0.0, run.report)
            pace = Pace(rough.allowed, engine.eps, False, ray.rate, ray.most_rate, foresight=1.0)
            noise = March(evolution, basis, (), pace, run.report).run([z], [z]).growth
        # Noise has about 1/√N of its norm in the direction that grows most.
        worst = math.log(3 * math.sqrt(engine.dimension))
        # The rounding errors of a long recurrence average out, which leaves room for bad luck.
        luck = math.log(3) if engine.dimension <= self.m else 0.0
        return lambda ages: noise(ages) + worst, lambda ages: noise(ages) + luck
