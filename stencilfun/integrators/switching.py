"""When a run with no named method changes between a Runge–Kutta and a Rosenbrock scheme.

A Rosenbrock step costs more, but is exact for the linear part of g. It pays where g is stiff, and
where g is nearly linear beside a fast oscillation. No formula foresees its step size, so the other
family is tried now and then, and kept if it covers more time for the same work. Work is predicted
from counts of operations and never timed, so a run always takes the same path.
"""

import math
from typing import NamedTuple

# The pace of a scheme, which is the time that it covers for a unit of work, is measured over a
# window of so many attempts.
_WINDOW = 16
# The wait between trials doubles with each trial, up to so many windows.
_LONGEST_WAIT = 32
# A trial pays only if the work that is left at the present pace is so many times the cheapest step.
_WORTH_A_TRIAL = 100
# A Rosenbrock scheme can gain only if the rest of the run spans so many time scales of g, or of an
# oscillation.
_MANY_TIME_SCALES = 16
# Near this h·‖∂g/∂u‖, an explicit treatment of g turns unstable.
_STABILITY_LIMIT = 2.0
# After so many attempts beyond that limit, a window ends at once.
_UNSTABLE_ATTEMPTS = 3
# A Rosenbrock scheme is put to a trial at once if a window takes so many times the former's work.
_SLOWING = 8
# A trial of a Rosenbrock scheme starts with a step that is so many times longer.
_FIRST_STEP_FACTOR = 4
# A trial ends after so many attempts, or so many rejected ones.
_LONGEST_TRIAL, _MOST_REJECTIONS = 12, 3
# A scheme on trial is kept above the first multiple of the former pace, and left below the second.
_WORTH_SWITCHING, _HOPELESS = 1.3, 1 / 8


class StepReport(NamedTuple):
    """What a step, accepted or not, tells of its scheme."""

    h: float
    is_accepted: bool
    next_h: float
    time_left: float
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
        self._former_work = self._least_work = math.inf
        self._interrupted: tuple[float, float] | None = None
        """During a trial, the pace and the step size of the scheme that it has interrupted."""

    def review(self, attempt: StepReport, is_rosenbrock: bool) -> float:
        """Return the size for the next step, and set `wants_rosenbrock` for it."""
        self._attempts.append(attempt)
        self._least_work = min(self._least_work, attempt.work)
        if self._interrupted is not None:
            return self._judge_trial(attempt, *self._interrupted)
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
        stiffness = sorted(past.stiffness for past in attempts)[len(attempts) // 2]
        stable_h = _STABILITY_LIMIT / stiffness if stiffness else math.inf
        h = attempt.next_h if is_rosenbrock else min(attempt.next_h, stable_h)
        # This many Runge–Kutta steps cost as much as a present one, if each is the cheapest so far.
        cheap_steps = work / len(attempts) / self._least_work if is_rosenbrock else 1
        if is_rosenbrock:
            is_promising = h < _FIRST_STEP_FACTOR * stable_h * cheap_steps
        else:
            is_promising = max(stiffness, attempt.frequency) * attempt.time_left > _MANY_TIME_SCALES
        # While steps grow by themselves, any scheme would seem better than the one before it.
        is_steady = is_urgent or h < 2 * attempts[0].h
        is_due = self._windows_waited >= self._windows_to_wait
        has_work_left = attempt.time_left * cheap_steps > _WORTH_A_TRIAL * h
        if not (is_promising and is_steady and is_due and has_work_left):
            return attempt.next_h
        covered = sum(past.h for past in attempts if past.is_accepted) or h * len(attempts)
        self._interrupted = covered / work, attempt.next_h
        self._windows_waited = 0
        self._windows_to_wait = min(2 * self._windows_to_wait, _LONGEST_WAIT)
        self.wants_rosenbrock = not is_rosenbrock
        if is_rosenbrock:  # The first step need only be long enough to win.
            return min(h / 2, stable_h / 2, 2 * covered / len(attempts) / cheap_steps)
        return _FIRST_STEP_FACTOR * h

    def _judge_trial(self, attempt: StepReport, former_pace: float, former_h: float) -> float:
        """Keep the scheme on trial, try it further, or go back. Return the next step size."""
        gain = (attempt.h if attempt.is_accepted else attempt.next_h) / attempt.work / former_pace
        if attempt.is_accepted and gain > _WORTH_SWITCHING and attempt.next_h > attempt.h / 2:
            self._attempts, self._interrupted = [], None
            return attempt.next_h
        if attempt.is_accepted:
            may_improve = attempt.next_h >= 2 * attempt.h
        else:
            may_improve = sum(not past.is_accepted for past in self._attempts) < _MOST_REJECTIONS
        if may_improve and gain > _HOPELESS and len(self._attempts) < _LONGEST_TRIAL:
            return attempt.next_h
        self._attempts, self._interrupted = [], None
        self.wants_rosenbrock = not self.wants_rosenbrock
        return former_h
