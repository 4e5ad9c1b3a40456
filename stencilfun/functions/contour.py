"""f(H) v from values of f alone, for matrices that may be defective or far from normal.

With good eigenvectors H is diagonalised. Otherwise f(T) = ∮ f(z) (z - T)⁻¹ dz / 2πi for the Schur
factor T, around a union of discs that cover the spectrum. Samples on circles show how large each
disc can be with f analytic and of moderate size. No difference of eigenvalues is ever divided by.
"""

from dataclasses import dataclass

import numpy as np

from ..core import EPS, Array
from .base import Function, is_entire
from .schur import complex_schur, inverse_of, is_defined, solve_shifted

_CIRCLE = np.exp(2j * np.pi * np.arange(128) / 128)
_GOOD_CONDITION = 1e3  # amplification of rounding errors that is not worth improving
_WORST_CONDITION = 1e8  # beyond this, too few digits are left to return
_MOST_NODES = 1 << 15
_SPARSE_RADII = 16  # a stride that still leaves radii only 256 times apart


def apply_analytic(f: Function, H: Array, v: Array) -> Array:
    """f(H) v. Raises ValueError unless f is analytic around the spectrum."""
    T, Q = complex_schur(H)
    if not is_defined(f, T.diagonal(), H):
        return np.full(v.shape, np.nan, complex)
    block = Q.conj().T @ v.reshape(len(H), -1)
    eigenvalues, X = np.linalg.eig(T)
    condition = np.linalg.cond(X)

    def by_eigenvectors() -> Array:
        return np.asarray(Q @ (X * f(eigenvalues)) @ np.linalg.solve(X, block)).reshape(v.shape)

    if condition <= _GOOD_CONDITION and (is_entire(f) or _is_plainly_analytic(f, T)):
        return by_eigenvectors()
    radii, peaks = _analytic_discs(f, T)
    analytic = np.isfinite(peaks).any(axis=1)
    # Where H is diagonalisable, a few eigenvalues may sit on singular points such as √0.
    if 2 * analytic.sum() < len(H) or (condition > _WORST_CONDITION and not analytic.all()):
        raise ValueError(
            f"{f.name} is not analytic at the eigenvalue {T.diagonal()[~analytic][0]:.6g}, "
            "so it can be applied only to a Hermitian matrix"
        )
    if not condition <= _GOOD_CONDITION and analytic.all():
        probe = block @ np.exp(1j * np.arange(block.shape[1]) ** 2.0)  # stands for all columns
        rule = _best_rule(f, T, probe, radii, peaks)
        if rule.condition < min(condition, _WORST_CONDITION):
            return np.asarray(Q @ resolvent_sum(T, rule.nodes, rule.weights, block)).reshape(
                v.shape
            )
    if not condition <= _WORST_CONDITION:
        raise np.linalg.LinAlgError(
            f"the matrix is too far from normal to evaluate {f.name} on it from scalar values; "
            "use a named function of stencilfun.functions if one fits"
        )
    return by_eigenvectors()


def resolvent_sum(T: Array, nodes: Array, weights: Array, block: Array) -> Array:
    """Σ weight (node - T)⁻¹ block, for triangular T."""
    if 4 * block.shape[1] < len(T):
        return np.stack([solve_shifted(T, nodes, b[:, None]) @ weights for b in block.T], axis=1)
    total = np.zeros_like(T)
    for node, weight in zip(nodes, weights, strict=True):
        total += weight * inverse_of(node * np.eye(len(T)) - T)
    return np.asarray(total @ block)


def _is_plainly_analytic(f: Function, T: Array) -> bool:
    """At half of the eigenvalues, as far as a few of the radii show."""
    peaks = _analytic_discs(f, T, _SPARSE_RADII)[1]
    return bool(2 * np.isfinite(peaks).any(axis=1).sum() >= len(T))


def _analytic_discs(f: Function, T: Array, stride: int = 1) -> tuple[Array, Array]:
    """Shrinking radii, and max |f| for each eigenvalue and radius; inf where f is not analytic."""
    radii = 4 * max(float(np.linalg.norm(T, 1)), 1.0) * 0.5 ** np.arange(0, 64, 0.5)[::stride]
    centres = T.diagonal()
    at_centres = f(centres)
    peaks = np.empty((len(T), len(radii)))
    for i, centre in enumerate(centres):
        samples = f(centre + radii[:, None] * _CIRCLE)
        peak = np.abs(samples).max(axis=1)
        # An analytic function has its central value as mean, and no negative frequencies.
        modes = np.fft.fft(samples - at_centres[i], norm="forward")
        defect = np.maximum(np.abs(modes[:, 0]), np.abs(modes[:, -16:]).max(axis=1))
        resolved = defect <= 2e-13 * (peak + np.abs(at_centres).max())
        peaks[i] = np.where(resolved & (radii > 1e-8 * abs(centre)), peak, np.inf)
    return radii, peaks


