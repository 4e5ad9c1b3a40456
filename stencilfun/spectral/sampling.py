"""Averages over random vectors, one vector at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import Array, whole_number

Seed = int | np.random.Generator | None


class Estimate(NamedTuple):
    """A named tuple that holds a mean over random vectors and its standard error.

    Attributes
    ----------
    value : float, ndarray or dict
        The mean.
    standard_error : float, ndarray or dict
        The estimated standard deviation of the mean. Four times as many samples halve it.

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
    """Return the mean of the quadratic form `measure(z)` over vectors z of random signs.

    The vectors are zero at the points that are not `inside`. If there are at least as many samples
    as unknowns, the sum over the unit vectors gives the expected value exactly.
    """
    samples = whole_number(samples, "samples", 2)
    real_dtype = np.finfo(dtype).dtype
    generator = np.random.default_rng(seed)
    if samples >= (size if inside is None else np.count_nonzero(inside)):
        unknowns = range(size) if inside is None else np.flatnonzero(inside).tolist()
        total = sum(measure(np.eye(1, size, i, real_dtype)[0]) for i in unknowns)
        return Estimate(total, np.zeros_like(np.real(total))[()])
    mean, root_sum_of_squares = np.float64(0), np.float64(0)
    for count in range(1, samples + 1):
        signs = np.array([-1, 1], real_dtype)[generator.integers(2, size=size)]
        change = measure(signs if inside is None else signs * inside.reshape(-1)) - mean
        mean = mean + change / count
        # Welford's update is applied to the root of the sum of squares, which cannot overflow.
        root_sum_of_squares = np.hypot(root_sum_of_squares, np.abs(change) * np.sqrt(1 - 1 / count))
    return Estimate(mean, root_sum_of_squares / np.sqrt(samples * (samples - 1)))
