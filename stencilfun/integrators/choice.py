"""The choice of the scheme for each step, of its coordinates, and of its memory.

If the user names no method, a run uses the Runge–Kutta scheme etdrk4 or a Rosenbrock scheme, and
may change between them. The *coordinates* of a state are its values *at the points* of the grid, or
its coefficients in A's eigenbasis. Memory is counted in *states*, which are arrays of u's size.

*Work* is computing time in nanoseconds. It is predicted from the constants of `core/cost.py` and is
never timed, so a run always takes the same path. A *pass* reads or writes a whole state once.

A *transform* is here a change to the eigenbasis or back, such as an FFT. Transforms and multigrid
spread their errors over the whole grid. They are avoided if u has a *plateau*, or flat patch, at an
unstable equilibrium of g, where such errors would grow.
"""

import math
import operator
from functools import cached_property, partial

from ..core import cost
from ..options import Options
from ..phi_sums import LARGEST_DENSE
from ..separable import Separable
from .eigenbasis import TABLES_PER_STEP, SeparatedOperators
from .equation import Equation
from .exponential import ExponentialScheme
from .fronts import may_amplify_noise
from .phi_evaluator import PhiEvaluator
from .pointwise import Pointwise
from .scheme import Scheme, StepState
from .switching import SchemeTrials, StepReport
from .tableaus import StageSchedule

_LEAST_UNKNOWNS_FOR_ROSENBROCK = 20_000
"""With at least this many unknowns, it pays to build A + ∂g/∂u at each step."""
_STIFF_RUN = 2000
"""If ‖A‖ times the length of the run is at least this, matrix functions take most of the work."""
_LEAST_RTOL_OF_EXPRB32 = 5e-7
"""Below this tolerance, exprb43 takes so many fewer steps than exprb32 that it saves products."""
_FEW_UNKNOWNS = 150_000
"""A problem with fewer unknowns than this counts as small."""
_LEAST_RTOL_OF_EXPRB32_IF_SMALL = 5e-6
"""On a small problem, the fewer steps of exprb43 save work already below this tolerance."""

_LEAST_STATES_FOR_SOLVERS = 3
"""A matrix function needs at least its result, and the two vectors of a recurrence."""
_SOURCE_COPIES = 4
"""A matrix function may need this many states for one set of copies of its input vectors."""
_NEGLIGIBLE_BYTES = 2**16
"""An eigenbasis that takes at most this much memory is not counted against the budget."""

_PASSES_PER_STEP = 25
"""Apart from its matrix functions, a step makes about this many passes."""
_TRANSFORMS_PER_STEP = 10
"""A step in an eigenbasis makes about this many transforms."""
_DECAY_PRODUCTS = 8.0
"""A step of etdrk4 takes this many products times the square root of the width of hA's spectrum."""
_WAVE_PRODUCTS = 2.0
"""It also takes this many products times the height of that spectrum along the imaginary axis."""
_ROSENBROCK_PRODUCTS_FACTOR = 0.7
"""A Rosenbrock scheme takes this fraction of the products of etdrk4 over the same interval of t."""
_ROSENBROCK_OVERHEAD_FACTOR = 2
"""Python's overhead is this many times larger in a Rosenbrock step, which builds a new operator."""
_WORTH_SWITCHING = 1.3
"""Other coordinates must be faster by this factor, or the run would change back and forth."""
_MOST_PRODUCTS_ON_TRIAL = 4000
"""A matrix function gets at most this many products in a Rosenbrock scheme that the run has
switched to by itself."""

_STIFF_STEP = 1e5
"""Above this ‖hA‖, a step may use multigrid or split off a null space. Both spread their errors."""
_TRANSFORM_ROUNDING = 4
"""This is the rounding error of a transform at a point, in units of eps·max |u|."""
_LARGEST_PLATEAU_LEVEL = 1e-2
"""A variation above this fraction of max |u| never counts as a plateau."""
_STEPS_BETWEEN_SEARCHES = 16
"""The search for plateaus takes many passes, so its result stands for this many steps."""
_LEAST_EIGENBASIS_RTOL_IN_EPS = 128
"""The eigenvalues need never meet a tolerance below this multiple of eps."""


