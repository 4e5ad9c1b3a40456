"""Dense matrices are built here from fluxes and energies, for cells of any widths."""

import itertools
from typing import NamedTuple

import numpy as np

from stencilfun.operators import Grid, Robin

POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


class Face(NamedTuple):
    other: tuple | None
    """The unknown beyond it."""
    alpha: float
    beta: float
    distance: float
    """To that unknown, or to where the condition αu + β ∂u/∂n = 0 holds."""
    area: float
    """Over the cell's volume."""
    half: float


class Mesh:
    """This holds a grid and its geometry, which is worked out independently of the library."""

    def __init__(self, edges=None, bc="dirichlet", mask=None, geometry="cartesian", **settings):
        self.is_even, self.power = edges is None, POWERS[geometry]
        if self.is_even:
            self.grid = grid = Grid(bc=bc, mask=mask, **settings)
            edges = [h * np.arange(n + 1) for n, h in zip(grid.shape, grid.spacing, strict=True)]
        else:
            self.grid = Grid.from_edges(edges, bc, mask, geometry=geometry, **settings)
        self.edges, self.shape = edges, self.grid.shape
        self.inside = np.ones(self.shape, bool) if mask is None else mask
        self.points = [point for point in np.ndindex(self.shape) if self.inside[point]]

    def length(self, axis, i):
        """Return a cell's volume along one axis."""
        power, (low, high) = self.power * (axis == 0), self.edges[axis][i : i + 2]
        return (1, np.pi, 4 * np.pi / 3)[power] * (high ** (power + 1) - low ** (power + 1))

    @property
    def volumes(self):
        lines = ([self.length(a, i) for i in range(n)] for a, n in enumerate(self.shape))
        return np.prod(np.meshgrid(*lines, indexing="ij"), axis=0)

    def face(self, point, axis, side):
        i, n, widths = point[axis], self.shape[axis], np.diff(self.edges[axis])
        power, condition = self.power * (axis == 0), self.grid.bc[axis][side > 0]
        area = (1, 2 * np.pi, 4 * np.pi)[power] * self.edges[axis][i + (side > 0)] ** power
        area, half = area / self.length(axis, i), widths[i] / 2
        if 0 <= i + side < n or condition == "periodic":
            other = (*point[:axis], (i + side) % n, *point[axis + 1 :])
            distance = half + widths[other[axis]] / 2
            if self.inside[other]:
                return Face(other, 1, 0, distance, area, half)
            return Face(
                None, *((1, 0) if self.grid.wall == "dirichlet" else (0, 1)), distance, area, half
            )
        if condition == "dirichlet":
            return Face(None, 1, 0, half * (1 + self.is_even), area, half)
        robin = condition if isinstance(condition, Robin) else Robin(0)
        shape, where = (np.delete(entries, axis) for entries in (self.shape, point))
        alpha, beta = (np.broadcast_to(c, shape)[tuple(where)] for c in (robin.alpha, robin.beta))
        return Face(None, alpha, beta, half, area, half)

    def faces(self):
        for point, axis, side in itertools.product(self.points, range(len(self.shape)), (-1, 1)):
            yield point, axis, side, self.face(point, axis, side)

    def field(self, values):
        return np.broadcast_to(values, self.shape)

    def flat(self, matrix):
        return matrix.reshape(self.grid.size, self.grid.size)

    def diffusion(self, k=1.0, mean="arithmetic", capacity=1.0):
        matrix, k, c = np.zeros(self.shape * 2), self.field(k), self.field(capacity)
        for point, _, _, face in self.faces():
            k_here, scale = k[point], face.area / c[point]
            if face.other is None:
                matrix[point + point] -= (
                    scale * k_here * face.alpha / (face.alpha * face.distance + face.beta)
                )
                continue
            conductance = (k_here + k[face.other]) / 2 / face.distance
            if mean == "harmonic":
                conductance = 1 / (face.half / k_here + (face.distance - face.half) / k[face.other])
            matrix[point + face.other] += scale * conductance
            matrix[point + point] -= scale * conductance
        return self.flat(matrix)

    def transport(self, velocity, scheme, conservative):
        matrix = np.zeros(self.shape * 2)
        for point, axis, side, face in self.faces():
            v, far = side * self.field(velocity[axis]), face.half / face.distance
            # The value on the face, and that of the point beyond it, as multiples of our own.
            at_end = face.beta / (face.beta + face.alpha * face.distance)
            ends_here = face.distance == face.half
            on_face = at_end if ends_here or not face.alpha else 1 - far
            beyond = 2 * at_end - 1 if ends_here else at_end
            speed, target = v[point], face.other or point
            if not conservative:
                gap = 2 * face.half if ends_here else face.distance
                weight = -speed / 2 if scheme == "central" else max(-speed, 0)
                matrix[point + target] += weight / gap * (1 if face.other else beyond)
                matrix[point + point] -= weight / gap
            elif face.other:
                speed = (1 - far) * speed + far * v[face.other]
                share = far if scheme == "central" else speed < 0
                matrix[point + target] -= face.area * speed * share
                matrix[point + point] -= face.area * speed * (1 - share)
            elif face.alpha:
                inner = self.face(point, axis, -side)
                if scheme == "central" and face.beta and inner.other:  # a Robin face
                    speed += (speed - v[inner.other]) * inner.half / inner.distance
                value = on_face if scheme == "central" else 1 if speed > 0 else at_end
                matrix[point + point] -= face.area * speed * value
        return self.flat(matrix)

    def tensor(self, K):
        """Assemble the matrix by minimising each corner's energy over the values on its faces."""
        ndim, volumes = len(self.shape), self.volumes
        matrix = np.zeros(self.shape * 2)
        for point, signs in itertools.product(self.points, itertools.product((-1, 1), repeat=ndim)):
            tensor = np.array([[self.field(entry)[point] for entry in row] for row in K], float)
            faces = [self.face(point, *pair) for pair in enumerate(signs)]
            slopes = np.hstack([-np.ones((ndim, 1)), np.eye(ndim)])
            slopes *= np.array([[s / face.distance] for s, face in zip(signs, faces, strict=True)])
            energy = slopes.T @ tensor @ slopes
            for a, face in enumerate(faces):
                if face.other is None and face.beta:
                    energy[a + 1, a + 1] += tensor[a, a] * face.alpha / face.beta / face.distance
                elif face.other is None:  # the rest of the way to the zero
                    energy[0, 0] += (
                        tensor[a, a] * (face.distance / face.half - 1) / face.distance**2
                    )
            known = [0] + [a + 1 for a, face in enumerate(faces) if face.other]
            free = [a + 1 for a, face in enumerate(faces) if face.other is None and face.beta]
            inverse = np.linalg.pinv(energy[np.ix_(free, free)], rcond=1e-12)
            energy = energy - energy[:, free] @ inverse @ energy[free]
            volume = volumes[point] * np.prod([face.area * face.half for face in faces])
            nodes = [point, *(face.other for face in faces)]
            for i, j in itertools.product(known, known):
                matrix[nodes[i] + nodes[j]] -= volume * energy[i, j] / volumes[nodes[i]]
        return self.flat(matrix)


