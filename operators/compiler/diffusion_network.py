"""The conductances of a row formula that couples nearest neighbours by their differences."""

import math
from functools import cached_property

import numpy as np

from stencilfun.core import Array
from stencilfun.core.diffusion_network import DiffusionNetwork, NotADiffusion, WeightedGraph
from stencilfun.core.native.engine import NativeEngine
from stencilfun.core.native.products import Product
from stencilfun.core.slabs import Window, extremes, in_slabs

from ..grids.boundary import Robin
from ..grids.indexing import Offset, along
from ..terms import Field, Formula, StencilTerm, neighbours, unit
from .table import geometry_of, stencil_product

_SAMPLED_CELLS = 4096
"""A typical conductance is estimated from about this many cells."""


class GridNetwork(DiffusionNetwork):
    """The diffusion network of a row formula. The constructor may raise `NotADiffusion`.

    `product` is the formula's kernel in double precision, `masses` are the flat weights of its
    inner product, and `norm` bounds its norm.
    """

    def __init__(
        self, formula: Formula, product: Product, masses: Array | None, norm: float
    ) -> None:
        self.formula, self.product, self.masses = formula, product, masses
        self.shape = formula.shape
        self.centre = (0,) * len(self.shape)
        if sum(n > 1 for n in self.shape) > 3:
            raise NotADiffusion("it has more than three axes")
        axes = range(len(self.shape))
        steps = [(a, side) for a in axes for side in (-1, 1) if self.shape[a] > 1]
        self.terms: dict[tuple[int, int], list[StencilTerm]] = {step: [] for step in steps}
        """The couplings to the neighbour on each (axis, side)."""
        for term in formula.terms:
            self._file_term(term)
        signs = set().union(*(self._signs(term) for terms in self.terms.values() for term in terms))
        if len(signs) != 1:
            raise NotADiffusion("its couplings have both signs" if signs else "it couples no cells")
        self.unit = signs.pop() * norm

    def _file_term(self, term: StencilTerm) -> None:
        """Record a coupling under its direction, skip a sink term, and reject any other term."""
        moves = [(a, step) for a, step in enumerate(term.offset) if step]
        if any(np.iscomplexobj(f.array) for f in term.fields + term.factors) or term.scale.imag:
            raise NotADiffusion("it has complex coefficients")
        if len(moves) > 1 or any(abs(step) > 1 for _, step in moves):
            raise NotADiffusion("it reaches beyond the nearest neighbours")
        is_sink = term.rule == "loss" or (not moves and term.anchor is None)
        if not (is_sink or (moves and term.anchor == self.centre)):
            raise NotADiffusion("it is not made of Laplacian, Diffusion and Diagonal alone")
        if not is_sink and moves[0] in self.terms:
            self.terms[moves[0]].append(term)

    def _signs(self, term: StencilTerm) -> set[float]:
        """Return the signs that the term's weight takes inside the mask."""

        def signs(window: Window) -> set[float]:
            low, high = extremes(term.weight(self.shape, window).real * self._inside(window))
            return {sign for sign, occurs in ((-1.0, low < 0), (1.0, high > 0)) if occurs}

        if all(extremes(field.array)[0] >= 0 for field in term.fields + term.factors):
            return {math.copysign(1.0, term.scale.real)}
        return set().union(*in_slabs(signs, self.shape))

    def _inside(self, window: Window, offset: Offset | None = None) -> Array:
        """Mark the cells i in `window` for which i + offset is inside the mask."""
        mask = self.formula.mask
        if mask is None:
            return np.ones((), bool)
        return mask.shifted(offset or self.centre).view(self.shape)[window]

    def _conductances(self, axis: int, side: int, window: Window) -> Array:
        """Return each cell's conductance to one neighbour, divided by the cell's mass."""
        weights = (term.weight(self.shape, window).real for term in self.terms[axis, side])
        is_open = along(len(self.shape), axis, self._neighbours[axis, side][1][window[axis]] != 0)
        is_open = is_open & self._inside(window)
        is_open = is_open & self._inside(window, unit(len(self.shape), axis, side))
        return np.where(is_open, sum(weights, np.zeros(())) / self.unit, 0)

    @cached_property
    def _neighbours(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        """Map each (axis, side) to the neighbours' positions, and factors that are 0 at faces."""
        return {(a, s): neighbours(self.formula.axes[a], s, "zero") for a, s in self.terms}

    def _row_sums(self) -> Array:
        """Return A·1 / unit by a sweep, whose differences give exact zeros without a sink."""
        engine = NativeEngine(math.prod(self.shape), np.dtype(float), [self.product])
        ones, sums = engine.zeros(), engine.zeros()
        ones.fill(1)
        engine.sweep(ones, sums, 1 / self.unit)
        return sums

    @cached_property
    def _diagonal_terms(self) -> list[StencilTerm]:
        return [term for term in self.formula.terms if not any(term.offset)]

    @cached_property
    def ceiling(self) -> float:
        sums = self._row_sums().reshape(self.shape)
        mask = self.formula.mask
        return extremes(sums if mask is None else sums[mask.view(self.shape)])[1]

    @cached_property
    def drift(self) -> float:
        def largest(window: Window) -> float:
            sizes = (abs(term.weight(self.shape, window)) for term in self._diagonal_terms)
            return float(np.where(self._inside(window), sum(sizes, np.zeros(())), 0).max())

        # A Robin ghost is a rounded multiple of its cell. The signs of such errors are random.
        has_ghosts = any(isinstance(f, Robin) for axis in self.formula.axes for f in axis.faces)
        diagonal_size = max(in_slabs(largest, self.shape)) if self._diagonal_terms else 0.0
        return diagonal_size / abs(self.unit) + has_ghosts / math.sqrt(math.prod(self.shape))

    def least_eigenvalue_guess(self) -> float:
        """Return Σ k·(π/n)² over the axes, with k the geometric mean of sampled conductances."""
        stride = max(1, round((math.prod(self.shape) / _SAMPLED_CELLS) ** (2 / len(self.terms))))
        window = tuple(slice(0, n, stride) for n in self.shape)
        rates = [0.0]
        for axis in {axis for axis, _ in self.terms}:
            conductances = self._conductances(axis, 1, window)
            if (conductances > 0).any():
                geometric_mean = np.exp(np.log(conductances[conductances > 0]).mean())
                rates.append(geometric_mean * (np.pi / self.shape[axis]) ** 2)
        return float(sum(rates))

    def weighted_graph(self) -> WeightedGraph:
        shape, size = self.shape, math.prod(self.shape)
        per_cell = len(self.terms)
        masses = np.ones(size) if self.masses is None else self.masses
        neighbour_cells = np.empty((*shape, per_cell), np.uint32)
        weights = np.empty((*shape, per_cell), np.float32)
        sink_terms = self._row_sums()  # `fill` turns them into sink terms in place.
        tiny = np.finfo(np.float32).tiny

        def fill(window: Window) -> None:
            lines = np.ix_(*(np.arange(part.start, part.stop) for part in window))
            cells = np.ravel_multi_index(lines, shape)
            mass = masses.reshape(shape)[window]
            for slot, (axis, side) in enumerate(self.terms):
                steps = self._neighbours[axis, side][0][lines[axis]] % shape[axis] - lines[axis]
                neighbour_cells[window][..., slot] = cells + steps * math.prod(shape[axis + 1 :])
                weight = self._conductances(axis, side, window) * mass
                weights[window][..., slot] = np.maximum(weight, tiny * (weight > 0))
            sums = sink_terms.reshape(shape)[window]
            sums[...] = (ceiling - sums) * mass * self._inside(window)

        ceiling = self.ceiling
        in_slabs(fill, shape)
        starts = np.arange(0, per_cell * size + 1, per_cell, dtype=np.uint64)
        return WeightedGraph(
            starts, neighbour_cells.reshape(-1), weights.reshape(-1), sink_terms, masses
        )

    def scaled(self, dtype: np.dtype, factors: Array, shift: Array) -> NativeEngine:
        rows = Field(factors.reshape(self.shape), self.centre)
        number = Field(shift.reshape((1,) * len(self.shape)), self.centre)
        terms = [term.times(-1 / self.unit) for term in self.formula.terms]
        terms.append(StencilTerm(1.0, self.centre, None, (number,), "zero"))
        formula = self.formula._replace(terms=tuple(term.times(rows) for term in terms))
        product = stencil_product(formula, dtype)
        mask = formula.mask
        engine = NativeEngine(factors.size, dtype, [product], geometry=geometry_of(formula))
        engine.confine(mask and np.ascontiguousarray(mask.view(self.shape)))
        return engine
