"""div(K grad u) for a symmetric tensor K.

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
from ..terms import Field, Lift, Offset, StencilTerm, added, along, opposite, unit
from .boundary import Robin
from .grid import Grid, narrowed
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
        K, communicator = _entries(grid, K), grid.communicator
        dtype, adaptable = number_type(itertools.chain(*K))
        K, least = _semidefinite(grid, K, float(np.finfo(dtype).eps))
        is_constant = all(entry.size == 1 for row in K for entry in row)
        faces = {face for pair in grid.bc for face in pair}
        is_plain = faces <= {"dirichlet", "periodic"} and not grid._has_edges
        if is_constant and is_plain and grid.mask is None:
            terms = list(_central_terms(grid, K))
        else:
            energy = _Energy(grid._block, K)
            terms, self._lifts = list(energy.terms(grid)), tuple(energy.lifts())
        most = [float(communicator.max(sum(map(abs, row), np.zeros(1)).max())) for row in K]
        region = self._bounds(grid, least, most) & Region.real(disc_bound(grid, terms))
        facts = Facts(region, is_sharp=True, weights=grid._weights)
        super().__init__(grid, terms, dtype, adaptable, facts)
        for volume in extremes(grid.volumes):  # links are stored apart from them
            self._keep_in_range(volume, volume * region.radius)


def _entries(grid: Grid, K: Unchecked) -> Tensor:
    def has_one_an_axis(items: Unchecked) -> bool:
        is_array = isinstance(items, np.ndarray) and items.ndim > 0
        return (is_array or isinstance(items, list | tuple)) and len(items) == grid.ndim

    refuse_units(K, "K")
    if not (has_one_an_axis(K) and all(map(has_one_an_axis, K))):
        raise ValueError(
            f"K must be a nested list with {grid.ndim} rows of {grid.ndim} numbers or fields. For"
            " one coefficient, or one per axis, use Diffusion"
        )
    axes = range(grid.ndim)
    return [[grid._field(K[a][b], f"K[{a}][{b}]") for b in axes] for a in axes]


def _semidefinite(grid: Grid, K: Tensor, eps: float) -> tuple[Tensor, float]:
    """K without what rounding has added, in double precision; and a bound below its eigenvalues."""
    axes, mask, communicator = range(grid.ndim), grid._block.mask, grid.communicator
    if any(entry.dtype.kind == "c" for row in K for entry in row):
        raise ValueError("K must be real, but it has a complex entry")
    K = [[np.array(entry, float, copy=None, ndmin=grid.ndim) for entry in row] for row in K]
    trace = sum((abs(K[a][a]) for a in axes), np.zeros(1))
    for a, b in itertools.combinations(axes, 2):
        is_unlike = abs(K[a][b] - K[b][a]) > ZERO_TENSOR_EIGENVALUE * eps * trace
        if (is_unlike if mask is None else is_unlike & mask).any():
            raise ValueError(f"K must be symmetric, but K[{a}][{b}] differs from K[{b}][{a}]")
        K[b][a] = K[a][b]
    shape = np.broadcast_shapes(*(entry.shape for row in K for entry in row))
    if mask is not None:
        mask = np.asarray(mask.any(tuple(a for a in axes if shape[a] == 1), keepdims=True))

    def lowest(window: Window) -> tuple[float, float]:
        """The least eigenvalue, and the least over its point's trace."""
        inside = ... if mask is None else mask[window]
        blocks = [[np.broadcast_to(entry, shape)[window][inside] for entry in row] for row in K]
        values = np.linalg.eigvalsh(np.moveaxis(np.array(blocks), (0, 1), (-2, -1)))
        sizes, least = abs(values).sum(axis=-1), values[..., 0]
        shares = least / np.where(sizes > 0, sizes, 1)
        lower_bounds = least - ZERO_TENSOR_EIGENVALUE * EPS * sizes
        return lower_bounds.min(initial=np.inf), shares.min(initial=0)

    found = np.min(in_slabs(lowest, shape), axis=0)
    if found[1] < -ZERO_TENSOR_EIGENVALUE * eps:
        raise ValueError(f"K must be positive semidefinite, but has the eigenvalue {found[0]:.3g}")
    least, share = -communicator.max(-found)
    for a in (
        axes if share < -ZERO_TENSOR_EIGENVALUE * EPS else ()
    ):  # it was rounded in single precision
        K[a][a] = K[a][a] - share * trace
    return K, max(float(least), 0.0)


