"""Engines: an operator bound to a number type, with the vector operations that methods need.

Methods touch vectors only through an engine. That is what lets one method serve compiled kernels,
Python callables, weighted inner products and MPI.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .arnoldi import recurrence
from .communicator import SINGLE_PROCESS
from .memory import aligned_zeros, require_memory
from .native.operands import Operand
from .native.passes import Addresses
from .native.threads import launching
from .native.views import address
from .types import Array, Numbers, Vectors
from .work import Work

# Entries updated between two returns to Python, where Ctrl-C and progress bars get their turn.
_ENTRIES_PER_CHUNK = 2**28


def chunk_for(size: int) -> int:
    return min(2**14, 8 * max(1, _ENTRIES_PER_CHUNK // (8 * size)))


def may_flush(*sizes: float) -> bool:
    """Whether vectors of these sizes are so far from underflow that subnormals are nothing."""
    return all(1e-12 < size < 1e12 for size in sizes)


class Layout:
    """How an engine's vectors differ from the user's flat ones. This one does not."""

    is_plain = True
    is_padded = False
    """Whether it only adds zeros. Its engine then reads unpacked vectors too."""
    axis_order: tuple[int, ...] | None = None
    """If it only transposes a grid's axes, their new order."""

    def arrange(self, flat: Array) -> Array:
        """Entries of any type, moved to the engine's order."""
        return flat

    def pack(self, flat: Array) -> Array:
        return self.arrange(flat)

    def unpack(self, vector: Array) -> Array:
        return vector

    def crop(self, rows: Array) -> Array:
        """Padded vectors unpacked within their own memory, which spoils `rows`."""
        return rows


@dataclass(frozen=True)
class Terms:
    """Vectors that a recurrence reads or adds to, with `weights[step, vector]`."""

    vectors: Vectors = ()
    weights: Array | None = None

    def table(self, steps: int) -> NDArray[np.complex128]:
        return np.zeros((steps, 0), complex) if self.weights is None else self.weights + 0j


NO_TERMS = Terms()


class Workspace(list[Array]):
    """Scratch vectors, and for each operator what solvers have built that others can use."""

    def __init__(self) -> None:
        self.kept: WeakKeyDictionary[object, dict[Hashable, Any]] = WeakKeyDictionary()


