"""The options that every entry point shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from .core.arrays import finite_number, whole_number
from .method import Method, Progress


class OptionArguments(TypedDict, total=False):
    method: Method | None
    rtol: float | None
    atol: float
    max_matvecs: int | None
    max_vectors: int | None
    project: bool
    progress: bool
    callback: Callable[[Progress], Any] | None


@dataclass(frozen=True)
class Options:
    """`OptionArguments`, checked and with their defaults."""

    method: Method | None = None
    rtol: float | None = None
    atol: float = 0.0
    max_matvecs: int | None = None
    max_vectors: int | None = None
    project: bool = False
    progress: bool = False
    callback: Callable[[Progress], Any] | None = None

    def __post_init__(self) -> None:
        if not (self.method is None or isinstance(self.method, Method)):
            raise TypeError(
                f"method must be a settings object such as sf.Chebyshev(), not {self.method!r}"
            )
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            number = 0.0 if value is None and name == "rtol" else finite_number(value, name)
            if isinstance(number, complex) or number < 0:
                raise ValueError(f"{name} must be a non-negative number, not {value!r}")
        if self.rtol == 0 and self.atol == 0:
            raise ValueError("rtol and atol cannot both be zero")
        for name, count in (("max_matvecs", self.max_matvecs), ("max_vectors", self.max_vectors)):
            if count is not None:
                whole_number(count, name, 1)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be callable, not {self.callback!r}")

    def rtol_for(self, dtype: np.dtype) -> float:
        if self.rtol is not None:
            return float(self.rtol)
        return 1e-4 if np.finfo(dtype).bits == 32 else 1e-8

    @property
    def vector_budget(self) -> float:
        return self.max_vectors or math.inf
