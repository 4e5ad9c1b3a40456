"""When a run with no named method changes between a Runge–Kutta and a Rosenbrock scheme.

A Rosenbrock step costs more, but is exact for the linear part of g. It pays where g is stiff, and
where g is nearly linear beside a fast oscillation. No formula foresees its step size, so the other
family is tried now and then, and kept if it covers more time for the same work. Work is predicted
from counts of operations and never timed, so a run always takes the same path.
"""

import math
from typing import NamedTuple

_WINDOW = 16  # attempts, over which the pace of the present scheme is measured
_LONGEST_WAIT = 32  # windows between trials; the wait doubles with each trial up to this
_WORTH_A_TRIAL = 100  # times the cheapest step: the work that must be left at the present pace
_MANY_TIME_SCALES = 16  # of g or of an oscillation, in the rest of the run
_STABILITY_LIMIT = 2.0  # h·‖∂g/∂u‖ near which an explicit treatment of g turns unstable
_UNSTABLE_ATTEMPTS = 3  # in a window, which then ends at once
_SLOWING = 8  # times the work of the former window, at which a Rosenbrock scheme is put in doubt
_FIRST_LEAP, _LONGEST_TRIAL, _MOST_REJECTIONS = 4, 12, 3
_WORTH_SWITCHING, _HOPELESS = 1.3, 1 / 8  # paces, as multiples of the former scheme's


class StepReport(NamedTuple):
    """What a step, accepted or not, tells of its scheme."""

    h: float
    is_accepted: bool
    next_h: float
    time_left: float
    work: float
    stiffness: float
    """An estimate of ‖∂g/∂u‖."""
    frequency: float
    """A bound on the frequencies of A."""


class SchemeTrials:
    def __init__(self) -> None:
        self.wants_rosenbrock: bool | None = None
        """None until the first trial."""
        self._attempts: list[StepReport] = []
        self._waited, self._wait = 0, 1
        self._former_work = self._least_work = math.inf
        self._former: tuple[float, float] | None = None
        """During a trial, the pace and the step size of the scheme that it has interrupted."""

    def review(self, attempt: StepReport, is_rosenbrock: bool) -> float:
        """Return the size for the next step, and set `wants_rosenbrock` for it."""
        self._attempts.append(attempt)
        self._least_work = min(self._least_work, attempt.work)
        if self._former is not None:
            return self._judge_trial(attempt, *self._former)
        attempts = self._attempts
        unstable = sum(past.h * past.stiffness > _STABILITY_LIMIT for past in attempts)
        work = sum(past.work for past in attempts)
        has_slowed = is_rosenbrock and work > _SLOWING * self._former_work
        is_urgent = has_slowed or (not is_rosenbrock and unstable >= _UNSTABLE_ATTEMPTS)
        if len(attempts) < _WINDOW and not is_urgent:
            return attempt.next_h
        self._attempts, self._former_work = [], work * _WINDOW / len(attempts)
        self._waited += _LONGEST_WAIT if has_slowed else 1
        stiffness = sorted(past.stiffness for past in attempts)[len(attempts) // 2]
        stable = _STABILITY_LIMIT / stiffness if stiffness else math.inf
        h = attempt.next_h if is_rosenbrock else min(attempt.next_h, stable)
        # This many Runge–Kutta steps cost as much as a present one, if each is the cheapest so far.
        cheap_steps = work / len(attempts) / self._least_work if is_rosenbrock else 1
        if is_rosenbrock:
            is_promising = h < _FIRST_LEAP * stable * cheap_steps
        else:
            is_promising = max(stiffness, attempt.frequency) * attempt.time_left > _MANY_TIME_SCALES
        # While steps grow by themselves, any scheme would seem better than the one before it.
        is_steady = is_urgent or h < 2 * attempts[0].h
        is_due = self._waited >= self._wait and attempt.time_left * cheap_steps > _WORTH_A_TRIAL * h
        if not (is_promising and is_steady and is_due):
            return attempt.next_h
        covered = sum(past.h for past in attempts if past.is_accepted) or h * len(attempts)
        self._former = covered / work, attempt.next_h
        self._waited, self._wait = 0, min(2 * self._wait, _LONGEST_WAIT)
        self.wants_rosenbrock = not is_rosenbrock
        if is_rosenbrock:  # the first step need only be long enough to win
            return min(h / 2, stable / 2, 2 * covered / len(attempts) / cheap_steps)
        return _FIRST_LEAP * h

    def _judge_trial(self, attempt: StepReport, former_pace: float, former_h: float) -> float:
        gain = (attempt.h if attempt.is_accepted else attempt.next_h) / attempt.work / former_pace
        if attempt.is_accepted and gain > _WORTH_SWITCHING and attempt.next_h > attempt.h / 2:
            self._attempts, self._former = [], None
            return attempt.next_h
        if attempt.is_accepted:
            may_improve = attempt.next_h >= 2 * attempt.h
        else:
            may_improve = sum(not past.is_accepted for past in self._attempts) < _MOST_REJECTIONS
        if may_improve and gain > _HOPELESS and len(self._attempts) < _LONGEST_TRIAL:
            return attempt.next_h
        self._attempts, self._former = [], None
        self.wants_rosenbrock = not self.wants_rosenbrock
        return former_h
