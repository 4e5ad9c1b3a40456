"""A diffusion operator as multigrid sees it: cells with masses, joined by conductances."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .native.engine import NativeEngine
from .types import Array


class NotADiffusion(Exception):
    """The operator is no such diffusion. The message says why."""


class WeightedGraph(NamedTuple):
    """(Px)_i = (Σ_j weight_ij·(x_i - x_j) + leak_i·x_i) / mass_i, stored by rows.

    Weights are symmetric, and nothing is negative. A link of weight zero is absent.
    """

    starts: Array
    neighbours: Array
    weights: Array
    leaks: Array
    masses: Array


class DiffusionNetwork(ABC):
    """A = unit·(ceiling - P), where P is that of the `links` and has a norm near one."""

    shape: tuple[int, ...]
    """Of the grid, with its axes in the engine's order."""
    unit: float

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """The least number that leaves no leak negative."""

    @property
    @abstractmethod
    def drift(self) -> float:
        """The size of P's terms that are not differences, and so round in proportion to x."""

    @abstractmethod
    def slowest_rate(self) -> float:
        """A cheap guess at the least eigenvalue that the links alone would give."""

    @abstractmethod
    def links(self) -> WeightedGraph:
        """Made afresh, since they take several vectors."""

    @abstractmethod
    def scaled(self, dtype: np.dtype, factors: Array, shift: Array) -> NativeEngine:
        """factors·(P - ceiling + shift), where both arrays may later be changed in place."""
