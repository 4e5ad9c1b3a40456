"""Rational Krylov: project on the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

The number of steps hardly depends on ‖tA‖, but each takes a shifted solve, and one product that
measures its residual. Memory is m + 2 vectors and what the solver needs.
Ruhe, Linear Algebra Appl. 58 (1984); Güttel, GAMM-Mitt. 36 (2013).
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..control.budget import basis_size
from ..control.enclosure import HARMLESS_GROWTH, NOISE_STEPS, abscissa, noise_projection
from ..control.outputs import Row, in_groups
from ..control.retry import Tightening
from ..control.rounding import PENCIL_DOUBT, PENCIL_MASS, PROBE_MARGIN, ROUNDED_SHARE, summing
from ..core import Array, ConvergenceError, Factorization, Status, Vectors, whole_number
from ..core.cost import Cost
from ..core.public import public, suggestion
from ..core.wrapped import MappedEngine
from ..functions import exp, power
from ..krylov.stopping import CheckSchedule, ErrorEstimate, errors_of
from ..krylov.truncation import BETWEEN_SAMPLES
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
    singular,
)
from .cost import direct_cost, multigrid_cost
from .fixed_poles import SHORTEST_SHARED, with_multigrid
from .pencil import Pencil
from .poles import GROWTH_MARGIN, CutPoles, Overrun, Poles, RepeatedPole
from .shifted_solves import (
    GMRES_VECTORS,
    Correction,
    Direct,
    ShiftInvert,
    UnsolvableShift,
    conjugate_gradients,
    gmres,
    users,
    worth_factorizing,
)

NamedSolver = Literal["direct", "iterative", "multigrid"]

_ATTEMPTS = 16
_POLES_FOR_EXP = 2  # the first, and one for an answer that has decayed: a plan comes back to both
_SOLVE_SHARE = 1 / 30  # of rtol, for a solve's residual: the answer has an error from each solve
BASIS = 100
_NOISY = 1e4  # within this factor of the rounding errors, the error formula may be mere noise
_SINGULAR_SHARE = 1e-3  # A solve with a larger relative error suggests that A is singular.
_NORM_MARGIN = 1.2  # a short projection understates ‖A‖
_GROWTH_SETTLED = 0.2  # in log ‖exp(tA)‖, between two projections
_OTHER_NORM = 3.0  # in log ‖exp(tA)‖: room for a chain's mass to gather, which raises its 2-norm


@public
@dataclass(frozen=True)
class RationalKrylov(Method):
    """Shifted solves (A - ξ)⁻¹v in place of products, for stiff problems.

    The number of solves hardly depends on ‖tA‖. It supports exp, φ-functions, powers, log and
    `stieltjes`.

    Parameters
    ----------
    solver : {"direct", "iterative", "multigrid"} or callable, optional
        A sparse LU factorisation; unpreconditioned CG or GMRES; multigrid, for diffusion on a grid;
        or your function with solver(shift, b) = (A - shift·I)⁻¹b. By default A is factorised if it
        has a sparse form with little fill, and `max_vectors` is not set.
    m : int, optional
        The largest basis. By default 100, or what `max_vectors` allows. Multigrid keeps none.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if f is none of those, or the solver cannot
        handle A.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid)
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.RationalKrylov("direct"))
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    solver: Callable[[complex, Array], ArrayLike] | NamedSolver | None = None
    m: int | None = None

    def __post_init__(self) -> None:
        named = isinstance(self.solver, str) and self.solver in get_args(NamedSolver)
        if not (self.solver is None or named or callable(self.solver)):
            raise ValueError(
                "solver must be a function, 'direct', 'iterative' or 'multigrid', not"
                f" {self.solver!r}{suggestion(self.solver, get_args(NamedSolver))}"
            )
        if self.m is not None:
            whole_number(self.m, "m", 2)

    takes_several = True

    @property
    def balances(self) -> bool:
        """The user's solver knows only the user's matrix."""
        return not callable(self.solver)

    @property
    def separates_penalties(self) -> bool:
        """Multigrid needs the grid, which the separated matrix no longer has."""
        return self.balances and self.solver != "multigrid"

    def cost(self, problem: Problem) -> Cost:
        if self.solver == "multigrid":
            return multigrid_cost(problem)
        if self.solver == "direct" and has_poles(problem, self.m):
            return direct_cost(problem)
        return Cost()  # Other solvers take a time that cannot be foreseen.

    def prepare(self, problem: Problem) -> Solver:
        if self.solver == "multigrid":
            return with_multigrid(self, problem)
        _require_poles(problem, self.m)
        if self.solver == "direct" and problem.engine.is_distributed:
            raise Unsuitable(
                "a distributed operator cannot be factorised; use RationalKrylov('iterative')"
            )
        return in_groups(problem, lambda group: _SharedPoles(self, group), _share_poles)


