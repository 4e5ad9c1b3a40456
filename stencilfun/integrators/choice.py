"""Which scheme runs where the user names none, in which coordinates, and in how much memory.

Times are predicted, in nanoseconds on two cores, so a run always takes the same path.
"""

import math
from functools import cached_property, partial

from ..driver.costs import STENCIL_STEP
from ..options import Options
from ..separable import Separable
from .eigenbasis import TABLES_PER_STEP, Separation, has_quiet_region
from .equation import Equation
from .flow import LARGEST_DENSE, Flow
from .pointwise import Pointwise
from .schemes import StageOrder
from .step import Point, Stepping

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
_NOISE, _LOUDEST_QUIET = 4, 1e-2
"""A transform's rounding at a point, in units of eps·max |u|; and a share that is never quiet."""
_STEPS_BETWEEN_LOOKS = 16
_NEGLIGIBLE_BYTES = 2**16
_ROUNDING_FLOOR = 128  # in units of eps: a tolerance below this is no reason to leave an eigenbasis


class SteppingChoice:
    """The one at the points, and where it is faster for some step sizes, one in an eigenbasis.

    `kept` states of the memory budget go to results.
    """

    def __init__(
        self, equation: Equation, method: str | None, jacobian: object, options: Options,
        is_adaptive: bool, span: float, kept: int, may_transform: bool,
    ) -> None:  # fmt: skip
        self.equation, self._options, self._span = equation, options, span
        self._budget = options.vector_budget - kept
        least = _LEAST_FOR_SOLVERS + _SOURCE_COPIES * (
            equation.is_fractional + (equation.team.size > 1)
        )
        scheme = partial(StageOrder, adaptive=is_adaptive, is_autonomous=equation.is_autonomous)
        self._plain = stages = scheme("etdrk4" if method is None else method)
        if method is None and is_adaptive and self._suits_rosenbrock(jacobian):
            is_small = equation.total_unknowns < _SMALL
            loose = _LEAST_RTOL_IF_SMALL if is_small else _LEAST_RTOL_OF_EXPRB32
            is_loose = (options.rtol or 0) >= loose
            rosenbrock = scheme("exprb32" if is_loose else "exprb43")
            if jacobian is not None or self._spare(rosenbrock) >= least:
                stages = rosenbrock
        if jacobian is not None and not stages.scheme.rosenbrock:
            name = f"method {method!r}" if method else "here the default method is etdrk4, which"
            raise ValueError(f"{name} takes no Jacobian; 'exprb32' and 'exprb43' do")
        if equation.is_fractional and stages.scheme.rosenbrock:
            raise ValueError("a Rosenbrock scheme needs alpha=1; use method='etdrk4'")
        if isinstance(jacobian, Pointwise):
            jacobian = equation.bound_jacobian(jacobian)
        if (spare := self._spare(stages)) < least:
            needed = math.ceil(options.vector_budget + least - spare)
            raise ValueError(
                f"this run needs max_vectors={needed} or more, {kept} of them for its results;"
                " raise it, or keep fewer results with `snapshots`"
            )
        share = None if spare == math.inf else int(spare * len(equation.operators))
        flow = Flow.of(equation, Options(options.method, max_vectors=share))
        self.at_points = Stepping(stages, flow, jacobian)
        self._is_quiet, self._next_look = False, 0
        self._may_transform = (
            may_transform
            and not self._plain.scheme.rosenbrock
            and jacobian is None
            and options.method in (None, Separable())
            and equation.team.size == 1
            and all(A.is_stencil for A in equation.operators)
        )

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
        held = 7.0 + len(stages.moves) - 1
        held += equation.forcing_vectors
        if stages.scheme.rosenbrock:
            # G = ∂g/∂u; its two copies in A + G, or states in other units; g - Gu and ∂g/∂t.
            held += species + (2 if species == 1 or not equation.states.apart else 6) + 2
            held += 0 if equation.reaction and equation.dtype.kind == "f" else species + 4
        return held

    def _spare(self, stages: StageOrder) -> float:
        spare = self._budget - self._held(stages)
        return -float(self.equation.team.max(-spare))

    @cached_property
    def _separation(self) -> Separation | None:
        return Separation.of(self.equation)

    @cached_property
    def _in_eigenbasis(self) -> Stepping | None:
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
        return Stepping(self._plain, flow) if needed <= max(room, _NEGLIGIBLE_BYTES) else None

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
            products *= _ROSENBROCK_SHARE if self.at_points.stages is not self._plain else 1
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
        """Whether g could make much of a transform's rounding errors, as of the latest look."""
        equation = self.equation
        if equation.g is None or equation.is_fractional or self._options.method is not None:
            return False
        if steps >= self._next_look:
            rtol = self._options.rtol or 0.0
            share = min(_NOISE * equation.eps / max(rtol, equation.eps), _LOUDEST_QUIET)
            u = point.flow.to_points(point.u.value)
            self._is_quiet = has_quiet_region(equation, point.after, u, share)
            self._next_look = steps + _STEPS_BETWEEN_LOOKS
        return self._is_quiet

    def for_step(self, h: float, point: Point, steps: int) -> Stepping:
        """The faster one for a step of this size, unless the present one is nearly as fast."""
        if not self._may_transform:
            return self.at_points
        bias = _WORTH_SWITCHING ** (-1 if point.stepping is self.at_points else 1) if steps else 1
        if not self._is_eigenbasis_faster(h, bias) or self._fears_noise(point, steps):
            return self.at_points
        return self._in_eigenbasis or self.at_points
