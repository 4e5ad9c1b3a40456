"""One pass through time: build a basis, go as far as its residual allows, and start again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Vector, Vectors
from ..method import MOST_PRODUCTS, out_of_products, overflow
from .evolution import Evolution
from .factorization import Factorization
from .forecast import Projection
from .ledger import Ledger
from .pacing import Choice, Pace, abscissa, next_basis_size
from .stopping import Schedule

Array = NDArray[Any]


class Forcing(NamedTuple):
    """A source b that enters as weight·s^order φ_order(sB)b."""

    order: int
    weight: complex
    b: Vector
    norm: float


@dataclass
class March:
    """Solves an `Evolution` into `values`; the last stop's vector carries the state.

    `work` holds a vector for each derivative of u between the 0th and the highest order.
    """

    evolution: Evolution
    basis: Factorization
    work: Vectors
    pace: Pace
    report: Callable[[float], None]

    def run(self, sources: Vectors, values: Vectors) -> Ledger:
        engine, evolution = self.basis.engine, self.evolution
        stops, u = list(evolution.stops), values[evolution.stops[-1].output]
        terms = zip(evolution.orders, evolution.weights, sources, strict=True)
        forcings = [Forcing(k, weight, b, engine.norm(b)) for k, weight, b in terms]
        forcings = [forcing for forcing in forcings if forcing.weight and forcing.norm]
        initial = [forcing for forcing in forcings if forcing.order == 0]
        engine.update(
            u, 0, [f.b for f in initial] or [sources[0]], [f.weight for f in initial] or [0]
        )
        ledger = Ledger([stop.time for stop in stops], engine.eps)
        now, stride, m = 0.0, math.inf, len(self.basis.V) - 1
        while stops:
            W, lengths, beta = self._derivatives(u, forcings, now)
            projection, choice = self._project(W, lengths, beta, 1 - now, stride, m)
            stride = float(choice.step.times[-1])
            end = 1.0 if choice.excess <= 1 else min(now + stride, 1.0)
            ledger.record(now, end, choice.step, self.pace.size)
            self.pace.spent += choice.cost
            while stops and stops[0].time <= end:
                time, index, scale = stops.pop(0)
                doubt = self._evaluate(projection, W, time - now, values[index], scale)
                ledger.add_output_rounding(time, doubt)
            if stops:
                self._require_hope(projection, now, end, choice.step.norms[-1])
                # The time that has passed must be exactly the difference of the rounded ends.
                ledger.add_rounding(end, self._evaluate(projection, W, end - now, u, 1))
                m = self._next_size(projection, choice, 1 - now, ledger.steps, m)
            now = end
        return ledger

    def _derivatives(
        self, u: Vector, forcings: list[Forcing], now: float
    ) -> tuple[list[tuple[Vector, float]], Array, float]:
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
                raise out_of_products()
            w, unit = following, size
        norm = engine.norm(w)
        if not norm < np.finfo(engine.dtype).max:
            raise overflow()
        if norm < np.finfo(engine.dtype).tiny:
            w.fill(0)
        return W, np.array(lengths), unit * self.basis.start(w)

    def _project(
        self, W: list[tuple[Vector, float]], lengths: Array, beta: float,
        rest: float, stride: float, m: int,
    ) -> tuple[Projection, Choice]:  # fmt: skip
        """Grow the basis until it reaches the end of time or has m vectors."""
        basis, engine, T = self.basis, self.basis.engine, self.evolution.T
        gram, schedule = self._overlaps(W, W), Schedule()
        size = m if rest > 1.1 * stride else min(m, max(3, int(0.6 * m * rest / stride)))
        while True:
            known = basis.size
            basis.extend(size, lambda: self.report(math.inf))
            if basis.size == 0 and not basis.exhausted:
                raise out_of_products()
            new = [(basis.V[j], basis.scales[j]) for j in range(known, max(basis.size, 1))]
            gram = np.hstack([gram, self._overlaps(W, new)])
            H = T * basis.H if basis.size else np.zeros((1, 1))
            self.pace.observe(H, abs(T) * basis.coupling)
            projection = Projection(H, abs(T) * basis.coupling, beta, lengths, gram)
            full = basis.exhausted or basis.size >= m
            choice = self.pace.choose(projection, rest, settle=full)
            if full or choice.excess <= 1:
                self.pace.observe_growth(abscissa(H))
                return projection, choice
            if engine.remaining == 0:
                raise out_of_products()
            size = min(m, schedule.after(basis.size, choice.excess))

    def _overlaps(self, W: list[tuple[Vector, float]], others: list[tuple[Vector, float]]) -> Array:
        """Inner products of the unit vectors along two lists of vectors with their norms."""
        vectors, norms = [v for v, _ in others], np.array([norm or 1 for _, norm in others])
        rows = [self.basis.engine.inner(vectors, w).conj() / norms / (norm or 1) for w, norm in W]
        return np.reshape(rows, (len(W), len(others)))

    def _evaluate(
        self, projection: Projection, W: list[tuple[Vector, float]],
        time: float, target: Vector, scale: complex,
    ) -> float:  # fmt: skip
        """target ← scale·u(time), which may be the state itself. Returns u's error from f(H)."""
        y, engine = projection.coordinates(time), self.basis.engine
        if not np.abs(y).max() < np.finfo(engine.dtype).max:
            raise overflow()
        if W:
            taylor = scale * projection.taylor(np.array([time]))[:, 0]
            engine.update(target, 0, [w for w, _ in W], taylor / [norm or 1 for _, norm in W])
        with np.errstate(over="ignore", invalid="ignore"):
            self.basis.combine(target, scale * y, 1 if W else 0)
        return 0.0 if self.basis.short else projection.doubt(time, y)

    def _require_hope(self, projection: Projection, now: float, end: float, norm: float) -> None:
        H, remaining = projection.H, self.basis.engine.remaining
        needed = len(H) * (1 - end) / (end - now) if end > now else math.inf
        # Steps lengthen as a solution settles, but one that keeps its norm never does.
        undamped = np.abs(H + H.conj().T).max() <= 1e-4 * np.abs(H).max()
        if needed > max(remaining, MOST_PRODUCTS) * (2 if undamped else 1e4):
            raise overflow() if norm > 1e280 else out_of_products(needed)

    def _next_size(
        self, projection: Projection, choice: Choice, rest: float, steps: int, m: int
    ) -> int:
        basis = self.basis
        reviewed = steps <= 4 or steps & (steps - 1) == 0
        if self.pace.pointwise or basis.short or basis.window or basis.size < 12 or not reviewed:
            return m
        smaller = self.pace.choose(projection.leading(3 * basis.size // 4), rest, settle=True)
        return next_basis_size(basis, choice.step.times[-1], smaller.step.times[-1])
