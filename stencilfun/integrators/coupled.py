"""A + ∂g/∂u as one operator on all species, and its flow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..core import Array, Engine, Facts, Numbers, Operator, Region, Sparse, Vectors
from ..core.engine import Workspace
from ..core.native.compiler import inner_kernel
from ..core.native.engine import HostEngine, NativeEngine
from ..core.native.products import Block, Product, block_product, row_product
from ..core.slabs import Window, extremes, in_slabs
from ..options import Options
from .equation import Equation
from .flow import LARGEST_DENSE, Flow, LinearPart
from .phi_sums import PhiJob, Rows
from .states import Breakdown, Measured, States


@inner_kernel
def _scaled_entry(x: Array, i: int, factors: Array) -> complex:
    return factors[np.uint64(i)] * x[np.uint64(i)]  # type: ignore[no-any-return]


class Derivatives:
    """Those of a g that acts point by point: `values[i, j]` holds ∂g_i/∂u_j at each."""

    def __init__(self, values: Array, states: States) -> None:
        self.values, self.states = values, states

    @cached_property
    def blocks(self) -> list[Block]:
        species, size = self.states.shape
        return [
            Block(i, j, row_product(_scaled_entry, size, [self.values[i, j]], self.states.dtype))
            for i, j in np.ndindex(species, species)
        ]

    @cached_property
    def engine(self) -> NativeEngine | None:
        """For flat states, unless they are so small that NumPy is quicker."""
        (species, size), dtype = self.states.shape, self.states.dtype
        if size <= LARGEST_DENSE and self.states.communicator.size == 1:  # ranks must decide alike
            return None
        return NativeEngine(species * size, dtype, [block_product(self.blocks, size, dtype)])

    def __call__(self, v: Array) -> Array:
        if self.engine is None:
            return np.asarray(np.einsum("ijn,jn->in", self.values, v))
        product = self.states.new()
        self.engine.sweep(v.reshape(-1), product.reshape(-1))
        return product

    @cached_property
    def _extents(self) -> Array:
        """For each ∂g_i/∂u_j, how far its real and imaginary parts go below zero and above it."""
        parts = self.values.view(self.states.precision.dtype)
        ends = np.array([[extremes(block) for block in row] for row in parts])
        return np.asarray(self.states.communicator.max(ends * [-1, 1]))

    @property
    def largest(self) -> Array:
        """The largest real or imaginary part of each ∂g_i/∂u_j, in size."""
        return np.asarray(self._extents.max(axis=2))

    def region(self, units: Array) -> Region:
        """Gershgorin's, from the Hermitian and the skew part at each point."""
        species, ratios = range(len(units)), (units / units[:, None])[:, :, None]

        def ends(window: Window) -> list[float]:
            G, found = ratios * self.values[:, :, window[0]], []
            for part, sign in ((np.real, 1), (np.imag, -1)):
                others = np.abs(G + sign * G.conj().swapaxes(0, 1))
                others[species, species] = 0
                centres, radii = part(G[species, species]), others.sum(axis=1) / 2
                found += [(radii - centres).max(), (centres + radii).max()]
            return found

        if len(units) == 1 and self.values.dtype.kind == "f":
            (left, right), bottom, top = self._extents[0, 0].tolist(), 0.0, 0.0
        else:
            on_this_rank = np.max(in_slabs(ends, self.values.shape[2:]), axis=0)
            left, right, bottom, top = self.states.communicator.max(on_this_rank).tolist()
        if not (region := Region(-left, right, -bottom, top)).is_bounded:
            raise Breakdown("the Jacobian gave NaN or infinity")
        return region


class _HostEngineOnRanks(HostEngine):
    """For a Python product that exchanges its own halos."""

    is_distributed = True

    @cached_property
    def dimension(self) -> int:
        return int(self.communicator.sum(self.size))

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        own = super().update(y, gamma, vectors, weights, probes)
        return self.communicator.sum(own) if len(probes) else own

    def own_inner(self, vectors: Vectors, y: Array) -> Array:
        return super().update(y, 1, (), (), vectors)

    def largest(self, y: Array) -> float:
        return float(self.communicator.max(super().largest(y)))

    def randomize(self, y: Array, seed: int = 0) -> None:
        super().randomize(y, seed * self.communicator.size + self.communicator.rank)


