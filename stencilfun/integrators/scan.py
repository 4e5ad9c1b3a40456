"""Looking between the stages of a step for a pulse in the forcing that they have all missed.

The forcing is sampled on a grid of times and at the output times, with u on the straight line
between the step's ends. Each sample is compared with the parabola through those at the step's
start, middle and end.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core import Array, Vectors
from ..core.slabs import in_slabs
from .clock import Clock
from .damping import effect, undamped_effect
from .scheme import Allowance, Step
from .states import BAD_G, Measured

SHORTEST_PULSE = 1 / 200
"""The share of the span for which a source must last to be seen for certain."""
# A spacing just below that, and irrational, so that the grid keeps in step with no periodic source.
_SPACING = SHORTEST_PULSE * math.sqrt(0.98)
_HARMLESS_SHARE = 1 / 8  # of the tolerance: a sample that could do no more is not kept


def _sample_times(step: Step, clock: Clock, outputs: Array) -> list[float]:
    """Return the times strictly inside the step that are on the grid or among the outputs."""
    start, end, times = step.start.t, step.end.t, outputs.tolist()
    if abs(step.h) >= SHORTEST_PULSE * clock.span:  # a shorter step has an end in every pulse
        spacing = clock.direction * _SPACING * clock.span
        first, last = (math.floor((t - clock.start) / spacing) for t in (start, end))
        times += [clock.start + j * spacing for j in range(first + 1, last + 1)]
    return [t for t in times if not (clock.are_one(t, start) or clock.are_one(t, end))]


def unseen_error(step: Step, clock: Clock, outputs: Array, allowance: Allowance) -> Array:
    """Return the error if the largest deviation at each point had lasted for the whole step."""
    equation, start, h = step.flow.equation, step.start, step.h
    if equation.is_autonomous or not (times := _sample_times(step, clock, outputs)):
        return np.zeros_like(allowance.limits)
    states, largest = equation.states, None
    for part in step.flow.parts:  # the samples take the room of the matrix functions
        part.workspace.clear()
    ends = [start.flow.to_points(point.u.value) for point in (start, step.end)]

    def sample(
        c: float, t: float, vectors: Vectors = (), weights: Sequence[float] = ()
    ) -> Measured:
        if equation.g_ignores_time and (terms := equation.boundary_terms(t)) is not None:
            return states.sum([terms, *vectors], [1, *weights])  # only these can pulse
        return equation.forcing(t, states.sum(ends, [1 - c, c]).value, vectors, weights)

    instant, is_known = step.end.instant, ends[0] is start.u.value and not equation.g_ignores_time
    known = [
        (start.g if is_known else sample(0, start.instant.after)).value,
        sample(1 / 2, clock.origin + (start.t + h / 2)).value,
        (
            step.end.g
            if is_known and instant.before == instant.after
            else sample(1, instant.before)
        ).value,
    ]
    for t in times:
        c = (t - start.t) / h
        weights = [(2 * c - 1) * (1 - c), 4 * c * (c - 1), c * (1 - 2 * c)]
        deviation = states.checked(sample(c, clock.origin + t, known, weights), BAD_G)
        if (undamped_effect(1, h, deviation, allowance) > _HARMLESS_SHARE * allowance.limits).any():
            largest = _larger_moduli(deviation.value, largest)
        del deviation
    known.clear()
    ends.clear()
    states.pool.clear()
    if largest is None:
        return np.zeros_like(allowance.limits)
    source = start.flow.from_points(states.measured(largest))
    return effect(step.flow, 1, h, source, allowance)


def _larger_moduli(values: Array, largest: Array | None) -> Array:
    """Return max(|values|, largest) in the room of `values`."""

    def update(part: tuple[slice, ...]) -> None:
        moduli = np.abs(values[part])
        values[part] = moduli if largest is None else np.maximum(moduli, largest[part].real)

    in_slabs(update, values.shape)
    return values
