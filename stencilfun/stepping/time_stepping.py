"""Krylov time stepping: exp(tA)b and Σ t^j φ_j(tA) b_j, as the solution of u' = Bu + a polynomial.

Each step builds a basis and goes as far as the residual r allows, which is a scalar function of
time times the next basis vector. Outputs along the way take no further products. Memory is m + 1
vectors, and p - 1 more for φ_p. The error at time S is ∫ exp((S - s)B) r(s) ds.

`TimeStepping` limits the integral of r: Sidje, ACM TOMS 24 (1998); Niesen and Wright, ACM TOMS 38
(2012); Gaudreault, Rainwater and Tokman, J. Comput. Phys. 372 (2018). `ResidualTime` limits r
itself, and converges for every m ≥ 2: Botchev and Knizhnerman, J. Comput. Appl. Math. 364 (2020);
Botchev, Knizhnerman and Tyrtyshnikov, SIAM J. Sci. Comput. 43 (2021).
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..control.budget import basis_size
from ..control.enclosure import (
    HARMLESS_GROWTH,
    NOISE_STEPS,
    abscissa,
    estimated_span,
    noise_projection,
)
from ..control.outputs import Evolution, Source, Stop, in_groups, on_one_solution
from ..control.retry import Tightening
from ..control.rounding import evaluating
from ..core import TINY, Array, Factorization, Status, Vectors, length, whole_number
from ..core.cost import Cost
from ..core.public import public
from ..core.work import MAX_MATVECS
from ..functions import exp
from ..krylov.stopping import CheckSchedule, ErrorEstimate, errors_of
from ..method import (
    Method,
    Outcome,
    Problem,
    Solver,
    Term,
    Tolerance,
    Unsuitable,
    out_of_matvecs,
    overflow,
    stalled,
)
from .cost import time_stepping_cost
from .global_error import AccumulatedError, LogGrowth
from .markov import normalize, require_chain_problem, require_distribution, require_generator
from .step_control import ChosenStep, ProjectedEquation, StepController, next_basis_size

_LONG_BASIS, _SHORT_BASIS, _MANY_UNKNOWNS = 60, 30, 2**20
_LEAST_TO_SHRINK = 12
_NOISE_RTOL = 1e-2  # a growth rate needs few digits
_UNLUCKY_NOISE = 3  # how far noise may fall short of its usual share in one direction
_WITHIN_A_STRIDE = 1.1  # strides grow, so the last step may be a little longer than the one before
_FIRST_LOOK = 0.6  # of the basis that the last step is expected to need
_UNDAMPED = 1e-4  # the Hermitian part of a projection, over the whole
_LATER_STEPS = 1e4  # how much longer they may grow as a damped solution settles


@public
@dataclass(frozen=True)
class TimeStepping(Method):
    """Krylov time steps, exp(tA)b = exp(τₖA) ··· exp(τ₁A)b, for exp and φ-functions of any A.

    Each step builds a basis, and goes as far as the integral of its residual allows.

    Parameters
    ----------
    m : int, optional
        The largest basis. By default 60, or 30 beyond a million unknowns, or what `max_vectors`
        allows. Smaller ones are used where they are cheaper.
    window : int, optional
        Orthogonalise against this many vectors only. A Hermitian A never needs more than two.
    markov : bool
        A generates a Markov chain, p' = Ap, and b is a distribution. The result is then one too.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if f is not exp or a φ-function, or with
        `markov` the columns of A do not sum to zero.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> rates = np.array([[-1.0, 3.0], [1.0, -3.0]])
    >>> sf.expmv(rates, [1, 0], t=50, method=sf.TimeStepping(markov=True)).value.round(6)
    array([0.75, 0.25])
    """

    m: int | None = None
    window: int | None = None
    markov: bool = False

    takes_sums = True
    takes_several = True

    def __post_init__(self) -> None:
        for name, count in (("m", self.m), ("window", self.window)):
            if count is not None:
                whole_number(count, name, 2)
        if not isinstance(self.markov, bool):
            raise ValueError(f"markov must be True or False, not {self.markov!r}")

    @property
    def splits_null_space(self) -> bool:
        """A distribution must be seen whole, with its part in the null space."""
        return not self.markov

    @property
    def balances(self) -> bool:
        return not self.markov

    def cost(self, problem: Problem) -> Cost:
        return time_stepping_cost(problem, self.m or _default_basis(problem))

    def prepare(self, problem: Problem) -> Solver:
        if self.markov:
            require_chain_problem(problem)
        return _steppers(self, problem, self.m, window=self.window, markov=self.markov)


@public
@dataclass(frozen=True)
class ResidualTime(Method):
    """Residual-time restarts for exp and φ-functions of any A.

    After m products it restarts, at the time up to which the residual ‖u' - Au‖ has stayed within
    the tolerance. It converges for every m ≥ 2.

    Parameters
    ----------
    m : int, optional
        The restart length. By default 60, or 30 beyond a million unknowns, or what `max_vectors`
        allows.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if f is not exp or a φ-function.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.ResidualTime(m=10))
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    m: int | None = None

    takes_sums = True
    takes_several = True

    def __post_init__(self) -> None:
        if self.m is not None:
            whole_number(self.m, "m", 2)

    def cost(self, problem: Problem) -> Cost:
        return time_stepping_cost(problem, self.m or _default_basis(problem))

    def prepare(self, problem: Problem) -> Solver:
        return _steppers(self, problem, self.m, pointwise=True)


