"""Looking between the stages of a step for a pulse in the forcing that they have all missed.

With u held fixed, the forcing is sampled on a grid of times and at the output times. Each sample
is compared with the parabola through the forcing at the step's start, middle and end.
"""

import math

import numpy as np

from ..core import Array
from ..core.slabs import in_slabs
from .clock import Clock
from .damping import effect, undamped_effect
from .scheme import Allowance, Step
from .states import BAD_G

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
    states, u = equation.states, start.flow.to_points(start.u.value)
    for part in step.flow.parts:  # the samples take the room of the matrix functions
        part.workspace.clear()
    is_known = u is start.u.value and not equation.g_ignores_time
    known = [(start.g if is_known else equation.timed_forcing(start.instant.after, u)).value]
    for t in (clock.origin + (start.t + h / 2), step.end.instant.before):
        known.append(equation.timed_forcing(t, u).value)
    largest: Array | None = None
    for t in times:
        c = (t - start.t) / h
        weights = [(2 * c - 1) * (1 - c), 4 * c * (c - 1), c * (1 - 2 * c)]
        deviation = equation.timed_forcing(clock.origin + t, u, known, weights)
        most = undamped_effect(1, h, states.checked(deviation, BAD_G), allowance)
        if (most > _HARMLESS_SHARE * allowance.limits).any():
            largest = _larger_moduli(deviation.value, largest)
        del deviation
    del known, u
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