class Coupled(Operator):
    """On flat states, with each species measured in its entry of `units`.

    Unless G is `Derivatives`, the operator is a real one: a g like |u|²u has no complex derivative.
    """

    may_be_nonlinear = False  # differences are, slightly, and that costs the scheme no accuracy

    def __init__(self, flow: Flow, G: Callable[[Array], Array], units: Array) -> None:
        self.flow, self.G, self.units = flow, G, units
        states, operators = flow.states, flow.equation.operators
        self.communicator, size = states.communicator, math.prod(states.shape)
        if not isinstance(G, Derivatives):
            real = states.precision.dtype
            super().__init__((size * states.dtype.itemsize // real.itemsize,), real, _UNKNOWN)
            return
        own = [A.facts for A in operators]
        facts, region = _UNKNOWN, G.region(units)
        if all(A.has_plain_inner_product and A.facts.region.is_bounded for A in operators):
            hull = Region.around(*(z for each in own for z in each.region.corners))
            facts = Facts(
                hull + region, dropped_skew_norm=max(each.dropped_skew_norm for each in own)
            )
        super().__init__((size,), states.dtype, facts)

    @cached_property
    def inside_points(self) -> Array | None:
        masks = self.flow.equation.inside
        return None if masks is None else np.repeat(masks, self.shape[0] // masks.size)

    def apply(self, x: Array) -> Array:
        states, units = self.flow.states, self.units[:, None]
        v = (units * np.asarray(x, self.dtype).view(states.dtype).reshape(states.shape)).astype(
            states.dtype, copy=False
        )
        product = self.flow.product(self.flow.equation.cleared(v), self.G(v))
        product /= units
        return product.reshape(-1).view(self.dtype)

    def products(self, dtype: np.dtype) -> list[Product] | None:
        if not isinstance(self.G, Derivatives) or self.communicator.size > 1 or dtype != self.dtype:
            return None
        blocks = []
        for s, A in enumerate(self.flow.equation.operators):
            scale, base, shift = A.unwrap()
            if (own := base.products(dtype)) is None:
                return None
            for number, product in enumerate(own):
                scaled = replace(product, scale=scale * product.scale)
                blocks.append(Block(s, s, scaled, 0 if number else shift))
        for i, j, product, _ in self.G.blocks:
            blocks.append(Block(i, j, replace(product, scale=self.units[j] / self.units[i])))
        return [block_product(blocks, self.flow.states.shape[1], dtype)]

    def engine(self, dtype: np.dtype, scale: complex = 1, shift: complex = 0) -> Engine:
        if self.communicator.size == 1:
            return super().engine(dtype, scale, shift)
        engine = _HostEngineOnRanks(self.shape[0], dtype, self.apply, scale, shift)
        engine.communicator = self.communicator
        return engine

    def dense(self) -> Array | None:
        """Return its matrix, if that is small."""
        species, size = self.flow.states.shape
        if self.shape[0] > LARGEST_DENSE or any(part.matrix is None for part in self.flow.parts):
            return None
        if not isinstance(self.G, Derivatives):
            return np.array([*map(self.apply, np.eye(self.shape[0]))], float).T
        matrix = np.zeros((species, size) * 2, np.result_type(self.dtype, float))
        ratios, points = self.units / self.units[:, None], np.arange(size)
        matrix[:, points, :, points] = ratios * self.G.values.transpose(2, 0, 1)
        for s, part in enumerate(self.flow.parts):
            matrix[s, :, s] += part.matrix
        return matrix.reshape(self.shape)


class SparseCoupled(Coupled):
    """One whose matrix can be assembled, so that stiff steps may use sparse factors."""

    def tosparse(self) -> Sparse:
        assert isinstance(self.G, Derivatives)
        values = (self.units / self.units[:, None])[:, :, None] * self.G.values
        G = scipy.sparse.block_array([[*map(scipy.sparse.diags_array, row)] for row in values])
        A = scipy.sparse.block_diag([own.tosparse() for own in self.flow.equation.operators])
        return scipy.sparse.csr_array(A + G)


_UNKNOWN = Facts(hermitian=False)


class CoupledFlow(Flow):
    """That of one operator J on flat states, whose species are measured in `units`."""

    def __init__(
        self, equation: Equation, J: Operator, options: Options, units: Array,
        workspace: Workspace, matrix: Array | None = None,
    ) -> None:  # fmt: skip
        self._flat = States((1, J.shape[0]), np.dtype(J.dtype), equation.communicator)
        super().__init__(equation, [LinearPart(J, 1.0, self._flat, options, workspace, matrix)])
        self._units = units

    def _flattened(self, state: Array) -> Array:
        return state.reshape(-1).view(self._flat.dtype)

    def sums(
        self, orders: tuple[int, ...], rows: Rows, sources: Sequence[Measured],
        bases: Sequence[Array | None], targets: Vectors, rtol: float, atol: Array,
        keep: bool = True,
    ) -> Array:  # fmt: skip
        states, units = self.states, self._units
        norms = [math.hypot(*(b.norms / self._units).tolist()) for b in sources]
        given, onto, into = [b.value for b in sources], bases, targets
        if is_scaled := bool((units != 1).any()):
            given = [self._rescaled(None, b, 1 / units, states.new()) for b in given]
            onto, into = [None] * len(rows), [states.new() for _ in rows]
        job = PhiJob(
            orders, rows, [*map(self._flattened, given)], norms,
            [None if base is None else self._flattened(base) for base in onto],
            [*map(self._flattened, into)], keep, self.equation.keeps_errors_local,
        )  # fmt: skip
        # A species that is zero has no tolerance that the others could be held to.
        has_size = atol > states.least_size
        goal = (atol / units).min(where=has_size, initial=(atol / units).max())
        error = self._add_live(0, job, rtol, float(goal))
        for base, value, target in zip(bases, into, targets, strict=True) if is_scaled else ():
            self._rescaled(base, value, units, target)
        return np.asarray(error * units * (has_size | ~has_size.any()))

    def _rescaled(self, base: Array | None, state: Array, factors: Array, out: Array) -> Array:
        for s, factor in enumerate(factors.tolist()):
            self.states.add_to(out[s], None if base is None else base[s], state[s], factor)
        return out
