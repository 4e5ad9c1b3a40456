"""Operators on stacks of vectors: a block diagonal of operators, plus a coupling of the rows.

A stack is here an array of shape (height, size); see `stacked`. A `BlockOperator` takes it as one
flat vector, so every method can run on it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .communicator import Communicator
from .engine import Engine
from .matrices import Matrix
from .native.compiler import inner_kernel
from .native.engine import HostEngine, NativeEngine
from .native.products import Block, Product, block_product, row_product
from .operator import Facts, Operator
from .region import Region
from .slabs import Window, extremes, in_slabs
from .types import Array, Numbers, Sparse, Vectors

Coupling = Callable[[Array], Array]
"""A map that is linear over the real numbers. It takes a stack, and returns a new one."""

_LONGEST_NUMPY_ROW = 64  # Up to this size, NumPy multiplies by fields sooner than a kernel does.


def stacked_mask(operators: Sequence[Operator]) -> NDArray[np.bool_] | None:
    """Return which entries of a stack are unknowns of these operators, or None if all are."""
    if all(A.inside_points is None for A in operators):
        return None
    masks = [
        np.ones(A.shape[0], bool) if A.inside_points is None else A.inside_points for A in operators
    ]
    return np.array([mask.reshape(-1) for mask in masks])


@inner_kernel
def _scaled_entry(x: Array, i: int, factors: Array) -> complex:
    return factors[np.uint64(i)] * x[np.uint64(i)]  # type: ignore[no-any-return]


class FieldTable:
    """A coupling that acts point by point: row i of Cv is Σ_j values[i, j]·v[j].

    `values` has the shape (height, height, size), and `new_stack` allocates the large products.
    """

    def __init__(
        self, values: Array, communicator: Communicator, new_stack: Callable[[], Array]
    ) -> None:
        self.values = values
        self._communicator = communicator
        self._new_stack = new_stack

    @cached_property
    def blocks(self) -> list[Block]:
        """The compiled product with each field, at its place in the table."""
        _, height, size = self.values.shape
        return [
            Block(i, j, row_product(_scaled_entry, size, [self.values[i, j]], self.values.dtype))
            for i, j in np.ndindex(height, height)
        ]

    @cached_property
    def engine(self) -> NativeEngine | None:
        """The engine of C on flattened stacks, or None if they are so small that NumPy is used."""
        _, height, size = self.values.shape
        # Ranks may differ in size, but must all take the same path.
        if size <= _LONGEST_NUMPY_ROW and self._communicator.size == 1:
            return None
        dtype = self.values.dtype
        return NativeEngine(height * size, dtype, [block_product(self.blocks, size, dtype)])

    def __call__(self, v: Array) -> Array:
        if self.engine is None:
            return np.asarray(np.einsum("ijn,jn->in", self.values, v))
        product = self._new_stack()
        self.engine.sweep(v.reshape(-1), product.reshape(-1))
        return product

    @cached_property
    def _extents(self) -> Array:
        """The pair (-min, max) of the real and imaginary parts of each field, over all ranks."""
        parts = self.values.view(self.values.real.dtype)
        ends = np.array([[extremes(field) for field in row] for row in parts])
        return np.asarray(self._communicator.max(ends * [-1, 1]))

    @property
    def largest(self) -> Array:
        """The largest absolute value of a real or imaginary part in each field."""
        return np.asarray(self._extents.max(axis=2))

    def region(self, scales: Array) -> Region:
        """Return a rectangle around the numerical range of S⁻¹CS, where S = diag(scales).

        It comes from Gershgorin's theorem for the Hermitian and the skew-Hermitian part at each
        point. It is not bounded if a field is not finite.
        """
        if len(scales) == 1 and self.values.dtype.kind == "f":
            below, above = self._extents[0, 0].tolist()
            return Region.real(-below, above)
        rows = range(len(scales))
        ratios = (scales / scales[:, None])[:, :, None]

        def extents_in(window: Window) -> list[float]:
            C = ratios * self.values[:, :, window[0]]
            extents = []
            for part, sign in ((np.real, 1), (np.imag, -1)):
                off_diagonal = np.abs(C + sign * C.conj().swapaxes(0, 1))
                off_diagonal[rows, rows] = 0
                centres, radii = part(C[rows, rows]), off_diagonal.sum(axis=1) / 2
                extents += [(radii - centres).max(), (centres + radii).max()]
            return extents

        on_this_rank = np.max(in_slabs(extents_in, self.values.shape[2:]), axis=0)
        left, right, bottom, top = self._communicator.max(on_this_rank).tolist()
        return Region(-left, right, -bottom, top)


@dataclass(frozen=True, eq=False)
class DenseCoupling:
    """A coupling by a real matrix. A complex entry counts as two: its real and imaginary part."""

    matrix: Array

    def __call__(self, v: Array) -> Array:
        product = self.matrix @ v.view(self.matrix.dtype).ravel()
        return np.asarray(product).view(v.dtype).reshape(v.shape)


class BlockOperator(Operator):
    """S⁻¹(diag(A_1, ..., A_k) + C)S on flattened stacks of type `stack_dtype`.

    The A_i are the `operators`, C is the `coupling`, and S multiplies row i by `scales[i]`.

    If C is a `FieldTable`, the operator has bounds, a compiled product and a sparse form wherever
    the A_i do. Any other C need only be linear over the reals, as v ↦ ū·v + u·v̄ is. The operator is
    then real, and a complex entry of a stack takes two entries of its vectors.
    """

    # A coupling that is formed by differences is slightly nonlinear, which its maker has accepted.
    may_be_nonlinear = False

    def __init__(
        self, operators: Sequence[Operator], coupling: Coupling, scales: Array,
        stack_dtype: np.dtype,
    ) -> None:  # fmt: skip
        self.operators, self.coupling, self.scales = operators, coupling, scales
        self.communicator = operators[0].communicator
        self._stack_shape = len(operators), operators[0].shape[0]
        self._stack_dtype = stack_dtype
        self._fields = coupling if isinstance(coupling, FieldTable) else None
        self.coupling_region = self._fields.region(scales) if self._fields else Region()
        """A rectangle around the numerical range of S⁻¹CS."""
        dtype = stack_dtype if self._fields else np.finfo(stack_dtype).dtype
        order = math.prod(self._stack_shape) * stack_dtype.itemsize // dtype.itemsize
        super().__init__((order,), dtype, self._combined_facts())

    def _combined_facts(self) -> Facts:
        """Return the bounds of the sum. Regions add up only if they refer to one inner product."""
        has_bounds = self._fields and all(
            A.has_plain_inner_product and A.facts.region.is_bounded for A in self.operators
        )
        if not has_bounds:
            return Facts(hermitian=False)
        hull = Region.around(*(z for A in self.operators for z in A.facts.region.corners))
        dropped = max(A.facts.dropped_skew_norm for A in self.operators)
        return Facts(hull + self.coupling_region, dropped_skew_norm=dropped)

    @property
    def _scale_ratios(self) -> Array:
        """The factor by which S⁻¹·S multiplies each block: scales[j]/scales[i] at [i, j]."""
        return np.asarray(self.scales / self.scales[:, None])

    @cached_property
    def inside_points(self) -> NDArray[np.bool_] | None:
        mask = stacked_mask(self.operators)
        return None if mask is None else np.repeat(mask, self.shape[0] // mask.size)

    def _as_stack(self, x: Array) -> Array:
        return x.view(self._stack_dtype).reshape(self._stack_shape)

    def _clear_outside(self, stack: Array) -> None:
        if self.inside_points is not None:
            np.copyto(stack.reshape(-1).view(self.dtype), 0, where=~self.inside_points)

    @cached_property
    def _diagonal_engines(self) -> list[Engine | None]:
        """The engine of each A_i, if it is compiled and takes a row as it is."""
        engines = [A.engine(self._stack_dtype) for A in self.operators]
        return [e if type(e) is NativeEngine and e.layout.is_plain else None for e in engines]

    def apply(self, x: Array) -> Array:
        scales = self.scales[:, None]
        v = scales * self._as_stack(np.asarray(x, self.dtype))
        v = v.astype(self._stack_dtype, copy=False)
        self._clear_outside(v)
        product = np.require(self.coupling(v), self._stack_dtype, ["C", "A", "W"])
        for A, engine, row, target in zip(
            self.operators, self._diagonal_engines, v, product, strict=True
        ):
            if engine is None:
                target += np.asarray(A @ row, target.dtype)
            else:
                engine.sweep(row, target, 1, [target], [1])
        product /= scales
        return product.reshape(-1).view(self.dtype)

    def products(self, dtype: np.dtype) -> list[Product] | None:
        if self._fields is None or self.communicator.size > 1 or dtype != self.dtype:
            return None
        blocks = []
        for i, A in enumerate(self.operators):
            scale, base, shift = A.unwrap()
            if (terms := base.products(dtype)) is None:
                return None
            for number, term in enumerate(terms):
                scaled = replace(term, scale=scale * term.scale)
                blocks.append(Block(i, i, scaled, 0 if number else shift))
        ratios = self._scale_ratios
        for i, j, product, _ in self._fields.blocks:
            blocks.append(Block(i, j, replace(product, scale=ratios[i, j])))
        return [block_product(blocks, self._stack_shape[1], dtype)]

    def engine(self, dtype: np.dtype, scale: complex = 1, shift: complex = 0) -> Engine:
        if self.communicator.size == 1:
            return super().engine(dtype, scale, shift)
        engine = _DistributedHostEngine(self.shape[0], dtype, self.apply, scale, shift)
        engine.communicator = self.communicator
        return engine

    @property
    def has_entries(self) -> bool:
        """Whether `tosparse` is cheap, so that methods may choose to factorise the matrix."""
        return self._fields is not None and all(
            A.is_stencil or isinstance(A.unwrap()[1], Matrix) for A in self.operators
        )

    def tosparse(self) -> Sparse:
        if self._fields is None:
            return super().tosparse()
        values = self._scale_ratios[:, :, None] * self._fields.values
        C = scipy.sparse.block_array([[*map(scipy.sparse.diags_array, row)] for row in values])
        diagonal = scipy.sparse.block_diag([A.tosparse() for A in self.operators])
        return scipy.sparse.csr_array(diagonal + C)

    def todense(self, diagonal_blocks: Sequence[Array]) -> Array:
        """Return the matrix in double precision, given the dense matrices of the A_i.

        The caller supplies those, since it can keep them from one coupling to the next.
        """
        height, size = self._stack_shape
        table = np.zeros((height, size) * 2, np.result_type(self._stack_dtype, float))
        if self._fields is not None:
            points = np.arange(size)
            at_points = self._fields.values.transpose(2, 0, 1)
            table[:, points, :, points] = self._scale_ratios * at_points
        for i, block in enumerate(diagonal_blocks):
            table[i, :, i] += block
        matrix = table.reshape(height * size, height * size)
        if self._fields is not None:
            return matrix
        if np.iscomplexobj(matrix):
            matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
        scales = np.repeat(self.scales, len(matrix) // height)
        return np.asarray(matrix + self._coupling_matrix() * (scales / scales[:, None]))

    def _coupling_matrix(self) -> Array:
        """Return the real matrix of C, at one product for each column unless C holds it."""
        if isinstance(self.coupling, DenseCoupling):
            return self.coupling.matrix
        columns = []
        for unit in map(self._as_stack, np.eye(self.shape[0], dtype=self.dtype)):
            self._clear_outside(unit)
            columns.append(self.coupling(unit).reshape(-1).view(self.dtype))
        return np.array(columns).T


class _DistributedHostEngine(HostEngine):
    """The engine of a Python product that exchanges its own halos, so that vectors need none."""

    is_distributed = True

    @cached_property
    def dimension(self) -> int:
        return int(self.communicator.sum(self.size))

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        on_this_rank = super().update(y, gamma, vectors, weights, probes)
        return self.communicator.sum(on_this_rank) if len(probes) else on_this_rank

    def local_inner(self, vectors: Vectors, y: Array) -> Array:
        return super().update(y, 1, (), (), vectors)

    def largest(self, y: Array) -> float:
        return float(self.communicator.max(super().largest(y)))

    def randomize(self, y: Array, seed: int = 0) -> None:
        super().randomize(y, seed * self.communicator.size + self.communicator.rank)
