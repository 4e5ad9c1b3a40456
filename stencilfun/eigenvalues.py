"""Estimates of the ends of a Hermitian spectrum, which applications need beside f(A)b."""

import math
from collections.abc import Callable

import numpy as np

from .core import Operator
from .core.spectrum import UNCHECKED_SAFETY_FACTOR, UNCHECKED_STEPS, RitzEnds, probe, ritz_ends


def extreme_eigenvalues(
    A: Operator, dtype: np.dtype, first: int, until: Callable[[RitzEnds], bool],
    max_matvecs: float = math.inf,
) -> RitzEnds:  # fmt: skip
    """Return the extreme Ritz values of a Hermitian A, with their residuals.

    Lanczos takes `first` steps, and then goes on until the test `until` accepts the values.
    """
    engine = A.engine(dtype)
    engine.work.max_matvecs = max_matvecs
    return ritz_ends(engine, first, until)


def spectral_interval(A: Operator) -> tuple[float, float] | None:
    """Return an interval that holds the spectrum of A, or None if A is not Hermitian.

    Points outside a mask are left out. Unless the bounds of A are sharp, it is a Lanczos estimate.
    """
    region = A.facts.region
    engine = A.engine(A.dtype)
    engine.confine(A.inside_points)
    if not (region.is_real or (not region.is_bounded and probe(engine)[0])):
        return None
    if A.facts.is_sharp:
        return region.left, region.right
    return ritz_ends(engine, UNCHECKED_STEPS).widened(region, UNCHECKED_SAFETY_FACTOR)
