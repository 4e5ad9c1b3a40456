"""These functions assemble the grid operators' dense matrices point by point, by definition."""

import numpy as np

from stencilfun.operators import Robin

SECOND_DIFFERENCES = {
    2: [1, -2, 1],
    4: [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12],
    6: [1 / 90, -3 / 20, 3 / 2, -49 / 18, 3 / 2, -3 / 20, 1 / 90],
}


def step(grid, axis, length=1):
    return tuple(length * (other == axis) for other in range(grid.ndim))


def resolve(grid, axis, i, odd):
    """Return the unknown that stands for position i of one axis, and its factor."""
    n, h, (low, high) = grid.shape[axis], grid.spacing[axis], grid.bc[axis]
    if 0 <= i < n or low == "periodic":
        return i % n, 1.0
    face, plane = (low, -1) if i < 0 else (high, n)
    if face == "dirichlet":
        if i == plane or not odd:
            return (0 if i < 0 else n - 1), 0.0
        j, factor = resolve(grid, axis, 2 * plane - i, odd)
        return j, -factor
    mirror = -1 - i if i < 0 else 2 * n - 1 - i
    j, factor = resolve(grid, axis, mirror, odd)
    if isinstance(face, Robin):
        slope = face.beta / (abs(mirror - i) * h)
        factor *= (slope - face.alpha / 2) / (slope + face.alpha / 2)
    return j, factor


def neighbour(grid, point, offset, odd=False):
    """Return the point from which u[point + offset] is taken, and its factor."""
    moves = enumerate(zip(point, offset, strict=True))
    target, factors = zip(*(resolve(grid, axis, i + o, odd) for axis, (i, o) in moves), strict=True)
    if grid.mask is not None and not grid.mask[target]:
        return point, float(grid.wall == "neumann")
    return target, np.prod(factors)


def stencil(grid, weights, odd=False):
    matrix = np.zeros(grid.shape * 2, complex)
    for point in np.ndindex(grid.shape):
        if grid.mask is None or grid.mask[point]:
            for offset, weight in weights:
                target, factor = neighbour(grid, point, offset, odd)
                matrix[point + target] += factor * np.broadcast_to(weight, grid.shape)[point]
    matrix = matrix.reshape(grid.size, grid.size)
    return matrix if matrix.imag.any() else matrix.real


def laplacian(grid, order=2):
    weights = [
        (step(grid, axis, j - order // 2), weight / h**2)
        for axis, h in enumerate(grid.spacing)
        for j, weight in enumerate(SECOND_DIFFERENCES[order])
    ]
    return stencil(grid, weights, odd=True)


def diffusion(grid, k, mean="arithmetic"):
    weights = []
    for axis, h in enumerate(grid.spacing):
        k_here = np.broadcast_to(k[axis] if isinstance(k, list) else k, grid.shape).astype(complex)
        for side in (-1, 1):
            offset, other = step(grid, axis, side), np.empty_like(k_here)
            for point in np.ndindex(grid.shape):
                other[point] = k_here[neighbour(grid, point, offset)[0]]
            face = (
                (k_here + other) / 2
                if mean == "arithmetic"
                else 2 * k_here * other / (k_here + other)
            )
            weights += [(offset, face / h**2), (step(grid, axis, 0), -face / h**2)]
    return stencil(grid, weights)


def advection(grid, velocity, scheme="central"):
    weights = []
    for axis, (v, h) in enumerate(zip(velocity, grid.spacing, strict=True)):
        if scheme == "central":
            row = [v / (2 * h), 0, -v / (2 * h)]
        else:
            row = [np.maximum(v, 0) / h, -np.abs(v) / h, np.maximum(-v, 0) / h]
        weights += [(step(grid, axis, j - 1), weight) for j, weight in enumerate(row)]
    return stencil(grid, weights)
