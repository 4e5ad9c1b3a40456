"""Which scheme runs where the user names none, in which coordinates, and in how much memory.

Times are predicted, in nanoseconds on two cores, so a run always takes the same path.
"""

import math
import operator
from functools import cached_property, partial

from ..driver.costs import STENCIL_STEP
from ..options import Options
from ..separable import Separable
from .eigenbasis import TABLES_PER_STEP, Separation
from .equation import Equation
from .exponential import ExponentialScheme
from .flow import LARGEST_DENSE, Flow
from .fronts import may_amplify_noise
from .pointwise import Pointwise
from .scheme import Point, Scheme
from .switching import SchemeTrials, StepReport
from .tableaus import StageOrder

_LEAST_FOR_ROSENBROCK = 20_000  # unknowns, which repay building A + ∂g/∂u at each step
_STIFF_RUN = 2000  # ‖A‖ times the span, from which recurrences take most of the time
_LEAST_RTOL_OF_EXPRB32, _LEAST_RTOL_IF_SMALL, _SMALL = 5e-7, 5e-6, 150_000
"""Below this the fewer steps of exprb43 save products; with few unknowns they save time sooner."""
_LEAST_FOR_SOLVERS = 3  # an output, and the two vectors of a recurrence
_SOURCE_COPIES = 4  # that a solver makes to remove a null space, and again to add halos

_PASSES, _PASS = 25, 0.4
"""Over a state in a step, beside the matrix functions; and the time of one, for an entry."""
_DECAY_PRODUCTS, _WAVE_PRODUCTS = 8.0, 2.0
"""For a step of etdrk4: times the root of ‖hA‖; and times the height of its spectrum."""
_ROSENBROCK_SHARE = 0.7  # of the products of etdrk4 over the same time
_TRANSFORMS, _LEAST_TRANSFORM = 10, 6.0  # in a step; and nanoseconds an entry on one core
_POLYNOMIAL_CALLS, _AXIS_CALLS = 4e5, 1e5  # Python's share of a step
_WORTH_SWITCHING = 1.3
_ROSENBROCK_CALLS = 2  # times Python's share of any other step, since it builds a new operator
_G_CALL, _COMPILED_G, _NUMPY_G = 2e4, 1.5, 8.0
"""For one evaluation of g: Python's share, and the time for an entry."""
_PLAN = 3e6  # preparing a matrix function that no quick way serves
_KRYLOV_CALLS, _KRYLOV_ENTRY = 2e5, 15.0  # what a step of Arnoldi's method adds to a product
_MOST_PRODUCTS = 4000  # for a matrix function of a scheme that is only being tried
_STIFF_STEP = 1e5  # ‖hA‖, from which a step may go to multigrid or split off a null space
_NOISE, _LOUDEST_QUIET = 4, 1e-2
"""A transform's rounding at a point, in units of eps·max |u|; and a share that is never quiet."""
_STEPS_BETWEEN_LOOKS = 16
_NEGLIGIBLE_BYTES = 2**16
_ROUNDING_FLOOR = 128  # in units of eps: a tolerance below this is no reason to leave an eigenbasis


