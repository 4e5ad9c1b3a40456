"""Any stencil, and the pointwise operator that can join one."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from stencilfun.core.arrays import as_array, require_finite, working_dtype
from stencilfun.core.native.products import Product
from stencilfun.core.operator import Facts, Operator
from stencilfun.core.region import Region

from .base import GridOperator, number_type, on_a_grid
from .grid import Grid
from .terms import Offset, Term

# Each step of reach along the last axis adds instructions to the kernel.
_MOST_REACH = 64


class Stencil(GridOperator):
    """(Au)[i] = Σ weight·u[i + offset], from {offset: weight}; weights are numbers or fields.

    Beyond a Dirichlet face u is zero, and beyond a Neumann face its mirror image. The spacing is
    not applied.
    """

    @on_a_grid
    def __init__(self, grid: Grid, weights: Mapping[Any, Any]) -> None:
        if not isinstance(weights, Mapping) or not weights:
            raise ValueError("weights must be a dict {offset: weight} that is not empty")
        fields = [grid._field(weight, f"the weight at {key}") for key, weight in weights.items()]
        offsets = [_checked_offset(key, grid.ndim) for key in weights]
        super().__init__(grid, map(Term.weighted, fields, offsets), *number_type(fields))


def _checked_offset(key: Any, ndim: int) -> Offset:
    offset = key if isinstance(key, tuple) else (key,)
    if len(offset) != ndim or not all(isinstance(step, numbers.Integral) for step in offset):
        raise ValueError(f"each offset must be {ndim} integers, one an axis, not {key!r}")
    if max(map(abs, offset)) > _MOST_REACH:
        raise ValueError(f"offset {key} reaches beyond {_MOST_REACH}; use a sparse matrix instead")
    return tuple(map(int, offset))


class Diagonal(Operator):
    """Multiplication by `values`, entry by entry: a reaction term or a potential.

    Added to a grid operator, it joins that operator's sweep; `values` may then be flat, a plain
    number, or broadcastable to the grid.
    """

    def __init__(self, values: ArrayLike) -> None:
        given = as_array(values, "values")
        self.values = np.array(given, working_dtype(given.dtype), order="C")
        if given.size == 0:
            raise ValueError("values is empty")
        require_finite(self.values, "values")
        self.values.flags.writeable = False
        ends = (part(self.values.real) + 1j * part(self.values.imag) for part in (np.min, np.max))
        facts = Facts(Region.around(*map(complex, ends)), tight=True)
        super().__init__(given.shape or (1,), self.values.dtype, facts, adaptable=not given.ndim)

    def terms_on(self, grid: Grid) -> list[Term]:
        term = Term.weighted(grid._field(self.values, "the Diagonal"), (0,) * grid.ndim)
        return [replace(term, rule=None)]

    @cached_property
    def _on_a_line(self) -> GridOperator:
        line = Grid(self.values.size)
        terms = [Term.weighted(self.values.reshape(-1), (0,))]
        return GridOperator(line, terms, self.dtype, self.adaptable, self.facts)

    def products(self, dtype: np.dtype[Any]) -> list[Product]:
        return self._on_a_line.products(dtype)

    def fuse(self, weight: complex, other: Operator, other_weight: complex) -> Operator | None:
        if isinstance(other, Diagonal) and other.values.shape == self.values.shape:
            return Diagonal(weight * self.values + other_weight * other.values)
        return None

    def tosparse(self) -> Any:
        return scipy.sparse.diags_array(self.values.reshape(-1), format="csr")

    def _adjoint(self) -> Operator:
        return Diagonal(self.values.conj())
