"""The search for a pulse in the forcing that falls between the stages of a step.

The *forcing* is g(t, u) plus the boundary terms. It is sampled at equally spaced times across the
run and at the output times, with u interpolated linearly between the ends of the step. Each sample
is compared with the parabola through the samples at the start, the middle and the end of the step.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core import Array, Vectors
from ..core.slabs import Window, in_slabs
from .clock import Clock
from .damping import error_from_defect, undamped_error
from .scheme import Allowance, Step
from .states import BAD_G, Measured

SHORTEST_PULSE = 1 / 200
"""A pulse is certain to be noticed if it lasts for this fraction of the run."""
_SAMPLE_SPACING = SHORTEST_PULSE * math.sqrt(0.98)
"""The samples are slightly closer than that, by an irrational factor, so that a periodic forcing is
unlikely to be aliased."""
_NEGLIGIBLE_FRACTION = 1 / 8
"""A deviation is ignored if, even undamped, it would cost at most this part of the tolerance."""


def _sample_times(step: Step, clock: Clock, outputs: Array) -> list[float]:
    """Return the equally spaced times and the output times that lie strictly inside the step."""
    start, end = step.start.t, step.end.t
    times = outputs.tolist()
    # A step that is shorter than the shortest pulse cannot jump over one, so only outputs count.
    if abs(step.h) >= SHORTEST_PULSE * clock.span:
        spacing = clock.direction * _SAMPLE_SPACING * clock.span
        first, last = (math.floor((t - clock.start) / spacing) for t in (start, end))
        times += [clock.start + j * spacing for j in range(first + 1, last + 1)]
    return [t for t in times if not (clock.coincide(t, start) or clock.coincide(t, end))]


def missed_pulse_error(step: Step, clock: Clock, outputs: Array, allowance: Allowance) -> Array:
    """Return for each species the error that a pulse between the stages may have caused.

    It is the error from a constant perturbation of the forcing over the whole step. At each grid
    point, that perturbation is the largest sampled deviation of the forcing from the parabola.
    """
    equation, start, end, h = step.evaluator.equation, step.start, step.end, step.h
    if equation.is_autonomous or not (times := _sample_times(step, clock, outputs)):
        return np.zeros_like(allowance.limits)
    space = equation.state_space
    for part in step.evaluator.parts:  # The samples need the memory of the matrix functions.
        part.workspace.clear()
    u_at_ends = [start.evaluator.to_points(state.u.value) for state in (start, end)]

    def sample(
        c: float, t: float, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        """Return the forcing at the fraction c of the step (user's time t) + Σ weights·vectors."""
        if equation.g_ignores_time and (terms := equation.boundary_terms(t)) is not None:
            # Only the boundary terms can have a pulse, so g need not be evaluated.
            return space.sum([terms, *vectors], [1, *weights])
        return equation.forcing(t, space.sum(u_at_ends, [1 - c, c]).value, vectors, weights)

    # The step's own values of g serve as samples, unless they are in an eigenbasis, or only the
    # boundary terms are sampled. At a stop, the value at the end belongs to the next step.
    reuses_start = u_at_ends[0] is start.u.value and not equation.g_ignores_time
    reuses_end = reuses_start and end.instant.before == end.instant.after
    parabola_values = [
        (start.g if reuses_start else sample(0, start.instant.after)).value,
        sample(1 / 2, clock.origin + (start.t + h / 2)).value,
        (end.g if reuses_end else sample(1, end.instant.before)).value,
    ]
    largest_deviation = None
    for t in times:
        c = (t - start.t) / h
        # The weights are the negated Lagrange polynomials for the nodes 0, 1/2 and 1.
        weights = [(2 * c - 1) * (1 - c), 4 * c * (c - 1), c * (1 - 2 * c)]
        deviation = space.checked(sample(c, clock.origin + t, parabola_values, weights), BAD_G)
        worst_error = undamped_error(1, h, deviation, allowance)
        if (worst_error > _NEGLIGIBLE_FRACTION * allowance.limits).any():
            largest_deviation = _larger_moduli(deviation.value, largest_deviation)
        del deviation
    # The matrix functions below need the memory of the samples.
    parabola_values.clear()
    u_at_ends.clear()
    space.pool.clear()
    if largest_deviation is None:
        return np.zeros_like(allowance.limits)
    defect = start.evaluator.from_points(space.with_norms(largest_deviation))
    return error_from_defect(step.evaluator, 1, h, defect, allowance)


def _larger_moduli(values: Array, largest: Array | None) -> Array:
    """Overwrite `values` with max(|values|, largest), entry by entry, and return it."""

    def update(window: Window) -> None:
        moduli = np.abs(values[window])
        values[window] = moduli if largest is None else np.maximum(moduli, largest[window].real)

    in_slabs(update, values.shape)
    return values
