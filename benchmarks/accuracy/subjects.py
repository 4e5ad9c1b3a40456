"""The sweep's operators. Their data fit single precision, so both precisions share a reference."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import stencilfun as sf
from stencilfun import operators as op

from .exact import Array, Spectral

Random = np.random.Generator
Make = Callable[[Callable[[Array], Array]], Any]
"""Builds the operator, given a function that brings arrays to the precision wanted."""


def pick(rng: Random, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def _field(rng: Random, shape: Any, decades: float = 1.0) -> Array:
    """Return random multiples of 1/64, whose sums are exact."""
    return np.asarray(np.round(64 * 10 ** (decades * rng.uniform(-0.5, 0.5, shape))) / 64)


def _grid(rng: Random, small: bool = False, plain: bool = False) -> op.Grid:
    """Return a random grid. Non-normal operators get `small` ones, for cheaper references."""
    shapes = (
        [(48,), (7, 6), (4, 3, 4)]
        if small
        else [(150,), (12, 11), (3, 40), (5, 4, 6), (3, 3, 3, 4)]
    )
    shape = pick(rng, *shapes)
    faces = ["dirichlet", "neumann", "periodic", ("dirichlet", "neumann"), op.Robin(1.0, 2.0)]
    bc = pick(
        rng, "dirichlet", "dirichlet", "neumann", "periodic", [pick(rng, *faces) for _ in shape]
    )
    mask = None if plain or rng.random() < 0.8 else rng.random(shape) < 0.9
    wall = op.Grid(shape, bc=bc).wall  # Dirichlet, unless the closed faces are all Neumann
    return op.Grid(shape, pick(rng, 1.0, 2.0**-6), bc, mask, wall=wall)


def laplacian(rng: Random) -> Make:
    order = pick(rng, 2, 2, 4, 6)
    grid = _grid(rng, plain=order > 2)
    if order > 2:
        grid = op.Grid(grid.shape, grid.spacing, pick(rng, "dirichlet", "neumann", "periodic"))
    return lambda cast: op.Laplacian(grid, order)


def diffusion(rng: Random) -> Make:
    grid, mean = _grid(rng), pick(rng, "arithmetic", "arithmetic", "harmonic")
    k = _field(rng, grid.shape, pick(rng, 1, 3))
    return lambda cast: op.Diffusion(grid, cast(k), mean)


def medium(rng: Random) -> Make:
    """Draw diffusion with a capacity on stretched cells, self-adjoint only in their weights."""
    even = _grid(rng, small=True)
    edges = [np.cumsum([1, *_field(rng, n)]) for n in even.shape]
    grid = op.Grid.from_edges(edges, even.bc, even.mask)
    k, c = _field(rng, (2, *grid.shape), pick(rng, 1, 3))
    return lambda cast: op.Diffusion(grid, cast(k), capacity=cast(c))


def fibres(rng: Random) -> Make:
    grid = _grid(rng)
    f = _field(rng, (grid.ndim, *grid.shape)) - 1
    K = f[:, None] * f + np.expand_dims(np.eye(grid.ndim), (*range(2, 2 + grid.ndim),)) / 16
    return lambda cast: op.TensorDiffusion(grid, cast(K))


def fokker_planck(rng: Random) -> Make:
    grid, scheme = _grid(rng, small=True), pick(rng, "central", "upwind")
    drift = pick(rng, 0.25, 1.0) * (_field(rng, (grid.ndim, *grid.shape)) - 1) / grid.spacing[0]
    return lambda cast: op.Laplacian(grid) + op.Advection(grid, cast(drift), scheme, True)


def hamiltonian(rng: Random) -> Make:
    """Draw a Hamiltonian, which an absorbing potential sometimes makes complex and non-normal."""
    absorbing = rng.random() < 0.4
    grid = _grid(rng, small=absorbing)
    V = _field(rng, grid.shape) / grid.spacing[0] ** 2
    if absorbing:
        V = V * (1 - 0.5j * (rng.random(grid.shape) < 0.3))
    factor = -1j if absorbing else 1.0
    return lambda cast: factor * (op.Diagonal(cast(V)) - op.Laplacian(grid))


def advection_diffusion(rng: Random) -> Make:
    grid, scheme = _grid(rng, small=True), pick(rng, "central", "upwind")
    peclet, varying = pick(rng, 0.25, 1.0, 2.0, 8.0), rng.random() < 0.5
    velocity = [peclet / h * _field(rng, grid.shape if varying else ()) for h in grid.spacing]
    return lambda cast: (
        op.Laplacian(grid)
        + op.Advection(grid, [cast(v) if varying else float(v) for v in velocity], scheme)
    )


def transport(rng: Random) -> Make:
    """Draw a skew-symmetric advection operator."""
    grid = op.Grid(pick(rng, (128,), (10, 12)), bc=pick(rng, "periodic", "dirichlet"))
    velocity = _field(rng, grid.ndim).tolist()
    return lambda cast: op.Advection(grid, velocity)


def stencil(rng: Random) -> Make:
    """Draw a nine-point stencil with weights that vary, and a dominant centre."""
    grid = op.Grid((7, 6), bc=pick(rng, "dirichlet", "periodic", "neumann"))
    weights = {(i - 1, j - 1): _field(rng, grid.shape) for i, j in np.ndindex(3, 3)}
    weights[0, 0] = -sum(weights.values())
    return lambda cast: op.Stencil(grid, {offset: cast(w) for offset, w in weights.items()})


def graph(rng: Random) -> Make:
    kind = pick(rng, "adjacency", None, None, "symmetric", "random-walk", "directed")
    n = 48 if kind in ("random-walk", "directed") else 140
    rows, columns = (n * rng.random((2, 3 * n)) ** pick(rng, 1, 2)).astype(int)
    W = np.zeros((n, n))
    W[rows, columns] = _field(rng, len(rows), pick(rng, 0, 2))
    W = W if kind == "directed" else np.maximum(W, W.T)
    if kind == "adjacency":
        return lambda cast: op.Adjacency(scipy.sparse.csr_array(cast(W)))
    normalization = None if kind == "directed" else kind
    return lambda cast: op.GraphLaplacian(scipy.sparse.csr_array(cast(W)), normalization)


def _gaussian(rng: Random, n: int) -> Array:
    real, imaginary = rng.standard_normal((2, n, n))
    return np.asarray(real + 1j * imaginary if rng.random() < 0.3 else real)


def _hermitian(rng: Random, spectrum: Array) -> Array:
    Q = np.linalg.qr(_gaussian(rng, len(spectrum)))[0]
    H = Q * spectrum @ Q.conj().T
    return np.asarray(H + H.conj().T)


def definite(rng: Random) -> Array:
    n, low = pick(rng, 30, 100), 10 ** -rng.uniform(1, 4)
    even, graded = np.linspace(low, 1, n), np.geomspace(low, 1, n)
    outliers = np.append([low, 3 * low], np.linspace(0.5, 1, n - 2))
    return pick(rng, 1, -1) * _hermitian(rng, pick(rng, even, graded, outliers))


def indefinite(rng: Random) -> Array:
    sizes = np.linspace(10 ** -rng.uniform(0.5, 1.7), 1, 100)
    return _hermitian(rng, sizes * rng.choice([-1, 1], len(sizes)))


def skew(rng: Random) -> Array:
    G = _gaussian(rng, 80)
    return np.asarray(G - G.conj().T)


def far_from_normal(rng: Random) -> Array:
    n = 40
    jordan = np.eye(n, k=1) * pick(rng, 0.5, 0.95, 1.5) - np.eye(n)
    grcar = np.eye(n, k=-1) - sum(np.eye(n, k=k) for k in range(4))
    triangular = np.triu(_gaussian(rng, n), 1) / 8 - np.diag(np.geomspace(1, 30, n))
    disc = _gaussian(rng, n) / 20 - np.eye(n)
    return np.asarray(pick(rng, jordan, grcar, triangular, disc))


_STRUCTURED = (
    *(laplacian, diffusion, graph, advection_diffusion) * 2,
    *(hamiltonian, transport, stencil, medium, fibres, fokker_planck),
)
_EXPLICIT = (definite, definite, indefinite, indefinite, skew, far_from_normal, far_from_normal)
_WRAPPERS: dict[str, Callable[[Array], Any]] = {
    "dense": lambda M: M,
    "sparse": scipy.sparse.csr_array,
    "LinearOperator": lambda M: LinearOperator(M.shape, M.dot, dtype=M.dtype),
    "callable": lambda M: sf.as_operator(lambda x: M @ x, shape=len(M)),
}


def to_precision(x: Array, single: bool) -> Array:
    names = ("float64", "float32") if x.dtype.kind == "f" else ("complex128", "complex64")
    return x.astype(names[single])


@dataclass
class Subject:
    name: str
    make: Make
    matrix: Array
    structured: bool

    def operator(self, single: bool) -> Any:
        return self.make(lambda x: to_precision(x, single))

    def __post_init__(self) -> None:
        M, adjoint = self.matrix, self.matrix.conj().T
        self.size = float(np.linalg.norm(M, 2))
        self.real_range = np.linalg.eigvalsh((M + adjoint) / 2)
        self.height = float(np.linalg.norm(M - adjoint, 2)) / 2
        self.hermitian = self.height < 1e-14 * self.size
        self.skew = abs(self.real_range).max() < 1e-14 * self.size
        self.exact_entries = not self.structured or bool((to_precision(M, True) == M).all())
        self.sign = 1.0 if self.real_range[0] + self.real_range[-1] > 0 else -1.0
        self.edge = float((self.sign * self.real_range).min())
        """The numerical range of sign·A lies to the right of this."""
        self.nullity = 0
        if self.hermitian and abs(self.edge) < 1e-13 * self.size:
            self.nullity = int((abs(self.real_range) < 1e-13 * self.size).sum())

    @functools.cached_property
    def spectral(self) -> Spectral:
        """Return the eigendecomposition of A if that is Hermitian, and of A/i if it is skew."""
        H = self.matrix if self.hermitian else -1j * self.matrix
        return Spectral((H + H.conj().T) / 2, self.nullity)


@functools.cache
def subject(seed: int, number: int) -> Subject:
    """Return the small operator with this number, together with its dense matrix.

    The dense matrix of one of our operators is its `tosparse()`, which the tests check.
    """
    rng = np.random.default_rng([seed, 0, number])
    kind = number % (len(_STRUCTURED) + len(_EXPLICIT))
    if kind < len(_STRUCTURED):
        family = _STRUCTURED[kind]
        make = family(rng)
        A = make(lambda x: x)
        where = getattr(A, "grid", None)
        detail = (
            type(A).__name__
            if where is None
            else f"{where.shape}{' masked' * (where.mask is not None)}"
        )
        return Subject(f"{family.__name__} {detail}", make, A.tosparse().toarray(), True)
    draw, wrapper = _EXPLICIT[kind - len(_STRUCTURED)], pick(rng, *_WRAPPERS)
    M = to_precision(to_precision(draw(rng) * pick(rng, 1.0, 1e-3, 1e4), True), False)
    return Subject(f"{draw.__name__} {wrapper}", lambda cast: _WRAPPERS[wrapper](cast(M)), M, False)
