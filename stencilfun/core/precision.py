"""The limits of a number type as Python floats, which are quicker to use than NumPy's."""

import functools
from typing import NamedTuple

import numpy as np


class Precision(NamedTuple):
    """The machine epsilon, the least normal number and its square root, and the largest number."""

    eps: float
    tiny: float
    root_of_tiny: float
    largest: float
    is_single: bool


@functools.cache
def precision_of(dtype: np.dtype) -> Precision:
    limits = np.finfo(dtype)
    tiny = float(limits.tiny)
    return Precision(float(limits.eps), tiny, tiny**0.5, float(limits.max), limits.bits == 32)
