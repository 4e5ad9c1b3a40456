"""The operator div(K grad u), for a symmetric tensor K.

The matrix is that of an energy. Each cell has 2^d corners; towards each, one-sided differences give
a gradient p, and the corner adds its volume times pᵀKp. So it is symmetric and semidefinite,
whatever K and the domain. With differences d, the identity 2·d_a·d_b = d_a² + d_b² - (d_a - d_b)²
turns the energy into Σ weight·(u_i - u_j)² over links along the axes and across the diagonals.

Where a corner touches a face or an insulated wall, the slope across it is not known. The boundary
condition eliminates it, which leaves a Schur complement of K and keeps the second order.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stencilfun.core import EPS, Array, Facts, Region, Unchecked
from stencilfun.core.arrays import refuse_units
from stencilfun.core.public import public
from stencilfun.core.slabs import Window, extremes, in_slabs, slabs
from stencilfun.core.zero_thresholds import ZERO_TENSOR_EIGENVALUE

from ..base import number_type, on_a_grid
from ..compiler.entries import disc_bound
from ..faces import on_side
from ..grids.boundary import Robin
from ..grids.grid import Grid
from ..grids.indexing import Offset, added, along, narrowed, opposite
from ..terms import Field, Lift, StencilTerm, unit
from .laplacian import SecondOrder

Tensor = list[list[Array]]


@public
class TensorDiffusion(SecondOrder):
    """The operator div(K grad u), for a full tensor K. It is symmetric and negative semidefinite.

    Nothing crosses a Neumann face or wall. In boundary conditions ∂u/∂n stands for the conormal
    derivative, (n·K grad u)/(n·Kn).

    Parameters
    ----------
    grid : Grid
        The unknowns and their boundary conditions.
    K : nested list of numbers or fields
        Symmetric and positive semidefinite at every point.

    Raises
    ------
    ValueError
        If K has the wrong shape, or is not symmetric or not semidefinite.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, TensorDiffusion
    >>> A = TensorDiffusion(Grid((9, 9), bc="neumann"), [[1, 0.9], [0.9, 1]])
    >>> u = sf.expmv(A, np.outer(np.eye(9)[4], np.eye(9)[4])).value
    >>> bool(u[5, 5] > u[5, 3])  # heat spreads along the diagonal
    True
    """

    @on_a_grid
    def __init__(self, grid: Grid, K: Unchecked) -> None:
        communicator = grid.communicator
        K = _entries(grid, K)
        dtype, adaptable = number_type(itertools.chain(*K))
        K, least = _semidefinite(grid, K, float(np.finfo(dtype).eps))
        is_constant = all(entry.size == 1 for row in K for entry in row)
        faces = {face for pair in grid.bc for face in pair}
        is_plain = faces <= {"dirichlet", "periodic"} and not grid._has_edges
        if is_constant and is_plain and grid.mask is None:
            terms = list(_central_terms(grid, K))
        else:
            energy = _Energy(grid._block, K)
            terms = list(energy.terms(grid))
            self._lifts = tuple(energy.lifts())
        most = [float(communicator.max(sum(map(abs, row), np.zeros(1)).max())) for row in K]
        region = self._bounds(grid, least, most) & Region.real(disc_bound(grid, terms))
        facts = Facts(region, is_sharp=True, weights=grid._weights)
        super().__init__(grid, terms, dtype, adaptable, facts)
        # The links' weights and the inverse volumes are stored separately, so each must fit.
        for volume in extremes(grid.volumes):
            self._keep_in_range(volume, volume * region.radius)


def _entries(grid: Grid, K: Unchecked) -> Tensor:
    """Return the user's K as a nested list of checked fields."""

    def has_one_per_axis(items: Unchecked) -> bool:
        is_array = isinstance(items, np.ndarray) and items.ndim > 0
        return (is_array or isinstance(items, list | tuple)) and len(items) == grid.ndim

    refuse_units(K, "K")
    if not (has_one_per_axis(K) and all(map(has_one_per_axis, K))):
        raise ValueError(
            f"K must be a nested list with {grid.ndim} rows of {grid.ndim} numbers or fields. For"
            " one coefficient, or one per axis, use Diffusion"
        )
    axes = range(grid.ndim)
    return [[grid._field(K[a][b], f"K[{a}][{b}]") for b in axes] for a in axes]


