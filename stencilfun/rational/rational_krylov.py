"""Rational Krylov: project on the span of b, (A - ξ_1)⁻¹b, (A - ξ_2)⁻¹(A - ξ_1)⁻¹b, and so on.

The number of steps hardly depends on ‖tA‖, but each takes a shifted solve, and one product that
measures its residual. Memory is m + 2 vectors and what the solver needs. This file chooses the
solver and the poles, and `rational_space.py` builds the space. With `solver="multigrid"`, the
method of `fixed_poles.py` runs instead.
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
from ..control.enclosure import (
    HARMLESS_GROWTH,
    RANDOM_PROJECTION_STEPS,
    abscissa,
    random_projection,
)
from ..control.outputs import Row, in_groups
from ..control.retry import Tightening
from ..control.rounding import summation_error
from ..core import Array, ConvergenceError, Vectors, whole_number
from ..core.cost import Cost
from ..core.public import public, suggestion
from ..functions import exp, power
from ..krylov.stopping import ErrorEstimate, errors_of
from ..method import Method, Outcome, Problem, Solver, Tolerance, Unsuitable, overflow, singular
from .cost import direct_cost, multigrid_cost
from .fixed_poles import SHORTEST_SHARED, FixedPoles
from .poles import CutPoles, Poles, PoleTooNear, RepeatedPole
from .rational_space import RationalSpace, ShiftInvert
from .solvers.base import ShiftedSolver, UnsolvableShift
from .solvers.direct import DirectSolver, worth_factorizing
from .solvers.iterative import CG_VECTORS, GMRES_VECTORS, ConjugateGradientSolver, GmresSolver
from .solvers.user import UserSolver

NamedSolver = Literal["direct", "iterative", "multigrid"]

_DEFAULT_BASIS_SIZE = 100
_MAX_POLE_ATTEMPTS = 16
_FACTORS_KEPT_FOR_EXP = 2
"""A plan for exp returns to two poles: the first, and the one for an answer that has decayed."""
_SOLVE_SHARE = 1 / 30
"""Each solve adds an error to the answer, so its relative residual aims at this share of rtol."""
_GROWTH_SOLVE_RTOL = 1e-6
"""This relative residual suffices for the solves that only estimate log ‖exp(tA)‖."""
_SINGULAR_ERROR = 1e-3
"""A larger relative error in A⁻¹b suggests that A is singular."""
_NORM_SAFETY_FACTOR = 1.2
"""A projection of a few steps understates ‖A‖."""
_TWO_NORM_MARGIN = 3.0
"""This is added to log ‖exp(tA)‖ in the 1-norm or ∞-norm, to allow for the 2-norm. That grows when
the probability of a Markov chain gathers in a few states."""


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
    held_vectors = math.inf  # Factors and hierarchies can take hundreds.

    @property
    def balances(self) -> bool:
        """Return False for the user's solver, which cannot solve with a rescaled matrix."""
        return not callable(self.solver)

    @property
    def separates_penalties(self) -> bool:
        """Return False also for multigrid, since the separated matrix has no grid."""
        return self.balances and self.solver != "multigrid"

    def cost(self, problem: Problem) -> Cost:
        if self.solver == "multigrid":
            return multigrid_cost(problem)
        if self.solver == "direct" and has_poles(problem, self.m):
            return direct_cost(problem)
        return Cost()  # Other solvers take a time that cannot be foreseen.

    def prepare(self, problem: Problem) -> Solver:
        if self.solver == "multigrid":
            return FixedPoles(self).prepare(problem)
        _require_poles(problem, self.m)
        if self.solver == "direct" and problem.engine.is_distributed:
            raise Unsuitable(
                "a distributed operator cannot be factorised; use RationalKrylov('iterative')"
            )
        return in_groups(problem, lambda group: _RationalKrylovSolver(self, group), _share_poles)


def _require_poles(problem: Problem, m: int | None) -> None:
    """Raise `Unsuitable` if some f has no rule for poles, or exp oscillates and m is not given."""
    for term in problem.all_terms:
        f = term.f
        region = problem.facts.region.scaled(term.t)
        if f.phi_order is None and (f.integral is None or f.integral.inner != 1):
            raise Unsuitable(f"RationalKrylov has no poles for {f.name}; use Restarted()")
        width, height = region.right - region.left, region.top - region.bottom
        oscillates = max(_DEFAULT_BASIS_SIZE, 10 * width) < height < math.inf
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
    """Return whether an output can use the poles of `first`, which has the longest time."""
    (longest,), (term,) = first, row
    ratio = term.t / longest.t
    if abs(ratio.imag) > 1e-14 or ratio.real <= 0:
        return False
    if longest.f.phi_order is not None:
        return term.f.phi_order is not None and ratio.real > SHORTEST_SHARED
    # Times can differ only if the cut ends at zero, so that scaling by t leaves it in place.
    cuts = longest.f.singularities
    return term.f.singularities == cuts and (ratio == 1 or cuts[0].real[1] == 0)


