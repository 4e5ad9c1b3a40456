"""Engines for operators made from another engine's: A², or any map that Python can apply."""

import contextlib
from collections.abc import Callable, Iterator

from .engine import Engine
from .native.operands import Operand, Squared
from .types import Array, Numbers, Vectors


class WrappedEngine(Engine):
    """Another operator on the vectors of `base`, with its inner product and its workspace."""

    def __init__(self, base: Engine) -> None:
        super().__init__(base.size, base.dtype)
        self.base, self.work, self.spare, self.noise = base, base.work, base.spare, base.noise
        self.layout, self.norm_range = base.layout, base.norm_range
        self.temporaries, self.is_distributed = base.temporaries, base.is_distributed
        self.communicator, self.weights = base.communicator, base.weights

    @property
    def dimension(self) -> int:
        return self.base.dimension

    @property
    def chunk(self) -> int:
        return self.base.chunk

    def require_memory(self, vectors: int) -> None:
        self.base.require_memory(vectors)

    @contextlib.contextmanager
    def holding(self, vectors: Vectors) -> Iterator[None]:
        with self.base.holding(vectors):
            yield

    def largest(self, y: Array) -> float:
        return self.base.largest(y)

    def randomize(self, y: Array, seed: int = 0) -> None:
        self.base.randomize(y, seed)

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        return self.base.update(y, gamma, vectors, weights, probes)


class SquaredEngine(WrappedEngine):
    """A², through the vector `between`. Its products are counted by `base`."""

    between: Array

    @property
    def remaining(self) -> int:
        return self.base.remaining // 2

    def count(self, sweeps: int) -> None:
        self.base.count(2 * sweeps)

    def operand(self) -> Operand | None:
        B = self.base.operand()
        return B and Squared(B.compiled, B, int(self.addresses([self.between])[0]))

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.base.sweep(x, self.between)
        return self.base.sweep(self.between, y, alpha, vectors, weights, probes)


class MappedEngine(WrappedEngine):
    """`apply(x, y)` as the product y ← Bx, for Arnoldi's process, whose sweeps never read y."""

    def __init__(self, base: Engine, apply: Callable[[Array, Array], None]) -> None:
        super().__init__(base)
        self._apply = apply

    @property
    def remaining(self) -> int:
        return self.base.remaining // 2

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self._apply(x, y)
        return self.update(y, 0, [y, *vectors], [alpha, *weights], probes)
