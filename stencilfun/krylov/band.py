"""Quadrature restarts in the classical block inner product: one Krylov space for all columns.

The basis grows a vector at a time, and a vector that depends on those before it is dropped (Ruhe,
Math. Comp. 33, 1979). Then A V = V H + W C, and the next cycle starts from the block W.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Engine, Vector, Vectors
from ..core.result import ConvergenceError, Status
from ..core.spectrum import NOT_FINITE
from ..functions.schur import complex_schur
from ..method import Method, Outcome, Problem, Run, Solver, Term, out_of_products
from .block import Blocks
from .cycles import REMEDY
from .paths import fit_path
from .residual import Residual, length
from .rules import Rule
from .stopping import Stagnation
from .truncation import truncation_error

Array = NDArray[Any]


def _orthonormalize(engine: Engine, w: Vector, basis: Vectors) -> Array:
    """w's coordinates in the basis and in the new unit vector, which is absent if w depends."""
    h = engine.inner([*basis, w], w)
    if not np.isfinite(h).all():
        raise ConvergenceError(NOT_FINITE)
    again = engine.update(w, 1, basis, -h[:-1], basis)
    square = engine.update(w, 1, basis, -again, [w])[0].real
    if square <= (8 * engine.eps) ** 2 * h[-1].real or len(basis) == engine.dimension:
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
        self.T = None
        if problem.hermitian:
            self.H = (self.H + self.H.conj().T) / 2
            self.ritz, self.Z = np.linalg.eigh(self.H)
        else:
            self.T, self.Z = complex_schur(self.H)
            self.ritz = self.T.diagonal()
        self.entry, self.exit = self.Z[:width].conj().T, H[k:count, :k] @ self.Z
        self.h, self.scale = length(self.exit), float(np.linalg.norm(H, axis=0).max())

    def solutions(self, nodes: Array, weights: Array) -> Array:
        """For weights[column, vector of the block, node]."""
        X = (self.entry @ weights) + 0j
        if self.T is None:
            return np.asarray(X / (nodes - self.ritz[:, None]))
        for j in reversed(range(self.steps)):
            X[:, j] = (X[:, j] + self.T[j, j + 1 :] @ X[:, j + 1 :]) / (nodes - self.ritz[j])
        return np.asarray(X)

    def transfer(self, nodes: Array, weights: Array) -> Array:
        return np.asarray(self.exit @ self.solutions(nodes, weights))

    def exit_rows(self, z: Array) -> Array:
        return np.zeros(1)


class _BlockResidual(Residual):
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
            weights = cycle.transfer(z, weights)
        return np.asarray(weights)

    def log_size(self, z: Array) -> Array:
        return np.asarray(np.log(np.abs(self(z)).sum(axis=1).max(axis=0)))


class _Output:
    """One term, for all columns. Sizes are relative to each column's norm."""

    def __init__(self, problem: Problem, term: Term, rho: _BlockResidual) -> None:
        self.problem, self.term, self.rho = problem, term, rho
        self.rule: Rule | None = None
        self.noise = 0.0

    def advance(self, cycle: _BandCycle) -> Array:
        """The coefficients of the update, one row for each column."""
        if self.rho.cycles:
            assert self.rule is not None
            Y = self.rule.advance(cycle) @ cycle.Z.T
        else:
            start = np.pad(self.rho.start, ((0, 0), (0, cycle.steps - self.rho.start.shape[1])))
            Y = self.term.apply(cycle.H, start.T).T
        step = 4 * self.problem.engine.eps * cycle.scale
        values = self.term(cycle.ritz)
        peak, change = np.abs(values).max(), np.abs(self.term(cycle.ritz + step) - values).max()
        unit = self.problem.engine.eps * math.sqrt(cycle.steps)
        floor = 0 if self.rho.cycles else unit * peak
        self.noise = math.hypot(self.noise, floor + length(Y) * (unit + change / (peak or 1)))
        if not math.isfinite(self.noise):
            raise ConvergenceError(f"{self.term.f.name} is not finite at a Ritz value")
        return np.asarray(Y.real if self.problem.engine.is_real else Y)

    def errors(self, cycle: _BandCycle, allowed: Array) -> tuple[Array, float, Status]:
        """Each column's truncation error, the rounding error, and the status."""
        if cycle.width == 0:
            return 0 * allowed, self.noise + (self.rule.noise if self.rule else 0), Status.BOUND
        if self.rule is None:
            path = fit_path(self.term, cycle.ritz, self.rho)
            if path is None:
                raise ConvergenceError(f"{self.term.f.name} overflows near the Ritz values")
            self.rule = Rule(self.term, 1.0, path, self.rho)
        rule, noise = self.rule, self.noise + self.rule.noise
        goals = np.maximum(allowed, noise + 1e-300)

        def relative(g: Array) -> Array:
            sizes = (np.abs(g).sum(axis=1) / goals[:, None]).max(axis=0)
            return np.asarray(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf))

        excess, status = float(relative(rule.within_reach(cycle.ritz)).max()), Status.ESTIMATE
        if excess < 1:
            excess, status = truncation_error(
                self.problem, self.term, self.rho, cycle, lambda z: (relative(rule(z)), z),
                1.0, float(goals.min()),
            )  # fmt: skip
        return excess * goals, noise, status


