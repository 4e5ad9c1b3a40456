"""Quadrature restarts for several vectors at once, in the global and classical inner products.

The global one takes the columns as one long vector. The classical one gives them one Krylov space:
its basis grows a vector at a time, and a vector that depends on those before it is dropped (Ruhe,
Math. Comp. 33, 1979). Then A V = V H + W C, and the next cycle starts from the block W. The
loop-interchange inner product treats each column alone, so it needs nothing here.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.budget import WHOLE_BASIS
from ..control.rounding import ROUNDED_SHARE, truncation_goal
from ..core import TINY, Array, Engine, Numbers, Vectors, length
from ..core.result import ConvergenceError, Status, not_finite
from ..core.wrapped import WrappedEngine
from ..functions.schur import complex_schur, solve_shifted
from ..method import Outcome, Problem, Solver, Term, Tolerance, clear, out_of_matvecs
from .contours import WeightedNodes, fit_contour
from .cycles import PATIENCE, REMEDY
from .projection import Cycle, ResidualFactor
from .remainder import KrylovRounding
from .stopping import Stagnation
from .truncation import breakdown_error, truncation_error

Update = Callable[[WeightedNodes, Cycle], Array]
"""g(H)e₁, by quadrature."""
_BLOCK_STEPS = 20  # in a classical cycle, by default


class _StackedEngine(WrappedEngine):
    """A on each column of a block, with the sum of the columns' inner products."""

    def __init__(self, engine: Engine, width: int) -> None:
        super().__init__(engine)
        self.width = width

    @property
    def dimension(self) -> int:
        return self.base.dimension * self.width

    @property
    def remaining(self) -> int:
        return self.base.remaining // self.width

    @contextlib.contextmanager
    def scratch(self, count: int) -> Iterator[list[Any]]:
        with self.base.scratch(count * self.width) as vectors:
            yield [vectors[i::count] for i in range(count)]

    @contextlib.contextmanager
    def holding(self, vectors: Vectors) -> Iterator[None]:
        with self.base.holding([column for block in vectors for column in block]):
            yield

    def sweep(
        self, x: Any, y: Any, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Any:  # fmt: skip
        return sum(
            self.base.sweep(x[c], y[c], alpha, _column(vectors, c), weights, _column(probes, c))
            for c in range(self.width)
        )

    def update(
        self, y: Any, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Any:
        return sum(
            self.base.update(y[c], gamma, _column(vectors, c), weights, _column(probes, c))
            for c in range(self.width)
        )

    def norm(self, y: Any) -> float:
        return math.hypot(*map(self.base.norm, y))

    def rotate(self, vectors: Vectors, Q: Array) -> None:
        for c in range(self.width):
            self.base.rotate(_column(vectors, c), Q)


def _column(blocks: Vectors, c: int) -> Vectors:
    return [block[c] for block in blocks]


class GlobalBlocks(Solver):
    """Solves columns together, then alone those that are left short of their own tolerance."""

    block_vectors = True

    def __init__(self, problem: Problem, prepare: Callable[[Problem], Solver]) -> None:
        self.problem, self.prepare, self.single = problem, prepare, prepare(problem)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        return self.single.solve(sources, values, tol)

    def together(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome] | None:
        """In the global inner product. None leaves all columns to be solved alone."""
        engine, width = self.problem.engine, len(columns)
        if engine.dimension <= WHOLE_BASIS:
            return None
        solver = self.prepare(replace(self.problem, engine=_StackedEngine(engine, width)))
        norms = [engine.norm(b) for b in columns]
        share = replace(tol, rtol=tol.rtol / (2 * math.sqrt(width)), atol=tol.atol / max(norms))
        with engine.scratch(width) as units:
            for unit, b, norm in zip(units, columns, norms, strict=True):
                engine.assign(unit, b, 1 / norm)
            try:
                outputs: Any = list(zip(*values, strict=True))
                outcome = solver.solve([units], outputs, share)  # type: ignore[list-item]
            finally:
                for own, norm in zip(values, norms, strict=True):
                    for value in own:
                        engine.assign(value, value, norm)
        return [outcome._replace(errors=outcome.errors * norm) for norm in norms]

    def solve_block(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome]:
        outcomes: Sequence[Outcome | None]
        outcomes = self.together(columns, values, tol) or [None for _ in columns]
        finished = []
        for b, own, outcome in zip(columns, values, outcomes, strict=True):
            allowed = tol.allowed(np.array([self.problem.engine.norm(value) for value in own]))
            if outcome is None or not (outcome.errors <= allowed).all():
                clear(own)
                outcome = self.solve([b], own, tol)
            finished.append(outcome)
        return finished


def _orthonormalize(engine: Engine, w: Array, basis: Vectors) -> Array:
    """w's coordinates in the basis and in the new unit vector, which is absent if w depends."""
    h = engine.inner([*basis, w], w)
    if not np.isfinite(h).all():
        raise not_finite()
    again = engine.update(w, 1, basis, -h[:-1], basis)
    square = engine.update(w, 1, basis, -again, [w])[0].real
    if square <= (ROUNDED_SHARE * engine.eps) ** 2 * h[-1].real or len(basis) == engine.dimension:
        return np.asarray(h[:-1] + again)
    engine.assign(w, w, 1 / math.sqrt(square))
    return np.append(h[:-1] + again, math.sqrt(square))


class _BandCycle:
    """Up to `steps` products from the block V[:width]. Attributes are those of a `Projection`."""

    is_lanczos = False

    def __init__(self, problem: Problem, V: Vectors, width: int, steps: int) -> None:
        engine, count, k = problem.engine, width, 0
        H = np.zeros((steps + width, steps), float if engine.is_real else complex)
        while k < min(count, steps):
            engine.sweep(V[k], V[count])
            h = _orthonormalize(engine, V[count], V[:count])
            H[: len(h), k], count, k = h, len(h), k + 1
        self.H, self.steps, self.size, self.width = H[:k, :k], k, max(k // width, 1), count - k
        self.T: Array | None = None
        if problem.hermitian:
            self.H = (self.H + self.H.conj().T) / 2
            self.ritz, self.Z = np.linalg.eigh(self.H)
        else:
            self.T, self.Z = complex_schur(self.H)
            self.ritz = self.T.diagonal()
        self.entry, self.exit = self.Z[:width].conj().T, H[k:count, :k] @ self.Z
        self.h, self.scale = length(self.exit), float(np.linalg.norm(H, axis=0).max())

    def shifted_solves(self, nodes: Array, weights: Array) -> Array:
        """For weights[column, vector of the block, node]."""
        X = (self.entry @ weights) + 0j
        if self.T is None:
            return np.asarray(X / (nodes - self.ritz[:, None]))
        return solve_shifted(self.T, nodes, X)

    def times_rho(self, nodes: Array, weights: Array) -> Array:
        return np.asarray(self.exit @ self.shifted_solves(nodes, weights))

    def exit_rows(self, z: Array) -> Array:
        return np.zeros(1)


class _BlockResidualFactor(ResidualFactor):
    """ρ(z)[column, vector of the latest block], from the columns' coordinates in the first."""

    def __init__(self, start: Array) -> None:
        super().__init__()
        self.start = start
        self.cycles: list[_BandCycle] = []

    def append(self, cycle: _BandCycle) -> None:
        self.cycles.append(cycle)
        self.poles = np.concatenate([self.poles, cycle.ritz])

    def __call__(self, z: Array) -> Array:
        weights = self.start[:, :, None] * np.ones(len(z))
        for cycle in self.cycles:
            weights = cycle.times_rho(z, weights)
        return np.asarray(weights)

    def log_size(self, z: Array) -> Array:
        return np.asarray(np.log(np.abs(self(z)).sum(axis=1).max(axis=0)))


class _BlockRemainder:
    """One term, for all columns. Sizes are relative to each column's norm."""

    def __init__(self, problem: Problem, term: Term, rho: _BlockResidualFactor) -> None:
        self.problem, self.term, self.rho = problem, term, rho
        self.nodes: WeightedNodes | None = None
        self.rounding = KrylovRounding(term, 1.0, problem.engine.eps)

    def advance(self, cycle: _BandCycle, update: Update) -> Array:
        """The coefficients of the update, one row for each column."""
        if self.rho.cycles:
            assert self.nodes is not None
            Y = update(self.nodes, cycle) @ cycle.Z.T
        else:
            start = np.pad(self.rho.start, ((0, 0), (0, cycle.steps - self.rho.start.shape[1])))
            Y = self.term.apply(cycle.H, start.T).T
        values = self.term(cycle.ritz)
        self.rounding.include(cycle, cycle.ritz, values, Y)
        if not (np.isfinite(values).all() and math.isfinite(self.rounding.error)):
            raise ConvergenceError(f"{self.term.f.name} is not finite at a Ritz value")
        return np.asarray(Y.real if self.problem.engine.is_real else Y)

    def errors(self, cycle: _BandCycle, allowed: Array) -> tuple[Array, float, Status]:
        """Each column's truncation error, the rounding error, and the status."""
        if cycle.width == 0:
            noise = self.rounding.error + (self.nodes.noise if self.nodes else 0)
            goal = float(truncation_goal(allowed, np.asarray(noise)).min())
            peak = self.rounding.peak
            error, status = breakdown_error(self.problem, self.term, self.rho, cycle, peak, goal)
            return np.full_like(allowed, error), noise, status
        if self.nodes is None:
            contour = fit_contour(self.term, cycle.ritz, self.rho)
            if contour is None:
                raise ConvergenceError(f"{self.term.f.name} overflows near the Ritz values")
            self.nodes = WeightedNodes(self.term, 1.0, contour, self.rho)
        nodes, noise = self.nodes, self.rounding.error + self.nodes.noise
        goals = np.maximum(allowed, noise + TINY)

        def relative(g: Array) -> Array:
            sizes = (np.abs(g).sum(axis=1) / goals[:, None]).max(axis=0)
            return np.asarray(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf))

        excess, status = float(relative(nodes.within_reach(cycle.ritz)).max()), Status.ESTIMATE
        if excess < 1:
            excess, status = truncation_error(
                self.problem, self.term, self.rho, cycle, lambda z: (relative(nodes(z)), z),
                1.0, float(goals.min()),
            )  # fmt: skip
        return excess * goals, noise, status


class ClassicalBlocks(GlobalBlocks):
    def __init__(
        self, problem: Problem, prepare: Callable[[Problem], Solver],
        m: int | None, update: Update,
    ) -> None:  # fmt: skip
        super().__init__(problem, prepare)
        self.m, self.update = m or _BLOCK_STEPS, update

    def together(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome] | None:
        engine, forms = self.problem.engine, [term.f.integral for term in self.problem.all_terms]
        if any(form is not None and form.power + 2 > self.m for form in forms):
            return None
        count = min((self.m + 1) * len(columns), engine.dimension + len(columns))
        with engine.scratch(count + 1) as V, np.errstate(all="ignore"):
            try:
                return self._cycles(V, columns, values, tol)
            except ConvergenceError:
                if not engine.remaining:
                    raise
                return None  # single columns have more remedies, and say what is wrong

    def _cycles(
        self, V: list[Array], columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome]:
        problem, engine, width = self.problem, self.problem.engine, 0
        norms = np.array([engine.norm(b) for b in columns])
        start = np.zeros((len(columns),) * 2, float if engine.is_real else complex)
        for row, b, norm in zip(start, columns, norms, strict=True):
            engine.assign(V[width], b, 1 / norm)
            h = _orthonormalize(engine, V[width], V[:width])
            row[: len(h)], width = h, len(h)
        rho, stagnation = _BlockResidualFactor(start[:, :width]), Stagnation(REMEDY, PATIENCE)
        outputs = [_BlockRemainder(problem, term, rho) for term in problem.all_terms]
        while engine.remaining >= width:
            steps = min(self.m * width, engine.remaining, engine.dimension)
            cycle = _BandCycle(problem, V, width, steps)
            for k, output in enumerate(outputs):
                for own, y, norm in zip(
                    values, output.advance(cycle, self.update), norms, strict=True
                ):
                    engine.update(own[k], 1, V[:steps][: len(y)], norm * y)
            rho.append(cycle)
            sizes = np.array([[engine.norm(value) for value in own] for own in values]).T
            allowed = tol.allowed(sizes) / norms
            found = [output.errors(cycle, a) for output, a in zip(outputs, allowed, strict=True)]
            left, noise, statuses = map(np.array, zip(*found, strict=True))
            errors = (left + noise[:, None]) * norms
            tol.report(length(errors))
            if (left <= truncation_goal(allowed, noise[:, None])).all():
                status = Status.worst(*map(Status, statuses))
                return [Outcome(own, status) for own in errors.T]
            stagnation.record(length(errors))
            V[:], width = V[cycle.steps :] + V[: cycle.steps], cycle.width
        raise out_of_matvecs()  # Too few are left for a block step.