def _require_poles(problem: Problem, m: int | None) -> None:
    for term in problem.all_terms:
        f, reach = term.f, problem.facts.region.scaled(term.t)
        if f.phi_order is None and (f.integral is None or f.integral.inner != 1):
            raise Unsuitable(f"RationalKrylov has no poles for {f.name}; use Restarted()")
        height = reach.top - reach.bottom
        oscillates = max(BASIS, 10 * (reach.right - reach.left)) < height < math.inf
        if f.phi_order is not None and oscillates and m is None:
            raise Unsuitable(
                f"exp(tA) oscillates, and RationalKrylov may need {height:.3g} vectors. Give m"
                " if b is smooth, or use Chebyshev() or TimeStepping()"
            )


def has_poles(problem: Problem, m: int | None = None) -> bool:
    """Tell whether a rational Krylov space, of at most m vectors if given, suits every function."""
    try:
        _require_poles(problem, m)
    except Unsuitable:
        return False
    return True


def _share_poles(first: Row, row: Row) -> bool:
    """Whether those for the longest time suit another output too."""
    (longest,), (term,) = first, row
    ratio = term.t / longest.t
    if abs(ratio.imag) > 1e-14 or ratio.real <= 0:
        return False
    if longest.f.phi_order is not None:
        return term.f.phi_order is not None and ratio.real > SHORTEST_SHARED
    cuts = longest.f.singularities
    return term.f.singularities == cuts and (ratio == 1 or cuts[0].real[1] == 0)


