"""Engines that work on an operator similar to the user's, by a permutation and a scaling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stencilfun.core import Array
from stencilfun.core.engine import Engine, Layout


@dataclass(frozen=True, eq=False)
class Rearranged(Layout):
    """The engine's entry i is `scales[i]` times the user's entry `order[i]`."""

    order: NDArray[np.intp] | None = None
    scales: NDArray[np.float64] | None = None

    is_plain = False

    def arrange(self, flat: Array) -> Array:
        return flat if self.order is None else flat.take(self.order)

    def pack(self, flat: Array) -> Array:
        vector = flat.copy() if self.order is None else flat.take(self.order)
        if self.scales is not None:
            vector *= self.scales
        return vector

    def unpack(self, vector: Array) -> Array:
        flat = np.empty_like(vector)
        for lo in range(0, len(flat), _BATCH):
            part = slice(lo, lo + _BATCH)
            entries = vector[part] if self.scales is None else vector[part] / self.scales[part]
            flat[part if self.order is None else self.order[part]] = entries
        return flat

    def attach(self, engine: Engine) -> Engine:
        if self.order is not None or self.scales is not None:
            engine.layout = self
        if self.scales is not None:
            low, high = engine.norm_range
            engine.norm_range = (low / float(self.scales.max()), high / float(self.scales.min()))
        return engine


# Entries unpacked at a time, so that the quotients do not take up another vector.
_BATCH = 2**14


def balancing_scales(weights: Array) -> NDArray[np.float64]:
    """Scales that turn Σ weights·|x|² into a multiple of the plain norm, and cannot overflow."""
    return np.asarray(np.sqrt(weights / weights.max(), dtype=np.float64))
