"""Checks on the edges and the geometry of a grid whose cells have any widths."""

from collections.abc import Sequence

import numpy as np

from stencilfun.core import Unchecked, as_array, require_finite
from stencilfun.core.arrays import refuse_units
from stencilfun.core.public import require_one_of

from .boundary import Condition

GEOMETRIES = ("cartesian", "cylindrical", "spherical")
"""The index of each is the power of the radius in the area of a face."""
_RADIAL_AXES = {"cylindrical": ("(r) or (r, z)", 2), "spherical": ("(r)", 1)}
"""The names of the axes that each curved geometry allows, and their largest number."""
_LEAST_WIDTH, _LARGEST_EDGE = 1e-70, 1e70
"""Within these limits a product of four widths stays in the range of double precision."""

Edges = tuple[float, ...]
Faces = tuple[Condition, Condition]


def checked_edges(edges: Unchecked) -> list[Edges]:
    """Return the checked edges of each axis. A single array of numbers stands for one axis."""
    refuse_units(edges, "edges")
    if not isinstance(edges, list | tuple):
        edges = np.atleast_1d(as_array(edges, "edges"))
    lines = [edges] if all(np.ndim(entry) == 0 for entry in edges) else edges
    if len(lines) > 4:
        raise ValueError(f"a grid has 1 to 4 axes, but there are edges for {len(lines)}")
    return [_checked_line(line, f"the edges of axis {n}") for n, line in enumerate(lines)]


def _checked_line(given: Unchecked, name: str) -> Edges:
    line = as_array(given, name)
    if line.ndim != 1 or len(line) < 2 or line.dtype.kind == "c":
        raise ValueError(f"{name} must be one row of two or more real numbers, n + 1 for n cells")
    line = line.astype(float)
    require_finite(line, f"the array of {name}")
    widths = np.diff(line)
    if (widths <= 0).any():
        i = int(np.argmax(widths <= 0))
        raise ValueError(
            f"{name} must increase strictly, but edge {i + 1} is {line[i + 1]:g} after {line[i]:g}"
        )
    if widths.min() < _LEAST_WIDTH or np.abs(line).max() > _LARGEST_EDGE:
        raise ValueError(f"{name} are too close or too large for double precision; change units")
    return tuple(line.tolist())


def radial_faces(
    geometry: str, lines: Sequence[Edges], faces: Sequence[Faces]
) -> tuple[int, list[Faces]]:
    """Return the power of r in a face's area, and the conditions with r = 0 insulated."""
    require_one_of(geometry, GEOMETRIES, "geometry")
    if geometry == "cartesian":
        return 0, list(faces)
    names, most_axes = _RADIAL_AXES[geometry]
    low, high = faces[0]
    if len(lines) > most_axes:
        raise ValueError(f"a {geometry} grid has the axes {names}, not {len(lines)} axes")
    if lines[0][0] < 0:
        raise ValueError(f"a radius cannot be negative, but the first edge is {lines[0][0]:g}")
    if low == "periodic":
        raise ValueError(f"the radius of a {geometry} grid cannot be periodic")
    return GEOMETRIES.index(geometry), [(low if lines[0][0] else "neumann", high), *faces[1:]]