class RationalSpace:
    def __init__(self, inverse: ShiftInvert, poles: Poles, V: Vectors) -> None:
        self.inverse, self.poles, self.engine = inverse, poles, inverse.problem.engine
        self.basis = Factorization(MappedEngine(self.engine, inverse), V)
        self.due = 4
        """The size at which the next projection is wanted."""

    def _pencils(self) -> Iterator[Pencil]:
        basis, pencil = self.basis, None
        used: list[complex] = []
        is_last = False
        while not is_last:
            self.inverse.pole = self.poles.next(pencil, used)
            used.append(self.inverse.pole)
            basis.extend(len(used))
            if basis.size < len(used):
                raise out_of_matvecs()
            is_last = basis.exhausted or basis.size == len(basis.V) - 1
            is_due = is_last or basis.size >= self.due
            if is_due or self.poles.is_adaptive:
                pencil = Pencil(basis.extended, np.array(used), self.inverse.problem.hermitian)
                if is_due:
                    yield pencil

    def noise_growth(self) -> float:
        """An upper estimate of log ‖exp(tA)‖, once the projections on noise have settled."""
        growth = -math.inf
        self.engine.randomize(self.basis.V[0])
        self.basis.start(self.basis.V[0])
        with np.errstate(all="ignore"):
            for pencil in self._pencils():
                former, growth = growth, pencil.growth(self.poles.t)
                if abs(growth - former) < _GROWTH_SETTLED:
                    break
                self.due += 8
        return growth + GROWTH_MARGIN

    def approximate(
        self, terms: list[Term], b: Array, values: Vectors, tol: Tolerance
    ) -> list[ErrorEstimate]:
        """Each value ← f(tA)b, within the tolerance or as well as the basis allows."""
        basis, schedule, beta = self.basis, CheckSchedule(0.2), self.basis.start(b)
        estimates = [ErrorEstimate(0.0, math.inf, 0.0)] * len(terms)
        formers, changes = [np.zeros(0)] * len(terms), [math.inf] * len(terms)
        pending, spaced, floors = list(range(len(terms))), False, [0.0] * len(terms)
        with np.errstate(all="ignore"):
            for pencil in self._pencils():
                samples = self.poles.points(pencil)
                for k in pending:
                    y, estimate = self._extract(terms[k], pencil, samples, beta, values[k])
                    former = np.pad(formers[k], (0, len(y) - len(formers[k])))
                    change = beta * float(np.linalg.norm(y - former))
                    # The projection's own rounding is dear to measure, and matters only at the end.
                    if estimate.truncation > estimates[k].truncation:
                        floors[k] = beta * pencil.rounding(terms[k], y)
                    if spaced and estimate.excess(tol) > 1 and _is_noisy(estimate, floors[k]):
                        estimate = _by_change(estimate, change, changes[k])
                    if estimate.excess(tol) <= 1:
                        sample = PROBE_MARGIN * beta * pencil.rounding(terms[k], y)
                        estimate = estimate._replace(rounding=estimate.rounding + sample)
                    estimates[k], formers[k], changes[k] = estimate, y, change
                tol.report(max(estimate.error for estimate in estimates))
                pending = [k for k in pending if estimates[k].excess(tol) > 1]
                if not pending:
                    break
                self.due = schedule.after(
                    basis.size, max(estimates[k].excess(tol) for k in pending)
                )
                if any(_is_noisy(estimates[k], floors[k]) for k in pending):
                    spaced, self.due = True, max(self.due, basis.size + 4)
        if basis.exhausted and not all(math.isfinite(e.norm + e.error) for e in estimates):
            raise overflow()
        return estimates

    def _extract(
        self, term: Term, pencil: Pencil, samples: tuple[Array, bool], beta: float, value: Array
    ) -> tuple[Array, ErrorEstimate]:
        engine, (points, bounded), y = self.engine, samples, pencil.coordinates(term)
        if not np.isfinite(y).all():
            return y, ErrorEstimate(0.0, math.inf, 0.0)
        self.basis.combine(value, beta * y, 0)
        # Rounding in the orthogonalisation acts as one more residual.
        residuals = np.array(self.inverse.residuals) + summing(engine.eps, 1.0)
        truncation, inexact = pencil.errors(term, y, points, residuals)
        if len(beyond := self.poles.beyond(points)):  # an eigenvalue that b all but hides
            shares, gains = pencil.shares(beyond), np.abs(term(beyond) - term(beyond[0]))
            hidden = (shares * gains).max(where=shares > ROUNDED_SHARE * engine.eps, initial=0)
            truncation = max(truncation, float(hidden))
        norm, peak = engine.norm(value), float(np.abs(term(points)).max())
        rounding = beta * (inexact + engine.eps * peak) + summing(engine.eps, PENCIL_MASS * norm)
        bounded = bounded and beta * truncation + rounding > PENCIL_DOUBT * norm
        status = Status.BOUND if bounded else Status.ESTIMATE
        return y, ErrorEstimate(norm, BETWEEN_SAMPLES * beta * truncation, rounding, status)


def _is_noisy(estimate: ErrorEstimate, floor: float) -> bool:
    return estimate.truncation < _NOISY * (estimate.rounding + floor)


def _by_change(estimate: ErrorEstimate, change: float, former_change: float) -> ErrorEstimate:
    """Near the rounding floor, judge by the last steps' change; one that stays is rounding."""
    if not 2 * change < estimate.truncation:
        return estimate
    if change > former_change / 2:
        return ErrorEstimate(estimate.norm, 0.0, estimate.rounding + 2 * change)
    return ErrorEstimate(estimate.norm, 2 * change, estimate.rounding)


