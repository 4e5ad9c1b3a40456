"""Operators of order 300 to 100,000 whose eigenvectors are known, so that references are cheap.

Entries are arbitrary floating-point numbers. The eigenvalues are those of the entries as stored,
from closed forms in extended precision.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import stencilfun as sf
from stencilfun import operators as op

from .exact import Array, Exact, Scalar, extended, norm
from .subjects import Random, pick, to_precision

Transform = Callable[[Array], Array]
_PI = 4 * np.arctan(np.longdouble(1))


@dataclass
class Modal:
    """A = V·diag(values)·V⁻¹, where `analyse` is V⁻¹ and `synthesise` is V."""

    name: str
    A: Any
    values: Array
    analyse: Transform
    synthesise: Transform
    hermitian: bool
    condition: float = 1.0
    """The condition number of V, in the units that suit the unknowns best."""
    inside: Array | None = None
    """With a mask, the transforms and all vectors cover the inside alone."""
    exact_entries: bool = True
    in_single_precision: bool = False
    """Whether A's entries were rounded to it, while the modes are those of the exact ones."""
    by_differences: bool = False
    """Whether rounding moves each eigenvalue in proportion to itself, and not to ‖A‖."""

    def __post_init__(self) -> None:
        self.order, self.size = len(self.values), float(abs(self.values).max())
        self.real_range = np.sort(self.values.real.astype(float))
        self.height = float(abs(self.values.imag).max())
        self.sign = 1.0 if self.real_range[0] + self.real_range[-1] > 0 else -1.0
        self.edge = float((self.sign * self.real_range).min())
        self.nullity = int((self.values == 0).sum()) if self.edge == 0 else 0

    def apply(self, f: Scalar, t: complex, b: Array) -> Exact:
        z, c = self.values, self.analyse(extended(b))
        with np.errstate(all="ignore"):
            y, step = f(t * z), 1e-9 * np.maximum(abs(z), 1e-6 * self.size)
            y = np.where((z == 0) & ~np.isfinite(y), 0, y)
            slopes = np.where(z == 0, 0, (f(t * (z + step)) - y) / step).astype(complex)
        shifts = abs(z).astype(float) if self.by_differences else self.size
        moved = norm(self.synthesise(shifts * slopes * c.astype(complex)))
        sensitivity = self.condition * (moved + float(abs(y).max()) * norm(extended(b)))
        return Exact(self.synthesise(y * c), 0.0, sensitivity)


def _order(rng: Random) -> int:
    """Return a random order that is too large for a whole Krylov basis.

    Only one in ten is above 20,000, since those are costly.
    """
    return int(10 ** (rng.uniform(4.3, 5) if rng.random() < 0.1 else rng.uniform(2.5, 3.9)))


def random_shape(rng: Random) -> tuple[int, ...]:
    order = _order(rng)
    axes = pick(rng, 2, 3) if order > 1000 else pick(rng, 1, 2, 3)
    factors = np.exp(rng.uniform(-0.3, 0.3, axes))
    return tuple(int(n) for n in order ** (1 / axes) * factors / factors.prod() ** (1 / axes))


def _spectrum(rng: Random, count: int) -> tuple[str, Array]:
    """Return the name of a kind of spectrum, and sorted eigenvalues of random scale and sign."""
    kind = pick(rng, "even", "graded", "isolated", "isolated", "outlying", "split", "indefinite")
    top = 10 ** rng.uniform(0.5, 3.5)
    values = rng.uniform(1, min(top, 50), count)
    if kind in ("even", "graded"):
        values = (np.linspace if kind == "even" else np.geomspace)(1, top, count)
    elif kind == "isolated":
        values[: pick(rng, 1, 3)] *= 10 ** -rng.uniform(2, 6)
    elif kind == "outlying":
        values[:3] *= 10 ** rng.uniform(1.7, 3.5, 3)
    elif kind == "split":
        values *= rng.choice([-1, 1], count)
    else:
        values -= rng.uniform(1, values.max())
    return kind, np.sort(values) * pick(rng, 1, -1) * 10 ** rng.uniform(-2, 2)


def _in_random_form(rng: Random, matrix: Any) -> tuple[str, Any]:
    """Return a form's name, and the matrix as it is, as a `LinearOperator` or as a callable."""
    form = pick(rng, "sparse", "sparse", "LinearOperator", "callable")
    if form == "LinearOperator":
        return form, LinearOperator(matrix.shape, matrix.dot, dtype=matrix.dtype)
    return form, matrix if form == "sparse" else sf.as_operator(matrix.dot, shape=matrix.shape[0])


