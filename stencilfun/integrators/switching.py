"""The rules by which a run with no named method switches between Runge–Kutta and Rosenbrock steps.

A Rosenbrock step costs more, but is exact for the linear part of g. It pays where g is stiff, and
where g is nearly linear beside a fast oscillation. No formula foresees its step size, so the other
family is tried now and then, and kept if it covers more time for the same work. Work is predicted
from counts of operations and never timed, so a run always takes the same path.

The *pace* of a scheme is the interval of t that it covers for a unit of work. It is measured over a
*window* of consecutive attempts. A *trial* is a few attempts by the other family.
"""

import math
from typing import NamedTuple

_WINDOW = 16
"""A window has this many attempts, unless it ends early."""
_LONGEST_WAIT = 32
"""The wait between trials doubles with each trial, up to this many windows."""
_WORTH_A_TRIAL = 100
"""A trial pays only if the work left at the present pace is this many times the cheapest step's."""
_MANY_TIME_SCALES = 16
"""A Rosenbrock scheme can gain only if the rest of the run spans this many time scales of g, or of
an oscillation."""
_STABILITY_LIMIT = 2.0
"""Near this h·‖∂g/∂u‖, an explicit treatment of g turns unstable."""
_UNSTABLE_ATTEMPTS = 3
"""A window of Runge–Kutta steps ends early after this many attempts beyond that limit."""
_SLOWING = 8
"""A window of Rosenbrock steps ends early, and a trial is due at once, if it takes this many times
the work of the window before it."""
_STEADY_GROWTH = 2
"""The step size counts as steady if it has grown by less than this factor."""
_ROSENBROCK_STEP_GAIN = 4
"""A Rosenbrock step is expected to be this many times longer than a Runge–Kutta step."""
_LONGEST_TRIAL = 12
"""A trial ends after this many attempts."""
_MOST_REJECTIONS = 3
"""It also ends after this many rejected attempts."""
_WORTH_SWITCHING = 1.3
"""A scheme on trial is kept if its pace exceeds this multiple of the former pace."""
_HOPELESS = 1 / 8
"""It is dropped at once if its pace is below this multiple."""


class StepReport(NamedTuple):
    """What a step, accepted or not, tells of its scheme."""

    h: float
    """The size of the attempt, without its sign."""
    is_accepted: bool
    next_h: float
    """The size that the controller proposes for the same scheme's next attempt."""
    time_left: float
    """The interval of t from the start of the attempt to the end of the run."""
    work: float
    """The predicted computing time of the attempt, in nanoseconds."""
    stiffness: float
    """An estimate of ‖∂g/∂u‖."""
    frequency: float
    """A bound on the frequencies of A."""


class SchemeTrials:
    """Decides when the other family of schemes is tried, and whether it is then kept."""

    def __init__(self) -> None:
        self.wants_rosenbrock: bool | None = None
        """Whether the next step should be a Rosenbrock step. It is None until the first trial."""
        self._attempts: list[StepReport] = []
        self._windows_waited = 0
        self._windows_to_wait = 1
        self._former_work = math.inf
        """The work of the previous window, scaled to a full window if it ended early."""
        self._least_work = math.inf
        """The work of the cheapest attempt so far."""
        self._interrupted: tuple[float, float] | None = None
        """During a trial, the pace and the step size of the scheme that it has interrupted."""

    def review(self, attempt: StepReport, is_rosenbrock: bool) -> float:
        """Return the size for the next step, and set `wants_rosenbrock` for it."""
        self._attempts.append(attempt)
        self._least_work = min(self._least_work, attempt.work)
        if self._interrupted is not None:
            return self._judge_trial(attempt, *self._interrupted)

        # Wait for the end of the window.
        attempts = self._attempts
        unstable_count = sum(past.h * past.stiffness > _STABILITY_LIMIT for past in attempts)
        work = sum(past.work for past in attempts)
        has_slowed = is_rosenbrock and work > _SLOWING * self._former_work
        is_urgent = has_slowed or (not is_rosenbrock and unstable_count >= _UNSTABLE_ATTEMPTS)
        if len(attempts) < _WINDOW and not is_urgent:
            return attempt.next_h
        self._attempts = []
        self._former_work = work * _WINDOW / len(attempts)
        self._windows_waited += _LONGEST_WAIT if has_slowed else 1

        # Decide whether to start a trial. The median stiffness ignores an isolated jump in g.
        stiffness = sorted(past.stiffness for past in attempts)[len(attempts) // 2]
        stable_h = _STABILITY_LIMIT / stiffness if stiffness else math.inf
        h = attempt.next_h if is_rosenbrock else min(attempt.next_h, stable_h)
        # This many Runge–Kutta steps cost as much as a present one, if each is the cheapest so far.
        cheap_steps = work / len(attempts) / self._least_work if is_rosenbrock else 1
        if is_rosenbrock:
            is_promising = h < _ROSENBROCK_STEP_GAIN * stable_h * cheap_steps
        else:
            is_promising = max(stiffness, attempt.frequency) * attempt.time_left > _MANY_TIME_SCALES
        # While steps grow by themselves, any scheme would seem better than the one before it.
        is_steady = is_urgent or h < _STEADY_GROWTH * attempts[0].h
        is_due = self._windows_waited >= self._windows_to_wait
        has_work_left = attempt.time_left * cheap_steps > _WORTH_A_TRIAL * h
        if not (is_promising and is_steady and is_due and has_work_left):
            return attempt.next_h

        # Start the trial.
        covered = sum(past.h for past in attempts if past.is_accepted) or h * len(attempts)
        self._interrupted = covered / work, attempt.next_h
        self._windows_waited = 0
        self._windows_to_wait = min(2 * self._windows_to_wait, _LONGEST_WAIT)
        self.wants_rosenbrock = not is_rosenbrock
        if is_rosenbrock:
            # The first Runge–Kutta step is cautious. It need be no longer than doubles the pace.
            return min(h / 2, stable_h / 2, 2 * covered / len(attempts) / cheap_steps)
        return _ROSENBROCK_STEP_GAIN * h

    def _judge_trial(self, attempt: StepReport, former_pace: float, former_h: float) -> float:
        """Keep the scheme on trial, try it further, or go back. Return the next step size."""
        # The gain is the pace over the former pace. After a rejection the next size stands in.
        gain = (attempt.h if attempt.is_accepted else attempt.next_h) / attempt.work / former_pace
        is_size_sustainable = attempt.next_h > attempt.h / 2
        if attempt.is_accepted and gain > _WORTH_SWITCHING and is_size_sustainable:
            self._attempts, self._interrupted = [], None
            return attempt.next_h
        if attempt.is_accepted:
            may_improve = attempt.next_h >= _STEADY_GROWTH * attempt.h
        else:
            may_improve = sum(not past.is_accepted for past in self._attempts) < _MOST_REJECTIONS
        if may_improve and gain > _HOPELESS and len(self._attempts) < _LONGEST_TRIAL:
            return attempt.next_h
        self._attempts, self._interrupted = [], None
        self.wants_rosenbrock = not self.wants_rosenbrock
        return former_h