class Classical(Blocks):
    def __init__(
        self, method: Method, problem: Problem, prepare: Callable[[Problem], Solver], m: int
    ) -> None:
        super().__init__(problem, prepare)
        self.method, self.m = method, m

    def together(
        self, columns: Vectors, values: Sequence[Vectors], run: Run
    ) -> list[Outcome] | None:
        engine, forms = self.problem.engine, [term.f.integral for term in self.problem.all_terms]
        if any(form is not None and form.power + 2 > self.m for form in forms):
            return None
        count = min((self.m + 1) * len(columns), engine.dimension + len(columns))
        with engine.scratch(count + 1) as V, np.errstate(all="ignore"):
            try:
                return self._cycles(V, columns, values, run)
            except ConvergenceError:
                if not engine.remaining:
                    raise
                return None  # single columns have more remedies, and say what is wrong

    def _cycles(
        self, V: list[Vector], columns: Vectors, values: Sequence[Vectors], run: Run
    ) -> list[Outcome]:
        problem, engine, width = self.problem, self.problem.engine, 0
        norms = np.array([engine.norm(b) for b in columns])
        start = np.zeros((len(columns),) * 2, float if engine.is_real else complex)
        for row, b, norm in zip(start, columns, norms, strict=True):
            engine.assign(V[width], b, 1 / norm)
            h = _orthonormalize(engine, V[width], V[:width])
            row[: len(h)], width = h, len(h)
        rho, stagnation = _BlockResidual(start[:, :width]), Stagnation(REMEDY, patience=200)
        outputs = [_Output(problem, term, rho) for term in problem.all_terms]
        while engine.remaining >= width:
            steps = min(self.m * width, engine.remaining, engine.dimension)
            cycle = _BandCycle(problem, V, width, steps)
            for k, output in enumerate(outputs):
                for own, y, norm in zip(values, output.advance(cycle), norms, strict=True):
                    engine.update(own[k], 1, V[:steps][: len(y)], norm * y)
            rho.append(cycle)
            sizes = np.array([[engine.norm(value) for value in own] for own in values]).T
            allowed = run.allowed(sizes) / norms
            found = [output.errors(cycle, a) for output, a in zip(outputs, allowed, strict=True)]
            left, noise, statuses = map(np.array, zip(*found, strict=True))
            errors = (left + noise[:, None]) * norms
            run.report(length(errors))
            if (left <= np.maximum(allowed - noise[:, None], noise[:, None] / 4)).all():
                status = Status.worst(*map(Status, statuses))
                return [Outcome(own, status, self.method) for own in errors.T]
            stagnation.record(length(errors))
            V[:], width = V[cycle.steps :] + V[: cycle.steps], cycle.width
        engine.max_matvecs = engine.matvecs  # too few are left for a block step
        raise out_of_products()