@dataclass
class TimeSteps:
    """Solves an `Evolution` into `values`; the first of them carries the state.

    `work` holds a vector for each derivative of u between the 0th and the highest order.
    """

    evolution: Evolution
    basis: Factorization
    work: Vectors
    controller: StepController
    report: Callable[[float], None]

    def run(self, sources: Vectors, values: Vectors) -> AccumulatedError:
        engine, evolution = self.basis.engine, self.evolution
        stops, u = evolution.stops[::-1], values[0]
        forcings = evolution.start(engine, sources, u)
        accumulated = AccumulatedError([stop.time for stop in stops], engine.eps)
        now, stride, m = 0.0, math.inf, len(self.basis.V) - 1
        while stops:
            # u(now + s) = Σ_(j<p) s^j/j!·w_j + s^p φ_p(sB)w_p, with the derivatives w_j of u
            W, lengths, beta = self._derivatives(u, forcings, now)
            # B V = V H + h v e_mᵀ from w_p, and the longest step whose residual is small enough
            projection, choice = self._project(W, lengths, beta, 1 - now, stride, m)
            stride = float(choice.step.times[-1])
            end = 1.0 if choice.excess <= 1 else min(now + stride, 1.0)
            dropped = abs(evolution.T) * self.basis.dropped
            accumulated.record(now, end, choice.step, self.controller.size, dropped)
            self.controller.spent += choice.cost
            while stops and stops[0].time <= end:  # the outputs on the way
                time, index, scale = stops.pop(0)
                y = self._evaluate(projection, W, time - now, values[index], scale)
                rounding = self._probed(projection, time - now, y)
                rounding = max(rounding, evaluating(len(y), True, length(y)))
                accumulated.add_output_rounding(time, rounding)
            if stops:
                self._require_affordable(projection, now, end, choice.step.norms[-1])
                # u ← u(end). The time passed must be exactly the difference of the rounded ends.
                y = self._evaluate(projection, W, end - now, u, 1)
                accumulated.add_rounding(end, self._probed(projection, end - now, y))
                m = self._next_size(projection, choice, 1 - now, accumulated.steps, m)
            now = end
        return accumulated

    def _derivatives(
        self, u: Array, forcings: list[Source], now: float
    ) -> tuple[list[tuple[Array, float]], Array, float]:
        """Vectors along w_j = u^(j) for j < p with their norms, ‖w_j‖, and ‖w_p‖ for the basis."""
        engine, T = self.basis.engine, self.evolution.T
        p = max((forcing.order for forcing in forcings), default=0)
        W, lengths, w = [], [], u
        unit = 1.0  # w_j = unit·w, since ‖B‖^j may be out of range
        for j, following in enumerate([*self.work[: max(p - 1, 0)], self.basis.V[0]][:p], 1):
            norm = engine.norm(w)
            W.append((w, norm))
            lengths.append(unit * norm)
            live = [f for f in forcings if f.order >= j]
            weights = [f.weight * now ** (f.order - j) / math.factorial(f.order - j) for f in live]
            size = sum(abs(c) * f.norm for c, f in zip(weights, live, strict=True))
            size = size + abs(T) * lengths[-1] or 1.0
            if not math.isfinite(size):
                raise overflow()
            sources, scaled = [f.b for f in live], np.array(weights) / size
            if norm == 0:
                engine.update(following, 0, sources, scaled)
            elif engine.remaining:
                engine.sweep(w, following, T * unit / size, sources, scaled)
            else:
                raise out_of_matvecs()
            w, unit = following, size
        norm = engine.norm(w)
        if not norm < np.finfo(engine.dtype).max:
            raise overflow()
        if norm < np.finfo(engine.dtype).tiny:
            w.fill(0)
        return W, np.array(lengths), unit * self.basis.start(w)

    def _project(
        self, W: list[tuple[Array, float]], lengths: Array, beta: float,
        rest: float, stride: float, m: int,
    ) -> tuple[ProjectedEquation, ChosenStep]:  # fmt: skip
        """Grow the basis until it reaches the end of time or has m vectors."""
        basis, engine, T = self.basis, self.basis.engine, self.evolution.T
        gram, schedule = self._overlaps(W, W), CheckSchedule()
        is_last = rest <= _WITHIN_A_STRIDE * stride
        size = min(m, max(3, int(_FIRST_LOOK * m * rest / stride))) if is_last else m
        while True:
            known = basis.size
            basis.extend(size, lambda: self.report(math.inf))
            if basis.size == 0 and not basis.exhausted:
                raise out_of_matvecs()
            new = [(basis.V[j], basis.scales[j]) for j in range(known, max(basis.size, 1))]
            gram = np.hstack([gram, self._overlaps(W, new)])
            H = T * basis.H if basis.size else np.zeros((1, 1))
            self.controller.observe(H, abs(T) * basis.coupling)
            projection = ProjectedEquation(H, abs(T) * basis.coupling, beta, lengths, gram)
            full = basis.exhausted or basis.size >= m
            choice = self.controller.choose(projection, rest, settle=full)
            if full or choice.excess <= 1:
                self.controller.observe_growth(abscissa(H))
                return projection, choice
            if engine.remaining == 0:
                raise out_of_matvecs()
            size = min(m, schedule.after(basis.size, choice.excess))

    def _overlaps(self, W: list[tuple[Array, float]], others: list[tuple[Array, float]]) -> Array:
        """Inner products of the unit vectors along two lists of vectors with their norms."""
        vectors, norms = [v for v, _ in others], np.array([norm or 1 for _, norm in others])
        rows = [self.basis.engine.inner(vectors, w).conj() / norms / (norm or 1) for w, norm in W]
        return np.reshape(rows, (len(W), len(others)))

    def _evaluate(
        self, projection: ProjectedEquation, W: list[tuple[Array, float]],
        time: float, target: Array, scale: complex,
    ) -> Array:  # fmt: skip
        """target ← scale·u(time), which may be the state itself. Returns u's coordinates."""
        y, engine = projection.coordinates(time), self.basis.engine
        if not np.abs(y).max() < np.finfo(engine.dtype).max:
            raise overflow()
        if W:
            taylor = scale * projection.taylor(np.array([time]))[:, 0]
            engine.update(target, 0, [w for w, _ in W], taylor / [norm or 1 for _, norm in W])
        with np.errstate(over="ignore", invalid="ignore"):
            self.basis.combine(target, scale * y, 1 if W else 0)
        return y

    def _probed(self, projection: ProjectedEquation, time: float, y: Array) -> float:
        """The error from f(H) that only non-normality brings."""
        return 0.0 if self.basis.short else projection.rounding(time, y)

    def _require_affordable(
        self, projection: ProjectedEquation, now: float, end: float, norm: float
    ) -> None:
        H, remaining = projection.H, self.basis.engine.remaining
        needed = len(H) * (1 - end) / (end - now) if end > now else math.inf
        # Steps lengthen as a solution settles, but one that keeps its norm never does.
        undamped = np.abs(H + H.conj().T).max() <= _UNDAMPED * np.abs(H).max()
        if needed > max(remaining, MAX_MATVECS) * (2 if undamped else _LATER_STEPS):
            raise overflow() if norm > 1e280 else out_of_matvecs(needed)

    def _next_size(
        self, projection: ProjectedEquation, choice: ChosenStep, rest: float, steps: int, m: int
    ) -> int:
        basis = self.basis
        is_due = basis.size >= _LEAST_TO_SHRINK and (steps <= 4 or steps & (steps - 1) == 0)
        if self.controller.pointwise or basis.short or basis.window or not is_due:
            return m
        smaller = self.controller.choose(projection.leading(3 * basis.size // 4), rest, settle=True)
        return next_basis_size(basis, choice.step.times[-1], smaller.step.times[-1])


def _default_basis(problem: Problem) -> int:
    return _LONG_BASIS if problem.engine.dimension <= _MANY_UNKNOWNS else _SHORT_BASIS


def _steppers(
    method: Method, problem: Problem, m: int | None,
    *, window: int | None = None, pointwise: bool = False, markov: bool = False,
) -> Solver:  # fmt: skip
    """One for each function and each direction of time in the complex plane."""
    for term in problem.all_terms:
        if term.f.phi_order is None:
            name = type(method).__name__
            raise Unsuitable(
                f"{name} supports only exp and phi, not {term.f.name}; use Restarted()"
            )
    settings = m, window, pointwise, markov
    return in_groups(problem, lambda group: Stepper(method, group, *settings), on_one_solution)


class Stepper(Solver):
    """Global error control. The growth of errors is the first of these that meets the tolerance:

    1. the right end of the operator's region, which gives a bound;
    2. the right end of the numerical ranges of the projections, with no credit for decay;
    3. the measured growth of a noise vector, which sees decay and the transients of non-normality.

    If none serves, the steps are repeated with a tighter tolerance.
    """

    def __init__(
        self, method: Method, problem: Problem, m: int | None,
        window: int | None, pointwise: bool, markov: bool,
    ) -> None:  # fmt: skip
        self.problem, self.engine, self.evolution = problem, problem.engine, Evolution.of(problem)
        dimension, T = problem.engine.dimension, self.evolution.T
        self.derivatives = max(max(self.evolution.orders) - 1, 0)
        default = _default_basis(problem)
        self.m = basis_size(method, problem, m, default, 1 + self.derivatives, 4)
        # A basis that can span the whole space does so only if it is kept orthogonal.
        self.short = problem.hermitian and self.m < dimension
        self.window = window if self.m < dimension else None
        self.pointwise, self.markov = pointwise, markov
        # A chain's exp(tA) has 1-norm one, which bounds log ‖exp(sB)‖ at all times.
        self.most_growth = math.log(dimension) / 2 if markov else math.inf
        self.rate = self.most_rate = problem.facts.region.scaled(T).right
        if self.most_rate > HARMLESS_GROWTH:
            with np.errstate(all="ignore"):
                H = T * noise_projection(self.engine, min(self.m, NOISE_STEPS))[0]
            seen = max(abscissa(H), 0.0) if np.abs(H).max() < 1 / TINY else math.inf
            self.rate = self.most_rate if self.most_rate <= seen + HARMLESS_GROWTH else seen
        self.measured: tuple[LogGrowth, LogGrowth] | None = None
        if markov:
            require_generator(problem)

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[tuple[Factorization, Vectors]]:
        with self.engine.scratch(self.m + 1 + self.derivatives) as work:
            V, W = work[: self.m + 1], work[self.m + 1 :]
            yield Factorization(self.engine, V, short=self.short, window=self.window), W

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, stops = self.engine, self.evolution.stops
        if self.markov:
            require_distribution(engine, sources[0])
        own = replace(tol, atol=tol.atol / max(abs(stop.scale) for stop in stops))
        least, tightening, rate = float(np.finfo(engine.dtype).tiny), Tightening(), self.rate
        while True:
            allowed = own.scaled(tightening.share).allowed
            controller = StepController(allowed, engine.eps, self.pointwise, rate, self.most_rate)
            with self._workspace() as (basis, W):
                made = TimeSteps(self.evolution, basis, W, controller, tol.report).run(
                    sources, values
                )
                added = [
                    normalize(engine, x, basis.V[0], tol) if self.markov else 0 for x in values
                ]
            norms, rate = [engine.norm(x) for x in values], controller.rate
            if not math.isfinite(sum(norms)):
                raise overflow()
            for directed, random, status in self._growths(rate, tol):
                estimates = []
                for stop, norm, more in zip(stops, norms, added, strict=True):
                    scale = abs(stop.scale)
                    truncation, rounding = made.errors(stop.time, norm / scale, directed, random)
                    estimates.append(
                        ErrorEstimate(norm, scale * truncation + more, scale * rounding, status)
                    )
                if is_met := all(e.error <= max(tol.allowed(e.norm), least) for e in estimates):
                    break
            excess = max(estimate.excess(tol) for estimate in estimates)
            if is_met or not tightening.again(excess, controller.spent):
                break
        if any(e.truncation > max(tol.allowed(e.norm), e.rounding, least) for e in estimates):
            raise stalled(excess, "a larger m or Restarted()")
        tol.report(max(estimate.error for estimate in estimates))
        return Outcome(*errors_of(estimates))

    def _exponential(self, rate: float) -> LogGrowth:
        return lambda ages: np.minimum(rate * ages, self.most_growth)

    def _growths(
        self, rate: float, tol: Tolerance
    ) -> Iterator[tuple[LogGrowth, LogGrowth, Status]]:
        """How truncation errors and rounding errors grow, from the safest view to the sharpest."""
        certain, seen = self._exponential(self.most_rate), self._exponential(rate)
        if self.most_rate < math.inf:
            yield certain, certain, Status.BOUND
        if rate < self.most_rate:
            yield seen, seen, Status.ESTIMATE
        directed, random = self.measured = self.measured or self._measure(tol)
        yield (
            lambda ages: np.minimum(seen(ages), directed(ages)),
            lambda ages: np.minimum(seen(ages), random(ages)),
            Status.ESTIMATE,
        )

    def _measure(self, tol: Tolerance) -> tuple[LogGrowth, LogGrowth]:
        """The growth of the worst error and of a random one, from what happens to noise."""
        engine, T = self.engine, self.evolution.T
        if self.problem.hermitian and not T.imag:  # Lanczos is far cheaper than time steps
            span = estimated_span(self.problem, Term(exp, T), safety_factor=2)
            growth = self._exponential(max(T.real * span.low, T.real * span.high))
            return growth, growth
        with self._workspace() as (basis, _):
            z, allowed = basis.V[0], Tolerance(_NOISE_RTOL, 0.0, tol.report).allowed
            engine.randomize(z)
            evolution = Evolution(T, (0,), (1 / engine.norm(z),), [Stop(1.0, 0, 1.0)])
            controller = StepController(allowed, engine.eps, False, self.rate, self.most_rate, 1.0)
            noise = TimeSteps(evolution, basis, (), controller, tol.report).run([z], [z]).growth
        # Noise has about 1/√N of its norm in the direction that grows most.
        worst = math.log(_UNLUCKY_NOISE * math.sqrt(engine.dimension))
        # The rounding errors of a long recurrence average out, unlike those of one step.
        unaveraged = math.log(_UNLUCKY_NOISE) if engine.dimension <= self.m else 0.0
        return lambda ages: noise(ages) + worst, lambda ages: noise(ages) + unaveraged
