"""Sums of partial fractions applied to a vector, with their errors, within a memory budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..core.engine import Vector
from ..method import Problem, Run, out_of_products
from .fractions import Approximation, Span
from .shifted import ShiftedSystems, direction_vectors

Array = NDArray[Any]
_BLOCK = 8  # Lanczos steps between two updates of the directions
_MOST_DIRECTIONS = 96


@dataclass
class Sum:
    """value ← r(A)b, to within `goal` or the tolerance, whichever is less."""

    fit: Approximation
    span: Span
    value: Vector
    goal: float
    iteration: float = 0.0
    rounding: float = 0.0
    inside: bool = True
    """Whether the Ritz values kept within the span."""
    share: float = 0.5
    """The part of the tolerance for each group of its poles."""


def add_fractions(problem: Problem, sums: list[Sum], b: Vector, run: Run) -> None:
    """Compute the sums. Those that start from the same multiple of b share a Lanczos process."""
    engine = problem.engine
    families: dict[tuple[int, complex, bool], list[Sum]] = {}
    for one in sums:
        r = one.fit.r
        engine.assign(one.value, b, r.constant)
        families.setdefault((r.power, r.root, np.iscomplexobj(r.poles)), []).append(one)
    for (power, root, _), family in families.items():
        for poles, weights in _groups(problem, family):
            if engine.remaining <= power:
                raise out_of_products()
            count = direction_vectors(engine, poles) + _BLOCK + 1
            with engine.scratch(int(min(count, problem.ample_vectors))) as work:
                engine.assign(work[-1], b)
                for _ in range(power):
                    engine.sweep(work[-1], work[-2], 1, [work[-1]], [-root])
                    work[-2:] = work[-1], work[-2]
                systems = ShiftedSystems(engine, poles, weights, work, [s.value for s in family])
                _iterate(systems, family, run)
            if systems.steps:
                _check(systems, family)


def _groups(problem: Problem, sums: list[Sum]) -> Iterator[tuple[Array, Array]]:
    """Poles, and a row of weights for each sum, in groups that fit in memory; slow poles first."""
    room, parts = min(problem.ample_vectors - 2, _MOST_DIRECTIONS), []
    paired = problem.engine.is_real and np.iscomplexobj(sums[0].fit.r.poles)
    for k, one in enumerate(sums):
        poles, weights = one.fit.r.poles, one.fit.r.weights
        if paired:  # one of each conjugate pair
            poles, weights = poles[poles.imag > 0], 2 * weights[poles.imag > 0]
        order = np.argsort(np.abs(one.fit.points[:, None] - poles).min(axis=0), kind="stable")
        parts.append((poles[order], weights[order], np.full(len(poles), k)))
    poles, weights, owners = (np.concatenate(column) for column in zip(*parts, strict=True))
    size = int((room - 1) / 2 if paired else room)
    for k, one in enumerate(sums):
        one.share = 0.5 / len(np.unique(np.flatnonzero(owners == k) // size))
    for start in range(0, len(poles), size):
        group = slice(start, start + size)
        yield poles[group], weights[group] * (owners[group] == np.arange(len(sums))[:, None])


def _iterate(systems: ShiftedSystems, sums: list[Sum], run: Run) -> None:
    """Run CG, dropping each shift once it has converged, and add up the bounds on the errors."""
    engine, errors, dropped = systems.engine, np.zeros(len(sums)), np.zeros(len(sums))
    live = {k: np.flatnonzero(row) for k, row in enumerate(systems.weights) if row.any()}
    gains = {k: systems.weights[k] / (sums[k].fit.points[:, None] - systems.poles) for k in live}
    peaks = {k: np.abs(gain).max(axis=0) for k, gain in gains.items()}
    systems.active = np.flatnonzero(systems.weights.any(axis=0))
    for _ in systems.blocks():
        for k, own in live.items():
            if not own.size:
                continue
            one, residuals = sums[k], systems.residuals[own]
            along, norm = gains[k][:, own] @ residuals, engine.norm(one.value)
            errors[k] = dropped[k] + np.abs(along.real if engine.is_real else along).max()
            target = one.share * max(min(float(run.allowed(norm)), one.goal), engine.eps * norm)
            each = peaks[k][own] * np.abs(residuals)
            done = each <= target / (4 * np.count_nonzero(peaks[k]))
            finished = not errors[k] > max(target, 2 * dropped[k], 1e-300)  # also for NaN
            dropped[k] += each[done].sum()
            live[k] = own[:0] if finished else own[~done]
        systems.active = np.concatenate(list(live.values()))
        run.report(float(errors.max()))
    for one, error in zip(sums, errors, strict=True):
        one.iteration += float(error)


def _check(systems: ShiftedSystems, sums: list[Sum]) -> None:
    """Hold the Ritz values against the spans, and allow for rounding."""
    engine, m, norms = systems.engine, systems.steps, systems.norms
    diagonal, start = systems.diagonal[:m], np.r_[norms[0] + 0j, np.zeros(m - 1)]
    low, high = (
        scipy.linalg.eigvalsh_tridiagonal(diagonal, norms[1:m], select="i", select_range=(i, i))[0]
        for i in (0, m - 1)
    )
    for one, weights in zip(sums, systems.weights, strict=True):
        slack = (64 + m) * engine.eps * one.span.radius
        one.inside &= bool(one.span.low - slack <= low and high <= one.span.high + slack)
        sizes, slope = 0.0, np.zeros(m, complex)
        for i in np.flatnonzero(weights):
            bands = np.array([norms[:m], diagonal - systems.poles[i], norms[1 : m + 1]], complex)
            x = weights[i] * scipy.linalg.solve_banded((1, 1), bands, start, check_finite=False)
            slope += scipy.linalg.solve_banded((1, 1), bands, x, check_finite=False)
            sizes += scipy.linalg.norm(x, check_finite=False)
        # The fractions cancel, and rounding acts as a perturbation of A of size ε‖A‖.
        sensitivity = scipy.linalg.norm(slope.real if engine.is_real else slope, check_finite=False)
        one.rounding += engine.eps * (sizes + 0.5 * one.span.radius * sensitivity)
