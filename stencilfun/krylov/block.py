"""Quadrature restarts for several vectors at once, in the global and classical inner products.

The global method stacks the columns of b, and runs the ordinary method on I ⊗ A. The classical
method gives the columns one Krylov space: its basis grows a vector at a time, and a vector that
depends on those before it is dropped (Ruhe, Math. Comp. 33, 1979). Then A V = V H + W C, and the
next cycle starts from the block W. The loop-interchange inner product treats each column alone, so
it needs nothing here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.budget import FULL_BASIS_ORDER
from ..control.rounding import truncation_goal
from ..core import TINY, Array, Engine, Vectors, length
from ..core.result import ConvergenceError, Status, not_finite
from ..core.stacked import StackedEngine
from ..core.zero_thresholds import ROUNDED_SHARE
from ..functions.schur import complex_schur, solve_shifted
from ..method import Outcome, Problem, Solver, Term, Tolerance, clear, out_of_products
from .contours import WeightedNodes, fit_contour
from .cycles import IDLE_CYCLES_ALLOWED, REMEDY
from .projection import Cycle, ResidualFactor
from .remainder import KrylovRounding
from .stopping import Stagnation
from .truncation import breakdown_error, truncation_error

Update = Callable[[WeightedNodes, Cycle], Array]
"""A function that returns g(H)e₁ by quadrature, where g is the error function of a restart."""
_BLOCK_STEPS = 20  # A classical cycle takes so many products for each column, unless m is given.


class GlobalBlocks(Solver):
    """Solves for all columns together, and then alone for any that misses its own tolerance."""

    prefers_blocks = True

    def __init__(self, problem: Problem, prepare: Callable[[Problem], Solver]) -> None:
        self.problem, self.prepare, self.single = problem, prepare, prepare(problem)

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        return self.single.solve(sources, values, tol)

    def solve_together(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome] | None:
        """Fill `values[column][output]` by one solve on the stack of normalised columns.

        Return an outcome for each column, or None if they are better solved one by one.
        """
        engine, width = self.problem.engine, len(columns)
        if engine.dimension <= FULL_BASIS_ORDER:
            return None
        solver = self.prepare(replace(self.problem, engine=StackedEngine(engine, width)))
        norms = [engine.norm(b) for b in columns]
        # The stack has the norm √width, and all of its error may fall on one column.
        stack_tol = replace(tol, rtol=tol.rtol / (2 * math.sqrt(width)), atol=tol.atol / max(norms))
        with engine.scratch(width) as units:
            for unit, b, norm in zip(units, columns, norms, strict=True):
                engine.assign(unit, b, 1 / norm)
            try:
                outputs: Any = list(zip(*values, strict=True))
                outcome = solver.solve([units], outputs, stack_tol)  # type: ignore[list-item]
            finally:
                for column_values, norm in zip(values, norms, strict=True):
                    for value in column_values:
                        engine.assign(value, value, norm)
        return [outcome._replace(errors=outcome.errors * norm) for norm in norms]

    def solve_block(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome]:
        outcomes: Sequence[Outcome | None]
        outcomes = self.solve_together(columns, values, tol) or [None for _ in columns]
        finished = []
        for b, column_values, outcome in zip(columns, values, outcomes, strict=True):
            allowed = tol.allowed(np.array([*map(self.problem.engine.norm, column_values)]))
            if outcome is None or not (outcome.errors <= allowed).all():
                clear(column_values)
                outcome = self.solve([b], column_values, tol)
            finished.append(outcome)
        return finished


def _orthonormalize(engine: Engine, w: Array, basis: Vectors) -> Array:
    """Orthonormalise w against the basis in place, by classical Gram–Schmidt applied twice.

    Return the coordinates of the given w in the basis and in the new unit vector. The last one is
    left out if w depends on the basis, to within rounding.
    """
    h = engine.inner([*basis, w], w)
    if not np.isfinite(h).all():
        raise not_finite()
    correction = engine.update(w, 1, basis, -h[:-1], basis)
    square = engine.update(w, 1, basis, -correction, [w])[0].real
    if square <= (ROUNDED_SHARE * engine.eps) ** 2 * h[-1].real or len(basis) == engine.dimension:
        return np.asarray(h[:-1] + correction)
    engine.assign(w, w, 1 / math.sqrt(square))
    return np.append(h[:-1] + correction, math.sqrt(square))


class _BandCycle:
    """One cycle of the band Arnoldi process: up to `steps` products, from the block V[:width].

    The attributes are those of a `Projection`, with H = Z T Z*. `entry` maps the starting block to
    Schur coordinates, and `exit` is C·Z. `width` becomes that of the next block, W.
    """

    is_lanczos = False

    def __init__(self, problem: Problem, V: Vectors, width: int, steps: int) -> None:
        engine = problem.engine
        count = width  # the basis vectors so far
        k = 0  # the products so far
        H = np.zeros((steps + width, steps), float if engine.is_real else complex)
        while k < min(count, steps):
            engine.sweep(V[k], V[count])
            h = _orthonormalize(engine, V[count], V[:count])
            count = len(h)
            H[:count, k] = h
            k += 1
        self.H = H[:k, :k]
        self.steps = k
        self.size = max(k // width, 1)  # the number of block steps
        self.width = count - k
        self.T: Array | None = None
        if problem.hermitian:
            self.H = (self.H + self.H.conj().T) / 2
            self.ritz, self.Z = np.linalg.eigh(self.H)
        else:
            self.T, self.Z = complex_schur(self.H)
            self.ritz = self.T.diagonal()
        self.entry = self.Z[:width].conj().T
        self.exit = H[k:count, :k] @ self.Z
        self.h = length(self.exit)
        self.scale = float(np.linalg.norm(H, axis=0).max())

    def shifted_solves(self, nodes: Array, weights: Array) -> Array:
        """Return (σ - T)⁻¹·entry·w at each node σ. w is weights[column, block vector, node]."""
        X = (self.entry @ weights) + 0j
        if self.T is None:
            return np.asarray(X / (nodes - self.ritz[:, None]))
        return solve_shifted(self.T, nodes, X)

    def times_rho(self, nodes: Array, weights: Array) -> Array:
        """Return the weights, multiplied at each node σ by this cycle's exit·(σ - T)⁻¹·entry."""
        return np.asarray(self.exit @ self.shifted_solves(nodes, weights))

    def exit_rows(self, z: Array) -> Array:
        return np.zeros(1)