def pairs(rng: Random, single: bool) -> Modal:
    """Return a matrix that couples entries i and n + i by [[a, p], [q, a]].

    Its eigenvalues are a ± √(pq).
    """
    n = _order(rng) // 2
    kind, spectrum = _spectrum(rng, 2 * n)
    low, high = spectrum[rng.permutation(n)], spectrum[n:]
    if rng.random() < 0.5:
        low, high = spectrum[::2], spectrum[1::2] * (1 + 1e-3)
    a, p, q = (high + low) / 2, (high - low) / 2, (high - low) / 2
    style = pick(rng, "symmetric", "symmetric", "symmetric", "lopsided", "rotating")
    if style == "lopsided":
        skew = 10 ** rng.uniform(-0.3, 0.3, n)
        p, q = p * skew, q / skew
    elif style == "rotating":
        a, p = low, low * rng.uniform(0.05, 1, n) * 10 ** rng.uniform(-1.5, 0)
        q = -p
    a, p, q = (to_precision(x, single) for x in (a, p, q))
    matrix = scipy.sparse.diags_array([q, np.tile(a, 2), p], offsets=[-n, 0, n], format="csr")
    root = np.sqrt(extended(p) * q + (0j if style == "rotating" else 0))
    ratio, (form, A) = root / p, _in_random_form(rng, matrix)

    def analyse(x: Array) -> Array:
        return np.concatenate([x[:n] + x[n:] / ratio, x[:n] - x[n:] / ratio]) / 2

    def synthesise(c: Array) -> Array:
        return np.concatenate([c[:n] + c[n:], ratio * (c[:n] - c[n:])])

    values, name = np.concatenate([a + root, a - root]), f"{style} pairs, {kind}, {form}"
    return Modal(name, A, values, analyse, synthesise, style == "symmetric", 2.0)


def _fourier(shape: tuple[int, ...]) -> tuple[Transform, Transform]:
    return (
        lambda x: scipy.fft.fftn(x.reshape(shape), norm="ortho").ravel(),
        lambda c: scipy.fft.ifftn(c.reshape(shape), norm="ortho").ravel(),
    )


def multiplier(rng: Random, single: bool) -> Modal:
    """A full matrix with any spectrum, known by its product: a multiplier between two DCTs."""
    n = scipy.fft.next_fast_len(min(_order(rng), 20_000))
    kind, spectrum = _spectrum(rng, n)
    values = to_precision(rng.permutation(spectrum), single)
    forward, backward = (
        functools.partial(f, norm="ortho") for f in (scipy.fft.dct, scipy.fft.idct)
    )
    A = LinearOperator((n, n), lambda x: backward(values * forward(x.ravel())), dtype=values.dtype)
    return Modal(f"multiplier, {kind}", A, extended(values), forward, backward, True)


def outer_sum(parts: list[Array]) -> Array:
    return np.asarray(functools.reduce(np.add.outer, parts).ravel())


def transport(rng: Random, single: bool) -> Modal:
    """A constant stencil on a periodic grid: diffusion, drift and decay."""
    shape, peclet = random_shape(rng), 10 ** rng.uniform(-1.5, 0.3)
    rates = 10 ** rng.uniform(-0.5, 0.5, (len(shape), 1))
    drift = peclet * rng.uniform(-1, 1, (len(shape), 1)) * [1, -1]
    sides = to_precision(rates * (1 + drift), single)
    centre = to_precision(
        -sides.sum(keepdims=True) * (1 + 10 ** rng.uniform(-3, -1)), single
    ).item()
    weights, parts = {(0,) * len(shape): centre}, []
    for axis, (n, (down, up)) in enumerate(zip(shape, sides.tolist(), strict=True)):
        step = np.eye(len(shape), dtype=int)[axis]
        weights |= {tuple(-step): down, tuple(step): up}
        wave = np.exp(2j * _PI * np.arange(n) / n)
        parts.append(up * wave + down * wave.conj())
    form, A = "stencil", op.Stencil(op.Grid(shape, bc="periodic"), weights)
    if rng.random() < 0.4:
        form, A = _in_random_form(rng, to_precision(A.tosparse(), single))
    name = f"transport {shape}, {form}"
    return Modal(name, A, outer_sum(parts) + centre, *_fourier(shape), False)


