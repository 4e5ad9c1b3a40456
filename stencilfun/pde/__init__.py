"""Time integration, fractional powers and waves."""

import importlib
from typing import Any

from .fractional import fractional_diffusion, fractional_solve
from .integration import Trajectory, integrate, pointwise, snapshots
from .waves import wave

__all__ = [
    "Trajectory",
    "fractional_diffusion",
    "fractional_solve",
    "integrate",
    "pointwise",
    "snapshots",
    "wave",
]

_IVP_METHODS = ("ETDRK2", "ETDRK4", "Euler", "ExpRB32", "ExpRB43", "HochOst4")


def __getattr__(name: str) -> Any:
    """Import the classes for `solve_ivp` on demand, since scipy.integrate is slow to import."""
    if name in _IVP_METHODS:
        return getattr(importlib.import_module(".ivp", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_IVP_METHODS]