def _semidefinite(grid: Grid, K: Tensor, eps: float) -> tuple[Tensor, float]:
    """Check K, and return it in double precision with a lower bound on its eigenvalues.

    An asymmetry or a negative eigenvalue that rounding in the precision `eps` can explain is
    removed. A larger one raises ValueError.
    """
    axes = range(grid.ndim)
    mask = grid._block.mask
    if any(entry.dtype.kind == "c" for row in K for entry in row):
        raise ValueError("K must be real, but it has a complex entry")
    K = [[np.array(entry, float, copy=None, ndmin=grid.ndim) for entry in row] for row in K]
    trace = sum((abs(K[a][a]) for a in axes), np.zeros(1))
    for a, b in itertools.combinations(axes, 2):
        is_asymmetric = abs(K[a][b] - K[b][a]) > ZERO_TENSOR_EIGENVALUE * eps * trace
        if (is_asymmetric if mask is None else is_asymmetric & mask).any():
            raise ValueError(f"K must be symmetric, but K[{a}][{b}] differs from K[{b}][{a}]")
        K[b][a] = K[a][b]
    shape = np.broadcast_shapes(*(entry.shape for row in K for entry in row))
    if mask is not None:
        mask = np.asarray(mask.any(tuple(a for a in axes if shape[a] == 1), keepdims=True))

    def lowest(window: Window) -> tuple[float, float]:
        """Return a bound below all eigenvalues, and the least ratio of one to its Σ|λ| or 0."""
        inside = ... if mask is None else mask[window]
        blocks = [[np.broadcast_to(entry, shape)[window][inside] for entry in row] for row in K]
        values = np.linalg.eigvalsh(np.moveaxis(np.array(blocks), (0, 1), (-2, -1)))
        sizes, least = abs(values).sum(axis=-1), values[..., 0]
        relative = least / np.where(sizes > 0, sizes, 1)
        lower_bounds = least - ZERO_TENSOR_EIGENVALUE * EPS * sizes
        return lower_bounds.min(initial=np.inf), relative.min(initial=0)

    minima = np.min(in_slabs(lowest, shape), axis=0)
    if minima[1] < -ZERO_TENSOR_EIGENVALUE * eps:
        raise ValueError(f"K must be positive semidefinite, but has the eigenvalue {minima[0]:.3g}")
    least, relative_least = -grid.communicator.max(-minima)
    if relative_least < -ZERO_TENSOR_EIGENVALUE * EPS:  # K was rounded in single precision.
        for a in axes:
            K[a][a] = K[a][a] - relative_least * trace
    return K, max(float(least), 0.0)


def _central_terms(grid: Grid, K: Tensor) -> Iterator[StencilTerm]:
    """Yield the terms for a constant K on even cells where no slope has to be eliminated."""
    ndim, h = grid.ndim, grid.spacing
    centre = (0,) * ndim
    for a, s in itertools.product(range(ndim), (-1, 1)):
        yield StencilTerm(K[a][a].item() / h[a] ** 2, unit(ndim, a, s), centre)
        for b, t in itertools.product(range(a), (-1, 1)):
            offset = added(unit(ndim, a, s), unit(ndim, b, t))
            yield StencilTerm(s * t * K[a][b].item() / (2 * h[a] * h[b]), offset, centre)


class _CellSide(NamedTuple):
    """What each cell meets on one side: a value of u at `distance`, or a condition αu + β ∂u/∂n."""

    alpha: Any
    beta: Any
    distance: Array
    measure: Array
    """This axis's factor in the volume of the half cell."""
    beyond: Array
    """The distance from the cell's face to a prescribed value, in half cells; 0 if it has none."""
    is_unknown: Array
    """Whether the neighbour on this side is an unknown, and not a face or a wall."""

    def rest_of_link(self, k: Array, volume: Array) -> Any:
        """Return the weight of the part of a link to a prescribed value that is beyond the cell.

        That part has the cell's conductivity k.
        """
        return k * (volume * self.beyond / self.distance**2) if self.beyond.any() else 0.0


