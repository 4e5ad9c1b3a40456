"""An engine for a function of A, such as A² or (A - ξ)⁻¹, for a Krylov process to run on."""

from collections.abc import Callable
from typing import Any

from ..core.arrays import Array
from ..core.engine import Engine, Numbers, Vectors


class MappedEngine(Engine):
    """The vectors and the budget of `engine`, with `apply(x, y)` as the product y ← Bx.

    A sweep that also reads y borrows one vector.
    """

    def __init__(self, engine: Engine, apply: Callable[[Array, Array], Any]) -> None:
        super().__init__(engine.size, engine.dtype)
        self._engine, self._apply, self.spare = engine, apply, engine.spare
        self.is_distributed, self.communicator = engine.is_distributed, engine.communicator
        self.noise = engine.noise

    @property
    def dimension(self) -> int:
        return self._engine.dimension

    @property
    def remaining(self) -> int:
        return self._engine.remaining // 2

    def zeros(self) -> Array:
        return self._engine.zeros()

    def largest(self, y: Array) -> float:
        return self._engine.largest(y)

    def randomize(self, y: Array, seed: int = 0) -> None:
        self._engine.randomize(y, seed)

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        if not (len(vectors) and vectors[0] is y):
            self._apply(x, y)
            return self.update(y, 0, [y, *vectors], [alpha, *weights], probes)
        with self.scratch(1) as (product,):
            self._apply(x, product)
            return self.update(y, 0, [*vectors, product], [*weights, alpha], probes)

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        return self._engine.update(y, gamma, vectors, weights, probes)
