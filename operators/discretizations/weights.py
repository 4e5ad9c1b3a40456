"""The weights of an inner product, in which a capacity or uneven cells keep diffusion symmetric."""

import numpy as np

from stencilfun.core import EPS, Array
from stencilfun.core.memory import aligned_zeros
from stencilfun.core.slabs import copy_into, extremes

_ROUNDED = 8 * EPS  # weights that differ by less came from the same numbers in another order


def inner_weights(masses: Array, shape: tuple[int, ...]) -> Array | None:
    """Positive numbers as `Facts.weights`, the largest being 1; None if they are all alike."""
    least, most = extremes(masses)
    if least >= (1 - _ROUNDED) * most:
        return None
    if not least / most > 0:
        raise ValueError("the capacities and volumes of the cells span too wide a range")
    weights = aligned_zeros(int(np.prod(shape)), np.dtype(float)).reshape(shape)
    copy_into(weights, masses)
    weights /= most
    return weights


def reweighted(weights: Array | None, factor: Array, shape: tuple[int, ...]) -> Array | None:
    return inner_weights(factor if weights is None else weights * factor, shape)


def are_alike(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return bool((abs(first - second) <= _ROUNDED * first).all())