class _Energy:
    """The energy Σ volume·pᵀKp over all corners of a grid's cells, turned into terms and lifts."""

    def __init__(self, grid: Grid, K: Tensor) -> None:
        self.grid, self.K = grid, K
        self.axes = range(grid.ndim)
        self.reach = (1,) * grid.ndim
        mask = np.ones((1,) * grid.ndim, bool) if grid.mask is None else grid.mask
        self.mask = Field.with_ghosts(mask, grid._axes, self.reach)

    def _side(self, a: int, s: int, window: Window) -> _CellSide:
        """Describe the low (s = -1) or high (s = 1) side along axis a of the cells in `window`."""
        grid = self.grid
        axis = grid._axes[a]
        end = int(s > 0)

        def line(values: Array) -> Array:
            return along(grid.ndim, a, values[window[a]])

        at_face = line(np.arange(axis.length) == end * (axis.length - 1)) & (not axis.periodic)
        neighbour = _in_window(self.mask.shifted(unit(grid.ndim, a, s)).view(grid.shape), window)
        at_wall = ~neighbour & ~at_face
        half = line(axis.widths() / 2)
        face = axis.faces[end]
        alpha, beta = (face.alpha, face.beta) if isinstance(face, Robin) else (1.0, 0.0)
        alpha, beta = (0.0, 1.0) if face == "neumann" else (alpha, beta)
        is_insulated = at_wall & (grid.wall == "neumann")
        alpha = np.where(at_face, _in_window(alpha, window), ~is_insulated)
        beta = np.where(at_face, _in_window(beta, window), is_insulated)
        ends_at_face = at_face & (not axis.holds_ghost(end))
        distance = np.where(ends_at_face, half, line(on_side(axis.gaps, s)))
        is_given = (at_face | at_wall) & ~(ends_at_face | is_insulated)
        measure = half * line(on_side(axis.areas, s))
        beyond = is_given * (distance / half - 1)
        return _CellSide(alpha, beta, distance, measure, beyond, ~(at_face | at_wall))

    def _corners(self, window: Window) -> Iterator[tuple[Offset, list[_CellSide], Array, Tensor]]:
        """Yield each corner's direction, sides and volume, and K for slopes that point that way."""
        sides = {(a, s): self._side(a, s, window) for a in self.axes for s in (-1, 1)}
        inside = _in_window(self.mask.view(self.grid.shape), window)
        K = [[_in_window(entry, window) for entry in row] for row in self.K]
        for signs in itertools.product((-1, 1), repeat=self.grid.ndim):
            corner_sides = [sides[pair] for pair in enumerate(signs)]
            volume = math.prod((side.measure for side in corner_sides), start=inside)
            signed = [
                [entry if s == t else -entry for entry, t in zip(row, signs, strict=True)]
                for row, s in zip(K, signs, strict=True)
            ]
            yield signs, corner_sides, volume, signed

    def terms(self, whole: Grid) -> Iterator[StencilTerm]:
        """Yield two terms for each direction of links that has a weight on some rank of `whole`."""
        grid = self.grid
        centre = (0,) * grid.ndim
        offsets = itertools.product((-1, 0, 1), repeat=grid.ndim)
        links = {
            offset: Field.zeros(grid.shape, np.dtype(float), self.reach)
            for offset in offsets
            if offset > centre and np.count_nonzero(offset) <= 2
        }

        def link(start: Offset, end: Offset, weight: Array, window: Window) -> None:
            start, end = sorted((start, end))
            links[added(end, opposite(start))].shifted(start).view(grid.shape)[window] += weight

        for window in slabs(grid.shape):
            for signs, sides, volume, K in self._corners(window):
                steps = [unit(grid.ndim, a, s) for a, s in enumerate(signs)]
                reduced = _schur_complement(K, sides, self.axes)
                sums = [side.rest_of_link(K[a][a], volume) for a, side in enumerate(sides)]
                for a, b in itertools.combinations_with_replacement(self.axes, 2):
                    weight = reduced[a][b] * (volume / (sides[a].distance * sides[b].distance))
                    sums[a] = sums[a] + weight
                    if a != b:
                        sums[b] = sums[b] + weight
                        link(steps[a], steps[b], -weight, window)
                for step, weight in zip(steps, sums, strict=True):
                    link(centre, step, weight, window)
        per_volume = 1 / grid.volumes
        rows = per_volume.item() if per_volume.size == 1 else Field.copy_of(per_volume)
        for offset, weights in links.items():
            self._wrap_periodic_axes(weights.array)
            if whole.communicator.max(weights.array.any()):
                back = opposite(offset)
                yield StencilTerm(1.0, offset, centre, (weights,), "bare").times(rows)
                yield StencilTerm(1.0, back, centre, (weights.shifted(back),), "bare").times(rows)

    def _wrap_periodic_axes(self, weights: Array) -> None:
        """Add the weights in periodic ghost layers to the cells they stand for, and copy back."""
        for a, axis in enumerate(self.grid._axes):
            lines, n = np.moveaxis(weights, a, 0), axis.length
            if axis.periodic:
                lines[1] += lines[n + 1]
                lines[n] += lines[0]
                lines[0], lines[n + 1] = lines[n], lines[1]

    def lifts(self) -> Iterator[Lift]:
        """Yield the contributions of each face's boundary values."""
        grid = self.grid
        for a, end in itertools.product(self.axes, (0, 1)):
            if not grid._axes[a].periodic:
                rows = [slice(0, n) for n in grid.shape]
                rows[a] = slice(end * (grid.shape[a] - 1), end * (grid.shape[a] - 1) + 1)
                weights: dict[Offset, Array] = {}
                for offset, weight in self._face_weights(a, 2 * end - 1, tuple(rows)):
                    weights[offset] = weights.get(offset, 0) + weight
                volumes = _in_window(grid.volumes, tuple(rows))
                yield from (Lift(a, end, o, weight / volumes) for o, weight in weights.items())

    def _face_weights(self, a: int, s: int, window: Window) -> Iterator[tuple[Offset, Array]]:
        """Yield the offsets and weights with which the rows beside a face read its values."""
        grid = self.grid
        centre = (0,) * grid.ndim
        others = [b for b in self.axes if b != a]
        for signs, sides, volume, K in self._corners(window):
            if signs[a] != s:
                continue
            face = sides[a]
            reduced = _schur_complement(K, sides, others)
            gain = volume * K[a][a] * _inverse_pivot(K, reduced, face, a)
            yield centre, face.rest_of_link(K[a][a], volume)
            yield centre, gain * reduced[a][a] / face.distance
            for b in others:
                step = unit(grid.ndim, b, signs[b])
                flux = gain * reduced[a][b] / sides[b].distance
                yield centre, flux
                yield opposite(step), -np.roll(flux * sides[b].is_unknown, step, self.axes)
                # Between the cell and a face that holds the ghost, g's own slope drives a flux too.
                count = sum(self._side(b, t, window).is_unknown * 1.0 for t in (-1, 1))
                share = 2 * sides[b].is_unknown / np.maximum(count, 1) / sides[b].distance
                flux = volume * face.beyond / face.distance * K[a][b] * share
                yield from ((step, flux), (centre, -flux))


