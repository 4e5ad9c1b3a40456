"""Any stencil, and the pointwise operator that can join one."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from stencilfun.core import Array, Facts, Operator, Region, Sparse
from stencilfun.core.arrays import as_array, masked_as_nan, plain, require_finite, working_dtype
from stencilfun.core.labels import Labels, labels_of, order_of, series_labels, shared_labels
from stencilfun.core.native.products import Product
from stencilfun.core.operator import OperatorSum
from stencilfun.core.public import public

from ..base import GridOperator, number_type, on_a_grid
from ..bounds import StencilOperand
from ..grids.grid import Grid
from ..grids.indexing import Offset
from ..terms import MOST_REACH, Field, StencilTerm


@public
class Stencil(GridOperator):
    """Any stencil, (Au)[i] = Σ weight·u[i + offset].

    Beyond a Dirichlet face u is zero, and beyond a Neumann face its mirror image. The grid's
    spacing is not applied.

    Parameters
    ----------
    grid : Grid
        The unknowns and their boundary conditions.
    weights : dict
        {offset: weight}. An offset has an integer per axis, and a weight is a number or a field.

    Raises
    ------
    ValueError
        If an offset has the wrong length or reaches beyond 64, or a weight is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from stencilfun.operators import Grid, Stencil
    >>> A = Stencil(Grid(4, bc="periodic"), {1: 1.0, 0: -1.0})
    >>> A @ np.array([0.0, 1.0, 4.0, 9.0])
    array([ 1.,  3.,  5., -9.])
    """

    @on_a_grid
    def __init__(self, grid: Grid, weights: Mapping[Any, Any]) -> None:
        if not isinstance(weights, Mapping) or not weights:
            raise ValueError("weights must be a dict {offset: weight} that is not empty")
        fields = [grid._field(weight, f"the weight at {key}") for key, weight in weights.items()]
        offsets = [_checked_offset(key, grid.ndim) for key in weights]
        super().__init__(grid, map(StencilTerm.weighted, fields, offsets), *number_type(fields))


def _checked_offset(key: object, ndim: int) -> Offset:
    offset = [plain(step, "an offset") for step in (key if isinstance(key, tuple) else (key,))]
    if len(offset) != ndim or not all(isinstance(step, numbers.Integral) for step in offset):
        raise ValueError(f"each offset must be {ndim} integers, one per axis, not {key!r}")
    if max(map(abs, offset)) > MOST_REACH:
        raise ValueError(f"offset {key} reaches beyond {MOST_REACH}; use a sparse matrix instead")
    return tuple(map(int, offset))


@public
class Diagonal(Operator):
    """Multiplication entry by entry, (Au)[i] = values[i]·u[i]: a reaction rate or a potential.

    Added to a grid operator, it becomes part of that operator's stencil.

    Parameters
    ----------
    values : array_like
        In a sum with a grid operator they may be flat, a plain number, or broadcastable to the
        grid. In a sum with an operator that has labels, a pandas Series is read by its index.

    Raises
    ------
    ValueError
        When the operator is used, if a value inside the grid's mask is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from stencilfun.operators import Diagonal, Grid, Laplacian
    >>> grid = Grid(200, extent=(-8, 8))
    >>> (x,) = grid.coordinates
    >>> H = -0.5 * Laplacian(grid) + Diagonal(x**2 / 2)  # a harmonic oscillator
    >>> ground = np.exp(-(x**2) / 2)
    >>> np.allclose(H @ ground, ground / 2, atol=1e-3)
    True
    """

    _is_adopted = False
    """Whether it comes from `_adopting`, so that its values need no check and no copy."""

    def __init__(self, values: ArrayLike) -> None:
        given = as_array(masked_as_nan(values), "values")
        self.values = np.array(given, working_dtype(given.dtype), order="C")
        if given.size == 0:
            raise ValueError("values is empty")
        self.values.flags.writeable = False
        self._entry_labels = series_labels(values)
        parts = self.values.real, self.values.imag
        region = Region(*(float(end(part)) for part in parts for end in (np.min, np.max)))
        facts = Facts(region if region.is_bounded else Region(), is_sharp=True)
        super().__init__(given.shape or (1,), self.values.dtype, facts, adaptable=not given.ndim)

    @classmethod
    def _adopting(cls, values: Array, region: Region) -> "Diagonal":
        """Return a `Diagonal` that neither copies nor checks `values`.

        The caller promises that they will not change, and that they lie in `region` on all ranks.
        """
        diagonal = cls.__new__(cls)
        diagonal.values = values
        diagonal._is_adopted = True
        Operator.__init__(diagonal, values.shape, values.dtype, Facts(region, is_sharp=True))
        return diagonal

    def _values_on(self, grid: Grid) -> Any:
        """Return the values in the grid's shape, with non-finite ones outside its mask zeroed."""
        values = grid._shaped(self.values, "the Diagonal") if self.values.ndim else self.values
        if grid.mask is None or self.facts.region.is_bounded:
            return values
        return np.where(grid.mask | np.isfinite(values), values, values.dtype.type(0))

    def region_on(self, grid: Grid) -> Region:
        """Return the rectangle round the values inside the grid's mask, over all ranks."""
        if self._is_adopted:
            return self.facts.region
        return (
            grid._value_region(self._values_on(grid), True if grid.mask is None else grid.mask)
            or Region()
        )

    def terms_on(self, grid: Grid) -> list[StencilTerm]:
        """Return the operator as stencil terms on this grid."""
        centre = (0,) * grid.ndim
        if self._is_adopted and grid.communicator.size == 1:
            return [StencilTerm(1.0, centre, fields=(Field(self.values, centre),), rule=None)]
        field = grid._field(self._values_on(grid), "the Diagonal", everywhere=True)
        return [replace(StencilTerm.weighted(field, centre), rule=None)]

    @cached_property
    def _on_a_line(self) -> GridOperator:
        """Return the operator as a stencil on a 1D grid, which supplies its kernel."""
        require_finite(self.values, "the Diagonal")
        line = Grid(self.values.size)
        terms = [StencilTerm.weighted(self.values.reshape(-1), (0,))]
        return GridOperator(line, terms, self.dtype, self.adaptable, self.facts)

    def products(self, dtype: np.dtype) -> list[Product]:
        return self._on_a_line.products(dtype)

    def fuse(self, weight: complex, other: Operator, other_weight: complex) -> Operator | None:
        if isinstance(other, GridOperator):
            # A diagonal matrix has the same numerical range in every weighted inner product.
            terms, region = self.terms_on(other.grid), self.region_on(other.grid)
            operand = StencilOperand(tuple(terms), region, other.facts.weights)
            return other._fused_sum(other_weight, self, weight, operand)
        ordered = self._in_order_of(labels_of(other))
        if isinstance(other, Diagonal) and other.values.shape == self.values.shape:
            with np.errstate(over="ignore", invalid="ignore"):  # Overflow is reported on use.
                values = weight * ordered.values + other_weight * other.values
            return _labelled(values, shared_labels([other, ordered]))
        return None if ordered is self else OperatorSum([(weight, ordered), (other_weight, other)])

    def _in_order_of(self, labels: Labels | None) -> "Diagonal":
        """Return the operator with its values reordered to another operator's labels.

        A Series is data on the other operator's unknowns, so the Series is the one to be
        rearranged.
        """
        if labels is None or (given := labels_of(self)) is None:
            return self
        return _labelled(self.values[order_of(given, labels, "the Diagonal")], labels)

    def diagonal_part(self) -> Array:
        return self.values

    def coupling_size(self) -> float:
        return 0.0

    def tosparse(self) -> Sparse:
        require_finite(self.values, "the Diagonal")
        return scipy.sparse.diags_array(self.values.reshape(-1), format="csr")

    def _adjoint(self) -> Operator:
        return _labelled(self.values.conj(), labels_of(self))


def _labelled(values: Array, labels: Labels | None) -> Diagonal:
    diagonal = Diagonal(values)
    diagonal._entry_labels = labels
    return diagonal
