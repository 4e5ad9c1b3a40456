"""Engines that apply a derived operator, such as A², to the vectors of another engine."""

import contextlib
from collections.abc import Callable, Iterator

from .engine import Engine
from .native.operands import Operand, Squared
from .types import Array, Numbers, Vectors


class WrappedEngine(Engine):
    """The base class of engines that share the inner product and workspace of `base`.

    A subclass defines `sweep`, and so the operator that is applied.
    """

    def __init__(self, base: Engine) -> None:
        super().__init__(base.size, base.dtype)
        self.base = base
        self.work = base.work
        self.noise = base.noise
        self.layout = base.layout
        self.workspace, self.temporaries = base.workspace, base.temporaries
        self.weights, self.norm_range = base.weights, base.norm_range
        self.communicator, self.is_distributed = base.communicator, base.is_distributed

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
    """The engine of A², where `base` is that of A and counts two products for each of ours."""

    between: Array
    """A work vector that receives Ax on the way to A²x. The caller must set it."""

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
    """The engine of a map B that is given as a Python function: `apply(x, y)` sets y ← Bx.

    `apply` overwrites y, so y must not be among the `vectors` of a sweep. In Arnoldi's process, for
    which this engine is meant, it never is.
    """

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