class SchemeChoice:
    """Chooses for each step the scheme, and whether it works at the points or in A's eigenbasis.

    `method` and `jacobian` are the user's arguments, and `signed_span` is t1 - t0. `options` holds
    rtol, the memory budget, and as its own `method` the user's solver for the matrix functions. The
    stored results take `vectors_for_results` states of that budget.
    """

    def __init__(
        self, equation: Equation, *, method: str | None, jacobian: object, options: Options,
        is_adaptive: bool, signed_span: float, vectors_for_results: int, may_use_eigenbasis: bool,
    ) -> None:  # fmt: skip
        self.equation, self._options, self._signed_span = equation, options, signed_span
        self._users_solver = options.method
        self._budget = options.vector_budget - vectors_for_results
        # A fractional power may need copies to remove a null space, and MPI needs them for halos.
        sets_of_copies = equation.is_fractional + (equation.communicator.size > 1)
        least_spare = _LEAST_STATES_FOR_SOLVERS + _SOURCE_COPIES * sets_of_copies
        self._least_spare = least_spare
        """The matrix functions need at least this many states."""
        stages_of = partial(StageSchedule, adaptive=is_adaptive)
        self._base_stages = stages = stages_of("etdrk4" if method is None else method)
        """The stages of the scheme that the user has named, or else of etdrk4."""
        if method is None and is_adaptive and self._suits_rosenbrock(jacobian):
            is_small = equation.total_unknowns < _FEW_UNKNOWNS
            least_rtol = _LEAST_RTOL_OF_EXPRB32_IF_SMALL if is_small else _LEAST_RTOL_OF_EXPRB32
            is_loose = (options.rtol or 0) >= least_rtol
            rosenbrock = stages_of("exprb32" if is_loose else "exprb43")
            if jacobian is not None or self._spare_states(rosenbrock) >= least_spare:
                stages = rosenbrock
        if jacobian is not None and not stages.tableau.rosenbrock:
            name = f"method {method!r}" if method else "the default for this problem, 'etdrk4',"
            raise ValueError(f"{name} takes no Jacobian; 'exprb32' and 'exprb43' do")
        if equation.is_fractional and stages.tableau.rosenbrock:
            raise ValueError("a Rosenbrock scheme needs alpha=1; use method='etdrk4'")
        if isinstance(jacobian, Pointwise):
            jacobian = equation.bound_jacobian(jacobian)
        if (spare := self._spare_states(stages)) < least_spare:
            needed = math.ceil(options.vector_budget + least_spare - spare)
            raise ValueError(
                f"this run needs max_vectors={needed} or more, {vectors_for_results} of them for"
                " its results; raise it, or keep fewer results with `snapshots`"
            )
        self.initial_scheme = self._current = self._scheme(stages, jacobian)
        """The scheme with which the run starts. It works at the points."""
        self._rosenbrock_stages = stages if stages.tableau.rosenbrock else stages_of("exprb43")
        self.why_not_rosenbrock = (
            self._obstacle_to_rosenbrock(method) if stages is self._base_stages else ""
        )
        """The advice for a run that cannot change to a Rosenbrock scheme, and otherwise empty."""
        is_users_choice = bool(method) or jacobian is not None
        may_switch = is_adaptive and not is_users_choice and not self.why_not_rosenbrock
        self._trials = SchemeTrials() if may_switch else None
        self._has_unstable_plateau = True
        self._next_search = 0
        """The number of the step at which plateaus are next searched for."""
        self._former_counts = (0, 0, 0, 0)
        """The counts of operations at the latest call of `work_of_attempt`."""
        self._may_use_eigenbasis = (
            may_use_eigenbasis
            and not self._base_stages.tableau.rosenbrock
            and jacobian is None
            and self._users_solver in (None, Separable())
            and equation.communicator.size == 1
            and all(A.is_stencil for A in equation.operators)
        )

    def _scheme(
        self, stages: StageSchedule, jacobian: object = None, max_matvecs: int | None = None
    ) -> ExponentialScheme:
        """Return a scheme at the points, whose matrix functions get the remaining memory."""
        # The budget of a matrix function counts vectors of one species.
        spare = self._spare_states(stages) * len(self.equation.operators)
        max_vectors = None if spare == math.inf else int(spare)
        options = Options(self._users_solver, max_matvecs=max_matvecs, max_vectors=max_vectors)
        return ExponentialScheme(stages, PhiEvaluator.of(self.equation, options), jacobian)

    def _obstacle_to_rosenbrock(self, method: str | None) -> str:
        """Return why the run cannot change to a Rosenbrock scheme, or "" if nothing hinders it."""
        if self._base_stages.tableau.rosenbrock:
            return ""
        if self.equation.is_fractional:
            return "A stiff g needs a Rosenbrock scheme, but those require alpha=1"
        if method is not None or self._users_solver is not None:
            return (
                "Leave out `method` and `solver`, or choose a Rosenbrock scheme such as 'exprb43'"
            )
        if (lacking := self._least_spare - self._spare_states(self._rosenbrock_stages)) > 0:
            needed = math.ceil(self._options.vector_budget + lacking)
            return f"A Rosenbrock scheme would suit it, and needs max_vectors={needed}"
        return ""

    @cached_property
    def _other_at_points(self) -> ExponentialScheme:
        """Return a Runge–Kutta scheme if the run starts with a Rosenbrock one, and vice versa."""
        if self.initial_scheme.is_rosenbrock:
            return self._scheme(self._base_stages)
        return self._scheme(self._rosenbrock_stages, max_matvecs=_MOST_PRODUCTS_ON_TRIAL)

    def _suits_rosenbrock(self, jacobian: object) -> bool:
        """Tell whether the run should start with a Rosenbrock scheme.

        It should if a Jacobian is given, or if the problem is large and stiff and A + ∂g/∂u is one
        symmetric stencil. A step then takes one long recurrence and not three. Both cases need a
        compiled pointwise g.
        """
        equation, A = self.equation, self.equation.operators[0]
        if equation.compiled_g is None or equation.is_fractional:
            return False
        return jacobian is not None or (
            len(equation.operators) == 1
            and equation.dtype.kind == "f"
            and A.is_stencil
            and A.facts.region.is_real
            and equation.total_unknowns >= _LEAST_UNKNOWNS_FOR_ROSENBROCK
            and self._users_solver is None
            and abs(self._signed_span) * A.facts.region.radius >= _STIFF_RUN
            and equation.is_autonomous
        )

    def _states_held(self, stages: StageSchedule) -> float:
        """Return how many states a step holds at once, beside those of its matrix functions."""
        equation, species = self.equation, len(self.equation.operators)
        # Seven are u, g, Au + g, the step's end, its g or the error estimate, and two combinations
        # of stages. Each stage but the final one adds its difference g(stage) - g(u).
        held = 7.0 + len(stages.in_order) - 1 + equation.forcing_vectors
        if stages.tableau.rosenbrock:
            held += species  # G = ∂g/∂u has species² fields.
            held += 2 if species == 1 else 6  # A + G has two copies of G, or else rescaled states.
            held += 2  # These are g - Gu and ∂g/∂t.
            if stages.is_adaptive and equation.is_autonomous:
                held -= 1  # The probe stage, counted above, takes the room of ∂g/∂t.
            has_compiled_differences = equation.compiled_g and equation.dtype.kind == "f"
            if not has_compiled_differences:
                held += species + 4  # NumPy needs these temporaries to form G by differences.
        return held

    def _spare_states(self, stages: StageSchedule) -> float:
        """Return how many states are left for matrix functions, on the process with the fewest."""
        spare = self._budget - self._states_held(stages)
        return -float(self.equation.communicator.max(-spare))

    @cached_property
    def _separation(self) -> SeparatedOperators | None:
        """The operators as Kronecker sums of their axes, or None if they have no such form."""
        return SeparatedOperators.of(self.equation)

    @cached_property
    def _in_eigenbasis(self) -> ExponentialScheme | None:
        """Return the scheme in A's eigenbasis, or None if it lacks the memory or the accuracy."""
        separation, equation = self._separation, self.equation
        assert separation is not None
        state_bytes = equation.dtype.itemsize * math.prod(equation.shape)
        spare_states = self._spare_states(self._base_stages) - _LEAST_STATES_FOR_SOLVERS
        spare_bytes = spare_states * state_bytes
        if separation.bytes > max(spare_bytes, _NEGLIGIBLE_BYTES):
            return None
        rtol = max(self._options.rtol or 0.0, _LEAST_EIGENBASIS_RTOL_IN_EPS * equation.eps)
        evaluator = separation.evaluator(self._signed_span, rtol, is_frugal=spare_bytes < math.inf)
        if evaluator is None:
            return None
        needed: float = separation.bytes + TABLES_PER_STEP * evaluator.table_bytes
        # A state may have more coefficients than points, as it does after a real FFT.
        padding = evaluator.state_space.shape[1] / equation.state_space.shape[1] - 1
        needed += padding * self._states_held(self._base_stages) * state_bytes
        fits = needed <= max(spare_bytes, _NEGLIGIBLE_BYTES)
        return ExponentialScheme(self._base_stages, evaluator) if fits else None

    def _work_at_points(self, h: float) -> float:
        """Return the work of a step at the points.

        Infinity forces the eigenbasis, which a fractional power prefers and `solver=Separable()`
        asks for. Zero rules it out, for a problem so small that dense matrices serve.
        """
        equation, points = self.equation, self.equation.state_space.shape[1]
        if equation.is_fractional or self._users_solver == Separable():
            return math.inf
        if points <= LARGEST_DENSE:
            return 0.0
        work_at_points = 0.0
        for A in equation.operators:
            region = A.facts.region.scaled(h)
            products = _DECAY_PRODUCTS * math.sqrt(region.right - region.left)
            products += _WAVE_PRODUCTS * (region.top - region.bottom)
            products *= _ROSENBROCK_PRODUCTS_FACTOR if self.initial_scheme.is_rosenbrock else 1
            # `STENCIL_STEP` is the work for one entry of a product on a grid with three axes.
            per_product = cost.STENCIL_STEP * len(A.vector_shape) / 3
            per_entry = products * per_product + _PASSES_PER_STEP * cost.VECTOR_PASS
            work_at_points += points * per_entry + cost.POLYNOMIAL_STEP_CALLS
        return work_at_points

    def _work_in_eigenbasis(self, transform_work: float) -> float:
        """Return the work of a step in the eigenbasis, given a transform's work for an entry."""
        species, points = self.equation.state_space.shape
        overhead = cost.EIGENBASIS_AXIS_CALLS * len(self.equation.operators[0].vector_shape)
        transforms = _TRANSFORMS_PER_STEP * transform_work / cost.CORES
        return species * (points * (transforms + _PASSES_PER_STEP * cost.VECTOR_PASS) + overhead)

    def _is_eigenbasis_faster(self, h: float, bias: float) -> bool:
        """Tell whether a step in the eigenbasis takes less than `bias` times one at the points."""
        work_at_points = bias * self._work_at_points(h)
        # The lower bound comes first, because taking A apart into its axes takes time itself.
        least_work = self._work_in_eigenbasis(cost.LEAST_TRANSFORM)
        if least_work >= work_at_points or self._separation is None:
            return False
        return self._work_in_eigenbasis(self._separation.cost) < work_at_points

    def _may_amplify_errors(self, state: StepState, steps: int) -> bool:
        """Tell whether g could amplify errors that are spread everywhere, from an unstable plateau.

        The answer is that of the latest search for one. Under MPI there is no search, and a plateau
        is assumed. The question does not arise for a fractional power, which is itself non-local,
        or if the user has named the solver, which then leaves no choice.
        """
        equation = self.equation
        if equation.g is None or equation.is_fractional or self._users_solver is not None:
            self._has_unstable_plateau = False
        elif steps >= self._next_search and equation.communicator.size == 1:
            rtol = self._options.rtol or 0.0
            # A transform's rounding errors are _TRANSFORM_ROUNDING·eps·max |u|. A variation of u is
            # a plateau if they exceed rtol times it. `largest_variation` is relative to max |u|.
            largest_variation = _TRANSFORM_ROUNDING * equation.eps / max(rtol, equation.eps)
            largest_variation = min(largest_variation, _LARGEST_PLATEAU_LEVEL)
            u = state.evaluator.to_points(state.u.value)
            self._has_unstable_plateau = may_amplify_noise(
                equation, state.instant.after, u, largest_variation
            )
            self._next_search = steps + _STEPS_BETWEEN_SEARCHES
        return self._has_unstable_plateau

    def _faster_coordinates(
        self, at_points: ExponentialScheme, h: float, state: StepState, steps: int
    ) -> ExponentialScheme:
        """Return the scheme in the eigenbasis if that is faster and safe, or else `at_points`.

        After the first step, the comparison is biased towards the present coordinates.
        """
        was_at_points = state.evaluator.state_space is self.equation.state_space
        bias = 1.0
        if steps:
            bias = 1 / _WORTH_SWITCHING if was_at_points else _WORTH_SWITCHING
        if not (self._may_use_eigenbasis and self._is_eigenbasis_faster(h, bias)):
            return at_points
        if self._may_amplify_errors(state, steps):
            return at_points
        return self._in_eigenbasis or at_points

    def for_step(self, h: float, state: StepState, steps: int) -> Scheme:
        """Return the scheme for a step of size h from `state`, after this many accepted `steps`.

        This also tells the equation whether the step's matrix functions may spread their errors.
        """
        # This is None unless the run has begun a trial of the other family of schemes.
        wants_rosenbrock = self._trials and self._trials.wants_rosenbrock
        scheme = self.initial_scheme
        if wants_rosenbrock is not None and wants_rosenbrock != scheme.is_rosenbrock:
            scheme = self._other_at_points
        # The eigenbasis always has the Runge–Kutta scheme. That may replace an initial Rosenbrock
        # scheme, but not one that a trial has chosen.
        if not wants_rosenbrock:
            scheme = self._faster_coordinates(scheme, h, state, steps)
        # Demand local errors if g could amplify them, or if the demand costs nothing. It costs
        # nothing where a `PhiSolver` serves A and the step is not very stiff, since such a solver
        # sums a polynomial anyway. That spares the search for plateaus, which takes many passes.
        uses_general_driver = any(part.solver is None for part in scheme.evaluator.parts)
        may_spread = uses_general_driver or abs(h) * scheme.evaluator.region.radius > _STIFF_STEP
        self.equation.must_keep_errors_local = not may_spread or self._may_amplify_errors(
            state, steps
        )
        self._current = scheme
        return scheme

    def work_of_attempt(self) -> float:
        """Return the latest attempt's work, from the operations counted since the last call."""
        equation, entries = self.equation, self.equation.total_unknowns
        counter = equation.work
        counts = counter.matvecs, equation.evaluations, counter.preparations, counter.krylov_steps
        matvecs, evaluations, plans, krylov_steps = map(operator.sub, counts, self._former_counts)
        self._former_counts = counts

        g_per_entry = cost.COMPILED_REACTION if equation.compiled_g else cost.NUMPY_REACTION
        is_in_eigenbasis = self._current.evaluator.state_space is not equation.state_space
        if is_in_eigenbasis and self._separation is not None:
            g_per_entry += 2 * self._separation.cost / cost.CORES  # g needs a transform each way.
        per_entry = _PASSES_PER_STEP * cost.VECTOR_PASS
        per_entry += krylov_steps * cost.ARNOLDI_STEP + evaluations * g_per_entry
        per_entry += matvecs * cost.STENCIL_STEP / len(equation.operators)

        overhead = cost.POLYNOMIAL_STEP_CALLS
        overhead *= _ROSENBROCK_OVERHEAD_FACTOR if self._current.is_rosenbrock else 1
        overhead += plans * cost.PLAN_SETUP + krylov_steps * cost.ARNOLDI_CALLS
        overhead += evaluations * cost.REACTION_CALL
        return float(overhead + entries * per_entry)

    def review(self, attempt: StepReport) -> float:
        """Record an attempt, decide whether to switch schemes, and return the next step size."""
        if self._trials is None:
            return attempt.next_h
        return self._trials.review(attempt, self._current.is_rosenbrock)

    def try_to_leave_rosenbrock(self, failure: Exception) -> bool:
        """Go back to the initial scheme for good after a failure, and return whether that works.

        It works only if the run has switched to a Rosenbrock scheme by itself, and not under MPI.
        """
        came_by_trial = self._current.is_rosenbrock and not self.initial_scheme.is_rosenbrock
        if not came_by_trial or self.equation.communicator.size > 1:
            return False
        self._trials, self._current = None, self.initial_scheme
        self.why_not_rosenbrock = (
            f"A Rosenbrock scheme was tried, but met {failure!r}. Choose method='exprb43', and give"
            " it the `jacobian`"
        )
        return True