class _BlockResidualFactor(ResidualFactor):
    """The matrix ρ(z) that gives each column's residual at the shift z in the latest block.

    Its axes are (column, vector of the latest block, z). `start` holds the coordinates of the
    normalised columns in the first block.
    """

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
    """What is left to add to one output, for all columns. Sizes are relative to a column's norm."""

    def __init__(self, problem: Problem, term: Term, rho: _BlockResidualFactor) -> None:
        self.problem, self.term, self.rho = problem, term, rho
        self.nodes: WeightedNodes | None = None
        self.rounding = KrylovRounding(term, 1.0, problem.engine.eps)

    def advance(self, cycle: _BandCycle, update: Update) -> Array:
        """Return the coordinates of this cycle's update in its basis, one row for each column."""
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
        """Return each column's truncation error, the rounding error, and the status."""
        if cycle.width == 0:  # The space is invariant.
            rounding = self.rounding.error + (self.nodes.error if self.nodes else 0)
            goal = float(truncation_goal(allowed, np.asarray(rounding)).min())
            peak = self.rounding.peak
            error, status = breakdown_error(self.problem, self.term, self.rho, cycle, peak, goal)
            return np.full_like(allowed, error), rounding, status
        if self.nodes is None:
            contour = fit_contour(self.term, cycle.ritz, self.rho)
            if contour is None:
                raise ConvergenceError(f"{self.term.f.name} overflows near the Ritz values")
            self.nodes = WeightedNodes(self.term, 1.0, contour, self.rho)
        nodes = self.nodes
        rounding = self.rounding.error + nodes.error
        goals = np.maximum(allowed, rounding + TINY)

        def relative(g: Array) -> Array:
            """Return the size of g at each point, over the goal, for the worst column."""
            sizes = (np.abs(g).sum(axis=1) / goals[:, None]).max(axis=0)
            return np.asarray(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf))

        # The full estimate is made only once the values near the Ritz values meet the goals.
        excess = float(relative(nodes.within_reach(cycle.ritz)).max())
        status = Status.ESTIMATE
        if excess < 1:
            excess, status = truncation_error(
                self.problem, self.term, self.rho, cycle, lambda z: (relative(nodes(z)), z),
                1.0, float(goals.min()),
            )  # fmt: skip
        return excess * goals, rounding, status


