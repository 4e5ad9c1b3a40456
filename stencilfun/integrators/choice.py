"""Which scheme runs where the user names none, in which coordinates, and in how much memory.

Times are predicted from the constants of `core/cost.py`, so a run always takes the same path.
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
from .flow import Flow
from .fronts import may_amplify_noise
from .pointwise import Pointwise
from .scheme import Scheme, StepState
from .switching import SchemeTrials, StepReport
from .tableaus import StageSchedule

# From so many unknowns, it pays to build A + ∂g/∂u at each step.
_LEAST_FOR_ROSENBROCK = 20_000
# From this product of ‖A‖ and the time span, recurrences take most of the time.
_STIFF_RUN = 2000
# Below this tolerance, the fewer steps of exprb43 save products.
_LEAST_RTOL_OF_EXPRB32 = 5e-7
# With few unknowns they save time already below this one.
_LEAST_RTOL_IF_SMALL, _FEW_UNKNOWNS = 5e-6, 150_000

# A solver needs at least an output, and the two vectors of a recurrence.
_LEAST_FOR_SOLVERS = 3
# It makes so many copies of its sources to remove a null space, and as many again to add halos.
_SOURCE_COPIES = 4
# So much memory is not counted against the budget.
_NEGLIGIBLE_BYTES = 2**16

# Beside its matrix functions, a step makes so many passes over a state.
_PASSES_PER_STEP = 25
# In an eigenbasis, it makes so many transforms.
_TRANSFORMS_PER_STEP = 10
# A step of etdrk4 takes so many products for each unit of √‖hA‖, and of its spectrum's height.
_DECAY_PRODUCTS, _WAVE_PRODUCTS = 8.0, 2.0
# A Rosenbrock scheme takes this share of the products of etdrk4 over the same time.
_ROSENBROCK_SHARE = 0.7
# Python takes so many times longer for a Rosenbrock step, which builds a new operator.
_ROSENBROCK_CALLS = 2
# Other coordinates must be so many times faster, or the run would change back and forth.
_WORTH_SWITCHING = 1.3
# A matrix function gets at most so many products in a scheme that is only being tried.
_MOST_PRODUCTS = 4000

# From this ‖hA‖, a step may go to multigrid or split off a null space, which spread their errors.
_STIFF_STEP = 1e5
# This is the rounding error of a transform at a point, in units of eps·max |u|.
_TRANSFORM_ROUNDING = 4
# A variation above this share of max |u| never counts as a plateau.
_LARGEST_PLATEAU_SHARE = 1e-2
# The search for plateaus takes many passes, so its result stands for so many steps.
_STEPS_BETWEEN_SEARCHES = 16
# A tolerance below so many eps is no reason to leave an eigenbasis.
_ROUNDING_FLOOR = 128


class SchemeChoice:
    """Chooses for each step the scheme, and whether it works at the points or in A's eigenbasis.

    The results take `kept` states of the memory budget.
    """

    def __init__(
        self, equation: Equation, method: str | None, jacobian: object, options: Options,
        is_adaptive: bool, span: float, kept: int, may_transform: bool,
    ) -> None:  # fmt: skip
        self.equation, self._options, self._span = equation, options, span
        self._budget = options.vector_budget - kept
        rounds_of_copies = equation.is_fractional + (equation.communicator.size > 1)
        self._least_spare = least = _LEAST_FOR_SOLVERS + _SOURCE_COPIES * rounds_of_copies
        scheme = partial(StageSchedule, adaptive=is_adaptive)
        self._default_stages = stages = scheme("etdrk4" if method is None else method)
        """The stages of the scheme that the user has named, or else of etdrk4."""
        if method is None and is_adaptive and self._suits_rosenbrock(jacobian):
            is_small = equation.total_unknowns < _FEW_UNKNOWNS
            loose = _LEAST_RTOL_IF_SMALL if is_small else _LEAST_RTOL_OF_EXPRB32
            is_loose = (options.rtol or 0) >= loose
            rosenbrock = scheme("exprb32" if is_loose else "exprb43")
            if jacobian is not None or self._spare(rosenbrock) >= least:
                stages = rosenbrock
        if jacobian is not None and not stages.tableau.rosenbrock:
            name = f"method {method!r}" if method else "here the run starts with etdrk4, which"
            raise ValueError(f"{name} takes no Jacobian; 'exprb32' and 'exprb43' do")
        if equation.is_fractional and stages.tableau.rosenbrock:
            raise ValueError("a Rosenbrock scheme needs alpha=1; use method='etdrk4'")
        if isinstance(jacobian, Pointwise):
            jacobian = equation.bound_jacobian(jacobian)
        if (spare := self._spare(stages)) < least:
            needed = math.ceil(options.vector_budget + least - spare)
            raise ValueError(
                f"this run needs max_vectors={needed} or more, {kept} of them for its results;"
                " raise it, or keep fewer results with `snapshots`"
            )
        self.at_points = self._current = self._scheme(stages, jacobian)
        """The scheme with which the run starts."""
        self._rosenbrock_stages = stages if stages.tableau.rosenbrock else scheme("exprb43")
        self.why_not_rosenbrock = (
            self._obstacle_to_rosenbrock(method) if stages is self._default_stages else ""
        )
        """The advice for a run that cannot change to a Rosenbrock scheme, and otherwise empty."""
        may_switch = is_adaptive and not (method or jacobian is not None or self.why_not_rosenbrock)
        self._trials = SchemeTrials() if may_switch else None
        self._has_unstable_plateau = True
        self._next_search = 0
        """The number of the step at which plateaus are next searched for."""
        self._former_counts = (0, 0, 0, 0)
        self._may_transform = (
            may_transform
            and not self._default_stages.tableau.rosenbrock
            and jacobian is None
            and options.method in (None, Separable())
            and equation.communicator.size == 1
            and all(A.is_stencil for A in equation.operators)
        )

    def _scheme(
        self, stages: StageSchedule, jacobian: object = None, max_matvecs: int | None = None
    ) -> ExponentialScheme:
        """Return a scheme at the points, whose matrix functions get the memory that it leaves."""
        spare = self._spare(stages) * len(self.equation.operators)
        max_vectors = None if spare == math.inf else int(spare)
        options = Options(self._options.method, max_matvecs=max_matvecs, max_vectors=max_vectors)
        return ExponentialScheme(stages, Flow.of(self.equation, options), jacobian)

    def _obstacle_to_rosenbrock(self, method: str | None) -> str:
        """Return why the run cannot change to a Rosenbrock scheme, or "" if nothing hinders it."""
        if self._default_stages.tableau.rosenbrock:
            return ""
        if self.equation.is_fractional:
            return "With alpha ≠ 1 no scheme here takes long steps on a stiff g"
        if method is not None or self._options.method is not None:
            return (
                "Leave out `method` and `solver`, or choose a Rosenbrock scheme such as 'exprb43'"
            )
        if (lacking := self._least_spare - self._spare(self._rosenbrock_stages)) > 0:
            needed = math.ceil(self._options.vector_budget + lacking)
            return f"A Rosenbrock scheme would suit it, and needs max_vectors={needed}"
        return ""

    @cached_property
    def _other_at_points(self) -> ExponentialScheme:
        """Return a Runge–Kutta scheme if the run starts with a Rosenbrock one, and vice versa."""
        if self.at_points.is_rosenbrock:
            return self._scheme(self._default_stages)
        return self._scheme(self._rosenbrock_stages, max_matvecs=_MOST_PRODUCTS)

    def _suits_rosenbrock(self, jacobian: object) -> bool:
        """Tell whether the run should start with a Rosenbrock scheme.

        It should if a Jacobian is given, or if a large stiff problem has A + ∂g/∂u in one symmetric
        sweep. A step then takes one long recurrence and not three.
        """
        equation, A = self.equation, self.equation.operators[0]
        if equation.reaction is None or equation.is_fractional:
            return False
        return jacobian is not None or (
            len(equation.operators) == 1
            and equation.dtype.kind == "f"
            and A.is_stencil
            and A.facts.region.is_real
            and equation.total_unknowns >= _LEAST_FOR_ROSENBROCK
            and self._options.method is None
            and abs(self._span) * A.facts.region.radius >= _STIFF_RUN
            and equation.is_autonomous
        )

    def _held(self, stages: StageSchedule) -> float:
        """Return how many states a step holds at once, beside those of its matrix functions."""
        equation, species = self.equation, len(self.equation.operators)
        # Seven are u, g, the slope, the step's end with its g or an estimate, and two combinations
        # of stages. Each stage but one adds a difference of g.
        held = 7.0 + len(stages.in_order) - 1 + equation.forcing_vectors
        if stages.tableau.rosenbrock:
            # These are G = ∂g/∂u; its two copies in A + G, or rescaled states; g - Gu and ∂g/∂t.
            held += species + (2 if species == 1 else 6) + 2
            if stages.is_adaptive and equation.is_autonomous:
                held -= 1  # The probe takes the room of ∂g/∂t.
            held += 0 if equation.reaction and equation.dtype.kind == "f" else species + 4
        return held

    def _spare(self, stages: StageSchedule) -> float:
        """Return how many states are left for matrix functions, on the process with the fewest."""
        spare = self._budget - self._held(stages)
        return -float(self.equation.communicator.max(-spare))

    @cached_property
    def _separation(self) -> SeparatedOperators | None:
        return SeparatedOperators.of(self.equation)

    @cached_property
    def _in_eigenbasis(self) -> ExponentialScheme | None:
        """Return the scheme in A's eigenbasis, or None if it lacks the memory or the accuracy."""
        separation, equation = self._separation, self.equation
        assert separation is not None
        state_bytes = equation.dtype.itemsize * math.prod(equation.shape)
        room = (self._spare(self._default_stages) - _LEAST_FOR_SOLVERS) * state_bytes
        if separation.bytes > max(room, _NEGLIGIBLE_BYTES):
            return None
        rtol = max(self._options.rtol or 0.0, _ROUNDING_FLOOR * equation.eps)
        flow = separation.flow(self._span, rtol, is_frugal=room < math.inf)
        if flow is None:
            return None
        needed: float = separation.bytes + TABLES_PER_STEP * flow.table_bytes
        padding = flow.states.shape[1] / equation.states.shape[1] - 1
        needed += padding * self._held(self._default_stages) * state_bytes
        fits = needed <= max(room, _NEGLIGIBLE_BYTES)
        return ExponentialScheme(self._default_stages, flow) if fits else None

    def _time_at_points(self, h: float) -> float:
        """Return the time of a step at the points; infinity or zero decide without a comparison."""
        equation, size = self.equation, self.equation.states.shape[1]
        if equation.is_fractional or self._options.method is not None:
            return math.inf
        if size <= LARGEST_DENSE:
            return 0.0
        time = 0.0
        for A in equation.operators:
            region = A.facts.region.scaled(h)
            products = _DECAY_PRODUCTS * math.sqrt(region.right - region.left)
            products += _WAVE_PRODUCTS * (region.top - region.bottom)
            products *= _ROSENBROCK_SHARE if self.at_points.is_rosenbrock else 1
            sweep = cost.STENCIL_STEP * len(A.vector_shape) / 3
            entry = products * sweep + _PASSES_PER_STEP * cost.VECTOR_PASS
            time += size * entry + cost.POLYNOMIAL_STEP_CALLS
        return time

    def _time_in_eigenbasis(self, transform_work: float) -> float:
        """Return the time of a step in the eigenbasis, given a transform's work for an entry."""
        species, size = self.equation.states.shape
        calls = cost.EIGENBASIS_AXIS_CALLS * len(self.equation.operators[0].vector_shape)
        transforms = _TRANSFORMS_PER_STEP * transform_work / cost.CORES
        return species * (size * (transforms + _PASSES_PER_STEP * cost.VECTOR_PASS) + calls)

    def _is_eigenbasis_faster(self, h: float, bias: float) -> bool:
        """Tell whether a step in the eigenbasis takes less than `bias` times one at the points."""
        time = bias * self._time_at_points(h)
        # The lower bound comes first, because taking A apart into its axes takes time itself.
        if self._time_in_eigenbasis(cost.LEAST_TRANSFORM) >= time or self._separation is None:
            return False
        return self._time_in_eigenbasis(self._separation.cost) < time

    def _may_amplify_errors(self, point: StepState, steps: int) -> bool:
        """Tell whether g could amplify errors that are spread everywhere, by the latest search."""
        equation = self.equation
        if equation.g is None or equation.is_fractional or self._options.method is not None:
            self._has_unstable_plateau = False
        elif steps >= self._next_search and equation.communicator.size == 1:
            rtol = self._options.rtol or 0.0
            share = _TRANSFORM_ROUNDING * equation.eps / max(rtol, equation.eps)
            share = min(share, _LARGEST_PLATEAU_SHARE)
            u = point.flow.to_points(point.u.value)
            self._has_unstable_plateau = may_amplify_noise(equation, point.instant.after, u, share)
            self._next_search = steps + _STEPS_BETWEEN_SEARCHES
        return self._has_unstable_plateau

    def _faster_coordinates(
        self, at_points: ExponentialScheme, h: float, point: StepState, steps: int
    ) -> ExponentialScheme:
        """Return the scheme in an eigenbasis if it is faster. A change must gain a margin."""
        was_at_points = point.flow.states is self.equation.states
        bias = _WORTH_SWITCHING ** (-1 if was_at_points else 1) if steps else 1
        if not (self._may_transform and self._is_eigenbasis_faster(h, bias)):
            return at_points
        if self._may_amplify_errors(point, steps):
            return at_points
        return self._in_eigenbasis or at_points

    def for_step(self, h: float, point: StepState, steps: int) -> Scheme:
        """Return the scheme for a step of size h from `point`, after so many steps."""
        wants_rosenbrock = self._trials and self._trials.wants_rosenbrock
        scheme = self.at_points
        if wants_rosenbrock is not None and wants_rosenbrock != scheme.is_rosenbrock:
            scheme = self._other_at_points
        if not wants_rosenbrock:
            scheme = self._faster_coordinates(scheme, h, point, steps)
        # A search takes many passes, so errors are kept local without one wherever that is free.
        may_use_any_method = any(part.solver is None for part in scheme.flow.parts)
        has_choice = may_use_any_method or abs(h) * scheme.flow.region.radius > _STIFF_STEP
        self.equation.keeps_errors_local = not has_choice or self._may_amplify_errors(point, steps)
        self._current = scheme
        return scheme

    def work_of_attempt(self) -> float:
        """Return the predicted time of the latest attempt, from the equation's counts."""
        equation, entries = self.equation, self.equation.total_unknowns
        work = equation.work
        counts = work.matvecs, equation.evaluations, work.preparations, work.krylov_steps
        matvecs, evaluations, plans, krylov_steps = map(operator.sub, counts, self._former_counts)
        self._former_counts = counts

        g_entry = cost.COMPILED_REACTION if equation.reaction else cost.NUMPY_REACTION
        if not self._current.flow.parts and self._separation is not None:
            g_entry += 2 * self._separation.cost / cost.CORES  # g needs a transform each way.
        entry = _PASSES_PER_STEP * cost.VECTOR_PASS
        entry += krylov_steps * cost.ARNOLDI_STEP + evaluations * g_entry
        entry += matvecs * cost.STENCIL_STEP / len(equation.operators)

        calls = cost.POLYNOMIAL_STEP_CALLS
        calls *= _ROSENBROCK_CALLS if self._current.is_rosenbrock else 1
        calls += plans * cost.PLAN_SETUP + krylov_steps * cost.ARNOLDI_CALLS
        calls += evaluations * cost.REACTION_CALL
        return float(calls + entries * entry)

    def review(self, attempt: StepReport) -> float:
        """Return the size for the next step, which may be taken by another scheme."""
        if self._trials is None:
            return attempt.next_h
        return self._trials.review(attempt, self._current.is_rosenbrock)

    def give_up_rosenbrock(self, failure: Exception) -> bool:
        """Leave a Rosenbrock scheme that a trial has brought in. Return whether there was one."""
        came_by_trial = self._current.is_rosenbrock and not self.at_points.is_rosenbrock
        if not came_by_trial or self.equation.communicator.size > 1:
            return False
        self._trials, self._current = None, self.at_points
        self.why_not_rosenbrock = (
            f"A Rosenbrock scheme was tried, but met {failure!r}. Choose method='exprb43', and give"
            " it the `jacobian`"
        )
        return True
