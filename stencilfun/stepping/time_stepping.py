"""Krylov time stepping: exp(tA)b and Σ t^j φ_j(tA) b_j, as the solution of u' = Bu + a polynomial.

Here B = TA for the longest time T, so the equation is solved from time 0 to 1. Each step builds a
basis and goes as far as the residual r allows, which is a scalar function of time times the next
basis vector. Outputs along the way take no further products. Memory is m + 1 vectors, and p - 1
more for φ_p. The error at time S is ∫ exp((S - s)B) r(s) ds.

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
    RANDOM_PROJECTION_STEPS,
    abscissa,
    estimated_interval,
    random_projection,
)
from ..control.outputs import Evolution, OutputStop, Source, in_groups, on_one_solution
from ..control.retry import Tightening
from ..control.rounding import evaluation_error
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
    out_of_products,
    overflow,
    stalled,
)
from .cost import time_stepping_cost
from .global_error import AccumulatedError, LogGrowth
from .markov import normalize, require_chain_problem, require_distribution, require_generator
from .step_control import ChosenStep, ProjectedEquation, StepController, next_basis_size

_LONG_BASIS, _SHORT_BASIS, _MANY_UNKNOWNS = 60, 30, 2**20
"""The default basis is the short one beyond this many unknowns, where a long one is costly."""
_LEAST_TO_SHRINK = 12
"""A basis with fewer vectors is not worth shrinking."""
_GROWTH_RTOL = 1e-2
"""The run that measures the growth of errors has this tolerance, as it needs few digits."""
_RANDOM_SHORTFALL = 3
"""A random vector's component in a given direction may be this many times smaller than usual."""
_LAST_STEP_RATIO = 1.1
"""Steps tend to lengthen, so one is expected to be the last if the time left is at most this many
times the previous step."""
_FIRST_TEST_FRACTION = 0.6
"""The last step is first tested at this fraction of the basis that it is expected to need."""
_UNDAMPED = 1e-4
"""A problem counts as undamped if H + H* is at most this fraction of its projection H."""
_MOST_STEP_GROWTH = 1e4
"""As a damped solution becomes smooth, its steps may lengthen by up to this factor."""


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
        return _prepare_groups(self, problem, self.m, window=self.window, markov=self.markov)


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
        return _prepare_groups(self, problem, self.m, pointwise=True)