def box(rng: Random, single: bool) -> Modal:
    """Diffusion in a box, which may be cut out of a larger grid by a mask."""
    shape, bc = random_shape(rng), pick(rng, "dirichlet", "neumann")
    spacing = 10 ** rng.uniform(-0.2, 0.2, len(shape)) * 10 ** rng.uniform(-2, 0)
    inside, whole = None, shape
    if rng.random() < 0.5:
        inside = np.pad(np.ones(shape, bool), [(1, 2)] * len(shape))
        whole = inside.shape
    A = op.Laplacian(op.Grid(whole, spacing, bc, inside))
    first = int(bc == "dirichlet")
    parts = [
        -4 * np.sin(_PI * (np.arange(n) + first) / (2 * (n + first))) ** 2 * (1 / h**2)
        for n, h in zip(shape, spacing.tolist(), strict=True)
    ]
    forward, backward = (
        (scipy.fft.dstn, scipy.fft.idstn) if first else (scipy.fft.dctn, scipy.fft.idctn)
    )
    return Modal(
        f"{bc} box {shape}{', masked' * (inside is not None)}", A, outer_sum(parts),
        lambda x: forward(x.reshape(shape), 2 - first, norm="ortho").ravel(),
        lambda c: backward(c.reshape(shape), 2 - first, norm="ortho").ravel(),
        True, inside=inside,
    )  # fmt: skip


def similar_box(rng: Random, single: bool) -> Modal:
    """S⁻¹ΔS, which is self-adjoint in the weights S². Powers of two in S round nothing."""
    plain = box(rng, single)
    while plain.inside is not None or plain.nullity:
        plain = box(rng, single)
    S = np.exp2(rng.integers(0, pick(rng, 2, 4, 7), plain.order))
    A = op.Diagonal(to_precision(1 / S, single)) @ plain.A @ op.Diagonal(to_precision(S, single))
    return Modal(
        f"weighted {plain.name}", A, plain.values, lambda x: plain.analyse(S * x),
        lambda c: plain.synthesise(c) / S, False, float(S.max()),
    )  # fmt: skip


def fourth_order(rng: Random, single: bool) -> Modal:
    """κΔ - Δ², as in the Cahn–Hilliard equation."""
    plain = box(rng, single)
    L, z, kappa = plain.A, plain.values, plain.size * 10 ** -rng.uniform(0, 3)
    name = f"fourth order {plain.name}"
    return replace(plain, name=name, A=kappa * L - L @ L, values=z * (kappa - z))


def _on_each_axis(factors: list[Array], x: Array) -> Array:
    for factor in factors:
        first, second = x.reshape(2, -1)
        x = np.stack([row[0] * first + row[1] * second for row in factor], axis=1).ravel()
    return x


def switches(rng: Random, single: bool) -> Modal:
    """Independent two-state switches: a Markov chain, or with equal rates a hypercube graph."""
    count, is_graph = int(math.log2(_order(rng)) + 0.5), rng.random() < 0.5
    rates = 10 ** rng.uniform(-pick(rng, 0.5, 2), 0, (count, 1)) * rng.uniform(0.6, 1, (count, 2))
    rates[0] *= pick(rng, 1, 10 ** -rng.uniform(1, 3))
    # Rates keep all the digits that their sums on the diagonal have room for.
    unit = 2.0 ** (-19 if single else -48)
    rates = unit * np.ceil((rates[:, [0, 0]] if is_graph else rates) / unit)
    blocks = [scipy.sparse.csr_array([[-up, down], [up, -down]]) for up, down in rates]
    Q = to_precision(
        functools.reduce(lambda A, B: scipy.sparse.kronsum(B, A, "csr"), blocks), single
    )
    is_backward = not is_graph and rng.random() < 0.4  # then its rows sum to zero
    form, A = _in_random_form(rng, Q.T.tocsr() if is_backward else Q)
    if is_graph and rng.random() < 0.5:
        form, A = "graph", -op.GraphLaplacian(Q - scipy.sparse.diags_array(Q.diagonal()))
    rates = extended(rates)
    modes = [np.array([[down / (up + down), 1], [up / (up + down), -1]]) for up, down in rates]
    duals = [np.array([[1, 1], [up / (up + down), -down / (up + down)]]) for up, down in rates]
    if is_backward:
        modes, duals = [dual.T for dual in duals], [mode.T for mode in modes]
    return Modal(
        f"{'hypercube' if is_graph else 'backward ' * is_backward + 'chain'}, {form}", A,
        outer_sum([np.array([0, -up - down]) for up, down in rates]),
        functools.partial(_on_each_axis, duals), functools.partial(_on_each_axis, modes),
        is_graph, float(np.sqrt(rates.max(axis=1) / rates.min(axis=1)).prod()),
    )  # fmt: skip


def large_subject(rng: Random, single: bool) -> Modal:
    usual = pairs, pairs, pairs, multiplier, transport, box, box, switches
    return pick(rng, *usual, *usual, similar_box, fourth_order)(rng, single)