class SchemeChoice:
    """Chooses for each step the scheme, and whether it works at the points or in A's eigenbasis.

    `kept` states of the memory budget go to results.
    """

    def __init__(
        self, equation: Equation, method: str | None, jacobian: object, options: Options,
        is_adaptive: bool, span: float, kept: int, may_transform: bool,
    ) -> None:  # fmt: skip
        self.equation, self._options, self._span = equation, options, span
        self._budget = options.vector_budget - kept
        self._least = least = _LEAST_FOR_SOLVERS + _SOURCE_COPIES * (
            equation.is_fractional + (equation.communicator.size > 1)
        )
        scheme = partial(StageOrder, adaptive=is_adaptive)
        self._plain = stages = scheme("etdrk4" if method is None else method)
        if method is None and is_adaptive and self._suits_rosenbrock(jacobian):
            is_small = equation.total_unknowns < _SMALL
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
        self._stiff = stages if stages.tableau.rosenbrock else scheme("exprb43")
        self.why_not_rosenbrock = self._obstacle(method) if stages is self._plain else ""
        """Advice for a run that cannot change to a Rosenbrock scheme; otherwise empty."""
        may_switch = is_adaptive and not (method or jacobian is not None or self.why_not_rosenbrock)
        self._trials = SchemeTrials() if may_switch else None
        self._is_quiet, self._next_look, self._counts = True, 0, (0, 0, 0, 0)
        self._may_transform = (
            may_transform
            and not self._plain.tableau.rosenbrock
            and jacobian is None
            and options.method in (None, Separable())
            and equation.communicator.size == 1
            and all(A.is_stencil for A in equation.operators)
        )

    def _scheme(
        self, stages: StageOrder, jacobian: object = None, max_matvecs: int | None = None
    ) -> ExponentialScheme:
        """Return a scheme at the points, whose matrix functions get the memory that it leaves."""
        spare = self._spare(stages) * len(self.equation.operators)
        max_vectors = None if spare == math.inf else int(spare)
        options = Options(self._options.method, max_matvecs=max_matvecs, max_vectors=max_vectors)
        return ExponentialScheme(stages, Flow.of(self.equation, options), jacobian)

    def _obstacle(self, method: str | None) -> str:
        if self._plain.tableau.rosenbrock:
            return ""
        if self.equation.is_fractional:
            return "With alpha ≠ 1 no scheme here takes long steps on a stiff g"
        if method is not None or self._options.method is not None:
            return (
                "Leave out `method` and `solver`, or choose a Rosenbrock scheme such as 'exprb43'"
            )
        if (lacking := self._least - self._spare(self._stiff)) > 0:
            needed = math.ceil(self._options.vector_budget + lacking)
            return f"A Rosenbrock scheme would suit it, and needs max_vectors={needed}"
        return ""

    @cached_property
    def _other_at_points(self) -> ExponentialScheme:
        """The scheme of the family with which the run does not start."""
        if self.at_points.is_rosenbrock:
            return self._scheme(self._plain)
        return self._scheme(self._stiff, max_matvecs=_MOST_PRODUCTS)

    def _suits_rosenbrock(self, jacobian: object) -> bool:
        """With A + ∂g/∂u in one symmetric sweep, a step takes one long recurrence and not three."""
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

    def _held(self, stages: StageOrder) -> float:
        """The states that a step holds at once, beside those of its matrix functions."""
        equation, species = self.equation, len(self.equation.operators)
        # u, g and the slope; the end, with its g or an estimate; two mixes; the differences.
        held = 7.0 + len(stages.moves) - 1 + equation.forcing_vectors
        if stages.tableau.rosenbrock:
            # G = ∂g/∂u; its two copies in A + G, or states in other units; g - Gu and ∂g/∂t.
            held += species + (2 if species == 1 else 6) + 2
            held -= stages.is_adaptive and equation.is_autonomous  # the probe has the room of ∂g/∂t
            held += 0 if equation.reaction and equation.dtype.kind == "f" else species + 4
        return held

    def _spare(self, stages: StageOrder) -> float:
        spare = self._budget - self._held(stages)
        return -float(self.equation.communicator.max(-spare))

    @cached_property
    def _separation(self) -> Separation | None:
        return Separation.of(self.equation)

    @cached_property
    def _in_eigenbasis(self) -> ExponentialScheme | None:
        separation, equation = self._separation, self.equation
        assert separation is not None
        state = equation.dtype.itemsize * math.prod(equation.shape)
        room = (self._spare(self._plain) - _LEAST_FOR_SOLVERS) * state
        if separation.bytes > max(room, _NEGLIGIBLE_BYTES):
            return None
        rtol = max(self._options.rtol or 0.0, _ROUNDING_FLOOR * equation.eps)
        flow = separation.flow(self._span, rtol, is_frugal=room < math.inf)
        if flow is None:
            return None
        needed: float = separation.bytes + TABLES_PER_STEP * flow.table_bytes
        padding = flow.states.shape[1] / equation.states.shape[1] - 1
        needed += padding * self._held(self._plain) * state
        fits = needed <= max(room, _NEGLIGIBLE_BYTES)
        return ExponentialScheme(self._plain, flow) if fits else None

    def _time_at_points(self, h: float) -> float:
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
            sweep = STENCIL_STEP * len(A.vector_shape) / 3
            time += size * (products * sweep + _PASSES * _PASS) + _POLYNOMIAL_CALLS
        return time

    def _time_in_eigenbasis(self, transform: float) -> float:
        species, size = self.equation.states.shape
        calls = _AXIS_CALLS * len(self.equation.operators[0].vector_shape)
        return species * (size * (_TRANSFORMS * transform / 2 + _PASSES * _PASS) + calls)

    def _is_eigenbasis_faster(self, h: float, bias: float) -> bool:
        time = bias * self._time_at_points(h)
        if self._time_in_eigenbasis(_LEAST_TRANSFORM) >= time or self._separation is None:
            return False
        return self._time_in_eigenbasis(self._separation.cost) < time

    def _fears_noise(self, point: Point, steps: int) -> bool:
        """Tell whether g could amplify errors that are spread everywhere, as of the latest look."""
        equation = self.equation
        if equation.g is None or equation.is_fractional or self._options.method is not None:
            self._is_quiet = False
        elif steps >= self._next_look and equation.communicator.size == 1:
            rtol = self._options.rtol or 0.0
            share = min(_NOISE * equation.eps / max(rtol, equation.eps), _LOUDEST_QUIET)
            u = point.flow.to_points(point.u.value)
            self._is_quiet = may_amplify_noise(equation, point.instant.after, u, share)
            self._next_look = steps + _STEPS_BETWEEN_LOOKS
        return self._is_quiet

    def _faster_coordinates(
        self, at_points: ExponentialScheme, h: float, point: Point, steps: int
    ) -> ExponentialScheme:
        """Return the scheme in an eigenbasis if it is faster. A change must gain a margin."""
        was_at_points = point.flow.states is self.equation.states
        bias = _WORTH_SWITCHING ** (-1 if was_at_points else 1) if steps else 1
        if not (self._may_transform and self._is_eigenbasis_faster(h, bias)):
            return at_points
        return at_points if self._fears_noise(point, steps) else self._in_eigenbasis or at_points

    def for_step(self, h: float, point: Point, steps: int) -> Scheme:
        wanted = self._trials and self._trials.wants_rosenbrock
        scheme = self.at_points
        if wanted is not None and wanted != scheme.is_rosenbrock:
            scheme = self._other_at_points
        if not wanted:
            scheme = self._faster_coordinates(scheme, h, point, steps)
        # A look takes many passes, so errors stay local without one wherever that costs nothing.
        is_planned = any(part.quick is None for part in scheme.flow.parts)
        has_choice = is_planned or abs(h) * scheme.flow.region.radius > _STIFF_STEP
        self.equation.keeps_errors_local = not has_choice or self._fears_noise(point, steps)
        self._current = scheme
        return scheme

    def work_of_attempt(self) -> float:
        """Return the predicted time of the latest attempt, from the equation's counts."""
        equation, entries = self.equation, self.equation.total_unknowns
        counts = equation.work.matvecs, equation.evaluations, equation.plans, equation.krylov_steps
        matvecs, evaluations, plans, krylov_steps = map(operator.sub, counts, self._counts)
        self._counts, g_entry = counts, _COMPILED_G if equation.reaction else _NUMPY_G
        if not self._current.flow.parts and self._separation is not None:
            g_entry += self._separation.cost  # two transforms, on two cores
        calls = _POLYNOMIAL_CALLS * (_ROSENBROCK_CALLS if self._current.is_rosenbrock else 1)
        calls += plans * _PLAN + krylov_steps * _KRYLOV_CALLS + evaluations * _G_CALL
        entry = _PASSES * _PASS + krylov_steps * _KRYLOV_ENTRY + evaluations * g_entry
        return float(calls + entries * (entry + matvecs * STENCIL_STEP / len(equation.operators)))

    def review(self, attempt: StepReport) -> float:
        """Return the size for the next step, which may be taken by another scheme."""
        if self._trials is None:
            return attempt.next_h
        return self._trials.review(attempt, self._current.is_rosenbrock)

    def give_up_rosenbrock(self, failure: Exception) -> bool:
        """Leave a Rosenbrock scheme that a trial has brought in. Return whether there was one."""
        is_ours = self._current.is_rosenbrock and not self.at_points.is_rosenbrock
        if not is_ours or self.equation.communicator.size > 1:
            return False
        self._trials, self._current = None, self.at_points
        self.why_not_rosenbrock = (
            f"A Rosenbrock scheme was tried, but met {failure!r}. Choose method='exprb43', and give"
            " it the `jacobian`"
        )
        return True