@dataclass
class _StepLoop:
    """One pass of time steps through an `Evolution`, at the controller's tolerance.

    `work` holds a vector for each derivative w_j of u with 0 < j < p.
    """

    evolution: Evolution
    basis: Factorization
    work: Vectors
    controller: StepController
    report: Callable[[float], None]

    def run(self, sources: Vectors, values: Vectors) -> AccumulatedError:
        """Write the outputs into `values`, and return the record of the local errors.

        The first of the `values` holds the state u on the way, and ends as u(1).
        """
        engine, evolution = self.basis.engine, self.evolution
        stops, u = evolution.stops[::-1], values[0]
        forcings = evolution.start(engine, sources, u)
        accumulated = AccumulatedError([stop.time for stop in stops], engine.eps)
        now, last_length = 0.0, math.inf
        m = len(self.basis.V) - 1
        while stops:
            # u(now + s) = Σ_(j<p) s^j/j!·w_j + s^p φ_p(sB)w_p, with the derivatives w_j of u
            W, derivative_norms, beta = self._derivatives(u, forcings, now)
            # B V = V H + h v e_mᵀ from w_p, and the longest step whose residual is small enough
            projection, choice = self._project(W, derivative_norms, beta, 1 - now, last_length, m)
            last_length = float(choice.step.times[-1])
            end = 1.0 if choice.excess <= 1 else min(now + last_length, 1.0)
            dropped = abs(evolution.T) * self.basis.dropped
            accumulated.record(now, end, choice.step, self.controller.size, dropped)
            self.controller.spent += choice.cost
            while stops and stops[0].time <= end:  # Evaluate the outputs within this step.
                time, index, scale = stops.pop(0)
                y = self._evaluate(projection, W, time - now, values[index], scale)
                rounding = self._nonnormal_rounding(projection, time - now, y)
                rounding = max(rounding, evaluation_error(len(y), True, length(y)))
                accumulated.add_output_rounding(time, rounding)
            if stops:
                self._require_affordable(projection, now, end, choice.step.norms[-1])
                # u ← u(end). The time passed must be exactly the difference of the rounded ends.
                y = self._evaluate(projection, W, end - now, u, 1)
                accumulated.add_rounding(end, self._nonnormal_rounding(projection, end - now, y))
                m = self._next_size(projection, choice, 1 - now, accumulated.steps, m)
            now = end
        return accumulated

    def _derivatives(
        self, u: Array, forcings: list[Source], now: float
    ) -> tuple[list[tuple[Array, float]], Array, float]:
        """Compute the derivatives w_j of u at the time `now`, and start the basis from w_p.

        They obey w_j = B·w_(j-1) + the forcing's derivative of order j - 1. Return a list with a
        multiple of each w_j for j < p and the norm of that multiple, an array of the ‖w_j‖, and
        ‖w_p‖.
        """
        engine, T = self.basis.engine, self.evolution.T
        p = max((forcing.order for forcing in forcings), default=0)
        W, derivative_norms, w = [], [], u
        unit = 1.0  # w_j = unit·w, since ‖B‖^j may be out of range
        for j, following in enumerate([*self.work[: max(p - 1, 0)], self.basis.V[0]][:p], 1):
            norm = engine.norm(w)
            W.append((w, norm))
            derivative_norms.append(unit * norm)
            active = [f for f in forcings if f.order >= j]
            weights = [
                f.weight * now ** (f.order - j) / math.factorial(f.order - j) for f in active
            ]
            size = sum(abs(c) * f.norm for c, f in zip(weights, active, strict=True))
            # This is roughly ‖w_j‖, by which the stored vector is divided.
            size = size + abs(T) * derivative_norms[-1] or 1.0
            if not math.isfinite(size):
                raise overflow()
            sources, scaled = [f.b for f in active], np.array(weights) / size
            if norm == 0:
                engine.update(following, 0, sources, scaled)
            elif engine.remaining:
                engine.sweep(w, following, T * unit / size, sources, scaled)
            else:
                raise out_of_products()
            w, unit = following, size
        norm = engine.norm(w)
        if not norm < np.finfo(engine.dtype).max:
            raise overflow()
        if norm < np.finfo(engine.dtype).tiny:
            w.fill(0)
        return W, np.array(derivative_norms), unit * self.basis.start(w)

    def _project(
        self, W: list[tuple[Array, float]], derivative_norms: Array, beta: float,
        time_left: float, last_length: float, m: int,
    ) -> tuple[ProjectedEquation, ChosenStep]:  # fmt: skip
        """Grow the basis until a step reaches the final time or there are m vectors.

        Return the projected equation and the step chosen for it.
        """
        basis, engine, T = self.basis, self.basis.engine, self.evolution.T
        gram, schedule = self._cosines(W, W), CheckSchedule()
        is_last = time_left <= _LAST_STEP_RATIO * last_length
        size = (
            min(m, max(3, int(_FIRST_TEST_FRACTION * m * time_left / last_length)))
            if is_last
            else m
        )
        while True:
            known = basis.size
            basis.extend(size, lambda: self.report(math.inf))
            if basis.size == 0 and not basis.exhausted:
                raise out_of_products()
            new = [(basis.V[j], basis.scales[j]) for j in range(known, max(basis.size, 1))]
            gram = np.hstack([gram, self._cosines(W, new)])
            H = T * basis.H if basis.size else np.zeros((1, 1))
            self.controller.observe(H, abs(T) * basis.coupling)
            projection = ProjectedEquation(H, abs(T) * basis.coupling, beta, derivative_norms, gram)
            full = basis.exhausted or basis.size >= m
            choice = self.controller.choose(projection, time_left, may_shorten=full)
            if full or choice.excess <= 1:
                self.controller.observe_growth(abscissa(H))
                return projection, choice
            if engine.remaining == 0:
                raise out_of_products()
            size = min(m, schedule.after(basis.size, choice.excess))

    def _cosines(self, W: list[tuple[Array, float]], others: list[tuple[Array, float]]) -> Array:
        """Return the inner products of W with `others`, after scaling each vector to norm one.

        Both lists hold pairs of a vector and its norm.
        """
        vectors, norms = [v for v, _ in others], np.array([norm or 1 for _, norm in others])
        rows = [self.basis.engine.inner(vectors, w).conj() / norms / (norm or 1) for w, norm in W]
        return np.reshape(rows, (len(W), len(others)))

    def _evaluate(
        self, projection: ProjectedEquation, W: list[tuple[Array, float]],
        time: float, target: Array, scale: complex,
    ) -> Array:  # fmt: skip
        """Set target ← scale·u(now + time), and return the coordinates y of the projected term.

        The target may be the state itself.
        """
        y, engine = projection.coordinates(time), self.basis.engine
        if not np.abs(y).max() < np.finfo(engine.dtype).max:
            raise overflow()
        if W:
            taylor = scale * projection.taylor(np.array([time]))[:, 0]
            engine.update(target, 0, [w for w, _ in W], taylor / [norm or 1 for _, norm in W])
        with np.errstate(over="ignore", invalid="ignore"):
            self.basis.combine(target, scale * y, 1 if W else 0)
        return y

    def _nonnormal_rounding(self, projection: ProjectedEquation, time: float, y: Array) -> float:
        """Return the rounding error that non-normality of H adds to y; zero for Lanczos."""
        return 0.0 if self.basis.short else projection.rounding(time, y)

    def _require_affordable(
        self, projection: ProjectedEquation, now: float, end: float, norm: float
    ) -> None:
        """Raise at once if steps like this one would need far too many products to finish."""
        H, remaining = projection.H, self.basis.engine.remaining
        needed = len(H) * (1 - end) / (end - now) if end > now else math.inf
        # Steps lengthen as a solution becomes smooth, which never happens without damping.
        undamped = np.abs(H + H.conj().T).max() <= _UNDAMPED * np.abs(H).max()
        if needed > max(remaining, MAX_MATVECS) * (2 if undamped else _MOST_STEP_GROWTH):
            raise overflow() if norm > 1e280 else out_of_products(needed)

    def _next_size(
        self,
        projection: ProjectedEquation,
        choice: ChosenStep,
        time_left: float,
        steps: int,
        m: int,
    ) -> int:
        """Return the basis size for the next step.

        It adapts only under full orthogonalisation, whose cost is quadratic in it. To keep the
        comparison cheap, it adapts after each of the first four steps and then after 8, 16, 32, …
        of them.
        """
        basis = self.basis
        is_due = basis.size >= _LEAST_TO_SHRINK and (steps <= 4 or steps & (steps - 1) == 0)
        if self.controller.pointwise or basis.short or basis.window or not is_due:
            return m
        smaller = self.controller.choose(
            projection.leading(3 * basis.size // 4), time_left, may_shorten=True
        )
        return next_basis_size(basis, choice.step.times[-1], smaller.step.times[-1])


def _default_basis(problem: Problem) -> int:
    return _LONG_BASIS if problem.engine.dimension <= _MANY_UNKNOWNS else _SHORT_BASIS


def _prepare_groups(
    method: Method, problem: Problem, m: int | None,
    *, window: int | None = None, pointwise: bool = False, markov: bool = False,
) -> Solver:  # fmt: skip
    """Return a solver that steps separately for each function and each direction of time."""
    for term in problem.all_terms:
        if term.f.phi_order is None:
            name = type(method).__name__
            raise Unsuitable(
                f"{name} supports only exp and phi, not {term.f.name}; use Restarted()"
            )
    settings = m, window, pointwise, markov
    return in_groups(
        problem, lambda group: _TimeSteppingSolver(method, group, *settings), on_one_solution
    )


class _TimeSteppingSolver(Solver):
    """The solver that controls the global error, which depends on how the local errors grow.

    It uses the first of these models of growth under which the tolerance is met:

    1. exp(rate·s) with the right end of the operator's known region, which gives a bound;
    2. the same with the right end of the projections' numerical ranges, with no credit for decay;
    3. the measured growth of a random vector, which shows decay and the transients of
       non-normality.

    If there is none, the steps are repeated with a tighter tolerance.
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
        # For a Markov chain exp(sB) has 1-norm one, so its 2-norm is at most √N at all times.
        self.most_log_growth = math.log(dimension) / 2 if markov else math.inf
        self.rate = self.most_rate = problem.facts.region.scaled(T).right
        if self.most_rate > HARMLESS_GROWTH:  # The bound may be loose, so estimate the rate too.
            with np.errstate(all="ignore"):
                H = T * random_projection(self.engine, min(self.m, RANDOM_PROJECTION_STEPS))[0]
            observed = max(abscissa(H), 0.0) if np.abs(H).max() < 1 / TINY else math.inf
            self.rate = self.most_rate if self.most_rate <= observed + HARMLESS_GROWTH else observed
        self.measured_growth: tuple[LogGrowth, LogGrowth] | None = None
        if markov:
            require_generator(problem)

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[tuple[Factorization, Vectors]]:
        """Lend an empty basis, and the vectors for the derivatives of u."""
        with self.engine.scratch(self.m + 1 + self.derivatives) as work:
            V, W = work[: self.m + 1], work[self.m + 1 :]
            yield Factorization(self.engine, V, short=self.short, window=self.window), W

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, stops = self.engine, self.evolution.stops
        if self.markov:
            require_distribution(engine, sources[0])
        state_tol = replace(tol, atol=tol.atol / max(abs(stop.scale) for stop in stops))
        least = float(np.finfo(engine.dtype).tiny)  # No error below underflow can be asked for.
        tightening = Tightening()
        rate = self.rate
        while True:
            allowed = state_tol.scaled(tightening.share).allowed
            controller = StepController(allowed, engine.eps, self.pointwise, rate, self.most_rate)
            with self._workspace() as (basis, W):
                loop = _StepLoop(self.evolution, basis, W, controller, tol.report)
                accumulated = loop.run(sources, values)
                normalization_errors = [
                    normalize(engine, x, basis.V[0], tol) if self.markov else 0 for x in values
                ]
            norms = [engine.norm(x) for x in values]
            rate = controller.rate
            if not math.isfinite(sum(norms)):
                raise overflow()
            for worst_growth, random_growth, status in self._growth_models(rate, tol):
                estimates = []
                for stop, norm, normalization_error in zip(
                    stops, norms, normalization_errors, strict=True
                ):
                    scale = abs(stop.scale)
                    truncation, rounding = accumulated.errors(
                        stop.time, norm / scale, worst_growth, random_growth
                    )
                    estimates.append(
                        ErrorEstimate(
                            norm, scale * truncation + normalization_error, scale * rounding, status
                        )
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

    def _growth_at_rate(self, rate: float) -> LogGrowth:
        """Return the model in which errors grow like exp(rate·s), up to `most_log_growth`."""
        return lambda ages: np.minimum(rate * ages, self.most_log_growth)

    def _growth_models(
        self, rate: float, tol: Tolerance
    ) -> Iterator[tuple[LogGrowth, LogGrowth, Status]]:
        """Yield the growth of truncation errors, that of rounding errors, and the status.

        The models come in the order of the class's docstring. The last one takes products, so it is
        measured only when it is reached, and then kept.
        """
        certain, observed = self._growth_at_rate(self.most_rate), self._growth_at_rate(rate)
        if self.most_rate < math.inf:
            yield certain, certain, Status.BOUND
        if rate < self.most_rate:
            yield observed, observed, Status.ESTIMATE
        worst_growth, random_growth = self.measured_growth = (
            self.measured_growth or self._measure_growth(tol)
        )
        yield (
            lambda ages: np.minimum(observed(ages), worst_growth(ages)),
            lambda ages: np.minimum(observed(ages), random_growth(ages)),
            Status.ESTIMATE,
        )

    def _measure_growth(self, tol: Tolerance) -> tuple[LogGrowth, LogGrowth]:
        """Estimate the growth of the worst error and of a random one, from a random vector."""
        engine, T = self.engine, self.evolution.T
        if self.problem.hermitian and not T.imag:  # Lanczos is far cheaper than time steps.
            interval = estimated_interval(self.problem, Term(exp, T), safety_factor=2)
            growth = self._growth_at_rate(max(T.real * interval.low, T.real * interval.high))
            return growth, growth
        with self._workspace() as (basis, _):
            z, allowed = basis.V[0], Tolerance(_GROWTH_RTOL, 0.0, tol.report).allowed
            engine.randomize(z)
            evolution = Evolution(T, (0,), (1 / engine.norm(z),), [OutputStop(1.0, 0, 1.0)])
            controller = StepController(allowed, engine.eps, False, self.rate, self.most_rate, 1.0)
            log_growth = (
                _StepLoop(evolution, basis, (), controller, tol.report).run([z], [z]).growth
            )
        # A random vector has about 1/√N of its norm in the direction that grows most.
        worst = math.log(_RANDOM_SHORTFALL * math.sqrt(engine.dimension))
        # The rounding errors of a long recurrence average out, unlike those of one step.
        unaveraged = math.log(_RANDOM_SHORTFALL) if engine.dimension <= self.m else 0.0
        return lambda ages: log_growth(ages) + worst, lambda ages: log_growth(ages) + unaveraged