def _in_window(array: Any, window: Window) -> Any:
    """Return the part in a grid's `window` of an array that broadcasts; a number is unchanged."""
    return array[narrowed(window, array)] if np.ndim(array) else array


def _inverse_pivot(K: Tensor, reduced: Tensor, side: _CellSide, a: int) -> Array:
    """Return the inverse pivot for eliminating slope a; it is 0 where K lets nothing cross."""
    pivot = side.alpha * side.distance * K[a][a] + side.beta * reduced[a][a]
    rounding = side.beta * ZERO_TENSOR_EIGENVALUE * EPS * K[a][a]
    return np.asarray(1 / np.where(pivot > rounding, pivot, np.inf))


def _schur_complement(K: Tensor, sides: Sequence[_CellSide], axes: Sequence[int]) -> Tensor:
    """Return K with the slopes across boundaries on these `axes` eliminated.

    The result is (K⁻¹ + R)⁻¹, where the diagonal R holds the faces' resistances
    β/(α·distance·K_aa).
    """
    reduced = [list(row) for row in K]
    for a in (a for a in axes if sides[a].beta.any()):
        side = sides[a]
        column = list(reduced[a])
        inverse = _inverse_pivot(K, reduced, side, a)
        kept, lost = side.alpha * side.distance * K[a][a] * inverse, side.beta * inverse
        for b, c in itertools.combinations_with_replacement(range(len(K)), 2):
            if a in (b, c):
                entry = kept * reduced[b][c]
            else:
                entry = reduced[b][c] - lost * column[b] * column[c]
            reduced[b][c] = reduced[c][b] = np.maximum(entry, 0) if b == c else entry
    return reduced
