"""Detection of a run whose steps stay so short that it will not finish in a reasonable time.

A run that is merely long must not be stopped. So a stall needs both a very large predicted number
of steps and a recognised cause: g is stiff, or it is not smooth in step after step. The attempted
steps are examined in consecutive batches, called *windows*.
"""

import math

from .switching import StepReport

_WINDOW = 1000
"""A window has this many attempts."""
_ROUGH_FRACTION = 0.5
"""A window is rough if g is not smooth in more than this fraction of its attempts. Isolated jumps,
however many there are, leave smooth steps between them."""
_STIFF_FRACTION = 0.9
"""A window is stiff if more than this fraction of its attempts is near the limit of stability. A
jump in g can look like stiffness, but seldom in nearly every step."""
_NEAR_INSTABILITY = 1.5
"""A step with a larger h·‖∂g/∂u‖ is near the stability limit of an explicit treatment of g."""
_MOST_ROUGH_ATTEMPTS = 2e5
"""After a rough window, the run is stopped if its remainder is predicted to need more attempts."""
_MOST_STIFF_ATTEMPTS = 1e7
"""This is the same limit after a stiff window."""
_OPEN_END_FACTOR = 100
"""A run with no certain end is assumed to go on for this multiple of the time covered so far."""


class StallDetector:
    """Extrapolates the progress in each window of attempted steps to the rest of the run.

    `may_end_early` says that the user can end the run at any step. Such a run often has a far
    longer time span than it will ever cover.
    """

    def __init__(self, may_end_early: bool) -> None:
        self._may_end_early = may_end_early
        self._elapsed = self._time_left = 0.0
        self._start_window()

    def _start_window(self) -> None:
        self._attempts = self._rough_attempts = self._stiff_attempts = 0
        self._time_in_window = 0.0

    def record(self, attempt: StepReport, is_rough: bool) -> None:
        """Count one attempted step. `is_rough` says that g was not smooth within it."""
        self._attempts += 1
        self._rough_attempts += is_rough
        self._stiff_attempts += attempt.h * attempt.stiffness > _NEAR_INSTABILITY
        if attempt.is_accepted:
            self._time_in_window += attempt.h
        self._time_left = attempt.time_left

    def diagnosis(self, why_not_rosenbrock: str) -> tuple[str, str] | None:
        """Return the cause and the remedy if the latest full window shows a stall, or else None.

        `why_not_rosenbrock` is the advice for a stiff run. It is empty if the run can change to a
        Rosenbrock scheme by itself, and stiffness is then no reason to stop.
        """
        if self._attempts < _WINDOW:
            return None
        self._elapsed += self._time_in_window
        is_mostly_stiff = self._stiff_attempts > _STIFF_FRACTION * self._attempts
        is_stiff = is_mostly_stiff and bool(why_not_rosenbrock)
        is_rough = self._rough_attempts > _ROUGH_FRACTION * self._attempts
        time_left = self._time_left
        has_open_end = time_left == math.inf or (is_stiff and self._may_end_early)
        if has_open_end:
            time_left = min(time_left, _OPEN_END_FACTOR * self._elapsed)
        attempts_left = self._attempts * time_left / self._time_in_window
        self._start_window()
        prediction = f"and the rest of the run would take about {attempts_left:.0e} steps"
        if is_stiff and attempts_left > _MOST_STIFF_ATTEMPTS:
            cause = "g is stiff, or jumps at the very value at which u has settled"
            return f"{cause}, {prediction}", why_not_rosenbrock
        if is_rough and not is_stiff and attempts_left > _MOST_ROUGH_ATTEMPTS:
            return (
                f"g jumps or is random in step after step, {prediction}",
                "Smooth a switch that chatters, and give a random g a fixed dt. If the jumps are"
                " harmless, or are only rounding noise, loosen rtol or set atol",
            )
        return None