def _growth(H: Array, problem: Problem) -> float:
    """A first guess at log ‖exp(tA)‖, from a projection H of tA."""
    if problem.hermitian:
        return abscissa(H)
    # Far from normality the numerical range overstates it without limit, as for a Markov chain.
    E = exp.matrix(H)
    growth = math.log(np.linalg.norm(E, 2) or 1) if np.isfinite(E).all() else math.inf
    # Whether the answer really overflows will show when the spectrum overruns the pole.
    return growth if growth < math.log(np.finfo(problem.engine.dtype).max) / 2 else 0.0


class _SharedPoles(Solver):
    """One space for outputs that come with the longest time first, and the search for its poles."""

    def __init__(self, method: RationalKrylov, problem: Problem) -> None:
        solver, m, self.terms = method.solver, method.m, problem.all_terms
        self.solver, self.problem, self.term = solver, problem, self.terms[0]
        engine, region = problem.engine, problem.facts.region
        self.exact: Correction | None = None
        if callable(solver):
            self.exact = users(problem, solver)
        elif solver == "direct" or (solver is None and worth_factorizing(problem)):
            self.exact = Direct(problem, 1 if self.term.f.phi_order is None else _POLES_FOR_EXP)
        third = int(min(GMRES_VECTORS, max(problem.spare_vectors / 3, 4)))
        self.inner = 4 if self.exact or problem.hermitian else third
        self.m = basis_size(method, problem, m, BASIS, 1 + self.inner, 4)
        self.most = region.scaled(self.term.t).right
        if isinstance(self.exact, Direct) and not problem.hermitian:
            # The numerical range of a stiff chain reaches far beyond any growth, and so do its
            # Ritz values. They would push the pole out, where rounding is magnified.
            self.most = min(self.most, max(self.exact.growth(self.term.t), 0) + _OTHER_NORM)
        self.size, self.right = region.radius, max(self.most, 0.0)
        if not (
            region.is_bounded and (self.most <= HARMLESS_GROWTH or self.term.f.phi_order is None)
        ):
            H, _ = noise_projection(engine, min(self.m, NOISE_STEPS))
            self.size = min(self.size, _NORM_MARGIN * float(np.linalg.norm(H, 2)))
            self.right = max(min(_growth(self.term.t * H, problem), self.most), 0.0)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        solve = self._markov if self.term.f.phi_order is None else self._exponential
        try:
            estimates = solve(sources[0], values, tol)
        except (UnsolvableShift, np.linalg.LinAlgError) as failure:
            own = ", and that your solver gives (A - shift·I)⁻¹b" * callable(self.solver)
            direct = "RationalKrylov('direct') or " * (not isinstance(self.exact, Direct))
            raise ConvergenceError(
                f"a shifted solve failed: {failure}. Check that {self.term.f.name} is defined on"
                f" the spectrum of tA{own}; or use {direct}Restarted()"
            ) from None
        if any(estimate.excess(tol) > 1 for estimate in estimates):
            raise ConvergenceError(
                f"RationalKrylov did not converge with m = {self.m}: raise m or max_vectors. If the"
                " solution oscillates, or A is far from normal, use TimeStepping() or Restarted()"
            )
        return Outcome(*errors_of(estimates))

    def _by_one_solve(self, b: Array, values: Vectors) -> list[ErrorEstimate]:
        """The inverse needs no projection. Return nothing for another f, or if A is singular."""
        engine, direct = self.problem.engine, self.exact
        if (
            self.term.f != power(-1)
            or not isinstance(direct, Direct)
            or self.problem.null_space_split
        ):
            return []
        with engine.scratch(1) as (x,):
            try:
                error, norm = direct.invert(b, x), engine.norm(x)
            except UnsolvableShift:
                return []
            if not error < _SINGULAR_SHARE * norm:
                return []
            error += summing(engine.eps, norm)
            factors = [term.weight / term.t for term in self.terms]
            for value, factor in zip(values, factors, strict=True):
                engine.assign(value, x, factor)
        return [ErrorEstimate(abs(c) * norm, 0.0, abs(c) * error) for c in factors]

    def _markov(self, b: Array, values: Vectors, tol: Tolerance) -> list[ErrorEstimate]:
        if estimates := self._by_one_solve(b, values):
            tol.report(max(estimate.error for estimate in estimates))
            return estimates
        poles = CutPoles(self.term, self.problem.facts.region, self.size, self.problem.engine.eps)
        estimates = self._project(poles, b, values, tol)
        if poles.is_unbounded and estimates[0].rounding > estimates[0].norm > 0:
            raise singular(self.term, "the spectrum of A, as far as rounding lets one tell")
        return estimates

    def _exponential(self, b: Array, values: Vectors, tol: Tolerance) -> list[ErrorEstimate]:
        """Move the pole right until it clears the spectrum, and left if the answer has decayed."""
        engine, decays = self.problem.engine, any(term.f.phi_order == 0 for term in self.terms)
        stretch = math.sqrt(abs(self.term.t / self.terms[-1].t))
        right = min(self.right, self.most) if decays else self.right
        for _ in range(_ATTEMPTS):
            poles = RepeatedPole(self.term, self.problem.facts.region, right, self.most, stretch)
            try:
                estimates = self._project(poles, b, values, tol)
                least = min(estimate.norm for estimate in estimates)
                decayed = decays and least < math.exp(
                    min(right, 700) - HARMLESS_GROWTH
                ) * engine.norm(b)
                if not decayed or self._excess(estimates, tol) <= 1:
                    return estimates
                with self._space(poles, 1e-6, tol) as space:
                    decays, growth = False, space.noise_growth()
                if not growth < right - 1:
                    return estimates
                right = growth
            except (Overrun, UnsolvableShift) as failure:
                if right > math.log(np.finfo(engine.dtype).max):
                    raise overflow() from None
                blameless = right >= self.most or callable(self.solver)
                if isinstance(failure, UnsolvableShift) and blameless:
                    raise
                right = min(right + max(abs(right) / 2, 10), self.most)
        raise UnsolvableShift("no pole was found clear of the spectrum")

    def _excess(self, estimates: list[ErrorEstimate], tol: Tolerance) -> float:
        least = float(np.finfo(self.problem.engine.dtype).tiny)
        return max(e.error / max(float(tol.allowed(e.norm)), least) for e in estimates)

    def _project(
        self, poles: Poles, b: Array, values: Vectors, tol: Tolerance
    ) -> list[ErrorEstimate]:
        """Repeated with more accurate solves if they turn out to limit the answer."""
        eps = self.problem.engine.eps
        goal = Tightening(max(_SOLVE_SHARE * tol.rtol, eps), least=eps)
        while True:
            with self._space(poles, goal.share, tol) as space:
                estimates = space.approximate(self.terms, b, values, tol)
            used = max(space.inverse.residuals) / goal.share
            improvable = used <= 1 and all(estimate.excess(tol) <= 1 for estimate in estimates)
            if not (improvable and goal.again(self._excess(estimates, tol), used, has_room=True)):
                return estimates

    @contextlib.contextmanager
    def _space(self, poles: Poles, goal: float, tol: Tolerance) -> Iterator[RationalSpace]:
        problem, engine = self.problem, self.problem.engine

        def report() -> None:
            tol.report(math.inf)

        if problem.hermitian:
            iterative = conjugate_gradients(engine, report)
        else:
            iterative = gmres(engine, self.inner, report)
        with engine.scratch(self.m + 1) as V:
            yield RationalSpace(ShiftInvert(problem, self.exact or iterative, goal), poles, V)