def _shifted_solver(method: RationalKrylov, problem: Problem) -> tuple[ShiftedSolver, int]:
    """Return the solver that the settings ask for, and the number of vectors to reserve for it."""
    choice = method.solver
    if callable(choice):
        return UserSolver(problem, choice), CG_VECTORS
    if choice == "direct" or (choice is None and worth_factorizing(problem)):
        is_phi = problem.all_terms[0].f.phi_order is not None
        return DirectSolver(problem, _FACTORS_KEPT_FOR_EXP if is_phi else 1), CG_VECTORS
    if problem.hermitian:
        return ConjugateGradientSolver(problem.engine), CG_VECTORS
    vectors = int(min(GMRES_VECTORS, max(problem.spare_vectors / 3, CG_VECTORS)))
    return GmresSolver(problem.engine, vectors), vectors


def _guess_log_growth(H: Array, problem: Problem) -> float:
    """Return a first guess at log ‖exp(tA)‖, from a projection H of tA."""
    if problem.hermitian:
        return abscissa(H)
    # The numerical range can overstate the growth without limit if A is far from normal, as the
    # generator of a Markov chain is.
    E = exp.matrix(H)
    growth = math.log(np.linalg.norm(E, 2) or 1) if np.isfinite(E).all() else math.inf
    # A huge guess is ignored. If the answer really overflows, Ritz values will pass the pole.
    return growth if growth < math.log(np.finfo(problem.engine.dtype).max) / 2 else 0.0