@dataclass(frozen=True)
class _Rule:
    nodes: Array
    weights: Array
    noise: float  # the sum of the terms' sizes, on a probe vector
    condition: float  # that sum relative to the result


def _best_rule(f: Function, T: Array, probe: Array, radii: Array, peaks: Array) -> _Rule:
    """Larger discs tame the resolvent but let f grow: enlarge them while that pays."""
    best = _Rule(np.empty(0), np.empty(0), np.inf, np.inf)
    ceiling, tried = max(peaks.min(axis=1).max(), 1e-300), np.empty(0)
    while best.condition > _GOOD_CONDITION and ceiling < 1e307:
        ceiling *= 8
        reach = radii[np.argmax(peaks <= ceiling, axis=1)]
        if not np.array_equal(reach, tried):
            rule, tried = _converged_rule(f, T, probe, _boundary(T.diagonal(), reach)), reach
            if rule.noise > 100 * best.noise:
                break
            best = min(best, rule, key=lambda candidate: candidate.noise)
    return best


def _converged_rule(f: Function, T: Array, probe: Array, panels: Array) -> _Rule:
    """Gauss-Legendre on every panel, halved until the result on a probe vector settles."""
    x, w = np.polynomial.legendre.leggauss(16)
    previous = np.full(len(T), np.inf)
    while True:
        centre, radius, middle, half = panels.T[:, :, None]
        offsets = radius * np.exp(1j * (middle + half * x))
        nodes = (centre + offsets).ravel()
        weights = (offsets * half * w).ravel() * f(nodes) / (2 * np.pi)
        X = solve_shifted(T, nodes, probe[:, None])
        result, noise = X @ weights, float(np.abs(X).max(axis=0) @ np.abs(weights))
        change = float(np.abs(result - previous).max())
        if not np.isfinite(noise):
            return _Rule(nodes, weights, np.inf, np.inf)
        if change <= 1e-11 * noise or 2 * len(nodes) > _MOST_NODES:
            noise = noise if change <= 1e-11 * noise else change / EPS
            return _Rule(nodes, weights, noise, noise / np.abs(result).max() if noise else 0.0)
        previous, panels = result, _halved(panels)


def _halved(panels: Array) -> Array:
    centre, radius, middle, half = panels.T
    sides = [np.stack([centre, radius, middle + s * half, half / 2], axis=1) for s in (-0.5, 0.5)]
    return np.concatenate(sides)


def _boundary(eigenvalues: Array, reach: Array) -> Array:
    """Arcs (centre, radius, middle angle, half angle) that bound a union of discs."""
    kept: list[int] = []
    for i in np.argsort(-reach, kind="stable"):
        if not (np.abs(eigenvalues[i] - eigenvalues[kept]) <= reach[kept] / 3).any():
            kept.append(int(i))
    centres, radii = eigenvalues[kept], reach[kept]
    arcs = []
    for i, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
        others, sizes = np.delete(centres, i) - centre, np.delete(radii, i)
        opening = np.arccos((radius**2 + abs(others) ** 2 - sizes**2) / (2 * radius * abs(others)))
        crossings = np.concatenate([np.angle(others) + opening, np.angle(others) - opening])
        crossings = crossings[np.isfinite(crossings)] % (2 * np.pi)
        ends = np.unique([0.0, 2 * np.pi, *crossings])
        for middle, half in zip((ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2, strict=True):
            if (np.abs(radius * np.exp(1j * middle) - others) >= sizes).all():
                arcs.append((centre, radius, middle, half))
    panels = np.array(arcs)
    while True:  # no panel may be long compared with its distance from the spectrum
        centre, radius, middle, half = panels.T
        gap = np.abs((centre + radius * np.exp(1j * middle))[:, None] - eigenvalues).min(axis=1)
        long = np.abs(radius * half) > gap
        if not long.any():
            return panels
        panels = np.concatenate([panels[~long], _halved(panels[long])])
