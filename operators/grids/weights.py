"""The weights of an inner product, in which a capacity or uneven cells keep diffusion symmetric."""

import numpy as np

from stencilfun.core import EPS, Array
from stencilfun.core.memory import aligned_zeros
from stencilfun.core.slabs import copy_into, extremes

_SAME_WEIGHTS = 8 * EPS
"""Weights that differ by less than this share came from the same numbers in another order."""


def inner_weights(masses: Array, shape: tuple[int, ...]) -> Array | None:
    """Return positive masses as `Facts.weights`, with a maximum of 1; None if all are equal."""
    least, most = extremes(masses)
    if least >= (1 - _SAME_WEIGHTS) * most:
        return None
    if not least / most > 0:
        raise ValueError("the capacities and volumes of the cells span too wide a range")
    weights = aligned_zeros(int(np.prod(shape)), np.dtype(float)).reshape(shape)
    copy_into(weights, masses)
    weights /= most
    return weights


def reweighted(weights: Array | None, factor: Array, shape: tuple[int, ...]) -> Array | None:
    """Return `inner_weights` of weights·factor, where None stands for weights of 1."""
    return inner_weights(factor if weights is None else weights * factor, shape)


def are_same_weights(first: Array | None, second: Array | None) -> bool:
    """Tell whether two sets of weights are equal but for rounding. None equals only None."""
    if first is None or second is None or first is second:
        return first is second
    return bool((abs(first - second) <= _SAME_WEIGHTS * first).all())