class ClassicalBlocks(GlobalBlocks):
    """Solves for the columns in one block Krylov space, restarted after m block steps."""

    def __init__(
        self, problem: Problem, prepare: Callable[[Problem], Solver],
        m: int | None, update: Update,
    ) -> None:  # fmt: skip
        super().__init__(problem, prepare)
        self.m = m or _BLOCK_STEPS
        self.update = update

    def solve_together(
        self, columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome] | None:
        engine = self.problem.engine
        forms = [term.f.integral for term in self.problem.all_terms]
        if any(form is not None and form.power + 2 > self.m for form in forms):
            return None
        count = min((self.m + 1) * len(columns), engine.dimension + len(columns))
        with engine.scratch(count + 1) as V, np.errstate(all="ignore"):
            try:
                return self._cycles(V, columns, values, tol)
            except ConvergenceError:
                if not engine.remaining:
                    raise
                return None  # A solve for one column has more remedies, and clearer errors.

    def _cycles(
        self, V: list[Array], columns: Vectors, values: Sequence[Vectors], tol: Tolerance
    ) -> list[Outcome]:
        """Add the updates of cycle after cycle to `values`, until every column has converged."""
        problem, engine = self.problem, self.problem.engine
        width = 0
        norms = np.array([engine.norm(b) for b in columns])
        start = np.zeros((len(columns),) * 2, float if engine.is_real else complex)
        for row, b, norm in zip(start, columns, norms, strict=True):
            engine.assign(V[width], b, 1 / norm)
            h = _orthonormalize(engine, V[width], V[:width])
            width = len(h)
            row[:width] = h
        rho = _BlockResidualFactor(start[:, :width])
        stagnation = Stagnation(REMEDY, IDLE_CYCLES_ALLOWED)
        outputs = [_BlockRemainder(problem, term, rho) for term in problem.all_terms]
        while engine.remaining >= width:
            steps = min(self.m * width, engine.remaining, engine.dimension)
            cycle = _BandCycle(problem, V, width, steps)
            for k, output in enumerate(outputs):
                updates = output.advance(cycle, self.update)
                for column_values, y, norm in zip(values, updates, norms, strict=True):
                    engine.update(column_values[k], 1, V[:steps][: len(y)], norm * y)
            rho.append(cycle)
            sizes = np.array([[*map(engine.norm, column_values)] for column_values in values]).T
            allowed = tol.allowed(sizes) / norms
            estimates = [out.errors(cycle, a) for out, a in zip(outputs, allowed, strict=True)]
            truncation, rounding, statuses = map(np.array, zip(*estimates, strict=True))
            errors = (truncation + rounding[:, None]) * norms
            tol.report(length(errors))
            if (truncation <= truncation_goal(allowed, rounding[:, None])).all():
                status = Status.worst(*map(Status, statuses))
                return [Outcome(column_errors, status) for column_errors in errors.T]
            stagnation.record(length(errors))
            V[:] = V[cycle.steps :] + V[: cycle.steps]  # The block W moves to the front.
            width = cycle.width
        raise out_of_products()  # Too few are left for a block step.
