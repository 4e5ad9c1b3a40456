"""An engine over MPI ranks, wrapped round each rank's ordinary engine for its extended block.

Halos are zero except inside a product, so a vector operation is the local one and one reduction.
In a recurrence the halo's outer rim is wrong, and the wrong part moves in by the stencil's reach at
each step: a halo of h layers lasts for h // reach steps.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stencilfun.core import Array, Numbers, Vectors
from stencilfun.core.engine import NO_VECTORS, Engine, WeightedVectors, chunk_for
from stencilfun.core.memory import require_memory

from .halo import Halo


class DistributedEngine(Engine):
    """The engine of a stencil on a `DistributedGrid`.

    Its vectors include the halo. Those that are only read may also come unpacked, without one.
    """

    is_distributed = True

    def __init__(self, local: Engine, halo: Halo, reach: tuple[int, ...]) -> None:
        super().__init__(local.size, local.dtype)
        self.layout = self._halo = halo
        self.communicator = halo.communicator
        self._local, self._reach = local, reach
        partition = halo.partition
        self._largest_size = partition.largest(partition.halo)
        widest = max(reach[number] for number in partition.cut_axes)
        self._depth = partition.halo // widest if widest else chunk_for(self._largest_size)
        """The steps of a recurrence that one halo exchange lasts for."""

    @property
    def dimension(self) -> int:
        return math.prod(axis.length for axis in self._halo.partition.axes)

    @property
    def chunk(self) -> int:
        return self._depth * -(-chunk_for(self._largest_size) // self._depth)

    def require_memory(self, vectors: int) -> None:
        require_memory(vectors, self._largest_size * self.dtype.itemsize, self.communicator.memory)

    def confine(self, inside: NDArray[np.bool_] | None) -> None:
        super().confine(inside)
        self._local.confine(self.inside)

    def _blocks(self, vectors: Vectors) -> list[Array]:
        """Return views of the vectors in the shape of the extended block."""
        return [vector.reshape(self._halo.shape) for vector in vectors]

    def _packed(self, vectors: Vectors) -> list[Array]:
        """Return the vectors with halos, copying only those that have none."""
        return [self._halo.pack(vector) for vector in vectors]

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.work.matvecs += 1
        x, *vectors = self._packed([x, *vectors])
        source, target = self._blocks([x, y])
        try:
            self._halo.fill([source], self._reach)
            self._local.sweep(x, y, alpha, vectors, weights)
        finally:
            self._halo.clear([source], self._reach)
            self._halo.clear([target])
        return self.inner(probes, y) if len(probes) else np.zeros(0)

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        if y.size != self.size:  # A vector without a halo is only ever read.
            return self.inner(probes, y)
        local_sums = self._local.update(
            y, gamma, self._packed(vectors), weights, self._packed(probes)
        )
        return self.communicator.sum(local_sums) if len(probes) else local_sums

    def assign(self, y: Array, x: Array, factor: complex = 1) -> None:
        if x.size == self.size:
            return super().assign(y, x, factor)
        number = float(factor.real) if self.is_real else complex(factor)
        target = y.reshape(self._halo.shape)[self._halo.owned]
        np.multiply(x.reshape(target.shape), number, out=target)
        self._halo.clear(self._blocks([y]))

    def inner(self, vectors: Vectors, y: Array) -> Array:
        return np.asarray(self.communicator.sum(self.local_inner(vectors, y)))

    def local_inner(self, vectors: Vectors, y: Array) -> Array:
        if all(vector.size == y.size != self.size for vector in vectors):
            return type(self._local)(y.size, self.dtype).inner(vectors, y)
        y, *vectors = self._packed([y, *vectors])
        return self._local.inner(vectors, y)

    def largest(self, y: Array) -> float:
        return float(self.communicator.max(super().largest(y)))

    def randomize(self, y: Array, seed: int = 0) -> None:
        # With one seed, the random vector would repeat from block to block and miss eigenvectors.
        super().randomize(y, seed * self.communicator.size + self.communicator.rank)
        self._halo.clear(self._blocks([y]))

    def recur(
        self, x: Array, y: Array, steps: Array,
        sources: WeightedVectors = NO_VECTORS, sinks: WeightedVectors = NO_VECTORS,
        *, replay: bool = False, flush: bool = False,
    ) -> tuple[Array, Array]:  # fmt: skip
        sources = WeightedVectors(self._packed(sources.vectors), sources.weights)
        touched = self._blocks([x, y, *sources.vectors, *sinks.vectors])
        unsent = list(sources.vectors)
        try:
            for first in range(0, len(steps), self._depth):
                rows = slice(first, first + self._depth)
                layers = [reach * len(steps[rows]) for reach in self._reach]
                distinct = {id(vector): vector for vector in (x, y, *unsent)}
                self._halo.fill(self._blocks(list(distinct.values())), layers)
                unsent = []
                batch_sources, batch_sinks = (_of_steps(terms, rows) for terms in (sources, sinks))
                x, y = self._local.recur(
                    x, y, steps[rows], batch_sources, batch_sinks, replay=replay, flush=flush
                )
        finally:
            self._halo.clear(touched)
        self.work.matvecs += len(steps)
        return x, y


def _of_steps(terms: WeightedVectors, rows: slice) -> WeightedVectors:
    """Return the same vectors, with the weights of only these steps."""
    return terms if terms.weights is None else WeightedVectors(terms.vectors, terms.weights[rows])