def random_mesh(rng, ndim=None):
    """Return a small mesh, drawn from every kind of cell, face and wall."""
    ndim = ndim or int(rng.integers(1, 4))
    shape = tuple(int(n) for n in rng.integers(1, (12, 7, 5)[ndim - 1], ndim))
    kinds = ["even", "even", "cartesian", "cylindrical", "spherical"][: (5, 4, 3)[ndim - 1]]
    kind = str(rng.choice(kinds))

    def condition(axis):
        face = tuple(np.delete(shape, axis))
        patchy = Robin(
            rng.uniform(0, 3, face) * (rng.random(face) < 0.6), rng.uniform(0.1, 1, face)
        )
        return ["dirichlet", "neumann", "neumann", Robin(1.7, 0.6), patchy][rng.integers(5)]

    bc = [(condition(axis), condition(axis)) for axis in range(ndim)]
    for axis in range(POWERS.get(kind, 0) > 0, ndim):
        bc[axis] = "periodic" if rng.random() < 0.25 else bc[axis]
    mask = rng.random(shape) < 0.8 if rng.random() < 0.4 else None
    if mask is not None:
        mask.flat[0] = True
    settings = {"bc": bc, "mask": mask, "wall": str(rng.choice(["dirichlet", "neumann"]))}
    if kind == "even":
        return Mesh(shape=shape, spacing=rng.uniform(0.3, 2, ndim), **settings)
    start = rng.choice([0, 0.7])
    edges = [start + np.cumsum([0, *10 ** rng.uniform(-1, 0.3, n)]) for n in shape]
    return Mesh(edges, geometry=kind, **settings)


def random_tensor(rng, shape, rank=None):
    ndim = len(shape)
    factor = rng.standard_normal((ndim, rank or ndim + 1, *shape))
    return np.einsum("ak...,bk...->ab...", factor, factor)


def observed_order(errors):
    """Return the order of convergence from the errors on two grids, the second twice as fine."""
    return np.log2(errors[-2] / errors[-1])
