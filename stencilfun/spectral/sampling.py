"""Averages over random vectors, one vector at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import Array, whole_number

Seed = int | np.random.Generator | None


class Estimate(NamedTuple):
    """A mean over random vectors: a named tuple.

    Attributes
    ----------
    value : float, ndarray or dict
        The mean.
    standard_error : float, ndarray or dict
        Its standard deviation, as the samples show it. Four times the samples halve it.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> value, standard_error = sf.spectral.trace(np.exp, np.zeros((3, 3)))
    >>> print(f"{value:.1f} ± {standard_error:.1f}")
    3.0 ± 0.0
    """

    value: Any
    standard_error: Any


def average(
    measure: Callable[[Array], Any],
    size: int,
    dtype: np.dtype,
    samples: int,
    seed: Seed,
    inside: NDArray[np.bool_] | None = None,
) -> Estimate:
    """The mean of a quadratic form `measure(z)` over vectors z with random signs `inside`.

    With as many samples as unknowns, the sum over unit vectors gives that mean exactly.
    """
    samples, real = whole_number(samples, "samples", 2), np.finfo(dtype).dtype
    generator = np.random.default_rng(seed)
    if samples >= (size if inside is None else np.count_nonzero(inside)):
        unknowns = range(size) if inside is None else np.flatnonzero(inside).tolist()
        total = sum(measure(np.eye(1, size, i, real)[0]) for i in unknowns)
        return Estimate(total, np.zeros_like(np.real(total))[()])
    mean, spread = np.float64(0), np.float64(0)
    for count in range(1, samples + 1):
        signs = np.array([-1, 1], real)[generator.integers(2, size=size)]
        change = measure(signs if inside is None else signs * inside.reshape(-1)) - mean
        mean = mean + change / count
        # Welford's update, on the root of the sum of squares, which cannot overflow.
        spread = np.hypot(spread, np.abs(change) * np.sqrt(1 - 1 / count))
    return Estimate(mean, spread / np.sqrt(samples * (samples - 1)))
