"""Telling a run that cannot get on from one that is merely long."""

import math

from .switching import StepReport

_WINDOW = 1000  # attempts
_ROUGH_SHARE = 0.5  # of them: isolated jumps, however many, leave smooth steps between them
_STIFF_SHARE = 0.9  # a jump can look like stiffness, but seldom in nearly every step
_MOST_ROUGH_ATTEMPTS, _MOST_STIFF_ATTEMPTS = 2e5, 1e7  # that the rest of a run may need
_NEAR_INSTABILITY = 1.5  # h·‖∂g/∂u‖
_OPEN_END = 100  # times the time so far: what is taken to be left of a run with no certain end


class StallWatch:
    """Judges each window of attempts by its pace, and by what has limited its steps.

    A run that `may_end_early` often has a span that is far longer than it will ever cover.
    """

    def __init__(self, may_end_early: bool) -> None:
        self._may_end_early, self._attempts, self._rough, self._stiff = may_end_early, 0, 0, 0
        self._covered = self._elapsed = self._time_left = 0.0

    def note(self, attempt: StepReport, is_rough: bool) -> None:
        self._attempts += 1
        self._rough += is_rough
        self._stiff += attempt.h * attempt.stiffness > _NEAR_INSTABILITY
        self._covered += attempt.h * attempt.is_accepted
        self._time_left = attempt.time_left

    def diagnosis(self, why_not_rosenbrock: str) -> tuple[str, str] | None:
        """Return the cause of a stall and its remedy, or None."""
        if self._attempts < _WINDOW:
            return None
        self._elapsed += self._covered
        is_stiff = self._stiff > _STIFF_SHARE * self._attempts and bool(why_not_rosenbrock)
        is_rough, time_left = self._rough > _ROUGH_SHARE * self._attempts, self._time_left
        if time_left == math.inf or (is_stiff and self._may_end_early):
            time_left = min(time_left, _OPEN_END * self._elapsed)
        needed = self._attempts * time_left / self._covered
        self._attempts, self._rough, self._stiff, self._covered = 0, 0, 0, 0.0
        rest = f"and the rest of the run would take about {needed:.0e} steps"
        if is_stiff and needed > _MOST_STIFF_ATTEMPTS:
            return f"g is stiff, or jumps just where u rests, {rest}", why_not_rosenbrock
        if is_rough and not is_stiff and needed > _MOST_ROUGH_ATTEMPTS:
            return (
                f"g jumps or is random in step after step, {rest}",
                "Smooth a switch that chatters, and give a random g a fixed dt. If the jumps are"
                " harmless, or are only rounding noise, loosen rtol or set atol",
            )
        return None