def _central_terms(grid: Grid, K: Tensor) -> Iterator[StencilTerm]:
    """What the energy comes to where no slope is eliminated and K is constant."""
    ndim, h, centre = grid.ndim, grid.spacing, (0,) * grid.ndim
    for a, s in itertools.product(range(ndim), (-1, 1)):
        yield StencilTerm(K[a][a].item() / h[a] ** 2, unit(ndim, a, s), centre)
        for b, t in itertools.product(range(a), (-1, 1)):
            offset = added(unit(ndim, a, s), unit(ndim, b, t))
            yield StencilTerm(s * t * K[a][b].item() / (2 * h[a] * h[b]), offset, centre)


class _Side(NamedTuple):
    """What cells meet on one side: a value at `distance`, or a face with αu + β ∂u/∂n given."""

    alpha: Any
    beta: Any
    distance: Array
    measure: Array
    """Of the half cell, along this axis."""
    beyond: Array
    """The way from the cell's face to a given value, in half cells; zero if there is none."""
    is_unknown: Array

    def rest_of_link(self, k: Array, volume: Array) -> Any:
        """The share of a link to a given value that lies beyond the cell, and takes its k."""
        return k * (volume * self.beyond / self.distance**2) if self.beyond.any() else 0.0


class _Energy:
    def __init__(self, grid: Grid, K: Tensor) -> None:
        self.grid, self.K, self.axes = grid, K, range(grid.ndim)
        mask, self.reach = grid.mask, (1,) * grid.ndim
        everywhere = np.ones((1,) * grid.ndim, bool)
        self.mask = Field.with_ghosts(everywhere if mask is None else mask, grid._axes, self.reach)

    def _side(self, a: int, s: int, window: Window) -> _Side:
        grid, axis, end = self.grid, self.grid._axes[a], int(s > 0)

        def line(values: Array) -> Array:
            return along(grid.ndim, a, values[window[a]])

        at_face = line(np.arange(axis.length) == end * (axis.length - 1)) & (not axis.periodic)
        neighbour = _cut(self.mask.shifted(unit(grid.ndim, a, s)).view(grid.shape), window)
        at_wall, half, face = ~neighbour & ~at_face, line(axis.widths() / 2), axis.faces[end]
        alpha, beta = (face.alpha, face.beta) if isinstance(face, Robin) else (1.0, 0.0)
        alpha, beta = (0.0, 1.0) if face == "neumann" else (alpha, beta)
        is_insulated = at_wall & (grid.wall == "neumann")
        alpha = np.where(at_face, _cut(alpha, window), ~is_insulated)
        beta = np.where(at_face, _cut(beta, window), is_insulated)
        ends_at_face = at_face & (not axis.holds_ghost(end))
        distance = np.where(ends_at_face, half, line(on_side(axis.gaps, s)))
        is_given = (at_face | at_wall) & ~(ends_at_face | is_insulated)
        measure = half * line(on_side(axis.areas, s))
        beyond = is_given * (distance / half - 1)
        return _Side(alpha, beta, distance, measure, beyond, ~(at_face | at_wall))

    def _corners(self, window: Window) -> Iterator[tuple[Offset, list[_Side], Array, Tensor]]:
        """Each one's direction, sides and volume, and K for slopes that point that way."""
        sides = {(a, s): self._side(a, s, window) for a in self.axes for s in (-1, 1)}
        inside = _cut(self.mask.view(self.grid.shape), window)
        K = [[_cut(entry, window) for entry in row] for row in self.K]
        for signs in itertools.product((-1, 1), repeat=self.grid.ndim):
            own = [sides[pair] for pair in enumerate(signs)]
            volume = math.prod((side.measure for side in own), start=inside)
            signed = [
                [entry if s == t else -entry for entry, t in zip(row, signs, strict=True)]
                for row, s in zip(K, signs, strict=True)
            ]
            yield signs, own, volume, signed

    def terms(self, whole: Grid) -> Iterator[StencilTerm]:
        grid, centre = self.grid, (0,) * self.grid.ndim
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
                reduced = _eliminated(K, sides, self.axes)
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
            self._join_seams(weights.array)
            if whole.communicator.max(weights.array.any()):
                back = opposite(offset)
                yield StencilTerm(1.0, offset, centre, (weights,), "bare").times(rows)
                yield StencilTerm(1.0, back, centre, (weights.shifted(back),), "bare").times(rows)

    def _join_seams(self, weights: Array) -> None:
        for a, axis in enumerate(self.grid._axes):
            lines, n = np.moveaxis(weights, a, 0), axis.length
            if axis.periodic:
                lines[1] += lines[n + 1]
                lines[n] += lines[0]
                lines[0], lines[n + 1] = lines[n], lines[1]

    def lifts(self) -> Iterator[Lift]:
        grid = self.grid
        for a, end in itertools.product(self.axes, (0, 1)):
            if not grid._axes[a].periodic:
                rows = [slice(0, n) for n in grid.shape]
                rows[a] = slice(end * (grid.shape[a] - 1), end * (grid.shape[a] - 1) + 1)
                weights: dict[Offset, Array] = {}
                for offset, weight in self._face_weights(a, 2 * end - 1, tuple(rows)):
                    weights[offset] = weights.get(offset, 0) + weight
                volumes = _cut(grid.volumes, tuple(rows))
                yield from (Lift(a, end, o, weight / volumes) for o, weight in weights.items())

    def _face_weights(self, a: int, s: int, window: Window) -> Iterator[tuple[Offset, Array]]:
        """The weights that the rows beside a face give to its values, by offset."""
        grid, centre = self.grid, (0,) * self.grid.ndim
        others = [b for b in self.axes if b != a]
        for signs, sides, volume, K in self._corners(window):
            if signs[a] != s:
                continue
            face, reduced = sides[a], _eliminated(K, sides, others)
            gain = volume * K[a][a] * _inverse_pivot(K, reduced, face, a)
            yield centre, face.rest_of_link(K[a][a], volume)
            yield centre, gain * reduced[a][a] / face.distance
            for b in others:
                step, flux = unit(grid.ndim, b, signs[b]), gain * reduced[a][b] / sides[b].distance
                yield centre, flux
                yield opposite(step), -np.roll(flux * sides[b].is_unknown, step, self.axes)
                # Between the cell and a face that holds the ghost, g's own slope drives a flux too.
                count = sum(self._side(b, t, window).is_unknown * 1.0 for t in (-1, 1))
                share = 2 * sides[b].is_unknown / np.maximum(count, 1) / sides[b].distance
                flux = volume * face.beyond / face.distance * K[a][b] * share
                yield from ((step, flux), (centre, -flux))