class _RationalKrylovSolver(Solver):
    """The search for poles and the projection, for outputs that share one space.

    The first output has the longest time t, and the poles are chosen for its function.
    """

    def __init__(self, method: RationalKrylov, problem: Problem) -> None:
        self.problem = problem
        self.terms = problem.all_terms
        self.longest = self.terms[0]
        self.is_phi = self.longest.f.phi_order is not None
        self.solver, solver_vectors = _shifted_solver(method, problem)
        self.m = basis_size(method, problem, method.m, _DEFAULT_BASIS_SIZE, 1 + solver_vectors, 4)

        region, t = problem.facts.region, self.longest.t
        self.right_bound = region.scaled(t).right
        """The spectrum of tA cannot reach further to the right than this."""
        if isinstance(self.solver, DirectSolver) and not problem.hermitian:
            # The numerical range of a stiff Markov chain reaches far beyond any growth, and so do
            # its Ritz values. They would push the pole out to where rounding errors are magnified.
            growth_bound = max(self.solver.log_growth_bound(t), 0) + _TWO_NORM_MARGIN
            self.right_bound = min(self.right_bound, growth_bound)
        self.right_guess = max(self.right_bound, 0.0)
        self.norm = region.radius
        bounds_suffice = self.right_bound <= HARMLESS_GROWTH or not self.is_phi
        if not (region.is_bounded and bounds_suffice):
            H, _ = random_projection(problem.engine, min(self.m, RANDOM_PROJECTION_STEPS))
            self.norm = min(self.norm, _NORM_SAFETY_FACTOR * float(np.linalg.norm(H, 2)))
            self.right_guess = max(min(_guess_log_growth(t * H, problem), self.right_bound), 0.0)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        solve = self._with_repeated_pole if self.is_phi else self._with_poles_on_cut
        try:
            estimates = solve(sources[0], values, tol)
        except (UnsolvableShift, np.linalg.LinAlgError) as failure:
            checks = f"{self.longest.f.name} is defined on the spectrum of tA"
            if isinstance(self.solver, UserSolver):
                checks += ", and that your solver gives (A - shift·I)⁻¹b"
            direct = "" if isinstance(self.solver, DirectSolver) else "RationalKrylov('direct') or "
            raise ConvergenceError(
                f"a shifted solve failed: {failure}. Check that {checks};"
                f" or use {direct}Restarted()"
            ) from None
        if any(estimate.excess(tol) > 1 for estimate in estimates):
            raise ConvergenceError(
                f"RationalKrylov did not converge with m = {self.m}: raise m or max_vectors. If the"
                " solution oscillates, or A is far from normal, use TimeStepping() or Restarted()"
            )
        return Outcome(*errors_of(estimates))

    def _invert_directly(self, b: Array, values: Vectors) -> list[ErrorEstimate]:
        """Compute (tA)⁻¹b from LU factors of A, with no projection, and return the estimates.

        The list is empty if f is not the inverse, there are no factors, or A seems singular.
        """
        engine, solver = self.problem.engine, self.solver
        is_inverse = self.longest.f == power(-1) and not self.problem.null_space_split
        if not (is_inverse and isinstance(solver, DirectSolver)):
            return []
        with engine.scratch(1) as (x,):
            try:
                error = solver.invert(b, x)
            except UnsolvableShift:
                return []
            norm = engine.norm(x)
            if not error < _SINGULAR_ERROR * norm:
                return []
            error += summation_error(engine.eps, norm)
            factors = [term.weight / term.t for term in self.terms]
            for value, factor in zip(values, factors, strict=True):
                engine.assign(value, x, factor)
        return [ErrorEstimate(abs(c) * norm, 0.0, abs(c) * error) for c in factors]

    def _with_poles_on_cut(self, b: Array, values: Vectors, tol: Tolerance) -> list[ErrorEstimate]:
        """Compute the outputs of a Markov function, such as a power or log."""
        if estimates := self._invert_directly(b, values):
            tol.report(max(estimate.error for estimate in estimates))
            return estimates
        problem = self.problem
        poles = CutPoles(self.longest, problem.facts.region, self.norm, problem.engine.eps)
        estimates = self._project(poles, b, values, tol)
        if poles.is_infinite_at_tip and estimates[0].rounding > estimates[0].norm > 0:
            raise singular(self.longest, "the spectrum of A, as far as rounding lets one tell")
        return estimates

    def _with_repeated_pole(self, b: Array, values: Vectors, tol: Tolerance) -> list[ErrorEstimate]:
        """Compute the outputs of exp and φ, moving the pole until it suits the spectrum.

        The pole moves right until it is clear of the spectrum. It moves left, at most once, if exp
        has decayed so far that the errors, which scale with exp(right), miss the tolerance.
        """
        engine, region = self.problem.engine, self.problem.facts.region
        time_ratio = math.sqrt(abs(self.longest.t / self.terms[-1].t))
        may_move_left = any(term.f.phi_order == 0 for term in self.terms)
        right = min(self.right_guess, self.right_bound) if may_move_left else self.right_guess
        for _ in range(_MAX_POLE_ATTEMPTS):
            poles = RepeatedPole(self.longest, region, right, self.right_bound, time_ratio)
            try:
                estimates = self._project(poles, b, values, tol)
                least_norm = min(estimate.norm for estimate in estimates)
                expected_gain = math.exp(min(right, 700) - HARMLESS_GROWTH)  # exp(710) overflows.
                has_decayed = may_move_left and least_norm < expected_gain * engine.norm(b)
                if not has_decayed or self._total_excess(estimates, tol) <= 1:
                    return estimates
                may_move_left = False
                with self._space(poles, _GROWTH_SOLVE_RTOL, tol) as space:
                    growth = space.estimate_log_growth()
                if not growth < right - 1:
                    return estimates
                right = growth
            except (PoleTooNear, UnsolvableShift) as failure:
                if right > math.log(np.finfo(engine.dtype).max):
                    raise overflow() from None
                # Moving the pole cannot mend a solve if the pole is surely clear of the spectrum,
                # and a failure of the user's solver is more likely a mistake in that solver.
                solver_is_at_fault = right >= self.right_bound or isinstance(
                    self.solver, UserSolver
                )
                if isinstance(failure, UnsolvableShift) and solver_is_at_fault:
                    raise
                right = min(right + max(abs(right) / 2, 10), self.right_bound)
        raise UnsolvableShift("no pole was found clear of the spectrum")

    def _total_excess(self, estimates: list[ErrorEstimate], tol: Tolerance) -> float:
        """Return the largest ratio of an output's error, rounding included, to its tolerance."""
        tiny = float(np.finfo(self.problem.engine.dtype).tiny)
        return max(e.error / max(float(tol.allowed(e.norm)), tiny) for e in estimates)

    def _project(
        self, poles: Poles, b: Array, values: Vectors, tol: Tolerance
    ) -> list[ErrorEstimate]:
        """Compute the outputs in one space, and again with tighter solves if those limit them."""
        eps = self.problem.engine.eps
        goal = Tightening(max(_SOLVE_SHARE * tol.rtol, eps), least=eps)
        while True:
            with self._space(poles, goal.share, tol) as space:
                estimates = space.approximate(self.terms, b, values, tol)
            used = max(space.inverse.residuals) / goal.share
            # Tighter solves help only if these met their goal, and the projection has converged.
            may_help = used <= 1 and all(estimate.excess(tol) <= 1 for estimate in estimates)
            if not (
                may_help
                and goal.again(self._total_excess(estimates, tol), used, is_above_rounding=True)
            ):
                return estimates

    @contextlib.contextmanager
    def _space(self, poles: Poles, goal: float, tol: Tolerance) -> Iterator[RationalSpace]:
        """Lend an empty space, whose solves aim at a relative residual of `goal`."""
        engine = self.problem.engine
        inverse = ShiftInvert(engine, self.solver, goal, lambda: tol.report(math.inf))
        with engine.scratch(self.m + 1) as V:
            yield RationalSpace(self.problem, inverse, poles, V)
