"""One step of any scheme, with its error estimate and the solution inside it."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from ..core import Array
from .flow import Flow, Interpolant, evolve
from .jacobian import Linearization, linearize, time_derivative
from .schemes import PhiSum, StageOrder

_BLOW_UP, _BAD_G = "the solution blew up", "g gave NaN or infinity"


class Point:
    """The state at a time, with what all attempts to step on from it share."""

    def __init__(self, flow: Flow, jacobian: object, t: float, u: Array) -> None:
        self.flow, self.equation, self.jacobian, self.t, self.u = (
            flow,
            flow.equation,
            jacobian,
            t,
            u,
        )
        self.norm = self.equation.checked_norm(u, _BLOW_UP)

    @cached_property
    def g(self) -> Array:
        return self.equation.forcing(self.t, self.u)

    @cached_property
    def g_norm(self) -> float:
        return self.equation.checked_norm(self.g, _BAD_G)

    @cached_property
    def slope(self) -> Array:
        slope = self.equation.product(self.u)
        slope += self.g
        self.equation.checked_norm(slope, _BLOW_UP)
        return slope

    @cached_property
    def linearization(self) -> Linearization:
        return linearize(self.jacobian, self.flow, self.t, self.u, self.g)


class _Prediction(NamedTuple):
    """The solution at each node if g were constant, or linear for a Rosenbrock scheme."""

    states: list[Array]
    error: float
    size: float
    origin: Array | None
    sources: dict[int, Array]


class Step:
    """From `start` by h to the time `t`, which is start.t + h but for rounding.

    The matrix functions aim at an error of max(atol, rtol·‖u‖) each. `error` is what they reached.
    """

    size: float
    """The norm of u to which relative tolerances refer."""

    def __init__(
        self, stages: StageOrder, start: Point, h: float, t: float, rtol: float, atol: float
    ) -> None:
        self.stages, self.start, self.h, self.t = stages, start, h, t
        self.equation, self.rtol, self.atol = start.equation, rtol, atol
        self.largest_g = start.g_norm
        self.linearization = start.linearization if stages.scheme.rosenbrock else None
        self.flow = self.linearization.flow if self.linearization else start.flow
        self.drift = self.linearization and time_derivative(
            self.equation, start.t, start.u, start.g, h
        )
        self.differences: dict[int, Array] = {}
        states, self.error, self.size, self._origin, self._sources = self._predict()
        latest = dict(zip(stages.nodes, states, strict=True))
        self._correction = self._correct(latest)
        # A copy, lest the state keep all the outputs of a shared recurrence alive.
        self.end = Point(start.flow, start.jacobian, t, latest[1].copy())
        # A solution that happens to pass through zero is not asked for more digits there.
        self.size = max(self.size, self.end.norm)

    def _predict(self) -> _Prediction:
        start, equation, tried = self.start, self.equation, []
        if not equation.is_fractional:
            # One recurrence, but it loses digits if u decays fast or is very rough.
            first = self._prediction(start.u, {1: start.slope}, self.rtol * start.norm)
            if first.error <= max(self.atol, 4 * self.rtol * first.size):
                return first
            tried.append(first)
        g = start.g - self.linearization.derivative(start.u) if self.linearization else start.g
        sources = {0: start.u, 1: g} if equation.norm(g) else {0: start.u}
        return min([*tried, self._prediction(None, sources, 0.0)], key=lambda own: own.error)

    def _prediction(
        self, origin: Array | None, sources: dict[int, Array], atol: float
    ) -> _Prediction:
        if self.drift is not None:
            sources = {**sources, 2: self.drift}
        nodes, atol = self.stages.nodes, max(atol, self.atol)
        states, error = self._evolve(nodes, origin, sources, atol)
        norm = self.equation.checked_norm(states[-1], _BLOW_UP)
        if origin is None and self.equation.norm(states[0]) > 2 * norm:
            # The error is that of all nodes together, and would hide the end's.
            states[-1:], error = self._evolve(nodes[-1:], origin, sources, atol)
        return _Prediction(states, error, min(self.start.norm, norm) or norm, origin, sources)

    def _evolve(
        self,
        fractions: Iterable[float],
        origin: Array | None,
        sources: dict[int, Array],
        atol: float,
    ) -> tuple[list[Array], float]:
        return evolve(self.flow, self.h, fractions, origin, sources, self.rtol, atol, keep=True)

    def _correct(self, latest: dict[float, Array]) -> Array | None:
        """Run through the stages, and return the last addition to one."""
        additions: dict[int, list[Array]] = {move.stage: [] for move in self.stages.moves}
        for move in self.stages.moves:
            for product in move.products:
                states, error = self._apply(product, self.rtol, self._tolerance)
                self.error += error if move.node == 1 else 0  # the others act only through g
                for (stage, _, _), state in zip(product.targets, states, strict=True):
                    additions[stage].append(state)
            addition = None
            for addition in additions.pop(move.stage):
                latest[move.node] += addition
            if additions:
                self.differences[move.stage] = self._difference(move.node, latest[move.node])
        return addition

    @property
    def _tolerance(self) -> float:
        return max(self.atol, self.rtol * self.size)

    def _difference(self, node: float, U: Array) -> Array:
        start = self.start
        D = self.equation.forcing(self.t if node == 1 else start.t + node * self.h, U)
        D -= start.g
        if self.linearization:
            D -= self.linearization.derivative(U - start.u)
        if self.drift is not None:
            D -= node * self.drift
        self.largest_g = max(self.largest_g, self.equation.checked_norm(D, _BAD_G))
        return D

    def _mix(self, mix: Iterable[tuple[int, float]]) -> Array:
        (j, weight), *others = mix
        total = self.differences[j] if weight == 1 and not others else weight * self.differences[j]
        for j, weight in others:
            total += self.differences[j] if weight == 1 else weight * self.differences[j]
        return total

    def _apply(self, product: PhiSum, rtol: float, atol: float) -> tuple[list[Array], float]:
        h = self.h
        rows = tuple((c * h, tuple(h * w for w in weights)) for _, c, weights in product.targets)
        return self.flow.sums(product.orders, rows, [*map(self._mix, product.mixes)], rtol, atol)

    def estimate(self, tolerance: float) -> float:
        """The error of the scheme in this step, to a digit or to a small part of `tolerance`."""
        stages = self.stages
        if stages.scheme.embedded is None:
            return self._size_of(stages.distance, tolerance)
        if stages.embedded is None:
            assert self._correction is not None
            error = self.equation.norm(self._correction)
        else:
            error = self._size_of(stages.embedded, tolerance)
        # The probe's distance is of higher order, and is mostly too small to be worth its products.
        undamped = abs(self.h) * self.equation.norm(self._mix(stages.distance.mixes[0]))
        if undamped > max(error, tolerance):
            error = max(error, self._size_of(stages.distance, tolerance))
        return error

    def _size_of(self, product: PhiSum, tolerance: float) -> float:
        (state,), error = self._apply(product, 0.25, 0.02 * tolerance)
        return max(self.equation.norm(state), error)

    def interpolant(self) -> Interpolant:
        sources = dict(self._sources)
        for (k, _), weights in self.stages.answer.items():
            sources[k] = self._mix(weights.items())
        ends = {self.start.t: self.start.u, self.t: self.end.u}
        return Interpolant(
            self.flow, self.h, ends, self._origin, sources, self.rtol, self._tolerance
        )