def _cut(array: Any, window: Window) -> Any:
    return array[narrowed(window, array)] if np.ndim(array) else array


def _inverse_pivot(K: Tensor, reduced: Tensor, side: _Side, a: int) -> Array:
    """Zero where K lets nothing cross the face."""
    pivot = side.alpha * side.distance * K[a][a] + side.beta * reduced[a][a]
    return np.asarray(
        1 / np.where(pivot > side.beta * ZERO_TENSOR_EIGENVALUE * EPS * K[a][a], pivot, np.inf)
    )


def _eliminated(K: Tensor, sides: Sequence[_Side], axes: Sequence[int]) -> Tensor:
    """(K⁻¹ + R)⁻¹, where R is diagonal and holds the faces' resistances β/(α·distance·K_aa)."""
    reduced = [list(row) for row in K]
    for a in (a for a in axes if sides[a].beta.any()):
        side, column = sides[a], list(reduced[a])
        inverse = _inverse_pivot(K, reduced, side, a)
        kept, lost = side.alpha * side.distance * K[a][a] * inverse, side.beta * inverse
        for b, c in itertools.combinations_with_replacement(range(len(K)), 2):
            if a in (b, c):
                entry = kept * reduced[b][c]
            else:
                entry = reduced[b][c] - lost * column[b] * column[c]
            reduced[b][c] = reduced[c][b] = np.maximum(entry, 0) if b == c else entry
    return reduced
