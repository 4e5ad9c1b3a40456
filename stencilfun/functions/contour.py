"""Evaluation of f(H) v from scalar values of f, where H may be defective or far from normal.

If its eigenvectors are well conditioned, H is diagonalised. Otherwise Cauchy's formula f(T) = ∮
f(z) (z - T)⁻¹ dz / 2πi is applied to the Schur factor T, on the boundary of a union of discs that
cover the spectrum. Samples on circles show how large each disc can be while f stays analytic and of
moderate size. Nothing is ever divided by a difference of eigenvalues.
"""

from dataclasses import dataclass

import numpy as np

from ..core import EPS, Array
from .base import Function, is_entire
from .schur import complex_schur, inverse_of, is_defined, solve_shifted

_CIRCLE = np.exp(2j * np.pi * np.arange(128) / 128)
_GOOD_CONDITION = 1e3  # An amplification of rounding errors up to this is not worth improving.
_WORST_CONDITION = 1e8  # Beyond this amplification too few digits are left to return a result.
_MAX_NODES = 1 << 15
_COARSE_STRIDE = 16  # A quick test takes every 16th radius, so that its radii are 256 times apart.
_ANALYTIC_DEFECT = 2e-13
"""Relative to f, Fourier modes on a circle that are below this size are taken for rounding."""
_LEAST_RELATIVE_RADIUS = 1e-8
"""Relative to its centre, a smaller circle has too few correct digits to show a singularity."""
_QUADRATURE_RTOL = 1e-11
"""A rule has converged if halving changes it by this fraction of the sum of its terms' moduli."""


def apply_analytic(f: Function, H: Array, v: Array) -> Array:
    """Return f(H) v. Raise ValueError unless f is analytic around the spectrum of H."""
    T, Q = complex_schur(H)
    if not is_defined(f, T.diagonal(), H):
        return np.full(v.shape, np.nan, complex)
    block = Q.conj().T @ v.reshape(len(H), -1)
    eigenvalues, X = np.linalg.eig(T)
    condition = np.linalg.cond(X)

    def by_eigenvectors() -> Array:
        return np.asarray(Q @ (X * f(eigenvalues)) @ np.linalg.solve(X, block)).reshape(v.shape)

    if condition <= _GOOD_CONDITION and (is_entire(f) or _is_mostly_analytic(f, T)):
        return by_eigenvectors()
    radii, maxima = _analytic_discs(f, T)
    analytic = np.isfinite(maxima).any(axis=1)
    # Where H is diagonalisable, a few eigenvalues may sit on singular points such as √0.
    if 2 * analytic.sum() < len(H) or (condition > _WORST_CONDITION and not analytic.all()):
        raise ValueError(
            f"{f.name} is not analytic at the eigenvalue {T.diagonal()[~analytic][0]:.6g}, "
            "so it can be applied only to a Hermitian matrix"
        )
    if not condition <= _GOOD_CONDITION and analytic.all():
        # The rule is chosen for one combination of the columns, which represents them all.
        probe = block @ np.exp(1j * np.arange(block.shape[1]) ** 2.0)
        rule = _best_rule(f, T, probe, radii, maxima)
        if rule.condition < min(condition, _WORST_CONDITION):
            integral = resolvent_sum(T, rule.nodes, rule.weights, block)
            return np.asarray(Q @ integral).reshape(v.shape)
    if not condition <= _WORST_CONDITION:
        raise np.linalg.LinAlgError(
            f"the matrix is too far from normal to evaluate {f.name} on it from scalar values; "
            "use a named function of stencilfun.functions if one fits"
        )
    return by_eigenvectors()


def resolvent_sum(T: Array, nodes: Array, weights: Array, block: Array) -> Array:
    """Return Σ_j weights[j]·(nodes[j]·I - T)⁻¹·block, for an upper triangular T."""
    if 4 * block.shape[1] < len(T):
        return np.stack([solve_shifted(T, nodes, b[:, None]) @ weights for b in block.T], axis=1)
    total = np.zeros_like(T)
    for node, weight in zip(nodes, weights, strict=True):
        total += weight * inverse_of(node * np.eye(len(T)) - T)
    return np.asarray(total @ block)


def _is_mostly_analytic(f: Function, T: Array) -> bool:
    """Return whether a quick test finds f analytic at half or more of the eigenvalues of T."""
    maxima = _analytic_discs(f, T, _COARSE_STRIDE)[1]
    return bool(2 * np.isfinite(maxima).any(axis=1).sum() >= len(T))


def _analytic_discs(f: Function, T: Array, stride: int = 1) -> tuple[Array, Array]:
    """Return a decreasing sequence of radii, and max |f| on each circle around each eigenvalue.

    The maxima have a row for each eigenvalue and a column for each radius. An entry is infinite if
    the samples do not show that f is analytic in that disc.
    """
    radii = 4 * max(float(np.linalg.norm(T, 1)), 1.0) * 0.5 ** np.arange(0, 64, 0.5)[::stride]
    centres = T.diagonal()
    at_centres = f(centres)
    maxima = np.empty((len(T), len(radii)))
    for i, centre in enumerate(centres):
        samples = f(centre + radii[:, None] * _CIRCLE)
        maximum = np.abs(samples).max(axis=1)
        # On a circle, an analytic f has the mean f(centre) and no negative Fourier modes.
        modes = np.fft.fft(samples - at_centres[i], norm="forward")
        defect = np.maximum(np.abs(modes[:, 0]), np.abs(modes[:, -16:]).max(axis=1))
        resolved = defect <= _ANALYTIC_DEFECT * (maximum + np.abs(at_centres).max())
        maxima[i] = np.where(
            resolved & (radii > _LEAST_RELATIVE_RADIUS * abs(centre)), maximum, np.inf
        )
    return radii, maxima


