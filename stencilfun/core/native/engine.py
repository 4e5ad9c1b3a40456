"""The engine for compiled operators, and its variant for products that only Python can form."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..engine import NO_TERMS, Engine, Terms
from ..slabs import extremes
from ..types import Array, Numbers, Vectors
from .operands import Operand
from .passes import Addresses, CompiledOperator, fused_pass, segment_cuts
from .products import Product
from .recurrence import Program, run_recurrence
from .spans import EVERYWHERE
from .threads import FLUSH_TO_ZERO, launching, thread_count
from .tiling import Geometry, Tiling, choose_tiling, tile_table
from .vectors import combine_kernel, dots_kernel
from .views import address

_LARGEST_GROUP = 3  # more sinks at once would evict each other from the first-level cache
_WORTH_COMPILING = 2**23  # entries times steps: smaller jobs keep their start-up short
_NO_KERNELS = np.zeros(0, np.int64)
_UNTILED = (Geometry(0, 0, 0, 0, 0, 0), np.zeros((0, 6), np.int64), np.zeros(2, np.int64), 1, 0)


class NativeEngine(Engine):
    """A = scale·Σ products + shift·I. With a `geometry`, recurrences are tiled."""

    tiling: Tiling | None = None
    """Overrides the choice of tiles, for tests and tuning."""

    def __init__(
        self, size: int, dtype: np.dtype, products: Sequence[Product] = (),
        scale: complex = 1, shift: complex = 0, geometry: Geometry | None = None,
    ) -> None:  # fmt: skip
        super().__init__(size, dtype)
        self._products = products
        self._geometry = geometry
        work = next((product.work for product in products if product.work is not None), None)
        self._row_starts = work
        self.sweep_size = size + (0 if work is None else int(work[-1]) // 4)
        """That of a product, in grid points."""
        self._scale, self._shift = scale, shift
        self._whole = self._confined = self._assembled(products, segment_cuts(size, work))
        self._spans = EVERYWHERE
        self._held: dict[int, int] = {}  # addresses, by the vectors' ids

    def _assembled(self, products: Sequence[Product], cuts: Array) -> CompiledOperator:
        return CompiledOperator(
            np.array([(p.leaf, address(p.table)) for p in products], np.int64).reshape(-1, 2),
            np.array([self._scale * product.scale for product in products], complex),
            complex(self._shift),
            cuts,
            (products[0].spans if products else EVERYWHERE).address,
            combine_kernel(self.dtype),
            dots_kernel(self.dtype, self.weights is not None),
            0 if self.weights is None else address(self.weights),
            1,
        )

    @property
    def chunk(self) -> int:
        # A stored entry read from anywhere in x costs about as much as two grid points.
        return max(4, super().chunk * self.size // (self.size + 8 * (self.sweep_size - self.size)))

    @property
    def row_imbalance(self) -> float:
        starts = self._row_starts
        if starts is None or starts[-1] == 0:
            return 1.0
        return float(np.diff(starts).max()) * self.size / float(starts[-1])

    def _compiled(self, confined: bool = False) -> CompiledOperator:
        compiled, threads = (
            self._confined if confined else self._whole,
            thread_count(self.sweep_size),
        )
        return compiled if threads == 1 else compiled._replace(threads=threads)

    def weigh(self, weights: Array | None) -> Self:
        """Take these as the inner product's weights, in the engine's order, before any use."""
        if weights is not None:
            self.weights = np.require(weights, np.float64, ["C", "A"]).reshape(self.size)
            least, most = extremes(self.weights)
            self.norm_range = (most**-0.5, least**-0.5)
            self._whole = self._confined = self._assembled(self._products, self._whole.cuts)
        return self

    def confine(self, inside: NDArray[np.bool_] | None) -> None:
        """Recurrences then skip most of what lies outside."""
        super().confine(inside)
        own = self._products[0].confined if len(self._products) == 1 else None
        self._spans, self._confined = EVERYWHERE, self._whole
        if own and inside is not None:
            self._spans = own.spans
            self._confined = self._assembled([own], own.spans.cuts(len(self._whole.cuts) - 1))

    def operand(self) -> Operand | None:
        return self._compiled()

    @contextlib.contextmanager
    def holding(self, vectors: Vectors) -> Iterator[None]:
        former, distinct = self._held, {id(v): v for v in vectors}
        self._held = former | {key: self._address(v) for key, v in distinct.items()}
        try:
            yield
        finally:
            self._held = former

    def addresses(self, vectors: Vectors) -> Addresses:
        held = self._held.get
        return np.array([held(id(v)) or self._address(v) for v in vectors], np.int64)

    def _pass(
        self, x: Vectors, y: Array, factor: complex,
        vectors: Vectors, weights: Numbers, probes: Vectors,
    ) -> Array:  # fmt: skip
        numbers = np.array(weights, complex).reshape(len(vectors))
        where, compiled = self.addresses([*vectors, *probes, y, *x]), self._compiled()
        terms, tested = where[: len(vectors)], where[len(vectors) : -1 - len(x)]
        source, target = (where[-1], where[-2]) if x else (0, where[-1])
        with launching(compiled.threads):
            sums = fused_pass(compiled, source, target, complex(factor), terms, numbers, tested)
        return np.array(sums.real if self.is_real else sums)

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.work.matvecs += 1
        return self._pass([x], y, alpha, vectors, weights, probes)

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        return self._pass([], y, gamma, vectors, weights, probes)

    def _tiles(self, steps: int, vectors: int, threads: int) -> tuple[Any, ...]:
        if self._geometry is None or steps < 2:
            return _UNTILED
        vector_bytes = vectors * self.dtype.itemsize
        tiling = self.tiling or choose_tiling(self._geometry, vector_bytes, threads)
        if tiling is None:
            return _UNTILED
        passes = -(-steps // tiling.depth)
        depth = -(-steps // passes)  # the same number of passes, all equally deep
        return self._geometry, *tile_table(self._geometry, tiling, self._spans), depth, tiling.strip

    def _feeding(self, sinks: int, steps: int) -> Array:
        """Special leaves for a recurrence with no sources. They give the same bits, but sooner."""
        code = self._products[0].feeding if len(self._products) == 1 else None
        if code is None or self.size * steps < _WORTH_COMPILING:
            return _NO_KERNELS
        group = min(-(-sinks // 3), _LARGEST_GROUP)
        counts = {0, *(min(group, max(sinks - turn * group, 0)) for turn in range(3))}
        return np.array([code(n) if n in counts else 0 for n in range(group + 1)], np.int64)

    def recur(
        self, x: Array, y: Array, steps: Array,
        sources: Terms = NO_TERMS, sinks: Terms = NO_TERMS,
        *, replay: bool = False, flush: bool = False,
    ) -> tuple[Array, Array]:  # fmt: skip
        if self._spans is not EVERYWHERE and len(steps) and not steps[0][2]:
            self.assign(y, x, 0)  # y may hold anything, and what lies between the spans would stay
        self.bind(x, y, steps, sources, sinks, replay=replay, flush=flush)()
        self.work.matvecs += len(steps)
        return (y, x) if len(steps) % 2 else (x, y)

    def bind(
        self, x: Array, y: Array, steps: Array,
        sources: Terms = NO_TERMS, sinks: Terms = NO_TERMS,
        *, replay: bool = False, flush: bool = False,
    ) -> Callable[[], None]:  # fmt: skip
        """The work of `recur`, checked and laid out once, to be run any number of times.

        Here y too must be zero outside a mask.
        """
        assert self._products, "the product is not compiled"
        count, compiled = len(steps), self._compiled(confined=True)
        table = np.zeros((len(sinks.vectors), count + 2), complex)
        table[:, 2:] = sinks.table(count).reshape(count, len(table)).T
        program = Program(
            self.addresses([x, y, x]),
            np.array(steps, complex, order="C").reshape(count, 3),
            self.addresses(sources.vectors),
            np.ascontiguousarray(sources.table(count), complex).reshape(
                count, len(sources.vectors)
            ),
            self.addresses(sinks.vectors),
            table,
            _NO_KERNELS if sources.vectors or replay else self._feeding(len(table), count),
            replay,
            FLUSH_TO_ZERO if flush else 0,
        )
        vectors = 2 + len(sources.vectors) + len(sinks.vectors)
        tiles = self._tiles(count, vectors, compiled.threads)

        def run(_keep_alive: Any = (self, x, y, sources, sinks)) -> None:
            with launching(compiled.threads):
                run_recurrence(compiled, program, *tiles)

        return run


class HostEngine(NativeEngine):
    """A = scale·apply + shift·I for a Python function. Only the vector operations are compiled."""

    temporaries = 1
    operand = Engine.operand
    recur = Engine.recur

    def __init__(
        self, size: int, dtype: np.dtype, apply: Callable[[Array], Array],
        scale: complex = 1, shift: complex = 0,
    ) -> None:  # fmt: skip
        super().__init__(size, dtype, (), scale, shift)
        self._apply = apply

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.work.matvecs += 1
        product = np.require(self._apply(x), self.dtype, ["C", "A"])
        terms = [*vectors, product, x]
        factors = [*weights, alpha * self._scale, alpha * self._shift]
        return self.update(y, 0, terms, factors, probes)
