"""A diffusion operator as multigrid sees it: cells with masses, joined by conductances."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .native.engine import NativeEngine
from .types import Array


class NotADiffusion(Exception):
    """The operator cannot be written as a `DiffusionNetwork`. The message says why."""


class WeightedGraph(NamedTuple):
    """The operator (Px)ᵢ = (Σⱼ weightᵢⱼ·(xᵢ - xⱼ) + sinkᵢ·xᵢ) / massᵢ, stored by rows as in CSR.

    Weights are symmetric, and nothing is negative. An edge of weight zero counts as absent.
    """

    starts: Array
    """Row i has the entries starts[i]..starts[i + 1] of `neighbours` and `weights`."""
    neighbours: Array
    weights: Array
    sink_terms: Array
    masses: Array


class DiffusionNetwork(ABC):
    """An operator in the form A = unit·(ceiling·I - P), where P is a `WeightedGraph`'s operator.

    P has a norm near one.
    """

    shape: tuple[int, ...]
    """The shape of the grid, with its axes in the engine's order."""
    unit: float
    """A bound on ‖A‖, with the sign of A's entries off the diagonal."""

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """The largest row sum of A/unit, which is the least shift that leaves no sink negative."""

    @property
    @abstractmethod
    def drift(self) -> float:
        """The size of those terms of P that are not differences.

        Their rounding error is proportional to x itself, however smooth x is.
        """

    @abstractmethod
    def least_eigenvalue_guess(self) -> float:
        """Return a cheap guess at the least eigenvalue that the conductances alone would give."""

    @abstractmethod
    def weighted_graph(self) -> WeightedGraph:
        """Return P as a weighted graph.

        It is built anew each time, since it takes several vectors.
        """

    @abstractmethod
    def scaled(self, dtype: np.dtype, factors: Array, shift: Array) -> NativeEngine:
        """Return an engine for diag(factors)·(P + (shift - ceiling)·I).

        Both arrays may later be changed in place. `shift` has a single entry.
        """