@dataclass(frozen=True)
class _ContourRule:
    """A quadrature rule f(T) ≈ Σ weight·(node·I - T)⁻¹, with measures of its rounding errors."""

    nodes: Array
    weights: Array
    sum_of_moduli: float
    """The sum of the terms' norms on a probe vector. Rounding errors are about eps times this."""
    condition: float
    """The ratio of that sum to the norm of the result."""


def _best_rule(f: Function, T: Array, probe: Array, radii: Array, maxima: Array) -> _ContourRule:
    """Return the rule with the smallest rounding errors, among rules on discs of growing size.

    On larger discs the resolvent is smaller, but f is larger. The discs are enlarged by raising a
    ceiling on |f|, until the rule is well conditioned or has become much worse.
    """
    best = _ContourRule(np.empty(0), np.empty(0), np.inf, np.inf)
    ceiling = max(maxima.min(axis=1).max(), 1e-300)
    former_radii = np.empty(0)
    while best.condition > _GOOD_CONDITION and ceiling < 1e307:
        ceiling *= 8
        disc_radii = radii[np.argmax(maxima <= ceiling, axis=1)]
        if not np.array_equal(disc_radii, former_radii):
            rule = _converged_rule(f, T, probe, _boundary(T.diagonal(), disc_radii))
            former_radii = disc_radii
            if rule.sum_of_moduli > 100 * best.sum_of_moduli:
                break
            best = min(best, rule, key=lambda candidate: candidate.sum_of_moduli)
    return best


def _converged_rule(f: Function, T: Array, probe: Array, panels: Array) -> _ContourRule:
    """Return a Gauss-Legendre rule on the panels, which are halved until f(T)·probe converges."""
    x, w = np.polynomial.legendre.leggauss(16)
    previous = np.full(len(T), np.inf)
    while True:
        centre, radius, middle, half = panels.T[:, :, None]
        offsets = radius * np.exp(1j * (middle + half * x))
        nodes = (centre + offsets).ravel()
        weights = (offsets * half * w).ravel() * f(nodes) / (2 * np.pi)
        X = solve_shifted(T, nodes, probe[:, None])
        result = X @ weights
        sum_of_moduli = float(np.abs(X).max(axis=0) @ np.abs(weights))
        change = float(np.abs(result - previous).max())
        if not np.isfinite(sum_of_moduli):
            return _ContourRule(nodes, weights, np.inf, np.inf)
        has_converged = change <= _QUADRATURE_RTOL * sum_of_moduli
        if has_converged or 2 * len(nodes) > _MAX_NODES:
            if not has_converged:  # The quadrature error is counted as if it were rounding.
                sum_of_moduli = change / EPS
            condition = sum_of_moduli / np.abs(result).max() if sum_of_moduli else 0.0
            return _ContourRule(nodes, weights, sum_of_moduli, condition)
        previous = result
        panels = _halved(panels)


def _halved(panels: Array) -> Array:
    centre, radius, middle, half = panels.T
    sides = [np.stack([centre, radius, middle + s * half, half / 2], axis=1) for s in (-0.5, 0.5)]
    return np.concatenate(sides)


def _boundary(eigenvalues: Array, disc_radii: Array) -> Array:
    """Return the arcs that bound the union of the discs around the eigenvalues.

    Each row is a panel (centre, radius, middle angle, half of the angle). A disc is left out if its
    centre lies well inside a larger disc.
    """
    kept: list[int] = []
    for i in np.argsort(-disc_radii, kind="stable"):
        if not (np.abs(eigenvalues[i] - eigenvalues[kept]) <= disc_radii[kept] / 3).any():
            kept.append(int(i))
    centres, radii = eigenvalues[kept], disc_radii[kept]
    arcs = []
    for i, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
        other_centres, other_radii = np.delete(centres, i) - centre, np.delete(radii, i)
        opening = np.arccos(
            (radius**2 + abs(other_centres) ** 2 - other_radii**2)
            / (2 * radius * abs(other_centres))
        )
        crossings = np.concatenate(
            [np.angle(other_centres) + opening, np.angle(other_centres) - opening]
        )
        crossings = crossings[np.isfinite(crossings)] % (2 * np.pi)
        ends = np.unique([0.0, 2 * np.pi, *crossings])
        for middle, half in zip((ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2, strict=True):
            if (np.abs(radius * np.exp(1j * middle) - other_centres) >= other_radii).all():
                arcs.append((centre, radius, middle, half))
    panels = np.array(arcs)
    while True:  # No panel may be long compared with its distance from the spectrum.
        centre, radius, middle, half = panels.T
        gap = np.abs((centre + radius * np.exp(1j * middle))[:, None] - eigenvalues).min(axis=1)
        long = np.abs(radius * half) > gap
        if not long.any():
            return panels
        panels = np.concatenate([panels[~long], _halved(panels[long])])
