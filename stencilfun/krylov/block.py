"""Quadrature restarts for several vectors at once, in the classical and global inner products.

The loop-interchange inner product treats each column alone, so it needs nothing here.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine import Engine, Numbers, Vectors
from ..method import Outcome, Problem, Run, Solver, clear
from .arnoldi import SMALL

Array = NDArray[Any]


class _StackedEngine(Engine):
    """A on each column of a block, with the sum of the columns' inner products."""

    def __init__(self, engine: Engine, width: int) -> None:
        super().__init__(engine.size * width, engine.dtype)
        self._engine, self.width, self.communicator = engine, width, engine.communicator
        self.noise = engine.noise

    @property
    def dimension(self) -> int:
        return self._engine.dimension * self.width

    @property
    def remaining(self) -> int:
        return self._engine.remaining // self.width

    @contextlib.contextmanager
    def scratch(self, count: int) -> Iterator[list[Any]]:
        with self._engine.scratch(count * self.width) as vectors:
            yield [vectors[i::count] for i in range(count)]

    def sweep(
        self, x: Any, y: Any, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Any:  # fmt: skip
        return sum(
            self._engine.sweep(x[c], y[c], alpha, _column(vectors, c), weights, _column(probes, c))
            for c in range(self.width)
        )

    def update(
        self, y: Any, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Any:
        return sum(
            self._engine.update(y[c], gamma, _column(vectors, c), weights, _column(probes, c))
            for c in range(self.width)
        )

    def norm(self, y: Any) -> float:
        return math.hypot(*map(self._engine.norm, y))

    def rotate(self, vectors: Vectors, Q: Array) -> None:
        for c in range(self.width):
            self._engine.rotate(_column(vectors, c), Q)


def _column(blocks: Vectors, c: int) -> Vectors:
    return [block[c] for block in blocks]


class Blocks(Solver):
    """Solves columns together, then alone those that are left short of their own tolerance."""

    block_vectors = True

    def __init__(self, problem: Problem, prepare: Callable[[Problem], Solver]) -> None:
        self.problem, self.prepare, self.single = problem, prepare, prepare(problem)

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        return self.single.solve(sources, values, run)

    def together(
        self, columns: Vectors, values: Sequence[Vectors], run: Run
    ) -> list[Outcome] | None:
        """In the global inner product. None leaves all columns to be solved alone."""
        engine, width = self.problem.engine, len(columns)
        if engine.dimension <= SMALL:
            return None
        solver = self.prepare(replace(self.problem, engine=_StackedEngine(engine, width)))
        norms = [engine.norm(b) for b in columns]
        share = replace(run, rtol=run.rtol / (2 * math.sqrt(width)), atol=run.atol / max(norms))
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

    def solve_block(self, columns: Vectors, values: Sequence[Vectors], run: Run) -> list[Outcome]:
        outcomes: Sequence[Outcome | None]
        outcomes = self.together(columns, values, run) or [None for _ in columns]
        finished = []
        for b, own, outcome in zip(columns, values, outcomes, strict=True):
            allowed = run.allowed(np.array([self.problem.engine.norm(value) for value in own]))
            if outcome is None or not (outcome.errors <= allowed).all():
                clear(own)
                outcome = self.solve([b], own, run)
            finished.append(outcome)
        return finished
