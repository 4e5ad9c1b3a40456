"""Telling a run that cannot get on from one that is merely long."""

from .switching import StepReport

_WINDOW = 1000  # attempts
_ROUGH_SHARE = 0.5  # of them: isolated jumps, however many, leave smooth steps between them
_MOST_ROUGH_ATTEMPTS, _MOST_STIFF_ATTEMPTS = 2e5, 1e7  # that the rest of a run may need
_NEAR_INSTABILITY = 1.0  # h·‖∂g/∂u‖


class StallWatch:
    """Judges each window of attempts by its pace, and by what has limited its steps."""

    def __init__(self) -> None:
        self._attempts = self._rough = self._stiff = 0
        self._covered = self._time_left = 0.0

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
        needed = self._attempts * self._time_left / self._covered
        rough, stiff = self._rough / self._attempts, self._stiff / self._attempts
        self._attempts = self._rough = self._stiff = 0
        self._covered = 0.0
        rest = f"and the rest of the run would take about {needed:.0e} steps"
        if stiff > _ROUGH_SHARE and why_not_rosenbrock and needed > _MOST_STIFF_ATTEMPTS:
            return f"g is stiff, {rest}", why_not_rosenbrock
        if rough > _ROUGH_SHARE and needed > _MOST_ROUGH_ATTEMPTS:
            return (
                f"g jumps or is random in step after step, {rest}",
                "Smooth a switch that chatters, and give a random g a fixed dt. If the jumps are"
                " harmless, loosen rtol or set atol",
            )
        return None
