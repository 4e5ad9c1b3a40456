"""Stiff media with exact references: each axis has its own layers, with jumps of up to 10⁶.

The operator is then a Kronecker sum of one-dimensional ones, -BᵀB, where B takes weighted
differences. Through B the least eigenvalues keep their relative accuracy.
"""

import functools

import numpy as np

from stencilfun import operators as op

from .exact import Array, extended
from .large import Modal, outer_sum, random_shape
from .subjects import Random, pick, to_precision

_LONGEST_AXIS = 320  # extended precision has no BLAS


def _layers(rng: Random, n: int, decades: float) -> Array:
    levels = rng.choice([0, 1], n) if rng.random() < 0.5 else rng.random(n)
    layer = np.cumsum(rng.random(n) < pick(rng, 0.1, 0.3)) % n
    return np.asarray(10.0 ** (-decades * levels[layer]) * rng.uniform(0.5, 1, n))


def _modes(k: Array, bc: str) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of -BᵀB, with harmonic means and unit spacing."""
    k, n, is_open = extended(k), len(k), bc == "dirichlet"
    faces = np.concatenate([is_open * k[:1], 2 / (1 / k[1:] + 1 / k[:-1]), is_open * k[-1:]])

    def B(V: Array) -> Array:
        return np.asarray(np.sqrt(faces)[:, None] * np.diff(V, axis=0, prepend=0, append=0))

    V = extended(np.linalg.svd(B(np.eye(n)).astype(float))[2].T)
    for _ in range(2):  # Newton's method
        V = 1.5 * V - 0.5 * V @ (V.T @ V)
        G = B(V).T @ B(V)
        gaps = G.diagonal() - G.diagonal()[:, None]
        V = V + V @ (G / np.where(gaps == 0, np.inf, gaps))
    values = -(B(V) ** 2).sum(axis=0)
    values[-1] *= is_open
    return values, V


def _along_axes(matrices: list[Array], x: Array) -> Array:
    for matrix in matrices:
        x = (matrix @ x.reshape(len(matrix), -1)).T
    return x.ravel()


def layered(rng: Random, single: bool) -> Modal:
    while max(shape := random_shape(rng)) > _LONGEST_AXIS:
        pass
    bc, decades = pick(rng, "dirichlet", "dirichlet", "neumann"), pick(rng, 2, 4, 6)
    spacing = 10 ** rng.uniform(-0.5, 0.5, len(shape)) * 10 ** rng.uniform(-2, 0)
    lines = [to_precision(_layers(rng, n, decades), single) for n in shape]
    modes = [_modes(k, bc) for k in lines]
    form, inside = pick(rng, "stencil", "stencil", "stencil", "sparse"), None
    if form == "stencil" and bc == "neumann" and rng.random() < 0.5:
        form, inside = "masked", np.pad(np.ones(shape, bool), (1, 2))
        lines = [np.pad(k, (1, 2), constant_values=np.nan) for k in lines]
    fields = np.broadcast_arrays(*np.ix_(*lines))
    A = op.Diffusion(op.Grid(fields[0].shape, spacing, bc, inside), [*fields], "harmonic")
    values = outer_sum([line / h**2 for (line, _), h in zip(modes, extended(spacing), strict=True)])
    return Modal(
        f"layered {bc} {shape}, 1e{decades}, {form}",
        to_precision(A.tosparse(), single) if form == "sparse" else A, values,
        functools.partial(_along_axes, [V.T for _, V in modes]),
        functools.partial(_along_axes, [V for _, V in modes]),
        True, inside=inside, exact_entries=False, by_differences=form != "sparse",
        in_single_precision=single and form == "sparse",
    )  # fmt: skip