class Engine(ABC):
    """Vectors are flat, contiguous and of the engine's `size` and `dtype`.

    Inner products are the operator's own, conjugate in their first argument. `probes` are vectors
    whose inner products with the new y are gathered in the same pass; y itself may be one.
    """

    layout = Layout()
    norm_range = (1.0, 1.0)
    """The user's 2-norm of a vector lies between these multiples of the engine's norm."""
    weights: Array | None = None
    """If given, ⟨u, v⟩ = Σ weights·ū·v."""
    temporaries = 0
    """Vectors that a product allocates on its own."""
    noise = 0.0
    """The relative error of a product, where that exceeds the rounding of `dtype`."""
    inside: NDArray[np.bool_] | None = None
    """The entries that are unknowns, if not all are. Vectors are zero elsewhere."""
    unwritten = 0
    """Vectors that are allocated, but do not yet show in the memory that the process uses."""
    is_distributed = False
    communicator = SINGLE_PROCESS

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.size = size
        self.dtype = dtype
        self.work = Work()
        self.spare = Workspace()

    @abstractmethod
    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        """y ← αAx + Σ weights·vectors. y is not x; of `vectors`, only the first may be y."""

    @abstractmethod
    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        """y ← γy + Σ weights·vectors; with no vectors y is only read. γ = 0 ignores y's content."""

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def eps(self) -> float:
        """The precision of the operator, on which every allowance for rounding rests."""
        return max(float(np.finfo(self.dtype).eps), self.noise)

    @property
    def dimension(self) -> int:
        """The order of A, over all ranks."""
        return self.size

    @property
    def row_imbalance(self) -> float:
        """The entries in A's longest row over those in an average one; 1 if that is unknown."""
        return 1.0

    @property
    def remaining(self) -> int:
        """Products left in the budget."""
        return self.work.remaining

    @property
    def chunk(self) -> int:
        """Steps to take in one compiled call: a fraction of a second's work."""
        return chunk_for(self.dimension // self.communicator.size)

    def zeros(self) -> Array:
        return aligned_zeros(self.size, self.dtype)

    def require_memory(self, vectors: int) -> None:
        require_memory(vectors, self.size * self.dtype.itemsize)

    @contextlib.contextmanager
    def scratch(self, count: int) -> Iterator[list[Array]]:
        """Borrow vectors of arbitrary content. A plan keeps them for its next call."""
        if count > len(self.spare):
            self.require_memory(count - len(self.spare) + self.unwritten)
        vectors = [self.spare.pop() if self.spare else self.zeros() for _ in range(count)]
        try:
            yield list(vectors)
        finally:
            self.spare.extend(vectors[::-1])

    def release(self, keeps_built: bool = False) -> None:
        """Free the scratch vectors, and by default what solvers have built too."""
        self.spare.clear()
        if not keeps_built:
            self.spare.kept.clear()
        self.unwritten = 0

    def assign(self, y: Array, x: Array, factor: complex = 1) -> None:
        """y ← factor·x; x may be y."""
        self.update(y, 0, [x], [factor])

    def inner(self, vectors: Vectors, y: Array) -> Array:
        """⟨v, y⟩ for each v, in one pass and one reduction."""
        return self.update(y, 1, (), (), vectors)

    def own_inner(self, vectors: Vectors, y: Array) -> Array:
        """This rank's share of `inner`, so that several can go into one reduction."""
        return self.inner(vectors, y)

    def largest(self, y: Array) -> float:
        """The largest real or imaginary part in size; NaN if there is one."""
        parts = y.view(y.real.dtype)
        return float(np.maximum(parts.max(initial=0), -parts.min(initial=0)))

    def norm(self, y: Array) -> float:
        """‖y‖ at any scale."""
        square = float(self.inner([y], y)[0].real)
        if float(np.finfo(self.dtype).tiny) ** 0.5 < square < math.inf:
            return math.sqrt(square)
        largest = self.largest(y)
        if not 0 < largest < math.inf:
            return largest
        scaled = (y.view(y.real.dtype) / largest).view(y.dtype)
        return largest * math.sqrt(self.inner([scaled], scaled)[0].real)

    def plain_norm(self, y: Array) -> float:
        """Return the user's 2-norm of this rank's y, whatever the inner product and the layout."""
        return float(scipy.linalg.norm(self.layout.unpack(y), check_finite=False))

    def confine(self, inside: NDArray[np.bool_] | None) -> None:
        """Promise that vectors are zero outside a mask, which is given in the user's order."""
        self.inside = None if inside is None else self.layout.arrange(inside.reshape(-1))

    def randomize(self, y: Array, seed: int = 0) -> None:
        """Fill y with seeded noise from the space that A acts on."""
        parts = y.view(y.real.dtype)
        np.random.default_rng(seed).random(dtype=parts.dtype, out=parts)
        parts -= 0.5
        if self.inside is not None:
            y *= self.inside

    def rotate(self, vectors: Vectors, Q: Array) -> None:
        """In place, vectors[j] ← Σ_i Q[i, j]·vectors[i] for each column j of Q."""
        rows = np.ascontiguousarray((Q.real if self.is_real else Q).T, self.dtype)
        width = min(2048, max(64, self.size // (8 * len(vectors))))
        for lo in range(0, self.size, width):
            mixed = rows @ np.array([v[lo : lo + width] for v in vectors])
            for vector, row in zip(vectors, mixed, strict=False):
                vector[lo : lo + width] = row

    def operand(self) -> Operand | None:
        """A as compiled algorithms take it; None if a product needs Python."""
        return None

    def count(self, sweeps: int) -> None:
        """Enter those that a compiled algorithm has made."""
        self.work.matvecs += sweeps

    def addresses(self, vectors: Vectors) -> Addresses:
        return np.array([self._address(v) for v in vectors], np.int64)

    def _address(self, v: Array) -> int:
        # The last check before code that checks nothing.
        if v.dtype != self.dtype or v.shape != (self.size,) or not v.flags.c_contiguous:
            raise TypeError(f"expected {self.size} contiguous {self.dtype} entries")
        return address(v)

    @contextlib.contextmanager
    def holding(self, vectors: Vectors) -> Iterator[None]:
        """Promise that these stay where they are, so that they may be checked only once."""
        yield

    def run(self, algorithm: Any, vectors: Vectors, *arguments: object) -> int:
        """Run a kernel such as those of `core.arnoldi`, which returns its number of sweeps."""
        A = self.operand()
        if A is None:
            with self.holding(vectors):
                return int(algorithm.py_func((self, vectors), np.arange(len(vectors)), *arguments))
        with launching(A.compiled.threads):
            sweeps: int = algorithm(A, self.addresses(vectors), *arguments)
        self.count(sweeps)
        return sweeps

    def recur(
        self, x: Array, y: Array, steps: Array,
        sources: Terms = NO_TERMS, sinks: Terms = NO_TERMS,
        *, replay: bool = False, flush: bool = False,
    ) -> tuple[Array, Array]:  # fmt: skip
        """A three-term recurrence, with no reduction. For each row (α, β, γ) of `steps`:

            y ← αAx + βx + γy + Σ weight·source;  each sink += weight·y;  x and y swap.

        Returns the newest vector and the one before it. y must be finite unless its γ is zero.
        `replay` rounds exactly as `core.arnoldi.lanczos` does. `flush` promises that all vectors
        are of moderate size, so that subnormal numbers may be taken as zero.
        """
        steps, count = np.array(steps, complex, order="C"), len(steps)
        taken = np.ascontiguousarray(np.hstack([steps[:, 2:], sources.table(count)]))
        given = np.ascontiguousarray(sinks.table(count))
        self.run(recurrence, [x, y, *sources.vectors, *sinks.vectors], steps, taken, given)
        return (y, x) if count % 2 else (x, y)
